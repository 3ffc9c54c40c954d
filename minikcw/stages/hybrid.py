"""The stages of a hybrid functional. It starts from the base functional's bands, and KI does not depend on it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from minikcw.dft.bands import MeshBands
from minikcw.dft.ground_state import GroundState
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.states import Electrons
from minikcw.dft.terms.exchange import FRACTIONS, ExactExchange, Fractions
from minikcw.errors import CalculationError
from minikcw.hybrid import bands as of_hybrid
from minikcw.hybrid import edges
from minikcw.hybrid.bands import EMPTY_LEVELS, HybridBands
from minikcw.hybrid.scf import HybridGround, hybrid_ground_state, hybrid_model, without_exchange
from minikcw.io.settings import METHODS, NO_HYBRID
from minikcw.planning.plan import Plan
from minikcw.response.dielectric import Dielectric
from minikcw.response.peak import MissedPeak
from minikcw.runtime.team import Team
from minikcw.stages.twin import Twin
from minikcw.units import Array
from minikcw.wannier.orbitals import Orbitals


def has_hybrid(plan: Plan) -> bool:
    return plan.settings.hybrid.functional is not None


def is_tuned(plan: Plan) -> bool:
    return plan.settings.hybrid.functional == "tuned"


def _occupied_blocks(plan: Plan, kohn_sham: KohnSham, bands: MeshBands) -> list[dict[str, object]]:
    """The input's own, or else the automatic ones."""
    from minikcw.automatic.choose import choose_blocks  # imports ASE's tables

    occupied, spin = plan.model.num_occupied, {"spin": plan.spin} if plan.model.spin.channels > 1 else {}
    if given := plan.settings.wannier.blocks:
        return [block.model_dump() for block in given if block.bands[0] <= occupied]
    return [choice.keys | spin for choice in choose_blocks(kohn_sham, bands, occupied)]


def top_orbital(spin: Twin) -> int:
    """The orbital that, with its equivalents, weighs most in the highest occupied level of the mesh."""
    levels = spin.bands.energies[:, : spin.model.num_occupied]
    k, band = np.nonzero(levels > levels.max() - 1e-4)
    weights = np.sum(np.abs(spin.orbitals.gauge[k, band]) ** 2, axis=0)
    return int(spin.densities.distinct[np.bincount(spin.densities.index, weights).round(4).argmax()].orbital)


def tuned_fractions(
    whole_plan: Plan,
    all_plan: tuple[Plan, ...],
    all_kohn_sham: tuple[KohnSham, ...],
    all_bands: tuple[MeshBands, ...],
    ground_state: GroundState,
    bands_of_spin: MeshBands,
    dielectric: Dielectric | None,
    missed_peak: MissedPeak | None,
    *,
    twin: Callable[..., Twin],
) -> Fractions:
    """At short range the α of the valence top, to second order, and at long range 1/ε∞, which in a vacuum is 1."""
    model, wannier = whole_plan.model, METHODS["accurate"]["wannier"] | {"weighted": "all"}
    if whole_plan.settings.wannier.orbitals == "wannier":
        solved = list(zip(all_plan, all_kohn_sham, all_bands, strict=True))[: 1 if whole_plan.spin_flip else None]
        wannier = wannier | {"blocks": [block for spin in solved for block in _occupied_blocks(*spin)]}
    screening = {"alphas": None, "refine_eps": True, "rpa": False, "spin_channel": True, "tolerance": 1e-4}
    changes = {"wannier": wannier, "ki": {"order": "second"}, "screening": screening, "hybrid": NO_HYBRID}
    given: dict[str, object] = {"ground_state": ground_state, "bands_of_spin": bands_of_spin}
    given |= {"dielectric": dielectric, "missed_peak": missed_peak} if dielectric else {}
    stages = twin(whole_plan.updated(**changes), "tuning", **given)
    top = max(stages.channels, key=lambda spin: round(spin.bands.energies[:, spin.model.num_occupied - 1].max(), 5))
    alpha = top.screened("second", [orbital := top_orbital(top)]).alphas[orbital]
    if not 0 < alpha <= 1:
        raise CalculationError(
            f"The α of the valence top is {alpha:.3f}, which is no fraction of exchange. Use a finer kmesh, or hse06."
        )
    return fractions_from(alpha, None if model.interaction.has_vacuum else stages.epsilon)


def fractions_from(alpha: float, epsilon: Array | None) -> Fractions:
    return Fractions(round(float(alpha), 4), 1.0 if epsilon is None else round(float(3 / np.trace(epsilon)), 4))


def exact_exchange(plan: Plan, tuned_fractions: Fractions | None) -> ExactExchange:
    """The hybrid's term of exact exchange."""
    given = plan.settings.hybrid
    assert given.functional and given.ecutfock_ry
    fractions = tuned_fractions or FRACTIONS[given.functional]
    return ExactExchange(fractions, given.qmesh or plan.mesh.shape, given.ecutfock_ry)


def hybrid_ground(
    plan: Plan,
    ground_state: GroundState,
    all_free_bands: tuple[MeshBands, ...],
    exact_exchange: ExactExchange,
    *,
    team: Team,
) -> HybridGround:
    """The hybrid's occupied states of all spins, and its energy."""
    options = plan.settings.hybrid.self_consistent, plan.settings.dft.max_iterations
    return team.run(hybrid_ground_state, ground_state.in_model(plan.model), all_free_bands, exact_exchange, *options)


def _solved(
    plan: Plan,
    base: GroundState,
    ground: HybridGround,
    exchange: ExactExchange,
    bands: MeshBands,
    count: int,
    walled: bool,
    team: Team,
) -> HybridBands:
    model, electrons = hybrid_model(plan.model, exchange), Electrons(ground.fields, base.electrons.variables)
    place = [spin.channel for spin in model.channels].index(model.channel)
    arguments = without_exchange(model, electrons, walled)[place], exchange, ground.occupied[place], bands, count
    return team.run(of_hybrid.hybrid_bands, *arguments, plan.settings.hybrid.self_consistent)


def hybrid_bands(
    plan: Plan,
    ground_state: GroundState,
    hybrid_ground: HybridGround,
    exact_exchange: ExactExchange,
    free_bands: MeshBands,
    *,
    team: Team,
) -> HybridBands:
    """One spin's occupied states and its lowest empty ones, on the mesh."""
    count = plan.model.num_occupied + EMPTY_LEVELS
    return _solved(plan, ground_state, hybrid_ground, exact_exchange, free_bands, count, False, team)


def hybrid_levels(plan: Plan, hybrid_bands: HybridBands, free_bands: MeshBands) -> Array:
    """Their levels, of the shape (k-points, bands)."""
    return hybrid_bands.energies(free_bands, plan.model.num_occupied + EMPTY_LEVELS)


def hybrid_edges(free_kohn_sham: KohnSham, free_bands: MeshBands, hybrid_levels: Array) -> edges.HybridEdges:
    """The band edges of the base functional and of the hybrid, for a run that makes no orbitals."""
    return edges.hybrid_edges(free_kohn_sham, free_bands, hybrid_levels)


@dataclass(frozen=True, eq=False)
class HybridMatrices:
    matrices: Array


def hybrid_matrices(
    plan: Plan,
    ground_state: GroundState,
    hybrid_ground: HybridGround,
    exact_exchange: ExactExchange,
    bands: MeshBands,
    orbitals: Orbitals,
    *,
    team: Team,
) -> HybridMatrices:
    """H_hybrid − H_DFT between the orbitals. It takes all the bands that have a part in those, and a layer's wall."""
    count = int(np.flatnonzero(np.abs(orbitals.gauge).max(axis=(0, 2)) > 0.05)[-1]) + 1
    solved = _solved(plan, ground_state, hybrid_ground, exact_exchange, bands, count, True, team)
    return HybridMatrices(of_hybrid.hybrid_correction(solved, bands, orbitals))
