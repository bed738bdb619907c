"""Opening a climatology: an archive of model states, which may lie along members or along time."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xdarn.descriptions.form import NO_DESCRIPTION
from xdarn.descriptions.reading import read_description
from xdarn.errors import origin
from xdarn.io.ensemble import EnsembleLike, open_ensemble
from xdarn.io.kinds import find_member_dim, is_time, is_valid_time
from xdarn.io.paths import member_files
from xdarn.io.source import open_source


def open_climatology(source: EnsembleLike, *, member_dim: str | None = None, **options: Any) -> xr.Dataset:
    """Open an archive as `open_ensemble` does, but take its times as the members if it has no members.

    A `member_dim` that the archive lacks is ignored, since the prior may be opened with the same options.
    """
    if isinstance(source, xr.Dataset):
        first_file = source
    else:
        description = read_description(options.get("description") or NO_DESCRIPTION)
        first_file = open_source(member_files(source)[0], description).dataset
    if member_dim not in first_file.dims:
        member_dim = time_dim(first_file)
    return open_ensemble(source, member_dim=member_dim, **options)


def time_dim(archive: xr.Dataset) -> str | None:
    """Return the dimension, or scalar coordinate, of time that is to serve as the archive's members.

    Return None if it has several members already, or has no time.
    """
    member_dim = find_member_dim(archive, None, origin(archive, "archive"))
    if archive.sizes.get(member_dim, 0) > 1:
        return None

    no_attributes = xr.Variable((), 0)  # stands in where only a name is to be judged
    time_dims = [dim for dim in archive.dims if is_time(dim, archive.variables.get(dim, no_attributes))]
    valid_time_dims = [dim for dim in time_dims if is_valid_time(dim, no_attributes)]
    scalar_times = [
        name
        for name, variable in archive.variables.items()
        if variable.ndim == 0 and is_valid_time(name, variable)
    ]
    best_first = valid_time_dims + time_dims + scalar_times
    return str(best_first[0]) if best_first else None
