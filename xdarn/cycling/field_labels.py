"""Turning a run's flat arrays back into Datasets, on the ensemble's grid and the run's `time`.

A flat state is one vector that holds all the state variables side by side, as a `Layout` describes.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdarn.state.layout import Field, Layout

#: The CF attributes that name other variables of the grid.
_GRID_LINKS = ("grid_mapping", "cell_measures", "bounds", "formula_terms")
#: Attributes that are true of a member, but need not be of a mean or a spread.
_MEMBER_ATTRIBUTES = (
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "ancillary_variables",
    "cell_methods",
)


class FieldLabeller:
    """Labels flat states with the ensemble's grid, and with `time` in place of the ensemble's own time."""

    def __init__(self, layout: Layout, time: xr.Variable) -> None:
        self._layout = layout
        template = layout.template
        grid_names = _grid_names(template)

        coords: dict[Hashable, xr.Variable] = {"time": time}
        others = {}
        for name, variable in template.variables.items():
            if name not in grid_names or "member" in variable.dims or _is_time_of_ensemble(variable):
                continue
            if "time" in variable.dims:
                variable = variable.isel(time=0)
            if name in template.coords:
                coords[name] = variable
            else:
                others[name] = variable
        self._grid = xr.Dataset(others, coords)

    def __call__(self, flat: np.ndarray, second_dim: str = "member") -> xr.Dataset:
        """Return the Dataset for an array of shape (time, value) or (time, second_dim, value)."""
        template = self._layout.template
        leading_dims = ("time", second_dim)[: flat.ndim - 1]
        variables = {
            name: self._variable(field, flat, leading_dims) for name, field in self._layout.variables.items()
        }
        if "member" in leading_dims and "member" in template.variables:
            variables["member"] = template.variables["member"]
        return self._grid.assign(variables)

    def _variable(self, field: Field, flat: np.ndarray, leading_dims: tuple[str, ...]) -> xr.Variable:
        """Return one state variable's part of `flat`, in its own shape and with its attributes."""
        sizes = {dim: size for dim, size in zip(field.dims, field.shape, strict=True) if dim != "time"}
        data = flat[..., field.span].reshape(*flat.shape[:-1], *sizes.values())
        data = data.astype(np.result_type(field.dtype, np.float32))  # a mean of integers is not whole

        original = self._layout.template.variables[field.name]
        attrs = {key: value for key, value in original.attrs.items() if key not in _MEMBER_ATTRIBUTES}
        links = (*_GRID_LINKS, "coordinates")
        encoding = {key: value for key, value in original.encoding.items() if key in links}
        return xr.Variable((*leading_dims, *sizes), data, attrs, encoding)


def _grid_names(ensemble: xr.Dataset) -> set[Hashable]:
    """Return the names of the coordinates and of what CF attributes link to, except time and its bounds."""
    names = set(ensemble.coords)
    for variable in ensemble.variables.values():
        for key in _GRID_LINKS:
            link = str(variable.attrs.get(key, ""))  # such as "crs" or "area: cell_area"
            names.update(link.replace(":", " ").split())
    if "time" in ensemble.variables:
        names -= {"time", ensemble.variables["time"].attrs.get("bounds")}
    return names


def _is_time_of_ensemble(variable: xr.Variable) -> bool:
    """Return whether a coordinate, such as a valid time or a lead time, holds for the first ensemble only."""
    return variable.dims == ("time",) or (variable.size == 1 and variable.dtype.kind in "Mm")


def as_spread(fields: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Change the attributes of the state variables in place to describe standard deviations. Return them."""
    for name in layout.variables:
        attrs = fields.variables[name].attrs
        standard_name = attrs.pop("standard_name", name)
        attrs["long_name"] = f"ensemble standard deviation of {attrs.get('long_name', standard_name)}"
        if "units_metadata" in attrs:
            attrs["units_metadata"] = "temperature: difference"
    return fields
