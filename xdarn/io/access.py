"""Opening NetCDF files from several threads, which the NetCDF and HDF5 libraries do not allow for."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import netCDF4
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xdarn.errors import InputError
from xdarn.io.atomic import PathLike

# xarray's own lock, so that its lazy reads and ours take turns. It is not re-entrant.
LOCK: Any = NETCDF4_PYTHON_LOCK
SLAB_VALUES = 2_000_000

Region = tuple[slice, ...]

_held = threading.local()


def open_raw(path: PathLike, mode: str = "r", **options: Any) -> Any:
    """A `netCDF4.Dataset` that gives and takes values exactly as they are stored. Hold `LOCK` to use it."""
    file = netCDF4.Dataset(path, mode, **options)  # type: ignore[arg-type]
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


@contextmanager
def reading(path: str) -> Iterator[Any]:
    """Yield the open file with `LOCK` held.

    Files are not left open: an idle HDF5 handle holds memory, and a lock that stops a model from writing.
    """
    held = getattr(_held, "files", None)
    try:
        with LOCK:
            if held is None:
                with open_raw(path) as file:
                    yield file
                return
            if path not in held:
                if len(held) >= 64:
                    held.popitem()[1].close()
                held[path] = open_raw(path)
            yield held[path]
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}; is it damaged, or still being written?") from error


@contextmanager
def keeping_open() -> Iterator[None]:
    """Let `reading` reuse its files on this thread until the block ends, for runs of small reads."""
    if getattr(_held, "files", None) is not None:
        yield
        return
    _held.files = files = {}  # type: ignore[var-annotated]
    try:
        yield
    finally:
        _held.files = None
        with LOCK:
            for file in files.values():
                file.close()


@contextmanager
def changing(path: PathLike, mode: str, **options: Any) -> Iterator[Any]:
    """Yield a file open for writing. `LOCK` is held only to open and to close it."""
    with LOCK:
        file = open_raw(path, mode, **options)
    try:
        yield file
    except BaseException:
        with LOCK, suppress(OSError, RuntimeError):
            _close(file)
        raise
    with LOCK:
        _close(file)


def _close(file: Any) -> None:
    try:
        file.close()
    except (OSError, RuntimeError):
        # The library has freed the file even so, and closing it again on garbage collection would crash.
        type(file)._isopen.__set__(file, 0)
        raise


def slabs(shape: Sequence[int], storage: Sequence[int] | None = None) -> Iterator[Region]:
    """Cut an array into regions of about `SLAB_VALUES` values, each made of whole storage chunks."""
    steps = [max(1, min(c, n)) for c, n in zip(storage or [1] * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        grown = steps[axis] * max(1, SLAB_VALUES // math.prod(steps))
        steps[axis] = max(1, min(shape[axis], grown))
    cuts = [[slice(i, min(i + s, n)) for i in range(0, n, s)] for n, s in zip(shape, steps, strict=True)]
    return itertools.product(*cuts)
