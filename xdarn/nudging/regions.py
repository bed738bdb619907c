"""Splitting the observations into regions, and finding the gammas that meet every region's bounds.

Throughout, A = R^-1/2 H C H^T R^-T/2, d is the whitened innovation, and z solves (A + Gamma) z = d, where the
diagonal Gamma holds the gamma of each observation's region. The analysis residual is then d - A z.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import cKDTree

from xdarn.analysis.implicit import ImplicitMatrix
from xdarn.analysis.residual_bounds import ResidualBounds
from xdarn.core.points import Points
from xdarn.flags import NudgingStatus

# A bound that needs a gamma outside this range counts as unreachable. The floor is a thousandfold inflation.
GAMMA_FLOOR = 1e-3
_GAMMA_CEILING = 1e6
# So does one whose increment is this many times larger, in squared prior standard deviations, than it
# takes to fit each observation alone: that is the mark of near neighbours that contradict each other.
_OVERFITTING_RATIO = 100.0
# A residual norm within this fraction of its bound is close enough to it.
_TOLERANCE = 0.02
# In the first rounds a gamma may also move back towards 1. After them the search only tightens.
_TWO_WAY_ROUNDS = 4
_MOST_ROUNDS = 40
# Up to this many observations, a direct solution is quicker than conjugate gradients.
MOST_DENSE_ROWS = 400


def partition(points: Points, size: int) -> np.ndarray:
    """Return each point's region. Regions are compact, and hold at most `size` horizontal positions."""
    xyz = np.nan_to_num(points.xyz)
    order = np.lexsort(xyz.T)
    is_new_place = np.concatenate([[True], np.diff(xyz[order], axis=0).any(axis=1)])
    places = xyz[order[is_new_place]]
    place_of_point = np.empty(len(xyz), dtype=np.intp)
    place_of_point[order] = np.cumsum(is_new_place) - 1

    # The regions are the leaves of a k-d tree. Each leaf is one stretch of `tree.indices`.
    tree = cKDTree(places, leafsize=size)
    leaf_starts = []
    to_visit = [tree.tree]
    while to_visit:
        node = to_visit.pop()
        if node.split_dim < 0:
            leaf_starts.append(node.start_idx)
        else:
            to_visit += [node.greater, node.lesser]

    region_of_place = np.empty(len(places), dtype=np.intp)
    region_of_place[tree.indices] = np.searchsorted(leaf_starts, np.arange(len(places)), side="right") - 1
    return region_of_place[place_of_point]


def is_overfitted(
    diagonal: np.ndarray,
    d: np.ndarray,
    z: np.ndarray,
    fitted: np.ndarray,
    bounds: ResidualBounds,
    share: float = 1.0,
) -> np.ndarray:
    """Return which regions' increments are out of all proportion to their innovations.

    `diagonal` is that of A, and `fitted` is A z. So z . fitted is the increment's squared length in prior
    standard deviations. To fit observation i alone would take a squared length of d_i^2 / A_ii. A region is
    overfitted if its part of z . fitted is over `_OVERFITTING_RATIO` times the sum of 1 + d_i^2 / A_ii.
    If A holds only a `share` of the covariance, the lengths are still measured by the whole.
    """
    to_fit_each_alone = d * d / np.maximum(diagonal / share, GAMMA_FLOOR)
    return share * bounds.total(z * fitted) > _OVERFITTING_RATIO * bounds.total(1 + to_fit_each_alone)


def regional_gammas(
    A: Any, d: np.ndarray, bounds: ResidualBounds, adjustable: np.ndarray, share: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return z, and each region's gamma and status. Gamma is as near 1 as the region's bounds allow.

    Only the regions marked `adjustable` get a gamma other than 1. They pull on each other, so their gammas
    are found together, by secant steps on log norm against log gamma. If A holds only a `share` of the
    covariance, gamma may fall that much further.
    """
    floor = GAMMA_FLOOR * share
    adjustable = adjustable.copy()
    diagonal = A.diagonal()
    gamma = np.ones(len(bounds))
    slope = np.full(len(bounds), 0.5)  # of log norm against log gamma, which lies between 0 and 1
    z = np.zeros(len(d))
    last_gamma = last_norms = None

    for round_number in range(_MOST_ROUNDS + 1):
        z = solve_with_gammas(A, gamma[bounds.region], d, start=z)
        fitted = A @ z
        norms = np.maximum(bounds.norms(d - fitted), 1e-300)
        too_high = norms > bounds.upper
        too_low = norms < bounds.lower

        at_limit = (too_high & (gamma <= floor)) | (too_low & (gamma >= _GAMMA_CEILING))
        overfitted = (gamma < 1) & is_overfitted(diagonal, d, z, fitted, bounds, share)
        unreachable = adjustable & (at_limit | overfitted)
        moving = adjustable & (too_high | too_low)
        if round_number < _TWO_WAY_ROUNDS:  # these have overshot
            moving |= (gamma < 1) & (norms < bounds.upper * (1 - _TOLERANCE))
            moving |= (gamma > 1) & (norms > bounds.lower * (1 + _TOLERANCE))
        if round_number == _MOST_ROUNDS or not (moving | unreachable).any():
            break

        if last_gamma is not None:
            gamma_change = np.log(gamma / last_gamma)
            norm_change = np.log(norms / last_norms)
            has_moved = np.abs(gamma_change) > 1e-3
            slope[has_moved] = np.clip(norm_change[has_moved] / gamma_change[has_moved], 0.15, 1.0)
        last_gamma = gamma
        last_norms = norms

        # Each later round aims deeper inside the bounds, so that the search ends.
        depth = _TOLERANCE / 2 * max(1, round_number - _TWO_WAY_ROUNDS + 2)
        active_bound = np.where(too_low | (gamma > 1), bounds.lower, bounds.upper)
        aim = bounds.narrowed(depth * active_bound)
        gamma = np.where(moving, _secant_step(gamma, norms, slope, aim, too_low, floor), gamma)

        adjustable &= ~unreachable
        gamma[~adjustable] = 1.0

    failure = np.where(adjustable, NudgingStatus.ITERATION_LIMIT, NudgingStatus.UNREACHABLE)
    return z, gamma, np.where(too_high | too_low, failure, NudgingStatus.NUDGED)


def _secant_step(
    gamma: np.ndarray,
    norms: np.ndarray,
    slope: np.ndarray,
    aim: ResidualBounds,
    too_low: np.ndarray,
    floor: float,
) -> np.ndarray:
    """Return the next gammas. Each changes by at most a factor of ten, and stays on its side of 1."""
    serves_lower_bound = (gamma > 1) | ((gamma == 1) & too_low)
    target = np.where(serves_lower_bound, aim.lower, aim.upper)
    factor = np.minimum(target / norms, 10.0) ** (1 / slope)
    stepped = gamma * np.clip(factor, 0.1, 10.0)
    above_one = np.clip(stepped, 1.0, _GAMMA_CEILING)
    below_one = np.clip(stepped, floor, 1.0)
    return np.where(serves_lower_bound, above_one, below_one)


def solve_with_gammas(A: Any, gamma: np.ndarray, d: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return (A + diag gamma)^-1 d. It need not be exact: the residual is computed from the z returned."""
    if len(d) <= MOST_DENSE_ROWS:
        dense = A.toarray() if sparse.issparse(A) else A
        factors = linalg.lu_factor(dense + np.diag(gamma), check_finite=False)
        return linalg.lu_solve(factors, d, check_finite=False)

    tolerance = 3e-3 * np.sqrt(len(d))
    if isinstance(A, ImplicitMatrix):
        return A.solve(gamma, d, start, tolerance).z
    system = LinearOperator(A.shape, lambda v: A @ v + gamma * v, dtype=float)
    preconditioner = sparse.diags_array(1 / (A.diagonal() + gamma))
    z, _ = cg(system, d, start, rtol=0.0, atol=tolerance, M=preconditioner, maxiter=2000)
    return z
