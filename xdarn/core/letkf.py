"""The local ensemble transform Kalman filter of Hunt et al. (2007).

A *column* is all the values of the state at one position, which share their weights; their number is its
*depth*. A *source* is an observation, and its *taper* is its localisation weight for a column.

Each analysis has two stages. A compiled kernel does all the columns that it can, and one SVD for each column
does the rest: those that are extremely ill conditioned, or all of them if the kernel is not in use.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.fallback import vectorised
from xdarn.core.neighbours import Neighbours
from xdarn.core.svd import thin_svd


def letkf(
    neighbours: Neighbours, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray, *, single: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the increment of the mean, (depth, columns), and the new anomalies, (members, depth, columns).

    Y (observations, members) holds the anomalies of H x, times R^-1/2 / sqrt(members - 1), and d the
    innovations times R^-1/2. With W the column's tapers and G = Y^T W Y, each vector x of anomalies becomes
    (I + G)^-1/2 x, and its mean moves by x . (I + G)^-1 Y^T W d / sqrt(members - 1).

    A column that nothing reaches, or whose anomalies are all zero, comes back bit for bit.

    With `single`, the kernel may work in single precision where G is well conditioned. The arrays that go in
    and come out are float64 all the same.
    """
    _check_shapes(neighbours, anomalies, Y, d)
    increment, new_anomalies, pending = _start_letkf(neighbours, anomalies, Y, d, single)
    if not np.count_nonzero(pending):
        return increment, new_anomalies

    for columns, sources, taper in neighbours.blocks(pending):
        x = new_anomalies[:, :, columns].transpose(2, 0, 1)
        block_increment, x = update_by_svd(taper, Y[sources], d[sources], x)
        increment[:, columns] = block_increment.T
        new_anomalies[:, :, columns] = x.transpose(1, 2, 0)
    return increment, new_anomalies


@vectorised("letkf_direct.solve")
def _start_letkf(
    neighbours: Neighbours, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray, single: bool
) -> tuple[np.ndarray, ...]:
    """Return the increment and the anomalies so far, and which columns are still to do.

    The kernel leaves few. This plain version leaves all those that have any spread.
    """
    has_spread = np.count_nonzero(anomalies, axis=(0, 1)) > 0
    return np.zeros(anomalies.shape[1:]), anomalies.astype(float), has_spread


def update_by_svd(
    taper: np.ndarray, Y: np.ndarray, d: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the increments, (columns, depth), and the new anomalies, (columns, members, depth).

    `taper` is (columns, sources), and x holds the prior anomalies. With the SVD sqrt(W) Y = U diag(s) V^T,

        increment = (sqrt(W) d)^T U diag(s / (1 + s^2)) V^T x / sqrt(members - 1)
        new x     = x + V diag((1 + s^2)^-1/2 - 1) V^T x

    This never squares the condition number, as forming G would. If Y is not finite, all the results are NaN.
    """
    root_taper = np.sqrt(taper)
    Z = root_taper[:, :, None] * Y
    if not np.isfinite(Z).all():
        x = np.full((len(taper), *x.shape[-2:]), np.nan)
        return x[:, 0], x

    U, s, Vt = thin_svd(Z)
    root = np.hypot(1.0, s)  # sqrt(1 + s^2), which cannot overflow
    projected_x = Vt @ x

    projected_d = (root_taper * d)[:, None, :] @ U
    mean_weights = projected_d * (s / root / root)[:, None, :]
    increment = (mean_weights @ projected_x)[:, 0] / np.sqrt(Y.shape[1] - 1)

    change = Vt.transpose(0, 2, 1) @ (projected_x * (1.0 / root - 1.0)[:, :, None])
    return increment, x + change


def letkf_cross_validation(
    neighbours: Neighbours,
    Y: np.ndarray,
    d: np.ndarray,
    anomalies: np.ndarray,
    groups: tuple[np.ndarray, np.ndarray],
    variance: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the LETKF's increment of the mean and its analysis variance, for cross-validation.

    `groups` holds an integer label for each column and one for each source. A column is analysed without the
    sources that have its own label. Its variance is x . (I + G)^-1 x / (members - 1), and the rest is as in
    `letkf`. Both results are (depth, columns).

    If `variance` is false, which is faster for deep columns, the second result has no rows.
    """
    column_labels, source_labels = groups
    _check_shapes(neighbours, anomalies, Y, d)
    neighbours.check_sizes(len(column_labels), len(source_labels))

    increment, variances, pending = _start_cross_validation(neighbours, Y, d, anomalies, groups, variance)
    if not np.count_nonzero(pending):
        return increment, variances

    # A column that nothing reaches is in no block, and keeps its prior.
    members = len(anomalies)
    variance_rows = len(variances)
    increment[:, pending] = 0.0
    variances[:, pending] = np.square(anomalies[:, :variance_rows, pending]).sum(axis=0) / (members - 1)

    for columns, sources, taper in neighbours.blocks(pending):
        same_label = column_labels[columns, None] == source_labels[sources]
        x = anomalies[:, :, columns].transpose(2, 0, 1)
        block_increment, x = update_by_svd(np.where(same_label, 0.0, taper), Y[sources], d[sources], x)
        increment[:, columns] = block_increment.T
        variances[:, columns] = np.square(x[:, :, :variance_rows]).sum(axis=1).T / (members - 1)
    return increment, variances


@vectorised("letkf_leave_out.solve")
def _start_cross_validation(
    neighbours: Neighbours,
    Y: np.ndarray,
    d: np.ndarray,
    anomalies: np.ndarray,
    groups: tuple[np.ndarray, ...],
    with_variance: bool,
) -> tuple[np.ndarray, ...]:
    """Return the increment and the variance so far, and which columns are still to do: here, all of them."""
    _, depth, columns = anomalies.shape
    variance_rows = depth if with_variance else 0
    return np.zeros((depth, columns)), np.zeros((variance_rows, columns)), np.ones(columns, dtype=bool)


def _check_shapes(neighbours: Neighbours, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray) -> None:
    neighbours.check_sizes(anomalies.shape[2], len(d))
    expected = len(d), len(anomalies)
    if Y.shape != expected:
        raise ValueError(f"Y must have shape {expected}, not {Y.shape}")
