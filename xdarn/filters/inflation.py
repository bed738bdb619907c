"""Inflating the prior."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from xdarn.core.members import combine
from xdarn.core.reach import Reach
from xdarn.data.state import Place
from xdarn.filters.departures import Departures
from xdarn.filters.settings import Settings

# Takes a place, its anomalies and their variance to the inflated anomalies.
Inflate = Callable[[Place, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveInflation(Settings):
    """Add to each member a draw from the climatology, so that the prior covariance gains `scale` times its.

    The draws are centred, so the mean stays where it is. The filter's `seed` fixes them.
    """

    climatology: Any
    scale: float = 0.05

    def __post_init__(self) -> None:
        self._open_climatology()
        self._number("scale", least=0)


@dataclass(frozen=True, eq=False, repr=False)
class AdaptiveInflation(Settings):
    """Multiplicative inflation learnt from the innovations (Miyoshi 2011, doi:10.1175/2010MWR3570.1).

    Each analysis applies the factor learnt so far, then moves it towards the one that would have made the
    innovations as large as expected. A local filter learns a factor for each column. The factor travels in
    the diagnostics: `cycle` carries it along, and `assimilate(..., previous=)` takes it from an earlier
    analysis.

    Parameters
    ----------
    climatology
        The measure of `ceiling`. By default the filter's own, if it has one.
    ceiling
        Inflation takes no value's spread past this fraction of the climatology's, which is at most 1. A
        spread already past it is drawn back towards it, by no more than the factor learnt. Near saturation
        a small ensemble's regressions are mostly noise, and give the wild increments that overflow a model.
    initial
        The factor on the covariance before anything is learnt.
    flexibility
        The standard deviation by which the factor is expected to change from one analysis to the next.
    maximum
        The largest factor. The smallest is 1.
    """

    climatology: Any = None
    _: KW_ONLY
    ceiling: float = 0.5
    initial: float = 1.0
    flexibility: float = 0.15
    maximum: float = 4.0

    def __post_init__(self) -> None:
        if self.climatology is not None:
            self._open_climatology()
        self._number("ceiling", above=0, most=1)
        self._number("flexibility", above=0)
        self._number("maximum", least=1)
        self._number("initial", least=1, most=self.maximum)


def unchanged(place: Place, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return anomalies


@dataclass(frozen=True)
class Multiply:
    factor: float

    def __call__(self, place: Place, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return anomalies * math.sqrt(self.factor)


class Add:
    """One set of weights on the climatology's members serves every patch, so the draws have no seams."""

    def __init__(self, settings: AdditiveInflation, members: int, rng: np.random.Generator) -> None:
        drawn = rng.standard_normal((members, settings.climatology.sizes["member"]))
        self._weights = math.sqrt(settings.scale) * (drawn - drawn.mean(axis=0))

    def __call__(self, place: Place, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return anomalies + combine(self._weights, place.climatology[1]) * (variance > 0)


@dataclass(frozen=True, eq=False)
class Adapt:
    """The factors learnt so far: one for each column, or one for all."""

    settings: AdaptiveInflation
    factors: np.ndarray
    capped: bool

    def at(self, place: Place) -> np.ndarray:
        if len(self.factors) == 1:
            return self.factors
        found = self.factors[place.columns]
        return found if place.patch is not None else np.where(place.columns < 0, 1.0, found)

    def __call__(self, place: Place, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        factor = self.at(place)
        if self.capped:
            most = self.settings.ceiling**2 * place.climatology_variance
            room = np.divide(most, variance, out=np.ones_like(most), where=(most > 0) & (variance > 0))
            factor = np.minimum(factor, np.maximum(room, 1 / factor))
        return anomalies * np.sqrt(factor)

    def learner(self, departures: Departures) -> Learn:
        Y, d = departures.anomalies, departures.innovation
        evidence = np.column_stack([np.ones(len(d)), d * d, np.einsum("jk,jk->j", Y, Y)])
        if departures.reach is None:
            evidence = evidence.sum(axis=0, keepdims=True)
        return Learn(self, evidence, departures.reach)


@dataclass(frozen=True, eq=False)
class Learn:
    """Gives some columns their next factors. `evidence` holds 1, d^2 and the prior variance of each row."""

    adapt: Adapt
    evidence: np.ndarray
    reach: Reach | None

    def __call__(self, place: Place) -> np.ndarray:
        totals = self.evidence
        if self.reach is not None:
            index, neighbours = place.near(self.reach)
            totals = neighbours.sum(self.evidence[index])
        count, squares, spread = totals.T
        factor, settings = self.adapt.at(place), self.adapt.settings
        # A scalar Kalman update. The innovations suggest factor * (squares - count) / spread, with variance
        # 2 / count * (factor * (spread + count) / spread)^2; both are cleared of their denominators here.
        trust = settings.flexibility**2 * count * spread
        doubt = 2 * (factor * (spread + count)) ** 2
        step = trust * factor * (squares - count - spread) / np.maximum(trust * spread + doubt, 1e-300)
        return np.clip(factor + step, 1.0, settings.maximum)
