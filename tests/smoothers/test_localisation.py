"""Localisation by distance and by correlation, with transforms, in memory and lazily."""

import numpy as np
import pytest
import xarray as xr
from problems import ring
from scipy import sparse, stats

import xdarn
from xdarn import ESMDA, IES
from xdarn.smoothers.regression import critical_correlations, local_increments, rounded_unit_rows, significant


@pytest.mark.parametrize("tapered", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
def test_local_increments_are_each_columns_kalman_update(correlated, tapered):
    rng = np.random.default_rng(0)
    n = 6
    p = 30
    X = rng.normal(size=(30, 2, n))
    Y, D, E = rng.normal(size=(3, p, n))  # the predictions' anomalies, the innovations and the perturbations

    # The columns have from none to all of the observations. Two share all or some with the ones before.
    W = rng.uniform(size=(30, p)) * (rng.uniform(size=(30, p)) < np.linspace(0, 1, 30)[:, None])
    W[10] = W[9]
    W[11, :20] = W[9, :20]
    if not tapered:
        W = np.ceil(W)
    lag = np.abs(np.subtract.outer(range(p), range(p)))
    C = 0.6**lag if correlated else np.eye(p)

    actual = local_increments(X, sparse.csr_array(W), Y, D, E, C if correlated else None)
    for x, w, increment in zip(X, W, actual, strict=True):
        j = np.flatnonzero(w)
        R = C[np.ix_(j, j)] / np.sqrt(np.outer(w[j], w[j]))
        K = x @ Y[j].T / np.sqrt(n - 1) @ np.linalg.inv(Y[j] @ Y[j].T + R)
        np.testing.assert_allclose(increment, K @ (D[j] + E[j] / np.sqrt(w[j])[:, None]), atol=1e-10)


def test_the_choice_by_correlation_is_benjamini_and_hochbergs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 25))
    Y = rng.normal(size=(40, 25)) + np.linspace(0, 2, 40)[:, None] * X[np.arange(40) % 3]
    X, Y = (a - a.mean(axis=1, keepdims=True) for a in (X, Y))
    p_values = stats.pearsonr(X[:, None], Y[None], axis=-1).pvalue
    actual = significant(X, rounded_unit_rows(Y), critical_correlations(40, 25)).toarray()
    np.testing.assert_array_equal(actual, stats.false_discovery_control(p_values, axis=1) <= 0.1)
    assert actual[:3].sum() > 20


def test_one_square_root_step_is_the_letkf_and_a_vast_radius_is_no_localisation(field):
    letkf = xdarn.LETKF(12).assimilate(field.prior, field.observations).ensemble.k
    square_root = ESMDA(1, radius=12, perturb=False).assimilate(field.prior, field.observations, field.model)
    np.testing.assert_allclose(square_root.ensemble.k, letkf, atol=1e-8)
    perturbed = ESMDA(1, radius=12).assimilate(field.prior, field.observations).ensemble.k
    np.testing.assert_allclose(perturbed.mean("member"), letkf.mean("member"), atol=1e-8)

    distance = np.abs(np.subtract.outer(field.observed_at, field.observed_at))
    correlated = field.observations.drop_vars("error_std").assign(
        error_covariance=(("obs", "obs_2"), 0.01 * 0.8**distance)
    )
    for observations in (field.observations, correlated):
        wide = ESMDA(radius=1e9).assimilate(field.prior, observations).ensemble.k
        unlocalised = ESMDA(radius=None).assimilate(field.prior, observations).ensemble.k
        np.testing.assert_allclose(wide, unlocalised, atol=1e-7)


@pytest.mark.parametrize(
    "settings", [{"radius": 15}, {"by_correlation": True}, {"radius": 30, "by_correlation": True}]
)
@pytest.mark.parametrize("method", [ESMDA, IES])
@pytest.mark.filterwarnings("ignore:.*outside its bounds")
def test_localisation_beats_none_with_few_members(field, method, settings):
    def error(smoother):
        mean = smoother.assimilate(field.prior, field.observations, field.model).ensemble.k.mean("member")
        return np.std((mean - field.truth)[:100])

    assert error(method(**settings)) < 0.6 * error(method())


UNDERESTIMATES = pytest.mark.xfail(
    strict=True, reason="the field takes up part of the offset, and leaves 3.2"
)


@pytest.mark.parametrize("method", [ESMDA, pytest.param(IES, marks=UNDERESTIMATES)])
def test_a_parameter_with_no_position_is_fitted_under_a_radius(field, method):
    bias = np.random.default_rng(0).normal(0, 5, 20)
    observations = field.observations.assign(value=field.observations.value + 4)
    analysis = method(radius=15).assimilate(
        field.prior.assign(bias=("member", bias)), observations, lambda x: field.model(x) + x.bias
    )
    assert analysis.ensemble.bias.mean() == pytest.approx(4, abs=0.7)


@pytest.mark.parametrize("transform", ["log", (0, 50), "quantile"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_stay_in_range_and_cells_out_of_reach_stay_exactly_the_same(field, transform, dtype):
    def amounts(x):
        return np.maximum(x, 0) if transform == "quantile" else np.exp(x)

    prior = amounts(field.prior).astype(dtype)
    prior.k[:, 30] = np.nan
    prior.k[:, 32] = 2.0
    observations = field.observations.assign(value=("obs", amounts(field.truth[field.observed_at])))
    analysis = ESMDA(radius=12, transforms={"k": transform}).assimilate(prior, observations)

    k = analysis.ensemble.k.values
    diagnostics = analysis.diagnostics
    assert k.dtype == dtype
    if transform == "quantile":
        assert np.nanmin(k) == 0
    else:
        assert np.nanmin(k) > 0
    untouched = np.r_[30, 32, 109:200]  # masked, without spread, and beyond the radius
    assert k[:, untouched].tobytes() == prior.k.values[:, untouched].tobytes()
    assert diagnostics.residual_norm_analysis < 0.25 * diagnostics.residual_norm_background
    np.testing.assert_array_equal(diagnostics.analysis_members, k[:, field.observed_at])


@pytest.mark.parametrize(
    "smoother",
    [ESMDA(2), ESMDA(2, radius=15), ESMDA(2, by_correlation=True), IES(iterations=2), IES(radius=15)],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:.*outside its bounds")
def test_chunks_and_the_form_of_the_model_change_only_round_off(field, smoother, monkeypatch):
    monkeypatch.setattr("xdarn.state.stencil_blocks._BLOCK", 20)
    smoother = type(smoother)(**vars(smoother) | {"transforms": {"k": (-9, 9)}})
    prior = field.prior.assign(other=field.prior.k**2)
    observations = field.observations.assign(variable="k")
    expected = smoother.assimilate(prior, observations, field.model).ensemble
    lazy = prior.chunk(x=70)
    for start, operator, batch in (
        (prior, None, None),
        (lazy, None, None),
        (lazy, field.model, None),
        (lazy, field.model, 8),
    ):
        ensemble = smoother.assimilate(start, observations, operator, batch=batch).ensemble
        assert bool(ensemble.k.chunks) == (start is lazy)
        xr.testing.assert_allclose(ensemble.compute(), expected, atol=1e-7)


def test_local_ies_of_a_linear_model_ends_at_its_first_step_though_the_errors_are_understated():
    problem = ring(members=20, count=30, between=False)
    twice = xr.concat([problem.observations, problem.observations.assign(value=lambda o: o.value + 3)], "obs")
    with pytest.warns(xdarn.XdarnWarning):
        analysis = xdarn.IES(radius=5).assimilate(problem.ensemble, twice)
    assert analysis.diagnostics.sizes["iteration"] == 2
    assert (analysis.ensemble.u.std("member") < 1.2 * problem.ensemble.u.std("member")).all()
