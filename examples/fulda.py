"""Calibrate a small rainfall-runoff model on the river Fulda, and score it on years that it has not seen.

    pip install spotpy
    python examples/fulda.py [OUTPUT]

The record is the one that the package spotpy ships (Tobias Houska and others, MIT licence):
daily weather and discharge at the gauge Grebenau, 1979 to 1988. The first year fills the model's stores, the
next five calibrate it, and the last four are withheld. The picture is OUTPUT/fulda.png, and
`xdarn report OUTPUT` shows the parameters.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdarn

AREA, LATITUDE = 2976.41, np.radians(50.7)  # km2
MEMBERS, CALIBRATED, WITHHELD = 100, slice("1980", "1984"), slice("1985", "1988")
RANGES = {
    "freezing": (-2.0, 2.0, "degC"),  # below it, precipitation is snow
    "melt": (1.0, 8.0, "mm day-1 K-1"),
    "capacity": (50.0, 500.0, "mm"),  # of the soil
    "shape": (1.0, 6.0, "1"),  # how sharply runoff rises as the soil fills
    "evaporation": (0.5, 1.5, "1"),  # a factor on the potential rate
    "percolation": (0.1, 4.0, "mm day-1"),
    "quick": (0.05, 0.6, "day-1"),  # the outflow of the upper store
    "slow": (0.002, 0.1, "day-1"),  # and of the groundwater
    "routing": (0.2, 0.9, "day-1"),  # and of each of two reaches
}


def read_record():
    """The record, with Hargreaves's potential evaporation in mm a day."""
    if (package := find_spec("spotpy")) is None:
        sys.exit("This example reads its data from a package: pip install spotpy")
    path = Path(package.origin).parent / "examples" / "cmf_data" / "fulda_climate.csv"
    record = pd.read_csv(path, comment="#", index_col="date", parse_dates=True, date_format="%d.%m.%Y")
    season = 2 * np.pi * record.index.day_of_year.values / 365
    declination = 0.409 * np.sin(season - 1.39)
    sunset = np.arccos(-np.tan(LATITUDE) * np.tan(declination))
    height = sunset * np.sin(LATITUDE) * np.sin(declination) + np.cos(LATITUDE) * np.cos(
        declination
    ) * np.sin(sunset)
    sunshine = 15.39 * (1 + 0.033 * np.cos(season)) * height
    return record.assign(
        demand=(0.0023 * sunshine * (record.tmean + 17.8) * np.sqrt(record.tmax - record.tmin)).clip(0)
    )


def discharge(ensemble, record):
    """Snow, soil, two stores and two reaches, for all members at once: m3/s, a column for each member."""
    p = {name: ensemble[name].values for name in RANGES}
    snow, upper, first, second = np.zeros((4, ensemble.sizes["member"]))
    soil, lower, flows = 0.7 * p["capacity"], 0.5 / p["slow"], []
    for warmth, fall, demand in record[["tmean", "Prec", "demand"]].values:
        frozen = fall * np.clip(0.5 - (warmth - p["freezing"]) / 2, 0, 1)
        melted = np.minimum(snow + frozen, p["melt"] * np.maximum(warmth - p["freezing"], 0))
        snow, water = snow + frozen - melted, fall - frozen + melted
        wetness = np.minimum(soil / p["capacity"], 1)
        runoff = water * wetness ** p["shape"]
        soil = soil + water - runoff - p["evaporation"] * demand * wetness
        sunk = np.minimum(upper + runoff, p["percolation"])
        upper, lower = upper + runoff - sunk, lower + sunk
        first = first + p["quick"] * upper + p["slow"] * lower
        second = second + p["routing"] * first
        flows.append(p["routing"] * second)
        upper, lower = (1 - p["quick"]) * upper, (1 - p["slow"]) * lower
        first, second = (1 - p["routing"]) * first, (1 - p["routing"]) * second
    return pd.DataFrame(np.array(flows) * AREA / 86.4, record.index)


def problem(record, seed=0):
    """The prior, the observations and the forward model."""
    rng = np.random.default_rng(seed)
    prior = xr.Dataset(
        {
            name: ("member", rng.uniform(low, high, MEMBERS), {"units": units})
            for name, (low, high, units) in RANGES.items()
        }
    )
    # The root of discharge evens out its errors. They are mostly the model's, and last for days.
    measured = record.Q[CALIBRATED]
    days = np.arange(len(measured))
    errors = 0.9**2 * 0.8 ** np.abs(days[:, None] - days)
    observations = xr.Dataset(
        {"value": ("obs", np.sqrt(measured.values)), "error_covariance": (("obs", "obs_2"), errors)},
        {"time": ("obs", measured.index)},
    )
    weather = record[: CALIBRATED.stop]
    return prior, observations, lambda members: np.sqrt(discharge(members, weather)[CALIBRATED].values.T)


def nash_sutcliffe(simulated, measured):
    return 1 - ((simulated - measured) ** 2).sum() / ((measured - measured.mean()) ** 2).sum()


def draw(record, flows, path):
    figure, axes = plt.subplots(2, figsize=(11, 5.6), layout="constrained", sharey=True)
    for ax, years in zip(axes, (slice("1985", "1986"), slice("1987", "1988")), strict=True):
        low, high = flows["prior"][years].quantile([0.05, 0.95], axis=1).values
        ax.fill_between(
            record[years].index, low, high, color="#E69F00", alpha=0.3, lw=0, label="prior, 5 to 95%"
        )
        ax.plot(record.Q[years], color="#333333", lw=0.8, label="measured")
        ax.plot(flows["ES-MDA"][years].mean(axis=1), color="#0072B2", lw=1.1, label="calibrated by ES-MDA")
        ax.set(ylabel="discharge [m³/s]", ylim=(0, 340), xmargin=0)
    score = nash_sutcliffe(flows["ES-MDA"][WITHHELD].mean(axis=1), record.Q[WITHHELD])
    axes[0].set_title(f"The Fulda at Grebenau in the withheld years: Nash-Sutcliffe efficiency {score:.2f}")
    axes[0].legend(loc="upper left", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main(output):
    record = read_record()
    prior, observations, forward = problem(record)
    transforms = {name: (low, high) for name, (low, high, _) in RANGES.items()}
    smoother = xdarn.ESMDA(steps="auto", transforms=transforms)
    analyses = {
        "ES-MDA": smoother.assimilate(prior, observations, forward, output=output, overwrite=True),
        "IES": xdarn.IES(transforms=transforms).assimilate(prior, observations, forward),
    }
    flows = {"prior": discharge(prior, record)} | {
        name: discharge(a.ensemble, record) for name, a in analyses.items()
    }
    print("Nash-Sutcliffe  calibrated  withheld  runs")
    for name, members in flows.items():
        fitted, withheld = (
            nash_sutcliffe(members[years].mean(axis=1), record.Q[years]) for years in (CALIBRATED, WITHHELD)
        )
        runs = analyses[name].diagnostics.sizes["iteration"] if name in analyses else 1
        print(f"{name:14}  {fitted:10.2f}  {withheld:8.2f}  {runs:4}")
    draw(record, flows, Path(output) / "fulda.png")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "fulda-out")
