"""The filters whose mean update draws on a climatology."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from xdarn.analysis.departures import Departures, Nearby
from xdarn.analysis.hybrid import HybridCovariance, HybridIncrement
from xdarn.analysis.method import Algorithm, CovarianceWeights
from xdarn.analysis.residual_bounds import NudgingResult
from xdarn.analysis.update import BoundedUpdate, Update
from xdarn.core.letkf import letkf
from xdarn.core.members import combine
from xdarn.core.transform import EnsembleSpace
from xdarn.errors import InputError, origin
from xdarn.filters.base import Filter
from xdarn.grids.localisation import Radii, Radius
from xdarn.io.ensemble import EnsembleLike, open_state
from xdarn.nudging.gamma import INTERVALS, paper_gamma
from xdarn.settings import is_number, kinds, setting, settings
from xdarn.state.columns import Columns
from xdarn.state.layout import state_variables


@settings
class ETKFRN(Filter):
    """The ETKF with residual nudging of Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1. ::

        mean += alpha C H^T (delta H C H^T + gamma R)^-1 (y - H mean),
        gamma = gamma_min + c (gamma_max - gamma_min),

    where any gamma in the interval puts ||y - H mean||_R between beta_lower sqrt(p) and beta_upper sqrt(p).
    The anomalies are updated as in the ETKF. The radius and the intervals other than "weyl" are ours.

    Parameters
    ----------
    climatology : Dataset or path
        Model states, whose covariance is B.
    beta_upper : float
        The upper bound on the residual norm over sqrt(p).
    beta_lower : float, optional
        The lower bound. By default the paper's: a tenth of the largest that is admissible.
    c : float, "random" or callable
        Where gamma lies in its interval. "random" is a uniform draw from [0, 1] at each analysis, and a
        function gets a `numpy.random.Generator`. Outside [0, 1] the bounds are no longer guaranteed.
    interval : "weyl", "spectrum" or "exact"
        Which interval of gamma. "weyl" is the paper's, from Weyl's inequality; "spectrum" takes the true
        extreme eigenvalues; "exact" is necessary as well as sufficient. Each lies inside the next.
    ensemble_weight : float
        The ensemble's weight in the hybrid covariance: C = ensemble_weight P + climatology_weight B.
    climatology_weight : float
        The climatology's weight in the hybrid covariance C.
    radius : float or str, optional
        Where the taper on C reaches zero. The anomalies are then updated as in the LETKF, unless R is
        correlated.
    alpha : float
        The factor on the gain.
    delta : float
        The factor on H C H^T within the gain.
    vertical_radius : float or str, optional
        Where the taper on C reaches zero in the vertical.

    Examples
    --------
    >>> import xdarn
    >>> model = xdarn.models.Lorenz96()
    >>> filter = xdarn.ETKFRN(xdarn.model_climatology(model, steps=2000))
    >>> xdarn.Twin(filter, model, cycles=20).run().summary["upper_violations"]
    0
    """

    climatology: EnsembleLike = setting(kinds.CLIMATOLOGY, flag=False)
    beta_upper: float = setting(kinds.number(above=0), default=2.0)
    beta_lower: float | None = setting(kinds.number(least=0), default=None)
    c: float | str | Callable[[np.random.Generator], float] = setting(
        kinds.number() | kinds.choice("random") | kinds.function("a function of a random generator"),
        default=0.5,
    )
    interval: str = setting(kinds.choice(*INTERVALS), default="weyl")
    ensemble_weight: float = setting(kinds.number(least=0), default=0.5)
    climatology_weight: float = setting(kinds.number(least=0), default=0.5)
    radius: Radius = setting(kinds.LENGTHS, default=None)
    alpha: float = setting(kinds.number(above=0), default=1.0)
    delta: float = setting(kinds.number(above=0), default=1.0)
    _: KW_ONLY
    vertical_radius: Radius = setting(kinds.LENGTHS, default=None)

    _algorithm: ClassVar[Algorithm] = Algorithm.ETKFRN
    _bounds_its_residual: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.ensemble_weight or self.climatology_weight):
            raise self._refuse("climatology_weight", "a number above 0")
        if self.beta_lower is not None and self.beta_lower > self.beta_upper:
            raise self._refuse("beta_lower", f"at most beta_upper, {self.beta_upper}")

    def _radii(self) -> Radii:
        return Radii(self.radius, self.vertical_radius)

    def _fixed_weights(self) -> CovarianceWeights:
        return CovarianceWeights(self.ensemble_weight, self.climatology_weight)

    def _cost_per_column(self) -> float:
        return 0.0

    def _value_of_c(self, departures: Departures) -> float:
        if isinstance(self.c, str):  # "random"
            return departures.rng.random()
        c = self.c(departures.rng) if callable(self.c) else self.c
        if not (is_number(c) and np.isfinite(c)):
            raise InputError(f"ETKFRN: the function given as c must return a finite number, not {c!r}")
        return c

    def update(self, departures: Departures) -> Update:
        d = departures.innovation
        observed = departures.observed

        # The anomalies are the ETKF's, or under a radius the LETKF's.
        transform = None
        near = None
        tau_max = None
        if departures.localisation is None or not observed.network.whitens_locally:
            space = EnsembleSpace(departures.anomalies)
            transform = space.square_root()
            tau_max = space.largest
        else:
            near = departures.near

        covariance = _hybrid_covariance(departures, self._fixed_weights())
        spectrum = covariance.spectrum(d)
        choice = paper_gamma(
            spectrum,
            len(d),
            interval=self.interval,
            weyl=covariance.weyl_bounds(tau_max),
            beta_upper=self.beta_upper,
            beta_lower=self.beta_lower,
            c=self._value_of_c(departures),
            alpha=self.alpha,
            delta=self.delta,
            slack=observed.rounding_slack(),
        )
        z = self.alpha * spectrum.solve(choice.gamma, self.delta)
        return _HybridUpdate(covariance.increment(z), transform, near, choice.as_result(len(d)))


@settings
class EnOI(Filter):
    """Ensemble optimal interpolation, for one state and a climatology (Evensen 2003). ::

        x += C H^T (H C H^T + R)^-1 (y - H x),    C = climatology_weight B

    The state needs no `member` dimension: the variables it shares with the climatology are analysed. If it
    has members, all move by the increment of their mean.

    Parameters
    ----------
    climatology : Dataset or path
        Model states, whose covariance is B.
    radius : float or str, optional
        Where the taper on C reaches zero.
    vertical_radius : float or str, optional
        Where the taper on C reaches zero in the vertical.
    climatology_weight : float
        The factor on B.
    """

    climatology: EnsembleLike = setting(kinds.CLIMATOLOGY, flag=False)
    radius: Radius = setting(kinds.LENGTHS, default=None)
    vertical_radius: Radius = setting(kinds.LENGTHS, default=None)
    _: KW_ONLY
    climatology_weight: float = setting(kinds.number(above=0), default=1.0)

    _algorithm: ClassVar[Algorithm] = Algorithm.ENOI
    _fewest_members: ClassVar[int] = 1

    def update(self, departures: Departures) -> Update:
        covariance = _hybrid_covariance(departures, self._fixed_weights())
        z = covariance.spectrum(departures.innovation).solve(1.0)
        return _HybridUpdate(covariance.increment(z))

    def _radii(self) -> Radii:
        return Radii(self.radius, self.vertical_radius)

    def _fixed_weights(self) -> CovarianceWeights:
        return CovarianceWeights(ensemble=0.0, climatology=self.climatology_weight)

    def _cost_per_column(self) -> float:
        return 0.0

    def _open(self, ensemble: EnsembleLike) -> xr.Dataset:
        return open_state(ensemble)

    def _with_members(self, state: xr.Dataset) -> xr.Dataset:
        """Return a single state as an ensemble of one, of the variables that the climatology has too."""
        if "member" in state.dims:
            return state
        assert isinstance(self.climatology, xr.Dataset)
        names = [name for name in state_variables(self.climatology) if name in state.data_vars]
        if not names:
            raise InputError(
                f"{origin(state, 'state')} shares no variable with {origin(self.climatology, 'climatology')}"
            )
        ensemble = state.drop_vars("member", errors="ignore")
        for name in names:
            ensemble[name] = ensemble[name].expand_dims("member")
        ensemble.encoding = dict(state.encoding)
        return ensemble


def _hybrid_covariance(departures: Departures, weights: CovarianceWeights) -> HybridCovariance:
    """Return the hybrid covariance of these weights, tapered by the filter's radii."""
    observed = departures.observed
    localisation = observed.observing.covariance_localisation(observed.network, departures.choices.radii)
    return HybridCovariance(departures, weights, localisation)


@dataclass(frozen=True, eq=False)
class _HybridUpdate(BoundedUpdate):
    """Moves the mean by a hybrid increment, and the anomalies like the ETKF, the LETKF, or not at all."""

    increment: HybridIncrement
    transform: np.ndarray | None = None  # the ETKF's matrix
    near: Callable[[Columns], Nearby] | None = None  # the LETKF's observations
    nudging: NudgingResult | None = None

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        increment = self.increment(columns, anomalies)
        if self.near is not None:
            nearby = self.near(columns)
            _, anomalies = letkf(nearby.taper, anomalies, nearby.anomalies, nearby.innovation)
        elif self.transform is not None:
            anomalies = combine(self.transform, anomalies)
        return increment, anomalies
