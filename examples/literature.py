"""The accuracy that DAPPER lists for seven standard set-ups, and xdarn's median over seeds beside it.

    python examples/literature.py [SEEDS] [CYCLES]

DAPPER's inflation factors multiply the posterior anomalies and xdarn's the covariance, so they are squared.
"""

import sys
from dataclasses import replace

import xdarn
from xdarn import EAKF, ETKF, LETKF, DEnKF, EnKF, Network, Twin
from xdarn.models import Lorenz63, Lorenz96

# With no spin-up, truth and members are drawn from each model's customary starting distribution.
LORENZ96 = Twin(ETKF(), Lorenz96(), cycles=3000, burn_in=400, spin_up=0)
LORENZ63 = Twin(
    ETKF(), Lorenz63(), cycles=3000, burn_in=64, spin_up=0, window=0.25, network=Network(error_std=2**0.5)
)
CASES = [
    (LORENZ96, 24, ETKF(posterior_inflation=1.013**2, rotate=True), 0.18),
    (LORENZ96, 40, DEnKF(posterior_inflation=1.01**2), 0.18),
    (LORENZ96, 40, EnKF(posterior_inflation=1.06**2), 0.22),
    (LORENZ96, 7, LETKF(radius=14.56, posterior_inflation=1.04**2, rotate=True), 0.22),
    (LORENZ96, 7, EAKF(radius=21.84, posterior_inflation=1.07**2, rotate=True), 0.23),
    (LORENZ63, 10, ETKF(posterior_inflation=1.02**2, rotate=True), 0.60),
    (LORENZ63, 100, EnKF(posterior_inflation=1.01**2), 0.56),
]


def main(seeds=10, cycles=3000):
    print("| model | filter | members | DAPPER | xdarn, median | range | difference | overflows |")
    print("|---|---|---|---|---|---|---|---|")
    for twin, members, filter, listed in CASES:
        result = xdarn.sweep(replace(twin, filter=filter, members=members, cycles=cycles), seeds=seeds)
        rmse = result.rmse_analysis
        median = float(rmse.median())
        ours = [f"{median:.3f}", f"{rmse.min():.3f}-{rmse.max():.3f}", f"{median / listed - 1:+.1%}"]
        case = [type(twin.model).__name__, type(filter).__name__, members, f"{listed:.2f}"]
        print("|", " | ".join(map(str, [*case, *ours, int(result.diverged.sum())])), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
