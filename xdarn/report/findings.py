"""Findings, and those that need only counting: overflow, bounds, nudging, and unused observations.

A *finding* is one line of the verdict at the top of a report. Residual nudging keeps the norm of the analysis
residual between two *bounds*, over the whole domain and in each *region* of it, by multiplying R by *gamma*.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from enum import Enum

import numpy as np
import xarray as xr

from xdarn.diagnostics.bounds import broken_bounds
from xdarn.flags import NudgingStatus, Status


class Level(Enum):
    """How a finding should be taken. The value is its badge on the page."""

    ALARM = "Look"
    UNKNOWN = "Cannot tell"
    GOOD = "Good"
    NOTE = "Note"


@dataclass(frozen=True)
class Finding:
    """One line of the verdict."""

    topic: str
    level: Level
    #: The conclusion, in a short sentence.
    headline: str
    #: The figures behind it, and any advice.
    detail: str = ""
    #: Whether it belongs in the page's heading even though it is not an alarm.
    in_heading: bool = False
    #: The instrument or variable that it is about, if the page has several.
    subject: str = ""
    #: Whether it says that no benefit was found. The heading then says so, and never that all is well.
    denies_benefit: bool = False


# Nudging that acts on more than this share of the observations is not acting by chance. That is judged only
# from this many regions on, counted over all the analyses.
_MAX_NUDGED_SHARE = 0.25
_MIN_REGIONS = 20

# Why an observation was not used, in words that follow a count.
REASONS = {
    Status.MISSING_VALUE: "with no value",
    Status.MISSING_POSITION: "with no position",
    Status.OUTSIDE_GRID: "outside the grid",
    Status.MASKED: "on masked cells",
    Status.OUTSIDE_WINDOW: "outside the time window",
    Status.MISSING_ERROR: "with no error",
    Status.SOURCE_REJECTED: "rejected by their source",
    Status.REPEATED: "repeated",
    Status.THINNED: "thinned",
    Status.MERGED: "merged into super-observations",
    Status.PASSIVE: "passive",
    Status.OUTLIER: "rejected as outliers",
    Status.NOT_PREDICTED: "with no predicted value",
    Status.OTHER_VARIABLE: "of another variable",
    Status.INVALID_POSITION: "with an impossible position",
    Status.ELEVATION_GAP: "too far above or below the model's ground",
}
# The statuses that come from the user's choices, and not from a fault in the data.
_UNUSED_BY_CHOICE = (Status.REPEATED, Status.THINNED, Status.MERGED, Status.PASSIVE, Status.OTHER_VARIABLE)
# Why nudging could not keep to the bounds.
_NUDGING_FAILURES = {
    NudgingStatus.EMPTY_INTERVAL: 'the interval for gamma was empty (try interval="exact", or a radius)',
    NudgingStatus.UNREACHABLE: "no gamma could reach the bound (look for contradictory observations)",
    NudgingStatus.ITERATION_LIMIT: "the iteration for a nonlinear operator hit its limit",
    NudgingStatus.BOUND_BROKEN: (
        "the final residual lay outside the bounds (limits on the state can cause this, as can a c below 0 "
        "or above 1)"
    ),
}


def with_noun(count: int, singular: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as "1 member" or "1,200 members"."""
    if count == 1:
        return f"1 {singular}"
    return f"{count:,} {plural or singular + 's'}"


def with_units(value: float, units: str, digits: int = 3) -> str:
    """Return a number with its units, such as "0.25 K"."""
    shown_units = "" if units == "1" else units[:40]
    return f"{value:.{digits}g} {shown_units}".rstrip()


def listed(names: list[str], most: int = 6) -> str:
    """Return names as a phrase, such as "u, v and psi". Beyond `most`, the rest are only counted."""
    shown = [name[:60] for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most} more")
    if len(shown) == 1:
        return shown[0]
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def _some_analyses(count: int, total: int) -> str:
    return "this analysis" if total == 1 else f"{count:,} of {total:,} analyses"


def overflow(diagnostics: xr.Dataset) -> list[Finding]:
    """Return an alarm if a run ended early because its numbers overflowed."""
    cycle = diagnostics.attrs.get("diverged_cycle")
    if not isinstance(cycle, int | np.integer) or cycle < 0:
        return []
    headline = f"The run overflowed at cycle {cycle}."
    return [Finding("Run", Level.ALARM, headline, "The rest of this page covers the cycles before that.")]


def bounds(diagnostics: xr.Dataset) -> list[Finding]:
    """Return the findings on whether the residual bounds held, and on how often nudging acted."""
    if "nudging_status" not in diagnostics or "residual_bound_upper" not in diagnostics:
        return [Finding("Bounds", Level.NOTE, "No bounds were set, so nudging never acted.")]

    status = diagnostics["nudging_status"].values.ravel()
    total = int(np.sum(status != NudgingStatus.NO_OBSERVATIONS))
    if not total:
        return [Finding("Bounds", Level.NOTE, "With no observations, there was no residual to bound.")]
    return [_whether_bounds_held(diagnostics, status, total), _how_often_nudged(diagnostics, status, total)]


def _whether_bounds_held(diagnostics: xr.Dataset, status: np.ndarray, total: int) -> Finding:
    """Judge the bounds. `status` is each analysis's nudging status, and `total` had observations."""
    details = []
    for flag, failure in _NUDGING_FAILURES.items():
        count = int(np.sum(status == flag))
        if count:
            details.append(f"In {_some_analyses(count, total)} {failure}.")

    above, below = broken_bounds(diagnostics)
    broken = int(np.sum(above | below))
    if broken:
        headline = f"A bound was broken in {_some_analyses(broken, total)}."
        sides = f"Above the upper bound: {above.sum():,}; below the lower: {below.sum():,}."
        return Finding("Bounds", Level.ALARM, headline, " ".join([sides, *details]))

    # The statuses after EMPTY_INTERVAL are those of a bound that was missed, and NO_OBSERVATIONS.
    without_observations = len(status) - total
    missed = int(np.sum(status > NudgingStatus.EMPTY_INTERVAL)) - without_observations
    if missed:
        headline = f"The overall bounds held, but a region broke its own in {_some_analyses(missed, total)}."
        return Finding("Bounds", Level.NOTE, headline, " ".join(details))

    if total > 1:
        return Finding("Bounds", Level.GOOD, f"The bounds held in all {total:,} analyses.", " ".join(details))
    norm = diagnostics["residual_norm_analysis"].max().item()
    upper = diagnostics["residual_bound_upper"].max().item()
    figures = f"The residual norm is {norm:.3g}, against an upper bound of {upper:.3g}."
    return Finding("Bounds", Level.GOOD, "The bounds held.", " ".join([figures, *details]))


def _how_often_nudged(diagnostics: xr.Dataset, status: np.ndarray, total: int) -> Finding:
    """Count the analyses in which nudging acted. `status` and `total` are as for `_whether_bounds_held`."""
    gamma = diagnostics["gamma"].values.ravel() if "gamma" in diagnostics else np.ones(status.shape)
    r_was_scaled = np.isfinite(gamma) & (gamma != 1)
    acted = r_was_scaled | (status == NudgingStatus.NUDGED)

    details = []
    if "regions_nudged" in diagnostics and "regions" in diagnostics:
        regions = diagnostics["regions"].values.ravel()
        nudged = diagnostics["regions_nudged"].values.ravel()
        acted |= (nudged > 0) & (status != NudgingStatus.BACKGROUND_WITHIN_BOUND)
        if regions.max() > 1:
            details.append(f"It acted in {int(nudged.sum()):,} of {with_noun(int(regions.sum()), 'region')}.")

    widening = ""
    if "regions_widened" in diagnostics and diagnostics["regions_widened"].sum() > 0:
        widened = with_noun(int(diagnostics["regions_widened"].sum()), "region")
        widening = f"In {widened} the bound was widened, to allow for larger errors than those stated."
    if not acted.any():
        return Finding("Nudging", Level.GOOD, "Nudging did not need to act.", widening)

    if r_was_scaled.any():
        label = "Median gamma" if total > 1 else "Gamma"
        details.append(f"{label}: {np.median(gamma[r_was_scaled]):.3g}.")
    level = Level.NOTE
    if _nudged_too_often(diagnostics):
        level = Level.ALARM
        details.append("Nudging acts this often only when R or the spread is too small.")

    percent = f" ({acted.sum() / total:.1%})" if total > 1 else ""
    headline = f"Nudging acted in {_some_analyses(int(acted.sum()), total)}{percent}."
    return Finding("Nudging", level, headline, " ".join([*details, widening]).strip())


def _nudged_too_often(diagnostics: xr.Dataset) -> bool:
    if "region_status" not in diagnostics or "regions" not in diagnostics:
        return False
    if diagnostics["regions"].sum() < _MIN_REGIONS:
        return False
    region_status = diagnostics["region_status"].values[diagnostics["status"].values == Status.USED]
    return bool(np.mean(region_status == NudgingStatus.NUDGED) > _MAX_NUDGED_SHARE)


def observations(diagnostics: xr.Dataset) -> Finding:
    """Return the finding on how many observations were not used, and why."""
    statuses, counts = np.unique(diagnostics["status"].values, return_counts=True)
    unused = Counter(dict(zip(statuses, counts, strict=True)))
    used = int(unused.pop(Status.USED, 0))
    total = int(counts.sum())

    phrases = []
    for status, count in unused.most_common():
        reason = REASONS.get(status, f"with status {status}")
        phrases.append(f"{count:,} {reason}")
    reasons = "; ".join(phrases)

    if not used:
        detail = f"Not used: {reasons}." if reasons else ""
        return Finding("Observations", Level.ALARM, "No observation was used.", detail)
    if used == total:
        return Finding("Observations", Level.GOOD, f"All observations were used: {used:,}.")

    unusable = sum(count for status, count in unused.items() if status not in _UNUSED_BY_CHOICE)
    many_outliers = unused[Status.OUTLIER] > 2 + used / 10
    level = Level.ALARM if unusable > used or many_outliers else Level.NOTE
    headline = f"{total - used:,} of {total:,} observations were not used."
    return Finding("Observations", level, headline, f"{reasons}.")
