"""Screening parameters α = relaxed/unrelaxed, theory eq. (9), from independent (orbital, q) tasks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from minikcw import parallel, progress
from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.symmetry import Group, Wedge, irreducible_wedge
from minikcw.dft.bands import MeshBands
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.model import Model
from minikcw.koopmans.densities import Densities
from minikcw.planewaves.basis import Symmetriser
from minikcw.planewaves.coulomb import madelung_potential
from minikcw.response.cg import UnstableGroundState
from minikcw.response.kernel import HxcKernel
from minikcw.response.states import ResponseStates, prepare
from minikcw.response.sternheimer import Sternheimer, Transition
from minikcw.units import Array

TOLERANCE = 1e-5  # on α, for each channel
_COARSE_MISMATCH = 6e-4  # on α: past this the coarse grid is not trusted, and the task is solved on the full one


@dataclass(frozen=True)
class Task:
    density: int  # which of `Densities.distinct`
    q: int  # which of its q-points


@dataclass(frozen=True)
class Response:
    """What one task yields: Σ_channel ⟨V|χ|V⟩ with V = f·ρ_q, and the steps it took."""

    energy: float
    iterations: int


@dataclass(frozen=True, eq=False)
class Screening:
    """One value per orbital, in Hartree. The first two are the bare and the screened ⟨n|f_Hxc|n⟩."""

    unrelaxed: Array
    relaxed: Array
    self_hartree: Array
    madelung: float  # M(1), which `unrelaxed` includes

    @property
    def alphas(self) -> Array:
        return self.relaxed / self.unrelaxed


@dataclass(frozen=True, eq=False)
class ScreeningProblem:
    """All that a task needs. Tasks can be solved in any order, on any thread or process."""

    kohn_sham: KohnSham
    bands: MeshBands
    kernel: HxcKernel
    densities: Densities
    tolerance: float = TOLERANCE
    max_iterations: int = 200

    @cached_property
    def tasks(self) -> dict[Task, int]:
        """Each task with its cost, the number of k-points it visits. The dearest come first."""
        tasks = [Task(i, q) for i, density in enumerate(self.densities.distinct) for q in range(len(density.qpoints))]
        costs = {task: len(self._symmetry(task)[1].irreducible) for task in tasks}
        return dict(sorted(costs.items(), key=lambda item: -item[1]))

    def _symmetry(self, task: Task) -> tuple[Group, Wedge]:
        """The operations that keep both the density and q, and the k-points that they leave distinct."""
        density, mesh = self.densities.distinct[task.density], self.bands.mesh
        group = density.group.keeping_point(mesh.points[density.qpoints[task.q]])
        return group, irreducible_wedge(mesh, group)

    def prepare_states(self, coarse: bool = True) -> list[ResponseStates]:
        """The states of the whole mesh, which all tasks share."""
        indices = range(len(self.bands.mesh))
        return list(parallel.map_(lambda k: prepare(self.kohn_sham, self.bands.at(k), coarse), indices))

    def solve(self, task: Task, states: list[ResponseStates]) -> Response:
        is_coarse = states[0].hamiltonian.grid != self.kohn_sham.model.band_grid()
        try:
            response, mismatch = self._solve(task, states, is_coarse)
            if mismatch < _COARSE_MISMATCH:
                return response
        except UnstableGroundState:
            if not is_coarse:
                raise
        return self._solve(task, self.prepare_states(coarse=False), is_coarse=False)[0]

    def _solve(self, task: Task, states: list[ResponseStates], is_coarse: bool) -> tuple[Response, float]:
        """Also returns by how much the exact evaluation changed α."""
        model, mesh, density = self.kohn_sham.model, self.bands.mesh, self.densities.distinct[task.density]
        q = mesh.centred[density.qpoints[task.q]]
        group, wedge = self._symmetry(task)
        ends = mesh.index(mesh.points[wedge.irreducible] + q)
        transitions = [
            Transition(states[k], states[kq], q, weight, model.num_occupied)
            for k, kq, weight in zip(wedge.irreducible, ends, wedge.weights, strict=True)
        ]
        basis = model.density_basis_at(q)
        problem = Sternheimer(self.kohn_sham, transitions, basis, Symmetriser(basis, group))
        # α is relative to the unrelaxed term, and the Hartree part of that is always positive and of its size.
        scale = density.hartree
        potentials, xs, iterated, remainder, iterations = [], [], 0.0, 0.0, 0
        for channel in self.kernel.channels:
            potentials.append(channel(basis, density.coefficients[task.q]))
            b = problem.zeros()
            problem.add_perturbation(potentials[-1:], b)
            minimum = problem.minimise(channel, b, self.tolerance * scale, self.max_iterations)
            xs.append(minimum.x)
            iterated, remainder = iterated + minimum.energy, remainder + minimum.remainder
            iterations += minimum.iterations
            del minimum, b
        energy = problem.exact_energies(self.kernel.channels, potentials, xs).sum() if is_coarse else iterated
        return Response(float(energy - remainder), iterations), abs(energy - iterated) / scale

    def solve_all(self) -> dict[Task, Response]:
        states = self.prepare_states()
        responses = progress.tracked_map("screening", lambda task: self.solve(task, states), self.tasks)
        return dict(zip(self.tasks, responses, strict=True))


def image_terms(model: Model, mesh: KMesh, epsilon: Array | None) -> tuple[float, float]:
    """The Gygi–Baldereschi terms M(1) and M(ε), or zeros without an `epsilon`."""
    if epsilon is None:
        return 0.0, 0.0
    supercell = mesh.supercell(model.structure.cell)
    return madelung_potential(supercell, np.eye(3)), madelung_potential(supercell, epsilon)


def screening_parameters(
    model: Model,
    mesh: KMesh,
    densities: Densities,
    responses: Mapping[Task, Response] | Array,
    epsilon: Array | None,
) -> Screening:
    """Add up the tasks, or take given α in their place."""
    bare_image, screened_image = image_terms(model, mesh, epsilon)
    bare = np.array([density.bare for density in densities.distinct])[densities.index]
    hartree = np.array([density.hartree for density in densities.distinct])[densities.index]
    unrelaxed = bare_image + bare
    if isinstance(responses, Mapping):
        induced = [
            sum(weight * responses[Task(i, q)].energy for q, weight in enumerate(density.weights))
            for i, density in enumerate(densities.distinct)
        ]
        relaxed = screened_image + bare + np.array(induced)[densities.index]
    else:
        relaxed = responses * unrelaxed
    return Screening(unrelaxed, relaxed, (bare_image + hartree) / 2, bare_image)
