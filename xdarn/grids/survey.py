"""Working out which coordinates place each dimension of a state variable."""

from __future__ import annotations

import re
from functools import cached_property

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.grids.coordinates import units_of
from xdarn.grids.horizontal import Surface, staggered
from xdarn.grids.labels import Identifier, identifies
from xdarn.grids.locators import AxisLocator, AxisProduct, Locator
from xdarn.grids.placement import VariableGrid, Ways
from xdarn.grids.projections import Projection, RotatedPole, projection, rotated_pole, wrf_grid
from xdarn.grids.roles import (
    EASTWARD,
    GEOGRAPHIC,
    NORTHWARD,
    PHYSICAL,
    VERTICAL,
    Role,
    attribute,
    role_of,
    stagger_of,
)
from xdarn.grids.staggering import fits, stem
from xdarn.grids.times import timed
from xdarn.grids.vertical import Levels, find_levels
from xdarn.grids.vertical_coordinates import Cookbook

_CATEGORY = re.compile(
    r"n?_?(cat|category|categories|class|type|kind|species|tracer|band|channel|bin|mode|component|pft|tile"
    r"|parameter|param|field|step)s?|\w+_(cat|category|class|type|bin|band)"
)
_VELOCITIES = {
    "u": r"u(n|b|o|s|a|bar|vel\w*|rot|ice|wind|\d+|_\w+)?|vozo\w+|sozo\w+|siu",
    "v": r"v(n|b|o|s|a|bar|vel\w*|rot|ice|wind|\d+|_\w+)?|vome\w+|some\w+|siv",
}
_CENTRES = ("", "t", "rho", "m", "c", "h", "cell")


class Survey:
    """Reads a Dataset's coordinates once, and shares each grid between the variables that lie on it."""

    def __init__(self, dataset: xr.Dataset, variables: list[str]) -> None:
        self._dataset, self._state = dataset, variables
        self._roles = {str(name): role_of(name, variable) for name, variable in dataset.variables.items()}
        for name in variables:
            if self._roles[name] not in PHYSICAL:  # a state may hold its own pressure, but no other position
                self._roles[name] = None
        self._axes: dict[str, list[AxisLocator]] = {}
        self._surfaces: dict[tuple, Surface] = {}
        self._unmapped: dict[str, str] = {}

    def place(self, name: str) -> VariableGrid:
        """How the variable `name` lies. Never raises."""
        variable = self._dataset.variables[name]
        grid = VariableGrid({str(dim): size for dim, size in variable.sizes.items() if dim != "member"})
        try:
            self._fill(name, grid)
        except InputError as error:
            grid.fault = str(error)
        return grid

    def _fill(self, name: str, grid: VariableGrid) -> None:
        """Time comes first and the vertical last, since each may depend on what precedes it."""
        sizes = grid.sizes
        time = self._time_dim(sizes)
        if time is not None and sizes[time] > 1:
            grid.steps.append(
                Ways([timed(self._dataset, name, self._clock(time))], optional=False, in_time=True)
            )
        grid.surface = surface = self._surface(name, sizes, time)
        free = [dim for dim in sizes if dim != time and (surface is None or dim not in surface.dims)]
        vertical = self._vertical_dim(name, sizes, free, surface is not None)
        free = [dim for dim in free if dim != vertical]
        if surface is None:
            grid.axes = self._plane_axes(free)
        else:
            lone = all(sizes.get(dim, 1) == 1 for dim in surface.dims)
            grid.steps.append(
                Ways([*self._identifiers(surface), surface, *self._native(surface)], optional=lone)
            )
        for dim in free:
            own = [axis for axis in grid.axes if axis.dims == (dim,)]
            others = [axis for axis in self._along(dim) if axis not in own and axis.role is not Role.TIME]
            labels = [Identifier(a, own[0]) for a in others if own and a.names_points and identifies(a)]
            grid.steps.append(
                Ways([*labels, *own, *others], optional=sizes[dim] == 1, hint=self._unmapped.get(name, ""))
            )
        for axis in self._scalars(name):  # a section or a category that was cut from a larger state
            if (axis.labelled and axis.role is None) or (axis.role in (Role.X, Role.Y) and grid.axes):
                grid.steps.append(Ways([axis], optional=True))
        self._add_vertical(name, grid, vertical)

    def _along(self, dim: str) -> list[AxisLocator]:
        """The coordinates of one dimension, its own first. With none, it counts 0, 1, 2, ..."""
        if dim not in self._axes:
            names = [dim] if dim in self._roles and self._dataset.variables[dim].dims == (dim,) else []
            own = len(names)
            for name, role in self._roles.items():
                variable = self._dataset.variables[name]
                declared = name in self._dataset.coords or {"modulo", "cf_role"} & {*variable.attrs} or role
                if variable.dims == (dim,) and name != dim and declared and name not in self._state:
                    names.append(name)
            names[own:] = sorted(names[own:], key=lambda n: "axis" not in self._dataset.variables[n].attrs)
            axes = [AxisLocator(self._dataset, name) for name in names]
            index = xr.Dataset({"index": (dim, np.arange(self._dataset.sizes[dim]))})
            self._axes[dim] = axes + ([] if own else [AxisLocator(index, dim)])
        return self._axes[dim]

    def _named_by(self, name: str) -> set[str]:
        return set(attribute(self._dataset.variables[name], "coordinates").split())

    def _scalars(self, name: str) -> list[AxisLocator]:
        """A variable's scalar coordinates: those it names, or else all of the Dataset's."""
        named = self._named_by(name) or set(map(str, self._dataset.coords))
        scalars = [other for other in self._roles if not self._dataset.variables[other].ndim]
        return [AxisLocator(self._dataset, other) for other in scalars if other in named]

    # Time

    def _time_dim(self, sizes: dict[str, int]) -> str | None:
        """The longest dimension that is time. Dates that merely go with stations do not make one."""

        def is_time(dim: str) -> bool:
            roles = {axis.role for axis in self._along(dim)}
            own = self._roles.get(dim, role_of(dim))
            return own is Role.TIME or (Role.TIME in roles and not roles & {*EASTWARD, *NORTHWARD, *VERTICAL})

        return max(filter(is_time, sizes), key=sizes.__getitem__, default=None)

    def _clock(self, dim: str) -> AxisLocator:
        """The time at which the state is valid: dates before numbers, and before a forecast's start."""

        def rank(axis: AxisLocator) -> tuple[bool, bool, bool]:
            start = attribute(axis.variable, "standard_name") == "forecast_reference_time"
            return axis.calendar is None, start, axis.role is not Role.TIME

        return min(self._along(dim), key=rank)

    # Horizontal

    def _surface(self, name: str, sizes: dict[str, int], time: str | None) -> Surface | None:
        dataset, variables = self._dataset, self._dataset.variables
        pole = rotated_pole(dataset, name)
        rotated = pole and self._pair(
            name, sizes, (Role.GRID_LONGITUDE, Role.X), (Role.GRID_LATITUDE, Role.Y)
        )
        names = rotated or self._pair(name, sizes, (Role.LONGITUDE,), (Role.LATITUDE,))
        if names and all(variables[n].size == 1 for n in names):
            planar = any(size > 1 and _known(self._own(dim)) for dim, size in sizes.items())
            names = None if planar else names  # then they only say where on Earth the plane is
        if names:
            return self._shared(dataset, names, time, pole if rotated else None)
        if centres := self._centres(sizes):
            moved = staggered(dataset, centres, sizes)
            return self._shared(moved, tuple(moved), time)
        names = self._pair(name, sizes, (Role.X,), (Role.Y,))
        if names and any("member" in variables[n].dims and n in dataset.data_vars for n in names):
            return None
        try:
            if names and not any("modulo" in variables[n].attrs for n in names):
                x, y = (units_of(n, variables[n]) for n in names)
                if mapping := projection(dataset, name, (x, y)):
                    return self._shared(dataset, names, time, mapping)
            if wrf := wrf_grid(dataset, sizes):
                return self._shared(wrf[0], tuple(wrf[0].coords), time, wrf[1])
        except InputError as error:  # positions on the plane still serve
            self._unmapped[name] = f"; longitude and latitude will not do, since {error}"
        if names and set(variables[names[0]].dims) & set(variables[names[1]].dims):
            return self._shared(dataset, names, time, spherical=False)
        return None

    def _shared(
        self,
        source: xr.Dataset,
        names: tuple,
        time: str | None,
        mapping: RotatedPole | Projection | None = None,
        spherical: bool = True,
    ) -> Surface:
        key = (names, time, mapping)
        if key not in self._surfaces:
            self._surfaces[key] = Surface(source, names, spherical=spherical, time=time, mapping=mapping)
        if "member" in self._surfaces[key].dims:
            raise InputError(f"{origin(self._dataset, 'ensemble')}: {names[0]!r} differs between the members")
        return self._surfaces[key]

    def _centres(self, sizes: dict[str, int]) -> tuple[str, str] | None:
        """The longitude and latitude of the cells on whose faces a variable lies."""
        fields = {name: self._dataset.variables[name] for name in self._roles}
        near = [n for n, v in fields.items() if v.ndim > 1 and "member" not in v.dims and fits(v, sizes)]
        near.sort(key=lambda n: sum(stem(str(dim)) != dim for dim in fields[n].dims))
        near.sort(key=lambda n: stagger_of(n) not in _CENTRES)
        lon, lat = (next((n for n in near if self._roles[n] is role), None) for role in GEOGRAPHIC)
        return (
            (lon, lat)
            if lon and lat and fields[lon].sizes == fields[lat].sizes and fields[lon].size > 1
            else None
        )

    def _pair(self, name: str, sizes: dict[str, int], east: tuple, north: tuple) -> tuple[str, str] | None:
        first, second = (self._choose(name, sizes, roles) for roles in (east, north))
        return (first, second) if first and second else None

    def _choose(self, name: str, sizes: dict[str, int], roles: tuple) -> str | None:
        """The variable's coordinate of some role: by dimensions, then `coordinates`, then spelling."""
        variables, named = self._dataset.variables, self._named_by(name)
        staggers = _staggers(name, variables[name])
        ranks = {}
        for other in (other for other, role in self._roles.items() if role in roles):
            variable, stagger = variables[other], stagger_of(other)
            spanned = {dim for dim, size in variable.sizes.items() if size > 1 and dim != "member"}
            if spanned <= set(sizes) and variable.dtype.kind in "fiu":
                liking = staggers.index(stagger) if stagger in staggers else len(staggers)
                declared = "standard_name" in variable.attrs or "units" in variable.attrs
                # The axes of a curvilinear grid, such as MOM6's, hold only nominal positions.
                own = variable.dims == (other,)
                points = len(staggers) - len(_CENTRES) if stagger in _CENTRES else liking
                claim = (
                    not spanned,
                    other not in named,
                    min(points, len(staggers) - len(_CENTRES) + (not own)),
                )
                ranks[other] = (
                    *claim,
                    -len(spanned),
                    not own,
                    "axis" not in variable.attrs,
                    not declared,
                    liking,
                )
        best = [other for other, rank in ranks.items() if rank == min(ranks.values())]
        if any(not variables[other].equals(variables[best[0]]) for other in best[1:]):
            raise InputError(
                f"{origin(self._dataset, 'ensemble')}: {name!r} could lie at {' or '.join(map(repr, best))}; "
                "name its own in its 'coordinates' attribute"
            )
        return best[0] if best else None

    def _plane_axes(self, dims: list[str]) -> list[AxisLocator]:
        """The axes known to be horizontal and, short of two, the other numeric ones; or else bare ones."""
        axes = [axis for dim in dims if (axis := self._spatial(dim)) is not None]
        known = [axis for axis in axes if _known(axis)]
        if len(known) < 2:
            others = [axis for axis in axes if axis not in known and not self._extra(axis.dims[0], dims)]
            known += [axis for axis in others if not axis.bare]
            known = known or others
        return sorted(known, key=lambda axis: dims.index(axis.dims[0]))

    def _spatial(self, dim: str) -> AxisLocator | None:
        axis = self._own(dim)
        if _known(axis):
            return axis
        category = _CATEGORY.fullmatch(dim.lower()) or "flag_values" in axis.variable.attrs
        plain = axis.role is None and axis.variable.dtype.kind in "fiu" and axis.variable.size > 1
        return axis if plain and not category else None

    def _extra(self, dim: str, dims: list[str]) -> bool:
        """Whether another state variable has the same dimensions but for this one, as a surface field has."""
        return any(dim not in other and other and other <= set(dims) for other in self._spatial_dims)

    @cached_property
    def _spatial_dims(self) -> list[set[str]]:
        every = [map(str, self._dataset.variables[name].dims) for name in self._state]
        return [{dim for dim in dims if dim != "member" and self._spatial(dim)} for dims in every]

    def _identifiers(self, surface: Surface) -> list[Locator]:
        """The labels of unstructured points, which outrank a position."""
        scattered = len(surface.dims) == 1 and all(field.ndim for field in surface.fields)
        return (
            [Identifier(a, surface) for a in self._along(surface.dims[0]) if identifies(a)]
            if scattered
            else []
        )

    def _native(self, surface: Surface) -> list[Locator]:
        """The other ways to a surface's nodes: a point's label, or the coordinates of the dimensions."""
        if len(surface.dims) == 1 and all(field.ndim for field in surface.fields):
            labels = [axis.name for axis in self._along(surface.dims[0]) if axis.role is None]
            return [AxisLocator(self._dataset, label, discrete=True) for label in labels]
        own = [self._own(dim) for dim in surface.dims if self._dataset.sizes[dim] > 1]
        repeats = {axis.name for axis in own} == {coordinate.name for coordinate in surface.coordinates}
        return [AxisProduct(own)] if own and not repeats else []

    def _own(self, dim: str) -> AxisLocator:
        """A dimension's coordinate: the one of its name, or else one known to be horizontal, or its index."""
        axes = self._along(dim)
        known = sorted(filter(_known, axes), key=lambda axis: "axis" not in axis.variable.attrs)
        return known[0] if known else next(axis for axis in axes if axis.name == dim)

    # Vertical

    def _vertical_dim(self, name: str, sizes: dict[str, int], free: list[str], placed: bool) -> str | None:
        """The dimension that is vertical by its own coordinate, by another, or by one that spans the grid."""
        found = [dim for dim in free if self._roles.get(dim, role_of(dim)) in VERTICAL]
        unknown = [dim for dim in free if not _known(self._own(dim)) and not _CATEGORY.fullmatch(dim.lower())]
        found = found or [dim for dim in unknown if any(axis.role in VERTICAL for axis in self._along(dim))]
        if not found and (placed or any(_known(self._own(dim)) for dim in free)):
            found = [dim for dim in unknown if self._levels(name, sizes, dim)]
        return max(found, key=sizes.__getitem__, default=None)

    def _levels(self, name: str, sizes: dict[str, int], dim: str) -> list[Levels]:
        axes = [axis for axis in self._along(dim) if axis.role in PHYSICAL]
        return find_levels(Cookbook(self._dataset, self._roles, sizes, dim, axes, self._named_by(name)))

    def _add_vertical(self, name: str, grid: VariableGrid, dim: str | None) -> None:
        if dim is None:
            grid.levels = [axis for axis in self._scalars(name) if axis.role in PHYSICAL]
        else:
            grid.vertical, axes, named = dim, self._along(dim), self._named_by(name)
            axes = sorted(
                axes, key=lambda axis: ("axis" not in axis.variable.attrs, axis.name not in {dim, *named})
            )
            physical = [axis for axis in axes if axis.role in PHYSICAL]
            others = [axis for axis in axes if axis.role not in (*PHYSICAL, Role.TIME)]
            if dim in ("s_rho", "bottom_top"):  # ROMS's and WRF's observation files count levels from 1
                numbered = xr.Dataset(coords={"level": (dim, np.arange(1, grid.sizes[dim] + 1))})
                others.append(AxisLocator(numbered, "level"))
            varying, kinds = (
                self._levels(name, grid.sizes, dim),
                {axis.role is Role.PRESSURE for axis in physical},
            )
            truer = [
                w for w in varying if w.recipe.leads and (w.coordinates[0].role is Role.PRESSURE) in kinds
            ]
            grid.levels = [*truer, *physical, *(way for way in varying if way not in truer), *others]
        # Beside a 2 m temperature, a station's height is its elevation.
        if any(isinstance(way, AxisLocator) and way.at_screen_level for way in grid.levels):
            grid.levels = []
        if grid.levels:
            lone = dim is None or grid.sizes[dim] == 1
            grid.steps.append(Ways([*grid.levels], optional=lone))


def _known(axis: AxisLocator) -> bool:
    return not axis.labelled and (axis.role in (*EASTWARD, *NORTHWARD) or "modulo" in axis.variable.attrs)


def _staggers(name: str, variable: xr.Variable) -> tuple[str, ...]:
    """The grid points that a variable's name suggests, likeliest first. On a B grid, v is at the u points."""
    standard_name = attribute(variable, "standard_name")
    if re.fullmatch(_VELOCITIES["u"], name.lower()) or standard_name.endswith("_x_velocity"):
        return ("u", "cu", *_CENTRES)
    if re.fullmatch(_VELOCITIES["v"], name.lower()) or standard_name.endswith("_y_velocity"):
        return ("v", "cv", "u", *_CENTRES)
    return _CENTRES
