"""A shortcut: orbitals take their screening, or most of it, from others.

Orbitals that symmetry would make equal, if their localisation were exact, have the same α. And the members of one
deep atomic shell gain the same beyond second order, and those of the same size have nearly the same α.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from minikcw.crystal.lattice import nearest_image_distance
from minikcw.crystal.symmetry import irreducible_wedge
from minikcw.dft.bands import MeshBands
from minikcw.dft.model import Model
from minikcw.koopmans.densities import Densities, OrbitalDensity
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV, Array
from minikcw.wannier.orbitals import Orbitals

_DEEP = 5.0 / HARTREE_EV  # from the valence top to the top of a semicore block, or to the level of a shell
_OF_THE_TOP = 1 / 3  # the largest share that shells may have in the highest occupied state
_COMPACT = 1.0 / BOHR_ANGSTROM**2  # the largest spread of a semicore orbital
# The differences in level and in relative spread that are allowed within a shell, and between copies.
_OF_A_SHELL, _OF_COPIES = (0.5 / HARTREE_EV, 0.15), (0.005 / HARTREE_EV, 0.005)
_SAME_PLACE, _SAME_ATOM = 0.02, 0.3  # bohr
_SAME_BARE = 0.025  # Members of one atom's shell count as copies if their bare terms differ by a smaller share.
_IN_A_MOLECULE = 0.05 / HARTREE_EV, 0.005, 0.1  # the same for copies there: in level, relative self-energy and bohr


@dataclass(frozen=True)
class Sharing:
    """Densities are numbered as in `Densities.distinct`. By default nothing is shared."""

    linear_like: Mapping[int, int] = field(default_factory=dict)  # the density of which each of these is a copy
    beyond_like: Mapping[int, int] = field(default_factory=dict)  # the one whose step to a whole electron it takes
    anchors: Mapping[int, tuple[int, ...]] = field(default_factory=dict)  # the q that correct a density's sketch


def _leaders(alike: Array, order: list[int]) -> dict[int, int]:
    """For each density that has one, the first in this order that is like it and follows no other."""
    leaders: dict[int, int] = {}
    for i in order:
        if (first := next((j for j in order if alike[i, j] and j not in leaders), i)) != i:
            leaders[i] = first
    return leaders


def in_deep_blocks(bands: MeshBands, orbitals: Orbitals, occupied: int) -> Array:
    """Which orbitals are in a block far below the valence top."""
    tops = np.array([bands.energies[:, block.bands].max() for block in orbitals.blocks])[orbitals.block_of]
    return np.asarray(tops < bands.energies[:, occupied - 1].max() - _DEEP)


def are_deep(bands: MeshBands, orbitals: Orbitals, occupied: int) -> Array:
    """Which of those are compact."""
    return np.asarray(in_deep_blocks(bands, orbitals, occupied) & (orbitals.spreads < _COMPACT))


def _levels(bands: MeshBands, orbitals: Orbitals) -> Array:
    return np.asarray(orbitals.hamiltonian(bands).diagonal(axis1=1, axis2=2).real.mean(axis=0))


def _in_shells(bands: MeshBands, orbitals: Orbitals, occupied: int) -> Array:
    """Which orbitals are compact and low, even in the valence block, unless they make its top as bonds do."""
    k = bands.energies[:, occupied - 1].round(6).argmax()
    low = (_levels(bands, orbitals) < bands.energies[k, occupied - 1] - _DEEP) & (orbitals.spreads < _COMPACT)
    share = np.sum(np.abs(orbitals.gauge[k, occupied - 1, low]) ** 2)
    return low if share < _OF_THE_TOP else are_deep(bands, orbitals, occupied)


def shared_work(model: Model, bands: MeshBands, orbitals: Orbitals, densities: Densities) -> Sharing:
    """Which orbitals are copies of others, and how the members of deep shells share their work."""
    numbers, cell = np.array([density.orbital for density in densities.distinct]), model.structure.cell
    levels = _levels(bands, orbitals)[numbers]
    spreads, centres, group = orbitals.spreads[numbers], orbitals.centres[numbers], bands.group
    is_deep = are_deep(bands, orbitals, model.num_occupied)[numbers]
    in_shell = _in_shells(bands, orbitals, model.num_occupied)[numbers]
    bare = np.array([density.bare for density in densities.distinct])

    def alike(level: float, spread: float) -> Array:
        return (np.abs(levels[:, None] - levels) < level) & (np.abs(np.log(spreads[:, None] / spreads)) < spread)

    images = (centres @ np.linalg.inv(cell) @ group.rotations.swapaxes(1, 2) + group.translations[:, None]) @ cell
    distances = np.array([nearest_image_distance(cell, images - centre).min(axis=0) for centre in centres])
    are_copies = alike(*_OF_COPIES) & (distances < _SAME_PLACE) & (as_deep := is_deep[:, None] == is_deep)
    of_a_shell = alike(*_OF_A_SHELL) & in_shell & in_shell[:, None] & as_deep
    are_copies |= of_a_shell & (distances < _SAME_ATOM) & (np.abs(bare[:, None] - bare) < _SAME_BARE * bare)
    order = sorted(range(len(numbers)), key=lambda i: -len(densities.distinct[i].group))  # the cheapest first
    beyond_like = _leaders(are_copies | of_a_shell, order)
    has_terms = all(density.bare_terms is not None for density in densities.distinct)
    return Sharing(_leaders(are_copies, order) if has_terms else {}, beyond_like)


def shared_in_molecule(model: Model, bands: MeshBands, orbitals: Orbitals, densities: Densities) -> Sharing:
    """Localised orbitals are copies if they have the same level, self-energy and distances to the atoms of each kind.

    That needs no symmetry of the box, which a benzene ring or a turned molecule lacks.
    """
    numbers, structure = np.array([density.orbital for density in densities.distinct]), model.structure
    levels = _levels(bands, orbitals)[numbers]
    hartree = np.log([density.hartree for density in densities.distinct])
    distances = nearest_image_distance(structure.cell, orbitals.centres[numbers, None] - structure.positions)
    places = np.hstack([np.sort(distances[:, np.array(structure.symbols) == kind]) for kind in structure.species])
    alike = (np.abs(levels[:, None] - levels) < _IN_A_MOLECULE[0]) & (
        np.abs(hartree[:, None] - hartree) < _IN_A_MOLECULE[1]
    )
    alike &= np.abs(places[:, None] - places).max(axis=2) < _IN_A_MOLECULE[2]
    return Sharing(beyond_like=_leaders(alike & orbitals.occupied[numbers], list(range(len(numbers)))))


def _bare(density: OrbitalDensity) -> Array:
    assert density.bare_terms is not None
    return np.asarray(density.bare_terms / density.weights)


def copied_response(bands: MeshBands, original: OrbitalDensity, of_original: Array, copy: OrbitalDensity) -> Array:
    """⟨V|χ|V⟩ of a density at each of its q, from all those `of_original`. The two may be turned differently."""
    screened = (_bare(original) + of_original)[irreducible_wedge(bands.mesh, original.group).source]
    stars = bands.wedge.source
    screened = (np.bincount(stars, screened) / np.bincount(stars))[stars[copy.qpoints]]
    return np.asarray(screened * copy.bare / original.bare - _bare(copy))
