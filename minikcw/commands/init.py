"""`minikcw init`: an input with every automatic choice written out and explained."""

from pathlib import Path
from typing import Any

from minikcw.commands.input import load_settings
from minikcw.io.toml_writer import to_toml
from minikcw.planning.plan import formula
from minikcw.workflow.chain import open_stages
from minikcw.workflow.revise import settled

COMMENTS = {
    "method": "like quality, it only sets defaults",
    "quality": "it only sets defaults, and all of those are written out below",
    "kmesh": "mesh of the Wannier functions and of q",
    "structure.primitive": "true would reduce and standardise the cell",
    "structure.symmetry_angstrom": "how far it may be moved to a more symmetric structure",
    "structure.parent_angstrom": "automatic choices are those of the most symmetric structure this near",
    "structure.magnetic_moments": "to start from, in Bohr magnetons",
    "dft.total_magnetization": "electrons with spin up, less those with spin down",
    "dft.hubbard_u_ev": 'on orthogonalised atomic orbitals; "auto" finds it by linear response',
    "dft.open_gap": "whether a gap that the functional closes is opened by a shift",
    "dft.gap_shift_ev": "that shift, on orthogonalised atomic orbitals",
    "dft.spin_orbit": "true counts each spinor as a band",
    "dft.functional": "picks the bundled pseudopotentials: lda or pbe",
    "dft.ecutwfc_ry": "plane-wave cutoff",
    "dft.scf_kmesh": "for the density and the dielectric tensor",
    "dft.scf_kshift": "1 shifts that mesh by half a step; with several shifts, each is used",
    "dft.num_bands": "bands that the blocks may use",
    "wannier.orbitals": "wannier, or for a molecule canonical or molecular",
    "wannier.absolute_windows": "false: windows count from the highest occupied level",
    "wannier.interstitials": "only matters without blocks: false keeps automatic ones off interstitial sites",
    "wannier.energy_weight": "bohr²/eV²: above 0, localised orbitals also keep to their energy",
    "wannier.blocks.num_orbitals": "found without trial functions",
    "wannier.blocks.adapt": "on another mesh, windows and projections give way where they must",
    "wannier.blocks.localize": "false keeps the projected functions",
    "wannier.blocks.frozen_max_ev": "states below this are kept exactly",
    "wannier.blocks.window_max_ev": "states above this are left out",
    "screening.coulomb": "gygi-baldereschi, none, layer, or martyna-tuckerman for a molecule",
    "screening.eps_kmesh": "for the dielectric tensor, in place of dft.scf_kmesh",
    "screening.refine_eps": "correct ε∞ for the peak at the smallest direct gap",
    "screening.share_work": "deep orbitals, and those that are nearly equal, share their screening",
    "screening.sketch_response": "solve the response in a sketch of the electrons, and correct that",
    "screening.sketch_relaxation": "the same for a whole electron",
    "screening.sketch_dielectric": "the same for ε∞",
    "screening.sketch_potentials": "smooth orbitals take a rough grid",
    "screening.rpa": "true drops the xc kernel",
    "screening.spin_channel": "false is kcw.x with nspin = 1",
    "screening.tolerance": "on α",
    "ki.order": "second, or full for a whole electron",
    "ki.hermitian": "average, or upper as kcw.x",
    "ki.symmetrize": "average the correction over the space group",
    "hybrid.functional": "hse06, pbe0 or tuned",
    "hybrid.ecutfock_ry": "cutoff of the pair products",
    "hybrid.self_consistent": "false is first order",
    "bands.smooth": "false: plain Wannier interpolation",
    "shortcuts.symmetry": "none of these switches changes the result",
    "output.orbitals": "none, cube or xsf",
    "output.wannier90": "write _hr.dat, _u.mat and _centres.xyz",
}


def commented_input(source: Any, out: str | Path | None = None, workers: int | None = None, **changes: Any) -> str:
    """Automatic blocks need the SCF and the bands, and sometimes an α. `out` saves those for a later run."""
    with open_stages(load_settings(source, **changes), out, workers, with_screening=False) as stages:
        stages = settled(stages)
        settings, choices = stages.input, [own.block_choice for own in stages.channels]
    chosen = [reason for choice in choices if choice for reason in choice.reasons]
    reasons = {
        f"wannier.blocks.{n}": reason for n, reason in enumerate(chosen, len(settings.wannier.blocks) - len(chosen) + 1)
    }
    heading = [f"minikcw input for {formula(stages.model.structure)}.", *stages.plan.notes]
    if stages.inherits:
        heading.append("There are no blocks, because the orbitals come from a more symmetric parent structure.")
    body = to_toml(settings.model_dump(mode="json", exclude_none=True), COMMENTS | reasons)
    return "".join(f"# {line}\n" for line in heading) + body
