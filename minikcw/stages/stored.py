"""What each stage stores, and under which key. All of this is format 1: a change here needs a migration."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from minikcw.automatic.closed_gap import SampledGap
from minikcw.dft.bands import MeshBands
from minikcw.dft.model import standard_terms
from minikcw.dft.spin import CLOSED_SHELL
from minikcw.dft.terms.exchange import ExactExchange, Fractions
from minikcw.hybrid.bands import HybridBands
from minikcw.hybrid.edges import HybridEdges
from minikcw.hybrid.scf import HybridGround
from minikcw.io.checkpoint import Checkpoint
from minikcw.io.settings import Settings
from minikcw.koopmans.densities import Densities
from minikcw.koopmans.edges import EdgeDetails
from minikcw.koopmans.linear import ScreeningProblem, Task
from minikcw.koopmans.orders import Order
from minikcw.koopmans.projections import Projections
from minikcw.koopmans.screening import Screening
from minikcw.koopmans.tasks import Response
from minikcw.koopmans.tight_binding import TightBindings
from minikcw.koopmans.uncertainty import CutoffError
from minikcw.koopmans.whole import WholeElectronProblem, WholeTask
from minikcw.koopmans.zone import Zone
from minikcw.planning.plan import Plan
from minikcw.pz.minimum import Minimum
from minikcw.pz.self_interaction import SelfInteraction
from minikcw.response.dielectric import Dielectric
from minikcw.response.peak import MissedPeak
from minikcw.response.sketch import Sketch
from minikcw.stages.electrons import Populations, sketches_dielectric
from minikcw.stages.hubbard import HubbardChoice
from minikcw.stages.hybrid import HybridMatrices
from minikcw.stages.open_gap import ShiftChoice
from minikcw.stages.pz import KipzMatrices
from minikcw.stages.records import GroundRecord, HamiltonianRecord
from minikcw.stages.spectra import PathEnergies, sketches_potential
from minikcw.stages.wannier import BlockChoice
from minikcw.units import Array
from minikcw.wannier.character import Description
from minikcw.wannier.orbitals import Orbitals

# Keys of the input that checkpoints of format 1 do not know, each with the value that stands for those.
_LATER_KEYS = {
    "num_orbitals": None,
    "adapt": False,
    "noise": False,
    "spin": None,
    "interstitials": True,
    "symmetrize": False,
    "order": "second",
    "energy_weight": 0.0,
    "weighted": "all",
    "functional": "ki",
    "pz_image_term": True,
    "break_symmetry": True,
    "gap_only": False,
    "packed_bands": True,
    "nearby_states": True,
    "real_states": True,
    "sampled_q": True,
}


def in_format_1(value: Any) -> Any:
    """A part of the input as it enters the name of a checkpoint."""
    if isinstance(value, dict):
        return {k: in_format_1(item) for k, item in value.items() if k not in _LATER_KEYS or item != _LATER_KEYS[k]}
    return [in_format_1(item) for item in value] if isinstance(value, list) else value


def _identity(part: Any) -> list[Any]:
    """The key of a term or of a correction. That of a user's class also changes when its code is edited."""
    if type(part).__module__.startswith("minikcw."):
        return list(part.key)
    try:
        return [*part.key, inspect.getsource(type(part))]
    except (OSError, TypeError):
        return list(part.key)


def key(plan: Plan, checkpoint: Checkpoint, after: tuple[str, ...], inputs: Any) -> list[Any]:
    """All that an entry depends on: the model with its terms, the very numbers of earlier entries, and `inputs`."""
    given, dft, model = plan.settings.structure, plan.settings.dft, plan.model
    pseudos = {symbol: pseudo.sha256 for symbol, pseudo in model.pseudos.items()}
    system: list[Any] = [given.cell_angstrom, given.symbols, given.fractional, pseudos]
    system += [dft.ecutwfc_ry, dft.ecutrho_ry, model.grid]
    if model.spin != CLOSED_SHELL or model.charge:
        system += [astuple(model.spin), model.charge, given.magnetic_moments]
    system += astuple(model.interaction)
    if model.terms != standard_terms(model.interaction):
        system += map(_identity, model.terms)
    return [system, model.isolated, in_format_1(plan.settings.shortcuts.model_dump()), checkpoint.after(*after), inputs]


@dataclass(frozen=True)
class Stored:
    """One file with a value of this `kind`. A `kind` with the methods `of` and `value` is a record of the value."""

    name: str
    kind: type
    after: tuple[str, ...]
    inputs: Callable[..., Any] = lambda: None  # its parameters name what it needs, as those of a stage do
    is_outdated: Callable[[Any, Plan, Checkpoint], bool] | None = None
    is_sketched: Callable[..., bool] = lambda: False  # if so, a value that was stored without the sketch is preferred

    def cached(
        self, plan: Plan, checkpoint: Checkpoint, inputs: Any, compute: Callable[[], Any], is_sketched: bool = False
    ) -> Any:
        """The value from the checkpoint, or else from `compute`."""
        kind: Any = self.kind
        own_key = key(plan, checkpoint, self.after, inputs)
        if is_sketched and not checkpoint.holds(self.name, own_key):
            own_key = key(plan, checkpoint, self.after, [inputs, "sketched"])
        if hasattr(kind, "of"):
            return checkpoint.cached(self.name, own_key, kind, lambda: kind.of(compute())).value(plan.model)
        value = checkpoint.cached(self.name, own_key, kind, compute)
        if self.is_outdated and self.is_outdated(value, plan, checkpoint):
            return checkpoint.cached(self.name, key(plan, checkpoint, self.after, [inputs, "again"]), kind, compute)
        return value


@dataclass(frozen=True)
class StoredTasks:
    """One file for each task of the stage `problem`. `entry` gives a task's name, and what it alone depends on."""

    problem: str
    after: tuple[str, ...]
    entry: Callable[[Any, Any], tuple[str, Any]]
    inputs: Callable[..., Any] = lambda: None
    is_sketched: Callable[[Any, Any], bool] = lambda problem, task: False  # as for `Stored`


@dataclass(frozen=True, eq=False)
class Shelf(MutableMapping[Any, Response]):
    """The responses of one problem's tasks. Each is saved as soon as it is set, and loaded when it is asked for."""

    checkpoint: Checkpoint
    common_key: list[Any]
    entry: Callable[[Any], tuple[str, Any]]
    is_sketched: Callable[[Any], bool] = lambda task: False
    at_hand: dict[Any, Response] = field(default_factory=dict)

    def _file(self, task: Any) -> tuple[str, list[Any]]:
        name, inputs = self.entry(task)
        exact = [self.common_key, inputs]
        is_sketched = self.is_sketched(task) and not self.checkpoint.holds(name, exact)
        return name, [*exact, "sketched"] if is_sketched else exact

    def __contains__(self, task: Any) -> bool:
        return task in self.at_hand or self.checkpoint.holds(*self._file(task))

    def __getitem__(self, task: Any) -> Response:
        if task not in self.at_hand and (saved := self.checkpoint.load(*self._file(task), Response)):
            self.at_hand[task] = saved
        return self.at_hand[task]

    def __setitem__(self, task: Any, response: Response) -> None:
        self.checkpoint.save(*self._file(task), response)
        self.at_hand[task] = response

    def __delitem__(self, task: Any) -> None:
        del self.at_hand[task]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.at_hand)

    def __len__(self) -> int:
        return len(self.at_hand)


def _scf_inputs(plan: Plan) -> list[Any]:
    return [*plan.scf_points] if plan.settings.dft.scf_stars else [*plan.scf_points, "no stars"]


def _trial_inputs(whole_plan: Plan, trial_plan: Plan) -> list[Any]:
    return [*_scf_inputs(trial_plan), trial_plan.mesh.shape, "hubbard_u_ev" in whole_plan.automatic]


def _dielectric_inputs(plan: Plan) -> Any:
    return plan.settings.screening.rpa if plan.eps_points is None else [plan.settings.screening.rpa, plan.eps_points]


def _band_inputs(plan: Plan) -> list[Any]:
    return [plan.mesh.shape, plan.computed_bands]


def _choice_inputs(plan: Plan) -> Any:
    return plan.num_bands if plan.settings.wannier.interstitials else [plan.num_bands, "no interstitials"]


def _orbital_inputs(plan: Plan, settings: Settings) -> list[Any]:
    return [in_format_1(settings.wannier.model_dump(exclude={"max_iterations"})), plan.num_bands]


def _orbital_key(plan: Plan, settings: Settings, parent: Any, inherits: bool) -> list[Any]:
    """Inherited orbitals depend on the very numbers of the parent's."""
    inputs = _orbital_inputs(plan, settings)
    return [*inputs, parent.checkpoint.after("orbitals")] if inherits else inputs


def _is_untried(choice: BlockChoice, plan: Plan, checkpoint: Checkpoint) -> bool:
    """Blocks that cannot adapt were saved by the first release, which did not make sure that they lead to orbitals."""
    settings = choice.written_into(plan.settings)
    orbitals = key(plan, checkpoint, ("bands",), _orbital_inputs(plan, settings))
    return not settings.wannier.blocks[0].adapt and not checkpoint.holds("orbitals", orbitals)


def _smooth(plan: Plan, placed_copies: tuple[Any, ...]) -> bool | str:
    return "over copies" if placed_copies else plan.settings.bands.smooth


def _path_inputs(plan: Plan, placed_copies: tuple[Any, ...]) -> list[Any]:
    return [plan.path and plan.path.kpoints, _smooth(plan, placed_copies)]


def _model_inputs(plan: Plan, placed_copies: tuple[Any, ...]) -> list[Any]:
    return [*_path_inputs(plan, placed_copies), plan.settings.output.model_kmesh]


def _linear_entry(problem: ScreeningProblem, task: Task) -> tuple[str, str]:
    """A task depends on its own ρ_q alone, so it outlives a change to another block."""
    density = problem.densities.distinct[task.density]
    content = _digest(density.rows(task.q))
    return f"screening/orbital{density.orbital + 1}-q{density.qpoints[task.q] + 1}", content


def _sketch_entry(suffix: str, problem: ScreeningProblem, task: Task) -> tuple[str, str]:
    name, content = _linear_entry(problem, task)
    return f"{name}-{suffix}", content


def _sketch_inputs(plan: Plan, sketch: Sketch) -> list[Any]:
    return [plan.kernel_options, astuple(sketch)]


def _is_rough(problem: WholeElectronProblem, task: WholeTask) -> bool:
    return task.part == "frozen" and problem.densities.distinct[task.density].orbital in problem.smooth


def _whole_entry(problem: WholeElectronProblem, task: WholeTask) -> tuple[str, Any]:
    name = f"whole/orbital{problem.densities.distinct[task.density].orbital + 1}-{task.part}"
    return name, task.part == "frozen" or problem.shape


def _tuning_inputs(whole_plan: Plan) -> list[Any]:
    settings = whole_plan.settings
    inputs = [settings.wannier.model_dump(exclude={"max_iterations", "weighted"}), settings.screening.eps_inf]
    return inputs if whole_plan.eps_points is None else [*inputs, whole_plan.eps_points]


def _hybrid_inputs(plan: Plan, exact_exchange: ExactExchange) -> list[Any]:
    return [*exact_exchange.key, plan.settings.hybrid.self_consistent]


def _digest(array: Array) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def _minimum_inputs(plan: Plan, all_orbitals: tuple[Orbitals, ...], all_screening: tuple[Screening, ...]) -> list[Any]:
    spins = zip(all_orbitals, all_screening, strict=True)
    starts = [[_digest(orbitals.gauge), screening.alphas[orbitals.occupied].round(12)] for orbitals, screening in spins]
    return [*starts, plan.settings.ki.break_symmetry]


def _kipz_inputs(plan: Plan, settings: Settings, screening: Screening) -> list[Any]:
    ki = settings.ki.model_dump(exclude={"supercell", "max_iterations", "symmetrize", "gap_only"})
    return [ki, plan.kernel_options, screening.alphas.round(12), round(screening.madelung, 12)]


def _hamiltonian_inputs(
    plan: Plan,
    settings: Settings,
    order: Order,
    screening: Screening,
    hybrid_matrices: HybridMatrices | None,
    kipz_matrices: KipzMatrices | None,
) -> list[Any]:
    ki = in_format_1(settings.ki.model_dump(exclude={"supercell", "max_iterations"}) | {"order": order.name})
    terms = np.round([*screening.unrelaxed, *screening.relaxed, screening.madelung], 12)
    further = [_digest(found.matrices) for found in (hybrid_matrices, kipz_matrices) if found]
    return [ki, plan.kernel_options, terms, *further, *map(_identity, plan.corrections)]


_BANDS = ("ground_state", "bands")
_ORBITALS = (*_BANDS, "orbitals")
_ALL = (*_ORBITALS, "hamiltonian")

HUBBARD_CHOICE = Stored("hubbard_choice", HubbardChoice, (), _trial_inputs)
SHIFT_CHOICE = Stored("shift_choice", ShiftChoice, ())
GROUND_STATE = Stored("ground_state", GroundRecord, (), _scf_inputs)
POPULATIONS = Stored("populations", Populations, ("ground_state",))
BANDS = Stored("bands", MeshBands, ("ground_state",), _band_inputs)
FREE_BANDS = Stored("free_bands", MeshBands, ("ground_state",), _band_inputs)
SAMPLED_GAP = Stored("sampled_gap", SampledGap, _BANDS)
BLOCK_CHOICE = Stored("block_choice", BlockChoice, ("bands",), _choice_inputs, _is_untried)
ORBITALS = Stored("orbitals", Orbitals, ("bands",), _orbital_key)
DESCRIPTION = Stored("description", Description, ("bands", "orbitals"))
DIELECTRIC = Stored("dielectric", Dielectric, ("ground_state",), _dielectric_inputs, None, sketches_dielectric)
PEAK = Stored("missed_peak", MissedPeak, _BANDS, lambda plan: plan.eps_points)
DENSITIES = Stored("densities", Densities, _ORBITALS, lambda plan: plan.kernel_options)
RESPONSES = StoredTasks(
    "linear_problem", _BANDS, _linear_entry, lambda plan: [plan.kernel_options, plan.settings.screening.tolerance]
)
WHOLE_RESPONSES = StoredTasks("whole_problem", _ORBITALS, _whole_entry, is_sketched=_is_rough)
ANCHOR_RESPONSES = StoredTasks(
    "anchor_problem", _BANDS, partial(_sketch_entry, "few"), lambda plan: plan.kernel_options
)
SKETCH_ANCHOR_RESPONSES = StoredTasks(
    "sketch_anchor_problem", _BANDS, partial(_sketch_entry, "few-sketch"), _sketch_inputs
)
SKETCH_RESPONSES = StoredTasks("sketch_problem", _BANDS, partial(_sketch_entry, "sketch"), _sketch_inputs)
SKETCH_RELAXATIONS = StoredTasks("beyond_problem", _ORBITALS, _whole_entry, lambda sketch: astuple(sketch))
TUNED_FRACTIONS = Stored(
    "tuned_fractions", Fractions, _BANDS, _tuning_inputs, None, lambda plan: plan.takes("sketch_response")
)
HYBRID_GROUND = Stored("hybrid_ground", HybridGround, _BANDS, _hybrid_inputs)
HYBRID_BANDS = Stored("hybrid_bands", HybridBands, (*_BANDS, "hybrid_ground"))
HYBRID_EDGES = Stored("hybrid_edges", HybridEdges, (*_BANDS, "hybrid_bands"))
HYBRID_MATRICES = Stored("hybrid_matrices", HybridMatrices, (*_ORBITALS, "hybrid_ground"))
SELF_INTERACTION = Stored("self_interaction", SelfInteraction, _ORBITALS)
KIPZ_MINIMUM = Stored("kipz_minimum", Minimum, _ORBITALS, _minimum_inputs)
KIPZ_MATRICES = Stored("kipz_matrices", KipzMatrices, (*_ORBITALS, "kipz_minimum"), _kipz_inputs)
HAMILTONIAN = Stored("hamiltonian", HamiltonianRecord, _ORBITALS, _hamiltonian_inputs, None, sketches_potential)
CUTOFF_ERROR = Stored("cutoff_error", CutoffError, _BANDS)
ZONE = Stored("zone", Zone, _ALL, _smooth)
EDGE_DETAILS = Stored("edge_details", EdgeDetails, ("zone", "hamiltonian"))
PATH = Stored("path", PathEnergies, _ALL, _path_inputs)
PROJECTIONS = Stored("projections", Projections, _ALL, _path_inputs)
TIGHT_BINDING = Stored("tight_binding", TightBindings, _ALL, _model_inputs)
