"""The gap between a station's elevation and the model's ground: screening by it, and correcting for it.

A model's orography is smoother than the real one, so a station may stand well above or below the model's
ground. The gap is the station's elevation minus that of the ground. `Interpolation` gives the equations.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin, suggest
from xdarn.flags import Status
from xdarn.grids.auxiliary_fields import GRAVITY, GROUND, SCREEN_TEMPERATURE, SURFACE_PRESSURE
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.roles import Origin, Role, attribute
from xdarn.grids.staggering import fits
from xdarn.grids.surfaces import lies_at_surface
from xdarn.grids.units import convert, convertible, standard_units
from xdarn.operators.base import Sampler, Stencil

_GAS_CONSTANT_OF_DRY_AIR = 287.05  # J / (kg K)
# The standard atmosphere.
_SEA_LEVEL_TEMPERATURE = 288.15  # K
_STANDARD_LAPSE_RATE = 0.0065  # K / m
#: A screen temperature no higher than this, in K, is not believed.
_COLDEST_AIR = 150
# Land lies between the Dead Sea and Everest, in metres. Any other elevation is a fill value.
_LOWEST_LAND = -450.0
_HIGHEST_LAND = 8900.0

#: The name of a column of station elevations: "elev", "station_elevation", "stn_height", ...
_ELEVATION_COLUMN = re.compile(r"(station_?|stn_?)?elev(ation)?(_m)?|(station|stn)_?(altitude|alt|height)")
# These two are searched for in "<name> <standard name>" of a state variable, in lower case.
#: A field of the sea, or one reduced to sea level, which does not depend on the ground's height.
_AT_SEA_LEVEL = re.compile(r"sea_|\b(p?r?msl|m?slp|psl|sst)\b")
#: A dew point or a soil temperature, to which the air's lapse rate does not apply.
_NOT_AIR_TEMPERATURE = re.compile(r"dew|soil|\b(d2m?|td2?m?|tdps)\b")


class ElevationGaps:
    """Applies the elevation gap to the rows of a linear `stencil` that observe a field at the ground.

    `orography` names the state's variable with the ground's height; by default that is recognised.
    """

    def __init__(
        self, sampler: Sampler, observations: xr.Dataset, stencil: Stencil, orography: str | None
    ) -> None:
        self._sampler = sampler
        self._observations = observations
        self._stencil = stencil
        self._orography = orography

        # A stencil that rotates vectors is no interpolation, so the ground's height needs a plain one.
        interpolation = stencil
        if not stencil.interpolates:
            interpolation = sampler.interpolate(observations, sampler.variable)
        self._interpolation_weights = sparse.csr_array(interpolation.weights)

    def adjusted_stencil(self, *, max_gap: float | None, lapse_rate: float | None) -> Stencil:
        """Return the stencil with rows whose gap exceeds `max_gap` left out, and H corrected for the gap.

        There is no limit if `max_gap` is None, and no correction if `lapse_rate` is None.
        """
        sampler = self._sampler
        status = np.array(self._stencil.status)
        offset = np.zeros(len(status)) if self._stencil.offset is None else self._stencil.offset.copy()

        for number, name in enumerate(sampler.names):
            rows = np.flatnonzero((sampler.variable == number) & (status == Status.USED))
            if not self._follows_ground(name) or not len(rows):
                continue

            ground = self._interpolate(self._ground_height(name), name, rows)
            gap = self._station_elevations()[rows] - ground
            if max_gap is not None:
                status[rows[np.abs(gap) > max_gap]] = Status.ELEVATION_GAP
            status[rows[~np.isfinite(gap)]] = Status.MISSING_POSITION
            if lapse_rate is None:
                continue

            gap = np.where(np.isfinite(gap), gap, 0.0)
            field = sampler.ensemble.variables[name]
            if SURFACE_PRESSURE.rank(name, field) is not None:
                # The correction is p_station = p_ground exp(-g gap / (R T)). It is made an offset, so that H
                # stays an interpolation, by letting the observed pressure stand in for p_station:
                #     p_station = p_ground - p_observed (exp(g gap / (R T)) - 1)
                mean_temperature = self._air_temperature(name, rows, ground) - lapse_rate * gap / 2
                exponent = GRAVITY * gap / (_GAS_CONSTANT_OF_DRY_AIR * mean_temperature)
                offset[rows] -= sampler.values[rows] * np.expm1(exponent)
            elif _is_air_temperature(name, field):
                units = attribute(field, "units")
                offset[rows] -= convert(lapse_rate * gap, "K", units, difference=True, what=name)

        return replace(self._stencil, status=status, offset=offset)

    def _follows_ground(self, name: str) -> bool:
        """Return whether a state variable lies at the model's ground: no levels, and not at sea level."""
        field = self._sampler.ensemble.variables[name]
        if not lies_at_surface(name, field) or self._sampler.geometry.grid(name).levels:
            return False
        return not _AT_SEA_LEVEL.search(_description(name, field))

    def _interpolate(self, field: xr.Variable, name: str, rows: np.ndarray) -> np.ndarray:
        """Interpolate a `field` to some rows of the variable `name`, from the points where it is known."""
        weights = self._interpolation_weights[rows]
        values = self._sampler.geometry.sample(field, name, weights.indices)
        weight_if_known = weights.data * np.isfinite(values)
        row_starts = weights.indptr[:-1]
        with np.errstate(invalid="ignore"):
            weighted_sum = np.add.reduceat(weight_if_known * np.nan_to_num(values), row_starts)
            return weighted_sum / np.add.reduceat(weight_if_known, row_starts)

    def _ground_height(self, name: str) -> xr.Variable:
        """Return the height of the model's ground in metres, on the grid of the variable `name`."""
        state = self._sampler.ensemble
        source = origin(state, "ensemble")
        sizes = self._sampler.geometry.grid(name).sizes

        orography = self._orography or GROUND.name_in(state, sizes)
        if orography is None:
            raise InputError(
                f"{source} has no orography on the grid of {name!r}, so a station's elevation cannot be "
                "compared with it; add a variable of standard_name surface_altitude, or name one (orography=)"
            )
        if orography not in state.variables:
            raise InputError(
                f"{source} has no orography {orography!r}; {suggest(orography, state.variables)}"
            )

        field = state.variables[orography]
        if not fits(field, sizes) or GROUND.scale(field) is None:
            raise InputError(
                f"{source}: orography {orography!r} is no height or geopotential on the grid of {name!r}"
            )
        return GROUND.converted(field)

    def _station_elevations(self) -> np.ndarray:
        """Return each row's elevation in metres: from a column of elevations, or else from its altitude."""
        columns = self._observations.variables
        names = [name for name in columns if attribute(columns[name], "standard_name") == "surface_altitude"]
        names += [name for name in columns if _ELEVATION_COLUMN.fullmatch(str(name).lower())]
        if names:
            coordinate = Coordinate(str(names[0]), units="m")
        else:
            coordinate = Coordinate("altitude", Role.HEIGHT, "m", origin=Origin.DATUM, strict=True)

        observed = ObservedCoordinates(self._observations)
        elevation = observed.read(coordinate)
        if elevation is None:
            raise InputError(
                f"{observed.origin}: the stations' elevations are needed; add a column 'elevation'"
            )
        return np.where((elevation > _LOWEST_LAND) & (elevation < _HIGHEST_LAND), elevation, np.nan)

    def _air_temperature(self, name: str, rows: np.ndarray, ground: np.ndarray) -> np.ndarray:
        """Return the temperature in K at the model's `ground`: the state's, or the standard atmosphere's."""
        state = self._sampler.ensemble
        standard = _SEA_LEVEL_TEMPERATURE - _STANDARD_LAPSE_RATE * np.nan_to_num(ground)
        screen_name = SCREEN_TEMPERATURE.name_in(state, self._sampler.geometry.grid(name).sizes)
        if screen_name is None:
            return standard

        field = state.variables[screen_name]
        at_stations = self._interpolate(field, name, rows)
        kelvin = convert(at_stations, attribute(field, "units"), "K", what=screen_name)
        return np.where(kelvin > _COLDEST_AIR, kelvin, standard)


def _description(name: str, field: xr.Variable) -> str:
    return f"{name} {attribute(field, 'standard_name')}".lower()


def _is_air_temperature(name: str, field: xr.Variable) -> bool:
    """Return whether a field at the ground is the air's temperature: by its units, or else by its name."""
    if _NOT_AIR_TEMPERATURE.search(_description(name, field)):
        return False
    units = standard_units(attribute(field, "units"))
    if units:
        return convertible(units, "K")
    return SCREEN_TEMPERATURE.rank(name, field) is not None
