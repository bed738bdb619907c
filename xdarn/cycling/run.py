"""`Run`, the result of cycling or of a reconstruction, and how it is saved and opened.

A finished run is a folder with one NetCDF file for each of its Datasets. An unfinished one has parts instead:
subfolders with the same files for consecutive groups of cycles, which are joined when it is opened.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.cycling.clock import as_durations
from xdarn.cycling.summary import summarise
from xdarn.diagnostics.leads import format_lead
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.io.integrity import check_netcdf
from xdarn.io.netcdf import read_result, write_datasets
from xdarn.settings.folder import Folder

#: The file that holds each attribute of a `Run`. The first four are always there.
RUN_FILES = {
    "mean": "mean.nc",
    "spread": "spread.nc",
    "diagnostics": "diagnostics.nc",
    "ensemble": "analysis.nc",
    "ensembles": "ensembles.nc",
    "truth": "truth.nc",
    "smoothed_mean": "smoothed_mean.nc",
    "smoothed_spread": "smoothed_spread.nc",
    "percentiles": "percentiles.nc",
    "indices": "indices.nc",
    "skill": "skill.nc",
    "records": "records.nc",
    "forecasts": "forecasts.nc",
    "outlook": "outlook.nc",
}
#: The files of a part. A smoother's scores are known only `lag` cycles later, so they have a file of their
#: own, and go into the diagnostics when the parts are joined.
PART_FILES = {**RUN_FILES, "smoothed_scores": "smoothed_scores.nc"}
#: The subfolder, in the last part, of the smoothed series that later cycles would still change.
PENDING = "pending"
#: The name in files of a `time` that holds plain numbers, since CF keeps that name for dates.
_NUMERIC_TIME = "model_time"
#: A file up to this size is loaded when it is opened.
_MAX_LOADED_BYTES = 2**22


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """A filter's analyses at many times, as `cycle`, `Twin.run` and `reconstruct` return them.

    Parameters
    ----------
    mean, spread
        The mean and standard deviation of each analysis, on `time`.
    diagnostics
        The diagnostics of each analysis, on `time`, and of each observation, on `obs`. The variable `cycle`
        gives each observation's index into `time`.
    ensemble
        The last analysis.
    ensembles
        Every analysis, on `time` and `member`, if they were kept.
    truth
        The truth of a twin experiment, on `time`.
    smoothed_mean, smoothed_spread
        With a `lag`: as `mean` and `spread`, once each has been updated by up to `lag` later analyses.
    percentiles, indices
        A reconstruction's fields on `time` and `percentile`, and its area means on `time` and `member`.
    skill, records
        A reconstruction's scores on the years and sites that were withheld, and the calibration of its
        records.
    forecasts
        With `leads`: the `forecast` of each observation, on `lead` and `obs`, and its `origin`, the index
        into `time` of the analysis that it started from. With it come `forecast_spread`, `forecast_crps` and
        `forecast_pit`, the probability that it gave to a lower observation, allowing for that one's error.
        A `free_run` has the same on `obs`. If ensembles are kept, so are the `forecast_members`.
    outlook
        With `leads`: the forecast from the last analysis, on `time`. Each variable is on `percentile`, and
        has a `NAME_mean` and a `NAME_spread`.

    Examples
    --------
    >>> import xdarn
    >>> run = xdarn.Twin(xdarn.ETKF(), xdarn.models.Lorenz96(), cycles=5).run()
    >>> run.mean.x.shape, run.summary["diverged"]
    ((5, 40), 0)
    """

    mean: xr.Dataset
    spread: xr.Dataset
    diagnostics: xr.Dataset
    ensemble: xr.Dataset
    ensembles: xr.Dataset | None = None
    truth: xr.Dataset | None = None
    smoothed_mean: xr.Dataset | None = None
    smoothed_spread: xr.Dataset | None = None
    percentiles: xr.Dataset | None = None
    indices: xr.Dataset | None = None
    skill: xr.Dataset | None = None
    records: xr.Dataset | None = None
    forecasts: xr.Dataset | None = None
    outlook: xr.Dataset | None = None

    @property
    def diverged_cycle(self) -> int | None:
        """The cycle, counted from 0, at which the state overflowed and the run ended, if it did."""
        cycle = self.diagnostics.attrs.get("diverged_cycle")
        return None if cycle is None else int(cycle)

    @property
    def summary(self) -> dict[str, float]:
        """The time means and counts that a sweep gives for each of its runs."""
        series = {
            str(name): variable.values
            for name, variable in self.diagnostics.data_vars.items()
            if variable.dims == ("time",)
        }
        return summarise(
            series,
            diverged_cycle=self.diverged_cycle,
            burn_in=self.diagnostics.attrs.get("burn_in", 0),
            steps_per_cycle=self.diagnostics.attrs.get("steps_per_cycle"),
        )

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Run:
        """Open a saved run.

        Parameters
        ----------
        folder
            The run's output folder.

        Returns
        -------
        Run
            The run; of one that is unfinished, the cycles up to its last checkpoint. Long series stay on
            disk until they are used.
        """
        part_folders = Folder(folder).parts()
        if part_folders:
            last = part_folders[-1]
            ensemble = read_result(last / RUN_FILES["ensemble"])
            parts = [_read_all_series(part, is_part=True) for part in part_folders]
            parts.append(_read_all_series(last / PENDING, is_part=True, required=()))
            return assemble_run(parts, ensemble)

        path = Path(folder)
        if not (path / RUN_FILES["mean"]).is_file():
            raise InputError(f"{folder} holds no run: it has no {RUN_FILES['mean']} and no finished cycle")
        return cls(
            ensemble=read_result(path / RUN_FILES["ensemble"]), **_read_all_series(path, is_part=False)
        )

    def to_netcdf(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the run, with one file for each of its Datasets. Either all are written, or none.

        Parameters
        ----------
        folder
            Where to write.
        overwrite
            Replace the files of an earlier run.
        """
        files = {
            file: getattr(self, name) for name, file in RUN_FILES.items() if getattr(self, name) is not None
        }
        inputs = self.ensemble.encoding.get("sources", [])
        save_run_files(Path(folder), files, self.diagnostics.attrs, overwrite, inputs)

        if overwrite:  # what only an earlier run had would otherwise be opened as part of this one
            for file in RUN_FILES.values() - files.keys():
                (Path(folder) / file).unlink(missing_ok=True)

    def __repr__(self) -> str:
        times = self.mean["time"].values
        noun = "analysis" if len(times) == 1 else "analyses"
        span = f" from {_format_time(times[0])} to {_format_time(times[-1])}" if len(times) else ""
        lines = [f"<xdarn.Run: {len(times):,} {noun}{span}>"]
        lines += [f"  {heading:15}{text}" for heading, text in self._overview()]
        return "\n".join(lines)

    def _overview(self) -> list[tuple[str, str]]:
        """Return the heading and the text of each line of the repr, after its first."""
        summary = self.summary
        names = [str(name) for name, variable in self.mean.data_vars.items() if "time" in variable.dims]
        status = self.diagnostics["status"].values
        lines = [
            ("state", f"{', '.join(names)}; {self.ensemble.sizes.get('member', 1)} members"),
            ("observations", f"{np.count_nonzero(status == Status.USED):,} used of {len(status):,}"),
        ]

        if self.diverged_cycle is not None:
            lines.append(("overflowed", f"at cycle {self.diverged_cycle}"))
        elif "rmse_analysis" in self.diagnostics:
            stages = [stage for stage in ("background", "analysis", "smoothed") if f"rmse_{stage}" in summary]
            scores = ", ".join(f"{stage} {summary[f'rmse_{stage}']:.3g}" for stage in stages)
            lines.append(("RMSE", f"{scores}; spread {summary['spread_analysis']:.3g}"))

        if "nudging_status" in self.diagnostics:
            text = (
                f"acted in {summary['nudged_fraction']:.1%} of analyses; upper bound broken in "
                f"{summary['upper_violations']}, lower in {summary['lower_violations']}"
            )
            lines.append(("nudging", text))

        if self.forecasts is not None:
            leads = ", ".join(map(format_lead, self.forecasts["lead"].values))
            lines.append(("forecasts", f"at {leads}; xdarn.scores.by_lead scores them"))
        if self.records is not None:
            status = self.records["status"].values
            lines.append(("records", f"{np.count_nonzero(status == 0):,} calibrated of {len(status):,}"))
        if self.skill is not None:
            for i, row in enumerate(skill_table(self.skill)):
                heading = "skill" if i == 0 else ""
                lines.append(
                    (heading, f"{row.name}: r {row.correlation:.2f}, RE {row.re:.2f}, CE {row.ce:.2f}")
                )
        return lines


def _format_time(time: object) -> str:
    """Return a number briefly, or a date to the second."""
    if isinstance(time, float):
        return f"{time:g}"
    return str(time)[:19]


class SkillTableRow(NamedTuple):
    """The skill of a reconstruction for one index or group of places."""

    name: str
    correlation: float
    #: The reduction of error, and the coefficient of efficiency.
    re: float
    ce: float


def skill_table(skill: xr.Dataset) -> list[SkillTableRow]:
    """Return the skill of each index, of the field as a whole, and of the median withheld site."""

    def scores_of(kind: str) -> np.ndarray:
        return np.column_stack([skill[f"{kind}_{score}"].values for score in ("correlation", "re", "ce")])

    rows = []
    if "index_re" in skill:
        for name, scores in zip(skill["index_name"].values, scores_of("index"), strict=True):
            rows.append(SkillTableRow(str(name), *scores))

    for kind, name in (("field", "whole field"), ("site", "median withheld site")):
        if f"{kind}_re" in skill:
            scores = scores_of(kind)
            has_ce = np.isfinite(scores[:, 2])
            if has_ce.any():
                rows.append(SkillTableRow(name, *np.median(scores[has_ce], axis=0)))
    return rows


def save_run_files(
    folder: Path,
    files: Mapping[str, xr.Dataset],
    attrs: Mapping,
    overwrite: bool = False,
    inputs: Sequence = (),
) -> None:
    """Write Datasets of a run, by file name, each stamped with the kind and the settings in `attrs`.

    The files `inputs` are never replaced.
    """
    provenance = {name: attrs[name] for name in ("xdarn_kind", "xdarn_settings") if name in attrs}
    datasets = {}
    for name, dataset in files.items():
        is_series = name != RUN_FILES["ensemble"]
        datasets[folder / name] = _encode_series(dataset) if is_series else dataset
    write_datasets(datasets, overwrite=overwrite, inputs=inputs, provenance=provenance)


def _encode_series(series: xr.Dataset) -> xr.Dataset:
    """Return a series as it is stored: text as characters, which are read lazily; numeric time renamed."""
    series = series.copy()
    for name, column in list(series.variables.items()):
        is_text = column.dims == ("obs",) and column.dtype.kind in "UO" and name != "obs_time"
        if is_text:
            distinct, inverse = np.unique(column.values.astype(str), return_inverse=True)
            encoded = np.array([word.encode() for word in distinct], dtype="S")[inverse]
            attrs = column.attrs | {"_Encoding": "utf-8"}
            series[name] = xr.Variable("obs", encoded, attrs, {"char_dim_name": f"{name}_length"})

    if "time" in series.dims and series["time"].dtype.kind == "f":
        series = series.rename(time=_NUMERIC_TIME)
    return series


def _read_series(path: Path, is_part: bool) -> xr.Dataset:
    """Open one series. A short one is loaded, and a long one stays on disk until it is used."""
    if not path.is_file() or path.stat().st_size <= _MAX_LOADED_BYTES:
        return read_result(path)

    check_netcdf(path)
    chunks: dict | None = {} if is_part else None  # only dask arrays can be joined without being read
    series = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, chunks=chunks)
    if _NUMERIC_TIME in series.dims:
        series = series.rename({_NUMERIC_TIME: "time"})
    return series


def _read_all_series(
    folder: Path, is_part: bool, required: Sequence[str] = ("mean", "spread", "diagnostics")
) -> dict[str, xr.Dataset]:
    """Open the Datasets in `folder`, except the last analysis. It is an error to lack one of `required`."""
    files = PART_FILES if is_part else RUN_FILES
    series = {}
    for name, file in files.items():
        if name != "ensemble" and (name in required or (folder / file).exists()):
            series[name] = _read_series(folder / file, is_part)
    for name in series.keys() & {"forecasts", "outlook"}:
        series[name] = _with_lead_decoded(series[name])
    return series


def _with_lead_decoded(series: xr.Dataset) -> xr.Dataset:
    """Return a series from a file with its `lead`, if that is in seconds there, as durations."""
    lead = series.variables.get("lead")
    if lead is None or lead.attrs.get("units") != "seconds":
        return series
    attrs = {key: value for key, value in lead.attrs.items() if key not in ("units", "dtype")}
    encoding = {"units": "seconds", "dtype": "float64"}
    return series.assign_coords(lead=xr.Variable(lead.dims, as_durations(lead.values), attrs, encoding))


def assemble_run(parts: Sequence[Mapping[str, xr.Dataset]], ensemble: xr.Dataset) -> Run:
    """Return the run that is made of consecutive `parts`, and whose last analysis is `ensemble`."""
    names = {name for part in parts for name in part}
    series = {name: _join_pieces([part[name] for part in parts if name in part]) for name in names}

    scores = series.pop("smoothed_scores", None)
    if scores is not None:
        variables = {name: scores.variables[name] for name in scores}
        series["diagnostics"] = series["diagnostics"].assign(variables)
    return Run(**series, ensemble=ensemble)


def _join_pieces(pieces: list[xr.Dataset]) -> xr.Dataset:
    """Join consecutive pieces of one Dataset along both `time` and `obs`."""
    if len(pieces) == 1:
        return pieces[0]

    variables = {}
    for name, first in pieces[0].variables.items():
        dim = growing_dim(first.dims)
        # Empty pieces are skipped, since a column without rows may not have its true type.
        filled = [piece.variables[name] for piece in pieces if piece.variables[name].size]
        variables[name] = xr.Variable.concat(filled, dim) if dim and filled else first
    coords = {name: variables.pop(name) for name in pieces[0].coords}
    return xr.Dataset(variables, coords, pieces[-1].attrs)


def growing_dim(dims: Sequence) -> str | None:
    """Return the one of a variable's `dims` that gets longer as a run goes on, if any."""
    if tuple(dims[:2]) == ("lead", "obs"):
        return "obs"
    if dims and dims[0] in ("time", _NUMERIC_TIME, "obs"):
        return dims[0]
    return None
