"""A local filter's mean from its members and the climatology's together (Kretschmer, Hunt and Ott 2015)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xdarn.analysis.departures import Departures, Nearby, at_nodes
from xdarn.analysis.stages import Rule
from xdarn.core.lattice import Lattice
from xdarn.core.letkf import left_out
from xdarn.core.points import Points
from xdarn.grids.localisation import Localisation
from xdarn.state.columns import Columns
from xdarn.state.space import StateSpace

# At this fraction of the radius apart, the mean's weights interpolate for about 0.1% more error.
_SPACING = 1 / 8
# The most numbers in the unit vectors whose increments are the weights.
_BATCH = 2**22


@dataclass(frozen=True, eq=False)
class HybridMean:
    """The anomalies by `rule`, and the mean as the LETKF would move it under P + weight B.

    With a `lattice`, the mean's weights are interpolated from its nodes.
    """

    rule: Rule
    near: Callable[[Columns], Nearby]
    weight: float
    lattice: Lattice | None

    @classmethod
    def of(cls, rule: Rule, departures: Departures, space: StateSpace) -> HybridMean:
        weight, network = departures.choices.hybrid_weight, departures.observed.network
        climate = network.observer.whiten(network.observed_climatology())
        both = np.hstack([departures.anomalies, math.sqrt(weight) * climate])
        assert departures.localisation is not None
        lattice = getattr(rule, "lattice", None) or _if_coarser(departures.localisation, space)
        return cls(rule, replace(departures, anomalies=both).near, weight, lattice)

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearby, n = self.near(columns), len(anomalies)
        q = nearby.anomalies.shape[1]
        both = np.zeros((q, *anomalies.shape[1:]))
        both[:n] = math.sqrt((q - 1) / (n - 1)) * anomalies
        if columns.read_climatology is not None:
            both[n:] = math.sqrt(self.weight * (q - 1)) * columns.climatology[1]
        if self.lattice is None:
            increment = _increment(nearby, both)
        else:
            weights = self._interpolated(self.lattice, columns.points, nearby.taper.reached, q)
            increment = np.einsum("qdc,qc->dc", both, weights)
        return increment, self.rule(columns, anomalies)[1]

    def _interpolated(self, lattice: Lattice, points: Points, wanted: np.ndarray, q: int) -> np.ndarray:
        nodes, corners, shares = lattice.around(points)
        corner, column = np.nonzero(shares * wanted)
        needed, node = np.unique(corners[corner, column], return_inverse=True)
        table, most = np.empty((len(needed), q)), max(_BATCH // q**2, 8)
        for start in range(0, len(needed), most):
            some = nodes.take(needed[start : start + most])
            units = np.broadcast_to(np.eye(q)[:, :, None], (q, q, len(some)))
            table[start : start + most] = _increment(self.near(at_nodes(some)), units).T
        mix = sparse.csr_array((shares[corner, column], (column, node)), (len(points), len(needed)))
        return np.ascontiguousarray((mix @ table).T)


def _increment(nearby: Nearby, anomalies: np.ndarray) -> np.ndarray:
    nobody = np.full(anomalies.shape[2], -1), np.arange(len(nearby.innovation))
    return left_out(nearby.taper, nearby.anomalies, nearby.innovation, anomalies, nobody, variance=False)[0]


def _if_coarser(localisation: Localisation, space: StateSpace) -> Lattice | None:
    """A fine lattice, if it has under half as many nodes as the whole state has columns."""
    lattice, points = localisation.lattice(_SPACING), space.survey[0].columns.points
    if not math.isfinite(lattice.step):
        return None
    spans = np.ptp(points.xyz[np.isfinite(points.xyz).all(axis=1)], axis=0) / lattice.step + 1
    nodes = spans @ np.roll(spans, 1) if points.sphere else spans.prod()  # half the faces of a box
    if points.level is not None and np.isfinite(points.level).any():
        nodes *= (np.nanmax(points.level) - np.nanmin(points.level)) / lattice.vertical_step + 1
    return lattice if 2 * nodes < space.tiling.columns else None
