"""Years and seasons: finding a Dataset's times, and averaging over each year or season.

Times may be dates in any calendar, or years as plain numbers. A "season" is a list of months. A negative
month is one of the year before, and 13 to 24 are those of the year after, so [-12, 1, 2] is a northern winter
dated by its January.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.grids import calendars
from xdarn.grids.roles import Role, attribute, role_of
from xdarn.settings import kinds

#: The first and the last year.
Period: TypeAlias = Sequence[int]

_YEAR = kinds.whole_number(-(10**9))
_MONTH = kinds.whole_number(-12, 24)
#: Words that mark ages, which count backwards: "yr BP", "b2k", "ka", "kyr", "years ago".
_AGE_WORDS = re.compile(r"\b(b\.?p|b2k|[km]a|ky?r|ago|before|age)\b", re.IGNORECASE)
#: Units of time that are shorter than a year.
_SHORT_UNITS = re.compile(r"(s|sec|second|min|minute|h|hr|hour|d|day|week|mon|month)s?", re.IGNORECASE)
#: Units such as "months since 1850-01".
_YEARS_OR_MONTHS_SINCE = re.compile(r"\s*(?P<unit>year|month)s? since (?P<year>-?\d+)(?:-(?P<month>\d+))?")
#: The keys of a variable's encoding that tie it to its grid.
_GRID_LINKS = ("coordinates", "grid_mapping", "cell_measures")
#: A larger number is no year, but a date run together, such as 195001.
_LAST_YEAR = 99_999


def with_standard_time(dataset: xr.Dataset) -> xr.Dataset:
    """Return the Dataset with its dimension of time first, named `time`, and holding dates or years.

    Other coordinates along that dimension are dropped, and so are its bounds.
    """
    source = origin(dataset, "record")
    candidates = _time_coordinates(dataset)
    if not candidates:
        raise InputError(
            f"{source} has no coordinate of time: give it dates, or numbers under the name 'year'"
        )
    name = candidates[0]
    time = dataset.variables[name].to_base_variable()
    if not time.size:
        raise InputError(f"{source} is empty")
    dim = time.dims[0]

    # A mean may be dated at the end of its period, so the middle of its bounds is the safer date.
    values = time.values
    bounds = attribute(time, "bounds")
    if bounds in dataset.variables and dataset.variables[bounds].dtype.kind == time.dtype.kind:
        ends = dataset.variables[bounds].transpose(dim, ...).values
        values = ends[:, 0] + (ends[:, -1] - ends[:, 0]) / 2
    values = _dates_or_years(values, time, what=f"{source}: {name!r}")

    not_data = (*dataset.coords, bounds, *candidates)
    labels = [key for key, variable in dataset.variables.items() if dim in variable.dims and key in not_data]
    result = dataset.drop_vars([*labels, "time", "year"], errors="ignore")
    if dim not in result.dims:
        raise InputError(f"{source} has no variable along {name!r}")

    if dim != "time":
        result = result.rename_dims({dim: "time"})
    result = result.assign_coords(time=values).transpose("time", ...)
    result.encoding = {**dataset.encoding, "sources": dataset.encoding.get("sources", [source])}
    return result


def _time_coordinates(dataset: xr.Dataset) -> list[Hashable]:
    """Return the names of the variables that could be the time, the likeliest first."""
    by_name = []
    by_role = []
    for name, variable in dataset.variables.items():
        if variable.ndim != 1 or name not in (*dataset.coords, "time", "year"):
            continue
        if str(name).lower() in ("year", "years", "time"):
            by_name.append(name)
        elif role_of(name, variable) is Role.TIME:
            by_role.append(name)
    return sorted(by_name + by_role, key=lambda name: name not in dataset.dims)  # dimensions first


def _dates_or_years(values: np.ndarray, time: xr.Variable, what: str) -> np.ndarray:
    """Decode the `values` of a coordinate `time` if need be, and refuse any but dates and years."""
    units = attribute(time, "units")
    if values.dtype.kind in "fiu":
        if calendars.counts_dates(time.attrs.get("units")):
            values = _decode_times(values, time.attrs, what)
        elif _SHORT_UNITS.fullmatch(units.strip()) or (values > _LAST_YEAR).any():
            raise InputError(f"{what} must hold dates or years, not numbers such as {values[-1]:g}")

    holds_ages = _AGE_WORDS.search(f"{units} {attribute(time, 'long_name')}")
    if holds_ages or pd.isna(values).any():
        raise InputError(f"{what} must hold dates or years of the common era, with none missing")
    return values


def _decode_times(values: np.ndarray, attrs: Any, what: str) -> np.ndarray:
    """Return counts since a date as dates.

    Counts of months or years become decimal years, since CF's calendars give those units no exact length.
    """
    since = _YEARS_OR_MONTHS_SINCE.match(str(attrs["units"]).lower())
    if not since:
        return calendars.from_numbers(values, attrs, what)
    start = int(since["year"]) + (int(since["month"] or 1) - 1) / 12
    units_per_year = 12 if since["unit"] == "month" else 1
    return start + values / units_per_year


def yearly_means(dataset: xr.Dataset, season: Any = None, complete_only: bool = False) -> xr.Dataset:
    """Average a Dataset from `with_standard_time` over each year, or over each year's `season`.

    With `complete_only`, a year is left out if it lacks a month of the season or, without a season, has
    fewer months than some other year. A mean of several months lists them in its attribute `season`.
    """
    years, months, included = _assign_to_years(dataset, season, complete_only)
    years = years[included]
    months = months[included]
    is_monthly = len(set(years)) < len(years) and len(set(months)) > 1

    season_attrs = {}
    if season is not None:
        season_attrs["season"] = np.array(season, np.int32)
    elif is_monthly:
        season_attrs["season"] = np.unique(months).astype(np.int32)

    result = dataset.drop_dims("time").assign_coords(year=np.unique(years))
    for name, field in dataset.data_vars.variables.items():
        if "time" not in field.dims:
            continue
        values = field.values if included.all() else field.values[included]
        if is_monthly and not np.isfinite(values).all():
            values = _without_seasonal_cycle(values, years, months)
        result[name] = xr.Variable(
            ("year", *field.dims[1:]),
            group_means(values, years),
            attrs=field.attrs | season_attrs,
            encoding={key: value for key, value in field.encoding.items() if key in _GRID_LINKS},
        )
    result.encoding = dataset.encoding
    return result


class _YearAssignment(NamedTuple):
    """For each time: the year whose mean it belongs to, its month, and whether it enters that mean."""

    years: np.ndarray
    months: np.ndarray
    included: np.ndarray


def _assign_to_years(dataset: xr.Dataset, season: Any, complete_only: bool) -> _YearAssignment:
    """Work out which times enter which year's mean. The arguments are those of `yearly_means`."""
    source = origin(dataset, "record")
    decimal = decimal_years(dataset["time"].values)
    years = np.floor(decimal).astype(np.int64)
    # The 0.01 keeps a rounded start of a month, such as 1950.083, out of the month before.
    months = (decimal % 1 * 12 + 0.01).astype(int).clip(0, 11) + 1
    included = np.ones(len(years), bool)

    if season is not None:
        shifts = _year_shifts(season)
        is_yearly = len(set(years)) == len(years) and len(set(months)) < 3
        if is_yearly and set(months) != set(shifts):
            raise InputError(
                f"{source} has one value a year, so season={list(season)} cannot be taken from it"
            )
        included = np.isin(months, list(shifts))
        shift_by_month = np.array([shifts.get(month, 0) for month in range(13)])
        years = years + shift_by_month[months]

    if complete_only and included.any():
        months_by_year = pd.Series(months[included]).groupby(years[included])
        month_count = months_by_year.transform("nunique").to_numpy()
        needed = month_count.max() if season is None else len(season)
        included[included] = month_count >= needed
    if not included.any():
        raise InputError(f"{source}: no year has all the months of season={season}")
    return _YearAssignment(years=years, months=months, included=included)


def _year_shifts(season: Any) -> dict[int, int]:
    """Return, for each calendar month of a season, what to add to its year to get the season's year."""
    shifts = {}
    if isinstance(season, Sequence | np.ndarray) and all(_MONTH.accepts(m) and m != 0 for m in season):
        for month in season:
            if month < 0:
                shifts[-month] = 1
            elif month > 12:
                shifts[month - 12] = -1
            else:
                shifts[month] = 0
    if not shifts or len(shifts) != len(season):
        raise InputError(f"season must list different months, as in [6, 7, 8] or [-12, 1, 2], not {season!r}")
    return shifts


def _without_seasonal_cycle(values: np.ndarray, years: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Take each cell's seasonal cycle off `values`, (time, ...), and leave its overall mean.

    Otherwise a year that lacks its winter would seem warm. Only the months that a cell has in most of its
    years count towards its cycle.
    """
    distinct_months, month_index = np.unique(months, return_inverse=True)
    has_value = np.isfinite(values)
    years_with_data = np.isfinite(group_means(values, years)).sum(axis=0)
    values_per_month = np.array([has_value[months == month].sum(axis=0) for month in distinct_months])
    is_usual = 2 * values_per_month > years_with_data  # (month, ...)

    monthly_means = np.where(is_usual, group_means(values, months), 0)
    overall_mean = monthly_means.sum(axis=0) / np.maximum(is_usual.sum(axis=0), 1)
    cycle = np.where(is_usual, monthly_means - overall_mean, 0)
    return values - cycle.astype(values.dtype)[month_index]


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the mean of the finite values along the first axis, for each of the `groups` in sorted order."""
    order = np.argsort(groups, kind="stable")
    _, starts = np.unique(groups[order], return_index=True)
    dtype = np.result_type(values.dtype, np.float32)

    means = np.full((len(starts), *values.shape[1:]), np.nan, dtype)
    for k, rows in enumerate(np.split(order, starts[1:])):
        group = values[rows]
        finite = np.isfinite(group)
        with np.errstate(invalid="ignore"):
            means[k] = group.sum(axis=0, dtype=float, where=finite) / finite.sum(axis=0)
    return means


def decimal_years(times: np.ndarray) -> np.ndarray:
    """Return times as years with a fraction. A date counts as the middle of its month."""
    if times.dtype.kind in "fiu":
        return times.astype(float)
    if times.dtype.kind == "M":
        months_since_1970 = times.astype("M8[M]").astype(np.int64)
        return 1970 + (months_since_1970 + 0.5) / 12
    if not all(hasattr(time, "month") for time in times):
        raise InputError(f"times must be dates or years as numbers, not {times[0]!r}")
    return np.array([time.year + (time.month - 0.5) / 12 for time in times])


def years_of(times: np.ndarray) -> np.ndarray:
    """Return the year of each time, as an integer."""
    return np.floor(decimal_years(times)).astype(np.int64)


def in_period(years: np.ndarray, period: Any, setting: str) -> np.ndarray:
    """Return which `years` lie in `period`, both ends included. An error calls the period `setting`."""
    if np.shape(period) != (2,) or not all(map(_YEAR.accepts, period)) or period[0] > period[1]:
        raise InputError(f"{setting} must be a first and a last year, as in (1930, 2000), not {period!r}")
    return (years >= period[0]) & (years <= period[1])


def format_span(years: Any) -> str:
    """Return the range of some years for a message, as in "1850 to 2000"."""
    return f"{np.min(years)} to {np.max(years)}"
