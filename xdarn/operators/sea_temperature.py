"""The three temperatures of sea water, which differ by tenths of a kelvin at depth, and H between them.

Instruments measure the in-situ temperature, whereas models hold the potential or the conservative one.
TEOS-10 converts between them, given the salinity and the pressure. H is that conversion, linearised at the
ensemble mean.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.geometry import Geometry
from xdarn.grids.roles import Role, attribute
from xdarn.grids.staggering import fits
from xdarn.grids.units import convert, is_salinity
from xdarn.observations.columns import standard_names

IN_SITU = "sea_water_temperature"
POTENTIAL = "sea_water_potential_temperature"
CONSERVATIVE = "sea_water_conservative_temperature"
_KINDS = (IN_SITU, POTENTIAL, CONSERVATIVE)

#: Absolute salinity, in g/kg, for a practical salinity of 1.
_REFERENCE_SCALE = 35.16504 / 35
#: The practical salinity that is taken if the state has none.
_STANDARD_SALINITY = 35.0
#: The step, in K, of the finite difference that gives the conversion's slope.
_STEP = 0.01


def sea_temperature_offset(
    weights: sparse.csr_array,
    *,
    state: xr.Dataset,
    geometry: Geometry,
    rows_by_variable: dict[str, np.ndarray],
    observations: xr.Dataset,
) -> np.ndarray | None:
    """Scale `weights` in place, and return the offset that makes W x + offset the observed temperature.

    Return None if no row declares another kind than its variable does.
    """
    offset = None
    for name, rows_of_variable in rows_by_variable.items():
        state_kind = attribute(state.variables[name], "standard_name")
        if state_kind not in _KINDS:
            continue
        codes, observed_kinds = standard_names(observations)
        has_weights = np.diff(weights.indptr) > 0
        for code, observed_kind in enumerate(observed_kinds):
            rows = rows_of_variable[(codes == code)[rows_of_variable] & has_weights[rows_of_variable]]
            if observed_kind not in _KINDS or observed_kind == state_kind or not len(rows):
                continue

            units = attribute(state.variables[name], "units")
            mean = _interpolated_mean(weights[rows], state.variables[name], name, geometry)
            celsius = convert(mean, units, "degC", what=name)
            salinity = _absolute_salinity(weights[rows], state, name, geometry)
            pressure = _sea_pressure(observations, name, geometry)[rows]

            converted = _converted(celsius, salinity, pressure, state_kind, observed_kind)
            slope = (
                _converted(celsius + _STEP, salinity, pressure, state_kind, observed_kind) - converted
            ) / _STEP
            slope = np.nan_to_num(slope, nan=1.0)  # a row on land has no mean

            # H(x) = converted + slope (W x - mean)
            factor = np.ones(weights.shape[0])
            factor[rows] = slope
            weights.data *= np.repeat(factor, np.diff(weights.indptr))
            offset = np.zeros(weights.shape[0]) if offset is None else offset
            offset[rows] = np.nan_to_num(convert(converted, "degC", units, what=name) - slope * mean)
    return offset


def _interpolated_mean(
    weights: sparse.csr_array, field: xr.Variable, name: str, geometry: Geometry
) -> np.ndarray:
    """Return a field's ensemble mean under the weights of the variable `name`, without masked corners."""
    values = geometry.sample(field, name, weights.indices)
    wet_weights = weights.data * np.isfinite(values)
    starts = weights.indptr[:-1]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.add.reduceat(wet_weights * np.nan_to_num(values), starts) / np.add.reduceat(
            wet_weights, starts
        )


def _absolute_salinity(
    weights: sparse.csr_array, state: xr.Dataset, name: str, geometry: Geometry
) -> np.ndarray:
    """Return the absolute salinity at some rows: the state's, or else that of standard sea water."""
    salinity = np.full(weights.shape[0], _STANDARD_SALINITY * _REFERENCE_SCALE)
    temperature = state.variables[name]
    for other, field in state.data_vars.variables.items():
        if (
            is_salinity(str(other), field.attrs)
            and field.ndim == temperature.ndim
            and fits(field, geometry.grid(name).sizes)
        ):
            scale = 1.0 if "absolute" in attribute(field, "standard_name") else _REFERENCE_SCALE
            of_state = scale * _interpolated_mean(weights, field, name, geometry)
            return np.where(np.isfinite(of_state), of_state, salinity)
    return salinity


def _sea_pressure(observations: xr.Dataset, name: str, geometry: Geometry) -> np.ndarray:
    """Return each row's sea pressure in dbar. A row of a variable without levels lies at the surface."""
    pressure = ObservedCoordinates(observations).read(
        Coordinate("pressure", Role.PRESSURE, "dbar", derived=True)
    )
    if pressure is None:
        depth = ObservedCoordinates(observations).read(Coordinate("depth", Role.DEPTH, "m", derived=True))
        pressure = depth  # a metre weighs a decibar, to 1 or 2%
    if pressure is not None:
        return np.maximum(np.nan_to_num(pressure, posinf=0.0), 0.0)
    if geometry.grid(name).vertical_dim is not None:
        raise InputError(
            f"{origin(observations, 'observations')}: these are another sea temperature than {name!r}, "
            "and converting between the two needs their depth or pressure"
        )
    return np.zeros(observations.sizes["obs"])


def _converted(
    celsius: np.ndarray, salinity: np.ndarray, pressure: np.ndarray, old: str, new: str
) -> np.ndarray:
    """Return temperatures of the kind `old` as the kind `new`, by way of the conservative one."""
    import gsw

    conservative = celsius
    if old == IN_SITU:
        conservative = gsw.CT_from_t(salinity, celsius, pressure)
    elif old == POTENTIAL:
        conservative = gsw.CT_from_pt(salinity, celsius)

    if new == IN_SITU:
        return gsw.t_from_CT(salinity, conservative, pressure)
    if new == POTENTIAL:
        return gsw.pt_from_CT(salinity, conservative)
    return conservative
