"""Products with the localised covariance C = taper o S S^T, which is never formed whole.

S is the covariance's factor, with a row for each point, and "o" is the elementwise product. The localisation
weights, or *tapers*, come from a `Neighbours`, which relates the points that are updated (its *columns*) to
the points that influence them (its *sources*).
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from xdarn.core.fallback import vectorised
from xdarn.core.neighbours import Neighbours
from xdarn.core.taper import gaspari_cohn
from xdarn.core.tasks import in_threads

# Up to this many observations, H C H^T is returned as a dense array.
_MAX_DENSE_OBSERVATIONS = 200
# Up to this many points, the tapers are kept as a matrix and BLAS does the rest. That is 30 times as fast as
# the sparse product at 40 points, and about as fast at 200.
_MAX_DENSE_POINTS = 256
# Up to this many distinct levels, `level_coupling` solves for its answer.
_MAX_EXACT_LEVELS = 256
# The integral of the taper over a line, in radii.
_TAPER_INTEGRAL = 0.7


def level_coupling(levels: np.ndarray, radius: float) -> float:
    """Return the largest valid vertical taper between a value with no level (NaN) and those at `levels`.

    One value cannot be fully correlated with several that are not fully correlated with each other. With T
    the matrix of tapers among the levels, the whole stays positive semi-definite up to 1 / sqrt(1^T T^-1 1).
    For many levels, a bound on that from their range is used.
    """
    missing = np.isnan(levels)
    if not missing.any() or np.isinf(radius):
        return 1.0
    distinct = np.unique(levels[~missing])
    if len(distinct) < 2:
        return 1.0

    if len(distinct) > _MAX_EXACT_LEVELS:
        range_in_radii = (distinct[-1] - distinct[0]) / radius
        return float((range_in_radii + 2) / _TAPER_INTEGRAL) ** -0.5

    T = gaspari_cohn(distinct[:, None] - distinct, radius) + 1e-10 * np.eye(len(distinct))
    quadratic_form = float(np.linalg.solve(T, np.ones(len(distinct))).sum())
    return min(quadratic_form**-0.5, 1.0)


def observed_covariance(
    neighbours: Neighbours, S: np.ndarray, H: sparse.csr_array
) -> np.ndarray | sparse.csr_array:
    """Return H C H^T: a dense array for up to 200 observations, and a sparse one above that.

    The k points that H reads are both the columns and the sources of `neighbours`. S is (k, q), H is (p, k).
    """
    observations, points = H.shape
    neighbours.check_sizes(len(S), points)
    neighbours.check_sizes(points, len(S))

    if observations > _MAX_DENSE_OBSERVATIONS:
        return _sparse_observed_covariance(neighbours, S, H)
    if points > _MAX_DENSE_POINTS:
        return _sparse_observed_covariance(neighbours, S, H).toarray()

    dense_H = H.toarray()
    C = neighbours.dense * (S @ S.T)
    return dense_H @ C @ dense_H.T


@vectorised("covariance.sparse_observed_covariance")
def _sparse_observed_covariance(
    neighbours: Neighbours, S: np.ndarray, H: sparse.csr_array
) -> sparse.csr_array:
    C = neighbours.matrix.tocoo(copy=True)
    C.data *= sum(factor[C.row] * factor[C.col] for factor in S.T)
    return sparse.csr_array(H @ C @ H.T)


def covariance_times(neighbours: Neighbours, S: np.ndarray, v: np.ndarray, parts: int = 1) -> np.ndarray:
    """Return C v, among points that are both the columns and the sources, under one radius.

    The work is cut into `parts` tasks. Their number affects the round-off; that of the threads does not.
    """
    neighbours.check_sizes(len(S), len(v))
    neighbours.check_sizes(len(v), len(S))

    tasks = [partial(_partial_product, neighbours, S, v, part, parts) for part in range(parts)]
    total, *others = in_threads(tasks)
    for other in others:
        total += other
    return total


@vectorised("covariance.partial_product")
def _partial_product(
    neighbours: Neighbours, S: np.ndarray, v: np.ndarray, part: int, parts: int
) -> np.ndarray:
    """Return one of `parts` vectors that add up to C v: here, the terms of some columns of S."""
    # (C v)_i = sum_q S_iq sum_j taper_ij S_jq v_j
    S = S[:, part::parts]
    return (S * neighbours.sum(S * v[:, None])).sum(axis=1)


def covariance_product(neighbours: Neighbours, L: np.ndarray, F: np.ndarray) -> np.ndarray:
    """Return sum_q L[q, z, i] sum_j taper_ij F[j, q], of shape (depth, columns).

    This is C v, for a vector v at the sources, if L (q, depth, columns) is the factor at the columns and F
    (sources, q) is the factor at the sources with each row multiplied by its entry of v.
    """
    neighbours.check_sizes(L.shape[2], len(F))
    if F.shape[1] != len(L):
        raise ValueError(f"F must have {len(L)} columns, not {F.shape[1]}")
    return np.einsum("qzi,iq->zi", L, neighbours.sum(F))
