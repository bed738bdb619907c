"""One file or store as a Dataset whose numeric variables are not yet read."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.grids import calendars
from xdarn.io.access import reading
from xdarn.io.atomic import PathLike
from xdarn.io.extents import find_extents
from xdarn.io.formats import open_undecoded, state_format
from xdarn.io.integrity import check_netcdf
from xdarn.io.packing import Packing, unpacked_attributes, usable_fill
from xdarn.io.stored import ForeignVariable, Stack, StoredVariable, stamp, storage_chunks


@dataclass(frozen=True, eq=False)
class Source:
    """A file's root group. `numeric` has the variables of `dataset` that are plain numbers."""

    name: str  # as the user gave it
    path: str  # absolute
    stamp: tuple[int, int]
    dataset: xr.Dataset
    numeric: dict[str, StoredVariable]
    groups: tuple[str, ...]
    format: str  # "Zarr", "GRIB", or a NetCDF data model


def open_source(name: PathLike) -> Source:
    """Check a file or store and read its header, its text and its times."""
    format = state_format(name) or "NetCDF"
    if format == "NetCDF":
        check_netcdf(name)
    path = os.path.abspath(name)
    seen = stamp(path)
    variables: dict[str, xr.Variable] = {}
    numeric: dict[str, StoredVariable] = {}
    if format == "NetCDF":
        with reading(path) as file:
            attrs, groups, format = attributes(file), tuple(file.groups), file.data_model
            unlimited = {dim.name for dim in file.dimensions.values() if dim.isunlimited()}
            extents = find_extents(file, path)
            for key, stored in file.variables.items():
                if len(set(stored.dimensions)) < stored.ndim:
                    continue  # xarray cannot hold a variable with a repeated dimension
                if stored.dtype is str or stored.dtype == "S1":
                    variables[key] = _text(stored)
                elif isinstance(stored.datatype, np.dtype) or hasattr(stored.datatype, "enum_dict"):
                    raw, filters = attributes(stored), stored.filters() or {}
                    packing = checked_packing(stored.dtype, raw, key, name)
                    numeric[key] = StoredVariable(
                        path,
                        seen,
                        key,
                        stored.shape,
                        packing,
                        storage_chunks(stored),
                        extent=extents.get(key),
                    )
                    variables[key] = _numbers(stored.dimensions, raw, numeric[key])
                    if filters.get("zlib"):
                        variables[key].encoding |= {k: filters[k] for k in ("zlib", "complevel", "shuffle")}
    else:
        foreign = open_undecoded(name, format)
        attrs, groups, unlimited = dict(foreign.attrs), (), set()
        for key in map(str, foreign.variables):
            variable = foreign.variables[key].to_base_variable()
            if variable.dtype.kind in "fiu":
                packing = checked_packing(variable.dtype, variable.attrs, key, name)
                storage = _pieces(variable, format)
                numeric[key] = ForeignVariable(path, seen, key, variable.shape, packing, storage, variable)
                variables[key] = _numbers(variable.dims, variable.attrs, numeric[key])
            else:
                values = variable.values.tolist() if variable.dtype.kind in "OT" else variable.values
                variables[key] = xr.Variable(variable.dims, np.asarray(values), variable.attrs)
    for key, times in _decode_times(variables).items():
        variables[key] = times
        del numeric[key]
    try:
        dataset = xr.Dataset(variables, attrs=attrs).set_coords(_listed_coordinates(variables, attrs))
    except ValueError as error:
        raise InputError(f"{name}: its variables do not form a Dataset: {error}") from error
    dataset.attrs.pop("coordinates", None)
    dataset.encoding = {"source": str(name), "unlimited_dims": unlimited}
    return Source(str(name), path, seen, dataset, numeric, groups, format)


def attributes(item: Any) -> dict[str, Any]:
    """The attributes of a netCDF4 group or variable."""
    return {key: item.getncattr(key) for key in item.ncattrs()}


def checked_packing(dtype: np.dtype, attrs: dict[str, Any], name: str, file: PathLike) -> Packing:
    try:
        packing = Packing.of(dtype, attrs)
    except (ValueError, IndexError):
        packing = None
    if packing is None or packing.scale == 0 or not np.isfinite([packing.scale, packing.offset]).all():
        raise InputError(f"{file}: the scale_factor or add_offset of {name!r} is not a usable number")
    return packing


def _numbers(dims: tuple[Any, ...], raw: dict[str, Any], numbers: StoredVariable) -> xr.Variable:
    packing = numbers.packing
    attrs = unpacked_attributes(raw, packing)
    encoding = {"coordinates": attrs.pop("coordinates")} if "coordinates" in attrs else {}
    if not packing.packed and (fill := usable_fill(raw.get("_FillValue"), packing.dtype)) is not None:
        encoding["_FillValue"] = fill
    return xr.Variable(dims, Stack([numbers]).lazy(), attrs, encoding)


def _pieces(variable: xr.Variable, format: str) -> tuple[int, ...] | None:
    """The shape of what must be decoded at once: a chunk of a store, or one GRIB message."""
    if format == "Zarr":
        return variable.encoding.get("chunks") or None
    horizontal = 1 if variable.dims[-1:] == ("values",) else 2
    whole = "GRIB_paramId" in variable.attrs
    return (1,) * (variable.ndim - horizontal) + variable.shape[-horizontal:] if whole else None


def _text(stored: Any) -> xr.Variable:
    """Strings, or characters joined along their last dimension."""
    attrs = {k: v for k, v in attributes(stored).items() if k not in ("_FillValue", "_Encoding")}
    encoding = {"coordinates": attrs.pop("coordinates")} if "coordinates" in attrs else {}
    values, dims = np.asarray(stored[...]), stored.dimensions
    if stored.dtype is str:
        return xr.Variable(dims, values.astype(str), attrs, encoding)
    if dims and values.shape[-1]:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        dims, encoding["char_dim_name"] = dims[:-1], dims[-1]
        if "_Encoding" in stored.ncattrs():
            with suppress(LookupError, UnicodeError):
                values = np.char.decode(values, stored.getncattr("_Encoding"))
    return xr.Variable(dims, values, attrs, encoding)


def _listed_coordinates(variables: dict[str, xr.Variable], attrs: dict[str, Any]) -> list[str]:
    lists = [attrs.get("coordinates", ""), *(v.encoding.get("coordinates", "") for v in variables.values())]
    return [name for name in set(" ".join(map(str, lists)).split()) if name in variables]


def _decode_times(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The time coordinates and their bounds as dates. Fields of dates, on a grid, stay numbers."""
    decoded = {}
    for name, variable in variables.items():
        if variable.ndim > 1 or not calendars.counts_dates(variable.attrs.get("units")):
            continue
        if (dates := calendars.decode(variable, {})) is None:
            continue
        decoded[name] = dates
        bounds = str(variable.attrs.get("bounds", variable.attrs.get("climatology")))
        inherited = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
        if bounds in variables and (edges := calendars.decode(variables[bounds], inherited)) is not None:
            decoded[bounds] = edges
    return decoded
