"""Writing files so that a reader sees the old content or the new, and never a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from minikcw.errors import CalculationError, InputError

_PARTIAL = ".minikcw-partial"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a temporary path to write to, which then takes the place of `path`."""
    temporary = path.with_name(path.name + _PARTIAL)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        os.replace(temporary, path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise CalculationError(
            f"Cannot write {path}: {error.strerror}. Free some space or choose another folder, and run again: "
            "what was saved is reused."
        ) from None


def write_atomically(path: Path, content: bytes | memoryview | str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Create a run's folder and keep other runs out. The lock goes with the process, however that ends."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is using {folder}. Wait for it, or choose another folder with --out.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from None
    try:
        for leftover in (*folder.glob(f"*{_PARTIAL}"), *folder.glob(f"checkpoint/**/*{_PARTIAL}")):
            leftover.unlink()
        yield
    finally:
        lock.release()
