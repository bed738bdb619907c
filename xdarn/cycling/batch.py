"""A batch: finished cycles that are gathered as bare arrays, and then scored and labelled together.

Building Datasets costs more than a whole cycle of a small model, so it is done once for many cycles. A batch
lies within one leg (a group of cycles whose observations are prepared together), and cycles are numbered from
the start of that leg. States are flat: one vector holds all the state variables side by side.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis import labels
from xdarn.analysis.measure import Outcome
from xdarn.analysis.setup import Setup
from xdarn.cycling.clock import DateClock
from xdarn.cycling.field_labels import FieldLabeller, as_spread
from xdarn.cycling.forecast import ArrayForecaster, Forecaster
from xdarn.cycling.leg import Leg
from xdarn.state.layout import Layout

#: A batch is full at about this many bytes of states, or at this many cycles.
BATCH_BYTES = 2**23
BATCH_CYCLES = 2**11

#: The long name of each score of a twin experiment.
_SCORE_LONG_NAMES = {
    "rmse_background": "root-mean-square error of the background mean",
    "rmse_analysis": "root-mean-square error of the analysis mean",
    "spread_background": "root-mean-square spread of the background",
    "spread_analysis": "root-mean-square spread of the analysis",
    "rmse_forecast": "root-mean-square error of the mean, averaged over the model steps between analyses",
    "rmse_smoothed": "root-mean-square error of the smoothed mean",
    "spread_smoothed": "root-mean-square spread of the smoothed ensemble",
}


class Batch:
    """The results of the cycles of `leg` from `first_cycle` on, as many as fit.

    With a `lag`, the smoothed ensemble of cycle k - lag is *settled* once cycle k is done. Those of the last
    `lag` cycles are *pending*: later cycles would still change them, so they count only if the run ends here.
    """

    def __init__(
        self,
        leg: Leg,
        setup: Setup,
        forecaster: Forecaster,
        first_cycle: int,
        *,
        keep_ensembles: bool,
        lag: int | None,
    ) -> None:
        self.leg = leg
        self.setup = setup
        self.forecaster = forecaster
        self._first_cycle = first_cycle
        self._lag = lag

        size = forecaster.layout.size
        members = forecaster.layout.template.sizes["member"]
        states_per_cycle = 2  # the mean and the spread
        if keep_ensembles:
            states_per_cycle += members
        if lag is not None:
            states_per_cycle += 2
        cycles_that_fit = max(BATCH_BYTES // (8 * size * states_per_cycle), 1)
        capacity = min(cycles_that_fit, BATCH_CYCLES, len(leg.times) - first_cycle)
        #: The cycles that there is room for. The batch may be closed before they are all done.
        self.planned_cycles = range(first_cycle, first_cycle + capacity)

        # Moments are (2, cycle, value): the mean, and then the spread. Only a twin scores the background.
        self._analysis_moments = np.empty((2, capacity, size), forecaster.moments_dtype)
        self._background_moments = None if leg.truth is None else np.empty((2, capacity, size))
        # Each cycle's row holds the moments of the ensemble that it settles, which is `lag` cycles older.
        self._settled_moments = np.empty((2, 0 if lag is None else capacity, size))
        self._ensembles = np.empty((capacity, members, size)) if keep_ensembles else None
        # The sum of the members at each model step between analyses, (cycle, step, value).
        self._sums_between = None
        if leg.truth_between is not None:
            self._sums_between = np.full((capacity, *leg.truth_between.shape[1:]), np.nan)
        # The smoothed ensembles as the last cycle left them, (member, time, value).
        self._latest_smoothed: np.ndarray | None = None

        # The filter's diagnostics in each cycle: those with one value, and those with one per observation.
        self._scalars: list[dict[str, Any]] = []
        self._columns: list[dict[str, np.ndarray]] = []
        #: If the run has leads: gives the forecasts of these cycles' observations, from their diagnostics.
        self.label_forecasts: Callable[[xr.Dataset], xr.Dataset] | None = None

    def __len__(self) -> int:
        return len(self._scalars)

    @property
    def _span(self) -> slice:
        """Where the finished cycles lie in the leg."""
        return slice(self._first_cycle, self._first_cycle + len(self))

    # Gathering

    def forecast_recording_steps(self, cycle: int, state: np.ndarray, now: float) -> np.ndarray:
        """Forecast `state` to the analysis of `cycle`, and record its mean at each model step before that."""
        assert self._sums_between is not None
        steps = self._sums_between.shape[1] + 1
        trajectory = self.forecaster.model.trajectory(state, now, steps)  # (step, member, value)
        np.add.reduce(trajectory[:-1], axis=1, out=self._sums_between[cycle - self._first_cycle])
        return trajectory[-1]

    def add(self, cycle: int, outcome: Outcome, smoothed: np.ndarray | None) -> None:
        """Record a cycle's analysis, and the `smoothed` ensembles, (member, time, value), that end in it."""
        row = cycle - self._first_cycle
        self.forecaster.write_moments(outcome.ensemble, self._analysis_moments, row)
        if self._background_moments is not None:
            self.forecaster.write_moments(outcome.background, self._background_moments, row)
        if self._ensembles is not None:
            self._ensembles[row] = self.forecaster.flatten(outcome.ensemble)
        if smoothed is not None:
            self._write_moments_of_flat(smoothed[:, 0], self._settled_moments, row)
        self._scalars.append(outcome.scalars)
        self._columns.append(outcome.columns)

    def _write_moments_of_flat(self, values: np.ndarray, out: np.ndarray, row: int) -> None:
        """Call `Forecaster.write_moments` on a (member, value) matrix, in whichever form that takes."""
        ensemble: np.ndarray | xr.Dataset
        ensemble = values = np.ascontiguousarray(values)
        if not isinstance(self.forecaster, ArrayForecaster):
            ensemble = self.forecaster.layout.unflatten(values)
        self.forecaster.write_moments(ensemble, out, row)

    def close(self, cycles_in_run: int, smoothed: np.ndarray | None) -> None:
        """End the batch, given how many cycles the run has finished and the last one's `smoothed` ensembles.

        A cycle that was added here, but interrupted before the run counted it, is dropped.
        """
        self._latest_smoothed = smoothed
        finished = cycles_in_run - self.leg.first - self._first_cycle
        del self._scalars[finished:]
        del self._columns[finished:]

    # Scoring

    def scalars(self) -> dict[str, np.ndarray]:
        """Return, as series, those of the filter's diagnostics that have one value a cycle."""
        names = self._scalars[0] if self._scalars else ()
        return {name: np.array([of_cycle[name] for of_cycle in self._scalars]) for name in names}

    def scores(self) -> dict[str, np.ndarray]:
        """Return the error and the spread of each cycle in a twin experiment, and otherwise nothing."""
        if self.leg.truth is None or self._background_moments is None:
            return {}
        count = len(self)
        truth = self.leg.truth[self._span]

        scores = {}
        stages = {"background": self._background_moments, "analysis": self._analysis_moments}
        for stage, (mean, spread) in stages.items():
            scores[f"rmse_{stage}"] = self._rms_over_state(mean[:count] - truth)
            scores[f"spread_{stage}"] = self._rms_over_state(spread[:count])

        if self.leg.truth_between is not None and self._sums_between is not None:
            means = self._sums_between[:count] / self.forecaster.layout.template.sizes["member"]
            scores["rmse_forecast"] = _rms(means - self.leg.truth_between[self._span]).mean(axis=1)
        return scores

    def smoothed_scores(self, pending: bool = False) -> dict[str, np.ndarray]:
        """Return, in a twin, the error and spread of the settled smoothed ensembles, or the `pending`."""
        cycles, (mean, spread) = self._smoothed_moments(pending)
        if self.leg.truth is None or not cycles:
            return {}
        truth = np.array([self.leg.true_state(cycle) for cycle in cycles])
        return {
            "rmse_smoothed": self._rms_over_state(mean - truth),
            "spread_smoothed": self._rms_over_state(spread),
        }

    def _smoothed_moments(self, pending: bool) -> tuple[range, np.ndarray]:
        """Return the cycles that this batch settles, or leaves `pending`, and their smoothed moments.

        A cycle's number is negative if it lies in an earlier leg.
        """
        if self._lag is None or self._latest_smoothed is None:
            return range(0), self._settled_moments
        start_of_run = -self.leg.first
        first_pending = self._span.stop - self._lag

        if not pending:
            # The first `lag` cycles of a run settle nothing, so their rows are skipped.
            cycles = range(max(self._first_cycle - self._lag, start_of_run), first_pending)
            return cycles, self._settled_moments[:, len(self) - len(cycles) : len(self)]

        cycles = range(max(first_pending, start_of_run), self._span.stop)
        moments = np.empty((2, len(cycles), self._latest_smoothed.shape[2]))
        for row in range(len(cycles)):
            self._write_moments_of_flat(self._latest_smoothed[:, row - len(cycles)], moments, row)
        return cycles, moments

    def _rms_over_state(self, values: np.ndarray) -> np.ndarray:
        """Return the root mean square of each row of (cycle, value), leaving out estimated parameters."""
        fields = self.forecaster.layout.variables
        parameters = self.setup.method.parameters
        state = [values[:, field.span] for name, field in fields.items() if name not in parameters]
        if parameters and state:
            values = np.hstack(state)
        return _rms(values)

    # Labelling

    def label(self) -> dict[str, xr.Dataset]:
        """Return these cycles as Datasets on `time`, under the names that they have in a `Run`."""
        count = len(self)
        layout = self.forecaster.layout
        time = self.forecaster.clock.coordinate(self.leg.times[self._span])
        label_fields = FieldLabeller(layout, time)

        mean, spread = self._analysis_moments[:, :count]
        datasets = {
            "mean": label_fields(mean),
            "spread": as_spread(label_fields(spread), layout),
            "diagnostics": self._diagnostics(time),
        }
        if self.label_forecasts is not None:
            datasets["forecasts"] = self.label_forecasts(datasets["diagnostics"])
        if self._ensembles is not None:
            datasets["ensembles"] = label_fields(self._ensembles[:count])
        if self.leg.truth is not None:
            datasets["truth"] = label_fields(self.leg.truth[self._span])
        return datasets | self.label_smoothed()

    def label_smoothed(self, pending: bool = False) -> dict[str, xr.Dataset]:
        """Return the Datasets of the settled smoothed ensembles, or of the `pending` ones, as in `label`."""
        cycles, (mean, spread) = self._smoothed_moments(pending)
        if not cycles:
            return {}
        layout = self.forecaster.layout
        time = self.forecaster.clock.coordinate(np.array([self.leg.time(cycle) for cycle in cycles]))
        label_fields = FieldLabeller(layout, time)

        datasets = {
            "smoothed_mean": label_fields(mean),
            "smoothed_spread": as_spread(label_fields(spread), layout),
        }
        scores = self._label_scores(self.smoothed_scores(pending))
        if scores:
            datasets["smoothed_scores"] = xr.Dataset(scores, {"time": time})
        return datasets

    def _label_scores(self, scores: dict[str, np.ndarray]) -> dict[str, xr.Variable]:
        units = _common_units(self.forecaster.layout)
        return {
            name: xr.Variable("time", values, {"long_name": _SCORE_LONG_NAMES[name], **units})
            for name, values in scores.items()
        }

    def _diagnostics(self, time: xr.Variable) -> xr.Dataset:
        """Return the diagnostics: each analysis's on `time`, and each observation's on `obs`."""
        leg = self.leg
        edges = leg.edges[self._span.start : self._span.stop + 1]
        rows = np.arange(edges[0], edges[-1])

        names = self._columns[0] if self._columns else ()
        columns = {name: np.concatenate([of_cycle[name] for of_cycle in self._columns]) for name in names}
        data, coords = labels.variables(
            self.setup.observing, self.scalars(), columns, rows, ("time",), leg.mixed_units
        )

        cycles_in_run = np.arange(leg.first + self._span.start, leg.first + self._span.stop, dtype=np.int32)
        cycle_of_row = np.repeat(cycles_in_run, np.diff(edges))
        data["cycle"] = xr.Variable("obs", cycle_of_row, {"long_name": "index into time of the analysis"})
        if leg.rows is not None:
            data["row"] = xr.Variable("obs", leg.rows[rows], {"long_name": "index in the observations given"})

        clock = self.forecaster.clock
        if isinstance(clock, DateClock) and "obs_time" in coords:
            coords["obs_time"].encoding = clock.encoding()
        coords = {name: coord for name, coord in coords.items() if name != "obs" and name not in data}
        return xr.Dataset(data | self._label_scores(self.scores()), coords | {"time": time})


def _common_units(layout: Layout) -> dict[str, str]:
    """Return the `units` attribute of a score over the whole state: none, unless its variables share one."""
    units = {layout.template.variables[name].attrs.get("units") for name in layout.variables}
    if len(units) > 1 or None in units:
        return {}
    return {"units": str(units.pop())}


def _rms(values: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis, leaving out NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = values * values
        has_value = ~np.isnan(values)
        if not has_value.all():
            squares[~has_value] = 0.0
        return np.sqrt(squares.sum(axis=-1) / has_value.sum(axis=-1))
