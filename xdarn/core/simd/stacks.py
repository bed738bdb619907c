"""Finding the observations that share a level, and the order of columns that `levels` gains from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.lanes import LANES
from xdarn.core.simd.tree import Points, sort_points

# With fewer sources than this, a level's matrix is sooner formed again than read.
FEWEST = 6


class Stacks(NamedTuple):
    """The `level` of each source and the `stack` of each group, or -1; all empty if nothing is gained.

    Sources on one level have the same vertical radius too. `example` has the tree position of one on each.
    The groups of a stack have the same horizontal position in each lane.
    """

    level: np.ndarray
    example: np.ndarray
    stack: np.ndarray


NO_STACKS = Stacks(*np.empty((3, 0), dtype=np.int64))


def stacked(
    columns: Points, sources: Points, order: np.ndarray, height: float | np.ndarray
) -> tuple[np.ndarray, Stacks] | None:
    """The columns' order and its stacks, given that of the sources.

    None unless a quarter of the sources share levels, and every position has the same number of columns.
    """
    keys = np.nan_to_num(sources.level[order], nan=np.finfo(float).max).astype(complex)
    keys.imag = np.broadcast_to(height, len(sources))[order]
    _, example, numbers, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    shared = counts >= FEWEST
    if 4 * counts[shared].sum() <= len(order) or not len(columns) or not np.isfinite(columns.xyz).all():
        return None
    by_position = np.lexsort((columns.level, *columns.xyz.T))
    starts = np.flatnonzero(np.append(True, np.diff(columns.xyz[by_position], axis=0).any(axis=1)))
    depth = len(columns) // len(starts)
    if depth < 2 or not np.array_equal(starts, np.arange(0, len(columns), depth)):
        return None
    table = by_position.reshape(-1, depth)[sort_points(columns.take(by_position[starts]))]
    whole = len(table) // LANES
    runs = table[: whole * LANES].reshape(whole, LANES, depth).transpose(0, 2, 1), table[whole * LANES :].T
    level, stack = np.full(len(sources), -1, np.int64), np.full(-(-len(columns) // LANES), -1, np.int64)
    level[order] = np.where(shared, np.cumsum(shared) - 1, -1)[numbers]
    stack[: whole * depth] = np.arange(whole).repeat(depth)
    return np.concatenate([run.ravel() for run in runs]), Stacks(
        level, example[shared].astype(np.int64), stack
    )
