"""Kernels made of ordinary loops, which the compiler vectorises by itself.

They serve the global filters, the splitting of an ensemble into mean and anomalies, and the dense matrices
of the model of the innovations.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from xdarn.core.simd.jit import jit

# Cells are taken in batches that fit the processor's cache, so that their members are read from memory once.
_CELLS_PER_BATCH = 512


@jit
def split(values: np.ndarray, mean: np.ndarray, anomalies: np.ndarray, variance: np.ndarray) -> None:
    """Fill `mean`, `anomalies` and `variance` from `values`, of shape (member, depth, column).

    This is about 4 times as fast as the NumPy version in `core.members`, at 40 members.
    """
    members = len(values)
    for start in range(0, mean.size, _CELLS_PER_BATCH):
        cells = slice(start, start + _CELLS_PER_BATCH)
        first_member = values[0].ravel()[cells]
        batch_mean = mean.ravel()[cells]
        batch_variance = variance.ravel()[cells]
        count = len(first_member)
        for i in range(count):
            batch_mean[i] = 0.0
            batch_variance[i] = 0.0

        # Summing differences from the first member makes the anomalies of equal members exactly zero.
        for m in range(1, members):
            member = values[m].ravel()[cells]
            for i in range(count):
                batch_mean[i] += np.float64(member[i]) - first_member[i]
        for i in range(count):
            value = first_member[i] + batch_mean[i] / members
            batch_mean[i] = value if np.isfinite(value) else np.nan

        for m in range(members):
            member = values[m].ravel()[cells]
            anomaly = anomalies[m].ravel()[cells]
            for i in range(count):
                value = 0.0 if np.isnan(batch_mean[i]) else member[i] - batch_mean[i]
                anomaly[i] = value
                batch_variance[i] += value * value
        for i in range(count):
            batch_variance[i] /= max(members - 1, 1)


@jit
def compose(Y: np.ndarray, d: np.ndarray, update_observations: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fold the steps of the serial filter, with no taper, into weights w and a transform T.

    See `core.serial._compose`. This is about 10 times as fast, at 40 members.
    """
    members = Y.shape[1]
    w = np.zeros(members)
    T = np.eye(members)
    product = np.empty(members)

    for j in range(len(d)):
        y = Y[j]
        if update_observations:
            # d_j -= w . y, and y = T y
            for a in range(members):
                d[j] -= w[a] * y[a]
                total = 0.0
                for b in range(members):
                    total += T[a, b] * y[b]
                product[a] = total
            for a in range(members):
                y[a] = product[a]

        # s = 1 + y . y, and product = y^T T
        s = 1.0
        for a in range(members):
            s += y[a] * y[a]
            product[a] = 0.0
        for a in range(members):
            for b in range(members):
                product[b] += y[a] * T[a, b]

        # w += product d_j / s, and T -= y product^T / (s + sqrt(s))
        for a in range(members):
            w[a] += product[a] * d[j] / s
            shrink = y[a] / (s + np.sqrt(s))
            for b in range(members):
                T[a, b] -= shrink * product[b]
    return w, T


@jit
def etkf(Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ETKF's weights w and transform T = A^-1/2, with A = I + Y^T Y, from matrix products alone.

    This is the coupled Newton-Schulz iteration, in which `root` tends to A^1/2 and T to its inverse. The
    eigenvalues of T `root` lie between `lower`^2 and 1. Each step is scaled so as to raise `lower` the most
    (Chen and Chow 2014).
    """
    n = Y.shape[1]
    root = np.dot(Y.T, Y)
    T = np.zeros((n, n))
    step = np.empty((n, n))
    spare = np.empty((n, n))

    # The Frobenius norm of Y^T Y bounds its eigenvalues. Start from root = lower A and T = lower I.
    squared_norm = 0.0
    for a in range(n):
        for b in range(n):
            squared_norm += root[a, b] * root[a, b]
    lower = (1 + squared_norm**0.5) ** -0.5
    for a in range(n):
        root[a, a] += 1.0
        T[a, a] = lower
        for b in range(n):
            root[a, b] *= lower

    while lower < 1 - 1e-15:
        # step = scale (3 I - scale^2 T root) / 2
        scale = (3 / (1 + lower + lower * lower)) ** 0.5
        np.dot(T, root, step)
        for a in range(n):
            for b in range(n):
                step[a, b] *= -0.5 * scale**3
            step[a, a] += 1.5 * scale

        # root = root step, and T = step T. Each product goes to the spare matrix, which is then swapped in.
        np.dot(root, step, spare)
        root, spare = spare, root
        np.dot(step, T, spare)
        T, spare = spare, T
        lower *= scale * (3 - (scale * lower) ** 2) / 2

    # w = A^-1 Y^T d / sqrt(n - 1)
    w = np.dot(T, np.dot(T, np.dot(d, Y)))
    for a in range(n):
        w[a] /= (n - 1) ** 0.5
    return w, T


@partial(jit, error_model="numpy")  # a check for division by zero would keep the loop from vectorising
def gaspari_cohn_of_array(distance: np.ndarray, radius: float) -> np.ndarray:
    """Return the taper at each of a contiguous array of distances. See `core.taper.gaspari_cohn`."""
    result = np.empty(distance.shape)
    distances = distance.ravel()
    tapers = result.ravel()
    for i in range(len(distances)):
        z = min(distances[i] * (2.0 / radius), 2.0)
        inner = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z * 0.25)))
        edge = (2.0 - z) * (2.0 - z)
        outer = edge * edge * (z * (z + 2.0) - 0.5) / (12.0 * max(z, 1.0))
        tapers[i] = inner if z < 1.0 else outer
    return result


@jit
def distances_within_sets(coordinates: np.ndarray) -> np.ndarray:
    """Return the distances (set, m, m) among each set's m points, whose coordinates are (set, axis, m)."""
    sets, axes, m = coordinates.shape
    result = np.zeros((sets, m, m))
    for s in range(sets):
        for i in range(m):
            row = result[s, i]
            for axis in range(axes):
                along = coordinates[s, axis]
                for j in range(m):
                    row[j] += (along[j] - along[i]) ** 2
            for j in range(m):
                row[j] = np.sqrt(row[j])
    return result
