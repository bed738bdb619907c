"""The CPU time of a cycle with a model in Python, over that of a bare NumPy loop with the same ETKF.

    python examples/benchmarks/python_cycle.py [CYCLES]

The state has 9,200 values and 40 members, and 8 values are observed at each time. The model only damps it.
"""

import sys
import time

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import xdarn

MEMBERS, SHAPE, GAUGES, ERROR = 40, (46, 50), 8, 0.5
NAMES = ("level", "u", "v", "stress")


def model(ensemble, start, stop):
    for name in NAMES:
        ensemble.variables[name].values *= 0.999
    return ensemble


def numpy_loop(members, observed, values):
    """Return the mean and the spread after each analysis, as a run holds them."""
    means = []
    spreads = []
    for y in values:
        members = members * 0.999
        mean = members.mean(axis=0)
        anomalies = members - mean
        Y = anomalies[:, observed] / ERROR
        eigenvalues, V = np.linalg.eigh(Y @ Y.T + (MEMBERS - 1) * np.eye(MEMBERS))
        weights = V / eigenvalues @ V.T @ Y @ (y - mean[observed]) / ERROR
        members = mean + (weights + V * np.sqrt((MEMBERS - 1) / eigenvalues) @ V.T) @ anomalies
        means.append(members.mean(axis=0))
        spreads.append(members.std(axis=0, ddof=1))
    return np.array(means), np.array(spreads)


def problem(cycles):
    """Return the two ways of running one random problem."""
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(MEMBERS, len(NAMES), *SHAPE))
    grid = {"y": np.arange(float(SHAPE[0])), "x": np.arange(float(SHAPE[1]))}
    ensemble = xr.Dataset({name: (("member", "y", "x"), fields[:, k]) for k, name in enumerate(NAMES)}, grid)

    observed = rng.choice(np.prod(SHAPE), GAUGES, replace=False)
    values = rng.normal(0, ERROR, (cycles, GAUGES))
    y, x = np.unravel_index(np.tile(observed, cycles), SHAPE)
    columns = {"time": np.repeat(np.arange(1.0, cycles + 1), GAUGES), "y": y, "x": x, "value": values.ravel()}
    table = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    table = table.assign(variable="level", error_std=ERROR)
    return (
        lambda: xdarn.cycle(xdarn.ETKF(), model, ensemble, table, start=0.0),
        lambda: numpy_loop(fields.reshape(MEMBERS, -1), observed, values),
    )


def cpu_time(function):
    start = time.process_time()
    function()
    return time.process_time() - start


if __name__ == "__main__":
    cycles = int(sys.argv[1]) if sys.argv[1:] else 300
    with_xdarn, with_numpy = problem(cycles)
    means, _ = with_numpy()
    np.testing.assert_allclose(with_xdarn().mean.level[-1].values.ravel(), means[-1, :2300], atol=1e-8)
    with threadpool_limits(1):
        times = np.array([[cpu_time(with_xdarn), cpu_time(with_numpy)] for _ in range(3)]).min(axis=0)
    print(f"{1000 * times[0] / cycles:.1f} ms a cycle, {times[0] / times[1]:.2f} times the NumPy loop")
