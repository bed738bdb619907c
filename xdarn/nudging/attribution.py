"""Before the safeguard acts on its automatic bound: is the background at fault, or the observations?

The safeguard (`ResidualNudging`) puts an upper bound on the residual norm in each *region*, a group of nearby
observations. Where the filter's analysis breaks that bound, the safeguard recomputes the mean.

Whether it should is judged by the model of the innovations d, which gives their covariance S. It first gives
the errors that the data support, so that the bound is not held against an understated R or a gross error. A
region that still breaks its bound has innovations larger than the model's S allows. Two explanations are then
compared by their likelihood:

    the filter has diverged there:      S + t H C H^T,   with the safeguard's own covariance C
    the errors are larger there:        S + t diag(R)

The safeguard acts unless the second is clearly the likelier. Otherwise the bound is raised to the residual,
and the region is reported as *widened*. That tells the user that the observations there are worse than
stated.

Only the diagonal of R enters the second explanation. An error that the observations share over a region looks
just like a diverged filter, and the safeguard must not be talked out of acting by it.

The model is linear, so under a nonlinear H its own error looks like the observations'. It then finds only the
gross errors, and the safeguard acts wherever the other observations break the bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
from xdarn.estimation.sampling import BlockSizes, compact_blocks, sampled_blocks
from xdarn.grids.localisation import Radii
from xdarn.state.support import spread_indices

# The values of t that are tried, in units of the one that would double the variance.
_EXCESS = np.append(0.0, np.geomspace(1e-2, 1e6, 49))
# How much log likelihood it takes to blame the errors. A parameter k standard errors from zero gains k^2 / 2.
_CLEARLY_LIKELIER = (ERROR_SCEPTICISM * SIGNIFICANCE) ** 2 / 2
# The fit has only to tell wrong errors from a diverged filter. So it takes smaller blocks than one that the
# analysis rests on, and a fifth of the time.
_SIZES = BlockSizes(fitted_rows=1000, small=125, large=125)
# A larger region is judged by a sample of this many rows.
_MOST_ROWS_OF_A_REGION = 250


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

    is_broken = norms > bounds.upper
    model = replace(errors.model, taper=taper_of(setup, observed, radii))
    gain = _gain_by_larger_errors(replace(errors, model=model), weights, bounds.region, is_broken)
    # Among many broken regions, one will favour the errors by chance (Bonferroni).
    needed_gain = _CLEARLY_LIKELIER + np.log(max(is_broken.sum(), 1))
    diverged = is_broken & (gain <= needed_gain)

    upper = np.where(diverged, bounds.upper, np.maximum(bounds.upper, norms * (1 + 1e-9)))
    return Attribution(departures, replace(bounds, upper=upper), diverged)


def _gain_by_larger_errors(
    errors: ErrorModel, weights: CovarianceWeights, region: np.ndarray, is_broken: np.ndarray
) -> np.ndarray:
    """Return, for each broken region, the log likelihood under larger errors less that under divergence.

    It is infinite for a region that has nothing but gross errors, and for those that are not broken.
    """
    model = errors.model
    safeguard = model.with_background(*weights, stationary=False)
    added_variance = errors.added_variance
    order = errors.rows.order
    judged = order[is_broken[region[order]] & (errors.weight[order] >= LEAST_WEIGHT)]

    gain = np.full(len(is_broken), np.inf)
    for index in _blocks_of_whole_regions(judged, region):
        block = Block(errors.rows, index, model)
        S, R = _covariances(block, model, added_variance)
        C = block.covariance(safeguard, *BACKGROUND_SHAPES)
        R_diagonal = np.diag(R.diagonal())

        # The regions of one size are judged together, as a stack of small matrices.
        numbers, sizes = np.unique(region[index], return_counts=True)
        for size in np.unique(sizes):
            alike = numbers[sizes == size]
            _, region_by_region = np.nonzero(region[index] == alike[:, None])
            rows = region_by_region.reshape(len(alike), size)
            within = (rows[:, :, None], rows[:, None, :])
            d = block.rows.innovation[rows]
            explanations = np.stack([R_diagonal[within], C[within]])
            by_errors, by_divergence = _best_log_likelihood(d, S[within], explanations)
            gain[alike] = by_errors - by_divergence
    return gain


def _blocks_of_whole_regions(rows: np.ndarray, region: np.ndarray) -> Iterator[np.ndarray]:
    """Share out the `rows` among blocks of a few regions each, in which they keep their order.

    A block's matrices cost little more than one region's. Of a large region, only a sample is taken.
    """
    by_region = np.argsort(region[rows], kind="stable")
    starts = np.flatnonzero(np.diff(region[rows[by_region]])) + 1
    block: list[int] = []
    for of_region in np.split(by_region, starts):
        sample = of_region[spread_indices(len(of_region), _MOST_ROWS_OF_A_REGION)]
        if block and len(block) + len(sample) > _SIZES.small:
            yield rows[np.sort(block)]
            block = []
        block.extend(sample)
    if block:
        yield rows[np.sort(block)]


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
        setup, observed, departures.background, radii, survey, ModelMemory(), with_bias=False, sizes=_SIZES
    )
    # A correlated R is already factorised for the filter, and a model of single rows' variances cannot
    # rescale it without changing the correlations that the user stated. So it stays as it is.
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

    A few observations cannot tell the two apart, and the fit may then have settled on either. Both
    explanations get the divergence term t H C H^T, each with its own best t. They then differ in their errors
    alone, and a filter that has diverged as well does not count against the fitted ones.
    """
    stated = errors.model.with_stated_errors()
    safeguard = errors.model.with_background(*weights, stationary=False)
    added_variance = errors.added_variance
    gain = 0.0
    blocks_of = compact_blocks if len(errors.rows) <= _SIZES.fitted_rows else sampled_blocks
    for index in blocks_of(errors.rows, _SIZES):
        block = Block(errors.rows, index, errors.model)
        d = block.rows.innovation
        C = block.covariance(safeguard, *BACKGROUND_SHAPES)
        S_fitted, _ = _covariances(block, errors.model, added_variance)
        S_stated, _ = _covariances(block, stated, added_variance)
        gain += float(_best_log_likelihood(d, S_fitted, C) - _best_log_likelihood(d, S_stated, C))
    return gain <= _CLEARLY_LIKELIER


def _covariances(
    block: Block, model: InnovationModel, added_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a block's S and R, with the variance that is added to each of all the rows."""
    R = block.covariance(model, *OBSERVATION_SHAPES) + np.diag(added_variance[block.index])
    return R + block.covariance(model, *BACKGROUND_SHAPES), R


def _best_log_likelihood(d: np.ndarray, S: np.ndarray, K: np.ndarray) -> np.ndarray:
    """Return the log likelihood of d under S + t K at the best t >= 0, without its constant.

    d is (..., m), and S and K are (..., m, m): the leading axes run over separate problems, and broadcast.
    """
    S = S * (1 + 1e-10 * np.eye(d.shape[-1]))  # so that round-off cannot make it indefinite
    root = np.linalg.cholesky(S)
    whitening = np.linalg.inv(root)

    # In these coordinates S is the identity and K is diagonal.
    eigenvalues, vectors = np.linalg.eigh(whitening @ K @ whitening.mT)
    eigenvalues = np.maximum(eigenvalues, 0.0)
    squares = np.square(d[..., None, :] @ whitening.mT @ vectors)

    relative = eigenvalues / np.maximum(eigenvalues.mean(axis=-1, keepdims=True), 1e-300)
    variances = 1 + _EXCESS[:, None] * relative[..., None, :]  # (..., t, m)
    log_likelihood = -(np.log(variances) + squares / variances).sum(axis=-1) / 2
    return log_likelihood.max(axis=-1) - np.log(np.linalg.diagonal(root)).sum(axis=-1)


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
