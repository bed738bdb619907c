"""Reading the variables of a Basic Model Interface (BMI 2.0) as labelled arrays.

BMI gives each variable as a flat array, with the number of its grid and its location there: on the nodes, the
edges or the faces. `bmi` is always an initialised instance of the model.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError

#: The types of grid that have one 1-D coordinate for each axis.
_RECTILINEAR_TYPES = ("uniform_rectilinear", "rectilinear")
#: The type of a curvilinear grid.
_CURVILINEAR_TYPE = "structured_quadrilateral"
#: The types of grid that have no positions.
_POSITIONLESS_TYPES = ("scalar", "none", "vector")
#: The name and the units of each axis that `geographic=True` changes.
_GEOGRAPHIC_NAMES = {"x": "lon", "y": "lat"}
_GEOGRAPHIC_UNITS = {"x": "degrees_east", "y": "degrees_north"}


def call_optional(bmi: Any, method: str, *arguments: Any) -> Any:
    """Call a method that many models leave out or do not implement. Return None for those."""
    try:
        if hasattr(bmi, method):
            return getattr(bmi, method)(*arguments)
    except NotImplementedError:
        pass
    return None


def type_of(bmi: Any, name: str) -> np.dtype:
    """Return a variable's type. A model may name it in its own language, where "float" has four bytes."""
    stated = str(bmi.get_var_type(name)).strip().lower()
    kinds = {"f": r"float|double|real", "u": r"unsigned|uint", "i": r"int|long|short", "b": r"bool|logical"}
    kind = next((kind for kind, words in kinds.items() if re.search(words, stated)), None)
    size = call_optional(bmi, "get_var_itemsize", name)
    try:
        if kind is not None and size and not re.fullmatch(r"(float|u?int)\d+", stated):
            return np.dtype(f"{'i' if kind == 'b' and size > 1 else kind}{size}")
        return np.dtype(stated)
    except TypeError:
        raise InputError(f"BMIModel: {name!r} has the type {stated!r}, which is no known number") from None


def read_values(bmi: Any, name: str) -> np.ndarray:
    """Return a flat copy of a variable."""
    dtype = type_of(bmi, name)
    size = bmi.get_var_nbytes(name) // dtype.itemsize
    return _read_array(bmi.get_value, name, np.zeros(size, dtype))


def _read_array(getter: Any, key: str | int, buffer: np.ndarray) -> np.ndarray:
    """Return a flat copy of what `getter(key, buffer)` gives.

    Some models fill the buffer, some return an array of their own, and some do both.
    """
    returned = getter(key, buffer)
    values = returned if isinstance(returned, np.ndarray | list | tuple) else buffer
    return np.array(values, buffer.dtype).ravel()


def read_state(bmi: Any, names: Sequence[str], geographic: bool) -> xr.Dataset:
    """Return the variables `names` on their grids. Dimensions of any grid but the first end in its number."""
    state = xr.Dataset()
    suffixes: dict[int, str] = {}
    for name in names:
        values = read_values(bmi, name)
        location = call_optional(bmi, "get_var_location", name) or "node"
        grid_id = None if location == "none" else call_optional(bmi, "get_var_grid", name)
        grid_type = None if grid_id is None else bmi.get_grid_type(grid_id)

        sizes: dict[str, int] = {}
        if grid_id is not None and grid_type not in _POSITIONLESS_TYPES:
            if grid_id not in suffixes:
                suffixes[grid_id] = f"_{grid_id}" if suffixes else ""
            grid = _BMIGridReader(
                bmi, grid_id, grid_type=str(grid_type), suffix=suffixes[grid_id], geographic=geographic
            )
            sizes, coordinates = grid.sizes_and_coordinates(location, values.size)
            state = state.assign_coords(coordinates)
        elif values.size != 1:
            sizes = {f"{name}_index": values.size}

        state[name] = (tuple(sizes), values.reshape(tuple(sizes.values())), _units_attribute(bmi, name))
    return state


def _units_attribute(bmi: Any, name: str) -> dict[str, str]:
    """Return a variable's CF attribute `units`, if it has any. BMI writes "-" for what is dimensionless."""
    units = call_optional(bmi, "get_var_units", name)
    if not units or units == "none":
        return {}
    return {"units": "1" if units == "-" else units}


@dataclass(frozen=True)
class _BMIGridReader:
    """Reads the dimensions and the coordinates of one grid."""

    bmi: Any
    grid_id: int
    grid_type: str
    #: What ends the names of its dimensions and coordinates, to tell them from those of other grids.
    suffix: str
    #: Whether x and y are longitude and latitude.
    geographic: bool

    def sizes_and_coordinates(
        self, location: str, size: int
    ) -> tuple[dict[str, int], dict[str, xr.Variable]]:
        """Return the dimensions and the coordinates of a variable that has `size` values at `location`."""
        rank = max(self.bmi.get_grid_rank(self.grid_id), 1)
        axes = "zyx"[-rank:]
        is_rectilinear = self.grid_type in _RECTILINEAR_TYPES
        if location == "edge" or (location == "face" and not is_rectilinear):
            return {location + self.suffix: size}, {}  # BMI gives positions only for nodes

        suffix = f"{self.suffix}_face" if location == "face" else self.suffix
        names = [self._axis_name(axis) + suffix for axis in axes]
        if is_rectilinear:
            positions = self._rectilinear_axes(axes)
            if location == "face":
                positions = [(nodes[1:] + nodes[:-1]) / 2 for nodes in positions]
            sizes = {name: len(along_axis) for name, along_axis in zip(names, positions, strict=True)}
        elif self.grid_type == _CURVILINEAR_TYPE:
            shape = self._shape(axes)
            positions = [self._node_positions(axis, math.prod(shape)).reshape(shape) for axis in axes]
            indices = "kji"[-len(axes) :]
            sizes = {index + suffix: length for index, length in zip(indices, shape, strict=True)}
        else:
            positions = [self._node_positions(axis, size) for axis in axes]
            sizes = {"node" + suffix: size}

        if math.prod(sizes.values()) != size:
            raise InputError(
                f"BMIModel: the grid {self.grid_id} has the shape {sizes}, but a variable on it has {size} "
                "values"
            )

        coordinates = {}
        for axis, name, values in zip(axes, names, positions, strict=True):
            dims = (name,) if is_rectilinear else tuple(sizes)
            coordinates[name] = xr.Variable(dims, values, self._axis_attributes(axis))
        return sizes, coordinates

    def _shape(self, axes: str) -> list[int]:
        return _read_array(self.bmi.get_grid_shape, self.grid_id, np.zeros(len(axes), np.int32)).tolist()

    def _node_positions(self, axis: str, count: int) -> np.ndarray:
        return _read_array(getattr(self.bmi, f"get_grid_{axis}"), self.grid_id, np.zeros(count))

    def _rectilinear_axes(self, axes: str) -> list[np.ndarray]:
        """Return the positions of the nodes along each axis."""
        shape = self._shape(axes)
        if self.grid_type == "rectilinear":
            return [self._node_positions(axis, length) for axis, length in zip(axes, shape, strict=True)]
        origins = _read_array(self.bmi.get_grid_origin, self.grid_id, np.zeros(len(axes)))
        spacings = _read_array(self.bmi.get_grid_spacing, self.grid_id, np.zeros(len(axes)))
        return [
            origin + spacing * np.arange(length)
            for origin, spacing, length in zip(origins, spacings, shape, strict=True)
        ]

    def _axis_name(self, axis: str) -> str:
        return _GEOGRAPHIC_NAMES.get(axis, axis) if self.geographic else axis

    def _axis_attributes(self, axis: str) -> dict[str, str]:
        if self.geographic and axis in _GEOGRAPHIC_UNITS:
            return {"units": _GEOGRAPHIC_UNITS[axis]}
        return {"axis": axis.upper()}
