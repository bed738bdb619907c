"""Variables that plain interpolation would get wrong: compass directions, and WRF's T."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin, warn
from xdarn.grids.directions import turn
from xdarn.grids.geometry import Geometry
from xdarn.grids.roles import attribute
from xdarn.grids.staggering import stem
from xdarn.grids.units import is_direction, standard_units
from xdarn.observations.columns import standard_names, texts

# WRF stores potential temperature less this, with R / cp = 2 / 7 and a reference of 1000 hPa.
_WRF_BASE, _KAPPA, _REFERENCE = 300.0, 2 / 7, 1e5
# No air is colder than this in K, and below 20 km WRF's T is never as large.
_COLDEST = 150.0
_ZERO_CELSIUS, _SAMPLE = 273.15, 300


def as_observed(
    weights: sparse.csr_array,
    state: xr.Dataset,
    geometry: Geometry,
    variables: dict[str, np.ndarray],
    observations: xr.Dataset,
    values: np.ndarray,
) -> np.ndarray | None:
    """The offset that makes W x the quantity that was observed, or None. `weights` are changed to suit.

    `variables` has the rows of each state variable, and `values` are the observed ones in its units.
    """
    offset = None
    for name, rows in variables.items():
        field = state.variables[name]
        wrf = name in ("T", "THM") and any(stem(str(dim)) == "bottom_top" for dim in field.dims)
        if not (wrf or is_direction(name, field.attrs)):
            continue
        rows = rows[(np.diff(weights.indptr)[rows] > 0) & np.isfinite(values[rows])]
        if not len(rows) or (wrf and _is_plain(field)):
            continue
        if wrf and np.median(values[rows]) < _COLDEST:
            some = rows[:: 1 + len(rows) // _SAMPLE]
            _check_stored(weights[some], state, geometry, name, observations, some, values[some])
            continue
        offset = np.zeros(len(values)) if offset is None else offset
        entries = np.flatnonzero(np.repeat(np.isin(np.arange(len(values)), rows), np.diff(weights.indptr)))
        index, counts = weights.indices[entries], np.diff(weights.indptr)[rows]
        starts, weight = np.cumsum(counts) - counts, weights.data[entries]
        if wrf:
            weight = weight * _factor(
                state, geometry, name, index, _potential(observations)[rows].repeat(counts)
            )
            weights.data[entries], offset[rows] = weight, _WRF_BASE * np.add.reduceat(weight, starts)
        else:
            means = geometry.sample(field, name, index)
            offset[rows] = _whole_turns(means, weight * np.isfinite(means), starts, counts, values[rows])
    return offset


def _is_plain(field: xr.Variable) -> bool:
    """Whether a T on WRF's grid has been made a temperature already."""
    words = " ".join(attribute(field, key) for key in ("description", "long_name", "standard_name")).lower()
    if words.strip():
        return "pert" not in words and "t0" not in words
    return bool(field.isel(dict.fromkeys(field.dims, 0)).values > _COLDEST)


def _check_stored(
    weights: sparse.csr_array,
    state: xr.Dataset,
    geometry: Geometry,
    name: str,
    observations: xr.Dataset,
    rows: np.ndarray,
    values: np.ndarray,
) -> None:
    """Object to small values, which are compared with T as it is stored, if they are degrees Celsius."""
    where = f"{origin(observations, 'observations')}: WRF's {name!r} is potential temperature less 300 K"
    codes, units = texts(observations, "units", attribute(observations.variables["value"], "units"))
    if {"degC", "degF"} & {standard_units(units[code]) for code in np.unique(codes[rows])}:
        raise InputError(f"{where}, but states no units to convert temperatures to; give it the units 'K'")
    if not {"P", "PB"} <= set(state.variables) or any(units[code] for code in np.unique(codes[rows])):
        return
    theta, starts = geometry.sample(state.variables[name], name, weights.indices), weights.indptr[:-1]
    celsius = (theta + _WRF_BASE) * _exner(state, geometry, name, weights.indices) - _ZERO_CELSIUS
    stored, converted = (
        np.median(np.abs(np.add.reduceat(weights.data * x, starts) - values)) for x in (theta, celsius)
    )
    if converted < stored / 2:
        warn(
            f"{where}, and the observations are compared with that, but they look like degrees Celsius; "
            f"state their units (--units {name}=degC, or K)"
        )


def _potential(observations: xr.Dataset) -> np.ndarray:
    """The rows that say they are potential temperatures."""
    (codes, names), words = (
        standard_names(observations),
        attribute(observations.variables["value"], "long_name"),
    )
    return np.array(["potential" in (name or words).lower() for name in names])[codes]


def _factor(
    state: xr.Dataset, geometry: Geometry, name: str, index: np.ndarray, potential: np.ndarray
) -> np.ndarray | float:
    """From potential temperature to the observed kind of temperature, at these state values."""
    where = origin(state, "ensemble")
    if name == "THM":
        raise InputError(
            f"{where}: WRF's 'THM' is a moist potential temperature less 300 K; observe 'T' instead"
        )
    if potential.all():
        return 1.0
    if not {"P", "PB"} <= set(state.variables):
        raise InputError(
            f"{where}: WRF's 'T' is potential temperature less 300 K, but the observations are temperatures; "
            "keep 'P' and 'PB' in the state, so that one can be computed from the other"
        )
    return np.where(potential, 1.0, _exner(state, geometry, name, index))


def _exner(state: xr.Dataset, geometry: Geometry, name: str, index: np.ndarray) -> np.ndarray:
    pressure = sum(geometry.sample(state.variables[term], name, index) for term in ("P", "PB"))
    return (pressure / _REFERENCE) ** _KAPPA


def _whole_turns(
    means: np.ndarray, weight: np.ndarray, starts: np.ndarray, counts: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """What to add to interpolated directions, so that they go the short way round and end near `observed`."""
    means, total = np.nan_to_num(means), np.maximum(np.add.reduceat(weight, starts), np.finfo(float).tiny)
    centre = np.angle(np.add.reduceat(weight * np.exp(1j * np.radians(means)), starts), deg=True)
    centre = np.repeat(centre, counts)
    right, plain = (
        np.add.reduceat(weight * x, starts) / total for x in (centre + turn(means - centre), means)
    )
    return observed + turn(right - observed) - plain
