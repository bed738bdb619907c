"""Checking for prior-data conflict: observations that no member of the prior, or mix of members, can explain.

The check is made before any fitting, so that a mistake in the data or the prior costs only one run of the
forward model. The "residual norm" is as in `base`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from xdarn.smoothers.fitting import SMALLEST_ALPHA, Fitting, Iterate

#: The chance that a correct prior and correct errors are flagged, or fall outside the bound "auto".
FALSE_ALARM_RATE = 1e-3
#: A warning lists at most this many observations.
_LISTED_ROWS = 8


class PriorConflict(NamedTuple):
    """How far the observations are from what the prior predicts."""

    #: Whether each observation lies further from every member's prediction than spread and error explain.
    is_outlying: np.ndarray
    #: The residual norm that no combination of the members' predictions gets below, or NaN if unknown.
    smallest_norm: float

    @classmethod
    def of(cls, fitting: Fitting) -> PriorConflict:
        """Compare the observations with the prior's predictions."""
        return cls(is_outlying=_outlying_observations(fitting), smallest_norm=_smallest_norm(fitting.first))

    def warning(self, largest_allowed_norm: float) -> str | None:
        """Return what to tell the user, or None if there is no conflict."""
        rows = np.flatnonzero(self.is_outlying)
        if len(rows):
            listed = ", ".join(map(str, rows[:_LISTED_ROWS]))
            if len(rows) > _LISTED_ROWS:
                listed += ", ..."
            return (
                f"the prior cannot reach {len(rows)} observation(s), far beyond every member's prediction "
                f"(obs {listed}); check their values, units and errors, or widen the prior"
            )

        if self.smallest_norm > largest_allowed_norm:
            return (
                "the prior cannot reach the observations together: no combination of its members leaves a "
                f"residual norm below {self.smallest_norm:.4g}, and their errors allow "
                f"{largest_allowed_norm:.4g}; the model lacks something, or the errors are too small"
            )
        return None


def _outlying_observations(fitting: Fitting) -> np.ndarray:
    """Return which observations lie too far from the prior's predictions. Unused ones do not.

    The gap is taken from the nearest member rather than from the mean, since predictions are often skewed.
    """
    used = fitting.network.used
    predicted = fitting.first.predicted[:, used]
    observed = fitting.observed_values[used]
    gap = np.maximum(observed - predicted.max(axis=0), predicted.min(axis=0) - observed)

    # The false alarm rate is shared between two tails and all the observations. The spread is only estimated,
    # so it takes a quantile of Student's t, and the error takes a normal one.
    tail = FALSE_ALARM_RATE / 2 / len(used)
    from_spread = stdtrit(len(predicted) - 1, tail) * predicted.std(axis=0, ddof=1)
    from_error = ndtri(tail) * fitting.network.error_std[used]

    is_outlying = np.zeros(len(fitting.observed_values), bool)
    is_outlying[used] = gap > np.hypot(from_spread, from_error)
    return is_outlying


def _smallest_norm(prior: Iterate) -> float:
    """Return the residual norm that no combination of the prior's predictions gets below.

    It is NaN if each member adds a direction of its own, since more members might then add more.
    """
    _, singular_values, _ = prior.svd
    direction_count = np.count_nonzero(singular_values > math.sqrt(SMALLEST_ALPHA))
    if direction_count < len(prior.alive) - 1:
        return prior.linear_norm_after(SMALLEST_ALPHA)
    return math.nan
