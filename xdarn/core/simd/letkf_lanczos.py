"""The LETKF's kernel for large ensembles whose columns have few values. It works by iteration.

A *column* is all the values of the state at one position. With n members and k observations near it,
Z = sqrt(taper) Y is (k, n), e = sqrt(taper) d, and G = Z^T Z. The update of a vector x of anomalies needs
(I + G)^-1/2 x and (I + G)^-1 x.

The *direct method*, in `letkf_direct`, first *reduces* G: it brings the whole of it to tridiagonal form by
Householder reflections. That costs n^3, however few the vectors. Here, m steps of Lanczos' iteration from x
give an orthonormal basis Q, (n, m), and a tridiagonal T = Q^T G Q, (m, m). For either function f, nearly

    f(G) x = |x| Q f(T) e_1,    with e_1 = (1, 0, ..., 0).

The residual of (I + G)^-1 x bounds the error of both functions, and says when to stop.

f(T) is evaluated without eigenvectors, as a sum of tridiagonal solves (see `tridiagonal`):

    f(T) e_1 = sum_i c_i (T + (1 + s_i) I)^-1 e_1.

The table `poles` has the shifts s_i, and the weights c_i of each function. Larger eigenvalues need more
terms, so it has an entry for each doubling of the largest: an *octave*. `factorise` factorises all of an
entry's shifted matrices, and `apply_function` solves with them and adds up the terms.

A step costs two products with Y. With many observations it is cheaper to form G. With few, the iteration runs
in *observation space*: on the smaller matrix Z Z^T, starting from Z x. All the lanes then share Y Y^T, and

    (I + G)^-1/2 x = x - Z^T g(Z Z^T) Z x,    with g(t) = (1 - (1 + t)^-1/2) / t,

which the table calls `ROOT_COMPLEMENT`.

For columns of one value with about 130 observations in reach, this is 1.4 times as fast as the direct method
at 60 members, 2.5 times at 100 and 5 times at 200. Columns that do not converge are left to that method.

A *group* is `LANES` columns, one in each lane of a vector register, or *pack*. A *quad* is four packs.
`active` is a pack of 1 in the lanes being updated.
"""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xdarn.core.simd.gram import row_products, take_roots, weight_innovations
from xdarn.core.simd.group import PartialUpdate, load_values, start_group, store_values
from xdarn.core.simd.lanes import (
    LANES,
    Pack,
    Packs,
    Pointer,
    Quads,
    flat,
    kernel,
    packs,
    quads,
    scratch,
    subroutine,
)
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.levels import LevelCache, matrix_by_levels, new_level_cache
from xdarn.core.simd.operations import (
    absolute,
    add_products,
    if_less,
    less_mask,
    maximum,
    pack,
    quad_from,
    sqrt,
    zero_quad,
)
from xdarn.core.simd.rows import sum_rows, tapered_dots
from xdarn.core.simd.search import Search, SearchWork
from xdarn.core.simd.tridiagonal import (
    INVERSE,
    INVERSE_ROOT,
    LARGEST_EIGENVALUE,
    POLES,
    ROOT_COMPLEMENT,
    apply_function,
    eigenvalue_bound,
    factorise,
    octave_for,
    pole_table,
    strip_start,
)

# The relative residual at which the iteration has converged to double precision.
TOLERANCE = 1e-13
# The iteration is tried only where the direct method would cost as much as this many steps.
_MIN_STEPS = 30
_MAX_STEPS = 255
# With fewer members than this for each value of a column, the direct method never costs that much.
_MIN_MEMBERS_PER_VALUE = 48
# The kernel gives up once the groups that failed outnumber those that converged by more than this.
_MAX_EXCESS_FAILURES = 8

# The three ways to take a step.
_BY_Y = np.int64(0)  # two products with Y
_BY_G = np.int64(1)  # one product with G, which is formed first
_BY_YYT = np.int64(2)  # in observation space, one product with Y Y^T, which is formed first


class _LanczosBuffers(NamedTuple):
    """One thread's memory for the iteration."""

    #: T and its factors, stored as `tridiagonal` describes.
    diagonal: Packs
    off_diagonal: Packs
    factors: Quads
    spare: Quads
    #: A quad for each step, whose first two packs hold |x| f(T) e_1 for the two functions.
    coefficients: Packs
    #: The vectors of Q, one after another: entry a of vector number `step` is pack step * length + a.
    basis: Packs
    #: The right-hand side: Z^T e, or e in observation space.
    rhs: Packs
    #: Scratch, with a pack for each source.
    weights: Packs
    #: G, or Y Y^T.
    matrix: Pointer
    #: A quad for each member, with up to four values of each column, and one more for their increments.
    x: Quads


class _LanczosPlan(NamedTuple):
    """How one group iterates."""

    #: The number of its sources (observations).
    k: int
    #: `_BY_Y`, `_BY_G` or `_BY_YYT`.
    method: np.integer
    #: The number of steps that take as many multiplications as the direct method.
    max_steps: int
    #: The relative residual at which it stops.
    tolerance: float


def solve_by_lanczos(
    layout: LaneLayout, Y: np.ndarray, d: np.ndarray, update: PartialUpdate, tolerance: float
) -> None:
    """Update the columns for which iterating is the faster way. Y's rows must be padded to whole packs."""
    members, depth, _ = update.anomalies.shape
    if not 0 < depth <= 4 or min(members, 2 * len(d)) < _MIN_MEMBERS_PER_VALUE * depth:
        return
    levels = new_level_cache(layout, members)
    ends = _buffer_ends(members, Y.shape[1], len(d))
    memory = scratch(ends[-1])
    _solve(layout.search, layout.new_work(), levels, Y, d, update, pole_table(), tolerance, memory, ends)


def _buffer_ends(members: int, padded_members: int, observations: int) -> tuple[int, ...]:
    """Return where each of `_LanczosBuffers` ends, in packs."""
    steps = _MAX_STEPS + 1
    longest_vector = 2 * padded_members
    lengths = _LanczosBuffers(
        diagonal=steps,
        off_diagonal=steps,
        factors=2 * POLES * steps,
        spare=8 * steps,  # while G is formed, its scratch runs on into the next two, which are not yet in use
        coefficients=4 * steps,
        basis=longest_vector * steps,
        rhs=longest_vector,
        weights=observations + 8,
        matrix=(padded_members + 8) ** 2,
        x=4 * (members + 1),
    )
    return tuple(accumulate(lengths))


@kernel
def _solve(
    search: Search,
    work: SearchWork,
    levels: LevelCache,
    Y: np.ndarray,
    d: np.ndarray,
    update: PartialUpdate,
    poles: np.ndarray,
    tolerance: float,
    memory: np.ndarray,
    ends: tuple[int, ...],
) -> None:
    members, depth, _ = update.anomalies.shape
    start = packs(memory)
    buffers = _LanczosBuffers(
        diagonal=start,
        off_diagonal=start + ends[0],
        factors=quads(start + ends[1]),
        spare=quads(start + ends[2]),
        coefficients=start + ends[3],
        basis=start + ends[4],
        rhs=start + ends[5],
        weights=start + ends[6],
        matrix=flat(start + ends[7]),
        x=quads(start + ends[8]),
    )

    # A stack is a run of groups one above another, which share much of the work of forming G (see `levels`).
    # Their cache has a slot for each level of observations, and no slots at all if there are no stacks.
    has_stacks = len(levels.slot_level) > 0

    excess_failures = 0
    for group in range(len(search.columns.order) // LANES):
        k, active = start_group(search, work, update, group)
        plan = _make_plan(k, members, depth, has_stacks, tolerance)
        if plan.max_steps < _MIN_STEPS:
            continue

        if plan.method == _BY_YYT:
            _prepare_observation_space(buffers, work, k, Y, d)
        elif plan.method == _BY_G:
            G = quads(buffers.matrix)
            matrix_by_levels(work, levels, group, k, Y, d, members, G, buffers.rhs, buffers.spare)
        else:
            weight_innovations(work, k, d, buffers.weights)
            sum_rows(Y, work, k, buffers.weights, buffers.rhs)

        # A column is written back only if all its values converge.
        load_values(update.anomalies, update.order, group, np.int64(0), buffers.x)
        converged = active
        for value in range(depth):
            x = packs(buffers.x) + value
            converged = _update_value(buffers, work, plan, Y, members, poles, converged, x)
        store_values(update, group, converged, np.int64(0), buffers.x)
        packs(update.pending)[group] = active - converged

        # Where it fails more often than not, trying only adds to the direct method's time.
        if less_mask(converged, active):
            excess_failures += 1
        else:
            excess_failures -= 1
        if excess_failures > _MAX_EXCESS_FAILURES:
            return


@subroutine
def _make_plan(k: int, n: int, depth: int, has_stacks: bool, tolerance: float) -> _LanczosPlan:
    """Choose the cheapest way to take a step, with k sources and n members.

    Costs are counts of multiplications, and not timings. Forming the symmetric G takes k n^2 / 2, and
    reducing a matrix about its size cubed. The factors 0.15 and 1.1, and 16 for the vector operations of a
    step, are rough allowances. They decide which method runs, and so affect the time but not the accuracy.
    """
    # The direct method forms G, which shared levels make cheaper, and reduces it.
    gram_cost = (0.15 if has_stacks else 0.5) * k * n**2
    if 4 * k <= 3 * n:  # it would work in observation space
        reduction_cost = 1.1 * k**3
        saved_cost = reduction_cost
    else:
        reduction_cost = 1.1 * n**3
        saved_cost = reduction_cost + gram_cost

    method = _BY_Y
    step_cost = 2.0 * k * n
    if 2 * k < 3 * n:
        method = _BY_YYT
        step_cost = k * (k + 16.0)
    elif gram_cost + _MIN_STEPS * depth * n**2 < _MIN_STEPS * depth * step_cost:
        method = _BY_G
        step_cost = n * (n + 16.0)
        saved_cost = reduction_cost

    max_steps = min(int(saved_cost / (depth * step_cost + 1.0)), _MAX_STEPS)
    return _LanczosPlan(k=k, method=method, max_steps=max_steps, tolerance=tolerance)


@subroutine
def _prepare_observation_space(
    buffers: _LanczosBuffers, work: SearchWork, k: int, Y: np.ndarray, d: np.ndarray
) -> None:
    """Replace the tapers by their roots, set the right-hand side to e, and form Y Y^T.

    Y Y^T is stored as single numbers, eight rows at a time: entry (a, b) is at (a // 8 * k + b) * 8 + a % 8.
    """
    take_roots(work, k)
    weight_innovations(work, k, d, buffers.rhs)

    matrix = buffers.matrix
    for at in range(k // 8 * 8 * k, (k + 7) // 8 * 8 * k):  # the last eight rows may reach beyond k
        matrix[at] = 0.0
    for first in range(0, k, 4):
        stop = min(first + 4, k)
        for b in range(stop):
            products = row_products(work, k, Y, first, b)
            for a in range(first, stop):
                product = products[a - first]
                matrix[(a // 8 * k + b) * 8 + a % 8] = product
                matrix[(b // 8 * k + a) * 8 + b % 8] = product


@subroutine
def _update_value(
    buffers: _LanczosBuffers,
    work: SearchWork,
    plan: _LanczosPlan,
    Y: np.ndarray,
    members: int,
    poles: np.ndarray,
    active: Pack,
    x: Packs,
) -> Pack:
    """Update one value of each column, and return those of the `active` lanes in which that converged.

    x is one of the four packs in a row of quads, so member a's anomaly is x[4 a].
    The increment of the mean, times sqrt(members - 1), goes to x[4 members].
    """
    k = plan.k
    basis = buffers.basis
    in_observation_space = plan.method == _BY_YYT
    if in_observation_space:
        length = k
    elif plan.method == _BY_G:
        length = (members + 3) // 4 * 4
    else:
        length = Y.shape[1]

    # The first vector of the basis is x or Z x, scaled so that its square can neither overflow nor vanish.
    magnitude = pack(1e-300)
    for a in range(members):
        magnitude = maximum(absolute(x[4 * a]), magnitude)
    scale = active / magnitude
    # In observation space the first vector, Z x, fills packs 0 to k - 1 of `basis`, and writing it may
    # overrun by three packs. So x, from which it is made, is put after those. The second vector will
    # overwrite it there, but by then it has been used.
    by_member = basis + (k + 4) if in_observation_space else basis
    for a in range(Y.shape[1]):
        by_member[a] = x[4 * a] * scale if a < members else pack(0.0)
    if in_observation_space:
        tapered_dots(Y, work, k, by_member, basis)
    squared_norm = pack(0.0)
    for a in range(length):
        squared_norm += basis[a] * basis[a]
    norm = sqrt(squared_norm)

    steps, residual = _iterate(buffers, work, plan, Y, length, norm)
    bound = eigenvalue_bound(buffers.diagonal, buffers.off_diagonal, steps)
    converged = if_less(residual, plan.tolerance, active, 0.0)
    converged = if_less(bound, LARGEST_EIGENVALUE, converged, 0.0)

    # The coefficients in the basis, |x| f(T) e_1, for the new anomalies and for the mean.
    for_anomalies = buffers.coefficients
    for_mean = buffers.coefficients + 1
    for step in range(steps):
        for_anomalies[4 * step] = for_mean[4 * step] = norm if step == 0 else pack(0.0)
    function = ROOT_COMPLEMENT if in_observation_space else INVERSE_ROOT
    octave = octave_for(bound, converged)  # the entry of the table that covers T's eigenvalues
    factorise(buffers.diagonal, buffers.off_diagonal, steps, poles, octave, buffers.factors)
    apply_function(buffers.factors, steps, poles, octave, function, for_anomalies, buffers.spare)
    apply_function(buffers.factors, steps, poles, octave, INVERSE, for_mean, buffers.spare)

    # Multiply both by the basis, and undo the scaling.
    increment = pack(0.0)
    for a in range(k if in_observation_space else members):
        transformed = solved = pack(0.0)
        for step in range(steps):
            transformed += for_anomalies[4 * step] * basis[step * length + a]
            solved += for_mean[4 * step] * basis[step * length + a]
        if in_observation_space:
            buffers.weights[a] = transformed * packs(work.taper)[a]
        else:
            x[4 * a] = transformed * magnitude
        increment += solved * buffers.rhs[a]
    if in_observation_space:  # x -= Z^T transformed
        sum_rows(Y, work, k, buffers.weights, by_member)
        for a in range(members):
            x[4 * a] -= by_member[a] * magnitude
    x[4 * members] = increment * magnitude
    return converged


@subroutine
def _iterate(
    buffers: _LanczosBuffers, work: SearchWork, plan: _LanczosPlan, Y: np.ndarray, length: int, norm: Pack
) -> tuple[int, Pack]:
    """Extend the basis and T from the first vector, which has this `norm`, until every lane has converged.

    Return the number of steps, and the last relative residual of (I + G)^-1 x.
    """
    residual = if_less(0.0, norm, 1.0, 0.0)
    pivot = pack(1.0)
    beta = pack(0.0)
    step = 0
    while step == 0 or (step < plan.max_steps and less_mask(plan.tolerance, residual)):
        q = buffers.basis + step * length
        previous_q = buffers.basis + max(step - 1, 0) * length
        next_q = q + length
        scale = if_less(1e-150, norm, 1.0 / norm, 0.0)
        for a in range(length):
            q[a] *= scale

        # next_q = G q - beta previous_q - alpha q
        _multiply(buffers, work, plan, Y, length, q, next_q)
        alpha = squared_norm = pack(0.0)
        for a in range(length):
            next_q[a] -= beta * previous_q[a]
            alpha += next_q[a] * q[a]
        for a in range(length):
            next_q[a] -= alpha * q[a]
            squared_norm += next_q[a] * next_q[a]
        buffers.diagonal[step] = alpha
        buffers.off_diagonal[step] = beta

        # The residual follows from the pivots of I + T, without a solve.
        pivot = 1.0 + alpha - beta * beta / pivot
        beta = norm = sqrt(squared_norm)
        residual *= absolute(beta / pivot)
        step += 1

    buffers.off_diagonal[step] = 0.0
    return step, residual


@subroutine
def _multiply(
    buffers: _LanczosBuffers,
    work: SearchWork,
    plan: _LanczosPlan,
    Y: np.ndarray,
    length: int,
    q: Packs,
    product: Packs,
) -> None:
    """Set `product` to Z^T Z q, or to Z Z^T q. Up to seven packs after its end are overwritten."""
    k = plan.k
    weights = buffers.weights

    if plan.method == _BY_Y:
        tapered_dots(Y, work, k, q, weights)
        sum_rows(Y, work, k, weights, product)

    elif plan.method == _BY_G:
        # Only G's lower triangle is stored, in strips of four rows. Strip i starts at the quad
        # `strip_start(i)`, and its quad b holds rows 4i to 4i + 3 of column b, up to the diagonal block.
        for i in range(length // 4):
            strip = quads(buffers.matrix) + strip_start(i)
            q_rows = quads(q)[i]
            total = zero_quad()
            # To the left of the diagonal block, each entry also stands for its mirror image.
            for b in range(4 * i):
                total += strip[b] * q[b]
                product[b] = add_products(product[b], strip[b], q_rows)
            for b in range(4 * i, 4 * i + 4):
                total += strip[b] * q[b]
            quads(product)[i] = total

    else:  # sqrt(taper) Y Y^T sqrt(taper) q, eight rows at a time
        root_taper = packs(work.taper)
        for j in range(k):
            weights[j] = root_taper[j] * q[j]
        for block in range((k + 7) // 8):
            low = high = zero_quad()
            for j in range(k):
                at = (block * k + j) * 8
                low += weights[j] * quad_from(buffers.matrix, at)
                high += weights[j] * quad_from(buffers.matrix, at + 4)
            quads(product)[2 * block] = low
            quads(product)[2 * block + 1] = high
        for j in range(k):
            product[j] *= root_taper[j]
