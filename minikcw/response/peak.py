"""What the SCF mesh makes of the peak that ε∞'s integrand has at the smallest direct gap.

A mesh with a point on that peak overrates ε∞, and a mesh that avoids it underrates ε∞.
"""

from dataclasses import dataclass

import numpy as np

from minikcw.crystal.kmesh import centred
from minikcw.crystal.lattice import images
from minikcw.crystal.symmetry import Group, irreducible_wedge
from minikcw.dft.bands import MeshBands
from minikcw.dft.between import states_between
from minikcw.dft.ground_state import GroundState
from minikcw.dft.hamiltonian import KohnSham, overlap
from minikcw.runtime import parallel
from minikcw.units import Array

PEAK_SHARE = 0.02  # of ε∞ − 1. A mesh on which one point gives more, beyond its weight, is too coarse
MISSED_SHARE = 0.05  # and so is one that misses this much of ε∞
_REACH = 3.5  # standard deviations of the window


@dataclass(frozen=True, eq=False)
class MissedPeak:
    tensor: Array  # to be added to ε∞


def overrates_peak(share: float) -> bool:
    """From `Dielectric.peak_share`."""
    return share > PEAK_SHARE


def misses_peak(tensor: Array, refined: Array) -> bool:
    """From the mesh's ε∞, and that with the `MissedPeak`."""
    return bool(np.trace(refined) > np.trace(tensor) * (1 + MISSED_SHARE))


def _smallest_gap(kohn_sham: KohnSham, bands: MeshBands) -> Array:
    """The k at which the direct gap is least, among the points of the mesh and the centres of the zone's faces."""
    occupied, faces = kohn_sham.model.num_occupied, bands.mesh.with_shape((2, 2, 2))
    points = faces.centred[irreducible_wedge(faces, bands.group.keeping_mesh(faces)).irreducible]
    others = parallel.map_(lambda k: states_between(kohn_sham, bands, k, occupied + 1), points)
    least = min([*bands.irreducible, *others], key=lambda s: round(s.energies[occupied] - s.energies[occupied - 1], 5))
    return least.basis.k


def _ball(radius: float) -> tuple[Array, Array]:
    """Points and weights for integrating over a ball, dense at its centre."""
    t, radial = np.polynomial.legendre.leggauss(10)
    r, (z, polar), phi = radius * (t + 1) ** 2 / 4, np.polynomial.legendre.leggauss(4), np.arange(7) * 2 * np.pi / 7
    directions = np.stack([np.outer((1 - z**2) ** 0.5, f) for f in (np.cos(phi), np.sin(phi))] + [np.outer(z, phi**0)])
    weights = np.outer(radial * r**2 * radius * (t + 1) / 2, np.repeat(polar, 7) * 2 * np.pi / 7)
    return (r[:, None, None] * directions.reshape(3, -1).T).reshape(-1, 3), weights.ravel()


def _disc(radius: float, plane: Array) -> tuple[Array, Array]:
    """Points and weights for integrating over a disc in the plane of two vectors, dense at its centre."""
    t, radial = np.polynomial.legendre.leggauss(14)
    r, phi = radius * (t + 1) ** 2 / 4, np.arange(17) * 2 * np.pi / 17
    directions = np.column_stack([np.cos(phi), np.sin(phi)]) @ np.linalg.qr(plane.T)[0].T
    weights = np.repeat(radial * r * radius * (t + 1) / 2, 17) * 2 * np.pi / 17
    return (r[:, None, None] * directions).reshape(-1, 3), weights


def transition_strengths(levels: Array, velocities: Array, occupied: int, least_gap: float) -> Array:
    """Σ_vc Re v^a_vc v^b_cv / (ε_c − ε_v)³ at one k, the integrand of theory eq. (27).

    `velocities` has the shape (3, empty bands, occupied bands). No transition counts as lower than `least_gap`.
    """
    excitations = np.maximum(levels[occupied:, None] - levels[:occupied], least_gap)
    dipoles = (velocities / excitations**1.5).reshape(3, -1)
    return np.asarray((dipoles.conj() @ dipoles.T).real)


def missed_peak(
    kohn_sham: KohnSham, ground: GroundState, bands: MeshBands, mesh_points: int, nearly: Group
) -> MissedPeak:
    """What the SCF's k-points miss at the smallest direct gap, and at its images under a group that `nearly` holds."""
    exact, peaks = kohn_sham.model.space_group.with_time_reversal().on_k, [_smallest_gap(kohn_sham, bands)]
    for k in peaks[0] @ nearly.on_k:
        if np.abs(centred(np.array(peaks) @ exact - k)).max(axis=-1).min() > 1e-6:
            peaks.append(k)
    return MissedPeak(np.sum([_error_at_peak(kohn_sham, ground, bands, mesh_points, k) for k in peaks], axis=0))


def _error_at_peak(kohn_sham: KohnSham, ground: GroundState, bands: MeshBands, mesh_points: int, k: Array) -> Array:
    """The integral of `transition_strengths` under a Gaussian window, less its sum over the SCF's `mesh_points`.

    The bands around the peak come from k·p theory. Its errors are smooth, and so cancel between the two.
    """
    model, states = kohn_sham.model, states_between(kohn_sham, bands, k, bands.energies.shape[1])
    occupied, reciprocal, u = model.num_occupied, model.structure.reciprocal, states.coefficients.astype(complex)
    v = np.array([overlap(u, moved) for moved in kohn_sham.velocities(states.basis, u)])
    spanning, gap = reciprocal[bands.mesh.extends], states.energies[occupied] - states.energies[occupied - 1]
    zone = np.sqrt(np.linalg.det(spanning @ spanning.T))
    width = 0.5 * (zone / mesh_points) ** (1 / len(spanning))

    def integrand(step: Array) -> Array:
        levels, mixed = np.linalg.eigh(np.diag(states.energies) + np.tensordot(step, v, axes=1))
        across_gap = mixed[:, occupied:].conj().T @ v @ mixed[:, :occupied]
        return np.exp(-step @ step / (2 * width**2)) * transition_strengths(levels, across_gap, occupied, gap)

    group, centre = model.space_group.with_time_reversal(), states.basis.k
    points = np.array([at_k.basis.k for at_k in ground.states]) @ group.on_k
    sampled = images(reciprocal, (points.reshape(-1, 3) - centre) @ reciprocal)
    shares = np.repeat(np.tile(ground.weights, len(group)), sampled.shape[1]) / len(group)
    near = np.linalg.norm(sampled := sampled.reshape(-1, 3), axis=1) < _REACH * width
    near &= np.abs(sampled @ model.structure.cell[~bands.mesh.extends].T).sum(axis=1) < 1e-6
    sampled, same = np.unique(sampled[near].round(9) + 0.0, axis=0, return_inverse=True)
    dense, volumes = _disc(_REACH * width, spanning) if bands.mesh.flat else _ball(_REACH * width)
    weights = np.concatenate([volumes / zone, -np.bincount(same.ravel(), shares[near], len(sampled))])
    error = np.tensordot(weights, list(parallel.map_(integrand, np.vstack([dense, sampled]))), axes=1)
    rotations = group.cartesian(model.structure.cell)
    whole_star = np.sum(rotations @ error @ rotations.transpose(0, 2, 1), axis=0) / len(group.keeping_point(centre))
    return np.asarray(8 * model.spin.occupancy * np.pi / model.structure.volume * whole_star)
