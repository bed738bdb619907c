"""Forecasters, which run the model for the time loop and know what form the ensemble has between analyses.

That is a Dataset for any model, or for a built-in one a flat matrix, (member, value), which holds all the
state variables side by side. `in_files.py` has a third form, for ensembles that are too large for memory.
Times are offsets: floats on the run's `Clock`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.measure import Outcome, loaded
from xdarn.core.jit import jit
from xdarn.cycling.clock import Clock, DateClock
from xdarn.models.base import SteppedModel
from xdarn.models.output_checks import checked_forecast
from xdarn.state.layout import Field, Layout
from xdarn.threads import single_blas_thread


class Forecaster:
    """Runs any callable `model(ensemble, start, stop)` on Datasets."""

    def __init__(self, model: Any, layout: Layout, clock: Clock) -> None:
        self.model = model
        self.layout = layout
        self.clock = clock
        #: The type of the array that `write_moments` is to be given.
        self.moments_dtype = np.dtype(float)

    def loop_context(self) -> AbstractContextManager[Any]:
        """Return the context manager within which the time loop runs."""
        return nullcontext()

    def to_working_form(self, state: Any) -> Any:
        """Return an ensemble, which may be a Dataset, in the form that this forecaster works on."""
        return state

    def __call__(self, state: Any, start: float, stop: float) -> Any:
        """Return the forecast of `state` from `start` to `stop`."""
        if stop == start:
            return state
        # The model gets a copy: it may work in place, and may then fail with the last analysis half changed.
        result = self.model(_copy_in_c_order(state), self.clock.time(start), self.clock.time(stop))
        forecast = checked_forecast(result, state, self.layout)
        return self.clock.with_time(forecast, stop)

    def computed(self, outcome: Outcome) -> Outcome:
        """Return an analysis with all its lazy parts computed."""
        return loaded(outcome)

    def flatten(self, state: Any) -> np.ndarray:
        """Return the ensemble as a (member, value) matrix."""
        return self.layout.flatten(state)

    def write_moments(self, state: Any, out: np.ndarray, row: int) -> None:
        """Write the ensemble's mean to `out[0, row]`, and its standard deviation to `out[1, row]`."""
        members = self.flatten(state)
        has_data = ~np.isnan(members).all(axis=1)
        if not has_data.all():
            members = members[has_data]
        write_mean_and_spread(members, out, row)

    def offload(self, series: xr.Dataset) -> xr.Dataset:
        """Return a series of means or spreads as a run without an output folder should hold it."""
        return series


class ArrayForecaster(Forecaster):
    """Runs a built-in model on flat matrices, which spares each cycle the cost of xarray's labels.

    A twin experiment with the ETKF, Lorenz-96 and 20 members runs about 7 times as fast as on Datasets.
    """

    @contextmanager
    def loop_context(self) -> Iterator[None]:
        # An overflow is reported once, with its cycle, rather than by every operation that meets it.
        with single_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            yield

    def to_working_form(self, state: Any) -> Any:
        if isinstance(state, np.ndarray):
            return state
        return self.layout.flatten(state)

    def __call__(self, state: Any, start: float, stop: float) -> Any:
        if stop == start:
            return state
        return self.model.advance(state, start, stop)

    def flatten(self, state: Any) -> np.ndarray:
        return state

    def write_moments(self, state: Any, out: np.ndarray, row: int) -> None:
        write_mean_and_spread(state, out, row)


def _copy_in_c_order(state: xr.Dataset) -> xr.Dataset:
    """Copy `state` in C order, as a checkpoint gives it back: the order can change the last bit of a sum."""
    copy = state.copy()
    for name, variable in copy.variables.items():
        if name not in copy.indexes and variable.chunks is None:
            variable.data = np.array(variable.values, order="C")
    return copy


def forecaster_for(model: Any, layout: Layout, clock: Clock) -> Forecaster:
    """Return an `ArrayForecaster` if that gives just what a `Forecaster` would, and otherwise the latter."""
    if not isinstance(clock, DateClock) and can_run_on_arrays(model, layout):
        return ArrayForecaster(model, layout, clock)
    return Forecaster(model, layout, clock)


def can_run_on_arrays(model: Any, layout: Layout) -> bool:
    """Return whether the model is built in, and the state is just its variables, finite and in float64."""
    is_built_in = isinstance(model, SteppedModel) and type(model).__call__ is SteppedModel.__call__
    if not is_built_in or _fields_of_model(model) != list(layout.variables.values()):
        return False
    return bool(np.isfinite(layout.flatten(layout.template)).all())


@lru_cache(maxsize=32)
def _fields_of_model(model: SteppedModel) -> list[Field]:
    """Return the name, shape, type and place of each variable in a built-in model's flat state."""
    return list(Layout(model.initial(1)).variables.values())


@jit
def write_mean_and_spread(ensemble: np.ndarray, out: np.ndarray, row: int) -> None:
    """Write a (member, value) matrix's mean to `out[0, row]` and its standard deviation to `out[1, row]`.

    This is about 20 times as fast as NumPy's `mean` and `std` for 20 members of 40 values, and 2.5 times for
    40 members of 100,000. A single member has a spread of 0.
    """
    members, size = ensemble.shape
    mean = out[0, row]
    spread = out[1, row]
    for j in range(size):
        mean[j] = 0.0
        spread[j] = 0.0

    for i in range(members):
        for j in range(size):
            mean[j] += ensemble[i, j]
    for j in range(size):
        mean[j] /= members

    for i in range(members):
        for j in range(size):
            anomaly = ensemble[i, j] - mean[j]
            spread[j] += anomaly * anomaly
    for j in range(size):
        spread[j] = np.sqrt(spread[j] / max(members - 1, 1))
