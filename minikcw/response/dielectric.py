"""The electronic dielectric tensor ε∞, from the response to a uniform field, theory eq. (11)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from minikcw import parallel, progress
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.model import Model
from minikcw.dft.projectors import NonlocalPotential
from minikcw.dft.scf import GroundState
from minikcw.planewaves.bandgrid import padded
from minikcw.planewaves.basis import PlaneWaves
from minikcw.response.cg import dot
from minikcw.response.kernel import Kernel, hxc_kernel
from minikcw.response.packing import Columns
from minikcw.response.states import ResponseStates
from minikcw.response.sternheimer import Sternheimer, Transition
from minikcw.team import ALONE, Team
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
    count, u = u.shape[1], padded(u, complex)
    for axis, step in enumerate(_STEP * np.linalg.inv(basis.reciprocal)):
        difference = np.zeros_like(u)
        for sign in (1, -1):
            moved = NonlocalPotential.at(model, PlaneWaves(basis.reciprocal, basis.k + sign * step, basis.miller))
            for (shells, phases, _), (here, phases_here, _) in zip(moved.species, fixed.species, strict=True):
                shells[at_origin], phases[:] = here[at_origin], phases_here  # k cancels from the phases in |β⟩⟨β|
            moved.add_to(difference, sign * u)
        results.append((basis.vectors[:, axis, None] * u + difference / (2 * _STEP))[:, :count])
    return results


def dielectric_tensor(
    model: Model, ground: GroundState, rpa: bool = False, max_iterations: int = 200, team: Team = ALONE
) -> Dielectric:
    """ε = 1 − (4π/Ω) ⟨r|χ|r⟩, with local fields, on the k-points of the SCF."""
    kohn_sham, label = KohnSham(model, ground.potential), "dielectric tensor"
    progress.advance(label, 0.0)
    states = list(parallel.map_(lambda bands: ResponseStates.prepare(model, bands), team.share(ground.states)))
    transitions = [
        Transition(at_k, at_k, Columns.between(at_k, at_k), weight, axis)
        for at_k, weight in zip(states, team.share(ground.weights), strict=True)
        for axis in range(3)
    ]
    rotations = model.symmetry.cartesian(model.structure.cell)
    on_grid = partial(
        Sternheimer, kohn_sham, transitions, model.density_basis, model.symmetry, mixing=rotations.transpose(0, 2, 1),
        shares=16, team=team,
    )  # fmt: skip
    coarse, fine = on_grid("coarse"), on_grid("final")

    def solved(kernel: Kernel | None, b: Array, tolerance: float, corrections: int) -> Array:
        """The coarse grid's solution, plus its answers to what the fine grid finds wrong with that."""
        first = coarse.minimise(kernel, b.copy(), tolerance ** (1 - corrections / 3), max_iterations, relative=True)
        x, least = first.x, tolerance * abs(first.energy)
        del first
        for _ in range(corrections):
            x += coarse.minimise(kernel, fine.gradient(kernel, x, b), least, max_iterations).x
        return x

    b = coarse.zeros()
    for k, at_k in enumerate(parallel.map_(lambda s: velocities(model, s.basis, s.occupied), states)):
        for axis, velocity in enumerate(at_k):
            coarse.part(b, 3 * k + axis)[...] = 1j * transitions[3 * k].amplitude * velocity
    progress.advance(label, 0.1)
    # (H − ε) P_c r u = −i P_c ∂H/∂k u. This enters ε in first order, so it needs the correction.
    position = solved(None, b, 1e-7, corrections=1)
    del b
    progress.advance(label, 0.55)
    kernel = hxc_kernel(model, ground.density, rpa, spin_channel=False).same_spin
    x = solved(kernel, position, 1e-5, corrections=0)
    gradient = fine.gradient(kernel, x, position)
    progress.advance(label, 1.0)

    def element(a: int, c: int) -> float:
        """E_ac = ⟨r_a u|x_c⟩ + ⟨x_a|gradient_c⟩ is the form whose error is second order."""
        return dot(fine.part(position, a), fine.part(x, c)) + dot(fine.part(x, a), fine.part(gradient, c))

    own = [[[element(k + a, k + c) for c in range(3)] for a in range(3)] for k in range(0, len(transitions), 3)]
    by_k = np.array(team.gathered(own))
    response = np.mean(rotations @ by_k.sum(axis=0) @ rotations.transpose(0, 2, 1), axis=0)
    tensor = np.eye(3) - 2 * np.pi / model.structure.volume * (response + response.T)
    traces = np.trace(by_k, axis1=1, axis2=2)
    stars = [len(model.symmetry) / len(model.symmetry.keeping_point(bands.basis.k)) for bands in ground.states]
    return Dielectric(tensor, float(np.max((traces / traces.sum() - ground.weights) / stars)))
