"""Members in a model's own restart files, which carry what xdarn does not read from forecast to forecast.

The files are the ensemble's `notes.ORIGINS`. They give the form; the values are the ensemble's.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError
from xdarn.grids import calendars
from xdarn.io import restart
from xdarn.io.access import LOCK, changing, put
from xdarn.io.atomic import PathLike, make_folder, writing
from xdarn.io.fitting import check_fit
from xdarn.io.members import MemberFile, Origins
from xdarn.io.scratch import Scratch
from xdarn.io.source import attributes, open_source
from xdarn.state.layout import state_variables


def with_origins(ensemble: xr.Dataset, origins: Origins | None) -> xr.Dataset:
    result = ensemble.copy()
    result.encoding = {key: value for key, value in ensemble.encoding.items() if key != notes.ORIGINS}
    result.encoding |= {} if origins is None else {notes.ORIGINS: origins}
    return result


def fits_its_files(ensemble: xr.Dataset) -> bool:
    """Whether the state is still as the NetCDF files that it was read from have it, but for its values."""
    if not restart.has_sources(ensemble):
        return False
    try:
        restart.restart_paths(ensemble, "")
        check_fit(ensemble, file := ensemble.encoding[notes.ORIGINS].files[0])
    except InputError:
        return False
    state = ensemble[state_variables(ensemble)].reset_coords(drop=True).isel(member=0, drop=True)
    return _holds(open_source(file.path).dataset, state.drop_vars(state.coords), file.dim)


def can_follow(outputs: Sequence[Path], ensemble: xr.Dataset) -> bool:
    """Whether what a model wrote holds all that the members' files do, and so can be its next input."""
    file = ensemble.encoding[notes.ORIGINS].files[0]
    form = open_source(file.path).dataset
    return all(_holds(open_source(path).dataset, form, file.dim) for path in outputs)


def _holds(dataset: xr.Dataset, wanted: xr.Dataset, dim: str | None) -> bool:
    def form(variable: xr.Variable) -> tuple[Any, ...]:
        return {d: n for d, n in variable.sizes.items() if d != dim}, str(variable.attrs.get("units"))

    return all(
        k in dataset.variables and form(dataset.variables[k]) == form(v) for k, v in wanted.variables.items()
    )


def adopted(
    ensemble: xr.Dataset, files: Sequence[Path], base: PathLike, bring: Callable[[Path, Path], Any]
) -> xr.Dataset:
    """`ensemble` with one of `files` for each member. They are brought into `base`, and go when it does."""
    scratch, dim = Scratch(base=base), ensemble.encoding[notes.ORIGINS].files[0].dim or "member"
    paths = restart.restart_paths(ensemble, scratch.path(""))
    bring_all(files, paths, bring)
    names = map(str, restart.restart_paths(ensemble, ""))
    members = tuple(
        replace(MemberFile.of(open_source(p), dim), name=n) for p, n in zip(paths, names, strict=True)
    )
    return with_origins(ensemble, Origins(members, ensemble["member"].values.tolist(), scratch))


def bring_all(files: Sequence[Path], paths: Sequence[Path], bring: Callable[[Path, Path], Any]) -> None:
    for file, path in zip(files, paths, strict=True):
        with writing(path):
            make_folder(path.parent, [])
            bring(file, path)


def link(file: Path, path: Path) -> None:
    """Give a file that nobody will change a second name, or else copy it."""
    try:
        os.link(file, path)
    except (OSError, NotImplementedError):
        shutil.copyfile(file, path)


def write_members(members: xr.Dataset, targets: Sequence[Path], names: Sequence[Path]) -> None:
    """Write each member as a copy of its file, with the ensemble's values and time."""
    restart.check_sources(members, targets)
    with writing(names[0]):
        for target in targets:
            make_folder(target.parent, [])
    restart.write_restarts(members, targets, names)
    if (time := members.variables.get("time")) is not None and time.size == 1:
        for target, name in zip(targets, names, strict=True):
            with writing(name):
                _set_time(target, time)


def _set_time(path: Path, time: xr.Variable) -> None:
    """A program may have left the time as it found it."""
    source, dated = open_source(path), time.dtype.kind in "MO"
    found = source.dataset.variables.get("time")
    if found is None or found.size != 1 or found.dtype.kind not in ("MO" if dated else "fiu"):
        return
    if found.values.ravel()[0] == (number := time.values.ravel()[0]):
        return
    with changing(path, "r+") as file, LOCK:
        stored = file.variables["time"]
        if dated:
            calendar, steps = calendars.calendar_of_date(number), xr.Variable("t", [0, 1], attributes(stored))
            zero, one = calendars.seconds(steps, calendar, what=f"{path}: 'time'")
            number = (calendars.seconds(time, calendar, what="time")[0] - zero) / (one - zero)
        number = number if stored.dtype.kind == "f" else np.rint(number)
        put(stored, (), np.full(stored.shape, number, stored.dtype.newbyteorder("=")))


def own_labels(path: Path) -> dict[str, xr.Variable]:
    """What a member's file says of its number and time, which is what the program will copy."""
    variables = open_source(path).dataset.variables
    found = {name: variables[name] for name in ("member", "time") if name in variables}
    return {name: v.squeeze().to_base_variable().load() for name, v in found.items() if v.size == 1}
