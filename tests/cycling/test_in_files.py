"""Cycles whose members stay in files, against the same cycles in memory."""

import gc
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from experiment_cases import assert_same_bits, observation_table

import xdarn
from xdarn.io import extents
from xdarn.io.access import LOCK
from xdarn.models import ExternalModel, ModelError, program
from xdarn.state.layout import Layout

SHAPE = (2, 6, 7)
START = np.datetime64("2020-01-01", "ns")
DAY = np.timedelta64(1, "D")


def write_members(folder, rng):
    """Write 4 restart files in NetCDF 3. `t` is the state, with some land; xdarn does not read `hidden`."""
    for index in range(4):
        t = rng.normal(280, 1, (1, *SHAPE)).astype("f4")
        t[..., 0, :2] = np.nan
        fields = {
            "t": (("time", "z", "y", "x"), t, {"units": "K"}),
            "hidden": ("x", np.full(7, float(index))),
        }
        member = xr.Dataset(fields, {"time": [START], "y": np.arange(6.0), "x": np.arange(7.0)})
        encoding = {"t": {"_FillValue": -1e30}, "time": {"units": "hours since 2019-12-31", "dtype": "f8"}}
        member.to_netcdf(
            folder / f"m{index}.nc", format="NETCDF3_64BIT", encoding=encoding, unlimited_dims="time"
        )


@pytest.fixture
def faults(monkeypatch):
    """Replace the external program by a function, which is quick to start. It adds 10 to `hidden`.

    Return a dict from (member, day at which a forecast starts) to a bad value that it is then to write.
    """
    faults = {}

    def run(launch):
        output = launch.folder / "output.nc"
        output.write_bytes((launch.folder / "input.nc").read_bytes())
        with LOCK, netCDF4.Dataset(output, "r+") as file:
            start = netCDF4.num2date(file["time"][0], file["time"].units).isoformat()
            assert start == program.as_text(launch.span[0])
            file["t"][:] = file["t"][:] + 0.25 * np.sin(file["t"][:])
            if "hidden" in file.variables:
                file["hidden"][:] += 10
            fault = faults.get((launch.label, start[:10]))
            if fault is not None:
                file["t"][0, 1, 3, 3] = fault

    monkeypatch.setattr(program.Launch, "run", run)
    return faults


@pytest.fixture
def cycle(tmp_path, monkeypatch, faults):
    """A function that cycles those members for three days, opened with some `chunks`."""
    monkeypatch.setattr(extents, "_MIN_VARIABLE_BYTES", 64)
    monkeypatch.setattr(extents, "_MIN_RUN_BYTES", 1)
    rng = np.random.default_rng(0)
    write_members(tmp_path, rng)
    observed = observation_table(
        value=rng.normal(280, 1, 9),
        y=rng.uniform(1, 5, 9),
        x=rng.uniform(0, 6, 9),
        z=np.zeros(9),
        error_std=np.ones(9),
        time=START + np.repeat([1, 2, 3], 3) * DAY,
    )

    def cycle(chunks, **options):
        filter = xdarn.LETKF(4, inflation=xdarn.AdaptiveInflation())
        model = ExternalModel([sys.executable], folder=tmp_path / "work")
        initial = xdarn.open_ensemble(tmp_path / "m*.nc", variables="t", chunks=chunks)
        return xdarn.cycle(filter, model, initial, observed, **options)

    return cycle


def test_the_run_is_that_in_memory_though_the_ensemble_is_never_loaded(cycle, tmp_path, monkeypatch):
    with pytest.warns(xdarn.XdarnWarning, match="not the rest of its restart file"):
        in_memory = cycle(chunks=None, keep_ensembles=True)
    monkeypatch.setattr(Layout, "stack", None)  # so that loading the whole ensemble fails
    run = cycle(chunks={"y": 2})
    for name in ("mean", "spread", "ensemble"):
        xr.testing.assert_allclose(getattr(run, name).t, getattr(in_memory, name).t, rtol=0, atol=1e-4)
    xr.testing.assert_allclose(run.diagnostics, in_memory.diagnostics, atol=1e-4)

    # The temporary files go with the run.
    del run
    gc.collect()
    assert not list((tmp_path / "work").iterdir())


def test_a_bad_forecast_is_refused_and_the_run_resumes_with_the_model_s_own_files(cycle, faults, tmp_path):
    whole = cycle(chunks={"y": 2}, output=tmp_path / "whole")
    faults[2, "2020-01-03"] = -9999.0
    with pytest.raises(ModelError, match=r"member 2 failed .* 't' is -9999"):
        cycle(chunks={"y": 2}, output=tmp_path / "out")
    faults.clear()
    assert_same_bits(cycle(chunks={"y": 2}, output=tmp_path / "out"), whole)

    for index in range(4):
        path = tmp_path / f"out/restart/m{index}.nc"
        assert path.read_bytes() == (tmp_path / f"whole/restart/m{index}.nc").read_bytes()
        assert path.read_bytes()[:4] == b"CDF\x02"
        restart = xr.load_dataset(path)
        assert (restart.hidden == index + 30).all()
        assert restart.time == START + 3 * DAY
        np.testing.assert_array_equal(restart.t, whole.ensemble.t[index])
