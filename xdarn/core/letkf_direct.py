"""The LETKF's main kernel: a direct solution for `LANES` columns at once.

With Z = sqrt(taper) Y and e = sqrt(taper) d, a column's anomalies x become (I + Z^T Z)^-1/2 x, and its mean
moves by x . (I + Z^T Z)^-1 Z^T e / sqrt(n - 1). With fewer observations than members the same is found from
the smaller matrix Z Z^T, since for each pole s

    (s I + Z^T Z)^-1 x = x / s - Z^T (s I + Z Z^T)^-1 Z x / s.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.group import Fields, gather, live_lanes, reached_lanes, scatter, settle
from xdarn.core.lanes import (
    LANES,
    Packs,
    Quads,
    compiled,
    flat,
    if_less,
    inner,
    lane_sum,
    less,
    pack,
    packs,
    packs_at,
    quad,
    quads,
    scratch,
    sqrt,
)
from xdarn.core.search import Search, Work, find_candidates, weigh
from xdarn.core.tree import FAN
from xdarn.core.tridiagonal import (
    LARGEST_EIGENVALUE,
    MOST_POLES,
    add_solution,
    eigenvalue_bound,
    factorise,
    pole_table,
    reflect,
    tridiagonalise,
)

# Observations added to the matrix at a time: their weighted rows stay in the first-level cache.
_BATCH = 64


class _Room(NamedTuple):
    """A group's matrix, its factors, and four values of its columns on their way through them."""

    G: Quads
    V: Packs
    diagonal: Packs
    off: Packs
    gain: Packs
    factors: Packs
    x: Quads
    z: Quads
    total: Quads
    spare: Quads


def solve_directly(search: Search, work: Work, Y: np.ndarray, d: np.ndarray, fields: Fields) -> None:
    """Settle every pending column that is well conditioned. Y's rows are padded to whole packs."""
    members = len(fields.anomalies)
    side = (members if len(d) >= 3 * members // 4 else len(d)) // 4 * 4 + 4
    memory = scratch(side * (side + 2 * MOST_POLES + 20) + 4 * (members + _BATCH))
    _solve(search, work, Y, d, fields, pole_table(), side, memory)


@compiled
def _solve(
    search: Search,
    work: Work,
    Y: np.ndarray,
    d: np.ndarray,
    fields: Fields,
    poles: np.ndarray,
    side: int,
    memory: np.ndarray,
) -> None:
    members, depth, _ = fields.anomalies.shape
    rows = packs(memory) + side * (side + 4)
    x = quads(rows + (3 + 2 * MOST_POLES) * side)
    z, V = x + members, packs(memory) + side * (side + 4) // 2
    room = _Room(
        quads(memory), V, rows, rows + side, rows + 2 * side, rows + 3 * side, x, z, z + side, z + 2 * side
    )
    order, count = search.columns.order, np.int64(0)
    for group in range(len(order) // LANES):
        if group % FAN == 0:
            count = find_candidates(search, group // FAN, work)
        live = live_lanes(fields, order, group)
        if not live:
            continue
        k = weigh(search, group, np.int64(0), count, work)
        reached = live & reached_lanes(work, k)
        settle(fields, order, group, live & ~reached)
        if not reached:
            continue
        few = 4 * k <= 3 * members
        size = k if few else members
        if few:
            _observation_matrix(work, k, Y, d, room)
        else:
            _ensemble_matrix(work, k, Y, d, members, room)
        tridiagonalise(room.G, size, room.V, room.diagonal, room.off, packs(room.spare))
        bound = eigenvalue_bound(room.diagonal, room.off, size)
        lanes = reached & less(bound, LARGEST_EIGENVALUE)
        if not lanes:
            continue
        bound = if_less(bound, LARGEST_EIGENVALUE, bound, 0.0)
        first_pole = factorise(room.diagonal, room.off, size, bound, poles, room.factors)
        # The first four values to pass through are the right-hand side and three of the columns' own.
        for first in range(-1, depth, 4):
            gather(fields.anomalies, order, group, first, x)
            if few:
                _observe(work, k, Y, members, x, z)
            _transform(room, z if few else x, size, first < 0, few, poles, first_pole)
            if few:
                _subtract_observed(work, k, Y, members, room.total, x)
            scatter(fields, order, group, lanes, first, x if few else room.total, room.spare)
        settle(fields, order, group, lanes)


@inner
def _ensemble_matrix(work: Work, k: int, Y: np.ndarray, d: np.ndarray, members: int, room: _Room) -> None:
    """G = Z^T Z and gain = Z^T e, four rows by four columns at a time."""
    strips, width, y, weighted = (members + 3) // 4, Y.shape[1], flat(Y), room.spare
    index, taper, zero = flat(work.index), packs(work.taper), quad(0.0, 0.0, 0.0, 0.0)
    for batch in range((k + _BATCH - 1) // _BATCH):
        start = batch * _BATCH
        length = min(_BATCH, k - start)
        for i in range(strips):
            gain = quads(room.gain)[i] if batch else zero
            for j in range(length):
                at = index[start + j] * width + 4 * i
                weighted[j] = row = taper[start + j] * quad(y[at], y[at + 1], y[at + 2], y[at + 3])
                gain += row * flat(d)[index[start + j]]
            quads(room.gain)[i] = gain
            for b in range(i + 1):
                block = room.G + (2 * i * (i + 1) + 4 * b)
                g0, g1, g2, g3 = (
                    (block[0], block[1], block[2], block[3]) if batch else (zero, zero, zero, zero)
                )
                for j in range(length):
                    row, at = weighted[j], index[start + j] * width + 4 * b
                    g0 += row * y[at]
                    g1 += row * y[at + 1]
                    g2 += row * y[at + 2]
                    g3 += row * y[at + 3]
                block[0], block[1], block[2], block[3] = g0, g1, g2, g3


@inner
def _observation_matrix(work: Work, k: int, Y: np.ndarray, d: np.ndarray, room: _Room) -> None:
    """G = Z Z^T and gain = e. The tapers in `work` are replaced by their square roots."""
    width, index, root = Y.shape[1], flat(work.index), packs(work.taper)
    last = (k - 1) // 4
    for b in range(4 * last + 4):
        room.G[2 * last * (last + 1) + b] = 0.0
    for a in range(k):
        root[a] = sqrt(root[a])
        room.gain[a] = root[a] * flat(d)[index[a]]
    for a in range(k):
        row, one = packs(room.G + 2 * (a // 4) * (a // 4 + 1)) + a % 4, packs_at(Y, index[a] * width)
        for b in range(min(a // 4 * 4 + 4, k)):
            other, products = packs_at(Y, index[b] * width), pack(0.0)
            for i in range(width // LANES):
                products += one[i] * other[i]
            row[4 * b] = root[a] * root[b] * lane_sum(products)


@inner
def _observe(work: Work, k: int, Y: np.ndarray, members: int, x: Quads, z: Quads) -> None:
    """z = Z x."""
    for j in range(k):
        at, total = flat(work.index)[j] * Y.shape[1], quad(0.0, 0.0, 0.0, 0.0)
        for a in range(members):
            total += x[a] * flat(Y)[at + a]
        z[j] = total * packs(work.taper)[j]


@inner
def _subtract_observed(work: Work, k: int, Y: np.ndarray, members: int, z: Quads, x: Quads) -> None:
    """x -= Z^T z."""
    for j in range(k):
        at, weighted = flat(work.index)[j] * Y.shape[1], z[j] * packs(work.taper)[j]
        for a in range(members):
            x[a] -= weighted * flat(Y)[at + a]


@inner
def _transform(
    room: _Room, z: Quads, size: int, opening: bool, few: bool, poles: np.ndarray, first: int
) -> None:
    """Sum the poles' solutions for z into `room.total`, and leave z . (I + G)^-1 gain in `room.spare[0]`."""
    table, gain, total = flat(poles), room.gain, room.total
    for a in range(size if opening else 0):
        packs(z)[4 * a] = gain[a]
    reflect(room.V, size - 1, np.int64(0), np.int64(-1), z)
    if opening:
        for a in range(size):
            total[a] = 0.0
        add_solution(room.factors, size, 1.0, z, room.spare, total)
        for a in range(size):
            gain[a] = packs(total)[4 * a]
    moved = quad(0.0, 0.0, 0.0, 0.0)
    for a in range(size):
        moved += gain[a] * z[a]
        total[a] = 0.0
    for pole in range(1, int(table[first + 1])):
        shift, weight = table[first + 2 * pole], table[first + 2 * pole + 1]
        weight = weight / (1.0 + shift) if few else weight
        add_solution(room.factors + 2 * pole * size, size, weight, z, room.spare, total)
    reflect(room.V, np.int64(1), size, np.int64(1), total)
    room.spare[0] = moved
