"""Before the safeguard acts on its own bound: is it the analysis that is at fault, or the observations?"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from xdarn.analysis.departures import Departures, depart
from xdarn.analysis.leave_one_out import evidence_of, trial_of
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.residual_bounds import NudgingResult, ResidualBounds
from xdarn.analysis.setup import Setup
from xdarn.grids.localisation import Localisation, Radii
from xdarn.nudging.correction import FEW_OBSERVATIONS
from xdarn.validation.errors import supported_errors, surprise
from xdarn.validation.ladder import Ladders

_HAIR = 1 + 1e-9
# Left-out predictions taper R. The redone mean tapers the covariance, which at one radius reaches less far.
_NARROWER = 2**-0.5


def second_opinion(
    setup: Setup,
    departures: Departures,
    analysed: np.ndarray,
    bounds: ResidualBounds,
    weights: tuple[float, float],
    radii: Radii,
) -> tuple[Departures, ResidualBounds, np.ndarray]:
    """The departures under the errors that the data support, the bounds under those, and the regions to redo.

    Those are the regions out of `bounds` in which the hybrid of these `weights` predicts left-out
    observations better than the filter does. In the others the misfit lies with the observations, and the
    bound gives way.
    """
    observed, network = departures.observed, departures.observed.network
    broken = bounds.broken(observed.residual(analysed))
    evidence, trial = evidence_of(
        observed, trial_of(setup, observed, departures.background, departures.choices)
    )
    variance, weight = supported_errors(evidence, trial, Ladders.new(len(setup.observing.kinds)))
    rows = np.flatnonzero(broken[bounds.region] | (len(weight) <= FEW_OBSERVATIONS))
    own, taper = replace(trial, rows=rows), setup.observing.localisation(network, radii)
    narrower = None if taper is None else network.laid_out((taper, _NARROWER), partial(_narrower, taper))
    rival = replace(own.with_errors(variance / weight), weights=weights, localisation=narrower)
    share = broken[bounds.region] * weight / variance
    rival = replace(rival, weights=rival.topped_up(trial.innovation**2 - variance, share, climate=True))
    gain = surprise(own.predict(), variance[rows]) - surprise(rival.predict(), variance[rows])
    better = broken & (bounds.take(rows).total(weight[rows] * gain) > 0)
    observed = observed.with_errors(variance / weight)
    upper = np.where(
        better, bounds.upper, np.maximum(bounds.upper, bounds.norms(observed.residual(analysed)) * _HAIR)
    )
    return depart(observed, departures.background, departures.choices), replace(bounds, upper=upper), better


def _narrower(taper: Localisation) -> Localisation:
    return replace(taper, radius=taper.radius * _NARROWER)


def as_stated(
    verdict: NudgingResult,
    first: ResidualBounds,
    stated: ObservedPrior,
    supported: ObservedPrior,
    analysed: np.ndarray,
) -> NudgingResult:
    """The verdict under the filter's own errors: each bound gains what the larger errors account for."""
    bounds, residual = verdict.bounds, stated.residual(analysed)
    allowed = bounds.total(residual**2 - supported.residual(analysed) ** 2)
    upper = np.sqrt(bounds.upper**2 + np.maximum(allowed, 0.0)) + stated.rounding_slack()
    widened = (bounds.norms(residual) > first.upper) & (bounds.norms(residual) <= upper)
    return replace(verdict, bounds=replace(bounds, upper=upper), regions_widened=int(widened.sum()))
