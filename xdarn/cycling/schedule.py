"""When the analyses of a run fall, and which observations each one takes.

An analysis takes the observations in its window: those made after the previous analysis, up to its own time.
Times are held as offsets: plain floats, which for dates are the seconds since the start of the run. The
schedule is handed out in legs, which are groups of consecutive cycles.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from xdarn import notes
from xdarn.cycling.clock import Clock, DateClock, clock_for
from xdarn.cycling.leg import AveragingPeriods, Leg
from xdarn.errors import InputError, origin, warn
from xdarn.flags import Status
from xdarn.grids import calendars
from xdarn.observations.instruments import instrument_names
from xdarn.operators.base import Operator
from xdarn.operators.time_mean import TimeMean

#: The most observations in a leg, unless a single cycle has more. It also limits the cycles in a leg.
LEG_ROWS = 2**15
#: The most cycles that a run may have.
MAX_CYCLES = 10**8
#: Times count as equal if they differ by less than this fraction of the largest offset.
_RELATIVE_TOLERANCE = 1e-12


class Schedule:
    """Observations in any order, sorted into the windows that end at each analysis time.

    The arguments are those of `xdarn.cycle`.

    Attributes
    ----------
    clock
        Converts between the user's times and offsets.
    times
        The offset of each analysis.
    window, slot
        Those arguments as differences of offsets, or None.
    outside
        For each observation, whether it falls in no window.
    edges
        With the observations in the order of their cycles, cycle k has the rows `edges[k]:edges[k + 1]`.
    """

    def __init__(
        self,
        ensemble: xr.Dataset,
        observations: xr.Dataset,
        start: Any,
        times: Any,
        window: Any,
        slot: Any,
        operator: Any = None,
    ) -> None:
        self.observations = observations
        self._source = origin(observations, "observations")
        self._check_time_variables(ensemble)

        timestamps = np.broadcast_to(observations["time"].values, observations.sizes["obs"])
        self.clock: Clock = clock_for(start, ensemble, _sample_time(timestamps, times))
        self._calendar_unstated = observations["time"].encoding.get(notes.CALENDAR_UNSTATED)
        dates = self._in_model_calendar(timestamps)
        if dates is not timestamps:
            self.observations = observations.assign(time=("obs", dates))
        offsets = self.clock.offsets(dates, f"the times in {self._source}")

        # Each observation covers a period, which begins where it ends unless it is a mean over time.
        self.slot = None if slot is None else self.clock.duration(slot, "slot")
        self._sampling_interval: float | None = None
        if isinstance(operator, TimeMean):
            begins, ends = self._rounded_to_slots(self._averaging_periods(operator, observations, offsets))
            self._sampling_interval = self._sampling_interval_of(operator)
        else:
            begins = ends = self._rounded_to_slots(offsets)

        self.window = None if window is None else self.clock.duration(window, "window")
        self._tolerance = _RELATIVE_TOLERANCE * np.nanmax(np.abs(ends), initial=abs(self.clock.start))
        if times is None:
            self.times = self._default_analysis_times(ends)
        else:
            self.times = self._checked_analysis_times(times)
        if not len(self.times):
            start = self.clock.time(self.clock.start)
            raise InputError(f"{self._source}: nothing is observed from start={start} onwards")

        self._assign_to_cycles(begins, ends)

    def _check_time_variables(self, ensemble: xr.Dataset) -> None:
        """Require an ensemble at one time, and observations that have times."""
        if ensemble.sizes.get("time", 1) > 1:
            raise InputError(
                f"{origin(ensemble, 'ensemble')} holds {ensemble.sizes['time']} times, and a cycle starts "
                "from one; select it with .isel(time=...)"
            )
        if "time" not in self.observations.variables or self.observations["time"].dims not in [(), ("obs",)]:
            raise InputError(
                f"{self._source}: cycling needs `time` on `obs`, to say when each observation was made"
            )

    def _in_model_calendar(self, dates: np.ndarray) -> np.ndarray:
        """Return `dates` in the model's calendar if their file stated none, and otherwise as they are."""
        if isinstance(self.clock, DateClock) and self._calendar_unstated:
            return calendars.in_calendar_of(dates, self.clock.origin, f"the times in {self._source}")
        return dates

    def _averaging_periods(
        self, operator: TimeMean, observations: xr.Dataset, offsets: np.ndarray
    ) -> np.ndarray:
        """Return the start and end, (2, obs), of each mean over time. `offsets` are their timestamps."""
        bounds = []
        for bound in operator._time_bounds(observations):
            bounds.append(self.clock.offsets(self._in_model_calendar(bound.values), "time_bounds"))
        period = None if operator.period is None else self.clock.duration(operator.period, "period")
        return operator._starts_and_ends(offsets, bounds, period)

    def _sampling_interval_of(self, operator: TimeMean) -> float:
        """Return how often the model is stopped within the period of a mean."""
        if operator.every is not None:
            return self.clock.duration(operator.every, "every")
        if self.slot is None:
            raise InputError('a mean over time needs to know how often to stop the model; give every="1h"')
        return self.slot

    def _rounded_to_slots(self, offsets: np.ndarray) -> np.ndarray:
        """Return `offsets` at the nearest slot, if there are slots. Infinite ones become NaN, in place."""
        offsets[~np.isfinite(offsets)] = np.nan
        if self.slot is None:
            return offsets
        start = self.clock.start
        return start + self.slot * np.floor((offsets - start) / self.slot + 0.5)

    def _checked_analysis_times(self, times: Any) -> np.ndarray:
        """Return the offsets of the analysis times that the user listed."""
        offsets = self.clock.offsets(np.atleast_1d(times), "times")
        is_valid = (
            offsets.ndim == 1
            and len(offsets) > 0
            and offsets[0] >= self.clock.start - self._tolerance
            and (np.diff(offsets) > 0).all()
            and np.isfinite(offsets[-1])
        )
        if not is_valid:
            raise InputError("times must be a list of increasing times, none of them before start")
        return np.maximum(offsets, self.clock.start)

    def _default_analysis_times(self, offsets: np.ndarray) -> np.ndarray:
        """Return each distinct observation time; or, with a `window`, regular times that cover them all."""
        start = self.clock.start
        observed = np.unique(offsets[offsets >= start - self._tolerance])
        observed[observed <= start + self._tolerance] = start
        if self.window is None or not len(observed):
            is_distinct = np.diff(observed, prepend=-np.inf) > self._tolerance
            return observed[is_distinct]

        windows = np.ceil((observed[-1] - start - self._tolerance) / self.window)
        if windows > MAX_CYCLES:
            raise InputError(f"this window makes {windows:.3g} cycles, over the limit of 1e8; lengthen it")
        # The start itself has an analysis only if something is observed then.
        first = 0 if observed[0] == start else 1
        return start + self.window * np.arange(first, max(windows, 0) + 1)

    def _assign_to_cycles(self, begins: np.ndarray, ends: np.ndarray) -> None:
        """Give each observation to the first analysis at or after the end of its period.

        A mean over time must also begin in that window. An observation that falls in no window is still
        listed, unused, with the nearest later analysis, or else with the last.
        """
        tolerance = self._tolerance
        cycle = np.minimum(np.searchsorted(self.times, ends - tolerance), len(self.times) - 1)
        analysis_time = self.times[cycle]
        window_start = np.append(self.clock.start, self.times)[cycle]

        # Every comparison with NaN is false, so an observation that has no time comes out as outside.
        age = analysis_time - ends
        ends_inside = (ends >= self.clock.start - tolerance) & (age >= -tolerance)
        if self.window is not None:
            ends_inside &= age < self.window - tolerance
        begins_too_early = ends_inside & ~(begins >= window_start - tolerance)
        self.outside = ~ends_inside | begins_too_early

        # When each observation is compared with the forecast. One that is outside makes no extra stop.
        precedes_analysis = ~self.outside & (age > tolerance)
        is_mean = ~self.outside & (ends - begins > tolerance)
        self._has_early_observations = precedes_analysis.any() or is_mean.any()
        self._observation_times = np.where(precedes_analysis, ends, analysis_time)
        self._periods = None  # or their starts and ends, (2, obs)
        if is_mean.any():
            period_starts = np.where(is_mean, np.maximum(begins, window_start), self._observation_times)
            self._periods = np.array([period_starts, self._observation_times])
            self._observation_times = self._periods.mean(axis=0)

        # Cycle k has the rows order[edges[k]:edges[k + 1]].
        self._order = np.argsort(cycle, kind="stable")
        self.edges = np.searchsorted(cycle[self._order], np.arange(len(self.times) + 1))

        if begins_too_early.any():
            warn(
                f"{begins_too_early.sum()} of {len(ends)} observations are means over a period that begins "
                "before the previous analysis, or before the start, and are left out; choose a window that "
                "holds whole periods"
            )
        if not ends_inside.all():
            warn(
                f"{(~ends_inside).sum()} of {len(ends)} observations have no time or fall in no "
                "assimilation window, and are left out"
            )

    @cached_property
    def interval(self) -> float:
        """The usual time between analyses: the median, or for a single analysis the time from the start."""
        spans = np.diff(self.times)
        if not len(spans):
            return float(self.times[0] - self.clock.start) or 1.0
        return float(np.sort(spans)[(len(spans) - 1) // 2])

    def origins(self, lead: float) -> np.ndarray:
        """Return the last analysis at least `lead` before each observation, or -1, in the order of cycles."""
        made_at = self._observation_times if self._periods is None else self._periods[1]
        latest = made_at - lead + min(self._tolerance, lead / 2)
        origins = np.searchsorted(self.times, latest, side="right") - 1
        return np.where(self.outside, -1, origins)[self._order]

    def legs(self, operator: Any, mixed_units: bool = False) -> Iterator[Leg]:
        """Yield the run in legs of about `LEG_ROWS` observations, each with its own rows of `operator`."""
        first = 0
        while first < len(self.times):
            last_edge_that_fits = np.searchsorted(self.edges, self.edges[first] + LEG_ROWS, "right") - 1
            stop = min(max(int(last_edge_that_fits), first + 1), first + LEG_ROWS)
            edges = self.edges[first : stop + 1]
            rows = self._order[edges[0] : edges[-1]]
            yield Leg(
                first=first,
                times=self.times[first:stop],
                edges=edges - edges[0],
                observations=self._observations_at(rows),
                operator=self._operator_at(operator, rows),
                rows=rows,
                outside=self.outside[rows],
                observation_times=self._observation_times[rows] if self._has_early_observations else None,
                periods=self._periods_at(rows),
                mixed_units=mixed_units,
            )
            first = stop

    @cached_property
    def _instruments(self) -> list[str]:
        return instrument_names(self.observations)

    def _observations_at(self, rows: np.ndarray) -> xr.Dataset:
        """Return some rows of the observations, with those in no window flagged in `status`."""
        selected = self.observations.isel(obs=rows, obs_2=rows, missing_dims="ignore")
        selected.encoding = {**selected.encoding, notes.INSTRUMENTS: self._instruments}
        if not self.outside.any():
            return selected

        status = selected["status"].values if "status" in selected else np.zeros(len(rows), np.int8)
        needs_flag = self.outside[rows] & (status == Status.USED)
        status = np.where(needs_flag, Status.OUTSIDE_WINDOW, status).astype(np.int8)
        return selected.assign(status=("obs", status))

    def _periods_at(self, rows: np.ndarray) -> AveragingPeriods | None:
        if self._periods is None:
            return None
        assert self._sampling_interval is not None
        start, end = self._periods[:, rows]
        return AveragingPeriods(
            start=start, end=end, origin=self.clock.start, interval=self._sampling_interval
        )

    def _operator_at(self, operator: Any, rows: np.ndarray) -> Any:
        """Return the operator for some rows, given one for the whole run or one for any single time."""
        total = len(self._order)
        if self._sampling_interval is not None:
            # The forecast does the averaging, so the analysis needs only the operator that is averaged.
            return operator.operator or Operator()
        if callable(operator):
            return partial(_predict_rows, operator, rows, total)
        if operator is None or np.ndim(operator) != 2:
            return operator

        matrix = operator.tocsr() if scipy.sparse.issparse(operator) else np.asarray(operator)
        if matrix.shape[0] == total:
            return matrix[rows]
        return self._repeated_at_each_time(matrix, rows)

    def _repeated_at_each_time(self, matrix: Any, rows: np.ndarray) -> scipy.sparse.csr_array:
        """Return H for `rows`, where the i-th observation at each time takes the i-th row of `matrix`."""
        rows_per_time = matrix.shape[0]
        inside = ~self.outside[rows]
        times = self._observation_times[rows[inside]]

        _, counts = np.unique(times, return_counts=True)
        wrong_counts = counts[counts != rows_per_time]
        if len(wrong_counts):
            raise InputError(
                f"operator has {rows_per_time} rows, but the run has {len(self._order)} observations and "
                f"one of its times has {wrong_counts[0]}; give a row for each observation"
            )

        # Observations that are outside are never used, so row 0 will do for them.
        matrix_row = np.zeros(len(rows), dtype=np.intp)
        in_time_order = np.flatnonzero(inside)[np.argsort(times, kind="stable")]
        matrix_row[in_time_order] = np.arange(len(times)) % rows_per_time
        return scipy.sparse.csr_array(matrix)[matrix_row]


def _sample_time(timestamps: np.ndarray, analysis_times: Any) -> Any:
    """Return any one time of the run, to tell numbers from dates and one calendar from another."""
    for timestamp in timestamps:
        if timestamp is not None and timestamp == timestamp:  # NaN and NaT differ from themselves
            return timestamp
    if analysis_times is None:
        return 0.0
    return next(iter(np.ravel(analysis_times)), 0.0)


def _predict_rows(function: Any, rows: np.ndarray, total: int, ensemble: xr.Dataset) -> Any:
    """Apply an operator that is a function. If it predicts all `total` observations, keep only `rows`."""
    predicted = function(ensemble)
    if isinstance(predicted, xr.DataArray) and "member" in predicted.dims:
        predicted = predicted.transpose("member", ...).values
    if np.shape(predicted)[1:] == (total,):
        return predicted[:, rows]
    return predicted
