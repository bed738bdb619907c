"""Residual nudging as a safeguard on any filter."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY

import numpy as np
from scipy.special import chdtri

from xdarn.analysis.departures import Departures
from xdarn.analysis.leave_one_out import with_nudged_predictions
from xdarn.analysis.method import CovarianceWeights
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.residual_bounds import NudgingResult, ResidualBounds
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import PriorInflation
from xdarn.errors import InputError
from xdarn.grids.localisation import AUTO, Radii, Radius
from xdarn.io.ensemble import EnsembleLike
from xdarn.nudging.attribution import attribute, under_own_errors
from xdarn.nudging.correction import FEW_OBSERVATIONS, MeanCorrector
from xdarn.nudging.regions import partition
from xdarn.nudging.relinearise import gauss_newton_correction
from xdarn.nudging.two_scales import fine_radius
from xdarn.operators.network import BoundNetwork
from xdarn.settings import Settings, kinds, setting, settings
from xdarn.state.columns import Stage
from xdarn.state.support import State


@settings
class ResidualNudging(Settings):
    """A safeguard for any filter: hold the analysis residual within beta sqrt(p), region by region.

    An analysis within the bounds is left bit for bit. Otherwise its mean is recomputed from the background::

        x = x_b + C H^T (H C H^T + gamma R)^-1 (y - H x_b),

    with the localised hybrid covariance C and the gamma nearest 1 that meets them. The anomalies stay the
    filter's. The bounds and the gain are those of Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1. Acting
    only on a broken bound, the regions and the bound "auto" are ours.

    Parameters
    ----------
    climatology : Dataset or path
        Model states, whose covariance B enters C.
    beta_upper : float or "auto"
        The upper bound on the residual norm over sqrt(p). "auto" takes it from `false_alarm`.
    beta_lower : float
        The lower bound on the residual norm over sqrt(p).
    false_alarm : float
        The chance that the true state itself would break a bound somewhere in one analysis.
    region_size : int or None
        The most observed places under one bound. With None, no radius or a correlated R, one bound holds all.
    radius : float or str, optional
        Where the taper on C reaches zero. By default the filter's. If it holds many hundreds of observations,
        a sample of them corrects the large scales, and all of them the rest under a narrower taper.
    vertical_radius : float or str, optional
        Where the taper on C reaches zero in the vertical. By default the filter's.
    ensemble_weight : float
        The ensemble's weight in the hybrid covariance: C = ensemble_weight P + climatology_weight B.
    climatology_weight : float
        The climatology's weight in the hybrid covariance C.
    max_iterations : int
        The most Gauss-Newton steps when H is a function, or reads a transformed variable.

    Examples
    --------
    >>> import xdarn
    >>> model = xdarn.models.Lorenz96()
    >>> guard = xdarn.ResidualNudging(xdarn.model_climatology(model, steps=2000), beta_upper=1.5)
    >>> run = xdarn.Twin(xdarn.ETKF(nudging=guard), model, members=5, cycles=20).run()
    >>> run.summary["upper_violations"]
    0
    """

    climatology: EnsembleLike = setting(kinds.CLIMATOLOGY, flag=False)
    beta_upper: float | str = setting(kinds.number(above=0) | kinds.choice("auto"), default="auto")
    beta_lower: float = setting(kinds.number(least=0), default=0.0)
    _: KW_ONLY
    false_alarm: float = setting(kinds.number(above=0, most=0.99), default=0.001)
    region_size: int | None = setting(kinds.whole_number(1) | kinds.NONE, default=20)
    radius: Radius = setting(kinds.LENGTHS, default=None)
    vertical_radius: Radius = setting(kinds.LENGTHS, default=None)
    ensemble_weight: float = setting(kinds.number(least=0), default=0.5)
    climatology_weight: float = setting(kinds.number(above=0), default=0.5)
    max_iterations: int = setting(kinds.whole_number(1), default=20, flag=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.beta_upper, str) and self.beta_lower > self.beta_upper:
            raise self._refuse("beta_lower", f"at most beta_upper, {self.beta_upper}")
        for name in ("radius", "vertical_radius"):
            if getattr(self, name) == AUTO:
                raise InputError(
                    f'ResidualNudging: {name} cannot be "auto"; give a length, or leave it out to use the '
                    f'filter\'s {name}, which may be "auto"'
                )

    @property
    def _weights(self) -> CovarianceWeights:
        return CovarianceWeights(self.ensemble_weight, self.climatology_weight)

    def _radii(self, of_filter: Radii) -> Radii:
        horizontal = of_filter.horizontal if self.radius is None else self.radius
        vertical = of_filter.vertical if self.vertical_radius is None else self.vertical_radius
        return Radii(horizontal, vertical)

    def _bounds(self, network: BoundNetwork, localised: bool) -> ResidualBounds:
        """Return the regions of the used observations, and the bounds of each."""
        if localised and self.region_size is not None and network.whitens_locally:
            region = partition(network.points, self.region_size)
        else:
            region = np.zeros(len(network.used), dtype=np.intp)
        counts = np.bincount(region)

        if isinstance(self.beta_upper, str):
            # The true state's squared norm is chi-square. Each of the m regions may exceed its bound with
            # the chance 1 - (1 - false_alarm)^(1/m).
            chance = -math.expm1(math.log1p(-self.false_alarm) / len(counts))
            upper = np.sqrt(chdtri(counts, chance))
        else:
            upper = self.beta_upper * np.sqrt(counts)
        lower = self.beta_lower * np.sqrt(counts)

        if (lower > upper).any():
            least_beta_upper = (upper / np.sqrt(counts)).min()
            raise self._refuse("beta_lower", f"at most beta_upper, here {least_beta_upper:.3g}")
        return ResidualBounds(region, lower, upper)

    def _nudge(
        self, setup: Setup, departures: Departures, inflate: PriorInflation, state: State
    ) -> tuple[State, NudgingResult]:
        observed = departures.observed
        network = observed.network
        radii = self._radii(departures.choices.radii)
        bounds = network.cached_across_errors(
            "bounds", lambda: self._bounds(network, radii.horizontal is not None)
        )

        analysed = observed.stencil_for_mean(state)
        broken = bounds.broken(observed.residual(analysed))
        if not broken.any():
            return state, NudgingResult.idle(bounds)

        fine_radii = _fine_radii(setup, observed, radii)
        if self.beta_upper != "auto" or self.beta_lower or network.covariance is not None:
            state, result = self._correct(departures, inflate, state, analysed, bounds, broken, fine_radii)
        else:  # the automatic bound first asks whether it is the observations that are at fault
            departures, relaxed, broken = attribute(setup, departures, analysed, bounds, self._weights, radii)
            state, result = self._correct(departures, inflate, state, analysed, relaxed, broken, fine_radii)
            result = under_own_errors(
                result, bounds, observed, departures.observed, observed.stencil_for_mean(state)
            )
        # Of two passes, it is the fine one that decides the mean near the observations.
        return state, with_nudged_predictions(setup, departures, result, self._weights, fine_radii or radii)

    def _correct(
        self,
        departures: Departures,
        inflate: PriorInflation,
        state: State,
        analysed: np.ndarray,
        bounds: ResidualBounds,
        broken: np.ndarray,
        fine_radii: Radii | None,
    ) -> tuple[State, NudgingResult]:
        """Recompute the mean in the `broken` regions. `analysed` is the state at the values that H reads."""
        if not broken.any():
            return state, NudgingResult.idle(bounds)
        observed = departures.observed
        network = observed.network
        radii = self._radii(departures.choices.radii)
        fine_localisation = None
        if fine_radii is not None:
            fine_localisation = observed.observing.covariance_localisation(network, fine_radii)
        corrector = MeanCorrector(
            departures=departures,
            inflate=inflate,
            weights=self._weights,
            localisation=observed.observing.covariance_localisation(network, radii),
            fine_localisation=fine_localisation,
            bounds=bounds,
            slack=observed.rounding_slack(),
        )
        if observed.function is not None or observed.transformed:
            return gauss_newton_correction(
                corrector, state, broken, observed.residual(analysed), self.max_iterations
            )

        def residual_after(correction: Stage, rows: np.ndarray) -> np.ndarray:
            """Try a correction on the values that these rows read, and return their residual."""
            if len(observed.rows) <= FEW_OBSERVATIONS:
                corrected = observed.probe.run(correction, analysed)
            else:
                values_read = np.unique(network.whitened_operator[rows].indices)
                corrected = analysed.copy()
                corrected[:, values_read] = observed.probe.run(correction, analysed, values_read)
            return observed.residual(corrected)[rows]

        correction, result = corrector.correct(broken, residual_after)
        return state.apply(observed.scales.wrap(correction)), result


def _fine_radii(setup: Setup, observed: ObservedPrior, radii: Radii) -> Radii | None:
    """Return the radii of the fine pass, if `radii` are so wide that the mean is redone in two scales."""
    network = observed.network
    localisation = observed.observing.covariance_localisation(network, radii)
    if localisation is None:
        return None
    radius = fine_radius(network, localisation)
    if radius is None:
        return None
    horizontal = f"{radius} m" if setup.space.spherical else radius
    return Radii(horizontal, radii.vertical)
