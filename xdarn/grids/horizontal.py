"""Horizontal grids given by a pair of coordinates: rectilinear, mapped, curvilinear, tiled or scattered.

"Node", "corner" and "indexer" are as in `locators`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xdarn.core.points import EARTH_RADIUS
from xdarn.errors import InputError, origin
from xdarn.grids.axes import SINGLE_PRECISION, Axis, Bracket
from xdarn.grids.cells import Cells, to_cartesian, to_lon_lat
from xdarn.grids.coordinates import Coordinate, as_numbers, in_degrees, units_of
from xdarn.grids.locators import Corners, Locator, modulo_of, precision_of
from xdarn.grids.meshes import cells_of, tile_axis
from xdarn.grids.projections import Projection, RotatedPole
from xdarn.grids.roles import GEOGRAPHIC, VERTICAL, Role, attribute, role_of
from xdarn.grids.staggering import move_to_points

#: The kind of grid, by how many dimensions its two coordinates share. With more it is "tiled".
_KINDS = {0: "rectilinear", 1: "unstructured", 2: "curvilinear"}


class HorizontalGrid(Locator):
    """The locator for the grid that two coordinates of `dataset` describe, the eastward one named first.

    Dimensions along which neither coordinate changes are dropped. If they change along `time_dim`, the grid
    moves, as a nest that follows a storm does.

    On a `spherical` grid, observations are found by longitude and latitude. If the coordinates are others,
    such as the x and y of a map, `mapping` converts between the two.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        names: tuple[str, str],
        *,
        spherical: bool,
        time_dim: str | None = None,
        mapping: RotatedPole | Projection | None = None,
    ) -> None:
        self.names = names
        self.spherical = spherical
        self.mapping = mapping
        self._time_dim = time_dim
        # Whether the coordinates themselves are a longitude and a latitude, true or rotated.
        self._in_degrees = spherical and not isinstance(mapping, Projection)
        self._what = f"{origin(dataset, 'ensemble')}: coordinates {names[0]!r} and {names[1]!r}"

        self._stored = [dataset.variables[name] for name in names]
        self._bounds = [dataset.variables.get(attribute(stored, "bounds")) for stored in self._stored]
        self._precision = max(map(precision_of, self._stored))
        self._search_at_time: dict[int, _RectilinearSearch | _MeshSearch] = {}

        self.coordinates = self._observed_coordinates()
        #: The two coordinates as numbers, with NaN for fill values.
        self.fields = self._read_fields()
        dims = dict.fromkeys(str(dim) for field in self.fields for dim in field.dims)
        self.is_moving = time_dim in dims
        self.dims = tuple(dim for dim in dims if dim != time_dim)

    def _observed_coordinates(self) -> tuple[Coordinate, Coordinate]:
        """Return the two coordinates that an observation must give."""
        east_name, north_name = ("longitude", "latitude") if self.mapping else self.names
        if self.spherical:
            longitude = Coordinate(east_name, Role.LONGITUDE, "degree")
            return longitude, Coordinate(north_name, Role.LATITUDE, "degree")

        x_units = units_of(east_name, self._stored[0])
        y_units = units_of(north_name, self._stored[1]) or x_units
        return Coordinate(east_name, Role.X, x_units), Coordinate(north_name, Role.Y, y_units)

    def _read_fields(self) -> list[xr.Variable]:
        """Return the two coordinates as numbers, without the dimensions along which they only repeat."""
        fields = []
        for name, stored, role in zip(self.names, self._stored, GEOGRAPHIC, strict=True):
            values = in_degrees(name, stored, role) if self._in_degrees else as_numbers(stored)
            fields.append(xr.Variable(stored.dims, values))

        east, north = fields
        if self._in_degrees and east.dims == north.dims and east.ndim > 1:
            _mask_unset_blocks(east.values, north.values)

        redundant = {dim for dim in {*east.dims, *north.dims} if _all_repeat_along(fields, dim)}
        if any(field.sizes.get(self._time_dim) == 1 for field in fields):
            redundant.add(self._time_dim)
        return [field.isel({dim: 0 for dim in field.dims if dim in redundant}) for field in fields]

    @property
    def periods(self) -> list[float]:
        """The period of each coordinate of a plane, or 0 for one that has none."""
        return [modulo_of(stored, self._what) for stored in self._stored]

    @cached_property
    def channel_period(self) -> float | None:
        """The degrees after which the longitude wraps round, if its `modulo` is less than 360."""
        east = self._stored[0]
        if not self.spherical or self.mapping is not None or not attribute(east, "modulo"):
            return None
        period = modulo_of(east, self._what)
        if not 0 < period < 360:
            return None
        if "rectilinear" not in self.kind:
            raise InputError(f"{self._what} have a modulo of {period:g} degrees, which needs two plain axes")
        return period

    @cached_property
    def middle_latitude(self) -> float:
        """The latitude midway between the grid's northern and southern edge."""
        latitude = self.fields[1].values
        return float(np.nanmin(latitude) + np.nanmax(latitude)) / 2

    @property
    def kind(self) -> str:
        """The kind of grid in words, such as "curvilinear on the sphere"."""
        east, north = self.fields
        shared_dims = (set(east.dims) & set(north.dims)) - {self._time_dim}
        kind = _KINDS.get(len(shared_dims), "tiled")
        if self.is_moving:
            kind = f"moving {kind}"

        if isinstance(self.mapping, RotatedPole):
            return f"{kind} about a rotated pole"
        if self.mapping is not None:
            return f"{kind} on a map"
        return f"{kind} on the sphere" if self.spherical else f"{kind} on a plane"

    @cached_property
    def tile_dim(self) -> str | None:
        """The dimension that numbers the tiles, if the grid has any, as a cubed sphere does."""
        if len(self.dims) != 3 or any(role_of(dim) in VERTICAL for dim in self.dims):
            return None
        fields = self._fields_at_time(0)
        if any(field.ndim != 3 for field in fields):
            return None

        nodes = np.stack([field.transpose(*self.dims).values for field in fields], axis=-1)
        axis = tile_axis(to_cartesian(nodes, spherical=self._in_degrees))
        return None if axis is None else self.dims[axis]

    @cached_property
    def metres_per_unit(self) -> float | None:
        """On a map, the distance on the ground of one unit of x, in the middle of the grid."""
        if not isinstance(self.mapping, Projection):
            return None
        x, y = (np.nanmedian(field.values) for field in self.fields)
        step = 10 / self.mapping.scale[0]  # ten of the map's own units, which as a rule are metres
        lon, lat = self.mapping.to_earth(x + np.array([0, step]), np.full(2, y))
        start, end = to_cartesian(np.column_stack([lon, lat]))
        return float(np.linalg.norm(end - start) * EARTH_RADIUS / step)

    def nodes(self, indexer: dict) -> list[xr.Variable]:
        """Return the true longitude and latitude, or on a plane x and y, of the nodes `indexer` selects."""
        east, north = (field.isel(indexer, missing_dims="ignore") for field in self.fields)
        if self.mapping is None:
            return [east, north]
        sizes = {**north.sizes, **east.sizes}
        lon, lat = self.mapping.to_earth(east.set_dims(sizes).values, north.set_dims(sizes).values)
        return [xr.Variable(tuple(sizes), lon), xr.Variable(tuple(sizes), lat)]

    def extend(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        east, north = self.mapping.to_grid(*positions) if self.mapping else positions

        on_map = np.isfinite(east + north)
        if not on_map.all():  # a map need not show the whole Earth
            rows = np.flatnonzero(on_map)
            parts = []
            if len(rows):
                parts.append((rows, self.extend(corners.take(rows), [values[rows] for values in positions])))
            return Corners.merged(len(on_map), parts)

        if self.is_moving:
            return self._extend_on_moving_grid(corners, east, north)
        return corners.times(self._search(0).corners(east, north))

    def _extend_on_moving_grid(self, corners: Corners, east: np.ndarray, north: np.ndarray) -> Corners:
        """Extend corners that have been located in time, each on the grid as it lies at that time."""
        # An "entry" is one corner of one row.
        count, width = corners.weight.shape
        time_index = corners.index[str(self._time_dim)].ravel()
        has_weight = corners.weight.ravel() > 0

        parts = []
        for time in np.unique(time_index[has_weight]):
            entries = np.flatnonzero(has_weight & (time_index == time))
            rows = entries // width
            parts.append((entries, self._search(time).corners(east[rows], north[rows])))
        by_entry = Corners.merged(count * width, parts)

        index = {dim: nodes.reshape(count, width, -1) for dim, nodes in by_entry.index.items()}
        found = (by_entry.found | ~has_weight).reshape(count, width).all(axis=1)
        return corners.split(index, by_entry.weight.reshape(count, width, -1), found)

    def _fields_at_time(self, time: int) -> list[xr.Variable]:
        return [field.isel({self._time_dim: time}, missing_dims="ignore") for field in self.fields]

    def _search(self, time: int) -> _RectilinearSearch | _MeshSearch:
        """Return what finds positions on the grid as it lies at this index of time. It is built only once."""
        if time not in self._search_at_time:
            self._search_at_time[time] = self._build_search(*self._fields_at_time(time))
        return self._search_at_time[time]

    def _build_search(self, east: xr.Variable, north: xr.Variable) -> _RectilinearSearch | _MeshSearch:
        if len(self.dims) > 2 and self.tile_dim is None:
            raise InputError(
                f"{self._what} change along {', '.join(self.dims)}; all members and levels must share "
                "one horizontal grid"
            )
        if not (np.isfinite(east.values).any() and np.isfinite(north.values).any()):
            raise InputError(f"{self._what} hold only fill values")

        if len(self.dims) == 2:
            east = _as_axis_if_possible(east)
            north = _as_axis_if_possible(north)
        elif self.tile_dim is not None:
            east = east.transpose(self.tile_dim, ...)  # the mesh takes its order of dimensions from this

        if set(east.dims) & set(north.dims) or max(east.ndim, north.ndim) > 1:
            return _MeshSearch(east, north, spherical=self._in_degrees, precision=self._precision)
        if len(np.unique(north.values, equal_nan=False)) < north.size:
            raise InputError(f"{self._what} repeat a row, so a position on it is ambiguous")
        return _RectilinearSearch(
            east,
            north,
            self._bounds,
            spherical=self._in_degrees,
            precision=self._precision,
            channel_period=self.channel_period,
        )


def staggered_positions(dataset: xr.Dataset, names: tuple[str, str], sizes: Mapping[str, int]) -> xr.Dataset:
    """Return the named longitude and latitude, moved to the points of a variable that has none of its own.

    `sizes` are that variable's. The results are named for its dimensions, as in "XLONG(south_north, ...)".
    """
    lon, lat = (
        xr.Variable(dataset.variables[name].dims, in_degrees(name, dataset.variables[name], role))
        for name, role in zip(names, GEOGRAPHIC, strict=True)
    )
    positions = np.stack([lon.values, lat.transpose(*lon.dims).values])
    _mask_unset_blocks(*positions)

    # Interpolating unit vectors, and not degrees, is right across the date line and near the poles.
    xyz = to_cartesian(np.moveaxis(positions, 0, -1))
    moved = [move_to_points(xr.Variable(lon.dims, xyz[..., axis]), sizes) for axis in range(3)]
    new_lon, new_lat = to_lon_lat(np.stack(moved, axis=-1))

    dims = moved[0].dims
    suffix = f"({', '.join(map(str, dims))})"
    return xr.Dataset({names[0] + suffix: (dims, new_lon), names[1] + suffix: (dims, new_lat)})


def _all_repeat_along(fields: list[xr.Variable], dim: Hashable) -> bool:
    """Return whether no field changes along `dim`, and none has it as its only dimension."""
    with_dim = [field for field in fields if dim in field.dims]
    return all(field.ndim > 1 and _repeats(field.values, field.dims.index(dim)) for field in with_dim)


def _repeats(values: np.ndarray, axis: int) -> bool:
    """Return whether an array is the same at every index along `axis`."""
    first = values.take([0], axis)
    if not np.array_equal(first, values.take([-1], axis), equal_nan=True):  # settles most cases cheaply
        return False
    return np.array_equal(np.broadcast_to(first, values.shape), values, equal_nan=True)


def _as_axis_if_possible(field: xr.Variable) -> xr.Variable:
    """Return a two-dimensional coordinate that changes along only one dimension as one-dimensional."""
    if field.ndim == 2:
        for axis, dim in enumerate(field.dims):
            if _repeats(field.values, axis):
                return field.isel({dim: 0})
    return field


def _mask_unset_blocks(lon: np.ndarray, lat: np.ndarray) -> None:
    """Set to NaN, in place, the blocks of (0, 0) or (-1, -1) that NEMO leaves where a process had only land.

    A single such node may be real, so only those beside another are masked.
    """
    for unset in (0.0, -1.0):
        suspect = (lon == unset) & (lat == unset)
        pair_of_suspects = suspect[..., 1:] & suspect[..., :-1]
        in_block = np.zeros_like(suspect)
        in_block[..., 1:] |= pair_of_suspects
        in_block[..., :-1] |= pair_of_suspects
        lon[in_block] = np.nan
        lat[in_block] = np.nan


def _single_cell_extent(bounds: xr.Variable | None) -> tuple[float, float] | None:
    """Return the two edges of an axis that has only one cell, if it has bounds."""
    if bounds is None or bounds.size != 2:
        return None
    return float(bounds.min()), float(bounds.max())


class _RectilinearSearch:
    """Finds positions on a grid of two independent axes."""

    def __init__(
        self,
        east: xr.Variable,
        north: xr.Variable,
        bounds: Sequence[xr.Variable | None],
        *,
        spherical: bool,
        precision: float,
        channel_period: float | None,
    ) -> None:
        self._spherical = spherical and channel_period is None
        self._east_dims = east.dims
        self._north_dims = north.dims
        self._east = Axis(
            np.ravel(east),
            period=channel_period or (360.0 if spherical else 0.0),
            may_be_regional=True,
            extent=_single_cell_extent(bounds[0]),
            precision=precision,
        )
        self._north = Axis(np.ravel(north), extent=_single_cell_extent(bounds[1]), precision=precision)

    def corners(self, east: np.ndarray, north: np.ndarray) -> Corners:
        """Return the corners of some positions."""
        corners = self._bilinear(east, north)
        encircles_poles = self._spherical and len(self._north.nodes) > 1 and not self._east.gaps.any()
        if encircles_poles and not corners.found.all():
            return self._with_polar_caps(corners, east, north)
        return corners

    def _bilinear(self, east: np.ndarray, north: np.ndarray) -> Corners:
        along_east = Corners.along(self._east_dims, self._east.bracket(east))
        along_north = Corners.along(self._north_dims, self._north.bracket(north))
        return along_north.times(along_east)

    def _with_polar_caps(self, corners: Corners, lon: np.ndarray, lat: np.ndarray) -> Corners:
        """Return `corners`, completed for the positions between a pole and a row less than a spacing from it.

        These are interpolated along their meridian, from that row on one side of the pole to it on the other.
        """
        rows = self._north.nodes
        last_row = np.where(lat > 0, rows[-1], rows[0])
        spacing = np.where(lat > 0, rows[-1] - rows[-2], rows[1] - rows[0])
        row_to_pole = 90 - last_row * np.sign(lat)
        beyond_last_row = ~corners.found & (np.abs(lat) > 90 - row_to_pole)
        in_cap = np.flatnonzero(beyond_last_row & (row_to_pole < 0.99 * spacing))
        if not len(in_cap):
            return corners

        near = self._bilinear(lon[in_cap], last_row[in_cap])
        far = self._bilinear(lon[in_cap] + 180, last_row[in_cap])
        far_weight = (np.abs(lat - last_row)[in_cap] / (2 * row_to_pole[in_cap]))[:, None]
        across_pole = Corners(
            index={dim: np.hstack([near.index[dim], far.index[dim]]) for dim in near.index},
            weight=np.hstack([near.weight * (1 - far_weight), far.weight * far_weight]),
            found=near.found,
        )
        return Corners.merged(len(lon), [(np.arange(len(lon)), corners), (in_cap, across_pole)])


class _MeshSearch:
    """Finds positions on a curvilinear or tiled grid, or among scattered points."""

    def __init__(self, east: xr.Variable, north: xr.Variable, *, spherical: bool, precision: float) -> None:
        self._spherical = spherical
        self._sizes = dict(east.sizes if east.ndim >= north.ndim else north.sizes)

        nodes = np.stack([field.set_dims(self._sizes).values for field in (east, north)], axis=-1)
        nodes[np.isnan(nodes).any(axis=-1)] = np.nan
        self._nodes = nodes.reshape(-1, 2)

        # Only a tiled grid has a second set of cells: the triangles that join its tiles.
        self._cells, *self._seams = (
            Cells(self._nodes, corners, spherical=spherical, precision=precision)
            for corners in cells_of(nodes, spherical)
        )

    def corners(self, east: np.ndarray, north: np.ndarray) -> Corners:
        """Return the corners of some positions. One on a node is found even if the node is in no cell."""
        positions = np.column_stack([east, north])
        bracket = self._cells.bracket(positions)

        for seams in self._seams:
            rows = np.flatnonzero(~bracket.found)
            in_seams = seams.bracket(positions[rows])
            bracket.nodes[rows, :3] = in_seams.nodes
            bracket.weight[rows, :3] = in_seams.weight
            bracket.found[rows] = in_seams.found
        if not bracket.found.all():
            self._find_on_nodes(positions, bracket)

        index = np.unravel_index(bracket.nodes, tuple(self._sizes.values()))
        by_dim = dict(zip(map(str, self._sizes), index, strict=True))
        return Corners(index=by_dim, weight=bracket.weight, found=bracket.found)

    @cached_property
    def _node_tree(self) -> tuple[np.ndarray, KDTree]:
        """The indices of the nodes that have a position, and a k-d tree of those."""
        present = np.flatnonzero(np.isfinite(self._nodes[:, 0]))
        xyz = to_cartesian(self._nodes[present], spherical=self._spherical)
        return present, KDTree(xyz, balanced_tree=False)

    def _find_on_nodes(self, positions: np.ndarray, bracket: Bracket) -> None:
        """Enter in `bracket` the positions that it has not found, but that lie on a node."""
        present, tree = self._node_tree
        magnitude = np.pi if self._spherical else np.abs(tree.data).max()

        rows = np.flatnonzero(~bracket.found)
        xyz = to_cartesian(positions[rows], spherical=self._spherical)
        distance, nearest = tree.query(xyz, distance_upper_bound=SINGLE_PRECISION * magnitude)

        on_node = np.isfinite(distance)
        rows = rows[on_node]
        bracket.nodes[rows, 0] = present[nearest[on_node]]
        bracket.weight[rows, 0] = 1.0
        bracket.found[rows] = True
