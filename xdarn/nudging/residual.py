"""Residual nudging as a safeguard on any filter."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY

import numpy as np
from scipy.special import chdtri

from xdarn.analysis.departures import Departures
from xdarn.analysis.left_out import with_redone
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import Inflate
from xdarn.analysis.verdict import Bounds, Verdict
from xdarn.grids.localisation import AUTO, Radii, Radius
from xdarn.io.ensemble import EnsembleLike
from xdarn.nudging.regions import partition
from xdarn.nudging.relinearise import iterate
from xdarn.nudging.safeguard import FEW_OBSERVATIONS, Mender
from xdarn.nudging.second_opinion import as_stated, second_opinion
from xdarn.operators.network import BoundNetwork
from xdarn.settings import Settings, kinds, setting, settings
from xdarn.state.columns import Stage
from xdarn.state.support import State


@settings
class ResidualNudging(Settings):
    """A safeguard for any filter: hold the analysis residual within beta sqrt(p), region by region.

    An analysis within the bounds is left bit for bit. Otherwise its mean is redone from the background::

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
        The lower bound.
    false_alarm : float
        The chance that the true state itself would break a bound somewhere in one analysis.
    region_size : int or None
        The most observed places under one bound. With None, no radius or a correlated R, one bound holds all.
    radius : float or str, optional
        Where the taper on C reaches zero. By default the filter's.
    vertical_radius : float or str, optional
        The same in the vertical.
    ensemble_weight : float
        The ensemble's weight in the hybrid covariance: C = ensemble_weight P + climatology_weight B.
    climatology_weight : float
        The climatology's weight in it.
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
    region_size: int | None = setting(kinds.whole(1) | kinds.NONE, default=20)
    radius: Radius = setting(kinds.LENGTHS, default=None)
    vertical_radius: Radius = setting(kinds.LENGTHS, default=None)
    ensemble_weight: float = setting(kinds.number(least=0), default=0.5)
    climatology_weight: float = setting(kinds.number(above=0), default=0.5)
    max_iterations: int = setting(kinds.whole(1), default=20, flag=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.beta_upper, str) and self.beta_lower > self.beta_upper:
            raise self._refuse("beta_lower", f"at most beta_upper, {self.beta_upper}")
        for name in ("radius", "vertical_radius"):
            if getattr(self, name) == AUTO:
                raise self._refuse(name, 'a length, or left out to follow the filter\'s, which may be "auto"')

    def _radii(self, of_filter: Radii) -> Radii:
        own = (self.radius, self.vertical_radius)
        return Radii(*(theirs if ours is None else ours for ours, theirs in zip(own, of_filter, strict=True)))

    def _bounds(self, network: BoundNetwork, localised: bool) -> Bounds:
        region = np.zeros(len(network.used), dtype=np.intp)
        if localised and self.region_size is not None and not network.observer.whiten.correlated:
            region = partition(network.points, self.region_size)
        counts = np.bincount(region)
        if isinstance(self.beta_upper, str):
            upper = np.sqrt(chdtri(counts, -math.expm1(math.log1p(-self.false_alarm) / len(counts))))
        else:
            upper = self.beta_upper * np.sqrt(counts)
        lower = self.beta_lower * np.sqrt(counts)
        if (lower > upper).any():
            raise self._refuse(
                "beta_lower", f"at most beta_upper, here {(upper / np.sqrt(counts)).min():.3g}"
            )
        return Bounds(region, lower, upper)

    def _nudge(
        self, setup: Setup, departures: Departures, inflate: Inflate, state: State
    ) -> tuple[State, Verdict]:
        observed, radii = departures.observed, self._radii(departures.choices.radii)
        network, analysed = observed.network, observed.of_mean(state)
        bounds = network.laid_out("bounds", lambda: self._bounds(network, radii.horizontal is not None))
        troubled = bounds.broken(observed.residual(analysed))
        if not troubled.any():
            return state, Verdict.untouched(bounds)
        weights = (self.ensemble_weight, self.climatology_weight)
        if self.beta_upper != "auto" or self.beta_lower or network.observer.whiten.correlated:
            state, verdict = self._mend(departures, inflate, state, analysed, bounds, troubled)
        else:
            departures, allowed, troubled = second_opinion(
                setup, departures, analysed, bounds, weights, radii
            )
            state, verdict = self._mend(departures, inflate, state, analysed, allowed, troubled)
            verdict = as_stated(verdict, bounds, observed, departures.observed, observed.of_mean(state))
        return state, with_redone(setup, departures, verdict, weights, radii)

    def _mend(
        self,
        departures: Departures,
        inflate: Inflate,
        state: State,
        analysed: np.ndarray,
        bounds: Bounds,
        troubled: np.ndarray,
    ) -> tuple[State, Verdict]:
        """Redo the `troubled` regions within `bounds`. `analysed` is the state on the stencil."""
        observed, network = departures.observed, departures.observed.network
        if not troubled.any():
            return state, Verdict.untouched(bounds)
        weights = (self.ensemble_weight, self.climatology_weight)
        localisation = observed.observing.covariance_localisation(
            network, self._radii(departures.choices.radii)
        )
        mender = Mender(departures, inflate, weights, localisation, bounds, observed.rounding())
        if observed.function is not None or observed.transformed:
            return iterate(mender, state, observed.residual(analysed), troubled, self.max_iterations)

        def after(correction: Stage, rows: np.ndarray) -> np.ndarray:
            part = (
                np.unique(network.operator[rows].indices) if len(observed.rows) > FEW_OBSERVATIONS else None
            )
            corrected = analysed.copy()
            corrected[:, slice(None) if part is None else part] = observed.probe.run(
                correction, analysed, part
            )
            return observed.residual(corrected)[rows]

        redo, verdict = mender.mend(troubled, after)
        return state.apply(observed.scales.around(redo)), verdict
