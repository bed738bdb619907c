"""Before the safeguard acts on its automatic bound: is the background at fault, or the observations?

The safeguard (`ResidualNudging`) puts an upper bound on the residual norm in each *region*, a group of nearby
observations. Where the filter's analysis breaks that bound, the safeguard recomputes the mean.

Whether it should is judged by the model of the innovations d, which gives their covariance S. It first gives
the errors that the data support, so that the bound is not held against an understated R or a gross error. A
region that still breaks its bound has innovations larger than the model's S allows. Two explanations are then
compared by their likelihood:

    the filter has diverged there:      S + t H C H^T,   with the safeguard's own covariance C
    the errors are larger there:        S + t R

The safeguard acts unless the second is clearly the likelier. Otherwise the bound is raised to the residual.

The model is linear, so under a nonlinear H its own error looks like the observations'. It then finds only the
gross errors, and the safeguard acts wherever the other observations break the bound.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xdarn.analysis.departures import Departures, departures_of
from xdarn.analysis.error_model import ErrorModel, fitted_model, taper_of
from xdarn.analysis.method import CovarianceWeights
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.residual_bounds import NudgingResult, ResidualBounds
from xdarn.analysis.setup import Setup
from xdarn.analysis.survey import Survey
from xdarn.estimation.components import BACKGROUND_SHAPES, OBSERVATION_SHAPES
from xdarn.estimation.memory import ModelMemory
from xdarn.estimation.model import Block, InnovationModel
from xdarn.estimation.prior import ERROR_SCEPTICISM, SIGNIFICANCE
from xdarn.estimation.robust import LEAST_WEIGHT
from xdarn.estimation.sampling import FITTED_ROWS, LARGE_BLOCK, compact_blocks, sampled_blocks
from xdarn.grids.localisation import Radii
from xdarn.state.support import spread_indices

# The values of t that are tried, in units of the one that would double the variance.
_EXCESS = np.append(0.0, np.geomspace(1e-2, 1e6, 49))
# How much log likelihood it takes to blame the errors. A parameter k standard errors from zero gains k^2 / 2.
_CLEARLY_LIKELIER = (ERROR_SCEPTICISM * SIGNIFICANCE) ** 2 / 2


class Attribution(NamedTuple):
    """What the safeguard is to do."""

    departures: Departures  # under the errors that the data support
    bounds: ResidualBounds  # under those errors, and relaxed where the observations are at fault
    diverged: np.ndarray  # the regions in which to recompute the mean


def attribute(
    setup: Setup,
    departures: Departures,
    analysed: np.ndarray,
    bounds: ResidualBounds,
    weights: CovarianceWeights,
    radii: Radii,
) -> Attribution:
    """Decide which of the broken regions to correct. `analysed` is the state at the values that H reads."""
    observed = departures.observed
    errors = departures.choices.errors
    if errors is None or not setup.method.learns_errors:
        observed, errors = _with_supported_errors(setup, departures, weights, radii)
        departures = departures_of(observed, departures.background, departures.choices)

    norms = bounds.norms(observed.residual(analysed))
    if observed.function is not None:
        return Attribution(departures, bounds, diverged=norms > bounds.upper)

    diverged = np.zeros(len(bounds), dtype=bool)
    model = replace(errors.model, taper=taper_of(setup, observed, radii))
    safeguard = model.with_background(*weights, stationary=False)
    order = errors.rows.order
    broken = np.flatnonzero(norms > bounds.upper)
    # Among many broken regions, one will favour the errors by chance (Bonferroni).
    needed_gain = _CLEARLY_LIKELIER + np.log(max(len(broken), 1))
    for region in broken:
        rows = order[(bounds.region[order] == region) & (errors.weight[order] >= LEAST_WEIGHT)]
        if not len(rows):
            continue
        block = Block(errors.rows, rows[spread_indices(len(rows), LARGE_BLOCK)], model)
        S, R = _covariances(block, model, errors.added_variance)
        C = block.covariance(safeguard, *BACKGROUND_SHAPES)
        d = block.rows.innovation
        by_errors = _best_log_likelihood(d, S, np.diag(R.diagonal()))
        by_divergence = _best_log_likelihood(d, S, C)
        diverged[region] = by_errors - by_divergence <= needed_gain

    upper = np.where(diverged, bounds.upper, np.maximum(bounds.upper, norms * (1 + 1e-9)))
    return Attribution(departures, replace(bounds, upper=upper), diverged)


def _with_supported_errors(
    setup: Setup, departures: Departures, weights: CovarianceWeights, radii: Radii
) -> tuple[ObservedPrior, ErrorModel]:
    """Fit the model for a filter that keeps the stated errors. Return the observations under the fitted ones.

    No row is rejected, since the filter has used them all, and no error is lowered.
    """
    observed = departures.observed
    network = observed.network
    survey = Survey(setup, observed)
    errors, _ = fitted_model(
        setup, observed, departures.background, radii, survey, ModelMemory(), with_bias=False
    )
    if network.observer.whiten.correlated:
        return observed, errors
    if observed.function is not None or _divergence_explains_as_well(errors, weights):
        errors = replace(errors, model=errors.model.with_stated_errors())
    variance = errors.model.error_variance(errors.rows.channel, errors.rows.stated_std) / errors.weight
    error_std = network.error_std.copy()
    error_std[network.used] = np.maximum(np.sqrt(variance), error_std[network.used])
    return observed.with_errors(error_std), errors


def _divergence_explains_as_well(errors: ErrorModel, weights: CovarianceWeights) -> bool:
    """Return whether a diverged filter under the stated errors is about as likely as the fitted errors.

    A few observations cannot tell the two apart, and the fit may then have settled on either.
    """
    stated = errors.model.with_stated_errors()
    safeguard = errors.model.with_background(*weights, stationary=False)
    gain = 0.0
    is_small = len(errors.rows) <= FITTED_ROWS
    for index in compact_blocks(errors.rows) if is_small else sampled_blocks(errors.rows):
        block = Block(errors.rows, index, errors.model)
        d = block.rows.innovation
        C = block.covariance(safeguard, *BACKGROUND_SHAPES)
        S_fitted, _ = _covariances(block, errors.model, errors.added_variance)
        S_stated, _ = _covariances(block, stated, errors.added_variance)
        gain += _best_log_likelihood(d, S_fitted, C) - _best_log_likelihood(d, S_stated, C)
    return gain <= _CLEARLY_LIKELIER


def _covariances(
    block: Block, model: InnovationModel, added_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a block's S and R, with the variance that is added to each of all the rows."""
    R = block.covariance(model, *OBSERVATION_SHAPES) + np.diag(added_variance[block.index])
    return R + block.covariance(model, *BACKGROUND_SHAPES), R


def _best_log_likelihood(d: np.ndarray, S: np.ndarray, K: np.ndarray) -> float:
    """Return the log likelihood of d under S + t K at the best t >= 0, without its constant."""
    S = S + 1e-10 * np.diag(S.diagonal())  # so that round-off cannot make it indefinite
    # In these coordinates S is the identity and K is diagonal.
    eigenvalues, vectors = linalg.eigh(K, S, check_finite=False)
    eigenvalues = np.maximum(eigenvalues, 0.0)
    squares = np.square(d @ vectors)
    variances = 1 + _EXCESS[:, None] * eigenvalues / (eigenvalues.mean() or 1.0)
    log_likelihood = -(np.log(variances) + squares / variances).sum(axis=1) / 2
    return float(log_likelihood.max() - np.linalg.slogdet(S).logabsdet / 2)


def under_own_errors(
    result: NudgingResult,
    first: ResidualBounds,
    own: ObservedPrior,
    supported: ObservedPrior,
    analysed: np.ndarray,
) -> NudgingResult:
    """Return the result in terms of the filter's `own` errors, under which the residual is reported.

    The safeguard worked under the larger, `supported` errors, where the same residual has a smaller norm. So
    each squared bound is raised by the difference of the squared norms. A region counts as widened if it
    holds now, but breaks its `first` bound: the one from before `attribute`.
    """
    bounds = result.bounds
    residual = own.residual(analysed)
    accounted_for = bounds.total(residual**2 - supported.residual(analysed) ** 2)
    upper = np.sqrt(bounds.upper**2 + np.maximum(accounted_for, 0.0)) + own.rounding_slack()
    norms = bounds.norms(residual)
    widened = (norms > first.upper) & (norms <= upper)
    return replace(result, bounds=replace(bounds, upper=upper), regions_widened=int(widened.sum()))
