"""Reading, from observations of a vertical column, where their layers lie and what they list for each layer.

A "per-layer column" is a variable of the observations that holds a list for each row, such as an averaging
kernel or the pressures of a retrieval's levels. If all rows share the list, it may lack the dimension `obs`.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates, as_numbers, units_of
from xdarn.grids.roles import PHYSICAL, Role, attribute, role_of
from xdarn.observations.spellings import bottom_column_for

#: A word in a column's name that says which part of a layer it gives. Without it, the name is that of the
#: vertical coordinate: "depth_top" and "pressure_bounds" become "depth" and "pressure".
_PART_OF_LAYER = re.compile(
    r"(?i)(^|_)(top|bottom|bot|upper|lower|min|max|bounds|bnds|edges?|interfaces|levels?|layers?|grid)(?=_|$)"
)


def read_per_layer(observations: xr.Dataset, name: str) -> np.ndarray:
    """Return a column as numbers on (obs, k), also if all rows share it. A single number a row has k = 1."""
    source = origin(observations, "observations")
    if name not in observations.variables:
        raise InputError(f"{source} has no column {name!r}; {suggest(name, observations.variables)}")

    column = observations.variables[name]
    other_sizes = {dim: size for dim, size in column.sizes.items() if dim != "obs"}
    if len(other_sizes) > 1 or column.dtype.kind not in "fiu":
        raise InputError(f"{source}: {name!r} must hold a number or a list of numbers for each observation")

    count = observations.sizes["obs"]
    for_every_row = column.set_dims({"obs": count, **other_sizes})
    return as_numbers(for_every_row).reshape(count, math.prod(other_sizes.values()))


def find_per_layer_column(
    observations: xr.Dataset, *, setting: str, chosen: str | None, pattern: str, or_scalar: bool = False
) -> str | None:
    """Return the name of the column for an operator's `setting`, such as its kernel; None if there is none.

    `chosen` is the setting's value, where "" means none. Without it, the column is the one per-layer column
    whose name has the `pattern`. With `or_scalar`, a column of one number a row will do if no list is found.
    """
    if chosen is not None:
        return chosen or None

    def matching(names: list[str]) -> list[str]:
        return [name for name in names if re.search(pattern, name, re.IGNORECASE)]

    candidates = matching([name for name in _per_layer_names(observations) if name not in observations.dims])
    if or_scalar and not candidates:
        floats = [str(name) for name, column in observations.variables.items() if column.dtype.kind == "f"]
        candidates = matching([name for name in floats if name != "prior_value"])

    if len(candidates) > 1:
        raise InputError(
            f"{origin(observations, 'observations')}: both {candidates[0]!r} and {candidates[1]!r} could be "
            f"the {setting}; choose one with {setting}= (--{setting})"
        )
    return candidates[0] if candidates else None


def _per_layer_names(observations: xr.Dataset) -> list[str]:
    """Return the names of the variables that have a dimension other than those of rows and members."""
    variables = observations.variables.items()
    return [str(name) for name, column in variables if set(column.dims) - {"obs", "obs_2", "member"}]


@dataclass(frozen=True)
class LayerPositions:
    """The vertical positions of each observation's levels, or of the edges of its layers."""

    #: The vertical coordinate, named as a column of positions would be: "depth", "pressure", ...
    name: str
    #: On (obs, k).
    values: np.ndarray
    #: The attributes of that coordinate, such as `units` and `positive`.
    attrs: dict

    @classmethod
    def find(
        cls, observations: xr.Dataset, chosen: tuple[str, ...] | None, along: str | None
    ) -> LayerPositions | None:
        """Read the `chosen` columns, or else those that are recognised. Return None if there are none.

        `along` names the vertical coordinate, if the user did.
        """
        names = chosen or _recognised_columns(observations, along)
        if not names:
            return None
        source = origin(observations, "observations")
        values = np.hstack([read_per_layer(observations, name) for name in names])
        coordinate, attrs = _coordinate_of(observations, names[0])

        units = {units_of(name, observations.variables[name]) for name in names} - {None}
        if len(units) > 1 or values.shape[1] < 2:
            raise InputError(f"{source}: {', '.join(names)} must give two or more levels a row, in one unit")
        if units:
            attrs["units"] = units.pop()

        if along is None and _role(coordinate, attrs) not in PHYSICAL:
            raise InputError(f"{source}: say whether {names[0]!r} is a depth, height or pressure (--along)")
        return cls(name=along or coordinate, values=values, attrs=attrs)

    def on_coordinate(
        self, observations: xr.Dataset, rows: np.ndarray, coordinate: Coordinate
    ) -> np.ndarray | None:
        """Return the positions of some `rows` converted to a state's `coordinate`; None if they cannot be."""
        values = self.values[rows]

        # A table with one position a row, so that they are converted as any observation's position is.
        table = xr.Dataset({self.name: ("obs", values.ravel(), self.attrs)})
        table.encoding = observations.encoding
        latitude = ObservedCoordinates(observations).read(Coordinate("latitude", Role.LATITUDE))
        if latitude is not None:  # between depth and pressure, the weight of the water depends on it
            table["latitude"] = "obs", np.repeat(latitude[rows], values.shape[1])

        converted = ObservedCoordinates(table).read(coordinate)
        if converted is None:
            return None
        if np.isnan(converted).all() and not np.isnan(values).all():
            return None
        return converted.reshape(values.shape)


def _role(coordinate: str, attrs: dict) -> Role | None:
    """Return the kind of coordinate (depth, pressure, ...) that a name and its attributes describe."""
    return role_of(coordinate, xr.Variable((), 0.0, attrs))


def _coordinate_of(observations: xr.Dataset, name: str) -> tuple[str, dict]:
    """Return the name and attributes of the coordinate whose bounds or levels the column `name` holds."""
    column_attrs = observations.variables[name].attrs
    for other_name, other in observations.variables.items():
        if attribute(other, "bounds") == name:
            return str(other_name), other.attrs | column_attrs

    coordinate = _PART_OF_LAYER.sub("", name).strip("_") or name
    parent = observations.variables.get(coordinate)
    parent_attrs = {} if parent is None else parent.attrs
    return coordinate, parent_attrs | column_attrs


def _recognised_columns(observations: xr.Dataset, along: str | None) -> tuple[str, ...]:
    """Return the names of the columns that give the layers; () if there are none.

    That is one per-layer column such as pressure_bounds, or a pair such as depth_top and depth_bottom.
    """

    def role(name: str) -> Role | None:
        return _role(*_coordinate_of(observations, name))

    candidates: list[tuple[str, ...]] = [
        (name,) for name in _per_layer_names(observations) if role(name) in PHYSICAL
    ]
    names = [str(name) for name in observations.variables]
    for top in names:
        bottom = bottom_column_for(top, names)
        if bottom and ("top" in top.lower() or role(top) in PHYSICAL):
            candidates.append((top, bottom))

    if along:
        preferred = [columns for columns in candidates if role(columns[0]) is role_of(along)]
        candidates = preferred or candidates
    if len(candidates) > 1:
        raise InputError(
            f"{origin(observations, 'observations')}: both {candidates[0][0]!r} and {candidates[1][0]!r} "
            "could give the layers; choose with levels= (--levels)"
        )
    return candidates[0] if candidates else ()
