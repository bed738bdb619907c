"""Model noise, forecasts at leads and the free run."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdarn
from xdarn import Noise
from xdarn.cycling import schedule

A = np.array([[0.9, 0.3], [-0.3, 0.8]])
START = np.datetime64("2020-01-01")
HOUR = np.timedelta64(1, "h")


def linear(ensemble, start, stop):
    steps = round((stop - start) / HOUR)
    return ensemble.assign(x=ensemble.x.copy(data=ensemble.x.values @ np.linalg.matrix_power(A, steps).T))


def initial(members):
    state = xr.Dataset({"x": ("site", [1.0, -1.0]), "wind": ("site", [3.0, 3.0])}, {"site": [0, 1]})
    return xdarn.perturb(state, {"x": Noise(1.0)}, members)


def table(hours):
    values = np.random.default_rng(1).normal(size=len(hours))
    columns = {"variable": "x", "site": 0, "value": values, "error_std": 0.5}
    return pd.DataFrame({"time": START + np.array(hours) * HOUR, **columns})


def run_with(model=linear, members=6, hours=range(1, 9), **options):
    filter = xdarn.ETKF() if members < 100 else xdarn.EAKF(100.0)  # whose cost is linear in the members
    return xdarn.cycle(filter, model, initial(members), table(hours), START, **options)


@pytest.mark.parametrize(("members", "std", "tolerance"), [(5, 0.0, 1e-9), (1000, 0.4, 0.08)])
def test_a_linear_model_gives_the_kalman_forecast_and_its_variance(members, std, tolerance):
    hours = [1, 2, 3, 6, 7, 8]
    run = run_with(members=members, hours=hours, noise={"x": Noise(std)}, leads=["1h", "3h"], free_run=True)

    def forecast(mean, covariance, steps):
        for _ in range(steps):
            mean = A @ mean
            covariance = A @ covariance @ A.T + std**2 * np.eye(2)
        return mean, covariance

    first = initial(members).x.values
    analyses = {0: (first.mean(axis=0), np.cov(first.T))}
    for hour, value in zip(hours, table(hours).value, strict=True):
        mean, covariance = forecast(*analyses[max(analyses)], hour - max(analyses))
        gain = covariance[0] / (covariance[0, 0] + 0.25)
        analyses[hour] = (mean + gain * (value - mean[0]), covariance - np.outer(gain, covariance[0]))

    def check(mean, spread, origin, hour):
        expected, covariance = forecast(*analyses[origin], hour - origin)
        np.testing.assert_allclose(
            [mean, spread**2], [expected[0], covariance[0, 0]], atol=tolerance, rtol=tolerance
        )

    for row, hour in enumerate(hours):
        at_row = run.forecasts.isel(obs=row)
        check(at_row.free_run, at_row.free_run_spread, 0, hour)
        for lead in (1, 3):
            at_lead = at_row.sel(lead=f"{lead}h")
            earlier = [origin for origin in hours if origin <= hour - lead]
            if earlier:
                check(at_lead.forecast, at_lead.forecast_spread, earlier[-1], hour)
            else:
                assert np.isnan(at_lead.forecast)
    outlook = run.outlook.sel(time=START + 11 * HOUR, site=0)
    check(outlook.x_mean, outlook.x_spread, 8, 11)
    assert (outlook.x.diff("percentile") > 0).all()


@pytest.mark.parametrize("lognormal", [False, True])
def test_a_forcing_keeps_its_mean_and_has_the_stated_spread_and_memory(lognormal):
    noise = {"wind": Noise(0.2, time="2h", lognormal=lognormal)}
    run = run_with(members=600, hours=range(1, 9), noise=noise, keep_ensembles=True)
    wind = run.ensembles.wind.isel(time=slice(4, None)).values
    assert wind.mean() == pytest.approx(3, abs=0.03)
    assert wind.std() == pytest.approx(0.6 if lognormal else 0.2, rel=0.05)
    assert np.corrcoef(wind[2:].ravel(), wind[:-2].ravel())[0, 1] == pytest.approx(1 / np.e, abs=0.05)
    np.testing.assert_allclose(run.ensemble.wind_reference, 3)


def test_the_analysis_corrects_a_model_error_and_the_forecast_carries_it_on():
    def persistence(ensemble, start, stop):
        assert "drift" not in ensemble
        return ensemble

    rising = table(range(1, 21)).assign(value=np.arange(1.0, 21), error_std=0.1)
    noise = {"drift": Noise(1.0, time="1000h", adds_to="x")}
    run = xdarn.cycle(xdarn.ETKF(), persistence, initial(30), rising, START, noise=noise, leads=["5h"])
    assert run.ensemble.drift.mean("member")[0] == pytest.approx(1, abs=0.05)
    assert run.forecasts.forecast[0, -1] == pytest.approx(20, abs=0.3)


def test_a_built_in_model_gets_the_same_noise_as_a_function_that_calls_it():
    model = xdarn.models.Lorenz96()
    observations = pd.DataFrame({"time": [0.05, 0.1, 0.2], "site": 3, "value": 1.0, "error_std": 1.0})
    for noise in ({"x": Noise(0.1, 3)}, {"error": Noise(0.1, 3, 0.5, adds_to="x")}):
        on_arrays, on_datasets = (
            xdarn.cycle(xdarn.ETKF(), each, model.initial(5), observations, noise=noise, leads=[0.1])
            for each in (model, lambda *arguments: model(*arguments))
        )
        xr.testing.assert_allclose(on_arrays.outlook, on_datasets.outlook)


def test_noise_keeps_to_the_limits():
    filter = xdarn.ETKF(limits={"wind": (0, None)})
    run = xdarn.cycle(
        filter, linear, initial(20), table([1, 2]), START, noise={"wind": Noise(9)}, leads=["2h"]
    )
    assert run.outlook.wind.min() == 0


def test_forecasts_change_no_analysis_even_if_the_model_has_a_state_of_its_own():
    def stochastic():
        rng = np.random.default_rng(0)
        return lambda ensemble, start, stop: linear(ensemble, start, stop) + rng.normal(size=())

    plain = run_with(stochastic(), noise={"x": Noise(0.1)})
    run = run_with(stochastic(), noise={"x": Noise(0.1)}, leads=["1h", "2h"], free_run=True)
    xr.testing.assert_identical(run.ensemble, plain.ensemble)
    np.testing.assert_allclose(run.forecasts.forecast[0, 1:], run.diagnostics.background[1:])


def test_observations_within_windows_and_legs_and_fewer_forecasts(monkeypatch):
    options = {
        "hours": [5, 1, 2, 3, 4, 6, 7, 10, 12],
        "window": "2h",
        "leads": ["1h", "4h"],
        "free_run": True,
    }
    whole = run_with(**options, keep_ensembles=True)
    analysis_at_2 = whole.ensembles.x.sel(time=START + 2 * HOUR).values
    at_7 = whole.forecasts.isel(obs=whole.diagnostics.obs_time.values == START + 7 * HOUR)
    expected = analysis_at_2 @ np.linalg.matrix_power(A, 5)[0]
    np.testing.assert_allclose(at_7.forecast_members.sel(lead="4h")[0], expected)

    monkeypatch.setattr(schedule, "LEG_ROWS", 2)
    fewer = run_with(**options, forecast_every=2).forecasts
    xr.testing.assert_allclose(
        fewer.forecast, whole.forecasts.forecast.where(whole.forecasts.origin % 2 == 0)
    )
    xr.testing.assert_allclose(fewer.free_run, whole.forecasts.free_run)


def test_a_killed_run_resumes_with_the_same_forecasts(tmp_path, monkeypatch):
    import os

    def model(ensemble, start, stop):
        if stop > START + int(os.environ["LAST_HOUR"]) * HOUR:
            raise KeyboardInterrupt
        return linear(ensemble, start, stop)

    noise = {
        "x": Noise(0.2, length=2),
        "wind": Noise(1, time="3h"),
        "drift": Noise(0.1, time="5h", adds_to="x"),
    }
    options = {"noise": noise, "leads": ["1h", "3h"], "free_run": True, "step": xdarn.IAU(1)}
    monkeypatch.setenv("LAST_HOUR", "6")
    with pytest.raises(KeyboardInterrupt):
        run_with(model, **options, output=tmp_path)
    assert xdarn.Run.open(tmp_path).forecasts.sizes["obs"] == 3

    monkeypatch.setenv("LAST_HOUR", "99")
    resumed = run_with(model, **options, output=tmp_path)
    whole = run_with(model, **options)
    for name in ("forecasts", "outlook", "mean"):
        xr.testing.assert_equal(getattr(resumed, name), getattr(whole, name))
    with pytest.raises(xdarn.InputError, match="leads"):
        run_with(model, **options | {"leads": ["2h"]}, output=tmp_path)


def test_a_cluster_gives_the_same_forecasts():
    from distributed import Client

    options = {"noise": {"x": Noise(0.2)}, "leads": ["2h"]}
    expected = run_with(**options).forecasts
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        xr.testing.assert_equal(run_with(**options).forecasts, expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs cp")
def test_a_program_s_members_may_stay_in_files(tmp_path):
    model = xdarn.models.ExternalModel(["cp", "{input}", "{output}"], folder=tmp_path)
    run = xdarn.cycle(xdarn.ETKF(), model, initial(2).chunk(), table([1, 2]), START, leads=["1h"])
    assert run.forecasts.forecast[0, 1] == pytest.approx(run.diagnostics.analysis[0].item())
    np.testing.assert_allclose(run.outlook.x_mean[0], run.mean.x[-1])


def test_a_model_whose_forcing_ends_loses_only_the_outlook():
    def model(ensemble, start, stop):
        return [linear(ensemble, start, stop)][int(stop > START + 8 * HOUR)]

    with pytest.warns(xdarn.XdarnWarning, match="outlook"):
        run = run_with(model, leads=["2h"])
    assert run.outlook is None and run.forecasts.forecast.count() == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leads": [3]}, "unit"),
        ({"leads": ["-1h"]}, "positive"),
        ({"leads": []}, "empty"),
        ({"forecast_every": 2}, "leads"),
        ({"noise": {"x": Noise(1, time="3h")}}, "model changes 'x'.*adds_to"),
        ({"noise": {"wind": Noise(1, time=3)}}, "noise of 'wind'.*unit"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(xdarn.InputError, match=message):
        run_with(**options)
