"""When analyses fall, and which observations each one takes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from xdarn import notes
from xdarn.cycling.clock import Calendar, Clock, clock_for
from xdarn.errors import InputError, origin, warn
from xdarn.flags import Status
from xdarn.grids import calendars
from xdarn.operators.base import Operator
from xdarn.operators.time_mean import TimeMean

LEG_ROWS = 2**15
MOST_CYCLES = 10**8
MOST_LAG = 10**4


@dataclass
class Leg:
    """Consecutive cycles that are prepared together. A run holds one leg at a time, so its memory is flat.

    Cycle `first + k` is at offset `times[k]` and takes the rows `edges[k]:edges[k + 1]` of `observations`.
    """

    first: int
    times: np.ndarray
    edges: np.ndarray
    observations: xr.Dataset
    operator: Any = None
    #: Each observation's row in the input.
    rows: np.ndarray | None = None
    #: The offset at which each observation meets the state, if some do so before their analysis.
    valid: np.ndarray | None = None
    #: For means over time: each row's start and end; and the run's start and the interval between samples.
    periods: np.ndarray | None = None
    sampling: tuple[float, float] = (0.0, 0.0)
    #: Whether the run's observations are in several units, whatever those of this leg are.
    mixed_units: bool = False
    #: In a twin: the true flat state at each analysis, and at the model steps that lead up to it.
    truth: np.ndarray | None = field(default=None, repr=False)
    approach: np.ndarray | None = field(default=None, repr=False)
    #: What a smoother needs of the cycles before: their times, after the run's start, and their truth.
    past_times: np.ndarray = field(init=False, repr=False)
    past_truth: np.ndarray | None = field(init=False, repr=False)

    def follow(self, earlier: Leg | None, start: float, lag: int) -> None:
        """Take over the past from the leg before."""
        self.past_times, self.past_truth = np.array([start]), None if self.truth is None else self.truth[:0]
        if earlier is not None:
            self.past_times = np.concatenate([earlier.past_times, earlier.times])[-MOST_LAG - 1 :]
            if earlier.past_truth is not None and earlier.truth is not None and lag:
                self.past_truth = np.concatenate([earlier.past_truth, earlier.truth[-lag:]])[-lag:]

    def time(self, k: int) -> float:
        """The offset of cycle `first + k`, which may be in the past."""
        return float((self.past_times if k < 0 else self.times)[k])

    def stops(self, rows: np.ndarray) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Each time at which some of `rows` meet the state, in order: which they are, and their weights."""
        assert self.valid is not None
        which, times, weights = np.arange(len(rows)), self.valid[rows], np.ones(len(rows))
        if self.periods is not None:
            which, times, weights = _trapezoids(self.periods[0, rows], self.periods[1, rows], *self.sampling)
        order = np.argsort(times, kind="stable")
        distinct, starts = np.unique(times[order], return_index=True)
        for time, part in zip(distinct.tolist(), np.split(order, starts[1:]), strict=True):
            yield time, which[part], weights[part]

    def true_state(self, k: int) -> np.ndarray:
        """The truth of cycle `first + k`, which may be in the past."""
        truth = self.past_truth if k < 0 else self.truth
        assert truth is not None
        return truth[k]


class Schedule:
    """Observations in any order, sorted into the windows that end at each analysis time."""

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
        if ensemble.sizes.get("time", 1) > 1:
            raise InputError(
                f"{origin(ensemble, 'ensemble')} holds {ensemble.sizes['time']} times, and a cycle starts "
                "from one; select it with .isel(time=...)"
            )
        source = origin(observations, "observations")
        if "time" not in observations.variables or observations["time"].dims not in [(), ("obs",)]:
            raise InputError(
                f"{source}: cycling needs `time` on `obs`, to say when each observation was made"
            )
        stamps = np.broadcast_to(observations["time"].values, observations.sizes["obs"])
        self.clock: Clock = clock_for(start, ensemble, _any_time(stamps, times))
        start = self.clock.start
        unstated = observations["time"].encoding.get(notes.CALENDAR_UNSTATED)

        def adopted(dates: np.ndarray) -> np.ndarray:
            if isinstance(self.clock, Calendar) and unstated:
                return calendars.adopt(dates, self.clock.origin, f"the times in {source}")
            return dates

        if (dates := adopted(stamps)) is not stamps:
            self.observations = observations.assign(time=("obs", dates))
        offsets = self.clock.offsets(dates, f"the times in {source}")
        self.slot = None if slot is None else self.clock.duration(slot, "slot")
        self._every: float | None = None
        if isinstance(operator, TimeMean):
            bounds = [
                self.clock.offsets(adopted(b.values), "time_bounds") for b in operator._bounds(observations)
            ]
            period = None if operator.period is None else self.clock.duration(operator.period, "period")
            offsets = operator._periods(offsets, bounds, period)
            self._every = (
                self.slot if operator.every is None else self.clock.duration(operator.every, "every")
            )
            if self._every is None:
                raise InputError(
                    'a mean over time needs to know how often to stop the model; give every="1h"'
                )
        offsets[~np.isfinite(offsets)] = np.nan
        if self.slot is not None:
            offsets = start + self.slot * np.floor((offsets - start) / self.slot + 0.5)
        begun, offsets = (offsets, offsets) if self._every is None else offsets
        self.window = None if window is None else self.clock.duration(window, "window")
        self._fuzz = 1e-12 * np.nanmax(np.abs(offsets), initial=abs(start))
        self.times = self._given(times) if times is not None else self._implied(offsets)
        if not len(self.times):
            raise InputError(f"{source}: nothing is observed from start={self.clock.time(start)} onwards")
        self._assign(offsets, begun)

    def _given(self, times: Any) -> np.ndarray:
        offsets = self.clock.offsets(np.atleast_1d(times), "times")
        steps = np.diff(offsets, prepend=self.clock.start - self._fuzz) if offsets.ndim == 1 else offsets[:0]
        if not (len(steps) and steps[0] >= 0 and (steps[1:] > 0).all() and np.isfinite(offsets[-1])):
            raise InputError("times must be a list of increasing times, none of them before start")
        return np.maximum(offsets, self.clock.start)

    def _implied(self, offsets: np.ndarray) -> np.ndarray:
        start = self.clock.start
        seen = np.unique(offsets[offsets >= start - self._fuzz])
        seen[seen <= start + self._fuzz] = start
        if self.window is None or not len(seen):
            return seen[np.diff(seen, prepend=-np.inf) > self._fuzz]
        count = np.ceil((seen[-1] - start - self._fuzz) / self.window)
        if count > MOST_CYCLES:
            raise InputError(f"this window makes {count:.3g} cycles, over the limit of 1e8; lengthen it")
        return start + self.window * np.arange(0 if seen[0] == start else 1, max(count, 0) + 1)

    def _assign(self, offsets: np.ndarray, begun: np.ndarray) -> None:
        """Give each row its cycle. Rows in no window are listed, unused, with the nearest later one.

        A mean over time ends at its offset, and must have `begun` in the same window.
        """
        cycle = np.minimum(np.searchsorted(self.times, offsets - self._fuzz), len(self.times) - 1)
        age = self.times[cycle] - offsets
        inside = (offsets >= self.clock.start - self._fuzz) & (age >= -self._fuzz)
        if self.window is not None:
            inside &= age < self.window - self._fuzz
        opened = np.append(self.clock.start, self.times)[cycle]
        cut = inside & ~(begun >= opened - self._fuzz)
        self.outside = ~inside | cut
        early = ~self.outside & (age > self._fuzz)
        self._met, self._any_early = np.where(early, offsets, self.times[cycle]), early.any()
        self._periods = None
        if (lasting := ~self.outside & (offsets - begun > self._fuzz)).any():
            self._periods = np.array([np.where(lasting, np.maximum(begun, opened), self._met), self._met])
            self._met, self._any_early = self._periods.mean(axis=0), True
        self._order = np.argsort(cycle, kind="stable")
        self._edges = np.searchsorted(cycle[self._order], np.arange(len(self.times) + 1))
        if cut.any():
            warn(
                f"{cut.sum()} of {len(offsets)} observations are means over a period that begins before the "
                "analysis before it, or the start, and are left out; choose a window that holds whole periods"
            )
        if not inside.all():
            warn(
                f"{(~inside).sum()} of {len(offsets)} observations have no time or fall in no "
                "assimilation window, and are left out"
            )

    def legs(self, operator: Any, mixed_units: bool = False) -> Iterator[Leg]:
        """The run in legs of about `LEG_ROWS` observations."""
        first = 0
        while first < len(self.times):
            fitting = np.searchsorted(self._edges, self._edges[first] + LEG_ROWS, side="right") - 1
            stop = min(max(int(fitting), first + 1), first + LEG_ROWS)
            edges = self._edges[first : stop + 1]
            rows = self._order[edges[0] : edges[-1]]
            yield Leg(
                first,
                self.times[first:stop],
                edges - edges[0],
                self._take(rows),
                self._operator_for(operator, rows),
                rows,
                self._met[rows] if self._any_early else None,
                None if self._periods is None else self._periods[:, rows],
                (self.clock.start, self._every or 0.0),
                mixed_units,
            )
            first = stop

    def _operator_for(self, operator: Any, rows: np.ndarray) -> Any:
        """The operator of some rows, from one for the whole run or for any one time."""
        total = len(self._order)
        if self._every is not None:
            return operator.operator or Operator()
        if callable(operator):
            return partial(_predicted_at, operator, rows, total)
        if operator is None or np.ndim(operator) != 2:
            return operator
        matrix = operator.tocsr() if scipy.sparse.issparse(operator) else np.asarray(operator)
        if matrix.shape[0] == total:
            return matrix[rows]
        inside = ~self.outside[rows]
        time = self._met[rows[inside]]
        counts = np.unique(time, return_counts=True)[1]
        if (counts != matrix.shape[0]).any():
            raise InputError(
                f"operator has {matrix.shape[0]} rows, but the run has {total} observations and one of its "
                f"times has {counts[counts != matrix.shape[0]][0]}; give a row for each observation"
            )
        places = np.zeros(len(rows), dtype=np.intp)
        places[np.flatnonzero(inside)[np.argsort(time, kind="stable")]] = (
            np.arange(len(time)) % matrix.shape[0]
        )
        return scipy.sparse.csr_array(matrix)[places]

    def _take(self, rows: np.ndarray) -> xr.Dataset:
        taken = self.observations.isel(obs=rows, obs_2=rows, missing_dims="ignore")
        if not self.outside.any():
            return taken
        status = taken["status"].values if "status" in taken else np.zeros(len(rows), np.int8)
        late = self.outside[rows] & (status == Status.USED)
        return taken.assign(status=("obs", np.where(late, Status.OUTSIDE_WINDOW, status).astype(np.int8)))


def _trapezoids(
    start: np.ndarray, end: np.ndarray, origin: float, every: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, times and weights of samples at both ends of each period, and `every` so often between."""
    first, last = np.floor((start - origin) / every + 1e-6), np.ceil((end - origin) / every - 1e-6)
    counts = np.where(end > start, np.maximum(last - first, 1) + 1, 1).astype(np.intp)
    row = np.repeat(np.arange(len(start)), counts)
    place = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    times = np.select(
        [place == 0, place == counts[row] - 1], [start[row], end[row]], origin + every * (first[row] + place)
    )
    # Times that differ by round-off alone are one stop.
    order = np.argsort(times)
    new = np.diff(times[order], prepend=-np.inf) > 1e-9 * every
    times[order] = times[order][new][np.cumsum(new) - 1]
    steps = np.where(row[1:] == row[:-1], np.diff(times), 0.0)
    weights = np.append(steps, 0.0) + np.append(0.0, steps)
    total = np.bincount(row, weights)[row]
    return row, times, np.divide(weights, total, out=1 / counts[row], where=total > 0)


def _any_time(stamps: np.ndarray, times: Any) -> Any:
    """One time of the run, to tell numbers from dates and one calendar from another."""
    present = (stamp for stamp in stamps if stamp is not None and stamp == stamp)
    return next(present, 0.0 if times is None else next(iter(np.ravel(times)), 0.0))


def _predicted_at(function: Any, rows: np.ndarray, total: int, ensemble: xr.Dataset) -> Any:
    """What `function` gives for `rows`, if it gives all `total` observations; else just what it gives."""
    predicted = function(ensemble)
    if isinstance(predicted, xr.DataArray) and "member" in predicted.dims:
        predicted = predicted.transpose("member", ...).values
    return predicted[:, rows] if np.shape(predicted)[1:] == (total,) else predicted
