"""The chain of stages. Each is computed when first asked for, timed, and saved in the checkpoint."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from minikcw import parallel
from minikcw.dft.bands import MeshBands, bands_on_mesh
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.scf import GroundState, scf
from minikcw.io.checkpoint import Checkpoint
from minikcw.io.settings import Settings
from minikcw.koopmans.densities import Densities, orbital_densities
from minikcw.koopmans.edges import EdgeDetails, edge_details
from minikcw.koopmans.frozen import FrozenElectron
from minikcw.koopmans.hamiltonian import KiHamiltonian, ki_hamiltonian
from minikcw.koopmans.interpolation import BandInterpolator
from minikcw.koopmans.screening import Response, Screening, ScreeningProblem, Task, screening_parameters
from minikcw.koopmans.uncertainty import CutoffError, cutoff_error
from minikcw.koopmans.whole import Part, WholeElectronProblem, WholeTask, whole_electron_parameters
from minikcw.koopmans.zone import Zone, survey_zone
from minikcw.response.dielectric import Dielectric, dielectric_tensor
from minikcw.response.kernel import HxcKernel, hxc_kernel
from minikcw.response.peak import MissedPeak, missed_peak
from minikcw.team import ALONE
from minikcw.units import Array
from minikcw.wannier.character import Description, describe
from minikcw.wannier.orbitals import Orbitals, canonical_orbitals, wannier_orbitals
from minikcw.workflow.distribute import Ranks
from minikcw.workflow.plan import Plan, check_alphas, make_block, make_plan, with_blocks
from minikcw.workflow.tasks import SavedTasks

T = TypeVar("T")

# Keys of the input that checkpoints of format 1 do not know, each with the value that stands for those.
_LATER_KEYS = {
    "num_orbitals": None,
    "adapt": False,
    "noise": False,
    "interstitials": True,
    "symmetrize": False,
    "order": "second",
    "energy_weight": 0.0,
    "packed_bands": True,
    "nearby_states": True,
    "real_states": True,
    "sampled_q": True,
}


def _in_format_1(value: Any) -> Any:
    """A part of the input as it enters the name of a checkpoint."""
    if isinstance(value, dict):
        return {k: _in_format_1(item) for k, item in value.items() if k not in _LATER_KEYS or item != _LATER_KEYS[k]}
    return [_in_format_1(item) for item in value] if isinstance(value, list) else value


@dataclass(frozen=True)
class BlockChoice:
    blocks: str  # as JSON
    reasons: tuple[str, ...]  # one for each block


@dataclass(frozen=True, eq=False)
class PathEnergies:
    energies: Array  # (k-points, DFT and KI, orbitals)


class Stages:
    """The results of all stages of one calculation, in atomic units, as attributes."""

    def __init__(self, plan: Plan, checkpoint: Checkpoint | None = None, ranks: Ranks | None = None) -> None:
        self.plan, self.model, self.ranks = plan, plan.model, ranks
        self.checkpoint, self.team = checkpoint or Checkpoint(None), ranks or ALONE
        self.seconds: dict[str, float] = {}
        self._solved: dict[Any, Response] = {}
        self._dft_between: dict[bytes, Array] = {}
        self._earlier_zone: Zone | None = None

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Time spent in stages that this one asks for counts for those."""
        start, before = time.perf_counter(), sum(self.seconds.values())
        yield
        own = time.perf_counter() - start - (sum(self.seconds.values()) - before)
        self.seconds[stage] = self.seconds.get(stage, 0.0) + own

    def _step(self, stage: str, name: str, needs: list[str], inputs: Any, kind: type[T], compute: Callable[[], T]) -> T:
        """The attribute `name`, which depends on the attributes `needs` and on `inputs`, and on nothing else."""
        with self.timed(stage):
            return self.checkpoint.cached(name, self._key(needs, inputs), kind, compute)

    def _key(self, needs: list[str], inputs: Any) -> list[Any]:
        for need in needs:
            getattr(self, need)
        given, dft = self.plan.settings.structure, self.plan.settings.dft
        pseudos = {symbol: pseudo.sha256 for symbol, pseudo in self.model.pseudos.items()}
        model: list[Any] = [given.cell_angstrom, given.symbols, given.fractional, pseudos]
        model += [dft.ecutwfc_ry, dft.ecutrho_ry, self.model.grid]
        shortcuts = _in_format_1(self.plan.settings.shortcuts.model_dump())
        return [model, self.model.isolated, shortcuts, self.checkpoint.after(*needs), inputs]

    def variant(self, changes: dict[str, Any], keep: list[str]) -> "Stages":
        """The stages of a changed input. Those named in `keep` are not affected by the change, and are shared."""
        other = Stages(make_plan(self.plan.settings.updated(**changes)), Checkpoint(None), self.ranks)
        vars(other).update({name: getattr(self, name) for name in keep})
        return other

    def revised(self, note: str, changes: dict[str, Any], keep: list[str]) -> "Stages":
        """A variant that takes over from these stages: it shares their folder and their clock."""
        settings = make_plan(self.plan.settings.updated(**changes)).settings
        plan = replace(self.plan, settings=settings, notes=(*self.plan.notes, *filter(None, [note])))
        other = Stages(plan, self.checkpoint.fork(), self.ranks)
        vars(other).update({name: vars(self)[name] for name in (*keep, "seconds") if name in vars(self)})
        return other

    def adopt_orbitals(self, orbitals: Orbitals) -> None:
        """Use orbitals from elsewhere in place of our own."""
        self.checkpoint.save("orbitals", "adopted", orbitals)
        vars(self)["orbitals"] = orbitals

    @cached_property
    def ground_state(self) -> GroundState:
        points, weights = self.plan.scf_points
        dft = self.plan.settings.dft
        return self._step(
            "scf", "ground_state", [], [points, weights, *["no stars"] * (not dft.scf_stars)], GroundState,
            lambda: self.team.run(scf, self.model, points, weights, dft.max_iterations, dft.scf_stars),
        )  # fmt: skip

    @cached_property
    def kohn_sham(self) -> KohnSham:
        return KohnSham(self.model, self.ground_state.potential)

    @cached_property
    def dielectric(self) -> Dielectric | None:
        """None where the Coulomb treatment needs no ε∞, or the input gives it or α."""
        given = self.plan.settings.screening
        if given.coulomb != "gygi-baldereschi" or given.eps_inf is not None or given.alphas is not None:
            return None

        def compute() -> Dielectric:
            return self.team.run(dielectric_tensor, self.model, self.ground_state, given.rpa, given.max_iterations)

        return self._step("dielectric", "dielectric", ["ground_state"], given.rpa, Dielectric, compute)

    @cached_property
    def bands(self) -> MeshBands:
        mesh, count = self.plan.mesh, self.plan.computed_bands
        return self._step(
            "nscf", "bands", ["ground_state"], [mesh.shape, count], MeshBands,
            lambda: self.team.run(bands_on_mesh, self.kohn_sham, mesh, count, self.ground_state.states),
        )  # fmt: skip

    @cached_property
    def missed_peak(self) -> MissedPeak | None:
        """None unless ε∞ is computed."""
        if self.dielectric is None:
            return None
        return self._step(
            "dielectric", "missed_peak", ["ground_state", "bands"], None, MissedPeak,
            lambda: missed_peak(self.kohn_sham, self.ground_state, self.bands, len(self.plan.scf_points[0])),
        )  # fmt: skip

    @cached_property
    def block_choice(self) -> BlockChoice | None:
        """None where the input needs no automatic blocks."""
        wannier = self.plan.settings.wannier
        if wannier.blocks or wannier.orbitals == "canonical":
            return None

        def compute() -> BlockChoice:
            from minikcw.automatic.choose import choose_blocks  # imports ASE's tables

            chosen = choose_blocks(self.kohn_sham, self.bands, self.plan.num_bands, wannier.interstitials)
            return BlockChoice(json.dumps([choice.keys for choice in chosen]), tuple(c.reason for c in chosen))

        inputs = self.plan.num_bands if wannier.interstitials else [self.plan.num_bands, "no interstitials"]
        choice = self._step("wannier", "block_choice", ["bands"], inputs, BlockChoice, compute)
        # Blocks that cannot adapt were saved by the first release, which did not make sure that they lead to orbitals.
        settings = self._with(choice)
        if not settings.wannier.blocks[0].adapt and not self.checkpoint.holds(
            "orbitals", self._key(["bands"], self._orbital_inputs(settings))
        ):
            choice = self._step("wannier", "block_choice", ["bands"], [inputs, "again"], BlockChoice, compute)
        return choice

    def _with(self, choice: BlockChoice) -> Settings:
        return with_blocks(self.plan.settings, blocks=json.loads(choice.blocks), absolute_windows=False)

    def _orbital_inputs(self, settings: Settings) -> list[Any]:
        return [_in_format_1(settings.wannier.model_dump(exclude={"max_iterations"})), self.plan.num_bands]

    @cached_property
    def settings(self) -> Settings:
        """The plan's settings with the automatic blocks written out."""
        return self.plan.settings if self.block_choice is None else self._with(self.block_choice)

    @property
    def window_zero(self) -> float:
        if self.settings.wannier.absolute_windows:
            return 0.0
        return float(self.bands.energies[:, self.model.num_occupied - 1].max())

    @cached_property
    def orbitals(self) -> Orbitals:
        wannier = self.settings.wannier

        def compute() -> Orbitals:
            if wannier.orbitals == "canonical":
                return canonical_orbitals(self.model, self.bands, self.plan.num_bands)
            blocks = [
                make_block(block, self.model, self.window_zero, wannier.energy_weight) for block in wannier.blocks
            ]
            return wannier_orbitals(self.model, self.bands, blocks, wannier.max_iterations)

        orbitals = self._step("wannier", "orbitals", ["bands"], self._orbital_inputs(self.settings), Orbitals, compute)
        check_alphas(self.settings, len(orbitals))
        return orbitals

    @cached_property
    def description(self) -> Description:
        return self._step(
            "wannier", "description", ["bands", "orbitals"], None, Description,
            lambda: describe(self.model, self.bands, self.orbitals),
        )  # fmt: skip

    @property
    def _kernel_options(self) -> tuple[bool, bool]:
        return self.plan.settings.screening.rpa, self.plan.settings.screening.spin_channel

    @cached_property
    def kernel(self) -> HxcKernel:
        return hxc_kernel(self.model, self.ground_state.density, *self._kernel_options)

    @cached_property
    def densities(self) -> Densities:
        return self._step(
            "densities", "densities", ["ground_state", "bands", "orbitals"], self._kernel_options, Densities,
            lambda: orbital_densities(self.model, self.bands, self.orbitals, self.kernel),
        )  # fmt: skip

    @cached_property
    def _linear_tasks(self) -> SavedTasks:
        given = self.plan.settings.screening
        common = self._key(["ground_state", "bands"], [self._kernel_options, given.tolerance])
        problem = ScreeningProblem(
            self.kohn_sham, self.bands, self.kernel, self.densities, given.tolerance, given.max_iterations
        )

        def entry(task: Task) -> tuple[str, list[Any]]:
            """A task depends on its own ρ_q alone, so it outlives a change to another block."""
            density = self.densities.distinct[task.density]
            content = hashlib.sha256(density.coefficients[task.q].tobytes()).hexdigest()
            return f"screening/orbital{density.orbital + 1}-q{density.qpoints[task.q] + 1}", [common, content]

        return SavedTasks("screening", problem, entry, self.checkpoint, self.ranks, self._solved)

    @cached_property
    def _whole_tasks(self) -> SavedTasks:
        """The box of a molecule is its own small cell, so it needs no second order."""
        given, shape = self.plan.settings.screening, self.plan.small_cell
        common = self._key(["ground_state", "bands", "orbitals"], None)
        parts: tuple[Part, ...] = ("relaxed", "frozen") if self.model.isolated else ("relaxed", "linear", "frozen")
        problem = WholeElectronProblem(
            self.kohn_sham, self.bands, self.orbitals, self.densities, shape,
            ("frozen",) if given.alphas else parts, given.max_iterations,
        )  # fmt: skip

        def entry(task: WholeTask) -> tuple[str, list[Any]]:
            name = f"whole/orbital{self.densities.distinct[task.density].orbital + 1}-{task.part}"
            return name, [common, task.part == "frozen" or shape]

        return SavedTasks("whole electrons", problem, entry, self.checkpoint, self.ranks, self._solved)

    @cached_property
    def responses(self) -> dict[Task, Response]:
        return self._linear_tasks.responses()

    @cached_property
    def whole_responses(self) -> dict[WholeTask, Response]:
        return self._whole_tasks.responses()

    @property
    def refined_epsilon(self) -> Array:
        """Where the mesh overrates a sharp peak many times, taking that off can overshoot: hence the floor of 1."""
        assert self.dielectric and self.missed_peak
        values, axes = np.linalg.eigh(self.dielectric.tensor + self.missed_peak.tensor)
        return (axes * np.maximum(values, 1)) @ axes.T

    @property
    def epsilon(self) -> Array | None:
        """The tensor of the Gygi–Baldereschi term, or None if that is off. With given α, its value does not matter."""
        given = self.plan.settings.screening
        if given.coulomb != "gygi-baldereschi":
            return None
        if self.dielectric:
            return self.refined_epsilon if given.refine_eps else self.dielectric.tensor
        return np.eye(3) if given.eps_tensor is None else (given.eps_tensor + given.eps_tensor.T) / 2

    @cached_property
    def screening(self) -> Screening:
        """Of the order that the input asks for."""
        return self.screened(self.plan.settings.ki.order)

    def screened(self, order: str, orbitals: list[int] | None = None) -> Screening:
        """With `orbitals`, only those are worked out, ahead of the others. The rest have no meaningful values."""
        given, mesh = self.plan.settings.screening.alphas, self.plan.mesh
        alphas = None if given is None else np.array(given)

        def some(tasks: SavedTasks) -> dict[Any, Response]:
            unknown = dict.fromkeys(tasks.problem.tasks, Response(np.nan, 0))
            return unknown | tasks.responses(self.densities.index[orbitals].tolist())

        with self.timed("screening"):
            linear: Any = alphas
            if order == "full" and self.model.isolated:
                linear = np.ones(len(self.orbitals))
            elif alphas is None:
                linear = self.responses if orbitals is None else some(self._linear_tasks)
            second = screening_parameters(self.model, mesh, self.densities, linear, self.epsilon)
            if order == "second":
                return second
            whole = self.whole_responses if orbitals is None else some(self._whole_tasks)
            return whole_electron_parameters(second, self.densities, whole, alphas)

    @property
    def _has_both_orders(self) -> bool:
        return self._kernel_options == (False, True) and self.plan.settings.screening.alphas is None

    @cached_property
    def frozen_differences(self) -> dict[int, float]:
        """For each empty orbital at second order, roughly how much a whole electron would add to Π⁰."""
        empty, first = np.flatnonzero(~self.orbitals.occupied).tolist(), self.densities.index
        if self.plan.settings.ki.order == "full" or not empty or not self._has_both_orders:
            return {}
        with self.timed("screening"):
            frozen, distinct = (
                FrozenElectron(self.model, self.bands, self.orbitals, rough=True),
                np.unique(first[empty]),
            )
            found = parallel.map_(frozen.difference, [self.densities.distinct[i].orbital for i in distinct])
            by_density = dict(zip(distinct, found, strict=True))
        return {n: by_density[first[n]] for n in empty}

    @cached_property
    def other_order(self) -> "Stages | None":
        """The same calculation at the other order, if its tasks are done already."""
        is_full = self.plan.settings.ki.order == "full"
        if not (self._has_both_orders and (self._linear_tasks if is_full else self._whole_tasks).are_known):
            return None
        shared = ["ground_state", "kohn_sham", "kernel", "dielectric", "bands", "block_choice", "orbitals", "densities"]
        changes = {"ki": {"order": "second" if is_full else "full"}}
        other = self.revised("", changes, [*shared, "missed_peak", "_solved", "_dft_between"])
        other._earlier_zone = vars(self).get("zone")
        return other

    @cached_property
    def hamiltonian(self) -> KiHamiltonian:
        screening, ki = self.screening, self.settings.ki.model_dump(exclude={"supercell"})
        inputs = [
            _in_format_1(ki),
            self._kernel_options,
            np.round([*screening.unrelaxed, *screening.relaxed, screening.madelung], 12),
        ]

        def compute() -> KiHamiltonian:
            return ki_hamiltonian(self.model, self.bands, self.orbitals, self.kernel, screening, **ki)

        needs = ["ground_state", "bands", "orbitals"]
        return self._step("hamiltonian", "hamiltonian", needs, inputs, KiHamiltonian, compute)

    @cached_property
    def interpolator(self) -> BandInterpolator:
        smooth = self.plan.settings.bands.smooth
        return BandInterpolator(self.kohn_sham, self.bands, self.orbitals, self.hamiltonian, smooth, self._dft_between)

    @cached_property
    def zone(self) -> Zone:
        needs, smooth = ["ground_state", "bands", "orbitals", "hamiltonian"], self.plan.settings.bands.smooth
        return self._step(
            "interpolation", "zone", needs, smooth, Zone,
            lambda: survey_zone(self.interpolator, self._earlier_zone, self.team),
        )  # fmt: skip

    @cached_property
    def edge_details(self) -> EdgeDetails:
        return self._step(
            "interpolation", "edge_details", ["zone", "hamiltonian"], None, EdgeDetails,
            lambda: edge_details(self.interpolator, self.zone),
        )  # fmt: skip

    @cached_property
    def cutoff_error(self) -> CutoffError | None:
        """None where there is no KI gap."""
        if self.orbitals.occupied.all():
            return None
        return self._step(
            "interpolation", "cutoff_error", ["ground_state", "bands"], None, CutoffError,
            lambda: cutoff_error(self.kohn_sham, self.bands),
        )  # fmt: skip

    @cached_property
    def path(self) -> PathEnergies:
        assert self.plan.path
        points, needs = self.plan.path.kpoints, ["ground_state", "bands", "orbitals", "hamiltonian"]

        inputs = [points, self.plan.settings.bands.smooth]
        return self._step(
            "interpolation", "path", needs, inputs, PathEnergies,
            lambda: PathEnergies(self.team.run(self.interpolator.along, points)),
        )  # fmt: skip
