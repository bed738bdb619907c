"""The time loop. Cycles on files, twins, sweeps and the paper's experiment all go round this one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.setup import Learnt, Setup
from xdarn.core.fallback import always_compile
from xdarn.cycling.batch import Batch
from xdarn.cycling.clock import Clock
from xdarn.cycling.forecast import forecaster_for
from xdarn.cycling.ienks import IEnKS
from xdarn.cycling.in_files import FileForecaster, is_in_files
from xdarn.cycling.lagged import SMOOTHED, Lagged
from xdarn.cycling.schedule import MOST_LAG, Leg
from xdarn.cycling.step import Carried, Step, Window, advanced
from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.settings import kinds

LAG = kinds.whole(0, MOST_LAG)


@dataclass(slots=True)
class Checkpoint:
    """All that one cycle hands to the next: the state, what the filter has learnt and the step carries."""

    cycles: int
    time: float
    state: Any
    learnt: Learnt = field(default_factory=dict)
    carried: Carried = field(default_factory=dict)


@dataclass
class Loop:
    """Take one `step` after another, handing each `Batch` of finished cycles to `keep`.

    A batch ends with its leg, when it is full, after `patience` seconds, or when anything goes wrong.
    """

    filter: Filter
    model: Any
    ensemble: xr.Dataset
    clock: Clock
    step: Step | None = None
    keep_ensembles: bool = False
    lag: int | None = None
    patience: float = np.inf
    #: Whether anyone will read the observations' own diagnostics.
    scored: bool = True
    #: Told of each distinct warning once, and of each finished cycle.
    note: Callable[[str], None] = lambda text: None
    tick: Callable[[], Any] = lambda: None
    notes: set[str] = field(default_factory=set)
    diverged_cycle: int | None = None
    #: What overflowed, in brackets.
    cause: str = ""

    def __post_init__(self) -> None:
        always_compile()
        if isinstance(self.model, type) or not callable(self.model):
            raise InputError(
                f"model must be a callable (ensemble, start, stop) -> ensemble, not {self.model!r}"
            )
        self.checkpoint = Checkpoint(0, self.clock.start, self.ensemble)
        check_stepping(self.filter, self.step, self.lag)
        if self.lag is None and isinstance(self.step, IEnKS):
            self.lag = self.step.lag

    def setup(self, leg: Leg) -> Setup:
        """The filter, prepared for the observations of one leg."""
        given = self.filter._method(), self.ensemble, leg.observations, leg.operator
        return Setup(*given, synthetic=leg.truth is not None, scored=self.scored, row_numbers=leg.rows)

    def run(self, legs: Iterable[Leg], keep: Callable[[Batch], None]) -> None:
        """Go on from `checkpoint` to the end, or until the state overflows."""
        earlier = None
        try:
            for leg in legs:
                leg.follow(earlier, self.clock.start, self.lag or 0)
                earlier = leg
                if self.checkpoint.cycles < leg.first + len(leg.times):
                    self._run_leg(leg, keep)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
            self.diverged_cycle, self.cause = self.checkpoint.cycles, f" ({error})" if str(error) else ""

    def _run_leg(self, leg: Leg, keep: Callable[[Batch], None]) -> None:
        setup = self.setup(leg)
        make = FileForecaster if is_in_files(self.ensemble) else forecaster_for
        forecaster = make(self.model, setup.space.layout, self.clock)
        while self.checkpoint.cycles < leg.first + len(leg.times):
            begin = self.checkpoint.cycles - leg.first
            batch = Batch(leg, setup, forecaster, begin, self.keep_ensembles, self.lag)
            try:
                with forecaster.conditions():
                    self._fill(batch)
            finally:
                batch.close(self.checkpoint.cycles, self.checkpoint.carried.get(SMOOTHED))
                if len(batch):
                    keep(batch)
            setup = batch.setup

    def _fill(self, batch: Batch) -> None:
        deadline, step = monotonic() + self.patience, self.step or Step()
        step = step if self.lag is None else Lagged(step, self.lag)
        for k in batch.room:
            last = self.checkpoint
            window = Window(batch, k, last.time, last.learnt)
            outcome, carried = advanced(step, window, batch.forecaster.take(last.state), last.carried)
            batch.add(k, outcome, carried.get(SMOOTHED))
            time = float(batch.leg.times[k])
            self.checkpoint = Checkpoint(last.cycles + 1, time, outcome.ensemble, outcome.learnt, carried)
            for text in outcome.notes:
                if text not in self.notes:
                    self.notes.add(text)
                    self.note(text)
            self.tick()
            if monotonic() >= deadline:
                return


def check_stepping(filter: Filter, step: object, lag: object) -> None:
    """Refuse a `step` or a `lag` that is none, or that does not suit the filter."""
    if not isinstance(step, Step | None):
        raise InputError(f"step must be a Step, such as xdarn.IEnKS(), not {step!r}")
    if step is not None:
        step._check(filter)
    if lag is not None and not LAG.accepts(lag):
        raise InputError(f"lag counts analyses, and must be {LAG.wanted}, not {lag!r}")
    if lag and filter._fewest_members < 2:
        raise InputError(
            f"lag needs the members' covariance between times, which {type(filter).__name__} does not use"
        )
