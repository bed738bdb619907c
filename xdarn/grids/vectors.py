"""Winds, currents and ice drift: which variables are their components, and which way each points."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.grids.auxiliary_fields import ANGLE, COSINE, SINE
from xdarn.grids.cells import cartesian, tangents
from xdarn.grids.horizontal import Surface
from xdarn.grids.placement import VariableGrid
from xdarn.grids.projections import Projection, RotatedPole, projection, rotated_pole, wrf_projection
from xdarn.grids.roles import EASTWARD, NORTHWARD, attribute, role_of
from xdarn.grids.staggering import stem
from xdarn.grids.vertical import Terms

WAYS = {"eastward": (0, False), "northward": (1, False), "x": (0, True), "y": (1, True)}
_WAY = re.compile(r"(?<![^_])(grid_)?(eastward|northward|x|y)(?![^_])")
# Models' names for components along their grids: a dimension that tells the model, the quantity, x and y.
_MODEL_NAMES = (
    ("west_east", "wind", "U|U10|U_[12]", "V|V10|V_[12]"),
    ("xi", "sea_water_velocity", "u", "v"),
    ("xi", "barotropic_sea_water_velocity", "ubar", "vbar"),
    ("", "sea_water_velocity", "uo|un|uoce|vozocrtx|UVEL", "vo|vn|voce|vomecrty|VVEL"),
    ("", "sea_ice_velocity", "siu|u_?ice|SIuice", "siv|v_?ice|SIvice"),
)
_SAYS_EARTH = re.compile(r"eastward|northward|earth")
_AXIS_NAMES = (
    r"n?[ix](dim|_\w+)?|xi_\w+|west_east\w*|n?lon\w*",
    r"n?[jy](dim|_\w+)?|eta_\w+|south_north\w*|n?lat\w*",
)


class Component(NamedTuple):
    """A vector's first or second component, along the grid or else to the east and north."""

    quantity: str
    axis: int
    on_grid: bool

    @classmethod
    def named(cls, standard_name: str) -> Component | None:
        """What a standard name such as sea_ice_x_velocity says."""
        found = _WAY.findall(standard_name)
        quantity = "_".join(filter(None, _WAY.sub("", standard_name).split("_")))
        if len(found) != 1 or not quantity:
            return None
        axis, on_grid = WAYS[found[0][1]]
        return cls(quantity, axis, on_grid or bool(found[0][0]))

    @classmethod
    def of(cls, name: str, attrs: Mapping[Any, Any], dims: Iterable[Hashable]) -> Component | None:
        """What a state variable is: by its standard name, or else by its name."""
        if attrs.get("standard_name") and (stated := cls.named(str(attrs["standard_name"]))):
            return stated
        stems = {"", *(stem(str(dim)) for dim in dims)}
        words = f"{attrs.get('long_name')} {attrs.get('description')}".lower()
        for dim, quantity, *names in _MODEL_NAMES:
            for axis, spelt in enumerate(names):
                if dim in stems and re.fullmatch(spelt, name):
                    return cls(quantity, axis, not _SAYS_EARTH.search(words))
        return cls.named(name) if re.search("wind|velocity", name) else None


def partner(state: xr.Dataset, names: list[str], name: str) -> str | None:
    """The other component of the vector, among `names`."""

    def kind(other: str) -> tuple[Component | None, set[str]]:
        field = state.variables[other]
        return Component.of(other, field.attrs, field.dims), {stem(str(dim)) for dim in field.dims}

    (own, dims), kinds = kind(name), {other: kind(other) for other in names}
    fitting = [other for other in names if own and kinds[other][0] == own._replace(axis=1 - own.axis)]
    fitting = [other for other in fitting if len(kinds[other][1]) == len(dims)]

    def likeness(other: str) -> tuple[bool, float]:
        return kinds[other][1] == dims, SequenceMatcher(None, name, other).ratio()

    return max(fitting, key=likeness, default=None)


def grid_direction(state: xr.Dataset, name: str, grid: VariableGrid, nodes: dict, axis: int) -> np.ndarray:
    """From east to the grid's x or y at some of a variable's nodes, anticlockwise in radians.

    An angle that the state holds comes first, then its map, and last the lines of the grid itself.
    """
    count = max((index.size for index in nodes.values()), default=1)
    stored = np.broadcast_to(_stored_angle(state, grid.sizes, nodes) + axis * np.pi / 2, count)
    if np.isfinite(stored).all():
        return stored
    try:
        return np.where(np.isfinite(stored), stored, _computed(state, name, grid, nodes, axis, count))
    except InputError as error:
        if np.isfinite(stored).any():
            return stored
        raise InputError(
            f"{origin(state, 'ensemble')}: which way the grid of {name!r} points is unknown, as {error}; "
            f"add a variable 'angle' from east to its x, or observe {name!r} itself"
        ) from None


def places(surface: Surface, nodes: dict, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The longitude and latitude of some nodes."""
    lon, lat = (field.set_dims({"node": count}).values for field in surface.nodes(nodes))
    return lon, lat


def _stored_angle(state: xr.Dataset, sizes: Mapping[str, int], nodes: dict) -> np.ndarray:
    cosine, sine, angle = (kind.find(state, sizes) for kind in (COSINE, SINE, ANGLE))
    if cosine is None or sine is None:
        if angle is None:
            return np.array(np.nan)
        if not attribute(angle, "units") and np.abs(angle).max() > 7:
            angle = angle * (np.pi / 180)
        cosine, sine = np.cos(angle), np.sin(angle)  # type: ignore[assignment]
    field = Terms({"x": cosine, "y": sine}, sizes)  # type: ignore[dict-item]
    way = field.at("x", nodes).values + 1j * field.at("y", nodes).values
    return np.where(np.abs(way) > 0.5, np.angle(way), np.nan)


def _computed(
    state: xr.Dataset, name: str, grid: VariableGrid, nodes: dict, axis: int, count: int
) -> np.ndarray:
    surface = grid.surface
    if surface is None or not surface.spherical:
        raise InputError("it has neither longitude and latitude nor a usable grid mapping")
    mapping: RotatedPole | Projection | None = surface.mapping or rotated_pole(state, name)
    if mapping is None and "rectilinear" in surface.kind:
        return np.full(count, axis * np.pi / 2)
    with suppress(InputError):
        mapping = mapping or projection(state, name, (None, None)) or wrf_projection(state, grid.sizes)
    if mapping is not None:
        return mapping.angle(*places(surface, nodes, count)) + axis * np.pi / 2
    dims = [dim for dim in surface.dims if dim != surface.tile_dim]
    if len(dims) != 2 or min(grid.sizes[dim] for dim in dims) < 2:
        raise InputError("its points form no rows and columns")
    dims.sort(key=lambda dim: _axis_of(state, dim, default=0.6 - 0.2 * surface.dims.index(dim) / 2))
    lines = [_line(surface, nodes, dim, grid.sizes[dim], count) * _sense(state, dim) for dim in dims]
    if not any(map(state.variables.__contains__, dims)) and np.mean((lines[1] / lines[0]).imag < 0) > 0.5:
        raise InputError(f"{dims[1]!r} runs to the right of {dims[0]!r}, so one of them has been reversed")
    return np.angle(lines[axis])


def _axis_of(state: xr.Dataset, dim: str, default: float) -> float:
    """0 for a dimension that says it is x, and 1 for y."""
    role = role_of(dim, state.variables.get(dim))
    for axis, roles in enumerate((EASTWARD, NORTHWARD)):
        if role in roles or (role is None and re.fullmatch(_AXIS_NAMES[axis], dim.lower())):
            return axis
    return default


def _sense(state: xr.Dataset, dim: str) -> int:
    """A component is positive the way that its axis grows."""
    axis = state.variables.get(dim)
    return -1 if axis is not None and axis.dtype.kind in "fi" and np.median(np.diff(axis.values)) < 0 else 1


def _line(surface: Surface, nodes: dict, dim: str, size: int, count: int) -> np.ndarray:
    """The step along a dimension at some nodes, as east + i north: of the parabola through three nodes."""

    def at(index: np.ndarray) -> np.ndarray:
        moved = nodes | {dim: xr.Variable("node", index.clip(0, size - 1))}
        return cartesian(np.column_stack(places(surface, moved, count)), True)

    east, north = tangents(*places(surface, nodes, count))
    own = nodes[dim].values
    middle = own.clip(1, max(size - 2, 1))
    steps = np.diff([at(middle + k) for k in (-1, 0, 1)], axis=0)
    behind, ahead = (steps * (east + 1j * north)).sum(axis=-1)
    # Beside a gap or a fill value, the one sound step has to do.
    back, forth = (np.where(length > 0, length, np.inf) for length in np.linalg.norm(steps, axis=-1))
    smooth = (behind + ahead) / 2 + (own - middle) * (ahead - behind)
    even = (back < 2.5 * forth) & (forth < 2.5 * back)
    line = np.where(even, smooth, np.where(back < forth, behind, ahead))
    return np.where(line != 0, line, np.nan)


def suffixed(label: str, names: Collection[str]) -> tuple[str, int, bool] | None:
    """The state variable, axis and frame of a label such as U10_eastward."""
    stem, _, way = label.rpartition("_")
    return (stem, *WAYS[way]) if way in WAYS and stem in names else None
