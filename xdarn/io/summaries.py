"""The lines in which `inspect_files` describes an ensemble or a file of observations.

Each line is a short label and its text. An observation is a "row" of its table, and its "status" says whether
it can be used or why not.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from xdarn.flags import Status
from xdarn.grids.geometry import Geometry
from xdarn.grids.roles import Role, role_of
from xdarn.io.kinds import is_numeric
from xdarn.notes import ORIGINS
from xdarn.observations.columns import is_live_row, mark_excluded, text_column
from xdarn.observations.spellings import ERROR_COLUMNS
from xdarn.observations.table import count_status, screen, tabulate
from xdarn.state.categorical import physical_variables
from xdarn.state.layout import state_variables

Lines = Iterator[tuple[str, str]]


def describe_state(ensemble: xr.Dataset, masks: Mapping[str, str], has_members: bool) -> Lines:
    """Yield lines on an ensemble's members, size, times and variables.

    `masks` names each variable's land mask. `has_members` is false if the files held a single state.
    """
    if has_members:
        yield "members", _members_text(ensemble)
    else:
        yield "members", "none: give one file for each member, or name their dimension with --member-dim"
    yield "size", _size_text(ensemble)

    for name, variable in ensemble.variables.items():
        long_dims = [length for length in variable.shape if length > 1]
        if len(long_dims) <= 1 and role_of(name, variable) is Role.TIME:
            yield "time", f"{name}: {_times_text(variable)}"

    state_names = state_variables(ensemble)
    geometry = Geometry(ensemble, state_names)
    updated_names = physical_variables(ensemble)
    for name in state_names:
        yield from _describe_state_variable(ensemble, name, geometry, masks.get(name))

    not_updated = [name for name in state_names if name not in updated_names]
    if not_updated:
        yield "not updated", f"{', '.join(not_updated)}: masks, classes or counts"
    not_state = [str(name) for name in ensemble.data_vars if name not in state_names]
    if not_state:
        yield "not state", ", ".join(not_state)


def _members_text(ensemble: xr.Dataset) -> str:
    files = ensemble.encoding[ORIGINS].files
    member_count = ensemble.sizes["member"]
    if len(files) == 1:
        return f"{member_count}, along {files[0].dim!r}"
    if len(files) == member_count:
        return f"{member_count}, one in each file"
    return f"{member_count}, along {files[0].dim!r} in {len(files)} files"


def _size_text(ensemble: xr.Dataset) -> str:
    state = [ensemble.variables[name] for name in state_variables(ensemble)]
    values_per_member = sum(variable.size for variable in state) // ensemble.sizes["member"]
    total_bytes = sum(variable.nbytes for variable in state)
    block_count = sum(variable.data.npartitions for variable in state if variable.chunks)
    how_read = f"read in {block_count} blocks" if block_count else "read into memory"
    return f"{values_per_member:,} values a member, {format_bytes(total_bytes)} in all, {how_read}"


def _describe_state_variable(ensemble: xr.Dataset, name: str, geometry: Geometry, mask: str | None) -> Lines:
    """Yield lines on one variable's shape, grid and mask, and on its values if they are in memory."""
    variable = ensemble.variables[name]
    shape = ", ".join(f"{dim}: {size}" for dim, size in variable.sizes.items() if dim != "member")
    units = variable.attrs.get("units") or "no units"
    yield "variable", f"{name}({shape}), {variable.dtype}, {units}"
    yield "  grid", geometry.describe(name)
    if mask:
        yield "  mask", f"land where {mask!r} is 0"
    if variable.chunks is not None:
        return

    # A member that is missing altogether masks no cell. Any other member masks the cells that it lacks.
    values = _members_by_cells(variable)
    is_finite = np.isfinite(values)
    member_is_present = is_finite.any(axis=1)
    is_masked = ~is_finite[member_is_present].all(axis=0)
    yield "  values", f"{_range_text(values)}; {np.sum(is_masked):,} cells masked"

    if member_is_present.any() and not member_is_present.all():
        missing_labels = ensemble["member"].values[~member_is_present]
        yield "  missing", "all of member " + ", ".join(map(str, missing_labels))
    partly_missing_count = np.sum(is_masked & is_finite.any(axis=0))
    if partly_missing_count:
        yield "  missing", f"{partly_missing_count:,} of the masked cells hold values in some members"


def _members_by_cells(variable: xr.Variable) -> np.ndarray:
    """Return a state variable's values as a (member, cell) matrix."""
    return variable.transpose("member", ...).values.reshape(variable.sizes["member"], -1)


def _range_text(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return "no values"
    least = finite.min()
    greatest = finite.max()
    if least == greatest:
        return f"{least:.6g}"
    return f"{least:.6g} to {greatest:.6g}"


def _times_text(variable: xr.Variable) -> str:
    """Return the first and the last of a variable's times, their number and their calendar, in words."""
    times = np.ravel(variable.values[variable.notnull().values])
    if not times.size:
        return "no values"
    if times.dtype.kind in "fiu":
        return f"{_range_text(times)} {variable.attrs.get('units', '(no units)')}, as plain numbers"

    # A gridded file repeats each time for all its cells. Dropping the repeats first leaves less to sort.
    differs_from_previous = np.append(True, times[1:] != times[:-1])
    times = np.unique(times[differs_from_previous])
    first = _printable_time(times, 0)
    last = _printable_time(times, -1)
    text = f"{first}" if first == last else f"{first} to {last} ({len(times):,} times)"

    calendar = getattr(first, "calendar", variable.encoding.get("calendar"))
    if calendar:
        text += f", {calendar} calendar"
    return text


def _printable_time(times: np.ndarray, index: int) -> object:
    """Return one of `times`: numpy's dates as text to the second, bytes as text, and others as they are."""
    time = times[index]
    if times.dtype.kind == "M":
        return str(time.astype("M8[s]"))
    if times.dtype.kind == "S":
        return str(time.astype(str))
    return time


def describe_observations(observations: xr.Dataset, ensemble: xr.Dataset | None) -> Lines:
    """Yield lines on the observations' rows, times, positions and variables.

    Given an `ensemble`, also count the rows that can be used on its grid.
    """
    status = screen(observations)
    yield "rows", _status_text(status)

    for name, variable in observations.variables.items():
        if name == "time":
            yield "time", _times_text(variable)
        elif variable.dims == ("obs",) and is_numeric(variable):
            role = role_of(name, variable)
            if role is not None and role is not Role.TIME:
                yield "position", _position_text(str(name), variable, role)

    has_predictions = "predicted" in observations
    if has_predictions:
        yield "predicted", f"by {observations.sizes['member']} members, and used in place of interpolation"
    yield from _describe_observed_variables(observations, status)

    if ensemble is not None and not has_predictions:
        text = _status_text(_status_on_grid(observations, ensemble))
        if _is_lazy(ensemble):
            text += " (masks not looked at)"
        yield "on the grid", text


def _position_text(name: str, coordinate: xr.Variable, role: Role) -> str:
    meaning = "" if role.value == name else f" ({role.value})"
    units = coordinate.attrs.get("units", "")
    return f"{name}{meaning}: {_range_text(coordinate.values)} {units}".strip()


def _describe_observed_variables(observations: xr.Dataset, status: np.ndarray) -> Lines:
    """Yield a line for each observed variable, with its usable rows and their values and errors."""
    # Each row has a code, which is an index into the distinct texts of that column.
    variable_codes, variable_names = text_column(observations, "variable")
    default_units = str(observations["value"].attrs.get("units", ""))
    unit_codes, unit_names = text_column(observations, "units", default_units)
    error_columns = [name for name in ("error_std", "error_variance") if name in observations]

    for code in np.unique(variable_codes):
        is_of_variable = variable_codes == code
        is_usable = is_of_variable & is_live_row(status)
        name = variable_names[code] or "(unnamed)"
        text = f"{name}: {is_usable.sum():,} of {is_of_variable.sum():,} rows usable"
        if is_usable.any():
            units = [unit_names[unit_code] for unit_code in np.unique(unit_codes[is_of_variable])]
            units_text = ", ".join(unit for unit in units if unit) or "(no units)"
            text += f", {_range_text(observations['value'].values[is_usable])} {units_text}"
            for column in error_columns:
                errors = np.broadcast_to(observations[column].values, is_usable.shape)
                text += f", {column} {_range_text(errors[is_usable])}"
        yield "variable", text

    if "error_covariance" in observations:
        yield "errors", "correlated, as a full covariance matrix"
    elif not error_columns:
        yield "errors", "none in the file: give them with --error-std"


def _status_text(status: np.ndarray) -> str:
    """Return how many rows have each status, as in "1 of 2 usable, 1 missing value"."""
    counts = count_status(status)
    parts = [f"{counts.get('used', 0):,} of {len(status):,} usable"]
    for name, count in counts.items():
        if name != "used":
            parts.append(f"{count:,} {name.replace('_', ' ')}")
    return ", ".join(parts)


def _is_lazy(ensemble: xr.Dataset) -> bool:
    return any(ensemble.variables[name].chunks for name in state_variables(ensemble))


def _status_on_grid(observations: xr.Dataset, ensemble: xr.Dataset) -> np.ndarray:
    """Return the status that each row would have in an analysis that interpolates the ensemble to it."""
    state_names = state_variables(ensemble)
    geometry = Geometry(ensemble, state_names)
    if set(ERROR_COLUMNS).isdisjoint(observations.variables):  # the table needs errors, but any will do here
        observations = observations.assign(error_std=xr.ones_like(observations["value"]).drop_attrs())

    attrs = {name: ensemble.variables[name].attrs for name in state_names}
    units = {name: attrs[name].get("units") for name in state_names}
    positions = geometry.position_names(observations)
    table = tabulate(observations, units, positions, need_variable=True, state_attrs=attrs)

    # `weights` is H, on (row, state value). A row of an unknown variable has a negative index, and is unused.
    is_usable = is_live_row(table.status)
    weights, grid_status = geometry.interpolation(observations, np.maximum(table.variable, 0), is_usable)
    status = np.where(is_usable & (grid_status != Status.USED), grid_status, table.status)

    if all(ensemble.variables[name].chunks is None for name in state_names):
        is_unmasked = np.concatenate([_unmasked_cells(ensemble.variables[name]) for name in state_names])
        mark_excluded(status, weights @ is_unmasked == 0, Status.MASKED)
    return status


def _unmasked_cells(variable: xr.Variable) -> np.ndarray:
    """Return a flat mask of the cells that have a value in every member that is not missing altogether."""
    is_finite = np.isfinite(_members_by_cells(variable))
    member_is_present = is_finite.any(axis=1)
    return is_finite[member_is_present].all(axis=0) & member_is_present.any()
