"""Forecast the North Sea's storm surges of November and December 2007 from eight tide gauges, with no winds.

    python north_sea.py DATA [--picture north_sea.png]

DATA holds dcsmv5.xyz and the eight *_observed_waterlevel.noos files of the DCSMv5 test case of OpenDA
(github.com/OpenDA-Association/OpenDA, model_dflowfm_blackbox/tests/dcsmv5_kalman; data by Deltares).

The wind stress is unknown. It is noise in the state, so the gauges correct it and the forecasts carry it on.
The tide is fitted to January to October, and all settings were chosen within those months.
"""

import argparse
import re
from pathlib import Path

import matplotlib.dates
import numba
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot

import xdarn

# The assimilation


def forecast_surges(sea, gauges, start):
    """From a sea at rest to verified forecasts."""
    gauge_error = gauges.groupby("gauge").error_std.first().to_xarray()
    wind = xdarn.Noise(std=2e-4, length="500 km", time="18h")
    tide = xdarn.Noise(std=gauge_error, time="24h")
    noise = {"stress_x": wind, "stress_y": wind, "tide_cos": tide, "tide_sin": tide}
    noise["barometer"] = xdarn.Noise(std=0.06, length="800 km", time="48h")
    noise["offset"] = xdarn.Noise(std=0.1, time="24h")

    ensemble = xdarn.perturb(sea.at_rest(), noise, members=125, seed=0)
    run = xdarn.cycle(
        xdarn.ETKF(),
        sea,
        ensemble,
        gauges,
        start,
        window="1h",
        noise=noise,
        leads=["3h", "6h", "12h"],
        forecast_every=3,
    )
    return run, xdarn.scores.by_lead(run, since=start + SPIN_UP)


SPIN_UP = np.timedelta64(2, "D")

# The model: the linear shallow-water equations on a C grid

LON = np.arange(-6.0, 9.5, 3 / 8)
LAT = np.arange(49.0, 61.1, 1 / 4)
#: The weather is smooth, so it has a coarser grid.
WEATHER_LON = np.arange(-6.0, 10.1, 2.0)
WEATHER_LAT = np.arange(49.0, 61.1, 1.0)
GRAVITY = 9.81
EARTH_RADIUS = 6371e3
EARTH_ROTATION = 7.292e-5
STEP_SECONDS = 300
DRAG = 1.2e-3  # m/s


class Sea:
    """The model. `u` lies on the eastern face of each cell and `v` on the northern, and all are 0 on land.

    It is driven by the wind's stress, and by the air pressure as the level of an inverse `barometer`. The
    open sea at the rim stays at that level. The `level` at a gauge is the surge in the nearest wet cell, plus
    what the model cannot know: a local `offset`, and an error in the semidiurnal tide that was subtracted.
    """

    def __init__(self, folder, positions):
        lon, lat, bed = np.loadtxt(folder / "dcsmv5.xyz").T
        edges = [np.append(LAT, LAT[-1] + 1 / 4) - 1 / 8, np.append(LON, LON[-1] + 3 / 8) - 3 / 16]
        soundings = np.histogram2d(lat, lon, edges)[0]
        total_depth = np.histogram2d(lat, lon, edges, weights=-bed)[0]
        self.is_wet = soundings >= soundings.max() / 2
        self.depth = np.where(self.is_wet, np.clip(total_depth / np.maximum(soundings, 1), 8, 200), 0.0)
        self.gauges = list(positions)
        self.gauge_cells = np.array([self.nearest_wet_cell(*position) for position in positions.values()]).T

        # Linear interpolation from the weather's grid, along each axis.
        self.along_lat = np.array([np.interp(LAT, WEATHER_LAT, unit) for unit in np.eye(len(WEATHER_LAT))]).T
        self.along_lon = np.array([np.interp(LON, WEATHER_LON, unit) for unit in np.eye(len(WEATHER_LON))]).T

    def at_rest(self):
        sea = (("lat", "lon"), np.zeros(self.depth.shape))
        air = (("weather_lat", "weather_lon"), np.zeros((len(WEATHER_LAT), len(WEATHER_LON))))
        east = {"units": "degrees_east"}
        north = {"units": "degrees_north"}
        fields = {
            "surge": (*sea, {"units": "m"}),
            "u": (*sea, {"units": "m s-1"}),
            "v": (*sea, {"units": "m s-1"}),
            "stress_x": (*air, {"units": "m2 s-2"}),
            "stress_y": (*air, {"units": "m2 s-2"}),
            "barometer": (*air, {"units": "m"}),
        }
        for name in ("level", "offset", "tide_cos", "tide_sin"):
            fields[name] = ("gauge", np.zeros(len(self.gauges)), {"units": "m"})
        coords = {
            "gauge": self.gauges,
            "lon": ("lon", LON, east),
            "lat": ("lat", LAT, north),
            "weather_lon": ("weather_lon", WEATHER_LON, east),
            "weather_lat": ("weather_lat", WEATHER_LAT, north),
        }
        return xr.Dataset(fields, coords)

    def nearest_wet_cell(self, lon, lat):
        distance = np.hypot((LON - lon) * np.cos(np.radians(lat)), LAT[:, None] - lat)
        return np.unravel_index(np.where(self.is_wet, distance, np.inf).argmin(), distance.shape)

    def __call__(self, ensemble, start, stop):
        state = {name: variable.values for name, variable in ensemble.variables.items()}

        def members_last(name):
            return np.moveaxis(state[name], 0, -1).astype(np.float32, order="C")

        def on_sea_grid(name):
            at_each_lat = np.tensordot(self.along_lat, members_last(name), axes=1)
            return self.along_lon.astype(np.float32) @ at_each_lat.astype(np.float32)

        sea = {name: members_last(name) for name in ("surge", "u", "v")}
        weather = [on_sea_grid(name) for name in ("stress_x", "stress_y", "barometer")]
        steps = round((stop - start) / np.timedelta64(STEP_SECONDS, "s"))
        integrate(*sea.values(), *weather, self.depth, steps)
        for name, values in sea.items():
            state[name][...] = np.moveaxis(values, -1, 0)

        phase = np.radians(2 * ASTRONOMICAL_SPEEDS[0]) * (
            (stop - np.datetime64("2007")) / np.timedelta64(1, "h")
        )
        tide_error = state["tide_cos"] * np.cos(phase) + state["tide_sin"] * np.sin(phase)
        state["level"][...] = state["surge"][:, *self.gauge_cells] + state["offset"] + tide_error
        return ensemble


@numba.njit(fastmath=True)
def integrate(h, u, v, stress_x, stress_y, barometer, depth, steps):
    """Take forward-backward steps, in place. The fields are on (lat, lon, member), in single precision."""
    rows, columns, members = h.shape
    single = np.float32
    dt = STEP_SECONDS
    dy = EARTH_RADIUS * np.radians(1 / 4)
    dx = EARTH_RADIUS * np.radians(3 / 8) * np.cos(np.radians(LAT))
    turning = dt * 2 * EARTH_ROTATION * np.sin(np.radians(LAT)) / 4  # for the sum of four neighbours

    # Each face has the depth of its shallower side, so coasts are closed.
    depth_u = np.zeros(depth.shape)
    depth_v = np.zeros(depth.shape)
    depth_u[1:-1, :-1] = np.minimum(depth[1:-1, :-1], depth[1:-1, 1:])
    depth_v[:-1, 1:-1] = np.minimum(depth[:-1, 1:-1], depth[1:, 1:-1])

    for _ in range(steps):
        for j, i in np.argwhere(depth > 0):
            if j in (0, rows - 1) or i in (0, columns - 1):
                h[j, i] = barometer[j, i]
                continue
            east = single(dt * depth_u[j, i] / dx[j])
            west = single(dt * depth_u[j, i - 1] / dx[j])
            north = single(dt * depth_v[j, i] / dy * (dx[j] + dx[j + 1]) / (2 * dx[j]))
            south = single(dt * depth_v[j - 1, i] / dy * (dx[j] + dx[j - 1]) / (2 * dx[j]))
            for m in range(members):
                h[j, i, m] += west * u[j, i - 1, m] - east * u[j, i, m]
                h[j, i, m] += south * v[j - 1, i, m] - north * v[j, i, m]

        for j, i in np.argwhere(depth_u > 0):
            coriolis = single(turning[j])
            gravity = single(dt * GRAVITY / dx[j])
            wind = single(dt / depth_u[j, i])
            drag = single(1 / (1 + dt * DRAG / depth_u[j, i]))
            for m in range(members):
                across = v[j, i, m] + v[j, i + 1, m] + v[j - 1, i, m] + v[j - 1, i + 1, m]
                rise = h[j, i + 1, m] - h[j, i, m] - barometer[j, i + 1, m] + barometer[j, i, m]
                u[j, i, m] = drag * (
                    u[j, i, m] + coriolis * across - gravity * rise + wind * stress_x[j, i, m]
                )

        for j, i in np.argwhere(depth_v > 0):
            coriolis = single(turning[j])
            gravity = single(dt * GRAVITY / dy)
            wind = single(dt / depth_v[j, i])
            drag = single(1 / (1 + dt * DRAG / depth_v[j, i]))
            for m in range(members):
                across = u[j, i, m] + u[j + 1, i, m] + u[j, i - 1, m] + u[j + 1, i - 1, m]
                rise = h[j + 1, i, m] - h[j, i, m] - barometer[j + 1, i, m] + barometer[j, i, m]
                v[j, i, m] = drag * (
                    v[j, i, m] - coriolis * across - gravity * rise + wind * stress_y[j, i, m]
                )


# Reading the gauges

#: In degrees an hour: the speeds of lunar time, and of the longitudes of the Moon, the Sun and the perigee.
ASTRONOMICAL_SPEEDS = np.array([14.4920521, 0.5490165, 0.0410686, 0.0046418])
#: The main constituents as multiples of those: M2, S2, N2, K2, L2, nu2, lambda2, mu2, 2N2, K1, O1, P1 and Q1.
MAIN_TIDES = np.array(
    [[2, 0, 0, 0], [2, 2, -2, 0], [2, -1, 0, 1], [2, 2, 0, 0], [2, 1, 0, -1], [2, -1, 2, -1], [2, 1, -2, 1],
     [2, -2, 2, 0], [2, -2, 0, 2], [1, 1, 0, 0], [1, -1, 0, 0], [1, 1, -2, 0], [1, -2, 0, 1]]
)  # fmt: skip
END_OF_FIT = "2007-10-31"


def tidal_speeds():
    """Return the speeds of the main tides and of those that shallow water makes of them."""
    main = MAIN_TIDES @ ASTRONOMICAL_SPEEDS
    m2, s2, n2 = main[:3]
    speeds = [*main]
    for order in (1, 2, 3, 4):
        speeds += [*(order * m2 + main[:11]), *((order - 1) * m2 + s2 + main[1:4])]
    for order in (0, 1, 2):
        speeds += [order * m2 + speed for speed in (2 * m2 - n2, 2 * s2 - m2, m2 + n2 - s2, m2 + s2 - n2)]

    # Ten months can tell two speeds apart only if they drift by a whole turn in that time.
    resolved = []
    for speed in speeds:
        if all(abs(speed - other) > 360 / (304 * 24) for other in resolved):
            resolved.append(speed)
    return np.array(resolved)


def read_gauges(folder):
    """Return a table of each gauge's surge, which is its level less its tide, and each gauge's position."""
    positions = {}
    tables = []
    for path in sorted(folder.glob("*.noos")):
        name = path.name.split("_")[0]
        positions[name] = tuple(map(float, re.search(r"Position : \((.*),(.*)\)", path.read_text()).groups()))
        record = pd.read_csv(path, comment="#", sep=r"\s+", names=["time", "level"], dtype={"time": str})
        time = pd.to_datetime(record.time, format="%Y%m%d%H%M")
        record = record.assign(time=time)[time.dt.minute == 0].dropna()

        hours = (record.time - pd.Timestamp("2007")) / pd.Timedelta("1h")
        phases = np.radians(np.outer(hours, tidal_speeds()))
        harmonics = np.column_stack([np.ones(len(hours)), np.cos(phases), np.sin(phases)])
        is_fitted = record.time.dt.normalize() <= END_OF_FIT
        amplitudes = np.linalg.lstsq(harmonics[is_fitted], record.level[is_fitted])[0]

        # What a gauge does from hour to hour shows how much of its record is beyond the model.
        surge = record.level - harmonics @ amplitudes
        error_std = 0.85 * surge[is_fitted].diff().std()
        columns = {"time": record.time, "gauge": name, "value": surge, "error_std": error_std}
        tables.append(pd.DataFrame(columns).assign(variable="level"))
    return pd.concat(tables, ignore_index=True), positions


# The picture


def draw(sea, run, scores, path):
    """Draw the surge of 9 November: a map, the forecasts at two gauges, and the error of all forecasts."""
    figure, axes = pyplot.subplot_mosaic(
        [["map", "lowestoft", "error"], ["map", "hoekvanholland", "error"]],
        figsize=(12, 4.2),
        width_ratios=[1.15, 1.3, 0.9],
        layout="constrained",
    )
    surge = run.mean.surge.sel(time="2007-11-09T03:00").where(sea.is_wet)
    surge.plot(ax=axes["map"], vmin=-2.5, vmax=2.5, cmap="RdBu_r", cbar_kwargs={"label": "surge [m]"})
    axes["map"].plot(LON[sea.gauge_cells[1]], LAT[sea.gauge_cells[0]], "k.")
    axes["map"].set(title="Analysis, 9 November 2007, 03 UTC", facecolor="0.8", xlabel="°E", ylabel="°N")

    time = run.diagnostics.obs_time.values
    in_storm = (time >= np.datetime64("2007-11-07T12")) & (time <= np.datetime64("2007-11-10T12"))
    for name, title in (("lowestoft", "Lowestoft"), ("hoekvanholland", "Hoek van Holland")):
        rows = in_storm & (run.diagnostics.gauge.values == name)
        ax = axes[name]
        ax.plot(time[rows], run.diagnostics.value[rows], "k.", markersize=4, label="gauge")
        rows &= run.forecasts.forecast.sel(lead="6h").notnull().values
        forecast = run.forecasts.sel(lead="6h").isel(obs=rows)
        margin = 1.645 * np.hypot(forecast.forecast_spread, run.diagnostics.error_std.values[rows])
        ax.fill_between(time[rows], forecast.forecast - margin, forecast.forecast + margin, alpha=0.25, lw=0)
        ax.plot(time[rows], forecast.forecast, label="6 h forecast, 90%")
        ax.set(title=title, ylabel="surge [m]")
        ax.xaxis.set_major_locator(matplotlib.dates.DayLocator())
        ax.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%d Nov"))
    axes["lowestoft"].legend(frameon=False, fontsize="small", loc="upper left")

    xdarn.plot.by_lead(scores, ax=axes["error"])
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--start", type=np.datetime64, default="2007-11-01", help="the first day to score")
    parser.add_argument("--end", type=np.datetime64, default="2008-01-01")
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()

    gauges, positions = read_gauges(arguments.data)
    sea = Sea(arguments.data, positions)
    start = arguments.start - SPIN_UP
    run, scores = forecast_surges(sea, gauges[(gauges.time > start) & (gauges.time < arguments.end)], start)

    shown = ["rmse", "crps", "coverage", "improvement", "improvement_low", "improvement_high"]
    print(scores[shown].squeeze(drop=True).to_dataframe().round(3).to_string())
    if arguments.picture:
        draw(sea, run, scores, arguments.picture)


if __name__ == "__main__":
    main()
