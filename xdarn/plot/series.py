"""Plots of the diagnostics against time.

The "residual norm" is the size of the observations minus the ensemble mean, in units of the observation
error. Residual nudging keeps it within bounds, by the choice of a parameter gamma in the gain.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from xdarn.diagnostics.bounds import BOUND_TOLERANCE, broken_bounds
from xdarn.diagnostics.instruments import bias_corrected
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.plot import style

#: matplotlib leaves a line out of the legend if its label starts with an underscore.
_NOT_IN_LEGEND = "_"


def residual_norms(diagnostics: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the residual norms of background and analysis, with their bounds and a mark where one is broken.

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    hint = "pass the diagnostics of an analysis or a run"
    style.require(diagnostics, "residual_norm_background", "residual_norm_analysis", hint=hint)
    plot = _SeriesPlot(diagnostics, "residual_norm_analysis", ax)
    plot.line("residual_norm_background", "background", style.BACKGROUND)
    plot.line("residual_norm_analysis", "analysis", style.ANALYSIS)

    if "residual_bound_upper" in diagnostics:
        upper = plot.values("residual_bound_upper")
        lower = np.zeros(upper.shape)
        if "residual_bound_lower" in diagnostics:
            lower = np.nan_to_num(plot.values("residual_bound_lower"))
        plot.band(lower, upper, "within bounds")
        plot.line("residual_bound_upper", _NOT_IN_LEGEND, style.INK, linestyle="--")

        norm = plot.values("residual_norm_analysis")
        breaks_either_bound = np.logical_or(*broken_bounds(diagnostics))
        plot.crosses(np.broadcast_to(breaks_either_bound, norm.shape), norm, "bound broken")
    return plot.finish(r"residual norm $\Vert y - H\bar{x} \Vert_R$")


def gamma(diagnostics: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the gamma of each analysis, with its admissible interval and a mark where it lies outside that.

    Parameters
    ----------
    diagnostics
        The diagnostics of a nudged analysis or run.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    style.require(diagnostics, "gamma", "gamma_min", "gamma_max", hint="only nudged analyses have it")
    plot = _SeriesPlot(diagnostics, "gamma", ax)
    chosen = plot.values("gamma")
    low = plot.values("gamma_min")
    high = plot.values("gamma_max")

    # The interval may reach zero or infinity, so its band is cut off a little beyond all the other numbers.
    numbers = np.concatenate([chosen, low, high])
    positive = numbers[np.isfinite(numbers) & (numbers > 0)]
    if not positive.size:
        positive = np.ones(1)
    bottom = positive.min() / 2
    top = 2 * positive.max()
    if top > 100 * bottom and not np.any(chosen <= 0):
        plot.ax.set_yscale("log")
    else:  # a linear axis needs less room above
        bottom = 0.0
        top = 0.6 * top

    plot.band(np.clip(low, bottom, top), np.clip(high, bottom, top), "admissible interval")
    plot.line("gamma", r"$\gamma$", style.ANALYSIS, linestyle="none", marker=".", markersize=4)
    is_below = chosen < low - BOUND_TOLERANCE * abs(low)
    is_above = chosen > high + BOUND_TOLERANCE * abs(high)
    plot.crosses(is_below | is_above, chosen, "outside it")
    return plot.finish(r"$\gamma$")


def error_and_spread(diagnostics: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the error and the ensemble spread against time.

    In a twin experiment the error is measured against the truth, and with a `lag` the smoother's error is
    drawn too. Any other run has no truth, so its departure from the observations is drawn instead, in units
    of their error. Beside that is the departure that the spread and the observation error together predict.
    Any bias that the filter subtracted is taken off the observations first.

    Parameters
    ----------
    diagnostics
        The diagnostics of a run.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import xdarn
    >>> from matplotlib.figure import Figure
    >>> run = xdarn.Twin(xdarn.ETKF(), xdarn.models.Lorenz96(), cycles=5).run()
    >>> error_and_spread(run.diagnostics, ax=Figure().subplots()).get_ylabel()
    'RMSE and spread'
    """
    style.require(diagnostics, hint="pass the diagnostics of a run")
    if "rmse_analysis" not in diagnostics:
        return _departure_and_spread(diagnostics, ax)

    plot = _SeriesPlot(diagnostics, "rmse_analysis", ax)
    colours = {"background": style.BACKGROUND, "analysis": style.ANALYSIS, "smoothed": style.THIRD}
    for estimate, colour in colours.items():
        plot.line(f"rmse_{estimate}", f"{estimate} error", colour)
        plot.line(f"spread_{estimate}", f"{estimate} spread", colour, linestyle=":")
    return plot.finish(style.with_units("RMSE and spread", diagnostics["rmse_analysis"].attrs.get("units")))


def chosen_setting(lines: xr.Dataset, what: str, ax: Axes | None = None) -> Axes:
    """Draw how a setting that the filter chose, such as its radius, changed along a run.

    Each variable of `lines` is one line, and `what` is the name of the setting.
    """
    first_name = str(next(iter(lines)))
    plot = _SeriesPlot(lines, first_name, ax)
    for number, (name, values) in enumerate(lines.items()):
        label = style.with_units(style.plain_text(name).lstrip(_NOT_IN_LEGEND), values.attrs.get("units"))
        plot.line(str(name), label, f"C{number}", drawstyle="steps-mid")
    return plot.finish(what.lower())


def _departure_and_spread(diagnostics: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw each cycle's RMS departures from the observations, and the one expected of the background."""
    names = ("cycle", "status", "value", "error_std", "background", "analysis", "background_spread")
    style.require(diagnostics, "residual_norm_analysis", *names, hint="pass the diagnostics of a run")
    diagnostics = bias_corrected(diagnostics)
    is_used = diagnostics["status"].values == Status.USED
    rows = {name: diagnostics[name].values[is_used] for name in names}

    one_per_cycle = diagnostics["residual_norm_analysis"]  # which lends the results its coordinates
    counts = np.bincount(rows["cycle"], minlength=one_per_cycle.size).astype(float)
    counts[counts == 0] = np.nan

    def normalised_rms(departures: np.ndarray) -> xr.DataArray:
        squares = (departures / rows["error_std"]) ** 2
        sums = np.bincount(rows["cycle"], weights=squares, minlength=one_per_cycle.size)
        return one_per_cycle.copy(data=np.sqrt(sums / counts))

    rms = xr.Dataset(
        {
            "background": normalised_rms(rows["value"] - rows["background"]),
            "analysis": normalised_rms(rows["value"] - rows["analysis"]),
            "expected": normalised_rms(np.hypot(rows["background_spread"], rows["error_std"])),
        }
    )
    plot = _SeriesPlot(rms, "analysis", ax)
    plot.line("background", "from background", style.BACKGROUND)
    plot.line("expected", "expected", style.INK, linestyle=":")
    plot.line("analysis", "from analysis", style.ANALYSIS)
    return plot.finish("RMS departure / observation error")


class _SeriesPlot:
    """A plot of a Dataset's variables along the one dimension that its variable `name` has.

    The values of a single analysis are drawn as level lines across the axes.
    """

    def __init__(self, dataset: xr.Dataset, name: str, ax: Axes | None) -> None:
        long_dims = [dim for dim, size in dataset[name].sizes.items() if size != 1]
        if len(long_dims) > 1:
            raise InputError(
                f"{name} lies on {tuple(long_dims)}; select one series first, with .sel or .isel"
            )
        self.dataset = dataset
        self.ax = style.axes(ax)

        self.is_single_analysis = not long_dims
        if self.is_single_analysis:
            self.x = np.array([-1.0, 1.0])
            self.xlabel = ""
        else:
            self.x, self.xlabel = style.axis_positions(dataset[long_dims[0]])

    def values(self, name: str) -> np.ndarray:
        """Return a variable's value at each x."""
        return np.broadcast_to(self.dataset[name].values.astype(float).ravel(), self.x.shape)

    def line(self, name: str, label: str, colour: str, **options: Any) -> None:
        """Draw a variable as a line, if the Dataset has it. A solid line of a long run is thin."""
        if name not in self.dataset:
            return
        width = 1.6 if len(self.x) < 80 or options.get("linestyle") == ":" else 0.9
        self.ax.plot(self.x, self.values(name), label=label, color=colour, linewidth=width, **options)

    def band(self, lower: np.ndarray, upper: np.ndarray, label: str) -> None:
        """Shade the interval between two series, wherever both are finite."""
        self.ax.fill_between(self.x, lower, upper, step="mid", color=style.BAND, linewidth=0, label=label)

    def crosses(self, is_marked: np.ndarray, values: np.ndarray, label: str) -> None:
        """Put a cross on each of the `values` where `is_marked` is true."""
        if is_marked.any():
            self.ax.plot(
                self.x[is_marked], values[is_marked], "x", color=style.ALARM, markersize=5, label=label
            )

    def finish(self, ylabel: str) -> Axes:
        """Add the labels, ticks and legend, and return the axes."""
        ax = self.ax
        ax.set(xlabel=self.xlabel, ylabel=ylabel)
        ax.margins(x=0, y=0.2)
        if ax.get_yscale() == "linear" and ax.dataLim.y0 >= 0:
            ax.set_ylim(bottom=0)

        if self.is_single_analysis:
            ax.set_xticks([])
        elif self.x.dtype.kind == "M":
            locator = AutoDateLocator()
            ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        style.legend(ax, ncols=3 if "rmse_smoothed" in self.dataset else 4)
        return ax
