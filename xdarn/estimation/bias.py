"""Bias correction: the bias of the observations as a linear model X beta, estimated along a cycle.

A channel's bias is a constant, plus a slope for each predictor, plus an offset for each platform, as the
user asks. The coefficients are updated by generalised least squares under the model's S, with what earlier
analyses learnt as the prior. That is variational bias correction, done apart from the state.

The background may be biased too. So each variable also gets a free constant in every block, and the
coefficients rest only on how instruments differ from each other where they meet. One channel of each
variable, its *anchor*, has no constant of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from xdarn.estimation.model import Block
from xdarn.observations.instruments import Channel

# Before any evidence, a constant or a slope may be this many stated errors: in effect, anything.
_VAGUE = 30.0


class Effect(StrEnum):
    """What a coefficient multiplies."""

    CONSTANT = "constant"
    PREDICTOR = "predictor"  # a column of the observations, less its mean when it was first seen
    PLATFORM = "platform"  # 1 in the rows of one platform


class BiasTerm(NamedTuple):
    """One column of X."""

    effect: Effect
    instrument: str
    variable: str
    name: str = ""  # of the predictor or the platform

    @property
    def channel(self) -> Channel:
        return Channel(self.instrument, self.variable)


class Coefficient(NamedTuple):
    """What is known of one coefficient."""

    value: float
    std: float
    centre: float = 0.0  # what is subtracted from a predictor


def first_coefficient(effect: Effect, stated_std: float, predictor: np.ndarray | None = None) -> Coefficient:
    """Return the prior of a coefficient that is new, given its channel's typical stated error."""
    if effect is Effect.PLATFORM:
        return Coefficient(0.0, stated_std)
    if predictor is None:
        return Coefficient(0.0, _VAGUE * stated_std)
    spread = float(predictor.std()) or abs(float(predictor.mean())) or 1.0
    return Coefficient(0.0, _VAGUE * stated_std / spread, float(predictor.mean()))


class BiasPrior(NamedTuple):
    """The mean and covariance of X beta among a block's rows."""

    mean: np.ndarray | float
    covariance: np.ndarray | float


class BlockEquations(NamedTuple):
    """One block's share of the normal equations, among the terms that its rows have."""

    terms: np.ndarray
    matrix: np.ndarray
    vector: np.ndarray


@dataclass(frozen=True, eq=False)
class BiasEstimate:
    """The coefficients, as independent Gaussians, with their design matrix on the used rows."""

    terms: Sequence[BiasTerm]
    design: sparse.csr_array  # X, of shape (rows, terms)
    values: np.ndarray
    std: np.ndarray

    @classmethod
    def none(cls, rows: int) -> BiasEstimate:
        return cls([], sparse.csr_array((rows, 0)), np.zeros(0), np.zeros(0))

    def prior_in(self, block: Block) -> BiasPrior:
        """Return what the bias adds to the mean and to the covariance of a block's innovations."""
        if not self.terms:
            return BiasPrior(0.0, 0.0)
        terms, X = self._design_in(block)
        return BiasPrior(X @ self.values[terms], (X * self.std[terms] ** 2) @ X.T)

    def equations_in(self, block: Block, inverse: np.ndarray) -> BlockEquations:
        """Return a block's normal equations for the change in the coefficients. `inverse` is its S^-1."""
        terms, X = self._design_in(block)
        # Eliminate the background's own bias, a constant for each variable.
        constants = (block.rows.variable[:, None] == np.unique(block.rows.variable)).astype(float)
        weighted = inverse @ constants
        contrasts = inverse - weighted @ np.linalg.solve(constants.T @ weighted, weighted.T)

        projected = X.T @ contrasts
        return BlockEquations(
            terms, projected @ X, projected @ (block.rows.innovation - X @ self.values[terms])
        )

    def updated(self, equations: Sequence[BlockEquations]) -> BiasEstimate:
        """Return the posterior of the coefficients, given the equations of all the blocks."""
        count = len(self.terms)
        rows = np.concatenate([np.repeat(part.terms, len(part.terms)) for part in equations])
        columns = np.concatenate([np.tile(part.terms, len(part.terms)) for part in equations])
        entries = np.concatenate([part.matrix.ravel() for part in equations])
        vector = np.zeros(count)
        for part in equations:
            vector[part.terms] += part.vector

        # In units of the prior's standard deviations, whose own precision is then the identity.
        entries = entries * self.std[rows] * self.std[columns]
        precision = sparse.csc_array((entries, (rows, columns)), (count, count)) + sparse.eye_array(count)
        factors = splu(precision.tocsc())
        values = self.values + self.std * factors.solve(self.std * vector)

        # Platforms may be thousands, so each one's variance is taken with the others held fixed.
        variance = 1 / precision.diagonal()
        for k in np.flatnonzero(~self._is_platform()).tolist():
            variance[k] = factors.solve(np.eye(1, count, k)[0])[k]
        return replace(self, values=values, std=self.std * np.sqrt(variance))

    def to_apply(self) -> np.ndarray:
        """Return the coefficients to subtract. One that is within its standard error of zero becomes zero.

        This is the posterior mean under the prior variance of greatest likelihood (empirical Bayes). It
        spares an unbiased instrument the noise of the estimate. A platform's offset has a proper prior.
        """
        shrinkage = np.maximum(1 - self.std**2 / np.maximum(self.values**2, 1e-300), 0.0)
        return np.where(self._is_platform(), self.values, shrinkage * self.values)

    def _is_platform(self) -> np.ndarray:
        return np.array([term.effect is Effect.PLATFORM for term in self.terms], dtype=bool)

    def _design_in(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms that a block's rows have, and those columns of X, dense."""
        design = self.design[block.index]
        terms = np.unique(design.indices)
        return terms, design[:, terms].toarray()
