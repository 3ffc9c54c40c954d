"""The exchange–correlation term on the real-space grid: its energy, its potential and its spin-resolved kernel."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from minikcw.dft.dual import derivative, second_derivative
from minikcw.dft.functionals import FUNCTIONALS, Functional
from minikcw.dft.xc_loops import EMPTY, NO_GRADIENT, xc_unpolarised
from minikcw.planewaves.basis import PlaneWaves
from minikcw.units import Array, Triple

Channel = Literal["charge", "spin"]


def gradient(basis: PlaneWaves, coefficients: Array, grid: Triple, dtype: type = complex) -> Array:
    return np.array([basis.to_real(1j * component * coefficients, grid, dtype) for component in basis.vectors.T])


def divergence(basis: PlaneWaves, field: Array) -> Array:
    """Fourier coefficients of ∇·field."""
    return np.sum([1j * k * basis.from_real(f) for k, f in zip(basis.vectors.T, field, strict=True)], axis=0)


@dataclass(frozen=True, eq=False)
class XcKernel:
    """f_xc in one channel, theory eq. (8), as the second variation of the energy under a change d of the density:

    δ²E = ∫ a d² + 2b d (∇n·∇d) + c (∇n·∇d)² + g |∇d|².  Without gradient terms there is only a.
    """

    a: Array
    gradient_terms: tuple[Array, Array, Array, Array] | None  # b, c, g and ∇n

    def __add__(self, other: "XcKernel") -> "XcKernel":
        if self.gradient_terms is None or other.gradient_terms is None:
            return XcKernel(self.a + other.a, None)
        (b, c, g, grad_n), (other_b, other_c, other_g, _) = self.gradient_terms, other.gradient_terms
        return XcKernel(self.a + other.a, (b + other_b, c + other_c, g + other_g, grad_n))

    def apply(self, basis: PlaneWaves, density: Array, dtype: type = complex) -> Array:
        """f_xc·d for a density of any wave vector, in the same basis. `dtype` is that of d(r)."""
        d = basis.to_real(density, self.a.shape, dtype)
        if self.gradient_terms is None:
            return basis.from_real(np.multiply(self.a, d, out=d))
        b, c, g, grad_n = self.gradient_terms
        grad_d = gradient(basis, density, self.a.shape, dtype)
        along = np.sum(grad_n * grad_d, axis=0)
        return basis.from_real(self.a * d + b * along) - divergence(basis, (b * d + c * along) * grad_n + g * grad_d)


@dataclass(frozen=True, eq=False)
class ExchangeCorrelation:
    """Densities and potentials are Fourier coefficients in `basis`. The core density is added to every density."""

    functional: Functional
    basis: PlaneWaves
    grid: Triple
    volume: float
    core: Array
    floor: float = EMPTY  # lower densities count as this

    def _on_grid(self, density: Array) -> tuple[Array, Array, Any, Any, Any]:
        """|n| kept away from zero, its sign (0 where it is empty), σ, ∇n, and 1 where the gradient counts."""
        n = self.basis.to_real(density, self.grid, float)
        sign, n = np.sign(n) * (np.abs(n) > EMPTY), np.maximum(np.abs(n), self.floor)
        if not self.functional.has_gradient:
            return n, sign, 0.0, None, 0.0
        counts = 1.0 * (n > NO_GRADIENT)
        grad_n = gradient(self.basis, density, self.grid, float) * counts
        return n, sign, np.sum(grad_n**2, axis=0), grad_n, counts

    def _integrated(self, sign: Array, grad_n: Any, e: Array, by_n: Array, by_sigma: Any) -> tuple[float, Array]:
        """E = ∫ e(n, σ) and v = ∂e/∂n − ∇·(2 ∂e/∂σ ∇n)."""
        potential = self.basis.from_real(by_n * np.abs(sign))
        if grad_n is not None:
            potential -= divergence(self.basis, 2 * by_sigma * grad_n)
        return float(self.volume * np.vdot(e, sign) / e.size), potential

    def _energy_and_potential(self, energy_density: Any, density: Array, *zeta: Array) -> tuple[float, Array]:
        n, sign, sigma, grad_n, _ = self._on_grid(density)
        e, by_n = derivative(energy_density, [n, sigma, *zeta], 0)
        by_sigma = None if grad_n is None else derivative(energy_density, [n, sigma, *zeta], 1)[1]
        return self._integrated(sign, grad_n, e, by_n, by_sigma)

    def evaluate(self, density: Array) -> tuple[float, Array]:
        """E_xc and v_xc of an unpolarised valence density."""
        if self.functional not in FUNCTIONALS.values():  # only those are compiled
            return self._energy_and_potential(self.functional.energy, density + self.core)
        n, sign, sigma, grad_n, _ = self._on_grid(density + self.core)
        values = xc_unpolarised(n.ravel(), np.zeros(0) if grad_n is None else sigma.ravel(), self.functional.constants)
        return self._integrated(sign, grad_n, *values.reshape(3, *n.shape))

    def evaluate_polarised(self, up: Array, down: Array) -> tuple[float, Array]:
        """E_xc and the two potentials (v↑, v↓). Each spin gets half the core density."""
        exchange = [self._energy_and_potential(self.functional.exchange, 2 * d + self.core) for d in (up, down)]
        n, sign, sigma, _, _ = self._on_grid(up + down + self.core)
        zeta = np.clip(self.basis.to_real(up - down, self.grid, float) / n, -1 + 1e-9, 1 - 1e-9)
        energy, common = self._energy_and_potential(self.functional.correlation, up + down + self.core, zeta)
        by_zeta = derivative(self.functional.correlation, [n, sigma, zeta], 2)[1] * np.abs(sign) / n
        potentials = [
            v_x + common + self.basis.from_real(by_zeta * (spin - zeta))
            for spin, (_, v_x) in zip((1, -1), exchange, strict=True)
        ]
        return energy + (exchange[0][0] + exchange[1][0]) / 2, np.array(potentials)

    def kernel(self, density: Array, channel: Channel) -> XcKernel:
        """(f↑↑ + f↑↓)/2 for the charge channel, (f↑↑ − f↑↓)/2 for the spin channel, at an unpolarised density.

        Exchange acts within one spin, so it is the same in both. Correlation depends on the spin only through ζ.
        """
        n, sign, sigma, grad_n, counts = self._on_grid(density + self.core)
        e = self.functional.energy if channel == "charge" else self.functional.exchange
        a = second_derivative(e, [n, sigma], 0, 0)
        if channel == "spin":
            a = a + second_derivative(self.functional.correlation, [n, sigma, 0.0], 2, 2) / n**2
        positive = sign > 0  # in a vacuum the density rings about zero; where it is negative, kcw.x has no kernel
        if grad_n is None:
            return XcKernel(a * positive, None)
        b = 2 * second_derivative(e, [n, sigma], 0, 1)
        c = 4 * second_derivative(e, [n, sigma], 1, 1)
        g = 2 * derivative(e, [n, sigma], 1)[1]
        return XcKernel(a * positive, (b * counts, c * counts, g * counts, grad_n))
