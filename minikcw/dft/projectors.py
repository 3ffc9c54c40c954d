"""The non-local part of the pseudopotentials, Σ_i |β_i⟩ D_i ⟨β_i|.

β(k+G) is a real function, the same for all atoms of a species, times each atom's phase. Moving the phases on to the
bands leaves a real matrix product, with half the operations of a complex one and far less to read from memory.
"""

from dataclasses import dataclass

import numpy as np

from minikcw.dft.model import Model
from minikcw.planewaves.bandgrid import real_type
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.loops import compiled
from minikcw.units import Array

_ROWS = 256  # plane waves at a time, so that the work stays in the cache


@dataclass(frozen=True, eq=False)
class NonlocalPotential:
    """At one k. For each species: β at the origin (waves, i), the phases (waves, atoms), and D_i."""

    species: tuple[tuple[Array, Array, Array], ...]

    @classmethod
    def at(cls, model: Model, basis: PlaneWaves) -> "NonlocalPotential":
        return cls(
            tuple(
                (*model.shells("projectors", symbol, basis), model.pseudos[symbol].strengths)
                for symbol in model.structure.species
                if model.pseudos[symbol].projectors
            )
        )

    def astype(self, dtype: type) -> "NonlocalPotential":
        real = real_type(dtype)
        return NonlocalPotential(tuple((b.astype(real), p.astype(dtype), d.astype(real)) for b, p, d in self.species))

    def add_to(self, result: Array, bands: Array) -> None:
        """result += V_NL·bands."""
        for shells, phases, strengths in self.species:
            _add_species(result, bands, shells, phases, strengths)


@compiled
def _add_species(result: Array, bands: Array, shells: Array, phases: Array, strengths: Array) -> None:
    atoms, count = phases.shape[1], bands.shape[1]
    moved = np.empty((_ROWS, atoms, count), bands.dtype)
    as_reals = moved.reshape(_ROWS, atoms * count).view(shells.dtype)
    amounts = np.zeros((len(strengths), 2 * atoms * count), shells.dtype)
    for start in range(0, len(shells), _ROWS):
        own_bands, own_phases = bands[start : start + _ROWS], phases[start : start + _ROWS]
        for g in range(len(own_bands)):
            for atom in range(atoms):
                phase = np.conj(own_phases[g, atom])
                for n in range(count):
                    moved[g, atom, n] = phase * own_bands[g, n]
        part = np.dot(shells[start : start + _ROWS].T, as_reals[: len(own_bands)])
        for i in range(len(strengths)):
            for column in range(part.shape[1]):
                amounts[i, column] += strengths[i] * part[i, column]
    for start in range(0, len(shells), _ROWS):
        own_result, own_phases = result[start : start + _ROWS], phases[start : start + _ROWS]
        np.dot(shells[start : start + _ROWS], amounts, as_reals[: len(own_result)])
        for g in range(len(own_result)):
            for atom in range(atoms):
                phase = own_phases[g, atom]
                for n in range(count):
                    own_result[g, n] += phase * moved[g, atom, n]
