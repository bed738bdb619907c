"""Numbers, datetimes and cftime dates as points on one line of floats."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError
from xdarn.grids import calendars


class Clock:
    """Model time in plain numbers, which are their own offsets."""

    def __init__(self, start: float) -> None:
        self.start = start

    def offsets(self, times: Any, what: str) -> np.ndarray:
        """Where `times` lie on the line; NaN for those that are missing."""
        times = np.asarray(times)
        if times.dtype.kind not in "fiu":
            raise InputError(f"{what} must be numbers, as start={self.start} is; for dates, start at a date")
        if times.dtype == np.float32:  # read 0.2 as written, not as 0.200000003
            distinct, inverse = np.unique(times, return_inverse=True)
            return distinct.astype(str).astype(float)[inverse]
        return times.astype(float)

    def times(self, offsets: np.ndarray) -> np.ndarray:
        """The inverse of `offsets`."""
        return offsets

    def time(self, offset: float) -> Any:
        """One time, as a model is given it."""
        return offset

    def duration(self, length: Any, what: str) -> float:
        """A positive length of time as a difference of offsets."""
        value = self._length(length, what)
        if not 0 < value < np.inf:
            raise InputError(f"{what} must be a positive length of time, not {length!r}")
        return value

    def _length(self, length: Any, what: str) -> float:
        if not _is_number(length):
            raise InputError(f"{what} must be a number, as the times are, not {length!r}")
        return float(length)

    def dated(self, ensemble: xr.Dataset, offset: float) -> xr.Dataset:
        """`ensemble` with its own single `time`, if it has one of this clock's kind, set to `offset`."""
        old = ensemble.variables.get("time")
        if old is None or old.size != 1 or (old.dtype.kind in "MO") != isinstance(self, Calendar):
            return ensemble
        new = xr.Variable(
            old.dims, self.times(np.array([offset])).reshape(old.shape), old.attrs, old.encoding
        )
        return ensemble.assign_coords(time=new) if "time" in ensemble.coords else ensemble.assign(time=new)

    def coordinate(self, offsets: np.ndarray) -> xr.Variable:
        """The `time` coordinate of analyses at these offsets."""
        return xr.Variable("time", offsets, {"long_name": "model time", "units": "1"})


@dataclass
class Calendar(Clock):
    """Dates, as seconds after the origin: a `numpy.datetime64` or a `cftime.datetime`."""

    origin: Any
    start: float = 0.0

    @property
    def calendar(self) -> str:
        return calendars.calendar_of_date(self.origin)

    def offsets(self, times: Any, what: str) -> np.ndarray:
        times = np.asarray(times)
        if times.dtype.kind == "M" and isinstance(self.origin, np.datetime64):
            return (times.astype("M8[us]") - self.origin) / np.timedelta64(1, "s")
        codes, distinct = pd.factorize(times.ravel())
        seconds = [self._seconds(time, what) for time in distinct]
        return np.array([*seconds, np.nan])[codes].reshape(times.shape)

    def _seconds(self, time: Any, what: str) -> float:
        if _is_number(time):
            raise InputError(f"{what} must be dates, as start={self.origin} is, not numbers")
        date = calendars.as_date(time, self.origin, what)
        if not calendars.agree(calendar := calendars.calendar_of_date(date), self.calendar):
            raise InputError(
                f"{what} are in the {calendar} calendar but start is in {self.calendar}; "
                "convert one to the other"
            )
        return calendars.seconds_between(self.origin, date)

    def times(self, offsets: np.ndarray) -> np.ndarray:
        if isinstance(self.origin, np.datetime64):
            return self.origin + np.round(offsets * 1e6).astype("m8[us]")
        return np.array([self.origin + datetime.timedelta(seconds=s) for s in offsets], dtype=object)

    def time(self, offset: float) -> Any:
        return self.times(np.array([offset]))[0]

    def _length(self, length: Any, what: str) -> float:
        problem = InputError(f'{what} must be a length of time with its unit, such as "6h", not {length!r}')
        if _is_number(length) or (isinstance(length, str) and not any(c.isalpha() for c in length)):
            raise problem
        try:
            return pd.Timedelta(length).total_seconds()
        except ValueError as error:
            raise problem from error

    def coordinate(self, offsets: np.ndarray) -> xr.Variable:
        attrs = {"standard_name": "time", "long_name": "time of the analysis"}
        return xr.Variable("time", self.times(offsets), attrs, self.encoding())

    def encoding(self) -> dict[str, Any]:
        """How dates are stored, which must not vary between the parts of one run."""
        origin = str(self.origin).replace("T", " ")[:19]
        origin = origin if origin[4] == "-" and origin > "0001" else "0001-01-01"  # not all read other years
        return {"units": f"seconds since {origin}", "calendar": self.calendar, "dtype": "float64"}


def clock_for(start: Any, ensemble: xr.Dataset, sample: Any) -> Clock:
    """The clock that starts at `start`, or else at the ensemble's own time. `sample` is any later time."""
    if start is None and "time" in ensemble.variables and ensemble["time"].size == 1:
        start = ensemble["time"].values.ravel()[0]
    if start is None:
        if not _is_number(sample):
            raise InputError("the ensemble has no single `time`: give start, the date at which it is valid")
        start = 0.0
    if isinstance(start, xr.DataArray | np.ndarray) and start.size == 1:
        start = np.asarray(start).ravel()[0]
    if not _is_number(start):
        return Calendar(calendars.as_date(start, sample, "start"))
    if not np.isfinite(start):
        raise InputError(f"start must be finite, not {start}")
    return Clock(float(Clock(0.0).offsets([start], "start")[0]))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)
