"""About (H − ε_v)⁻¹ in the empty space.

It is the inverse of T + shift within that space, D − D·u (u†·D·u)⁻¹ u†·D with D = 1/(T + shift), which takes two
products with the occupied bands u. The known empty bands c then get what that lacks of their exact 1/(ε_c − ε_v).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from minikcw.planewaves.algebra import combine, projections
from minikcw.planewaves.columns import damp
from minikcw.runtime.compiler import brief
from minikcw.units import Array

_SHIFT = 0.25  # Hartree: keeps the preconditioner finite on the slowest waves
_RATIO = 2.5  # between the shifts of one tier of bands and the next


def shifts(depths: Array) -> Array:
    """1/(T + shift) stands for 1/(H − ε) of a band that lies this far below the highest occupied one."""
    return _SHIFT + depths.clip(0)


def tiers(depths: Array) -> Array:
    """Bands of about the same depth share a shift."""
    return (np.log(shifts(depths) / _SHIFT) / np.log(_RATIO)).astype(int)


@brief
def _subtract_by_tier(result: Array, matrices: Array, tiers: Array, amounts: Array) -> None:
    """result_v −= M·amounts_v, with the matrix of the tier of v. The amounts have one row for each v."""
    for v in range(len(amounts)):
        tier = tiers[v]
        for i in range(len(result)):
            total = result[i, v]
            for j in range(len(result)):
                total -= matrices[tier, i, j] * amounts[v, j]
            result[i, v] = total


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
        damp(result, residual, self.kinetic, own)
        inside = projections(self.occupied, result)
        _subtract_by_tier(amounts := np.zeros(inside.shape, inside.dtype), self.inverses, tiers, inside.T.copy())
        combine(residual, residual, self.occupied, amounts)
        damp(result, residual, self.kinetic, own)
        if self.empty.shape[1]:
            combine(result, result, self.empty, boosted(projections(self.empty, residual)))

    def clean(self, x: Array) -> None:
        """Takes out what rounding has left of the occupied bands."""
        combine(x, x, self.occupied, -projections(self.occupied, x))
