"""Gauss-Newton steps in the weights of the members, for all columns at once or for each on its own."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from xdarn.analysis.departures import Departures, Nearby
from xdarn.analysis.update import Transform, Update
from xdarn.core.transform import etkf
from xdarn.state.columns import Columns


class GlobalSteps(Update):
    """The update of the prior members after the steps so far."""

    def __init__(self) -> None:
        self._latest: Transform | None = None

    def step(self, departures: Departures) -> None:
        """Take one more, given the departures of the members that this gives now."""
        Y, d = departures.anomalies, departures.innovation
        if self._latest is not None:
            Y = np.linalg.solve(self._latest.matrix, Y.T).T
            d = d + math.sqrt(Y.shape[1] - 1) * (Y @ self._latest.weights)
        self._latest = Transform(*etkf(Y, d))

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._latest is not None
        return self._latest(columns, anomalies)


class LocalSteps(Update):
    """The same with weights for each column, which catch up with the steps when they are called for."""

    def __init__(self) -> None:
        self._steps: list[Callable[[Columns], Nearby]] = []

    def step(self, departures: Departures) -> None:
        """Take one more, given the departures of the members that this gives now."""
        self._steps.append(departures.near)

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members, _, count = anomalies.shape
        weights = columns.kept(self, lambda: _Weights(count, members))
        for near in self._steps[weights.steps :]:
            weights.step(near(columns))
        X, V = anomalies.transpose(2, 0, 1), weights.vectors
        increment = (weights.mean[:, None] @ X)[:, 0].T / math.sqrt(members - 1)
        shrunk = V @ ((1 / weights.stretch - 1)[:, :, None] * (V.swapaxes(1, 2) @ X))
        return increment, anomalies + shrunk.transpose(1, 2, 0)


class _Weights:
    """Each column's w, times sqrt(n - 1); and its T^-1, as `vectors` and the `stretch` along each."""

    def __init__(self, columns: int, members: int) -> None:
        self.steps = 0
        self.mean, self.stretch = np.zeros((columns, members)), np.ones((columns, members))
        self.vectors = np.tile(np.eye(members), (columns, 1, 1))

    def step(self, nearby: Nearby) -> None:
        for columns, sources, taper in nearby.taper.blocks(np.ones(len(self.mean), dtype=bool)):
            root, V = np.sqrt(taper)[:, :, None], self.vectors[columns]
            Y = root * nearby.anomalies[sources] @ (V * self.stretch[columns, None] @ V.swapaxes(1, 2))
            d = root * nearby.innovation[sources, None] + Y @ self.mean[columns, :, None]
            values, V = np.linalg.eigh(Y.swapaxes(1, 2) @ Y)
            values = 1 + values.clip(0)
            self.mean[columns] = (d.swapaxes(1, 2) @ Y @ V / values[:, None] @ V.swapaxes(1, 2))[:, 0]
            self.vectors[columns], self.stretch[columns] = V, np.sqrt(values)
        self.steps += 1
