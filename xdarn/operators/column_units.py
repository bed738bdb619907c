"""Unit conversions for the operators in `columns`: of a retrieval's prior, and of a vertical integral.

Each observation may have its own units. They come as `units`, the distinct texts, and `unit_codes`, which
holds each row's index into those.
"""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.grids.roles import attribute
from xdarn.grids.units import convert, convertible, is_difference, is_salinity, standard_units
from xdarn.observations.columns import value_units
from xdarn.operators.base import Sampler

_MOLAR_MASS_OF_AIR = 0.0289644  # kg / mol
_DENSITY_OF_WATER = 1000.0  # kg / m3

# These two are searched for in "<units> <name> <standard name>" of a state variable, in lower case.
#: A mole fraction: "mol/mol", "ppmv", "volume mixing ratio", ...
_MOLE_FRACTION = re.compile(r"mole?[ _/]|pp[mbt]v|volume.mixing|vmr")
#: Water or its vapour: by a word, or by a name that begins with "q" or "hus" after units of one or two words.
_WATER_CONTENT = re.compile(r"water|humid|vapou?r|^\S+ (\S+ )?(q|hus)")


def factor_for_each_row(
    unit_codes: np.ndarray, units: list[str], factor_of: Callable[[str], float | np.ndarray]
) -> np.ndarray:
    """Return `factor_of` each row's units, calling it once for each that occurs."""
    factors = np.full(len(unit_codes), np.nan)
    for code in np.unique(unit_codes):
        factors[unit_codes == code] = factor_of(units[code])
    return factors


def prior_in_state_units(
    sampler: Sampler, observations: xr.Dataset, name: str, prior: np.ndarray, prior_units: str
) -> np.ndarray:
    """Return a retrieval's `prior`, on (obs, layer), in the units of the state variable `name`.

    A prior that states no units is in those of its row's observed value.
    """
    attrs = sampler.ensemble.variables[name].attrs
    unit_codes, units = value_units(observations)
    # Rows of other variables are given no units, since theirs may not convert to this variable's.
    observes_variable = sampler.variable == sampler.names.index(name)
    unit_codes = np.where(observes_variable, unit_codes, -1)
    units = [*units, ""]

    converted = np.full(prior.shape, np.nan)
    for code in np.unique(unit_codes):
        rows = unit_codes == code
        converted[rows] = convert(
            prior[rows],
            prior_units or units[code] or None,
            target=attrs.get("units"),
            difference=is_difference(attrs, name),
            salinity=is_salinity(name, attrs),
            what=f"{origin(observations, 'observations')}: the prior of {name!r}",
        )
    return converted


def integral_factor(
    observed_units: str, *, name: str, field: xr.Variable, size_units: str, what: str
) -> float:
    """Return the factor that takes the vertical integral of a state variable to the `observed_units`.

    The integral is in the units of `field` times `size_units`, which are "m", or "kg m-2" for an integral
    over the air's mass. The factor is 1 if either side states no units. `what` begins an error message.
    """
    stated_units = attribute(field, "units")
    if not stated_units or not observed_units:
        return 1.0
    state_units = standard_units(stated_units)
    description = f"{stated_units} {name} {attribute(field, 'standard_name')}".lower()

    # The units in which the integral can be expressed, each with the factor that gets it there.
    candidates = {f"({state_units}) ({size_units})": 1.0}
    if _MOLE_FRACTION.search(description) and size_units != "m":
        candidates = {f"({state_units}) (mol m-2)": 1 / _MOLAR_MASS_OF_AIR}
    elif _WATER_CONTENT.search(description):  # which may also be observed as a depth of liquid water
        candidates[f"({state_units}) ({size_units}) (m3 kg-1)"] = 1 / _DENSITY_OF_WATER

    if state_units and not _changes_temperature_scale(state_units, observed_units):
        for units, factor in candidates.items():
            if convertible(units, observed_units):
                return float(convert(factor, units, observed_units, what=what))
    raise InputError(
        f"{what} is in {stated_units} times {size_units}, which cannot be converted to {observed_units!r}; "
        "give the number that does so as factor= (--factor)"
    )


def _changes_temperature_scale(state_units: str, observed_units: str) -> bool:
    """Return whether the state is a temperature, and the observed units do not begin with the same unit.

    UDUNITS drops a temperature's zero from a product, so without this check "K m" would pass for "degC m".
    """
    if not convertible(state_units, "K"):
        return False
    first_unit = re.split(r"[ .*]", observed_units)[0]
    return standard_units(first_unit) != state_units
