"""Opening every field of a GRIB file in one Dataset."""

from __future__ import annotations

import itertools
import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError, warn
from xdarn.io.grib.headers import FieldHeaders, FieldKey, read_headers
from xdarn.io.grib.positions import GridPositions, at_true_positions

#: The long name of a wind's component, as in "10 metre U wind component" or "V component of wind".
_WIND_COMPONENT = re.compile(r"(?i)(?!.*(stress|shear|flux|tendency))(?=.*\bwind\b).*\b(?P<letter>[uv])\b.*")
#: Grids whose x is east, so that a wind along the grid is a true one.
_UNTURNED_GRIDS = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg", "mercator")
#: CF's word for each of GRIB's statistics over a period.
_CELL_METHODS = {"avg": "mean", "accum": "sum", "max": "maximum", "min": "minimum"}


def open_grib(cfgrib: Any, path: str, decoding: Mapping[str, Any]) -> xr.Dataset:
    """Return the fields of a GRIB file. `decoding` has the keywords that leave them undecoded."""
    headers = read_headers(cfgrib, path)  # before cfgrib meets a damaged message, which it would log

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        backend_options = {
            "indexpath": str(Path(folder, "{short_hash}.idx")),  # else the index is left beside the input
            "errors": "raise",
            "ignore_keys": ["dataType"],  # a control forecast is one more member
        }
        parts = cfgrib.open_datasets(
            path, backend_kwargs=backend_options, **{**decoding, "decode_coords": True}
        )

    fields = []
    for part in parts:
        for name in map(str, part.data_vars):
            fields.append(_corrected(part[[name]], name, headers[FieldKey.of(part[name].attrs)], path))
    # Where fields share a name, the first keeps it. That should be one on levels, not the cloud top's.
    fields.sort(key=_demerits)

    merged: dict[Any, xr.Variable] = {}
    for field in fields:
        new_names = _renames_to_avoid_clashes(field, merged)
        for key, variable in field.rename(new_names).variables.items():
            merged.setdefault(key, _with_known_attributes(variable, new_names))
    _add_periods(merged, headers)
    return xr.Dataset(merged, attrs=parts[0].attrs)


def _corrected(dataset: xr.Dataset, name: str, headers: FieldHeaders, path: str) -> xr.Dataset:
    """Return a Dataset of the one field `name`, with the positions, layers and directions of its headers."""
    dataset = dataset.copy()
    attrs = dataset.variables[name].attrs
    grid = _only_grid(headers, dataset.variables[name], f"{path}: {name!r}")
    if grid is not None:
        dataset = at_true_positions(dataset, name, grid)

    level_name = attrs["GRIB_typeOfLevel"]
    if headers.layers and level_name in dataset.variables:
        if any(len(sides) > 1 for sides in headers.layers.values()):
            warn(f"{path}: {name!r} has layers that share one side, and only one of each such set is read")
        level = dataset.variables[level_name]
        sides = np.array([min(headers.layers[value]) for value in level.values.ravel()]).reshape(
            *level.shape, 2
        )
        level_attrs = {"long_name": level_name, **headers.level_attrs}
        if np.ptp(sides, axis=-1).any():
            level_attrs["bounds"] = f"{level_name}_bounds"
            dataset.coords[level_attrs["bounds"]] = ((*level.dims, "bounds"), sides)
        dataset = dataset.assign_coords({level_name: (level.dims, sides.mean(axis=-1), level_attrs)})

    wind = _WIND_COMPONENT.fullmatch(attrs.get("long_name", ""))
    if wind and attrs.get("GRIB_uvRelativeToGrid") == 1 and attrs["GRIB_gridType"] not in _UNTURNED_GRIDS:
        dataset.variables[name].attrs["standard_name"] = {"u": "x_wind", "v": "y_wind"}[
            wind["letter"].lower()
        ]
        # An axis that descends tells which way the component is positive.
        for dim, is_reversed in zip("yx", () if grid is None else grid.is_reversed, strict=False):
            if is_reversed and dim in dataset.dims:
                dataset.coords[dim] = np.arange(dataset.sizes[dim])[::-1]
    return dataset


def _only_grid(headers: FieldHeaders, field: xr.Variable, subject: str) -> GridPositions | None:
    """Return a field's grid, and refuse a field whose messages lie on several of its size."""
    points = field.attrs["GRIB_numberOfPoints"]
    grids = [grid for grid in headers.grids.values() if grid is not None and grid.stored_at.size == points]
    for other in grids[1:]:
        if not (
            np.array_equal(grids[0].longitude, other.longitude)
            and np.array_equal(grids[0].latitude, other.latitude)
        ):
            raise InputError(f"{subject} lies on several grids; write each to a file of its own")
    return grids[0] if grids else None


def _demerits(dataset: xr.Dataset) -> tuple[bool, bool]:
    """Return whether a Dataset's one field has a single level, and whether that is no height or pressure."""
    (field,) = dataset.data_vars.values()
    level = dataset.variables.get(field.attrs["GRIB_typeOfLevel"])
    return level is None or level.size == 1, level is None or "positive" not in level.attrs


def _renames_to_avoid_clashes(field: xr.Dataset, merged: dict[Any, xr.Variable]) -> dict[Any, str]:
    """Return new names for the variables of `field` whose names mean something else in `merged`."""
    new_names = {}
    for name, variable in field.variables.items():
        new_name = _first_usable_name(str(name), variable, merged, is_field=name in field.data_vars)
        if new_name != name:
            new_names[name] = new_name
    for name, variable in field.variables.items():  # bounds go with their coordinate
        if "bounds" in variable.attrs:
            new_names[variable.attrs["bounds"]] = f"{new_names.get(name, name)}_bounds"
    return new_names


def _first_usable_name(
    name: str, variable: xr.Variable, merged: dict[Any, xr.Variable], is_field: bool
) -> str:
    """Return `name` if it is free. Otherwise add a field's type of level (t_surface), and then a number.

    A coordinate may also share the name of an equal one.
    """

    def is_usable(candidate: str) -> bool:
        if candidate not in merged:
            return True
        return not is_field and np.array_equal(merged[candidate].values, variable.values)

    stem = f"{name}_{variable.attrs['GRIB_typeOfLevel']}" if is_field else name
    numbered = (f"{stem}_{number}" for number in itertools.count(2))
    return next(filter(is_usable, itertools.chain([name, stem], numbered)))


def _with_known_attributes(variable: xr.Variable, new_names: dict[Any, str]) -> xr.Variable:
    """Return a variable without its "unknown" attributes, which names others by their `new_names`."""
    variable = variable.copy(deep=False)
    variable.attrs = {key: value for key, value in variable.attrs.items() if str(value) != "unknown"}
    links = {"coordinates": variable.encoding.get("coordinates"), "bounds": variable.attrs.get("bounds")}
    for key, names in links.items():
        if names:
            variable.attrs[key] = " ".join(new_names.get(name, name) for name in names.split())
    return variable


def _add_periods(merged: dict[Any, xr.Variable], headers: Mapping[FieldKey, FieldHeaders]) -> None:
    """Give a series of means, sums or extremes the bounds of its periods, and CF's `cell_methods`.

    The fields share their times, so this is done only if they all have the same periods. Periods that
    overlap, as sums from the forecast's start do, are left at their ends.
    """
    statistics = [
        variable for variable in merged.values() if variable.attrs.get("GRIB_stepType") in _CELL_METHODS
    ]
    valid_time = merged.get("valid_time")
    if not statistics or valid_time is None or valid_time.ndim != 1 or "valid_time_2" in merged:
        return
    periods = [each.period_hours for key, each in headers.items() if key.step_type in _CELL_METHODS]
    steps = np.broadcast_to(merged["step"].values, valid_time.shape).tolist()
    if any(other != periods[0] for other in periods) or not set(steps) <= set(periods[0]):
        return

    end = valid_time.values  # in seconds
    start = end - 3600 * np.array([periods[0][step] for step in steps])
    if (start[1:] < end[:-1]).any() or (start == end).any():
        return
    merged["valid_time_bounds"] = xr.Variable((*valid_time.dims, "bounds"), np.column_stack([start, end]))
    valid_time.attrs["bounds"] = "valid_time_bounds"
    for variable in statistics:
        variable.attrs["cell_methods"] = f"time: {_CELL_METHODS[variable.attrs['GRIB_stepType']]}"
