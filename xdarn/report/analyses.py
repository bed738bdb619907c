"""The page of one analysis, or of a run of them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xdarn import plot, scores
from xdarn.diagnostics.consistency import BLOCKS, Residuals
from xdarn.diagnostics.innovations import COLUMNS, require_columns
from xdarn.errors import InputError
from xdarn.io.ensemble import open_state
from xdarn.plot.maps import drawable
from xdarn.report import choices, consistency, findings, skill
from xdarn.report.content import Content, Picture, TextTable, json_attribute, picture
from xdarn.report.findings import Finding, Level, counted

_MOST_JUDGED, _MOST_DRAWN = 12, 4


def content(diagnostics: xr.Dataset, ensemble: xr.Dataset | None) -> Content:
    """The verdict, pictures and tables for these diagnostics and the (last) analysis ensemble."""
    require_columns(diagnostics, *COLUMNS)
    diagnostics = diagnostics.drop_dims("column", errors="ignore").compute()
    is_run, groups = _is_run(diagnostics), _by_variable(_settled(diagnostics))
    pictures = [*(_in_time(diagnostics) if is_run else ())]
    if ensemble is not None:
        pictures += _maps(ensemble, diagnostics, is_run)
    pictures += _departures(groups)
    judged, stations = _judgements(_settled(diagnostics))
    kind, facts = "Run" if is_run else "Analysis", _facts(diagnostics, ensemble)
    tables = [*stations, *_tables(groups)]
    return Content(kind, facts, verdict(diagnostics, judged), pictures, diagnostics.attrs, tables)


def verdict(diagnostics: xr.Dataset, judged: list[Finding] | None = None) -> list[Finding]:
    """The findings on an analysis or a run."""
    return [
        *findings.overflow(diagnostics),
        *(judged or _judgements(_settled(diagnostics))[0]),
        *choices.finding(diagnostics),
        *findings.bounds(diagnostics),
        findings.observations(diagnostics),
    ]


def _is_run(diagnostics: xr.Dataset) -> bool:
    return "cycle" in diagnostics.variables and "time" in diagnostics.dims


def _settled(diagnostics: xr.Dataset) -> xr.Dataset:
    if not (skipped := _spin_up(diagnostics)):
        return diagnostics
    return diagnostics.isel(time=slice(skipped, None), obs=diagnostics["cycle"].values >= skipped)


def _spin_up(diagnostics: xr.Dataset) -> int:
    """The cycles that are not judged: a twin's burn-in, and at least the first tenth of a long run."""
    if not _is_run(diagnostics):
        return 0
    cycles, burn_in = diagnostics.sizes["time"], diagnostics.attrs.get("burn_in")
    least = cycles // 10 if cycles >= BLOCKS else 0
    return max(int(burn_in), least) if isinstance(burn_in, int | np.integer) and burn_in < cycles else least


def _by_variable(diagnostics: xr.Dataset, statuses: tuple[int, ...] = (0,)) -> dict[str, xr.Dataset]:
    """The used observations of each variable, or those of other `statuses`, the most observed first."""
    used = diagnostics.isel(obs=np.isin(diagnostics["status"].values, statuses))
    if "variable" not in used.variables or used["variable"].dims != ("obs",) or not used.sizes["obs"]:
        return {"": used}
    codes, names = pd.factorize(used["variable"].values, use_na_sentinel=False)
    order = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_JUDGED]
    return {str(names[code]): used.isel(obs=codes == code) for code in order}


def _units(rows: xr.Dataset) -> str:
    listed = "units" in rows.variables and rows["units"].size
    units = str(rows["units"].values.flat[0] if listed else rows["value"].attrs.get("units", ""))
    return "" if units in ("", "1") else units[:40]


def _judgements(settled: xr.Dataset) -> tuple[list[Finding], list[TextTable]]:
    """The findings on each variable, topic by topic, and the tables of their worst stations."""
    groups, tables = _by_variable(settled, skill.SCORED), []
    topics = ("Skill", "Withheld skill", "Bias", "Stations", "Observation error", "Spread")
    found: dict[str, list[Finding]] = {topic: [] for topic in topics}
    for name, rows in groups.items():
        of, units = f" of {name[:60]}" * (len(groups) > 1), _units(rows)
        used, unseen = rows.isel(obs=rows["status"].values == 0), skill.unseen(rows)
        residuals, worst = Residuals.of(used), skill.worst_stations(unseen)
        error, spread = consistency.judge(used, residuals, units)
        for finding in (
            *skill.skill(unseen, units),
            *skill.bias(used, residuals, unseen, units),
            *skill.stations(worst, units),
            Finding("Observation error", *error),
            Finding("Spread", *spread),
        ):
            found[finding.topic].append(replace(finding, topic=finding.topic + of))
        tables += [skill.station_table(worst, of, units)] * bool(len(worst))
    if "rmse_analysis" in settled and "spread_analysis" in settled and settled.sizes.get("time"):
        found["Spread"] = [consistency.spread_against_truth(settled)]
    judged = [finding for topic in topics for finding in found[topic]]
    if sum(rows.sizes["obs"] for rows in groups.values()) < np.isin(settled["status"], skill.SCORED).sum():
        judged.append(Finding("Variables", Level.NOTE, f"Only the {_MOST_JUDGED} most observed are judged."))
    return judged, tables


def _facts(diagnostics: xr.Dataset, ensemble: xr.Dataset | None) -> list[str]:
    facts = [counted(diagnostics.sizes["time"], "analysis", "analyses")] if _is_run(diagnostics) else []
    if ensemble is not None:
        names = [str(name)[:40] for name in drawable(ensemble)]
        facts.append(counted(ensemble.sizes.get("member", 1), "member"))
        facts.append("state: " + ", ".join(names[:8]) + (", ..." if len(names) > 8 else ""))
    if skipped := _spin_up(diagnostics):
        facts.append(f"judged after the first {counted(skipped, 'cycle')}")
    return facts


def _in_time(diagnostics: xr.Dataset) -> Iterator[Picture]:
    if not diagnostics.sizes["time"]:
        return
    caption = "Solid and dotted lines of one colour should run together."
    if "rmse_analysis" not in diagnostics:
        caption = (
            "The departure from the background should follow the dotted line, which spread and R predict."
        )
    yield picture("Error and spread", caption, plot.error_and_spread, diagnostics, wide=True)
    caption = "The distance of the ensemble mean from the observations, in units of their error."
    yield picture("Residual norms", caption, plot.residual_norms, diagnostics, wide=True)
    if "gamma" in diagnostics and (np.abs(diagnostics["gamma"] - 1) > 0).any():
        caption = (
            "Below 1, the analysis is drawn closer to the observations than the Kalman gain would take it."
        )
        yield picture("Gamma", caption, plot.gamma, diagnostics, wide=True)
    yield from choices.pictures(diagnostics)


def _maps(ensemble: xr.Dataset, diagnostics: xr.Dataset, is_run: bool) -> Iterator[Picture]:
    """For the first few variables, observed ones first."""
    if is_run:
        diagnostics = diagnostics.isel(obs=diagnostics["cycle"].values == diagnostics.sizes["time"] - 1)
    prior = None if is_run else _prior(ensemble, diagnostics)
    observed = set(pd.unique(diagnostics["variable"].values.ravel())) if "variable" in diagnostics else set()
    which = "Last analysis" if is_run else "Analysis"
    for name in sorted(drawable(ensemble), key=lambda name: name not in observed)[:_MOST_DRAWN]:
        shown, array = str(name)[:60], ensemble[name]
        options: dict = {"variable": name, "observations": diagnostics}
        yield picture(f"{which} of {shown}", "The ensemble mean.", plot.field, ensemble, variable=name)
        if prior is not None and name in prior and dict(prior[name].sizes) == dict(array.sizes):
            caption = "The analysis mean minus the prior mean."
            yield picture(f"Increment of {shown}", caption, plot.increment, ensemble, prior, **options)
        if array.sizes.get("member", 0) > 1:
            caption = f"The standard deviation over the members of the {which.lower()}."
            yield picture(f"Spread of {shown}", caption, plot.spread, ensemble, **options)


def _prior(ensemble: xr.Dataset, diagnostics: xr.Dataset) -> xr.Dataset | None:
    """The ensemble that was analysed, if its files are still there and no newer than the analysis."""
    paths = json_attribute(diagnostics.attrs, "xdarn_inputs").get("ensemble")
    if not isinstance(paths, list) or not paths or not all(isinstance(path, str) for path in paths):
        return None
    written = os.path.getmtime(ensemble.encoding["source"])
    if not all(os.path.isfile(path) and os.path.getmtime(path) <= written for path in paths):
        return None
    try:
        prior = open_state([Path(path) for path in paths])
    except InputError:
        return None
    if "member" in ensemble.dims and "member" not in prior.dims:  # its members lay along, say, time
        members = ensemble.sizes["member"]
        gone = [dim for dim, size in prior.sizes.items() if dim not in ensemble.dims and size == members]
        prior = prior.rename(dict.fromkeys(gone[:1], "member"))
    return prior


def _departures(groups: dict[str, xr.Dataset]) -> Iterator[Picture]:
    caption = "Observation minus ensemble mean. The filled histogram should follow the dotted curve."
    for name, rows in list(groups.items())[:_MOST_DRAWN]:
        if rows.sizes["obs"]:
            title = f"Departures of {name[:60]}" if name else "Departures"
            yield picture(title, caption, plot.departures, rows)


def _tables(groups: dict[str, xr.Dataset]) -> list[TextTable]:
    header = ["Variable", "Units", "Used", "Mean O\u2212B", "RMS O\u2212B", "RMS O\u2212A"]
    header += ["RMS left out", "Spread", "Error assumed", "\u03c7²/p", "DFS/p"]
    rows = [_row(name, rows) for name, rows in groups.items() if rows.sizes["obs"]]
    return [TextTable("Departures in figures", header, rows)] if rows else []


def _row(name: str, rows: xr.Dataset) -> list[str]:
    departures, variances = scores.departures(rows), scores.desroziers(rows)
    roots = ("background_variance_assumed", "error_variance_assumed")
    figures = [
        *(
            departures[score]
            for score in ("mean_background", "rms_background", "rms_analysis", "rms_left_out")
        ),
        *(variances[score].clip(0) ** 0.5 for score in roots),
        scores.chi_square(rows)["chi_square"],
        scores.degrees_of_freedom(rows)["influence"],
    ]
    return [name[:60] or "all", _units(rows), f"{rows.sizes['obs']:,}", *(f"{float(x):.3g}" for x in figures)]
