"""Joining the observations of several files, the "parts", into one Dataset.

The parts are first made to agree in their names, units and kind of error. Each column is then concatenated.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.roles import role_of
from xdarn.grids.units import convert
from xdarn.io.observations.platforms import NAMED_PLATFORM, NUMBERED_PLATFORM
from xdarn.io.observations.sheet import format_names
from xdarn.observations.spellings import (
    ERROR_COLUMNS,
    OWN_COLUMNS,
    affects_operator,
    decode,
    encode,
    position_axis,
)
from xdarn.observations.table import check_covariance_size, read_errors


def join_observations(parts: list[xr.Dataset]) -> xr.Dataset:
    """Return the rows of all the `parts` in order. A column that a part lacks is blank in its rows."""
    if len(parts) == 1:
        return parts[0]
    file_names = dict.fromkeys(origin(part, "observations") for part in parts)
    source = format_names(file_names, limit=3, width=None)

    with_rows = [part.drop_vars(["obs", "member"], errors="ignore") for part in parts if part.sizes["obs"]]
    parts = with_rows or parts[:1]
    parts = _with_same_positions(parts)
    parts = _with_same_kind_of_error(parts)
    parts = [_with_everything_on_obs(part) for part in parts]
    parts = _with_distinct_platforms(parts)
    parts = _with_standard_name_columns(parts)

    names = dict.fromkeys(str(name) for part in parts for name in part.data_vars)
    joined = xr.Dataset({name: _join_column(name, parts, source) for name in names})
    joined["status"].attrs = Status.attributes()
    joined["value"].attrs = _common_attrs([part["value"].attrs for part in parts])
    joined.encoding = {"source": source}
    return joined


def _common_attrs(all_attrs: list[dict[Any, Any]]) -> dict[Any, Any]:
    """Return the attributes on which all agree."""
    common = {}
    for key, value in all_attrs[0].items():
        if all(np.array_equal(attrs.get(key, ""), value) for attrs in all_attrs):
            common[key] = value
    return common


def _with_same_positions(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give each kind of position the name and the units that it has in the first part to hold it."""
    first_of_kind: dict[object, tuple[str, str | None]] = {}
    result = []
    for part in parts:
        for name, variable in list(part.variables.items()):
            if not _is_position(name, variable):
                continue
            kind = role_of(name, variable) or name
            units = variable.attrs.get("units")
            common_name, common_units = first_of_kind.setdefault(kind, (str(name), units))
            if common_name != name and common_name in part:  # this part has two positions of the kind
                continue

            what = f"{origin(part, 'observations')}: {name!r}"
            values = convert(variable.values, units, common_units, what=what)
            part = part.drop_vars([name]).assign({common_name: ("obs", values, variable.attrs)})
        result.append(part)
    return result


def _is_position(name: Hashable, variable: xr.Variable) -> bool:
    if variable.dims != ("obs",) or variable.dtype.kind not in "fiu" or name in OWN_COLUMNS:
        return False
    return position_axis(str(name), variable.attrs) is not None


def _with_same_kind_of_error(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give every part an `error_covariance` if any has one, or else `error_std` if their kinds differ."""
    kinds = {name for part in parts for name in ERROR_COLUMNS if name in part}
    is_correlated = "error_covariance" in kinds
    if len(kinds) < 2 and not is_correlated:
        return parts

    total_rows = sum(part.sizes["obs"] for part in parts)
    result = []
    for part in parts:
        if any(name in part for name in ERROR_COLUMNS):
            error_std, covariance = read_errors(part)
        else:
            error_std = np.full(part.sizes["obs"], np.nan)
            covariance = None
        without_errors = part.drop_vars(ERROR_COLUMNS, errors="ignore")

        if is_correlated:
            check_covariance_size([total_rows], origin(part, "observations"))
            if covariance is None:  # a negative error keeps its sign, so that it is still refused later
                covariance = np.diag(error_std * np.abs(error_std))
            result.append(without_errors.assign(error_covariance=(("obs", "obs_2"), covariance)))
        else:
            result.append(without_errors.assign(error_std=("obs", error_std)))
    return result


def _with_everything_on_obs(part: xr.Dataset) -> xr.Dataset:
    """Repeat for each row what a file's rows share, such as a kernel's levels, as files may differ in it."""
    for name, variable in list(part.variables.items()):
        if "obs" not in variable.dims:
            repeated = variable.to_base_variable().set_dims({"obs": part.sizes["obs"], **variable.sizes})
            new_name = f"{name}_value" if name in part.dims else name  # it is no longer a coordinate
            part = part.drop_vars([name]).assign({new_name: repeated})
    return part


def _with_distinct_platforms(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Put the file's name before platforms that are only numbered, so that two files do not clash."""
    if len({origin(part, "") for part in parts}) < 2:
        return parts

    result = []
    for part in parts:
        if "platform" in part and part["platform"].attrs.get("long_name") == NUMBERED_PLATFORM:
            codes, numbers = encode(part["platform"].values)
            names = [f"{origin(part, 'observations')} {number}" for number in numbers]
            part = part.assign(platform=("obs", decode(codes, names), {"long_name": NAMED_PLATFORM}))
        result.append(part)
    return result


def _with_standard_name_columns(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Copy the standard name of `value` to a column, if the parts differ in it and H depends on it."""
    standard_names = [str(part["value"].attrs.get("standard_name", "")) for part in parts]
    if len(set(standard_names)) < 2 or not any(map(affects_operator, standard_names)):
        return parts

    result = []
    for part, name in zip(parts, standard_names, strict=True):
        if "standard_name" not in part:
            part = part.assign(standard_name=("obs", np.full(part.sizes["obs"], name, object)))
        result.append(part)
    return result


def _join_column(name: str, parts: list[xr.Dataset], source: str) -> xr.Variable:
    """Return one column of all the parts, with the attributes of the first part that has it."""
    present = [part.variables[name] for part in parts if name in part]
    first = present[0]
    if name == "error_covariance":  # the errors of different files are taken to be independent
        return xr.Variable(first.dims, scipy.linalg.block_diag(*(matrix.values for matrix in present)))
    if name == "time":
        return _join_times(parts, source)
    if name == "predicted":
        member_counts = {predicted.shape[0] for predicted in present}
        if len(present) < len(parts) or len(member_counts) > 1:
            raise InputError(
                f"{source}: the files' 'predicted' must be in all of them, with the same members; "
                "otherwise drop it (--ignore predicted)"
            )
    elif any(variable.ndim > 1 for variable in present):
        return _join_vectors(name, parts, source)

    if all(variable.dtype.kind in "fiub" for variable in present):
        values = np.concatenate(_pieces(name, parts, blank=np.nan, dtype=None), axis=-1)
    elif first.dtype.kind == "M":
        values = np.concatenate(
            _pieces(name, parts, blank=None, dtype=first.dtype), axis=-1, dtype=first.dtype
        )
    else:  # text in some parts, so the numbers of any others become text too
        pieces = _pieces(name, parts, blank="", dtype=object)
        pieces = [decode(*encode(piece)) if piece.dtype.kind in "fiub" else piece for piece in pieces]
        values = np.concatenate(pieces, axis=-1, dtype=object)
    return xr.Variable(first.dims, values, first.attrs)


def _pieces(name: str, parts: list[xr.Dataset], blank: Any, dtype: Any) -> list[np.ndarray]:
    """Return each part's values of a column, or blanks if it has no such column."""
    return [part[name].values if name in part else np.full(part.sizes["obs"], blank, dtype) for part in parts]


def _join_vectors(name: str, parts: list[xr.Dataset], source: str) -> xr.Variable:
    """Join a column that has a second dimension. It is padded to the longest, in the units of the first."""
    present = [part.variables[name] for part in parts if name in part]
    first = present[0]
    forms = {(variable.ndim, variable.dtype.kind in "fiu") for variable in present}
    if len(forms) > 1 or first.ndim > 2:
        raise InputError(f"{source}: the files' {name!r} differ in dimensions; drop it (--ignore {name})")
    is_numeric = first.dtype.kind in "fiu"

    # Columns on one dimension must be equally wide, so a part that lacks this one counts too.
    widths = [part.sizes.get(first.dims[1], 0) for part in parts]
    widths += [variable.shape[1] for variable in present]
    ends = np.cumsum([part.sizes["obs"] for part in parts])
    table = np.full((ends[-1], max(widths)), None, float if is_numeric else first.dtype)

    for part, end in zip(parts, ends, strict=True):
        if name not in part:
            continue
        values = part.variables[name].values
        if is_numeric:
            what = f"{origin(part, 'observations')}: {name!r}"
            values = convert(values, part[name].attrs.get("units"), first.attrs.get("units"), what=what)
        table[end - len(values) : end, : values.shape[1]] = values
    return xr.Variable(first.dims, table, first.attrs)


def _join_times(parts: list[xr.Dataset], source: str) -> xr.Variable:
    """Join the times, which must be of one kind: numbers in the same units, or dates of one calendar."""
    present = [part.variables["time"] for part in parts if "time" in part]
    kinds = {"number" if time.dtype.kind in "fiu" else time.dtype.kind for time in present}
    units = {time.attrs.get("units") for time in present}
    calendars = set()
    for time in present:
        if time.dtype == object:
            calendars |= {date.calendar for date in set(time.values) if date}
    if len(kinds) > 1 or len(calendars) > 1 or len(units) > 1:
        raise InputError(
            f"{source}: their times differ in calendar or units; set calendar (--calendar) or the units of "
            "time (--units)"
        )

    first = present[0]
    dtype = float if kinds == {"number"} else first.dtype
    values = np.concatenate(_pieces("time", parts, blank=None, dtype=dtype))
    # The encoding notes that no calendar was stated, which must be true of every file.
    encoding = first.encoding if all(time.encoding for time in present) else {}
    return xr.Variable("obs", values, first.attrs, encoding)
