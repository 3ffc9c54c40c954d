"""The automatic meshes. They are chosen in the standard cell of the parent, and then written in the structure's axes.

So they depend neither on how the cell is written, nor on a symmetry that is only nearly there.

ε∞ needs a mesh that treats all directions alike. A shift by (½, ½, ½), with its images under the lattice's group, does
that in cubic, hexagonal and right-angled lattices. In any other it can be lopsided, and then halves one component of
silicon's ε∞. Those lattices get four shifts (a layer two), which cancel the errors from six of the seven classes of
short supercell vectors, unless the plain mesh is dense enough already. `dft.scf_kshift = [1, 1, 1]` asks for the one
shift.
"""

from itertools import product

import numpy as np

from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.lattice import points_within, reduced_cell, shortest_vector
from minikcw.crystal.parent import Parent, find_parent
from minikcw.crystal.structure import Structure
from minikcw.crystal.symmetry import TOLERANCE, call_spglib, lattice_group
from minikcw.planewaves.fft import triple
from minikcw.runtime import limits
from minikcw.units import Array, Triple

# The space groups of the lattices in which a shift by (½, ½, ½), with its images, treats all directions alike: the
# three cubic ones, the hexagonal one, and those with right angles alone.
_BALANCED = {221, 225, 229, 191, 123, 47}
_STEPS = np.array(list(product((0, 1), repeat=3)))


def _periodic_in(multiples: Array, periodic: Array) -> Array:
    """Which vectors of the primitive cell lie in the lattice of the child's periodic ones."""
    return ~np.any(np.abs(np.linalg.inv(multiples)[:, ~periodic]) > 1e-9, axis=1)


def _counts(cell: Array, periodic: Array, side: float) -> Array:
    """The least mesh whose supercell has vectors of this length."""
    counts = np.ceil(side / np.linalg.norm(cell, axis=1) - 1e-6).astype(int)
    return np.where(periodic, np.minimum(counts, limits.MESH_SIDE), 1)


def even_mesh(cell: Array, periodic: Array, side: float) -> Array:
    """The least even mesh whose supercell has vectors of this length. When shifted, it misses Γ widely."""
    counts = _counts(cell, periodic, side)
    return np.where(periodic, np.minimum(counts + counts % 2, limits.MESH_SIDE), 1)


def _images(cell: Array, periodic: Array, counts: Array) -> Array:
    """The lattice of the supercell, in which the images across a layer are too far away to count."""
    return KMesh(triple(counts), tuple(np.flatnonzero(~periodic))).image_lattice(cell)


def _carried(counts: Array, multiples: Array) -> Array:
    """The least mesh of the child's cell that holds all points of this mesh of the parent's."""
    return np.lcm.reduce(counts // np.gcd(multiples, counts), axis=1)


def orbital_mesh(parent: Parent, periodic: Array, side: float) -> Triple:
    """The mesh through Γ whose supercell, in the parent's standard axes, has vectors of the length `side`."""
    cell, extends = parent.primitive.cell, _periodic_in(parent.multiples, periodic)
    counts = _counts(cell, extends, side)
    if (carried := _carried(counts, parent.multiples)).prod() * parent.cells == counts.prod():
        return triple(carried)
    # No mesh in these axes has that supercell, so take the least one that keeps an orbital as far from its images.
    wanted = min(side, shortest_vector(_images(cell, extends, counts))) * (1 - 1e-6)
    shapes = product(*(range(1, n + 1) for n in np.where(periodic, np.minimum(carried, limits.MESH_SIDE), 1)))
    distances = {
        shape: round(shortest_vector(_images(parent.tiled.cell, periodic, np.array(shape))), 6) for shape in shapes
    }
    best = min(distances, key=lambda shape: (distances[shape] < wanted, np.prod(shape), -distances[shape]))
    return triple(list(best))


def finer_mesh(parent: Parent, periodic: Array, shape: Triple) -> Triple:
    """The next automatic mesh whose supercell keeps an orbital clearly further from its nearest image."""
    side = distance = shortest_vector(_images(parent.tiled.cell, periodic, np.array(shape)))
    while True:
        finer = np.maximum(shape, orbital_mesh(parent, periodic, side := 1.02 * side))
        if (
            shortest_vector(_images(parent.tiled.cell, periodic, finer)) > 1.1 * distance
            or max(finer) == limits.MESH_SIDE
        ):
            return triple(finer)


def denser_mesh(cell: Array, periodic: Array, shape: Triple) -> Triple:
    """Two more points along the axes in which the supercell is shortest, so that a shift keeps its effect."""
    sides = np.where(periodic, np.linalg.norm(cell, axis=1) * shape, np.inf)
    return triple(np.minimum(np.array(shape) + 2 * (sides < 1.25 * sides.min()), limits.MESH_SIDE))


def scf_mesh(parent: Parent, periodic: Array, side: float, distance: float) -> tuple[Triple, Array]:
    """The mesh of the SCF, and its shifts in half steps, one row each. They avoid Γ, whose small gap would spoil ε∞.

    A lattice counts as more symmetric if it is within `distance` of that.
    """
    if not periodic.any():
        return (1, 1, 1), _STEPS[:1]
    lattice = find_parent(Structure(parent.primitive.cell, ("X",), np.zeros((1, 3))), distance)
    multiples = parent.multiples @ lattice.multiples
    counts, shifts = _shifted_mesh(lattice.primitive, _periodic_in(multiples, periodic), side)
    # In half steps of the child's mesh, these are the coordinates of all points.
    carried = _carried(counts, multiples)
    halves = np.rint(2 * KMesh(triple(counts)).shifted(shifts) @ multiples.T * carried).astype(int) % (2 * carried)
    found, folded = np.unique(halves % 2, axis=0), len(np.unique(halves, axis=0))
    if carried.prod() * len(found) == folded == len(halves) / parent.cells and carried.max() <= limits.MESH_SIDE:
        return triple(carried), found
    # The child's axes cannot hold those points.
    counts, shifts = _cancelling_mesh(parent.tiled.cell, periodic, side)
    return triple(counts), shifts


def star_of_shift(cell: Array, counts: Array, shift: Array) -> Array:
    """The shifts to which the lattice's operations take this one, among those that keep the mesh."""
    turns = lattice_group(cell).keeping_mesh(KMesh(triple(counts))).on_k
    return np.unique(np.rint(shift / np.array(counts) @ turns * counts).astype(int) % 2, axis=0)


def _shifted_mesh(lattice: Structure, periodic: Array, side: float) -> tuple[Array, Array]:
    counts = even_mesh(lattice.cell, periodic, side)
    is_balanced = call_spglib("get_symmetry_dataset", lattice, symprec=TOLERANCE).number in _BALANCED
    if is_balanced or shortest_vector(_images(lattice.cell, periodic, counts)) > np.sqrt(2) * side:
        return counts, star_of_shift(lattice.cell, counts, periodic.astype(int))
    return _cancelling_mesh(lattice.cell, periodic, side)


def _cancelling_mesh(cell: Array, periodic: Array, side: float) -> tuple[Array, Array]:
    """For any lattice, the least mesh that is as good as that of a face-centred cubic one with this `side`.

    The error of a mesh is a sum over the vectors R of its supercell, which fall into eight classes by whether their
    coordinates are odd. The four shifts s with an odd s·n (in a plane, two) cancel all of those but 0 and n. So n is
    the class whose vectors are longest, among those that the lattice's operations keep.
    """
    steps = _STEPS[~_STEPS[:, ~periodic].any(axis=1)]
    group = lattice_group(cell)
    for length in side * 1.02 ** np.arange(-35, 200):
        counts = _counts(cell, periodic, length)
        supercell = _images(cell, periodic, counts)
        turns = group.keeping_mesh(KMesh(triple(counts))).rotations * counts / counts[:, None]
        kept = [n for n in steps[1:] if np.all(np.rint(turns @ n - n) % 2 == 0)] or list(steps[1:])
        reach = {tuple(n): round(_shortest_in_class(supercell, n), 6) for n in kept}
        longest = max(reach, key=reach.__getitem__)
        if min(reach[longest], 2 * shortest_vector(supercell)) >= np.sqrt(2) * side:
            break
    return counts, steps[steps @ longest % 2 == 1]


def _shortest_in_class(lattice: Array, parities: Array) -> float:
    """The length of the shortest vector whose coordinates are odd where `parities` is 1."""
    reduced = reduced_cell(lattice)
    offset = np.rint(parities @ lattice @ np.linalg.inv(reduced)) % 2 / 2
    vectors = (points_within(reduced, np.linalg.norm(offset @ reduced) * 1.001, offset) + offset) @ reduced
    return 2 * float(np.linalg.norm(vectors, axis=1).min())
