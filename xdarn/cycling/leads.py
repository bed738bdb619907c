"""Forecasts from the analyses of a run, and its free run, as predictions of the run's observations.

The *origin* of an observation at some lead is the last analysis at least that long before it. One forecast
from each analysis serves all the observations whose origin it is. Its predictions are *pending* until the run
has analysed those observations. They are then labelled with that batch, and until then checkpoints hold them.

Cycles and rows are numbered through the whole run here, with rows in the order of `Run.diagnostics`.
"""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import xarray as xr

from xdarn.analysis.observed import observe
from xdarn.analysis.setup import Setup
from xdarn.cycling.checkpoint import Checkpoint
from xdarn.cycling.forecast import OVERFLOWS, Advance, Forecaster
from xdarn.cycling.forecast_labels import label_forecasts, label_outlook
from xdarn.cycling.leg import Leg
from xdarn.cycling.schedule import Schedule
from xdarn.cycling.step import Carried, Step
from xdarn.cycling.workers import worker_count
from xdarn.errors import InputError, warn
from xdarn.models.base import SteppedModel, check_count
from xdarn.models.external import ExternalModel
from xdarn.progress import active_client

#: The keys under which a checkpoint carries the pending predictions, and the flat state of the free run.
_PENDING_KEYS = ("xdarn_pending_series", "xdarn_pending_rows", "xdarn_pending_members")
_FREE_RUN_KEY = "xdarn_free_run"
#: The number of the free run among the series of predictions. The others are the indices of the leads.
_FREE_RUN = -1


class _Forecasts(NamedTuple):
    """Predictions of observations, one entry each: the series, the row, and H of each member."""

    series: np.ndarray
    rows: np.ndarray
    members: np.ndarray

    def where(self, chosen: np.ndarray) -> _Forecasts:
        return _Forecasts(series=self.series[chosen], rows=self.rows[chosen], members=self.members[chosen])


@dataclass(eq=False)
class _ObservedLeg:
    """A leg of the run, with H prepared for its observations when that is first needed."""

    leg: Leg
    prepare: Callable[[Leg], Setup]

    @cached_property
    def setup(self) -> Setup:
        return self.prepare(self.leg)

    def __getstate__(self) -> dict[str, Any]:
        return {"leg": self.leg, "prepare": self.prepare}  # a worker prepares H for itself

    def forecast(self, advance: Advance, state: Any, now: float, cycle: int, wanted: bool) -> tuple[Any, Any]:
        """Forecast from `now` to the end of a cycle. Return the state, and its predictions if `wanted`.

        They are on (row, member), for the rows of that cycle.
        """
        leg = self.leg
        stop = leg.time(cycle - leg.first)
        rows = np.arange(*leg.edges[cycle - leg.first : cycle - leg.first + 2])
        predicted: Any = None
        if leg.observation_times is not None and len(rows):
            for model_stop in leg.model_stops(rows):
                state = advance(state, now, model_stop.time)
                now = model_stop.time
                if wanted:
                    sampled = self._predict(state, rows[model_stop.observations])
                    if predicted is None:
                        predicted = np.zeros((len(rows), sampled.shape[1]))
                    predicted[model_stop.observations] += model_stop.weights[:, None] * sampled

        state = advance(state, now, stop)
        if wanted and predicted is None:
            predicted = self._predict(state, rows)
        return state, predicted

    def _predict(self, state: Any, rows: np.ndarray) -> np.ndarray:
        setup = self.setup.following(state)
        observed = observe(setup.space, setup.observing, state, rows, 0)
        predicted = observed.predictions().T
        if setup.observing.offset is not None:
            predicted = predicted + setup.observing.offset[rows, None]
        return predicted


class _Target(NamedTuple):
    """One cycle that a forecast passes through, and what it is to predict there."""

    leg: _ObservedLeg
    cycle: int
    first_row: int
    #: The index of each prediction's lead, and that of its observation among the cycle's.
    leads: np.ndarray
    observations: np.ndarray


def _run_forecast(
    advance: Advance, state: Any, start: float, targets: list[_Target]
) -> tuple[list[_Forecasts], str]:
    """Return the predictions of one forecast. If it overflows, return those before that, and a warning."""
    results = []
    now = start
    try:
        for target in targets:
            wanted = len(target.leads) > 0
            state, predicted = target.leg.forecast(advance, state, now, target.cycle, wanted)
            now = target.leg.leg.time(target.cycle - target.leg.leg.first)
            if wanted:
                rows = target.first_row + target.observations
                results.append(
                    _Forecasts(series=target.leads, rows=rows, members=predicted[target.observations])
                )
    except OVERFLOWS:
        return results, "a forecast at `leads` overflowed, so run.forecasts is NaN for the rest of it"
    return results, ""


class LeadForecasts:
    """Makes the forecasts and the free run of one run. The arguments that `cycle` also has are as there.

    `legs` yields the run's legs, and `prepare` sets up H for one of them.
    """

    def __init__(
        self,
        schedule: Schedule,
        ensemble: xr.Dataset,
        legs: Iterator[Leg],
        prepare: Callable[[Leg], Setup],
        *,
        leads: Any,
        forecast_every: int,
        free_run: bool,
        step: Step | None,
        keep_ensembles: bool,
    ) -> None:
        check_count("forecast_every", forecast_every, 1)
        #: The leads, as differences of offsets.
        self.leads = _checked_leads(leads, schedule)
        self._schedule = schedule
        self._ensemble = ensemble
        self._step = step or Step()
        self._has_free_run = free_run
        self._keep_ensembles = keep_ensembles
        self._later_legs = (_ObservedLeg(leg, prepare) for leg in legs)
        self._legs: deque[_ObservedLeg] = deque()

        # The origin of each row at each lead, (lead, row); -1 if there is none, or it starts no forecast.
        self._origins = np.array([schedule.origins(lead) for lead in self.leads], dtype=np.int32)
        self._origins[self._origins % forecast_every != 0] = -1
        # The last cycle that the forecast from each analysis must reach. The extra entry takes the -1s.
        cycle_of_row = np.repeat(np.arange(len(schedule.times)), np.diff(schedule.edges))
        self._last_cycles = np.zeros(len(schedule.times) + 1, dtype=int)
        for origins in self._origins:
            np.maximum.at(self._last_cycles, origins, cycle_of_row)

        self._pending: list[_Forecasts] = []
        self._futures: deque[Any] = deque()
        self._free_run_model: Any = None
        self._warnings: set[str] = set()

    def resume(self, carried: Carried) -> None:
        """Take up the pending predictions of a checkpoint."""
        if _PENDING_KEYS[0] in carried:
            self._pending = [_Forecasts(*(carried[key] for key in _PENDING_KEYS))]

    @staticmethod
    def without_own(carried: Carried) -> Carried:
        """Return what a checkpoint carries for the step alone."""
        return {key: value for key, value in carried.items() if key not in (*_PENDING_KEYS, _FREE_RUN_KEY)}

    # Each cycle

    def before_cycle(self, forecaster: Forecaster) -> None:
        """Give the free run a model of its own, before the run has changed anything in it."""
        if self._has_free_run and self._free_run_model is None:
            self._free_run_model = self._copy_of(forecaster.model)

    def after_cycle(self, forecaster: Forecaster, previous: Checkpoint, latest: Checkpoint) -> None:
        """Start a forecast from the `latest` analysis, and bring the free run up to it, in its `carried`."""
        cycle = previous.cycles
        while self._legs and self._legs[0].leg.end <= cycle:
            self._legs.popleft()
        if self._last_cycles[cycle] > cycle:
            self._start_forecast(forecaster, latest)
        if self._has_free_run:
            latest.carried = {**latest.carried, _FREE_RUN_KEY: self._advance_free_run(forecaster, previous)}

    def _leg_of(self, cycle: int, earliest_needed: int) -> _ObservedLeg:
        """Return the leg that holds a cycle, and forget those that end before the `earliest_needed` cycle."""
        while not self._legs or self._legs[-1].leg.end <= cycle:
            leg = next(self._later_legs)
            if leg.leg.end > earliest_needed:
                self._legs.append(leg)
        return next(each for each in self._legs if cycle < each.leg.end)

    def _start_forecast(self, forecaster: Forecaster, analysis: Checkpoint) -> None:
        """Run the forecast from an analysis, or hand it to the active dask Client."""
        origin = analysis.cycles - 1
        targets = []
        for cycle in range(origin + 1, self._last_cycles[origin] + 1):
            first_row, end_row = self._schedule.edges[cycle : cycle + 2]
            leads, observations = np.nonzero(self._origins[:, first_row:end_row] == origin)
            leg = self._leg_of(cycle, earliest_needed=origin)
            targets.append(
                _Target(leg=leg, cycle=cycle, first_row=first_row, leads=leads, observations=observations)
            )

        advance = self._advance_from(forecaster, analysis, float(self._schedule.times[origin + 1]))
        forecast = partial(_run_forecast, advance, analysis.state, analysis.time, targets)
        client = active_client()
        if client is None or isinstance(forecaster.model, ExternalModel):  # whose members go to the Client
            self._receive(_keeping_random_state(forecast))
            return

        self._futures.append(client.submit(forecast, key=None, pure=False))
        # Each forecast that waits holds an ensemble, so the cycle may run only a little ahead of them.
        while len(self._futures) > 2 * worker_count(None):
            self._receive_oldest()

    def _advance_from(self, forecaster: Forecaster, analysis: Checkpoint, window_end: float) -> Advance:
        """Return what runs a forecast from an analysis as the step would, on a copy of the model."""
        forecaster = _with_model(forecaster, self._copy_of(forecaster.model))
        return self._step._advance_after(forecaster, analysis.carried, analysis.time, window_end)

    def _copy_of(self, model: Any) -> Any:
        """Return a copy of the model with all that it holds, so that forecasts leave the run's own alone."""
        if isinstance(model, SteppedModel | ExternalModel):  # these hold nothing that changes
            return model
        try:
            return cloudpickle.loads(cloudpickle.dumps(model))
        except Exception as error:
            self._warn(
                f"the model cannot be copied ({error}), so forecasts at `leads` and the free run use the "
                "run's own; if it keeps any state between calls, they change the analyses"
            )
            return model

    def _advance_free_run(self, forecaster: Forecaster, previous: Checkpoint) -> np.ndarray:
        """Take the free run through the cycle after `previous`, and return its flat state: empty if lost."""
        cycle = previous.cycles
        values = previous.carried.get(_FREE_RUN_KEY)
        state = forecaster.to_working_form(self._ensemble)
        if values is not None:
            if not values.size:
                return values
            state = forecaster.with_values(state, values)
            if isinstance(state, xr.Dataset):
                state = forecaster.clock.with_time(state, previous.time)

        rows = np.arange(*self._schedule.edges[cycle : cycle + 2])
        advance = _with_model(forecaster, self._free_run_model)
        leg = self._leg_of(cycle, earliest_needed=cycle)
        try:
            state, predicted = _keeping_random_state(
                partial(leg.forecast, advance, state, previous.time, cycle, len(rows) > 0)
            )
        except OVERFLOWS:
            self._warn(f"the free run overflowed at cycle {cycle}, and is NaN from there on")
            return np.zeros(0)
        if len(rows):
            series = np.full(len(rows), _FREE_RUN)
            self._pending.append(_Forecasts(series=series, rows=rows, members=predicted))
        return forecaster.flatten(state)

    def _receive(self, result: tuple[list[_Forecasts], str]) -> None:
        predictions, warning = result
        self._pending += predictions
        if warning:
            self._warn(warning)

    def _receive_oldest(self) -> None:
        # A forecast that failed stays in the queue, so that no checkpoint can be taken past it.
        self._receive(self._futures[0].result())
        self._futures.popleft()

    def _warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            warn(text)

    # Each batch, and the end

    def settle(self, first_cycle: int, latest: Checkpoint) -> Callable[[xr.Dataset], xr.Dataset]:
        """End a batch that began at `first_cycle`. The predictions of later rows go into `latest.carried`.

        Returns the function that labels the batch's own predictions, given its diagnostics.
        """
        while self._futures:
            self._receive_oldest()
        members = self._ensemble.sizes["member"]
        nothing = _Forecasts(series=np.zeros(0, int), rows=np.zeros(0, int), members=np.zeros((0, members)))
        pending = _Forecasts(*map(np.concatenate, zip(nothing, *self._pending, strict=True)))

        first_row = self._schedule.edges[first_cycle]
        end_row = self._schedule.edges[latest.cycles]
        # Predictions from a cycle that was interrupted may be kept: the resumed run just repeats them.
        later = pending.where(pending.rows >= end_row)
        self._pending = [later]
        latest.carried = {**latest.carried, **dict(zip(_PENDING_KEYS, later, strict=True))}

        settled = pending.where(pending.rows < end_row)
        predicted = np.full((len(self.leads) + 1, end_row - first_row, members), np.nan)
        predicted[settled.series, settled.rows - first_row] = settled.members
        return partial(
            label_forecasts,
            lead=self._schedule.clock.lead_coordinate(self.leads, "lead"),
            origins=self._origins[:, first_row:end_row],
            forecasts=predicted[:_FREE_RUN],
            free_run=predicted[_FREE_RUN] if self._has_free_run else None,
            keep_members=self._keep_ensembles,
        )

    def outlook(self, forecaster: Forecaster, last: Checkpoint) -> xr.Dataset | None:
        """Return the forecast from the `last` analysis at each lead; None if the model cannot go so far."""
        advance = self._advance_from(forecaster, last, last.time + self._schedule.interval)

        def states() -> Iterator[Any]:
            state = forecaster.to_working_form(last.state)
            now = last.time
            for stop in self._outlook_stops(last.time):
                state = advance(state, now, stop)
                now = stop
                if stop in last.time + self.leads:
                    yield forecaster.flatten(state)

        try:
            return label_outlook(states(), forecaster, last.time, self.leads)
        except Exception as error:  # most often its forcing ends with the observations
            warn(f"run.outlook is None, as the model failed beyond the last analysis: {error!r}")
            return None

    def _outlook_stops(self, start: float) -> list[float]:
        """Return the times at each lead from `start`, and at the usual interval of analyses in between."""
        interval = self._schedule.interval
        regular = np.arange(interval, self.leads[-1], interval)
        is_at_lead = np.isclose(regular[:, None], self.leads, rtol=1e-9, atol=0).any(axis=1)
        return (start + np.union1d(regular[~is_at_lead], self.leads)).tolist()


def _checked_leads(leads: Any, schedule: Schedule) -> np.ndarray:
    """Return the user's leads in order, as differences of offsets. None gives one interval of analyses."""
    if leads is None:
        return np.array([schedule.interval])
    listed = [leads] if np.ndim(leads) == 0 else list(leads)
    if not listed:
        raise InputError('leads is empty; give lengths of time such as ["3h", "12h"], or leave it out')
    return np.unique([schedule.clock.duration(lead, "each of leads") for lead in listed])


def _with_model(forecaster: Forecaster, model: Any) -> Forecaster:
    other = copy.copy(forecaster)
    other.model = model
    return other


def _keeping_random_state(forecast: Callable[[], Any]) -> Any:
    """Run a forecast, and then put back NumPy's global generator, from which the model may have drawn."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        return forecast()
    finally:
        np.random.set_state(state)  # noqa: NPY002
