"""Geometry of a Bravais lattice, given as a matrix whose rows are its vectors."""

import numpy as np

from minikcw.units import Array


def reciprocal_cell(cell: Array) -> Array:
    return 2 * np.pi * np.linalg.inv(cell).T


def points_within(cell: Array, radius: float, offset: Array | None = None) -> Array:
    """The integer triples n with |(n + offset)·cell| ≤ radius."""
    offset = np.zeros(3) if offset is None else offset
    reach = radius * np.linalg.norm(np.linalg.inv(cell), axis=0) + 1e-9
    axes = [np.arange(np.ceil(-r - o), np.floor(r - o) + 1, dtype=np.int32) for r, o in zip(reach, offset, strict=True)]
    x, y, z = np.ix_(*(axis + o for axis, o in zip(axes, offset, strict=True)))
    g = cell @ cell.T
    length2 = (
        (g[0, 0] * x + 2 * g[0, 1] * y) * x + g[1, 1] * y * y + (2 * (g[0, 2] * x + g[1, 2] * y) + g[2, 2] * z) * z
    )
    inside = np.nonzero(length2 <= radius**2 * (1 + 1e-10))
    return np.stack([axis[i] for axis, i in zip(axes, inside, strict=True)], axis=1)


def reduced_cell(cell: Array) -> Array:
    """Short, nearly orthogonal vectors that span the same lattice."""
    cell = np.array(cell, float)
    steps = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    while True:
        cell = cell[np.argsort(np.linalg.norm(cell, axis=1), kind="stable")]
        before = np.sum(cell**2)
        cell[1] -= np.rint(cell[1] @ cell[0] / (cell[0] @ cell[0])) * cell[0]
        nearest = np.rint(np.linalg.lstsq(cell[:2].T, cell[2], rcond=None)[0])
        options = cell[2] - (nearest + steps) @ cell[:2]
        cell[2] = options[np.argmin(np.sum(options**2, axis=1))]
        if np.sum(cell**2) > before * (1 - 1e-12):
            return cell


def shortest_vector(cell: Array) -> float:
    return float(np.linalg.norm(reduced_cell(cell), axis=1).min())


def images(cell: Array, vectors: Array) -> Array:
    """27 periodic images of each Cartesian vector, shape (..., 27, 3). The shortest ones are among them."""
    cell = reduced_cell(cell)
    wrapped = vectors - np.rint(vectors @ np.linalg.inv(cell)) @ cell
    return wrapped[..., None, :] + (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ cell


def nearest_image_distance(cell: Array, vectors: Array) -> Array:
    """The length of the shortest periodic image of each Cartesian vector."""
    cell, flat = reduced_cell(cell), vectors.reshape(-1, 3)
    wrapped = (flat - np.rint(flat @ np.linalg.inv(cell)) @ cell).T.copy()
    gain = np.zeros(len(flat))
    for shift in images(cell, np.zeros(3))[:13]:  # the other 13 are their opposites
        np.minimum(gain, shift @ shift - np.abs(2 * shift @ wrapped), out=gain)
    return np.sqrt(np.maximum(np.sum(wrapped**2, axis=0) + gain, 0)).reshape(vectors.shape[:-1])
