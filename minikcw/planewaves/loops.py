"""The compiled inner loops of the plane-wave machinery. Arrays are contiguous, and the band index runs fastest."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit

from minikcw.units import Array

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}


@cache
def _say_uncached() -> None:
    print("No folder can hold compiled code, so each run compiles. Name one in NUMBA_CACHE_DIR.", file=sys.stderr)


def compiled(function: Callable[..., Any]) -> Any:
    """Compiled on first use, and kept beside the source or in the home folder where either may be written."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        _say_uncached()
        return njit(**_OPTIONS)(function)


LANES = 4  # bands that are transformed together, one per SIMD lane


@compiled
def plane_wave(miller: Array, k: Array, x: Array) -> Array:
    """exp(2πi (k + G)·x), as a product of one factor per axis."""
    reach = 0
    for g in range(len(miller)):
        reach = max(reach, abs(miller[g, 0]), abs(miller[g, 1]), abs(miller[g, 2]))
    factors = np.empty((3, 2 * reach + 1), np.complex128)
    for axis in range(3):
        for m in range(2 * reach + 1):
            factors[axis, m] = np.exp(2j * np.pi * (m - reach + k[axis]) * x[axis])
    wave = np.empty(len(miller), np.complex128)
    for g in range(len(miller)):
        wave[g] = factors[0, miller[g, 0] + reach] * factors[1, miller[g, 1] + reach] * factors[2, miller[g, 2] + reach]
    return wave


@compiled
def grid_slots(miller: Array, grid: Array) -> Array:
    """Flat indices of G in an FFT array, for |G_i| < grid_i."""
    slots = np.empty(len(miller), np.int64)
    for g in range(len(miller)):
        slot = 0
        for axis in range(3):
            m = miller[g, axis]
            slot = slot * grid[axis] + (m + grid[axis] if m < 0 else m)
        slots[g] = slot
    return slots


@compiled
def _row_table(miller: Array) -> Array:
    """A cube, centred on G = 0, that holds the row of each G in `miller`, or −1."""
    reach = 0
    for g in range(len(miller)):
        reach = max(reach, abs(miller[g, 0]), abs(miller[g, 1]), abs(miller[g, 2]))
    table = np.full((2 * reach + 1, 2 * reach + 1, 2 * reach + 1), -1, np.int32)
    for g in range(len(miller)):
        table[miller[g, 0] + reach, miller[g, 1] + reach, miller[g, 2] + reach] = g
    return table


@compiled
def _row_of(table: Array, i: int, j: int, l: int) -> int:
    reach = len(table) // 2
    return table[i + reach, j + reach, l + reach] if max(abs(i), abs(j), abs(l)) <= reach else -1


@compiled
def match_rows(wanted: Array, given: Array, coefficients: Array) -> Array:
    table = _row_table(given)
    result = np.zeros((len(wanted), coefficients.shape[1]), coefficients.dtype)
    for g in range(len(wanted)):
        row = _row_of(table, wanted[g, 0], wanted[g, 1], wanted[g, 2])
        if row >= 0:
            for band in range(coefficients.shape[1]):
                result[g, band] = coefficients[row, band]
    return result


@compiled
def symmetry_maps(miller: Array, k: Array, matrices: Array, translations: Array) -> tuple[Array, Array]:
    """For each operation and wave: the row it goes to, and its phase exp(2πi (k+G)·t)."""
    table = _row_table(miller)
    targets = np.empty((len(matrices), len(miller)), np.int32)
    phases = np.empty((len(matrices), len(miller)), np.complex128)
    image, umklapp = np.empty(3, np.int64), np.empty(3, np.int64)
    for op in range(len(matrices)):
        w = matrices[op]
        phase = plane_wave(miller, k, translations[op])
        for j in range(3):
            umklapp[j] = round(k[0] * w[0, j] + k[1] * w[1, j] + k[2] * w[2, j] - k[j])
        for g in range(len(miller)):
            for j in range(3):
                image[j] = miller[g, 0] * w[0, j] + miller[g, 1] * w[1, j] + miller[g, 2] * w[2, j] + umklapp[j]
            targets[op, g] = _row_of(table, image[0], image[1], image[2])
            phases[op, g] = phase[g]
    return targets, phases


@compiled
def group_average(fields: Array, targets: Array, phases: Array, signs: Array, mixing: Array) -> Array:
    average = np.zeros(fields.shape, np.complex128)
    for op in range(len(signs)):
        for a in range(len(fields)):
            for b in range(len(fields)):
                weight = mixing[op, a, b] / len(signs)
                if abs(weight) < 1e-14:
                    continue
                for g in range(fields.shape[1]):
                    if targets[op, g] >= 0:
                        value = weight * phases[op, g] * fields[b, g]
                        average[a, targets[op, g]] += complex(value.real, signs[op] * value.imag)
    return average


@compiled
def interpolate_rows(table: Array, x: Array) -> Array:
    """Six-point Lagrange interpolation of `table[i]`, i = 0, 1, …, at real indices x."""
    result = np.zeros((len(x), table.shape[1]))
    for g in range(len(x)):
        first = min(max(int(x[g]) - 2, 0), len(table) - 6)
        t = x[g] - first
        for i in range(6):
            above, below = 1.0, 1.0
            for j in range(6):
                if j != i:
                    above *= t - j
                    below *= i - j
            for column in range(table.shape[1]):
                result[g, column] += above / below * table[first + i, column]
    return result


@compiled
def place_waves(miller: Array, origin: Array, shape: Array, strides: Array, shifts: Array, phases: Array) -> Array:
    """The slot of each G in a sheet's buffer. `phases[sheet]` is filled with exp(2πi G·shift of that sheet)."""
    for sheet in range(len(shifts)):
        wave = plane_wave(miller, np.zeros(3), shifts[sheet])
        for g in range(len(miller)):
            phases[sheet, g] = wave[g]
    slots = np.zeros(len(miller), np.uint32)
    for g in range(len(miller)):
        for axis in range(3):
            m = miller[g, axis] + origin[axis]
            while m >= shape[axis]:
                m -= shape[axis]
            slots[g] += m * strides[axis]
    return slots


@compiled
def scatter(buffer: Array, coefficients: Array, first: int, slots: Array, phases: Array) -> None:
    """Put LANES bands, from `first` on, in an otherwise empty FFT buffer."""
    flat = buffer.reshape(-1)
    for i in range(len(flat)):
        flat[i] = 0
    count = min(LANES, coefficients.shape[1] - first)
    for g in range(len(slots)):
        source, target, phase = coefficients[g, first:], buffer[slots[g]], phases[g]
        if count == LANES:
            for lane in range(LANES):
                target[lane] += phase * source[lane]
        else:
            for lane in range(count):
                target[lane] += phase * source[lane]


@compiled
def gather(buffer: Array, coefficients: Array, first: int, slots: Array, phases: Array) -> None:
    """The adjoint of `scatter`, added to `coefficients`."""
    count = min(LANES, coefficients.shape[1] - first)
    for g in range(len(slots)):
        source, target, phase = buffer[slots[g]], coefficients[g, first:], np.conj(phases[g])
        if count == LANES:
            for lane in range(LANES):
                target[lane] += phase * source[lane]
        else:
            for lane in range(count):
                target[lane] += phase * source[lane]


@compiled
def multiply_by_potential(bands: Array, potential: Array) -> None:
    """ψ(r) ← V(r) ψ(r). `bands` is the buffer seen as real numbers."""
    flat = bands.reshape(-1)
    for r in range(len(potential)):
        v = potential[r]
        for part in range(2 * LANES):
            flat[2 * LANES * r + part] *= v


@compiled
def add_density(density: Array, bands: Array, weight: float) -> None:
    """ρ(r) += weight · Σ_v |ψ_v(r)|². `bands` is the buffer seen as real numbers."""
    flat = bands.reshape(-1)
    for r in range(len(density)):
        total = flat[2 * LANES * r] ** 2
        for part in range(1, 2 * LANES):
            total += flat[2 * LANES * r + part] ** 2
        density[r] += weight * total
