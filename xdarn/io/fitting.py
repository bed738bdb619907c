"""Whether a state may still be put back, value for value, into the file that it was read from."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.grids.roles import Role, role_of
from xdarn.grids.units import convert, convertible
from xdarn.io.access import keeping_open
from xdarn.io.kinds import is_horizontal, is_numeric
from xdarn.io.members import MemberFile
from xdarn.io.source import open_source
from xdarn.state.layout import state_variables

_SEAM = np.pi / 1000  # degrees; longitudes wrap where no grid has a point


def check_fit(ensemble: xr.Dataset, file: MemberFile) -> None:
    """Refuse a state that was sorted, flipped, rolled or converted after opening. New labels do no harm."""
    with keeping_open():
        stored, state = open_source(file.path).dataset.variables, state_variables(ensemble)
        for name, ours in ensemble.variables.items():
            if name not in stored:
                continue
            theirs = stored[name]
            if name in state and _is_converted(*(units := [v.attrs.get("units") for v in (ours, theirs)])):
                raise InputError(
                    f"{name!r} is in {units[0]!r} but in {units[1]!r} in {file.name}; convert it back for a "
                    "restart file"
                )
            placing = "member" not in ours.dims and (name in ensemble.dims or is_horizontal(name, ours))
            if placing and _is_reordered(name, ours.to_base_variable(), theirs.to_base_variable(), file.dim):
                raise InputError(
                    f"{name!r} is in another order than in {file.name}, so a restart file would have its "
                    "values in the wrong places; put it back in that order, or do not sort it: filters "
                    "take any order"
                )


def _is_converted(ours: object, theirs: object) -> bool:
    if not (isinstance(ours, str) and isinstance(theirs, str) and convertible(ours, theirs)):
        return False
    return not np.allclose(convert(np.array([0.0, 1.0]), ours, theirs, what="units"), [0, 1], atol=0)


def _is_reordered(name: Hashable, ours: xr.Variable, theirs: xr.Variable, member: str | None) -> bool:
    theirs = theirs.isel({member: 0}, missing_dims="ignore")
    if dict(ours.sizes) != dict(theirs.sizes) or is_numeric(ours) != is_numeric(theirs):
        return False
    a, b = (v.values.ravel() for v in (ours, theirs.transpose(*ours.dims)))
    if not is_numeric(ours):
        a, b = a.astype(str), b.astype(str)
        return not np.array_equal(a, b) and np.array_equal(np.sort(a), np.sort(b))
    if np.array_equal(a, b, equal_nan=True):
        return False
    a, b, slack = a.astype(float), b.astype(float), 0.0
    if role_of(name, theirs) in (Role.LONGITUDE, Role.GRID_LONGITUDE):
        a, b, slack = (a + _SEAM) % 360, (b + _SEAM) % 360, 1e-4
    close = partial(np.allclose, rtol=2.0**-22, atol=slack, equal_nan=True)
    return close(np.sort(a), np.sort(b)) and not close(a, b)
