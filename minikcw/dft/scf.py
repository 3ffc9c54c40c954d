"""The self-consistent ground state of a closed-shell insulator, theory eqs. (1) and (2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from minikcw import parallel, progress
from minikcw.crystal.symmetry import sample_zone
from minikcw.dft.bands import DEGENERATE, SPARE_TOLERANCE, BlochStates, band_gap, first_guess, refine, require_gap
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.mixing import PulayMixer
from minikcw.dft.model import Model
from minikcw.dft.projectors import NonlocalPotential
from minikcw.errors import CalculationError
from minikcw.planewaves.bandgrid import FieldMap, add_density, padded
from minikcw.planewaves.basis import Symmetriser
from minikcw.planewaves.coulomb import coulomb_kernel
from minikcw.planewaves.lanes import LANES
from minikcw.planewaves.loops import column_products
from minikcw.planewaves.real import RealFunctions
from minikcw.team import ALONE, Team
from minikcw.units import Array

ACCURACY = 1e-11  # Hartree: the Coulomb energy of ρ_out − ρ_in at convergence
_GAPLESS_ITERATIONS = 8  # so many in a row without a gap mean a metal


@dataclass(frozen=True, eq=False)
class GroundState:
    """Density and local potential are coefficients in `model.density_basis`. Energies are in Hartree."""

    density: Array
    potential: Array
    states: tuple[BlochStates, ...]  # at the irreducible k-points: the occupied bands, and a few rough empty ones
    weights: Array
    total_energy: float
    hartree_energy: float
    xc_energy: float
    ewald_energy: float
    history: Array  # the accuracy after each iteration


def hxc(model: Model, density: Array) -> tuple[float, float, Array]:
    """E_H, E_xc, and their potential."""
    hartree = model.coulomb(model.density_basis) * density
    xc_energy, xc_potential = model.xc.evaluate(density)
    return model.structure.volume / 2 * np.vdot(density, hartree).real, xc_energy, hartree + xc_potential


def band_density(model: Model, states: Sequence[BlochStates], weights: Array) -> Array:
    """Σ_k weight_k Σ_v |ψ_kv|² over the occupied bands, not yet symmetrised."""
    grid = model.band_grid()

    def at_k(index: int) -> Array:
        occupied = states[index].lowest(model.num_occupied).coefficients
        if model.shortcuts.real_states and (real := RealFunctions.within(states[index].basis)):
            parts = real.parts(occupied)  # |f + i·g|² = f² + g², so any two of these can share a transform
            occupied = real.paired(padded(parts.compress(column_products(parts, parts) > 1e-13, axis=1), lanes=2))
        density, placement = np.zeros(grid.shape), grid.place(states[index].basis, occupied.dtype.type)
        add_density(density, occupied, placement, weights[index] / model.structure.volume)
        return density

    total = sum(parallel.map_(at_k, range(len(states))), np.zeros(grid.shape))
    return FieldMap(grid, model.density_basis).density(total)


def scf(
    model: Model,
    kpoints: Array,
    weights: Array | None = None,
    max_iterations: int = 100,
    stars: bool = True,
    team: Team = ALONE,
) -> GroundState:
    """Iterate density → potential → bands → density on the given fractional k-points (default: equal weights).

    With `stars`, each point stands for its star under the lattice's point group.
    """
    volume, occupied, basis = model.structure.volume, model.num_occupied, model.density_basis
    weights = np.ones(len(kpoints)) if weights is None else weights
    kpoints, weights = sample_zone(kpoints, weights, model.structure.cell, model.symmetry, stars)
    symmetrise = Symmetriser(basis, model.symmetry.without_time_reversal())
    count = -(-(occupied + 2) // LANES) * LANES
    metric = volume / 2 * coulomb_kernel(basis.squares)
    mix = PulayMixer(metric)

    density = model.atomic_density
    bases = [model.waves_at(k) for k in team.share(kpoints)]
    projectors = list(parallel.map_(lambda waves: NonlocalPotential.at(model, waves), bases))
    states = [BlochStates(waves, first_guess(model, waves, count), np.zeros(0)) for waves in bases]
    history: list[float] = []
    tolerance, gapless = 3e-2, 0
    progress.advance("ground state", 0.0)
    for _ in range(max_iterations):
        potential_in = hxc(model, density)[2]
        kohn_sham = KohnSham(model, model.ionic_potential + potential_in)
        states, bands_converged = _diagonalise(kohn_sham, states, projectors, tolerance)
        density_out = symmetrise(team.total(band_density(model, states, 2 * np.array(team.share(weights))))[None])[0]
        history.append(team.agreed(float(np.sum(metric * np.abs(density_out - density) ** 2))))
        done = np.log(max(history[0], 1e-3) / max(min(history), ACCURACY)) / np.log(max(history[0], 1e-3) / ACCURACY)
        progress.advance("ground state", done, f"iteration {len(history)}, accuracy {history[-1]:.0e} Ha")

        energies = np.array(team.gathered([s.energies for s in states]))
        gapless = gapless + 1 if band_gap(energies, occupied) < DEGENERATE else 0
        converged = history[-1] < ACCURACY and tolerance < 1e-5 and all(team.gathered(bands_converged))
        if converged or gapless == _GAPLESS_ITERATIONS:
            require_gap(energies, occupied)
            hartree, xc, _ = hxc(model, density_out)
            one_electron = 2 * weights @ energies[:, :occupied].sum(axis=1)
            one_electron -= volume * np.vdot(density_out, potential_in).real
            total = float(one_electron + hartree + xc + model.ewald_energy)
            return GroundState(
                density, kohn_sham.potential, tuple(team.gathered(states)), weights, total, hartree, xc,
                model.ewald_energy, np.array(history),
            )  # fmt: skip
        # The bands need only be so good that their error is well below the density's.
        tolerance = max(min(tolerance, 0.1 * np.sqrt(history[-1] / occupied)), 5e-8)
        density = mix(density, density_out)
    raise CalculationError(
        f"The SCF did not converge in {max_iterations} iterations (accuracy {history[-1]:.1e} Ha, wanted "
        f"{ACCURACY:.0e}). Raise dft.max_iterations, and check that the system is an insulator."
    )


def _diagonalise(
    kohn_sham: KohnSham, states: list[BlochStates], projectors: list[NonlocalPotential], tolerance: float
) -> tuple[list[BlochStates], list[bool]]:
    occupied = kohn_sham.model.num_occupied
    tolerances = np.full(-(-(occupied + 2) // LANES) * LANES, max(tolerance, SPARE_TOLERANCE))
    tolerances[:occupied] = tolerance
    tolerances[occupied] = max(tolerance, SPARE_TOLERANCE / 10)  # the gap is checked with this band

    def at_k(i: int) -> tuple[BlochStates, bool]:
        return refine(
            kohn_sham, states[i].basis, states[i].coefficients, tolerances, 40, projectors[i], tolerance > 5e-3
        )

    results = list(parallel.map_(at_k, range(len(states))))
    return [states for states, _ in results], [converged for _, converged in results]
