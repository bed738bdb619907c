"""The part of a report on the settings that were chosen from the observations.

The diagnostics hold a setting as one value for each analysis (`hybrid_weight`), for each observed variable
(`radius_temp`), or for each row (`localisation_radius`). The last gives it by *channel*, which is one
variable of one instrument.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.diagnostics.instruments import has_column
from xdarn.plot.series import chosen_setting
from xdarn.report.channels import ObservedChannel
from xdarn.report.content import Picture, TextTable, picture
from xdarn.report.departures import cycle_column
from xdarn.report.findings import Finding, Level, listed, with_noun, with_units
from xdarn.report.unobserved import damping_by_variable


class _ChosenSetting(NamedTuple):
    """A setting, and the names under which the diagnostics may hold it."""

    title: str
    #: The start of the names of its values by variable.
    prefix: str
    #: The column that gives it by instrument, or "".
    column: str = ""


_SETTINGS = (
    _ChosenSetting("Radius", prefix="radius", column="localisation_radius"),
    _ChosenSetting("Vertical radius", prefix="vertical_radius", column="vertical_localisation_radius"),
    _ChosenSetting("Error of representation", prefix="representation_error"),
    _ChosenSetting("Hybrid weight", prefix="hybrid_weight"),
)
# The columns of the table of instruments, by heading.
_TABLE_COLUMNS = {
    "Radius": "localisation_radius",
    "Vertical radius": "vertical_localisation_radius",
    "Error stated": "error_std_stated",
    "Error used": "error_std",
    "Correlated part": "error_std_correlated",
    "Bias": "bias",
}
# The most lines that are shown for one setting.
_MAX_LINES = 6
# An observation whose weight is below this counts as down-weighted.
_LOW_WEIGHT = 0.9


def _series(channel: ObservedChannel, column: str) -> pd.Series:
    """Return a column's typical value over a channel's rows, for each cycle in which it has one.

    That is the mean for the bias. Otherwise it is the median, since gross errors get a very large error.
    """
    if not has_column(channel.rows, column):
        return pd.Series([], dtype=float)
    by_cycle = pd.Series(channel.rows[column].values).groupby(cycle_column(channel.rows))
    return (by_cycle.mean() if column == "bias" else by_cycle.median()).dropna()


def _units(channel: ObservedChannel, column: str) -> str:
    if column.endswith("radius"):
        return str(channel.rows[column].attrs.get("units", ""))
    return channel.units


def _lines_by_channel(
    diagnostics: xr.Dataset, channels: list[ObservedChannel], column: str
) -> dict[str, xr.DataArray]:
    """Return a column's value at each analysis, by the name of each channel that has any."""
    lines: dict[str, xr.DataArray] = {}
    for channel in channels:
        series = _series(channel, column)
        if series.empty:
            continue
        if has_column(diagnostics, "cycle") and "time" in diagnostics.dims:
            values = series.reindex(range(diagnostics.sizes["time"])).to_numpy()
            line = xr.DataArray(values, coords={"time": diagnostics["time"]}, dims="time")
        else:
            line = xr.DataArray(series.iloc[-1])

        # All the channels of an instrument have one radius.
        name = channel.instrument[:60] if column.endswith("radius") else channel.name
        line = line.assign_attrs(units=_units(channel, column))
        lines[name] = lines[name].fillna(line) if name in lines else line
    return lines


def _lines_by_variable(diagnostics: xr.Dataset, prefix: str) -> dict[str, xr.DataArray]:
    """Return the values of a setting by observed variable, or under "" if it has just one."""
    lines = {}
    for name, values in diagnostics.data_vars.items():
        if str(name).startswith(prefix) and "obs" not in values.dims and values.notnull().any():
            lines[str(name)[len(prefix) + 1 :]] = values
    return lines


def _chosen_settings(
    diagnostics: xr.Dataset, channels: list[ObservedChannel]
) -> Iterator[tuple[str, dict[str, xr.DataArray]]]:
    """Yield the title of each chosen setting, and its values by instrument, or else by variable."""
    names_instruments = has_column(diagnostics, "instrument")
    for setting in _SETTINGS:
        title = setting.title
        if names_instruments and has_column(diagnostics, setting.column):
            lines = _lines_by_channel(diagnostics, channels, setting.column)
        elif names_instruments and setting.prefix == "representation_error":
            # That of a variable mixes its instruments, so each one's whole error is shown instead.
            title = "Observation error"
            were_learnt = has_column(diagnostics, "error_std_stated")
            lines = _lines_by_channel(diagnostics, channels, "error_std") if were_learnt else {}
        else:
            lines = _lines_by_variable(diagnostics, setting.prefix)
        if lines:
            yield title, dict(list(lines.items())[:_MAX_LINES])


def _last_value(values: xr.DataArray) -> str:
    """Return the last value that is not missing, with its units."""
    last = values.values[values.notnull().values][-1]
    return with_units(last, str(values.attrs.get("units", "")), digits=4)


def findings(diagnostics: xr.Dataset, channels: list[ObservedChannel]) -> list[Finding]:
    """Return notes of what the last analysis chose and of the bias that it subtracted, if it did either."""
    return [*_note_choices(diagnostics, channels), *_note_bias_correction(channels)]


def _note_choices(diagnostics: xr.Dataset, channels: list[ObservedChannel]) -> Iterator[Finding]:
    phrases = []
    for title, lines in _chosen_settings(diagnostics, channels):
        amounts = []
        for name, values in lines.items():
            suffix = f" for {name[:60]}" if len(lines) > 1 else ""
            amounts.append(_last_value(values) + suffix)
        phrases.append(f"{title.lower()} {', '.join(amounts)}")
    if not phrases:
        return

    details = []
    if diagnostics.sizes.get("time", 1) > 1:
        details.append("These are the values at the last analysis.")
    if "groups_left_out" in diagnostics:
        groups = round(float(np.nan_to_num(diagnostics["groups_left_out"].values.flat[-1])))
        details.append(f"They rest on {with_noun(groups, 'group')} of observations.")
    if "weight" in diagnostics:
        count = int((diagnostics["weight"] < _LOW_WEIGHT).sum())
        if count:
            details.append(f"Observations given less weight for contradicting their neighbours: {count:,}.")

    headline = f"The observations chose: {'; '.join(phrases)}."
    yield Finding("Choices", Level.NOTE, headline, " ".join(details))


def _is_anchor(channel: ObservedChannel) -> bool:
    """Return whether the channel was taken as unbiased in the last analysis that had it."""
    series = _series(channel, "anchor")
    return not series.empty and bool(series.iloc[-1])


def _is_corrected(channel: ObservedChannel) -> bool:
    return has_column(channel.rows, "bias") and bool(channel.rows["bias"].fillna(0).any())


def _note_bias_correction(channels: list[ObservedChannel]) -> Iterator[Finding]:
    corrected = [channel for channel in channels if _is_corrected(channel)]
    if not corrected:
        return
    amounts = [
        f"{with_units(_series(channel, 'bias').iloc[-1], channel.units)} from {channel.name}"
        for channel in corrected
    ]
    headline = f"Subtracted as bias: {'; '.join(amounts)}."

    variables = {channel.variable for channel in corrected}
    anchors = [channel.name for channel in channels if channel.variable in variables and _is_anchor(channel)]
    detail = "These are means over the last analysis of each instrument."
    if anchors:
        headline += f" Anchor: {listed(anchors)}."
        detail += " An anchor is taken as unbiased, so any bias of its own passes into the analysis."
    yield Finding("Bias correction", Level.NOTE, headline, detail)


def tables(channels: list[ObservedChannel], *, is_run: bool) -> Iterator[TextTable]:
    """Yield the table of each instrument's radii, errors and bias, unless it would hold only errors."""
    columns = {
        heading: column
        for heading, column in _TABLE_COLUMNS.items()
        if any(not _series(channel, column).empty for channel in channels)
    }
    if any(channel.has_correlated_errors for channel in channels):
        columns.setdefault("Correlated part", "error_std_correlated")
    if len(columns) < 2:  # the error used is always there
        return

    has_anchors = has_column(channels[0].rows, "anchor")
    header = ["Instrument", "Variable", *columns]
    if has_anchors:
        header.append("Anchor")

    rows = []
    for channel in channels:
        row = [channel.instrument[:60] or "all", channel.variable[:60]]
        row += [_table_cell(channel, column) for column in columns.values()]
        if has_anchors:
            row.append("yes" if _is_anchor(channel) else "no")
        rows.append(row)
    yield TextTable("Instruments, at the last analysis of each" if is_run else "Instruments", header, rows)


def _table_cell(channel: ObservedChannel, column: str) -> str:
    series = _series(channel, column)
    if not series.empty:
        return with_units(series.iloc[-1], _units(channel, column), digits=4 if "radius" in column else 3)
    if column == "error_std_correlated" and channel.has_correlated_errors:
        return "as stated"
    return "-"


def pictures(diagnostics: xr.Dataset, channels: list[ObservedChannel]) -> Iterator[Picture]:
    """Yield a picture of each chosen setting over the course of a run."""
    caption = "The value that was chosen from the observations at each analysis."
    for title, lines in _chosen_settings(diagnostics, channels):
        yield _lines_picture(title, caption, lines)

    corrected = [channel for channel in channels if _is_corrected(channel)]
    if corrected:
        caption = "The mean bias that was subtracted from each instrument's observations."
        yield _lines_picture("Bias", caption, _lines_by_channel(diagnostics, corrected, "bias"))

    damping = {
        name: values for name, values in damping_by_variable(diagnostics).items() if (values < 1).any()
    }
    if damping:
        yield _lines_picture("Damping", "The share of each variable's increment that was applied.", damping)


def _lines_picture(title: str, caption: str, lines: dict[str, xr.DataArray]) -> Picture:
    shown = {name or title.lower(): values for name, values in list(lines.items())[:_MAX_LINES]}
    if "time" in shown:  # a Dataset cannot have a variable named like its dimension
        shown["time "] = shown.pop("time")
    return picture(title, caption, chosen_setting, xr.Dataset(shown), what=title)
