"""α from total energies in the supercell, theory eq. (18): the check on the linear response.

A fraction δ of one orbital's density is added, frozen and in one spin, to the Hxc functional, and all electrons
relax in a spin-polarised SCF. Nothing here uses a kernel or the Sternheimer solver.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from minikcw import progress
from minikcw.crystal.kmesh import KMesh
from minikcw.dft.bands import SPARE_TOLERANCE, BlochStates, MeshBands, refine
from minikcw.dft.hamiltonian import KohnSham
from minikcw.dft.mixing import PulayMixer
from minikcw.dft.model import Model
from minikcw.dft.scf import GroundState, band_density
from minikcw.errors import CalculationError
from minikcw.koopmans.products import in_supercell
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.fft import triple
from minikcw.units import Array
from minikcw.wannier.orbitals import Orbitals

_SPARE = 4  # bands
_MAX_ITERATIONS = 80


class _TiledModel(Model):
    @cached_property
    def density_basis(self) -> PlaneWaves:
        """The sphere, less the caps that stick out of the grid: the waves q + G reach further than the G alone."""
        assert self.fixed_grid
        sphere = PlaneWaves.within(self.structure.reciprocal, np.zeros(3), self.density_radius)
        return replace(sphere, miller=sphere.miller[np.all(2 * np.abs(sphere.miller) < self.fixed_grid, axis=1)])


def supercell_model(model: Model, mesh: KMesh) -> Model:
    """The cell repeated, and its grid too, so that the ground state of the one is exactly that of the other."""
    tiled = replace(model, structure=model.structure.repeated(mesh.shape))
    same = {field.name: getattr(tiled, field.name) for field in fields(tiled)}
    same["fixed_grid"] = triple(np.multiply(model.grid, mesh.shape))
    return _TiledModel(**same)


@dataclass(frozen=True, eq=False)
class Supercell:
    """The mesh unfolded to one cell at Γ, with the density of one orbital."""

    model: Model
    states: BlochStates
    orbital: Array
    background: Array  # frozen: the SCF density minus that of these states, where the SCF had another mesh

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

        orbital = sum(unfolded(waves, w[:, [n]]) for waves, w in orbitals.on_mesh(bands))
        values = basis.to_real(np.ravel(orbital), big.grid) / np.sqrt(len(mesh) * big.structure.volume)
        density = big.density_basis.take_from(in_supercell(model.density_basis, mesh), ground.density[:, None])[:, 0]
        background = density - band_density(big, [states], np.array([2.0]))
        return cls(big, states, big.density_basis.from_real(np.abs(values) ** 2), background)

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
