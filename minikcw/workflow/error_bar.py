"""How far a KI gap may be off: by what the settings leave unconverged, and by the method itself."""

import numpy as np

from minikcw.crystal.parent import find_parent
from minikcw.crystal.symmetry import space_group
from minikcw.dft.bands import band_gap
from minikcw.dft.functionals import FUNCTIONALS
from minikcw.io.settings import Settings
from minikcw.koopmans.method_error import CALIBRATION, METHOD_ERRORS
from minikcw.koopmans.uncertainty import dielectric_error, localisation_change, mesh_error
from minikcw.planning.plan import Plan
from minikcw.stages.runner import Stages
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV
from minikcw.workflow.start_error import start_error
from minikcw.workflow.tuned_distance import tuned_distance

_LEFT_BY_REFINING = 0.3  # of the correction to ε∞
_ORBITAL_STEP = 0.15  # of the KI correction. In Si and AlP, orbitals of another kind move it by 10 to 13%


def benchmarked_as(settings: Settings) -> str:
    """The method of the benchmark whose errors stand for those of these settings."""
    if not FUNCTIONALS[settings.dft.functional].has_gradient or settings.ki.order == "second":
        return "paper"
    return "accurate" if settings.wannier.energy_weight else "whole"


def _is_near_a_change_of_parent(plan: Plan) -> bool:
    """Whether the automatic orbitals would be another parent's, if the structure were more or less distorted."""
    if plan.settings.wannier.blocks or plan.model.isolated:
        return False
    distance = plan.settings.structure.parent_angstrom / BOHR_ANGSTROM
    nearer, further = (find_parent(plan.model.structure, distance * factor) for factor in (1 / 1.5, 1.5))
    return further.cells != nearer.cells or len(space_group(further.tiled)) != len(space_group(nearer.tiled))


def error_bar(stages: Stages) -> dict[str, float] | None:
    """The parts of the bar in eV, for the spin whose numerical part is larger. None until the gap is known."""
    if not (spins := [spin for spin in stages.channels if spin.has("cutoff_error")]):
        return None
    parts = max(map(uncertainty_parts, spins), key=lambda own: own["numerical"])
    return parts if (start := start_error(stages)) is None else parts | {"start": start * HARTREE_EV}


def uncertainty_parts(stages: Stages) -> dict[str, float]:
    """In eV. A given ε∞ is taken as exact, and a molecule has neither that nor a mesh."""
    model, settings = stages.model, stages.plan.settings
    assert stages.cutoff_error
    mesh = mesh_error(model, stages.bands, stages.orbitals, stages.hamiltonian)
    parts = {"mesh": mesh * HARTREE_EV, "cutoff": stages.cutoff_error.of_gap * HARTREE_EV, "eps_inf": 0.0}
    if stages.dielectric and stages.missed_peak:
        error = dielectric_error(model, stages.plan.mesh, stages.dielectric.tensor, stages.refined_epsilon)
        parts["eps_inf"] = error * HARTREE_EV * (_LEFT_BY_REFINING if settings.screening.refine_eps else 1)
    if any(block.has_rival for block in stages.orbitals.blocks) or _is_near_a_change_of_parent(stages.whole_plan):
        ki, dft = (
            band_gap(levels, model.num_occupied) for levels in (stages.hamiltonian.energies, stages.bands.energies)
        )
        parts["orbitals"] = _ORBITAL_STEP * abs(ki - dft) * HARTREE_EV
    return parts | {"numerical": float(np.linalg.norm(list(parts.values())))} | _method_parts(stages)


def _method_parts(stages: Stages) -> dict[str, float]:
    """The method's own error, and the two measures that it is made from, where it knows the material."""
    system, method = stages.model.interaction.system, benchmarked_as(stages.plan.settings)
    if method != "accurate" or (distance := tuned_distance(stages)) is None:
        return {"method": METHOD_ERRORS[system][method]}
    made = (stages.ideal.maker or stages).orbitals
    change = localisation_change(stages.bands, stages.orbitals, stages.hamiltonian, made)
    measures = {"tuned_distance": distance * HARTREE_EV, "localisation": change * HARTREE_EV}
    return measures | {"method": float(np.linalg.norm(CALIBRATION.terms(**measures)))}
