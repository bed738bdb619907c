"""Sorting observations into boxes of a given spacing, for `thinning` to keep one in each or merge them.

Two rows share a box if they fall in the same cell along every column that has a spacing, and agree exactly in
everything else that matters: variable, instrument, units, and any other position, layer or time.

A "scaled position" is a position in units of the spacing. Its whole part numbers the cell, and its fraction
says where in the cell the row lies. Throughout, `action` is "thin" or "superob", for messages.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.core.points import EARTH_RADIUS
from xdarn.errors import InputError, origin, suggest, warn
from xdarn.flags import Status
from xdarn.grids.calendars import since_1970
from xdarn.grids.units import convert, convertible, split_quantity
from xdarn.observations import table
from xdarn.observations.columns import column, numbers, position_columns, text_column
from xdarn.observations.repeats import instrument_codes
from xdarn.observations.spellings import match_name

#: A horizontal spacing such as "100 km", or a spacing for each of some columns and for "horizontal".
Spacing = float | str | Mapping[str, float | str]
_HORIZONTAL = "horizontal"
#: The name of a column with one end of a layer: "top", "depth_bottom", ...
_LAYER_END = re.compile(r"(?i)(\w+_)?(top|bottom)(_\w+)?")


class ObservationBoxes(NamedTuple):
    """The usable observations, sorted into boxes."""

    #: The status of every row, with repeated reports marked. It is a copy, for the caller to write to.
    status: np.ndarray
    #: The indices of the usable rows, box after box. The first of each box is the nearest to its centre.
    rows: np.ndarray
    #: Whether each entry of `rows` begins a box.
    is_first: np.ndarray
    #: The columns that have a spacing, and so vary within a box.
    binned: list[str]


def sort_into_boxes(observations: xr.Dataset, spacing: Spacing, action: str) -> ObservationBoxes:
    """Return the usable rows by box. Neither the boxes nor their first rows depend on the order of rows."""
    spacings = _spacing_by_column(observations, spacing, action)
    horizontal_spacing = spacings.pop(_HORIZONTAL, None)

    screened = table.screen(observations, list(spacings))
    rows = np.flatnonzero(screened == Status.USED)
    status = table.read_status(observations)
    status[screened == Status.REPEATED] = Status.REPEATED

    axes = position_columns(observations)
    scaled: list[np.ndarray] = []
    binned: list[str] = []
    if horizontal_spacing is not None:
        scaled, binned = _scaled_horizontal(observations, axes, horizontal_spacing, rows, action)
    for name, size in spacings.items():
        scaled.append(_scaled_column(observations, name, size, action)[rows])
        binned.append(name)

    unbinned = [name for name in _placing_columns(observations, axes) if name not in binned]
    box = _box_numbers(observations, rows, scaled, unbinned, action)

    # Within a box, rows go by distance from its centre. Ties go by error, then value, then position.
    off_centre = np.zeros(len(rows))
    for position in scaled:
        off_centre += np.nan_to_num(position - np.floor(position) - 0.5) ** 2
    error_std = np.zeros(len(rows))
    if table.has_errors(observations):
        error_std = table.read_errors(observations)[0][rows]
    value = numbers(observations, "value")[rows]
    order = np.lexsort([*scaled, value, error_std, off_centre, box])  # the last key counts most

    is_first = np.diff(box[order], prepend=-1) != 0
    return ObservationBoxes(status=status, rows=rows[order], is_first=is_first, binned=binned)


def _spacing_by_column(observations: xr.Dataset, spacing: Spacing, action: str) -> dict[str, float | str]:
    """Return each spacing under its column's name as the observations spell it, or under "horizontal"."""
    requested = spacing if isinstance(spacing, Mapping) else {_HORIZONTAL: spacing}
    known = [_HORIZONTAL, *map(str, observations.variables)]
    spacings = {}
    for key, size in requested.items():
        name = match_name(key, known)
        if name is None:
            source = origin(observations, "observations")
            raise InputError(f"{source}: has no column {key!r} to {action} by; {suggest(key, known)}")
        spacings[name] = size
    return spacings


def _placing_columns(observations: xr.Dataset, axes: dict[str, str]) -> list[str]:
    """Return the columns that say where and when a row is: positions, the ends of layers, and time."""
    layer_ends = [
        str(name)
        for name, variable in observations.variables.items()
        if variable.dims == ("obs",) and _LAYER_END.fullmatch(str(name))
    ]
    return [name for name in dict.fromkeys([*axes, *layer_ends, "time"]) if name in observations.variables]


def _box_numbers(
    observations: xr.Dataset, rows: np.ndarray, scaled: list[np.ndarray], unbinned: list[str], action: str
) -> np.ndarray:
    """Return the number of the box of each of the `rows`, counting from 0.

    Rows of one box must agree exactly in the `unbinned` columns. Warn if that alone keeps every row apart.
    """
    cell_keys = []
    for name in ("variable", "standard_name", "units", "error_units"):
        codes, _ = text_column(observations, name)
        cell_keys.append(codes[rows])
    cell_keys.append(instrument_codes(observations)[rows])
    cell_keys += [_ranks(np.floor(position)) for position in scaled]
    exact_keys = [_ranks(column(observations, name)[rows]) for name in unbinned]
    box = _number_combinations([*cell_keys, *exact_keys])

    every_row_is_alone = _count(box) == len(rows)
    if exact_keys and every_row_is_alone and _count(_number_combinations(cell_keys)) < len(rows):
        warn(
            f"{action} changed nothing, as neighbouring observations differ in {' or '.join(unbinned)}; give "
            f"that a spacing too (--{action} '{unbinned[-1]}=SIZE')"
        )
    return box


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's rank among the distinct ones, counting from 1; 0 for a missing value.

    Ranks, unlike codes in order of appearance, number the boxes alike however the rows are ordered.
    """
    codes, _ = pd.factorize(values, sort=True)
    return codes + 1


def _number_combinations(keys: list[np.ndarray]) -> np.ndarray:
    """Return a number from 0 for each row, which two rows share if they agree in all the integer `keys`."""
    combination = np.zeros(len(keys[0]), np.intp)
    for key in keys:
        # Ranking after each key keeps the numbers below the count of rows, so they cannot overflow.
        combination = _ranks(combination * (key.max(initial=0) + 1) + key) - 1
    return combination


def _count(combination: np.ndarray) -> int:
    """Return how many different numbers there are in a result of `_number_combinations`."""
    return combination.max(initial=-1) + 1


def _scaled_horizontal(
    observations: xr.Dataset, axes: dict[str, str], size: float | str, rows: np.ndarray, action: str
) -> tuple[list[np.ndarray], list[str]]:
    """Return the scaled horizontal positions of the `rows`, and the names of the columns that they cover."""
    first_column_of = {axis: name for name, axis in reversed(axes.items())}
    if "longitude" not in first_column_of or "latitude" not in first_column_of:
        names = [name for name, axis in axes.items() if axis != "vertical"]
        if not names:
            raise InputError(
                f"{origin(observations, 'observations')}: {action} finds no longitude and latitude, x or y; "
                f"give a spacing for each column of positions (--{action} NAME=SIZE)"
            )
        return [_scaled_column(observations, name, size, action)[rows] for name in names], names

    angle = _spacing_in_radians(size, action)
    lon_name = first_column_of["longitude"]
    lat_name = first_column_of["latitude"]
    lon = numbers(observations, lon_name)[rows]
    lat = numbers(observations, lat_name)[rows]

    # Bands of latitude, each cut into as many boxes as fit round it, so that all have about the same area.
    band_count = max(1, round(np.pi / angle))
    northward = np.clip((lat + 90) * band_count / 180, 0, np.nextafter(band_count, 0))
    radius_of_band = np.sin(np.pi * (np.floor(northward) + 0.5) / band_count)
    boxes_in_band = np.maximum(1, np.rint(2 * np.pi / angle * radius_of_band))
    eastward = lon % 360 * boxes_in_band / 360 % boxes_in_band
    eastward = np.where(np.abs(lat) >= 90, 0, eastward)  # at a pole, longitude means nothing

    # Any x and y give the same positions again, so they too vary within a box.
    plane_names = [name for name, axis in axes.items() if axis == "plane"]
    return [northward, eastward], [lon_name, lat_name, *plane_names]


def _spacing_in_radians(size: float | str, action: str) -> float:
    """Return a spacing on the Earth, given as a distance or an angle, as an angle at its centre."""
    number, units = _parse_spacing(size, action)
    if units is None:
        raise InputError(f"{action}: a spacing on the sphere needs a unit: '{size} km' or '{size} degrees'")
    if convertible(units, "degree"):
        return float(convert(number, units, "radian", what=action))
    return float(convert(number, units, "m", what=action)) / EARTH_RADIUS


def _scaled_column(observations: xr.Dataset, name: str, size: float | str, action: str) -> np.ndarray:
    """Return a column of positions or times, for all rows, in units of the spacing `size`."""
    number, spacing_units = _parse_spacing(size, action)
    values = column(observations, name)
    holds_dates = name == "time" and values.dtype.kind in "MmO"
    if holds_dates:
        if spacing_units is None:
            raise InputError(f"{action}: a spacing in time needs a unit, as in '{size} h'")
        values = since_1970(values)
        column_units = "s"
    else:
        values = numbers(observations, name)
        column_units = observations[name].attrs.get("units")  # type: ignore[assignment]

    if spacing_units is not None and not column_units:
        raise InputError(f"{action}: {name!r} has no units to compare {size!r} with; give a bare number")
    what = f"{action}: spacing of {name!r}"
    return values / convert(number, spacing_units, column_units, difference=True, what=what)


def _parse_spacing(size: float | str, action: str) -> tuple[float, str | None]:
    """Return the number and the units, if any, of a spacing such as "100 km"."""
    number, units = split_quantity(size, what=action)
    if not 0 < number < np.inf:
        raise InputError(f"{action}: the spacing must be positive and finite, not {size!r}")
    return number, units
