"""Kernels for the two passes of the localised serial filter that `core.serial` describes.

One observation, with row y of Y, innovation d and s = 1 + y . y, changes a vector x of anomalies near it by

    x     -= taper (x . y) shrink y     shrink = 1 / (s + sqrt(s))
    mean  += taper (x . y) gain         gain   = d / s

A *group* is `LANES` neighbouring columns of the state (or, in the first pass, observations), one in each lane
of a vector register, or *pack*. A *quad* is four packs, and a *tile* is `FAN` groups.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.group import PartialUpdate, load_values, start_group, start_update, store_values
from xdarn.core.simd.lanes import (
    LANES,
    Pack,
    Pointer,
    Quads,
    flat,
    flat_at,
    kernel,
    packs,
    quads,
    scratch,
    subroutine,
)
from xdarn.core.simd.layout import LaneLayout
from xdarn.core.simd.operations import add_products, pack, quad_from, zero_quad
from xdarn.core.simd.rows import padded
from xdarn.core.simd.search import Search, SearchWork, compute_tapers, find_candidates
from xdarn.core.simd.tree import FAN, Tree, groups_near


def update_observations(layout: LaneLayout, Y: np.ndarray, d: np.ndarray) -> None:
    """Bring each observation's row of Y and its innovation to how they stand at its turn, in place.

    The observations are both the columns and the sources of `layout`.
    """
    count, members = Y.shape
    search = layout.search

    # A working copy, of shape (group, member, lane), with the innovation as one more member.
    rows = np.column_stack([Y, d])[search.columns.order]
    grouped = np.ascontiguousarray(rows.reshape(-1, LANES, members + 1).transpose(0, 2, 1))

    column_positions = _tree_positions(search.columns, count)
    source_positions = _tree_positions(search.sources, count)
    box = np.empty((1, search.columns.boxes.shape[1]))
    _update_observations(search, layout.new_work(), column_positions, source_positions, grouped, box, Y, d)


def _tree_positions(tree: Tree, count: int) -> np.ndarray:
    """Return the place of each of `count` points in a tree's order, or -1 if it has no position."""
    positions = np.full(count, -1, dtype=np.int64)
    positions[tree.order[: tree.size]] = np.arange(tree.size)
    return positions


@kernel
def _update_observations(
    search: Search,
    work: SearchWork,
    column_positions: np.ndarray,
    source_positions: np.ndarray,
    grouped: np.ndarray,
    box: np.ndarray,
    Y: np.ndarray,
    d: np.ndarray,
) -> None:
    """Copy each observation in turn from `grouped` to Y and d, and let it update those near it there."""
    count, members = Y.shape
    for j in range(count):
        column = flat(column_positions)[j]
        source = flat(source_positions)[j]
        if column < 0 or source < 0:
            continue

        # Record the observation as it stands.
        its_group = flat(packs(grouped) + column // LANES * (members + 1))
        lane = column % LANES
        y = flat_at(Y, j * members)
        s = 1.0
        for a in range(members):
            value = its_group[a * LANES + lane]
            y[a] = value
            s += value * value
        flat(d)[j] = its_group[members * LANES + lane]
        gain = flat(d)[j] / s
        shrink = 1.0 / (s + np.sqrt(s))

        # Update the groups in its reach, with it as their only candidate.
        _fill_box(search.source_table, len(search.period), source, flat(box))
        flat(work.candidates)[0] = source
        for i in range(groups_near(search.columns, search.period, box, np.int64(0), work.groups)):
            group = flat(work.groups)[i]
            if not compute_tapers(search, group, np.int64(0), np.int64(1), work):
                continue
            x = packs(grouped) + group * (members + 1)
            covariance = pack(0.0)
            for a in range(members):
                covariance += x[a] * y[a]
            covariance *= packs(work.taper)[0]

            x[members] -= covariance * gain  # the innovation falls as the mean rises
            coefficient = covariance * shrink
            for a in range(members):
                x[a] -= coefficient * y[a]


@subroutine
def _fill_box(source_table: np.ndarray, axes: int, position: int, box: Pointer) -> None:
    """Write the box, as `tree` defines it, of the one source at a tree position."""
    source = flat_at(source_table, position)
    stride = source_table.shape[1]
    for axis in range(axes):
        box[axis] = source[axis * stride]
        box[axes + axis] = -source[axis * stride]

    level = source[axes * stride]
    if np.isnan(level):
        box[2 * axes] = box[2 * axes + 1] = np.inf
    else:
        vertical_radius = 2.0 / source[(axes + 2) * stride]
        box[2 * axes] = vertical_radius + level
        box[2 * axes + 1] = vertical_radius - level
    box[2 * axes + 2] = 2.0 / source[(axes + 1) * stride]


def replay(layout: LaneLayout, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, ...]:
    """Apply the recorded steps to the state. Return the increment of the mean and the new anomalies."""
    update = start_update(layout, anomalies)
    Y = padded(Y, 4)
    s = 1.0 + np.einsum("ij,ij->i", Y, Y)
    gain = d / s
    shrink = 1.0 / (s + np.sqrt(s))

    _replay(layout.search, layout.new_work(), Y, gain, shrink, update, scratch(5 * len(anomalies) + 8))
    return update.increment, update.anomalies


@kernel
def _replay(
    search: Search,
    work: SearchWork,
    Y: np.ndarray,
    gain: np.ndarray,
    shrink: np.ndarray,
    update: PartialUpdate,
    memory: np.ndarray,
) -> None:
    members, depth, _ = update.anomalies.shape
    four_values = packs(memory)  # pack 4 a + z holds member a of value z
    one_value = four_values + 4 * (members + 1)

    for group in range(len(search.columns.order) // LANES):
        # The steps must be taken in the observations' order, so each new tile has its candidates sorted.
        if group % FAN == 0:
            _sort_by(work.candidates, find_candidates(search, group, work), search.sources.order)
        k, active = start_group(search, work, update, group)
        if k == 0:
            continue

        for first in range(0, depth, 4):
            load_values(update.anomalies, update.order, group, first, quads(four_values))
            for z in range(min(4, depth - first)):
                for a in range(Y.shape[1]):
                    one_value[a] = four_values[4 * a + z] if a < members else pack(0.0)
                four_values[4 * members + z] = _apply_steps(work, k, Y, gain, shrink, quads(one_value))
                for a in range(members):
                    four_values[4 * a + z] = one_value[a]
            store_values(update, group, active, first, quads(four_values))


@subroutine
def _apply_steps(
    work: SearchWork, k: int, Y: np.ndarray, gain: np.ndarray, shrink: np.ndarray, x: Quads
) -> Pack:
    """Apply k steps to x, which has four members to a quad. Return sqrt(n - 1) times the mean's increment.

    Each pass over the members subtracts the change of one step, and takes x . y for the next.
    """
    width = Y.shape[1]
    y = flat(Y)
    sources = flat(work.sources)

    increment = coefficient = pack(0.0)
    previous_source = sources[0]
    for step in range(k + 1):
        source = sources[min(step, k - 1)]
        products = zero_quad()
        for i in range(width // 4):
            value = x[i] - coefficient * quad_from(y, previous_source * width + 4 * i)
            x[i] = value
            products += value * quad_from(y, source * width + 4 * i)

        if step < k:
            covariance = add_products(0.0, products, packs(work.taper)[step])
            increment += covariance * flat(gain)[source]
            coefficient = covariance * flat(shrink)[source]
            previous_source = source
    return increment


@subroutine
def _sort_by(items: np.ndarray, count: int, keys: np.ndarray) -> None:
    """Shell-sort the first `count` items by keys[item]. numba's own sorts take seconds to compile."""
    item = flat(items)
    key = flat(keys)
    gap = count
    while gap > 1:
        gap = max(gap * 4 // 11, 1)
        for i in range(gap, count):
            moving = item[i]
            j = i
            while j >= gap and key[item[j - gap]] > key[moving]:
                item[j] = item[j - gap]
                j -= gap
            item[j] = moving
