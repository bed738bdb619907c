"""The fast way to write a restart file: copy the member's file, and put in the new values on the way.

This serves floats that are stored plainly: not packed, not compressed, and at a known place in the file (an
`Extent`). Each of their bytes is written once, which takes about 0.6 times the CPU time of copying the whole
file and then changing it through the NetCDF library. `restart.py` does that for all other variables.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.io.access import Region, reading, slabs
from xdarn.io.extents import Extent, find_extents
from xdarn.io.members import MemberFile
from xdarn.io.packing import Packing, is_mistyped_fill
from xdarn.io.source import attributes
from xdarn.io.stored import file_stamp
from xdarn.state.ranges import checksum_attributes, statistic_attributes

#: How much of a file is copied at a time.
_BUFFER_BYTES = 2**22


def copy_with_new_values(state: Mapping[str, xr.Variable], source: MemberFile, target: Path) -> set[str]:
    """Copy the file of one member to `target`, with new values for those of `state` that are stored plainly.

    Return the names of these variables. All the others still have their old values in the copy.
    """
    plain_extents = {}
    stored_dims = {}
    with reading(source.path) as file:
        # A checksum of the whole file has to be removed, which only the NetCDF library can do.
        extents = {} if checksum_attributes(attributes(file)) else find_extents(file, source.path)
        for name, values in state.items():
            if name in extents and _can_write_directly(file.variables[name], values, source.dim):
                plain_extents[name] = extents[name]
                stored_dims[name] = file.variables[name].dimensions

    if plain_extents:
        gaps = sorted(run for extent in plain_extents.values() for run in extent.byte_ranges())
        _copy_with_gaps(source.path, target, gaps)
    else:
        shutil.copyfile(source.path, target)

    for name, old_extent in plain_extents.items():
        new_extent = replace(old_extent, path=str(target))
        _write_values(new_extent, old_extent, state[name], stored_dims[name])
    check_unchanged(source)
    return set(plain_extents)


def check_unchanged(file: MemberFile) -> None:
    """Raise `InputError` if a member's file has been rewritten since it was opened."""
    if file_stamp(file.path) != file.stamp:
        raise InputError(f"{file.name} has changed since it was opened, so it can give no restart file")


def values_in_region(values: xr.Variable, stored_dims: Sequence[str], region: Region) -> np.ndarray:
    """Return one member's values in a region of its file, shaped and ordered as the file has them.

    The file's dimensions `stored_dims` may include a member dimension of length 1, which `values` lacks.
    """
    slices = {dim: part for dim, part in zip(stored_dims, region, strict=True) if dim in values.dims}
    in_stored_order = values.isel(slices).compute().transpose(*slices)
    return in_stored_order.values.reshape([part.stop - part.start for part in region])


def preferred_chunks(values: xr.Variable, dims: Sequence[str]) -> tuple[int, ...]:
    """Return the shape, on `dims`, of the Zarr chunks that `values` are read from; ones if there are none.

    If each read takes whole chunks, no chunk is decompressed twice.
    """
    chunks = values.encoding.get("preferred_chunks", {})
    return tuple(chunks.get(dim, 1) for dim in dims)


def _can_write_directly(stored: Any, values: xr.Variable, member_dim: str | None) -> bool:
    """Return whether a `netCDF4.Variable` can take `values` as they are, with no change to its attributes."""
    attrs = attributes(stored)
    sizes = {dim: n for dim, n in zip(stored.dimensions, stored.shape, strict=True) if dim != member_dim}
    return (
        stored.dtype.kind == "f"
        and sizes == dict(values.sizes)
        and not Packing.of(stored.dtype, attrs).packed
        and not statistic_attributes(attrs)
        and not is_mistyped_fill(attrs.get("_FillValue"), stored.dtype)
    )


def _copy_with_gaps(source: str, target: Path, gaps: list[tuple[int, int]]) -> None:
    """Copy a file, but leave the sorted (start, end) byte ranges `gaps` unwritten."""
    with open(source, "rb") as old, open(target, "wb") as new:
        size = os.fstat(old.fileno()).st_size
        new.truncate(size)
        # An empty gap at the end makes the loop copy what follows the last real one.
        for gap_start, gap_end in [*gaps, (size, size)]:
            while old.tell() < gap_start:
                data = old.read(min(gap_start - old.tell(), _BUFFER_BYTES))
                if not data:
                    break
                new.write(data)
            old.seek(gap_end)
            new.seek(gap_end)


def _write_values(new: Extent, old: Extent, values: xr.Variable, stored_dims: Sequence[str]) -> None:
    """Write `values` to the new file. Masked cells keep whatever the model stored in the old one."""
    for region in slabs(old.shape, preferred_chunks(values, stored_dims)):
        slab = values_in_region(values, stored_dims, region)
        is_finite = np.isfinite(slab)
        if not is_finite.all():
            slab = np.where(is_finite, slab, old.read(region))
        new[region] = slab
