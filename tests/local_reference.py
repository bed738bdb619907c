"""Plain NumPy and LAPACK versions of the local kernels, and cases to compare them on."""

import numpy as np

from xdarn.core.points import Points


def textbook_taper(distance, radius):
    """Equation 4.10 of Gaspari and Cohn (1999), term by term."""
    z = 2 * np.abs(distance) / radius
    with np.errstate(all="ignore"):
        near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
        z = z.astype(np.longdouble)  # the terms cancel as z nears 2
        far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0)).astype(float)


def distances(a, b):
    if a.sphere:
        u, v = a.xyz[:, None] / a.sphere, b.xyz / a.sphere
        return a.sphere * np.arctan2(np.linalg.norm(np.cross(u, v), axis=-1), (u * v).sum(axis=-1))
    gap = np.abs(a.xyz[:, None] - b.xyz)
    for axis in np.flatnonzero(a.period):
        gap[..., axis] %= a.period[axis]
        gap[..., axis] = np.minimum(gap[..., axis], a.period[axis] - gap[..., axis])
    return np.linalg.norm(gap, axis=-1)


def tapers(columns, sources, radius, vertical_radius=None):
    """The (columns, sources) matrix of tapers, by brute force."""
    taper = textbook_taper(distances(columns, sources), radius)
    if vertical_radius is not None:
        taper *= textbook_taper(np.nan_to_num(columns.level[:, None] - sources.level), vertical_radius)
    return taper


def lapack_letkf(taper, anomalies, Y, d):
    """One SVD for each column. An eigendecomposition of Y^T W Y would lose too many digits to judge by."""
    n = len(anomalies)
    increment, new = np.zeros(anomalies.shape[1:]), anomalies.copy()
    for i, weights in enumerate(taper):
        near = weights > 0
        if near.any():
            root = np.sqrt(weights[near])
            U, s, Vt = np.linalg.svd(root[:, None] * Y[near], full_matrices=False)
            w = Vt.T @ (s / (1 + s**2) * (U.T @ (root * d[near])))
            T = np.eye(n) + Vt.T @ np.diag((1 + s**2) ** -0.5 - 1) @ Vt
            increment[:, i], new[:, :, i] = w @ anomalies[:, :, i] / np.sqrt(n - 1), T @ anomalies[:, :, i]
    return increment, new


def plane(xyz, period=0.0, level=None):
    xyz = np.asarray(xyz, dtype=float)
    xyz = xyz[:, None] if xyz.ndim == 1 else xyz
    return Points(xyz, np.zeros(xyz.shape[1]) + period, level=level)


def smooth_case(members, observations, *, columns=30, depth=1, error=0.5, length=0.3, seed=0):
    """Columns, sources, anomalies, Y and d for random waves of unit variance on the unit square."""
    rng = np.random.default_rng(seed)
    xyz = rng.random((columns + observations, 2))
    waves = np.cos(xyz @ rng.normal(0, 1 / length, (2, 300)) + rng.uniform(0, 2 * np.pi, 300))
    fields = rng.normal(size=(members + 1, depth, 300)) @ waves.T / np.sqrt(150)
    truth, mean = fields[0], fields[1:].mean(axis=0)
    anomalies = fields[1:] - mean
    Y = anomalies[:, 0, columns:].T / (error * np.sqrt(members - 1))
    d = (truth - mean)[0, columns:] / error + rng.normal(size=observations)
    return plane(xyz[:columns]), plane(xyz[columns:]), anomalies[:, :, :columns].copy(), Y, d
