"""One run in a few numbers."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from xdarn.diagnostics.bounds import ROUND_OFF
from xdarn.flags import NudgingStatus

_AT_ANALYSES = "time mean at analysis times"
_AT_STEPS = "time mean over all model steps, the forecast standing in between analyses"
_COUNTS = {
    "diverged": "whether the state overflowed",
    "diverged_cycle": "cycle at which the state overflowed, counted from 0",
    "upper_violations": "analyses with a residual norm above the upper bound",
    "lower_violations": "analyses with a residual norm below the lower bound",
    "unflagged_violations": "analyses that broke a bound while nudging_status said it held",
    "nudged_fraction": "fraction of analyses that nudging changed",
}


def summarise(
    series: Mapping[str, np.ndarray], diverged_cycle: int | None, burn_in: int, steps: int | None
) -> dict[str, float]:
    """Time means after `burn_in`, NaN for a run that overflowed; and counts over all its cycles.

    With `steps`, the number of model steps in a cycle, the RMSEs are averaged over all of them.
    """

    def mean(name: str) -> float:
        scored = series.get(name, np.empty(0))[burn_in:]
        return float(scored.mean()) if diverged_cycle is None and len(scored) else np.nan

    summary = {name: mean(name) for name in ("rmse_background", "rmse_analysis", "spread_analysis")}
    summary |= {name: mean(name) for name in ("rmse_smoothed", "spread_smoothed") if name in series}
    if steps is not None:
        between = (steps - 1) * mean("rmse_forecast") if steps > 1 else 0.0
        for name in ("rmse_background", "rmse_analysis"):
            summary[f"{name}_at_analyses"] = summary[name]
            summary[name] = float((summary[name] + between) / steps)
    summary["diverged"] = int(diverged_cycle is not None)
    summary["diverged_cycle"] = np.nan if diverged_cycle is None else diverged_cycle
    return summary | _bounds(series)


def _bounds(series: Mapping[str, np.ndarray]) -> dict[str, float]:
    norm = series.get("residual_norm_analysis", np.empty(0))
    absent = np.full(len(norm), np.nan)
    above = norm > series.get("residual_bound_upper", absent) * (1 + ROUND_OFF)
    below = norm < series.get("residual_bound_lower", absent) * (1 - ROUND_OFF)
    status = series.get("nudging_status", absent)
    nudged = (series.get("regions_nudged", absent) > 0) & (status != NudgingStatus.BACKGROUND_WITHIN_BOUND)
    nudged |= (status == NudgingStatus.NUDGED) | (np.abs(series.get("gamma", absent) - 1) > 0)
    return {
        "upper_violations": int(above.sum()),
        "lower_violations": int(below.sum()),
        "unflagged_violations": int(((above | below) & ~(status >= NudgingStatus.EMPTY_INTERVAL)).sum()),
        "nudged_fraction": float(nudged.mean()) if len(norm) else 0.0,
    }


def is_entry(name: str) -> bool:
    """Whether a summary may have an entry of this name."""
    score = r"(rmse|spread)_(background|analysis|smoothed)(_at_analyses)?"
    return name in _COUNTS or re.fullmatch(score, name) is not None


def attributes(name: str, over_steps: bool) -> dict[str, str]:
    """The CF attributes of one entry of a summary."""
    if name in _COUNTS:
        return {"long_name": _COUNTS[name]}
    score, stage, *rest = name.split("_")
    how = _AT_STEPS if over_steps and score == "rmse" and not rest and stage != "smoothed" else _AT_ANALYSES
    return {"long_name": f"{stage} {'RMSE' if score == 'rmse' else score}", "comment": how}
