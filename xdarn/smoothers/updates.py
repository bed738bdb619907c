"""The stages by which a smoother changes the parameters, patch by patch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xdarn.analysis.update import Update
from xdarn.core.letkf import letkf
from xdarn.core.members import combine, shift, split
from xdarn.grids.localisation import Localisation
from xdarn.smoothers.regression import local_increments, significant
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.transforms import Anamorphosis

#: Takes members (member, depth, column) to their increments, in a new array.
Increments = Callable[[Columns, np.ndarray], np.ndarray]
# The most pairs of a parameter and an observation whose weights are listed at one time.
_PAIRS = 2**22


@dataclass(frozen=True, eq=False)
class Combination:
    """Global increments: `left` (n, r) times `right` (r, n) times the anomalies."""

    left: np.ndarray
    right: np.ndarray

    def added(self, members: np.ndarray, length: float, mean_only: bool) -> np.ndarray:
        """The members after a `Move`, by one product where that is the less work."""
        n, right = len(members), self.right - self.right.mean(axis=1, keepdims=True)
        left = length * (np.broadcast_to(self.left.mean(axis=0), self.left.shape) if mean_only else self.left)
        if 2 * len(right) > n and members[0].size > n:
            moved = combine(np.eye(n) + left @ right, members)
        else:
            moved = combine(left, combine(right, members))
            moved += members
        still = ~np.isfinite(moved[0])  # a gap in any member has spread to all
        if (alike := members[0] == members[1]).any():
            still |= alike & (members == members[0]).all(axis=0)
        if still.any():
            np.copyto(moved, members, where=still)
        return moved


@dataclass(frozen=True, eq=False)
class Move:
    """Add `length` times some increments to the members that are `alive`, or the increments' mean to each.

    Cells that are masked, without spread or out of reach keep their bits.
    """

    increments: Combination | Increments
    alive: np.ndarray
    length: float = 1.0
    mean_only: bool = False

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        everyone = len(self.alive) == len(current)
        members = current if everyone else current[self.alive]
        if isinstance(self.increments, Combination):
            with np.errstate(invalid="ignore"):
                moved = self.increments.added(members, self.length, self.mean_only)
        else:
            increments = self.increments(columns, members)
            if self.length != 1:
                increments *= self.length
            moved = shift(members, increments.mean(axis=0) if self.mean_only else increments)
        if everyone:
            return moved
        result = current.copy()
        result[self.alive] = moved
        return result


@dataclass(frozen=True, eq=False)
class Localised:
    """Increments from the observations near each parameter, from those correlated with it, or from both.

    The first four fields are as `local_increments` takes them. `observed` and `critical` are as `significant`
    takes them; they serve every parameter if `by_correlation`, and else those with no position.
    """

    Y: np.ndarray
    innovations: np.ndarray
    noise: np.ndarray
    correlation: np.ndarray | None
    localisation: Localisation | None
    by_correlation: bool
    observed: np.ndarray
    critical: np.ndarray

    def __call__(self, columns: Columns, members: np.ndarray) -> np.ndarray:
        depth, count = members.shape[1:]
        result = np.empty(members.shape)
        pairs = _PAIRS // len(self.Y)
        step = int(np.clip(pairs // depth if self.by_correlation else pairs, 1, max(2**10 // depth, 64)))
        for start in range(0, count, step):
            part = slice(start, start + step)
            anomalies = np.ascontiguousarray(split(members[..., part])[1].T)
            result[..., part] = self._block(columns, part, anomalies).T
        return result

    def _block(self, columns: Columns, part: slice, anomalies: np.ndarray) -> np.ndarray:
        if self.localisation is None:
            return self._correlated(anomalies, None)
        points = columns.points.take(part)
        placed = ~np.isnan(points.xyz).any(axis=1)
        result = np.zeros(anomalies.shape)
        if not placed.all():
            result[~placed] = self._correlated(anomalies[~placed], None)
        if placed.any():
            index, taper = self.localisation.near(points.take(placed))
            near = taper.matrix
            weights = sparse.csr_array(
                (near.data, index[near.indices], near.indptr), (near.shape[0], len(self.Y))
            )
            result[placed] = (self._correlated if self.by_correlation else self._solve)(
                anomalies[placed], weights
            )
        return result

    def _correlated(self, anomalies: np.ndarray, near: sparse.csr_array | None) -> np.ndarray:
        """Each value of a column has correlations of its own."""
        count, depth, n = anomalies.shape
        weights = significant(anomalies.reshape(-1, n), self.observed, self.critical)
        if near is not None:
            weights = sparse.csr_array(weights * near[np.repeat(np.arange(count), depth)])
        return self._solve(anomalies.reshape(-1, 1, n), weights).reshape(anomalies.shape)

    def _solve(self, anomalies: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
        return local_increments(anomalies, weights, self.Y, self.innovations, self.noise, self.correlation)


@dataclass(frozen=True, eq=False)
class LocalSquareRoot:
    """The increments of the LETKF, with Y and d as in `Departures`."""

    Y: np.ndarray
    d: np.ndarray
    localisation: Localisation

    def __call__(self, columns: Columns, members: np.ndarray) -> np.ndarray:
        (index, taper), anomalies = self.localisation.near(columns.points), split(members)[1]
        increment, posterior = letkf(
            taper, anomalies.copy(), np.ascontiguousarray(self.Y[index]), self.d[index]
        )
        return np.where(taper.reached, posterior - anomalies + increment, 0.0)


@dataclass(frozen=True, eq=False)
class OntoScales:
    """The first stage: the prior on its transformed scales, where it stays from step to step."""

    anamorphosis: Anamorphosis

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        return self.anamorphosis.forward(columns, prior, prior)


@dataclass(frozen=True, eq=False)
class OffScales:
    """The last stage: the parameters as the forward model takes them."""

    anamorphosis: Anamorphosis

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        return self.anamorphosis.backward(columns, prior, current, prior)


@dataclass(frozen=True, eq=False, repr=False)
class Chain(Update):
    """Several stages in one visit to each patch."""

    stages: Sequence[Stage]

    def run(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        for stage in self.stages:
            current = stage(columns, prior, current, tally)
        return current

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        increment, posterior, _ = split(self.run(columns, anomalies, anomalies, {}))
        return increment, posterior
