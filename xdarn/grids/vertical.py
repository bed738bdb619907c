"""Vertical coordinates that differ from column to column, and the level at which a surface field lies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import warn
from xdarn.grids import formulas
from xdarn.grids.axes import SINGLE_PRECISION
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.locators import Corners, Locator
from xdarn.grids.roles import LENGTHS, Origin, Role
from xdarn.grids.staggering import counterpart, moved
from xdarn.grids.units import convert
from xdarn.grids.vertical_coordinates import Cookbook, Recipe

_COLUMNS_AT_ONCE = 20_000
# Models keep a vanished layer at up to a millimetre.
_VANISHED = 5e-3


class Terms:
    """Named fields on the points of a variable of these `sizes`. Members enter by their mean."""

    def __init__(self, fields: Mapping[str, xr.Variable], sizes: Mapping[str, int]) -> None:
        self._sizes, self._stored = sizes, fields
        self.follows_state = any("member" in field.dims for field in fields.values())
        spanned = {counterpart(str(d), sizes) for field in fields.values() for d in field.dims}
        self.spans = tuple(d for d in sizes if d in spanned)

    @cached_property
    def _fields(self) -> dict[str, xr.Variable]:
        return {name: moved(ensemble_mean(field), self._sizes) for name, field in self._stored.items()}

    def at(self, name: str, indexer: dict) -> xr.Variable:
        """One field at the nodes that `indexer` selects."""
        return self._fields[name].isel(indexer, missing_dims="ignore")


class Levels(Terms, Locator):
    """Height, depth or pressure along `dim`, computed by a recipe in the columns that need it.

    If the `coordinate` counts from another origin than the recipe's, the surface lies between the two.
    """

    def __init__(self, recipe: Recipe, dim: str, sizes: Mapping[str, int], coordinate: Coordinate) -> None:
        super().__init__(recipe.fields, sizes)
        self.dims, self.coordinates, self.recipe = (dim,), (coordinate,), recipe

    @cached_property
    def _fields(self) -> dict[str, xr.Variable]:
        fields = {name: moved(ensemble_mean(field), self._sizes) for name, field in self._stored.items()}
        if self.recipe.sea:
            fields["surface"] = formulas.sea_level(fields.get("surface", xr.Variable((), 0.0)))
        return fields | self.recipe.derive(fields) if self.recipe.derive else fields

    def nodes(self, indexer: dict) -> xr.Variable:
        """The level of the nodes that `indexer` selects."""
        recipe = self.recipe
        with np.errstate(divide="ignore", invalid="ignore"):  # on land
            level = recipe.formula(**{name: self.at(name, indexer) for name in recipe.terms})
            if recipe.coordinate.origin is not self.coordinates[0].origin and "surface" in self._fields:
                level = level + self._up * (
                    self._zero(recipe.coordinate, indexer) - self._zero(None, indexer)
                )
            return level.compute()

    def _zero(self, coordinate: Coordinate | None, indexer: dict) -> xr.Variable | float:
        """How high above the datum a coordinate, by default this one, is zero."""
        coordinate = coordinate or self.coordinates[0]
        return self.at("surface", indexer) if coordinate.origin is Origin.SURFACE else 0.0

    def end(self, name: str, indexer: dict) -> xr.Variable | None:
        """The level of the "surface" or the "floor" in some columns, if it is known."""
        if name not in self._fields:
            return None
        level = self.at(name, indexer)
        return (self._up * (level - self._zero(None, indexer)) if self._up else level).compute()

    def refine(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        """Interpolates in each column. Columns that do not reach the position leave it to the others."""
        row, corner = np.nonzero((corners.weight > 0) & corners.found[:, None])
        nodes, weight = np.zeros((*corners.weight.shape, 2), np.intp), np.zeros((*corners.weight.shape, 2))
        if len(row):
            indexer, sizes, column = self._columns(corners, row, corner)
            levels, ends = self._profiles(indexer, sizes)
            wanted = positions[0] * (self._up or 1)
            if self.logarithmic:
                levels, wanted = (np.log(np.maximum(p, np.finfo(float).tiny)) for p in (levels, wanted))
            order = np.argsort(np.isnan(levels), axis=1, kind="stable")  # absent levels go last
            levels = np.take_along_axis(levels, order, 1)
            for start in range(0, len(row), _COLUMNS_AT_ONCE):
                part = slice(start, start + _COLUMNS_AT_ONCE)
                at, own = (row[part], corner[part]), column[part]
                found, weight[at] = _bracket(levels[own], wanted[row[part]], ends[own], self._whole)
                nodes[at] = order[own[:, None], found]
        reached = (corners.weight * weight.sum(axis=2)).sum(axis=1)
        weight /= np.where(reached > 0, reached, 1)[:, None, None]
        return corners.refined({self.dims[0]: nodes}, weight, reached > 0)

    def columns(
        self, corners: Corners, row: np.ndarray, corner: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """At some corners: the levels, floor and top as `_profiles` has them, and any layer thicknesses."""
        indexer, sizes, column = self._columns(corners, row, corner)
        levels, ends = self._profiles(indexer, sizes)
        if not self.recipe.sea and self._up and (ground := self.end("surface", indexer)) is not None:
            ends[:, 0] = ground.set_dims({"column": len(levels)}).values * self._up
        thickness = self.at("thickness", indexer).set_dims(sizes).values[column] if self._whole else None
        return levels[column], ends[column], thickness

    @property
    def _up(self) -> int:
        role = self.coordinates[0].role
        return (role is Role.HEIGHT) - (role is Role.DEPTH)

    @property
    def _whole(self) -> bool:
        """Whether the layers fill the column, so that none above or below them can have been left out."""
        return "thickness" in self._fields

    def _columns(
        self, corners: Corners, row: np.ndarray, corner: np.ndarray
    ) -> tuple[dict[str, Any], dict[str, int], np.ndarray]:
        """The distinct columns among these nodes, their sizes, and which of them each node is in."""
        dims = [dim for dim in self.spans if dim in corners.index]
        shape = [self._sizes[dim] for dim in dims]
        flat = np.ravel_multi_index([corners.index[d][row, corner] for d in dims], shape) if dims else 0 * row
        distinct, column = np.unique(flat, return_inverse=True)
        index = np.unravel_index(distinct, shape) if dims else ()
        indexer: dict[str, Any] = {
            dim: 0 for dim in self.spans if self._sizes[dim] == 1 and dim not in self.dims
        }
        indexer |= {dim: xr.Variable("column", nodes) for dim, nodes in zip(dims, index, strict=True)}
        return indexer, {"column": len(distinct), self.dims[0]: self._sizes[self.dims[0]]}, column

    def _profiles(self, indexer: dict, sizes: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
        """Each column's levels, NaN where they hold no water, and its floor and top. Lengths point up."""
        levels = self.nodes(indexer).set_dims(sizes).values * (self._up or 1)
        self._compare_rivals(indexer, sizes)
        ends = np.full((len(levels), 2), [np.nan, 0.0 if self._up else np.nan])
        if not self.recipe.sea:
            return levels, ends
        for side, name in enumerate(("floor", "surface")):
            if (end := self.end(name, indexer)) is not None:
                ends[:, side] = end.set_dims({"column": len(levels)}).values * self._up
        floor, top = ends[:, :1], ends[:, 1:]
        absent = (levels < floor - SINGLE_PRECISION * np.abs(floor)) | (top <= floor)
        if self._whole:
            thinnest = convert(_VANISHED, "m", self.coordinates[0].units, what=self.coordinates[0].name)
            absent |= ~(self.at("thickness", indexer).set_dims(sizes).values > thinnest)
        return np.where(absent, np.nan, levels), ends

    def _compare_rivals(self, indexer: dict, sizes: dict[str, int]) -> None:
        for name, field in self.recipe.rivals:
            own = self.at("level", indexer).set_dims(sizes).values
            other = Terms({name: field}, self._sizes)
            if (
                set(other.spans) <= set(self.spans)
                and (np.abs(other.at(name, indexer).set_dims(sizes).values - own) > 0.01 * np.abs(own)).any()
            ):
                warn(
                    f"the state's {self.recipe.coordinate.name!r} and {name!r} give different levels, and "
                    "the first is taken; name the right one in the variable's 'coordinates' attribute"
                )


def find_levels(cookbook: Cookbook) -> list[Levels]:
    """Every way along the cookbook's dimension. A known surface gives two: from the datum, and from it."""
    found = []
    for recipe in cookbook.recipes():
        own, origins = recipe.coordinate, [recipe.coordinate.origin]
        if own.role in LENGTHS and recipe.surface is not None:
            first = own.origin or (Origin.SURFACE if own.role is Role.DEPTH else Origin.DATUM)
            recipe = replace(recipe, coordinate=replace(own, origin=first))
            origins = sorted(Origin, key=lambda origin: origin is not first)
        for origin in origins:
            coordinate = replace(own, origin=origin, strict=len(origins) > 1)
            found.append(Levels(recipe, cookbook.dim, cookbook.sizes, coordinate))
    return found


def _bracket(
    levels: np.ndarray, positions: np.ndarray, ends: np.ndarray, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The two levels around each column's position, and their weights: zero if it has none.

    The outermost levels hold out to the `ends` that lie within one spacing of them, or if `whole` to any.
    """
    rows, last = np.arange(len(levels)), levels.shape[1] - 1
    offset = levels - positions[:, None]
    crossed = np.pad(offset[:, :-1] * offset[:, 1:] < 0, ((0, 0), (0, 1)))
    between, lower = crossed.any(axis=1), crossed.argmax(axis=1)
    upper = np.minimum(lower + 1, last)
    nearest = np.nan_to_num(np.abs(offset), nan=np.inf).argmin(axis=1)
    level, miss = levels[rows, nearest], offset[rows, nearest]
    end = np.where(miss > 0, ends[:, 0], ends[:, 1])
    spacing = np.inf if whole else np.abs(level - levels[rows, np.where(nearest, nearest - 1, min(1, last))])
    inside = np.sign(miss) * (positions - end) >= -SINGLE_PRECISION * np.abs(end)
    held = inside & (np.abs(end - level) <= spacing * (1 + 1e-6))
    alone = (~between & (held | (np.abs(miss) <= SINGLE_PRECISION * np.abs(positions)))) | (miss == 0)
    between &= ~alone
    below, above = offset[rows, lower], offset[rows, upper]
    share = np.divide(below, below - above, out=np.zeros(len(rows)), where=between)
    nodes = np.column_stack([np.where(alone, nearest, lower), upper])
    return nodes, np.column_stack([(1 - share) * (between | alone), share])


def ensemble_mean(term: xr.Variable) -> xr.Variable:
    """A field in double precision, averaged over its members if it has any."""
    plain = term.to_base_variable()
    if "member" in plain.dims:
        return plain.mean("member", skipna=False, dtype=float)
    return plain.astype(float)
