"""What a reconstruction keeps of its analyses, as plain arrays.

The members of every field at every time would seldom fit in memory, so each analysis is reduced at once to
its mean, spread, percentiles and indices. An "index" is an area mean, such as Nino 3.4. A "value" is one
entry of the flat state, the vector that holds all the state variables side by side.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xdarn.core.members import sum_of_squares


@dataclass(frozen=True, eq=False)
class KeptStatistics:
    """What to keep of each analysis, besides its mean and spread."""

    percentiles: Sequence[float]
    #: The weight of each value in each index, (index, value).
    index_weights: np.ndarray
    #: Whether to keep every member of every field.
    ensembles: bool


class Analyses:
    """The statistics of the analyses at some times, which `add` fills in piece by piece.

    Attributes
    ----------
    mean, spread
        (time, value).
    percentiles
        (time, percentile, value).
    indices
        (time, member, index).
    members
        (time, member, value), with no values unless the ensembles are kept.
    scalars, columns
        For each time, the diagnostics of the whole analysis, and those that have an entry for each
        observation. They are empty until that time has been analysed.
    """

    def __init__(self, time_count: int, member_count: int, kept: KeptStatistics) -> None:
        index_count, size = kept.index_weights.shape
        self.kept = kept
        self.member_count = member_count
        self.mean = np.empty((time_count, size))
        self.spread = np.empty((time_count, size))
        self.percentiles = np.empty((time_count, len(kept.percentiles), size))
        self.indices = np.zeros((time_count, member_count, index_count))
        self.members = np.empty((time_count, member_count, size if kept.ensembles else 0))
        self.scalars: list[dict[str, Any]] = [{} for _ in range(time_count)]
        self.columns: list[dict[str, np.ndarray]] = [{} for _ in range(time_count)]

    def is_analysed(self, time: int) -> bool:
        return bool(self.scalars[time])

    def add(self, times: np.ndarray, positions: np.ndarray, means: np.ndarray, anomalies: np.ndarray) -> None:
        """Record the values at some `positions` of the flat state, for `times` that have the same anomalies.

        `means` is (time, position), and `anomalies` is (member, position). Each value of each time must be
        added just once, since the indices are running sums.
        """
        kept = self.kept
        time_rows = times[:, None]
        self.mean[time_rows, positions] = means

        spread = np.sqrt(sum_of_squares(anomalies) / max(len(anomalies) - 1, 1))
        self.spread[time_rows, positions] = spread + 0 * means[0]  # NaN wherever the mean is

        if kept.percentiles:
            ordered = anomalies.T.copy()
            ordered.sort()
            for q, percentile in enumerate(kept.percentiles):
                self.percentiles[time_rows, q, positions] = means + _percentile_of_sorted(ordered, percentile)

        if len(kept.index_weights):
            weights = kept.index_weights[:, positions].T  # (position, index)
            index_means = np.where(np.isnan(means), 0.0, means) @ weights
            self.indices[times] += index_means[:, None] + anomalies @ weights

        if kept.ensembles:
            members = means[:, None] + anomalies
            # NumPy puts the axis of the slice last: (time, position, member).
            self.members[time_rows, :, positions] = members.transpose(0, 2, 1)


def _percentile_of_sorted(ordered: np.ndarray, percentile: float) -> np.ndarray:
    """Return a percentile of each sorted row, interpolated linearly as in `numpy.percentile`."""
    last = ordered.shape[1] - 1
    rank, fraction = divmod(percentile / 100 * last, 1)
    below = ordered[:, int(rank)]
    above = ordered[:, min(int(rank) + 1, last)]
    return (1 - fraction) * below + fraction * above
