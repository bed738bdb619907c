"""Giving a file's columns xdarn's names, such as `value`, `error_std` and `time`.

The user's option `names` comes first, then CF attributes, and then the usual spellings. xdarn's "own" columns
are those whose names have a fixed meaning in an observation Dataset.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.errors import InputError, suggest
from xdarn.io.observations.date_parts import join_date_parts
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.io.observations.time_column import choose_time_column
from xdarn.observations.spellings import (
    ERROR_COLUMNS,
    encode,
    match_name,
    normalised_name,
    own_spelling,
    position_axis,
    position_role,
)

_USUAL_POSITIONS = (
    *("lon", "long", "longitude", "lat", "latitude", "x", "y", "z", "site"),
    *("depth", "height", "altitude", "pressure", "level"),
)
#: xdarn's own columns that have two dimensions.
_MATRICES = ("predicted", "error_covariance")


class _Candidate(NamedTuple):
    """A column that could be one of xdarn's own. Rank 0 is xdarn's spelling, and higher is less usual."""

    rank: int
    name: str


def rename_columns(sheet: Sheet, options: Options) -> None:
    """Drop the ignored columns, rename the others, and give them any units that the user states."""
    sheet.columns = {name: column for name, column in sheet.columns.items() if not options.ignores(name)}
    _apply_column_units(sheet, options)  # by the file's names
    if "predicted" in sheet.columns and sheet.columns["predicted"].values.ndim < 2:
        sheet.rename("predicted", "Predicted")  # a tide or a forecast, not each member's H(x)

    _apply_names_option(sheet, options)
    if not _time_is_settled(sheet, options):
        join_date_parts(sheet, options)
    for name in _MATRICES:
        if name in sheet.columns and sheet.columns[name].values.ndim < 2:
            raise InputError(
                f"{sheet.source}: {name!r} needs two dimensions, so cannot be one column of a table; give it "
                f"in a Dataset or a NetCDF file, or leave it out (--ignore {name})"
            )

    unclaimed = _unclaimed_columns(sheet, options)
    if not _time_is_settled(sheet, options):
        choose_time_column(sheet, options, unclaimed)
    _rename_by_spelling(sheet, unclaimed)
    _apply_column_units(sheet, options)  # by xdarn's names


def _time_is_settled(sheet: Sheet, options: Options) -> bool:
    """Return whether the user, or an earlier opening, has already said which column is the time."""
    return "time" in options.names or (sheet.already_interpreted and "time" in sheet.columns)


def _apply_column_units(sheet: Sheet, options: Options) -> None:
    """Apply the entries of the option `units` that name a column."""
    for key, units in options.units.items():
        name = match_name(key, sheet.columns)
        if name:
            sheet.columns[name].attrs["units"] = units


def _apply_names_option(sheet: Sheet, options: Options) -> None:
    """Rename the columns that the option `names` lists. Another file may have the new name already."""
    for new, wanted in options.names.items():
        old = match_name(wanted, sheet.columns) or match_name(f"obs_{wanted}", sheet.columns)
        if old is None and new not in sheet.columns:
            raise InputError(f"{sheet.source}: has no column {wanted!r}; {suggest(wanted, sheet.columns)}")
        if old is None or old == new:
            continue
        sheet.rename(old, new)

        # If the user says that a "height" is a depth, its attributes must not go on saying otherwise.
        attrs = sheet.columns[new].attrs
        if position_axis(new, {}) and position_role(old, attrs) is not position_role(new, {}):
            for key in ("standard_name", "axis", "positive"):
                attrs.pop(key, None)

    # Errors that the user has named replace those of any other kind.
    if any(name in options.names for name in ERROR_COLUMNS):
        for name in ERROR_COLUMNS:
            if name not in options.names:
                sheet.columns.pop(name, None)


def _unclaimed_columns(sheet: Sheet, options: Options) -> list[str]:
    """Return the columns whose meaning neither the user nor the format has fixed."""
    claimed: set[str | None] = {*options.names, *(sheet.measured or ())}
    claimed |= {
        match_name(name, sheet.columns) for name in options.variables if normalised_name(name) != "value"
    }
    return [name for name in sheet.columns if name not in claimed]


def _rename_by_spelling(sheet: Sheet, unclaimed: list[str]) -> None:
    """Give each of xdarn's own names, other than `time`, to the column that has its most usual spelling."""
    candidates: dict[str, list[_Candidate]] = {}
    for name in unclaimed:
        meaning = own_spelling(name)
        if meaning is None or name not in sheet.columns:  # it may have become `time`
            continue
        own_name, rank = meaning
        if _can_be(own_name, rank, sheet.columns[name]):
            candidates.setdefault(own_name, []).append(_Candidate(rank, name))

    for own_name, ranked in candidates.items():
        best, *others = sorted(ranked)
        if own_name in sheet.columns:
            continue
        has_errors = any(name in sheet.columns for name in ERROR_COLUMNS)
        if (
            own_name in ERROR_COLUMNS and has_errors and best.rank > 0
        ):  # such as a "variance" beside `error_std`
            continue
        if others and others[0].rank == best.rank:
            raise InputError(
                f"{sheet.source}: both {best.name!r} and {others[0].name!r} could be {own_name!r}; choose "
                f"one (--obs-name '{own_name}={best.name}')"
            )
        sheet.rename(best.name, own_name)


def _can_be(own_name: str, rank: int, column: Column) -> bool:
    """Return whether a column's content suits `own_name`, of which its name is the spelling of `rank`."""
    if own_name == "time" or column.dims:
        return False
    if own_name in _MATRICES:
        return column.values.ndim >= 2
    if own_name == "value" and rank > 0:  # an "observation" may be a remark in words
        return column.numeric or column.parse_error is not None
    if own_name == "variable" and rank > 0:  # a "var" of plain numbers names no variables
        return not column.numeric or "flag_meanings" in column.attrs
    return True


def normalise_position_names(sheet: Sheet, options: Options) -> None:
    """Write the usual names of positions in lower case and without `obs_`.

    Any other name is left as it is, since it may be that of a coordinate of the state.
    """
    claimed = {name.casefold() for name in (*options.names, *options.variables, *(sheet.measured or ()))}
    for name in list(sheet.columns):
        new = normalised_name(name)
        if new in _USUAL_POSITIONS and new not in sheet.columns and name.casefold() not in claimed:
            sheet.rename(name, new)


def encode_names(column: Column) -> tuple[np.ndarray, list[str]]:
    """Return a column of names as codes and labels. Numbers become any CF `flag_meanings` of theirs."""
    if not column.numeric or "flag_meanings" not in column.attrs:
        return column.encoded()

    numbers = np.ravel(column.attrs.get("flag_values", ()))
    meanings = str(column.attrs["flag_meanings"]).split()
    names = column.values.astype(float).astype(object)
    for number, meaning in zip(numbers, meanings, strict=False):
        names[column.values == number] = meaning
    return encode(names)
