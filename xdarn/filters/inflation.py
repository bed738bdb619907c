"""Inflating the prior."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.analysis.observed import Observed
from xdarn.analysis.setup import Learnt, Setup
from xdarn.analysis.stages import Inflate
from xdarn.core.members import combine
from xdarn.errors import InputError
from xdarn.grids.localisation import Localisation
from xdarn.io.ensemble import EnsembleLike
from xdarn.settings import Settings, kinds, setting, settings
from xdarn.state.columns import Columns, Tally
from xdarn.validation.ladder import MEMORY

# How far past the ceiling a spread may be before it is drawn back.
_LEEWAY = 1.5
# The least share of the climate's spread that a learnt ceiling allows.
_LEAST = 1 / 3


@dataclass(frozen=True)
class Multiply(Inflate):
    """A fixed factor on the prior covariance."""

    factor: float

    def _start(self, setup: Setup, learnt: Learnt) -> Learnt:
        return {}

    def _inflate(self, setup: Setup, observed: Observed, learnt: Learnt) -> Inflate:
        return self

    def __call__(self, columns: Columns, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return anomalies if self.factor == 1 else anomalies * math.sqrt(self.factor)


@settings
class AdditiveInflation(Settings):
    """Add to each member a draw from the climatology, so that the prior covariance gains `scale` times its.

    The draws are centred, so the mean stays where it is. The filter's `seed` fixes them.

    Parameters
    ----------
    climatology : Dataset or path
        Model states.
    scale : float
        The share of their covariance that is added.
    """

    climatology: EnsembleLike = setting(kinds.CLIMATOLOGY)
    scale: float = setting(kinds.number(least=0), default=0.05)

    def _start(self, setup: Setup, learnt: Learnt) -> Learnt:
        return {}

    def _inflate(self, setup: Setup, observed: Observed, learnt: Learnt) -> Inflate:
        assert setup.space.climatology is not None
        drawn = observed.rng.standard_normal((len(observed.sample), setup.space.climatology.members))
        return _Add(math.sqrt(self.scale) * (drawn - drawn.mean(axis=0)))


@dataclass(frozen=True, eq=False)
class _Add(Inflate):
    """One set of weights on the climatology's members serves every patch, so the draws have no seams."""

    weights: np.ndarray

    def __call__(self, columns: Columns, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return anomalies + combine(self.weights, columns.climatology[1]) * (variance > 0)


@settings
class AdaptiveInflation(Settings):
    """Multiplicative inflation learnt from the innovations (Miyoshi 2011, doi:10.1175/2010MWR3570.1).

    Each analysis moves the factor towards the one that would make its innovations as large as expected: a
    long way for its own use, so that trouble is met at once, and a short way for the next analysis, so that
    noise averages out. A local filter has a factor for each column; if it chooses its own settings, they also
    take a short step together, by all the others. What is learnt travels in the diagnostics: `cycle`
    carries it along, and `assimilate(..., previous=)` takes it from an earlier analysis. The short step is
    Miyoshi's; the long one, the common one and the ceiling are ours. ::

        factor -> factor (d^T d - p) / trace(Y^T Y)

    Parameters
    ----------
    climatology : Dataset or path, optional
        The measure of `ceiling`. By default the filter's own, if it has one.
    ceiling : float or "auto"
        Inflation takes no value's spread past this fraction of the climatology's, which is at most 1. A
        spread already over 1.5 times that is drawn back, by at most the factor learnt. Near saturation
        a small ensemble's regressions are mostly noise, and give the wild increments that overflow a model.
        "auto" takes it from the departures: (1 - s)^2, where s is the part of the increments so far that
        left-out observations have not confirmed, as a share of the departures.
    initial : float
        The factor on the covariance before anything is learnt.
    drift : float
        The standard deviation of the factor's lasting change from one analysis to the next.
    scatter : float
        That of its passing change at one analysis. With 0 an analysis applies only what earlier ones learnt.
    maximum : float
        The largest factor. The smallest is 1.
    """

    climatology: EnsembleLike | None = setting(kinds.CLIMATOLOGY, default=None)
    _: KW_ONLY
    ceiling: float | str = setting(kinds.number(above=0, most=1) | kinds.choice("auto"), default="auto")
    initial: float = setting(kinds.number(least=1), default=1.0)
    drift: float = setting(kinds.number(least=0), default=0.08)
    scatter: float = setting(kinds.number(least=0), default=0.6)
    maximum: float = setting(kinds.number(least=1), default=4.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.initial > self.maximum:
            raise self._refuse("initial", f"at most maximum, {self.maximum}")

    def _start(self, setup: Setup, learnt: Learnt) -> Learnt:
        size = setup.space.tiling.columns if setup.method.radii.given else 1
        factors = learnt["inflation"] if "inflation" in learnt else np.full(size, float(self.initial))
        if factors.shape != (size,):
            raise InputError(
                f"the previous analysis learnt 'inflation' for {factors.size} column(s), but this one has "
                f"{size}: it needs the same grid, variables and kind of localisation"
            )
        learns = isinstance(self.ceiling, str) and setup.space.climatology is not None
        return {"inflation": factors} | ({"confirmed": learnt.get("confirmed", np.ones(3))} if learns else {})

    def _inflate(self, setup: Setup, observed: Observed, learnt: Learnt) -> Inflate:
        confirmed, ceiling = learnt.get("confirmed"), None
        if confirmed is not None:
            agreed, increments, departures = confirmed.tolist()
            spurious = max(increments - agreed, 0.0) / math.sqrt(increments * departures)
            ceiling = max(max(1 - spurious, 0.0) ** 2, _LEAST)
        elif setup.space.climatology is not None:
            ceiling = float(self.ceiling)
        return _Adapt(self, learnt["inflation"], ceiling, confirmed, setup.method.chooses)


@dataclass(frozen=True, eq=False)
class Innovations:
    """Each observation's 1, squared innovation and prior variance; or, with no `localisation`, their sums."""

    terms: np.ndarray
    localisation: Localisation | None

    @cached_property
    def total(self) -> np.ndarray:
        return self.terms.sum(axis=0)

    def at(self, columns: Columns) -> np.ndarray:
        """The three sums, under the taper of each column."""
        if self.localisation is None:
            return self.terms
        index, neighbours = columns.near(self.localisation)
        return columns.kept(self, lambda: neighbours.sum(self.terms[index]))


@dataclass(frozen=True, eq=False)
class _Adapt(Inflate):
    """The factors learnt so far, one for each column or one for all, and what this analysis says of them.

    Factors that are `pooled` also take a step together, by the observations beyond their own tapers.
    """

    settings: AdaptiveInflation
    factors: np.ndarray
    ceiling: float | None
    confirmed: np.ndarray | None
    pooled: bool
    evidence: Innovations | None = None

    @property
    def listens(self) -> bool:  # type: ignore[override]
        return self.confirmed is not None

    def heard(self, departures: Departures, left_out: np.ndarray | None) -> dict[str, np.ndarray]:
        if self.confirmed is None or left_out is None:
            return {}
        observer = departures.observed.network.observer
        moved = observer.whiten(left_out - departures.background.mean[observer.used])
        moved[np.isnan(moved)] = 0.0
        d = np.where(np.isnan(left_out), 0.0, departures.innovation)
        sums = np.array([moved @ d, moved @ moved, d @ d]) / max(d @ d / len(d), 1.0)
        return {"confirmed": np.maximum(MEMORY * self.confirmed + sums, [-np.inf, 1e-30, 1e-30])}

    def informed(self, departures: Departures) -> Inflate:
        """With the evidence of `departures`, which were taken under the factors learnt so far."""
        Y, d = departures.anomalies, departures.innovation
        terms = np.empty((len(d), 3))
        terms[:, 0], terms[:, 1], terms[:, 2] = 1.0, d * d, np.vecdot(Y, Y)
        if departures.localisation is None:
            terms = terms.sum(axis=0, keepdims=True)
        return replace(self, evidence=Innovations(terms, departures.localisation))

    def __call__(self, columns: Columns, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        learnt = self._learnt(columns)
        factor = self._moved(columns, learnt, self.settings.scatter)
        if self.ceiling is not None:
            most = self.ceiling**2 * columns.climatology_variance
            room = np.divide(most, variance, out=np.ones_like(most), where=(most > 0) & (variance > 0))
            factor = np.minimum(
                np.minimum(np.maximum(room, 1.0), factor), np.maximum(_LEEWAY**2 * room, 1 / learnt)
            )
        return anomalies * np.sqrt(factor)

    def learn(self, columns: Columns) -> Tally:
        """Which of the factors belong to `columns`, and their values for the next analysis."""
        which = columns.numbers if len(self.factors) > 1 else slice(None)
        drift = self.settings.drift
        moved = self._moved(columns, self._learnt(columns), drift)
        if self.pooled and self.evidence is not None and self.evidence.localisation is not None:
            most, near = 1 + 3 * drift, self.evidence.at(columns)
            others = np.maximum(self.evidence.total - near, 0.0)
            common = np.clip(1 + _step(1.0, drift, *others.T), 1 / most, most)
            share = np.minimum(near[:, 0], 1.0)  # it fades out with the tapers
            moved = np.clip(moved * common**share, 1.0, self.settings.maximum)
        return {"inflation": (which, moved)}

    def _learnt(self, columns: Columns) -> np.ndarray:
        if len(self.factors) == 1:
            return self.factors
        return np.where(columns.numbers < 0, 1.0, self.factors[columns.numbers])

    def _moved(self, columns: Columns, factor: np.ndarray, deviation: float) -> np.ndarray:
        if self.evidence is None or not deviation:
            return factor
        step = _step(factor, deviation, *self.evidence.at(columns).T)
        return np.minimum(np.maximum(factor + step, 1.0), self.settings.maximum)


def _step(factor: np.ndarray | float, deviation: float, *sums: np.ndarray) -> np.ndarray:
    """The scalar Kalman update of a factor with this standard deviation, by the `Innovations`' sums."""
    # They suggest factor * (squares - count) / spread, with the variance
    # 2 / count * (factor * (spread + count) / spread)^2; both are cleared of their denominators here.
    count, squares, spread = sums
    trust = deviation**2 * count * spread
    doubt = 2 * (factor * (spread + count)) ** 2
    return trust * factor * (squares - count - spread) / np.maximum(trust * spread + doubt, 1e-300)
