"""The prior and the observations of a reconstruction, as its analyses take them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError, origin, warn
from xdarn.filters.base import Filter
from xdarn.grids.directions import taken_as_numbers
from xdarn.grids.geometry import Geometry
from xdarn.grids.roles import Role, role_of
from xdarn.io.ensemble import EnsembleLike, open_ensemble
from xdarn.io.observations import ObservationsLike, open_observations
from xdarn.observations.spellings import plain
from xdarn.operators.base import Operator
from xdarn.reconstruction.times import Period, span, within, years_of
from xdarn.state.layout import Layout


def static_prior(filter: Filter, given: EnsembleLike) -> tuple[xr.Dataset, np.ndarray | None]:
    """In memory, without labels on its members or members that hold no data; and their years, if known."""
    years = None
    if isinstance(given, xr.Dataset | xr.DataArray) and "year" in given.dims and "member" not in given.dims:
        years = given["year"].values if "year" in given.coords else None
        given = open_ensemble(given.drop_vars("year", errors="ignore").rename(year="member"))
    prior = filter._with_members(filter._open(given)).compute()
    layout = Layout(prior)
    holding = np.any(
        [np.isfinite(v.reshape(len(v), -1)).any(axis=1) for v in layout.arrays(prior).values()], 0
    )
    if holding.any() and not holding.all():
        warn(f"{origin(prior, 'prior')}: {np.sum(~holding)} member(s) hold no data, and are left out")
        prior, years = prior.isel(member=holding), None if years is None else years[holding]
    for note in taken_as_numbers(prior, "prior", "in a reconstruction"):
        warn(note)
    labels = [name for name, v in prior.coords.items() if v.dims == ("member",)]
    return prior.drop_vars(labels), years


def open_rows(given: ObservationsLike) -> xr.Dataset:
    """As `open_observations`, with a `year` for the time if there is no other."""

    def timed(rows: Any) -> Any:
        names = {plain(str(name)): name for name in rows.variables} if isinstance(rows, xr.Dataset) else {}
        bare = "year" in names and not names.keys() & {"time", "month"}
        return rows.rename({names["year"]: "time"}) if bare else rows

    return timed(open_observations(timed(given)))


def rows_in(observations: xr.Dataset, operator: Any, years: Period) -> np.ndarray:
    """The numbers of the rows of some years."""
    first_time(observations)
    times = np.broadcast_to(observations["time"].values, observations.sizes["obs"])
    kept = pd.notna(times)
    kept[kept] = within(years_of(times[kept]), years, "years")
    if not kept.any():
        raise InputError(f"{origin(observations, 'observations')}: nothing is observed from {span(years)}")
    if not (operator is None or isinstance(operator, Operator) or kept.all()):
        raise InputError("years cannot go with a matrix or a function as operator; select the rows yourself")
    return np.flatnonzero(kept)


def first_time(observations: xr.Dataset) -> Any:
    times = observations["time"].values.ravel() if "time" in observations.variables else np.zeros(0)
    if not len(times := times[pd.notna(times)]):
        raise InputError(
            f"{origin(observations, 'observations')}: a reconstruction needs a `time` or a `year`"
        )
    return times.min()


def places(observations: xr.Dataset, layout: Layout) -> np.ndarray:
    """A number for each row's position; failing that, for its platform or its place among its time's rows."""
    names = Geometry(layout.template, list(layout.variables)).position_names(observations)
    roles = {name: role_of(name, observations.variables[name]) for name in names}
    names = [name for name in names if roles[name] is not Role.TIME and observations[name].dims == ("obs",)]
    names = names or [name for name in ["platform"] if name in observations.variables]
    count = observations.sizes["obs"]
    frame = pd.DataFrame({n: np.broadcast_to(observations[n].values, count) for n in names or ["time"]})
    groups = frame.groupby(list(frame.columns), dropna=False, sort=False)
    return (groups.ngroup() if names else groups.cumcount()).to_numpy()
