"""Sweeps: each cell is its own twin experiment, whatever the other cells and the workers are."""

import os
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from cf_check import assert_cf
from experiment_cases import twin

import xdarn
from xdarn import ETKF, LETKF, InputError, Network, sweep
from xdarn.models import Lorenz96

OVER = {"filter.inflation": [1.0, 1.2], "model.forcing": [6, 8]}


def test_each_cell_is_its_own_twin():
    result = sweep(twin(), {**OVER, "network.fraction": [1.0, 0.25]}, seeds=[3, 4])
    assert result.rmse_analysis.dims == ("inflation", "forcing", "fraction", "seed")
    cell = replace(twin(ETKF(inflation=1.2), network=Network(0.25)), model=Lorenz96(12, 6))
    in_sweep = result.sel(inflation=1.2, forcing=6, fraction=0.25, seed=4)
    np.testing.assert_equal({name: in_sweep[name].item() for name in in_sweep}, cell.run(4).summary)


def test_adding_values_or_seeds_changes_no_other_cell():
    small = sweep(twin(), {"members": [8, 4]}, seeds=[2])
    large = sweep(twin(), {"members": [5, 8, 4]}, seeds=3)
    xr.testing.assert_equal(large.sel(members=[8, 4], seed=[2]), small)


def test_worker_processes_take_local_functions_and_change_no_bit(tmp_path):
    def identity_that_notes_its_process(x):
        (tmp_path / str(os.getpid())).touch()
        return x

    experiment = twin(network=Network(0.5, function=identity_that_notes_its_process))
    xr.testing.assert_equal(sweep(experiment, OVER, workers=2), sweep(experiment, OVER, workers=1))
    assert len(list(tmp_path.iterdir())) == 2
    with pytest.raises(InputError, match=r"^in the sweep at variables=.*no variable 'y'; .*x$"):
        sweep(twin(), {"network.variables": ["x", "y"]}, workers=2)


def test_an_active_client_is_used():
    from distributed import Client, get_task_stream

    alone = sweep(twin(), OVER)
    options = {
        "processes": False,
        "n_workers": 1,
        "threads_per_worker": 2,
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(host="127.0.0.1", protocol="tcp://", **options), get_task_stream() as stream:
        xr.testing.assert_equal(sweep(twin(), OVER), alone)
    assert len(stream.data) == 4


def test_an_overflow_is_flagged_with_its_cycle_and_the_sweep_goes_on():
    result = sweep(twin(), {"filter.posterior_inflation": [1.0, 1e8]}).isel(seed=0)
    assert result.diverged.values.tolist() == [0, 1]
    np.testing.assert_array_equal(result.diverged_cycle, [np.nan, 1])
    assert result.rmse_analysis.isnull().values.tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:.*absurdly far")
def test_a_truth_or_a_spin_up_that_overflows_is_flagged_too():
    cases = {
        "truth": {"truth_model.forcing": 200, "spin_up": 0},
        "members": {"model.forcing": 200},
        "neither": {},
    }
    assert sweep(twin(), {"case": cases}).diverged.values.ravel().tolist() == [1, 1, 0]


def test_filters_and_cases_label_their_dimensions_and_load_back(tmp_path):
    cases = {"few": {"members": 4, "filter.inflation": 1.3}, "größer": {"members": 10}}
    result = sweep(twin(), {"filter": [ETKF(), LETKF(4)], "case": cases}, output=tmp_path)
    expected = twin(LETKF(4, inflation=1.3), members=4).run().summary["rmse_analysis"]
    assert result.rmse_analysis.sel(filter="LETKF", case="few").item() == expected
    xr.testing.assert_identical(xdarn.open_sweep(tmp_path), result)
    assert xr.load_dataset(tmp_path / "sweep.nc").case.values.tolist() == list(cases)
    assert_cf(tmp_path / "sweep.nc")
    assert os.listdir(tmp_path) == ["sweep.nc"]


@pytest.mark.parametrize(
    ("over", "seeds", "message"),
    [
        ({}, 10**9, "1,000,000,000 runs"),
        ({"members": range(2, 10**5), "cycles": range(1, 10**5)}, 1, "over the limit"),
        ({"inflation": [1.1]}, 1, "did you mean 'filter.inflation'"),
        ({"model.forcng": [1]}, 1, "did you mean 'model.forcing'"),
        ({"members": [4, 1]}, 1, "at members=1: Twin: members must be"),
        ({"members": [4, 4]}, 1, "repeats a value"),
        ({"members": 4}, 1, "must be a list"),
        ({"members": []}, 1, "no values"),
        ({"members": [4], "case": {"a": {"members": 5}}}, 1, "both set members"),
        ({}, [1, 1], "distinct"),
        ({}, 0, "seeds must be"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(over, seeds, message, tmp_path, monkeypatch):
    monkeypatch.delattr(xdarn.Twin, "_prepare")  # so that starting any run fails
    with pytest.raises(InputError, match=message):
        sweep(twin(), over, seeds, output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_dimension_cannot_have_the_name_of_a_result():
    small = twin(lag=1, average="steps")
    for name in small.run().summary:
        with pytest.raises(xdarn.InputError, match="is a result of the sweep"):
            xdarn.sweep(small, {name: {"few": {"members": 3}}})
