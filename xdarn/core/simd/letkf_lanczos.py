"""The LETKF's kernel for shallow columns of large ensembles, which never reduces G = Y^T W Y.

Lanczos' iteration from a column's anomalies x gives a basis Q and a small tridiagonal T with
f(G) x = |x| Q f(T) e_1. The residual of (I + G)^-1 x bounds the error of both functions that are needed, and
says when to stop.

A step costs two products with Y. With many observations it is cheaper to form G. With few, the iteration
runs on Z Z^T from Z x, as in `letkf_direct`, and the lanes share Y Y^T.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.gram import row_products, take_roots, weigh_innovations
from xdarn.core.simd.group import Fields, gather, open_group, scatter
from xdarn.core.simd.lanes import (
    LANES,
    Pack,
    Packs,
    Pointer,
    Quads,
    compiled,
    flat,
    inner,
    packs,
    quads,
    scratch,
)
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.levels import LevelWork, levels_of, matrix_by_levels
from xdarn.core.simd.operations import absolute, add_products, if_less, less, maximum, pack, quad, sqrt
from xdarn.core.simd.rows import sum_rows, tapered_dots
from xdarn.core.simd.search import Search, Work
from xdarn.core.simd.tridiagonal import (
    INVERSE,
    LARGEST_EIGENVALUE,
    POLES,
    ROOT,
    ROOT_OBSERVED,
    apply_function,
    eigenvalue_bound,
    factorise,
    pole_entry,
    pole_table,
)

_TOLERANCE = 1e-13
# The iteration is tried where the direct solution would cost as much as the first number of steps.
_FEWEST_STEPS, _MOST_STEPS = 30, 255
# With fewer members than this for each value of a column, that is never so.
_MEMBERS_PER_VALUE = 48
# What a step multiplies by.
_BY_Y, _BY_G, _BY_PRODUCTS = np.arange(3)


class _LanczosRoom(NamedTuple):
    """T and its factors, the basis, the right-hand side, a weight for each observation, and Y Y^T or G."""

    diagonal: Packs
    off: Packs
    factors: Quads
    spare: Quads
    coefficients: Packs
    basis: Packs
    gain: Packs
    weights: Packs
    products: Pointer


def solve_by_lanczos(layout: LaneLayout, Y: np.ndarray, d: np.ndarray, fields: Fields) -> None:
    """Settle the columns for which the iteration is the quicker way. Y's rows are padded to whole packs."""
    members, depth, _ = fields.values.shape
    if 0 < depth <= 4 and min(members, 2 * len(d)) >= _MEMBERS_PER_VALUE * depth:
        longest, matrix = 2 * Y.shape[1], (Y.shape[1] + 8) ** 2
        memory = scratch((_MOST_STEPS + 1) * (2 * POLES + 14 + longest) + longest + len(d) + 8 + matrix)
        x = scratch(4 * members + 4)
        _solve(
            layout.search, layout.work(), levels_of(layout, members), Y, d, fields, pole_table(), memory, x
        )


@compiled
def _solve(
    search: Search,
    work: Work,
    levels: LevelWork,
    Y: np.ndarray,
    d: np.ndarray,
    fields: Fields,
    poles: np.ndarray,
    memory: np.ndarray,
    values: np.ndarray,
) -> None:
    (members, depth, _), x = fields.values.shape, quads(values)
    at, side = packs(memory), _MOST_STEPS + 1
    spare = at + (2 + 2 * POLES) * side
    gain = spare + (12 + 2 * Y.shape[1]) * side
    weights = gain + 2 * Y.shape[1]
    factors, coefficients, basis = quads(at + 2 * side), spare + 8 * side, spare + 12 * side
    products = flat(weights + (len(d) + 8))
    room = _LanczosRoom(at, at + side, factors, quads(spare), coefficients, basis, gain, weights, products)
    credit = 8
    for group in range(len(search.columns.order) // LANES):
        k, reached = open_group(search, work, fields, group)
        lanes, (way, limit) = reached, _plan(k, members, depth, levels.slots.shape[1] > 0)
        if limit < _FEWEST_STEPS:
            continue
        if way == _BY_PRODUCTS:
            _observation_space(room, work, k, Y, d)
        elif way == _BY_G:
            matrix_by_levels(
                work, levels, group, k, Y, d, members, quads(room.products), room.gain, room.spare
            )
        else:
            weigh_innovations(work, k, d, room.weights)
            sum_rows(Y, work, k, room.weights, room.gain)
        gather(fields.values, fields.order, group, np.int64(0), x)
        for z in range(depth):
            lanes = _update(room, work, k, way, Y, members, poles, limit, lanes, packs(x) + z)
        scatter(fields, group, lanes, np.int64(0), x)
        packs(fields.pending)[group] = reached - lanes
        # Where it fails more often than not, trying only adds to the direct solution's time.
        credit += -1 if less(lanes, reached) else 1
        if credit < 0:
            return


@inner
def _plan(k: int, n: int, depth: int, stacked: bool) -> tuple[np.integer, int]:
    """The cheapest way, and how many steps take as many multiplications as the direct solution."""
    gram, reduction = (0.15 if stacked else 0.5) * k * n**2, 1.1 * (k if 4 * k <= 3 * n else n) ** 3
    way, step, saved = _BY_Y, 2.0 * k * n, reduction + (gram if 4 * k > 3 * n else 0.0)
    if 2 * k < 3 * n:
        way, step = _BY_PRODUCTS, k * (k + 16.0)
    elif gram + _FEWEST_STEPS * depth * n**2 < _FEWEST_STEPS * depth * step:
        way, step, saved = _BY_G, n * (n + 16.0), reduction
    return way, min(int(saved / (depth * step + 1.0)), _MOST_STEPS)


@inner
def _observation_space(room: _LanczosRoom, work: Work, k: int, Y: np.ndarray, d: np.ndarray) -> None:
    """Replace the tapers by their roots, make the gain e, and store Y Y^T in strips of eight columns."""
    products = room.products
    take_roots(work, k)
    weigh_innovations(work, k, d, room.gain)
    for at in range(k // 8 * 8 * k, (k + 7) // 8 * 8 * k):
        products[at] = 0.0
    for first in range(0, k, 4):
        for b in range(min(first + 4, k)):
            four = row_products(work, k, Y, first, b)
            for a in range(first, min(first + 4, k)):
                product = four[a - first]
                products[(a // 8 * k + b) * 8 + a % 8] = products[(b // 8 * k + a) * 8 + b % 8] = product


@inner
def _multiply(
    room: _LanczosRoom, work: Work, k: int, way: int, Y: np.ndarray, width: int, q: Packs, product: Packs
) -> None:
    """The product of Z^T Z or Z Z^T with q. Up to seven more packs are overwritten."""
    if way == _BY_G:
        for i in range(width // 4):
            strip, own, total = quads(room.products) + 2 * i * (i + 1), quads(q)[i], quad(0.0, 0.0, 0.0, 0.0)
            for b in range(4 * i):
                total += strip[b] * q[b]
                product[b] = add_products(product[b], strip[b], own)
            for b in range(4 * i, 4 * i + 4):
                total += strip[b] * q[b]
            quads(product)[i] = total
        return
    if way == _BY_Y:
        tapered_dots(Y, work, k, q, room.weights)
        sum_rows(Y, work, k, room.weights, product)
        return
    f, root = room.products, packs(work.taper)
    for j in range(k):
        room.weights[j] = root[j] * q[j]
    for strip in range((k + 7) // 8):
        low = high = quad(0.0, 0.0, 0.0, 0.0)
        for j in range(k):
            at = (strip * k + j) * 8
            low += room.weights[j] * quad(f[at], f[at + 1], f[at + 2], f[at + 3])
            high += room.weights[j] * quad(f[at + 4], f[at + 5], f[at + 6], f[at + 7])
        quads(product)[2 * strip], quads(product)[2 * strip + 1] = low, high
    for j in range(k):
        product[j] *= root[j]


@inner
def _update(
    room: _LanczosRoom,
    work: Work,
    k: int,
    way: int,
    Y: np.ndarray,
    members: int,
    poles: np.ndarray,
    limit: int,
    lanes: Pack,
    x: Packs,
) -> Pack:
    """Update one value, which is every fourth pack of x, and return those of `lanes` in which that worked."""
    few = way == _BY_PRODUCTS
    width = k if few else (members + 3) // 4 * 4 if way == _BY_G else Y.shape[1]
    largest, squared = pack(1e-300), pack(0.0)
    for a in range(members):
        largest = maximum(absolute(x[4 * a]), largest)
    scale = lanes / largest
    own = room.basis + (k + 4) if few else room.basis
    for a in range(Y.shape[1]):
        own[a] = x[4 * a] * scale if a < members else pack(0.0)
    if few:
        tapered_dots(Y, work, k, own, room.basis)
    for a in range(width):
        squared += room.basis[a] * room.basis[a]
    steps, residual = _iterate(room, work, k, way, Y, width, limit, sqrt(squared))
    bound = eigenvalue_bound(room.diagonal, room.off, steps)
    lanes = if_less(bound, LARGEST_EIGENVALUE, if_less(residual, _TOLERANCE, lanes, 0.0), 0.0)
    entry = pole_entry(bound, lanes)
    factorise(room.diagonal, room.off, steps, entry, poles, room.factors)
    root, inverse = room.coefficients, room.coefficients + 1
    for step in range(steps):
        root[4 * step] = inverse[4 * step] = pack(0.0) if step else sqrt(squared)
    apply_function(room.factors, steps, poles, 4 * entry + (ROOT_OBSERVED if few else ROOT), root, room.spare)
    apply_function(room.factors, steps, poles, 4 * entry + INVERSE, inverse, room.spare)
    moved = pack(0.0)
    for a in range(k if few else members):
        new = solved = pack(0.0)
        for step in range(steps):
            new += root[4 * step] * room.basis[step * width + a]
            solved += inverse[4 * step] * room.basis[step * width + a]
        if few:
            room.weights[a] = new * packs(work.taper)[a]
        else:
            x[4 * a] = new * largest
        moved += solved * room.gain[a]
    if few:
        sum_rows(Y, work, k, room.weights, own)
        for a in range(members):
            x[4 * a] -= own[a] * largest
    x[4 * members] = moved * largest
    return lanes


@inner
def _iterate(
    room: _LanczosRoom, work: Work, k: int, way: int, Y: np.ndarray, width: int, limit: int, norm: Pack
) -> tuple[int, Pack]:
    """Extend the basis from its first vector, of length `norm`. Returns the steps and the last residual."""
    step = 0
    residual, pivot, beta = if_less(0.0, norm, 1.0, 0.0), pack(1.0), pack(0.0)
    while step == 0 or (step < limit and less(_TOLERANCE, residual)):
        q = room.basis + step * width
        scale, before, after = if_less(1e-150, norm, 1.0 / norm, 0.0), q + -min(step, 1) * width, q + width
        for a in range(width):
            q[a] *= scale
        _multiply(room, work, k, way, Y, width, q, after)
        alpha = squared = pack(0.0)
        for a in range(width):
            after[a] -= beta * before[a]
            alpha += after[a] * q[a]
        for a in range(width):
            after[a] -= alpha * q[a]
            squared += after[a] * after[a]
        room.diagonal[step], room.off[step] = alpha, beta
        pivot = 1.0 + alpha - beta * beta / pivot
        beta = norm = sqrt(squared)
        residual *= absolute(beta / pivot)
        step += 1
    room.off[step] = 0.0
    return step, residual
