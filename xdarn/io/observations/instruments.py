"""Finding each observation's instrument: the kind of sensor, such as "argo" or "avhrr".

An instrument is all the platforms that share their error statistics, whereas a platform is one float, station
or pass. It is read from a column, or else from the attributes of a NetCDF file. If the file names none, the
row's instrument stays blank, which the rest of xdarn takes to mean the row's variable.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.io.observations import fills
from xdarn.io.observations.naming import encode_names
from xdarn.io.observations.numerals import BLANKS
from xdarn.io.observations.options import Options, is_number
from xdarn.io.observations.sheet import Column, Sheet, SheetRows
from xdarn.observations.spellings import INSTRUMENT_SPELLINGS, encode, normalised_name

#: The attributes of a variable or a file that name an instrument: ACDD's, and that of GHRSST and IODA.
_NAMING_ATTRIBUTES = ("instrument", "sensor")
#: The attributes that say which instrument a container variable stands for.
_DESCRIBING_ATTRIBUTES = ("make_model", "long_name")
#: Texts, in lower case, that name no instrument.
_NO_INSTRUMENT = BLANKS | {"unknown", "unspecified", "not applicable", "multiple", "various"}


def is_instrument_column(name: str, values: np.ndarray) -> bool:
    """Return whether a column names instruments, in words or in codes. A `sensor` with fractions is data."""
    if normalised_name(name) not in INSTRUMENT_SPELLINGS:
        return False
    if normalised_name(name) == "instrument" or values.dtype.kind != "f":
        return True
    return not (values[np.isfinite(values)] % 1).any()


def note_instrument_attributes(
    sheet: Sheet, variables: Mapping[str, xr.Variable], global_attrs: Mapping[Any, Any], options: Options
) -> None:
    """Give each column of a NetCDF file the `instrument` that its own attributes name, or else the file's."""
    for name, variable in variables.items():
        if normalised_name(name) in INSTRUMENT_SPELLINGS and _is_container(variable):
            sheet.columns.pop(name, None)  # its value means nothing, and must not pass for a code

    def named_in(attrs: Mapping[Any, Any]) -> str:
        lower_case = {str(key).casefold(): value for key, value in attrs.items()}
        for key in _NAMING_ATTRIBUTES:
            if key in lower_case and not options.ignores(key):
                name = _resolve(_as_text(lower_case[key]), variables)
                if name.casefold() not in _NO_INSTRUMENT:
                    return name
        return ""

    of_file = named_in(global_attrs)
    for column in sheet.columns.values():
        column.instrument = named_in(column.attrs) or of_file


def _as_text(values: Any) -> str:
    """Return one text or number, or the distinct ones of several, as one text."""
    _, labels = encode(np.ravel(values).astype(object))
    return ", ".join(label for label in labels if label)


def _is_container(variable: xr.Variable) -> bool:
    """Return whether a variable is a scalar that is there only for its attributes, as in NCEI's templates."""
    if variable.ndim or "flag_meanings" in variable.attrs:
        return False
    if variable.dtype.kind in "fiu":
        return any(key in variable.attrs for key in _DESCRIBING_ATTRIBUTES)
    return not _as_text(variable.values)


def _resolve(text: str, variables: Mapping[str, xr.Variable]) -> str:
    """Return the instrument that an attribute names. Its `text` may list variables that describe one."""
    references = text.replace(",", " ").split()
    if not all(name in variables for name in references):
        return text

    names = []
    for reference in references:
        variable = variables[reference]
        if _is_container(variable):
            descriptions = [_as_text(variable.attrs.get(key, "")) for key in _DESCRIBING_ATTRIBUTES]
            names.append(next(filter(None, descriptions), ""))
        elif not variable.ndim:
            names.append(_as_text(variable.values))
    return _as_text(names)


def read_instruments(rows: SheetRows, measured: list[Column], options: Options) -> None:
    """Fill in the instruments that the file names. `measured` are the columns that the values came from."""
    sheet = rows.sheet
    if "instrument" in sheet.columns and sheet.columns["instrument"].dims:  # it cannot be one name a row
        sheet.rename("instrument", "other_instrument")
    if options.ignores("instrument"):
        return

    for name in _candidate_columns(sheet):
        codes, labels = encode_names(sheet.columns[name])
        names = _without_blanks(labels, options)
        if any(names):
            rows.instrument = codes
            rows.instruments = names
            if name != "instrument" and normalised_name(name) == "instrument":
                sheet.rename(name, "instrument")
            return

    # Observations that were opened before still have their file's attributes, but those have been read.
    if not sheet.already_interpreted:
        rows.instruments = [column.instrument for column in measured]
        if len(measured) > 1:  # then each variable came from a column of its own
            rows.instrument = rows.variable.copy()


def _candidate_columns(sheet: Sheet) -> list[str]:
    """Return the columns that may name the instruments, the likeliest first."""
    names = ["instrument", sheet.instrument_column]
    if not sheet.already_interpreted:
        spelt = [name for name, column in sheet.columns.items() if is_instrument_column(name, column.values)]
        names += sorted(spelt, key=lambda name: INSTRUMENT_SPELLINGS.index(normalised_name(name)))
    return [name for name in dict.fromkeys(names) if name in sheet.columns and not sheet.columns[name].dims]


def _without_blanks(labels: list[str], options: Options) -> list[str]:
    """Return the labels with "" for those that name nothing, such as "NA" and the code -999."""
    blanks = _NO_INSTRUMENT | {text.casefold() for text in options.missing or ()}
    is_fill = np.zeros(len(labels), bool)
    if options.fills is None:
        is_fill = fills.is_usual_fill(
            np.array([float(label) if is_number(label) else 0.0 for label in labels])
        )
    return ["" if is_fill[i] or label.casefold() in blanks else label for i, label in enumerate(labels)]
