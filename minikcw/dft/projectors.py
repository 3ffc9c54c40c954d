"""The non-local part of the pseudopotentials, Σ_i |β_i⟩ D_i ⟨β_i|.

β(k+G) is a real function, the same for all atoms of a species, times each atom's phase. Moving the phases on to the
bands leaves a real matrix product, with half the operations of a complex one and far less to read from memory.
"""

from dataclasses import dataclass, replace

import numpy as np

from minikcw.dft.operators import Nonlocal
from minikcw.dft.system import System
from minikcw.planewaves.algebra import multiply
from minikcw.planewaves.bandgrid import real_type
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.lanes import LANES, flat, load, store, times_i
from minikcw.planewaves.memory import aligned, scratch
from minikcw.runtime.compiler import compiled
from minikcw.units import Array

_ELEMENTS = 3000  # of the bands at a time, so that the work stays in the cache


@dataclass(frozen=True)
class PseudopotentialProjectors(Nonlocal):
    """The non-local potential of all atoms. On spinors it includes the spin–orbit coupling."""

    system: System

    def at(self, basis: PlaneWaves, channel: int) -> "AtomicProjectors":
        system, waves = self.system, basis.scalar
        pseudos = {s: system.pseudos[s] for s in system.structure.species if system.pseudos[s].projectors}
        return AtomicProjectors(
            tuple((*system.shells("projectors", s, waves), pseudo.strengths) for s, pseudo in pseudos.items()),
            tuple(pseudo.spin_orbit for pseudo in pseudos.values() if basis.components > 1),
        )

    def displaced(self, basis: PlaneWaves, channel: int, step: Array) -> "AtomicProjectors":
        """As in ph.x, β has no slope at k + G = 0. That touches one wave at Γ, so it vanishes with the mesh."""
        moved, at_origin = self.at(replace(basis, k=basis.k + step), channel), basis.scalar.squares < 1e-10
        if at_origin.any():
            fixed = self.at(basis, channel)
            for (shells, _, _), (unmoved, _, _) in zip(moved.species, fixed.species, strict=True):
                shells[at_origin] = unmoved[at_origin]
        return moved


@dataclass(frozen=True, eq=False)
class AtomicProjectors:
    """The potential at one k. For each species it holds β at the origin (waves, i), the phases (waves, atoms), and D_i.

    For spinors, `couplings` has each species' spin–orbit matrix.
    """

    species: tuple[tuple[Array, Array, Array], ...]
    couplings: tuple[Array, ...] = ()

    def astype(self, dtype: type) -> "AtomicProjectors":
        real, cast = real_type(dtype), np.ascontiguousarray
        return replace(self, species=tuple((cast(b, real), cast(p, dtype), cast(d, real)) for b, p, d in self.species))

    def times(self, phases: Array) -> "AtomicProjectors":
        return replace(self, species=tuple((b, p * phases, d) for b, p, d in self.species))

    def add_to(self, result: Array, bands: Array) -> None:
        for i, (shells, phases, strengths) in enumerate(self.species):
            by_wave, width = (len(shells), -1), phases.shape[1] * bands.size // len(shells)
            moved, amounts = scratch(len(strengths) * width, _room, len(strengths), width, bands.dtype)
            _project(amounts, bands.reshape(by_wave), shells, phases, moved)
            coupled = _coupled(amounts, self.couplings[i], phases.shape[1]) if self.couplings else None
            amounts *= strengths[:, None]
            if coupled is not None:
                amounts += coupled
            _add_back(result.reshape(by_wave), amounts, shells, phases, moved)


def _room(projectors: int, width: int, dtype: np.dtype) -> tuple[Array, Array]:
    """For some rows of the bands with the phase of each atom, and for their amounts."""
    rows = 6 * max(3, min(16, _ELEMENTS // (6 * width or 1)))
    return aligned((rows, width), dtype), aligned((projectors, width), dtype)


def _coupled(amounts: Array, coupling: Array, atoms: int) -> Array:
    """The spin–orbit matrix times ⟨β|ψ⟩, whose columns run over the atoms, then the spins, and then the bands."""
    count = len(amounts)
    by_atom = amounts.reshape(count, atoms, 2, -1).swapaxes(0, 1).reshape(atoms, 2 * count, -1)
    return (coupling.astype(amounts.dtype) @ by_atom).reshape(atoms, count, -1).swapaxes(0, 1).reshape(amounts.shape)


@compiled
def _project(amounts: Array, bands: Array, shells: Array, phases: Array, moved: Array) -> None:
    """amounts = ⟨β|ψ⟩ of each atom."""
    atoms, count = phases.shape[1], bands.shape[1]
    for start in range(0, len(shells), len(moved)):
        rows = min(len(moved), len(shells) - start)
        for g in range(rows):
            for first in range(0, count, LANES):
                value = load(bands, (start + g) * count + first)
                for atom in range(atoms):
                    phase = flat(phases)[(start + g) * atoms + atom]
                    store(moved, (g * atoms + atom) * count + first, phase.real * value - phase.imag * times_i(value))
        multiply(amounts, amounts if start else amounts[:0], shells[start:], moved[:rows], True)


@compiled
def _add_back(result: Array, amounts: Array, shells: Array, phases: Array, moved: Array) -> None:
    """result += Σ |β⟩·amounts."""
    atoms, count, nothing = phases.shape[1], result.shape[1], moved[:0]
    for start in range(0, len(shells), len(moved)):
        rows = min(len(moved), len(shells) - start)
        multiply(moved[:rows], nothing, shells[start:], amounts, False)
        for g in range(rows):
            for first in range(0, count, LANES):
                summed = load(result, (start + g) * count + first)
                for atom in range(atoms):
                    phase = flat(phases)[(start + g) * atoms + atom]
                    value = load(moved, (g * atoms + atom) * count + first)
                    summed = summed + phase.real * value + phase.imag * times_i(value)
                store(result, (start + g) * count + first, summed)
