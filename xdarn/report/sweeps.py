"""The report's page for a sweep, or for the table of the paper that `xdarn reproduce` repeats.

A *sweep* runs a twin experiment for every combination of some options, and for several random seeds. Its
result has a dimension for each option, and one for `seed`. Here a *setting* is one such combination.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from typing import TypeAlias

import numpy as np
import xarray as xr

from xdarn import plot
from xdarn.diagnostics.sweeps import median_over_seeds
from xdarn.errors import InputError, origin
from xdarn.report.consistency import TOO_NARROW
from xdarn.report.content import Content, Picture, TextTable, picture
from xdarn.report.findings import Finding, Level, with_noun

# A setting, as its index along each dimension.
SettingIndex: TypeAlias = dict[Hashable, int]

_MAX_PICTURES = 12
_MAX_ROWS = 60
_MAX_SETTINGS_NAMED = 4

# The table's headings for the variables that are medians over the seeds, and for those that are totals.
_MEDIAN_HEADINGS = {
    "rmse_background": "Background RMSE",
    "rmse_analysis": "Analysis RMSE",
    "spread_analysis": "Spread",
}
_TOTAL_HEADINGS = {
    "diverged": "Overflows",
    "upper_violations": "Above bound",
    "lower_violations": "Below bound",
}


def content(result: xr.Dataset) -> Content:
    """Return the page for the result of a sweep."""
    if "rmse_analysis" not in result or not result["rmse_analysis"].size:
        where = origin(result, "sweep")
        raise InputError(f"{where} has no rmse_analysis, so it is not the result of a sweep")
    result = result.compute()
    if "seed" not in result.dims:
        result = result.expand_dims("seed")

    rmse, overflows = median_over_seeds(result, "rmse_analysis")
    rmse = rmse.fillna(np.inf)
    return Content(
        kind="Sweep",
        facts=[
            with_noun(rmse.size, "setting"),
            with_noun(result.sizes["seed"], "seed"),
            "R and skill at the observations are judged in the report of a single run",
        ],
        findings=[
            _name_best_setting(rmse),
            _count_overflows(overflows, runs=result["rmse_analysis"].size),
            *_judge_bounds(result),
            *_describe_nudging(result),
            *_judge_spread(result, rmse),
        ],
        pictures=list(_pictures(result, rmse)),
        attrs=result.attrs,
        tables=[_table(result, rmse)],
    )


def _median(result: xr.Dataset, variable: str) -> xr.DataArray:
    median, _ = median_over_seeds(result, variable)
    return median


def _setting_at(values: xr.DataArray, flat_index: int | np.integer) -> SettingIndex:
    """Return the setting at an index into the flattened `values`."""
    indices = np.unravel_index(flat_index, values.shape)
    return {dim: int(index) for dim, index in zip(values.dims, indices, strict=True)}


def _best_setting(rmse: xr.DataArray) -> SettingIndex:
    return _setting_at(rmse, rmse.values.argmin())


def _label(values: xr.DataArray, dim: Hashable, index: int) -> str:
    """Return one value of an option, as text."""
    value = values[dim].values[index]
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)[:60]


def _describe_setting(values: xr.DataArray, setting: SettingIndex) -> str:
    """Return a setting in words, such as "members = 20, radius = 8"."""
    parts = []
    for dim, index in setting.items():
        label = _label(values, dim, index)
        parts.append(label if "=" in label else f"{dim} = {label}")
    return ", ".join(parts) or "the only setting"


def _list_settings(counts: xr.DataArray) -> str:
    """Return a sentence that names the settings whose count is above zero, the largest first."""
    affected = int((counts > 0).sum())
    order = np.argsort(-counts.values.ravel(), kind="stable")[:affected]

    parts = []
    for flat_index in order[:_MAX_SETTINGS_NAMED]:
        setting = _describe_setting(counts, _setting_at(counts, flat_index))
        parts.append(f"{setting} ({int(counts.values.flat[flat_index]):,})")
    if affected > _MAX_SETTINGS_NAMED:
        parts.append(f"and {with_noun(affected - _MAX_SETTINGS_NAMED, 'more setting')}")
    return f"At {'; '.join(parts)}."


def _name_best_setting(rmse: xr.DataArray) -> Finding:
    """Name the setting with the lowest median RMSE, and say if it is at the edge of what was tried."""
    if not np.isfinite(rmse).any():
        return Finding("Best setting", Level.ALARM, "Every setting overflowed in at least half of its runs.")
    best = _best_setting(rmse)
    headline = (
        f"The lowest median analysis RMSE is {float(rmse.min()):.3g}, at {_describe_setting(rmse, best)}."
    )

    at_edge = []
    for dim, index in best.items():
        values = rmse[dim].values
        is_range = len(values) > 2 and values.dtype.kind in "iuf"
        if is_range and values[index] in (values.min(), values.max()):
            at_edge.append(str(dim))

    detail = ""
    if at_edge:
        detail = f"That is at the end of the range of {' and '.join(at_edge)}; a better value may lie beyond."
    return Finding("Best setting", Level.NOTE, headline, detail)


def _count_overflows(overflows: xr.DataArray, runs: int) -> Finding:
    if not overflows.any():
        return Finding("Overflows", Level.GOOD, "No run overflowed.")
    headline = f"{int(overflows.sum()):,} of {with_noun(runs, 'run')} overflowed."
    return Finding("Overflows", Level.ALARM, headline, _list_settings(overflows))


def _judge_bounds(result: xr.Dataset) -> list[Finding]:
    """Say whether the bounds of residual nudging held, if the sweep recorded that."""
    sides = [side for side in ("upper", "lower") if f"{side}_violations" in result]
    alarms = []
    for side in sides:
        counts = result[f"{side}_violations"].sum("seed")
        if counts.any():
            headline = (
                f"The {side} bound was broken in {with_noun(int(counts.sum()), 'analysis', 'analyses')}."
            )
            alarms.append(Finding("Bounds", Level.ALARM, headline, _list_settings(counts)))

    if sides and not alarms:
        return [Finding("Bounds", Level.GOOD, "No bound was broken.")]
    return alarms


def _describe_nudging(result: xr.Dataset) -> list[Finding]:
    """Say how often nudging acted, if the sweep recorded that."""
    if "nudged_fraction" not in result:
        return []
    fraction = result["nudged_fraction"].mean("seed")
    if not fraction.any():
        return [Finding("Nudging", Level.NOTE, "Nudging never acted.")]
    headline = f"Nudging acted in {float(fraction.mean()):.1%} of analyses."
    detail = f"From {float(fraction.min()):.1%} to {float(fraction.max()):.1%}, depending on the setting."
    return [Finding("Nudging", Level.NOTE, headline, detail)]


def _judge_spread(result: xr.Dataset, rmse: xr.DataArray) -> list[Finding]:
    """Judge the spread at the best setting only: a sweep is expected to include bad ones."""
    if "spread_analysis" not in result or not np.isfinite(rmse).any():
        return []
    score = "rmse_analysis_at_analyses" if "rmse_analysis_at_analyses" in result else "rmse_analysis"
    error = _median(result, score)
    spread = _median(result, "spread_analysis")
    too_narrow = error**2 > TOO_NARROW * spread**2

    best = _best_setting(rmse)
    detail = f"There the spread is {float(spread[best]):.3g}, and the error {float(error[best]):.3g}."
    if too_narrow.any():
        settings = with_noun(too_narrow.size, "setting")
        detail += f" The spread is too small at {int(too_narrow.sum()):,} of {settings}."

    if too_narrow[best]:
        return [Finding("Spread", Level.ALARM, "The spread is too small, even at the best setting.", detail)]
    return [Finding("Spread", Level.GOOD, "The spread is large enough at the best setting.", detail)]


def _pictures(result: xr.Dataset, rmse: xr.DataArray) -> Iterator[Picture]:
    """Yield heat maps over the two options that have the most values.

    Each combination of the other options gets its own maps, the best first.
    """
    titles = {"rmse_analysis": "Analysis RMSE"}
    if "spread_analysis" in result:
        titles["spread_analysis"] = "Analysis spread"
    if "nudged_fraction" in result and result["nudged_fraction"].any():
        titles["nudged_fraction"] = "Fraction of analyses nudged"

    map_dims = sorted(rmse.dims, key=lambda dim: -rmse.sizes[dim])[:2]
    best_of_each_map = rmse.min(map_dims)
    order = np.argsort(best_of_each_map.values.ravel(), kind="stable")[:_MAX_PICTURES]
    combinations = [_setting_at(best_of_each_map, flat_index) for flat_index in order]

    wide = max(rmse.shape, default=1) > 6
    for others, name in itertools.islice(itertools.product(combinations, titles), _MAX_PICTURES):
        where = f", at {_describe_setting(rmse, others)}" if others else ""
        caption = f"The median over seeds{where}."
        yield picture(titles[name], caption, plot.sweep, result.isel(others), variable=name, wide=wide)


def _table(result: xr.Dataset, rmse: xr.DataArray) -> TextTable:
    """Return a row for each setting or, if there are too many, for the best of them."""
    title = "Median scores and total counts over the seeds"
    order = np.arange(rmse.size)
    if rmse.size > _MAX_ROWS:
        title += f": the best {_MAX_ROWS} settings"
        order = np.argsort(rmse.values.ravel())[:_MAX_ROWS]

    medians = {heading: _median(result, name) for name, heading in _MEDIAN_HEADINGS.items() if name in result}
    totals = {
        heading: result[name].sum("seed") for name, heading in _TOTAL_HEADINGS.items() if name in result
    }

    rows = []
    for flat_index in order:
        setting = _setting_at(rmse, flat_index)
        row = [_label(rmse, dim, index) for dim, index in setting.items()]
        for values in medians.values():
            median = float(values[setting])
            row.append(f"{median:.3g}" if np.isfinite(median) else "-")
        row += [f"{int(values[setting]):,}" for values in totals.values()]
        rows.append(row)
    return TextTable(title, [*map(str, rmse.dims), *medians, *totals], rows)
