"""The mean of another operator over each observation's period."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.locators import Locator
from xdarn.grids.roles import Role, attribute
from xdarn.grids.times import Periods
from xdarn.observations.window import _length as length_of
from xdarn.operators.base import Grid, Operator, Sampler, Stencil
from xdarn.settings import Settings, kinds, setting, settings

_LENGTH = kinds.Kind(
    'a length of time such as "6h", or a number',
    lambda length: 0 < np.fmax(length_of(length, True), length_of(length, False)) < np.inf,
    "LENGTH",
)
_BEFORE = {"end": 1.0, "middle": 0.5, "start": 0.0}


@settings
class TimeMean(Settings, Operator):
    """The mean over each observation's period: the pair in its column `time_bounds`, or else `period`.

    In a cycle the model is stopped along the way, and H there is summed by the trapezoidal rule. On a state
    that has several times the mean is exact. Rows without a period are met at their own time.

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
    period: float | str | timedelta | None = setting(_LENGTH, default=None)
    stamped: str = setting(kinds.choice(*_BEFORE), default="end")
    every: float | str | timedelta | None = setting(_LENGTH, default=None, flag=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.operator, TimeMean):
            raise self._refuse("operator", "another kind of operator")

    @property
    def in_state_units(self) -> bool:  # type: ignore[override]
        """As for the operator that is averaged."""
        return (self.operator or Operator()).in_state_units

    def _bounds(self, observations: xr.Dataset) -> list[xr.Variable]:
        """The two ends of `time_bounds`, each as a column of times; none if `period` is to serve."""
        time, where = observations.variables.get("time"), origin(observations, "observations")
        name = (time is not None and attribute(time, "bounds")) or "time_bounds"
        bounds = observations.variables.get(name, observations.variables.get("time_bounds"))
        if time is None or (bounds is None and self.period is None):
            raise InputError(
                f"{where}: a mean over time needs 'time', and either 'time_bounds' or period= (--period 24h)"
            )
        if bounds is None:
            return []
        other = [dim for dim in bounds.dims if dim != "obs"]
        if [bounds.sizes[dim] for dim in other] != [2]:
            raise InputError(f"{where}: 'time_bounds' must hold two times for each observation")
        ends = bounds.set_dims({other[0]: 2, "obs": observations.sizes["obs"]}).values
        return [xr.Variable("obs", end, time.attrs, time.encoding) for end in ends]

    def _periods(self, times: np.ndarray, bounds: list[np.ndarray], period: float | None) -> np.ndarray:
        """Each row's start and end, (2, obs), on the line of numbers that all the arguments are on."""
        start = times - _BEFORE[self.stamped] * (period or 0)
        usual = np.array([start, start + (period or 0)])
        return np.where(np.isnan(bounds).all(axis=0), usual, np.sort(bounds, axis=0)) if bounds else usual

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        where, inner, columns = (
            origin(grid.ensemble, "ensemble"),
            self.operator or Operator(),
            self._bounds(observations),
        )
        sampler = Sampler.of(grid)
        steps = [step for name in sampler.names for step in sampler.geometry.grid(name).steps if step.in_time]
        if not steps:
            raise InputError(f"{where} has one time, and a mean over time needs several, or else a cycle")
        clock = steps[0].ways[0].coordinates[0]
        period = None if self.period is None else length_of(self.period, clock.calendar is not None)
        if period != period:
            raise self._refuse("period", "a duration such as '6h'" if clock.calendar else "a plain number")

        def read(time: xr.Variable) -> np.ndarray:
            table = xr.Dataset({"time": time.set_dims({"obs": observations.sizes["obs"]})})
            table.encoding = observations.encoding
            return np.asarray(ObservedCoordinates(table).read(replace(clock, name="time", role=Role.TIME)))

        start, end = self._periods(read(observations.variables["time"]), list(map(read, columns)), period)
        knots = np.unique(np.concatenate([[-np.inf, np.inf], *(_knots(step.ways[0]) for step in steps)]))
        status = np.select(
            [np.isnan(start + end), np.isinf(start + end)], [Status.MISSING_POSITION, Status.INVALID_POSITION]
        )
        weights, offset, interpolates = sparse.csr_array((len(start), grid.size)), np.zeros(len(start)), True
        held = np.concatenate(
            [[], *(s.ways[0].bounds.ravel() for s in steps if isinstance(s.ways[0], Periods))]
        )
        for low, high in pairwise(knots):
            first, last = start.clip(low, high), end.clip(low, high)
            with np.errstate(invalid="ignore"):
                share = np.where(end > start, (last - first) / (end - start), (low <= start) & (start < high))
            if not (rows := (share > 0) & (status == Status.USED)).any():
                continue
            # H is linear between two times, and a mean stands for all its period.
            middle = (low + high) / 2 if low in held and high in held else (first + last) / 2
            part = inner.stencil(grid, _at(observations, clock, np.where(rows, middle, np.nan)))
            if part.function is not None:
                raise InputError(f"{where}: outside a cycle, only a linear operator is averaged over time")
            share = np.where(rows, share, 0.0)
            weights = weights + sparse.diags_array(share) @ sparse.csr_array(part.weights)
            offset += np.where(rows, share * (0.0 if part.offset is None else part.offset), 0.0)
            status = np.where(rows, 0 if part.status is None else part.status, status)
            interpolates &= part.interpolates
        return Stencil(weights, status=status.astype(np.int8), interpolates=interpolates, offset=offset)


def _knots(way: Locator) -> np.ndarray:
    times = way.bounds.ravel() if isinstance(way, Periods) else way.values  # type: ignore[attr-defined]
    return times[np.isfinite(times)]


def _at(observations: xr.Dataset, clock: Coordinate, times: np.ndarray) -> xr.Dataset:
    """The observations as if made at other times, which are in the terms of the state's clock."""
    attrs = {"units": "seconds since 1970-01-01", "calendar": clock.calendar} if clock.calendar else {}
    names = ObservedCoordinates(observations).names(clock)
    return observations.drop_vars(names).assign({clock.name: ("obs", times, attrs)})
