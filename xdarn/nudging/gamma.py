"""Choosing gamma, the factor on R in the gain, so that the analysis residual keeps within its bounds."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from xdarn.analysis.residual_bounds import NudgingResult, ResidualBounds
from xdarn.core.spectrum import Spectrum
from xdarn.flags import NudgingStatus
from xdarn.nudging.intervals import (
    SMALLEST_GAMMA,
    Interval,
    crossing,
    exact_intervals,
    gamma_at,
    sufficient_intervals,
    xi_lower_limit,
)

INTERVALS = ("weyl", "spectrum", "exact")
PAPER_FRACTION = 0.1  # the paper's beta_l, as a fraction of its limit
_MARGIN = 1e-12  # aim this far inside a bound, so that the round-off of a root cannot break it

# The warnings, each with its cause and remedy.
_FALLBACK = "; the gamma nearest 1 that meets the bounds was used instead. "
_SINGULAR = (
    "the interval for gamma is empty, as the covariance of the observed values is singular (more "
    f"observations than its rank, repeated ones, or several to a grid cell){_FALLBACK}"
    'Give a radius, use a larger climatology, thin the observations, or set interval="exact"'
)
_NARROW = (
    "the interval for gamma is empty, as the bounds are too tight for the spread of the eigenvalues"
    f'{_FALLBACK}Lower beta_lower, raise beta_upper, keep delta near alpha, or set interval="exact"'
)
_GAMMA_OF_ONE = ", so gamma = 1 was used. "
_TOO_FAR = (
    "the upper residual bound is unreachable: too much of the residual lies where the covariance cannot "
    f"correct it{_GAMMA_OF_ONE}Look for contradictory observations or understated errors, give a radius or "
    "a larger climatology, or raise beta_upper"
)
_TOO_NEAR = (
    "the lower residual bound is unreachable: the background already fits the observations more closely"
    f"{_GAMMA_OF_ONE}Lower beta_lower"
)
_BAD_GAIN = (
    f"the residual bounds are unreachable with this alpha and delta{_GAMMA_OF_ONE}"
    "Bring delta nearer to alpha, or widen the bounds"
)


class GammaChoice(NamedTuple):
    """A gamma, the interval that it was taken from, and the bounds on the residual norm that it serves."""

    gamma: float
    gamma_min: float  # NaN if this end was not computed
    gamma_max: float
    bound_lower: float
    bound_upper: float
    status: NudgingStatus
    reason: str = ""  # a warning. It holds no figures, so that a long run can warn once for each cause

    @classmethod
    def unreachable(cls, lower: float, upper: float, reason: str) -> GammaChoice:
        """Return the choice of gamma = 1, for when no gamma meets the bounds."""
        return cls(
            gamma=1.0,
            gamma_min=math.nan,
            gamma_max=math.nan,
            bound_lower=lower,
            bound_upper=upper,
            status=NudgingStatus.UNREACHABLE,
            reason=reason,
        )

    def as_result(self, observations: int) -> NudgingResult:
        """Return this choice as the result of an analysis whose observations all lie in one region."""
        return NudgingResult(
            bounds=ResidualBounds.single_region(observations, self.bound_lower, self.bound_upper),
            status=np.array([self.status], dtype=np.int8),
            gamma=np.array([self.gamma]),
            gamma_min=self.gamma_min,
            gamma_max=self.gamma_max,
            notes=(self.reason,) if self.status >= NudgingStatus.EMPTY_INTERVAL else (),
        )


def paper_gamma(
    spectrum: Spectrum,
    p: int,
    *,
    interval: str,
    weyl: tuple[float, float] | None,
    beta_upper: float,
    beta_lower: float | None,
    c: float,
    alpha: float = 1.0,
    delta: float = 1.0,
    slack: float = 0.0,
) -> GammaChoice:
    """Return the ETKF-RN's gamma = gamma_min + c (gamma_max - gamma_min), for p observations.

    `spectrum` is that of A = R^-1/2 H C H^T R^-T/2, and `weyl` brackets its eigenvalues; without `weyl` the
    true extremes stand in. `slack` narrows the bounds aimed at, to leave room for rounding the state.
    The status presumes that c lies in [0, 1].
    """
    background_norm = spectrum.norm
    upper = beta_upper * math.sqrt(p)
    background_is_within = background_norm <= upper

    if beta_lower is not None:
        lower = beta_lower * math.sqrt(p)
    elif background_is_within:
        lower = 0.0
    else:
        # The paper's rule. It reads `weyl` whatever the interval, so that all three serve the same bounds.
        smallest, largest = weyl or (spectrum.smallest, spectrum.largest)
        xi_limit = xi_lower_limit(smallest, largest, upper / background_norm, alpha, delta)
        lower = PAPER_FRACTION * background_norm * xi_limit

    low, high = _aim_inside(lower, upper, slack)
    if background_is_within:
        high = max(high, background_norm)
    choice = partial(GammaChoice, bound_lower=lower, bound_upper=upper)

    if interval == "exact" or not background_norm:
        intervals = exact_intervals(spectrum, low, high, alpha, delta)
        if not intervals:
            return GammaChoice.unreachable(lower, upper, _why_unreachable(spectrum, low, high, alpha, delta))
    else:
        smallest, largest = weyl if weyl and interval == "weyl" else (spectrum.smallest, spectrum.largest)
        xi_lower = low / background_norm
        xi_upper = high / background_norm
        intervals = sufficient_intervals([(smallest, largest)], xi_lower, xi_upper, alpha, delta)
        if not intervals:
            gamma, status, reason = _fall_back(spectrum, low, high, alpha, delta, singular=not smallest)
            gamma_min = max(gamma_at(xi_lower, largest, alpha, delta), 0.0) if low else 0.0
            gamma_max = gamma_at(xi_upper, smallest, alpha, delta)
            return choice(gamma, gamma_min, gamma_max, status=status, reason=reason)

    gamma_min, gamma_max = intervals[-1]
    if background_is_within or gamma_max == math.inf:  # no nudging is called for, so stay nearest 1
        gamma = min(max(gamma_min, 1.0), gamma_max)
        return choice(gamma, gamma_min, gamma_max, status=NudgingStatus.BACKGROUND_WITHIN_BOUND)

    gamma = gamma_min + c * (gamma_max - gamma_min)
    if 0 <= c <= 1:
        if gamma == 0:  # the interval is open there
            gamma = SMALLEST_GAMMA * delta * spectrum.scale
        gamma = min(gamma, gamma_max)
    return choice(gamma, gamma_min, gamma_max, status=NudgingStatus.WITHIN_BOUNDS)


def nearest_gamma(
    spectrum: Spectrum, lower: float, upper: float, *, floor: float = 0.0, slack: float = 0.0
) -> GammaChoice:
    """Return the gamma nearest 1, and not below `floor`, that puts the residual norm in [lower, upper].

    This is for alpha = delta = 1. Only the end of the exact interval that gamma stops at is computed.
    """
    low, high = _aim_inside(lower, upper, slack)
    gamma = 1.0
    gamma_min = gamma_max = math.nan
    norm_at_one = spectrum.residual_norm(1.0)
    if norm_at_one > high:
        gamma = gamma_max = crossing(spectrum, high, 1.0, 1.0, floor)
    elif norm_at_one < low:
        gamma = gamma_min = crossing(spectrum, low, 1.0, 1.0) if low < spectrum.norm else math.inf

    if not 0 < gamma < math.inf:
        return GammaChoice.unreachable(lower, upper, _TOO_FAR if gamma == 0 else _TOO_NEAR)
    return GammaChoice(
        gamma, gamma_min, gamma_max, bound_lower=lower, bound_upper=upper, status=NudgingStatus.NUDGED
    )


def _aim_inside(lower: float, upper: float, slack: float) -> Interval:
    """Return the bounds moved inwards by `slack` and a margin for round-off, but never past each other.

    The lower one is at most doubled. The paper's rule can put it far below the rounding of the state, which
    then lengthens the residual rather than shortens it, and aiming higher would only empty the interval.
    """
    half_gap = (upper - lower) / 2
    low = lower + min(slack + _MARGIN * lower, lower, half_gap)
    if upper == math.inf:
        return low, upper
    high = upper - min(slack + _MARGIN * upper, half_gap)
    return low, max(high, low)


def _fall_back(
    spectrum: Spectrum, low: float, high: float, alpha: float, delta: float, *, singular: bool
) -> tuple[float, NudgingStatus, str]:
    """Return a gamma, a status and a warning for when a sufficient interval is empty.

    The exact interval may not be, and the gamma in it that is nearest 1 is then used.
    """
    if alpha == delta == 1:
        nearest = nearest_gamma(spectrum, low, high)
        candidates = [nearest.gamma] if nearest.status == NudgingStatus.NUDGED else []
    else:
        intervals = exact_intervals(spectrum, low, high, alpha, delta)
        candidates = [min(max(start, 1.0), stop) for start, stop in intervals]
    if not candidates:
        return 1.0, NudgingStatus.UNREACHABLE, _why_unreachable(spectrum, low, high, alpha, delta)
    gamma = min(candidates, key=lambda candidate: abs(math.log(candidate)))
    return gamma, NudgingStatus.EMPTY_INTERVAL, _SINGULAR if singular else _NARROW


def _why_unreachable(spectrum: Spectrum, low: float, high: float, alpha: float, delta: float) -> str:
    """Return the warning that says why no gamma puts the residual norm in [low, high]."""
    if spectrum.norm <= low:
        return _TOO_NEAR
    if alpha != delta and exact_intervals(spectrum, low, high, 1.0, 1.0):
        return _BAD_GAIN
    return _TOO_FAR
