"""Winds, currents and ice drift: which variables are their components, and which way each one points.

Instruments measure a vector's eastward and northward components, whereas many models hold those along the x
and y of their grids. To rotate one pair into the other, `operators.rotation` needs what is found here.

A "node" is a grid point. `nodes` selects some: for each dimension, it has an index along a new one, "node".
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn.descriptions.form import PARTNER_ATTRIBUTE, ROLE_ATTRIBUTE, has_dimension, matches
from xdarn.descriptions.known import in_cf_spelling, known_models
from xdarn.errors import InputError, origin
from xdarn.grids.auxiliary_fields import ANGLE, COSINE, SINE
from xdarn.grids.cells import east_and_north, to_cartesian
from xdarn.grids.horizontal import HorizontalGrid
from xdarn.grids.placement import VariableGrid
from xdarn.grids.projections import Projection, RotatedPole, projection, rotated_pole, wrf_projection
from xdarn.grids.roles import EASTWARD, NORTHWARD, attribute, role_of
from xdarn.grids.staggering import stem
from xdarn.grids.vertical import AlignedFields

#: What each word for a direction means: the `axis` and `on_grid` of a `VectorComponent`.
DIRECTION_WORDS = {"eastward": (0, False), "northward": (1, False), "x": (0, True), "y": (1, True)}
#: One of those words, perhaps after "grid_", as a whole part of a name whose parts are joined by "_".
_DIRECTION_WORD = re.compile(r"(?<![^_])(grid_)?(eastward|northward|x|y)(?![^_])")


#: In the long name of a known model's component along the grid, these words say that it has been rotated.
_EARTH_RELATIVE_WORDS = re.compile(r"eastward|northward|earth")

# The usual names of the dimensions along a grid's x and y, in lower case.
_X_DIM_NAME = re.compile(r"n?[ix](dim|_\w+)?|xi_\w+|west_east\w*|n?lon\w*")
_Y_DIM_NAME = re.compile(r"n?[jy](dim|_\w+)?|eta_\w+|south_north\w*|n?lat\w*")

#: An angle without units is in degrees if any value is larger than this, which is just over 2 pi.
_LARGEST_RADIANS = 7
#: Of two successive steps along a grid line, one spans a gap if it is this many times as long as the other.
_UNEVEN_STEP_RATIO = 2.5


class VectorComponent(NamedTuple):
    """One of the two horizontal components of a vector."""

    #: The vector's standard name without the direction, such as "sea_ice_velocity".
    quantity: str
    #: 0 for x or eastward, and 1 for y or northward.
    axis: int
    #: Whether it is along the grid, and not to the east or north.
    on_grid: bool

    @classmethod
    def named(cls, standard_name: str) -> VectorComponent | None:
        """Return the component that a standard name such as sea_ice_x_velocity stands for, if any."""
        directions = _DIRECTION_WORD.findall(standard_name)
        other_words = _DIRECTION_WORD.sub("", standard_name).split("_")
        quantity = "_".join(word for word in other_words if word)
        if len(directions) != 1 or not quantity:
            return None

        grid_prefix, direction = directions[0]
        axis, on_grid = DIRECTION_WORDS[direction]
        return cls(quantity=quantity, axis=axis, on_grid=on_grid or bool(grid_prefix))

    @classmethod
    def of(cls, name: str, attrs: Mapping[Any, Any], dims: Iterable[Hashable]) -> VectorComponent | None:
        """Return the component that a state variable is, if any: by its standard name, or else its name."""
        if attrs.get("standard_name"):
            stated = cls.named(in_cf_spelling("standard_name", str(attrs["standard_name"])))
            if stated is not None:
                return stated

        dims = tuple(dims)
        long_name = f"{attrs.get('long_name')} {attrs.get('description')}".lower()
        for vector in known_models().vectors:
            for axis, pattern in enumerate((vector.x, vector.y)):
                if matches(pattern, name) and has_dimension(vector.with_dimension, dims):
                    on_grid = vector.along == "grid" and not _EARTH_RELATIVE_WORDS.search(long_name)
                    return cls(quantity=vector.quantity, axis=axis, on_grid=on_grid)

        return cls.named(name) if re.search("wind|velocity", name) else None


def split_direction_suffix(label: str, names: Collection[str]) -> tuple[str, int, bool] | None:
    """Split a label such as U10_eastward into one of the state's `names`, an `axis` and an `on_grid`.

    Returns None for any other label.
    """
    name, _, direction = label.rpartition("_")
    if direction not in DIRECTION_WORDS or name not in names:
        return None
    return (name, *DIRECTION_WORDS[direction])


def other_component(state: xr.Dataset, names: list[str], name: str) -> str | None:
    """Return which of `names` is the other component of the vector that the variable `name` belongs to."""

    def component_of(variable: str) -> VectorComponent | None:
        field = state.variables[variable]
        return VectorComponent.of(variable, field.attrs, field.dims)

    def stems_of(variable: str) -> set[str]:
        return {stem(str(dim)) for dim in state.variables[variable].dims}

    component = component_of(name)
    if component is None:
        return None
    declared = attribute(state.variables[name], PARTNER_ATTRIBUTE)
    if declared:
        return declared if declared in names else None
    wanted = component._replace(axis=1 - component.axis)
    stems = stems_of(name)

    # Counting the dimensions keeps WRF's U10 from being paired with V, which has levels.
    candidates = [
        other for other in names if component_of(other) == wanted and len(stems_of(other)) == len(stems)
    ]

    def similarity(other: str) -> tuple[bool, float]:
        return stems_of(other) == stems, SequenceMatcher(None, name, other).ratio()

    return max(candidates, key=similarity, default=None)


def node_positions(horizontal: HorizontalGrid, nodes: dict, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude and latitude of `count` nodes."""
    lon, lat = (field.set_dims({"node": count}).values for field in horizontal.nodes(nodes))
    return lon, lat


def grid_direction(state: xr.Dataset, name: str, grid: VariableGrid, nodes: dict, axis: int) -> np.ndarray:
    """Return the angle from east to the grid's x (`axis` 0) or y (1) at some nodes of the variable `name`.

    The angle is anticlockwise, in radians. One that the state holds comes first, then the grid's map, and
    last the direction of the grid's own lines.
    """
    count = max((index.size for index in nodes.values()), default=1)
    stored = np.broadcast_to(_stored_angle(state, grid.sizes, nodes) + axis * np.pi / 2, count)
    is_stored = np.isfinite(stored)
    if is_stored.all():
        return stored

    try:
        computed = _computed_angle(state, name, grid, nodes, axis=axis, count=count)
    except InputError as error:
        if is_stored.any():
            return stored
        raise InputError(
            f"{origin(state, 'ensemble')}: which way the grid of {name!r} points is unknown, as {error}; "
            f"add a variable 'angle' from east to its x, or observe {name!r} itself"
        ) from None
    return np.where(is_stored, stored, computed)


def _stored_angle(state: xr.Dataset, sizes: Mapping[str, int], nodes: dict) -> np.ndarray:
    """Return the angle of the grid's x that the state holds at some nodes, and NaN where it holds none."""
    cosine: Any = COSINE.find(state, sizes)
    sine: Any = SINE.find(state, sizes)
    angle_name = ANGLE.name_in(state, sizes)
    is_angle_declared = angle_name is not None and ROLE_ATTRIBUTE in state.variables[angle_name].attrs
    if is_angle_declared or cosine is None or sine is None:
        angle = ANGLE.find(state, sizes)
        if angle is None:
            return np.array(np.nan)
        if not attribute(angle, "units") and np.abs(angle).max() > _LARGEST_RADIANS:
            angle = angle * (np.pi / 180)
        cosine = np.cos(angle)
        sine = np.sin(angle)

    # The cosine and sine can be interpolated to staggered points, whereas the angle may jump by a whole turn.
    fields = AlignedFields({"cosine": cosine, "sine": sine}, sizes)
    direction = fields.at("cosine", nodes).values + 1j * fields.at("sine", nodes).values
    return np.where(np.abs(direction) > 0.5, np.angle(direction), np.nan)  # it should have length 1


def _computed_angle(
    state: xr.Dataset, name: str, grid: VariableGrid, nodes: dict, *, axis: int, count: int
) -> np.ndarray:
    """Return the angle of the grid's x or y, from its map or its lines. Raises with the reason if not."""
    horizontal = grid.horizontal
    if horizontal is None or not horizontal.spherical:
        raise InputError("it has neither longitude and latitude nor a usable grid mapping")

    mapping: RotatedPole | Projection | None = horizontal.mapping or rotated_pole(state, name)
    if mapping is None:
        if "rectilinear" in horizontal.kind:  # in longitude and latitude, so x is east
            return np.full(count, axis * np.pi / 2)
        with suppress(InputError):
            mapping = projection(state, name, (None, None)) or wrf_projection(state, grid.sizes)
    if mapping is not None:
        return mapping.angle(*node_positions(horizontal, nodes, count)) + axis * np.pi / 2

    dims = [dim for dim in horizontal.dims if dim != horizontal.tile_dim]
    if len(dims) != 2 or min(grid.sizes[dim] for dim in dims) < 2:
        raise InputError("its points form no rows and columns")
    x_dim, y_dim = _x_and_y_dims(state, dims)
    x_line, y_line = (
        _line_direction(horizontal, nodes, dim, grid.sizes[dim], count) * _growth_sign(state, dim)
        for dim in (x_dim, y_dim)
    )

    # A grid's y lies to the left of its x. If not, and no coordinate says which way each grows, give up.
    has_coordinate = x_dim in state.variables or y_dim in state.variables
    if not has_coordinate and np.mean((y_line / x_line).imag < 0) > 0.5:
        raise InputError(f"{y_dim!r} runs to the right of {x_dim!r}, so one of them has been reversed")
    return np.angle(y_line if axis else x_line)


def _x_and_y_dims(state: xr.Dataset, dims: list[str]) -> list[str]:
    """Return a grid's two dimensions with x first. If neither says which it is, they are stored as (y, x)."""

    def likeness_to_y(dim: str) -> int:
        role = role_of(dim, state.variables.get(dim))
        if role in EASTWARD or (role is None and _X_DIM_NAME.fullmatch(dim.lower())):
            return -1
        if role in NORTHWARD or (role is None and _Y_DIM_NAME.fullmatch(dim.lower())):
            return 1
        return 0

    if not any(map(likeness_to_y, dims)):
        return dims[::-1]
    return sorted(dims, key=likeness_to_y)


def _growth_sign(state: xr.Dataset, dim: str) -> int:
    """Return -1 if a dimension's coordinate descends, and else 1. A component is positive as it grows."""
    coordinate = state.variables.get(dim)
    if coordinate is not None and coordinate.dtype.kind in "fi" and np.median(np.diff(coordinate.values)) < 0:
        return -1
    return 1


def _line_direction(horizontal: HorizontalGrid, nodes: dict, dim: str, size: int, count: int) -> np.ndarray:
    """Return the direction of the grid's line along `dim` at some nodes, as east + i north, or NaN.

    It is the tangent of the parabola through three successive nodes.
    """

    def position_at(index: np.ndarray) -> np.ndarray:
        along_line = nodes | {dim: xr.Variable("node", index.clip(0, size - 1))}
        return to_cartesian(np.column_stack(node_positions(horizontal, along_line, count)))

    # The three are centred on the node itself, except at the ends of the line.
    index = nodes[dim].values
    middle = index.clip(1, max(size - 2, 1))
    steps = np.diff([position_at(middle + shift) for shift in (-1, 0, 1)], axis=0)  # (2, node, xyz)

    east, north = east_and_north(*node_positions(horizontal, nodes, count))
    behind, ahead = (steps * (east + 1j * north)).sum(axis=-1)
    tangent = (behind + ahead) / 2 + (index - middle) * (ahead - behind)

    # Beside a gap or a fill value only one of the two steps is sound, and that is the shorter.
    lengths = np.linalg.norm(steps, axis=-1)
    length_behind, length_ahead = np.where(lengths > 0, lengths, np.inf)
    both_sound = length_behind < _UNEVEN_STEP_RATIO * length_ahead
    both_sound &= length_ahead < _UNEVEN_STEP_RATIO * length_behind
    shorter_step = np.where(length_behind < length_ahead, behind, ahead)

    direction = np.where(both_sound, tangent, shorter_step)
    return np.where(direction != 0, direction, np.nan)
