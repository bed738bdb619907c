"""The time loop. Cycles on files, twins, sweeps and the paper's experiment all go round this one.

It has three levels::

    for each leg:              consecutive cycles, for whose observations the filter is prepared once
        for each batch:        as many of those as are stored together, with a checkpoint after them
            for each cycle:    one step, by default a forecast and an analysis
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.setup import Setup
from xdarn.core.fallback import always_compile
from xdarn.cycling.batch import Batch
from xdarn.cycling.checkpoint import Checkpoint
from xdarn.cycling.clock import Clock
from xdarn.cycling.forecast import OVERFLOWS, Forecaster, forecaster_for
from xdarn.cycling.ienks import IEnKS
from xdarn.cycling.in_files import FileForecaster, is_in_files
from xdarn.cycling.lagged import SMOOTHED, FixedLagSmoother
from xdarn.cycling.leads import LeadForecasts
from xdarn.cycling.leg import MAX_LAG, Leg
from xdarn.cycling.step import Step, Window, take_step
from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.noise.evolution import ModelNoise
from xdarn.settings import kinds

#: The values that the setting `lag` may take.
LAG_KIND = kinds.whole_number(0, MAX_LAG)


@dataclass
class Loop:
    """Takes one `step` after another, and hands over the finished cycles in batches.

    A batch ends with its leg, when it is full, after `checkpoint_seconds`, or when anything goes wrong. The
    attribute `checkpoint` always holds the position after the last finished cycle; setting it resumes a run.
    """

    filter: Filter
    model: Any
    #: The initial ensemble.
    ensemble: xr.Dataset
    clock: Clock
    _: KW_ONLY
    step: Step | None = None
    keep_ensembles: bool = False
    lag: int | None = None
    noise: ModelNoise | None = None
    #: Makes the forecasts at leads and the free run, if there are any.
    forecasts: LeadForecasts | None = None
    #: Their forecast beyond the last analysis, once the run has ended.
    outlook: xr.Dataset | None = None
    checkpoint_seconds: float = np.inf
    #: Whether anyone will read the diagnostics of single observations. If not, some are not computed.
    needs_observation_diagnostics: bool = True
    #: Called once with each distinct warning, and after each finished cycle.
    on_warning: Callable[[str], None] = lambda text: None
    on_cycle: Callable[[], Any] = lambda: None
    #: The distinct warnings so far.
    warnings: set[str] = field(default_factory=set)
    #: The cycle at which the state overflowed, if it did; and what overflowed, in brackets, for a message.
    diverged_cycle: int | None = None
    divergence_cause: str = ""

    def __post_init__(self) -> None:
        always_compile()
        if isinstance(self.model, type) or not callable(self.model):
            raise InputError(
                f"model must be a callable (ensemble, start, stop) -> ensemble, not {self.model!r}"
            )
        check_step_and_lag(self.filter, self.step, self.lag)
        if self.step is not None:
            self.filter = self.step._filter_to_run(self.filter)
        if self.lag is None and isinstance(self.step, IEnKS):
            self.lag = self.step.lag
        self.checkpoint = Checkpoint(cycles=0, time=self.clock.start, state=self.ensemble)

    def setup(self, leg: Leg) -> Setup:
        """Return the filter, prepared for the observations of one leg."""
        return self.setup_function()(leg)

    def setup_function(self) -> Callable[[Leg], Setup]:
        """Return `setup` as a function that holds nothing else of the run, and so can go to a worker."""
        return partial(_setup, self.filter, self.ensemble, self.needs_observation_diagnostics)

    def run(self, legs: Iterable[Leg], store_batch: Callable[[Batch], None]) -> None:
        """Go on from `checkpoint` to the end of `legs`, or until the state overflows."""
        if self.forecasts is not None:
            self.forecasts.resume(self.checkpoint.carried)
        if self.noise is not None and self.checkpoint.cycles:  # a stored state has these for a later run
            self.checkpoint.state = self.checkpoint.state.drop_vars(self.noise.references, errors="ignore")

        previous = None
        try:
            for leg in legs:
                leg.inherit_past(previous, self.clock.start, self.lag or 0)
                previous = leg
                if self.checkpoint.cycles < leg.end:  # a resumed run skips the legs that it has finished
                    self._run_leg(leg, store_batch)
        except OVERFLOWS as error:
            self.diverged_cycle = self.checkpoint.cycles
            self.divergence_cause = f" ({error})" if str(error) else ""
            return

        if self.forecasts is not None and previous is not None:
            forecaster = self._forecaster(self.setup(previous))
            with forecaster.loop_context():
                self.outlook = self.forecasts.outlook(forecaster, self.checkpoint)

    def _forecaster(self, setup: Setup) -> Forecaster:
        forecaster: Forecaster
        if is_in_files(self.ensemble):
            forecaster = FileForecaster(self.model, setup.space.layout, self.clock)
        else:
            forecaster = forecaster_for(self.model, setup.space.layout, self.clock)
        forecaster.noise = self.noise
        forecaster.limits = setup.limits
        return forecaster

    def _run_leg(self, leg: Leg, store_batch: Callable[[Batch], None]) -> None:
        """Run what is left of one leg. Finished cycles are stored even if an exception ends their batch."""
        setup = self.setup(leg)
        forecaster = self._forecaster(setup)

        while self.checkpoint.cycles < leg.end:
            before_batch = self.checkpoint
            first_cycle = before_batch.cycles - leg.first
            batch = Batch(
                leg, setup, forecaster, first_cycle, keep_ensembles=self.keep_ensembles, lag=self.lag
            )
            try:
                with forecaster.loop_context():
                    self._run_batch(batch)
            finally:
                batch.close(self.checkpoint.cycles, self.checkpoint.carried.get(SMOOTHED))
                if len(batch):
                    self._settle_forecasts(batch, before_batch)
                    store_batch(batch)
            setup = batch.setup  # a new one, if the model has moved the grid

    def _settle_forecasts(self, batch: Batch, before_batch: Checkpoint) -> None:
        """Give a batch its forecasts. If one that ran on a cluster has failed, the batch is lost."""
        if self.forecasts is None:
            return
        try:
            batch.label_forecasts = self.forecasts.settle(before_batch.cycles, self.checkpoint)
        except BaseException:
            self.checkpoint = before_batch
            raise

    def _run_batch(self, batch: Batch) -> None:
        """Run cycles until `batch` is full or a checkpoint is due."""
        deadline = monotonic() + self.checkpoint_seconds
        step = self.step or Step()
        if self.lag is not None:
            step = FixedLagSmoother(step, self.lag)

        for cycle in batch.planned_cycles:
            previous = self.checkpoint
            window = Window(batch, cycle, previous.time, previous.learnt)
            ensemble = batch.forecaster.to_working_form(previous.state)
            carried = previous.carried
            if self.forecasts is not None:
                self.forecasts.before_cycle(batch.forecaster)
                carried = self.forecasts.without_own(carried)
            outcome, carried = take_step(step, window, ensemble, carried)

            batch.add(cycle, outcome, carried.get(SMOOTHED))
            latest = Checkpoint(
                cycles=previous.cycles + 1,
                time=float(batch.leg.times[cycle]),
                state=outcome.ensemble,
                learnt=outcome.learnt,
                carried=carried,
            )
            if self.forecasts is not None:
                self.forecasts.after_cycle(batch.forecaster, previous, latest)
            self.checkpoint = latest

            for text in outcome.notes:
                if text not in self.warnings:
                    self.warnings.add(text)
                    self.on_warning(text)
            self.on_cycle()
            if monotonic() >= deadline:
                return


def _setup(filter: Filter, ensemble: xr.Dataset, scored: bool, leg: Leg) -> Setup:
    return Setup(
        filter._method(),
        ensemble,
        leg.observations,
        leg.operator,
        synthetic=leg.truth is not None,
        scored=scored,
        row_numbers=leg.rows,
    )


def check_step_and_lag(filter: Filter, step: object, lag: object) -> None:
    """Raise an InputError if `step` or `lag` is invalid, or does not suit the filter."""
    if not isinstance(step, Step | None):
        raise InputError(f"step must be a Step, such as xdarn.IEnKS(), not {step!r}")
    if step is not None:
        step._check_filter(step._filter_to_run(filter))
    if lag is not None and not LAG_KIND.accepts(lag):
        raise InputError(f"lag counts analyses, and must be {LAG_KIND.wanted}, not {lag!r}")
    if lag and filter._fewest_members < 2:
        raise InputError(
            f"lag needs the members' covariance between times, which {type(filter).__name__} does not use"
        )
