"""The unperturbed states at one k, prepared for the Sternheimer solver."""

from dataclasses import dataclass

import numpy as np

from minikcw.dft.bands import BlochStates
from minikcw.dft.hamiltonian import Hamiltonian, KohnSham
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.loops import LANES
from minikcw.units import Array


@dataclass(frozen=True, eq=False)
class ResponseStates:
    """The occupied bands are padded with zeros to a multiple of LANES, and their energies with the highest one."""

    basis: PlaneWaves
    hamiltonian: Hamiltonian
    known: Array  # coefficients of the occupied bands, and of the empty ones that precondition
    known_energies: Array
    occupied: Array
    occupied_energies: Array
    in_real_space: list[Array]  # u_v(r), one buffer for each pass of the Hamiltonian's grid


def prepare(kohn_sham: KohnSham, states: BlochStates, coarse: bool) -> ResponseStates:
    count, shortcuts = kohn_sham.model.num_occupied, kohn_sham.model.shortcuts
    hamiltonian = kohn_sham.at(states.basis, shortcuts.dtype, coarse)
    known = states if shortcuts.empty_bands else states.lowest(count)
    padding = -count % LANES
    occupied: Array = np.pad(states.coefficients[:, :count], ((0, 0), (0, padding))).astype(shortcuts.dtype, order="C")
    fft, in_real_space = hamiltonian.grid.transformer(shortcuts.dtype), []
    for first, sheet in fft.passes(count):
        fft.load(occupied, first, sheet, hamiltonian.placement)
        in_real_space.append(fft.buffer.copy())
    return ResponseStates(
        basis=states.basis,
        hamiltonian=hamiltonian,
        known=known.coefficients.astype(shortcuts.dtype, order="C"),
        known_energies=known.energies,
        occupied=occupied,
        occupied_energies=np.pad(states.energies[:count], (0, padding), mode="edge"),
        in_real_space=in_real_space,
    )
