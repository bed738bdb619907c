"""Where a state's values lie, where observations lie among them, and the interpolation between the two.

`Geometry` is what the rest of xdarn asks about positions. It uses these words:

- A value's "flat position" is its index in one member's state, with all variables flattened and joined.
- A "column" is the values of a variable that share a position for localisation. With `vertical`, each level
  is a position of its own. Without, all the levels at one place are a single column.
- A "node" is a grid point.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.core.points import Points
from xdarn.errors import InputError, origin, warn
from xdarn.grids.coordinates import ObservedCoordinates
from xdarn.grids.detection import GridFinder
from xdarn.grids.interpolation import MatrixRows, find_corners, flat_index, weight_matrix
from xdarn.grids.localisation import Radius
from xdarn.grids.locators import AxisLocator
from xdarn.grids.metric import Metric, horizontal_coordinates, in_units_of, positive_length
from xdarn.grids.placement import VariableGrid
from xdarn.grids.positions import CommonSpace
from xdarn.grids.roles import Role, coordinate_names
from xdarn.grids.vertical import AlignedFields

__all__ = ["Geometry", "coordinate_names"]


class Geometry:
    """The grids of an ensemble's `variables`. Coordinates that cannot be used fail only when needed.

    Where a state has both heights and pressures, the unit of `vertical_radius` says which one vertical
    distances are measured in.
    """

    def __init__(self, ensemble: xr.Dataset, variables: list[str], vertical_radius: Radius = None) -> None:
        self._origin = origin(ensemble, "ensemble")
        self._vertical_radius = vertical_radius
        #: The state variables themselves.
        self.fields = {name: ensemble.variables[name] for name in variables}

        finder = GridFinder(ensemble, list(variables))
        self._grids = {name: finder.grid_of(name) for name in variables}
        if not any(map(horizontal_coordinates, self._grids.values())):
            for grid in self._grids.values():
                _use_levels_as_position(grid)

        self._space = CommonSpace(ensemble, self._grids, vertical_radius)
        self._issued_warnings: set[str] = set()
        self._has_sampled_ensemble = False

    # The variables' grids

    def grid(self, name: str) -> VariableGrid:
        """Return the grid of a variable, even if its coordinates cannot be used."""
        return self._grids[name]

    def checked_grid(self, name: str) -> VariableGrid:
        """Return the grid of a variable. Raises if its coordinates cannot be used."""
        grid = self._grids[name]
        if grid.fault is not None:
            raise InputError(grid.fault)
        return grid

    def describe(self, name: str) -> str:
        """Return one sentence on how a variable's grid is read."""
        return str(self._grids[name])

    @property
    def unplaced(self) -> list[str]:
        """The variables with no horizontal position, which no local analysis can reach."""
        return [name for name, grid in self._grids.items() if self._space.metric.axis_order(grid) is None]

    def lacks_surface(self, name: str) -> bool:
        """Return whether a variable lies at the surface, but nothing tells where among the levels that is."""
        surface_levels = self._space.surface_levels
        return name in surface_levels and surface_levels[name] is None

    @property
    def follows_state(self) -> bool:
        """Whether a level, or something else in H, is computed from the ensemble and so changes with it."""
        sources: list[object] = [locator for grid in self._grids.values() for locator in grid.levels]
        sources += self._space.surface_levels.values()
        levels_follow = any(isinstance(source, AlignedFields) and source.follows_state for source in sources)
        return levels_follow or self._has_sampled_ensemble

    # Points, for localisation

    @property
    def space_description(self) -> str:
        """What the points measure, in words. Points of two geometries can be compared if these are equal."""
        description = str(self._space.metric)
        level = None if self._vertical_radius is None else self._space.shared_level
        if level is not None:
            description += f", and levels by {level}"
            if level.units:
                description += f" in {level.units}"
        return description

    def column_dims(self, name: str, vertical: bool) -> tuple[str, ...]:
        """Return the dimensions along which a variable's position changes, in the variable's order."""
        return self._space.column_dims(name, vertical)

    def columns_key(self, name: str, vertical: bool) -> Hashable:
        """Return something that is equal for variables whose columns lie at the same points."""
        grid = self._grids[name]
        if grid.horizontal is not None:
            horizontal_names: tuple[str, ...] = grid.horizontal.names
        else:
            horizontal_names = tuple(axis.name for axis in grid.axes)

        level_source = self._space.level_source(name) if vertical else None
        level_coordinates = None if level_source is None else level_source.coordinates
        return self.column_dims(name, vertical), horizontal_names, level_coordinates

    def points(self, name: str, vertical: bool, region: Mapping[str, slice] | None = None) -> Points:
        """Return the columns of a variable inside `region` as points, in C order over its `column_dims`."""
        self._checked_metric()
        region = region or {}
        all_sizes = self._grids[name].sizes
        indexer = {dim: region.get(dim, slice(None)) for dim in self.column_dims(name, vertical)}
        sizes = {dim: len(range(all_sizes[dim])[part]) for dim, part in indexer.items()}
        return self._space.node_points(name, indexer, sizes, vertical)

    def locate(self, observations: xr.Dataset, variable: np.ndarray, vertical: bool) -> Points:
        """Return the observations as points, with NaN where a position is missing or invalid.

        `variable` has the number of the state variable that each observes, or -1 for none in particular.
        """
        observed = ObservedCoordinates(observations)
        metric = self._checked_metric()
        points = metric.points(None, [], len(variable))  # all NaN, to be filled in
        level = np.full(len(variable), np.nan)

        groups = list(self._rows_by_variable(variable))
        if (variable < 0).any():
            reference = next(name for name, grid in self._grids.items() if grid is metric.reference)
            groups.append((reference, np.flatnonzero(variable < 0)))

        for name, rows in groups:
            points.xyz[rows] = self._space.observed_xyz(name, observed, rows)
            if vertical:
                of_variable = variable[rows[0]] >= 0
                level[rows] = self._space.observed_levels(name, observed, rows, of_variable=of_variable)
        self._issue_warnings(observed)

        points.xyz[np.isnan(points.xyz).any(axis=1)] = np.nan
        return replace(points, level=level if vertical else None)

    def corner_points(
        self, name: str, observed: ObservedCoordinates, rows: np.ndarray, vertical: bool
    ) -> Iterator[tuple[Points, np.ndarray]]:
        """Yield, batch by batch, the nodes that some observations are interpolated from, and their weights.

        The weights are on (row, corner), and are NaN in a row that is not on the grid.
        """
        return self._space.corner_points(name, observed, rows, vertical)

    def length(self, radius: float | str, vertical: bool = False) -> float:
        """Return a radius such as "800 km", "5 degrees", "200 hPa" or 18 in the units of the points."""
        number, unit = positive_length(radius, "vertical_radius" if vertical else "radius")
        if number == np.inf:
            return number
        if not vertical:
            return self._checked_metric().length(radius)

        level = self._space.shared_level
        if level is None:
            raise InputError(f"{self._origin} has no vertical coordinate; leave out vertical_radius")
        return in_units_of(level, number, unit, f"vertical_radius {radius!r}")

    @property
    def axis_names(self) -> list[str]:
        """On a plane, the name of the coordinate along each axis of the points."""
        return [str(axis.name) for axis in self._space.metric.axes]

    def _checked_metric(self) -> Metric:
        """Return the metric. Raises if any variable's coordinates cannot be used, or none has a position."""
        for name in self._grids:
            self.checked_grid(name)
        if not self._space.metric.axes:
            raise InputError(
                f"{self._origin}: no dimension of the state is a position, so a radius has no meaning; "
                "give the state numeric coordinates, or use a filter without a radius"
            )
        return self._space.metric

    # Interpolation

    def position_names(self, observations: xr.Dataset) -> list[str]:
        """Return the columns of `observations` that give position or time; none if there is only a time."""
        observed = ObservedCoordinates(observations)
        steps = [step for grid in self._grids.values() for step in grid.steps]
        locators = [locator for step in steps for locator in step.locators]
        coordinates = {coordinate for locator in locators for coordinate in locator.coordinates}
        needed = {name for coordinate in coordinates for name in observed.names(coordinate)}

        names = [name for name, role in observed.roles.items() if role is not None or name in needed]
        if all(observed.roles[name] is Role.TIME for name in names):
            return []
        return names

    def interpolation(
        self, observations: xr.Dataset, variable: np.ndarray, wanted: np.ndarray, log_pressure: bool = False
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the matrix of linear interpolation, (observation, flat position), and each row's status.

        `variable` has the number of the state variable that each row observes. Rows that are not `wanted`, or
        cannot be placed, are empty. Whether state values are masked is not looked at.
        """
        observed = ObservedCoordinates(observations)
        status = np.zeros(len(variable), dtype=np.int8)
        parts = []
        for name, rows in self._rows_by_variable(np.where(wanted, variable, -1)):
            grid = self.checked_grid(name)
            for batch in find_corners(name, grid.steps, observed, rows, log_pressure):
                status[batch.rows] = batch.status
                flat_positions = self.spans[name].start + flat_index(batch.corners, grid.sizes)
                parts.append(MatrixRows(rows=batch.rows, weight=batch.corners.weight, columns=flat_positions))
        self._issue_warnings(observed)

        state_size = max(span.stop for span in self.spans.values())
        return weight_matrix(parts, shape=(len(variable), state_size)), status

    def _rows_by_variable(self, variable: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name of each state variable that is observed, and the rows that observe it."""
        for number, name in enumerate(self._grids):
            rows = np.flatnonzero(variable == number)
            if len(rows):
                yield name, rows

    def _issue_warnings(self, observed: ObservedCoordinates) -> None:
        """Issue the warnings that reading the observations' positions gave rise to, each only once."""
        for message in observed.warnings:
            if message not in self._issued_warnings:
                self._issued_warnings.add(message)
                warn(message)

    # Flat positions. In these methods, `index` is an array of them.

    @cached_property
    def spans(self) -> dict[str, range]:
        """The flat positions of each variable."""
        spans = {}
        start = 0
        for name, grid in self._grids.items():
            spans[name] = range(start, start + math.prod(grid.sizes.values()))
            start = spans[name].stop
        return spans

    def column_of(self, index: np.ndarray) -> np.ndarray:
        """Return, for each value, the flat position of the first level at the same place and time."""
        first_level = index.copy()
        for name, grid in self._grids.items():
            if grid.vertical_dim is None:
                continue
            dims = list(grid.sizes)
            later_dims = dims[dims.index(grid.vertical_dim) + 1 :]
            level_stride = math.prod(grid.sizes[dim] for dim in later_dims)

            span = self.spans[name]
            in_variable = (index >= span.start) & (index < span.stop)
            level = (index[in_variable] - span.start) // level_stride % grid.sizes[grid.vertical_dim]
            first_level[in_variable] -= level * level_stride
        return first_level

    def indexer(self, name: str, index: np.ndarray) -> dict[str, xr.Variable]:
        """Return the argument of `isel` that selects these values of a variable, along a dimension "node"."""
        sizes = self._grids[name].sizes
        if not sizes:
            return {}
        along_dims = np.unravel_index(index - self.spans[name].start, tuple(sizes.values()))
        return {dim: xr.Variable("node", along) for dim, along in zip(sizes, along_dims, strict=True)}

    def sample(self, field: xr.Variable, name: str, index: np.ndarray) -> np.ndarray:
        """Return the ensemble mean of any `field`, at the places of these values of the variable `name`."""
        if "member" in field.dims:
            self._has_sampled_ensemble = True
        aligned = AlignedFields({"field": field}, self._grids[name].sizes)
        values = aligned.at("field", self.indexer(name, index))
        return values.set_dims({"node": len(index)}).values


def _use_levels_as_position(grid: VariableGrid) -> None:
    """Make a variable's first numeric vertical axis its position, so that one column can be localised."""
    axes = [
        axis for axis in grid.levels if isinstance(axis, AxisLocator) and axis.dims and not axis.has_labels
    ]
    grid.axes = axes[:1]
