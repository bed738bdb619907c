"""Checking the ensemble that a Python model returns, and putting it back in the form that it was given in.

A model may sort or flip its grid, reorder the members, or change units. Those are undone here, since the
filter was prepared for the original order and units.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.models.failure import ModelError
from xdarn.models.output import (
    convert_units,
    coordinates_agree,
    describe_cells,
    geographic_kind,
    is_customary_fill,
    undeclared_fills,
)
from xdarn.state.alignment import is_time
from xdarn.state.layout import Layout


def checked_forecast(forecast: Any, model_input: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Return `forecast`, computed, with its members and points in the order of `model_input`.

    It is also put in the units of the run's initial ensemble, which `layout` describes. A grid that has truly
    moved is left so. A member that has blown up raises FloatingPointError.
    """
    _check_form(forecast, layout)
    forecast = _in_original_order(forecast, model_input)
    if any(variable.chunks for variable in forecast.variables.values()):
        forecast = forecast.persist()

    for name in layout.variables:
        initial = layout.template.variables[name]
        variable = forecast.variables[name]
        if variable.dtype.kind not in "fiub":
            raise InputError(f"the model returned {name!r} as {variable.dtype}, not as real numbers")
        if variable.chunks is None:
            _check_values(forecast, name, initial)
        if "units" in initial.attrs and variable.attrs.get("units") != initial.attrs["units"]:
            data = convert_units(variable.data, variable, initial, f"{name!r} from the model")
            converted = variable.copy(data=data)
            converted.attrs["units"] = initial.attrs["units"]
            forecast = forecast.assign({name: converted})
    return forecast


def _check_form(forecast: Any, layout: Layout) -> None:
    """Require a Dataset with as many members as before, and with each state variable at its size."""
    if not isinstance(forecast, xr.Dataset):
        raise InputError(f"the model must return an ensemble Dataset, not {type(forecast).__name__}")
    members = layout.template.sizes["member"]
    if forecast.sizes.get("member") != members:
        raise InputError(f"the model was given {members} members and returned {forecast.sizes.get('member')}")
    try:
        layout.arrays(forecast)
    except InputError as error:
        raise InputError(f"the model changed the form of the state. {error}") from error


def _check_values(forecast: xr.Dataset, name: str, initial: xr.Variable) -> None:
    """Raise an error that names the member, if a variable has fill values or more gaps than at first.

    A healthy variable is passed on its minimum and maximum alone, which is about 4 times as fast as the whole
    check for 40 members of 100,000 values.
    """
    variable = forecast.variables[name]
    low = variable.data.min()
    high = variable.data.max()
    all_finite = np.isfinite(low) and np.isfinite(high)
    if not all_finite:  # look again, past the NaNs
        low = np.fmin.reduce(variable.data, axis=None)
        high = np.fmax.reduce(variable.data, axis=None)
    may_have_fills = is_customary_fill(low) or is_customary_fill(high)
    if all_finite and not may_have_fills:
        return

    dims = tuple(dim for dim in initial.dims if dim != "member")
    values = variable.transpose("member", *dims).values
    initial_values = initial.transpose("member", *dims).values
    labels = forecast["member"].values.tolist()

    if may_have_fills:
        fills = undeclared_fills(values, initial_values)
        if fills.any():
            member = int(np.argwhere(fills)[0, 0])
            raise ModelError(
                f"member {labels[member]} failed: the model returned {name!r} as {values[fills][0]:g} "
                f"{describe_cells(fills[member], dims)}, which is a fill value; return NaN where there is no "
                "value",
                labels[member],
            )

    gaps = _gaps_per_member(values)
    new_gaps = gaps - _gaps_per_member(initial_values)
    members_differ = np.ptp(gaps) > 0  # a mask that moves in all members alike is no blow-up
    if (new_gaps > 0).any() and members_differ:
        member = int(np.argmax(new_gaps))
        lost = np.asarray(~np.isfinite(values[member]) & np.isfinite(initial_values[member]))
        raise FloatingPointError(
            f"in member {labels[member]}, {name!r} is not finite {describe_cells(lost, dims)}"
        )


def _gaps_per_member(values: np.ndarray) -> np.ndarray:
    """Count the values that are not finite in each member of (member, ...)."""
    return (~np.isfinite(values)).reshape(len(values), -1).sum(axis=1)


def _in_original_order(forecast: xr.Dataset, model_input: xr.Dataset) -> xr.Dataset:
    """Undo any sorting of labels, and any flip of a curvilinear grid."""
    changed = [key for key in model_input.coords if _has_changed(forecast, model_input, key)]
    for key in changed:
        if key in model_input.indexes and key in forecast.indexes:
            forecast = _undo_sorting(forecast, model_input, key)

    still_changed = [
        key
        for key in changed
        if "member" not in model_input[key].dims and _has_changed(forecast, model_input, key)
    ]
    return _undo_flips(forecast, model_input, still_changed)


def _has_changed(forecast: xr.Dataset, model_input: xr.Dataset, key: Hashable) -> bool:
    """Return whether the coordinate `key` has its old shape but other values, and is meant to stay fixed."""
    original = model_input.variables[key]
    returned = forecast.variables.get(key)
    if returned is None or not original.ndim or original.sizes != returned.sizes:
        return False
    if returned.dims == original.dims and np.array_equal(returned.values, original.values):
        return False
    if key != "member":
        # A forecast may change times, and the coordinates that each member has for itself.
        if "member" in original.dims:
            return False
        if original.dtype.kind != "O" and is_time(model_input, key):
            return False
    return not coordinates_agree(returned, original)


def _undo_sorting(forecast: xr.Dataset, model_input: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Put `dim` back in its original order, if its labels are the original ones in another order."""
    original = model_input.variables[dim]
    returned = forecast.variables[dim]
    if dim == "member" and model_input.indexes[dim].is_unique and not forecast.indexes[dim].is_unique:
        repeated = returned.values[forecast.indexes[dim].duplicated()].tolist()[0]
        raise ModelError(f"the model returned member {repeated} more than once", repeated)

    # The label that ranks r-th among the returned ones goes where the r-th of the original ones was.
    original_rank = np.argsort(_argsort_labels(original, dim))
    order = _argsort_labels(returned, dim)[original_rank]
    if not coordinates_agree(returned[order], original, geographic_kind(dim, original)):
        return forecast
    return forecast.isel({dim: order}).assign_coords({dim: original})


def _argsort_labels(labels: xr.Variable, dim: Hashable) -> np.ndarray:
    """Return the order that sorts a coordinate. Longitudes sort alike under any convention."""
    values = labels.values
    if values.dtype.kind not in "fiu":
        values = values.astype(str)
    elif geographic_kind(dim, labels) == "lon":
        values = values % 360
    return np.argsort(values, kind="stable")


def _undo_flips(forecast: xr.Dataset, model_input: xr.Dataset, changed: list[Hashable]) -> xr.Dataset:
    """Reverse the fewest dimensions that restore all the `changed` coordinates, if any choice does."""
    dims = list(dict.fromkeys(dim for key in changed for dim in model_input.variables[key].dims))
    for count in range(1, len(dims) + 1):
        for flipped_dims in itertools.combinations(dims, count):
            flipped = forecast.isel(dict.fromkeys(flipped_dims, slice(None, None, -1)))
            if not any(_has_changed(flipped, model_input, key) for key in changed):
                labels = {
                    dim: model_input.variables[dim] for dim in model_input.indexes if dim in flipped_dims
                }
                return flipped.assign_coords(labels)
    return forecast
