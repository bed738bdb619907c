"""Checking one variable that a model gives back against what it was given: the grid, the units and the gaps.

A wrong output must never be read as a state. Most of the checks look for mistakes that would otherwise pass
unnoticed, such as a flipped axis, or a fill value that the file does not declare.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.grids.units import convert, convertible, standard_units
from xdarn.state.alignment import is_time

# The numbers that models customarily write for a missing value. The last two lists count with either sign.
_SMALL_FILLS = [-99, -99.9, -99.99, -888]
_LARGE_FILLS = [999, 999.9, 999.99, 8888, 9999, 9999.9, 32767, 32768, 99999, 888888, 999999]
_HUGE_FILLS = [1e10, 1e15, 1e20, 1e30, 9e33, 1e34, 1e35, 1e36, 9.969209968386869e36, 1e37]
#: They are compared in single precision, which is what many files hold them in.
_CUSTOMARY_FILLS = np.array([*_SMALL_FILLS, *np.outer([1, -1], _LARGE_FILLS + _HUGE_FILLS).flat], np.float32)
#: Any number of this magnitude or more is suspected of being a fill value or a blow-up.
_HUGE = 9e9


def checked_values(
    output: xr.Dataset, expected: xr.Dataset, name: str, where: str, moving_mask: Collection[str] = ()
) -> np.ndarray:
    """Return one member's variable `name` from `output`, in the shape, units and mask it has in `expected`.

    Raise an InputError, which calls the output `where`, if that is not possible. A variable in `moving_mask`
    may gain and lose missing cells.
    """
    if name not in output.variables:
        raise InputError(f"{where} has no variable {name!r}")
    before = expected.variables[name]
    after = output.variables[name]
    if after.dtype.kind not in "fiub":
        raise InputError(f"{name!r} does not hold numbers in {where}")

    values = _values_in_shape_of(after, before)
    if values is None:
        raise InputError(
            f"{name!r} has the dimensions {dict(after.sizes)} in {where}, not {dict(before.sizes)}"
        )
    _check_grid(output, expected, name, where)

    # A variable that was wholly empty is the model's to fill. Any other keeps its mask, unless that may move.
    had_value = np.isfinite(before.values)
    if name not in moving_mask and had_value.any():
        if not np.isfinite(values).any():
            raise InputError(f"{name!r} has no finite value in {where}")
        if not had_value.all():
            values = np.where(had_value, values, np.nan)  # models write what they like on land

    fills = undeclared_fills(values, before.values)
    if fills.any():
        raise InputError(
            f"{name!r} is {values[fills][0]:g} {describe_cells(fills, before.dims)} in {where}, which is a "
            "blow-up or a fill value that no _FillValue declares"
        )

    values = convert_units(values, after, before, f"{name!r} in {where}")
    if before.dtype.kind == "f":
        with np.errstate(over="ignore"):
            values = values.astype(before.dtype, copy=False)

    may_be_nan = name in moving_mask and before.dtype.kind == "f"
    invalid = np.isinf(values) if may_be_nan else had_value & ~np.isfinite(values)
    if invalid.any():
        raise InputError(
            f"{name!r} is missing or not finite {describe_cells(invalid, before.dims)} in {where}"
        )
    return values


def _values_in_shape_of(variable: xr.Variable, expected: xr.Variable) -> np.ndarray | None:
    """Return the values of `variable` in the shape of `expected`.

    Return None if they differ in more than the order of their dimensions, and dimensions of length 1.
    """
    sizes = {dim: size for dim, size in expected.sizes.items() if size != 1}
    variable = variable.squeeze()
    if dict(variable.sizes) != sizes:
        return None
    return variable.transpose(*sizes).values.reshape(expected.shape)


def describe_cells(cells: np.ndarray, dims: tuple[Hashable, ...]) -> str:
    """Return, for a message, how many of `cells` are true and the index of the first."""
    text = f"at {np.count_nonzero(cells)} of {cells.size} values"
    if not dims:
        return text
    first = np.unravel_index(np.argmax(cells), cells.shape)
    index = ", ".join(f"{dim}={i}" for dim, i in zip(dims, first, strict=True))
    return f"{text} (first at {index})"


def is_customary_fill(value: float) -> bool:
    """Return whether a number is one that models customarily write for a missing value."""
    fits_single_precision = abs(value) < 1e38
    return fits_single_precision and np.float32(value) in _CUSTOMARY_FILLS


def undeclared_fills(values: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Return where `values` seems to hold a fill value, given the variable's values `before` the forecast.

    A suspect is a customary fill, or any huge number. It counts only if it is far from all the ordinary
    values, then and now: 999 is a fill among temperatures, but not among pressures in hPa.
    """
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, copy=False)
    smallest = np.fmin.reduce(single, axis=None, initial=np.nan)
    largest = np.fmax.reduce(single, axis=None, initial=np.nan)
    fills_in_range = _CUSTOMARY_FILLS[(smallest <= _CUSTOMARY_FILLS) & (largest >= _CUSTOMARY_FILLS)]
    suspect = np.isin(single, fills_in_range)
    if max(largest, -smallest) >= _HUGE:
        suspect |= np.isfinite(values) & (abs(single) >= _HUGE)
    if not suspect.any():
        return suspect

    ordinary_now = values[np.isfinite(values) & ~suspect]
    ordinary = np.concatenate([ordinary_now, before[np.isfinite(before)]], dtype=float)
    if not ordinary.size:
        return np.zeros_like(suspect)
    low = ordinary.min()
    high = ordinary.max()
    magnitude = max(abs(low), abs(high))

    if magnitude == 0:
        # Anything may grow from nothing, so only the customary fills count. A lone number may be a count.
        is_field = values.ndim > 0
        return suspect & np.isin(single, _CUSTOMARY_FILLS) & is_field

    # Any huge number is a suspect, so it has to be farther off than an amount can grow in one forecast.
    margin = np.where(abs(single) >= _HUGE, 1e6 * magnitude, max(3 * (high - low), magnitude))
    return suspect & ((values < low - margin) | (values > high + margin))


def convert_units(values: Any, source: xr.Variable, target: xr.Variable, what: str) -> Any:
    """Convert `values` from the units of `source` to those of `target`. Unstated units count as the same."""
    source_units = str(source.attrs.get("units", "")).strip()
    target_units = str(target.attrs.get("units", "")).strip()
    if not source_units or not target_units or source_units == target_units:
        return values
    if source_units.casefold() == target_units.casefold() and standard_units(target_units) is None:
        return values  # two spellings of a unit that is not known

    # The conversion is linear, so it follows from what it makes of 0 and 1.
    zero, one = convert(np.array([0.0, 1.0]), source_units, target_units, what=what)
    if zero == 0 and one == 1:
        return values
    return values.astype(float) * (one - zero) + zero


def _check_grid(output: xr.Dataset, expected: xr.Dataset, name: str, where: str) -> None:
    """Refuse an `output` that puts the variable `name` in other places than `expected` does."""
    for key in _grid_coordinates(expected, name):
        coordinate = expected.variables[key]
        for output_key in _counterparts(output, expected, key):
            kind = geographic_kind(key, coordinate)
            if not coordinates_agree(output.variables[output_key], coordinate, kind):
                raise InputError(
                    f"{name!r} is on another grid in {where}: the coordinate {output_key!r} is not the "
                    f"{key!r} that the model was given; keep its values and their order, or leave it out"
                )


def _grid_coordinates(dataset: xr.Dataset, name: str) -> list[Hashable]:
    """Return the names of the coordinates, latitudes and longitudes that place the variable `name`."""
    dims = set(dataset.variables[name].dims) - {"member"}
    keys = []
    for key, variable in dataset.variables.items():
        is_position = key != name and (key in dataset.coords or geographic_kind(key, variable))
        is_on_grid = variable.ndim > 0 and set(variable.dims) <= dims
        if is_position and is_on_grid and not _holds_times(dataset, key):
            keys.append(key)
    return keys


def _holds_times(dataset: xr.Dataset, key: Hashable) -> bool:
    """Return whether a coordinate holds times, which a forecast changes. Text counts only by its name."""
    if not is_time(dataset, key):
        return False
    return "time" in str(key).lower() or not isinstance(dataset.variables[key].values.flat[0], str | bytes)


def geographic_kind(name: Hashable, variable: xr.Variable) -> str | None:
    """Return "lat" for a latitude, "lon" for a longitude, and None for any other variable."""
    units = str(variable.attrs.get("units", "")).lower().replace("degrees", "degree")
    names = {str(name).lower(), str(variable.attrs.get("standard_name"))}
    if names & {"lat", "latitude", "nav_lat"} or units in ("degree_north", "degree_n"):
        return "lat"
    if names & {"lon", "longitude", "nav_lon"} or units in ("degree_east", "degree_e"):
        return "lon"
    return None


def _counterparts(output: xr.Dataset, expected: xr.Dataset, key: Hashable) -> list[Hashable]:
    """Return the names that the coordinate `key` has in `output`. A latitude or longitude may be renamed."""
    if key in output.variables:
        return [key]
    coordinate = expected.variables[key]
    kind = geographic_kind(key, coordinate)
    if kind is None:
        return []

    names = []
    for name, variable in output.variables.items():
        is_new = name not in expected.variables
        if is_new and geographic_kind(name, variable) == kind and set(variable.dims) == set(coordinate.dims):
            names.append(name)
    return names


def coordinates_agree(returned: xr.Variable, expected: xr.Variable, geographic: str | None = None) -> bool:
    """Return whether two coordinates agree, to single precision, wherever both have a value.

    With `geographic="lon"`, values that differ by whole turns agree.
    """
    # A model may write out over the whole grid a coordinate that it was given along one axis.
    has_more_dims = set(expected.dims) < set(returned.dims)
    if has_more_dims and all(returned.sizes[dim] == size for dim, size in expected.sizes.items()):
        expected = expected.set_dims(dict(returned.sizes))

    values = _values_in_shape_of(returned, expected)
    expected_values = expected.values
    if values is None:
        return False
    if np.array_equal(values, expected_values):
        return True
    if values.dtype.kind not in "fiub" or expected_values.dtype.kind not in "fiub":
        return _stripped_labels(values) == _stripped_labels(expected_values)

    if convertible(returned.attrs.get("units"), expected.attrs.get("units")):
        values = convert_units(values, returned, expected, "a coordinate")
    return _numbers_agree(values, expected_values, is_longitude=geographic == "lon")


def _numbers_agree(values: np.ndarray, expected: np.ndarray, is_longitude: bool) -> bool:
    """Compare two numeric coordinates of one shape and in the same units. Integers must be equal."""
    is_axis = expected.ndim == 1
    are_integers = values.dtype.kind != "f" and expected.dtype.kind != "f"
    both_finite = np.isfinite(values) & np.isfinite(expected)
    if not both_finite.any():
        return True
    values = values[both_finite].astype(float)
    expected = expected[both_finite].astype(float)

    difference = values - expected
    if is_longitude:
        difference = (difference + 180) % 360 - 180

    tolerance = 0.0 if are_integers else 1e-6 * max(abs(expected).max(), abs(values).max())
    spacings = np.diff(np.unique(expected))
    if is_axis and len(spacings):  # far from 0, that tolerance could be a whole cell
        tolerance = min(tolerance, spacings.min() / 2 + 1e-7 * abs(expected).max())
    return bool((abs(difference) <= tolerance).all())


def _stripped_labels(labels: np.ndarray) -> list[str]:
    return [label_text(label).strip() for label in labels.flat]


def label_text(label: Any) -> str:
    """Return a label as text. One that is stored as bytes is decoded."""
    if isinstance(label, bytes):
        return label.decode(errors="surrogateescape")
    return str(label)
