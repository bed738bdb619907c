"""What the acting safeguard costs at any radius, and how that grows with the observations.

    python examples/benchmarks/nudging_radius.py [OBSERVATIONS]

Processor time on one thread, on 60 x 60 points that span 1,100 km. The ensemble has lost the observations, so
every region is redone. The fields are white noise, which is the hardest kind to solve for.
"""

import sys
import time
import warnings

import dask
import numpy as np
import pandas as pd
import xarray as xr

import xdarn

GRID = {"lat": np.linspace(45, 55, 60), "lon": np.linspace(0, 15, 60)}
RADII = ["50 km", "200 km", "500 km", "2000 km"]
BOUNDS = [1.5, "auto"]


def states(rng, members, spread):
    return xr.Dataset({"t": (("member", "lat", "lon"), spread * rng.normal(size=(members, 60, 60)))}, GRID)


def observations(rng, count):
    places = {"lon": rng.uniform(0, 15, count), "lat": rng.uniform(45, 55, count)}
    return pd.DataFrame(places).assign(value=rng.normal(2, 0.5, count), error_std=0.5)


def seconds(filter, ensemble, table):
    """Return the shorter time of two analyses. The first may have had to compile."""
    times = []
    for _ in range(2):
        start = time.process_time()
        found = filter.assimilate(ensemble, table).diagnostics
        times.append(time.process_time() - start)
    if filter.nudging is not None:
        assert found.regions_nudged == found.regions
        assert found.residual_norm_analysis <= found.residual_bound_upper
    return min(times)


def main(few=2000):
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore", xdarn.XdarnWarning)
    rng = np.random.default_rng(0)
    climatology = states(rng, 20, spread=2.0)
    ensemble = states(rng, 10, spread=0.1)
    tables = [observations(rng, few), observations(rng, 10 * few)]

    print(f"| radius | `beta_upper` | over the plain LETKF, at {few:,} | at {10 * few:,} | growth |")
    print("|---|---|---|---|---|")
    for radius in RADII:
        plain = [seconds(xdarn.LETKF(radius), ensemble, table) for table in tables]
        for beta_upper in BOUNDS:
            filter = xdarn.LETKF(radius, nudging=xdarn.ResidualNudging(climatology, beta_upper))
            small, large = (seconds(filter, ensemble, table) for table in tables)
            ratios = f"{small / plain[0]:.1f} | {large / plain[1]:.1f} | {large / small:.1f}"
            print(f"| {radius} | {beta_upper} | {ratios} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
