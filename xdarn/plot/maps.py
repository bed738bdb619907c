"""Maps of the state's fields, with the observations marked on them.

A field with further dimensions is drawn at the first index of each, which the title names; choose another
with `.sel`. A state with one dimension is drawn as a line. `view` is the `MapSlice` that is drawn.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from xdarn.diagnostics.averaging import mean
from xdarn.errors import InputError, origin, suggest
from xdarn.grids.roles import Role, coordinate_names, role_of
from xdarn.plot import coastlines, style
from xdarn.plot.markers import mark_observations
from xdarn.plot.surface import MapSlice


def field(
    state: xr.Dataset,
    variable: str | None = None,
    observations: xr.Dataset | None = None,
    ax: Axes | None = None,
    **options: object,
) -> Axes:
    """Draw a map of one variable of a state, or of its ensemble mean; a line if it has one dimension.

    Parameters
    ----------
    state
        A state or an ensemble.
    variable
        The variable to draw; by default the first. Of further dimensions the first index is drawn, so choose
        another with `.sel`.
    observations
        Observations or diagnostics, whose positions are marked.
    ax
        The axes to draw on; by default those of a new figure.
    **options
        Passed to `pcolormesh`, such as `cmap` and `vmax`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from xdarn.models import Lorenz96
    >>> field(Lorenz96().initial(5), "x", ax=Figure().subplots()).get_ylabel()
    'Lorenz-96 variable'
    """
    array = _field_to_draw(state, variable)
    view = MapSlice.of(array)
    return _draw(
        ax,
        view,
        _ensemble_mean(array, view),
        label=style.label(array),
        observations=observations,
        options={"cmap": "viridis"} | options,
    )


def increment(
    analysis: xr.Dataset,
    prior: xr.Dataset,
    variable: str | None = None,
    observations: xr.Dataset | None = None,
    ax: Axes | None = None,
    **options: object,
) -> Axes:
    """Draw a map of the analysis mean minus the prior mean, on a colour scale centred on zero.

    Parameters
    ----------
    analysis
        The ensemble after the analysis.
    prior
        The ensemble before it.
    variable
        The variable to draw; by default the first. Of further dimensions the first index is drawn, so choose
        another with `.sel`.
    observations
        Observations or diagnostics, whose positions are marked.
    ax
        The axes to draw on; by default those of a new figure.
    **options
        Passed to `pcolormesh`, such as `cmap` and `vmax`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    analysis_field = _field_to_draw(analysis, variable)
    prior_field = _field_to_draw(prior, analysis_field.name)
    if _grid_sizes(prior_field) != _grid_sizes(analysis_field):
        raise InputError(
            f"{origin(prior, 'prior')}: {analysis_field.name} has {dict(prior_field.sizes)}, and the "
            f"analysis {dict(analysis_field.sizes)}; pass this analysis's own prior"
        )

    view = MapSlice.of(analysis_field)
    analysis_mean = _ensemble_mean(analysis_field, view)
    prior_mean = _ensemble_mean(prior_field, view)
    # Bare variables are subtracted, so that cells are paired by position and not by their coordinates.
    increments = analysis_mean.copy(data=(analysis_mean.variable - prior_mean.variable).values)

    limit = _colour_limit(increments)
    label = style.with_units(
        f"increment of {style.name_of(analysis_field)}", analysis_field.attrs.get("units")
    )
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return _draw(ax, view, increments, label=label, observations=observations, options=colours | options)


def spread(
    ensemble: xr.Dataset,
    variable: str | None = None,
    observations: xr.Dataset | None = None,
    ax: Axes | None = None,
    **options: object,
) -> Axes:
    """Draw a map of the standard deviation over the members.

    Parameters
    ----------
    ensemble
        An ensemble of at least two members.
    variable
        The variable to draw; by default the first. Of further dimensions the first index is drawn, so choose
        another with `.sel`.
    observations
        Observations or diagnostics, whose positions are marked.
    ax
        The axes to draw on; by default those of a new figure.
    **options
        Passed to `pcolormesh`, such as `cmap` and `vmax`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    array = _field_to_draw(ensemble, variable)
    if array.sizes.get("member", 0) < 2:
        raise InputError(f"{origin(ensemble, 'ensemble')}: {array.name} needs two members to have a spread")

    view = MapSlice.of(array)
    members = array.isel(view.index).astype(float)
    member_count = members.count("member")  # in each cell, of those that have a value there
    sum_of_squares = ((members - mean(members, ["member"])) ** 2).sum("member")
    variance = sum_of_squares / (member_count - 1).where(member_count > 1)
    std = (variance**0.5).compute()

    label = style.with_units(f"spread of {style.name_of(array)}", array.attrs.get("units"))
    colours = {"cmap": "YlGnBu", "vmin": 0, "vmax": _colour_limit(std)}
    return _draw(ax, view, std, label=label, observations=observations, options=colours | options)


def drawable_names(state: xr.Dataset) -> list[Hashable]:
    """Return the names of the variables that can be drawn as fields.

    In an ensemble these are the state variables. In a single state they are all but scalars and coordinates.
    """
    numeric = {name: array for name, array in state.data_vars.items() if array.dtype.kind in "iuf"}
    if "member" in state.dims:
        return [name for name, array in numeric.items() if "member" in array.dims]
    coordinates = coordinate_names(state)
    return [name for name, array in numeric.items() if name not in coordinates and array.ndim > 0]


def _field_to_draw(state: xr.Dataset, name: Hashable | None) -> xr.DataArray:
    """Return the variable `name`, or else the first that can be drawn, with all its coordinates attached."""
    style.require(state, hint="pass an ensemble or a state")
    names = drawable_names(state)
    if name is None and names:
        name = names[0]
    if name not in state.data_vars or state[name].dtype.kind not in "iuf":
        raise InputError(f"{origin(state, 'state')} has no field {name!r} to plot; {suggest(name, names)}")

    coordinates = [
        other for other in coordinate_names(state) if other != name and "member" not in state[other].dims
    ]
    return state.set_coords(coordinates)[name]


def _grid_sizes(array: xr.DataArray) -> dict[Hashable, int]:
    return {dim: size for dim, size in array.sizes.items() if dim != "member"}


def _ensemble_mean(array: xr.DataArray, view: MapSlice) -> xr.DataArray:
    return mean(array.isel(view.index).astype(float), ["member"]).compute()


def _colour_limit(values: xr.DataArray) -> float:
    """Return the end of a colour scale for the magnitudes of `values`. A few extreme cells may exceed it."""
    numbers = values.values
    magnitudes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    if not magnitudes.size:
        return 1.0
    return float(np.quantile(magnitudes, 0.998, method="higher"))


def _draw(
    ax: Axes | None,
    view: MapSlice,
    values: xr.DataArray,
    *,
    label: str,
    observations: xr.Dataset | None,
    options: dict[str, Any],
) -> Axes:
    """Draw `values` as a line or a map, with `label` for their axis or colour bar, and return the axes."""
    ax = style.axes(ax)
    ax.set(xlabel=_axis_label(view.x) if view.x.name else "")
    if view.caption:
        padding = 6 if observations is None else 18  # the observations' legend lies above the axes too
        ax.set_title(view.caption, fontsize="medium", loc="left", pad=padding)

    if view.y is None:
        _draw_line(ax, view, values, with_zero_line="vmin" in options)
        ax.set_ylabel(label)
    else:
        _draw_map(ax, view, values, label, options)
        ax.set_ylabel(_axis_label(view.y))

    if observations is not None:
        mark_observations(ax, view, observations, values.name)
    return ax


def _axis_label(coordinate: xr.DataArray) -> str:
    _, label = style.axis_positions(coordinate)
    return label


def _draw_line(ax: Axes, view: MapSlice, values: xr.DataArray, with_zero_line: bool) -> None:
    x, _ = style.axis_positions(view.x)
    x = view.wrap(x)
    order = np.argsort(x)
    marker = "." if len(x) <= 100 else ""
    ax.plot(x[order], values.values.ravel()[order], color=style.ANALYSIS, marker=marker)
    if with_zero_line:
        ax.axhline(0, color=style.MASKED, zorder=0)
    ax.margins(y=0.2)


def _draw_map(ax: Axes, view: MapSlice, values: xr.DataArray, label: str, options: dict[str, Any]) -> None:
    """Draw `values` in colours, with a colour bar, and with coastlines if the axes are geographic."""
    assert view.y is not None
    raster = view.raster(values)
    colormap = colormaps.get_cmap(options["cmap"]).with_extremes(bad=style.MASKED)
    mesh_options = {"shading": "nearest", "rasterized": True, **options, "cmap": colormap}
    mesh = ax.pcolormesh(raster.x, raster.y, np.ma.masked_invalid(raster.values), **mesh_options)
    extend = _exceeded_ends(raster.values, *mesh.get_clim())
    ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.02, extend=extend)

    if str(view.y.attrs.get("positive")).lower() == "down":
        ax.invert_yaxis()
    x_role = role_of(view.x.name, view.x.variable)
    y_role = role_of(view.y.name, view.y.variable)
    if x_role is Role.LONGITUDE and y_role is Role.LATITUDE:  # those of a rotated pole have other roles
        coastlines.draw(ax)


def _exceeded_ends(values: np.ndarray, low: float, high: float) -> str:
    """Return which ends of a colour scale some values lie beyond, in the words of `colorbar(extend=)`."""
    has_lower = np.any(values < low)
    has_higher = np.any(values > high)
    if has_lower and has_higher:
        return "both"
    if has_lower:
        return "min"
    if has_higher:
        return "max"
    return "neither"
