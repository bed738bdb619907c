"""Turning the columns that must hold numbers into floats, with NaN for their fill values.

`fills.py` recognises fill values. This file decides which of its rules apply to which column. If the user
has listed the fill values in the option `missing`, none is guessed.
"""

from __future__ import annotations

import numpy as np

from xdarn.errors import InputError
from xdarn.io.observations import fills
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Sheet, SheetRows
from xdarn.io.observations.uncertainty import find_error_columns
from xdarn.observations.columns import is_live_row
from xdarn.observations.spellings import encode, is_operator_input, normalised_name, position_axis

#: A smaller fill value does not apply to times: where 0 means no value, hour 0 is still a time.
_SMALLEST_FILL_IN_TIME = 999
#: No smaller fill value is guessed in a vertical position: a mast or a float may well be at 99 or 999 m.
_SMALLEST_GUESS_IN_POSITION = 9999


def may_guess_fills(sheet: Sheet, options: Options) -> bool:
    """Return whether fill values are to be recognised by their looks, as the user has not listed them."""
    return options.fills is None and not sheet.fills_known


def convert_numeric_columns(sheet: Sheet, measured: list[str], options: Options) -> None:
    """Convert in place the `measured` values, their errors, their positions and whatever H reads."""
    errors = {"error_std", "error_variance"}
    errors |= {error.name for error in find_error_columns(sheet, measured).values()}

    for name, column in sheet.columns.items():
        axis = None if column.dims else position_axis(name, column.attrs)
        if name in measured or name in errors or axis in ("longitude", "latitude"):
            _convert_to_floats(sheet, name, options, is_error=name in errors)
        elif not column.numeric:
            is_name_of_place = normalised_name(name) in ("site", "location")
            if axis and column.parse_error and not is_name_of_place:
                raise InputError(column.parse_error)
        elif name == "predicted" and not axis:
            column.values = np.where(_is_fill(column.values, sheet, options), np.nan, column.values)
        elif axis or column.dims or is_operator_input(name, sheet.columns):
            blank_coordinate_fills(sheet, name, options)


def _convert_to_floats(sheet: Sheet, name: str, options: Options, is_error: bool) -> None:
    """Convert one column, and any errors that came with it.

    An error outside its valid range becomes NaN. Such a value stays, and is later marked as rejected.
    """
    column = sheet.columns[name]
    values = _as_numbers(sheet, name)
    missing = _is_fill(values, sheet, options)
    if is_error:
        missing |= fills.outside_valid_range(column.with_values(values))
        if may_guess_fills(sheet, options):
            missing |= fills.equals_any(values, fills.FILLS_IN_ERRORS)
    column.values = values.astype(float)
    column.values[missing] = np.nan

    if column.error_std is not None:
        column.error_std = np.where(_is_fill(column.error_std, sheet, options), np.nan, column.error_std)


def _as_numbers(sheet: Sheet, name: str) -> np.ndarray:
    """Return a column's numbers, which may be written as text. Refuse it if a cell is not a number."""
    column = sheet.columns[name]
    if column.numeric:
        return column.values
    if column.parse_error:
        raise InputError(column.parse_error)

    codes, labels = encode(column.values)
    numbers = np.empty(len(labels))
    for code, label in enumerate(labels):
        try:
            numbers[code] = float(label or "nan")
        except ValueError:
            row = sheet.describe_row(int((codes == code).argmax()))
            raise InputError(
                f"{sheet.source}, {row}: {name!r} holds {label!r}, which is not a number; correct it, or "
                "name it in missing (--missing)"
            ) from None
    return numbers[codes]


def _stated_fills(sheet: Sheet, options: Options) -> list[float]:
    """Return the fill values that the user lists, or else those that the file's header does."""
    return sheet.declared_fills if options.fills is None else options.fills


def _is_fill(values: np.ndarray, sheet: Sheet, options: Options) -> np.ndarray:
    is_fill = fills.equals_any(values, _stated_fills(sheet, options))
    if may_guess_fills(sheet, options):
        is_fill |= fills.is_usual_fill(values)
    return is_fill


def blank_coordinate_fills(sheet: Sheet, name: str, options: Options) -> None:
    """Put NaN for fills and invalid values in a numeric column of positions or times, or one that H reads.

    Fills are guessed more warily here than among values, since a level of -999 m, say, may be real.
    """
    column = sheet.columns[name]
    values = column.values
    stated = _stated_fills(sheet, options)
    if name == "time":
        stated = [fill for fill in stated if abs(fill) >= _SMALLEST_FILL_IN_TIME]
    missing = fills.equals_any(values, stated) | fills.outside_valid_range(column)

    if may_guess_fills(sheet, options):
        missing |= fills.is_fill_in_coordinate(values)
        if position_axis(name, column.attrs) == "vertical" and not column.dims:
            remaining = np.where(missing, np.nan, values)
            what = f"{sheet.source}: {name!r}"
            missing |= fills.find_isolated_fills(remaining, what, smallest=_SMALLEST_GUESS_IN_POSITION)

    if missing.any():
        sheet.columns[name] = column.with_values(np.where(missing, np.nan, values))


def blank_isolated_values(rows: SheetRows) -> None:
    """Put NaN for numbers like 999.9 that lie far from the other values of the same variable and units."""
    columns = rows.sheet.columns
    values = columns["value"].values
    is_live = is_live_row(rows.status)
    suspects = np.flatnonzero(fills.is_possible_fill(values) & is_live)
    if not len(suspects):
        return

    if "units" in columns:
        unit_codes, units = encode(columns["units"].values)
    else:
        unit_codes = np.zeros_like(rows.variable)
        units = [""]

    suspect_groups = set(zip(rows.variable[suspects].tolist(), unit_codes[suspects].tolist(), strict=True))
    for variable, unit in sorted(suspect_groups):
        in_group = (rows.variable == variable) & (unit_codes == unit) & is_live
        what = f"{rows.sheet.source}: {rows.file_names[variable] or 'value'!r}"
        is_fill = fills.find_isolated_fills(np.where(in_group, values, np.nan), what, units=units[unit])
        values[is_fill] = np.nan
