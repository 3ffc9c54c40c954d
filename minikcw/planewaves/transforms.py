"""Bands between their sphere of plane waves and real space, LANES at a time, as sums over cosines and sines.

A sphere is some tens of waves across and fills a small part of its grid. Summing over just those waves, with ±G and ±x
taken together, is then several times faster than an FFT. The first axis is done for the whole sphere, which gives
*sticks*. The other two are done for one plane at a time, which stays in the cache until it has been transformed back.
Neither direction is normalised.
"""

from typing import NamedTuple

import numpy as np

from minikcw.planewaves.lanes import (
    LANES,
    flat,
    inner,
    line_starts,
    load,
    load_apart,
    load_like,
    store,
    store_apart,
    times_i,
    total,
    zero_like,
)
from minikcw.planewaves.memory import aligned, scratch
from minikcw.runtime.compiler import called, compiled
from minikcw.units import Array

_MOST_LINES = 4  # that are transformed together, on any processor


class Placement(NamedTuple):
    """One basis on one grid. Waves are in the order of an FFT, in a box that is just large enough."""

    rows: Array  # (G_y, G_z, G_x): the row of each wave in the basis, or −1
    reach_x: Array  # (G_y, G_z): the largest |G_x| of each stick, or −1 if it is not needed
    reach_z: Array  # (G_y)
    reach_y: Array  # (z), all the same
    table_x: Array  # of cosines and sines
    table_y: Array
    table_z: Array
    nx: int
    ny: int
    nz: int


def wave_box(miller: Array) -> tuple[Array, Array, Array]:
    """The first three parts of a `Placement`."""
    _find_reaches(reaches := np.zeros(3, np.int64), miller)
    wx, wy, wz = (2 * reach + 1 for reach in reaches.tolist())
    box = np.full((wy, wz, wx), -1, np.int32), np.full((wy, wz), -1), np.zeros(wy, np.int64)
    _fill_box(*box, miller)
    return box


@compiled
def _find_reaches(reaches: Array, miller: Array) -> None:
    for axis in range(3):
        reach = 0
        for g in range(len(miller)):
            reach = max(reach, abs(miller[g, axis]))
        reaches[axis] = reach


@compiled
def _fill_box(rows: Array, reach_x: Array, reach_z: Array, miller: Array) -> None:
    for g in range(len(miller)):
        x, y, z = miller[g, 0], miller[g, 1], miller[g, 2]
        rows[y, z, x], reach_x[y, z], reach_z[y] = g, max(reach_x[y, z], abs(x)), max(reach_z[y], abs(z))
    for y in range(len(rows)):  # lines go together, and every stick that any of them reads must be set
        first = y - y % _MOST_LINES
        for other in range(first, min(first + _MOST_LINES, len(rows))):
            reach_z[y] = max(reach_z[y], reach_z[other])
        for z in range(-reach_z[y], reach_z[y] + 1):
            reach_x[y, z] = max(reach_x[y, z], 0)


@called
def _lines(waves: Array, points: Array, start: int, reaches: Array, table: Array, to_real: bool, work: Array) -> None:
    """points[x, start + line] = Σ_G exp(2πi G·x/n) waves[line, G] for |G| ≤ reaches[line], or the adjoint of that.

    A few lines and three pairs of results are worked on together, which keeps the registers full.
    """
    as_waves = (0, waves.shape[1] * LANES, LANES, waves.shape[1])
    as_points = (start * LANES, LANES, points.shape[1] * LANES, len(points))
    source, target = (waves, points) if to_real else (points, waves)
    origin_in, line_in, step_in, length_in = as_waves if to_real else as_points
    origin_out, line_out, step_out, length_out = as_points if to_real else as_waves
    together = len(line_starts(work, 0, 0, 1))  # which depends on the precision and the processor
    size = together * LANES
    for line in range(0, len(reaches), together):
        count, reach = len(reaches) - line, -1
        for other in line_starts(work, line, 1, count):
            reach = max(reach, flat(reaches)[other])
        if reach < 0:
            continue
        terms, results = (reach, len(points) // 2) if to_real else (len(points) // 2, reach)
        starts = line_starts(source, origin_in + line * line_in, line_in, count)
        summed = centre = load_apart(source, starts, 0)
        zero = zero_like(centre)
        for i in range(1, terms + 1):
            up, down = i * step_in, (length_in - i) * step_in
            plus, minus = load_apart(source, starts, up), load_apart(source, starts, down) if up != down else zero
            store(work, 2 * i * size, plus + minus)
            store(work, (2 * i + 1) * size, times_i(plus - minus))
            summed = summed + (plus + minus)
        starts = line_starts(target, origin_out + line * line_out, line_out, count)
        store_apart(target, starts, 0, summed)
        for block in range((results + 2) // 3):
            c0 = c1 = c2 = centre
            s0 = s1 = s2 = zero
            for i in range(1, terms + 1):
                even, odd = load_like(zero, work, 2 * i * size), load_like(zero, work, (2 * i + 1) * size)
                at = np.uint64(i)
                c0, s0 = c0 + table[block, at, 0] * even, s0 + table[block, at, 1] * odd
                c1, s1 = c1 + table[block, at, 2] * even, s1 + table[block, at, 3] * odd
                c2, s2 = c2 + table[block, at, 4] * even, s2 + table[block, at, 5] * odd
            j = 3 * block
            for c, s in ((c0, s0), (c1, s1), (c2, s2)):
                j += 1
                if j <= results:
                    up, down = j * step_out, (length_out - j) * step_out
                    up, down = (up, down) if to_real else (down, up)
                    store_apart(target, starts, up, c + s)
                    store_apart(target, starts, down, c - s)


class _Buffers(NamedTuple):
    slab: Array  # (G_z, G_x, lanes)
    sticks: Array  # (sets of bands, x, G_y·G_z, lanes)
    by_plane: Array  # the same, as (sets of bands, x, G_y, G_z, lanes)
    half: Array  # (z, G_y, lanes)
    plane: Array  # (y, z, lanes)
    work: Array


def _buffers(p: Placement, like: Array) -> _Buffers:
    return scratch(p.rows.size * LANES, _new_buffers, p.rows.shape, p[-3:], like.dtype)


def _new_buffers(box: tuple[int, ...], grid: tuple[int, ...], dtype: np.dtype, sets: int = 1) -> _Buffers:
    (wy, wz, wx), (nx, ny, nz) = box, grid
    sticks = aligned((sets, nx, wy * wz, LANES), dtype)
    return _Buffers(
        aligned((wz, wx, LANES), dtype),
        sticks,
        sticks.reshape(sets, nx, wy, wz, LANES),
        aligned((nz, wy, LANES), dtype),
        aligned((ny, nz, LANES), dtype),
        aligned((max(wx, wy, wz, nx, ny, nz) + 2, _MOST_LINES * LANES), dtype),
    )


@called
def _sticks(bands: Array, first: int, p: Placement, b: _Buffers, which: int, to_real: bool) -> None:
    """One set of sticks from LANES bands, from `first` on. Backwards, what the sticks hold is added to those bands."""
    slab, count, rows, size = b.slab, bands.shape[1], flat(p.rows), p.rows.shape[1] * p.rows.shape[2]
    for gy in range(len(p.rows)):
        for i in range(size if to_real else 0):
            row = rows[gy * size + i]
            store(slab, i * LANES, load(bands, row * count + first) if row >= 0 else zero_like(load(slab, 0)))
        _lines(slab, b.sticks[which], gy * len(slab), p.reach_x[gy], p.table_x, to_real, b.work)
        for i in range(0 if to_real else size):
            row = rows[gy * size + i]
            if row >= 0:
                store(bands, row * count + first, load(bands, row * count + first) + load(slab, i * LANES))


@called
def _plane(x: int, plane: Array, p: Placement, b: _Buffers, which: int, to_real: bool) -> None:
    """One plane from one set of sticks, or back into them."""
    waves = b.by_plane[which, x]
    if to_real:
        _lines(waves, b.half, 0, p.reach_z, p.table_z, to_real, b.work)
    _lines(b.half, plane, 0, p.reach_y, p.table_y, to_real, b.work)
    if not to_real:
        _lines(waves, b.half, 0, p.reach_z, p.table_z, to_real, b.work)


def fill_real_space(values: Array, bands: Array, p: Placement) -> None:
    """ψ_v(r), in the shape (bands/LANES, x, y, z, LANES)."""
    _fill_real_space(values, bands, p, _buffers(p, bands))


@compiled
def _fill_real_space(values: Array, bands: Array, p: Placement, b: _Buffers) -> None:
    for group in range(len(values)):
        _sticks(bands, group * LANES, p, b, 0, True)
        for x in range(p.nx):
            _plane(x, values[group, x], p, b, 0, True)


def add_products(
    result: Array, bands: Array, p: Placement, potential: Array, others: Array, density: Array, weight: float
) -> None:
    """result_v += V·ψ_v for a real V. On the way density += weight·Σ_v u*_v·ψ_v, if there are `others` u."""
    _add_products(result, bands, p, _buffers(p, bands), potential, others, density, weight)


@compiled
def _add_products(
    result: Array, bands: Array, p: Placement, b: _Buffers, v: Array, others: Array, density: Array, weight: float
) -> None:
    plane, scale, points, sums, potential = b.plane, v.dtype.type(weight), p.ny * p.nz, flat(density), flat(v)
    for group in range(bands.shape[1] // LANES):
        _sticks(bands, group * LANES, p, b, 0, True)
        for x in range(p.nx):
            _plane(x, plane, p, b, 0, True)
            for r in range(points if len(others) else 0):
                u = load(others, ((group * p.nx + x) * points + r) * LANES)
                sums[x * points + r] += inner(scale * u, load(plane, r * LANES))
            for r in range(points):
                store(plane, r * LANES, potential[x * points + r] * load(plane, r * LANES))
            _plane(x, plane, p, b, 0, False)
        _sticks(result, group * LANES, p, b, 0, False)


def add_perturbed(result: Array, values: Array, p: Placement, potential: Array, weight: float) -> None:
    """result_v += weight·V·u_v for a complex V, and u_v(r) given in real space."""
    _add_perturbed(result, values, p, _buffers(p, result), potential, weight)


@compiled
def _add_perturbed(result: Array, values: Array, p: Placement, b: _Buffers, potential: Array, weight: float) -> None:
    plane, scale, points = b.plane, p.table_x.dtype.type(weight), p.ny * p.nz
    for group in range(len(values)):
        for x in range(p.nx):
            for r in range(points):
                u = scale * load(values, ((group * p.nx + x) * points + r) * LANES)
                v = flat(potential)[x * points + r]
                store(plane, r * LANES, v.real * u + v.imag * times_i(u))
            _plane(x, plane, p, b, 0, False)
        _sticks(result, group * LANES, p, b, 0, False)


def add_expectations(
    energies: Array,
    densities: Array,
    sets: Array,
    p: Placement,
    potential: Array,
    others: Array,
    of_others: Placement,
    weight: float,
) -> None:
    """For each of several sets of bands ψ: energy += Σ_v ⟨ψ_v|V|ψ_v⟩, and density += weight·Σ_v u*_v·ψ_v."""
    b, reference = _new_buffers(p.rows.shape, p[-3:], others.dtype, len(sets)), _buffers(of_others, others)
    _add_expectations(energies, densities, sets, p, b, potential, others, of_others, reference, weight)


@compiled
def _add_expectations(
    energies: Array,
    densities: Array,
    sets: Array,
    p: Placement,
    b: _Buffers,
    potential: Array,
    others: Array,
    of_others: Placement,
    reference: _Buffers,
    weight: float,
) -> None:
    u, plane, scale, points = reference.plane, b.plane, potential.dtype.type(weight), p.ny * p.nz
    for first in range(0, others.shape[1], LANES):
        _sticks(others, first, of_others, reference, 0, True)
        for i in range(len(sets)):
            _sticks(sets[i], first, p, b, i, True)
        for x in range(p.nx):
            _plane(x, u, of_others, reference, 0, True)
            for i in range(len(sets)):
                _plane(x, plane, p, b, i, True)
                sums, weighted = flat(densities[i, x]), zero_like(load(u, 0))
                for r in range(points):
                    value = load(plane, r * LANES)
                    sums[r] += inner(scale * load(u, r * LANES), value)
                    weighted = weighted + flat(potential)[x * points + r] * (value * value)
                energies[i] += total(weighted)


def add_pair_potentials(sums: Array, values: Array, others: Array, p: Placement, kernel: Array) -> None:
    """sums_n += Σ_v u_v · [kernel ∗ (u*_v·ψ_n)], for LANES `values` ψ and all `others` u, of the shape (v, x, y, z).

    All three are in real space. `kernel` is given on the waves of p, and only one pair product exists at a time.
    """
    pair = np.empty((len(kernel), LANES), values.dtype)
    _add_pair_potentials(sums, values, others, p, _buffers(p, values), kernel, pair)


@compiled
def _add_pair_potentials(
    sums: Array, values: Array, others: Array, p: Placement, b: _Buffers, kernel: Array, pair: Array
) -> None:
    plane, points = b.plane, p.ny * p.nz
    for v in range(len(others)):
        for x in range(p.nx):
            other = flat(others[v, x])
            for r in range(points):
                u, psi = other[r], load(values, (x * points + r) * LANES)
                store(plane, r * LANES, u.real * psi - u.imag * times_i(psi))
            _plane(x, plane, p, b, 0, False)
        for g in range(len(kernel)):
            store(pair, g * LANES, zero_like(load(pair, 0)))
        _sticks(pair, 0, p, b, 0, False)
        for g in range(len(kernel)):
            store(pair, g * LANES, kernel[g] * load(pair, g * LANES))
        _sticks(pair, 0, p, b, 0, True)
        for x in range(p.nx):
            _plane(x, plane, p, b, 0, True)
            other = flat(others[v, x])
            for r in range(points):
                u, potential, at = other[r], load(plane, r * LANES), (x * points + r) * LANES
                store(sums, at, load(sums, at) + u.real * potential + u.imag * times_i(potential))


def add_transformed(result: Array, values: Array, p: Placement, weight: float) -> None:
    """result_v += weight·Σ_r exp(−iG·r) f_v(r), for functions f in the shape that `fill_real_space` gives."""
    _add_transformed(result, values, p, _buffers(p, result), weight)


@compiled
def _add_transformed(result: Array, values: Array, p: Placement, b: _Buffers, weight: float) -> None:
    plane, scale, points = b.plane, p.table_x.dtype.type(weight), p.ny * p.nz
    for group in range(len(values)):
        for x in range(p.nx):
            for r in range(points):
                store(plane, r * LANES, scale * load(values, ((group * p.nx + x) * points + r) * LANES))
            _plane(x, plane, p, b, 0, False)
        _sticks(result, group * LANES, p, b, 0, False)
