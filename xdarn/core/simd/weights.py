"""The kernel that interpolates the LETKF's weights between the nodes of a lattice, and applies them.

`core.weights` describes the method and the `table` of weights, which holds each node's matrix in *strips* of
four members. A *column* is all the values of the state at one position. `LANES` consecutive columns are done
at once, one in each lane of a vector register, or *pack*. A *quad* is four packs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.simd.lanes import (
    LANES,
    Packs,
    Pointer,
    Quads,
    as_float64,
    flat,
    kernel,
    packs,
    packs_at,
    quads,
    scratch,
    subroutine,
)
from xdarn.core.simd.operations import add_products, quad_from, zero_quad


class _NodeSlots(NamedTuple):
    """The nodes that the current columns use. Each is given a slot, so that its weights are read once."""

    #: For each node, its slot, or -1.
    slot_of: np.ndarray
    #: For each slot, its node.
    node_in: np.ndarray
    #: For each slot, a pack of its node's shares in the columns.
    shares: np.ndarray


def apply(
    table: np.ndarray, corners: np.ndarray, shares: np.ndarray, anomalies: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the increment of the mean and the new anomalies.

    `corners` holds the nodes round each column, and `shares` their shares in it. Both are (corners, columns).
    """
    members, depth, columns = anomalies.shape
    corners = np.ascontiguousarray(corners, dtype=np.int64)
    most_slots = len(corners) * LANES
    slots = _NodeSlots(
        slot_of=np.full(len(table), -1, dtype=np.int64),
        node_in=np.empty(most_slots, dtype=np.int64),
        shares=scratch(most_slots),
    )
    memory = scratch((4 + 2 * depth) * (members + 5))

    increment = np.empty((depth, columns))
    new_anomalies = np.empty(anomalies.shape)
    _apply(table, corners, as_float64(shares), as_float64(anomalies), slots, memory, increment, new_anomalies)
    return increment, new_anomalies


@kernel
def _apply(
    table: np.ndarray,
    corners: np.ndarray,
    shares: np.ndarray,
    anomalies: np.ndarray,
    slots: _NodeSlots,
    memory: np.ndarray,
    increment: np.ndarray,
    new_anomalies: np.ndarray,
) -> None:
    members, depth, columns = anomalies.shape

    # Each value takes `length` packs: its members, padding to whole quads, and last its increment.
    length = members + 5
    increment_at = length - 1
    strip = quads(memory)
    priors = packs(strip + length)
    results = priors + length * depth
    for a in range(2 * length * depth):
        priors[a] = 0.0  # and the results, which follow

    for first in range(0, columns, LANES):
        lanes = min(LANES, columns - first)
        used = _assign_slots(corners, shares, first, lanes, slots)
        for z in range(depth):
            prior = priors + z * length
            for a in range(members):
                _copy_lanes(packs_at(anomalies, (a * depth + z) * columns + first), prior + a, lanes)
            results[z * length + increment_at] = 0.0

        # result = prior + weights prior, one strip of the interpolated weights at a time.
        for i in range(table.shape[1]):
            _interpolate_strip(table, flat(slots.node_in), packs(slots.shares), used, i, strip)
            for z in range(depth):
                prior = priors + z * length
                result = results + z * length
                prior_rows = quads(prior)[i]
                total = prior_rows
                # The weights are symmetric, so the strip also serves as the columns above the diagonal.
                for b in range(4 * i):
                    total += strip[b] * prior[b]
                    result[b] = add_products(result[b], strip[b], prior_rows)
                for b in range(4 * i, min(4 * i + 4, members)):
                    total += strip[b] * prior[b]
                quads(result)[i] = total
                result[increment_at] = add_products(result[increment_at], strip[members], prior_rows)

        for z in range(depth):
            result = results + z * length
            for a in range(members):
                _copy_lanes(result + a, packs_at(new_anomalies, (a * depth + z) * columns + first), lanes)
            _copy_lanes(result + increment_at, packs_at(increment, z * columns + first), lanes)
        for slot in range(used):
            flat(slots.slot_of)[flat(slots.node_in)[slot]] = -1


@subroutine
def _assign_slots(corners: np.ndarray, shares: np.ndarray, first: int, lanes: int, slots: _NodeSlots) -> int:
    """Give a slot to each node that has a share in the `lanes` columns from `first`. Return their number."""
    slot_of = flat(slots.slot_of)
    slot_shares = packs(slots.shares)
    used = 0
    for corner in range(len(corners)):
        for lane in range(lanes):
            at = corner * corners.shape[1] + first + lane
            node = flat(corners)[at]
            share = flat(shares)[at]
            if share > 0.0:
                if slot_of[node] < 0:
                    slot_of[node] = used
                    flat(slots.node_in)[used] = node
                    slot_shares[used] = 0.0
                    used += 1
                flat(slot_shares + slot_of[node])[lane] += share
    return used


@subroutine
def _interpolate_strip(
    table: np.ndarray, nodes: Pointer, shares: Packs, count: int, i: int, strip: Quads
) -> None:
    """Set `strip` to strip i of the columns' weights: as far as the diagonal, and the row for the mean."""
    _, strips, rows, _ = table.shape
    weights = flat(table)
    pairs_to_diagonal = 2 * i + 2

    # Two rows at a time. The last pair always ends with the row for the mean.
    for pair in range(pairs_to_diagonal + 1):
        row = min(2 * pair, rows - 2) if pair < pairs_to_diagonal else rows - 2
        low = high = zero_quad()
        for j in range(count):
            at = nodes[j] * (strips * rows * 4) + (i * rows + row) * 4
            low += shares[j] * quad_from(weights, at)
            high += shares[j] * quad_from(weights, at + 4)
        strip[row] = low
        strip[row + 1] = high


@subroutine
def _copy_lanes(source: Packs, target: Packs, lanes: int) -> None:
    """Copy the first `lanes` numbers of a pack."""
    if lanes == LANES:
        target[0] = source[0]
    else:
        for lane in range(lanes):
            flat(target)[lane] = flat(source)[lane]
