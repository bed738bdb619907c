"""The local ensemble transform Kalman filter of Hunt et al. (2007)."""

from __future__ import annotations

import numpy as np

from xdarn.core.fallback import vectorised
from xdarn.core.neighbours import Neighbours


def letkf(
    neighbours: Neighbours, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The increment of the mean, (depth, columns), and the new anomalies, (members, depth, columns).

    Y (observations, members) holds the whitened anomalies of H x over sqrt(members - 1), and d the whitened
    innovations. With W the column's tapers and G = Y^T W Y, each vector x of anomalies becomes
    (I + G)^-1/2 x, and its mean moves by x . (I + G)^-1 Y^T W d / sqrt(members - 1).
    A column that nothing reaches, or whose anomalies are all zero, comes back bit for bit.
    """
    members = len(anomalies)
    neighbours.check(anomalies.shape[2], len(d))
    if Y.shape != (len(d), members):
        raise ValueError(f"Y must have shape {(len(d), members)}, not {Y.shape}")
    increment, new, pending = _start(neighbours, anomalies, Y, d)
    for columns, sources, taper in neighbours.blocks(pending) if np.count_nonzero(pending) else ():
        moved, x = by_svd(taper, Y[sources], d[sources], new[:, :, columns].transpose(2, 0, 1))
        increment[:, columns], new[:, :, columns] = moved.T, x.transpose(1, 2, 0)
    return increment, new


def by_svd(taper: np.ndarray, Y: np.ndarray, d: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The increments (columns, depth) and new anomalies x (columns, members, depth) under rows of tapers.

    The SVD of sqrt(W) Y never squares the condition, as forming G would. If Y is not finite, all is NaN.
    """
    root = np.sqrt(taper)
    Z = root[:, :, None] * Y
    if not np.isfinite(Z).all():
        x = np.full((len(taper), *x.shape[-2:]), np.nan)
        return x[:, 0], x
    U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    along, stretch = Vt @ x, np.hypot(1.0, s)
    gain = (root * d)[:, None, :] @ U * (s / stretch / stretch)[:, None, :]
    x = x + Vt.transpose(0, 2, 1) @ (along * (1.0 / stretch - 1.0)[:, :, None])
    return (gain @ along)[:, 0] / np.sqrt(Y.shape[1] - 1), x


@vectorised("letkf_direct.solve")
def _start(
    neighbours: Neighbours, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The increment and anomalies so far, and the columns still to do: few, if the kernel has run."""
    return (
        np.zeros(anomalies.shape[1:]),
        anomalies.astype(float),
        np.count_nonzero(anomalies, axis=(0, 1)) > 0,
    )


def left_out(
    neighbours: Neighbours,
    Y: np.ndarray,
    d: np.ndarray,
    anomalies: np.ndarray,
    groups: tuple[np.ndarray, np.ndarray],
    variance: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The LETKF's increment of the mean and its analysis variance, each (depth, columns), with some left out.

    `groups` holds an integer for each column and one for each source. A column is analysed without the
    sources of its own group. The variance is x . (I + G)^-1 x / (members - 1); the rest is as in `letkf`.
    Without `variance`, which is quicker for deep columns, that array has no rows.
    """
    members = len(anomalies)
    neighbours.check(anomalies.shape[2], len(d))
    neighbours.check(len(groups[0]), len(groups[1]))
    if Y.shape != (len(d), members):
        raise ValueError(f"Y must have shape {(len(d), members)}, not {Y.shape}")
    increment, spread, pending = _start_left_out(neighbours, Y, d, anomalies, groups, variance)
    if not np.count_nonzero(pending):
        return increment, spread
    increment[:, pending] = 0.0
    spread[:, pending] = np.square(anomalies[:, : len(spread), pending]).sum(axis=0) / (members - 1)
    for columns, sources, taper in neighbours.blocks(pending):
        others = taper * (groups[0][columns, None] != groups[1][sources])
        moved, x = by_svd(others, Y[sources], d[sources], anomalies[:, :, columns].transpose(2, 0, 1))
        increment[:, columns] = moved.T
        spread[:, columns] = np.square(x[:, :, : len(spread)]).sum(axis=1).T / (members - 1)
    return increment, spread


@vectorised("letkf_leave_out.solve")
def _start_left_out(
    neighbours: Neighbours,
    Y: np.ndarray,
    d: np.ndarray,
    anomalies: np.ndarray,
    groups: tuple[np.ndarray, ...],
    variance: bool,
) -> tuple[np.ndarray, ...]:
    """The increment and variance so far, and the columns still to do."""
    _, depth, columns = anomalies.shape
    return np.zeros((depth, columns)), np.zeros((variance * depth, columns)), np.ones(columns, dtype=bool)
