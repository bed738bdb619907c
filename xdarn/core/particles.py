"""The particle filter's analysis of one place, on plain arrays.

Y (p, n) and d (p,) are as in `transform`. One analysis has up to four steps:

1. Weight each member by its likelihood L. If the weights would collapse, use L^share instead, with the
   largest share that leaves enough effective members.
2. Resample. A member that survives keeps its place, so that neighbouring places stay alike.
3. Move each copy along the line to one of its nearest survivors, by a random amount. The noise then follows
   the ensemble's own shape: it keeps modes apart and zeros at zero, and shrinks as members are added.
4. Assimilate what is left of the likelihood, L^(1 - share), with the ETKF (Frei and Künsch 2013,
   doi:10.1093/biomet/ast020).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from xdarn.core.svd import thin_svd

#: The weights must leave this many effective members, or half of a smaller ensemble.
_ENOUGH_MEMBERS = 20
#: A copy moves towards, or away from, one of this many nearest survivors.
_NEIGHBOURS = 25
#: Under a radius, the effective sample size is reported as its mean over up to this many observed places.
PLACES_REPORTED = 200


class ParticleDraws(NamedTuple):
    """The random numbers of one analysis. Every place uses the same ones, so that fields stay smooth."""

    offset: float  # uniform; where systematic resampling begins
    neighbour: np.ndarray  # uniform, (n,); picks the neighbour of the copy in each place of the ensemble
    step: np.ndarray  # standard normal, (n,); how far that copy moves

    @classmethod
    def of(cls, rng: np.random.Generator, members: int) -> ParticleDraws:
        return cls(offset=rng.random(), neighbour=rng.random(members), step=rng.standard_normal(members))


def member_residuals(Y: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return R^-1/2 (y - H x) for each member x, (p, n)."""
    return d[:, None] - math.sqrt(Y.shape[1] - 1) * Y


def log_likelihoods(Y: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return -|R^-1/2 (y - H x)|^2 / 2 for each member x."""
    residuals = member_residuals(Y, d)
    return -np.einsum("pn,pn->n", residuals, residuals) / 2


def weights_of(log_likelihood: np.ndarray) -> np.ndarray:
    """Return weights in proportion to the likelihoods, with a sum of 1."""
    weights = np.exp(log_likelihood - log_likelihood.max())
    return weights / weights.sum()


def effective_size(log_likelihood: np.ndarray) -> float:
    """Return the effective sample size 1 / sum(w^2): n for equal weights, and 1 if one member has all."""
    weights = weights_of(log_likelihood)
    return float(1 / weights.dot(weights))


def particle_share(log_likelihood: np.ndarray) -> float:
    """Return the largest power of the likelihood, up to 1, whose weights leave enough effective members."""
    enough = min(_ENOUGH_MEMBERS, len(log_likelihood) / 2)
    if effective_size(log_likelihood) >= enough:
        return 1.0
    return float(brentq(lambda share: effective_size(share * log_likelihood) - enough, 0, 1, rtol=1e-12))


def resample(weights: np.ndarray, offset: float) -> np.ndarray:
    """Return the member that each place of the ensemble takes, under systematic resampling."""
    n = len(weights)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(n) + offset) / n).clip(max=n - 1)
    counts = np.bincount(chosen, minlength=n)
    parents = np.arange(n)
    parents[counts == 0] = np.repeat(np.arange(n), np.maximum(counts - 1, 0))
    return parents


@dataclass(frozen=True, eq=False)
class ParticleAnalysis:
    """The analysis of one place, as a linear map of the members. It applies to any values there."""

    weights: np.ndarray  # (n,)
    parents: np.ndarray  # the member that each place of the ensemble is copied from, (n,)
    neighbours: np.ndarray  # the survivor that it then moves by; for a survivor, itself
    step: np.ndarray  # as in `ParticleDraws`
    observed_directions: np.ndarray  # orthonormal rows (r, n) that span those of Y
    #: The ETKF of the remaining likelihood, which adds `left @ right @ members`; None if nothing remains.
    kalman: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(
        cls, Y: np.ndarray, d: np.ndarray, draws: ParticleDraws, features: np.ndarray | None = None
    ) -> ParticleAnalysis:
        """Return the analysis. Members are near if their `features`, (n, k), are; by default those of Y."""
        log_likelihood = log_likelihoods(Y, d)
        share = particle_share(log_likelihood)
        weights = weights_of(share * log_likelihood)
        parents = resample(weights, draws.offset)

        _, singular_values, directions = thin_svd(Y)
        particles = cls(
            weights=weights,
            parents=parents,
            neighbours=_neighbours(Y.T if features is None else features, parents, draws.neighbour),
            step=draws.step,
            observed_directions=directions[singular_values > 1e-8 * singular_values[0]],
        )
        if share == 1:
            return particles

        # The predictions move as the members do.
        root = math.sqrt(len(weights) - 1)
        moved = particles(Y.T)
        mean = moved.mean(axis=0)
        remaining = math.sqrt(1 - share)
        return replace(particles, kalman=_etkf(remaining * (moved - mean).T, remaining * (d - root * mean)))

    def __call__(self, anomalies: np.ndarray) -> np.ndarray:
        """Return the new members less the prior's mean, given the prior's `anomalies`, (n, values)."""
        # The part of each value that the predictions explain is spread out, as inflation would do. The rest
        # must keep its variance, for nothing would narrow it again. A step u ~ N(1/2, 1/4) does that, since
        # (1 - u)^2 + u^2 has the mean 1.
        explained = self.observed_directions.T @ (self.observed_directions @ anomalies)
        rest = anomalies - explained
        step = self.step[:, None]
        members = anomalies[self.parents]
        members += step * (explained[self.neighbours] - explained[self.parents])
        members += (1 + step) / 2 * (rest[self.neighbours] - rest[self.parents])

        if self.kalman is not None:
            left, right = self.kalman
            members += left @ (right @ members)
        return members


def _neighbours(features: np.ndarray, parents: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Return for each copy a random one of the survivors nearest to its parent, and for a survivor itself."""
    neighbours = parents.copy()
    is_copy = parents != np.arange(len(parents))
    survivors = np.flatnonzero(~is_copy)
    count = min(_NEIGHBOURS, len(survivors) - 1)
    if count < 1 or not is_copy.any():
        return neighbours

    copied, which = np.unique(parents[is_copy], return_inverse=True)
    distances = cdist(features[copied], features[survivors], "sqeuclidean")
    distances[copied[:, None] == survivors] = np.inf
    # In the order of the members, so that places with the same neighbours pick the same one.
    nearest = np.sort(np.argpartition(distances, count - 1, axis=1)[:, :count], axis=1)
    neighbours[is_copy] = survivors[nearest[which, (uniform[is_copy] * count).astype(int)]]
    return neighbours


def _etkf(Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ETKF's change to the members as two thin factors, so that no (n, n) matrix is formed."""
    U, s, Vt = thin_svd(Y)
    of_mean = d @ U * s / (1 + s * s) / math.sqrt(Y.shape[1] - 1)
    of_anomalies = Vt.T * ((1 + s * s) ** -0.5 - 1)
    return of_mean + of_anomalies, Vt - Vt.mean(axis=1, keepdims=True)
