"""Whether R and the spread fit the left-out residuals.

An alarm needs a misfit that is large enough to matter, and three standard errors from none.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.stats import chi2

from xdarn.diagnostics.consistency import FEWEST, Estimate, Residuals, scales_r
from xdarn.report.findings import Finding, Level, sized

# Factors on a variance that matter, for R and for the ensemble.
_MISFIT = 1.4
TOO_NARROW, _TOO_WIDE = 1.5**2, 2.0**2
# Residuals that are correlated more than this are not observation error alone.
_ALIKE = 0.25
_PATTERNS = {"space": "neighbours' residuals are alike", "background": "they depend on the background itself"}
_UNSETTLED = "The departures do not settle whether R is right."
_LEARN = 'errors="learnt" (--errors learnt) finds the errors that predict best.'

Judgement = tuple[Level, str, str]
_UNTOLD = Level.UNKNOWN, "The spread cannot be told apart from R.", ""


def judge(rows: xr.Dataset, residuals: Residuals, units: str) -> tuple[Judgement, Judgement]:
    """On R and on the spread, from the used observations of one variable."""
    if len(residuals) < FEWEST:
        detail = f"It takes {FEWEST}, and there {'is' if len(residuals) == 1 else 'are'} {len(residuals)}."
        few = "Too few observations to judge"
        return (Level.UNKNOWN, f"{few} R.", detail), (Level.UNKNOWN, f"{few} the spread.", detail)
    if scales_r(rows):
        detail = "The filter scales R by gamma, and its gain is not the ensemble's."
        return (Level.UNKNOWN, "R cannot be judged from this filter's departures.", detail), _UNTOLD
    misfit, factor, assumed = residuals.misfit(), residuals.factor(), float(rows["error_std"].median())
    learnt = "error_std_stated" in rows
    stated = f" (stated: {sized(float(rows['error_std_stated'].median()), units)})" if learnt else ""
    detail = (
        f"With an error_std of {sized(assumed, units)}{stated}, {len(residuals):,} left-out residuals "
        f"have {misfit.value:.3g} times the variance expected."
    )
    if _above(misfit) and (pattern := _pattern(residuals)):
        factor, detail = Estimate(factor.value, np.inf), f"{detail} But {pattern}, as noise would not be."
    if _above(factor) or _below(factor):
        word = "understated" if factor.value > 1 else "overstated"
        headline = f"{'The learnt R' if learnt else 'R'} looks {word}: "
        headline += f"the error variance is about {factor.value:.2g} times that assumed."
        detail += f" The factor is {factor.value:.2f} ± {factor.error:.2f}"
        detail += f", which means an error_std of {sized(assumed * factor.value**0.5, units)}."
        if learnt:
            detail += " Learnt errors are those that predict best, so they also make up for the covariance."
        elif factor.value > 1:
            detail += f" {_LEARN}"
        error = Level.NOTE if learnt else Level.ALARM, headline, detail
    elif _above(misfit) and factor.value + 2 * factor.error >= misfit.value:
        spread = _spread(residuals, residuals.mean(residuals.r**2))  # were all of r the observations' error
        narrow = spread[1] == _narrow("")[1]
        if narrow and factor.value < _MISFIT:
            return (Level.UNKNOWN, _UNSETTLED, detail), spread
        headline = "Either R is understated or the background is worse than the filter assumes."
        detail += " These diagnostics cannot tell which." + f" {_LEARN}" * (not learnt)
        return (Level.ALARM, headline, detail), spread if narrow else _UNTOLD
    elif _fits(factor) or (_fits(misfit) and factor.low < 1 < factor.high):
        error = Level.GOOD, f"{'The learnt errors fit' if learnt else 'R fits'} the departures.", detail
    else:
        error = Level.UNKNOWN, _UNSETTLED, detail
    return error, _spread(residuals, factor if _above(factor) or _below(factor) else Estimate(1.0, 0.0))


def _above(ratio: Estimate) -> bool:
    return ratio.value > _MISFIT and ratio.low > 1


def _below(ratio: Estimate) -> bool:
    return ratio.value < 1 / _MISFIT and ratio.high < 1


def _fits(ratio: Estimate) -> bool:
    return 1 / _MISFIT < ratio.value < _MISFIT and ratio.error < 0.2


def _pattern(residuals: Residuals) -> str:
    alike = {name: found for name, found in residuals.likeness().items() if found.value > _ALIKE}
    return " and ".join(f"{_PATTERNS[name]} (correlation {found.value:.2f})" for name, found in alike.items())


def _spread(residuals: Residuals, factor: Estimate) -> Judgement:
    """The background's error is what the departures hold beyond the observations' own."""
    if not (spread := residuals.s.mean()):
        return Level.NOTE, "One state was analysed, so there is no spread to judge.", ""
    total = residuals.mean(residuals.d**2)
    error = Estimate(total.value - factor.value, float(np.hypot(total.error, factor.error)))
    # A cautious count of the independent background errors that were seen.
    freedom = max(residuals.cycle[-1] + 1, np.sum(residuals.v / (1 + residuals.v)) / 4)
    least, most = chi2.ppf([0.001, 0.999], freedom) / freedom
    detail = (
        f"In units of the assumed observation error, the background's spread is {spread**0.5:.2g}, "
        f"and the departures put its error at {max(error.value, 0) ** 0.5:.2g}."
    )
    slack = (_MISFIT - 1) * factor.value  # R may be somewhat off, which matters if the background is accurate
    if error.value - slack > max(TOO_NARROW, most) * spread and error.low - slack > spread:
        return _narrow(detail)
    if (error.value + slack) * max(_TOO_WIDE, 1 / least) < spread and error.high + slack < spread:
        return _wide(detail)
    if spread / _TOO_WIDE < error.value < TOO_NARROW * spread and 2 * error.error < spread * TOO_NARROW:
        return Level.GOOD, "The spread fits the departures.", detail
    return Level.UNKNOWN, "The departures do not settle whether the spread is right.", detail


def spread_against_truth(diagnostics: xr.Dataset) -> Finding:
    """The finding on spread in a twin, whose errors are known."""
    error, spread = (float(diagnostics[f"{name}_analysis"].median()) for name in ("rmse", "spread"))
    detail = f"In the median, the analysis has a spread of {spread:.3g} and an error of {error:.3g}."
    if diagnostics["rmse_analysis"].size < 20:
        return Finding("Spread", Level.UNKNOWN, "Too few analyses to judge the spread.", detail)
    if error**2 > TOO_NARROW * spread**2:
        return Finding("Spread", *_narrow(detail))
    if spread**2 > _TOO_WIDE * error**2:
        return Finding("Spread", *_wide(detail))
    return Finding("Spread", Level.GOOD, "The spread fits the error.", detail)


def _narrow(detail: str) -> Judgement:
    remedy = "Once R is right, try more inflation, a shorter radius or more members."
    return Level.ALARM, "The spread is too small.", f"{detail} {remedy}"


def _wide(detail: str) -> Judgement:
    return Level.ALARM, "The spread is too large.", f"{detail} Once R is right, try less inflation."
