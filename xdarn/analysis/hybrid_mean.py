"""A local filter whose mean is moved by the hybrid covariance P + w B (Kretschmer, Hunt and Ott 2015).

The climatology's anomalies are appended to the ensemble's, and an LETKF of all q of them together gives the
increment of the mean. The ensemble's own anomalies are still updated by the filter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xdarn.analysis.departures import Departures, Nearby, columns_at
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import UpdateRule
from xdarn.core.lattice import Lattice
from xdarn.core.letkf import letkf_cross_validation
from xdarn.core.points import Points
from xdarn.core.whitening import Whitener
from xdarn.grids.localisation import Localisation
from xdarn.state.columns import Columns

# Weights that are interpolated between points this fraction of the radius apart add about 0.1% of error.
_LATTICE_SPACING = 1 / 8
# The most numbers in one batch of the unit vectors from which the weights are computed.
_BATCH_ENTRIES = 2**22


def hybrid_departures(setup: Setup, departures: Departures) -> Departures:
    """Return the departures that move the mean: with the climatology's anomalies after the ensemble's.

    A stationary background error is counted as part of R. A correlated R that is not local is left out.
    """
    choices = departures.choices
    observed = departures.observed
    network = observed.network
    weights = setup.method.weights(choices.hybrid_weight)

    whiten = network.observer.whiten
    if choices.stationary is not None:
        whiten = choices.stationary.whiten
    elif not network.whitens_locally:
        whiten = Whitener(whiten.error_std)

    parts = [math.sqrt(weights.ensemble) * whiten(departures.background.anomalies.T[network.observer.used])]
    if weights.climatology:
        parts.append(math.sqrt(weights.climatology) * whiten(network.observed_climatology_anomalies()))
    innovation = (observed.values - departures.background.mean)[network.observer.used]
    return replace(departures, anomalies=np.hstack(parts), innovation=whiten(innovation))


@dataclass(frozen=True, eq=False)
class HybridMean:
    """An update that takes the anomalies from `rule`, and the mean from an LETKF under P + weight B."""

    rule: UpdateRule
    near: Callable[[Columns], Nearby]  # whose anomalies are those of ensemble and climatology together
    weight: float
    lattice: Lattice | None  # the points from which the mean's weights are interpolated, if they are

    @classmethod
    def of(cls, rule: UpdateRule, departures: Departures, setup: Setup) -> HybridMean:
        """Return a filter's own `rule` with the hybrid mean."""
        assert departures.localisation is not None
        return cls(
            rule=rule,
            near=hybrid_departures(setup, departures).near,
            weight=departures.choices.hybrid_weight,
            lattice=_lattice(departures.localisation, setup),
        )

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearby = self.near(columns)
        n = len(anomalies)
        q = nearby.anomalies.shape[1]

        # Scaled so that the sample covariance of these q "members" is P + weight B.
        joined = np.zeros((q, *anomalies.shape[1:]))
        joined[:n] = math.sqrt((q - 1) / (n - 1)) * anomalies
        if self.weight and columns.read_climatology is not None:
            _, climate_factor = columns.climatology
            joined[n:] = math.sqrt(self.weight * (q - 1)) * climate_factor

        if self.lattice is None:
            increment = _letkf_increment(nearby, joined)
        else:
            weights = self._interpolated_weights(self.lattice, columns.points, nearby.taper.reached, q)
            increment = np.einsum("qdc,qc->dc", joined, weights)

        _, posterior = self.rule(columns, anomalies)
        return increment, posterior

    def _interpolated_weights(
        self, lattice: Lattice, points: Points, reached: np.ndarray, q: int
    ) -> np.ndarray:
        """Return the mean's weights on the q members, (q, column), at the points that are `reached`."""
        nodes, corners, shares = lattice.around(points)
        corner, column = np.nonzero(shares * reached)
        needed, node = np.unique(corners[corner, column], return_inverse=True)

        # The increment is linear in the anomalies, so that of the unit vectors is the vector of weights.
        at_nodes = np.empty((len(needed), q))
        batch_size = max(_BATCH_ENTRIES // q**2, 8)
        for start in range(0, len(needed), batch_size):
            batch = slice(start, start + batch_size)
            batch_nodes = nodes.take(needed[batch])
            unit_vectors = np.broadcast_to(np.eye(q)[:, :, None], (q, q, len(batch_nodes)))
            at_nodes[batch] = _letkf_increment(self.near(columns_at(batch_nodes)), unit_vectors).T

        interpolation = sparse.csr_array((shares[corner, column], (column, node)), (len(points), len(needed)))
        return np.ascontiguousarray((interpolation @ at_nodes).T)


def _letkf_increment(nearby: Nearby, anomalies: np.ndarray) -> np.ndarray:
    """Return the LETKF's increment of the mean alone, which is much quicker than its whole update."""
    # The cross-validation kernel computes just that. No column shares a group with any observation.
    column_groups = np.full(anomalies.shape[2], -1)
    observation_groups = np.arange(len(nearby.innovation))
    groups = (column_groups, observation_groups)
    increment, _ = letkf_cross_validation(
        nearby.taper, nearby.anomalies, nearby.innovation, anomalies, groups, variance=False
    )
    return increment


def _lattice(localisation: Localisation, setup: Setup) -> Lattice | None:
    """Return the filter's own lattice; or else a fine one, if that at least halves the local analyses."""
    if setup.method.weight_spacing is not None:
        return localisation.lattice(setup.method.weight_spacing)
    lattice = localisation.lattice(_LATTICE_SPACING)
    if not math.isfinite(lattice.step):
        return None

    # Estimate the number of nodes from the bounding box of a sample of the state.
    points = setup.space.state_sample[0].columns.points
    placed = points.xyz[np.isfinite(points.xyz).all(axis=1)]
    nodes_per_axis = np.ptp(placed, axis=0) / lattice.step + 1
    if points.sphere:  # a surface in three dimensions covers about half the faces of its box
        nodes = nodes_per_axis @ np.roll(nodes_per_axis, 1)
    else:
        nodes = nodes_per_axis.prod()
    if points.level is not None and np.isfinite(points.level).any():
        nodes *= (np.nanmax(points.level) - np.nanmin(points.level)) / lattice.vertical_step + 1
    return lattice if 2 * nodes < setup.space.tiling.column_count else None
