"""One step of a cycle: the class to subclass for another, and the window of time that it works in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdarn.analysis.measure import Outcome
from xdarn.analysis.observed import observe
from xdarn.analysis.pipeline import analyse
from xdarn.analysis.setup import Learnt, Setup
from xdarn.analysis.update import Applied, Update
from xdarn.cycling.batch import Batch
from xdarn.cycling.inner_loop import Forecast, Members, OuterLoop, iterated
from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.models.base import Date
from xdarn.settings import Settings, settings
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.memory import MemoryState

#: What a step hands to the next. Checkpoints hold it.
Carried = Mapping[str, np.ndarray]
#: Under this key a step may hand on the ensembles of the latest analysis times, as it has revised them:
#: (member, time, value), ending with its analysis. They are then the run's smoothed ones.
REVISED = "revised"


@dataclass(eq=False, slots=True)
class Window:
    """The time from one analysis to the next, with its observations. `Step.advance` is given it.

    Its ensembles are Datasets or, under a built-in model, bare arrays. `values` and `with_values` serve both.
    """

    _batch: Batch
    _k: int
    _start: float
    _learnt: Learnt
    _again: bool = False

    @property
    def start(self) -> float | Date:
        """When the ensemble that the step is given is valid."""
        return self._batch.forecaster.clock.time(self._start)

    @property
    def stop(self) -> float | Date:
        """When the analysis is."""
        return self._batch.forecaster.clock.time(self._batch.leg.times[self._k])

    def forecast(self, ensemble: Members) -> Forecast:
        """Run the model from `start` to `stop`, meeting each observation at its own time.

        Parameters
        ----------
        ensemble : Dataset or array
            Valid at `start`.

        Returns
        -------
        Forecast
            A named pair of the `ensemble` at `stop` and what was `predicted` on the way, if anything.
        """
        batch, now, predicted = self._batch, self._start, None
        leg, stop = batch.leg, float(batch.leg.times[self._k])
        if leg.valid is not None and (leg.valid[rows := self._rows()] < stop).any():
            predicted = np.zeros((batch.setup.ensemble.sizes["member"], len(rows)))
            for time, here, weight in leg.stops(rows):
                ensemble, now = batch.forecaster(ensemble, now, time), time
                setup = self._setup(ensemble)
                seen = observe(setup.space, setup.observing, ensemble, rows[here], 0)
                predicted[:, here] += weight * seen.predictions()
        if leg.approach is not None and not self._again:  # later ones may have seen the observations
            self._again = True
            return Forecast(batch.approach(self._k, np.asarray(ensemble), now), predicted)
        return Forecast(batch.forecaster(ensemble, now, stop), predicted)

    def rerun(self, ensemble: Members, back: int) -> Members:
        """Run the model over an earlier window.

        Parameters
        ----------
        ensemble : Dataset or array
            Valid at that window's start, which becomes its own `time`.
        back : int
            Which window: 1 is the one that ends at `start`.

        Returns
        -------
        Dataset or array
            The ensemble at its end.
        """
        leg, forecaster = self._batch.leg, self._batch.forecaster
        if not 0 < back < self._k + len(leg.past_times):
            raise InputError(f"back must be from 1 to {self._k + len(leg.past_times) - 1} here, not {back!r}")
        start = leg.time(self._k - back - 1)
        dated = ensemble if isinstance(ensemble, np.ndarray) else forecaster.clock.dated(ensemble, start)
        return forecaster(dated, start, leg.time(self._k - back))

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
        solve = outer_loop and partial(iterated, outer_loop, self._ages)
        outcome = analyse(self._setup(prior), prior, self._rows(), self._learnt, predicted, solve)
        return self._batch.forecaster.computed(outcome)

    def apply(self, update: Update, ensemble: Members) -> Members:
        """`Update.apply` for an ensemble on the run's own grid, such as an earlier one, within its limits.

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
        applied, setup = update if isinstance(update, Applied) else Applied(update), self._batch.setup
        if applied.rule is None:
            return ensemble
        values = self.values(ensemble)
        present = slice(None) if applied.present is None else applied.present
        members = np.ascontiguousarray(values[present])
        flat, space = members.reshape(-1, members.shape[-1]), setup.space
        state = MemoryState(space.tiling, space._patches, flat, flat, {})
        deep = space.scales.around(_Regrouped(applied.stage(space), len(members), 1))
        state = state.apply(_Regrouped(deep, len(members), 2))
        result = values.copy()
        result[present] = (state if setup.finish is None else state.apply(setup.finish)).current.reshape(
            members.shape
        )
        return self.with_values(ensemble, result)

    def values(self, ensemble: Members) -> np.ndarray:
        """The state values of an ensemble, in the order of `Grid`.

        Parameters
        ----------
        ensemble : Dataset or array
            In either form.

        Returns
        -------
        numpy.ndarray
            Of shape (member, value). Do not change it in place.
        """
        return (
            ensemble if isinstance(ensemble, np.ndarray) else self._batch.forecaster.layout.flatten(ensemble)
        )

    def with_values(self, ensemble: Members, values: np.ndarray) -> Members:
        """The inverse of `values`.

        Parameters
        ----------
        ensemble : Dataset or array
            Gives the form, and all that is not state.
        values : numpy.ndarray
            Of shape (member, value).

        Returns
        -------
        Dataset or array
        """
        layout = self._batch.forecaster.layout
        return values if isinstance(ensemble, np.ndarray) else layout.unflatten(values, ensemble)

    def _rows(self) -> np.ndarray:
        return np.arange(*self._batch.leg.edges[self._k : self._k + 2].tolist())

    def _ages(self, back: int) -> np.ndarray:
        """How long after the start of an earlier window each observation of this one is made."""
        leg, rows = self._batch.leg, self._rows()
        made = np.full(len(rows), leg.times[self._k]) if leg.valid is None else leg.valid[rows]
        return made - leg.time(self._k - back - 1)

    def _setup(self, ensemble: Members) -> Setup:
        self._batch.setup = self._batch.setup.following(ensemble)
        return self._batch.setup


@settings
class Step(Settings):
    """What a cycle does in each window: as it stands, a forecast and then an analysis.

    Subclass it as a frozen dataclass, write `advance`, and give an instance as the `step` of `cycle` or
    `Twin`. A step keeps nothing itself: all that it needs later it hands on, and checkpoints then hold it.
    """

    def advance(self, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
        """Take the ensemble through one window.

        Parameters
        ----------
        window : Window
            Runs the model and the filter.
        ensemble : Dataset or array
            The analysis before, or the first ensemble.
        carried : mapping of arrays
            What the step before returned; empty at first. Do not change it in place.

        Returns
        -------
        outcome : Outcome
            From `Window.analyse`. The run records it, and goes on from its `ensemble`.
        carried : mapping of arrays
            For the next step.
        """
        return window.analyse(window.forecast(ensemble)), carried

    def _check(self, filter: Filter) -> None:
        """Refuse a filter that this step cannot work with."""


def advanced(step: Step, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
    """`step.advance`, with what it hands on as a checkpoint would give that back."""
    result, name = step.advance(window, ensemble, carried), f"{type(step).__name__}.advance"
    match result:
        case (Outcome() as outcome, {**carried}):
            for key, value in carried.items():
                carried[key] = np.asarray(None if isinstance(value, Mapping) else value)
                if not isinstance(key, str) or carried[key].dtype.hasobject:
                    raise InputError(
                        f"{name} hands on a {type(value).__name__} as {key!r}, but a checkpoint holds only "
                        "arrays, by name; for an ensemble, hand on window.values(ensemble)"
                    )
            return outcome, carried
    raise InputError(f"{name} must return a pair: the Outcome of window.analyse, and a mapping to hand on")


@dataclass(frozen=True, eq=False)
class _Regrouped:
    """A stage on several times at once. It sees an axis of members, the last `axes`, and one for all between.

    That is (member, time, depth, column) with 2. With 1 the times are more depth.
    """

    stage: Stage
    members: int
    axes: int

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        deep = prior.reshape(self.members, -1, *prior.shape[-self.axes :])
        return self.stage(columns, deep, deep, tally).reshape(prior.shape)
