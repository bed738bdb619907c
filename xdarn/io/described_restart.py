"""Writing a restart file whose state lies in a group, or among ghost cells or time levels."""

from __future__ import annotations

import shutil
from collections.abc import Collection, Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.io.access import LOCK, open_raw
from xdarn.io.copying import check_unchanged
from xdarn.io.described import in_file_layout
from xdarn.io.members import MemberFile
from xdarn.io.source import open_source


class DescribedRestart:
    """A copy of one member's file at `target`, and the member's new values in the layout of that file."""

    def __init__(self, source: MemberFile, target: Path, periodic_dims: Collection[Hashable]) -> None:
        if source.count > 1:
            raise InputError(
                f"{source.name} holds {source.count} members, but with a group, ghost cells or an index, a "
                "restart file can be written only from a file that holds one"
            )
        self._source = source
        self._target = target
        self._periodic_dims = periodic_dims
        self._file = open_source(source.path, source.description).dataset
        shutil.copyfile(source.path, target)
        check_unchanged(source)

    def values_to_store(self, name: str, values: xr.Variable) -> np.ndarray:
        """Return a variable's new values in the file's layout, with NaN where the old ones are to stay."""
        if name not in self._file.variables:
            raise InputError(
                f"{self._source.name} has no variable {name!r} for a restart file to hold; drop it"
            )
        return in_file_layout(values, name, self._file, self._source.description, self._periodic_dims)

    def is_plain_hdf5(self) -> bool:
        """Return whether this is an HDF5 file of the kind that the NetCDF library can read but not change."""
        try:
            with LOCK, open_raw(self._target, "r+"):
                return False
        except OSError as error:
            if error.errno != _NETCDF_CANNOT_WRITE:
                raise
            return True

    def write_by_h5py(self, state: Mapping[str, xr.Variable]) -> None:
        """Store the new values through the HDF5 library itself."""
        try:
            import h5py
        except ImportError as error:
            raise InputError(
                f"{self._source.name} is HDF5, which takes an extra to write: pip install 'xdarn[hdf5]'"
            ) from error

        with h5py.File(self._target, "r+") as file:
            group = file[self._source.description.group or "/"]
            for name, values in state.items():
                new = self.values_to_store(name, values)
                stored = group[name]
                if {"scale_factor", "add_offset"} & set(stored.attrs):
                    raise InputError(f"{self._source.name}: {name!r} is packed, which plain HDF5 may not be")
                if stored.dtype.kind != "f":
                    new = np.rint(new)
                stored[...] = np.where(np.isfinite(new), new, stored[...]).astype(stored.dtype)


#: The NetCDF library's error NC_ECANTWRITE.
_NETCDF_CANNOT_WRITE = -103
