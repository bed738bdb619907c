"""Choose the settings of pages2k.toml by blocked cross-validation inside its years of calibration.

    python pages2k_settings.py DATA [RADIUS...]

Each third of 1930-2000 in turn is reconstructed from records fitted to the other two, whose mean is also the
reference. No other year of the records or the target is read. The winner has the highest mean of two REs, of
Niño 3.4 and of the global mean, each over all three thirds. The field's RE is shown, and has no say.

The candidates are each radius, with each screening and each estimate of a record's error. "Persistent" counts
n (1 - a b) / (1 + a b) years, where a and b are the lag-one autocorrelations of record and target; or, for
the error, multiplies its variance by (1 + a) / (1 - a), where a is that of the residuals.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xdarn

THIRDS = (1930, 1953), (1954, 1977), (1978, 2000)
RADII = "8000 km", "15000 km", "25000 km", "auto"
SCREENINGS = {"0.05, persistent": 0.05, "0.05": 0.05, "0.2": 0.2, "none": 1}
INDICES = {"nino34": {"lat": (-5, 5), "lon": (190, 240)}, "global": {}}


def persistence(series):
    series = series.reindex(year=np.arange(THIRDS[0][0], THIRDS[-1][1] + 1))
    return xr.corr(series, series.shift(year=1), "year").fillna(0).clip(0, 0.95)


def fitted(records, target, screening, error):
    fit = xdarn.calibrate_records(records, target, (1930, 2000), significance=SCREENINGS[screening])
    local = target.tas.sel(lon=(fit.lon + 180) % 360 - 180, lat=fit.lat, method="nearest")
    local = local.reset_coords(drop=True)
    if error == "persistent":
        a = persistence(fit.value - fit.slope * local)
        fit["error_std"] *= np.sqrt((1 + a) / (1 - a)).values
    if "persistent" in screening:
        both = persistence(fit.value.sel(year=target.year)) * persistence(local)
        free = np.maximum(fit.overlap * (1 - both) / (1 + both) - 2, 1)
        chance = 2 * stats.t.sf(abs(fit.correlation) * np.sqrt(free / (1 - fit.correlation**2)), free)
        fit["status"][(fit.status.values == 0) & (chance > SCREENINGS[screening])] = 3
    return fit


def score(prior, records, target, radius, screening, error):
    """The REs over all the thirds."""
    without, left = np.zeros(3), np.zeros(3)
    for first, last in THIRDS:
        held = (target.year >= first) & (target.year <= last)
        centred = target - target.sel(year=~held).mean("year")
        fit = fitted(records, centred.sel(year=~held), screening, error)
        fit.attrs["calibration_period"] = [0, 0]  # the middle third lies within its span, but was not fitted
        options = {"years": (first, last), "indices": INDICES, "repeats": 2, "members": 100}
        skill = xdarn.reconstruct(xdarn.EAKF(radius), prior, fit, target=centred, **options).skill
        squares = (centred.tas.sel(year=held) ** 2).weighted(np.cos(np.radians(target.lat)))
        own = np.append((skill.index_target.sel(year=held) ** 2).sum("year"), squares.sum())
        without, left = without + own, left + own * (1 - np.append(skill.index_re, skill.field_re))
    return 1 - left / without


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("radii", nargs="*", default=RADII)
    given, years = parser.parse_args(), slice(THIRDS[0][0], THIRDS[-1][1])
    prior = xdarn.yearly_anomalies(given.data / "TREFHT.B06.*.nc")
    records = xr.load_dataset(given.data / "pages2k_lmrdb040.nc").sel(year=years)
    target = xr.load_dataset(given.data / "hadcrut4_graphem_annual.nc")[["tas"]].sel(year=years)
    rows = [
        (*candidate, *score(prior, records, target, *candidate))
        for candidate in itertools.product(given.radii, SCREENINGS, ("residual", "persistent"))
    ]
    table = pd.DataFrame(rows, columns=["radius", "screening", "error", *INDICES, "field"])
    table["mean"] = table[list(INDICES)].mean(axis=1)
    print(table.sort_values("mean", ascending=False).to_string(index=False, float_format="%.3f"))


if __name__ == "__main__":
    main()
