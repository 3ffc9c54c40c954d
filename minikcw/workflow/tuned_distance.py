"""How far the KI gap lies from the tuned hybrid's, which has the same screening but needs no localised orbitals."""

from dataclasses import dataclass

from minikcw.dft.bands import band_gap
from minikcw.dft.terms.exchange import ExactExchange
from minikcw.hybrid.two_points import gap_between
from minikcw.koopmans.uncertainty import edges_on_mesh
from minikcw.planning.hybrid import TUNED_FOCK
from minikcw.stages.hybrid import fractions_from, top_orbital
from minikcw.stages.runner import Stages


@dataclass(frozen=True)
class TunedDistance:
    of_gap: float


def tuned_distance(stages: Stages) -> float | None:
    """The KI gap on the mesh, less the hybrid's between the same two points, in Hartree.

    It is None but in a bulk crystal without spin, whose own screening is that by which the hybrid is tuned.
    """
    model, levels, filled = stages.model, stages.hamiltonian.energies, stages.model.num_occupied
    if model.interaction.has_vacuum or model.spin.channels > 1 or model.spin.components > 1:
        return None
    given = stages.plan.settings.screening
    if stages.epsilon is None or given.alphas is not None or given.rpa or not given.spin_channel:
        return None
    alpha = stages.screened("second", [orbital := top_orbital(stages)]).alphas[orbital]
    if not 0 < alpha <= 1:
        return None

    def compute() -> TunedDistance:
        exchange = ExactExchange(fractions, stages.plan.mesh.shape, TUNED_FOCK * model.ecutwfc_ry)
        (top, _), (bottom, _) = edges_on_mesh(levels, filled)
        hybrid = gap_between(stages.ground_state, stages.bands, exchange, top, bottom)
        return TunedDistance(band_gap(levels, filled) - hybrid)

    fractions, key = fractions_from(alpha, stages.epsilon), stages.checkpoint.after("hamiltonian")
    return stages.checkpoint.cached("tuned_distance", key, TunedDistance, compute).of_gap
