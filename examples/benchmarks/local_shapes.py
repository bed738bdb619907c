"""The local filters away from the reference case, as ratios in one run.

    python examples/benchmarks/local_shapes.py [sharp] [volume] [levels] [cycled] [members] [serial] [first]

Times are processor time on one thread, from Dataset to Dataset: the best of several rounds, in which the
contenders take turns. docs/kernel.md describes the cases. If OTHER_XDARN names a folder that holds another
release, as `pip install --no-deps --target` makes it, its exact analysis joins "volume" and "levels".
"""

import argparse
import itertools
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from local_kernel import best_times
from scipy import ndimage
from threadpoolctl import threadpool_limits

import xdarn

OTHER = os.environ.get("OTHER_XDARN")


def case(shape, members, count, error=0.5, scale=5.0, variables="u", on_levels=False):
    """Smooth fields of unit variance, `count` observations of the first between the nodes, and the truth."""
    rng, dims = np.random.default_rng(0), ("z", "y", "x")[-len(shape) :]

    def field():
        smooth = ndimage.gaussian_filter(
            rng.standard_normal(shape), (scale / 2, scale, scale)[-len(shape) :], mode="wrap"
        )
        return smooth / smooth.std()

    first = np.array([field() for _ in range(members + 1)])
    fields = xr.Dataset(
        {variables[0]: (("member", *dims), first)},
        {
            dim: (dim, np.arange(float(size)), {"axis": dim.upper()})
            for dim, size in zip(dims, shape, strict=True)
        },
    )
    for name in variables[1:]:
        fields[name] = 0.8 * fields[variables[0]] + 0.6 * np.array([field() for _ in first])
    where = rng.uniform(0, np.array(shape) - 1, (count, len(shape))).T
    if on_levels:
        where[0] = where[0].round()
    columns = {
        "value": ndimage.map_coordinates(first[0], where, order=1) + error * rng.standard_normal(count),
        "error_std": np.full(count, error),
        "variable": np.full(count, variables[0]),
        **dict(zip(dims, where, strict=True)),
    }
    observations = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    return fields.isel(member=slice(1, None)), observations, fields.isel(member=0)


def race(runs, rounds):
    """The seconds that each (filter, ensemble, observations, truth) takes."""
    contenders = {name: partial(run[0].assimilate, *run[1:3]) for name, run in runs.items()}
    return best_times(contenders, rounds, time.process_time)


def sharp(rounds):
    """Observation errors a hundredth, and a ten-thousandth, of the usual."""
    for members, count in (40, 1000), (40, 150), (100, 1000):
        runs = {e: (xdarn.LETKF(18), *case((100, 100), members, count, e)) for e in (0.5, 5e-3, 5e-5)}
        usual, *others = race(runs, rounds).values()
        ratios = " and ".join(f"{other / usual:.1f}" for other in others)
        print(
            f"  {members} members, {count} observations: {100 * usual:.1f} us a column; sharper, {ratios} x"
        )


def volume(rounds, on_levels=False):
    """100 x 100 x 30 points with radii 12 and 6: exact, and with interpolated weights."""
    for members in 40, 100:
        made = case((30, 100, 100), members, 15_000, variables="uv", on_levels=on_levels)
        filters = {s: xdarn.LETKF(12, 6, weight_spacing=s) for s in (None, 1 / 3, 0.5)}
        times, errors = {spacing: [] for spacing in ("other", *filters)}, {}
        for _ in range(rounds):
            times["other"].append(elsewhere(made[:2]) if OTHER else np.nan)
            for spacing, filter in filters.items():
                seconds, analysis = timed(filter, *made[:2])
                squares = (analysis.mean("member") - made[2]) ** 2, analysis.var("member")
                errors[spacing] = np.sqrt([square.to_array().mean() for square in squares])
                times[spacing].append(seconds)
        for spacing in filters:
            (error, spread), taken = errors[spacing] / errors[None] - 1, min(times[spacing])
            print(
                f"  {members} members, spacing {spacing or 0:.2f}: {taken / 0.3:6.1f} us a point, "
                f"{min(times[None]) / taken:4.1f} x faster, error {error:+.1%}, spread {spread:+.1%}",
                f"; {min(times['other']) / taken:.2f} x faster than the other's exact" if OTHER else "",
                sep="",
                flush=True,
            )


def levels(rounds):
    """The same, with the observations on the grid's levels."""
    volume(rounds, on_levels=True)


def timed(filter, ensemble, observations):
    """The seconds and the analysis, after a corner of the same problem has had the kernels compiled."""
    corner = (observations.x < 29) & (observations.y < 29)
    filter.assimilate(ensemble.isel(x=slice(30), y=slice(30)), observations.isel(obs=corner))
    start, analysis = time.process_time(), filter.assimilate(ensemble, observations)
    return time.process_time() - start, analysis.ensemble


def elsewhere(inputs):
    """The seconds of `volume`'s exact analysis in the other copy of xdarn."""
    script = (
        "import dask, pickle, sys, threadpoolctl, xdarn; from local_shapes import timed\n"
        "with threadpoolctl.threadpool_limits(1), dask.config.set(scheduler='synchronous'):\n"
        "    print(timed(xdarn.LETKF(12, 6), *pickle.load(sys.stdin.buffer))[0])"
    )
    options = {"cwd": Path(__file__).parent, "env": {**os.environ, "PYTHONPATH": os.path.abspath(OTHER)}}
    return float(
        subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(inputs), **options)
    )


def cycled(_):
    """Interpolated weights over 400 cycles of Lorenz-96 with 120 sites, 12 members and radius 15."""
    for spacing, inflation in itertools.product((None, 0.25, 1 / 3, 0.5), (1.06, 1.1)):
        filter = xdarn.LETKF(15, inflation=inflation, weight_spacing=spacing)
        run = xdarn.Twin(filter, xdarn.models.Lorenz96(120), members=12, cycles=400).run()
        print(f"  spacing {spacing or 0:.2f}, inflation {inflation}: RMSE {run.summary['rmse_analysis']:.3f}")


def members(rounds):
    """Ever larger ensembles, with about 25 and about 250 observations in reach."""
    for count in 100, 1000:
        runs = {n: (xdarn.LETKF(18), *case((60, 60), n, count, variables="uv")) for n in (40, 100, 200, 400)}
        costs = (f"{taken / 3600e-6:.1f} with {n}" for n, taken in race(runs, rounds).items())
        print(f"  {count} observations, us a column: {', '.join(costs)}")


def serial(rounds):
    """The EAKF on ten times the area, and on ten times the density of observations."""
    sizes = {"base": (200, 4000), "area": (632, 40_000), "density": (200, 40_000)}
    runs = {name: (xdarn.EAKF(18), *case((side, side), 40, count)) for name, (side, count) in sizes.items()}
    times, peaks = race(runs, rounds), {}
    for name, (filter, ensemble, observations, _) in runs.items():
        tracemalloc.start()
        filter.assimilate(ensemble, observations)
        peaks[name] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"  {name:<8}{times[name]:6.2f} s{times[name] / times['base']:6.1f} x the time"
            f"{peaks[name] / peaks['base']:6.1f} x the memory"
        )


def first(rounds):
    """A whole `xdarn assimilate` process on 40 x 40 points and 20 members, with and without numba's cache."""
    with tempfile.TemporaryDirectory() as folder:
        for name, data in zip(("prior.nc", "obs.nc"), case((40, 40), 20, 150), strict=False):
            data.to_netcdf(Path(folder, name))

        def run(cache, *arguments):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache or tempfile.mkdtemp(dir=folder)}
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
            )

        # A run always compiles.
        twin = "import xdarn; xdarn.Twin(xdarn.LETKF(8), xdarn.models.Lorenz96(), members=20, cycles=3).run()"
        run("warm", "-c", twin)
        command = (
            "-m",
            "xdarn",
            "assimilate",
            "prior.nc",
            "--obs=obs.nc",
            "--radius=8",
            "-oout",
            "--overwrite",
        )
        contenders = {cache: partial(run, cache, *command) for cache in ("warm", None)}
        warm, cold = best_times(contenders, rounds, lambda: sum(os.times()[2:4])).values()
        print(f"  {warm:.1f} s warm, {cold:.1f} s with an empty cache: {cold / warm:.1f} x")


def main():
    parts = {part.__name__: part for part in (sharp, volume, levels, cycled, members, serial, first)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.parts:
        print(parts[name].__doc__)
        parts[name](arguments.rounds)


if __name__ == "__main__":
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        main()
