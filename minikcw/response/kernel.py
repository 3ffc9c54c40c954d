"""The Hartree–exchange–correlation kernel, in its channels, theory eqs. (8) and (30)."""

from dataclasses import dataclass, replace

import numpy as np

from minikcw.dft.model import Model
from minikcw.dft.xc import PolarisedKernel, XcKernel
from minikcw.planewaves.bandgrid import real_type
from minikcw.planewaves.basis import PlaneWaves
from minikcw.units import Array

_COARSE_FLOOR = 1e-4  # of the density: f_xc grows without bound below it, and would magnify a coarse grid's errors


@dataclass(frozen=True, eq=False)
class Kernel:
    """f = v_H + f_xc, where either term may be absent. It acts on a density of one or more components.

    An orbital's density has one row, and a spinor's three more for the spin. `sources` says which row, if any, enters
    each component.
    """

    model: Model
    hartree: bool
    xc: XcKernel | PolarisedKernel | None
    coarse_xc: XcKernel | PolarisedKernel | None = None  # on the grid on which the response is iterated
    sources: tuple[int | None, ...] = (0,)

    def on_components(self, basis: PlaneWaves, densities: Array, dtype: type = complex) -> Array:
        """The potentials f·ρ, in the same basis. `dtype` is that of ρ(r)."""
        potentials = np.zeros(densities.shape, complex)
        if self.hartree:
            potentials += self.model.coulomb(basis) * densities.sum(axis=0)
        return potentials if self.xc is None else potentials + self.xc.on_components(basis, densities, dtype)

    def _components(self, rows: Array) -> Array:
        return np.array([0 * rows[0] if row is None else rows[row] for row in self.sources])

    def __call__(self, basis: PlaneWaves, density: Array, dtype: type = complex) -> Array:
        """For a density in the first component, the potential there."""
        return self.on_components(basis, self._components(density[None]), dtype)[0]

    def of_orbital(self, basis: PlaneWaves, rows: Array) -> Array:
        """All components, for an orbital's ρ_q, which is real at q = 0, and has the precision of the orbitals."""
        dtype = self.model.shortcuts.dtype
        return self.on_components(basis, self._components(rows), dtype if basis.k.any() else real_type(dtype))


@dataclass(frozen=True, eq=False)
class HxcKernel:
    """`channels` never mix. They are charge and spin, or in a magnet a single one with the two spins as components."""

    channels: tuple[Kernel, ...]
    same_spin: Kernel  # f↑↑

    def on_itself(self, basis: PlaneWaves, rows: Array) -> Array:
        """The potential that an orbital's density makes for that orbital, row by row."""
        if self.same_spin.model.spin.components == 1:
            return self.same_spin.of_orbital(basis, rows)[:1]
        potentials = np.vstack([channel.of_orbital(basis, rows) for channel in self.channels])
        return np.pad(potentials, ((0, len(rows) - len(potentials)), (0, 0)))


def hxc_kernel(
    model: Model, density: Array, rpa: bool = False, spin_channel: bool = True, magnetisation: Array | None = None
) -> HxcKernel:
    """`rpa` drops f_xc. Without `spin_channel` the kernel is that of a spin-unpolarised calculation.

    With a `magnetisation`, the first component is the spin that it counts as positive.
    """
    grids = model.xc, replace(model.xc, grid=model.band_grid("coarse").shape, floor=_COARSE_FLOOR)
    if magnetisation is not None:
        spins = (density + magnetisation) / 2, (density - magnetisation) / 2
        fine, coarse = (None if rpa else xc.polarised_kernel(*spins) for xc in grids)
        return HxcKernel((both := Kernel(model, True, fine, coarse, (0, None)),), both)
    charge, coarse_charge = (None if rpa else xc.kernel(density, "charge") for xc in grids)
    first = Kernel(model, True, charge, coarse_charge)
    if charge is None or not spin_channel:
        return HxcKernel((first,), first)
    spin, coarse_spin = (xc.kernel(density, "spin") for xc in grids)
    second = Kernel(model, False, spin, coarse_spin, (0,) if model.spin.components == 1 else (1, 2, 3))
    return HxcKernel((first, second), Kernel(model, True, charge + spin))
