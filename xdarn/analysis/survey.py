"""What a sample of the prior, from all over the state, says of the automatic settings.

It suggests the radii. It also shapes the *stationary* error: background error that the members lack, which is
correlated by distance alone and is put on the grid by kriging.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.setup import Setup
from xdarn.core.members import split
from xdarn.estimation.components import Component, stationary_components, typical_spacing
from xdarn.estimation.kriging import Profile
from xdarn.estimation.places import number_places, representatives
from xdarn.estimation.rows import euclidean
from xdarn.estimation.suggested_radius import Sample, suggested_radii
from xdarn.grids.localisation import AUTO
from xdarn.state.support import spread_indices
from xdarn.state.tiling import Group

#: The suggested radius is this many times the one that best removes the sampling noise from one ensemble's
#: correlations. Cycled twins do best with the wider one, since a narrow taper also unbalances the forecast.
CYCLED_WIDENING = 2**0.5
# An ensemble with more members than the state has values needs no taper, and this factor amounts to none.
_NO_TAPER = 64.0
# So many of an instrument's observations are correlated with so many values of the state.
_CORRELATED_ROWS = 300
_CORRELATED_VALUES = 1500
# A profile is averaged over at most this many layers, and the grid's spacing over this many columns.
_LAYERS = 30
_NEIGHBOURING_COLUMNS = 20_000


class Survey:
    """A few thousand values of each state variable. They are read from the prior only if they are needed."""

    def __init__(self, setup: Setup, observed: ObservedPrior) -> None:
        self._setup = setup
        self._observed = observed
        self._support, self._variable = setup.space.state_sample
        self._names = setup.observing.state_names

    @cached_property
    def ensemble(self) -> Sample:
        """The members' anomalies at the sampled values; zero where those are masked."""
        assert self._support.index is not None
        _, anomalies, _ = split(self._observed.prior.read(self._support.index))
        return Sample(anomalies.T, self._support.columns.points)

    @cached_property
    def as_updated(self) -> Sample:
        """The same anomalies on the scale on which each variable is updated, which a transform changes."""
        if not self._observed.scales.transforms:
            return self.ensemble
        scales = self._observed.scales.for_kalman_update(self._observed.observed_variables)
        assert self._support.index is not None
        members = self._observed.prior.read(self._support.index)[:, None]
        _, anomalies, _ = split(scales.forward(self._support.columns, members, members)[:, 0])
        return Sample(anomalies.T, self._support.columns.points)

    def values_of(self, name: str) -> np.ndarray:
        """Return which of the sampled values belong to a state variable."""
        return np.flatnonzero(self._variable == self._names.index(name))

    def suggested_radii(self, anomalies: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
        """Return the horizontal and vertical radius that the correlations suggest for some used `rows`.

        `anomalies` (used rows, members) are the ensemble's in observation space.
        """
        network = self._observed.network
        state = self.ensemble
        uses_members = self._setup.method.weights(hybrid_weight=0.0).ensemble > 0
        if not uses_members:  # EnOI has only the climatology's correlations
            anomalies = network.observed_climatology_anomalies()
            _, climate_factor = self._support.columns.climatology
            state = Sample(climate_factor[:, 0].T, state.points)

        variable = network.variable[network.used]
        if len(rows) > _CORRELATED_ROWS:
            place = number_places(network.points.take(rows))
            values = self._observed.values[network.used[rows]]
            rows = rows[representatives(place, variable[rows], values, _CORRELATED_ROWS)]
        observed = Sample(anomalies, network.points).take(rows)

        # The rows are correlated with what they observe; with all the state if they name no variable of it.
        is_observed = np.isin(self._variable, variable[rows]) | (variable[rows] < 0).any()
        values = np.flatnonzero(is_observed)
        horizontal, vertical = suggested_radii(
            observed, state.take(values[spread_indices(len(values), _CORRELATED_VALUES)])
        )

        # A field without levels cannot tell how far down it bears. Those that have levels can.
        geometry = self._setup.space.tiling.geometry
        has_levels = np.array([bool(geometry.grid(name).levels) for name in self._names])[self._variable]
        if self._setup.radii.vertical is not None and has_levels.any() and not has_levels[is_observed].any():
            values = np.flatnonzero(has_levels)
            layered = state.take(values[spread_indices(len(values), _CORRELATED_VALUES)])
            if observed.points.level is None or np.isnan(observed.points.level).all():
                observed = layered.take(spread_indices(len(layered.points), _CORRELATED_ROWS))
            _, vertical = suggested_radii(observed, layered)

        size, members = state.anomalies.shape
        widening = CYCLED_WIDENING if size >= members else _NO_TAPER
        return widening * horizontal, widening * vertical

    def can_be_kriged(self, name: str) -> bool:
        """Return whether a variable can have a stationary error.

        It must be updated, not be transformed, and have one value at each position. A field with levels has
        that only under a vertical radius, which makes each level a position of its own.
        """
        space = self._setup.space
        if name not in self._names or name in space.scales.transforms or name in space.tiling.parameters:
            return False
        group, depths = self._group_of(name)
        return (
            group.updated and depths.stop - depths.start == 1 and name not in space.tiling.geometry.unplaced
        )

    def profile(self, name: str) -> Profile:
        """Return the profile of a variable's stationary error, which follows the ensemble's mean spread."""
        if self._support.columns.points.level is None:
            return Profile.flat()
        sample = self.ensemble.take(self.values_of(name))
        assert sample.points.level is not None
        variance = np.square(sample.anomalies).sum(axis=1)
        is_usable = np.isfinite(sample.points.level) & (variance > 0)
        if not is_usable.any():
            return Profile.flat()
        level = sample.points.level[is_usable]
        variance = variance[is_usable]

        edges = np.unique(np.quantile(level, np.arange(1, _LAYERS) / _LAYERS, method="lower"))
        _, layer, counts = np.unique(np.searchsorted(edges, level), return_inverse=True, return_counts=True)
        layer_variance = np.bincount(layer, variance) / counts
        return Profile(np.bincount(layer, level) / counts, np.sqrt(layer_variance / variance.mean()))

    def stationary_components(self, name: str, observed_xyz: np.ndarray) -> list[Component]:
        """Return a variable's stationary components: the lengths that both grid and observations resolve."""
        grid = self._setup.prepared(("spacing", name), lambda: self._spacing_and_extent(name))
        if grid is None:
            return []
        grid_spacing, extent = grid
        spacing = self._observed.network.cached_across_errors(
            ("spacing", name), lambda: typical_spacing(observed_xyz)
        )
        # Kriging can put a feature on the grid that is too narrow for the members to have. A filter that does
        # not krige cannot draw it, and must count it as observation error.
        filter_kriges = self._setup.method.hybrid_weight == AUTO
        if filter_kriges:
            grid_spacing /= 2
        return list(stationary_components(name, max(grid_spacing, spacing or extent), extent))

    def _spacing_and_extent(self, name: str) -> tuple[float, float] | None:
        """Return the horizontal spacing and size of a variable's grid; None if it has a single position."""
        tiling = self._setup.space.tiling
        group, _ = self._group_of(name)
        everywhere = euclidean(self._support.columns.points.take(self.values_of(name))).xyz
        everywhere = everywhere[np.isfinite(everywhere).all(axis=1)]
        if len(np.unique(everywhere, axis=0)) < 2:
            return None

        # The spacing is that of a box of neighbouring columns in the middle of the grid.
        side = round(_NEIGHBOURING_COLUMNS ** (1 / len(group.dims)))
        starts = [max((size - side) // 2, 0) for size in group.shape]
        box = {
            dim: slice(start, min(start + side, size))
            for dim, start, size in zip(group.dims, starts, group.shape, strict=True)
        }
        xyz = euclidean(tiling.geometry.points(name, tiling.vertical, box)).xyz
        spacing = typical_spacing(np.vstack([xyz[np.isfinite(xyz).all(axis=1)], everywhere]))
        extent = float(np.linalg.norm(np.ptp(everywhere, axis=0)))
        return spacing or extent, extent

    def _group_of(self, name: str) -> tuple[Group, slice]:
        """Return the group that holds a variable, and the stretch of each column that the variable fills."""
        for group in self._setup.space.tiling.groups:
            for field, depths in zip(group.fields, group.depth_slices, strict=True):
                if field.name == name:
                    return group, depths
        raise KeyError(name)
