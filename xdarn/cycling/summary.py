"""The summary of a run: a few time means and counts, as in `Run.summary` and in each cell of a sweep."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from xdarn.diagnostics.bounds import BOUND_TOLERANCE
from xdarn.flags import NudgingStatus

#: The long name of each entry that is not a time-mean score.
_COUNT_LONG_NAMES = {
    "diverged": "whether the state overflowed",
    "diverged_cycle": "cycle at which the state overflowed, counted from 0",
    "upper_violations": "analyses with a residual norm above the upper bound",
    "lower_violations": "analyses with a residual norm below the lower bound",
    "unflagged_violations": "analyses that broke a bound while nudging_status said it held",
    "nudged_fraction": "fraction of analyses that nudging changed",
}
#: The name of a time-mean score, such as "spread_smoothed" or "rmse_analysis_at_analyses".
_SCORE_NAME = re.compile(r"(rmse|spread)_(background|analysis|smoothed)(_at_analyses)?")


def summarise(
    series: Mapping[str, np.ndarray], *, diverged_cycle: int | None, burn_in: int, steps_per_cycle: int | None
) -> dict[str, float]:
    """Return the summary of a run, given its diagnostics that have one value a cycle.

    Time means leave out the first `burn_in` cycles, and are NaN for a run that overflowed. Counts are over
    all cycles. With `steps_per_cycle`, the RMSEs are averaged over all model steps, not only the analyses.
    """

    def time_mean(name: str) -> float:
        values = series.get(name, np.empty(0))[burn_in:]
        if diverged_cycle is not None or not len(values):
            return np.nan
        return float(values.mean())

    summary = {name: time_mean(name) for name in ("rmse_background", "rmse_analysis", "spread_analysis")}
    summary |= {name: time_mean(name) for name in ("rmse_smoothed", "spread_smoothed") if name in series}

    if steps_per_cycle is not None:
        # One step of each cycle ends at the analysis time. At the others, the forecast stands in.
        steps_between = steps_per_cycle - 1
        sum_between = steps_between * time_mean("rmse_forecast") if steps_between > 0 else 0.0
        for name in ("rmse_background", "rmse_analysis"):
            summary[f"{name}_at_analyses"] = summary[name]
            summary[name] = float((summary[name] + sum_between) / steps_per_cycle)

    summary["diverged"] = int(diverged_cycle is not None)
    summary["diverged_cycle"] = np.nan if diverged_cycle is None else diverged_cycle
    return summary | _nudging_counts(series)


def _nudging_counts(series: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Count the analyses whose residual norm broke a bound, and those that residual nudging changed."""
    norm = series.get("residual_norm_analysis", np.empty(0))
    # A filter without nudging lacks the series below. NaN stands in, and is neither above nor below anything.
    absent = np.full(len(norm), np.nan)
    status = series.get("nudging_status", absent)

    above = norm > series.get("residual_bound_upper", absent) * (1 + BOUND_TOLERANCE)
    below = norm < series.get("residual_bound_lower", absent) * (1 - BOUND_TOLERANCE)
    flagged = status >= NudgingStatus.EMPTY_INTERVAL  # from this flag on, the bounds are not said to hold

    has_nudged_regions = series.get("regions_nudged", absent) > 0
    nudged = has_nudged_regions & (status != NudgingStatus.BACKGROUND_WITHIN_BOUND)
    nudged |= status == NudgingStatus.NUDGED
    nudged |= np.abs(series.get("gamma", absent) - 1) > 0

    return {
        "upper_violations": int(above.sum()),
        "lower_violations": int(below.sum()),
        "unflagged_violations": int(((above | below) & ~flagged).sum()),
        "nudged_fraction": float(nudged.mean()) if len(norm) else 0.0,
    }


def is_summary_entry(name: str) -> bool:
    """Return whether a summary may have an entry of this name."""
    return name in _COUNT_LONG_NAMES or _SCORE_NAME.fullmatch(name) is not None


def summary_attributes(name: str, averaged_over_steps: bool) -> dict[str, str]:
    """Return the CF attributes of one entry of a summary."""
    if name in _COUNT_LONG_NAMES:
        return {"long_name": _COUNT_LONG_NAMES[name]}

    if averaged_over_steps and name in ("rmse_background", "rmse_analysis"):
        comment = "time mean over all model steps, the forecast standing in between analyses"
    else:
        comment = "time mean at analysis times"
    score, stage, *_ = name.split("_")
    score_label = "RMSE" if score == "rmse" else score
    return {"long_name": f"{stage} {score_label}", "comment": comment}
