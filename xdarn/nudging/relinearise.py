"""Residual nudging under a nonlinear H: damped Gauss-Newton steps on ensemble linearisations.

After Luo and Hoteit (2014), doi:10.1175/MWR-D-13-00328.1. Each step is the linear safeguard's, with H
linearised around the latest mean by calling it on members of ensemble and climatology. An observed variable
that is updated under a transform makes any H nonlinear in this sense.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xdarn.analysis.residual_bounds import NudgingResult
from xdarn.core.members import split
from xdarn.flags import NudgingStatus
from xdarn.nudging.correction import NOT_CONVERGED, UNREACHABLE, MeanCorrector
from xdarn.state.columns import Columns, Tally
from xdarn.state.stencil_blocks import run_in_blocks
from xdarn.state.support import State

# A step that does not shorten the residual is halved, at most this many times.
_MOST_HALVINGS = 6
# The members that linearise H come no closer to the mean than this share of their usual distance.
_SMALLEST_SHARE = 1e-3


class _Iterate(NamedTuple):
    """A state on the way, with its measured residual and the regions in which that breaks a bound."""

    state: State
    residual: np.ndarray
    broken: np.ndarray

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.residual))


class _Directions(NamedTuple):
    """The anomalies along which the mean can move, at the values that H reads: (member, 1, value)."""

    ensemble: np.ndarray
    climatology: np.ndarray


def gauss_newton_correction(
    corrector: MeanCorrector, state: State, broken: np.ndarray, residual: np.ndarray, most_steps: int
) -> tuple[State, NudgingResult]:
    """Move the analysed `state` until its measured residual is within the bounds, or the steps run out."""
    bounds = corrector.bounds
    observed = corrector.departures.observed
    observer = observed.network.observer

    def measured(state: State) -> _Iterate:
        predicted = observer(observed.stencil_for_mean(state).mean(axis=0))
        residual = observer.residual(observed.values, predicted)
        return _Iterate(state, residual, bounds.broken(residual))

    # Aiming a little inside the bounds ends the iteration sooner than creeping up on them.
    corrector = replace(corrector, bounds=bounds.narrowed(0.01 * bounds.upper))
    directions = _directions(corrector)
    best = _Iterate(state, residual, broken)
    was_nudged = broken.copy()
    least_gamma = np.full(len(bounds), np.inf)

    # The first step starts again from the background, and each later one from the step before.
    start = measured(observed.prior.state)
    members = observed.probe.prior
    for step in range(most_steps):
        share = max(0.5**step, _SMALLEST_SHARE)
        linear = _linearised(corrector, split(members)[0], directions, share, start.residual)
        correction, linear_result = linear.correct(broken, None)

        for halving in range(_MOST_HALVINGS + 1):
            halved = tuple(replace(one, weights=one.weights * 0.5**halving) for one in correction.increments)
            damped = replace(correction, increments=halved, from_background=step == 0)
            candidate = measured(state.apply(observed.scales.wrap(damped)))
            if candidate.norm < start.norm or not candidate.broken.any():
                break
        if not np.isfinite(candidate.residual).all():
            break

        least_gamma = np.fmin(least_gamma, linear_result.gamma)
        was_nudged |= candidate.broken
        converged = not candidate.broken.any()
        if converged or candidate.norm < best.norm:
            best = candidate
        stalled = step > 2 and candidate.norm > 0.999 * start.norm
        if converged or stalled:
            break

        start = candidate
        state = candidate.state
        broken = candidate.broken
        members = observed.probe.read(state)

    unreachable = best.broken & (linear_result.status == NudgingStatus.UNREACHABLE)
    status = np.full(len(bounds), NudgingStatus.WITHIN_BOUNDS)
    status[was_nudged] = NudgingStatus.NUDGED
    status[best.broken] = NudgingStatus.ITERATION_LIMIT
    status[unreachable] = NudgingStatus.UNREACHABLE

    notes: tuple[str, ...] = ()
    if unreachable.any():
        notes = (UNREACHABLE,)
    elif best.broken.any():
        notes = (NOT_CONVERGED,)
    gamma = np.where(np.isinf(least_gamma), np.nan, least_gamma)
    return best.state, NudgingResult(bounds, status, gamma, notes=notes)


def _directions(corrector: MeanCorrector) -> _Directions:
    """Return the inflated ensemble's and the climatology's anomalies, on the scales of the update."""
    observed = corrector.departures.observed
    support = observed.probe.support
    prior = observed.probe.prior[:, None]
    columns = observed.scales.with_transformed_climatology(support.columns, prior)
    transformed = observed.scales.forward(support.columns, prior, prior)

    inflate = corrector.inflate  # the stage below may go to a worker, which the whole corrector cannot

    def inflated(columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        _, anomalies, variance = split(prior)
        return inflate(columns, anomalies, variance)

    _, climate_factor = columns.climatology
    ensemble = run_in_blocks(inflated, columns, transformed, transformed)
    climatology = climate_factor * math.sqrt(len(climate_factor) - 1)
    return _Directions(np.where(support.frozen, 0.0, ensemble), np.where(support.frozen, 0.0, climatology))


def _linearised(
    corrector: MeanCorrector,
    centre: np.ndarray,
    directions: _Directions,
    share: float,
    innovation: np.ndarray,
) -> MeanCorrector:
    """Return the linear problem around `centre`, from members a `share` of their usual distance from it.

    Far members average H over the prior, which keeps the first steps safe; near ones give its true slope.
    """
    departures = corrector.departures
    observed = departures.observed
    input_columns = observed.probe.support.columns
    prior = observed.probe.prior[:, None]

    def finite_differences(anomalies: np.ndarray) -> np.ndarray:
        members = observed.scales.shifted(input_columns, prior, centre, share * anomalies)[:, 0]
        predicted = members if observed.function is None else observed.function(members)
        return predicted / share

    ensemble = finite_differences(directions.ensemble)
    climatology = finite_differences(directions.climatology)
    linear = replace(
        departures,
        stencil=split(ensemble)[1][:, None],
        columns=replace(departures.columns, read_climatology=lambda: climatology[:, None]),
        innovation=innovation,
    )
    return replace(corrector, departures=linear)
