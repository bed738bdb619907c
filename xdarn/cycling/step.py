"""`Step`, which says what a cycle does, and `Window`, which gives a step the model and the filter.

A window is the time from one analysis to the next. A step takes the ensemble through it, and may carry arrays
on to the next step. Users subclass `Step` to write their own cycling schemes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xdarn.analysis.measure import Outcome
from xdarn.analysis.observed import observe
from xdarn.analysis.pipeline import analyse
from xdarn.analysis.setup import Learnt, Setup
from xdarn.analysis.update import AppliedUpdate, Update
from xdarn.cycling.batch import Batch
from xdarn.cycling.forecast import Advance, Forecaster
from xdarn.cycling.inner_loop import Forecast, Members, OuterLoop, run_outer_loop
from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.models.base import Date
from xdarn.settings import Settings, settings
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.memory import MemoryState

#: The named arrays that a step carries on to the next. Checkpoints hold them.
Carried = Mapping[str, np.ndarray]
#: Under this key a step may carry the ensembles of the latest analysis times, as it has revised them:
#: (member, time, value), ending with its analysis. They then become the run's smoothed ensembles.
REVISED = "revised"


@dataclass(eq=False, slots=True)
class Window:
    """The time from one analysis to the next, with its observations. `Step.advance` is given it.

    Its ensembles are Datasets or, under a built-in model, bare arrays. `values` and `with_values` serve both.
    """

    #: The batch of cycles in progress, which holds the model, the filter and the observations.
    _batch: Batch
    #: The number of this cycle within its leg, the group of cycles whose observations the batch holds.
    _cycle: int
    #: The time of the previous analysis, as a float on the run's clock.
    _start_offset: float
    #: What the filter learnt in the previous analysis, such as its adaptive inflation.
    _learnt: Learnt
    _steps_recorded: bool = False
    #: What runs the model through this window, if not simply the batch's forecaster.
    _advance: Advance | None = None

    @property
    def start(self) -> float | Date:
        """The time at which the ensemble that the step is given is valid."""
        return self._batch.forecaster.clock.time(self._start_offset)

    @property
    def stop(self) -> float | Date:
        """The time of the analysis."""
        return self._batch.forecaster.clock.time(self._batch.leg.times[self._cycle])

    @property
    def observations(self) -> xr.Dataset:
        """The observations that this window's analysis takes, as a Dataset on `obs`.

        They keep the order and the columns of the run's observations, and there may be none. They are not yet
        screened, so the analysis may still reject some. Changing this Dataset does not change the analysis.
        """
        leg = self._batch.leg
        rows = self._rows()
        if leg.outside is not None:
            rows = rows[~leg.outside[rows]]
        return leg.observations.isel(obs=rows, obs_2=rows, missing_dims="ignore").copy(deep=True)

    def forecast(self, ensemble: Members) -> Forecast:
        """Run the model from `start` to `stop`, predicting each observation at its own time.

        Parameters
        ----------
        ensemble : Dataset or array
            The ensemble at `start`.

        Returns
        -------
        Forecast
            A named pair of the `ensemble` at `stop` and what was `predicted` on the way, if anything.
        """
        batch = self._batch
        leg = batch.leg
        advance = self._advance or batch.forecaster
        now = self._start_offset
        stop = float(leg.times[self._cycle])

        predicted = None
        if leg.observation_times is not None and (leg.observation_times[self._rows()] < stop).any():
            rows = self._rows()
            predicted = np.zeros((batch.setup.ensemble.sizes["member"], len(rows)))
            for model_stop in leg.model_stops(rows):
                ensemble = advance(ensemble, now, model_stop.time)
                now = model_stop.time
                setup = self._setup_for(ensemble)
                observed = observe(setup.space, setup.observing, ensemble, rows[model_stop.observations], 0)
                predicted[:, model_stop.observations] += model_stop.weights * observed.predictions()

        # A twin experiment may score the model steps between analyses. Only the window's first forecast
        # counts for that, since later ones may have seen the observations.
        if leg.truth_between is not None and not self._steps_recorded and advance is batch.forecaster:
            self._steps_recorded = True
            return Forecast(batch.forecast_recording_steps(self._cycle, np.asarray(ensemble), now), predicted)
        return Forecast(advance(ensemble, now, stop), predicted)

    def rerun(self, ensemble: Members, back: int) -> Members:
        """Run the model over an earlier window.

        Parameters
        ----------
        ensemble : Dataset or array
            The ensemble at that window's start. Its `time`, if it has one, is set to that.
        back : int
            Which window: 1 is the one that ends at `start`.

        Returns
        -------
        Dataset or array
            The ensemble at that window's end.
        """
        leg = self._batch.leg
        forecaster = self._batch.forecaster
        earlier_windows = self._cycle + len(leg.past_times) - 1
        if not 0 < back <= earlier_windows:
            raise InputError(f"back must be from 1 to {earlier_windows} here, not {back!r}")

        start = leg.time(self._cycle - back - 1)
        stop = leg.time(self._cycle - back)
        if not isinstance(ensemble, np.ndarray):
            ensemble = forecaster.clock.with_time(ensemble, start)
        return forecaster(ensemble, start, stop)

    def analyse(self, forecast: Forecast, outer_loop: OuterLoop | None = None) -> Outcome:
        """Analyse a forecast with the run's filter and this window's observations.

        Parameters
        ----------
        forecast : Forecast
            From `forecast`; ``forecast._replace(ensemble=...)`` gives a changed one.
        outer_loop : callable, optional
            Takes the place of the filter's one update, if any observation is usable. It is given an
            `InnerLoop`, and returns the `Forecast` that is to be the analysis. That is then nudged, limited
            and measured like any other.

        Returns
        -------
        Outcome
            Its `ensemble` is the analysis, and its `update` how the members were combined.
        """
        prior, predicted = forecast
        solve = None
        if outer_loop:
            solve = partial(run_outer_loop, outer_loop, self._time_since_window_start)
        outcome = analyse(self._setup_for(prior), prior, self._rows(), self._learnt, predicted, solve)
        return self._batch.forecaster.computed(outcome)

    def apply(self, update: Update, ensemble: Members) -> Members:
        """Apply an update to another ensemble on the run's grid, such as an earlier one.

        This is `Update.apply`, except that the result is kept within the filter's limits.

        Parameters
        ----------
        update : Update
            From an `Outcome`, or one of your own.
        ensemble : Dataset or array
            In either form; or the `values` of several times, as (member, time, value), which then share
            the work of a local filter.

        Returns
        -------
        Dataset or array
            The updated ensemble, in the same form.
        """
        applied = update if isinstance(update, AppliedUpdate) else AppliedUpdate(update)
        if applied.rule is None:  # the analysis had no usable observation
            return ensemble
        setup = self._batch.setup
        space = setup.space

        # Members that hold no data take no part. Each time of each of the others becomes one row of a state.
        values = self.values(ensemble)
        present = slice(None) if applied.present is None else applied.present
        members = np.ascontiguousarray(values[present])
        rows = members.reshape(-1, members.shape[-1])
        state = MemoryState(space.tiling, space.patch_columns, rows, rows, {})

        # The filter's transforms see (member, time, depth, column). Within them the update sees
        # (member, time * depth, column), and so finds each column's weights once for all the times.
        stage: Stage = _SeveralTimesStage(applied.stage(space), members=len(members), kept_axes=1)
        scales = space.scales.for_kalman_update(applied.observed_variables)
        stage = _SeveralTimesStage(scales.wrap(stage), members=len(members), kept_axes=2)
        state = state.apply(stage)
        if setup.finish is not None:
            state = state.apply(setup.finish)

        updated = values.copy()
        updated[present] = state.current.reshape(members.shape)
        return self.with_values(ensemble, updated)

    def values(self, ensemble: Members) -> np.ndarray:
        """Return the state values of an ensemble as one matrix, in the order of `Grid`.

        Parameters
        ----------
        ensemble : Dataset or array
            In either form.

        Returns
        -------
        numpy.ndarray
            Of shape (member, value). Do not change it in place.
        """
        if isinstance(ensemble, np.ndarray):
            return ensemble
        return self._batch.forecaster.layout.flatten(ensemble)

    def with_values(self, ensemble: Members, values: np.ndarray) -> Members:
        """Return an ensemble with its state values replaced: the inverse of `values`.

        Parameters
        ----------
        ensemble : Dataset or array
            Gives the form of the result, and everything in it that is not state.
        values : numpy.ndarray
            Of shape (member, value).

        Returns
        -------
        Dataset or array
            The new ensemble, in the form of `ensemble`.
        """
        if isinstance(ensemble, np.ndarray):
            return values
        return self._batch.forecaster.layout.unflatten(values, ensemble)

    def _rows(self) -> np.ndarray:
        """Return the rows of the leg's observations that are listed with this cycle."""
        first, stop = self._batch.leg.edges[self._cycle : self._cycle + 2].tolist()
        return np.arange(first, stop)

    def _time_since_window_start(self, back: int) -> np.ndarray:
        """Return how long after the start of the window `back` windows ago each observation is made."""
        leg = self._batch.leg
        rows = self._rows()
        if leg.observation_times is None:
            observation_times = np.full(len(rows), leg.times[self._cycle])
        else:
            observation_times = leg.observation_times[rows]
        return observation_times - leg.time(self._cycle - back - 1)

    def _setup_for(self, ensemble: Members) -> Setup:
        """Return the prepared filter, after preparing it again if the model has moved the grid."""
        self._batch.setup = self._batch.setup.following(ensemble)
        return self._batch.setup


@settings
class Step(Settings):
    """What a cycle does in each window: by default, a forecast and then an analysis.

    Subclass it as a frozen dataclass, write `advance`, and give an instance as the `step` of `cycle` or
    `Twin`. A step keeps no state of its own. It returns all that it will need later, so that checkpoints
    can hold it.
    """

    def advance(self, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
        """Take the ensemble through one window.

        Parameters
        ----------
        window : Window
            Runs the model and the filter, and shows the observations.
        ensemble : Dataset or array
            The previous analysis, or the initial ensemble.
        carried : mapping of arrays
            What the previous step returned; empty at first. Do not change it in place.

        Returns
        -------
        outcome : Outcome
            From `Window.analyse`. The run records it, and goes on from its `ensemble`.
        carried : mapping of arrays
            For the next step.
        """
        forecast = window.forecast(ensemble)
        return window.analyse(forecast), carried

    def _advance_after(self, forecaster: Forecaster, carried: Carried, start: float, stop: float) -> Advance:
        """Return what runs the model on from the analysis at `start`, whose next window ends at `stop`."""
        return forecaster

    def _filter_to_run(self, filter: Filter) -> Filter:
        """Return `filter` without those of its defaults that do not suit this step."""
        return filter

    def _check_filter(self, filter: Filter) -> None:
        """Raise an InputError if this step cannot work with `filter`."""


def take_step(step: Step, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
    """Call `step.advance`, and check what it returns.

    What it carries on is turned into arrays, which is how a checkpoint would give it back. A resumed run
    then sees just what an uninterrupted one does.
    """
    method_name = f"{type(step).__name__}.advance"
    match step.advance(window, ensemble, carried):
        case (Outcome() as outcome, {**returned}):
            arrays = {key: _as_checkpoint_array(key, value, method_name) for key, value in returned.items()}
            return outcome, arrays
    raise InputError(
        f"{method_name} must return a pair: the Outcome of window.analyse, and a mapping of arrays to carry "
        "to the next step"
    )


def _as_checkpoint_array(key: object, value: object, method_name: str) -> np.ndarray:
    """Return `value` as an array, or raise an InputError if a checkpoint could not hold it under `key`."""
    if not isinstance(value, Mapping):  # a Dataset is a mapping
        array = np.asarray(value)
        if isinstance(key, str) and not array.dtype.hasobject:
            return array
    raise InputError(
        f"{method_name} carries a {type(value).__name__} as {key!r} to the next step, but a checkpoint holds "
        "only arrays, by name; for an ensemble, carry window.values(ensemble)"
    )


@dataclass(frozen=True, eq=False)
class _SeveralTimesStage:
    """Runs a stage, which is one operation on a block of grid columns, on ensembles of several times at once.

    The stage is given an axis of members, then the last `kept_axes` axes, with all else merged into one axis
    between them. That is (member, time, depth, column) with 2, and (member, time * depth, column) with 1.
    """

    stage: Stage
    members: int
    kept_axes: int

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        regrouped = prior.reshape(self.members, -1, *prior.shape[-self.kept_axes :])
        return self.stage(columns, regrouped, regrouped, tally).reshape(prior.shape)
