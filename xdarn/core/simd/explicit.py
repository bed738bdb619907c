"""Forming the LETKF's transform f(G) as a matrix, for columns of the state that have many values.

`tridiagonal` applies f(G) = Q f(T) Q^T to one vector at a time. Forming the matrix costs n^3 more, but then
each value costs much less. At 20 to 80 members, the analysis of columns of 100 to 300 values is 1.3 to 2
times as fast. At 40 members and 30 values it breaks even.

f(T) is a weighted sum of inverses of tridiagonal matrices L D L^T, one for each pole. Such an inverse follows
from its diagonal: along a row, each entry is minus L's entry times the one to its right. So f(T) costs
n^2 / 2 for each pole.

Each lane of a vector register has its own matrix. A *pack* holds one number for each lane, and a *quad* is
four packs. The matrix F is stored in *strips* of four rows, as `tridiagonal` describes.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import Packs, Quads, flat, packs, quads, subroutine
from xdarn.core.simd.operations import add_products, pack, quad_from, zero_quad
from xdarn.core.simd.tridiagonal import POLES, reflection_start, row_of, strip_start, update_and_multiply

# Keeps entries far from the diagonal out of the subnormal numbers, at which some processors are slow.
_TINY = 1e-20


@subroutine
def form_function(factors: Quads, size: int, poles: np.ndarray, octave: int, function: int, F: Quads) -> None:
    """Set F = f(T), the matrix that `tridiagonal.apply_function` multiplies by."""
    for a in range(strip_start((size + 3) // 4)):
        F[a] = 0.0

    # A quad holds four poles. factors[2 a] is 1 / D[a], and factors[2 a + 1] is L[a + 1, a].
    table = flat(poles)
    at = (4 * octave + function) * POLES
    while table[at + 1] + table[at] > 0.0:  # until the empty block of weights
        weights = quad_from(table, at)
        diagonal = zero_quad()
        for a in range(size - 1, -1, -1):
            diagonal = factors[2 * a] + factors[2 * a + 1] * factors[2 * a + 1] * diagonal
            entry = diagonal * weights
            row = row_of(F, a)
            for b in range(a, -1, -1):
                row[4 * b] = add_products(row[4 * b], entry, 1.0)
                entry = _TINY - factors[max(2 * b - 1, 0)] * entry
        factors = factors + 2 * size
        at += 4

    # The 4-by-4 blocks on the diagonal are stored whole, so fill in their upper halves.
    for a in range(size):
        for b in range(a // 4 * 4, a):
            row_of(F, b)[4 * a] = row_of(F, a)[4 * b]


@subroutine
def reflect_both_sides(reflections: Packs, size: int, F: Quads, spare: Packs) -> None:
    """Replace F by Q F Q^T.

    As in `tridiagonalise`, each reflection subtracts v w^T + w v^T, and one pass over F applies one
    reflection and multiplies by the next.
    """
    strips = (size + 3) // 4
    v = spare
    w = spare + 4 * strips
    next_v = spare + 8 * strips
    product = spare + 12 * strips
    for a in range(16 * strips):
        spare[a] = 0.0

    for r in range(1, size + 1):
        stored = reflections + reflection_start(r)
        if r < size:
            for b in range(r):
                next_v[b] = stored[b]
        update_and_multiply(F, (r + 3) // 4, v, w, next_v, product)
        if r == size:  # the last pass only applies the last reflection
            break

        # In the strips below row r, both v and next_v are zero.
        for i in range((r + 3) // 4, strips):
            strip = F + strip_start(i)
            w_rows = quads(w)[i]
            total = zero_quad()
            for b in range(r):
                entries = strip[b] - w_rows * v[b]
                strip[b] = entries
                total += entries * next_v[b]
            quads(product)[i] = total

        # w = tau (F v - (tau / 2) (v . F v) v), for the next v
        tau = stored[r + 1]
        overlap = pack(0.0)
        for b in range(r):
            overlap += product[b] * next_v[b]
            v[b] = next_v[b]
        overlap *= 0.5 * tau
        for b in range(size):
            w[b] = tau * (product[b] - overlap * next_v[b])


@subroutine
def multiply_by_matrix(F: Quads, size: int, x: Quads, spare: Quads) -> None:
    """Replace four vectors x by F x, four rows at a time. `spare` holds `size` + 3 quads."""
    for i in range((size + 3) // 4):
        strip = packs(F + strip_start(i))
        total0 = total1 = total2 = total3 = zero_quad()
        for b in range(min(4 * i + 4, size)):
            total0 += strip[4 * b] * x[b]
            total1 += strip[4 * b + 1] * x[b]
            total2 += strip[4 * b + 2] * x[b]
            total3 += strip[4 * b + 3] * x[b]

        # The entries to the right of the diagonal block are read from their mirror images.
        for b in range(4 * i + 4, size):
            mirror = row_of(F, b) + 16 * i
            total0 += mirror[0] * x[b]
            total1 += mirror[4] * x[b]
            total2 += mirror[8] * x[b]
            total3 += mirror[12] * x[b]

        spare[4 * i] = total0
        spare[4 * i + 1] = total1
        spare[4 * i + 2] = total2
        spare[4 * i + 3] = total3

    for a in range(size):
        x[a] = spare[a]
