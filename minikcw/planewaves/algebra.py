"""Products of bands. The matrices are very tall and thin, and on those BLAS reaches half the speed of `multiply`.

All arrays of bands are contiguous and of one type. Real ones take a quarter of the work, and are left to BLAS.
"""

from typing import Any

import numpy as np
from numba import njit

from minikcw.planewaves.lanes import LANES, load, load_two, store, zero_like
from minikcw.planewaves.loops import compiled
from minikcw.units import Array

_WAVES = 96  # in a sum over the waves, so that they stay in the cache
_ROWS = 6  # of a tile, which fills the vector registers


@njit(inline="always")
def _tile(load: Any, result: Array, base: Array, left: Array, right: Array, row: int, column: int) -> None:
    last, width = len(result) - 1, result.shape[1]
    r0, r1, r2 = np.uint64(row), np.uint64(min(row + 1, last)), np.uint64(min(row + 2, last))
    r3, r4, r5 = np.uint64(min(row + 3, last)), np.uint64(min(row + 4, last)), np.uint64(min(row + 5, last))
    s0 = s1 = s2 = s3 = s4 = s5 = zero_like(load(right, 0))
    for j in range(len(right)):
        value, at = load(right, j * width + column), np.uint64(j)
        s0, s1, s2 = s0 + left[r0, at] * value, s1 + left[r1, at] * value, s2 + left[r2, at] * value
        s3, s4, s5 = s3 + left[r3, at] * value, s4 + left[r4, at] * value, s5 + left[r5, at] * value
    for summed in (s0, s1, s2, s3, s4, s5):
        if row <= last:
            store(result, row * width + column, summed + load(base, row * width + column) if len(base) else summed)
        row += 1


@compiled
def multiply(result: Array, base: Array, left: Array, right: Array) -> None:
    """result = base + left · right, for a real `left` and a multiple of LANES columns.

    `base` may be `result` itself, or have no rows, which stands for zero.
    """
    width = result.shape[1]
    wide = width - width % (2 * LANES) if left.itemsize == 4 else 0
    for row in range(0, len(result), _ROWS):
        for column in range(0, wide, 2 * LANES):
            _tile(load_two, result, base, left, right, row, column)
        for column in range(wide, width, LANES):
            _tile(load, result, base, left, right, row, column)


@compiled
def _filled_up(bands: Array) -> Array:
    if bands.shape[1] % LANES == 0:
        return bands
    result = np.zeros((len(bands), bands.shape[1] + -bands.shape[1] % LANES), bands.dtype)
    for g in range(len(bands)):
        for v in range(bands.shape[1]):
            result[g, v] = bands[g, v]
    return result


@compiled
def _projections(columns: Array, bands: Array) -> Array:
    left, right = columns.view(columns.real.dtype), _filled_up(bands)
    total = np.zeros((left.shape[1], right.shape[1]), bands.dtype)
    for start in range(0, len(left), _WAVES):
        multiply(total, total, left[start : start + _WAVES].T, right[start : start + _WAVES])
    result = np.empty((columns.shape[1], bands.shape[1]), bands.dtype)
    for c in range(len(result)):
        for v in range(result.shape[1]):
            result[c, v] = total[2 * c, v] - 1j * total[2 * c + 1, v]
    return result


@compiled
def _combine(result: Array, base: Array, columns: Array, amounts: Array) -> None:
    count, out = amounts.shape[1], _filled_up(result)
    both = np.zeros((2 * len(amounts), out.shape[1]), result.dtype)
    for c in range(len(amounts)):
        for v in range(count):
            both[2 * c, v], both[2 * c + 1, v] = amounts[c, v], 1j * amounts[c, v]
    multiply(out, _filled_up(base), columns.view(result.real.dtype), both)
    for g in range(len(result) if count % LANES else 0):
        for v in range(count):
            result[g, v] = out[g, v]


def projections(columns: Array, bands: Array) -> Array:
    """columns† · bands."""
    return _projections(columns, bands) if bands.dtype.kind == "c" else columns.T @ bands


def combine(result: Array, base: Array, columns: Array, amounts: Array) -> None:
    """result = base + columns · amounts, with a `base` as in `multiply`."""
    if result.dtype.kind == "c":
        _combine(result, base, columns, amounts)
    elif len(base):
        np.add(base, columns @ amounts, out=result)
    else:
        np.matmul(columns, amounts, out=result)


def combined(columns: Array, amounts: Array) -> Array:
    """columns · amounts, in the precision of the columns."""
    result = np.empty((len(columns), amounts.shape[1]), columns.dtype)
    combine(result, result[:0], columns, np.ascontiguousarray(amounts, columns.dtype))
    return result
