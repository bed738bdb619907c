"""How a coarse grid blurs the stationary covariance C: the observations see H C H^T, and not C itself.

The analysis lives on the grid, so the background can hold no error that is narrower than a cell. With
H C H^T in the model, the likelihood leaves such detail to the observation error, as one of representation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from xdarn.core.points import Points
from xdarn.estimation.places import number_places


@dataclass(frozen=True, eq=False)
class HorizontalInterpolation:
    """The horizontal part of H: the weights by which p observations are made from k grid columns."""

    weights: sparse.csr_array  # (p, k); each row sums to 1
    xyz: np.ndarray  # (k, d): where the columns lie

    @classmethod
    def of(cls, H: sparse.csr_array, values: Points) -> HorizontalInterpolation | None:
        """Return that of an H which reads state `values`; None if every observation lies on a column."""
        if np.diff(H.indptr).max() <= 1:
            return None
        column = number_places(values)
        xyz = np.zeros((column.max() + 1, values.xyz.shape[1]))
        xyz[column] = np.nan_to_num(values.xyz)

        # The weights of a column's levels are added up.
        value_in_column = sparse.csr_array((np.ones(len(column)), (np.arange(len(column)), column)))
        weights = abs(H) @ value_in_column
        if np.diff(weights.indptr).max() <= 1:
            return None
        weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
        return cls(weights, xyz)

    def __getitem__(self, rows: np.ndarray | slice) -> HorizontalInterpolation:
        """Return the interpolation of some observations, with only the columns that they read."""
        weights = self.weights[rows]
        columns, renumbered = np.unique(weights.indices, return_inverse=True)
        shape = (weights.shape[0], len(columns))
        weights = sparse.csr_array((weights.data, renumbered, weights.indptr), shape)
        return HorizontalInterpolation(weights, self.xyz[columns])

    def blurs(self, length: float) -> bool:
        """Return whether interpolation loses about 1% or more of the variance, at this length."""
        return length < 10 * self._typical_distance

    def observed(self, correlation: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return H C H^T, (p, p), for a C that is this function of the distance."""
        return self.weights @ (self.weights @ correlation(self._column_distances)).T

    @cached_property
    def _typical_distance(self) -> float:
        """The root mean square distance from an observation to the columns that it reads."""
        xyz = self.xyz - self.xyz.mean(axis=0)
        # Under the weights, the columns' mean square distance from their mean is E|x|^2 - |E x|^2.
        mean_square = self.weights @ np.square(xyz).sum(axis=1)
        square_of_mean = np.square(self.weights @ xyz).sum(axis=1)
        return float(np.sqrt(max(np.mean(mean_square - square_of_mean), 0.0)))

    @cached_property
    def _column_distances(self) -> np.ndarray:
        return cdist(self.xyz, self.xyz)
