"""A whole Quantum ESPRESSO run, as far as it goes, in the keys of our input."""

from typing import Any

from minikcw.errors import InputError
from minikcw.io.qe.folder import PwRun, QeFolder
from minikcw.io.qe.kcw_input import screening_keys
from minikcw.io.settings import merged


def main_run(folder: QeFolder) -> PwRun:
    """The SCF that the KI calculation starts from."""
    for pw in folder.pw_inputs:
        pw.refuse_unsupported()
    runs = folder.pw_runs("scf")
    if not runs:
        missing = "output" if any(pw.calculation == "scf" for pw in folder.pw_inputs) else "input (calculation = 'scf')"
        raise InputError(f"{folder.path} holds no pw.x SCF {missing}. Both the input and the output are needed.")
    return runs[0]


def ground_state_keys(run: PwRun, folder: QeFolder) -> dict[str, Any]:
    file, output = run.input.file, run.output
    if output.last(r"! +total energy +=") is None:
        raise InputError(f"{output.path} has no final energy: pw.x did not finish or did not converge. Run it again.")
    if abs(output.last(r"smearing contrib\. \(-TS\) +=") or 0) > 1e-5:
        raise file.unsupported("smearing", "fractional occupations (a metal, or a degauss that spans the gap)")
    if (output.last(r"absolute magnetization +=") or 0) > 0.005:
        raise file.unsupported("nspin = 2 with a magnetic ground state", "magnetism")
    defaults = dict.fromkeys(("scf_kmesh", "scf_kshift", "scf_kpoints", "ecutrho_ry"))
    return merged({"dft": defaults}, merged(run.input.settings(folder.files), {"dft": {"fft_grid": output.fft_grid}}))


def run_settings(folder: QeFolder, qe_orbitals: bool) -> dict[str, Any]:
    main, wins = main_run(folder), folder.blocks()
    kcw = folder.kcw_input("screen") or folder.kcw_input("ham") or folder.kcw_input("wann2kcw")
    settings = ground_state_keys(main, folder)
    settings["kmesh"], settings["ki"] = (1, 1, 1), {"hermitian": "upper"}
    settings["bands"] = {"smooth": False, "kpoints": [(0, 0, 0)]}
    nscf = [pw for pw in folder.pw_inputs if pw.calculation == "nscf" and pw.prefix == main.input.prefix]
    num_bands = max((pw.file.get("nbnd", 0) for pw in nscf or [main.input]), default=0)
    wannier: dict[str, Any] = {"orbitals": "canonical"}
    if kcw:
        settings["kmesh"] = [kcw.get(f"mp{i}", 1) for i in (1, 2, 3)]
        settings["screening"] = screening_keys(kcw, folder, main.input.file.get("nspin", 1), main.input.isolated)
        if not kcw.get("kcw_at_ks", True):
            wannier = {"orbitals": "wannier"}
            if not (wins or qe_orbitals):
                raise InputError(
                    f"{folder.path} has no Wannier90 input for kcw.x's orbitals. Add it, or use --qe-orbitals."
                )
            if not kcw.get("have_empty", False):
                wins = [win for win in wins if win.block["bands"][0] <= kcw.get("num_wann_occ", 0)]
    if wins and not qe_orbitals and not (kcw and kcw.get("kcw_at_ks", True)):
        for win in wins:
            if win.unsupported:
                raise InputError(
                    f"In {win.path}: minikcw does not have {win.unsupported[0]}. Use --qe-orbitals to take QE's."
                )
        blocks = [win.block for win in wins] if folder.kcw_inputs else []
        wannier = {"orbitals": "wannier", "absolute_windows": True, "blocks": blocks}
        settings["kmesh"] = wins[0].mesh
        num_bands = max(num_bands, wins[-1].block["bands"][1])
    settings["dft"]["num_bands"] = num_bands or None
    return settings | {"wannier": wannier}
