"""Putting a climatology on the grid of an ensemble, and reading its members.

A climatology is a set of model states whose covariance is B. It may cover a larger area than the ensemble, in
another order and other units. Once aligned, it has the ensemble's flat positions (see `layout`) and patches
(see `tiling`).
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.grids.units import convert_like
from xdarn.state.layout import Field, Layout, state_variables
from xdarn.state.lazy import Chunks
from xdarn.state.matching import is_time, on_points_of
from xdarn.state.missing import check_members, count_missing
from xdarn.state.tiling import Tiling


class Climatology:
    """A climatology's members on the patches of a state.

    `arrays` is the result of `align_climatology`. If the state is `lazy`, so is the reading of these.
    """

    def __init__(self, dataset: xr.Dataset, arrays: dict[str, Any], tiling: Tiling, *, lazy: bool) -> None:
        self.dataset = dataset
        self.members = dataset.sizes["member"]
        #: Warnings of members that hold no data. They are known only once `flat` has been read.
        self.notes: list[str] = []
        self._arrays = arrays
        self._tiling = tiling
        self._lazy = lazy

    @cached_property
    def flat(self) -> np.ndarray:
        """The whole climatology in memory, on (member, flat position)."""
        layout = self._tiling.layout
        flat = layout.stack(self._arrays)
        if not np.isfinite(flat).all():
            with_members = state_variables(self.dataset)
            missing = {
                name: count_missing(field.view(flat))
                for name, field in layout.variables.items()
                if name in with_members
            }
            self.notes = check_members(missing, layout, self.dataset, role="climatology", fewest=2).notes
        return flat

    @cached_property
    def chunks(self) -> Chunks:
        """The climatology as dask arrays, chunked by patch."""
        return Chunks(self._tiling, self._arrays)

    def of_patch(self, number: int) -> np.ndarray:
        """Return the members in one patch, on (member, depth, column)."""
        patch = self._tiling.patches[number]
        return patch.pack(patch.views(self.flat))

    def read(self, index: np.ndarray) -> np.ndarray:
        """Return the members' values at the flat positions `index`, on (member, value)."""
        is_loaded = "flat" in vars(self)
        if self._lazy and not is_loaded:
            return self.chunks.read(index).values
        return self.flat[:, index]


def align_climatology(climatology: xr.Dataset, layout: Layout, needed: Collection[str]) -> dict[str, Any]:
    """Return the climatology's data for each state variable: members first, on its points, in its units.

    If the state has several times, one climatology serves them all. A variable that is not `needed` may be
    absent, and one without members counts as constant. Both come back as NaN, which gives no covariance.
    """
    source = origin(climatology, "climatology")
    if not set(state_variables(climatology)) & set(needed):
        raise InputError(f"{source}: there are no members of {', '.join(map(repr, needed))}")

    arrays = {}
    for name, field in layout.variables.items():
        if name in climatology.data_vars and "member" in climatology[name].dims:
            variable = on_points_of(climatology, layout.template, name, source)
            arrays[name] = _in_shape_and_units_of(field, variable, layout.template, source)
        elif name in needed and field.dims and name not in climatology.variables:
            raise InputError(
                f"{source}: the ensemble's variable {name!r} is missing; "
                "add it there, or leave it out of the variables to update"
            )
        else:
            arrays[name] = np.broadcast_to(np.nan, (climatology.sizes["member"], *field.shape))
    return arrays


def _in_shape_and_units_of(field: Field, variable: xr.Variable, ensemble: xr.Dataset, source: str) -> Any:
    """Return the data of a climatology's `variable` on (member, *field.dims), in the ensemble's units."""
    field_sizes = dict(zip(field.dims, field.shape, strict=True))
    variable = variable.squeeze(
        [dim for dim, size in variable.sizes.items() if size == 1 and dim != "member"]
    )
    sizes = {dim: size for dim, size in variable.sizes.items() if dim != "member"}

    # The climatology may lack time and dimensions of length 1. It is broadcast along those.
    required_sizes = {
        dim: size
        for dim, size in field_sizes.items()
        if dim in sizes or (size > 1 and not is_time(ensemble, dim))
    }
    if sizes != required_sizes:
        raise InputError(
            f"{source}: {field.name!r} is on the grid {sizes}, but the ensemble is on {required_sizes}; give "
            "both the coordinates that say which points are the same, or put them on one grid first"
        )

    state_attrs = ensemble.variables[field.name].attrs
    state_units = state_attrs.get("units")
    units = variable.attrs.get("units")
    if state_units and units and state_units != units:
        # Converting 0 and 1 gives the offset and the scale, which can be applied to lazy data too.
        what = f"{source}: {field.name!r}"
        zero, one = convert_like([0.0, 1.0], field.name, variable.attrs, state_attrs, what=what)
        variable = variable.astype(float) * (one - zero) + zero
    return variable.set_dims({"member": variable.sizes["member"], **field_sizes}).data
