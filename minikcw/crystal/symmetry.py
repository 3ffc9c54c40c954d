"""Space-group operations, with time reversal, and the reduction of k-points by them."""

import warnings
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import spglib

from minikcw.crystal.kmesh import KMesh, centred
from minikcw.crystal.structure import Structure
from minikcw.errors import InputError
from minikcw.units import Array

TOLERANCE = 2e-5  # bohr


@dataclass(frozen=True, eq=False)
class Group:
    """Operations g that take f(x) to f(Wx + t), complex-conjugated where `signs` is −1 (time reversal).

    x is fractional. The plane wave K = k + G goes to ±K·W with the phase exp(2πi K·t). The identity comes first.
    """

    rotations: Array  # W, (n, 3, 3) integers
    translations: Array  # t, (n, 3)
    signs: Array  # (n,)

    def __len__(self) -> int:
        return len(self.signs)

    def select(self, which: Array) -> "Group":
        return Group(self.rotations[which], self.translations[which], self.signs[which])

    @property
    def on_k(self) -> Array:
        """The matrices ±W that act on a row of reciprocal coordinates."""
        return self.rotations * self.signs[:, None, None]

    @property
    def is_closed(self) -> bool:
        """Whether the products of the rotations are among them."""
        rotations = {rotation.tobytes() for rotation in self.rotations}
        return all(both.tobytes() in rotations for both in (self.rotations[:, None] @ self.rotations).reshape(-1, 3, 3))

    def __add__(self, other: "Group") -> "Group":
        pairs = (self.rotations, other.rotations), (self.translations, other.translations), (self.signs, other.signs)
        return Group(*map(np.concatenate, pairs))

    def with_time_reversal(self) -> "Group":
        return self + Group(self.rotations, self.translations, -self.signs)

    def without_time_reversal(self) -> "Group":
        return self.select(self.signs > 0)

    def keeping_mesh(self, mesh: KMesh) -> "Group":
        """The subgroup that maps the mesh onto itself."""
        steps = self.rotations * np.array(mesh.shape) / np.array(mesh.shape)[:, None]
        return self.select(np.all(np.abs(steps - np.rint(steps)) < 1e-8, axis=(1, 2)))

    def keeps_point(self, k: Array) -> Array:
        return np.all(np.abs(centred(k @ self.on_k - k)) < 1e-8, axis=1)

    def keeping_point(self, k: Array) -> "Group":
        """The little group of k."""
        return self.select(self.keeps_point(k))

    def without_degeneracies(self, cell: Array) -> "Group":
        """A subgroup of twofold operations that commute, with those along the Cartesian axes first."""
        turns, kept = self.cartesian(cell), [0]
        for i in np.argsort(np.count_nonzero(turns.round(6), axis=(1, 2)), kind="stable")[1:]:
            if np.allclose(turns[i] @ turns[i], np.eye(3), atol=1e-4) and np.allclose(
                turns[i] @ turns[kept], turns[kept] @ turns[i], atol=1e-4
            ):
                kept.append(int(i))
        return self.select(np.array(kept))

    def cartesian(self, cell: Array) -> Array:
        """The rotations as matrices that act on Cartesian column vectors."""
        return cell.T @ self.rotations @ np.linalg.inv(cell.T)


def trivial_group() -> Group:
    return Group(np.eye(3, dtype=int)[None], np.zeros((1, 3)), np.ones(1, int))


@lru_cache(maxsize=256)
def _spglib_answer(function: str, cell: tuple[Any, ...], **options: Any) -> Any:
    """A run asks the same many times. spglib fails with None or by raising, depending on its version and setting."""
    with warnings.catch_warnings(action="ignore"), suppress(getattr(spglib, "SpglibError", RuntimeError)):
        return getattr(spglib, function)(cell, **options)
    return None


def call_spglib(function: str, structure: Structure, **options: Any) -> Any:
    """Call a spglib function on the structure. An atom's number is its place among the distinct `kinds`.

    The magnetic functions get the elements and the moments apart, and may flip all moments.
    """
    kinds, is_magnetic, answer = structure.kinds, "magnetic" in function, None
    labels: list[Any] = list(structure.symbols) if is_magnetic else kinds
    atoms: list[Any] = [[list(dict.fromkeys(labels)).index(label) for label in labels]]
    if is_magnetic:
        atoms.append([moment for _, moment in kinds])
    if np.isfinite(structure.cell).all() and np.isfinite(structure.fractional).all():  # or it would crash
        rows = (tuple(map(tuple, array.tolist())) for array in (structure.cell, structure.fractional))
        answer = deepcopy(_spglib_answer(function, (*rows, *map(tuple, atoms)), **options))
    if answer is None:
        raise InputError("The symmetry of the structure cannot be found. Check the cell and the atomic positions.")
    return answer


def space_group(structure: Structure) -> Group:
    found = call_spglib("get_symmetry", structure, symprec=TOLERANCE)
    rotations, translations = found["rotations"].astype(int), centred(found["translations"])
    distance_from_identity = np.abs(rotations - np.eye(3)).sum(axis=(1, 2)) + np.abs(translations).sum(axis=1)
    order = np.argsort(distance_from_identity > 1e-6, kind="stable")
    return Group(rotations[order], translations[order], np.ones(len(order), int))


def spin_flips(structure: Structure) -> Group:
    """The operations that take each atom to one with the opposite moment. Only an antiferromagnet has any."""
    found = call_spglib("get_magnetic_symmetry", structure, symprec=TOLERANCE, mag_symprec=1e-6, is_axial=False)
    every = Group(found["rotations"].astype(int), centred(found["translations"]), np.ones(len(found["rotations"]), int))
    return every.select(found["time_reversals"])


def inversion_centre(structure: Structure, group: Group) -> Array | None:
    """Fractional. None unless the group has one that the atoms keep to rounding."""
    for translation in group.translations[np.all(group.rotations == -np.eye(3), axis=(1, 2))]:
        misses = centred(structure.fractional[:, None] + structure.fractional - translation)
        misses = misses[np.arange(len(misses)), np.abs(misses).max(axis=2).argmin(axis=1)]
        if np.ptp(misses, axis=0).max() < 1e-10:
            return np.asarray(translation + misses[0]) / 2
    return None


def lattice_group(cell: Array) -> Group:
    """The point group of the bare lattice."""
    return space_group(Structure(cell, ("X",), np.zeros((1, 3))))


@dataclass(frozen=True, eq=False)
class Wedge:
    """The irreducible part of a mesh: point i is operation `operation[i]` applied to `irreducible[source[i]]`."""

    irreducible: Array  # numbers of mesh points
    weights: Array  # these add up to 1
    source: Array
    operation: Array


def irreducible_wedge(mesh: KMesh, group: Group) -> Wedge:
    """Reduce a mesh by a group that maps it onto itself."""
    image = mesh.index(mesh.points @ group.on_k)
    lowest = image.min(axis=0)
    irreducible, source, counts = np.unique(lowest, return_inverse=True, return_counts=True)
    operation = np.argmax(image[:, lowest] == np.arange(len(mesh)), axis=0)
    return Wedge(irreducible, counts / len(mesh), source, operation)


def sample_zone(points: Array, weights: Array, cell: Array, group: Group, expand: bool = True) -> tuple[Array, Array]:
    """Irreducible points and weights for integrating over the zone.

    With `expand`, as in pw.x, each given point stands for its whole star under the lattice's point group. So a mesh
    that breaks the crystal's symmetry, or a list that is already reduced, still gives a density with the full symmetry.
    """

    def labels(k: Array) -> Array:  # integers that are equal for equal points; a grid that no common fraction splits
        return (np.rint(k * 1441440 + 0.123).astype(np.int64) % 1441440) @ (1441440 ** np.arange(2, -1, -1))

    stars = (points @ (lattice_group(cell) if expand else trivial_group()).on_k).reshape(-1, 3)
    _, first, inverse = np.unique(labels(stars), return_index=True, return_inverse=True)
    stars, weights = stars[first], np.bincount(inverse, np.resize(weights, len(stars)))
    lowest = np.min([labels(stars @ matrix) for matrix in group.on_k], axis=0)
    _, first, inverse = np.unique(lowest, return_index=True, return_inverse=True)
    return centred(stars[first]), np.bincount(inverse, weights) / weights.sum()
