"""Where a field without levels, such as sea-surface temperature, lies among the levels of the others."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xdarn.grids import auxiliary_fields
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.locators import AxisLocator
from xdarn.grids.roles import Origin, Role, attribute
from xdarn.grids.units import convert
from xdarn.grids.vertical import Levels, Terms

_STANDARD_PRESSURE = 101325.0
_ELSEWHERE = re.compile(
    r"\b(toa|top of|tropopause|cloud|bottom|sea floor|barotropic|column|content|integra\w+|depth averaged"
    r"|vertically|[uv]b(ar|tr)|olr|tcwv?|pwat|tob|sob)\b"
)


def lies_at_surface(name: str, variable: xr.Variable) -> bool:
    """Whether a field without levels is one of the surface, and not of the whole column or its far end."""
    words = " ".join([name, *(attribute(variable, key) for key in ("standard_name", "long_name"))])
    return not _ELSEWHERE.search(words.lower().replace("_", " ").replace("-", " "))


class SurfaceLevel(Terms):
    """The level of the surface in the terms of `coordinate`: a field, or the end of some `levels`."""

    dims = ()

    def __init__(
        self, coordinate: Coordinate, source: xr.Variable | Levels, sizes: Mapping[str, int]
    ) -> None:
        self.coordinates, self._levels = (coordinate,), source if isinstance(source, Levels) else None
        super().__init__({} if isinstance(source, Levels) else {"level": source}, sizes)
        if isinstance(source, Levels):
            self.spans = tuple(dim for dim in source.spans if dim in sizes)

    def nodes(self, indexer: dict) -> xr.Variable:
        """The level in the columns that `indexer` selects."""
        levels = self._levels
        if levels is None:
            return self.at("level", indexer).compute()
        if (surface := levels.end("surface", indexer)) is not None:
            return surface
        first, last = (levels.nodes(indexer | {levels.dims[0]: end}) for end in (0, -1))
        if self.coordinates[0].role is Role.PRESSURE:
            return xr.where(first > last, first, last)
        return xr.where((first > 0) | (last > 0), xr.where(first < last, first, last), 0.0)


def surface_level(
    dataset: xr.Dataset, ways: Sequence[AxisLocator | Levels], sizes: Mapping[str, int]
) -> SurfaceLevel | None:
    """The surface for a variable of these `sizes`, by the first of other variables' `ways` that tells."""
    for way in ways:
        coordinate = way.coordinates[0]
        if coordinate.of_sea_pressure or coordinate.origin is Origin.SURFACE:
            return SurfaceLevel(coordinate, xr.Variable((), 0.0), sizes)
        if isinstance(way, AxisLocator) and (level := _of_axis(dataset, way, sizes)) is not None:
            return SurfaceLevel(coordinate, level, sizes)
        if isinstance(way, Levels) and set(way.spans) - set(way.dims) <= set(sizes):
            return SurfaceLevel(coordinate, way, sizes)
    seas = (way for way in ways if isinstance(way, Levels) and way.recipe.sea)
    return next((SurfaceLevel(way.coordinates[0], xr.Variable((), 0.0), sizes) for way in seas), None)


def _of_axis(dataset: xr.Dataset, axis: AxisLocator, sizes: Mapping[str, int]) -> xr.Variable | None:
    values, units, level = axis.values, axis.coordinates[0].units, None
    standard_name = attribute(axis.variable, "standard_name")
    if axis.role is Role.DEPTH or (axis.role is Role.HEIGHT and not (values > 0).any()):
        level = 0.0
    elif axis.role in (Role.HEIGHT, Role.PRESSURE):
        landmark = auxiliary_fields.GROUND if axis.role is Role.HEIGHT else auxiliary_fields.SURFACE_PRESSURE
        scale = float(convert(1.0, landmark.units, units, what=axis.name))
        if (
            units
            and (field := landmark.find(dataset, sizes, axis.dims[0] if axis.dims else None)) is not None
        ):
            return field * scale
        usual = _STANDARD_PRESSURE * scale if units else 0.0
        level = 0.0 if axis.role is Role.HEIGHT else max(np.nanmax(values), usual)
    elif standard_name.startswith("ocean") or axis.name in ("s_rho", "s_w", "siglay", "siglev"):
        level = values[np.nanargmin(np.abs(values))]
    elif "sigma" in standard_name:
        level = np.nanmax(values)
    elif axis.name.startswith(("bottom_top", "nVertLevels")):
        level = values[0]
    return None if level is None else xr.Variable((), level)
