"""What a structure takes from its parent: its orbitals, and the symmetry over which their correction is averaged.

The parent is the same table of stages, run for a structure nearby. By default that is the plan's more symmetric one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from minikcw.crystal.parent import tiled
from minikcw.crystal.symmetry import Group, space_group
from minikcw.dft.bands import MeshBands
from minikcw.dft.model import Model
from minikcw.errors import MinikcwError
from minikcw.io.settings import NO_HYBRID, Settings
from minikcw.planning.blocks import with_blocks
from minikcw.planning.cell import structure_keys
from minikcw.planning.plan import Plan
from minikcw.runtime import progress
from minikcw.stages.mirror import is_second
from minikcw.stages.stage import Case
from minikcw.stages.twin import Twin
from minikcw.units import Array
from minikcw.wannier.copies import Copies, distinct_copies
from minikcw.wannier.inherited import Ideal, in_every_cell, inherited_orbitals, multiples_between
from minikcw.wannier.orbitals import Orbitals
from minikcw.wannier.symmetry import kept_part


def has_parent(whole_plan: Plan) -> bool:
    wannier = whole_plan.settings.wannier
    is_automatic = wannier.orbitals == "wannier" and not wannier.blocks
    return is_automatic and whole_plan.parent.differs_from(whole_plan.model.structure)


def parent(whole_plan: Plan, *, twin: Callable[..., Twin]) -> Twin | None:
    """The stages of the plan's parent. There are none if that is no structure for minikcw."""
    found, settings = whole_plan.parent, whole_plan.settings
    total, charge = settings.dft.total_magnetization, settings.structure.charge
    changes: dict[str, Any] = {
        "structure": structure_keys(found.least) | {"parent_angstrom": 0, "charge": charge and charge // found.cells},
        "screening": {"alphas": None, "eps_kmesh": None},
        "hybrid": NO_HYBRID,
    }
    if found.cells > 1:
        counts = np.floor_divide(settings.dft.num_bands or 0, found.cells).tolist()
        on_axes = dict.fromkeys(("scf_kmesh", "scf_kshift", "scf_kpoints", "fft_grid"))
        changes["dft"] = on_axes | {"num_bands": counts, "total_magnetization": total and total // found.cells}
        changes |= {"kmesh": _unfolded_mesh(whole_plan), "ki": {"supercell": None}, "bands": {"path": None}}
    try:
        return twin(whole_plan.updated(**changes), "parent")
    except MinikcwError:
        return None


def _unfolded_mesh(plan: Plan) -> Array | None:
    """The mesh of the parent's primitive cell that folds on to the plan's, if there is one."""
    supercell = np.array(plan.mesh.shape)[:, None] * plan.parent.multiples
    counts = np.gcd.reduce(supercell, axis=0)
    return counts if counts.prod() == len(plan.mesh) * plan.parent.cells else None


def inherited(plan: Plan, bands: MeshBands, parent: Twin | None, is_mirrored: bool) -> Orbitals | None:
    """The parent's orbitals in this structure. There are none if it has none, as a metal, or if they do not fit."""
    if parent is None or is_mirrored:
        return None
    try:
        orbitals = parent.orbitals
    except MinikcwError as error:
        progress.note(f"The more symmetric structure nearby has no orbitals to lend. {error}")
        return None
    return inherited_orbitals(plan.model, bands, plan.num_bands, parent.model, parent.bands, orbitals)


def inherits(inherited: Orbitals | None) -> bool:
    return inherited is not None


def ideal(
    plan: Plan, orbitals: Orbitals, parent: Twin | None, up_inherits: bool, is_mirrored: bool, inherits: bool
) -> Ideal:
    """The structure that the orbitals were made for."""
    structure = plan.model.structure
    if parent is None or not (up_inherits if is_mirrored else inherits):
        return Ideal(structure, orbitals.centres @ np.linalg.inv(structure.cell), None)
    maker = parent.ideal.maker or parent
    made_for = maker.model.structure
    multiples = multiples_between(made_for.cell, parent.ideal.structure.cell)
    multiples = multiples_between(parent.model.structure.cell, structure.cell) @ multiples
    centres = in_every_cell(maker.orbitals, made_for.cell, multiples)
    if is_mirrored:  # its orbitals are images, which may come in another order than the parent's
        centres = orbitals.centres @ np.linalg.inv(structure.cell)
    return Ideal(tiled(made_for, multiples), centres, maker)


def _copies(plan: Plan, bands: MeshBands, orbitals: Orbitals, ideal: Ideal, may_turn: bool) -> tuple[Copies, ...]:
    group = plan.model.space_group
    if ideal.maker:
        group = _turning_like(space_group(ideal.structure), ideal, ideal.maker.model, ideal.maker.model.space_group)
    group, cell, found = group.keeping_mesh(plan.mesh), ideal.structure.cell, []
    at_gamma = bands.at(0, slice(orbitals.gauge.shape[1]))
    for members in filter(len, map(np.flatnonzero, (orbitals.occupied, ~orbitals.occupied))):
        shapes = (at_gamma.basis, at_gamma.coefficients @ orbitals.gauge[0][:, members]) if may_turn else None
        operations = distinct_copies(group, cell, ideal.centres[members], shapes)
        if len(operations) > 1 and not orbitals.occupied[members[0]]:
            keeping = _keeping_empty_span(group, plan, bands, orbitals, ideal)
            operations = distinct_copies(keeping, cell, ideal.centres[members], shapes)
        if len(operations) > 1:
            found.append(Copies(members, operations))
    return tuple(found)


def _keeping_empty_span(group: Group, plan: Plan, bands: MeshBands, orbitals: Orbitals, ideal: Ideal) -> Group:
    """The operations that keep the span of the empty orbitals, in the structure that those were made for."""
    model = plan.model
    if ideal.maker:
        model, bands, orbitals = ideal.maker.model, ideal.maker.bands, ideal.maker.orbitals
    return _turning_like(
        group, ideal, model, kept_part(bands, model.space_group, orbitals.gauge[:, :, ~orbitals.occupied])
    )


def _turning_like(group: Group, ideal: Ideal, model: Model, others: Group) -> Group:
    """The operations of the ideal structure that have the rotation of one of the model's `others`."""
    misses = np.abs(group.cartesian(ideal.structure.cell)[:, None] - others.cartesian(model.structure.cell))
    return group.select(misses.max(axis=(2, 3)).min(axis=1) < 1e-3)


def averages_nearly(settings: Settings, ideal: Ideal) -> bool:
    return bool(settings.ki.symmetrize) and ideal.maker is not None


def near_copies(plan: Plan, bands: MeshBands, orbitals: Orbitals, ideal: Ideal) -> tuple[Copies, ...]:
    """The copies of inherited orbitals that the parent's symmetry makes."""
    return _copies(plan, bands, orbitals, ideal, may_turn=True)


def averages_between(settings: Settings) -> bool:
    return bool(settings.ki.symmetrize) and settings.bands.smooth


def placed_copies(plan: Plan, bands: MeshBands, orbitals: Orbitals, ideal: Ideal) -> tuple[Copies, ...]:
    """The copies of the orbitals that lie in other places, which matter between the mesh points."""
    return _copies(plan, bands, orbitals, ideal, may_turn=False)


def _second_spin(up_parent: Twin | None) -> Twin | None:
    return up_parent and up_parent.channels[1]


SECOND_SPIN = Case(is_second, _second_spin)
SETTINGS = Case(lambda inherits: inherits, lambda plan: with_blocks(plan.settings))
ORBITALS = Case(lambda inherits: inherits, lambda inherited: inherited)
