"""Joining a grid's nodes into cells: for curvilinear grids, tiled grids and scattered points.

A node's position is a pair (x, y), or with `spherical` a longitude and a latitude. A set of cells is an array
(cell, 4) or (cell, 3) of indices into the flattened nodes.

A global curvilinear grid has a "seam" where its first column meets its last, and a tripolar one also has a
"fold", where its last row meets itself. Cells are made across both.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from xdarn.grids.axes import GAP_RATIO
from xdarn.grids.cells import POLAR_LATITUDE, to_cartesian, wrap_longitude

# A triangle bridges a hole in the mesh if one of its edges is over this many times the local spacing. That
# is the largest distance from one of its corners to the corner's fifth nearest neighbour.
_HOLE_RATIO = 3.0
_SPACING_NEIGHBOUR = 5

#: The index that stands for no node.
_NO_NODE = -1


def cells_of(nodes: np.ndarray, spherical: bool) -> list[np.ndarray]:
    """Return the cells of nodes on (point, 2), (y, x, 2) or (tile, y, x, 2).

    The list has one set of cells, and for a tiled grid a second: the triangles that join the tiles.
    """
    if nodes.ndim == 2:
        return [_triangles(nodes, spherical)]
    tiles = nodes if nodes.ndim == 4 else _unstack_tiles(nodes, spherical)
    if tiles is None:
        return [_quadrilaterals(nodes, spherical)]

    index = np.arange(tiles[..., 0].size).reshape(tiles.shape[:3])
    within_tiles = [
        _quadrilaterals(tile, spherical) + first_node
        for tile, first_node in zip(tiles, index[:, 0, 0], strict=True)
    ]

    # Triangulating the two outermost rows of every tile joins them, however the tiles are arranged.
    rims = np.setdiff1d(index, index[:, 2:-2, 2:-2], assume_unique=True)
    between_tiles = rims[_triangles(tiles.reshape(-1, 2)[rims], spherical)]
    return [np.concatenate(within_tiles), between_tiles]


def tile_axis(xyz: np.ndarray) -> int | None:
    """Return which of the three axes of a grid of Cartesian nodes numbers its tiles, if any does.

    Nodes jump along that axis, while the steps along the other two are of comparable length.
    """
    median_steps = []
    for axis in range(3):
        steps = np.linalg.norm(np.diff(xyz, axis=axis), axis=-1)
        steps = steps[steps > 0]
        median_steps.append(np.median(steps) if len(steps) else 0.0)

    shortest, middle, longest = sorted(median_steps)
    if longest > 1.5 * middle and 20 * shortest > middle:
        return int(np.argmax(median_steps))
    return None


def _unstack_tiles(nodes: np.ndarray, spherical: bool) -> np.ndarray | None:
    """Return nodes (y, x, 2) as (tile, y, x, 2), if they are square tiles stored one above the other.

    Those are the 6 faces of a cubed sphere, or the 13 tiles of a lat-lon-cap (LLC) grid.
    """
    rows, side = nodes.shape[:2]
    if not spherical or rows not in (6 * side, 13 * side) or side < 4:
        return None

    # An ordinary grid may have the same shape, but its first column does not jump where a tile would end.
    steps = np.linalg.norm(np.diff(to_cartesian(nodes[:, 0]), axis=0), axis=-1)
    tile_ends = np.arange(side - 1, len(steps), side)
    jumps = steps[tile_ends] > 2.5 * steps[tile_ends - 1]
    return nodes.reshape(-1, side, side, 2) if jumps.any() else None


def _distance(xyz: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distances between the nodes at the indices `first` and those at `second`."""
    return np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in xyz.T))


# Curvilinear grids. Below, `grid` is an array (y, x) of indices into the Cartesian nodes `xyz`.


def _quadrilaterals(nodes: np.ndarray, spherical: bool) -> np.ndarray:
    """Return the cells (cell, 4) of nodes on (y, x, 2), without those that span a gap."""
    # The extra row of NaN is what `_NO_NODE` selects.
    xyz = to_cartesian(np.vstack([nodes.reshape(-1, 2), [np.nan, np.nan]]), spherical=spherical)
    grid = np.arange(len(xyz) - 1).reshape(nodes.shape[:2])
    if spherical:  # each step is taken for the columns, and then for the rows
        grid = _without_halo_columns(grid, xyz)
        grid = _without_halo_columns(grid.T, xyz).T
        grid = _with_columns_beyond(grid, xyz)
        grid = _with_columns_beyond(grid.T, xyz).T

    corners = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=-1)
    is_complete = (corners != _NO_NODE).all(axis=-1)
    spans_gap = _spans_gap(grid, xyz) | _spans_gap(grid.T, xyz).T
    corners = corners[is_complete & ~spans_gap]

    # A cell that has lost one corner to a fill value is still a triangle: its previous corner is repeated.
    has_position = np.isfinite(xyz[:, 0])[corners]
    corners = np.where(has_position, corners, np.roll(corners, 1, axis=1))
    return corners[has_position.sum(axis=1) >= 3]


def _without_halo_columns(grid: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """Drop the first and last column if they copy the far side's, as NEMO's do. Copies are often masked."""
    if grid.shape[1] < 5:
        return grid
    spacing = _distance(xyz, grid[:, 1:2], grid[:, 2:3])
    is_copy = _distance(xyz, grid[:, :2], grid[:, -2:]) < 0.01 * spacing
    return grid[:, 1:-1] if is_copy.mean() > 0.5 else grid


def _with_columns_beyond(grid: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """Add a column on each side, of the nodes that lie one step beyond that edge: across a seam or a fold.

    Where no node lies there, as all round a regional grid, the new column holds `_NO_NODE`.
    """
    if min(grid.shape) < 2 or grid.shape[1] < 3:
        return grid
    candidates = np.unique(grid[:, [0, 1, -2, -1]])
    candidates = candidates[np.isfinite(xyz[candidates, 0])]
    if not len(candidates):
        return grid
    tree = KDTree(xyz[candidates])

    def nodes_beyond(edge: np.ndarray, inner: np.ndarray) -> np.ndarray:
        step = _distance(xyz, edge, inner)
        usable = np.flatnonzero(step > 0)
        here = xyz[edge[usable]]
        behind = xyz[inner[usable]]

        # Reflecting the inner node in the edge node goes one more step along the great circle through both.
        ahead = 2 * (here * behind).sum(axis=1, keepdims=True) * here - behind
        distance, nearest = tree.query(ahead)

        beyond = np.full(len(edge), _NO_NODE)
        beyond[usable] = np.where(distance < 0.6 * step[usable], candidates[nearest], _NO_NODE)
        return beyond

    before_first = nodes_beyond(edge=grid[:, 0], inner=grid[:, 1])
    after_last = nodes_beyond(edge=grid[:, -1], inner=grid[:, -2])
    return np.column_stack([before_first, grid, after_last])


def _spans_gap(grid: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """Return which cells are far wider than those to their left and right, at both top and bottom."""
    width = _distance(xyz, grid[:, :-1], grid[:, 1:])
    padded = np.pad(width, ((0, 0), (1, 1)), constant_values=np.nan)
    wider_neighbour = np.fmax(padded[:, :-2], padded[:, 2:])
    is_wide = width > GAP_RATIO * wider_neighbour
    return is_wide[:-1] & is_wide[1:]


# Scattered points


def _triangles(nodes: np.ndarray, spherical: bool) -> np.ndarray:
    """Return the Delaunay triangles (cell, 3) of nodes on (point, 2), without those that bridge a hole."""
    no_triangles = np.empty((0, 3), dtype=np.intp)
    present = np.flatnonzero(np.isfinite(nodes).all(axis=1))
    if len(present) < 3:
        return no_triangles

    xyz = to_cartesian(nodes[present], spherical=spherical)
    try:
        if spherical:
            corners = _triangles_on_sphere(nodes[present], xyz)
        else:
            corners = Delaunay(xyz - xyz.mean(axis=0)).simplices
    except QhullError:  # the nodes lie on one line
        return no_triangles

    neighbour = min(_SPACING_NEIGHBOUR + 1, len(xyz))  # the nearest node is the node itself
    spacing = KDTree(xyz).query(xyz, [neighbour])[0][:, 0]
    longest_edge = _distance(xyz, corners, np.roll(corners, 1, axis=1)).max(axis=1)
    in_mesh = longest_edge <= _HOLE_RATIO * spacing[corners].max(axis=1)
    return present[corners[in_mesh]]


def _triangles_on_sphere(nodes: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """Return the Delaunay triangles of nodes, given both in degrees and as unit vectors."""
    centre = xyz.mean(axis=0)
    centre_lon = np.degrees(np.arctan2(centre[1], centre[0]))
    lon = wrap_longitude(nodes[:, 0] - centre_lon)
    lat = nodes[:, 1]

    # A regional mesh away from the poles is triangulated on a plane.
    if np.ptp(lon) < 180 and np.abs(lat).max() <= POLAR_LATITUDE:
        return Delaunay(np.column_stack([lon * np.cos(np.radians(lat.mean())), lat])).simplices

    # With the Earth's centre added, the hull's faces that avoid it are the spherical Delaunay triangles.
    faces = ConvexHull(np.vstack([xyz, np.zeros(3)])).simplices
    return faces[(faces < len(xyz)).all(axis=1)]
