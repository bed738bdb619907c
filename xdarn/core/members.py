"""Members to mean and anomalies and back, leaving untouched what must not change."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from xdarn.core.fallback import vectorised

# Below this many values, einsum takes longer to start than to sum.
_FEW = 2000


@vectorised("loops.split")
def _split(values: np.ndarray, mean: np.ndarray, anomalies: np.ndarray, variance: np.ndarray) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        # Summing differences from the first member makes the anomalies of equal members exactly zero.
        mean[:] = values[0] + np.subtract(values[1:], values[0], dtype=float).sum(axis=0) / len(values)
        mean[~np.isfinite(mean)] = np.nan
        anomalies[:] = np.where(np.isnan(mean), 0.0, values - mean)
        variance[:] = np.square(anomalies).sum(axis=0) / max(len(values) - 1, 1)


def split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, anomalies and variance, in float64, of members that lie along the first axis.

    A cell that is not finite in every member has a NaN mean, and anomalies and variance of zero.
    """
    shape = values.shape
    if len(shape) != 3:  # the one form that is compiled, and that stages have
        mean, anomalies, variance = split(values.reshape(shape[0], 1, -1))
        return mean.reshape(shape[1:]), anomalies.reshape(shape), variance.reshape(shape[1:])
    if not values.flags.carray or values.dtype not in (np.float32, np.float64):
        values = np.array(values, dtype=np.float32 if values.dtype == np.float32 else float, order="C")
    mean, anomalies, variance = np.empty(shape[1:]), np.empty(shape), np.empty(shape[1:])
    _split(values, mean, anomalies, variance)
    return mean, anomalies, variance


def join(anomalies: np.ndarray, mean: np.ndarray, dtype: DTypeLike = float) -> np.ndarray:
    """The members again, rounded once to the float type `dtype`. In float64 they overwrite `anomalies`."""
    members = anomalies if anomalies.dtype == dtype else np.empty(anomalies.shape, dtype)
    return np.add(anomalies, mean, out=members)


def shift(values: np.ndarray, increment: np.ndarray) -> np.ndarray:
    """Add `increment` to every member. Where it is zero or NaN the bits stay as they were."""
    return np.add(values, increment, out=values.copy(), where=np.abs(increment) > 0)


def covariance_factor(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a sample with gaps, and its anomalies over sqrt(n - 1) with zeros in the gaps."""
    present = np.isfinite(values)
    if present.all():
        mean, anomalies, _ = split(values)
        anomalies /= np.sqrt(len(values) - 1)
        return mean, anomalies
    count = present.sum(axis=0)
    first = np.take_along_axis(values, present.argmax(axis=0)[None], axis=0)[0]
    with np.errstate(invalid="ignore"):
        mean = first + np.where(present, values - first, 0.0).sum(axis=0) / count
        return mean, np.where(present, values - mean, 0.0) / np.sqrt(np.maximum(count - 1, 1))


def combine(weights: np.ndarray, anomalies: np.ndarray) -> np.ndarray:
    """Linear combinations of members: `weights` is (n,) for one, or (k, n) for k of them."""
    combined = np.dot(weights, anomalies.reshape(len(anomalies), -1))
    return combined.reshape(weights.shape[:-1] + anomalies.shape[1:])


def sum_of_squares(anomalies: np.ndarray) -> np.ndarray:
    """The sum over members of squared anomalies."""
    if anomalies.size < _FEW:
        return np.vecdot(anomalies, anomalies, axis=0)  # type: ignore[call-overload, call-arg]
    return np.einsum("k...,k...->...", anomalies, anomalies)
