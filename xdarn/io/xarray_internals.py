"""All that xdarn takes from outside xarray's public API, with a fallback in case xarray removes it."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # xarray's guide to writing a backend prescribes this import

from xdarn.errors import warn


def _netcdf_lock() -> Any:
    """Return the lock that xarray holds around calls into NetCDF, or a new one if it cannot be found."""
    try:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
    except ImportError:
        warn("this xarray does not share its NetCDF lock; give xdarn paths or loaded Datasets, not lazy ones")
        return threading.Lock()
    return NETCDF4_PYTHON_LOCK


#: Held around every call into NetCDF. It is xarray's own lock, so that its lazy reads and ours take turns.
#: It is not re-entrant.
LOCK = _netcdf_lock()


def lock_is_held() -> bool:
    """Return whether any thread holds `LOCK`."""
    # xarray's lock combines several. They are asked one by one, as its `locked()` is always true in older
    # versions.
    parts = getattr(LOCK, "locks", [LOCK])
    return any(part.locked() for part in parts)


def in_memory(variable: xr.Variable) -> bool:
    """Return whether a variable's values are loaded.

    If xarray will not say, only indexes count as loaded. That may cost time, but changes no value.
    """
    return getattr(variable, "_in_memory", isinstance(variable, xr.IndexVariable))


class SlicedArray(BackendArray):
    """The base of arrays that xarray indexes lazily. A subclass gives `shape`, `dtype` and `read`."""

    shape: tuple[int, ...]

    def read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        """Return the values that `key` selects, with an integer or a slice for each axis."""
        raise NotImplementedError

    def lazy(self) -> Any:
        """Return this array in the form that an `xarray.Variable` takes as its data."""
        return indexing.LazilyIndexedArray(self)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)
