"""Where a field without levels, such as sea-surface temperature, lies among the levels of the other fields.

Vertical localisation needs this, so that an observation of the surface does not reach the deep ocean or the
stratosphere. An "indexer" is a dictionary for xarray's `isel`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xdarn.grids.auxiliary_fields import GROUND, SURFACE_PRESSURE
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.locators import AxisLocator
from xdarn.grids.roles import Origin, Role, attribute
from xdarn.grids.units import convert
from xdarn.grids.vertical import AlignedFields, VaryingLevels

#: The standard pressure at sea level, in Pa.
_STANDARD_PRESSURE = 101325.0
#: Words and names which say that a field belongs to the whole column, or to a part far from the surface.
_NOT_AT_SURFACE = re.compile(
    r"\b(toa|top of|tropopause|cloud|bottom|sea floor|barotropic|column|content|integra\w+|depth averaged"
    r"|vertically|[uv]b(ar|tr)|olr|tcwv?|pwat|tob|sob)\b"
)


def lies_at_surface(name: str, variable: xr.Variable) -> bool:
    """Return whether a field without levels is of the surface, and not of the whole column or its far end."""
    words = f"{name} {attribute(variable, 'standard_name')} {attribute(variable, 'long_name')}"
    return not _NOT_AT_SURFACE.search(words.lower().replace("_", " ").replace("-", " "))


class SurfaceLevel(AlignedFields):
    """The level of the surface along `coordinate`, at the points of a variable of these `sizes`.

    `source` is that level itself, as a number or a field, or else other variables' levels, which end there.
    """

    #: It stands in for a vertical locator, but has no dimension of levels.
    dims = ()

    def __init__(
        self, coordinate: Coordinate, source: xr.Variable | VaryingLevels, sizes: Mapping[str, int]
    ) -> None:
        self.coordinates = (coordinate,)
        self._levels: VaryingLevels | None = None
        if isinstance(source, VaryingLevels):
            super().__init__({}, sizes)
            self._levels = source
            self.varying_dims = tuple(dim for dim in source.varying_dims if dim in sizes)
        else:
            super().__init__({"level": source}, sizes)

    def nodes(self, indexer: dict) -> xr.Variable:
        """Return the level of the surface in the columns that `indexer` selects."""
        levels = self._levels
        if levels is None:
            return self.at("level", indexer).compute()
        surface = levels.column_end("surface", indexer)
        if surface is not None:
            return surface

        # The surface itself is unknown, so the nearer of the two outermost levels stands for it.
        first = levels.nodes(indexer | {levels.dims[0]: 0})
        last = levels.nodes(indexer | {levels.dims[0]: -1})
        if self.coordinates[0].role is Role.PRESSURE:
            return xr.where(first > last, first, last)
        smaller = xr.where(first < last, first, last)
        return xr.where((first > 0) | (last > 0), smaller, 0.0)  # negative heights are a sea, which ends at 0


def surface_level(
    dataset: xr.Dataset, locators: Sequence[AxisLocator | VaryingLevels], sizes: Mapping[str, int]
) -> SurfaceLevel | None:
    """Return the level of the surface for a variable of these `sizes`, or None if it cannot be told.

    `locators` are the vertical coordinates of the other variables. The first that tells is used.
    """
    zero = xr.Variable((), 0.0)
    for locator in locators:
        coordinate = locator.coordinates[0]
        if coordinate.is_sea_pressure or coordinate.origin is Origin.SURFACE:
            return SurfaceLevel(coordinate, zero, sizes)
        if isinstance(locator, AxisLocator):
            level = _surface_along_axis(dataset, locator, sizes)
            if level is not None:
                return SurfaceLevel(coordinate, level, sizes)
        elif set(locator.varying_dims) - set(locator.dims) <= set(sizes):  # it has this variable's columns
            return SurfaceLevel(coordinate, locator, sizes)

    # Failing those, the surface of any sea is near enough to 0.
    for locator in locators:
        if isinstance(locator, VaryingLevels) and locator.definition.in_sea:
            return SurfaceLevel(locator.coordinates[0], zero, sizes)
    return None


def _surface_along_axis(
    dataset: xr.Dataset, axis: AxisLocator, sizes: Mapping[str, int]
) -> xr.Variable | None:
    """Return the level of the surface along a one-dimensional vertical coordinate, if it can be told."""
    values = axis.values
    if axis.role is Role.DEPTH or (axis.role is Role.HEIGHT and not (values > 0).any()):
        return xr.Variable((), 0.0)
    if axis.role in (Role.HEIGHT, Role.PRESSURE):
        return _ground_along_axis(dataset, axis, sizes)

    standard_name = attribute(axis.variable, "standard_name")
    if standard_name.startswith("ocean") or axis.name in ("s_rho", "s_w", "siglay", "siglev"):
        return xr.Variable((), values[np.nanargmin(np.abs(values))])  # an ocean's sigma is 0 at the surface
    if "sigma" in standard_name:  # an atmosphere's is 1 there
        return xr.Variable((), np.nanmax(values))
    if axis.name.startswith(("bottom_top", "nVertLevels")):  # WRF and MPAS count from the surface
        return xr.Variable((), values[0])
    return None


def _ground_along_axis(dataset: xr.Dataset, axis: AxisLocator, sizes: Mapping[str, int]) -> xr.Variable:
    """Return the height or the pressure of the ground, in the units of an atmosphere's vertical axis.

    It is the state's own field if there is one. Otherwise it is height 0, or the standard pressure, or the
    largest pressure of the axis if that is larger.
    """
    units = axis.coordinates[0].units
    auxiliary = GROUND if axis.role is Role.HEIGHT else SURFACE_PRESSURE
    scale = float(convert(1.0, auxiliary.units, units, what=axis.name))
    if units:
        field = auxiliary.find(dataset, sizes, without=axis.dims[0] if axis.dims else None)
        if field is not None:
            return field * scale

    if axis.role is Role.HEIGHT:
        return xr.Variable((), 0.0)
    standard_pressure = _STANDARD_PRESSURE * scale if units else 0.0
    return xr.Variable((), max(np.nanmax(axis.values), standard_pressure))
