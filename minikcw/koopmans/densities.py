"""Orbital densities ρ_q and their bare self-interaction, for the orbitals and q that symmetry leaves distinct."""

from dataclasses import dataclass

import numpy as np

from minikcw import parallel, progress
from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.symmetry import Group, irreducible_wedge, trivial_group
from minikcw.dft.bands import MeshBands
from minikcw.dft.model import Model
from minikcw.koopmans.equivalence import TEST_RADIUS, DensityComparer
from minikcw.koopmans.products import DirectProducts, SupercellProducts, orbital_products
from minikcw.planewaves.basis import PlaneWaves
from minikcw.response.kernel import HxcKernel
from minikcw.units import Array
from minikcw.wannier.orbitals import Orbitals


@dataclass(frozen=True, eq=False)
class OrbitalDensity:
    """ρ_q of one orbital, in `model.density_basis_at(q)`, at the q that are irreducible under its own symmetry."""

    orbital: int
    group: Group
    qpoints: Array  # numbers of mesh points
    weights: Array
    coefficients: tuple[Array, ...]
    hartree: float  # (1/N_q) Σ_q ⟨ρ_q|v_H|ρ_q⟩
    bare: float  # (1/N_q) Σ_q ⟨ρ_q|f↑↑|ρ_q⟩


@dataclass(frozen=True, eq=False)
class Densities:
    distinct: tuple[OrbitalDensity, ...]
    index: Array  # for each orbital, which of `distinct` stands for it


def orbital_densities(model: Model, bands: MeshBands, orbitals: Orbitals, kernel: HxcKernel) -> Densities:
    mesh, volume = bands.mesh, model.structure.volume
    products = orbital_products(model, mesh, orbitals.on_mesh(bands, model.shortcuts.dtype))
    first, groups = _symmetries(model, mesh, products, len(orbitals))
    distinct, index = np.unique(first, return_inverse=True)

    def of_orbital(n: int) -> OrbitalDensity:
        group = groups[n].with_time_reversal() if model.shortcuts.time_reversal else groups[n]  # densities are real
        wedge = irreducible_wedge(mesh, group)
        bases = [model.density_basis_at(q) for q in mesh.centred[wedge.irreducible]]
        densities = products.densities(n, bases)
        hartree = bare = 0.0
        for basis, density, weight in zip(bases, densities, wedge.weights, strict=True):
            hartree += weight * volume * np.vdot(density, model.coulomb(basis) * density).real
            bare += weight * volume * np.vdot(density, kernel.same_spin.of_orbital(basis, density)).real
        return OrbitalDensity(int(n), group, wedge.irreducible, wedge.weights, tuple(densities), hartree, bare)

    return Densities(tuple(progress.tracked_map("orbital densities", of_orbital, distinct)), index)


def _symmetries(
    model: Model, mesh: KMesh, products: SupercellProducts | DirectProducts, count: int
) -> tuple[Array, dict[int, Group]]:
    """The orbital that stands for each orbital, and the groups of those that do."""
    group = model.symmetry.without_time_reversal().keeping_mesh(mesh)
    if len(group) == 1:
        return np.arange(count), dict.fromkeys(range(count), trivial_group())
    radius = min(TEST_RADIUS, model.wave_radius)
    bases = [PlaneWaves.within(model.structure.reciprocal, q, radius) for q in mesh.centred]
    tests = progress.tracked_map(
        "orbital symmetry", lambda n: np.concatenate(products.densities(n, bases)), range(count)
    )
    comparer = DensityComparer(mesh, group, bases)
    first = comparer.representatives(tests)
    distinct = sorted(set(first.tolist()))
    return first, dict(zip(distinct, parallel.map_(lambda n: comparer.stabiliser(tests[n]), distinct), strict=True))
