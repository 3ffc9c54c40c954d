"""Pauli's matrices, and how symmetry acts on spins."""

import numpy as np

from minikcw.units import Array

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
REVERSAL = -1j * PAULI[1]  # time reversal is this matrix after complex conjugation


def proper(rotations: Array) -> Array:
    """What Cartesian rotations do to a spin, which inversion leaves alone."""
    return rotations * np.sign(np.linalg.det(rotations))[..., None, None]


def spin_rotation(rotation: Array) -> Array:
    """The U, up to a sign, with U·(v·σ)·U† = (Rv)·σ."""
    turned = np.tensordot(proper(rotation).T, PAULI, axes=1)
    # For any matrix A, A + Σ_a (U σ_a U†) A σ_a = 2 tr(U†A)·U.
    multiples = [a + np.sum(turned @ a @ PAULI, axis=0) for a in (np.eye(2), *PAULI)]
    largest = max(multiples, key=lambda matrix: round(float(np.linalg.norm(matrix)), 6))
    return largest / np.sqrt(np.linalg.det(largest))


def spinors_along(axis: Array) -> Array:
    """Two columns: the spin along the axis, and its reverse."""
    polar, azimuth = np.arctan2(np.hypot(axis[0], axis[1]), axis[2]), np.arctan2(axis[1], axis[0])
    up = np.array([np.cos(polar / 2), np.exp(1j * azimuth) * np.sin(polar / 2)])
    return np.column_stack([up, REVERSAL @ up.conj()])
