"""Recover a withheld month of equatorial sea-surface temperature from a few noisy observations.

    python sea_surface_temperature.py [FOLDER]

The last month of the record is the truth. The two years before it are the ensemble, and all the months before
it the climatology. The files are analysed twice with `xdarn assimilate`: by the paper's filter, and by the
default, the LETKF with residual nudging as a safeguard. It needs the package iris-sample-data.

Data: monthly means of OSTIA, the Met Office's sea-surface temperature analysis, as shipped in
iris-sample-data. British Crown copyright, used under the Open Government Licence.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import xdarn

NAME = "surface_temperature"
MEMBERS, OBSERVATIONS, ERROR_STD, RADIUS = 24, 120, 0.3, "2000 km"
# Each analysis: its title, its folder, and what it adds to the command.
ANALYSES = [("ETKF-RN", "etkf-rn", ["--filter", "etkf-rn"]), ("LETKF with safeguard", "letkf", [])]


def read_record() -> xr.Dataset:
    try:
        import iris_sample_data
    except ImportError:
        sys.exit("This example reads its data from a package: pip install iris-sample-data")
    record = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc", decode_timedelta=False)
    record = record[[NAME]].reset_coords(drop=True).drop_encoding()
    record[NAME].attrs = {"standard_name": "sea_surface_temperature", "long_name": "SST", "units": "K"}
    record["time"].attrs.pop("bounds", None)
    return record


def write_inputs(past: xr.Dataset, truth: xr.Dataset, folder: Path) -> xr.DataArray:
    """Write the ensemble, the climatology and the observations. Returns where the sea is not observed."""
    members = past.drop_vars("time").rename(time="member")
    members.to_netcdf(folder / "climatology.nc")
    members.tail(member=MEMBERS).to_netcdf(folder / "ensemble.nc")

    rng = np.random.default_rng(0)
    sea = truth[NAME].notnull()
    row, column = rng.choice(np.argwhere(sea.values), OBSERVATIONS, replace=False).T
    table = {
        "longitude": truth["longitude"].values[column].astype(float),
        "latitude": truth["latitude"].values[row].astype(float),
        "value": (truth[NAME].values[row, column] + rng.normal(0, ERROR_STD, OBSERVATIONS)).round(2),
        "error_std": ERROR_STD,
        "units": "K",
    }
    pd.DataFrame(table).to_csv(folder / "observations.csv", index=False)
    sea.values[row, column] = False
    return sea


def assimilate(folder: Path, output: str, options: list[str]) -> xr.Dataset:
    command = [sys.executable, "-m", "xdarn", "assimilate", folder / "ensemble.nc"]
    command += ["--obs", folder / "observations.csv", "--climatology", folder / "climatology.nc"]
    command += ["--radius", RADIUS, *options, "-o", folder / output, "--overwrite"]
    subprocess.run(command, check=True)
    return xr.load_dataset(folder / output / "analysis.nc")


def draw(states: dict[str, xr.Dataset], errors: dict[str, float], truth: xr.Dataset, folder: Path) -> Path:
    observations = xdarn.open_observations(folder / "observations.csv")
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(len(states) + 1, 2, sharex=True, sharey=True)
    scale = {"vmin": 292, "vmax": 304, "cmap": "magma"}
    xdarn.plot.field(truth, ax=axes[0, 0], **scale).set_title("Truth (withheld month)", loc="left")
    xdarn.plot.spread(states["Prior"], NAME, observations, axes[0, 1]).set_title("Prior spread", loc="left")
    for (title, state), (left, right) in zip(states.items(), axes[1:], strict=True):
        xdarn.plot.field(state, NAME, ax=left, **scale).set_title(title, loc="left")
        error = xdarn.scores.bias(state, truth, dim=[])
        error[NAME].attrs["long_name"] = "error"
        xdarn.plot.field(error, ax=right, vmin=-3, vmax=3, cmap="RdBu_r")
        right.set_title(f"{title} minus truth: RMSE {errors[title]:.2f} K", loc="left")
    for ax in axes.flat:
        ax.set(xlabel="longitude [°E]", ylabel="latitude [°N]")
        ax.label_outer()
    figure.savefig(path := folder / "sea_surface_temperature.png", dpi=90)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("out/sst"), help="default: %(default)s")
    folder = parser.parse_args().folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)

    record = read_record()
    truth = record.isel(time=-1, drop=True)
    unobserved = write_inputs(record.isel(time=slice(None, -1)), truth, folder)
    states = {"Prior": xr.load_dataset(folder / "ensemble.nc")}
    states |= {title: assimilate(folder, output, options) for title, output, options in ANALYSES}

    errors = {
        title: float(xdarn.scores.rmse(x, truth.where(unobserved))[NAME]) for title, x in states.items()
    }
    print(f"\nRMSE at the {int(unobserved.sum()):,} unobserved sea points")
    for title, error in errors.items():
        print(f"  {title:<22}{error:.3f} K")
    print(f"wrote {draw(states, errors, truth, folder)}")


if __name__ == "__main__":
    main()
