"""Exchange and correlation energies per volume, as functions of n, σ = |∇n|² and the polarisation ζ.

ζ = None means unpolarised. Derivatives come from evaluating these same formulas on dual numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from minikcw.dft.dual import exp, log, plain

# The fits for the unpolarised and the polarised gas, and for the spin stiffness.
PERDEW_WANG = (
    (0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294),
    (0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517),
    (0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671),
)
STIFFNESS_SCALE = 1.709921
PERDEW_ZUNGER = (
    (-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116),
    (-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048),
)


def _spin_interpolation(zeta: Any) -> Any:
    return ((1 + zeta) ** (4 / 3) + (1 - zeta) ** (4 / 3) - 2) / (2 ** (4 / 3) - 2)


def perdew_wang(rs: Any, zeta: Any) -> Any:
    """Correlation energy per electron of Perdew and Wang, Phys. Rev. B 45, 13244 (1992)."""
    x = rs**0.5

    def fit(a: float, a1: float, b1: float, b2: float, b3: float, b4: float) -> Any:
        return -2 * a * (1 + a1 * rs) * log(1 + 1 / (2 * a * x * (b1 + x * (b2 + x * (b3 + x * b4)))))

    unpolarised = fit(*PERDEW_WANG[0])
    if zeta is None:
        return unpolarised
    polarised = fit(*PERDEW_WANG[1])
    stiffness = -fit(*PERDEW_WANG[2])
    f, zeta4 = _spin_interpolation(zeta), zeta * zeta * zeta * zeta
    return unpolarised + stiffness * f * (1 - zeta4) / STIFFNESS_SCALE + (polarised - unpolarised) * f * zeta4


def perdew_zunger(rs: Any, zeta: Any) -> Any:
    """Correlation energy per electron of Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)."""
    dense = 1.0 * (plain(rs) < 1)

    def fit(gamma: float, b1: float, b2: float, a: float, b: float, c: float, d: float) -> Any:
        return dense * ((a + c * rs) * log(rs) + b + d * rs) + (1 - dense) * gamma / (1 + b1 * rs**0.5 + b2 * rs)

    unpolarised = fit(*PERDEW_ZUNGER[0])
    if zeta is None:
        return unpolarised
    polarised = fit(*PERDEW_ZUNGER[1])
    return unpolarised + _spin_interpolation(zeta) * (polarised - unpolarised)


BETA = 0.06672455060314922
GAMMA = (1 - np.log(2)) / np.pi**2
MU = BETA * np.pi**2 / 3
KAPPA = 0.804


@dataclass(frozen=True)
class Functional:
    """Slater exchange and a local correlation, with the gradient terms of Phys. Rev. Lett. 77, 3865 (1996) or not.

    PBEsol, Phys. Rev. Lett. 100, 136406 (2008), has the same form with another β and μ.
    """

    name: str
    local_correlation: Callable[[Any, Any], Any]
    has_gradient: bool
    beta: float = BETA
    mu: float = MU

    @property
    def constants(self) -> tuple[bool, float, float]:
        """For compiled loops: whether the local correlation is Perdew and Zunger's, β and μ."""
        return self.local_correlation is perdew_zunger, self.beta, self.mu

    def exchange(self, n: Any, sigma: Any) -> Any:
        """Of an unpolarised density. Otherwise E_x[n↑, n↓] = (E_x[2n↑] + E_x[2n↓])/2."""
        fermi = (3 * np.pi**2 * n) ** (1 / 3)
        slater = -3 / (4 * np.pi) * fermi * n
        if not self.has_gradient:
            return slater
        s2 = sigma / (4 * fermi * fermi * n * n)
        return slater * (1 + KAPPA - KAPPA / (1 + self.mu / KAPPA * s2))

    def correlation(self, n: Any, sigma: Any, zeta: Any = None) -> Any:
        rs = (4 * np.pi / 3 * n) ** (-1 / 3)
        local = self.local_correlation(rs, zeta)
        if not self.has_gradient:
            return n * local
        phi = 1.0 if zeta is None else ((1 + zeta) ** (2 / 3) + (1 - zeta) ** (2 / 3)) / 2
        screening2 = 4 / np.pi * (9 * np.pi / 4) ** (1 / 3) / rs
        t2 = sigma / (4 * phi * phi * screening2 * n * n)
        scale = GAMMA * phi * phi * phi
        at2 = self.beta / GAMMA / (exp(-local / scale) - 1) * t2
        return n * (local + scale * log(1 + self.beta / GAMMA * t2 * (1 + at2) / (1 + at2 + at2 * at2)))

    def energy(self, n: Any, sigma: Any) -> Any:
        return self.exchange(n, sigma) + self.correlation(n, sigma)


FUNCTIONALS = {
    "lda": Functional("LDA", perdew_wang, has_gradient=False),
    "lda-pz": Functional("LDA (PZ)", perdew_zunger, has_gradient=False),
    "pbe": Functional("PBE", perdew_wang, has_gradient=True),
    "pbesol": Functional("PBEsol", perdew_wang, has_gradient=True, beta=0.046, mu=10 / 81),
}
