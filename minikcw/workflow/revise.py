"""Automatic choices that turn out not to work are made again. What the input gives is never changed."""

import numpy as np

from minikcw import parallel, progress
from minikcw.report.summary import mesh_text
from minikcw.wannier.localise import largest_spread
from minikcw.workflow.cost import available_memory, estimate
from minikcw.workflow.plan import finer_mesh
from minikcw.workflow.stages import Stages

_REFINEMENTS = 2
_BEFORE_THE_MESH = ["ground_state", "kohn_sham", "kernel", "dielectric"]


def settled(stages: Stages, with_screening: bool = True) -> Stages:
    """The stages whose automatic blocks stand. Without screening, an orbital's α cannot speak against it."""
    if stages.block_choice is None:
        return stages
    for _ in range(_REFINEMENTS * stages.plan.automatic_mesh):
        stages = _with_room(stages)
    return _without_stray_orbitals(stages) if with_screening else stages


def _with_room(stages: Stages) -> Stages:
    """The next finer mesh, if an orbital is too large for the supercell of this one."""
    mesh = stages.plan.mesh
    if stages.orbitals.spreads.max() <= largest_spread(mesh.supercell(stages.model.structure.cell)):
        return stages
    shape = finer_mesh(stages.model, mesh)
    note = f"Raised kmesh from {mesh_text(mesh.shape)} to {mesh_text(shape)}, to make room for the orbitals."
    finer = stages.revised(note, {"kmesh": shape}, _BEFORE_THE_MESH)
    if estimate(finer.plan, parallel.worker_count()).bytes > available_memory():
        return stages
    progress.note(note)
    return finer


def _without_stray_orbitals(stages: Stages) -> Stages:
    """Interstitial orbitals that join others, to hold the top of a band, may be too dilute for a positive α."""
    settings, empty = stages.plan.settings, np.flatnonzero(~stages.orbitals.occupied)
    strays = [int(n) for n in empty if stages.description.sites[n] == "interstitial"]
    if not settings.wannier.interstitials or settings.screening.alphas is not None or len(strays) in (0, len(empty)):
        return stages
    if stages.alphas_of(strays).min() > 0:
        return stages
    note = "Chose the empty orbitals again without interstitial ones, whose α was not positive."
    progress.note(note)
    other = stages.revised(note, {"wannier": {"interstitials": False}}, [*_BEFORE_THE_MESH, "bands"])
    largest = largest_spread(other.plan.mesh.supercell(other.model.structure.cell))
    empty = np.flatnonzero(~other.orbitals.occupied)
    if other.orbitals.spreads[empty].max() <= largest and other.alphas_of(empty.tolist()).min() > 0:
        return other
    progress.note("That was no better, so the first choice stands.")
    return stages
