"""Reducing Z^T Z to a tridiagonal matrix without forming it, for very accurate observations.

Here Z = sqrt(taper) Y and e = sqrt(taper) d, over the k observations near a column of the state. Forming
Z^T Z would square the condition number. Instead, Householder reflections factorise

    Z = U B Q^T,   so that   Z^T Z = Q (B^T B) Q^T,

with B bidiagonal. A tall Z is first replaced by the triangle of its QR factorisation. The shifted B^T B are
factorised from B by sums of positive terms alone, which loses no digits. Q and those factors are stored as in
`tridiagonal`, whose functions then apply them.

The alternative is one LAPACK SVD for each column. This is 10 to 25 times as fast, at 40 members with 20 to
130 observations in reach.

Each lane of a vector register has its own matrix. A *pack* holds one number for each lane, and a *quad* is
four packs. The matrix [Z e] is stored whole, in *strips* of four rows: quad i (size + 1) + b holds rows 4i to
4i + 3 of column b, and column `size` is e.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.gram import list_sources_by_lane, take_roots
from xdarn.core.simd.lanes import LANES, Pack, Packs, Quads, flat, flat_at, packs, quads, subroutine
from xdarn.core.simd.operations import add_products, gather, if_less, pack, quad, quad_from, sqrt, zero_quad
from xdarn.core.simd.search import SearchWork
from xdarn.core.simd.tridiagonal import NEGLIGIBLE_SQUARE, POLES, SHIFT, reflection_start

# Rows of Z added to the triangle at a time: three quads, so that a reflection and a column stay in registers.
_BATCH = 12


def max_rows(size: int) -> int:
    """Return the most rows that `load_matrix` fills, for a matrix of `size` columns."""
    return 5 * size // 3 + 4


@subroutine
def load_matrix(
    work: SearchWork, k: int, Y: np.ndarray, d: np.ndarray, members: int, size: int, R: Quads, spare: Quads
) -> int:
    """Set R to [Z e], or to [Z^T 0] if `size` < `members`, and return its number of rows.

    A tall matrix is replaced by its QR triangle. The tapers in `work` are replaced by their square roots.
    `spare` holds 3 (size + 1) quads.
    """
    y = flat(Y)
    width = Y.shape[1]
    root_taper = packs(work.taper)
    transposed = size < members
    if transposed:
        take_roots(work, k)
        length = members
    else:
        length = list_sources_by_lane(work, k)

    tall = 3 * length > 5 * size  # from here on, the triangle saves more than it costs
    rows = size if tall else max(length, size)
    for a in range((rows + 3) // 4 * (size + 1)):
        R[a] = 0.0

    for first in range(0, length, _BATCH):
        if tall:
            for a in range(3 * (size + 1)):
                spare[a] = 0.0

        for i in range(first, min(first + _BATCH, length)):
            # Row i goes to the batch in `spare`, or straight to R. Its entry b is row[stride * b].
            if tall:
                row = packs(spare) + (i - first)
                stride = _BATCH
            else:
                row = _row_of(R, size, i)
                stride = 4

            if transposed:
                for b in range(size):
                    row[stride * b] = root_taper[b] * y[flat(work.sources)[b] * width + i]
            else:
                sources = flat_at(work.lane_sources, i * LANES)
                for b in range(size):
                    row[stride * b] = root_taper[i] * gather(y, sources, width, b)
                row[stride * size] = root_taper[i] * gather(flat(d), sources, 1, 0)

        if tall:
            _add_to_triangle(R, size, spare)
    return rows


@subroutine
def _row_of(R: Quads, size: int, a: int) -> Packs:
    """Return a view of row a, in which entry (a, b) is pack 4 b."""
    return packs(R + a // 4 * (size + 1)) + a % 4


@subroutine
def _add_to_triangle(R: Quads, size: int, batch: Quads) -> None:
    """Update the QR triangle R with `_BATCH` more rows, which are stored as three quads to a column."""
    for a in range(size):
        # The reflection that moves column a of the batch into R[a, a]. Its vector is (head, v0, v1, v2).
        row = _row_of(R, size, a)
        v0, v1, v2 = batch[3 * a], batch[3 * a + 1], batch[3 * a + 2]
        squared_norm = add_products(row[4 * a] * row[4 * a], v0 * v0 + v1 * v1 + v2 * v2, 1.0)
        norm = if_less(row[4 * a], 0.0, -1.0, 1.0) * sqrt(squared_norm)
        head = row[4 * a] + norm
        tau = if_less(squared_norm, NEGLIGIBLE_SQUARE, 0.0, 1.0 / (norm * head))
        row[4 * a] = 0.0 - norm

        # Apply it to the later columns.
        for b in range(a + 1, size + 1):
            c0, c1, c2 = batch[3 * b], batch[3 * b + 1], batch[3 * b + 2]
            coefficient = tau * add_products(head * row[4 * b], v0 * c0 + v1 * c1 + v2 * c2, 1.0)
            row[4 * b] -= coefficient * head
            batch[3 * b] = c0 - coefficient * v0
            batch[3 * b + 1] = c1 - coefficient * v1
            batch[3 * b + 2] = c2 - coefficient * v2


@subroutine
def bidiagonalise(
    R: Quads,
    rows: int,
    size: int,
    reflections: Packs,
    diagonal: Packs,
    off_diagonal: Packs,
    rhs: Packs,
    spare: Packs,
) -> None:
    """Reduce R to U B Q^T, from its last column backwards, and set rhs = U^T e. R is destroyed.

    off_diagonal[r] is B's entry (r, r - 1). Each step takes a reflection from the left, with vector u, that
    clears a column, and one from the right, with vector v, that clears a row. One pass over R applies both,
    and takes the products that the next step needs. `spare` holds `rows` + 2 `size` + 4 packs.
    """
    left_coefficients = spare  # the left reflection subtracts u times these from the columns
    products = spare + size  # of each column with the column that is cleared next
    u = spare + 2 * size

    for a in range(size):
        products[a] = 0.0
    for i in range((rows + 3) // 4):
        strip = R + i * (size + 1)
        next_column = strip[size - 1]
        quads(u)[i] = next_column
        for b in range(size):
            products[b] = add_products(products[b], strip[b], next_column)

    for r in range(size - 1, -1, -1):
        # From the left: clear column r above row `last`, and apply the same to that row's entry of e.
        last = rows - size + r
        last_row = _row_of(R, size, last)
        norm, tau = _make_reflection(u, last + 1, products[r])
        rhs_coefficient = pack(0.0)
        for i in range(last // 4 + 1):
            rhs_coefficient = add_products(rhs_coefficient, R[i * (size + 1) + size], quads(u)[i])
        rhs_coefficient *= tau
        diagonal[r] = 0.0 - norm
        rhs[r] = last_row[4 * size] - rhs_coefficient * u[last]
        if r == 0:
            break

        # From the right: clear row `last`, as the left reflection leaves it, before column r - 1.
        v = reflections + reflection_start(r)
        squared_norm = pack(0.0)
        for b in range(r):
            left_coefficients[b] = tau * (products[b] + norm * last_row[4 * b])
            entry = last_row[4 * b] - u[last] * left_coefficients[b]
            v[b] = entry
            squared_norm += entry * entry
            last_row[4 * b] = products[b] = 0.0
        norm, tau = _make_reflection(v, r, squared_norm)
        off_diagonal[r] = 0.0 - norm
        u[last] = 0.0
        v[r] = 0.0
        v[r + 1] = tau

        # Apply both to the rows above.
        overlap = pack(0.0)
        for b in range(r):
            overlap += left_coefficients[b] * v[b]
        strips = (last + 3) // 4
        for turn in range(strips):
            i = turn if r % 2 else strips - 1 - turn  # back and forth, to start with what the cache holds
            strip = R + i * (size + 1)
            u_rows = quads(u)[i]
            dot = zero_quad()
            for b in range(r):
                dot += strip[b] * v[b]
            right_coefficients = tau * (dot - u_rows * overlap)

            next_column = strip[r - 1] - u_rows * left_coefficients[r - 1] - right_coefficients * v[r - 1]
            quads(u)[i] = next_column
            for b in range(r):
                entries = strip[b] - u_rows * left_coefficients[b] - right_coefficients * v[b]
                strip[b] = entries
                products[b] = add_products(products[b], entries, next_column)
            strip[size] -= u_rows * rhs_coefficient

    off_diagonal[0] = off_diagonal[size] = diagonal[size] = rhs[size] = 0.0


@subroutine
def _make_reflection(v: Packs, length: int, squared_norm: Pack) -> tuple[Pack, Pack]:
    """Turn v into the vector of the reflection I - tau v v^T that maps it to -norm times its last axis.

    Return that signed norm, and tau.
    """
    norm = if_less(v[length - 1], 0.0, -1.0, 1.0) * sqrt(squared_norm)
    v[length - 1] += norm
    tau = if_less(squared_norm, NEGLIGIBLE_SQUARE, 0.0, 1.0 / (norm * v[length - 1]))
    return norm, tau


@subroutine
def solve_damped(diagonal: Packs, off_diagonal: Packs, size: int, rhs: Packs, spare: Packs) -> None:
    """Replace rhs by (I + B^T B)^-1 B^T rhs, using the Givens rotations that make [B; I] a triangle."""
    upper = spare  # the triangle's entries above the diagonal, over those on it
    pivot = diagonal[0]
    remainder = rhs[0]
    for a in range(size):
        # The first rotation takes in row a of I.
        damped = sqrt(1.0 + pivot * pivot)
        remainder *= pivot / damped

        # The second clears B's entry (a + 1, a).
        inverse = 1.0 / sqrt(damped * damped + off_diagonal[a + 1] * off_diagonal[a + 1])
        cosine = damped * inverse
        sine = off_diagonal[a + 1] * inverse
        upper_entry = sine * diagonal[a + 1] * inverse
        rotated_rhs = (cosine * remainder + sine * rhs[a + 1]) * inverse
        upper[a] = upper_entry
        rhs[a] = rotated_rhs
        pivot = cosine * diagonal[a + 1]
        remainder = cosine * rhs[a + 1] - sine * remainder

    for a in range(size - 2, -1, -1):
        rhs[a] -= upper[a] * rhs[a + 1]


@subroutine
def factorise_from_bidiagonal(
    diagonal: Packs, off_diagonal: Packs, size: int, poles: np.ndarray, octave: int, factors: Quads
) -> None:
    """Fill `factors` as `tridiagonal.factorise` does, for T = B^T B.

    This is the differential stationary qd transform, which subtracts nothing.
    """
    table = flat(poles)
    at = (4 * octave + SHIFT) * POLES
    while table[at + 1] + table[at] > 0.0:  # until the empty block of shifts
        shift = 1.0 + quad_from(table, at)
        ratio = quad(1.0, 1.0, 1.0, 1.0)
        for a in range(size):
            partial_pivot = shift + diagonal[a] * diagonal[a] * ratio
            inverse_pivot = 1.0 / (partial_pivot + off_diagonal[a + 1] * off_diagonal[a + 1])
            factors[2 * a] = inverse_pivot
            factors[2 * a + 1] = diagonal[a + 1] * off_diagonal[a + 1] * inverse_pivot
            ratio = partial_pivot * inverse_pivot
        factors = factors + 2 * size
        at += 4
