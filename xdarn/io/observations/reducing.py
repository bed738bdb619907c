"""The public `thin` and `superob`. They open the observations first, so that flags and fill values count."""

from __future__ import annotations

import xarray as xr

from xdarn.io.observations.opening import ObservationsLike, open_observations
from xdarn.observations import thinning
from xdarn.observations.thinning import Spacing


def thin(observations: ObservationsLike, spacing: Spacing) -> xr.Dataset:
    """Keep the observation nearest the centre of each box, and give the others the status `thinned`.

    Parameters
    ----------
    observations
        As `open_observations` takes them. The order of the rows does not matter.
    spacing
        The side of a box: ``"100 km"`` or ``"1 degree"`` on the sphere, a number on a plane. Different
        variables, instruments, levels and times are kept apart. To thin across levels or times too, give a
        table: ``{"horizontal": "100 km", "depth": 10, "time": "1 h"}``.

    Returns
    -------
    xarray.Dataset
        The same rows, with a new `status`.

    Raises
    ------
    InputError
        If a spacing is not positive, lacks a unit that it needs, or names no column.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> columns = {"x": [1.0, 4.0, 15.0], "value": [2.0, 4.0, 7.0], "error_std": [1.0, 1.0, 1.0]}
    >>> observations = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    >>> status = xdarn.thin(observations, 10).status
    >>> [status.flag_meanings.split()[code] for code in status.values]
    ['thinned', 'used', 'used']
    """
    return thinning.thin(open_observations(observations), spacing)


def superob(observations: ObservationsLike, spacing: Spacing) -> xr.Dataset:
    """Append one super-observation for each box that holds several, and give those the status `merged`.

    Value, position, time, kernels and `predicted` are means weighted by w = 1 / error_std², and the error is
    that of such a mean of independent observations, 1 / √Σw. Directions are averaged as angles.

    Parameters
    ----------
    observations
        As `open_observations` takes them, with `error_std` or `error_variance`.
    spacing
        The side of a box, or a table of sides, as for `thin`.

    Returns
    -------
    xarray.Dataset
        The same rows with a new `status`, followed by the super-observations.

    Raises
    ------
    InputError
        If errors are absent, correlated or not positive, or `thin` would refuse the spacing.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> columns = {"x": [1.0, 4.0, 15.0], "value": [2.0, 4.0, 7.0], "error_std": [1.0, 1.0, 1.0]}
    >>> observations = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    >>> merged = xdarn.superob(observations, 10).isel(obs=-1)
    >>> float(merged.x), float(merged.value), round(float(merged.error_std), 3)
    (2.5, 3.0, 0.707)
    """
    return thinning.superob(open_observations(observations), spacing)
