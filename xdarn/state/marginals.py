"""Giving a Kalman update's members the distribution that Bayes' rule gives a bounded or skewed prior.

A Kalman update takes a cell's mean and variance from (m, v) to (m_a, v_a). That is what the likelihood

    L(x) = N(x; m_a, v_a) / N(x; m, v)

does to a Gaussian prior. If the cell is observed directly, L is exactly the observation's likelihood. Here L
multiplies the cell's actual prior instead, and the member of rank k goes to the posterior's quantile
(k + 1/2) / n. The Kalman update gives the ranks, and so the dependence between cells.

The prior is a rank histogram. Each gap between neighbouring members holds 1/n of the probability, evenly
spread, so equal members make a point mass. Each tail holds 1/2n, and is normal up to the variable's bound.

This is the marginal adjustment of Anderson (2020), doi:10.1175/MWR-D-19-0307.1, with the bounded rank
histogram of Anderson (2022), doi:10.1175/MWR-D-21-0229.1. Taking L from the Kalman update is ours.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from xdarn.core.jit import jit

# The posterior's logarithm is taken as linear between knots. Besides the members, these are the knots: about
# the Kalman mean, and beyond the outermost members, each in its own standard deviations.
_KNOTS_ABOUT_MEAN = np.linspace(-6.0, 6.0, 49)
_KNOTS_IN_TAIL = np.linspace(0.25, 4.0, 16)
# The columns of the array of pieces.
_LEFT, _RIGHT, _RISE, _PROBABILITY = range(4)


def adjust_marginals(prior: np.ndarray, kalman: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Return the `kalman` members moved to the posterior's quantiles. Arrays are on (member, cell).

    Every cell must be finite, and have some spread in the `prior`.
    """
    count = len(prior)
    mean = prior.mean(axis=0)
    std = prior.std(axis=0, ddof=1)
    ordered = np.sort(prior, axis=0)

    # The work is done in units of the prior's standard deviation, from its mean.
    standardised = np.ascontiguousarray(((ordered - mean) / std).T)
    kalman_mean = (kalman.mean(axis=0) - mean) / std
    kalman_std = np.maximum(kalman.std(axis=0, ddof=1) / std, 1e-8)
    knots = np.hstack(
        [
            kalman_mean[:, None] + kalman_std[:, None] * _KNOTS_ABOUT_MEAN,
            standardised[:, :1] - _KNOTS_IN_TAIL,
            standardised[:, -1:] + _KNOTS_IN_TAIL,
        ]
    )
    knots.sort()

    quantiles = np.empty_like(standardised)
    _posterior_quantiles(
        standardised,
        knots,
        kalman_mean,
        kalman_std,
        (np.minimum(lower, ordered[0]) - mean) / std,
        (np.maximum(upper, ordered[-1]) - mean) / std,
        float(ndtri(1 - 0.5 / count)),
        np.empty((count + knots.shape[1] + 2, 4)),
        quantiles,
    )

    # A point mass on a bound is restored exactly.
    values = np.where(standardised[:, 0] == quantiles.T, ordered[0], mean + std * quantiles.T)
    values = np.where(standardised[:, -1] == quantiles.T, ordered[-1], values)

    adjusted = np.empty_like(values)
    np.put_along_axis(adjusted, np.argsort(kalman, axis=0, kind="stable"), values, axis=0)
    return adjusted


@jit
def _posterior_quantiles(
    members: np.ndarray,
    knots: np.ndarray,
    kalman_mean: np.ndarray,
    kalman_std: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    tail_score: float,
    pieces: np.ndarray,
    quantiles: np.ndarray,
) -> None:
    """Write each cell's posterior quantiles, (cell, n), given its ascending prior `members`, (cell, n).

    A normal distribution has 1/2n of its probability beyond `tail_score`. `pieces` is work space, with a row
    for each piece between two knots: its ends, the log density's rise across it, and its log probability.
    """
    for i in range(len(members)):
        count = _cut_into_pieces(
            members[i], knots[i], kalman_mean[i], kalman_std[i], lower[i], upper[i], tail_score, pieces
        )
        _invert(pieces, count, quantiles[i])


@jit
def _cut_into_pieces(
    members: np.ndarray,
    knots: np.ndarray,
    kalman_mean: float,
    kalman_std: float,
    lower: float,
    upper: float,
    tail_score: float,
    pieces: np.ndarray,
) -> int:
    """Write the pieces of one cell's posterior, in ascending order, and return how many there are."""
    n = len(members)
    count = 0
    next_knot = 0
    for gap in range(n + 1):  # the first and the last are the tails
        start = members[gap - 1] if gap > 0 else max(lower, knots[0])
        stop = members[gap] if gap < n else min(upper, knots[-1])
        is_tail = gap == 0 or gap == n
        outermost = members[0] if gap == 0 else members[-1]

        # The logarithm of the prior's probability in the gap, over the integral of its shape there.
        log_height = math.log(0.5) if is_tail else 0.0
        is_point_mass = stop - start < 1e-12
        has_normal_shape = is_tail and stop - start > 1e-6
        if has_normal_shape:
            beyond_member = math.erfc(tail_score / math.sqrt(2))
            beyond_end = math.erfc((tail_score + stop - start) / math.sqrt(2))
            log_height -= math.log(math.sqrt(math.pi / 2) * (beyond_member - beyond_end))
        elif not is_point_mass:
            log_height -= math.log(stop - start)

        left = start
        while True:
            while next_knot < len(knots) and knots[next_knot] <= left:
                next_knot += 1
            right = stop
            if next_knot < len(knots) and not is_point_mass:
                right = min(stop, knots[next_knot])

            at_left = _log_likelihood(left, kalman_mean, kalman_std)
            at_right = _log_likelihood(right, kalman_mean, kalman_std)
            if has_normal_shape:
                at_left -= (tail_score + abs(left - outermost)) ** 2 / 2
                at_right -= (tail_score + abs(right - outermost)) ** 2 / 2

            rise = at_right - at_left
            log_probability = log_height + max(at_left, at_right)
            if not is_point_mass:
                steepness = max(abs(rise), 1e-12)
                log_probability += math.log((right - left) * -math.expm1(-steepness) / steepness)
            pieces[count, _LEFT] = left
            pieces[count, _RIGHT] = right
            pieces[count, _RISE] = rise
            pieces[count, _PROBABILITY] = log_probability
            count += 1

            if right >= stop:
                break
            left = right
    return count


@jit
def _log_likelihood(x: float, kalman_mean: float, kalman_std: float) -> float:
    """Return log L(x), up to a constant, where the prior has mean 0 and variance 1."""
    return (x * x - ((x - kalman_mean) / kalman_std) ** 2) / 2


@jit
def _invert(pieces: np.ndarray, count: int, quantiles: np.ndarray) -> None:
    """Write the quantiles (k + 1/2) / n of the distribution that the first `count` pieces make up."""
    largest = -math.inf
    for piece in range(count):
        largest = max(largest, pieces[piece, _PROBABILITY])
    total = 0.0
    for piece in range(count):  # from the logarithms to the probabilities, up to a factor
        pieces[piece, _PROBABILITY] = math.exp(pieces[piece, _PROBABILITY] - largest)
        total += pieces[piece, _PROBABILITY]

    piece = 0
    before = 0.0  # the probability of the pieces before this one
    for rank in range(len(quantiles)):
        wanted = total * (rank + 0.5) / len(quantiles)
        while before + pieces[piece, _PROBABILITY] < wanted and piece < count - 1:
            before += pieces[piece, _PROBABILITY]
            piece += 1
        left = pieces[piece, _LEFT]
        right = pieces[piece, _RIGHT]
        rise = pieces[piece, _RISE]

        # Within a piece the density is exponential. It is inverted from its higher end, to avoid overflow.
        share = min((wanted - before) / pieces[piece, _PROBABILITY], 1.0)
        if rise > 0:
            share = 1 - share
        steepness = max(abs(rise), 1e-12)
        fraction = min(-math.log1p(max(share * math.expm1(-steepness), 1e-16 - 1)) / steepness, 1.0)
        quantiles[rank] = right - fraction * (right - left) if rise > 0 else left + fraction * (right - left)
