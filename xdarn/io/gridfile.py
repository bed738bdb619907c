"""Coordinates from a separate grid file, and land masks."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.geometry import coordinate_names
from xdarn.grids.vertical_coordinates import placing_terms
from xdarn.io import kinds
from xdarn.io.members import same_values
from xdarn.state.layout import state_variables

Mask = str | Mapping[str, str] | bool

_ROMS_MASKS = ("mask_rho", "mask_u", "mask_v", "mask_psi")
_GRID_FILE_MASKS = (*_ROMS_MASKS, "tmask", "umask", "vmask", "tmaskutil", "umaskutil", "vmaskutil", "mask")
# NEMO gives all its grids the same dimensions, so only a variable's name tells which it is on.
_NEMO_POINTS = {"u": r"u[nbo]?|uos|vozocrtx|ssu_m|u_ice", "v": r"v[nbo]?|vos|vomecrty|ssv_m|v_ice"}
_NEMO_LEVELS = ("z", "nav_lev")
_DEPTHS = ("deptht", "depthu", "depthv", *_NEMO_LEVELS)


def add_grid(dataset: xr.Dataset, grid: xr.Dataset, where: str, masks: set[str]) -> xr.Dataset:
    """Add the grid's coordinates, masks and bathymetry, where the state has none of that name."""
    name = origin(grid, "grid")
    grid = _in_terms_of(grid, dataset)
    placing = coordinate_names(grid) | set(grid.coords)
    placing |= {k for k, v in grid.variables.items() if kinds.is_horizontal(k, v)}
    pointed_at = " ".join(str(v.attrs.get("formula_terms", "")) for v in dataset.variables.values()).split()
    useful = placing | masks | kinds.referenced(grid) | {*_GRID_FILE_MASKS, *pointed_at, "h", "angle"}
    useful |= placing_terms(grid, fixed=True)
    fitting = {k: v for k, v in grid.variables.items() if k in useful and set(v.dims) <= set(dataset.dims)}
    if not any(variable.ndim for variable in fitting.values()):
        raise InputError(
            f"{name} has no coordinate or mask on the dimensions of {where}: it has {dict(grid.sizes)} and "
            f"the state has {dict(dataset.sizes)}; give the grid file that the model ran with"
        )
    for key, variable in fitting.items():
        _check_fit(key, variable, dataset, name, where)
    new = {key: variable for key, variable in fitting.items() if key not in dataset.variables}
    dataset = dataset.assign(new).set_coords([key for key in new if key in placing])
    return _link_nemo_points(dataset) if "glamt" in new and "gphit" in new else dataset


def _in_terms_of(grid: xr.Dataset, dataset: xr.Dataset) -> xr.Dataset:
    """The grid without its time, and with NEMO's levels under the name that the state gives them."""
    times = [k for k, v in grid.variables.items() if v.ndim <= 1 and kinds.is_time(k, v)]
    grid = grid.drop_vars(times)
    spare = [d for d, n in grid.sizes.items() if n == 1 and (d not in dataset.dims or d not in grid.coords)]
    grid = grid.isel(dict.fromkeys(spare, 0), drop=True)
    for level in (dim for dim in _NEMO_LEVELS if dim in grid.dims and dim not in dataset.dims):
        depths = [d for d in _DEPTHS if d in dataset.dims]
        if depths and dataset.sizes[depths[0]] == grid.sizes[level]:
            grid = grid.drop_vars(level, errors="ignore").rename_dims({level: depths[0]})
        elif not depths:
            grid = grid.isel({level: 0}, drop=True)
    return grid


def _check_fit(key: Hashable, variable: xr.Variable, dataset: xr.Dataset, name: str, where: str) -> None:
    for dim, size in variable.sizes.items():
        if size != dataset.sizes[dim]:
            raise InputError(
                f"{name} is not the grid of {where}: {dim!r} has length {size} in the one and "
                f"{dataset.sizes[dim]} in the other; give the grid file that the model ran with"
            )
    own = dataset.variables.get(key)
    if own is None or own.dims != variable.dims or not kinds.is_horizontal(key, variable):
        return
    known = np.isfinite(own.values) & np.isfinite(variable.values)
    apart = own.values[known].astype(float) - variable.values[known]
    if not same_values(own, variable) and np.any(np.abs((apart + 180) % 360 - 180) > 1e-3):
        raise InputError(f"{name} is not the grid of {where}: {key!r} differs between them")


def _nemo_point(name: Hashable) -> str:
    return next((point for point, names in _NEMO_POINTS.items() if re.fullmatch(names, str(name))), "t")


def _link_nemo_points(dataset: xr.Dataset) -> xr.Dataset:
    for name in state_variables(dataset):
        pair = f"glam{_nemo_point(name)}", f"gphi{_nemo_point(name)}"
        variable = dataset.variables[name]
        if "coordinates" not in variable.encoding and all(key in dataset.variables for key in pair):
            variable.encoding = variable.encoding | {"coordinates": " ".join(pair)}
    return dataset


def choose_masks(dataset: xr.Dataset, mask: Mask, with_grid: bool, where: str) -> dict[str, str]:
    """The mask of each state variable that has one."""
    if not mask:
        return {}
    state = state_variables(dataset)
    if isinstance(mask, bool):
        known = [k for k in (_GRID_FILE_MASKS if with_grid else _ROMS_MASKS) if k in dataset.variables]
        chosen = {name: _usual_mask(dataset, name, known) for name in state}
        return {name: key for name, key in chosen.items() if key is not None}
    for key in [mask] if isinstance(mask, str) else mask.values():
        if key not in dataset.variables:
            raise InputError(f"mask: {where} has no variable {key!r}; {suggest(key, dataset.variables)}")
    if isinstance(mask, str):
        covered = [name for name in state if name != mask and _covers(dataset, mask, name)]
        mask = dict.fromkeys(covered or state[:1], mask)
    for name, key in mask.items():
        if name not in state:
            raise InputError(f"mask: {where} has no state variable {name!r}; {suggest(name, state)}")
        if not _covers(dataset, key, name):
            raise InputError(
                f"mask: {key!r} has dimensions {dataset[key].dims}, which {name!r} in {where} does not have"
            )
    return dict(mask)


def _covers(dataset: xr.Dataset, mask: str, name: str) -> bool:
    dims = {dim for dim, size in dataset.variables[mask].sizes.items() if size > 1}
    return dims - set(_DEPTHS) <= set(dataset.variables[name].dims)


def _usual_mask(dataset: xr.Dataset, name: str, known: list[str]) -> str | None:
    fitting = [key for key in known if key != name and _covers(dataset, key, name)]
    return next((key for key in fitting if key.startswith(("mask", _nemo_point(name)))), None)


def apply_masks(dataset: xr.Dataset, masks: Mapping[str, str]) -> xr.Dataset:
    """Put NaN in each state variable where its mask is zero or missing."""
    for name, key in masks.items():
        variable = dataset.variables[name]
        mask = dataset.variables[key].to_base_variable()
        # A surface field takes the top level of a mask that has levels.
        mask = mask.isel({dim: 0 for dim, n in mask.sizes.items() if n == 1 or dim not in variable.dims})
        wet = (mask != 0) & mask.notnull()
        wet = wet.chunk({d: variable.chunksizes[d] for d in wet.dims}) if variable.chunks else wet.compute()
        variable.data = variable.where(wet).transpose(*variable.dims).data
    return dataset
