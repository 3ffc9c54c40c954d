"""Automatic choices that turn out not to work are made again. What the input gives is never changed."""

import numpy as np

from minikcw.dft.bands import DEGENERATE
from minikcw.planning.cost import estimate
from minikcw.planning.meshes import denser_mesh, finer_mesh
from minikcw.planning.plan import Plan
from minikcw.report.summary import mesh_text
from minikcw.response.peak import misses_peak, overrates_peak
from minikcw.runtime import parallel, progress
from minikcw.runtime.machine import available_memory
from minikcw.stages.hybrid import is_tuned
from minikcw.stages.runner import Stages
from minikcw.stages.table import TABLE, following
from minikcw.units import HARTREE_EV
from minikcw.wannier.localise import largest_spread
from minikcw.workflow.stage_names import steps_until
from minikcw.workflow.starting_states import require_open_gap, with_final_model

_REFINEMENTS = 2
_SHARED_LEVEL = 0.1 / HARTREE_EV  # Separate molecules can part an empty level only if they get all its copies.
_BEFORE_THE_MESH = ["ground_state", "kohn_sham", "kernel", "eps_ground", "dielectric"]


def settled_plan(plan: Plan) -> Plan:
    """The plan that a run ends with. It may have a U or a shift, finer meshes, or a molecule's lowest empty level."""
    return settled(Stages(plan)).whole_plan


def settled(stages: Stages, with_screening: bool = True) -> Stages:
    """The stages whose automatic choices stand. Without screening, an orbital's α cannot speak against it."""
    stages = with_final_model(stages)
    wannier, has_bands = stages.whole_plan.settings.wannier, stages.plan.path is not None
    if not has_bands:
        return _with_bound_level(stages) if with_screening and wannier.orbitals != "wannier" else stages
    if chooses_blocks := wannier.orbitals == "wannier" and not wannier.blocks:
        require_open_gap(stages)
        for _ in range(_REFINEMENTS if "kmesh" in stages.plan.automatic else 0):
            stages = _with_room(stages)
    if not with_screening:
        return stages
    if _may_refine_dielectric(stages.plan):
        _ = [spin.orbitals for spin in stages.channels]  # where an input most often fails
    stages = _with_converged_dielectric(stages)
    return _without_stray_orbitals(stages) if chooses_blocks else stages


def settled_until(stages: Stages, last: str | None) -> Stages:
    """The same, for the choices on which the steps up to the `last` depend. A tuned hybrid takes ε∞."""
    if "wannier" in (steps := steps_until(last)):
        return settled(stages, "screening" in steps)
    return _with_converged_dielectric(stages) if last == "hybrid" and is_tuned(stages.plan) else stages


def _may_refine_dielectric(plan: Plan) -> bool:
    return plan.computes_dielectric and "scf_kmesh" in plan.automatic and not plan.settings.screening.eps_kmesh


def _with_converged_dielectric(stages: Stages) -> Stages:
    """ε∞ gets a finer mesh of its own, if the SCF's is too coarse for it. The ground state stays as it is."""
    if not _may_refine_dielectric(stages.plan):
        return stages
    for _ in range(_REFINEMENTS):
        stages = _with_finer_dielectric(stages)
    _ = stages.refined_epsilon  # by which the last mesh is judged, whichever stages are found in the checkpoint
    return stages


def _with_finer_dielectric(stages: Stages) -> Stages:
    old = stages.plan.settings.screening.eps_kmesh or stages.plan.settings.dft.scf_kmesh
    assert stages.dielectric and old and stages.epsilon is not None
    share = stages.dielectric.peak_share / stages.plan.parent.cells  # a supercell's k-point holds several
    if not (overrates_peak(share) or misses_peak(stages.epsilon, stages.refined_epsilon)):
        return stages
    new = denser_mesh(stages.model.structure.cell, stages.model.interaction.periodic, old)
    progress.note(note := f"Computed ε∞ again on {mesh_text(new)}, since {mesh_text(old)} is too coarse for it.")
    kept = TABLE.keys() - following("eps_ground") - {"settings", "input"}
    return stages.revised(note, {"screening": {"eps_kmesh": new}}, list(kept))


def _with_room(stages: Stages) -> Stages:
    """The next finer mesh, if an orbital is too large for the supercell of this one."""
    old = stages.plan.mesh
    if all(map(_fit, stages.channels)):
        return stages
    new = finer_mesh(stages.plan.parent, stages.model.interaction.periodic, old.shape)
    note = f"Raised kmesh from {mesh_text(old.shape)} to {mesh_text(new)}, to make room for the orbitals."
    finer = stages.revised(note, {"kmesh": new}, _BEFORE_THE_MESH)
    if estimate(finer.plan, parallel.worker_count()).bytes > available_memory():
        return stages
    progress.note(note)
    return finer


def _without_stray_orbitals(stages: Stages) -> Stages:
    """Interstitial orbitals that join others, to hold the top of a band, may be too dilute for a positive α."""
    settings = stages.plan.settings
    if (
        not settings.wannier.interstitials
        or settings.screening.alphas is not None
        or not any(map(_has_strays, stages.channels))
    ):
        return stages
    note = "Chose the empty orbitals again without interstitial ones, whose α was not positive."
    progress.note(note)
    other = stages.revised(note, {"wannier": {"interstitials": False}}, [*_BEFORE_THE_MESH, "bands"])
    new = [(own, np.flatnonzero(~own.orbitals.occupied).tolist()) for own in other.channels]
    if all(_fit(own, empty) and own.screened("second", empty).alphas[empty].min() > 0 for own, empty in new):
        return other
    progress.note("That was no better, so the first choice stands.")
    return stages


def _has_strays(stages: Stages) -> bool:
    empty = np.flatnonzero(~stages.orbitals.occupied)
    strays = [int(n) for n in empty if stages.description.sites[n] == "interstitial"]
    return 0 < len(strays) < len(empty) and stages.screened("second", strays).alphas[strays].min() <= 0


def _with_bound_level(stages: Stages) -> Stages:
    """With a whole electron, a molecule gets its lowest empty level too, if that can hold one."""
    settings = stages.plan.settings
    if not stages.order.takes_whole_electron or "num_bands" not in stages.plan.automatic or settings.screening.alphas:
        return stages
    lowest = min(stages.channels, key=lambda own: round(own.bands.energies[0, own.model.num_occupied], 5))
    levels, occupied = lowest.bands.energies[0], lowest.model.num_occupied
    width = DEGENERATE if settings.wannier.orbitals == "canonical" else _SHARED_LEVEL
    count, note = int(np.sum(levels < levels[occupied] + width)), "is not bound"
    if levels[occupied] < 0 and count == len(levels):
        note = "is one of too many that lie close together"
    elif levels[occupied] < 0:
        counts = [count if own is lowest else own.plan.num_bands for own in stages.channels]
        _ = lowest.kernel  # which both the stages with that level and those without it then keep
        other = lowest.revised(
            "", {"dft": {"num_bands": counts if counts[1:] else count}}, [*_BEFORE_THE_MESH, "bands"]
        )
        if not _fit(other, [occupied]):
            note = "fills the box"
        elif levels[occupied] + other.screened("full", [occupied]).relaxed[occupied] / 2 < 0:
            return other.channels[0]
    return stages.revised(
        f"The lowest empty level {note}, so no electron affinity is given.", {}, [*_BEFORE_THE_MESH, "bands"]
    )


def _fit(stages: Stages, orbitals: list[int] | slice = slice(None)) -> bool:
    supercell = stages.plan.mesh.image_lattice(stages.model.structure.cell)
    return bool(stages.orbitals.spreads[orbitals].max() <= largest_spread(supercell))
