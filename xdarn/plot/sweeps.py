"""A heat map of a score over the settings of a sweep.

A sweep runs a twin experiment for each combination of settings, with several seeds. Each combination is one
cell of the map. A run "overflowed" if its numbers ceased to be finite.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch, Rectangle

from xdarn.diagnostics.sweeps import median_over_seeds
from xdarn.errors import InputError, origin, suggest
from xdarn.plot import style

# The scores are written in the cells only if there is room: up to so many cells in all, and along each axis.
_MAX_WRITTEN_CELLS = 150
_MAX_WRITTEN_ALONG_AXIS = 14
_MAX_TICKS = 25
#: The labels of the x axis are slanted if together they have more characters than this.
_MAX_LEVEL_CHARACTERS = 55
#: The colour scale is logarithmic if the greatest score is more than this many times the least.
_LOGARITHMIC_RATIO = 8
#: Beyond this fraction of the colour scale a cell is dark, and its text is white.
_DARK_FROM = 0.45
_HATCHING: dict[str, Any] = {"fill": False, "hatch": "///", "edgecolor": style.ALARM, "linewidth": 0}


def sweep(
    result: xr.Dataset,
    variable: str = "rmse_analysis",
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
) -> Axes:
    """Draw a heat map of the median of a score over the seeds.

    A cell in which any run overflowed is hatched, and says how many did. An overflow ranks as the worst
    score, so a cell in which half or more of the runs did has no colour.

    Parameters
    ----------
    result
        The result of `xdarn.sweep`.
    variable
        The score to draw.
    ax
        The axes to draw on; by default those of a new figure.
    x, y
        The settings along the axes; by default those that vary. Select a value of any other first.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    style.require(result, variable, hint="pass the result of a sweep")
    x_dim, y_dim = _choose_axes(result, variable, x, y)
    median_by_setting, overflows_by_setting = median_over_seeds(result, variable)
    median = _as_cells(median_by_setting, x_dim, y_dim)
    overflow_counts = _as_cells(overflows_by_setting, x_dim, y_dim)

    scores = np.ma.masked_invalid(median)
    is_wide_ranging = scores.count() > 0 and 0 < _LOGARITHMIC_RATIO * scores.min() < scores.max()
    norm = LogNorm() if is_wide_ranging else Normalize()
    colours = colormaps["viridis_r"].with_extremes(bad="#EEEEEE")
    ax = style.axes(ax)
    mesh = ax.pcolormesh(scores, cmap=colours, norm=norm, edgecolors="white", lw=0.3)
    bar = ax.figure.colorbar(mesh, ax=ax, label=style.label(result[variable]), pad=0.02, format="%.3g")
    bar.ax.yaxis.set_minor_formatter(_minor_tick_label)

    _hatch_overflows(ax, overflow_counts)
    if median.size <= _MAX_WRITTEN_CELLS and max(median.shape) <= _MAX_WRITTEN_ALONG_AXIS:
        is_dark = np.ma.filled(mesh.norm(scores), 0) > _DARK_FROM
        _write_scores(ax, median, overflow_counts, is_dark, seed_count=result.sizes.get("seed", 1))

    x_labels = _label_axis(ax.xaxis, result, x_dim)
    if sum(len(label) for label in x_labels) > _MAX_LEVEL_CHARACTERS:
        ax.xaxis.set_ticklabels(x_labels, rotation=30, ha="right")
    _label_axis(ax.yaxis, result, y_dim)
    return ax


def _choose_axes(
    result: xr.Dataset, variable: str, x: Hashable | None, y: Hashable | None
) -> tuple[Hashable | None, Hashable | None]:
    """Return the settings along x and y: those asked for, or those that vary. None leaves an axis bare."""
    settings = [dim for dim in result[variable].dims if dim != "seed"]
    for name in (x, y):
        if name is not None and name not in settings:
            raise InputError(f"{origin(result, 'sweep')} has no setting {name!r}; {suggest(name, settings)}")
    if x is not None and x == y:
        raise InputError(f"x and y are both {x!r}; name two different settings")

    unplaced = [dim for dim in settings if dim not in (x, y) and result.sizes[dim] > 1]
    if x is None and unplaced:
        x = unplaced.pop()
    if y is None and unplaced:
        y = unplaced.pop()
    if unplaced:
        raise InputError(
            f"a heat map shows two settings; first select one value of each of {unplaced} with .sel"
        )
    return x, y


def _as_cells(array: xr.DataArray, x_dim: Hashable | None, y_dim: Hashable | None) -> np.ndarray:
    """Return the values as a (row, column) matrix. An axis with no setting has length 1."""
    dims = [dim for dim in (y_dim, x_dim) if dim is not None]
    shape = [1 if dim is None else array.sizes[dim] for dim in (y_dim, x_dim)]
    return array.transpose(*dims, ...).values.reshape(shape)


def _minor_tick_label(value: float, position: object) -> str:
    """Return the label of a logarithmic scale's minor tick, which is empty unless it begins with 2 or 5."""
    first_digit = f"{value:e}"[0]
    return f"{value:g}" if first_digit in "25" else ""


def _hatch_overflows(ax: Axes, overflow_counts: np.ndarray) -> None:
    for (row, column), count in np.ndenumerate(overflow_counts):
        if count:
            ax.add_patch(Rectangle((column, row), 1, 1, **_HATCHING))
    if overflow_counts.any():
        style.legend(ax, handles=[Patch(label="runs overflowed", **_HATCHING)], **style.LEGEND_ABOVE)


def _write_scores(
    ax: Axes, median: np.ndarray, overflow_counts: np.ndarray, is_dark: np.ndarray, seed_count: int
) -> None:
    """Write in each cell its median, if it has one, and how many runs overflowed, if any did."""
    for (row, column), score in np.ndenumerate(median):
        lines = []
        if np.isfinite(score):
            lines.append(f"{score:.3g}")

        colour = "white" if is_dark[row, column] else "black"
        box = None
        if overflow_counts[row, column]:
            lines.append(f"{overflow_counts[row, column]} of {seed_count}")
            colour = "black"
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}  # to be legible on the hatching

        text = "\n".join(lines)
        ax.text(column + 0.5, row + 0.5, text, ha="center", va="center", size="small", color=colour, bbox=box)


def _label_axis(axis: Axis, result: xr.Dataset, dim: Hashable | None) -> list[str]:
    """Name an axis and mark its cells with the values of the setting `dim`. Return the ticks' labels."""
    if dim is None:
        axis.set_ticks([], [])
        axis.set_label_text("")
        return []

    values = result[dim].values
    step = len(values) // _MAX_TICKS + 1
    centres = np.arange(len(values)) + 0.5
    labels = [_tick_label(value) for value in values[::step]]
    axis.set_ticks(centres[::step], labels)
    axis.set_label_text(style.label(result[dim]))
    return labels


def _tick_label(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:g}"
    return style.plain_text(value, 28)
