"""Where each value of a GRIB message lies, in whatever order the message scans its grid.

Rows may run either way, may alternate in direction, and may be stored as columns. cfgrib takes little notice
of that, so its arrays are rearranged here into plain rows and columns, with the positions that ecCodes gives.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn.io.xarray_internals import SlicedArray

# Positions that are within this many degrees of each other are the same. GRIB 1 has thousandths.
_SAME_DEGREES = 2e-3
_MAPS = ("lambert", "mercator", "polar_stereographic", "lambert_azimuthal_equal_area")
# The scanning mode in which rows run along x, and follow each other along y.
_ALONG_X_AND_Y = 64


class GridPositions(NamedTuple):
    """A grid of rows and columns. The arrays are on (row, column)."""

    longitude: np.ndarray
    latitude: np.ndarray
    #: Where each point's value lies among the message's values.
    stored_at: np.ndarray
    rows_alternate: bool
    #: For the rows and for the columns, whether they are stored against the direction of the grid's y and x.
    is_reversed: tuple[bool, bool]


def positions_of(message: Any) -> GridPositions | None:
    """Return the positions of a message's grid; None if it has no rows and columns."""
    count = message.get("numberOfDataPoints")
    shape = (message.get("Nj", 0), message.get("Ni", 0))
    if count != shape[0] * shape[1]:
        return None

    by_columns = bool(message["jPointsAreConsecutive"])
    lines = np.arange(count).reshape(shape[::-1] if by_columns else shape)
    stored_at = lines.copy()
    rows_alternate = bool(message.get("alternativeRowScanning"))
    if rows_alternate:
        stored_at[1::2] = lines[1::2, ::-1]
    if by_columns:
        lines = lines.T
        stored_at = stored_at.T

    is_reversed = (not message["jScansPositively"], bool(message["iScansNegatively"]))
    if message["gridType"] in _MAPS:
        longitude, latitude = _positions_on_map(message, shape, is_reversed)
    else:
        longitude, latitude = (values[lines] for values in _positions(message, {"alternativeRowScanning": 0}))
    return GridPositions(
        longitude=longitude,
        latitude=latitude,
        stored_at=stored_at,
        rows_alternate=rows_alternate,
        is_reversed=is_reversed,
    )


def _positions(message: Any, changes: Mapping[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude and latitude of each stored value, were the header to have these `changes`."""
    import eccodes

    copy = eccodes.codes_clone(message.codes_id)
    try:
        for key, value in changes.items():
            if message.get(key, value) != value:
                eccodes.codes_set(copy, key, value)
        return eccodes.codes_get_array(copy, "longitudes"), eccodes.codes_get_array(copy, "latitudes")
    finally:
        eccodes.codes_release(copy)


def _positions_on_map(
    message: Any, shape: tuple[int, int], is_reversed: tuple[bool, bool]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude and latitude of a map's points, as (row, column).

    ecCodes steps from the first point along the map's x and y, whichever way the message scans. So where an
    axis is reversed, the points are mirrored in the first one.
    """
    longitude, latitude = (
        values.reshape(shape) for values in _positions(message, {"scanningMode": _ALONG_X_AND_Y})
    )
    if not any(is_reversed):
        return longitude, latitude

    import pyproj

    projection = pyproj.Proj(message["projString"])
    x, y = projection(longitude, latitude)
    y_is_reversed, x_is_reversed = is_reversed
    if x_is_reversed:
        x = 2 * x[0, 0] - x
    if y_is_reversed:
        y = 2 * y[0, 0] - y
    return projection(x, y, inverse=True)


def _are_same(degrees: np.ndarray, other: np.ndarray) -> bool:
    return bool((np.abs((degrees - other + 180) % 360 - 180) <= _SAME_DEGREES).all())


def at_true_positions(dataset: xr.Dataset, name: str, grid: GridPositions) -> xr.Dataset:
    """Return a Dataset of cfgrib's, which holds the one field `name`, with each value at its own position."""
    if "latitude" not in dataset.variables:
        return dataset
    field = dataset.variables[name]
    positions = {"longitude": grid.longitude, "latitude": grid.latitude}

    if field.dims[-1] == "values":  # cfgrib gives this grid as a list of points, in their stored order
        order = np.argsort(grid.stored_at, axis=None)
        positions = {key: values.ravel()[order] for key, values in positions.items()}
    else:
        # cfgrib cuts the stored values into rows, and reverses every second one if they alternate.
        as_cfgrib_has = np.arange(grid.stored_at.size).reshape(grid.stored_at.shape)
        if grid.rows_alternate:
            as_cfgrib_has[1::2] = as_cfgrib_has[1::2, ::-1].copy()
        if not np.array_equal(as_cfgrib_has, grid.stored_at):
            taken_from = np.argsort(as_cfgrib_has, axis=None)[grid.stored_at]
            data = _Rearranged(field, taken_from).lazy()
            dataset = dataset.assign({name: xr.Variable(field.dims, data, field.attrs, field.encoding)})
        if dataset["latitude"].ndim == 1:
            positions = {"longitude": grid.longitude[0], "latitude": grid.latitude[:, 0]}

    for key, values in positions.items():
        given = dataset.variables[key]
        if not _are_same(given.values, values):
            dataset = dataset.assign_coords({key: (given.dims, values, given.attrs)})
    return dataset


class _Rearranged(SlicedArray):
    """A lazy field with its last two axes rearranged. `taken_from` has each value's old flat position."""

    def __init__(self, field: xr.Variable, taken_from: np.ndarray) -> None:
        self.field = field
        self.taken_from = taken_from
        self.shape = field.shape
        self.dtype = field.dtype

    def read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        messages = self.field[(*key[:-2], slice(None), slice(None))].values
        return messages.reshape(*messages.shape[:-2], -1)[..., self.taken_from[key[-2:]]]
