"""Writing restart files, from which the model can go on after an analysis.

A member's restart file is a copy of the NetCDF file that it was read from, in which only the values that
changed are new. So it keeps the format, types, packing and other variables that the model expects.
"""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError, warn
from xdarn.io.access import LOCK, Region, keeping_open, open_for_writing, slabs, write_region
from xdarn.io.atomic import PathLike, check_space, flush, translating_write_errors
from xdarn.io.copying import check_unchanged, copy_with_new_values, preferred_chunks, values_in_region
from xdarn.io.described_restart import DescribedRestart
from xdarn.io.extract import extract_member
from xdarn.io.members import MemberFile, Origins
from xdarn.io.packing import Packing, factor_type, is_mistyped_fill, usable_fill
from xdarn.io.restart_checks import check_matches_file
from xdarn.io.source import attributes, group_of
from xdarn.io.stored import storage_chunks
from xdarn.io.stream import run_writing_jobs
from xdarn.io.xarray_internals import in_memory
from xdarn.state.layout import state_variables
from xdarn.state.ranges import checksum_attributes, statistic_attributes


def is_from_netcdf_files(ensemble: xr.Dataset) -> bool:
    """Return whether the ensemble's members came from NetCDF files, and it still knows which."""
    origins = ensemble.encoding.get(notes.ORIGINS)
    return origins is not None and all(file.format.startswith("NETCDF") for file in origins.files)


def as_ensemble(state: xr.Dataset) -> xr.Dataset:
    """Return an ensemble as it is, and a single state as an ensemble of one member."""
    if "member" in state.dims:
        return state
    names = state.encoding.get(notes.STATE_NAMES, state.data_vars)
    with_member_dim = {name: state[name].expand_dims("member") for name in names if name in state.data_vars}
    return state.assign(with_member_dim)


def restart_paths(ensemble: xr.Dataset, folder: PathLike) -> list[Path]:
    """Return the file in `folder` that each member is written to.

    A member keeps its file's name, under as many of its folders as tell it from the others. Members that
    shared a file are numbered from 1: name_001.nc.
    """
    ensemble = as_ensemble(ensemble)
    if not is_from_netcdf_files(ensemble):
        return [Path(folder, f"member_{index + 1:03d}.nc") for index in range(ensemble.sizes["member"])]

    sources = [file.path for file in ensemble.encoding[notes.ORIGINS].files]
    names_are_distinct = len({os.path.basename(source) for source in sources}) == len(sources)
    common_folder = os.path.commonpath([os.path.dirname(source) for source in sources])
    paths = []
    for file, index in _locate_members(ensemble):
        if names_are_distinct:
            path = Path(folder, os.path.basename(file.path))
        else:
            path = Path(folder, os.path.relpath(file.path, common_folder))
        if file.count > 1:
            path = path.with_stem(f"{path.stem}_{index + 1:03d}")
        paths.append(path)
    return paths


def check_sources(ensemble: xr.Dataset, paths: Sequence[Path]) -> None:
    """Raise `InputError`, before any work is done, if the members' files cannot be copied to `paths`."""
    if not is_from_netcdf_files(ensemble):
        return
    file_of_each_member = [file for file, _ in _locate_members(ensemble)]
    for file in dict.fromkeys(file_of_each_member):
        check_unchanged(file)
    check_matches_file(ensemble, file_of_each_member[0])
    check_space(paths[0], sum(file.stamp.size // file.count for file in file_of_each_member))


def _locate_members(ensemble: xr.Dataset) -> list[tuple[MemberFile, int]]:
    """Return each member's file and its index there.

    Members are known by their labels, since they may have been selected or reordered after they were read.
    """
    origins: Origins = ensemble.encoding[notes.ORIGINS]
    position_when_read = {label: position for position, label in enumerate(origins.labels)}
    labels = ensemble["member"].values.tolist()
    if len(position_when_read) == len(labels) == 1:
        return [origins.locate(0)]

    # Without a coordinate, the labels are just 0, 1, 2..., which say nothing of a selection of members.
    labels_are_reliable = "member" in ensemble.coords or len(labels) == len(position_when_read)
    if labels_are_reliable and set(labels) <= set(position_when_read):
        return [origins.locate(position_when_read[label]) for label in labels]
    raise InputError(
        f"the members are no longer those read from {ensemble.encoding.get('source')}, so their files are "
        "unknown; open just the members wanted, or write the ensemble as one file"
    )


def write_restarts(ensemble: xr.Dataset, targets: Sequence[Path], names: Sequence[Path]) -> None:
    """Write each member's restart file to its path in `targets`. Messages call the files by their `names`.

    The state must be in memory or a lazy view of files, and not in dask arrays.
    """
    state = {key: ensemble.variables[key] for key in state_variables(ensemble)}
    locations = _locate_members(ensemble)
    periodic_dims = _periodic_dims(ensemble)
    jobs = []
    for member, ((source, index), target, name) in enumerate(zip(locations, targets, names, strict=True)):
        member_state = {key: variable.isel(member=member) for key, variable in state.items()}
        if source.description.changes_layout:
            job = partial(_write_described_restart, member_state, source, periodic_dims)
        else:
            job = partial(_write_restart, member_state, source, index)
        jobs.append(partial(job, target=target.absolute(), name=name))

    # A state that is in memory is written from this process, rather than sent to a cluster's workers.
    is_in_memory = all(in_memory(variable) for variable in state.values())
    shared_folder = None if is_in_memory else targets[0].parent
    warnings_of_each_file = run_writing_jobs(jobs, shared_folder, label="restart files")
    _warn_once_each(names, warnings_of_each_file)


def _periodic_dims(ensemble: xr.Dataset) -> list[Hashable]:
    """Return the dimensions that a coordinate declares to wrap round."""
    axes = [variable for variable in ensemble.coords.variables.values() if variable.ndim == 1]
    return [axis.dims[0] for axis in axes if "modulo" in axis.attrs]


def _warn_once_each(names: Sequence[Path], warnings_of_each_file: Sequence[list[str]]) -> None:
    """Give each distinct warning once, with the first file that it is about and how many more there are."""
    files_by_warning: dict[str, list[Path]] = {}
    for name, messages in zip(names, warnings_of_each_file, strict=True):
        for message in messages:
            files_by_warning.setdefault(message, []).append(name)

    for message, files in files_by_warning.items():
        more = f" and {len(files) - 1} more" if len(files) > 1 else ""
        warn(f"{files[0]}{more}: {message}")


def _write_restart(
    state: dict[str, xr.Variable], source: MemberFile, index: int, target: Path, name: Path
) -> list[str]:
    """Write the restart file of the member at `index` in `source`, and return any warnings about it."""
    messages = []
    with translating_write_errors(name), keeping_open():
        if source.count > 1:
            extract_member(source.path, target, str(source.dim), index)
            already_written = set()
        else:
            already_written = copy_with_new_values(state, source, target)

        remaining = [key for key in state if key not in already_written]
        if remaining:
            with open_for_writing(target, "r+") as file:
                for key in remaining:
                    message = _VariableRewriter(file, key, state[key], source).rewrite()
                    if message is not None:
                        messages.append(message)
        flush(target)  # now, while other threads compute
    return messages


def _write_described_restart(
    state: dict[str, xr.Variable], source: MemberFile, periodic_dims: list[Hashable], target: Path, name: Path
) -> list[str]:
    """Write a restart file in the layout that its description gives, and return any warnings about it."""
    messages = []
    with translating_write_errors(name):
        restart = DescribedRestart(source, target, periodic_dims)
        if restart.is_plain_hdf5():
            restart.write_by_h5py(state)
        else:
            for key, values in state.items():
                whole = restart.values_to_store(key, values)
                with open_for_writing(target, "r+") as file:
                    with LOCK:
                        group = group_of(file, source.description.group, name)
                        in_file = xr.Variable(group.variables[key].dimensions, whole)
                    messages.append(
                        _VariableRewriter(group, key, in_file, replace(source, dim=None)).rewrite()
                    )
        flush(target)
    return [message for message in messages if message is not None]


class _RestartSlab(NamedTuple):
    """One region of a variable in a restart file."""

    region: Region
    #: The numbers that the file stores there.
    raw: np.ndarray
    #: The values that those stand for.
    before: np.ndarray
    #: The new values, or the old ones where the new are masked.
    after: np.ndarray


class _VariableRewriter:
    """Writes new values into one variable of an open NetCDF file, leaving unchanged ones as they are."""

    def __init__(self, file: Any, name: str, values: xr.Variable, source: MemberFile) -> None:
        self.name = name
        self.values = values
        with LOCK:
            if name not in file.variables:
                raise InputError(
                    f"{source.name} has no variable {name!r} for a restart file to hold; drop it"
                )
            self.stored = file.variables[name]
            self.attrs = attributes(self.stored)
            self.dims = self.stored.dimensions
            self.shape = self.stored.shape
            self.chunks = storage_chunks(self.stored) or preferred_chunks(values, self.dims)
            self.packing = Packing.of(self.stored.dtype, self.attrs)
            #: The type that the file declares, which may be signed where `packing.stored` is unsigned.
            self.declared_dtype = self.stored.dtype.newbyteorder("=")

        sizes = {dim: size for dim, size in zip(self.dims, self.shape, strict=True) if dim != source.dim}
        if sizes != dict(values.sizes):
            raise InputError(
                f"{name!r} has dimensions {dict(values.sizes)} but {sizes} in {source.name}; "
                "a restart file needs the whole grid"
            )

    def rewrite(self) -> str | None:
        """Store the values that changed, and return a warning if the user should know how."""
        packing = self.packing
        if packing.packed and packing.stored.kind in "iu":
            packing = self._packing_that_fits()
        is_repacked = packing != self.packing

        clipped_count = 0
        has_changed = False
        for slab in self._slabs():
            to_write = np.isfinite(slab.after)
            if not is_repacked:  # a new packing changes the stored number even of a value that is the same
                to_write &= slab.after != slab.before
            if to_write.any():
                clipped_count += self._write_slab(slab, to_write, packing)
                has_changed = True
        if has_changed:
            self._drop_stale_attributes()

        if is_repacked:
            self._write_packing(packing)
            return f"{self.name!r} left the range of its packing, so its scale_factor and add_offset are new"
        if clipped_count:
            return f"values of {self.name!r} beyond the range of {packing.stored} were held at its limits"
        return None

    def _slabs(self) -> Iterator[_RestartSlab]:
        for region in slabs(self.shape, self.chunks):
            with LOCK:
                as_declared = np.asarray(self.stored[region or ...], dtype=self.declared_dtype)
            raw = as_declared.view(self.packing.stored)
            before = self.packing.decode(raw)

            after = values_in_region(self.values, self.dims, region)
            is_finite = np.isfinite(after)
            if not is_finite.all():
                after = np.where(is_finite, after, before)
            yield _RestartSlab(region=region, raw=raw, before=before, after=after)

    def _packing_that_fits(self) -> Packing:
        """Return the variable's packing if the changed values fit it, and else one that all values fit."""
        extremes_of_all = []
        extremes_of_changed = []
        for slab in self._slabs():
            is_finite = np.isfinite(slab.after)
            is_changed = is_finite & (slab.after != slab.before)
            extremes_of_all += _extremes(slab.after[is_finite])
            extremes_of_changed += _extremes(slab.after[is_changed])

        if not extremes_of_changed:
            return self.packing
        for_changed = self.packing.covering(min(extremes_of_changed), max(extremes_of_changed), self.attrs)
        if for_changed == self.packing:
            return self.packing
        return self.packing.covering(min(extremes_of_all), max(extremes_of_all), self.attrs)

    def _write_slab(self, slab: _RestartSlab, to_write: np.ndarray, packing: Packing) -> int:
        """Store the new values where `to_write` is true, and return how many had to be clipped."""
        raw = slab.raw
        clipped_count = 0
        if packing.stored.kind == "f" and not packing.packed:
            np.copyto(raw, slab.after, where=to_write)
        else:
            encoded, clipped_count = packing.encode(slab.after[to_write], self.attrs)
            raw[to_write] = encoded

        with LOCK:
            self._correct_fill_value()
            write_region(self.stored, slab.region, raw.view(self.declared_dtype))
        return clipped_count

    def _correct_fill_value(self) -> None:
        """Give `_FillValue` the variable's type, or remove it, since NetCDF would refuse to write."""
        fill = attributes(self.stored).get("_FillValue")
        if not is_mistyped_fill(fill, self.declared_dtype):
            return
        self.stored.delncattr("_FillValue")
        corrected = usable_fill(fill, self.declared_dtype)
        if corrected is not None:
            self.stored.setncatts({"_FillValue": corrected})

    def _drop_stale_attributes(self) -> None:
        """Drop the checksums and statistics of the old values. FMS checks a variable only if it has one."""
        file = self.stored.group()
        with LOCK:
            for key in statistic_attributes(self.attrs):
                self.stored.delncattr(key)
            for key in checksum_attributes(attributes(file)):
                file.delncattr(key)

    def _write_packing(self, packing: Packing) -> None:
        as_attribute = factor_type(self.attrs)
        factors = {"scale_factor": as_attribute(packing.scale), "add_offset": as_attribute(packing.offset)}
        with LOCK:
            self.stored.setncatts(factors)


def _extremes(values: np.ndarray) -> list[float]:
    """Return the least and the greatest of `values`; nothing if there are none."""
    if not values.size:
        return []
    return [float(values.min()), float(values.max())]
