"""The time and the error of the LETKF in single precision, beside double.

    python examples/benchmarks/single_precision.py

The time is that of the reference case of `local_kernel.py`, from Dataset to Dataset: processor time on one
thread, the best of several rounds in which the contenders take turns. The error is the largest difference of
any member from the analysis of the same numbers in float64. The prior's spread is 1.
"""

import time

import dask
import numpy as np
from local_kernel import RADIUS, reference_case

import xdarn

ROUNDS = 7


def times(depth):
    """Return the seconds for a float64 state, a float32 state, and the same with precision="double"."""
    ensemble, observations = reference_case(depth, np.random.default_rng(0))
    rounded = ensemble.astype(np.float32)
    contenders = [
        (xdarn.LETKF(RADIUS), ensemble),
        (xdarn.LETKF(RADIUS), rounded),
        (xdarn.LETKF(RADIUS, precision="double"), rounded),
    ]
    seconds = np.empty((ROUNDS, len(contenders)))
    for round_number, number in np.ndindex(seconds.shape):
        filter, prior = contenders[number]
        start = time.process_time()
        filter.assimilate(prior, observations)
        seconds[round_number, number] = time.process_time() - start
    return seconds.min(axis=0)


def errors(error_std):
    """Return the largest and the root mean square error, for observations that claim this accuracy."""
    ensemble, observations = reference_case(1, np.random.default_rng(0))
    rounded = ensemble.astype(np.float32)
    observations["error_std"][:] = error_std
    filter = xdarn.LETKF(RADIUS)
    single = filter.assimilate(rounded, observations).ensemble.surface.values
    double = filter.assimilate(rounded.astype(float), observations).ensemble.surface.values
    return np.abs(single - double).max(), np.sqrt(np.mean((single - double) ** 2))


def main():
    dask.config.set(scheduler="synchronous")
    print('| values a column | float64 | float32: times as fast | with `precision="double"` |')
    print("|---|---|---|---|")
    for depth in 1, 10:
        float64, float32, in_double = times(depth)
        print(f"| {depth} | {float64:.2f} s | {float64 / float32:.2f} | {float64 / in_double:.2f} |")

    print("\n| observation error | largest error | root mean square |")
    print("|---|---|---|")
    for error_std in 2, 0.5, 0.15, 0.02:
        largest, typical = errors(error_std)
        print(f"| {error_std} | {largest:.0e} | {typical:.0e} |")


if __name__ == "__main__":
    main()
