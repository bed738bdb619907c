"""The result of cycling or of a reconstruction, in memory or in a folder."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xdarn.cycling.summary import summarise
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.io.integrity import check_netcdf
from xdarn.io.netcdf import read_result, write_datasets
from xdarn.settings.folder import Folder

#: The file that holds each attribute of a `Run`. The first four are always there.
FILES = {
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
}
#: Those of a part. A smoother's scores come late, so they join the diagnostics only when the parts do.
PART_FILES = {**FILES, "smoothed_scores": "smoothed_scores.nc"}
#: The folder, in the last part, of the smoothed series that later cycles would still change.
PENDING = "pending"
_DATELESS = "model_time"
_LOADED_BYTES = 2**22


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """A filter's analyses at many times, as `cycle`, `Twin.run` and `reconstruct` return them.

    Parameters
    ----------
    mean, spread
        The mean and standard deviation of each analysis, on `time`.
    diagnostics
        Each analysis's on `time`, and each observation's on `obs`, where `cycle` indexes `time`.
    ensemble
        The last analysis.
    ensembles
        Every analysis, on `time` and `member`, if they were kept.
    truth
        A twin's truth, on `time`.
    smoothed_mean, smoothed_spread
        With a `lag`: as `mean` and `spread`, once each has seen up to `lag` later analyses.
    percentiles, indices
        A reconstruction's fields on `time` and `percentile`, and its area means on `time` and `member`.
    skill, records
        Its scores on the years and sites that it was not given, and the calibration of its records.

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

    @property
    def diverged_cycle(self) -> int | None:
        """The cycle, counted from 0, at which the state overflowed and the run ended, if it did."""
        cycle = self.diagnostics.attrs.get("diverged_cycle")
        return None if cycle is None else int(cycle)

    @property
    def summary(self) -> dict[str, float]:
        """The time means and counts that a sweep gives for each of its runs."""
        series = {
            str(name): v.values for name, v in self.diagnostics.data_vars.items() if v.dims == ("time",)
        }
        attrs = self.diagnostics.attrs
        return summarise(series, self.diverged_cycle, attrs.get("burn_in", 0), attrs.get("steps_per_cycle"))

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
        parts = Folder(folder).parts()
        if parts:
            ensemble = read_result(parts[-1] / FILES["ensemble"])
            series = [_read_part(part, joining=True) for part in parts]
            return assemble([*series, _read_part(parts[-1] / PENDING, True, required=())], ensemble)
        if not (Path(folder) / FILES["mean"]).is_file():
            raise InputError(f"{folder} holds no run: it has no {FILES['mean']} and no finished cycle")
        return cls(ensemble=read_result(Path(folder) / FILES["ensemble"]), **_read_part(Path(folder)))

    def to_netcdf(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the run, one file for each of its Datasets, all or none.

        Parameters
        ----------
        folder
            Where to write.
        overwrite
            Replace the files of an earlier run.
        """
        kept = {file: getattr(self, name) for name, file in FILES.items() if getattr(self, name) is not None}
        inputs = self.ensemble.encoding.get("sources", [])
        save(Path(folder), kept, self.diagnostics.attrs, overwrite, inputs)
        for name in FILES.values() - kept.keys() if overwrite else ():
            (Path(folder) / name).unlink(missing_ok=True)

    def __repr__(self) -> str:
        time, status, summary = self.mean["time"].values, self.diagnostics["status"].values, self.summary
        span = f" from {_shown(time[0])} to {_shown(time[-1])}" if len(time) else ""
        state = (str(name) for name, v in self.mean.data_vars.items() if "time" in v.dims)
        lines = [
            f"<xdarn.Run: {len(time):,} {'analysis' if len(time) == 1 else 'analyses'}{span}>",
            f"  state          {', '.join(state)}; {self.ensemble.sizes.get('member', 1)} members",
            f"  observations   {np.count_nonzero(status == Status.USED):,} used of {len(status):,}",
        ]
        if self.diverged_cycle is not None:
            lines.append(f"  overflowed     at cycle {self.diverged_cycle}")
        elif "rmse_analysis" in self.diagnostics:
            stages = (stage for stage in ("background", "analysis", "smoothed") if f"rmse_{stage}" in summary)
            scores = (f"{stage} {summary[f'rmse_{stage}']:.3g}" for stage in stages)
            lines.append(f"  RMSE           {', '.join(scores)}; spread {summary['spread_analysis']:.3g}")
        if "nudging_status" in self.diagnostics:
            lines.append(
                "  nudging        acted in {nudged_fraction:.1%} of analyses; upper bound broken in "
                "{upper_violations}, lower in {lower_violations}".format(**summary)
            )
        if self.records is not None:
            status = self.records["status"].values
            lines.append(f"  records        {np.count_nonzero(status == 0):,} calibrated of {len(status):,}")
        if self.skill is not None:
            lines += (
                f"  {'skill' * (not i):15}{name}: r {r:.2f}, RE {re:.2f}, CE {ce:.2f}"
                for i, (name, r, re, ce) in enumerate(skill_table(self.skill))
            )
        return "\n".join(lines)


def skill_table(skill: xr.Dataset) -> list[tuple[str, float, float, float]]:
    """Correlation, RE and CE of each index, of the field as a whole, and of the median withheld site."""
    rows: list = []
    for part in ("index", "field", "site"):
        if f"{part}_re" in skill:
            scores = np.column_stack([skill[f"{part}_{name}"].values for name in ("correlation", "re", "ce")])
            if part == "index":
                rows += [
                    (str(name), *own) for name, own in zip(skill["index_name"].values, scores, strict=True)
                ]
            elif len(scores := scores[np.isfinite(scores[:, 2])]):
                rows.append(
                    ("whole field" if part == "field" else "median withheld site", *np.median(scores, 0))
                )
    return rows


def save(
    folder: Path,
    files: Mapping[str, xr.Dataset],
    attrs: Mapping,
    overwrite: bool = False,
    inputs: Sequence = (),
) -> None:
    """Write Datasets of a run, each stamped with its kind and settings."""
    provenance = {name: attrs[name] for name in ("xdarn_kind", "xdarn_settings") if name in attrs}
    paths = {folder / name: d if name == FILES["ensemble"] else _as_stored(d) for name, d in files.items()}
    write_datasets(paths, overwrite=overwrite, inputs=inputs, provenance=provenance)


def _as_stored(series: xr.Dataset) -> xr.Dataset:
    """Text as characters, which are read lazily; and numeric times renamed, as CF keeps `time` for dates."""
    series = series.copy()
    for name, column in list(series.variables.items()):
        if column.dims == ("obs",) and column.dtype.kind in "UO" and name != "obs_time":
            distinct, inverse = np.unique(column.values.astype(str), return_inverse=True)
            text = np.array([word.encode() for word in distinct], dtype="S")[inverse]
            attrs = column.attrs | {"_Encoding": "utf-8"}
            series[name] = xr.Variable("obs", text, attrs, {"char_dim_name": f"{name}_length"})
    dateless = "time" in series.dims and series["time"].dtype.kind == "f"
    return series.rename(time=_DATELESS) if dateless else series


def _read_series(path: Path, joining: bool) -> xr.Dataset:
    """A short series is loaded. A long one stays on disk until it is used."""
    if not path.is_file() or path.stat().st_size <= _LOADED_BYTES:
        return read_result(path)
    check_netcdf(path)
    series = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, chunks={} if joining else None)
    return series.rename({_DATELESS: "time"}) if _DATELESS in series.dims else series


def _read_part(
    folder: Path, joining: bool = False, required: Sequence[str] = ("mean", "spread", "diagnostics")
) -> dict[str, xr.Dataset]:
    """The Datasets on `time` that are saved in `folder`."""
    paths = {name: folder / file for name, file in (PART_FILES if joining else FILES).items()}
    names = [name for name in paths if name in required or (name != "ensemble" and paths[name].exists())]
    return {name: _read_series(paths[name], joining) for name in names}


def assemble(parts: Sequence[Mapping[str, xr.Dataset]], ensemble: xr.Dataset) -> Run:
    """A run from consecutive parts of it."""
    names = {name for part in parts for name in part}
    series = {name: _joined([part[name] for part in parts if name in part]) for name in names}
    if (scores := series.pop("smoothed_scores", None)) is not None:
        series["diagnostics"] = series["diagnostics"].assign(
            {name: scores.variables[name] for name in scores}
        )
    return Run(**series, ensemble=ensemble)


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    variables = {}
    for name, first in parts[0].variables.items():
        # A column without rows may not have its true type.
        pieces, dim = (
            [part.variables[name] for part in parts if part.variables[name].size],
            growing(first.dims),
        )
        variables[name] = xr.Variable.concat(pieces, dim) if dim and pieces else first
    coords = {name: variables.pop(name) for name in parts[0].coords}
    return xr.Dataset(variables, coords, parts[-1].attrs)


def growing(dims: Sequence) -> str | None:
    """The dimension, of those given, along which a run gets longer."""
    return dims[0] if dims and dims[0] in ("time", _DATELESS, "obs") else None


def _shown(time: object) -> str:
    return f"{time:g}" if isinstance(time, float) else str(time)[:19]
