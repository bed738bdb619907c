"""A ring that accurate buoys and a dense scanner both observe, with a truth drawn like the members."""

import numpy as np
import pandas as pd
import xarray as xr
from problems import smooth

SIZE = 300


def on_ring(**fields):
    axis = ("x", np.arange(float(SIZE)), {"modulo": SIZE})
    return xr.Dataset({name: (("member", "x"), values) for name, values in fields.items()}, {"x": axis})


def two_instruments(seed, *, members=20, bias=0.0, correlated=0.0, buoys=60):
    """Return the truth, the ensemble and the table. `t` is observed, `near` follows it, and `far` does not.

    The scanner's error is 0.4, of whose variance the share `correlated` is smooth within each of its passes.
    """
    rng = np.random.default_rng(seed)
    t, other, far = (smooth(rng, members + 1, SIZE, scale=6.0) for _ in range(3))
    states = on_ring(t=t, near=0.9 * t + 0.44 * other, far=far)

    at = rng.choice(SIZE, buoys, replace=False)
    parts = [
        pd.DataFrame({"x": at, "error": rng.normal(0, 0.1, buoys), "platform": [f"buoy{k}" for k in at]})
    ]
    parts[0] = parts[0].assign(instrument="buoy", error_std=0.1)
    for name in ("morning", "evening"):
        error = correlated**0.5 * smooth(rng, 1, SIZE, scale=2.0)[0] + (1 - correlated) ** 0.5 * rng.normal(
            size=SIZE
        )
        scan = pd.DataFrame({"x": np.arange(SIZE), "error": bias + 0.4 * error, "platform": name})
        parts.append(scan.assign(instrument="scanner", error_std=0.4))
    table = pd.concat(parts, ignore_index=True).assign(variable="t")
    table["value"] = t[0, table.x] + table.pop("error")
    return states.isel(member=0), states.isel(member=slice(1, None)), table


def rmse(ensemble, truth, name="t"):
    return float(np.sqrt(((ensemble[name].mean("member") - truth[name]) ** 2).mean()))
