"""Inflation of the prior: by a fixed factor, by added noise, or by a factor learnt from the innovations.

The public classes hold settings. For each analysis they make an `PriorInflation`, which does the work.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.analysis.method import Learnt
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import PriorInflation
from xdarn.core.members import combine
from xdarn.errors import InputError
from xdarn.estimation.memory import MEMORY
from xdarn.grids.localisation import Localisation
from xdarn.io.ensemble import EnsembleLike
from xdarn.settings import Settings, kinds, setting, settings
from xdarn.state.columns import Columns, Tally

# How far past the ceiling a spread may be before it is drawn back.
_LEEWAY = 1.5
# The least share of the climate's spread that a learnt ceiling allows.
_LOWEST_CEILING = 1 / 3


@dataclass(frozen=True)
class FixedInflation(PriorInflation):
    """A fixed factor on the prior covariance."""

    factor: float

    def _starting_values(self, setup: Setup, learnt: Learnt) -> Learnt:
        return {}

    def _for_analysis(self, setup: Setup, observed: ObservedPrior, learnt: Learnt) -> PriorInflation:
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

    def _starting_values(self, setup: Setup, learnt: Learnt) -> Learnt:
        return {}

    def _for_analysis(self, setup: Setup, observed: ObservedPrior, learnt: Learnt) -> PriorInflation:
        assert setup.space.climatology is not None
        draws = observed.rng.standard_normal((len(observed.sample), setup.space.climatology.members))
        return _Add(math.sqrt(self.scale) * (draws - draws.mean(axis=0)))


@dataclass(frozen=True, eq=False)
class _Add(PriorInflation):
    """Adds random combinations of the climatology's anomalies, the same in every block, so with no seams."""

    weights: np.ndarray  # (ensemble members, climatology members)

    def __call__(self, columns: Columns, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        _, climate_factor = columns.climatology
        noise = combine(self.weights, climate_factor)
        return anomalies + noise * (variance > 0)  # a value without spread is masked or held fixed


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

    A variable that has limits or a transform, and is not observed, never ends with more spread than its
    forecast had. Nothing in the innovations would tell the factor that it had grown too wide.

    Parameters
    ----------
    climatology : Dataset or path, optional
        The measure of `ceiling`. By default the filter's own, if it has one.
    ceiling : float or "auto"
        Inflation takes no value's spread past this fraction of the climatology's, which is at most 1. A
        spread already over 1.5 times that is drawn back, by at most the factor learnt. Near saturation
        a small ensemble's regressions are mostly noise, and give the wild increments that overflow a model.
        "auto" takes it from the departures: (1 - s)^2, where s is the part of the increments so far that
        leave-one-out cross-validation has not confirmed, as a share of the departures.
    initial : float
        The factor on the covariance before anything is learnt.
    drift : float
        The standard deviation of the factor's lasting change from one analysis to the next.
    scatter : float
        The standard deviation of its passing change at one analysis. With 0 an analysis applies only what
        earlier ones learnt.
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

    def _starting_values(self, setup: Setup, learnt: Learnt) -> Learnt:
        size = setup.space.tiling.column_count if setup.method.radii.given else 1
        factors = learnt["inflation"] if "inflation" in learnt else np.full(size, float(self.initial))
        if factors.shape != (size,):
            raise InputError(
                f"the previous analysis learnt 'inflation' for {factors.size} column(s), but this one has "
                f"{size}: it needs the same grid, variables and kind of localisation"
            )
        values = {"inflation": factors}
        if self.ceiling == "auto" and setup.space.climatology is not None:
            values["confirmed"] = learnt.get("confirmed", np.ones(3))
        return values

    def _for_analysis(self, setup: Setup, observed: ObservedPrior, learnt: Learnt) -> PriorInflation:
        skill = None
        ceiling = None
        if "confirmed" in learnt:
            skill = _IncrementSkill(*learnt["confirmed"].tolist())
            ceiling = skill.ceiling()
        elif setup.space.climatology is not None:
            ceiling = float(self.ceiling)
        return _Adapt(
            settings=self,
            factors=learnt["inflation"],
            ceiling=ceiling,
            skill=skill,
            pooled=setup.method.chooses,
        )


class _IncrementSkill(NamedTuple):
    """Fading sums that compare the leave-one-out increments u with the innovations d, both whitened.

    A well-tuned filter has sum(u d) = sum(u u). What the second exceeds the first by is sampling noise.
    """

    increment_times_innovation: float
    increment_squared: float
    innovation_squared: float

    def ceiling(self) -> float:
        """Return the share of the climatology's spread that inflation may reach: less, the more noise."""
        noise = max(self.increment_squared - self.increment_times_innovation, 0.0)
        noise_share = noise / math.sqrt(self.increment_squared * self.innovation_squared)
        return max(max(1 - noise_share, 0.0) ** 2, _LOWEST_CEILING)


@dataclass(frozen=True, eq=False)
class _InnovationSums:
    """The three sums from which a factor is estimated: of 1, of d^2 and of the prior variance, whitened."""

    terms: np.ndarray  # (observations, 3); or, with no localisation, their sums as one row
    localisation: Localisation | None

    @cached_property
    def total(self) -> np.ndarray:
        return self.terms.sum(axis=0)

    def at(self, columns: Columns) -> np.ndarray:
        """Return the sums under the taper of each column, (columns, 3)."""
        if self.localisation is None:
            return self.terms
        rows, neighbours = columns.near(self.localisation)
        return columns.cached_for(self, lambda: neighbours.sum(self.terms[rows]))


@dataclass(frozen=True, eq=False)
class _Adapt(PriorInflation):
    """Adaptive inflation in one analysis."""

    settings: AdaptiveInflation
    factors: np.ndarray  # learnt so far: one for each column, or one for all
    ceiling: float | None  # as a share of the climatology's spread
    skill: _IncrementSkill | None  # if the ceiling is learnt
    pooled: bool  # whether the factors also take a step together, by the observations beyond their tapers
    sums: _InnovationSums | None = None  # of this analysis, once its departures are known

    @property
    def is_adaptive(self) -> bool:
        return True

    @property
    def needs_cross_validation(self) -> bool:
        return self.skill is not None

    def learnt_from_cross_validation(
        self, departures: Departures, predicted: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        if self.skill is None or predicted is None:
            return {}
        observer = departures.observed.network.observer
        u = observer.whiten(predicted - departures.background.mean[observer.used])
        u[np.isnan(u)] = 0.0
        d = np.where(np.isnan(predicted), 0.0, departures.innovation)

        # Scaled, so that one analysis with huge innovations does not outweigh all the others.
        sums = np.array([u @ d, u @ u, d @ d]) / max(d @ d / len(d), 1.0)
        sums = (1 - 1 / MEMORY) * np.array(self.skill) + sums
        return {"confirmed": np.maximum(sums, [-np.inf, 1e-30, 1e-30])}

    def estimated_from(self, departures: Departures) -> PriorInflation:
        Y = departures.anomalies
        d = departures.innovation
        terms = np.empty((len(d), 3))
        terms[:, 0] = 1.0
        terms[:, 1] = d * d
        terms[:, 2] = np.vecdot(Y, Y)
        if departures.localisation is None:
            terms = terms.sum(axis=0, keepdims=True)
        return replace(self, sums=_InnovationSums(terms, departures.localisation))

    def __call__(self, columns: Columns, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        learnt = self._factors_at(columns)
        factor = self._stepped(columns, learnt, self.settings.scatter)
        if self.ceiling is not None:
            allowed = self.ceiling**2 * columns.climatology_variance
            room = np.divide(
                allowed, variance, out=np.ones_like(allowed), where=(allowed > 0) & (variance > 0)
            )
            # Inflate only up to the ceiling. Far above it, deflate, but by no more than the factor learnt.
            factor = np.minimum(factor, np.maximum(room, 1.0))
            factor = np.minimum(factor, np.maximum(_LEEWAY**2 * room, 1 / learnt))
        return anomalies * np.sqrt(factor)

    def updated_factors(self, columns: Columns) -> Tally:
        drift = self.settings.drift
        factors = self._stepped(columns, self._factors_at(columns), drift)
        if self.pooled and self.sums is not None and self.sums.localisation is not None:
            nearby = self.sums.at(columns)
            elsewhere = np.maximum(self.sums.total - nearby, 0.0)
            largest_change = 1 + 3 * drift
            common = np.clip(1 + _kalman_step(1.0, drift, elsewhere), 1 / largest_change, largest_change)
            share = np.minimum(nearby[:, 0], 1.0)  # the common step fades out where nothing is observed
            factors = np.clip(factors * common**share, 1.0, self.settings.maximum)

        column_numbers = columns.numbers if len(self.factors) > 1 else slice(None)
        return {"inflation": (column_numbers, factors)}

    def _factors_at(self, columns: Columns) -> np.ndarray:
        if len(self.factors) == 1:
            return self.factors
        return np.where(columns.numbers < 0, 1.0, self.factors[columns.numbers])

    def _stepped(self, columns: Columns, factor: np.ndarray, factor_std: float) -> np.ndarray:
        """Return the factors moved towards this analysis's estimate, within 1 and the maximum."""
        if self.sums is None or not factor_std:
            return factor
        step = _kalman_step(factor, factor_std, self.sums.at(columns))
        return np.minimum(np.maximum(factor + step, 1.0), self.settings.maximum)


def _kalman_step(factor: np.ndarray | float, factor_std: float, sums: np.ndarray) -> np.ndarray:
    """Return the change that a scalar Kalman filter makes to an inflation factor (Miyoshi 2011).

    With p observations, their squared innovations d^T d and their prior variance t = trace(Y^T Y):

        estimate = factor (d^T d - p) / t,    its variance = 2 / p (factor (t + p) / t)^2

    Both variances are multiplied by p t^2 below, so that a column without observations divides by no zero.
    """
    count, squared_innovation, prior_variance = sums.T
    weight = factor_std**2 * count * prior_variance
    estimate_variance = 2 * (factor * (prior_variance + count)) ** 2
    excess = squared_innovation - count - prior_variance
    return weight * factor * excess / np.maximum(weight * prior_variance + estimate_variance, 1e-300)
