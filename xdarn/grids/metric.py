"""The one space, a sphere or a plane, in which distances between all variables and observations are taken.

Variables may lie on different grids, with their axes in different orders and units. Localisation needs them
all as `Points` of the same space, and its radii in that space's units.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xdarn.core.points import EARTH_RADIUS, Points
from xdarn.descriptions.known import known_models
from xdarn.errors import InputError
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.placement import VariableGrid
from xdarn.grids.roles import EASTWARD, LENGTHS, NORTHWARD, Role
from xdarn.grids.units import convert, convertible, split_quantity, standard_units

#: The depth of sea water that weighs one decibar, near enough for a radius.
_METRES_PER_DECIBAR = 0.99
#: Independent units lie this far apart, which is beyond any finite radius that one would give.
_BETWEEN_UNITS = 2.0**30


def horizontal_coordinates(grid: VariableGrid) -> list[Coordinate]:
    """Return the coordinates that give a variable's horizontal position; none if it has no position."""
    if grid.horizontal is not None:
        return list(grid.horizontal.coordinates)
    return [axis.coordinates[0] for axis in grid.axes]


class Metric:
    """The sphere, if any of the `grids` has longitude and latitude, or else the plane with the most axes."""

    def __init__(self, grids: Sequence[VariableGrid]) -> None:
        #: The grid that defines the space.
        self.reference = max(grids, key=lambda grid: (_is_spherical(grid), len(horizontal_coordinates(grid))))
        self.spherical = _is_spherical(self.reference)
        self.axes = horizontal_coordinates(self.reference)

    def __str__(self) -> str:
        """Describe the space, as in "y (km), x (km, period 100)"."""
        if self.spherical:
            return "longitude and latitude"
        try:
            periods = self._periods()
        except InputError:  # a faulty period is refused when points are needed
            periods = [0.0] * len(self.axes)

        descriptions = []
        for axis, period in zip(self.axes, periods, strict=True):
            details = []
            if units := self._units(axis):
                details.append(units)
            if period:
                details.append(f"period {period:.12g}")
            descriptions.append(f"{axis.name} ({', '.join(details)})" if details else axis.name)
        return ", ".join(descriptions) or "no position"

    def axis_order(self, grid: VariableGrid) -> list[int] | None:
        """Return, for each axis of the space, which of a variable's horizontal coordinates runs along it.

        Returns None if the variable does not lie in this space.
        """
        coordinates = horizontal_coordinates(grid)
        if not coordinates or len(coordinates) != len(self.axes) or _is_spherical(grid) != self.spherical:
            return None
        if sum(each.independent for each in coordinates) != sum(axis.independent for axis in self.axes):
            return None

        matches = [_index_of_same_direction(coordinates, axis) for axis in self.axes]
        # The coordinates that match no axis are given, in order, to the axes that have no match.
        unmatched = (index for index in range(len(coordinates)) if index not in matches)
        return [next(unmatched) if index is None else index for index in matches]

    def points(self, grid: VariableGrid | None, values: Sequence[np.ndarray], count: int) -> Points:
        """Return `count` points, from the values of a variable's horizontal coordinates.

        `values` are in the variable's own order and units. If it does not lie in this space, or `grid` is
        None, the points are NaN.
        """
        order = None if grid is None else self.axis_order(grid)
        if grid is None or order is None:
            along_axes = [np.full(count, np.nan)] * len(self.axes)
        else:
            coordinates = horizontal_coordinates(grid)
            along_axes = [
                convert(values[i], coordinates[i].units, self._units(axis), what=coordinates[i].name)
                for i, axis in zip(order, self.axes, strict=True)
            ]

        if self.spherical:
            return self._points_on_earth(*along_axes)
        stretch = [_BETWEEN_UNITS if axis.independent else 1.0 for axis in self.axes]
        return Points(np.column_stack(along_axes) * stretch, np.array(self._periods()))

    def _points_on_earth(self, lon: np.ndarray, lat: np.ndarray) -> Points:
        """Return points on the sphere; or on a plane, in metres, if the grid is a periodic channel."""
        grid = self.reference.horizontal
        assert grid is not None
        if grid.channel_period is None:
            return Points.on_sphere(lon, lat)
        # An equirectangular map, which is true to scale at the channel's middle latitude.
        metres_per_degree = np.radians(EARTH_RADIUS)
        eastwards = metres_per_degree * np.cos(np.radians(grid.middle_latitude))
        xy = np.column_stack([eastwards * lon, metres_per_degree * lat])
        return Points(xy, np.array([eastwards * grid.channel_period, 0.0]))

    def _units(self, axis: Coordinate) -> str | None:
        """Return the units of the points along an axis: those of the first axis, if its own convert."""
        first = self.axes[0].units
        return first if convertible(axis.units, first) else axis.units

    def _periods(self) -> list[float]:
        """Return the period of each axis of a plane in the units of the points, or 0 if it has none."""
        if self.reference.horizontal is not None:
            stated = self.reference.horizontal.periods
        else:
            stated = [axis.period for axis in self.reference.axes]
        return [
            period * float(convert(1.0, axis.units, self._units(axis), what=axis.name))
            for period, axis in zip(stated, self.axes, strict=True)
        ]

    def length(self, radius: float | str) -> float:
        """Return a finite horizontal radius in the units of the points, which on the sphere are metres."""
        number, unit = positive_length(radius, "radius")
        what = f"radius {radius!r}"
        if not self.spherical:
            return in_units_of(self.axes[0], number, unit, what)

        if unit is None:  # on a map, a bare number is in the units of its x
            horizontal = self.reference.horizontal
            if horizontal is not None and horizontal.metres_per_unit:
                return number * horizontal.metres_per_unit
            raise InputError(f"{what} needs a unit on the sphere: '{number:g} km' or '{number:g} degrees'")
        if convertible(unit, "degree"):
            return float(convert(number, unit, "radian", what=what)) * EARTH_RADIUS
        return float(convert(number, unit, "m", difference=True, what=what))


def positive_length(radius: float | str, what: str) -> tuple[float, str | None]:
    """Return the number and the unit, if any, of a radius. `what` is the name of the setting."""
    number, unit = split_quantity(radius, what=what)
    if number <= 0:
        raise InputError(f"{what} {radius!r} must be positive")
    return number, unit


def in_units_of(coordinate: Coordinate, number: float, unit: str | None, what: str) -> float:
    """Return a distance along a coordinate in that coordinate's units, which a bare number already has.

    In the sea, decibars and metres convert to each other.
    """
    if unit is not None:
        if coordinate.units is None:
            raise InputError(
                f"{what} has a unit, but the state's {coordinate.name!r} has none; give a plain number"
            )
        if coordinate.role in LENGTHS and standard_units(unit) == "dbar":
            number = number * _METRES_PER_DECIBAR
            unit = "m"
        elif coordinate.is_sea_pressure and convertible(unit, "m"):
            number = float(convert(number, unit, "m", what=what)) / _METRES_PER_DECIBAR
            unit = "dbar"
    return float(convert(number, unit, coordinate.units, difference=True, what=what))


def level_scale(source: Coordinate, target: Coordinate) -> float | None:
    """Return the factor from one vertical coordinate to another, or None if they measure different things."""
    both_lengths = source.role in LENGTHS and target.role in LENGTHS
    both_pressures = source.role is Role.PRESSURE and target.role is Role.PRESSURE
    centres = {known_models().dimension(each.name).centres or each.name for each in (source, target)}
    same_levels = len(centres) == 1  # they are one coordinate, or its layers and their interfaces
    if not (both_lengths or both_pressures or same_levels) or not convertible(source.units, target.units):
        return None

    scale = float(convert(1.0, source.units, target.units, difference=True, what=source.name))
    if both_lengths and source.role is not target.role:  # a height and a depth
        return -scale
    return scale


def _is_spherical(grid: VariableGrid) -> bool:
    return grid.horizontal is not None and grid.horizontal.spherical


def _index_of_same_direction(coordinates: Sequence[Coordinate], axis: Coordinate) -> int | None:
    """Return the index of the first coordinate that has the name of `axis`, or runs east or north like it."""
    for index, coordinate in enumerate(coordinates):
        runs_alike = any(coordinate.role in roles and axis.role in roles for roles in (EASTWARD, NORTHWARD))
        if coordinate.name == axis.name or runs_alike:
            return index
    return None
