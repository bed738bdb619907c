"""Saying how files will be read, before anything is run."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from xdarn.errors import InputError, XdarnWarning
from xdarn.flags import Status
from xdarn.grids.geometry import Geometry
from xdarn.grids.roles import Role, role_of
from xdarn.io import kinds
from xdarn.io.atomic import PathLike
from xdarn.io.ensemble import open_masked
from xdarn.io.formats import state_format
from xdarn.io.integrity import check_netcdf
from xdarn.io.observations import observation_format, prepare
from xdarn.io.paths import member_files
from xdarn.io.restart import as_ensemble
from xdarn.io.source import open_source
from xdarn.notes import ORIGINS
from xdarn.observations.columns import live, mark, texts
from xdarn.observations.spellings import ERRORS
from xdarn.observations.table import count_status, screen, tabulate
from xdarn.state.classes import quantities
from xdarn.state.layout import state_variables

Paths = PathLike | Iterable[PathLike]
_Rows = Iterator[tuple[str, str]]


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
    found = Inspection()
    groups: dict[frozenset[Any], list[str]] = {}
    observed = _names(observations)
    for file in _names(files):
        layout, has_observations = _attempt(found, partial(_contents, file)) or (None, False)
        if layout is not None:
            groups.setdefault(layout, []).append(file)
        if has_observations and file not in observed:
            observed.append(file)
    if not (groups or observed or found.problems):
        raise InputError("no file to inspect was given")
    states = [_attempt(found, partial(_state, found, g, ensemble_settings or {})) for g in groups.values()]
    state = states[0] if len(states) == 1 else None
    for file in observed:
        _attempt(found, partial(_observations, found, file, observation_settings or {}, state))
    return found


def _names(paths: Paths) -> list[str]:
    if isinstance(paths, xr.Dataset) or not isinstance(paths, Iterable | os.PathLike):
        raise InputError(f"inspect_files takes paths or patterns, not a {type(paths).__name__}")
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    return member_files(paths) if paths else []


def _attempt(found: Inspection, work: Callable[[], Any]) -> Any:
    """Do `work`, noting its refusal, if any, and adding its warnings to what it described."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", XdarnWarning)
        try:
            result = work()
        except InputError as error:
            found.problems.append(str(error))
            return None
    notes = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, XdarnWarning))
    if notes and found.descriptions:
        found.descriptions[-1] += "".join(f"\n  {'warning':<11} {note}" for note in notes)
    return result


def _contents(file: str) -> tuple[frozenset[Any] | None, bool]:
    """The names in a file if it holds a state, and whether it holds observations."""
    format = state_format(file)
    if format is None and file.endswith(".pp"):
        check_netcdf(file)  # which says what it is
    observed = format not in ("Zarr", "GRIB") and observation_format(file) is not None
    if format is None:
        return None, observed
    dataset = open_source(file).dataset
    along = {role_of(k, v): v.dims for k, v in dataset.variables.items() if v.ndim == 1}
    observed |= along.get(Role.LONGITUDE) == along.get(Role.LATITUDE) == along.get(Role.TIME, ())
    gridded = any(dataset.variables[name].ndim > 2 for name in state_variables(dataset))
    return frozenset(dataset.variables) if gridded or not observed else None, observed


def _describe(found: Inspection, title: str, rows: _Rows) -> None:
    """Add a description, row by row, so that what came before a refusal is still shown."""
    found.descriptions.append(title)
    for label, text in rows:
        found.descriptions[-1] += f"\n  {label:<11} {text}"


def _state(found: Inspection, files: list[str], settings: Mapping[str, Any]) -> xr.Dataset:
    opened, masks = open_masked(files, True, **settings)
    ensemble = as_ensemble(opened)
    format = opened.encoding[ORIGINS].files[0].format
    kind = f"{'an ensemble' if 'member' in opened.dims else 'one state'}, {format}"
    rows = _state_rows(ensemble, masks, "member" in opened.dims)
    _describe(found, f"{opened.encoding['source']}: {kind}", rows)
    return ensemble


def _state_rows(ensemble: xr.Dataset, masks: Mapping[str, str], has_members: bool) -> _Rows:
    names, files = state_variables(ensemble), ensemble.encoding[ORIGINS].files
    members = ensemble.sizes["member"]
    if not has_members:
        yield "members", "none: give one file for each member, or name their dimension with --member-dim"
    elif len(files) == members > 1:
        yield "members", f"{members}, one in each file"
    else:
        yield "members", f"{members}, along {files[0].dim!r}" + f" in {len(files)} files" * (len(files) > 1)
    state = [ensemble.variables[name] for name in names]
    blocks = sum(variable.data.npartitions for variable in state if variable.chunks)
    size = f"{sum(v.size for v in state) // members:,} values a member"
    held = f"read in {blocks} blocks" if blocks else "read into memory"
    yield "size", f"{size}, {format_bytes(sum(v.nbytes for v in state))} in all, {held}"
    for name, variable in ensemble.variables.items():
        if sum(n > 1 for n in variable.shape) <= 1 and role_of(name, variable) is Role.TIME:
            yield "time", f"{name}: {_times(variable)}"
    geometry, updated = Geometry(ensemble, names), quantities(ensemble)
    for name in names:
        yield from _variable_rows(ensemble, name, geometry, masks.get(name))
    if codes := [name for name in names if name not in updated]:
        yield "not updated", f"{', '.join(codes)}: masks, classes or counts"
    if others := [str(name) for name in ensemble.data_vars if name not in names]:
        yield "not state", ", ".join(others)


def _variable_rows(ensemble: xr.Dataset, name: str, geometry: Geometry, mask: str | None) -> _Rows:
    variable = ensemble.variables[name]
    shape = ", ".join(f"{dim}: {size}" for dim, size in variable.sizes.items() if dim != "member")
    yield "variable", f"{name}({shape}), {variable.dtype}, {variable.attrs.get('units') or 'no units'}"
    yield "  grid", geometry.describe(name)
    if mask:
        yield "  mask", f"land where {mask!r} is 0"
    if variable.chunks is not None:
        return
    values = variable.transpose("member", ...).values.reshape(variable.sizes["member"], -1)
    known = np.isfinite(values)
    present = known.any(axis=1)
    yield "  values", f"{_span(values[known])}; {np.sum(~known[present].all(axis=0)):,} cells masked"
    if present.any() and not present.all():
        yield "  missing", "all of member " + ", ".join(map(str, ensemble["member"].values[~present]))
    if uneven := np.sum(known[present].any(axis=0) & ~known[present].all(axis=0)):
        yield "  missing", f"{uneven:,} of the masked cells hold values in some members"


def _span(values: np.ndarray) -> str:
    values = values[np.isfinite(values)]
    if not values.size:
        return "no values"
    low, high = values.min(), values.max()
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _times(variable: xr.Variable) -> str:
    values = np.ravel(variable.values[variable.notnull().values])
    if not values.size:
        return "no values"
    if values.dtype.kind in "fiu":
        return f"{_span(values)} {variable.attrs.get('units', '(no units)')}, as plain numbers"
    values = values[np.append(True, values[1:] != values[:-1])]  # a gridded file repeats each time
    values = np.unique(values)
    first, last = ends = values[0], values[-1]
    if values.dtype.kind in "MS":
        first, last = (str(end.astype("M8[s]" if end.dtype.kind == "M" else str)) for end in ends)
    text = f"{first}" if first == last else f"{first} to {last} ({len(values):,} times)"
    calendar = getattr(first, "calendar", variable.encoding.get("calendar"))
    return text + (f", {calendar} calendar" if calendar else "")


def _observations(
    found: Inspection, file: str, settings: Mapping[str, Any], state: xr.Dataset | None
) -> None:
    observations = prepare(file, **settings)
    title = f"{file}: observations, {observation_format(file) or 'flat NetCDF'}"
    _describe(found, title, _observation_rows(observations, state))


def _observation_rows(observations: xr.Dataset, state: xr.Dataset | None) -> _Rows:
    status = screen(observations)
    yield "rows", _counts(status)
    for name, variable in observations.variables.items():
        if name == "time":
            yield "time", _times(variable)
        elif variable.dims != ("obs",):
            continue
        elif kinds.is_numeric(variable) and (role := role_of(name, variable)) not in (None, Role.TIME):
            meaning = "" if role is None or role.value == name else f" ({role.value})"
            units = variable.attrs.get("units", "")
            yield "position", f"{name}{meaning}: {_span(variable.values)} {units}".strip()
    if "predicted" in observations:
        yield "predicted", f"by {observations.sizes['member']} members, and used in place of interpolation"
    yield from _observed_variables(observations, status)
    if state is not None and "predicted" not in observations:
        lazy = any(state.variables[name].chunks for name in state_variables(state))
        yield "on the grid", _counts(_placed(observations, state)) + " (masks not looked at)" * lazy


def _observed_variables(observations: xr.Dataset, status: np.ndarray) -> _Rows:
    codes, labels = texts(observations, "variable")
    unit_codes, units = texts(observations, "units", str(observations["value"].attrs.get("units", "")))
    errors = [name for name in ("error_std", "error_variance") if name in observations]
    for code in np.unique(codes):
        rows = (codes == code) & live(status)
        unit = (
            ", ".join(filter(None, (units[k] for k in np.unique(unit_codes[codes == code])))) or "(no units)"
        )
        text = f"{labels[code] or '(unnamed)'}: {rows.sum():,} of {np.sum(codes == code):,} rows usable"
        if rows.any():
            text += f", {_span(observations['value'].values[rows])} {unit}"
            for name in errors:
                text += f", {name} {_span(np.broadcast_to(observations[name].values, rows.shape)[rows])}"
        yield "variable", text
    if "error_covariance" in observations:
        yield "errors", "correlated, as a full covariance matrix"
    elif not errors:
        yield "errors", "none in the file: give them with --error-std"


def _counts(status: np.ndarray) -> str:
    counts = count_status(status)
    rest = "".join(f", {n:,} {name.replace('_', ' ')}" for name, n in counts.items() if name != "used")
    return f"{counts.get('used', 0):,} of {len(status):,} usable{rest}"


def _placed(observations: xr.Dataset, state: xr.Dataset) -> np.ndarray:
    """The status of each row, once it is interpolated to on the state's grid."""
    names = state_variables(state)
    geometry = Geometry(state, names)
    if not set(ERRORS) & set(observations.variables):
        observations = observations.assign(error_std=xr.ones_like(observations["value"]).drop_attrs())
    attrs = {name: state.variables[name].attrs for name in names}
    units = {name: attrs[name].get("units") for name in names}
    positions = geometry.position_names(observations)
    table = tabulate(observations, units, positions, need_variable=True, state_attrs=attrs)
    matrix, placed = geometry.interpolation(observations, np.maximum(table.variable, 0), live(table.status))
    status = np.where(live(table.status) & (placed != Status.USED), placed, table.status)
    if all(state.variables[name].chunks is None for name in names):
        wet = np.concatenate([_wet(state.variables[name]) for name in names])
        mark(status, matrix @ wet == 0, Status.MASKED)
    return status


def _wet(variable: xr.Variable) -> np.ndarray:
    known = np.isfinite(variable.transpose("member", ...).values).reshape(variable.sizes["member"], -1)
    return known[known.any(axis=1)].all(axis=0) & known.any()
