"""The magnetic moments of a ground state."""

import numpy as np

from minikcw.dft.model import Model
from minikcw.units import Array

_BLUR = 0.5  # bohr: without it the atoms' densities ring where the sphere of waves cuts them off


def atomic_moments(model: Model, magnetisation: Array) -> tuple[Array, float]:
    """Each atom's share, in proportion to the free atoms' densities (after Hirshfeld), and ∫|m|."""
    basis, structure = model.density_basis, model.structure
    blur = np.exp(-basis.squares * _BLUR**2 / 2)
    shapes = {symbol: model.pseudos[symbol].form_factors(basis.squares)[2] * blur for symbol in structure.species}

    def free_atom(i: int) -> Array:
        waves = shapes[structure.symbols[i]] * basis.phases(structure.fractional[i])
        return np.maximum(basis.to_real(waves, model.grid, float), 1e-12)

    atoms = range(len(structure.symbols))
    field = basis.to_real(magnetisation, model.grid, float) * structure.volume / np.prod(model.grid)
    shared = field / sum(map(free_atom, atoms))
    return np.array([np.vdot(shared, free_atom(i)) for i in atoms]), float(np.abs(field).sum())
