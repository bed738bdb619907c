"""Members in a model's own restart files, which carry what xdarn does not read from forecast to forecast.

An ensemble remembers the file of each member as its *origins*, in `encoding[notes.ORIGINS]`. A program's
input is a copy of that file with the ensemble's values written into it. If the program's output has all that
the file has, it becomes the member's next origin.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError
from xdarn.grids import calendars
from xdarn.io import restart
from xdarn.io.access import LOCK, open_for_writing, write_region
from xdarn.io.atomic import PathLike, make_folder, translating_write_errors
from xdarn.io.ensemble import open_state
from xdarn.io.members import MemberFile, Origins
from xdarn.io.restart_checks import check_matches_file
from xdarn.io.scratch import Scratch
from xdarn.io.source import attributes, open_source
from xdarn.state.layout import state_variables

#: A function that copies, moves or links a file: (source, destination).
Transfer = Callable[[Path, Path], Any]


def with_origins(ensemble: xr.Dataset, origins: Origins | None) -> xr.Dataset:
    """Return a shallow copy of `ensemble` that has other origins, or none."""
    result = ensemble.copy()
    result.encoding = {key: value for key, value in ensemble.encoding.items() if key != notes.ORIGINS}
    if origins is not None:
        result.encoding[notes.ORIGINS] = origins
    return result


def _first_file(ensemble: xr.Dataset) -> MemberFile:
    return ensemble.encoding[notes.ORIGINS].files[0]


def matches_its_files(ensemble: xr.Dataset) -> bool:
    """Return whether the state has NetCDF origins, and still has their variables, shapes and units."""
    if not restart.is_from_netcdf_files(ensemble):
        return False
    try:
        restart.restart_paths(ensemble, "")  # called only for its checks
        check_matches_file(ensemble, _first_file(ensemble))
    except InputError:
        return False

    file = _first_file(ensemble)
    if file.description.changes_layout:  # the shapes are checked as the values are put back in that layout
        return True
    member = ensemble[state_variables(ensemble)].reset_coords(drop=True).isel(member=0, drop=True)
    return _has_variables_of(open_source(file.path).dataset, member.drop_vars(member.coords), file.dim)


def is_part_of_its_files(ensemble: xr.Dataset) -> bool:
    """Return whether the ensemble's restart files hold more than it does, or hold it in another layout."""
    if not restart.is_from_netcdf_files(ensemble):
        return False
    file = _first_file(ensemble)
    if file.count > 1 or not matches_its_files(ensemble):
        return False
    return file.description.changes_layout or any(
        name not in ensemble.variables for name in open_source(file.path).dataset.data_vars
    )


def reader_for(ensemble: xr.Dataset) -> Callable[[Path], xr.Dataset] | None:
    """Return what opens a model's output through the ensemble's description; None if that is not needed."""
    if not restart.is_from_netcdf_files(ensemble):
        return None
    description = _first_file(ensemble).description
    if not description.changes_layout:
        return None
    return partial(open_state, description=description, variables=state_variables(ensemble))


def can_be_next_inputs(outputs: Sequence[Path], ensemble: xr.Dataset) -> bool:
    """Return whether the files that a model wrote hold all that the ensemble's origins do."""
    file = _first_file(ensemble)
    origin = open_source(file.path, file.description).dataset
    return all(
        _has_variables_of(open_source(path, file.description).dataset, origin, file.dim) for path in outputs
    )


def _has_variables_of(dataset: xr.Dataset, wanted: xr.Dataset, member_dim: str | None) -> bool:
    """Return whether `dataset` has each variable of `wanted`, with the same sizes and units."""

    def sizes_and_units(variable: xr.Variable) -> tuple[dict, str]:
        sizes = {dim: size for dim, size in variable.sizes.items() if dim != member_dim}
        return sizes, str(variable.attrs.get("units"))

    return all(
        name in dataset.variables and sizes_and_units(dataset.variables[name]) == sizes_and_units(variable)
        for name, variable in wanted.variables.items()
    )


def adopt_files(
    ensemble: xr.Dataset, files: Sequence[Path], folder: PathLike, transfer: Transfer
) -> xr.Dataset:
    """Return `ensemble` with `files`, one for each member, as its origins.

    They are transferred to a scratch folder within `folder`, which is removed when no ensemble refers to it.
    Each takes the name of the origin that it replaces.
    """
    scratch = Scratch(base=folder)
    paths = restart.restart_paths(ensemble, scratch.path(""))
    transfer_files(files, paths, transfer)

    first = _first_file(ensemble)
    member_dim = first.dim or "member"
    names = restart.restart_paths(ensemble, "")
    member_files = tuple(
        replace(MemberFile.of(open_source(path, first.description), member_dim), name=str(name))
        for path, name in zip(paths, names, strict=True)
    )
    origins = Origins(files=member_files, labels=ensemble["member"].values.tolist(), scratch=scratch)
    return with_origins(ensemble, origins)


def transfer_files(sources: Sequence[Path], destinations: Sequence[Path], transfer: Transfer) -> None:
    """Transfer each file to its destination, making folders as needed."""
    for source, destination in zip(sources, destinations, strict=True):
        with translating_write_errors(destination):
            make_folder(destination.parent, [])
            transfer(source, destination)


def link_or_copy(source: Path, destination: Path) -> None:
    """Make a hard link to a file that nobody will change, or copy the file where that is not possible."""
    try:
        os.link(source, destination)
    except (OSError, NotImplementedError):
        shutil.copyfile(source, destination)


def write_members(members: xr.Dataset, targets: Sequence[Path], names: Sequence[Path]) -> None:
    """Write each member to its target as a copy of its origin, with the ensemble's values and time.

    `names` are the paths that error messages show, which differ from `targets` if those are temporary.
    """
    restart.check_sources(members, targets)
    with translating_write_errors(names[0]):
        for target in targets:
            make_folder(target.parent, [])
    restart.write_restarts(members, targets, names)

    time = members.variables.get("time")
    if time is not None and time.size == 1:
        for target, name in zip(targets, names, strict=True):
            with translating_write_errors(name):
                _set_time(target, time)


def _set_time(path: Path, time: xr.Variable) -> None:
    """Set the single `time` of a restart file, since the program that wrote it may not have advanced it."""
    is_date = time.dtype.kind in "MO"
    same_kinds = "MO" if is_date else "fiu"
    in_file = open_source(path).dataset.variables.get("time")
    if in_file is None or in_file.size != 1 or in_file.dtype.kind not in same_kinds:
        return
    value = time.values.ravel()[0]
    if in_file.values.ravel()[0] == value:
        return

    with open_for_writing(path, "r+") as file, LOCK:
        stored = file.variables["time"]
        if is_date:
            # Decoding the numbers 0 and 1 gives the file's epoch and the length of its unit of time.
            calendar = calendars.calendar_of_date(value)
            zero_and_one = xr.Variable("t", [0, 1], attributes(stored))
            zero, one = calendars.seconds(zero_and_one, calendar, what=f"{path}: 'time'")
            value = (calendars.seconds(time, calendar, what="time")[0] - zero) / (one - zero)
        if stored.dtype.kind != "f":
            value = np.rint(value)
        write_region(stored, (), np.full(stored.shape, value, stored.dtype.newbyteorder("=")))


def read_member_and_time(path: Path) -> dict[str, xr.Variable]:
    """Return the single `member` and `time` of a file, if it has them. A program will copy them."""
    variables = open_source(path).dataset.variables
    return {
        name: variables[name].squeeze().to_base_variable().load()
        for name in ("member", "time")
        if name in variables and variables[name].size == 1
    }
