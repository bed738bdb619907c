"""Honouring what a table says of its positions in their headings, or in columns beside them.

A heading may name a hemisphere, as "Longitude (W)" does. Another column may give each row's hemisphere, or
the units of its depth.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from xdarn.errors import InputError, warn
from xdarn.grids.units import convert
from xdarn.io.observations.sheet import Sheet
from xdarn.observations.spellings import normalised_name, position_axis

#: The initials of each axis's hemispheres: the positive one, then the negative one.
_HEMISPHERES = {"longitude": ("e", "w"), "latitude": ("n", "s")}
_COMPASS_WORD = r"(?:deg(?:rees?)?_?)?(?P<word>e|w|n|s|east|west|north|south)"
#: The name of a column of hemispheres, such as NS, lat_hem or lon_dir.
_HEMISPHERE_COLUMN = re.compile(
    r"e_?w|n_?s|(\w+_)?hem(i|isphere)?(_\w+)?|(lon|lat)\w*_(dir\w*|ref|e_?w|n_?s)"
)


def apply_declarations(sheet: Sheet) -> None:
    """Bring the sheet's positions to degrees east and north, and each to one unit, in place."""
    for name in list(sheet.columns):
        _apply_hemisphere_in_heading(sheet, name)

    for name, column in list(sheet.columns.items()):
        axis = position_axis(name, column.attrs) if column.numeric and not column.dims else None
        if axis in _HEMISPHERES:
            _apply_hemisphere_column(sheet, name, str(axis))
        if axis is not None:
            _apply_units_column(sheet, name)


def _apply_hemisphere_in_heading(sheet: Sheet, name: str) -> None:
    """Turn a hemisphere at the end of a name ("lon_W"), or in the place of units, into proper units."""
    column = sheet.columns[name]
    in_name = re.fullmatch(
        rf"(?P<stem>lon|long|longitude|lat|latitude)_{_COMPASS_WORD}", normalised_name(name)
    )
    stem = in_name["stem"] if in_name else name
    match = in_name or re.fullmatch(_COMPASS_WORD, column.units.lower())
    axis = position_axis(stem, {})
    if (
        not match
        or not column.numeric
        or axis not in _HEMISPHERES
        or column.units.lower() in ("degs", "degrees")
    ):
        return
    if match["word"][0] not in _HEMISPHERES[axis] or (in_name and stem in sheet.columns):
        return

    # Columns such as lat_n and lat_s together are the edges of a box.
    others = [normalised_name(other) for other in sheet.columns if other != name]
    if in_name and any(re.fullmatch(rf"{stem}_{_COMPASS_WORD}", other) for other in others):
        return
    if match["word"][0] == _HEMISPHERES[axis][1]:
        column.values = _signed(column.values, f"{sheet.source}: {name!r}", column.units)
    column.attrs["units"] = "degrees_east" if axis == "longitude" else "degrees_north"
    if in_name:
        sheet.rename(name, stem)


def _signed(values: np.ndarray, subject: str, units: str) -> np.ndarray:
    """Return degrees west or south as degrees east or north.

    In CF's units a negative number lies on the other side. Under a mere heading, it more likely repeats it.
    """
    if units.lower() in ("degrees_west", "degrees_south") or not (values < 0).any():
        return -values
    if (values > 0).any():
        raise InputError(f"{subject} has both signs, but its heading names one hemisphere; take that out")
    warn(f"{subject} is negative and its heading says west or south, so it is taken to lie there")
    return values


def _apply_hemisphere_column(sheet: Sheet, name: str, axis: str) -> None:
    """Give a longitude or latitude the sign that another column's letters say."""
    positive, negative = _HEMISPHERES[axis]
    for other, letters in sheet.columns.items():
        if letters.numeric or letters.dims or not _HEMISPHERE_COLUMN.fullmatch(normalised_name(other)):
            continue
        initials = pd.Series(letters.values).astype(str).str.strip().str[:1].str.lower()
        if initials.isin([positive, negative, ""]).all():
            column = sheet.columns[name]
            column.values = np.where(initials == negative, -np.abs(column.values), column.values)


def _apply_units_column(sheet: Sheet, name: str) -> None:
    """Convert a position to the commonest of the units that a column such as depth_units gives its rows."""
    wanted = (f"{normalised_name(name)}_unit", f"{normalised_name(name)}_units")
    other = next((other for other in sheet.columns if normalised_name(other) in wanted), None)
    if other is None or sheet.columns[other].numeric:
        return
    column = sheet.columns[name]
    units = pd.Series(sheet.columns.pop(other).values).astype(str).str.strip()
    stated = units[units != ""]
    if stated.empty:
        return
    target = column.units or stated.mode()[0]

    unstated = (units == "").to_numpy() & np.isfinite(column.values)
    if unstated.any() and not column.units and stated.nunique() > 1:
        raise InputError(f"{sheet.source}, {sheet.describe_row(int(unstated.argmax()))}: {other!r} is blank")
    values = column.values.astype(float)
    for unit in stated.unique():
        rows = (units == unit).to_numpy()
        values[rows] = convert(values[rows], unit, target, what=f"{sheet.source}: {name!r} by {other!r}")
    column.values = values
    column.attrs["units"] = target
