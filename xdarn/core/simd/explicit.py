"""A function of G as a matrix of its own, which pays where a column has many values to multiply by it.

The inverse of a tridiagonal L D L^T is known from its diagonal: along a row, each entry is -L's entry times
the one to its right. So f(T) costs n^2 / 2 for each pole, and the reflections then make it f(G) = Q f(T) Q^T.
It is stored as `tridiagonal` describes.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import Packs, Quads, flat, inner, packs, quads
from xdarn.core.simd.operations import add_products, pack, quad
from xdarn.core.simd.tridiagonal import POLES, row_of, sweep

# Keeps entries far from the diagonal out of the subnormal numbers, which some processors are slow at.
_TINY = 1e-100


@inner
def form_function(factors: Quads, size: int, poles: np.ndarray, row: int, F: Quads) -> None:
    """F becomes the matrix that `apply_function` multiplies by."""
    table, c, strips = flat(poles), row * POLES, (size + 3) // 4
    for a in range(2 * strips * (strips + 1)):
        F[a] = 0.0
    while table[c + 1] + table[c] > 0.0:
        weight, diagonal = quad(table[c], table[c + 1], table[c + 2], table[c + 3]), quad(0.0, 0.0, 0.0, 0.0)
        for a in range(size - 1, -1, -1):
            entry = diagonal = factors[2 * a] + factors[2 * a + 1] * factors[2 * a + 1] * diagonal
            entry, target = entry * weight, row_of(F, a)
            for b in range(a, -1, -1):
                target[4 * b] = add_products(target[4 * b], entry, 1.0)
                entry = _TINY - factors[max(2 * b - 1, 0)] * entry
        factors, c = factors + 2 * size, c + 4
    for a in range(size):
        for b in range(a // 4 * 4, a):
            row_of(F, b)[4 * a] = row_of(F, a)[4 * b]


@inner
def reflect_both_sides(V: Packs, size: int, F: Quads, room: Packs) -> None:
    """F becomes Q F Q^T. As in `tridiagonalise`, a sweep ends one reflection and starts the next."""
    strips = (size + 3) // 4
    v, w, new, p = room, room + 4 * strips, room + 8 * strips, room + 12 * strips
    for a in range(16 * strips):
        room[a] = 0.0
    for r in range(1, size + 1):
        kept = V + r * (r + 3) // 2
        for b in range(r if r < size else 0):
            new[b] = kept[b]
        sweep(F, (r + 3) // 4, v, w, new, p)
        if r == size:
            break
        for i in range((r + 3) // 4, strips):
            strip, wi, total = F + 2 * i * (i + 1), quads(w)[i], quad(0.0, 0.0, 0.0, 0.0)
            for b in range(r):
                strip[b] = entry = strip[b] - wi * v[b]
                total += entry * new[b]
            quads(p)[i] = total
        along, tau = pack(0.0), kept[r + 1]
        for b in range(r):
            along += p[b] * new[b]
            v[b] = new[b]
        along *= 0.5 * tau
        for b in range(size):
            w[b] = tau * (p[b] - along * new[b])


@inner
def multiply(F: Quads, size: int, x: Quads, room: Quads) -> None:
    """x becomes F x, four values by four rows at a time. `room` holds `size` + 3 quads."""
    for i in range((size + 3) // 4):
        strip, t0 = packs(F + 2 * i * (i + 1)), quad(0.0, 0.0, 0.0, 0.0)
        t1 = t2 = t3 = t0
        for b in range(min(4 * i + 4, size)):
            t0, t1 = t0 + strip[4 * b] * x[b], t1 + strip[4 * b + 1] * x[b]
            t2, t3 = t2 + strip[4 * b + 2] * x[b], t3 + strip[4 * b + 3] * x[b]
        for b in range(4 * i + 4, size):
            row = row_of(F, b) + 16 * i
            t0, t1, t2, t3 = t0 + row[0] * x[b], t1 + row[4] * x[b], t2 + row[8] * x[b], t3 + row[12] * x[b]
        room[4 * i], room[4 * i + 1], room[4 * i + 2], room[4 * i + 3] = t0, t1, t2, t3
    for a in range(size):
        x[a] = room[a]
