"""The maps of a report: the analysis, its increment and its spread, at the level that was most observed."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.axes import Axes

from xdarn import plot
from xdarn.diagnostics.instruments import text_column
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.io.ensemble import open_state
from xdarn.plot import style
from xdarn.plot.maps import drawable_names
from xdarn.plot.surface import MapSlice
from xdarn.report.content import Picture, json_attribute, picture
from xdarn.report.vertical import level_to_map

# The most variables that get all their maps. As many further unobserved ones get that of their increment.
_MAX_VARIABLES = 4


class _MapLevel(NamedTuple):
    """Where a variable is cut for its maps. All three are empty if it has no levels to choose from."""

    #: For `isel`. It keeps each dimension, at a length of 1.
    selection: dict[Hashable, list[int]]
    #: The title within the picture, as in "zt = -15 m".
    title: str
    #: A sentence for the caption on why this level is shown.
    remark: str


def pictures(
    ensemble: xr.Dataset,
    prior: xr.Dataset | None,
    diagnostics: xr.Dataset,
    *,
    is_run: bool,
    unobserved: Sequence[str] = (),
) -> Iterator[Picture]:
    """Yield maps of the mean, the increment and the spread of a few variables, observed ones first."""
    which = "Last analysis" if is_run else "Analysis"
    marked = diagnostics
    if is_run:
        marked = diagnostics.isel(obs=diagnostics["cycle"].values == diagnostics.sizes["time"] - 1)

    used = diagnostics.isel(obs=diagnostics["status"].values == Status.USED)
    used_variable = text_column(used, "variable")
    observed = set(text_column(marked, "variable"))
    names = sorted(drawable_names(ensemble), key=lambda name: name not in observed)
    drawn_in_full = names[:_MAX_VARIABLES]
    further = [name for name in names[_MAX_VARIABLES:] if name in unobserved][:_MAX_VARIABLES]

    for name in [*drawn_in_full, *further]:
        label = str(name)[:60]
        is_own = used_variable == name
        level = _map_level(ensemble[name], used.isel(obs=is_own) if is_own.any() else used)
        options: dict = {"variable": name, "observations": marked}

        if name in drawn_in_full:
            yield _map(
                f"{which} of {label}", "The ensemble mean.", level, plot.field, ensemble, variable=name
            )
        if prior is not None and is_in_prior(name, ensemble, prior):
            caption = "The analysis mean minus the prior mean."
            if name in unobserved:
                caption += " No observation of this variable can verify it."
            yield _map(f"Increment of {label}", caption, level, plot.increment, ensemble, prior, **options)
        if name in drawn_in_full and ensemble[name].sizes.get("member", 0) > 1:
            caption = f"The standard deviation over the members of the {which.lower()}."
            yield _map(f"Spread of {label}", caption, level, plot.spread, ensemble, **options)


def is_in_prior(name: Hashable, ensemble: xr.Dataset, prior: xr.Dataset) -> bool:
    """Return whether the prior has this variable of the analysis, in the same shape."""
    return name in prior and dict(prior[name].sizes) == dict(ensemble[name].sizes)


def _map_level(field: xr.DataArray, rows: xr.Dataset) -> _MapLevel:
    """Return the level at which to map a field, given the observations that bear on it."""
    for dim, cut in MapSlice.of(field).index.items():
        is_axis_of_map = isinstance(cut, slice)
        if is_axis_of_map or field.sizes[dim] == 1:
            continue
        level = level_to_map(field, dim, rows)
        if level is None:
            continue

        title = f"{dim} index {level.level_index}"
        if dim in field.coords and field[dim].dtype.kind in "iuf":
            title = f"{dim} = {field[dim].values[level.level_index]:g} {field[dim].attrs.get('units', '')}"
        return _MapLevel(
            selection={dim: [level.level_index]},
            title=style.plain_text(title),
            remark=f"This is {level.reason}.",
        )
    return _MapLevel(selection={}, title="", remark="")


def _map(
    title: str, caption: str, level: _MapLevel, draw: Callable[..., Any], *states: xr.Dataset, **options: Any
) -> Picture:
    """Return the picture that the plot function `draw` makes of the `states` at one level."""

    def draw_level(ax: Axes) -> None:
        draw(*(state.isel(level.selection) for state in states), ax=ax, **options)
        if level.title:
            other_dimensions = ax.get_title(loc="left")
            text = ", ".join(filter(None, [level.title, other_dimensions]))
            room_for_legend = 18 if "observations" in options else 6
            ax.set_title(text, fontsize="medium", loc="left", pad=room_for_legend)

    return picture(title, f"{caption} {level.remark}".strip(), draw_level)


def analysed_prior(ensemble: xr.Dataset, diagnostics: xr.Dataset) -> xr.Dataset | None:
    """Return the ensemble that was analysed, if its files are still there and no newer than the analysis."""
    paths = json_attribute(diagnostics.attrs, "xdarn_inputs").get("ensemble")
    if not isinstance(paths, list) or not paths or not all(isinstance(path, str) for path in paths):
        return None
    analysis_time = os.path.getmtime(ensemble.encoding["source"])
    if not all(os.path.isfile(path) and os.path.getmtime(path) <= analysis_time for path in paths):
        return None
    try:
        prior = open_state([Path(path) for path in paths])
    except InputError:
        return None

    # The prior's members may have lain along another dimension, such as time, which the analysis has lost.
    if "member" in ensemble.dims and "member" not in prior.dims:
        for dim, size in prior.sizes.items():
            if dim not in ensemble.dims and size == ensemble.sizes["member"]:
                return prior.rename({dim: "member"})
    return prior
