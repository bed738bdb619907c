"""A tree of bounding boxes over points that each have a radius of influence.

The points are ordered as in a k-d tree. Each run of `LANES` points is a *group*, each run of `FAN` groups is
a *tile*, and so on upwards. Every run has a *box*, which holds the maxima over its points of

    x_1 ... x_d,  -x_1 ... -x_d,  level + vertical radius,  vertical radius - level,  radius.

Lower bounds are stored negated, so that the box of several boxes is simply their maximum.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xdarn.core.simd.lanes import LANES, Pointer, flat, kernel, subroutine

# The number of children of a node.
FAN = 8
# Anything with the length and the attributes `xyz`, `period`, `sphere` and `level` of `core.points.Points`.
Points: TypeAlias = Any


class Tree(NamedTuple):
    """Points in k-d order, with their boxes. A point's *position* in the tree is its place in `order`."""

    #: The indices of the points that have finite coordinates. The last is repeated to fill its group.
    order: np.ndarray
    #: The number of those points, without the repeats.
    size: int
    #: One row for each box: the groups', then the tiles', and so on.
    boxes: np.ndarray
    #: The row of `boxes` at which each layer starts. So layer_starts[1] is the number of groups.
    layer_starts: np.ndarray


def sort_points(points: Points, level_scale: float = 0.0) -> np.ndarray:
    """Return the indices of the points with finite coordinates, in k-d order.

    A unit of level counts as a distance of `level_scale`.
    """
    keys = [points.xyz]
    if level_scale and points.level is not None:
        keys.append(np.nan_to_num(points.level * level_scale, posinf=0.0, neginf=0.0))

    # Each row holds a point's coordinates and then its index.
    rows = np.column_stack([*keys, np.arange(len(points), dtype=float)])
    if not np.isfinite(points.xyz).all():
        rows = rows[np.isfinite(points.xyz).all(axis=1)]

    # A slight shear breaks ties, so that a cut along a row of a regular grid does not divide it at random.
    shear = np.eye(rows.shape[1])
    shear[:-1, :-1] += 1e-4 * 0.02 ** np.arange(len(shear) - 1)[:, None]
    rows = rows @ shear

    _sort_rows(rows)
    return rows[:, -1].astype(np.int64)


def build_tree(
    points: Points, order: np.ndarray, radius: float | np.ndarray, vertical_radius: float | np.ndarray
) -> Tree:
    """Return the tree over the points at `order`. Each radius is one number, or one for each of `points`."""
    size = len(order)
    order = np.concatenate([order, order[-1:].repeat(-size % LANES)])

    layers = [bounding_boxes(points, order, LANES, radius, vertical_radius)]
    while len(layers) < 2 or len(layers[-1]) > FAN:
        children = layers[-1]
        layers.append(np.maximum.reduceat(children, np.arange(0, len(children), FAN)))

    layer_starts = np.cumsum([0, *map(len, layers)], dtype=np.int64)
    return Tree(order=order, size=size, boxes=np.concatenate(layers), layer_starts=layer_starts)


def bounding_boxes(
    points: Points,
    order: np.ndarray,
    run_length: int,
    radius: float | np.ndarray = 0.0,
    vertical_radius: float | np.ndarray = 0.0,
) -> np.ndarray:
    """Return the box of each run of `run_length` points of `order`."""
    axes = points.xyz.shape[1]
    starts = np.arange(0, len(order), run_length)
    boxes = np.full((len(starts), 2 * axes + 3), np.inf)

    for axis in range(axes):
        x = points.xyz[order, axis]
        boxes[:, axis] = np.maximum.reduceat(x, starts)
        boxes[:, axes + axis] = np.maximum.reduceat(-x, starts)

    # A point with no level reaches every level.
    if points.level is not None:
        for side, level in (-3, points.level), (-2, -points.level):
            extent = np.where(np.isnan(level), np.inf, level + vertical_radius)
            boxes[:, side] = np.maximum.reduceat(extent[order], starts)

    if isinstance(radius, np.ndarray):
        boxes[:, -1] = np.maximum.reduceat(radius[order], starts)
    else:
        boxes[:, -1] = radius
    return boxes


@kernel
def _sort_rows(rows: np.ndarray) -> None:
    """Put rows in k-d order, by halving ever shorter runs of them across their widest axis.

    The last column is no axis, and is only carried along.
    """
    size, width = rows.shape
    data = flat(rows)
    half = LANES
    while 2 * half < size:
        half *= 2

    while half >= LANES:
        start = 0
        while start + half < size:
            stop = min(start + 2 * half, size)
            widest_axis = 0
            widest_extent = -1.0
            for axis in range(width - 1):
                low = high = data[start * width + axis]
                for row in range(start, stop):
                    x = data[row * width + axis]
                    low = x if x < low else low
                    high = x if x > high else high
                if high - low > widest_extent:
                    widest_axis = axis
                    widest_extent = high - low

            _partition(
                data, width, np.int64(widest_axis), first=np.int64(start), last=stop - 1, middle=start + half
            )
            start = stop
        half //= 2


@subroutine
def _partition(data: Pointer, width: int, axis: int, first: int, last: int, middle: int) -> None:
    """Reorder rows `first` to `last` so that none before `middle` is further along `axis` than one after.

    This is Hoare's selection algorithm.
    """
    while first < last:
        pivot = data[(first + last) // 2 * width + axis]
        i = first
        j = last
        while i <= j:
            while data[i * width + axis] < pivot:
                i += 1
            while data[j * width + axis] > pivot:
                j -= 1
            if i <= j:
                for c in range(width):
                    data[i * width + c], data[j * width + c] = data[j * width + c], data[i * width + c]
                i += 1
                j -= 1

        if j < middle:
            first = i
        if middle < i:
            last = j


@subroutine
def groups_near(tree: Tree, period: np.ndarray, boxes: np.ndarray, row: int, groups: np.ndarray) -> int:
    """List in `groups`, in order, the tree's groups in reach of the box `boxes[row]`. Return their number.

    The tree is walked from the top, a layer at a time. `groups` must hold twice the number of groups: its
    second half keeps the nodes of the layer above.
    """
    axes = len(period)
    width = boxes.shape[1]
    top = 2 * axes  # where a box holds its vertical extent, and its radius
    bottom = 2 * axes + 1
    radius = width - 1

    tree_boxes = flat(tree.boxes)
    layer_starts = flat(tree.layer_starts)
    query_boxes = flat(boxes)
    query = row * width
    nodes = flat(groups)
    second_half = layer_starts[1]

    nodes[0] = 0
    count = 1
    for layer in range(len(tree.layer_starts) - 2, -1, -1):
        layer_size = layer_starts[layer + 1] - layer_starts[layer]
        parents = count
        for i in range(parents):
            nodes[second_half + i] = nodes[i]

        count = 0
        for i in range(parents):
            first_child = FAN * nodes[second_half + i]
            for node in range(first_child, min(first_child + FAN, layer_size)):
                box = (layer_starts[layer] + node) * width
                squared_gap = 0.0
                for axis in range(axes):
                    # Differences between points of the two boxes lie between -low and high.
                    high = tree_boxes[box + axis] + query_boxes[query + axes + axis]
                    low = tree_boxes[box + axes + axis] + query_boxes[query + axis]
                    centres_apart = 0.5 * (high - low)
                    length = flat(period)[axis]
                    if length > 0.0:
                        centres_apart -= length * np.rint(centres_apart / length)
                    gap = abs(centres_apart) - 0.5 * (high + low)
                    squared_gap += gap * gap if gap > 0.0 else 0.0

                reach = tree_boxes[box + radius] + query_boxes[query + radius]
                reaches_up = tree_boxes[box + top] + query_boxes[query + bottom] >= 0.0
                reaches_down = tree_boxes[box + bottom] + query_boxes[query + top] >= 0.0
                # Writing every node, and keeping it only if it is in reach, avoids a branch.
                nodes[count] = node
                if reaches_up & reaches_down & (squared_gap <= reach * reach):
                    count += 1
    return count


def source_tree(sources: Points, radius: float | np.ndarray) -> Tree:
    """Return the tree over sources that reach as far as `radius`, at every level."""
    return build_tree(sources, sort_points(sources), radius, np.inf)


def sources_near(tree: Tree, columns: Points) -> np.ndarray:
    """Return sorted indices of the tree's points that reach one of `columns`, and of a few that nearly do."""
    order = np.flatnonzero(np.isfinite(columns.xyz).all(axis=1))
    if not (tree.size and len(order)):
        return np.empty(0, dtype=np.int64)

    # At most about 256 boxes stand for the columns.
    boxes = bounding_boxes(columns, order, run_length=max(LANES, len(order) // 256))
    period = np.array(columns.period, dtype=float)
    is_near = np.zeros(tree.layer_starts[1], dtype=bool)
    groups = np.empty(2 * len(is_near), dtype=np.int64)
    _mark_groups(tree, period, boxes, groups, is_near)

    positions = (LANES * np.flatnonzero(is_near)[:, None] + np.arange(LANES)).ravel()
    return np.sort(tree.order[positions[positions < tree.size]])


@kernel
def _mark_groups(
    tree: Tree, period: np.ndarray, boxes: np.ndarray, groups: np.ndarray, is_near: np.ndarray
) -> None:
    """Set `is_near` for each of the tree's groups in reach of one of `boxes`. `groups` is scratch."""
    for row in range(len(boxes)):
        count = groups_near(tree, period, boxes, row, groups)
        for i in range(count):
            is_near[groups[i]] = True
        if count == len(is_near):
            break
