"""Copying a member's file with new values for its plainly stored floats, writing each byte once."""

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
from xdarn.io.packing import Packing, is_misfit
from xdarn.io.source import attributes
from xdarn.io.stored import stamp
from xdarn.state.ranges import checksums, statistics

_BUFFER = 2**22


def copy_with(state: Mapping[str, xr.Variable], source: MemberFile, target: Path) -> set[str]:
    """Copy a file of one member. Returns those of the variables `state` whose values are in the copy."""
    with reading(source.path) as file:
        extents = {} if checksums(attributes(file)) else find_extents(file, source.path)
        plain = {
            name: (extents[name], file.variables[name].dimensions)
            for name, values in state.items()
            if name in extents and _is_plain(file.variables[name], values, source.dim)
        }
    if plain:
        _copy_around(source.path, target, sorted(p for extent, _ in plain.values() for p in extent.places()))
    else:
        shutil.copyfile(source.path, target)
    for name, (old, dims) in plain.items():
        _fill(replace(old, path=str(target)), old, state[name], dims)
    check_unchanged(source)
    return set(plain)


def check_unchanged(file: MemberFile) -> None:
    if stamp(file.path) != file.stamp:
        raise InputError(f"{file.name} has changed since it was opened, so it can give no restart file")


def slab_of(values: xr.Variable, dims: Sequence[str], region: Region) -> np.ndarray:
    """A member's values in a region of its file, which has the dimensions `dims`."""
    cuts = {dim: cut for dim, cut in zip(dims, region, strict=True) if dim in values.dims}
    return values.isel(cuts).compute().transpose(*cuts).values.reshape([s.stop - s.start for s in region])


def pieces_of(values: xr.Variable, dims: Sequence[str]) -> tuple[int, ...]:
    """What slabs should be made of, so that a Zarr chunk of `values` is decompressed once."""
    return tuple(values.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in dims)


def _is_plain(stored: Any, values: xr.Variable, member: str | None) -> bool:
    """Whether `values` fit a variable as they are, and leave its attributes true."""
    attrs = attributes(stored)
    sizes = {dim: n for dim, n in zip(stored.dimensions, stored.shape, strict=True) if dim != member}
    return (
        stored.dtype.kind == "f"
        and sizes == dict(values.sizes)
        and not Packing.of(stored.dtype, attrs).packed
        and not (statistics(attrs) or is_misfit(attrs.get("_FillValue"), stored.dtype))
    )


def _copy_around(source: str, target: Path, holes: list[tuple[int, int]]) -> None:
    with open(source, "rb") as old, open(target, "wb") as new:
        size = os.fstat(old.fileno()).st_size
        new.truncate(size)
        for begin, end in [*holes, (size, size)]:
            while data := old.read(max(0, min(begin - old.tell(), _BUFFER))):
                new.write(data)
            old.seek(end)
            new.seek(end)


def _fill(new: Extent, old: Extent, values: xr.Variable, dims: Sequence[str]) -> None:
    """Masked cells keep what the model stored."""
    for region in slabs(old.shape, pieces_of(values, dims)):
        slab = slab_of(values, dims, region)
        known = np.isfinite(slab)
        new[region] = slab if known.all() else np.where(known, slab, old.read(region))
