"""The kernel for cross-validation: the LETKF's mean and variance without a column's own observations.

A *column* is all the values of the state at one position. With n members and k observations near it,
Z = sqrt(taper) Y is (k, n) and e = sqrt(taper) d. No square root is needed, so the Cholesky factor L of I + G
serves. For a vector x of anomalies, and before the division by sqrt(n - 1) or n - 1:

                        G        u          increment of the mean    variance
    ensemble space      Z^T Z    L^-1 x     u . L^-1 Z^T e           u . u
    observation space   Z Z^T    L^-1 Z x   u . L^-1 e               x . x - u . u

If the variance is not wanted, the weights for the mean are found once, and each value costs one dot product.
At 40 members this is about 1.4 times as fast as the whole LETKF.

A *group* is `LANES` columns, one in each lane of a vector register, or *pack*. A *quad* is four packs, and
carries four values of each column. G and L are stored in strips of four rows, as `tridiagonal` describes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.gram import ensemble_space_matrix, gram_scratch_size, observation_space_matrix
from xdarn.core.simd.group import load_values, start_update
from xdarn.core.simd.lanes import (
    LANES,
    Packs,
    Quads,
    as_float64,
    flat,
    kernel,
    packs,
    quads,
    scratch,
    subroutine,
)
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.letkf_direct import solve_pending
from xdarn.core.simd.operations import pack, scatter, sqrt, zero_quad
from xdarn.core.simd.rows import padded, sum_rows, to_observation_space
from xdarn.core.simd.search import (
    GroupLabels,
    Search,
    SearchWork,
    columns_of,
    exclude_same_label,
    find_sources,
)
from xdarn.core.simd.tridiagonal import row_of, strip_start

# Past this trace of G, forming it would cost the variance more than about 1e-8 of itself, so the LETKF's
# kernel for very accurate observations takes over.
_LARGEST_TRACE = 1e8


class _CholeskyResults(NamedTuple):
    """The arrays that the kernel fills."""

    #: (depth, columns)
    increment: np.ndarray
    #: (depth, columns), or (0, columns) if it is not wanted.
    variance: np.ndarray
    #: The trace of each column's G, which says whether its results can be trusted.
    trace: np.ndarray


def solve(
    layout: LaneLayout,
    Y: np.ndarray,
    d: np.ndarray,
    anomalies: np.ndarray,
    groups: tuple[np.ndarray, ...],
    with_variance: bool,
) -> tuple[np.ndarray, ...]:
    """Return the increment, the variance, and which columns were too ill conditioned to be analysed.

    `groups` holds the labels of the columns and those of the sources, as in `core.letkf`.
    """
    members, depth, columns = anomalies.shape
    Y = padded(Y, 8)
    d = as_float64(d)
    labels = GroupLabels(columns=as_float64(groups[0]), sources=as_float64(groups[1]))
    results = _CholeskyResults(
        increment=np.empty((depth, columns)),
        variance=np.empty((depth if with_variance else 0, columns)),
        trace=np.full(columns, np.inf),  # stays so for a column without a position, which is in no group
    )
    side = 2 * members + 8
    memory = scratch(10 * side + side * (side + 4) // 2 + gram_scratch_size(members))
    _solve(layout.search, layout.new_work(), Y, d, as_float64(anomalies), labels, memory, side, results)

    increment, variance, trace = results
    pending = ~(trace < _LARGEST_TRACE)
    if not pending.any():
        return increment, variance, pending

    # The remaining columns get a whole LETKF analysis.
    update = start_update(layout, anomalies)
    update.pending[:] = pending[update.order]
    still_pending = solve_pending(layout, Y, d, update, labels=labels)
    increment[:, pending] = update.increment[:, pending]
    variance[:, pending] = np.square(update.anomalies[:, : len(variance), pending]).sum(axis=0) / (
        members - 1
    )
    return increment, variance, still_pending


@kernel
def _solve(
    search: Search,
    work: SearchWork,
    Y: np.ndarray,
    d: np.ndarray,
    anomalies: np.ndarray,
    labels: GroupLabels,
    memory: np.ndarray,
    side: int,
    results: _CholeskyResults,
) -> None:
    """Fill `results`. `side` is the number of rows that the vectors and the matrix in `memory` may have."""
    members, depth, columns = anomalies.shape
    with_variance = len(results.variance) > 0
    taper = packs(work.taper)

    start = packs(memory)
    mean_weights = start
    inverse_diagonal = start + side
    x = quads(start + 2 * side)
    u = quads(start + 6 * side)
    G = quads(start + 10 * side)
    spare = quads(packs(G) + side * (side + 4) // 2)

    for group in range(len(search.columns.order) // LANES):
        index = columns_of(search, group)
        k = find_sources(search, group, work)
        exclude_same_label(search, group, work, k, labels)

        # Form G, with its right-hand side in `mean_weights`.
        in_observation_space = 2 * k <= 3 * members
        size = k if in_observation_space else members
        if not in_observation_space:
            ensemble_space_matrix(work, k, Y, d, members, G, mean_weights, spare)
        elif k:
            observation_space_matrix(work, k, Y, d, G, mean_weights)
        trace = pack(0.0)
        for a in range(size):
            trace += row_of(G, a)[4 * a]
        scatter(flat(results.trace), index, 1, 0, trace)

        # G becomes L, and mean_weights becomes L^-1 times the right-hand side.
        _cholesky(G, size, inverse_diagonal)
        for a in range(size):
            u[a] = mean_weights[a]
        _solve_lower(G, size, inverse_diagonal, u)
        for a in range(size):
            mean_weights[a] = packs(u)[4 * a]

        # Without the variance, turn them into weights on the members, which multiply x itself.
        if not with_variance:
            _solve_upper(G, size, inverse_diagonal, mean_weights)
            if in_observation_space:
                for j in range(k):
                    taper[j] *= mean_weights[j]
                sum_rows(Y, work, k, taper, mean_weights)

        for first in range(0, depth, 4):
            load_values(anomalies, search.columns.order, group, first, x)
            x_squared = zero_quad()
            for a in range(members):
                x_squared += x[a] * x[a]
                u[a] = x[a]
            if with_variance:
                if in_observation_space:
                    to_observation_space(Y, work, size, members, x, u)
                _solve_lower(G, size, inverse_diagonal, u)

            increment = u_squared = zero_quad()
            for a in range(size if with_variance else members):
                increment += mean_weights[a] * u[a]
                u_squared += u[a] * u[a]
            variance = x_squared - u_squared if in_observation_space else u_squared

            # Both quads go through memory, so that their packs can be written one by one.
            x[0] = increment / np.sqrt(members - 1.0)
            x[1] = variance / (members - 1.0)
            for value in range(min(4, depth - first)):
                row = (first + value) * columns
                scatter(flat(results.increment), index, 1, row, packs(x)[value])
                if with_variance:
                    scatter(flat(results.variance), index, 1, row, packs(x + 1)[value])


@subroutine
def _cholesky(G: Quads, size: int, inverse_diagonal: Packs) -> None:
    """Factorise I + G = L L^T. Below the diagonal G becomes L, and `inverse_diagonal` gets 1 / L[b, b]."""
    for i in range((size + 3) // 4):
        strip = G + strip_start(i)
        for b in range(min(4 * i + 4, size)):
            row = row_of(G, b)
            remainder = strip[b]
            for c in range(b):
                remainder -= strip[c] * row[4 * c]
            if b >= 4 * i:  # row b is in this strip, so the remainder includes its pivot
                strip[b] = remainder
                inverse_diagonal[b] = 1.0 / sqrt(1.0 + row[4 * b])
            strip[b] = remainder * inverse_diagonal[b]


@subroutine
def _solve_lower(L: Quads, size: int, inverse_diagonal: Packs, x: Quads) -> None:
    """Replace four vectors x by L^-1 x."""
    for b in range(size):
        row = row_of(L, b)
        remainder = x[b]
        for c in range(b):
            remainder -= x[c] * row[4 * c]
        x[b] = remainder * inverse_diagonal[b]


@subroutine
def _solve_upper(L: Quads, size: int, inverse_diagonal: Packs, x: Packs) -> None:
    """Replace one vector x by L^-T x."""
    for b in range(size - 1, -1, -1):
        row = row_of(L, b)
        solved = x[b] * inverse_diagonal[b]
        x[b] = solved
        for c in range(b):
            x[c] -= solved * row[4 * c]
