"""Converting between an ensemble Dataset and a flat (member, value) matrix.

The state variables are the numeric data variables that have the dimension `member`. In a member's row of the
flat matrix they follow one another in the Dataset's order, each flattened in C order. A value's index in that
row is its "flat position".
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.state.ranges import statistic_attributes


@dataclass(frozen=True)
class Field:
    """One state variable, and its place in the flat matrix. Its `dims` and `shape` leave out `member`."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    #: The flat position of its first value.
    start: int

    @property
    def span(self) -> slice:
        """The flat positions of its values."""
        return slice(self.start, self.start + math.prod(self.shape))

    def contains(self, index: np.ndarray) -> np.ndarray:
        """Return a mask of the flat positions `index` that belong to this variable."""
        span = self.span
        return (index >= span.start) & (index < span.stop)

    def view(self, flat: np.ndarray) -> np.ndarray:
        """Return this variable's part of a flat matrix on (member, *dims), sharing its memory."""
        return flat[:, self.span].reshape(len(flat), *self.shape)

    def cast(self, values: np.ndarray) -> np.ndarray:
        """Return `values` in this variable's type. Integers are rounded, and clipped so they never wrap."""
        if self.dtype.kind == "f":
            return values.astype(self.dtype, copy=False)
        limits = np.iinfo(self.dtype)
        # As a float, the largest 64-bit integer rounds up and out of range.
        largest = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        return np.clip(np.rint(values), limits.min, largest).astype(self.dtype)


def state_variables(ensemble: xr.Dataset) -> list[str]:
    """Return the names of the numeric data variables that have the dimension `member`."""
    return [
        name  # type: ignore[misc]
        for name, variable in ensemble.data_vars.variables.items()
        if "member" in variable.dims and variable.dtype.kind in "fiu"
    ]


class Layout:
    """The flat order of an ensemble's state values. It serves any later ensemble on the same grid."""

    def __init__(self, ensemble: xr.Dataset) -> None:
        #: The first ensemble, which supplies coordinates, attributes and all that is not state.
        self.template = ensemble
        self.variables: dict[str, Field] = {}
        #: How many state values a member has.
        self.size = 0
        for name in state_variables(ensemble):
            variable = ensemble.variables[name]
            dims = tuple(str(dim) for dim in variable.dims if dim != "member")
            shape = tuple(variable.sizes[dim] for dim in dims)
            field = Field(name=name, dims=dims, shape=shape, dtype=variable.dtype, start=self.size)
            self.variables[name] = field
            self.size = field.span.stop
        if not self.size:
            raise InputError(f"{origin(ensemble, 'ensemble')}: no numeric variable has the member dimension")

    @cached_property
    def is_float64(self) -> bool:
        """Whether every variable is float64, and so holds an analysis without rounding it."""
        return all(field.dtype == np.float64 for field in self.variables.values())

    def arrays(self, ensemble: xr.Dataset) -> dict[str, Any]:
        """Return each state variable's data on (member, *dims), lazy if it was. Refuse another grid."""
        arrays = {}
        for name, field in self.variables.items():
            expected_sizes = dict(zip(field.dims, field.shape, strict=True))
            variable = ensemble.variables.get(name)
            if variable is None or not _has_members_of_size(variable, expected_sizes):
                fault = "is missing" if variable is None else f"has size {dict(variable.sizes)}"
                raise InputError(
                    f"{origin(ensemble, 'ensemble')}: {name!r} should have members of size {expected_sizes}, "
                    f"but {fault}"
                )
            if variable.dims != ("member", *field.dims):
                variable = variable.transpose("member", *field.dims)
            arrays[name] = variable.data
        return arrays

    def flatten(self, ensemble: xr.Dataset) -> np.ndarray:
        """Return an ensemble's state as a new float64 matrix (member, value)."""
        return self.stack(self.arrays(ensemble))

    def stack(self, arrays: Mapping[str, Any]) -> np.ndarray:
        """Return a new float64 matrix (member, value) from each variable's data on (member, *dims)."""
        flat = np.empty((_member_count(arrays), self.size))
        for name, field in self.variables.items():
            field.view(flat)[...] = np.asarray(arrays[name])
        return flat

    def unflatten(self, flat: np.ndarray, like: xr.Dataset | None = None) -> xr.Dataset:
        """Return `like` (by default the template) holding a flat matrix, in the variables' own types."""
        arrays = {name: field.cast(field.view(flat)) for name, field in self.variables.items()}
        return self.rebuild(arrays, like)

    def rebuild(self, arrays: Mapping[str, Any], like: xr.Dataset | None = None) -> xr.Dataset:
        """Return `like` (by default the template) with new data, on (member, *dims), for some variables.

        If the data have another number of members, all else is repeated from the first member of `like`.
        Attributes that were computed from the old values, such as checksums, are dropped.
        """
        if like is None:
            like = self.template
        members = _member_count(arrays)
        if members != like.sizes["member"]:
            like = like.isel(member=np.zeros(members, dtype=int))
            if "member" in like.coords:
                like = like.assign_coords(member=np.arange(members))

        result = like.copy()
        for name, data in arrays.items():
            data_dims = ("member", *self.variables[name].dims)
            variable = result.variables[name]
            variable.data = data.transpose([data_dims.index(str(dim)) for dim in variable.dims])
            for key in statistic_attributes(variable.attrs):
                del variable.attrs[key]
        return result


def _has_members_of_size(variable: xr.Variable, sizes: dict[str, int]) -> bool:
    other_sizes = {dim: size for dim, size in variable.sizes.items() if dim != "member"}
    return "member" in variable.dims and other_sizes == sizes


def _member_count(arrays: Mapping[str, Any]) -> int:
    return len(next(iter(arrays.values())))
