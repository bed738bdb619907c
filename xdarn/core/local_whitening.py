"""An R^-1/2 for correlated errors under which each whitened observation keeps its place."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from xdarn.core.whitening import Whitener


class LocalWhitener(Whitener):
    """Multiplication by a matrix U with U^T U = R^-1, whose row i mixes observation i with its neighbours.

    A local filter can therefore taper the whitened rows by the observations' positions. With the diagonal
    taper W it then uses U^T W U for R^-1, which is exact as the radius grows.
    """

    def __init__(self, error_std: np.ndarray, matrix: sparse.csr_array) -> None:
        super().__init__(error_std)
        self.correlated: Any = True
        self.matrix = matrix

    @classmethod
    def of_covariance(cls, error_std: np.ndarray, covariance: np.ndarray) -> LocalWhitener:
        """Return the whitener of a whole R: the symmetric inverse root of its correlations, after scaling.

        Of all the roots, the symmetric one leaves each whitened row most like the observation itself. Sets
        of rows that are uncorrelated with the rest, such as tracks, are treated one by one.
        """
        count, labels = csgraph.connected_components(sparse.csr_array(covariance != 0), directed=False)
        order = np.argsort(labels, kind="stable")
        roots = []
        for rows in np.split(order, np.searchsorted(labels[order], np.arange(1, count))):
            std = error_std[rows]
            eigenvalues, vectors = linalg.eigh(covariance[np.ix_(rows, rows)] / np.outer(std, std))
            roots.append((vectors / np.sqrt(eigenvalues)) @ vectors.T / std)
        position = np.argsort(order)
        matrix = sparse.csr_array(sparse.block_diag(roots, format="csr"))
        return cls(error_std, matrix[position][:, position])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.matrix @ values

    def transposed(self, values: np.ndarray) -> np.ndarray:
        return values @ self.matrix

    def both_sides(self, matrix: Any) -> Any:
        return self.matrix @ (self.matrix @ matrix).T

    def noise(self, rng: np.random.Generator, samples: int, order: np.ndarray) -> np.ndarray:
        return rng.standard_normal((len(order), samples))[np.argsort(order)]
