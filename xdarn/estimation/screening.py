"""One pass of the fitted model over every row: its weight, the bias, and what the others predict of it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from xdarn.estimation.bias import BiasEstimate
from xdarn.estimation.model import Block, InnovationModel
from xdarn.estimation.robust import factorise, robust_weights


class Screened(NamedTuple):
    """The result of the pass."""

    weight: np.ndarray  # of each row
    bias: BiasEstimate


def screen_rows(model: InnovationModel, blocks: Iterable[Block], bias: BiasEstimate, count: int) -> Screened:
    """Weigh all the `count` rows, which the blocks hold once each, and update the bias by them."""
    weight = np.ones(count)
    equations = []
    for block in blocks:
        covariance = block.covariance(model)
        prior = bias.prior_in(block)
        with_bias = covariance + prior.covariance
        innovation = block.rows.innovation - prior.mean
        error_variance = model.error_variance(block.rows.channel, block.rows.stated_std)

        weights = robust_weights(block, factorise(with_bias, innovation), error_variance)
        weight[block.index] = weights.weight

        if bias.terms:
            solved = factorise(covariance, innovation, weights.added_variance)
            equations.append(bias.equations_in(block, solved.inverse))
    return Screened(weight, bias.updated(equations) if bias.terms else bias)


def predicted_increments(
    C: np.ndarray, R: np.ndarray, innovation: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Return the Kalman increment at each row, made without the rows of its own group.

    C is the background's covariance among the rows. With A = (C + R)^-1 and alpha = A d, leaving out the
    group g turns the increment (C alpha)_g into (C alpha)_g - (C A)_gg A_gg^-1 alpha_g.
    """
    solved = factorise(C + R, innovation)
    gain = C @ solved.inverse
    increment = C @ solved.alpha

    _, group, size = np.unique(groups, return_inverse=True, return_counts=True)
    alone = size[group] == 1
    increment[alone] -= (gain.diagonal() * solved.alpha / solved.inverse.diagonal())[alone]
    for number in np.flatnonzero(size > 1):
        rows = np.flatnonzero(group == number)
        among = np.ix_(rows, rows)
        increment[rows] -= gain[among] @ np.linalg.solve(solved.inverse[among], solved.alpha[rows])
    return increment
