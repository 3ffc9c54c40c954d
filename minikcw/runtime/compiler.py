"""How loops are compiled, so that the first run waits as little as it can.

Numba's time goes with the amount of code, and with each NumPy function in it. So a compiled loop allocates nothing and
calls no function of arrays: the Python function before it does that. It then needs no reference counts either.
"""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba import njit, types
from numba.core.compiler_lock import global_compiler_lock

_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@cache
def _say_uncached() -> None:
    print("No folder can hold compiled code, so each run compiles. Name one in NUMBA_CACHE_DIR.", file=sys.stderr)


def compiled(function: Callable[..., Any], nogil: bool = True) -> Any:
    """A loop that Python calls. It is kept beside the source or in the home folder, where either may be written.

    While one process compiles it, any other waits and then loads it. Without that, two could also mix up their files.
    """
    try:
        loop: Any = njit(cache=True, nogil=nogil, **_OPTIONS)(function)
    except RuntimeError:
        _say_uncached()
        return njit(nogil=nogil, **_OPTIONS)(function)

    def compile_alone(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # the file system has no locks
                name = f"{function.__module__}.{function.__name__}.lock"
                stack.enter_context(FileLock(Path(loop.stats.cache_path, name)))
            return type(loop).compile(loop, signature)

    loop.compile = compile_alone
    return loop


def brief(function: Callable[..., Any]) -> Any:
    """A `compiled` loop that takes less time than it would to hand Python's lock to another worker and back."""
    return compiled(function, nogil=False)


def called(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only compiled code calls. It is compiled once for all constants that it is given."""
    options = {"no_cpython_wrapper": True, **_OPTIONS, **options}
    inner: Any = njit(**options)(function)

    def without_literals(arguments: Sequence[Any], keywords: Any) -> Any:
        return type(inner).get_call_template(inner, tuple(map(types.unliteral, arguments)), keywords)

    inner.get_call_template = without_literals
    return inner


def inlined(function: Callable[..., Any]) -> Any:
    """Compiled into each compiled function that calls it, so that the first run rounds as all later ones do.

    A function that is really `called` exists twice: by itself, which the run that compiles it uses, and optimised once
    more within its caller, which later runs load. The two would reorder their arithmetic differently. So a function
    that compiled code calls must either have this mark, or do its arithmetic on lanes, whose order is fixed.
    """
    return called(function, forceinline=True)


def is_cached(loop: Any) -> bool:
    """Whether compiled code can be kept for this loop."""
    return loop.stats.cache_path is not None


def is_compiled(loop: Any) -> bool:
    """Whether it has run in this process or is in the cache, which a change of the source or of Numba empties."""
    try:
        return bool(loop.signatures or loop._cache._cache_file._load_index())  # Numba has no public way to ask
    except (AttributeError, OSError):  # there is no cache
        return False
