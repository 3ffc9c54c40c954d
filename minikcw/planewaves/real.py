"""Real functions, in a basis whose waves K come in pairs ±K.

A real function is held as the real numbers Re c(K) − Im c(K), which keep scalar products. Two such columns, read as
one complex column, are the function f + i·g, so they go through every real operator together.
"""

import numpy as np

from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.loops import compiled
from minikcw.units import Array


@compiled
def _mix(source: Array, mirror: Array, factor: complex) -> Array:
    """factor·source(K) + factor*·source(−K)."""
    own, other, target = source.dtype.type(factor), source.dtype.type(np.conj(factor)), np.empty_like(source)
    for g in range(len(source)):
        here, there, out = source[g], source[mirror[g]], target[g]
        for n in range(len(out)):
            out[n] = own * here[n] + other * there[n]
    return target


class RealFunctions:
    def __init__(self, mirror: Array) -> None:
        """`mirror` is the row of −K for each K."""
        self.mirror = mirror

    @classmethod
    def within(cls, basis: PlaneWaves) -> "RealFunctions | None":
        """None unless the basis holds −K with every K."""
        if np.abs(2 * basis.k - np.rint(2 * basis.k)).max() > 1e-12:
            return None
        opposite = PlaneWaves(basis.reciprocal, -basis.k, -basis.miller).relabelled(basis.k)
        mirror = basis.take_from(opposite, np.arange(1, len(basis) + 1)[:, None])[:, 0] - 1
        return cls(mirror) if mirror.min() >= 0 else None

    def parts(self, coefficients: Array) -> Array:
        """The real and the imaginary part of each function, side by side, from its Fourier coefficients."""
        return _mix(np.ascontiguousarray(coefficients), self.mirror, 0.5 + 0.5j).view(coefficients.real.dtype)

    def paired(self, functions: Array) -> Array:
        """The Fourier coefficients of an even number of real functions, two in each column."""
        return _mix(functions.view(np.result_type(functions, np.complex64)), self.mirror, 0.5 - 0.5j)

    def coefficients(self, functions: Array) -> Array:
        """The same, one in each column."""
        return _mix(functions.astype(np.result_type(functions, np.complex64), order="C"), self.mirror, 0.5 - 0.5j)

    def spanning(self, coefficients: Array) -> Array:
        """As many real functions as there are columns, that best hold those columns."""
        parts, count = self.parts(coefficients), coefficients.shape[1]
        if np.abs(parts[:, 1::2]).max() < 1e-6 * np.abs(parts[:, ::2]).max():
            return np.ascontiguousarray(parts[:, ::2])
        gram = (parts.T @ parts).astype(float)
        scales = np.repeat(gram.diagonal().reshape(-1, 2).sum(axis=1) + 1e-30, 2) ** -0.5
        axes = np.linalg.eigh(gram * scales * scales[:, None])[1][:, count:]
        return parts @ (scales[:, None] * axes).astype(parts.dtype)
