"""Writing what was inferred about an ensemble as a description, for the user to correct and pass back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import tomli_w
import xarray as xr

from xdarn import notes
from xdarn.descriptions.form import NO_DESCRIPTION
from xdarn.descriptions.reading import read_description
from xdarn.grids.auxiliary_fields import ANGLE, COSINE, GROUND, SEA_FLOOR, SEA_LEVEL, SINE, SURFACE_PRESSURE
from xdarn.grids.geometry import Geometry
from xdarn.grids.horizontal_detection import listed_coordinates
from xdarn.grids.locators import AxisLocator
from xdarn.grids.placement import VariableGrid
from xdarn.grids.roles import Role, attribute, role_of
from xdarn.grids.vectors import VectorComponent, other_component
from xdarn.io.atomic import PathLike, check_writable, replacing
from xdarn.state.categorical import physical_variables
from xdarn.state.layout import state_variables

_HEADING = "# What xdarn inferred about these files. Correct it, and pass it as --description.\n\n"

#: What is said of each variable, by its name.
_Tables = dict[str, dict[str, Any]]


def write_description(
    path: PathLike, ensemble: xr.Dataset, masks: Mapping[str, str], settings: Mapping[str, Any]
) -> None:
    """Write a new TOML file that describes an ensemble opened with these `masks` and `settings`."""
    check_writable([Path(path)], inputs=ensemble.encoding.get("sources", ()), overwrite=False)
    given = read_description(settings.get("description") or NO_DESCRIPTION)
    document = inferred_description(ensemble, masks)
    member_dim = ensemble.encoding[notes.ORIGINS].files[0].dim
    if member_dim is not None:
        document["member_dim"] = member_dim

    # What the user has described already stays as it was written.
    for key, value in deepcopy(given.document).items():
        if key == "variables":
            for name, table in value.items():
                document[key][name] = document[key].get(name, {}) | table
        elif key != "state":
            document[key] = value

    grid = settings.get("grid") or given.grid
    if isinstance(grid, str | os.PathLike):
        document["grid"] = _as_seen_from(Path(path).absolute().parent, Path(grid).expanduser())
    with replacing(path) as temporary:
        temporary.write_text(_HEADING + tomli_w.dumps(document), encoding="utf-8")


def _as_seen_from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:  # they are on different drives
        return file.absolute().as_posix()


def inferred_description(ensemble: xr.Dataset, masks: Mapping[str, str]) -> dict[str, Any]:
    """Return the description of an ensemble as it has been read."""
    state = state_variables(ensemble)
    updated = physical_variables(ensemble)
    geometry = Geometry(ensemble, state)

    tables: _Tables = {name: {} for name in state}
    for name in state:
        grid = geometry.grid(name)
        if name not in updated:
            tables[name]["role"] = "category"
        coordinates = _coordinates(ensemble, name, grid)
        if coordinates:
            tables[name]["coordinates"] = coordinates
        tables[name]["mask"] = masks.get(name, False)
        for other, role in _roles_behind(ensemble, grid).items():
            tables.setdefault(other, {}).setdefault("role", role)

    for name, table in tables.items():
        variable = ensemble.variables[name]
        if "units" in variable.attrs:
            table["units"] = str(variable.attrs["units"])

    document: dict[str, Any] = {"state": state}
    vectors = _vectors(ensemble, state)
    if vectors:
        document["vectors"] = vectors
    return document | {"variables": tables}


def _coordinates(ensemble: xr.Dataset, name: str, grid: VariableGrid) -> list[str]:
    """Return the coordinates that place a variable; none if its horizontal ones are computed, not stored."""
    horizontal = [axis.name for axis in grid.axes if not axis.is_index]
    if grid.horizontal is not None:
        horizontal = list(grid.horizontal.names)
    if not horizontal or not all(coordinate in ensemble.variables for coordinate in horizontal):
        return []

    # A variable that lists no coordinates has all the scalar ones.
    scalars = {str(other) for other, variable in ensemble.coords.items() if not variable.ndim}
    listed = listed_coordinates(ensemble.variables[name]) or scalars
    others = [other for other in sorted(listed) if other in ensemble.variables and other not in horizontal]
    return horizontal + [other for other in others if "member" not in (other, other.partition("_")[0])]


def _roles_behind(ensemble: xr.Dataset, grid: VariableGrid) -> dict[str, str]:
    """Return the role of each variable that gives a grid its positions, its levels or its directions."""
    roles = {}
    for kind in (GROUND, SEA_FLOOR, SEA_LEVEL, SURFACE_PRESSURE, ANGLE, COSINE, SINE):
        name = kind.name_in(ensemble, grid.sizes, without=grid.vertical_dim)
        if name is not None:
            roles[name] = kind.role

    for name in () if grid.horizontal is None else grid.horizontal.names:
        role = role_of(name, ensemble.variables[name]) if name in ensemble.variables else None
        if role is not None:
            roles[name] = role.value

    for axis in (*grid.axes, *grid.levels):
        if not isinstance(axis, AxisLocator) or axis.name not in ensemble.variables:
            continue
        if axis.labels_independent_units:
            roles[axis.name] = "label"
        elif axis.role is not None and axis.role is not Role.TIME:
            roles[axis.name] = axis.role.value
    return roles


def _vectors(ensemble: xr.Dataset, state: list[str]) -> list[dict[str, str]]:
    """Return each pair of a vector's components that the variables' own standard names do not declare."""
    vectors = []
    for name in state:
        variable = ensemble.variables[name]
        component = VectorComponent.of(name, variable.attrs, variable.dims)
        if component is None or component.axis != 0 or attribute(variable, "standard_name"):
            continue
        other = other_component(ensemble, state, name)
        if other is not None:
            along = "grid" if component.on_grid else "earth"
            vectors.append({"x": name, "y": other, "quantity": component.quantity, "along": along})
    return vectors
