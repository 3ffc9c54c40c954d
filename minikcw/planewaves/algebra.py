"""Products of bands. The matrices are very tall and thin, and on those complex BLAS is slower than `multiply`.

All arrays of bands are contiguous and of one type. Real ones take a quarter of the work, and are left to BLAS.
"""

from typing import Any

import numpy as np

from minikcw.planewaves.columns import parts
from minikcw.planewaves.lanes import (
    HAS_WIDE_REGISTERS,
    LANES,
    WIDEST,
    flat,
    joined,
    load,
    load_like,
    store,
    widest_zero,
    zero_like,
)
from minikcw.planewaves.memory import aligned, scratch
from minikcw.runtime.compiler import called, compiled, inlined
from minikcw.units import Array

_WAVES = 96  # in a sum over the waves, so that they stay in the cache
_ROWS = 6  # of a tile, which is two vector registers wide and so fills most of them


def padded(bands: Array, dtype: type | None = None, lanes: int = LANES) -> Array:
    """Contiguous, and with columns of zeros up to a multiple of `lanes`."""
    count = bands.shape[1]
    if count % lanes == 0:
        return np.ascontiguousarray(bands, dtype)
    result = np.zeros((len(bands), count + -count % lanes), dtype or bands.dtype)
    result[:, :count] = bands
    return result


@inlined
def _tile(
    zero: Any, result: Array, base: Array, left: Any, steps: tuple[int, int], right: Array, row: int, column: int
) -> None:
    """_ROWS rows of the product, and as many columns as `zero` has lanes. `steps` are the strides of `left`."""
    last, width, down, across = len(result) - 1, result.shape[1], steps[0], steps[1]
    r0, r1, r2 = row * down, min(row + 1, last) * down, min(row + 2, last) * down
    r3, r4, r5 = min(row + 3, last) * down, min(row + 4, last) * down, min(row + 5, last) * down
    s0 = s1 = s2 = s3 = s4 = s5 = zero
    for j in range(len(right)):
        value, at = load_like(zero, right, j * width + column), j * across
        s0, s1, s2 = s0 + left[r0 + at] * value, s1 + left[r1 + at] * value, s2 + left[r2 + at] * value
        s3, s4, s5 = s3 + left[r3 + at] * value, s4 + left[r4 + at] * value, s5 + left[r5 + at] * value
    for summed in (s0, s1, s2, s3, s4, s5):
        if row <= last:
            at = row * width + column
            store(result, at, summed + load_like(zero, base, at) if len(base) else summed)
        row += 1


@called
def multiply(result: Array, base: Array, left: Array, right: Array, transposed: bool) -> None:
    """result = base + left · right, or with the transpose of `left`, which is real. Columns are a multiple of LANES.

    `base` may be `result` itself, or have no rows, which stands for zero.
    """
    width, step, numbers = result.shape[1], WIDEST // right.itemsize, flat(left)
    wide, steps = width - width % step, (1, left.shape[1]) if transposed else (left.shape[1], 1)
    zero, paired = widest_zero(right), width - width % (2 * step) if HAS_WIDE_REGISTERS else 0
    for row in range(0, len(result), _ROWS):
        for column in range(0, paired, 2 * step):
            _tile(joined(zero, zero), result, base, numbers, steps, right, row, column)
        for column in range(paired, wide, step):
            _tile(zero, result, base, numbers, steps, right, row, column)
        if wide < width:
            _tile(zero_like(load(right, 0)), result, base, numbers, steps, right, row, wide)


@compiled
def _project(result: Array, total: Array, left: Array, right: Array) -> None:
    for start in range(0, len(left), _WAVES):
        stop = start + _WAVES
        multiply(total, total if start else total[:0], left[start:stop], right[start:stop], True)
    for c in range(len(result)):
        for v in range(result.shape[1]):
            result[c, v] = total[2 * c, v] - 1j * total[2 * c + 1, v]


@compiled
def _combine(result: Array, base: Array, left: Array, amounts: Array, both: Array) -> None:
    for c in range(len(amounts)):
        for v in range(amounts.shape[1]):
            both[2 * c, v], both[2 * c + 1, v] = amounts[c, v], 1j * amounts[c, v]
    multiply(result, base, left, both, False)


def _room(count: int, bands: Array) -> Array:
    """For the amounts of so many real and imaginary parts in each band."""
    return scratch(count * bands.shape[1], aligned, (2 * count, bands.shape[1]), bands.dtype, True)


def projections(columns: Array, bands: Array) -> Array:
    """columns† · bands."""
    if bands.dtype.kind != "c":
        return columns.T @ bands
    count, right = columns.shape[1], padded(bands)
    result = np.empty((count, bands.shape[1]), bands.dtype)
    _project(result, _room(count, right), parts(columns), right)
    return result


def combine(result: Array, base: Array, columns: Array, amounts: Array) -> None:
    """result = base + columns · amounts, with a `base` as in `multiply`."""
    if result.dtype.kind == "c":
        count, start = result.shape[1], padded(base)
        out = np.empty((len(result), start.shape[1]), result.dtype) if count % LANES else result
        _combine(out, start, parts(columns), amounts, _room(len(amounts), out))
        if count % LANES:
            result[...] = out[:, :count]
    elif len(base):
        np.add(base, columns @ amounts, out=result)
    else:
        np.matmul(columns, amounts, out=result)


def combined(columns: Array, amounts: Array) -> Array:
    """columns · amounts, in the precision of the columns."""
    result = np.empty((len(columns), amounts.shape[1]), columns.dtype)
    combine(result, result[:0], columns, np.ascontiguousarray(amounts, columns.dtype))
    return result
