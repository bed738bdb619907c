"""Variables in files as lazy arrays, which read only the slices asked of them."""

from __future__ import annotations

import math
import os
import uuid
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.io.access import LOCK, OpenFiles, Region, changing, readable, reading, slabs
from xdarn.io.atomic import writing
from xdarn.io.extents import Extent
from xdarn.io.formats import translating
from xdarn.io.packing import Packing
from xdarn.io.scratch import Scratch
from xdarn.io.xarray_internals import SlicedArray

_FILTERS = ("zlib", "szip", "zstd", "bzip2", "blosc", "shuffle", "fletcher32")
_KEPT_OPEN = 2**20  # bytes in a file, above which it stays open between reads
_MOST_WASTE = 4  # values decompressed for each one wanted, above which a plain copy is made


def stamp(path: str) -> tuple[int, int]:
    """What changes when a file is rewritten."""
    try:
        status = os.stat(path)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; it must stay in place, and in sight of every worker"
        ) from error
    return status.st_size, status.st_mtime_ns


def storage_chunks(variable: Any) -> tuple[int, ...] | None:
    """The shape of the pieces that a `netCDF4.Variable` is compressed in, or None if it is not."""
    filters = variable.filters() or {}
    return tuple(variable.chunking()) if any(filters.get(name) for name in _FILTERS) else None


@dataclass(frozen=True)
class StoredVariable:
    """One numeric variable of one file."""

    path: str
    stamp: tuple[int, int]
    name: str
    shape: tuple[int, ...]
    packing: Packing
    storage: tuple[int, ...] | None
    extent: Extent | None = field(default=None, kw_only=True)

    def read(
        self, region: Region, scratch: Scratch | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The values in `region`, NaN where missing. `out` is room that may be used, and returned.

        A file compressed in pieces much larger than the regions would be decompressed again for each of
        them, in quadratic time. Given `scratch`, such a variable is decompressed once, into that folder.
        """
        if stamp(self.path) != self.stamp:
            raise InputError(f"{self.path} has changed since it was opened; open it again")
        if scratch is not None and self._waste(region) > _MOST_WASTE:
            return self.packing.decode(_read_raw(self._plain_copy(scratch), "values", region, scratch.files))
        # An open HDF5 file is locked against writers, which only a large one is worth.
        kept = scratch.files if scratch is not None and self.stamp[0] > _KEPT_OPEN else None
        return self.packing.decode(self._raw(region, kept, out))

    def _raw(self, region: Region, kept: OpenFiles | None = None, out: Any = None) -> np.ndarray:
        if self.extent is not None and self.extent.suits(region):
            with readable(self.path):
                return self.extent.read(region, out)
        return _read_raw(self.path, self.name, region, kept)

    def _waste(self, region: Region) -> float:
        if self.storage is None:
            return 1.0
        spans = [range(*cut.indices(n)) for cut, n in zip(region, self.shape, strict=True)]
        if not all(spans):
            return 1.0
        return math.prod(
            min(n, (span[-1] // c - span[0] // c + 1) * c) / len(span)
            for span, c, n in zip(spans, self.storage, self.shape, strict=True)
        )

    def _plain_copy(self, scratch: Scratch) -> str:
        with scratch.lock, writing(scratch.folder):
            copy = scratch.path(uuid.uuid5(uuid.NAMESPACE_URL, f"{self.path}/{self.name}").hex)
            if not copy.exists():
                partial = scratch.path(uuid.uuid4().hex)
                self._decompress(str(partial))
                os.replace(partial, copy)
        return str(copy)

    def _decompress(self, target: str) -> None:
        dtype = np.dtype("f4") if self.packing.stored == np.float16 else self.packing.stored
        with changing(target, "w") as file:
            with LOCK:
                plain = plain_variable(file, "values", self.shape, dtype)
            for region in slabs(self.shape, self.storage):
                raw = self._raw(region).astype(dtype, copy=False)
                with LOCK:
                    plain[region] = raw


@dataclass(frozen=True, eq=False)
class ForeignVariable(StoredVariable):
    """One numeric variable of a Zarr store or a GRIB file, which xarray reads."""

    variable: xr.Variable

    def _raw(self, region: Region, kept: OpenFiles | None = None, out: Any = None) -> np.ndarray:
        with translating(self.path):
            return self.variable[region].values


def plain_variable(file: Any, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """A new variable of a temporary file, neither compressed nor filled. Hold `LOCK` to call this."""
    dims = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(shape)]
    return file.createVariable(name, dtype, dims, fill_value=False)


def _read_raw(path: str, name: str, region: Region, kept: OpenFiles | None = None) -> np.ndarray:
    with reading(path, kept) as file:
        variable = file.variables[name]
        if isinstance(variable.chunking(), list) and variable.get_var_chunk_cache()[0]:
            variable.set_var_chunk_cache(size=0)  # else HDF5 reads whole chunks, and keeps them
        return np.asarray(variable[region or ...])


class Stack(SlicedArray):
    """Stored variables joined along an axis that they have, or along a `new` first axis."""

    def __init__(
        self,
        parts: Sequence[StoredVariable],
        axis: int = 0,
        new: bool = False,
        scratch: Scratch | None = None,
    ) -> None:
        self.parts, self.axis, self.new, self.scratch = tuple(parts), axis, new, scratch
        self.dtype = np.result_type(*{part.packing.dtype for part in parts})
        shape = [1, *parts[0].shape] if new else list(parts[0].shape)
        self.counts = [1 if new or not shape else part.shape[axis] for part in parts]
        if shape:
            shape[axis] = sum(self.counts)
        self.shape = tuple(shape)

    def read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        if not key:
            return self.parts[0].read(())
        spans = [range(n)[k] for k, n in zip(key, self.shape, strict=True)]
        values = self._read([s if isinstance(s, range) else range(s, s + 1) for s in spans])
        return values.reshape([len(s) for s in spans if isinstance(s, range)])

    def _read(self, spans: list[range]) -> np.ndarray:
        values = np.empty([len(span) for span in spans], self.dtype)
        if not values.size:
            return values
        region = [slice(span.start, span.stop, span.step) for span in spans]
        wanted, first = spans[self.axis], 0
        for part, count in zip(self.parts, self.counts, strict=True):
            low, high = bisect_left(wanted, first), bisect_left(wanted, first + count)
            if low < high:
                region[self.axis] = slice(wanted[low] - first, wanted[high - 1] - first + 1, wanted.step)
                place = values[(slice(None),) * self.axis + (low if self.new else slice(low, high), ...)]
                if (read := part.read(tuple(region[self.new :]), self.scratch, place)) is not place:
                    place[...] = read
            first += count
        return values
