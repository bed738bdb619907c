"""A check that needs no knowledge of formats: does the background resemble the observations at all?

A mirrored grid, swapped coordinates or a wrong time gives plausible numbers in the wrong places. Each
innovation may then look merely large, and learnt errors would absorb them. But the two patterns lose their
correlation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: Fewer observations than this say too little of a pattern.
FEWEST_ROWS = 20
#: The check applies where the ensemble's spread and the stated errors promise at least this correlation.
_CLEAR_PATTERN = 0.8
#: A correlation below this is no resemblance.
_NO_RESEMBLANCE = 0.3
#: The most observations of one variable that are looked at.
_MOST_ROWS = 5000


class PatternCorrelation(NamedTuple):
    """The correlation between background and observations, as it is and as it should be."""

    found: float
    expected: float


def unrelated_pattern(
    values: np.ndarray, background: np.ndarray, innovation_variance: np.ndarray
) -> PatternCorrelation | None:
    """Return the correlations if some observations should resemble their background but do not; else None.

    If y = background + noise, the two correlate by sqrt(V / (V + noise variance)), for a background whose
    variance from row to row is V. What is found is a rank correlation, which gross errors hardly move.
    """
    pattern_variance = background.var()
    if len(values) < FEWEST_ROWS or not pattern_variance > 0:
        return None
    expected = float(np.sqrt(pattern_variance / (pattern_variance + innovation_variance.mean())))
    if expected < _CLEAR_PATTERN:
        return None

    sample = slice(None, None, 1 + len(values) // _MOST_ROWS)
    ranks = [_mean_ranks(series[sample]) for series in (values, background)]
    if not all(each.any() for each in ranks):  # all the values are the same, and have no pattern
        return None
    by_rank = float(ranks[0] @ ranks[1] / np.linalg.norm(ranks[0]) / np.linalg.norm(ranks[1]))
    # A pattern of a few peaks, as of rain, shows in the values though not in the ranks of all the rest.
    by_value = float(np.corrcoef(values, background)[0, 1])
    found = max(by_rank, by_value)
    return PatternCorrelation(found=found, expected=expected) if found < _NO_RESEMBLANCE else None


def _mean_ranks(values: np.ndarray) -> np.ndarray:
    """Return the ranks less their mean. Equal values share theirs."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[which]
    return ranks - len(values) / 2
