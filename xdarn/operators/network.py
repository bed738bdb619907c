"""The observing network of one analysis: where, what and how well is observed, but not the values.

A cycle often meets the same network again. So whatever depends only on the network (H, the factor of R,
lists of neighbours) is cached on its `BoundNetwork`, and computed once.

The "stencil" is the few state values that H reads, and a `Support` says which they are. A "row" is one
observation, and is "used" if it is assimilated. Other rows may still be predicted, to be scored.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from xdarn.core.local_whitening import LocalWhitener
from xdarn.core.points import Points
from xdarn.core.whitening import Whitener
from xdarn.flags import Status
from xdarn.grids.interpolation import without_dry_columns
from xdarn.state.columns import Columns
from xdarn.state.support import Support

T = TypeVar("T")

#: An H of at most this many rows times columns is applied as a dense matrix. That spares SciPy's overhead in
#: each cycle of a small model: at 40 by 40 it is 5 times as fast on a mean, and twice on 20 members.
_LARGEST_DENSE = 10_000
#: How many results a cache holds.
_CACHE_SIZE = 16
# A search tries many radii, whose neighbour lists are worth keeping while they are small. So a network of
# fewer rows than this has a larger cache for them.
_SMALL_NETWORK = 20_000
_CACHE_SIZE_IF_SMALL = 96
#: If the unmasked values in a row of an interpolation have less weight than this, it is only round-off.
_NEGLIGIBLE_WEIGHT = 1e-4


def get_or_compute(cache: dict[Any, Any], key: Hashable, make: Callable[[], T], size: int = _CACHE_SIZE) -> T:
    """Return `cache[key]`, from `make()` if it is absent. The `size` most recently used entries are kept."""
    value = cache.pop(key) if key in cache else make()
    cache[key] = value  # a dict keeps its order, so the least recently used is first
    if len(cache) > size:
        del cache[next(iter(cache))]
    return value


def exclude_rows(status: np.ndarray, rows: np.ndarray, reason: Status | np.ndarray) -> np.ndarray:
    """Return a copy of `status` with `reason` in the `rows` (a mask). A row keeps its first reason."""
    not_yet_excluded = (status == Status.USED) | (status == Status.PASSIVE)
    return np.where(rows & not_yet_excluded, reason, status).astype(np.int8)


def _empty_rows(matrix: sparse.csr_array) -> np.ndarray:
    """Return the indices of the rows that have no entry."""
    return np.flatnonzero(np.diff(matrix.indptr) == 0)


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A matrix that gives NaN, and not 0, for a row without weights."""

    #: Dense or sparse.
    matrix: Any
    #: The indices of the rows without weights.
    empty_rows: np.ndarray

    @staticmethod
    def of(matrix: sparse.csr_array) -> LinearMap:
        return LinearMap(matrix=matrix, empty_rows=_empty_rows(matrix))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Apply the matrix to the last axis of `values`: (..., stencil) gives (..., row)."""
        predicted = self.matrix.dot(values.T).T
        if len(self.empty_rows):
            predicted[..., self.empty_rows] = np.nan
        return predicted


@dataclass(frozen=True, eq=False)
class Observer(LinearMap):
    """H on the stencil, and R: enough to measure a residual, and small enough to send to a worker."""

    #: Selects the rows that are used.
    used: np.ndarray | slice
    #: Multiplies by R^-1/2 of those rows.
    whiten: Whitener

    def residual(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Return R^-1/2 (y - Hx) for the rows that are used, given y and Hx for all rows."""
        return self.whiten((values - predicted)[self.used])


@dataclass(frozen=True, eq=False)
class BoundNetwork:
    """The rows of one analysis, bound to a state: their errors and positions, and H on the stencil.

    A nonlinear H is made linear by augmenting the state. The predictions H(x) themselves are then the stencil
    and `matrix` is the identity. They are updated like state values that lie where the observations do.
    """

    #: Each row's `Status`.
    status: np.ndarray
    error_std: np.ndarray
    #: R for all rows, if the errors are correlated.
    covariance: np.ndarray | None
    #: For each row, the number of the state variable that it observes, or -1.
    variable: np.ndarray
    #: For each row, the number of its `Channel`: its instrument and variable.
    channel: np.ndarray
    #: Returns where all the rows lie. It is called only on demand, as a global filter needs no positions.
    positions: Callable[[], Points]
    #: H, on (row, stencil value).
    matrix: sparse.csr_array
    #: Which values the stencil consists of.
    support: Support
    #: Whether H is an interpolation, whose unmasked values may take over the weight of masked ones.
    interpolates: bool
    #: Gives, for flat positions in the state, those of the first level in the same vertical column.
    column_of: Callable[[np.ndarray], np.ndarray] | None = None
    #: If the stencil is the predictions: the state values that they are made from.
    inputs: Support | None = None
    #: If H is nonlinear: gives the predictions (member, row) from the members' values at the `inputs`.
    function: Callable[[np.ndarray], np.ndarray] | None = None
    #: R^-1/2 of the used rows, if it is not simply that of `error_std` and `covariance`.
    whitener: LocalWhitener | None = None

    # The caches behind `cached`, `cached_across_errors` and the two methods on the climatology.
    _own_cache: dict[Any, Any] = field(default_factory=dict, init=False)
    _shared_cache: dict[Any, Any] = field(default_factory=dict, init=False)
    _climatology_cache: dict[Any, Any] = field(default_factory=dict, init=False)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, cached under `key` for this network alone."""
        return get_or_compute(self._own_cache, key, make)

    def cached_across_errors(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, cached for all networks that differ from this only in errors or `function`."""
        size = _CACHE_SIZE_IF_SMALL if len(self.status) < _SMALL_NETWORK else _CACHE_SIZE
        return get_or_compute(self._shared_cache, key, make, size)

    @cached_property
    def used(self) -> np.ndarray:
        """The indices of the rows that are assimilated."""
        return np.flatnonzero(self.status == Status.USED)

    @cached_property
    def observer(self) -> Observer:
        """H for all rows, with R for those that are used."""
        used = self.used
        is_small = np.prod(self.matrix.shape) <= _LARGEST_DENSE
        all_used = len(used) == len(self.status)
        covariance = None if self.covariance is None else self.covariance[np.ix_(used, used)]
        return Observer(
            matrix=self.matrix.toarray() if is_small else self.matrix,
            empty_rows=_empty_rows(self.matrix),
            used=slice(None) if all_used else used,
            whiten=self.whitener or Whitener(self.error_std[used], covariance),
        )

    @property
    def whitens_locally(self) -> bool:
        """Whether each whitened row still belongs to one place, as a local filter needs."""
        return self.whitener is not None or not self.observer.whiten.correlated

    @cached_property
    def whitening_matrix(self) -> sparse.csr_array:
        """R^-1/2 of the used rows as a sparse matrix, if the network `whitens_locally`."""
        if self.whitener is not None:
            return self.whitener.matrix
        return sparse.diags_array(1 / self.error_std[self.used], format="csr")

    @cached_property
    def whitened_operator(self) -> sparse.csr_array:
        """R^-1/2 H on the stencil, if the network `whitens_locally`."""
        return self.whitening_matrix @ self.operator

    @cached_property
    def operator(self) -> sparse.csr_array:
        """H on the stencil, for the rows that are used."""
        return self.cached_across_errors("operator", lambda: self.matrix[self.used])

    @cached_property
    def points(self) -> Points:
        """The positions of the rows that are used."""
        return self.cached_across_errors("points", lambda: self.positions().take(self.used))

    def observed_climatology_mean(self) -> np.ndarray:
        """Return H of the climatology's mean, for the rows that are used; NaN where it has no data."""

        def make() -> np.ndarray:
            mean, _ = self.support.columns.climatology
            return self.observer(mean[0])[self.used]

        return get_or_compute(self._climatology_cache, "mean", make)

    def observed_climatology_anomalies(self) -> np.ndarray:
        """Return H of the climatology's anomalies over sqrt(m - 1), on (used row, its m members).

        State values that are never updated count as having no anomalies.
        """

        def make() -> np.ndarray:
            _, factor = self.support.columns.climatology
            of_updated_values = factor[:, 0] * ~self.support.frozen
            return np.ascontiguousarray(self.observer(of_updated_values).T[self.used])

        return get_or_compute(self._climatology_cache, "anomalies", make)

    def column_numbers(self) -> np.ndarray:
        """Return, for each row, the number of the state's column that it weighs most; -1 if there is none."""
        return self.at_largest_weight(self.support.columns.numbers, fill_value=-1)

    def at_largest_weight(self, of_stencil: np.ndarray, fill_value: Any) -> np.ndarray:
        """Return, for each row, the entry of `of_stencil` for the stencil value that the row weighs most.

        A row without weights gets the `fill_value`.
        """
        matrix = self.matrix
        counts = np.diff(matrix.indptr)
        has_weights = counts > 0

        # Sort the weights by row and then by magnitude, so that each row's last is its largest.
        row_of_weight = np.repeat(np.arange(len(counts)), counts)
        order = np.lexsort((np.abs(matrix.data), row_of_weight))
        largest = order[matrix.indptr[1:][has_weights] - 1]

        result = np.full((len(self.status), *of_stencil.shape[1:]), fill_value, dtype=of_stencil.dtype)
        result[has_weights] = of_stencil[matrix.indices[largest]]
        return result

    # The methods below return variants of the network. Writing to `vars` of a variant hands it what is cached
    # here and still holds for it, which a frozen dataclass does not allow by assignment.

    def with_errors(self, error_std: np.ndarray, whitener: LocalWhitener | None = None) -> BoundNetwork:
        """Return the same network with other observation errors, which a `whitener` may correlate."""
        variant = replace(self, error_std=error_std, whitener=whitener)
        vars(variant).update(
            _shared_cache=self._shared_cache, _climatology_cache=self._climatology_cache, used=self.used
        )
        return variant

    def with_function(
        self, function: Callable[[np.ndarray], np.ndarray], climatology: Callable[[], np.ndarray]
    ) -> BoundNetwork:
        """Return a network from `with_predictions_as_stencil` with the nonlinear `function` that predicts it.

        `climatology` returns that function of the climatology's members, on (member, row).
        """
        columns = self.support.columns.with_climatology(lambda: climatology()[:, None])
        support = Support(index=None, locate=columns.take, frozen=self.support.frozen)
        vars(support).update(columns=columns)

        variant = replace(self, function=function, support=support)
        vars(variant).update(_shared_cache=self._shared_cache, used=self.used, observer=self.observer)
        return variant

    def without_rows(self, rows: np.ndarray, reason: Status) -> BoundNetwork:
        """Return the network in which the `rows` (a mask) are still predicted, but not assimilated."""
        return replace(self, status=exclude_rows(self.status, rows, reason))

    def without_masked_values(self, dry: np.ndarray) -> BoundNetwork:
        """Return the network without the stencil values marked `dry`: those that are missing, as on land.

        A row that depended on one is excluded, unless H interpolates and the row has other values left.
        """
        return self.cached(("dry", dry.tobytes()), lambda: self._restricted_to(np.flatnonzero(~dry)))

    def _restricted_to(self, kept: np.ndarray) -> BoundNetwork:
        """Return the network on the stencil values with the indices `kept`."""
        matrix = self.matrix
        if self.interpolates and self.column_of is not None and self.support.index is not None:
            matrix = without_dry_columns(matrix, kept, self.column_of(self.support.index))
        matrix = matrix[:, kept]
        weights_per_row = np.diff(matrix.indptr)
        lost_weights = weights_per_row < np.diff(self.matrix.indptr)

        if self.interpolates:
            # The remaining values share the whole weight.
            remaining = matrix.sum(axis=1)
            excluded = lost_weights & (remaining < _NEGLIGIBLE_WEIGHT)
            scale = np.where(excluded, 0.0, 1.0)
            np.divide(1, remaining, out=scale, where=lost_weights & ~excluded)
        else:
            excluded = lost_weights
            scale = np.where(excluded, 0.0, 1.0)
        matrix.data *= np.repeat(scale, weights_per_row)
        matrix.eliminate_zeros()

        reason = Status.MASKED if self.inputs is None else Status.NOT_PREDICTED
        return replace(
            self,
            status=exclude_rows(self.status, excluded, reason),
            matrix=matrix,
            support=self.support.take(kept),
            function=None if self.function is None else _keeping_outputs(self.function, kept),
        )

    def with_predictions_as_stencil(
        self, *, numbers: Callable[[], np.ndarray], climatology: Callable[[], np.ndarray], frozen: np.ndarray
    ) -> BoundNetwork:
        """Return the same rows with their predictions H(x) as the stencil, and the identity as the matrix.

        `numbers` returns the number of the state's column that each row belongs to. `climatology` returns H
        of the climatology's members, on (member, row). `frozen` marks the predictions that are never updated.
        """
        positions = self.positions
        variable = self.variable

        def locate(rows: np.ndarray) -> Columns:
            return Columns(
                locate=lambda: positions().take(rows),
                read_numbers=lambda: numbers()[rows],
                read_climatology=lambda: climatology()[:, None, rows],
                variable=variable[rows],
            )

        return replace(
            self,
            matrix=sparse.eye_array(len(self.status), format="csr"),
            support=Support(index=None, locate=locate, frozen=frozen),
            interpolates=False,
            inputs=self.support,
        )

    def at_other_times(self) -> BoundNetwork:
        """Return the network for a linear H that was applied to the state at each observation's own time.

        Those predictions cannot be had from the state at the time of the analysis, so they are the stencil.
        """
        # It is made from a copy, since a cached reference to this network would keep its memory alive.
        return self.cached("other times", lambda: replace(self)._at_other_times())

    def _at_other_times(self) -> BoundNetwork:
        def predict_climatology() -> np.ndarray:
            mean, factor = self.support.columns.climatology
            members = mean[0] + np.sqrt(len(factor) - 1) * factor[:, 0]
            return self.observer(members)

        return self.with_predictions_as_stencil(
            numbers=self.column_numbers,
            climatology=predict_climatology,
            frozen=self.at_largest_weight(self.support.frozen, fill_value=False),
        )


def _keeping_outputs(
    function: Callable[[np.ndarray], np.ndarray], kept: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that gives only the predictions of `function` with the indices `kept`."""
    return lambda members: function(members)[:, kept]
