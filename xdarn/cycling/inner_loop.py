"""The linear part of an iterated analysis: what an outer loop of forecasts asks of the filter."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn.analysis import pipeline
from xdarn.analysis.departures import Departures
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import Inflate, Relax
from xdarn.analysis.update import Applied, Update
from xdarn.core.points import Points
from xdarn.errors import InputError, suggest
from xdarn.state.columns import Columns, Tally
from xdarn.state.lazy import Conclusion
from xdarn.state.space import NO_VALUES
from xdarn.state.support import State
from xdarn.state.tiling import Tiling

#: An ensemble within a cycle: a Dataset or, under a built-in model, a bare (member, value) array.
Members = xr.Dataset | np.ndarray


class Forecast(NamedTuple):
    """The `ensemble` at the end of a window; and H of it on the way, if some observations came earlier."""

    ensemble: Members
    predicted: np.ndarray | None = None


@dataclass(eq=False)
class InnerLoop:
    """The analysis of one window, ready to be tried with one update after another.

    `Window.analyse` gives it to an `outer_loop`. Which observations are used, their errors, the localisation
    and the inflation were all settled by the first forecast, and stay as they are.
    """

    _setup: Setup
    _departures: Departures
    _inflate: Inflate
    _ages: Callable[[int], np.ndarray]
    _last: Applied | None = None

    def follow(self, velocity: Mapping[str, float], back: int) -> None:
        """From now on, localise each observation where the flow had it at the start of a window.

        Parameters
        ----------
        velocity : mapping
            Along position columns of the observations: their units per unit of time, or per second for dates.
        back : int
            Which window, as in `Window.rerun`; 0 is this one.
        """
        first = self._departures
        observed, observing, tiling = first.observed, first.observed.observing, self._setup.space.tiling
        if first.localisation is None:
            raise InputError("a velocity moves the localisation, so it needs a filter with a radius")
        table, used = observing.observations, observed.network.used
        places = [
            name for name in observing.position_names if table[name].dtype.kind in "fiu" and name != "time"
        ]
        for name in velocity.keys() - set(places):
            raise InputError(
                f"{observing.source}: velocity names {name!r}, which is no position; {suggest(name, places)}"
            )
        # In single precision, windows of one length are alike despite round-off, and share the work.
        ages = self._ages(back)[used].astype(np.float32).astype(float)

        def upstream() -> Points:
            seen = table.isel(obs=observed.rows[used])
            moved = {
                n: (seen[n] - v * xr.Variable("obs", ages)).assign_attrs(seen[n].attrs).variable
                for n, v in velocity.items()
            }
            variable = np.maximum(observed.network.variable[used], 0)
            points = tiling.geometry.locate(seen.assign(moved), variable, tiling.vertical)
            # What would leave the map, over a pole, stays where it is.
            return replace(
                points, xyz=np.where(np.isnan(points.xyz), observed.network.points.xyz, points.xyz)
            )

        points = observed.network.prepared(("upstream", str(velocity), ages.tobytes()), upstream)
        self._departures = replace(first, localisation=replace(first.localisation, sources=points))

    def departures(self, forecast: Forecast | None = None) -> Departures:
        """A forecast as the observations see it.

        Parameters
        ----------
        forecast : Forecast, optional
            From `Window.forecast`; by default the first one, inflated.

        Returns
        -------
        Departures
            They are NaN where H is not defined for it.
        """
        if forecast is None:
            return self._departures
        observed = self._departures.observed
        observer, stencil = observed.network.observer, self._read(forecast)[1]
        predicted = observer(stencil if observed.function is None else observed.function(stencil))
        mean = predicted.sum(axis=0) / len(predicted)
        anomalies = observer.whiten((predicted - mean).T[observer.used]) / (len(predicted) - 1) ** 0.5
        return replace(
            self._departures, anomalies=anomalies, innovation=observer.residual(observed.values, mean)
        )

    def apply(self, update: Update, ensemble: Members, last: bool = False) -> Members:
        """Inflate an ensemble as the first forecast was, update it, and keep it within the filter's limits.

        Parameters
        ----------
        update : Update
            Made from `departures`.
        ensemble : Dataset or array
            The members that the first forecast came from, at any time.
        last : bool
            Also relax, inflate and rotate the result as the filter does. This update is then the `Outcome`'s.

        Returns
        -------
        Dataset or array
            The updated members.
        """
        setup, first = copy.copy(self._setup), self._departures
        plain: dict[str, Any] = {} if last else {"relax": Relax(), "rotate": False}
        setup.method = replace(setup.method, update=lambda departures: update, **plain)
        prior = setup.space.open(ensemble, None, load=True)[0]
        observed = replace(first.observed, prior=prior)
        if last and setup.method.rotate:  # its draws go on after those of the inflation
            observed.rng = first.rng
        state, applied, _ = pipeline.update(setup, replace(first, observed=observed), self._inflate)
        self._last = applied if last else self._last
        state = state if setup.finish is None else state.apply(setup.finish)
        return prior.analysis(state, NO_VALUES, Conclusion())[0]

    def _read(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        """The values of a forecast's members, and those that the first forecast's probe follows."""
        observed = self._departures.observed
        index = observed.probe.support.index
        prior, sample = self._setup.space.open(forecast.ensemble, index, load=True)
        if index is None:
            if forecast.predicted is None:
                raise InputError(
                    f"{observed.observing.source}: an iterated analysis must apply H to each forecast, which "
                    "a column 'predicted' does not allow; give an operator"
                )
            seen = np.diff(observed.network.matrix.indptr) > 0
            sample = prior.present_in(forecast.predicted)[:, seen]
        assert prior.whole is not None
        return prior.present_in(prior.whole), sample


#: Takes the inner loop to the forecast that is to be the analysis.
OuterLoop = Callable[[InnerLoop], Forecast]


def iterated(
    outer_loop: OuterLoop,
    ages: Callable[[int], np.ndarray],
    setup: Setup,
    departures: Departures,
    inflate: Inflate,
) -> tuple[State, Applied, None]:
    """In place of the pipeline's `update`: the first forecast becomes the outer loop's last."""
    if departures.localisation is not None:
        setup.method.update(departures)  # for what the filter refuses; a local update works only when applied
    inner = InnerLoop(setup, departures, inflate, ages)
    become = _Become(setup.space.tiling, *inner._read(outer_loop(inner)), inflate)
    return departures.observed.prior.state.apply(become), inner._last or Applied(None), None


@dataclass(frozen=True, eq=False)
class _Become:
    """The stage that gives a state other `values`, and its probe another `sample`."""

    tiling: Tiling
    values: np.ndarray
    sample: np.ndarray
    inflate: Inflate

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        if columns.patch is None:
            return self.sample[:, None]
        tally.update(self.inflate.learn(columns))
        patch = self.tiling.patches[columns.patch]
        return patch.pack(patch.views(self.values))
