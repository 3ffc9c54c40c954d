"""Fast transforms of many bands between their sphere of plane waves and real space.

FFTW is several times faster per point on the sizes for which it has a single unrolled routine, and when its SIMD
lanes run over bands. So a grid of s·m points along an axis is held as s interleaved *sheets* of such a size m. A
sheet is a small grid shifted by a fraction of its step, which is a phase on the coefficients. It fits in the cache.
Lines of the buffer that the sphere does not reach are not transformed (pruning).
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pyfftw

from minikcw.planewaves import loops
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.fft import FLAGS, fft3, ifft3, triple
from minikcw.planewaves.loops import LANES
from minikcw.units import Array, Triple

FAST_SIZES = (4, 6, 8, 10, 12, 14, 15, 16, 20, 25, 32)


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the waves of one basis go in the buffer, and their phase on each sheet."""

    slots: Array
    phases: Array


@dataclass(frozen=True)
class BandGrid:
    """A real-space grid for bands. Fields on it have shape (sheets, points of one padded sheet).

    Bands come out multiplied by exp(i·reach·r), the same for all k. That cancels in every product ψ* … ψ.
    """

    sheet_shape: Triple
    sheet_counts: Triple
    reach: Triple  # the largest |G_i| that a wavefunction can have

    @classmethod
    def at_least(cls, points: Array, reach: Array) -> "BandGrid":
        counts = [-(-int(n) // FAST_SIZES[-1]) for n in points]
        sizes = [next(m for m in FAST_SIZES if m * s >= n) for n, s in zip(points, counts, strict=True)]
        return cls(triple(sizes), triple(counts), triple(reach))

    @cached_property
    def shape(self) -> Triple:
        return triple(np.multiply(self.sheet_shape, self.sheet_counts))

    @cached_property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def padded_shape(self) -> Triple:
        """Strides that are multiples of 16 points would make the lines of a transform collide in the cache."""
        m = self.sheet_shape
        return m[0], m[1] + (m[1] * m[2] % 16 == 0), m[2] + (m[2] % 4 == 0)

    @cached_property
    def field_shape(self) -> tuple[int, int]:
        return int(np.prod(self.sheet_counts)), int(np.prod(self.padded_shape))

    @cached_property
    def _shifts(self) -> Array:
        return np.ascontiguousarray(np.indices(self.sheet_counts).reshape(3, -1).T / np.array(self.shape))

    def place(self, basis: PlaneWaves, dtype: type) -> Placement:
        _, rows, columns = self.padded_shape
        phases: Array = np.empty((len(self._shifts), len(basis)), dtype)
        origin, shape, strides = np.array([self.reach, self.sheet_shape, (rows * columns, columns, 1)])
        return Placement(loops.place_waves(basis.miller, origin, shape, strides, self._shifts, phases), phases)

    def _unpadded(self, field: Array) -> Array:
        """A view of a field with the axes (m1, s1, m2, s2, m3, s3), which is the order of the whole grid."""
        _, rows, columns = self.sheet_shape
        return field.reshape(*self.sheet_counts, *self.padded_shape)[..., :rows, :columns].transpose(3, 0, 4, 1, 5, 2)

    def plain(self, field: Array) -> Array:
        """A field as an ordinary array of the grid's shape."""
        return self._unpadded(field).reshape(self.shape)

    def on_sheets(self, values: Array, dtype: type) -> Array:
        """The inverse of `plain`."""
        field: Array = np.zeros(self.field_shape, dtype)
        view = self._unpadded(field)
        view[...] = values.reshape(view.shape)
        return field

    def transformer(self, dtype: type) -> "Transformer":
        """The calling thread's buffer and plans."""
        return _transformer(self, dtype, threading.get_ident())


class FieldMap:
    """Takes potentials from a basis to a band grid, and densities back. Waves that the grid cannot hold are dropped."""

    def __init__(self, grid: BandGrid, basis: PlaneWaves) -> None:
        self.grid, self.length = grid, len(basis)
        held = np.abs(2 * (basis.miller + basis.k)) < np.array(grid.shape) - 1e-6
        self.rows = np.flatnonzero(held[:, 0] & held[:, 1] & held[:, 2])
        self.slots = loops.grid_slots(basis.miller[self.rows], np.array(grid.shape))

    def potential(self, coefficients: Array, dtype: type) -> Array:
        """V(r) divided by the number of points, which normalises the transform back. A real dtype takes Re V."""
        box = np.zeros(self.grid.shape, complex)
        box.ravel()[self.slots] = coefficients[self.rows] / self.grid.size
        values = ifft3(box)
        return self.grid.on_sheets(values if np.issubdtype(dtype, np.complexfloating) else values.real, dtype)

    def density(self, field: Array) -> Array:
        box = fft3(self.grid.plain(field))
        coefficients = np.zeros(self.length, complex)
        coefficients[self.rows] = box.ravel()[self.slots] / self.grid.size
        return coefficients


class Transformer:
    """One thread's buffer of LANES bands on one sheet, shape (points, LANES), with its pruned transforms."""

    def __init__(self, grid: BandGrid, dtype: type) -> None:
        padded = pyfftw.zeros_aligned((*grid.padded_shape, LANES), dtype)
        self.buffer: Array = padded.reshape(-1, LANES)
        self.parts: Array = self.buffer.view(self.buffer.real.dtype)
        self.sheets = grid.field_shape[0]
        whole = padded[:, : grid.sheet_shape[1], : grid.sheet_shape[2]]
        first, second, _ = (2 * reach + 1 for reach in grid.reach)
        steps: list[tuple[Array, tuple[int, ...]]]
        steps = [(whole[:first, :second], (2,)), (whole[:first], (1,)), (whole, (0,))]
        if steps[0][0].size > 0.8 * whole.size:  # little to prune: one call costs less than three
            steps = [(whole, (0, 1, 2))]
        self._to_real, self._to_reciprocal = (
            [pyfftw.FFTW(view, view, axes=axes, direction=direction, flags=FLAGS).execute for view, axes in order]
            for direction, order in (("FFTW_BACKWARD", steps), ("FFTW_FORWARD", steps[::-1]))
        )

    def passes(self, bands: int) -> Iterator[tuple[int, int]]:
        """The (first band, sheet) pairs that cover `bands` bands."""
        return ((first, sheet) for first in range(0, bands, LANES) for sheet in range(self.sheets))

    def load(self, coefficients: Array, first: int, sheet: int, placement: Placement) -> None:
        """Fill the buffer with bands in real space."""
        loops.scatter(self.buffer, coefficients, first, placement.slots, placement.phases[sheet])
        for step in self._to_real:
            step()

    def add_to(self, coefficients: Array, first: int, sheet: int, placement: Placement) -> None:
        """Add the buffer's Fourier coefficients, not normalised, to bands."""
        for step in self._to_reciprocal:
            step()
        loops.gather(self.buffer, coefficients, first, placement.slots, placement.phases[sheet])


@lru_cache(maxsize=256)
def _transformer(grid: BandGrid, dtype: type, thread: int) -> Transformer:
    return Transformer(grid, dtype)


def real_type(dtype: type) -> type:
    return np.float32 if dtype is np.complex64 else np.float64
