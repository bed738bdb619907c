"""Opening the prior and the observations of a reconstruction, in the form that its analyses take."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import InputError, origin, warn
from xdarn.filters.base import Filter
from xdarn.grids.directions import direction_warnings
from xdarn.grids.geometry import Geometry
from xdarn.grids.roles import Role, role_of
from xdarn.io.ensemble import EnsembleLike, open_ensemble
from xdarn.io.observations import ObservationsLike, open_observations
from xdarn.observations.spellings import normalised_name
from xdarn.operators.base import Operator
from xdarn.reconstruction.times import Period, format_span, in_period, years_of
from xdarn.state.layout import Layout


def open_static_prior(filter: Filter, source: EnsembleLike) -> tuple[xr.Dataset, np.ndarray | None]:
    """Return the prior in memory, and the year of each member if the members are the years of a run.

    Members that hold no data are left out, and so are any coordinates along `member`.
    """
    years = None
    if (
        isinstance(source, xr.Dataset | xr.DataArray)
        and "year" in source.dims
        and "member" not in source.dims
    ):
        if "year" in source.coords:
            years = source["year"].values
        source = open_ensemble(source.drop_vars("year", errors="ignore").rename(year="member"))
    prior = filter._with_members(filter._open(source)).compute()

    has_data = _members_with_data(prior)
    if has_data.any() and not has_data.all():
        warn(f"{origin(prior, 'prior')}: {np.sum(~has_data)} member(s) hold no data, and are left out")
        prior = prior.isel(member=has_data)
        if years is not None:
            years = years[has_data]

    for warning in direction_warnings(prior, "prior", "in a reconstruction"):
        warn(warning)
    member_labels = [name for name, coordinate in prior.coords.items() if coordinate.dims == ("member",)]
    return prior.drop_vars(member_labels), years


def _members_with_data(prior: xr.Dataset) -> np.ndarray:
    """Return for each member whether any of its values is finite."""
    has_data = np.zeros(prior.sizes["member"], bool)
    for members in Layout(prior).arrays(prior).values():
        has_data |= np.isfinite(members.reshape(len(members), -1)).any(axis=1)
    return has_data


def open_timed_observations(source: ObservationsLike) -> xr.Dataset:
    """Return the observations as `open_observations` does, except that a `year` may serve as the time."""
    if isinstance(source, xr.Dataset):
        source = _with_year_as_time(source)
    return _with_year_as_time(open_observations(source))


def _with_year_as_time(observations: xr.Dataset) -> xr.Dataset:
    """Rename a column of years to `time`, unless there is a time or a month too."""
    columns = {normalised_name(str(name)): name for name in observations.variables}
    if "year" in columns and "time" not in columns and "month" not in columns:
        return observations.rename({columns["year"]: "time"})
    return observations


def rows_in_years(observations: xr.Dataset, operator: Any, years: Period) -> np.ndarray:
    """Return the indices of the observations from the first to the last of `years`."""
    times = np.broadcast_to(_checked_times(observations), observations.sizes["obs"])
    has_time = pd.notna(times)
    selected = np.zeros(len(times), bool)
    selected[has_time] = in_period(years_of(times[has_time]), years, "years")
    if not selected.any():
        raise InputError(
            f"{origin(observations, 'observations')}: nothing is observed from {format_span(years)}"
        )

    # A matrix or a function is written for all the rows, and would not match a selection of them.
    tied_to_rows = operator is not None and not isinstance(operator, Operator)
    if tied_to_rows and not selected.all():
        raise InputError("years cannot go with a matrix or a function as operator; select the rows yourself")
    return np.flatnonzero(selected)


def first_time(observations: xr.Dataset) -> Any:
    """Return the time of the earliest observation."""
    times = _checked_times(observations)
    return times[pd.notna(times)].min()


def _checked_times(observations: xr.Dataset) -> np.ndarray:
    """Return the values of `time`, of which at least one must be there."""
    if "time" in observations.variables:
        times = observations["time"].values.ravel()
        if pd.notna(times).any():
            return times
    raise InputError(f"{origin(observations, 'observations')}: a reconstruction needs a `time` or a `year`")


def place_numbers(observations: xr.Dataset, layout: Layout) -> np.ndarray:
    """Number the distinct places that are observed, from 0, and return each row's number.

    Without positions, each platform is a place. Without those either, the k-th row of every time is.
    """
    geometry = Geometry(layout.template, list(layout.variables))
    names = []
    for name in geometry.position_names(observations):
        column = observations.variables[name]
        if role_of(name, column) is not Role.TIME and column.dims == ("obs",):
            names.append(name)
    if not names and "platform" in observations.variables:
        names = ["platform"]

    def grouped_by(columns: list[Any]) -> Any:
        count = observations.sizes["obs"]
        frame = pd.DataFrame({name: np.broadcast_to(observations[name].values, count) for name in columns})
        return frame.groupby(list(frame.columns), dropna=False, sort=False)

    if names:
        return grouped_by(names).ngroup().to_numpy()
    return grouped_by(["time"]).cumcount().to_numpy()
