"""Where each value of an ensemble Dataset sits in a flat (member, value) matrix."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.state.ranges import statistics


@dataclass(frozen=True)
class Field:
    """One state variable: its dimensions but for `member`, and its place in the flat order."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    start: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def view(self, flat: np.ndarray) -> np.ndarray:
        """This variable's part of a flat matrix, in its own shape and sharing its memory."""
        return flat[:, self.span].reshape(len(flat), *self.shape)

    def cast(self, values: np.ndarray) -> np.ndarray:
        """`values` in this variable's type. Integers are rounded and never wrap."""
        if self.dtype.kind == "f":
            return values.astype(self.dtype, copy=False)
        limits = np.iinfo(self.dtype)
        top = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        return np.clip(np.rint(values), limits.min, top).astype(self.dtype)


def state_variables(ensemble: xr.Dataset) -> list[str]:
    """The numeric data variables that have the `member` dimension."""
    variables = ensemble.data_vars.variables.items()
    return [name for name, v in variables if "member" in v.dims and v.dtype.kind in "fiu"]  # type: ignore[misc]


class Layout:
    """The flat order: state variables as the Dataset lists them, each in C order of its own dimensions."""

    def __init__(self, ensemble: xr.Dataset) -> None:
        self.template = ensemble
        self.variables: dict[str, Field] = {}
        self.size = 0
        for name in state_variables(ensemble):
            variable = ensemble.variables[name]
            dims = tuple(str(dim) for dim in variable.dims if dim != "member")
            field = Field(name, dims, tuple(variable.sizes[d] for d in dims), variable.dtype, self.size)
            self.variables[name] = field
            self.size = field.span.stop
        if not self.size:
            raise InputError(f"{origin(ensemble, 'ensemble')}: no numeric variable has the member dimension")

    @cached_property
    def exact(self) -> bool:
        """Whether the variables' types hold an analysis without rounding it."""
        return all(field.dtype == np.float64 for field in self.variables.values())

    def arrays(self, ensemble: xr.Dataset) -> dict[str, Any]:
        """Each state variable's data with members first, lazy if it was."""
        arrays = {}
        for name, field in self.variables.items():
            variable = ensemble.variables.get(name)
            wanted = dict(zip(field.dims, field.shape, strict=True))
            found = None if variable is None else {d: n for d, n in variable.sizes.items() if d != "member"}
            if variable is None or found != wanted or "member" not in variable.dims:
                raise InputError(
                    f"{origin(ensemble, 'ensemble')}: {name!r} should have members of size {wanted}, "
                    f"but {'is missing' if variable is None else f'has size {dict(variable.sizes)}'}"
                )
            arrays[name] = variable.transpose("member", *field.dims).data
        return arrays

    def flatten(self, ensemble: xr.Dataset) -> np.ndarray:
        """A new float64 matrix of the ensemble's state."""
        return self.stack(self.arrays(ensemble))

    def stack(self, arrays: Mapping[str, Any]) -> np.ndarray:
        """The flat matrix of what `arrays` returns."""
        flat = np.empty((len(next(iter(arrays.values()))), self.size))
        for name, field in self.variables.items():
            field.view(flat)[...] = np.asarray(arrays[name])
        return flat

    def unflatten(self, flat: np.ndarray, like: xr.Dataset | None = None) -> xr.Dataset:
        """The Dataset of a flat matrix, with all else as in `like` (by default the first ensemble)."""
        return self.rebuild({name: f.cast(f.view(flat)) for name, f in self.variables.items()}, like)

    def rebuild(self, arrays: Mapping[str, Any], like: xr.Dataset | None = None) -> xr.Dataset:
        """`like` with new data, members first, for some state variables."""
        like = self.template if like is None else like
        members = len(next(iter(arrays.values())))
        if members != like.sizes["member"]:
            like = like.isel(member=np.zeros(members, dtype=int))
            if "member" in like.coords:
                like = like.assign_coords(member=np.arange(members))
        result = like.copy()
        for name, data in arrays.items():
            order = ("member", *self.variables[name].dims)
            variable = result.variables[name]
            variable.data = data.transpose([order.index(str(dim)) for dim in variable.dims])
            for key in statistics(variable.attrs):
                del variable.attrs[key]
        return result
