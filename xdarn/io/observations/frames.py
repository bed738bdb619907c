"""Reading DataFrames and Parquet files, each as the same table in CSV would be read."""

from __future__ import annotations

import importlib
import re
import zipfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from xdarn.errors import InputError
from xdarn.grids.calendars import holds_cftime
from xdarn.io.observations.cells import CellParser
from xdarn.io.observations.dialect import names_and_units
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.observations.spellings import encode, own_spelling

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
        is_parquet = (
            path.suffix == ".parquet" or any(path.glob("*.parquet")) or any(path.glob("*=*/**/*.parquet"))
        )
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


def import_optional(module: str, extra: str, path: Path) -> Any:
    """Import the module that is needed to read `path`, or say which of xdarn's extras installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: reading it needs {module}; install it with: pip install 'xdarn[{extra}]'"
        ) from None


def read_parquet(path: Path, options: Options) -> Sheet:
    """Return the columns of a Parquet file, or all those that any file in a folder has."""
    pyarrow = import_optional("pyarrow", "parquet", path)
    try:
        frame = _parquet_folder(path) if path.is_dir() else pd.read_parquet(path, engine="pyarrow")
    except InputError:
        raise
    except (OSError, ValueError, pyarrow.ArrowException) as error:
        raise InputError(f"{path}: this Parquet file is truncated or damaged ({error})") from error
    return read_frame(frame, str(path), options)


def _parquet_folder(folder: Path) -> pd.DataFrame:
    """Return the rows of a folder's files. A sub-folder such as station=007 gives its rows that column."""
    frames = []
    for path in sorted(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        if path.is_dir() or any(part.startswith((".", "_")) for part in parts):  # such as _SUCCESS
            continue
        if path.suffix != ".parquet" and table_format(path) != "Parquet":
            continue
        with path.open("rb") as file:  # given the path, pyarrow would read the sub-folders' values as numbers
            frame = pd.read_parquet(file, engine="pyarrow")
        for key, equals, value in (unquote(part).partition("=") for part in parts[:-1]):
            if equals and key not in frame:
                frame[key] = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
        frames.append(frame)
    if not frames:
        raise InputError(f"{folder} holds no Parquet file")

    # A file that lacks a column of true and false must not turn the others' into text.
    frames = [frame.astype(dict.fromkeys(frame.select_dtypes(bool), "boolean")) for frame in frames]
    return pd.concat(frames)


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
