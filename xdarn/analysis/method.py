"""A filter's settings and capabilities, in the form that the analysis pipeline uses."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from xdarn.analysis.departures import Departures
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.residual_bounds import NudgingResult
from xdarn.analysis.stages import PriorInflation, Relaxation, UpdateRule
from xdarn.grids.localisation import AUTO, Radii
from xdarn.state.limits import Limits
from xdarn.state.support import State
from xdarn.state.transforms import Transforms

if TYPE_CHECKING:
    from xdarn.analysis.setup import Setup

#: What one analysis hands to the next, by the names that it has in the diagnostics.
Learnt = Mapping[str, np.ndarray]


class Algorithm(Enum):
    """Which update a filter makes. Shortcuts that rest on an update's formula ask for this."""

    ETKF = auto()
    DENKF = auto()
    ENKF = auto()
    LETKF = auto()
    EAKF = auto()
    ENOI = auto()
    ETKFRN = auto()
    PARTICLE = auto()
    CUSTOM = auto()  # a user's own, of which nothing is assumed


class CovarianceWeights(NamedTuple):
    """The weights in the hybrid covariance C = ensemble P + climatology B."""

    ensemble: float
    climatology: float


class Inflation(Protocol):
    """What the pipeline needs of a filter's setting `inflation`."""

    def _starting_values(self, setup: Setup, learnt: Learnt) -> Learnt:
        """Return what it carries into an analysis: what the one before `learnt`, or its initial values."""

    def _for_analysis(self, setup: Setup, observed: ObservedPrior, learnt: Learnt) -> PriorInflation:
        """Return the inflation of one analysis, given the `_starting_values`."""


class Nudging(Protocol):
    """What the pipeline needs of a filter's setting `nudging`."""

    def _radii(self, of_filter: Radii) -> Radii:
        """Return where the taper on its covariance reaches zero, given the filter's own radii."""

    def _nudge(
        self, setup: Setup, departures: Departures, inflate: PriorInflation, state: State
    ) -> tuple[State, NudgingResult]:
        """Return the analysed `state` brought within its residual bounds, and what that took."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Method:
    """A filter as the pipeline sees it. Fields without a comment are the `Filter`'s settings."""

    update: Callable[[Departures], UpdateRule]
    algorithm: Algorithm
    radii: Radii
    weight_spacing: float | None
    inflation: Inflation
    relax: Relaxation
    rotate: bool
    nudging: Nudging | None
    bounds_its_residual: bool  # whether the update itself holds a residual bound, as the ETKFRN's does
    cost_per_column: float  # of its update, as a multiple of the LETKF's
    climatology: xr.Dataset | None
    outlier_threshold: float | None
    limits: Limits
    variables: Sequence[str] | None
    fewest_members: int
    seed: int
    learns_errors: bool
    bias: Mapping[str, Sequence[str]] | None  # the predictors of each instrument; None for no bias correction
    anchors: Sequence[str]
    error_correlation: Mapping[str, Mapping[str, Any]]
    tapers_errors: bool  # whether it localises by a taper on R^-1, as the `LocalFilter`s do
    damping: Mapping[str, float] | str
    hybrid_weight: float | str
    fixed_weights: CovarianceWeights | None  # for a filter that is a hybrid by itself: EnOI and ETKFRN
    transforms: Transforms
    parameters: Sequence[str]

    @cached_property
    def chooses(self) -> bool:
        """Whether some setting is left for the observations to choose."""
        return self.fits_model or AUTO in (*self.radii, self.damping)

    @cached_property
    def fits_model(self) -> bool:
        """Whether some setting needs the statistical model of the innovations."""
        return self.learns_errors or self.bias is not None or self.hybrid_weight == AUTO

    @cached_property
    def gives_kalman_moments(self) -> bool:
        """Whether each column ends with the Kalman filter's mean and variance, under the tapered R.

        The variance may also have been multiplied by the posterior inflation.
        """
        exact_letkf = self.algorithm is Algorithm.LETKF and self.weight_spacing is None
        altered = self.relax.needs_prior or any([self.transforms, self.parameters, self.damping])
        return (self.algorithm is Algorithm.ETKF or exact_letkf) and not altered

    def weights(self, hybrid_weight: float) -> CovarianceWeights:
        """Return the weights of the covariance that moves the mean."""
        return self.fixed_weights or CovarianceWeights(ensemble=1.0, climatology=hybrid_weight)
