"""Reading DataFrames, Parquet files and Excel workbooks, each as the same table in CSV would be read."""

from __future__ import annotations

import csv
import datetime
import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xdarn.errors import InputError, suggest
from xdarn.grids.calendars import holds_cftime
from xdarn.io.observations.cells import CellParser
from xdarn.io.observations.delimited import read_delimited
from xdarn.io.observations.dialect import detect_dialect, names_and_units
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet, format_names
from xdarn.observations.spellings import encode, match_name, own_spelling

#: The first bytes of a zip archive, which an .xlsx file is, and of a Parquet file.
_ZIP_SIGNATURE = b"PK\x03\x04"
_PARQUET_SIGNATURE = b"PAR1"
#: What pandas puts for a heading that is blank.
_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?")
#: How many cells are looked at to tell whether a column is text.
_SAMPLE_CELLS = 200


def table_format(path: Path) -> str | None:
    """Return "Parquet" or "Excel workbook" if the file is one, else None. Parquet may be a folder."""
    if path.is_dir():
        is_parquet = path.suffix == ".parquet" or any(path.glob("*.parquet"))
        return "Parquet" if is_parquet else None

    try:
        with path.open("rb") as file:
            signature = file.read(4)
        if signature == _ZIP_SIGNATURE:
            with zipfile.ZipFile(path) as archive:
                return "Excel workbook" if "xl/workbook.xml" in archive.namelist() else None
    except (OSError, zipfile.BadZipFile):
        return None  # the reader of text will say what is wrong
    return "Parquet" if signature == _PARQUET_SIGNATURE else None


def _import_optional(module: str, extra: str, path: Path) -> Any:
    """Import the module that is needed to read `path`, or say which of xdarn's extras installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: reading it needs {module}; install it with: pip install 'xdarn[{extra}]'"
        ) from None


def read_parquet(path: Path, options: Options) -> Sheet:
    """Return the columns of a Parquet file."""
    pyarrow = _import_optional("pyarrow", "parquet", path)
    try:
        frame = pd.read_parquet(path, engine="pyarrow")
    except (OSError, ValueError, pyarrow.ArrowException) as error:
        raise InputError(f"{path}: this Parquet file is truncated or damaged ({error})") from error
    return read_frame(frame, str(path), options)


def read_frame(frame: pd.DataFrame, source: str, options: Options) -> Sheet:
    """Return the columns of a DataFrame, and its index if that has a name or holds dates."""
    labelled_series = _columns_and_index(frame)
    names, all_units = names_and_units([_heading(label) for label, _ in labelled_series])
    parser = CellParser(
        source=source,
        names=names,
        options=options,
        decimal_marks={options.decimal or "."},
        describe_row="row {}".format,
    )

    columns: dict[str, Column] = {}
    for name, units, (_, series) in zip(names, all_units, labelled_series, strict=True):
        if not name or (name in columns and options.ignores(name)):
            continue
        if name in columns:
            raise InputError(f"{source}: two columns are named {name!r}; rename one")
        columns[name] = _series_to_column(name, series, parser)
        if units:
            columns[name].attrs.setdefault("units", units)
    return Sheet(source, columns, describe_row=parser.describe_row)


def _columns_and_index(frame: pd.DataFrame) -> list[tuple[Hashable, pd.Series]]:
    """Return a frame's columns and the levels of its index, each with its label. Labels may recur."""
    labelled = [(label, frame.iloc[:, i]) for i, label in enumerate(frame.columns)]
    for level, label in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if label is None and isinstance(index, pd.DatetimeIndex):
            label = "time"
        if label is not None and label not in [name for name, _ in labelled]:
            labelled.append((label, index.to_series()))
    return labelled


def _heading(label: Hashable) -> str:
    """Return a column's label as a heading in CSV. A label of two levels is a name and its units."""
    if isinstance(label, tuple):
        name, *units = label
        label = f"{name} [{' '.join(map(str, units))}]"
    return _UNNAMED.sub("", str(label))


def _series_to_column(name: str, series: pd.Series, parser: CellParser) -> Column:
    """Return a series of any of pandas' types as a column of NumPy's."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object).infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):  # a period is dated at its middle
        start = series.dt.start_time
        series = start + (series.dt.end_time.dt.ceil("s") - start) / 2

    kind = series.dtype.kind
    if kind == "M":
        dates = pd.DatetimeIndex(series)
        if dates.tz:
            return Column(dates.tz_convert(None).to_numpy(), {"units": "UTC"})
        return Column(dates.to_numpy())

    if kind in "fiub" and not isinstance(series.dtype, np.dtype):  # a type that allows missing entries
        if kind == "f" or series.hasnans:
            return Column(series.to_numpy(float, na_value=np.nan))
        return Column(series.to_numpy(bool if kind == "b" else int))
    if kind in "fiubm":
        return Column(series.to_numpy(copy=True))
    return _objects_to_column(name, series, parser)


def _objects_to_column(name: str, series: pd.Series, parser: CellParser) -> Column:
    """Return a series of lists, of cftime dates, or of anything else, which is parsed as text."""
    values = series.to_numpy(object)
    is_present = series.notna().to_numpy()
    if is_present.any() and isinstance(values[is_present.argmax()], list | tuple | np.ndarray):
        return _lists_to_column(name, values, is_present)
    if holds_cftime(values[is_present][:1]):
        return Column(np.where(is_present, values, np.array(None)))

    try:
        codes, labels = encode(values)
    except TypeError:  # cells that cannot be hashed, such as dicts
        codes, labels = encode(_as_texts(values))
    sample = [labels[code] for code in codes[:_SAMPLE_CELLS]]
    return parser.parse(name, codes, labels, is_text=parser.is_text(name, sample))


def _lists_to_column(name: str, values: np.ndarray, is_present: np.ndarray) -> Column:
    """Return a column whose cells are lists, such as a kernel or each member's H(x), padded with NaN."""
    try:
        longest = max(map(len, values[is_present]))
        table = np.full((longest, len(values)), np.nan)
        for row in np.flatnonzero(is_present):
            table[: len(values[row]), row] = values[row]
    except (TypeError, ValueError):  # not all are lists of numbers
        return Column(_as_texts(values))

    own_name, _ = own_spelling(name) or ("", 0)
    if own_name in ("predicted", "error_covariance"):
        return Column(table)
    return Column(table, dims=(f"entry_{longest}",))


def _as_texts(values: np.ndarray) -> np.ndarray:
    return np.array([str(value) for value in values], object)


def read_workbook(path: Path, options: Options) -> Sheet:
    """Return the columns of the worksheet that `sheet` names, or else of the only one that holds a table."""
    openpyxl = _import_optional("openpyxl", "excel", path)
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and validation rules
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            titles = [worksheet.title for worksheet in book.worksheets]
            wanted = titles if options.sheet is None else [match_name(options.sheet, titles)]
            texts = {title: _worksheet_as_csv(book[title]) for title in wanted if title is not None}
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


def _worksheet_as_csv(worksheet: Any) -> bytes:
    """Return a worksheet as CSV, with a line for each of its rows but without its empty columns."""
    worksheet.reset_dimensions()  # which some programs state wrongly
    rows = []
    percent_columns = set()  # those that have had a "%" in some text, such as their heading
    filled_columns = set()
    for cells in worksheet.iter_rows():
        row = []
        for i, cell in enumerate(cells):
            if isinstance(cell.value, str) and "%" in cell.value:
                percent_columns.add(i)
            row.append(_cell_as_text(cell, in_percent=i in percent_columns))
            if row[-1]:
                filled_columns.add(i)
        rows.append(row)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    kept = sorted(filled_columns)
    for row in rows:
        writer.writerow([row[i] if i < len(row) else "" for i in kept])
    return text.getvalue().encode()


def _cell_as_text(cell: Any, in_percent: bool) -> str:
    """Return a cell in full precision. If `in_percent`, one shown as 85% is 85, not the 0.85 stored."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and in_percent and "%" in (cell.number_format or ""):
        return f"{100 * value:.15g}"
    return " ".join(str(value).split())
