"""G for a stack of groups, one above another, from observations that share their levels.

The taper is horizontal times vertical. So G = sum_l v_l G_l, where v_l is the vertical taper of level l and
G_l is the matrix of its observations under the horizontal tapers alone. A stack forms each G_l once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.gram import ensemble_matrix
from xdarn.core.simd.lanes import Packs, Quads, flat, flat_at, inner, packs, quads, scratch
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.search import Search, Work, find_candidates, vertical_taper, weigh
from xdarn.core.simd.stacks import FEWEST, Stacks

# The most matrices that are kept, a power of two, and the most packs in all of them.
_SLOTS, _PACKS = 64, 2**19


class LevelWork(NamedTuple):
    """The matrix and gain of level l are `kept` in slot l modulo the number of slots, which may be none.

    `slots` has four rows: each slot's level, its stack, its sources in reach, and a list of the slots in use,
    whose vertical tapers are `weights`. `horizontal` and `work` make the search that ignores levels.
    """

    stacks: Stacks
    horizontal: Search
    work: Work
    slots: np.ndarray
    weights: np.ndarray
    kept: np.ndarray


def levels_of(layout: LaneLayout, members: int) -> LevelWork:
    """Room for one pass over the columns. Only the part that is used takes up memory."""
    size = (members + 3) * (members + 9) // 2
    count = _SLOTS if len(layout.stacks.stack) else 0
    while count * size > _PACKS:
        count //= 2
    search, slots = layout.search._replace(vertical=False), np.full((4, count), -1, dtype=np.int64)
    return LevelWork(layout.stacks, search, layout.work(), slots, scratch(count), scratch(count * size))


@inner
def matrix_by_levels(
    work: Work,
    levels: LevelWork,
    group: int,
    k: int,
    Y: np.ndarray,
    d: np.ndarray,
    members: int,
    G: Quads,
    gains: Packs,
    room: Quads,
) -> None:
    """As `ensemble_matrix`, which is left the sources on no crowded level. The others go from `work`."""
    slots, strips = levels.slots.shape[1], (members + 3) // 4
    triangle, used = 2 * strips * (strips + 1), 0
    if slots and flat(levels.stacks.stack)[group] >= 0:
        k, used = _set_aside(work, levels, k)
    ensemble_matrix(work, k, Y, d, members, G, gains, room)
    if not used:
        return
    stacks, chosen = flat_at(levels.slots, slots), flat_at(levels.slots, 3 * slots)
    for i in range(used):
        slot = chosen[i]
        level, own = flat(levels.slots)[slot], quads(levels.kept) + slot * (triangle + strips)
        if stacks[slot] != flat(levels.stacks.stack)[group]:
            stacks[slot], count = flat(levels.stacks.stack)[group], _weigh_level(work, levels, group, level)
            ensemble_matrix(levels.work, count, Y, d, members, own, packs(own + triangle), room)
        source = flat(levels.stacks.example)[level]
        packs(levels.weights)[i] = vertical_taper(levels.horizontal, group, source)
    for a in range(triangle + strips):
        target = G + a if a < triangle else quads(gains) + (a - triangle)
        total = target[0]
        for i in range(used):
            total += packs(levels.weights)[i] * quads(levels.kept)[chosen[i] * (triangle + strips) + a]
        target[0] = total


@inner
def _set_aside(work: Work, levels: LevelWork, k: int) -> tuple[int, int]:
    """Give slots to the crowded levels, and drop their sources. Counts the sources left and the slots."""
    slots, index, level_of = levels.slots.shape[1], flat(work.sources), flat(levels.stacks.level)
    levels_in, stacks = flat(levels.slots), flat_at(levels.slots, slots)
    counts, chosen = flat_at(levels.slots, 2 * slots), flat_at(levels.slots, 3 * slots)
    left = used = 0
    for slot in range(slots):
        counts[slot] = 0
    for j in range(k):
        level = level_of[index[j]]
        slot = level & (slots - 1)
        if level >= 0 and not counts[slot] and levels_in[slot] != level:
            levels_in[slot], stacks[slot] = level, -1
        counts[slot] += level >= 0 and levels_in[slot] == level
    for slot in range(slots):
        chosen[used] = slot
        used += counts[slot] >= FEWEST
    for j in range(k):
        level = level_of[index[j]]
        slot = level & (slots - 1)
        index[left], packs(work.taper)[left] = index[j], packs(work.taper)[j]
        left += levels_in[slot] != level or counts[slot] < FEWEST
    return left, used


@inner
def _weigh_level(work: Work, levels: LevelWork, group: int, level: int) -> int:
    """Leave in `levels.work` the sources on one level that are near a group, and their horizontal tapers."""
    search, count = levels.horizontal, np.int64(0)
    for i in range(find_candidates(search, group, work)):
        flat(levels.work.candidates)[count] = source = flat(work.candidates)[i]
        count += flat(levels.stacks.level)[flat(search.sources.order)[source]] == level
    return weigh(search, group, np.int64(0), count, levels.work)
