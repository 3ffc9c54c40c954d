"""Arrays for the compiled loops. They start with a line of the cache, since a wide load across two is slow."""

from collections.abc import Callable
from ctypes import addressof, c_char
from functools import lru_cache
from math import prod
from threading import get_ident
from typing import Any, TypeVar

import numpy as np

from minikcw.planewaves.lanes import WIDEST
from minikcw.units import Array

T = TypeVar("T")

_LARGEST_KEPT = 40_000  # numbers. Beside the work on more, making their arrays takes no time


def aligned(shape: tuple[int, ...], dtype: Any, zeroed: bool = False) -> Array:
    """pyFFTW has this too, but fills in its zeros three times more slowly."""
    raw = (np.zeros if zeroed else np.empty)(prod(shape) * np.dtype(dtype).itemsize + WIDEST, np.uint8)
    return np.ndarray(shape, dtype, raw, -addressof(c_char.from_buffer(raw.data)) % WIDEST)


@lru_cache(maxsize=128)
def _kept(thread: int, make: Callable[..., Any], *arguments: Any) -> Any:
    return make(*arguments)


def scratch(size: int, make: Callable[..., T], *arguments: Any) -> T:
    """Room for about `size` numbers during one call of a loop. If it is small, this thread gets the same again.

    In a small crystal, making it anew would take as long as the loop, and the other workers would wait for that.
    """
    return make(*arguments) if size > _LARGEST_KEPT else _kept(get_ident(), make, *arguments)
