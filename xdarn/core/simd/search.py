"""The compiled search that finds a group's sources and their tapers.

A *column* is a position of the state, a *source* is usually an observation, and the *taper* is the
localisation weight between the two. A *group* is `LANES` neighbouring columns, so its tapers to one source
fill one vector register, a *pack*. A *tile* is `FAN` neighbouring groups.

A kernel visits the groups in order, and calls `find_sources` for those in which it has work. That has two
steps. One walk down the sources' tree lists the *candidates* of a whole tile, and each group then computes
its tapers to those. Nothing is kept for a pair of column and source, so memory does not grow with the radius.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.lanes import LANES, Pack, Pointer, flat, flat_at, packs, packs_at, subroutine
from xdarn.core.simd.operations import absolute, gather, if_less, less_mask, maximum, pack, rint, sqrt
from xdarn.core.simd.tree import FAN, Tree, groups_near

# The largest angle whose arcsine series, cut off as in `_great_circle_distance`, is exact to round-off.
SERIES_ANGLE = 0.125
# The two entries of `SearchWork.listed`.
_TILE = 0
_COUNT = 1


class Search(NamedTuple):
    """The geometry of a search. Both tables have the points along their rows, in the order of their trees."""

    columns: Tree
    sources: Tree
    #: A row for each axis, and then one for the level.
    column_table: np.ndarray
    #: A row for each axis, and then rows for the level, 2 / radius and 2 / vertical radius.
    source_table: np.ndarray
    #: The period of each axis, or 0.
    period: np.ndarray
    #: The radius of the sphere, or 0 on a plane.
    sphere: float
    #: How often an angle on the sphere must be halved to fall below `SERIES_ANGLE`.
    halvings: int
    #: Whether there is a vertical taper.
    vertical: bool


class SearchWork(NamedTuple):
    """One thread's buffers for a search. The results for a group are left in `sources` and `taper`."""

    #: The tile whose candidates are listed, and their number.
    listed: np.ndarray
    #: Scratch for `groups_near`.
    groups: np.ndarray
    #: The tree positions of the sources that may reach that tile.
    candidates: np.ndarray
    #: The indices of the sources that reach the group.
    sources: np.ndarray
    #: A pack of tapers for each of `sources`.
    taper: np.ndarray
    #: A separate list of sources for each lane, made by `gram.list_sources_by_lane`.
    lane_sources: np.ndarray


class GroupLabels(NamedTuple):
    """Labels for cross-validation, as floats. A column ignores the sources that have its own label."""

    columns: np.ndarray
    sources: np.ndarray


@subroutine
def columns_of(search: Search, group: int) -> Pointer:
    """Return the index of the column in each lane of a group. The last group repeats its last column."""
    return flat_at(search.columns.order, group * LANES)


@subroutine
def find_sources(search: Search, group: int, work: SearchWork) -> int:
    """Put a group's sources in `work.sources` and their tapers in `work.taper`. Return their number."""
    candidates = find_candidates(search, group, work)
    return compute_tapers(search, group, np.int64(0), candidates, work)


@subroutine
def find_candidates(search: Search, group: int, work: SearchWork) -> int:
    """List in `work.candidates` the sources that may reach a group's tile. Return their number."""
    tile = group // FAN
    listed = flat(work.listed)
    if listed[_TILE] == tile:
        return listed[_COUNT]

    axes = len(search.period)
    table = search.source_table
    stride = table.shape[1]
    boxes = search.columns.boxes
    row = flat(search.columns.layer_starts)[1] + tile
    box = flat_at(boxes, row * boxes.shape[1])
    candidates = flat(work.candidates)

    # Here the lanes hold a group of sources, which are tested together against the tile's box.
    count = 0
    for i in range(groups_near(search.sources, search.period, boxes, row, work.groups)):
        first = LANES * flat(work.groups)[i]
        squared_gap = pack(0.0)
        for axis in range(axes):
            high = box[axis]
            low = -box[axes + axis]
            from_centre = packs_at(table, axis * stride + first)[0] - 0.5 * (high + low)
            length = flat(search.period)[axis]
            if length > 0.0:
                from_centre -= length * rint(from_centre * (1.0 / length))
            gap = maximum(absolute(from_centre) - 0.5 * (high - low), 0.0)
            squared_gap += gap * gap

        # Scaled distances are in half radii, so a source is in reach below 2.
        scale = packs_at(table, (axes + 1) * stride + first)[0]
        in_reach = less_mask(squared_gap * scale * scale, 4.0)
        if search.vertical:
            level = packs_at(table, axes * stride + first)[0]
            gap = maximum(level - box[2 * axes], -box[2 * axes + 1] - level)
            scale = packs_at(table, (axes + 2) * stride + first)[0]
            in_reach &= less_mask(maximum(gap * scale, 0.0), 2.0)  # a missing level becomes a gap of 0

        # Writing every source, and counting it only if its bit is set, avoids a branch.
        for lane in range(min(LANES, search.sources.size - first)):
            candidates[count] = first + lane
            count += (in_reach >> lane) & 1

    listed[_TILE] = tile
    listed[_COUNT] = count
    return count


@subroutine
def compute_tapers(search: Search, group: int, start: int, stop: int, work: SearchWork) -> int:
    """Find which of the candidates from `start` to `stop` reach a group, and return their number.

    Their indices go to `work.sources` and their packs of tapers to `work.taper`, in the same order.
    """
    axes = len(search.period)
    period = flat(search.period)
    groups = flat(search.columns.layer_starts)[1]
    column_table = packs(search.column_table) + group
    source_table = flat(search.source_table)
    stride = search.source_table.shape[1]
    level_row = axes * stride
    scale_row = (axes + 1) * stride
    vertical_scale_row = (axes + 2) * stride
    sources = flat(work.sources)
    taper = packs(work.taper)

    # First keep the candidates that some lane has in reach, with their tree positions and squared distances.
    k = 0
    for i in range(start, stop):
        position = flat(work.candidates)[i]
        squared_distance = pack(0.0)
        for axis in range(axes):
            apart = column_table[axis * groups] - source_table[axis * stride + position]
            if period[axis] > 0.0:
                apart -= period[axis] * rint(apart * (1.0 / period[axis]))
            squared_distance += apart * apart

        scale = source_table[scale_row + position]
        in_reach = less_mask(squared_distance * (scale * scale), 4.0)
        if search.vertical:
            height = absolute(column_table[axes * groups] - source_table[level_row + position])
            in_reach &= less_mask(maximum(height * source_table[vertical_scale_row + position], 0.0), 2.0)

        sources[k] = position
        taper[k] = squared_distance
        if in_reach:
            k += 1

    # Then turn the positions into indices, and the distances into tapers.
    for i in range(k):
        position = sources[i]
        if search.sphere:
            distance = _great_circle_distance(taper[i], search.sphere, search.halvings)
        else:
            distance = sqrt(taper[i])
        weight = gaspari_cohn(distance * source_table[scale_row + position])
        if search.vertical:
            weight *= vertical_taper(search, group, position)
        sources[i] = flat(search.sources.order)[position]
        taper[i] = weight
    return k


@subroutine
def exclude_same_label(search: Search, group: int, work: SearchWork, k: int, labels: GroupLabels) -> None:
    """Set to zero the tapers in `work` between each column and those of the k sources that have its label."""
    column_labels = gather(flat(labels.columns), columns_of(search, group), 1, 0)
    taper = packs(work.taper)
    for j in range(k):
        source_label = flat(labels.sources)[flat(work.sources)[j]]
        taper[j] = if_less(0.0, absolute(column_labels - source_label), taper[j], 0.0)


@subroutine
def vertical_taper(search: Search, group: int, position: int) -> Pack:
    """Return the vertical taper between a group and the source at a tree position; 1 without a level."""
    axes = len(search.period)
    groups = flat(search.columns.layer_starts)[1]
    stride = search.source_table.shape[1]
    source = flat_at(search.source_table, position)

    height = packs(search.column_table)[axes * groups + group] - source[axes * stride]
    scaled_height = absolute(height) * source[(axes + 2) * stride]
    return gaspari_cohn(maximum(scaled_height, 0.0))  # NaN becomes 0


@subroutine
def _great_circle_distance(squared_chord: Pack, sphere: float, halvings: int) -> Pack:
    """Return 2 R arcsin(chord / 2R). Beyond the taper's radius, the result is only at least that radius."""
    # u is the squared sine of the angle, which is halved until the arcsine's series is exact.
    u = squared_chord * (0.25 / (sphere * sphere))
    factor = 2.0 * sphere
    for _ in range(halvings):
        u /= 2.0 + 2.0 * sqrt(maximum(1.0 - u, 0.0))
        factor *= 2.0

    tail = 35 / 1152 + u * (63 / 2816 + u * (231 / 13312 + u * (143 / 10240)))
    return factor * sqrt(u) * (1.0 + u * (1 / 6 + u * (3 / 40 + u * (5 / 112 + u * tail))))


@subroutine
def gaspari_cohn(z: Pack) -> Pack:
    """Return Gaspari and Cohn's taper of a pack of distances, measured in half radii."""
    z = if_less(z, 2.0, z, 2.0)
    inner = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z * 0.25)))
    edge = (2.0 - z) * (2.0 - z)  # factored out, so that the taper is never negative
    outer = edge * edge * (z * (z + 2.0) - 0.5) / (12.0 * maximum(z, 1.0))
    return if_less(z, 1.0, inner, outer)
