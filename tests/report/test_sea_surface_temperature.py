"""The example on real sea surface temperatures, run as a user would run it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

EXAMPLE = Path(__file__).parents[2] / "examples" / "sea_surface_temperature.py"


def test_the_real_data_example_cuts_the_unobserved_error_and_keeps_land_masked(tmp_path):
    data = pytest.importorskip("iris_sample_data")
    process = subprocess.run([sys.executable, EXAMPLE, "sst"], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    folder = tmp_path / "sst"

    truth = xr.load_dataset(Path(data.path) / "ostia_monthly.nc", decode_times=False).surface_temperature[-1]
    land = np.isnan(truth.values)
    unobserved = truth.copy()
    for row in pd.read_csv(folder / "observations.csv").itertuples():
        nearest_latitude = abs(truth.latitude - row.latitude).argmin(...)
        nearest_longitude = abs(truth.longitude - row.longitude).argmin(...)
        unobserved[nearest_latitude | nearest_longitude] = np.nan

    def error(path):
        members = xr.load_dataset(folder / path).surface_temperature.values
        assert land.any()
        assert (np.isnan(members) == land).all()
        return np.sqrt(np.nanmean((members.mean(axis=0, dtype=float) - unobserved.values) ** 2))

    for name in ("etkf-rn", "letkf"):
        assert error(f"{name}/analysis.nc") < 0.5 * error("ensemble.nc")
        assert f"{error(f'{name}/analysis.nc'):.3f} K" in process.stdout
    assert (folder / "sea_surface_temperature.png").read_bytes().startswith(b"\x89PNG")
