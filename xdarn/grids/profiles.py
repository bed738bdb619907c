"""A state's columns as functions of the vertical, to be read at some levels or integrated over layers.

A "profile" is one vertical column of a state variable. Positions along it are heights or pressures; depths
change sign, into heights. So "low" and "below" mean a smaller number, which for pressure is higher up.

A profile is the sum over its levels of the value times a basis function. A level's basis function is 1 at the
level and covers an interval around it. On each side it either falls linearly to 0 at the next level, or stays
at 1 to the end of the interval.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xdarn.grids.axes import SINGLE_PRECISION
from xdarn.grids.locators import AxisLocator, Corners
from xdarn.grids.roles import Role
from xdarn.grids.vertical import VaryingLevels


def upward_sign(locator: AxisLocator | VaryingLevels) -> int:
    """Return -1 for a depth, which makes it a height, and 1 for a height or a pressure."""
    return -1 if locator.coordinates[0].role is Role.DEPTH else 1


class Profiles:
    """The profiles at some corners of some observations, along the vertical coordinate of `locator`.

    There is a profile for each pair of `row` and `corner`, which index `corners`. `masked` is on
    (profile, level).

    Where the state gives the edges of its cells, a value holds throughout its cell. Otherwise values are
    joined linearly, and the outermost hold for up to one more spacing: never beyond the surface, the sea
    floor or zero pressure, and only for half a spacing towards a masked level.
    """

    def __init__(
        self,
        locator: AxisLocator | VaryingLevels,
        corners: Corners,
        row: np.ndarray,
        corner: np.ndarray,
        masked: np.ndarray,
    ) -> None:
        geometry = _read_geometry(locator, corners, row, corner)
        levels = np.broadcast_to(geometry.levels, masked.shape)
        unmasked_levels = np.where(masked, np.nan, levels)

        # From here on, the levels of each profile are in ascending order, with the masked ones last.
        self._order = np.argsort(unmasked_levels, axis=1)
        self._levels = self._sorted(unmasked_levels)

        # Each basis function covers the interval from `low` to `high`. `_flat_below` and `_flat_above` say on
        # which sides it stays at 1.
        if geometry.cell_edges is not None:
            low, high = (self._sorted(np.broadcast_to(edge, masked.shape)) for edge in geometry.cell_edges)
            self._flat_below = self._flat_above = np.ones(masked.shape, bool)
            known_ends = None
        else:
            padding = np.full((len(levels), 1), np.nan)
            level_below = np.hstack([padding, self._levels[:, :-1]])
            level_above = np.hstack([self._levels[:, 1:], padding])
            self._flat_below = np.isnan(level_below)
            self._flat_above = np.isnan(level_above)

            # The upper end is the lower end of the profile turned upside down.
            bottom, known_bottom = _lower_end(levels, unmasked_levels, geometry.ends[:, :1])
            minus_top, minus_known_top = _lower_end(-levels, -unmasked_levels, -geometry.ends[:, 1:])
            low = np.where(self._flat_below, bottom, level_below)
            high = np.where(self._flat_above, -minus_top, level_above)
            known_ends = np.hstack([known_bottom, -minus_known_top])

        is_masked = np.isnan(self._levels)
        self._low = np.where(is_masked, np.nan, low)
        self._high = np.where(is_masked, np.nan, high)

        #: The lowest and the highest position at which each profile has a value; NaN if it is all masked.
        self.extent = np.fmin.reduce(self._low, axis=1), np.fmax.reduce(self._high, axis=1)
        #: The ends of each whole column, as far as it is known to go, (profile, 2).
        self.column_ends = np.column_stack(self.extent) if known_ends is None else known_ends

    def _sorted(self, by_level: np.ndarray) -> np.ndarray:
        return np.take_along_axis(by_level, self._order, axis=1)

    def covers(self, positions: np.ndarray) -> np.ndarray:
        """Return which of the positions, on (profile, k), lie within their profiles."""
        low, high = (end[:, None] for end in self.extent)
        tolerance = 4 * SINGLE_PRECISION * np.fmax(np.abs(low), np.abs(high))
        return (positions >= low - tolerance) & (positions <= high + tolerance)

    def values(self, positions: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the weights (profile, level) that give the sum over k of factors[k] * x(positions[k]).

        Both arguments are on (profile, k). A position beyond a profile reads its end.
        """
        return self._weighted_sum(self._basis_values, positions, factors)

    def integrals(self, edges: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the weights (profile, level) that give the sum over k of factors[k] * I(edges[k]).

        I(z) is the integral of the profile from its lower end to z. Both arguments are on (profile, k).
        """
        return self._weighted_sum(self._basis_integrals, edges, factors)

    def _basis_values(self, position: np.ndarray) -> np.ndarray:
        """Return every basis function, (profile, level), at one position in each profile, (profile, 1)."""
        lowest, highest = self.extent
        position = position.clip(lowest[:, None], highest[:, None])

        rising = np.where(self._flat_below, 1.0, (position - self._low) / (self._levels - self._low))
        falling = np.where(self._flat_above, 1.0, (self._high - position) / (self._high - self._levels))
        value = np.where(position < self._levels, rising, falling)
        value = np.where((position >= self._low) & (position <= self._high), value, 0)
        return value / value.sum(axis=1, keepdims=True)  # on the edge between two cells, each gets half

    def _basis_integrals(self, position: np.ndarray) -> np.ndarray:
        """Return the integral of every basis function, (profile, level), up to a position in each profile."""
        # How much of its interval the integral covers, below the level and above it.
        below = position.clip(self._low, self._levels) - self._low
        above = position.clip(self._levels, self._high) - self._levels

        area_below = np.where(self._flat_below, below, below**2 / (2 * (self._levels - self._low)))
        area_above = np.where(self._flat_above, above, above - above**2 / (2 * (self._high - self._levels)))
        return area_below + area_above

    def _weighted_sum(
        self, weights_at: Callable[[np.ndarray], np.ndarray], positions: np.ndarray, factors: np.ndarray
    ) -> np.ndarray:
        """Return the sum over k of factors[k] * weights_at(positions[k]), in the state's order of levels."""
        total = np.zeros(self._levels.shape)
        magnitude = np.zeros(self._levels.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            for position, factor in zip(positions.T, factors.T, strict=True):
                term = np.nan_to_num(factor[:, None] * weights_at(position[:, None]))
                total += term
                magnitude += np.abs(term)

        # The terms cancel for a level outside the layers. It must get exactly 0, so that it is not read.
        total[np.abs(total) < 1e-12 * magnitude] = 0.0

        unsorted = np.empty_like(total)
        np.put_along_axis(unsorted, self._order, total, axis=1)
        return unsorted


def _lower_end(
    levels: np.ndarray, unmasked_levels: np.ndarray, physical_end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far down the lowest unmasked level's value holds, and how far the column is known to go.

    `physical_end` is the ground, say, or NaN if that is unknown. It and both results are on (profile, 1).
    """
    lowest = np.fmin.reduce(unmasked_levels, axis=1, keepdims=True)
    next_above = np.fmin.reduce(np.where(levels > lowest, levels, np.nan), axis=1, keepdims=True)
    masked_below = np.fmax.reduce(np.where(levels < lowest, levels, np.nan), axis=1, keepdims=True)
    none_masked_below = np.isnan(masked_below)

    one_spacing_down = np.fmin(2 * lowest - next_above, lowest)
    half_way_to_masked = (lowest + masked_below) / 2
    limit = np.where(none_masked_below, one_spacing_down, half_way_to_masked)

    reaches_end = (physical_end <= lowest) & (physical_end >= limit)
    holds_to = np.where(reaches_end, physical_end, limit)
    known_to = np.select([reaches_end, none_masked_below], [physical_end, lowest], default=limit)
    return holds_to, known_to


class _ProfileGeometry(NamedTuple):
    """Where some profiles' levels lie. If that is the same for all, the arrays have only one row."""

    #: On (profile, level).
    levels: np.ndarray
    #: The lower and the upper physical end, such as the sea floor and the surface, or NaN: (profile, 2).
    ends: np.ndarray
    #: The lower and the upper edge of each level's cell, if the state gives them.
    cell_edges: tuple[np.ndarray, np.ndarray] | None


def _read_geometry(
    locator: AxisLocator | VaryingLevels, corners: Corners, row: np.ndarray, corner: np.ndarray
) -> _ProfileGeometry:
    """Return the levels, ends and cells of the profiles at some corners."""
    cell_edges = None
    if isinstance(locator, VaryingLevels):
        levels, ends, thickness = locator.columns_at(corners, row, corner)
        if thickness is not None:
            cell_edges = (levels - thickness / 2, levels + thickness / 2)
        in_sea = locator.definition.in_sea
    else:
        levels = upward_sign(locator) * locator.values[None]
        ends = np.array([[np.nan, 0.0]])  # as for a sea, unless corrected below
        if locator.bounds is not None and locator.bounds.shape == (levels.size, 2):
            low, high = np.sort(upward_sign(locator) * locator.bounds.values.astype(float), axis=1).T
            if ((low <= levels) & (levels <= high)).all():
                cell_edges = (low[None], high[None])
        in_sea = False

    role = locator.coordinates[0].role
    unknown = np.full(len(ends), np.nan)
    if role is Role.PRESSURE:
        ends = np.column_stack([np.zeros(len(ends)), unknown])
    elif role is Role.HEIGHT and not in_sea and (levels > 0).any():  # air begins at the ground, by default 0
        ground = np.where(np.isnan(ends[:, 0]), 0.0, ends[:, 0])
        ends = np.column_stack([ground, unknown])
    return _ProfileGeometry(levels=levels, ends=ends, cell_edges=cell_edges)
