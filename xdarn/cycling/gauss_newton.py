"""The Gauss-Newton steps of the iterative ensemble Kalman smoother, global or localised.

The unknowns are the ETKF's weights w, (n,), and matrix T, (n, n), which update the n prior members::

    mean += w @ X',    X' <- T @ X'        (X' holds the anomalies, one member a row)

Forecasting the updated members gives, for p observations, the anomalies Y = R^-1/2 H X'^T / sqrt(n - 1),
(p, n), and the innovation d = R^-1/2 (y - H mean), (p,). A step refers these back to the prior members::

    Y0 = Y T^-1,    d0 = d + sqrt(n - 1) Y0 w

and takes the ETKF's solution for Y0 and d0 as the next w and T. Both classes are updates: calling one applies
the current w and T to a block of prior anomalies.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from xdarn.analysis.departures import Departures, Nearby
from xdarn.analysis.update import Transform, Update
from xdarn.core.transform import etkf
from xdarn.state.columns import Columns


class GlobalGaussNewton(Update):
    """One w and T for the whole state."""

    def __init__(self) -> None:
        self._transform: Transform | None = None

    def step(self, departures: Departures) -> None:
        """Take one step, given the departures of the forecast from the current w and T."""
        Y = departures.anomalies
        d = departures.innovation
        if self._transform is not None:  # at first w = 0 and T = I, so that Y0 = Y and d0 = d
            members = Y.shape[1]
            Y = np.linalg.solve(self._transform.matrix, Y.T).T
            d = d + math.sqrt(members - 1) * (Y @ self._transform.weights)
        weights, matrix = etkf(Y, d)
        self._transform = Transform(weights, matrix)

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._transform is not None
        return self._transform(columns, anomalies)


class LocalGaussNewton(Update):
    """A w and T for each grid column, from the observations near it, as in the LETKF.

    `step` only records the departures. A block of columns catches up with the steps when it is next updated.
    """

    def __init__(self) -> None:
        #: For each step, the function that gives its departures near a block of columns.
        self._steps: list[Callable[[Columns], Nearby]] = []

    def step(self, departures: Departures) -> None:
        """Take one step, given the departures of the forecast from the current w and T."""
        self._steps.append(departures.near)

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members, _, column_count = anomalies.shape
        iterate = columns.cached_for(self, lambda: _ColumnIterate(column_count, members))
        for departures_near in self._steps[iterate.steps_taken :]:
            iterate.step(departures_near(columns))

        X = anomalies.transpose(2, 0, 1)  # (column, member, depth)
        increment = (iterate.weights[:, None] @ X)[:, 0].T / math.sqrt(members - 1)

        # T X = X + V (1 / s - 1) V^T X
        V = iterate.eigenvectors
        shrinkage = (1 / iterate.singular_values - 1)[:, :, None]
        change = V @ (shrinkage * (V.swapaxes(1, 2) @ X))
        return increment, anomalies + change.transpose(1, 2, 0)


class _ColumnIterate:
    """The current w and T of each column in a block. T is held through its inverse, V diag(s) V^T."""

    def __init__(self, columns: int, members: int) -> None:
        self.steps_taken = 0
        self.weights = np.zeros((columns, members))  # sqrt(n - 1) w
        self.singular_values = np.ones((columns, members))  # s
        self.eigenvectors = np.tile(np.eye(members), (columns, 1, 1))  # V

    def step(self, nearby: Nearby) -> None:
        """Take one step in every column. The arrays below are stacks of matrices, one for each column."""
        every_column = np.ones(len(self.weights), dtype=bool)
        for columns, observations, taper in nearby.taper.blocks(every_column):
            # Localisation divides R by the taper, which multiplies Y and d by its square root.
            root_taper = np.sqrt(taper)[:, :, None]
            Y = root_taper * nearby.anomalies[observations]  # (column, p, n)
            d = root_taper * nearby.innovation[observations, None]  # (column, p, 1)

            V = self.eigenvectors[columns]
            T_inverse = V * self.singular_values[columns, None] @ V.swapaxes(1, 2)
            Y0 = Y @ T_inverse
            d0 = d + Y0 @ self.weights[columns, :, None]

            # With the Hessian I + Y0^T Y0 = V diag(s^2) V^T, the new weights are V diag(s^-2) V^T Y0^T d0.
            eigenvalues, V = np.linalg.eigh(Y0.swapaxes(1, 2) @ Y0)
            s_squared = 1 + eigenvalues.clip(0)
            coefficients = d0.swapaxes(1, 2) @ Y0 @ V / s_squared[:, None]
            self.weights[columns] = (coefficients @ V.swapaxes(1, 2))[:, 0]
            self.eigenvectors[columns] = V
            self.singular_values[columns] = np.sqrt(s_squared)
        self.steps_taken += 1
