"""Columns and sources laid out for the kernels, and the kernels that need nothing but their tapers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from xdarn.core.simd.lanes import LANES, compiled, flat, packs, scratch
from xdarn.core.simd.operations import EVERY_LANE, less, maximum, put
from xdarn.core.simd.rows import sum_rows, summable
from xdarn.core.simd.search import SERIES_ANGLE, Search, Work, columns_of, find_candidates, reach, weigh
from xdarn.core.simd.stacks import NO_STACKS, stacked
from xdarn.core.simd.tree import Points, build_tree, sort_points

# Twice, and a hair more: a point at exactly the radius must get a taper of exactly 0 despite round-off.
_TWO = 2.0 + 2e-15


class LaneLayout:
    """The trees of columns and sources. Their memory is proportional to the points, whatever the radii."""

    def __init__(
        self, columns: Points, sources: Points, radius: float | np.ndarray, height: float | np.ndarray
    ) -> None:
        vertical = not (columns.level is None or sources.level is None or np.min(height) == np.inf)
        stretch = min(np.min(radius), 1e30) / np.min(height) if vertical else 0.0
        source_order = sort_points(sources, stretch)
        if sources is columns:
            column_order, self.stacks = source_order, NO_STACKS
        elif vertical and (found := stacked(columns, sources, source_order, height)):
            column_order, self.stacks = found
        else:
            column_order, self.stacks = sort_points(columns, stretch), NO_STACKS
        column_tree = build_tree(columns, column_order, 0.0, 0.0)
        source_tree = build_tree(sources, source_order, radius, height)
        self.shape = len(columns), len(sources)
        self.symmetric = sources is columns and isinstance(radius, float) and isinstance(height, float)
        self.search = Search(
            column_tree,
            source_tree,
            _table(columns, column_tree.order),
            _table(sources, source_tree.order, _TWO / radius, _TWO / height),
            np.array(columns.period, dtype=float),
            float(columns.sphere),
            _halvings(radius, columns.sphere),
            vertical,
        )

    @property
    def groups(self) -> int:
        """How many groups the columns that lie somewhere fill."""
        return len(self.search.columns.order) // LANES

    def work(self) -> Work:
        """Fresh room for one pass over the columns. Only the part that is used takes up memory."""
        sources = len(self.search.sources.order) + LANES
        groups = np.empty(2 * max(self.groups, sources // LANES), dtype=np.int64)
        candidates, near = np.empty((2, sources), dtype=np.int64)
        own = np.empty(sources * LANES, dtype=np.int64)
        return Work(np.array([-1, 0], dtype=np.int64), groups, candidates, near, scratch(sources), own)


def closeness(layout: LaneLayout, enough: float = np.inf) -> np.ndarray:
    """The largest taper of each column, or any above `enough`."""
    ordered, largest = np.zeros(layout.groups * LANES), np.zeros(layout.shape[0])
    _largest_tapers(layout.search, layout.work(), enough, ordered)
    largest[layout.search.columns.order] = ordered
    return largest


def tapered_sums(layout: LaneLayout, F: np.ndarray) -> np.ndarray:
    """The matrix of tapers times F."""
    sums = np.zeros((layout.shape[0], F.shape[1]))
    _sums(layout.search, layout.work(), summable(F), scratch(F.shape[1] + 8), sums)
    return sums


def blocks(layout: LaneLayout, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The `wanted` columns of each group, their sources, and the tapers between them."""
    tree, work = layout.search.columns, layout.work()
    chosen = wanted[tree.order]
    chosen[tree.size :] = False
    chosen, order = chosen.reshape(-1, LANES), tree.order.reshape(-1, LANES)

    def block(group: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        k = _weigh_group(layout.search, group, work)
        taper = work.taper[: k * LANES].reshape(k, LANES).T
        return order[group, chosen[group]], work.sources[:k].copy(), taper[chosen[group]]

    found = map(block, np.flatnonzero(chosen.any(axis=1)).tolist())
    # The first is found now, so that a failure to compile shows in this call.
    return chain(list(islice(found, 1)), found)


def _table(points: Points, order: np.ndarray, *extras: float | np.ndarray) -> np.ndarray:
    rows = [*points.xyz.T, np.nan if points.level is None else points.level, *extras]
    table = np.empty((len(rows), len(order)))
    for target, row in zip(table, rows, strict=True):
        target[:] = row[order] if isinstance(row, np.ndarray) else row
    return table


def _halvings(radius: float | np.ndarray, sphere: float) -> int:
    if not sphere:
        return 0
    angle = min(float(np.max(radius)) / (2 * sphere), math.pi / 2)
    return max(0, math.ceil(math.log2(angle / SERIES_ANGLE)))


@compiled
def _sums(search: Search, work: Work, F: np.ndarray, room: np.ndarray, sums: np.ndarray) -> None:
    for group in range(len(search.columns.order) // LANES):
        sum_rows(F, work, reach(search, group, work), packs(work.taper), packs(room))
        for q in range(sums.shape[1]):
            put(flat(sums), columns_of(search, group), sums.shape[1], q, packs(room)[q])


@compiled
def _largest_tapers(search: Search, work: Work, enough: float, ordered: np.ndarray) -> None:
    """Each column's largest taper, in tree order. A group stops once all its columns exceed `enough`."""
    largest = packs(ordered)
    for group in range(len(ordered) // LANES):
        start, count = np.int64(0), find_candidates(search, group, work)
        while start < count and less(enough, largest[group]) != EVERY_LANE:
            for j in range(weigh(search, group, start, min(start + 16, count), work)):
                largest[group] = maximum(packs(work.taper)[j], largest[group])
            start += 16


@compiled
def _weigh_group(search: Search, group: int, work: Work) -> int:
    return reach(search, group, work)
