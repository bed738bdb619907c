"""The compiled steps from a group of columns to its sources and their tapers.

A kernel visits the groups in order and calls `reach` for those it has work in. The groups of a tile share one
walk down the sources' tree. Nothing is kept for a pair of column and source, so memory does not grow with the
radius.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from xdarn.core.simd.lanes import LANES, Pack, Pointer, flat, flat_at, inner, packs, packs_at
from xdarn.core.simd.operations import absolute, if_less, less, maximum, pack, rint, sqrt, take
from xdarn.core.simd.tree import FAN, Tree, groups_near

# The largest angle whose arcsine series, cut off as in `_arc`, is exact to round-off.
SERIES_ANGLE = 0.125
# A float for each column, and one for each source.
Labels: TypeAlias = tuple[np.ndarray, np.ndarray]


class Search(NamedTuple):
    """Columns and sources in the order of their trees.

    `column_table` has a row for each axis and one for the level. `source_table` has those, then 2 / radius
    and 2 / vertical radius. `halvings` is how often an angle must be halved to fall below `SERIES_ANGLE`.
    """

    columns: Tree
    sources: Tree
    column_table: np.ndarray
    source_table: np.ndarray
    period: np.ndarray
    sphere: float
    halvings: int
    vertical: bool


class Work(NamedTuple):
    """One thread's room for a search. `weigh` leaves its results in `sources` and `taper`.

    `tile` holds the tile whose `candidates` are listed, and their number. `own` is `gram.separate`'s.
    """

    tile: np.ndarray
    groups: np.ndarray
    candidates: np.ndarray
    sources: np.ndarray
    taper: np.ndarray
    own: np.ndarray


@inner
def columns_of(search: Search, group: int) -> Pointer:
    """The index of the column in each lane of a group. The last group repeats its last column."""
    return flat_at(search.columns.order, group * LANES)


@inner
def reach(search: Search, group: int, work: Work) -> int:
    """`weigh` all the sources that may reach a group."""
    return weigh(search, group, np.int64(0), find_candidates(search, group, work), work)


@inner
def find_candidates(search: Search, group: int, work: Work) -> int:
    """List in `work.candidates` the tree positions of what may reach a group's tile, and count them."""
    tile, listed = group // FAN, flat(work.tile)
    if listed[0] == tile:
        return listed[1]
    axes, stride = len(search.period), search.source_table.shape[1]
    boxes, row = search.columns.boxes, flat(search.columns.layers)[1] + tile
    box, candidates = row * boxes.shape[1], flat(work.candidates)
    count = 0
    for i in range(groups_near(search.sources, search.period, boxes, row, work.groups)):
        first, squared = LANES * flat(work.groups)[i], pack(0.0)
        for axis in range(axes):
            high, low = flat(boxes)[box + axis], -flat(boxes)[box + axes + axis]
            apart = packs_at(search.source_table, axis * stride + first)[0] - 0.5 * (high + low)
            length = flat(search.period)[axis]
            if length > 0.0:
                apart -= length * rint(apart * (1.0 / length))
            gap = maximum(absolute(apart) - 0.5 * (high - low), 0.0)
            squared += gap * gap
        scale = packs_at(search.source_table, (axes + 1) * stride + first)[0]
        near = less(squared * scale * scale, 4.0)
        if search.vertical:
            level = packs_at(search.source_table, axes * stride + first)[0]
            gap = maximum(level - flat(boxes)[box + 2 * axes], -flat(boxes)[box + 2 * axes + 1] - level)
            scale = packs_at(search.source_table, (axes + 2) * stride + first)[0]
            near &= less(maximum(gap * scale, 0.0), 2.0)
        for lane in range(min(LANES, search.sources.size - first)):
            candidates[count] = first + lane
            count += near >> lane & 1
    listed[0], listed[1] = tile, count
    return count


@inner
def weigh(search: Search, group: int, start: int, stop: int, work: Work) -> int:
    """Count those of the candidates from `start` to `stop` that reach a group of columns.

    Their indices go to `work.sources` and their packs of tapers to `work.taper`, in the same order.
    """
    axes, stride, groups = len(search.period), search.source_table.shape[1], flat(search.columns.layers)[1]
    column, source = packs(search.column_table) + group, flat(search.source_table)
    period = flat(search.period)
    index, taper = flat(work.sources), packs(work.taper)
    level, scale, vertical_scale = axes * stride, (axes + 1) * stride, (axes + 2) * stride
    k = 0
    for i in range(start, stop):
        j, squared = flat(work.candidates)[i], pack(0.0)
        for axis in range(axes):
            apart = column[axis * groups] - source[axis * stride + j]
            if period[axis] > 0.0:
                apart -= period[axis] * rint(apart * (1.0 / period[axis]))
            squared += apart * apart
        near = less(squared * (source[scale + j] * source[scale + j]), 4.0)
        if search.vertical:
            height = absolute(column[axes * groups] - source[level + j])
            near &= less(maximum(height * source[vertical_scale + j], 0.0), 2.0)
        index[k], taper[k] = j, squared
        k += near != 0
    for i in range(k):
        j = index[i]
        distance = _arc(taper[i], search.sphere, search.halvings) if search.sphere else sqrt(taper[i])
        weight = gaspari_cohn(distance * source[scale + j])
        if search.vertical:
            weight *= vertical_taper(search, group, j)
        index[i], taper[i] = flat(search.sources.order)[j], weight
    return k


@inner
def leave_out(search: Search, group: int, work: Work, k: int, labels: Labels) -> None:
    """Make the tapers in `work` zero between columns and sources of one label."""
    label, taper = take(flat(labels[0]), columns_of(search, group), 1, 0), packs(work.taper)
    for j in range(k):
        taper[j] = if_less(0.0, absolute(label - flat(labels[1])[flat(work.sources)[j]]), taper[j], 0.0)


@inner
def vertical_taper(search: Search, group: int, position: int) -> Pack:
    """Between a group and the source at a position of its tree; 1 where either has no level."""
    axes, stride, source = (
        len(search.period),
        search.source_table.shape[1],
        flat_at(search.source_table, position),
    )
    height = packs(search.column_table)[axes * flat(search.columns.layers)[1] + group] - source[axes * stride]
    return gaspari_cohn(maximum(absolute(height) * source[(axes + 2) * stride], 0.0))


@inner
def _arc(chord_squared: Pack, sphere: float, halvings: int) -> Pack:
    """The great-circle distance 2 R arcsin(chord / 2R). Beyond the radius it is only at least the radius."""
    u, factor = chord_squared * (0.25 / (sphere * sphere)), 2.0 * sphere
    for _ in range(halvings):
        u /= 2.0 + 2.0 * sqrt(maximum(1.0 - u, 0.0))
        factor *= 2.0
    tail = 35 / 1152 + u * (63 / 2816 + u * (231 / 13312 + u * (143 / 10240)))
    return factor * sqrt(u) * (1.0 + u * (1 / 6 + u * (3 / 40 + u * (5 / 112 + u * tail))))


@inner
def gaspari_cohn(z: Pack) -> Pack:
    """Gaspari and Cohn's taper of a pack of distances, measured in half radii."""
    z = if_less(z, 2.0, z, 2.0)
    edge = (2.0 - z) * (2.0 - z)
    near = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z * 0.25)))
    return if_less(z, 1.0, near, edge * edge * (z * (z + 2.0) - 0.5) / (12.0 * maximum(z, 1.0)))
