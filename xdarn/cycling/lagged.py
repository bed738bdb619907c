"""The ensemble Kalman smoother: each analysis also updates the ensembles of the analyses before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xdarn.analysis.measure import Outcome
from xdarn.cycling.inner_loop import Members
from xdarn.cycling.step import REVISED, Carried, Step, Window, advanced

#: The key in `carried` of the latest analysis and up to `lag` before it: (member, time, value).
SMOOTHED = "xdarn_smoothed"


@dataclass(frozen=True)
class Lagged(Step):
    """Any `step`, with the fixed-lag smoother of Evensen and van Leeuwen (2000) behind it.

    The earlier ensembles get the update and its rotation, so each of their members stays the forebear of the
    same member of the analysis. Inflation, relaxation and nudging stand for errors of the forecast, which
    came after them.
    """

    step: Step
    lag: int

    def advance(self, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
        own: Carried = {key: value for key, value in carried.items() if key != SMOOTHED}
        outcome, own = advanced(self.step, window, ensemble, own)
        smoothed = own[REVISED] if REVISED in own else window.values(outcome.ensemble)[:, None]
        earlier = carried.get(SMOOTHED, smoothed[:, :0])
        count = min(earlier.shape[1], self.lag) + 1
        if (older := count - smoothed.shape[1]) > 0:
            updated = window.apply(outcome.update, earlier[:, 1 - count :][:, :older])
            smoothed = np.concatenate([updated, smoothed], axis=1)
        return outcome, {**own, SMOOTHED: smoothed[:, -count:]}
