"""Finding the observations that share a level, and ordering the state so that `levels` can gain from them.

Under a vertical radius, each level of each position is a *column* of its own. A *group* is `LANES` columns
that are analysed together. A *stack* is a run of groups that lie one above another, so that each lane has the
same horizontal position in all of them. The *sources* are the observations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.lanes import LANES
from xdarn.core.simd.tree import Points, sort_points

# With fewer sources on a level than this, forming its matrix again is faster than reading a stored one.
MIN_SOURCES_PER_LEVEL = 6


class Stacks(NamedTuple):
    """The shared levels and the stacks. Sources on one shared level have the same vertical radius too."""

    #: The number of each source's shared level, or -1.
    level_of_source: np.ndarray
    #: For each shared level, the tree position of one source on it.
    source_on_level: np.ndarray
    #: The number of each group's stack, or -1.
    stack_of_group: np.ndarray


NO_STACKS = Stacks(*np.empty((3, 0), dtype=np.int64))


def arrange_in_stacks(
    columns: Points, sources: Points, source_order: np.ndarray, vertical_radius: float | np.ndarray
) -> tuple[np.ndarray, Stacks] | None:
    """Return an order of the columns that forms stacks, and those stacks; or None if nothing is gained.

    Over a quarter of the sources must share levels, and every position must have the same number of columns.
    """
    # One complex number holds a source's level and its vertical radius, so that `unique` compares both.
    keys = np.nan_to_num(sources.level[source_order], nan=np.finfo(float).max).astype(complex)
    keys.imag = np.broadcast_to(vertical_radius, len(sources))[source_order]
    _, first_source, key_of_source, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    is_shared = counts >= MIN_SOURCES_PER_LEVEL
    if 4 * counts[is_shared].sum() <= len(source_order):
        return None

    by_position = _columns_by_position(columns)
    if by_position is None:
        return None

    # Each run of LANES positions makes a stack, with a group for each level. The positions left over follow.
    positions, depth = by_position.shape
    stack_count = positions // LANES
    in_stacks = by_position[: stack_count * LANES].reshape(stack_count, LANES, depth).transpose(0, 2, 1)
    left_over = by_position[stack_count * LANES :].T
    column_order = np.concatenate([in_stacks.ravel(), left_over.ravel()])

    stack_of_group = np.full((len(columns) + LANES - 1) // LANES, -1, np.int64)
    stack_of_group[: stack_count * depth] = np.arange(stack_count).repeat(depth)

    level_of_key = np.where(is_shared, np.cumsum(is_shared) - 1, -1)
    level_of_source = np.full(len(sources), -1, np.int64)
    level_of_source[source_order] = level_of_key[key_of_source]

    stacks = Stacks(
        level_of_source=level_of_source,
        source_on_level=first_source[is_shared].astype(np.int64),
        stack_of_group=stack_of_group,
    )
    return column_order, stacks


def _columns_by_position(columns: Points) -> np.ndarray | None:
    """Return the columns' indices as a (position, level) table, with the positions in k-d order.

    Return None unless all positions are finite and have the same number of columns, at least two.
    """
    if not len(columns) or not np.isfinite(columns.xyz).all():
        return None

    order = np.lexsort((columns.level, *columns.xyz.T))
    is_new_position = np.append(True, np.diff(columns.xyz[order], axis=0).any(axis=1))
    starts = np.flatnonzero(is_new_position)
    depth = len(columns) // len(starts)
    if depth < 2 or not np.array_equal(starts, np.arange(0, len(columns), depth)):
        return None

    position_order = sort_points(columns.take(order[starts]))
    return order.reshape(-1, depth)[position_order]
