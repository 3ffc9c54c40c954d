"""The Coulomb interaction of a crystal, a layer or a molecule, as one value that holds all that they differ in."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.lattice import images, shortest_vector
from minikcw.crystal.vacuum import slab
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.coulomb import coulomb_kernel, madelung_potential, martyna_tuckerman
from minikcw.planewaves.fft import radius_within
from minikcw.planewaves.sheet import Sheet, cut_off_kernel
from minikcw.units import HARTREE_EV, Array, Triple

if TYPE_CHECKING:
    from minikcw.dft.model import Model

_WALL_HEIGHT = 1.0  # Hartree
_WALL_SOFTNESS = 0.7  # bohr
_BEYOND_WALL = 2e-5  # electrons per bohr² on each side


@dataclass(frozen=True)
class Interaction:
    """That of a crystal: 4π/|q+G|², with the Gygi–Baldereschi terms M(1) and M(ε) for the images."""

    system: ClassVar[str] = "solid"  # the part of the benchmark that stands for it
    dimensions: ClassVar[int] = 3  # in which the system is periodic
    has_vacuum: ClassVar[bool] = False  # and so an absolute zero of energy
    has_image_term: ClassVar[bool] = True  # which needs the dielectric tensor
    binds_empty_states: ClassVar[bool] = True  # enough of them to make Wannier functions of
    block_gap: ClassVar[float] = 0.8 / HARTREE_EV  # a gap this wide separates two groups of bands

    def mesh(self, shape: Triple) -> KMesh:
        return KMesh(shape)

    @property
    def periodic(self) -> Array:
        """Along each cell vector."""
        return np.full(3, bool(self.dimensions))

    def image_distance(self, model: "Model", mesh: KMesh) -> float:
        """From an orbital to the nearest image that it feels."""
        return shortest_vector(mesh.image_lattice(model.structure.cell))

    def density_waves(self, model: "Model", q: Array) -> PlaneWaves:
        """The sphere of products of two wavefunctions, trimmed where it would stick out of the least grid."""
        fits = radius_within(model.structure.cell, model.least_grid) * (1 - 1e-6)
        return PlaneWaves.within(model.structure.reciprocal, q, min(2 * model.wave_radius, fits))

    def kernel(self, model: "Model", basis: PlaneWaves) -> Array:
        return coulomb_kernel(basis.squares)

    def ion_correction(self, model: "Model") -> Array:
        """What is added to 4π/G² for the nuclei, on the model's density basis."""
        return np.zeros(len(model.density_basis))

    def wall(self, model: "Model", density: Array) -> Array | None:
        """A potential that keeps the empty states out of the vacuum."""
        return None

    def image_terms(self, model: "Model", mesh: KMesh, epsilon: Array) -> tuple[float, float]:
        """What its images take from a unit charge, bare and screened."""
        supercell = mesh.supercell(model.structure.cell)
        return madelung_potential(supercell, np.eye(3)), madelung_potential(supercell, epsilon)

    def screened_image(self, model: "Model", mesh: KMesh, epsilon: Array, qpoints: Array, terms: Array) -> float:
        """The same for an orbital, whose screened self-interaction is the sum of these `terms` at irreducible q."""
        return self.image_terms(model, mesh, epsilon)[1]


@dataclass(frozen=True)
class Uncorrected(Interaction):
    """A crystal whose orbitals are left to feel their images."""

    has_image_term = False


@dataclass(frozen=True)
class Molecule(Interaction):
    """Cut off at the walls of the box, after Martyna and Tuckerman. There is only q = 0."""

    system = "molecule"
    dimensions = 0
    has_vacuum = True
    has_image_term = False
    binds_empty_states = False
    block_gap = 14.0 / HARTREE_EV  # all levels have gaps between them; this one sets core shells apart

    def image_distance(self, model: "Model", mesh: KMesh) -> float:
        return np.inf

    def density_waves(self, model: "Model", q: Array) -> PlaneWaves:
        if np.any(q):
            return PlaneWaves.within(model.structure.reciprocal, q, model.density_radius)
        return model.density_basis

    def kernel(self, model: "Model", basis: PlaneWaves) -> Array:
        return coulomb_kernel(basis.squares) + model.image_correction

    def ion_correction(self, model: "Model") -> Array:
        return martyna_tuckerman(model.structure.cell, model.density_basis, model.grid, model.density_radius**2)


@dataclass(frozen=True)
class Layer(Interaction):
    """Cut off at half the height of the cell, whose vector number `normal` stands upright on the other two.

    Energies then count from the vacuum level, or from the mean of the two where the layer has a dipole.
    """

    normal: int = 2

    dimensions = 2
    has_vacuum = True

    def mesh(self, shape: Triple) -> KMesh:
        return KMesh(shape, (self.normal,))

    @property
    def periodic(self) -> Array:
        return np.arange(3) != self.normal

    def kernel(self, model: "Model", basis: PlaneWaves) -> Array:
        return cut_off_kernel(basis.vectors, model.structure.cell[self.normal])

    def ion_correction(self, model: "Model") -> Array:
        """It is harmonic but for a constant curvature, so smearing the nuclei changes it only at G = 0."""
        squares = model.density_basis.squares
        correction = (self.kernel(model, model.density_basis) - coulomb_kernel(squares)) * np.exp(-squares / 4)
        return np.where(squares > 1e-12, correction, np.pi)

    def _profile(self, model: "Model", density: Array) -> tuple[Array, Array]:
        """Heights from one middle of the vacuum to the next, and the electrons per area in each slice around those."""
        basis, (atoms, period) = model.density_basis, slab(model.structure, ~self.periodic * 1)
        heights = (atoms.min() + atoms.max()) / 2 + period * (np.arange(1024) - 511.5) / 1024
        rows = ~basis.miller[:, self.periodic].any(axis=1)
        waves = np.exp(2j * np.pi * np.outer(heights / period, basis.miller[rows, self.normal]))
        return heights, (waves @ density[rows]).real * period / 1024

    def wall(self, model: "Model", density: Array) -> Array:
        """A soft step that rises on each side where almost no electron is left."""
        heights, slices = self._profile(model, density)
        step, basis = heights[1] - heights[0], model.density_basis
        below, above = (
            np.interp(_BEYOND_WALL, np.maximum.accumulate(np.cumsum(own)), step * np.arange(1, len(own) + 1))
            for own in (slices, slices[::-1])
        )
        period, orders = step * len(heights), basis.miller[:, self.normal]
        share, middle = (below + above) / period, (heights[0] + (below - above - step) / 2) / period
        box = share * np.sinc(share * orders) * np.exp(-2j * np.pi * orders * middle)
        softened = _WALL_HEIGHT * box * np.exp(-basis.squares * _WALL_SOFTNESS**2 / 2)
        return np.where(basis.miller[:, self.periodic].any(axis=1), 0, softened)

    def vacuum_levels(self, model: "Model", density: Array) -> Array:
        """Below and above the layer."""
        (heights, slices), (atoms, period) = self._profile(model, density), slab(model.structure, ~self.periodic * 1)
        dipole = heights @ slices - model.charges @ atoms * period / model.structure.volume
        return 2 * np.pi * dipole * np.array([-1, 1])

    def polarisability(self, model: "Model", epsilon: Array) -> Array:
        """The dipole per area and applied field, from the ε∞ of the whole cell under this interaction."""
        return (epsilon - np.eye(3)) * np.linalg.norm(model.structure.cell[self.normal]) / (4 * np.pi)

    def _sheet(self, model: "Model", mesh: KMesh, epsilon: Array | None) -> Sheet:
        """Its thickness is the mean distance in height between two of the atoms' electrons."""
        supercell = mesh.supercell(model.structure.cell)
        plane, upright = supercell[self.periodic], supercell[self.normal]
        if epsilon is None:
            return Sheet(plane, upright, np.zeros((3, 3)), 0.0)
        heights, slices = self._profile(model, model.atomic_density)
        thickness = slices @ np.abs(heights[:, None] - heights) @ slices / slices.sum() ** 2
        return Sheet(plane, upright, self.polarisability(model, epsilon), thickness)

    def image_terms(self, model: "Model", mesh: KMesh, epsilon: Array) -> tuple[float, float]:
        bare, screened = (float(self._sheet(model, mesh, own).image_terms[0]) for own in (None, epsilon))
        return bare, screened

    def screened_image(self, model: "Model", mesh: KMesh, epsilon: Array, qpoints: Array, terms: Array) -> float:
        """The terms also give the orbital's interaction with its copies in other cells. The furthest fix the model."""
        if min(np.array(mesh.shape)[self.periodic]) < 2:
            return super().screened_image(model, mesh, epsilon, qpoints, terms)
        cell = model.structure.cell
        distances = np.linalg.norm(images(mesh.supercell(cell), mesh.integers @ cell), axis=-1).min(axis=1)
        furthest = mesh.integers[distances > distances.max() - 1e-3]
        interaction = terms @ np.cos(2 * np.pi * mesh.points[qpoints] @ furthest.T).mean(axis=1)
        return self._sheet(model, mesh, epsilon).aligned_image_term(furthest @ cell, interaction)


BULK, MOLECULE = Interaction(), Molecule()
