"""The iterative ensemble Kalman filter and smoother (IEnKS), as a step of the cycle.

This file has the outer loop, which reruns the model. The linear algebra is in `gauss_newton.py`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.analysis.measure import Outcome
from xdarn.core.members import split
from xdarn.cycling.gauss_newton import GlobalGaussNewton, LocalGaussNewton
from xdarn.cycling.inner_loop import Forecast, InnerLoop, Members
from xdarn.cycling.leg import MAX_LAG
from xdarn.cycling.step import REVISED, Carried, Step, Window
from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.filters.kalman import ETKF
from xdarn.filters.local import LETKF
from xdarn.settings import kinds, setting, settings

#: The first steps are tempered: each takes R this many times as large as the step after it does.
_TEMPERING_FACTOR = 3.0
_MAX_TEMPERED_STEPS = 2


def _is_velocity(value: object) -> bool:
    return isinstance(value, Mapping) and all(map(kinds.number().accepts, value.values()))


_VELOCITY = kinds.Kind('a speed along each of some coordinates, such as {"x": 6.0}', _is_velocity, tidy=dict)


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

    The test of convergence is xdarn's own, and so is the tempered start: the first two steps take R nine and
    three times as large. A full first step can shrink the members around a wrong minimum, which they then
    never leave. With 3 or 4 `iterations` only one step is tempered, and with fewer none.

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

    lag: int = setting(kinds.whole_number(1, MAX_LAG), default=1)
    iterations: int = setting(kinds.whole_number(1), default=10)
    tolerance: float = setting(kinds.number(least=0), default=0.01)
    velocity: Mapping[str, float] | None = setting(_VELOCITY, default=None)

    def advance(self, window: Window, ensemble: Members, carried: Carried) -> tuple[Outcome, Carried]:
        # The ensembles at the last `lag` analysis times, as (member, time, value). At first there is one.
        earlier = carried[REVISED][:, -self.lag :] if REVISED in carried else window.values(ensemble)[:, None]
        outer_loop = _IEnKSOuterLoop(self, window, ensemble, earlier)
        outcome = window.analyse(window.forecast(ensemble), outer_loop)

        # No forecast leads to a nudged analysis, so the next update goes no further back than to it.
        was_nudged = outcome.scalars.get("regions_nudged", 0) > 0
        before_analysis = [] if was_nudged else outer_loop.trajectory
        revised = np.stack([*before_analysis, window.values(outcome.ensemble)], axis=1)

        scalars = outcome.scalars | {"iterations": outer_loop.steps_taken}
        return replace(outcome, scalars=scalars), {REVISED: revised}

    def _filter_to_run(self, filter: Filter) -> Filter:
        """Switch off the kriging and the damping that an automatic LETKF has by default.

        The iteration needs every ensemble to be a combination of the first members, and both would undo that.
        """
        if not isinstance(filter, LETKF):
            return filter
        method = filter._method()
        if method.hybrid_weight and filter.hybrid_weight is None and method.climatology is None:
            filter = replace(filter, hybrid_weight=0.0)
        if method.damping and filter.damping is None:
            filter = replace(filter, damping="none")
        return filter

    def _check_filter(self, filter: Filter) -> None:
        if not isinstance(filter, ETKF | LETKF):
            raise InputError(
                f"IEnKS can iterate only the update of ETKF or LETKF, not that of {type(filter).__name__}; "
                "use one of those two, with the same inflation, radius and nudging"
            )
        if filter._method().hybrid_weight:
            raise InputError("IEnKS can only combine the members; give its filter hybrid_weight=0")
        if filter.variables is not None:
            raise InputError("IEnKS runs the model from whole updated states; give its filter no `variables`")


class _IEnKSOuterLoop:
    """The iterations in one window: update the oldest ensemble, forecast it to the observations, and repeat.

    `earlier` holds the ensembles at the latest analysis times, (member, time, value). `ensemble` is the last
    of them in the form that the model takes.
    """

    def __init__(self, ienks: IEnKS, window: Window, ensemble: Members, earlier: np.ndarray) -> None:
        self._ienks = ienks
        self._window = window
        #: The ensemble that is updated, as (member, value) and in the model's form.
        self._prior_values = earlier[:, 0]
        self._prior = window.with_values(ensemble, np.ascontiguousarray(self._prior_values))
        #: The members at each of the earlier times, oldest first, as the latest forecast has them.
        self.trajectory = list(earlier.swapaxes(0, 1))
        self.steps_taken = 0

    def __call__(self, inner: InnerLoop) -> Forecast:
        """Iterate, and return the forecast of the last members, which is the analysis."""
        ienks = self._ienks
        if ienks.velocity:
            inner.follow(ienks.velocity, back=len(self.trajectory) - 1)
        departures = inner.departures()
        update = GlobalGaussNewton() if departures.localisation is None else LocalGaussNewton()
        tempered_steps = min((ienks.iterations - 1) // 2, _MAX_TEMPERED_STEPS)

        has_data = ~np.isnan(self._prior_values).all(axis=1)
        mean, _, variance = split(self._prior_values[has_data])
        negligible_change = np.where(variance > 0, ienks.tolerance * np.sqrt(variance), np.inf)

        # The innovation is not finite if a step has left the states for which H is defined.
        while math.isfinite(departures.innovation @ departures.innovation):
            tempered_steps_left = max(tempered_steps - self.steps_taken, 0)
            update.step(_tempered(departures, _TEMPERING_FACTOR**-tempered_steps_left))
            self.steps_taken += 1
            if self.steps_taken == ienks.iterations:
                break

            members = inner.apply(update, self._prior)
            if ienks.tolerance:
                previous_mean = mean
                mean = self._window.values(members)[has_data].mean(axis=0)
                may_stop = self.steps_taken > max(tempered_steps, 1)
                if may_stop and not (np.abs(mean - previous_mean) > negligible_change).any():
                    break
            departures = inner.departures(self._forecast(members))

        return self._forecast(inner.apply(update, self._prior, last=True))

    def _forecast(self, members: Members) -> Forecast:
        """Run the model from the oldest time to the end of this window, recording `trajectory` on the way."""
        window = self._window
        earlier_windows = len(self.trajectory) - 1
        for i in range(earlier_windows):
            self.trajectory[i] = window.values(members)
            members = window.rerun(members, back=earlier_windows - i)
        self.trajectory[-1] = window.values(members)
        return window.forecast(members)


def _tempered(departures: Departures, power: float) -> Departures:
    """Return the departures under R / `power`, which raises the likelihood to that power."""
    root = math.sqrt(power)
    return replace(departures, anomalies=root * departures.anomalies, innovation=root * departures.innovation)
