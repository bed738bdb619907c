"""The observations of one analysis, less their values: all that a fixed network lets us prepare once."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from xdarn.core.points import Points
from xdarn.core.whitening import Whitener
from xdarn.flags import Status
from xdarn.grids.interpolation import without_dry_columns
from xdarn.state.columns import Columns
from xdarn.state.support import Support

T = TypeVar("T")
_DENSE_ENTRIES = 10_000
_KEPT = 16
# A search tries many radii, whose neighbour lists are worth keeping while they are small.
_SHARED, _MANY_ROWS = 96, 20_000


def remember(store: dict[Any, Any], key: Hashable, make: Callable[[], T], most: int = _KEPT) -> T:
    """`make()`, kept in `store` among its few most recently used entries."""
    value = store.pop(key) if key in store else make()
    store[key] = value
    if len(store) > most:
        del store[next(iter(store))]
    return value


def left_out(status: np.ndarray, rows: np.ndarray, reason: Status | np.ndarray) -> np.ndarray:
    """`status` with `reason` at the masked `rows`, save where a row is already left out for another."""
    return np.where(rows & ((status == Status.USED) | (status == Status.PASSIVE)), reason, status).astype(
        np.int8
    )


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A matrix, dense or sparse, and its `blind` rows, which have no entry."""

    matrix: Any
    blind: np.ndarray

    @staticmethod
    def of(matrix: sparse.csr_array) -> LinearMap:
        return LinearMap(matrix, np.flatnonzero(np.diff(matrix.indptr) == 0))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Applied to the last axis of `values`, for every row; NaN for a row that sees nothing."""
        seen = self.matrix.dot(values.T).T
        if len(self.blind):
            seen[..., self.blind] = np.nan
        return seen


@dataclass(frozen=True, eq=False)
class Observer(LinearMap):
    """H on the stencil, and R: what it takes to measure a residual, and small enough to send to a worker."""

    used: np.ndarray | slice
    whiten: Whitener

    def residual(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """R^-1/2 (y - Hx) over the rows that are used."""
        return self.whiten((values - predicted)[self.used])


@dataclass(frozen=True, eq=False)
class BoundNetwork:
    """Rows of observations and the stencil, the few state values they depend on.

    `matrix` is H on the stencil, whose values are the `support`. Where H is not linear, the predictions
    themselves are the stencil, and are updated like a state of their own that lies where the observations
    do. `function` then makes them from the members' values at `inputs`.
    """

    status: np.ndarray
    error_std: np.ndarray
    covariance: np.ndarray | None
    variable: np.ndarray
    positions: Callable[[], Points]
    matrix: sparse.csr_array
    support: Support
    interpolates: bool
    column_of: Callable[[np.ndarray], np.ndarray] | None = None
    inputs: Support | None = None
    function: Callable[[np.ndarray], np.ndarray] | None = None
    _kept: dict[Any, Any] = field(default_factory=dict, init=False)
    _shared: dict[Any, Any] = field(default_factory=dict, init=False)
    _climate: dict[Any, Any] = field(default_factory=dict, init=False)

    def prepared(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, computed once for this network."""
        return remember(self._kept, key, make)

    def laid_out(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, computed once for all networks that differ from this only in errors or `function`."""
        return remember(self._shared, key, make, _SHARED if len(self.status) < _MANY_ROWS else _KEPT)

    def with_errors(self, error_std: np.ndarray) -> BoundNetwork:
        other = replace(self, error_std=error_std)
        vars(other).update(_shared=self._shared, _climate=self._climate, used=self.used)
        return other

    def with_function(
        self, function: Callable[[np.ndarray], np.ndarray], climatology: Callable[[], np.ndarray]
    ) -> BoundNetwork:
        """A network `of_predictions` that another function makes, given that function of the climatology."""
        columns = self.support.columns.with_climatology(lambda: climatology()[:, None])
        other = replace(self, function=function, support=Support(None, columns.take, self.support.frozen))
        vars(other.support).update(columns=columns)
        vars(other).update(_shared=self._shared, used=self.used, observer=self.observer)
        return other

    def observed_climate(self) -> np.ndarray:
        """H of the climatology's mean, for the rows that are used; NaN where it has none."""
        return remember(
            self._climate, "mean", lambda: self.observer(self.support.columns.climatology[0][0])[self.used]
        )

    def observed_climatology(self) -> np.ndarray:
        """H of the climatology's anomalies over sqrt(m - 1), for the rows that are used: (p, m)."""

        def make() -> np.ndarray:
            factor = self.support.columns.climatology[1][:, 0] * ~self.support.frozen
            return np.ascontiguousarray(self.observer(factor).T[self.used])

        return remember(self._climate, "anomalies", make)

    @cached_property
    def used(self) -> np.ndarray:
        return np.flatnonzero(self.status == Status.USED)

    @cached_property
    def observer(self) -> Observer:
        used, small = self.used, np.prod(self.matrix.shape) <= _DENSE_ENTRIES
        covariance = None if self.covariance is None else self.covariance[np.ix_(used, used)]
        return Observer(
            self.matrix.toarray() if small else self.matrix,
            LinearMap.of(self.matrix).blind,
            slice(None) if len(used) == len(self.status) else used,
            Whitener(self.error_std[used], covariance),
        )

    @cached_property
    def operator(self) -> sparse.csr_array:
        """H on the stencil, for the rows that are used."""
        return self.laid_out("operator", lambda: self.matrix[self.used])

    @cached_property
    def points(self) -> Points:
        """Where the rows that are used lie."""
        return self.laid_out("points", lambda: self.positions().take(self.used))

    def without_stencil(self, dry: np.ndarray) -> BoundNetwork:
        """The network once the stencil values marked `dry` turn out to be missing."""
        return self.prepared(("dry", dry.tobytes()), lambda: self._wetted(np.flatnonzero(~dry)))

    def without_rows(self, rows: np.ndarray, reason: Status) -> BoundNetwork:
        """The network with the masked `rows` scored but not used."""
        return replace(self, status=left_out(self.status, rows, reason))

    def _wetted(self, wet: np.ndarray) -> BoundNetwork:
        matrix, index = self.matrix, self.support.index
        if self.interpolates and self.column_of is not None and index is not None:
            matrix = without_dry_columns(matrix, wet, self.column_of(index))
        matrix = matrix[:, wet]
        before, after = np.diff(self.matrix.indptr), np.diff(matrix.indptr)
        if self.interpolates:  # the wet corners share the whole weight, unless theirs is only round-off
            weight = matrix.sum(axis=1)
            lost = (after < before) & (weight < 1e-4)
            scale = np.divide(1, weight, out=(~lost).astype(float), where=(after < before) & ~lost)
        else:
            lost = after < before
            scale = (~lost).astype(float)
        matrix.data *= np.repeat(scale, after)
        matrix.eliminate_zeros()
        function, reason = self.function, Status.MASKED if self.inputs is None else Status.NOT_PREDICTED
        return replace(
            self,
            status=left_out(self.status, lost, reason),
            matrix=matrix,
            support=self.support.take(wet),
            function=function and (lambda members: function(members)[:, wet]),
        )

    def of_predictions(
        self, numbers: Callable[[], np.ndarray], climatology: Callable[[], np.ndarray], frozen: np.ndarray
    ) -> BoundNetwork:
        """The same rows with H(x) for a stencil, given each row's column and H of the climatology."""
        positions = self.positions

        def locate(part: np.ndarray) -> Columns:
            return Columns(
                lambda: positions().take(part), lambda: numbers()[part], lambda: climatology()[:, None, part]
            )

        identity, support = sparse.eye_array(len(self.status), format="csr"), Support(None, locate, frozen)
        return replace(self, matrix=identity, support=support, interpolates=False, inputs=self.support)

    def at_other_times(self) -> BoundNetwork:
        """The same rows when a linear H was applied to the state at each observation's own time."""
        # A copy, since what this network keeps must not refer back to it.
        return self.prepared("other times", lambda: replace(self)._at_other_times())

    def _at_other_times(self) -> BoundNetwork:
        def climatology() -> np.ndarray:
            mean, factor = self.support.columns.climatology
            return self.observer(mean[0] + np.sqrt(len(factor) - 1) * factor[:, 0])

        return self.of_predictions(
            self.column_numbers, climatology, self.heaviest(self.support.frozen, False)
        )

    def column_numbers(self) -> np.ndarray:
        """For each row, the number of the state's column that it weighs most."""
        return self.heaviest(self.support.columns.numbers, -1)

    def heaviest(self, of_stencil: np.ndarray, otherwise: Any) -> np.ndarray:
        """For each row, the entry of `of_stencil` that it weighs most; `otherwise` if it sees nothing."""
        found = np.full((len(self.status), *of_stencil.shape[1:]), otherwise, dtype=of_stencil.dtype)
        counts = np.diff(self.matrix.indptr)
        order = np.lexsort((np.abs(self.matrix.data), np.repeat(np.arange(len(counts)), counts)))
        found[counts > 0] = of_stencil[self.matrix.indices[order[self.matrix.indptr[1:][counts > 0] - 1]]]
        return found
