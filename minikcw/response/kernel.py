"""The Hartree–exchange–correlation kernel, in its two spin channels, theory eq. (8)."""

from dataclasses import dataclass

import numpy as np

from minikcw.dft.model import Model
from minikcw.dft.xc import XcKernel
from minikcw.planewaves.basis import PlaneWaves
from minikcw.units import Array


@dataclass(frozen=True, eq=False)
class Kernel:
    """f = v_H + f_xc, where either term may be absent."""

    model: Model
    hartree: bool
    xc: XcKernel | None

    def __call__(self, basis: PlaneWaves, density: Array) -> Array:
        """The potential f·ρ, in the same basis."""
        potential = self.model.coulomb(basis) * density if self.hartree else np.zeros(len(basis), complex)
        return potential if self.xc is None else potential + self.xc.apply(basis, density)


@dataclass(frozen=True, eq=False)
class HxcKernel:
    channels: tuple[Kernel, ...]  # charge, then spin. On a closed-shell ground state they never mix
    same_spin: Kernel  # their sum, f↑↑


def hxc_kernel(model: Model, density: Array, rpa: bool = False, spin_channel: bool = True) -> HxcKernel:
    """`rpa` drops f_xc. Without `spin_channel` the kernel is that of a spin-unpolarised calculation."""
    charge = Kernel(model, True, None if rpa else model.xc.kernel(density, "charge"))
    if charge.xc is None or not spin_channel:
        return HxcKernel((charge,), charge)
    spin = model.xc.kernel(density, "spin")
    return HxcKernel((charge, Kernel(model, False, spin)), Kernel(model, True, charge.xc + spin))
