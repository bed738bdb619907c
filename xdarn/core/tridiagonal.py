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

from xdarn.core.lanes import (
    Pack,
    Packs,
    Quads,
    absolute,
    add_products,
    flat,
    if_less,
    inner,
    less,
    maximum,
    pack,
    packs,
    quad,
    quads,
    sqrt,
)

# Forming G costs about eps * |G| of accuracy, so larger eigenvalues than this are left to the SVD.
_OCTAVES = 18
LARGEST_EIGENVALUE = 2.0**_OCTAVES - 1
MOST_POLES = 28


@cache
def pole_table() -> np.ndarray:
    """Row i holds (shift, weight) pairs with x^-1/2 = sum weight / (x + shift) for x in [1, 2^(i+1)].

    This is the midpoint rule for x^-1/2 = (2 / pi) int dt / (t^2 + x) after substituting t = sn(u) / cn(u),
    with enough points for a relative error of 1e-14. Pair 0 is the plain inverse, and holds the row's
    length in place of a weight.
    """
    table = np.zeros((_OCTAVES, MOST_POLES, 2))
    for row, top in zip(table, 2.0 ** np.arange(1, _OCTAVES + 1), strict=True):
        count = int(np.ceil(np.log(16 * top) * np.log(4e14) / (2 * np.pi**2)))
        step = ellipkm1(1 / top) / count
        sn, cn, dn, _ = ellipj((np.arange((count + 1) // 2) + 0.5) * step, 1 - 1 / top)
        shift, weight = (sn / cn) ** 2, 2 / np.pi * step * dn / cn**2
        # cn loses digits towards the end of the range, so the upper half comes from t -> sqrt(top) / t.
        mirrored = np.column_stack([top / shift, np.sqrt(top) * weight / shift])[: count // 2]
        row[: count + 1] = np.vstack([[0, count + 1], np.column_stack([shift, weight]), mirrored])
    return table


@inner
def tridiagonalise(G: Quads, size: int, V: Packs, diagonal: Packs, off: Packs, room: Packs) -> None:
    """Reduce G, which is destroyed, from its last row upwards. off[r] joins rows r - 1 and r.

    The reflection I - tau v v^T of row r is left in V from r (r + 1) / 2 on: r entries of v, then tau.
    One sweep over G applies the last reflection and multiplies by the next. `room` holds 4 (size + 3) packs.
    """
    padded = (size + 3) // 4 * 4
    v, w, new, p = room, room + padded, room + 2 * padded, room + 3 * padded
    for a in range(4 * padded):
        room[a] = 0.0
    for r in range(size - 1, -1, -1):
        row = packs(G + 2 * (r // 4) * (r // 4 + 1)) + r % 4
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
        _sweep(G, (r + 3) // 4, v, w, new, p)
        along, kept = pack(0.0), V + r * (r + 1) // 2
        for b in range(r):
            along += p[b] * new[b]
        along *= 0.5 * tau
        for b in range(r):
            w[b] = tau * (p[b] - along * new[b])
            v[b] = kept[b] = new[b]
        kept[r] = tau
    off[0] = off[size] = 0.0


@inner
def _sweep(G: Quads, strips: int, v: Packs, w: Packs, new: Packs, p: Packs) -> None:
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
def reflect(V: Packs, first: int, stop: int, step: int, x: Quads) -> None:
    """Apply the reflections of rows range(first, stop, step) to x: downwards is Q^T, upwards is Q."""
    r = first
    while r != stop:
        v, along = V + r * (r + 1) // 2, quad(0.0, 0.0, 0.0, 0.0)
        for b in range(r):
            along += v[b] * x[b]
        along *= v[r]
        for b in range(r):
            x[b] -= along * v[b]
        r += step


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
def factorise(diagonal: Packs, off: Packs, size: int, bound: Pack, poles: np.ndarray, factors: Packs) -> int:
    """Factorise T + (1 + shift) I = L D L^T for the poles that serve eigenvalues up to `bound`.

    `factors` gets, pole after pole and row after row, 1 / D and the entry of L below it.
    Returns where those poles start in the flattened `pole_table`.
    """
    octave = 0
    while less((2 << octave) - 1, bound):
        octave += 1
    first, table = octave * 2 * MOST_POLES, flat(poles)
    for a in range(size):
        for pole in range(int(table[first + 1])):
            at = factors + 2 * (pole * size + a)
            pivot = diagonal[a] + (1.0 + table[first + 2 * pole])
            if a:
                pivot -= off[a] * at[-1]
            at[0] = inverse = 1.0 / pivot
            at[1] = off[a + 1] * inverse
    return first


@inner
def add_solution(factors: Packs, size: int, weight: float, x: Quads, room: Quads, total: Quads) -> None:
    """total += weight (L D L^T)^-1 x, with one pole's factors."""
    carry = quad(0.0, 0.0, 0.0, 0.0)
    below = pack(0.0)
    for a in range(size):
        room[a] = carry = x[a] - below * carry
        below = factors[2 * a + 1]
    for a in range(size - 1, -1, -1):
        carry = factors[2 * a] * room[a] - factors[2 * a + 1] * carry
        total[a] += weight * carry
