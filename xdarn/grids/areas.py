"""The relative areas of a variable's cells, which are the weights of a mean over a region."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import xarray as xr

from xdarn.core.points import Points
from xdarn.errors import InputError, origin, suggest
from xdarn.grids.roles import Role, attribute, coordinate_names, role_of

#: A box, as the first and last value of some coordinates: {"lat": (-5, 5), "lon": (190, 240)}. It may also
#: hold the name of a state variable, under the key "variable".
Region: TypeAlias = Mapping[str, Sequence[float] | str]

_Coordinates: TypeAlias = Mapping[Hashable, xr.Variable]

#: The pairs of coordinates from which areas can be computed, best first.
_HORIZONTAL_PAIRS = (
    (Role.LONGITUDE, Role.LATITUDE),
    (Role.GRID_LONGITUDE, Role.GRID_LATITUDE),
    (Role.X, Role.Y),
)


def weights_in(region: Region, state: xr.Dataset, name: str) -> np.ndarray:
    """Return the area of each cell of the variable `name` that lies in `region`, and 0 for the other cells.

    The result is flat, without `member`, and is not normalised.
    """
    field = state.variables[name]
    sizes = {dim: size for dim, size in field.sizes.items() if dim != "member"}
    coordinates = _numeric_coordinates(state, field, sizes)
    weights = _cell_areas(field, coordinates)

    for key, ends in region.items():
        if key == "variable":
            continue
        # The region may say "latitude" where the state says "lat".
        coordinate = key if key in coordinates else _name_with_role(coordinates, role_of(key))
        if coordinate is None:
            raise InputError(
                f"{origin(state, 'state')}: {name!r} has no coordinate {key!r}; {suggest(key, coordinates)}"
            )
        if np.shape(ends) != (2,) or not all(isinstance(end, Real) for end in ends):
            raise InputError(f"give {key!r} of a region as its first and last value, not {ends!r}")

        first, last = map(float, ends)
        weights = weights * _is_between(coordinate, coordinates[coordinate], first, last)

    return np.nan_to_num(weights.set_dims(sizes).values.ravel())


def _numeric_coordinates(
    state: xr.Dataset, field: xr.Variable, sizes: Mapping[Hashable, int]
) -> _Coordinates:
    """Return the numeric coordinates that lie along a field's dimensions, the field's own first."""
    candidates = [*sizes, *attribute(field, "coordinates").split(), *sorted(coordinate_names(state))]
    coordinates = {}
    for name in candidates:
        if name in sizes or name in state.variables:
            variable = state[name].variable  # a dimension without a coordinate gives 0, 1, 2, ...
            if variable.ndim and set(variable.dims) <= set(sizes) and variable.dtype.kind in "fiu":
                coordinates[name] = variable
    return coordinates


def _name_with_role(coordinates: _Coordinates, role: Role | None) -> Hashable | None:
    """Return the name of the first coordinate that has `role`, if there is one."""
    if role is None:
        return None
    return next((name for name, variable in coordinates.items() if role_of(name, variable) is role), None)


def _is_between(name: Hashable, coordinate: xr.Variable, first: float, last: float) -> xr.Variable:
    """Return where a coordinate lies in a range. A range of longitudes runs eastwards from `first`."""
    values = coordinate.astype(float)
    if role_of(name, coordinate) is not Role.LONGITUDE:
        return (values >= min(first, last)) & (values <= max(first, last))

    width = last - first
    if width < 0:
        width %= 360
    return (values - first) % 360 <= width


def _cell_areas(field: xr.Variable, coordinates: _Coordinates) -> xr.Variable:
    """Return the areas that `cell_measures` names, or else those implied by the spacing of the grid.

    Scattered points all get the same area.
    """
    words = attribute(field, "cell_measures").replace(":", " ").split()  # as in "area: areacella"
    measures = dict(zip(words[::2], words[1::2], strict=False))
    if measures.get("area") in coordinates:
        return coordinates[measures["area"]].astype(float)

    for x_role, y_role in _HORIZONTAL_PAIRS:
        x_name = _name_with_role(coordinates, x_role)
        y_name = _name_with_role(coordinates, y_role)
        if x_name is None or y_name is None:
            continue

        x = coordinates[x_name].to_base_variable().astype(float)
        y = coordinates[y_name].to_base_variable().astype(float)
        on_sphere = x_role is not Role.X
        if x.ndim == y.ndim == 1 and x.dims != y.dims:
            return _rectilinear_areas(x, y, on_sphere)
        if on_sphere and x.ndim == 2 and x.dims == y.dims and min(x.shape) > 1:
            return _curvilinear_areas(x, y)

    return xr.Variable((), 1.0)


def _rectilinear_areas(x: xr.Variable, y: xr.Variable, on_sphere: bool) -> xr.Variable:
    """Return dx dy, times the cosine of latitude on the sphere."""
    if on_sphere:
        dx = _cell_widths(np.unwrap(x.values, period=360))
        dy = _cell_widths(y.values) * np.cos(np.radians(y.values))
    else:
        dx = _cell_widths(x.values)
        dy = _cell_widths(y.values)
    return xr.Variable(x.dims, dx) * xr.Variable(y.dims, dy)


def _curvilinear_areas(lon: xr.Variable, lat: xr.Variable) -> xr.Variable:
    """Return the area of the parallelogram that a step along each of the two dimensions spans."""
    xyz = Points.on_sphere(lon.values, lat.values).xyz.reshape(*lon.shape, 3)
    steps = np.gradient(xyz, axis=(0, 1))
    return xr.Variable(lon.dims, np.linalg.norm(np.cross(*steps), axis=-1))


def _cell_widths(centres: np.ndarray) -> np.ndarray:
    return np.abs(np.gradient(centres)) if len(centres) > 1 else np.ones(1)
