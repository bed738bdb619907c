"""Write the first ensemble and a day of observations for experiment.toml, beside it."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

LENGTH, SPEED, START = 1.08e6, 5.0, np.datetime64("2024-01-01T00:00")
here, rng = Path(__file__).parent, np.random.default_rng(0)


def waves(x, amplitudes):
    angle = 2 * np.pi * np.outer([1, 2], x) / LENGTH
    return 10 + amplitudes @ np.concatenate([np.sin(angle), np.cos(angle)])


x = np.arange(60) * LENGTH / 60
xr.Dataset(
    {
        "tracer": (
            ("member", "x"),
            waves(x, rng.normal(size=(6, 4))),
            {"long_name": "tracer", "units": "mg m-3"},
        )
    },
    {
        "x": ("x", x, {"long_name": "distance round the ring", "units": "m", "modulo": LENGTH}),
        "time": ((), START, {"standard_name": "time"}),
    },
).assign_attrs(Conventions="CF-1.11").to_netcdf(here / "ensemble.nc", encoding={"x": {"_FillValue": None}})

hours, places = np.repeat([6, 12, 18, 24], 5), rng.uniform(0, LENGTH, 20).round()
value = waves(places - SPEED * 3600 * hours, rng.normal(size=4)) + 0.1 * rng.normal(size=20)
table = {
    "time": START + hours * np.timedelta64(1, "h"),
    "x": places,
    "value": value.round(3),
    "error_std": 0.1,
}
pd.DataFrame(table).to_csv(here / "observations.csv", index=False)
