"""Deciding which of several columns says where a value was observed.

A file may have two of a kind: raw and adjusted pressure, or a station's height and those of its samples. The
user's `names` and the file's own declarations rank them, and the "outranked" one is renamed so that it places
nothing. Columns that are still tied are all passed on, as only the state can tell them apart.

The "measured" columns are those that hold observed values.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.grids.roles import GEOGRAPHIC, LENGTHS, Role, role_of
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Sheet
from xdarn.observations.spellings import (
    OWN_COLUMNS,
    calibration_suffix,
    normalised_name,
    position_role,
    position_stem,
)

#: Columns compete with those of the same kind. Heights and depths are one kind.
_KIND_OF_ROLE = {
    Role.LONGITUDE: "longitude",
    Role.LATITUDE: "latitude",
    Role.PRESSURE: "pressure",
    **dict.fromkeys(LENGTHS, "length"),
}
#: Units that count westwards or southwards, such as "deg W" and "°S". The s of a plain "degrees" is no south.
_WEST_OR_SOUTH = re.compile(
    r"(?!degrees$|degs$|Degrees$|DEGREES$)(?i:(deg(rees?)?\.?|°)[_ ]?(w|west|s|south))"
)
#: The end of a name such as depth_error, which is the error of a position and not one itself.
_ERROR_SUFFIX = re.compile(r"_(error|err|std|uncertainty|accuracy)$")


class _PositionRank(NamedTuple):
    """A column's claim to be the position. Ranks are compared field by field, and greater is better."""

    named_by_user: bool
    #: Whether it is adjusted if, and only if, the values are.
    adjusted_alike: bool
    is_not_an_error: bool
    is_coordinate: bool
    has_axis: bool
    #: A position for each sample beats one for each station.
    stored_size: int
    has_standard_name: bool


def group_by_adjustment(sheet: Sheet, measured: list[str]) -> list[list[str]]:
    """Return the measured columns in groups that share their positions.

    There are several only if there are both raw and adjusted positions: TEMP_ADJUSTED lies at PRES_ADJUSTED.
    """
    position_suffixes = {calibration_suffix(name) for name in _position_roles(sheet, measured)}
    groups: dict[str, list[str]] = {}
    for name in measured:
        suffix = calibration_suffix(name)
        has_own_positions = len(position_suffixes) > 1 and suffix in position_suffixes
        groups.setdefault(suffix if has_own_positions else "", []).append(name)
    return list(groups.values())


def _position_roles(sheet: Sheet, measured: list[str]) -> dict[str, Role]:
    """Return the columns that look like a longitude, latitude, pressure, height or depth, with the role."""
    not_positions = (*OWN_COLUMNS, *measured, *(sheet.measured or ()))
    roles = {}
    for name, column in sheet.columns.items():
        if column.numeric and not column.dims and name not in not_positions:
            role = position_role(name, column.attrs)
            if role is not None and role in _KIND_OF_ROLE:
                roles[name] = role
    return roles


def find_outranked(sheet: Sheet, measured: list[str], options: Options) -> dict[str, str]:
    """Return the columns that look like positions of `measured` but are not, each with the one that is."""
    suffix_of_values = calibration_suffix(sheet.columns[measured[0]].original_name(measured[0]))

    def rank(name: str) -> _PositionRank:
        column = sheet.columns[name]
        only_standard_name = xr.Variable((), 0, {"standard_name": column.attrs.get("standard_name")})
        return _PositionRank(
            named_by_user=name in options.names,
            adjusted_alike=calibration_suffix(name) == suffix_of_values,
            is_not_an_error=_ERROR_SUFFIX.search(normalised_name(name)) is None,
            is_coordinate=column.is_coordinate,
            has_axis="axis" in column.attrs,
            stored_size=column.stored_size,
            has_standard_name=role_of("", only_standard_name) is not None,
        )

    kinds = {name: _KIND_OF_ROLE[role] for name, role in _position_roles(sheet, measured).items()}
    outranked = {}
    for name, kind in kinds.items():
        best = max((rival for rival in kinds if kinds[rival] == kind), key=rank)
        if rank(best) == rank(name):
            continue
        # Two columns that never disagree may both stay, as when some rows have a height and others a depth.
        values = sheet.columns[name].values
        best_values = sheet.columns[best].values
        disagree = (np.isfinite(values) & np.isfinite(best_values) & (values != best_values)).any()
        if disagree or calibration_suffix(name) != calibration_suffix(best):
            outranked[name] = best
    return outranked


def rename_positions(sheet: Sheet, measured: list[str], outranked: dict[str, str]) -> None:
    """Keep the `outranked` columns under names that place nothing, and give the others names that do."""
    roles = _position_roles(sheet, measured)
    for name, best in outranked.items():
        _demote(sheet, name, roles.pop(name), best)

    for name, role in roles.items():
        column = sheet.columns[name]
        if role in GEOGRAPHIC and _WEST_OR_SOUTH.fullmatch(column.units):
            column.values = -column.values
            column.attrs["units"] = "degrees_east" if role is Role.LONGITUDE else "degrees_north"

        # The rest of xdarn knows a model's names for positions, and not an archive's such as DEPH_CORRECTED.
        is_recognised = role_of(name, xr.Variable((), 0, column.attrs)) is not None
        if not is_recognised and position_stem(name) not in sheet.columns:
            sheet.rename(name, position_stem(name))


def _demote(sheet: Sheet, name: str, role: Role, best: str) -> None:
    """Strip a column of the attributes and the name that make it a position, since `best` is that."""
    column = sheet.columns[name]
    kept = ("long_name",) if role in GEOGRAPHIC else ("long_name", "units")
    column.attrs = {key: column.attrs[key] for key in kept if key in column.attrs}
    if position_role(name, {}) is None:
        return

    is_height_of_station = role is Role.HEIGHT and column.stored_size < sheet.columns[best].stored_size
    has_elevation = any("elev" in normalised_name(other) for other in sheet.columns)
    if is_height_of_station and not has_elevation:
        sheet.rename(name, "station_elevation")
    else:
        sheet.rename(name, f"other_{name}")
