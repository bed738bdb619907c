"""Working out the grid of each state variable: which coordinates place an observation along each dimension.

A dimension is taken to be time, horizontal or vertical, or else something to select from, such as a category
of ice. The result is a `VariableGrid`. An "axis" here is the `AxisLocator` of a one-dimensional coordinate,
and `sizes` holds a variable's dimensions, without `member`.
"""

from __future__ import annotations

import re
from functools import cached_property

import numpy as np
import xarray as xr

from xdarn.descriptions.known import known_models
from xdarn.errors import InputError
from xdarn.grids.horizontal import HorizontalGrid
from xdarn.grids.horizontal_detection import HorizontalGridFinder, listed_coordinates
from xdarn.grids.labels import LabelLocator, identifies_points
from xdarn.grids.locators import AxisLocator, AxisProduct, Locator
from xdarn.grids.placement import PlacementStep, VariableGrid
from xdarn.grids.roles import EASTWARD, NORTHWARD, PHYSICAL, VERTICAL, Role, attribute, role_of
from xdarn.grids.times import ForecastTimes, time_locator
from xdarn.grids.vertical import VaryingLevels, find_levels
from xdarn.grids.vertical_coordinates import VerticalCoordinateFinder

#: The names, in lower case, of dimensions that list kinds of something, and so are not positions.
_CATEGORY_DIM = re.compile(
    r"n?_?(cat|category|categories|class|type|kind|species|tracer|band|channel|bin|mode|component|pft|tile"
    r"|parameter|param|field|step)s?|\w+_(cat|category|class|type|bin|band)"
)


class GridFinder:
    """Finds the grids of the `state_variables` of a Dataset, and reads each coordinate only once."""

    def __init__(self, dataset: xr.Dataset, state_variables: list[str]) -> None:
        self._dataset = dataset
        self._state_variables = state_variables

        self._roles = {str(name): role_of(name, variable) for name, variable in dataset.variables.items()}
        for name in state_variables:
            # A state may hold its own pressure or height, but no other position.
            if self._roles[name] not in PHYSICAL:
                self._roles[name] = None

        self._horizontal_finder = HorizontalGridFinder(dataset, self._roles)
        self._axes_of_dim: dict[str, list[AxisLocator]] = {}

    def grid_of(self, name: str) -> VariableGrid:
        """Return the grid of the variable `name`. Coordinates that cannot be used are recorded as a fault."""
        variable = self._dataset.variables[name]
        grid = VariableGrid(sizes={str(dim): size for dim, size in variable.sizes.items() if dim != "member"})
        try:
            self._fill_in(name, grid)
        except InputError as error:
            grid.fault = str(error)
        return grid

    def _fill_in(self, name: str, grid: VariableGrid) -> None:
        """Fill in a variable's grid.

        The order of the steps matters: a moving grid depends on the time, and levels on the column.
        """
        sizes = grid.sizes
        time_dim = self._time_dim(sizes)
        time_dims = {time_dim}
        forecast_times = self._forecast_times(name, sizes)
        if forecast_times is not None:
            time_dims.update(forecast_times.dims)
            grid.steps.append(PlacementStep([forecast_times], optional=False, in_time=True))
        elif time_dim is not None and sizes[time_dim] > 1:
            locator = time_locator(self._dataset, name, self._valid_time_axis(time_dim))
            grid.steps.append(PlacementStep([locator], optional=False, in_time=True))

        has_plane_axes = any(size > 1 and _is_horizontal(self._main_axis(dim)) for dim, size in sizes.items())
        horizontal = self._horizontal_finder.find(name, sizes, time_dim, has_plane_axes=has_plane_axes)
        grid.horizontal = horizontal

        horizontal_dims = () if horizontal is None else horizontal.dims
        other_dims = [dim for dim in sizes if dim not in time_dims and dim not in horizontal_dims]
        vertical_dim = self._vertical_dim(name, sizes, other_dims, has_horizontal_grid=horizontal is not None)
        other_dims = [dim for dim in other_dims if dim != vertical_dim]

        if horizontal is None:
            grid.axes = self._plane_axes(other_dims)
        else:
            grid.steps.append(self._horizontal_step(horizontal, sizes))
        for dim in other_dims:
            grid.steps.append(self._step_along(dim, name, grid))

        # A category or a section that was cut from a larger state must not stand for another one.
        for axis in self._scalar_coordinates(name):
            is_category = axis.has_labels and axis.role is None
            is_section = axis.role in (Role.X, Role.Y) and bool(grid.axes)
            if is_category or is_section:
                grid.steps.append(PlacementStep([axis], optional=True))

        self._fill_in_vertical(name, grid, vertical_dim)

    # The coordinates of one dimension

    def _axes_along(self, dim: str) -> list[AxisLocator]:
        """Return the axes along a dimension: its own coordinate first, or if it has none, its index last."""
        if dim not in self._axes_of_dim:
            variables = self._dataset.variables
            auxiliary = [name for name in self._roles if self._is_auxiliary_coordinate(name, dim)]
            auxiliary.sort(key=lambda name: "axis" not in variables[name].attrs)

            if dim in variables and variables[dim].dims == (dim,):
                axes = [AxisLocator(self._dataset, name) for name in (dim, *auxiliary)]
            else:
                # The index comes from a Dataset of its own, since some other variable may be named `dim`.
                only_dimension = xr.Dataset({"index": (dim, np.arange(self._dataset.sizes[dim]))})
                axes = [AxisLocator(self._dataset, name) for name in auxiliary]
                axes.append(AxisLocator(only_dimension, dim))
            self._axes_of_dim[dim] = axes
        return self._axes_of_dim[dim]

    def _is_auxiliary_coordinate(self, name: str, dim: str) -> bool:
        """Return whether a variable is a coordinate along `dim` alone, other than the one of that name."""
        variable = self._dataset.variables[name]
        if variable.dims != (dim,) or name == dim or name in self._state_variables:
            return False
        has_coordinate_attribute = "modulo" in variable.attrs or "cf_role" in variable.attrs
        return name in self._dataset.coords or has_coordinate_attribute or self._roles[name] is not None

    def _main_axis(self, dim: str) -> AxisLocator:
        """Return a dimension's horizontal axis, or its units' labels, or its own coordinate or index."""
        axes = self._axes_along(dim)
        horizontal = [axis for axis in axes if _is_horizontal(axis)]
        if horizontal:
            return min(horizontal, key=lambda axis: "axis" not in axis.variable.attrs)
        labels = [axis for axis in axes if axis.labels_independent_units]
        return next(axis for axis in axes if axis in labels or (not labels and axis.name == dim))

    def _role_of_dim(self, dim: str) -> Role | None:
        return self._roles.get(dim, role_of(dim))

    def _scalar_coordinates(self, name: str) -> list[AxisLocator]:
        """Return the scalar coordinates that a variable lists, or if it lists none at all, the Dataset's."""
        variables = self._dataset.variables
        listed = listed_coordinates(variables[name]) or set(map(str, self._dataset.coords))
        scalars = [other for other in self._roles if other in listed and variables[other].ndim == 0]
        return [AxisLocator(self._dataset, scalar) for scalar in scalars]

    def _step_along(self, dim: str, name: str, grid: VariableGrid) -> PlacementStep:
        """Return the step along an axis of a plane, or along a dimension that is not a position at all."""
        plane_axis = [axis for axis in grid.axes if axis.dims == (dim,)]  # one, or none
        others = [
            axis for axis in self._axes_along(dim) if axis not in plane_axis and axis.role is not Role.TIME
        ]

        labels = []
        if plane_axis:  # a point's label outranks its position along the line
            for axis in others:
                if axis.holds_identifiers and identifies_points(axis):
                    labels.append(LabelLocator(axis, plane_axis[0]))

        mapping_error = self._horizontal_finder.mapping_errors.get(name)
        hint = f"; longitude and latitude will not do, since {mapping_error}" if mapping_error else ""
        return PlacementStep([*labels, *plane_axis, *others], optional=grid.sizes[dim] == 1, hint=hint)

    # Time

    def _time_dim(self, sizes: dict[str, int]) -> str | None:
        """Return the longest dimension that is time, if there is one."""

        def is_time(dim: str) -> bool:
            roles = {axis.role for axis in self._axes_along(dim)}
            if self._role_of_dim(dim) is Role.TIME:
                return True
            # Dates that merely go with stations do not make their dimension time.
            return Role.TIME in roles and roles.isdisjoint((*EASTWARD, *NORTHWARD, *VERTICAL))

        return max(filter(is_time, sizes), key=lambda dim: sizes[dim], default=None)

    def _forecast_times(self, name: str, sizes: dict[str, int]) -> ForecastTimes | None:
        """Return the locator of a variable's valid time, if that varies with both a start and a step."""
        variables = self._dataset.variables
        for candidate in listed_coordinates(variables[name]) or map(str, self._dataset.coords):
            variable = variables.get(candidate)
            if variable is None or variable.ndim != 2 or min(variable.shape) < 2:
                continue
            if attribute(variable, "standard_name") == "time" and set(variable.dims) <= set(sizes):
                starts = [variables[dim] for dim in variable.dims if dim in variables]
                if any(attribute(start, "standard_name") == "forecast_reference_time" for start in starts):
                    return ForecastTimes(self._dataset, candidate)
        return None

    def _valid_time_axis(self, dim: str) -> AxisLocator:
        """Return the axis of the time at which the state is valid: dates if possible, and not its start."""

        def demerits(axis: AxisLocator) -> tuple[bool, bool, bool]:
            is_forecast_start = attribute(axis.variable, "standard_name") == "forecast_reference_time"
            return axis.calendar is None, is_forecast_start, axis.role is not Role.TIME

        return min(self._axes_along(dim), key=demerits)

    # A horizontal grid

    def _horizontal_step(self, horizontal: HorizontalGrid, sizes: dict[str, int]) -> PlacementStep:
        """Return the step on a horizontal grid: by position, or by what else tells its nodes apart."""
        locators: list[Locator]
        is_scattered = len(horizontal.dims) == 1 and all(field.ndim for field in horizontal.fields)
        if is_scattered:
            # A point's label outranks a position. Any other coordinate, or the index, comes after.
            axes = self._axes_along(horizontal.dims[0])
            labels = [LabelLocator(axis, horizontal) for axis in axes if identifies_points(axis)]
            others = [
                AxisLocator(self._dataset, axis.name, discrete=True) for axis in axes if axis.role is None
            ]
            locators = [*labels, horizontal, *others]
        else:
            # An observation may also give the grid's own coordinates, such as a map's x and y, or indices.
            locators = [horizontal]
            axes = [self._main_axis(dim) for dim in horizontal.dims if self._dataset.sizes[dim] > 1]
            position_names = {coordinate.name for coordinate in horizontal.coordinates}
            if axes and {axis.name for axis in axes} != position_names:
                locators.append(AxisProduct(axes))

        is_single_column = all(sizes.get(dim, 1) == 1 for dim in horizontal.dims)
        return PlacementStep(locators, optional=is_single_column)

    # The axes of a plane

    def _plane_axes(self, dims: list[str]) -> list[AxisLocator]:
        """Return the axes along which a variable without a horizontal grid has positions.

        They are those known to be horizontal. If there are fewer than two, other numeric coordinates are
        added. If that leaves none, as for a toy model, plain indices count.
        """
        candidates = [self._main_axis(dim) for dim in dims if self._may_be_position(dim)]
        axes = [axis for axis in candidates if _is_horizontal(axis)]
        if len(axes) < 2:
            others = [
                axis for axis in candidates if axis not in axes and not self._is_extra_dim(axis.dims[0], dims)
            ]
            axes += [axis for axis in others if not axis.is_index]
            if not axes:
                axes = others
        return sorted(axes, key=lambda axis: dims.index(axis.dims[0]))

    def _may_be_position(self, dim: str) -> bool:
        """Return whether a dimension is horizontal, or is numeric and not known to be anything else."""
        axis = self._main_axis(dim)
        if _is_horizontal(axis):
            return True
        if axis.labels_independent_units and not _CATEGORY_DIM.fullmatch(dim.lower()):
            return True
        if _CATEGORY_DIM.fullmatch(dim.lower()) or "flag_values" in axis.variable.attrs:
            return False
        return axis.role is None and axis.variable.dtype.kind in "fiu" and axis.variable.size > 1

    def _is_extra_dim(self, dim: str, dims: list[str]) -> bool:
        """Return whether another state variable lies along only the rest of `dims`, as a surface field does.

        That variable's dimensions are then the positions, and `dim` counts values that share one.
        """
        return any(other and dim not in other and other <= set(dims) for other in self._position_dims)

    @cached_property
    def _position_dims(self) -> list[set[str]]:
        """For each state variable, its dimensions that may be positions."""
        result = []
        for name in self._state_variables:
            dims = map(str, self._dataset.variables[name].dims)
            result.append({dim for dim in dims if dim != "member" and self._may_be_position(dim)})
        return result

    # The vertical

    def _vertical_dim(
        self, name: str, sizes: dict[str, int], dims: list[str], *, has_horizontal_grid: bool
    ) -> str | None:
        """Return which of `dims` is vertical, if any is, and the longest if several are.

        The dimension's own name or coordinate may say so; or else another coordinate along it; or else levels
        that differ from column to column.
        """
        vertical = [dim for dim in dims if self._role_of_dim(dim) in VERTICAL]

        not_horizontal = [dim for dim in dims if not _is_horizontal(self._main_axis(dim))]
        unexplained = [dim for dim in not_horizontal if not _CATEGORY_DIM.fullmatch(dim.lower())]
        if not vertical:
            for dim in unexplained:
                if any(axis.role in VERTICAL for axis in self._axes_along(dim)):
                    vertical.append(dim)

        has_columns = has_horizontal_grid or not_horizontal != dims
        if not vertical and has_columns:
            vertical = [dim for dim in unexplained if self._varying_levels(name, sizes, dim)]
        return max(vertical, key=lambda dim: sizes[dim], default=None)

    def _varying_levels(self, name: str, sizes: dict[str, int], dim: str) -> list[VaryingLevels]:
        """Return the locators for a variable's levels along `dim` that differ from column to column."""
        finder = VerticalCoordinateFinder(
            dataset=self._dataset,
            roles=self._roles,
            sizes=sizes,
            dim=dim,
            axes=[axis for axis in self._axes_along(dim) if axis.role in PHYSICAL],
            listed_coordinates=listed_coordinates(self._dataset.variables[name]),
        )
        return find_levels(finder)

    def _fill_in_vertical(self, name: str, grid: VariableGrid, dim: str | None) -> None:
        """Fill in a variable's levels and the step along them. With no `dim`, it may have a single level."""
        if dim is None:
            grid.levels = [axis for axis in self._scalar_coordinates(name) if axis.role in PHYSICAL]
        else:
            grid.vertical_dim = dim
            grid.levels = self._vertical_locators(name, grid.sizes, dim)

        # Beside a 2 m temperature, the height that a station gives is its elevation, and not a level.
        if any(isinstance(locator, AxisLocator) and locator.at_screen_level for locator in grid.levels):
            grid.levels = []
        if grid.levels:
            is_single_level = dim is None or grid.sizes[dim] == 1
            grid.steps.append(PlacementStep([*grid.levels], optional=is_single_level))

    def _vertical_locators(
        self, name: str, sizes: dict[str, int], dim: str
    ) -> list[AxisLocator | VaryingLevels]:
        """Return every way of finding an observation along a variable's vertical dimension, best first."""
        preferred_names = {dim, *listed_coordinates(self._dataset.variables[name])}
        axes = sorted(
            self._axes_along(dim),
            key=lambda axis: ("axis" not in axis.variable.attrs, axis.name not in preferred_names),
        )
        physical_axes = [axis for axis in axes if axis.role in PHYSICAL]
        other_axes = [axis for axis in axes if axis.role not in (*PHYSICAL, Role.TIME)]
        first_level = known_models().dimension(dim).first_level
        if first_level is not None:
            numbered = xr.Dataset(coords={"level": (dim, first_level + np.arange(sizes[dim]))})
            other_axes.append(AxisLocator(numbered, "level"))

        # Levels that differ by column go before an axis of the same kind, if that is only nominal.
        before_axes = []
        after_axes = []
        for levels in self._varying_levels(name, sizes, dim):
            is_pressure = levels.coordinates[0].role is Role.PRESSURE
            has_axis_of_same_kind = any((axis.role is Role.PRESSURE) == is_pressure for axis in physical_axes)
            if levels.definition.outranks_axis and has_axis_of_same_kind:
                before_axes.append(levels)
            else:
                after_axes.append(levels)
        return [*before_axes, *physical_axes, *after_axes, *other_axes]


def _is_horizontal(axis: AxisLocator) -> bool:
    """Return whether an axis is known to be horizontal: it runs east or north, or is periodic."""
    if axis.has_labels:
        return False
    return axis.role in (*EASTWARD, *NORTHWARD) or "modulo" in axis.variable.attrs
