"""Twin experiments: the truth, the synthetic observations, the scores, and bad settings."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from experiment_cases import assert_same_bits, ensemble, linear, twin

import xdarn
from xdarn import ETKF, InputError, Network, Twin
from xdarn.experiments import twin as twin_module
from xdarn.models import KuramotoSivashinsky, Lorenz63, Lorenz96, Lorenz96TwoScale


def noise(run):
    """Return each observation less the true value that it was made from."""
    diagnostics = run.diagnostics
    true_values = run.truth.x.values[diagnostics.cycle.values, diagnostics.site.values.astype(int)]
    return diagnostics.value.values - true_values


def test_the_truth_follows_its_own_model_and_scores_are_against_it():
    run = replace(twin(), model=Lorenz96(12, forcing=6)).run(3)
    truth = run.truth.x.values
    np.testing.assert_array_equal(Lorenz96(12).advance(truth[:-1], 0, 0.1), truth[1:])
    np.testing.assert_allclose(
        run.diagnostics.rmse_analysis, ((run.mean - run.truth).x ** 2).mean("site") ** 0.5
    )
    np.testing.assert_allclose(run.diagnostics.spread_analysis, (run.spread.x**2).mean("site") ** 0.5)


def test_a_seed_fixes_truth_and_noise_whatever_else_changes():
    one = twin().run(5)
    other = twin(xdarn.EnKF(), members=5, cycles=20, network=Network(1.0, error_std=2.0)).run(5)
    np.testing.assert_array_equal(one.truth.x, other.truth.x[:12])
    # Both have the same standard normal draws at the cycles and the sites that they share.
    np.testing.assert_allclose(
        2 * noise(one).reshape(12, 6), noise(other).reshape(20, 12)[:12, ::2], atol=1e-13
    )
    assert not np.allclose(one.truth.x, twin().run(6).truth.x)


def test_understating_changes_what_the_filter_is_told_and_not_the_noise():
    run = twin(
        xdarn.LETKF(4, inflation=1.5), cycles=100, network=Network(error_std=0.5, understatement=4)
    ).run()
    assert noise(run).std() == pytest.approx(0.5, rel=0.1)
    assert set(run.diagnostics.error_std.values) == {0.25}


def test_a_nonlinear_function_makes_and_predicts_the_observations_of_a_moving_network():
    network = Network(fraction=0.5, error_std=1e-3, understatement=1e-6, function=np.tanh, moving=True)
    run = twin(network=network).run()
    diagnostics = run.diagnostics
    cycles = diagnostics.cycle.values
    sites = diagnostics.site.values.astype(int)
    np.testing.assert_allclose(diagnostics.value, np.tanh(run.truth.x.values[cycles, sites]), atol=5e-3)
    np.testing.assert_allclose(diagnostics.analysis, np.tanh(run.mean.x.values[cycles, sites]), atol=1e-12)
    distinct_networks = {tuple(of_cycle) for of_cycle in sites.reshape(12, 6)}
    assert len(distinct_networks) > 6


def test_the_average_over_steps_counts_the_forecasts_between_analyses():
    experiment = twin(average="steps", window=0.15, burn_in=1)
    run = experiment.run(keep_ensembles=True)

    # A window has three steps. The first two are forecasts from the analysis before.
    model = experiment.model
    forecast_rmses = []
    for members, truth in zip(run.ensembles.x.values[:-1], run.truth.x.values[:-1], strict=True):
        errors = model.trajectory(members, 0, 2).mean(axis=1) - model.trajectory(truth[None], 0, 2)[:, 0]
        forecast_rmses += list(np.sqrt((errors**2).mean(axis=1)))

    analysis_rmses = list(run.diagnostics.rmse_analysis.values[1:])
    assert run.summary["rmse_analysis"] == pytest.approx(np.mean(forecast_rmses + analysis_rmses))
    assert run.summary["rmse_analysis_at_analyses"] == pytest.approx(np.mean(analysis_rmses))


def test_model_error_is_added_to_the_truth():
    truth = twin(cycles=60, model_error_std=0.2).run().truth.x.values
    assert (truth[1:] - Lorenz96(12).advance(truth[:-1], 0, 0.1)).std() == pytest.approx(0.2, rel=0.1)


def test_cutting_a_run_into_legs_changes_no_bit(monkeypatch):
    filter = xdarn.EnKF(inflation=xdarn.AdaptiveInflation(), rotate=True)
    experiment = twin(filter, network=Network(0.5, moving=True), average="steps")
    whole = experiment.run()
    monkeypatch.setattr(twin_module, "_MAX_LEG_VALUES", 5 * 24)
    assert_same_bits(experiment.run(), whole)


def test_any_callable_can_be_the_model():
    run = Twin(ETKF(), linear, climatology=ensemble(), window=1.0, cycles=20, members=6).run()
    stepped = linear(run.truth.isel(time=[0]).rename(time="member"), 0.0, 1.0)
    np.testing.assert_allclose(stepped.u[0], run.truth.u[1])
    assert run.diagnostics.rmse_analysis[-5:].mean() < 0.4


@pytest.mark.parametrize(
    ("model", "truth", "observed"),
    [
        (KuramotoSivashinsky(32, 30.0), None, "u"),
        (Lorenz96TwoScale(8, 4), None, "x"),
        (Lorenz96(8, 10.0, 0.005), Lorenz96TwoScale(8, 4), "x"),
    ],
)
def test_other_models_are_tracked(model, truth, observed):
    network = Network(error_std=0.3, variables=[observed])
    filter = xdarn.LETKF(6, inflation=1.3)
    run = Twin(filter, model, truth_model=truth, network=network, cycles=20, window=4 * model.step).run()
    assert (run.mean - run.truth)[observed][10:].std() < 0.3


@pytest.mark.parametrize(
    ("filter", "model", "settings", "dapper_rmse"),
    [
        (xdarn.DEnKF(posterior_inflation=1.01**2), Lorenz96(), {"members": 40}, 0.18),
        (xdarn.LETKF(14.56, posterior_inflation=1.04**2, rotate=True), Lorenz96(), {"members": 7}, 0.22),
        (
            xdarn.EnKF(posterior_inflation=1.01**2),
            Lorenz63(),
            {"members": 100, "window": 0.25, "network": Network(error_std=2**0.5)},
            0.56,
        ),
    ],
)
def test_short_runs_come_near_the_accuracy_that_dapper_lists(filter, model, settings, dapper_rmse):
    run = Twin(filter, model, cycles=800, burn_in=300, spin_up=0, **settings).run()
    assert run.summary["rmse_analysis"] == pytest.approx(dapper_rmse, rel=0.15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"members": 1}, "members must be"),
        ({"window": 0.07}, "whole number of model steps"),
        ({"burn_in": 12}, "burn_in must be"),
        ({"truth_model": Lorenz96(40)}, "cannot be its truth"),
        ({"truth_model": linear}, "needs a climatology"),
        ({"network": Network(variables=["y"])}, "no variable 'y'"),
        ({"truth_model": Lorenz96(12, 200.0)}, "overflowed before the first analysis"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        twin(**settings).run()


def test_a_run_carries_its_settings_and_seed():
    run = twin().run(7)
    assert isinstance(run.truth, xr.Dataset)
    assert run.diagnostics.attrs["seed"] == 7
    assert '"members": 8' in run.diagnostics.attrs["xdarn_settings"]


def test_averaging_over_steps_is_refused_where_the_steps_cannot_be_seen():
    class Forced(xdarn.models.Lorenz96):
        def __call__(self, ensemble, start, stop):
            return super().__call__(ensemble, start, stop)

    model = xdarn.models.Lorenz96()
    for changes in (
        {"model": Forced(), "truth_model": model},
        {"model": model, "truth_model": Forced()},
        {"model": model, "climatology": model.initial(3).astype("float32")},
    ):
        with pytest.raises(xdarn.InputError, match='average="steps" needs'):
            xdarn.Twin(xdarn.ETKF(), cycles=2, window=0.1, average="steps", **changes).run()
