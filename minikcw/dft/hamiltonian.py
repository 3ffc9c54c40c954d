"""The Kohn–Sham Hamiltonian H = ½|k+G|² + V(r) + Σ_i |β_i⟩ D_i ⟨β_i|, theory eq. (1)."""

from dataclasses import dataclass

import numpy as np

from minikcw import parallel
from minikcw.dft.model import Fineness, Model
from minikcw.dft.projectors import NonlocalPotential
from minikcw.planewaves import loops
from minikcw.planewaves.bandgrid import BandGrid, FieldMap, Placement, real_type
from minikcw.planewaves.basis import PlaneWaves
from minikcw.units import Array


def overlap(left: Array, right: Array) -> Array:
    """left† · right, conjugating the smaller of the two."""
    if left.size <= right.size:
        return left.conj().T @ right
    return (left.T @ right.conj()).conj()


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H at one k, in one precision and on one grid. It acts on arrays of shape (plane waves, bands)."""

    kinetic: Array
    projectors: NonlocalPotential
    potential: Array
    grid: BandGrid
    placement: Placement

    @property
    def dtype(self) -> type:
        return self.placement.phases.dtype.type

    def _apply(self, bands: Array) -> Array:
        bands = np.ascontiguousarray(bands)
        result = self.kinetic[:, None] * bands
        self.projectors.add_to(result, bands)
        fft = self.grid.transformer(self.dtype)
        for first, sheet in fft.passes(bands.shape[1]):
            fft.load(bands, first, sheet, self.placement)
            loops.multiply_by_potential(fft.parts, self.potential[sheet])
            fft.add_to(result, first, sheet, self.placement)
        return result

    def __call__(self, bands: Array) -> Array:
        """H·bands. Workers that are not busy with other k-points share the bands."""
        if parallel.worker_count() == 1:
            return self._apply(bands)
        step = loops.LANES * (1 + bands.shape[1] // 32)
        return np.hstack(list(parallel.map_(self._apply, np.hsplit(bands, range(step, bands.shape[1], step)))))


class KohnSham:
    """The Hamiltonian at any k, for one local potential given by its Fourier coefficients."""

    def __init__(self, model: Model, potential: Array) -> None:
        self.model, self.potential = model, potential
        self._on_grid: dict[tuple[BandGrid, type], Array] = {}

    def on_grid(self, dtype: type, fineness: Fineness) -> tuple[BandGrid, Array]:
        """The band grid, and the local potential on it, divided by the number of points."""
        key = grid, real = self.model.band_grid(fineness), real_type(dtype)
        if key not in self._on_grid:
            self._on_grid[key] = FieldMap(grid, self.model.density_basis).potential(self.potential, real)
        return grid, self._on_grid[key]

    def at(
        self,
        basis: PlaneWaves,
        dtype: type = np.complex128,
        coarse: bool = False,
        projectors: NonlocalPotential | None = None,
    ) -> Hamiltonian:
        """`projectors` saves computing them again for a basis that was used before."""
        model, real = self.model, real_type(dtype)
        grid, potential = self.on_grid(dtype, "coarse" if coarse else "full")
        return Hamiltonian(
            kinetic=(basis.squares / 2).astype(real),
            projectors=(projectors or NonlocalPotential.at(model, basis)).astype(dtype),
            potential=potential,
            grid=grid,
            placement=grid.place(basis, dtype),
        )
