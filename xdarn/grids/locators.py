"""Locators, which turn positions into interpolation weights, and those for grids that are made of axes.

A "node" is a grid point. The nodes from which an observation is interpolated are its "corners". Each
`Locator` deals with some of a variable's dimensions, and one after another they build up the corners: time
may give 2 corners, the horizontal turn those into 8, and the vertical into 16.

An "indexer" is a dictionary for xarray's `isel`.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xdarn.descriptions.form import ROLE_ATTRIBUTE
from xdarn.errors import InputError, origin
from xdarn.grids import calendars
from xdarn.grids.axes import SINGLE_PRECISION, Axis, Bracket
from xdarn.grids.coordinates import Coordinate, as_numbers, as_text, in_degrees, units_of
from xdarn.grids.roles import GEOGRAPHIC, LENGTHS, VERTICAL, Role, attribute, described_roles, role_of
from xdarn.grids.units import convert

#: The index of some nodes along each of some dimensions.
Index = dict[str, np.ndarray]

#: A single level within this many metres of the surface stands for the surface.
_SURFACE_LAYER_METRES = 10.0
#: A time this many seconds outside an axis of dates counts as on its end.
_DATE_TOLERANCE = 1e-3
#: The names of coordinates that number stations or river reaches, such as feature_id, COMID or site_no.
_IDENTIFIER_NAME = re.compile(r"(\w+_|com|station|link|reach|riv)?id|\w+_(no|code)|station|reach|gauge")
#: The names of coordinates that label independent units. Those of the second kind do so only if they are
#: text.
_UNIT_NAME = re.compile(r"((sub_?)?(basin|catchment)|watershed|hru|gru|lake)s?(_?(id|no|code))?")
_TEXT_UNIT_NAME = re.compile(r"(site|station|gauge|well|plot)s?(_?(id|no|code|name))?")
_LONGITUDES = (Role.LONGITUDE, Role.GRID_LONGITUDE)


@dataclass(frozen=True)
class Corners:
    """The nodes from which each of some observations is interpolated. There is a row for each observation."""

    #: The nodes' index along each dimension that has been located so far, each on (row, corner).
    index: Index
    #: On (row, corner). A row that needs fewer corners than the others is padded with zeros.
    weight: np.ndarray
    #: Whether each row lies on the grid.
    found: np.ndarray

    @classmethod
    def initial(cls, count: int) -> Corners:
        """Return the corners before any dimension is located: one in each row, of weight 1."""
        return cls(index={}, weight=np.ones((count, 1)), found=np.ones(count, dtype=bool))

    @classmethod
    def along(cls, dims: Sequence[object], bracket: Bracket) -> Corners:
        """Return the corners of a bracket along one dimension, or along none for a scalar coordinate."""
        return cls(
            index={str(dim): bracket.nodes for dim in dims}, weight=bracket.weight, found=bracket.found
        )

    @classmethod
    def merged(cls, count: int, parts: Sequence[tuple[np.ndarray, Corners]]) -> Corners:
        """Return the corners of `count` rows, from pairs of some rows and their corners.

        A later part overwrites an earlier one. Rows that are in no part are not found.
        """
        shape = (count, max((part.weight.shape[1] for _, part in parts), default=1))
        index = {dim: np.zeros(shape, dtype=np.intp) for _, part in parts for dim in part.index}
        weight = np.zeros(shape)
        found = np.zeros(count, dtype=bool)

        for rows, part in parts:
            width = part.weight.shape[1]
            weight[rows, :width] = part.weight
            found[rows] = part.found
            for dim, nodes in part.index.items():
                index[dim][rows, :width] = nodes
        return cls(index=index, weight=weight, found=found)

    def split(self, index: Index, weight: np.ndarray, found: np.ndarray) -> Corners:
        """Return the corners with each one split into several along further dimensions.

        `index` and `weight` broadcast to (row, corner, new corner), so each corner can be split differently.
        """
        product = self.weight[:, :, None] * weight
        shape = (len(product), product.shape[1] * product.shape[2])
        all_dims = {dim: nodes[:, :, None] for dim, nodes in self.index.items()} | index
        flat = {dim: np.broadcast_to(nodes, product.shape).reshape(shape) for dim, nodes in all_dims.items()}
        return Corners(index=flat, weight=product.reshape(shape), found=self.found & found)

    def times(self, other: Corners) -> Corners:
        """Return every pair of one of these corners and one of `other`, which lie along other dimensions."""
        index = {dim: nodes[:, None] for dim, nodes in other.index.items()}
        return self.split(index, other.weight[:, None], other.found)

    def take(self, rows: np.ndarray) -> Corners:
        """Return the corners of some rows."""
        index = {dim: nodes[rows] for dim, nodes in self.index.items()}
        return Corners(index=index, weight=self.weight[rows], found=self.found[rows])


def precision_of(variable: xr.Variable) -> float:
    """Return the relative rounding error of a coordinate that is or was stored as float32, and else 0."""
    is_single = np.float32 in (variable.dtype, variable.encoding.get("dtype"))
    return SINGLE_PRECISION if is_single and variable.dtype.kind == "f" else 0.0


def modulo_of(variable: xr.Variable, what: str) -> float:
    """Return the period that a coordinate declares in its attribute `modulo`, or 0 if it has none."""
    stated = variable.attrs.get("modulo", 0)
    try:
        period = float(np.asarray(stated).item())
    except ValueError:
        period = np.nan
    if not 0 <= period < np.inf:
        raise InputError(f"{what}: modulo is {stated!r}, but it must be the period, a positive number")
    return period


class Locator(ABC):
    """One way of finding observations along some of a variable's dimensions.

    In its methods, `positions` has an array for each of its `coordinates`, with an entry for each row.
    """

    #: The dimensions along which it finds them.
    dims: tuple[str, ...]
    #: What it needs to know about each observation.
    coordinates: tuple[Coordinate, ...]
    #: Whether to interpolate in the logarithm of the coordinate, which is then a pressure.
    logarithmic = False

    def accepts(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Return which rows this locator takes. The others are left to the next way of finding them."""
        return ~np.any(np.isnan(positions), axis=0, keepdims=True)[0]

    @abstractmethod
    def extend(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        """Return `corners` extended along `dims`, for rows at these finite positions."""


class AxisLocator(Locator):
    """The locator for a coordinate with one dimension or none. It may hold numbers, dates or text.

    If `name` is a dimension without a coordinate, it counts 0, 1, 2, ... With `discrete`, nothing is
    interpolated between the nodes.
    """

    def __init__(self, dataset: xr.Dataset, name: str, *, discrete: bool = False) -> None:
        self.name = name
        self._discrete = discrete
        self._what = f"{origin(dataset, 'ensemble')}: coordinate {name!r}"

        #: Whether this is only the index along a dimension that has no coordinate.
        self.is_index = name not in dataset.variables
        if self.is_index:
            self.variable = xr.Variable(name, np.arange(dataset.sizes[name]))
        else:
            self.variable = dataset.variables[name]
        self.dims = tuple(map(str, self.variable.dims))
        #: The edges of its cells, if CF's attribute `bounds` names any.
        self.bounds = dataset.variables.get(attribute(self.variable, "bounds"))
        self.role = role_of(name, None if self.is_index else self.variable)

        #: The calendar, if it holds dates.
        self.calendar = calendars.calendar_of(self.variable)
        if self.calendar is None and self.role is Role.TIME and calendars.is_iso_text(self.variable):
            self.calendar = attribute(self.variable, "calendar") or "proleptic_gregorian"
        #: Whether it holds labels, and not numbers or dates.
        self.has_labels = self.calendar is None and self.variable.dtype.kind not in "fium"

        self.role = self._corrected_role(dataset)
        self.coordinates = (self._coordinate(),)

    def _corrected_role(self, dataset: xr.Dataset) -> Role | None:
        """Return the role that the name and attributes gave, corrected where the values contradict it."""
        if ROLE_ATTRIBUTE in self.variable.attrs:
            return self.role
        if self.is_index:  # an index is no height or longitude, whatever its dimension is called
            return self.role if self.role in (Role.X, Role.Y, Role.TIME) else None
        if self.role is Role.DEPTH and "positive" not in self.variable.attrs and self._is_negative():
            return Role.HEIGHT
        if self.role is Role.HEIGHT and self._is_mislabelled_depth(dataset):
            return Role.DEPTH
        return self.role

    def _is_negative(self) -> bool:
        """Return whether some values are negative and none is positive."""
        return not self.has_labels and not (self.values > 0).any() and bool((self.values < 0).any())

    def _is_mislabelled_depth(self, dataset: xr.Dataset) -> bool:
        """Return whether this is a depth that is marked as positive up and yet is positive, as MOM6's are."""
        has_mom6_fields = bool({"h", "Temp", "Salt"} & set(dataset.variables))
        is_mom6 = self.name in ("Layer", "Interface") and has_mom6_fields
        is_called_depth = "depth" in f"{self.name} {attribute(self.variable, 'long_name')}".lower()
        if self.has_labels or not (is_mom6 or is_called_depth):
            return False
        return bool(self.values.min() >= 0 and self.values.max() > 0)

    def _coordinate(self) -> Coordinate:
        """Return the description of what an observation must give, to be found along this axis."""
        if self.role in GEOGRAPHIC:
            units: str | None = "degree"
        elif self.variable.dtype.kind == "m":
            units = "s"
        else:
            units = units_of(self.name, self.variable)

        role = self.role
        if self.is_index and role is Role.TIME:  # the number of a time step is not a time
            role = None

        coordinate = Coordinate.of(self.name, self.variable, role, units)
        if self.has_labels:
            coordinate = replace(coordinate, labels=tuple(as_text(np.ravel(self.variable.values))))
        if role is Role.TIME:
            coordinate = replace(coordinate, calendar=self.calendar, standard_name="")
        return replace(coordinate, independent=self.labels_independent_units)

    @cached_property
    def labels_independent_units(self) -> bool:
        """Whether each value names a unit that has no neighbours, such as a river basin or a site."""
        if self.is_index or self.role is not None or not self.dims:
            return False
        if attribute(self.variable, ROLE_ATTRIBUTE) == "label":
            return True
        name = self.name.lower()
        if self.has_labels:
            return bool(_UNIT_NAME.fullmatch(name) or _TEXT_UNIT_NAME.fullmatch(name))
        return bool(_UNIT_NAME.fullmatch(name)) and not (self.values % 1).any()

    @property
    def holds_identifiers(self) -> bool:
        """Whether the values are names or identifying numbers, between which there is nothing."""
        if self.has_labels or "cf_role" in self.variable.attrs or self.labels_independent_units:
            return True
        if not self.is_index and "label" in described_roles(self.name, self.variable):
            return True
        if self.is_index or self.role is not None or not _IDENTIFIER_NAME.fullmatch(self.name.lower()):
            return False
        return not (self.values % 1).any()

    @property
    def at_screen_level(self) -> bool:
        """Whether this is the single height of a field such as 2 m temperature or 10 m wind."""
        is_single_height = self.role is Role.HEIGHT and self.variable.size == 1
        return is_single_height and 0 <= self.values[0] <= self._surface_layer

    @property
    def _surface_layer(self) -> float:
        """The thickness of the surface layer in this axis's units."""
        return float(convert(_SURFACE_LAYER_METRES, "m", self.coordinates[0].units, what=self._what))

    @property
    def period(self) -> float:
        """The attribute `modulo`, or else 360 for a longitude, or else 0."""
        if self.calendar is not None:
            return 0.0
        if self.role in _LONGITUDES and not str(self.variable.attrs.get("modulo", "")).strip():
            return 360.0
        return modulo_of(self.variable, self._what)

    @cached_property
    def values(self) -> np.ndarray:
        """The nodes as a flat array of numbers: labels by their index, and dates in seconds since 1970."""
        if self.has_labels:
            return np.arange(self.variable.size, dtype=float)
        if self.calendar is not None:
            return calendars.seconds(self.variable, self.calendar, what=self._what)
        if self.role in GEOGRAPHIC:
            return np.ravel(in_degrees(self.name, self.variable, self.role))
        return np.ravel(as_numbers(self.variable))

    @cached_property
    def _axis(self) -> Axis:
        """The nodes, ready to be searched."""
        present = self.values[np.isfinite(self.values)]
        if not len(present):
            raise InputError(f"{self._what} holds only fill values")
        if not self.period and len(np.unique(present)) < len(present):
            raise InputError(f"{self._what} repeats a value, so a position on it is ambiguous")

        return Axis(
            self.values,
            period=self.period,
            may_be_regional=self.role in _LONGITUDES,
            stretched=self.role in VERTICAL,
            discrete=self._discrete or self.holds_identifiers or "flag_values" in self.variable.attrs,
            extent=self._extent(np.sort(present)),
            precision=precision_of(self.variable),
            edge_tolerance=None if self.calendar is None else _DATE_TOLERANCE,
        )

    def _extent(self, nodes: np.ndarray) -> tuple[float, float] | None:
        """Return the range that the sorted `nodes` stand for, if it reaches beyond the first and the last.

        A single node stands for its cell, and the top level of an ocean for the water above it.
        """
        if len(nodes) == 1 and self.bounds is not None and self.calendar is None:
            return float(self.bounds.min()), float(self.bounds.max())
        if self.role not in LENGTHS:
            return None

        depths = nodes if self.role is Role.DEPTH else -nodes[::-1]
        if len(depths) > 1:
            top_thickness = depths[1] - depths[0]
            deepest = depths[-1]
        else:  # the middle of a layer that begins at the surface
            top_thickness = self._surface_layer
            deepest = 2 * depths[0]

        if not 0 < depths[0] <= top_thickness:  # the first level is not just below the surface
            return None
        return (0.0, deepest) if self.role is Role.DEPTH else (-deepest, 0.0)

    def nodes(self, indexer: dict) -> xr.Variable:
        """Return the positions of the nodes that `indexer` selects."""
        all_nodes = xr.Variable(self.dims, self.values.reshape(self.variable.shape))
        return all_nodes.isel(indexer, missing_dims="ignore")

    def extend(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        (position,) = positions
        bracket = self._axis.bracket(position)

        if self.logarithmic and bracket.weight.shape[1] == 2:
            low, high = self.values[bracket.nodes].T
            between = (bracket.weight > 0).all(axis=1) & bracket.found & (low > 0)
            high_weight = np.log(position[between] / low[between]) / np.log(high[between] / low[between])
            bracket.weight[between] = np.column_stack([1 - high_weight, high_weight])

        return corners.times(Corners.along(self.dims, bracket))


class AxisProduct(Locator):
    """The locator for several independent axes, along all of which a row must have a position."""

    def __init__(self, axes: Sequence[AxisLocator]) -> None:
        self.axes = axes
        self.dims = tuple(dim for axis in axes for dim in axis.dims)
        self.coordinates = tuple(axis.coordinates[0] for axis in axes)

    def extend(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        for axis, position in zip(self.axes, positions, strict=True):
            corners = axis.extend(corners, [position])
        return corners
