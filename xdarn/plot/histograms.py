"""Distributions that tell whether the ensemble's spread and the observation errors are of the right size.

A "departure" is an observation minus the background or the analysis at that place.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xdarn.diagnostics.instruments import bias_corrected
from xdarn.errors import InputError, origin, suggest
from xdarn.flags import Status
from xdarn.plot import style


def departures(diagnostics: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw histograms of observation minus background and minus analysis, for the observations used.

    The curve is the distribution that the ensemble's spread and the observation errors predict for the
    departures from the background. If several variables are drawn together, each departure is divided by its
    observation error. Any bias that the filter subtracted is taken off the observations first.

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run.
    variable
        The observed variable to draw; by default all together.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    names = ("status", "value", "error_std", "background", "analysis", "background_spread")
    style.require(diagnostics, *names, hint="pass the diagnostics of an analysis or a run")
    diagnostics = bias_corrected(diagnostics)
    is_drawn, variable_names = _rows_to_draw(diagnostics, variable)
    rows = {name: diagnostics[name].values[is_drawn] for name in names}

    if len(variable_names) > 1:
        scale = rows["error_std"]
        xlabel = "departure / observation error"
    else:
        scale = np.ones(len(rows["value"]))
        xlabel = _departure_label(diagnostics, is_drawn, variable_names)
    ax = style.axes(ax)
    ax.set(xlabel=xlabel, ylabel="observations")

    from_background = (rows["value"] - rows["background"]) / scale
    from_analysis = (rows["value"] - rows["analysis"]) / scale
    expected_std = np.hypot(rows["background_spread"], rows["error_std"]) / scale
    is_finite = np.isfinite(from_background + from_analysis + expected_std)
    if not is_finite.any():
        ax.text(0.5, 0.5, "no observation was used", ha="center", transform=ax.transAxes)
        return ax

    _draw_departures(ax, from_background[is_finite], from_analysis[is_finite], expected_std[is_finite])
    ax.margins(x=0, y=0.2)
    style.legend(ax)
    return ax


def rank_histogram(ranks: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the result of `scores.rank_histogram`, with a line at the level of a reliable ensemble.

    A U means too little spread, a dome too much, and a slope a bias. Any other dimensions are summed.

    Parameters
    ----------
    ranks
        The counts on `rank`.
    variable
        The variable to draw; by default the first.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    style.require(ranks, "rank", hint="pass the result of xdarn.scores.rank_histogram")
    name = next(iter(ranks.data_vars), None) if variable is None else variable
    if name not in ranks.data_vars:
        raise InputError(f"the rank histogram has no variable {name!r}; {suggest(name, ranks.data_vars)}")
    other_dims = [dim for dim in ranks[name].dims if dim != "rank"]
    counts = ranks[name].sum(other_dims).values

    ax = style.axes(ax)
    ax.bar(ranks["rank"].values, counts, width=0.9, color=style.ANALYSIS)
    ax.axhline(counts.mean(), color=style.INK, linestyle="--", label="reliable ensemble")
    ax.set(xlabel=style.label(ranks["rank"]), ylabel=style.label(ranks[name]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(y=0.15)
    style.legend(ax)
    return ax


def _rows_to_draw(diagnostics: xr.Dataset, variable: str | None) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the used observations of `variable`, or of all, and the names of their variables."""
    is_used = diagnostics["status"].values == Status.USED
    if "variable" not in diagnostics.variables:
        return is_used, []

    variable_of_row = diagnostics["variable"].broadcast_like(diagnostics["status"]).values
    if variable is None:
        return is_used, sorted(set(variable_of_row[is_used]))

    is_of_variable = variable_of_row == variable
    if not is_of_variable.any():
        where = origin(diagnostics, "diagnostics")
        raise InputError(
            f"{where} has no observation of {variable!r}; {suggest(variable, set(variable_of_row))}"
        )
    return is_used & is_of_variable, [variable]


def _departure_label(diagnostics: xr.Dataset, is_drawn: np.ndarray, variable_names: list[str]) -> str:
    """Return the axis label for the departures of a single variable, which may have no name."""
    text = "departure"
    if variable_names and variable_names[0]:
        text += f" of {style.plain_text(variable_names[0])}"

    has_units_by_row = "units" in diagnostics.variables and diagnostics["units"].dims == ("obs",)
    if has_units_by_row and is_drawn.any():
        units = diagnostics["units"].values[is_drawn.argmax()]  # those of the first row that is drawn
    else:
        units = diagnostics["value"].attrs.get("units")
    return style.with_units(text, units)


def _draw_departures(
    ax: Axes, from_background: np.ndarray, from_analysis: np.ndarray, expected_std: np.ndarray
) -> None:
    """Draw the two histograms, and the curve that is expected of the first."""
    # The axis is wide enough for nearly all the departures, and for the curve.
    limit = max(1.1 * np.quantile(np.abs(from_background), 0.995), 3 * np.median(expected_std)) or 1.0
    rough_bin_count = int(np.clip(2 * np.sqrt(len(from_background)), 10, 70))
    bin_count = rough_bin_count // 2 * 2 + 1  # odd, so that one bin is centred on zero
    edges = np.linspace(-limit, limit, bin_count + 1)

    def count(departures: np.ndarray) -> np.ndarray:
        # The end bins take everything beyond them, so that no outlier goes unseen.
        counts, _ = np.histogram(departures.clip(-limit, limit), edges)
        return counts

    ax.stairs(
        count(from_background), edges, fill=True, color=style.BACKGROUND, alpha=0.65, label="from background"
    )
    ax.stairs(count(from_analysis), edges, color=style.ANALYSIS, linewidth=1.5, label="from analysis")

    # Each departure should be Gaussian with its own standard deviation, so together they are a mixture of
    # Gaussians. A hundred quantiles stand for all the standard deviations.
    x = np.linspace(-limit, limit, 301)
    stds = np.quantile(expected_std, np.linspace(0.005, 0.995, 100))[:, None]
    density = (np.exp(-0.5 * (x / stds) ** 2) / stds).mean(axis=0) / np.sqrt(2 * np.pi)
    bin_width = edges[1] - edges[0]
    ax.plot(x, density * len(from_background) * bin_width, ":", color=style.INK, label="expected")
