"""A 4 GB ensemble in 40 files, with 100,000 observations, through `xdarn assimilate`; and a tenth of it.

    python examples/benchmarks/large_files.py [LEVELS]

The state is float32 with LEVELS levels (25 by default). It needs 13 GB in the temporary folder. The last
run is on a two-worker cluster on this machine, one of whose workers is killed part-way.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import LocalCluster
from fields import grid, observe, smooth

MEMBERS, VALUES, OBSERVATIONS = 40, 25_000_000, 100_000
ENVIRONMENT = dict(os.environ)  # before a cluster puts its workers' settings for malloc there


def write(folder, share, levels):
    rng, side = np.random.default_rng(0), round((share * VALUES / levels) ** 0.5)
    folder.mkdir()
    angle = np.linspace(0, np.pi, levels, dtype="f4")[:, None, None]
    depth = {"depth": ("depth", np.arange(levels) * 10.0, {"units": "m", "positive": "down"})}
    for k in range(MEMBERS):
        top, bottom = (smooth(rng, side).astype("f4") for _ in range(2))
        state = xr.Dataset({"u": (("depth", "y", "x"), np.cos(angle) * top + np.sin(angle) * bottom)})
        state.assign_coords(grid(side) | depth).to_netcdf(folder / f"member{k}.nc")
    observations = observe(rng, smooth(rng, side), round(share * OBSERVATIONS))
    observations.to_dataframe().assign(depth=0.0).to_csv(folder / "obs.csv", index=False)


def start(folder, output, *flags):
    arguments = [folder / "member*.nc", "--obs", folder / "obs.csv", "--radius", "18", "-o", folder / output]
    command = [sys.executable, "-m", "xdarn", "assimilate", *arguments, *flags]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, env=ENVIRONMENT)


def measured(folder, output):
    """Seconds and peak bytes of one run of the command."""
    began = time.perf_counter()
    _, status, usage = os.wait4(start(folder, output).pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss * 1024


def with_a_worker_killed(folder):
    """The largest difference from the run on threads."""
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        command = start(folder, "killed", "--scheduler", cluster.scheduler_address)
        while not any(
            g.name.startswith("analyse") and g.states["memory"]
            for g in list(cluster.scheduler.task_groups.values())
        ):
            assert command.poll() is None
            time.sleep(0.01)
        os.kill(cluster.workers[0].pid, 9)
        assert command.wait() == 0
    threads, killed = (xr.open_dataarray(folder / name / "analysis.nc") for name in ("out", "killed"))
    return max(float(abs(threads[k] - killed[k]).max()) for k in range(MEMBERS))


def main(levels=25):
    with tempfile.TemporaryDirectory() as scratch:
        tenth, whole = Path(scratch, "tenth"), Path(scratch, "whole")
        write(tenth, 0.1, levels)
        measured(tenth, "warm")
        small = measured(tenth, "out")
        write(whole, 1.0, levels)
        large = measured(whole, "out")
        print("| ensemble | time | peak memory |\n|---|---|---|")
        for name, (seconds, peak) in (("0.4 GB", small), ("4 GB", large)):
            print(f"| {name} | {seconds:.1f} s | {peak / 1e9:.2f} GB |")
        print(f"ratio of times: {large[0] / small[0]:.1f}", flush=True)
        print(f"largest change when a worker is killed: {with_a_worker_killed(whole):g}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
