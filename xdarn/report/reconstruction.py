"""The page of a reconstruction: its indices, where it has skill and where none, and which sites made it."""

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
from xdarn.plot.surface import Slice
from xdarn.report import findings
from xdarn.report.content import Content, Picture, TextTable, picture
from xdarn.report.findings import Finding, Level, counted

# A score below this is no skill worth the name.
_SLIGHT = 0.05
_MOST_INDICES, _MOST_SITES = 6, 12
_SKILL: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
_MAPS = {
    "re": "Red is better than the mean of the years of calibration. White and blue have no skill.",
    "ce": "Red is better than the mean of the scored years themselves, which is the harder test.",
    "correlation": "It forgives a wrong mean or amplitude, so read it beside RE and CE. Grey has no data.",
}


def content(folder: Path) -> Content:
    """The verdict, pictures and tables for the reconstruction in `folder`."""
    run = Run.open(folder)
    found, sites = run.diagnostics, _sites(run.diagnostics)
    facts = [counted(found.sizes["time"], "time"), counted(run.ensemble.sizes["member"], "member")]
    facts.append(counted(sites.sizes["obs"], "site"))
    verdict = [*_skill(run.skill), *_records(run.records), findings.observations(found)]
    verdict += findings.bounds(found) if "nudging_status" in found else []
    return Content(
        "Reconstruction", facts, verdict, list(_pictures(run, sites)), found.attrs, list(_tables(run, sites))
    )


def _skill(skill: xr.Dataset | None) -> Iterator[Finding]:
    if skill is None or not (rows := skill_table(skill)):
        advice = "Give a target, or withhold sites that have five years to score."
        yield Finding("Skill", Level.UNKNOWN, "Nothing was held back, so its skill is unknown.", advice)
        return
    years = "{} to {}".format(*skill.attrs["validation_period"])
    if overlap := str(skill.attrs.get("overlap", "")):
        yield Finding(
            "Validation", Level.ALARM, "The scores flatter it.", f"{overlap[0].upper()}{overlap[1:]}."
        )
    else:
        fitted = skill.attrs.get("calibration_period")
        detail = "" if fitted is None else "The records were fitted on {} to {}.".format(*fitted)
        detail += " Times with fewer observations will have less skill."
        yield Finding("Validation", Level.NOTE, f"It is scored on {years}.", detail)
    for name, r, re, ce in rows:
        topic = {"whole field": "Field", "median withheld site": "Sites"}.get(name, "Index")
        what, detail = (
            f"The index {name[:60]}" if topic == "Index" else f"The {name}",
            f"r {r:.2f}, RE {re:.2f}, CE {ce:.2f}.",
        )
        detail += _where(skill) if topic == "Field" else ""
        if topic == "Sites":
            scored = skill["site_ce"].values[np.isfinite(skill["site_ce"].values)]
            detail += (
                f" CE is above 0 at {np.sum(scored > 0):,} of {len(scored):,}. A site's own noise lowers it."
            )
        if np.isnan(re):
            yield Finding(topic, Level.UNKNOWN, f"{what} has too little of the target to be scored on.")
        elif re < _SLIGHT:
            yield Finding(topic, Level.ALARM, f"{what} has no skill.", detail)
        elif ce < _SLIGHT:
            yield Finding(topic, Level.ALARM, f"{what} has skill by RE, but none by CE.", detail)
        else:
            yield Finding(topic, Level.GOOD, f"{what} has skill.", detail)


def _where(skill: xr.Dataset) -> str:
    areas = weights_in({}, skill, "re") * np.isfinite(skill["re"].values.ravel())
    re, ce = (areas @ (skill[name].values.ravel() < _SLIGHT) / areas.sum() for name in ("re", "ce"))
    return f" There is none (a score below {_SLIGHT}) over {re:.0%} of the area by RE, and {ce:.0%} by CE."


def _records(records: xr.Dataset | None) -> Iterator[Finding]:
    if records is not None:
        status, names = records["status"].values, records["status"].attrs["flag_meanings"].split()
        reasons = [
            f"{np.sum(status == k):,} {names[k].replace('_', ' ')}" for k in np.unique(status[status > 0])
        ]
        headline = f"{np.sum(status == 0):,} of {counted(len(status), 'record')} were calibrated."
        yield Finding("Records", Level.NOTE, headline, f"Left out: {', '.join(reasons)}." if reasons else "")


def _sites(diagnostics: xr.Dataset) -> xr.Dataset:
    """A row for each site that was used, with its count of `times` and its `value`: its mean share."""
    used = np.flatnonzero(diagnostics["status"].values == Status.USED)
    numbers, first, site = np.unique(diagnostics["site_number"].values[used], True, True)
    shares = (
        np.bincount(site, influence(diagnostics)["share"].fillna(0).values[used]) / diagnostics.sizes["time"]
    )
    sites = xr.Dataset(
        {"value": ("obs", shares), "times": ("obs", np.bincount(site)), "number": ("obs", numbers)}
    )
    placed = (name for name, v in diagnostics.coords.items() if v.dims == ("obs",) and name != "obs_time")
    return sites.assign_coords({name: diagnostics.variables[name].load()[used[first]] for name in placed})


def _pictures(run: Run, sites: xr.Dataset) -> Iterator[Picture]:
    skill = xr.Dataset() if run.skill is None else run.skill
    for name in list(run.indices or ())[:_MOST_INDICES]:
        assert run.indices is not None
        caption = (
            "The mean, and the range of 90% of the members. Where observations are few it tends to the prior."
        )
        yield picture(str(name)[:60], caption, _index, run.indices, wide=True, name=name)
        if "index_name" in skill.variables and name in list(skill["index_name"].values):
            caption = "Only the shaded years were scored."
            title = f"{str(name)[:60]} against the target"
            yield picture(title, caption, _index, run.indices, wide=True, name=name, skill=skill)
    for name, caption in _MAPS.items() if "re" in skill else ():
        title = {"re": "RE", "ce": "CE"}.get(name, "Correlation")
        yield picture(f"{title} against the target", caption, maps.field, skill[[name]], **_SKILL)
    if "site_ce" in skill and np.isfinite(skill["site_ce"]).any():
        caption = "Each site against the repeats that did not see it. Left of the line is no skill."
        yield picture("Withheld sites", caption, _withheld, skill)
    yield picture("Observations", "How many each analysis used.", _counts, run.diagnostics)
    if sites["value"].sum() > 0 and maps.drawable(run.spread):
        caption = "A dot grows with the site's mean share of the analyses. Behind is the mean spread."
        spread = run.spread.isel(time=np.unique(np.linspace(0, run.spread.sizes["time"] - 1, 50).astype(int)))
        yield picture("Which sites mattered", caption, _shares, spread.mean("time", keep_attrs=True), sites)


def _years(time: xr.DataArray) -> np.ndarray:
    values = time.values
    return values if values.dtype.kind in "fiu" else (time.dt.year + (time.dt.dayofyear - 1) / 366).values


def _index(indices: xr.Dataset, ax: Axes, name: str, skill: xr.Dataset | None = None) -> None:
    x, members = _years(indices["time"]), indices[name].values
    if skill is not None:
        years, (first, last) = skill["year"].values, skill.attrs["validation_period"]
        shown = (x >= years[0]) & (x < years[-1] + 1)
        x, members, middle = x[shown], members[shown], 0.5 * (indices["time"].dtype.kind not in "fiu")
        truth = skill["index_target"].values[:, list(skill["index_name"].values).index(name)]
        ax.axvspan(first + middle - 0.5, last + middle + 0.5, color=style.BAND, zorder=0, label="scored")
        ax.plot(years + middle, truth, color=style.INK, lw=1, label="target", zorder=3)
    ax.fill_between(x, *np.percentile(members, [5, 95], axis=1), color=style.ANALYSIS, alpha=0.25, lw=0)
    ax.plot(
        x, members.mean(axis=1), color=style.ANALYSIS, lw=0.5 if len(x) > 500 else 1.2, label="reconstruction"
    )
    ax.set(xlabel="time", ylabel=style.with_units(style.plain(name), indices[name].attrs.get("units")))
    ax.margins(x=0.01)
    style.legend(ax, **style.ABOVE)


def _withheld(skill: xr.Dataset, ax: Axes) -> None:
    for name, colour in ("re", style.BACKGROUND), ("ce", style.ANALYSIS):
        scores = skill[f"site_{name}"].values
        counts, edges = np.histogram(scores[np.isfinite(scores)].clip(-1, 1), 20, (-1, 1))
        ax.stairs(counts, edges, color=colour, lw=1.5, label=name.upper())
    ax.axvline(0, color=style.INK, ls=":")
    ax.set(xlabel="score (those below -1 are drawn there)", ylabel="sites")
    style.legend(ax, **style.ABOVE)


def _counts(diagnostics: xr.Dataset, ax: Axes) -> None:
    ax.plot(_years(diagnostics["time"]), diagnostics["observations_used"].values, color=style.ANALYSIS)
    ax.set(xlabel="time", ylabel="observations used", ylim=(0, None))


def _shares(spread: xr.Dataset, sites: xr.Dataset, ax: Axes) -> None:
    name = maps.drawable(spread)[0]
    spread[name].attrs["long_name"] = f"spread of {name}"
    maps.field(spread, str(name), ax=ax, cmap="YlGnBu", vmin=0)
    place, share = Slice.of(spread[name]).locate(sites), sites["value"].values
    if place is not None and len(place) == 2:
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        ax.scatter(place[0], place[1], 6 + 150 * share / share.max(), style.ALARM, ec="white", lw=0.4)


def _tables(run: Run, sites: xr.Dataset) -> Iterator[TextTable]:
    if run.skill is not None:
        rows = [[name[:60], *(f"{x:.2f}" for x in scores)] for name, *scores in skill_table(run.skill)]
        yield TextTable("Skill", ["Of", "Correlation", "RE", "CE"], rows)
    if not sites["value"].sum() > 0:
        return
    top = sites.isel(obs=np.argsort(-sites["value"].values)[:_MOST_SITES])
    named = run.records is not None and "site" in run.records.coords
    names = (
        run.records["site"].values[top["number"].values] if run.records and named else top["number"].values
    )
    table = pd.DataFrame({"Site": names, **{name: top[name].values for name in top.coords}})
    table = table.assign(Times=top["times"].values, Share=[f"{share:.1%}" for share in top["value"].values])
    rows = [
        [f"{x:.4g}" if isinstance(x, float) else str(x)[:80] for x in row] for row in table.itertuples(False)
    ]
    yield TextTable("The sites with the largest mean share", list(map(str, table.columns)), rows)
