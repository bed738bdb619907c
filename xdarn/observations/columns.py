"""Reading the columns of an observation Dataset as arrays, and marking the rows that are left out.

The Dataset is a table: a "row" is one observation along the dimension `obs`, and a "column" is a variable.
A column that is the same in every row may be stored as a scalar.

A column of text is read as `(codes, labels)`: the distinct texts, and each row's index into them. Work on
text is then done once for each label, and not once for each row.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.flags import Status
from xdarn.grids.roles import attribute
from xdarn.grids.units import is_direction
from xdarn.observations.spellings import encode, position_axis


def position_columns(observations: xr.Dataset) -> dict[str, str]:
    """Return the numeric columns that give positions, each with its axis as `position_axis` names it."""
    axes = {}
    for name, variable in observations.variables.items():
        if variable.dims != ("obs",) or variable.dtype.kind not in "fiu" or name == "value":
            continue
        axis = position_axis(str(name), variable.attrs)
        if axis is not None:
            axes[str(name)] = axis
    return axes


def column(observations: xr.Dataset, name: str) -> np.ndarray:
    """Return a read-only array with one entry a row, also if the Dataset holds a single one for all rows."""
    source = origin(observations, "observations")
    if name not in observations.variables:
        raise InputError(f"{source}: no variable {name!r}; {suggest(name, observations.variables)}")
    variable = observations.variables[name]
    if "obs" not in observations.sizes or variable.dims not in ((), ("obs",)):
        raise InputError(f"{source}: {name!r} must lie on the one dimension 'obs', but has {variable.dims}")
    return np.broadcast_to(variable.values, (observations.sizes["obs"],))


def numbers(observations: xr.Dataset, name: str) -> np.ndarray:
    """Return a float64 copy of a column."""
    try:
        return column(observations, name).astype(float)
    except InputError:  # which is a ValueError too, but has its own message
        raise
    except (TypeError, ValueError) as error:
        source = origin(observations, "observations")
        raise InputError(f"{source}: {name!r} must hold numbers ({error})") from error


def text_column(observations: xr.Dataset, name: str, default: str = "") -> tuple[np.ndarray, list[str]]:
    """Return a text column as codes and labels. If there is no such column, every row has the `default`."""
    if name in observations.variables:
        return encode(column(observations, name))
    return np.zeros(observations.sizes["obs"], np.intp), [default]


def standard_names(observations: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    """Return each row's standard name as codes and labels: from the column, or the attribute of `value`."""
    from_attribute = str(observations.variables["value"].attrs.get("standard_name", ""))
    return text_column(observations, "standard_name", from_attribute)


def value_units(observations: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    """Return each row's units as codes and labels: from the column `units`, or the attribute of `value`."""
    return text_column(observations, "units", attribute(observations.variables["value"], "units"))


def is_compass_direction(observations: xr.Dataset) -> np.ndarray:
    """Return a mask of the rows whose value is a compass direction, as their variable and units tell."""
    attrs = observations.variables["value"].attrs
    label_codes, labels = text_column(observations, "variable")
    unit_codes, units = text_column(observations, "units", str(attrs.get("units", "")))

    by_label_and_unit = np.zeros((len(labels), len(units)), bool)
    for i, label in enumerate(labels):
        by_label_and_unit[i] = [is_direction(label, attrs | {"units": unit}) for unit in units]
    return by_label_and_unit[label_codes, unit_codes]


def is_live_row(status: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that are not left out: those to be assimilated, and those only scored."""
    return (status == Status.USED.value) | (status == Status.PASSIVE.value)


def mark_excluded(status: np.ndarray, rows: np.ndarray, reason: Status) -> None:
    """Leave out the `rows` (a mask), by writing `reason` into `status`. A row keeps its first reason."""
    if rows.any():
        status[rows & is_live_row(status)] = reason
