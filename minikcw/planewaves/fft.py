"""Three-dimensional FFTs of whole grids, in the precision of the array. Neither direction is normalised.

FFTW does those in double precision. Its plans are made with FFTW_ESTIMATE, which takes no time and gives the same bits
in every run. Such plans gain nothing from single precision, so SciPy does those transforms, the real ones, and those
of a `Grid`, which is too large to keep a copy of.
"""

import threading
from functools import lru_cache

import numpy as np
import pyfftw
import scipy.fft

from minikcw.units import Array, Triple


class Grid:
    """An array with its in-place transforms."""

    def __init__(self, shape: tuple[int, ...], dtype: type) -> None:
        self.values: Array = np.empty(shape, dtype)

    def to_reciprocal(self) -> None:
        self.values = scipy.fft.fftn(self.values, overwrite_x=True)

    def to_real(self) -> None:
        self.values = scipy.fft.ifftn(self.values, norm="forward", overwrite_x=True)


@lru_cache(maxsize=256)
def _plan(shape: tuple[int, ...], direction: str, thread: int) -> pyfftw.FFTW:
    values = pyfftw.empty_aligned(shape, np.complex128)
    return pyfftw.FFTW(values, values, axes=(0, 1, 2), direction=direction, flags=("FFTW_ESTIMATE",))


def _by_fftw(values: Array, direction: str) -> Array:
    plan = _plan(values.shape, direction, threading.get_ident())
    plan.input_array[...] = values
    plan.execute()
    return np.array(plan.output_array)


def fft3(values: Array) -> Array:
    """Σ_r f(r) exp(−iG·r)."""
    if values.dtype == np.complex64:
        return np.asarray(scipy.fft.fftn(values))
    return _by_fftw(values, "FFTW_FORWARD")


def ifft3(coefficients: Array) -> Array:
    """Σ_G f_G exp(iG·r)."""
    if coefficients.dtype == np.complex64:
        return np.asarray(scipy.fft.ifftn(coefficients, norm="forward"))
    return _by_fftw(coefficients, "FFTW_BACKWARD")


def real_fft3(values: Array) -> Array:
    """`fft3` of a real field, for G_z ≥ 0."""
    return np.asarray(scipy.fft.rfftn(values))


def real_ifft3(coefficients: Array, grid: Triple) -> Array:
    return np.asarray(scipy.fft.irfftn(coefficients, grid, norm="forward", overwrite_x=True))


def sides_for(cell: Array, radius: float) -> Array:
    """The points along each axis, not yet rounded, of the grid that holds a sphere of plane waves."""
    return radius * np.linalg.norm(cell, axis=1) / np.pi


def radius_within(cell: Array, shape: Array | Triple) -> float:
    """The reverse: the largest sphere that a grid holds."""
    return float(np.min(shape / sides_for(cell, 1.0)))


def smooth_size(least: int, factor: int = 1) -> int:
    """The first multiple of `factor` from `least` on whose only prime factors are 2, 3 and 5."""
    size = -(-least // factor) * factor
    while 30**12 % size:
        size += factor
    return size


def triple(values: Array | list[int]) -> Triple:
    first, second, third = (int(value) for value in values)
    return first, second, third
