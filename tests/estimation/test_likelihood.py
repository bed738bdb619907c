"""The fitted variances against a general optimiser, and the other closed forms against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from xdarn.core.taper import gaspari_cohn
from xdarn.estimation import prior
from xdarn.estimation.bias import BiasEstimate
from xdarn.estimation.components import Component, Shape, Taper
from xdarn.estimation.damping import regression_sums
from xdarn.estimation.likelihood import Evidence, fit_variances
from xdarn.estimation.model import Block, InnovationModel
from xdarn.estimation.rows import Rows
from xdarn.estimation.sampling import compact_blocks, sampled_blocks
from xdarn.estimation.vecchia import inverse_root
from xdarn.observations.instruments import Channel

RADAR = Channel("radar", "u")
COMPONENTS = [
    Component(Shape.ENSEMBLE),
    Component(Shape.STATIONARY, variable="u", length=27.0),
    Component(Shape.STATED, *RADAR),
    Component(Shape.CORRELATED, *RADAR, length=9.0),
]
TRUE = np.array([0.7, 1.5, 2.0, 3.0])
MODEL = InnovationModel(COMPONENTS, np.array([1.0, 0.0, 1.0, 0.0]), [RADAR], Taper(20.0))


def simulated(seed, count):
    """Rows whose innovations follow the model with the TRUE variances, and the four shapes written out."""
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, count / 2, count))
    platform = rng.integers(0, 3, count)
    std = rng.uniform(0.3, 0.6, count)
    root = rng.normal(size=(count, 4)) / 2
    distance = np.abs(x[:, None] - x)
    shapes = np.array(
        [
            root @ root.T * gaspari_cohn(distance, 20),
            gaspari_cohn(distance, 27),
            np.diag(std**2),
            np.outer(std, std) * gaspari_cohn(distance, 9) * (platform[:, None] == platform),
        ]
    )
    zeros = np.zeros(count, dtype=int)
    rows = Rows(
        innovation=np.linalg.cholesky(np.tensordot(TRUE, shapes, 1)) @ rng.normal(size=count),
        ensemble=root,
        climatology=np.zeros((count, 0)),
        stated_std=std,
        channel=zeros,
        variable=zeros,
        platform=platform,
        place=np.arange(count),
        xyz=x[:, None],
        level=np.full(count, np.nan),
        stationary_std=np.ones(count),
    )
    return rows, shapes


def fitted(rows, model=MODEL, earlier=None, blocks=compact_blocks):
    return fit_variances(
        model,
        earlier or Evidence.none(4),
        [Block(rows, index, model) for index in blocks(rows)],
        BiasEstimate.none(len(rows)),
        prior.VariancePrior(COMPONENTS, {RADAR: 0.2}),
    )


@pytest.mark.parametrize("seed", range(3))
def test_without_the_penalty_the_fit_is_the_maximum_of_the_likelihood(seed, monkeypatch):
    monkeypatch.setattr(prior, "SIGNIFICANCE", 0.0)
    rows, shapes = simulated(seed, 200)

    def deviance(variances):
        S = np.tensordot(variances, shapes, 1)
        return np.linalg.slogdet(S)[1] + rows.innovation @ np.linalg.solve(S, rows.innovation)

    best = minimize(deviance, TRUE, bounds=[(1e-3, None)] * 4)
    assert deviance(fitted(rows).model.variances) < best.fun + 0.5


def test_evidence_builds_up_over_small_analyses_to_the_true_variances():
    fit = fitted(simulated(0, 40)[0])
    for seed in range(1, 250):
        fit = fitted(simulated(seed, 40)[0], fit.model, fit.evidence)
    np.testing.assert_allclose(fit.model.variances, TRUE, rtol=0.15)


def test_a_sample_of_many_rows_gives_the_same_variances():
    rows, _ = simulated(3, 2500)
    np.testing.assert_allclose(fitted(rows, blocks=sampled_blocks).model.variances, TRUE, rtol=0.5)


@pytest.mark.parametrize("with_stationary", [False, True])
def test_the_sparse_root_whitens_the_dense_covariance(with_stationary):
    rows, shapes = simulated(4, 300)
    R = np.tensordot(TRUE * [0, with_stationary, 1, 1], shapes, 1) + 0.1 * np.eye(300)
    U = inverse_root(replace(MODEL, variances=TRUE), rows, np.full(300, 0.1), with_stationary=with_stationary)
    eigenvalues = np.linalg.eigvalsh(U @ (U @ R).T)
    assert U.nnz <= 25 * 300
    assert np.abs(eigenvalues - 1).max() < (0.5 if with_stationary else 0.01)


@pytest.mark.parametrize("members", [3, 8])
def test_leaving_out_each_member_has_a_closed_form(members):
    rng = np.random.default_rng(members)
    seen, x, taper = rng.normal(size=(12, members)), rng.normal(size=members), rng.uniform(size=12)
    seen -= seen.mean(axis=1, keepdims=True)
    x -= x.mean()

    covariance = variance = 0.0
    for truth in range(members):
        others = np.delete(np.arange(members), truth)
        joint = np.cov(np.vstack([x[others], seen[:, others]]))
        gain = np.linalg.solve(joint[1:, 1:] + np.diag(1 / taper), joint[1:, 0])
        increment = gain @ (seen[:, truth] - seen[:, others].mean(axis=1))
        covariance += (x[truth] - x[others].mean()) * increment
        variance += increment**2 + gain @ gain

    Y = seen / np.sqrt(members - 1)
    found = regression_sums(((Y.T * taper) @ Y)[None], ((Y.T * taper**2) @ Y)[None], x[None])
    np.testing.assert_allclose(np.ravel(found), [covariance, variance])
