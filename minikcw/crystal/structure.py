"""A periodic arrangement of atoms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from minikcw.crystal.lattice import reciprocal_cell
from minikcw.units import Array, Triple


@dataclass(frozen=True, eq=False)
class Structure:
    """Lattice vectors as the rows of `cell`, in bohr, and atoms at `fractional` coordinates."""

    cell: Array
    symbols: tuple[str, ...]
    fractional: Array
    moments: tuple[float, ...] = ()  # of a magnet's atoms, to start from

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @cached_property
    def reciprocal(self) -> Array:
        """Rows b_j with a_i·b_j = 2π δ_ij."""
        return reciprocal_cell(self.cell)

    @property
    def positions(self) -> Array:
        return self.fractional @ self.cell

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.symbols))

    @property
    def kinds(self) -> list[tuple[str, float]]:
        """Each atom's element and moment. Only atoms of one kind can be equivalent."""
        return list(zip(self.symbols, self.moments or [0.0] * len(self.symbols), strict=True))

    def sites_of(self, symbol: str) -> Array:
        """Fractional coordinates of the atoms of one species."""
        return self.fractional[np.array(self.symbols) == symbol]

    def repeated(self, counts: Triple) -> "Structure":
        """The supercell."""
        shifts = np.indices(counts).reshape(3, -1).T
        fractional = (shifts[:, None] + self.fractional).reshape(-1, 3) / counts
        cell = self.cell * np.array(counts)[:, None]
        return Structure(cell, self.symbols * len(shifts), fractional, self.moments * len(shifts))
