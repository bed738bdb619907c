"""Functions of small symmetric matrices, one matrix in each lane, without eigenvectors.

Householder reflections give G = Q T Q^T with T tridiagonal. Then (I + G)^-1/2 x = Q (I + T)^-1/2 Q^T x, and
the inverse square root is a short sum of tridiagonal solves. No step branches on a matrix's values.

A matrix is stored as its lower triangle in strips of four rows: quad 2 i (i + 1) + b holds rows 4i to 4i + 3
of column b, for b up to 4i + 3. Rows beyond the matrix's size are zero.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ellipj, ellipkm1

from xdarn.core.simd.lanes import Pack, Packs, Quads, flat, inner, packs, quads
from xdarn.core.simd.operations import absolute, add_products, if_less, less, maximum, pack, quad, sqrt

# Forming G costs about eps * |G| of accuracy, so larger eigenvalues than this are left to `bidiagonal`.
LARGEST_EIGENVALUE = 2.0**18 - 1
# The pole table serves eigenvalues up to 2 to this power.
OCTAVES = 48
# The length of a row of the pole table: whole blocks of four, of which the last is always empty.
POLES = 68
# The rows of the pole table: the shifts s, and the weights of the solutions for three functions of G.
SHIFT, ROOT, ROOT_OBSERVED, INVERSE = np.arange(4)


@cache
def pole_table() -> np.ndarray:
    """Entry i holds shifts s and weights c with x^-1/2 = sum c / (x + s) for x from 1 to 2^(i + 1).

    This is the midpoint rule for x^-1/2 = (2 / pi) int dt / (t^2 + x) after substituting t = sn(u) / cn(u),
    with enough points for a relative error of 1e-14 (Hale, Higham and Trefethen, 2008). The weights
    c / (1 + s) give (1 - x^-1/2) / (x - 1) instead. The first shift is 0, for the plain inverse.
    """
    table = np.zeros((OCTAVES, 4, POLES))
    for row, top in zip(table, 2.0 ** np.arange(1, OCTAVES + 1), strict=True):
        count = int(np.ceil(np.log(16 * top) * np.log(4e14) / (2 * np.pi**2)))
        step = ellipkm1(1 / top) / count
        sn, cn, dn, _ = ellipj((np.arange((count + 1) // 2) + 0.5) * step, 1 - 1 / top)
        shift, weight = (sn / cn) ** 2, 2 / np.pi * step * dn / cn**2
        # cn loses digits towards the end of the range, so the upper half comes from t -> sqrt(top) / t.
        row[SHIFT, 1 : count + 1] = np.append(shift, (top / shift)[: count // 2])
        row[ROOT, 1 : count + 1] = np.append(weight, (np.sqrt(top) * weight / shift)[: count // 2])
        row[ROOT_OBSERVED], row[INVERSE, 0] = row[ROOT] / (1 + row[SHIFT]), 1.0
    return table


@inner
def row_of(G: Quads, a: int) -> Packs:
    """Row a of a matrix, as every fourth pack."""
    return packs(G + 2 * (a // 4) * (a // 4 + 1)) + a % 4


@inner
def tridiagonalise(G: Quads, size: int, V: Packs, diagonal: Packs, off: Packs, room: Packs) -> None:
    """Reduce G, which is destroyed, from its last row upwards. off[r] joins rows r - 1 and r.

    The reflection I - tau v v^T of row r is left in V from r (r + 3) / 2 on: r entries of v, 0 and tau.
    One sweep over G applies the last reflection and multiplies by the next. `room` holds 4 (size + 3) packs.
    """
    padded = (size + 3) // 4 * 4
    v, w, new, p = room, room + padded, room + 2 * padded, room + 3 * padded
    for a in range(4 * padded):
        room[a] = 0.0
    for r in range(size - 1, -1, -1):
        row = row_of(G, r)
        diagonal[r] = row[4 * r] - 2.0 * v[r] * w[r]
        if r == 0:
            break
        squared = pack(0.0)
        for b in range(r):
            new[b] = entry = row[4 * b] - v[r] * w[b] - w[r] * v[b]
            squared += entry * entry
        norm = if_less(new[r - 1], 0.0, -1.0, 1.0) * sqrt(squared)
        tau = if_less(squared, 1e-60, 0.0, 1.0 / (squared + norm * new[r - 1]))
        off[r] = 0.0 - norm
        new[r - 1] += norm
        new[r] = 0.0
        sweep(G, (r + 3) // 4, v, w, new, p)
        along, kept = pack(0.0), V + r * (r + 3) // 2
        for b in range(r):
            along += p[b] * new[b]
        along *= 0.5 * tau
        for b in range(r):
            w[b] = tau * (p[b] - along * new[b])
            v[b] = kept[b] = new[b]
        kept[r], kept[r + 1] = 0.0, tau
    off[0] = off[size] = 0.0


@inner
def sweep(G: Quads, strips: int, v: Packs, w: Packs, new: Packs, p: Packs) -> None:
    """G -= v w^T + w v^T, and then p = G new."""
    for i in range(strips):
        strip = G + 2 * i * (i + 1)
        vi, wi, ni, total = quads(v)[i], quads(w)[i], quads(new)[i], quad(0.0, 0.0, 0.0, 0.0)
        for b in range(4 * i):
            strip[b] = g = strip[b] - vi * w[b] - wi * v[b]
            total += g * new[b]
            p[b] = add_products(p[b], g, ni)
        for b in range(4 * i, 4 * i + 4):
            strip[b] = g = strip[b] - vi * w[b] - wi * v[b]
            total += g * new[b]
        quads(p)[i] = total


@inner
def reflect(V: Packs, size: int, inwards: bool, x: Quads) -> None:
    """x becomes Q^T x if `inwards`, and Q x if not. Each sweep ends one reflection and starts the next."""
    last, step = (size - 1, -1) if inwards else (1, 1)
    change = quad(0.0, 0.0, 0.0, 0.0)
    for i in range(size if size > 1 else 0):
        r = last + step if 0 < i < size - 1 else last
        old, v, along = V + last * (last + 3) // 2, V + r * (r + 3) // 2, quad(0.0, 0.0, 0.0, 0.0)
        for b in range(max(r, last)):
            x[b] = value = x[b] - change * old[b]
            along += value * v[b]
        change, last = along * v[r + 1], r


@inner
def eigenvalue_bound(diagonal: Packs, off: Packs, size: int) -> Pack:
    """Gershgorin's bound on the eigenvalues of T; infinite if T is not finite."""
    bound = total = pack(0.0)
    for a in range(size):
        reach = diagonal[a] + absolute(off[a]) + absolute(off[a + 1])
        bound = maximum(reach, bound)
        total += reach
    return if_less(absolute(total), np.inf, bound, np.inf)


@inner
def pole_entry(bound: Pack, lanes: Pack) -> int:
    """The entry of the pole table that serves eigenvalues of G up to `bound`, in the `lanes` above zero."""
    entry = 0
    while less((2 << entry) - 1, if_less(0.0, lanes, bound, 0.0)):
        entry += 1
    return entry


@inner
def factorise(diagonal: Packs, off: Packs, size: int, entry: int, poles: np.ndarray, factors: Quads) -> None:
    """Factorise T + (1 + s) I = L D L^T for the shifts of an entry of the pole table, four at a time.

    `factors` gets 1 / D and the entry of L below it for each row.
    """
    table, s = flat(poles), (4 * entry + SHIFT) * POLES
    while table[s + 1] + table[s] > 0.0:
        shift, below = (
            1.0 + quad(table[s], table[s + 1], table[s + 2], table[s + 3]),
            quad(0.0, 0.0, 0.0, 0.0),
        )
        for a in range(size):
            factors[2 * a] = inverse = 1.0 / (shift + diagonal[a] - off[a] * below)
            factors[2 * a + 1] = below = off[a + 1] * inverse
        factors, s = factors + 2 * size, s + 4


@inner
def apply_function(factors: Quads, size: int, poles: np.ndarray, row: int, x: Packs, room: Quads) -> None:
    """x becomes sum c (T + (1 + s) I)^-1 x, for the weights c in `row` of the flattened pole table.

    x is every fourth pack, as for one of a quad's values. `room` holds 2 `size` quads.
    """
    table, c, total = flat(poles), row * POLES, packs(room + size)
    for a in range(size):
        total[a] = 0.0
    while table[c + 1] + table[c] > 0.0:
        weight = quad(table[c], table[c + 1], table[c + 2], table[c + 3])
        carry = below = quad(0.0, 0.0, 0.0, 0.0)
        for a in range(size):
            room[a] = carry = x[4 * a] - below * carry
            below = factors[2 * a + 1]
        for a in range(size - 1, -1, -1):
            carry = factors[2 * a] * room[a] - factors[2 * a + 1] * carry
            total[a] = add_products(total[a], weight, carry)
        factors, c = factors + 2 * size, c + 4
    for a in range(size):
        x[4 * a] = total[a]
