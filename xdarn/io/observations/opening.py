"""`open_observations`: choosing each file's reader by its content, and joining what they read.

A reader gives a `Sheet`, the columns of a file as they stand. `shaping.py` turns that into observations.
"""

from __future__ import annotations

import dataclasses
import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError, origin, suggest
from xdarn.io.atomic import PathLike
from xdarn.io.formats import open_undecoded, state_format, translating_library_errors
from xdarn.io.integrity import is_netcdf
from xdarn.io.observations.dart import is_obs_seq, read_obs_seq
from xdarn.io.observations.delimited import read_delimited
from xdarn.io.observations.frames import read_frame, read_parquet, table_format
from xdarn.io.observations.joining import join_observations
from xdarn.io.observations.netcdf import netcdf_format, read_dataset, read_netcdf
from xdarn.io.observations.options import EVERY, Options
from xdarn.io.observations.row_declarations import apply_declarations
from xdarn.io.observations.shaping import shape_sheet
from xdarn.io.observations.sheet import Sheet
from xdarn.io.observations.text import read_text
from xdarn.io.observations.workbooks import read_workbook
from xdarn.observations import thinning
from xdarn.observations.spellings import match_name

ObservationsLike: TypeAlias = (
    xr.Dataset | pd.DataFrame | PathLike | Iterable[xr.Dataset | pd.DataFrame | PathLike]
)
_Source: TypeAlias = Path | xr.Dataset | pd.DataFrame
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".h5")


def open_observations(
    source: ObservationsLike,
    *,
    variables: Mapping[str, str] | Sequence[str] | str | None = None,
    names: Mapping[str, str] | None = None,
    error_std: float | str | Mapping[str, float | str] | None = None,
    units: str | Mapping[str, str] | None = None,
    instrument: str | Mapping[str, str] | None = None,
    passive: Sequence[str] | str | None = None,
    accept: Mapping[str, Sequence[int | str] | int | str] | None = None,
    ignore: Sequence[str] | str | None = None,
    missing: Sequence[float | str] | float | str | None = None,
    calendar: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read observations into a Dataset with one row, on the dimension `obs`, for each of them.

    Parameters
    ----------
    source
        A path, a pattern, a Dataset, a DataFrame, or several of these. Files may be CSV, Parquet, Excel, CF
        point, time-series, profile or trajectory NetCDF, other flat NetCDF, JEDI IODA, ROMS observations,
        DART ASCII obs_seq, Zarr or GRIB.
    variables
        Which of the file's variables to read, as a list or as ``{file's name: state's name}``. In a file with
        one column of values, an instrument's name picks its rows.
    names
        ``{our name: file's name}`` for columns whose names are not recognised: `value`, `error_std`,
        `error_variance`, `variable`, `instrument`, `time`, `units`, or one of the state's coordinates.
    error_std
        Replaces the file's errors: ``0.5``, ``"1.5 K"``, ``"10% of value + 0.05"`` or ``{instrument or
        variable: error}``.
    units
        Replaces the file's units: ``"degC"`` for the values, or ``{instrument, variable or column: units}``.
        Those of times that are written without an offset are their zone: ``{"time": "Europe/Oslo"}``.
    instrument
        Names the kind of sensor, in place of any that the file names: ``"argo"`` for all rows, or
        ``{variable, file or the file's instrument: name}``. In every option, an instrument's entry outranks
        that of a variable.
    passive
        Instruments, variables or whole files, that are scored but not assimilated.
    accept
        ``{flag column: its good values}``. Rows with other values get the status `source_rejected`.
    ignore
        Columns to leave out, such as `predicted` or a quality flag.
    missing
        Numbers and words that mean "no value". The numbers replace the usual -999, -9999 and their like.
    calendar
        The CF calendar of the times. Text that names none is read in the state's.
    time_format
        The `strptime` format of the times, where it is not evident.
    decimal
        The decimal mark of a text file, "." or ",", where it is not evident.
    encoding
        The encoding of a text file, where it is not evident.
    sheet
        The name of the worksheet to read, where a workbook has tables on several.

    Returns
    -------
    xarray.Dataset
        `value`, `status`, and whichever of errors, `variable`, `units`, `time`, `instrument`, `platform` and
        positions the source has, and its other columns.
        A row that cannot be used is kept, and its `status` says why.

    Raises
    ------
    InputError
        If a file is damaged or could be read in more than one way, or an option names what no file has.

    Examples
    --------
    >>> import pathlib, tempfile, xdarn
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "stations.csv")
    ...     _ = path.write_text("lon,lat,temp (degC)\\n5.3,60.4,7.5\\n10.7,59.9,-999\\n")
    ...     observations = xdarn.open_observations(path, error_std=0.5)
    >>> observations.value.values
    array([7.5, nan])
    >>> meanings = observations.status.flag_meanings.split()
    >>> [meanings[code] for code in observations.status.values]
    ['used', 'missing_value']
    """
    # `Options` takes each in any of the forms above, and brings it to the one form that it declares.
    as_given: dict[str, Any] = {
        "variables": variables,
        "names": names,
        "error_std": error_std,
        "units": units,
        "instrument": instrument,
        "passive": passive,
        "accept": accept,
        "ignore": ignore,
        "missing": missing,
        "calendar": calendar,
        "time_format": time_format,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
    }
    return _open(source, Options(**as_given))


def _open(source: ObservationsLike, options: Options) -> xr.Dataset:
    """Read, shape and join all the sources. The result's `encoding` has the notes of `xdarn.notes`."""
    parts = []
    paths = []
    known_names = {EVERY, "value"}
    known_instruments: dict[str, set[str]] = defaultdict(set)
    holds_all_variables = False
    any_fills_known = False

    for item in _list_sources(source):
        # A Dataset may have been opened here before, and then keeps what was noted of it.
        earlier_notes = item.encoding if isinstance(item, xr.Dataset) else {}
        if isinstance(item, Path):
            paths.append(os.path.abspath(item))
        else:
            paths += earlier_notes.get("sources", [])
        fills_known = options.fills is not None or bool(earlier_notes.get(notes.FILLS_KNOWN))
        any_fills_known |= fills_known
        holds_all_variables |= bool(earlier_notes.get(notes.ALL_VARIABLES))

        for sheet in _read_sheets(item, options):
            sheet.fills_known = fills_known
            shaped = shape_sheet(sheet, options, from_file=not isinstance(item, xr.Dataset))
            if isinstance(item, xr.Dataset):
                for part in shaped.parts:
                    _copy_labels(item, part)
            parts += shaped.parts
            known_names |= shaped.known_names
            for option, instruments in shaped.known_instruments.items():
                known_instruments[option] |= instruments
            holds_all_variables |= shaped.holds_all_variables

    observations = join_observations(parts)
    observations.encoding["sources"] = paths
    observations.encoding[notes.ALL_VARIABLES] = holds_all_variables and not options.variables
    if any_fills_known:
        observations.encoding[notes.FILLS_KNOWN] = True
    _check_names_in_options(options, known_names, known_instruments, origin(observations, "observations"))
    return observations


def open_and_reduce(source: ObservationsLike, **settings: Any) -> xr.Dataset:
    """Call `open_observations`, and then `thin` and `superob` if `settings` has spacings for them."""
    allowed = [*(field.name for field in dataclasses.fields(Options)), "thin", "superob"]
    for key in settings:
        if key not in allowed:
            raise InputError(f"observations: no setting {key!r}; {suggest(key, allowed)}")
    thin_spacing = settings.pop("thin", None)
    superob_spacing = settings.pop("superob", None)

    observations = open_observations(source, **settings)
    if thin_spacing is not None:
        observations = thinning.thin(observations, thin_spacing)
    if superob_spacing is not None:
        observations = thinning.superob(observations, superob_spacing)
    return observations


def observation_format(path: PathLike) -> str | None:
    """Return the name of a file's format; None for Zarr, GRIB, and NetCDF with no sign of observations."""
    if state_format(path) in ("Zarr", "GRIB"):
        return None
    path = Path(path)
    if table := table_format(path):
        return table
    if _is_netcdf(path):
        return netcdf_format(path)
    return "DART obs_seq" if is_obs_seq(_read_text_file(path, encoding=None)) else "CSV"


def _list_sources(source: Any) -> list[_Source]:
    """Return the files, Datasets and DataFrames in `source` as one flat list, with patterns expanded."""
    if isinstance(source, xr.Dataset | pd.DataFrame):
        return [source]
    if hasattr(source, "to_pandas") and hasattr(source, "schema"):  # a table of Polars or Arrow
        return [source.to_pandas()]

    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        paths = [path] if os.path.exists(path) else sorted(glob.glob(path))
        if not paths:
            raise InputError(f"{source}: no such file")
        return [Path(name) for name in paths]

    is_array = hasattr(source, "shape")
    if not isinstance(source, Iterable) or is_array or isinstance(source, Mapping):
        raise InputError(
            f"observations must be a Dataset, a DataFrame or paths, not a {type(source).__name__}"
        )
    sources = []
    for item in source:
        sources += _list_sources(item)
    if not sources:
        raise InputError("no file of observations was given")
    return sources


def _is_netcdf(path: Path) -> bool:
    """Return whether a file is NetCDF or is named so, in which case that reader will say what is wrong."""
    return is_netcdf(path) or path.suffix.lower() in _NETCDF_SUFFIXES


def _read_text_file(path: Path, encoding: str | None) -> bytes:
    try:
        return read_text(path, encoding)
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name the files in it") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _read_sheets(item: _Source, options: Options) -> list[Sheet]:
    """Read one source with the reader of its format. Variables of different shapes give several sheets."""
    if isinstance(item, xr.Dataset):
        return read_dataset(item, origin(item, "observations"), options)
    if isinstance(item, pd.DataFrame):
        return [read_table(item, options)]

    gridded_format = state_format(item)
    if gridded_format in ("Zarr", "GRIB"):
        with open_undecoded(item, str(gridded_format)) as stored:
            with translating_library_errors(item):
                stored.load()
            return read_dataset(stored, str(item), options)

    if table_format(item) is not None:
        return [read_table(item, options)]
    if _is_netcdf(item):
        return read_netcdf(item, options)

    text = _read_text_file(item, options.encoding)
    if is_obs_seq(text):
        return [read_obs_seq(text, str(item), options)]
    return [read_table(item, options, text=text)]


def read_table(
    item: Path | pd.DataFrame, options: Options, *, role: str = "observations", text: bytes | None = None
) -> Sheet:
    """Read a DataFrame, Parquet, a workbook or delimited text, of which `text` may have been read already."""
    if isinstance(item, pd.DataFrame):
        sheet = read_frame(item, f"the {role}", options)
    elif text is None and table_format(item) == "Parquet":
        sheet = read_parquet(item, options)
    elif text is None and table_format(item) == "Excel workbook":
        sheet = read_workbook(item, options)
    else:
        text = _read_text_file(item, options.encoding) if text is None else text
        sheet = read_delimited(text, str(item), options)
    apply_declarations(sheet)
    return sheet


def _copy_labels(original: xr.Dataset, part: xr.Dataset) -> None:
    """Give `part` the attributes of the Dataset that it came from, and its labels of `obs` and `member`."""
    part.attrs = {key: value for key, value in original.attrs.items() if key != "featureType"}
    for dim in ("obs", "member"):
        if dim in original.coords and original[dim].shape == (part.sizes.get(dim),):
            part.coords[dim] = np.asarray(original[dim])


def _check_names_in_options(
    options: Options, known_names: set[str], known_instruments: Mapping[str, set[str]], source: str
) -> None:
    """Refuse a name in an option that no file has, since it is probably misspelt."""
    for option in ("variables", "error_std", "units", "instrument", "passive", "accept"):
        instruments = known_instruments.get(option, set())
        for name in getattr(options, option):
            if match_name(name, known_names) is None and match_name(name, instruments) is None:
                choices = sorted((known_names | instruments) - {EVERY, ""})
                raise InputError(
                    f"{source}: {option} names {name!r}, which it lacks; {suggest(name, choices)}"
                )
