"""The localised ensemble Kalman filters, and the class to subclass for another."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from xdarn.analysis.departures import Departures, Nearby, columns_at
from xdarn.analysis.method import Algorithm
from xdarn.analysis.update import Update
from xdarn.core.lattice import Lattice
from xdarn.core.letkf import letkf
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points
from xdarn.core.serial import SerialSteps, serial_observations, serial_update
from xdarn.core.weights import interpolated_letkf
from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.grids.localisation import Localisation, Radii, Radius
from xdarn.settings import kinds, setting, settings
from xdarn.settings.declaration import declared_settings
from xdarn.state.columns import Columns


@settings
class LocalFilter(Filter):
    """A filter that updates each column from the observations near it. Subclass it and write `update_block`.

    Correlated observation errors are whitened for it, in such a way that each row keeps its place.

    Parameters
    ----------
    radius : float, str or mapping
        Where the Gaspari-Cohn taper reaches zero, as in "800 km", or "auto". A number is in the grid's units,
        and a mapping gives one for each observed variable. "auto" chooses it from the observations.
    vertical_radius : float, str or mapping, optional
        The radius in the vertical, as in "300 hPa". Without it a column is analysed as a whole. If `radius`
        is "auto" so is this, unless it is given; ``math.inf`` then keeps columns whole.
    hybrid_weight : float or "auto", optional
        The climatology's weight w in the covariance P + w B that moves the mean. By default it is
        chosen along with an automatic radius, if inflation or nudging has a climatology, and is otherwise 0.
    """

    radius: Radius = setting(kinds.LENGTHS)
    vertical_radius: Radius = setting(kinds.LENGTHS, default=None)
    _: KW_ONLY
    hybrid_weight: float | str | None = setting(
        kinds.number(least=0) | kinds.choice("auto"), default=None, added=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        radius_is_optional = declared_settings(type(self))["radius"].default is None
        if not self._radii().given and not radius_is_optional:
            raise self._refuse("radius", "given (ETKF is the filter without one)")

    def update_block(self, anomalies: np.ndarray, nearby: Nearby) -> tuple[np.ndarray, np.ndarray]:
        """Update a block of columns. What is done to one must not depend on which others are in the block.

        Parameters
        ----------
        anomalies : numpy.ndarray
            The inflated members less their mean, (member, depth, column); zero where masked. A column holds
            every value at one position, of all variables. It may be changed in place.
        nearby : Nearby
            The observations that may reach the block, and their weights at each column.

        Returns
        -------
        increment : numpy.ndarray
            Of the mean, (depth, column).
        anomalies : numpy.ndarray
            The new ones, with a mean of zero.
        """
        raise NotImplementedError(f"{type(self).__name__} has no update_block; use one of its subclasses")

    def update(self, departures: Departures) -> Update:
        if departures.localisation is None:
            raise InputError(
                f"{type(self).__name__} has only a vertical_radius, but the ensemble has no vertical "
                "coordinate; give a radius, or use ETKF"
            )
        return _Blockwise(self, departures.near)

    def _radii(self) -> Radii:
        return Radii(self.radius, self.vertical_radius)

    def _tapers_errors(self) -> bool:
        return self._radii().given

    def _hybrid_weight(self) -> float | str | None:
        return self.hybrid_weight


@dataclass(frozen=True, eq=False)
class _Blockwise(Update):
    """The update that calls a local filter's `update_block` on each block, and checks what it returns."""

    filter: LocalFilter
    near: Callable[[Columns], Nearby]
    _ignores_climatology = True

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        increment, posterior = self.filter.update_block(anomalies, self.near(columns))
        shapes = (np.shape(increment), np.shape(posterior))
        if shapes != (anomalies.shape[1:], anomalies.shape):
            raise InputError(
                f"{type(self.filter).__name__}.update_block must return an increment of shape "
                f"{anomalies.shape[1:]} and anomalies of shape {anomalies.shape}, not {shapes}"
            )
        return increment, posterior

    def __reduce__(self) -> tuple:
        """Pickle the filter without its inflation and nudging, which may hold a large climatology."""
        bare = copy.copy(self.filter)
        vars(bare).update(inflation=None, nudging=None)
        return _Blockwise, (bare, self.near)


@settings
class LETKF(LocalFilter):
    """The local ensemble transform Kalman filter: an ETKF for each column, with R^-1 tapered by distance.

    With W the column's tapers, and Y and d as in `Departures`::

        mean += X'^T (I + Y^T W Y)^-1 Y^T W d / sqrt(n - 1),    X' <- (I + Y^T W Y)^-1/2 X'

    Hunt, Kostelich and Szunyogh (2007), doi:10.1016/j.physd.2006.11.008.

    Parameters
    ----------
    weight_spacing : float, optional
        Compute the weights only at points this fraction of the radii apart, as in 0.33, and interpolate them.
        It saves time where that is several grid cells. After Yang et al. (2009); the lattice is ours.
    precision : "auto" or "double"
        With "auto", float32 variables are updated in single precision where the problem is well conditioned.
        That is faster, and moves the members by up to about 1e-5 of their spread.

    Examples
    --------
    >>> import xdarn
    >>> twin = xdarn.Twin(xdarn.LETKF(8, inflation=1.1), xdarn.models.Lorenz96(), members=10, cycles=100)
    >>> twin.run().summary["rmse_analysis"] < 1
    True
    """

    _: KW_ONLY
    weight_spacing: float | None = setting(kinds.number(above=0, most=1), default=None, added=True)
    precision: str = setting(kinds.choice("auto", "double"), default="auto", added=True)

    _algorithm: ClassVar[Algorithm] = Algorithm.LETKF

    def update(self, departures: Departures) -> Update:
        exact = super().update(departures)
        localisation = departures.localisation
        if self.weight_spacing is None or localisation is None:
            return exact
        return _Interpolated(localisation.lattice(self.weight_spacing), localisation, departures.near)

    def update_block(self, anomalies: np.ndarray, nearby: Nearby) -> tuple[np.ndarray, np.ndarray]:
        single = self.precision == "auto" and nearby._columns.is_float32
        return letkf(nearby.taper, anomalies, nearby.anomalies, nearby.innovation, single=single)

    def _weight_spacing(self) -> float | None:
        return self.weight_spacing

    def _cost_per_column(self) -> float:
        return 1.0 if self.weight_spacing is None else 0.0


@dataclass(frozen=True, eq=False)
class _Interpolated(Update):
    """The LETKF's update, with weights that are computed at the nodes of a lattice and interpolated."""

    lattice: Lattice
    localisation: Localisation
    near: Callable[[Columns], Nearby]
    _ignores_climatology = True

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def near_nodes(nodes: Points) -> tuple[Neighbours, np.ndarray, np.ndarray]:
            nearby = self.near(columns_at(nodes))
            return nearby.taper, nearby.anomalies, nearby.innovation

        _, neighbours = columns.near(self.localisation)
        return interpolated_letkf(self.lattice, columns.points, neighbours.reached, anomalies, near_nodes)


@settings
class EAKF(LocalFilter):
    """The ensemble adjustment Kalman filter: one observation at a time, each regression tapered by distance.

    For an observation with the row y of Y, the taper w and s = 1 + y . y, each value's anomalies x give::

        mean += w (x . y) d / (s sqrt(n - 1)),    x -= w (x . y) y / (s + sqrt(s))

    Anderson (2001, 2003). The radius is optional; with one, the order of the observations matters.
    """

    radius: Radius = setting(kinds.LENGTHS, default=None)

    _algorithm: ClassVar[Algorithm] = Algorithm.EAKF

    def update(self, departures: Departures) -> Update:
        # The observations update each other first, and the state then meets each as it stood at its turn.
        localisation = departures.localisation
        neighbours = None
        if localisation is not None:
            neighbours = departures.observed.network.cached(localisation, localisation.among_themselves)
        steps = serial_observations(
            neighbours, np.ascontiguousarray(departures.anomalies), departures.innovation
        )
        if localisation is None:
            return _Serial(steps)
        return super().update(replace(departures, anomalies=steps.Y, innovation=steps.d))

    def update_block(self, anomalies: np.ndarray, nearby: Nearby) -> tuple[np.ndarray, np.ndarray]:
        return serial_update(nearby.taper, anomalies, SerialSteps(nearby.anomalies, nearby.innovation))

    def _cost_per_column(self) -> float:
        return 0.1


@dataclass(frozen=True, eq=False)
class _Serial(Update):
    """The EAKF's update without a radius."""

    steps: SerialSteps
    _ignores_climatology = True

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return serial_update(None, anomalies, self.steps)
