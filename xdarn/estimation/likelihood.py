"""Fitting the variances theta_k by maximum likelihood, one analysis after another (Dee 1995).

With alpha = S^-1 d, twice the log likelihood has the gradient and the expected curvature

    g_k = alpha^T K_k alpha - trace(S^-1 K_k),        F_kl = trace(S^-1 K_k S^-1 K_l).

Each round of Fisher scoring maximises the quadratic that these define, over theta >= 0. The quadratics of
earlier analyses, faded with age, are added to it, so the estimate sharpens along a cycle.

`prior` adds a penalty, which keeps the model as the user stated it unless the data clearly say otherwise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xdarn.estimation.bias import BiasEstimate
from xdarn.estimation.model import Block, InnovationModel
from xdarn.estimation.prior import VariancePrior
from xdarn.estimation.robust import Factorised, Weights, factorise, robust_weights

_MOST_ROUNDS = 12
# F only sets the size of the steps, so it is estimated from this many random vectors.
_PROBES = 40


class Evidence(NamedTuple):
    """Twice the log likelihood near some variances theta_0, as a quadratic in step = theta - theta_0:

    gradient . step - step^T information step / 2
    """

    gradient: np.ndarray
    information: np.ndarray

    @classmethod
    def none(cls, components: int) -> Evidence:
        return cls(np.zeros(components), np.zeros((components, components)))

    def after(self, step: np.ndarray) -> Evidence:
        """Return the same quadratic around theta_0 + step."""
        return Evidence(self.gradient - self.information @ step, self.information)

    def plus(self, other: Evidence) -> Evidence:
        return Evidence(self.gradient + other.gradient, self.information + other.information)


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted model, and all the evidence so far around its variances."""

    model: InnovationModel
    evidence: Evidence


def fit_variances(
    model: InnovationModel,
    earlier: Evidence,
    blocks: Sequence[Block],
    bias: BiasEstimate,
    prior: VariancePrior,
) -> Fit:
    """Fit the variances to the `blocks` and to the `earlier` evidence, starting from the model's own.

    `bias` is what was known of it before this analysis.
    """
    weights = [Weights.full(len(block)) for block in blocks]
    biases = [bias.prior_in(block) for block in blocks]
    last_step = np.zeros(len(model.components))

    for _ in range(_MOST_ROUNDS):
        evidence = earlier
        weights_changed = False
        for number, (block, known_bias) in enumerate(zip(blocks, biases, strict=True)):
            covariance = block.covariance(model) + known_bias.covariance
            innovation = block.rows.innovation - known_bias.mean
            error_variance = model.error_variance(block.rows.channel, block.rows.stated_std)

            solved = factorise(covariance, innovation)
            new_weights = robust_weights(block, solved, error_variance)
            weights_changed |= new_weights.differs_from(weights[number])
            if new_weights.added_variance.any():
                solved = factorise(covariance, innovation, new_weights.added_variance)
            weights[number] = new_weights
            evidence = evidence.plus(_evidence_of(block, model, solved))

        step = prior.most_probable(model.variances, *evidence) - model.variances
        if step @ evidence.information @ last_step < 0:  # it overshot, and might swing back and forth
            step /= 2
        model = replace(model, variances=model.variances + step)
        earlier = earlier.after(step)
        evidence = evidence.after(step)
        last_step = step

        squared_standard_errors = step @ evidence.information @ step / 2
        if squared_standard_errors < 1 and not weights_changed:
            break
    return Fit(model, evidence)


def _evidence_of(block: Block, model: InnovationModel, solved: Factorised) -> Evidence:
    """Return the gradient g and the information F that one block has on the variances."""
    # With S = L L^T, F_kl is the mean of v_k . v_l over random z, where v_k = L^-1 K_k L^-T z.
    vectors = np.column_stack([solved.alpha, solved.inverse_root.T @ _probes(len(block))])
    gradient = np.zeros(len(model.components))
    responses = np.zeros((len(model.components), len(block), vectors.shape[1] - 1))
    for k, component in enumerate(model.components):
        term = block.term(component)
        if term is not None:
            products = term.times(vectors)
            gradient[k] = solved.alpha[term.rows] @ products[:, 0] - term.trace_with(solved.inverse)
            responses[k] = solved.inverse_root[:, term.rows] @ products[:, 1:]
    responses = responses.reshape(len(responses), -1)
    return Evidence(gradient, responses @ responses.T)


@lru_cache(maxsize=16)
def _probes(size: int) -> np.ndarray:
    """Return fixed vectors Z with Z Z^T = I: exactly for a small block, and on average for a large one."""
    if size <= _PROBES:
        return np.eye(size)
    return np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES)) / np.sqrt(_PROBES)
