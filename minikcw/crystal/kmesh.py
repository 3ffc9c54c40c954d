"""Γ-centred meshes of k-points, in fractional coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from minikcw.units import Array, Triple


def centred(k: Array) -> Array:
    """The equivalent point with coordinates in (−½, ½]."""
    return k - np.ceil(k - 0.5 - 1e-9)


@dataclass(frozen=True)
class KMesh:
    """The points (i/A, j/B, l/C), the last index running fastest."""

    shape: Triple

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def integers(self) -> Array:
        """(i, j, l) of each point. These also label the cells of the supercell."""
        return np.indices(self.shape).reshape(3, -1).T

    @cached_property
    def points(self) -> Array:
        return self.integers / np.array(self.shape)

    @cached_property
    def centred(self) -> Array:
        """The representatives nearest to Γ, at which wavefunctions are stored."""
        return centred(self.points)

    def index(self, k: Array) -> Array:
        """The number of the mesh point equivalent to each k."""
        integers = np.rint(k * self.shape).astype(int)
        return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(integers, -1, 0)), self.shape, mode="wrap"))

    def supercell(self, cell: Array) -> Array:
        """The lattice on which functions built from this mesh are periodic."""
        return cell * np.array(self.shape)[:, None]
