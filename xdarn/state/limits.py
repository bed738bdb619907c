"""A filter's physical `limits`, which may vary in space, placed on the state's grid."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.state.layout import Field, Layout
from xdarn.state.ranges import valid_ranges

#: The lower and the upper limit of each variable. Each is a number, None for no limit, a DataArray, or the
#: name of a variable of the ensemble that has no `member`.
Limits = Mapping[str, tuple[Any, Any]]


def limits_on_grid(limits: Limits, ensemble: xr.Dataset, layout: Layout) -> Limits:
    """Return each limit as a number, which may be infinite, or as an array of its variable's shape.

    The limits are narrowed to the state's valid ranges: a value beyond those would be read back as missing.
    """
    placed = {}
    for name, (lower, upper) in limits.items():
        field = layout.variables[name]
        lower = _on_grid(lower, field, ensemble, if_missing=-math.inf)
        upper = _on_grid(upper, field, ensemble, if_missing=math.inf)
        if np.any(lower > upper):
            raise InputError(
                f"{origin(ensemble, 'ensemble')}: the lower limit of {name!r} is above its upper limit in "
                f"{np.count_nonzero(lower > upper)} place(s)"
            )
        placed[name] = (lower, upper)

    for name, (least, greatest) in valid_ranges(ensemble).items():
        lower, upper = placed.get(name, (least, greatest))
        lower = np.maximum(lower, least)
        upper = np.minimum(upper, greatest)
        if np.all(lower <= upper):
            placed[name] = (lower, upper)
    return placed


def _on_grid(limit: Any, field: Field, ensemble: xr.Dataset, if_missing: float) -> np.ndarray | float:
    """Return one limit of a variable as a number or an array. It is `if_missing` where it is None or NaN."""
    if limit is None:
        return if_missing
    if not isinstance(limit, str | xr.DataArray):
        return float(limit)

    where = f"{origin(ensemble, 'ensemble')}: a limit of {field.name!r}"
    if isinstance(limit, str):
        if limit not in ensemble.variables:
            names = [str(name) for name in ensemble.variables]
            raise InputError(f"{where} is {limit!r}, which is no variable there; {suggest(limit, names)}")
        limit = ensemble[limit]

    if "member" in limit.dims:  # as when each member's file has its own copy
        first = limit.isel(member=0, drop=True)
        if not ((limit == first) | (limit.isnull() & first.isnull())).all():
            raise InputError(f"{where} differs from member to member, but must be the same for all")
        limit = first

    sizes = dict(zip(field.dims, field.shape, strict=True))
    for dim in limit.dims:
        if dim not in sizes:
            raise InputError(f"{where} has the dimension {dim!r}, which {field.name!r} lacks")
        if dim in limit.indexes and dim in ensemble.indexes:
            if not ensemble.indexes[dim].isin(limit.indexes[dim]).all():
                raise InputError(f"{where} is not given at every {dim!r} of the state")
            limit = limit.sel({dim: ensemble.indexes[dim]})
        elif limit.sizes[dim] != sizes[dim]:
            raise InputError(f"{where} has {limit.sizes[dim]} values along {dim!r}, not {sizes[dim]}")

    values = limit.variable.astype(float).fillna(if_missing)
    return values.set_dims(sizes).transpose(*field.dims).values
