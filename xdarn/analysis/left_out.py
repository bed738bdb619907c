"""H of the analysis mean made without each observation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.departures import Choices, Departures
from xdarn.analysis.observed import Observed
from xdarn.analysis.setup import Setup
from xdarn.analysis.verdict import Verdict
from xdarn.grids.localisation import Radii
from xdarn.validation import groups
from xdarn.validation.errors import Evidence
from xdarn.validation.left_out import Trial, each_alone

# Each prediction costs a local analysis. So they may cost as much as the filter's update, or be this many.
_AFFORDED = 2000
# So many are enough to judge a setting by.
_JUDGES = 1000
# To judge every row by every other costs the square of their density. So no more bear witness than the state
# has columns, or than this.
_WITNESSES = 10_000


def trial_of(setup: Setup, observed: Observed, background: Background, choices: Choices) -> Trial:
    """The analysis as it stands, each row to be left out alone."""
    network = observed.network
    used, every = network.observer.used, np.arange(len(network.used))
    return Trial(
        network,
        background.anomalies.T[used],
        network.observed_climatology if setup.space.climatology else None,
        background.mean[used],
        (observed.values - background.mean)[used],
        network.observer.whiten,
        None if network.observer.whiten.correlated else setup.observing.localisation(network, choices.radii),
        every,
        every,
        setup.method.weights(choices.hybrid_weight),
    )


def evidence_of(observed: Observed, trial: Trial) -> tuple[Evidence, Trial]:
    """What is fixed about the used rows, and the `trial` with those that share errors left out together."""
    network, observing = observed.network, observed.observing

    def make() -> Evidence:
        points = network.points if observing.placed else None
        kind = network.variable[network.used] % len(observing.kinds)
        return Evidence(network.error_std[network.used] ** 2, kind, groups.places(points, len(kind)), points)

    evidence = network.prepared("evidence", make)
    together = groups.sharing_errors(evidence.place, observing.platform[observed.rows[network.used]])
    pick = partial(groups.representatives, evidence.place, evidence.kind, trial.innovation)
    most = max(_WITNESSES, observed.scales.tiling.columns)
    witnesses = pick(most) if len(together) > most else None
    return evidence, replace(trial, groups=together, rows=pick(_JUDGES), witnesses=witnesses)


def predicted_without(setup: Setup, departures: Departures, verdict: Verdict | None) -> np.ndarray:
    """For each row that is used; NaN for those beyond what is afforded."""
    observed, method = departures.observed, setup.method
    network, weights = observed.network, method.weights(departures.choices.hybrid_weight)
    if verdict is not None and 0 < (gamma := float(verdict.gamma[0])) < np.inf:  # the paper's filter scales R
        weights = weights[0] / gamma, weights[1] / gamma
    whiten, values = network.observer.whiten, observed.values[network.observer.used]
    few = len(values) <= _AFFORDED and not weights[1]
    if not whiten.correlated and (few or departures.localisation is None):
        Y = departures.anomalies if weights[0] == 1 else math.sqrt(weights[0]) * departures.anomalies
        if weights[1]:
            Y = np.concatenate([Y, math.sqrt(weights[1]) * whiten(network.observed_climatology())], axis=1)
        if (residual := each_alone(network, departures.localisation, Y, departures.innovation)) is not None:
            return values - residual * whiten.error_std
    trial = replace(trial_of(setup, observed, departures.background, departures.choices), weights=weights)
    most = max(_AFFORDED, int(method.effort * setup.space.tiling.columns))
    return _afforded(observed, trial, most)


def with_redone(
    setup: Setup, departures: Departures, verdict: Verdict, weights: tuple[float, float], radii: Radii
) -> Verdict:
    """The verdict with the predictions of the safeguard's hybrid, in the regions whose mean it redid."""
    gamma = verdict.gamma[verdict.bounds.region]
    rows = np.flatnonzero(gamma > 0)
    if not setup.scored or not len(rows):
        return verdict
    trial = trial_of(setup, departures.observed, departures.background, Choices(radii))
    if trial.errors.correlated:  # there is then one region
        weights = weights[0] / gamma[0], weights[1] / gamma[0]
    else:
        trial = trial.with_errors(trial.errors.error_std**2 * np.where(gamma > 0, gamma, 1.0))
    predicted = _afforded(departures.observed, replace(trial, weights=weights, rows=rows), _AFFORDED)
    return replace(verdict, redone=(rows, predicted))


def _afforded(observed: Observed, trial: Trial, most: int) -> np.ndarray:
    """The predictions of the trial's rows. If each is a local analysis, all but `most` are left NaN."""
    network, rows = observed.network, trial.rows
    values, some = observed.values[network.used[rows]], np.arange(len(rows))
    if trial.localisation is not None and len(rows) > most:
        place = groups.places(network.points.take(rows), len(rows))
        some = groups.representatives(place, network.variable[network.used[rows]], values, most)
    predicted = np.full(len(rows), np.nan)
    predicted[some] = values[some] - replace(trial, rows=rows[some]).predict(variance=False).residual
    return predicted
