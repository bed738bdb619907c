"""Restart files: a copy of each member's own file, in which only the values that changed are new."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError, warn
from xdarn.io.access import LOCK, Region, changing, keeping_open, put, slabs
from xdarn.io.atomic import PathLike, check_space, flush, writing
from xdarn.io.copying import check_unchanged, copy_with, pieces_of, slab_of
from xdarn.io.extract import extract
from xdarn.io.fitting import check_fit
from xdarn.io.members import MemberFile, Origins
from xdarn.io.packing import Packing, factor_type, is_misfit, usable_fill
from xdarn.io.source import attributes
from xdarn.io.stored import storage_chunks
from xdarn.io.stream import write_each
from xdarn.io.xarray_internals import in_memory
from xdarn.state.layout import state_variables
from xdarn.state.ranges import checksums, statistics


def has_sources(ensemble: xr.Dataset) -> bool:
    """Whether the ensemble knows that its members came from NetCDF files, and which."""
    origins = ensemble.encoding.get(notes.ORIGINS)
    return origins is not None and all(file.format.startswith("NETCDF") for file in origins.files)


def as_ensemble(state: xr.Dataset) -> xr.Dataset:
    """An ensemble as it is, and a single state as an ensemble of one."""
    if "member" in state.dims:
        return state
    names = state.encoding.get(notes.STATE_NAMES, state.data_vars)
    return state.assign({k: state[k].expand_dims("member") for k in names if k in state.data_vars})


def restart_paths(ensemble: xr.Dataset, folder: PathLike) -> list[Path]:
    """The file in `folder` that each member is written to.

    A member keeps its file's name, under as many of its folders as tell it from the others. Members that
    shared a file are numbered from 1: name_001.nc.
    """
    ensemble = as_ensemble(ensemble)
    if not has_sources(ensemble):
        return [Path(folder, f"member_{i + 1:03d}.nc") for i in range(ensemble.sizes["member"])]
    files = [file.path for file in ensemble.encoding[notes.ORIGINS].files]
    distinct = len({os.path.basename(file) for file in files}) == len(files)
    root = os.path.commonpath([os.path.dirname(file) for file in files])
    paths = []
    for file, index in _members(ensemble):
        path = Path(folder, os.path.basename(file.path) if distinct else os.path.relpath(file.path, root))
        paths.append(path.with_stem(f"{path.stem}_{index + 1:03d}") if file.count > 1 else path)
    return paths


def check_sources(ensemble: xr.Dataset, paths: Sequence[Path]) -> None:
    """Raise `InputError`, before the work, if the members' files cannot be copied to `paths`."""
    if not has_sources(ensemble):
        return
    files = [file for file, _ in _members(ensemble)]
    for file in dict.fromkeys(files):
        check_unchanged(file)
    check_fit(ensemble, files[0])
    check_space(paths[0], sum(file.stamp[0] // file.count for file in files))


def write_restarts(ensemble: xr.Dataset, targets: Sequence[Path], names: Sequence[Path]) -> None:
    """Write each member of `ensemble`, whose state must not be lazy in dask, to its target."""
    state = {key: ensemble.variables[key] for key in state_variables(ensemble)}
    jobs = [
        partial(
            _write_restart, {k: v.isel(member=i) for k, v in state.items()}, *place, target.absolute(), name
        )
        for i, (place, target, name) in enumerate(zip(_members(ensemble), targets, names, strict=True))
    ]
    folder = None if all(map(in_memory, state.values())) else targets[0].parent
    remarks: dict[str, list[Path]] = {}
    for name, told in zip(names, write_each(jobs, folder, "restart files"), strict=True):
        for remark in told:
            remarks.setdefault(remark, []).append(name)
    for remark, files in remarks.items():
        warn(f"{files[0]}{f' and {len(files) - 1} more' if files[1:] else ''}: {remark}")


def _write_restart(
    state: dict[str, xr.Variable], source: MemberFile, index: int, target: Path, name: Path
) -> list[str]:
    with writing(name), keeping_open():
        if source.count > 1:
            extract(source.path, target, str(source.dim), index)
        else:
            done = copy_with(state, source, target)
            state = {key: values for key, values in state.items() if key not in done}
        with changing(target, "r+") if state else nullcontext() as file:
            remarks = [_Update(file, key, values, source).apply() for key, values in state.items()]
        flush(target)  # while other threads compute
    return [remark for remark in remarks if remark]


def _members(ensemble: xr.Dataset) -> list[tuple[MemberFile, int]]:
    """The file and position of each member, which may have been selected or reordered since it was read."""
    origins: Origins = ensemble.encoding[notes.ORIGINS]
    known = {label: member for member, label in enumerate(origins.labels)}
    labels = ensemble["member"].values.tolist()
    if len(known) == len(labels) == 1:
        return [origins.place(0)]
    if set(labels) <= set(known) and ("member" in ensemble.coords or len(labels) == len(known)):
        return [origins.place(known[label]) for label in labels]
    raise InputError(
        f"the members are no longer those read from {ensemble.encoding.get('source')}, so their files are "
        "unknown; open just the members wanted, or write the ensemble as one file"
    )


class _Update:
    """New values for one variable of an open file."""

    def __init__(self, file: Any, name: str, values: xr.Variable, source: MemberFile) -> None:
        with LOCK:
            if name not in file.variables:
                raise InputError(
                    f"{source.name} has no variable {name!r} for a restart file to hold; drop it"
                )
            self.stored = stored = file.variables[name]
            self.attrs, self.storage, self.shape = attributes(stored), storage_chunks(stored), stored.shape
            self.dims, self.packing = stored.dimensions, Packing.of(stored.dtype, self.attrs)
            self.declared = stored.dtype.newbyteorder("=")
        sizes = {dim: n for dim, n in zip(self.dims, self.shape, strict=True) if dim != source.dim}
        if sizes != dict(values.sizes):
            raise InputError(
                f"{name!r} has dimensions {dict(values.sizes)} but {sizes} in {source.name}; "
                "a restart file needs the whole grid"
            )
        self.name, self.values = name, values
        self.storage = self.storage or pieces_of(values, self.dims)

    def apply(self) -> str | None:
        """Store the values that changed. Returns what the user should know, if anything."""
        old = new = self.packing
        if old.packed and old.stored.kind in "iu":
            new = self._roomy()
        held, stale = 0, False
        for region, raw, before, after in self._slabs():
            changed = np.isfinite(after) & ((after != before) if new == old else True)
            if changed.any():
                if new.stored.kind == "f" and not new.packed:
                    np.copyto(raw, after, where=changed)
                    count = 0
                else:
                    raw[changed], count = new.encode(after[changed], self.attrs)
                held, stale = held + count, True
                with LOCK:
                    self._mend_fill()
                    put(self.stored, region, raw.view(self.declared))
        if stale:
            self._forget()
        if new != old:
            kind = factor_type(self.attrs)
            with LOCK:
                self.stored.setncatts({"scale_factor": kind(new.scale), "add_offset": kind(new.offset)})
            return f"{self.name!r} left the range of its packing, so its scale_factor and add_offset are new"
        if held:
            return f"values of {self.name!r} beyond the range of {old.stored} were held at its limits"
        return None

    def _mend_fill(self) -> None:
        if is_misfit(fill := attributes(self.stored).get("_FillValue"), self.declared):
            self.stored.delncattr("_FillValue")
            if (usable := usable_fill(fill, self.declared)) is not None:
                self.stored.setncatts({"_FillValue": usable})

    def _forget(self) -> None:
        """Drop the checksums and statistics of the old values. FMS checks a variable only if it has one."""
        file = self.stored.group()
        with LOCK:
            for key in statistics(self.attrs):
                self.stored.delncattr(key)
            for key in checksums(attributes(file)):
                file.delncattr(key)

    def _slabs(self) -> Iterator[tuple[Region, np.ndarray, np.ndarray, np.ndarray]]:
        """Regions with their stored numbers, and their values before and after. Masked cells stay."""
        for region in slabs(self.shape, self.storage):
            with LOCK:
                raw = np.asarray(self.stored[region or ...], dtype=self.declared).view(self.packing.stored)
            before, after = self.packing.decode(raw), slab_of(self.values, self.dims, region)
            known = np.isfinite(after)
            yield region, raw, before, after if known.all() else np.where(known, after, before)

    def _roomy(self) -> Packing:
        """The variable's packing if the changed values fit it, else one that all the values fit."""
        moved, everything = [], []
        for _, _, before, after in self._slabs():
            known = np.isfinite(after)
            everything += _extremes(after[known])
            moved += _extremes(after[known & (after != before)])
        if not moved or self.packing.covering(min(moved), max(moved), self.attrs) == self.packing:
            return self.packing
        return self.packing.covering(min(everything), max(everything), self.attrs)


def _extremes(values: np.ndarray) -> list[float]:
    return [float(values.min()), float(values.max())] if values.size else []
