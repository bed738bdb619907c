"""The `TimeMean` operator: the mean of another operator over each observation's period.

This file averages over a state that holds several times. In a cycle the state has one time, so the cycle
stops the model along the way and does the averaging itself; it takes only the periods from here.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.locators import Locator
from xdarn.grids.roles import Role, attribute
from xdarn.grids.times import Periods
from xdarn.observations.window import duration_as_number
from xdarn.operators.base import Grid, Operator, Sampler, Stencil
from xdarn.settings import Settings, kinds, setting, settings


def _is_duration(value: Any) -> bool:
    """Return whether a value is a positive, finite length of time, for a clock with dates or one without."""
    length = np.fmax(duration_as_number(value, dated=True), duration_as_number(value, dated=False))
    return 0 < length < np.inf


_DURATION = kinds.Kind('a length of time such as "6h", or a number', _is_duration, metavar="LENGTH")
#: For each choice of `stamped`, the fraction of the period that lies before the observation's time.
_FRACTION_BEFORE = {"end": 1.0, "middle": 0.5, "start": 0.0}


@settings
class TimeMean(Settings, Operator):
    """The mean over each observation's period: the pair in its column `time_bounds`, or else `period`.

    In a cycle the model is stopped along the way, and H there is summed by the trapezoidal rule. On a state
    that has several times the mean is exact. A row without a period is compared with H at its own time.

    Parameters
    ----------
    operator : Operator, optional
        What is averaged; by default interpolation.
    period : float or duration, optional
        The length of the period, where `time_bounds` gives none.
    stamped : {"end", "middle", "start"}
        Where in that period an observation's time lies.
    every : float or duration, optional
        In a cycle, how often the model is stopped; by default the cycle's `slot`.

    Examples
    --------
    >>> import xdarn
    >>> model = xdarn.models.Lorenz96()
    >>> seen = xr.Dataset({"time": ("obs", [0.2, 0.4]), "value": ("obs", [2.0, 3.0])})
    >>> seen = seen.assign(site=3, error_std=0.5)
    >>> mean = xdarn.TimeMean(period=0.2, every=0.05)
    >>> xdarn.cycle(xdarn.ETKF(), model, model.initial(10), seen, operator=mean).mean.sizes["time"]
    2
    """

    operator: Operator | None = setting(kinds.instance(operator=Operator), default=None, flag=False)
    _: KW_ONLY
    period: float | str | timedelta | None = setting(_DURATION, default=None)
    stamped: str = setting(kinds.choice(*_FRACTION_BEFORE), default="end")
    every: float | str | timedelta | None = setting(_DURATION, default=None, flag=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.operator, TimeMean):
            raise self._refuse("operator", "another kind of operator")

    @property
    def in_state_units(self) -> bool:  # type: ignore[override]
        """Whether observations are converted to the state's units, as for the operator that is averaged."""
        return (self.operator or Operator()).in_state_units

    def _time_bounds(self, observations: xr.Dataset) -> list[xr.Variable]:
        """Return the two ends of `time_bounds`, each as a column of times; [] if there is only `period`."""
        source = origin(observations, "observations")
        time = observations.variables.get("time")
        bounds = observations.variables.get("time_bounds")
        if time is not None and attribute(time, "bounds"):
            bounds = observations.variables.get(attribute(time, "bounds"), bounds)
        if time is None or (bounds is None and self.period is None):
            raise InputError(
                f"{source}: a mean over time needs 'time', and either 'time_bounds' or period= (--period 24h)"
            )
        if bounds is None:
            return []

        other_dims = [dim for dim in bounds.dims if dim != "obs"]
        if [bounds.sizes[dim] for dim in other_dims] != [2]:
            raise InputError(f"{source}: 'time_bounds' must hold two times for each observation")
        ends = bounds.set_dims({other_dims[0]: 2, "obs": observations.sizes["obs"]}).values
        return [xr.Variable("obs", end, time.attrs, time.encoding) for end in ends]

    def _starts_and_ends(
        self, times: np.ndarray, bounds: list[np.ndarray], period: float | None
    ) -> np.ndarray:
        """Return each row's start and end, (2, obs): from its `bounds`, or else from its time and `period`.

        The arguments and the result are all plain numbers on one time axis.
        """
        length = period or 0
        start = times - _FRACTION_BEFORE[self.stamped] * length
        from_period = np.array([start, start + length])
        if not bounds:
            return from_period
        lacks_bounds = np.isnan(bounds).all(axis=0)
        return np.where(lacks_bounds, from_period, np.sort(bounds, axis=0))

    def _periods_on_clock(
        self, observations: xr.Dataset, bounds: list[xr.Variable], clock: Coordinate
    ) -> np.ndarray:
        """Return each row's start and end, (2, obs), as numbers on the state's time coordinate `clock`."""
        period = None
        if self.period is not None:
            period = duration_as_number(self.period, dated=clock.calendar is not None)
            if np.isnan(period):
                raise self._refuse(
                    "period", "a duration such as '6h'" if clock.calendar else "a plain number"
                )

        times = _read_times(observations.variables["time"], observations, clock)
        ends = [_read_times(end, observations, clock) for end in bounds]
        return self._starts_and_ends(times, ends, period)

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        source = origin(grid.ensemble, "ensemble")
        averaged = self.operator or Operator()
        bounds = self._time_bounds(observations)
        time_axes = _time_axes(Sampler.of(grid))
        if not time_axes:
            raise InputError(f"{source} has one time, and a mean over time needs several, or else a cycle")
        clock = time_axes[0].coordinates[0]

        start, end = self._periods_on_clock(observations, bounds, clock)
        status = np.select(
            [np.isnan(start + end), np.isinf(start + end)], [Status.MISSING_POSITION, Status.INVALID_POSITION]
        )

        # The state's times cut the time axis into intervals, and
        #     mean of H = sum over intervals of (share of the period in it) * (mean of H over that part)
        breakpoints = np.unique(np.concatenate([[-np.inf, np.inf], *map(_breakpoints, time_axes)]))
        period_axes = [axis for axis in time_axes if isinstance(axis, Periods)]
        period_edges = np.concatenate([[], *(axis.bounds.ravel() for axis in period_axes)])

        weights = sparse.csr_array((len(start), grid.size))
        offset = np.zeros(len(start))
        interpolates = True
        for low, high in pairwise(breakpoints):
            part_start = start.clip(low, high)
            part_end = end.clip(low, high)
            # A period of no length belongs wholly to the interval that holds it.
            starts_here = (low <= start) & (start < high)
            with np.errstate(invalid="ignore"):
                share = np.where(end > start, (part_end - part_start) / (end - start), starts_here)
            overlaps = (share > 0) & (status == Status.USED)
            if not overlaps.any():
                continue

            if low in period_edges and high in period_edges:
                # The state holds a mean over this interval, which stands for all of it.
                middle = (low + high) / 2
            else:
                # H is linear between two of the state's times, so its mean is its value half way.
                middle = (part_start + part_end) / 2
            part = averaged.stencil(grid, _at_times(observations, clock, np.where(overlaps, middle, np.nan)))
            if part.function is not None:
                raise InputError(f"{source}: outside a cycle, only a linear operator is averaged over time")

            share = np.where(overlaps, share, 0.0)
            weights = weights + sparse.diags_array(share) @ sparse.csr_array(part.weights)
            if part.offset is not None:
                offset += np.where(overlaps, share * part.offset, 0.0)
            if part.status is not None:
                status = np.where(overlaps, part.status, status)
            interpolates &= part.interpolates

        return Stencil(weights, status=status.astype(np.int8), interpolates=interpolates, offset=offset)


def _time_axes(sampler: Sampler) -> list[Locator]:
    """Return the time axis of each state variable that has one."""
    axes = []
    for name in sampler.names:
        axes += [step.locators[0] for step in sampler.geometry.grid(name).steps if step.in_time]
    return axes


def _breakpoints(axis: Locator) -> np.ndarray:
    """Return the times on a state's axis or, if its values stand for periods, the edges of those."""
    times = axis.bounds.ravel() if isinstance(axis, Periods) else axis.values  # type: ignore[attr-defined]
    return times[np.isfinite(times)]


def _read_times(time: xr.Variable, observations: xr.Dataset, clock: Coordinate) -> np.ndarray:
    """Return a column of the observations' times as numbers on the state's `clock`."""
    table = xr.Dataset({"time": time.set_dims({"obs": observations.sizes["obs"]})})
    table.encoding = observations.encoding
    return np.asarray(ObservedCoordinates(table).read(replace(clock, name="time", role=Role.TIME)))


def _at_times(observations: xr.Dataset, clock: Coordinate, times: np.ndarray) -> xr.Dataset:
    """Return the observations as if made at other `times`, which are numbers on the state's `clock`."""
    attrs = {"units": "seconds since 1970-01-01", "calendar": clock.calendar} if clock.calendar else {}
    time_columns = ObservedCoordinates(observations).names(clock)
    return observations.drop_vars(time_columns).assign({clock.name: ("obs", times, attrs)})
