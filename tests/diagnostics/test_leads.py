"""Scores by lead, against their definitions; and a whole forecast experiment from a TOML file."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import signal

import xdarn
from xdarn.cli import main
from xdarn.diagnostics.leads import _scores_with_intervals, _Source

MODEL = """
def damped(rate):
    return lambda ensemble, start, stop: ensemble.copy(data={"x": 10 + (ensemble.x.values - 10) * rate})
"""
EXPERIMENT = """
filter = "etkf"
model = { name = "python", function = "model.py:damped", arguments = { rate = 0.7 } }
ensemble = { path = "state.nc", members = 40 }
observations = { path = "gauges.csv" }

[cycle]
noise.x = { std = 1.0 }
leads = [1, 2, 12]
forecast_every = 1
free_run = true
keep_ensembles = true
step = { name = "iau" }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run whose model and noise are those of the truth."""
    folder = tmp_path_factory.mktemp("leads")
    rng = np.random.default_rng(0)
    truth = 10 + signal.lfilter([1], [1, -0.7], rng.normal(size=(120, 4)), axis=0)
    columns = {"time": np.arange(1.0, 121).repeat(4), "site": np.tile(np.arange(4), 120), "error_std": 0.5}
    pd.DataFrame(columns | {"value": rng.normal(truth, 0.5).ravel()}).to_csv(
        folder / "gauges.csv", index=False
    )
    xr.Dataset({"x": ("site", np.full(4, 10.0))}, {"site": np.arange(4)}).to_netcdf(folder / "state.nc")
    (folder / "model.py").write_text(MODEL)
    (folder / "run.toml").write_text(EXPERIMENT)
    result = CliRunner().invoke(main, ["run", str(folder / "run.toml")], catch_exceptions=False)
    assert "persistence" in result.output, result.output
    return folder / "run-out"


def test_the_scores_are_those_of_their_definitions(folder):
    run = xdarn.Run.open(folder)
    scores = xdarn.scores.by_lead(run).sel(instrument="x", lead=2)
    observed = run.diagnostics.value.values[8:]
    members = run.forecasts.forecast_members.sel(lead=2).values[8:]
    mean = members.mean(axis=1)

    def rmse(predicted):
        return np.sqrt(np.mean((predicted - observed) ** 2))

    terms = [np.corrcoef(mean, observed)[0, 1], mean.std() / observed.std(), mean.mean() / observed.mean()]
    expected = {
        "rmse": rmse(mean),
        "bias": np.mean(mean - observed),
        "crps": abs(members.T - observed).mean() - abs(members[:, None] - members[..., None]).mean() / 2,
        "nse": 1 - rmse(mean) ** 2 / observed.var(),
        "kge": 1 - np.linalg.norm(np.array(terms) - 1),
    }
    for name, value in expected.items():
        assert scores[name].sel(source="forecast") == pytest.approx(value)
    assert scores.coverage.sel(source="forecast") == pytest.approx(0.9, abs=0.04)
    persistence = rmse(run.diagnostics.value.values[:-8])
    assert scores.improvement.sel(source="persistence") == pytest.approx(1 - rmse(mean) / persistence)
    assert scores.rmse.sel(source="free_run") == pytest.approx(rmse(run.forecasts.free_run.values[8:]))

    by_site = xdarn.scores.by_lead(run, by="site", since=101)
    assert by_site.sizes["site"] == 4 and (by_site["count"] == 20).all()


def test_the_report_opens_with_how_long_the_forecast_is_better(folder):
    page = xdarn.write_report(folder).read_text()
    assert "no evidence" not in page
    assert "The forecast of x beats the free run out to 2 and beats persistence" in page


def test_intervals_hold_the_true_score_though_errors_are_correlated_in_time():
    rng = np.random.default_rng(0)
    errors = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(300, 800)))
    held = []
    for error in errors:
        observed = rng.normal(size=800)
        source = _Source(mean=observed + error, crps=abs(error), pit=np.zeros(800))
        _, low, high = _scores_with_intervals(observed, source, source.mean, np.arange(800), 0.9)[:, :2]
        held.append((low < [1, 0]) & (high > [1, 0]))
    np.testing.assert_allclose(np.mean(held, axis=0), 0.94, atol=0.04)


@pytest.mark.parametrize(
    ("function", "message"),
    [("model.py:dampd", "damped"), ("none.py:f", "does not exist"), ("model", "file.py")],
)
def test_python_code_that_is_not_there_is_refused(folder, function, message):
    path = folder.parent / "bad.toml"
    path.write_text(EXPERIMENT.replace("model.py:damped", function))
    result = CliRunner().invoke(main, ["run", str(path)])
    assert result.exit_code == 2 and "[model]" in result.output and message in result.output
