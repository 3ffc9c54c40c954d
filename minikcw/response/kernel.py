"""The Hartree–exchange–correlation kernel, in its two spin channels, theory eq. (8)."""

from dataclasses import dataclass, replace

import numpy as np

from minikcw.dft.model import Model
from minikcw.dft.xc import XcKernel
from minikcw.planewaves.bandgrid import real_type
from minikcw.planewaves.basis import PlaneWaves
from minikcw.units import Array

_COARSE_FLOOR = 1e-4  # of the density: f_xc grows without bound below it, and would magnify a coarse grid's errors


@dataclass(frozen=True, eq=False)
class Kernel:
    """f = v_H + f_xc, where either term may be absent."""

    model: Model
    hartree: bool
    xc: XcKernel | None
    coarse_xc: XcKernel | None = None  # on the grid on which the response is iterated

    def __call__(self, basis: PlaneWaves, density: Array, dtype: type = complex) -> Array:
        """The potential f·ρ, in the same basis. `dtype` is that of ρ(r)."""
        potential = self.model.coulomb(basis) * density if self.hartree else np.zeros(len(basis), complex)
        return potential if self.xc is None else potential + self.xc.apply(basis, density, dtype)

    def of_orbital(self, basis: PlaneWaves, density: Array) -> Array:
        """The same for an orbital's ρ_q, which is real at q = 0, and has the precision of the orbitals."""
        dtype = self.model.shortcuts.dtype
        return self(basis, density, dtype if basis.k.any() else real_type(dtype))


@dataclass(frozen=True, eq=False)
class HxcKernel:
    channels: tuple[Kernel, ...]  # charge, then spin. On a closed-shell ground state they never mix
    same_spin: Kernel  # their sum, f↑↑


def hxc_kernel(model: Model, density: Array, rpa: bool = False, spin_channel: bool = True) -> HxcKernel:
    """`rpa` drops f_xc. Without `spin_channel` the kernel is that of a spin-unpolarised calculation."""
    coarse = replace(model.xc, grid=model.band_grid("coarse").shape, floor=_COARSE_FLOOR)
    charge, coarse_charge = (None if rpa else xc.kernel(density, "charge") for xc in (model.xc, coarse))
    first = Kernel(model, True, charge, coarse_charge)
    if charge is None or not spin_channel:
        return HxcKernel((first,), first)
    spin, coarse_spin = (xc.kernel(density, "spin") for xc in (model.xc, coarse))
    return HxcKernel((first, Kernel(model, False, spin, coarse_spin)), Kernel(model, True, charge + spin))
