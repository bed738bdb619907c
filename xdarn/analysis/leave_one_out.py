"""Leave-one-out cross-validation: H of the analysis mean that would result without each observation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.departures import Choices, Departures
from xdarn.analysis.method import CovarianceWeights
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.residual_bounds import NudgedPredictions, NudgingResult
from xdarn.analysis.setup import Setup
from xdarn.grids.localisation import Radii
from xdarn.validation import groups
from xdarn.validation.errors import Evidence
from xdarn.validation.left_out import Trial, each_alone

# Under a local filter each prediction costs a local analysis. This many are always made; beyond that, only
# as many as cost no more than the filter's own update.
_ALWAYS_PREDICTED = 2000
# This many predictions are enough to judge a setting by.
_ROWS_TO_JUDGE_BY = 1000
# To predict every row from every other costs the square of their density. So they are predicted from a
# sample of this size, or of as many as the state has columns.
_LEAST_PREDICTORS = 10_000


def trial_of(setup: Setup, observed: ObservedPrior, background: Background, choices: Choices) -> Trial:
    """Return the analysis as it stands, set up to leave out each used row by itself."""
    network = observed.network
    used = network.observer.used
    every_row = np.arange(len(network.used))
    errors = network.observer.whiten
    return Trial(
        network=network,
        ensemble=background.anomalies.T[used],
        climatology=network.observed_climatology if setup.space.climatology else None,
        background=background.mean[used],
        innovation=(observed.values - background.mean)[used],
        errors=errors,
        localisation=None if errors.correlated else setup.observing.localisation(network, choices.radii),
        groups=every_row,
        rows=every_row,
        weights=setup.method.weights(choices.hybrid_weight),
    )


def evidence_of(observed: ObservedPrior, trial: Trial) -> tuple[Evidence, Trial]:
    """Return what is fixed about the used rows, and the `trial` that leaves out whole platforms."""
    network = observed.network
    observing = observed.observing

    def describe_rows() -> Evidence:
        points = network.points if observing.placed else None
        kind = network.variable[network.used] % len(observing.kinds)
        return Evidence(network.error_std[network.used] ** 2, kind, groups.places(points, len(kind)), points)

    evidence = network.prepared("evidence", describe_rows)
    together = groups.sharing_errors(evidence.place, observing.platform[observed.rows[network.used]])
    sample = partial(groups.representatives, evidence.place, evidence.kind, trial.innovation)
    most = max(_LEAST_PREDICTORS, observed.scales.tiling.columns)
    predictors = sample(most) if len(together) > most else None
    return evidence, replace(trial, groups=together, rows=sample(_ROWS_TO_JUDGE_BY), witnesses=predictors)


def leave_one_out_predictions(
    setup: Setup, departures: Departures, bounded: NudgingResult | None
) -> np.ndarray:
    """Return the prediction of each used row from the others; NaN where that would cost too much.

    `bounded` is the result of a filter that holds a residual bound by itself.
    """
    method = setup.method
    observed = departures.observed
    network = observed.network
    whiten = network.observer.whiten
    values = observed.values[network.observer.used]

    weights = method.weights(departures.choices.hybrid_weight)
    if bounded is not None and 0 < bounded.gamma[0] < np.inf:
        weights = _for_scaled_errors(weights, float(bounded.gamma[0]))

    is_small = len(values) <= _ALWAYS_PREDICTED and not weights.climatology
    if not whiten.correlated and (is_small or departures.localisation is None):
        Y = departures.anomalies
        if weights.ensemble != 1:
            Y = math.sqrt(weights.ensemble) * Y
        if weights.climatology:
            climate_anomalies = math.sqrt(weights.climatology) * whiten(network.observed_climatology())
            Y = np.concatenate([Y, climate_anomalies], axis=1)
        residual = each_alone(network, departures.localisation, Y, departures.innovation)
        if residual is not None:
            return values - residual * whiten.error_std

    trial = trial_of(setup, observed, departures.background, departures.choices)
    most = max(_ALWAYS_PREDICTED, int(method.cost_per_column * setup.space.tiling.columns))
    return _predict_at_most(observed, replace(trial, weights=weights), most)


def with_nudged_predictions(
    setup: Setup, departures: Departures, nudging: NudgingResult, weights: CovarianceWeights, radii: Radii
) -> NudgingResult:
    """Add to `nudging` the predictions under the safeguard's covariance, where it recomputed the mean."""
    gamma = nudging.gamma[nudging.bounds.region]
    rows = np.flatnonzero(gamma > 0)
    if not setup.scored or not len(rows):
        return nudging

    trial = trial_of(setup, departures.observed, departures.background, Choices(radii))
    if trial.errors.correlated:  # there is then only one region
        weights = _for_scaled_errors(weights, gamma[0])
    else:
        trial = trial.with_errors(trial.errors.error_std**2 * np.where(gamma > 0, gamma, 1.0))
    trial = replace(trial, weights=weights, rows=rows)
    predicted = _predict_at_most(departures.observed, trial, _ALWAYS_PREDICTED)
    return replace(nudging, predictions=NudgedPredictions(rows, predicted))


def _for_scaled_errors(weights: CovarianceWeights, gamma: float) -> CovarianceWeights:
    """Return the weights that give the same gain with R as `weights` give with gamma R."""
    return CovarianceWeights(weights.ensemble / gamma, weights.climatology / gamma)


def _predict_at_most(observed: ObservedPrior, trial: Trial, most: int) -> np.ndarray:
    """Return the predictions of the trial's rows. If each takes a local analysis, all but `most` are NaN."""
    network = observed.network
    rows = trial.rows
    values = observed.values[network.used[rows]]
    sample = np.arange(len(rows))
    if trial.localisation is not None and len(rows) > most:
        place = groups.places(network.points.take(rows), len(rows))
        sample = groups.representatives(place, network.variable[network.used[rows]], values, most)

    predicted = np.full(len(rows), np.nan)
    predicted[sample] = values[sample] - replace(trial, rows=rows[sample]).predict(variance=False).residual
    return predicted
