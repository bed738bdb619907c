"""The report's page for one analysis, or for a *run*: a cycle of forecasts and analyses.

It is built from the *diagnostics*, a Dataset with a row on `obs` for each observation and, for a run, with
series on `time`. A *finding* is one line of the verdict at the top of the page. A *channel* is one variable
of one instrument, and each is judged on its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xdarn import plot, scores
from xdarn.diagnostics.consistency import JACKKNIFE_BLOCKS
from xdarn.diagnostics.innovations import STANDARD_COLUMNS, require_columns
from xdarn.diagnostics.instruments import bias_corrected, has_column
from xdarn.flags import Status
from xdarn.plot.maps import drawable_names
from xdarn.report import bias, choices, consistency, findings, maps, profiles, skill, stations, unobserved
from xdarn.report.channels import (
    MAX_CHANNELS_DRAWN,
    MAX_CHANNELS_JUDGED,
    SCORED_STATUSES,
    ObservedChannel,
    channels_of,
    had_error_covariance,
)
from xdarn.report.content import Content, Picture, TextTable, picture
from xdarn.report.findings import Finding, Level, with_noun

# The most state variables that are named under the heading.
_MAX_VARIABLES_NAMED = 8
# The topics on which the observations are judged, in their order on the page.
_SKILL_TOPICS = ("Skill", "Withheld skill", "True error")
_TOPICS = (
    "Benefit",
    *_SKILL_TOPICS,
    "Levels",
    "Instrument bias",
    "Fit",
    "Bias",
    "Stations",
    "Observation error",
    "Spread",
)


def content(diagnostics: xr.Dataset, ensemble: xr.Dataset | None) -> Content:
    """Return the page for these diagnostics and the (last) analysis ensemble."""
    require_columns(diagnostics, *STANDARD_COLUMNS)
    diagnostics = diagnostics.drop_dims("column", errors="ignore").compute()  # it may be as long as the grid
    is_run = _is_run(diagnostics)
    prior = None
    if ensemble is not None and not is_run:
        prior = maps.analysed_prior(ensemble, diagnostics)
    page = _AnalysisPage(diagnostics, ensemble, prior)

    return Content(
        kind="Run" if is_run else "Analysis",
        facts=_facts(diagnostics, ensemble),
        findings=page.findings(),
        pictures=list(page.pictures()),
        attrs=diagnostics.attrs,
        tables=list(page.tables()),
    )


def verdict(diagnostics: xr.Dataset) -> list[Finding]:
    """Return the findings on an analysis or a run, without drawing anything."""
    return _AnalysisPage(diagnostics, ensemble=None, prior=None).findings()


class _AnalysisPage:
    """Builds a page's findings, pictures and tables, from the summaries that they share."""

    def __init__(
        self, diagnostics: xr.Dataset, ensemble: xr.Dataset | None, prior: xr.Dataset | None
    ) -> None:
        self.diagnostics = diagnostics
        self.ensemble = ensemble
        self.prior = prior
        self.is_run = _is_run(diagnostics)

        # A run is judged after its spin-up, but its choices are shown from the start.
        has_covariance = had_error_covariance(diagnostics)
        self.judged = _after_spin_up(diagnostics)
        self.channels = channels_of(self.judged, has_covariance=has_covariance)
        self.channels_throughout = self.channels
        if self.judged is not diagnostics:
            self.channels_throughout = channels_of(diagnostics, has_covariance=has_covariance)

        self.profiles = {channel: profiles.profile_of(channel) for channel in self.channels}
        self.worst_stations = {each: stations.worst_stations(each.departures) for each in self.channels}
        self.unobserved = unobserved.unobserved_variables(diagnostics, ensemble, prior)

    def findings(self) -> list[Finding]:
        """Return the whole verdict."""
        return [
            *findings.overflow(self.diagnostics),
            *self._findings_on_observations(),
            *unobserved.findings(
                self.unobserved, is_run=self.is_run, has_indirect_rows=self._has_indirect_rows()
            ),
            *choices.findings(self.diagnostics, self.channels_throughout),
            *findings.bounds(self.diagnostics),
            findings.observations(self.diagnostics),
        ]

    def _findings_on_observations(self) -> list[Finding]:
        """Return the findings on the channels, topic by topic."""
        by_topic: dict[str, list[Finding]] = {topic: [] for topic in _TOPICS}
        for channel in self.channels:
            subject = channel.name if len(self.channels) > 1 else ""
            for finding in self._judge(channel):
                named = replace(finding, topic=finding.topic + self._of(channel), subject=subject)
                by_topic[finding.topic].append(named)
        by_topic["Instrument bias"] += bias.between_instruments(self.channels)

        # A twin experiment knows its true error, so its spread is judged against that instead.
        judged = self.judged
        if "rmse_analysis" in judged and "spread_analysis" in judged and judged.sizes.get("time"):
            by_topic["Spread"] = [consistency.spread_against_truth(judged)]
            by_topic["True error"] += skill.against_truth(judged)

        if (self.diagnostics["status"] == Status.USED).any():
            on_skill = [finding for topic in _SKILL_TOPICS for finding in by_topic[topic]]
            by_topic["Benefit"] += skill.no_benefit(on_skill)

        results = [finding for topic in _TOPICS for finding in by_topic[topic]]
        rows_judged = sum(channel.rows.sizes["obs"] for channel in self.channels)
        if rows_judged < np.isin(judged["status"], SCORED_STATUSES).sum():
            what = "pairs of instrument and variable" if has_column(judged, "instrument") else "variables"
            headline = f"Only the {MAX_CHANNELS_JUDGED} most observed {what} are judged."
            results.append(Finding("Variables", Level.NOTE, headline))
        return results

    def _judge(self, channel: ObservedChannel) -> Iterator[Finding]:
        yield from skill.cross_validated(channel)
        yield from skill.withheld(channel)
        yield from skill.moved_away(channel)
        profile = self.profiles[channel]
        if profile is not None:
            yield from profiles.findings(profile)
        yield from bias.of_background(channel)
        yield from stations.findings(self.worst_stations[channel], channel.units)
        yield from consistency.judge_r_and_spread(channel)

    def _of(self, channel: ObservedChannel) -> str:
        """Return a phrase such as " of temp", or "" if there is only this channel."""
        return f" of {channel.name}" if len(self.channels) > 1 else ""

    def _has_indirect_rows(self) -> bool:
        """Return whether any observations are known to be of something other than a state variable."""
        if self.ensemble is None:
            return False
        return any(channel.variable not in self.ensemble for channel in self.channels_throughout)

    def pictures(self) -> Iterator[Picture]:
        """Yield a run's series, then the maps, then the departures."""
        corrected = bias_corrected(self.diagnostics)
        if self.is_run and self.diagnostics.sizes["time"]:
            yield from _time_series(corrected)
            yield from choices.pictures(self.diagnostics, self.channels_throughout)
        if self.ensemble is not None:
            names = [variable.name for variable in self.unobserved]
            yield from maps.pictures(
                self.ensemble, self.prior, corrected, is_run=self.is_run, unobserved=names
            )

        yield from _departure_histograms(self.channels)
        for profile in list(filter(None, self.profiles.values()))[:MAX_CHANNELS_DRAWN]:
            yield profiles.profile_picture(profile)

    def tables(self) -> Iterator[TextTable]:
        """Yield the summaries first, and then the tables of single channels."""
        yield from choices.tables(self.channels_throughout, is_run=self.is_run)
        yield from _departure_tables(self.channels)
        yield from unobserved.tables(self.unobserved, is_run=self.is_run)
        for profile in filter(None, self.profiles.values()):
            yield profiles.profile_table(profile)
        for channel, worst in self.worst_stations.items():
            if worst:
                yield stations.station_table(worst, channel, self._of(channel))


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


def _facts(diagnostics: xr.Dataset, ensemble: xr.Dataset | None) -> list[str]:
    """Return the short phrases under the page's heading."""
    facts = []
    if _is_run(diagnostics):
        facts.append(with_noun(diagnostics.sizes["time"], "analysis", "analyses"))

    if ensemble is not None:
        facts.append(with_noun(ensemble.sizes.get("member", 1), "member"))
        names = [str(name)[:40] for name in drawable_names(ensemble)]
        if len(names) > _MAX_VARIABLES_NAMED:
            names = [*names[:_MAX_VARIABLES_NAMED], "..."]
        facts.append("state: " + ", ".join(names))

    skipped = _spin_up_cycles(diagnostics)
    if skipped:
        facts.append(f"judged after the first {with_noun(skipped, 'cycle')}")
    return facts


def _time_series(diagnostics: xr.Dataset) -> Iterator[Picture]:
    """Yield the pictures that follow a run from cycle to cycle."""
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


def _departure_histograms(channels: list[ObservedChannel]) -> Iterator[Picture]:
    caption = "Observation minus ensemble mean. The filled histogram should follow the dotted curve."
    with_used_rows = [channel for channel in channels if channel.used.sizes["obs"]]
    for channel in with_used_rows[:MAX_CHANNELS_DRAWN]:
        yield picture(channel.title("Departures"), caption, plot.departures, bias_corrected(channel.used))


def _departure_tables(channels: list[ObservedChannel]) -> Iterator[TextTable]:
    """Yield the table of each channel's scores, unless no observation was used."""
    records = [_departure_record(channel) for channel in channels if channel.used.sizes["obs"]]
    if records:
        yield TextTable("Departures in figures", list(records[0]), [list(each.values()) for each in records])


def _departure_record(channel: ObservedChannel) -> dict[str, str]:
    """Return one channel's row of that table, by heading. O is observation, B background and A analysis."""
    rows = channel.used
    departures = scores.departures(rows)
    variances = scores.desroziers(rows)
    cross_validated = channel.departures.compare(channel.departures.with_status(Status.USED), "residual")

    # These two formulas are those of a Kalman update with independent errors.
    chi_square = influence = np.nan
    if cross_validated.observations and not channel.has_correlated_errors:
        chi_square = float(scores.chi_square(rows)["chi_square"])
        influence = float(scores.degrees_of_freedom(rows)["influence"])

    figures = {
        "Mean O\N{MINUS SIGN}B": float(departures["mean_background"]),
        "RMS O\N{MINUS SIGN}B": float(departures["rms_background"]),
        "RMS O\N{MINUS SIGN}A": float(departures["rms_analysis"]),
        "RMS cross-validated": cross_validated.rms,
        "Spread": float(variances["background_variance_assumed"]) ** 0.5,
        "Error assumed": float(variances["error_variance_assumed"]) ** 0.5,
        "\N{GREEK SMALL LETTER CHI}²/p": chi_square,
        "DFS/p": influence,
    }
    first_heading = "Instrument" if has_column(channel.rows, "instrument") else "Variable"
    record = {first_heading: channel.name or "all", "Units": channel.units, "Used": f"{rows.sizes['obs']:,}"}
    for heading, value in figures.items():
        record[heading] = "-" if np.isnan(value) else f"{value:.3g}"
    return record
