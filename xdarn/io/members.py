"""Joining the members' files into one Dataset, and remembering which file each member came from."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdarn.descriptions.form import NO_DESCRIPTION, Description
from xdarn.errors import InputError
from xdarn.grids import calendars
from xdarn.grids.units import standard_units
from xdarn.io import kinds
from xdarn.io.access import slabs
from xdarn.io.scratch import Scratch
from xdarn.io.source import Source
from xdarn.io.stored import FileStamp, StoredArray, WithUnitAxis
from xdarn.state.ranges import with_widest_range

#: The relative difference within which two numbers are equal but for rounding to float32.
SINGLE_PRECISION = 2.0**-22


@dataclass(frozen=True)
class MemberFile:
    """A file that holds one or more of an ensemble's members."""

    #: The path as the user gave it, for messages.
    name: str
    #: The absolute path.
    path: str
    #: The file's size and time of modification when it was opened.
    stamp: FileStamp
    #: The dimension along which its members lie; None if it holds one member and has no such dimension.
    dim: str | None
    #: How many members it holds.
    count: int
    #: "Zarr", "GRIB", or a NetCDF data model such as "NETCDF4".
    format: str
    #: The description by which it was read.
    description: Description = NO_DESCRIPTION

    @classmethod
    def of(cls, source: Source, dim: str) -> MemberFile:
        """Describe an opened file whose members lie along `dim`, if it has that dimension."""
        sizes = source.dataset.sizes
        return cls(
            name=source.name,
            path=source.path,
            stamp=source.stamp,
            dim=dim if dim in sizes else None,
            count=sizes.get(dim, 1),
            format=source.format,
            description=source.description,
        )


@dataclass(frozen=True)
class Origins:
    """The files that an ensemble's members came from, in order."""

    files: tuple[MemberFile, ...]
    #: Each member's value of the coordinate `member`, by which it is known after a selection or a sort.
    labels: Sequence[Any] = ()
    #: The folder that holds the files, if they are temporary. It lasts as long as this refers to it.
    scratch: Scratch | None = None

    def locate(self, member: int) -> tuple[MemberFile, int]:
        """Return the file that holds the member at position `member`, and its index in that file."""
        index = member
        for file in self.files:
            if index < file.count:
                return file, index
            index -= file.count
        raise IndexError(member)

    def describe(self, member: int) -> str:
        """Return what messages call a member: "m3.nc", or "realization 2 of forecast.nc"."""
        file, index = self.locate(member)
        if file.count == 1:
            return file.name
        return f"{file.dim} {index} of {file.name}"


def join_members(sources: Sequence[Source], dim: str) -> xr.Dataset:
    """Return one lazy Dataset with every member along `dim`, which the files need not have.

    Where each file holds one member, every variable but the axes gets that dimension, even those of the grid.
    `state.separate_state` takes it off them again.
    """
    with_several = next((source for source in sources if dim in source.dataset.dims), None)
    if with_several is not None:  # such as a file of perturbed members, beside one of the control alone
        sources = [_with_member_axis(source, with_several, dim) for source in sources]
    first, *others = sources
    for other in others:
        _check_same_names(first, other)
        _check_same_layout(first, other, dim)

    has_one_member_per_file = all(source.dataset.sizes.get(dim, 1) == 1 for source in sources)
    scratch = Scratch()
    variables = {}
    for name, variable in first.dataset.variables.items():
        is_axis = name in first.dataset.dims
        if dim in variable.dims or name == dim or (has_one_member_per_file and not is_axis):
            variables[name] = _joined_variable(sources, str(name), dim, scratch)
        else:
            for other in others:
                _check_same_coordinate(first, other, str(name))
            variables[name] = variable
    return xr.Dataset(variables, attrs=first.dataset.attrs).set_coords(list(first.dataset.coords))


def _with_member_axis(source: Source, like: Source, dim: str) -> Source:
    """Return a file of one member with the dimension `dim`, in those variables that have it in `like`."""
    if dim in source.dataset.dims:
        return source
    variables = dict(source.dataset.variables)
    numeric = dict(source.numeric)
    for name, variable in source.dataset.variables.items():
        wanted_dims = like.dataset.variables[name].dims if name in like.dataset.variables else ()
        if dim not in wanted_dims or tuple(other for other in wanted_dims if other != dim) != variable.dims:
            continue
        axis = wanted_dims.index(dim)
        if str(name) in numeric:
            numeric[str(name)] = WithUnitAxis.of(numeric[str(name)], axis)
            data = StoredArray([numeric[str(name)]]).lazy()
        else:
            data = np.expand_dims(variable.values, axis)
        variables[name] = xr.Variable(wanted_dims, data, variable.attrs, variable.encoding)
    dataset = xr.Dataset(variables, attrs=source.dataset.attrs).set_coords(list(source.dataset.coords))
    return replace(source, dataset=dataset, numeric=numeric)


def same_values(first: xr.Variable, other: xr.Variable, allow_rounding: bool = False) -> bool:
    """Return whether two variables of one shape are equal; with `allow_rounding`, to single precision."""
    for region in slabs(first.shape):
        first_values = np.asarray(first[region].values)
        other_values = np.asarray(other[region].values)
        if not _same_arrays(first_values, other_values, allow_rounding):
            return False
    return True


def _same_arrays(first: np.ndarray, other: np.ndarray, allow_rounding: bool) -> bool:
    if first.dtype.kind not in "fiu" or other.dtype.kind not in "fiu":
        return first.astype(str).tolist() == other.astype(str).tolist()
    if np.array_equal(first, other, equal_nan=True):
        return True
    return allow_rounding and np.allclose(first, other, rtol=SINGLE_PRECISION, atol=0, equal_nan=True)


def different_grids_error(name: Hashable, first: str, other: str) -> InputError:
    """Return the error for a coordinate `name` that differs between the members `first` and `other`."""
    return InputError(
        f"members are on different grids: {name!r} differs between {first} and {other}; "
        "put them on one grid first"
    )


def _check_same_names(first: Source, other: Source) -> None:
    for has, lacks in ((first, other), (other, first)):
        for name in has.dataset.variables:
            if name not in lacks.dataset.variables:
                raise InputError(
                    f"{lacks.name} has no variable {name!r}, which {has.name} has; every member needs the "
                    "same variables (--state-variables, or variables=, reads only some)"
                )


def _check_same_layout(first: Source, other: Source, member_dim: str) -> None:
    """Refuse two files whose variables differ in shape, calendar, units, type or map projection."""
    properties = {"calendar": _calendar_of, "units": _units_of, "type": _type_of}
    for name, in_first in first.dataset.variables.items():
        in_other = other.dataset.variables[name]
        if _sizes_but_for_members(in_first, member_dim) != _sizes_but_for_members(in_other, member_dim):
            raise InputError(
                f"members are on different grids: {name!r} has dimensions {dict(in_first.sizes)} in "
                f"{first.name} and {dict(in_other.sizes)} in {other.name}; put them on one grid first"
            )

        for label, property_of in properties.items():
            if property_of(in_first) != property_of(in_other):
                raise InputError(
                    f"members disagree on the {label} of {name!r}: {property_of(in_first)!r} in {first.name} "
                    f"and {property_of(in_other)!r} in {other.name}; convert one of them first"
                )

        is_projection = "grid_mapping_name" in in_first.attrs
        if is_projection and _comparable_attributes(in_first) != _comparable_attributes(in_other):
            raise different_grids_error(name, first.name, other.name)


def _sizes_but_for_members(variable: xr.Variable, member_dim: str) -> list[tuple[Hashable, int | None]]:
    """Return each dimension with its length, or with None for the members, whose number may differ."""
    return [(dim, None if dim == member_dim else size) for dim, size in variable.sizes.items()]


def _comparable_attributes(variable: xr.Variable) -> dict[Any, Any]:
    return {key: np.ravel(value).tolist() for key, value in variable.attrs.items()}


def _calendar_of(variable: xr.Variable) -> str:
    return calendars.canonical(calendars.calendar_in_attributes(variable.attrs | variable.encoding))


def _units_of(variable: xr.Variable) -> str | None:
    """Return the units in their standard spelling; None for times, which may count from different dates."""
    units = variable.attrs.get("units")
    if units is None or calendars.counts_dates(units):
        return None
    return standard_units(str(units)) or str(units)


def _type_of(variable: xr.Variable) -> str:
    if kinds.is_numeric(variable):
        return "number"
    if variable.dtype.kind in "SU":
        return "text"
    return "date"


def _check_same_coordinate(first: Source, other: Source, name: str) -> None:
    """Refuse a coordinate that differs between two files, since only the first file's is kept."""
    in_first = first.dataset.variables[name]
    in_other = other.dataset.variables[name]
    is_time = kinds.is_time(name, in_first)
    if is_time and in_first.size == 1:  # `state.warn_if_times_differ` deals with this one
        return

    is_coordinate = name in first.dataset.coords or kinds.is_horizontal(name, in_first)
    if not is_coordinate or same_values(in_first, in_other, allow_rounding=not is_time):
        return
    if is_time:
        raise InputError(
            f"members are at different times: {name!r} differs between {first.name} and {other.name}; "
            f"to take each time as a member, pass --member-dim {name} (member_dim={name!r})"
        )
    raise different_grids_error(name, first.name, other.name)


def _joined_variable(sources: Sequence[Source], name: str, dim: str, scratch: Scratch) -> xr.Variable:
    """Join one variable of all the files along `dim`. Numbers stay unread; text and dates are in memory."""
    variables = [source.dataset.variables[name] for source in sources]
    first = variables[0]
    is_new_dim = dim not in first.dims
    dims = (dim, *first.dims) if is_new_dim else first.dims
    axis = dims.index(dim)

    if name in sources[0].numeric:
        parts = [source.numeric[name] for source in sources]
        data = StoredArray(parts, axis=axis, is_new_axis=is_new_dim, scratch=scratch).lazy()
    else:
        arrays = [variable.values for variable in variables]
        if len({array.dtype.kind for array in arrays}) > 1:  # dates both inside and outside numpy's range
            arrays = [_dates_as_objects(array) for array in arrays]
        data = np.stack(arrays) if is_new_dim else np.concatenate(arrays, axis=axis)

    attrs = with_widest_range([variable.attrs for variable in variables])
    return xr.Variable(dims, data, attrs, first.encoding)


def _dates_as_objects(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "M":
        return array.astype("M8[us]").astype(object)
    return array
