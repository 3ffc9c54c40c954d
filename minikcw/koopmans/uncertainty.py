"""Estimates of what the mesh, the cutoff and ε∞ leave in the gap, from the one calculation at hand."""

from dataclasses import dataclass

import numpy as np

from minikcw.crystal.kmesh import KMesh
from minikcw.dft.bands import MeshBands, refine
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.model import Model
from minikcw.koopmans.corrections import WannierHamiltonian
from minikcw.koopmans.screening import image_terms
from minikcw.planewaves.basis import PlaneWaves
from minikcw.runtime import parallel
from minikcw.units import Array
from minikcw.wannier.orbitals import Orbitals

_LOWER_CUTOFF = 0.85
# With this factor the estimate covers each step from one mesh to the next, between 3³ and 6³, in Si, C, AlP and LiH.
# The largest steps are those at which the automatic empty orbitals change too.
_MESH_FACTOR = 4.5


@dataclass(frozen=True)
class CutoffError:
    of_gap: float


def edges_on_mesh(energies: Array, occupied: int) -> list[tuple[int, int]]:
    """The point and the band of each edge. Of equal points it is the first."""
    valence, conduction = energies[:, occupied - 1 : occupied + 1].round(6).T
    return [(int(valence.argmax()), occupied - 1), (int(conduction.argmin()), occupied)]


def _over_edges(bands: MeshBands, orbitals: Orbitals, hamiltonian: WannierHamiltonian, values: Array) -> float:
    """The sum over the two edges of the size of the KI shift, times the mean of `values` over the edge's orbitals."""
    total = 0.0
    for k, band in edges_on_mesh(bands.energies, orbitals.num_occupied):
        shift = hamiltonian.energies[k, band] - hamiltonian.eigenvalues(hamiltonian.dft[k])[band]
        level = np.abs(bands.energies[k, : orbitals.gauge.shape[1]] - bands.energies[k, band]) < 1e-4
        shares = np.sum(np.abs(orbitals.gauge[k, level]) ** 2, axis=0) + 1e-12
        total += abs(shift) * np.average(values, weights=shares)
    return float(total)


def mesh_error(model: Model, bands: MeshBands, orbitals: Orbitals, hamiltonian: WannierHamiltonian) -> float:
    """The shift of each edge, times the spread of its orbitals over the square of the distance to their images."""
    distance = model.interaction.image_distance(model.structure.cell, bands.mesh)
    return _MESH_FACTOR * _over_edges(bands, orbitals, hamiltonian, orbitals.spreads) / distance**2


def localisation_change(bands: MeshBands, orbitals: Orbitals, hamiltonian: WannierHamiltonian, made: Orbitals) -> float:
    """How much wider the gap would be without the energy weight, if a shift goes as one over the orbitals' radius.

    `made` are the orbitals, or those that they are inherited from. The descent in space alone ends its history.
    """
    ratios = [
        block.spreads.sum() / block.localisation_history[-1] if len(block.localisation_history) else 1.0
        for block in made.blocks
    ]
    return _over_edges(bands, orbitals, hamiltonian, np.sqrt(ratios)[orbitals.block_of] - 1)


def cutoff_error(kohn_sham: KohnSham, bands: MeshBands) -> CutoffError:
    """By how much the Kohn–Sham gap moves at a somewhat lower cutoff, in the same potential."""
    model = kohn_sham.model

    def shift(edge: tuple[int, int]) -> float:
        states = bands.at(edge[0], slice(model.num_occupied + 4))
        fewer = PlaneWaves.within(states.basis.reciprocal, states.basis.k, _LOWER_CUTOFF**0.5 * model.wave_radius)
        fewer = fewer.with_components(model.spin.components)
        tolerances = np.where(np.arange(len(states.energies)) <= edge[1], 1e-3, 1.0)
        moved = refine(kohn_sham, fewer, fewer.take_from(states.basis, states.coefficients), tolerances)[0]
        return float(moved.energies[edge[1]] - states.energies[edge[1]])

    return CutoffError(float(np.ptp(list(parallel.map_(shift, edges_on_mesh(bands.energies, model.num_occupied))))))


def dielectric_error(model: Model, mesh: KMesh, epsilon: Array, better: Array) -> float:
    """Each edge moves by half of the screened image term M(ε), and so the gap by all of it."""
    return abs(image_terms(model, mesh, better)[1] - image_terms(model, mesh, epsilon)[1])
