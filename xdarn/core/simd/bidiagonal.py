"""The reduction of Z^T Z to a tridiagonal matrix without forming it, which would square its condition.

Householder reflections factorise Z = U B V^T with B bidiagonal, so that Z^T Z = V B^T B V^T. A tall Z first
gives way to the triangle of its QR factors. The shifted B^T B are factorised from B by sums of positive terms
alone. V and the factors are left as `tridiagonal` leaves them, and are used by its functions.

The matrix is stored whole in strips of four rows: quad i (size + 1) + b holds rows 4i to 4i + 3 of column b.
Column `size` is the right-hand side e.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.gram import separate, take_roots
from xdarn.core.simd.lanes import LANES, Pack, Packs, Quads, flat, flat_at, inner, packs, quads
from xdarn.core.simd.operations import add_products, if_less, pack, quad, sqrt, take
from xdarn.core.simd.search import Work
from xdarn.core.simd.tridiagonal import POLES, SHIFT

# Rows of Z taken in at a time: three quads, so that a reflection and a column both stay in registers.
ROWS = 12


def most_rows(size: int) -> int:
    """The rows that `load` may fill."""
    return 5 * size // 3 + 4


@inner
def load(
    work: Work, k: int, Y: np.ndarray, d: np.ndarray, members: int, size: int, R: Quads, room: Quads
) -> int:
    """Make R the matrix Z, or Z^T if `size` < `members`, or the triangle of either. Returns its rows.

    The tapers in `work` are replaced by their square roots. `room` holds 3 (size + 1) quads.
    """
    y, width, index, root, few = flat(Y), Y.shape[1], flat(work.sources), packs(work.taper), size < members
    if few:
        take_roots(work, k)
    length = members if few else separate(work, k)
    tall = 3 * length > 5 * size  # from here on, the triangle saves more than it costs
    rows = size if tall else max(length, size)
    for a in range((rows + 3) // 4 * (size + 1)):
        R[a] = 0.0
    for first in range(0, length, ROWS):
        for a in range(3 * size + 3 if tall else 0):
            room[a] = 0.0
        for i in range(first, min(first + ROWS, length)):
            row, stride = (packs(room) + (i - first), ROWS) if tall else (_row(R, size, i), 4)
            if few:
                for b in range(size):
                    row[stride * b] = root[b] * y[index[b] * width + i]
                continue
            own = flat_at(work.own, i * LANES)
            for b in range(size):
                row[stride * b] = root[i] * take(y, own, width, b)
            row[stride * size] = root[i] * take(flat(d), own, 1, 0)
        if tall:
            _absorb(R, size, room)
    return rows


@inner
def _row(R: Quads, size: int, a: int) -> Packs:
    """Row a, as every fourth pack."""
    return packs(R + a // 4 * (size + 1)) + a % 4


@inner
def _absorb(R: Quads, size: int, rows: Quads) -> None:
    """Reflect `ROWS` more rows, stored column by column, into the triangle."""
    for a in range(size):
        row, v0, v1, v2 = _row(R, size, a), rows[3 * a], rows[3 * a + 1], rows[3 * a + 2]
        squared = add_products(row[4 * a] * row[4 * a], v0 * v0 + v1 * v1 + v2 * v2, 1.0)
        norm = if_less(row[4 * a], 0.0, -1.0, 1.0) * sqrt(squared)
        head = row[4 * a] + norm
        tau, row[4 * a] = if_less(squared, 1e-60, 0.0, 1.0 / (norm * head)), 0.0 - norm
        for b in range(a + 1, size + 1):
            c0, c1, c2 = rows[3 * b], rows[3 * b + 1], rows[3 * b + 2]
            along = tau * add_products(head * row[4 * b], v0 * c0 + v1 * c1 + v2 * c2, 1.0)
            row[4 * b] -= along * head
            rows[3 * b], rows[3 * b + 1], rows[3 * b + 2] = c0 - along * v0, c1 - along * v1, c2 - along * v2


@inner
def bidiagonalise(
    R: Quads, rows: int, size: int, V: Packs, diagonal: Packs, off: Packs, gain: Packs, room: Packs
) -> None:
    """Reduce R, which is destroyed, from its last column backwards. off[r] is B's entry (r, r - 1).

    `gain` becomes U^T e. One sweep applies a left and a right reflection, and multiplies the rest by the
    column that is next. `room` holds `rows` + 2 `size` + 4 packs.
    """
    p, products, u = room, room + size, room + 2 * size
    for a in range(size):
        products[a] = 0.0
    for i in range((rows + 3) // 4):
        strip = R + i * (size + 1)
        quads(u)[i] = column = strip[size - 1]
        for b in range(size):
            products[b] = add_products(products[b], strip[b], column)
    for r in range(size - 1, -1, -1):
        t = rows - size + r
        last, v = _row(R, size, t), V + r * (r + 3) // 2
        norm, tau = _reflection(u, t + 1, products[r])
        moved = squared = crossed = pack(0.0)
        for i in range(t // 4 + 1):
            moved = add_products(moved, R[i * (size + 1) + size], quads(u)[i])
        moved *= tau
        diagonal[r], gain[r] = 0.0 - norm, last[4 * size] - moved * u[t]
        if r == 0:
            break
        for b in range(r):
            p[b] = tau * (products[b] + norm * last[4 * b])
            v[b] = entry = last[4 * b] - u[t] * p[b]
            squared += entry * entry
            last[4 * b] = products[b] = 0.0
        norm, tau = _reflection(v, r, squared)
        off[r], u[t], v[r], v[r + 1] = 0.0 - norm, 0.0, 0.0, tau
        for b in range(r):
            crossed += p[b] * v[b]
        for turn in range((t + 3) // 4):
            i = turn if r % 2 else (t - 1) // 4 - turn  # back and forth, to start with what the cache holds
            strip, left, along = R + i * (size + 1), quads(u)[i], quad(0.0, 0.0, 0.0, 0.0)
            for b in range(r):
                along += strip[b] * v[b]
            along = tau * (along - left * crossed)
            quads(u)[i] = column = strip[r - 1] - left * p[r - 1] - along * v[r - 1]
            for b in range(r):
                strip[b] = value = strip[b] - left * p[b] - along * v[b]
                products[b] = add_products(products[b], value, column)
            strip[size] -= left * moved
    off[0] = off[size] = diagonal[size] = gain[size] = 0.0


@inner
def solve_damped(diagonal: Packs, off: Packs, size: int, gain: Packs, room: Packs) -> None:
    """gain becomes (I + B^T B)^-1 B^T gain, by the Givens rotations that make [B; I] a triangle."""
    entry, rest = diagonal[0], gain[0]
    for a in range(size):
        damped = sqrt(1.0 + entry * entry)
        rest *= entry / damped
        inverse = 1.0 / sqrt(damped * damped + off[a + 1] * off[a + 1])
        cosine, sine = damped * inverse, off[a + 1] * inverse
        room[a], gain[a] = sine * diagonal[a + 1] * inverse, (cosine * rest + sine * gain[a + 1]) * inverse
        entry, rest = cosine * diagonal[a + 1], cosine * gain[a + 1] - sine * rest
    for a in range(size - 2, -1, -1):
        gain[a] -= room[a] * gain[a + 1]


@inner
def _reflection(v: Packs, length: int, squared: Pack) -> tuple[Pack, Pack]:
    """Make v that of the I - tau v v^T which takes it to -norm times its last axis. Returns norm and tau."""
    norm = if_less(v[length - 1], 0.0, -1.0, 1.0) * sqrt(squared)
    v[length - 1] += norm
    return norm, if_less(squared, 1e-60, 0.0, 1.0 / (norm * v[length - 1]))


@inner
def factorise_square(
    diagonal: Packs, off: Packs, size: int, entry: int, poles: np.ndarray, factors: Quads
) -> None:
    """As `tridiagonal.factorise`, for T = B^T B: the differential stationary qd transform."""
    table, s = flat(poles), (4 * entry + SHIFT) * POLES
    while table[s + 1] + table[s] > 0.0:
        shift = 1.0 + quad(table[s], table[s + 1], table[s + 2], table[s + 3])
        share = quad(1.0, 1.0, 1.0, 1.0)
        for a in range(size):
            rest = shift + diagonal[a] * diagonal[a] * share
            factors[2 * a] = inverse = 1.0 / (rest + off[a + 1] * off[a + 1])
            factors[2 * a + 1], share = diagonal[a + 1] * off[a + 1] * inverse, rest * inverse
        factors, s = factors + 2 * size, s + 4
