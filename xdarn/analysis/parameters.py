"""Model parameters that are estimated along with the state.

Parameters are constants, so no forecast spreads them out again after an analysis has narrowed them. They
therefore get an inflation and an update of their own, after Aksoy, Zhang and Nielsen-Gammon (2006).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xdarn.analysis.departures import Departures, columns_at
from xdarn.analysis.method import Inflation, Learnt
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.stages import AnalysisStage, PriorInflation, Relaxation, UpdateRule
from xdarn.core.members import combine, covariance_factor, sum_of_squares
from xdarn.errors import InputError
from xdarn.grids.localisation import Localisation
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.support import spread_indices
from xdarn.state.tiling import Tiling

if TYPE_CHECKING:
    from xdarn.analysis.setup import Setup

# The share of its first spread that a parameter keeps, unless the user gives a least spread.
_LEAST_SPREAD_SHARE = 0.1
# How many local analyses are averaged: within these limits, as many as have matrices that fit in memory.
_FEWEST_SITES = 16
_MOST_SITES = 256
_MOST_MATRIX_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class ConditionalInflation:
    """The usual inflation for the state, and for parameters only as much as restores a least spread.

    Under the state's own factor, a parameter that the observations say little of would spread without end.
    """

    state_inflation: Inflation
    least_spread: Mapping[str, float | None]  # by parameter; None stands for a share of its first spread

    def _starting_values(self, setup: Setup, learnt: Learnt) -> Learnt:
        of_state = self.state_inflation._starting_values(setup, learnt)
        if None not in self.least_spread.values():
            return of_state

        first_spread = learnt.get("parameter_spread")
        if first_spread is None:
            first_spread = np.concatenate([_first_spread(setup, name) for name in self.least_spread])
        elif len(first_spread) != sum(_size(setup, name) for name in self.least_spread):
            raise InputError(
                "the previous analysis learnt 'parameter_spread' for other parameters than these"
            )
        return {**of_state, "parameter_spread": first_spread}

    def _for_analysis(self, setup: Setup, observed: ObservedPrior, learnt: Learnt) -> PriorInflation:
        least_spread = {}
        start = 0
        for name, stated in self.least_spread.items():
            size = _size(setup, name)
            if stated is None:
                least_spread[name] = _LEAST_SPREAD_SHARE * learnt["parameter_spread"][start : start + size]
            else:
                least_spread[name] = np.full(size, stated)
            start += size
        of_state = self.state_inflation._for_analysis(setup, observed, learnt)
        return _RestoreSpread(of_state, setup.space.tiling, least_spread)


def _size(setup: Setup, name: str) -> int:
    """Return how many values a member has of a variable."""
    span = setup.space.layout.variables[name].span
    return span.stop - span.start


def _first_spread(setup: Setup, name: str) -> np.ndarray:
    """Return the first ensemble's spread of each value of a variable, on the scale that it is updated on."""
    values = np.asarray(setup.space.layout.arrays(setup.ensemble)[name], dtype=float)
    if name in setup.space.scales.transforms:
        values = setup.space.scales.scale(name, values).forward(values)
    _, factor = covariance_factor(values.reshape(len(values), -1))
    return np.sqrt(sum_of_squares(factor))


@dataclass(frozen=True, eq=False)
class _RestoreSpread(PriorInflation):
    """Widens parameters to their least spread, and leaves all else to the state's inflation."""

    of_state: PriorInflation
    tiling: Tiling
    least_spread: Mapping[str, np.ndarray]  # of each parameter's values, flattened

    @property
    def is_adaptive(self) -> bool:
        return self.of_state.is_adaptive

    @property
    def needs_cross_validation(self) -> bool:
        return self.of_state.needs_cross_validation

    def estimated_from(self, departures: Departures) -> PriorInflation:
        revised = self.of_state.estimated_from(departures)
        return self if revised is self.of_state else replace(self, of_state=revised)

    def learnt_from_cross_validation(
        self, departures: Departures, predicted: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        return self.of_state.learnt_from_cross_validation(departures, predicted)

    def updated_factors(self, columns: Columns) -> Tally:
        return self.of_state.updated_factors(columns)

    def __call__(self, columns: Columns, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        is_parameter = self.tiling.holds_variables(self.least_spread, columns)
        if not is_parameter.any():
            return self.of_state(columns, anomalies, variance)

        least_variance = self.tiling.values_at(self.least_spread, columns) ** 2
        too_narrow = (variance > 0) & (variance < least_variance)
        factor = np.divide(least_variance, variance, out=np.ones_like(variance), where=too_narrow)
        restored = anomalies * np.sqrt(factor)
        if is_parameter.all():
            return restored
        return np.where(is_parameter, restored, self.of_state(columns, anomalies, variance))


def spatial_average(rule: UpdateRule, departures: Departures) -> UpdateRule:
    """Return the global rule that averages a local one over the places that are observed.

    That is the update of a parameter without a position. One analysis of all the observations together would
    ask more of a small ensemble than it can give, which is why the filter is local.
    """
    localisation = departures.localisation
    assert localisation is not None
    members = len(departures.stencil)
    sites = departures.observed.network.cached_across_errors(
        ("sites", localisation, members), lambda: _sample_of_sites(localisation, members)
    )

    # The rule is linear in the anomalies. Applied to the centred identity, it gives its weights and matrix.
    identity = np.eye(members) - 1 / members
    if not len(sites.points):
        return _AveragedRule(weights=np.zeros(members), matrix=identity)
    weights, matrices = rule(sites, np.repeat(identity[:, :, None], len(sites.points), axis=2))
    return _AveragedRule(weights=weights.mean(axis=1), matrix=matrices.mean(axis=2))


@dataclass(frozen=True, eq=False)
class _AveragedRule:
    """The mean moves by weights @ X', and the anomalies X' become matrix @ X'."""

    weights: np.ndarray
    matrix: np.ndarray

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return combine(self.weights, anomalies), combine(self.matrix, anomalies)


def _sample_of_sites(localisation: Localisation, members: int) -> Columns:
    """Return columns at some of the observations' positions, picked regardless of the rows' order."""
    positions = localisation.sources
    keys = list(positions.xyz.T)
    if positions.level is not None:
        keys.insert(0, positions.level)
    order = np.lexsort(keys)
    order = order[np.isfinite(positions.xyz[order]).all(axis=1)]
    count = np.clip(_MOST_MATRIX_ENTRIES // members**2, _FEWEST_SITES, _MOST_SITES)
    return columns_at(positions.take(order[spread_indices(len(order), count)]))


def with_parameters(stage: AnalysisStage, tiling: Tiling, average: UpdateRule | None) -> Stage:
    """Return `stage`, except that parameters are not relaxed, and those without position take `average`."""
    if not tiling.parameters:
        return stage
    unrelaxed = replace(stage, relax=Relaxation(rotation=stage.relax.rotation))
    if average is None:
        return _StageByVariable(tiling, stage, [(tiling.parameters, unrelaxed)])

    unplaced = [name for name in tiling.parameters if name in tiling.geometry.unplaced]
    placed = [name for name in tiling.parameters if name not in unplaced]
    special = []
    if placed:
        special.append((placed, unrelaxed))
    if unplaced:
        special.append((unplaced, replace(unrelaxed, update=average, localisation=None)))
    return _StageByVariable(tiling, stage, special)


@dataclass(frozen=True, eq=False)
class _StageByVariable:
    """Applies a `special` stage to the variables named with it, and the `default` one to the rest."""

    tiling: Tiling
    default: Stage
    special: list[tuple[list[str], AnalysisStage]]

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        result = None
        for names, stage in self.special:
            selected = self.tiling.holds_variables(names, columns)
            if selected.all():  # the usual case, since parameters have blocks of their own
                return stage(columns, prior, current, tally)
            if selected.any():  # the values that H reads may mix parameters and state
                if result is None:
                    result = self.default(columns, prior, current, tally)
                result = np.where(selected, stage(columns, prior, current, tally), result)
        if result is None:
            return self.default(columns, prior, current, tally)
        return result
