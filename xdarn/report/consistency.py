"""The findings on whether the observation errors R and the ensemble's spread are right.

They rest on the leave-one-out residuals: each observation minus the analysis made without it. The estimates
come from `diagnostics.consistency`. An alarm needs a misfit that is both large enough to matter and at least
three standard errors from none.

Those estimates need independent errors. Where the filter took the errors as correlated, or gives no such
residuals, only the size of the innovations is tested.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.stats import chi2

from xdarn.diagnostics.consistency import (
    JACKKNIFE_BLOCKS,
    MIN_OBSERVATIONS,
    Estimate,
    Residuals,
    filter_scales_r,
)
from xdarn.diagnostics.instruments import corrected_value, has_column
from xdarn.report.channels import ObservedChannel
from xdarn.report.findings import Finding, Level, with_units

# R's variance must be off by more than this factor to matter.
_R_TOLERANCE = 1.4
# The ensemble is too narrow if its squared error exceeds its variance by this factor, and too wide if its
# variance exceeds its squared error by the next.
TOO_NARROW = 1.5**2
_TOO_WIDE = 2.0**2
# With fewer analyses than this, the spread is not judged against a truth.
_MIN_ANALYSES = 20
# Residuals that are correlated more than this are not observation error alone.
_MAX_CORRELATION = 0.25
_CORRELATION_PHRASES = {
    "space": "the residuals of neighbouring observations are alike",
    "background": "the residuals depend on the background",
}

_R_UNDECIDED = "The departures do not show whether R is right."
_SPREAD_TOO_SMALL = "The spread is too small."
_LEARN_ERRORS = 'errors="learnt" (--errors learnt) estimates the errors by cross-validation.'
_MODEL_CORRELATIONS = 'errors="learnt" estimates such correlations, and error_correlation states them.'
_SPREAD_CONFOUNDED = Finding("Spread", Level.UNKNOWN, "The spread cannot be judged separately from R.")


def _on_r(level: Level, headline: str, detail: str) -> Finding:
    return Finding("Observation error", level, headline, detail)


def judge_r_and_spread(channel: ObservedChannel) -> tuple[Finding, Finding]:
    """Return the finding on R and that on the spread, from the used observations of one channel."""
    rows = channel.used
    innovations = channel.innovations
    if len(innovations) < MIN_OBSERVATIONS:
        verb = "is" if len(innovations) == 1 else "are"
        detail = f"At least {MIN_OBSERVATIONS} are needed, and there {verb} {len(innovations)}."
        on_spread = Finding("Spread", Level.UNKNOWN, "Too few observations to judge the spread.", detail)
        return _on_r(Level.UNKNOWN, "Too few observations to judge R.", detail), on_spread
    if filter_scales_r(rows):
        headline = "R cannot be judged from this filter's departures."
        detail = "The filter multiplies R by gamma, and its gain does not come from the ensemble alone."
        return _on_r(Level.UNKNOWN, headline, detail), _SPREAD_CONFOUNDED

    if channel.has_correlated_errors:
        reason = "The errors are correlated, so cross-validation cannot judge R apart from the spread."
        return _judge_innovations(rows, innovations, reason), _SPREAD_CONFOUNDED
    residuals = Residuals.of(rows)
    if len(residuals) < MIN_OBSERVATIONS:
        reason = "Too few have a leave-one-out prediction to judge R apart from the spread."
        return _judge_innovations(rows, innovations, reason), _SPREAD_CONFOUNDED
    return _judge_residuals(rows, residuals, channel.units)


def _judge_innovations(rows: xr.Dataset, innovations: Residuals, reason: str) -> Finding:
    """Test E[d d] = R + S, which holds for any filter and any correlations. `reason` says why no more is."""
    if not innovations.background_variance.any():
        return _on_r(Level.UNKNOWN, _R_UNDECIDED, f"{reason} One state was analysed, so there is no spread.")
    ratio = innovations.mean(innovations.d**2 / (1 + innovations.background_variance))
    detail = f"The mean square of {len(innovations):,} departures is {ratio.value:.3g} times that expected."
    detail += f" {reason}"

    # At worst, all the rows of a platform in one cycle share one error. The background's errors are
    # correlated too, so a cycle counts for no more values than the jackknife has blocks.
    visits = innovations.platform_visits.max() + 1
    degrees_of_freedom = min(visits, max(innovations.cycles, JACKKNIFE_BLOCKS))
    low_by_chance, high_by_chance = _range_by_chance(degrees_of_freedom)

    if ratio.value > max(_R_TOLERANCE, high_by_chance):
        return _on_r(Level.ALARM, "Either R is understated or the spread is too small.", detail)
    if ratio.value < min(1 / _R_TOLERANCE, low_by_chance):
        level = Level.NOTE if _errors_were_learnt(rows) else Level.ALARM
        return _on_r(level, "Either R is overstated or the spread is too large.", detail)
    if _near_one(ratio):
        return _on_r(Level.NOTE, "R and the spread together fit the size of the departures.", detail)
    return _on_r(Level.UNKNOWN, _R_UNDECIDED, detail)


def _range_by_chance(degrees_of_freedom: float) -> np.ndarray:
    """Return the range of a mean square over its expected value that chance exceeds once in 500 times."""
    return chi2.ppf([0.001, 0.999], degrees_of_freedom) / degrees_of_freedom


def _judge_residuals(rows: xr.Dataset, residuals: Residuals, units: str) -> tuple[Finding, Finding]:
    """Return both findings from the leave-one-out residuals, for errors that were taken as independent."""
    # The ratio says whether the residuals are too large, and the factor how much of that is due to R.
    ratio = residuals.variance_ratio()
    factor = residuals.error_variance_factor()
    detail = _describe_residuals(rows, len(residuals), ratio, units)

    on_shared_errors = _unmodelled_correlation(rows, residuals, factor, detail)
    if on_shared_errors is not None:
        return on_shared_errors, _SPREAD_CONFOUNDED

    # Correlated residuals hold background error, so the factor then says nothing certain about R.
    if _clearly_above_one(ratio):
        pattern = _describe_correlations(residuals)
        if pattern:
            factor = Estimate(factor.value, np.inf)
            detail += f" But {pattern}, which independent observation errors cannot cause."

    if _clearly_above_one(factor) or _clearly_below_one(factor):
        return _wrong_r(rows, factor, units, detail), _judge_spread(residuals, factor)

    r_could_explain_all = factor.value + 2 * factor.error >= ratio.value
    if _clearly_above_one(ratio) and r_could_explain_all:
        return _either_r_or_spread(rows, residuals, factor, detail)

    on_spread = _judge_spread(residuals, factor=Estimate(1.0, 0.0))
    if _near_one(factor) or (_near_one(ratio) and factor.low < 1 < factor.high):
        between_neighbours = residuals.correlations().get("space")
        if between_neighbours is not None and _clearly_correlated(between_neighbours):
            detail += f" But {_CORRELATION_PHRASES['space']} (correlation {between_neighbours.value:.2f})."
            return _on_r(Level.UNKNOWN, _R_UNDECIDED, detail), on_spread
        subject = "The learnt errors fit" if _errors_were_learnt(rows) else "R fits"
        return _on_r(Level.GOOD, f"{subject} the departures.", detail), on_spread
    return _on_r(Level.UNKNOWN, _R_UNDECIDED, detail), on_spread


def _unmodelled_correlation(
    rows: xr.Dataset, residuals: Residuals, factor: Estimate, detail: str
) -> Finding | None:
    """Return a finding if the rows of a platform seem to share errors that R takes as independent.

    Leaving out one row does not remove a shared error. The analysis fits part of it, so R looks right or too
    large, and the rest makes neighbouring residuals alike.
    """
    if residuals.shares_platform.mean() < 0.5:
        return None
    if _clearly_below_one(factor) and _errors_exceed_platform_residuals(rows):
        return None  # R is overstated, whatever the correlations

    level = Level.NOTE if _errors_were_learnt(rows) else Level.ALARM
    advice = "" if _errors_were_learnt(rows) else f" {_MODEL_CORRELATIONS}"
    correlation = residuals.correlation_within_platforms()
    if _clearly_correlated(correlation):
        headline = "Residuals are alike within a platform, but R takes the errors as independent."
        detail += (
            f" Neighbours have a correlation of {correlation.value:.2f}. Either they share errors, or the"
            " background has errors that the analysis cannot correct."
        )
        return _on_r(level, headline, detail + advice)
    if _clearly_below_one(factor):
        headline = "Either R is overstated or the errors are correlated within a platform."
        detail += f" The independent part of the error has {factor.value:.2g} times the variance assumed."
        return _on_r(level, headline, detail + advice)
    return None


def _errors_exceed_platform_residuals(rows: xr.Dataset) -> bool:
    """Return whether R exceeds even the residuals of predictions that owe nothing to the row's platform."""
    name = "analysis_platform_left_out" if has_column(rows, "analysis_platform_left_out") else "background"
    prediction = rows[name].fillna(rows["background"])
    squares = ((corrected_value(rows) - prediction) / rows["error_std"]) ** 2
    return float(squares.mean()) < 1 / _R_TOLERANCE


def _clearly_correlated(correlation: Estimate) -> bool:
    return correlation.value > _MAX_CORRELATION and correlation.low > 0


def _errors_were_learnt(rows: xr.Dataset) -> bool:
    return "error_std_stated" in rows


def _clearly_above_one(ratio: Estimate) -> bool:
    return ratio.value > _R_TOLERANCE and ratio.low > 1


def _clearly_below_one(ratio: Estimate) -> bool:
    return ratio.value < 1 / _R_TOLERANCE and ratio.high < 1


def _near_one(ratio: Estimate) -> bool:
    return 1 / _R_TOLERANCE < ratio.value < _R_TOLERANCE and ratio.error < 0.2


def _describe_residuals(rows: xr.Dataset, count: int, ratio: Estimate, units: str) -> str:
    """Return a sentence on how the residuals' variance compares with that expected."""
    error_std = with_units(float(rows["error_std"].median()), units)
    if _errors_were_learnt(rows):
        error_std += f" (stated: {with_units(float(rows['error_std_stated'].median()), units)})"
    return (
        f"With an error_std of {error_std}, {count:,} leave-one-out residuals "
        f"have {ratio.value:.3g} times the variance expected."
    )


def _describe_correlations(residuals: Residuals) -> str:
    """Return a clause on the correlations that observation errors cannot explain, or "" if there are none."""
    phrases = [
        f"{_CORRELATION_PHRASES[name]} (correlation {correlation.value:.2f})"
        for name, correlation in residuals.correlations().items()
        if correlation.value > _MAX_CORRELATION
    ]
    return " and ".join(phrases)


def _wrong_r(rows: xr.Dataset, factor: Estimate, units: str, detail: str) -> Finding:
    """Return the finding that R is off by `factor`."""
    direction = "understated" if factor.value > 1 else "overstated"
    claim = f"looks {direction}: the error variance is about {factor.value:.2g} times that assumed."
    implied_std = with_units(float(rows["error_std"].median()) * factor.value**0.5, units)
    detail += f" The factor is {factor.value:.2f} ± {factor.error:.2f},"
    detail += f" which means an error_std of {implied_std}."

    if _errors_were_learnt(rows):
        detail += " Learnt errors are those that predict best, so they also offset faults in the covariance."
        return _on_r(Level.NOTE, f"The learnt R {claim}", detail)
    if factor.value > 1:
        detail += f" {_LEARN_ERRORS}"
    return _on_r(Level.ALARM, f"R {claim}", detail)


def _either_r_or_spread(
    rows: xr.Dataset, residuals: Residuals, factor: Estimate, detail: str
) -> tuple[Finding, Finding]:
    """Return both findings when the residuals are too large, and the fit cannot say if R is to blame."""
    # The spread is certainly too small if it is so even with all of r put down to observation error.
    on_spread = _judge_spread(residuals, factor=residuals.mean(residuals.r**2))
    if on_spread.headline != _SPREAD_TOO_SMALL:
        on_spread = _SPREAD_CONFOUNDED
    elif factor.value < _R_TOLERANCE:
        return _on_r(Level.UNKNOWN, _R_UNDECIDED, detail), on_spread

    headline = "Either R is understated or the background is worse than the filter assumes."
    detail += " These diagnostics cannot tell which."
    if not _errors_were_learnt(rows):
        detail += f" {_LEARN_ERRORS}"
    return _on_r(Level.ALARM, headline, detail), on_spread


def _judge_spread(residuals: Residuals, factor: Estimate) -> Finding:
    """Compare the background's spread with its error, if the true R is `factor` times that assumed."""
    variance = residuals.background_variance.mean()
    if not variance:
        return Finding("Spread", Level.NOTE, "One state was analysed, so there is no spread to judge.")

    # The background's squared error is what the innovations hold beyond the observations' own errors.
    innovation_variance = residuals.mean(residuals.d**2)
    squared_error = Estimate(
        value=innovation_variance.value - factor.value,
        error=float(np.hypot(innovation_variance.error, factor.error)),
    )
    detail = (
        f"In units of the assumed observation error, the background's spread is {variance**0.5:.2g}, "
        f"and the departures put its error at {max(squared_error.value, 0) ** 0.5:.2g}."
    )

    # A cautious count of the independent background errors that were seen gives the range of squared error
    # over variance that chance alone could cause.
    V = residuals.leave_one_out_variance
    degrees_of_freedom = max(residuals.cycles, np.sum(V / (1 + V)) / 4)
    low_by_chance, high_by_chance = _range_by_chance(degrees_of_freedom)

    # R may be somewhat off, which matters if the background is accurate.
    margin = (_R_TOLERANCE - 1) * factor.value

    far_above = squared_error.value - margin > max(TOO_NARROW, high_by_chance) * variance
    if far_above and squared_error.low - margin > variance:
        return _spread_too_small(detail)
    far_below = (squared_error.value + margin) * max(_TOO_WIDE, 1 / low_by_chance) < variance
    if far_below and squared_error.high + margin < variance:
        return _spread_too_large(detail)
    in_range = variance / _TOO_WIDE < squared_error.value < TOO_NARROW * variance
    if in_range and 2 * squared_error.error < variance * TOO_NARROW:
        return Finding("Spread", Level.GOOD, "The spread fits the departures.", detail)
    return Finding("Spread", Level.UNKNOWN, "The departures do not show whether the spread is right.", detail)


def spread_against_truth(diagnostics: xr.Dataset) -> Finding:
    """Return the finding on the spread in a twin experiment, whose errors are known."""
    error = float(diagnostics["rmse_analysis"].median())
    spread = float(diagnostics["spread_analysis"].median())
    detail = f"The analyses have a median spread of {spread:.3g} and a median error of {error:.3g}."

    if diagnostics["rmse_analysis"].size < _MIN_ANALYSES:
        return Finding("Spread", Level.UNKNOWN, "Too few analyses to judge the spread.", detail)
    if error**2 > TOO_NARROW * spread**2:
        return _spread_too_small(detail)
    if spread**2 > _TOO_WIDE * error**2:
        return _spread_too_large(detail)
    return Finding("Spread", Level.GOOD, "The spread fits the error.", detail)


def _spread_too_small(detail: str) -> Finding:
    remedy = "Once R is right, try more inflation, a shorter radius or more members."
    return Finding("Spread", Level.ALARM, _SPREAD_TOO_SMALL, f"{detail} {remedy}")


def _spread_too_large(detail: str) -> Finding:
    remedy = "Once R is right, try less inflation."
    return Finding("Spread", Level.ALARM, "The spread is too large.", f"{detail} {remedy}")
