"""Signs, in where the observations lie, that an analysis cannot be what was meant.

Each is judged on an even sample of each variable's rows, so it costs the same however many there are.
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

_SAMPLE = 300
_UNPLACED = (Status.OUTSIDE_GRID, Status.INVALID_POSITION, Status.MISSING_POSITION)


def misplacements(
    observations: xr.Dataset,
    geometry: Geometry,
    names: list[str],
    variable: np.ndarray,
    status: np.ndarray,
    radii: Radii,
) -> list[str]:
    """Warnings of swapped columns, and of radii that reach nothing. `variable` indexes `names`."""
    notes: list[str] = []
    for number, name in enumerate(names):
        rows = np.flatnonzero(np.maximum(variable, 0) == number)
        if not len(rows) or not horizontal_coordinates(geometry.grid(name)):
            continue
        if radii.vertical is not None and geometry.lacks_surface(name) and (variable[rows] >= 0).any():
            notes.append(
                f"{name!r} has no levels, and those of the other variables do not say where the surface is, "
                "so vertical_radius does not hold for it; give the levels as heights, depths or pressures"
            )
        # An operator of the user's own may need no positions on the grid.
        with suppress(InputError):
            if np.isin(status[rows], _UNPLACED).mean() >= 0.15:
                notes += _swapped(_sampled(observations, rows), geometry, name)
            if radii.given and len(used := rows[status[rows] == Status.USED]):
                notes += _out_of_reach(_sampled(observations, used), geometry, name, number, radii)
    return [f"{origin(observations, 'observations')}: {note}" for note in dict.fromkeys(notes)]


def _sampled(observations: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
    columns = [name for name, column in observations.variables.items() if column.ndim > 1]
    some = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE)).astype(int)]
    return observations.drop_vars(columns).isel(obs=some)


def _around(sample: xr.Dataset, geometry: Geometry, name: str, vertical: bool) -> tuple[Points, np.ndarray]:
    return next(geometry.around(name, ObservedCoordinates(sample), np.arange(sample.sizes["obs"]), vertical))


def _swapped(sample: xr.Dataset, geometry: Geometry, name: str) -> Iterator[str]:
    """Many rows are off the grid, and nearly all would be on it if their two positions changed places."""
    observed, coordinates = ObservedCoordinates(sample), horizontal_coordinates(geometry.grid(name))
    columns = [found[0] for found in map(observed.names, coordinates) if found]
    if len(coordinates) != 2 or len(set(columns)) != 2:
        return
    first, second = (sample.variables[column] for column in columns)
    if first.dims != ("obs",) or second.dims != ("obs",):
        return
    swapped = sample.assign(
        {columns[0]: first.copy(data=second.values), columns[1]: second.copy(data=first.values)}
    )
    given = (first.notnull() & second.notnull()).values
    before, after = (np.isfinite(_around(s, geometry, name, False)[1][given, 0]) for s in (sample, swapped))
    gained = after.sum() - before.sum()
    if gained >= max(0.15 * len(after), 3 if before.any() else 1) and after.mean() >= 0.9:
        yield (
            f"{columns[0]!r} and {columns[1]!r} look swapped: as they stand {before.mean():.0%} of the rows "
            f"lie on the grid, and the other way round {after.mean():.0%}. If so, any that are used are in "
            "the wrong place; exchange the two names"
        )


def _out_of_reach(
    sample: xr.Dataset, geometry: Geometry, name: str, number: int, radii: Radii
) -> Iterator[str]:
    """Most rows are farther than a radius from every node around them, and so change nothing."""
    for vertical, setting, radius in zip((False, True), ("radius", "vertical_radius"), radii, strict=True):
        radius = radius.get(name) if isinstance(radius, Mapping) else radius
        if radius is None:
            continue
        nodes, weight = _around(sample, geometry, name, vertical)
        points = geometry.locate(sample, np.full(len(weight), number), vertical)
        if nodes.level is not None and points.level is not None:
            distance = np.abs(nodes.level.reshape(weight.shape) - points.level[:, None])
        else:
            apart = nodes.xyz.reshape(*weight.shape, -1) - points.xyz[:, None]
            apart -= nodes.period * np.rint(apart / np.where(nodes.period > 0, nodes.period, np.inf))
            distance = np.linalg.norm(apart, axis=2)
        # Over the last tenth of the radius, the taper is under a thousandth.
        beyond = np.isfinite(weight[:, 0]) & (distance.min(axis=1) > 0.9 * geometry.length(radius, vertical))
        if beyond.mean() > 0.5:
            yield (
                f"{setting} {radius!r} is below the grid's spacing: {beyond.mean():.0%} of the observations "
                f"of {name!r} reach no {'level' if vertical else 'grid point'} and change nothing; widen it"
            )
