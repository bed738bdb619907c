"""Recognising by its name and attributes what a variable is: members' labels, a position, a time or grid."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import xarray as xr

from xdarn.descriptions.form import ROLE_ATTRIBUTE
from xdarn.errors import InputError, suggest
from xdarn.grids.roles import EASTWARD, NORTHWARD, Role, described_roles, role_of, stagger_of

#: The usual names of the member dimension. These names, and the patterns below, are in lower case.
MEMBER_NAMES = {
    "member",
    "members",
    "member_id",
    "realization",
    "realisation",
    "number",
    "ens",
    "ens_member",
    "ensemble",
    "ensemble_member",
}

#: The names that models give to the time at which a state is valid.
_VALID_TIME_NAME = re.compile(r"x?times?|(valid|ocean|scrum|model)_time|time_(counter|centered|instant)")
#: The names of other times: bounds, steps, and the start and length of a forecast.
_OTHER_TIME_NAME = re.compile(r"time_?(bnds|bounds|step)|forecast_(period|reference_time)|date(sec)?")
#: Plain names for the sea floor, the ground, and the sizes of cells.
_FIXED_NAME = re.compile(r"(bathy|topo|orog).*|depth|elevation|d[xy]|area|cell_area")
_FIXED_STANDARD_NAME = re.compile(r"cell_area|surface_altitude|sea_floor_depth.*|coriolis_parameter")
#: The CF attributes by which a variable names others that describe its grid.
_GRID_LINKS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")


def is_numeric(variable: xr.Variable) -> bool:
    """Return whether a variable holds floats or integers."""
    return variable.dtype.kind in "fiu"


def find_member_dim(dataset: xr.Dataset, requested: str | None, where: str) -> str | None:
    """Return the dimension, or scalar coordinate, that tells members apart; None if there seems to be none.

    A name that the user `requested` is only checked. `where` names the Dataset in messages.
    """
    if requested is not None:
        is_scalar = requested in dataset.variables and dataset.variables[requested].ndim == 0
        if requested in dataset.dims or is_scalar:
            return requested
        raise InputError(
            f"{where} has no dimension {requested!r} for members; {suggest(requested, dataset.dims)}"
        )
    if "member" in dataset.dims:
        return "member"

    dims = [str(dim) for dim in dataset.dims if _is_named_for_members(dim, dataset.variables.get(dim))]
    long_dims = [dim for dim in dims if dataset.sizes[dim] > 1]
    if len(long_dims) > 1:
        raise InputError(
            f"{where}: members could lie along {' or '.join(map(repr, long_dims))}; "
            "choose one with --member-dim (member_dim=)"
        )
    scalars = [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.ndim == 0 and _is_named_for_members(name, variable)
    ]
    best_first = long_dims + dims + scalars
    return best_first[0] if best_first else None


def _is_named_for_members(name: Hashable, variable: xr.Variable | None) -> bool:
    """Return whether a name, or the attributes of its variable if it has one, speak of ensemble members."""
    attrs = {} if variable is None else variable.attrs
    declared = {str(attrs.get("standard_name")), str(attrs.get("_CoordinateAxisType"))}
    return str(name).lower() in MEMBER_NAMES or "realization" in declared or "Ensemble" in declared


def is_member_label(name: str, variable: xr.Variable) -> bool:
    """Return whether a coordinate numbers or names the members, unlike the times of an archive."""
    is_number_or_text = variable.dtype.kind in "fiuSUO"
    return is_number_or_text and _is_named_for_members(name, variable) and not is_time(name, variable)


def is_horizontal(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable is a horizontal position, such as a longitude or a projected x."""
    role = role_of(name, variable)
    if role in (Role.X, Role.Y):  # a bare x or y is as likely to be a toy model's state
        is_declared = not {"standard_name", "axis", ROLE_ATTRIBUTE}.isdisjoint(variable.attrs)
        return is_declared or stagger_of(name) in ("rho", "psi", "u", "v")
    return role in EASTWARD or role in NORTHWARD


def is_vertical(variable: xr.Variable) -> bool:
    """Return whether a variable's attributes declare it to be a vertical coordinate."""
    return "positive" in variable.attrs or _lower_case(variable.attrs, "axis") == "z"


def is_time(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable is a time of any kind: when the state is valid, when its forecast began..."""
    if ROLE_ATTRIBUTE in variable.attrs:
        return role_of(name, variable) is Role.TIME
    if variable.dtype.kind in "Mm" or _lower_case(variable.attrs, "axis") == "t":
        return True
    if " since " in _lower_case(variable.attrs, "units") + _lower_case(variable.encoding, "units"):
        return True
    names = (str(name).lower(), _lower_case(variable.attrs, "standard_name"))
    return any(_VALID_TIME_NAME.fullmatch(text) or _OTHER_TIME_NAME.fullmatch(text) for text in names)


def is_valid_time(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable is the time at which the state is valid."""
    if ROLE_ATTRIBUTE in variable.attrs:
        return role_of(name, variable) is Role.TIME
    standard_name = _lower_case(variable.attrs, "standard_name")
    if standard_name:
        return standard_name == "time"
    return bool(_VALID_TIME_NAME.fullmatch(str(name).lower()))


def is_usually_fixed(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable has a name that models give to bathymetry, cell sizes and the like."""
    standard_name = _lower_case(variable.attrs, "standard_name")
    if {"fixed", "ground", "sea_floor", "angle"} & set(described_roles(name, variable)):
        return True
    return bool(_FIXED_NAME.fullmatch(str(name).lower()) or _FIXED_STANDARD_NAME.fullmatch(standard_name))


def linked_names(dataset: xr.Dataset, keys: tuple[str, ...] = _GRID_LINKS) -> set[str]:
    """Return the variables that others name in the CF attributes `keys`."""
    names = set()
    for variable in dataset.variables.values():
        for key in keys:
            link = variable.attrs.get(key, variable.encoding.get(key, ""))
            names.update(str(link).split())
    return {name for name in names if name in dataset.variables}


def _lower_case(attrs: dict[Any, Any], key: str) -> str:
    """Return an attribute as text in lower case; "" if it is absent."""
    return str(attrs.get(key, "")).strip().lower()
