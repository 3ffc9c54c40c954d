"""The two screening problems in a `Sketch`, which does most of their work at a small part of its cost.

What the sketch gets wrong is short-ranged, so a far smaller problem shows it, if solved both truly and in the sketch.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from minikcw.crystal.few_points import typical
from minikcw.crystal.kmesh import KMesh
from minikcw.dft.bands import Channel, MeshBands, opposite_spin
from minikcw.dft.system import Fineness
from minikcw.errors import CalculationError
from minikcw.koopmans.densities import Densities
from minikcw.koopmans.frozen import FrozenElectron
from minikcw.koopmans.linear import ScreeningProblem, Task
from minikcw.koopmans.sharing import are_deep
from minikcw.koopmans.small_cell import SmallCell, small_shape
from minikcw.koopmans.tasks import Response
from minikcw.koopmans.whole import WholeElectronProblem, WholeTask
from minikcw.planewaves.basis import PlaneWaves
from minikcw.response.kernel import HxcKernel, Kernel
from minikcw.response.sketch import Sketch, points_to_compare
from minikcw.response.states import ResponseStates, states_on_mesh
from minikcw.response.sternheimer import Sternheimer
from minikcw.response.two_grids import coarse_energy
from minikcw.units import HARTREE_EV, Triple
from minikcw.wannier.orbitals import Orbitals

LOST = 1e-2  # of the norm of the bands that respond
RESPONSE_TOLERANCE = 5e-4  # on α
RELAXATION_TOLERANCE = 1e-4  # Hartree
_SMALLER = 0.5  # than the valence orbitals. Fluorine's 2s is not, and holding it would move its 2p by 0.05 eV
_WORTHWHILE = 2  # times the k-points of its anchors, that a density's tasks must visit
_NOISE = 0.1 / HARTREE_EV  # screened terms that differ by less than this tell no slope
_DEEP_SCALE, _TINY_SCALE = 2 / 3, 1 / 2  # of the small cell's lengths
_FEWEST_STATES = 4  # of each spin in a cell. The density of fewer has nodes, at which f_xc diverges
_LARGEST_ERROR = 0.06 / HARTREE_EV  # of the sketch in the tiny cell. An open d shell has more, and cannot be corrected
_MOST_APART = 0.4 / HARTREE_EV  # Cells that differ by more have gone astray


def held_bands(bands: MeshBands, orbitals: Orbitals, occupied: int) -> int:
    """The number of bands up to the last deep block of compact orbitals that has a gap above it."""
    deep, energies = are_deep(bands, orbitals, occupied), bands.energies
    deep &= orbitals.spreads < _SMALLER * orbitals.spreads[orbitals.occupied & ~deep].mean()
    ends = (int(block.bands.max()) + 1 for i, block in enumerate(orbitals.blocks) if deep[orbitals.block_of == i].all())
    return max((end for end in ends if energies[:, end - 1].max() < energies[:, end].min()), default=0)


def anchors(problem: ScreeningProblem) -> dict[int, tuple[int, ...]]:
    """For each density that is no copy and is worth a sketch: the q at which its bare term is `typical`.

    That rule was picked from a dozen, on five solids.
    """
    found, sharing, count = {}, problem.sharing, points_to_compare(problem.kohn_sham.model)
    for i, density in enumerate(problem.densities.distinct):
        if i not in sharing.linear_like and density.bare_terms is not None:
            bare = density.bare_terms / density.weights / density.hartree
            own = typical(bare, density.weights, max(count, 2)).tolist()
            visits = sum(problem.tasks[Task(i, q)] for q in range(len(density.weights)))
            if visits > _WORTHWHILE * count * len(set(own)):
                found[i] = tuple(own)
    return found


def corrected_responses(
    densities: Densities,
    anchors: Mapping[int, tuple[int, ...]],
    sketched: Mapping[Task, Response],
    few_sketched: Mapping[Task, Response],
    few_true: Mapping[Task, Response],
) -> dict[Task, Response]:
    """The true ⟨V|χ|V⟩ of the `sketched` tasks, from what both kinds of electrons give at the anchors, on few k.

    What a sketch lacks at short range is the same at any q and k, and what it lacks of ε scales the screened term.
    """

    def screened(task: Task, responses: Mapping[Task, Response]) -> float:
        density = densities.distinct[task.density]
        assert density.bare_terms is not None
        return float(density.bare_terms[task.q] / density.weights[task.q] + responses[task].energy)

    centres, slopes = {}, {}
    for i, qpoints in anchors.items():
        tasks = [Task(i, q) for q in qpoints]
        points = np.array([(screened(t, few_sketched), few_true[t].energy - few_sketched[t].energy) for t in tasks])
        centres[i] = points.mean(axis=0)
        x, y = (points - centres[i]).T
        slopes[i] = x @ y / (x @ x + _NOISE**2)

    def corrected(task: Task) -> Response:
        (x, y), slope = centres[task.density], slopes[task.density]
        return Response(float(sketched[task].energy + y + slope * (screened(task, sketched) - x)), 0)

    return {task: corrected(task) for task in sketched}


@dataclass(frozen=True, eq=False, kw_only=True)
class SketchProblem(ScreeningProblem):
    """The linear response of the sketch. `sketch_kernel` is for its grids."""

    label = "screening, sketched"
    largest_error = RESPONSE_TOLERANCE

    sketch: Sketch
    sketch_kernel: HxcKernel

    def prepare_states(self) -> list[list[ResponseStates]]:
        spins = Channel(self.kohn_sham, self.bands), *opposite_spin(self.kohn_sham.model, self.bands)
        return [
            [at_k.holding(self.sketch.held[kohn_sham.model.channel]) for at_k in states_on_mesh(kohn_sham, bands)]
            for kohn_sham, bands in map(self.sketch.channel, spins)
        ]

    def _least_energy(
        self, on_grid: Callable[[Fineness], Sternheimer], channels: slice, basis: PlaneWaves, task: Task
    ) -> tuple[float, int]:
        kernels: Sequence[Kernel] = self.sketch_kernel.channels[channels]
        density, full = self.densities.distinct[task.density], self.kohn_sham.model.density_basis_at(basis.k)
        rows = basis.take_from(full, density.rows(task.q).T).T
        potentials = [kernel.of_orbital(basis, rows) for kernel in kernels]
        return coarse_energy(on_grid, kernels, potentials, self.tolerance * density.hartree, self.max_iterations)


@dataclass(frozen=True, eq=False, kw_only=True)
class BeyondProblem(WholeElectronProblem):
    """The bracket of theory eq. (24) as one part, "beyond".

    An orbital of the bands that are held is nearly atomic, and relaxes among all bands in a smaller cell. Any other
    relaxes in the sketch, and a tiny cell tells that one's error. If any fails, the task is done without the shortcut.
    """

    label = "whole electrons, sketched"

    sketch: Sketch

    def prepare_states(self) -> tuple[FrozenElectron, SmallCell | None]:
        return self._frozen(), None

    def _shape(self, scale: float) -> Triple:
        model = self.kohn_sham.model
        cells = _FEWEST_STATES / min(spin.num_occupied for spin in model.channels)
        return small_shape(model.structure.cell, KMesh(self.shape), scale, cells)

    @cached_property
    def _deep_cells(self) -> list[SmallCell]:
        return [SmallCell(self.kohn_sham, self.bands, self._shape(_DEEP_SCALE))]

    @cached_property
    def _valence_cells(self) -> list[SmallCell]:
        """The tiny one, and unless that is the small one, both in the sketch."""
        cell, tiny = partial(SmallCell, self.kohn_sham, self.bands), self._shape(_TINY_SCALE)
        sketched = (tiny, self.shape) if self.shape != tiny else ()
        return [cell(tiny), *(cell(shape, sketch=self.sketch) for shape in sketched)]

    def solve(self, task: WholeTask, states: tuple[FrozenElectron, SmallCell | None]) -> Response:
        (frozen, _), n = states, self.densities.distinct[task.density].orbital
        lowest = self.orbitals.blocks[self.orbitals.block_of[n]].bands.min()
        cells = self._deep_cells if lowest < self.sketch.held[self.kohn_sham.model.channel] else self._valence_cells
        whole, linear = WholeTask(task.density, "relaxed"), WholeTask(task.density, "linear")

        def beyond(relax: Callable[[WholeTask], Response]) -> Response:
            relaxed, second = relax(whole), relax(linear)
            return Response(relaxed.energy - second.energy, relaxed.iterations + second.iterations)

        with suppress(CalculationError):
            relax = partial(self._relaxation, frozen=frozen, tolerance=RELAXATION_TOLERANCE)
            parts = (beyond(partial(relax, cell=cell)) for cell in cells)
            true = next(parts)
            if (tiny := next(parts, None)) is None:
                return true
            if abs(error := tiny.energy - true.energy) < _LARGEST_ERROR:
                small = next(parts)
                if abs(small.energy - tiny.energy) < _MOST_APART:
                    return Response(small.energy - error, true.iterations + tiny.iterations + small.iterations)
        return beyond(partial(super().solve, states=(frozen, self._cell("coarse"))))
