"""Adding coordinates from a separate grid file, and applying land masks.

Ocean models such as ROMS and NEMO keep their coordinates and masks in a file of their own. Their grids are
staggered: tracers and the two velocity components lie at different points of a cell, each with its own mask.
Throughout, `where` is the name by which messages call the ensemble.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.geometry import coordinate_names
from xdarn.grids.vertical_coordinates import auxiliary_field_names
from xdarn.io import kinds
from xdarn.io.members import same_values
from xdarn.state.layout import state_variables

#: The name of one mask, the name of each state variable's mask, True for the usual masks, or False for none.
Mask = str | Mapping[str, str] | bool

_ROMS_MASKS = ("mask_rho", "mask_u", "mask_v", "mask_psi")
_GRID_FILE_MASKS = (*_ROMS_MASKS, "tmask", "umask", "vmask", "tmaskutil", "umaskutil", "vmaskutil", "mask")
#: ROMS's bathymetry, and the angle between its grid and east.
_ROMS_GRID_FIELDS = ("h", "angle")

#: The names of NEMO's variables at U and V points; all others lie at T points. NEMO gives all its grids the
#: same dimensions, so only a variable's name tells which it is on.
_NEMO_VELOCITY_NAMES = {
    "u": re.compile(r"u[nbo]?|uos|vozocrtx|ssu_m|u_ice"),
    "v": re.compile(r"v[nbo]?|vos|vomecrty|ssv_m|v_ice"),
}
# The names of NEMO's vertical dimension in a grid file, and in any file.
_NEMO_GRID_LEVEL_DIMS = ("z", "nav_lev")
_NEMO_LEVEL_DIMS = ("deptht", "depthu", "depthv", *_NEMO_GRID_LEVEL_DIMS)

#: A horizontal coordinate may differ by this much, in degrees as a rule, between the state and the grid file.
_POSITION_TOLERANCE = 1e-3


def add_grid(dataset: xr.Dataset, grid: xr.Dataset, where: str, requested_masks: set[str]) -> xr.Dataset:
    """Return `dataset` with the grid's coordinates, masks and bathymetry, where it has none of that name."""
    grid_name = origin(grid, "grid")
    grid = _on_dims_of_state(grid, dataset)

    coordinates = coordinate_names(grid) | set(grid.coords)
    coordinates |= {name for name, variable in grid.variables.items() if kinds.is_horizontal(name, variable)}
    useful_names = coordinates | requested_masks | _auxiliary_names(grid, dataset)
    useful = {
        name: variable
        for name, variable in grid.variables.items()
        if name in useful_names and set(variable.dims) <= set(dataset.dims)
    }
    if all(variable.ndim == 0 for variable in useful.values()):
        raise InputError(
            f"{grid_name} has no coordinate or mask on the dimensions of {where}: it has {dict(grid.sizes)} "
            f"and the state has {dict(dataset.sizes)}; give the grid file that the model ran with"
        )
    for name, variable in useful.items():
        _check_same_grid(name, variable, dataset, grid_name, where)

    added = {name: variable for name, variable in useful.items() if name not in dataset.variables}
    dataset = dataset.assign(added).set_coords([name for name in added if name in coordinates])
    if "glamt" in added and "gphit" in added:
        _link_nemo_coordinates(dataset)
    return dataset


def _auxiliary_names(grid: xr.Dataset, dataset: xr.Dataset) -> set[Hashable]:
    """Return the names, other than coordinates, that are worth taking from a grid file if it has them."""
    names: set[Hashable] = {*_GRID_FILE_MASKS, *_ROMS_GRID_FIELDS}
    names.update(kinds.linked_names(grid))
    names.update(auxiliary_field_names(grid, fixed=True))
    for variable in dataset.variables.values():
        names.update(str(variable.attrs.get("formula_terms", "")).split())
    return names


def _on_dims_of_state(grid: xr.Dataset, dataset: xr.Dataset) -> xr.Dataset:
    """Return the grid without its time, and with NEMO's levels under the name that the state gives them."""
    times = [
        name
        for name, variable in grid.variables.items()
        if variable.ndim <= 1 and kinds.is_time(name, variable)
    ]
    grid = grid.drop_vars(times)

    # A dimension of length 1 stays only if it is an axis that the state has too.
    shared_axes = set(dataset.dims) & set(grid.coords)
    spare_dims = [dim for dim, size in grid.sizes.items() if size == 1 and dim not in shared_axes]
    grid = grid.isel(dict.fromkeys(spare_dims, 0), drop=True)

    state_level_dim = next((dim for dim in _NEMO_LEVEL_DIMS if dim in dataset.dims), None)
    for level_dim in _NEMO_GRID_LEVEL_DIMS:
        if level_dim not in grid.dims or level_dim in dataset.dims:
            continue
        if state_level_dim is None:  # the state is at the surface
            grid = grid.isel({level_dim: 0}, drop=True)
        elif dataset.sizes[state_level_dim] == grid.sizes[level_dim]:
            grid = grid.drop_vars(level_dim, errors="ignore").rename_dims({level_dim: state_level_dim})
    return grid


def _check_same_grid(
    name: Hashable, of_grid: xr.Variable, dataset: xr.Dataset, grid_name: str, where: str
) -> None:
    """Refuse a variable of the grid file that has other lengths than the state, or other positions."""
    for dim, size in of_grid.sizes.items():
        if size != dataset.sizes[dim]:
            raise InputError(
                f"{grid_name} is not the grid of {where}: {dim!r} has length {size} in the one and "
                f"{dataset.sizes[dim]} in the other; give the grid file that the model ran with"
            )

    of_state = dataset.variables.get(name)
    if of_state is None or of_state.dims != of_grid.dims or not kinds.is_horizontal(name, of_grid):
        return
    in_both = np.isfinite(of_state.values) & np.isfinite(of_grid.values)
    difference = of_state.values[in_both].astype(float) - of_grid.values[in_both]
    wrapped_difference = (difference + 180) % 360 - 180
    if not same_values(of_state, of_grid) and np.any(np.abs(wrapped_difference) > _POSITION_TOLERANCE):
        raise InputError(f"{grid_name} is not the grid of {where}: {name!r} differs between them")


def _nemo_point(name: Hashable) -> str:
    """Return the point of NEMO's cell at which a variable lies: "u", "v" or "t"."""
    for point, names in _NEMO_VELOCITY_NAMES.items():
        if names.fullmatch(str(name)):
            return point
    return "t"


def _link_nemo_coordinates(dataset: xr.Dataset) -> None:
    """Give each state variable that lists no coordinates the longitude and latitude of its point."""
    for name in state_variables(dataset):
        variable = dataset.variables[name]
        point = _nemo_point(name)
        longitude = f"glam{point}"
        latitude = f"gphi{point}"
        has_both = longitude in dataset.variables and latitude in dataset.variables
        if has_both and "coordinates" not in variable.encoding:
            variable.encoding = variable.encoding | {"coordinates": f"{longitude} {latitude}"}


def mask_names(mask: Mask) -> set[str]:
    """Return the names of the variables that the user gave as masks."""
    if isinstance(mask, bool):
        return set()
    if isinstance(mask, str):
        return {mask}
    return set(mask.values())


def choose_masks(dataset: xr.Dataset, mask: Mask, has_grid_file: bool, where: str) -> dict[str, str]:
    """Return the name of the mask for each state variable that has one."""
    if not mask:
        return {}
    if isinstance(mask, bool):
        return _usual_masks(dataset, _GRID_FILE_MASKS if has_grid_file else _ROMS_MASKS)

    requested = [mask] if isinstance(mask, str) else mask.values()
    for mask_name in requested:
        if mask_name not in dataset.variables:
            raise InputError(
                f"mask: {where} has no variable {mask_name!r}; {suggest(mask_name, dataset.variables)}"
            )

    state_names = state_variables(dataset)
    if isinstance(mask, str):
        masked_names = [name for name in state_names if name != mask and _mask_fits(dataset, mask, name)]
        # A mask that fits no variable is given to the first, so that it is refused below.
        mask = dict.fromkeys(masked_names or state_names[:1], mask)

    for name, mask_name in mask.items():
        if name not in state_names:
            raise InputError(f"mask: {where} has no state variable {name!r}; {suggest(name, state_names)}")
        if not _mask_fits(dataset, mask_name, name):
            raise InputError(
                f"mask: {mask_name!r} has dimensions {dataset[mask_name].dims}, which {name!r} in {where} "
                "does not have"
            )
    return dict(mask)


def _usual_masks(dataset: xr.Dataset, usual_names: tuple[str, ...]) -> dict[str, str]:
    """Return, for each state variable, the first of the usual masks that is present and on its grid."""
    candidates = [mask_name for mask_name in usual_names if mask_name in dataset.variables]
    masks = {}
    for name in state_variables(dataset):
        for mask_name in candidates:
            # ROMS's masks ("mask_u") are told apart by their dimensions, and NEMO's ("umask") by name.
            suits_point = mask_name.startswith(("mask", _nemo_point(name)))
            if mask_name != name and suits_point and _mask_fits(dataset, mask_name, name):
                masks[name] = mask_name
                break
    return masks


def _mask_fits(dataset: xr.Dataset, mask_name: str, name: str) -> bool:
    """Return whether the variable `name` has all the mask's dimensions, other than levels and length 1."""
    mask_dims = {dim for dim, size in dataset.variables[mask_name].sizes.items() if size > 1}
    horizontal_dims = mask_dims - set(_NEMO_LEVEL_DIMS)
    return horizontal_dims <= set(dataset.variables[name].dims)


def apply_masks(dataset: xr.Dataset, masks: Mapping[str, str]) -> xr.Dataset:
    """Put NaN in each state variable where its mask is zero or missing. `dataset` is changed in place."""
    for name, mask_name in masks.items():
        variable = dataset.variables[name]
        mask = dataset.variables[mask_name].to_base_variable()
        # A surface field takes the top level of a mask that has levels.
        spare_dims = [dim for dim, size in mask.sizes.items() if size == 1 or dim not in variable.dims]
        mask = mask.isel(dict.fromkeys(spare_dims, 0))

        is_wet = (mask != 0) & mask.notnull()
        if variable.chunks:
            is_wet = is_wet.chunk({dim: variable.chunksizes[dim] for dim in is_wet.dims})
        else:
            is_wet = is_wet.compute()
        variable.data = variable.where(is_wet).transpose(*variable.dims).data
    return dataset
