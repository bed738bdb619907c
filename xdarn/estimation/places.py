"""Grouping observations by where they lie, and picking some to stand for all."""

from __future__ import annotations

import numpy as np

from xdarn.core.points import Points
from xdarn.state.support import spread_indices


def number_places(points: Points) -> np.ndarray:
    """Return a number for each point's horizontal position. The numbers sweep across the domain."""
    order = np.lexsort(points.xyz.T)
    is_new = (np.diff(points.xyz[order], axis=0) != 0).any(axis=1)
    place = np.empty(len(points), dtype=np.intp)
    place[order] = np.cumsum(np.append(False, is_new))
    return place


def platform_groups(place: np.ndarray, platform: np.ndarray) -> np.ndarray:
    """Return a number for each platform. Where `platform` is -1, the rows at one place count as one."""
    return np.where(platform >= 0, len(place) + platform, place)


def representatives(place: np.ndarray, kind: np.ndarray, values: np.ndarray, most: int) -> np.ndarray:
    """Return about `most` rows at most, shared equally among the kinds, whatever their order in the table."""
    if len(place) <= most:
        return np.arange(len(place))
    order = np.lexsort((values, place))
    kinds = np.unique(kind)
    picked = []
    for one in kinds:
        rows = order[kind[order] == one]
        picked.append(rows[spread_indices(len(rows), most // len(kinds) + 1)])
    return np.sort(np.concatenate(picked))
