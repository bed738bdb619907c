"""Using NetCDF files from several threads.

The NetCDF and HDF5 libraries are not thread-safe, so every call into them is made while holding `LOCK`.

A "region" is a box in an array: one slice for each axis. A "slab" is a region of a few million values, the
unit in which a large variable is copied or compared so that it is never in memory whole.
"""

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

#: About how many values a slab has.
SLAB_VALUES = 2_000_000
#: The most files that are kept open at once, which is well below the usual limit on a process.
_MAX_OPEN_FILES = 128

Region = tuple[slice, ...]

#: Inside `keeping_open`, its attribute `open_files` is the `OpenFiles` of the current thread.
_this_thread = threading.local()


def open_raw(path: PathLike, mode: str = "r", **options: Any) -> Any:
    """Open a `netCDF4.Dataset` that neither masks nor scales values. Hold `LOCK` to call this."""
    if os.sep == "/" and "\\" in os.fspath(path):
        raise InputError(f"{path}: the NetCDF library takes a backslash for a slash; use a path without one")
    file = netCDF4.Dataset(path, mode, **options)  # type: ignore[arg-type]
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


class OpenFiles:
    """A cache of NetCDF files that are open for reading. They are closed when it is garbage-collected.

    Opening a file costs as much as reading some megabytes, so small reads are about 10 times as fast from a
    file that is kept open.
    """

    #: The open files of all instances together, which `_MAX_OPEN_FILES` limits.
    _all_open: ClassVar[set[Any]] = set()
    #: Files that are no longer wanted, and wait for someone who holds `LOCK` to close them.
    _waiting_to_close: ClassVar[list[Any]] = []

    def __init__(self) -> None:
        self._files: dict[str, Any] = {}
        weakref.finalize(self, OpenFiles._release, self._files)

    @contextmanager
    def opened(self, path: str) -> Iterator[Any]:
        """Yield the open file, and keep it open afterwards if that is safe. Hold `LOCK` to call this."""
        self._close_waiting()
        if path not in self._files:
            file = open_raw(path)
            # Some NetCDF versions crash if a file with strings is opened while another handle is on it.
            has_strings = any(variable.dtype is str for variable in file.variables.values())
            if has_strings or len(self._all_open) >= _MAX_OPEN_FILES:
                with file:
                    yield file
                return
            self._files[path] = file
            self._all_open.add(file)
        yield self._files[path]

    def close(self) -> None:
        """Close the files now. The caller must not hold `LOCK`."""
        if not self._files:
            return
        with LOCK:
            self._release(self._files)
            self._close_waiting()

    @classmethod
    def _release(cls, files: dict[str, Any]) -> None:
        """Close `files` now if `LOCK` is free, and otherwise at the next read.

        This must not wait for the lock: garbage may be collected while this very thread holds it.
        """
        cls._waiting_to_close.extend(files.values())
        files.clear()
        if not cls._waiting_to_close or lock_is_held():
            return
        if LOCK.acquire(blocking=False):
            try:
                cls._close_waiting()
            finally:
                LOCK.release()

    @classmethod
    def _close_waiting(cls) -> None:
        while cls._waiting_to_close:
            file = cls._waiting_to_close.pop()
            cls._all_open.discard(file)
            file.close()


@contextmanager
def reading(path: str, open_files: OpenFiles | None = None) -> Iterator[Any]:
    """Yield the NetCDF file at `path`, open for reading, with `LOCK` held.

    The file is closed afterwards, unless `open_files` is given to keep it or this is inside `keeping_open`.
    """
    cache = getattr(_this_thread, "open_files", None) or open_files
    open_file = open_raw if cache is None else cache.opened
    with translating_read_errors(path), LOCK, open_file(path) as file:
        yield file


@contextmanager
def translating_read_errors(path: str) -> Iterator[None]:
    """Turn a failure of the disk, or of the NetCDF library, into an `InputError` about `path`."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}; is it damaged, or still being written?") from error


@contextmanager
def keeping_open() -> Iterator[None]:
    """Keep the files that `reading` opens on this thread open until the block ends, for many small reads."""
    is_nested = getattr(_this_thread, "open_files", None) is not None
    if is_nested:
        yield
        return

    open_files = OpenFiles()
    _this_thread.open_files = open_files
    try:
        yield
    finally:
        _this_thread.open_files = None
        open_files.close()


@contextmanager
def open_for_writing(path: PathLike, mode: str, **options: Any) -> Iterator[Any]:
    """Yield a NetCDF file that is open for writing. `LOCK` is held only to open it and to close it."""
    with LOCK:
        file = open_raw(path, mode, **options)
    try:
        yield file
    except BaseException:
        with LOCK, suppress(OSError, RuntimeError):  # a failure to close must not hide the first error
            _close(file)
        raise
    with LOCK:
        _close(file)


def _close(file: Any) -> None:
    """Close a NetCDF file, and mark it as closed even if that fails."""
    try:
        file.close()
    except (OSError, RuntimeError):
        # The library has freed the file even so, and closing it again on garbage collection would crash.
        with suppress(AttributeError):  # `_isopen` is the one private name of netCDF4 that xdarn uses
            type(file)._isopen.__set__(file, 0)
        raise


def write_region(variable: Any, region: Region, values: np.ndarray) -> None:
    """Write `values`, which have the variable's type, into an existing file. Hold `LOCK` to call this.

    NetCDF 4.9 swaps the bytes once too often if the variable's byte order is not the machine's. So such a
    variable is read back, and if it is wrong it is written again with its bytes swapped beforehand.
    """
    key = region or ...  # a scalar's region is empty

    def reads_back_unchanged() -> bool:
        return np.asarray(variable[key], values.dtype).tobytes() == values.tobytes()

    variable[key] = values
    if variable.dtype.isnative or reads_back_unchanged():
        return
    variable[key] = values.byteswap()
    if not reads_back_unchanged():
        raise OSError(0, f"this NetCDF library garbles the byte order of {variable.name!r}, so upgrade it")


def slabs(shape: Sequence[int], storage_chunks: Sequence[int] | None = None) -> Iterator[Region]:
    """Cut an array into regions of about `SLAB_VALUES` values.

    If the array is compressed in chunks of the shape `storage_chunks`, each region is made of whole chunks.
    """
    chunk_shape = storage_chunks or [1] * len(shape)
    slab_shape = [max(1, min(chunk, length)) for chunk, length in zip(chunk_shape, shape, strict=True)]
    # Grow the last axis first, so that a slab's values lie together in the file.
    for axis in reversed(range(len(shape))):
        factor = max(1, SLAB_VALUES // math.prod(slab_shape))
        slab_shape[axis] = max(1, min(shape[axis], slab_shape[axis] * factor))

    slices_by_axis = []
    for length, step in zip(shape, slab_shape, strict=True):
        slices_by_axis.append([slice(start, min(start + step, length)) for start in range(0, length, step)])
    return itertools.product(*slices_by_axis)
