"""A leg: consecutive cycles of a run, whose observations are prepared together.

A run holds one leg at a time, so its memory does not grow with its length. All times here are offsets: plain
floats, which for dates are the seconds since the start of the run.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

#: The most analyses that a smoother may reach back.
MAX_LAG = 10**4


class AveragingPeriods(NamedTuple):
    """The periods of observations that are means over time, and how the forecast is sampled in them."""

    #: Each observation's period, (obs,). The two are equal for one that is made at an instant.
    start: np.ndarray
    end: np.ndarray
    #: The forecast is sampled at both ends of a period, and at origin + i * interval in between.
    origin: float
    interval: float


class ModelStop(NamedTuple):
    """A time at which the forecast is stopped to be compared with some observations."""

    time: float
    #: Which observations, as indices into the rows that were asked about.
    observations: np.ndarray
    #: The share of each one's prediction that comes from this stop: 1, except in a mean over time.
    weights: np.ndarray


class _TimeSamples(NamedTuple):
    """Samples of the forecast, one entry each: the observation that it serves, its time and its weight."""

    observation: np.ndarray
    time: np.ndarray
    weight: np.ndarray


@dataclass
class Leg:
    """Consecutive cycles and their observations. Its methods count cycles, k, from the leg's first."""

    #: The number, in the whole run, of the leg's first cycle.
    first: int
    #: The time of each analysis.
    times: np.ndarray
    #: Cycle k has the rows `edges[k]:edges[k + 1]` of `observations`.
    edges: np.ndarray
    observations: xr.Dataset
    #: The observation operator for just these rows.
    operator: Any = None
    _: KW_ONLY
    #: Each observation's row in the table that the user gave.
    rows: np.ndarray | None = None
    #: Which observations fall in no window. They are listed with a cycle, but not used.
    outside: np.ndarray | None = None
    #: The time of each observation (of a mean, its middle); None if all are made at their analysis times.
    observation_times: np.ndarray | None = None
    periods: AveragingPeriods | None = None
    #: Whether the run's observations are in several units, whatever those of this leg are in.
    mixed_units: bool = False
    #: In a twin experiment: the true state at each analysis, (cycle, value).
    truth: np.ndarray | None = field(default=None, repr=False)
    #: In one that scores every model step: the truth at those before each analysis, (cycle, step, value).
    truth_between: np.ndarray | None = field(default=None, repr=False)
    #: What a smoother needs from before the leg: the run's start and the analysis times, and the truth.
    past_times: np.ndarray = field(init=False, repr=False)
    past_truth: np.ndarray | None = field(init=False, repr=False)

    @property
    def end(self) -> int:
        """The number of cycles in the run up to the end of this leg."""
        return self.first + len(self.times)

    def inherit_past(self, previous: Leg | None, start: float, lag: int) -> None:
        """Set `past_times` and `past_truth` from the `previous` leg, or from the run's `start` if none."""
        self.past_times = np.array([start])
        self.past_truth = None if self.truth is None else self.truth[:0]
        if previous is None:
            return

        self.past_times = np.concatenate([previous.past_times, previous.times])[-MAX_LAG - 1 :]
        if lag and previous.past_truth is not None and previous.truth is not None:
            self.past_truth = np.concatenate([previous.past_truth, previous.truth[-lag:]])[-lag:]

    def time(self, k: int) -> float:
        """Return the analysis time of cycle `k`. A negative `k` reaches back before the leg."""
        times = self.past_times if k < 0 else self.times
        return float(times[k])

    def true_state(self, k: int) -> np.ndarray:
        """Return the truth at cycle `k`. A negative `k` reaches back before the leg."""
        truth = self.past_truth if k < 0 else self.truth
        assert truth is not None
        return truth[k]

    def model_stops(self, rows: np.ndarray) -> Iterator[ModelStop]:
        """Yield, in order of time, the stops that the forecast must make for the observations at `rows`."""
        assert self.observation_times is not None
        if self.periods is None:
            samples = _TimeSamples(
                observation=np.arange(len(rows)), time=self.observation_times[rows], weight=np.ones(len(rows))
            )
        else:
            samples = _trapezoidal_samples(self.periods, rows)

        order = np.argsort(samples.time, kind="stable")
        distinct_times, group_starts = np.unique(samples.time[order], return_index=True)
        groups = np.split(order, group_starts[1:])
        for time, group in zip(distinct_times.tolist(), groups, strict=True):
            yield ModelStop(time=time, observations=samples.observation[group], weights=samples.weight[group])


def _trapezoidal_samples(periods: AveragingPeriods, rows: np.ndarray) -> _TimeSamples:
    """Return the samples that give the mean over the period of each of `rows` by the trapezoidal rule."""
    start = periods.start[rows]
    end = periods.end[rows]
    origin = periods.origin
    interval = periods.interval

    # The regular sampling times are ticks, origin + tick * interval. Find those that enclose each period,
    # taking an end within 1e-6 of a tick to be on it. An observation at an instant needs just one sample.
    first_tick = np.floor((start - origin) / interval + 1e-6)
    last_tick = np.ceil((end - origin) / interval - 1e-6)
    counts = np.where(end > start, np.maximum(last_tick - first_tick, 1) + 1, 1).astype(np.intp)

    # List the samples, observation by observation. The ends of a period stand in for its enclosing ticks.
    observation = np.repeat(np.arange(len(start)), counts)
    first_sample = np.cumsum(counts) - counts
    position = np.arange(len(observation)) - first_sample[observation]
    is_first = position == 0
    is_last = position == counts[observation] - 1
    tick_times = origin + interval * (first_tick[observation] + position)
    times = np.select([is_first, is_last], [start[observation], end[observation]], tick_times)

    # Times that differ by round-off alone become one time, so that the model stops there once.
    order = np.argsort(times)
    sorted_times = times[order]
    is_new_time = np.diff(sorted_times, prepend=-np.inf) > 1e-9 * interval
    times[order] = sorted_times[is_new_time][np.cumsum(is_new_time) - 1]

    # A sample weighs as much as the gaps on its two sides, and each observation's weights sum to 1.
    gaps = np.where(observation[1:] == observation[:-1], np.diff(times), 0.0)
    widths = np.append(gaps, 0.0) + np.append(0.0, gaps)
    total_width = np.bincount(observation, widths)[observation]
    weights = np.divide(widths, total_width, out=1 / counts[observation], where=total_width > 0)
    return _TimeSamples(observation=observation, time=times, weight=weights)
