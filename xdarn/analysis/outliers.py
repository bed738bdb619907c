"""The background check: judging observations by the size of their innovations."""

from __future__ import annotations

import numpy as np

from xdarn.operators.network import BoundNetwork

# A median innovation of this many standard deviations is neither weather nor a diverged filter.
ABSURD = 20.0
# A single one of this many is a fill value or a slip of the pen that was taken for data.
IMPOSSIBLE = 100.0


def find_outliers(
    network: BoundNetwork,
    values: np.ndarray,
    background: np.ndarray,
    variance: np.ndarray,
    threshold: float,
    *,
    has_climatology: bool,
) -> tuple[np.ndarray, list[str]]:
    """Return which rows are gross errors, and any warning for the user.

    `background` and `variance` are the mean and variance of H x. A gross error lies `threshold` standard
    deviations from the background and, if there is a climatology, from that too: a diverged filter is far
    from every observation, but those observations are still ordinary weather.
    """
    used = network.used
    error_variance = network.error_std**2
    squared_innovation = (values - background) ** 2

    rejected = np.zeros(len(values), dtype=bool)
    rejected[used] = (squared_innovation > threshold**2 * (variance + error_variance))[used]
    if has_climatology and rejected.any():
        climate_mean, climate_variance = _observed_climate(network)
        ordinary_weather = (values - climate_mean) ** 2 <= threshold**2 * (climate_variance + error_variance)
        rejected &= ~ordinary_weather
        rejected &= squared_innovation > threshold**2 * (variance + climate_variance + error_variance)

    if rejected.sum() > max(len(used) / 2, 2):
        return np.zeros_like(rejected), [
            "most observations fail the outlier check, so the background is the likelier fault and none was "
            "rejected; check the units, and that the climatology covers this weather"
        ]
    return rejected, []


def normalised_innovations(
    network: BoundNetwork,
    values: np.ndarray,
    background: np.ndarray,
    variance: np.ndarray,
    *,
    has_climatology: bool,
) -> np.ndarray:
    """Return |y - H x| of each used row, in standard deviations of background and error together.

    If any is absurd, the climatology's variance is counted too, so that a diverged filter raises no alarm.
    """
    used = network.used
    squared_innovation = (values - background)[used] ** 2
    expected = (variance + network.error_std**2)[used]
    if has_climatology and (squared_innovation > ABSURD**2 * expected).any():
        _, climate_variance = _observed_climate(network)
        expected = expected + climate_variance[used]
    return np.sqrt(squared_innovation / expected)


def _observed_climate(network: BoundNetwork) -> tuple[np.ndarray, np.ndarray]:
    """Return the climatology's mean and variance of H x at each row."""

    def compute() -> tuple[np.ndarray, np.ndarray]:
        mean, factor = network.support.columns.climatology
        observed_mean = network.observer(np.nan_to_num(mean[0]))
        observed_factor = network.observer(factor[:, 0])
        return observed_mean, (observed_factor**2).sum(axis=0)

    return network.cached("climate", compute)
