"""The localised Kalman update with perturbed observations, on plain arrays.

Each parameter is updated from its own choice of observations: those near it, or those that correlate with it
by more than chance. A "column" is the parameters that share one such choice, and its "depth" is their number.
There are n members and p observations, and members lie along the last axis of every array.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import betaincinv

from xdarn.core.jit import jit

#: The size of a temporary array, in values: few enough to stay in the processor's cache.
_VALUES_AT_ONCE = 2**16
#: A column with up to this many observations is solved by a compiled loop. With more, BLAS is faster.
_FEW_OBSERVATIONS = 24
#: The share of a parameter's chosen observations that may be expected to correlate with it only by chance.
_FALSE_DISCOVERY_RATE = 0.1


# Choosing observations by correlation


def unit_rows(anomalies: np.ndarray) -> np.ndarray:
    """Return the rows scaled to length 1, so that their products are correlations. Rows of zeros stay so."""
    length = np.sqrt(np.einsum("ij,ij->i", anomalies, anomalies))
    return anomalies / np.where(length > 0, length, 1.0)[:, None]


def rounded_unit_rows(anomalies: np.ndarray) -> np.ndarray:
    """Return `unit_rows`, rounded to multiples of 2^-11, in single precision.

    Their products are then exact in single precision, which is twice as fast as double. So the choice of
    observations does not depend on round-off, and is the same however the parameters are cut into blocks.
    """
    return (np.rint(unit_rows(anomalies) * 2**11) / 2**11).astype(np.float32)


def critical_correlations(observations: int, members: int) -> np.ndarray:
    """Return what the k-th largest of so many sample correlations must exceed to be significant, for each k.

    This is the procedure of Benjamini and Hochberg (1995). The square of a correlation that is mere chance
    has the distribution Beta(1/2, (n - 2)/2).
    """
    p_values = _FALSE_DISCOVERY_RATE * np.arange(1, observations + 1) / observations
    return np.sqrt(1 - betaincinv(max(members - 2, 1) / 2, 0.5, p_values))


def significant(
    anomalies: np.ndarray, unit_predictions: np.ndarray, critical: np.ndarray
) -> sparse.csr_array:
    """Return a matrix (parameter, p) with ones where a parameter correlates significantly with a prediction.

    `anomalies` is on (parameter, n). `unit_predictions` is the `rounded_unit_rows` of the predictions'
    anomalies, (p, n), and `critical` comes from `critical_correlations`.
    """
    correlations = rounded_unit_rows(anomalies) @ unit_predictions.T
    indptr = np.zeros(len(anomalies) + 1, np.int32)
    indices = np.empty(correlations.size, np.int32)
    _list_significant(correlations, critical.astype(np.float32), indptr, indices)

    count = indptr[-1]
    return sparse.csr_array((np.ones(count), indices[:count].copy(), indptr), correlations.shape)


@jit
def _list_significant(
    correlations: np.ndarray, critical: np.ndarray, indptr: np.ndarray, indices: np.ndarray
) -> None:
    """Write the significant entries of each row of `correlations` to `indptr` and `indices`, as in CSR."""
    for i in range(len(correlations)):
        row = correlations[i]

        # Find, without sorting, the largest k such that k entries exceed the k-th critical value. Starting at
        # k = p, each count of the entries that pass is the next k, until it no longer falls.
        count = len(critical)
        previous_count = 0
        while count and count != previous_count:
            previous_count = count
            threshold = critical[count - 1]
            count = 0
            for j in range(len(row)):
                count += abs(row[j]) > threshold  # without a branch, so that the loop is vectorised

        indptr[i + 1] = indptr[i]
        if count:
            for j in range(len(row)):
                if abs(row[j]) > threshold:
                    indices[indptr[i + 1]] = j
                    indptr[i + 1] += 1


# The update


def local_increments(
    anomalies: np.ndarray,
    weights: sparse.csr_array,
    Y: np.ndarray,
    innovations: np.ndarray,
    noise: np.ndarray,
    correlation: np.ndarray | None,
) -> np.ndarray:
    """Return the increments of the members of some columns, whose `anomalies` x are on (column, depth, n).

    Each column divides the error variance of each observation by its entry in `weights`, (column, p), and
    ignores the observations that have none.

    The other arrays are in units of each observation's error. Y is the predictions' anomalies over
    sqrt(n - 1). It, the members' `innovations` and their perturbations `noise` are on (p, n). `correlation`
    is that of the errors, C, or None if they are independent. With W a column's weights on a diagonal::

        increment = x Y^T W^1/2 (W^1/2 Y Y^T W^1/2 + C)^-1 (W^1/2 innovations + noise) / sqrt(n - 1)
    """
    n = Y.shape[1]
    depth = anomalies.shape[1]
    increments = np.zeros(anomalies.shape)
    counts = np.diff(weights.indptr)  # of each column's observations
    is_tapered = (weights.data != 1).any()
    perturbed = innovations + noise

    if not is_tapered and correlation is None:
        _add_serial_increments(
            anomalies, weights.indptr, weights.indices, Y, perturbed / np.sqrt(n - 1), increments
        )
        counts = np.where(counts > _FEW_OBSERVATIONS, counts, 0)  # the columns that it has left

    # Columns that have equally many observations are solved together, as a stack of matrices.
    for count in np.unique(counts[counts > 0]).tolist():
        same_count = np.flatnonzero(counts == count)
        values_per_column = count * max(n, depth)
        if correlation is not None:
            values_per_column = max(values_per_column, count * count)
        batch_count = min(math.ceil(len(same_count) * values_per_column / _VALUES_AT_ONCE), len(same_count))

        for columns in np.array_split(same_count, batch_count):
            entries = weights.indptr[columns, None] + np.arange(count)
            rows = weights.indices[entries]  # (column, count)
            if is_tapered:
                sqrt_weight = np.sqrt(weights.data[entries])[..., None]
                local_Y = Y[rows] * sqrt_weight
                local_innovations = innovations[rows] * sqrt_weight + noise[rows]
            else:
                local_Y = Y[rows]
                local_innovations = perturbed[rows]

            C = None if correlation is None else correlation[rows[:, :, None], rows[:, None]]
            gain = _stacked_gains(anomalies[columns], local_Y, C)
            increments[columns] = gain / np.sqrt(n - 1) @ local_innovations
    return increments


def _stacked_gains(x: np.ndarray, Y: np.ndarray, C: np.ndarray | None) -> np.ndarray:
    """Return x Y^T (Y Y^T + C)^-1 for stacks of x (depth, n), Y (count, n) and C, which by default is I.

    With C = I this equals x (Y^T Y + I)^-1 Y^T, so the smaller of the two systems is solved.
    """
    count, n = Y.shape[1:]
    xT = x.swapaxes(1, 2)
    YT = Y.swapaxes(1, 2)
    if C is None and count > n:
        transposed_gain = Y @ np.linalg.solve(YT @ Y + np.eye(n), xT)
    else:
        transposed_gain = np.linalg.solve(Y @ YT + (np.eye(count) if C is None else C), Y @ xT)
    return transposed_gain.swapaxes(1, 2)


@partial(jit, fastmath={"reassoc", "contract"})
def _add_serial_increments(
    anomalies: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    Y: np.ndarray,
    innovations: np.ndarray,
    increments: np.ndarray,
) -> None:
    """Add x Y^T (Y Y^T + I)^-1 innovations to `increments`, for the columns that have few observations.

    `indptr` and `indices` list each column's observations, as in CSR. With the Cholesky factor L L^T =
    Y Y^T + I, the increment is x (L^-1 Y)^T (L^-1 innovations). Both factors are built row by row, and a row
    depends only on those before it. So a column reuses the leading rows that it shares with the previous one,
    as neighbours often do.

    For 100 members and no shared rows, this is 2.3 times as fast as `_stacked_gains` with 2 observations in
    a column, and 1.2 times with 24.
    """
    n = Y.shape[1]
    solved_Y = np.empty((_FEW_OBSERVATIONS, n))  # L^-1 Y
    solved_innovations = np.empty((_FEW_OBSERVATIONS, n))  # L^-1 innovations
    previous_rows = indices[:0]

    for column in range(len(anomalies)):
        rows = indices[indptr[column] : indptr[column + 1]]
        if not 0 < len(rows) <= _FEW_OBSERVATIONS:
            continue

        can_reuse = True
        for i in range(len(rows)):
            y = Y[rows[i]]
            can_reuse = can_reuse and i < len(previous_rows) and previous_rows[i] == rows[i]
            if not can_reuse:
                # Forward substitution for row i, which also finds row i of L.
                for k in range(n):
                    solved_Y[i, k] = y[k]
                    solved_innovations[i, k] = innovations[rows[i], k]
                L_ii_squared = 1.0
                for k in range(n):
                    L_ii_squared += y[k] * y[k]
                for j in range(i):
                    L_ij = 0.0
                    for k in range(n):
                        L_ij += y[k] * solved_Y[j, k]
                    for k in range(n):
                        solved_Y[i, k] -= L_ij * solved_Y[j, k]
                        solved_innovations[i, k] -= L_ij * solved_innovations[j, k]
                    L_ii_squared -= L_ij * L_ij
                scale = 1 / np.sqrt(max(L_ii_squared, 1.0))  # only round-off can take it below 1
                for k in range(n):
                    solved_Y[i, k] *= scale
                    solved_innovations[i, k] *= scale

            for level in range(anomalies.shape[1]):
                gain = 0.0
                for k in range(n):
                    gain += anomalies[column, level, k] * solved_Y[i, k]
                for k in range(n):
                    increments[column, level, k] += gain * solved_innovations[i, k]
        previous_rows = rows
