"""Saying how files will be read, before anything is run.

This module sorts the files into states and observations, opens them, and collects refusals and warnings. The
lines that describe each input come from `summaries.py`.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from xdarn.descriptions.form import NO_DESCRIPTION, Description
from xdarn.descriptions.reading import read_description
from xdarn.errors import InputError, XdarnWarning
from xdarn.grids.roles import Role, role_of
from xdarn.io.atomic import PathLike
from xdarn.io.ensemble import open_with_masks
from xdarn.io.formats import state_format
from xdarn.io.inferred_description import write_description
from xdarn.io.integrity import check_netcdf
from xdarn.io.observations import observation_format, open_and_reduce
from xdarn.io.paths import member_files
from xdarn.io.restart import as_ensemble
from xdarn.io.source import open_source
from xdarn.io.summaries import Lines, describe_observations, describe_state
from xdarn.notes import ORIGINS
from xdarn.state.layout import state_variables

Paths = PathLike | Iterable[PathLike]


@dataclass
class Inspection:
    """What `inspect_files` found: a description of each input, and a message for each that cannot be used.

    Parameters
    ----------
    descriptions
        For each ensemble and each file of observations, some lines on how it is read.
    problems
        The message with which each unusable input was refused.
    """

    descriptions: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return "\n\n".join([*self.descriptions, *(f"error: {problem}" for problem in self.problems)])


def inspect_files(
    files: Paths = (),
    *,
    observations: Paths = (),
    ensemble_settings: Mapping[str, object] | None = None,
    observation_settings: Mapping[str, object] | None = None,
    describe: PathLike | None = None,
) -> Inspection:
    """Say how files will be read: members, variables, grids, units, times and usable rows.

    Parameters
    ----------
    files
        Paths or patterns. States and observations are told apart by their content, and state files with
        the same variables form one ensemble. If there is just one, observations are placed on its grid.
    observations
        Paths or patterns that are read as observations whatever they look like.
    ensemble_settings
        Keywords of `open_ensemble`.
    observation_settings
        Keywords of `open_observations`, and the spacings `thin` and `superob`.
    describe
        A new TOML file, to which what was inferred about the one ensemble is written. Correct it, and pass it
        as the `description` of `open_ensemble`.

    Returns
    -------
    Inspection
        A description of each input, and a message for each that cannot be used. Print it to read them.

    Raises
    ------
    InputError
        If no file is given, a pattern matches none, or a file is named twice.

    Examples
    --------
    >>> import pathlib, tempfile, xdarn
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "stations.csv")
    ...     _ = path.write_text("lon,lat,value,error_std\\n5.3,60.4,7.5,1\\n10.7,59.9,,1\\n")
    ...     found = xdarn.inspect_files(path)
    >>> print(found.descriptions[0].splitlines()[1].strip())
    rows        1 of 2 usable, 1 missing value
    """
    inspection = Inspection()
    settings: Mapping[str, Any] = ensemble_settings or {}
    description = read_description(settings.get("description") or NO_DESCRIPTION)
    observation_files = _file_names(observations)
    state_files: dict[frozenset[Any], list[str]] = {}  # by the names of their variables
    for file in _file_names(files):
        with _noting_problems(inspection):
            state_names, has_observations = _classify(file, description)
            if state_names is not None:
                state_files.setdefault(state_names, []).append(file)
            if has_observations and file not in observation_files:
                observation_files.append(file)
    if not (state_files or observation_files or inspection.problems):
        raise InputError("no file to inspect was given")

    if describe is not None and len(state_files) != 1 and not inspection.problems:
        raise InputError(f"a description is of one ensemble, but the files hold {len(state_files)}")

    only_ensemble = None
    for group in state_files.values():
        with _noting_problems(inspection):
            ensemble = _inspect_state(inspection, group, settings, describe)
            if len(state_files) == 1:
                only_ensemble = ensemble

    for file in observation_files:
        with _noting_problems(inspection):
            _inspect_observations(inspection, file, observation_settings or {}, only_ensemble)
    return inspection


def _file_names(paths: Paths) -> list[str]:
    """Return the files that paths or patterns name. Unlike `member_files`, this accepts none at all."""
    if isinstance(paths, xr.Dataset) or not isinstance(paths, Iterable | os.PathLike):
        raise InputError(f"inspect_files takes paths or patterns, not a {type(paths).__name__}")
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    return member_files(paths) if paths else []


@contextmanager
def _noting_problems(inspection: Inspection) -> Iterator[None]:
    """Note an `InputError` as a problem instead of raising it. Add any warnings to the last description."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", XdarnWarning)
        try:
            yield
        except InputError as error:
            inspection.problems.append(str(error))
            return

    if inspection.descriptions:
        messages = [str(warning.message) for warning in caught if issubclass(warning.category, XdarnWarning)]
        for message in dict.fromkeys(messages):
            _add_line(inspection, "warning", message)


def _classify(file: str, description: Description) -> tuple[frozenset[Any] | None, bool]:
    """Return the names of a file's variables if it holds a state, and whether it holds observations.

    It may hold both.
    """
    format = state_format(file)
    if format is None and file.endswith(".pp"):
        check_netcdf(file)  # which raises an error that says what it is
    has_observations = format not in ("Zarr", "GRIB") and observation_format(file) is not None
    if format is None:
        return None, has_observations

    dataset = open_source(file, description).dataset
    if _is_list_of_points(dataset):
        has_observations = True
    has_gridded_members = any(dataset.variables[name].ndim > 2 for name in state_variables(dataset))
    if has_observations and not has_gridded_members:
        return None, True
    return frozenset(dataset.variables), has_observations


def _is_list_of_points(dataset: xr.Dataset) -> bool:
    """Return whether longitude, latitude and time all lie along one and the same dimension."""
    dims_by_role = {
        role_of(name, variable): variable.dims
        for name, variable in dataset.variables.items()
        if variable.ndim == 1
    }
    if Role.TIME not in dims_by_role:
        return False
    return dims_by_role.get(Role.LONGITUDE) == dims_by_role.get(Role.LATITUDE) == dims_by_role[Role.TIME]


def _inspect_state(
    inspection: Inspection, files: list[str], settings: Mapping[str, Any], describe: PathLike | None
) -> xr.Dataset:
    """Describe the ensemble or single state in `files`, and return it as an ensemble."""
    opened, masks = open_with_masks(files, allow_single_state=True, **settings)
    ensemble = as_ensemble(opened)
    has_members = "member" in opened.dims

    kind = "an ensemble" if has_members else "one state"
    format = opened.encoding[ORIGINS].files[0].format
    title = f"{opened.encoding['source']}: {kind}, {format}"
    _add_description(inspection, title, describe_state(ensemble, masks, has_members))
    if describe is not None:
        write_description(describe, ensemble, masks, settings)
        _add_line(inspection, "described", f"in {os.fspath(describe)}")
    return ensemble


def _inspect_observations(
    inspection: Inspection, file: str, settings: Mapping[str, Any], ensemble: xr.Dataset | None
) -> None:
    observations = open_and_reduce(file, **settings)
    format = observation_format(file) or "flat NetCDF"
    title = f"{file}: observations, {format}"
    _add_description(inspection, title, describe_observations(observations, ensemble))


def _add_description(inspection: Inspection, title: str, lines: Lines) -> None:
    """Add a description line by line, so that the lines that came before a refusal are still shown."""
    inspection.descriptions.append(title)
    for label, text in lines:
        _add_line(inspection, label, text)


def _add_line(inspection: Inspection, label: str, text: str) -> None:
    inspection.descriptions[-1] += f"\n  {label:<11} {text}"
