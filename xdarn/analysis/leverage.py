"""Left-out predictions that a finished analysis shows by itself, so that no other need be made.

An observation whose error variance is r has the leverage a / r on a Kalman analysis of variance a there.
Its residual without it is the analysis residual over 1 - a / r, as for any linear smoother.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.analysis.setup import Setup
from xdarn.operators.network import BoundNetwork

# Past this ratio of background to error variance, 1 - a / r has lost too many digits.
_SHARPEST = 1e3


class Leverage(NamedTuple):
    """For each row that is used, the variance that the finished analysis would have at a leverage of 1."""

    full: np.ndarray

    def left_out(self, values: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return values - (values - mean) / (1 - variance / self.full)


def leverage_of(setup: Setup, departures: Departures) -> Leverage | None:
    """None unless the filter's update is, at every observation, that of the Kalman filter."""
    observed, Y = departures.observed, departures.anomalies
    if not setup.method.is_kalman or departures.choices.hybrid_weight or observed.function is not None:
        return None
    network = observed.network

    def make() -> Leverage | None:
        whiten = network.observer.whiten
        if whiten.correlated or network.support.any_frozen:
            return None
        if departures.localisation is not None and not network.laid_out("on", lambda: _on_columns(network)):
            return None
        return Leverage(setup.method.relax.inflation * whiten.error_std**2)

    blunt = np.vdot(Y, Y) < _SHARPEST or np.vecdot(Y, Y).max() < _SHARPEST  # the first is quicker
    return network.prepared("leverage", make) if blunt else None


def _on_columns(network: BoundNetwork) -> bool:
    """Whether every row reads only values at its own position, which one local analysis updates."""
    rows, read = network.operator.nonzero()
    own, theirs = network.points.take(rows), network.support.columns.points.take(read)
    if own.level is None or theirs.level is None:
        return own.level is theirs.level and np.array_equal(own.xyz, theirs.xyz)
    return np.array_equal(own.level, theirs.level, equal_nan=True) and np.array_equal(own.xyz, theirs.xyz)
