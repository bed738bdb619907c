"""A group's matrix Z^T Z or Z Z^T, with Z = sqrt(taper) Y, stored as `tridiagonal` describes."""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import LANES, Packs, Quads, flat, inner, packs, packs_at, quads
from xdarn.core.simd.operations import lane_sum, pack, quad, sqrt
from xdarn.core.simd.search import Work

# Observations added to the matrix at a time: their weighted rows stay in the first-level cache.
BATCH = 64


@inner
def ensemble_matrix(
    work: Work, k: int, Y: np.ndarray, d: np.ndarray, members: int, G: Quads, gains: Packs, room: Quads
) -> None:
    """G = Z^T Z and gain = Z^T e, four rows by four columns at a time. `room` holds BATCH + 4 quads."""
    strips, width, y, weighted = (members + 3) // 4, Y.shape[1], flat(Y), room
    index, taper, zero = flat(work.sources), packs(work.taper), quad(0.0, 0.0, 0.0, 0.0)
    for batch in range((k + BATCH - 1) // BATCH):
        start = batch * BATCH
        length = min(BATCH, k - start)
        for i in range(strips):
            # The block on the diagonal is symmetric, so ten of its products serve.
            block, gain = G + (2 * i * (i + 1) + 4 * i), zero
            first = second = zero
            third = fourth = pack(0.0)
            for j in range(length):
                at, w = index[start + j] * width + 4 * i, taper[start + j]
                r1, r2, r3 = w * y[at + 1], w * y[at + 2], w * y[at + 3]
                weighted[j] = row = quad(w * y[at], r1, r2, r3)
                gain += row * flat(d)[index[start + j]]
                first += row * y[at]
                second += quad(r2, r1, r2, r3) * quad(y[at + 2], y[at + 1], y[at + 1], y[at + 1])
                third += r3 * y[at + 2]
                fourth += r3 * y[at + 3]
            new, sums = weighted + BATCH, packs(weighted + BATCH)
            new[0], new[1] = first, second
            new[2], new[3] = quad(sums[2], sums[6], sums[4], third), quad(sums[3], sums[7], third, fourth)
            sums[4] = sums[1]
            for b in range(4):
                block[b] = block[b] + new[b] if batch else new[b]
            quads(gains)[i] = quads(gains)[i] + gain if batch else gain
            for b in range(i):
                block = G + (2 * i * (i + 1) + 4 * b)
                g0, g1, g2, g3 = (
                    (block[0], block[1], block[2], block[3]) if batch else (zero, zero, zero, zero)
                )
                for j in range(length):
                    row, at = weighted[j], index[start + j] * width + 4 * b
                    g0 += row * y[at]
                    g1 += row * y[at + 1]
                    g2 += row * y[at + 2]
                    g3 += row * y[at + 3]
                block[0], block[1], block[2], block[3] = g0, g1, g2, g3


@inner
def take_roots(work: Work, k: int) -> None:
    """Replace the tapers in `work` by their square roots."""
    for j in range(k):
        packs(work.taper)[j] = sqrt(packs(work.taper)[j])


@inner
def weigh_innovations(work: Work, k: int, d: np.ndarray, weighted: Packs) -> None:
    """The sources' innovations times the tapers, or roots, in `work`."""
    for j in range(k):
        weighted[j] = packs(work.taper)[j] * flat(d)[flat(work.sources)[j]]


@inner
def observation_matrix(work: Work, k: int, Y: np.ndarray, d: np.ndarray, G: Quads, gains: Packs) -> None:
    """G = Z Z^T and gain = e. The tapers in `work` are replaced by their square roots."""
    root = packs(work.taper)
    take_roots(work, k)
    weigh_innovations(work, k, d, gains)
    for a in range(k, k + 3):
        root[a] = 0.0
    for i in range((k + 3) // 4):
        for b in range(4 * i + 4):
            p0, p1, p2, p3 = row_products(work, k, Y, 4 * i, b)
            G[2 * i * (i + 1) + b] = quads(root)[i] * root[b] * quad(p0, p1, p2, p3)


@inner
def row_products(work: Work, k: int, Y: np.ndarray, a: int, b: int) -> tuple[float, float, float, float]:
    """Four sources' rows of Y, from a on, times source b's. The last source stands for any beyond it."""
    width, index = Y.shape[1], flat(work.sources)
    y0, y1 = packs_at(Y, index[a] * width), packs_at(Y, index[min(a + 1, k - 1)] * width)
    y2, y3 = packs_at(Y, index[min(a + 2, k - 1)] * width), packs_at(Y, index[min(a + 3, k - 1)] * width)
    other = packs_at(Y, index[min(b, k - 1)] * width)
    p0 = p1 = p2 = p3 = pack(0.0)
    for i in range(width // LANES):
        p0, p1, p2, p3 = (
            p0 + y0[i] * other[i],
            p1 + y1[i] * other[i],
            p2 + y2[i] * other[i],
            p3 + y3[i] * other[i],
        )
    return lane_sum(p0), lane_sum(p1), lane_sum(p2), lane_sum(p3)
