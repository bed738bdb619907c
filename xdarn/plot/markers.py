"""Marking the positions of observations on a map, or along the foot of a line plot."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xdarn.flags import Status
from xdarn.plot import style
from xdarn.plot.surface import MapSlice

#: Of more observations of one kind than this, a random sample is marked.
_MAX_MARKERS = 5000
#: How high above the foot of a line plot the markers lie, as a fraction of its height.
_HEIGHT_ON_LINE_PLOT = 0.03


def mark_observations(ax: Axes, view: MapSlice, observations: xr.Dataset, variable: Hashable) -> None:
    """Mark the observations of `variable`, or all of them if there are none of it.

    Used observations are dots, withheld ones triangles, and the rest crosses.
    """
    style.require(observations, "value", hint="pass observations or diagnostics")
    positions = view.locate(observations)
    if positions is None:
        return

    is_shown = np.isfinite(positions).all(axis=0)
    if "variable" in observations.variables:
        is_of_variable = observations["variable"].values == variable
        if is_of_variable.any():
            is_shown &= is_of_variable

    if "status" in observations.variables:
        status = observations["status"].values
    else:
        status = np.full(is_shown.shape, Status.USED)
    is_used = status == Status.USED
    is_withheld = status == Status.PASSIVE
    is_unused = ~is_used & ~is_withheld

    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}  # which distant observations must not widen
    size = float(np.clip(110 / np.sqrt(is_shown.sum() + 1), 1.5, 16))  # the more there are, the smaller
    _scatter(ax, positions, is_shown & is_used, "observations", s=size, marker="o", color="black")
    _scatter(ax, positions, is_shown & is_withheld, "withheld", s=size, marker="^", color=style.THIRD)
    _scatter(
        ax, positions, is_shown & is_unused, "not used", s=size, marker="x", color=style.ALARM, linewidths=0.8
    )
    ax.set(**limits)
    if is_shown.any():
        style.legend(ax, handletextpad=0, **style.LEGEND_ABOVE)


def _scatter(ax: Axes, positions: list[np.ndarray], is_marked: np.ndarray, label: str, **look: Any) -> None:
    """Mark some of the observations. `positions` has their x, and their y unless this is a line plot."""
    rows = np.flatnonzero(is_marked)
    if not len(rows):
        return
    if len(rows) > _MAX_MARKERS:
        label = f"{label} ({_MAX_MARKERS:,} of {len(rows):,})"
        rows = np.random.default_rng(0).choice(rows, _MAX_MARKERS, replace=False)

    look.setdefault("linewidths", 0.0)
    x = positions[0][rows]
    if len(positions) > 1:
        ax.scatter(x, positions[1][rows], label=label, **look)
    else:
        y = np.full(len(rows), _HEIGHT_ON_LINE_PLOT)
        ax.scatter(x, y, label=label, transform=ax.get_xaxis_transform(), **look)
