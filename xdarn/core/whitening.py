"""Whitening: multiplying by R^-1/2, after which the observation errors are independent with variance 1."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse


class Whitener:
    """Multiplies by R^-1/2, where R^1/2 is the lower Cholesky factor of the observation error covariance.

    R is `covariance`, or diag(error_std^2) if that is diagonal or not given.
    """

    def __init__(self, error_std: np.ndarray, covariance: np.ndarray | None = None) -> None:
        self.error_std = error_std
        self.correlated = covariance is not None and np.count_nonzero(covariance) > len(covariance)
        self._inverse_std = 1 / error_std
        self._cholesky = linalg.cholesky(covariance, lower=True) if self.correlated else np.empty((0, 0))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return R^-1/2 times `values`, which have the observations along their first axis."""
        if self.correlated:
            return linalg.solve_triangular(self._cholesky, values, lower=True, check_finite=False)
        return (values.T * self._inverse_std).T

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Return R^-T/2 times a vector."""
        if self.correlated:
            return linalg.solve_triangular(self._cholesky, values, lower=True, trans="T", check_finite=False)
        return values * self._inverse_std

    def both_sides(self, matrix: Any) -> Any:
        """Return R^-1/2 M R^-T/2 for a symmetric M. If R is diagonal, a sparse M is scaled in place."""
        if not sparse.issparse(matrix):
            return self(self(matrix).T)
        if self.correlated:
            return self.both_sides(matrix.toarray())

        matrix.data *= np.repeat(self._inverse_std, np.diff(matrix.indptr))  # by row
        matrix.data *= self._inverse_std[matrix.indices]  # by column
        return matrix

    def noise(self, rng: np.random.Generator, samples: int, order: np.ndarray) -> np.ndarray:
        """Return whitened draws from N(0, R), of shape (observations, samples).

        The random numbers go to the observations in `order`. Each observation's error then depends on its
        place in that order, and not on how the rows happen to be listed.
        """
        draws = rng.standard_normal((len(order), samples))
        to_row_order = np.argsort(order)
        if not self.correlated:
            return draws[to_row_order]

        # A Cholesky factor depends on the order of the rows, so R is factorised again in `order`.
        factor = self._cholesky[order]
        errors = linalg.cholesky(factor @ factor.T, lower=True) @ draws
        return self(errors[to_row_order])
