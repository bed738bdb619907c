"""The report's page for a reconstruction: its indices, where it has skill, and which sites mattered.

A *reconstruction* analyses many past times from one prior. Its observations are *records*, such as tree
rings, at fixed *sites*. An *index* is the mean of a field over a region.

Skill is measured against a *target*, or at withheld sites, by the correlation r, the reduction of error (RE)
and the coefficient of efficiency (CE). RE compares the error with that of the calibration period's mean, and
CE with that of the validation period's.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xdarn.cycling.run import Run, skill_table
from xdarn.diagnostics.impact import influence
from xdarn.flags import Status
from xdarn.grids.areas import weights_in
from xdarn.plot import maps, style
from xdarn.plot.surface import MapSlice
from xdarn.reconstruction.chosen_radii import describe_radii, no_taper_warning
from xdarn.report import findings
from xdarn.report.content import Content, Picture, TextTable, picture
from xdarn.report.findings import Finding, Level, with_noun

# An RE or CE below this counts as no skill.
_MIN_SKILL = 0.05
_MAX_INDICES_DRAWN = 6
_MAX_SITES_LISTED = 12
_MAX_RADII_LISTED = 12
# The map of the mean spread averages at most this many times.
_MAX_TIMES_AVERAGED = 50

_SKILL_COLOURS: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
# The title and the caption of each score's map.
_SKILL_MAPS = {
    "re": ("RE", "Red is better than the mean of the calibration years. White and blue have no skill."),
    "ce": ("CE", "Red is better than the mean of the scored years themselves, which is the harder test."),
    "correlation": (
        "Correlation",
        "Correlation ignores a wrong mean or amplitude, so read it beside RE and CE. Grey has no data.",
    ),
}


def content(folder: Path) -> Content:
    """Return the page for the reconstruction in `folder`."""
    run = Run.open(folder)
    diagnostics = run.diagnostics
    sites = _summarise_sites(diagnostics)

    verdict = list(_judge_skill(run.skill))
    if run.records is not None:
        verdict.append(_count_records(run.records))
    verdict.append(findings.observations(diagnostics))
    verdict += _judge_radii(diagnostics)
    if "nudging_status" in diagnostics:
        verdict += findings.bounds(diagnostics)

    return Content(
        kind="Reconstruction",
        facts=[
            with_noun(diagnostics.sizes["time"], "time"),
            with_noun(run.ensemble.sizes["member"], "member"),
            with_noun(sites.sizes["obs"], "site"),
        ],
        findings=verdict,
        pictures=list(_pictures(run, sites)),
        attrs=diagnostics.attrs,
        tables=list(_tables(run, sites)),
    )


def _summarise_sites(diagnostics: xr.Dataset) -> xr.Dataset:
    """Return a row on `obs` for each site that was used, with its position.

    `number` is the site's number, and `times` how often it was used. `value` is its share of the influence of
    all the observations on an analysis, averaged over all the times.
    """
    used = np.flatnonzero(diagnostics["status"].values == Status.USED)
    site_numbers = diagnostics["site_number"].values[used]
    numbers, first_row, site_of_row = np.unique(site_numbers, return_index=True, return_inverse=True)

    share = influence(diagnostics)["share"].fillna(0).values[used]
    mean_share = np.bincount(site_of_row, share) / diagnostics.sizes["time"]
    sites = xr.Dataset(
        {"value": ("obs", mean_share), "times": ("obs", np.bincount(site_of_row)), "number": ("obs", numbers)}
    )

    positions = {}
    for name, coordinate in diagnostics.coords.items():
        if coordinate.dims == ("obs",) and name != "obs_time":
            positions[name] = diagnostics.variables[name].load()[used[first_row]]
    return sites.assign_coords(positions)


# Findings


def _judge_skill(skill: xr.Dataset | None) -> Iterator[Finding]:
    """Yield a finding on the validation, and one for each index, the field and the withheld sites."""
    rows = [] if skill is None else skill_table(skill)
    if skill is None or not rows:
        headline = "Nothing was withheld for validation, so the skill is unknown."
        advice = "Give a target, or withhold sites that have five years to score."
        yield Finding("Skill", Level.UNKNOWN, headline, advice)
        return

    yield _judge_validation(skill)
    for name, correlation, re, ce in rows:
        detail = f"r {correlation:.2f}, RE {re:.2f}, CE {ce:.2f}."
        if name == "whole field":
            topic = "Field"
            subject = "The whole field"
            detail += f" {_describe_area_without_skill(skill)}"
        elif name == "median withheld site":
            topic = "Sites"
            subject = "The median withheld site"
            detail += f" {_describe_sites_with_skill(skill)}"
        else:
            topic = "Index"
            subject = f"The index {name[:60]}"

        if np.isnan(re):
            yield Finding(
                topic, Level.UNKNOWN, f"{subject} cannot be scored: the target has too little data."
            )
        elif re < _MIN_SKILL:
            yield Finding(topic, Level.ALARM, f"{subject} has no skill.", detail)
        elif ce < _MIN_SKILL:
            yield Finding(topic, Level.ALARM, f"{subject} has skill by RE, but none by CE.", detail)
        else:
            yield Finding(topic, Level.GOOD, f"{subject} has skill.", detail)


def _judge_validation(skill: xr.Dataset) -> Finding:
    """Say which years were scored, or raise an alarm if they were also used in making the reconstruction."""
    overlap = str(skill.attrs.get("overlap", ""))
    if overlap:
        sentence = f"{overlap[0].upper()}{overlap[1:]}."
        return Finding("Validation", Level.ALARM, "The scores overstate the skill.", sentence)

    detail = "Times with fewer observations will have less skill."
    calibration_period = skill.attrs.get("calibration_period")
    if calibration_period is not None:
        first, last = calibration_period
        detail = f"The records were fitted on {first} to {last}. {detail}"
    first, last = skill.attrs["validation_period"]
    return Finding("Validation", Level.NOTE, f"The reconstruction is scored on {first} to {last}.", detail)


def _describe_area_without_skill(skill: xr.Dataset) -> str:
    has_score = np.isfinite(skill["re"].values.ravel())
    areas = np.where(has_score, weights_in({}, skill, "re"), 0.0)

    def share_without_skill(score: str) -> float:
        return areas @ (skill[score].values.ravel() < _MIN_SKILL) / areas.sum()

    return (
        f"There is no skill (a score below {_MIN_SKILL}) over {share_without_skill('re'):.0%} of the area "
        f"by RE, and {share_without_skill('ce'):.0%} by CE."
    )


def _describe_sites_with_skill(skill: xr.Dataset) -> str:
    ce = skill["site_ce"].values
    ce = ce[np.isfinite(ce)]
    return f"CE is above 0 at {np.sum(ce > 0):,} of {len(ce):,} sites. A site's own noise lowers it."


def _count_records(records: xr.Dataset) -> Finding:
    """Say how many records were calibrated, which is status 0, and why the others were not."""
    status = records["status"].values
    meanings = records["status"].attrs["flag_meanings"].split()
    reasons = []
    for flag in np.unique(status[status > 0]):
        reasons.append(f"{np.sum(status == flag):,} {meanings[flag].replace('_', ' ')}")

    headline = f"{np.sum(status == 0):,} of {with_noun(len(status), 'record')} were calibrated."
    detail = f"Not used: {', '.join(reasons)}." if reasons else ""
    return Finding("Records", Level.NOTE, headline, detail)


def _judge_radii(diagnostics: xr.Dataset) -> Iterator[Finding]:
    """Name any radii that were chosen, and raise an alarm if they amount to no taper."""
    phrases = describe_radii(diagnostics)
    if phrases:
        headline = f"The observations chose the {'; '.join(phrases[:_MAX_RADII_LISTED])}."
        yield Finding("Choices", Level.NOTE, headline, "Each time chooses its own radii.")

    warning = no_taper_warning(diagnostics)
    if warning is not None:
        sentence = f"{warning[0].upper()}{warning[1:]}."
        yield Finding("Localisation", Level.ALARM, "The analyses are hardly localised.", sentence)


# Pictures


def _pictures(run: Run, sites: xr.Dataset) -> Iterator[Picture]:
    skill = xr.Dataset() if run.skill is None else run.skill
    if run.indices is not None:
        yield from _index_pictures(run.indices, skill)

    if "re" in skill:
        for name, (title, caption) in _SKILL_MAPS.items():
            yield picture(f"{title} against the target", caption, maps.field, skill[[name]], **_SKILL_COLOURS)

    if "site_ce" in skill and np.isfinite(skill["site_ce"]).any():
        caption = "Each site is scored on the repeats that withheld it. Left of the line there is no skill."
        yield picture("Withheld sites", caption, _plot_site_scores, skill)

    yield picture("Observations", "The number that each analysis used.", _plot_counts, run.diagnostics)

    if sites["value"].sum() > 0 and maps.drawable_names(run.spread):
        times = np.unique(np.linspace(0, run.spread.sizes["time"] - 1, _MAX_TIMES_AVERAGED).astype(int))
        mean_spread = run.spread.isel(time=times).mean("time", keep_attrs=True)
        caption = "A dot's size shows the site's mean share of the influence. The map shows the mean spread."
        yield picture("Which sites mattered", caption, _plot_shares, mean_spread, sites)


def _index_pictures(indices: xr.Dataset, skill: xr.Dataset) -> Iterator[Picture]:
    """Yield each index over all the times and, if it was scored, beside its target."""
    for name in list(indices)[:_MAX_INDICES_DRAWN]:
        title = str(name)[:60]
        caption = "The mean, and the range of 90% of the members. With few observations it nears the prior."
        yield picture(title, caption, _plot_index, indices, wide=True, name=name)

        if "index_name" in skill.variables and name in list(skill["index_name"].values):
            title += " against the target"
            caption = "Only the shaded years were scored."
            yield picture(title, caption, _plot_index, indices, wide=True, name=name, skill=skill)


def _is_numeric(time: xr.DataArray) -> bool:
    return time.dtype.kind in "fiu"


def _decimal_years(time: xr.DataArray) -> np.ndarray:
    """Return dates as years with a fraction. Times that are numbers already stay as they are."""
    if _is_numeric(time):
        return time.values
    return (time.dt.year + (time.dt.dayofyear - 1) / 366).values


def _plot_index(indices: xr.Dataset, ax: Axes, name: str, skill: xr.Dataset | None = None) -> None:
    """Draw an index. Given the `skill`, draw its target too, and only over the target's years."""
    x = _decimal_years(indices["time"])
    members = indices[name].values

    if skill is not None:
        years = skill["year"].values
        in_target_years = (x >= years[0]) & (x < years[-1] + 1)
        x = x[in_target_years]
        members = members[in_target_years]

        to_midyear = 0.0 if _is_numeric(indices["time"]) else 0.5
        first, last = skill.attrs["validation_period"]
        target = skill["index_target"].values[:, list(skill["index_name"].values).index(name)]
        ax.axvspan(
            first + to_midyear - 0.5, last + to_midyear + 0.5, color=style.BAND, zorder=0, label="scored"
        )
        ax.plot(years + to_midyear, target, color=style.INK, lw=1, label="target", zorder=3)

    low, high = np.percentile(members, [5, 95], axis=1)
    line_width = 0.5 if len(x) > 500 else 1.2
    ax.fill_between(x, low, high, color=style.ANALYSIS, alpha=0.25, lw=0)
    ax.plot(x, members.mean(axis=1), color=style.ANALYSIS, lw=line_width, label="reconstruction")
    ax.set(xlabel="time", ylabel=style.with_units(style.plain_text(name), indices[name].attrs.get("units")))
    ax.margins(x=0.01)
    style.legend(ax, **style.LEGEND_ABOVE)


def _plot_site_scores(skill: xr.Dataset, ax: Axes) -> None:
    """Draw histograms of RE and CE at the withheld sites."""
    for name, colour in ("re", style.BACKGROUND), ("ce", style.ANALYSIS):
        scores = skill[f"site_{name}"].values
        counts, edges = np.histogram(scores[np.isfinite(scores)].clip(-1, 1), bins=20, range=(-1, 1))
        ax.stairs(counts, edges, color=colour, lw=1.5, label=name.upper())
    ax.axvline(0, color=style.INK, ls=":")
    ax.set(xlabel="score (any below -1 are drawn at -1)", ylabel="sites")
    style.legend(ax, **style.LEGEND_ABOVE)


def _plot_counts(diagnostics: xr.Dataset, ax: Axes) -> None:
    """Draw the number of observations used at each time."""
    ax.plot(
        _decimal_years(diagnostics["time"]), diagnostics["observations_used"].values, color=style.ANALYSIS
    )
    ax.set(xlabel="time", ylabel="observations used", ylim=(0, None))


def _plot_shares(spread: xr.Dataset, sites: xr.Dataset, ax: Axes) -> None:
    """Draw the first variable's spread and, if that is a map, a dot for each site sized by its share."""
    name = maps.drawable_names(spread)[0]
    spread[name].attrs["long_name"] = f"spread of {name}"
    maps.field(spread, str(name), ax=ax, cmap="YlGnBu", vmin=0)

    position = MapSlice.of(spread[name]).locate(sites)
    if position is None or len(position) != 2:
        return
    share = sites["value"].values
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # keeps the dots from extending the axes
    ax.scatter(position[0], position[1], s=6 + 150 * share / share.max(), c=style.ALARM, ec="white", lw=0.4)


# Tables


def _tables(run: Run, sites: xr.Dataset) -> Iterator[TextTable]:
    if run.skill is not None:
        rows = []
        for name, *scores in skill_table(run.skill):
            rows.append([name[:60], *(f"{score:.2f}" for score in scores)])
        yield TextTable("Skill", ["Quantity", "Correlation", "RE", "CE"], rows)
    if sites["value"].sum() > 0:
        yield _site_table(sites, run.records)


def _site_table(sites: xr.Dataset, records: xr.Dataset | None) -> TextTable:
    """Return the table of the most influential sites, by name if the records have names."""
    top = sites.isel(obs=np.argsort(-sites["value"].values)[:_MAX_SITES_LISTED])
    names = top["number"].values
    if records and "site" in records.coords:
        names = records["site"].values[names]

    table = pd.DataFrame({"Site": names, **{name: top[name].values for name in top.coords}})
    table["Times"] = top["times"].values
    table["Share"] = [f"{share:.1%}" for share in top["value"].values]

    header = [str(column) for column in table.columns]
    rows = [[_cell_text(cell) for cell in row] for row in table.itertuples(index=False)]
    return TextTable("The sites with the largest mean share of the influence", header, rows)


def _cell_text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)[:80]
