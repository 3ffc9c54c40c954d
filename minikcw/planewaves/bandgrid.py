"""The real-space grids on which potentials act on bands."""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod

import numpy as np
from scipy.fft import next_fast_len

from minikcw.planewaves import loops, transforms
from minikcw.planewaves.algebra import padded
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.fft import triple
from minikcw.planewaves.lanes import LANES
from minikcw.planewaves.memory import aligned
from minikcw.planewaves.transforms import Placement
from minikcw.units import Array, Triple


@dataclass(frozen=True)
class BandGrid:
    shape: Triple

    @classmethod
    def at_least(cls, points: Array) -> "BandGrid":
        return cls(triple([next_fast_len(int(n)) for n in points]))

    @property
    def size(self) -> int:
        return prod(self.shape)

    def place(self, basis: PlaneWaves, dtype: type) -> Placement:
        rows, reach_x, reach_z = transforms.wave_box(basis.scalar.miller)
        x, y, z = (
            _cosines_and_sines(n, max(n, rows.shape[axis - 1]) // 2, real_type(dtype))
            for axis, n in enumerate(self.shape)
        )
        return Placement(rows, reach_x, reach_z, np.full(self.shape[2], len(rows) // 2), x, y, z, *self.shape)


@lru_cache(maxsize=256)
def _cosines_and_sines(points: int, largest: int, real: type) -> Array:
    """Of 2π·i·j/points, for i from 0 and j from 1: shape (blocks of three j, i, the six values)."""
    blocks = np.arange(1, 1 + 3 * -(-largest // 3)).reshape(-1, 1, 3)
    angles = 2 * np.pi / points * (blocks * np.arange(largest + 1)[:, None] % points)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(blocks), largest + 1, 6).astype(real)


def in_real_space(bands: Array, placement: Placement) -> Array:
    """The periodic parts of padded bands, in the shape (bands/LANES, x, y, z, LANES)."""
    values = aligned((bands.shape[1] // LANES, placement.nx, placement.ny, placement.nz, LANES), bands.dtype)
    transforms.fill_real_space(values, bands, placement)
    return values


def add_density(density: Array, bands: Array, placement: Placement, weight: float) -> None:
    """density += weight · Σ_v |ψ_v(r)|²."""
    for first in range(0, bands.shape[1], LANES):
        loops.add_squares(density.ravel(), in_real_space(padded(bands[:, first : first + LANES]), placement), weight)


class FieldMap:
    """Takes potentials from a basis to a band grid, and densities back. Waves that the grid cannot hold are dropped."""

    def __init__(self, grid: BandGrid, basis: PlaneWaves) -> None:
        self.grid, self.length = grid, len(basis)
        self.rows = loops.rows_within(basis.miller, basis.k, np.array(grid.shape))
        self.held = replace(basis, miller=basis.miller.take(self.rows, axis=0))

    def potential(self, coefficients: Array, dtype: type) -> Array:
        """V(r) divided by the number of points, which normalises the transform back. A real dtype takes Re V."""
        return self.held.to_real(coefficients.take(self.rows) * (1 / self.grid.size), self.grid.shape, dtype)

    def density(self, field: Array) -> Array:
        coefficients = np.zeros(self.length, complex)
        coefficients[self.rows] = self.held.from_real(field)
        return coefficients


def real_type(dtype: type) -> type:
    return np.float32 if dtype is np.complex64 else np.float64
