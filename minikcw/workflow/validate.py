"""`minikcw validate`: recompute a Quantum ESPRESSO run in its own conventions, and compare stage by stage."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from minikcw.crystal.kmesh import centred
from minikcw.dft.bands import solve_bands
from minikcw.errors import InputError, MinikcwError
from minikcw.io.qe.folder import PwRun, QeFolder, scan
from minikcw.io.qe.kcw_input import caveats, read_alphas, screening_keys
from minikcw.io.qe.save import find_saved, load_orbitals
from minikcw.io.qe.translate import ground_state_keys, main_run, run_settings
from minikcw.io.text import decode, read_bytes
from minikcw.report.comparison import TOLERANCES, Row, Verdict, check_scale, worst_pair
from minikcw.response.dielectric import dielectric_tensor
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV, HARTREE_RY, RYDBERG_EV, Array
from minikcw.workflow.run import open_stages
from minikcw.workflow.stages import Stages

SAME_GAUGE_ALPHA = 2e-5

_CAUSES = {
    "scf": "the output was made with other settings or pseudopotentials than the input names, or it was edited.",
    "dielectric": "ph.x ran on another ground state than the input with its prefix describes, or tr2_ph is too loose.",
    "nscf": "pw.x's bands are not converged (set diago_full_acc), the nscf run used another density, or the output "
    "was edited.",
    "wannier": "Wannier90 stopped before its minimum (num_iter, dis_num_iter), or at another one.",
    "densities": "kcw.x read other orbitals than the .win files describe (their order, or a stale U matrix).",
    "screening": "kcw.x's response is not converged (tr2, niter, irr_bz), check_spread joined inequivalent orbitals, eps.dat "
    "changed after the run, or an α was edited.",
    "hamiltonian": "the ham run had other settings, α or orbitals than its input names, or the output was edited.",
    "interpolation": "kcw.x used other Wannier centres (a stale _centres.xyz), or the output was edited.",
}


def validate(
    folder: str | Path,
    qe_orbitals: bool = False,
    tolerance_scale: float = 1.0,
    out: str | Path | None = None,
    workers: int | None = None,
) -> Verdict:
    """With `qe_orbitals`, screening and Hamiltonian are computed from QE's own orbitals, so in the same gauge."""
    check_scale(tolerance_scale)
    found = scan(Path(folder))
    settings = run_settings(found, qe_orbitals)
    if qe_orbitals:
        settings["screening"]["tolerance"] = SAME_GAUGE_ALPHA / 20
    with open_stages(settings, out, workers, with_screening=bool(found.kcw_outputs)) as stages:
        return _Validation(found, stages, qe_orbitals, tolerance_scale).run()


class _Validation:
    def __init__(self, folder: QeFolder, stages: Stages, qe_orbitals: bool, scale: float) -> None:
        self.folder, self.stages, self.qe_orbitals, self.scale = folder, stages, qe_orbitals, scale
        self.main, self.model = main_run(folder), stages.model
        self.verdict = Verdict(("QE", "minikcw"))
        self.saved = find_saved(folder, folder.kcw_inputs[0]) if folder.kcw_inputs else None
        if qe_orbitals and not self.saved:
            raise InputError(
                "--qe-orbitals needs a kcw.x input, the .save folder with its wfc*.dat, and the U matrices and centres "
                f"that kcw.x read. Copy them into {folder.path}, or leave the option out."
            )
        # pw.x's levels are only as good as its density: their error is about the root of its estimated accuracy.
        self.level_noise = RYDBERG_EV * np.sqrt(self.main.output.last(r"estimated scf accuracy +<") or 0)

    def run(self) -> Verdict:
        verdict = self.verdict
        for step in (self.scf, self.dielectric, self.nscf, self.wannier, self.screening, self.hamiltonian):
            try:
                step()
            except MinikcwError as error:
                if verdict.agrees:
                    raise
                verdict.notes.append(f"The later stages could not be compared: {error}")
                break
        if stage := verdict.first_disagreement:
            verdict.likely_cause = verdict.likely_cause or _CAUSES[stage]
        if self.saved and not self.qe_orbitals:
            verdict.notes.append(
                "QE's orbitals are in the folder: --qe-orbitals compares the screening in the same gauge."
            )
        verdict.warnings[:] = dict.fromkeys(verdict.warnings)
        return verdict

    def add(
        self,
        key: str,
        name: str,
        theirs: Any,
        ours: Any,
        axes: str = "",
        stage: str | None = None,
        tolerance: float | None = None,
    ) -> None:
        default_stage, default = TOLERANCES[key]
        if default_stage in ("hamiltonian", "interpolation") and self.model.xc.functional.has_gradient:
            default *= 3  # with a gradient kernel, kcw.x's own screen and ham runs differ by this much
        if key.endswith(("eigenvalues_ev", "ki_ev")):
            default += self.level_noise
        self.verdict.rows.append(
            worst_pair(stage or default_stage, name, theirs, ours, self.scale * (tolerance or default), axes)
        )

    def add_levels(
        self,
        key: str,
        name: str,
        printed: list[tuple[Array, Array]],
        ours: Callable[[Array], Array],
        count: int | None = None,
        stage: str | None = None,
    ) -> None:
        """`printed` has fractional k. Of each list of levels, the first `count` are compared."""
        if printed:
            computed = np.array([ours(k)[:count] for k, _ in printed])
            theirs = np.full(computed.shape, np.inf)
            for row, (_, levels) in zip(theirs, printed, strict=True):
                row[: len(levels)] = levels[: len(row)]
            self.add(key, name, theirs, computed, "k,band", stage)

    def _fractional(self, printed: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        return [(self.main.input.fractional_k(k), levels) for k, levels in printed]

    def _levels_from(self, known: list[tuple[Array, Array]], count: int) -> Callable[[Array], Array]:
        """Our levels in eV at any k: those of an equivalent point among `known`, or else computed."""

        def levels(k: Array) -> Array:
            star = k @ self.model.symmetry.on_k
            for point, energies in known:
                if np.abs(centred(star - point)).max(axis=1).min() < 2e-4:
                    return energies * HARTREE_EV
            known.append((k, solve_bands(self.stages.kohn_sham, k, count, 1e-4).energies))
            return known[-1][1] * HARTREE_EV

        return levels

    def scf(self) -> None:
        output, occupied = self.main.output, self.model.num_occupied
        for path in self.main.input.find_pseudos(self.folder.files).values():
            data = read_bytes(path)
            text = decode(data).encode()
            versions = {
                hashlib.md5(form, usedforsecurity=False).hexdigest()
                for form in (data, text, text.replace(b"\n", b"\r\n"))
            }
            if output.checksums.get(path.name, min(versions)) not in versions:
                self.verdict.rows.append(Row("scf", f"checksum of {path.name}", "", None, None, None, 0.0))
                self.verdict.likely_cause = f"the pseudopotential {path} is not the file that pw.x read."
        ground = self.stages.ground_state
        accuracy = output.last(r"estimated scf accuracy +<") or 0
        tolerance = TOLERANCES["dft.total_energy_ry"][1] + accuracy
        theirs = output.last(r"! +total energy +=")
        self.add(
            "dft.total_energy_ry", "total energy (Ry)", theirs, ground.total_energy * HARTREE_RY, tolerance=tolerance
        )
        ours = self._levels_from([(states.basis.k, states.energies) for states in ground.states], occupied)
        self.add_levels(
            "dft.eigenvalues_ev", "occupied levels (eV)", self._fractional(output.eigenvalues()), ours, occupied, "scf"
        )

    def dielectric(self) -> None:
        for output in self.folder.ph_outputs:
            tensor, runs = output.dielectric_tensor(), self.folder.pw_runs("scf", output.prefix or None)
            if tensor is not None and runs:
                stages = self._ground_state_of(runs[0])
                with stages.timed("dielectric"):
                    ours = dielectric_tensor(
                        stages.model, stages.ground_state, rpa="RPA dielectric constant" in output.text
                    ).tensor
                tolerance = max(TOLERANCES["dielectric.eps_inf"][1], 2e-3 * ours.max())
                return self.add("dielectric.eps_inf", "ε∞", tensor, ours, "row,column", tolerance=tolerance)
        return None

    def _ground_state_of(self, run: PwRun) -> Stages:
        """ph.x often has its own SCF, on a finer mesh."""
        keys = ground_state_keys(run, self.folder)
        if repr(keys) == repr(ground_state_keys(self.main, self.folder)):
            return self.stages
        return self.stages.variant(keys, keep=[])

    def nscf(self) -> None:
        for run in self.folder.pw_runs("nscf", self.main.input.prefix)[:1]:
            printed = self._fractional(run.output.eigenvalues())
            if printed:
                count, bands = len(printed[0][1]), self.stages.bands
                known = (
                    list(zip(bands.mesh.points, bands.energies, strict=True))
                    if count <= bands.energies.shape[1]
                    else []
                )
                self.add_levels(
                    "dft.eigenvalues_ev", "eigenvalues (eV)", printed, self._levels_from(known, count), count
                )
            else:
                self.verdict.notes.append(
                    "The nscf output lists no eigenvalues. pw.x prints them with verbosity = 'high'."
                )

    def wannier(self) -> None:
        stages, wins = self.stages, self.folder.blocks()
        if self.qe_orbitals and self.saved:
            stages.adopt_orbitals(load_orbitals(self.saved, self.model, stages.bands, stages.plan.num_bands))
        if not (stages.plan.settings.wannier.blocks and self.folder.wouts):
            return
        theirs, ours = [], []
        for win, block in zip(wins, stages.orbitals.blocks, strict=False):
            same_size = [output for output in self.folder.wouts if len(output.spreads) == len(block)]
            named = [output for output in same_size if output.path.with_suffix("") == win.path.with_suffix("")]
            if not named and any(w.path.with_suffix(".wout") in self.folder.files for w in wins):
                continue  # the files go by Wannier90's own names, and this block has not been run
            invariant = block.invariant_spread * BOHR_ANGSTROM**2
            if same_size:
                theirs.append(min(named or same_size, key=lambda output: abs(output.invariant_spread - invariant)))
                ours.append(block)
        if theirs:
            invariants = [block.invariant_spread * BOHR_ANGSTROM**2 for block in ours]
            self.add(
                "blocks.omega_i_angstrom2",
                "invariant spread (Å²)",
                [o.invariant_spread for o in theirs],
                invariants,
                "block",
            )
            spreads = np.concatenate([block.spreads for block in ours]) * BOHR_ANGSTROM**2
            self.add(
                "orbitals.spread_angstrom2",
                "spread (Å²)",
                np.concatenate([o.spreads for o in theirs]),
                spreads,
                "orbital",
            )

    def _keys(self, calculation: str) -> dict[str, Any] | None:
        """The [screening] of one kcw.x run, or None if the folder lacks its input or its output."""
        file = self.folder.kcw_input(calculation)
        if file is None or not self.folder.kcw_outputs_of(calculation):
            return None
        context = (file, self.folder, self.main.input.file.get("nspin", 1), self.model.isolated)
        self.verdict.warnings += caveats(*context)
        return screening_keys(*context)

    def screening(self) -> None:
        printed = {n: row for output in self.folder.kcw_outputs_of("screen") for n, row in output.screening().items()}
        if self._keys("screen") is None or not printed:
            return
        result = self.stages.screening
        ours = np.column_stack(
            [
                result.relaxed * HARTREE_RY,
                result.unrelaxed * HARTREE_RY,
                result.alphas,
                result.self_hartree * HARTREE_RY,
            ]
        )
        if max(printed) > len(ours):
            raise InputError(
                f"kcw.x screened orbital {max(printed)}, but the .win files make only {len(ours)}. Add the others."
            )
        theirs = np.array([printed.get(n, row) for n, row in enumerate(ours, 1)])  # kcw.x may have done only some
        for key, name, column in (
            ("self_hartree_ev", "self-Hartree", 3),
            ("unrelaxed_ev", "bare term", 1),
            ("relaxed_ev", "screened term", 0),
        ):
            self.add(
                f"orbitals.{key}",
                f"{name} (eV)",
                theirs[:, column] * RYDBERG_EV,
                ours[:, column] * RYDBERG_EV,
                "orbital",
            )
        self.add(
            "orbitals.alpha",
            "α",
            theirs[:, 2],
            ours[:, 2],
            "orbital",
            tolerance=SAME_GAUGE_ALPHA if self.qe_orbitals else None,
        )
        if np.any((theirs[:, 2] <= 0) | (theirs[:, 2] > 1)):
            self.verdict.warnings.append("kcw.x has an α outside (0, 1], so its KI levels are not meaningful.")

    def hamiltonian(self) -> None:
        keys, file = self._keys("ham"), self.folder.kcw_input("ham")
        if keys is None or file is None:
            return
        output = self.folder.kcw_outputs_of("ham")[0]
        read = output.alphas_read()
        if given := self.folder.named("file_alpharef.txt", file.path):
            alphas = np.array(read_alphas(given))
        elif "screening" in vars(self.stages):
            alphas = self.stages.screening.alphas
        else:
            alphas = read if len(read) else np.ones(len(self.stages.orbitals))  # as kcw.x does, with no α to read
        if len(read) and alphas is not read:
            self.add("orbitals.alpha", "α read by the ham run", read, alphas, "orbital")
        on_site = file.get("on_site_only", False)
        ki = {"on_site_only": on_site, "empty_potential": on_site or keys["spin_channel"]}
        changes = {"screening": keys | {"alphas": alphas}, "ki": ki}
        same_kernel = keys["rpa"] == self.stages.plan.settings.screening.rpa and "densities" in vars(self.stages)
        stages = self.stages.variant(changes, keep=["ground_state", "bands", "orbitals", *["densities"] * same_kernel])
        on_mesh = np.sort(stages.hamiltonian.energies) * HARTREE_EV
        printed = self._fractional(output.eigenvalues())
        self.add_levels(
            "ki.eigenvalues_ev", "KI eigenvalues (eV)", printed, lambda k: on_mesh[stages.plan.mesh.index(k)]
        )
        card = file.cards.get("k_points")
        if card and card.option.startswith("crystal") and file.get("use_ws_distance", True):
            energies = stages.interpolator.energies
            self.add_levels(
                "bands.ki_ev", "KI bands (eV)", output.interpolated(), lambda k: np.sort(energies(k)[1]) * HARTREE_EV
            )
        elif output.interpolated():
            self.verdict.notes.append("KI bands are compared only for K_POINTS crystal with use_ws_distance.")
