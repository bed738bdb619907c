"""Interpolating along vertical coordinates that differ from column to column, such as sigma or hybrid levels.

`vertical_coordinates` finds how a state defines such levels. Here they are computed, only in the columns that
are needed, from the ensemble mean of the fields that they depend on.

A "node" is a point of the grid, the "corners" of a position are the nodes that it is interpolated from, and
an "indexer" picks nodes out of a variable. The "datum" is a fixed level such as the geoid, and the "surface"
is the ground or the moving surface of the sea.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import warn
from xdarn.grids import formulas
from xdarn.grids.axes import SINGLE_PRECISION
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.level_definition import LevelDefinition
from xdarn.grids.locators import Corners, Locator
from xdarn.grids.roles import LENGTHS, Origin, Role
from xdarn.grids.staggering import counterpart, move_to_points
from xdarn.grids.units import convert
from xdarn.grids.vertical_coordinates import VerticalCoordinateFinder

#: Columns are searched in batches of this many, which bounds the memory.
_COLUMNS_AT_ONCE = 20_000
#: A layer no thicker than this many metres has vanished. Models keep such a layer at up to a millimetre.
_VANISHED_THICKNESS = 5e-3


def _ensemble_mean(field: xr.Variable) -> xr.Variable:
    """Return a field in double precision, averaged over its members if it has any."""
    plain = field.to_base_variable()
    if "member" in plain.dims:
        return plain.mean("member", skipna=False, dtype=float)
    return plain.astype(float)


class AlignedFields:
    """Named fields, as ensemble means at the points of a variable of these `sizes`.

    Nothing is read from them until one is asked for.
    """

    def __init__(self, fields: Mapping[str, xr.Variable], sizes: Mapping[str, int]) -> None:
        self._stored = fields
        self._sizes = sizes
        #: Whether any field has members, and so changes whenever the ensemble does.
        self.follows_state = any("member" in field.dims for field in fields.values())

        dims = {counterpart(str(dim), sizes) for field in fields.values() for dim in field.dims}
        #: The variable's dimensions along which any of the fields lies.
        self.varying_dims = tuple(dim for dim in sizes if dim in dims)

    @cached_property
    def _fields(self) -> dict[str, xr.Variable]:
        return self._prepare_fields()

    def _prepare_fields(self) -> dict[str, xr.Variable]:
        return {
            name: move_to_points(_ensemble_mean(field), self._sizes) for name, field in self._stored.items()
        }

    def at(self, name: str, indexer: dict) -> xr.Variable:
        """Return one of the fields at the nodes that `indexer` selects."""
        return self._fields[name].isel(indexer, missing_dims="ignore")


class ColumnLevels(NamedTuple):
    """The levels of some columns. Depths have been made heights, by a change of sign."""

    #: On (column, level). A level of the sea that holds no water is NaN.
    levels: np.ndarray
    #: The bottom and the top of each column, or NaN where unknown: (column, 2).
    ends: np.ndarray
    #: On (column, level), if the model gives its layers' thickness.
    thickness: np.ndarray | None


class _DistinctColumns(NamedTuple):
    """The distinct columns in which some corners lie."""

    #: Selects them, along a new dimension "column".
    indexer: dict[str, Any]
    #: The sizes of "column" and of the vertical dimension.
    sizes: dict[str, int]
    #: Which of them each corner lies in.
    of_corner: np.ndarray


class VaryingLevels(AlignedFields, Locator):
    """The locator for a height, depth or pressure along `dim` that differs from column to column.

    It gives levels along `coordinate`. That may count from the surface where the `definition` counts from the
    datum, or the reverse, and the height of the surface is then added or taken off.
    """

    def __init__(
        self, definition: LevelDefinition, dim: str, sizes: Mapping[str, int], coordinate: Coordinate
    ) -> None:
        super().__init__(definition.fields, sizes)
        self.definition = definition
        self.dims = (dim,)
        self.coordinates = (coordinate,)
        self._is_length = coordinate.role in LENGTHS
        # Makes a depth a height, and leaves a height or a pressure as it is.
        self._upward_sign = -1 if coordinate.role is Role.DEPTH else 1

    def _prepare_fields(self) -> dict[str, xr.Variable]:
        fields = super()._prepare_fields()
        if self.definition.in_sea:
            fields["surface"] = formulas.filled_sea_level(fields.get("surface", xr.Variable((), 0.0)))
        if self.definition.derive is not None:
            fields |= self.definition.derive(fields)
        return fields

    @property
    def _has_thickness(self) -> bool:
        """Whether the levels are layers that fill the column, so that none can have been left out."""
        return "thickness" in self._fields

    # Computing levels

    def nodes(self, indexer: dict) -> xr.Variable:
        """Return the level of the nodes that `indexer` selects."""
        definition = self.definition
        with np.errstate(divide="ignore", invalid="ignore"):  # on land
            level = definition.formula(**{name: self.at(name, indexer) for name in definition.terms})
            if definition.coordinate.origin is not self.coordinates[0].origin and "surface" in self._fields:
                from_origin = self._height_of_origin(definition.coordinate, indexer)
                to_origin = self._height_of_origin(self.coordinates[0], indexer)
                level = level + self._upward_sign * (from_origin - to_origin)
            return level.compute()

    def _height_of_origin(self, coordinate: Coordinate, indexer: dict) -> xr.Variable | float:
        """Return the height above the datum at which a coordinate is zero."""
        return self.at("surface", indexer) if coordinate.origin is Origin.SURFACE else 0.0

    def column_end(self, name: str, indexer: dict) -> xr.Variable | None:
        """Return the level of the "surface" or the "floor" in some columns, or None if it is unknown."""
        if name not in self._fields:
            return None
        level = self.at(name, indexer)
        if self._is_length:
            level = self._upward_sign * (level - self._height_of_origin(self.coordinates[0], indexer))
        return level.compute()

    def columns_at(self, corners: Corners, row: np.ndarray, corner: np.ndarray) -> ColumnLevels:
        """Return the levels of a column for each pair of `row` and `corner`, which index `corners`."""
        columns = self._distinct_columns(corners, row, corner)
        levels, ends = self._levels_and_ends(columns)
        if self._is_length and not self.definition.in_sea:  # the surface is the bottom of a column of air
            ground = self._height_of_end("surface", columns)
            if ground is not None:
                ends[:, 0] = ground

        thickness = None
        if self._has_thickness:
            thickness = self._in_columns("thickness", columns)[columns.of_corner]
        return ColumnLevels(
            levels=levels[columns.of_corner], ends=ends[columns.of_corner], thickness=thickness
        )

    def _distinct_columns(self, corners: Corners, row: np.ndarray, corner: np.ndarray) -> _DistinctColumns:
        """Return the distinct columns of some corners, so that the levels of each are computed only once."""
        (vertical_dim,) = self.dims
        indexer: dict[str, Any] = {
            dim: 0 for dim in self.varying_dims if self._sizes[dim] == 1 and dim != vertical_dim
        }

        dims = [dim for dim in self.varying_dims if dim in corners.index]
        if not dims:  # the levels are the same in every column
            sizes = {"column": 1, vertical_dim: self._sizes[vertical_dim]}
            return _DistinctColumns(indexer=indexer, sizes=sizes, of_corner=np.zeros_like(row))

        shape = [self._sizes[dim] for dim in dims]
        flat = np.ravel_multi_index([corners.index[dim][row, corner] for dim in dims], shape)
        distinct, of_corner = np.unique(flat, return_inverse=True)
        for dim, index in zip(dims, np.unravel_index(distinct, shape), strict=True):
            indexer[dim] = xr.Variable("column", index)

        sizes = {"column": len(distinct), vertical_dim: self._sizes[vertical_dim]}
        return _DistinctColumns(indexer=indexer, sizes=sizes, of_corner=of_corner)

    def _in_columns(self, name: str, columns: _DistinctColumns) -> np.ndarray:
        """Return one of the fields on (column, level)."""
        return self.at(name, columns.indexer).set_dims(columns.sizes).values

    def _height_of_end(self, name: str, columns: _DistinctColumns) -> np.ndarray | None:
        """Return the "surface" or the "floor" of each column as a height, or None if it is unknown."""
        end = self.column_end(name, columns.indexer)
        if end is None:
            return None
        sign = self._upward_sign if self._is_length else 0  # a pressure gives no height
        return end.set_dims({"column": columns.sizes["column"]}).values * sign

    def _levels_and_ends(self, columns: _DistinctColumns) -> tuple[np.ndarray, np.ndarray]:
        """Return `levels` and `ends` as in `ColumnLevels`, but that a column of air is given no ground."""
        levels = self.nodes(columns.indexer).set_dims(columns.sizes).values * self._upward_sign
        self._warn_of_differing_alternatives(columns)

        default_top = 0.0 if self._is_length else np.nan
        ends = np.full((len(levels), 2), [np.nan, default_top])
        if not self.definition.in_sea:
            return levels, ends

        for side, name in enumerate(("floor", "surface")):
            height = self._height_of_end(name, columns)
            if height is not None:
                ends[:, side] = height

        floor = ends[:, :1]
        top = ends[:, 1:]
        below_floor = levels < floor - SINGLE_PRECISION * np.abs(floor)
        without_water = below_floor | (top <= floor)
        if self._has_thickness:
            coordinate = self.coordinates[0]
            thinnest = convert(_VANISHED_THICKNESS, "m", coordinate.units, what=coordinate.name)
            without_water |= ~(self._in_columns("thickness", columns) > thinnest)  # NaN has vanished too
        return np.where(without_water, np.nan, levels), ends

    def _warn_of_differing_alternatives(self, columns: _DistinctColumns) -> None:
        """Warn if another field that could as well be the levels differs from them by over 1%."""
        for name, field in self.definition.alternatives.items():
            alternative = AlignedFields({name: field}, self._sizes)
            if not set(alternative.varying_dims) <= set(self.varying_dims):
                continue

            chosen = self._in_columns("level", columns)
            other = alternative.at(name, columns.indexer).set_dims(columns.sizes).values
            if (np.abs(other - chosen) > 0.01 * np.abs(chosen)).any():
                warn(
                    f"the state's {self.definition.coordinate.name!r} and {name!r} give different levels, "
                    "and the first is taken; name the right one in the variable's 'coordinates' attribute"
                )

    # Interpolating

    def extend(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        """Add the vertical to horizontal `corners`, by interpolating in each corner's column.

        A column that does not reach the position's level gives its weight to the other corners.
        """
        shape = (*corners.weight.shape, 2)  # (row, corner, the two levels)
        nodes = np.zeros(shape, np.intp)
        weight = np.zeros(shape)

        row, corner = np.nonzero((corners.weight > 0) & corners.found[:, None])
        if len(row):
            columns = self._distinct_columns(corners, row, corner)
            levels, ends = self._levels_and_ends(columns)
            position = positions[0] * self._upward_sign
            if self.logarithmic:
                levels = _log_of_pressure(levels)
                position = _log_of_pressure(position)

            # Moving the absent levels to the end makes neighbours of the levels on either side of them.
            order = np.argsort(np.isnan(levels), axis=1, kind="stable")
            levels = np.take_along_axis(levels, order, axis=1)

            for start in range(0, len(row), _COLUMNS_AT_ONCE):
                batch = slice(start, start + _COLUMNS_AT_ONCE)
                column = columns.of_corner[batch]
                two_levels, two_weights = _bracket_in_columns(
                    levels[column], position[row[batch]], ends[column], fill_column=self._has_thickness
                )
                nodes[row[batch], corner[batch]] = order[column[:, None], two_levels]
                weight[row[batch], corner[batch]] = two_weights

        weight_that_reaches = (corners.weight * weight.sum(axis=2)).sum(axis=1)
        found = weight_that_reaches > 0
        weight /= np.where(found, weight_that_reaches, 1)[:, None, None]
        return corners.split({self.dims[0]: nodes}, weight, found)


def find_levels(finder: VerticalCoordinateFinder) -> list[VaryingLevels]:
    """Return a locator for each definition of levels that `finder` finds, best first.

    A height or depth whose surface is known gives two: one that counts from the datum, and one from the
    surface. Each takes only the observations that count from its own origin, or that do not say.
    """
    locators = []
    for definition in finder.definitions():
        coordinate = definition.coordinate
        origins = [coordinate.origin]
        if coordinate.role in LENGTHS and definition.surface is not None:
            usual_origin = Origin.SURFACE if coordinate.role is Role.DEPTH else Origin.DATUM
            native_origin = coordinate.origin or usual_origin
            other_origin = Origin.DATUM if native_origin is Origin.SURFACE else Origin.SURFACE
            origins = [native_origin, other_origin]
            definition = replace(definition, coordinate=replace(coordinate, origin=native_origin))

        for origin in origins:
            from_origin = replace(coordinate, origin=origin, strict=len(origins) > 1)
            locators.append(VaryingLevels(definition, finder.dim, finder.sizes, from_origin))
    return locators


def _log_of_pressure(pressure: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(pressure, np.finfo(float).tiny))


def _bracket_in_columns(
    levels: np.ndarray, positions: np.ndarray, ends: np.ndarray, *, fill_column: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the two levels around one position in each column, and their weights.

    Both results are on (column, 2), and the weights are zero where the column does not reach the position.
    `levels` is on (column, level), and may rise or fall. `ends` holds each column's bottom and top.

    The outermost level holds out to the column's end if that is within one spacing of it, or with
    `fill_column` however far it is.
    """
    column = np.arange(len(levels))
    last = levels.shape[1] - 1
    offset = levels - positions[:, None]

    # The first two successive levels that lie on opposite sides of the position.
    changes_sign = np.pad(offset[:, :-1] * offset[:, 1:] < 0, ((0, 0), (0, 1)))
    is_between = changes_sign.any(axis=1)
    first = changes_sign.argmax(axis=1)
    second = np.minimum(first + 1, last)

    # The nearest level, and whether its value holds as far as the position.
    nearest = np.nan_to_num(np.abs(offset), nan=np.inf).argmin(axis=1)
    nearest_level = levels[column, nearest]
    nearest_offset = offset[column, nearest]
    end = np.where(nearest_offset > 0, ends[:, 0], ends[:, 1])  # the end on the position's side
    if fill_column:
        spacing: np.ndarray | float = np.inf
    else:
        neighbour = np.where(nearest > 0, nearest - 1, min(1, last))
        spacing = np.abs(nearest_level - levels[column, neighbour])
    is_before_end = np.sign(nearest_offset) * (positions - end) >= -SINGLE_PRECISION * np.abs(end)
    holds_to_end = np.abs(end - nearest_level) <= spacing * (1 + 1e-6)
    within_rounding = np.abs(nearest_offset) <= SINGLE_PRECISION * np.abs(positions)

    nearest_alone = ~is_between & ((is_before_end & holds_to_end) | within_rounding)
    nearest_alone |= nearest_offset == 0
    is_between &= ~nearest_alone

    first_offset = offset[column, first]
    second_offset = offset[column, second]
    second_weight = np.zeros(len(column))
    np.divide(first_offset, first_offset - second_offset, out=second_weight, where=is_between)
    first_weight = np.where(is_between | nearest_alone, 1 - second_weight, 0.0)

    nodes = np.column_stack([np.where(nearest_alone, nearest, first), second])
    return nodes, np.column_stack([first_weight, second_weight])
