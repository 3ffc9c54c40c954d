"""Places for trial orbitals, as whole sets of sites that the space group maps onto each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from scipy.spatial import Voronoi

from minikcw.crystal.axes import site_axes
from minikcw.crystal.kmesh import centred
from minikcw.crystal.lattice import images, nearest_image_distance
from minikcw.crystal.structure import Structure
from minikcw.crystal.symmetry import Group
from minikcw.planewaves.radial import real_harmonics
from minikcw.units import BOHR_ANGSTROM, Array
from minikcw.wannier.projections import MEMBERS

_SAME = 1e-3  # bohr
_LEAST_HOLE = 2.9  # bohr: an interstitial site is at least this far from every atom


@dataclass(frozen=True, eq=False)
class Orbit:
    """Equivalent sites, each with axes (rows x, y, z) that are the images of the first one's."""

    name: str
    positions: Array  # fractional
    axes: Array
    site_rotations: Array  # the operations that keep the first site, in its own axes

    def lines(self, l: int, members: Sequence[int], options: str = "") -> list[str]:
        """Projections with these members of a shell on every site."""

        def text(vector: Array) -> str:
            return ",".join(f"{x + 0.0:.9g}" for x in np.round(vector, 8))

        angular = "spdf"[l] if len(members) == 2 * l + 1 else ";".join(MEMBERS[l][m] for m in members)
        return [
            f"f={text(position)}:{angular}"
            + ("" if l == 0 or np.allclose(axes, np.eye(3)) else f":z={text(axes[2])}:x={text(axes[0])}")
            + options
            for position, axes in zip(self.positions, self.axes, strict=True)
        ]

    def closed_sets(self, l: int) -> list[tuple[int, ...]]:
        """The sets of members of a shell that the site's operations only permute, up to signs.

        The KI potential of an empty orbital follows its own density, so only such sets keep degeneracies.
        """
        points = np.random.default_rng(0).normal(size=(24, 3))
        before = real_harmonics(l, points)
        matrices = np.abs([np.linalg.lstsq(before, real_harmonics(l, points @ r))[0] for r in self.site_rotations])
        permuted = np.flatnonzero(np.all(matrices.max(axis=1) > 1 - 1e-4, axis=0))
        return sorted({tuple(np.flatnonzero(matrices[:, :, m].max(axis=0) > 0.5).tolist()) for m in permuted})


def _neighbours(structure: Structure, position: Array) -> tuple[Array, Array]:
    """Vectors to the atoms around a fractional position, nearest first, and which atoms they are."""
    vectors = images(structure.cell, (structure.fractional - position) @ structure.cell).reshape(-1, 3)
    lengths = np.linalg.norm(vectors, axis=1)
    order = np.argsort(lengths.round(5), kind="stable")
    order = order[lengths[order] > _SAME]
    return vectors[order], order // 27


def _orbits(structure: Structure, group: Group, sites: list[tuple[str, Array, Array | None]]) -> list[Orbit]:
    """Group sites, given as (name, fractional position, z axis or None), into orbits."""
    orbits: list[Orbit] = []
    rotations = group.cartesian(structure.cell)

    def distances(positions: Array, position: Array) -> Array:
        return np.linalg.norm(centred(positions - position) @ structure.cell, axis=-1)

    for name, position, z in sites:
        if any(distances(orbit.positions, position).min() < _SAME for orbit in orbits):
            continue
        moved = group.rotations @ position + group.translations
        stays = distances(moved, position) < _SAME
        vectors = _neighbours(structure, position)[0]
        axes = site_axes(rotations[stays], vectors / np.linalg.norm(vectors, axis=1)[:, None], z)
        first = np.unique([np.argmax(distances(moved, image) < _SAME) for image in moved])
        turned = axes @ rotations[first].transpose(0, 2, 1)
        orbits.append(Orbit(name, moved[first].round(9) % 1, turned, axes @ rotations[stays] @ axes.T))
    return orbits


def atom_orbits(structure: Structure, group: Group) -> list[Orbit]:
    """Their names are the elements."""
    return _orbits(
        structure, group, [(s, x, None) for s, x in zip(structure.symbols, structure.fractional, strict=True)]
    )


def bond_orbits(structure: Structure, group: Group) -> list[Orbit]:
    """Midpoints, with z along the bond, between atoms within 1.2 times the sum of their covalent radii."""
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in structure.symbols]] / BOHR_ANGSTROM
    sites: list[tuple[str, Array, Array | None]] = []
    for i, position in enumerate(structure.fractional):
        vectors, others = _neighbours(structure, position)
        lengths = np.linalg.norm(vectors, axis=1)
        ratios = lengths / (radii[i] + radii[others])
        for n in np.flatnonzero((ratios < 1.2) & (lengths < 1.25 * lengths[0])):
            name = "–".join(sorted((structure.symbols[i], structure.symbols[others[n]])))
            sites.append(
                (f"{name} bonds", position + vectors[n] @ np.linalg.inv(structure.cell) / 2, vectors[n] / lengths[n])
            )
    return _orbits(structure, group, sites)


def hole_orbits(structure: Structure, group: Group) -> list[Orbit]:
    """The centres of the largest empty spheres, which are vertices of the atoms' Voronoi cells. Largest first."""
    vertices = Voronoi(images(structure.cell, structure.positions).reshape(-1, 3), qhull_options="Qbb Qc Qz").vertices
    vertices = vertices[np.linalg.norm(vertices, axis=1) < np.linalg.norm(structure.cell, axis=1).sum() / 2]
    radii = nearest_image_distance(structure.cell, vertices[:, None] - structure.positions).min(axis=1)
    holes: list[Orbit] = []
    for index in np.argsort(-radii.round(5), kind="stable")[:400]:
        if radii[index] < _LEAST_HOLE or len(holes) == 3:
            break
        position = vertices[index] @ np.linalg.inv(structure.cell)
        # Vertices that crowd around a point of higher symmetry are one hole.
        offsets = centred(group.rotations @ position + group.translations - position)
        position = position + offsets[np.linalg.norm(offsets @ structure.cell, axis=1) < 2.0].mean(axis=0)
        taken = [(hole.positions - position) @ structure.cell for hole in holes]
        if all(nearest_image_distance(structure.cell, vectors).min() > 1.5 for vectors in taken):
            holes += _orbits(structure, group, [("interstitial sites", position, None)])
    return holes
