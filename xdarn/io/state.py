"""Deciding which of the variables along the member dimension are state, and taking the others off it.

Joining the members' files gives every variable the member dimension, even coordinates, masks and bathymetry.
A filter updates every numeric data variable that has this dimension, so those must lose it again. A variable
that is the same in all members is called "fixed" here.

`where` is the name by which messages call the ensemble, and `describe_member` gives that of the member at a
position.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence

import numpy as np
import xarray as xr

from xdarn.errors import InputError, suggest, warn
from xdarn.grids.geometry import coordinate_names
from xdarn.grids.vertical_coordinates import auxiliary_field_names
from xdarn.io import kinds
from xdarn.io.access import SLAB_VALUES
from xdarn.io.members import different_grids_error, same_values
from xdarn.state.categorical import is_mask_or_flag
from xdarn.state.layout import state_variables

_MemberDescriber = Callable[[int], str]


def rename_member_dim(dataset: xr.Dataset, dim: str, where: str) -> xr.Dataset:
    """Rename the dimension `dim` to "member".

    If its coordinate is not the members' labels but, say, times, that is kept as `member_<dim>`.
    """
    if dim == "member":
        return dataset
    if "member" in dataset.dims:
        if dataset.sizes["member"] > 1:
            raise InputError(
                f"{where} has {dataset.sizes['member']} members along 'member', so {dim!r} cannot be the "
                "member dimension too; leave out --member-dim (member_dim=), or stack the two first"
            )
        dataset = dataset.isel(member=0)
    dataset = dataset.drop_vars("member", errors="ignore")

    coordinate = dataset.variables.get(dim)
    dropped_names = [dim]
    if coordinate is None:
        new_coords = {}
    elif kinds.is_member_label(dim, coordinate):
        new_coords = {"member": xr.Variable("member", coordinate.values, coordinate.attrs)}
    else:
        new_coords = {f"member_{dim}": _as_member_coordinate(dim, coordinate)}
        dropped_names += [
            coordinate.attrs[key] for key in ("bounds", "climatology") if key in coordinate.attrs
        ]

    dataset = dataset.drop_vars(dropped_names, errors="ignore").rename_dims({dim: "member"})
    return dataset.assign_coords(new_coords)


def _as_member_coordinate(dim: str, coordinate: xr.Variable) -> xr.Variable:
    """Return an axis as a plain coordinate along `member`, keeping only its units and calendar."""
    kept_keys = ("units", "calendar")
    attrs = {key: coordinate.attrs[key] for key in kept_keys if key in coordinate.attrs}
    attrs["long_name"] = f"{dim} of each member"
    encoding = {key: coordinate.encoding[key] for key in kept_keys if key in coordinate.encoding}
    return xr.Variable("member", coordinate.values, attrs, encoding)


def select_variables(
    dataset: xr.Dataset, wanted: Sequence[str], where: str, also_needed: Collection[str] = ()
) -> xr.Dataset:
    """Drop the data variables that are neither `wanted` nor needed to place or mask those that are."""
    data_variables = dataset.data_vars.variables
    numeric_names = [name for name, variable in data_variables.items() if kinds.is_numeric(variable)]
    for name in wanted:
        if name not in numeric_names:
            raise InputError(f"{where} has no state variable {name!r}; {suggest(name, numeric_names)}")

    needed = {*wanted, *also_needed, *auxiliary_field_names(dataset), *coordinate_names(dataset)}
    needed.update(kinds.linked_names(dataset))
    unneeded = [
        name
        for name, variable in data_variables.items()
        if name not in needed and variable.size > 1 and not _describes_grid(name, variable)
    ]
    return dataset.drop_vars(unneeded)


def separate_positions(dataset: xr.Dataset, describe_member: _MemberDescriber) -> xr.Dataset:
    """Take horizontal positions off the member dimension, which joining Datasets tends to give them."""
    positions = {}
    for name, variable in dataset.variables.items():
        if "member" in variable.dims and variable.ndim > 1 and kinds.is_horizontal(name, variable):
            _check_members_agree(name, variable, describe_member)
            positions[name] = variable.isel(member=0)
    if not positions:
        return dataset
    return _with_replaced(dataset, positions)


def separate_state(
    dataset: xr.Dataset,
    describe_member: _MemberDescriber,
    *,
    is_archive: bool,
    wanted: Collection[str] = (),
    probably_fixed: Collection[Hashable] = (),
) -> xr.Dataset:
    """Leave on the member dimension only what belongs there.

    Positions must agree between members. What looks fixed (other coordinates, bathymetry, masks, scalars,
    integers and the names in `probably_fixed`) leaves the dimension if it does agree. Masks, flags and
    counters that do not agree become coordinates, which no filter updates. The `wanted` names are state
    whatever they look like. `is_archive` says that the members are different times of one run.
    """
    expected_fixed = {
        *coordinate_names(dataset.isel(member=0)),
        *kinds.linked_names(dataset),
        *dataset.coords,
        *probably_fixed,
    }
    fixed = {}
    varying_names = []  # of what looks fixed, but differs between members
    for name, variable in dataset.variables.items():
        labels_members = name == "member" or (str(name).startswith("member_") and name in dataset.coords)
        if "member" not in variable.dims or labels_members or name in wanted:
            continue
        if _is_position(name, variable, dataset):
            _check_members_agree(name, variable, describe_member)
            fixed[name] = variable.isel(member=0)
        elif name in expected_fixed or _looks_fixed(name, variable):
            if _first_differing_member(variable) is None:
                fixed[name] = variable.isel(member=0)
            else:
                varying_names.append(name)

    remaining_state = [name for name in state_variables(dataset) if name not in fixed]
    leaves_no_state = all(kinds.is_time(name, dataset.variables[name]) for name in remaining_state)
    if leaves_no_state:
        fixed = _certainly_not_state(dataset, fixed)
    dataset = _with_replaced(dataset, fixed)
    return _separate_varying(dataset, varying_names, describe_member, is_archive)


def _certainly_not_state(
    dataset: xr.Dataset, fixed: dict[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """Return those of the `fixed` variables that could not be state, whatever their values.

    With one member, or identical ones, everything agrees between members, so agreement proves nothing.
    """
    could_be_state = set(state_variables(dataset)) - kinds.linked_names(dataset)
    return {
        name: variable
        for name, variable in fixed.items()
        if name not in could_be_state or _is_position_time_or_mask(name, variable)
    }


def _separate_varying(
    dataset: xr.Dataset, names: list[Hashable], describe_member: _MemberDescriber, is_archive: bool
) -> xr.Dataset:
    """Deal with the variables `names`, which look fixed but differ between members.

    Times are dropped from an archive, and otherwise taken from the first member. Cell bounds are refused.
    Masks, flags and counters become coordinates. Anything else is left as it is.
    """
    varying = {name: dataset.variables[name] for name in names}
    time_names = _times_and_their_bounds(varying)
    others = {name: variable for name, variable in varying.items() if name not in time_names}

    bounds_names = kinds.linked_names(dataset, ("bounds",))
    for name, variable in others.items():
        # Bounds of a horizontal grid have up to three dimensions. Those of heights by column may differ.
        if name in bounds_names and _long_dim_count(variable) <= 3:
            _check_members_agree(name, variable, describe_member)

    dataset = dataset.set_coords([name for name, variable in others.items() if _is_label(name, variable)])
    if is_archive:
        return dataset.drop_vars(time_names)
    return _with_replaced(dataset, {name: varying[name].isel(member=0) for name in time_names})


def _times_and_their_bounds(variables: dict[Hashable, xr.Variable]) -> list[Hashable]:
    """Return the names of the time coordinates among `variables`, and of their bounds."""
    times = [
        name
        for name, variable in variables.items()
        if _long_dim_count(variable) <= 1 and kinds.is_time(name, variable)
    ]
    bounds = [variables[name].attrs.get("bounds") for name in times]
    return times + [name for name in bounds if name in variables and name not in times]


def warn_if_times_differ(datasets: Sequence[xr.Dataset], file_names: Sequence[str]) -> None:
    """Warn, once, if the members' files say that they are valid at different times."""
    for name, time in datasets[0].variables.items():
        if time.size != 1 or not kinds.is_valid_time(name, time):
            continue
        for other, other_file in zip(datasets[1:], file_names[1:], strict=True):
            if not same_values(time, other.variables[name]):
                dim = time.dims[0] if time.dims else name
                warn(
                    f"members are valid at different times: {name!r} differs between {file_names[0]} and "
                    f"{other_file}. The first is taken; for an archive, pass --member-dim {dim} "
                    f"(member_dim={dim!r})"
                )
                return


def _long_dim_count(variable: xr.Variable) -> int:
    """Return how many dimensions longer than 1 a single member of the variable has."""
    return len([dim for dim, size in variable.sizes.items() if dim != "member" and size > 1])


def _is_position(name: Hashable, variable: xr.Variable, dataset: xr.Dataset) -> bool:
    """Return whether members must agree on a variable. Heights or pressures that vary by column need not."""
    if kinds.is_horizontal(name, variable):
        return kinds.is_numeric(variable)
    if kinds.is_time(name, variable) or name not in dataset.coords:
        return False
    return kinds.is_vertical(variable) and _long_dim_count(variable) <= 1


def _is_position_time_or_mask(name: Hashable, variable: xr.Variable) -> bool:
    return (
        kinds.is_horizontal(name, variable)
        or kinds.is_time(name, variable)
        or is_mask_or_flag(name, variable)
    )


def _describes_grid(name: Hashable, variable: xr.Variable) -> bool:
    return _is_position_time_or_mask(name, variable) or kinds.is_usually_fixed(name, variable)


def _looks_fixed(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable is worth comparing between members. An ordinary field of floats is not."""
    return variable.dtype.kind != "f" or _long_dim_count(variable) == 0 or _describes_grid(name, variable)


def _is_label(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable is a counter, a mask, a flag or a map projection rather than a quantity."""
    is_counter = variable.dtype.kind in "iu" and _long_dim_count(variable) == 0
    return is_counter or is_mask_or_flag(name, variable) or "grid_mapping_name" in variable.attrs


def _first_differing_member(variable: xr.Variable, allow_rounding: bool = False) -> int | None:
    """Return the position of the first member that differs from member 0; None if all agree."""
    reference = variable.isel(member=0)
    if reference.size <= 8 * SLAB_VALUES:
        reference = reference.compute()

    # Small members are read and compared many at a time, and one by one only if that finds a difference.
    batch_size = max(1, SLAB_VALUES // max(1, reference.size))
    for start in range(1, variable.sizes["member"], batch_size):
        batch = variable.isel(member=slice(start, start + batch_size))
        if batch_size > 1:
            batch = batch.compute()
            if np.all((batch == reference).values):
                continue
        for index in range(batch.sizes["member"]):
            if not same_values(reference, batch.isel(member=index), allow_rounding):
                return start + index
    return None


def _check_members_agree(name: Hashable, coordinate: xr.Variable, describe_member: _MemberDescriber) -> None:
    """Raise `InputError` if a coordinate differs between members by more than rounding."""
    differing = _first_differing_member(coordinate, allow_rounding=True)
    if differing is not None:
        raise different_grids_error(name, describe_member(0), describe_member(differing))


def _with_replaced(dataset: xr.Dataset, replacements: dict[Hashable, xr.Variable]) -> xr.Dataset:
    """Return `dataset` with some variables replaced. Each stays a coordinate or a data variable."""
    coords = {name: variable for name, variable in replacements.items() if name in dataset.coords}
    data_variables = {name: variable for name, variable in replacements.items() if name not in coords}
    return dataset.assign_coords(coords).assign(data_variables)
