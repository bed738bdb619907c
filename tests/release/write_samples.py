"""Write small files of the current format version, and what they hold. Run once when the version rises."""

import contextlib
import json
import os
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from click.testing import CliRunner

import xdarn
from xdarn.cli import main
from xdarn.version import FORMAT_VERSION


def opened(folder):
    """Every Dataset of the samples, through the public readers."""
    analysis = xdarn.Analysis.open(folder / "analysis")
    datasets = {"analysis/ensemble": analysis.ensemble, "analysis/diagnostics": analysis.diagnostics}
    for name in ("automatic", "instruments", "calibration"):
        if (folder / name).exists():
            found = xdarn.Analysis.open(folder / name)
            datasets |= {f"{name}/ensemble": found.ensemble, f"{name}/diagnostics": found.diagnostics}
    for name in ("twin", "unfinished", "unfinished_automatic", "smoothed", "reconstruction", "forecasts"):
        if not (folder / name).exists():
            continue
        parts = vars(xdarn.Run.open(folder / name)).items()
        datasets |= {f"{name}/{part}": data for part, data in parts if isinstance(data, xr.Dataset)}
    datasets["sweep"] = xdarn.open_sweep(folder / "sweep")
    datasets["table1"] = xdarn.open_sweep(folder / "paper" / "table1.nc")
    datasets["climatology"] = xdarn.open_ensemble(folder / "climatology.nc")
    return datasets


def contents(variable):
    """A variable's dimensions and shape, and a sum or list that stands for its values."""
    values = variable.values.ravel()
    if values.dtype.kind in "fiub":
        held = (
            f"{(np.nan_to_num(values.astype(float), posinf=1e9) * np.arange(1, len(values) + 1)).sum():.9g}"
        )
    else:
        held = " ".join(map(str, values))
    return f"{dict(variable.sizes)} {held}"


def write_later_kinds(model, climatology, ensemble):
    """What format 2 added."""
    rng = np.random.default_rng(0)
    columns = {"site": np.arange(24) / 3, "value": rng.normal(2, 3, 24), "error_std": np.ones(24)}
    observations = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    automatic = xdarn.LETKF("auto", errors="learnt", inflation=xdarn.AdaptiveInflation(climatology))
    automatic.assimilate(ensemble, observations).to_netcdf("automatic")
    prior = xr.Dataset({"k": ("member", rng.lognormal(size=8))})
    seen = xr.Dataset({"value": ("obs", [2.0]), "error_std": ("obs", [0.5])})
    smoother = xdarn.ESMDA(2, transforms={"k": "log"})
    smoother.assimilate(prior, seen, lambda e: 2 * e.k.values[:, None]).to_netcdf("calibration")
    xdarn.Twin(xdarn.ETKF(), model, members=4, cycles=3, lag=1).run(output="smoothed")
    write_reconstruction()


def automatic_filter(folder):
    """The automatic filter, with the members of one of the samples as its climatology."""
    nudging = xdarn.ResidualNudging(folder / "automatic" / "analysis.nc")
    return xdarn.LETKF("auto", errors="learnt", inflation=xdarn.AdaptiveInflation(), nudging=nudging)


def understated_observations(times):
    """24 observations at each time, which scatter by more than their stated error."""
    rows = np.arange(24 * len(times))
    columns = {
        "site": rows % 24 / 3,
        "value": rows * 5 % 11 - 3.0,
        "error_std": np.ones(len(rows)),
        "time": np.repeat(times, 24),
    }
    return xr.Dataset({name: ("obs", values) for name, values in columns.items()})


def cycle_automatically(folder, **more_columns):
    """Begin or resume five cycles of the automatic filter. Its inputs are the same on any machine."""
    return xdarn.cycle(
        automatic_filter(folder),
        xdarn.models.Lorenz96(size=8),
        folder / "analysis" / "analysis.nc",
        understated_observations([0.1, 0.2, 0.3, 0.4, 0.5]).assign(more_columns),
        start=0.0,
        output=folder / "unfinished_automatic",
    )


def write_automatic_checkpoint():
    """Interrupt `cycle_automatically` after its third cycle."""
    advance = xdarn.Step.advance

    def interrupted(step, window, ensemble, carried):
        if window.stop > 0.35:
            raise KeyboardInterrupt
        return advance(step, window, ensemble, carried)

    with mock.patch.object(xdarn.Step, "advance", interrupted), contextlib.suppress(KeyboardInterrupt):
        cycle_automatically(Path())


def write_instruments(climatology, ensemble):
    """What format 3 added: the tables of what is learnt, here of two instruments of which one is biased."""
    observations = understated_observations([0.0]).drop_vars("time")
    is_satellite = np.arange(24) % 2 == 1
    observations["instrument"] = ("obs", np.where(is_satellite, "satellite", "buoy"))
    observations["platform"] = ("obs", [f"platform {row % 4}" for row in range(24)])
    observations["value"] = observations.value + 4 * is_satellite
    automatic = xdarn.LETKF("auto", errors="learnt", inflation=xdarn.AdaptiveInflation(climatology))
    automatic.assimilate(ensemble, observations).to_netcdf("instruments")


def write_reconstruction():
    rng = np.random.default_rng(0)
    grid = {"year": np.arange(1941, 2001), "lat": [-30, 30], "lon": [0, 120, 240]}
    truth, run = (xr.DataArray(rng.normal(size=(60, 2, 3)), grid, name="tas") for _ in range(2))
    sites = {
        "lon": xr.DataArray([0.0, 120, 240, 0], dims="site"),
        "lat": xr.DataArray([-30.0, -30, 30, 30], dims="site"),
    }
    target = xdarn.yearly_anomalies(truth, reference=(1961, 2000))
    records = xdarn.calibrate_records(
        truth.interp(sites) + rng.normal(0, 0.3, (60, 4)), target, period=(1961, 2000)
    )
    wanted = {
        "indices": {"north": {"lat": (0, 90)}},
        "percentiles": [50],
        "repeats": 2,
        "members": 5,
        "withhold": 0.25,
        "keep_ensembles": True,
        "validation": (1941, 1960),
    }
    xdarn.reconstruct(
        xdarn.ETKF(), xdarn.yearly_anomalies(run), records, target=target, output="reconstruction", **wanted
    )


def write():
    model = xdarn.models.Lorenz96(size=8)
    climatology = xdarn.model_climatology(model, steps=2000)
    nudging = xdarn.ResidualNudging(climatology)
    filter = xdarn.LETKF(4, inflation=xdarn.AdaptiveInflation(), nudging=nudging, limits={"x": (-30, 30)})
    ensemble = xdarn.draw_ensemble(climatology, 4)
    columns = {
        "site": [0, 2.5, 5, 7],
        "value": [9.0, -4, np.nan, 3],
        "error_std": [1.0] * 4,
        "time": [1.0, 1, 2, 3],
    }
    observations = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    filter.assimilate(ensemble, observations).to_netcdf("analysis")
    twin = xdarn.Twin(filter, model, members=4, cycles=3)
    twin.run(output="twin", keep_ensembles=True)
    xdarn.sweep(
        twin, {"filter": {"local": filter, "global": xdarn.ETKF()}, "members": [3, 4]}, 2, output="sweep"
    )

    def failing(ensemble, start, stop):
        return ensemble if stop < 3 else 1 / 0

    with contextlib.suppress(ZeroDivisionError):
        xdarn.cycle(xdarn.ETKF(), failing, ensemble, observations.fillna(1), 0.0, output="unfinished")
    write_later_kinds(model, climatology, ensemble)
    write_automatic_checkpoint()
    write_instruments(climatology, ensemble)
    forecasting = {"noise": {"x": xdarn.Noise(0.1)}, "leads": [0.1, 0.2], "free_run": True}
    xdarn.cycle(
        xdarn.ETKF(), model, ensemble, understated_observations([0.1, 0.2]), output="forecasts", **forecasting
    )
    for command in (
        "climatology --model lorenz63 --steps 500 -o climatology.nc",
        "reproduce --seeds 1 -o paper",
    ):
        assert CliRunner().invoke(main, command.split(), catch_exceptions=False).exit_code == 0
    for large in Path("paper").glob("figure1.*"):
        large.unlink()
    held = {
        key: {str(n): contents(v) for n, v in data.variables.items()} for key, data in opened(Path()).items()
    }
    Path("contents.json").write_text(json.dumps(held, indent=1) + "\n")


if __name__ == "__main__":
    target = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    target.mkdir()
    os.chdir(target)
    write()
