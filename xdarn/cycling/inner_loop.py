"""The inner loop of an iterated analysis: the linear work that the filter does between runs of the model.

An iterative smoother supplies the outer loop, a function that runs the model again and again. It is given an
`InnerLoop`, which compares each new forecast with the observations, and applies each trial update.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.analysis import pipeline
from xdarn.analysis.departures import Departures
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import PriorInflation, Relaxation
from xdarn.analysis.update import AppliedUpdate, Update
from xdarn.core.points import Points
from xdarn.errors import InputError, suggest
from xdarn.state.columns import Columns, Tally
from xdarn.state.lazy import Summariser
from xdarn.state.space import NO_VALUES
from xdarn.state.support import State
from xdarn.state.tiling import Tiling

#: An ensemble within a cycle: a Dataset or, under a built-in model, a bare (member, value) array.
Members = xr.Dataset | np.ndarray


class Forecast(NamedTuple):
    """The forecast over one window, as `Window.forecast` returns it and `Window.analyse` takes it.

    It is a named tuple, so ``forecast._replace(ensemble=...)`` gives a changed copy. Where `predicted` is not
    None, the innovations come from it, and a change to `ensemble` does not alter them.

    Parameters
    ----------
    ensemble : xarray.Dataset or numpy.ndarray
        The members at the end of the window, in the form that they were given in.
    predicted : numpy.ndarray, optional
        Each member's prediction of each observation at the observation's own time, (member, obs). The columns
        are the rows that `Run.diagnostics` lists under this cycle: `Window.observations`, and any that fall
        in no window. It is None if no observation is made before the end of the window; the analysis then
        applies H to `ensemble`.
    """

    ensemble: Members
    predicted: np.ndarray | None = None


@dataclass(eq=False)
class InnerLoop:
    """The analysis of one window, ready to be tried with one update after another.

    `Window.analyse` gives it to an `outer_loop`. Which observations are used, their errors, the localisation
    and the inflation were all settled by the first forecast, and stay as they are.
    """

    _setup: Setup
    #: The departures and the inflation of the first forecast.
    _departures: Departures
    _inflate: PriorInflation
    #: Takes `back` to the time from the start of that earlier window to each observation.
    _time_since_window_start: Callable[[int], np.ndarray]
    #: The update that was applied with `last=True`.
    _final_update: AppliedUpdate | None = None

    def follow(self, velocity: Mapping[str, float], back: int) -> None:
        """From now on, localise each observation where the flow had it at the start of a window.

        Parameters
        ----------
        velocity : mapping
            The speed along some position columns of the observations: in their units per unit of time, or per
            second for dates.
        back : int
            Which window, as in `Window.rerun`; 0 is this one.
        """
        localisation = self._departures.localisation
        if localisation is None:
            raise InputError("a velocity moves the localisation, so it needs a filter with a radius")
        self._check_velocity(velocity)

        # The positions are cached by the travel times. Rounding those to single precision makes windows of
        # one length equal despite round-off, so that they share the work.
        network = self._departures.observed.network
        travel_times = self._time_since_window_start(back)[network.used].astype(np.float32).astype(float)
        cache_key = ("upstream", str(velocity), travel_times.tobytes())
        points = network.cached(cache_key, partial(self._upstream_points, velocity, travel_times))

        self._departures = replace(self._departures, localisation=replace(localisation, sources=points))

    def _check_velocity(self, velocity: Mapping[str, float]) -> None:
        """Require each key of `velocity` to be a numeric position column of the observations."""
        observing = self._departures.observed.observing
        positions = [
            name
            for name in observing.position_names
            if observing.observations[name].dtype.kind in "fiu" and name != "time"
        ]
        for name in velocity:
            if name not in positions:
                raise InputError(
                    f"{observing.source}: velocity names {name!r}, which is no position column of the "
                    f"observations; {suggest(name, positions)}"
                )

    def _upstream_points(self, velocity: Mapping[str, float], travel_times: np.ndarray) -> Points:
        """Return position - velocity * travel time for each observation that is used."""
        observed = self._departures.observed
        network = observed.network
        tiling = self._setup.space.tiling

        table = observed.observing.observations.isel(obs=observed.rows[network.used])
        moved = {}
        for name, speed in velocity.items():
            upstream = table[name] - speed * xr.Variable("obs", travel_times)
            moved[name] = upstream.assign_attrs(table[name].attrs).variable
        variable = np.maximum(network.variable[network.used], 0)
        points = tiling.geometry.locate(table.assign(moved), variable, tiling.vertical)

        # What would leave the map, over a pole, stays where it is.
        xyz = np.where(np.isnan(points.xyz), network.points.xyz, points.xyz)
        return replace(points, xyz=xyz)

    def departures(self, forecast: Forecast | None = None) -> Departures:
        """Return a forecast's anomalies and innovation in observation space.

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
        observer = observed.network.observer

        _, operator_inputs = self._read(forecast)
        if observed.function is not None:
            operator_inputs = observed.function(operator_inputs)
        predicted = observer(operator_inputs)  # (member, obs)

        # Y = R^-1/2 (H x - mean) / sqrt(n - 1), (p, n), and d = R^-1/2 (y - mean), (p,)
        members = len(predicted)
        mean = predicted.sum(axis=0) / members
        anomalies = observer.whiten((predicted - mean).T[observer.used]) / (members - 1) ** 0.5
        innovation = observer.residual(observed.values, mean)
        return replace(self._departures, anomalies=anomalies, innovation=innovation)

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
        # The pipeline's own update step does the work, under a filter whose update is simply `update`.
        setup = copy.copy(self._setup)
        if last:
            setup.method = replace(setup.method, update=lambda departures: update)
        else:
            setup.method = replace(
                setup.method, update=lambda departures: update, relax=Relaxation(), rotate=False
            )

        prior, _ = setup.space.open(ensemble, None, load=True)
        observed = replace(self._departures.observed, prior=prior)
        if last and setup.method.rotate:
            observed.rng = self._departures.rng  # the rotation's draws go on after those of the inflation
        state, applied, _ = pipeline.update(
            setup, replace(self._departures, observed=observed), self._inflate
        )
        if last:
            self._final_update = applied

        if setup.finish is not None:
            state = state.apply(setup.finish)
        members, _ = prior.analysis(state, NO_VALUES, Summariser())
        return members

    def _read(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        """Return a forecast's whole state, (member, value), and the values that H reads, (member, input).

        Members that hold no data are left out of both.
        """
        observed = self._departures.observed
        index = observed.probe.support.index
        prior, operator_inputs = self._setup.space.open(forecast.ensemble, index, load=True)

        if index is None:  # H reads predictions that were made on the way, and no value of the state
            if forecast.predicted is None:
                raise InputError(
                    f"{observed.observing.source}: an iterated analysis must apply H to each forecast, which "
                    "a column 'predicted' does not allow; give an operator"
                )
            is_predicted = np.diff(observed.network.matrix.indptr) > 0
            operator_inputs = prior.present_in(forecast.predicted)[:, is_predicted]

        assert prior.all_members is not None
        return prior.present_in(prior.all_members), operator_inputs


#: A function that is given the inner loop, and returns the forecast that is to be the analysis.
OuterLoop = Callable[[InnerLoop], Forecast]


def run_outer_loop(
    outer_loop: OuterLoop,
    time_since_window_start: Callable[[int], np.ndarray],
    setup: Setup,
    departures: Departures,
    inflate: PriorInflation,
) -> tuple[State, AppliedUpdate, None]:
    """Stand in for `pipeline.update`: replace the first forecast by the one that `outer_loop` returns."""
    if departures.localisation is not None:
        # Let the filter refuse what it cannot do. That is cheap: a local update works only when applied.
        setup.method.update(departures)

    inner = InnerLoop(setup, departures, inflate, time_since_window_start)
    values, operator_inputs = inner._read(outer_loop(inner))

    stage = _ReplaceValuesStage(
        tiling=setup.space.tiling, values=values, operator_inputs=operator_inputs, inflate=inflate
    )
    state = departures.observed.prior.state.apply(stage)
    return state, inner._final_update or AppliedUpdate(None), None


@dataclass(frozen=True, eq=False)
class _ReplaceValuesStage:
    """A stage of the analysis that discards the values that it is given, and returns those of a forecast.

    The pipeline calls a stage on each patch of the state (a block of whole grid columns), and also on the
    values that H reads, which belong to no patch.
    """

    tiling: Tiling
    values: np.ndarray
    operator_inputs: np.ndarray
    #: Adaptive inflation still has to learn from each patch.
    inflate: PriorInflation

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        if columns.patch is None:
            return self.operator_inputs[:, None]
        tally.update(self.inflate.updated_factors(columns))
        patch = self.tiling.patches[columns.patch]
        return patch.pack(patch.views(self.values))
