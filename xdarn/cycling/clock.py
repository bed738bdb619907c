"""Clocks, which convert between the user's times and offsets.

An offset is a time as a plain float, so that the time loop treats numbers, datetimes and cftime dates alike.
A model time that is a number is its own offset. A date's offset is its seconds since the start of the run.
Wherever a function takes `what`, that is the name by which an error message calls the argument.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError
from xdarn.grids import calendars


class Clock:
    """The clock of a model whose times are plain numbers. `start` is the offset at which the run begins."""

    def __init__(self, start: float) -> None:
        self.start = start

    def offsets(self, times: Any, what: str) -> np.ndarray:
        """Return the offsets of `times`, with NaN for those that are missing."""
        times = np.asarray(times)
        if times.dtype.kind not in "fiu":
            raise InputError(f"{what} must be numbers, as start={self.start} is; for dates, start at a date")
        if times.dtype == np.float32:  # go through text, to read 0.2 as written and not as 0.200000003
            distinct, inverse = np.unique(times, return_inverse=True)
            return distinct.astype(str).astype(float)[inverse]
        return times.astype(float)

    def times(self, offsets: np.ndarray) -> np.ndarray:
        """Return the times at an array of offsets: the inverse of `offsets`."""
        return offsets

    def time(self, offset: float) -> Any:
        """Return the time at one offset, in the form that a model is given."""
        return offset

    def duration(self, length: Any, what: str) -> float:
        """Return a length of time, which must be positive, as a difference of offsets."""
        value = self._parse_length(length, what)
        if not 0 < value < np.inf:
            raise InputError(f"{what} must be a positive length of time, not {length!r}")
        return value

    def _parse_length(self, length: Any, what: str) -> float:
        if not _is_number(length):
            raise InputError(f"{what} must be a number, as the times are, not {length!r}")
        return float(length)

    def with_time(self, ensemble: xr.Dataset, offset: float) -> xr.Dataset:
        """Return `ensemble` with its variable `time` set to the time at `offset`.

        It is left alone unless it has a single time, of this clock's kind: a number, or a date.
        """
        old = ensemble.variables.get("time")
        if old is None or old.size != 1:
            return ensemble
        holds_date = old.dtype.kind in "MO"
        if holds_date != isinstance(self, DateClock):
            return ensemble

        values = self.times(np.array([offset])).reshape(old.shape)
        new = xr.Variable(old.dims, values, old.attrs, old.encoding)
        if "time" in ensemble.coords:
            return ensemble.assign_coords(time=new)
        return ensemble.assign(time=new)

    def coordinate(self, offsets: np.ndarray) -> xr.Variable:
        """Return the `time` coordinate of analyses at these offsets."""
        return xr.Variable("time", offsets, {"long_name": "model time", "units": "1"})

    def lead_coordinate(self, leads: np.ndarray, dim: str) -> xr.Variable:
        """Return the `lead` coordinate of forecasts over these differences of offsets."""
        return xr.Variable(dim, leads, {"long_name": "lead time", "units": "1"})


@dataclass
class DateClock(Clock):
    """The clock of a model whose times are dates. Offsets are seconds after `origin`."""

    #: The date at which the run begins: a `numpy.datetime64` or a `cftime.datetime`.
    origin: Any
    start: float = 0.0

    @property
    def calendar(self) -> str:
        """The CF name of the calendar."""
        return calendars.calendar_of_date(self.origin)

    def offsets(self, times: Any, what: str) -> np.ndarray:
        times = np.asarray(times)
        if times.dtype.kind == "M" and isinstance(self.origin, np.datetime64):
            return (times.astype("M8[us]") - self.origin) / np.timedelta64(1, "s")

        # Each distinct date is converted once. A missing one has the code -1, which picks the final NaN.
        codes, distinct = pd.factorize(times.ravel())
        seconds = [self._seconds_since_origin(time, what) for time in distinct]
        return np.array([*seconds, np.nan])[codes].reshape(times.shape)

    def _seconds_since_origin(self, time: Any, what: str) -> float:
        if _is_number(time):
            raise InputError(f"{what} must be dates, as start={self.origin} is, not numbers")
        date = calendars.as_date(time, self.origin, what)
        calendar = calendars.calendar_of_date(date)
        if not calendars.are_comparable(calendar, self.calendar):
            raise InputError(
                f"{what} are in the {calendar} calendar but start is in {self.calendar}; "
                "convert one to the other"
            )
        return calendars.seconds_between(self.origin, date)

    def times(self, offsets: np.ndarray) -> np.ndarray:
        if isinstance(self.origin, np.datetime64):
            return self.origin + as_durations(offsets)
        dates = [self.origin + datetime.timedelta(seconds=offset) for offset in offsets]
        return np.array(dates, dtype=object)

    def time(self, offset: float) -> Any:
        return self.times(np.array([offset]))[0]

    def _parse_length(self, length: Any, what: str) -> float:
        refusal = InputError(f'{what} must be a length of time with its unit, such as "6h", not {length!r}')
        is_text_without_unit = isinstance(length, str) and not any(letter.isalpha() for letter in length)
        if _is_number(length) or is_text_without_unit:
            raise refusal
        try:
            return pd.Timedelta(length).total_seconds()
        except ValueError as error:
            raise refusal from error

    def coordinate(self, offsets: np.ndarray) -> xr.Variable:
        attrs = {"standard_name": "time", "long_name": "time of the analysis"}
        return xr.Variable("time", self.times(offsets), attrs, self.encoding())

    def lead_coordinate(self, leads: np.ndarray, dim: str) -> xr.Variable:
        attrs = {"standard_name": "forecast_period", "long_name": "lead time"}
        return xr.Variable(dim, as_durations(leads), attrs, {"units": "seconds", "dtype": "float64"})

    def encoding(self) -> dict[str, Any]:
        """Return the NetCDF encoding of dates, which must be the same in all the files of one run."""
        epoch = str(self.origin).replace("T", " ")[:19]  # YYYY-MM-DD hh:mm:ss
        has_ordinary_year = epoch[4] == "-" and epoch > "0001"
        if not has_ordinary_year:  # not every reader accepts a year outside 1 to 9999
            epoch = "0001-01-01"
        return {"units": f"seconds since {epoch}", "calendar": self.calendar, "dtype": "float64"}


def as_durations(seconds: np.ndarray) -> np.ndarray:
    """Return numbers of seconds as `numpy.timedelta64`, to the microsecond."""
    return np.round(seconds * 1e6).astype("m8[us]")


def clock_for(start: Any, ensemble: xr.Dataset, sample_time: Any) -> Clock:
    """Return the clock that starts at `start`, or else at the ensemble's own time, or else at 0.

    `sample_time` is any time of the run. It shows whether times are numbers or dates, and in which calendar.
    """
    if start is None:
        start = _own_time(ensemble, wants_date=not _is_number(sample_time))
    if start is None:
        if not _is_number(sample_time):
            raise InputError("the ensemble has no single `time`: give start, the date at which it is valid")
        start = 0.0
    if isinstance(start, xr.DataArray | np.ndarray) and start.size == 1:
        start = np.asarray(start).ravel()[0]

    if not _is_number(start):
        return DateClock(origin=calendars.as_date(start, sample_time, "start"))
    if not np.isfinite(start):
        raise InputError(f"start must be finite, not {start}")
    # A start in single precision is read in the same way as the other times.
    offset = Clock(0.0).offsets([start], "start")[0]
    return Clock(float(offset))


def _own_time(ensemble: xr.Dataset, wants_date: bool) -> Any:
    """Return the ensemble's single `time`, or its one date under another name; None if it has neither."""
    if "time" in ensemble.variables and ensemble["time"].size == 1:
        return ensemble["time"].values.ravel()[0]
    if not wants_date:
        return None
    dates = {
        variable.values.ravel()[0]
        for variable in ensemble.coords.variables.values()
        if variable.size == 1
        and isinstance(variable.values.ravel()[0], np.datetime64 | cftime.datetime)
        and variable.attrs.get("standard_name") != "forecast_reference_time"
    }
    return dates.pop() if len(dates) == 1 else None


def _is_number(value: Any) -> bool:
    """Return whether `value` is a plain number. NumPy counts a timedelta as one, but this does not."""
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)
