"""The six-panel figure of Luo and Hoteit (2013)."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xdarn.plot import style
from xdarn.plot.series import residual_norms


def save_paper_figure(series: xr.Dataset, path: Path) -> None:
    """Write a PNG with a panel of residual norms and bounds for each case of `figure1.nc`."""
    figure = Figure(figsize=(11, 9), layout="constrained")
    panels = figure.subplots(3, 2, sharex=True, sharey=True).ravel()

    # The panels' legends are merged into one for the whole figure.
    legend_entries: dict[str, Artist] = {}
    for letter, case, ax in zip("abcdef", series["case"].values, panels, strict=True):
        _draw_case(ax, series.sel(case=case, drop=True), case, letter)
        handles, labels = ax.get_legend_handles_labels()
        legend_entries.update(zip(labels, handles, strict=True))
        ax.get_legend().remove()
        ax.label_outer()

    least_positive = min(float(array.where(array > 0).min()) for array in series.data_vars.values())
    bottom = max(0.7 * least_positive, 1e-3)
    panels[0].set(yscale="log", ylim=(bottom, 60), xlim=(0, int(series["step"][-1])))
    figure.legend(
        list(legend_entries.values()),
        list(legend_entries),
        loc="outside upper center",
        ncols=len(legend_entries),
        frameon=False,
    )
    figure.savefig(path, dpi=130, format="png")


def _draw_case(ax: Axes, run: xr.Dataset, case: str, letter: str) -> None:
    """Draw the panel of one case: the plain ETKF, or a variant of the ETKF with residual nudging."""
    if case == "ETKF":
        # It aims at no bound, and so breaks none. The others' bound is drawn only for comparison.
        ax.axhline(float(run["residual_bound_upper"][0]), color=style.INK, linestyle="--", linewidth=0.8)
        residual_norms(run.drop_vars("residual_bound_upper"), ax)
        title = f"({letter}) ETKF, with the others' upper bound"
    else:
        residual_norms(run, ax)
        title = f"({letter}) ETKF-RN, {case}"

    lower_bound = run["residual_bound_lower"].where(run["residual_bound_lower"] > 0)
    ax.plot(
        run["step"], lower_bound, ".-", color=style.INK, linewidth=0.6, markersize=1.5, label="lower bound"
    )

    overflowed_steps = run["step"].values[np.isnan(run["residual_norm_analysis"].values)]
    if len(overflowed_steps):
        title += f"; overflowed at step {overflowed_steps[0]}"
    ax.set_title(title, loc="left")
