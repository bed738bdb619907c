"""Corrections to H for two kinds of state variable that plain interpolation would get wrong.

- A compass direction wraps round: half way from 350 to 10 degrees is 0, and not 180.
- WRF's `T` is potential temperature less 300 K, whereas what is observed is usually temperature.

Both are mended by scaling the weights W and adding an offset, so H(x) = W x + offset stays linear. W is a
sparse matrix (observation, state value). Its "entries" are its stored weights, which lie row after row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin, warn
from xdarn.grids.directions import wrap_angle
from xdarn.grids.geometry import Geometry
from xdarn.grids.roles import attribute
from xdarn.grids.staggering import stem
from xdarn.grids.units import is_direction, standard_units
from xdarn.observations.columns import standard_names, value_units

#: WRF stores potential temperature less this, in K.
_WRF_BASE_TEMPERATURE = 300.0
# Temperature = potential temperature * (pressure / reference) ** kappa, where kappa = R / cp.
_KAPPA = 2 / 7
_REFERENCE_PRESSURE = 1e5  # Pa
#: No air is colder than this in K, and below 20 km WRF's T is never as large. So it tells the two apart.
_COLDEST_AIR = 150.0
_ZERO_CELSIUS = 273.15
#: About how many rows are looked at to judge whether values are in degrees Celsius.
_SAMPLE_SIZE = 300


class _RowEntries(NamedTuple):
    """The entries of some rows of W, none of which is empty."""

    #: Where each entry is in `W.data`.
    position: np.ndarray
    #: The flat position in the state that each entry weighs.
    state_index: np.ndarray
    weight: np.ndarray
    #: How many entries each row has.
    counts: np.ndarray

    @classmethod
    def of(cls, weights: sparse.csr_array, rows: np.ndarray) -> _RowEntries:
        counts = np.diff(weights.indptr)
        is_chosen = np.isin(np.arange(len(counts)), rows)
        position = np.flatnonzero(np.repeat(is_chosen, counts))
        return cls(
            position=position,
            state_index=weights.indices[position],
            weight=weights.data[position],
            counts=counts[rows],
        )

    def sum_by_row(self, values: np.ndarray) -> np.ndarray:
        """Return the sum in each row of `values`, which has one number for each entry."""
        return np.add.reduceat(values, np.cumsum(self.counts) - self.counts)


def adjust_to_observed_quantity(
    weights: sparse.csr_array,
    *,
    state: xr.Dataset,
    geometry: Geometry,
    rows_by_variable: dict[str, np.ndarray],
    observations: xr.Dataset,
    values: np.ndarray,
) -> np.ndarray | None:
    """Scale `weights` in place, and return the offset that makes W x + offset the observed quantity.

    Return None if no variable needs it. `values` are the observed ones, in the state's units.
    """
    offset = None
    for name, rows in rows_by_variable.items():
        field = state.variables[name]
        is_wrf = _is_wrf_temperature(name, field)
        if not (is_wrf or is_direction(name, field.attrs)):
            continue

        has_weights = np.diff(weights.indptr)[rows] > 0
        rows = rows[has_weights & np.isfinite(values[rows])]
        if not len(rows) or (is_wrf and _is_already_converted(field)):
            continue
        if is_wrf and np.median(values[rows]) < _COLDEST_AIR:
            # These are not kelvins, so they are compared with T as it is stored.
            sample = rows[:: 1 + len(rows) // _SAMPLE_SIZE]
            _check_not_celsius(
                weights[sample],
                values[sample],
                rows=sample,
                name=name,
                state=state,
                geometry=geometry,
                observations=observations,
            )
            continue

        if offset is None:
            offset = np.zeros(len(values))
        entries = _RowEntries.of(weights, rows)
        if is_wrf:
            # H(x) = sum of weight * factor * (T + 300 K)
            is_potential = _observes_potential_temperature(observations)[rows].repeat(entries.counts)
            factor = _to_observed_temperature(state, geometry, name, entries.state_index, is_potential)
            scaled = entries.weight * factor
            weights.data[entries.position] = scaled
            offset[rows] = _WRF_BASE_TEMPERATURE * entries.sum_by_row(scaled)
        else:
            mean_directions = geometry.sample(field, name, entries.state_index)
            offset[rows] = _direction_offset(entries, mean_directions, values[rows])
    return offset


def _is_wrf_temperature(name: str, field: xr.Variable) -> bool:
    return name in ("T", "THM") and any(stem(str(dim)) == "bottom_top" for dim in field.dims)


def _is_already_converted(field: xr.Variable) -> bool:
    """Return whether a T on WRF's grid is a full temperature: by its description, or else its first value."""
    words = " ".join(attribute(field, key) for key in ("description", "long_name", "standard_name")).lower()
    if words.strip():
        # WRF's own description is "perturbation potential temperature (theta-t0)".
        return "pert" not in words and "t0" not in words
    first_value = field.isel(dict.fromkeys(field.dims, 0)).values
    return bool(first_value > _COLDEST_AIR)


def _has_wrf_pressure(state: xr.Dataset) -> bool:
    return {"P", "PB"} <= set(state.variables)


def _check_not_celsius(
    weights: sparse.csr_array,
    values: np.ndarray,
    *,
    rows: np.ndarray,
    name: str,
    state: xr.Dataset,
    geometry: Geometry,
    observations: xr.Dataset,
) -> None:
    """Refuse small `values` that are stated to be in degrees, and warn if they only look like Celsius.

    `weights` and `values` are those of the `rows`, which are to be compared with WRF's T as it is stored.
    """
    what = f"{origin(observations, 'observations')}: WRF's {name!r} is potential temperature less 300 K"
    unit_codes, units = value_units(observations)
    stated_units = [units[code] for code in np.unique(unit_codes[rows])]
    if {"degC", "degF"} & {standard_units(unit) for unit in stated_units}:
        raise InputError(f"{what}, but states no units to convert temperatures to; give it the units 'K'")
    if not _has_wrf_pressure(state) or any(stated_units):
        return

    def median_misfit(state_values: np.ndarray) -> float:
        predicted = np.add.reduceat(weights.data * state_values, weights.indptr[:-1])
        return np.median(np.abs(predicted - values))

    stored = geometry.sample(state.variables[name], name, weights.indices)
    kelvin = (stored + _WRF_BASE_TEMPERATURE) * _exner_function(state, geometry, name, weights.indices)
    if median_misfit(kelvin - _ZERO_CELSIUS) < median_misfit(stored) / 2:
        warn(
            f"{what}, and the observations are compared with that, but they look like degrees Celsius; "
            f"state their units (--units {name}=degC, or K)"
        )


def _observes_potential_temperature(observations: xr.Dataset) -> np.ndarray:
    """Return a mask of the rows whose standard name, or else long name, says "potential"."""
    codes, names = standard_names(observations)
    long_name = attribute(observations.variables["value"], "long_name")
    return np.array(["potential" in (name or long_name).lower() for name in names])[codes]


def _to_observed_temperature(
    state: xr.Dataset, geometry: Geometry, name: str, state_index: np.ndarray, is_potential: np.ndarray
) -> np.ndarray | float:
    """Return the factor from potential temperature to the kind that was observed, at some state values."""
    source = origin(state, "ensemble")
    if name == "THM":
        raise InputError(
            f"{source}: WRF's 'THM' is a moist potential temperature less 300 K; observe 'T' instead"
        )
    if is_potential.all():
        return 1.0
    if not _has_wrf_pressure(state):
        raise InputError(
            f"{source}: WRF's 'T' is potential temperature less 300 K, but the observations are "
            "temperatures; keep 'P' and 'PB' in the state, so that one can be computed from the other"
        )
    return np.where(is_potential, 1.0, _exner_function(state, geometry, name, state_index))


def _exner_function(state: xr.Dataset, geometry: Geometry, name: str, state_index: np.ndarray) -> np.ndarray:
    """Return temperature over potential temperature, from the ensemble mean of WRF's pressure P + PB."""
    perturbation = geometry.sample(state.variables["P"], name, state_index)
    base = geometry.sample(state.variables["PB"], name, state_index)
    return ((perturbation + base) / _REFERENCE_PRESSURE) ** _KAPPA


def _direction_offset(entries: _RowEntries, directions: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return what to add to interpolated directions, so that they go the short way round the compass.

    The sum also ends within half a turn of the `observed` direction, so no innovation exceeds 180 degrees.
    `directions` is the ensemble mean at each entry, in degrees.
    """
    weight = entries.weight * np.isfinite(directions)
    directions = np.nan_to_num(directions)
    total_weight = np.maximum(entries.sum_by_row(weight), np.finfo(float).tiny)

    # Bring each direction within half a turn of its row's circular mean.
    circular_mean = np.angle(entries.sum_by_row(weight * np.exp(1j * np.radians(directions))), deg=True)
    centre = np.repeat(circular_mean, entries.counts)
    unwrapped = centre + wrap_angle(directions - centre)

    short_way = entries.sum_by_row(weight * unwrapped) / total_weight
    as_plain_numbers = entries.sum_by_row(weight * directions) / total_weight
    return observed + wrap_angle(short_way - observed) - as_plain_numbers
