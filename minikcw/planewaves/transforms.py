"""Bands between their sphere of plane waves and real space, LANES at a time, as sums over cosines and sines.

A sphere is some tens of waves across and fills a small part of its grid. Summing over just those waves, with ±G and ±x
taken together, is then several times faster than an FFT. The first axis is done for the whole sphere, which gives
*sticks*. The other two are done for one plane at a time, which stays in the cache until it has been transformed back.
Neither direction is normalised.
"""

from typing import NamedTuple

import numpy as np

from minikcw.planewaves.lanes import LANES, inner, joined, load, load_two, store, store_apart, times_i, total, zero_like
from minikcw.planewaves.loops import compiled
from minikcw.units import Array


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


@compiled
def wave_box(miller: Array) -> tuple[Array, Array, Array]:
    """The first three parts of a `Placement`."""
    wx = wy = wz = 1
    for g in range(len(miller)):
        wx, wy = max(wx, 2 * abs(miller[g, 0]) + 1), max(wy, 2 * abs(miller[g, 1]) + 1)
        wz = max(wz, 2 * abs(miller[g, 2]) + 1)
    rows, reach_x, reach_z = np.full((wy, wz, wx), -1, np.int32), np.full((wy, wz), -1), np.zeros(wy, np.int64)
    for g in range(len(miller)):
        x, y, z = miller[g, 0], miller[g, 1], miller[g, 2]
        rows[y, z, x], reach_x[y, z], reach_z[y] = g, max(reach_x[y, z], abs(x)), max(reach_z[y], abs(z))
    for y in range(wy):  # lines go in pairs, and every stick that either of them reads must be set
        reach_z[y] = max(reach_z[y], reach_z[min(y ^ 1, wy - 1)])
        for z in range(-reach_z[y], reach_z[y] + 1):
            reach_x[y, z] = max(reach_x[y, z], 0)
    return rows, reach_x, reach_z


@compiled
def _lines(waves: Array, points: Array, start: int, reaches: Array, table: Array, to_real: bool, work: Array) -> None:
    """points[x, start + line] = Σ_G exp(2πi G·x/n) waves[line, G] for |G| ≤ reaches[line], or the adjoint of that.

    Two lines and three pairs of results are worked on together, which keeps the registers full.
    """
    as_waves = (0, waves.shape[1] * LANES, LANES, waves.shape[1])
    as_points = (start * LANES, LANES, points.shape[1] * LANES, len(points))
    source, target = (waves, points) if to_real else (points, waves)
    origin_in, line_in, step_in, length_in = as_waves if to_real else as_points
    origin_out, line_out, step_out, length_out = as_points if to_real else as_waves
    zero = zero_like(load_two(work, 0))
    for line in range(0, len(reaches), 2):
        other = min(line + 1, len(reaches) - 1)
        reach = max(reaches[line], reaches[other])
        if reach < 0:
            continue
        terms, results = (reach, len(points) // 2) if to_real else (len(points) // 2, reach)
        a, b = origin_in + line * line_in, origin_in + other * line_in
        summed = centre = joined(load(source, a), load(source, b))
        for i in range(1, terms + 1):
            up, down = i * step_in, (length_in - i) * step_in
            plus = joined(load(source, a + up), load(source, b + up))
            minus = joined(load(source, a + down), load(source, b + down)) if up != down else zero
            store(work, 4 * i * LANES, plus + minus)
            store(work, (4 * i + 2) * LANES, times_i(plus - minus))
            summed = summed + (plus + minus)
        a, b = origin_out + line * line_out, origin_out + other * line_out
        store_apart(target, a, b, summed)
        for block in range((results + 2) // 3):
            c0 = c1 = c2 = centre
            s0 = s1 = s2 = zero
            for i in range(1, terms + 1):
                even, odd, at = load_two(work, 4 * i * LANES), load_two(work, (4 * i + 2) * LANES), np.uint64(i)
                c0, s0 = c0 + table[block, at, 0] * even, s0 + table[block, at, 1] * odd
                c1, s1 = c1 + table[block, at, 2] * even, s1 + table[block, at, 3] * odd
                c2, s2 = c2 + table[block, at, 4] * even, s2 + table[block, at, 5] * odd
            j = 3 * block
            for c, s in ((c0, s0), (c1, s1), (c2, s2)):
                j += 1
                if j <= results:
                    up, down = j * step_out, (length_out - j) * step_out
                    up, down = (up, down) if to_real else (down, up)
                    store_apart(target, a + up, b + up, c + s)
                    store_apart(target, a + down, b + down, c - s)


class _Buffers(NamedTuple):
    slab: Array  # (G_z, G_x, lanes)
    sticks: Array  # (x, G_y·G_z, lanes)
    half: Array  # (z, G_y, lanes)
    plane: Array  # (y, z, lanes)
    work: Array


@compiled
def _buffers(p: Placement, like: Array) -> _Buffers:
    (wy, wz, wx), nx, ny, nz = p.rows.shape, p.nx, p.ny, p.nz
    return _Buffers(
        np.empty((wz, wx, LANES), like.dtype),
        np.empty((nx, wy * wz, LANES), like.dtype),
        np.empty((nz, wy, LANES), like.dtype),
        np.empty((ny, nz, LANES), like.dtype),
        np.empty((2 * max(wx, wy, wz, nx, ny, nz) + 4) * LANES, like.dtype),
    )


@compiled
def _sticks(bands: Array, first: int, p: Placement, b: _Buffers, to_real: bool) -> None:
    """The sticks of LANES bands from `first` on. Backwards, what the sticks hold is added to those bands."""
    slab, count = b.slab, bands.shape[1]
    for gy in range(len(p.rows)):
        rows = p.rows[gy].reshape(-1)
        if to_real:
            for i, row in enumerate(rows):
                store(slab, i * LANES, load(bands, row * count + first) if row >= 0 else zero_like(load(slab, 0)))
        _lines(slab, b.sticks, gy * len(slab), p.reach_x[gy], p.table_x, to_real, b.work)
        if not to_real:
            for i, row in enumerate(rows):
                if row >= 0:
                    store(bands, row * count + first, load(bands, row * count + first) + load(slab, i * LANES))


@compiled
def _plane(x: int, plane: Array, p: Placement, b: _Buffers, to_real: bool) -> None:
    """One plane from the sticks, or back into them."""
    waves, start = b.sticks[x].reshape(p.rows.shape[0], p.rows.shape[1], LANES), np.intp(0)
    if to_real:
        _lines(waves, b.half, start, p.reach_z, p.table_z, to_real, b.work)
    _lines(b.half, plane, start, p.reach_y, p.table_y, to_real, b.work)
    if not to_real:
        _lines(waves, b.half, start, p.reach_z, p.table_z, to_real, b.work)


@compiled
def fill_real_space(values: Array, bands: Array, p: Placement) -> None:
    """ψ_v(r), in the shape (bands/LANES, x, y, z, LANES)."""
    b = _buffers(p, bands)
    for group in range(len(values)):
        _sticks(bands, group * LANES, p, b, np.bool_(True))
        for x in range(p.nx):
            _plane(x, values[group, x], p, b, np.bool_(True))


@compiled
def add_products(
    result: Array, bands: Array, p: Placement, potential: Array, others: Array, density: Array, weight: float
) -> None:
    """result_v += V·ψ_v for a real V. On the way density += weight·Σ_v u*_v·ψ_v, if there are `others` u."""
    b = _buffers(p, bands)
    plane, scale = b.plane, potential.dtype.type(weight)
    for group in range(bands.shape[1] // LANES):
        _sticks(bands, group * LANES, p, b, np.bool_(True))
        for x in range(p.nx):
            _plane(x, plane, p, b, np.bool_(True))
            if len(others):
                u, sums = others[group, x], density[x].reshape(-1)
                for r in range(len(sums)):
                    sums[r] += inner(scale * load(u, r * LANES), load(plane, r * LANES))
            for r, v in enumerate(potential[x].reshape(-1)):
                store(plane, r * LANES, v * load(plane, r * LANES))
            _plane(x, plane, p, b, np.bool_(False))
        _sticks(result, group * LANES, p, b, np.bool_(False))


@compiled
def add_perturbed(result: Array, values: Array, p: Placement, potential: Array, weight: float) -> None:
    """result_v += weight·V·u_v for a complex V, and u_v(r) given in real space."""
    b = _buffers(p, result)
    plane, scale = b.plane, potential.real.dtype.type(weight)
    for group in range(len(values)):
        for x in range(p.nx):
            here = values[group, x]
            for r, v in enumerate(potential[x].reshape(-1)):
                u = scale * load(here, r * LANES)
                store(plane, r * LANES, v.real * u + v.imag * times_i(u))
            _plane(x, plane, p, b, np.bool_(False))
        _sticks(result, group * LANES, p, b, np.bool_(False))


@compiled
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
    reference, buffers = _buffers(of_others, others), [_buffers(p, others) for _ in range(len(sets))]
    u, plane, scale = reference.plane, buffers[0].plane, potential.dtype.type(weight)
    for first in range(0, others.shape[1], LANES):
        _sticks(others, first, of_others, reference, np.bool_(True))
        for i, b in enumerate(buffers):
            _sticks(sets[i], first, p, b, np.bool_(True))
        for x in range(p.nx):
            _plane(x, u, of_others, reference, np.bool_(True))
            for i, b in enumerate(buffers):
                _plane(x, plane, p, b, np.bool_(True))
                sums, weighted = densities[i, x].reshape(-1), zero_like(load(u, 0))
                for r, v in enumerate(potential[x].reshape(-1)):
                    value = load(plane, r * LANES)
                    sums[r] += inner(scale * load(u, r * LANES), value)
                    weighted = weighted + v * (value * value)
                energies[i] += total(weighted)
