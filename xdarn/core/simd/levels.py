"""Forming the LETKF's matrix G = Y^T W Y faster, where many observations share their levels.

The taper W is horizontal times vertical. So

    G = sum_l v_l G_l,

where v_l is the vertical taper of level l, and G_l is the matrix of that level's observations under the
horizontal tapers alone. A *group* is `LANES` columns of the state, analysed together, and a *stack* is a run
of groups that lie one above another. They have the same G_l, so a stack forms each G_l once and caches it.

With 20 levels, 40 members and 400 to 1,200 observations in reach, that makes the analysis 2 to 3 times as
fast. A *pack* holds one number for each column of a group, and a *quad* is four packs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xdarn.core.simd.gram import ensemble_space_matrix
from xdarn.core.simd.lanes import Packs, Quads, flat, packs, quads, scratch, subroutine
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.search import Search, SearchWork, compute_tapers, find_candidates, vertical_taper
from xdarn.core.simd.stacks import MIN_SOURCES_PER_LEVEL, Stacks
from xdarn.core.simd.tridiagonal import strip_start

# The most matrices that are cached, which must be a power of two, and the most packs in all of them.
_MAX_SLOTS = 64
_MAX_PACKS = 2**19


class LevelCache(NamedTuple):
    """One thread's cache of the G_l. Level l goes in slot l modulo the number of slots, which may be 0."""

    stacks: Stacks
    #: The search that ignores levels, and its buffers.
    horizontal_search: Search
    horizontal_work: SearchWork
    #: For each slot: its level; the stack for which its matrix was formed; and the number of the current
    #: group's sources on that level.
    slot_level: np.ndarray
    slot_stack: np.ndarray
    slot_count: np.ndarray
    #: The slots that the current group uses, and a pack of vertical tapers for each of them.
    used_slots: np.ndarray
    vertical_tapers: np.ndarray
    #: For each slot, G_l followed by its right-hand side.
    matrices: np.ndarray


def new_level_cache(layout: LaneLayout, members: int, dtype: DTypeLike = float) -> LevelCache:
    """Return an empty cache for one pass over the columns. Only the part that is used takes up memory."""
    packs_per_slot = (members + 3) * (members + 9) // 2
    slots = _MAX_SLOTS if len(layout.stacks.stack_of_group) else 0
    while slots * packs_per_slot > _MAX_PACKS:
        slots //= 2

    unset = np.full((4, slots), -1, dtype=np.int64)
    return LevelCache(
        stacks=layout.stacks,
        horizontal_search=layout.search._replace(vertical=False),
        horizontal_work=layout.new_work(),
        slot_level=unset[0],
        slot_stack=unset[1],
        slot_count=unset[2],
        used_slots=unset[3],
        vertical_tapers=scratch(slots, dtype),
        matrices=scratch(slots * packs_per_slot, dtype),
    )


@subroutine
def matrix_by_levels(
    work: SearchWork,
    cache: LevelCache,
    group: int,
    k: int,
    Y: np.ndarray,
    d: np.ndarray,
    members: int,
    G: Quads,
    rhs: Packs,
    spare: Quads,
) -> None:
    """Set G and rhs as `ensemble_space_matrix` does, taking the terms of shared levels from the cache."""
    used = 0
    if len(cache.slot_level) and flat(cache.stacks.stack_of_group)[group] >= 0:
        k, used = _remove_shared_levels(work, cache, k)
    ensemble_space_matrix(work, k, Y, d, members, G, rhs, spare)
    if not used:
        return

    strips = (members + 3) // 4
    matrix_size = strip_start(strips)
    slot_size = matrix_size + strips
    stack = flat(cache.stacks.stack_of_group)[group]
    used_slots = flat(cache.used_slots)
    matrices = quads(cache.matrices)
    vertical_tapers = packs(cache.vertical_tapers)

    # Form the G_l that this stack has not formed yet, and find the v_l.
    for i in range(used):
        slot = used_slots[i]
        level = flat(cache.slot_level)[slot]
        if flat(cache.slot_stack)[slot] != stack:
            flat(cache.slot_stack)[slot] = stack
            count = _find_sources_on_level(work, cache, group, level)
            level_G = matrices + slot * slot_size
            level_rhs = packs(level_G + matrix_size)
            ensemble_space_matrix(cache.horizontal_work, count, Y, d, members, level_G, level_rhs, spare)
        source = flat(cache.stacks.source_on_level)[level]
        vertical_tapers[i] = vertical_taper(cache.horizontal_search, group, source)

    # G += sum_l v_l G_l, and likewise rhs.
    for a in range(slot_size):
        target = G + a if a < matrix_size else quads(rhs) + (a - matrix_size)
        total = target[0]
        for i in range(used):
            total += vertical_tapers[i] * matrices[used_slots[i] * slot_size + a]
        target[0] = total


@subroutine
def _remove_shared_levels(work: SearchWork, cache: LevelCache, k: int) -> tuple[int, int]:
    """Give slots to the levels that have enough of the k sources, and remove those sources from `work`.

    Return the number of sources that remain, and the number of slots in use.
    """
    slots = len(cache.slot_level)
    slot_level = flat(cache.slot_level)
    slot_count = flat(cache.slot_count)
    level_of_source = flat(cache.stacks.level_of_source)
    sources = flat(work.sources)
    taper = packs(work.taper)

    # Count the sources of each slot. The first level that this group meets for a slot takes it.
    for slot in range(slots):
        slot_count[slot] = 0
    for j in range(k):
        level = level_of_source[sources[j]]
        if level < 0:
            continue
        slot = level & (slots - 1)  # level modulo slots
        if slot_count[slot] == 0 and slot_level[slot] != level:
            slot_level[slot] = level
            flat(cache.slot_stack)[slot] = -1
        if slot_level[slot] == level:
            slot_count[slot] += 1

    used = 0
    for slot in range(slots):
        if slot_count[slot] >= MIN_SOURCES_PER_LEVEL:
            flat(cache.used_slots)[used] = slot
            used += 1

    remaining = 0
    for j in range(k):
        level = level_of_source[sources[j]]
        slot = level & (slots - 1)
        if slot_level[slot] != level or slot_count[slot] < MIN_SOURCES_PER_LEVEL:
            sources[remaining] = sources[j]
            taper[remaining] = taper[j]
            remaining += 1
    return remaining, used


@subroutine
def _find_sources_on_level(work: SearchWork, cache: LevelCache, group: int, level: int) -> int:
    """Put a group's sources on one level, and their horizontal tapers, in `cache.horizontal_work`.

    Return their number.
    """
    search = cache.horizontal_search
    count = np.int64(0)
    for i in range(find_candidates(search, group, work)):
        position = flat(work.candidates)[i]
        flat(cache.horizontal_work.candidates)[count] = position
        if flat(cache.stacks.level_of_source)[flat(search.sources.order)[position]] == level:
            count += 1
    return compute_tapers(search, group, np.int64(0), count, cache.horizontal_work)
