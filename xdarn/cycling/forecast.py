"""The two forms a state takes between analyses: a Dataset for any model, a bare array for a built-in one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.measure import Outcome, loaded
from xdarn.core.jit import jit
from xdarn.cycling.clock import Calendar, Clock
from xdarn.models.base import SteppedModel
from xdarn.models.output_checks import checked_forecast
from xdarn.state.layout import Field, Layout
from xdarn.threads import single_blas_thread


class Forecaster:
    """Any callable `(ensemble, start, stop) -> ensemble`."""

    def __init__(self, model: Any, layout: Layout, clock: Clock) -> None:
        self.model, self.layout, self.clock = model, layout, clock
        #: The type of the array that `moments` writes to.
        self.precision = np.dtype(float)

    def conditions(self) -> AbstractContextManager[Any]:
        """What holds while the loop runs."""
        return nullcontext()

    def take(self, state: Any) -> Any:
        """A state in either form, in this one."""
        return state

    def __call__(self, state: Any, start: float, stop: float) -> Any:
        if stop == start:
            return state
        # The model gets a copy: it may work in place, and may then fail with the last analysis half changed.
        result = self.model(_copy(state), self.clock.time(start), self.clock.time(stop))
        return self.clock.dated(checked_forecast(result, state, self.layout), stop)

    def computed(self, outcome: Outcome) -> Outcome:
        """An analysis with no work left to do."""
        return loaded(outcome)

    def flat(self, state: Any) -> np.ndarray:
        """The state as a (member, value) matrix."""
        return self.layout.flatten(state)

    def moments(self, state: Any, out: np.ndarray, row: int) -> None:
        """Write the ensemble's mean and standard deviation to `out[0, row]` and `out[1, row]`."""
        flat = self.flat(state)
        present = ~np.isnan(flat).all(axis=1)
        mean_and_spread(flat if present.all() else flat[present], out, row)

    def put_away(self, series: xr.Dataset) -> xr.Dataset:
        """Means or spreads, where a run that has no folder keeps them."""
        return series


class ArrayForecaster(Forecaster):
    """A built-in model, which advances a flat matrix and pays for no labels."""

    @contextmanager
    def conditions(self) -> Iterator[None]:
        # An overflow is reported once, with its cycle, rather than by every operation that meets it.
        with single_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            yield

    def take(self, state: Any) -> Any:
        return state if isinstance(state, np.ndarray) else self.layout.flatten(state)

    def __call__(self, state: Any, start: float, stop: float) -> Any:
        return state if stop == start else self.model.advance(state, start, stop)

    def flat(self, state: Any) -> np.ndarray:
        return state

    def moments(self, state: Any, out: np.ndarray, row: int) -> None:
        mean_and_spread(state, out, row)


def _copy(state: xr.Dataset) -> xr.Dataset:
    """A copy in C order, as a checkpoint gives it back: the order in memory can change a sum's last bit."""
    copy = state.copy()
    for name, variable in copy.variables.items():
        if name not in copy.indexes and variable.chunks is None:
            variable.data = np.array(variable.values, order="C")
    return copy


def forecaster_for(model: Any, layout: Layout, clock: Clock) -> Forecaster:
    """The array form where it gives just what the Dataset form would."""
    bare = not isinstance(clock, Calendar) and is_bare(model, layout)
    return (ArrayForecaster if bare else Forecaster)(model, layout, clock)


def is_bare(model: Any, layout: Layout) -> bool:
    """Whether the model is built in, and the state is its own, whole and in double precision."""
    built_in = isinstance(model, SteppedModel) and type(model).__call__ is SteppedModel.__call__
    fits = built_in and _own_fields(model) == list(layout.variables.values())
    return fits and bool(np.isfinite(layout.flatten(layout.template)).all())


@lru_cache(maxsize=32)
def _own_fields(model: SteppedModel) -> list[Field]:
    return list(Layout(model.initial(1)).variables.values())


@jit
def mean_and_spread(ensemble: np.ndarray, out: np.ndarray, row: int) -> None:
    mean, spread = out[0, row], out[1, row]
    members, size = ensemble.shape
    for j in range(size):
        mean[j] = spread[j] = 0.0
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
