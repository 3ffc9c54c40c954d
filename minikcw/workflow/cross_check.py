"""`minikcw finite-difference`: one orbital's α from the supercell, beside the one from linear response."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from minikcw.errors import InputError
from minikcw.koopmans.finite_difference import Supercell
from minikcw.koopmans.screening import image_terms
from minikcw.report.summary import aligned
from minikcw.units import HARTREE_EV
from minikcw.workflow.cost import Cost, require_room
from minikcw.workflow.revise import settled
from minikcw.workflow.run import open_stages
from minikcw.workflow.stages import Stages


@dataclass(frozen=True)
class Curvatures:
    unrelaxed_ev: float
    relaxed_ev: float

    @property
    def alpha(self) -> float:
        return self.relaxed_ev / self.unrelaxed_ev


@dataclass(frozen=True)
class CrossCheck:
    finite_difference: Curvatures
    linear_response: Curvatures

    def __str__(self) -> str:
        rows = {"finite differences": self.finite_difference, "linear response": self.linear_response}
        table = [[name, f"{c.unrelaxed_ev:.4f}", f"{c.relaxed_ev:.4f}", f"{c.alpha:.5f}"] for name, c in rows.items()]
        return aligned([["", "unrelaxed (eV)", "relaxed (eV)", "α"], *table])


def _require_room_for_supercell(stages: Stages) -> None:
    model, mesh = stages.model, stages.plan.mesh
    size = len(model.waves_at(mesh.points[0])) * len(mesh) ** 2 * 16
    require_room(Cost(0, size * (18 * model.num_occupied + 2 * stages.plan.computed_bands)))


def finite_difference(
    source: Any,
    orbital: int = 1,
    delta: float = 0.01,
    out: str | Path | None = None,
    workers: int | None = None,
    **changes: Any,
) -> CrossCheck:
    """`orbital` counts from 1, and `delta` is the fraction of an electron. The supercell makes this dear."""
    if not 1e-4 <= delta <= 0.2:
        raise InputError(f"delta = {delta} is outside the range 0.0001 to 0.2, in which the curvature can be measured.")
    with open_stages(source, out, workers, **changes) as stages:
        model, options = stages.model, stages.plan.settings.screening
        if options.rpa or not options.spin_channel or options.alphas is not None:
            raise InputError(
                "Finite differences need the whole functional. Remove screening.rpa, spin_channel and alphas."
            )
        _require_room_for_supercell(stages)
        _require_room_for_supercell(stages := settled(stages))
        mesh = stages.plan.mesh
        if not 1 <= orbital <= len(stages.orbitals):
            raise InputError(f"There is no orbital {orbital}. Choose one from 1 to {len(stages.orbitals)}.")
        screening, n = stages.screening, orbital - 1
        supercell = Supercell.unfold(model, stages.ground_state, stages.bands, stages.orbitals, n)
        (frozen, relaxed), (bare, screened) = supercell.curvatures(delta), image_terms(model, mesh, stages.epsilon)
    return CrossCheck(
        Curvatures((frozen + bare) * HARTREE_EV, (relaxed + screened) * HARTREE_EV),
        Curvatures(screening.unrelaxed[n] * HARTREE_EV, screening.relaxed[n] * HARTREE_EV),
    )
