"""What halving and doubling each constant of the automatic filter does to its error.

    python examples/automatic_constants.py DATA

DATA is as for surface_reports.py. The figures are RMSEs over that of the defaults, in three cases:

- stations: one analysis of real surface reports, 2% of them with gross errors;
- scanner: accurate buoys, and a scanner with a bias and correlated errors, on a ring;
- cycle: Lorenz-96 with 10 members, whose observation errors are twice those stated.
"""

import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import surface_reports
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import xdarn

CONSTANTS = (
    *("SIGNIFICANCE", "ERROR_SCEPTICISM", "LEAST_STATED_SHARE", "GAUSSIAN_CORE", "LEAST_WEIGHT", "BUDDIES"),
    *("SHORTEST_LENGTH", "COVARIANCE_WIDENING", "CYCLED_WIDENING", "PRIOR_OCTAVES", "MEMORY", "YOUNG_MEMORY"),
    *("EQUAL_ACCURACY", "FITTED_ROWS", "PREDECESSORS"),
)
RING = 300


def automatic(climatology=None):
    nudging = None if climatology is None else xdarn.ResidualNudging(climatology)
    return xdarn.LETKF("auto", errors="learnt", inflation=xdarn.AdaptiveInflation(), nudging=nudging)


def stations(ensemble, archive, table):
    splits = (surface_reports.split(table, seed, 1.0, gross=0.02) for seed in (20, 21))
    analyses = (automatic(archive).assimilate(ensemble, split) for split in splits)
    return np.mean([surface_reports.withheld_error(analysis.diagnostics) for analysis in analyses])


def random_fields(rng, count, length):
    fields = gaussian_filter1d(rng.normal(size=(count, RING)), length, mode="wrap")
    return fields / fields.std()


def scanner():
    errors = []
    for seed in range(20, 24):
        rng = np.random.default_rng(seed)
        truth, *members = random_fields(rng, 21, 6)
        ring = ("x", np.arange(RING), {"modulo": RING})
        ensemble = xr.Dataset({"t": (("member", "x"), members)}, {"x": ring})

        at = rng.choice(RING, 40, replace=False)
        buoys = pd.DataFrame({"x": at, "value": rng.normal(truth[at], 0.1), "platform": at.astype(str)})
        tables = [buoys.assign(instrument="buoy", error_std=0.1)]
        for name, correlated in zip(("morning", "evening"), random_fields(rng, 2, 3), strict=True):
            value = rng.normal(truth + 0.5 + 0.3 * correlated, 0.25)
            scan = pd.DataFrame({"x": np.arange(RING), "value": value, "platform": name})
            tables.append(scan.assign(instrument="scanner", error_std=0.4))

        analysis = automatic().assimilate(ensemble, pd.concat(tables, ignore_index=True))
        errors.append(analysis.ensemble.t.mean("member").values - truth)
    return np.sqrt(np.mean(np.square(errors)))


def cycle(model, climatology):
    network = xdarn.Network(error_std=1.0, understatement=4)
    twin = xdarn.Twin(
        automatic(climatology), model, members=10, cycles=200, burn_in=50, window=0.1, network=network
    )
    return twin.run(20).summary["rmse_analysis"]


def scaled(name, factor):
    """Return a context in which the constant is multiplied, in every module that has imported it."""
    stack = ExitStack()
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("xdarn.") and name in vars(module):
            value = vars(module)[name]
            changed = type(value)(value * factor)
            if name == "EQUAL_ACCURACY":  # a ratio to the smallest error, so at least 1
                changed = max(changed, 1.0)
            stack.enter_context(patch.object(module, name, changed))
    return stack


def main(data):
    warnings.simplefilter("ignore", xdarn.XdarnWarning)
    reports = surface_reports.read(Path(data))
    model = xdarn.models.Lorenz96()
    climatology = xdarn.model_climatology(model, steps=5000)

    def errors():
        return np.array([stations(*reports), scanner(), cycle(model, climatology)])

    defaults = errors()
    print("The defaults' RMSEs:", defaults.round(3))
    print("| constant, halved and doubled | stations | scanner | cycle |\n|---|---|---|---|")
    for name in CONSTANTS:
        with scaled(name, 0.5):
            halved = errors() / defaults
        with scaled(name, 2):
            doubled = errors() / defaults
        cells = (f"{low:.2f}, {high:.2f}" for low, high in zip(halved, doubled, strict=True))
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
