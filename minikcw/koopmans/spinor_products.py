"""`SupercellProducts` for spinors, whose density w†σ_a·w has four rows: the charge, and the spin along x, y and z."""

from collections.abc import Sequence

import numpy as np

from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.pauli import PAULI
from minikcw.dft.model import Model
from minikcw.koopmans.products import Potential, SupercellProducts, supercell_grid
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.fft import Grid
from minikcw.units import Array
from minikcw.wannier.orbitals import OnMesh

_MATRICES = np.array([np.eye(2), *PAULI])


class SpinorProducts:
    def __init__(self, model: Model, mesh: KMesh, orbitals: OnMesh) -> None:
        self.model, self.mesh = model, mesh
        self.spins = [
            SupercellProducts(model, mesh, [(basis.scalar, w[s::2]) for basis, w in orbitals]) for s in (0, 1)
        ]

    def rows(self, n: int, bases: Sequence[PlaneWaves], count: int = 4) -> list[Array]:
        """The first rows of ρ_q in each basis."""
        shape = self.spins[0].grid_for(bases)
        w = np.array([spin.orbital(n, shape).values for spin in self.spins])
        grid, rows = Grid(shape, w.dtype.type), []
        for matrix in _MATRICES[:count].astype(w.dtype):
            grid.values[...] = np.sum(w.conj() * np.tensordot(matrix, w, axes=1), axis=0)
            rows.append(self.spins[0].coefficients(grid, bases))
        return [np.array(at_q) for at_q in zip(*rows, strict=True)]

    def densities(self, n: int, bases: Sequence[PlaneWaves]) -> list[Array]:
        """The charge alone."""
        return [rows[0] for rows in self.rows(n, bases, 1)]

    def matrix_elements(self, n: int, potential: Potential) -> Array:
        """⟨w_km|Σ_a V_a·σ_a|w_n⟩ for all k and m."""
        shape = supercell_grid(self.model, self.mesh, 4 * self.model.wave_radius)
        grids = [spin.orbital(n, shape) for spin in self.spins]
        w, applied = np.array([grid.values for grid in grids]), 0
        for matrix, field in zip(_MATRICES.astype(w.dtype), self.spins[0].fields(potential, shape), strict=True):
            applied += field * np.tensordot(matrix, w, axes=1)
        for grid, values in zip(grids, np.asarray(applied), strict=True):
            grid.values[...] = values
        return np.sum([spin.projections(grid) for spin, grid in zip(self.spins, grids, strict=True)], axis=0) / len(
            self.mesh
        )
