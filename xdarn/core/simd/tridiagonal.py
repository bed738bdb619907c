"""The inverse and the inverse square root of I + G, for small symmetric matrices G, without eigenvectors.

Householder reflections give G = Q T Q^T with T tridiagonal. Then

    (I + G)^-1/2 x = Q (I + T)^-1/2 Q^T x
    (I + T)^-1/2   = sum_i c_i (T + (1 + s_i) I)^-1

The second line is a rational approximation, whose shifts s and weights c come from the *pole table*. Each of
its terms is a tridiagonal solve.

Each lane of a vector register has its own matrix, so no step branches on a matrix's values. A *pack* holds
one number for each lane, and a *quad* is four packs.

Storage. A symmetric matrix is kept as its lower triangle, in *strips* of four rows: quad `strip_start(i) + b`
holds rows 4i to 4i + 3 of column b, for b up to 4i + 3. Rows beyond the matrix's size are zero.
T is kept as `diagonal` and `off_diagonal`, where off_diagonal[r] joins rows r - 1 and r.
Q is kept as its `reflections` I - tau v v^T. That of row r has r + 2 packs, from `reflection_start(r)` on:
the r entries of v, then 0, then tau.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ellipj, ellipkm1

from xdarn.core.simd.lanes import Pack, Packs, Quads, flat, packs, quads, subroutine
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

# Forming G costs about eps * |G| of accuracy, so larger eigenvalues than this are left to `bidiagonal`.
LARGEST_EIGENVALUE = 2.0**18 - 1
# A vector whose squared length is below this counts as zero beside the identity, and is not reflected.
NEGLIGIBLE_SQUARE = 1e-30

# The pole table has an entry for each octave, and so serves eigenvalues up to 2 to this power.
OCTAVES = 48
# The length of a row of the pole table: whole blocks of four, of which the last is always empty.
POLES = 68
# The rows of an entry of the pole table: the shifts s, and then the weights c of three functions of G.
SHIFT = np.int64(0)
INVERSE_ROOT = np.int64(1)  # (I + G)^-1/2
ROOT_COMPLEMENT = np.int64(2)  # (I - (I + G)^-1/2) G^-1, which the update in observation space needs
INVERSE = np.int64(3)  # (I + G)^-1


@cache
def pole_table(error: float = 1e-14) -> np.ndarray:
    """Return the table whose entry i gives x^-1/2 = sum c / (x + s), for x from 1 to 2^(i + 1).

    This is the midpoint rule for x^-1/2 = (2 / pi) int dt / (t^2 + x) after substituting t = sn(u) / cn(u),
    with enough points for this relative `error` (Hale, Higham and Trefethen, 2008). The weights
    c / (1 + s) give (1 - x^-1/2) / (x - 1) instead. The first shift is 0, for the plain inverse.
    """
    table = np.zeros((OCTAVES, 4, POLES))
    for entry, largest in zip(table, 2.0 ** np.arange(1, OCTAVES + 1), strict=True):
        count = int(np.ceil(np.log(16 * largest) * np.log(4 / error) / (2 * np.pi**2)))
        step = ellipkm1(1 / largest) / count

        midpoints = (np.arange((count + 1) // 2) + 0.5) * step
        sn, cn, dn, _ = ellipj(midpoints, 1 - 1 / largest)
        lower_shifts = (sn / cn) ** 2
        lower_weights = 2 / np.pi * step * dn / cn**2

        # cn loses digits towards the end of the range, so the upper half comes from t -> sqrt(largest) / t.
        upper_shifts = (largest / lower_shifts)[: count // 2]
        upper_weights = (np.sqrt(largest) * lower_weights / lower_shifts)[: count // 2]

        entry[SHIFT, 1 : count + 1] = np.append(lower_shifts, upper_shifts)
        entry[INVERSE_ROOT, 1 : count + 1] = np.append(lower_weights, upper_weights)
        entry[ROOT_COMPLEMENT] = entry[INVERSE_ROOT] / (1 + entry[SHIFT])
        entry[INVERSE, 0] = 1.0
    return table


@subroutine
def strip_start(i: int) -> int:
    """Return the quad at which strip i of a matrix starts, which is also the size of the strips before it."""
    return 2 * i * (i + 1)


@subroutine
def reflection_start(r: int) -> int:
    """Return the pack at which the reflection of row r starts."""
    return r * (r + 3) // 2


@subroutine
def row_of(G: Quads, a: int) -> Packs:
    """Return a view of row a of a matrix, in which entry (a, b) is pack 4 b."""
    return packs(G + strip_start(a // 4)) + a % 4


@subroutine
def tridiagonalise(
    G: Quads, size: int, reflections: Packs, diagonal: Packs, off_diagonal: Packs, spare: Packs
) -> None:
    """Reduce G to Q T Q^T, from its last row upwards. G is destroyed. `spare` holds 4 (size + 3) packs.

    A reflection I - tau v v^T, applied on both sides, subtracts v w^T + w v^T from G, where

        w = tau (G v - (tau / 2) (v . G v) v).

    That subtraction is put off until the next reflection is known, so that one pass over G serves both.
    """
    padded_size = (size + 3) // 4 * 4
    v = spare  # v and w belong to the reflection that is still to be applied
    w = spare + padded_size
    next_v = spare + 2 * padded_size
    product = spare + 3 * padded_size
    for a in range(4 * padded_size):
        spare[a] = 0.0

    for r in range(size - 1, -1, -1):
        # Bring row r up to date.
        row = row_of(G, r)
        diagonal[r] = row[4 * r] - 2.0 * v[r] * w[r]
        if r == 0:
            break
        squared_norm = pack(0.0)
        for b in range(r):
            entry = row[4 * b] - v[r] * w[b] - w[r] * v[b]
            next_v[b] = entry
            squared_norm += entry * entry

        # Find the reflection that leaves only the entry beside the diagonal. The sign avoids cancellation.
        norm = if_less(next_v[r - 1], 0.0, -1.0, 1.0) * sqrt(squared_norm)
        tau = if_less(squared_norm, NEGLIGIBLE_SQUARE, 0.0, 1.0 / (squared_norm + norm * next_v[r - 1]))
        off_diagonal[r] = 0.0 - norm
        next_v[r - 1] += norm
        next_v[r] = 0.0

        update_and_multiply(G, (r + 3) // 4, v, w, next_v, product)

        # Work out its w, and store it. The stored v is scaled to a length near 1, so that its product with
        # small anomalies cannot underflow in single precision.
        overlap = pack(0.0)
        for b in range(r):
            overlap += product[b] * next_v[b]
        overlap *= 0.5 * tau
        stored = reflections + reflection_start(r)
        scale = tau * norm
        for b in range(r):
            w[b] = tau * (product[b] - overlap * next_v[b])
            v[b] = next_v[b]
            stored[b] = scale * next_v[b]
        stored[r] = 0.0
        stored[r + 1] = if_less(0.0, tau, next_v[r - 1] / norm, 0.0)  # tau / scale^2

    off_diagonal[0] = off_diagonal[size] = 0.0


@subroutine
def update_and_multiply(G: Quads, strips: int, v: Packs, w: Packs, x: Packs, product: Packs) -> None:
    """Subtract v w^T + w v^T from the first `strips` of G, and in the same pass set product = G x."""
    for i in range(strips):
        strip = G + strip_start(i)
        v_rows = quads(v)[i]
        w_rows = quads(w)[i]
        x_rows = quads(x)[i]
        total = zero_quad()

        # To the left of the diagonal block, each entry also stands for its mirror image.
        for b in range(4 * i):
            entries = strip[b] - v_rows * w[b] - w_rows * v[b]
            strip[b] = entries
            total += entries * x[b]
            product[b] = add_products(product[b], entries, x_rows)
        for b in range(4 * i, 4 * i + 4):
            entries = strip[b] - v_rows * w[b] - w_rows * v[b]
            strip[b] = entries
            total += entries * x[b]
        quads(product)[i] = total


@subroutine
def multiply_by_q(reflections: Packs, size: int, x: Quads, transposed: bool) -> None:
    """Replace four vectors x by Q x, or by Q^T x if `transposed`.

    A reflection subtracts tau (v . x) v. Each pass over x makes that subtraction for one reflection, and
    takes the dot product for the next.
    """
    if size < 2:
        return
    if transposed:
        previous_row = size - 1
        step = -1
    else:
        previous_row = 1
        step = 1

    coefficient = zero_quad()
    for i in range(size):
        # The first pass has nothing to subtract, and the last has no next reflection.
        row = previous_row + step if 0 < i < size - 1 else previous_row
        previous_v = reflections + reflection_start(previous_row)
        v = reflections + reflection_start(row)
        dot = zero_quad()
        for b in range(max(row, previous_row)):
            value = x[b] - coefficient * previous_v[b]
            x[b] = value
            dot += value * v[b]
        tau = v[row + 1]
        coefficient = dot * tau
        previous_row = row


@subroutine
def eigenvalue_bound(diagonal: Packs, off_diagonal: Packs, size: int) -> Pack:
    """Return Gershgorin's upper bound on the eigenvalues of T, or infinity if T is not finite."""
    bound = total = pack(0.0)
    for a in range(size):
        row_bound = diagonal[a] + absolute(off_diagonal[a]) + absolute(off_diagonal[a + 1])
        bound = maximum(row_bound, bound)
        total += row_bound  # unlike the maximum, the sum keeps a NaN
    return if_less(absolute(total), np.inf, bound, np.inf)


@subroutine
def octave_for(bound: Pack, active: Pack) -> int:
    """Return the entry of the pole table that serves eigenvalues of G up to `bound` in the `active` lanes."""
    active_bound = if_less(0.0, active, bound, 0.0)
    octave = 0
    while less_mask((2 << octave) - 1, active_bound):
        octave += 1
    return octave


@subroutine
def factorise(
    diagonal: Packs, off_diagonal: Packs, size: int, poles: np.ndarray, octave: int, factors: Quads
) -> None:
    """Factorise T + (1 + s) I = L D L^T for each shift s of an entry of the pole table.

    A quad holds four shifts. For each four, `factors` gets 2 `size` quads: for each row a, first 1 / D[a] and
    then L[a + 1, a].
    """
    table = flat(poles)
    at = (4 * octave + SHIFT) * POLES
    while table[at + 1] + table[at] > 0.0:  # until the empty block; only the very first shift is 0
        shift = 1.0 + quad_from(table, at)
        multiplier = zero_quad()
        for a in range(size):
            inverse_pivot = 1.0 / (shift + diagonal[a] - off_diagonal[a] * multiplier)
            multiplier = off_diagonal[a + 1] * inverse_pivot
            factors[2 * a] = inverse_pivot
            factors[2 * a + 1] = multiplier
        factors = factors + 2 * size
        at += 4


@subroutine
def apply_function(
    factors: Quads, size: int, poles: np.ndarray, octave: int, function: int, x: Packs, spare: Quads
) -> None:
    """Replace x by f(T) x = sum c (T + (1 + s) I)^-1 x, with the weights c of a `function` of the pole table.

    Entry a of x is pack 4 a, as for one of the four vectors in a row of quads. `spare` holds 2 `size` quads.
    """
    table = flat(poles)
    at = (4 * octave + function) * POLES
    forward = spare
    total = packs(spare + size)
    for a in range(size):
        total[a] = 0.0

    while table[at + 1] + table[at] > 0.0:  # until the empty block
        weights = quad_from(table, at)

        # forward = L^-1 x
        solved = multiplier = zero_quad()
        for a in range(size):
            solved = x[4 * a] - multiplier * solved
            forward[a] = solved
            multiplier = factors[2 * a + 1]

        # total += sum c L^-T D^-1 forward
        for a in range(size - 1, -1, -1):
            solved = factors[2 * a] * forward[a] - factors[2 * a + 1] * solved
            total[a] = add_products(total[a], weights, solved)

        factors = factors + 2 * size
        at += 4

    for a in range(size):
        x[4 * a] = total[a]
