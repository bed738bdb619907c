"""The last step of an analysis: measure the ensemble that is returned, and gather the diagnostics.

The residual is taken from the finished members, after limits and rounding. A bound is thus reported as held
only if it holds for what the user gets.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.background import norm
from xdarn.analysis.labels import PER_OBSERVATION
from xdarn.analysis.leverage import Leverage
from xdarn.analysis.method import Learnt
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.residual_bounds import NudgingResult
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import limited_name
from xdarn.analysis.update import AppliedUpdate
from xdarn.core.members import split
from xdarn.flags import NudgingStatus
from xdarn.operators.network import Observer
from xdarn.state.columns import Tally
from xdarn.state.lazy import Summariser, compute_together
from xdarn.state.space import NO_VALUES
from xdarn.state.support import State

# A bound that is met exactly is met only to round-off.
_TOLERANCE = 1e-9
# The diagnostics that are values of H, to which its constant term is added.
_PREDICTIONS = ("background", "analysis", "analysis_left_out", "analysis_platform_left_out")
# Plain integers compare faster than flags. Statuses up to the second say that the bounds hold.
_NUDGED = int(NudgingStatus.NUDGED)
_BACKGROUND_WITHIN_BOUND = int(NudgingStatus.BACKGROUND_WITHIN_BOUND)


@dataclass(eq=False)
class Outcome:
    """One analysis within a cycle, as `Window.analyse` returns it.

    To go on from a changed analysis, return ``dataclasses.replace(outcome, ensemble=...)`` from the step.

    Attributes
    ----------
    ensemble : xarray.Dataset or numpy.ndarray
        The analysis, in the form that the forecast came in.
    update : Update
        How it combined the members, for `Window.apply`.
    background : xarray.Dataset or numpy.ndarray
        The forecast that was analysed.
    """

    ensemble: xr.Dataset | np.ndarray
    update: AppliedUpdate
    background: xr.Dataset | np.ndarray
    learnt: Learnt  # for the next analysis
    scalars: dict[str, Any]  # the diagnostics with one value for the analysis
    columns: dict[str, Any]  # those with one value for each observation
    notes: list[str]  # warnings for the user


def loaded(outcome: Outcome) -> Outcome:
    """Return the outcome with nothing lazy left in it, computed in one pass over the state."""
    if isinstance(outcome.columns["analysis"], np.ndarray):
        return outcome
    parts = compute_together(outcome.ensemble, outcome.learnt, outcome.scalars, outcome.columns)
    return with_computed(outcome, *parts)


def with_computed(outcome: Outcome, ensemble: Any, learnt: Any, scalars: Any, columns: Any) -> Outcome:
    """Return the outcome with these in place of its lazy parts, and with any warning that they reveal."""
    scalars = {name: np.asarray(value).item() for name, value in scalars.items()}
    notes = outcome.notes + broken_bound_warnings(scalars)
    return replace(outcome, ensemble=ensemble, learnt=learnt, scalars=scalars, columns=columns, notes=notes)


def measure(
    setup: Setup,
    observed: ObservedPrior,
    state: State,
    *,
    diagnostics: dict[str, Any],
    update: AppliedUpdate,
    nudging: NudgingResult | None,
    learnt: Learnt,
    notes: list[str],
    leave_one_out: np.ndarray | Leverage | None = None,
    without_platform: np.ndarray | None = None,
) -> Outcome:
    """Return the outcome of the analysed `state`, adding what it shows to the `diagnostics` so far.

    The last two are the cross-validated predictions of the used rows, if there are any.
    """
    prior = observed.prior
    observer = observed.network.observer

    if isinstance(leave_one_out, np.ndarray) and nudging is not None and nudging.predictions is not None:
        leave_one_out = leave_one_out.copy()
        leave_one_out[nudging.predictions.rows] = nudging.predictions.predicted

    if setup.observing.names_platforms and without_platform is None:
        without_platform = np.full(len(observed.network.used), np.nan)

    index = observed.probe.support.index
    analysed_predictions = None
    if index is None:  # H's predictions were updated in place of state values
        index = NO_VALUES
        analysed_predictions = observed.probe.read(state)

    measurement = _Measurement(
        observer=observer,
        values=observed.values,
        nudging=nudging,
        counters=tuple(map(limited_name, setup.limits)),
        inflation=learnt.get("inflation"),
        leave_one_out=leave_one_out,
        without_platform=without_platform,
        function=observed.function,
        analysed_predictions=analysed_predictions,
    )
    ensemble, measured = prior.analysis(state, index, measurement)

    diagnostics = dict(diagnostics)
    notes = list(notes)
    if nudging is not None:
        diagnostics.update(_nudging_diagnostics(nudging, observer, len(observed.rows)))
        notes += nudging.notes
        if isinstance(measured["analysis"], np.ndarray):  # a lazy one is checked when it is computed
            notes += broken_bound_warnings(measured)
    diagnostics.update(measured)
    if setup.space.climatology is not None:
        notes += setup.space.climatology.notes

    # The blocks have updated the adaptive factors, which belong with what is handed on.
    learnt = {name: diagnostics.pop(name, value) for name, value in learnt.items()}
    columns = {name: diagnostics.pop(name) for name in PER_OBSERVATION if name in diagnostics}
    offset = observed.observing.offset
    if offset is not None:
        for name in columns.keys() & _PREDICTIONS:
            columns[name] = columns[name] + offset[observed.rows]

    background = prior.all_members if prior.dataset is None else prior.dataset
    assert background is not None
    return Outcome(
        ensemble=ensemble,
        update=update,
        background=background,
        learnt=learnt,
        scalars=diagnostics,
        columns=columns,
        notes=notes,
    )


def broken_bound_warnings(diagnostics: Mapping[Any, Any]) -> list[str]:
    """Return the warning for a bound that turned out to be broken only when it was measured."""
    if diagnostics.get("nudging_status") != NudgingStatus.BOUND_BROKEN:
        return []
    return [
        "the measured residual lies outside its bounds (nudging_status is bound_broken): physical limits, "
        "a c outside [0, 1] or a nonlinear H can each cause that"
    ]


def _nudging_diagnostics(nudging: NudgingResult, observer: Observer, rows: int) -> dict[str, Any]:
    """Return the diagnostics of nudging that are known before the state is computed."""
    gammas_used = []
    regions_nudged = 0
    for status, gamma in zip(nudging.status.tolist(), nudging.gamma.tolist(), strict=True):
        has_gamma = not math.isnan(gamma)
        if has_gamma:
            gammas_used.append(gamma)
        was_plain_update = status == _BACKGROUND_WITHIN_BOUND and gamma == 1
        if status == _NUDGED or (has_gamma and not was_plain_update):
            regions_nudged += 1

    if len(gammas_used) > 1:  # the one furthest from 1 stands for them all
        gammas_used = [gammas_used[np.abs(np.log(gammas_used)).argmax()]]

    bounds = nudging.bounds
    return {
        "residual_bound_lower": norm(bounds.lower),
        "residual_bound_upper": norm(bounds.upper),
        "gamma": gammas_used[0] if gammas_used else 1.0,
        "gamma_min": float(nudging.gamma_min),
        "gamma_max": float(nudging.gamma_max),
        "regions": len(bounds),
        "regions_nudged": regions_nudged,
        "regions_widened": nudging.regions_widened,
        "region_gamma": _on_all_rows(nudging.gamma[bounds.region], observer, rows, np.nan),
    }


def _on_all_rows(of_used: np.ndarray, observer: Observer, rows: int, fill: Any) -> np.ndarray:
    """Return values of the used rows as a column over all `rows`, with `fill` in the others."""
    if len(of_used) == rows:
        return of_used
    column = np.full(rows, fill, dtype=of_used.dtype)
    column[observer.used] = of_used
    return column


@dataclass(eq=False)
class _Measurement(Summariser):
    """Computes the diagnostics that depend on the analysed state. For a lazy state it runs as a dask task."""

    observer: Observer
    values: np.ndarray  # y at every row
    nudging: NudgingResult | None
    counters: tuple[str, ...]  # the names of the counts that the blocks keep
    inflation: np.ndarray | None  # the adaptive factors before this analysis
    leave_one_out: np.ndarray | Leverage | None
    without_platform: np.ndarray | None
    function: Callable[[np.ndarray], np.ndarray] | None = None  # H, if it is nonlinear
    analysed_predictions: np.ndarray | None = None  # if they were updated apart from the state

    def __call__(self, sample: np.ndarray, tallies: list[Tally]) -> dict[str, Any]:
        """Return the diagnostics, given the analysis where H reads it and what each block has noted."""
        if self.analysed_predictions is not None:
            sample = self.analysed_predictions
        mean, variance = self._observed_moments(sample)
        residual = self.observer.residual(self.values, mean)
        diagnostics = {
            "analysis": mean,
            "analysis_spread": np.sqrt(variance),
            "analysis_left_out": self._leave_one_out(mean, variance),
            "residual_norm_analysis": norm(residual),
        }
        if self.without_platform is not None:
            diagnostics["analysis_platform_left_out"] = mean.copy()
            diagnostics["analysis_platform_left_out"][self.observer.used] = self.without_platform
        if self.nudging is not None:
            diagnostics.update(self._nudging_statuses(self.nudging, residual))

        for name in self.counters:
            diagnostics[name] = sum(tally.get(name, 0) for tally in tallies)

        if self.inflation is not None:
            inflation = self.inflation.copy()
            for tally in tallies:
                if "inflation" in tally:
                    column_numbers, factors = tally["inflation"]
                    inflation[column_numbers] = factors
            diagnostics["inflation"] = inflation
            diagnostics["inflation_mean"] = float(inflation.sum()) / len(inflation)
        return diagnostics

    def _observed_moments(self, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return H of the analysis mean, and the variance of H over the members, at every row."""
        if self.function is None:
            mean, _, variance = split(self.observer(sample))
        else:
            _, _, variance = split(self.observer(self.function(sample)))
            mean_state = split(sample)[0]
            mean = self.observer(self.function(mean_state[None])[0])
        if len(self.observer.empty_rows):
            variance[self.observer.empty_rows] = np.nan
        return mean, variance

    def _leave_one_out(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return every row's leave-one-out prediction. For a row that was not used, that is the analysis."""
        used = self.observer.used
        predicted = mean.copy()
        if isinstance(self.leave_one_out, Leverage):
            predicted[used] = self.leave_one_out.predictions(self.values[used], mean[used], variance[used])
        elif self.leave_one_out is None:
            predicted[used] = np.nan
        else:
            predicted[used] = self.leave_one_out
        return predicted

    def _nudging_statuses(self, nudging: NudgingResult, residual: np.ndarray) -> dict[str, Any]:
        """Return the statuses, corrected wherever the measured residual breaks a bound that was to hold."""
        status = nudging.status.astype(np.int8)
        broken = nudging.bounds.broken(residual, _TOLERANCE)
        if np.count_nonzero(broken):
            status[broken & (status <= _BACKGROUND_WITHIN_BOUND)] = NudgingStatus.BOUND_BROKEN

        no_observations = int(NudgingStatus.NO_OBSERVATIONS)
        of_used = status[nudging.bounds.region]
        return {
            "nudging_status": max(status.tolist(), default=no_observations),
            "region_status": _on_all_rows(of_used, self.observer, len(self.values), no_observations),
        }

    def like(self) -> dict[str, Any]:
        """Return diagnostics of the right names, shapes and types, from which dask builds its graph."""
        linear = replace(self, function=None, analysed_predictions=None)
        return linear(np.zeros((2, self.observer.matrix.shape[1])), [])
