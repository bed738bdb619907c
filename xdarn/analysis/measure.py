"""Measuring the analysis that is returned."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.background import norm
from xdarn.analysis.labels import COLUMNS
from xdarn.analysis.leverage import Leverage
from xdarn.analysis.observed import Observed
from xdarn.analysis.setup import Learnt, Setup
from xdarn.analysis.stages import limited_name
from xdarn.analysis.update import Applied
from xdarn.analysis.verdict import Verdict
from xdarn.core.members import split
from xdarn.flags import NudgingStatus
from xdarn.operators.network import Observer
from xdarn.state.columns import Tally
from xdarn.state.lazy import Conclusion, computed
from xdarn.state.space import NO_VALUES
from xdarn.state.support import State

# A bound met exactly is met only to round-off.
_TOLERANCE = 1e-9
_PREDICTIONS = ("background", "analysis", "analysis_left_out")
_NUDGED, _HELD = int(NudgingStatus.NUDGED), int(NudgingStatus.BACKGROUND_WITHIN_BOUND)


@dataclass(eq=False)
class Outcome:
    """One analysis within a cycle, as `Window.analyse` returns it.

    Attributes
    ----------
    ensemble : xarray.Dataset or numpy.ndarray
        The analysis, in the form that the forecast came in.
    update : Update
        How it combined the members, for `Window.apply`.
    """

    ensemble: xr.Dataset | np.ndarray
    update: Applied
    background: xr.Dataset | np.ndarray
    learnt: Learnt
    scalars: dict[str, Any]
    columns: dict[str, Any]
    notes: list[str]


def loaded(outcome: Outcome) -> Outcome:
    """The same with nothing lazy left, computed in one pass."""
    if isinstance(outcome.columns["analysis"], np.ndarray):
        return outcome
    return with_computed(
        outcome, *computed(outcome.ensemble, outcome.learnt, outcome.scalars, outcome.columns)
    )


def with_computed(outcome: Outcome, ensemble: Any, learnt: Any, scalars: Any, columns: Any) -> Outcome:
    """The outcome with these in place of its lazy parts, and with the warnings that they bring to light."""
    scalars = {name: np.asarray(value).item() for name, value in scalars.items()}
    notes = outcome.notes + broken_notes(scalars)
    return replace(outcome, ensemble=ensemble, learnt=learnt, scalars=scalars, columns=columns, notes=notes)


def measure(
    setup: Setup,
    observed: Observed,
    found: dict[str, Any],
    state: State,
    update: Applied,
    verdict: Verdict | None,
    learnt: Learnt,
    notes: list[str],
    left_out: np.ndarray | Leverage | None = None,
) -> Outcome:
    """Finish the analysis `state`, and add to what was `found` before it what it shows."""
    observer, index, prior = observed.network.observer, observed.probe.support.index, observed.prior
    counted = tuple(map(limited_name, setup.method.limits))
    ready = observed.probe.read(state) if index is None else None
    if isinstance(left_out, np.ndarray) and verdict is not None and verdict.redone is not None:
        left_out = left_out.copy()
        left_out.put(*verdict.redone)
    conclude = Measure(
        observer,
        observed.values,
        verdict,
        counted,
        learnt.get("inflation"),
        left_out,
        observed.function,
        ready,
    )
    ensemble, measured = prior.analysis(state, NO_VALUES if index is None else index, conclude)
    if verdict is not None:
        found = found | planned(verdict, observer, len(observed.rows))
        late = broken_notes(measured) if isinstance(measured["analysis"], np.ndarray) else []
        notes = [*notes, *verdict.notes, *late]
    found = found | measured
    notes = notes + setup.space.climatology.notes if setup.space.climatology else notes
    learnt = learnt and {name: found.pop(name, value) for name, value in learnt.items()}
    columns = {name: found.pop(name) for name in COLUMNS if name in found}
    if (offset := observed.observing.offset) is not None:
        columns |= {name: columns[name] + offset[observed.rows] for name in _PREDICTIONS if name in columns}
    background = prior.whole if prior.like is None else prior.like
    assert background is not None
    return Outcome(ensemble, update, background, learnt, found, columns, notes)


def broken_notes(found: Mapping[Any, Any]) -> list[str]:
    """The warning for a bound that was found broken only on measuring."""
    if found.get("nudging_status") != NudgingStatus.BOUND_BROKEN:
        return []
    return [
        "the measured residual lies outside its bounds (nudging_status is bound_broken): physical limits, "
        "a c outside [0, 1] or a nonlinear H can each cause that"
    ]


def planned(verdict: Verdict, observer: Observer, rows: int) -> dict[str, Any]:
    """The diagnostics of nudging that are settled before the state is touched."""
    bounds, gammas = verdict.bounds, verdict.gamma
    regions = list(zip(verdict.status.tolist(), gammas.tolist(), strict=True))
    acted = np.array([gamma for _, gamma in regions if gamma == gamma])
    nudged = sum(
        flag == _NUDGED or (gamma == gamma and (flag, gamma) != (_HELD, 1)) for flag, gamma in regions
    )
    if len(acted) > 1:
        acted = acted[[np.abs(np.log(acted)).argmax()]]
    return {
        "residual_bound_lower": norm(bounds.lower),
        "residual_bound_upper": norm(bounds.upper),
        "gamma": float(acted[0]) if len(acted) else 1.0,
        "gamma_min": float(verdict.interval[0]),
        "gamma_max": float(verdict.interval[1]),
        "regions": len(bounds),
        "regions_nudged": nudged,
        "regions_widened": verdict.widened,
        "region_gamma": _by_row(gammas[bounds.region], observer, rows, np.nan),
    }


def _by_row(of_used: np.ndarray, observer: Observer, rows: int, otherwise: Any) -> np.ndarray:
    if len(of_used) == rows:
        return of_used
    spread = np.full(rows, otherwise, dtype=of_used.dtype)
    spread[observer.used] = of_used
    return spread


@dataclass(eq=False)
class Measure(Conclusion):
    """Turns the analysis where H reads it, and the patches' tallies, into the remaining diagnostics.

    `learnt` is the adaptive inflation before this analysis, `function` is H if that is one, and `ready` is
    the analysed stencil where that is no part of the state.
    """

    observer: Observer
    values: np.ndarray
    verdict: Verdict | None
    counted: tuple[str, ...]
    learnt: np.ndarray | None
    left_out: np.ndarray | Leverage | None
    function: Callable[[np.ndarray], np.ndarray] | None = None
    ready: np.ndarray | None = None

    def __call__(self, sample: np.ndarray, tallies: list[Tally]) -> dict[str, Any]:
        sample = sample if self.ready is None else self.ready
        mean, _, variance = split(self.observer(sample if self.function is None else self.function(sample)))
        if len(self.observer.blind):
            variance[self.observer.blind] = np.nan
        if self.function is not None:
            mean = self.observer(self.function(split(sample)[0][None])[0])
        residual = self.observer.residual(self.values, mean)
        found = {
            "analysis": mean,
            "analysis_spread": np.sqrt(variance),
            "analysis_left_out": self._left_out(mean, variance),
            "residual_norm_analysis": norm(residual),
        }
        if self.verdict is not None:
            found.update(self._statuses(self.verdict, residual))
        for name in self.counted:
            found[name] = sum(tally.get(name, 0) for tally in tallies)
        if self.learnt is not None:
            learnt = self.learnt.copy()
            for columns, factors in (tally["inflation"] for tally in tallies if "inflation" in tally):
                learnt[columns] = factors
            found.update(inflation=learnt, inflation_mean=float(learnt.sum()) / len(learnt))
        return found

    def _left_out(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """A row that was not used has its analysis."""
        used, found, known = self.observer.used, mean.copy(), self.left_out
        if isinstance(known, Leverage):
            known = known.left_out(self.values[used], mean[used], variance[used])
        found[used] = np.nan if known is None else known
        return found

    def _statuses(self, verdict: Verdict, residual: np.ndarray) -> dict[str, Any]:
        status = verdict.status.astype(np.int8)
        broken = verdict.bounds.broken(residual, _TOLERANCE)
        if np.count_nonzero(broken):
            status[broken & (status <= _HELD)] = NudgingStatus.BOUND_BROKEN
        none = int(NudgingStatus.NO_OBSERVATIONS)
        return {
            "nudging_status": max(status.tolist(), default=none),
            "region_status": _by_row(status[verdict.bounds.region], self.observer, len(self.values), none),
        }

    def like(self) -> dict[str, Any]:
        return replace(self, function=None, ready=None)(np.zeros((2, self.observer.matrix.shape[1])), [])
