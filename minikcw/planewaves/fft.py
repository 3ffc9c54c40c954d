"""Planned three-dimensional FFTs of whole grids.

Plans are made with FFTW_ESTIMATE: it takes no time, and unlike measured plans it gives the same bits in every run.
"""

import threading
from functools import lru_cache

import numpy as np
import pyfftw

from minikcw.units import Array, Triple

FLAGS = ("FFTW_ESTIMATE",)


class Grid:
    """An array with its in-place transforms. Neither direction is normalised."""

    def __init__(self, shape: tuple[int, ...], dtype: type) -> None:
        self.values: Array = pyfftw.empty_aligned(shape, dtype)
        self.to_reciprocal, self.to_real = (
            pyfftw.FFTW(self.values, self.values, axes=(0, 1, 2), direction=direction, flags=FLAGS).execute
            for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
        )


@lru_cache(maxsize=256)
def _grid(shape: tuple[int, ...], thread: int) -> Grid:
    return Grid(shape, np.complex128)


def fft3(values: Array) -> Array:
    """Σ_r f(r) exp(−iG·r)."""
    grid = _grid(values.shape, threading.get_ident())
    grid.values[...] = values
    grid.to_reciprocal()
    return grid.values.copy()


def ifft3(coefficients: Array) -> Array:
    """Σ_G f_G exp(iG·r)."""
    grid = _grid(coefficients.shape, threading.get_ident())
    grid.values[...] = coefficients
    grid.to_real()
    return grid.values.copy()


def smooth_size(least: int, factor: int = 1) -> int:
    """The first multiple of `factor` from `least` on whose only prime factors are 2, 3 and 5."""
    size = -(-least // factor) * factor
    while 30**12 % size:
        size += factor
    return size


def triple(values: Array | list[int]) -> Triple:
    first, second, third = (int(value) for value in values)
    return first, second, third
