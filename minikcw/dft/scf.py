"""The iteration to the self-consistent ground state of an insulator.

What is mixed is the density, in a magnet the magnetisation n↑ − n↓, and any variables of the terms' own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import erfc

from minikcw.crystal.symmetry import Group, sample_zone
from minikcw.dft.bands import DEGENERATE, SPARE_TOLERANCE, band_gap, refine, require_gap
from minikcw.dft.carried import carried_electrons, first_states
from minikcw.dft.ground_state import GroundState
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.mixing import ElectronMixer
from minikcw.dft.model import Model
from minikcw.dft.operators import InWaves
from minikcw.dft.states import BlochStates, Electrons, Filled
from minikcw.dft.terms.hartree import Hartree
from minikcw.dft.terms.ions import Ewald
from minikcw.dft.terms.term import Term
from minikcw.dft.terms.xc import Xc
from minikcw.errors import CalculationError
from minikcw.planewaves.algebra import padded
from minikcw.planewaves.bandgrid import FieldMap, add_density
from minikcw.planewaves.basis import Symmetriser
from minikcw.planewaves.columns import column_products
from minikcw.planewaves.lanes import LANES
from minikcw.planewaves.real import RealFunctions
from minikcw.runtime import parallel, progress
from minikcw.runtime.team import ALONE, Team
from minikcw.units import Array

ACCURACY = 1e-11  # Hartree: the Coulomb energy of ρ_out − ρ_in at convergence
_DRIFT, _PATIENCE = 1e-8, 6  # in a magnet this will do, once so many iterations have gained little
_FIRST_TOLERANCE, _FIRST_TOLERANCE_NEARBY = 3e-2, 2e-3  # of the bands: from free atoms, and from a structure nearby
_GAPLESS_ITERATIONS = 8  # so many in a row without a gap mean a metal
_SMEARING = 0.01  # Hartree. A magnet's d bands cross on the way, so it starts with Gaussian occupations
_SMEARED_ACCURACY = 1e-4  # at which they become integers
_SMEARED_ITERATIONS = 25  # or after so many
_ROUGH_ITERATIONS = 6
_LATER_TOLERANCES = 1e-4, 1e-6  # the first is reached in single precision


def term_energies(model: Model, electrons: Electrons) -> list[float]:
    """The energy per cell of each of `model.scf_terms`. Their sum is the total energy, theory eq. (2)."""
    return [term.energy(model, electrons) for term in model.scf_terms]


def hxc(model: Model, density: Array, magnetisation: Array | None = None) -> tuple[float, float, Array]:
    """E_H, E_xc, and the potential of all terms that depend on the density. A magnetisation gives one for each spin."""
    electrons = Electrons(np.array([density] if magnetisation is None else [density, magnetisation]))
    potentials, _ = model.operators(model.density_terms, electrons)
    energies = Hartree().energy(model, electrons), Xc().energy(model, electrons)
    return *energies, potentials[0] if magnetisation is None else potentials


def band_density(model: Model, states: Sequence[BlochStates], weights: Array, filling: Array | None = None) -> Array:
    """Σ_k weight_k Σ_v |ψ_kv|², not yet symmetrised. `filling` (k-points, bands) replaces the occupied bands' ones."""
    grid = model.band_grid()

    def at_k(index: int) -> Array:
        basis, occupied = states[index].basis, states[index].lowest(model.num_occupied).coefficients
        if filling is not None:
            occupied = states[index].coefficients * np.sqrt(filling[index], dtype=occupied.real.dtype)
        if model.shortcuts.real_states and (real := RealFunctions.within(basis)):
            parts = real.parts(occupied)  # |f + i·g|² = f² + g², so any two of these can share a transform
            occupied = real.paired(padded(parts.compress(column_products(parts, parts) > 1e-13, axis=1), lanes=2))
        density, placement = np.zeros(grid.shape), grid.place(basis, occupied.dtype.type)
        add_density(density, basis.by_wave(occupied), placement, weights[index] / model.structure.volume)
        return density

    total = sum(parallel.map_(at_k, range(len(states))), np.zeros(grid.shape))
    return FieldMap(grid, model.density_basis).density(total)


class _Channel:
    """The states of one spin channel, at this member's share of the k-points."""

    def __init__(self, model: Model, kpoints: Array, weights: Array, team: Team, start: GroundState | None) -> None:
        self.model, self.weights, self.team = model, weights, team
        spare = 2 + int(np.abs(model.structure.moments).sum() / 2) + 2 * (model.spin.channels - 1)
        self.count = -(-(model.num_occupied + spare) // LANES) * LANES
        bases = [model.waves_at(k) for k in team.share(kpoints)]
        self.states = [
            BlochStates(waves, first_states(model, waves, self.count, start), np.zeros(0)) for waves in bases
        ]
        self._in_waves: dict[int, InWaves] = {}

    def diagonalise(self, kohn_sham: KohnSham, tolerance: float) -> bool:
        """Refines the states to this residual, and says whether all of them reached it."""
        occupied = self.model.num_occupied
        tolerances = np.full(self.count, max(tolerance, SPARE_TOLERANCE))
        tolerances[:occupied] = tolerance
        tolerances[occupied] = max(tolerance, SPARE_TOLERANCE / 10)  # the gap is checked with this band

        def at_k(i: int) -> tuple[BlochStates, bool]:
            basis, guess = self.states[i].basis, self.states[i].coefficients
            in_waves = self._in_waves[i] = kohn_sham.in_waves(basis, self._in_waves.get(i))
            return refine(kohn_sham, basis, guess, tolerances, 40, in_waves, tolerance > 5e-3)

        results = list(parallel.map_(at_k, range(len(self.states))))
        self.states = [states for states, _ in results]
        self.energies = np.array(self.team.gathered([states.energies for states in self.states]))
        return all(self.team.gathered([converged for _, converged in results]))

    def fill(self, smearing: float) -> tuple[Array, list[Filled]]:
        """The channel's density, not yet symmetrised, and this member's filled states."""
        share, model = self.team.share, self.model
        weights = np.array(share(model.spin.occupancy * self.weights))
        smeared = np.array(share(self._filling(smearing))) if smearing else None
        density = self.team.total(band_density(model, self.states, weights, smeared))
        filling = np.ones((len(weights), model.num_occupied)) if smeared is None else smeared
        at_k = zip(self.states, weights, filling, strict=True)
        return density, [Filled(model.channel, _first(states, len(f)), weight * f) for states, weight, f in at_k]

    def _filling(self, smearing: float) -> Array:
        from scipy.optimize import brentq

        def at(level: float) -> Array:
            return np.asarray(erfc((self.energies - level) / smearing) / 2)

        ends = self.energies.min() - 1, self.energies.max() + 1
        return at(brentq(lambda level: self.weights @ at(level).sum(axis=1) - self.model.num_occupied, *ends))


def _first(states: BlochStates, count: int) -> BlochStates:
    """The lowest states, without a copy."""
    return BlochStates(states.basis, states.coefficients[:, :count], states.energies[:count])


class _Iteration:
    """The way from electrons through their Hamiltonian to new electrons.

    If there are `flips`, the down channel is not solved: it is the image of the up channel under the first of them.
    """

    def __init__(
        self, model: Model, kpoints: Array, weights: Array, flips: Group | None, team: Team, start: GroundState | None
    ) -> None:
        self.model, self.flips, self.team = model, flips, team
        self.channels = [
            _Channel(spin, kpoints, weights, team, start) for spin in model.channels[: 1 if flips else None]
        ]
        self.symmetrise = Symmetriser(model.density_basis, model.symmetry.without_time_reversal())

    def _mirror(self, by_spin: Array) -> None:
        """Makes the down field the image of the up field: exactly so, even where the flip does not keep the grid."""
        if self.flips:
            basis = self.model.density_basis
            by_spin[1] = basis.take_from(*basis.transformed(by_spin[0][:, None], self.flips, 0))[:, 0]

    def diagonalise(self, electrons: Electrons, tolerance: float, terms: Sequence[Term] = ()) -> bool:
        """Solves the SCF's Hamiltonian, or that of these `terms`, and says whether all bands reached the tolerance."""
        potentials, operators = self.model.operators(terms or self.model.scf_terms, electrons)
        # The grid of the xc term lacks any operation whose translation does not fit it. That error is small, but it
        # would roll symmetric orbitals off their saddle point, and so make them depend on the origin.
        self.potentials = self.symmetrise(potentials)
        self._mirror(self.potentials)
        converged = [
            spin.diagonalise(KohnSham(spin.model, self.potentials[spin.model.channel], operators), tolerance)
            for spin in self.channels
        ]
        return all(converged)

    def electrons(self, previous: Electrons, smearing: float) -> Electrons:
        """The electrons that the present states make, with the same variables as the `previous` ones."""
        densities, filled = np.zeros_like(previous.fields), list[Filled]()
        for spin in self.channels:
            density, of_spin = spin.fill(smearing)
            densities[spin.model.channel] = self.symmetrise(density[None])[0]
            filled += of_spin
        self._mirror(densities)
        fields = np.array([[1, 1], [1, -1]])[: len(densities), : len(densities)] @ densities
        if self.flips and previous.variables:
            filled += [Filled(1, up.states.transformed(self.flips, 0), up.electrons) for up in filled]
        return Electrons(fields, {t: self.team.total(t.measure(self.model, filled)) for t in previous.variables})

    def states(self) -> dict[int, tuple[BlochStates, ...]]:
        """The states of all members, by channel."""
        states = {spin.model.channel: tuple(self.team.gathered(spin.states)) for spin in self.channels}
        return states | {1: tuple(at_k.transformed(self.flips, 0) for at_k in states[0])} if self.flips else states

    @property
    def gap(self) -> float:
        return min(band_gap(spin.energies, spin.model.num_occupied) for spin in self.channels)


def _is_converged(history: list[float], spins: int) -> bool:
    """An open shell may be free to turn, as the hole of OH is about its axis. It then drifts, at almost no cost."""
    has_stalled = spins > 1 and len(history) > _PATIENCE and max(history[-_PATIENCE:]) < _DRIFT
    return history[-1] < ACCURACY or (has_stalled and history[-1] > history[-_PATIENCE] / 3)


def scf(
    model: Model,
    kpoints: Array,
    weights: Array | None = None,
    max_iterations: int = 100,
    stars: bool = True,
    team: Team = ALONE,
    start: GroundState | None = None,
) -> GroundState:
    """Iterate density → potential → bands → density on the given fractional k-points (default: equal weights).

    With `stars`, each point stands for its star under the lattice's point group. The down channel of an
    antiferromagnet is then not solved: it is the image of the up channel. The iteration begins with the free
    atoms, or with the ground state `start` of the same atoms, a little moved, in the same axes.
    """
    given = kpoints, weights
    weights, spins = np.ones(len(kpoints)) if weights is None else weights, model.spin.channels
    kpoints, weights = sample_zone(kpoints, weights, model.structure.cell, model.symmetry, stars)
    iteration = _Iteration(model, kpoints, weights, model.spin_flips if stars else None, team, start)
    electrons = model.first_electrons if start is None else carried_electrons(model, start)
    mixer = ElectronMixer(model, electrons)
    history: list[float] = []
    tolerance, gapless = _FIRST_TOLERANCE if start is None else _FIRST_TOLERANCE_NEARBY, 0
    smearing = _SMEARING if spins > 1 and start is None else 0.0
    opens_later = model.free_terms != model.scf_terms  # The lowest bands are then filled even where they overlap.
    progress.advance("ground state", 0.0)
    for _ in range(max_iterations):
        bands_converged = iteration.diagonalise(electrons, tolerance)
        new = iteration.electrons(electrons, smearing)
        history.append(team.agreed(mixer.distance(electrons, new)))
        done = np.log(max(history[0], 1e-3) / max(min(history), ACCURACY)) / np.log(max(history[0], 1e-3) / ACCURACY)
        progress.advance("ground state", done, f"iteration {len(history)}, accuracy {history[-1]:.0e} Ha")

        gapless = gapless + 1 if iteration.gap < DEGENERATE and not (smearing or opens_later) else 0
        if (_is_converged(history, spins) and tolerance < 1e-5 and bands_converged) or gapless == _GAPLESS_ITERATIONS:
            if start and gapless:
                break
            ground = _ground_state(iteration, electrons, new, weights, history)
            ground = _with_free_terms(ground, iteration) if opens_later else ground
            for spin in iteration.channels:
                require_gap(spin.energies, spin.model)
            return ground
        # The bands need only be so good that their error is well below the density's.
        tolerance = max(min(tolerance, 0.1 * np.sqrt(history[-1] / max(model.num_occupied, 1))), 5e-8)
        electrons = mixer(electrons, new)
        if smearing and (history[-1] < _SMEARED_ACCURACY or len(history) == _SMEARED_ITERATIONS):
            smearing, mixer = 0.0, ElectronMixer(model, electrons)
    if start:  # the structure has changed too much, so it gets the same chance as on its own
        return scf(model, *given, max_iterations, stars, team)
    raise CalculationError(
        f"The SCF did not converge in {max_iterations} iterations (accuracy {history[-1]:.1e} Ha, wanted "
        f"{ACCURACY:.0e}). Raise dft.max_iterations, and check that the system is an insulator."
    )


def _with_free_terms(ground: GroundState, iteration: _Iteration) -> GroundState:
    """The same electrons and energy, with the eigenstates of all `Model.free_terms`."""
    for tolerance in _LATER_TOLERANCES:
        converged = iteration.diagonalise(ground.electrons, tolerance, ground.model.free_terms)
    if not converged:
        raise CalculationError("The bands did not converge with the shift. Lower dft.gap_shift_ev.")
    potentials = {channel: iteration.potentials[channel] for channel in ground.scf_states}
    return replace(ground, scf_potentials=potentials, scf_states=iteration.states())


def rough_electrons(model: Model, kpoints: Array, team: Team = ALONE) -> Electrons:
    """The electrons of a magnet after a few smeared iterations. They need no gap, and tell how full each shell is."""
    kpoints, weights = sample_zone(kpoints, np.ones(len(kpoints)), model.structure.cell, model.symmetry)
    iteration, electrons = _Iteration(model, kpoints, weights, model.spin_flips, team, None), model.first_electrons
    mixer = ElectronMixer(model, electrons)
    for _ in range(_ROUGH_ITERATIONS):
        iteration.diagonalise(electrons, _FIRST_TOLERANCE / 3)
        electrons = mixer(electrons, iteration.electrons(electrons, 2 * _SMEARING))
    return electrons


def _ground_state(
    iteration: _Iteration, electrons: Electrons, new: Electrons, weights: Array, history: list[float]
) -> GroundState:
    """The Hamiltonian is that of `electrons`. The energy is that of its states, which make the `new` electrons."""
    model, states = iteration.model, iteration.states()
    filled = (
        Filled(spin.channel, _first(at_k, spin.num_occupied), np.full(spin.num_occupied, spin.spin.occupancy * weight))
        for spin in model.channels
        for at_k, weight in zip(states[spin.channel], weights, strict=True)
    )
    energies = term_energies(model, replace(new, filled=tuple(filled)))
    hartree, xc, ewald = (energies[model.scf_terms.index(term)] for term in (Hartree(), Xc(), Ewald()))
    potentials = {channel: iteration.potentials[channel] for channel in states}
    return GroundState(
        model, electrons, potentials, states, weights, sum(energies), hartree, xc, ewald, np.array(history)
    )
