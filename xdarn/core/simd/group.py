"""The ensemble as the local filters hold it, and a group's way to its values and back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.lanes import LANES, Pack, Quads, flat, flat_at, inner, packs
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.operations import absolute, if_less, less, pack, put, take
from xdarn.core.simd.search import Search, Work, reach


class Fields(NamedTuple):
    """The `increment`, (depth, columns), and the anomalies, (members, depth, columns), as they stand.

    `order` is that of the columns' tree. In that order, `pending` is 1 for each column that no kernel has
    settled yet, and 0 for the others.
    """

    increment: np.ndarray
    values: np.ndarray
    order: np.ndarray
    pending: np.ndarray


def to_fields(layout: LaneLayout, anomalies: np.ndarray) -> Fields:
    """A copy of the anomalies, with no increment yet."""
    order, values = layout.search.columns.order, np.array(anomalies, dtype=float, order="C")
    return Fields(np.zeros(values.shape[1:]), values, order, np.ones(len(order)))


@inner
def open_group(search: Search, work: Work, fields: Fields, group: int) -> tuple[int, Pack]:
    """`reach`, and 1 in the lanes that are pending; or no sources, if none is.

    Columns with no spread at all, and those that nothing reaches, are settled on the way.
    """
    members, depth, columns = fields.values.shape
    lanes, index = packs(fields.pending)[group], flat_at(fields.order, group * LANES)
    unseen, row, total = lanes, 0, pack(0.0)
    while row < members * depth and less(0.0, unseen):
        unseen = if_less(0.0, absolute(take(flat(fields.values), index, 1, row * columns)), 0.0, unseen)
        row += 1
    k = reach(search, group, work) if less(unseen, lanes) else 0
    for j in range(k):
        total += packs(work.taper)[j]
    packs(fields.pending)[group] = lanes = if_less(0.0, total, lanes - unseen, 0.0)
    return k if less(0.0, lanes) else 0, lanes


@inner
def gather(values: np.ndarray, order: np.ndarray, group: int, first: int, x: Quads) -> None:
    """x[member] = the group's four values from depth `first` on; zero for those that do not exist."""
    (members, depth, columns), index = values.shape, flat_at(order, group * LANES)
    for a in range(members):
        for z in range(first, first + 4):
            row, exists = (a * depth + z) * columns, 0 <= z < depth
            packs(x + a)[z - first] = take(flat(values), index, 1, row) if exists else pack(0.0)


@inner
def scatter(fields: Fields, group: int, lanes: Pack, first: int, x: Quads) -> None:
    """Undo `gather` in the lanes above zero. x[members] / sqrt(members - 1) becomes their increment."""
    (members, depth, columns), index = fields.values.shape, flat_at(fields.order, group * LANES)
    x[members] *= 1.0 / np.sqrt(members - 1.0)
    for a in range(members + 1):
        target, start = (flat(fields.values), a * depth) if a < members else (flat(fields.increment), 0)
        for z in range(max(first, 0), min(first + 4, depth)):
            new, row = packs(x + a)[z - first], (start + z) * columns
            if less(lanes, 1.0):
                new = if_less(0.0, lanes, new, take(target, index, 1, row))
            put(target, index, 1, row, new)
