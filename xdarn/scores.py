"""Scores of ensembles and of analyses. Each takes Datasets and returns a Dataset.

They are lazy under dask. To score by group, use `.groupby(...).map(score)`.
"""

from xdarn.diagnostics.consistency import error_variance_factor
from xdarn.diagnostics.impact import expected_gain, influence
from xdarn.diagnostics.innovations import chi_square, degrees_of_freedom, departures, desroziers
from xdarn.diagnostics.leads import by_lead
from xdarn.diagnostics.verification import bias, crps, rank_histogram, rmse, spread, spread_to_skill

__all__ = [
    "bias",
    "by_lead",
    "chi_square",
    "crps",
    "degrees_of_freedom",
    "departures",
    "desroziers",
    "error_variance_factor",
    "expected_gain",
    "influence",
    "rank_histogram",
    "rmse",
    "spread",
    "spread_to_skill",
]
