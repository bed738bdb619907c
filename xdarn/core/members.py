"""Splitting an ensemble into its mean and anomalies, and putting it together again.

The members lie along the first axis. Care is taken that a value which an analysis does not change keeps its
bits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xdarn.core.fallback import vectorised

# Below this many values, einsum takes longer to start than to sum. Well to either side of it, the choice in
# `sum_of_squares` is 1.5 to 2 times as fast as the other.
_MIN_EINSUM_SIZE = 2000


class SplitEnsemble(NamedTuple):
    """An ensemble as its mean, the members less that mean, and its variance, all in float64."""

    mean: np.ndarray
    anomalies: np.ndarray
    variance: np.ndarray


def split(values: np.ndarray) -> SplitEnsemble:
    """Return the mean, anomalies and variance of an ensemble.

    A cell that is not finite in every member has a NaN mean, and anomalies and variance of zero.
    """
    shape = values.shape
    cell_shape = shape[1:]

    # The kernel is compiled only for (member, depth, column), in float32 or float64 and in C order.
    if len(shape) != 3:
        mean, anomalies, variance = split(values.reshape(shape[0], 1, -1))
        return SplitEnsemble(mean.reshape(cell_shape), anomalies.reshape(shape), variance.reshape(cell_shape))
    if not values.flags.carray or values.dtype not in (np.float32, np.float64):
        dtype = np.float32 if values.dtype == np.float32 else float
        values = np.array(values, dtype=dtype, order="C")

    mean = np.empty(cell_shape)
    anomalies = np.empty(shape)
    variance = np.empty(cell_shape)
    _split_into(values, mean, anomalies, variance)
    return SplitEnsemble(mean, anomalies, variance)


@vectorised("loops.split")
def _split_into(values: np.ndarray, mean: np.ndarray, anomalies: np.ndarray, variance: np.ndarray) -> None:
    members = len(values)
    with np.errstate(invalid="ignore", over="ignore"):
        # Summing differences from the first member makes the anomalies of equal members exactly zero.
        mean[:] = values[0] + np.subtract(values[1:], values[0], dtype=float).sum(axis=0) / members
        mean[~np.isfinite(mean)] = np.nan
        anomalies[:] = np.where(np.isnan(mean), 0.0, values - mean)
        variance[:] = np.square(anomalies).sum(axis=0) / max(members - 1, 1)


def join(anomalies: np.ndarray, mean: np.ndarray, dtype: DTypeLike = float) -> np.ndarray:
    """Return mean + anomalies, rounded once to the float type `dtype`. In float64, overwrite `anomalies`."""
    members = anomalies if anomalies.dtype == dtype else np.empty(anomalies.shape, dtype)
    return np.add(anomalies, mean, out=members)


def shift(values: np.ndarray, increment: np.ndarray) -> np.ndarray:
    """Return the members plus `increment`. Where that is zero or NaN, they keep their bits."""
    return np.add(values, increment, out=values.copy(), where=np.abs(increment) > 0)


def covariance_factor(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of a sample that may have gaps, and its anomalies over sqrt(n - 1).

    n is the number of values present in each cell. The anomalies are zero in the gaps.
    """
    present = np.isfinite(values)
    if present.all():
        mean, anomalies, _ = split(values)
        anomalies /= np.sqrt(len(values) - 1)
        return mean, anomalies

    # As in `split`, the mean is summed from differences: here, from the first value that is present.
    count = present.sum(axis=0)
    first = np.take_along_axis(values, present.argmax(axis=0)[None], axis=0)[0]
    with np.errstate(invalid="ignore"):
        mean = first + np.where(present, values - first, 0.0).sum(axis=0) / count
        factor = np.where(present, values - mean, 0.0) / np.sqrt(np.maximum(count - 1, 1))
    return mean, factor


def combine(weights: np.ndarray, anomalies: np.ndarray) -> np.ndarray:
    """Return linear combinations of the n members: `weights` is (n,) for one, or (k, n) for k of them."""
    combined = np.dot(weights, anomalies.reshape(len(anomalies), -1))
    return combined.reshape(weights.shape[:-1] + anomalies.shape[1:])


def sum_of_squares(anomalies: np.ndarray) -> np.ndarray:
    """Return the sum over the members of the squared anomalies."""
    if anomalies.size < _MIN_EINSUM_SIZE:
        return np.vecdot(anomalies, anomalies, axis=0)  # type: ignore[call-overload, call-arg]
    return np.einsum("k...,k...->...", anomalies, anomalies)
