"""The ensemble while a local filter updates it, and the copying of a group's values out of it and back.

A *column* is all the values of the state at one position, and their number is its *depth*. A *group* is
`LANES` neighbouring columns, one in each lane of a vector register, or *pack*. A *quad* is four packs, and
here holds four values of each column. A *lane mask* is a pack of 1 in the chosen lanes and 0 in the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.lanes import LANES, Pack, Quads, flat, flat_at, packs, subroutine
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.operations import absolute, gather, if_less, in_double, less_mask, pack, scatter
from xdarn.core.simd.search import Search, SearchWork, find_sources


class PartialUpdate(NamedTuple):
    """An update in progress. Several kernels may work on it in turn, each on the columns that suit it."""

    #: The increment of the mean, (depth, columns).
    increment: np.ndarray
    #: The anomalies, (members, depth, columns), which are updated in place.
    anomalies: np.ndarray
    #: The indices of the columns in the order of their tree, group after group.
    order: np.ndarray
    #: In that order, 1 for each column that is still to be updated, and 0 for the others.
    pending: np.ndarray


def start_update(layout: LaneLayout, anomalies: np.ndarray) -> PartialUpdate:
    """Return an update with a copy of the anomalies, no increment, and every column pending."""
    order = layout.search.columns.order
    return PartialUpdate(
        increment=np.zeros(anomalies.shape[1:]),
        anomalies=np.array(anomalies, dtype=float, order="C"),
        order=order,
        pending=np.ones(len(order)),
    )


@subroutine
def start_group(search: Search, work: SearchWork, update: PartialUpdate, group: int) -> tuple[int, Pack]:
    """Find a group's sources. Return their number and the lane mask of the columns that need an update.

    Columns that have no spread, or that no source reaches, cease to be pending. If no column needs an update,
    the number of sources is given as 0.
    """
    members, depth, columns = update.anomalies.shape
    index = flat_at(update.order, group * LANES)
    pending = packs(update.pending)[group]

    # Read anomalies until each pending lane has shown one that is not zero.
    all_zero = pending
    row = 0
    while row < members * depth and less_mask(0.0, all_zero):
        anomaly = gather(flat(update.anomalies), index, 1, row * columns)
        all_zero = if_less(0.0, absolute(anomaly), 0.0, all_zero)
        row += 1

    k = 0
    if less_mask(all_zero, pending):  # some pending column has spread
        k = find_sources(search, group, work)
    total_taper = pack(0.0)
    for j in range(k):
        total_taper += packs(work.taper)[j]

    active = if_less(0.0, total_taper, pending - all_zero, 0.0)
    packs(update.pending)[group] = active
    if not less_mask(0.0, active):
        k = 0
    return k, active


@subroutine
def load_values(anomalies: np.ndarray, order: np.ndarray, group: int, first: int, x: Quads) -> None:
    """Set x[member] to the group's four values from depth `first` on. Depths that do not exist give zero."""
    members, depth, columns = anomalies.shape
    index = flat_at(order, group * LANES)
    for member in range(members):
        for z in range(first, first + 4):
            value = pack(0.0)
            if 0 <= z < depth:
                value = gather(flat(anomalies), index, 1, (member * depth + z) * columns)
            packs(x + member)[z - first] = value


@subroutine
def store_values(update: PartialUpdate, group: int, active: Pack, first: int, x: Quads) -> None:
    """Write back what `load_values` read, in the `active` lanes only.

    One more quad, x[members], holds the increments of the mean times sqrt(members - 1).
    """
    members, depth, columns = update.anomalies.shape
    index = flat_at(update.order, group * LANES)
    x[members] *= 1.0 / np.sqrt(members - 1.0)

    for member in range(members + 1):
        if member < members:
            target = flat_at(update.anomalies, member * depth * columns)
        else:
            target = flat(update.increment)
        for z in range(max(first, 0), min(first + 4, depth)):
            value = in_double(packs(x + member)[z - first])
            if less_mask(active, 1.0):  # some lane must keep what it has
                value = if_less(0.0, active, value, gather(target, index, 1, z * columns))
            scatter(target, index, 1, z * columns, value)
