"""Indices: area-weighted means of a field over a region, such as Nino 3.4 or the global mean.

Each is a row of weights on the flat state, the vector that holds all the state variables side by side.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.areas import Region, weights_in
from xdarn.state.layout import Layout

#: The coordinates of indices.nc, whose names no index may take.
_RESERVED_NAMES = ("time", "member", "repeat")


def variable_of(index: str, region: Region, layout: Layout) -> str:
    """Return the state variable that an index averages: the one that its region names, or the only one."""
    default = next(iter(layout.variables)) if len(layout.variables) == 1 else None
    name = region.get("variable", default)
    if not isinstance(name, str) or name not in layout.variables:
        raise InputError(
            f"index {index!r} needs a `variable` of {origin(layout.template, 'prior')}; "
            f"{suggest(name, layout.variables)}"
        )
    return name


def index_weights(indices: Mapping[str, Region], layout: Layout) -> np.ndarray:
    """Check the indices, and return their weights as (index, value). Masked cells have no weight."""
    if not isinstance(indices, Mapping) or not all(isinstance(one, Mapping) for one in indices.values()):
        raise InputError(
            f'indices must name regions, as in {{"tropics": {{"lat": (-20, 20)}}}}, not {indices!r}'
        )

    prior = layout.template
    weights = np.zeros((len(indices), layout.size))
    for row, (index, region) in enumerate(indices.items()):
        if not isinstance(index, str) or not index or "/" in index or index in _RESERVED_NAMES:
            raise InputError(
                f"{index!r} cannot be the name of an index, which becomes a variable of indices.nc; "
                "use text without '/', other than 'time', 'member' and 'repeat'"
            )
        name = variable_of(index, region, layout)

        unmasked = np.isfinite(layout.arrays(prior)[name]).all(axis=0).ravel()
        areas = weights_in(region, prior, name) * unmasked
        if not areas.any():
            raise InputError(f"index {index!r} covers no cell of {name!r} in {origin(prior, 'prior')}")
        weights[row, layout.variables[name].span] = areas / areas.sum()
    return weights


def index_attributes(indices: Mapping[str, Region], layout: Layout) -> dict[str, dict[str, str]]:
    """Return the long name and the units of each index."""
    attributes = {}
    for index, region in indices.items():
        name = variable_of(index, region, layout)
        field_attrs = layout.template[name].attrs
        units = {key: value for key, value in field_attrs.items() if key in ("units", "units_metadata")}
        attributes[index] = {
            "long_name": f"{index}: area mean of {field_attrs.get('long_name', name)}",
            **units,
        }
    return attributes
