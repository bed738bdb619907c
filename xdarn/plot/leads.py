"""The plot of forecast skill against lead time."""

from __future__ import annotations

import xarray as xr
from matplotlib.axes import Axes

from xdarn.diagnostics.leads import format_lead
from xdarn.errors import InputError
from xdarn.plot import style

_COLOURS = {"forecast": style.ANALYSIS, "persistence": style.BACKGROUND, "free_run": style.THIRD}
_MAX_TICKS = 10


def by_lead(scores: xr.Dataset, score: str = "rmse", ax: Axes | None = None) -> Axes:
    """Draw a score of the forecast and its rivals against lead time, with their confidence intervals.

    Parameters
    ----------
    scores
        From `scores.by_lead`, for one instrument; select it if there are several.
    score
        Which score to draw.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    style.require(scores, score, f"{score}_low", "lead", hint="pass the result of xdarn.scores.by_lead")
    for dim in set(scores[score].dims) - {"lead", "source"}:
        if scores.sizes[dim] != 1:
            raise InputError(f"the scores are of {scores.sizes[dim]} groups; select one with .sel({dim}=...)")
        scores = scores.isel({dim: 0})

    ax = style.axes(ax)
    leads, _ = style.axis_positions(scores["lead"])
    for source in scores["source"].values:
        of_source = scores.sel(source=source)
        if of_source[score].notnull().any():
            colour = _COLOURS[source]
            ax.plot(leads, of_source[score], "o-", color=colour, label=source.replace("_", " "))
            low = of_source[f"{score}_low"]
            ax.fill_between(leads, low, of_source[f"{score}_high"], color=colour, alpha=0.18, linewidth=0)

    stride = -(-len(leads) // _MAX_TICKS)
    ax.set_xticks(leads[::stride], map(format_lead, scores["lead"].values[::stride]))
    ax.set_xlabel("lead time")
    has_units = score in ("rmse", "bias", "crps")
    units = scores["units"].item() if has_units else None
    ax.set_ylabel(style.with_units(style.name_of(scores[score]), units))
    if score in ("rmse", "crps"):
        ax.set_ylim(bottom=0)
    if ax.lines:
        style.legend(ax, **style.LEGEND_ABOVE)
    return ax
