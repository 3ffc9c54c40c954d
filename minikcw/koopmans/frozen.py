"""A whole electron in or out of one orbital, with nothing relaxed: the xc term, on the supercell of the mesh."""

from collections.abc import Sequence

import numpy as np

from minikcw.dft.bands import Channel, MeshBands
from minikcw.dft.model import Model
from minikcw.dft.scf import band_density
from minikcw.koopmans.products import SupercellProducts
from minikcw.koopmans.remainder import Remainder
from minikcw.planewaves.basis import Symmetriser
from minikcw.planewaves.fft import Grid, smooth_size, triple
from minikcw.units import Array
from minikcw.wannier.orbitals import Orbitals


class FrozenElectron:
    """The ground state is that of the mesh's own states. With the SCF's, ρ↑ − |w|² could go negative.

    `rough` takes an eighth of the points, which is enough to compare the two orders for a smooth orbital.
    `others` holds a magnet's other channel, unless that has no electrons.
    """

    def __init__(
        self, model: Model, bands: MeshBands, orbitals: Orbitals, rough: bool = False, others: Sequence[Channel] = ()
    ) -> None:
        mesh, basis = bands.mesh, model.density_basis
        grid = triple([smooth_size(n // 2 + 2) for n in model.least_grid.tolist()]) if rough else model.grid
        self.occupied, self.shape = orbitals.occupied, triple(np.multiply(grid, mesh.shape))
        self.products = SupercellProducts(model, mesh, orbitals.on_mesh(bands, model.shortcuts.dtype))
        symmetrise, spins = (
            Symmetriser(basis, bands.group.without_time_reversal()),
            np.zeros((model.spin.channels, len(basis)), complex),
        )
        for density, (own, states) in zip(spins, [(model, bands), *((h.model, b) for h, b in others)], strict=False):
            density += band_density(own, states.irreducible, states.wedge.weights)
        slopes = 2j * np.pi * basis.miller * mesh.shape if model.xc.functional.has_gradient else basis.miller[:, :0]
        fields = (np.column_stack([d, slopes * d[:, None]]) for d in symmetrise(spins) + model.xc.core / 2)
        ground = np.array([basis.sampled(own, grid).real for own in fields])
        self.remainder = Remainder(model.xc.functional, mesh.supercell(model.structure.cell), ground)

    def _change(self, n: int, orbital: Grid) -> Array:
        density = np.abs(orbital.values)[None]
        density *= -density if self.occupied[n] else density
        return density

    def xc_energy(self, n: int) -> float:
        """The xc part of Π⁰."""
        return self.remainder(self._change(n, self.products.orbital(n, self.shape)))[0]

    def difference(self, n: int) -> float:
        """Π⁰ less its second order."""
        change = self._change(n, self.products.orbital(n, self.shape))
        return self.remainder(change)[0] - self.remainder(change, linear=True)[0]

    def xc_elements(self, n: int) -> Array:
        """⟨w_km|v_xc↑[ρ + n] − v_xc↑[ρ]|w_n⟩ for all k and m."""
        orbital = self.products.orbital(n, self.shape)
        orbital.values *= self.remainder(self._change(n, orbital))[1][0]
        return self.products.projections(orbital)
