"""What a magnet's second spin takes from its first. In an antiferromagnet that is nearly everything, as an image."""

from dataclasses import replace

import numpy as np

from minikcw.crystal.symmetry import Group
from minikcw.dft.bands import MeshBands
from minikcw.dft.ground_state import GroundState
from minikcw.koopmans.corrections import WannierHamiltonian
from minikcw.planning.plan import Plan
from minikcw.response.peak import MissedPeak
from minikcw.stages.stage import Case
from minikcw.wannier.images import image_bands, image_orbitals, origins
from minikcw.wannier.orbitals import Orbitals


def is_second(plan: Plan, whole_plan: Plan) -> bool:
    return plan.model.channel != whole_plan.model.channel


def is_mirrored(plan: Plan, whole_plan: Plan) -> bool:
    """Whether this spin is the image of the first one, under an operation that flips the moments."""
    return is_second(plan, whole_plan) and whole_plan.spin_flip is not None


def _flip(whole_plan: Plan) -> Group:
    assert whole_plan.spin_flip
    return whole_plan.spin_flip


def _has_the_same_bands(whole_plan: Plan, is_mirrored: bool, bands: MeshBands) -> bool:
    """Unless the flip turns the crystal in a way that no other operation does, both spins have the same bands."""
    return is_mirrored and bool(np.all(bands.group.on_k == _flip(whole_plan).on_k[0], axis=(1, 2)).any())


def _ground_state(up_ground_state: GroundState) -> GroundState:
    return up_ground_state.channels[1]


def _bands(whole_plan: Plan, up_bands_of_spin: MeshBands) -> MeshBands:
    return image_bands(up_bands_of_spin, _flip(whole_plan))


def _free_bands(whole_plan: Plan, up_free_bands: MeshBands) -> MeshBands:
    return image_bands(up_free_bands, _flip(whole_plan))


def _peak(whole_plan: Plan, up_peak_of_spin: MissedPeak) -> MissedPeak:
    turn = _flip(whole_plan).cartesian(whole_plan.model.structure.cell)[0]
    return MissedPeak(turn.T @ up_peak_of_spin.tensor @ turn)


def _orbitals(whole_plan: Plan, up_orbitals: Orbitals, up_bands: MeshBands, bands: MeshBands) -> Orbitals:
    return image_orbitals(up_orbitals, up_bands, bands, _flip(whole_plan))


def _hamiltonian(whole_plan: Plan, up_hamiltonian: WannierHamiltonian) -> WannierHamiltonian:
    points = origins(whole_plan.mesh, _flip(whole_plan))
    corrections = (replace(up, matrices=up.matrices[points]) for up in up_hamiltonian.corrections)
    return replace(up_hamiltonian, dft=up_hamiltonian.dft[points], corrections=tuple(corrections))


SHARED = Case(is_second)
GROUND_STATE = Case(is_second, _ground_state)
EPS_GROUND = Case(is_second, lambda up_eps_ground: up_eps_ground.channels[1])
SAME = Case(is_mirrored)
NO_TASKS = Case(is_mirrored, lambda: {})
SAME_BANDS = Case(_has_the_same_bands)
BANDS = Case(is_mirrored, _bands)
FREE_BANDS = Case(is_mirrored, _free_bands)
PEAK = Case(is_mirrored, _peak)
ORBITALS = Case(is_mirrored, _orbitals)
HAMILTONIAN = Case(is_mirrored, _hamiltonian)
