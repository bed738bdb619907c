"""The stationary background error in the analysis mean: what no member has, found by kriging.

Let the background covariance be C_m + C_s, the members' and the stationary one. The Kalman increment is then
exactly the sum of two steps:

1. the members' update, with H C_s H^T counted as part of the observation error;
2. kriging of the residual r that this leaves:  C_s H^T (H C_s H^T + R)^-1 r.

So a poor ensemble does as well as kriging, and a good one loses nothing.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xdarn.analysis.error_model import ErrorModel
from xdarn.analysis.observed import ObservedPrior
from xdarn.core.local_whitening import LocalWhitener
from xdarn.estimation.components import Shape
from xdarn.estimation.kriging import KrigedField, StationaryCovariance, kriging_weights
from xdarn.estimation.model import Block
from xdarn.estimation.robust import factorise
from xdarn.estimation.sampling import FITTED_ROWS, compact_blocks
from xdarn.estimation.vecchia import inverse_root, ordering
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.support import State, spread_indices
from xdarn.state.tiling import Tiling


@dataclass(frozen=True, eq=False)
class StationaryError:
    """The two steps, for an analysis whose model has a stationary part."""

    errors: ErrorModel
    observed: ObservedPrior

    @cached_property
    def whiten(self) -> LocalWhitener:
        """Multiplication by (R + H C_s H^T)^-1/2, for the first step."""
        matrix = inverse_root(
            self.errors.model, self.errors.rows, self.errors.added_variance, with_stationary=True
        )
        return LocalWhitener(self.observed.network.observer.whiten.error_std, matrix)

    def kriging_stage(self, state: State) -> Stage:
        """Return the second step, for the `state` that the first has given."""
        observed = self.observed
        network = observed.network
        tiling = observed.scales.tiling
        mean = observed.stencil_for_mean(state).mean(axis=0)
        residual = (observed.values - network.observer(mean))[network.used]

        # In this order of the rows, the roots of the inverse covariances are triangular.
        order = ordering(self.errors.rows)
        H = network.operator[order]
        stencil = network.support.columns
        stencil_variable = tiling.variable_numbers(stencil)[0]
        covariances = {}
        for number, variances in self._variances_by_variable(tiling).items():
            values = np.flatnonzero(stencil_variable == number)
            if len(values):
                profile = self.errors.profiles[list(tiling.layout.variables)[number]]
                points = stencil.points.take(values)
                covariances[number] = (
                    values,
                    StationaryCovariance(points, profile, variances, self.errors.model.taper.vertical),
                )

        def observed_covariance(alpha: np.ndarray) -> np.ndarray:
            adjoint = alpha @ H
            product = np.zeros(len(adjoint))
            for values, covariance in covariances.values():
                product[values] = covariance.times(adjoint[values])
            return H @ product

        error_root = network.whitening_matrix
        alpha = kriging_weights(
            observed_covariance,
            error_root[order][:, order],
            self.whiten.matrix[order][:, order],
            residual[order],
        )
        adjoint = alpha @ H
        fields = {
            number: covariance.field(adjoint[values]) for number, (values, covariance) in covariances.items()
        }
        return _AddFields(tiling, fields, self._remaining_variances(tiling))

    def _remaining_variances(self, tiling: Tiling) -> dict[int, float]:
        """Return, by variable, how much the stationary error adds to the analysis variance near the network.

        That is how much it adds to the variance of a leave-one-out residual, relative to the profile.
        """
        errors = self.errors
        model = errors.model
        blocks = compact_blocks(errors.rows)
        added = np.zeros(len(errors.rows))
        squared_profile = np.zeros(len(errors.rows))
        for number in spread_indices(len(blocks), math.ceil(FITTED_ROWS / len(blocks[0]))):
            block = Block(errors.rows, blocks[number], model)
            S = block.covariance(model)
            without = S - block.covariance(model, Shape.STATIONARY)
            added[block.index] = _residual_variance(S) - _residual_variance(without)
            squared_profile[block.index] = block.rows.stationary_std**2

        variable = self.observed.network.variable[self.observed.network.used]
        remaining = {}
        for number in self._variances_by_variable(tiling):
            if total := squared_profile[variable == number].sum():
                remaining[number] = max(added[variable == number].sum() / total, 0.0)
        return remaining

    def _variances_by_variable(self, tiling: Tiling) -> dict[int, dict[float, float]]:
        """Return the variance of each length, by the number of the state variable."""
        names = list(tiling.layout.variables)
        variances: dict[int, dict[float, float]] = {}
        for component, variance in self.errors.model.terms(Shape.STATIONARY):
            if component.variable in self.errors.profiles:
                variances.setdefault(names.index(component.variable), {})[component.length] = variance
        return variances


def _residual_variance(S: np.ndarray) -> np.ndarray:
    """Return the variance of each row's leave-one-out residual."""
    return 1 / factorise(S, np.zeros(len(S))).inverse.diagonal()


@dataclass(frozen=True, eq=False)
class _AddFields:
    """The stage that adds a kriged field to every member of its variable.

    The members know nothing of the error that remains in that field. So their anomalies are widened to hold
    its variance too, but never beyond the prior's.
    """

    tiling: Tiling
    fields: Mapping[int, KrigedField]  # by the number of the state variable
    remaining_variance: Mapping[int, float]
    ignores_climatology = True

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        variable = np.broadcast_to(self.tiling.variable_numbers(columns), current.shape[1:])
        result = current.copy()
        for number, field in self.fields.items():
            depth, column = np.nonzero((variable == number) & np.isfinite(current[0]))
            if not len(column):
                continue
            points = columns.points.take(column)
            members = current[:, depth, column]
            variance = members.var(axis=0, ddof=1)
            wanted = variance + self.remaining_variance.get(number, 0.0) * field.profile.at(points) ** 2
            wanted = np.minimum(wanted, prior[:, depth, column].var(axis=0, ddof=1))
            widening = np.sqrt(
                np.divide(
                    wanted, variance, out=np.ones_like(wanted), where=(wanted > variance) & (variance > 0)
                )
            )
            result[:, depth, column] += field.at(points) + (widening - 1) * (members - members.mean(axis=0))
        return result
