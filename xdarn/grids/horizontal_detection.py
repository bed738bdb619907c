"""Choosing the pair of coordinates, such as longitude and latitude, that gives a variable's horizontal grid.

A file may hold several such pairs: one for each set of points of a staggered grid, or the true positions of a
curvilinear grid beside nominal axes. A "stagger" is the part of a coordinate's name that says which points it
belongs to, such as the "u" of lon_u. Throughout, `sizes` holds the variable's dimensions, without `member`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.grids.coordinates import units_of
from xdarn.grids.horizontal import HorizontalGrid, staggered_positions
from xdarn.grids.projections import Projection, RotatedPole, projection, rotated_pole, wrf_grid
from xdarn.grids.roles import Role, attribute, stagger_of
from xdarn.grids.staggering import fits, stem

# The usual names of the two components of a velocity, in lower case.
_U_NAME = re.compile(r"u(n|b|o|s|a|bar|vel\w*|rot|ice|wind|\d+|_\w+)?|vozo\w+|sozo\w+|siu")
_V_NAME = re.compile(r"v(n|b|o|s|a|bar|vel\w*|rot|ice|wind|\d+|_\w+)?|vome\w+|some\w+|siv")
#: The staggers that mean the centres of the cells, likeliest first.
_CENTRE_STAGGERS = ("", "t", "rho", "m", "c", "h", "cell")


def listed_coordinates(variable: xr.Variable) -> set[str]:
    """Return the names in a variable's attribute `coordinates`."""
    return set(attribute(variable, "coordinates").split())


class _CoordinateRank(NamedTuple):
    """How well a coordinate suits a variable. The smallest is best, and earlier fields count for more."""

    is_single_value: bool
    #: Whether the variable's attribute `coordinates` leaves it out.
    is_not_listed: bool
    #: The points of the variable's own velocity component come first, then the centres, and then any others.
    stagger_class: int
    #: More dimensions are better: the axes of a curvilinear grid, such as MOM6's, are only nominal.
    minus_dimensions: int
    is_not_dimension_coordinate: bool
    lacks_axis_attribute: bool
    lacks_standard_name_and_units: bool
    #: The place of its stagger in the full order of preference.
    stagger_place: int


class HorizontalGridFinder:
    """Finds the horizontal grids of a Dataset's variables. `roles` has the role of each of its variables."""

    def __init__(self, dataset: xr.Dataset, roles: Mapping[str, Role | None]) -> None:
        self._dataset = dataset
        self._roles = roles
        self._cache: dict[tuple, HorizontalGrid] = {}
        #: For each state variable whose map projection cannot be used, the reason.
        self.mapping_errors: dict[str, str] = {}

    def find(
        self, name: str, sizes: dict[str, int], time_dim: str | None, *, has_plane_axes: bool
    ) -> HorizontalGrid | None:
        """Return the horizontal grid of the variable `name`, or None if no pair of coordinates gives one.

        `has_plane_axes` says whether it extends along an axis that is known to be horizontal.
        """
        dataset = self._dataset
        pole = rotated_pole(dataset, name)
        names = None
        if pole is not None:
            names = self._pair(name, sizes, (Role.GRID_LONGITUDE, Role.X), (Role.GRID_LATITUDE, Role.Y))
        if names is None:
            pole = None
            names = self._pair(name, sizes, (Role.LONGITUDE,), (Role.LATITUDE,))

        centres = self._centre_positions(sizes)
        if (
            names is not None
            and pole is None
            and centres is not None
            and self._are_nominal(name, names, centres)
        ):
            names = None

        if names is not None:
            # Beside the axes of a plane, one longitude and latitude only say where on Earth the plane is.
            is_single_place = all(dataset.variables[coordinate].size == 1 for coordinate in names)
            if not (is_single_place and has_plane_axes):
                return self._grid(dataset, names, time_dim, mapping=pole)

        if centres is not None:
            moved = staggered_positions(dataset, centres, sizes)
            return self._grid(moved, tuple(moved), time_dim)
        return self._grid_in_x_and_y(name, sizes, time_dim)

    def _are_nominal(self, name: str, names: tuple[str, str], centres: tuple[str, str]) -> bool:
        """Return whether a variable's axes only label a curved grid, whose true positions are `centres`."""
        variables = self._dataset.variables
        if any(variables[axis].ndim != 1 or axis in listed_coordinates(variables[name]) for axis in names):
            return False

        def changes_along_two_dims(field: xr.Variable) -> bool:
            changes = [(np.abs(np.diff(field.values, axis=axis)) > 1e-4).any() for axis in range(field.ndim)]
            return bool(np.count_nonzero(changes) > 1)

        return any(changes_along_two_dims(variables[centre]) for centre in centres)

    def _grid_in_x_and_y(
        self, name: str, sizes: dict[str, int], time_dim: str | None
    ) -> HorizontalGrid | None:
        """Return a grid on a map, or a curvilinear or unstructured one on a plane.

        Two independent axes without a map give None, since they need no `HorizontalGrid`.
        """
        dataset = self._dataset
        variables = dataset.variables
        names = self._pair(name, sizes, (Role.X,), (Role.Y,))
        if names and any("member" in variables[axis].dims and axis in dataset.data_vars for axis in names):
            return None  # x and y are fields of the ensemble, and no coordinates

        try:
            if names and not any("modulo" in variables[axis].attrs for axis in names):
                x_units, y_units = (units_of(axis, variables[axis]) for axis in names)
                mapping = projection(dataset, name, (x_units, y_units))
                if mapping is not None:
                    return self._grid(dataset, names, time_dim, mapping=mapping)

            wrf = wrf_grid(dataset, sizes)
            if wrf is not None:
                axes, mapping = wrf
                return self._grid(axes, tuple(axes.coords), time_dim, mapping=mapping)
        except InputError as error:  # observations can still give x and y
            self.mapping_errors[name] = str(error)

        if names and set(variables[names[0]].dims) & set(variables[names[1]].dims):
            return self._grid(dataset, names, time_dim, spherical=False)
        return None

    def _grid(
        self,
        source: xr.Dataset,
        names: tuple,
        time_dim: str | None,
        *,
        mapping: RotatedPole | Projection | None = None,
        spherical: bool = True,
    ) -> HorizontalGrid:
        """Return the grid of two coordinates of `source`. All the variables on it get the same object."""
        key = (names, time_dim, mapping)
        if key not in self._cache:
            self._cache[key] = HorizontalGrid(
                source, names, spherical=spherical, time_dim=time_dim, mapping=mapping
            )
        grid = self._cache[key]
        if "member" in grid.dims:
            raise InputError(f"{origin(self._dataset, 'ensemble')}: {names[0]!r} differs between the members")
        return grid

    def _centre_positions(self, sizes: dict[str, int]) -> tuple[str, str] | None:
        """Return the names of the longitude and latitude of the cells on whose faces a variable lies."""
        variables = self._dataset.variables

        def distance_from_centres(name: str) -> tuple[bool, int]:
            staggered_dims = [dim for dim in variables[name].dims if stem(str(dim)) != dim]
            return stagger_of(name) not in _CENTRE_STAGGERS, len(staggered_dims)

        def best(role: Role) -> str | None:
            candidates = []
            for name, its_role in self._roles.items():
                field = variables[name]
                if its_role is role and field.ndim > 1 and "member" not in field.dims and fits(field, sizes):
                    candidates.append(name)
            return min(candidates, key=distance_from_centres, default=None)

        lon = best(Role.LONGITUDE)
        lat = best(Role.LATITUDE)
        if lon and lat and variables[lon].sizes == variables[lat].sizes and variables[lon].size > 1:
            return lon, lat
        return None

    def _pair(
        self, name: str, sizes: dict[str, int], east_roles: tuple[Role, ...], north_roles: tuple[Role, ...]
    ) -> tuple[str, str] | None:
        """Return the names of a variable's eastward and northward coordinate, if it has both."""
        east = self._best_coordinate(name, sizes, east_roles)
        north = self._best_coordinate(name, sizes, north_roles)
        return (east, north) if east and north else None

    def _best_coordinate(self, name: str, sizes: dict[str, int], roles: tuple[Role, ...]) -> str | None:
        """Return a variable's best coordinate among those with `roles`. Raises if different ones tie."""
        variables = self._dataset.variables
        ranks = {}
        for candidate, role in self._roles.items():
            coordinate = variables[candidate]
            if role in roles and coordinate.dtype.kind in "fiu" and _long_dims(coordinate) <= set(sizes):
                ranks[candidate] = _rank(candidate, coordinate, name, variables[name])
        if not ranks:
            return None

        best_rank = min(ranks.values())
        best = [candidate for candidate, rank in ranks.items() if rank == best_rank]
        if any(not variables[other].equals(variables[best[0]]) for other in best[1:]):
            raise InputError(
                f"{origin(self._dataset, 'ensemble')}: {name!r} could lie at {' or '.join(map(repr, best))}; "
                "name the right coordinates in its attribute 'coordinates'"
            )
        return best[0]


def _long_dims(coordinate: xr.Variable) -> set:
    """Return a coordinate's dimensions that are longer than 1, apart from `member`."""
    return {dim for dim, size in coordinate.sizes.items() if size > 1 and dim != "member"}


def _rank(coordinate_name: str, coordinate: xr.Variable, name: str, variable: xr.Variable) -> _CoordinateRank:
    """Return how well a coordinate suits the state variable `name`."""
    velocity_staggers = _velocity_staggers(name, variable)
    preferred = (*velocity_staggers, *_CENTRE_STAGGERS)
    stagger = stagger_of(coordinate_name)
    is_dimension_coordinate = coordinate.dims == (coordinate_name,)

    if stagger in velocity_staggers:
        stagger_class = velocity_staggers.index(stagger)
    elif stagger in _CENTRE_STAGGERS or is_dimension_coordinate:  # that is the variable's own, by any name
        stagger_class = len(velocity_staggers)
    else:
        stagger_class = len(velocity_staggers) + 1

    dimensions = len(_long_dims(coordinate))
    return _CoordinateRank(
        is_single_value=dimensions == 0,
        is_not_listed=coordinate_name not in listed_coordinates(variable),
        stagger_class=stagger_class,
        minus_dimensions=-dimensions,
        is_not_dimension_coordinate=not is_dimension_coordinate,
        lacks_axis_attribute="axis" not in coordinate.attrs,
        lacks_standard_name_and_units=not {"standard_name", "units"} & set(coordinate.attrs),
        stagger_place=preferred.index(stagger) if stagger in preferred else len(preferred),
    )


def _velocity_staggers(name: str, variable: xr.Variable) -> tuple[str, ...]:
    """Return the staggers at which a variable may lie if it is a velocity, likeliest first."""
    standard_name = attribute(variable, "standard_name")
    if _U_NAME.fullmatch(name.lower()) or standard_name.endswith("_x_velocity"):
        return ("u", "cu")
    if _V_NAME.fullmatch(name.lower()) or standard_name.endswith("_y_velocity"):
        return ("v", "cv", "u")  # on a B grid, v lies at the u points
    return ()
