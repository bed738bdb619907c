"""The smoothers against the Kalman posterior, quadrature and their own bounds."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import xdarn
from xdarn import ESMDA, IES, InputError, XdarnWarning
from xdarn.flags import NudgingStatus, Status

METHODS = {
    "four steps": ESMDA,
    "given steps": lambda **settings: ESMDA([9.333, 7, 4, 2], **settings),
    "auto": lambda **settings: ESMDA("auto", **settings),
    "ies": IES,
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
methods_with_bounds = pytest.mark.parametrize("method", [METHODS["auto"], IES], ids=["auto", "ies"])


@every_method
@pytest.mark.parametrize("shape", [(40, 6, 9), (8, 30, 4), (10, 1, 25)])
@pytest.mark.parametrize("correlated", [False, True])
def test_square_root_forms_give_the_kalman_posterior(linear, method, shape, correlated):
    case = linear(*shape, correlated)
    for operator in (case.model, case.H):
        k = method(perturb=False).assimilate(case.prior, case.observations, operator).ensemble.k.values
        np.testing.assert_allclose(k.mean(axis=0), case.mean, atol=1e-10)
        np.testing.assert_allclose(np.cov(k.T), case.covariance.squeeze(), atol=1e-10)


@every_method
@pytest.mark.parametrize("settings", [{}, {"by_correlation": True}])
@pytest.mark.parametrize("correlated", [False, True])
def test_perturbed_forms_give_the_kalman_posterior_to_sampling_error(linear, method, correlated, settings):
    case = linear(4000, 1 if settings else 3, 3, correlated, error=1.0)
    k = method(**settings).assimilate(case.prior, case.observations, case.model).ensemble.k.values
    whiten = np.linalg.inv(np.linalg.cholesky(case.covariance))
    z = (k - case.mean) @ whiten.T
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=4 / 4000**0.5)
    np.testing.assert_allclose(np.atleast_2d(np.cov(z.T)), np.eye(z.shape[1]), atol=4 * (2 / 4000) ** 0.5)


def test_passes_made_by_hand_draw_fresh_perturbations_too():
    ensemble = xr.Dataset({"k": ("member", np.random.default_rng(0).normal(size=4000))})
    for _ in range(4):
        observations = xr.Dataset({"value": ("obs", [1.0]), "error_variance": 4.0})
        ensemble = ESMDA(1).assimilate(ensemble, observations, np.ones((1, 1))).ensemble
    assert ensemble.k.var() == pytest.approx(0.5, abs=0.04)


@methods_with_bounds
def test_a_nonlinear_posterior_agrees_with_quadrature(decay, method):
    # The posterior's density on a fine grid of amount and rate, under the prior lognormal(0, 0.8).
    a, r = np.meshgrid(np.linspace(1.8, 2.2, 150), np.linspace(0.5, 0.7, 150))
    misfit = (a[..., None] * np.exp(-r[..., None] * decay.t) - decay.observations.value.values) / 0.02
    prior_term = (np.log(a) ** 2 + np.log(r) ** 2) / 0.64
    weights = np.exp(-0.5 * ((misfit**2).sum(-1) + prior_term)) / a / r

    analysis = method(transforms=decay.transforms).assimilate(decay.prior, decay.observations, decay.model)
    for name, values in {"amount": a, "rate": r}.items():
        mean = np.average(values, weights=weights)
        spread = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert abs(analysis.ensemble[name].mean() - mean) < spread / 2
        assert 0.7 < analysis.ensemble[name].std() / spread < 1.4
    diagnostics = analysis.diagnostics
    assert diagnostics.nudging_status == NudgingStatus.WITHIN_BOUNDS and diagnostics.sizes["iteration"] < 12
    np.testing.assert_array_equal(diagnostics.analysis_members, decay.model(analysis.ensemble))
    residual = (decay.observations.value.values - decay.model(analysis.ensemble).mean(axis=0)) / 0.02
    assert diagnostics.residual_norm_analysis == pytest.approx(np.linalg.norm(residual))


def test_ies_shortens_a_step_that_overshoots():
    prior = xr.Dataset({"k": ("member", np.random.default_rng(0).normal(size=30))})
    observations = xr.Dataset({"value": ("obs", [np.exp(2.0 * 2.9)]), "error_std": 1.0})
    with pytest.warns(XdarnWarning, match="far beyond every member"):
        analysis = IES().assimilate(prior, observations, lambda x: np.exp(2.0 * x.k.values[:, None]))
    assert analysis.diagnostics.step_length.min() < 1 and not analysis.diagnostics.accepted.all()
    assert analysis.ensemble.k.mean() == pytest.approx(2.9, abs=0.01)


@methods_with_bounds
@pytest.mark.parametrize("seed", range(3))
def test_the_residual_lands_between_stated_bounds(linear, decay, method, seed):
    case = linear(60, 40, 20, seed=seed)  # the whole weight would leave almost no residual
    runs = [
        (method(beta_lower=0.9, beta_upper=1.1), case, (0.9, 1.1)),
        (method(beta_lower=3, beta_upper=3.5, transforms=decay.transforms, seed=seed), decay, (3, 3.5)),
    ]
    for smoother, problem, (lower, upper) in runs:
        ensemble = smoother.assimilate(problem.prior, problem.observations, problem.model).ensemble
        residual = (
            problem.observations.value.values - problem.model(ensemble).mean(axis=0)
        ) / problem.observations.error_std.values
        assert lower <= np.sqrt(np.mean(residual**2)) <= upper


def test_auto_nudges_the_mean_to_the_bound_and_leaves_the_spread(linear):
    case = linear(40, 12, 6, error=4.0)
    analysis = ESMDA("auto", beta_upper=0.3, perturb=False).assimilate(
        case.prior, case.observations, case.model
    )
    diagnostics = analysis.diagnostics
    assert 0.29 < diagnostics.residual_norm_analysis / 6**0.5 <= 0.3
    assert diagnostics.nudging_status == NudgingStatus.NUDGED and diagnostics.gamma < 1
    np.testing.assert_allclose(np.cov(analysis.ensemble.k.values.T), case.covariance, atol=1e-10)


def test_auto_gives_the_whole_weight_within_its_iterations(linear):
    case = linear(error=1e-3)
    diagnostics = (
        ESMDA("auto", iterations=3).assimilate(case.prior, case.observations, case.model).diagnostics
    )
    assert diagnostics.sizes["iteration"] == 4 and (1 / diagnostics.alpha).sum() == pytest.approx(1)


def test_a_bound_that_is_missed_is_reported(decay):
    with pytest.warns(XdarnWarning, match="outside its bounds .* allow more iterations"):
        analysis = IES(iterations=1).assimilate(decay.prior, decay.observations, decay.model)
    assert analysis.diagnostics.nudging_status == NudgingStatus.ITERATION_LIMIT


@every_method
def test_data_out_of_reach_is_flagged_before_any_fitting(linear, method):
    case = linear()
    calls = []
    case.observations.value[4] += 60

    def model(ensemble):
        calls.append(1)
        return case.model(ensemble)

    with pytest.raises(XdarnWarning, match=r"cannot reach 1 observation.*obs 4"):
        method().assimilate(case.prior, case.observations, model)
    assert len(calls) == 1
    with pytest.warns(XdarnWarning, match="cannot reach"):
        diagnostics = method().assimilate(case.prior, case.observations, model).diagnostics
    assert np.flatnonzero(diagnostics.beyond_prior).tolist() == [4]


def test_a_line_cannot_reach_a_parabola():
    rng = np.random.default_rng(0)
    t = np.linspace(-1, 1, 20)
    prior = xr.Dataset({"k": (("member", "i"), rng.normal(size=(30, 2)))})
    observations = xr.Dataset({"value": ("obs", t**2), "error_std": 0.05})
    H = np.vander(t, 2)
    with pytest.warns(XdarnWarning, match="cannot reach the observations together"):
        diagnostics = IES().assimilate(prior, observations, H).diagnostics
    assert diagnostics.residual_norm_reachable == pytest.approx(np.linalg.lstsq(H, t**2)[1][0] ** 0.5 / 0.05)
    assert diagnostics.nudging_status == NudgingStatus.UNREACHABLE and not diagnostics.beyond_prior.any()


@every_method
def test_the_order_of_rows_and_unusable_rows_change_nothing(linear, method):
    case = linear(correlated=True)
    expected = method().assimilate(case.prior, case.observations, case.H).ensemble.k
    order = np.random.default_rng(0).permutation(9)
    shuffled = method().assimilate(case.prior, case.observations.isel(obs=order, obs_2=order), case.H[order])
    np.testing.assert_allclose(shuffled.ensemble.k, expected, atol=1e-9)

    # The first three rows are passive, without a value, and not predicted.
    case = linear()
    expected = (
        method().assimilate(case.prior, case.observations.isel(obs=slice(3, None)), case.H[3:]).ensemble.k
    )
    case.observations["status"] = "obs", [Status.PASSIVE] + [0] * 8
    case.observations.value[1] = np.nan
    gaps = method().assimilate(
        case.prior, case.observations, lambda x: case.model(x) * np.r_[1, 1, np.nan, [1] * 6]
    )
    np.testing.assert_allclose(gaps.ensemble.k, expected, atol=1e-9)
    assert gaps.diagnostics.status[:3].values.tolist() == [
        Status.PASSIVE,
        Status.MISSING_VALUE,
        Status.NOT_PREDICTED,
    ]
    assert np.isfinite(gaps.diagnostics.analysis[:2]).all()


@every_method
def test_the_update_moves_another_ensemble_and_other_variables_stay(linear, method):
    case = linear()
    prior = case.prior.assign(ticket=("member", np.arange(40)))
    analysis = method(variables=["k"]).assimilate(prior, case.observations, case.model)
    assert analysis.ensemble.ticket.equals(prior.ticket)
    np.testing.assert_allclose(analysis.update.apply(2 * case.prior + 1).k, 2 * analysis.ensemble.k + 1)


def test_an_operator_equals_the_same_function(field):
    class Cubed(xdarn.Operator):
        def stencil(self, grid, observations):
            return xdarn.Stencil([grid.interpolation(observations).weights], lambda rows, x: x + x**3 / 9)

    class Raised(xdarn.Operator):
        def stencil(self, grid, observations):
            return xdarn.Stencil(
                grid.interpolation(observations).weights, offset=np.full(len(field.observed_at), 0.5)
            )

    def cubed(ensemble):
        k = field.model(ensemble)
        return k + k**3 / 9

    raised = ESMDA().assimilate(field.prior, field.observations, Raised())
    added = ESMDA().assimilate(field.prior, field.observations, lambda x: field.model(x) + 0.5)
    np.testing.assert_allclose(raised.ensemble.k, added.ensemble.k, atol=1e-9)

    by_function = ESMDA(radius=15).assimilate(field.prior, field.observations, cubed)
    lazily = ESMDA(radius=15).assimilate(field.prior.chunk(x=60), field.observations, Cubed())
    np.testing.assert_allclose(lazily.ensemble.k, by_function.ensemble.k, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ESMDA(0), "steps must be"),
        (lambda: ESMDA([2, 3]), "inverses sum to 1"),
        (lambda: ESMDA(4, beta_lower=0.5), 'steps must be "auto"'),
        (lambda: IES(beta_lower=2, beta_upper=1), "beta_lower must be below"),
        (lambda: IES(transforms={"k": "exp"}), "transforms must be"),
        (lambda: IES(radius=3, perturb=False), "perturb must be True"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@every_method
def test_a_prior_without_spread_comes_back_as_it_was(method):
    prior = xr.Dataset({"k": ("member", [0.7] * 5)})
    observations = xr.Dataset({"value": ("obs", [1.0]), "error_std": 1})
    assert method().assimilate(prior, observations, [[1.0]]).ensemble.identical(prior)


@pytest.mark.parametrize("method", [ESMDA, IES])
@pytest.mark.parametrize("settings", [{}, {"radius": 15}, {"by_correlation": True}])
@pytest.mark.filterwarnings("ignore:.*outside its bounds")
def test_the_update_repeats_the_calibration_on_its_scales(field, method, settings):
    prior = np.exp(field.prior)
    smoother = method(transforms={"k": "log"}, **settings)
    analysis = smoother.assimilate(prior, field.observations, lambda x: np.log(field.model(x)))
    xr.testing.assert_allclose(analysis.update.apply(prior), analysis.ensemble)


def test_fixed_steps_that_end_far_from_the_data_say_so(decay):
    with pytest.warns(XdarnWarning, match=r'outside its bounds .* or steps="auto"'):
        ESMDA(1, transforms=decay.transforms).assimilate(decay.prior, decay.observations, decay.model)


@pytest.mark.parametrize("method", [lambda **s: ESMDA("auto", **s), IES])
@pytest.mark.parametrize(("members", "radius"), [(200, None), (30, 12)])
def test_by_default_the_noise_is_not_fitted(method, members, radius):
    """The parameters could match every observation, which would leave no residual, and an error of 1."""
    x = np.arange(60.0)
    variances = []  # for each seed, the mean squared error of the predictions and their mean variance

    def model(k):
        return k[..., 10:50] + 0.2 * k[..., 10:50] ** 3

    for rng in map(np.random.default_rng, range(4)):
        truth, *prior = 2.7 * gaussian_filter1d(rng.normal(size=(members + 1, 60)), 2, mode="wrap")
        values = model(truth) + 0.2 * rng.normal(size=40)
        observations = xr.Dataset({"value": ("obs", values), "error_std": 0.2, "x": ("obs", x[10:50])})
        ensemble = xr.Dataset({"k": (("member", "x"), prior)}, {"x": x})
        fit = (
            method(radius=radius).assimilate(ensemble, observations, lambda e: model(e.k.values)).diagnostics
        )
        assert 40**0.5 / 2 < fit.residual_norm_analysis <= fit.residual_bound_upper
        variances.append([np.mean((fit.analysis - model(truth)) ** 2), np.mean(fit.analysis_spread**2)])
    error, spread = np.sqrt(np.mean(variances, axis=0)) / 0.2
    assert error < 1 and spread == pytest.approx(error, rel=0.25)
