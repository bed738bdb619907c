"""Finding the delimiter, the header and the units of a delimited text file.

The header need not be the first line, and may be a comment. So every line of words near the top is tried
with every delimiter, and the one that best names the columns of the numbers below it is taken.
"""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from typing import NamedTuple

from xdarn.errors import InputError
from xdarn.grids.units import standard_units
from xdarn.io.observations.numerals import BLANKS, looks_numeric
from xdarn.io.observations.options import Options
from xdarn.io.observations.quality import is_bare_flag_name
from xdarn.observations.spellings import is_time, own_spelling, position_axis

#: The header is looked for within this many bytes and lines, and above this many rows of numbers.
_SEARCHED_BYTES = 131_072
_SEARCHED_LINES = 500
_SEARCHED_ROWS = 40
#: How many lines below the header make the sample.
_SAMPLE_LINES = 200
#: A longer cell is a sentence rather than a name.
_LONGEST_NAME = 40
#: In order of preference. " " stands for any run of blanks.
_DELIMITERS = (",", ";", "\t", "|", " ")
#: Excel's first line "sep=;".
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*')
#: A remark such as "Missing value: -999", but not a count such as "missing: 99 rows".
_DECLARED_FILL = re.compile(
    r"(?i)(?:missing|fill|no[ _]?data)[ _]?(?:data )?(?:values?|codes?|flag)?\"?"
    r"\s*(?:[:=]|\bis\b|\bare\b)\s*\"?"
    r"(-\d+\.?\d*|9{2,}\.?\d*|\d\.?\d*e\+?\d+)(?![\d.]*\s*(?:%|rows|of))"
)
_COMMENT_MARK = re.compile(r"\s*(#+|%|//|!)\s*")
#: The headings "depth [m]" and "depth (m)".
_HEADINGS_WITH_UNITS = (re.compile(r"(.+?)\s*\[(.*)\]"), re.compile(r"(.+?)\s*\((.*)\)"))
#: The width and type of a column, such as 15s, in the line below the header of a file of USGS.
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_USGS_COLUMN_FORMAT = re.compile(r"\d*[sdn]")


@dataclass(kw_only=True)
class Dialect:
    """How a file is laid out."""

    delimiter: str
    names: list[str]
    #: The units of each column, or "".
    units: list[str]
    #: The header's line as it is written.
    header: str
    lines_before_data: int
    #: The cells of the first rows of data.
    sample: list[list[str]]
    #: How many of the names xdarn recognises.
    recognised_names: int
    #: The fill values that the lines above the header declare.
    declared_fills: list[float]


class _HeaderMerit(NamedTuple):
    """How well a line serves as the header. Merits are compared field by field, and greater is better."""

    #: The number of recognised names, and one more if the line fits; 0 if they may be there by chance.
    score: int
    #: Whether it has as many cells as the row of numbers below it.
    fits: bool
    is_uncommented: bool
    name_count: int


class _HeaderCandidate(NamedTuple):
    merit: _HeaderMerit
    line_number: int
    delimiter: str


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of one line. The delimiter " " stands for any run of blanks."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def detect_dialect(data: bytes, source: str, options: Options) -> Dialect:
    """Return the layout of a file, given as UTF-8."""
    lines = data[:_SEARCHED_BYTES].decode(errors="ignore").split("\n")
    delimiters = _possible_delimiters(lines)
    if len(data) > _SEARCHED_BYTES:
        lines.pop()  # it has been cut short

    expected = options.mentioned_columns
    candidates = []
    for delimiter in delimiters:
        candidates += _header_candidates(lines, delimiter, expected)
    if not candidates:
        raise InputError(
            f"{source}: found no header; a table of observations starts with a line that names its columns, "
            "such as 'lon,lat,value,error_std'"
        )
    # Of equals this takes the first: the preferred delimiter, and then the earliest line.
    header = max(candidates, key=lambda candidate: candidate.merit)
    if header.delimiter == " ":
        # Blanks also cut up cells such as "depth (m)", and so find more names. Tabs that do as well are
        # right.
        by_tabs = (
            one
            for one in candidates
            if one.delimiter == "\t" and one.line_number == header.line_number and one.merit.fits
        )
        header = next((one for one in by_tabs if one.merit.score >= header.merit.score), header)
    delimiter = header.delimiter
    names, units = names_and_units(_uncommented_cells(lines[header.line_number], delimiter))

    start = header.line_number + 1
    below = _uncommented_cells(lines[start], delimiter) if start < len(lines) else []
    has_missing_values = not set(options.missing or ()).isdisjoint(below)
    if below and "agency_cd" in names and all(map(_USGS_COLUMN_FORMAT.fullmatch, below)):
        start += 1
    elif _is_row_of_units(below, len(names)) and not has_missing_values:
        units_below = [cell.strip("()[]").removeprefix("-") for cell in below]
        units = [in_heading or in_row for in_heading, in_row in zip(units, units_below, strict=True)]
        start += 1

    sample_lines = [line for line in lines[start : start + _SAMPLE_LINES] if not _COMMENT_MARK.match(line)]
    sample = [split_line(line, delimiter) for line in sample_lines]
    # pandas leaves the heading of an index blank. One of dates is the time, unless another column is.
    first_cells = [row[0] for row in sample if any(row)]
    is_unnamed_time = not names[0] and first_cells and all(map(_ISO_DAY.match, first_cells))
    if is_unnamed_time and not any(map(is_time, names)):
        names[0] = "time"

    preamble = "\n".join(lines[: header.line_number])
    return Dialect(
        delimiter=delimiter,
        names=names,
        units=units,
        header=lines[header.line_number],
        lines_before_data=start,
        sample=[row for row in sample if any(row)],
        recognised_names=_count_recognised(names, expected),
        declared_fills=[float(text) for text in _DECLARED_FILL.findall(preamble)],
    )


def _possible_delimiters(lines: list[str]) -> list[str]:
    """Return the delimiter that the first line declares, or else a comma and those others that occur."""
    declared = _DECLARED_DELIMITER.fullmatch(lines[0])
    if declared:
        return [declared[1]]
    text = "".join(lines)
    return [delimiter for delimiter in _DELIMITERS if delimiter == "," or delimiter in text]


def _uncommented_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, after any mark that makes it a comment."""
    mark = _COMMENT_MARK.match(line)
    return split_line(line[mark.end() :] if mark else line, delimiter)


def _header_candidates(lines: list[str], delimiter: str, expected: set[str]) -> list[_HeaderCandidate]:
    """Return, from the top down, the lines that could be the header under one delimiter.

    `expected` has the names of columns that the user's options mention.
    """
    candidates = []
    pending: dict[int, list[str]] = {}  # the lines of words since the last row of numbers
    rows_seen = 0

    def add_candidate(number: int, row: list[str]) -> None:
        merit = _header_merit(lines[number], pending[number], row, expected)
        if merit.score or merit.fits:
            candidates.append(_HeaderCandidate(merit=merit, line_number=number, delimiter=delimiter))

    for number, line in enumerate(lines[:_SEARCHED_LINES]):
        cells = _uncommented_cells(line, delimiter)
        if not any(map(looks_numeric, cells)) or _count_recognised(cells, expected) > 1:
            if any(cells):
                pending[number] = cells
        elif not _COMMENT_MARK.match(line):
            for earlier in pending:
                add_candidate(earlier, row=cells)
            pending.clear()
            rows_seen += 1
            # Once rows lie under a line that clearly names them, no later line may take its place.
            is_settled = any(one.merit.fits and one.merit.score > 2 for one in candidates)
            if is_settled or rows_seen > _SEARCHED_ROWS:
                break

    # A header may have no numbers below it.
    for number, cells in pending.items():
        if _count_recognised(cells, expected):
            add_candidate(number, row=cells)
    return candidates


def _count_recognised(cells: list[str], expected: set[str]) -> int:
    """Return how many distinct cells are names that xdarn knows, or that the user's options mention."""
    names = {_split_heading(cell)[0] for cell in cells if not looks_numeric(cell[:1])}
    return len([name for name in names if name.casefold() in expected or _is_usual_name(name)])


def _is_usual_name(name: str) -> bool:
    if len(name) > _LONGEST_NAME:
        return False
    return bool(own_spelling(name) or position_axis(name, {})) or name in ("YY", "YYYY", "MM", "DD")


def _header_merit(line: str, names: list[str], row: list[str], expected: set[str]) -> _HeaderMerit:
    """Return the merit of a `line`, whose cells are `names`, as the header of a `row` of numbers."""
    recognised = _count_recognised(names, expected)
    name_count = len([name for name in names if name])
    has_other_delimiter = any(name != name.strip(",;|") for name in names)
    fits = len(names) > 1 and len(names) == len(row) and not has_other_delimiter

    score = 0
    if recognised and fits:
        score = recognised + 1
    elif 2 * recognised >= name_count:  # and so not a title that happens to hold "time" and "depth"
        score = recognised
    return _HeaderMerit(
        score=score, fits=fits, is_uncommented=not _COMMENT_MARK.match(line), name_count=name_count
    )


def names_and_units(headings: list[str]) -> tuple[list[str], list[str]]:
    """Return the name and the units in each heading.

    Ocean Data View and others repeat one heading, such as "QV:ODV" or "flag", after each variable. Such a
    column's name gets that of its variable in front.
    """
    split = [_split_heading(heading) for heading in headings]
    names = [name for name, _ in split]
    unnumbered = [re.sub(r"\.\d+$", "", name) for name in names]  # pandas calls the repeats flag.1, flag.2

    variable = ""
    for i, name in enumerate(unnumbered):
        if name.upper().endswith(":SAMPLE"):  # Ocean Data View's flag for a whole row
            continue
        is_repeated_flag = unnumbered.count(name) > 1 and is_bare_flag_name(name)
        if variable and (name.startswith("QV:") or name == "STANDARD_DEV" or is_repeated_flag):
            names[i] = f"{variable} {name}"
        else:
            variable = names[i]
    return names, [units for _, units in split]


def _split_heading(heading: str) -> tuple[str, str]:
    """Return the name and the units, or "", in a heading."""
    heading = heading.replace("\N{ZERO WIDTH SPACE}", "").strip().strip("'")
    for pattern in _HEADINGS_WITH_UNITS:
        parts = pattern.fullmatch(heading)
        if parts:
            name, units = parts.groups()
            units = re.sub(r"^units? ?[=:]", "", units.strip())  # THREDDS writes name[unit="K"]
            return name, units.strip("\"' ")
    return heading, ""


def _is_row_of_units(cells: list[str], width: int) -> bool:
    """Return whether the line below a header of `width` columns has no numbers, and mostly units."""
    words = [cell.strip("()[]") for cell in cells if cell.casefold() not in BLANKS and cell != "1"]
    if len(cells) != width or any(map(looks_numeric, words)) or any(map(_ISO_DAY.match, words)):
        return False
    if not words:  # dashes, for no units
        return "-" in cells and "1" not in cells
    units = [word for word in words if word == "UTC" or standard_units(word) is not None]
    return len(units) > len(words) / 2
