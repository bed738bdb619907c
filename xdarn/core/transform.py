"""The global ensemble updates, as weights on the members.

Throughout, `Y` is R^-1/2 H X' / sqrt(n - 1), of shape (p, n), and `d` is R^-1/2 (y - mean Hx).
Small arrays are multiplied by `dot`, which starts sooner than `@`.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from xdarn.core.fallback import vectorised

# Forming Y^T Y squares the condition number; past this eigenvalue the SVD of Y keeps the digits.
_WELL_CONDITIONED = 1e5
# Up to this many members, some twenty matrix products take less time than one decomposition.
_FEW = 48


class EnsembleSpace:
    """The eigen-decomposition of Y^T Y, from which every global filter takes its weights."""

    def __init__(self, Y: np.ndarray) -> None:
        self._Y = Y
        self._scale = 1 / math.sqrt(Y.shape[1] - 1)
        self._left: np.ndarray | None = None
        self._values, self._vectors, failed = lapack.dsyevd(Y.T.dot(Y).T, overwrite_a=True)
        if failed or not self._values[-1] < _WELL_CONDITIONED:
            left, singular, right = np.linalg.svd(Y, full_matrices=False)
            self._values, self._vectors, self._left = singular**2, right.T, left * singular

    @property
    def largest(self) -> float:
        """The paper's tau_max, the largest eigenvalue of R^-1/2 H P H^T R^-T/2."""
        return float(self._values[-1 if self._left is None else 0])

    def gain(self, innovations: np.ndarray) -> np.ndarray:
        """Weights w such that w X' is the Kalman gain times an innovation; (p,) or (k, p) in."""
        projected = (
            innovations.dot(self._Y).dot(self._vectors) if self._left is None else innovations @ self._left
        )
        return (projected * (self._scale / (1 + self._values))).dot(self._vectors.T)

    def square_root(self) -> np.ndarray:
        """The symmetric transform (I + Y^T Y)^-1/2 of Wang, Bishop and Julier (2004)."""
        shrink = (1 + self._values) ** -0.5
        if self._left is None:
            return (self._vectors * shrink).dot(self._vectors.T)
        return np.eye(len(self._vectors)) + (self._vectors * (shrink - 1)) @ self._vectors.T

    def centred(self, matrix: np.ndarray) -> np.ndarray:
        """A transform less the round-off of a spread so large that it would shift the mean."""
        return matrix - matrix.mean(axis=0) if self.largest > 1e12 else matrix


def etkf(Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ETKF's weights for the mean, and its matrix for the anomalies."""
    if Y.shape[1] <= _FEW and np.vdot(Y, Y) < _WELL_CONDITIONED:
        return _by_products(np.ascontiguousarray(Y), np.ascontiguousarray(d))
    return _by_eigenvectors(Y, d)


def _by_eigenvectors(Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    space = EnsembleSpace(Y)
    return space.gain(d), space.centred(space.square_root())


_by_products = vectorised("loops.etkf")(_by_eigenvectors)


def random_rotation(members: int, rng: np.random.Generator) -> np.ndarray:
    """A uniformly random orthogonal matrix that keeps the ensemble's mean and covariance."""
    q, r = np.linalg.qr(rng.standard_normal((members - 1, members - 1)))
    inner = np.eye(members)
    inner[1:, 1:] = q * np.sign(np.diagonal(r))
    # The Householder reflection that swaps the first axis with the direction of the mean.
    v = np.full(members, -(members**-0.5))
    v[0] += 1
    reflection = np.eye(members) - np.outer(v, v * (2 / (v @ v)))
    return reflection @ inner @ reflection
