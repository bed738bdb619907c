"""What left-out predictions and the automatic choices add to an LETKF analysis of a large state.

    python examples/benchmarks/choosing_cost.py [SIDE] [LEVELS]

One thread, CPU time. 40 members, 40 in the climatology, and one observation for every ten columns. The fixed
analyses have the radius that the automatic one chose.
"""

import sys
import time
from unittest import mock

import dask
import numpy as np
import xarray as xr
from fields import grid, observe, smooth

import xdarn
from xdarn.core.fallback import always_compile

MEMBERS = 40


def states(rng, side, levels):
    values = np.array([smooth(rng, side) for _ in range(MEMBERS)])
    deeper = {f"v{k}": (("member", "y", "x"), np.roll(values, k, axis=1)) for k in range(1, levels)}
    return xr.Dataset({"u": (("member", "y", "x"), values), **deeper}, grid(side))


def timed(filter, *given, repeats=2):
    def once():
        start = time.process_time()
        diagnostics = filter.assimilate(*given).diagnostics
        return time.process_time() - start, diagnostics

    return min((once() for _ in range(repeats)), key=lambda pair: pair[0])


def measure(side, levels):
    rng = np.random.default_rng(0)
    observations = observe(rng, smooth(rng, side), side * side // 10).assign(variable="u")
    ensemble, climatology = states(rng, side, levels), states(rng, side, levels)
    guard = {"inflation": xdarn.AdaptiveInflation(), "nudging": xdarn.ResidualNudging(climatology)}
    automatic, chosen = timed(xdarn.LETKF("auto", errors="learnt", **guard), ensemble, observations)
    radius, weight = chosen.radius_u.item(), chosen.hybrid_weight.item()
    with mock.patch("xdarn.analysis.pipeline.leave_one_out_predictions", lambda *_: None):
        bare = timed(xdarn.LETKF(radius), ensemble, observations)[0]
    plain, guarded = (timed(xdarn.LETKF(radius, **more), ensemble, observations)[0] for more in ({}, guard))
    ratios = f"{plain / bare - 1:.0%} | {automatic / guarded:.1f} | {automatic / plain:.1f}"
    return f"{radius:g}, {weight:g} | {plain:.1f} s | {ratios}"


def main(side=220, levels=1):
    dask.config.set(scheduler="synchronous")
    always_compile()
    measure(30, 1)  # compiles
    print("| radius, hybrid weight | LETKF | left-out adds | automatic over safeguarded | over plain |")
    print(f"| {measure(int(side), int(levels))} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
