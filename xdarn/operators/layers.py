"""The weights on the state for an observation of several layers or levels.

An operator in `columns` supplies the `LayerTerms` of::

    H(x) = constant + sum over layers of factor * (mean of x over the layer - prior)

An observation lies between several grid points, its "corners". The sum is worked out in the state's vertical
profile at each corner, and the corners are then combined with the weights of horizontal interpolation.

A profile may not reach through all the layers. If the observation has a prior (a retrieval's a priori
profile), the state is taken to equal it beyond the profile's ends. If not, that corner is dropped, and the
others share its weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.auxiliary_fields import SURFACE_PRESSURE
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.interpolation import find_corners, flat_index
from xdarn.grids.locators import AxisLocator
from xdarn.grids.masks import find_masked, without_masked_corners
from xdarn.grids.profiles import Profiles, upward_sign
from xdarn.grids.roles import PHYSICAL, Role
from xdarn.grids.units import convert
from xdarn.grids.vertical import VaryingLevels
from xdarn.operators.base import Sampler, Stencil
from xdarn.operators.layer_positions import LayerPositions

#: Rows are weighed in batches of about this many rows times levels, which bounds the memory.
_VALUES_AT_ONCE = 500_000

#: One of a state variable's vertical coordinates: the same levels everywhere, or levels that vary.
VerticalAxis: TypeAlias = AxisLocator | VaryingLevels


class LayerTerms(NamedTuple):
    """The terms of H(x) = constant + sum over layers of factor * (mean of x - prior), for some rows."""

    #: On (row, layer).
    factor: np.ndarray
    #: On (row, layer), in the state's units; None if the observations have no prior.
    prior: np.ndarray | None
    #: On (row,).
    constant: np.ndarray


#: Gives the terms from the indices of some rows, their layers' thicknesses on (row, layer), and the state's
#: vertical coordinate, in whose units the thicknesses are.
TermsOfRows: TypeAlias = Callable[[np.ndarray, np.ndarray, Coordinate], LayerTerms]


@dataclass(frozen=True)
class LayerStencils:
    """Makes the stencil of observations of layers, for whichever state variable is asked for in each row."""

    sampler: Sampler
    observations: xr.Dataset
    #: The edges of the layers, or the levels. None means one layer: the whole column.
    positions: LayerPositions | None
    #: The vertical coordinate that the user named, if any.
    along: str | None
    #: Whether the state is read at the `positions`, and not averaged between them.
    at_levels: bool
    #: Gives the operator's terms for the state variable of a name.
    terms_of_variable: Callable[[str], TermsOfRows]

    def has_layers(self, variable: np.ndarray) -> np.ndarray:
        """Return a mask of the rows whose `variable` has levels, and whose layers are not left blank."""
        has_levels = [
            self.sampler.geometry.grid(name).vertical_dim is not None for name in self.sampler.names
        ]
        layered = np.array([*has_levels, False])[variable]  # the last entry is for variable -1
        if self.positions is not None:
            layered &= ~np.isnan(self.positions.values).all(axis=1)
        return layered

    def make(self, variable: np.ndarray) -> Stencil:
        """Return the stencil of the state `variable` numbered in each row. Blank layers are interpolated."""
        sampler = self.sampler
        layered = self.has_layers(variable)

        # The result is no interpolation as a whole, so masked corners must be dealt with here and not later.
        interpolated = sampler.interpolate(self.observations, np.where(layered, -1, variable))
        assert interpolated.status is not None
        weights, status = without_masked_corners(sampler.geometry, interpolated.weights, interpolated.status)

        offset = np.zeros(len(status))
        parts = [weights.tocoo()]
        for number, name in enumerate(sampler.names):
            rows = np.flatnonzero(layered & (variable == number))
            if len(rows):
                parts += self._weigh_variable(name, rows, status, offset)

        data = np.concatenate([part.data for part in parts])
        row = np.concatenate([part.row for part in parts])
        col = np.concatenate([part.col for part in parts])
        matrix = sparse.csr_array((data, (row, col)), shape=weights.shape)
        return Stencil(matrix, status=status, offset=offset)

    def _choose_axis(self, name: str, rows: np.ndarray) -> tuple[VerticalAxis, np.ndarray | None]:
        """Return the variable's first vertical axis that suits the rows, and their positions on it.

        The positions are on (row, k), with depths turned into heights. They are None for whole columns.
        """
        axes = [
            axis for axis in self.sampler.geometry.grid(name).levels if axis.coordinates[0].role in PHYSICAL
        ]

        if self.positions is not None:
            for axis in axes:
                positions = self.positions.on_coordinate(self.observations, rows, axis.coordinates[0])
                if positions is not None:
                    return axis, upward_sign(axis) * positions
        elif self.along:
            # Blank positions test whether the coordinate that the user named converts to an axis.
            blank = LayerPositions(name=self.along, values=np.full((len(rows), 1), np.nan), attrs={})
            for axis in axes:
                if (
                    blank.on_coordinate(self.observations, np.arange(len(rows)), axis.coordinates[0])
                    is not None
                ):
                    return axis, None
        elif axes:
            # A whole column of air is weighed by its mass, so pressure is preferred.
            in_air_pressure = [axis for axis in axes if _is_air_pressure(axis.coordinates[0])]
            return (in_air_pressure or axes)[0], None

        what = f"{origin(self.observations, 'observations')}: layers of {name!r}"
        choices = " or ".join(dict.fromkeys(str(axis.coordinates[0]) for axis in axes))
        if choices:
            raise InputError(f"{what} must be given by {choices}")
        raise InputError(f"{what} need levels that are depths, heights or pressures")

    def _weigh_variable(
        self, name: str, rows: np.ndarray, status: np.ndarray, offset: np.ndarray
    ) -> list[sparse.coo_array]:
        """Return the weights of one variable's `rows` in parts, and fill in their `status` and `offset`."""
        geometry = self.sampler.geometry
        axis, positions = self._choose_axis(name, rows)
        vertical = axis.coordinates[0]
        terms = self.terms_of_variable(name)
        grid = geometry.checked_grid(name)
        observed = ObservedCoordinates(self.observations)

        # The corners are found along every axis but the vertical, so they lie on the first level.
        other_steps = [step for step in grid.steps if axis not in step.locators]
        level_offsets = _level_offsets(grid.sizes, axis.dims[0])

        parts = []
        for some_rows in np.array_split(rows, 1 + len(rows) * len(level_offsets) // _VALUES_AT_ONCE):
            for batch, corners, batch_status in find_corners(name, other_steps, observed, some_rows):
                status[batch] = batch_status
                # There is one profile for each pair of a `row` of the batch and a `corner` that has weight.
                row, corner = np.nonzero(corners.weight > 0)
                if not len(row):
                    continue

                first_level = geometry.spans[name].start + flat_index(corners, grid.sizes)[row, corner]
                state_index = first_level[:, None] + level_offsets  # (profile, level)
                is_masked = find_masked(geometry, state_index.ravel()).reshape(state_index.shape)
                profiles = Profiles(axis, corners, row, corner, is_masked)

                if positions is None:
                    edges = self._whole_column(name, vertical, profiles, first_level)
                else:
                    edges = positions[np.searchsorted(rows, batch[row])]
                sums = _weigh_profiles(
                    profiles, edges, partial(terms, batch[row]), vertical=vertical, at_levels=self.at_levels
                )

                # The usable profiles of a row share its whole weight. A row with none takes their status.
                share = corners.weight[row, corner] * (sums.status == Status.USED)
                usable_weight = np.bincount(row, share, len(batch))
                share /= np.where(usable_weight > 0, usable_weight, 1)[row]
                failed = usable_weight[row] == 0
                status[batch[row[failed]]] = sums.status[failed]
                offset[batch] = np.bincount(row, share * np.nan_to_num(sums.constant), len(batch))

                profile, level = np.nonzero(sums.weights * share[:, None])
                data = sums.weights[profile, level] * share[profile]
                where = batch[row[profile]], state_index[profile, level]
                parts.append(sparse.coo_array((data, where), shape=(len(status), self.sampler.size)))
        return parts

    def _whole_column(
        self, name: str, vertical: Coordinate, profiles: Profiles, first_level: np.ndarray
    ) -> np.ndarray:
        """Return the two ends of each profile. Air goes down to the surface pressure, if the state has that.

        `first_level` is the flat position in the state of each profile's first level.
        """
        geometry = self.sampler.geometry
        ends = profiles.column_ends.copy()
        if _is_air_pressure(vertical) and vertical.units:
            grid = geometry.grid(name)
            surface_pressure = SURFACE_PRESSURE.find(self.sampler.ensemble, grid.sizes, grid.vertical_dim)
            if surface_pressure is not None:
                pascals = geometry.sample(surface_pressure, name, first_level)
                ends[:, 1] = convert(pascals, "Pa", vertical.units, what=vertical.name)
        return ends


def _is_air_pressure(coordinate: Coordinate) -> bool:
    return coordinate.role is Role.PRESSURE and not coordinate.is_sea_pressure


def _level_offsets(sizes: Mapping[Any, int], level_dim: Hashable) -> np.ndarray:
    """Return how far each level lies from the first, in a variable of these `sizes` flattened in C order."""
    dims = list(sizes)
    later_dims = dims[dims.index(level_dim) + 1 :]
    stride = math.prod(sizes[dim] for dim in later_dims)
    return stride * np.arange(sizes[level_dim])


class _LayerExtents(NamedTuple):
    """How the observed layers, or levels, lie in the state's profiles."""

    #: Whether the observation has this layer, (profile, layer). Short lists are padded with NaN.
    exists: np.ndarray
    #: On (profile, layer).
    thickness: np.ndarray
    #: The fraction of each layer that the profile reaches, (profile, layer).
    covered: np.ndarray
    #: Whether the positions make sense, (profile,).
    valid: np.ndarray


def _extents_of_levels(profiles: Profiles, levels: np.ndarray) -> _LayerExtents:
    """Describe observed `levels`, (profile, k). Each stands for the layer half way to its neighbours."""
    exists = np.isfinite(levels)
    previous = np.hstack([levels[:, :1], levels[:, :-1]])
    following = np.hstack([levels[:, 1:], np.full((len(levels), 1), np.nan)])
    thickness = np.nansum(np.abs([following - levels, levels - previous]), axis=0) / 2
    covered = profiles.covers(levels).astype(float)
    return _LayerExtents(exists=exists, thickness=thickness, covered=covered, valid=exists.any(axis=1))


def _extents_of_layers(profiles: Profiles, edges: np.ndarray) -> _LayerExtents:
    """Describe the layers between `edges`, (profile, k). Valid edges only rise or only fall."""
    step = np.diff(edges, axis=1)
    low, high = profiles.extent
    step_in_profile = np.diff(edges.clip(low[:, None], high[:, None]), axis=1)
    return _LayerExtents(
        exists=np.isfinite(step) & (step != 0),
        thickness=np.abs(step),
        covered=np.nan_to_num(np.abs(step_in_profile / step)),
        valid=(step > 0).any(axis=1) != (step < 0).any(axis=1),
    )


class _ProfileSums(NamedTuple):
    """H in each of the state's profiles: constant + sum over its levels of weights * x."""

    #: On (profile, level).
    weights: np.ndarray
    constant: np.ndarray
    #: 0, or the reason why the profile cannot predict its observation.
    status: np.ndarray


def _weigh_profiles(
    profiles: Profiles,
    positions: np.ndarray,
    terms: Callable[[np.ndarray, Coordinate], LayerTerms],
    *,
    vertical: Coordinate,
    at_levels: bool,
) -> _ProfileSums:
    """Return H in each profile. `positions`, on (profile, k), are its observation's levels or layer edges."""
    with np.errstate(divide="ignore", invalid="ignore"):
        describe = _extents_of_levels if at_levels else _extents_of_layers
        layers = describe(profiles, positions)
        factor, prior, constant = terms(np.where(layers.exists, layers.thickness, 0.0), vertical)
        factor = np.where(layers.exists, factor, 0.0)

        # Beyond the profile x equals the prior, so (x - prior) counts only in the part that is covered.
        if prior is not None:
            constant = constant - np.where(layers.exists, factor * prior * layers.covered, 0.0).sum(axis=1)

        if at_levels:
            weights = profiles.values(positions, factor * layers.covered)
        else:
            # With I(z) the integral of x up to z, a layer's mean is (I(next edge) - I(edge)) / step. So each
            # edge's I is multiplied by factor / step of the layer before it, less that of the layer after.
            per_unit = np.where(layers.exists, factor / np.diff(positions, axis=1), 0.0)
            per_unit = np.pad(per_unit, ((0, 0), (1, 1)))
            weights = profiles.integrals(positions, per_unit[:, :-1] - per_unit[:, 1:])

    outside = ~layers.covered.any(axis=1)
    if prior is None:
        outside |= (np.isfinite(positions) & ~profiles.covers(positions)).any(axis=1)
    fewest_positions = 1 if at_levels else 2
    faults = {  # the first that holds is the status
        Status.MASKED: np.isnan(profiles.extent[0]),
        Status.MISSING_POSITION: np.isfinite(positions).sum(axis=1) < fewest_positions,
        Status.INVALID_POSITION: ~layers.valid | np.isinf(positions).any(axis=1),
        Status.NOT_PREDICTED: ~np.isfinite(factor.sum(axis=1) + constant),
        Status.OUTSIDE_GRID: outside,
    }
    status = np.select(list(faults.values()), [int(reason) for reason in faults], 0)
    return _ProfileSums(weights=weights, constant=constant, status=status)
