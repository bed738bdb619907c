"""Reading observations from NetCDF files and from Datasets.

This file decodes the variables, and tells IODA and ROMS files from the rest. `ioda.py` and `features.py` then
make columns of them. Times are left as numbers, since the user may yet state their units or calendar.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn.io.access import reading
from xdarn.io.integrity import check_netcdf
from xdarn.io.observations.features import MEMBER_DIMS, check_row_count, flatten_to_sheets
from xdarn.io.observations.instruments import note_instrument_attributes
from xdarn.io.observations.ioda import read_ioda
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.io.packing import FILL_ATTRIBUTES, PACKING_ATTRIBUTES, Packing, unpacked_attributes
from xdarn.io.source import attributes
from xdarn.observations.spellings import own_spelling
from xdarn.observations.table import check_covariance_size

#: The global attribute `type` of a file of observations for ROMS.
_ROMS = "ROMS observations"
#: A line of ROMS's attribute `state_variables`, such as "6: potential temperature (Celsius)".
_ROMS_TYPE_AND_UNITS = re.compile(r"(\d+):[^(\n]*\(([^)]*)\)")


def netcdf_format(path: Path) -> str | None:
    """Return the kind of observation file that the header declares or suggests, if any."""
    check_netcdf(path)
    with reading(str(path)) as file:
        return _format_of(file)


def _format_of(file: Any) -> str | None:
    attrs = attributes(file)
    if "ObsValue" in file.groups or any(name.endswith("@ObsValue") for name in file.variables):
        return "IODA"
    if str(attrs.get("type")) == _ROMS:
        return _ROMS
    if "featureType" in attrs:
        return f"CF {attrs['featureType']}"
    for name in file.variables:
        own_name, _ = own_spelling(name) or ("", 0)
        if own_name == "value":
            return "flat NetCDF"
    return None


def read_netcdf(path: Path, options: Options) -> list[Sheet]:
    """Return the columns of a NetCDF file of observations."""
    check_netcdf(path)
    source = str(path)
    with reading(source) as file:
        format = _format_of(file)
        attrs = attributes(file)
        groups = {name: _read_group(group, source, options) for name, group in file.groups.items()}
        variables = _read_group(file, source, options)
    if format == "IODA":
        sheet = read_ioda(variables, groups, source, options)
        note_instrument_attributes(sheet, variables, attrs, options)
        return [sheet]

    for group_name, group in groups.items():
        variables |= {f"{group_name}/{name}": variable for name, variable in group.items()}
    sheets = flatten_to_sheets(variables, source, options, has_feature_type="featureType" in attrs)
    for sheet in sheets:
        note_instrument_attributes(sheet, variables, attrs, options)
    if format == _ROMS:
        _apply_roms_conventions(sheets[0], attrs)
    return sheets


def _read_group(group: Any, source: str, options: Options) -> dict[str, xr.Variable]:
    """Return a group's variables, unpacked, with NaN for fill values and with characters joined into text."""
    variables = {}
    for name, stored in group.variables.items():
        dims = stored.dimensions
        has_members = any(dim in MEMBER_DIMS for dim in dims)
        is_ensemble_field = has_members and len(dims) > 2
        if options.ignores(name) or is_ensemble_field:
            continue

        # Sizes are checked before anything is read.
        if name == "error_covariance":
            check_covariance_size(stored.shape, source)
            if len(dims) == 2:
                dims = (dims[0], "obs_2")
        elif len(set(dims)) < len(dims):  # xarray cannot hold a variable that has one dimension twice
            continue
        elif not has_members:
            check_row_count(math.prod(stored.shape), source)

        if stored.dtype is str or stored.dtype == "S1":
            variables[name] = _read_text(stored, group)
        elif isinstance(stored.datatype, np.dtype) or hasattr(stored.datatype, "enum_dict"):
            variables[name] = _decode(dims, np.asarray(stored[...]), attributes(stored))
    return variables


def _decode(dims: tuple[Hashable, ...], raw: np.ndarray, attrs: dict[Any, Any]) -> xr.Variable:
    """Return stored numbers unpacked, with NaN for fill values."""
    packing = Packing.of(raw.dtype, attrs, default_fill=True)
    values = packing.decode(raw)

    # Integers stay integers if none is missing, unless they are short and declare a fill value. Nanoseconds
    # since 1970, for one, do not fit a float.
    is_plain_integer = raw.dtype.kind in "iu" and not packing.packed
    may_stay_integer = raw.dtype.itemsize == 8 or "_FillValue" not in attrs
    if is_plain_integer and may_stay_integer and np.isfinite(values).all():
        values = raw.astype(packing.stored)
    return xr.Variable(dims, values, unpacked_attributes(attrs, packing))


def _read_text(stored: Any, group: Any) -> xr.Variable:
    """Return a variable of strings, or one of characters joined along their last dimension."""
    values = np.asarray(stored[...])
    dims = stored.dimensions
    attrs = {
        key: value for key, value in attributes(stored).items() if key not in ("_FillValue", "_Encoding")
    }
    if stored.dtype is str or not dims or not values.shape[-1]:
        return xr.Variable(dims, values, attrs)

    # If numbers lie on that dimension too, then each character is a flag of its own, as in Argo's files.
    if any(dims[-1] in other.dimensions and other.dtype != "S1" for other in group.variables.values()):
        return xr.Variable(dims, values, attrs)
    joined = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    return xr.Variable(dims[:-1], joined, attrs)


def read_dataset(dataset: xr.Dataset, source: str, options: Options) -> list[Sheet]:
    """Return the columns of a Dataset as its file would give them, however far xarray has decoded it."""
    auxiliary_coordinates = [
        str(name)
        for name, coordinate in dataset.coords.items()
        if name not in dataset.dims and coordinate.dtype.kind in "fiu"
    ]
    variables = {}
    for name, original in dataset.variables.items():
        variable = _finish_decoding(str(name), original)
        if name in dataset.data_vars and auxiliary_coordinates:  # xarray has taken this attribute away
            stored_attrs = original.encoding | original.attrs
            variable.attrs["coordinates"] = stored_attrs.get("coordinates") or " ".join(auxiliary_coordinates)
        variables[str(name)] = variable

    sheets = flatten_to_sheets(variables, source, options, has_feature_type="featureType" in dataset.attrs)
    for sheet in sheets:
        note_instrument_attributes(sheet, variables, dataset.attrs, options)
    if str(dataset.attrs.get("type")) == _ROMS and "obs_type" in dataset.variables:
        _apply_roms_conventions(sheets[0], dataset.attrs)
    return sheets


def _finish_decoding(name: str, original: xr.Variable) -> xr.Variable:
    """Return a shallow copy of a Dataset's variable, with whatever decoding xarray has left undone."""
    variable = original.to_base_variable().copy(deep=False)
    if variable.dtype.kind not in "fiu":
        return variable
    if any(key in variable.attrs for key in (*FILL_ATTRIBUTES, *PACKING_ATTRIBUTES)):  # not decoded at all
        return _decode(variable.dims, variable.values, variable.attrs)
    if "dtype" not in variable.encoding:  # not from a file
        return variable

    # xarray has unpacked the values but not their valid range, and does not know NetCDF's default fills.
    stored_attrs = variable.encoding | variable.attrs
    packing = Packing.of(np.dtype(stored_attrs["dtype"]), stored_attrs, default_fill=True)
    variable.attrs = unpacked_attributes(variable.attrs, packing)
    if packing.stored.kind in "iu" and "_FillValue" not in stored_attrs and name != "error_covariance":
        fills = packing.unscale(packing.fills) if packing.packed else packing.fills
        distances = np.abs(variable.values[..., None] - np.array(fills, float))
        is_fill = (distances < abs(packing.scale) / 2).any(axis=-1)
        if is_fill.any():
            return variable.where(~is_fill)
    return variable


def _apply_roms_conventions(sheet: Sheet, attrs: dict[str, Any]) -> None:
    """Rename the columns of a ROMS file, whose global attributes are `attrs`, for what they hold."""
    sheet.holds_all_variables = True
    sheet.state_names = {"temperature": "temp", "salinity": "salt"}
    sheet.instrument_column = "obs_provenance"
    columns = sheet.columns
    if "obs_error" in columns:
        columns["error_variance"] = columns.pop("obs_error")
    if "obs_type" in columns:
        columns["variable"] = columns.pop("obs_type")

    if "variable" in columns:
        units_by_type = dict(_ROMS_TYPE_AND_UNITS.findall(str(attrs.get("state_variables", ""))))
        types, type_of_row = np.unique(np.nan_to_num(columns["variable"].values), return_inverse=True)
        units = [units_by_type.get(f"{number:g}", "").replace("nondimensional", "") for number in types]
        columns["units"] = Column(np.array(units, dtype=object)[type_of_row])

    # `obs_depth` is a height in metres if it is negative, but the number of a level if it is positive.
    if "obs_depth" in columns:
        vertical = columns.pop("obs_depth").values.astype(float)
        is_height = vertical <= 0
        is_level = vertical > 0
        if is_height.any():
            columns["depth"] = Column(
                np.where(is_height, -vertical, np.nan), {"units": "m", "positive": "down"}
            )
        if is_level.any():
            columns["level"] = Column(
                np.where(is_level, vertical, np.nan), {"long_name": "level, 1 at the bottom"}
            )
