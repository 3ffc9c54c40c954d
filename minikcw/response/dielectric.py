"""The electronic dielectric tensor ε∞, from the response to a uniform field, theory eq. (11)."""

from dataclasses import dataclass

import numpy as np

from minikcw import parallel, progress
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.model import Model
from minikcw.dft.projectors import NonlocalPotential
from minikcw.dft.scf import GroundState
from minikcw.planewaves.basis import PlaneWaves, Symmetriser
from minikcw.response.cg import dot
from minikcw.response.kernel import hxc_kernel
from minikcw.response.states import prepare
from minikcw.response.sternheimer import Sternheimer, Transition
from minikcw.units import Array

_STEP = 1e-4  # 1/bohr, for the derivative of the projectors


@dataclass(frozen=True, eq=False)
class Dielectric:
    tensor: Array
    peak_share: float  # of ε − 1 that one k-point gives above the average: large when the mesh is too coarse


def velocities(model: Model, basis: PlaneWaves, u: Array) -> list[Array]:
    """∂H/∂k·u = i[H, r]·u along x, y and z, the non-local potential included.

    As in ph.x, the projectors have no slope at k + G = 0. That touches one wave at Γ, so it vanishes with the mesh.
    """
    fixed, at_origin, results = NonlocalPotential.at(model, basis), basis.squares < 1e-10, []
    for axis, step in enumerate(_STEP * np.linalg.inv(basis.reciprocal)):
        difference = np.zeros_like(u)
        for sign in (1, -1):
            moved = NonlocalPotential.at(model, PlaneWaves(basis.reciprocal, basis.k + sign * step, basis.miller))
            for (shells, phases, _), (here, phases_here, _) in zip(moved.species, fixed.species, strict=True):
                shells[at_origin], phases[:] = here[at_origin], phases_here  # k cancels from the phases in |β⟩⟨β|
            moved.add_to(difference, sign * u)
        results.append(basis.vectors[:, axis, None] * u + difference / (2 * _STEP))
    return results


def dielectric_tensor(model: Model, ground: GroundState, rpa: bool = False, max_iterations: int = 200) -> Dielectric:
    """ε = 1 − (4π/Ω) ⟨r|χ|r⟩, with local fields, on the k-points of the SCF."""
    kohn_sham, label = KohnSham(model, ground.potential), "dielectric tensor"
    progress.advance(label, 0.0)
    # P_c·r·u enters ε in first order, so this problem runs on the full grid.
    states = list(parallel.map_(lambda bands: prepare(kohn_sham, bands, coarse=False), ground.states))
    transitions = [
        Transition(at_k, at_k, np.zeros(3), weight, model.num_occupied, axis)
        for at_k, weight in zip(states, ground.weights, strict=True)
        for axis in range(3)
    ]
    rotations = model.symmetry.cartesian(model.structure.cell)
    symmetrise = Symmetriser(model.density_basis, model.symmetry, rotations.transpose(0, 2, 1))
    problem = Sternheimer(kohn_sham, transitions, model.density_basis, symmetrise, shares=16)

    b = problem.zeros()
    for k, at_k in enumerate(parallel.map_(lambda s: velocities(model, s.basis, s.occupied.astype(complex)), states)):
        b[3 * k : 3 * k + 3, : len(at_k[0])] = 1j * transitions[3 * k].amplitude * np.array(at_k)
    progress.advance(label, 0.1)
    position = problem.minimise(None, b, 1e-8, max_iterations, relative=True).x  # (H − ε) P_c r u = −i P_c ∂H/∂k u
    progress.advance(label, 0.55)
    kernel = hxc_kernel(model, ground.density, rpa, spin_channel=False).same_spin
    field = problem.minimise(kernel, position.copy(), 1e-6, max_iterations, relative=True)
    progress.advance(label, 1.0)

    # E_ab = ⟨r_a u|x_b⟩ + ⟨x_a|gradient_b⟩ is the form whose error is second order.
    by_k = np.array(
        [
            [[dot(position[k + a], field.x[k + c]) + dot(field.x[k + a], field.gradient[k + c]) for c in range(3)]
             for a in range(3)]
            for k in range(0, len(transitions), 3)
        ]
    )  # fmt: skip
    response = np.mean(rotations @ by_k.sum(axis=0) @ rotations.transpose(0, 2, 1), axis=0)
    tensor = np.eye(3) - 2 * np.pi / model.structure.volume * (response + response.T)
    traces = np.trace(by_k, axis1=1, axis2=2)
    stars = [len(model.symmetry) / len(model.symmetry.keeping_point(bands.basis.k)) for bands in ground.states]
    return Dielectric(tensor, float(np.max((traces / traces.sum() - ground.weights) / stars)))
