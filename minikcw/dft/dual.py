"""Dual numbers: exact derivatives of a formula that is written once. Nest them for second derivatives."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

_PIECE = 12_000


class Dual:
    """value + slope·ε, with ε² = 0. Either part may be an array or another Dual."""

    __array_ufunc__ = None  # makes `array * dual` call `__rmul__`

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.slope * other.value + self.value * other.slope)
        return Dual(self.value * other, self.slope * other)

    def __pow__(self, exponent: float) -> "Dual":
        lower = 1 / self.value**0.5 if exponent == 0.5 else self.value ** (exponent - 1)  # a square root is quick
        return Dual(lower * self.value, exponent * lower * self.slope)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Dual":
        return self * -1.0

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __truediv__(self, other: Any) -> "Dual":
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Dual":
        inverse = 1 / self.value
        return Dual(inverse, -(inverse * inverse) * self.slope) * other


def log(x: Any) -> Any:
    return Dual(log(x.value), x.slope / x.value) if isinstance(x, Dual) else np.log(x)


def exp(x: Any) -> Any:
    if not isinstance(x, Dual):
        return np.exp(x)
    value = exp(x.value)
    return Dual(value, value * x.slope)


def plain(x: Any) -> Any:
    """The value, without any derivatives."""
    return plain(x.value) if isinstance(x, Dual) else x


def _in_pieces(function: Callable[..., tuple[Any, ...]], point: list[Any]) -> tuple[Any, ...]:
    """On large arrays a piece at a time, so that the many intermediate results stay in the cache."""
    shape = np.broadcast_shapes(*map(np.shape, point))
    if prod(shape) <= _PIECE:
        return function(*point)
    flat = [np.broadcast_to(x, shape).ravel() if np.ndim(x) else x for x in point]
    pieces = [
        function(*(x[start : start + _PIECE] if np.ndim(x) else x for x in flat))
        for start in range(0, prod(shape), _PIECE)
    ]
    return tuple(np.concatenate(parts).reshape(shape) for parts in zip(*pieces, strict=True))


def derivative(function: Any, point: list[Any], which: int) -> tuple[Any, ...]:
    """f and ∂f/∂x_which at `point`."""

    def at(*xs: Any) -> tuple[Any, Any]:
        result = function(*(Dual(x, 1.0) if i == which else x for i, x in enumerate(xs)))
        return (result.value, result.slope) if isinstance(result, Dual) else (result, 0 * result)

    return _in_pieces(at, point)


def second_derivative(function: Any, point: list[Any], first: int, second: int) -> Any:
    """∂²f/∂x_first ∂x_second at `point`."""

    def at(*xs: Any) -> tuple[Any]:
        arguments = [
            Dual(Dual(x, float(i == second)), Dual(float(i == first), 0.0)) if i in (first, second) else x
            for i, x in enumerate(xs)
        ]
        return (function(*arguments).slope.slope,)

    return _in_pieces(at, point)[0]
