"""Memory and time to stream member files through open_ensemble, a blockwise step and the writer.

Runs a tenth of the size, then the whole, each in a fresh process. Needs psutil, and three times the size on
disk.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import nullcontext, suppress
from pathlib import Path

import netCDF4
import numpy as np
import psutil

MEMBERS, LEVELS = 40, 4
SWITCHES = ("compressed", "cluster", "mfdataset", "restart")


def make_members(folder, gigabytes, compressed):
    side = round((gigabytes * 1e9 / (4 * MEMBERS * LEVELS)) ** 0.5)
    field = np.random.default_rng(0).integers(0, 64, (side, side)).astype("f4")
    storage = {"zlib": True, "complevel": 1, "chunksizes": (1, side, side)} if compressed else {}
    for member in range(MEMBERS):
        with netCDF4.Dataset(folder / f"member{member}.nc", "w") as file:
            for dim, size in ("depth", LEVELS), ("y", side), ("x", side):
                file.createDimension(dim, size)
                file.createVariable(dim, "f8", dim)[:] = np.arange(size)
            variable = file.createVariable("t", "f4", ("depth", "y", "x"), **storage)
            for level in range(LEVELS):
                variable[level] = field + member


def shrink(block):
    values = block.astype(float)
    mean = values.mean(axis=0)
    return (mean + 0.5 * (values - mean)).astype(block.dtype)


def watch(figures):
    """Keep the peak memory of this process and its children together, and the CPU time of each."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    while True:
        with suppress(psutil.NoSuchProcess):
            figures["peak"] = max(figures["peak"], sum(process.memory_info().rss for process in family))
            figures["cpu"].update({process.pid: sum(process.cpu_times()[:2]) for process in family})
        time.sleep(0.1)


def measure(folder, options):
    import xarray as xr
    from distributed import Client

    from xdarn.io.ensemble import open_ensemble
    from xdarn.io.netcdf import write_datasets

    figures = {"peak": 0, "cpu": {}}
    workers = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    workers["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with Client(**workers) if options.cluster else nullcontext():
        threading.Thread(target=watch, args=(figures,), daemon=True).start()
        time.sleep(0.2)
        start, cpu = time.perf_counter(), sum(figures["cpu"].values())
        source = f"{folder}/member*.nc"
        if options.mfdataset:
            source = xr.open_mfdataset(source, combine="nested", concat_dim="member")
        prior = open_ensemble(source, chunks="32 MiB")  # as by default, but also below 128 MiB
        analysis = prior.copy(data={"t": prior.t.data.map_blocks(shrink, dtype=prior.t.dtype)})
        outputs = {f"{folder}/out/analysis.nc": analysis, f"{folder}/out/mean.nc": analysis.mean()}
        write_datasets(outputs, members=(analysis, f"{folder}/out/members") if options.restart else None)
        print(json.dumps([time.perf_counter() - start, sum(figures["cpu"].values()) - cpu, figures["peak"]]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    for switch in SWITCHES:
        parser.add_argument(f"--{switch}", action="store_true")
    options = parser.parse_args()
    if options.measure:
        measure(options.measure, options)
        return
    print(f"{'GB':>6} {'seconds':>8} {'CPU s':>8} {'peak MB':>8}")
    rows = []
    for gigabytes in options.gigabytes / 10, options.gigabytes:
        with tempfile.TemporaryDirectory() as folder:
            make_members(Path(folder), gigabytes, options.compressed)
            command = [sys.executable, __file__, *sys.argv[1:], "--measure", folder]
            rows.append(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
        print(f"{gigabytes:6.2f} {rows[-1][0]:8.1f} {rows[-1][1]:8.1f} {rows[-1][2] / 1e6:8.0f}", flush=True)
    print(f"{'ratio':>6} " + " ".join(f"{large / small:8.1f}" for small, large in zip(*rows, strict=True)))


if __name__ == "__main__":
    main()
