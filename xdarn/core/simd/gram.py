"""Forming the LETKF's matrix for a group of columns: Z^T Z in ensemble space, or Z Z^T in observation space.

For each column of the state, over the k *sources* (observations) near it, and with n members,

    Z = sqrt(taper) Y    (k, n)
    e = sqrt(taper) d    (k,)

A *group* of `LANES` columns is done at once. A *pack* holds one number for each of them, and a *quad* is four
packs. The matrix is stored in *strips* of four rows, as `tridiagonal` describes. The sources and their tapers
are those that the search has left in `work`.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import LANES, Packs, Quads, flat, flat_at, packs, packs_at, quads, subroutine
from xdarn.core.simd.operations import gather, gather_quad, lane_sum, pack, quad, sqrt, zero_quad
from xdarn.core.simd.search import SearchWork
from xdarn.core.simd.tridiagonal import strip_start

# Rows of Z that are added to the matrix at a time. Four columns of them stay in the first-level cache.
_BATCH = 64


def gram_scratch_size(members: int) -> int:
    """Return the number of packs of scratch that `ensemble_space_matrix` needs."""
    return (members + 3) * _BATCH + _BATCH + 16


@subroutine
def take_roots(work: SearchWork, k: int) -> None:
    """Replace the tapers in `work` by their square roots."""
    for j in range(k):
        packs(work.taper)[j] = sqrt(packs(work.taper)[j])


@subroutine
def weight_innovations(work: SearchWork, k: int, d: np.ndarray, weighted: Packs) -> None:
    """Set `weighted` to the sources' innovations times `work.taper`, which holds tapers or their roots."""
    for j in range(k):
        weighted[j] = packs(work.taper)[j] * flat(d)[flat(work.sources)[j]]


@subroutine
def list_sources_by_lane(work: SearchWork, k: int) -> int:
    """Give each lane a list of just the sources that reach it, and return the length of the longest.

    `work.lane_sources` gets the lists side by side, and `work.taper` the roots of their tapers. Shorter lists
    are filled up with tapers of zero. This saves work, since a group has a fifth more sources than one of its
    columns on a fine grid, and twice as many on a coarse one.
    """
    sources = flat(work.sources)
    lane_sources = flat(work.lane_sources)
    taper = flat(work.taper)
    for j in range(k * LANES):
        lane_sources[j] = sources[0]  # any valid index serves as filling

    longest = 0
    for lane in range(LANES):
        end = lane
        for j in range(k):
            weight = taper[j * LANES + lane]
            taper[j * LANES + lane] = 0.0
            # Writing every source, and keeping it only if it has weight, avoids a branch.
            lane_sources[end] = sources[j]
            taper[end] = weight
            end += LANES * int(weight != 0.0)
        longest = max(longest, end // LANES)

    take_roots(work, longest)
    return longest


@subroutine
def ensemble_space_matrix(
    work: SearchWork, k: int, Y: np.ndarray, d: np.ndarray, members: int, G: Quads, rhs: Packs, spare: Quads
) -> None:
    """Set G = Z^T Z, (n, n), and rhs = Z^T e, (n,). The sources and tapers in `work` are destroyed."""
    strips = (members + 3) // 4
    rows = list_sources_by_lane(work, k)
    root_taper = packs(work.taper)

    # Scratch: one 4-by-4 block of G, then a batch of e, then a batch of Z with four members to a quad.
    new_block = spare
    e = packs(spare + 4)
    Z = spare + (4 + _BATCH // 4)

    for a in range(strip_start(strips)):
        G[a] = 0.0
    for i in range(strips):
        quads(rhs)[i] = 0.0

    for start in range(0, rows, _BATCH):
        length = min(_BATCH, rows - start)
        for j in range(length):
            sources = flat_at(work.lane_sources, (start + j) * LANES)
            e[j] = root_taper[start + j] * gather(flat(d), sources, 1, 0)
            for lane in range(LANES):
                sources[lane] *= Y.shape[1]  # from here on, the offset of the source's row of Y

        for i in range(strips):
            # Read members 4i to 4i + 3 of Z. The same loop sums their part of rhs and their block on G's
            # diagonal. That block is symmetric, so ten products serve; sum_ab is its entry (a, b).
            Z_strip = Z + i * _BATCH
            rhs_strip = quads(rhs)[i]
            sums_00_10_20_30 = sums_22_11_21_31 = zero_quad()
            sum_32 = sum_33 = pack(0.0)
            for j in range(length):
                offsets = flat_at(work.lane_sources, (start + j) * LANES)
                row = root_taper[start + j] * gather_quad(flat(Y), offsets, 1, 4 * i)
                Z_strip[j] = row
                z = packs(Z_strip + j)
                rhs_strip += row * e[j]
                sums_00_10_20_30 += row * z[0]
                sums_22_11_21_31 += quad(z[2], z[1], z[2], z[3]) * quad(z[2], z[1], z[1], z[1])
                sum_32 += z[3] * z[2]
                sum_33 += z[3] * z[3]
            quads(rhs)[i] = rhs_strip

            # Unfold the ten sums into the block's four columns, and add it to G.
            new_block[0] = sums_00_10_20_30
            new_block[1] = sums_22_11_21_31
            entries = packs(new_block)
            new_block[2] = quad(entries[2], entries[6], entries[4], sum_32)
            new_block[3] = quad(entries[3], entries[7], sum_32, sum_33)
            entries[4] = entries[1]
            block = G + (strip_start(i) + 4 * i)
            for b in range(4):
                block[b] += new_block[b]

            # The blocks to the left of the diagonal. Each stays in registers while the batch is added to it.
            for b in range(i):
                block = G + (strip_start(i) + 4 * b)
                g0, g1, g2, g3 = block[0], block[1], block[2], block[3]
                for j in range(length):
                    row = Z_strip[j]
                    z = packs(Z + (b * _BATCH + j))
                    g0 += row * z[0]
                    g1 += row * z[1]
                    g2 += row * z[2]
                    g3 += row * z[3]
                block[0], block[1], block[2], block[3] = g0, g1, g2, g3


@subroutine
def observation_space_matrix(
    work: SearchWork, k: int, Y: np.ndarray, d: np.ndarray, G: Quads, rhs: Packs
) -> None:
    """Set G = Z Z^T, (k, k), and rhs = e, (k,). The tapers in `work` are replaced by their square roots."""
    take_roots(work, k)
    weight_innovations(work, k, d, rhs)

    root_taper = packs(work.taper)
    for a in range(k, k + 3):
        root_taper[a] = 0.0  # makes the last strip's spare rows zero

    for i in range((k + 3) // 4):
        for b in range(4 * i + 4):
            p0, p1, p2, p3 = row_products(work, k, Y, 4 * i, b)
            G[strip_start(i) + b] = quads(root_taper)[i] * root_taper[b] * quad(p0, p1, p2, p3)


@subroutine
def row_products(
    work: SearchWork, k: int, Y: np.ndarray, a: int, b: int
) -> tuple[float, float, float, float]:
    """Return the entries (a, b) to (a + 3, b) of Y Y^T, over the group's sources.

    They are the same for every column of the group, so here the lanes run along the members instead. The last
    source stands in for any beyond it.
    """
    width = Y.shape[1]
    sources = flat(work.sources)
    y0 = packs_at(Y, sources[a] * width)
    y1 = packs_at(Y, sources[min(a + 1, k - 1)] * width)
    y2 = packs_at(Y, sources[min(a + 2, k - 1)] * width)
    y3 = packs_at(Y, sources[min(a + 3, k - 1)] * width)
    other = packs_at(Y, sources[min(b, k - 1)] * width)

    p0 = p1 = p2 = p3 = pack(0.0)
    for i in range(width // LANES):
        p0 += y0[i] * other[i]
        p1 += y1[i] * other[i]
        p2 += y2[i] * other[i]
        p3 += y3[i] * other[i]
    return lane_sum(p0), lane_sum(p1), lane_sum(p2), lane_sum(p3)
