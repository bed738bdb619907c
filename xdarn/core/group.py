"""Moving a group's columns between the ensemble's arrays and the lanes.

A set of lanes is an integer with a bit for each. `order` is that of the columns' tree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.lanes import LANES, Quads, flat, inner, less, pack, packs
from xdarn.core.search import Work


class Fields(NamedTuple):
    """What a local filter updates in place. A kernel clears `pending` for each column it has settled."""

    anomalies: np.ndarray
    increment: np.ndarray
    pending: np.ndarray


def fresh_fields(anomalies: np.ndarray) -> Fields:
    """A copy of the (members, depth, columns) anomalies, with no increment and every column pending."""
    copy = np.array(anomalies, dtype=float, order="C")
    return Fields(copy, np.zeros(copy.shape[1:]), np.ones(copy.shape[2], dtype=np.uint8))


@inner
def live_lanes(fields: Fields, order: np.ndarray, group: int) -> int:
    """The lanes whose columns are pending. Those with no spread at all are settled on the way."""
    members, depth, columns = fields.anomalies.shape
    x, pending, lanes = flat(fields.anomalies), flat(fields.pending), 0
    for lane in range(LANES):
        at = column = flat(order)[group * LANES + lane]
        if pending[column]:
            while at < members * depth * columns and x[at] == 0.0:
                at += columns
            pending[column] = np.uint8(at < members * depth * columns)
            lanes |= np.int64(pending[column]) << lane
    return lanes


@inner
def reached_lanes(work: Work, k: int) -> int:
    """The lanes in which one of k tapers is above zero."""
    total = pack(0.0)
    for j in range(k):
        total += packs(work.taper)[j]
    return less(0.0, total)


@inner
def settle(fields: Fields, order: np.ndarray, group: int, lanes: int) -> None:
    """Mark the columns of `lanes` as done."""
    for lane in range(LANES):
        if lanes >> lane & 1:
            flat(fields.pending)[flat(order)[group * LANES + lane]] = np.uint8(0)


@inner
def gather(anomalies: np.ndarray, order: np.ndarray, group: int, first: int, x: Quads) -> None:
    """x[member] = the four values from depth `first` on; zero for those that do not exist."""
    members, depth, columns = anomalies.shape
    for a in range(members):
        x[a] = 0.0
        for z in range(max(first, 0), min(first + 4, depth)):
            target, row = flat(packs(x + a) + (z - first)), (a * depth + z) * columns
            for lane in range(LANES):
                target[lane] = flat(anomalies)[row + flat(order)[group * LANES + lane]]


@inner
def scatter(
    fields: Fields, order: np.ndarray, group: int, lanes: int, first: int, x: Quads, moved: Quads
) -> None:
    """Undo `gather` for `lanes`, and store moved[0] / sqrt(members - 1) as their increment."""
    members, depth, columns = fields.anomalies.shape
    moved[0] *= 1.0 / np.sqrt(members - 1.0)
    for a in range(members + 1):
        target = flat(fields.anomalies) if a < members else flat(fields.increment)
        for z in range(max(first, 0), min(first + 4, depth)):
            source = flat(packs(x + a if a < members else moved) + (z - first))
            row = ((a if a < members else 0) * depth + z) * columns
            for lane in range(LANES):
                if lanes >> lane & 1:
                    target[row + flat(order)[group * LANES + lane]] = source[lane]
