"""The non-local part of the pseudopotentials, Σ_i |β_i⟩ D_i ⟨β_i|.

β(k+G) is a real function, the same for all atoms of a species, times each atom's phase. Moving the phases on to the
bands leaves a real matrix product, with half the operations of a complex one and far less to read from memory.
"""

from dataclasses import dataclass

import numpy as np

from minikcw.dft.model import Model
from minikcw.planewaves.algebra import multiply
from minikcw.planewaves.bandgrid import real_type
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.lanes import LANES, load, store, times_i
from minikcw.planewaves.loops import compiled
from minikcw.units import Array

_ELEMENTS = 3000  # of the bands at a time, so that the work stays in the cache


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
        real, cast = real_type(dtype), np.ascontiguousarray
        return NonlocalPotential(tuple((cast(b, real), cast(p, dtype), cast(d, real)) for b, p, d in self.species))

    def times(self, phases: Array) -> "NonlocalPotential":
        """For bands whose coefficients have been multiplied by this column."""
        return NonlocalPotential(tuple((b, p * phases, d) for b, p, d in self.species))

    def add_to(self, result: Array, bands: Array) -> None:
        """result += V_NL·bands, for contiguous bands that are padded to a multiple of LANES."""
        for shells, phases, strengths in self.species:
            _add_species(result, bands, shells, phases, strengths)


@compiled
def _add_species(result: Array, bands: Array, shells: Array, phases: Array, strengths: Array) -> None:
    atoms, count = phases.shape[1], bands.shape[1]
    step = 6 * max(3, min(16, _ELEMENTS // (6 * atoms * count)))
    moved = np.empty((step, atoms * count), bands.dtype)
    amounts = np.zeros((len(strengths), atoms * count), bands.dtype)
    for start in range(0, len(shells), step):
        rows = min(step, len(shells) - start)
        for g in range(rows):
            for first in range(0, count, LANES):
                value = load(bands, (start + g) * count + first)
                for atom in range(atoms):
                    phase = phases[np.uint64(start + g), atom]
                    store(moved, (g * atoms + atom) * count + first, phase.real * value - phase.imag * times_i(value))
        multiply(amounts, amounts, shells[start : start + rows].T, moved[:rows])
    for i in range(len(strengths)):
        for column in range(atoms * count):
            amounts[i, column] *= strengths[i]
    for start in range(0, len(shells), step):
        rows = min(step, len(shells) - start)
        multiply(moved[:rows], moved[:0], shells[start : start + rows], amounts)
        for g in range(rows):
            for first in range(0, count, LANES):
                summed = load(result, (start + g) * count + first)
                for atom in range(atoms):
                    phase, value = phases[np.uint64(start + g), atom], load(moved, (g * atoms + atom) * count + first)
                    summed = summed + phase.real * value + phase.imag * times_i(value)
                store(result, (start + g) * count + first, summed)
