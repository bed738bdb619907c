"""The sets of gamma that keep the analysis residual within its bounds.

Let lambda be an eigenvalue of A = R^-1/2 H C H^T R^-T/2. The gain alpha C H^T (delta H C H^T + gamma R)^-1
multiplies the residual along its eigenvector by

    phi = 1 - alpha lambda / (delta lambda + gamma),

which rises with gamma and falls with lambda. Turned round, phi equals t at

    gamma = lambda (alpha / (1 - t) - delta),

and every sufficient condition follows from that. As in Luo and Hoteit (2013), xi_lower and xi_upper are the
bounds on the residual norm, divided by the background's norm.

A set of gamma is a list of closed intervals in ascending order; an end at 0 or infinity is open.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from xdarn.core.spectrum import Spectrum

Interval = tuple[float, float]

SMALLEST_GAMMA = 1e-14  # relative to A's scale: anything less is lost in the round-off of A
_LARGEST_GAMMA = 1e17  # likewise: anything more leaves the background as it is
# Steps in log gamma: of the search for a root, and of the scan for turning points, where each phi must take
# several steps to change.
_SEARCH_STEP = 1.5
_SCAN_STEP = 0.125


def phi(eigenvalue: float, gamma: float, alpha: float, delta: float) -> float:
    """Return the factor on the residual along an eigenvector of A."""
    if not eigenvalue:
        return 1.0
    return ((delta - alpha) * eigenvalue + gamma) / (delta * eigenvalue + gamma)


def gamma_at(factor: float, eigenvalue: float, alpha: float, delta: float) -> float:
    """Return the gamma at which `phi` equals `factor`: negative if phi is above that for every gamma > 0."""
    if factor >= 1:
        return math.inf
    if factor == -math.inf:
        return -delta * eigenvalue
    return eigenvalue * ((alpha - delta + delta * factor) / (1 - factor))


def sufficient_intervals(
    bands: Iterable[Interval], xi_lower: float, xi_upper: float, alpha: float, delta: float
) -> list[Interval]:
    """Return the gamma for which xi_lower <= |phi| <= xi_upper at every eigenvalue within the `bands`.

    The bands are ascending ranges that together hold all the eigenvalues.
    """
    # The upper bound leaves one interval, which the two ends of the spectrum set.
    bands = list(bands)
    start = max(gamma_at(-xi_upper, bands[-1][1], alpha, delta), 0.0)
    stop = gamma_at(xi_upper, bands[0][0], alpha, delta)

    # The lower bound cuts out of it, for each band, the gamma at which phi is too near zero there.
    pieces = []
    if xi_lower > 0:
        for smallest, largest in bands:
            if xi_lower > 1 and not smallest:  # phi is 1 at an eigenvalue of zero, whatever gamma
                return []
            if largest:
                pieces.append((start, min(stop, gamma_at(-xi_lower, smallest, alpha, delta))))
                start = max(start, gamma_at(xi_lower, largest, alpha, delta))
    pieces.append((start, stop))
    return [(low, high) for low, high in pieces if low <= high and high > 0 and low < math.inf]


def xi_lower_limit(smallest: float, largest: float, xi_upper: float, alpha: float, delta: float) -> float:
    """Return the largest xi_lower that leaves a sufficient gamma, given only the ends of the spectrum."""
    start = max(gamma_at(-xi_upper, largest, alpha, delta), 0.0)
    stop = gamma_at(xi_upper, smallest, alpha, delta)
    if stop <= 0 or start > stop:
        return 0.0
    # The least |phi| is largest at an end of the interval, where every phi has the same sign.
    all_positive = phi(largest, stop, alpha, delta) if stop < math.inf else 1.0
    all_negative = -phi(smallest, start, alpha, delta)
    return max(all_positive, all_negative, 0.0)


def exact_intervals(
    spectrum: Spectrum, lower: float, upper: float, alpha: float, delta: float
) -> list[Interval]:
    """Return every gamma for which the residual norm lies in [lower, upper]: necessary and sufficient."""
    if not (spectrum.scale > 0 and spectrum.norm > 0):  # gamma then has no effect
        return [(0.0, math.inf)] if lower <= spectrum.norm <= upper else []
    if delta < alpha:
        return _scanned_intervals(spectrum, lower, upper, alpha, delta)

    # Otherwise the norm rises with gamma, towards the background's.
    if lower >= spectrum.norm:
        return []
    stop = crossing(spectrum, upper, alpha, delta) if upper < spectrum.norm else math.inf
    if stop <= 0:
        return []
    start = crossing(spectrum, lower, alpha, delta) if lower > 0 else 0.0
    if start == math.inf:
        return []
    return [(min(start, stop), stop)]


def crossing(spectrum: Spectrum, target: float, alpha: float, delta: float, floor: float = 0.0) -> float:
    """Return the gamma at which a rising residual norm meets `target`: 0 if below `floor`, inf if never.

    The search walks out from gamma = 1, because a small gamma is the costly kind for a large A.
    """
    excess = _excess(spectrum, target, alpha, delta)
    lowest = math.log(max(floor, SMALLEST_GAMMA * delta * spectrum.scale, 1e-300))
    highest = math.log(max(_LARGEST_GAMMA * max(alpha, delta) * spectrum.scale, 1.0))

    here = max(lowest, 0.0)
    if excess(here) > 0:
        while here > lowest:
            there = max(here - _SEARCH_STEP, lowest)
            if not excess(there) > 0:
                return math.exp(_root(excess, here, there))
            here = there
        return 0.0

    while here < highest:
        there = here + _SEARCH_STEP
        if excess(there) > 0:
            return math.exp(_root(excess, here, there))
        here = there
    return math.inf


def _scanned_intervals(
    spectrum: Spectrum, lower: float, upper: float, alpha: float, delta: float
) -> list[Interval]:
    """Return the exact intervals for delta < alpha.

    A small gamma then overshoots, so the norm can fall and rise several times. Between two of its turning
    points it meets each bound at most once.
    """
    norm = _excess(spectrum, 0.0, alpha, delta)
    lowest = math.log(SMALLEST_GAMMA * delta * spectrum.scale)
    highest = math.log(_LARGEST_GAMMA * alpha * spectrum.scale)
    knots = [lowest, *_turning_points(norm, lowest, highest), highest]

    roots = []
    for target in {lower, upper}:
        excess = _excess(spectrum, target, alpha, delta)
        roots += [_root(excess, a, b) for a, b in pairwise(knots) if excess(a) * excess(b) < 0]

    intervals: list[Interval] = []
    for a, b in pairwise(sorted([lowest, highest, *roots])):
        if lower <= norm((a + b) / 2) <= upper:
            start = 0.0 if a == lowest else math.exp(a)
            stop = math.inf if b == highest else math.exp(b)
            intervals.append((start, stop))
    if lower == upper:  # only the roots themselves then meet the bounds
        intervals += [(math.exp(root), math.exp(root)) for root in sorted(roots)]
    return intervals


def _turning_points(norm: Callable[[float], float], start: float, stop: float) -> list[float]:
    """Return the log gammas between `start` and `stop` at which the norm has a local extreme."""
    from scipy.optimize import minimize_scalar

    grid = np.arange(start, stop, _SCAN_STEP)
    values = np.array([norm(log_gamma) for log_gamma in grid])
    slope = np.diff(values)
    changes_sign = slope[:-1] * slope[1:] <= 0
    above_round_off = np.maximum(abs(slope[:-1]), abs(slope[1:])) > 1e-13 * values[1:-1]

    turning_points = []
    for i in np.flatnonzero(changes_sign & above_round_off):
        sign = math.copysign(1.0, slope[i + 1] - slope[i])  # +1 at a minimum, -1 at a maximum
        best = minimize_scalar(
            lambda log_gamma, sign=sign: sign * norm(log_gamma) ** 2,
            bounds=(grid[i], grid[i + 2]),
            method="bounded",
            options={"xatol": 1e-12},
        )
        turning_points.append(float(best.x))
    return sorted(turning_points)


def _excess(spectrum: Spectrum, target: float, alpha: float, delta: float) -> Callable[[float], float]:
    """Return the residual norm less `target`, as a function of log gamma."""
    return lambda log_gamma: spectrum.residual_norm(math.exp(log_gamma) / alpha, delta / alpha) - target


def _root(function: Callable[[float], float], a: float, b: float) -> float:
    """Return the zero of a function that was seen to change sign between a and b."""
    from scipy.optimize import brentq

    if function(a) * function(b) > 0:  # a Krylov space grew in between, and moved the root past an end
        return min(a, b, key=lambda x: abs(function(x)))
    return float(brentq(function, a, b, xtol=1e-14, disp=False))
