"""The window of time around a state, outside which a single analysis uses no observation.

A state's time is "dated" if it has a calendar. Times and durations are then handled in seconds. Otherwise, as
for a toy model, they are plain numbers in the model's own units.
"""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError, origin, warn
from xdarn.flags import Status
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.times import valid_time
from xdarn.observations.columns import mark_excluded
from xdarn.observations.table import read_status

Duration: TypeAlias = float | str | timedelta | np.timedelta64
#: The whole length of a window that is centred on the state's time, or its lengths before and after it.
WindowLike: TypeAlias = Duration | tuple[Duration, Duration]

_SECONDS_PER_DAY = 86400.0
# A time on the window's edge is inside, despite round-off. The tolerance is in seconds for a dated state, and
# otherwise a fraction of the window's length.
_TOLERANCE_IN_SECONDS = 1e-3
_RELATIVE_TOLERANCE = 1e-9
#: The "d" of days in a duration such as "2d", which pandas wants in upper case.
_LOWER_CASE_DAYS = re.compile(r"(?<=[\d ])d\b")


def mark_outside_window(observations: xr.Dataset, state: xr.Dataset, window: WindowLike | None) -> xr.Dataset:
    """Return the observations with those outside the `window` marked in their `status`.

    Without a window all are kept, with a warning if some are a day or more from a state that has one time.
    """
    if window is None:
        with suppress(InputError):  # times that cannot be compared are ignored
            _warn_of_other_days(observations, state)
        return observations

    validity = valid_time(state)
    observed = ObservedCoordinates(observations)
    if validity is None:
        raise InputError(
            f"{origin(state, 'ensemble')} does not say when it is valid, so a window has no centre; "
            "give it a coordinate 'time', or leave out window (--window)"
        )
    clock, first, last = validity
    times = observed.read(clock.coordinates[0])
    if times is None:
        raise InputError(f"{observed.origin}: a window needs the observations' times; add a column 'time'")

    before, after = _lengths_before_and_after(window, dated=clock.calendar is not None)
    tolerance = _TOLERANCE_IN_SECONDS if clock.calendar else _RELATIVE_TOLERANCE * (before + after)
    outside = (times < first - before - tolerance) | (times > last + after + tolerance)

    status = read_status(observations)
    mark_excluded(status, np.isnan(times), Status.MISSING_POSITION)
    mark_excluded(status, np.isinf(times), Status.INVALID_POSITION)
    mark_excluded(status, outside, Status.OUTSIDE_WINDOW)
    return observations.assign(status=("obs", status))


def _warn_of_other_days(observations: xr.Dataset, state: xr.Dataset) -> None:
    """Warn if observations are a day or more from a state that has a single, dated time."""
    if "predicted" in observations.variables:  # H(x) is given, so the state's own time does not matter
        return
    validity = valid_time(state)
    if validity is None:
        return
    clock, first, last = validity
    if clock.calendar is None or clock.variable.size > 1:
        return
    observed = ObservedCoordinates(observations)
    times = observed.read(clock.coordinates[0])
    if times is None:
        return

    start, end = _observed_periods(observations, times, clock.coordinates[0])
    days_away = np.maximum(first - end, start - last) / _SECONDS_PER_DAY
    days_away = days_away[np.isfinite(times) & (read_status(observations) == Status.USED)]
    far_count = (days_away >= 1).sum()
    if far_count:
        warn(
            f"{observed.origin}: {far_count} of {len(days_away)} observations are a day or more (up to "
            f"{days_away.max():.0f}) from the state's {clock.name!r}, but are used as if made then; say "
            "which belong with window= (--window 6h), or accept all with --window inf"
        )


def _observed_periods(
    observations: xr.Dataset, times: np.ndarray, clock: Coordinate
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's start and end on the state's `clock`: its time, widened by any `time_bounds`."""
    start = end = times
    time = observations.variables.get("time")
    bounds = observations.variables.get("time_bounds")
    if time is None or bounds is None or bounds.shape != (len(times), 2) or not time.ndim:
        return start, end

    for bound in bounds.values.T:
        as_table = xr.Dataset({"time": time.copy(data=bound)})
        edge = np.asarray(ObservedCoordinates(as_table).read(clock))
        start = np.fmin(start, edge)
        end = np.fmax(end, edge)
    return start, end


def _lengths_before_and_after(window: WindowLike, *, dated: bool) -> tuple[float, float]:
    """Return how far a window reaches before and after the state's time."""
    parts: list[Duration]
    if isinstance(window, str):
        parts = list(window.split(","))
    elif isinstance(window, list | tuple):
        parts = list(window)
    else:
        parts = [window]

    lengths = [duration_as_number(part, dated=dated) for part in parts]
    if len(lengths) not in (1, 2) or not all(length >= 0 for length in lengths):
        wanted = "a duration such as '6h'" if dated else "a number, as the state's time is"
        raise InputError(f"window must be {wanted}, or two for before and after that time, not {window!r}")

    if len(lengths) == 1:
        return lengths[0] / 2, lengths[0] / 2
    return lengths[0], lengths[1]


def duration_as_number(duration: Duration, *, dated: bool) -> float:
    """Return a duration in seconds if times are `dated`, or else as a plain number; NaN if it is not one.

    Among dates a bare number has no unit, so only 0 and infinity are accepted.
    """
    if not isinstance(duration, np.timedelta64):
        with suppress(TypeError, ValueError):
            number = float(duration)  # type: ignore[arg-type]
            if dated and number not in (0, np.inf):
                return np.nan
            return number

    if not dated:
        return np.nan
    if isinstance(duration, str):
        duration = _LOWER_CASE_DAYS.sub("D", duration)
    try:
        return pd.Timedelta(duration).total_seconds()
    except (TypeError, ValueError):
        return np.nan
