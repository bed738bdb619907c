"""The findings on how well the analysis predicts observations it did not see: skill, bias, worst stations.

An observation's *innovation* is its value minus the background. Its *residual* is its value minus its
leave-one-out prediction, which is the analysis made without it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.diagnostics.consistency import MIN_OBSERVATIONS, Residuals, position_names
from xdarn.diagnostics.innovations import LARGEST_VALUE, leave_one_out_prediction
from xdarn.flags import Status
from xdarn.report.content import TextTable
from xdarn.report.findings import Finding, Level, with_noun, with_units

# The statuses of the observations that have both a value and a prediction of it.
SCORED_STATUSES = (Status.USED, Status.PASSIVE, Status.OUTLIER)
# The number of the worst stations that the finding names, and that the table lists.
_STATIONS_NAMED = 3
_STATIONS_LISTED = 8
# Two columns of the `departure_table`. The underscores keep them apart from the names of coordinates.
_INNOVATION = "_innovation"
_RESIDUAL = "_residual"


class StationSummary(NamedTuple):
    """The residuals of one station."""

    #: Its `platform`, or "".
    name: str
    position: str
    observations: int
    mean: float
    rms: float
    #: The statuses that its observations had.
    statuses: str


def departure_table(rows: xr.Dataset) -> pd.DataFrame:
    """Return the status, platform, position, innovation and residual of each row that has the last two."""
    names = [name for name in ("status", "platform", *position_names(rows)) if name in rows.variables]
    table = pd.DataFrame({name: rows[name].values for name in names})

    innovation = (rows["value"] - rows["background"]).values.astype(float)
    residual = (rows["value"] - leave_one_out_prediction(rows)).values.astype(float)
    table[_INNOVATION] = innovation
    table[_RESIDUAL] = residual
    return table[(np.abs(innovation) < LARGEST_VALUE) & (np.abs(residual) < LARGEST_VALUE)]


def skill(table: pd.DataFrame, units: str) -> Iterator[Finding]:
    """Yield the skill at the used observations, by cross-validation, and at those that were withheld."""
    for status, topic, subject in (
        (Status.USED, "Skill", "In leave-one-out cross-validation, observations"),
        (Status.PASSIVE, "Withheld skill", "Withheld observations"),
    ):
        rows = table[table["status"] == status]
        count = len(rows)
        if not count:
            continue
        innovation = rows[_INNOVATION].to_numpy()
        residual = rows[_RESIDUAL].to_numpy()
        background_rms = np.mean(innovation**2) ** 0.5
        analysis_rms = np.mean(residual**2) ** 0.5

        # Significant means that the mean improvement is three standard errors from zero.
        improvement = innovation**2 - residual**2
        significant = (
            count >= MIN_OBSERVATIONS and abs(improvement.mean()) > 3 * improvement.std() / count**0.5
        )

        headline = (
            f"{subject} lie {with_units(analysis_rms, units)} from the analysis, "
            f"against {with_units(background_rms, units)} from the background."
        )
        detail = (
            f"These are root mean squares over {with_noun(count, 'observation')}. "
            "Both include the observations' own errors."
        )
        if significant and analysis_rms > 1.05 * background_rms:
            advice = 'Try radius="auto" and errors="learnt".'
            yield Finding(topic, Level.ALARM, f"The analysis does harm. {headline}", f"{detail} {advice}")
        elif significant and analysis_rms < background_rms:
            yield Finding(topic, Level.GOOD, headline, detail)
        else:
            yield Finding(topic, Level.NOTE, headline, detail)


def bias(rows: xr.Dataset, residuals: Residuals, table: pd.DataFrame, units: str) -> Iterator[Finding]:
    """Yield the finding on the mean innovation of the used `rows`, if there are enough of them."""
    if len(residuals) < MIN_OBSERVATIONS:
        return
    mean = residuals.mean(residuals.d)  # in units of the observations' errors
    size = with_units(abs(float((rows["value"] - rows["background"]).mean())), units)
    if mean.low <= 0 <= mean.high:
        yield Finding("Bias", Level.GOOD, "The background shows no bias.", f"It is off by {size} on average.")
        return

    details = []
    used_residuals = table[_RESIDUAL][table["status"] == Status.USED]
    if len(used_residuals):
        details.append(f"Their mean leave-one-out residual is {with_units(used_residuals.mean(), units)}.")

    # One background may be off as a whole by about its spread. The mean of many should be off by much less.
    expected_innovation = np.sqrt(1 + residuals.background_variance.mean())
    tolerable = expected_innovation * max(1.5 / np.sqrt(residuals.cycles), 0.25)
    level = Level.NOTE
    if abs(mean.value) > tolerable and residuals.background_variance.any():
        level = Level.ALARM
        details.append("The spread cannot explain so much: check the units, heights and the prior's date.")

    side = "above" if mean.value > 0 else "below"
    headline = f"The observations lie {size} {side} the background on average."
    is_most_of_the_departures = mean.value**2 > np.mean(residuals.d**2) / 2
    yield Finding("Bias", level, headline, " ".join(details), in_heading=is_most_of_the_departures)


def worst_stations(table: pd.DataFrame) -> list[StationSummary]:
    """Return the stations whose squared residuals exceed the average by the most in total, the worst first.

    A station is known by its `platform`, or by its position if it has none.
    """
    axes = [name for name in table if name not in ("status", "platform", _INNOVATION, _RESIDUAL)]
    platform = pd.Series("", table.index)
    if "platform" in table:
        platform = table["platform"].fillna("").astype(str)
    position_keys = [table[axis].where(platform == "", 0) for axis in axes]
    station = table.groupby([platform, *position_keys], dropna=False, sort=False).ngroup()

    squares = table[_RESIDUAL] ** 2
    excess = (squares - squares.mean()).groupby(station).sum()

    summaries = []
    for number in excess[excess > 0].nlargest(_STATIONS_LISTED).index:
        rows = table[station == number]
        last_position = {axis: rows[axis].iloc[-1] for axis in axes}
        coordinates = [f"{axis} {value:.6g}" for axis, value in last_position.items() if pd.notna(value)]
        statuses = {Status(flag).name.lower() for flag in rows["status"].unique()}
        summary = StationSummary(
            name=platform[rows.index[0]][:60],
            position=", ".join(coordinates),
            observations=len(rows),
            mean=rows[_RESIDUAL].mean(),
            rms=np.mean(rows[_RESIDUAL] ** 2) ** 0.5,
            statuses=", ".join(sorted(statuses)),
        )
        summaries.append(summary)
    return summaries


def stations(worst: list[StationSummary], units: str) -> Iterator[Finding]:
    """Yield a note that names the first few of the `worst_stations`, if there are any."""
    if not worst:
        return
    phrases = []
    for station in worst[:_STATIONS_NAMED]:
        name = station.name or station.position or "no position"
        phrases.append(f"{name} ({with_units(station.rms, units)})")
    yield Finding("Stations", Level.NOTE, f"Predicted worst: {'; '.join(phrases)}.")


def station_table(worst: list[StationSummary], of_variable: str, units: str) -> TextTable:
    """Return the table of all the `worst_stations`. `of_variable` is "", or a phrase such as " of temp"."""
    header = ["Station", "Position", "Observations", "Mean residual", "RMS residual", "Status"]
    rows = [
        [
            station.name or "-",
            station.position,
            f"{station.observations:,}",
            with_units(station.mean, units),
            with_units(station.rms, units),
            station.statuses,
        ]
        for station in worst
    ]
    return TextTable(f"Worst stations{of_variable}, by leave-one-out cross-validation", header, rows)
