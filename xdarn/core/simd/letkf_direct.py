"""The LETKF's main kernel, which solves for a group of columns at once by a direct method.

A *column* is all the values of the state at one position. With n members and k observations near it, let

    Z = sqrt(taper) Y    (k, n)
    e = sqrt(taper) d    (k,)

Each vector x of its anomalies becomes (I + Z^T Z)^-1/2 x, and the mean of that value moves by
x . (I + Z^T Z)^-1 Z^T e / sqrt(n - 1). This is the update in *ensemble space*, with G = Z^T Z.

With fewer observations than members, the same comes from the smaller matrix G = Z Z^T in *observation space*.
For each shift s,

    (s I + Z^T Z)^-1 x = x / s - Z^T (s I + Z Z^T)^-1 Z x / s,

so x becomes x - Z^T (I - (I + G)^-1/2) G^-1 Z x, and the mean moves by Z x . (I + G)^-1 e / sqrt(n - 1).
With k about n / 3, that is 4 times as fast at 40 members and 9 times at 100.

A *group* is `LANES` columns, one in each lane of a vector register, or *pack*. A *quad* is four packs, and
carries four values of each column through the update. `active` is a pack of 1 in the lanes being updated.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xdarn.core.simd.bidiagonal import (
    bidiagonalise,
    factorise_from_bidiagonal,
    load_matrix,
    max_rows,
    solve_damped,
)
from xdarn.core.simd.explicit import form_function, multiply_by_matrix, reflect_both_sides
from xdarn.core.simd.gram import gram_scratch_size, observation_space_matrix, weight_innovations
from xdarn.core.simd.group import PartialUpdate, load_values, start_group, start_update, store_values
from xdarn.core.simd.lanes import (
    LANES,
    Pack,
    Packs,
    Pointer,
    Quads,
    as_float64,
    flat,
    flat_at,
    kernel,
    packs,
    quads,
    scratch,
    subroutine,
)
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.letkf_lanczos import TOLERANCE, solve_by_lanczos
from xdarn.core.simd.levels import LevelCache, matrix_by_levels, new_level_cache
from xdarn.core.simd.operations import if_less, less_mask, pack, quad, scatter, zero_quad
from xdarn.core.simd.rows import padded, subtract_from_members, to_observation_space
from xdarn.core.simd.search import GroupLabels, Search, SearchWork, exclude_same_label
from xdarn.core.simd.tridiagonal import (
    INVERSE,
    INVERSE_ROOT,
    LARGEST_EIGENVALUE,
    OCTAVES,
    POLES,
    ROOT_COMPLEMENT,
    apply_function,
    eigenvalue_bound,
    factorise,
    multiply_by_q,
    octave_for,
    pole_table,
    tridiagonalise,
)

# In single precision, forming G costs about 1e-7 of its trace in accuracy. Up to this trace, that is
# accepted.
_LARGEST_SINGLE_TRACE = 2.0**10 - 1
# The relative error that is allowed to a series or an iteration in single precision.
_SINGLE_ERROR = 1e-7
# Larger numbers in Y or d might overflow in it.
_LARGEST_SINGLE_INPUT = 1e15

# Empty arrays stand for "none", so that each kernel is compiled for one set of types.
_NO_TABLE = np.empty((0, 0, 0, 4))
_NO_LABELS = GroupLabels(columns=np.empty(0), sources=np.empty(0))


class _DirectTask(NamedTuple):
    """What all the groups share."""

    Y: np.ndarray
    d: np.ndarray
    #: y . y for each row of Y.
    squared_norms: np.ndarray
    #: A group whose G has a larger trace is left to the next kernel.
    largest_trace: float
    poles: np.ndarray
    update: PartialUpdate
    #: If not empty, it is filled with the columns' weights, and the anomalies are not updated.
    table: np.ndarray
    #: With up to this many observations, a group works in observation space.
    observation_space_limit: int
    levels: LevelCache
    #: If not empty, each column ignores the observations that have its own label.
    labels: GroupLabels


class _DirectBuffers(NamedTuple):
    """A group's matrix G = Q T Q^T and its factors, stored as `tridiagonal` describes."""

    G: Quads
    reflections: Packs
    diagonal: Packs
    off_diagonal: Packs
    #: The right-hand side, Z^T e or e. It is later replaced by the weights for the mean.
    rhs: Packs
    factors: Quads
    #: Four vectors of anomalies x, and Z x.
    x: Quads
    z: Quads
    spare: Quads


class _Attempt(NamedTuple):
    """A kernel, and the groups that it takes."""

    kernel: Callable[..., None]
    dtype: type[np.floating]
    poles: np.ndarray
    largest_trace: float
    observation_space_limit: int


def solve(
    layout: LaneLayout, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray, single: bool
) -> tuple[np.ndarray, ...]:
    """Return the increment, the new anomalies, and which columns were too ill conditioned to be updated.

    With `single`, the accuracy of single precision is enough.
    """
    update = start_update(layout, anomalies)
    Y = padded(Y, LANES)
    d = as_float64(d)
    solve_by_lanczos(layout, Y, d, update, tolerance=_SINGLE_ERROR if single else TOLERANCE)
    still_pending = solve_pending(layout, Y, d, update, single=single)
    return update.increment, update.anomalies, still_pending


def tabulate(layout: LaneLayout, Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's weights, laid out as in `core.weights`, and which columns still lack them."""
    members = Y.shape[1]
    columns = layout.shape[0]
    table = np.zeros((columns, (members + 3) // 4, members + 1, 4))
    # These anomalies are placeholders, which keep the columns from being skipped as having no spread.
    update = start_update(layout, np.ones((members, 1, columns)))
    still_pending = solve_pending(layout, padded(Y, LANES), as_float64(d), update, table)
    return table, still_pending


def solve_pending(
    layout: LaneLayout,
    Y: np.ndarray,
    d: np.ndarray,
    update: PartialUpdate,
    table: np.ndarray = _NO_TABLE,
    labels: GroupLabels = _NO_LABELS,
    single: bool = False,
) -> np.ndarray:
    """Update the pending columns, and return which remain. Y's rows must be padded to whole packs.

    With `single`, the groups that are well enough conditioned are updated in single precision.
    """
    members, depth, columns = update.anomalies.shape
    squared_norms = np.vecdot(Y, Y)

    if single:
        single = np.abs(d).max(initial=0.0) + squared_norms.max(initial=0.0) < _LARGEST_SINGLE_INPUT
    attempts = _attempts(members, single)
    if len(labels.columns):  # cross-validation sends only its ill-conditioned columns here
        attempts = attempts[-1:]

    for attempt in attempts:
        if not np.count_nonzero(update.pending):  # a kernel that is not called need not be compiled
            break
        limit = attempt.observation_space_limit
        if depth > 2 * members:  # Z Z^T is faster to reduce, but costs each value two products with Y
            limit = members // 2
        task = _DirectTask(
            Y=Y.astype(attempt.dtype, copy=False),
            d=d,
            squared_norms=squared_norms,
            largest_trace=attempt.largest_trace,
            poles=attempt.poles,
            update=update,
            table=table,
            observation_space_limit=limit,
            levels=new_level_cache(layout, members, attempt.dtype),
            labels=labels,
        )
        largest_size = members if len(d) > limit else len(d)
        ends = _buffer_ends(members, largest_size)
        attempt.kernel(layout.search, layout.new_work(), task, scratch(ends[-1], attempt.dtype), ends)

    still_pending = np.zeros(columns, dtype=bool)
    still_pending[update.order] = update.pending
    return still_pending


def _attempts(members: int, single: bool) -> list[_Attempt]:
    """Return the kernels from the fastest to the most accurate. Each takes what those before it have left."""
    double = _Attempt(
        kernel=_solve_by_tridiagonal,
        dtype=np.float64,
        poles=pole_table(),
        largest_trace=LARGEST_EIGENVALUE,
        observation_space_limit=3 * members // 4,
    )
    factored = double._replace(
        kernel=_solve_by_bidiagonal, largest_trace=2.0**OCTAVES - 1, observation_space_limit=members - 1
    )
    if not single:
        return [double, factored]
    in_single = double._replace(
        dtype=np.float32, poles=pole_table(_SINGLE_ERROR), largest_trace=_LARGEST_SINGLE_TRACE
    )
    return [in_single, double, factored]


@cache
def _buffer_ends(members: int, size: int) -> tuple[int, ...]:
    """Return where each of `_DirectBuffers` ends, in packs, for matrices of up to `size` rows."""
    side = size // 4 * 4 + 4
    lengths = _DirectBuffers(
        G=max_rows(side) * side,
        reflections=side * (side + 4) // 2,
        diagonal=side,
        off_diagonal=side,
        rhs=side,
        factors=2 * POLES * side,
        x=4 * (members + 4),
        z=4 * side,
        spare=gram_scratch_size(members),
    )
    return tuple(accumulate(lengths))


@subroutine
def _divide_memory(memory: Packs, ends: tuple[int, ...]) -> _DirectBuffers:
    return _DirectBuffers(
        G=quads(memory),
        reflections=memory + ends[0],
        diagonal=memory + ends[1],
        off_diagonal=memory + ends[2],
        rhs=memory + ends[3],
        factors=quads(memory + ends[4]),
        x=quads(memory + ends[5]),
        z=quads(memory + ends[6]),
        spare=quads(memory + ends[7]),
    )


@kernel
def _solve_by_tridiagonal(
    search: Search, work: SearchWork, task: _DirectTask, memory: np.ndarray, ends: tuple[int, ...]
) -> None:
    """Update the groups that are well conditioned, by forming G and reducing it."""
    buffers = _divide_memory(packs(memory), ends)
    G, reflections, diagonal, off_diagonal, rhs, factors, _, _, spare = buffers
    members = len(task.update.anomalies)

    for group in range(len(search.columns.order) // LANES):
        k, active = start_group(search, work, task.update, group)
        size, trace = _size_and_trace(search, work, task, group, k)
        well_conditioned = if_less(trace, task.largest_trace, active, 0.0)
        if k == 0 or less_mask(well_conditioned, active):  # one ill-conditioned column rules out its group
            continue

        if size < members:
            observation_space_matrix(work, k, task.Y, task.d, G, rhs)
        else:
            matrix_by_levels(work, task.levels, group, k, task.Y, task.d, members, G, rhs, spare)
        tridiagonalise(G, size, reflections, diagonal, off_diagonal, packs(spare))

        bound = eigenvalue_bound(diagonal, off_diagonal, size)
        octave = octave_for(if_less(bound, trace, bound, trace), active)
        factorise(diagonal, off_diagonal, size, task.poles, octave, factors)
        _update_group(work, task, buffers, group, active, size, octave, rhs_is_solved=np.bool_(False))


@kernel
def _solve_by_bidiagonal(
    search: Search, work: SearchWork, task: _DirectTask, memory: np.ndarray, ends: tuple[int, ...]
) -> None:
    """Update the ill-conditioned groups without forming G, as far as the pole table reaches."""
    buffers = _divide_memory(packs(memory), ends)
    R, reflections, diagonal, off_diagonal, rhs, factors, _, _, spare = buffers
    members = len(task.update.anomalies)

    for group in range(len(search.columns.order) // LANES):
        k, active = start_group(search, work, task.update, group)
        size, trace = _size_and_trace(search, work, task, group, k)
        active = if_less(trace, task.largest_trace, active, 0.0)
        if not less_mask(0.0, active):
            continue

        rows = load_matrix(work, k, task.Y, task.d, members, size, R, spare)
        bidiagonalise(R, rows, size, reflections, diagonal, off_diagonal, rhs, packs(spare))
        if size < members:
            weight_innovations(work, k, task.d, rhs)
        else:
            solve_damped(diagonal, off_diagonal, size, rhs, packs(spare))

        octave = octave_for(trace, active)
        factorise_from_bidiagonal(diagonal, off_diagonal, size, task.poles, octave, factors)
        _update_group(work, task, buffers, group, active, size, octave, rhs_is_solved=size == members)


@subroutine
def _size_and_trace(
    search: Search, work: SearchWork, task: _DirectTask, group: int, k: int
) -> tuple[int, Pack]:
    """Apply the labels, if any. Then return the size of G and its trace, which bounds its eigenvalues."""
    if len(task.labels.columns):
        exclude_same_label(search, group, work, k, task.labels)

    trace = pack(0.0)
    for j in range(k):
        trace += packs(work.taper)[j] * flat(task.squared_norms)[flat(work.sources)[j]]
    size = k if k <= task.observation_space_limit else len(task.update.anomalies)
    return size, trace


@subroutine
def _update_group(
    work: SearchWork,
    task: _DirectTask,
    buffers: _DirectBuffers,
    group: int,
    active: Pack,
    size: int,
    octave: int,
    rhs_is_solved: bool,
) -> None:
    """Update the `active` columns of a group from its factors, or write their weights to the table.

    If `rhs_is_solved`, the right-hand side already holds Q^T (I + G)^-1 Z^T e.
    """
    update = task.update
    members, depth, _ = update.anomalies.shape
    tabulating = len(task.table) > 0
    if tabulating:
        depth = members  # the weights are the update of the identity matrix

    # z is what the function of G is applied to: Z x in observation space, and otherwise x itself.
    x = buffers.x
    in_observation_space = size < members
    z = buffers.z if in_observation_space else x
    function = ROOT_COMPLEMENT if in_observation_space else INVERSE_ROOT
    mean_weights = buffers.rhs

    # For deep columns it pays to form the transform as a matrix. Otherwise the right-hand side takes the
    # place of a value at depth -1, and goes through the reflections with the first three real ones.
    explicit = 2 * depth > size + 4
    if explicit:
        _form_transform(task.poles, buffers, z, size, octave, function, rhs_is_solved)
    for first in range(0 if explicit else -1, depth, 4):
        if tabulating:
            for a in range(members):
                x[a] = quad(a == first, a == first + 1, a == first + 2, a == first + 3)
        else:
            load_values(update.anomalies, update.order, group, first, x)
        if in_observation_space:
            to_observation_space(task.Y, work, size, members, x, z)

        if first < 0:
            _solve_for_mean(task.poles, buffers, z, size, octave, rhs_is_solved)
        elif not explicit:
            multiply_by_q(buffers.reflections, size, z, transposed=np.bool_(True))
        increment = zero_quad()
        for a in range(size):
            increment += mean_weights[a] * z[a]

        if explicit:
            multiply_by_matrix(buffers.G, size, z, buffers.spare)
        else:
            for value in range(max(first, 0), min(first + 4, depth)):
                vector = packs(z) + (value - first)
                apply_function(buffers.factors, size, task.poles, octave, function, vector, buffers.spare)
            multiply_by_q(buffers.reflections, size, z, transposed=np.bool_(False))
        if in_observation_space:
            subtract_from_members(task.Y, work, size, members, z, x)

        x[members] = increment
        if tabulating:
            _store_weights(task.table, flat_at(update.order, group * LANES), active, first, x)
        else:
            store_values(update, group, active, first, x)

    packs(update.pending)[group] -= active


@subroutine
def _solve_for_mean(
    poles: np.ndarray, buffers: _DirectBuffers, z: Quads, size: int, octave: int, rhs_is_solved: bool
) -> None:
    """Replace the right-hand side by Q^T (I + G)^-1 times it, and z by Q^T z.

    The first of z's four vectors must be free. It carries the right-hand side, and ends as a copy of it.
    """
    carrier = packs(z)
    for a in range(size):
        carrier[4 * a] = buffers.rhs[a]
    multiply_by_q(buffers.reflections, size, z, transposed=np.bool_(True))

    if rhs_is_solved:
        for a in range(size):
            carrier[4 * a] = buffers.rhs[a]
    else:
        apply_function(buffers.factors, size, poles, octave, INVERSE, carrier, buffers.spare)
        for a in range(size):
            buffers.rhs[a] = carrier[4 * a]


@subroutine
def _form_transform(
    poles: np.ndarray,
    buffers: _DirectBuffers,
    z: Quads,
    size: int,
    octave: int,
    function: int,
    rhs_is_solved: bool,
) -> None:
    """Replace G by its `function`, and the right-hand side by (I + G)^-1 times it. z is scratch."""
    for a in range(size):
        z[a] = 0.0
    _solve_for_mean(poles, buffers, z, size, octave, rhs_is_solved)
    multiply_by_q(buffers.reflections, size, z, transposed=np.bool_(False))
    for a in range(size):
        buffers.rhs[a] = packs(z)[4 * a]

    form_function(buffers.factors, size, poles, octave, function, buffers.G)
    reflect_both_sides(buffers.reflections, size, buffers.G, packs(buffers.spare))


@subroutine
def _store_weights(table: np.ndarray, columns: Pointer, active: Pack, first: int, x: Quads) -> None:
    """Write to the table the change that x shows in four unit vectors, from number `first` on."""
    _, strips, rows, _ = table.shape
    members = rows - 1
    x[members] /= np.sqrt(members - 1.0)
    for unit in range(max(first, 0), min(first + 4, members)):
        packs(x + unit)[unit - first] -= 1.0
        for a in range(rows):
            weight = if_less(0.0, active, packs(x + a)[unit - first], 0.0)
            offset = (unit // 4 * rows + a) * 4 + unit % 4  # of table[column, unit // 4, a, unit % 4]
            scatter(flat(table), columns, strips * rows * 4, offset, weight)
