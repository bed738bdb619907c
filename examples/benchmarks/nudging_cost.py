"""What the safeguard adds to an LETKF analysis of a million values with 100,000 observations.

    python examples/benchmarks/nudging_cost.py [SIDE]

One thread. "healthy" only checks the bounds. "lost" is wrong and sure of itself, so its regions are redone.
"far off" is so wrong that they also need a search for gamma.
"""

import resource
import sys
import time
import warnings

import dask
import numpy as np
import xarray as xr
from fields import grid, observe, smooth

import xdarn

MEMBERS, RADIUS = 40, 18


def states(rng, side, centre=0.0, spread=1.0):
    values = np.empty((MEMBERS, side, side))
    for member in values:
        member[...] = centre + spread * smooth(rng, side)
    return xr.Dataset({"u": (("member", "y", "x"), values)}, grid(side))


def timed(filter, ensemble, observations):
    start = time.perf_counter()
    diagnostics = filter.assimilate(ensemble, observations).diagnostics
    return time.perf_counter() - start, diagnostics


def measure(side, repeats):
    rng = np.random.default_rng(0)
    truth, climatology = smooth(rng, side), states(rng, side)
    observations = observe(rng, truth, side * side // 10)
    plain, guarded = xdarn.LETKF(RADIUS), xdarn.LETKF(RADIUS, nudging=xdarn.ResidualNudging(climatology))
    priors = {
        "healthy": (truth + smooth(rng, side), 1.0),
        "lost": (truth + 4 + smooth(rng, side), 0.02),
        "far off": (truth + 18 + smooth(rng, side), 0.02),
    }
    for name, (centre, spread) in priors.items():
        ensemble = states(rng, side, centre, spread)
        runs = [
            [timed(filter, ensemble, observations) for filter in (plain, guarded)] for _ in range(repeats)
        ]
        alone, both = (min(run[k][0] for run in runs) for k in (0, 1))
        yield name, alone, both, runs[0][1][1]


def main(side=1000):
    dask.config.set(scheduler="synchronous")
    warnings.filterwarnings("ignore", "the observations: .* absurdly far")
    list(measure(100, 1))  # compiles
    print("| prior | LETKF | with nudging | ratio | regions redone | residual / bound | nudging_status |")
    print("|---|---|---|---|---|---|---|")
    for name, alone, both, found in measure(side, 2):
        share = float(found.residual_norm_analysis / found.residual_bound_upper)
        status = found.nudging_status.flag_meanings.split()[int(found.nudging_status)]
        regions = f"{int(found.regions_nudged)} of {int(found.regions)}"
        times = f"{alone:.1f} s | {both:.1f} s | {both / alone:.2f}"
        print(f"| {name} | {times} | {regions} | {share:.2f} | {status} |")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"peak memory, inputs included: {peak / 1e9:.1f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
