"""The smoothest subspace of entangled bands: Souza, Marzari and Vanderbilt, Phys. Rev. B 65, 035109 (2001)."""

import numpy as np

from minikcw.errors import CalculationError
from minikcw.units import Array
from minikcw.wannier.overlaps import Overlaps, dagger


def nearest_unitary(matrices: Array) -> Array:
    """Löwdin's orthonormalisation A (A†A)^(−1/2) of the columns, theory eq. (6)."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def _best_subspace(merit: Array, inside: Array, frozen: Array, size: int) -> Array:
    """The frozen states, and the combinations of the other states in the window with the highest merit."""
    free = inside & ~frozen
    matrix = merit * (free[:, :, None] & free[:, None, :])
    rank = 1 + 2 * np.abs(merit).sum(axis=-1).max()  # beyond every eigenvalue
    diagonal = np.arange(merit.shape[-1])
    matrix[:, diagonal, diagonal] += rank * (1.0 * frozen - ~inside)
    return np.linalg.eigh(matrix)[1][:, :, -size:]


def starting_subspace(projections: Array, inside: Array, frozen: Array) -> Array:
    """The subspace that holds the frozen states and otherwise lies closest to the trial orbitals."""
    start = nearest_unitary(projections * inside[:, :, None])
    return _best_subspace(start @ dagger(start), inside, frozen, projections.shape[-1])


def disentangle(
    overlaps: Overlaps, projections: Array, inside: Array, frozen: Array, max_iterations: int, tolerance: float = 1e-11
) -> tuple[Array, Array]:
    """Minimise Ω_I, theory eq. (5). `inside` and `frozen` mark the states (k, band) in the two windows.

    Returns orthonormal columns that span the subspace at each k, and Ω_I after each iteration.
    """
    size, stencil = projections.shape[-1], overlaps.stencil
    subspace = starting_subspace(projections, inside, frozen)
    history: list[float] = []
    mixed = None
    for _ in range(max_iterations):
        # Z(k) = Σ_b w_b M(k, b) P(k + b) M†(k, b), where P projects on the subspace.
        reach = (overlaps.matrices @ subspace[stencil.neighbours]).transpose(0, 2, 1, 3)
        merit = (reach * stencil.weights[:, None]).reshape(*inside.shape, -1) @ dagger(reach.reshape(*inside.shape, -1))
        kept = np.vdot(subspace, merit @ subspace).real / len(subspace)
        history.append(float(size * stencil.weights.sum() - kept))
        if len(history) > 3 and np.ptp(history[-3:]) < tolerance * abs(history[-1]):
            return subspace, np.array(history)
        mixed = merit if mixed is None else (mixed + merit) / 2
        subspace = _best_subspace(mixed, inside, frozen, size)
    raise CalculationError(
        f"The disentanglement did not converge in {max_iterations} iterations. Raise wannier.max_iterations, "
        "or change the windows or the projections."
    )
