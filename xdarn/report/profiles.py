"""The departures of each instrument by level: a picture, a table, and an alarm for levels that are harmed.

A *layer* is one observed level or, if there are many, a range of them that holds an equal share of the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xdarn.flags import Status
from xdarn.plot import style
from xdarn.report import skill
from xdarn.report.channels import ObservedChannel
from xdarn.report.content import Picture, TextTable, picture
from xdarn.report.departures import SkillComparison
from xdarn.report.findings import Finding, Level, listed
from xdarn.report.vertical import grows_downwards, level_column

_MAX_LAYERS = 12


class LayerScores(NamedTuple):
    """The departures of the observations in one layer."""

    #: Its level or its range of levels, as text.
    label: str
    median_level: float
    comparison: SkillComparison
    mean_innovation: float
    mean_departure: float


class DepartureProfile(NamedTuple):
    """The layers of one channel, from the top down."""

    channel: ObservedChannel
    #: The observations' vertical coordinate.
    coordinate: xr.DataArray
    layers: list[LayerScores]
    #: What the background is compared with, as in "cross-validated".
    prediction: str
    #: How that prediction was made, as a sentence.
    explanation: str


def profile_of(channel: ObservedChannel) -> DepartureProfile | None:
    """Return a channel's departures by layer, or None unless it has observations on several levels."""
    coordinate = level_column(channel.rows)
    if coordinate is None:
        return None

    departures = channel.departures
    rows = departures.with_status(Status.USED)
    column = "residual"
    prediction = "cross-validated"
    explanation = f"The analysis is judged by {departures.left_out.value}."
    if rows.empty:
        rows = departures.with_status(Status.PASSIVE)
        column = "analysis_departure"
        prediction = "analysis"
        explanation = "These observations were withheld."
    elif rows["residual"].isna().all():
        column = "analysis_departure"
        prediction = "analysis"
        explanation = "There is no cross-validation, so the analysis shows its fit and not its skill."

    rows = rows.assign(level=departures.positions[coordinate.name]).dropna(subset=["level", column])
    if rows["level"].nunique() < 2:
        return None

    layers = []
    for _, of_layer in rows.groupby(_layer_numbers(rows["level"].to_numpy())):
        lowest = of_layer["level"].min()
        highest = of_layer["level"].max()
        layer = LayerScores(
            label=f"{lowest:.5g}" if lowest == highest else f"{lowest:.5g} to {highest:.5g}",
            median_level=of_layer["level"].median(),
            comparison=departures.compare(of_layer, column),
            mean_innovation=of_layer["innovation"].mean(),
            mean_departure=of_layer[column].mean(),
        )
        layers.append(layer)
    if not grows_downwards(coordinate):
        layers.reverse()
    return DepartureProfile(
        channel=channel, coordinate=coordinate, layers=layers, prediction=prediction, explanation=explanation
    )


def _layer_numbers(levels: np.ndarray) -> np.ndarray:
    """Return each row's layer. The numbers grow with the level."""
    edges = np.unique(levels)
    if len(edges) > _MAX_LAYERS:
        edges = np.quantile(levels, np.arange(_MAX_LAYERS) / _MAX_LAYERS)
    return np.searchsorted(edges, levels, side="right")


def findings(profile: DepartureProfile) -> Iterator[Finding]:
    """Yield an alarm if the analysis is worse than the background in some layer."""
    harmed = [layer for layer in profile.layers if layer.comparison.is_worse]
    if not harmed:
        return
    name = str(profile.coordinate.name)[:60]
    worst = max(harmed, key=lambda layer: layer.comparison.rms - layer.comparison.background_rms)
    headline = f"The analysis does harm at {name} {listed([layer.label for layer in harmed], most=3)}."
    detail = (
        f"At {name} {worst.label}, observations {skill.distances(worst.comparison, profile.channel.units)}."
    )
    yield Finding("Levels", Level.ALARM, headline, f"{detail} {profile.explanation}")


def profile_picture(profile: DepartureProfile) -> Picture:
    """Return the picture of the RMS and mean departures against the level."""
    caption = f"Solid lines are root mean squares, and dashed ones means. {profile.explanation}"
    return picture(f"{profile.channel.title('Departures')} by level", caption, _plot_profile, profile=profile)


def _plot_profile(ax: Axes, profile: DepartureProfile) -> None:
    layers = profile.layers
    levels = [layer.median_level for layer in layers]
    background_rms = [layer.comparison.background_rms for layer in layers]
    rms = [layer.comparison.rms for layer in layers]

    ax.axvline(0, color=style.MASKED, zorder=0)
    ax.plot(background_rms, levels, "o-", ms=3, color=style.BACKGROUND, label="background")
    ax.plot(rms, levels, "o-", ms=3, color=style.ANALYSIS, label=profile.prediction)
    ax.plot([layer.mean_innovation for layer in layers], levels, "--", color=style.BACKGROUND)
    ax.plot([layer.mean_departure for layer in layers], levels, "--", color=style.ANALYSIS)

    level_units = profile.coordinate.attrs.get("units")
    ax.set_xlabel(style.with_units("departure", profile.channel.units))
    ax.set_ylabel(style.with_units(style.plain_text(profile.coordinate.name), level_units))
    if grows_downwards(profile.coordinate):
        ax.invert_yaxis()
    style.legend(ax, **style.LEGEND_ABOVE)


def profile_table(profile: DepartureProfile) -> TextTable:
    """Return the figures of each layer."""
    header = [
        str(profile.coordinate.name)[:60],
        "Observations",
        "Mean background",
        f"Mean {profile.prediction}",
    ]
    header += ["RMS background", f"RMS {profile.prediction}"]
    rows = []
    for layer in profile.layers:
        comparison = layer.comparison
        figures = (layer.mean_innovation, layer.mean_departure, comparison.background_rms, comparison.rms)
        rows.append([layer.label, f"{comparison.observations:,}", *(f"{figure:.3g}" for figure in figures)])

    title = f"{profile.channel.title('Departures')} by level"
    if profile.channel.units:
        title += f", in {profile.channel.units}"
    return TextTable(title, header, rows)
