"""Finding a table's observed values, and bringing them to one row for each observation.

A "long" table has that form already: one column `value`, and usually another that names each row's variable.
In a "wide" table each variable has a column. Those "measured" columns are stacked, one under the other, and
the positions and times are repeated for each.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from xdarn.errors import InputError, warn
from xdarn.grids.units import DELTA, convertible, is_difference
from xdarn.io.observations.date_parts import is_date_part
from xdarn.io.observations.instruments import is_instrument_column
from xdarn.io.observations.naming import encode_names
from xdarn.io.observations.options import Options
from xdarn.io.observations.quality import is_flag
from xdarn.io.observations.sheet import Column, Sheet, SheetRows, find_names, format_names, repeated_texts
from xdarn.io.observations.uncertainty import error_std_of, find_error_columns, name_errors_of_value
from xdarn.observations.spellings import OWN_COLUMNS, describes_platform, is_operator_input, match_name

#: The attributes that `value` keeps, if all the stacked columns agree on them.
_SHARED_ATTRIBUTES = ("standard_name", "long_name", "cell_methods", "positive")


def find_measured_columns(sheet: Sheet, options: Options) -> list[str]:
    """Return the columns of a wide sheet that hold observed values."""
    if options.variables:
        return find_names(options.variables, sheet.measured or list(sheet.columns), sheet.source)

    no_values = (
        f"{sheet.source}: no column 'value' among {format_names(sheet.columns)}; name the column of values "
        "(--obs-name value=NAME), or those of each variable (--obs-variable NAME)"
    )
    if "variable" in sheet.columns or "units" in sheet.columns:  # then it is long, but lacks `value`
        raise InputError(no_values)

    candidates = sheet.measured or [name for name in sheet.columns if _may_be_measured(name, sheet, options)]
    error_columns = {error.name for error in find_error_columns(sheet, candidates).values()}
    measured = []
    parse_errors = []
    for name in candidates:
        if name not in sheet.columns or name in error_columns:
            continue
        parse_error = sheet.columns[name].parse_error
        if parse_error:
            parse_errors.append(parse_error)
        else:
            measured.append(name)

    if not measured:
        raise InputError(parse_errors[0] if parse_errors else no_values)
    for parse_error in parse_errors:
        warn(f"{parse_error}; the column was not read as observations")
    return measured


def _may_be_measured(name: str, sheet: Sheet, options: Options) -> bool:
    """Return whether a column is of numbers, or nearly, and has no other evident purpose."""
    column = sheet.columns[name]
    if not column.numeric and column.parse_error is None:
        return False
    if column.dims or column.values.dtype == bool:
        return False
    if name in OWN_COLUMNS or name in options.names or match_name(name, options.accept):
        return False
    return not (
        sheet.is_position(name)
        or describes_platform(name)
        or is_instrument_column(name, column.values)
        or is_operator_input(name, sheet.columns)
        or (is_date_part(name) and "time" in sheet.columns)
        or is_flag(name, column.attrs, column.values, sheet.columns)
    )


def long_rows(sheet: Sheet) -> SheetRows:
    """Return the rows of a long sheet, whose column `value` must have its `status`."""
    if "variable" in sheet.columns:
        variable, names = encode_names(sheet.columns.pop("variable"))
    else:
        variable = np.zeros(len(sheet), np.intp)
        names = [""]

    name_errors_of_value(sheet)
    value = sheet.columns["value"]
    if value.units and "units" not in sheet.columns:
        sheet.columns["units"] = repeated_texts([_units_of(value)], len(sheet))
    assert value.status is not None
    return SheetRows(sheet=sheet, status=value.status, variable=variable, file_names=names)


def stacked_rows(sheet: Sheet, measured: list[str]) -> SheetRows:
    """Return all the rows of the first measured column, then all those of the second, and so on."""
    if len(measured) > 1 and ("predicted" in sheet.columns or "error_covariance" in sheet.columns):
        raise InputError(f"{sheet.source}: 'predicted' and 'error_covariance' need one column 'value'")
    size = len(sheet)
    stacked = [sheet.columns[name] for name in measured]

    # Values and their errors are stacked or left out. Every other column is repeated for each variable.
    all_measured = [*measured, *(sheet.measured or ())]
    error_columns = find_error_columns(sheet, all_measured)
    not_repeated = {*all_measured, *(error.name for error in error_columns.values()), "variable"}
    columns = {
        name: column.with_values(np.tile(column.values, len(measured)))
        for name, column in sheet.columns.items()
        if name not in not_repeated
    }

    columns["value"] = Column(np.concatenate([column.values for column in stacked]), _shared_attrs(stacked))
    if any(column.units for column in stacked) and "units" not in columns:
        columns["units"] = repeated_texts([_units_of(sheet.columns[name], name) for name in measured], size)

    errors = [error_std_of(sheet, name, error_columns.get(name)) for name in measured]
    if any(error is not None for error in errors):
        blank = Column(np.full(size, np.nan))
        filled = [blank if error is None else error for error in errors]
        columns.pop("error_variance", None)
        columns["error_std"] = Column(np.concatenate([error.values for error in filled]))
        columns["error_units"] = repeated_texts([error.units for error in filled], size)

    return SheetRows(
        sheet=replace(sheet, columns=columns),
        status=np.concatenate([np.asarray(column.status) for column in stacked]),
        variable=np.repeat(np.arange(len(measured)), size),
        file_names=measured,
    )


def _shared_attrs(columns: list[Column]) -> dict[str, Any]:
    """Return those of the `_SHARED_ATTRIBUTES` that are the same in all the columns."""
    first = columns[0].attrs
    shared = {}
    for key in _SHARED_ATTRIBUTES:
        if key in first and all(column.attrs.get(key) == first[key] for column in columns):
            shared[key] = first[key]
    return shared


def _units_of(column: Column, name: str = "") -> str:
    """Return a measured column's units, as "delta_degC" and the like if it holds differences of temperature.

    The column's name and attributes, which say so, may be lost in stacking.
    """
    if column.units and is_difference(column.attrs, name) and convertible(column.units, "K"):
        return DELTA + column.units.removeprefix(DELTA)
    return column.units
