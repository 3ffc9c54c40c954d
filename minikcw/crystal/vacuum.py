"""Telling layers, chains and molecules from crystals by their vacuum, and the cell that suits a layer."""

import numpy as np

from minikcw.crystal.lattice import points_within, reduced_cell
from minikcw.crystal.structure import Structure
from minikcw.units import BOHR_ANGSTROM, Array

VACUUM = 6.0 / BOHR_ANGSTROM  # atoms further apart than this do not touch, even in a rare-gas crystal


def touching_translations(structure: Structure) -> Array:
    """Independent lattice vectors, as rows of integers, by which touching atoms lead to their own images.

    A crystal has three, a layer two, a chain one and a molecule none.
    """
    cell = reduced_cell(structure.cell)
    sites = structure.positions @ np.linalg.inv(cell) % 1
    reach = np.ceil(VACUUM * np.linalg.norm(np.linalg.inv(cell), axis=0)).astype(int)
    shifts = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    home: dict[int, Array] = {}  # the cell in which each atom was first reached
    loops = np.zeros((0, 3), int)
    for first in range(len(sites)):
        queue = [] if first in home else [first]
        home.setdefault(first, np.zeros(3, int))
        while queue and len(loops) < 3:
            atom = queue.pop()
            near = np.linalg.norm((sites[:, None] + shifts - sites[atom]) @ cell, axis=-1) < VACUUM
            for other, shift in np.argwhere(near).tolist():
                if other not in home:
                    home[other] = home[atom] + shifts[shift]
                    queue.append(other)
                longer = np.vstack([loops, home[atom] + shifts[shift] - home[other]])
                loops = longer if np.linalg.matrix_rank(longer) > len(loops) else loops
    return np.rint(loops @ cell @ np.linalg.inv(structure.cell)).astype(int)


def layer_indices(structure: Structure) -> Array | None:
    """The Miller indices of the plane, if the structure is a layer."""
    if len(translations := touching_translations(structure)) != 2:
        return None
    indices = np.cross(*translations)
    return indices // np.gcd.reduce(indices) * np.sign(indices[np.flatnonzero(indices)[0]])


def slab(structure: Structure, indices: Array) -> tuple[Array, float]:
    """The atoms' heights along the normal of a lattice plane, cut at the widest gap, and the period of those."""
    period = 2 * np.pi / float(np.linalg.norm(indices @ structure.reciprocal))
    heights = structure.fractional @ indices % 1
    ordered = np.sort(heights)
    lowest = ordered[np.diff(ordered, prepend=ordered[-1] - 1).argmax()]
    return (heights + (heights < lowest)) * period, period


def least_height(thickness: float) -> float:
    """Of a cell in which the cut-off interaction is exact, and the empty states of two layers stay apart."""
    return max(2 * thickness + 8 / BOHR_ANGSTROM, thickness + 10 / BOHR_ANGSTROM)


def normal_axis(structure: Structure, indices: Array) -> int | None:
    """The cell vector that stands upright on the plane of the other two, if that is the one with these indices."""
    axis, directions = int(np.abs(indices).argmax()), structure.cell / np.linalg.norm(structure.cell, axis=1)[:, None]
    return axis if np.count_nonzero(indices) == 1 and np.abs(directions @ directions[axis]).sum() < 1 + 1e-6 else None


def upright(structure: Structure, indices: Array) -> Structure:
    """The same layer in the xy plane, under a third vector along z that is long enough."""
    heights, period = slab(structure, indices)
    normal, thickness = indices @ structure.reciprocal * period / (2 * np.pi), float(np.ptp(heights))
    steps = points_within(structure.cell, 1.01 * np.linalg.norm(structure.cell, axis=1).sum() * np.abs(indices).max())
    steps = steps[np.argsort(np.linalg.norm(steps @ structure.cell, axis=1).round(6), kind="stable")][1:]
    in_plane = np.eye(3, dtype=int)[indices == 0] if np.count_nonzero(indices) == 1 else steps[steps @ indices == 0]
    a, b = np.array([in_plane[0], next(s for s in in_plane if np.cross(s, in_plane[0]).any())]) @ structure.cell
    climbs = np.rint(heights / period - structure.fractional @ indices)[:, None] * steps[steps @ indices == 1][0]
    positions, normal = (structure.fractional + climbs) @ structure.cell, normal * np.sign(np.cross(a, b) @ normal)
    cell = np.array([a, b, normal * max(period, least_height(thickness))])
    turn = np.array([a / np.linalg.norm(a), np.cross(normal, a) / np.linalg.norm(a), normal])
    fractional = (positions @ np.linalg.inv(cell)).round(12)
    fractional[:, 2] -= np.floor(fractional[:, 2].max())
    return Structure(cell @ turn.T, structure.symbols, fractional, structure.moments)
