"""The LETKF beside a compiled LAPACK loop and NEDAS's weights routine, warm, in one run.

    pip install ".[benchmark]"
    python examples/benchmarks/local_kernel.py

The case: a 200 x 200 grid, 40 members, smooth fields of unit variance, 4,000 observations with error 0.5 and
radius 18, so about 100 observations a column. xdarn is timed from Dataset to Dataset, with its interpolation,
neighbour search and diagnostics. The others are handed their neighbour lists and tapers for free, and work on
a random sample of the columns. One-thread times are processor time and the dask ones wall time; each is the
best of several rounds, in which the contenders take turns.
"""

import argparse
import time
from functools import partial

import dask
import numba
import numpy as np
import xarray as xr
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import xdarn
from xdarn.core.taper import gaspari_cohn

try:
    from NEDAS.assim_tools.assimilators.ETKF.core import ensemble_transform_weights
except ImportError:
    ensemble_transform_weights = None

SIDE, MEMBERS, OBSERVATIONS, ERROR, RADIUS, SMOOTHING = 200, 40, 4000, 0.5, 18, 6


def reference_case(depth, rng):
    """The ensemble, whose `surface` is observed and whose `interior` lies below, and the observations."""

    def fields(*shape):
        noise = rng.normal(size=(*shape, SIDE, SIDE))
        smooth = gaussian_filter(noise, SMOOTHING, mode="wrap", axes=(-2, -1))
        return smooth / smooth.std()

    ensemble = xr.Dataset(
        {"surface": (("member", "y", "x"), fields(MEMBERS))},
        coords={"y": np.arange(float(SIDE)), "x": np.arange(float(SIDE))},
    )
    if depth > 1:
        mixed = rng.normal(size=(MEMBERS, depth - 1, 4)) @ fields(MEMBERS, 4).reshape(MEMBERS, 4, -1) / 2
        ensemble["interior"] = ("member", "layer", "y", "x"), mixed.reshape(MEMBERS, -1, SIDE, SIDE)
    y, x = np.divmod(rng.choice(SIDE**2, OBSERVATIONS, replace=False), SIDE)
    columns = {
        "value": fields()[y, x] + ERROR * rng.normal(size=OBSERVATIONS),
        "error_std": np.full(OBSERVATIONS, ERROR),
        "variable": np.full(OBSERVATIONS, "surface"),
        "y": y.astype(float),
        "x": x.astype(float),
    }
    return ensemble, xr.Dataset({name: ("obs", values) for name, values in columns.items()})


def columns_of(ensemble, sample):
    """The (column, member, depth) values at the sampled columns."""
    parts = [field.values.reshape(MEMBERS, -1, SIDE**2)[:, :, sample] for field in ensemble.values()]
    return np.ascontiguousarray(np.concatenate(parts, axis=1).transpose(2, 0, 1))


@numba.njit
def lapack_loop(starts, sources, tapers, Y, d, prior):
    """The usual LETKF: one symmetric eigendecomposition for each column."""
    analysis = np.empty_like(prior)
    for i in range(len(prior)):
        near, taper = sources[starts[i] : starts[i + 1]], tapers[starts[i] : starts[i + 1]]
        local = Y[near]
        weighted = local.T * taper
        values, V = np.linalg.eigh(weighted @ local)
        w = V @ ((weighted @ d[near]) @ V / (1 + values)) / np.sqrt(MEMBERS - 1)
        transform = (V / np.sqrt(1 + values)) @ V.T + w
        mean = prior[i].sum(axis=0) / MEMBERS
        analysis[i] = mean + transform @ (prior[i] - mean)
    return analysis


@numba.njit
def nedas_loop(starts, sources, tapers, value, predicted):
    """NEDAS's weights for each column by its quicker solver. They are not applied to anything."""
    total, rotation = 0.0, np.eye(MEMBERS)
    for i in range(len(starts) - 1):
        near, root = sources[starts[i] : starts[i + 1]], np.sqrt(tapers[starts[i] : starts[i + 1]])
        error = np.full(len(near), ERROR)
        total += ensemble_transform_weights(value[near], error, predicted[:, near], root, rotation, True)[
            0, 0
        ]
    return total


def best_times(contenders, rounds, clock):
    """The least time of each contender, after one round to warm up."""
    times = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            start = clock()
            work()
            times[name].append(clock() - start)
    return {name: min(taken[1:]) for name, taken in times.items()}


def analyse(ensemble, observations, **scheduling):
    with dask.config.set(**scheduling):
        return xdarn.LETKF(radius=RADIUS).assimilate(ensemble, observations).ensemble.compute()


def one_thread(ensemble, observations, sample, rounds):
    """Print microseconds a column, and how far the answer is from LAPACK's."""
    where = np.column_stack([observations.y, observations.x])
    taper = sparse.csr_array(gaspari_cohn(cdist(np.column_stack(np.divmod(sample, SIDE)), where), RADIUS))
    lists, prior = (taper.indptr, taper.indices, taper.data), columns_of(ensemble, sample)
    predicted = np.ascontiguousarray(ensemble.surface.values[:, *where.T.astype(int)])
    value, mean = observations.value.values, predicted.mean(axis=0)
    Y, d = np.ascontiguousarray((predicted - mean).T) / (ERROR * np.sqrt(MEMBERS - 1)), (value - mean) / ERROR
    contenders = {
        "xdarn": lambda: analyse(ensemble, observations, scheduler="synchronous"),
        "LAPACK loop": lambda: lapack_loop(*lists, Y, d, prior),
    }
    if ensemble_transform_weights is not None:
        contenders["NEDAS weights"] = lambda: nedas_loop(*lists, value, predicted)
    times = best_times(contenders, rounds, time.process_time)
    costs = {name: 1e6 * t / (SIDE**2 if name == "xdarn" else len(sample)) for name, t in times.items()}
    difference = np.abs(columns_of(contenders["xdarn"](), sample) - contenders["LAPACK loop"]()).max()
    print(f"  {taper.nnz / len(sample):.0f} observations a column; differs from LAPACK by {difference:.0e}")
    for name, cost in costs.items():
        print(f"  {name:<16}{cost:8.1f} us a column{cost / costs['xdarn']:8.1f} x")


def two_threads(ensemble, observations, rounds):
    """Print the wall time on one dask thread and on two, in memory and lazily in eight blocks."""
    for name, state in (("in memory", ensemble), ("chunked", ensemble.chunk(y=SIDE // 8))):
        contenders = {
            n: partial(analyse, state, observations, scheduler="threads", num_workers=n) for n in (1, 2)
        }
        times = best_times(contenders, rounds, time.perf_counter)
        one, two = times.values()
        print(f"  {name:<16}{one:8.2f} s on one thread, {two:.2f} s on two{one / two:6.2f} x")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--depth", type=int, nargs="+", default=[1, 50], help="values in a column")
    parser.add_argument("--sample", type=int, default=2000, help="columns given to the other contenders")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if ensemble_transform_weights is None:
        print("NEDAS is not installed, so it is left out.")
    for depth in arguments.depth:
        rng = np.random.default_rng(0)
        ensemble, observations = reference_case(depth, rng)
        print(f"depth {depth}")
        one_thread(
            ensemble, observations, rng.choice(SIDE**2, arguments.sample, replace=False), arguments.rounds
        )
        two_threads(ensemble, observations, arguments.rounds)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
