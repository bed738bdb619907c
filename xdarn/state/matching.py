"""Finding an ensemble's grid points among those of another Dataset, such as a climatology, by coordinates.

The other Dataset may cover more, run in another order, name its dimensions otherwise, or use other units and
another longitude convention. Points are only selected, and never interpolated.

Throughout, "ours" is the ensemble's and "theirs" is the other Dataset's.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xdarn.errors import InputError
from xdarn.grids.roles import EASTWARD, GEOGRAPHIC, NORTHWARD, Role, coordinate_names, role_of, stagger_of
from xdarn.grids.units import convert, convertible

_LONGITUDES = (Role.LONGITUDE, Role.GRID_LONGITUDE)
#: How far apart, in degrees, single precision can put two copies of one position.
_TOLERANCE_IN_DEGREES = 5e-5
# Any coordinate may be off by these fractions of its range and of its largest magnitude, added together.
_TOLERANCE_OF_RANGE = 1e-6
_TOLERANCE_OF_MAGNITUDE = 2e-7
#: Stands in for a missing coordinate in the search, so that it matches only another missing one.
_FAR_AWAY = 1e150

Coordinates = dict[Hashable, xr.Variable]


class _CoordinatePair(NamedTuple):
    """One coordinate as the two Datasets have it, on the same dimensions."""

    ours: xr.Variable
    theirs: xr.Variable


def is_time(ensemble: xr.Dataset, name: Any) -> bool:
    """Return whether a dimension or coordinate is a time, by its name or by the type of its values."""
    if "time" in str(name).lower():
        return True
    variable = ensemble.variables.get(name)
    if variable is None:
        return False
    if variable.dtype.kind == "O" and variable.size:  # objects are cftime dates, unless they are text
        return not isinstance(variable.values.flat[0], str | bytes)
    return variable.dtype.kind in "Mm"


def on_points_of(other: xr.Dataset, ensemble: xr.Dataset, name: str, source: str) -> xr.Variable:
    """Return the variable `name` of `other` at the ensemble's points, in its order and on its dimensions.

    A dimension that lacks coordinates on either side is left as it is. `source` names `other` in messages.
    """
    ours = _placing_coordinates(ensemble, name)
    theirs = _placing_coordinates(other, name)
    pairs = {}
    for key, coordinate in ours.items():
        their_key = _counterpart(key, ours, theirs)
        if their_key is not None:
            pairs[key] = _CoordinatePair(ours=coordinate, theirs=theirs[their_key])

    variable = other.variables[name].to_base_variable()
    new_names = _dimension_renames(pairs, our_dims=ensemble.variables[name].dims, their_dims=variable.dims)
    variable = _with_dims_renamed(variable, new_names)

    comparable = {}
    for key, pair in pairs.items():
        renamed = _with_dims_renamed(pair.theirs, new_names)
        if set(pair.ours.dims) == set(renamed.dims):
            comparable[key] = _CoordinatePair(ours=pair.ours, theirs=renamed.transpose(*pair.ours.dims))

    selection = _select_points(comparable, what=f"{source}: {name!r}")
    return variable.isel({dim: _as_slice(index) for dim, index in selection.items()})


def _placing_coordinates(dataset: xr.Dataset, name: str) -> Coordinates:
    """Return the coordinates that place a variable, other than times and those that differ by member."""
    dims = set(dataset.variables[name].dims) - {"member"}
    named = coordinate_names(dataset)

    candidates = {}
    for key, variable in dataset.variables.items():
        is_coordinate = key in named and (key in dataset.coords or role_of(key, variable))
        if not is_coordinate or not set(variable.dims) <= dims or is_time(dataset, key):
            continue
        variable = variable.to_base_variable()
        if variable.ndim > 1:
            variable = variable.squeeze([dim for dim, size in variable.sizes.items() if size == 1])
        if variable.ndim:
            candidates[key] = variable

    # Cell areas, masks and moving heights tell nothing that the positions do not. So other coordinates of
    # several dimensions count only where no axis or horizontal position covers any of those.
    positions = {
        key: variable
        for key, variable in candidates.items()
        if variable.ndim == 1 or role_of(key, variable) in EASTWARD + NORTHWARD
    }
    covered_dims = {dim for variable in positions.values() for dim in variable.dims}
    others = {key: variable for key, variable in candidates.items() if covered_dims.isdisjoint(variable.dims)}
    return positions | others


def _counterpart(key: Hashable, ours: Coordinates, theirs: Coordinates) -> Hashable:
    """Return the name of their coordinate for our `key`: the same, or their only one of its kind, or None."""
    if key in theirs:
        return key
    if role_of(key, ours[key]) is None:
        return None

    def kind(name: Hashable, variable: xr.Variable) -> tuple[Role | None, str, int]:
        return role_of(name, variable), stagger_of(name), variable.ndim

    our_kind = kind(key, ours[key])
    candidates = [name for name in theirs if name not in ours and kind(name, theirs[name]) == our_kind]
    return candidates[0] if len(candidates) == 1 else None


def _dimension_renames(
    pairs: dict[Hashable, _CoordinatePair],
    *,
    our_dims: tuple[Hashable, ...],
    their_dims: tuple[Hashable, ...],
) -> dict[Hashable, Hashable]:
    """Return our name for each of their dimensions that is named otherwise, as paired coordinates show."""
    renames = {}
    for pair in pairs.values():
        if pair.ours.ndim != pair.theirs.ndim:
            continue
        for their_dim, our_dim in zip(pair.theirs.dims, pair.ours.dims, strict=True):
            if their_dim not in our_dims and our_dim not in their_dims:
                renames[their_dim] = our_dim
    return renames


def _with_dims_renamed(variable: xr.Variable, renames: dict[Hashable, Hashable]) -> xr.Variable:
    variable = variable.copy(deep=False)
    variable.dims = tuple(renames.get(dim, dim) for dim in variable.dims)
    return variable


def _select_points(pairs: dict[Hashable, _CoordinatePair], what: str) -> dict[Hashable, np.ndarray]:
    """Return the indices to take along each of their dimensions, so that all the coordinates equal ours."""
    selection: dict[Hashable, np.ndarray] = {}

    # Coordinates on the same dimensions are matched together. Axes go first, and narrow the later searches.
    all_dims = {pair.ours.dims for pair in pairs.values()}
    for dims in sorted(all_dims, key=lambda dims: (len(dims), str(dims))):
        group = {
            key: _CoordinatePair(ours=pair.ours, theirs=pair.theirs.isel(selection, missing_dims="ignore"))
            for key, pair in pairs.items()
            if pair.ours.dims == dims
        }
        # A dimension that is merely numbered says nothing of which point is which, if positions do.
        has_axis_and_more = len(dims) == 1 and dims[0] in group and len(group) > 1
        if has_axis_and_more and all(map(_is_numbering, group[dims[0]])):
            del group[dims[0]]

        for dim, index in _match_group(group, what).items():
            selection[dim] = selection[dim][index] if dim in selection else index
    return selection


def _is_numbering(coordinate: xr.Variable) -> bool:
    """Return whether a coordinate just counts its points, from 0 or 1."""
    if coordinate.dtype.kind not in "iu" or coordinate[0] not in (0, 1):
        return False
    return bool((np.diff(coordinate.values) == 1).all())


def _match_group(group: dict[Hashable, _CoordinatePair], what: str) -> dict[Hashable, np.ndarray]:
    """Return the indices to take along the dimensions that some coordinates share; {} if none is needed."""
    first = next(iter(group.values()))
    our_shape = first.ours.shape
    their_shape = first.theirs.shape

    # Each point becomes a vector, in which it differs from its match by at most 1 in every entry.
    scaled = [_in_tolerances(key, pair) for key, pair in group.items()]
    ours = np.concatenate([our_part for our_part, _ in scaled], axis=1)
    theirs = np.concatenate([their_part for _, their_part in scaled], axis=1)
    if our_shape == their_shape and (np.abs(ours - theirs) <= 1).all():
        return {}

    distance, nearest = KDTree(theirs).query(ours, p=np.inf, distance_upper_bound=1 + 1e-9)
    names = " and ".join(map(repr, group))
    lacking = np.isinf(distance)
    if lacking.any():
        example = ", ".join(str(pair.ours.values.flat[lacking.argmax()]) for pair in group.values())
        raise InputError(
            f"{what} is on another grid than the ensemble: {names} differs, and lacks {lacking.sum():,} "
            f"of the ensemble's {len(ours):,} points, such as {example}; interpolate it to that grid first"
        )

    # Halos and folds hold some points twice, so each of our grid lines goes where most of its points were
    # found: to the median of their indices.
    indices = []
    for axis, index_of_point in enumerate(np.unravel_index(nearest.reshape(our_shape), their_shape)):
        by_line = np.moveaxis(index_of_point, axis, 0).reshape(our_shape[axis], -1)
        indices.append(np.sort(by_line)[:, by_line.shape[1] // 2])

    selected = np.ravel_multi_index(np.ix_(*indices), their_shape).ravel()
    if (np.abs(ours - theirs[selected]) > 1).any():
        raise InputError(
            f"{what} is on another grid than the ensemble: {names} differs, in more than the order of its "
            "rows and columns; put it on the ensemble's grid first"
        )
    return dict(zip(first.ours.dims, indices, strict=True))


def _in_tolerances(name: Hashable, pair: _CoordinatePair) -> tuple[np.ndarray, np.ndarray]:
    """Return our values and theirs as arrays (point, 1 or 2), scaled so that equal ones are within 1."""
    ours = pair.ours.values.ravel()
    theirs = pair.theirs.values.ravel()
    if ours.dtype.kind not in "fiu" or theirs.dtype.kind not in "fiu":
        # Texts are numbered 0, 2, 4, ..., so that different ones are more than 1 apart.
        _, codes = np.unique(np.concatenate([ours.astype(str), theirs.astype(str)]), return_inverse=True)
        spaced = 2.0 * codes[:, None]
        return spaced[: len(ours)], spaced[len(ours) :]

    are_integers = ours.dtype.kind != "f" and theirs.dtype.kind != "f"
    ours = ours.astype(float)
    theirs = theirs.astype(float)
    role = role_of(name, pair.ours)
    our_units = str(pair.ours.attrs.get("units", ""))
    their_units = str(pair.theirs.attrs.get("units", ""))
    units_differ = our_units and their_units and our_units != their_units
    if units_differ and role not in GEOGRAPHIC and convertible(their_units, our_units):
        theirs = convert(theirs, their_units, our_units, what=repr(name))

    finite = ours[np.isfinite(ours)]
    if not len(finite):
        finite = np.zeros(1)
    of_range = _TOLERANCE_OF_RANGE * np.ptp(finite)
    if are_integers:
        tolerance = 0.5
    else:
        tolerance = max(of_range + _TOLERANCE_OF_MAGNITUDE * np.abs(finite).max(), 1e-300)

    in_degrees = not our_units.startswith("rad")
    if in_degrees and role is Role.LATITUDE:
        tolerance = max(tolerance, _TOLERANCE_IN_DEGREES)
    elif in_degrees and role in _LONGITUDES:
        tolerance = _TOLERANCE_IN_DEGREES + of_range
        ours = _on_circle(ours)
        theirs = _on_circle(theirs)

    def scaled(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values.reshape(len(values), -1) / tolerance, nan=_FAR_AWAY, posinf=_FAR_AWAY)

    return scaled(ours), scaled(theirs)


def _on_circle(longitude: np.ndarray) -> np.ndarray:
    """Return longitudes as points (x, y) on a circle on which a degree has length 1. There -1 equals 359."""
    angle = np.radians(longitude)
    return np.degrees(1) * np.stack([np.cos(angle), np.sin(angle)], axis=1)


def _as_slice(index: np.ndarray) -> slice | np.ndarray:
    """Return evenly spaced indices as a slice, which costs no copy and cuts no dask chunk."""
    step = 1 if len(index) == 1 else int(index[1] - index[0])
    if step == 0 or (np.diff(index) != step).any():
        return index
    stop = int(index[-1]) + step
    return slice(int(index[0]), stop if stop >= 0 else None, step)
