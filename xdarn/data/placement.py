"""Working out which coordinates place each dimension of a state variable."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property

import xarray as xr

from xdarn.data.horizontal import RotatedPole, Surface
from xdarn.data.locators import Line, Lines, Locator
from xdarn.data.roles import EASTWARD, LENGTHS, NORTHWARD, VERTICAL, Role, attribute, role_of, stagger_of
from xdarn.data.vertical import Levels, find_levels
from xdarn.errors import InputError, origin

_CATEGORY = re.compile(
    r"n?_?(cat|category|categories|class|type|kind|species|tracer|band|channel|bin|mode|component|pft|tile"
    r"|parameter|param|field|step)s?|\w+_(cat|category|class|type|bin|band)"
)
_VELOCITIES = {
    "u": r"u(n|b|o|s|a|bar|vel\w*|rot|ice|wind|\d+|_\w+)?|vozo\w+|sozo\w+|siu",
    "v": r"v(n|b|o|s|a|bar|vel\w*|rot|ice|wind|\d+|_\w+)?|vome\w+|some\w+|siv",
}
_CENTRES = ("", "t", "rho", "m", "c", "h", "cell")
_PHYSICAL = (*LENGTHS, Role.PRESSURE)


@dataclass
class Step:
    """Ways to place an observation along some dimensions, best first. An `optional` step needs none."""

    ways: list[Locator]
    optional: bool
    in_time: bool = False


@dataclass
class Placement:
    """How one variable lies in space and time.

    Its horizontal position comes from a `surface` or from the `axes` of a plane; with neither it has none.
    `fault` says why its coordinates cannot be used, and is raised only when they are needed.
    """

    sizes: dict[str, int]
    surface: Surface | None = None
    axes: list[Line] = field(default_factory=list)
    horizontal: Step | None = None
    levels: list[Line | Levels] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    fault: str | None = None


class Survey:
    """Reads a Dataset's coordinates once, and shares each grid between the variables that lie on it."""

    def __init__(self, dataset: xr.Dataset, variables: list[str]) -> None:
        self._dataset, self._state = dataset, variables
        self._roles = {str(name): role_of(name, variable) for name, variable in dataset.variables.items()}
        self._lines: dict[str, list[Line]] = {}
        self._surfaces: dict[tuple, Surface] = {}

    def place(self, name: str) -> Placement:
        """Time comes first and the vertical last, since each may depend on what precedes it."""
        sizes = {str(d): size for d, size in self._dataset.variables[name].sizes.items() if d != "member"}
        placement = Placement(sizes)
        time = self._time_dim(sizes)
        if time is not None and sizes[time] > 1:
            placement.steps.append(Step([self._clock(time)], optional=False, in_time=True))
        free = [dim for dim in sizes if dim != time]
        try:
            placement.surface = self._surface(name, sizes, time)
        except InputError as error:
            placement.fault = str(error)
        taken = placement.surface.dims if placement.surface else ()
        vertical = self._vertical_dim(name, sizes, [dim for dim in free if dim not in taken], bool(taken))
        free = [dim for dim in free if dim != vertical]
        if placement.surface is None:
            placement.axes = self._plane_axes(free)
        self._add_horizontal(placement)
        covered = {dim for step in placement.steps for dim in step.ways[0].dims}
        for dim in free:
            if dim not in covered:
                placement.steps.append(Step([*self._along(dim)], optional=sizes[dim] == 1))
        self._add_vertical(name, placement, vertical)
        return placement

    def _along(self, dim: str) -> list[Line]:
        """The coordinates of one dimension, its own first. With none, it counts 0, 1, 2, ..."""
        if dim not in self._lines:
            names = [dim] if dim in self._roles and self._dataset.variables[dim].dims == (dim,) else []
            for name, role in self._roles.items():
                variable = self._dataset.variables[name]
                declared = name in self._dataset.coords or "modulo" in variable.attrs or role is not None
                if variable.dims == (dim,) and name != dim and declared:
                    names.append(name)
            lines = [Line(self._dataset, name) for name in names]
            self._lines[dim] = lines + ([] if dim in self._roles else [Line(self._dataset, dim)])
        return self._lines[dim]

    def _named_by(self, name: str) -> set[str]:
        return set(attribute(self._dataset.variables[name], "coordinates").split())

    # Time

    def _time_dim(self, sizes: dict[str, int]) -> str | None:
        """The longest dimension that is time. Dates that merely go with stations do not make one."""

        def is_time(dim: str) -> bool:
            roles = {line.role for line in self._along(dim)}
            own = self._roles.get(dim, role_of(dim))
            return own is Role.TIME or (Role.TIME in roles and not roles & {*EASTWARD, *NORTHWARD, *VERTICAL})

        return max(filter(is_time, sizes), key=sizes.__getitem__, default=None)

    def _clock(self, dim: str) -> Line:
        """The time at which the state is valid: dates before numbers, and before a forecast's start."""

        def rank(line: Line) -> tuple[bool, bool, bool]:
            start = attribute(line.variable, "standard_name") == "forecast_reference_time"
            return line.calendar is None, start, line.role is not Role.TIME

        return min(self._along(dim), key=rank)

    # Horizontal

    def _surface(self, name: str, sizes: dict[str, int], time: str | None) -> Surface | None:
        pole = self._pole(name)
        rotated = (
            self._pair(name, sizes, (Role.GRID_LONGITUDE, Role.X), (Role.GRID_LATITUDE, Role.Y))
            if pole
            else None
        )
        names = rotated or self._pair(name, sizes, (Role.LONGITUDE,), (Role.LATITUDE,))
        if (
            names
            and not self._spans(names)
            and any(line.role in (Role.X, Role.Y) for line in self._all(sizes))
        ):
            names = None  # the place on Earth of a model on a plane
        spherical = names is not None
        if names is None:
            names = self._pair(name, sizes, (Role.X,), (Role.Y,))
            if names is None or not set.intersection(*({*self._dataset.variables[n].dims} for n in names)):
                return None
        key = (names, time, pole if rotated else None)
        if key not in self._surfaces:
            self._surfaces[key] = Surface(self._dataset, names, spherical=spherical, time=time, pole=key[2])
        surface = self._surfaces[key]
        if "member" in surface.dims:
            raise InputError(f"{origin(self._dataset, 'ensemble')}: {names[0]!r} differs between the members")
        return surface

    def _all(self, sizes: dict[str, int]) -> list[Line]:
        return [line for dim in sizes for line in self._along(dim)]

    def _spans(self, names: tuple[str, str]) -> bool:
        return any(self._dataset.variables[name].size > 1 for name in names)

    def _pole(self, name: str) -> RotatedPole | None:
        named = attribute(self._dataset.variables[name], "grid_mapping").replace(":", " ").split()
        for other, variable in self._dataset.variables.items():
            attrs = variable.attrs
            rotated = attrs.get("grid_mapping_name") == "rotated_latitude_longitude"
            if rotated and (not named or other in named) and "grid_north_pole_latitude" in attrs:
                longitude, latitude = (
                    attrs.get("grid_north_pole_longitude", 0),
                    attrs["grid_north_pole_latitude"],
                )
                return RotatedPole(
                    float(longitude), float(latitude), float(attrs.get("north_pole_grid_longitude", 0))
                )
        return None

    def _pair(self, name: str, sizes: dict[str, int], east: tuple, north: tuple) -> tuple[str, str] | None:
        first, second = (self._choose(name, sizes, roles) for roles in (east, north))
        return (first, second) if first and second else None

    def _choose(self, name: str, sizes: dict[str, int], roles: tuple) -> str | None:
        """The variable's coordinate of some role: by dimensions, then `coordinates`, then spelling."""
        variables, named, staggers = (
            self._dataset.variables,
            self._named_by(name),
            _staggers(name, self._dataset),
        )
        ranks = {}
        for other, role in self._roles.items():
            variable = variables[other]
            spanned = {dim for dim, size in variable.sizes.items() if size > 1 and dim != "member"}
            if (
                role in roles
                and other not in self._state
                and spanned <= set(sizes)
                and variable.dtype.kind in "fiu"
            ):
                stagger = stagger_of(other)
                liking = staggers.index(stagger) if stagger in staggers else len(staggers)
                declared = "standard_name" in variable.attrs or "units" in variable.attrs
                own_axis = variable.dims == (other,)
                ranks[other] = (
                    not spanned,
                    not (other in named or own_axis),
                    liking,
                    -len(spanned),
                    not declared,
                )
        best = [other for other, rank in ranks.items() if rank == min(ranks.values())]
        if any(not variables[other].equals(variables[best[0]]) for other in best[1:]):
            raise InputError(
                f"{origin(self._dataset, 'ensemble')}: {name!r} could lie at {' or '.join(map(repr, best))}; "
                "name its own in its 'coordinates' attribute"
            )
        return best[0] if best else None

    def _plane_axes(self, dims: list[str]) -> list[Line]:
        """Axes known to be horizontal; unless they are x and y, the other numeric ones too; else bare ones."""
        lines = [line for dim in dims if (line := self._spatial(dim)) is not None]
        known = [line for line in lines if _known(line)]
        if len(known) < 2:
            others = [line for line in lines if line not in known and not self._extra(line.dims[0], dims)]
            known += [line for line in others if not line.bare]
            known = known or others
        return sorted(known, key=lambda line: dims.index(line.dims[0]))

    def _spatial(self, dim: str) -> Line | None:
        lines = self._along(dim)
        line = next((line for line in lines if _known(line)), None) or (
            lines[0] if dim in self._roles else lines[-1]
        )
        if _known(line):
            return line
        category = _CATEGORY.fullmatch(dim.lower()) or "flag_values" in line.variable.attrs
        plain = line.role is None and line.variable.dtype.kind in "fiu" and line.variable.size > 1
        return line if plain and not category else None

    def _extra(self, dim: str, dims: list[str]) -> bool:
        """Whether another state variable has the same dimensions but for this one, as a surface field has."""
        return any(dim not in other and other and other <= set(dims) for other in self._spatial_dims)

    @cached_property
    def _spatial_dims(self) -> list[set[str]]:
        every = [map(str, self._dataset.variables[name].dims) for name in self._state]
        return [{dim for dim in dims if dim != "member" and self._spatial(dim)} for dims in every]

    def _add_horizontal(self, placement: Placement) -> None:
        """A surface's nodes can also be reached by the dimensions' own coordinates."""
        surface = placement.surface
        if surface is None:
            for line in placement.axes:
                ways = [line, *(other for other in self._along(line.dims[0]) if other is not line)]
                placement.steps.append(Step([*ways], optional=line.variable.size == 1))
            return
        ways: list[Locator] = [surface]
        if len(surface.dims) == 1 and all(field.ndim for field in surface.fields):
            names = [line.name for line in self._along(surface.dims[0]) if line.name not in surface.names]
            ways += [
                Line(self._dataset, name, discrete=True) for name in names if self._roles.get(name) is None
            ]
        elif surface.dims:
            own = [self._along(dim)[0 if dim in self._roles else -1] for dim in surface.dims]
            if any(line.role not in (Role.LONGITUDE, Role.LATITUDE) for line in own):
                ways.append(Lines(own))
            elif (
                len(own) > (long := [line for line in own if line.variable.size > 1]).__len__()
                or len(own) == 1
            ):
                ways += [Lines(long)] if long else []
        placement.horizontal = Step(ways, optional=all(placement.sizes[dim] == 1 for dim in surface.dims))
        placement.steps.append(placement.horizontal)

    # Vertical

    def _vertical_dim(self, name: str, sizes: dict[str, int], free: list[str], placed: bool) -> str | None:
        def is_vertical(dim: str) -> bool:
            return role_of(dim) in VERTICAL if dim not in self._roles else self._roles[dim] in VERTICAL

        found = [d for d in free if is_vertical(d) or any(line.role in VERTICAL for line in self._along(d))]
        found = [d for d in found if is_vertical(d) or not any(_known(line) for line in self._along(d))]
        if not found:
            unknown = [d for d in free if placed or not any(_known(line) for line in self._along(d))]
            found = (
                [d for d in unknown if self._levels(name, sizes, d)] if placed or len(unknown) == 1 else []
            )
        return max(found, key=sizes.__getitem__, default=None)

    def _levels(self, name: str, sizes: dict[str, int], dim: str) -> list[Levels]:
        return find_levels(self._dataset, self._roles, sizes, dim, self._named_by(name))

    def _add_vertical(self, name: str, placement: Placement, dim: str | None) -> None:
        if dim is None:
            placement.levels = [*self._single_levels(name)]
        else:
            lines = self._along(dim)
            physical = [line for line in lines if line.role in _PHYSICAL]
            others = [line for line in lines if line.role not in _PHYSICAL]
            placement.levels = [*physical, *self._levels(name, placement.sizes, dim), *others]
        if placement.levels:
            placement.steps.append(
                Step([*placement.levels], optional=dim is None or placement.sizes[dim] == 1)
            )

    def _single_levels(self, name: str) -> list[Line]:
        """A scalar pressure or depth. A scalar height is not checked: a station's height means its elevation."""
        named = self._named_by(name) or set(self._dataset.coords)
        return [
            Line(self._dataset, other)
            for other, role in self._roles.items()
            if role in (Role.PRESSURE, Role.DEPTH)
            and other in named
            and not self._dataset.variables[other].ndim
        ]


def _known(line: Line) -> bool:
    return not line.labelled and (line.role in (*EASTWARD, *NORTHWARD) or "modulo" in line.variable.attrs)


def _staggers(name: str, dataset: xr.Dataset) -> tuple[str, ...]:
    """The grid points that a variable's name suggests, likeliest first. On a B grid, v is at the u points."""
    standard_name = attribute(dataset.variables[name], "standard_name")
    if re.fullmatch(_VELOCITIES["u"], name.lower()) or standard_name.endswith("_x_velocity"):
        return ("u", "cu", *_CENTRES)
    if re.fullmatch(_VELOCITIES["v"], name.lower()) or standard_name.endswith("_y_velocity"):
        return ("v", "cv", "u", *_CENTRES)
    return _CENTRES
