"""Adding coordinates from a separate grid file, and applying land masks.

Ocean models such as ROMS and NEMO keep their coordinates and masks in a file of their own. Their grids are
staggered: tracers and the two velocity components lie at different points of a cell, each with its own mask.
Throughout, `where` is the name by which messages call the ensemble.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xdarn.descriptions.form import Description, DimensionEntry, matches
from xdarn.descriptions.known import known_entries, known_models
from xdarn.errors import InputError, origin, suggest
from xdarn.grids.geometry import coordinate_names
from xdarn.grids.roles import VERTICAL, described_roles, role_of
from xdarn.grids.vertical_coordinates import auxiliary_field_names
from xdarn.io import kinds
from xdarn.io.members import same_values
from xdarn.state.layout import state_variables

#: The name of one mask, the name of each state variable's mask, True for the usual masks, or False for none.
Mask = str | Mapping[str, str] | bool

#: A grid file's mask of this name serves every variable that has no other.
_PLAIN_MASK = "mask"

#: A horizontal coordinate may differ by this much, in degrees as a rule, between the state and the grid file.
_POSITION_TOLERANCE = 1e-3


def add_grid(
    dataset: xr.Dataset, grid: xr.Dataset, where: str, requested: set[str], description: Description
) -> xr.Dataset:
    """Return `dataset` with the grid's coordinates, masks and bathymetry, where it has none of that name.

    The variables that are `requested` are taken too, whatever they look like.
    """
    grid_name = origin(grid, "grid")
    grid = _on_dims_of_state(grid, dataset, [*description.dimensions, *known_models().dimensions])

    coordinates = coordinate_names(grid) | set(grid.coords)
    coordinates |= {name for name, variable in grid.variables.items() if kinds.is_horizontal(name, variable)}
    coordinates |= {name for name, variable in grid.variables.items() if _is_label(name, variable)}
    useful_names = coordinates | requested | _auxiliary_names(grid, dataset)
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
    _link_known_coordinates(dataset, added)
    return dataset


def _is_label(name: Hashable, variable: xr.Variable) -> bool:
    return "cf_role" in variable.attrs or "label" in described_roles(name, variable)


def _auxiliary_names(grid: xr.Dataset, dataset: xr.Dataset) -> set[Hashable]:
    """Return the names, other than coordinates, that are worth taking from a grid file if it has them."""
    mask_patterns = [entry.mask for entry in known_models().variables if isinstance(entry.mask, str)]
    names: set[Hashable] = {_PLAIN_MASK}
    names.update(name for name in grid.variables if any(matches(mask, name) for mask in mask_patterns))
    names.update(kinds.linked_names(grid))
    names.update(auxiliary_field_names(grid, fixed=True))
    for variable in dataset.variables.values():
        names.update(str(variable.attrs.get("formula_terms", "")).split())
    return names


def _on_dims_of_state(grid: xr.Dataset, dataset: xr.Dataset, entries: Sequence[DimensionEntry]) -> xr.Dataset:
    """Return the grid without its time, and with its dimensions under the names that the state gives them."""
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

    for entry in entries:
        state_dim = next((dim for dim in dataset.dims if matches(entry.name, dim)), None)
        for grid_dim in entry.in_grid_file:
            if grid_dim not in grid.dims or grid_dim in dataset.dims:
                continue
            is_vertical = role_of(grid_dim) in VERTICAL
            if state_dim is None and is_vertical:  # the state is at the surface
                grid = grid.isel({grid_dim: 0}, drop=True)
            elif state_dim is not None and dataset.sizes[state_dim] == grid.sizes[grid_dim]:
                if is_vertical:
                    grid = grid.drop_vars(grid_dim, errors="ignore")
                grid = grid.drop_indexes(grid_dim, errors="ignore").rename_dims({grid_dim: state_dim})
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


def _link_known_coordinates(dataset: xr.Dataset, added: Collection[Hashable]) -> None:
    """Give each state variable that lists no coordinates those that a known model has for it, if `added`."""
    for name in state_variables(dataset):
        variable = dataset.variables[name]
        for entry in known_entries(name, variable.dims):
            are_there = entry.coordinates and all(coordinate in added for coordinate in entry.coordinates)
            if are_there and "coordinates" not in variable.encoding:
                variable.encoding = variable.encoding | {"coordinates": " ".join(entry.coordinates or ())}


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
        return _usual_masks(dataset, has_grid_file)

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


def _usual_masks(dataset: xr.Dataset, has_grid_file: bool) -> dict[str, str]:
    """Return, for each state variable, the first of the known models' masks that is present and on its grid.

    Without a grid file, only a model that is recognised by its dimensions has its masks applied.
    """
    present = sorted(map(str, dataset.variables))
    masks = {}
    for name in state_variables(dataset):
        entries = known_entries(name, dataset.variables[name].dims)
        patterns = [
            entry.mask
            for entry in entries
            if isinstance(entry.mask, str) and (has_grid_file or entry.with_dimension)
        ]
        if has_grid_file:
            patterns.append(_PLAIN_MASK)
        candidates = [mask for pattern in patterns for mask in present if matches(pattern, mask)]
        fitting = [mask for mask in candidates if mask != name and _mask_fits(dataset, mask, name)]
        if fitting:
            masks[name] = fitting[0]
    return masks


def _mask_fits(dataset: xr.Dataset, mask_name: str, name: str) -> bool:
    """Return whether the variable `name` has all the mask's dimensions, other than levels and length 1."""
    mask_dims = {dim for dim, size in dataset.variables[mask_name].sizes.items() if size > 1}
    horizontal_dims = {dim for dim in mask_dims if role_of(dim) not in VERTICAL}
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
