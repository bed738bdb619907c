"""The part of a report on the settings that were chosen from the observations, by cross-validation.

The diagnostics hold each such setting as a variable such as `hybrid_weight`, or as one for each observed
variable, such as `radius_temp`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xdarn.plot.series import settings
from xdarn.report.content import Picture, picture
from xdarn.report.findings import Finding, Level, with_noun, with_units

_TITLES = {
    "radius": "Radius",
    "vertical_radius": "Vertical radius",
    "representation_error": "Error of representation",
    "hybrid_weight": "Hybrid weight",
}
# The most observed variables that are shown for one setting.
_MAX_VARIABLES = 6
# An observation whose weight is below this counts as down-weighted.
_LOW_WEIGHT = 0.9


def _chosen_settings(diagnostics: xr.Dataset) -> Iterator[tuple[str, dict[str, xr.DataArray]]]:
    """Yield the title of each chosen setting, and its values by observed variable ("" if it has just one)."""
    for setting, title in _TITLES.items():
        by_variable = {}
        for name, values in diagnostics.data_vars.items():
            if str(name).startswith(setting) and "obs" not in values.dims and values.notnull().any():
                by_variable[str(name)[len(setting) + 1 :]] = values
        if by_variable:
            yield title, dict(list(by_variable.items())[:_MAX_VARIABLES])


def _last_value(values: xr.DataArray) -> str:
    """Return the last value that is not missing, with its units."""
    last = values.values[values.notnull().values][-1]
    return with_units(last, str(values.attrs.get("units", "")), digits=4)


def findings(diagnostics: xr.Dataset) -> list[Finding]:
    """Return a note of what the last analysis chose, if it chose anything."""
    phrases = []
    for title, by_variable in _chosen_settings(diagnostics):
        amounts = []
        for variable, values in by_variable.items():
            suffix = f" for {variable[:60]}" if len(by_variable) > 1 else ""
            amounts.append(_last_value(values) + suffix)
        phrases.append(f"{title.lower()} {', '.join(amounts)}")
    if not phrases:
        return []

    details = []
    if diagnostics.sizes.get("time", 1) > 1:
        details.append("These are the values at the last analysis.")
    if "groups_left_out" in diagnostics:
        groups = round(float(np.nan_to_num(diagnostics["groups_left_out"].values.flat[-1])))
        details.append(f"The cross-validation used {with_noun(groups, 'group')} of observations.")
    if "weight" in diagnostics:
        count = int((diagnostics["weight"] < _LOW_WEIGHT).sum())
        if count:
            details.append(f"Observations given less weight for contradicting their neighbours: {count:,}.")

    headline = f"The observations chose: {'; '.join(phrases)}."
    return [Finding("Choices", Level.NOTE, headline, " ".join(details))]


def pictures(diagnostics: xr.Dataset) -> Iterator[Picture]:
    """Yield a picture of each chosen setting over the course of a run."""
    caption = "The value that was chosen from the observations at each analysis."
    for title, by_variable in _chosen_settings(diagnostics):
        lines = xr.Dataset({variable or title.lower(): values for variable, values in by_variable.items()})
        yield picture(title, caption, settings, lines, what=title)
