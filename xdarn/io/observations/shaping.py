"""From a `Sheet`, the columns of a file as they stand, to an observation Dataset with the options applied.

The steps are the same for every format, and `shape_sheet` lists them. A sheet is "long" if it has one column
`value`, and "wide" if each variable has a column. The columns of observed values are the "measured" ones.

Each observed variable has two names: `rows.file_names` has what it is called in the file, and
`rows.state_names` what the state calls it. `rows.variable` is each row's index into both.
"""

from __future__ import annotations

import os
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.grids.units import DELTA
from xdarn.io.observations import archives, fills, positions
from xdarn.io.observations.instruments import read_instruments
from xdarn.io.observations.missing import blank_isolated_values, convert_numeric_columns, may_guess_fills
from xdarn.io.observations.naming import normalise_position_names, rename_columns
from xdarn.io.observations.options import Options
from xdarn.io.observations.platforms import add_platform
from xdarn.io.observations.quality import pop_status, rejected_rows
from xdarn.io.observations.sheet import Column, Sheet, SheetRows
from xdarn.io.observations.stacking import find_measured_columns, long_rows, stacked_rows
from xdarn.io.observations.time_column import convert_time_column
from xdarn.io.observations.uncertainty import (
    apply_error_option,
    convert_errors_to_value_units,
    rename_bare_error,
)
from xdarn.observations.columns import mark_excluded
from xdarn.observations.spellings import (
    OWN_COLUMNS,
    affects_operator,
    decode,
    implied_standard_name,
    match_name,
)

#: The first `flag_meanings` of a `status` that xdarn wrote.
_OWN_STATUS_MEANINGS = "used missing_value"
#: The attributes of a column that go into the Dataset.
_KEPT_ATTRIBUTES = (
    *("units", "long_name", "standard_name", "axis", "positive", "negative", "modulo"),
    *("units_metadata", "cell_methods", "bounds"),
    *("flag_values", "flag_masks", "flag_meanings"),
)


class ShapedSheet(NamedTuple):
    """The observations of one sheet."""

    #: A Dataset for each group of variables that share their positions. There is usually one.
    parts: list[xr.Dataset]
    #: What an option may name in this sheet: its columns, its variables and its file,
    known_names: set[str]
    #: and for each option that takes instruments, those that it may name.
    known_instruments: dict[str, set[str]]
    #: Whether the file holds whatever was observed, so that a state may well lack some of its variables.
    holds_all_variables: bool


def shape_sheet(sheet: Sheet, options: Options, *, from_file: bool) -> ShapedSheet:
    """Interpret a sheet, which is changed on the way.

    `from_file` is false for a Dataset, whose names of positions and whose `status` are taken as they are.
    """
    if "status" in sheet.columns:
        meanings = str(sheet.columns["status"].attrs.get("flag_meanings"))
        sheet.already_interpreted = _OWN_STATUS_MEANINGS in meanings
    if not sheet.already_interpreted:
        archives.apply_conventions(sheet)

    # Which column is which.
    known_names = set(sheet.columns)
    rename_columns(sheet, options)
    if from_file:
        normalise_position_names(sheet, options)
    rename_bare_error(sheet, options)
    known_names |= {*sheet.columns, *_names_of_file(sheet)}

    # What the columns hold.
    convert_time_column(sheet, options)
    status = pop_status(sheet, options, trusted=not from_file)
    is_long = "value" in sheet.columns
    measured = ["value"] if is_long else find_measured_columns(sheet, options)
    convert_numeric_columns(sheet, measured, options)
    if not sheet.already_interpreted:
        archives.remove_ghrsst_bias(sheet, measured)
    add_platform(sheet, measured)
    # No measured column may be taken for a position or a flag later on, even one that is not read.
    sheet.measured = None if is_long else [*measured, *(sheet.measured or ())]

    # One row for each observation.
    parts = []
    known_instruments: dict[str, set[str]] = defaultdict(set)
    # Raw and adjusted variables (Argo's TEMP and TEMP_ADJUSTED) each have their own positions.
    for group in positions.group_by_adjustment(sheet, measured):
        rows = _screened_rows(sheet.copy(), group, status, options)
        rows.reserved_names = known_names  # in an option, these mean a column or a file, never an instrument

        # The options `variables` and `instrument` name instruments as the file does. The other options name
        # them as they are once `instrument` has replaced them.
        read_instruments(rows, [sheet.columns[name] for name in group], options)
        if is_long:
            known_instruments["variables"].update(rows.instruments)
        known_instruments["instrument"].update(rows.instruments)
        _apply_variables_option(rows, options, is_long)
        _apply_instrument_option(rows, options)
        for option in ("error_std", "units", "passive"):
            known_instruments[option].update(rows.instruments)

        standard_names = [sheet.columns[name].attrs.get("standard_name") for name in group]
        _keep_standard_names(rows, standard_names, options)
        _apply_units_option(rows, options)
        if may_guess_fills(sheet, options):
            blank_isolated_values(rows)
        apply_error_option(rows, options)
        convert_errors_to_value_units(rows)
        _apply_passive_option(rows, options)
        parts.append(_to_dataset(rows))
        known_names |= {*rows.file_names, *rows.state_names}

    return ShapedSheet(
        parts=parts,
        known_names=known_names,
        known_instruments=known_instruments,
        holds_all_variables=sheet.holds_all_variables or not is_long,
    )


def _screened_rows(sheet: Sheet, measured: list[str], status: np.ndarray, options: Options) -> SheetRows:
    """Return the rows of measured columns that share their positions, with the quality flags applied.

    `status` is the file's own for each row of the sheet, and outranks that of a single column.
    """
    # Where two columns give the same position, such as PRES and PRES_ADJUSTED, one of them is set aside.
    outranked = positions.find_outranked(sheet, measured, options)
    rejected = rejected_rows(sheet, measured, options, outranked_positions=outranked)
    positions.rename_positions(sheet, measured, outranked)

    for name in measured:
        column = sheet.columns[name]
        if column.status is None:
            column.status = status.copy()
        else:
            column.status = np.where(status != Status.USED, status, column.status)
        mark_excluded(
            column.status, rejected[name] | fills.outside_valid_range(column), Status.SOURCE_REJECTED
        )

    if measured == ["value"]:
        return long_rows(sheet)
    return stacked_rows(sheet, measured)


def _apply_variables_option(rows: SheetRows, options: Options, is_long: bool) -> None:
    """Fill in `rows.state_names`, and mark the rows that were not asked for.

    A wide sheet has a column for each variable, and the option has already chosen among those. A long sheet
    has one column of values, and there the option may name instruments too:

        ["temp"]           use the rows of the variable temp
        {"temp": "t"}      the same, as observations of the state's t
        ["argo"]           use the rows of the instrument argo, whose variables keep their names
        {"avhrr": "sst"}   use the rows of the instrument avhrr, as observations of the state's sst
    """
    default_names = [rows.sheet.state_names.get(name, name) for name in rows.file_names]
    rows.state_names = list(default_names)
    if not options.variables:
        return
    instrument_keys = rows.instrument_keys(options.variables) if is_long else []

    if rows.file_names == [""]:
        # The file names no variable, so a single entry says which it holds, unless it names an instrument
        # that only some of the rows have.
        is_single = len(options.variables) == 1
        if is_single and len(set(instrument_keys)) <= 1:
            rows.file_names = list(options.variables)
            rows.state_names = list(options.variables.values())
            return
        if not any(instrument_keys):
            raise InputError(f"{rows.sheet.source}: has no column 'variable' to choose several variables by")

    is_wanted = []
    for i, file_name in enumerate(rows.file_names):
        key = match_name(file_name, options.variables) or match_name(default_names[i], options.variables)
        is_wanted.append(key is not None)
        rows.state_names[i] = options.variables[key] if key else file_name

    # The rows of a chosen instrument become variables of their own, since the state's name may differ.
    for instrument, key in enumerate(instrument_keys):
        if key is None:
            continue
        of_instrument = rows.instrument == instrument
        for variable in np.unique(rows.variable[of_instrument]):
            if options.variables[key] != key:
                state_name = options.variables[key]
            elif is_wanted[variable]:  # the instrument is only listed, so its variables are named as usual
                state_name = rows.state_names[variable]
            else:
                state_name = default_names[variable]
            is_moved = of_instrument & (rows.variable == variable)
            rows.variable = np.where(is_moved, len(rows.file_names), rows.variable)
            rows.file_names = [*rows.file_names, rows.file_names[variable]]
            rows.state_names.append(state_name)
            is_wanted.append(True)

    mark_excluded(rows.status, ~np.array(is_wanted, bool)[rows.variable], Status.OTHER_VARIABLE)


def _apply_instrument_option(rows: SheetRows, options: Options) -> None:
    """Replace the instruments of the rows that the option `instrument` covers."""
    # The option's entry for row i is entries[codes[i]].
    codes, entries = rows.entries_of(options.instrument, *_names_of_file(rows.sheet))
    is_stated = np.array([name is not None for name in entries], bool)
    if not is_stated.any():
        return

    names = [*rows.instruments, *(name or "" for name in entries)]
    index = np.where(is_stated[codes], len(rows.instruments) + codes, rows.instrument)
    in_use, rows.instrument = np.unique(index, return_inverse=True)
    rows.instruments = [names[i] for i in in_use]


def _keep_standard_names(rows: SheetRows, of_measured: list[str | None], options: Options) -> None:
    """Add the column `standard_name` if H depends on one that stacking or renaming would lose.

    That a wind is eastward, for instance, decides whether it is rotated to the model's grid. `of_measured`
    has the attribute `standard_name` of each measured column.
    """
    columns = rows.sheet.columns
    if "standard_name" in columns or options.ignores("standard_name"):
        return
    if len(of_measured) != len(rows.file_names):  # all the variables of a long sheet share its one column
        of_measured = of_measured * len(rows.file_names)

    standard_names = []
    for stated, (file_name, state_name) in zip(of_measured, rows.variable_names, strict=True):
        if stated:
            standard_names.append(str(stated))
        elif file_name != state_name:
            standard_names.append(implied_standard_name(file_name))
        else:
            standard_names.append("")

    attribute_says_all = set(standard_names) == {columns["value"].attrs.get("standard_name")}
    if any(map(affects_operator, standard_names)) and not attribute_says_all:
        columns["standard_name"] = Column(decode(rows.variable, standard_names))


def _apply_units_option(rows: SheetRows, options: Options) -> None:
    """Replace the units of the rows that the option `units` covers."""
    codes, stated = rows.entries_of(options.units)
    is_stated = np.array([units is not None for units in stated], bool)
    if not is_stated.any():
        return

    columns = rows.sheet.columns
    from_file = columns["units"].values if "units" in columns else ""
    from_option = decode(codes, [units or "" for units in stated])
    columns["units"] = Column(np.where(is_stated[codes], from_option, from_file).astype(object))


def _names_of_file(sheet: Sheet) -> tuple[str, ...]:
    """Return the ways in which the options `passive` and `instrument` may name the sheet's file."""
    return sheet.source, os.path.basename(sheet.source), os.path.join(os.curdir, sheet.source)


def _apply_passive_option(rows: SheetRows, options: Options) -> None:
    """Mark the rows whose instrument, variable or file the option `passive` names."""
    passive = dict.fromkeys(options.passive, True)
    codes, entries = rows.entries_of(passive, *_names_of_file(rows.sheet))
    is_passive = np.array([entry is not None for entry in entries], bool)
    mark_excluded(rows.status, is_passive[codes], Status.PASSIVE)


def _to_dataset(rows: SheetRows) -> xr.Dataset:
    """Return the finished observations, with xdarn's own columns first."""
    columns = rows.sheet.columns
    _tidy_units(columns)
    if any(rows.state_names):
        columns["variable"] = Column(decode(rows.variable, rows.state_names))
    if any(rows.instruments):
        columns["instrument"] = Column(
            decode(rows.instrument, rows.instruments), {"long_name": "kind of sensor"}
        )
    else:
        columns.pop("instrument", None)
    rows.status[~np.isfinite(columns["value"].values)] = Status.MISSING_VALUE
    columns["status"] = Column(rows.status.astype(np.int8), Status.attributes())

    names = [name for name in OWN_COLUMNS if name in columns]
    # These three are dimensions: `obs_2` is the second one of `error_covariance`.
    names += [name for name in columns if name not in (*OWN_COLUMNS, "obs", "obs_2", "member")]
    # NetCDF allows no "/" in a name, which a variable from a group has.
    dataset = xr.Dataset({name.replace("/", "_"): _to_variable(name, columns[name]) for name in names})

    column_dims = {dim for column in columns.values() for dim in column.dims}
    dropped_dims = column_dims - set(dataset.dims)
    extras = {
        name: extra
        for name, extra in rows.sheet.extras.items()
        if name not in dataset.variables and dropped_dims.isdisjoint(extra.dims)
    }
    dataset = dataset.assign(extras)
    dataset.encoding["source"] = rows.sheet.source
    return dataset


def _tidy_units(columns: dict[str, Column]) -> None:
    """Drop a blank column `units`. If all rows have the same units, give `value` the attribute too."""
    if "units" not in columns:
        return
    codes, units = columns.pop("units").encoded()
    columns["value"].attrs.pop("units", None)
    if any(units):
        columns["units"] = Column(decode(codes, units))
    if len(units) == 1 and units[0]:
        # The column marks a temperature difference by a prefix, as in "delta_degC", which CF does not allow.
        columns["value"].attrs["units"] = units[0].removeprefix(DELTA)


def _to_variable(name: str, column: Column) -> xr.Variable:
    """Return a column as a variable whose first dimension is `obs`, or for `predicted` is `member`."""
    if name == "predicted":
        dims: tuple[str, ...] = ("member", "obs")
    elif name == "error_covariance":
        dims = ("obs_2", "obs")
    else:
        dims = (*column.dims, "obs")

    attrs = {key: column.attrs[key] for key in _KEPT_ATTRIBUTES if key in column.attrs}
    encoding = {}
    if notes.CALENDAR_UNSTATED in column.attrs:
        encoding[notes.CALENDAR_UNSTATED] = column.attrs[notes.CALENDAR_UNSTATED]
    # Without `fastpath`, xarray would have pandas inspect every entry of a text column.
    variable = xr.Variable(dims, column.values, attrs, encoding, fastpath=column.values.dtype == object)
    return variable.T if name == "error_covariance" or column.dims else variable
