"""A hybrid's empty states on the mesh, and its Hamiltonian between the orbitals of the base functional."""

from dataclasses import dataclass, replace

import numpy as np

from minikcw.dft.bands import MeshBands, refine
from minikcw.dft.hamiltonian import KohnSham, overlap
from minikcw.dft.states import BlochStates
from minikcw.dft.terms.exchange import ExactExchange, Exchanged
from minikcw.errors import CalculationError
from minikcw.hybrid.fock import Fock
from minikcw.hybrid.scf import ritz, with_exchange
from minikcw.runtime import progress
from minikcw.runtime.team import ALONE, Team
from minikcw.units import HARTREE_EV, Array
from minikcw.wannier.disentangle import nearest_unitary
from minikcw.wannier.orbitals import Orbitals
from minikcw.wannier.overlaps import dagger

EMPTY_LEVELS = 4  # that the results give
_ONE_LEVEL = 2e-4  # Hartree: states this close are taken together, so that symmetry keeps their span
_SETTLED = 0.002 / HARTREE_EV  # the last step of a level. The next one would be a fifth of it, or less
_HIGHER_UP = 20  # times as much is allowed above the `EMPTY_LEVELS`
_MOST_PASSES = 20


@dataclass(frozen=True, eq=False)
class HybridBands:
    """One spin's states at the irreducible points, the occupied ones first. Their number varies, to cut no level."""

    irreducible: tuple[BlochStates, ...]

    def energies(self, base: MeshBands, count: int) -> Array:
        """The lowest levels on the whole mesh, as far as every point has them."""
        count = min(count, *(len(states.energies) for states in self.irreducible))
        return np.array([states.energies[:count] for states in self.irreducible])[base.wedge.source]


def whole_levels(energies: Array, count: int) -> int:
    """The least number from `count` on that cuts no level, or if there is none, the largest below it."""
    ends = np.flatnonzero(np.diff(energies) > _ONE_LEVEL) + 1
    return int(ends[min(int(np.searchsorted(ends, count)), len(ends) - 1)])


def hybrid_bands(
    kohn_sham: KohnSham,
    exchange: ExactExchange,
    occupied: tuple[Exchanged, ...],
    base: MeshBands,
    count: int,
    is_self_consistent: bool,
    team: Team = ALONE,
) -> HybridBands:
    """About `count` states at each point, from those of the `base` functional. `kohn_sham` is all but K.

    A compressed K is exact only on the states that it was made from, so it is renewed until the levels settle.
    """
    filled, fock = kohn_sham.model.num_occupied, Fock(kohn_sham.model, exchange)
    sources = replace(base, irreducible=tuple(at_k.states for at_k in occupied), spins=())

    def at_k(index: int) -> BlochStates:
        below, start = occupied[index], base.irreducible[index]
        u, basis = below.states.coefficients, start.basis
        empty = start.coefficients[:, filled : max(whole_levels(start.energies, count), filled + 1)]
        levels = np.full(empty.shape[1], np.inf)
        for _ in range(_MOST_PASSES):
            empty = nearest_unitary(empty - u @ overlap(u, empty))
            above = ritz(kohn_sham, fock.apply(sources, BlochStates(basis, empty, levels)))[0]
            levels = np.concatenate([below.states.energies, above.states.energies])
            states = BlochStates(basis, np.hstack([u, above.states.coefficients]), levels)
            if not is_self_consistent:
                return states
            both = with_exchange(kohn_sham, [Exchanged(states, np.hstack([below.applied, above.applied]))])
            states = refine(both, basis, states.coefficients, np.full(len(levels), 3e-4), 30)[0]
            steps = np.abs(states.energies - levels)[filled:]
            if np.all(steps < _SETTLED * np.where(np.arange(len(steps)) < EMPTY_LEVELS, 1, _HIGHER_UP)):
                return states
            empty, levels = states.coefficients[:, filled:], states.energies[filled:]
        raise CalculationError(
            f"The hybrid's empty bands did not settle at k = {basis.k.round(4).tolist()}. Set hybrid.self_consistent = "
            "false."
        )

    numbers = team.share(range(len(occupied)))
    return HybridBands(tuple(team.gathered(progress.tracked_map("hybrid's empty bands", at_k, numbers))))


def hybrid_correction(hybrid: HybridBands, base: MeshBands, orbitals: Orbitals) -> Array:
    """H_hybrid − H_DFT between the orbitals, theory eq. (47), of the shape (k-points, orbitals, orbitals).

    The hybrid's states are turned on to the base functional's, the occupied and the empty ones apart, and so the
    corrected levels are the hybrid's own. A band above those that were solved moves as the last one does.
    """
    size, filled, differences = orbitals.gauge.shape[1], orbitals.num_occupied, []
    for states, start in zip(hybrid.irreducible, base.irreducible, strict=True):
        count = len(states.energies)
        matrix = np.diag(start.energies + states.energies[-1] - start.energies[count - 1]).astype(complex)
        for part in (slice(filled), slice(filled, count)):
            turn = nearest_unitary(overlap(start.coefficients[:, part], states.coefficients[:, part]))
            matrix[part, part] = (turn * states.energies[part]) @ dagger(turn)
        differences.append((matrix - np.diag(start.energies))[:size, :size])
    on_mesh = np.array(differences)[base.wedge.source]
    on_mesh = np.where(base.group.signs[base.wedge.operation, None, None] < 0, on_mesh.conj(), on_mesh)
    return np.asarray(dagger(orbitals.gauge) @ on_mesh @ orbitals.gauge)
