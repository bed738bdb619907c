"""Reading proxy records, from arrays or tables, into one value for each year and site.

A "record" is a series at one site in its own units, such as the widths of tree rings. A `Sheet` is a table
as the readers of observations give it, with its columns not yet interpreted.
"""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.roles import VERTICAL, Role, role_of
from xdarn.io.access import keeping_open
from xdarn.io.observations import fills
from xdarn.io.observations.opening import observation_format, read_table
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.io.observations.times import read_times
from xdarn.io.source import open_source
from xdarn.observations.spellings import is_time, match_name, normalised_name, position_stem
from xdarn.reconstruction.times import decimal_years, with_standard_time, yearly_means, years_of

#: What a table may call each of its required columns. The first spelling that it has is taken.
_SPELLINGS = {
    "site": "record record_id proxy proxy_id site site_id site_name station station_id id name",
    "year": "year years year_ce year_ad yr time date",
    "value": "value values val",
}
#: A record resolves the seasons if it has at least this many values in most of its years.
_SEASONAL_VALUES_PER_YEAR = 3


class _RecordColumns(NamedTuple):
    """What one table calls its columns."""

    site: str
    year: str
    value: str
    month: str | None
    positions: list[str]

    @property
    def has_dates(self) -> bool:
        """Whether `year` is a column of times, which may be dates, and not one of year numbers."""
        return bool(is_time(self.year)) and not self.month


def open_records(source: Any, season: Any, options: Options) -> xr.Dataset:
    """Return the records as `value` on (year, site), with whatever else describes the sites as coordinates.

    A record that resolves the seasons is averaged over the months of `season`, if that is given. Any other
    is averaged over the whole year.
    """
    records = _extract_records(with_standard_time(_as_dataset(source, options)), options)
    resolves_seasons = _resolves_seasons(records)

    result = yearly_means(records)
    if season is not None and resolves_seasons.any():
        seasonal_means = yearly_means(records.isel(site=resolves_seasons), season)["value"]
        result["value"].values[:, resolves_seasons] = seasonal_means.reindex(year=result["year"]).values
    result["value"].attrs = {"long_name": "the record, in its own units"}
    return result


def _as_dataset(source: Any, options: Options) -> xr.Dataset:
    """Return records in any form as a Dataset, with a dimension of time and one of sites."""
    if isinstance(source, xr.Dataset):
        return source
    if isinstance(source, xr.DataArray):
        return source.to_dataset(name="value")
    if isinstance(source, pd.DataFrame):
        return _pivot_table(read_table(source, options, role="records"), options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"records must be a Dataset, a DataFrame or one path, not a {type(source).__name__}")

    path = Path(source).expanduser()
    if path.exists() and observation_format(path) in ("CSV", "Parquet", "Excel workbook"):
        return _pivot_table(read_table(path, options), options)
    return open_source(path).dataset


def _extract_records(dataset: xr.Dataset, options: Options) -> xr.Dataset:
    """Return the records in memory as `value` on (time, site), with NaN for fill values such as -999."""
    source = origin(dataset, "records")
    variable = dataset[_name_of_records(dataset)]
    with keeping_open():
        coords = _site_coordinates(dataset, site_dim=variable.dims[1])
        values = variable.values.astype(float)
    values[fills.outside_valid_range(Column(values, variable.attrs))] = np.nan
    is_fill = (
        fills.is_usual_fill(values) if options.fills is None else fills.equals_any(values, options.fills)
    )
    values[is_fill] = np.nan

    records = xr.Dataset({"value": (("time", "site"), values)}, {"time": dataset["time"], **coords})
    records.encoding = dataset.encoding

    if options.fills is not None:
        return records

    # A number such as -99.9 is a fill only if it is far from the rest, and each record has its own units.
    for site, record in zip(records["site"].values.tolist(), records["value"].values.T, strict=True):
        record[fills.find_isolated_fills(record, f"{source}: record {site!r}")] = np.nan
    return records


def _name_of_records(dataset: xr.Dataset) -> Any:
    """Return the name of the variable that holds the records: `value`, or the only one on time and sites."""
    source = origin(dataset, "records")
    names = [name for name, array in dataset.data_vars.items() if array.ndim == 2 and "time" in array.dims]
    if len(names) != 1 and "value" not in names:
        raise InputError(
            f"{source} needs one variable on time and sites, or one named 'value', but has "
            f"{', '.join(map(str, names)) or 'none'}"
        )
    name = "value" if "value" in names else names[0]
    if dataset[name].dtype.kind not in "fiu":
        raise InputError(f"{source}: {name!r} must hold numbers, or blanks where there is none")
    return name


def _site_coordinates(dataset: xr.Dataset, site_dim: Any) -> dict[Any, xr.Variable]:
    """Return the variables that describe the sites, along `site`. Fill values in positions become NaN."""
    variables = {
        name: variable for name, variable in dataset.variables.items() if variable.dims == (site_dim,)
    }
    if "site" in variables and site_dim != "site":
        variables["site_name"] = variables.pop("site")

    coords = {}
    for name, variable in variables.items():
        key = "site" if name == site_dim else name
        values = variable.values
        if values.dtype.kind in "fiu" and role_of(key, xr.Variable("site", values, variable.attrs)):
            values = np.where(fills.is_fill_in_coordinate(values), np.nan, values)
        coords[key] = xr.Variable("site", values, variable.attrs)
    return coords


def _resolves_seasons(records: xr.Dataset) -> np.ndarray:
    """Return for each site whether its record has several values in most of its years."""
    counts = pd.DataFrame(records["value"].values).groupby(years_of(records["time"].values)).count()
    seasonal_years = (counts >= _SEASONAL_VALUES_PER_YEAR).sum()
    years_with_data = (counts > 0).sum()
    return (2 * seasonal_years > years_with_data).to_numpy()


def _pivot_table(sheet: Sheet, options: Options) -> xr.Dataset:
    """Turn a table with a row for each value into `value` on (year, site). The years may have fractions."""
    for name in list(sheet.columns):
        if options.ignores(name):
            del sheet.columns[name]
    for new_name, old_name in options.names.items():
        found = match_name(old_name, sheet.columns)
        if found is None:
            raise InputError(f"{sheet.source} has no column {old_name!r}; {suggest(old_name, sheet.columns)}")
        sheet.columns = {new_name: sheet.columns.pop(found), **sheet.columns}

    names = _find_columns(sheet, named=options.names)
    if names.has_dates:
        times = read_times(sheet, names.year, options)
    else:
        times = sheet.columns[names.year]
    table = _checked_table(sheet, names, times)

    coords = _constant_columns(sheet, names, table)
    values = table.groupby([names.year, names.site])[names.value].mean().unstack()
    values = values.reindex(columns=table[names.site].unique())  # in order of appearance, as `coords` are
    sites = xr.Variable("site", np.array(list(values.columns)))
    years = xr.Variable("year", values.index.to_numpy(), times.attrs if times.numeric else {})

    dataset = xr.Dataset(
        {"value": (("year", "site"), values.to_numpy(float))}, {"site": sites, "year": years, **coords}
    )
    dataset.encoding["source"] = sheet.source
    return dataset


def _find_columns(sheet: Sheet, named: Collection[str]) -> _RecordColumns:
    """Find a table's columns, and check that those of numbers hold nothing else. The user `named` some."""
    year, value = (_candidates(sheet, wanted, named)[0] for wanted in ("year", "value"))
    month = match_name("month", sheet.columns)

    def rows_of(*columns: str | None) -> pd.DataFrame:
        return pd.DataFrame({name: sheet.columns[name].values for name in columns if name})

    # A column such as proxy may name each record, or only its kind. It must tell the rows of a year apart.
    sites = _candidates(sheet, "site", named)
    site = next((name for name in sites if not rows_of(name, year, month).duplicated().any()), sites[0])

    # A depth that changes along a record is that of each sample in its core, and no position.
    positions = []
    for name in sheet.columns:
        role = role_of(position_stem(name))
        is_of_samples = role in VERTICAL and (rows_of(site, name).groupby(site)[name].nunique() > 1).any()
        if role not in (None, Role.TIME) and not is_of_samples:
            positions.append(name)
    names = _RecordColumns(site=site, year=year, value=value, month=month, positions=positions)

    must_be_numeric = [names.value, *names.positions]
    if names.month:
        must_be_numeric.append(names.month)
    if not names.has_dates:
        must_be_numeric.append(names.year)
    for name in must_be_numeric:
        column = sheet.columns[name]
        if not column.numeric:
            raise InputError(
                column.parse_error or f"{sheet.source}: {name!r} must hold numbers, or blanks for none"
            )
    return names


def _candidates(sheet: Sheet, wanted: str, named: Collection[str]) -> list[str]:
    """Return the columns that could be the "site", "year" or "value", likeliest first."""
    if wanted in named:
        return [wanted]
    names = {normalised_name(name): name for name in sheet.columns}
    candidates = [names[spelling] for spelling in _SPELLINGS[wanted].split() if spelling in names]
    if candidates:
        return candidates
    raise InputError(
        f"{sheet.source} has no column {wanted!r}; {suggest(wanted, sheet.columns)}. A table of records has "
        "a row for each value, with its site, year and position"
    )


def _checked_table(sheet: Sheet, names: _RecordColumns, times: Column) -> pd.DataFrame:
    """Return the table with any months or dates as fractions of its years, and NaN for declared fills."""
    site = names.site
    year = names.year
    table = pd.DataFrame({name: column.values for name, column in sheet.columns.items()})
    table[year] = times.values
    for name in (site, year):
        blank = table[name].isna() | (table[name] == "")
        if blank.any():
            raise InputError(f"{sheet.source}, {sheet.describe_row(int(blank.argmax()))}: {name!r} is blank")

    if names.month:
        months = table.pop(names.month)
        if not months.dropna().isin(range(1, 13)).all():
            raise InputError(
                f"{sheet.source}: {names.month!r} must hold numbers from 1 to 12, or blanks for whole years"
            )
        # Each value is dated at the middle of its month, and that of a whole year in July.
        table[year] = np.floor(table[year]) + (months.fillna(7) - 0.5) / 12

    repeated = table.duplicated([site, year])
    if repeated.any():
        row = sheet.describe_row(int(repeated.argmax()))
        raise InputError(
            f"{sheet.source}, {row} repeats a {site} and {year}; keep one, or give each record a name of "
            "its own"
        )

    if table[site].dtype.kind == "f" and not (table[site] % 1).any():
        table[site] = table[site].astype(np.int64)  # site numbers, which the reader gave as floats
    if names.has_dates:
        table[year] = decimal_years(times.values)
    is_fill = fills.equals_any(table[names.value].to_numpy(float), sheet.declared_fills)
    table[names.value] = table[names.value].mask(is_fill)
    return table


def _constant_columns(sheet: Sheet, names: _RecordColumns, table: pd.DataFrame) -> dict[str, xr.Variable]:
    """Return, along `site`, the columns that have one value for each record. The positions must."""
    by_site = table.drop(columns=[names.year, names.value]).groupby(names.site, sort=False)
    varies = by_site.nunique() > 1  # (site, column)
    moves = varies[names.positions].any(axis=1)
    if moves.any():
        raise InputError(f"{sheet.source}: {names.site} {str(moves.idxmax())!r} has more than one position")

    first_values = by_site.first()
    coords: dict[str, xr.Variable] = {}
    for name in first_values.columns[~varies.any()]:
        key = position_stem(name) if name in names.positions else normalised_name(name)
        if key in ("", "value", "time", "year"):
            continue
        if key == "site":
            key = "site_name"

        column = sheet.columns[name]
        if column.numeric:
            values = first_values[name].to_numpy(float)
        else:
            values = np.array(list(first_values[name]), str)
        coords.setdefault(key, xr.Variable("site", values, column.attrs))
    return coords
