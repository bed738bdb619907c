"""The noise that a forecast gets each time the model stops.

With z a standard normal field, dt the time since the last stop and T the usual interval between analyses:

    white noise      x <- x + std sqrt(dt / T) z
    a forcing        f <- m + phi (f - m) + std sqrt(1 - phi^2) z,  where phi = exp(-dt / time)
    a model error    x <- x + e dt / T,  and e then goes on like a forcing with m = 0

Lognormal noise does the same to the logarithm. z depends only on the seed, the variable and the time of the
stop, so a forecast that is repeated or resumed gets the same noise.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.noise.declaration import Noise
from xdarn.noise.fields import RandomField
from xdarn.state.layout import Layout

#: A lognormal forcing that an analysis has made negative is taken as this many standard deviations low.
_LOWEST_DEVIATION = 4.0


def reference_name(name: str) -> str:
    """Return the name under which a run's last analysis keeps the mean m of a forcing, for a later run."""
    return f"{name}_reference"


class ModelNoise:
    """The noise of a run that starts from `ensemble`.

    `correlation_times` has the `time` of each noise that has one, in the same unit as `interval`, which is T.
    """

    def __init__(
        self,
        ensemble: xr.Dataset,
        noise_of: Mapping[str, Noise],
        *,
        correlation_times: Mapping[str, float],
        interval: float,
        seed: int,
    ) -> None:
        layout = Layout(ensemble)
        self._fields = {name: RandomField(layout, name, noise) for name, noise in noise_of.items()}
        self._sites = {name: field.sites() for name, field in self._fields.items()}
        self._correlation_times = correlation_times
        self._interval = interval
        self._seed = seed

        #: The variables that hold model errors, and that the model is not given.
        self.error_names = [name for name, noise in noise_of.items() if noise.adds_to is not None]
        #: The mean m of each forcing, under its `reference_name`.
        self.references = {
            reference_name(name): _mean_of_forcing(ensemble, name)
            for name in correlation_times
            if name not in self.error_names
        }

    def with_first_errors(self, ensemble: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
        """Return the ensemble with the new model errors `names` drawn from their stationary distribution."""
        if not names:
            return ensemble
        layout = Layout(ensemble)
        arrays = layout.arrays(ensemble)
        drawn = {}
        for name in names:
            field = self._fields[name]
            drawn[name] = field.variable.cast(field.perturbed(arrays[name], self._sites[name], self._seed))
        return layout.rebuild(drawn)

    def stops(self, start: float, stop: float) -> list[float]:
        """Return when a forecast stops for noise: after each interval if it spans a whole number of them."""
        intervals = (stop - start) / self._interval
        whole = round(intervals)
        if whole < 2 or abs(intervals - whole) > 1e-6:
            return [stop]
        return np.linspace(start, stop, whole + 1)[1:].tolist()

    def applied(
        self, before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray], elapsed: float, time: Any
    ) -> dict[str, np.ndarray]:
        """Return the variables that get noise, given all of them `before` and `after` a run of the model.

        The arrays are on (member, *dims). The run took the time `elapsed`, and ended at `time`.
        """
        # A number is cut to 12 digits, so that round-off in the time does not change the noise.
        key = (self._seed, f"{time:.12g}" if isinstance(time, float) else str(time))
        share = elapsed / self._interval

        changed: dict[str, np.ndarray] = {}
        for name, field in self._fields.items():
            values = changed.get(name, after[name])
            if name not in self._correlation_times:
                changed[name] = field.perturbed(values, self._sites[name], *key, scale=math.sqrt(share))
                continue

            target = field.noise.adds_to
            if target is None:
                _check_unchanged(name, before[name], after[name])
            elif field.noise.lognormal:
                factor = np.exp(share * self._logarithm(name, values))
                changed[target] = changed.get(target, after[target]) * factor
            else:
                changed[target] = changed.get(target, after[target]) + share * values
            changed[name] = self._autoregressive_step(name, values, elapsed, key)
        return changed

    def _autoregressive_step(self, name: str, values: np.ndarray, elapsed: float, key: tuple) -> np.ndarray:
        """Return a forcing or a model error after the time `elapsed`."""
        field = self._fields[name]
        sites = self._sites[name]
        correlation_time = self._correlation_times[name]
        phi = math.exp(-elapsed / correlation_time) if correlation_time else 0.0
        fresh = math.sqrt(1 - phi**2) * sites.std * field.draw(sites, *key)

        mean: Any = float(field.noise.lognormal)
        if name not in self.error_names:
            mean = self.references[reference_name(name)].values
        if not field.noise.lognormal:
            return mean + phi * (values - mean) + fresh

        # The logarithm of a lognormal factor of mean 1 has the mean -std^2 / 2.
        log_mean = -(sites.std**2) / 2
        factor = values / np.where(mean == 0, 1.0, mean)
        return mean * np.exp(log_mean + phi * (self._logarithm(name, factor) - log_mean) + fresh)

    def _logarithm(self, name: str, factor: np.ndarray) -> np.ndarray:
        std = self._sites[name].std
        lowest = np.exp(-(std**2) / 2 - _LOWEST_DEVIATION * std)
        return np.log(np.where(factor <= 0, lowest, factor))


def _mean_of_forcing(ensemble: xr.Dataset, name: str) -> xr.Variable:
    """Return the mean about which a forcing varies: that of an earlier run, or else the members' mean."""
    mean = ensemble.variables[name].astype(float).mean("member")
    earlier = ensemble.variables.get(reference_name(name))
    if earlier is not None and earlier.sizes == mean.sizes:
        mean = earlier.transpose(*mean.dims)
    return xr.Variable(mean.dims, mean.values, {"long_name": f"mean about which the noise of {name} varies"})


def _check_unchanged(name: str, before: np.ndarray, after: np.ndarray) -> None:
    """Refuse to take for a forcing what the model computes: it would be drawn back to its initial mean."""
    if not (before != after).any():
        return
    # A program may hand its forcing back in single precision, or packed.
    if (np.abs(after - before) > 1e-4 * np.nanmax(np.abs(before))).any():
        raise InputError(
            f"the noise of {name!r} has a time, which makes it a forcing, but the model changes {name!r}; "
            f"for a model error that is correlated in time give "
            f'noise={{"{name}_error": Noise(..., adds_to="{name}")}}, and for white noise leave out the time'
        )
