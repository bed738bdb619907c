"""The skill scores that are usual in climate reconstruction: the correlation, RE and CE.

The reduction of error (RE) and the coefficient of efficiency (CE) compare the squared error of an estimate
with that of a simpler one. Both are 1 for a perfect estimate, and 0 for one that is no better::

    RE = 1 - sum((estimate - truth)^2) / sum((reference - truth)^2)
    CE = 1 - sum((estimate - truth)^2) / sum((mean of truth - truth)^2)

The reference is what would be known without the estimate, such as the mean of the calibration period.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

#: No score rests on fewer years.
FEWEST_YEARS = 5
_LONG_NAMES = {"correlation": "correlation", "re": "reduction of error", "ce": "coefficient of efficiency"}


class SkillScores(NamedTuple):
    """The three scores, which are NaN where they are not defined."""

    correlation: np.ndarray
    re: np.ndarray
    ce: np.ndarray

    def variables(self, dims: Any, prefix: str = "", subject: str = "") -> dict[str, xr.Variable]:
        """Return the scores as variables. `prefix` begins each name, and `subject` ends each long name."""
        variables = {}
        for name, values in self._asdict().items():
            long_name = f"{_LONG_NAMES[name]} {subject}".rstrip()
            variables[prefix + name] = xr.Variable(dims, values, {"long_name": long_name, "units": "1"})
        return variables


def skill_scores(
    estimate: np.ndarray, truth: np.ndarray, reference: np.ndarray, weights: np.ndarray | None = None
) -> SkillScores:
    """Score each column of (year, column) arrays that may have gaps; with `weights`, all columns together."""
    valid = np.isfinite(estimate + truth + reference)
    valid &= valid.sum(axis=0) >= FEWEST_YEARS

    def centred(values: np.ndarray) -> np.ndarray:
        return values - np.sum(values, axis=0, where=valid) / valid.sum(axis=0)

    with np.errstate(invalid="ignore", divide="ignore"):
        x = centred(estimate)
        y = centred(truth)
        terms = (x * y, x * x, y * y, (estimate - truth) ** 2, (reference - truth) ** 2)
        sums = np.array([np.sum(term, axis=0, where=valid) for term in terms])
        if weights is not None:
            sums = sums @ weights

        xy, xx, yy, squared_error, squared_error_of_reference = sums
        return SkillScores(
            correlation=_finite_or_nan(xy / np.sqrt(xx * yy)),
            re=_finite_or_nan(1 - squared_error / squared_error_of_reference),
            ce=_finite_or_nan(1 - squared_error / yy),
        )


def _finite_or_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
