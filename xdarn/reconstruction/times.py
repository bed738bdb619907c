"""Years and seasons: finding a Dataset's times, and averaging over them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.grids import calendars
from xdarn.grids.roles import Role, attribute, role_of
from xdarn.settings import kinds

#: The first and the last year.
Period: TypeAlias = Sequence[int]

_YEAR, _MONTH = kinds.whole(-(10**9)), kinds.whole(-12, 24)
_AGES = re.compile(r"\b(b\.?p|b2k|[km]a|ky?r|ago|before|age)\b", re.IGNORECASE)
_SHORTER = re.compile(r"(s|sec|second|min|minute|h|hr|hour|d|day|week|mon|month)s?", re.IGNORECASE)
_LINKS = ("coordinates", "grid_mapping", "cell_measures")
# A larger number is a date run together, such as 195001.
_LAST_YEAR = 99_999


def on_time(dataset: xr.Dataset) -> xr.Dataset:
    """With its dimension of time first and named `time`, and nothing else along it that is not data."""
    where, variables = origin(dataset, "record"), dataset.variables
    along = [
        name for name, v in variables.items() if v.ndim == 1 and name in (*dataset.coords, "time", "year")
    ]
    named = [name for name in along if str(name).lower() in ("year", "years", "time")]
    found = [name for name in along if role_of(name, variables[name]) is Role.TIME and name not in named]
    if not (names := sorted(named + found, key=lambda name: name not in dataset.dims)):
        raise InputError(
            f"{where} has no coordinate of time: give it dates, or numbers under the name 'year'"
        )
    time = variables[names[0]].to_base_variable()
    bounds = attribute(time, "bounds")
    if not time.size:
        raise InputError(f"{where} is empty")
    values, what = time.values, f"{where}: {names[0]!r}"
    if bounds in variables and variables[bounds].dtype.kind == time.dtype.kind:
        ends = variables[bounds].transpose(*time.dims, ...).values  # a mean may be dated at its end
        values = ends[:, 0] + (ends[:, -1] - ends[:, 0]) / 2
    if values.dtype.kind in "fiu" and calendars.counts_dates(time.attrs.get("units")):
        values = _counted(values, time.attrs, what)
    elif values.dtype.kind in "fiu" and (
        _SHORTER.fullmatch(attribute(time, "units").strip()) or (values > _LAST_YEAR).any()
    ):
        raise InputError(f"{what} must hold dates or years, not numbers such as {values[-1]:g}")
    if _AGES.search(f"{attribute(time, 'units')} {attribute(time, 'long_name')}") or pd.isna(values).any():
        raise InputError(f"{what} must hold dates or years of the common era, and miss none")
    others = [
        n for n, v in variables.items() if time.dims[0] in v.dims and n in (*dataset.coords, bounds, *names)
    ]
    result = dataset.drop_vars([*others, "time", "year"], errors="ignore")
    if time.dims[0] not in result.dims:
        raise InputError(f"{where} has no variable along {names[0]!r}")
    result = result.rename_dims({time.dims[0]: "time"}) if time.dims != ("time",) else result
    result = result.assign_coords(time=values).transpose("time", ...)
    result.encoding = {**dataset.encoding, "sources": dataset.encoding.get("sources", [where])}
    return result


def _counted(values: np.ndarray, attrs: Any, what: str) -> np.ndarray:
    """Dates; or years, for counts of months or years, which CF's calendars give no exact length."""
    if found := re.match(r"\s*(year|month)s? since (-?\d+)(?:-(\d+))?", str(attrs["units"]).lower()):
        return int(found[2]) + (int(found[3] or 1) - 1) / 12 + values / (12 if found[1] == "month" else 1)
    return calendars.from_numbers(values, attrs, what)


def by_year(dataset: xr.Dataset, season: Any = None, whole: bool = False) -> xr.Dataset:
    """The means of a Dataset on `time`. If `whole`, years with fewer months than the others are left out.

    A variable that had several months to a year notes them as its `season`.
    """
    decimal, where = decimal_years(dataset["time"].values), origin(dataset, "record")
    years, months = np.floor(decimal).astype(np.int64), (decimal % 1 * 12 + 0.01).astype(int).clip(0, 11) + 1
    counted = np.ones(len(years), bool)
    if season is not None:
        shift = _season(season)
        counted = np.isin(months, list(shift))
        if len(set(years)) == len(years) and len(set(months)) < 3 and set(months) != set(shift):
            raise InputError(
                f"{where} has one value a year, so season={list(season)} cannot be taken from it"
            )
        years = years + np.array([shift.get(month, 0) for month in range(13)])[months]
    if whole and counted.any():
        held = pd.Series(months[counted]).groupby(years[counted]).transform("nunique").to_numpy()
        counted[counted] = held >= (held.max() if season is None else len(shift))
    if not counted.any():
        raise InputError(f"{where}: no year has all the months of season={season}")
    result = dataset.drop_dims("time").assign_coords(year=np.unique(years[counted]))
    years, months = years[counted], months[counted]
    monthly = len(set(years)) < len(years) and len(set(months)) > 1
    told = {"season": np.array(np.unique(months) if season is None else season, np.int32)}
    for name, field in dataset.data_vars.variables.items():
        if "time" in field.dims:
            values = field.values if counted.all() else field.values[counted]
            if monthly and not np.isfinite(values).all():
                values = _without_cycle(values, years, months)
            attrs = field.attrs | (told if monthly or season is not None else {})
            links = {key: value for key, value in field.encoding.items() if key in _LINKS}
            result[name] = xr.Variable(("year", *field.dims[1:]), means_by(values, years), attrs, links)
    result.encoding = dataset.encoding
    return result


def _without_cycle(values: np.ndarray, years: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Less the seasonal cycle, which would otherwise enter the mean of a year that has gaps.

    Only a month that is there in most of a series' years has a part in that series' cycle.
    """
    month, there = np.unique(months, return_inverse=True)[1], np.isfinite(values)
    held = np.isfinite(means_by(values, years)).sum(axis=0)
    usual = np.array([2 * there[month == m].sum(axis=0) > held for m in range(month.max() + 1)])
    cycle = np.where(usual, means_by(values, months), 0)
    return (
        values
        - (usual * (cycle - cycle.sum(axis=0) / np.maximum(usual.sum(axis=0), 1))).astype(values.dtype)[month]
    )


def _season(season: Any) -> dict[int, int]:
    """For each month, how many years later than its own it counts."""
    if isinstance(season, Sequence | np.ndarray) and all(_MONTH.accepts(m) and m for m in season):
        shift = {(abs(m) - 1) % 12 + 1: int(m < 0) - int(m > 12) for m in season}
        if 0 < len(shift) == len(season):
            return shift
    raise InputError(f"season must list different months, as in [6, 7, 8] or [-12, 1, 2], not {season!r}")


def means_by(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Along the first axis, for each of the `groups` in order, of the values that are there."""
    order = np.argsort(groups, kind="stable")
    starts, dtype = np.unique(groups[order], return_index=True)[1], np.result_type(values.dtype, np.float32)
    means = np.full((len(starts), *values.shape[1:]), np.nan, dtype)
    for k, rows in enumerate(np.split(order, starts[1:])):
        there = np.isfinite(own := values[rows])
        with np.errstate(invalid="ignore"):
            means[k] = own.sum(axis=0, dtype=float, where=there) / there.sum(axis=0)
    return means


def decimal_years(times: np.ndarray) -> np.ndarray:
    """Years, with the middle of a date's month as their fraction."""
    if times.dtype.kind in "fiu":
        return times.astype(float)
    if times.dtype.kind == "M":
        return 1970 + (times.astype("M8[M]").astype(np.int64) + 0.5) / 12
    if not all(hasattr(time, "month") for time in times):
        raise InputError(f"times must be dates or years as numbers, not {times[0]!r}")
    return np.array([time.year + (time.month - 0.5) / 12 for time in times])


def years_of(times: np.ndarray) -> np.ndarray:
    return np.floor(decimal_years(times)).astype(np.int64)


def within(years: np.ndarray, period: Any, what: str) -> np.ndarray:
    """Which `years` lie in the period that the setting `what` gives."""
    if np.shape(period) != (2,) or not all(map(_YEAR.accepts, period)) or period[0] > period[1]:
        raise InputError(f"{what} must be a first and a last year, as in (1930, 2000), not {period!r}")
    return (years >= period[0]) & (years <= period[1])


def span(years: Any) -> str:
    return f"{np.min(years)} to {np.max(years)}"
