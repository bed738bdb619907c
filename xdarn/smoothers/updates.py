"""The stages by which a smoother changes the parameters.

A "stage" is a function that takes one block of the parameters and returns its new values; see
`state.columns`. The block is an array (member, depth, column). A "column" is the parameters that share a
position, and "depth" counts those. There are n members and p observations.
"""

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

#: Takes the members of some columns, (member, depth, column), to their increments, in a new array.
LocalIncrements = Callable[[Columns, np.ndarray], np.ndarray]

#: The most pairs of a parameter and an observation whose weights are listed at one time.
_PAIRS_AT_ONCE = 2**22
# Within that limit, a batch has about this many parameters, but at least this many columns.
_PARAMETERS_AT_ONCE = 2**10
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class GlobalIncrements:
    """Increments that are the same combination of the members everywhere: `left @ right @ anomalies`."""

    #: On (n, r).
    left: np.ndarray
    #: On (r, n).
    right: np.ndarray

    def added_to(self, members: np.ndarray, length: float, mean_only: bool) -> np.ndarray:
        """Return the members plus `length` times their increments, or with `mean_only` the mean increment.

        Where the rank r is over n / 2, one product with an (n, n) matrix is less work than two with the
        factors. At full rank that makes ES-MDA 1.6 times as fast, for 30,000 parameters and 100 members.
        """
        n = len(members)
        # With rows that sum to zero, `right` can act on the members themselves, and needs no anomalies.
        right = self.right - self.right.mean(axis=1, keepdims=True)
        left = np.broadcast_to(self.left.mean(axis=0), self.left.shape) if mean_only else self.left
        left = length * left

        rank = len(right)
        if 2 * rank > n and members[0].size > n:
            updated = combine(np.eye(n) + left @ right, members)
        else:
            updated = combine(left, combine(right, members))
            updated += members

        # A NaN in any member has spread to all of them, and round-off has moved the values without spread.
        to_restore = ~np.isfinite(updated[0])
        first_two_agree = members[0] == members[1]
        if first_two_agree.any():
            to_restore |= first_two_agree & (members == members[0]).all(axis=0)
        if to_restore.any():
            np.copyto(updated, members, where=to_restore)
        return updated


@dataclass(frozen=True, eq=False)
class SmootherStep:
    """The stage that adds some increments to the members.

    Values that are masked, that have no spread or that no observation reaches stay exactly as they were.
    """

    increments: GlobalIncrements | LocalIncrements
    #: The indices of the members to update. The others have failed.
    alive: np.ndarray
    #: The fraction of the increments to add.
    length: float = 1.0
    #: Whether every member gets the mean increment, so that the spread does not change.
    mean_only: bool = False

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        if len(self.alive) == len(current):
            return self._updated(columns, current)
        result = current.copy()
        result[self.alive] = self._updated(columns, current[self.alive])
        return result

    def _updated(self, columns: Columns, members: np.ndarray) -> np.ndarray:
        if isinstance(self.increments, GlobalIncrements):
            with np.errstate(invalid="ignore"):
                return self.increments.added_to(members, self.length, self.mean_only)

        increments = self.increments(columns, members)
        if self.length != 1:
            increments *= self.length
        if self.mean_only:
            increments = increments.mean(axis=0)
        return shift(members, increments)


@dataclass(frozen=True, eq=False)
class LocalPerturbedIncrements:
    """Increments from the observations near each parameter, from those that correlate with it, or from both.

    In its private methods, `anomalies` and the increments that they return are on (column, depth, member).
    """

    # The observations, as `regression.local_increments` takes them.
    Y: np.ndarray
    innovations: np.ndarray
    noise: np.ndarray
    error_correlation: np.ndarray | None
    #: The observations' positions and radii, if there is a radius.
    localisation: Localisation | None
    #: Whether every parameter chooses by correlation. One that has no position always does.
    by_correlation: bool
    # What `regression.significant` needs for that choice.
    unit_predictions: np.ndarray
    critical: np.ndarray

    def __call__(self, columns: Columns, members: np.ndarray) -> np.ndarray:
        _, depth, column_count = members.shape
        batch_size = self._batch_size(depth)

        increments = np.empty(members.shape)
        for start in range(0, column_count, batch_size):
            batch = slice(start, start + batch_size)
            _, anomalies, _ = split(members[..., batch])
            increments[..., batch] = self._of_batch(columns, batch, np.ascontiguousarray(anomalies.T)).T
        return increments

    def _batch_size(self, depth: int) -> int:
        """Return how many columns to update at once."""
        that_fit_in_memory = _PAIRS_AT_ONCE // len(self.Y)
        if self.by_correlation:  # each parameter of a column then has weights of its own
            that_fit_in_memory //= depth
        preferred = max(_PARAMETERS_AT_ONCE // depth, _COLUMNS_AT_ONCE)
        return max(min(that_fit_in_memory, preferred), 1)

    def _of_batch(self, columns: Columns, batch: slice, anomalies: np.ndarray) -> np.ndarray:
        if self.localisation is None:
            return self._from_correlated(anomalies, taper=None)

        points = columns.points.take(batch)
        has_position = ~np.isnan(points.xyz).any(axis=1)
        increments = np.zeros(anomalies.shape)
        if not has_position.all():
            increments[~has_position] = self._from_correlated(anomalies[~has_position], taper=None)

        if has_position.any():
            # The neighbours are numbered among the `nearby` observations, and the taper needs them among all.
            nearby, neighbours = self.localisation.near(points.take(has_position))
            near = neighbours.matrix
            taper = sparse.csr_array(
                (near.data, nearby[near.indices], near.indptr), (near.shape[0], len(self.Y))
            )
            if self.by_correlation:
                increments[has_position] = self._from_correlated(anomalies[has_position], taper)
            else:
                increments[has_position] = self._from_weights(anomalies[has_position], taper)
        return increments

    def _from_correlated(self, anomalies: np.ndarray, taper: sparse.csr_array | None) -> np.ndarray:
        """Return the increments from the observations that correlate with each parameter, under any taper.

        The parameters of a column choose differently, so each is solved as a column of its own.
        """
        column_count, depth, n = anomalies.shape
        weights = significant(anomalies.reshape(-1, n), self.unit_predictions, self.critical)
        if taper is not None:
            column_of_parameter = np.repeat(np.arange(column_count), depth)
            weights = sparse.csr_array(weights * taper[column_of_parameter])
        return self._from_weights(anomalies.reshape(-1, 1, n), weights).reshape(anomalies.shape)

    def _from_weights(self, anomalies: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
        return local_increments(
            anomalies, weights, self.Y, self.innovations, self.noise, self.error_correlation
        )


@dataclass(frozen=True, eq=False)
class LocalSquareRootIncrements:
    """The increments of the LETKF. Its arrays are in units of the observation errors."""

    #: The anomalies of the predictions over sqrt(n - 1), on (p, n).
    Y: np.ndarray
    #: The observations less the mean prediction.
    innovation: np.ndarray
    localisation: Localisation

    def __call__(self, columns: Columns, members: np.ndarray) -> np.ndarray:
        nearby, neighbours = self.localisation.near(columns.points)
        _, anomalies, _ = split(members)
        mean_increment, posterior_anomalies = letkf(
            neighbours, anomalies.copy(), np.ascontiguousarray(self.Y[nearby]), self.innovation[nearby]
        )
        return np.where(neighbours.reached, posterior_anomalies - anomalies + mean_increment, 0.0)


@dataclass(frozen=True, eq=False)
class ToTransformedScale:
    """The first stage, which puts the prior on its transformed scales. It stays there from step to step."""

    anamorphosis: Anamorphosis

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        return self.anamorphosis.forward(columns, prior, prior)


@dataclass(frozen=True, eq=False)
class FromTransformedScale:
    """The last stage, which gives the parameters as the forward model takes them."""

    anamorphosis: Anamorphosis

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        return self.anamorphosis.backward(columns, prior, current, prior)


@dataclass(frozen=True, eq=False, repr=False)
class StageSequence(Update):
    """Several stages, applied in one visit to each block.

    Its method `run` is itself a stage. Called directly, it is an `Update`, like those that filters make.
    """

    stages: Sequence[Stage]

    def run(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        for stage in self.stages:
            current = stage(columns, prior, current, tally)
        return current

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the increment of the mean and the new anomalies, from the prior's anomalies."""
        mean_increment, new_anomalies, _ = split(self.run(columns, anomalies, anomalies, {}))
        return mean_increment, new_anomalies
