"""The LETKF's mean and variance without a column's own observations, from the Cholesky factor L of I + G.

With u = L^-1 x, the mean moves by u . L^-1 Z^T e and the variance is u . u. From the smaller matrix Z Z^T,
u = L^-1 Z x, the mean moves by u . L^-1 e, and the variance is x . x - u . u. Without the variance,
the weights of the mean are found once, and a value costs one dot product.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.gram import ensemble_matrix, gram_room, observation_matrix
from xdarn.core.simd.group import gather, to_fields
from xdarn.core.simd.lanes import LANES, Packs, Quads, compiled, flat, inner, packs, plain, quads, scratch
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.letkf_direct import settle
from xdarn.core.simd.operations import pack, put, quad, sqrt
from xdarn.core.simd.rows import padded, sum_rows
from xdarn.core.simd.search import Labels, Search, Work, columns_of, leave_out, reach
from xdarn.core.simd.tridiagonal import row_of

# Past this trace of G, forming it would cost the variance more than about 1e-8 of itself, so the LETKF's
# kernel for accurate observations takes over.
_LARGEST_TRACE = 1e8


def solve(
    layout: LaneLayout,
    Y: np.ndarray,
    d: np.ndarray,
    anomalies: np.ndarray,
    groups: tuple[np.ndarray, ...],
    variance: bool,
) -> tuple[np.ndarray, ...]:
    """The increment, the variance, and which columns are too ill conditioned and were left alone."""
    members, depth, columns = anomalies.shape
    side, results = 2 * members + 8, np.ones(((1 + variance) * depth + 1, columns))
    room = scratch(side * (side + 4) // 2 + 10 * side + gram_room(members))
    Y, d, labels = padded(Y, 8), plain(d), (plain(groups[0]), plain(groups[1]))
    _solve(layout.search, layout.work(), Y, d, plain(anomalies), labels, room, results)
    increment, spread, pending = results[:depth], results[depth:-1], ~(results[-1] < 1.0)
    if not pending.any():
        return increment, spread, pending
    fields = to_fields(layout, anomalies)
    fields.pending[:] = pending[fields.order]
    left = settle(layout, Y, d, fields, labels=labels)
    increment[:, pending] = fields.increment[:, pending]
    spread[:, pending] = np.square(fields.values[:, : len(spread), pending]).sum(axis=0) / (members - 1)
    return increment, spread, left


@compiled
def _solve(
    search: Search,
    work: Work,
    Y: np.ndarray,
    d: np.ndarray,
    anomalies: np.ndarray,
    labels: Labels,
    memory: np.ndarray,
    results: np.ndarray,
) -> None:
    members, depth, columns = anomalies.shape
    side, index, taper = 2 * members + 8, flat(work.sources), packs(work.taper)
    gain, inverse = packs(memory), packs(memory) + side
    x, z, G = quads(gain + 2 * side), quads(gain + 6 * side), quads(gain + 10 * side)
    spare, zero = quads(packs(G) + side * (side + 4) // 2), quad(0.0, 0.0, 0.0, 0.0)
    variance = len(results) > depth + 1
    for group in range(len(search.columns.order) // LANES):
        k, own = reach(search, group, work), columns_of(search, group)
        leave_out(search, group, work, k, labels)
        few = 2 * k <= 3 * members
        size, trace = k if few else members, pack(0.0)
        if not few:
            ensemble_matrix(work, k, Y, d, members, G, gain, spare)
        elif k:
            observation_matrix(work, k, Y, d, G, gain)
        for a in range(size):
            trace += row_of(G, a)[4 * a]
        _cholesky(G, size, inverse)
        for a in range(size):
            z[a] = gain[a]
        _substitute(G, size, inverse, z)
        for a in range(size):
            gain[a] = packs(z)[4 * a]
        if not variance:
            _substitute_back(G, size, inverse, gain)
        if few and not variance:
            for j in range(k):
                taper[j] *= gain[j]
            sum_rows(Y, work, k, taper, gain)
        for first in range(0, depth, 4):
            gather(anomalies, search.columns.order, group, first, x)
            prior = moved = squared = zero
            for a in range(members):
                prior += x[a] * x[a]
                z[a] = x[a]
            for j in range(size if few and variance else 0):
                total = zero
                for a in range(members):
                    total += x[a] * flat(Y)[index[j] * Y.shape[1] + a]
                z[j] = total * taper[j]
            if variance:
                _substitute(G, size, inverse, z)
            for a in range(size if variance else members):
                moved += gain[a] * z[a]
                squared += z[a] * z[a]
            x[0] = moved / np.sqrt(members - 1.0)
            x[1] = (prior - squared if few else squared) / (members - 1.0)
            for value in range(min(4, depth - first)):
                put(flat(results), own, 1, (first + value) * columns, packs(x)[value])
                if variance:
                    put(flat(results), own, 1, (depth + first + value) * columns, packs(x + 1)[value])
        put(flat(results), own, 1, (len(results) - 1) * columns, trace / _LARGEST_TRACE)


@inner
def _cholesky(G: Quads, size: int, inverse: Packs) -> None:
    """G becomes the L of I + G = L L^T below the diagonal, and `inverse` one over its diagonal."""
    for i in range((size + 3) // 4):
        strip = G + 2 * i * (i + 1)
        for b in range(min(4 * i + 4, size)):
            row, rest = row_of(G, b), strip[b]
            for c in range(b):
                rest -= strip[c] * row[4 * c]
            if b >= 4 * i:
                strip[b] = rest
                inverse[b] = 1.0 / sqrt(1.0 + row[4 * b])
            strip[b] = rest * inverse[b]


@inner
def _substitute(L: Quads, size: int, inverse: Packs, x: Quads) -> None:
    """x becomes L^-1 x."""
    for b in range(size):
        row, rest = row_of(L, b), x[b]
        for c in range(b):
            rest -= x[c] * row[4 * c]
        x[b] = rest * inverse[b]


@inner
def _substitute_back(L: Quads, size: int, inverse: Packs, x: Packs) -> None:
    """x becomes L^-T x."""
    for b in range(size - 1, -1, -1):
        row = row_of(L, b)
        x[b] = solved = x[b] * inverse[b]
        for c in range(b):
            x[c] -= solved * row[4 * c]
