"""Reading CSV and its relatives.

`dialect.py` finds the header and the delimiter, and pandas reads the lines below it, the "body". Only the
columns that pandas cannot read as numbers are parsed cell by cell, by `cells.py`. If all were, a file
would take about 20 times as long.
"""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from xdarn.errors import InputError, warn
from xdarn.io.observations import archives, numerals
from xdarn.io.observations.cells import CellParser
from xdarn.io.observations.dialect import Dialect, detect_dialect, split_line
from xdarn.io.observations.options import Options, is_number
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.observations.spellings import encode, own_spelling

#: A line that begins with "#", together with the line end before it.
_COMMENT_LINE = re.compile(rb"\n[ \t]*#[^\n]*")
#: The first cell of a closing row of totals or the like.
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average|min|max|minimum|maximum):?")
#: The only cell of a closing line: words with a space or colon among them, or a mark of the end.
_FOOTER = re.compile(r"[^\W\d]{2}.*[ :]|(?i:^end$|^eof$|^```$)| [^\W\d]{3}")
#: The texts for "no value" that pandas is told of. A column with any other goes to `CellParser`.
_COMMON_BLANKS = ["", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "null", "NULL", "None", "#N/A"]
#: How many of a column's cells are looked at, to see whether nearly all differ.
_DISTINCTNESS_SAMPLE = 20_000


class _TextCells(NamedTuple):
    """A column of text, in which row i holds `labels[codes[i]]`."""

    codes: np.ndarray
    labels: list[str]


def read_delimited(data: bytes, source: str, options: Options) -> Sheet:
    """Return the columns of a delimited text file, given as UTF-8."""
    try:
        dialect = detect_dialect(data, source, options)
        return _BodyReader(source, dialect, _extract_body(data, dialect, source), options).read()
    except csv.Error as error:
        raise InputError(f"{source}: not a readable table ({error})") from error


def _extract_body(data: bytes, dialect: Dialect, source: str) -> bytes:
    """Return the lines of data. Comments and repeated headers are emptied, so line numbers still hold."""
    start = 0
    for _ in range(dialect.lines_before_data):
        line_end = data.find(b"\n", start)
        start = len(data) if line_end < 0 else line_end + 1

    # Until the last step the body begins with the line end before it, so that every line follows one.
    body = data[start - 1 :]
    body = body.replace(b"\n" + dialect.header.encode() + b"\n", b"\n\n")
    if b"#" in body:
        body = _with_comments_emptied(body, dialect)
    end = _start_of_footer(body, dialect, source)
    return body[1 : end + 1]


def _with_comments_emptied(body: bytes, dialect: Dialect) -> bytes:
    """Empty the lines that begin with "#", except full rows that begin with "#N/A" or a name like "#12"."""
    first_column_is_text = any(not numerals.looks_numeric(row[0]) for row in dialect.sample)

    def emptied_unless_data(line: re.Match[bytes]) -> bytes:
        cells = split_line(line[0][1:].decode(), dialect.delimiter)
        is_blank = cells[0].casefold() in numerals.BLANKS
        is_name = first_column_is_text and cells[0][1:2] not in ("", "#", " ")
        is_data = (is_blank or is_name) and len(cells) == len(dialect.names)
        return line[0] if is_data else b"\n"

    return _COMMENT_LINE.sub(emptied_unless_data, body)


def _start_of_footer(body: bytes, dialect: Dialect, source: str) -> int:
    """Return where the rows of data end, and any closing blank lines, remarks and totals begin."""
    end = len(body)
    if len(dialect.names) <= 1:  # a row of data would look like a remark
        return end
    may_have_summary = own_spelling(dialect.names[0]) != ("variable", 0)  # "max" may be a variable's name

    while end > 0:
        line_start = body.rfind(b"\n", 0, end)
        cells = split_line(body[line_start + 1 : end].decode(), dialect.delimiter)
        if cells and may_have_summary and _SUMMARY.fullmatch(cells[0]):
            warn(f"{source}: the closing row {cells[0]!r} was taken for a summary, not for an observation")
        elif not _is_blank_or_remark(cells):
            break
        end = line_start
    return end


def _is_blank_or_remark(cells: list[str]) -> bool:
    if not any(cells):
        return True
    return not any(cells[1:]) and _FOOTER.search(cells[0]) is not None


class _BodyReader:
    """Reads the body of one file into a `Sheet`."""

    def __init__(self, source: str, dialect: Dialect, body: bytes, options: Options) -> None:
        self.source = source
        self.dialect = dialect
        self.body = body
        self.options = options
        #: For each row of the sheet, its line in the body, which may have blank lines too. `read` sets this.
        self.line_of_row = np.zeros(0, np.intp)

        self.decimal_marks = self._find_decimal_marks()
        self.parser = CellParser(
            source=source,
            names=dialect.names,
            options=options,
            decimal_marks=self.decimal_marks,
            describe_row=self._describe_row,
        )
        #: For each column, whether it is kept as text.
        self.is_text = []
        for i, name in enumerate(dialect.names):
            sample = [row[i] for row in dialect.sample if len(row) > i]
            self.is_text.append(self.parser.is_text(name, sample))

    def read(self) -> Sheet:
        all_cells = self._read_cells()
        is_blank_line = np.all([_is_blank(cells) for cells in all_cells], axis=0)
        self.line_of_row = np.flatnonzero(~is_blank_line)
        if _is_blank(all_cells[-1])[self.line_of_row].any():  # pandas pads a short line without a word
            self._check_line_widths()

        columns: dict[str, Column] = {}
        for i, (name, units) in enumerate(zip(self.dialect.names, self.dialect.units, strict=True)):
            if not name:
                # A first column without a name is a row index. Any other must be empty.
                if i > 0 and not _is_blank(all_cells[i]).all():
                    raise InputError(
                        f"{self.source}: column {i + 1} holds data but has no name in the header"
                    )
                continue

            column = self._to_column(i, all_cells[i], has_blank_lines=bool(is_blank_line.any()))
            column.attrs = {"units": units} if units else {}
            if name in columns and not self.options.ignores(name):
                if pd.Series(column.values).equals(pd.Series(columns[name].values)):
                    continue
                raise InputError(f"{self.source}: two columns are named {name!r}; rename one")
            columns[name] = column

        return Sheet(
            self.source, columns, describe_row=self._describe_row, declared_fills=self.dialect.declared_fills
        )

    def _to_column(self, index: int, cells: np.ndarray | _TextCells, has_blank_lines: bool) -> Column:
        """Return the cells of one column, less those of blank lines, as numbers if they can be parsed."""
        rows = self.line_of_row if has_blank_lines else slice(None)
        if not isinstance(cells, _TextCells):
            return Column(cells[rows].astype(float, copy=False))

        name = self.dialect.names[index]
        column = self.parser.parse(name, cells.codes[rows], cells.labels, is_text=self.is_text[index])
        if not column.numeric and not has_blank_lines:  # or there would be a label that no row has
            column.coded = cells
        return column

    def _describe_row(self, row: int) -> str:
        return f"line {self.dialect.lines_before_data + self.line_of_row[row] + 1}"

    def _find_decimal_marks(self) -> set[str]:
        """Return the decimal marks that the file's first rows show; none if it could have either."""
        if self.options.decimal:
            return {self.options.decimal}

        names = self.dialect.names
        packed = {i for i, name in enumerate(names) if archives.is_packed(name, names)}
        cells = []
        for row in self.dialect.sample:
            cells += [cell for i, cell in enumerate(row) if i not in packed]
        marks = numerals.evident_marks(cells)
        if marks:
            return marks

        # Without proof it is a point, unless semicolons or a number like "1,013" hint at decimal commas.
        has_commas_in_numbers = any("," in cell and numerals.looks_numeric(cell) for cell in cells)
        if self.dialect.delimiter == ";" or has_commas_in_numbers:
            return set()
        return {"."}

    def _read_cells(self) -> list[np.ndarray | _TextCells]:
        """Return each column with an entry for every line: as numbers if pandas can read it, else as text."""
        if len(self.decimal_marks) == 1:
            frame = self._read_frame(as_text=self.is_text)
            not_numbers = [dtype.kind not in "fiu" for dtype in frame.dtypes]
            if not_numbers != self.is_text:  # pandas has left a column part numbers and part text
                frame = self._read_frame(as_text=not_numbers)
        else:  # pandas must not choose a decimal mark
            frame = self._read_frame(as_text=[True] * len(self.is_text))

        return [
            series.to_numpy() if series.dtype.kind in "fiu" else _encode_texts(series)
            for _, series in frame.items()
        ]

    def _read_frame(self, as_text: list[bool]) -> pd.DataFrame:
        """Have pandas read the body, with a row for every line. `as_text` has an entry for each column."""
        width = len(self.dialect.names)
        delimiter = self.dialect.delimiter
        blanks = _COMMON_BLANKS + [text for text in self.options.missing or () if not is_number(text)]
        has_decimal_commas = self.decimal_marks == {","} and delimiter != ","
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                warnings.simplefilter("error", pd.errors.ParserWarning)  # that a long line would be cut
                return pd.read_csv(
                    io.BytesIO(self.body or b"\n"),
                    sep=r"\s+" if delimiter == " " else delimiter,
                    header=None,
                    names=range(width),
                    index_col=False,
                    dtype={i: object for i in range(width) if as_text[i]},
                    keep_default_na=False,
                    na_values={i: blanks for i in range(width) if not as_text[i]},
                    decimal="," if has_decimal_commas else ".",
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except pd.errors.EmptyDataError:
            return pd.DataFrame(np.empty((0, width)))
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            if "EOF inside string" in str(error):
                raise InputError(
                    f"{self.source}: a quotation mark is never closed; is the file truncated?"
                ) from error
            # Some line is too long, which does no harm if its extra cells are empty.
            self._check_line_widths()
            self._cut_extra_cells()
            return self._read_frame(as_text)

    def _cut_extra_cells(self) -> None:
        """Cut from every line of the body the cells beyond the header's last column."""
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.dialect.delimiter, lineterminator="\n")
        writer.writerows(cells[: len(self.dialect.names)] for _, cells in self._numbered_lines())
        body = text.getvalue().encode()
        if body == self.body:  # so pandas failed for another reason
            raise InputError(f"{self.source}: not a readable table")
        self.body = body

    def _numbered_lines(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each line of the body as its number in the file and its cells."""
        lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(self.body), encoding="utf-8", newline="")
        if self.dialect.delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=self.dialect.delimiter, skipinitialspace=True)
        for cells in reader:
            yield self.dialect.lines_before_data + reader.line_num, cells

    def _check_line_widths(self) -> None:
        """Refuse a line whose cells cannot be matched with the header's. Trailing remarks may be left off."""
        if self._all_lines_are_full():
            return
        delimiter = self.dialect.delimiter
        width = len(self.dialect.names)
        fewest = width
        if delimiter != " ":  # between blanks, there is no telling which cell was left off
            while fewest > 1 and self._may_be_left_off(fewest - 1):
                fewest -= 1

        for number, cells in self._numbered_lines():
            if fewest <= len(cells) <= width or not "".join(cells).strip():
                continue
            problem = f"{self.source}: line {number} has {len(cells)} cells, but the header has {width}"
            if len(cells) < fewest:
                raise InputError(f"{problem}; the file is truncated, or a blank cell lacks its delimiter")
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"{problem}; quote any text or number that holds the delimiter {delimiter!r}"
                )

    def _all_lines_are_full(self) -> bool:
        """Return True if counting delimiters proves that every line is empty or has the header's width.

        That is possible only in a file without quotes. Such a file with blank cells is read about 1.6 times
        as fast as if every line were split.
        """
        if self.dialect.delimiter == " " or b'"' in self.body:
            return False
        characters = np.frombuffer(self.body, np.uint8)
        line_ends = np.append(np.flatnonzero(characters == ord("\n")), len(characters))
        delimiters = np.flatnonzero(characters == ord(self.dialect.delimiter))

        delimiters_per_line = np.diff(delimiters.searchsorted(line_ends), prepend=0)
        is_full = delimiters_per_line == len(self.dialect.names) - 1
        is_empty = np.diff(line_ends, prepend=-1) == 1
        return bool((is_full | is_empty).all())

    def _may_be_left_off(self, index: int) -> bool:
        """Return whether a column has no name, or is text that means nothing to xdarn."""
        name = self.dialect.names[index]
        return not name or (self.is_text[index] and own_spelling(name) is None)


def _encode_texts(series: pd.Series) -> _TextCells:
    """Return a column of text as codes and labels.

    If nearly all the cells of a long column differ, as times may, each is its own label. That saves about a
    fifth of the time to read half a million rows with such a column.
    """
    texts = series.to_numpy(dtype=object)
    is_long = len(texts) > _DISTINCTNESS_SAMPLE
    if is_long and len(set(texts[:_DISTINCTNESS_SAMPLE])) > 0.9 * _DISTINCTNESS_SAMPLE:
        with suppress(TypeError):  # a cell that is not text
            labels = list(map(str.strip, texts.tolist()))
            if all(labels):  # `_is_blank` needs blank cells to share one code
                return _TextCells(np.arange(len(labels)), labels)
    return _TextCells(*encode(texts))


def _is_blank(cells: np.ndarray | _TextCells) -> np.ndarray:
    if not isinstance(cells, _TextCells):
        return np.isnan(cells)
    if "" not in cells.labels:
        return np.zeros(len(cells.codes), bool)
    return cells.codes == cells.labels.index("")
