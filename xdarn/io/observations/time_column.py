"""Settling when each row was observed: which column is the time, and what must be added to reach UTC.

`times.py` parses the column, and `zones.py` finds its time zone.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xdarn.errors import InputError, warn
from xdarn.grids import calendars
from xdarn.grids.units import convert, convertible
from xdarn.io.observations import zones
from xdarn.io.observations.missing import blank_coordinate_fills
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.io.observations.times import read_times
from xdarn.observations.spellings import is_time, normalised_name, own_spelling

#: The rank of a name that is no spelling of "time". The spellings have ranks from 0, the most usual, upwards.
_NOT_A_SPELLING = 100
#: The rank of one that is a spelling with a zone added, such as time_est.
_SPELLING_WITH_ZONE = 99
#: How many rows of two columns of times are compared.
_COMPARED_ROWS = 200
#: The name of a column of offsets from the time of a satellite's granule to each pixel's: GHRSST's sst_dtime.
_PIXEL_OFFSET = re.compile(r"(\w+_)?dtime")


class _TimeRank(NamedTuple):
    """A column's claim to be the time. Ranks are compared field by field, and greater is better."""

    has_values: bool
    #: False for the time at which a forecast was issued.
    is_valid_time: bool
    is_coordinate: bool
    has_axis: bool
    #: A time for each sample beats one for each profile. This is 0 if only its values suggest a time.
    stored_size: int
    has_standard_name: bool
    is_named_utc: bool
    #: Whether it can hold whole dates, which small numbers such as an hour of the day cannot.
    has_dates: bool
    #: Minus the rank of its name among the spellings of "time".
    spelling: int


def choose_time_column(sheet: Sheet, options: Options, candidates: list[str]) -> None:
    """Give the name `time` to the candidate that the file declares as such, or else to the best spelt."""
    ranks = {}
    for name in candidates:
        rank = _rank_as_time(name, sheet.columns[name])
        if rank is not None:
            ranks[name] = rank
    if not ranks:
        return

    best, *others = sorted(ranks, key=ranks.__getitem__, reverse=True)
    # A column that is called time may be the model's, so it keeps its name in a tie, with or without dates.
    own_rank = ranks.get("time")
    if "time" in sheet.columns and (own_rank is None or own_rank._replace(has_dates=True) >= ranks[best]):
        best = "time"
        others = [name for name in ranks if name != "time"]
    elif others and ranks[others[0]] == ranks[best]:
        first, second = sorted([best, others[0]])
        raise InputError(
            f"{sheet.source}: both {first!r} and {second!r} could be 'time'; choose one "
            f"(--obs-name 'time={first}')"
        )

    for other in others:
        if best in ranks and _lost_only_by_spelling(ranks[other], ranks[best]):
            _warn_if_times_differ(sheet, best, other, options)
        for key in ("standard_name", "axis"):
            sheet.columns[other].attrs.pop(key, None)

    if best != "time":
        if "time" in sheet.columns:
            sheet.rename("time", "other_time")
        sheet.rename(best, "time")


def _rank_as_time(name: str, column: Column) -> _TimeRank | None:
    """Return how strong a column's claim to be the time is, or None if it has none."""
    if column.dims:
        return None
    own_name, spelling = own_spelling(name) or ("time", _NOT_A_SPELLING)
    if spelling == _NOT_A_SPELLING and not column.numeric and is_time(zones.name_without_zone(name)):
        spelling = _SPELLING_WITH_ZONE
    has_standard_name = column.attrs.get("standard_name") == "time"
    has_axis = column.attrs.get("axis") == "T"

    if not has_standard_name and not has_axis:
        if own_name != "time":
            return None
        if spelling == _NOT_A_SPELLING and (
            not _holds_dates(name, column) or "reference" in normalised_name(name)
        ):
            return None

    is_called_time = has_standard_name or has_axis or spelling != _NOT_A_SPELLING
    return _TimeRank(
        has_values=_has_values(column),
        has_dates=not column.numeric or _holds_dates(name, column) or _has_eight_digits(column),
        is_valid_time=column.attrs.get("standard_name") != "forecast_reference_time",
        is_coordinate=column.is_coordinate,
        has_axis=has_axis,
        stored_size=column.stored_size if is_called_time else 0,
        has_standard_name=has_standard_name,
        is_named_utc=is_called_time
        and not column.numeric
        and re.search("utc|gmt", normalised_name(name)) is not None,
        spelling=-spelling,
    )


def _has_values(column: Column) -> bool:
    return not column.numeric or bool(np.isfinite(column.values).any())


def _has_eight_digits(column: Column) -> bool:
    """Return whether a column's numbers are as large as a date such as 20200228."""
    return bool((column.values >= 1e7).any())


def _holds_dates(name: str, column: Column) -> bool:
    if normalised_name(name) == "valid" and column.values.dtype == object:  # either the valid time, or a flag
        return any(re.match(r"\d{4}-", str(text)) for text in column.values[:5])
    return calendars.counts_dates(column.units) or column.values.dtype.kind == "M"


def _lost_only_by_spelling(loser: _TimeRank, winner: _TimeRank) -> bool:
    """Return whether a column is called a time too, and is as good as the winner in all else."""
    return loser.spelling != -_NOT_A_SPELLING and loser._replace(spelling=winner.spelling) == winner


def _warn_if_times_differ(sheet: Sheet, chosen: str, other: str, options: Options) -> None:
    """Warn if the first rows of two columns differ by a minute; or by a day, if `other` has only dates."""
    first_rows = {}
    for name in (chosen, other):
        column = sheet.columns[name]
        first_rows[name] = column.with_values(column.values[:_COMPARED_ROWS])
    sample = replace(sheet, columns=first_rows)

    with suppress(InputError):
        chosen_times = read_times(sample, chosen, options).values
        other_times = read_times(sample, other, options).values
        if chosen_times.dtype.kind != "M" or other_times.dtype.kind != "M":
            return

        other_seconds = calendars.since_1970(other_times)
        has_time_of_day = (np.nan_to_num(other_seconds) % 86_400).any()
        tolerance = 60 if has_time_of_day else 86_400
        differs = np.abs(calendars.since_1970(chosen_times) - other_seconds) >= tolerance
        if differs.any():
            warn(
                f"{sheet.source}: {chosen!r} was taken for the time, but {other!r} differs from it at "
                f"{sheet.describe_row(int(differs.argmax()))}; choose one (--obs-name 'time={chosen}')"
            )


def convert_time_column(sheet: Sheet, options: Options) -> None:
    """Turn the column `time` into each row's own instant in UTC, or leave it as model time."""
    if "time" not in sheet.columns:
        return
    if sheet.columns["time"].numeric:
        blank_coordinate_fills(sheet, "time", options)

    as_written = sheet.columns["time"]
    time = read_times(sheet, "time", options)
    if time.values.dtype.kind != "M" and not calendars.holds_cftime(time.values):
        sheet.columns["time"] = time
        return
    attrs = {key: value for key, value in time.attrs.items() if key != "units"}
    attrs["original_name"] = as_written.original_name("time")
    sheet.columns["time"] = replace(time, attrs=attrs)

    if not sheet.already_interpreted or "time" in options.units:
        _add_seconds(sheet, -zones.seconds_ahead_of_utc(sheet, as_written, options))
    bounds_name = as_written.attrs.get("bounds")
    if bounds_name in sheet.columns and sheet.columns[bounds_name].dims:
        _convert_bounds(sheet, bounds_name, as_written, options)
    _add_pixel_offsets(sheet)


def _add_seconds(sheet: Sheet, seconds: np.ndarray | float) -> None:
    """Move the dates in `time` by some seconds: the same for all rows, or each row's own. NaN counts as 0."""
    if not np.any(seconds):
        return
    time = sheet.columns["time"]
    steps = np.rint(1e6 * np.nan_to_num(np.broadcast_to(seconds, len(sheet)))).astype("m8[us]")
    if time.values.dtype == object:  # cftime dates, with None where there is none
        pairs = zip(time.values, steps.tolist(), strict=True)
        moved = np.array([date + step if date else date for date, step in pairs], object)
    else:
        moved = time.values + steps
    sheet.columns["time"] = time.with_values(moved)


def _add_pixel_offsets(sheet: Sheet) -> None:
    """Add to the times any column of offsets, such as `sst_dtime`, and take it out of the sheet."""
    for name, offsets in list(sheet.columns.items()):
        if not _PIXEL_OFFSET.fullmatch(name):
            continue
        if offsets.values.dtype.kind == "m":
            seconds = calendars.since_1970(offsets.values)
        elif offsets.numeric and offsets.units and convertible(offsets.units, "s"):
            seconds = convert(offsets.values, offsets.units, "s", what=name)
        else:
            continue
        del sheet.columns[name]
        _add_seconds(sheet, seconds)


def _convert_bounds(sheet: Sheet, name: str, time_as_written: Column, options: Options) -> None:
    """Turn the CF bounds of the time into the dates `time_bounds`.

    If the values are means over those bounds, their time becomes the middle, however the file stamps them.
    """
    bounds = sheet.columns.pop(name)
    flat = Column(bounds.values.ravel(), time_as_written.attrs | bounds.attrs)
    dates = read_times(replace(sheet, columns={name: flat}), name, options).values
    if dates.dtype.kind not in "MO":
        return
    sheet.columns["time_bounds"] = Column(dates.reshape(bounds.values.shape), dims=bounds.dims)

    # As in cell_methods = "time: mean", or "time: area: mean".
    time_name = re.escape(time_as_written.original_name("time"))
    mean_over_time = re.compile(rf"\b(time|{time_name}): (\w+: )*mean")
    measured = [sheet.columns[key] for key in sheet.measured or ["value"] if key in sheet.columns]
    if any(mean_over_time.search(str(column.attrs.get("cell_methods"))) for column in measured):
        middle = calendars.since_1970(dates).reshape(bounds.values.shape).mean(axis=0)
        _add_seconds(sheet, middle - calendars.since_1970(sheet.columns["time"].values))
