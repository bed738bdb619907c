"""The two passes of the localised serial filter."""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.group import Fields, gather, open_group, scatter, to_fields
from xdarn.core.simd.lanes import LANES, Pack, Quads, compiled, flat, inner, packs, quads, scratch
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.operations import add_products, pack, quad
from xdarn.core.simd.rows import padded
from xdarn.core.simd.search import Search, Work, find_candidates, weigh
from xdarn.core.simd.tree import FAN, groups_near


def pass_through(layout: LaneLayout, Y: np.ndarray, d: np.ndarray) -> None:
    """Bring each observation's row of Y and its innovation to how they stand at its turn, in place."""
    (count, members), search = Y.shape, layout.search
    rows = np.column_stack([Y, d])[search.columns.order]
    lanes = np.ascontiguousarray(rows.reshape(-1, LANES, members + 1).transpose(0, 2, 1))
    positions = np.full((2, count), -1, dtype=np.int64)
    for row, tree in zip(positions, (search.columns, search.sources), strict=True):
        row[tree.order[: tree.size]] = np.arange(tree.size)
    box = np.empty((1, search.columns.boxes.shape[1]))
    _pass_through(search, layout.work(), positions, lanes, box, Y, d)


def replay(layout: LaneLayout, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, ...]:
    """The increment and the new anomalies after all the steps."""
    fields, Y = to_fields(layout, anomalies), padded(Y, 4)
    total = 1.0 + np.einsum("ij,ij->i", Y, Y)
    gain, shrink = d / total, 1.0 / (total + np.sqrt(total))
    _replay(layout.search, layout.work(), Y, gain, shrink, fields, scratch(5 * len(anomalies) + 8))
    return fields.increment, fields.values


@compiled
def _pass_through(
    search: Search,
    work: Work,
    positions: np.ndarray,
    lanes: np.ndarray,
    box: np.ndarray,
    Y: np.ndarray,
    d: np.ndarray,
) -> None:
    """Copy each observation from `lanes` (group, member or innovation, lane) to Y and d, and apply it."""
    count, members = Y.shape
    axes, stride = len(search.period), search.source_table.shape[1]
    y, table, side = flat(Y), flat(search.source_table), flat(box)
    for j in range(count):
        column, source = flat(positions)[j], flat(positions)[count + j]
        if column < 0 or source < 0:
            continue
        own, row, total = flat(packs(lanes) + column // LANES * (members + 1)), j * members, 1.0
        for a in range(members):
            y[row + a] = value = own[a * LANES + column % LANES]
            total += value * value
        flat(d)[j] = own[members * LANES + column % LANES]
        gain, shrink = flat(d)[j] / total, 1.0 / (total + np.sqrt(total))
        for axis in range(axes):
            side[axis], side[axes + axis] = table[axis * stride + source], -table[axis * stride + source]
        level, height = table[axes * stride + source], 2.0 / table[(axes + 2) * stride + source]
        side[2 * axes] = height + level if level == level else np.inf
        side[2 * axes + 1] = height - level if level == level else np.inf
        side[2 * axes + 2] = 2.0 / table[(axes + 1) * stride + source]
        flat(work.candidates)[0] = source
        for i in range(groups_near(search.columns, search.period, box, np.int64(0), work.groups)):
            group = flat(work.groups)[i]
            if weigh(search, group, np.int64(0), np.int64(1), work):
                x, along = packs(lanes) + group * (members + 1), pack(0.0)
                for a in range(members):
                    along += x[a] * y[row + a]
                along *= packs(work.taper)[0]
                x[members] -= along * gain
                along *= shrink
                for a in range(members):
                    x[a] -= along * y[row + a]


@compiled
def _replay(
    search: Search,
    work: Work,
    Y: np.ndarray,
    gain: np.ndarray,
    shrink: np.ndarray,
    fields: Fields,
    room: np.ndarray,
) -> None:
    members, depth, _ = fields.values.shape
    x, value = packs(room), packs(room) + 4 * (members + 1)
    for group in range(len(search.columns.order) // LANES):
        if group % FAN == 0:
            _sort_by(work.candidates, find_candidates(search, group, work), search.sources.order)
        k, lanes = open_group(search, work, fields, group)
        for first in range(0, depth if k else 0, 4):
            gather(fields.values, fields.order, group, first, quads(x))
            for z in range(min(4, depth - first)):
                for a in range(Y.shape[1]):
                    value[a] = x[4 * a + z] if a < members else pack(0.0)
                x[4 * members + z] = _apply_steps(work, k, Y, gain, shrink, quads(value))
                for a in range(members):
                    x[4 * a + z] = value[a]
            scatter(fields, group, lanes, first, quads(x))


@inner
def _apply_steps(work: Work, k: int, Y: np.ndarray, gain: np.ndarray, shrink: np.ndarray, x: Quads) -> Pack:
    """Update one value, four members to a quad, and return the move of its mean.

    Each sweep over the members ends one step and starts the next.
    """
    width, y, index = Y.shape[1], flat(Y), flat(work.sources)
    change = moved = pack(0.0)
    last = index[0]
    for step in range(k + 1):
        j, products = index[min(step, k - 1)], quad(0.0, 0.0, 0.0, 0.0)
        for i in range(width // 4):
            a, b = last * width + 4 * i, j * width + 4 * i
            x[i] = value = x[i] - change * quad(y[a], y[a + 1], y[a + 2], y[a + 3])
            products += value * quad(y[b], y[b + 1], y[b + 2], y[b + 3])
        if step < k:
            along = add_products(0.0, products, packs(work.taper)[step])
            moved += along * flat(gain)[j]
            change, last = along * flat(shrink)[j], j
    return moved


@inner
def _sort_by(items: np.ndarray, count: int, keys: np.ndarray) -> None:
    """Shell-sort the first `count` items by keys[item]; numba's own sorts take seconds to compile."""
    item, key, gap = flat(items), flat(keys), count
    while gap > 1:
        gap = max(gap * 4 // 11, 1)
        for i in range(gap, count):
            moving, j = item[i], i
            while j >= gap and key[item[j - gap]] > key[moving]:
                item[j] = item[j - gap]
                j -= gap
            item[j] = moving
