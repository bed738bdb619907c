"""The localisation radii that a reconstruction chose: what they were, and whether they localise at all.

Cross-validation finds the radius that best predicts the observations. That may be far wider than the grid,
and then every observation moves the whole field, with all the sampling noise of the distant covariances.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.analysis.setup import Setup
from xdarn.core.neighbours import Neighbours
from xdarn.diagnostics.instruments import has_column, instrument_column
from xdarn.flags import Status
from xdarn.state.support import spread_indices

#: A radius amounts to no taper if the Gaspari-Cohn weight is still above this across the whole grid.
#: That takes a radius of about three times the greatest distance.
_NO_TAPER = 0.5
#: The greatest distance across the grid is sought among this many of its points.
_SAMPLED_POINTS = 500
#: What each column of radii is called in words.
_TITLES = {"localisation_radius": "radius", "vertical_localisation_radius": "vertical radius"}


def least_taper(setup: Setup, radii: np.ndarray) -> xr.Variable:
    """Return, for each row's horizontal radius, the taper between the two most distant points of the grid.

    `radii` are as in the diagnostics: in km on the sphere. The result is NaN where no radius was chosen, and
    throughout if the grid has a single position.
    """
    support, _ = setup.space.state_sample
    points = replace(support.columns.points, level=None)
    has_position = np.isfinite(points.xyz).all(axis=1)
    _, distinct = np.unique(points.xyz[has_position], axis=0, return_index=True)
    sampled = distinct[spread_indices(len(distinct), _SAMPLED_POINTS)]
    points = points.take(np.flatnonzero(has_position)[sampled])

    taper = np.full(len(radii), np.nan)
    if len(points) > 1:
        unit = 1000.0 if setup.space.spherical else 1.0
        for radius in np.unique(radii[np.isfinite(radii)]):
            taper[radii == radius] = Neighbours(points, points, float(radius * unit), None).dense.min()

    long_name = "taper at the greatest distance across the grid, under the radius that was chosen"
    return xr.Variable("obs", taper, {"long_name": long_name, "units": "1"})


def describe_radii(diagnostics: xr.Dataset) -> list[str]:
    """Return a phrase for each radius that was chosen, with its median and range over the times.

    An example is "radius for tas: median 8,390 km, from 5,930 to 11,900".
    """
    phrases = []
    for column, title in _TITLES.items():
        if not has_column(diagnostics, column):
            continue
        rows = pd.DataFrame(
            {
                "instrument": instrument_column(diagnostics),
                "cycle": diagnostics["cycle"].values,
                "radius": diagnostics[column].values,
            }
        )
        used = rows[diagnostics["status"].values == Status.USED].dropna()
        units = str(diagnostics[column].attrs.get("units", ""))

        for instrument, of_instrument in used.groupby("instrument"):
            by_time = of_instrument.groupby("cycle")["radius"].median()
            subject = f"{title} for {str(instrument)[:60]}" if instrument else title
            phrases.append(f"{subject}: {_describe_range(by_time.to_numpy(), units)}")
    return phrases


def _describe_range(radii: np.ndarray, units: str) -> str:
    median = f"{_rounded(np.median(radii))} {units}".rstrip()
    least = _rounded(radii.min())
    most = _rounded(radii.max())
    if least == most:
        return median
    return f"median {median}, from {least} to {most}"


def _rounded(radius: float) -> str:
    """Return a radius to three digits, as in "11,900"."""
    return f"{float(f'{radius:.3g}'):,.12g}"


def no_taper_warning(diagnostics: xr.Dataset) -> str | None:
    """Return a warning if the chosen radii amount to no taper for most of the observations that were used."""
    if not has_column(diagnostics, "least_taper"):
        return None
    taper = diagnostics["least_taper"].values[diagnostics["status"].values == Status.USED]
    untapered_count = np.count_nonzero(taper > _NO_TAPER)
    if 2 * untapered_count <= len(taper):
        return None
    return (
        f"the chosen radii amount to no taper: {untapered_count / len(taper):.0%} of the observations keep "
        "over half their weight across the whole grid, so sampling noise may spoil distant regions and area "
        "means; compare the skill with that of fixed radii"
    )
