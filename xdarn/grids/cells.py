"""Finding the quadrilateral or triangle that holds each position, on a plane or on the sphere.

A "node" is a grid point, and a "cell" is a polygon whose corners are nodes. A position is a pair (x, y), or
(longitude, latitude) in degrees. The module also has the few spherical formulas that the others share.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from xdarn.grids.axes import LARGEST_SNAP, SINGLE_PRECISION, Bracket

# Beyond this latitude, or across this much longitude, a cell is too curved to be treated as flat in degrees.
POLAR_LATITUDE = 80.0
_WIDE_CELL = 45.0

#: The search runs in rounds. By the end of each, this many of the nearest cells have been tried.
_CELLS_TRIED = (1, 8, 64, 512)
#: The most pairs of a position and a cell that are tested at once, which bounds the memory.
_PAIRS_AT_ONCE = 500_000
#: A cell is tried for positions within this many times the distance from its centre to its farthest corner.
_SEARCH_MARGIN = 1.3

_MAX_NEWTON_STEPS = 12
_NEWTON_TOLERANCE = 1e-9


def to_cartesian(positions: np.ndarray, *, spherical: bool = True) -> np.ndarray:
    """Return unit vectors (..., 3) for longitudes and latitudes (..., 2). Points on a plane are unchanged."""
    if not spherical:
        return positions
    lon = np.radians(positions[..., 0])
    lat = np.radians(positions[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_lon_lat(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude and latitude of vectors (..., 3), in degrees."""
    x, y, z = np.moveaxis(xyz, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def east_and_north(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors (..., 3) that point east and north at some places."""
    east = to_cartesian(np.stack([lon + 90, 0 * lat], axis=-1))
    north = to_cartesian(np.stack([lon, lat + 90], axis=-1))
    return east, north


def wrap_longitude(longitude: np.ndarray) -> np.ndarray:
    """Return a difference of longitudes as the equivalent one between -180 and 180."""
    return longitude - 360 * np.round(longitude / 360)


class Cells:
    """Quadrilaterals or triangles, with a k-d tree of their centres by which to search them.

    `nodes` holds positions, (node, 2). `corners` holds indices into them, in order round each cell: (cell, 4)
    or (cell, 3). `precision` is the relative rounding error of the nodes as they were stored.

    The weights are bilinear in a quadrilateral and barycentric in a triangle. They are computed in the
    coordinates themselves, except near a pole, where the tangent plane is used.
    """

    def __init__(self, nodes: np.ndarray, corners: np.ndarray, *, spherical: bool, precision: float) -> None:
        self._nodes = nodes
        self._corners = corners
        self._spherical = spherical

        magnitude = float(np.nanmax(np.abs(nodes), initial=0.0))
        self._rounding_error = max(precision, 1e-14) * magnitude
        # A position this little outside a cell counts as on its edge.
        self._edge_tolerance = SINGLE_PRECISION * magnitude

        xyz = to_cartesian(nodes, spherical=spherical)
        centres = sum(xyz[corner] for corner in corners.T) / corners.shape[1]
        to_corners = [np.linalg.norm(xyz[corner] - centres, axis=1) for corner in corners.T]
        self._search_radius = _SEARCH_MARGIN * np.max(to_corners, axis=0)
        self._tree = KDTree(centres, balanced_tree=False)

    def bracket(self, positions: np.ndarray) -> Bracket:
        """Return the corners of the cell that holds each of the positions (position, 2), and their weights.

        Where cells overlap, the one whose centre is nearest is taken.
        """
        count = len(positions)
        shape = (count, self._corners.shape[1])
        result = Bracket(
            nodes=np.zeros(shape, dtype=np.intp), weight=np.zeros(shape), found=np.zeros(count, dtype=bool)
        )
        if not len(self._corners):
            return result

        # Most positions lie in the cell with the nearest centre, but among long, thin cells many do not.
        pending = np.arange(count)
        tried = 0
        for to_try in _CELLS_TRIED:
            ranks = list(range(tried + 1, to_try + 1))
            batches = np.array_split(pending, 1 + len(pending) * to_try // _PAIRS_AT_ONCE)
            pending = np.concatenate([self._try_cells(positions, rows, ranks, result) for rows in batches])
            tried = to_try
        return result

    def _try_cells(
        self, positions: np.ndarray, rows: np.ndarray, ranks: list[int], result: Bracket
    ) -> np.ndarray:
        """Look for `positions[rows]` in some cells, and enter those that are found in `result`.

        `ranks` says which cells: 1 is the nearest to each position, 2 the next, and so on. Returns the rows
        for which farther cells are worth trying.
        """
        if not len(rows):
            return rows
        largest_radius = self._search_radius.max()
        xyz = to_cartesian(positions[rows], spherical=self._spherical)
        distance, cell = self._tree.query(xyz, ranks, distance_upper_bound=largest_radius)  # (row, rank)
        # Where the tree finds no cell, it gives an infinite distance and an index past the end.
        radius = self._search_radius[np.minimum(cell, len(self._search_radius) - 1)]

        # From here on there is an entry for each pair of a row and a cell that is near enough to hold it.
        row, rank = np.nonzero(distance <= radius)
        corners = self._corners[cell[row, rank]]
        offsets = self._corner_offsets(positions[rows[row]], self._nodes[corners])
        weight, inside = self._weights(offsets)

        found_rows, nearest_pair = np.unique(rows[row[inside]], return_index=True)
        result.nodes[found_rows] = corners[inside][nearest_pair]
        result.weight[found_rows] = weight[inside][nearest_pair]
        result.found[found_rows] = True

        # In the later, costlier rounds, the search ends once it is far beyond the size of the cells nearby.
        farthest_useful = 4 * radius.max(axis=1) if ranks[-1] > 8 else largest_radius
        worth_going_on = distance[:, -1] <= farthest_useful
        return rows[worth_going_on & ~result.found[rows]]

    def _corner_offsets(self, positions: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Return the `corners` (pair, corner, 2) relative to the `positions` (pair, 2), as x + iy."""
        east, north = np.moveaxis(corners - positions[:, None], -1, 0)
        if not self._spherical:
            return east + 1j * north

        east = wrap_longitude(east)
        offsets = east + 1j * north
        curved = (np.abs(positions[:, 1]) > POLAR_LATITUDE) | (np.ptp(east, axis=1) > _WIDE_CELL)
        offsets[curved] = _gnomonic(east[curved], corners[curved, :, 1], centre_lat=positions[curved, 1:])
        return offsets

    def _weights(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of each cell's corners for a position at the origin, and whether it is inside.

        The weights are never negative, so the weighted mean of the corners misses a position that is outside.
        """
        longest_edge = np.abs(offsets - np.roll(offsets, 1, axis=1)).max(axis=1, initial=0.0)
        with np.errstate(all="ignore"):
            if offsets.shape[1] == 4:
                weight = _bilinear_weights(offsets)
            else:
                weight = _barycentric_weights(offsets)
            miss = np.abs((weight * offsets).sum(axis=1))
            inside = miss <= np.minimum(self._edge_tolerance, LARGEST_SNAP * longest_edge)

            # Rounding must not give a position on a node or an edge any weight on the nodes beyond.
            negligible = np.minimum(self._rounding_error / longest_edge, LARGEST_SNAP)
            weight[weight < negligible[:, None]] = 0
            return weight / weight.sum(axis=1, keepdims=True), inside


def _gnomonic(lon: np.ndarray, lat: np.ndarray, centre_lat: np.ndarray) -> np.ndarray:
    """Project places from the Earth's centre on to the plane that touches it at (0, `centre_lat`).

    Returns x + iy, scaled to degrees, and NaN for the far hemisphere. Great circles become straight lines.
    """
    lon, lat, centre_lat = map(np.radians, (lon, lat, centre_lat))
    east = np.cos(lat) * np.sin(lon)
    north = np.cos(centre_lat) * np.sin(lat) - np.sin(centre_lat) * np.cos(lat) * np.cos(lon)
    up = np.sin(centre_lat) * np.sin(lat) + np.cos(centre_lat) * np.cos(lat) * np.cos(lon)
    return (east + 1j * north) * np.degrees(1 / np.where(up > 0, up, np.nan))


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the cross product of plane vectors that are held as complex numbers."""
    return a.real * b.imag - a.imag * b.real


def _barycentric_weights(corners: np.ndarray) -> np.ndarray:
    """Return the weights of the origin in triangles (cell, 3), with negative ones set to zero.

    A corner's weight is the share of the area that lies between the origin and the other two corners.
    """
    areas = _cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))
    weight = np.maximum(areas / areas.sum(axis=1, keepdims=True), 0)
    return weight / weight.sum(axis=1, keepdims=True)


def _bilinear_weights(corners: np.ndarray) -> np.ndarray:
    """Return the bilinear weights of the origin in quadrilaterals (cell, 4).

    The map f(s, t) = a + (b - a) s + (d - a) t + (a - b + c - d) s t takes the unit square to the cell with
    corners a, b, c, d. Newton's method solves f(s, t) = 0, with s and t kept inside the square.
    """
    a, b, c, d = corners.T
    along = b - a
    across = d - a
    twist = a - b + c - d

    s, t = np.full((2, len(a)), 0.5)
    for _ in range(_MAX_NEWTON_STEPS):
        f = a + along * s + across * t + twist * s * t
        df_ds = along + twist * t
        df_dt = across + twist * s
        determinant = _cross(df_ds, df_dt)
        determinant[determinant == 0] = np.inf  # no step is taken where the cell has collapsed

        new_s = (s - _cross(f, df_dt) / determinant).clip(0, 1)  # by Cramer's rule
        new_t = (t - _cross(df_ds, f) / determinant).clip(0, 1)
        change = np.abs(new_s - s) + np.abs(new_t - t)
        s, t = new_s, new_t
        if not (change > _NEWTON_TOLERANCE).any():
            break

    return np.column_stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
