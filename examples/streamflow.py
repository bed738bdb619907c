"""Forecast the daily flow of four rivers in 2002, one to five days ahead, with an HBV-like model.

    python streamflow.py DATA [--seed N]

DATA holds the Daymet forcing (*_lump_cida_forcing_leap.txt) and the USGS flows (*_streamflow_qc.txt) of some
basins of CAMELS-US (NCAR) for 2000 to 2002, as in github.com/neuralhydrology/neuralhydrology.
The model is fitted to 2000 and 2001. Forecasts use the measured weather, with noise.
"""

import argparse
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import differential_evolution

import xdarn
from xdarn import Noise

START = np.datetime64("2001-10-01")
STORES = ["snow", "soil", "upper", "lower", "river"]

# The assimilation


def forecast_flows(rivers, gauges, seed):
    """From one state of the stores to the scores of each basin."""
    noise = {
        # The weather's errors are drawn afresh each day. The stores get model error.
        "rain_factor": Noise(0.5, time=0, lognormal=True),
        "warming": Noise(1.5, time=0),
        "soil": Noise(0.01, lognormal=True),
        "upper": Noise(0.1, lognormal=True),
        "lower": Noise(0.05, lognormal=True),
        "river": Noise(0.1, lognormal=True),
    }
    ensemble = xdarn.perturb(rivers.state_at(START), noise, members=50, seed=seed)
    # With any radius, each basin is analysed by itself.
    filter = xdarn.LETKF(1, variables=[*STORES, "flow"], limits=dict.fromkeys(STORES, (0, None)), seed=seed)
    leads = ["1D", "2D", "3D", "4D", "5D"]
    run = xdarn.cycle(filter, rivers, ensemble, gauges, START, noise=noise, leads=leads, free_run=True)
    return xdarn.scores.by_lead(run, by="basin", since="2002-01-06")


# The model. All amounts of water are in mm, and the step is a day.

PARAMETER_RANGES = {
    "freezing_point": (-2.5, 2.5),
    "melt_per_degree": (1.0, 8.0),
    "field_capacity": (50.0, 600.0),
    "runoff_exponent": (1.0, 6.0),
    "wetness_of_full_evaporation": (0.3, 1.0),
    "evaporation_factor": (0.6, 1.6),
    "percolation": (0.05, 5.0),
    "upper_rate": (0.05, 0.7),
    "lower_rate": (0.003, 0.15),
    "river_rate": (0.25, 1.0),
}


@numba.njit
def run_catchment(parameters, stores, weather):
    """Return the flow of each day of `weather`, (day, 3). The five `stores` are changed in place."""
    freezing, melt_rate, capacity, exponent, wet_enough, evaporation_factor = parameters[:6]
    most_percolation, upper_rate, lower_rate, river_rate = parameters[6:]
    snow, soil, upper, lower, river = stores
    flows = np.empty(len(weather))
    for day in range(len(weather)):
        precipitation, temperature, demand = weather[day]
        warmth = temperature - freezing
        snowfall = precipitation * min(max((1 - warmth) / 2, 0.0), 1.0)
        melt = min(snow + snowfall, melt_rate * max(warmth, 0.0))
        snow += snowfall - melt

        infiltration = precipitation - snowfall + melt
        recharge = infiltration * min(soil / capacity, 1.0) ** exponent
        soil += infiltration - recharge
        soil -= min(soil, evaporation_factor * demand * min(soil / (wet_enough * capacity), 1.0))

        percolation = min(upper + recharge, most_percolation)
        upper += recharge - percolation
        lower += percolation
        river = (1 - river_rate) * river + upper_rate * upper + lower_rate * lower
        upper *= 1 - upper_rate
        lower *= 1 - lower_rate
        flows[day] = river_rate * river
    stores[:] = np.array([snow, soil, upper, lower, river])
    return flows


def simulate(parameters, weather):
    """Return the flows and the final stores, after a spin-up on the first year's weather."""
    stores = np.array([0.0, 0.7 * parameters[2], 0.0, 0.5 / parameters[8], 0.0])
    run_catchment(parameters, stores, weather[:366])
    return run_catchment(parameters, stores, weather), stores


def weather_of(record):
    return np.ascontiguousarray(record[["precipitation", "temperature", "evaporation"]])


def fit(record):
    """Return the parameters that best match the square root of the flow."""
    weather = weather_of(record)
    target = np.sqrt(record.flow.values)

    def misfit(parameters):
        flows, _ = simulate(np.ascontiguousarray(parameters), weather)
        return np.sum((np.sqrt(flows) - target) ** 2)

    return differential_evolution(misfit, list(PARAMETER_RANGES.values()), rng=0, polish=False).x


class Rivers:
    """The model of all the basins. Beyond the end of the records, the last day's weather goes on."""

    def __init__(self, records):
        self.basins = list(records)
        self.days = records[self.basins[0]].index.values
        self.weather = np.array([weather_of(record) for record in records.values()])
        self.parameters = np.array([fit(record[:"2001"]) for record in records.values()])

    def state_at(self, date):
        weather = self.weather[:, : np.searchsorted(self.days, date, side="right")]
        stores = np.array([simulate(*each)[1] for each in zip(self.parameters, weather, strict=True)])
        fields = dict(zip(STORES, stores.T, strict=True))
        zero = np.zeros(len(self.basins))
        fields |= {"flow": zero, "rain_factor": zero + 1, "warming": zero}
        return xr.Dataset(
            {name: ("basin", values) for name, values in fields.items()}, {"basin": self.basins}
        )

    def __call__(self, ensemble, start, stop):
        days = np.searchsorted(self.days, np.arange(start, stop, np.timedelta64(1, "D")), side="right")
        state = {name: variable.values for name, variable in ensemble.variables.items()}
        stores = np.stack([state[name] for name in STORES], axis=-1)  # (member, basin, store)
        weather = np.tile(self.weather.take(days, axis=1, mode="clip"), (len(stores), 1, 1, 1))
        weather[..., 0] *= state["rain_factor"][..., None]
        weather[..., 1] += state["warming"][..., None]
        for member, basin in np.ndindex(stores.shape[:2]):
            flows = run_catchment(self.parameters[basin], stores[member, basin], weather[member, basin])
            state["flow"][member, basin] = flows[-1]
        for index, name in enumerate(STORES):
            state[name][...] = stores[..., index]
        return ensemble


# Reading the records


def read_basin(folder, basin):
    """Return a basin's weather, with Oudin's potential evaporation, and its flow, for each day."""
    path = folder / f"{basin}_lump_cida_forcing_leap.txt"
    latitude, _, area = np.loadtxt(path, max_rows=3)
    daymet = pd.read_csv(path, sep=r"\s+", skiprows=3).rename(columns={"Mnth": "Month"})
    daymet.index = pd.to_datetime(daymet[["Year", "Month", "Day"]])
    names = ["basin", "year", "month", "day", "cubic_feet", "flag"]
    usgs = pd.read_csv(folder / f"{basin}_streamflow_qc.txt", sep=r"\s+", names=names)
    usgs.index = pd.to_datetime(usgs[["year", "month", "day"]])

    # The radiation at the top of the atmosphere, as the depth of water that it could evaporate.
    season = 2 * np.pi * daymet.index.day_of_year.values / 365
    declination = 0.409 * np.sin(season - 1.39)
    sines = np.sin(np.radians(latitude)) * np.sin(declination)
    cosines = np.cos(np.radians(latitude)) * np.cos(declination)
    sunset = np.arccos(-sines / cosines)
    radiation = 15.39 * (1 + 0.033 * np.cos(season)) * (sunset * sines + cosines * np.sin(sunset))

    temperature = (daymet["tmax(C)"] + daymet["tmin(C)"]) / 2
    columns = {
        "precipitation": daymet["prcp(mm/day)"],
        "temperature": temperature,
        "evaporation": radiation * (temperature + 5).clip(lower=0) / 100,
        "flow": usgs.cubic_feet * 0.3048**3 * 86400 * 1000 / area,
    }
    return pd.DataFrame(columns)["2000":"2002"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()

    basins = sorted(path.name.split("_")[0] for path in arguments.data.glob("*_streamflow_qc.txt"))
    records = {basin: read_basin(arguments.data, basin) for basin in basins}
    flows = pd.concat({basin: record.flow for basin, record in records.items()}, names=["basin", "time"])
    gauges = flows.reset_index(name="value").assign(variable="flow", error_std=0.1 * flows.values + 0.01)

    rivers = Rivers(records)
    for seed in arguments.seed:
        scores = forecast_flows(rivers, gauges[gauges.time > START], seed)
        print(f"seed {seed}, mean over the basins")
        print(scores[["nse", "kge", "crps", "coverage"]].mean("basin").to_dataframe().round(3))


if __name__ == "__main__":
    main()
