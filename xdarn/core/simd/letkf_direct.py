"""The LETKF's main kernel: a direct solution for `LANES` columns at once.

With Z = sqrt(taper) Y and e = sqrt(taper) d, a column's anomalies x become (I + Z^T Z)^-1/2 x, and its mean
moves by x . (I + Z^T Z)^-1 Z^T e / sqrt(n - 1). With fewer observations than members the same is found from
the smaller matrix Z Z^T, since for each shift s

    (s I + Z^T Z)^-1 x = x / s - Z^T (s I + Z Z^T)^-1 Z x / s.
"""

from __future__ import annotations

from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xdarn.core.simd.bidiagonal import bidiagonalise, factorise_square, load, most_rows, solve_damped
from xdarn.core.simd.explicit import form_function, multiply, reflect_both_sides
from xdarn.core.simd.gram import gram_room, observation_matrix, weigh_innovations
from xdarn.core.simd.group import Fields, gather, open_group, scatter, to_fields
from xdarn.core.simd.lanes import (
    LANES,
    Pack,
    Packs,
    Quads,
    compiled,
    flat,
    flat_at,
    inner,
    packs,
    plain,
    quads,
    scratch,
)
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.letkf_lanczos import solve_by_lanczos
from xdarn.core.simd.levels import LevelWork, levels_of, matrix_by_levels
from xdarn.core.simd.operations import if_less, less, pack, put, quad
from xdarn.core.simd.rows import padded
from xdarn.core.simd.search import Labels, Search, Work, leave_out
from xdarn.core.simd.tridiagonal import (
    INVERSE,
    LARGEST_EIGENVALUE,
    OCTAVES,
    POLES,
    ROOT,
    ROOT_OBSERVED,
    apply_function,
    eigenvalue_bound,
    factorise,
    pole_entry,
    pole_table,
    reflect,
    tridiagonalise,
)

_NO_TABLE, _NO_LABELS = np.empty((0, 0, 0, 4)), (np.empty(0), np.empty(0))


class _Room(NamedTuple):
    """A group's matrix and its factors, and four values on their way through them."""

    G: Quads
    V: Packs
    diagonal: Packs
    off: Packs
    gain: Packs
    factors: Quads
    x: Quads
    z: Quads
    spare: Quads


class _Task(NamedTuple):
    """What all groups share. `squares` holds y . y for each row of Y. `table` is empty, or to be filled.

    Up to `few` observations, a group works with Z Z^T. `labels` are empty, or as `leave_out` needs them.
    """

    Y: np.ndarray
    d: np.ndarray
    squares: np.ndarray
    poles: np.ndarray
    fields: Fields
    table: np.ndarray
    few: int
    levels: LevelWork
    labels: Labels


def solve(layout: LaneLayout, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, ...]:
    """The increment, the new anomalies, and which columns are too ill conditioned and were left alone."""
    fields, Y, d = to_fields(layout, anomalies), padded(Y, LANES), plain(d)
    solve_by_lanczos(layout, Y, d, fields)
    return fields.increment, fields.values, settle(layout, Y, d, fields)


def tabulate(layout: LaneLayout, Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's weights, as `core.weights` lays them out, and which columns were left alone."""
    members, columns = Y.shape[1], layout.shape[0]
    table = np.zeros((columns, (members + 3) // 4, members + 1, 4))
    fields = to_fields(layout, np.ones((members, 1, columns)))
    return table, settle(layout, padded(Y, LANES), plain(d), fields, table)


def settle(
    layout: LaneLayout,
    Y: np.ndarray,
    d: np.ndarray,
    fields: Fields,
    table: np.ndarray = _NO_TABLE,
    labels: Labels = _NO_LABELS,
) -> np.ndarray:
    """Settle the pending columns of `fields`, and say which are left. Y's rows are padded to whole packs."""
    members, depth, columns = fields.values.shape
    squares, levels = np.vecdot(Y, Y), levels_of(layout, members)
    # The second kernel is compiled only if the first leaves it something. Labels come only for its sake.
    kernels = [(_solve, 3 * members // 4), (_solve_sharp, members - 1)]
    for kernel, most in kernels[1:] if len(labels[0]) else kernels:
        if np.count_nonzero(fields.pending):
            # Z Z^T is the sooner reduced, but costs each value two products with Y.
            few = members // 2 if depth > 2 * members else most
            task = _Task(Y, d, squares, pole_table(), fields, table, few, levels, labels)
            ends = _ends(members, members if len(d) > few else len(d))
            kernel(layout.search, layout.work(), task, scratch(ends[-1]), ends)
    pending = np.zeros(columns, dtype=bool)
    pending[fields.order] = fields.pending
    return pending


@cache
def _ends(members: int, size: int) -> tuple[int, ...]:
    """Where each part of `_Room` ends, in packs, for up to `size` rows."""
    side, layers = size // 4 * 4 + 4, members + 4
    triangle, spare = side * (side + 4) // 2, gram_room(members)
    lengths = (
        most_rows(side) * side,
        triangle,
        side,
        side,
        side,
        2 * POLES * side,
        4 * layers,
        4 * side,
        spare,
    )
    return tuple(accumulate(lengths))


@inner
def _divide(memory: Packs, ends: tuple[int, ...]) -> _Room:
    V, diagonal, off, gain = memory + ends[0], memory + ends[1], memory + ends[2], memory + ends[3]
    factors, x, z = quads(memory + ends[4]), quads(memory + ends[5]), quads(memory + ends[6])
    return _Room(quads(memory), V, diagonal, off, gain, factors, x, z, quads(memory + ends[7]))


@compiled
def _solve(search: Search, work: Work, task: _Task, memory: np.ndarray, ends: tuple[int, ...]) -> None:
    """Settle the groups that are well conditioned, by forming G."""
    room, members = _divide(packs(memory), ends), len(task.fields.values)
    for group in range(len(search.columns.order) // LANES):
        k, lanes, size, trace = _open(search, work, task, group)
        if not k or less(if_less(trace, LARGEST_EIGENVALUE, lanes, 0.0), lanes):
            continue
        if size < members:
            observation_matrix(work, k, task.Y, task.d, room.G, room.gain)
        else:
            matrix_by_levels(
                work, task.levels, group, k, task.Y, task.d, members, room.G, room.gain, room.spare
            )
        tridiagonalise(room.G, size, room.V, room.diagonal, room.off, packs(room.spare))
        bound = eigenvalue_bound(room.diagonal, room.off, size)
        entry = pole_entry(if_less(bound, trace, bound, trace), lanes)
        factorise(room.diagonal, room.off, size, entry, task.poles, room.factors)
        _settle(work, task, room, group, lanes, size, entry, np.bool_(False))


@compiled
def _solve_sharp(search: Search, work: Work, task: _Task, memory: np.ndarray, ends: tuple[int, ...]) -> None:
    """Settle the others without forming G, as far as the pole table reaches."""
    room, members = _divide(packs(memory), ends), len(task.fields.values)
    for group in range(len(search.columns.order) // LANES):
        k, lanes, size, trace = _open(search, work, task, group)
        lanes = if_less(trace, 2.0**OCTAVES - 1, lanes, 0.0)
        if not less(0.0, lanes):
            continue
        entry = pole_entry(trace, lanes)
        rows = load(work, k, task.Y, task.d, members, size, room.G, room.spare)
        bidiagonalise(room.G, rows, size, room.V, room.diagonal, room.off, room.gain, packs(room.spare))
        if size < members:
            weigh_innovations(work, k, task.d, room.gain)
        else:
            solve_damped(room.diagonal, room.off, size, room.gain, packs(room.spare))
        factorise_square(room.diagonal, room.off, size, entry, task.poles, room.factors)
        _settle(work, task, room, group, lanes, size, entry, size == members)


@inner
def _open(search: Search, work: Work, task: _Task, group: int) -> tuple[int, Pack, int, Pack]:
    """As `open_group`, with the size of the group's matrix and its trace, which bounds its eigenvalues."""
    (k, lanes), trace = open_group(search, work, task.fields, group), pack(0.0)
    if len(task.labels[0]):
        leave_out(search, group, work, k, task.labels)
    for j in range(k):
        trace += packs(work.taper)[j] * flat(task.squares)[flat(work.sources)[j]]
    return k, lanes, k if k <= task.few else len(task.fields.values), trace


@inner
def _settle(
    work: Work, task: _Task, room: _Room, group: int, lanes: Pack, size: int, entry: int, solved: bool
) -> None:
    """Update the `lanes` of a group from its factors, or write their weights to the table.

    If the gain is `solved`, it already holds Q^T (I + G)^-1 Z^T e.
    """
    fields, x, gain, listed = task.fields, room.x, room.gain, len(task.table) > 0
    members, y, index, root = len(fields.values), flat(task.Y), flat(work.sources), packs(work.taper)
    # A table holds the update of the identity.
    few, values = size < members, members if listed else fields.values.shape[1]
    z, function = room.z if few else x, 4 * entry + (ROOT_OBSERVED if few else ROOT)
    explicit = 2 * values > size + 4
    if explicit:
        for a in range(size):
            z[a] = 0.0
        _reflect_in(task, room, z, size, entry, solved, np.bool_(True))
        reflect(room.V, size, np.bool_(False), z)
        for a in range(size):
            gain[a] = packs(z)[4 * a]
        form_function(room.factors, size, task.poles, function, room.G)
        reflect_both_sides(room.V, size, room.G, packs(room.spare))
    for first in range(0 if explicit else -1, values, 4):
        if listed:
            for a in range(members):
                x[a] = quad(a == first, a == first + 1, a == first + 2, a == first + 3)
        else:
            gather(fields.values, fields.order, group, first, x)
        for j in range(size if few else 0):
            total = quad(0.0, 0.0, 0.0, 0.0)
            for a in range(members):
                total += x[a] * y[index[j] * task.Y.shape[1] + a]
            z[j] = total * root[j]
        if not explicit:
            _reflect_in(task, room, z, size, entry, solved, first < 0)
        moved = quad(0.0, 0.0, 0.0, 0.0)
        for a in range(size):
            moved += gain[a] * z[a]
        if explicit:
            multiply(room.G, size, z, room.spare)
        else:
            for value in range(max(first, 0), min(first + 4, values)):
                apply_function(
                    room.factors, size, task.poles, function, packs(z) + (value - first), room.spare
                )
            reflect(room.V, size, np.bool_(False), z)
        for j in range(size if few else 0):
            weighted, at = z[j] * root[j], index[j] * task.Y.shape[1]
            for a in range(members):
                x[a] -= weighted * y[at + a]
        x[members] = moved
        if listed:
            _write_weights(task, group, lanes, first, x)
        else:
            scatter(fields, group, lanes, first, x)
    packs(fields.pending)[group] -= lanes


@inner
def _reflect_in(task: _Task, room: _Room, z: Quads, size: int, entry: int, solved: bool, gain: bool) -> None:
    """z becomes Q^T z. With `gain`, that travels in the first place, and is solved there."""
    for a in range(size if gain else 0):
        packs(z)[4 * a] = room.gain[a]
    reflect(room.V, size, np.bool_(True), z)
    if gain and not solved:
        apply_function(room.factors, size, task.poles, 4 * entry + INVERSE, packs(z), room.spare)
    for a in range(size if gain else 0):
        packs(z)[4 * a] = room.gain[a] = room.gain[a] if solved else packs(z)[4 * a]


@inner
def _write_weights(task: _Task, group: int, lanes: Pack, first: int, x: Quads) -> None:
    """As `scatter`, for the update of four columns of the identity."""
    _, strips, rows, _ = task.table.shape
    x[rows - 1] /= np.sqrt(rows - 2.0)
    for z in range(max(first, 0), min(first + 4, rows - 1)):
        packs(x + z)[z - first] -= 1.0
        for a in range(rows):
            weight, at = if_less(0.0, lanes, packs(x + a)[z - first], 0.0), (z // 4 * rows + a) * 4 + z % 4
            put(flat(task.table), flat_at(task.fields.order, group * LANES), strips * rows * 4, at, weight)
