"""The serial ensemble adjustment Kalman filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xdarn.core.neighbours import Neighbours


@dataclass(frozen=True, eq=False)
class SerialSteps:
    """Each observation's anomalies and innovation as they stood when its turn came."""

    Y: np.ndarray
    d: np.ndarray

    def take(self, index: np.ndarray) -> SerialSteps:
        """The steps at `index`, which must ascend."""
        return SerialSteps(self.Y[index], self.d[index])


def serial_observations(neighbours: Neighbours | None, Y: np.ndarray, d: np.ndarray) -> SerialSteps:
    """Pass through the observations in order."""
    Y, d = Y.copy(), d.copy()
    taper = np.ones((len(d), len(d))) if neighbours is None else neighbours._taper.toarray()
    for j in range(len(d)):
        total = 1 + Y[j] @ Y[j]
        c = taper[j + 1 :, j] * (Y[j + 1 :] @ Y[j])
        d[j + 1 :] -= c * d[j] / total
        Y[j + 1 :] -= np.outer(c, Y[j]) / (total + np.sqrt(total))
    return SerialSteps(Y, d)


def serial_update(
    neighbours: Neighbours | None, anomalies: np.ndarray, steps: SerialSteps
) -> tuple[np.ndarray, np.ndarray]:
    """The increment of the mean and the new anomalies."""
    new, increment = anomalies.copy(), np.zeros(anomalies.shape[1:])
    taper = np.ones((1, len(steps.d))) if neighbours is None else neighbours._taper.toarray()
    for j, y in enumerate(steps.Y):
        total = 1 + y @ y
        c = taper[:, j] * np.tensordot(y, new, 1)
        increment += c * steps.d[j] / total
        new -= y[:, None, None] * c / (total + np.sqrt(total))
    return increment / np.sqrt(len(new) - 1), new
