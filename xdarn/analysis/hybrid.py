"""The hybrid covariance C = a P + b B of ensemble and climatology, with or without a taper.

Three methods use it: `EnOI`, which has the climatology alone; `ETKFRN`, the ETKF with residual nudging; and
the *safeguard* (`ResidualNudging`), which redoes another filter's mean where that has lost the observations.
With d the whitened innovation, all move the mean in two steps:

    z = (A + gamma I)^-1 d,  with  A = R^-1/2 H C H^T R^-T/2        (`HybridCovariance`)
    increment = C H^T R^-T/2 z                                      (`HybridIncrement`)

gamma multiplies R in the gain. It is 1 in `EnOI`. The other two choose it so that the norm of the analysis
residual, d - A z, keeps within given *bounds*; see `core.spectrum`.

The taper is applied between state values, not between observations. The whitened H of the increment is then
exactly A z, which is what lets a bound be met rather than approached.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from xdarn.analysis.departures import Departures
from xdarn.analysis.implicit import ImplicitMatrix
from xdarn.analysis.method import CovarianceWeights
from xdarn.core.covariance import covariance_product, level_coupling, observed_covariance
from xdarn.core.members import combine
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points
from xdarn.core.spectrum import DENSE_LIMIT, Spectrum, extreme_eigenvalues, factor_extremes
from xdarn.core.tasks import require_memory
from xdarn.core.whitening import Whitener
from xdarn.grids.localisation import Localisation
from xdarn.state.columns import Columns


@dataclass(frozen=True, eq=False)
class HybridIncrement:
    """The increment C H^T R^-T/2 z, as a function of any block of columns and their anomalies."""

    # Weights on the q anomalies of ensemble and climatology: (q,) without a taper, and with one (k, q), for
    # each of the k state values that H reads.
    weights: np.ndarray
    localisation: Localisation | None  # those k values, with the radii of the taper
    level_coupling: float = 1.0  # the vertical taper between values that have a level and those that do not

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> np.ndarray:
        n = len(anomalies)
        has_climatology = columns.read_climatology is not None
        if self.localisation is None:
            increment = combine(self.weights[:n], anomalies)
            if has_climatology:
                increment = increment + combine(self.weights[n:], columns.climatology[1])
            return increment

        sources, neighbours = columns.near(self.localisation)
        if not len(sources):
            return np.zeros(anomalies.shape[1:])
        factor = np.concatenate([anomalies, columns.climatology[1]]) if has_climatology else anomalies
        weights = self.weights[sources, : len(factor)]
        if self.level_coupling == 1:
            return covariance_product(neighbours, factor, weights)

        # Columns with and without a level weigh the sources differently, so each kind takes its own product.
        column_is_flat = _has_no_level(columns.points)
        source_is_flat = _has_no_level(self.localisation.sources)[sources, None]
        increment = np.zeros(anomalies.shape[1:])
        for is_flat in np.unique(column_is_flat):
            coupled = weights * np.where(source_is_flat == is_flat, 1.0, self.level_coupling)
            np.copyto(
                increment, covariance_product(neighbours, factor, coupled), where=column_is_flat == is_flat
            )
        return increment


def _has_no_level(points: Points) -> np.ndarray:
    if points.level is None:
        return np.ones(len(points), dtype=bool)
    return np.isnan(points.level)


class HybridCovariance:
    """The matrix A = R^-1/2 H C H^T R^-T/2, held as a square root S of C on the values that H reads.

    `localisation` has the positions of those values and the radii of the taper. With `rows`, A covers only
    those of the used observations, in that order; the network must then whiten locally.
    """

    def __init__(
        self,
        departures: Departures,
        weights: CovarianceWeights,
        localisation: Localisation | None,
        rows: np.ndarray | None = None,
    ) -> None:
        network = departures.observed.network
        self._network = network
        self._weights = weights
        self._members = len(departures.stencil)
        self._operator = network.operator
        self._whiten = network.observer.whiten
        self.localisation = localisation
        if network.whitener is not None and localisation is not None:
            # The whitening is sparse, so it is folded into H. The whitened rows then have errors of 1.
            self._operator = network.whitened_operator
            self._whiten = Whitener(np.ones(len(network.used)))

        # S = anomalies * scale, of shape (k, q), with the ensemble's columns first. The climatology's factor
        # comes divided by the root of its own size less 1, so only the ensemble's anomalies still need that.
        _, climate_factor = departures.columns.climatology
        anomalies = np.concatenate([departures.stencil[:, 0], climate_factor[:, 0]]).T
        if network.support.any_frozen:  # values that are not updated have no covariance
            anomalies = anomalies * ~network.support.frozen[:, None]
        self._scale = np.full(anomalies.shape[1], math.sqrt(weights.climatology))
        self._scale[: self._members] = math.sqrt(weights.ensemble / max(self._members - 1, 1))

        if rows is not None:
            assert localisation is not None
            self._operator = self._operator[rows]
            self._whiten = Whitener(self._whiten.error_std[rows])
            values_read = np.unique(self._operator.indices)
            if len(values_read) < len(anomalies):
                self._operator = self._operator[:, values_read]
                self.localisation = localisation.take(values_read)
                anomalies = anomalies[values_read]
        self._has_whole_stencil = self.localisation is localisation
        self._root = np.multiply(anomalies, self._scale, order="C")

        self._level_coupling = 1.0
        if localisation is not None and localisation.vertical_radius is not None:
            levels = localisation.sources.level
            if levels is not None:
                self._level_coupling = level_coupling(levels, np.max(localisation.vertical_radius))

    def _with_level_coupling(self, root: np.ndarray) -> np.ndarray:
        """Return a root in which the covariance of values with and without a level is times the coupling c.

        Each column becomes two. A value with a level has the shares (1, 0) of them, and a value without has
        (c, sqrt(1 - c^2)), which leaves the covariance within each kind as it was.
        """
        if self._level_coupling == 1 or self.localisation is None:
            return np.ascontiguousarray(root)
        flat_shares = [self._level_coupling, math.sqrt(1 - self._level_coupling**2)]
        shares = np.where(_has_no_level(self.localisation.sources)[:, None], flat_shares, [1.0, 0.0])
        return (root[:, :, None] * shares[:, None]).reshape(len(root), -1)

    @cached_property
    def _observed_root(self) -> np.ndarray:
        """Z = R^-1/2 H S, for which A = Z Z^T when there is no taper."""
        observer = self._network.observer
        return self._whiten((observer.matrix @ self._root)[observer.used])

    @cached_property
    def _neighbours(self) -> Neighbours:
        assert self.localisation is not None
        if self._has_whole_stencil:  # then later cycles on the same network can use them again
            return self._network.cached_across_errors(self.localisation, self.localisation.among_themselves)
        return self.localisation.among_themselves()

    def _explicit_matrix(self, root: np.ndarray) -> Any:
        """Return the tapered A of these columns of S, as a dense or a sparse matrix."""
        p = self._operator.shape[0]
        if p > DENSE_LIMIT:
            require_memory(
                32 * p * p,
                f"the localised covariance of {p:,} observations with correlated errors",
                "thin them, or give independent errors, which need no matrix over pairs",
            )
        covariance = observed_covariance(self._neighbours, self._with_level_coupling(root), self._operator)
        return self._whiten.both_sides(covariance)

    @cached_property
    def matrix(self) -> Any:
        """A under the taper: a matrix for few observations, and for many an object that acts like one."""
        if self.localisation is None or self._operator.shape[0] <= DENSE_LIMIT or self._whiten.correlated:
            return self._explicit_matrix(self._root)
        whitened_operator = sparse.diags_array(1 / self._whiten.error_std) @ self._operator
        return ImplicitMatrix.of(self.localisation, self._with_level_coupling(self._root), whitened_operator)

    def diagonal(self) -> np.ndarray:
        if self.localisation is None:
            return (self._observed_root**2).sum(axis=1)
        return self.matrix.diagonal()

    def spectrum(self, innovation: np.ndarray) -> Spectrum:
        """Return the object that gives z and the residual norm for any gamma."""
        if self.localisation is None:
            return Spectrum.of_factor(self._observed_root, innovation)
        if isinstance(self.matrix, ImplicitMatrix):
            return self.matrix.spectrum(innovation)
        return Spectrum.of_matrix(self.matrix, innovation)

    def weyl_bounds(self, tau_max: float | None) -> tuple[float, float]:
        """Return Weyl's lower and upper bound on the eigenvalues of A.

        From these two numbers `ETKFRN` derives an interval of gamma that is sure to meet its residual bounds,
        without decomposing A. They are the climatological part's smallest eigenvalue, and the sum of both
        parts' largest. `tau_max` is the largest eigenvalue of the untapered Y^T Y, if the ETKF has found it.
        """
        ensemble = slice(self._members)
        climatology = slice(self._members, None)
        # The climatology's extremes (the paper's rho_min and rho_max) are the same in every cycle on a
        # network.
        smallest, largest = self._network.cached(
            ("climatology's eigenvalues", self.localisation), lambda: self._extreme_eigenvalues(climatology)
        )
        if tau_max is None or self.localisation is not None or self._network.support.any_frozen:
            _, ensemble_largest = self._extreme_eigenvalues(ensemble, largest_only=True)
        else:
            ensemble_largest = self._weights.ensemble * tau_max
        return smallest, largest + ensemble_largest

    def _extreme_eigenvalues(self, members: slice, *, largest_only: bool = False) -> tuple[float, float]:
        """Return the smallest and largest eigenvalue of the part of A that comes from these columns of S."""
        if self.localisation is None:
            return factor_extremes(self._observed_root[:, members])
        if not isinstance(self.matrix, ImplicitMatrix):
            return extreme_eigenvalues(
                self._explicit_matrix(self._root[:, members]), largest_only=largest_only
            )
        if self._level_coupling != 1:  # each column has become two
            start, stop, _ = members.indices(self._root.shape[1])
            members = slice(2 * start, 2 * stop)
        return self.matrix.extremes(members, largest_only=largest_only)

    def increment(self, z: np.ndarray) -> HybridIncrement:
        """Return the increment C H^T R^-T/2 z.

        C = S S^T has the scale twice. `_root` brings it for S^T, on the stencil. The other S is the anomalies
        of whichever columns are updated, which come unscaled, so the weights take the scale once more.
        """
        if self.localisation is None:
            return HybridIncrement((z @ self._observed_root) * self._scale, None)
        adjoint = self._whiten.transposed(z) @ self._operator  # H^T R^-T/2 z, of shape (k,)
        weights = self._root * self._scale
        weights *= adjoint[:, None]
        return HybridIncrement(weights, self.localisation, self._level_coupling)
