"""Real surface reports into a coarse prior from another winter, scored at stations that are withheld.

    python examples/surface_reports.py DATA [FOLDER]

DATA holds Tstorm.cdf (64 temperature fields of January 1996) and 95031800_sao.cdf (the reports of
18 March 1995) from NCAR's geocat-datafiles, under the Apache License 2.0. The reports are analysed by
`xdarn assimilate`, and FOLDER gets the inputs, the analysis with its report, and a picture.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import xdarn

PASSIVE, SPLITS = 11, range(10, 15)


def read(data):
    fields = xr.load_dataset(data / "Tstorm.cdf", decode_times=False).t.dropna("timestep", how="all")
    archive = fields.drop_vars("timestep").rename(timestep="member").assign_attrs(units="K").to_dataset()
    source = xr.load_dataset(data / "95031800_sao.cdf", decode_times=False)
    table = source[["lat", "lon", "T"]].to_dataframe().dropna().drop_duplicates(["lat", "lon"])
    table = table.query("20 <= lat <= 60 and -140 <= lon <= -52").rename(columns={"T": "value"})
    return archive.isel(member=slice(0, 60, 3)), archive, table.assign(units="degC").reset_index(drop=True)


def split(table, seed, error, gross=0.0):
    """Three reports in ten withheld, and a share of the rest moved by 25 K."""
    draw = np.random.default_rng(seed).random((3, len(table)))
    slip = np.where((draw[0] >= 0.3) & (draw[1] < gross), np.where(draw[2] < 0.5, -25.0, 25.0), 0.0)
    return table.assign(value=table.value + slip, error_std=error, status=np.where(draw[0] < 0.3, PASSIVE, 0))


def withheld_error(diagnostics):
    return float(
        np.sqrt(((diagnostics.value - diagnostics.analysis) ** 2).where(diagnostics.status == PASSIVE).mean())
    )


def coverage(diagnostics):
    """The share of the withheld stations that lie in their 90% intervals."""
    withheld = diagnostics.isel(obs=diagnostics.status == PASSIVE)
    half_width = 1.645 * np.hypot(withheld.analysis_spread, withheld.error_std)
    return float((abs(withheld.value - withheld.analysis) < half_width).mean())


def kriging_error(diagnostics):
    """The withheld error of kriging the departures, with an exponential covariance and a nugget.

    They are fitted by maximum likelihood. Stations more than four standard deviations from their
    leave-one-out prediction are then dropped, and the fit is repeated.
    """
    lat, lon = np.radians(diagnostics.lat.values), np.radians(diagnostics.lon.values)
    xyz = 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    distance = cdist(xyz, xyz)
    departure = (diagnostics.value - diagnostics.background).values
    used = np.flatnonzero(diagnostics.status == 0)
    withheld = np.flatnonzero((diagnostics.status == PASSIVE) & np.isfinite(departure))

    def covariance(logs, rows):
        variance, length, nugget = np.exp(logs)
        return variance * np.exp(-distance[np.ix_(rows, used)] / length) + nugget * (rows[:, None] == used)

    def minus_log_likelihood(logs):
        root = linalg.cholesky(covariance(logs, used), lower=True)
        whitened = linalg.solve_triangular(root, departure[used], lower=True)
        return np.log(root.diagonal()).sum() + whitened @ whitened / 2

    logs = np.log([100.0, 3000.0, 2.0])
    for screens in (True, False):
        logs = optimize.minimize(minus_log_likelihood, logs, bounds=[(-3, 12)] * 3, tol=1e-6).x
        inverse = np.linalg.inv(covariance(logs, used))
        alpha = inverse @ departure[used]
        if screens:
            used = used[abs(alpha) < 4 * np.sqrt(inverse.diagonal())]
    return np.sqrt(np.mean((departure[withheld] - covariance(logs, withheld) @ alpha) ** 2))


def compare(ensemble, archive, table):
    guard = {"inflation": xdarn.AdaptiveInflation(), "nudging": xdarn.ResidualNudging(archive)}
    automatic = xdarn.LETKF("auto", errors="learnt", **guard)
    # Each filter, with the rows of the table that are made from its analyses.
    contenders = [
        (automatic, {"automatic": withheld_error, "its 90% intervals hold": coverage}),
        (xdarn.LETKF("auto", errors="learnt"), {"automatic, no climatology": withheld_error}),
        (xdarn.LETKF("500 km"), {"kriging": kriging_error}),  # of which only the background is used
    ]
    for radius in ("500 km", "800 km", "2000 km"):
        safeguarded = xdarn.LETKF(radius, outlier_threshold=4, **guard)
        contenders.append((safeguarded, {f"safeguarded {radius}": withheld_error}))

    print("| stated error | 0.5 K | 1 K | 2 K | 1 K, 2% gross |\n" + "|---" * 5 + "|")
    for filter, scores in contenders:
        columns = [
            [filter.assimilate(ensemble, split(table, seed, *case)).diagnostics for seed in SPLITS]
            for case in ((0.5,), (1.0,), (2.0,), (1.0, 0.02))
        ]
        for name, score in scores.items():
            cells = (f"{np.mean([score(diagnostics) for diagnostics in column]):.2f}" for column in columns)
            print(f"| {name} |", " | ".join(cells), "|", flush=True)


def main(data, folder="surface-reports"):
    ensemble, archive, table = read(Path(data))
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    ensemble.to_netcdf(folder / "members.nc")
    archive.to_netcdf(folder / "archive.nc")
    split(table, SPLITS[0], 1.0).to_csv(folder / "stations.csv", index=False)
    analyse = (
        "assimilate members.nc --obs stations.csv --radius auto --climatology archive.nc -o out --overwrite"
    )
    for command in (analyse, "report out --overwrite"):
        subprocess.run([sys.executable, "-m", "xdarn", *command.split()], cwd=folder, check=True)
    analysis = xdarn.Analysis.open(folder / "out")
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    xdarn.plot.field(analysis.ensemble, "t", analysis.diagnostics, ax=ax)
    ax.set_title(f"{withheld_error(analysis.diagnostics):.1f} K from the withheld stations", loc="left")
    figure.savefig(folder / "surface_reports.png", dpi=90)
    warnings.simplefilter("ignore", xdarn.XdarnWarning)
    compare(ensemble, archive, table)


if __name__ == "__main__":
    main(*sys.argv[1:])
