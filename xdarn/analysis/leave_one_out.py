"""Cross-validation of an analysis: H of the mean that would result without each observation or platform."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from xdarn.analysis.departures import Choices, Departures
from xdarn.analysis.error_model import ErrorModel, stated_model, taper_of
from xdarn.analysis.method import CovarianceWeights
from xdarn.analysis.residual_bounds import NudgedPredictions, NudgingResult
from xdarn.analysis.setup import Setup
from xdarn.core.local_whitening import LocalWhitener
from xdarn.core.whitening import Whitener
from xdarn.estimation.components import BACKGROUND_SHAPES, OBSERVATION_SHAPES
from xdarn.estimation.cross_validation import (
    global_increments,
    leave_one_out_residuals,
    local_increments,
    narrowed,
)
from xdarn.estimation.model import Block
from xdarn.estimation.places import number_places, platform_groups, representatives
from xdarn.estimation.sampling import compact_blocks
from xdarn.estimation.screening import predicted_increments
from xdarn.grids.localisation import Radii
from xdarn.state.support import spread_indices

# Under a local filter each prediction costs a local analysis. This many are always made; beyond that, only
# as many as cost no more than the filter's own update.
_ALWAYS_PREDICTED = 2000


def leave_one_out_predictions(
    setup: Setup, departures: Departures, bounded: NudgingResult | None
) -> np.ndarray:
    """Return the prediction of each used row from all the others; NaN where that would cost too much.

    `bounded` is the result of a filter that holds a residual bound by itself.
    """
    network = departures.observed.network
    whiten = network.observer.whiten
    weights = _weights(setup, departures.choices, bounded)
    count = len(network.used)

    # Under a radius, the shortcut below is only for few rows, and for the ensemble's covariance alone.
    is_small = count <= _ALWAYS_PREDICTED and not weights.climatology
    is_plain = not whiten.correlated and departures.choices.stationary is None
    if is_plain and (is_small or departures.localisation is None):
        Y = departures.anomalies if weights == (1, 0) else whiten(_root(departures, weights))
        residual = leave_one_out_residuals(network, departures.localisation, Y, departures.innovation)
        if residual is not None:
            return departures.observed.values[network.observer.used] - residual * whiten.error_std

    most = max(_ALWAYS_PREDICTED, int(setup.method.cost_per_column * setup.space.tiling.column_count))
    return _predictions(setup, departures, weights, groups=np.arange(count), most=most)


def leave_platform_out_predictions(
    setup: Setup, departures: Departures, bounded: NudgingResult | None
) -> np.ndarray:
    """Return the prediction of each used row from the other platforms; NaN beyond a sample of the rows."""
    observed = departures.observed
    network = observed.network
    place = np.arange(len(network.used))
    if setup.observing.has_positions:
        place = network.cached_across_errors("places", lambda: number_places(network.points))
    groups = platform_groups(place, setup.observing.platform[observed.rows[network.used]])
    weights = _weights(setup, departures.choices, bounded)
    return _predictions(setup, departures, weights, groups=groups, most=_ALWAYS_PREDICTED)


def with_nudged_predictions(
    setup: Setup, departures: Departures, nudging: NudgingResult, weights: CovarianceWeights, radii: Radii
) -> NudgingResult:
    """Add to `nudging` the leave-one-out predictions of the regions in which it recomputed the mean.

    It did so under the hybrid covariance of these `weights`, and with R multiplied by each region's gamma.
    """
    gamma = nudging.gamma[nudging.bounds.region]
    rows = np.flatnonzero(gamma > 0)
    if not setup.scored or not len(rows):
        return nudging

    whiten = departures.observed.network.observer.whiten
    if whiten.correlated:  # one gamma must then stand for all
        weights = _for_scaled_errors(weights, float(np.exp(np.log(gamma[rows]).mean())))
    else:
        whiten = Whitener(whiten.error_std * np.sqrt(np.where(gamma > 0, gamma, 1.0)))
    nudged = replace(departures, choices=Choices(radii, errors=departures.choices.errors))
    groups = np.arange(len(gamma))
    predicted = _predictions(
        setup, nudged, weights, groups=groups, most=_ALWAYS_PREDICTED, rows=rows, whiten=whiten
    )
    return replace(nudging, predictions=NudgedPredictions(rows, predicted[rows]))


def _weights(setup: Setup, choices: Choices, bounded: NudgingResult | None) -> CovarianceWeights:
    """Return the weights of the covariance that moved the mean."""
    weights = setup.method.weights(choices.hybrid_weight)
    if bounded is not None and 0 < bounded.gamma[0] < np.inf:
        return _for_scaled_errors(weights, float(bounded.gamma[0]))
    return weights


def _for_scaled_errors(weights: CovarianceWeights, gamma: float) -> CovarianceWeights:
    """Return the weights that give the same gain with R as `weights` give with gamma R."""
    return CovarianceWeights(weights.ensemble / gamma, weights.climatology / gamma)


def _root(departures: Departures, weights: CovarianceWeights) -> np.ndarray:
    """Return a square root of H C H^T at the used rows, in their own units."""
    network = departures.observed.network
    parts = []
    if weights.ensemble or not weights.climatology:
        parts.append(math.sqrt(weights.ensemble) * departures.background.anomalies.T[network.observer.used])
    if weights.climatology:
        parts.append(math.sqrt(weights.climatology) * network.observed_climatology_anomalies())
    return np.hstack(parts)


def _predictions(
    setup: Setup,
    departures: Departures,
    weights: CovarianceWeights,
    *,
    groups: np.ndarray,
    most: int,
    rows: np.ndarray | None = None,
    whiten: Whitener | None = None,
) -> np.ndarray:
    """Return a prediction for each used row that is made without its group.

    If each takes a local analysis, they are made for at most `most` of the `rows`, and the others are NaN.
    """
    observed = departures.observed
    network = observed.network
    choices = departures.choices
    whiten = whiten or network.observer.whiten
    background = departures.background.mean[network.used]
    innovation = observed.values[network.used] - background
    rows = np.arange(len(innovation)) if rows is None else rows

    localisation = setup.observing.localisation(network, choices.radii)
    if isinstance(whiten, LocalWhitener) or choices.stationary is not None:
        increment = _increments_by_model(setup, departures, weights, groups, most)
    elif localisation is None or whiten.correlated:
        increment = global_increments(narrowed(_root(departures, weights)), innovation, whiten, groups)
    else:
        if len(rows) > most:
            place = number_places(network.points.take(rows))
            rows = rows[representatives(place, network.channel[network.used[rows]], innovation[rows], most)]
        root = narrowed(_root(departures, weights))
        increment = np.full(len(innovation), np.nan)
        increment[rows] = local_increments(
            network, localisation, whiten(root), whiten(innovation), root=root, rows=rows, groups=groups
        )

    if choices.damping:
        factors = np.array([*(choices.damping.get(name, 1.0) for name in setup.observing.state_names), 1.0])
        increment = increment * factors[network.variable[network.used]]
    return background + increment


def _increments_by_model(
    setup: Setup, departures: Departures, weights: CovarianceWeights, groups: np.ndarray, most: int
) -> np.ndarray:
    """Return the increments under correlated errors or kriging.

    Whitening then mixes the observations, so leaving out a whitened row would not leave out one of them. The
    increments come from the model of the innovations instead, with the covariance that the filter used.
    """
    observed = departures.observed
    network = observed.network
    choices = departures.choices
    errors: ErrorModel = choices.errors or stated_model(setup, observed, departures.background, choices.radii)
    rows = replace(errors.rows, ensemble=departures.background.anomalies.T[network.used])
    model = errors.model.with_background(*weights, stationary=choices.stationary is not None)
    model = replace(model, taper=taper_of(setup, observed, choices.radii))
    added_variance = errors.added_variance

    increment = np.full(len(rows), np.nan)
    blocks = compact_blocks(rows)
    for number in spread_indices(len(blocks), math.ceil(most / len(blocks[0]))):
        block = Block(rows, blocks[number], model)
        if network.covariance is None:
            R = block.covariance(model, *OBSERVATION_SHAPES) + np.diag(added_variance[block.index])
        else:
            R = network.covariance[np.ix_(network.used[block.index], network.used[block.index])]
        C = block.covariance(model, *BACKGROUND_SHAPES)
        increment[block.index] = predicted_increments(C, R, block.rows.innovation, groups[block.index])
    return increment
