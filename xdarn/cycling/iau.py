"""`IAU`, the incremental analysis update, which hands the model each increment a little at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import xarray as xr

from xdarn.analysis.measure import Outcome
from xdarn.cycling.forecast import Advance, Forecaster
from xdarn.cycling.inner_loop import Members
from xdarn.cycling.step import Carried, Step, Window
from xdarn.errors import InputError
from xdarn.models.output_checks import checked_forecast
from xdarn.settings import kinds, settings
from xdarn.settings.declaration import setting

#: The key under which the last analysis less its background is carried, (member, value).
_INCREMENT = "increment"
#: Times within this fraction of the window count as the same.
_TOLERANCE = 1e-9


@settings
class IAU(Step):
    """The incremental analysis update: the model gets each increment in equal parts during the next window.

    That spares it the shock of an unbalanced increment. The run records the analysis itself, and the model
    goes on from the background. It never goes back in time, and forecasts at `leads` start in the same way.
    Observations within the window are compared with the model's state plus the parts still to come.

    Parameters
    ----------
    parts : int
        The window is cut into this many equal spans, and a part is added at the start of each. The model must
        be able to stop there. With 1, the whole increment is added at once.
    balance : callable, optional
        ``balance(increment, background)`` returns the increment to use instead, such as one without
        divergence. All three are Datasets on `member`. The filter's limits are applied again afterwards, but
        the diagnostics describe the analysis before it.
    by_model : bool
        For a model that applies increments itself. It is given the background, with each variable's increment
        as the coordinate `NAME_increment`; a program finds that in its input file. `parts` must be 1.

    Examples
    --------
    >>> import xdarn
    >>> twin = xdarn.Twin(xdarn.LETKF(8), xdarn.models.Lorenz96(step=0.01), step=IAU(1), cycles=3)
    >>> twin.run().mean.x.shape
    (3, 40)
    """

    parts: int = setting(kinds.whole_number(1), default=1)
    _: KW_ONLY
    balance: Callable[[xr.Dataset, xr.Dataset], xr.Dataset] | None = setting(
        kinds.function("a function (increment, background) -> increment"), default=None, flag=False
    )
    by_model: bool = setting(kinds.SWITCH, default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.by_model and self.parts != 1:
            raise self._refuse("parts", "1 if the model applies the increment itself")

    def advance(self, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
        """Forecast while adding the previous increment, and then analyse.

        Parameters
        ----------
        window : Window
            Runs the model and the filter.
        ensemble : Dataset or array
            The previous analysis, or the initial ensemble.
        carried : mapping of arrays
            The previous increment; empty at first.

        Returns
        -------
        outcome : Outcome
            The analysis, after any `balance`.
        carried : mapping of arrays
            Its increment.
        """
        forecaster = window._batch.forecaster
        stop = window._batch.leg.time(window._cycle)
        window = replace(
            window, _advance=self._advance_after(forecaster, carried, window._start_offset, stop)
        )
        outcome = window.analyse(window.forecast(ensemble))

        background = window.values(outcome.background)
        analysis = window.values(outcome.ensemble)
        if self.balance is not None:
            increment = self._balanced(forecaster, analysis - background, outcome.background)
            analysis = forecaster.within_limits(background + increment, background)
            outcome = replace(outcome, ensemble=window.with_values(outcome.ensemble, analysis))
        return outcome, {_INCREMENT: np.nan_to_num(analysis - background)}

    def _balanced(self, forecaster: Forecaster, increment: np.ndarray, background: Members) -> np.ndarray:
        """Return what the user's `balance` makes of a flat increment."""
        assert self.balance is not None
        layout = forecaster.layout
        if isinstance(background, np.ndarray):
            background = layout.unflatten(background)
        given = _as_fields(forecaster, increment.copy(), background)
        returned = self.balance(given, background.copy(deep=True))
        try:
            balanced = layout.flatten(checked_forecast(returned, given, layout))
        except InputError as error:
            raise InputError(f"IAU: balance must return the increment in the form given; {error}") from None
        if (np.isfinite(increment) & ~np.isfinite(balanced)).any():
            raise InputError("IAU: balance returned NaN or inf where the state has a value; return 0 there")
        return balanced

    def _advance_after(self, forecaster: Forecaster, carried: Carried, start: float, stop: float) -> Advance:
        if _INCREMENT not in carried:
            return forecaster
        if self.by_model:
            return _IncrementForModel(forecaster, carried[_INCREMENT], start)
        if self.parts == 1:
            return forecaster
        times = np.linspace(start, stop, self.parts + 1)[:-1]
        return _IncrementInParts(forecaster, carried[_INCREMENT], times, _TOLERANCE * (stop - start))


def _as_fields(forecaster: Forecaster, increment: np.ndarray, like: xr.Dataset) -> xr.Dataset:
    """Return a flat increment as a Dataset. It stays in floats, whatever type the state has."""
    layout = forecaster.layout
    return layout.rebuild({name: field.view(increment) for name, field in layout.variables.items()}, like)


@dataclass(eq=False)
class _IncrementInParts:
    """Runs the model, and adds an equal part of `increment` at each of `times`.

    The states that it takes and returns include the parts still to come, as the analysis includes them all.
    """

    forecaster: Forecaster
    increment: np.ndarray
    times: np.ndarray
    tolerance: float

    def __call__(self, state: Members, start: float, stop: float) -> Members:
        if stop == start:
            return state
        times = self.times
        parts_to_come = int(np.count_nonzero(times > start + self.tolerance))
        state = self._with_parts(state, -parts_to_come)

        for time in times[(times > start + self.tolerance) & (times < stop - self.tolerance)].tolist():
            state = self._with_parts(self.forecaster(state, start, time), 1)
            parts_to_come -= 1
            start = time
        return self._with_parts(self.forecaster(state, start, stop), parts_to_come)

    def _with_parts(self, state: Members, parts: int) -> Members:
        if not parts:
            return state
        values = self.forecaster.flatten(state)
        changed = values + parts / len(self.times) * self.increment
        return self.forecaster.with_values(state, self.forecaster.within_limits(changed, values))


@dataclass(eq=False)
class _IncrementForModel:
    """Runs the model from the background at `analysis_time`, and gives it the increment to apply."""

    forecaster: Forecaster
    increment: np.ndarray
    analysis_time: float

    def __call__(self, state: Members, start: float, stop: float) -> Members:
        if start != self.analysis_time or stop == start:
            return self.forecaster(state, start, stop)
        if isinstance(state, np.ndarray):
            raise InputError("IAU: a built-in model cannot apply increments itself; give parts, not by_model")

        # The model never sees the variables that hold its errors, so those keep their increments.
        increment = self.increment.copy()
        layout = self.forecaster.layout
        hidden = self.forecaster.hidden_names
        for name in hidden:
            increment[:, layout.variables[name].span] = 0.0
        background = layout.unflatten(layout.flatten(state) - increment, state)
        fields = _as_fields(self.forecaster, increment, state)

        extras = {}
        for name in [name for name in layout.variables if name not in hidden]:
            variable = fields.variables[name]
            attrs = {key: value for key, value in variable.attrs.items() if key == "units"}
            attrs["long_name"] = f"analysis increment of {name}"
            extras[f"{name}_increment"] = xr.Variable(variable.dims, variable.data, attrs)
        return self.forecaster(background, start, stop, extras)
