"""How far the KI gap lies from the tuned hybrid's, which has the same screening but needs no localised orbitals."""

from dataclasses import dataclass

from minikcw.dft.bands import band_gap
from minikcw.dft.terms.exchange import ExactExchange
from minikcw.hybrid.two_points import gap_between
from minikcw.planning.hybrid import TUNED_FOCK
from minikcw.stages.hybrid import fractions_from, top_orbital
from minikcw.stages.runner import Stages


@dataclass(frozen=True)
class TunedDistance:
    of_gap: float


def tuned_distance(stages: Stages) -> float | None:
    """One spin's KI gap on the mesh, less the hybrid's between the same two points, in Hartree.

    It is None where there is no such hybrid: for spinors, without ε∞, or if α is no fraction.
    """
    model, levels, filled = stages.model, stages.hamiltonian.energies, stages.model.num_occupied
    if model.spin.components > 1 or stages.epsilon is None or not filled:
        return None
    alpha = stages.screened("second", [orbital := top_orbital(stages)]).alphas[orbital]
    if not 0 < alpha <= 1:
        return None

    def compute() -> TunedDistance:
        exchange = ExactExchange(fractions, stages.plan.mesh.shape, TUNED_FOCK * model.ecutwfc_ry)
        top, bottom = int(levels[:, filled - 1].round(6).argmax()), int(levels[:, filled].round(6).argmin())
        hybrid = gap_between(stages.ground_state.in_model(model), stages.bands, exchange, top, bottom)
        return TunedDistance(band_gap(levels, filled) - hybrid)

    fractions, key = fractions_from(alpha, stages.epsilon), stages.checkpoint.after("hamiltonian")
    return stages.checkpoint.cached("tuned_distance", key, TunedDistance, compute).of_gap
