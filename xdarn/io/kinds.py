"""Telling members, state and grid apart by names and attributes."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import xarray as xr

from xdarn.errors import InputError, suggest
from xdarn.grids.roles import EASTWARD, NORTHWARD, Role, role_of, stagger_of

MEMBER_NAMES = {"member", "members", "member_id", "realization", "realisation", "number"}
MEMBER_NAMES |= {"ens", "ens_member", "ensemble", "ensemble_member"}

_TIME_NAME = re.compile(r"x?times?|(valid|ocean|scrum|model)_time|time_(counter|centered|instant)")
_OTHER_TIME_NAME = re.compile(r"time_?(bnds|bounds|step)|forecast_(period|reference_time)|date(sec)?")
_FIXED_NAME = re.compile(
    r"h|hraw|f|pm|pn|angle[t]?|dndx|dmde|hgt(_m)?|mapfac_.*|[tu]?area(cell[ao])?|cell_area|e[12][tuvf]|d[xy][tu]?"
    r"|e3[tuvw]_0|(bathy|topo|orog).*|terrain|(sin|cos)alpha|depth|deptho|elevation|c[sd]_[rw]|hy[ab][mi]|ph?b|mub"
)
_FIXED_STANDARD_NAME = re.compile(r"cell_area|surface_altitude|sea_floor_depth.*|coriolis_parameter")
_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")


def is_numeric(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "fiu"


def find_member_dim(dataset: xr.Dataset, wanted: str | None, where: str) -> str | None:
    """The dimension, or scalar coordinate, that tells members apart; None if there seems to be none."""
    if wanted is not None:
        if wanted in dataset.dims or (wanted in dataset.variables and not dataset.variables[wanted].ndim):
            return wanted
        raise InputError(f"{where} has no dimension {wanted!r} for members; {suggest(wanted, dataset.dims)}")
    if "member" in dataset.dims:
        return "member"
    found = [str(dim) for dim in dataset.dims if _labels_members(dim, dataset.variables.get(dim))]
    if len(longer := [dim for dim in found if dataset.sizes[dim] > 1]) > 1:
        raise InputError(
            f"{where}: members could lie along {' or '.join(map(repr, longer))}; "
            "choose one with --member-dim (member_dim=)"
        )
    scalars = [str(k) for k, v in dataset.variables.items() if not v.ndim and _labels_members(k, v)]
    return next(iter(longer + found + scalars), None)


def _labels_members(name: Hashable, variable: xr.Variable | None) -> bool:
    attrs = {} if variable is None else variable.attrs
    marks = str(attrs.get("standard_name")), str(attrs.get("_CoordinateAxisType"))
    return str(name).lower() in MEMBER_NAMES or "realization" in marks or "Ensemble" in marks


def is_member_label(name: str, variable: xr.Variable) -> bool:
    """Whether a coordinate numbers the members, unlike the times of an archive."""
    return _labels_members(name, variable) and variable.dtype.kind in "fiuSUO" and not is_time(name, variable)


def is_horizontal(name: Hashable, variable: xr.Variable) -> bool:
    role = role_of(name, variable)
    if role in (Role.X, Role.Y):  # a bare x or y is as likely to be a toy model's state
        declared = "standard_name" in variable.attrs or "axis" in variable.attrs
        return declared or stagger_of(name) in ("rho", "psi", "u", "v")
    return role in EASTWARD or role in NORTHWARD


def is_vertical(variable: xr.Variable) -> bool:
    return "positive" in variable.attrs or _text(variable.attrs, "axis") == "z"


def is_time(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable says when the state is valid, or when its forecast began."""
    names = str(name).lower(), _text(variable.attrs, "standard_name")
    return (
        variable.dtype.kind in "Mm"
        or " since " in _text(variable.attrs, "units") + _text(variable.encoding, "units")
        or _text(variable.attrs, "axis") == "t"
        or any(_TIME_NAME.fullmatch(text) or _OTHER_TIME_NAME.fullmatch(text) for text in names)
    )


def is_valid_time(name: Hashable, variable: xr.Variable) -> bool:
    standard_name = _text(variable.attrs, "standard_name")
    return standard_name == "time" if standard_name else bool(_TIME_NAME.fullmatch(str(name).lower()))


def is_usually_fixed(name: Hashable, variable: xr.Variable) -> bool:
    """Whether this is the name that models give to bathymetry, cell sizes and the like."""
    return bool(
        _FIXED_NAME.fullmatch(str(name).lower())
        or _FIXED_STANDARD_NAME.fullmatch(_text(variable.attrs, "standard_name"))
    )


def referenced(dataset: xr.Dataset, keys: tuple[str, ...] = _REFERENCES) -> set[str]:
    """The names that variables point to through these CF attributes."""
    return {
        word
        for variable in dataset.variables.values()
        for key in keys
        for word in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
        if word in dataset.variables
    }


def _text(attrs: dict[Any, Any], key: str) -> str:
    return str(attrs.get(key, "")).strip().lower()
