"""The spread of Wannier functions and its minimum: Marzari and Vanderbilt, Phys. Rev. B 56, 12847 (1997)."""

from dataclasses import dataclass

import numpy as np

from minikcw.crystal.lattice import shortest_vector
from minikcw.errors import CalculationError
from minikcw.units import Array
from minikcw.wannier.overlaps import Overlaps, dagger

# Much tighter, and rounding errors would have the time to roll a symmetric set of orbitals off its saddle point.
GRADIENT_TOLERANCE = 1e-5  # bohr²
_MEMORY = 12


@dataclass(frozen=True, eq=False)
class Spread:
    centres: Array  # Cartesian
    spreads: Array
    invariant: float  # Ω_I
    gradient: Array  # for U → U·exp(W): dΩ = (1/N_k) Σ_k Re tr(gradient† W)

    @property
    def total(self) -> float:
        return float(self.spreads.sum())

    @property
    def is_stationary(self) -> bool:
        return _dot(self.gradient, self.gradient) < GRADIENT_TOLERANCE**2


def spread(overlaps: Overlaps, guides: Array) -> Spread:
    """Theory eq. (4). The branch of Im ln M_nn is the one that suits an orbital at its guide centre."""
    matrices, b, weights = overlaps.matrices, overlaps.stencil.vectors, overlaps.stencil.weights
    diagonal = matrices.diagonal(axis1=2, axis2=3)
    angles = np.angle(diagonal * np.exp(1j * b @ guides.T))
    offsets = -np.einsum("b,bi,bn->ni", weights, b, angles.mean(axis=0))
    angles = angles + b @ offsets.T  # Im ln M_nn + b·r_n
    spreads = weights @ np.mean(1 - np.abs(diagonal) ** 2 + angles**2, axis=0)
    invariant = weights @ (len(guides) - np.sum(np.abs(matrices) ** 2, axis=(2, 3)).mean(axis=0))
    factors = weights[:, None] * (diagonal.conj() + 1j * angles / np.where(diagonal == 0, 1, diagonal))
    half = np.sum(matrices * factors[:, :, None, :], axis=1)
    return Spread(guides + offsets, spreads, float(invariant), 2 * (dagger(half) - half))


def largest_spread(supercell: Array) -> float:
    """Beyond this spread an orbital's tails meet those of its images in the supercell."""
    return (0.22 * shortest_vector(supercell)) ** 2


def rotation(generators: Array) -> Array:
    """exp(W) of anti-Hermitian matrices."""
    angles, axes = np.linalg.eigh(1j * generators)
    return (axes * np.exp(-1j * angles)[:, None, :]) @ dagger(axes)


def _dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real) / len(a)


def _lbfgs_direction(gradient: Array, memory: list[tuple[Array, Array]], first_step: float) -> Array:
    direction, factors = -gradient, []
    for step, change in reversed(memory):
        factors.append(_dot(step, direction) / _dot(step, change))
        direction = direction - factors[-1] * change
    direction = direction * (_dot(*memory[-1]) / _dot(memory[-1][1], memory[-1][1]) if memory else first_step)
    for (step, change), factor in zip(memory, reversed(factors), strict=True):
        direction = direction + (factor - _dot(change, direction) / _dot(step, change)) * step
    return direction


def localise(overlaps: Overlaps, gauge: Array, guides: Array, max_iterations: int) -> tuple[Array, Spread, Array]:
    """Descend from `gauge` by L-BFGS on the unitary group. Returns the gauge, its spread and the total at each step.

    No noise is added, so the symmetry of the start is kept.
    """
    current = spread(overlaps.in_gauge(gauge), guides)
    history = [current.total]
    memory: list[tuple[Array, Array]] = []
    while not current.is_stationary and len(history) <= max_iterations:
        step = _lbfgs_direction(current.gradient, memory, 1 / (4 * np.abs(overlaps.stencil.weights).sum()))
        step *= min(1, 0.3 / np.abs(step).max())
        for _ in range(12):
            moved = gauge @ rotation(step)
            trial = spread(overlaps.in_gauge(moved), current.centres)
            if trial.total <= current.total + 1e-4 * _dot(current.gradient, step) + 1e-13 * current.total:
                break
            step /= 3
        else:
            if not memory:
                break
            memory = []
            continue
        change = trial.gradient - current.gradient
        if _dot(step, change) > 0:
            memory = [*memory, (step, change)][-_MEMORY:]
        gauge, current = moved, trial
        history.append(current.total)
    if not current.is_stationary:
        remedy = "Raise wannier.max_iterations" if len(history) > max_iterations else "It is stuck: change the windows"
        raise CalculationError(
            f"The spread did not reach a minimum in {len(history) - 1} iterations. {remedy}, start from other "
            "projections, or set localize = false."
        )
    return gauge, current, np.array(history)
