"""Pictures of orbitals: a cut through each one's centre, in the plane that shows most of it."""

import io
from itertools import combinations

import numpy as np
from PIL import Image, ImageDraw

from minikcw.crystal.lattice import images
from minikcw.dft.bands import MeshBands
from minikcw.dft.model import Model
from minikcw.io.results import Results
from minikcw.report.summary import distinct_orbitals
from minikcw.units import Array
from minikcw.wannier.orbitals import Orbitals, larger_components

_PIXELS, _SAMPLES = 220, 44
_BINS = 128
_RED, _BLUE = np.array([192, 57, 43]), np.array([36, 99, 160])


def orbital_pictures(
    model: Model, bands: MeshBands, orbitals: Orbitals, results: Results, numbers: Array
) -> dict[int, bytes]:
    """A PNG of each distinct orbital, by its number in the results. `numbers` are those of these orbitals, from 0."""
    on_mesh, structure = larger_components(orbitals.on_mesh(bands, np.complex64)), model.structure
    vectors = np.vstack([basis.vectors for basis, _ in on_mesh])
    pictures = {}
    for n in np.flatnonzero(np.isin(numbers + 1, [number for number, _, _ in distinct_orbitals(results)])):
        centre, spread = orbitals.centres[n], orbitals.spreads[n]
        coefficients = np.concatenate([w[:, n] for _, w in on_mesh]) * np.exp(1j * vectors @ centre)
        atoms = images(structure.cell, structure.positions - centre).reshape(-1, 3)
        half_width = max(2.4 * np.sqrt(max(spread, 0)), 3.0)
        cuts = [(_cut(vectors, coefficients, plane, half_width), plane) for plane in _planes(atoms)]
        weights = np.array([np.sum(values**2) for values, _ in cuts])
        values, plane = cuts[int(np.argmax(weights > 0.5 * weights.max()))]
        in_plane = np.flatnonzero(np.abs(atoms @ np.cross(*plane)) < 0.5)
        marks = [(structure.symbols[i // 27], plane @ atoms[i] / half_width) for i in in_plane]
        pictures[int(numbers[n]) + 1] = _draw(values, marks)
    return pictures


def _planes(atoms: Array) -> list[Array]:
    """Pairs of orthonormal vectors: towards the nearest atoms, then along the Cartesian axes."""
    distances = np.linalg.norm(atoms, axis=1)
    near = [atoms[i] / distances[i] for i in np.argsort(distances.round(4), kind="stable")[:8] if distances[i] > 0.5]
    pairs = [(near[0], other) for other in near[1:] if abs(near[0] @ other) < 0.95][:1]
    return [np.linalg.qr(np.array(pair).T)[0].T for pair in (*pairs, *combinations(np.eye(3), 2))]


def _cut(vectors: Array, coefficients: Array, plane: Array, half_width: float) -> Array:
    """Σ_K c_K exp(iK·r) on a square in the plane, made real. The waves are first binned by their part in the plane."""
    projected = vectors @ plane.T
    step = 2 * np.abs(projected).max() / (_BINS - 1)
    bins = np.rint(projected / step + (_BINS - 1) / 2).astype(int).clip(0, _BINS - 1) @ [_BINS, 1]
    binned = np.bincount(bins, coefficients.real, _BINS**2) + 1j * np.bincount(bins, coefficients.imag, _BINS**2)
    waves = np.exp(
        1j * np.outer(np.linspace(-half_width, half_width, _SAMPLES), (np.arange(_BINS) - (_BINS - 1) / 2) * step)
    )
    values = waves @ binned.reshape(_BINS, _BINS) @ waves.T
    return (values * np.exp(-1j * np.angle(values.flat[np.abs(values).argmax()]))).real


def _draw(values: Array, marks: list[tuple[str, Array]]) -> bytes:
    field = Image.fromarray((values.T[::-1] / np.abs(values).max()).astype(np.float32))
    level = np.asarray(field.resize((_PIXELS, _PIXELS), Image.Resampling.BICUBIC)).clip(-1, 1)[..., None]
    colours = 255 + np.round(8 * np.abs(level) ** 0.7) / 8 * (np.where(level > 0, _RED, _BLUE) - 255)
    image = Image.fromarray(colours.astype(np.uint8))
    pen = ImageDraw.Draw(image)
    for symbol, (x, y) in marks:
        x, y = (1 + x) * _PIXELS / 2, (1 - y) * _PIXELS / 2
        pen.ellipse((x - 3, y - 3, x + 3, y + 3), fill="black")
        pen.text((x + 5, y + 2), symbol, fill="black")
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=3)
    return buffer.getvalue()
