"""About (H − ε_v)⁻¹ in the empty space.

It is the inverse of T + shift within that space, D − D·u (u†·D·u)⁻¹ u†·D with D = 1/(T + shift), which takes two
products with the occupied bands u. The known empty bands c then get what that lacks of their exact 1/(ε_c − ε_v).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from minikcw.planewaves import loops
from minikcw.planewaves.algebra import combine, projections
from minikcw.units import Array

_SHIFT = 0.25  # Hartree: keeps the preconditioner finite on the slowest waves
_RATIO = 2.5  # between the shifts of one tier of bands and the next


def shifts(depths: Array) -> Array:
    """1/(T + shift) stands for 1/(H − ε) of a band that lies this far below the highest occupied one."""
    return _SHIFT + depths.clip(0)


def tiers(depths: Array) -> Array:
    """Bands of about the same depth share a shift."""
    return (np.log(shifts(depths) / _SHIFT) / np.log(_RATIO)).astype(int)


@loops.compiled
def _damped(result: Array, x: Array, kinetic: Array, shifts: Array) -> None:
    target, source, repeated = result.view(kinetic.dtype), x.view(kinetic.dtype), np.repeat(shifts, 2)
    for g in range(len(kinetic)):
        for n in range(len(repeated)):
            target[g, n] = source[g, n] / (kinetic[g] + repeated[n])


@loops.compiled
def _by_tier(matrices: Array, tiers: Array, amounts: Array) -> Array:
    result = np.zeros_like(amounts)
    for v in range(amounts.shape[1]):
        matrix, column = matrices[tiers[v]], amounts[:, v].copy()
        for i in range(len(column)):
            total = column.dtype.type(0)
            for j in range(len(column)):
                total -= matrix[i, j] * column[j]
            result[i, v] = total
    return result


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """At one k. The last three fields have one entry for each tier."""

    kinetic: Array
    occupied: Array
    empty: Array
    shifts: Array
    inverses: Array  # (u†·D·u)⁻¹
    on_empty: Array  # ⟨c|D|c⟩

    @classmethod
    def of(cls, kinetic: Array, occupied: Array, empty: Array, count: int) -> "Preconditioner":
        """For `count` tiers."""
        own = (_SHIFT * _RATIO ** (np.arange(count) + 0.3)).astype(kinetic.dtype)
        damping = 1 / (kinetic + own[:, None])
        metrics = np.array([projections(occupied, occupied * d[:, None]) for d in damping], complex)
        return cls(
            kinetic, occupied, empty, own, np.linalg.inv(metrics).astype(occupied.dtype), damping @ abs(empty) ** 2
        )

    def __call__(self, result: Array, residual: Array, tiers: Array, boosted: Callable[[Array], Array]) -> None:
        """The residual loses occupied bands on the way, which keeps their rounding errors out of later steps."""
        own = self.shifts[tiers]
        _damped(result, residual, self.kinetic, own)
        combine(residual, residual, self.occupied, _by_tier(self.inverses, tiers, projections(self.occupied, result)))
        _damped(result, residual, self.kinetic, own)
        if self.empty.shape[1]:
            combine(result, result, self.empty, boosted(projections(self.empty, residual)))

    def clean(self, x: Array) -> None:
        """Takes out what rounding has left of the occupied bands."""
        combine(x, x, self.occupied, -projections(self.occupied, x))
