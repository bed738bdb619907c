"""Plain NumPy and LAPACK versions of the local kernels, and cases to compare them on."""

from typing import NamedTuple

import numpy as np

from xdarn.core.points import Points


def textbook_taper(distance, radius):
    """Return equation 4.10 of Gaspari and Cohn (1999), computed term by term."""
    z = 2 * np.abs(distance) / radius
    with np.errstate(all="ignore"):
        near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
        z = z.astype(np.longdouble)  # the terms cancel as z nears 2
        far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.select([z <= 1, z < 2], [near, np.maximum(far, 0)], default=0).astype(float)


def distances(a, b):
    """Return the matrix of distances between two sets of points, by brute force."""
    if a.sphere:
        u = a.xyz[:, None] / a.sphere
        v = b.xyz / a.sphere
        sine = np.linalg.norm(np.cross(u, v), axis=-1)
        cosine = (u * v).sum(axis=-1)
        return a.sphere * np.arctan2(sine, cosine)

    gap = np.abs(a.xyz[:, None] - b.xyz)
    for axis in np.flatnonzero(a.period):
        gap[..., axis] %= a.period[axis]
        gap[..., axis] = np.minimum(gap[..., axis], a.period[axis] - gap[..., axis])
    return np.linalg.norm(gap, axis=-1)


def tapers(columns, sources, radius, vertical_radius=None):
    """Return the (columns, sources) matrix of tapers, by brute force."""
    taper = textbook_taper(distances(columns, sources), radius)
    if vertical_radius is not None:
        taper *= textbook_taper(np.nan_to_num(columns.level[:, None] - sources.level), vertical_radius)
    return taper


def lapack_letkf(taper, anomalies, Y, d):
    """Return the LETKF's increment and new anomalies, from one SVD for each column.

    An eigendecomposition of Y^T W Y would lose too many digits to judge by.
    """
    members = len(anomalies)
    increment = np.zeros(anomalies.shape[1:])
    new_anomalies = anomalies.copy()
    for column, weights in enumerate(taper):
        near = weights > 0
        if not near.any():
            continue
        root = np.sqrt(weights[near])
        U, s, Vt = np.linalg.svd(root[:, None] * Y[near], full_matrices=False)
        w = Vt.T @ (s / (1 + s**2) * (U.T @ (root * d[near])))
        T = np.eye(members) + Vt.T @ np.diag((1 + s**2) ** -0.5 - 1) @ Vt

        x = anomalies[:, :, column]
        increment[:, column] = w @ x / np.sqrt(members - 1)
        new_anomalies[:, :, column] = T @ x
    return increment, new_anomalies


def plane(xyz, period=0.0, level=None):
    """Return points on a plane, or on a line if `xyz` is a vector."""
    xyz = np.asarray(xyz, dtype=float)
    if xyz.ndim == 1:
        xyz = xyz[:, None]
    return Points(xyz, np.zeros(xyz.shape[1]) + period, level=level)


class LocalCase(NamedTuple):
    """The positions of the state and of the observations, and the arrays that `letkf` takes."""

    columns: Points
    sources: Points
    anomalies: np.ndarray
    Y: np.ndarray
    d: np.ndarray


def smooth_case(members, observations, *, columns=30, depth=1, error=0.5, length=0.3, seed=0):
    """Return a case made of random waves, of unit variance and this length scale, on the unit square."""
    rng = np.random.default_rng(seed)
    xyz = rng.random((columns + observations, 2))
    waves = np.cos(xyz @ rng.normal(0, 1 / length, (2, 300)) + rng.uniform(0, 2 * np.pi, 300))
    fields = rng.normal(size=(members + 1, depth, 300)) @ waves.T / np.sqrt(150)

    truth = fields[0]
    mean = fields[1:].mean(axis=0)
    anomalies = fields[1:] - mean
    return LocalCase(
        columns=plane(xyz[:columns]),
        sources=plane(xyz[columns:]),
        anomalies=anomalies[:, :, :columns].copy(),
        Y=anomalies[:, 0, columns:].T / (error * np.sqrt(members - 1)),
        d=(truth - mean)[0, columns:] / error + rng.normal(size=observations),
    )
