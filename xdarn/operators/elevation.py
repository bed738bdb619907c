"""The gap between a station's elevation and the model's ground: screening by it, and correcting for it."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin, suggest
from xdarn.flags import Status
from xdarn.grids import auxiliary_fields
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.roles import Origin, Role, attribute
from xdarn.grids.staggering import fits
from xdarn.grids.surfaces import lies_at_surface
from xdarn.grids.units import convert, convertible, standard_units
from xdarn.operators.base import Sampler, Stencil

_DRY_AIR = 287.05  # J / (kg K)
_STANDARD_TEMPERATURE = 288.15
_LAND = (-450.0, 8900.0)  # from the Dead Sea to Everest; any other elevation is a fill value
_ELEVATION = re.compile(r"(station_?|stn_?)?elev(ation)?(_m)?|(station|stn)_?(altitude|alt|height)")
_AT_SEA_LEVEL = re.compile(r"sea_|\b(p?r?msl|m?slp|psl|sst)\b")
_NOT_AIR = re.compile(r"dew|soil|\b(d2m?|td2?m?|tdps)\b")


class Elevations:
    """The rows of a linear `stencil` that observe the ground's own fields, and the gap of each."""

    def __init__(
        self, sampler: Sampler, observations: xr.Dataset, stencil: Stencil, orography: str | None
    ) -> None:
        self._sampler, self._stencil, self._orography = sampler, stencil, orography
        plain = (
            stencil if stencil.interpolates else sampler.linear(observations, sampler.variable)
        )  # unrotated
        self._observations, self._weights = observations, sparse.csr_array(plain.weights)

    def stencil(self, tolerance: float | None, lapse_rate: float | None) -> Stencil:
        """The stencil less the rows whose gap is over `tolerance`; corrected, given a `lapse_rate`."""
        sampler, status = self._sampler, np.array(self._stencil.status)
        offset = np.zeros(len(status)) if self._stencil.offset is None else self._stencil.offset.copy()
        for number, name in enumerate(sampler.names):
            rows = np.flatnonzero((sampler.variable == number) & (status == Status.USED))
            field = sampler.ensemble.variables[name]
            words = f"{name} {attribute(field, 'standard_name')}".lower()
            on_ground = lies_at_surface(name, field) and not sampler.geometry.grid(name).levels
            if not len(rows) or not on_ground or _AT_SEA_LEVEL.search(words):
                continue
            ground = self._at(self._ground(name), name, rows)
            gap = self._station()[rows] - ground
            status[rows[np.abs(gap) > (np.inf if tolerance is None else tolerance)]] = Status.ELEVATION_GAP
            status[rows[~np.isfinite(gap)]] = Status.MISSING_POSITION
            if lapse_rate is None:
                continue
            units, gap = attribute(field, "units"), np.where(np.isfinite(gap), gap, 0.0)
            if auxiliary_fields.SURFACE_PRESSURE.rank(name, field) is not None:
                mean = self._temperature(name, rows, ground) - lapse_rate * gap / 2
                # As an offset, so that H stays an interpolation: the observed pressure stands in for H's.
                offset[rows] -= sampler.values[rows] * np.expm1(
                    auxiliary_fields.GRAVITY * gap / (_DRY_AIR * mean)
                )
            elif _is_temperature(name, field) and not _NOT_AIR.search(words):
                offset[rows] -= convert(lapse_rate * gap, "K", units, difference=True, what=name)
        return replace(self._stencil, status=status, offset=offset)

    def _at(self, field: xr.Variable, name: str, rows: np.ndarray) -> np.ndarray:
        """A field interpolated as the variable `name` is, from those corners where it is known."""
        weights = self._weights[rows]
        values = self._sampler.geometry.sample(field, name, weights.indices)
        known, starts = weights.data * np.isfinite(values), weights.indptr[:-1]
        with np.errstate(invalid="ignore"):
            return np.add.reduceat(known * np.nan_to_num(values), starts) / np.add.reduceat(known, starts)

    def _ground(self, name: str) -> xr.Variable:
        state, sizes = self._sampler.ensemble, self._sampler.geometry.grid(name).sizes
        where, chosen = (
            origin(state, "ensemble"),
            self._orography or auxiliary_fields.GROUND.name_in(state, sizes),
        )
        if chosen is None:
            raise InputError(
                f"{where} has no orography on the grid of {name!r}, so a station's elevation cannot be "
                "compared with it; add a variable of standard_name surface_altitude, or name one (orography=)"
            )
        if chosen not in state.variables:
            raise InputError(f"{where} has no orography {chosen!r}; {suggest(chosen, state.variables)}")
        field = state.variables[chosen]
        if not fits(field, sizes) or auxiliary_fields.GROUND.scale(field) is None:
            raise InputError(
                f"{where}: orography {chosen!r} is no height or geopotential on the grid of {name!r}"
            )
        return auxiliary_fields.GROUND.measured(field)

    def _station(self) -> np.ndarray:
        """Each row's elevation in metres: from a column that says so, or else from its altitude."""
        columns = self._observations.variables
        names = [name for name, v in columns.items() if attribute(v, "standard_name") == "surface_altitude"]
        names += [name for name in columns if _ELEVATION.fullmatch(str(name).lower())]
        observed = ObservedCoordinates(self._observations)
        wanted = Coordinate("altitude", Role.HEIGHT, "m", origin=Origin.DATUM, strict=True)
        elevation = observed.read(Coordinate(str(names[0]), units="m") if names else wanted)
        if elevation is None:
            raise InputError(
                f"{observed.origin}: the stations' elevations are needed; add a column 'elevation'"
            )
        return np.where((elevation > _LAND[0]) & (elevation < _LAND[1]), elevation, np.nan)

    def _temperature(self, name: str, rows: np.ndarray, ground: np.ndarray) -> np.ndarray:
        """The air's temperature at the model's ground, in K."""
        state, standard = self._sampler.ensemble, _STANDARD_TEMPERATURE - 0.0065 * np.nan_to_num(ground)
        screen = auxiliary_fields.SCREEN_TEMPERATURE.name_in(state, self._sampler.geometry.grid(name).sizes)
        if screen is None:
            return standard
        field = state.variables[screen]
        kelvin = convert(self._at(field, name, rows), attribute(field, "units"), "K", what=screen)
        return np.where(kelvin > 150, kelvin, standard)


def _is_temperature(name: str, field: xr.Variable) -> bool:
    units = standard_units(attribute(field, "units"))
    return (
        convertible(units, "K")
        if units
        else auxiliary_fields.SCREEN_TEMPERATURE.rank(name, field) is not None
    )
