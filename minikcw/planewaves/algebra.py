"""Products of bands, as real matrix products over a few plane waves at a time, which BLAS does fastest.

All arrays are contiguous, complex and of one precision.
"""

import numpy as np

from minikcw.planewaves.loops import compiled
from minikcw.units import Array


@compiled
def _rows_at_a_time(columns: int, others: int) -> int:
    return min(250_000 // max(columns * others, 1), 256) if columns * others < 8000 else 1024


@compiled
def projections(columns: Array, bands: Array) -> Array:
    """columns† · bands."""
    left, right = columns.view(columns.real.dtype), bands.view(bands.real.dtype)
    part = np.empty((left.shape[1], right.shape[1]), left.dtype)
    total, step = np.zeros_like(part), _rows_at_a_time(columns.shape[1], bands.shape[1])
    flat_part, flat_total = part.reshape(-1), total.reshape(-1)
    for start in range(0, len(left), step):
        np.dot(left[start : start + step].T, right[start : start + step], part)
        for i in range(len(flat_part)):
            flat_total[i] += flat_part[i]
    result = np.empty((columns.shape[1], bands.shape[1]), bands.dtype)
    for c in range(len(result)):
        real, imag = total[2 * c], total[2 * c + 1]
        for v in range(result.shape[1]):
            result[c, v] = complex(real[2 * v] + imag[2 * v + 1], real[2 * v + 1] - imag[2 * v])
    return result


@compiled
def combine(result: Array, base: Array, columns: Array, amounts: Array) -> None:
    """result = base + columns · amounts. `base` may be `result` itself, or have no rows, which stands for zero."""
    both = np.empty((2 * len(amounts), amounts.shape[1]), result.dtype)
    for c in range(len(amounts)):
        for v in range(amounts.shape[1]):
            both[2 * c, v], both[2 * c + 1, v] = amounts[c, v], 1j * amounts[c, v]
    real = result.real.dtype
    left, right, step = columns.view(real), both.view(real), _rows_at_a_time(len(amounts), amounts.shape[1])
    part = np.empty((step, right.shape[1]), real)
    for start in range(0, len(left), step):
        rows, out = left[start : start + step], result[start : start + step].view(real)
        np.dot(rows, right, part[: len(rows)] if len(base) else out)
        if len(base):
            flat_out, flat_part = out.reshape(-1), part.reshape(-1)
            flat_base = base[start : start + step].view(real).reshape(-1)
            for i in range(len(flat_out)):
                flat_part[i] += flat_base[i]
            for i in range(len(flat_out)):
                flat_out[i] = flat_part[i]


def combined(columns: Array, amounts: Array) -> Array:
    """columns · amounts, in the precision of the columns."""
    result = np.empty((len(columns), amounts.shape[1]), columns.dtype)
    combine(result, result[:0], columns, np.ascontiguousarray(amounts, columns.dtype))
    return result
