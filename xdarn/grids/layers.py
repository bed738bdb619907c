"""The levels, surface and floor of a column of water or air that a model describes by its layers.

Each function here serves as the `derive` of a `LevelDefinition`. It is given that definition's fields, as
ensemble means, and returns the fields to add or replace. `dim` is the dimension of the layers.
"""

from __future__ import annotations

import xarray as xr

NamedFields = dict[str, xr.Variable]


def _zero_where_absent(thickness: xr.Variable) -> xr.Variable:
    """Return the thickness, with 0 where a layer is masked or holds a fill value."""
    return thickness.where((thickness > 0) & (thickness < 1e30), 0.0)


def depths_from_thicknesses(fields: NamedFields, *, dim: str, scale: float, top_first: bool) -> NamedFields:
    """Return the depth of each layer's middle below the surface, its thickness, and the height of the floor.

    `fields["level"]` comes in as the layers' thickness, which `scale` converts to metres.
    """
    thickness = scale * _zero_where_absent(fields["level"])
    downwards = {dim: slice(None, None, 1 if top_first else -1)}
    bottoms = thickness.isel(downwards).cumsum(dim).isel(downwards)
    floor = fields["surface"] - thickness.sum(dim)
    return {"level": bottoms - thickness / 2, "thickness": thickness, "floor": floor}


def floor_from_thicknesses(fields: NamedFields, *, dim: str, scale: float) -> NamedFields:
    """Return the height of the sea floor. `fields["floor"]` comes in as the layers' thickness."""
    return {"floor": -scale * _zero_where_absent(fields["floor"]).sum(dim)}


def ends_from_interfaces(fields: NamedFields, *, dim: str, upward_sign: int, in_sea: bool) -> NamedFields:
    """Return the height of the surface, and in the sea that of the floor and the layers' thickness too.

    `fields["first"]` and `fields["second"]` are the two interfaces of each layer, and `upward_sign` makes
    them heights.
    """
    first = upward_sign * fields["first"]
    second = upward_sign * fields["second"]
    lowest = xr.where(first < second, first, second).min(dim)
    if not in_sea:
        return {"surface": lowest}

    highest = xr.where(first > second, first, second).max(dim)
    return {"surface": highest, "floor": lowest, "thickness": abs(first - second)}
