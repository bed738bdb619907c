"""Ordinary loops, which the compiler vectorises by itself."""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.jit import jit

# Cells taken at a time, so that their members are read from memory once.
_CELLS = 512


@jit
def split(values: np.ndarray, mean: np.ndarray, anomalies: np.ndarray, variance: np.ndarray) -> None:
    """Fill `anomalies`, (member, depth, column), and `mean` and `variance`."""
    n = len(values)
    for start in range(0, mean.size, _CELLS):
        cells = slice(start, start + _CELLS)
        first, centre, squares = values[0].ravel()[cells], mean.ravel()[cells], variance.ravel()[cells]
        for i in range(len(first)):
            centre[i] = squares[i] = 0.0
        for k in range(1, n):
            member = values[k].ravel()[cells]
            for i in range(len(first)):
                centre[i] += np.float64(member[i]) - first[i]
        for i in range(len(first)):
            value = first[i] + centre[i] / n
            centre[i] = value if np.isfinite(value) else np.nan
        for k in range(n):
            member, anomaly = values[k].ravel()[cells], anomalies[k].ravel()[cells]
            for i in range(len(first)):
                anomaly[i] = value = 0.0 if np.isnan(centre[i]) else member[i] - centre[i]
                squares[i] += value * value
        for i in range(len(first)):
            squares[i] /= max(n - 1, 1)


@jit
def compose(Y: np.ndarray, d: np.ndarray, raw: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fold the steps into w and T. `raw` observations are first brought up to date, in place."""
    members = Y.shape[1]
    w, T, along = np.zeros(members), np.eye(members), np.empty(members)
    for j in range(len(d)):
        y, s = Y[j], 1.0
        for a in range(members if raw else 0):
            d[j] -= w[a] * y[a]
            value = 0.0
            for b in range(members):
                value += T[a, b] * y[b]
            along[a] = value
        for a in range(members):
            y[a] = along[a] if raw else y[a]
            s += y[a] * y[a]
            along[a] = 0.0
        for a in range(members):
            for b in range(members):
                along[b] += y[a] * T[a, b]
        for a in range(members):
            w[a] += along[a] * d[j] / s
            shrink = y[a] / (s + np.sqrt(s))
            for b in range(members):
                T[a, b] -= shrink * along[b]
    return w, T


@jit
def etkf(Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """w and T = A^-1/2 for A = I + Y^T Y, by the coupled Newton-Schulz iteration.

    `root` and T tend to A^1/2 and its inverse. The eigenvalues of T `root` lie between `least`^2 and 1, and
    each step is scaled to raise `least` the most (Chen and Chow 2014).
    """
    n = Y.shape[1]
    root, T, step, spare = np.dot(Y.T, Y), np.zeros((n, n)), np.empty((n, n)), np.empty((n, n))
    squares = 0.0
    for a in range(n):
        for b in range(n):
            squares += root[a, b] * root[a, b]
    least = (1 + squares**0.5) ** -0.5
    for a in range(n):
        root[a, a] += 1.0
        T[a, a] = least
        for b in range(n):
            root[a, b] *= least
    while least < 1 - 1e-15:
        scale = (3 / (1 + least + least * least)) ** 0.5
        np.dot(T, root, step)
        for a in range(n):
            for b in range(n):
                step[a, b] *= -0.5 * scale**3
            step[a, a] += 1.5 * scale
        root, spare = np.dot(root, step, spare), root
        T, spare = np.dot(step, T, spare), T
        least *= scale * (3 - (scale * least) ** 2) / 2
    w = np.dot(T, np.dot(T, np.dot(d, Y)))
    for a in range(n):
        w[a] /= (n - 1) ** 0.5
    return w, T
