"""The safeguard's correction: recomputing the mean where an analysis breaks its residual bounds.

The new mean is x_b + C H^T (H C H^T + Gamma R)^-1 (y - H x_b), with the hybrid covariance C and, in each
broken region, the gamma nearest 1 that meets its bounds. It fades into the filter's own mean with distance.
Gamma is the diagonal matrix of each observation's gamma.

In units of the errors, A = R^-1/2 H C H^T R^-T/2, d is the innovation, and z = (A + Gamma)^-1 d. The new mean
then fits A z of the innovation.

The upper bound catches a filter that has lost the observations, and is met by a gamma below 1. The lower
bound, which is 0 unless the user sets one, catches a filter that follows them more closely than their errors
warrant, and so fits their noise. It is met by a gamma above 1.

Under a very wide radius, the large scales are corrected first, as `two_scales` describes. C then has the
narrower radius of the fine pass, and d is what the coarse pass left of the innovation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.analysis.hybrid import HybridCovariance, HybridIncrement
from xdarn.analysis.method import CovarianceWeights
from xdarn.analysis.residual_bounds import NudgingResult, ResidualBounds
from xdarn.analysis.stages import Damping, PriorInflation
from xdarn.core.members import shift, split
from xdarn.core.neighbours import Neighbours
from xdarn.flags import NudgingStatus
from xdarn.grids.localisation import Localisation
from xdarn.nudging.gamma import nearest_gamma
from xdarn.nudging.regions import GAMMA_FLOOR, is_overfitted, regional_gammas
from xdarn.nudging.two_scales import coarse_pass, gamma_of_whole_covariance
from xdarn.state.columns import Columns, Stage, Tally

# The Gaspari-Cohn taper at a quarter of its radius. That near to a broken region, the new mean holds wholly.
_FULL_WEIGHT_TAPER = 0.6849
# After the broken regions have spread to their neighbours this many times, all regions are corrected.
_MOST_WIDENINGS = 8
# Up to this many observations, picking out the ones that matter costs more than it saves.
FEW_OBSERVATIONS = 200
# The solve takes in the observations within this many radii of a broken one. The correction reaches one
# radius from it, and the margin gives the values near that edge observations on both sides.
_SOLVED_RADII = 1.5

UNREACHABLE = (
    "a residual bound cannot be reached: the observations contradict each other or vary in ways that neither "
    "ensemble nor climatology does, so gamma = 1 was used there; check their errors, merge duplicates with "
    "superob, or use a smaller radius or a larger beta_upper"
)
NOT_CONVERGED = (
    "the search for a state within the residual bounds stopped at its limit; check the observations' "
    "errors, or raise beta_upper or max_iterations"
)


@dataclass(frozen=True, eq=False)
class MeanCorrection:
    """The stage that replaces the analysis mean by the background's plus `increments`. The anomalies stay."""

    inflate: PriorInflation
    increments: tuple[HybridIncrement, ...]  # one for each pass
    centres: Localisation | None  # the points from which the correction fades out; None if it is everywhere
    damping: Damping | None
    # False in the later Gauss-Newton steps under a nonlinear H, each of which adds to the mean of the last.
    from_background: bool = True

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        weight: np.ndarray | float = 1.0
        if self.centres is not None:
            centres_in_reach, neighbours = columns.near(self.centres)
            if not len(centres_in_reach):
                return current
            closeness = np.minimum(
                neighbours.largest_taper(enough=_FULL_WEIGHT_TAPER) / _FULL_WEIGHT_TAPER, 1.0
            )
            weight = 1 - (1 - closeness) ** 2  # meets the plateau at 1 without a kink

        prior_mean, anomalies, variance = split(prior)
        if self.from_background:
            undo = prior_mean - split(current)[0]
        else:
            undo = 0 * prior_mean  # NaN where the state is masked
        # Values without a position, such as global parameters, keep the filter's update. The exception is an
        # H that reads any of them, for then the bound rests on them too.
        around_inputs_of_h = self.increments[-1].localisation
        if around_inputs_of_h is not None and np.isfinite(around_inputs_of_h.sources.xyz).all():
            undo[:, np.isnan(columns.points.xyz).any(axis=1)] = 0.0

        inflated = self.inflate(columns, anomalies, variance)
        increment = sum(of_pass(columns, inflated) for of_pass in self.increments)
        if self.damping is not None:
            increment = increment * self.damping.at(columns)
        return shift(current, weight * (undo + increment))


class _GammaProblem(NamedTuple):
    """What the search for gamma starts from."""

    earlier_increments: tuple[HybridIncrement, ...]  # the coarse pass's, if there was one
    innovation: np.ndarray  # of every used observation, after those
    localisation: Localisation | None
    share: float = 1.0  # of the covariance C

    def covariance(
        self, departures: Departures, weights: CovarianceWeights, rows: np.ndarray | None = None
    ) -> HybridCovariance:
        """Return the matrix A of this problem, for some rows or for all."""
        scaled = CovarianceWeights(self.share * weights.ensemble, self.share * weights.climatology)
        return HybridCovariance(departures, scaled, self.localisation, rows)


@dataclass(frozen=True, eq=False)
class MeanCorrector:
    """Finds the correction that brings broken regions within their bounds, for a linear H."""

    departures: Departures
    inflate: PriorInflation
    weights: CovarianceWeights
    localisation: Localisation | None  # the values that H reads, with the radii of the taper on C
    fine_localisation: Localisation | None  # the same with the fine pass's radius; None if one pass serves
    bounds: ResidualBounds
    slack: float  # how far rounding to the state's types can move a residual norm

    @property
    def _damping(self) -> Damping | None:
        """The filter's damping, for the variables that H does not read. The bound rests on the others."""
        observed = self.departures.observed
        factors = self.departures.choices.damping
        if not factors:
            return None
        tiling = observed.scales.tiling
        # The probe's support is the state values that H reads. The network's is the same for a linear H, but
        # where H is a function it is the predicted observations, which belong to no variable of the state.
        read = tiling.variable_numbers(observed.probe.support.columns)
        names = [name for number, name in enumerate(tiling.layout.variables) if number not in read]
        return Damping.of(tiling, {name: factors[name] for name in names if name in factors})

    def correct(
        self, broken: np.ndarray, residual_after: Callable[[Stage, np.ndarray], np.ndarray] | None
    ) -> tuple[MeanCorrection, NudgingResult]:
        """Return the correction of the `broken` regions, and what it achieves.

        `residual_after` gives some rows of the residual once a correction is applied. With it, a neighbouring
        region that the correction pushes out of its bounds is corrected too.
        """
        if len(self.bounds) == 1:
            return self._correct_single_region()
        if residual_after is None:
            return self._correct_regions(broken)

        for _ in range(_MOST_WIDENINGS):
            correction, result = self._correct_regions(broken)
            sound_rows = np.flatnonzero(~broken[self.bounds.region])
            at_risk = self._rows_affected(sound_rows, correction.centres)
            if not len(at_risk):
                return correction, result

            their_bounds = self.bounds.take(at_risk)
            was_checked = their_bounds.total(np.ones(len(at_risk))) > 0
            newly_broken = was_checked & their_bounds.broken(residual_after(correction, at_risk))
            if not newly_broken.any():
                return correction, result
            broken = broken | newly_broken
        return self._correct_regions(np.ones_like(broken))

    def _rows_affected(self, rows: np.ndarray, centres: Localisation | None) -> np.ndarray:
        """Return those of `rows`, in whole regions, that a correction around `centres` may change."""
        network = self.departures.observed.network
        worth_narrowing = len(rows) > FEW_OBSERVATIONS and 2 * len(rows) >= len(network.used)
        if centres is None or not worth_narrowing:
            return rows
        _, neighbours = network.support.columns.near(centres)
        reads_changed_value = abs(network.whitened_operator[rows]) @ neighbours.reached > 0
        region = self.bounds.region[rows]
        return rows[np.isin(region, region[reads_changed_value])]

    def _gamma_problem(self, rows: np.ndarray, broken: np.ndarray) -> _GammaProblem:
        """Make the coarse pass over these rows, if the radius calls for one. Return what is left to do."""
        d = self.departures.innovation
        if self.localisation is None or self.fine_localisation is None:
            return _GammaProblem(earlier_increments=(), innovation=d, localisation=self.localisation)

        coarse = coarse_pass(self.departures, self.weights, self.localisation, rows)
        # The fine pass can only shorten the residual. So the coarse one must not take it below a lower bound.
        if (broken & (self.bounds.norms(coarse.remaining) < self.bounds.lower)).any():
            return _GammaProblem(earlier_increments=(), innovation=d, localisation=self.fine_localisation)
        return _GammaProblem(
            earlier_increments=(coarse.increment,),
            innovation=coarse.remaining,
            localisation=self.fine_localisation,
            share=coarse.share,
        )

    def _correct_single_region(self) -> tuple[MeanCorrection, NudgingResult]:
        """Find the one gamma by a scalar root, as the ETKFRN does."""
        all_rows = np.arange(len(self.departures.innovation))
        problem = self._gamma_problem(all_rows, broken=np.array([True]))
        d = problem.innovation
        covariance = problem.covariance(self.departures, self.weights)
        spectrum = covariance.spectrum(d)
        lower = float(self.bounds.lower[0])
        upper = float(self.bounds.upper[0])

        floor = GAMMA_FLOOR * problem.share
        choice = nearest_gamma(spectrum, lower, upper, floor=floor, slack=self.slack + 1e-10 * upper)
        z = spectrum.solve(choice.gamma)
        gammas = np.array([choice.gamma, choice.gamma_max])
        gamma, gamma_max = gamma_of_whole_covariance(gammas, problem.share)
        result = choice._replace(gamma=gamma, gamma_max=gamma_max).as_result(len(d))

        fitted = d - choice.gamma * z  # A z
        # A bound that takes an increment ten times as long as fitting each observation alone is given up.
        if (
            choice.gamma < 1
            and is_overfitted(covariance.diagonal(), d, z, fitted, self.bounds, problem.share)[0]
        ):
            z = spectrum.solve(1.0)
            status = np.array([NudgingStatus.UNREACHABLE])
            result = NudgingResult(self.bounds, status, gamma=np.ones(1), notes=(UNREACHABLE,))
        increments = (*problem.earlier_increments, covariance.increment(z))
        return MeanCorrection(self.inflate, increments, None, self._damping), result

    def _correct_regions(self, broken: np.ndarray) -> tuple[MeanCorrection, NudgingResult]:
        """Find a gamma for each broken region, all together."""
        assert self.localisation is not None
        broken_rows = np.flatnonzero(broken[self.bounds.region])
        rows = self._rows_near(broken_rows)
        problem = self._gamma_problem(rows, broken)
        covariance = problem.covariance(self.departures, self.weights, rows)
        aim = self.bounds.take(rows).narrowed(self.slack + 1e-10 * self.bounds.upper)
        z, gamma, status = regional_gammas(
            covariance.matrix, problem.innovation[rows], aim, broken, problem.share
        )

        centres = None
        if not broken.all():
            values_read = np.unique(self.departures.observed.network.whitened_operator[broken_rows].indices)
            centres = self.localisation.take(values_read)

        status = np.where(broken, status, NudgingStatus.WITHIN_BOUNDS)
        gamma = np.where(broken, gamma_of_whole_covariance(gamma, problem.share), np.nan)
        notes = []
        if NudgingStatus.UNREACHABLE in status:
            notes.append(UNREACHABLE)
        if NudgingStatus.ITERATION_LIMIT in status:
            notes.append(NOT_CONVERGED)
        result = NudgingResult(
            bounds=self.bounds,
            status=status,
            gamma=gamma,
            gamma_min=np.nanmin(gamma),
            gamma_max=np.nanmax(gamma),
            notes=tuple(notes),
        )
        increments = (*problem.earlier_increments, covariance.increment(z))
        return MeanCorrection(self.inflate, increments, centres, self._damping), result

    def _rows_near(self, broken_rows: np.ndarray) -> np.ndarray:
        """Return the observations that bear on the broken ones, in an order that ignores the input's."""
        assert self.localisation is not None
        observed = self.departures.observed
        points = observed.network.points
        rows = np.arange(len(points))
        if len(points) > FEW_OBSERVATIONS and len(broken_rows) < len(points):
            horizontal = replace(points, level=None)
            reach = _SOLVED_RADII * self.localisation.radius
            neighbours = Neighbours(horizontal, horizontal.take(broken_rows), reach)
            rows = np.union1d(np.flatnonzero(neighbours.reached), broken_rows)

        values = observed.values[observed.network.used]
        return rows[np.lexsort((values[rows], *points.xyz[rows].T, self.bounds.region[rows]))]
