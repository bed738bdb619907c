"""Vertical coordinates in a report: the observations' levels, and the level at which a field is mapped."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.diagnostics.consistency import position_names
from xdarn.grids.roles import LENGTHS, PHYSICAL, VERTICAL, Role, attribute, role_of
from xdarn.grids.units import convert, convertible

# The vertical dimensions of ocean models whose levels run from the sea floor upwards.
_UPWARD_OCEAN_DIMENSIONS = ("s_rho", "s_w", "nschism_vgrid_layers")
# Words in the name or the standard name of an atmospheric model's levels, which grow towards the ground.
_ATMOSPHERIC_WORDS = ("atmosphere", "hybrid", "sigma")
# No air pressure is higher, in hPa.
_HIGHEST_HPA = 1100.0
# A level with this share of the largest count is as much observed: a few rejected rows should not decide.
_TIED_SHARE = 0.95


def level_column(rows: xr.Dataset) -> xr.DataArray | None:
    """Return the vertical coordinate that most of these observations have, or None if none has one."""
    columns = [rows[name] for name in position_names(rows) if _role(rows[name]) in VERTICAL]
    columns = [column for column in columns if column.count()]
    return max(columns, key=lambda column: int(column.count()), default=None)


def grows_downwards(coordinate: xr.DataArray) -> bool:
    """Return whether the larger values of a vertical coordinate are the lower ones."""
    is_positive_down = attribute(coordinate.variable, "positive").lower() == "down"
    return is_positive_down or _role(coordinate) in (Role.DEPTH, Role.PRESSURE)


def surface_index(levels: np.ndarray, coordinate: xr.DataArray) -> int:
    """Return which of these values of a vertical coordinate is nearest to the ground or the sea surface."""
    words = f"{coordinate.name} {attribute(coordinate.variable, 'standard_name')}".lower()
    if _role(coordinate) is Role.PRESSURE:
        is_in_water = "sea_water" in words or "dbar" in f"{words} {attribute(coordinate.variable, 'units')}"
        largest_is_surface = not is_in_water
    elif _role(coordinate) in LENGTHS or np.nanmax(levels) <= 0:
        largest_is_surface = False
    else:
        is_atmospheric = any(word in words for word in _ATMOSPHERIC_WORDS) and "ocean" not in words
        is_positive_up = attribute(coordinate.variable, "positive").lower() == "up"
        counts_from_floor = coordinate.name in _UPWARD_OCEAN_DIMENSIONS
        largest_is_surface = counts_from_floor or (is_atmospheric and not is_positive_up)
    return int(np.nanargmax(levels) if largest_is_surface else np.nanargmin(np.abs(levels)))


class MappedLevel(NamedTuple):
    """The level of a field that its maps show."""

    level_index: int
    #: Why it was chosen, as in "the level nearest the surface".
    reason: str


def level_to_map(field: xr.DataArray, dim: Hashable, rows: xr.Dataset) -> MappedLevel | None:
    """Return the level along `dim` that most of the observations in `rows` are nearest to, or the surface.

    Returns None if `dim` is not vertical.
    """
    coordinates = _vertical_coordinates(field, dim)
    if not coordinates:
        return None
    surface = _surface_of(field, coordinates[0])

    observed = level_column(rows)
    if observed is not None:
        for coordinate in coordinates:
            levels = _in_terms_of(coordinate, observed)
            if levels is not None:
                return MappedLevel(
                    _most_observed(coordinate.values, levels, surface), "the level with the most observations"
                )
    return MappedLevel(surface, "the level nearest the surface")


def _role(coordinate: xr.DataArray) -> Role | None:
    return role_of(coordinate.name, coordinate.variable)


def _vertical_coordinates(field: xr.DataArray, dim: Hashable) -> list[xr.DataArray]:
    """Return the vertical coordinates along `dim`, as one value for each level. Physical ones come first."""
    coordinates = []
    for name in dict.fromkeys([dim, *field.coords]):
        coordinate = field[name]
        if (
            dim not in coordinate.dims
            or coordinate.dtype.kind not in "iuf"
            or _role(coordinate) not in VERTICAL
        ):
            continue
        if coordinate.ndim > 1:  # its levels follow the terrain
            if role_of(dim) not in (*VERTICAL, None):
                continue
            coordinate = coordinate.mean(
                [other for other in coordinate.dims if other != dim], keep_attrs=True
            )
        if coordinate.count():
            coordinates.append(coordinate.compute())
    return sorted(coordinates, key=lambda coordinate: _role(coordinate) not in PHYSICAL)


def _surface_of(field: xr.DataArray, coordinate: xr.DataArray) -> int:
    """Return the index of a field's surface level."""
    index = surface_index(coordinate.values, coordinate)
    is_numbered = _role(coordinate) is Role.LEVEL or coordinate.name not in field.coords
    if not is_numbered or index > 0:
        return index

    # Numbers need not start at the surface. In an ocean, the surface is the end with fewer masked cells.
    one_member = field.isel(member=0, missing_dims="ignore")
    dim = coordinate.dims[0]
    if one_member.isel({dim: -1}).count() > one_member.isel({dim: 0}).count():
        return coordinate.size - 1
    return index


def _in_terms_of(coordinate: xr.DataArray, observed: xr.DataArray) -> np.ndarray | None:
    """Return the `observed` levels with the sign and units of a field's coordinate, if they can have them."""
    role = _role(coordinate)
    levels = observed.values.astype(float)
    if _role(observed) is not role and observed.name != coordinate.name:
        if role not in LENGTHS or _role(observed) not in LENGTHS:
            return None
        levels = -levels  # one is a depth and the other a height

    units = _units_of(observed)
    wanted_units = _units_of(coordinate)
    if not convertible(units, wanted_units):
        return None
    return convert(levels, units, wanted_units, what="the observations' levels")


def _units_of(coordinate: xr.DataArray) -> str:
    """Return the units of a vertical coordinate. Those of an air pressure that has none show in its size."""
    units = attribute(coordinate.variable, "units")
    if units or _role(coordinate) is not Role.PRESSURE:
        return units
    return "Pa" if coordinate.max() > _HIGHEST_HPA else "hPa"


def _most_observed(grid_levels: np.ndarray, observed: np.ndarray, surface: int) -> int:
    """Return the index of the level with most observations. Those without a level count for the `surface`."""
    levels, counts = np.unique(observed[np.isfinite(observed)], return_counts=True)
    order = np.argsort(grid_levels)[: np.isfinite(grid_levels).sum()]
    midpoints = (grid_levels[order][1:] + grid_levels[order][:-1]) / 2
    per_level = np.bincount(order[np.searchsorted(midpoints, levels)], counts, len(grid_levels))
    per_level[surface] += np.isnan(observed).sum()

    # Profiles observe many levels about equally often. Of those, the one nearest the surface is taken.
    tied = np.flatnonzero(per_level >= _TIED_SHARE * per_level.max())
    return int(tied[np.abs(tied - surface).argmin()])
