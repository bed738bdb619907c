"""The global (unlocalised) ensemble updates, as weights on the members.

With p observations and n members, and X' the anomalies,

    Y = R^-1/2 H X' / sqrt(n - 1)    (p, n)
    d = R^-1/2 (y - mean H x)        (p,)

Small arrays are multiplied by `dot`, which has less overhead than `@`.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from xdarn.core.fallback import vectorised
from xdarn.core.svd import thin_svd

# Forming Y^T Y squares the condition number. Past this eigenvalue the SVD of Y is used, to keep the digits.
_LARGEST_SAFE_EIGENVALUE = 1e5
# Past this eigenvalue, round-off in a transform would shift the ensemble's mean.
_RECENTRE_EIGENVALUE = 1e12
# Up to this many members, some twenty matrix products take less time than one decomposition. They are about
# 2.5 times as fast at 10 to 20 members, and 1.8 times at 40.
_MAX_NEWTON_SCHULZ_MEMBERS = 48


class EnsembleSpace:
    """The decomposition Y^T Y = V diag(values) V^T, from which every global filter takes its weights."""

    def __init__(self, Y: np.ndarray) -> None:
        self._Y = Y
        self._scale = 1 / math.sqrt(Y.shape[1] - 1)
        self._values, self._V, failed = lapack.dsyevd(Y.T.dot(Y).T, overwrite_a=True)

        # Y V, if the SVD was needed. The values then descend, and V may have fewer than n columns.
        self._YV: np.ndarray | None = None
        if failed or not self._values[-1] < _LARGEST_SAFE_EIGENVALUE:
            U, singular_values, Vt = thin_svd(Y)
            self._values = singular_values**2
            self._V = Vt.T
            self._YV = U * singular_values

    @property
    def largest(self) -> float:
        """The largest eigenvalue of R^-1/2 H P H^T R^-T/2: tau_max in the paper on residual nudging."""
        return float(self._values[-1 if self._YV is None else 0])

    def gain(self, innovations: np.ndarray) -> np.ndarray:
        """Return the weights w = (I + Y^T Y)^-1 Y^T d / sqrt(n - 1), for which w X' is the Kalman increment.

        `innovations` is one d, (p,), or several, (k, p).
        """
        projected = self._project(innovations)
        return (projected * (self._scale / (1 + self._values))).dot(self._V.T)

    def _project(self, innovations: np.ndarray) -> np.ndarray:
        """Return d^T Y V."""
        if self._YV is None:
            return innovations.dot(self._Y).dot(self._V)
        return innovations @ self._YV

    def square_root(self) -> np.ndarray:
        """Return the symmetric transform (I + Y^T Y)^-1/2 of Wang, Bishop and Julier (2004)."""
        shrink = (1 + self._values) ** -0.5
        if self._YV is None:
            return (self._V * shrink).dot(self._V.T)
        return np.eye(len(self._V)) + (self._V * (shrink - 1)) @ self._V.T

    def centred(self, matrix: np.ndarray) -> np.ndarray:
        """Return a transform, corrected if the spread is so large that its round-off would shift the mean."""
        if self.largest > _RECENTRE_EIGENVALUE:
            return matrix - matrix.mean(axis=0)
        return matrix


def etkf(Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ETKF's weights for the mean, (n,), and its transform for the anomalies, (n, n)."""
    # vdot(Y, Y) is the trace of Y^T Y, which bounds its eigenvalues.
    if Y.shape[1] <= _MAX_NEWTON_SCHULZ_MEMBERS and np.vdot(Y, Y) < _LARGEST_SAFE_EIGENVALUE:
        return _etkf_by_newton_schulz(np.ascontiguousarray(Y), np.ascontiguousarray(d))
    return _etkf_by_eigenvectors(Y, d)


def _etkf_by_eigenvectors(Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    space = EnsembleSpace(Y)
    return space.gain(d), space.centred(space.square_root())


# The iteration is a compiled kernel. Where that is not in use, the eigenvectors serve.
_etkf_by_newton_schulz = vectorised("loops.etkf")(_etkf_by_eigenvectors)


def random_rotation(members: int, rng: np.random.Generator) -> np.ndarray:
    """Return a uniformly random orthogonal matrix that keeps the ensemble's mean and covariance."""
    # A random rotation of all the axes but the first. The signs make it uniform.
    q, r = np.linalg.qr(rng.standard_normal((members - 1, members - 1)))
    rotation = np.eye(members)
    rotation[1:, 1:] = q * np.sign(np.diagonal(r))

    # The Householder reflection that swaps the first axis with the direction of the mean.
    v = np.full(members, -(members**-0.5))
    v[0] += 1
    reflection = np.eye(members) - np.outer(v, v * (2 / (v @ v)))
    return reflection @ rotation @ reflection
