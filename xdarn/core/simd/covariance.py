"""The covariance taper o S S^T, a few rows at a time: times a vector, or between H and H^T."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from xdarn.core.simd.lanes import LANES, compiled, flat, packs, plain, scratch
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.operations import lane_sum, pack, take
from xdarn.core.simd.rows import tapered_dots
from xdarn.core.simd.search import Search, Work, columns_of, find_candidates, weigh

# Entries of (taper o S S^T) H^T held at a time.
_ENTRIES = 2**21


def share_of_product(layout: LaneLayout, S: np.ndarray, v: np.ndarray, part: int, parts: int) -> np.ndarray:
    """The terms of (taper o S S^T) v from the pairs whose later point lies in one run of the groups."""
    if not layout.symmetric:
        raise ValueError("a covariance needs one radius, and the same points as columns and sources")
    first, stop = (layout.groups * i // parts for i in (part, part + 1))
    total = np.zeros(len(v))
    _add_pairs(layout.search, layout.work(), plain(S), plain(v), first, stop, scratch(S.shape[1] + 1), total)
    return total


@compiled
def _add_pairs(
    search: Search,
    work: Work,
    S: np.ndarray,
    v: np.ndarray,
    first: int,
    last: int,
    room: np.ndarray,
    total: np.ndarray,
) -> None:
    """Each covariance is worked out once, and serves both of its points."""
    width = S.shape[1]
    for group in range(first, last):
        count, points = find_candidates(search, group, work), columns_of(search, group)
        filled = min(LANES, search.columns.size - group * LANES)
        for q in range(width):
            packs(room)[q] = take(flat(S), points, width, q)
        for lane in range(LANES):
            flat(room)[width * LANES + lane] = flat(v)[points[lane]] if lane < filled else 0.0
        here, sums, start = packs(room)[width], pack(0.0), np.int64(0)
        for own in range(2):
            stop = start
            while stop < count and flat(work.candidates)[stop] < (group + own) * LANES:
                stop += 1
            k = weigh(search, group, start, stop, work)
            tapered_dots(S, work, k, packs(room), packs(work.taper))
            for j in range(k):
                point, covariance = flat(work.sources)[j], packs(work.taper)[j]
                sums += covariance * flat(v)[point]
                if not own:
                    flat(total)[point] += lane_sum(covariance * here)
            start = stop
        packs(room)[width] = sums
        for lane in range(filled):
            flat(total)[points[lane]] += flat(room)[width * LANES + lane]


def observed(layout: LaneLayout, S: np.ndarray, H: sparse.csr_array) -> sparse.csr_array:
    """The sparse product, for points that are both the columns and the sources."""
    count, readers = H.shape[0], sparse.csr_array(H.T, dtype=float)
    rows, parts = [np.empty(0, dtype=np.int32)], [sparse.csr_array((0, count))]
    for points, product in _row_batches(layout, plain(S), readers):
        # Only the observations that read these points get a row, so the work does not grow with p.
        weights = readers[points]
        touched, local = np.unique(weights.indices, return_inverse=True)
        arrays = weights.data, local.astype(np.int32), weights.indptr.astype(np.int32)
        rows.append(touched.astype(np.int32))
        parts.append(sparse.csc_array(arrays, (len(touched), len(points))).tocsr() @ product)
    A = _add_rows(np.concatenate(rows), parts, count)
    return A + A.T if layout.symmetric else A


def _add_rows(rows: np.ndarray, parts: list[sparse.csr_array], count: int) -> sparse.csr_array:
    """The matrix of `count` rows in which row i of the stacked parts is added to row rows[i]."""
    stacked = sparse.vstack(parts, format="csr")
    parts.clear()
    starts = np.arange(len(rows) + 1, dtype=np.int32)
    return sparse.csc_array((np.ones(len(rows)), rows, starts), (count, len(rows))).tocsr() @ stacked


def _row_batches(
    layout: LaneLayout, S: np.ndarray, readers: sparse.csr_array
) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    """Some points, and their rows of C H^T, until all are done.

    C is taper o S S^T or, if that is symmetric, a block triangle of it such that C + C^T is the whole.
    """
    tree, count, work = layout.search.columns, readers.shape[1], layout.work()
    operator = readers.indptr.astype(np.int64), readers.indices.astype(np.int64), plain(readers.data)
    capacity = _ENTRIES + LANES * count
    data, indices = np.empty(capacity), np.empty(capacity, dtype=np.int32)
    indptr = np.zeros(len(tree.order) + 1, dtype=np.int32)
    slots, room = np.full((2, count), -1, dtype=np.int64), scratch(S.shape[1] + count)
    first = 0
    while first < layout.groups:
        output = data, indices, indptr
        stop = _fill_rows(layout.search, work, S, operator, layout.symmetric, first, slots, room, output)
        points = tree.order[first * LANES : min(stop * LANES, tree.size)]
        end = indptr[len(points)]
        yield (
            points,
            sparse.csr_array((data[:end], indices[:end], indptr[: len(points) + 1]), (len(points), count)),
        )
        first = stop


@compiled
def _fill_rows(
    search: Search,
    work: Work,
    S: np.ndarray,
    readers: tuple[np.ndarray, np.ndarray, np.ndarray],
    triangle: bool,
    first: int,
    slots: np.ndarray,
    room: np.ndarray,
    output: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Write CSR rows for the groups from `first` until `output` is nearly full; return the next group.

    slots[0] maps an observation to its place among a group's sums, or to -1, and slots[1] maps back.
    """
    starts, observation, weight = flat(readers[0]), flat(readers[1]), flat(readers[2])
    data, indices, indptr = flat(output[0]), flat(output[1]), flat(output[2])
    slot, back, sums = flat(slots), slots.shape[1], packs(room) + S.shape[1]
    group, filled = first, 0
    while group < len(search.columns.order) // LANES and filled < _ENTRIES:
        count = find_candidates(search, group, work)
        for q in range(S.shape[1]):
            packs(room)[q] = take(flat(S), columns_of(search, group), S.shape[1], q)
        used, start = 0, np.int64(0)
        # In a triangle, earlier groups count in full and the group's own points by half.
        for own in range(2 if triangle else 1):
            stop = start if triangle else count
            while stop < count and flat(work.candidates)[stop] < (group + own) * LANES:
                stop += 1
            k = weigh(search, group, start, stop, work)
            tapered_dots(S, work, k, packs(room), packs(work.taper))
            for j in range(k):
                point, covariance = flat(work.sources)[j], packs(work.taper)[j] * (0.5 if own else 1.0)
                for entry in range(starts[point], starts[point + 1]):
                    row = observation[entry]
                    if slot[row] < 0:
                        slot[row], slot[back + used], sums[used] = used, row, 0.0
                        used += 1
                    sums[slot[row]] += covariance * weight[entry]
            start = stop
        for lane in range(LANES):
            for i in range(used):
                data[filled], indices[filled] = flat(sums + i)[lane], np.int32(slot[back + i])
                filled += data[filled] != 0.0
            indptr[(group - first) * LANES + lane + 1] = np.int32(filled)
        for i in range(used):
            slot[slot[back + i]] = -1
        group += 1
    return group
