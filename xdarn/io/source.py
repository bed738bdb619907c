"""Opening one file or Zarr store as a Dataset whose numeric variables are not yet read.

xdarn reads NetCDF itself rather than through `xarray.open_dataset`. Each numeric variable is a
`StoredVariable`, which unpacks its values as it reads them; text and times are read at once.
"""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xdarn.descriptions.form import NO_DESCRIPTION, Description
from xdarn.errors import InputError, suggest
from xdarn.grids import calendars
from xdarn.io.access import reading
from xdarn.io.atomic import PathLike
from xdarn.io.described import with_layout
from xdarn.io.extents import find_extents
from xdarn.io.formats import open_undecoded, state_format
from xdarn.io.integrity import check_netcdf
from xdarn.io.packing import Packing, unpacked_attributes, usable_fill
from xdarn.io.stored import (
    FileStamp,
    StoredArray,
    StoredVariable,
    ZarrOrGribVariable,
    file_stamp,
    storage_chunks,
)


@dataclass(frozen=True, eq=False)
class Source:
    """An opened file or store. Only one group is read: the root, unless the description names another."""

    #: The path as the user gave it, for messages.
    name: str
    #: The absolute path.
    path: str
    #: Its size and time of modification when it was opened.
    stamp: FileStamp
    dataset: xr.Dataset
    #: The reader behind each variable of `dataset` that holds plain numbers.
    numeric: dict[str, StoredVariable]
    #: The names of the groups below the root.
    groups: tuple[str, ...]
    #: "Zarr", "GRIB", or a NetCDF data model such as "NETCDF4".
    format: str
    description: Description


@dataclass
class _FileContents:
    """What is in a file, before its times are decoded. The fields are as in `Source`."""

    format: str
    attrs: dict[str, Any]
    groups: tuple[str, ...] = ()
    unlimited_dims: set[str] = field(default_factory=set)
    variables: dict[str, xr.Variable] = field(default_factory=dict)
    numeric: dict[str, StoredVariable] = field(default_factory=dict)


def open_source(name: PathLike, description: Description = NO_DESCRIPTION) -> Source:
    """Check a file or store, and read its header, its text and its times."""
    format = state_format(name) or "NetCDF"
    if format == "NetCDF":
        check_netcdf(name)  # which also says what is wrong with a file of no known format
    path = os.path.abspath(name)
    stamp = file_stamp(path)
    if format == "NetCDF":
        contents = _netcdf_contents(name, path, stamp, description.group)
    else:
        contents = _zarr_or_grib_contents(name, path, stamp, format, description.group)
    with_layout(contents.variables, description, str(name))

    for key, dates in _decoded_times(contents.variables).items():
        contents.variables[key] = dates
        del contents.numeric[key]

    try:
        dataset = xr.Dataset(contents.variables, attrs=contents.attrs)
        dataset = dataset.set_coords(_listed_coordinates(contents))
    except ValueError as error:
        raise InputError(f"{name}: its variables do not form a Dataset: {error}") from error
    dataset.attrs.pop("coordinates", None)
    dataset.encoding = {"source": str(name), "unlimited_dims": contents.unlimited_dims}
    return Source(
        name=str(name),
        path=path,
        stamp=stamp,
        dataset=dataset,
        numeric=contents.numeric,
        groups=contents.groups,
        format=contents.format,
        description=description,
    )


def attributes(item: Any) -> dict[str, Any]:
    """Return the attributes of a netCDF4 group or variable."""
    return {key: item.getncattr(key) for key in item.ncattrs()}


def checked_packing(dtype: np.dtype, attrs: dict[str, Any], name: str, file: PathLike) -> Packing:
    """Return the packing of the variable `name`, or raise `InputError` if its scale or offset is unusable."""
    try:
        packing = Packing.of(dtype, attrs)
    except (ValueError, IndexError):
        packing = None
    if packing is None or packing.scale == 0 or not np.isfinite([packing.scale, packing.offset]).all():
        raise InputError(f"{file}: the scale_factor or add_offset of {name!r} is not a usable number")
    return packing


def _netcdf_contents(name: PathLike, path: str, stamp: FileStamp, group: str | None) -> _FileContents:
    """Read a NetCDF file's header and text. Variables of compound or variable-length types are left out."""
    with reading(path) as root:
        file = group_of(root, group, name)
        contents = _FileContents(
            format=file.data_model,
            attrs=attributes(root) | attributes(file),
            groups=tuple(file.groups),
            unlimited_dims={dim.name for dim in file.dimensions.values() if dim.isunlimited()},
        )
        extents = find_extents(root, path) if file is root else {}

        for key, stored in file.variables.items():
            dims = _distinct_dims(stored.dimensions)
            if dims is None or (not dims and key in file.dimensions):  # nor a scalar named as a dimension
                continue
            if stored.dtype is str or stored.dtype == "S1":
                contents.variables[key] = _text_variable(stored)
            elif isinstance(stored.datatype, np.dtype) or hasattr(stored.datatype, "enum_dict"):
                attrs = attributes(stored)
                reader = StoredVariable(
                    path=path,
                    stamp=stamp,
                    name=key if file is root else f"{file.path}/{key}",
                    shape=stored.shape,
                    packing=checked_packing(stored.dtype, attrs, key, name),
                    storage_chunks=storage_chunks(stored),
                    extent=extents.get(key),
                )
                variable = _lazy_variable(dims, attrs, reader)
                variable.encoding |= _zlib_encoding(stored)
                contents.numeric[key] = reader
                contents.variables[key] = variable
    return contents


def group_of(root: Any, group: str | None, file_name: PathLike) -> Any:
    """Return an open NetCDF file's group at a path such as "ocean/core"; without one, the root."""
    found = root
    for name in filter(None, (group or "").split("/")):
        if name not in found.groups:
            raise InputError(f"{file_name} has no group {name!r}; {suggest(name, found.groups)}")
        found = found.groups[name]
    return found


def _distinct_dims(dims: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return a variable's dimensions; None if one is repeated, which xarray cannot hold.

    Plain HDF5 has no dimensions, and NetCDF makes up one for each length. Those are told apart by their
    place.
    """
    if len(set(dims)) == len(dims):
        return dims
    if not all(dim.startswith("phony_dim") for dim in dims):
        return None
    return tuple(f"{dim}_{axis}" if dim in dims[:axis] else dim for axis, dim in enumerate(dims))


def _zlib_encoding(stored: Any) -> dict[str, Any]:
    """Return the encoding that has a variable written with the zlib compression that it has, if any."""
    filters = stored.filters() or {}
    if not filters.get("zlib"):
        return {}
    return {key: filters[key] for key in ("zlib", "complevel", "shuffle")}


def _zarr_or_grib_contents(
    name: PathLike, path: str, stamp: FileStamp, format: str, group: str | None
) -> _FileContents:
    """Open a Zarr store or a GRIB file through xarray, and read whatever is not numbers."""
    undecoded = open_undecoded(name, format, group)
    contents = _FileContents(format=format, attrs=dict(undecoded.attrs))
    for key in map(str, undecoded.variables):
        variable = undecoded.variables[key].to_base_variable()
        if variable.dtype.kind in "fiu":
            if _has_default_zarr_fill(variable, path, is_axis=variable.dims == (key,)):
                variable.attrs = {
                    name: value for name, value in variable.attrs.items() if name != "_FillValue"
                }
            reader = ZarrOrGribVariable(
                path=path,
                stamp=stamp,
                name=key,
                shape=variable.shape,
                packing=checked_packing(variable.dtype, variable.attrs, key, name),
                storage_chunks=_zarr_or_grib_chunks(variable, format),
                undecoded=variable,
            )
            contents.numeric[key] = reader
            contents.variables[key] = _lazy_variable(variable.dims, variable.attrs, reader)
        else:
            values = variable.values
            if variable.dtype.kind in "OT":  # strings of any length become strings of one length
                values = np.asarray(values.tolist())
            contents.variables[key] = xr.Variable(variable.dims, values, variable.attrs)
    return contents


def _has_default_zarr_fill(variable: xr.Variable, path: str, is_axis: bool) -> bool:
    """Return whether a fill value of 0 is only Zarr 2's default for chunks that were never written.

    xarray stores `_FillValue` in that same place. A store that it wrote has consolidated metadata, as a rule.
    """
    is_zarr_2 = os.path.exists(os.path.join(path, ".zgroup"))
    is_by_xarray = os.path.exists(os.path.join(path, ".zmetadata"))
    return is_zarr_2 and variable.attrs.get("_FillValue") == 0 and (is_axis or not is_by_xarray)


def _zarr_or_grib_chunks(variable: xr.Variable, format: str) -> tuple[int, ...] | None:
    """Return the shape of what must be decoded at once: a chunk of a store, or one GRIB message."""
    if format == "Zarr":
        return variable.encoding.get("chunks") or None
    if "GRIB_paramId" not in variable.attrs:  # a coordinate
        return None

    # A message is one horizontal field. On an irregular grid, cfgrib gives that the one dimension "values".
    horizontal_ndim = 1 if variable.dims[-1:] == ("values",) else 2
    return (1,) * (variable.ndim - horizontal_ndim) + variable.shape[-horizontal_ndim:]


def _lazy_variable(
    dims: tuple[Any, ...], stored_attrs: dict[str, Any], reader: StoredVariable
) -> xr.Variable:
    """Return a variable whose values are read on demand, with the attributes that describe them unpacked."""
    packing = reader.packing
    attrs = unpacked_attributes(stored_attrs, packing)
    encoding = _take_coordinates(attrs)
    if not packing.packed:
        fill = usable_fill(stored_attrs.get("_FillValue"), packing.dtype)
        if fill is not None:
            encoding["_FillValue"] = fill
    return xr.Variable(dims, StoredArray([reader]).lazy(), attrs, encoding)


def _take_coordinates(attrs: dict[str, Any]) -> dict[str, Any]:
    """Move the attribute `coordinates` into a new encoding, where xarray keeps it, and return that."""
    if "coordinates" in attrs:
        return {"coordinates": attrs.pop("coordinates")}
    return {}


def _text_variable(stored: Any) -> xr.Variable:
    """Read a NetCDF variable of strings, or one of characters, which are joined along its last dimension."""
    attrs = attributes(stored)
    attrs.pop("_FillValue", None)
    character_set = attrs.pop("_Encoding", None)
    encoding = _take_coordinates(attrs)
    values = np.asarray(stored[...])
    dims = stored.dimensions
    if stored.dtype is str:
        return xr.Variable(dims, values.astype(str), attrs, encoding)

    if dims and values.shape[-1]:
        string_length = values.shape[-1]
        values = np.ascontiguousarray(values).view(f"S{string_length}")[..., 0]
        encoding["char_dim_name"] = dims[-1]
        dims = dims[:-1]
        if character_set is not None:
            with suppress(LookupError, UnicodeError):  # then they stay bytes
                values = np.char.decode(values, character_set)
    return xr.Variable(dims, values, attrs, encoding)


def _listed_coordinates(contents: _FileContents) -> list[str]:
    """Return the variables that are named in the attribute `coordinates` of the file or of any variable."""
    names = set(str(contents.attrs.get("coordinates", "")).split())
    for variable in contents.variables.values():
        names.update(str(variable.encoding.get("coordinates", "")).split())
    return [name for name in names if name in contents.variables]


def _decoded_times(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Return the time coordinates and their bounds as dates. Fields of dates, on a grid, stay numbers."""
    decoded = {}
    for name, variable in variables.items():
        if variable.ndim > 1 or not calendars.counts_dates(calendars.time_units(variable.attrs)):
            continue
        dates = calendars.decode(variable, {})
        if dates is None:
            continue
        decoded[name] = dates

        bounds_name = str(variable.attrs.get("bounds", variable.attrs.get("climatology")))
        if bounds_name in variables:
            inherited = calendars.inherited_by_bounds(variable, variables[bounds_name])
            bounds = calendars.decode(variables[bounds_name], inherited)
            if bounds is not None:
                decoded[bounds_name] = bounds
    return decoded
