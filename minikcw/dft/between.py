"""Bloch states between the points of a mesh, each started from states nearby."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from minikcw.crystal.kmesh import KMesh, centred
from minikcw.crystal.symmetry import sample_zone
from minikcw.dft.bands import MeshBands, cold_start, converged_states, solve_bands, waves_for, with_spares
from minikcw.dft.ground_state import GroundState
from minikcw.dft.hamiltonian import KohnSham, overlap
from minikcw.dft.states import BlochStates
from minikcw.planewaves.algebra import combined
from minikcw.planewaves.basis import PlaneWaves
from minikcw.runtime import parallel, progress
from minikcw.runtime.team import ALONE, Team
from minikcw.units import Array

T = TypeVar("T")

_RESIDUAL = 1e-3
_RESIDUAL_FOR_A_RESPONSE = 5e-5
_ERROR = 6e-6  # Hartree, in a level
_ERROR_IN_DIFFERENCES = 5e-7  # of levels on a fixed set of plane waves, which serve for derivatives
_STRETCH = 0.35  # 1/bohr: the longest piece of a path in which no state is taken to come and go unseen
_AT_ONCE = 32  # pieces whose ends are held in memory
_ALIKE = 0.6  # the overlap from which two states are one state at two k


def surrounding_points(mesh: KMesh, reciprocal: Array, k: Array) -> tuple[Array, Array]:
    """Mesh points near k, nearest first, with weights that are exact on the mesh and for linear functions.

    The weights (moving least squares) depend on distances alone, so they keep the crystal's symmetry.
    """
    points, radius = mesh.around(reciprocal, k, 1.3)
    offsets = (points - k) * mesh.extends @ reciprocal / radius
    order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")
    points, offsets = points[order], offsets[order]
    distances = np.linalg.norm(offsets, axis=1)
    if distances[0] < 1e-5:
        return points[:1], np.ones(1)
    closeness = (1 - distances) / distances
    linear = np.column_stack([np.ones(len(points)), offsets])
    return points, closeness * np.linalg.pinv(closeness[:, None] * linear)[0]


def _nearest_on_mesh(bands: MeshBands, k: Array, count: int) -> tuple[BlochStates, bool]:
    """Also says whether that point is k itself."""
    nearest = surrounding_points(bands.mesh, bands.irreducible[0].basis.reciprocal, k)[0][0]
    return bands.at(int(bands.mesh.index(nearest)), slice(with_spares(count))), bool(np.abs(nearest - k).max() < 1e-9)


def states_between(
    kohn_sham: KohnSham, bands: MeshBands, k: Array, count: int, offset: Array | None = None
) -> BlochStates:
    """The lowest `count` states at a centred k, starting from those of the nearest mesh point. See `solve_bands`."""
    states, is_there = _nearest_on_mesh(bands, k, count)
    if is_there and offset is None:
        return states.lowest(count)
    return solve_bands(kohn_sham, k, count, _RESIDUAL, states, offset)


def nearby_states(
    kohn_sham: KohnSham,
    bands: MeshBands,
    k: Array,
    count: int,
    near: BlochStates | None = None,
    offset: Array | None = None,
) -> BlochStates:
    """The same, good enough for their levels, and with the spare ones. States very `near` k save most of the work."""
    states, is_there = _nearest_on_mesh(bands, k, count)
    if is_there and offset is None:
        return states
    basis, error = waves_for(kohn_sham.model, k, offset), _ERROR if offset is None else _ERROR_IN_DIFFERENCES
    if near is None or not kohn_sham.model.shortcuts.nearby_states:
        return converged_states(
            kohn_sham, basis, cold_start(kohn_sham.model, basis, count, states), count, [error], True
        )
    return converged_states(kohn_sham, basis, near.coefficients_in(basis), count, [error], True, is_close=True)


def on_other_points(
    ground: GroundState, bands: Sequence[MeshBands], kpoints: Array, stars: bool, team: Team = ALONE
) -> GroundState:
    """The same electrons, with their states at other k-points. Those start from the `bands` of each spin."""
    model, states = ground.model, {}
    points, weights = sample_zone(kpoints, np.ones(len(kpoints)), model.structure.cell, model.symmetry, stars)
    for spin, on_mesh in zip(ground.channels, bands, strict=True):
        at_k = partial(_for_a_response, spin.free_kohn_sham, on_mesh)
        states[spin.model.channel] = tuple(team.gathered(progress.tracked_map("bands", at_k, team.share(points))))
    return replace(ground, scf_states=states, weights=weights)


def _for_a_response(kohn_sham: KohnSham, bands: MeshBands, k: Array) -> BlochStates:
    """The occupied states, and a few rough empty ones."""
    basis, count = waves_for(kohn_sham.model, k), kohn_sham.model.num_occupied
    guess = cold_start(kohn_sham.model, basis, count, _nearest_on_mesh(bands, basis.k, count)[0])
    return converged_states(kohn_sham, basis, guess, count, [_RESIDUAL_FOR_A_RESPONSE])


def _interpolated(basis: PlaneWaves, before: BlochStates, after: BlochStates, share: float) -> Array:
    """The weighted mean of each pair of states that are alike at the two ends, and the other states of both."""
    dtype = np.result_type(min(before.coefficients.dtype, after.coefficients.dtype))
    a, b = (states.coefficients_in(basis).astype(dtype) for states in (before, after))
    left, likeness, right = np.linalg.svd(overlap(a, b))
    weights = np.array([1 - share, share])[:, None] * [np.any(a[:, :2], axis=1), np.any(b[:, :2], axis=1)]
    weights = (weights / np.maximum(weights.sum(axis=0), 1e-9)).astype(a.real.dtype)  # a wave may be missing at an end
    a, b, alike = combined(a, left), combined(b, right.conj().T), np.count_nonzero(likeness > _ALIKE)
    mean = weights[0, :, None] * a[:, :alike] + weights[1, :, None] * b[:, :alike]
    return np.hstack([mean, a[:, alike:], b[:, alike:]])


def _straight_pieces(vectors: Array) -> list[int]:
    """The indices at which a path is cut into short pieces, each with evenly spaced points on a line."""
    bends = np.linalg.norm(np.diff(vectors, 2, axis=0), axis=1) > 1e-8
    cuts = [0]
    for first, last in pairwise(sorted({0, *(1 + np.flatnonzero(bends)).tolist(), len(vectors) - 1})):
        pieces = int(np.linalg.norm(vectors[last] - vectors[first]) / _STRETCH) + 1
        cuts += np.linspace(first, last, min(pieces, last - first) + 1)[1:].round().astype(int).tolist()
    return cuts


def along_path(
    kohn_sham: KohnSham,
    bands: MeshBands,
    points: Array,
    count: int,
    use: Callable[[BlochStates], T],
    team: Team = ALONE,
) -> list[T]:
    """`use` of the states at each point. The ends of each piece are solved on their own, and the rest by bisection."""
    model, results = kohn_sham.model, {}
    cuts = (
        _straight_pieces(points @ model.structure.reciprocal) if model.shortcuts.nearby_states else range(len(points))
    )

    def recorded(i: int, states: BlochStates) -> BlochStates:
        results[i] = use(states)
        progress.advance("band path", len(results) / len(points), f"{len(results)}/{len(points)}")
        return states

    def bisect(first: int, last: int, before: BlochStates, after: BlochStates) -> None:
        if (middle := (first + last) // 2) > first:
            basis = waves_for(model, points[middle])
            guess = _interpolated(basis, before, after, (middle - first) / (last - first))
            states = recorded(middle, converged_states(kohn_sham, basis, guess, count, [_ERROR], True, is_close=True))
            bisect(first, middle, before, states)
            bisect(middle, last, states, after)

    def alone(i: int) -> BlochStates:
        return recorded(i, nearby_states(kohn_sham, bands, centred(points[i]), count))

    ends = dict(zip(cuts[:1], team.gathered([alone(i) for i in team.share(cuts[:1])]), strict=True))
    for start in range(0, len(cuts) - 1, _AT_ONCE):
        first, *some = cuts[start : start + _AT_ONCE + 1]
        solved = team.gathered(list(parallel.map_(alone, team.share(some))))
        ends = {first: ends[first], **dict(zip(some, solved, strict=True))}
        pieces = [(i, j, ends[i], ends[j]) for i, j in team.share(pairwise([first, *some]))]
        list(parallel.map_(lambda piece: bisect(*piece), pieces))
    found = dict(team.total(list(results.items())))
    return [found[i] for i in range(len(points))]
