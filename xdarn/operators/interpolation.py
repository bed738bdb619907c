"""The `Interpolation` operator: optionally in log pressure, and with regard to a station's elevation."""

from __future__ import annotations

from dataclasses import KW_ONLY
from functools import partial
from typing import ClassVar

import xarray as xr

from xdarn.operators.base import Grid, Operator, Sampler, Stencil
from xdarn.operators.elevation import ElevationGaps
from xdarn.settings import Settings, kinds, setting, settings


@settings
class Interpolation(Settings, Operator):
    """The default operator, with choices for the vertical.

    The gap is a station's elevation minus that of the model's ground at the station. With
    `correct_elevation`, the interpolated value is moved from the model's ground to the station::

        temperature = H(x) - lapse_rate * gap
        pressure    = H(x) * exp(-g gap / (R (T - lapse_rate * gap / 2)))

    Here g is gravity, R the gas constant of dry air, and T the model's screen temperature, or else that of
    the standard atmosphere. The gap matters only to fields without levels, and not to those at sea level.

    Parameters
    ----------
    log_pressure : bool
        Interpolate between pressure levels of the atmosphere in the logarithm of pressure.
    max_elevation_gap : float, optional
        Leave out surface observations whose gap exceeds this many metres, up or down.
    correct_elevation : bool
        Correct air temperature and surface pressure for the gap.
    lapse_rate : float
        How fast temperature falls with height, in K per metre.
    orography : str, optional
        The state's variable that holds the ground's height or geopotential, if it is not recognised.

    Examples
    --------
    >>> import xdarn
    >>> ensemble = xr.Dataset({"t2m": (("member", "x"), [[279.0], [281.0]]), "orog": ("x", [300.0])})
    >>> station = xr.Dataset({"value": ("obs", [278.0]), "error_std": 1.0, "elevation": 500.0})
    >>> operator = xdarn.Interpolation(correct_elevation=True, max_elevation_gap=400)
    >>> xdarn.ETKF().assimilate(ensemble, station, operator).diagnostics.background.item()
    278.7
    """

    _: KW_ONLY
    log_pressure: bool = setting(kinds.SWITCH, default=False)
    max_elevation_gap: float | None = setting(kinds.number(least=0), default=None)
    correct_elevation: bool = setting(kinds.SWITCH, default=False)
    lapse_rate: float = setting(kinds.number(least=-0.1, most=0.1), default=0.0065)
    orography: str | None = setting(
        kinds.Kind("the name of a variable", lambda name: isinstance(name, str), "NAME", str), default=None
    )

    drops_repeats: ClassVar[bool] = True

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        sampler = Sampler.of(grid)
        interpolate = partial(sampler.interpolate, observations, log_pressure=self.log_pressure)
        stencil = sampler.of_observed_quantity(observations, interpolate)
        if self.max_elevation_gap is None and not self.correct_elevation:
            return stencil

        gaps = ElevationGaps(sampler, observations, stencil, self.orography)
        lapse_rate = self.lapse_rate if self.correct_elevation else None
        return gaps.adjusted_stencil(max_gap=self.max_elevation_gap, lapse_rate=lapse_rate)
