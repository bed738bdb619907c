"""The stations that are predicted worst. A *residual* is a value minus its cross-validated prediction."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from xdarn.flags import Status
from xdarn.report.channels import ObservedChannel
from xdarn.report.content import TextTable
from xdarn.report.departures import DepartureTable, root_mean_square
from xdarn.report.findings import Finding, Level, with_units

# The number of the worst stations that the finding names, and that the table lists.
_STATIONS_NAMED = 3
_STATIONS_LISTED = 8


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


def worst_stations(departures: DepartureTable) -> list[StationSummary]:
    """Return the stations whose squared residuals exceed the average by the most in total, the worst first.

    A station is known by its `platform`, or by its position if it has none.
    """
    has_residual = departures.rows["residual"].notna()
    table = departures.rows[has_residual]
    positions = departures.positions[has_residual]
    platform = table["platform"]
    position_keys = [positions[axis].where(platform == "", 0) for axis in positions]
    station = table.groupby([platform, *position_keys], dropna=False, sort=False).ngroup()

    squares = table["residual"] ** 2
    excess = (squares - squares.mean()).groupby(station).sum()

    summaries = []
    for number in excess[excess > 0].nlargest(_STATIONS_LISTED).index:
        rows = table[station == number]
        last_position = positions.loc[rows.index[-1]]
        coordinates = [f"{axis} {value:.6g}" for axis, value in last_position.items() if pd.notna(value)]
        statuses = {Status(flag).name.lower() for flag in rows["status"].unique()}
        summary = StationSummary(
            name=platform[rows.index[0]][:60],
            position=", ".join(coordinates),
            observations=len(rows),
            mean=rows["residual"].mean(),
            rms=root_mean_square(rows["residual"]),
            statuses=", ".join(sorted(statuses)),
        )
        summaries.append(summary)
    return summaries


def findings(worst: list[StationSummary], units: str) -> Iterator[Finding]:
    """Yield a note that names the first few of the `worst_stations`, if there are any."""
    if not worst:
        return
    phrases = []
    for station in worst[:_STATIONS_NAMED]:
        name = station.name or station.position or "no position"
        phrases.append(f"{name} ({with_units(station.rms, units)})")
    yield Finding("Stations", Level.NOTE, f"Predicted worst: {'; '.join(phrases)}.")


def station_table(worst: list[StationSummary], channel: ObservedChannel, of_channel: str) -> TextTable:
    """Return the table of all the `worst_stations`. `of_channel` is "", or a phrase such as " of temp"."""
    units = channel.units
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
    return TextTable(f"Worst stations{of_channel}, by {channel.departures.left_out.value}", header, rows)
