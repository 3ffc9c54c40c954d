"""What takes a search of the whole Brillouin zone: band edges, band widths, the DOS, and the interpolation error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from minikcw import parallel, progress
from minikcw.crystal.kmesh import KMesh, centred
from minikcw.crystal.lattice import images, points_within, reduced_cell
from minikcw.crystal.symmetry import Group, irreducible_wedge
from minikcw.dft.bands import DEGENERATE, require_gap, solve_bands
from minikcw.koopmans.interpolation import BandInterpolator
from minikcw.planewaves.fft import triple
from minikcw.units import HARTREE_EV, Array
from minikcw.wannier.smooth import NEAR_GAP

_HALVINGS = 4  # of the step in the search for an edge
_RIVAL = 0.25 / HARTREE_EV  # a valley this close to the best one on the fine mesh is searched too
_TEST_POINTS = 4


@dataclass(frozen=True, eq=False)
class Edges:
    """Without empty orbitals there is no conduction band, and `cbm` is infinite."""

    vbm: float
    cbm: float
    vbm_k: Array
    cbm_k: Array
    direct: bool


@dataclass(frozen=True, eq=False)
class Zone:
    """Where an axis or a tuple has two entries, they are DFT and KI."""

    mesh: KMesh  # twice as fine as the orbitals' mesh
    energies: Array  # (k-points of that mesh, 2, orbitals)
    edges: tuple[Edges, ...]
    block_widths: Array  # (blocks, 2)
    error: float  # of the valence bands and the lowest conduction band
    error_near_gap: float


class _Levels:
    """Energies at points of a fine grid, computed once for each star of k."""

    def __init__(self, interpolator: BandInterpolator, group: Group, denominators: Array) -> None:
        self.interpolator, self.matrices, self.denominators = interpolator, group.on_k, denominators
        self.known: dict[tuple[int, ...], Array] = {}

    def star(self, k: Array) -> tuple[int, ...]:
        return min(
            map(tuple, (np.rint(k @ self.matrices * self.denominators).astype(int) % self.denominators).tolist())
        )

    def __call__(self, points: Array) -> Array:
        stars = [self.star(k) for k in points]
        new = sorted(set(stars) - set(self.known))
        mapper: Callable = parallel.map_ if self.interpolator.smooth else map
        found = mapper(self.interpolator.energies, [np.array(star) / self.denominators for star in new])
        self.known.update(zip(new, found, strict=True))
        return np.array([self.known[star] for star in stars])


def survey_zone(interpolator: BandInterpolator, same_dft: Zone | None = None) -> Zone:
    """The search assumes that the bands have the symmetry of the crystal and the mesh.

    An earlier survey with the same DFT part lends its interpolation errors.
    """
    model, orbitals = interpolator.kohn_sham.model, interpolator.orbitals
    mesh = KMesh(triple([max(2 * n, 4) for n in interpolator.bands.mesh.shape]))
    group = interpolator.bands.group.keeping_mesh(mesh)
    wedge = irreducible_wedge(mesh, group)
    points = mesh.centred[wedge.irreducible]
    interpolator.matrices(points[0])  # fills its caches before the workers ask for them
    matrices = np.array(progress.tracked_map("zone survey", interpolator.matrices, points))
    energies = interpolator.hamiltonian.eigenvalues(matrices)
    if interpolator.smooth:  # these are true bands, which may overlap between the mesh points
        require_gap(energies[:, 0], model.num_occupied)
    blocks = (orbitals.block_of == index for index in range(len(orbitals.blocks)))
    widths = [np.ptp(np.linalg.eigvalsh(matrices[..., own, :][..., own]), axis=(0, 2)) for own in blocks]

    levels = _Levels(interpolator, group, 12 * np.array(mesh.shape) * 2**_HALVINGS)  # also for their means
    levels.known.update(zip(map(levels.star, points), energies, strict=True))
    edges = []
    for which in range(2):
        progress.advance("band edges", which / 2)
        edges.append(_edges(levels, mesh, points, which, model.num_occupied))
    progress.advance("band edges", 1.0)
    if same_dft:
        errors = same_dft.error, same_dft.error_near_gap
    else:
        errors = _interpolation_error(interpolator, points, energies[:, 0], edges[0])
    return Zone(mesh, energies[wedge.source], tuple(edges), np.array(widths), *errors)


def _edges(levels: _Levels, mesh: KMesh, points: Array, which: int, num_occupied: int) -> Edges:
    reciprocal = levels.interpolator.kohn_sham.model.structure.reciprocal
    cell = reciprocal / np.array(mesh.shape)[:, None]
    steps = points_within(cell, 1.16 * np.linalg.norm(reduced_cell(cell), axis=1).max()) / np.array(mesh.shape)
    steps = steps[np.argsort(np.abs(steps).sum(axis=1) > 0, kind="stable")]  # staying put comes first

    def lowest(band: int, sign: int) -> tuple[float, Array]:
        """Pattern search from the best local minima of the fine mesh."""

        def values(at: Array) -> Array:
            return sign * levels(at)[:, which, band]

        on_mesh = values(points)
        found: list[tuple[float, Array]] = []
        for k in points[np.argsort(on_mesh)][: min(np.count_nonzero(on_mesh < on_mesh.min() + _RIVAL), 8)]:
            around = values(k + steps)
            if around.min() < around[0] - 1e-7 or len(found) == 3:
                continue
            for halving in range(1, _HALVINGS + 1):
                while (around := values(k + steps / 2**halving)).min() < around[0] - 2e-6:
                    k = k + steps[around.argmin()] / 2**halving
            found.append((float(around[0]), k))
        value, k = min(found, key=lambda pair: pair[0])

        def is_as_good(point: Array) -> bool:
            """A band is flat at its edge, so the small steps that the cutoff makes in it can mislead the search."""
            there = values(point[None])[0] - DEGENERATE
            return bool(there < value or there < sign * levels.interpolator.energies(k, point - k)[which, band])

        reach = np.linalg.norm(steps @ reciprocal, axis=1).max()
        k = next(filter(is_as_good, _points_of_higher_symmetry(k, levels.matrices, reciprocal, reach)), k)
        value = float(values(k[None])[0])
        vectors = images(reciprocal, k @ reciprocal)
        return sign * value, np.round(
            vectors[np.argmin(np.sum(vectors**2, axis=1))] @ np.linalg.inv(reciprocal), 9
        ) + 0.0

    vbm, vbm_k = lowest(num_occupied - 1, -1)
    if len(levels.interpolator.orbitals) == num_occupied:
        return Edges(vbm, np.inf, vbm_k, vbm_k, False)
    cbm, cbm_k = lowest(num_occupied, 1)
    vertical = np.diff(levels(np.array([vbm_k, cbm_k]))[:, which, num_occupied - 1 : num_occupied + 1]).min()
    return Edges(vbm, cbm, vbm_k, cbm_k, bool(vertical < cbm - vbm + DEGENERATE))


def _points_of_higher_symmetry(k: Array, matrices: Array, reciprocal: Array, reach: float) -> list[Array]:
    """The most symmetric first. Each is the centre of those images of k that lie within some distance of it."""
    offsets = images(reciprocal, (k @ matrices - k) @ reciprocal)
    offsets = offsets[np.arange(len(offsets)), np.linalg.norm(offsets, axis=-1).argmin(axis=1)]
    distances = np.linalg.norm(offsets, axis=1).round(9)
    found = {}
    for limit in np.unique(distances[(distances > 0) & (distances < 2 * reach)]):
        point = k + offsets[distances <= limit].mean(axis=0) @ np.linalg.inv(reciprocal)
        order = np.count_nonzero(np.abs(centred(point @ matrices - point)).max(axis=1) < 1e-8)
        if order >= np.count_nonzero(distances <= limit):
            found[order] = point
    return [found[order] for order in sorted(found, reverse=True)]


def _interpolation_error(
    interpolator: BandInterpolator, points: Array, energies: Array, edges: Edges
) -> tuple[float, float]:
    """The largest differences from DFT bands that are computed from scratch, overall and near the gap.

    They are compared at the band edges, where the lowest conduction band is highest (and so most likely to leave the
    frozen window), and at points spread over the zone between those of the mesh.
    """
    model, shape = interpolator.kohn_sham.model, interpolator.bands.mesh.shape
    occupied, count = model.num_occupied, min(model.num_occupied + 1, len(interpolator.orbitals))
    between = points[np.abs(centred(points * shape)).max(axis=1) > 1e-6]
    spread_out = between[np.linspace(0, len(between) - 1, _TEST_POINTS * (1 + interpolator.smooth)).astype(int)]
    highest = points[np.argsort(-energies[:, count - 1])[: 1 + 2 * interpolator.smooth]]
    tests = np.unique(np.vstack([edges.vbm_k, edges.cbm_k, highest, spread_out]), axis=0)

    def compare(k: Array) -> Array:
        if np.abs(centred(k * shape)).max() < 1e-6:
            direct = interpolator.bands.energies[interpolator.bands.mesh.index(k), :count]
        else:
            direct = solve_bands(interpolator.kohn_sham, k, count, 1e-4 if interpolator.smooth else 2e-3).energies
        return np.array([direct, interpolator.energies(k)[0, :count]])

    direct, interpolated = np.array(progress.tracked_map("interpolation error", compare, tests)).transpose(1, 0, 2)
    errors = np.abs(direct - interpolated)
    near = np.where(np.arange(count) < occupied, direct > edges.vbm - NEAR_GAP, direct < edges.cbm + NEAR_GAP)
    return float(errors.max()), float(errors[near].max(initial=0))


def density_of_states(zone: Zone, broadening: float) -> tuple[Array, Array]:
    """Energies, and the states per Hartree and cell (both spins) of DFT and KI, with Gaussians of this deviation.

    The survey's bands are first carried to a denser mesh by periodic splines.
    """
    on_mesh = np.moveaxis(zone.energies.reshape(*zone.mesh.shape, 2, -1), (3, 4), (0, 1))
    factor = max(round((12_000 / len(zone.mesh)) ** (1 / 3)), 1)
    step = broadening / 5
    start = zone.energies.min() - 6 * broadening
    grid = start + step * np.arange(int((np.ptp(zone.energies) + 12 * broadening) / step) + 2)
    gaussian = np.exp(-0.5 * (np.arange(-30, 31) / 5) ** 2)
    counts = np.zeros((2, len(grid)))
    for which in range(2):
        for band in on_mesh[which]:
            dense = _refined(band, factor).clip(band.min(), band.max()).ravel()
            below, above_share = np.divmod((dense - start) / step, 1)
            for index, share in ((below, 1 - above_share), (below + 1, above_share)):
                counts[which] += np.bincount(index.astype(int), share, len(grid)) * 2 / dense.size
    return grid, np.array([np.convolve(row, gaussian / (gaussian.sum() * step), mode="same") for row in counts])


def _refined(values: Array, factor: int) -> Array:
    """Periodic cubic (Catmull–Rom) interpolation on a mesh `factor` times as fine along each axis."""
    t = np.arange(factor)[:, None] / factor
    weights = (
        np.hstack([t * ((2 - t) * t - 1), t * t * (3 * t - 5) + 2, t * ((4 - 3 * t) * t + 1), t * t * (t - 1)]) / 2
    )
    for _ in range(3):
        neighbours = np.stack([np.roll(values, shift, axis=0) for shift in (1, 0, -1, -2)], axis=-1)
        values = np.moveaxis(neighbours @ weights.T, 0, 2).reshape(*values.shape[1:], -1)
    return values
