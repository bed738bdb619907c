"""Checking that a state may still be put back, value for value, into the file that it was read from.

A restart file is a copy of the member's file with new values. If the user has since reordered the grid or
converted the units, the copy's coordinates and attributes would no longer describe those values.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.grids.roles import Role, role_of
from xdarn.grids.units import convert, convertible
from xdarn.io.access import keeping_open
from xdarn.io.kinds import is_horizontal, is_numeric
from xdarn.io.members import SINGLE_PRECISION, MemberFile
from xdarn.io.source import open_source
from xdarn.state.layout import state_variables

#: Degrees that are added to longitudes before they are wrapped, so that they wrap where no grid has a point.
_WRAP_SHIFT = np.pi / 1000
#: Wrapped longitudes that are within this many degrees of each other are the same.
_LONGITUDE_TOLERANCE = 1e-4


def check_matches_file(ensemble: xr.Dataset, file: MemberFile) -> None:
    """Refuse a state that was sorted, flipped, rolled or converted after opening. New labels do no harm."""
    state_names = state_variables(ensemble)
    with keeping_open():
        stored_variables = open_source(file.path, file.description).dataset.variables
        for name, variable in ensemble.variables.items():
            if name not in stored_variables:
                continue
            stored = stored_variables[name]
            if name in state_names:
                _check_units(name, variable, stored, file)
            if "member" not in variable.dims and (name in ensemble.dims or is_horizontal(name, variable)):
                _check_order(name, variable, stored, file)


def _check_units(name: Hashable, variable: xr.Variable, stored: xr.Variable, file: MemberFile) -> None:
    """Refuse units that differ from the file's by a factor or an offset, rather than just in spelling."""
    units = variable.attrs.get("units")
    stored_units = stored.attrs.get("units")
    if not (isinstance(units, str) and isinstance(stored_units, str) and convertible(units, stored_units)):
        return

    zero_and_one = convert(np.array([0.0, 1.0]), units, stored_units, what="units")
    if not np.allclose(zero_and_one, [0, 1], atol=0):
        raise InputError(
            f"{name!r} is in {units!r} but in {stored_units!r} in {file.name}; convert it back for a "
            "restart file"
        )


def _check_order(name: Hashable, coordinate: xr.Variable, stored: xr.Variable, file: MemberFile) -> None:
    stored = stored.to_base_variable().isel({file.dim: 0}, missing_dims="ignore")
    if _is_reordered(name, coordinate.to_base_variable(), stored):
        raise InputError(
            f"{name!r} is in another order than in {file.name}, so a restart file would have its "
            "values in the wrong places; put it back in that order, or do not sort it: filters "
            "take any order"
        )


def _is_reordered(name: Hashable, coordinate: xr.Variable, stored: xr.Variable) -> bool:
    """Return whether a coordinate has the same values as the stored one, but in another order."""
    if dict(coordinate.sizes) != dict(stored.sizes) or is_numeric(coordinate) != is_numeric(stored):
        return False
    values = coordinate.values.ravel()
    stored_values = stored.transpose(*coordinate.dims).values.ravel()

    if not is_numeric(coordinate):
        labels = values.astype(str)
        stored_labels = stored_values.astype(str)
        if np.array_equal(labels, stored_labels):
            return False
        return np.array_equal(np.sort(labels), np.sort(stored_labels))

    if np.array_equal(values, stored_values, equal_nan=True):
        return False
    values = values.astype(float)
    stored_values = stored_values.astype(float)
    tolerance = 0.0
    if role_of(name, stored) in (Role.LONGITUDE, Role.GRID_LONGITUDE):  # -10 and 350 are the same place
        values = (values + _WRAP_SHIFT) % 360
        stored_values = (stored_values + _WRAP_SHIFT) % 360
        tolerance = _LONGITUDE_TOLERANCE

    def are_close(first: np.ndarray, second: np.ndarray) -> bool:
        return np.allclose(first, second, rtol=SINGLE_PRECISION, atol=tolerance, equal_nan=True)

    return are_close(np.sort(values), np.sort(stored_values)) and not are_close(values, stored_values)
