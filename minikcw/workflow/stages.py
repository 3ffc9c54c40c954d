"""The chain of stages."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from minikcw.dft.bands import Channel, MeshBands, bands_on_mesh
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.scf import GroundState, scf
from minikcw.dft.spin import CHANNEL_NAMES
from minikcw.io.checkpoint import Checkpoint
from minikcw.io.settings import Settings
from minikcw.koopmans.densities import Densities, orbital_densities
from minikcw.koopmans.edges import EdgeDetails, edge_details
from minikcw.koopmans.hamiltonian import KiHamiltonian, ki_hamiltonian, whole_electron_potential
from minikcw.koopmans.interpolation import BandInterpolator
from minikcw.koopmans.screening import (
    Response,
    Screening,
    ScreeningProblem,
    Task,
    induced_and_image,
    screening_parameters,
)
from minikcw.koopmans.uncertainty import CutoffError, cutoff_error
from minikcw.koopmans.wall import WallCorrection
from minikcw.koopmans.whole import WholeElectronProblem, WholeTask, whole_electron_parameters
from minikcw.koopmans.zone import Zone, survey_zone
from minikcw.response.dielectric import Dielectric, dielectric_tensor
from minikcw.response.kernel import HxcKernel, hxc_kernel
from minikcw.response.peak import MissedPeak, missed_peak
from minikcw.units import Array
from minikcw.wannier.character import Description, describe
from minikcw.wannier.orbitals import Orbitals, canonical_orbitals, wannier_orbitals
from minikcw.workflow.distribute import Ranks
from minikcw.workflow.orders import ORDERS, Order
from minikcw.workflow.plan import Plan, check_alphas, make_block, with_blocks
from minikcw.workflow.steps import Steps, in_format_1
from minikcw.workflow.tasks import SavedTasks


@dataclass(frozen=True)
class BlockChoice:
    blocks: str  # as JSON
    reasons: tuple[str, ...]  # one for each block


@dataclass(frozen=True, eq=False)
class PathEnergies:
    energies: Array  # (k-points, DFT and KI, orbitals)


class Stages(Steps):
    """The results of all stages of one calculation, in atomic units, as attributes. In a magnet, of one spin."""

    def __init__(self, plan: Plan, checkpoint: Checkpoint | None = None, ranks: Ranks | None = None) -> None:
        super().__init__(plan, checkpoint, ranks)
        self._solved: dict[Any, Response] = {}
        self._dft_between: dict[bytes, Array] = {}
        self._earlier_zone: Zone | None = None

    @property
    def spin(self) -> str:
        return CHANNEL_NAMES[self.model.channel]

    @property
    def order(self) -> Order:
        return ORDERS[self.plan.settings.ki.order]

    @property
    def others(self) -> tuple[Channel, ...]:
        return tuple((own.kohn_sham, own.bands) for own in self.channels if own is not self)

    def adopt_orbitals(self, orbitals: Orbitals) -> None:
        """Use orbitals from elsewhere in place of our own."""
        self.checkpoint.save("orbitals", "adopted", orbitals)
        vars(self).pop("densities", None)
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
        """With the wall, if any, that keeps the empty states out of the vacuum."""
        return (
            self.free_kohn_sham
            if self._wall is None
            else KohnSham(self.model, self.ground_state.potential + self._wall)
        )

    @cached_property
    def free_kohn_sham(self) -> KohnSham:
        return KohnSham(self.model, self.ground_state.potential)

    @cached_property
    def _wall(self) -> Array | None:
        return self.model.interaction.wall(self.model, self.ground_state.density)

    @cached_property
    def dielectric(self) -> Dielectric | None:
        """None where the Coulomb treatment needs no ε∞, or the input gives it or α."""
        given = self.plan.settings.screening
        if not self.plan.computes_dielectric:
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
    def free_bands(self) -> MeshBands:
        """Without the wall. These are the Kohn–Sham levels of the results."""
        if self._wall is None:
            return self.bands
        mesh, count, ground = self.plan.mesh, self.plan.computed_bands, self.ground_state
        return self._step(
            "nscf", "free_bands", ["ground_state"], [mesh.shape, count], MeshBands,
            lambda: self.team.run(bands_on_mesh, self.free_kohn_sham, mesh, count, ground.states),
        )  # fmt: skip

    @cached_property
    def missed_peak(self) -> MissedPeak | None:
        """None unless ε∞ is computed."""
        if self.dielectric is None:
            return None
        return MissedPeak(np.sum([own.own_peak.tensor for own in self.channels], axis=0))

    @cached_property
    def own_peak(self) -> MissedPeak:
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

            chosen = choose_blocks(
                self.kohn_sham, self.bands, self.plan.num_bands, wannier.interstitials, self._valence_top
            )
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
        return [in_format_1(settings.wannier.model_dump(exclude={"max_iterations"})), self.plan.num_bands]

    @cached_property
    def settings(self) -> Settings:
        """The plan's settings with the automatic blocks written out."""
        return self.plan.settings if self.block_choice is None else self._with(self.block_choice)

    @cached_property
    def input(self) -> Settings:
        """The same for all channels."""
        return self.settings

    @property
    def _valence_top(self) -> float:
        return max(float(own.bands.energies[:, own.model.num_occupied - 1].max()) for own in self.channels)

    @property
    def window_zero(self) -> float:
        return 0.0 if self.settings.wannier.absolute_windows else self._valence_top

    def _make_orbitals(self) -> Orbitals:
        wannier = self.settings.wannier
        if wannier.orbitals == "canonical":
            return canonical_orbitals(self.model, self.bands, self.plan.num_bands)
        blocks = [make_block(block, self.model, self.window_zero, wannier.energy_weight) for block in wannier.blocks]
        return wannier_orbitals(self.model, self.bands, blocks, wannier.max_iterations)

    @cached_property
    def orbitals(self) -> Orbitals:
        inputs = self._orbital_inputs(self.settings)
        return self._step("wannier", "orbitals", ["bands"], inputs, Orbitals, self._make_orbitals)

    @cached_property
    def block_numbers(self) -> Array:
        """The places of these blocks among those of all channels."""
        return np.arange(len(self.orbitals.blocks))

    @cached_property
    def orbital_numbers(self) -> Array:
        """And of these orbitals."""
        blocks = [own.block_numbers[own.orbitals.block_of] for own in self.channels]
        return np.flatnonzero(np.isin(np.sort(np.concatenate(blocks)), self.block_numbers))

    @cached_property
    def given_alphas(self) -> Array | None:
        check_alphas(self.settings, len(self.orbitals))
        return None if self.settings.screening.alphas is None else np.array(self.settings.screening.alphas)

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
        return hxc_kernel(self.model, self.ground_state.density, *self._kernel_options, self.ground_state.magnetisation)

    @cached_property
    def densities(self) -> Densities:
        return self._step(
            "densities", "densities", ["ground_state", "bands", "orbitals"], self._kernel_options, Densities,
            lambda: orbital_densities(self.model, self.bands, self.orbitals, self.kernel),
        )  # fmt: skip

    @cached_property
    def linear_tasks(self) -> SavedTasks:
        given = self.plan.settings.screening
        common = self._key(["ground_state", "bands"], [self._kernel_options, given.tolerance])
        problem = ScreeningProblem(
            self.kohn_sham, self.bands, self.kernel, self.densities, given.tolerance, given.max_iterations, self.others
        )

        def entry(task: Task) -> tuple[str, list[Any]]:
            """A task depends on its own ρ_q alone, so it outlives a change to another block."""
            density = self.densities.distinct[task.density]
            content = hashlib.sha256(density.rows(task.q).tobytes()).hexdigest()
            return f"screening/orbital{density.orbital + 1}-q{density.qpoints[task.q] + 1}", [common, content]

        return SavedTasks("screening", problem, entry, self.checkpoint, self.ranks, self._solved)

    @cached_property
    def whole_tasks(self) -> SavedTasks:
        given, shape = self.plan.settings.screening, self.plan.small_cell
        common = self._key(["ground_state", "bands", "orbitals"], None)
        problem = WholeElectronProblem(
            self.kohn_sham, self.bands, self.orbitals, self.densities, shape,
            ("frozen",) if given.alphas else self.plan.whole_parts, given.max_iterations, self.others,
        )  # fmt: skip

        def entry(task: WholeTask) -> tuple[str, list[Any]]:
            name = f"whole/orbital{self.densities.distinct[task.density].orbital + 1}-{task.part}"
            return name, [common, task.part == "frozen" or shape]

        return SavedTasks("whole electrons", problem, entry, self.checkpoint, self.ranks, self._solved)

    @cached_property
    def responses(self) -> dict[Task, Response]:
        return self.linear_tasks.responses()

    @cached_property
    def whole_responses(self) -> dict[WholeTask, Response]:
        return self.whole_tasks.responses()

    @property
    def refined_epsilon(self) -> Array:
        """Where the mesh overrates a sharp peak many times, taking that off can overshoot: hence the floor of 1."""
        assert self.dielectric and self.missed_peak
        values, axes = np.linalg.eigh(self.dielectric.tensor + self.missed_peak.tensor)
        return (axes * np.maximum(values, 1)) @ axes.T

    @property
    def epsilon(self) -> Array | None:
        """The tensor of the image term, or None without one. With given α, its value does not matter."""
        given = self.plan.settings.screening
        if not self.model.interaction.has_image_term:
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
        with self.timed("screening"):
            return ORDERS[order].screening(self, orbitals)

    def screened_image(self, n: int) -> float:
        """The image term in one orbital's `relaxed`."""
        if self.epsilon is None:
            return 0.0
        responses = self.solved(self.linear_tasks, [n])
        return float(induced_and_image(self.model, self.plan.mesh, self.densities, responses, self.epsilon)[n, 1])

    def with_alphas(self, alphas: Array) -> Screening:
        return screening_parameters(self.model, self.plan.mesh, self.densities, alphas, self.epsilon)

    def solved(self, tasks: SavedTasks, orbitals: list[int] | None) -> dict[Any, Response]:
        unknown = dict.fromkeys(tasks.problem.tasks, Response(np.nan, 0))
        return unknown | tasks.responses(None if orbitals is None else self.densities.index[orbitals].tolist())

    def with_whole_electrons(self, orbitals: list[int] | None) -> Screening:
        second = (
            self.with_alphas(np.ones(len(self.orbitals)))
            if "linear" not in self.plan.whole_parts
            else self.screened("second", orbitals)
        )
        whole = self.whole_responses if orbitals is None else self.solved(self.whole_tasks, orbitals)
        return whole_electron_parameters(second, self.densities, whole, self.given_alphas)

    @property
    def _has_both_orders(self) -> bool:
        return self._kernel_options == (False, True) and self.plan.settings.screening.alphas is None

    @cached_property
    def frozen_differences(self) -> dict[int, float]:
        """What this order leaves out of each empty orbital's Π⁰."""
        with self.timed("screening"):
            return self.order.left_out(self) if self._has_both_orders else {}

    @property
    def has_other_order(self) -> bool:
        return self._has_both_orders and ORDERS[self.order.other].tasks(self).are_known

    @cached_property
    def other_order(self) -> Self | None:
        """The same calculation at the other order, if its tasks are done already."""
        if not all(own.has_other_order for own in self.channels):
            return None
        shared = ["ground_state", "kohn_sham", "kernel", "dielectric", "bands", "block_choice", "orbitals", "densities"]
        changes = {"ki": {"order": self.order.other}}
        other = self.revised("", changes, [*shared, "missed_peak", "_solved", "_dft_between"])
        for old, new in zip(self.channels, other.channels, strict=True):
            new._earlier_zone = vars(old).get("zone")
        return other

    def whole_potential(self) -> Array:
        return whole_electron_potential(self.model, self.bands, self.orbitals, self.others)

    @cached_property
    def hamiltonian(self) -> KiHamiltonian:
        screening, ki = self.screening, self.settings.ki.model_dump(exclude={"supercell"})
        inputs = [
            in_format_1(ki),
            self._kernel_options,
            np.round([*screening.unrelaxed, *screening.relaxed, screening.madelung], 12),
        ]

        def compute() -> KiHamiltonian:
            x = self.order.potential(self)
            return ki_hamiltonian(
                self.model, self.bands, self.orbitals, self.kernel, screening, **ki, whole_potential=x
            )

        needs = ["ground_state", "bands", "orbitals"]
        return self._step("hamiltonian", "hamiltonian", needs, inputs, KiHamiltonian, compute)

    @cached_property
    def interpolator(self) -> BandInterpolator:
        smooth = self.plan.settings.bands.smooth
        return BandInterpolator(self.kohn_sham, self.bands, self.orbitals, self.hamiltonian, smooth, self._dft_between)

    @cached_property
    def _wall_correction(self) -> WallCorrection | None:
        return None if self._wall is None else WallCorrection(self.kohn_sham, self.free_kohn_sham)

    @cached_property
    def zone(self) -> Zone:
        needs, smooth = ["ground_state", "bands", "orbitals", "hamiltonian"], self.plan.settings.bands.smooth

        def compute() -> Zone:
            zone = survey_zone(self.interpolator, self._earlier_zone, self.team)
            return self._wall_correction.of_zone(zone) if self._wall_correction else zone

        return self._step("interpolation", "zone", needs, smooth, Zone, compute)

    @cached_property
    def edge_details(self) -> EdgeDetails:
        def compute() -> EdgeDetails:
            details = edge_details(self.interpolator, self.zone)
            return self._wall_correction.of_details(details, self.zone) if self._wall_correction else details

        return self._step("interpolation", "edge_details", ["zone", "hamiltonian"], None, EdgeDetails, compute)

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
