"""The result of one analysis, and its files."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xdarn.analysis.update import Update
from xdarn.errors import InputError
from xdarn.flags import NudgingStatus, Status
from xdarn.io.folder import ANALYSIS_FILES, DIAGNOSTICS_FILE, RESTARTS_ATTRIBUTE, AnalysisFolder
from xdarn.io.formats import import_format_library
from xdarn.io.netcdf import read_result, write_datasets
from xdarn.io.restart import restart_paths
from xdarn.state.lazy import compute_together

# The attributes that record how a result was made. Every file of it gets them.
PROVENANCE = ("xdarn_settings", "xdarn_seed", "xdarn_inputs")


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `Filter.assimilate`. It is lazy if the prior was chunked.

    Parameters
    ----------
    ensemble : xarray.Dataset
        The analysed members, in the prior's form.
    diagnostics : xarray.Dataset
        What became of each observation, and the figures of the analysis as a whole.
    update : Update, optional
        How the members were combined, to `Update.apply` to other states. It is not saved in files.
    """

    ensemble: xr.Dataset
    diagnostics: xr.Dataset
    update: Update | None = None

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Analysis:
        """Read back what `to_netcdf` or `to_zarr` wrote.

        Parameters
        ----------
        folder : path
            Holds analysis.nc or analysis.zarr, and diagnostics.nc.

        Returns
        -------
        Analysis
        """
        analysis_path, diagnostics_path = result_paths(folder)
        ensemble = read_result(analysis_path)
        diagnostics = read_result(diagnostics_path)
        if diagnostics.attrs.get("xdarn_kind") != "diagnostics":
            raise InputError(f"{diagnostics_path}: these are not the diagnostics of a single analysis")
        diagnostics.attrs.pop(RESTARTS_ATTRIBUTE, None)
        return cls(ensemble, diagnostics)

    def to_netcdf(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, restart: bool = False
    ) -> None:
        """Write analysis.nc and diagnostics.nc into `folder`: all or nothing, and never over an input.

        A lazy analysis is computed once for both.

        Parameters
        ----------
        folder : path
            It is made if need be.
        overwrite : bool
            Replace an earlier analysis. All of it goes, with its restart files.
        restart : bool
            Also write each member into `folder`/restart, in the form of the file that it came from.
        """
        self._write(folder, "netcdf", overwrite, restart)

    def to_zarr(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, restart: bool = False
    ) -> None:
        """As `to_netcdf`, but the ensemble goes into the store analysis.zarr. It needs the extra `zarr`.

        Parameters
        ----------
        folder : path
            It is made if need be. The diagnostics, which are small, go into diagnostics.nc there.
        overwrite : bool
            Replace earlier output.
        restart : bool
            Also write each member into `folder`/restart, as NetCDF.
        """
        self._write(folder, "zarr", overwrite, restart)

    def _write(self, path: str | os.PathLike[str], format: str, overwrite: bool, restart: bool) -> None:
        folder = AnalysisFolder(path)
        attrs = self.diagnostics.attrs
        inputs_by_role = json.loads(attrs.get("xdarn_inputs", "{}"))
        inputs = [input_path for paths in inputs_by_role.values() for input_path in paths]
        restart_files = check_output(path, format, self.ensemble if restart else None, overwrite, inputs)

        # The diagnostics list the restart files, so that overwriting the analysis can remove just those.
        listed = json.dumps([file.relative_to(folder.restart).as_posix() for file in restart_files])
        analysis_path, diagnostics_path = result_paths(path, format)
        datasets = {
            analysis_path: self.ensemble.assign_attrs(xdarn_kind="analysis"),
            diagnostics_path: self.diagnostics.assign_attrs(
                {"xdarn_kind": "diagnostics", RESTARTS_ATTRIBUTE: listed}
            ),
        }
        with folder.claimed():
            write_datasets(
                datasets,
                overwrite=overwrite,
                inputs=inputs,
                provenance={name: attrs[name] for name in PROVENANCE if name in attrs},
                members=(self.ensemble, folder.restart) if restart else None,
                folder=folder,
            )

    def compute(self) -> Analysis:
        """Compute a lazy analysis, in one pass over the state.

        Returns
        -------
        Analysis
            The same, in memory.
        """
        ensemble, diagnostics = compute_together(self.ensemble, self.diagnostics)
        return Analysis(ensemble, diagnostics, self.update)

    def __repr__(self) -> str:
        names = [str(name) for name, field in self.ensemble.data_vars.items() if "member" in field.dims]
        contents = f"{self.ensemble.sizes['member']} members of {', '.join(names)}" if names else "one state"
        return "\n  ".join([f"<xdarn.Analysis: {contents}>", *summary(self.diagnostics)])


def result_paths(folder: str | os.PathLike[str], format: str | None = None) -> tuple[Path, Path]:
    """Return the paths of the analysis and its diagnostics, by default in the format that `folder` holds."""
    if format is None:
        AnalysisFolder(folder).recover()
        format = "zarr" if Path(folder, ANALYSIS_FILES["zarr"]).exists() else "netcdf"
    return Path(folder, ANALYSIS_FILES[format]), Path(folder, DIAGNOSTICS_FILE)


def check_output(
    folder: str | os.PathLike[str],
    format: str,
    members: xr.Dataset | None,
    overwrite: bool,
    inputs: list[str],
) -> list[Path]:
    """Refuse, before any work is done, an output that could not be written.

    `members` is the ensemble if restart files are wanted. Returns the paths of those.
    """
    target = AnalysisFolder(folder)
    analysis_path, diagnostics_path = result_paths(folder, format)
    if format == "zarr":
        import_format_library("Zarr", analysis_path)  # raises if it is not installed
    target.recover()
    restart_files = [] if members is None else restart_paths(members, target.restart)
    target.check([analysis_path, diagnostics_path, *restart_files], overwrite, inputs)
    return restart_files


def summary(diagnostics: xr.Dataset) -> list[str]:
    """Return a few lines on an analysis: its observations, its residual, its choices and its limits."""
    flags, counts = np.unique(diagnostics["status"].values, return_counts=True)
    by_status = [f"{count} {Status(flag).name.lower()}" for flag, count in zip(flags, counts, strict=True)]
    lines = [f"observations: {', '.join(by_status) or 'none'}"]
    if diagnostics["residual_norm_analysis"].chunks is not None:
        return [*lines, "not yet computed: to_netcdf or compute does that"]

    scalars = {str(name): value.item() for name, value in diagnostics.data_vars.items() if not value.dims}
    if "effective_sample_size" in scalars:
        lines.append(f"effective sample size: {scalars['effective_sample_size']:.3g}")
    lines.append(_residual_line(scalars))
    lines.extend(_choice_lines(diagnostics, scalars))
    for name, count in scalars.items():
        if name.startswith("values_limited"):
            lines.append(f"{diagnostics[name].attrs['long_name']}: {count}")
    return lines


def _residual_line(scalars: dict[str, float]) -> str:
    if not scalars["observations_used"]:
        return "the prior is unchanged"
    before = scalars["residual_norm_background"]
    after = scalars["residual_norm_analysis"]
    line = f"residual norm: {before:.4g} before, {after:.4g} after"
    if "nudging_status" not in scalars:
        return line

    status = NudgingStatus(int(scalars["nudging_status"]))
    outcome = "held" if status <= NudgingStatus.BACKGROUND_WITHIN_BOUND else f"flagged {status.name.lower()}"
    bounds = (
        f"bounds {scalars['residual_bound_lower']:.4g} to {scalars['residual_bound_upper']:.4g} {outcome}"
    )
    if not scalars["regions_nudged"]:
        return f"{line}; {bounds}; nudging did not act"
    where = (
        f" in {scalars['regions_nudged']} of {scalars['regions']} regions" if scalars["regions"] > 1 else ""
    )
    return f"{line}; nudged{where} with gamma {scalars['gamma']:.3g}; {bounds}"


def _choice_lines(diagnostics: xr.Dataset, scalars: dict[str, float]) -> Iterator[str]:
    """Yield a line for each instrument with what was chosen for it and its skill, then any for the state."""
    if "groups_left_out" in scalars:  # something was chosen
        used = diagnostics.isel(obs=diagnostics["status"].values == Status.USED)
        variables = used["variable"].values
        instruments = used["instrument"].values if "instrument" in used else variables
        for instrument, variable in sorted(set(zip(instruments, variables, strict=True))):
            rows = used.isel(obs=(instruments == instrument) & (variables == variable))
            has_others = (instruments[variables == variable] != instrument).any()
            name = variable if instrument == variable else f"{instrument} ({variable})"
            yield f"{name or 'all'}: {_describe_channel(rows, has_others)}"

    if scalars.get("hybrid_weight"):
        yield f"hybrid weight {scalars['hybrid_weight']:g}"
    damping = {
        name.removeprefix("damping_"): value for name, value in scalars.items() if name.startswith("damping_")
    }
    if any(factor != 1 for factor in damping.values()):
        yield "share of the increment applied: " + ", ".join(
            f"{name} {factor:g}" for name, factor in damping.items()
        )


def _describe_channel(rows: xr.Dataset, has_others: bool) -> str:
    """Describe the used rows of one instrument and variable. `has_others` if others observe it too."""
    parts = []
    for label, name in (
        ("radius", "localisation_radius"),
        ("vertical radius", "vertical_localisation_radius"),
    ):
        if name in rows:
            parts.append(f"{label} {rows[name].values[0]:.4g} {rows[name].attrs.get('units', '')}".strip())
    if "error_std_stated" in rows:
        learnt = np.median(rows["error_std"].values)
        stated = np.median(rows["error_std_stated"].values)
        parts.append(f"error {learnt:.3g} (stated {stated:.3g})")
        if correlated := np.median(rows["error_std_correlated"].values):
            parts.append(f"of which correlated {correlated:.3g}")

    values = rows["value"].values
    if "bias" in rows:
        values = values - rows["bias"].values
        if not rows["anchor"].values[0]:
            parts.append(f"bias {rows['bias'].values.mean():.2g}")
        elif has_others:
            parts.append("taken as unbiased (anchor)")

    skill = f"RMS departure {_rms(values - rows['background'].values):.3g} before"
    residuals = values - rows["analysis_left_out"].values
    if np.isfinite(residuals).any():
        skill += f", {_rms(residuals):.3g} when left out"
    return "; ".join(filter(None, [", ".join(parts), skill]))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values**2)))
