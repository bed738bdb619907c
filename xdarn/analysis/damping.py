"""Damping each variable's increment, and its change of spread, by a factor from 0 to 1."""

from __future__ import annotations

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.analysis.setup import Setup
from xdarn.analysis.survey import Survey
from xdarn.estimation.damping import Slope, regression_sums
from xdarn.estimation.memory import ModelMemory
from xdarn.state.support import spread_indices

# Each value that is sampled costs an inverse of n by n. Within these limits, a variable gets this much work.
_FEWEST_VALUES = 20
_MOST_VALUES = 400
_WORK = 2e7


def estimate_damping(setup: Setup, departures: Departures, survey: Survey, memory: ModelMemory) -> None:
    """Add to the `memory` what leaving out each member says of every updated variable's increments."""
    Y = departures.anomalies
    members = Y.shape[1]
    if members < 3:  # one member has no covariance with which to analyse the other
        return
    wanted = int(np.clip(_WORK / members**3, _FEWEST_VALUES, _MOST_VALUES))

    for name in setup.space.updated_variables:
        if name in setup.method.parameters:
            continue
        values = survey.values_of(name)
        values = values[survey.as_updated.anomalies[values].any(axis=1)]
        if not len(values):
            continue
        sample = survey.as_updated.take(values[spread_indices(len(values), wanted)])

        if departures.localisation is None:
            G = G_noise = (Y.T @ Y)[None]
        else:
            G = np.zeros((len(sample.points), members, members))
            G_noise = np.zeros_like(G)
            nearby, neighbours = departures.localisation.near(sample.points)
            for columns, sources, taper in neighbours.blocks(np.ones(len(G), dtype=bool)):
                near_Y = Y[nearby[sources]]
                tapered = taper[:, :, None] * near_Y
                G[columns] = tapered.mT @ near_Y
                G_noise[columns] = tapered.mT @ tapered

        covariance, variance = regression_sums(G, G_noise, sample.anomalies)
        prior_variance = np.square(sample.anomalies).sum()
        earlier = memory.slopes.get(name, Slope(name))
        memory.slopes[name] = Slope(
            name,
            earlier.error_times_increment + float(covariance.sum() / prior_variance),
            earlier.increment_squared + float(variance.sum() / prior_variance),
        )
