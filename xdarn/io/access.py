"""Opening NetCDF files from several threads, which the NetCDF and HDF5 libraries do not allow for."""

from __future__ import annotations

import itertools
import math
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, ClassVar

import netCDF4
import numpy as np

from xdarn.errors import InputError
from xdarn.io.atomic import PathLike
from xdarn.io.xarray_internals import LOCK, lock_is_held

SLAB_VALUES = 2_000_000
_MOST_OPEN = 128  # files, well below the usual limit on a process

Region = tuple[slice, ...]

_held = threading.local()

# NetCDF fills and frees 8 MB of buffers at each opening. Once glibc has seen a larger piece freed, it keeps
# such memory for reuse, and opening takes a third of the time.
np.empty(2**24, np.uint8)


def open_raw(path: PathLike, mode: str = "r", **options: Any) -> Any:
    """A `netCDF4.Dataset` that gives and takes values exactly as they are stored. Hold `LOCK` to use it."""
    if os.sep == "/" and "\\" in os.fspath(path):
        raise InputError(f"{path}: the NetCDF library takes a backslash for a slash; use a path without one")
    file = netCDF4.Dataset(path, mode, **options)  # type: ignore[arg-type]
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


class OpenFiles:
    """Files kept open between reads, since opening one costs as much as reading some megabytes.

    They are closed when this object is collected.
    """

    _everyone: ClassVar[set[Any]] = set()
    _abandoned: ClassVar[list[Any]] = []

    def __init__(self) -> None:
        self._files: dict[str, Any] = {}
        weakref.finalize(self, OpenFiles._abandon, self._files)

    @contextmanager
    def lend(self, path: str) -> Iterator[Any]:
        """Yield the open file. Hold `LOCK` to call this."""
        self._sweep()
        if path not in self._files:
            file = open_raw(path)
            # Some NetCDF versions crash if a file with strings is opened while another handle is on it.
            if len(self._everyone) >= _MOST_OPEN or any(v.dtype is str for v in file.variables.values()):
                with file:
                    yield file
                return
            self._files[path] = file
            self._everyone.add(file)
        yield self._files[path]

    def close(self) -> None:
        if not self._files:
            return
        with LOCK:
            self._abandon(self._files)
            self._sweep()

    @classmethod
    def _abandon(cls, files: dict[str, Any]) -> None:
        """Close now, or at the next read: garbage may be collected while this very thread holds the lock."""
        cls._abandoned.extend(files.values())
        files.clear()
        if cls._abandoned and not lock_is_held() and LOCK.acquire(blocking=False):
            try:
                cls._sweep()
            finally:
                LOCK.release()

    @classmethod
    def _sweep(cls) -> None:
        while cls._abandoned:
            file = cls._abandoned.pop()
            cls._everyone.discard(file)
            file.close()


@contextmanager
def reading(path: str, kept: OpenFiles | None = None) -> Iterator[Any]:
    """Yield the open file with `LOCK` held. It stays open only for `kept`, or inside `keeping_open`."""
    kept = getattr(_held, "files", None) or kept
    with readable(path), LOCK, open_raw(path) if kept is None else kept.lend(path) as file:
        yield file


@contextmanager
def readable(path: str) -> Iterator[None]:
    """Turn a failure of the disk, or of the NetCDF library, into an `InputError` about `path`."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}; is it damaged, or still being written?") from error


@contextmanager
def keeping_open() -> Iterator[None]:
    """Let `reading` reuse its files on this thread until the block ends, for runs of small reads."""
    if getattr(_held, "files", None) is not None:
        yield
        return
    _held.files = files = OpenFiles()
    try:
        yield
    finally:
        _held.files = None
        files.close()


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
        with suppress(AttributeError):  # the one private name of netCDF4 that xdarn uses
            type(file)._isopen.__set__(file, 0)
        raise


def put(variable: Any, region: Region, values: np.ndarray) -> None:
    """Store numbers of a variable's type in a file that was opened to be changed. Hold `LOCK` to call this.

    NetCDF 4.9 swaps the bytes once too often if the variable's order is not the machine's.
    """
    key = region or ...
    variable[key] = values
    if variable.dtype.isnative or np.asarray(variable[key], values.dtype).tobytes() == values.tobytes():
        return
    variable[key] = values.byteswap()
    if np.asarray(variable[key], values.dtype).tobytes() != values.tobytes():
        raise OSError(0, f"this NetCDF library garbles the byte order of {variable.name!r}, so upgrade it")


def slabs(shape: Sequence[int], storage: Sequence[int] | None = None) -> Iterator[Region]:
    """Cut an array into regions of about `SLAB_VALUES` values, each made of whole storage chunks."""
    steps = [max(1, min(c, n)) for c, n in zip(storage or [1] * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        grown = steps[axis] * max(1, SLAB_VALUES // math.prod(steps))
        steps[axis] = max(1, min(shape[axis], grown))
    cuts = [[slice(i, min(i + s, n)) for i in range(0, n, s)] for n, s in zip(shape, steps, strict=True)]
    return itertools.product(*cuts)
