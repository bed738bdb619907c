"""`Noise`: the size and the correlations of the random error of one variable."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, fields
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError, suggest
from xdarn.settings import Settings, is_number, kinds, settings
from xdarn.settings.declaration import setting


def _is_field_of_spreads(value: Any) -> bool:
    return isinstance(value, xr.DataArray) and not ((value < 0) | np.isinf(value)).any()


def _is_duration(value: Any) -> bool:
    """Accept what may be a length of time. Only the run's clock can judge its unit."""
    return isinstance(value, str | timedelta | np.timedelta64) or (is_number(value) and value >= 0)


_STD = kinds.number(least=0) | kinds.Kind(wanted="a DataArray of such", accepts=_is_field_of_spreads)
_LENGTH = kinds.Kind(
    wanted='a positive length such as 8 or "500 km"',
    accepts=lambda value: isinstance(value, str) or (is_number(value) and value > 0),
)
_DURATION = kinds.Kind(wanted='a length of time such as 0.5 or "18h"', accepts=_is_duration)
_NAME = kinds.Kind(wanted="the name of a variable", accepts=lambda value: isinstance(value, str))


@settings
class Noise(Settings):
    """The random error of one variable, for `perturb` and for the `noise` of `cycle`.

    At a distance d its correlation is exp(-(d / length)^2), and after a time t it is exp(-t / time). Its mean
    over the members is zero. Different variables get independent noise.

    Parameters
    ----------
    std : float or DataArray
        The standard deviation, in the variable's units. A DataArray may vary along its dimensions.
    length : float or str, optional
        The horizontal distance at which the correlation falls to 1/e, given like a localisation radius. With
        `numpy.inf` the noise is the same everywhere. By default each place is independent.
    time : float or duration, optional
        The time in which the correlation falls to 1/e. In a cycle the variable is then a forcing, which the
        model reads but does not change, and which varies by `std` about its initial mean. With 0 it is drawn
        afresh for each forecast. Without `time`, a cycle adds noise of size `std` to the variable in each
        interval between analyses.
    vertical_length : float or str, optional
        As `length`, between levels. By default all levels get the same noise if there is a `length`, and are
        independent if not.
    lognormal : bool
        Multiply by a lognormal factor of mean 1 and standard deviation `std`, which keeps the sign.
    adds_to : str, optional
        For model error that is correlated in time: the variable that receives it in each interval between
        analyses. The error itself joins the state as a new variable, which the model never sees.

    Examples
    --------
    >>> Noise(0.25, length="400 km", time="18h")
    Noise(std=0.25, length='400 km', time='18h')
    """

    std: float | xr.DataArray = setting(_STD)
    length: float | str | None = setting(_LENGTH, default=None)
    time: float | str | timedelta | None = setting(_DURATION, default=None)
    _: KW_ONLY
    vertical_length: float | str | None = setting(_LENGTH, default=None)
    lognormal: bool = setting(kinds.SWITCH, default=False)
    adds_to: str | None = setting(_NAME, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.adds_to is not None and self.time is None:
            raise InputError(
                f"Noise: adds_to needs a time; for white noise, give the Noise under {self.adds_to!r} itself"
            )


#: The noise of each variable: a `Noise`, or a table of its arguments.
NoiseLike = Mapping[str, Noise | Mapping[str, Any]]


def noise_by_variable(given: Any) -> dict[str, Noise]:
    """Return the argument `noise` as a `Noise` for each variable, after checking its form."""
    if not isinstance(given, Mapping):
        raise InputError(f'noise must name its variables, as in {{"x": xdarn.Noise(0.1)}}, not {given!r}')
    return {name: _as_noise(name, value) for name, value in given.items()}


def _as_noise(name: str, value: Any) -> Noise:
    if isinstance(value, Noise):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"the noise of {name!r} must be a Noise, such as xdarn.Noise(0.1), not {value!r}")

    known = [field.name for field in fields(Noise)]
    for key in value:
        if key not in known:
            raise InputError(f"the noise of {name!r} has no key {key!r}; {suggest(key, known)}")
    if "std" not in value:
        raise InputError(f"the noise of {name!r} needs 'std'")
    try:
        return Noise(**value)
    except InputError as error:
        raise InputError(f"the noise of {name!r}: {error}") from None
