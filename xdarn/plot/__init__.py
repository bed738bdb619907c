"""Pictures of results. Each function draws on the axes it is given, or on new ones, and returns them."""

from xdarn.plot.histograms import departures, rank_histogram
from xdarn.plot.leads import by_lead
from xdarn.plot.maps import field, increment, spread
from xdarn.plot.series import error_and_spread, gamma, residual_norms
from xdarn.plot.sweeps import sweep

__all__ = [
    "by_lead",
    "departures",
    "error_and_spread",
    "field",
    "gamma",
    "increment",
    "rank_histogram",
    "residual_norms",
    "spread",
    "sweep",
]
