"""Kernels for the localised covariance C = taper o S S^T: the product C v, and the matrix H C H^T.

S has a row for each point, and "o" is the elementwise product. C is never stored. Its rows are computed for a
*group* of `LANES` neighbouring points at a time; a *pack* holds one number for each of them. The same points
are both the columns and the sources of the layout.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xdarn.core.simd.lanes import LANES, as_float64, flat, kernel, packs, scratch
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.operations import gather, lane_sum, pack
from xdarn.core.simd.rows import tapered_dots
from xdarn.core.simd.search import Search, SearchWork, columns_of, compute_tapers, find_candidates

# The number of entries of C H^T that are held at a time.
_ENTRIES_PER_BATCH = 2**21


class _CsrArrays(NamedTuple):
    """The three arrays of a CSR matrix, in a form that a kernel can take."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray


class _RowSums(NamedTuple):
    """The sums that make up a group's rows of C H^T. Each observation that it meets is given a slot."""

    #: For each observation, its slot, or -1.
    slot_of: np.ndarray
    #: For each slot, its observation.
    observation_in: np.ndarray
    #: For each slot, a pack of sums.
    sums: np.ndarray


def partial_product(layout: LaneLayout, S: np.ndarray, v: np.ndarray, part: int, parts: int) -> np.ndarray:
    """Return one of `parts` vectors that add up to C v.

    It has the terms of the pairs of points whose later point lies in one run of the groups.
    """
    if not layout.symmetric:
        raise ValueError("a covariance needs one radius, and the same points as columns and sources")
    first_group = layout.groups * part // parts
    stop_group = layout.groups * (part + 1) // parts
    S = as_float64(S)
    v = as_float64(v)

    total = np.zeros(len(v))
    memory = scratch(S.shape[1] + 1)
    _add_pairs(layout.search, layout.new_work(), S, v, first_group, stop_group, memory, total)
    return total


@kernel
def _add_pairs(
    search: Search,
    work: SearchWork,
    S: np.ndarray,
    v: np.ndarray,
    first_group: int,
    stop_group: int,
    memory: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add terms of C v to `total`. Each covariance is computed once, and serves both of its points."""
    width = S.shape[1]
    group_S = packs(memory)
    lanes = flat(group_S + width)  # one pack, seen as single numbers
    covariances = packs(work.taper)  # they overwrite the tapers

    for group in range(first_group, stop_group):
        candidates = find_candidates(search, group, work)
        points = columns_of(search, group)
        real_lanes = min(LANES, search.columns.size - group * LANES)
        for q in range(width):
            group_S[q] = gather(flat(S), points, width, q)
        for lane in range(LANES):
            lanes[lane] = flat(v)[points[lane]] if lane < real_lanes else 0.0
        group_v = packs(lanes)[0]

        # The candidates are in tree order. Take those of earlier groups, and then those of this group.
        sums = pack(0.0)
        start = np.int64(0)
        for stop_position in (group * LANES, (group + 1) * LANES):
            stop = start
            while stop < candidates and flat(work.candidates)[stop] < stop_position:
                stop += 1
            k = compute_tapers(search, group, start, stop, work)
            tapered_dots(S, work, k, group_S, covariances)

            in_earlier_group = stop_position == group * LANES
            for j in range(k):
                point = flat(work.sources)[j]
                covariance = covariances[j]
                sums += covariance * flat(v)[point]
                if in_earlier_group:  # a pair within the group is met from both its ends anyway
                    flat(total)[point] += lane_sum(covariance * group_v)
            start = stop

        packs(lanes)[0] = sums
        for lane in range(real_lanes):
            flat(total)[points[lane]] += lanes[lane]


def sparse_observed_covariance(layout: LaneLayout, S: np.ndarray, H: sparse.csr_array) -> sparse.csr_array:
    """Return H C H^T, as the sum over batches of points of H[:, points] (C H^T)[points]."""
    observations = H.shape[0]
    H_transposed = sparse.csr_array(H.T, dtype=float)

    rows = [np.empty(0, dtype=np.int32)]
    parts = [sparse.csr_array((0, observations))]
    for points, product in _row_batches(layout, as_float64(S), H_transposed):
        # Only the observations that read these points get a row, so a batch's work does not grow with H.
        weights = H_transposed[points]
        readers, reader_numbers = np.unique(weights.indices, return_inverse=True)
        arrays = weights.data, reader_numbers.astype(np.int32), weights.indptr.astype(np.int32)
        H_part = sparse.csc_array(arrays, (len(readers), len(points))).tocsr()
        rows.append(readers.astype(np.int32))
        parts.append(H_part @ product)

    A = _add_rows(np.concatenate(rows), parts, observations)
    return A + A.T if layout.symmetric else A


def _add_rows(rows: np.ndarray, parts: list[sparse.csr_array], count: int) -> sparse.csr_array:
    """Return the matrix of `count` rows in which row i of the stacked parts is added to row rows[i].

    `parts` is emptied, to free its memory.
    """
    stacked = sparse.vstack(parts, format="csr")
    parts.clear()
    starts = np.arange(len(rows) + 1, dtype=np.int32)
    summation = sparse.csc_array((np.ones(len(rows)), rows, starts), (count, len(rows))).tocsr()
    return summation @ stacked


def _row_batches(
    layout: LaneLayout, S: np.ndarray, H_transposed: sparse.csr_array
) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    """Yield batches of points with their rows of C H^T. Each batch overwrites the one before.

    If C is symmetric, a block triangle B stands in for it, such that C = B + B^T.
    """
    tree = layout.search.columns
    observations = H_transposed.shape[1]
    work = layout.new_work()
    operator = _CsrArrays(
        data=as_float64(H_transposed.data),
        indices=H_transposed.indices.astype(np.int64),
        indptr=H_transposed.indptr.astype(np.int64),
    )
    capacity = _ENTRIES_PER_BATCH + LANES * observations  # the last group may overshoot by its whole rows
    batch = _CsrArrays(
        data=np.empty(capacity),
        indices=np.empty(capacity, dtype=np.int32),
        indptr=np.zeros(len(tree.order) + 1, dtype=np.int32),
    )
    row_sums = _RowSums(
        slot_of=np.full(observations, -1, dtype=np.int64),
        observation_in=np.empty(observations, dtype=np.int64),
        sums=scratch(observations),
    )
    memory = scratch(S.shape[1])

    first = 0
    while first < layout.groups:
        stop = _fill_rows(layout.search, work, S, operator, layout.symmetric, first, row_sums, memory, batch)
        points = tree.order[first * LANES : min(stop * LANES, tree.size)]
        entries = batch.indptr[len(points)]
        arrays = batch.data[:entries], batch.indices[:entries], batch.indptr[: len(points) + 1]
        yield points, sparse.csr_array(arrays, (len(points), observations))
        first = stop


@kernel
def _fill_rows(
    search: Search,
    work: SearchWork,
    S: np.ndarray,
    H_transposed: _CsrArrays,
    triangle: bool,
    first_group: int,
    row_sums: _RowSums,
    memory: np.ndarray,
    batch: _CsrArrays,
) -> int:
    """Write rows of C H^T to `batch`, from `first_group` until it is nearly full. Return the next group."""
    width = S.shape[1]
    group_S = packs(memory)
    covariances = packs(work.taper)  # they overwrite the tapers
    row_starts = flat(H_transposed.indptr)
    slot_of = flat(row_sums.slot_of)
    observation_in = flat(row_sums.observation_in)
    sums = packs(row_sums.sums)

    group = first_group
    entries = 0
    while group < len(search.columns.order) // LANES and entries < _ENTRIES_PER_BATCH:
        candidates = find_candidates(search, group, work)
        for q in range(width):
            group_S[q] = gather(flat(S), columns_of(search, group), width, q)

        # A triangle takes two passes: earlier groups count in full, and then this group's points by half.
        # Otherwise one pass takes all the candidates.
        slots = 0
        start = np.int64(0)
        for pass_number in range(2 if triangle else 1):
            share = 1.0 if pass_number == 0 else 0.5
            stop = start if triangle else candidates
            while stop < candidates and flat(work.candidates)[stop] < (group + pass_number) * LANES:
                stop += 1
            k = compute_tapers(search, group, start, stop, work)
            tapered_dots(S, work, k, group_S, covariances)

            for j in range(k):
                point = flat(work.sources)[j]
                covariance = covariances[j] * share
                for entry in range(row_starts[point], row_starts[point + 1]):
                    observation = flat(H_transposed.indices)[entry]
                    if slot_of[observation] < 0:
                        slot_of[observation] = slots
                        observation_in[slots] = observation
                        sums[slots] = 0.0
                        slots += 1
                    sums[slot_of[observation]] += covariance * flat(H_transposed.data)[entry]
            start = stop

        # Each lane's sums that are not zero make one row.
        for lane in range(LANES):
            for slot in range(slots):
                value = flat(sums + slot)[lane]
                flat(batch.data)[entries] = value
                flat(batch.indices)[entries] = np.int32(observation_in[slot])
                if value != 0.0:
                    entries += 1
            flat(batch.indptr)[(group - first_group) * LANES + lane + 1] = np.int32(entries)

        for slot in range(slots):
            slot_of[observation_in[slot]] = -1
        group += 1
    return group
