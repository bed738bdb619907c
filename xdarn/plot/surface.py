"""Reducing a variable on any grid to something that can be drawn: a line, or a raster on two axes.

A "raster" is values on a rectilinear grid. A variable on a curvilinear or unstructured grid is resampled to
one.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xdarn.core.points import Points
from xdarn.grids.roles import EASTWARD, NORTHWARD, Role, attribute, role_of
from xdarn.plot import style

#: A picture can show no more cells than this, so no more are read.
_MAX_CELLS = 500_000
#: How many pixels a resampled raster has along each axis.
_PIXELS = 520
#: A longitude, or another periodic coordinate, that is more periods than this from zero is a fill value.
_MAX_PERIODS = 3


class Raster(NamedTuple):
    """Values on (y, x), with the ascending positions of their columns and rows."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class MapSlice:
    """The part of a variable that a map shows, and the coordinates that it is drawn on."""

    #: The argument of `isel` that takes this part from the variable. It leaves `member` alone.
    index: dict[Hashable, int | slice]
    x: xr.DataArray
    #: None if the variable is drawn as a line.
    y: xr.DataArray | None
    #: Where the slice lies along the other dimensions, as in "depth = 5 m".
    caption: str

    @classmethod
    def of(cls, array: xr.DataArray) -> MapSlice:
        """Return the first slice along each dimension that is not horizontal, thinned if it is very large.

        A variable without horizontal coordinates is drawn on its last two dimensions.
        """
        horizontal_names = _horizontal_coordinates(array)
        axis_names = horizontal_names or _last_dimensions(array)
        drawn_dims = {dim for name in axis_names for dim in array[name].dims}
        if horizontal_names and len(drawn_dims) > 1:  # a moving grid's coordinates have a time dimension
            drawn_dims = {dim for dim in drawn_dims if role_of(dim) is not Role.TIME}

        cell_count = np.prod([array.sizes[dim] for dim in drawn_dims], dtype=float)
        stride = int(np.ceil((cell_count / _MAX_CELLS) ** (1 / max(len(drawn_dims), 1))))
        index: dict[Hashable, int | slice] = {}
        captions = []
        for dim in array.dims:
            if dim == "member":
                continue
            if dim in drawn_dims:
                index[dim] = slice(None, None, stride)
            else:
                index[dim] = 0
                if array.sizes[dim] > 1:
                    captions.append(_first_value_text(array[dim]))

        axes = [array[name].isel(index, missing_dims="ignore") for name in axis_names]
        x = axes[0] if axes else xr.DataArray([0])  # a scalar is a line of one point
        y = axes[1] if len(axes) > 1 else None
        return cls(index=index, x=x, y=y, caption=", ".join(captions))

    @property
    def is_geographic(self) -> bool:
        """Whether x is a longitude, on the true globe or a rotated one."""
        return role_of(self.x.name, self.x.variable) in (Role.LONGITUDE, Role.GRID_LONGITUDE)

    def wrap(self, x: np.ndarray) -> np.ndarray:
        """Return positions along a periodic x, moved by whole periods so that they fall on the picture.

        A regional grid is cut in the middle of its widest gap. So one from 350° to 10° is drawn in one piece,
        from -10° to 10°.
        """
        period = 360.0 if self.is_geographic else self.x.attrs.get("modulo")
        if not isinstance(period, int | float | np.number) or not period > 0:
            return x
        grid = self.x.values[np.abs(self.x.values) <= _MAX_PERIODS * period].astype(float)
        if not grid.size:
            return x

        on_circle = np.unique(grid % period)
        gaps = np.diff(on_circle, append=on_circle[0] + period)
        widest_gap = gaps.max()
        goes_all_round = widest_gap < max(period / 20, 1.5 * np.median(gaps))
        if goes_all_round:  # then it is cut where the file cuts it
            return (x - grid.min()) % period + grid.min()

        # The grid starts after the gap. A start in the second half of the circle is counted backwards from
        # zero if the file has negative positions, or if the grid runs on across zero.
        start = on_circle[(gaps.argmax() + 1) % len(on_circle)]
        crosses_zero = start - widest_gap > 0
        if start >= period / 2 and (grid.min() < 0 or crosses_zero):
            start -= period
        return (x - start + widest_gap / 2) % period + start - widest_gap / 2

    def raster(self, values: xr.DataArray) -> Raster:
        """Return `values`, which lie on this slice, on a rectilinear grid."""
        assert self.y is not None
        is_rectilinear = self.x.ndim == self.y.ndim == 1 and self.x.dims != self.y.dims
        if is_rectilinear:
            x, _ = style.axis_positions(self.x)
            y, _ = style.axis_positions(self.y)
            x = self.wrap(x)
            columns = _ascending_distinct(x)
            rows = _ascending_distinct(y)
            on_y_x = values.transpose(*self.y.dims, *self.x.dims).values
            return Raster(x=x[columns], y=y[rows], values=on_y_x[rows][:, columns])

        def for_each_cell(array: xr.DataArray) -> np.ndarray:
            return array.variable.set_dims(values.sizes).values.ravel()

        x = for_each_cell(self.x)
        y = for_each_cell(self.y)
        has_position = np.isfinite(x + y)
        if self.is_geographic:
            has_position &= (np.abs(x) <= _MAX_PERIODS * 360) & (np.abs(y) <= 90)
        x = self.wrap(x[has_position].astype(float))
        y = y[has_position].astype(float)
        return self._resampled(x, y, for_each_cell(values)[has_position])

    def _resampled(self, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> Raster:
        """Return a raster in which each pixel takes the value of its nearest cell, if that is close.

        Unlike a mesh of the cells themselves, this is not spoilt by a seam or a fold in the grid.
        """
        if not x.size:
            return Raster(x=np.arange(2.0), y=np.arange(2.0), values=np.full((2, 2), np.nan))

        cells, first_occurrence = np.unique(self._in_space(x, y), axis=0, return_index=True)
        cell_values = values[first_occurrence]
        tree = KDTree(cells)

        # How far a cell's colour extends goes by the distance to its eighth neighbour, which on a regular
        # grid is the diagonal. The nearest point that the tree finds is the cell itself.
        neighbour = max(min(9, len(cells)), 2)
        neighbour_distances, _ = tree.query(cells, k=[neighbour])
        is_unstructured = self.x.ndim == 1
        reach = neighbour_distances[:, 0] * (1.0 if is_unstructured else 0.6)

        pixel_x = _pixel_positions(x)
        pixel_y = _pixel_positions(y)
        pixels = self._in_space(*np.meshgrid(pixel_x, pixel_y))
        distance, nearest = tree.query(pixels, distance_upper_bound=reach.max())
        nearest = nearest.clip(max=len(cells) - 1)  # a pixel with no cell in range has an index past the end
        pixel_values = np.where(distance <= reach[nearest], cell_values[nearest], np.nan)
        return Raster(x=pixel_x, y=pixel_y, values=pixel_values.reshape(_PIXELS, _PIXELS))

    def _in_space(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return positions as rows of Cartesian coordinates, between which distances can be measured."""
        if self.is_geographic:
            return Points.on_sphere(x, y).xyz
        return np.column_stack([x.ravel(), y.ravel()])

    def locate(self, observations: xr.Dataset) -> list[np.ndarray] | None:
        """Return the observations' positions along each axis of the picture; None if they lack one."""
        axes = [self.x] if self.y is None else [self.x, self.y]
        positions = []
        for axis in axes:
            column = _matching_column(observations, axis)
            if column is None or axis.dtype.kind not in "iuf":
                return None
            positions.append(column.values.astype(float))
        positions[0] = self.wrap(positions[0])
        return positions


def _matching_column(observations: xr.Dataset, axis: xr.DataArray) -> xr.Variable | None:
    """Return the observations' column that has the name of `axis`, or else its role, such as latitude."""
    columns = {
        name: column
        for name, column in observations.variables.items()
        if column.dims == ("obs",) and column.dtype.kind in "iuf"
    }
    for name, column in columns.items():
        if str(name).lower() == str(axis.name).lower():
            return column

    role = role_of(axis.name, axis.variable)
    for name, column in columns.items():
        if role is not None and role_of(name, column) is role:
            return column
    return None


def _horizontal_coordinates(array: xr.DataArray) -> list[Hashable]:
    """Return the names of the best pair of eastward and northward coordinates; [] if there is none.

    Those that the variable lists in its attribute `coordinates` are preferred.
    """
    listed = attribute(array.variable, "coordinates").split()
    listed_first = sorted(array.coords, key=lambda name: name not in listed)
    name_by_role: dict[Role | None, Hashable] = {}
    for name in listed_first:
        if array[name].size > 1:
            name_by_role.setdefault(role_of(name, array[name].variable), name)

    for eastward, northward in zip(EASTWARD, NORTHWARD, strict=True):
        if eastward in name_by_role and northward in name_by_role:
            pair = [name_by_role[eastward], name_by_role[northward]]
            if all(array[name].dtype.kind in "iuf" for name in pair):
                return pair
    return []


def _last_dimensions(array: xr.DataArray) -> list[Hashable]:
    """Return up to two dimensions longer than 1, to serve as x and y: the last, and the one before it."""
    dims = [dim for dim in array.dims if dim != "member" and array.sizes[dim] > 1]
    return dims[::-1][:2]


def _first_value_text(dimension: xr.DataArray) -> str:
    """Return the first position along a dimension in words: "depth = 5 m", or "first level"."""
    if dimension.name not in dimension.coords:
        return f"first {style.plain_text(dimension.name)}"

    value = dimension.values[0]
    if dimension.dtype.kind == "M":
        value = np.datetime_as_string(value, unit="m").replace("T", " ")
    elif dimension.dtype.kind == "f":
        value = f"{value:g}"
    return style.plain_text(f"{dimension.name} = {value} {dimension.attrs.get('units', '')}")


def _ascending_distinct(positions: np.ndarray) -> np.ndarray:
    """Return the indices that sort `positions`, leaving out repeats and any that are not finite."""
    _, indices = np.unique(positions, return_index=True)
    return indices[np.isfinite(positions[indices])]


def _pixel_positions(cell_positions: np.ndarray) -> np.ndarray:
    """Return evenly spaced positions that span those of the cells, and about half a cell more at each end."""
    extent = np.ptp(cell_positions) or 1.0
    margin = 0.5 * extent / np.sqrt(cell_positions.size)
    return np.linspace(cell_positions.min() - margin, cell_positions.max() + margin, _PIXELS)
