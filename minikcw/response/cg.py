"""Preconditioned conjugate gradients for the minimum of E[x] = ⟨x|A|x⟩ + 2 Re⟨x|b⟩."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from minikcw.errors import CalculationError
from minikcw.planewaves.columns import parts
from minikcw.planewaves.memory import aligned
from minikcw.runtime.compiler import compiled
from minikcw.runtime.team import ALONE, Team
from minikcw.units import Array


class UnstableGroundState(CalculationError):
    """The response functional has a direction of negative curvature."""


@dataclass(frozen=True, eq=False)
class Minimum:
    x: Array
    gradient: Array  # A·x + b
    energy: float
    remainder: float  # an estimate of how far the true minimum lies below `energy`
    iterations: int


@compiled
def _dot(a: Array, b: Array) -> float:
    """Of flat real arrays, summed in double precision."""
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i] * b[i])
    return total


@compiled
def _mix(y: Array, keep: float, x: Array, add: float) -> None:
    """y ← keep·y + add·x, on flat real arrays."""
    keep_, add_ = y.dtype.type(keep), y.dtype.type(add)
    for i in range(len(y)):
        y[i] = keep_ * y[i] + add_ * x[i]


def dot(a: Array, b: Array) -> float:
    """Re⟨a|b⟩."""
    return _dot(parts(a).ravel(), parts(b).ravel())


def _combine(y: Array, keep: float, x: Array, add: float) -> None:
    _mix(parts(y).ravel(), keep, parts(x).ravel(), add)


def minimise(
    apply: Callable[[Array, Array], None],
    precondition: Callable[[Array, Array], None],
    b: Array,
    tolerance: float,
    max_iterations: int,
    relative: bool = False,
    team: Team = ALONE,
) -> Minimum:
    """Iterate until the next step would lower E by less than `tolerance` (times |E|, if `relative`).

    Both operators write their result into their second argument. `b` is overwritten. Each member of the `team` holds
    its own part of the vectors.
    """
    gradient, (x, direction, work) = b, (aligned(b.shape, b.dtype, True) for _ in range(3))
    energy, step, norm = 0.0, 1.0, np.inf
    for iteration in range(max_iterations + 1):
        precondition(gradient, work)
        previous, norm = norm, team.total(dot(gradient, work))
        if step * norm <= (tolerance * abs(energy) if relative else tolerance) and (iteration or norm < 1e-20):
            return Minimum(x, gradient, energy, step * norm, iteration)
        if iteration == max_iterations or not np.isfinite(norm):
            break
        _combine(direction, norm / previous, work, -1.0)
        apply(direction, work)
        curvature = team.total(dot(direction, work))
        if curvature <= 0:
            raise UnstableGroundState(
                "The ground state is unstable: a small change of its orbitals lowers the energy, towards a magnetic "
                "state or a larger cell. The KI method needs a stable insulator. Check the structure and "
                "structure.magnetic_moments, and use a finer kmesh if the gap is small."
            )
        step = norm / curvature
        energy -= step * norm
        _combine(x, 1.0, direction, step)
        _combine(gradient, 1.0, work, step)
    raise CalculationError(
        f"The linear response did not converge in {max_iterations} iterations. Raise screening.max_iterations, "
        "and check that the gap is not close to zero."
    )
