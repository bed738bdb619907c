"""How each filter's time and memory grow with the problem.

    python examples/benchmarks/growth.py [crowded] [area] [density] [cluster] [FILTER ...]

"area" has ten times the values and the observations, and "density" ten times the observations on one grid.
Times are CPU seconds on one thread. Memory is the most that the analysis allocates.
"crowded" is 200,000 observations on 200 x 200; it also gives the process's peak so far, and so comes first.
"cluster" is the share of the CPU time that two workers leave to the calling process, scheduler included.
The scheduler spends CPU time while it waits, so that share grows on a busy machine.
"""

import resource
import sys
import time
import tracemalloc
import warnings

import dask
import numpy as np
import xarray as xr
from fields import observe
from scipy import ndimage

import xdarn

MEMBERS, RADIUS = 40, 8
FILTERS = {
    "ETKF": lambda climatology: xdarn.ETKF(),
    "EnKF": lambda climatology: xdarn.EnKF(),
    "DEnKF": lambda climatology: xdarn.DEnKF(),
    "LETKF": lambda climatology: xdarn.LETKF(RADIUS),
    "EAKF": lambda climatology: xdarn.EAKF(RADIUS),
    "EnOI": lambda climatology: xdarn.EnOI(climatology, RADIUS),
    "ETKFRN": lambda climatology: xdarn.ETKFRN(climatology, radius=RADIUS),
    "nudging": lambda climatology: xdarn.LETKF(RADIUS, nudging=xdarn.ResidualNudging(climatology)),
}
# The side of the grid and the number of observations, before and after.
GROWTH = {"area": ((100, 10_000), (316, 100_000)), "density": ((141, 10_000), (141, 100_000))}


def problem(side, count):
    """A climatology, a prior so wrong and sure of itself that nudging acts everywhere, and observations."""
    rng, axis = np.random.default_rng(0), np.arange(side, dtype=float)
    fields = ndimage.gaussian_filter(
        rng.standard_normal((2 * MEMBERS + 1, side, side)), (0, 2, 2), mode="wrap"
    )
    fields *= 2 / fields.std()
    climatology, prior = (
        xr.Dataset({"u": (("member", "y", "x"), values)}, {"y": axis, "x": axis})
        for values in (fields[:MEMBERS], 8 + 0.002 * fields[MEMBERS:-1])
    )
    return climatology, prior, observe(rng, fields[-1], count)


def seconds(name, climatology, prior, observations):
    start = time.process_time()
    FILTERS[name](climatology).assimilate(prior, observations).ensemble.compute()
    return time.process_time() - start


def cost(name, *inputs):
    tracemalloc.start()
    taken = seconds(name, *inputs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return taken, peak / 1e6


def growth(kind, names):
    problems = [problem(*size) for size in GROWTH[kind]]
    print(f"\n| ten times the {kind} | seconds | ratio | MB | ratio |\n|---|---|---|---|---|")
    for name in names:
        seconds(name, *problems[0])  # compiles
        times, sizes = zip(*(cost(name, *inputs) for inputs in problems), strict=True)
        cells = f"{times[0]:.2f} to {times[1]:.2f} | {times[1] / times[0]:.1f}"
        print(
            f"| {name} | {cells} | {sizes[0]:.0f} to {sizes[1]:.0f} | {sizes[1] / sizes[0]:.1f} |", flush=True
        )


def crowded(names):
    inputs = problem(200, 200_000)
    print("\n| 200,000 observations on 200 x 200 | seconds | MB | the process, MB |\n|---|---|---|---|")
    for name in names:
        taken, size = cost(name, *inputs)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
        print(f"| {name} | {taken:.1f} | {size:.0f} | {peak:.0f} |", flush=True)


def cluster(names):
    from distributed import Client

    climatology, prior, observations = problem(200, 200_000)
    print("\n| on two workers | caller, seconds | workers | share |\n|---|---|---|---|")
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        inputs = [state.chunk(y=100).persist() for state in (climatology, prior)]
        for name in names:
            seconds(name, *inputs, observations.isel(obs=slice(10_000)))
            before = sum(client.run(time.process_time).values())
            caller = seconds(name, *inputs, observations)
            workers = sum(client.run(time.process_time).values()) - before
            print(
                f"| {name} | {caller:.1f} | {workers:.1f} | {caller / (caller + workers):.2f} |", flush=True
            )


def main(*words):
    warnings.filterwarnings("ignore", ".*(absurdly far|interval for gamma is empty|large graph)")
    names = [word for word in words if word in FILTERS]
    solvers = names or ["EnOI", "ETKFRN", "nudging"]
    for part in [word for word in words if word not in FILTERS] or ["crowded", *GROWTH, "cluster"]:
        if part == "cluster":
            cluster(solvers)
            continue
        with dask.config.set(scheduler="synchronous"):
            crowded(solvers) if part == "crowded" else growth(part, names or list(FILTERS))


if __name__ == "__main__":
    main(*sys.argv[1:])
