"""Checking the ensemble that a Python model returns, and putting it back in the form that it was given in."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.models.failure import ModelError
from xdarn.models.output import geographic_kind, in_units, is_fill, located, same_places, undeclared_fills
from xdarn.state.alignment import is_time
from xdarn.state.layout import Layout


def checked_forecast(result: Any, given: xr.Dataset, layout: Layout) -> xr.Dataset:
    """`result`, computed, with its members and points in the order of `given`, and in its units.

    A grid that has truly moved is left so. A member that has blown up raises FloatingPointError.
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"the model must return an ensemble Dataset, not {type(result).__name__}")
    members = layout.template.sizes["member"]
    if result.sizes.get("member") != members:
        raise InputError(f"the model was given {members} members and returned {result.sizes.get('member')}")
    try:
        layout.arrays(result)
    except InputError as error:
        raise InputError(f"the model changed the form of the state. {error}") from error
    result = _in_order(result, given).persist()
    for name in layout.variables:
        before, after = layout.template.variables[name], result.variables[name]
        if after.dtype.kind not in "fiub":
            raise InputError(f"the model returned {name!r} as {after.dtype}, not as real numbers")
        if after.chunks is None:
            _check_values(result, name, before)
        if after.attrs.get("units") != before.attrs.get("units") and "units" in before.attrs:
            converted = after.copy(data=in_units(after.data, after, before, f"{name!r} from the model"))
            converted.attrs["units"] = before.attrs["units"]
            result = result.assign({name: converted})
    return result


def _check_values(result: xr.Dataset, name: str, first: xr.Variable) -> None:
    """Name the member in which a variable has new gaps or fills. A healthy one costs two passes."""
    variable = result.variables[name]
    low, high = variable.data.min(), variable.data.max()
    whole = np.isfinite(low) and np.isfinite(high)
    if not whole:
        low, high = np.fmin.reduce(variable.data, axis=None), np.fmax.reduce(variable.data, axis=None)
    filled = is_fill(low) or is_fill(high)
    if whole and not filled:
        return
    dims = tuple(dim for dim in first.dims if dim != "member")
    values, before = (v.transpose("member", *dims).values for v in (variable, first))
    labels = result["member"].values.tolist()
    if filled and (fills := undeclared_fills(values, before)).any():
        k = int(np.argwhere(fills)[0, 0])
        raise ModelError(
            f"member {labels[k]} failed: the model returned {name!r} as {values[fills][0]:g} "
            f"{located(fills[k], dims)}, which is a fill value; return NaN where there is no value",
            labels[k],
        )
    gaps, old = ((~np.isfinite(x)).reshape(len(x), -1).sum(axis=1) for x in (values, before))
    if (gaps > old).any() and np.ptp(gaps):  # a mask that moves in all members alike is no blow-up
        k = int(np.argmax(gaps - old))
        lost = np.asarray(~np.isfinite(values[k]) & np.isfinite(before[k]))
        raise FloatingPointError(f"in member {labels[k]}, {name!r} is not finite {located(lost, dims)}")


def _in_order(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """Undo any sorting of labels, and any flip of a curvilinear grid."""
    moved = [key for key in given.coords if _has_moved(result, given, key)]
    for dim in (key for key in moved if key in given.indexes and key in result.indexes):
        ours, theirs = given.variables[dim], result.variables[dim]
        if dim == "member" and given.indexes[dim].is_unique and not result.indexes[dim].is_unique:
            twice = theirs.values[result.indexes[dim].duplicated()].tolist()[0]
            raise ModelError(f"the model returned member {twice} more than once", twice)
        order = _sorting(theirs, dim)[np.argsort(_sorting(ours, dim))]
        if same_places(theirs[order], ours, geographic_kind(dim, ours)):
            result = result.isel({dim: order}).assign_coords({dim: ours})
    moved = [key for key in moved if "member" not in given[key].dims and _has_moved(result, given, key)]
    dims = list(dict.fromkeys(dim for key in moved for dim in given.variables[key].dims))
    for flips in itertools.chain(*(itertools.combinations(dims, n + 1) for n in range(len(dims)))):
        flipped = result.isel(dict.fromkeys(flips, slice(None, None, -1)))
        if not any(_has_moved(flipped, given, key) for key in moved):
            return flipped.assign_coords({key: given.variables[key] for key in given.indexes if key in flips})
    return result


def _has_moved(result: xr.Dataset, given: xr.Dataset, key: Hashable) -> bool:
    ours, theirs = given.variables[key], result.variables.get(key)
    if theirs is None or not ours.ndim or ours.sizes != theirs.sizes:
        return False
    if key != "member" and ("member" in ours.dims or (ours.dtype.kind != "O" and is_time(given, key))):
        return False
    return not same_places(theirs, ours)


def _sorting(labels: xr.Variable, dim: Hashable) -> np.ndarray:
    values = labels.values
    if values.dtype.kind in "fiu":
        return np.argsort(values % 360 if geographic_kind(dim, labels) == "lon" else values, kind="stable")
    return np.argsort(values.astype(str), kind="stable")
