"""Pairing each variable of an ensemble with its truth, and refusing a truth that does not match."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin


class VariableWithTruth(NamedTuple):
    """One state variable and its truth, in float64 and on the same coordinates."""

    name: Hashable
    members: xr.DataArray
    truth: xr.DataArray


def state_variables(ensemble: xr.Dataset, min_members: int) -> list[Hashable]:
    """Return the names of the numeric variables on `member`, or of all numeric ones in a single state."""
    if not isinstance(ensemble, xr.Dataset):
        raise InputError(f"scores take Datasets, not a {type(ensemble).__name__}; try .to_dataset()")
    if ensemble.sizes.get("member", 0) < min_members:
        size = ensemble.sizes.get("member", "no such dimension")
        where = origin(ensemble, "ensemble")
        raise InputError(f"{where}: this score needs at least {min_members} along 'member', and found {size}")

    numeric = [name for name, variable in ensemble.data_vars.items() if variable.dtype.kind in "iuf"]
    if "member" not in ensemble.dims:
        return numeric
    return [name for name in numeric if "member" in ensemble[name].dims]


def dimensions_of(ensemble: xr.Dataset, names: list[Hashable]) -> list[Hashable]:
    """Return the dimensions, other than `member`, that any of these variables has."""
    dims: list[Hashable] = []
    for name in names:
        dims += [dim for dim in ensemble[name].dims if dim != "member" and dim not in dims]
    return dims


def pair_with_truth(ensemble: xr.Dataset, truth: xr.Dataset, min_members: int) -> list[VariableWithTruth]:
    """Return each state variable that the truth has too. The truth may cover more, as in a groupby."""
    ensemble_names = state_variables(ensemble, min_members)
    truth_names = state_variables(truth, min_members=0)
    where = origin(truth, "truth")
    if truth.sizes.get("member", 1) != 1:
        raise InputError(f"{where} has {truth.sizes['member']} members; select one with .isel(member=0)")
    shared_names = [name for name in ensemble_names if name in truth.data_vars]
    if not shared_names:
        raise InputError(
            f"{where} holds {truth_names}, and none of the ensemble's variables {ensemble_names}"
        )

    pairs = []
    for name in shared_names:
        members = ensemble[name]
        true = truth[name].isel(member=0, drop=True, missing_dims="ignore")
        _check_units(members, true, where)
        true = select_like(true, members, where)
        pairs.append(VariableWithTruth(name=name, members=members.astype(float), truth=true.astype(float)))
    return pairs


def _check_units(members: xr.DataArray, true: xr.DataArray, where: str) -> None:
    """Refuse a truth in other units. Another spelling of the same units is accepted."""
    from xdarn.grids.units import convert

    units = members.attrs.get("units")
    true_units = true.attrs.get("units")
    if not units or not true_units or units == true_units:
        return
    converted = convert(np.array([0.0, 1.0]), true_units, units, what=f"{where}: {true.name}")
    if not np.allclose(converted, [0.0, 1.0], rtol=1e-9, atol=0):
        raise InputError(f"{where}: {true.name} is in {true_units}, and the ensemble in {units}; convert one")


def select_like(other: xr.DataArray, members: xr.DataArray, where: str) -> xr.DataArray:
    """Return `other` at the ensemble's coordinates, or raise an error that names it as `where`.

    xarray's own alignment would silently score only the cells that both share.
    """
    if "member" in other.dims:
        raise InputError(f"{where} must not vary along 'member'")
    try:
        labels = {}
        for dim in other.dims:
            if dim not in members.coords or dim not in other.indexes:
                continue
            already_same = dim in members.indexes and members.indexes[dim].equals(other.indexes[dim])
            if not already_same:
                labels[dim] = members[dim].variable
        other = other.sel(labels)

        # A dimension that the ensemble lacks is dropped if it has length 1.
        extra_dims = [dim for dim in other.dims if dim not in members.dims]
        long_dims = [dim for dim in extra_dims if other.sizes[dim] > 1]
        if long_dims:
            raise ValueError(f"it also has {long_dims}")
        other = other.isel(dict.fromkeys(extra_dims, 0)).reset_coords(drop=True)
        return xr.align(other, members, join="exact", copy=False)[0]
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{where}: {other.name} is not on the ensemble's grid and times ({error}); regrid it"
        ) from error
