"""Opening an archive of model states, whether they lie along members or along time."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xdarn.errors import origin
from xdarn.io.ensemble import EnsembleLike, open_ensemble
from xdarn.io.kinds import find_member_dim, is_time, is_valid_time
from xdarn.io.paths import member_files
from xdarn.io.source import open_source


def open_climatology(source: EnsembleLike, *, member_dim: str | None = None, **options: Any) -> xr.Dataset:
    """`open_ensemble`, taking time for the members if there are none. A `member_dim` it lacks is ignored."""
    first = source if isinstance(source, xr.Dataset) else open_source(member_files(source)[0]).dataset
    return open_ensemble(
        source, member_dim=member_dim if member_dim in first.dims else time_dim(first), **options
    )


def time_dim(first: xr.Dataset) -> str | None:
    """The dimension or scalar coordinate of time, unless there are members to take instead."""
    if first.sizes.get(find_member_dim(first, None, origin(first, "archive")), 0) > 1:
        return None
    dims = [dim for dim in first.dims if is_time(dim, first.variables.get(dim, xr.Variable((), 0)))]
    scalars = [name for name, v in first.variables.items() if not v.ndim and is_valid_time(name, v)]
    candidates = sorted(dims, key=lambda dim: not is_valid_time(dim, xr.Variable((), 0))) + scalars
    return str(candidates[0]) if candidates else None
