"""The ensemble Kalman smoother: each analysis also updates the ensembles of the analyses before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xdarn.analysis.measure import Outcome
from xdarn.cycling.inner_loop import Members
from xdarn.cycling.step import REVISED, Carried, Step, Window, take_step

#: The key under which the latest analysis and up to `lag` before it are carried: (member, time, value).
SMOOTHED = "xdarn_smoothed"


@dataclass(frozen=True)
class FixedLagSmoother(Step):
    """Any `step`, followed by the fixed-lag smoother of Evensen and van Leeuwen (2000).

    The earlier ensembles get the update and its rotation, so each of their members stays the ancestor of the
    same member of the analysis. They get no inflation, relaxation or nudging: those stand for errors of the
    forecast, which came after them.
    """

    step: Step
    lag: int

    def advance(self, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
        carried_by_step: Carried = {key: value for key, value in carried.items() if key != SMOOTHED}
        outcome, carried_by_step = take_step(self.step, window, ensemble, carried_by_step)

        # The newest ensembles are up to date already: the analysis, and any that the step itself revised.
        if REVISED in carried_by_step:
            smoothed = carried_by_step[REVISED]
        else:
            smoothed = window.values(outcome.ensemble)[:, None]

        # Older ones that are still within the lag come from the previous cycle, and get this update.
        previous = carried.get(SMOOTHED, smoothed[:, :0])
        earlier_times = min(previous.shape[1], self.lag)
        times_kept = earlier_times + 1
        times_to_update = times_kept - smoothed.shape[1]
        if times_to_update > 0:
            within_lag = previous[:, -earlier_times:]
            updated = window.apply(outcome.update, within_lag[:, :times_to_update])
            smoothed = np.concatenate([updated, smoothed], axis=1)

        return outcome, {**carried_by_step, SMOOTHED: smoothed[:, -times_kept:]}
