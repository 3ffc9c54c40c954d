"""Cartesian axes that suit the symmetry of a site."""

import numpy as np

from minikcw.units import Array


def site_axes(rotations: Array, directions: Array, z: Array | None = None) -> Array:
    """Rows x, y, z along the site's rotation axes and mirror normals where it has any, otherwise along `directions`."""
    found = []  # (preference, axis); the threefold axes of a cubic site are no use
    proper = rotations * np.linalg.det(rotations)[:, None, None]
    orders = np.rint(2 * np.pi / np.maximum(np.arccos(((np.trace(proper, axis1=1, axis2=2) - 1) / 2).clip(-1, 1)), 0.1))
    cubic = len({matrix.round(3).tobytes() for matrix in proper[orders == 3] + 0.0}) > 4
    for matrix, order in zip(proper, orders, strict=True):
        if order <= 6 and not (cubic and order == 3):
            axis = np.linalg.svd(matrix - np.eye(3))[2][-1]
            found.append(((order, np.abs(axis[::-1]).round(5).tolist()), axis * np.sign(axis @ [1, 10, 100])))
    axes = [axis for _, axis in sorted(found, key=lambda pair: pair[0], reverse=True)]
    z = next(iter([*axes, *directions])) if z is None else z
    x = next(v for v in [*(a for a in axes if abs(a @ z) < 1e-4), *directions, *np.eye(3)] if abs(v @ z) < 0.95)
    x = (x - (x @ z) * z) / np.sqrt(1 - (x @ z) ** 2)
    frame = np.array([x, np.cross(z, x), z])
    return np.eye(3) if np.allclose(np.abs(frame[2]), [0, 0, 1]) and np.abs(x).max() > 1 - 1e-6 else frame
