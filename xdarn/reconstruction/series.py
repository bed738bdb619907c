"""Records as people hold them, read into one value for each year and site."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.roles import Role, role_of
from xdarn.io.access import keeping_open
from xdarn.io.observations import fills
from xdarn.io.observations.delimited import read_delimited
from xdarn.io.observations.frames import read_frame, read_parquet, read_workbook
from xdarn.io.observations.opening import observation_format
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.io.observations.text import read_text
from xdarn.io.observations.times import read_times
from xdarn.io.source import open_source
from xdarn.observations.spellings import is_time, match, plain, position_stem
from xdarn.reconstruction.times import by_year, decimal_years, on_time, years_of

# What a table may call its columns; the first that it has is taken.
_COLUMNS = {
    "site": "record record_id proxy proxy_id site site_id site_name station station_id id name",
    "year": "year years year_ce year_ad yr time date",
    "value": "value values val",
}
# A record with so many values in most years has seasons.
_SEASONAL = 3


def open_series(source: Any, season: Any) -> xr.Dataset:
    """As `value` on (year, site), with all else that is on `site` as coordinates.

    A record that has seasons is averaged over `season`, if there is one, and any other over the year.
    """
    dataset = on_time(_opened(source))
    where = origin(dataset, "records")
    names = [name for name, v in dataset.data_vars.items() if v.ndim == 2 and "time" in v.dims]
    if len(names) != 1 and "value" not in names:
        raise InputError(
            f"{where} needs one variable on time and sites, or 'value', but has "
            f"{', '.join(map(str, names)) or 'none'}"
        )
    name = "value" if "value" in names else names[0]
    if dataset[name].dtype.kind not in "fiu":
        raise InputError(f"{where}: {name!r} must hold numbers, or blanks where there is none")
    dim = dataset[name].dims[1]
    with keeping_open():
        own = {n: v for n, v in dataset.variables.items() if v.dims == (dim,)}
        own |= {"site_name": own.pop("site")} if "site" in own and dim != "site" else {}
        coords = {"site" if n == dim else n: ("site", v.values, v.attrs) for n, v in own.items()}
        values = dataset[name].values.astype(float)
    for key, (_, held, attrs) in coords.items():
        if role_of(key, xr.Variable("site", held, attrs)) and held.dtype.kind in "fiu":
            coords[key] = "site", np.where(fills.stray(held), np.nan, held), attrs
    values[fills.usual(values) | fills.out_of_range(Column(values, dataset[name].attrs))] = np.nan
    series = xr.Dataset({"value": (("time", "site"), values)}, {"time": dataset["time"], **coords})
    series.encoding = dataset.encoding
    for site, record in zip(series["site"].values.tolist(), values.T, strict=True):
        record[fills.isolated(record, f"{where}: record {site!r}")] = np.nan  # each in its own units
    result = by_year(series)
    counts = pd.DataFrame(values).groupby(years_of(series["time"].values)).count()
    seasonal = (2 * (counts >= _SEASONAL).sum() > (counts > 0).sum()).to_numpy()
    if season is not None and seasonal.any():
        means = by_year(series.isel(site=seasonal), season)["value"].reindex(year=result["year"])
        result["value"].values[:, seasonal] = means.values
    result["value"].attrs = {"long_name": "the record, in its own units"}
    return result


def _opened(source: Any) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        return source
    if isinstance(source, xr.DataArray):
        return source.to_dataset(name="value")
    if isinstance(source, pd.DataFrame):
        return _from_table(read_frame(source, "the records", Options()))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"records must be a Dataset, a DataFrame or one path, not a {type(source).__name__}")
    path = Path(source).expanduser()
    kind = observation_format(path) if path.is_file() else None
    if kind == "CSV":
        return _from_table(read_delimited(read_text(path, None), str(path), Options()))
    if kind in ("Parquet", "Excel workbook"):
        return _from_table((read_parquet if kind == "Parquet" else read_workbook)(path, Options()))
    return open_source(path).dataset


def _from_table(sheet: Sheet) -> xr.Dataset:
    """From a row for each value. Other columns that are constant for each record are kept."""
    where, month = sheet.source, match("month", sheet.columns)
    site, year, value = (_column(sheet, key, names) for key, names in _COLUMNS.items())
    positions = [name for name in sheet.columns if role_of(position_stem(name)) not in (None, Role.TIME)]
    dated = is_time(year) and not month
    for name in filter(None, (value, *positions, month, None if dated else year)):
        if not (column := sheet.columns[name]).numeric:
            raise InputError(column.fault or f"{where}: {name!r} must hold numbers, or blanks for none")
    times = read_times(sheet, year, Options()) if dated else sheet.columns[year]
    table = pd.DataFrame({name: column.values for name, column in sheet.columns.items()})
    table[year] = times.values
    for name in (site, year):
        if (blank := table[name].isna() | (table[name] == "")).any():
            raise InputError(f"{where}, {sheet.place(int(blank.argmax()))}: {name!r} is blank")
    if month:
        if not table[month].dropna().isin(range(1, 13)).all():
            raise InputError(f"{where}: {month!r} must hold numbers from 1 to 12, or blanks for whole years")
        table[year] = np.floor(table[year]) + (table.pop(month).fillna(7) - 0.5) / 12
    if (twice := table.duplicated([site, year])).any():
        raise InputError(
            f"{where}, {sheet.place(int(twice.argmax()))} repeats a {site} and {year}; keep one, or give "
            "each record a name of its own"
        )
    if table[site].dtype.kind == "f" and not (table[site] % 1).any():
        table[site] = table[site].astype(np.int64)
    table[year] = decimal_years(times.values) if dated else table[year]
    table[value] = table[value].mask(fills.among(table[value].to_numpy(float), sheet.fills))
    groups = table.drop(columns=[year, value]).groupby(site, sort=False)
    varies, first = groups.nunique() > 1, groups.first()
    if (moving := varies[positions].any(axis=1)).any():
        raise InputError(f"{where}: {site} {str(moving.idxmax())!r} has more than one position")
    values = table.groupby([year, site])[value].mean().unstack().reindex(columns=first.index)
    coords: dict[str, Any] = {"site": ("site", np.array(list(first.index)))}
    coords["year"] = "year", values.index.to_numpy(), times.attrs if times.numeric else {}
    for name in first.columns[~varies.any()]:
        label, column = position_stem(name) if name in positions else plain(name), sheet.columns[name]
        if label not in ("", "value", "time", "year"):
            held = first[name].to_numpy(float) if column.numeric else np.array(list(first[name]), str)
            coords.setdefault("site_name" if label == "site" else label, ("site", held, column.attrs))
    dataset = xr.Dataset({"value": (("year", "site"), values.to_numpy(float))}, coords)
    dataset.encoding["source"] = where
    return dataset


def _column(sheet: Sheet, wanted: str, spellings: str) -> str:
    known = {plain(name): name for name in sheet.columns}
    if found := [known[name] for name in spellings.split() if name in known]:
        return found[0]
    raise InputError(
        f"{sheet.source} has no column {wanted!r}; {suggest(wanted, sheet.columns)}. A table of records has "
        "a row for each value, with its site, year and position"
    )
