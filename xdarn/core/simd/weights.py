"""Applying weights that are interpolated between nodes, to `LANES` consecutive columns at once."""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import (
    LANES,
    Packs,
    Pointer,
    Quads,
    compiled,
    flat,
    inner,
    packs,
    packs_at,
    plain,
    quads,
    scratch,
)
from xdarn.core.simd.operations import add_products, quad


def apply(
    table: np.ndarray, nodes: np.ndarray, shares: np.ndarray, anomalies: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The increment and the new anomalies."""
    members, depth, columns = anomalies.shape
    new, increment, most = np.empty(anomalies.shape), np.empty((depth, columns)), len(nodes) * LANES
    room = scratch(most + (4 + 2 * depth) * (members + 5))
    slots = np.full(len(table) + most, -1, dtype=np.int64)
    corners = np.ascontiguousarray(nodes, dtype=np.int64)
    _apply(table, corners, plain(shares), plain(anomalies), new, increment, slots, room)
    return increment, new


@compiled
def _apply(
    table: np.ndarray,
    nodes: np.ndarray,
    shares: np.ndarray,
    values: np.ndarray,
    updated: np.ndarray,
    increment: np.ndarray,
    slots: np.ndarray,
    room: np.ndarray,
) -> None:
    """`slots` maps each node to its place among those that the lanes use, or to -1, and then back."""
    members, depth, columns = values.shape
    layers, slot, back, share = members + 5, flat(slots), flat(slots[len(table) :]), packs(room)
    strip = quads(share + len(nodes) * LANES)
    x = packs(strip + layers)
    new = x + layers * depth
    for a in range(2 * layers * depth):
        x[a] = 0.0
    for first in range(0, columns, LANES):
        lanes, used = min(LANES, columns - first), 0
        for corner in range(len(nodes)):
            for lane in range(lanes):
                at = corner * columns + first + lane
                node, part = flat(nodes)[at], flat(shares)[at]
                if part > 0.0:
                    if slot[node] < 0:
                        slot[node], back[used], share[used] = used, node, 0.0
                        used += 1
                    flat(share + slot[node])[lane] += part
        for z in range(depth):
            for a in range(members):
                _copy(packs_at(values, (a * depth + z) * columns + first), x + (z * layers + a), lanes)
            new[z * layers + layers - 1] = 0.0
        for i in range(table.shape[1]):
            _blend(table, back, share, used, i, strip)
            for z in range(depth):
                value, result = x + z * layers, new + z * layers
                total = own = quads(value)[i]
                # The transform is symmetric, so the strip also serves as the columns above the diagonal.
                for b in range(4 * i):
                    total += strip[b] * value[b]
                    result[b] = add_products(result[b], strip[b], own)
                for b in range(4 * i, min(4 * i + 4, members)):
                    total += strip[b] * value[b]
                quads(result)[i] = total
                result[layers - 1] = add_products(result[layers - 1], strip[members], own)
        for z in range(depth):
            for a in range(members):
                _copy(new + (z * layers + a), packs_at(updated, (a * depth + z) * columns + first), lanes)
            _copy(new + (z * layers + layers - 1), packs_at(increment, z * columns + first), lanes)
        for j in range(used):
            slot[back[j]] = -1


@inner
def _blend(table: np.ndarray, nodes: Pointer, shares: Packs, count: int, i: int, strip: Quads) -> None:
    """Strip i of the lanes' weights, as far as the diagonal, and its last row."""
    t, rows = flat(table), table.shape[2]
    for pair in range(2 * i + 3):
        b = min(2 * pair, rows - 2) if pair < 2 * i + 2 else rows - 2
        low = high = quad(0.0, 0.0, 0.0, 0.0)
        for j in range(count):
            at = nodes[j] * (table.shape[1] * rows * 4) + (i * rows + b) * 4
            low += shares[j] * quad(t[at], t[at + 1], t[at + 2], t[at + 3])
            high += shares[j] * quad(t[at + 4], t[at + 5], t[at + 6], t[at + 7])
        strip[b], strip[b + 1] = low, high


@inner
def _copy(source: Packs, target: Packs, lanes: int) -> None:
    """Copy the first `lanes` of a pack."""
    if lanes == LANES:
        target[0] = source[0]
    else:
        for lane in range(lanes):
            flat(target)[lane] = flat(source)[lane]
