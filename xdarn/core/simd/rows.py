"""Products with the rows of a matrix that belong to the sources near a group of columns.

The matrix, such as Y, has a row for each *source* (usually an observation), and is the same in all lanes. It
multiplies *packs*, which hold one number for each of the group's `LANES` columns; a *quad* is four packs.
The group's k sources and their tapers are those that the search has left in `work`.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import Packs, Quads, as_float64, flat, packs, quads, subroutine
from xdarn.core.simd.operations import quad, quad_from, zero_quad
from xdarn.core.simd.search import SearchWork


def padded(F: np.ndarray, multiple: int) -> np.ndarray:
    """Return F as float64 in C order, with zeros added to make its width a multiple of `multiple`."""
    rows, width = F.shape
    missing = -width % multiple
    if not missing:
        return as_float64(F)
    wide = np.zeros((rows, width + missing))
    wide[:, :width] = F
    return wide


def padded_for_sums(F: np.ndarray) -> np.ndarray:
    """Return F as `sum_rows` needs it: float64 in C order, and at least eight wide."""
    return as_float64(F) if F.shape[1] >= 8 else padded(F, 8)


@subroutine
def sum_rows(F: np.ndarray, work: SearchWork, k: int, weights: Packs, sums: Packs) -> None:
    """Set sums[q] = sum_j weights[j] F[source j, q], eight q at a time."""
    width = F.shape[1]
    f = flat(F)
    sources = flat(work.sources)
    for block in range((width + 7) // 8):
        first = min(8 * block, width - 8)  # the last block may overlap the one before
        low = high = zero_quad()
        for j in range(k):
            at = sources[j] * width + first
            low += weights[j] * quad_from(f, at)
            high += weights[j] * quad_from(f, at + 4)
        quads(sums + first)[0] = low
        quads(sums + first)[1] = high


@subroutine
def tapered_dots(F: np.ndarray, work: SearchWork, k: int, x: Packs, dots: Packs) -> None:
    """Set dots[j] = taper[j] sum_q F[source j, q] x[q], four j at a time.

    Up to three packs after the last of `dots` are overwritten.
    """
    width = F.shape[1]
    f = flat(F)
    sources = flat(work.sources)
    for j in range(0, k, 4):
        # Where the four sources' rows start. The last source stands in for any beyond it.
        a = sources[j] * width
        b = sources[min(j + 1, k - 1)] * width
        c = sources[min(j + 2, k - 1)] * width
        d = sources[min(j + 3, k - 1)] * width

        # With two running sums, one addition need not wait for the one before.
        even = odd = zero_quad()
        for pair in range(width // 2):
            q = 2 * pair
            even += x[q] * quad(f[a + q], f[b + q], f[c + q], f[d + q])
            odd += x[q + 1] * quad(f[a + q + 1], f[b + q + 1], f[c + q + 1], f[d + q + 1])
        if width % 2:
            q = width - 1
            even += x[q] * quad(f[a + q], f[b + q], f[c + q], f[d + q])

        quads(dots + j)[0] = quads(packs(work.taper) + j)[0] * (even + odd)


@subroutine
def to_observation_space(Y: np.ndarray, work: SearchWork, k: int, members: int, x: Quads, z: Quads) -> None:
    """Set z = Z x for four vectors of anomalies x, with Z = sqrt(taper) Y. `work.taper` holds the roots."""
    y = flat(Y)
    for j in range(k):
        row = flat(work.sources)[j] * Y.shape[1]
        total = zero_quad()
        for a in range(members):
            total += x[a] * y[row + a]
        z[j] = total * packs(work.taper)[j]


@subroutine
def subtract_from_members(Y: np.ndarray, work: SearchWork, k: int, members: int, z: Quads, x: Quads) -> None:
    """Subtract Z^T z from four vectors of anomalies x, with Z as in `to_observation_space`."""
    y = flat(Y)
    for j in range(k):
        row = flat(work.sources)[j] * Y.shape[1]
        weighted = z[j] * packs(work.taper)[j]
        for a in range(members):
            x[a] -= weighted * y[row + a]
