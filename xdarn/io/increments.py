"""Increment files, for a model that applies the change that an analysis made by itself."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.io.atomic import PathLike
from xdarn.io.ensemble import EnsembleLike, open_state
from xdarn.io.netcdf import write_datasets
from xdarn.io.restart import as_ensemble, restart_paths
from xdarn.state.layout import Layout

#: The attributes and the encoding that hold for a difference of values as they do for the values.
_KEPT_ATTRIBUTES = ("units", "grid_mapping", "coordinates", "mesh", "location", "cell_measures")


def write_increments(
    prior: EnsembleLike, analysis: EnsembleLike, folder: PathLike, *, overwrite: bool = False
) -> list[Path]:
    """Write each member's analysis less its prior as a NetCDF file. Either all are written, or none.

    The variables keep their names, grids and units. They are unpacked, and are 0 where the state has no
    value, so that a model may add them everywhere.

    Parameters
    ----------
    prior : Dataset or path
        The ensemble that was analysed.
    analysis : Dataset or path
        The analysed ensemble, such as `Analysis.ensemble`.
    folder : path
        Where to write. A file takes the name of its member's own, if the prior was read from files.
    overwrite : bool
        Replace earlier files, though never the inputs.

    Returns
    -------
    list of pathlib.Path
        The file of each member.
    """
    before = as_ensemble(open_state(prior))
    after = as_ensemble(open_state(analysis))
    members = before.sizes["member"]
    if after.sizes["member"] != members:
        raise InputError(f"{origin(after, 'analysis')} has {after.sizes['member']} members, not {members}")
    try:
        xr.align(before, after, join="exact", copy=False)
    except ValueError as error:
        raise InputError(f"{origin(after, 'analysis')} is not on the prior's grid ({error})") from None

    layout = Layout(before)
    layout.arrays(after)  # raises if a variable is missing
    increments = before.copy()
    increments.encoding = {}
    for name in layout.variables:
        old = before.variables[name]
        dtype = np.result_type(old.dtype, np.float32)
        difference = (after.variables[name].astype(dtype) - old).transpose(*old.dims).fillna(0)
        attrs = {key: value for key, value in old.attrs.items() if key in _KEPT_ATTRIBUTES}
        attrs["long_name"] = f"analysis increment of {name}"
        encoding = {key: value for key, value in old.encoding.items() if key in _KEPT_ATTRIBUTES}
        increments[name] = xr.Variable(old.dims, difference.data, attrs, encoding)

    paths = increment_paths(before, folder)
    write_datasets(
        {path: increments.isel(member=index) for index, path in enumerate(paths)},
        overwrite=overwrite,
        inputs=[*before.encoding.get("sources", ()), *after.encoding.get("sources", ())],
    )
    return paths


def increment_paths(prior: xr.Dataset, folder: PathLike) -> list[Path]:
    """Return the increment file of each member, which is named as its restart file would be."""
    return restart_paths(prior, folder)
