"""The finite-difference stencil of the mesh, and the overlaps M_mn(k, b) = ⟨u_mk|u_n,k+b⟩."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.lattice import points_within, reciprocal_cell, reduced_cell
from minikcw.dft.bands import MeshBands
from minikcw.dft.hamiltonian import overlap
from minikcw.errors import InputError
from minikcw.runtime import parallel
from minikcw.units import Array


def dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class Stencil:
    """Vectors b with Σ w_b b⊗b = 1. The second half are the negatives of the first."""

    steps: Array  # fractional
    vectors: Array  # Cartesian
    weights: Array
    neighbours: Array  # the number of the point k + b, shape (k-points, b)
    opposite: Array  # the number of the point −k
    supercell: Array  # whose reciprocal lattice holds the b


def choose_stencil(reciprocal: Array, mesh: KMesh) -> Stencil:
    """As Wannier90: shells by length, skipping those parallel to, or dependent on, the ones taken."""
    cell = reciprocal / np.array(mesh.shape)[:, None]
    integers = points_within(cell, 3.01 * np.linalg.norm(reduced_cell(cell), axis=1).max())
    integers = integers[len(integers) // 2 + 1 :]  # one of each pair ±b
    lengths = np.linalg.norm(integers @ cell, axis=1)
    order = np.argsort(lengths, kind="stable")
    taken: list[Array] = []
    for shell in np.split(integers[order], np.flatnonzero(np.diff(lengths[order]) > 1e-6) + 1):
        if any(np.any(np.all(np.cross(shell[:, None], other) == 0, axis=-1)) for other in taken):
            continue
        moments = np.array([2 * ((s @ cell).T @ (s @ cell)).ravel() for s in (*taken, shell)]).T
        weights, _, rank, _ = np.linalg.lstsq(moments, np.eye(3).ravel(), rcond=1e-5)
        if rank <= len(taken):
            continue
        taken.append(shell)
        if np.abs(moments @ weights - np.eye(3).ravel()).max() < 1e-5:
            half = np.vstack(taken) / np.array(mesh.shape)
            steps = np.vstack([half, -half])
            weights = np.tile(np.repeat(weights, [len(s) for s in taken]), 2)
            neighbours, opposite = mesh.index(mesh.points[:, None] + steps), mesh.index(-mesh.points)
            return Stencil(steps, steps @ reciprocal, weights, neighbours, opposite, reciprocal_cell(cell))
    raise InputError("No finite-difference stencil fits this cell and kmesh. Choose a mesh with more even spacings.")


@dataclass(frozen=True, eq=False)
class Overlaps:
    stencil: Stencil
    matrices: Array  # (k-points, b, bands, bands)
    have_spin: bool = False

    @property
    def are_real(self) -> bool:
        """Whether these are the overlaps of real Wannier functions, which have M_nn(−k, −b) = M_nn(k, b)*."""
        diagonal = self.matrices.diagonal(axis1=2, axis2=3)
        mirrored = np.roll(diagonal[self.stencil.opposite], diagonal.shape[1] // 2, axis=1)
        return not self.have_spin and bool(np.abs(mirrored - diagonal.conj()).max() < 2e-3)

    def of_bands(self, bands: Array) -> "Overlaps":
        return replace(self, matrices=np.ascontiguousarray(self.matrices[:, :, bands][..., bands]))

    def in_gauge(self, gauge: Array) -> "Overlaps":
        """U†(k) M(k, b) U(k + b)."""
        return replace(self, matrices=dagger(gauge)[:, None] @ self.matrices @ gauge[self.stencil.neighbours])


_OVERLAPS: WeakKeyDictionary[MeshBands, Overlaps] = WeakKeyDictionary()


def compute_overlaps(bands: MeshBands) -> Overlaps:
    """They are kept as long as the bands are, since each choice of blocks needs them again."""
    if bands not in _OVERLAPS:
        _OVERLAPS[bands] = _overlaps(bands)
    return _OVERLAPS[bands]


def _overlaps(bands: MeshBands) -> Overlaps:
    mesh = bands.mesh
    stencil = choose_stencil(bands.irreducible[0].basis.reciprocal, mesh)
    half = len(stencil.steps) // 2

    def at_k(index: int) -> list[Array]:
        here, matrices = bands.at(index), []
        for step, neighbour in zip(stencil.steps[:half], stencil.neighbours[index], strict=False):
            there = bands.at(neighbour)
            shifted = here.basis.take_from(there.basis.relabelled(here.basis.k + step), there.coefficients)
            matrices.append(overlap(here.coefficients, shifted))
        return matrices

    forward = np.array(list(parallel.map_(at_k, range(len(mesh)))))
    backward = dagger(forward[stencil.neighbours[:, half:], np.arange(half)])  # M(k, −b) = M(k − b, b)†
    return Overlaps(stencil, np.concatenate([forward, backward], axis=1), bands.irreducible[0].basis.components > 1)
