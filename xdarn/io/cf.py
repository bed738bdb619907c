"""Making a Dataset follow the CF conventions (version 1.11), as far as that takes no invented metadata.

A "link" is an attribute that names other variables, such as `bounds` or `grid_mapping`. The helpers here
change the variable or attributes that they are given, which belong to the copy that `conform_to_cf` makes.
"""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.grids.calendars import encode_with_gaps, holds_cftime
from xdarn.grids.roles import GEOGRAPHIC, LENGTHS, Role, role_of
from xdarn.grids.units import standard_units
from xdarn.io.kinds import is_numeric
from xdarn.io.packing import FILL_ATTRIBUTES
from xdarn.state.ranges import (
    RANGE_ATTRIBUTES,
    checksum_attributes,
    statistic_attributes,
    valid_range,
    without_range,
)

CONVENTION = "CF-1.11"

#: The links by which a coordinate names the variable that holds its cell bounds.
_BOUNDS_LINKS = ("bounds", "climatology")
_LINKS = (*_BOUNDS_LINKS, "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables")
_COMPRESSION_KEYS = ("zlib", "complevel", "shuffle")
_DEGREE_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
#: The spellings of those units, in lower case: "degrees_north", "degree_n", "degreesn" and so on.
_DEGREE_SPELLINGS = {
    "latitude": re.compile(r"degrees?_?n(orth)?"),
    "longitude": re.compile(r"degrees?_?e(ast)?"),
}
#: The attribute `positive` that each of these standard names implies.
_POSITIVE_DIRECTIONS = {"depth": "down", "height": "up", "altitude": "up"}
#: The start of a convention's name and version, such as "ACDD-1.3", unless it is CF's.
_OTHER_CONVENTION = re.compile(r"(?!CF)\w+-\d")
#: Whole numbers written as text: "0, 1, 2".
_INTEGER_LIST = re.compile(r"\d+([, ]+\d+)*")


def conform_to_cf(dataset: xr.Dataset) -> xr.Dataset:
    """Return a copy of `dataset` with attributes and encodings that are fit to write.

    Values are never packed or changed.
    """
    dataset = _in_netcdf_types(dataset.copy())
    for variable in dataset.variables.values():
        # xarray may have moved links into the encoding when it read the file.
        links = {key: variable.encoding[key] for key in _LINKS if key in variable.encoding}
        variable.attrs = storable_attributes(links | variable.attrs)

    bounds_owners = _bounds_owners(dataset)
    is_analysis = dataset.attrs.get("xdarn_kind") == "analysis"
    for name, variable in dataset.variables.items():
        is_bounds = name in bounds_owners
        _drop_broken_links(variable, dataset)
        # CF allows no missing values in an axis or in bounds.
        _set_encoding(variable, may_be_missing=name not in dataset.dims and not is_bounds)
        _list_coordinates(name, variable, dataset, is_bounds)
        if not is_bounds:
            _complete_attributes(str(name), variable)
            _drop_untrue_ranges(variable, is_analysis)
            _cast_ranges_and_flags(variable)

    _drop_repeated_axes(dataset)
    for name, coordinate in bounds_owners.items():
        if name in dataset.variables:
            _defer_to_coordinate(dataset.variables[name], coordinate)

    dataset.attrs = storable_attributes(dataset.attrs) | {"Conventions": _conventions(dataset.attrs)}
    for key in checksum_attributes(dataset.attrs):
        del dataset.attrs[key]
    return dataset


def storable_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes in types that NetCDF has. Anything structured becomes JSON; None is dropped."""
    return {str(key): _storable_value(value) for key, value in attrs.items() if value is not None}


def _storable_value(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return np.int8(value)
    if isinstance(value, str | bytes | float | np.number):
        return value
    if isinstance(value, int) and abs(value) < 2**63:
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        return value.ravel()
    if _is_list_of_numbers(value):
        return np.asarray(value) + 0  # adding zero turns booleans into integers
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        return json.dumps(value, default=_for_json)
    return str(value)


def _is_list_of_numbers(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(item, int | float | np.number) for item in value)


def _for_json(item: Any) -> Any:
    return item.tolist() if hasattr(item, "tolist") else str(item)


def _conventions(attrs: Mapping[Any, Any]) -> str:
    """Return the attribute `Conventions`: our version of CF, and the input's other conventions."""
    words = re.split(r"[,\s]+", str(attrs.get("Conventions", "")))
    others = [word for word in words if _OTHER_CONVENTION.match(word)]
    return " ".join([CONVENTION, *others])


def _in_netcdf_types(dataset: xr.Dataset) -> xr.Dataset:
    """Replace what cannot be written: a MultiIndex, cftime dates of which some are missing, and float16."""
    stacked_dims = [dim for dim in dataset.dims if dim in dataset.xindexes and dataset.xindexes.is_multi(dim)]
    if stacked_dims:
        dataset = dataset.reset_index(stacked_dims)

    encoded_dates = {
        name: encode_with_gaps(variable)
        for name, variable in dataset.variables.items()
        if holds_cftime(variable) and variable.isnull().any()
    }
    dataset = dataset.assign(encoded_dates)

    for name, variable in dataset.variables.items():
        if variable.dtype == np.float16 and name not in dataset.indexes:
            variable.data = variable.data.astype(np.float32)
    return dataset


def _bounds_owners(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the name of each variable of cell bounds, with the coordinate that links to it."""
    owners = {}
    for variable in dataset.variables.values():
        for key in _BOUNDS_LINKS:
            if key in variable.attrs:
                owners[variable.attrs[key]] = variable
    return owners


def _drop_broken_links(variable: xr.Variable, dataset: xr.Dataset) -> None:
    """Drop links to variables that are neither in the Dataset nor declared to be in another file."""
    external = str(dataset.attrs.get("external_variables", "")).split()
    for key in _LINKS:
        words = str(variable.attrs.get(key, "")).split()
        names = [word for word in words if not word.endswith(":")]  # "area: cell_area" names only the second
        if not all(name in dataset.variables or name in external for name in names):
            del variable.attrs[key]


def _list_coordinates(name: Hashable, variable: xr.Variable, dataset: xr.Dataset, is_bounds: bool) -> None:
    """Keep a variable's own list of coordinates, which tells staggered grids apart, but make it true.

    xarray writes the list from the encoding. It makes one up if the key is absent, and writes none for None.
    """
    from_encoding = variable.encoding.pop("coordinates", None)
    from_attrs = variable.attrs.pop("coordinates", None)
    listed = from_encoding or from_attrs
    is_coordinate = name in dataset.coords
    if is_bounds or (is_coordinate and not listed):
        variable.encoding["coordinates"] = None
        return
    if not listed:
        return

    on_its_dims = [
        other_name
        for other_name, other in dataset.variables.items()
        if other_name != name and set(other.dims) <= set(variable.dims)
    ]
    names = [word for word in str(listed).split() if word in on_its_dims]

    if not is_coordinate:
        # Scalar coordinates and the members' labels are read back as coordinates only if they are listed.
        grid_mappings = str(variable.attrs.get("grid_mapping", "")).split()
        accounted_for = {*names, *dataset.dims, *grid_mappings}
        for other_name in on_its_dims:
            is_label = other_name in dataset.coords and dataset.variables[other_name].dims in (
                (),
                ("member",),
            )
            if is_label and other_name not in accounted_for:
                names.append(str(other_name))
    if names:
        variable.encoding["coordinates"] = " ".join(names)


def _set_encoding(variable: xr.Variable, may_be_missing: bool) -> None:
    """Replace the encoding by the part of it that is still true, and move the fill value into it."""
    kind = variable.dtype.kind
    kept_keys = ["coordinates"]
    if kind == "S":
        kept_keys.append("char_dim_name")
    if variable.chunks is None and variable.ndim > 0 and is_numeric(variable):
        kept_keys += _COMPRESSION_KEYS
    encoding = {key: variable.encoding[key] for key in kept_keys if key in variable.encoding}

    if kind in "Mm" or holds_cftime(variable):
        encoding |= _take_time_encoding(variable)
    elif kind in "OUT" and not may_be_missing:  # an axis of strings is not CF, but one of characters is
        encoding["dtype"] = "S1"

    fill = _take_fill_value(variable)
    if not may_be_missing:
        encoding["_FillValue"] = None
    elif fill is not None and is_numeric(variable):
        encoding["_FillValue"] = variable.dtype.type(np.ravel(fill)[0])
    variable.encoding = encoding


def _take_fill_value(variable: xr.Variable) -> Any:
    """Remove the fill attributes, and return the fill value to write; None if there is none."""
    declared = [variable.attrs.pop(key) for key in FILL_ATTRIBUTES if key in variable.attrs]
    if declared:
        return declared[0]

    # The fill value of packed or integer storage would be an ordinary number among the floats now written.
    encoding = variable.encoding
    if variable.dtype.kind != "f" or "scale_factor" in encoding:
        return None
    was_stored_as_float = np.dtype(encoding.get("dtype", "f")).kind == "f"
    return encoding.get("_FillValue") if was_stored_as_float else None


def _take_time_encoding(variable: xr.Variable) -> dict[str, Any]:
    """Remove a time's units and calendar from its attributes, and return the encoding to write it with.

    That has the input's units, and a calendar that is true of the dates.
    """
    from_attrs = {key: variable.attrs.pop(key) for key in ("units", "calendar") if key in variable.attrs}
    original = variable.encoding | from_attrs

    encoding: dict[str, Any] = {}
    if "units" in original:
        encoding["units"] = original["units"]
        if not str(original["units"]).startswith(("nano", "micro")):  # such counts are too long for a float
            encoding["dtype"] = np.float64
    if variable.dtype.kind == "M":
        is_standard = original.get("calendar") in ("standard", "gregorian")
        encoding["calendar"] = "standard" if is_standard else "proleptic_gregorian"
    return encoding


def _complete_attributes(name: str, variable: xr.Variable) -> None:
    """Drop empty names and units, spell the units as CF does, and add what the rest already implies."""
    attrs = variable.attrs
    for key in ("standard_name", "long_name", "units"):
        if key in attrs and (not str(attrs[key]).strip() or attrs[key] == "unknown"):
            del attrs[key]

    if name == "member" and not attrs and is_numeric(variable):
        attrs.update(standard_name="realization", long_name="ensemble member", units="1")
    if "units" in attrs:
        units = str(attrs["units"])
        attrs["units"] = standard_units(units) or units
    if variable.dims == (name,) and "standard_name" not in attrs:
        _add_axis_standard_name(name, variable)
    if attrs.get("axis") == "T" and is_numeric(variable) and "units" not in attrs:
        del attrs["axis"]  # it is a mere counter, as NEMO's can be
    _complete_position_attributes(attrs)
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", name)


def _add_axis_standard_name(name: str, variable: xr.Variable) -> None:
    """Give an axis called "lat", "depth" or the like the standard name that it was read as."""
    role = role_of(name, variable)
    units = str(variable.attrs.get("units", ""))
    if role in GEOGRAPHIC and name in (role.value, role.value[:3]) and is_numeric(variable):
        variable.attrs.update(standard_name=role.value, units=units or _DEGREE_UNITS[role.value])
    elif role is Role.TIME and (" since " in units or _holds_dates(variable)):
        variable.attrs["standard_name"] = "time"
    elif role in LENGTHS and units and name in (role.value, "altitude"):
        variable.attrs["standard_name"] = name


def _holds_dates(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "M" or holds_cftime(variable)


def _complete_position_attributes(attrs: dict[Any, Any]) -> None:
    """Spell out what a coordinate's units or standard name already imply."""
    units = str(attrs.get("units", "")).lower()
    for standard_name, spellings in _DEGREE_SPELLINGS.items():
        if spellings.fullmatch(units):
            attrs.setdefault("standard_name", standard_name)
        if attrs.get("standard_name") == standard_name and units in ("degree", "degrees"):
            attrs["units"] = _DEGREE_UNITS[standard_name]

    direction = _POSITIVE_DIRECTIONS.get(str(attrs.get("standard_name")))
    if direction is not None:
        attrs.setdefault("positive", direction)


def _drop_untrue_ranges(variable: xr.Variable, is_analysis: bool) -> None:
    """Drop the input's statistics, and a valid range that would hide values, as it would those of a spread.

    Lazy values cannot be looked at. They keep their range only in an analysis, which was clipped to it.
    """
    for key in statistic_attributes(variable.attrs):
        del variable.attrs[key]

    valid = valid_range(variable.attrs) if is_numeric(variable) else None
    if valid is None:
        return
    if variable.chunks:
        may_hide_values = not is_analysis
    else:
        low, high = map(np.float64, valid)
        may_hide_values = bool(((variable.values < low) | (variable.values > high)).any())
    if may_hide_values:
        variable.attrs = without_range(variable.attrs)


def _cast_ranges_and_flags(variable: xr.Variable) -> None:
    """Give the valid range and the flag values the type of the variable, as CF requires."""
    if not is_numeric(variable):
        return
    for key in (*RANGE_ATTRIBUTES, "flag_values"):
        if key not in variable.attrs:
            continue
        value = variable.attrs[key]
        if isinstance(value, str) and _INTEGER_LIST.fullmatch(value):
            variable.attrs[key] = [int(word) for word in re.findall(r"\d+", value)]
        numbers = np.asarray(variable.attrs[key])
        if numbers.dtype.kind in "fiu":
            variable.attrs[key] = numbers.astype(variable.dtype)[()]


def _drop_repeated_axes(dataset: xr.Dataset) -> None:
    """Drop a variable's attribute `axis` if the coordinate of one of its dimensions claims the same axis."""
    for name, variable in dataset.variables.items():
        if "axis" not in variable.attrs:
            continue
        axes = [dataset.variables[dim] for dim in variable.dims if dim != name and dim in dataset.variables]
        if any(axis.attrs.get("axis") == variable.attrs["axis"] for axis in axes):
            del variable.attrs["axis"]


def _defer_to_coordinate(bounds: xr.Variable, coordinate: xr.Variable) -> None:
    """Drop the attributes that bounds inherit from their coordinate, and encode both in the same units."""
    for key in ("units", "standard_name", "long_name", "axis", "positive", "calendar"):
        bounds.attrs.pop(key, None)
    if not _holds_dates(coordinate):
        return

    coordinate.encoding.setdefault("units", "seconds since 1970-01-01")
    coordinate.encoding["dtype"] = np.float64
    for key in ("units", "calendar", "dtype"):
        if key in coordinate.encoding:
            bounds.encoding[key] = coordinate.encoding[key]
