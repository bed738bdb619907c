"""Gentle updates: the incremental analysis update, the balance hook and increment files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xdarn
from xdarn.cli import main

ENSEMBLE = xr.Dataset({"x": (("member", "site"), [[0.0, 1.0], [2.0, 0.0], [1.0, 3.0]])}, {"site": [0, 1]})
TABLE = pd.DataFrame({"time": [1.0, 1.5, 2.0, 3.0], "site": 0, "value": [4.0, 3, 2, 5], "error_std": 1.0})


def run_with(model, step, **options):
    return xdarn.cycle(
        xdarn.ETKF(), model, ENSEMBLE, TABLE, window=1.0, step=step, keep_ensembles=True, **options
    )


def test_the_model_gets_the_increment_in_equal_parts_and_nothing_is_counted_twice():
    given = {}

    def persistence(ensemble, start, stop):
        given[start] = ensemble.x.values
        return ensemble

    plain = run_with(persistence, None)
    run = run_with(persistence, xdarn.IAU(4))
    increment = run.ensembles.x[0].values - ENSEMBLE.x.values
    for part, time in enumerate([1.0, 1.25, 1.5, 1.75], 1):
        np.testing.assert_allclose(given[time], ENSEMBLE.x + part / 4 * increment)
    xr.testing.assert_allclose(run.ensembles, plain.ensembles)


def test_an_oscillation_with_the_period_of_the_window_is_not_excited_in_forecasts_either():
    def oscillator(ensemble, start, stop):
        angle = 2 * np.pi * (stop - start)
        rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        return ensemble.copy(data={"x": ensemble.x.values @ rotation})

    run = run_with(oscillator, xdarn.IAU(4), leads=[1.0])
    np.testing.assert_allclose(run.diagnostics.background[-1], 1.0)
    np.testing.assert_allclose(run.forecasts.forecast[0, -1], 1.0)
    assert abs(run.diagnostics.analysis[0] - 1) > 1


def test_a_model_may_apply_the_increment_itself():
    def model(ensemble, start, stop):
        return ensemble.assign(x=ensemble.x + ensemble.get("x_increment", 0))

    plain = run_with(lambda ensemble, start, stop: ensemble, None)
    xr.testing.assert_allclose(run_with(model, xdarn.IAU(by_model=True)).ensembles, plain.ensembles)


def test_a_balance_decides_the_increment():
    def conserve(increment, background):
        return increment - increment.mean("site")

    run = run_with(lambda ensemble, start, stop: ensemble, xdarn.IAU(balance=conserve))
    np.testing.assert_allclose(run.ensemble.x.sum("site"), ENSEMBLE.x.sum("site"))
    assert run.ensemble.x.mean("member")[0] > 1.5
    with pytest.raises(xdarn.InputError, match="balance must return"):
        run_with(
            lambda ensemble, start, stop: ensemble, xdarn.IAU(balance=lambda increment, background: None)
        )


def test_increment_files_lead_from_the_prior_to_the_analysis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ENSEMBLE.assign(x=ENSEMBLE.x.assign_attrs(valid_min=0.0)).to_netcdf("prior.nc")
    TABLE[:1].drop(columns="time").to_csv("obs.csv", index=False)
    arguments = "assimilate prior.nc --obs obs.csv -o out --increments"
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    increment = xr.load_dataset("out/increments/prior_002.nc").x
    np.testing.assert_allclose(ENSEMBLE.x[1] + increment, xdarn.Analysis.open("out").ensemble.x[1])
    assert "valid_min" not in increment.attrs
