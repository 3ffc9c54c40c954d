"""The Kohn–Sham Hamiltonian between mesh points, computed there directly and put in the mesh's Wannier gauge."""

import numpy as np

from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.lattice import points_within, reduced_cell
from minikcw.dft.bands import BlochStates, MeshBands, solve_bands
from minikcw.dft.hamiltonian import KohnSham, overlap
from minikcw.planewaves.basis import PlaneWaves
from minikcw.units import HARTREE_EV, Array
from minikcw.wannier.blocks import WannierBlock
from minikcw.wannier.disentangle import nearest_unitary
from minikcw.wannier.orbitals import OnMesh
from minikcw.wannier.overlaps import dagger

RESIDUAL = 1e-3  # of the bands computed between mesh points; their energies are then good to about 0.1 meV
NEAR_GAP = 1.0 / HARTREE_EV  # levels within this of a band edge count as near the gap
FROZEN_FADE = 0.4 / HARTREE_EV  # over this range at the top of the frozen window, states are released gradually


def surrounding_points(mesh: KMesh, reciprocal: Array, k: Array) -> tuple[Array, Array]:
    """Mesh points near k, nearest first, with weights that are exact on the mesh and for linear functions.

    The weights (moving least squares) depend on distances alone, so they keep the crystal's symmetry.
    """
    cell = reciprocal / np.array(mesh.shape)[:, None]
    radius = 1.3 * np.linalg.norm(reduced_cell(cell), axis=1).max()
    points = points_within(cell, radius, -k * mesh.shape) / np.array(mesh.shape)
    offsets = (points - k) @ reciprocal / radius
    order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")
    points, offsets = points[order], offsets[order]
    distances = np.linalg.norm(offsets, axis=1)
    if distances[0] < 1e-5:
        return points[:1], np.ones(1)
    closeness = (1 - distances) / distances
    linear = np.column_stack([np.ones(len(points)), offsets])
    return points, closeness * np.linalg.pinv(closeness[:, None] * linear)[0]


def states_between(
    kohn_sham: KohnSham, bands: MeshBands, k: Array, count: int, offset: Array | None = None
) -> BlochStates:
    """The lowest `count` states at a centred k, starting from those of the nearest mesh point. See `solve_bands`."""
    nearest = surrounding_points(bands.mesh, kohn_sham.model.structure.reciprocal, k)[0][0]
    states = bands.at(int(bands.mesh.index(nearest)), slice(count + 2))
    if np.abs(nearest - k).max() < 1e-9 and offset is None:
        return states.lowest(count)
    return solve_bands(kohn_sham, k, count, RESIDUAL, states, offset)


def transforms_between(basis: PlaneWaves, mesh: KMesh, on_mesh: OnMesh, centres: Array) -> Array:
    """The orbitals' Fourier transforms at any k. They are smooth once the phase of each centre is taken out."""
    transform = 0
    for point, weight in zip(*surrounding_points(mesh, basis.reciprocal, basis.k), strict=True):
        there, coefficients = on_mesh[int(mesh.index(point))]
        factors = weight * np.exp(-1j * centres @ ((basis.k - point) @ basis.reciprocal))
        transform += basis.take_from(there.relabelled(point), coefficients) * factors.astype(coefficients.dtype)
    return np.asarray(transform)


def projections_between(states: BlochStates, mesh: KMesh, on_mesh: OnMesh, centres: Array) -> Array:
    """⟨ψ_mk|w_n⟩ at any k, theory eq. (17)."""
    return overlap(states.coefficients, transforms_between(states.basis, mesh, on_mesh, centres))


def block_hamiltonian(block: WannierBlock, energies: Array, projections: Array) -> Array:
    """H^DFT of one block at a k where all bands have these `energies`, and these `projections` on its orbitals."""
    bands = block.bands[block.bands < len(energies)]
    energies, gauge = energies[bands], nearest_unitary(projections[bands])
    if len(bands) > len(block):
        # The subspace holds the frozen states, and for the rest lies closest to the projections.
        depth = np.clip((block.frozen_max - energies) / FROZEN_FADE, 0, 1)
        merit = gauge @ dagger(gauge) + np.diag(depth**2 / (1.001 - depth))
        subspace = np.linalg.eigh(merit)[1][:, -len(block) :]
        gauge = subspace @ nearest_unitary(dagger(subspace) @ gauge)
    return dagger(gauge) @ (energies[:, None] * gauge)
