"""A hybrid's gap between two points of the mesh, to first order. It needs K on a few states, and so costs little."""

from dataclasses import replace

import numpy as np

from minikcw.dft.bands import MeshBands
from minikcw.dft.ground_state import GroundState
from minikcw.dft.states import BlochStates
from minikcw.dft.terms.exchange import ExactExchange
from minikcw.hybrid.bands import EMPTY_LEVELS, whole_levels
from minikcw.hybrid.fock import Fock
from minikcw.hybrid.scf import hybrid_model, ritz, without_exchange
from minikcw.units import Array

_TOP_LEVELS = 8  # among which the hybrid may put another one highest


def gap_between(base: GroundState, bands: MeshBands, exchange: ExactExchange, top: int, bottom: int) -> float:
    """From the highest occupied level at the point `top` to the lowest empty one at `bottom`, in a closed shell."""
    model = hybrid_model(base.model, exchange)
    [kohn_sham] = without_exchange(model, base.electrons)
    filled, fock = model.num_occupied, Fock(model, exchange)
    occupied = replace(bands, irreducible=tuple(states.lowest(filled) for states in bands.irreducible), spins=())

    def levels(states: BlochStates, part: slice) -> Array:
        some = BlochStates(states.basis, states.coefficients[:, part], states.energies[part])
        return ritz(kohn_sham, fock.apply(occupied, some))[0].states.energies

    below, above = (bands.irreducible[bands.wedge.source[k]] for k in (top, bottom))
    first = whole_levels(below.energies, filled - _TOP_LEVELS) if filled > _TOP_LEVELS else 0
    last = max(whole_levels(above.energies, filled + EMPTY_LEVELS), filled + 1)
    return float(np.min(levels(above, slice(filled, last))) - np.max(levels(below, slice(first, filled))))
