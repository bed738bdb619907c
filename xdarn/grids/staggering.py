"""Moving a field from its own points to those of another variable on a staggered grid.

On a staggered grid, velocities lie on the faces of the cells and other fields at their centres, and each set
of points has dimensions of its own, such as xi_u and xi_rho. Throughout, `sizes` holds the dimensions of the
variable to whose points a field is to be moved.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import xarray as xr

from xdarn.descriptions.known import known_models

#: The suffix by which a dimension's name says which points of a staggered grid it belongs to.
_STAGGER_SUFFIX = re.compile(r"(?<=.)_(stag|rho|psi|u|v|w|g)$")


@lru_cache(maxsize=1024)
def stem(dim: str) -> str:
    """Return what the staggered forms of a dimension's name share: "xi" for xi_u and xi_rho."""
    return _STAGGER_SUFFIX.sub("", known_models().dimension(dim).centres or dim)


def counterpart(dim: str, sizes: Mapping[str, int]) -> str | None:
    """Return the dimension among `sizes` that is `dim` or a staggered form of it, if there is one."""
    if dim in sizes:
        return dim
    return next((other for other in sizes if stem(other) == stem(dim)), None)


def _shift_from_centres(dim: str, is_longer: bool) -> float:
    """Return how far a dimension's first point lies from the first cell's centre, in cells.

    `is_longer` says whether it has more points than the dimension that it is compared with.
    """
    if dim.endswith(("_stag", "_g")):  # these begin with the face before the first cell
        return -0.5
    offset = known_models().dimension(dim).offset
    keeps_first_face_too = offset > 0 and is_longer
    return offset - 1 if keeps_first_face_too else offset


def _offset(dim: str, size: int, target_dim: str, target_size: int) -> float:
    """Return how far the first point of `target_dim` lies from that of `dim`, in cells."""
    target_shift = _shift_from_centres(target_dim, is_longer=target_size > size)
    return target_shift - _shift_from_centres(dim, is_longer=size > target_size)


def fits(field: xr.Variable, sizes: Mapping[str, int]) -> bool:
    """Return whether a field can be moved to the points of a variable of these `sizes`.

    Each of its dimensions must be one of the variable's, staggered or not, or be `member`, or have length 1.
    """
    for dim, size in field.sizes.items():
        target = counterpart(str(dim), sizes)
        if target is None:
            if dim != "member" and size != 1:
                return False
        else:
            is_staggered = _offset(str(dim), size, target, sizes[target]) != 0
            allowed_difference = 1 if is_staggered else 0
            if abs(sizes[target] - size) > allowed_difference:
                return False
    return True


def move_to_points(field: xr.Variable, sizes: Mapping[str, int]) -> xr.Variable:
    """Return a field that `fits` on the variable's dimensions, interpolated where those are staggered."""
    for dim in map(str, field.dims):
        target = counterpart(dim, sizes)
        if target is None:
            field = field.isel({dim: 0})
        elif target != dim:
            offset = _offset(dim, field.sizes[dim], target, sizes[target])
            if offset:
                field = interpolate_along(field, dim, np.arange(sizes[target]) + offset)
            renamed_dims = [target if other == dim else other for other in field.dims]
            field = xr.Variable(renamed_dims, field.data)
    return field


def interpolate_along(field: xr.Variable, dim: str, fractional_index: np.ndarray) -> xr.Variable:
    """Return a field at fractional indices along `dim`, linearly, extrapolating beyond its ends."""
    size = field.sizes[dim]
    lower = np.floor(fractional_index).clip(0, max(size - 2, 0)).astype(int)
    upper = np.minimum(lower + 1, size - 1)
    at_lower = field.isel({dim: lower})
    at_upper = field.isel({dim: upper})
    return at_lower + (at_upper - at_lower) * xr.Variable(dim, fractional_index - lower)


def move_to_triangles(field: xr.Variable, dataset: xr.Dataset, sizes: Mapping[str, int]) -> xr.Variable:
    """Return a field on FVCOM's nodes as its mean over each triangle, if the variable lies on those.

    FVCOM keeps depths at the nodes and currents on the triangles ("nele"), whose corners `nv` counts from 1.
    Any other field is returned as it is.
    """
    corners = dataset.variables.get("nv")
    if corners is None or "node" not in field.dims or "nele" not in sizes or "nele" not in corners.dims:
        return field

    corners = corners.isel(member=0, missing_dims="ignore").transpose(..., "nele")
    first, second, third = (
        field.isel(node=xr.Variable("nele", nodes.astype(int) - 1)) for nodes in corners.values
    )
    return (first + second + third) / 3
