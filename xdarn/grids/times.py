"""When a state is valid: the periods that its values stand for, and the span of time that it covers.

A "clock" here is the `AxisLocator` of a coordinate of time. Its values are seconds since 1970 if they are
dates, and otherwise the plain numbers.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.grids import calendars
from xdarn.grids.axes import Axis, Bracket
from xdarn.grids.coordinates import as_numbers
from xdarn.grids.locators import AxisLocator, Corners, Locator
from xdarn.grids.roles import Role, attribute, role_of

#: In a time's name, these say that it is not when the state is valid, but when its forecast began, say.
_REFERENCE_TIME_WORDS = re.compile("ref|init|start|base|creat|average_T")


def time_bounds(dataset: xr.Dataset, clock: AxisLocator) -> np.ndarray | None:
    """Return the start and end of each time's period, (time, 2), or None if it has no usable bounds."""
    bounds = dataset.variables.get(attribute(clock.variable, "bounds"))
    if bounds is None:
        return None
    bounds = bounds.isel(member=0, missing_dims="ignore").to_base_variable()
    if bounds.size != 2 * clock.variable.size or not set(clock.dims) <= set(bounds.dims):
        return None
    bounds = bounds.transpose(*clock.dims, ...)

    if clock.calendar is None:
        values = as_numbers(bounds)
    else:
        if bounds.dtype.kind in "fiu":  # they need not repeat the units of their coordinate
            inherited = {key: attribute(clock.variable, key) for key in ("units", "calendar")}
            bounds = xr.Variable(bounds.dims, bounds.values, inherited | bounds.attrs)
        values = calendars.seconds(bounds, clock.calendar, what=f"{origin(dataset, 'ensemble')}: time bounds")

    if not np.isfinite(values).all():
        return None
    return np.sort(values.reshape(-1, 2), axis=1)


class Periods(Locator):
    """The locator for times whose values stand for periods, wherever in its period each is stamped.

    A mean lies at the middle of its period, and is interpolated between the middles. A sum or an extreme is
    not interpolated: it holds throughout its period.
    """

    def __init__(self, clock: AxisLocator, bounds: np.ndarray, *, are_means: bool) -> None:
        self.dims = clock.dims
        self.coordinates = clock.coordinates
        #: The start and end of each period, (time, 2).
        self.bounds = bounds
        self._stamps = clock.values
        self._are_means = are_means

    def extend(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        (times,) = positions
        start, end = self.bounds.T

        # The instant between two periods belongs to the one that is stamped with it.
        order = np.argsort(end)
        stamped_at_start = (self._stamps == start).all()
        place = np.searchsorted(end[order], times, side="right" if stamped_at_start else "left")
        period = order[np.minimum(place, len(order) - 1)]

        nodes = np.column_stack([period, period])
        weight = np.tile([1.0, 0.0], (len(period), 1))
        found = (times >= start[period]) & (times <= end[period])

        if self._are_means:  # before the first middle and after the last, the period's own value stays
            between = Axis((start + end) / 2, edge_tolerance=0.0).bracket(times)
            nodes[between.found] = between.nodes[between.found]
            weight[between.found] = between.weight[between.found]
            found |= between.found

        return corners.times(Corners.along(self.dims, Bracket(nodes=nodes, weight=weight, found=found)))


class ForecastTimes(Locator):
    """The locator for a valid time on two dimensions: the start of a forecast, and its step."""

    def __init__(self, dataset: xr.Dataset, name: str) -> None:
        variable = dataset.variables[name]
        self.dims = tuple(map(str, variable.dims))
        self._shape = variable.shape
        self._subject = f"{origin(dataset, 'ensemble')}: {name!r}"
        in_one_line = xr.Variable(name, variable.values.ravel(), variable.attrs, variable.encoding)
        self._axis = AxisLocator(xr.Dataset({name: in_one_line}), name)
        self.coordinates = self._axis.coordinates

    def extend(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        if len(np.unique(self._axis.values)) < len(self._axis.values):
            raise InputError(
                f"{self._subject} repeats a time, since the forecasts overlap; to say which is meant, "
                f"select one {' or one '.join(map(repr, self.dims))} first"
            )
        along_line = self._axis.extend(corners, positions)
        index = dict(along_line.index)
        start_and_step = np.unravel_index(index.pop(self._axis.name), self._shape)
        return replace(along_line, index=index | dict(zip(self.dims, start_and_step, strict=True)))


def time_locator(dataset: xr.Dataset, name: str, clock: AxisLocator) -> Locator:
    """Return the locator along a variable's time: `clock`, or `Periods` if its values stand for periods."""
    # `cell_methods` reads like "time: mean", or like "time: area: mean" if dimensions share a method.
    time_names = "|".join(map(re.escape, ("time", clock.name, *clock.dims)))
    cell_methods = attribute(dataset.variables[name], "cell_methods")
    match = re.search(rf"\b(?:{time_names}):\s*(?:\w+:\s*)*(?P<method>\w+)", cell_methods)
    if match is None or match["method"] == "point":
        return clock

    bounds = time_bounds(dataset, clock)
    if bounds is None:
        return clock
    return Periods(clock, bounds, are_means=match["method"] in ("mean", "median", "average"))


class ValidTime(NamedTuple):
    """A state's clock, and the first and last time that the state covers, in the terms of its values."""

    clock: AxisLocator
    first: float
    last: float


def valid_time(state: xr.Dataset) -> ValidTime | None:
    """Return when a state is valid, or None if it does not say, or is a climatology."""
    clocks = _clocks_of(state)
    if not clocks or any(attribute(clock.variable, "climatology") for clock in clocks):
        return None

    def demerits(clock: AxisLocator) -> tuple[bool, bool, bool]:
        return clock.calendar is None, _is_reference_time(clock), clock.name not in ("time", *clock.dims)

    clock = min(clocks, key=demerits)
    bounds = time_bounds(state, clock)
    times = clock.values if bounds is None else bounds

    if _is_reference_time(clock):  # a forecast is valid at its start plus its lead time
        leads = [
            variable
            for variable in state.variables.values()
            if attribute(variable, "standard_name") == "forecast_period"
        ]
        if not leads or leads[0].dtype.kind != "m":
            return None
        times = np.add.outer(times, as_numbers(leads[0]))

    times = times[np.isfinite(times)]
    if not times.size:
        return None
    return ValidTime(clock=clock, first=float(times.min()), last=float(times.max()))


def _clocks_of(state: xr.Dataset) -> list[AxisLocator]:
    """Return the coordinates of time that all members share, but for labels, durations and bounds."""
    clocks = [
        AxisLocator(state, str(name))
        for name, variable in state.variables.items()
        if variable.ndim <= 1 and "member" not in variable.dims and role_of(name, variable) is Role.TIME
    ]
    clocks = [clock for clock in clocks if not clock.has_labels]
    bounds_names = {attribute(clock.variable, "bounds") for clock in clocks}
    return [clock for clock in clocks if clock.name not in bounds_names and clock.variable.dtype.kind != "m"]


def _is_reference_time(clock: AxisLocator) -> bool:
    words = f"{clock.name} {attribute(clock.variable, 'standard_name')}"
    return _REFERENCE_TIME_WORDS.search(words) is not None
