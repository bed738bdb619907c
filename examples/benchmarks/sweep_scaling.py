"""How a sweep scales with workers, and a run with its length.

    python examples/benchmarks/sweep_scaling.py [RUNS] [CYCLES]

Each measurement is made in a fresh process, once everything is compiled. Starting the workers is counted.
Needs two idle cores, and Linux or macOS.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time

THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def twin(cycles):
    import xdarn

    network = xdarn.Network(fraction=0.5)
    filter = xdarn.LETKF(radius=8, inflation=1.2)
    experiment = xdarn.Twin(filter, xdarn.models.Lorenz96(), cycles=cycles, window=0.2, network=network)
    xdarn.sweep(experiment, {"cycles": [2]})
    return experiment


def time_sweep(runs, workers):
    import xdarn

    experiment = twin(250)
    over = {"filter.inflation": [1.1, 1.2, 1.3], "filter.radius": [4, 6, 8, 10]}
    start = time.perf_counter()
    result = xdarn.sweep(experiment, over, seeds=runs // 12, workers=workers)
    return time.perf_counter() - start, float(result.rmse_analysis.sum())


def time_run(cycles):
    experiment = twin(cycles)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        experiment.run(output=folder)
        seconds = time.perf_counter() - start
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def fresh(function, *arguments):
    command = [sys.executable, __file__, function.__name__, *map(str, arguments)]
    return json.loads(
        subprocess.run(command, env=os.environ | THREADS, stdout=subprocess.PIPE, check=True).stdout
    )


def main(runs=600, cycles=10_000):
    (one, total), (two, again) = fresh(time_sweep, runs, 1), fresh(time_sweep, runs, 2)
    assert total == again
    print(f"sweep of {runs} runs, 1 worker   {one:7.1f} s")
    print(f"sweep of {runs} runs, 2 workers  {two:7.1f} s   {one / two:.2f} times faster")
    (short, small), (long, large) = fresh(time_run, cycles), fresh(time_run, 10 * cycles)
    print(f"run of {cycles:9,} cycles       {short:7.1f} s   peak {small:.0f} MB")
    print(f"run of {10 * cycles:9,} cycles       {long:7.1f} s   peak {large:.0f} MB")
    print(f"ten times as long: {long / short:.1f} times the time, {large / small:.2f} times the memory")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in ("time_sweep", "time_run"):
        print(json.dumps(globals()[sys.argv[1]](*map(int, sys.argv[2:]))))
    else:
        main(*map(int, sys.argv[1:]))
