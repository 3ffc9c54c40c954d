"""Fewer columns than bands, at a k that some of the perturbation's symmetry operations keep, theory eq. (28).

The response x_v is linear in u_v and commutes with those operations g. So the response X = x·W to a few combinations
U = u·W holds all of it, if their images g⁻¹U = u·W_g add up to the occupied space: mean_g W_g·W_g† = 1. The
Hamiltonian acts on X as it is, and symmetrising U*·X gives δρ. Only what depends on ε_v needs x itself, and that only
on one wave of each star. With time reversal alone, this is the familiar pair of real orbitals in one complex one.
"""

from dataclasses import dataclass

import numpy as np

from minikcw.crystal.symmetry import Group
from minikcw.planewaves import loops
from minikcw.planewaves.algebra import combined
from minikcw.planewaves.basis import Stars
from minikcw.planewaves.lanes import LANES
from minikcw.response.states import ResponseStates
from minikcw.units import Array

_SHIFT = 0.25  # Hartree: keeps the preconditioner finite on the slowest waves
_WORTHWHILE = 0.75  # the most columns, as a share of the bands


def shifts(depths: Array) -> Array:
    """1/(T + shift) stands for 1/(H − ε) of a band that lies this far below the highest occupied one."""
    return _SHIFT + depths.clip(0)


@dataclass(frozen=True, eq=False)
class Columns:
    """One column for each occupied band of `start`, in the waves of `end`: the operators that depend on ε_v."""

    start: ResponseStates
    end: ResponseStates
    occupied: Array  # what the columns respond to
    levels: Array
    shifts: Array
    inverse_excitations: Array

    @classmethod
    def between(cls, start: ResponseStates, end: ResponseStates) -> "Columns":
        count, real = start.model.num_occupied, end.kinetic.dtype
        levels = np.resize(start.energies[:count], start.occupied.shape[1])
        excitations = end.energies[:, None] - levels
        excitations[:count] = np.inf
        depths = end.energies[count - 1] - levels
        return cls(start, end, start.occupied, levels, shifts(depths).astype(real), (1 / excitations).astype(real))

    def kinetic_term(self, x: Array, result: Array) -> None:
        """result = (T − ε) x."""
        loops.kinetic_term(result, x, self.end.kinetic, self.levels)

    def damp(self, x: Array) -> None:
        """x ← x/(T + shift)."""
        loops.damp(x, self.end.kinetic, self.shifts)

    def over_excitations(self, amounts: Array) -> Array:
        """The amounts of the known bands c, times 1/(ε_c − ε_v) for the empty ones and 0 for the others."""
        return amounts * self.inverse_excitations


class PackedColumns:
    """The same operators, on X = x·W."""

    def __init__(self, plain: Columns, group: Group, images: Array, at_end: Array) -> None:
        """`images` are the W_g, and `at_end` the matrices of the known bands at k + q."""
        count, dtype = images.shape[1], plain.occupied.dtype
        self.stars, self.reversed = Stars(plain.end.basis, group, dtype.type), (group.signs < 0)[:, None, None]
        self.occupied = combined(np.ascontiguousarray(plain.occupied[:, :count]), images[0])
        self._pack = images.transpose(1, 0, 2).reshape(count, -1).astype(dtype)
        self._unpack = np.ascontiguousarray(self._pack.conj().T / len(group))
        kinetic = plain.end.kinetic[self.stars.rows, None]
        self._kinetic = (kinetic - plain.levels[:count]).astype(kinetic.dtype)
        self._damping = 1 / (kinetic + plain.shifts[:count])
        self._at_end, self._inverse_excitations = at_end.astype(dtype), plain.inverse_excitations[:, :count]

    def _scale(self, packed: Array, factors: Array, result: Array) -> None:
        images = self.stars.gather(packed)
        bands = combined(images.reshape(len(images), -1), self._unpack)
        bands *= factors
        self.stars.scatter(combined(bands, self._pack).reshape(images.shape), result)

    def kinetic_term(self, x: Array, result: Array) -> None:
        self._scale(x, self._kinetic, result)

    def damp(self, x: Array) -> None:
        self._scale(x, self._damping, x)

    def over_excitations(self, amounts: Array) -> Array:
        images = self._at_end @ np.where(self.reversed, amounts.conj(), amounts)
        bands = images.transpose(1, 0, 2).reshape(len(amounts), -1) @ self._unpack
        return np.asarray((bands * self._inverse_excitations) @ self._pack[:, : amounts.shape[1]])


def _tight_frame(matrices: Array, signs: Array, most: float) -> Array | None:
    """The W_g with the fewest columns. Random columns serve as well as any, once they are normalised."""
    count, random = matrices.shape[1], np.random.default_rng(0)
    for width in range(-(-count // (len(signs) * LANES)) * LANES, int(most) + 1, LANES):
        columns = random.normal(size=(count, 2 * width)).view(complex)
        for last in (False, False, True):
            images = matrices @ np.where(signs[:, None, None] < 0, columns.conj(), columns)
            if last:
                return np.asarray(images)
            side_by_side = images.transpose(1, 0, 2).reshape(count, -1)
            weights, axes = np.linalg.eigh(side_by_side @ side_by_side.conj().T / len(signs))
            if weights[0] < 1e-5 * weights[-1]:
                break
            columns = (axes / np.sqrt(weights)) @ (axes.conj().T @ columns)
    return None


def fewest_columns(start: ResponseStates, end: ResponseStates, group: Group) -> Columns | PackedColumns:
    """`group` keeps the perturbation and its q."""
    plain, little, count = Columns.between(start, end), group.keeping_point(start.basis.k), start.model.num_occupied
    most = _WORTHWHILE * start.occupied.shape[1]
    if not start.model.shortcuts.packed_bands or len(little) == 1 or most < LANES:
        return plain
    at_start, at_end = start.matrices(little), end.matrices(little)
    if at_start is None or at_end is None:
        return plain
    images = _tight_frame(at_start[:, :count, :count], little.signs, most)
    return plain if images is None else PackedColumns(plain, little, images, at_end)
