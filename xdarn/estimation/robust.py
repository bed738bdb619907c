"""Gross errors: the weights that a heavy-tailed likelihood gives the observations.

Let z be an observation's leave-one-out residual in standard deviations. Its density is Gaussian up to
|z| = 3, and falls as a power of |z| beyond, like Student's t. Maximising that likelihood is the same as
dividing the error variance by the weight min(1, (3 / z)^2).

The background has heavy tails too. So z is measured against the other residuals, and neither a diverged
filter nor a small storm loses its observations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xdarn.estimation.model import Block

#: The likelihood is Gaussian up to this many standard deviations.
GAUSSIAN_CORE = 3.0
#: An observation with less weight than this is rejected as an outlier.
LEAST_WEIGHT = 0.2
#: An observation is supported as far as two of this many neighbours share its residual.
BUDDIES = 8

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


class Factorised(NamedTuple):
    """A block's S, factorised, and its product with the innovations."""

    inverse_root: np.ndarray  # L^-1, where S = L L^T
    inverse: np.ndarray  # S^-1
    alpha: np.ndarray  # S^-1 d


class Weights(NamedTuple):
    """Each row's weight, and the variance that this adds to the diagonal of S."""

    weight: np.ndarray
    added_variance: np.ndarray

    @classmethod
    def full(cls, count: int) -> Weights:
        return cls(np.ones(count), np.zeros(count))

    def differs_from(self, other: Weights) -> bool:
        """Return whether another round of reweighting is called for."""
        return bool(np.abs(self.weight - other.weight).max() > LEAST_WEIGHT)


def factorise(
    covariance: np.ndarray, innovation: np.ndarray, added_variance: np.ndarray | float = 0.0
) -> Factorised:
    """Factorise a block's S, with `added_variance` on its diagonal."""
    weighted = covariance.copy()
    diagonal = np.einsum("ii->i", weighted)
    diagonal *= 1 + 1e-10  # so that round-off cannot make it indefinite
    diagonal += added_variance
    root, failed = lapack.dpotrf(weighted.T, lower=True, overwrite_a=True)
    if failed:
        raise FloatingPointError("the covariance of the innovations has overflowed")
    inverse_root, _ = lapack.dtrtri(root, lower=True, overwrite_c=True)
    inverse = inverse_root.T @ inverse_root
    return Factorised(inverse_root, inverse, inverse @ innovation)


def robust_weights(block: Block, solved: Factorised, error_variance: np.ndarray) -> Weights:
    """Return the weights of a block's rows, given its S factorised with every row at full weight."""
    # For a Gaussian, the leave-one-out residual is alpha_i / (S^-1)_ii, and its variance is 1 / (S^-1)_ii.
    z = solved.alpha / np.sqrt(solved.inverse.diagonal())
    if np.abs(z).max() <= GAUSSIAN_CORE:
        return Weights.full(len(z))

    residual, variance = _residuals_without_suspects(solved, _typical_size(block, z))
    z = residual / np.sqrt(variance)
    z /= _typical_size(block, z)
    size = np.abs(z) / _buddy_support(block, z)

    weight = (GAUSSIAN_CORE / np.maximum(size, GAUSSIAN_CORE)) ** 2
    added_variance = error_variance * (1 / weight - 1)
    rejected = weight < LEAST_WEIGHT
    added_variance[rejected] = 1e3 * residual[rejected] ** 2  # so much that the row has no say at all
    return Weights(weight, added_variance)


def _typical_size(block: Block, z: np.ndarray) -> np.ndarray:
    """Return, for each row, the robust standard deviation of its channel's z; at least 1.

    If most of a channel's residuals are large, it is the background that is at fault.
    """
    size = np.ones(len(z))
    for rows in block.of_channel.values():
        size[rows] = max(np.median(np.abs(z[rows])) / _MEDIAN_OF_ABSOLUTE_NORMAL, 1.0)
    return size


def _residuals_without_suspects(
    solved: Factorised, typical_size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's residual from what the other, unsuspected rows predict, and that residual's variance.

    A gross error spoils the predictions of its neighbours, which then look wrong too. So the worst row is set
    aside first, and the others are judged again without it, until none lies beyond the Gaussian core.
    """
    alpha = solved.alpha.copy()
    precision = solved.inverse.diagonal().copy()
    is_suspect = np.zeros(len(alpha), dtype=bool)
    # Without the suspects so far, the inverse of S is solved.inverse - downdates^T downdates.
    downdates = np.empty((len(alpha) // 2, len(alpha)))
    for count in range(len(downdates)):
        size = np.abs(alpha) / np.sqrt(precision) / typical_size
        worst = int(size.argmax())
        if size[worst] <= GAUSSIAN_CORE:
            break
        column = solved.inverse[worst] - downdates[:count, worst] @ downdates[:count]
        downdates[count] = column / np.sqrt(precision[worst])
        alpha -= column * (alpha[worst] / precision[worst])
        # The floor keeps the precision positive in spite of round-off.
        precision = np.maximum(precision - downdates[count] ** 2, 1e-9 * precision)
        is_suspect[worst] = True
        alpha[is_suspect] = 0.0

    residual = alpha / precision
    variance = 1 / precision
    # Given all the other rows, the suspects have this covariance.
    covariance = np.linalg.inv(solved.inverse[np.ix_(is_suspect, is_suspect)])
    residual[is_suspect] = covariance @ solved.alpha[is_suspect]
    variance[is_suspect] = covariance.diagonal()
    return residual, variance


def _buddy_support(block: Block, z: np.ndarray) -> np.ndarray:
    """Return, for each suspect row, the size that two suspect neighbours of its own sign reach; or else 1.

    This is a buddy check. The neighbours observe the same variable at other places.
    """
    support = np.ones(len(z))
    for rows in block.of_variable.values():
        suspects = np.flatnonzero(np.abs(z[rows]) > GAUSSIAN_CORE)
        if not len(suspects) or rows.stop - rows.start < 3:
            continue
        place = block.rows.place[rows]
        distance = np.where(place[suspects, None] == place, np.inf, block.scaled_distance(rows)[suspects])
        # The rows at one place are sorted by value, so equal distances are taken in a shuffled order.
        shuffled = np.random.default_rng(0).permutation(len(place))
        buddies = shuffled[np.argsort(distance[:, shuffled], axis=1, kind="stable")[:, :BUDDIES]]

        agreement = np.sign(z[rows][suspects, None]) * z[rows][buddies]
        agreement[np.isinf(np.take_along_axis(distance, buddies, axis=1))] = 0.0
        second_largest = np.sort(agreement, axis=1)[:, -2]
        support[rows.start + suspects] = np.where(second_largest > GAUSSIAN_CORE, second_largest, 1.0)
    return support
