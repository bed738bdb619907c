"""The stationary background covariance C on the state's own points, and kriging with it.

The kriged increment is C v, with v = H^T alpha and alpha = (H C H^T + R)^-1 residual. So v lives on the grid
points that H reads.

C is a sum of Gaspari-Cohn correlations of several lengths within one variable. It is never formed. That
correlation is the same function as a localisation's taper, so a `Localisation` serves to compute C v, as a
tapered sum over the points of v.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from xdarn.core.lattice import Lattice
from xdarn.core.points import Points
from xdarn.estimation.rows import euclidean
from xdarn.grids.localisation import Localisation

# A long correlation is computed on a lattice with this many nodes to its length, and interpolated.
# Its cost is then the same as a short one's, and it changes by about a percent.
_NODES_PER_LENGTH = 10
_TOLERANCE = 1e-6
_MOST_ITERATIONS = 300


class Profile(NamedTuple):
    """How the stationary error's standard deviation varies with level, relative to its typical size."""

    levels: np.ndarray
    std: np.ndarray

    @classmethod
    def flat(cls) -> Profile:
        return cls(np.zeros(1), np.ones(1))

    def at(self, points: Points) -> np.ndarray:
        if points.level is None:
            return np.ones(len(points))
        return np.nan_to_num(np.interp(points.level, self.levels, self.std), nan=1.0)


@dataclass(frozen=True, eq=False)
class _Scale:
    """One correlation length of C. Its `sources` are the points of v, or the nodes of a `lattice`."""

    variance: float
    sources: Localisation
    lattice: Lattice | None
    to_sources: sparse.csr_array | None  # shares v out among the nodes

    @classmethod
    def of(cls, points: Points, variance: float, length: float, vertical_length: float) -> _Scale:
        vertical = None if vertical_length == math.inf else vertical_length
        lattice = Lattice(length / _NODES_PER_LENGTH, vertical_length / _NODES_PER_LENGTH)
        nodes, interpolation = _interpolation(lattice, points)
        if 2 * len(nodes) < len(points):
            return cls(
                variance, Localisation(euclidean(nodes), length, vertical), lattice, interpolation.T.tocsr()
            )
        return cls(variance, Localisation(euclidean(points), length, vertical), None, None)

    def operator(self, targets: Points) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from values at the sources to their tapered sums at `targets`."""
        interpolation = None
        if self.lattice is not None:
            targets, interpolation = _interpolation(self.lattice, targets)
        nearby, neighbours = self.sources.near(euclidean(targets))

        def sums(at_sources: np.ndarray) -> np.ndarray:
            result = self.variance * neighbours.sum(at_sources[nearby, None])[:, 0]
            return result if interpolation is None else interpolation @ result

        return sums

    def at_sources(self, v: np.ndarray) -> np.ndarray:
        return v if self.to_sources is None else self.to_sources @ v


def _interpolation(lattice: Lattice, points: Points) -> tuple[Points, sparse.csr_array]:
    """Return the nodes around the points, and the matrix that interpolates from those to these."""
    nodes, corners, shares = lattice.around(points)
    corner, point = np.nonzero(shares)
    return nodes, sparse.csr_array(
        (shares[corner, point], (point, corners[corner, point])), (len(points), len(nodes))
    )


class StationaryCovariance:
    """C of one variable, between the `points` of it that H reads and any others."""

    def __init__(
        self, points: Points, profile: Profile, variances: dict[float, float], vertical_length: float
    ) -> None:
        """`variances` has theta for each horizontal length."""
        self._profile = profile
        self._std = profile.at(points)
        self._scales = [
            _Scale.of(points, theta, length, vertical_length) for length, theta in variances.items()
        ]
        self._among_themselves = [scale.operator(points) for scale in self._scales]

    def times(self, v: np.ndarray) -> np.ndarray:
        """Return C v at the same points."""
        pairs = zip(self._scales, self._among_themselves, strict=True)
        return self._std * sum(operator(scale.at_sources(self._std * v)) for scale, operator in pairs)

    def field(self, v: np.ndarray) -> KrigedField:
        """Return C v as a function of position."""
        return KrigedField(
            self._profile, self._scales, [scale.at_sources(self._std * v) for scale in self._scales]
        )


@dataclass(frozen=True, eq=False)
class KrigedField:
    """C v, which can be evaluated at any points of its variable, block by block."""

    profile: Profile
    scales: Sequence[_Scale]
    weights: Sequence[np.ndarray]  # at each scale's sources

    def at(self, points: Points) -> np.ndarray:
        pairs = zip(self.scales, self.weights, strict=True)
        return self.profile.at(points) * sum(scale.operator(points)(weights) for scale, weights in pairs)


def kriging_weights(
    observed_covariance: Callable[[np.ndarray], np.ndarray],
    error_root: sparse.csr_array,
    total_root: sparse.csr_array,
    residual: np.ndarray,
) -> np.ndarray:
    """Return alpha = (H C H^T + R)^-1 residual, by preconditioned conjugate gradients.

    `observed_covariance` multiplies by H C H^T. `error_root` is a lower triangular U with U^T U = R^-1, and
    `total_root` is an approximate one for H C H^T + R.
    """
    triangular = splu(error_root.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    def times(v: np.ndarray) -> np.ndarray:
        return observed_covariance(v) + triangular.solve(triangular.solve(v, trans="T"))

    # Variables differ in their units, so the misfit is measured after whitening.
    transposed = total_root.T.tocsr()
    system = LinearOperator(total_root.shape, lambda z: total_root @ times(transposed @ z), dtype=float)
    z, _ = cg(system, total_root @ residual, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
    return transposed @ z
