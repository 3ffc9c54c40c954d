"""The exchange–correlation term on the real-space grid: its energy, its potential and its spin-resolved kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from minikcw.dft.dual import derivative, second_derivative
from minikcw.dft.functionals import FUNCTIONALS, Functional
from minikcw.dft.xc_loops import EMPTY, NO_GRADIENT, RINGING, xc_of_ground, xc_unpolarised
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.columns import parts
from minikcw.planewaves.derivative import divergence, gradient
from minikcw.runtime.compiler import compiled
from minikcw.units import Array, Triple

Channel = Literal["charge", "spin"]

_LEAST_SHARE = 1e-6  # of the density that either spin counts as having


def _where(counts: Array, function: Callable[..., Array], *fields: Any) -> Array:
    """The function of these fields at the points that count, and zero at the rest, which in a vacuum are most."""
    values = np.zeros(counts.shape)
    values[counts] = function(*(field[counts] if np.ndim(field) else field for field in fields))
    return values


@compiled
def _vary(d: Array, grad_d: Array, a: Array, b: Array, c: Array, g: Array, grad_n: Array) -> None:
    """Replaces d and ∇d by half the slopes of `XcKernel`'s form with each. The last axis is for Re and Im."""
    for r in range(len(d)):
        for p in range(d.shape[1]):
            along = grad_n[0, r] * grad_d[0, r, p] + grad_n[1, r] * grad_d[1, r, p] + grad_n[2, r] * grad_d[2, r, p]
            for i in range(3):
                grad_d[i, r, p] = (b[r] * d[r, p] + c[r] * along) * grad_n[i, r] + g[r] * grad_d[i, r, p]
            d[r, p] = a[r] * d[r, p] + b[r] * along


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
        flux, (*bcg, grad_n) = gradient(basis, d), self.gradient_terms
        terms = *(term.ravel() for term in (self.a, *bcg)), grad_n.reshape(3, -1)
        _vary(parts(d).reshape(d.size, -1), parts(flux).reshape(3, d.size, -1), *terms)
        return basis.from_real(d - divergence(basis, flux))

    def on_components(self, basis: PlaneWaves, densities: Array, dtype: type = complex) -> Array:
        return np.array([self.apply(basis, density, dtype) for density in densities])


@dataclass(frozen=True, eq=False)
class PolarisedKernel:
    """f_xc of a magnet, theory eq. (30): the same form for the changes d_s of the two spins, with d their sum,

    δ²E = ∫ Σ_st a_st d_s d_t + 2 Σ_s b_s d_s (∇n·∇d) + c (∇n·∇d)² + g |∇d|², plus exchange within each spin.
    """

    a: Array
    gradient_terms: tuple[Array, Array, Array, Array] | None
    exchange: tuple[XcKernel, ...] = ()  # without gradient terms, `a` includes it

    def on_components(self, basis: PlaneWaves, densities: Array, dtype: type = complex) -> Array:
        grid = self.a.shape[2:]
        d = np.array([basis.to_real(density, grid, dtype) for density in densities])
        local = self.a[:, 0] * d[0] + self.a[:, 1] * d[1]
        if self.gradient_terms is None:
            return np.array([basis.from_real(own) for own in local])
        b, c, g, grad_n = self.gradient_terms
        grad_d = gradient(basis, d.sum(axis=0))
        along = np.sum(grad_n * grad_d, axis=0)
        common = divergence(basis, (np.sum(b * d, axis=0) + c * along) * grad_n + g * grad_d)
        spins = zip(local + b * along, self.exchange, densities, strict=True)
        return np.array([basis.from_real(own - common) + f.apply(basis, density, dtype) for own, f, density in spins])


@dataclass(frozen=True, eq=False)
class ExchangeCorrelation:
    """Densities and potentials are Fourier coefficients in `basis`. The core density is added to every density."""

    functional: Functional
    basis: PlaneWaves
    grid: Triple
    volume: float
    core: Array
    floor: float = EMPTY  # lower densities count as this

    @cached_property
    def _reach(self) -> Array:
        return np.asarray(np.abs(self.basis.miller).max(axis=0))

    def _on_grid(self, density: Array) -> tuple[Array, Array, Any, Any, Any]:
        """|n| kept away from zero, its sign (0 where it is empty), σ, ∇n, and 1 where the gradient counts."""
        values = self.basis.to_real(density, self.grid, float)
        sign, n = np.sign(values) * (np.abs(values) > EMPTY), np.maximum(np.abs(values), self.floor)
        if not self.functional.has_gradient:
            return n, sign, 0.0, None, 0.0
        counts = 1.0 * (n > NO_GRADIENT)
        if np.all(2 * self._reach < self.grid):
            grad_n = gradient(self.basis, values)
        else:  # a coarse grid's values do not tell their gradient
            grad_n = np.array([self.basis.to_real(1j * k * density, self.grid, float) for k in self.basis.vectors.T])
        grad_n *= counts
        return n, sign, np.einsum("i...,i...->...", grad_n, grad_n), grad_n, counts

    def _integrated(self, sign: Array, grad_n: Any, e: Array, by_n: Array, by_sigma: Any) -> tuple[float, Array]:
        """E = ∫ e(n, σ) and v = ∂e/∂n − ∇·(2 ∂e/∂σ ∇n)."""
        potential = by_n * np.abs(sign)
        if grad_n is not None:
            potential -= divergence(self.basis, 2 * by_sigma * grad_n)
        return float(self.volume * np.vdot(e, sign) / e.size), self.basis.from_real(potential)

    def evaluate(self, density: Array) -> tuple[float, Array]:
        """E_xc and v_xc of an unpolarised valence density."""
        n, sign, sigma, grad_n, _ = self._on_grid(density + self.core)
        if self.functional not in FUNCTIONALS.values():  # only those are compiled
            e, by_n = derivative(self.functional.energy, [n, sigma], 0)
            return self._integrated(sign, grad_n, e, by_n, derivative(self.functional.energy, [n, sigma], 1)[1])
        values = xc_unpolarised(n.ravel(), np.zeros(0) if grad_n is None else sigma.ravel(), self.functional.constants)
        return self._integrated(sign, grad_n, *values.reshape(3, *n.shape))

    def evaluate_polarised(self, up: Array, down: Array, as_pw: bool = False) -> tuple[float, Array]:
        """E_xc and the two potentials (v↑, v↓). Each spin gets half the core density.

        The core density rings, so a spin's density can be negative. `as_pw` treats such points as pw.x does, and
        the potential there is then not quite the energy's slope.
        """
        fields = np.zeros((np.prod(self.grid), 2, 4))
        for spin, density in enumerate((up + self.core / 2, down + self.core / 2)):
            fields[:, spin, 0] = (values := self.basis.to_real(density, self.grid, float)).ravel()
            if self.functional.has_gradient:
                fields[:, spin, 1:] = gradient(self.basis, values).reshape(3, -1).T
        energies, slopes = xc_of_ground(fields, self.functional.constants, as_pw)
        slopes = np.moveaxis(slopes.reshape(*self.grid, 2, 4), (3, 4), (0, 1))
        potentials = np.ascontiguousarray(slopes[:, 0])
        if self.functional.has_gradient:
            potentials -= [divergence(self.basis, own[1:]) for own in slopes]
        return float(self.volume * energies.mean()), np.array([self.basis.from_real(own) for own in potentials])

    def kernel(self, density: Array, channel: Channel) -> XcKernel:
        """(f↑↑ + f↑↓)/2 for the charge channel, (f↑↑ − f↑↓)/2 for the spin channel, at an unpolarised density.

        Exchange acts within one spin, so it is the same in both. Correlation depends on the spin only through ζ.
        """
        if channel == "charge":
            return self._second_variation(self.functional.energy, density + self.core)
        n, sign, sigma, _, _ = self._on_grid(density + self.core)
        exchange = self._second_variation(self.functional.exchange, density + self.core)
        stiffness = _where(
            sign > 0, lambda *x: second_derivative(self.functional.correlation, [*x, 0.0], 2, 2), n, sigma
        )
        return XcKernel(exchange.a + stiffness / n**2, exchange.gradient_terms)

    def _second_variation(self, e: Any, density: Array) -> XcKernel:
        n, sign, sigma, grad_n, counts = self._on_grid(density)
        # In a vacuum the density rings about zero. Where it is negative, kcw.x has no kernel.
        a = _where(sign > 0, lambda *x: second_derivative(e, list(x), 0, 0), n, sigma)
        if grad_n is None:
            return XcKernel(a, None)
        b = _where(counts > 0, lambda *x: 2 * second_derivative(e, list(x), 0, 1), n, sigma)
        c = _where(counts > 0, lambda *x: 4 * second_derivative(e, list(x), 1, 1), n, sigma)
        g = _where(counts > 0, lambda *x: 2 * derivative(e, list(x), 1)[1], n, sigma)
        return XcKernel(a, (b, c, g, grad_n))

    def polarised_kernel(self, up: Array, down: Array) -> PolarisedKernel:
        """All of f↑↑, f↑↓ and f↓↓. Each spin gets half the core density."""

        def correlation(first: Any, second: Any, sigma: Any) -> Any:
            return self.functional.correlation(first + second, sigma, (first - second) / (first + second))

        n, _, sigma, grad_n, counts = self._on_grid(up + down + self.core)
        spins = np.array([self.basis.to_real(own + self.core / 2, self.grid, float) for own in (up, down)])
        point, positive = [*np.maximum(spins, np.maximum(self.floor / 2, _LEAST_SHARE * n)), sigma], spins > EMPTY / 2
        counted = spins.min(axis=0) > -RINGING  # as in kcw.x
        own, mixed, other = (second_derivative(correlation, point, s, t) for s, t in ((0, 0), (0, 1), (1, 1)))
        a = np.array([[own, mixed], [mixed, other]]) * (positive & positive[:, None] & counted)
        exchange = [  # of E_x[2n↑]/2 + E_x[2n↓]/2
            self._second_variation(lambda *x: 2 * self.functional.exchange(*x), 2 * d + self.core) for d in (up, down)
        ]
        if grad_n is None:
            a[[0, 1], [0, 1]] += [kernel.a * counted for kernel in exchange]
            return PolarisedKernel(a, None)
        counts = counts * counted
        b = 2 * np.array([second_derivative(correlation, point, s, 2) for s in (0, 1)]) * positive
        c, g = 4 * second_derivative(correlation, point, 2, 2), 2 * derivative(correlation, point, 2)[1]
        return PolarisedKernel(a, (b * counts, c * counts, g * counts, grad_n), tuple(exchange))
