"""Cycles whose members stay in files, against the same cycles in memory."""

import gc
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from experiment_cases import assert_same_bits

import xdarn
from xdarn.io import extents
from xdarn.io.access import LOCK
from xdarn.models import ExternalModel, ModelError, program
from xdarn.state.layout import Layout

SHAPE, DAY = (2, 6, 7), np.datetime64("2020-01-01", "ns")


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Members in NetCDF 3, with land and a counter, and a stand-in for the program that is quick to start."""
    monkeypatch.setattr(extents, "_SMALLEST", 64)
    monkeypatch.setattr(extents, "_SHORTEST", 1)
    rng, faults = np.random.default_rng(0), {}
    for k in range(4):
        t = rng.normal(280, 1, (1, *SHAPE)).astype("f4")
        t[..., 0, :2] = np.nan
        fields = {"t": (("time", "z", "y", "x"), t, {"units": "K"}), "hidden": ("x", np.full(7, float(k)))}
        member = xr.Dataset(fields, {"time": [DAY], "y": np.arange(6.0), "x": np.arange(7.0)})
        encoding = {"t": {"_FillValue": -1e30}, "time": {"units": "hours since 2019-12-31", "dtype": "f8"}}
        member.to_netcdf(
            tmp_path / f"m{k}.nc", format="NETCDF3_64BIT", encoding=encoding, unlimited_dims="time"
        )

    def run(launch):
        output = launch.folder / "output.nc"
        output.write_bytes((launch.folder / "input.nc").read_bytes())
        with LOCK, netCDF4.Dataset(output, "r+") as file:
            hours = netCDF4.num2date(file["time"][0], file["time"].units).isoformat()
            assert hours == program.as_text(launch.span[0])
            file["t"][:] = file["t"][:] + 0.25 * np.sin(file["t"][:])
            if "hidden" in file.variables:
                file["hidden"][:] += 10
            if (fault := faults.get((launch.label, hours[:10]))) is not None:
                file["t"][0, 1, 3, 3] = fault

    monkeypatch.setattr(program.Launch, "run", run)
    columns = {"value": rng.normal(280, 1, 9), "y": rng.uniform(1, 5, 9), "x": rng.uniform(0, 6, 9)}
    columns |= {
        "z": np.zeros(9),
        "error_std": np.ones(9),
        "time": DAY + np.repeat([1, 2, 3], 3) * np.timedelta64(1, "D"),
    }
    seen = xr.Dataset({name: ("obs", values) for name, values in columns.items()})

    def cycle(chunks, **options):
        model = ExternalModel([sys.executable], folder=tmp_path / "work")
        first = xdarn.open_ensemble(tmp_path / "m*.nc", variables="t", chunks=chunks)
        return xdarn.cycle(xdarn.LETKF(4, inflation=xdarn.AdaptiveInflation()), model, first, seen, **options)

    return cycle, faults


def test_the_run_is_that_in_memory_though_the_ensemble_is_never_loaded(case, tmp_path, monkeypatch):
    expected = case[0](None)
    monkeypatch.setattr(Layout, "stack", None)
    run = case[0]({"y": 2})
    for name in ("mean", "spread", "ensemble"):
        xr.testing.assert_allclose(getattr(run, name).t, getattr(expected, name).t, rtol=0, atol=1e-4)
    xr.testing.assert_allclose(run.diagnostics, expected.diagnostics, atol=1e-4)
    del run
    gc.collect()
    assert not list((tmp_path / "work").iterdir())


def test_a_bad_forecast_is_refused_and_the_run_resumes_with_the_model_s_own_files(case, tmp_path):
    cycle, faults = case
    whole = cycle({"y": 2}, output=tmp_path / "whole")
    faults[2, "2020-01-03"] = -9999.0
    with pytest.raises(ModelError, match=r"member 2 failed .* 't' is -9999"):
        cycle({"y": 2}, output=tmp_path / "out")
    faults.clear()
    assert_same_bits(cycle({"y": 2}, output=tmp_path / "out"), whole)
    for k in range(4):
        path = tmp_path / f"out/restart/m{k}.nc"
        assert path.read_bytes() == (tmp_path / f"whole/restart/m{k}.nc").read_bytes()
        assert path.read_bytes()[:4] == b"CDF\x02"
        last = xr.load_dataset(path)
        assert (last.hidden == k + 30).all() and last.time == DAY + np.timedelta64(3, "D")
        np.testing.assert_array_equal(last.t, whole.ensemble.t[k])
