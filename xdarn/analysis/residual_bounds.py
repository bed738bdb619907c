"""Bounds on the analysis residual, and the record of what residual nudging did to meet them.

The residual is R^-1/2 (y - H x). Observations are grouped into regions, and each region has a lower and an
upper bound on the norm of its part of the residual.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class ResidualBounds:
    """The region of each observation, and each region's bounds on its residual norm."""

    region: np.ndarray  # (observations,)
    lower: np.ndarray  # (regions,)
    upper: np.ndarray  # (regions,)

    @classmethod
    def single_region(cls, observations: int, lower: float, upper: float) -> ResidualBounds:
        """Return one pair of bounds that holds for all the observations together."""
        return cls(np.zeros(observations, dtype=np.intp), np.array([lower]), np.array([upper]))

    def __len__(self) -> int:
        return len(self.upper)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of `values`, one for each observation, in each region."""
        return np.bincount(self.region, values, len(self))

    def norms(self, residual: np.ndarray) -> np.ndarray:
        """Return the norm of the residual in each region."""
        return np.sqrt(self.total(residual * residual))

    def broken(self, residual: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        """Return which regions lie outside their bounds. A norm that is NaN counts as outside."""
        norms = self.norms(residual)
        below_upper = norms <= self.upper * (1 + tolerance)
        above_lower = norms >= self.lower * (1 - tolerance)
        return ~(below_upper & above_lower)

    def take(self, rows: np.ndarray) -> ResidualBounds:
        """Return the same regions and bounds, holding only the observations at `rows`."""
        return ResidualBounds(self.region[rows], self.lower, self.upper)

    def narrowed(self, margin: float | np.ndarray) -> ResidualBounds:
        """Return the bounds moved inwards by `margin`, or by a quarter of their gap if that is less."""
        margin = np.minimum(margin, (self.upper - self.lower) / 4)
        lower = np.where(self.lower > 0, self.lower + margin, 0.0)  # no norm can break a bound of 0
        return ResidualBounds(self.region, lower, self.upper - margin)


class NudgedPredictions(NamedTuple):
    """Leave-one-out predictions in the regions whose mean was recomputed, under the covariance used there."""

    rows: np.ndarray  # among the used observations
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class NudgingResult:
    """The residual bounds of an analysis and, region by region, what was done to meet them."""

    bounds: ResidualBounds
    status: np.ndarray  # a NudgingStatus for each region
    gamma: np.ndarray  # the factor on R in each region's gain; NaN where the region was left alone
    gamma_min: float = np.nan
    gamma_max: float = np.nan
    notes: tuple[str, ...] = ()  # warnings for the user
    regions_widened: int = 0  # how many bounds were relaxed, because the errors are larger than stated
    predictions: NudgedPredictions | None = None

    @classmethod
    def idle(cls, bounds: ResidualBounds) -> NudgingResult:
        """Return the result for an analysis that met its bounds unaided."""
        return cls(bounds, status=np.zeros(len(bounds), dtype=np.int8), gamma=np.full(len(bounds), np.nan))
