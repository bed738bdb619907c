"""The opening of a run's report: does assimilation improve the forecast, of what, and for how long?"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xdarn import plot
from xdarn.cycling.run import Run
from xdarn.diagnostics.leads import by_lead, format_lead
from xdarn.report.channels import MAX_CHANNELS_DRAWN, MAX_CHANNELS_JUDGED
from xdarn.report.content import Content, TextTable, picture
from xdarn.report.findings import Finding, Level

_RIVALS = {"free_run": "the free run", "persistence": "persistence"}
#: Predictive intervals are worth a word once their coverage is surely this far from their probability.
_COVERAGE_MARGIN = 0.1
_CAPTION = "Lower is better. The bands are 95% confidence intervals, which allow for correlation in time."


def opening(content: Content, run: Run) -> Content:
    """Return the page of a run with the findings, pictures and table on its forecasts put first."""
    scores = by_lead(run)
    counts = scores["count"].sel(source="forecast").sum("lead").values
    most_observed = np.argsort(-counts, kind="stable")[:MAX_CHANNELS_JUDGED]
    instruments = [scores.isel(instrument=index) for index in most_observed if counts[index]]
    if not instruments:
        nothing = Finding("Forecast", Level.UNKNOWN, "No observation comes late enough to verify a forecast.")
        return replace(content, findings=[nothing, *content.findings])

    findings = []
    for of_instrument in instruments:
        findings.append(_skill(of_instrument))
        findings += _coverage(of_instrument)
    # Leave-one-out cannot see what a gauge does for its own later forecasts, but the free run shows it.
    others = content.findings
    if "free_run" in scores["source"] and (scores["improvement_low"].sel(source="free_run") > 0).any():
        others = [finding for finding in others if not finding.denies_benefit]
    pictures = [
        picture(f"Forecast error: {each['instrument'].item()}", _CAPTION, plot.by_lead, each)
        for each in instruments[:MAX_CHANNELS_DRAWN]
    ]
    return replace(
        content,
        findings=[*findings, *others],
        pictures=[*pictures, *content.pictures],
        tables=[_table(instruments), *content.tables],
    )


def _skill(scores: xr.Dataset) -> Finding:
    """Say at which leads the forecast of one instrument is surely better, or worse, than each rival."""
    name = scores["instrument"].item()
    leads = [format_lead(lead) for lead in scores["lead"].values]
    rivals = [
        rival for rival in _RIVALS if rival in scores["source"] and scores["count"].sel(source=rival).any()
    ]

    wins = []
    losses = []
    details = []
    for rival in rivals:
        against = scores.sel(source=rival)
        is_better = against["improvement_low"].values > 0
        is_worse = against["improvement_high"].values < 0
        if is_better.any():
            wins.append(f"beats {_RIVALS[rival]} {_leads_in_words(leads, is_better)}")
        if is_worse.any():
            losses.append(f"is worse than {_RIVALS[rival]} {_leads_in_words(leads, is_worse)}")
        changes = [
            f"{-improvement:+.0%} at {lead}"
            for lead, improvement in zip(leads, against["improvement"].values, strict=True)
            if np.isfinite(improvement)
        ]
        details.append(f"Its RMSE against that of {_RIVALS[rival]}: {', '.join(changes)}.")
    if "free_run" not in scores["source"]:
        details.append("To see what assimilation adds to the model alone, run with free_run=True.")

    # Persistence is hard to beat at short leads, so losing to it is an alarm only if nothing is won.
    harms = "free_run" in rivals and bool((scores["improvement_high"].sel(source="free_run") < 0).any())
    if harms or (losses and not wins):
        level = Level.ALARM
    elif wins:
        level = Level.GOOD
    else:
        level = Level.UNKNOWN

    verdict = " and ".join([*wins, *losses])
    if not rivals:
        verdict = "has nothing to be compared with"
    elif not verdict:
        verdict = f"cannot be told from {' or '.join(_RIVALS[rival] for rival in rivals)}"
    return Finding(
        "Forecast", level, f"The forecast of {name} {verdict}.", " ".join(details), in_heading=True
    )


def _leads_in_words(leads: list[str], chosen: np.ndarray) -> str:
    count = np.count_nonzero(chosen)
    if count > 1 and chosen[:count].all():
        return f"out to {leads[count - 1]}"
    return f"at {', '.join(np.array(leads)[chosen])}"


def _coverage(scores: xr.Dataset) -> Iterator[Finding]:
    """Yield a finding if the predictive intervals of one instrument are surely too narrow."""
    forecast = scores.sel(source="forecast")
    probability = scores.attrs["probability"]
    if (forecast["coverage_high"] < probability - _COVERAGE_MARGIN).any():
        worst = forecast.isel(lead=int(np.nanargmin(forecast["coverage"].values)))
        yield Finding(
            "Forecast spread",
            Level.ALARM,
            f"The forecast of {scores['instrument'].item()} is overconfident.",
            f"At {format_lead(worst['lead'].values[()])} its {probability:.0%} intervals hold "
            f"{worst['coverage'].item():.0%} of the observations. More model noise would widen them.",
        )


def _table(instruments: list[xr.Dataset]) -> TextTable:
    def number(value: xr.DataArray, form: str = ".3g") -> str:
        return format(value.item(), form) if np.isfinite(value) else "-"

    rivals = [rival for rival in _RIVALS if rival in instruments[0]["source"]]
    rows = []
    for scores in instruments:
        for index, lead in enumerate(scores["lead"].values):
            at_lead = scores.isel(lead=index)
            forecast = at_lead.sel(source="forecast")
            rows.append(
                [
                    str(scores["instrument"].item()),
                    format_lead(lead),
                    f"{forecast['count'].item():,}",
                    number(forecast["rmse"]),
                    *(number(at_lead["rmse"].sel(source=rival)) for rival in rivals),
                    *(number(forecast[name]) for name in ("bias", "crps", "nse", "kge")),
                    number(forecast["coverage"], ".0%"),
                ]
            )
    header = ["instrument", "lead", "observations", "RMSE", *(f"of {_RIVALS[rival]}" for rival in rivals)]
    header += ["bias", "CRPS", "NSE", "KGE", f"in the {instruments[0].attrs['probability']:.0%} interval"]
    return TextTable("Forecasts by lead time", header, rows)
