"""Solving (delta A + gamma I) z = d for any gamma, as residual nudging must while it searches for one.

A = R^-1/2 H C H^T R^-T/2 is the background covariance of the p predicted observations, and d the innovation,
both in units of the observation errors. gamma multiplies R, and delta multiplies C in the gain's denominator.
The state's increment is C H^T R^-T/2 z, which leaves the analysis residual d - A z.

With gamma = delta = 1 this is the Kalman update. A smaller gamma trusts the observations more, and shortens
the residual. *Residual nudging* chooses gamma so that the residual's norm lies between a lower and an upper
*bound*. It comes in two forms: `ETKFRN`, the filter of Luo and Hoteit (2013), does so in every analysis, and
the *safeguard* (`ResidualNudging`) only where another filter's analysis has broken a bound.

Only `ETKFRN` has delta other than 1, or gamma below 0. It offers the paper's whole family of gains, in which
delta is a setting, and its setting c can place gamma outside the interval that meets the bounds. A negative
gamma is solved for like any other, but the matrix may then be indefinite, so never by Cholesky.

Once d is known in the eigenvectors of A, the residual's norm for any gamma costs one pass over the
eigenvalues. Nothing is decomposed until it is needed: a gamma known in advance takes one Cholesky solve.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.lapack import dposv

from xdarn.core.svd import thin_svd

# The most observations for which a p-by-p matrix is decomposed.
DENSE_LIMIT = 3000
# Above this many observations, a few dozen products with A usually beat a decomposition.
_KRYLOV_FROM = 400
_FIRST_KRYLOV_STEPS = 24
_MAX_KRYLOV_STEPS = 2048
# A larger Lanczos basis is generated again rather than kept.
_MAX_BASIS_BYTES = 2**28
# The most Lanczos steps spent on estimating the extreme eigenvalues.
_MAX_ESTIMATE_STEPS = 300
# Relative to A. From this gamma up, round-off divided by gamma stays below 1e-10.
_SAFE_GAMMA = 1e-6
_EPSILON = float(np.finfo(float).eps)


class _Modes(NamedTuple):
    """A vector d in the eigenvectors of a positive semi-definite matrix."""

    #: The positive eigenvalues, ascending, and their eigenvectors as columns.
    values: np.ndarray
    vectors: np.ndarray
    #: The coordinates of d in those eigenvectors.
    coordinates: np.ndarray
    #: The squared norm of the rest of d, which lies in the null space.
    null_squared: float

    @classmethod
    def of(cls, values: np.ndarray, vectors: np.ndarray, d: np.ndarray) -> _Modes:
        """Build from ascending eigenvalues. Those that cannot be told from zero join the null space."""
        if len(values):
            first = int(values.searchsorted(_zero_threshold(values[-1], len(d)), "right"))
            values = values[first:]
            vectors = vectors[:, first:]

        coordinates = d @ vectors
        null_squared = 0.0
        if len(values) < len(d):
            null_part = d - vectors @ coordinates
            null_squared = float(null_part @ null_part)
        return cls(values=values, vectors=vectors, coordinates=coordinates, null_squared=null_squared)

    def residual_norm(self, gamma: float, delta: float) -> float:
        """Return |d - A z|. Each mode keeps ((delta - 1) value + gamma) / (delta value + gamma) of itself."""
        numerator = gamma if delta == 1 else (delta - 1) * self.values + gamma
        residual = self.coordinates * numerator / (delta * self.values + gamma)
        return math.sqrt(residual @ residual + self.null_squared)

    def solve(self, gamma: float, delta: float, d: np.ndarray) -> np.ndarray:
        """Return z, as `Spectrum.solve` defines it."""
        z = self.vectors @ (self.coordinates / (delta * self.values + gamma))
        if self.null_squared and abs(gamma) > _SAFE_GAMMA * delta * self.values.max(initial=0.0):
            z += (d - self.vectors @ self.coordinates) / gamma
        return z


class Spectrum(ABC):
    """A positive semi-definite matrix A and a vector d, ready to be solved for any gamma.

    `norm` is |d|, and `scale` is a cheap stand-in for the largest eigenvalue that is not far below it.
    """

    scale: float

    def __init__(self, d: np.ndarray) -> None:
        self._d = d
        self.norm = math.sqrt(d @ d)

    @staticmethod
    def of_matrix(A: Any, d: np.ndarray) -> Spectrum:
        """Return the spectrum of A itself, dense or sparse."""
        if len(d) > _KRYLOV_FROM:
            return _KrylovSpectrum(A, d)
        return _DenseSpectrum(A, d)

    @staticmethod
    def of_factor(Z: np.ndarray, d: np.ndarray) -> Spectrum:
        """Return the spectrum of A = Z Z^T, with Z of shape (p, q). No p-by-p matrix is formed when p > q."""
        if len(Z) > Z.shape[1]:
            return _FactoredSpectrum(Z, d)
        return _DenseSpectrum(Z @ Z.T, d)

    @property
    def smallest(self) -> float:
        """The smallest eigenvalue, 0 if A is singular. Above `DENSE_LIMIT`, an estimate from below."""
        return self._extremes[0]

    @property
    def largest(self) -> float:
        """The largest eigenvalue. Above `DENSE_LIMIT`, an estimate from above."""
        return self._extremes[1]

    def residual_norm(self, gamma: float, delta: float = 1.0) -> float:
        """Return the norm of the analysis residual, |d - A z| for z = solve(gamma, delta)."""
        return self._modes.residual_norm(gamma, delta)

    @abstractmethod
    def solve(self, gamma: float, delta: float = 1.0) -> np.ndarray:
        """Return z = (delta A + gamma I)^-1 d, for which the state's increment is C H^T R^-T/2 z.

        The part of z in A's null space adds nothing to that increment but round-off over gamma, so it is
        omitted when gamma is tiny.
        """

    @cached_property
    def _modes(self) -> _Modes:
        """The decomposition. A subclass that has none overrides `residual_norm` and `_extremes` instead."""
        raise NotImplementedError

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        """The smallest and the largest eigenvalue."""
        values = self._modes.values
        if not len(values):
            return 0.0, 0.0
        singular = len(values) < len(self._d)
        smallest = 0.0 if singular else float(values[0])
        return smallest, float(values[-1])


class _DenseSpectrum(Spectrum):
    """A as a dense matrix."""

    def __init__(self, A: Any, d: np.ndarray) -> None:
        super().__init__(d)
        self._A = _as_dense(A)
        self.scale = float(self._A.trace())

    @cached_property
    def _modes(self) -> _Modes:
        values, vectors = np.linalg.eigh(self._A)
        return _Modes.of(values, vectors, self._d)

    def solve(self, gamma: float, delta: float = 1.0) -> np.ndarray:
        z = _cholesky_solve(self._A, self._d, gamma, delta, self.scale)
        if z is None:
            return self._modes.solve(gamma, delta, self._d)
        return z


class _FactoredSpectrum(Spectrum):
    """A = Z Z^T for a tall Z, worked with through the small matrix Z^T Z."""

    def __init__(self, Z: np.ndarray, d: np.ndarray) -> None:
        super().__init__(d)
        self._Z = Z
        self._gram = Z.T @ Z
        self.scale = float(self._gram.trace())

    @cached_property
    def _modes(self) -> _Modes:
        vectors, singular_values, _ = thin_svd(self._Z)
        return _Modes.of(singular_values[::-1] ** 2, np.ascontiguousarray(vectors[:, ::-1]), self._d)

    def solve(self, gamma: float, delta: float = 1.0) -> np.ndarray:
        # By Woodbury's identity, z = (d - delta Z w) / gamma with w = (delta Z^T Z + gamma I)^-1 Z^T d.
        w = _cholesky_solve(self._gram, self._d @ self._Z, gamma, delta, self.scale)
        if w is None:
            return self._modes.solve(gamma, delta, self._d)
        return (self._d - delta * (self._Z @ w)) / gamma


class _KrylovSpectrum(Spectrum):
    """A as seen through the Lanczos basis V that starts from d.

    After m steps, A V = V T + beta v e_m^T, with T tridiagonal and v the next vector. Shifting A leaves that
    basis as it is, so it serves every gamma, and it grows until the one asked for has converged. If that
    never does, a matrix small enough is decomposed after all. For a larger one, `residual_norm` counts the
    term in beta, and so describes the z that `solve` really returns.

    For a localised A and gamma = 1, this is about 40 times as fast as a decomposition at 600 observations,
    and 100 times at 2,000.
    """

    def __init__(self, A: Any, d: np.ndarray) -> None:
        super().__init__(d)
        self._A = A
        self._steps = _lanczos(A, d)
        self._max_steps = _MAX_KRYLOV_STEPS if len(d) > DENSE_LIMIT else len(d) // 4
        self._basis: list[np.ndarray] = []
        self._diagonal: list[float] = []
        self._off_diagonal: list[float] = []  # its last entry is beta
        self._grow(_FIRST_KRYLOV_STEPS)
        self.scale = float(self._ritz_modes.values.max(initial=0.0))

    def _grow(self, steps: int) -> None:
        """Take up to `steps` more Lanczos steps, and decompose the new T."""
        for step in islice(self._steps, steps):
            if len(self._diagonal) * step.vector.nbytes < _MAX_BASIS_BYTES:
                self._basis.append(step.vector)
            self._diagonal.append(step.diagonal)
            self._off_diagonal.append(step.off_diagonal)

        self._d_in_basis = self.norm * np.eye(1, len(self._diagonal))[0]
        values, vectors = _ritz_pairs(self._diagonal, self._off_diagonal)
        self._ritz_modes = _Modes.of(values, vectors, self._d_in_basis)

    def _solve_in_basis(self, gamma: float, delta: float) -> np.ndarray | None:
        """Return y such that z = V y, or None if the dense decomposition should take over."""
        while True:
            y = self._ritz_modes.solve(gamma, delta, self._d_in_basis)
            error = abs(self._off_diagonal[-1] * y[-1]) * max(delta, 1.0)
            if error <= 1e-13 * self.norm:
                return y

            steps = len(self._diagonal)
            if steps >= self._max_steps:
                return y if len(self._d) > DENSE_LIMIT else None
            self._grow(min(steps // 2, self._max_steps - steps))

    @cached_property
    def _dense(self) -> _DenseSpectrum:
        return _DenseSpectrum(self._A, self._d)

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return extreme_eigenvalues(self._A)

    def residual_norm(self, gamma: float, delta: float = 1.0) -> float:
        y = self._solve_in_basis(gamma, delta)
        if y is None:
            return self._dense.residual_norm(gamma, delta)
        return math.hypot(self._ritz_modes.residual_norm(gamma, delta), self._off_diagonal[-1] * y[-1])

    def solve(self, gamma: float, delta: float = 1.0) -> np.ndarray:
        y = self._solve_in_basis(gamma, delta)
        if y is None:
            return self._dense.solve(gamma, delta)

        basis: Iterable[np.ndarray] = self._basis
        if len(self._basis) < len(y):  # it was too large to keep
            basis = (step.vector for step in _lanczos(self._A, self._d))
        z = np.zeros(len(self._d))
        for weight, vector in zip(y, basis, strict=False):
            z += weight * vector
        return z


def extreme_eigenvalues(A: Any, *, largest_only: bool = False) -> tuple[float, float]:
    """Return the smallest and largest eigenvalue of a positive semi-definite matrix; 0 first if singular.

    Above `DENSE_LIMIT` rows they are Lanczos estimates, each moved outwards by its own error bound. With
    `largest_only` that iteration ends once the largest is known, and 0 stands for the smallest.
    """
    size = A.shape[0]
    if size == 0:
        return 0.0, 0.0
    if size <= DENSE_LIMIT:
        values = np.linalg.eigvalsh(_as_dense(A))
        smallest, largest = values[0], values[-1]
    else:
        smallest, largest = _estimate_extremes(A, largest_only)

    if not smallest > _zero_threshold(largest, size):
        smallest = 0.0
    return float(smallest), max(float(largest), 0.0)


def _estimate_extremes(A: Any, largest_only: bool) -> tuple[float, float]:
    """Return the extreme eigenvalues as Lanczos' iteration estimates them, widened by their error bounds."""
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    steps = islice(_lanczos(A, start), _MAX_ESTIMATE_STEPS)
    steps_per_check = 5 if largest_only else _MAX_ESTIMATE_STEPS

    diagonal: list[float] = []
    off_diagonal: list[float] = []
    while True:
        steps_before = len(diagonal)
        for step in islice(steps, steps_per_check):
            diagonal.append(step.diagonal)
            off_diagonal.append(step.off_diagonal)
        if len(diagonal) == steps_before:
            break

        values, vectors = _ritz_pairs(diagonal, off_diagonal)
        errors = np.abs(off_diagonal[-1] * vectors[-1]) + 1e-10 * values[-1]
        if errors[-1] < 1e-8 * values[-1]:
            break

    smallest = 0.0 if largest_only else values[0] - errors[0]
    return smallest, values[-1] + errors[-1]


def factor_extremes(Z: np.ndarray) -> tuple[float, float]:
    """Return the `extreme_eigenvalues` of Z Z^T, from the smaller of Z Z^T and Z^T Z."""
    if len(Z) > Z.shape[1]:
        return 0.0, extreme_eigenvalues(Z.T @ Z)[1]
    return extreme_eigenvalues(Z @ Z.T)


def _zero_threshold(largest: float, size: int) -> float:
    """Return the eigenvalue below which round-off could account for it all, in a matrix of `size` rows."""
    return max(largest, 0.0) * _EPSILON * max(size, 64)


def _as_dense(A: Any) -> np.ndarray:
    if isinstance(A, np.ndarray):
        return A
    return A.toarray() if sparse.issparse(A) else np.asarray(A)


def _cholesky_solve(
    A: np.ndarray, b: np.ndarray, gamma: float, delta: float, scale: float
) -> np.ndarray | None:
    """Return (delta A + gamma I)^-1 b, or None if gamma is too small beside A's `scale` for that."""
    is_safe = gamma > _SAFE_GAMMA * delta * scale
    if not is_safe or not len(b):
        return None

    shifted = np.multiply(A, delta, order="C", dtype=float)
    shifted.ravel()[:: len(b) + 1] += gamma  # the diagonal
    _, solution, failed = dposv(shifted.T, b, lower=True, overwrite_a=True)  # .T spares LAPACK a copy
    return None if failed else solution


class _LanczosStep(NamedTuple):
    """A vector of the Lanczos basis, with its entries on and below the diagonal of T."""

    vector: np.ndarray
    diagonal: float
    off_diagonal: float


def _lanczos(A: Any, start: np.ndarray) -> Iterator[_LanczosStep]:
    """Yield the steps of Lanczos' iteration. If it exhausts the space, the last has `off_diagonal` 0."""
    length = np.linalg.norm(start)
    vector = start / length if length else np.eye(1, len(start))[0]
    previous = vector
    off_diagonal = 0.0
    largest_diagonal = 0.0

    while True:
        following = A @ vector - off_diagonal * previous
        diagonal = float(following @ vector)
        following -= diagonal * vector
        off_diagonal = float(np.linalg.norm(following))

        largest_diagonal = max(largest_diagonal, diagonal)
        if not off_diagonal > 64 * _EPSILON * largest_diagonal:  # only round-off is left
            yield _LanczosStep(vector, diagonal, off_diagonal=0.0)
            return
        yield _LanczosStep(vector, diagonal, off_diagonal)

        previous = vector
        vector = following / off_diagonal


def _ritz_pairs(diagonal: Sequence[float], off_diagonal: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of T. The last of `off_diagonal` lies outside it."""
    return linalg.eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[:-1]))
