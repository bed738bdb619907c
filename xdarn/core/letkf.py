"""The local ensemble transform Kalman filter."""

from __future__ import annotations

import numpy as np

from xdarn.core.neighbours import Neighbours


def letkf(
    neighbours: Neighbours, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The increment of the mean and the new anomalies."""
    n = len(anomalies)
    G = neighbours.sum((Y[:, :, None] * Y[:, None, :]).reshape(len(Y), n * n)).reshape(-1, n, n)
    values, V = np.linalg.eigh(G)
    w = np.einsum("cij,cj,ckj,ck->ci", V, 1 / (1 + values), V, neighbours.sum(Y * d[:, None]))
    T = (V / np.sqrt(1 + values)[:, None, :]) @ V.transpose(0, 2, 1)
    new = np.where(neighbours.reached, np.einsum("cij,jzc->izc", T, anomalies), anomalies)
    return np.einsum("ci,izc->zc", w, anomalies) / np.sqrt(n - 1), np.ascontiguousarray(new)
