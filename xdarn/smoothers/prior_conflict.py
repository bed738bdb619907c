"""Telling, before any fitting, which data the prior cannot reach."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri, stdtrit

from xdarn.smoothers.fitting import LEAST_INFLATION, Fitting

#: The chance that a right prior and right errors are flagged, or fall outside the bound "auto".
FALSE_ALARM = 1e-3


def beyond_prior(fitting: Fitting) -> np.ndarray:
    """Marks the observations that lie further from every member than spread and error explain.

    The gap is taken from the nearest member rather than the mean, since predictions are often skewed.
    """
    used, beyond = fitting.network.used, np.zeros(len(fitting.values), bool)
    predicted, values = fitting.first.predicted[:, used], fitting.values[used]
    gap = np.maximum(values - predicted.max(axis=0), predicted.min(axis=0) - values)
    chance = FALSE_ALARM / 2 / len(used)
    spread = stdtrit(len(predicted) - 1, chance) * predicted.std(axis=0, ddof=1)
    beyond[used] = gap > np.hypot(spread, ndtri(chance) * fitting.network.error_std[used])
    return beyond


def least_norm(fitting: Fitting) -> float:
    """The residual norm that no combination of the prior's predictions gets below.

    It is NaN if each member adds a direction of its own, since more members might then add more.
    """
    first = fitting.first
    directions = np.count_nonzero(first.svd[1] > math.sqrt(LEAST_INFLATION))
    return first.norm_after(LEAST_INFLATION) if directions < len(first.alive) - 1 else math.nan


def doubts(beyond: np.ndarray, least: float, upper: float) -> str:
    """What to tell the user; nothing if the data are within reach."""
    if beyond.any():
        rows = np.flatnonzero(beyond)
        listed = ", ".join(map(str, rows[:8])) + ", ..." * (len(rows) > 8)
        return (
            f"the prior cannot reach {len(rows)} observation(s), far beyond every member's prediction "
            f"(obs {listed}); check their values, units and errors, or widen the prior"
        )
    if least > upper:
        return (
            f"the prior cannot reach the observations together: no combination of its members leaves a "
            f"residual norm below {least:.4g}, and their errors allow {upper:.4g}; the model lacks "
            "something, or the errors are too small"
        )
    return ""
