"""The observation error covariance R, as the factor that whitens by it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse


class Whitener:
    """Multiplication by R^-1/2, along the first axis. A diagonal `covariance` counts as none."""

    def __init__(self, error_std: np.ndarray, covariance: np.ndarray | None = None) -> None:
        self.error_std, self._inverse = error_std, 1 / error_std
        self.correlated = covariance is not None and np.count_nonzero(covariance) > len(covariance)
        self._root = linalg.cholesky(covariance, lower=True) if self.correlated else np.empty((0, 0))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.correlated:
            return linalg.solve_triangular(self._root, values, lower=True, check_finite=False)
        return (values.T * self._inverse).T

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """R^-T/2 times a vector."""
        if self.correlated:
            return linalg.solve_triangular(self._root, values, lower=True, trans="T", check_finite=False)
        return values * self._inverse

    def both_sides(self, matrix: Any) -> Any:
        """R^-1/2 M R^-T/2 for a symmetric M, dense or sparse. A sparse one is scaled in place."""
        if not sparse.issparse(matrix):
            return self(self(matrix).T)
        if self.correlated:
            return self.both_sides(matrix.toarray())
        matrix.data *= np.repeat(self._inverse, np.diff(matrix.indptr))
        matrix.data *= self._inverse[matrix.indices]
        return matrix

    def noise(self, rng: np.random.Generator, samples: int, order: np.ndarray) -> np.ndarray:
        """Whitened draws from N(0, R), of shape (p, samples), dealt to the observations in `order`.

        Each observation's own error then depends on its place in `order`, not on how the rows are listed.
        """
        drawn = rng.standard_normal((len(order), samples))
        if self.correlated:
            rows = self._root[order]
            drawn = linalg.cholesky(rows @ rows.T, lower=True) @ drawn
        dealt = drawn[np.argsort(order)]
        return self(dealt) if self.correlated else dealt
