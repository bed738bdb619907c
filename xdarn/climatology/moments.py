"""The mean and covariance of a long series of states, gathered piece by piece.

A state is a vector of m values, in which each variable has one run of consecutive values; `sizes` are always
the lengths of those runs. The *scatter matrix* of some states is the sum of (x - mean)(x - mean)^T over them,
which is their covariance times count - 1. Only deviations from a piece's own mean are ever squared, so a
large mean costs no digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpstrf


@dataclass(frozen=True, eq=False)
class Moments:
    """The first two moments of `count` states."""

    count: int
    #: Of shape (m,).
    mean: np.ndarray
    #: The diagonal of the scatter matrix, (m,). It stays exact when `truncated` drops modes from `factor`.
    sum_of_squares: np.ndarray
    #: F, of shape (modes, m), such that the scatter matrix is F^T F.
    factor: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray) -> Moments:
        """Return the moments of states of shape (count, m)."""
        mean, anomalies = mean_and_anomalies(states)
        sum_of_squares = np.einsum("ij,ij->j", anomalies, anomalies)
        moments = cls(count=len(states), mean=mean, sum_of_squares=sum_of_squares, factor=anomalies)
        return moments._compacted()

    def merge(self, other: Moments) -> Moments:
        """Return the moments of both series together.

        With counts n1 and n2, and g the difference of the means, the scatter matrices add as::

            S = S1 + S2 + n1 n2 / (n1 + n2) g g^T
        """
        count = self.count + other.count
        mean_difference = other.mean - self.mean
        between_means = mean_difference * np.sqrt(self.count * other.count / count)
        merged = Moments(
            count=count,
            mean=self.mean + mean_difference * (other.count / count),
            sum_of_squares=self.sum_of_squares + other.sum_of_squares + between_means**2,
            factor=np.vstack([self.factor, other.factor, between_means]),
        )
        return merged._compacted()

    def truncated(self, modes: int, sizes: Sequence[int]) -> Moments:
        """Return the moments with only the leading `modes` (EOFs) of the covariance.

        To choose them, each variable is scaled to the same total variance, so that its units do not matter.
        """
        if len(self.factor) <= modes:
            return self
        variable_weights = [variable_weight(total) for total in _sum_by_variable(self.sum_of_squares, sizes)]
        scaled = self.factor * np.sqrt(np.repeat(variable_weights, sizes))
        combinations = leading_eigenvectors(scaled @ scaled.T, modes)
        return replace(self, factor=combinations.T @ self.factor)

    def variance_kept(self, sizes: Sequence[int]) -> np.ndarray:
        """Return, for each variable, the fraction of its variance that `factor` still holds."""
        kept = _sum_by_variable(np.einsum("ij,ij->j", self.factor, self.factor), sizes)
        return fraction_kept(kept, _sum_by_variable(self.sum_of_squares, sizes))

    def ensemble(self, members: int) -> np.ndarray:
        """Return (members, m) states with this mean and covariance. There must be more members than modes."""
        modes = len(self.factor)
        return self.mean + mixing_matrix(members, self.count)[:, :modes] @ self.factor

    def _compacted(self) -> Moments:
        """Return the same moments with at most m rows in `factor`, by a pivoted Cholesky factorisation."""
        rows, m = self.factor.shape
        if rows <= m:
            return self

        # The correlations are factorised, so that the rank found does not depend on the units.
        scale = np.sqrt(np.where(self.sum_of_squares > 0, self.sum_of_squares, 1.0))
        correlation = self.factor.T @ self.factor / scale / scale[:, None]
        upper, pivots, rank, _ = dpstrf(correlation)

        factor = np.empty((rank, m))
        factor[:, pivots - 1] = np.triu(upper[:rank])  # LAPACK counts from 1
        return replace(self, factor=factor * scale)


def mean_and_anomalies(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over the first axis, and the deviations from it.

    The first state is subtracted beforehand, so that both are exact where nothing varies.
    """
    anomalies = np.subtract(states, states[0], dtype=float)
    equal_weights = np.full(len(states), 1 / len(states))
    mean_less_first = np.tensordot(equal_weights, anomalies, 1)
    anomalies -= mean_less_first
    return states[0] + mean_less_first, anomalies


def mixing_matrix(members: int, count: int) -> np.ndarray:
    """Return M, (members, members - 1), that turns the scatter factor F of `count` states into anomalies M F.

    Its columns are cosines that sum to zero, and M^T M = (members - 1) / (count - 1) I, so the anomalies have
    a mean of zero and the covariance of the states. Cosines share each mode out among all the members, so
    that every member is of a typical size.
    """
    angle = np.pi / members * np.outer(np.arange(members) + 0.5, np.arange(1, members))
    return np.cos(angle) * np.sqrt(2 / members * (members - 1) / (count - 1))


def leading_eigenvectors(gram: np.ndarray, modes: int) -> np.ndarray:
    """Return a symmetric matrix's leading eigenvectors as columns, each with its largest entry positive."""
    _, ascending = np.linalg.eigh(gram)
    vectors = ascending[:, ::-1][:, :modes]
    largest_entries = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return vectors * np.sign(largest_entries)


def variable_weight(sum_of_squares: float) -> float:
    """Return the weight that scales a variable's sum of squared deviations to 1; 0 if it is constant."""
    return 1 / sum_of_squares if sum_of_squares > 0 else 0.0


def fraction_kept(kept: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return kept / total, at most 1, and 1 where there was nothing to keep."""
    fraction = np.divide(kept, total, out=np.ones(len(kept)), where=total > 0)
    return np.minimum(fraction, 1.0)


def _sum_by_variable(values: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    return np.array([of_variable.sum() for of_variable in np.split(values, np.cumsum(sizes)[:-1])])
