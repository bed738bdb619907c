"""Deciding which of the variables along the member dimension are state, and taking the others off it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence

import numpy as np
import xarray as xr

from xdarn.errors import InputError, suggest, warn
from xdarn.grids.geometry import coordinate_names
from xdarn.grids.vertical_coordinates import placing_terms
from xdarn.io import kinds
from xdarn.io.access import SLAB_VALUES
from xdarn.io.members import different_grids, same_values
from xdarn.state.classes import is_mask_or_flag
from xdarn.state.layout import state_variables


def rename_members(dataset: xr.Dataset, dim: str, where: str) -> xr.Dataset:
    """Call the dimension `dim` "member". Values of it that are not member numbers become `member_<dim>`."""
    if dim == "member":
        return dataset
    if "member" in dataset.dims and dataset.sizes["member"] > 1:
        raise InputError(
            f"{where} has {dataset.sizes['member']} members along 'member', so {dim!r} cannot be the member "
            "dimension too; leave out --member-dim (member_dim=), or stack the two first"
        )
    if "member" in dataset.dims:
        dataset = dataset.isel(member=0)
    dataset = dataset.drop_vars("member", errors="ignore")
    labels = dataset.variables.get(dim)
    if labels is None or kinds.is_member_label(dim, labels):
        dataset = dataset.drop_vars(dim, errors="ignore").rename_dims({dim: "member"})
        numbers = {} if labels is None else {"member": xr.Variable("member", labels.values, labels.attrs)}
        return dataset.assign_coords(numbers)
    edges = {labels.attrs.get(k) for k in ("bounds", "climatology")}
    attrs = {key: labels.attrs[key] for key in ("units", "calendar") if key in labels.attrs}
    encoding = {key: labels.encoding[key] for key in ("units", "calendar") if key in labels.encoding}
    kept = xr.Variable("member", labels.values, attrs | {"long_name": f"{dim} of each member"}, encoding)
    dataset = dataset.drop_vars([dim, *(edges & set(dataset.variables))]).rename_dims({dim: "member"})
    return dataset.assign_coords({f"member_{dim}": kept})


def select(dataset: xr.Dataset, wanted: Sequence[str], where: str, masks: Collection[str] = ()) -> xr.Dataset:
    """Drop the data variables that are neither `wanted` nor needed to place or mask those that are."""
    for name in wanted:
        if name not in dataset.data_vars or not kinds.is_numeric(dataset.variables[name]):
            numeric = [k for k, v in dataset.data_vars.variables.items() if kinds.is_numeric(v)]
            raise InputError(f"{where} has no state variable {name!r}; {suggest(name, numeric)}")
    needed = (
        {*wanted, *masks} | placing_terms(dataset) | coordinate_names(dataset) | kinds.referenced(dataset)
    )
    return dataset.drop_vars(
        name
        for name, variable in dataset.data_vars.variables.items()
        if name not in needed and variable.size > 1 and not _describes_grid(name, variable)
    )


def _describes_grid(name: Hashable, variable: xr.Variable) -> bool:
    tests = kinds.is_horizontal, kinds.is_time, is_mask_or_flag, kinds.is_usually_fixed
    return any(test(name, variable) for test in tests)


def settle_positions(dataset: xr.Dataset, describe: Callable[[int], str]) -> xr.Dataset:
    """Take horizontal positions off the member dimension, which joining Datasets tends to give them."""
    positions = {
        name: _common(name, variable, describe)
        for name, variable in dataset.variables.items()
        if "member" in variable.dims and variable.ndim > 1 and kinds.is_horizontal(name, variable)
    }
    return _replace(dataset, positions) if positions else dataset


def settle(
    dataset: xr.Dataset,
    describe: Callable[[int], str],
    *,
    archive: bool,
    wanted: Collection[str] = (),
    doubtful: Collection[Hashable] = (),
) -> xr.Dataset:
    """Leave on the member dimension only what belongs there.

    Coordinates must agree between members. What looks fixed (bathymetry, masks, scalars, integers and the
    `doubtful` names) leaves the dimension if it does agree. Masks, flags and counters that do not agree
    become coordinates, which no filter updates. The `wanted` names are state whatever they look like.
    """
    on_members = [k for k, v in dataset.variables.items() if "member" in v.dims and k != "member"]
    suspects = {*coordinate_names(dataset.isel(member=0)), *kinds.referenced(dataset), *dataset.coords}
    suspects.update(doubtful)
    labels = {name for name in on_members if str(name).startswith("member_") and name in dataset.coords}
    fixed, varying = {}, []
    for name in (name for name in on_members if name not in wanted and name not in labels):
        variable = dataset.variables[name]
        if _is_position(name, variable, dataset):
            fixed[name] = _common(name, variable, describe)
        elif name in suspects or _looks_fixed(name, variable):
            if _first_to_differ(variable) is None:
                fixed[name] = variable.isel(member=0)
            else:
                varying.append(name)
    moving = (name for name in state_variables(dataset) if name not in fixed)
    if all(kinds.is_time(name, dataset.variables[name]) for name in moving):
        fixed = _spare_the_state(dataset, fixed)
    return _settle_varying(_replace(dataset, fixed), varying, describe, archive)


def _spare_the_state(dataset: xr.Dataset, fixed: dict[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """With one member, or identical ones, agreement proves nothing: keep all but the plainest cases."""
    plain = kinds.is_horizontal, kinds.is_time, is_mask_or_flag
    pointed_at = kinds.referenced(dataset)
    state = set(state_variables(dataset)) - pointed_at
    return {k: v for k, v in fixed.items() if k not in state or any(test(k, v) for test in plain)}


def _settle_varying(
    dataset: xr.Dataset, names: list[Hashable], describe: Callable[[int], str], archive: bool
) -> xr.Dataset:
    variables = {name: dataset.variables[name] for name in names}
    times = [name for name, v in variables.items() if _rank(v) <= 1 and kinds.is_time(name, v)]
    times += [
        e for name in times if (e := variables[name].attrs.get("bounds")) in variables and e not in times
    ]
    edges = kinds.referenced(dataset, ("bounds",))
    for name in edges & (set(names) - set(times)):
        if _rank(variables[name]) <= 3:
            _common(name, variables[name], describe)
    not_state = [k for k, v in variables.items() if k not in times and _is_label(k, v)]
    dataset = dataset.set_coords(not_state)
    if archive:
        return dataset.drop_vars(times)
    return _replace(dataset, {name: variables[name].isel(member=0) for name in times})


def warn_of_times(datasets: Sequence[xr.Dataset], names: Sequence[str]) -> None:
    """Warn if member files say that they are valid at different times."""
    for name, variable in datasets[0].variables.items():
        if variable.size != 1 or not kinds.is_valid_time(name, variable):
            continue
        for other, where in zip(datasets[1:], names[1:], strict=True):
            if not same_values(variable, other.variables[name]):
                dim = variable.dims[0] if variable.dims else name
                warn(
                    f"members are valid at different times: {name!r} differs between {names[0]} and {where}. "
                    f"The first is taken; for an archive, pass --member-dim {dim} (member_dim={dim!r})"
                )
                return


def _rank(variable: xr.Variable) -> int:
    """How many dimensions longer than one a single member has."""
    return sum(size > 1 for dim, size in variable.sizes.items() if dim != "member")


def _is_position(name: Hashable, variable: xr.Variable, dataset: xr.Dataset) -> bool:
    """Whether members must agree on this. Heights or pressures that vary by column need not."""
    if kinds.is_horizontal(name, variable):
        return kinds.is_numeric(variable)
    if kinds.is_time(name, variable) or name not in dataset.coords:
        return False
    return kinds.is_vertical(variable) and _rank(variable) <= 1


def _looks_fixed(name: Hashable, variable: xr.Variable) -> bool:
    return variable.dtype.kind != "f" or _rank(variable) == 0 or _describes_grid(name, variable)


def _is_label(name: Hashable, variable: xr.Variable) -> bool:
    counter = variable.dtype.kind in "iu" and _rank(variable) == 0
    return counter or is_mask_or_flag(name, variable) or "grid_mapping_name" in variable.attrs


def _first_to_differ(variable: xr.Variable, rounding: bool = False) -> int | None:
    """The first member that differs from member 0. Small members are compared many at a time."""
    first, count = variable.isel(member=0), variable.sizes["member"]
    if first.size <= 8 * SLAB_VALUES:
        first = first.compute()
    batch = max(1, SLAB_VALUES // max(1, first.size))
    for start in range(1, count, batch):
        part = variable.isel(member=slice(start, start + batch))
        if batch > 1 and np.all(((part := part.compute()) == first).values):
            continue
        for i in range(part.sizes["member"]):
            if not same_values(first, part.isel(member=i), rounding):
                return start + i
    return None


def _common(name: Hashable, variable: xr.Variable, describe: Callable[[int], str]) -> xr.Variable:
    if (odd := _first_to_differ(variable, rounding=True)) is not None:
        raise different_grids(name, describe(0), describe(odd))
    return variable.isel(member=0)


def _replace(dataset: xr.Dataset, new: dict[Hashable, xr.Variable]) -> xr.Dataset:
    coords = {name: variable for name, variable in new.items() if name in dataset.coords}
    return dataset.assign_coords(coords).assign({k: v for k, v in new.items() if k not in coords})
