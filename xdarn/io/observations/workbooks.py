"""Reading an Excel workbook as the same table in CSV would be read.

openpyxl gives the cells' values. What its fast mode leaves out is taken from the sheet's own XML: which cells
are merged, which formulas have no stored result, and how far the values reach.
"""

from __future__ import annotations

import csv
import datetime
import io
import posixpath
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from xdarn.errors import InputError, suggest, warn
from xdarn.io.observations.delimited import read_delimited
from xdarn.io.observations.dialect import detect_dialect
from xdarn.io.observations.frames import import_optional
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Sheet, format_names
from xdarn.observations.spellings import match_name

#: The most cells, filled or not, that the rectangle around a sheet's values may have.
_MOST_CELLS = 10**8


class _Cell(NamedTuple):
    value: Any
    #: Whether a number is shown as a percentage, as 0.85 is by "85%".
    is_percentage: bool


#: The filled cells of each row, by their column. Rows and columns count from 1, as in the sheet.
_Rows = dict[int, dict[int, _Cell]]


@dataclass
class _Outline:
    """What a sheet's XML says beside its values."""

    last_row: int = 0
    last_column: int = 0
    merged_ranges: list[str] = field(default_factory=list)
    #: The cells, such as "C2", that have a formula but no result.
    uncomputed: list[str] = field(default_factory=list)


def read_workbook(path: Path, options: Options) -> Sheet:
    """Return the columns of the worksheet that `sheet` names, or else of the only one that holds a table."""
    openpyxl = import_optional("openpyxl", "excel", path)
    try:
        with path.open("rb") as file, zipfile.ZipFile(path) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and validation rules
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            titles = [worksheet.title for worksheet in book.worksheets]
            wanted = titles if options.sheet is None else [match_name(options.sheet, titles)]
            parts = _parts_by_title(archive)
            outlines = {title: _outline(archive, parts[title]) for title in wanted if title is not None}
            texts = {title: _as_csv(book[title], outline, path) for title, outline in outlines.items()}
    except InputError:
        raise
    except (OSError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: this workbook is damaged ({error})") from error
    if not texts:
        raise InputError(f"{path}: has no sheet {options.sheet!r}; {suggest(options.sheet, titles)}")

    with_tables = [title for title, text in texts.items() if _holds_table(text, options)]
    if len(with_tables) > 1:
        raise InputError(
            f"{path}: has tables on the sheets {format_names(with_tables)}; choose one (--sheet NAME)"
        )
    title = with_tables[0] if with_tables else next(iter(texts))

    uncomputed = outlines[title].uncomputed
    if uncomputed:
        warn(
            f"{path}: sheet {title!r} has {len(uncomputed)} formula(s) with no stored result, the first in "
            f"{uncomputed[0]}. They count as blanks; save the workbook from a spreadsheet program"
        )

    sheet = read_delimited(texts[title], str(path), options)
    describe_line = sheet.describe_row
    sheet.describe_row = lambda row: f"sheet {title!r}, {describe_line(row).replace('line', 'row')}"
    return sheet


def _holds_table(text: bytes, options: Options) -> bool:
    """Return whether a worksheet, as CSV, has a header that xdarn recognises and rows below it."""
    try:
        dialect = detect_dialect(text, "", options)
    except (InputError, csv.Error):
        return False
    return dialect.delimiter == "," and dialect.recognised_names > 0 and bool(dialect.sample)


def _elements(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[str, ElementTree.Element]]:
    """Yield each finished element of an XML file in the archive, with its tag less the namespace."""
    with archive.open(part) as file:
        for _, element in ElementTree.iterparse(file):
            yield element.tag.rpartition("}")[2], element


def _parts_by_title(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the name, in the archive, of each sheet's XML."""
    targets = {
        element.attrib["Id"]: element.attrib["Target"]
        for tag, element in _elements(archive, "xl/_rels/workbook.xml.rels")
        if tag == "Relationship"
    }
    parts = {}
    for tag, element in _elements(archive, "xl/workbook.xml"):
        for key, value in element.attrib.items():
            if tag == "sheet" and key.endswith("}id") and value in targets:
                parts[element.attrib["name"]] = posixpath.normpath(posixpath.join("/xl", targets[value]))[1:]
    return parts


def _outline(archive: zipfile.ZipFile, part: str) -> _Outline:
    from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter

    outline = _Outline()
    row = 0
    for tag, element in _elements(archive, part):
        if tag == "mergeCell":
            outline.merged_ranges.append(element.attrib["ref"])
        if tag != "row":
            continue

        # A row or a cell that does not give its place follows the one before.
        row = int(float(element.get("r", row + 1)))
        column = 0
        for cell in element:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            contents = {child.tag.rpartition("}")[2]: child for child in cell}
            has_value = "is" in contents or ("v" in contents and bool(contents["v"].text))
            if has_value:
                outline.last_row = row
                outline.last_column = max(outline.last_column, column)
            elif "f" in contents and cell.get("t") != "str":  # a result of type "str" may well be empty
                outline.uncomputed.append(f"{get_column_letter(column)}{row}")
        element.clear()
    return outline


def _as_csv(worksheet: Any, outline: _Outline, path: Path) -> bytes:
    """Return a worksheet as CSV, with a line for each of its rows but without its empty columns."""
    if outline.last_row * outline.last_column > _MOST_CELLS:
        raise InputError(
            f"{path}: the values on sheet {worksheet.title!r} span {outline.last_row:,} rows and "
            f"{outline.last_column:,} columns, and the limit is {_MOST_CELLS:,} cells; clear those far off"
        )
    if not outline.last_row:
        return b""

    rows: _Rows = {}
    worksheet.reset_dimensions()  # which some programs state wrongly
    for number, cells in enumerate(
        worksheet.iter_rows(max_row=outline.last_row, max_col=outline.last_column), 1
    ):
        rows[number] = {
            column: _Cell(cell.value, "%" in (cell.number_format or ""))
            for column, cell in enumerate(cells, 1)
            if cell.value is not None
        }

    heading = _heading_rows(rows)
    _fill_merged_cells(rows, outline.merged_ranges, first_row=heading.stop)
    columns = sorted({column for row in rows.values() for column in row})
    in_percent = {
        column for number in heading for column, cell in rows[number].items() if "%" in str(cell.value)
    }

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows.values():
        writer.writerow(
            [_as_text(row[column], column in in_percent) if column in row else "" for column in columns]
        )
    return text.getvalue().encode()


def _heading_rows(rows: _Rows) -> range:
    """Return the rows that head the table: from the first that is no mere title, up to the first number."""
    width = max(map(len, rows.values()))
    first = next(number for number, row in rows.items() if len(row) >= min(2, width))
    for number in range(first + 1, len(rows) + 1):
        if not all(isinstance(cell.value, str) for cell in rows[number].values()):
            return range(first, number)
    return range(first, first + 1)


def _fill_merged_cells(rows: _Rows, merged_ranges: list[str], first_row: int) -> None:
    """Give every row of a merged cell the value that the top one has, from `first_row` on."""
    from openpyxl.utils.cell import range_boundaries

    for merged in merged_ranges:
        left, top, _, bottom = range_boundaries(merged)
        if top >= first_row and left in rows.get(top, {}):
            for number in range(top + 1, min(bottom, len(rows)) + 1):
                if rows[number]:  # an empty row stays so
                    rows[number][left] = rows[top][left]


def _as_text(cell: _Cell, in_percent: bool) -> str:
    """Return a cell in full precision. If its heading is `in_percent`, 85% is 85, and not the 0.85 stored."""
    if isinstance(cell.value, datetime.datetime):
        return cell.value.isoformat().removesuffix("T00:00:00")
    if isinstance(cell.value, int | float) and in_percent and cell.is_percentage:
        return f"{100 * cell.value:.15g}"
    return " ".join(str(cell.value).split())
