"""Making a Dataset valid CF-1.11, as far as that takes no invented metadata."""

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
from xdarn.io.packing import FILL_ATTRIBUTES
from xdarn.state.ranges import RANGE_ATTRIBUTES, checksums, statistics, valid_range, without_range

CONVENTION = "CF-1.11"

_LINKS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables")
_COMPRESSION = ("zlib", "complevel", "shuffle")
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}


def conform(dataset: xr.Dataset) -> xr.Dataset:
    """A copy of `dataset` with attributes and encodings fit to write. Values are never packed or changed."""
    dataset = _without_multi_index(dataset.copy())
    gappy = {k: v for k, v in dataset.variables.items() if holds_cftime(v) and v.isnull().any()}
    dataset = dataset.assign({name: encode_with_gaps(dates) for name, dates in gappy.items()})
    for name, variable in dataset.variables.items():
        if variable.dtype == np.float16 and name not in dataset.indexes:  # which NetCDF lacks
            variable.data = variable.data.astype(np.float32)
        links = {key: variable.encoding[key] for key in _LINKS if key in variable.encoding}
        variable.attrs = storable(links | variable.attrs)
    edges = {v.attrs[k]: v for v in dataset.variables.values() for k in _LINKS[:2] if k in v.attrs}
    for name, variable in dataset.variables.items():
        _mend_links(variable, dataset)
        variable.encoding = _encoding(variable, gapless=name in dataset.dims or name in edges)
        _list_coordinates(name, variable, dataset, edges)
        if name not in edges:
            _describe(str(name), variable)
            _mend_ranges(variable, held=dataset.attrs.get("xdarn_kind") == "analysis")
    _drop_repeated_axes(dataset)
    for name, parent in edges.items():
        if name in dataset.variables:
            _inherit(dataset.variables[name], parent)
    dataset.attrs = storable(dataset.attrs) | {"Conventions": _conventions(dataset.attrs)}
    for key in checksums(dataset.attrs):
        del dataset.attrs[key]
    return dataset


def storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes in types that NetCDF has; anything structured becomes JSON."""
    return {str(key): _storable(value) for key, value in attrs.items() if value is not None}


def _storable(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return np.int8(value)
    if isinstance(value, str | bytes | float | np.number) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        return value.ravel()
    items = value if isinstance(value, list | tuple) else ()
    if items and all(isinstance(item, int | float | np.number) for item in items):
        return np.asarray(value) + 0
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
    return str(value)


def _conventions(attrs: Mapping[Any, Any]) -> str:
    named = re.split(r"[,\s]+", str(attrs.get("Conventions", "")))
    return " ".join([CONVENTION, *(name for name in named if re.match(r"(?!CF)\w+-\d", name))])


def _without_multi_index(dataset: xr.Dataset) -> xr.Dataset:
    """Flatten a MultiIndex, which NetCDF cannot hold, into its levels."""
    stacked = [dim for dim in dataset.dims if dim in dataset.xindexes and dataset.xindexes.is_multi(dim)]
    return dataset.reset_index(stacked) if stacked else dataset


def _mend_links(variable: xr.Variable, dataset: xr.Dataset) -> None:
    """Drop attributes that point to variables which are not there."""
    external = str(dataset.attrs.get("external_variables", "")).split()
    for key in _LINKS:
        names = [word for word in str(variable.attrs.get(key, "")).split() if not word.endswith(":")]
        if not all(name in dataset.variables or name in external for name in names):
            del variable.attrs[key]


def _list_coordinates(name: Hashable, variable: xr.Variable, dataset: xr.Dataset, edges: Mapping) -> None:
    """Keep a variable's own list of coordinates, which tells staggered grids apart, but make it true."""
    listed = variable.encoding.pop("coordinates", None) or variable.attrs.get("coordinates")
    variable.attrs.pop("coordinates", None)
    if name in edges or (name in dataset.coords and not listed):
        variable.encoding["coordinates"] = None
    if not listed or name in edges:
        return
    fits = [k for k, v in dataset.variables.items() if k != name and set(v.dims) <= set(variable.dims)]
    names = [word for word in str(listed).split() if word in fits]
    if name not in dataset.coords:
        labels = (k for k in fits if k in dataset.coords and dataset.variables[k].dims in ((), ("member",)))
        mappings = str(variable.attrs.get("grid_mapping", "")).split()
        names += [str(k) for k in labels if k not in (*names, *dataset.dims, *mappings)]
    if names:
        variable.encoding["coordinates"] = " ".join(names)


def _encoding(variable: xr.Variable, gapless: bool) -> dict[str, Any]:
    old, kind = variable.encoding, variable.dtype.kind
    keys = ["coordinates", "char_dim_name"] if kind == "S" else ["coordinates"]
    if variable.chunks is None and variable.ndim and kind in "fiu":
        keys += _COMPRESSION
    new = {key: old[key] for key in keys if key in old}
    if kind in "Mm" or holds_cftime(variable):
        new |= _time_encoding(variable)
    elif gapless and kind in "OUT":  # an axis of strings is not CF, but one of characters is
        new["dtype"] = "S1"
    fills = [variable.attrs.pop(key) for key in FILL_ATTRIBUTES if key in variable.attrs]
    if kind == "f" and np.dtype(old.get("dtype", "f")).kind == "f" and "scale_factor" not in old:
        fills.append(old.get("_FillValue"))
    if gapless:
        new["_FillValue"] = None
    elif fills and fills[0] is not None and kind in "fiu":
        new["_FillValue"] = variable.dtype.type(np.ravel(fills[0])[0])
    return new


def _time_encoding(variable: xr.Variable) -> dict[str, Any]:
    """The input's units, with a calendar that is true of the dates."""
    old = variable.encoding | {k: variable.attrs.pop(k) for k in ("units", "calendar") if k in variable.attrs}
    new: dict[str, Any] = {"units": old["units"], "dtype": np.float64} if "units" in old else {}
    if "units" in old and str(old["units"]).startswith(("nano", "micro")):
        del new["dtype"]
    if variable.dtype.kind == "M":
        gregorian = old.get("calendar") in ("standard", "gregorian")
        new["calendar"] = "standard" if gregorian else "proleptic_gregorian"
    return new


def _describe(name: str, variable: xr.Variable) -> None:
    attrs = variable.attrs
    for key in ("standard_name", "long_name", "units"):
        if key in attrs and (not str(attrs[key]).strip() or attrs[key] == "unknown"):
            del attrs[key]
    if name == "member" and not attrs and variable.dtype.kind in "fiu":
        attrs.update(standard_name="realization", long_name="ensemble member", units="1")
    if "units" in attrs:
        attrs["units"] = standard_units(str(attrs["units"])) or str(attrs["units"])
    if variable.dims == (name,) and "standard_name" not in attrs:
        _name_axis(name, variable)
    if attrs.get("axis") == "T" and variable.dtype.kind in "fiu" and "units" not in attrs:
        del attrs["axis"]  # a mere counter, as NEMO's can be
    _describe_position(attrs)
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", name)


def _name_axis(name: str, variable: xr.Variable) -> None:
    """Give an axis called "lat", "depth" or the like the standard name that it was read as."""
    role, units = role_of(name, variable), str(variable.attrs.get("units", ""))
    if role in GEOGRAPHIC and name in (role.value, role.value[:3]) and variable.dtype.kind in "fiu":
        variable.attrs.update(standard_name=role.value, units=units or _DEGREES[role.value])
    elif role is Role.TIME and (" since " in units or variable.dtype.kind == "M" or holds_cftime(variable)):
        variable.attrs["standard_name"] = "time"
    elif role in LENGTHS and units and name in (role.value, "altitude"):
        variable.attrs["standard_name"] = name


def _describe_position(attrs: dict[Any, Any]) -> None:
    """Spell out what a coordinate's units or standard name already imply."""
    units = str(attrs.get("units", "")).lower()
    for standard_name, degrees in _DEGREES.items():
        if re.fullmatch(rf"degrees?_?{degrees[8]}({degrees[9:]})?", units):
            attrs.setdefault("standard_name", standard_name)
        if attrs.get("standard_name") == standard_name and units in ("degree", "degrees"):
            attrs["units"] = degrees
    if direction := {"depth": "down", "height": "up", "altitude": "up"}.get(str(attrs.get("standard_name"))):
        attrs.setdefault("positive", direction)


def _mend_ranges(variable: xr.Variable, held: bool) -> None:
    """Drop the input's statistics, and a valid range that would hide values, as it would a spread's.

    Lazy values cannot be looked at, so they keep their range only if they were `held` within it. What is
    kept gets the type of the values.
    """
    for key in statistics(variable.attrs):
        del variable.attrs[key]
    if variable.dtype.kind in "fiu" and (valid := valid_range(variable.attrs)):
        low, high = map(np.float64, valid)
        if not held if variable.chunks else ((variable.values < low) | (variable.values > high)).any():
            variable.attrs = without_range(variable.attrs)
    for key in (*RANGE_ATTRIBUTES, "flag_values") if variable.dtype.kind in "fiu" else ():
        text = variable.attrs.get(key)
        if isinstance(text, str) and re.fullmatch(r"\d+([, ]+\d+)*", text):
            variable.attrs[key] = [int(word) for word in re.findall(r"\d+", text)]
        if key in variable.attrs and np.asarray(variable.attrs[key]).dtype.kind in "fiu":
            variable.attrs[key] = np.asarray(variable.attrs[key]).astype(variable.dtype)[()]


def _drop_repeated_axes(dataset: xr.Dataset) -> None:
    """Only one coordinate may claim an axis, and the dimension's own comes first."""
    for name, variable in dataset.variables.items():
        own = [dataset.variables[dim] for dim in variable.dims if dim != name and dim in dataset.variables]
        if "axis" in variable.attrs and any(v.attrs.get("axis") == variable.attrs["axis"] for v in own):
            del variable.attrs["axis"]


def _inherit(edges: xr.Variable, parent: xr.Variable) -> None:
    """Bounds take these from their coordinate, and may not have their own."""
    for key in ("units", "standard_name", "long_name", "axis", "positive", "calendar"):
        edges.attrs.pop(key, None)
    if parent.dtype.kind == "M" or holds_cftime(parent):
        parent.encoding.setdefault("units", "seconds since 1970-01-01")
        parent.encoding["dtype"] = np.float64
        edges.encoding |= {
            k: parent.encoding[k] for k in ("units", "calendar", "dtype") if k in parent.encoding
        }
