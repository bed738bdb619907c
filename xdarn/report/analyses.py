"""The report's page for one analysis, or for a *run*: a cycle of forecasts and analyses.

It is built from the *diagnostics*, a Dataset with a row on `obs` for each observation and, for a run, with
series on `time`. A *finding* is one line of the verdict at the top of the page.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xdarn import plot, scores
from xdarn.diagnostics.consistency import JACKKNIFE_BLOCKS, Residuals
from xdarn.diagnostics.innovations import STANDARD_COLUMNS, require_columns
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.io.ensemble import open_state
from xdarn.plot.maps import drawable
from xdarn.report import choices, consistency, findings, skill
from xdarn.report.content import Content, Picture, TextTable, json_attribute, picture
from xdarn.report.findings import Finding, Level, with_noun

# The most variables that get findings, that get pictures, and that are named under the heading.
_MAX_VARIABLES_JUDGED = 12
MAX_VARIABLES_DRAWN = 4
_MAX_VARIABLES_NAMED = 8
# The topics on which each observed variable is judged, in their order on the page.
_TOPICS = ("Skill", "Withheld skill", "Bias", "Stations", "Observation error", "Spread")


def content(diagnostics: xr.Dataset, ensemble: xr.Dataset | None) -> Content:
    """Return the page for these diagnostics and the (last) analysis ensemble."""
    require_columns(diagnostics, *STANDARD_COLUMNS)
    diagnostics = diagnostics.drop_dims("column", errors="ignore").compute()  # it may be as long as the grid
    is_run = _is_run(diagnostics)
    after_spin_up = _after_spin_up(diagnostics)
    by_variable = rows_by_variable(after_spin_up)

    pictures: list[Picture] = []
    if is_run:
        pictures += _time_series(diagnostics)
    if ensemble is not None:
        pictures += maps(ensemble, diagnostics, is_run)
    pictures += _departure_histograms(by_variable)

    variable_findings, station_tables = _judge_variables(after_spin_up)
    return Content(
        kind="Run" if is_run else "Analysis",
        facts=_facts(diagnostics, ensemble),
        findings=_all_findings(diagnostics, variable_findings),
        pictures=pictures,
        attrs=diagnostics.attrs,
        tables=[*station_tables, *_departure_tables(by_variable)],
    )


def verdict(diagnostics: xr.Dataset) -> list[Finding]:
    """Return the findings on an analysis or a run, without drawing anything."""
    variable_findings, _ = _judge_variables(_after_spin_up(diagnostics))
    return _all_findings(diagnostics, variable_findings)


def _all_findings(diagnostics: xr.Dataset, variable_findings: list[Finding]) -> list[Finding]:
    return [
        *findings.overflow(diagnostics),
        *variable_findings,
        *choices.findings(diagnostics),
        *findings.bounds(diagnostics),
        findings.observations(diagnostics),
    ]


def _is_run(diagnostics: xr.Dataset) -> bool:
    return "cycle" in diagnostics.variables and "time" in diagnostics.dims


def _spin_up_cycles(diagnostics: xr.Dataset) -> int:
    """Return the number of cycles not judged: a twin's burn-in, and at least a tenth of a long run."""
    if not _is_run(diagnostics):
        return 0
    cycles = diagnostics.sizes["time"]
    minimum = cycles // 10 if cycles >= JACKKNIFE_BLOCKS else 0

    burn_in = diagnostics.attrs.get("burn_in")
    if isinstance(burn_in, int | np.integer) and burn_in < cycles:
        return max(int(burn_in), minimum)
    return minimum


def _after_spin_up(diagnostics: xr.Dataset) -> xr.Dataset:
    skipped = _spin_up_cycles(diagnostics)
    if not skipped:
        return diagnostics
    return diagnostics.isel(time=slice(skipped, None), obs=diagnostics["cycle"].values >= skipped)


def rows_by_variable(
    diagnostics: xr.Dataset, statuses: tuple[int, ...] = (Status.USED,)
) -> dict[str, xr.Dataset]:
    """Return the observations that have these `statuses`, by variable, the most observed first.

    If the diagnostics name no variables, all the rows come under "".
    """
    rows = diagnostics.isel(obs=np.isin(diagnostics["status"].values, statuses))
    if "variable" not in rows.variables or rows["variable"].dims != ("obs",) or not rows.sizes["obs"]:
        return {"": rows}
    codes, names = pd.factorize(rows["variable"].values, use_na_sentinel=False)
    most_observed = np.argsort(-np.bincount(codes), kind="stable")[:_MAX_VARIABLES_JUDGED]
    return {str(names[code]): rows.isel(obs=codes == code) for code in most_observed}


def units_of_rows(rows: xr.Dataset) -> str:
    """Return the units of one variable's observations, or "" if they have none."""
    if "units" in rows.variables and rows["units"].size:
        units = str(rows["units"].values.flat[0])
    else:
        units = str(rows["value"].attrs.get("units", ""))
    return "" if units == "1" else units[:40]


def _judge_variables(diagnostics: xr.Dataset) -> tuple[list[Finding], list[TextTable]]:
    """Return the findings on each observed variable, topic by topic, and the tables of its worst stations."""
    by_variable = rows_by_variable(diagnostics, skill.SCORED_STATUSES)
    by_topic: dict[str, list[Finding]] = {topic: [] for topic in _TOPICS}
    tables = []

    for name, rows in by_variable.items():
        of_variable = f" of {name[:60]}" if len(by_variable) > 1 else ""
        units = units_of_rows(rows)
        used = rows.isel(obs=rows["status"].values == Status.USED)
        residuals = Residuals.of(used)
        departures = skill.departure_table(rows)
        worst = skill.worst_stations(departures)

        for finding in (
            *skill.skill(departures, units),
            *skill.bias(used, residuals, departures, units),
            *skill.stations(worst, units),
            *consistency.judge_r_and_spread(used, residuals, units),
        ):
            by_topic[finding.topic].append(replace(finding, topic=finding.topic + of_variable))
        if worst:
            tables.append(skill.station_table(worst, of_variable, units))

    # A twin experiment knows its true error, so its spread is judged against that instead.
    if "rmse_analysis" in diagnostics and "spread_analysis" in diagnostics and diagnostics.sizes.get("time"):
        by_topic["Spread"] = [consistency.spread_against_truth(diagnostics)]

    results = []
    for topic in _TOPICS:
        results += by_topic[topic]

    rows_judged = sum(rows.sizes["obs"] for rows in by_variable.values())
    if rows_judged < np.isin(diagnostics["status"], skill.SCORED_STATUSES).sum():
        headline = f"Only the {_MAX_VARIABLES_JUDGED} most observed variables are judged."
        results.append(Finding("Variables", Level.NOTE, headline))
    return results, tables


def _facts(diagnostics: xr.Dataset, ensemble: xr.Dataset | None) -> list[str]:
    """Return the short phrases under the page's heading."""
    facts = []
    if _is_run(diagnostics):
        facts.append(with_noun(diagnostics.sizes["time"], "analysis", "analyses"))

    if ensemble is not None:
        facts.append(with_noun(ensemble.sizes.get("member", 1), "member"))
        names = [str(name)[:40] for name in drawable(ensemble)]
        if len(names) > _MAX_VARIABLES_NAMED:
            names = [*names[:_MAX_VARIABLES_NAMED], "..."]
        facts.append("state: " + ", ".join(names))

    skipped = _spin_up_cycles(diagnostics)
    if skipped:
        facts.append(f"judged after the first {with_noun(skipped, 'cycle')}")
    return facts


def _time_series(diagnostics: xr.Dataset) -> Iterator[Picture]:
    """Yield the pictures that follow a run from cycle to cycle."""
    if not diagnostics.sizes["time"]:
        return

    if "rmse_analysis" in diagnostics:
        caption = "If the spread is right, the solid and dotted lines of each colour run together."
    else:
        caption = "If spread and R are right, the departure from the background follows the dotted line."
    yield picture("Error and spread", caption, plot.error_and_spread, diagnostics, wide=True)

    caption = "The distance of the ensemble mean from the observations, in units of their error."
    yield picture("Residual norms", caption, plot.residual_norms, diagnostics, wide=True)

    if "gamma" in diagnostics and (np.abs(diagnostics["gamma"] - 1) > 0).any():
        caption = (
            "The factor by which nudging multiplied R. Below 1, the analysis is drawn closer to the "
            "observations than the Kalman gain would take it."
        )
        yield picture("Gamma", caption, plot.gamma, diagnostics, wide=True)

    yield from choices.pictures(diagnostics)


def maps(ensemble: xr.Dataset, diagnostics: xr.Dataset, is_run: bool) -> Iterator[Picture]:
    """Yield maps of the mean, the increment and the spread of a few variables, observed ones first."""
    if is_run:
        which = "Last analysis"
        prior = None
        diagnostics = diagnostics.isel(obs=diagnostics["cycle"].values == diagnostics.sizes["time"] - 1)
    else:
        which = "Analysis"
        prior = _open_prior(ensemble, diagnostics)

    observed = set()
    if "variable" in diagnostics:
        observed = set(pd.unique(diagnostics["variable"].values.ravel()))
    names = sorted(drawable(ensemble), key=lambda name: name not in observed)

    for name in names[:MAX_VARIABLES_DRAWN]:
        label = str(name)[:60]
        sizes = dict(ensemble[name].sizes)
        options: dict = {"variable": name, "observations": diagnostics}
        yield picture(f"{which} of {label}", "The ensemble mean.", plot.field, ensemble, variable=name)
        if prior is not None and name in prior and dict(prior[name].sizes) == sizes:
            caption = "The analysis mean minus the prior mean."
            yield picture(f"Increment of {label}", caption, plot.increment, ensemble, prior, **options)
        if sizes.get("member", 0) > 1:
            caption = f"The standard deviation over the members of the {which.lower()}."
            yield picture(f"Spread of {label}", caption, plot.spread, ensemble, **options)


def _open_prior(ensemble: xr.Dataset, diagnostics: xr.Dataset) -> xr.Dataset | None:
    """Return the ensemble that was analysed, if its files are still there and no newer than the analysis."""
    paths = json_attribute(diagnostics.attrs, "xdarn_inputs").get("ensemble")
    if not isinstance(paths, list) or not paths or not all(isinstance(path, str) for path in paths):
        return None
    analysis_time = os.path.getmtime(ensemble.encoding["source"])
    if not all(os.path.isfile(path) and os.path.getmtime(path) <= analysis_time for path in paths):
        return None
    try:
        prior = open_state([Path(path) for path in paths])
    except InputError:
        return None

    # The prior's members may have lain along another dimension, such as time, which the analysis has lost.
    if "member" in ensemble.dims and "member" not in prior.dims:
        for dim, size in prior.sizes.items():
            if dim not in ensemble.dims and size == ensemble.sizes["member"]:
                return prior.rename({dim: "member"})
    return prior


def _departure_histograms(by_variable: dict[str, xr.Dataset]) -> Iterator[Picture]:
    caption = "Observation minus ensemble mean. The filled histogram should follow the dotted curve."
    for name, rows in list(by_variable.items())[:MAX_VARIABLES_DRAWN]:
        if rows.sizes["obs"]:
            title = f"Departures of {name[:60]}" if name else "Departures"
            yield picture(title, caption, plot.departures, rows)


def _departure_tables(by_variable: dict[str, xr.Dataset]) -> list[TextTable]:
    """Return the table of each variable's scores, unless no observation was used."""
    records = [_departure_record(name, rows) for name, rows in by_variable.items() if rows.sizes["obs"]]
    if not records:
        return []
    header = list(records[0])
    return [TextTable("Departures in figures", header, [list(record.values()) for record in records])]


def _departure_record(name: str, rows: xr.Dataset) -> dict[str, str]:
    """Return one variable's row of that table, by heading. O is observation, B background and A analysis."""
    departures = scores.departures(rows)
    variances = scores.desroziers(rows)
    figures = {
        "Mean O\N{MINUS SIGN}B": departures["mean_background"],
        "RMS O\N{MINUS SIGN}B": departures["rms_background"],
        "RMS O\N{MINUS SIGN}A": departures["rms_analysis"],
        "RMS leave-one-out": departures["rms_left_out"],
        "Spread": variances["background_variance_assumed"].clip(0) ** 0.5,
        "Error assumed": variances["error_variance_assumed"].clip(0) ** 0.5,
        "\N{GREEK SMALL LETTER CHI}²/p": scores.chi_square(rows)["chi_square"],
        "DFS/p": scores.degrees_of_freedom(rows)["influence"],
    }
    record = {"Variable": name[:60] or "all", "Units": units_of_rows(rows), "Used": f"{rows.sizes['obs']:,}"}
    return record | {heading: f"{float(value):.3g}" for heading, value in figures.items()}
