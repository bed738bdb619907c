"""State variables that are compass directions, such as that of the wind or the waves.

The plain mean of 350 and 10 degrees is 180, which is wrong. So before an analysis the members are unwrapped,
to -10 and 10 say, and can then be treated as ordinary numbers. Afterwards they are wrapped again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import origin
from xdarn.grids.units import is_direction

#: Attributes that limit a variable's values, and that unwrapped directions may break.
_RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
#: A direction that changed by fewer degrees than this keeps exactly its prior value.
_UNCHANGED = 1e-9


def wrap_angle(degrees: Any) -> Any:
    """Return the same angle between -180 and 180 degrees."""
    return (degrees + 180) % 360 - 180


def _direction_names(state: xr.Dataset) -> list[str]:
    """Return the names of the state variables that are compass directions."""
    names = []
    for name in state.data_vars:
        variable = state.variables[name]
        is_numeric_state = "member" in variable.dims and variable.dtype.kind in "fiu"
        if is_numeric_state and is_direction(str(name), variable.attrs):
            names.append(str(name))
    return names


def unwrap_directions(prior: xr.Dataset) -> xr.Dataset:
    """Return the ensemble with each member's directions within 180 degrees of their circular mean."""
    names = _direction_names(prior)
    if not names:
        return prior

    result = prior.copy()
    for name in names:
        degrees: Any = prior.variables[name].to_base_variable().astype(float)
        east = np.sin(np.radians(degrees)).sum("member")
        north = np.cos(np.radians(degrees)).sum("member")
        circular_mean = np.degrees(np.arctan2(east, north)) % 360
        whole_turns = np.rint((degrees - circular_mean) / 360)

        field = result.variables[name]
        field.data = (degrees - 360 * whole_turns).data
        field.attrs = {key: value for key, value in field.attrs.items() if key not in _RANGE_ATTRIBUTES}
    return result


def wrap_directions(analysis: xr.Dataset, prior: xr.Dataset) -> xr.Dataset:
    """Return an analysis of the unwrapped `prior`, with its directions back in the prior's type and range.

    The range is -180 to 180 if the prior has a negative direction, and otherwise 0 to 360.
    """
    names = _direction_names(prior)
    if not names:
        return analysis

    result = analysis.copy()
    for name in names:
        field = result.variables[name]
        before = prior.variables[name].to_base_variable()
        after: Any = field.to_base_variable()
        if before.dtype.kind != "f":
            after = np.rint(after)

        lowest = xr.where(before.min() < 0, -180.0, 0.0)
        in_range = (after - lowest) % 360 + lowest
        after = xr.where(np.abs(wrap_angle(after - before)) < _UNCHANGED, before, in_range)

        field.data = after.transpose(*field.dims).astype(before.dtype).data
        field.attrs = before.attrs
    return result


def direction_warnings(state: xr.Dataset, role: str, where: str) -> list[str]:
    """Return a warning if `state` has directions, for callers that do not unwrap them; otherwise no warning.

    `role` is what to call the state if it has no file, and `where` is a phrase such as "in a cycle".
    """
    names = _direction_names(state)
    if not names:
        return []
    return [
        f"{origin(state, role)}: {', '.join(map(repr, names))} is a direction, but {where} its members are "
        "averaged as plain numbers, which is wrong across north; use eastward and northward components "
        "instead"
    ]
