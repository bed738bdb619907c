"""xdarn beside DAPPER on the Lorenz-96 set-up of Luo and Hoteit (2013): one thread, warm, in one run.

    pip install ".[benchmark]"
    python examples/benchmarks/dapper_peer.py

Both get the same truth, observations and initial ensemble. The first analyses agree, the LETKF's but for the
taper weights below 0.001 that DAPPER drops. After that chaos amplifies any difference, so the RMSEs of whole
runs are alike but not equal. DAPPER runs as installed, and again with its optional statistics switched off
("lean"). Each time is the best of several, in processor seconds.
"""

import argparse
import time
from functools import partial

import dapper
import dapper.da_methods
import dapper.mods
import dapper.tools.progressbar
import numpy as np
import xarray as xr
from dapper.mods import Lorenz96 as their_model
from dapper.tools.localization import nd_Id_localization
from threadpoolctl import threadpool_limits

import xdarn

MODEL = xdarn.models.Lorenz96()
MEMBERS, CYCLES, STEPS_A_CYCLE, CLIMATE_STEPS = 20, 250, 4, 100_000
OBSERVED = np.arange(0, MODEL.size, 2)
RADIUS, INFLATION = 14.56, 1.1  # the LETKF's; the paper's ETKF has neither
DAPPER_RADIUS = RADIUS / 2 / 1.82  # its Gaspari-Cohn half-width is 1.82 loc_rad


def best_time(work, repeats):
    """The least processor time of `work`, and its result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def our_climatology():
    return float(xdarn.model_climatology(MODEL, CLIMATE_STEPS).x.var("member", ddof=1).mean()) ** 0.5


def their_climatology():
    run = dapper.mods.with_recursion(their_model.step)
    states = run(their_model.x0(MODEL.size), CLIMATE_STEPS + 500, 0.0, MODEL.step)[501:]
    return np.diag(np.cov(states.T)).mean() ** 0.5


class Twin:
    """The truth at every step, its observations and an initial ensemble."""

    def __init__(self, seed):
        start = MODEL.advance(MODEL.flatten(MODEL.initial(1, seed)), 0.0, 500 * MODEL.step)
        self.truth = np.vstack([start, MODEL.trajectory(start, 0.0, CYCLES * STEPS_A_CYCLE)[:, 0]])
        self.analysed = self.truth[STEPS_A_CYCLE::STEPS_A_CYCLE]
        noise = np.random.default_rng([seed, 1]).standard_normal((CYCLES, len(OBSERVED)))
        self.values = self.analysed[:, OBSERVED] + noise
        self.ensemble = xdarn.draw_ensemble(xdarn.model_climatology(MODEL), MEMBERS, seed)
        times = MODEL.step * STEPS_A_CYCLE * np.arange(1, CYCLES + 1)
        self.observations = xr.Dataset(
            {
                "value": ("obs", self.values.ravel()),
                "error_std": ("obs", np.ones(self.values.size)),
                "site": ("obs", np.tile(OBSERVED, CYCLES)),
                "time": ("obs", np.repeat(times, len(OBSERVED))),
            }
        )

    def ours(self, filter):
        return xdarn.cycle(filter, MODEL, self.ensemble, self.observations, start=0.0).mean.x.values

    def theirs(self, method, lean):
        dapper.rc.comps["error_only"] = lean
        observing = dapper.mods.partial_Id_Obs(MODEL.size, OBSERVED)
        observing |= {"noise": 1, "localizer": nd_Id_localization((MODEL.size,), (1,), OBSERVED)}
        clock = dapper.mods.Chronology(MODEL.step, dko=STEPS_A_CYCLE, Ko=CYCLES - 1, BurnIn=0)
        dynamics = {"M": MODEL.size, "model": their_model.step, "noise": 0}
        start = dapper.mods.RV(MODEL.size, func=lambda _: self.ensemble.x.values.copy())
        system = dapper.mods.HiddenMarkovModel(dynamics, observing, clock, start)
        method.assimilate(system, self.truth, self.values, liveplots=False)
        return np.asarray(method.stats.mu.a)

    def rmse(self, means):
        if len(means) < CYCLES:
            return np.inf
        return np.sqrt(((means - self.analysed) ** 2).mean(axis=1)).mean()


def timed(work, repeats):
    """`best_time` of xdarn's work, once it is compiled. It is short, so it gets more repeats."""
    work()
    return best_time(work, 5 * repeats)


def show(case, our_time, their_time, check):
    print(f"{case:27}{our_time:9.3f}{their_time:10.3f}{their_time / our_time:7.1f}  {check}", flush=True)


def compare_climatologies(repeats):
    our_time, ours = timed(our_climatology, repeats)
    their_time, theirs = best_time(their_climatology, repeats)
    show("climatology, 100,000 steps", our_time, their_time, f"spread {ours:.2f} and {theirs:.2f}")


def compare_filters(name, twin, filter, method, repeats):
    our_time, ours = timed(partial(twin.ours, filter), repeats)
    for lean in False, True:
        their_time, theirs = best_time(partial(twin.theirs, method, lean), repeats)
        first = np.abs(ours[0] - theirs[0]).max()
        check = f"RMSE {twin.rmse(ours):.2f} and {twin.rmse(theirs):.2f}; first means differ by {first:.0e}"
        show(f"{name}, 250 cycles{', lean' * lean}", our_time, their_time, check)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=2, help="runs of DAPPER in each case")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    dapper.tools.progressbar.disable_progbar = True
    twin = Twin(arguments.seed)
    pairs = {
        "ETKF": (xdarn.ETKF(), dapper.da_methods.EnKF("Sqrt", N=MEMBERS)),
        "LETKF": (
            xdarn.LETKF(radius=RADIUS, posterior_inflation=INFLATION),
            dapper.da_methods.LETKF(N=MEMBERS, loc_rad=DAPPER_RADIUS, infl=INFLATION**0.5),
        ),
    }
    print(f"DAPPER {dapper.__version__}, xdarn {xdarn.__version__}")
    print(f"{'':27}{'xdarn s':>9}{'DAPPER s':>10}{'ratio':>7}  same work (xdarn and DAPPER)")
    with threadpool_limits(1):
        compare_climatologies(arguments.repeats)
        for name, (filter, method) in pairs.items():
            compare_filters(name, twin, filter, method, arguments.repeats)


if __name__ == "__main__":
    main()
