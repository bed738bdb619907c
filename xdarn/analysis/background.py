"""The background in observation space: the prior ensemble, inflated, with H applied to it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xdarn.analysis.observed import ObservedPrior
from xdarn.core.members import sum_of_squares

if TYPE_CHECKING:
    from xdarn.analysis.stages import PriorInflation


class Background(NamedTuple):
    """The inflated prior of n members at every row of the observations, used or not."""

    stencil: np.ndarray  # the inflated anomalies X' of the k state values that H reads, (n, 1, k)
    anomalies: np.ndarray  # H X' / sqrt(n - 1), of shape (n, rows)
    mean: np.ndarray  # the mean of H x
    of_mean: np.ndarray  # H of the mean, which differs only if H is nonlinear
    variance: np.ndarray  # of H x
    forecast_variance: np.ndarray  # the same before inflation

    def diagnostics(self, observed: ObservedPrior, innovation: np.ndarray | None = None) -> dict[str, object]:
        """Return the background's diagnostics. The whitened `innovation`, if at hand, saves some work."""
        network = observed.network
        if innovation is not None and self.of_mean is self.mean:
            residual = innovation
        else:
            residual = network.observer.residual(observed.values, self.of_mean)
        return {
            "background": self.of_mean,
            "background_spread": np.sqrt(self.variance),
            "forecast_spread": np.sqrt(self.forecast_variance),
            "status": network.status,
            "observations_used": len(residual),
            "residual_norm_background": norm(residual),
        }


def norm(vector: np.ndarray) -> float:
    """Return the Euclidean norm, or NaN for an empty vector."""
    return math.sqrt(vector.dot(vector)) if len(vector) else math.nan


def background_of(
    observed: ObservedPrior, inflate: PriorInflation, forecast_variance: np.ndarray | None = None
) -> Background:
    """Inflate the stencil and apply H. `forecast_variance` is the one before inflation, if already known."""
    observer = observed.network.observer
    stencil_mean, uninflated, _ = observed.moments
    inflated = _inflated_stencil(observed, inflate)

    root = math.sqrt(max(len(inflated) - 1, 1))
    anomalies = observer(inflated[:, 0]) / root
    variance = sum_of_squares(anomalies)
    mean = observer(stencil_mean[0])
    if observed.function is None:
        of_mean = mean
    else:
        of_mean = observer(observed.stencil_for_mean(observed.prior.state)[0])

    if forecast_variance is None:
        if inflate.factor and not observed.network.support.any_frozen:
            forecast_variance = variance / inflate.factor
        elif inflated is uninflated:
            forecast_variance = variance
        else:
            forecast_variance = sum_of_squares(observer(uninflated[:, 0]) / root)

    return Background(
        stencil=inflated,
        anomalies=anomalies,
        mean=mean,
        of_mean=of_mean,
        variance=variance,
        forecast_variance=forecast_variance,
    )


def _inflated_stencil(observed: ObservedPrior, inflate: PriorInflation) -> np.ndarray:
    """Return the stencil's anomalies after inflation, which spares the values that are not updated."""
    support = observed.network.support
    _, anomalies, variance = observed.moments
    inflated = inflate(support.columns, anomalies, variance)
    if support.any_frozen:
        inflated = np.where(support.frozen, anomalies, inflated)

    # The least spread of a transformed parameter is on its transformed scale, and these values are not.
    tiling = observed.scales.tiling
    for name in observed.transformed:
        if name in tiling.parameters:
            inflated = np.where(tiling.holds_variables([name], support.columns), anomalies, inflated)
    return inflated
