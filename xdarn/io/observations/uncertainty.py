"""Finding the observation errors: which column holds them, whether they are variances, and their units.

The "measured" columns are those that hold observed values. The errors' units are gathered in the column
`error_units`, always as those of a standard deviation, until they can be converted to the values' units.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from xdarn.errors import InputError, warn
from xdarn.flags import Status
from xdarn.grids.units import convert, convertible, is_salinity, root_units
from xdarn.io.observations.options import EVERY, Options, StatedError
from xdarn.io.observations.sheet import Column, Sheet, SheetRows, repeated_texts
from xdarn.observations.columns import is_live_row
from xdarn.observations.spellings import ERROR_COLUMNS, decode, encode, normalised_name
from xdarn.observations.table import signed_root

#: Names that do not say whether they are of a standard deviation or of a variance.
_BARE_ERROR_NAMES = ("error", "err", "errors", "observation_error")
_VARIANCE_WORDS = "error_variance|error_var|err_var|variance"
_DEVIATION_WORDS = (
    "error_std|error_sd|err_std|std_error|std_err|stderr|standard_error|standard_deviation|standard_dev"
    "|std_dev|std|sd|stdev|stddev|sigma|uncertainty|unc|error|err"
)
#: The name of one variable's errors, such as temp_std, temp_variance or error_temp.
_ERROR_OF_VARIABLE = re.compile(
    rf"(?P<before>.+?)_(?:(?P<variance>{_VARIANCE_WORDS})|{_DEVIATION_WORDS})|(?:error|err)_(?P<after>.+)"
)
#: GHRSST's errors, each with the variable that it belongs to.
_GHRSST_ERRORS = {"sses_standard_deviation": "sea_surface_temperature", "analysis_error": "analysed_sst"}


class ErrorColumn(NamedTuple):
    """The column that holds a measured column's errors."""

    name: str
    is_variance: bool


def rename_bare_error(sheet: Sheet, options: Options) -> None:
    """Rename a column called just "error" to `error_std` or `error_variance`. Systems differ in which it is.

    If the file does not say which, and the user gives no errors, it is refused.
    """
    name = next((name for name in sheet.columns if normalised_name(name) in _BARE_ERROR_NAMES), None)
    if name is None or _has_errors(sheet) or EVERY in options.error_std:
        return

    kind = _kind_of_error(sheet.columns[name], sheet.columns.get("value"))
    if kind is not None:
        sheet.rename(name, kind)
    elif not options.error_std:
        raise InputError(
            f"{sheet.source}: is {name!r} a standard deviation or a variance? Rename it, or say which "
            f"(--obs-name 'error_std={name}' or --obs-name 'error_variance={name}')"
        )


def _has_errors(sheet: Sheet) -> bool:
    return any(name in sheet.columns for name in ERROR_COLUMNS)


def _kind_of_error(error: Column, value: Column | None) -> str | None:
    """Return "error_std" or "error_variance" if a column's description or units tell which, else None."""
    description = f"{error.attrs.get('standard_name', '')} {error.attrs.get('long_name', '')}".casefold()
    if "variance" in description:
        return "error_variance"
    if re.search("standard.(deviation|error)", description):
        return "error_std"

    # Squared units show a variance. The values' own units show nothing, since variances are given them too.
    if value is None or not value.units or convertible(error.units, value.units):
        return None
    root = root_units(error.units)
    return "error_variance" if root and convertible(root, value.units) else None


def find_error_columns(sheet: Sheet, names: list[str]) -> dict[str, ErrorColumn]:
    """Return the column of errors of each of the columns `names` that has one of its own.

    One with the CF standard name "... standard_error" comes first, and then one that is named after it.
    """
    measured = {name: sheet.columns[name] for name in names if name in sheet.columns}
    by_spelling = {normalised_name(column.original_name(name)): name for name, column in measured.items()}
    by_spelling |= {normalised_name(name): name for name in measured}

    by_name: dict[str, list[ErrorColumn]] = {}
    by_standard_name: dict[str, list[ErrorColumn]] = {}
    for name, column in sheet.columns.items():
        if column.dims or not (column.numeric or column.parse_error):
            continue

        spelling, is_named_variance = _variable_in_error_name(name)
        subject = by_spelling.get(spelling)
        if subject:
            is_variance = is_named_variance or _kind_of_error(column, measured[subject]) == "error_variance"
            by_name.setdefault(subject, []).append(ErrorColumn(name, is_variance))
        for subject in _subjects_of_standard_error(name, sheet, measured):
            by_standard_name.setdefault(subject, []).append(ErrorColumn(name, is_variance=False))

    # The scatter about a mean (temp_sd) gives way to a column that calls itself an error or an uncertainty.
    def calls_itself_error(error: ErrorColumn) -> bool:
        return re.search("err|unc", error.name.casefold()) is not None

    candidates = by_name | by_standard_name
    return {subject: max(errors, key=calls_itself_error) for subject, errors in candidates.items()}


def _variable_in_error_name(name: str) -> tuple[str, bool]:
    """Return the variable whose errors a column is named as, or "", and whether it is named as a variance."""
    if name in _GHRSST_ERRORS:
        return _GHRSST_ERRORS[name], False
    parts = _ERROR_OF_VARIABLE.fullmatch(normalised_name(name))
    if parts is None:
        return "", False
    return parts["before"] or parts["after"], bool(parts["variance"])


def _subjects_of_standard_error(name: str, sheet: Sheet, measured: dict[str, Column]) -> list[str]:
    """Return the measured columns whose error a column is by its standard name "<quantity> standard_error".

    They are those that list it as ancillary or, if no column does, the only one of that quantity.
    """
    quantity, _, modifier = str(sheet.columns[name].attrs.get("standard_name")).rpartition(" ")
    if modifier != "standard_error":
        return []
    if any(name in column.ancillaries for column in sheet.columns.values()):
        return [key for key, column in measured.items() if name in column.ancillaries]
    of_quantity = [key for key, column in measured.items() if column.attrs.get("standard_name") == quantity]
    return of_quantity if len(of_quantity) == 1 else []


def _normalised_error(error: Column, is_variance: bool, value: Column) -> Column:
    """Return errors as one standard deviation or its square, labelled with the units of the former.

    CF's `standard_error_multiplier` says that a column holds several standard deviations.
    """
    units = error.units
    if is_variance and units != value.units:
        units = root_units(units)
        if units == "1" and not convertible(units, value.units):
            units = ""

    values = error.values
    multiplier = np.ravel(error.attrs.get("standard_error_multiplier", 1))[0]
    if multiplier != 1:
        power = 2 if is_variance else 1
        values = values / float(multiplier) ** power
    return Column(values, error.attrs | {"units": units})


def name_errors_of_value(sheet: Sheet) -> None:
    """Give the errors of the one column `value` xdarn's name, and move their units to `error_units`."""
    columns = sheet.columns
    error = find_error_columns(sheet, ["value"]).get("value")
    if error is not None and not _has_errors(sheet):
        columns["error_variance" if error.is_variance else "error_std"] = columns.pop(error.name)

    for name in ERROR_COLUMNS:
        if name not in columns:
            continue
        columns[name] = _normalised_error(
            columns[name], is_variance=name != "error_std", value=columns["value"]
        )
        units = columns[name].attrs.pop("units")
        if units and "error_units" not in columns:
            columns["error_units"] = repeated_texts([units], len(sheet))


def error_std_of(sheet: Sheet, name: str, error: ErrorColumn | None) -> Column | None:
    """Return the standard deviations of one measured column: its own, or else those of the whole row."""
    value = sheet.columns[name]
    if value.error_std is not None:
        return Column(value.error_std)

    if error is None:
        if "error_std" in sheet.columns:
            error = ErrorColumn("error_std", is_variance=False)
        elif "error_variance" in sheet.columns:
            error = ErrorColumn("error_variance", is_variance=True)
        else:
            return None
    column = _normalised_error(sheet.columns[error.name], error.is_variance, value)
    return column.with_values(signed_root(column.values)) if error.is_variance else column


def apply_error_option(rows: SheetRows, options: Options) -> None:
    """Replace the errors of the rows that the option `error_std` covers. The others keep the file's."""
    codes, entries = rows.entries_of(options.error_std)
    is_stated = np.array([entry is not None for entry in entries], bool)
    if not is_stated.any():
        return

    columns = rows.sheet.columns
    is_replaced = is_stated[codes]
    if "error_covariance" in columns and not is_replaced.all():
        raise InputError(
            f"{rows.sheet.source}: error_std must cover every variable to replace 'error_covariance'"
        )
    columns.pop("error_covariance", None)
    variance = columns.pop("error_variance", None)
    if "error_std" in columns:
        file_errors = columns["error_std"].values
    elif variance is not None:
        file_errors = signed_root(variance.values)
    else:
        file_errors = np.full(len(rows.status), np.nan)
    file_units = columns["error_units"].values if "error_units" in columns else ""

    stated = [entry or StatedError(np.nan, "") for entry in entries]
    stated_errors = np.array([error.size for error in stated])[codes]
    fractions = np.array([error.fraction for error in stated])[codes]
    if fractions.any():
        stated_errors = _with_relative_part(stated_errors, fractions, rows)
    stated_units = decode(codes, [error.units for error in stated])
    _warn_of_ambiguous_percent(stated_units, rows)
    columns["error_std"] = Column(np.where(is_replaced, stated_errors, file_errors))
    columns["error_units"] = Column(np.where(is_replaced, stated_units, file_units))


def _with_relative_part(constant: np.ndarray, fractions: np.ndarray, rows: SheetRows) -> np.ndarray:
    """Return the errors `constant + fractions * |value|`. Refuse a value that would have no error at all."""
    values = rows.sheet.columns["value"].values
    is_relative = (fractions > 0) & np.isfinite(values)
    errors = constant + fractions * np.where(is_relative, np.abs(values), 0.0)

    is_exact = np.flatnonzero(is_relative & (errors == 0) & is_live_row(rows.status))
    if len(is_exact):
        name = rows.state_names[rows.variable[is_exact[0]]] or "value"
        raise InputError(
            f"{rows.sheet.source}: {name!r} has a value of 0, of which a percentage is no error at all; "
            "add a constant to error_std, as in '10% of value + 0.05'"
        )
    return np.where(errors > 0, errors, np.nan)


def _warn_of_ambiguous_percent(error_units: np.ndarray, rows: SheetRows) -> None:
    """Warn of an error such as "10%" for values without units. It is a unit, but may be meant as a share."""
    is_ambiguous = (error_units == "%") & is_live_row(rows.status)
    if is_ambiguous.any() and "units" in rows.sheet.columns:
        codes, units = rows.sheet.columns["units"].encoded()
        is_ambiguous &= np.array([not text for text in units])[codes]
    if is_ambiguous.any():
        warn(
            f"{rows.sheet.source}: error_std is in % but the values state no units, so it is taken as an "
            "absolute error in percentage points. For a relative error write it as in '10% of value'; "
            "otherwise give the values' units (--units)"
        )


def convert_errors_to_value_units(rows: SheetRows) -> None:
    """Convert the errors wherever both their units and the values' are known.

    `error_units` stays only for rows whose values state no units, and is used once the state's are known.
    """
    columns = rows.sheet.columns
    name = next((name for name in ERROR_COLUMNS if name in columns), None)
    if name is None or "error_units" not in columns:
        return

    error_codes, error_units = encode(columns.pop("error_units").values)
    if "units" in columns:
        value_codes, value_units = columns["units"].encoded()
    else:
        value_codes = np.zeros_like(error_codes)
        value_units = [""]

    factor: np.ndarray = np.ones(len(rows.status))
    is_unconverted = np.zeros(len(rows.status), bool)
    pair_of_row = error_codes * len(value_units) + value_codes
    for pair in np.flatnonzero(np.bincount(pair_of_row)):
        error_code, value_code = divmod(pair, len(value_units))
        from_units = error_units[error_code]
        to_units = value_units[value_code]
        if not from_units:
            continue

        has_pair = pair_of_row == pair
        # Units that cannot be converted are no fault in variables that were not asked for.
        if not to_units or (rows.status[has_pair] == Status.OTHER_VARIABLE).all():
            is_unconverted |= has_pair
        elif from_units != to_units:
            for variable in np.flatnonzero(np.bincount(rows.variable[has_pair])):
                selected = has_pair & (rows.variable == variable)
                factor[selected] = _conversion_factor(rows, int(variable), from_units, to_units)

    if is_unconverted.any():
        columns["error_units"] = Column(np.where(is_unconverted, decode(error_codes, error_units), ""))
    if name == "error_variance":
        factor = factor**2
    elif name == "error_covariance":
        factor = np.outer(factor, factor)
    columns[name] = columns[name].with_values(columns[name].values * factor)


def _conversion_factor(rows: SheetRows, variable: int, from_units: str, to_units: str) -> np.ndarray:
    """Return the factor that converts a standard deviation of one variable. No offset applies to an error."""
    file_name = rows.file_names[variable]
    state_name = rows.state_names[variable]
    salinity = is_salinity(state_name, rows.sheet.columns["value"].attrs) or is_salinity(file_name, {})
    what = f"{rows.sheet.source}: error_std of {state_name or 'value'!r}"
    return convert(1.0, from_units, to_units, difference=True, salinity=salinity, what=what)
