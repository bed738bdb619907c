"""Forecasters, which run the model for the time loop and know what form the ensemble has between analyses.

That is a Dataset for any model, or for a built-in one a flat matrix, (member, value), which holds all the
state variables side by side. `in_files.py` has a third form, for ensembles that are too large for memory.
Times are offsets: floats on the run's `Clock`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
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
from xdarn.noise.evolution import ModelNoise
from xdarn.state.layout import Field, Layout
from xdarn.threads import single_blas_thread

#: What a forecast or an analysis raises when the state has blown up.
OVERFLOWS = (FloatingPointError, OverflowError, np.linalg.LinAlgError)
#: Takes a state, in a forecaster's form, from one offset to another.
Advance = Callable[[Any, float, float], Any]
Extras = Mapping[str, xr.Variable]


class Forecaster:
    """Runs any callable `model(ensemble, start, stop)` on Datasets."""

    def __init__(self, model: Any, layout: Layout, clock: Clock) -> None:
        self.model = model
        self.layout = layout
        self.clock = clock
        #: What is added each time the model stops, if anything.
        self.noise: ModelNoise | None = None
        #: The lower and upper limits of some variables, which noise and increments must not break.
        self.limits: Mapping[str, tuple[Any, Any]] = {}
        #: The type of the array that `write_moments` is to be given.
        self.moments_dtype = np.dtype(float)

    def loop_context(self) -> AbstractContextManager[Any]:
        """Return the context manager within which the time loop runs."""
        return nullcontext()

    def to_working_form(self, state: Any) -> Any:
        """Return an ensemble, which may be a Dataset, in the form that this forecaster works on."""
        return state

    @property
    def hidden_names(self) -> list[str]:
        """The state variables that the model is not given."""
        return [] if self.noise is None else self.noise.error_names

    def __call__(self, state: Any, start: float, stop: float, extras: Extras | None = None) -> Any:
        """Return the forecast of `state` from `start` to `stop`, with its noise.

        `extras` are coordinates that the model is given at `start`, and that are no part of the result.
        """
        if stop == start:
            return state
        if self.noise is None:
            return self._run_model(state, start, stop, extras)

        for end in self.noise.stops(start, stop):
            forecast = self._run_model(state, start, end, extras)
            arrays = self._arrays(forecast)
            noisy = self.noise.applied(self._arrays(state), arrays, end - start, self.clock.time(end))
            for name, values in noisy.items():
                noisy[name] = self.layout.variables[name].cast(self._limited(name, values, arrays[name]))
            state = self._with_arrays(forecast, noisy)
            start = end
            extras = None
        return state

    def _run_model(self, state: Any, start: float, stop: float, extras: Extras | None) -> Any:
        # The model gets a copy: it may work in place, and may then fail with the last analysis half changed.
        given = _copy_in_c_order(state)
        hidden = {name: given.variables[name] for name in self.hidden_names}
        if hidden or extras:
            given = given.drop_vars(hidden).assign_coords(extras)

        result = self.model(given, self.clock.time(start), self.clock.time(stop))
        if extras and isinstance(result, xr.Dataset):
            result = result.drop_vars(extras, errors="ignore")
        if hidden:
            visible = state.drop_vars(hidden)
            visible_layout = Layout(self.layout.template.drop_vars(hidden))
            forecast = checked_forecast(result, visible, visible_layout).assign(hidden)
        else:
            forecast = checked_forecast(result, state, self.layout)
        return self.clock.with_time(forecast, stop)

    def _arrays(self, state: Any) -> dict[str, np.ndarray]:
        """Return each state variable on (member, *dims)."""
        arrays = {}
        for name, field in self.layout.variables.items():
            variable = state.variables[name]
            arrays[name] = variable.values.transpose(variable.get_axis_num(("member", *field.dims)))
        return arrays

    def _with_arrays(self, state: Any, arrays: Mapping[str, np.ndarray]) -> Any:
        """Return a new forecast with some variables replaced. It is not copied, which saves time."""
        for name, values in arrays.items():
            variable = state.variables[name]
            dims = ("member", *self.layout.variables[name].dims)
            variable.data = values.transpose([dims.index(dim) for dim in variable.dims])
        return state

    def with_values(self, state: Any, values: np.ndarray) -> Any:
        """Return a state with its values replaced by a (member, value) matrix."""
        return self.layout.unflatten(values, state)

    def within_limits(self, values: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return a flat state in which the values that differ from those `before` are within the limits."""
        if not self.limits:
            return values
        values = values.copy()
        for name in self.limits:
            field = self.layout.variables[name]
            field.view(values)[...] = self._limited(name, field.view(values), field.view(before))
        return values

    def _limited(self, name: str, values: np.ndarray, before: np.ndarray) -> np.ndarray:
        if name not in self.limits:
            return values
        return np.where(values == before, values, np.clip(values, *self.limits[name]))

    def computed(self, outcome: Outcome) -> Outcome:
        """Return an analysis with all its lazy parts computed."""
        return loaded(outcome)

    def flatten(self, state: Any) -> np.ndarray:
        """Return the ensemble as a (member, value) matrix."""
        return self.layout.flatten(state)

    def write_moments(self, state: Any, out: np.ndarray, row: int) -> None:
        """Write the ensemble's mean to `out[0, row]`, and its standard deviation to `out[1, row]`."""
        members = self.flatten(state)
        if np.isnan(members[:, 0]).any():  # only then can a member be wholly missing
            members = members[~np.isnan(members).all(axis=1)]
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

    def _run_model(self, state: Any, start: float, stop: float, extras: Extras | None) -> Any:
        return self.model.advance(state, start, stop)

    def _arrays(self, state: Any) -> dict[str, np.ndarray]:
        return {name: field.view(state) for name, field in self.layout.variables.items()}

    def _with_arrays(self, state: Any, arrays: Mapping[str, np.ndarray]) -> Any:
        changed = state.copy()
        for name, values in arrays.items():
            self.layout.variables[name].view(changed)[...] = values
        return changed

    def with_values(self, state: Any, values: np.ndarray) -> Any:
        return values

    def flatten(self, state: Any) -> np.ndarray:
        return state

    def write_moments(self, state: Any, out: np.ndarray, row: int) -> None:
        write_mean_and_spread(state, out, row)


def _copy_in_c_order(state: xr.Dataset) -> xr.Dataset:
    """Copy `state` in C order, as a checkpoint gives it back: the order can change the last bit of a sum."""
    copy = state.copy()
    indexed = set(copy.xindexes)
    for name, variable in copy.variables.items():
        if name not in indexed and variable.chunks is None:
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
