"""A state's grid points and its observations as `Points` of one space, between which localisation measures.

The horizontal part of that space is a `Metric`. The vertical part is one coordinate, the "shared level", to
which the levels of every variable are converted. In the methods here, `vertical` says whether points are to
have a level. "Node" and "indexer" are as in `locators`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from xdarn.core.points import Points
from xdarn.flags import Status
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.interpolation import find_corners
from xdarn.grids.localisation import Radius, each_length
from xdarn.grids.locators import AxisLocator
from xdarn.grids.metric import Metric, horizontal_coordinates, level_scale, positive_length
from xdarn.grids.placement import VariableGrid
from xdarn.grids.roles import Role
from xdarn.grids.surfaces import SurfaceLevel, lies_at_surface, surface_level
from xdarn.grids.units import convertible
from xdarn.grids.vertical import AlignedFields, VaryingLevels


class CommonSpace:
    """The space in which the variables on these `grids` of an ensemble, and observations of them, all lie."""

    def __init__(
        self, ensemble: xr.Dataset, grids: Mapping[str, VariableGrid], vertical_radius: Radius
    ) -> None:
        self._grids = grids
        self._vertical_radius = vertical_radius
        #: Under vertical localisation, the level of each variable that lies at the surface and has no levels
        #: of its own. It is None if the other variables' levels do not tell where the surface is.
        self.surface_levels: dict[str, SurfaceLevel | None] = {}
        if vertical_radius is not None:
            self.surface_levels = self._find_surface_levels(ensemble)

    @cached_property
    def metric(self) -> Metric:
        return Metric(list(self._grids.values()))

    @cached_property
    def shared_level(self) -> Coordinate | None:
        """The vertical coordinate in which all levels are measured, or None if the state has no levels.

        One that the unit of the vertical radius converts to is best. Next comes a height, depth or pressure,
        and then one that has a dimension.
        """
        locators = [locator for grid in self._grids.values() for locator in grid.levels]
        locators.sort(key=lambda locator: not locator.dims)
        candidates = [locator.coordinates[0] for locator in locators if locator.coordinates[0].labels is None]
        candidates.sort(key=lambda coordinate: coordinate.role in (None, Role.LEVEL))

        for radius in each_length(self._vertical_radius):
            if radius is None:
                continue
            _, unit = positive_length(radius, "vertical_radius")
            if unit:
                matching = [each for each in candidates if each.units and convertible(unit, each.units)]
                if matching:
                    candidates = matching
        return candidates[0] if candidates else None

    def level_source(self, name: str) -> AxisLocator | VaryingLevels | SurfaceLevel | None:
        """Return what gives a variable's levels in terms that convert to the shared level, if anything."""
        shared = self.shared_level
        locators = self._grids[name].levels
        if not locators:
            return self.surface_levels.get(name)
        if shared is None:
            return None
        return next((locator for locator in locators if level_scale(locator.coordinates[0], shared)), None)

    def _find_surface_levels(self, ensemble: xr.Dataset) -> dict[str, SurfaceLevel | None]:
        locators = []
        for name, grid in self._grids.items():
            if grid.vertical_dim and grid.levels:
                source = self.level_source(name)
                if isinstance(source, AxisLocator | VaryingLevels):
                    locators.append(source)

        levels = {}
        for name, grid in self._grids.items():
            is_flat_field = not grid.levels and bool(horizontal_coordinates(grid))
            if is_flat_field and lies_at_surface(name, ensemble.variables[name]):
                levels[name] = surface_level(ensemble, locators, grid.sizes)
        return levels

    # The state's nodes

    def column_dims(self, name: str, vertical: bool) -> tuple[str, ...]:
        """Return the dimensions along which a variable's position changes, in the variable's order."""
        grid = self._grids[name]
        dims: set = {dim for axis in grid.axes for dim in axis.dims}
        if grid.horizontal is not None:
            for field in grid.horizontal.fields:
                dims.update(field.dims)

        source = self.level_source(name) if vertical else None
        if isinstance(source, AlignedFields):
            dims.update(source.varying_dims)
        elif source is not None:
            dims.update(source.dims)
        return tuple(dim for dim in grid.sizes if dim in dims)

    def node_points(self, name: str, indexer: dict, sizes: dict[str, int], vertical: bool) -> Points:
        """Return the nodes of a variable that `indexer` selects, in C order over the selection's `sizes`."""

        def flattened(field: xr.Variable) -> np.ndarray:
            first_of_other_dims = {dim: 0 for dim in field.dims if dim not in sizes}
            return field.isel(first_of_other_dims).set_dims(sizes).values.ravel()

        grid = self._grids[name]
        count = math.prod(sizes.values())
        if grid.horizontal is not None:
            fields = grid.horizontal.nodes(indexer)
        else:
            fields = [axis.nodes(indexer) for axis in grid.axes]
        points = self.metric.points(grid, [flattened(field) for field in fields], count)
        if not vertical:
            return points

        source = self.level_source(name)
        if source is None or self.shared_level is None:
            return replace(points, level=np.full(count, np.nan))
        scale = level_scale(source.coordinates[0], self.shared_level)
        return replace(points, level=flattened(source.nodes(indexer)) * scale)

    # Observations. `rows` are those of the table that observe the variable `name`.

    def observed_xyz(self, name: str, observed: ObservedCoordinates, rows: np.ndarray) -> np.ndarray:
        """Return the horizontal positions of some observations, as the `xyz` of `Points`.

        Observations of a variable that has no position are read as if they were of the metric's own grid.
        """
        has_position = self.metric.axis_order(self._grids[name]) is not None
        grid = self._grids[name] if has_position else self.metric.reference

        values = [_read_rows(observed, coordinate, rows) for coordinate in horizontal_coordinates(grid)]
        is_missing = np.isnan(values).any(axis=0)
        xyz = self.metric.points(grid, [_invalid_as_nan(along) for along in values], len(rows)).xyz

        # These may be placed in other terms, such as by a station's name or by the grid's indices.
        if grid is self._grids[name] and is_missing.any():
            xyz[is_missing] = self._mean_of_corners(name, observed, rows[is_missing], vertical=False).xyz
        return xyz

    def observed_levels(
        self, name: str, observed: ObservedCoordinates, rows: np.ndarray, *, of_variable: bool
    ) -> np.ndarray:
        """Return the levels of some observations along the shared level, with NaN where they have none.

        Without `of_variable`, the rows observe no variable in particular, and only borrow the grid of `name`.
        """
        source = self.level_source(name)
        shared = self.shared_level
        if shared is None:
            return np.full(len(rows), np.nan)
        if isinstance(source, SurfaceLevel) and of_variable:  # whatever height the instrument is said to have
            return np.asarray(self._mean_of_corners(name, observed, rows, vertical=True).level)

        def stated_levels(coordinate: Coordinate) -> np.ndarray:
            scale = level_scale(coordinate, shared) or np.nan
            return _invalid_as_nan(_read_rows(observed, coordinate, rows)) * scale

        coordinate = shared if source is None else source.coordinates[0]
        levels = stated_levels(coordinate)

        # These may be given in other terms, such as by pressure where the shared level is a height.
        is_missing = np.isnan(levels)
        if isinstance(source, AxisLocator | VaryingLevels) and is_missing.any():
            levels[is_missing] = self._mean_of_corners(name, observed, rows[is_missing], vertical=True).level

        # As a last resort, a height is taken as it stands even if it counts from the other origin.
        return np.where(np.isnan(levels), stated_levels(replace(coordinate, strict=False)), levels)

    def corner_points(
        self, name: str, observed: ObservedCoordinates, rows: np.ndarray, vertical: bool
    ) -> Iterator[tuple[Points, np.ndarray]]:
        """Yield, batch by batch, the nodes that observations are interpolated from, and their weights.

        The weights are on (row, corner), and are NaN in a row that is not on the grid. The points are in the
        same order, flattened.
        """
        dims = self.column_dims(name, vertical)
        steps = [step for step in self._grids[name].steps if set(dims) & set(step.locators[0].dims)]
        for batch in find_corners(name, steps, observed, rows):
            weight = batch.corners.weight

            # A corner without weight may have no position, so the heaviest stands in for it.
            heaviest = weight.argmax(axis=1)[:, None]
            corner = np.where(weight > 0, np.arange(weight.shape[1]), heaviest)
            indexer = {}
            for dim in dims:
                index = batch.corners.index.get(dim, np.zeros_like(corner))
                indexer[dim] = xr.Variable("node", np.take_along_axis(index, corner, axis=1).ravel())

            points = self.node_points(name, indexer, {"node": corner.size}, vertical)
            yield points, np.where((batch.status == Status.USED)[:, None], weight, np.nan)

    def _mean_of_corners(
        self, name: str, observed: ObservedCoordinates, rows: np.ndarray, *, vertical: bool
    ) -> Points:
        """Return each observation's position as the weighted mean of the nodes it is interpolated from."""
        batches = self.corner_points(name, observed, rows, vertical)
        return Points.join([_weighted_mean(points, weight) for points, weight in batches])


def _read_rows(observed: ObservedCoordinates, coordinate: Coordinate, rows: np.ndarray) -> np.ndarray:
    """Return the positions of some rows along a coordinate, which are all NaN if no column gives it."""
    positions = observed.read(coordinate)
    return np.full(len(rows), np.nan) if positions is None else positions[rows]


def _invalid_as_nan(positions: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(positions), np.nan, positions)


def _weighted_mean(points: Points, weight: np.ndarray) -> Points:
    """Return the mean of each row's corners. `weight` is on (row, corner), and so is `points`, flat."""
    xyz = points.xyz.reshape(*weight.shape, -1)

    # Along a periodic axis, every corner is shifted to within half a period of the row's first.
    whole_periods = np.round((xyz - xyz[:, :1]) / np.where(points.period > 0, points.period, np.inf))
    mean = np.einsum("rc,rcd->rd", weight, xyz - whole_periods * points.period)
    if points.sphere:  # the mean lies inside the sphere
        mean *= points.sphere / np.linalg.norm(mean, axis=1, keepdims=True)

    level = None
    if points.level is not None:
        level = (weight * points.level.reshape(weight.shape)).sum(axis=1)
    return replace(points, xyz=mean, level=level)
