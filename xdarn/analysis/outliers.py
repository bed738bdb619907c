"""Judging observations by their departures from the background."""

from __future__ import annotations

import numpy as np

from xdarn.operators.network import BoundNetwork

# A median departure of this many standard deviations is no weather, and no lost filter either.
ABSURD = 20.0
# Nor is a single one of this many: it is a fill value or a slip taken for data.
IMPOSSIBLE = 100.0


def outliers(
    network: BoundNetwork,
    values: np.ndarray,
    background: np.ndarray,
    variance: np.ndarray,
    threshold: float,
    *,
    climate: bool,
) -> tuple[np.ndarray, list[str]]:
    """Which rows are gross errors, and what to tell the user.

    A gross error is far from the background and, where there is a climatology, from that too: a lost filter
    is far from every observation, but its observations are still ordinary weather.
    """
    error = network.error_std**2
    far = np.zeros(len(values), dtype=bool)
    far[network.used] = ((values - background) ** 2 > threshold**2 * (variance + error))[network.used]
    if climate and far.any():
        mean, spread = _climate(network)
        far &= ~((values - mean) ** 2 <= threshold**2 * (spread + error))
        far &= (values - background) ** 2 > threshold**2 * (variance + spread + error)
    if far.sum() > max(len(network.used) / 2, 2):
        return np.zeros_like(far), [
            "most observations fail the outlier check, so the background is the likelier fault and none was "
            "rejected; check the units, and that the climatology covers this weather"
        ]
    return far, []


def deviations(
    network: BoundNetwork, values: np.ndarray, background: np.ndarray, variance: np.ndarray, *, climate: bool
) -> np.ndarray:
    """Each used row's departure over the spread and the error; and the climate's spread, if it is absurd."""
    used = network.used
    squared, scale = (values - background)[used] ** 2, (variance + network.error_std**2)[used]
    if climate and (squared > ABSURD**2 * scale).any():
        scale = scale + _climate(network)[1][used]
    return np.sqrt(squared / scale)


def _climate(network: BoundNetwork) -> tuple[np.ndarray, np.ndarray]:
    """The climatology's mean and variance at each row."""

    def make() -> tuple[np.ndarray, np.ndarray]:
        mean, factor = network.support.columns.climatology
        return network.observer(np.nan_to_num(mean[0])), (network.observer(factor[:, 0]) ** 2).sum(axis=0)

    return network.prepared("climate", make)
