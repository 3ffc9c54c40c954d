"""The stages of plain DFT: the ground state, its bands on the mesh, and its dielectric tensor."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from minikcw.crystal.symmetry import space_group
from minikcw.dft.atomic import lowdin_electrons
from minikcw.dft.bands import MeshBands, bands_on_mesh, joined
from minikcw.dft.between import on_other_points
from minikcw.dft.ground_state import GroundState
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.scf import scf
from minikcw.planning.plan import Plan
from minikcw.response import peak
from minikcw.response.dielectric import Dielectric, dielectric_tensor
from minikcw.response.peak import MissedPeak
from minikcw.response.sketched_dielectric import FEWEST, sketched_dielectric
from minikcw.runtime.team import Team
from minikcw.units import Array


def previous() -> Any:
    """The stages of a structure nearby, from which iterations may start. There are none unless they are given."""
    return None


def ground_state(plan: Plan, previous: Any, *, team: Team) -> GroundState:
    """The self-consistent electrons of the plan's model."""
    dft = plan.settings.dft
    iterate = partial(scf, start=previous.ground_state if previous else None)
    return team.run(iterate, plan.model, *plan.scf_points, dft.max_iterations, dft.scf_stars)


def kohn_sham(plan: Plan, ground_state: GroundState) -> KohnSham:
    """The Hamiltonian of all later stages. In a layer it has the wall that keeps empty states out of the vacuum."""
    return ground_state.in_model(plan.model).kohn_sham


def free_kohn_sham(plan: Plan, ground_state: GroundState) -> KohnSham:
    """The same Hamiltonian without a wall."""
    return ground_state.in_model(plan.model).free_kohn_sham


def has_wall(plan: Plan) -> bool:
    return len(plan.model.free_terms) < len(plan.model.terms)


def bands_of_spin(
    plan: Plan, ground_state: GroundState, kohn_sham: KohnSham, previous: Any, *, team: Team
) -> MeshBands:
    """The states of one spin at each point of the mesh."""
    known = (*ground_state.states, *(previous.bands_of_spin.irreducible if previous else ()))
    return team.run(bands_on_mesh, kohn_sham, plan.mesh, plan.computed_bands, known)


def bands(plan: Plan, all_kohn_sham: tuple[KohnSham, ...], all_bands_of_spin: tuple[MeshBands, ...]) -> MeshBands:
    """The states at each point of the mesh. In a magnet they also know those of the opposite spin."""
    if len(all_bands_of_spin) == 1:
        return all_bands_of_spin[0]
    return joined(list(zip(all_kohn_sham, all_bands_of_spin, strict=True)))[plan.model.channel]


def free_bands(plan: Plan, ground_state: GroundState, free_kohn_sham: KohnSham, *, team: Team) -> MeshBands:
    """The bands without a wall. These are the Kohn–Sham levels of the results."""
    return bands_of_spin(plan, ground_state, free_kohn_sham, None, team=team)


def computes_dielectric(plan: Plan) -> bool:
    return plan.computes_dielectric


def has_eps_mesh(plan: Plan) -> bool:
    return plan.settings.screening.eps_kmesh is not None


def eps_ground(
    plan: Plan, ground_state: GroundState, all_free_bands: tuple[MeshBands, ...], *, team: Team
) -> GroundState:
    """The ground state with its states at the k-points of ε∞."""
    return team.run(on_other_points, ground_state, all_free_bands, plan.eps_points, plan.settings.dft.scf_stars)


def sketches_dielectric(plan: Plan, ground_state: GroundState) -> bool:
    return plan.takes("sketch_dielectric") and (has_eps_mesh(plan) or len(ground_state.weights) > FEWEST)


def dielectric(plan: Plan, eps_ground: GroundState, *, team: Team) -> Dielectric:
    """ε∞. The stage has no value where the Coulomb treatment needs none, or where the input gives ε∞ or α."""
    given, tensor = plan.settings.screening, dielectric_tensor
    if plan.takes("sketch_dielectric") and len(eps_ground.weights) > FEWEST:
        tensor = sketched_dielectric
    return team.run(tensor, plan.model, eps_ground, given.rpa, given.max_iterations)


def peak_of_spin(plan: Plan, eps_ground: GroundState, kohn_sham: KohnSham, bands: MeshBands) -> MissedPeak:
    """What the k-points of ε∞ miss of one spin's peak at the smallest direct gap."""
    return peak.missed_peak(kohn_sham, eps_ground, bands, plan.eps_mesh_size, space_group(plan.parent.tiled))


def missed_peak(all_peak_of_spin: tuple[MissedPeak, ...]) -> MissedPeak:
    """What its k-points miss of ε∞."""
    return MissedPeak(np.sum([spin.tensor for spin in all_peak_of_spin], axis=0))


def refined_epsilon(dielectric: Dielectric, missed_peak: MissedPeak) -> Array:
    """Where the mesh overrates a sharp peak many times, taking that off can overshoot: hence the floor of 1."""
    values, axes = np.linalg.eigh(dielectric.tensor + missed_peak.tensor)
    return (axes * np.maximum(values, 1)) @ axes.T


def has_image_term(plan: Plan) -> bool:
    return plan.model.interaction.has_image_term


def epsilon(plan: Plan, dielectric: Dielectric | None, refined_epsilon: Array) -> Array:
    """The tensor of the image term. With given α, its value does not matter."""
    given = plan.settings.screening
    if dielectric:
        return refined_epsilon if given.refine_eps else dielectric.tensor
    return np.eye(3) if given.eps_tensor is None else (given.eps_tensor + given.eps_tensor.T) / 2


@dataclass(frozen=True, eq=False)
class Populations:
    electrons: Array  # of each atom


def populations(ground_state: GroundState) -> Populations:
    """Löwdin's electrons of all spins."""
    spins = (lowdin_electrons(spin.model, spin.states, spin.weights) for spin in ground_state.channels)
    return Populations(np.sum(list(spins), axis=0))
