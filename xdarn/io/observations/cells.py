"""Deciding whether a column of text holds numbers, and parsing it. Text files and DataFrames share the rules.

A column is given as `(codes, labels)`: its distinct texts, and each row's index into them.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xdarn.io.observations import archives, numerals
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column
from xdarn.observations.spellings import (
    INSTRUMENT_SPELLINGS,
    decode,
    describes_platform,
    normalised_name,
    own_spelling,
    position_axis,
)

#: xdarn's own columns that hold text, whatever their cells look like.
_TEXT_COLUMNS = ("variable", "units", "error_units")
#: An identifier that would be spoilt as a number: with a leading zero, too long for a float, or like 12E3.
_NUMBER_LIKE_IDENTIFIER = re.compile(r"[-+]?0\d+|\d{16,}|\d+[eEdD]\d+")
#: The names of columns that identify something other than a platform.
_IDENTIFIER_COLUMN = re.compile(r"(sub)?basin|catchment|watershed|huc\d*|link|reach|gauge|record|\w+_id")
_HEMISPHERES = {"longitude": "EW", "latitude": "NS"}


@dataclass(kw_only=True)
class CellParser:
    """Parses the columns of one table."""

    source: str
    #: The names of all the table's columns.
    names: Collection[str]
    options: Options
    #: The decimal marks, "." and ",", that the table as a whole is seen to use.
    decimal_marks: set[str]
    describe_row: Callable[[int], str]

    def __post_init__(self) -> None:
        from_user = {text.casefold() for text in self.options.missing or ()}
        self._blanks = numerals.BLANKS | archives.blank_words(self.names) | from_user

    def is_text(self, name: str, sample: list[str]) -> bool:
        """Return whether a column, of which `sample` has some cells, must be kept as it is written.

        A station may be called "NA" or "007", for instance.
        """
        renamed = (new for new, old in self.options.names.items() if old.casefold() == name.casefold())
        final_name = next(renamed, name)
        own_name, _ = own_spelling(final_name) or ("", 0)
        if own_name in _TEXT_COLUMNS or (own_name == "time" and self.options.time_format):
            return True
        if archives.is_packed(name, self.names):
            return True
        if normalised_name(final_name) == "instrument" and name.casefold() not in map(
            str.casefold, self.options.variables
        ):
            return True
        may_be_identifier = (
            describes_platform(final_name)
            or normalised_name(final_name) in INSTRUMENT_SPELLINGS
            or _IDENTIFIER_COLUMN.fullmatch(normalised_name(final_name))
        )
        if may_be_identifier and any(map(_NUMBER_LIKE_IDENTIFIER.fullmatch, sample)):
            return True

        cells = [cell for cell in sample if cell.casefold() not in self._blanks]
        numbers = [cell for cell in cells if numerals.looks_numeric(cell)]
        return len(numbers) < len(cells) / 2

    def parse(self, name: str, codes: np.ndarray, labels: list[str], *, is_text: bool) -> Column:
        """Return a column as numbers if every cell is one or is blank, and otherwise as text.

        A longitude or latitude is parsed even if it `is_text`, since it may hold angles such as "12.5 S".
        """
        hemispheres = _HEMISPHERES.get(position_axis(name, {}) or "")
        if is_text and hemispheres is None:
            return Column(decode(codes, labels))

        cells = [numerals.tidy(label) for label in labels]
        marks = {self.options.decimal} if self.options.decimal else numerals.evident_marks(cells)
        column_mark = next(iter(marks)) if len(marks) == 1 else None

        values = np.full(len(cells), np.nan)
        for code in pd.unique(codes):  # in order of appearance, so that the first bad cell is the one named
            cell = cells[code]
            if cell.casefold() in self._blanks:
                continue
            number = self._parse_number(cell, column_mark, hemispheres)
            if number is None:
                row = self.describe_row(int((codes == code).argmax()))
                message = f"{self.source}, {row}: {name!r} holds {cell!r}, {_why_unreadable(cell)}"
                return Column(decode(codes, labels), parse_error=message)
            values[code] = number
        return Column(values[codes])

    def _parse_number(self, cell: str, column_mark: str | None, hemispheres: str | None) -> float | None:
        """Return a cell's number, or None if it has none or an ambiguous one.

        `column_mark` is the column's decimal mark, if that is known. Only an angle has `hemispheres`.
        """
        readings = numerals.readings_by_mark(cell)
        if not readings and hemispheres:
            return numerals.parse_angle(cell, hemispheres)
        if column_mark is not None:
            return readings.get(column_mark)
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))

        # This is a cell like 1,013. It is a fraction if the rest of the file has decimal commas, or if it is
        # an angle. To be read as thousands, it needs the option `decimal`.
        mark_in_cell = "," if "," in cell else "."
        if self.decimal_marks == {mark_in_cell} or hemispheres:
            return readings.get(mark_in_cell)
        return None


def _why_unreadable(cell: str) -> str:
    if numerals.looks_numeric(cell):
        return "whose decimal mark is ambiguous; use one throughout and set decimal (--decimal)"
    return "which is not a number; correct it, or name it in missing (--missing)"
