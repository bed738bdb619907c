"""Cycle the ocean model veros in a twin experiment, with gentle updates. It needs `pip install veros`.

    python veros_twin.py SEED... [--update iau|balanced|raw|none]

The truth is a coarse channel and basin under random weather. Ten members, whose wind is too weak and whose
air is too cold, assimilate drifting profiles and biased swaths of surface temperature every ten days. The
spin-up takes a few minutes, and is kept in the current folder. A seed, from 0 to 2, takes one or two more.
"""

import argparse
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xdarn

os.environ.setdefault("VEROS_LOGLEVEL", "error")
from veros import veros_routine
from veros.core import momentum, numerics
from veros.setups.acc import ACCSetup

START = np.datetime64("2000-01-01")
STEP = np.timedelta64(2, "D")
STEPS_IN_WINDOW = 5
CYCLES = 16
THICKNESS = np.arange(430.0, 0, -50)  # of the levels, from the bottom up

# The assimilation


def baroclinic(increment, background):
    """Leave the depth-mean flow to the model: under a rigid lid it must be free of divergence."""
    thickness = xr.DataArray(THICKNESS, dims="zt")
    for name in ("u", "v"):
        increment[name] -= increment[name].weighted(thickness).mean("zt")
    increment["psi"] *= 0
    return increment


UPDATES = {
    "raw": None,
    "iau": xdarn.IAU(STEPS_IN_WINDOW),
    "balanced": xdarn.IAU(STEPS_IN_WINDOW, balance=baroclinic),
}


def assimilate(model, climatology, observations, update):
    nudging = xdarn.ResidualNudging(climatology)
    filter = xdarn.LETKF("auto", errors="learnt", inflation=xdarn.AdaptiveInflation(), nudging=nudging)
    return xdarn.cycle(filter, model, model.ensemble(), observations, START, step=UPDATES[update]).mean


# The model


class Basin(ACCSetup):
    """Veros's own channel and basin at 4 degrees, under weather that depends only on a seed and the day."""

    weather_seed = 1
    is_true = True

    @veros_routine
    def set_parameter(self, state):
        ACCSetup.__dict__["set_parameter"].function(self, state)
        settings = state.settings
        settings.update(nx=15, ny=21, nz=len(THICKNESS), dt_tracer=STEP / np.timedelta64(1, "s"))
        settings.A_h = 1e-11 * (4 * settings.degtom) ** 3
        for name in ("eke", "eke_superbee_advection", "eke_isopycnal_diffusion", "conserve_energy"):
            setattr(settings, f"enable_{name}", False)

    @veros_routine
    def set_grid(self, state):
        fields = state.variables
        fields.dxt = np.full(fields.dxt.shape, 4.0)
        fields.dyt = np.full(fields.dyt.shape, 4.0)
        fields.dzt = THICKNESS.copy()

    @veros_routine
    def set_forcing(self, state):
        fields = state.variables
        mean_stress = vars(self).setdefault("mean_stress", np.array(fields.surface_taux))
        gust, heat = self.weather(fields.xt[:, None], fields.yt, float(fields.time) / 86400)
        air = fields.t_star + 1.5 * heat
        if not self.is_true:
            mean_stress = 0.75 * mean_stress
            air = air - 0.3
        salinity = 35 + 0.6 * np.cos(np.pi * fields.yt / 42) + 0.2 * heat
        fields.surface_taux = fields.maskU[..., -1] * (mean_stress + 0.04 * gust)
        fields.forc_temp_surface = fields.t_rest * (air - fields.temp[..., -1, fields.tau])
        fields.forc_salt_surface = 0.3 * fields.t_rest * (salinity - fields.salt[..., -1, fields.tau])

    def weather(self, lon, lat, day):
        """Return two fields of unit variance, each a sum of 24 travelling waves."""
        rng = np.random.default_rng(self.weather_seed)
        shape = (2, 24, 1, 1)
        turns = rng.integers(0, 3, shape) * lon / 60 + rng.uniform(-4, 4, shape) * lat / 84
        turns = turns + day / (40 * 10 ** rng.uniform(0, 1, shape)) + rng.uniform(0, 1, shape)
        return np.cos(2 * np.pi * turns).sum(axis=1) / np.sqrt(12)

    @veros_routine
    def set_diagnostics(self, state):
        state.diagnostics.clear()


#: The dimensions, the mask and the units of each variable that is analysed.
ANALYSED = {
    "temp": (("xt", "yt", "zt"), "maskT", "degC"),
    "salt": (("xt", "yt", "zt"), "maskT", "g/kg"),
    "u": (("xu", "yt", "zt"), "maskU", "m/s"),
    "v": (("xt", "yu", "zt"), "maskV", "m/s"),
    "psi": (("xu", "yu"), None, "m3/s"),
}
INTERIOR = (slice(2, -2), slice(2, -2))


class Ocean:
    """One instance of veros, which takes in turn each *restart*: all the arrays that a restart file holds."""

    def __init__(self):
        self.basin = Basin(override={"restart_output_filename": None})
        self.basin.setup()
        self.basin.set_forcing(self.basin.state)
        self.fields = self.basin.state.variables

    def load(self, restart, weather_seed, is_true):
        self.basin.weather_seed = weather_seed
        self.basin.is_true = is_true
        with self.fields.unlock():
            for name, values in restart.items():
                setattr(self.fields, name, values.copy())

    def overwrite(self, member):
        """Put a member's values into the present time level, and recompute what veros derives from them."""
        fields = self.fields
        with fields.unlock():
            for name in ANALYSED:
                values = np.array(getattr(fields, name))
                present = values[*INTERIOR, ..., fields.tau]
                np.copyto(present, member[name].values, where=member[name].notnull().values)
                values[:2] = values[-4:-2]  # the channel is periodic
                values[-2:] = values[2:4]
                setattr(fields, name, values)
        numerics.calc_initial_conditions(self.basin.state)  # the density

        with fields.unlock():  # veros diagnoses w only at the next time level
            next_level = fields.taup1
            fields.taup1 = fields.tau
            momentum.vertical_velocity(self.basin.state)
            fields.taup1 = next_level

    def run(self, steps):
        """Take some steps, and return the restart."""
        for _ in range(steps):
            self.basin.step(self.basin.state)
        names = [
            name for name, meta in self.basin.state.var_meta.items() if meta.write_to_restart and meta.active
        ]
        return {name: np.array(getattr(self.fields, name)) for name in names}

    def label(self, restarts, dim="member"):
        """Return the analysed variables of some restarts as a Dataset, with land missing."""
        dataset = xr.Dataset(
            coords={"zt": ("zt", np.array(self.fields.zt), {"units": "m", "positive": "up"})}
        )
        for name, direction in (("xt", "east"), ("xu", "east"), ("yt", "north"), ("yu", "north")):
            dataset[name] = (
                name,
                np.array(getattr(self.fields, name)[2:-2]),
                {"units": f"degrees_{direction}"},
            )
        for name, (dims, mask, units) in ANALYSED.items():
            values = np.array([restart[name][*INTERIOR, ..., restart["tau"]] for restart in restarts])
            if mask is not None:
                values = np.where(getattr(self.fields, mask)[INTERIOR], values, np.nan)
            dataset[name] = ((dim, *dims), values, {"units": units})
        return dataset


class Members:
    """The model that xdarn cycles. It keeps each member's restart, most of which is never analysed."""

    def __init__(self, ocean, restarts, seed):
        self.ocean = ocean
        self.restarts = list(restarts)
        self.seed = seed

    def ensemble(self):
        return self.ocean.label(self.restarts)

    def __call__(self, ensemble, start, stop):
        for number, restart in enumerate(self.restarts):
            self.ocean.load(restart, weather_seed=1000 * self.seed + 10 + number, is_true=False)
            self.ocean.overwrite(ensemble.isel(member=number))
            self.restarts[number] = self.ocean.run(round((stop - start) / STEP))
        return self.ensemble()


# The twin


def spun_up(ocean, path=Path("spin_up.pkl")):
    """Return some true restarts, half a year apart, and an archive of the imperfect model's."""
    if not path.exists():
        common = ocean.run(720)
        truths = [ocean.run(90) for _ in range(4)]
        ocean.load(common, weather_seed=2, is_true=False)
        path.write_bytes(pickle.dumps((truths, [ocean.run(18) for _ in range(30)])))
    return pickle.loads(path.read_bytes())


def sample(field, table):
    """Return a table of positions with the field's `value` there. Rows on land are left out."""
    places = {"xt": table.lon, "yt": table.lat, "zt": -table.depth}
    values = field.interp({dim: xr.Variable("obs", along) for dim, along in places.items()}).values
    return table.assign(time=field.time.values, variable=field.name, value=values).dropna()


def observe(truth, rng):
    """Return 25 profiles and two swaths a cycle. Swaths are biased and correlated, and 1% of all is wrong."""
    floats = pd.DataFrame({"lon": rng.uniform(3, 53, 25), "lat": rng.uniform(-41, 37, 25)})
    floats["platform"] = [f"float {number}" for number in range(25)]
    depths = pd.DataFrame({"depth": [15.0, 45, 100, 175, 300, 400, 535, 750, 1000]})
    across, lat = np.mgrid[-6:7:2.0, -41:38:2.0].reshape(2, -1)

    tables = []
    for cycle in range(CYCLES):
        state = truth.isel(time=cycle)
        floats["lon"] = np.clip(floats.lon + rng.normal(0, 1, 25), 3, 53)
        floats["lat"] = np.clip(floats.lat + rng.normal(0, 0.7, 25), -41, 37)
        for name, error in (("temp", 0.1), ("salt", 0.02)):
            profiles = sample(state[name], floats.merge(depths, how="cross"))
            profiles["value"] += rng.normal(0, error, len(profiles))
            tables.append(profiles.assign(error_std=error, instrument="float"))
        for tilt in (-0.2, 0.2):
            lon = rng.uniform(8, 48) + across + tilt * lat
            swath = sample(state.temp, pd.DataFrame({"lon": lon, "lat": lat, "depth": 15.0}))
            phases = swath[["lon", "lat"]].values @ rng.normal(0, 1 / 6, (2, 200)) + rng.uniform(
                0, 2 * np.pi, 200
            )
            swath["value"] += 0.4 + 0.03 * np.cos(phases).sum(axis=1) + rng.normal(0, 0.2, len(swath))
            tables.append(
                swath.assign(error_std=0.36, instrument="radiometer", platform=f"pass {cycle} {tilt}")
            )

    table = pd.concat(tables, ignore_index=True)
    gross_errors = rng.choice([-1, 0, 1], len(table), p=[0.005, 0.99, 0.005])
    return table.assign(value=table.value + gross_errors * np.where(table.variable == "salt", 1, 5))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("seeds", type=int, nargs="+", choices=range(3))
    parser.add_argument("--update", choices=[*UPDATES, "none"], default="iau")
    arguments = parser.parse_args()

    ocean = Ocean()
    truths, archive = spun_up(ocean)
    window = STEPS_IN_WINDOW * STEP
    times = START + window * np.arange(1, CYCLES + 1)
    for seed in arguments.seeds:
        ocean.load(truths[-1 - seed], weather_seed=1, is_true=True)
        truth = ocean.label([ocean.run(STEPS_IN_WINDOW) for _ in times], "time").assign_coords(time=times)
        model = Members(ocean, archive[2 - seed :: 3], seed)
        if arguments.update == "none":
            forecasts = [model(model.ensemble(), time - window, time).mean("member") for time in times]
            mean = xr.concat(forecasts, truth.time)
        else:
            observations = observe(truth, np.random.default_rng(seed))
            mean = assimilate(model, ocean.label(archive), observations, arguments.update)

        rmse = np.sqrt(((mean - truth).isel(time=slice(CYCLES // 2, None)) ** 2).mean())
        errors = ", ".join(f"{name} {rmse[name].item():.3g}" for name in ANALYSED)
        print(f"seed {seed}: {mean.sizes['time']} cycles; RMSE in the second half: {errors}", flush=True)


if __name__ == "__main__":
    main()
