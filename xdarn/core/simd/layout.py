"""Columns and sources arranged for the kernels, and the kernels that need nothing but their tapers.

A *column* is a position of the state, a *source* is usually an observation, and the *taper* is the
localisation weight between the two. A *group* is `LANES` neighbouring columns, which are worked on together.
`LaneLayout` is the kernels' counterpart of `core.neighbours.Neighbours`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from xdarn.core.simd.lanes import LANES, flat, kernel, packs, scratch
from xdarn.core.simd.operations import EVERY_LANE, less_mask, maximum, scatter
from xdarn.core.simd.rows import padded_for_sums, sum_rows
from xdarn.core.simd.search import (
    SERIES_ANGLE,
    Search,
    SearchWork,
    columns_of,
    compute_tapers,
    find_candidates,
    find_sources,
)
from xdarn.core.simd.stacks import NO_STACKS, arrange_in_stacks
from xdarn.core.simd.tree import Points, build_tree, sort_points

# Distances are scaled by 2 / radius. The excess gives a point at exactly the radius a taper of exactly 0,
# despite round-off.
_JUST_OVER_TWO = 2.0 + 2e-15
# The search for the largest taper looks at this many candidates before it asks whether it can stop.
_CANDIDATES_PER_CHECK = 16


class LaneLayout:
    """The trees of columns and sources. Their memory is proportional to the points, whatever the radii."""

    def __init__(
        self,
        columns: Points,
        sources: Points,
        radius: float | np.ndarray,
        vertical_radius: float | np.ndarray,
    ) -> None:
        has_levels = columns.level is not None and sources.level is not None
        vertical = has_levels and bool(np.min(vertical_radius) != np.inf)
        level_scale = 0.0
        if vertical:
            level_scale = min(np.min(radius), 1e30) / np.min(vertical_radius)

        source_order = sort_points(sources, level_scale)
        stacked = None
        if vertical and sources is not columns:
            stacked = arrange_in_stacks(columns, sources, source_order, vertical_radius)

        self.stacks = NO_STACKS
        if stacked is not None:
            column_order, self.stacks = stacked
        elif sources is columns:
            column_order = source_order
        else:
            column_order = sort_points(columns, level_scale)

        column_tree = build_tree(columns, column_order, radius=0.0, vertical_radius=0.0)
        source_tree = build_tree(sources, source_order, radius, vertical_radius)
        scales = _JUST_OVER_TWO / radius, _JUST_OVER_TWO / vertical_radius
        self.search = Search(
            columns=column_tree,
            sources=source_tree,
            column_table=_coordinate_table(columns, column_tree.order),
            source_table=_coordinate_table(sources, source_tree.order, *scales),
            period=np.array(columns.period, dtype=float),
            sphere=float(columns.sphere),
            halvings=_count_halvings(radius, columns.sphere),
            vertical=vertical,
        )
        self.shape = len(columns), len(sources)
        #: Whether the matrix of tapers is symmetric.
        self.symmetric = (
            sources is columns and isinstance(radius, float) and isinstance(vertical_radius, float)
        )

    @property
    def groups(self) -> int:
        """The number of groups. Columns without finite coordinates are in none."""
        return len(self.search.columns.order) // LANES

    def new_work(self) -> SearchWork:
        """Return fresh buffers for one pass over the columns. Only the part that is used takes up memory."""
        capacity = len(self.search.sources.order) + LANES
        return SearchWork(
            listed=np.array([-1, 0], dtype=np.int64),  # no tile yet, and no candidates
            groups=np.empty(2 * max(self.groups, capacity // LANES), dtype=np.int64),
            candidates=np.empty(capacity, dtype=np.int64),
            sources=np.empty(capacity, dtype=np.int64),
            taper=scratch(capacity),
            lane_sources=np.empty(capacity * LANES, dtype=np.int64),
        )


def _coordinate_table(points: Points, order: np.ndarray, *extra_rows: float | np.ndarray) -> np.ndarray:
    """Return a row for each axis, one for the level, and the `extra_rows`, for the points at `order`."""
    level = np.nan if points.level is None else points.level
    rows = [*points.xyz.T, level, *extra_rows]
    table = np.empty((len(rows), len(order)))
    for target, row in zip(table, rows, strict=True):
        target[:] = row[order] if isinstance(row, np.ndarray) else row
    return table


def _count_halvings(radius: float | np.ndarray, sphere: float) -> int:
    """Return how often the largest half-angle in reach must be halved to fall below `SERIES_ANGLE`."""
    if not sphere:
        return 0
    angle = min(float(np.max(radius)) / (2 * sphere), math.pi / 2)
    return max(0, math.ceil(math.log2(angle / SERIES_ANGLE)))


def largest_tapers(layout: LaneLayout, enough: float = np.inf) -> np.ndarray:
    """Return the largest taper of each column, or any of its tapers that is above `enough`."""
    in_tree_order = np.zeros(layout.groups * LANES)
    _largest_tapers(layout.search, layout.new_work(), enough, in_tree_order)

    largest = np.zeros(layout.shape[0])
    largest[layout.search.columns.order] = in_tree_order
    return largest


@kernel
def _largest_tapers(search: Search, work: SearchWork, enough: float, in_tree_order: np.ndarray) -> None:
    """Fill `in_tree_order` with each column's largest taper. A group stops once all exceed `enough`."""
    largest = packs(in_tree_order)
    for group in range(len(in_tree_order) // LANES):
        candidates = find_candidates(search, group, work)
        start = np.int64(0)
        while start < candidates and less_mask(enough, largest[group]) != EVERY_LANE:
            stop = min(start + _CANDIDATES_PER_CHECK, candidates)
            for j in range(compute_tapers(search, group, start, stop, work)):
                largest[group] = maximum(packs(work.taper)[j], largest[group])
            start = stop


def tapered_sums(layout: LaneLayout, F: np.ndarray) -> np.ndarray:
    """Return the (columns, sources) matrix of tapers times F, of shape (sources, q)."""
    width = F.shape[1]
    sums = np.zeros((layout.shape[0], width))
    _tapered_sums(layout.search, layout.new_work(), padded_for_sums(F), scratch(width + 8), sums)
    return sums


@kernel
def _tapered_sums(
    search: Search, work: SearchWork, F: np.ndarray, memory: np.ndarray, sums: np.ndarray
) -> None:
    width = sums.shape[1]
    group_sums = packs(memory)
    for group in range(len(search.columns.order) // LANES):
        k = find_sources(search, group, work)
        sum_rows(F, work, k, packs(work.taper), group_sums)
        for q in range(width):
            scatter(flat(sums), columns_of(search, group), width, q, group_sums[q])


def blocks(layout: LaneLayout, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield for each group the indices of its `wanted` columns, those of their sources, and the tapers."""
    tree = layout.search.columns
    work = layout.new_work()
    columns = tree.order.reshape(-1, LANES)
    is_wanted = wanted[tree.order]
    is_wanted[tree.size :] = False  # the repeats that fill the last group
    is_wanted = is_wanted.reshape(-1, LANES)

    def block_of(group: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        k = _find_sources(layout.search, group, work)
        taper = work.taper[: k * LANES].reshape(k, LANES).T
        lanes = is_wanted[group]
        return columns[group, lanes], work.sources[:k].copy(), taper[lanes]

    remaining = map(block_of, np.flatnonzero(is_wanted.any(axis=1)).tolist())
    # The first block is computed at once, so that a failure to compile shows in this call.
    first = list(islice(remaining, 1))
    return chain(first, remaining)


@kernel
def _find_sources(search: Search, group: int, work: SearchWork) -> int:
    """Let Python call `find_sources`."""
    return find_sources(search, group, work)
