"""A group's matrix Z^T Z or Z Z^T, with Z = sqrt(taper) Y, stored as `tridiagonal` describes."""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import LANES, Packs, Quads, flat, flat_at, inner, packs, packs_at, quads
from xdarn.core.simd.operations import lane_sum, pack, quad, sqrt, take, take_four
from xdarn.core.simd.search import Work

# Rows of Z added to the matrix at a time: four columns of them stay in the first-level cache.
BATCH = 64


def gram_room(members: int) -> int:
    """The packs that `ensemble_matrix` needs."""
    return (members + 3) * BATCH + BATCH + 16


@inner
def separate(work: Work, k: int) -> int:
    """Give each lane a list of just the sources that reach it, and return the length of the longest.

    `work.own` gets the lists side by side, and `work.taper` the roots of their tapers, with zeros to fill.
    A group has a fifth more sources than its columns on a fine grid, and twice as many on a coarse one.
    """
    index, own, taper, longest = flat(work.sources), flat(work.own), flat(work.taper), 0
    for j in range(k * LANES):
        own[j] = index[0]
    for lane in range(LANES):
        at = lane
        for j in range(k):
            weight, taper[j * LANES + lane] = taper[j * LANES + lane], 0.0
            own[at], taper[at] = index[j], weight
            at += LANES * (weight != 0.0)
        longest = max(longest, at // LANES)
    take_roots(work, longest)
    return longest


@inner
def ensemble_matrix(
    work: Work, k: int, Y: np.ndarray, d: np.ndarray, members: int, G: Quads, gains: Packs, room: Quads
) -> None:
    """G = Z^T Z and gain = Z^T e, four rows by four columns at a time. `work` is used up."""
    strips, root, zero = (members + 3) // 4, packs(work.taper), quad(0.0, 0.0, 0.0, 0.0)
    new, e, Z, rows = room, packs(room + 4), room + (4 + BATCH // 4), separate(work, k)
    for a in range(2 * strips * (strips + 1)):
        G[a] = 0.0
    for i in range(strips):
        quads(gains)[i] = 0.0
    for start in range(0, rows, BATCH):
        length = min(BATCH, rows - start)
        for j in range(length):
            own = flat_at(work.own, (start + j) * LANES)
            e[j] = root[start + j] * take(flat(d), own, 1, 0)
            for lane in range(LANES):
                own[lane] *= Y.shape[1]
        for i in range(strips):
            # The block on the diagonal is symmetric, so ten of its products serve.
            block, gain, strip = G + (2 * i * (i + 1) + 4 * i), quads(gains)[i], Z + i * BATCH
            first = second = zero
            third = fourth = pack(0.0)
            for j in range(length):
                own, z = flat_at(work.own, (start + j) * LANES), packs(strip + j)
                strip[j] = row = root[start + j] * take_four(flat(Y), own, 1, 4 * i)
                gain += row * e[j]
                first += row * z[0]
                second += quad(z[2], z[1], z[2], z[3]) * quad(z[2], z[1], z[1], z[1])
                third += z[3] * z[2]
                fourth += z[3] * z[3]
            new[0], new[1], sums, quads(gains)[i] = first, second, packs(new), gain
            new[2], new[3] = quad(sums[2], sums[6], sums[4], third), quad(sums[3], sums[7], third, fourth)
            sums[4] = sums[1]
            for b in range(4):
                block[b] += new[b]
            for b in range(i):
                block = G + (2 * i * (i + 1) + 4 * b)
                g0, g1, g2, g3 = block[0], block[1], block[2], block[3]
                for j in range(length):
                    row, z = strip[j], packs(Z + (b * BATCH + j))
                    g0, g1, g2, g3 = g0 + row * z[0], g1 + row * z[1], g2 + row * z[2], g3 + row * z[3]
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
