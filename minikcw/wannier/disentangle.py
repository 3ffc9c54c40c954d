"""The smoothest subspace of entangled bands: Souza, Marzari and Vanderbilt, Phys. Rev. B 65, 035109 (2001)."""

import numpy as np

from minikcw.errors import CalculationError
from minikcw.units import Array
from minikcw.wannier.descent import stands_still
from minikcw.wannier.overlaps import Overlaps, dagger
from minikcw.wannier.symmetry import Representation

_SAME_MERIT = 1e-7  # relative to the largest


def nearest_unitary(matrices: Array) -> Array:
    """Löwdin's orthonormalisation A (A†A)^(−1/2) of the columns, theory eq. (6)."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def best_subspace(merit: Array, inside: Array, frozen: Array, size: int, whole_levels: bool = False) -> Array:
    """The frozen states, and the combinations of the other states in the window with the highest merit.

    With `whole_levels`, combinations that symmetry makes degenerate are taken or left together, wherever that can be.
    """
    free = inside & ~frozen
    matrix = merit * (free[:, :, None] & free[:, None, :])
    rank = 1 + 2 * np.abs(merit).sum(axis=-1).max()  # beyond every eigenvalue
    diagonal = np.arange(merit.shape[-1])
    matrix[:, diagonal, diagonal] += rank * (1.0 * frozen - ~inside)
    values, vectors = np.linalg.eigh(matrix)
    subspace = vectors[:, :, -size:].copy()
    if whole_levels and size < values.shape[1]:
        for k in np.flatnonzero(values[:, -size] - values[:, -size - 1] < _SAME_MERIT * rank):
            own, places = np.arange(np.sum(~inside[k]), np.sum(~frozen[k])), size - frozen[k].sum()
            if best := _best_levels(values[k], own, places, _SAME_MERIT * rank):
                subspace[k, :, :places] = vectors[k][:, best]
    return subspace


def _best_levels(values: Array, offered: Array, places: int, tolerance: float) -> list[int] | None:
    """The whole levels that fill the places exactly and have the highest sum (a knapsack problem)."""
    best: dict[int, list[int]] = {0: []}
    for level in np.split(offered, np.flatnonzero(np.diff(values[offered]) > tolerance) + 1):
        for taken in list(best.values()):
            longer = [*taken, *level]
            if len(longer) not in best or values[longer].sum() > values[best[len(longer)]].sum():
                best[len(longer)] = longer
    return best.get(places)


def starting_subspace(projections: Array, inside: Array, frozen: Array) -> Array:
    """The subspace that holds the frozen states and otherwise lies closest to the trial orbitals."""
    start = nearest_unitary(projections * inside[:, :, None])
    return best_subspace(start @ dagger(start), inside, frozen, projections.shape[-1])


def disentangle(
    overlaps: Overlaps,
    symmetry: Representation,
    subspace: Array,
    inside: Array,
    frozen: Array,
    max_iterations: int,
    tolerance: float = 1e-11,
) -> tuple[Array, Array]:
    """Minimise Ω_I, theory eq. (5), from `subspace`. `inside` and `frozen` mark the states (k, band) in the windows.

    `symmetry` is imposed at every step: a symmetric subspace is often a saddle point, which rounding errors would
    leave sooner or later. Returns orthonormal columns that span the subspace at each k, and Ω_I after each iteration.
    """
    size, stencil, own = subspace.shape[-1], overlaps.stencil, symmetry.irreducible
    matrices, neighbours, shape = overlaps.matrices[own], stencil.neighbours[own], inside[own].shape
    history: list[float] = []
    mixed = None
    for _ in range(max_iterations):
        # Z(k) = Σ_b w_b M(k, b) P(k + b) M†(k, b), where P projects on the subspace.
        reach = (matrices @ subspace[neighbours]).transpose(0, 2, 1, 3)
        merit = (reach * stencil.weights[:, None]).reshape(*shape, -1) @ dagger(reach.reshape(*shape, -1))
        kept = symmetry.weights @ np.sum(subspace[own].conj() * (merit @ subspace[own]), axis=(1, 2)).real
        history.append(float(size * stencil.weights.sum() - kept))
        if len(history) > 3 and np.ptp(history[-3:]) < tolerance * abs(history[-1]):
            return subspace, np.array(history)
        mixed = merit if mixed is None else (mixed + merit) / 2
        best = best_subspace(symmetry.little_average(mixed), inside[own], frozen[own], size, not symmetry.is_trivial)
        subspace = symmetry.carried(best)
    if stands_still(history):
        return subspace, np.array(history)
    raise CalculationError(
        f"The disentanglement did not converge in {max_iterations} iterations. Raise wannier.max_iterations."
    )
