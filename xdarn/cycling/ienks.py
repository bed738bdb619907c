"""The iterative ensemble Kalman filter and smoother, as a step of the cycle."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.analysis.measure import Outcome
from xdarn.core.members import split
from xdarn.cycling.gauss_newton import GlobalSteps, LocalSteps
from xdarn.cycling.inner_loop import Forecast, InnerLoop, Members
from xdarn.cycling.schedule import MOST_LAG
from xdarn.cycling.step import REVISED, Carried, Step, Window
from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.filters.kalman import ETKF
from xdarn.filters.local import LETKF
from xdarn.settings import kinds, setting, settings

_RAMP = 3.0
_VELOCITY = kinds.Kind(
    'a speed along each of some coordinates, such as {"x": 6.0}',
    lambda given: isinstance(given, Mapping) and all(map(kinds.number().accepts, given.values())),
    tidy=dict,
)


@settings
class IEnKS(Step):
    """The iterative ensemble Kalman smoother: update the members `lag` windows back, and run the model again.

    Each iteration is a Gauss-Newton step in the weights w and the matrix T of a `Transform` of those members.
    If the forecast of the members that w and T give has the `Departures` Y and d, the next w and T are the
    ETKF's for::

        Y0 = Y T^-1,    d0 = d + sqrt(n - 1) Y0 w

    The analysis is the forecast of the last members. Each observation is used once, and the model must be
    deterministic. Under `ETKF` this is the transform form of Sakov, Oliver and Bertino (2012) and of Bocquet
    and Sakov (2014). Under `LETKF` each column has its own w and T, as in Bocquet (2016),
    doi:10.1002/qj.2711, whose covariant domains `velocity` gives.

    The test of convergence is ours, and so is the gentle start: the first two steps take R nine and three
    times as large. A full first step can shrink the members around a wrong minimum, which they then never
    leave. With 3 or 4 `iterations` only one step is gentle, and with fewer none.

    Parameters
    ----------
    lag : int
        How many windows back the members are updated. With 1 this is the iterative filter.
    iterations : int
        The most Gauss-Newton steps. Each runs the model over `lag` windows.
    tolerance : float
        Stop once a step moves no value's mean by more than this share of its prior spread.
    velocity : mapping, optional
        How fast errors travel along the observations' position columns, as in ``{"site": 6}``: in their units
        per unit of time, or per second for dates. Each column then takes the observations downstream of it.

    Examples
    --------
    >>> import xdarn
    >>> filter = xdarn.ETKF(posterior_inflation=1.1, rotate=True)
    >>> twin = xdarn.Twin(filter, xdarn.models.Lorenz63(), window=0.25, cycles=50, step=xdarn.IEnKS(lag=2))
    >>> summary = twin.run().summary
    >>> summary["rmse_smoothed"] < summary["rmse_analysis"] < summary["rmse_background"]
    True
    """

    lag: int = setting(kinds.whole(1, MOST_LAG), default=1)
    iterations: int = setting(kinds.whole(1), default=10)
    tolerance: float = setting(kinds.number(least=0), default=0.01)
    velocity: Mapping[str, float] | None = setting(_VELOCITY, default=None)

    def advance(self, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
        earlier = carried[REVISED][:, -self.lag :] if REVISED in carried else window.values(ensemble)[:, None]
        path, steps, ramp = list(earlier.swapaxes(0, 1)), 0, min((self.iterations - 1) // 2, 2)
        prior = window.with_values(ensemble, np.ascontiguousarray(path[0]))

        def forecast(members: Members) -> Forecast:
            for i, back in enumerate(range(len(path) - 1, 0, -1)):
                path[i] = window.values(members)
                members = window.rerun(members, back)
            path[-1] = window.values(members)
            return window.forecast(members)

        def outer_loop(inner: InnerLoop) -> Forecast:
            nonlocal steps
            if self.velocity:
                inner.follow(self.velocity, len(path) - 1)
            departures, present = inner.departures(), ~np.isnan(earlier[:, 0]).all(axis=1)
            update = GlobalSteps() if departures.localisation is None else LocalSteps()
            mean, _, variance = split(earlier[present, 0])
            enough = np.where(variance > 0, self.tolerance * np.sqrt(variance), np.inf)
            while math.isfinite(departures.innovation @ departures.innovation):  # H may be undefined
                update.step(_tempered(departures, _RAMP ** min(steps - ramp, 0)))
                if (steps := steps + 1) == self.iterations:
                    break
                members = inner.apply(update, prior)
                if self.tolerance:
                    before, mean = mean, window.values(members)[present].mean(axis=0)
                    if steps > max(ramp, 1) and not (np.abs(mean - before) > enough).any():
                        break
                departures = inner.departures(forecast(members))
            return forecast(inner.apply(update, prior, last=True))

        outcome = window.analyse(window.forecast(ensemble), outer_loop)
        # No forecast leads to a nudged analysis, so the next update goes no further back than to it.
        nudged = outcome.scalars.get("regions_nudged", 0) > 0
        revised = np.stack([*([] if nudged else path), window.values(outcome.ensemble)], axis=1)
        return replace(outcome, scalars=outcome.scalars | {"iterations": steps}), {REVISED: revised}

    def _check(self, filter: Filter) -> None:
        if not isinstance(filter, ETKF | LETKF):
            raise InputError(
                f"IEnKS iterates the update of ETKF or LETKF, and cannot that of {type(filter).__name__}; "
                "give one of those its inflation, radius and nudging"
            )
        if filter._method().hybrid_weight:
            raise InputError("IEnKS can only combine the members; give its filter hybrid_weight=0")
        if filter.variables is not None:
            raise InputError("IEnKS runs the model from whole updated states; give its filter no `variables`")


def _tempered(departures: Departures, power: float) -> Departures:
    """The departures under R / `power`."""
    root = math.sqrt(power)
    return replace(departures, anomalies=root * departures.anomalies, innovation=root * departures.innovation)
