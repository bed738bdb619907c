"""How well the analysis predicts observations that it did not see, its bias, and where it does worst."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.diagnostics.consistency import FEWEST, Residuals, position_names
from xdarn.diagnostics.innovations import left_out
from xdarn.flags import Status
from xdarn.report.content import TextTable
from xdarn.report.findings import Finding, Level, counted, sized

# The rows that have a value, and a prediction of it.
SCORED = (Status.USED, Status.PASSIVE, Status.OUTLIER)
_NAMED, _LISTED = 3, 8


def unseen(rows: xr.Dataset) -> pd.DataFrame:
    """Departures from the background (`_d`) and from an analysis that lacked the row (`_r`)."""
    names = [name for name in ("status", "platform", *position_names(rows)) if name in rows.variables]
    table = pd.DataFrame({name: rows[name].values for name in names})
    departures = {"d": rows["value"] - rows["background"], "r": rows["value"] - left_out(rows)}
    d, r = (values.values.astype(float) for values in departures.values())
    return table.assign(_d=d, _r=r)[(np.abs(d) < 1e30) & (np.abs(r) < 1e30)]


def skill(table: pd.DataFrame, units: str) -> Iterator[Finding]:
    """At the used observations, each left out in turn, and at those that were withheld."""
    for status, topic, where in (
        (Status.USED, "Skill", "Left out in turn, observations"),
        (Status.PASSIVE, "Withheld skill", "Withheld observations"),
    ):
        d, r = (table[name].to_numpy()[table["status"] == status] for name in ("_d", "_r"))
        if not len(d):
            continue
        before, after, gain = np.mean(d**2) ** 0.5, np.mean(r**2) ** 0.5, d**2 - r**2
        clear = len(d) >= FEWEST and abs(gain.mean()) > 3 * gain.std() / len(d) ** 0.5
        level = Level.GOOD if clear and after < before else Level.NOTE
        headline = f"{where} lie {sized(after, units)} from the analysis, "
        headline += f"against {sized(before, units)} from the background."
        detail = f"Root mean squares over {counted(len(d), 'observation')}, whose own errors are in both."
        if clear and after > 1.05 * before:
            level, headline = Level.ALARM, f"The analysis does harm. {headline}"
            detail += ' Try radius="auto" and errors="learnt".'
        yield Finding(topic, level, headline, detail)


def bias(rows: xr.Dataset, residuals: Residuals, table: pd.DataFrame, units: str) -> Iterator[Finding]:
    """The mean departure, if it is three standard errors from none."""
    if len(residuals) < FEWEST:
        return
    mean = residuals.mean(residuals.d)
    size = sized(abs(float((rows["value"] - rows["background"]).mean())), units)
    if mean.low <= 0 <= mean.high:
        yield Finding("Bias", Level.GOOD, "The background shows no bias.", f"It is off by {size} on average.")
        return
    side = "above" if mean.value > 0 else "below"
    left = table["_r"][table["status"] == Status.USED]
    detail = (
        f"Left out, their mean departure from the analysis is {sized(left.mean(), units)}."
        if len(left)
        else ""
    )
    # One background may be off as a whole by about its spread; many are not.
    usual = np.sqrt(1 + residuals.s.mean()) * max(1.5 / np.sqrt(residuals.cycle[-1] + 1), 0.25)
    level = Level.ALARM if abs(mean.value) > usual and residuals.s.any() else Level.NOTE
    if level is Level.ALARM:
        detail += " The spread does not allow for so much: check units, heights and the prior's date."
    headline = f"The observations lie {size} {side} the background on average."
    yield Finding("Bias", level, headline, detail, leads=mean.value**2 > np.mean(residuals.d**2) / 2)


def worst_stations(table: pd.DataFrame) -> pd.DataFrame:
    """Those whose squared residuals most exceed the usual, by `platform` or else by position."""
    axes = [name for name in table if name not in ("status", "platform", "_d", "_r")]
    named = table["platform"].fillna("").astype(str) if "platform" in table else pd.Series("", table.index)
    keys = [named, *(table[axis].where(named == "", 0) for axis in axes)]
    station = table.groupby(keys, dropna=False, sort=False).ngroup()
    square = table["_r"] ** 2
    excess = (square - square.mean()).groupby(station).sum()
    found = []
    for number in excess[excess > 0].nlargest(_LISTED).index:
        own = table[station == number]
        place = ", ".join(f"{axis} {own[axis].iloc[-1]:.6g}" for axis in axes if own[axis].notna().iloc[-1])
        fates = {Status(flag).name.lower() for flag in own["status"].unique()}
        rms = np.mean(own["_r"] ** 2) ** 0.5
        found.append(
            (named[own.index[0]][:60], place, len(own), own["_r"].mean(), rms, ", ".join(sorted(fates)))
        )
    return pd.DataFrame(found, columns=["name", "place", "rows", "bias", "rms", "fate"])


def stations(worst: pd.DataFrame, units: str) -> Iterator[Finding]:
    """The first few of the `worst_stations`, in a sentence."""
    if len(worst):
        names = [
            f"{s.name or s.place or 'unplaced'} ({sized(s.rms, units)})" for s in worst[:_NAMED].itertuples()
        ]
        yield Finding("Stations", Level.NOTE, f"Predicted worst: {'; '.join(names)}.")


def station_table(worst: pd.DataFrame, of: str, units: str) -> TextTable:
    """All the `worst_stations`."""
    header = ["Station", "Position", "Observations", "Mean residual", "RMS residual", "Status"]
    rows = [
        [s.name or "-", s.place, f"{s.rows:,}", sized(s.bias, units), sized(s.rms, units), s.fate]
        for s in worst.itertuples()
    ]
    return TextTable(f"Worst stations{of}, left out", header, rows)
