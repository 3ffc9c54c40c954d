"""α from total energies in the supercell, theory eq. (18): the check on the linear response.

A fraction δ of one orbital's density is added, frozen and in one spin, to the Hxc functional, and all electrons
relax in a spin-polarised SCF. Nothing here uses a kernel or the Sternheimer solver. `whole_electron` is the
slow twin of `koopmans.whole`.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from minikcw import lbfgs, progress
from minikcw.dft.bands import SPARE_TOLERANCE, BlochStates, MeshBands, refine
from minikcw.dft.hamiltonian import KohnSham, overlap
from minikcw.dft.mixing import PulayMixer
from minikcw.dft.model import Model
from minikcw.dft.scf import GroundState, band_density
from minikcw.errors import CalculationError
from minikcw.koopmans.products import in_supercell, supercell_model
from minikcw.planewaves.basis import PlaneWaves
from minikcw.units import Array
from minikcw.wannier.orbitals import Orbitals

_SPARE = 4  # bands
_MAX_ITERATIONS = 80


def _inverse_root(matrix: Array) -> Array:
    weights, axes = np.linalg.eigh(matrix)
    return (axes / np.sqrt(weights)) @ axes.conj().T


@dataclass(frozen=True, eq=False)
class Supercell:
    """The mesh unfolded to one cell at Γ, with the density of one orbital."""

    model: Model
    states: BlochStates
    orbital: Array
    background: Array  # frozen: the SCF density minus that of these states, where the SCF had another mesh
    wave: Array  # the orbital itself, as one column

    @classmethod
    def unfold(cls, model: Model, ground: GroundState, bands: MeshBands, orbitals: Orbitals, n: int) -> "Supercell":
        mesh = bands.mesh
        big = supercell_model(model, mesh)
        basis = big.waves_at(np.zeros(3))

        def unfolded(waves: PlaneWaves, coefficients: Array) -> Array:
            return basis.take_from(in_supercell(waves, mesh), coefficients)

        at_k = [bands.at(k) for k in range(len(mesh))]
        energies = np.concatenate([states.energies for states in at_k])
        lowest = np.argsort(energies, kind="stable")[: big.num_occupied + _SPARE]
        coefficients = np.hstack([unfolded(states.basis, states.coefficients) for states in at_k]).take(lowest, axis=1)
        states = BlochStates(basis, coefficients, energies[lowest])

        orbital = np.sum([unfolded(waves, w[:, [n]]) for waves, w in orbitals.on_mesh(bands)], axis=0)
        values = basis.to_real(np.ravel(orbital), big.grid) / np.sqrt(len(mesh) * big.structure.volume)
        density = big.density_basis.take_from(in_supercell(model.density_basis, mesh), ground.density[:, None])[:, 0]
        background = density - band_density(big, [states], np.array([2.0]))
        return cls(
            big, states, big.density_basis.from_real(np.abs(values) ** 2), background, orbital / np.sqrt(len(mesh))
        )

    @cached_property
    def _ground_densities(self) -> Array:
        return np.tile(band_density(self.model, [self.states], np.ones(1)), (2, 1))

    def _hxc(self, densities: Array, delta: float) -> tuple[float, Array]:
        """E_Hxc[ρ↑ + δ·n, ρ↓] and its two potentials."""
        up, down = densities + self.background / 2 + np.outer([delta, 0], self.orbital)
        hartree = self.model.coulomb(self.model.density_basis) * (up + down)
        energy, potentials = self.model.xc.evaluate_polarised(up, down)
        return energy + self.model.structure.volume / 2 * np.vdot(up + down, hartree).real, potentials + hartree

    def frozen_energy(self, delta: float) -> float:
        """E(δ) − E(0) with all orbitals fixed, without the term linear in δ·(T + V_ion)."""
        return self._hxc(self._ground_densities, delta)[0] - self._hxc(self._ground_densities, 0.0)[0]

    def relaxed_energy(self, delta: float) -> float:
        """The same, after all electrons have relaxed."""
        model, volume, count = self.model, self.model.structure.volume, self.model.num_occupied
        metric = volume / 2 * 4 * np.pi / np.maximum(model.density_basis.squares, 0.5)
        mix, densities, spins = PulayMixer(metric, step=0.5), self._ground_densities, [self.states] * 2
        start, unperturbed = self._hxc(densities, 0.0)
        start += 2 * self.states.energies[:count].sum() - volume * np.vdot(densities, unperturbed).real
        wanted, tolerance = 1e-8 * delta**2, 1e-3 * abs(delta)  # the energy must be good to a small part of δ²
        for iteration in range(_MAX_ITERATIONS):
            potentials = self._hxc(densities, delta)[1]
            tolerances = np.where(np.arange(count + _SPARE) < count, tolerance, SPARE_TOLERANCE)
            spins = [
                refine(KohnSham(model, model.ionic_potential + v), states.basis, states.coefficients, tolerances)[0]
                for v, states in zip(potentials, spins, strict=True)
            ]
            new = np.array([band_density(model, [states], np.ones(1)) for states in spins])
            accuracy = float(np.sum(metric * np.abs(new - densities) ** 2))
            done = np.log(delta**2 / max(accuracy, wanted)) / np.log(delta**2 / wanted)
            progress.advance(f"supercell SCF, δ = {delta:+g}", done, f"iteration {iteration + 1}")
            if accuracy < wanted:
                bands = sum(states.energies[:count].sum() for states in spins)
                return float(bands - volume * np.vdot(new, potentials).real + self._hxc(new, delta)[0] - start)
            tolerance = max(min(tolerance, 0.05 * np.sqrt(accuracy / count)), 1e-9)
            densities = mix(densities, new)
        raise CalculationError(
            f"The supercell SCF did not converge in {_MAX_ITERATIONS} iterations. Use a smaller delta."
        )

    def curvatures(self, delta: float) -> tuple[float, float]:
        """∂²E/∂f² with frozen orbitals and d²E/df² with relaxed ones, without the Gygi–Baldereschi terms."""
        frozen, relaxed = (
            (energy(delta) + energy(-delta)) / delta**2 for energy in (self.frozen_energy, self.relaxed_energy)
        )
        return frozen, relaxed

    def whole_electron(self, sign: int) -> tuple[float, float]:
        """Π⁰ and Π of theory eq. (23) without the Gygi–Baldereschi terms, for an electron added (+1) or taken (−1)."""
        model, basis, volume = self.model, self.states.basis, self.model.structure.volume
        u, own = self.states.lowest(model.num_occupied).coefficients, replace(self, background=0 * self.background)
        starts = [u if sign > 0 else u @ null_space(overlap(self.wave, u)), u]
        barred = np.hstack([u, self.wave]) if sign > 0 else u
        potential = model.ionic_potential + self._hxc(self._ground_densities, 0.0)[1][0]
        ground_hxc, ground_potentials = own._hxc(self._ground_densities, 0.0)
        ground_bands = sum(np.vdot(start, KohnSham(model, potential).at(basis)(start)).real for start in starts)
        added = np.outer([sign > 0, 0], self.orbital)

        def evaluate(x: Array) -> tuple[float, Array]:
            skew = [start + part for start, part in zip(starts, np.hsplit(x, [starts[0].shape[1]]), strict=True)]
            roots = [_inverse_root(overlap(orbitals, orbitals)) for orbitals in skew]
            spins = [orbitals @ root for orbitals, root in zip(skew, roots, strict=True)]
            free = np.array([band_density(model, [BlochStates(basis, c, np.zeros(0))], np.ones(1)) for c in spins])
            densities = free + added
            energy, potentials = own._hxc(densities, 0.0)
            changes = potentials - ground_potentials
            energy -= (
                volume * (np.vdot(densities - self._ground_densities, ground_potentials) + np.vdot(free, changes)).real
            )
            gradients = []
            for orbitals, root, change in zip(spins, roots, changes, strict=True):
                applied = KohnSham(model, potential + change).at(basis)(orbitals)
                energy += np.vdot(orbitals, applied).real
                gradients.append(2 * (applied - orbitals @ overlap(orbitals, applied)) @ root)
            progress.advance("whole electron in the supercell", 1 - 0.8 ** next(evaluations))
            return energy - ground_hxc - ground_bands, np.hstack(gradients)

        def precondition(gradient: Array) -> Array:
            damped = (gradient - barred @ overlap(barred, gradient)) / (basis.squares + 1)[:, None]
            return damped - barred @ overlap(barred, damped)

        evaluations, at_rest = (
            itertools.count(),
            np.zeros((len(basis), sum(start.shape[1] for start in starts)), complex),
        )
        frozen, relaxed, _ = lbfgs.minimise(evaluate, precondition, at_rest, 2e-6, 2 * _MAX_ITERATIONS)
        progress.advance("whole electron in the supercell", 1.0)
        return frozen, relaxed
