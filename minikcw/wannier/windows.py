"""Energy windows that suit the states of one mesh. Energies have the shape (k-points, bands of the block)."""

from bisect import bisect_left

import numpy as np

from minikcw.dft.bands import DEGENERATE
from minikcw.units import HARTREE_EV, Array
from minikcw.wannier.disentangle import nearest_unitary, starting_subspace
from minikcw.wannier.overlaps import dagger

CLEARANCE = 2 * DEGENERATE  # a window that is to leave a level out ends this far below it
WINDOW_MARGIN = 1.0 / HARTREE_EV
LEAST_WEIGHT = 0.1  # that the outer window must hold of every combination of the trial functions, at every k
_LEAST_OVERLAP = 0.05


def most_frozen(energies: Array, size: int) -> float:
    """The top of the highest frozen window that holds no more states than there are orbitals."""
    return float(energies[:, size].min() - CLEARANCE)


def least_window(energies: Array, projections: Array) -> float:
    """The energy up to which the states hold LEAST_WEIGHT of every combination of the trial functions."""
    unitary, levels = nearest_unitary(projections), np.sort(energies, axis=None)

    def is_enough(top: float) -> bool:
        held = unitary * (energies <= top)[:, :, None]
        return bool(np.linalg.eigvalsh(dagger(held) @ held).min() > LEAST_WEIGHT)

    return float(levels[bisect_left(levels, True, key=is_enough)])


def projected_gauge(projections: Array, inside: Array, frozen: Array) -> Array | None:
    """The projected functions of the starting subspace. None if one of its states has another symmetry than they."""
    subspace = starting_subspace(projections, inside, frozen)
    within = dagger(subspace) @ nearest_unitary(projections)
    if np.linalg.svd(within, compute_uv=False).min() < _LEAST_OVERLAP:
        return None
    return subspace @ nearest_unitary(within)
