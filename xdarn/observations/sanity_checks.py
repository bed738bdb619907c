"""Warnings, from where the observations lie, that an analysis cannot be what the user meant.

Two mistakes give an analysis that runs but does little: columns of positions that are swapped, and a
localisation radius below the grid's spacing. Each is judged on an even sample of each variable's rows, so it
costs the same however many there are. A row's "nodes" are the grid points that it is interpolated from.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import xarray as xr

from xdarn.core.points import Points
from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.coordinates import ObservedCoordinates
from xdarn.grids.geometry import Geometry
from xdarn.grids.localisation import Radii
from xdarn.grids.metric import horizontal_coordinates

_SAMPLE_SIZE = 300
_OFF_GRID = (Status.OUTSIDE_GRID, Status.INVALID_POSITION, Status.MISSING_POSITION)
#: A swap is suspected if this fraction of the rows is off the grid, and if swapping brings as many onto it.
_SUSPICIOUS_FRACTION = 0.15
#: After the swap, at least this fraction of the rows must be on the grid.
_NEARLY_ALL = 0.9
#: Beyond this fraction of the radius the taper is under a thousandth, so an observation has no effect.
_EFFECTIVE_REACH = 0.9


def misplacements(
    observations: xr.Dataset,
    geometry: Geometry,
    names: list[str],
    variable: np.ndarray,
    status: np.ndarray,
    radii: Radii,
) -> list[str]:
    """Return warnings of columns of positions that look swapped, and of radii that reach nothing.

    `names` are the state variables, and `variable` indexes them for each row. Rows that observe none of them
    (-1) are judged on the grid of the first.
    """
    messages: list[str] = []
    for number, name in enumerate(names):
        rows = np.flatnonzero(np.maximum(variable, 0) == number)
        if not len(rows) or not horizontal_coordinates(geometry.grid(name)):
            continue

        if radii.vertical is not None and geometry.lacks_surface(name) and (variable[rows] >= 0).any():
            messages.append(
                f"{name!r} has no levels, and those of the other variables do not say where the surface is, "
                "so vertical_radius does not hold for it; give the levels as heights, depths or pressures"
            )

        # With an operator of the user's own, the rows may have no positions that the grid understands.
        with suppress(InputError):
            if np.isin(status[rows], _OFF_GRID).mean() >= _SUSPICIOUS_FRACTION:
                messages += _swapped_columns(_sample(observations, rows), geometry, name)
            used = rows[status[rows] == Status.USED]
            if radii.given and len(used):
                messages += _short_radii(_sample(observations, used), geometry, name, number, radii)

    return [f"{origin(observations, 'observations')}: {message}" for message in dict.fromkeys(messages)]


def _sample(observations: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
    """Return an even sample of the `rows`, without variables of several dimensions, such as R."""
    matrices = [name for name, column in observations.variables.items() if column.ndim > 1]
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE_SIZE)).astype(int)
    return observations.drop_vars(matrices).isel(obs=rows[chosen])


def _nodes(sample: xr.Dataset, geometry: Geometry, name: str, *, vertical: bool) -> tuple[Points, np.ndarray]:
    """Return the k nodes of each row, and their weights on (row, k), which are NaN for a row off the grid."""
    batches = geometry.corner_points(
        name, ObservedCoordinates(sample), np.arange(sample.sizes["obs"]), vertical
    )
    return next(batches)  # a sample fits in one batch


def _is_on_grid(sample: xr.Dataset, geometry: Geometry, name: str) -> np.ndarray:
    _, weights = _nodes(sample, geometry, name, vertical=False)
    return np.isfinite(weights[:, 0])


def _swapped_columns(sample: xr.Dataset, geometry: Geometry, name: str) -> Iterator[str]:
    """Yield a warning if nearly all rows would lie on the grid with their two positions swapped."""
    observed = ObservedCoordinates(sample)
    coordinates = horizontal_coordinates(geometry.grid(name))
    columns = [names[0] for names in map(observed.names, coordinates) if names]
    if len(coordinates) != 2 or len(set(columns)) != 2:
        return
    first = sample.variables[columns[0]]
    second = sample.variables[columns[1]]
    if first.dims != ("obs",) or second.dims != ("obs",):
        return

    swapped = sample.assign(
        {columns[0]: first.copy(data=second.values), columns[1]: second.copy(data=first.values)}
    )
    has_both = (first.notnull() & second.notnull()).values
    on_grid = _is_on_grid(sample, geometry, name)[has_both]
    on_grid_if_swapped = _is_on_grid(swapped, geometry, name)[has_both]

    # If some rows fit the grid as they are, one or two others that would fit it swapped are not enough.
    fewest_gained = max(_SUSPICIOUS_FRACTION * len(on_grid), 3 if on_grid.any() else 1)
    gained = on_grid_if_swapped.sum() - on_grid.sum()
    if gained >= fewest_gained and on_grid_if_swapped.mean() >= _NEARLY_ALL:
        yield (
            f"{columns[0]!r} and {columns[1]!r} look swapped: as they stand {on_grid.mean():.0%} of the rows "
            f"lie on the grid, and the other way round {on_grid_if_swapped.mean():.0%}. If so, any that are "
            "used are in the wrong place; exchange the two names"
        )


def _short_radii(
    sample: xr.Dataset, geometry: Geometry, name: str, number: int, radii: Radii
) -> Iterator[str]:
    """Yield a warning for each radius with which most rows reach none of their nodes, and so change nothing.

    The rows observe the state variable `name`, which has that `number`.
    """
    for setting, given in (("radius", radii.horizontal), ("vertical_radius", radii.vertical)):
        radius = given.get(name) if isinstance(given, Mapping) else given
        if radius is None:
            continue
        vertical = setting == "vertical_radius"

        nodes, weights = _nodes(sample, geometry, name, vertical=vertical)
        points = geometry.locate(sample, np.full(len(weights), number), vertical)
        nearest = _distances(points, nodes, weights.shape).min(axis=1)
        reach = _EFFECTIVE_REACH * geometry.length(radius, vertical)
        out_of_reach = np.isfinite(weights[:, 0]) & (nearest > reach)
        if out_of_reach.mean() > 0.5:
            target = "level" if vertical else "grid point"
            yield (
                f"{setting} {radius!r} is below the grid's spacing: {out_of_reach.mean():.0%} of the "
                f"observations of {name!r} reach no {target} and change nothing; widen it"
            )


def _distances(points: Points, nodes: Points, shape: tuple[int, ...]) -> np.ndarray:
    """Return the distance from each row to each of its nodes, in the `shape` (row, k).

    It is the vertical distance if both have levels, and otherwise the horizontal.
    """
    if nodes.level is not None and points.level is not None:
        return np.abs(nodes.level.reshape(shape) - points.level[:, None])

    separation = nodes.xyz.reshape(*shape, -1) - points.xyz[:, None]
    # Along a periodic axis, go the short way round. Other axes have a period of 0.
    whole_periods = np.rint(separation / np.where(nodes.period > 0, nodes.period, np.inf))
    separation -= nodes.period * whole_periods
    return np.linalg.norm(separation, axis=2)
