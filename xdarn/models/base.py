"""`SteppedModel`, the base class of the built-in models, and the types that all models share.

A built-in model integrates *flat* ensembles: (n, m) matrices with one row for each of the n members, which
holds the m values of all the variables in order, each in C order. Calling it on a Dataset wraps that.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from datetime import datetime
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import cftime
import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin

Seed = int | np.random.SeedSequence | np.random.Generator
Date: TypeAlias = np.datetime64 | datetime | cftime.datetime
#: `(ensemble, start, stop) -> ensemble`, with times that are plain numbers or dates.
Model = Callable[[xr.Dataset, float, float], xr.Dataset] | Callable[[xr.Dataset, Date, Date], xr.Dataset]


#: The most members that xdarn makes. A larger number is surely a slip, and would only exhaust the memory.
MAX_MEMBERS = 10**7


def check_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Raise an InputError unless the argument `name` is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")


def random_generator(seed: Seed) -> np.random.Generator:
    """Return the generator for a seed that the user gave, or raise an InputError if it is not a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}") from None


class ModelVariable(NamedTuple):
    """One state variable of a built-in model."""

    #: The length of each of its dimensions, apart from `member`. The first is always `site`.
    sizes: dict[str, int]
    long_name: str


class SteppedModel(ABC):
    """An autonomous model with a fixed time step, as a frozen dataclass of numbers.

    A subclass declares its settings as fields, `step` among them, and writes `_variables` and `_integrate`.
    A state that blows up turns into inf or NaN without a warning; the caller decides what that means.
    """

    step: float
    #: The number of values in one member, m. It is worked out from `_variables`.
    _state_size: int
    #: The long name of the coordinate `site`, and whether the sites form a ring.
    _site_long_name = "position on the ring"
    _is_periodic = True
    #: The settings that must be positive, besides `step`.
    _positive_settings: tuple[str, ...] = ()

    @abstractmethod
    def _variables(self) -> dict[str, ModelVariable]:
        """Return the state variables by name, in the order that they have in a flat ensemble."""

    @abstractmethod
    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        """Return the flat ensemble after every, 2 every, ... steps, with the shape (records, n, m)."""

    def _initial_distribution(self) -> tuple[np.ndarray, float]:
        """Return the mean, (m,), and the standard deviation of the flat states that `initial` draws."""
        mean = np.zeros(self._state_size)
        mean[0] = 1.0
        return mean, 0.001**0.5

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if field.type == "int":
                self._require(field.name, is_number and isinstance(value, Integral), "a whole number")
                object.__setattr__(self, field.name, int(value))
            else:
                self._require(field.name, is_number and math.isfinite(value), "finite")
                object.__setattr__(self, field.name, float(value))

        self._require("size", getattr(self, "size", 4) >= 4, "at least 4")
        for name in ("step", *self._positive_settings):
            self._require(name, getattr(self, name) > 0, "positive")
        object.__setattr__(self, "_state_size", sum(self._variable_sizes().values()))

    def _require(self, name: str, holds: bool, requirement: str) -> None:
        if not holds:
            value = getattr(self, name)
            raise InputError(f"{type(self).__name__}: {name} must be {requirement}, not {value!r}")

    def __call__(self, ensemble: xr.Dataset, start: float, stop: float) -> xr.Dataset:
        """Forecast an ensemble.

        Parameters
        ----------
        ensemble
            The model's variables on `member`, in the form that `initial` gives. A variable on `member` that
            has the name of a physical constant, such as `forcing`, gives each member its own.
        start, stop
            Model times. `stop` must lie a whole number of steps after `start`.

        Returns
        -------
        xarray.Dataset
            The ensemble at time `stop`, with its dimension order, attributes and other variables kept. A
            member that blows up turns into inf or NaN without a warning.
        """
        X = self.flatten(ensemble)
        parameters = self._member_parameters(ensemble)
        if parameters:
            self._advance_each_member(X, parameters, start, stop)
        else:
            X = self.advance(X, start, stop)

        arrays = self._split_by_variable(X)
        forecast = ensemble.copy()
        for name, variable in self._variables().items():
            old = ensemble.variables[name]
            values = xr.Variable(("member", *variable.sizes), arrays[name]).transpose(*old.dims).values
            dtype = old.dtype if old.dtype.kind == "f" else float
            with np.errstate(over="ignore"):
                forecast[name] = old.copy(data=values.astype(dtype))
        return forecast

    def _advance_each_member(
        self, X: np.ndarray, parameters: dict[str, list[float]], start: float, stop: float
    ) -> None:
        """Forecast `X` in place, each member with its own `parameters`. Any that is not finite gives NaN."""
        for member in range(len(X)):
            constants = {name: values[member] for name, values in parameters.items()}
            if all(math.isfinite(value) for value in constants.values()):
                model = replace(self, **constants)  # type: ignore[type-var]
                X[member] = model.advance(X[member : member + 1], start, stop)[0]
            else:
                X[member] = np.nan

    def advance(self, X: np.ndarray, start: float, stop: float) -> np.ndarray:
        """Forecast a flat ensemble.

        Parameters
        ----------
        X
            A flat ensemble, (n, m): one row a member, with the variables in order, each in C order.
        start, stop
            Model times. `stop` must lie a whole number of steps after `start`.

        Returns
        -------
        numpy.ndarray
            The flat ensemble at time `stop`, (n, m).
        """
        return self._integrate(self._checked_flat(X), 1, self._steps_between(start, stop))[0]

    def trajectory(self, X: np.ndarray, start: float, steps: int, every: int = 1) -> np.ndarray:
        """Forecast a flat ensemble, and keep the states on the way.

        Parameters
        ----------
        X
            A flat ensemble, (n, m): one row a member, with the variables in order, each in C order.
        start
            The time of `X`. The model is autonomous, so it changes nothing.
        steps
            How many steps to take.
        every
            The steps from one kept state to the next.

        Returns
        -------
        numpy.ndarray
            The states after `every`, 2 `every`, ... steps, of shape (steps // every, n, m).
        """
        if steps < 0 or every < 1:
            raise InputError(f"a trajectory needs steps >= 0 and every >= 1, not {steps} and {every}")
        return self._integrate(self._checked_flat(X), int(steps // every), int(every))

    def initial(self, members: int, seed: Seed = 0) -> xr.Dataset:
        """Return an ensemble scattered about the model's customary starting point. It is not spun up.

        Parameters
        ----------
        members
            How many members to draw.
        seed
            Fixes the draws.

        Returns
        -------
        xarray.Dataset
            The model's variables on `member`.
        """
        check_count(f"{type(self).__name__}: members", members, 1)
        mean, spread = self._initial_distribution()
        noise = random_generator(seed).standard_normal((members, len(mean)))
        return self.label(mean + spread * noise)

    def label(self, X: np.ndarray) -> xr.Dataset:
        """Return a flat ensemble as a Dataset.

        Parameters
        ----------
        X
            A flat ensemble, (n, m): one row a member, with the variables in order, each in C order.

        Returns
        -------
        xarray.Dataset
            A copy of the values, as the model's variables on `member`.
        """
        arrays = self._split_by_variable(self._checked_flat(X).copy())
        state = {}
        for name, variable in self._variables().items():
            attrs = {"long_name": variable.long_name, "units": "1"}
            state[name] = (("member", *variable.sizes), arrays[name], attrs)

        sites = next(iter(arrays.values())).shape[1]
        site_attrs: dict[str, Any] = {"long_name": self._site_long_name}
        if self._is_periodic:
            site_attrs["modulo"] = sites
        return xr.Dataset(state, {"site": ("site", np.arange(sites, dtype=np.int32), site_attrs)})

    def flatten(self, ensemble: xr.Dataset) -> np.ndarray:
        """Return an ensemble as one array: the inverse of `label`.

        Parameters
        ----------
        ensemble
            The model's variables on `member`, in the form that `initial` gives.

        Returns
        -------
        numpy.ndarray
            One row a member, (n, m), in double precision.
        """
        blocks = []
        for name, variable in self._variables().items():
            sizes = dict(ensemble.variables[name].sizes) if name in ensemble.variables else {}
            if sizes != {"member": sizes.get("member"), **variable.sizes}:
                wanted = ", ".join(f"{dim}: {length}" for dim, length in variable.sizes.items())
                raise InputError(
                    f"{origin(ensemble, 'ensemble')}: {type(self).__name__} needs the variable "
                    f"{name}(member, {wanted}), but finds {sizes or 'none'}; model.initial(2) shows the form"
                )
            values = ensemble.variables[name].transpose("member", *variable.sizes).values
            blocks.append(values.reshape(sizes["member"], -1))
        return np.concatenate(blocks, axis=1, dtype=float)

    def _constants(self) -> dict[str, float]:
        """Return the physical settings, such as `forcing`, which an ensemble may hold as parameters."""
        names = [field.name for field in fields(self) if field.type == "float"]  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names if name != "step"}

    def _member_parameters(self, ensemble: xr.Dataset) -> dict[str, list[float]]:
        """Return each member's value of those physical settings that `ensemble` holds on `member`."""
        parameters = {}
        for name in self._constants():
            variable = ensemble.variables.get(name)
            if variable is None or "member" not in variable.dims:
                continue
            if variable.ndim > 1:
                raise InputError(
                    f"{origin(ensemble, 'ensemble')}: {type(self).__name__} takes one {name} a member, "
                    f"but {name!r} is on {variable.dims}; put it on member alone, or rename it"
                )
            parameters[name] = variable.values.tolist()
        return parameters

    def _variable_sizes(self) -> dict[str, int]:
        """Return how many values of a flat state belong to each variable, in order."""
        return {name: math.prod(variable.sizes.values()) for name, variable in self._variables().items()}

    def _split_by_variable(self, X: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's part of a flat ensemble, with the members first and then its own shape."""
        arrays = {}
        start = 0
        for name, variable in self._variables().items():
            shape = tuple(variable.sizes.values())
            stop = start + math.prod(shape)
            arrays[name] = X[:, start:stop].reshape(len(X), *shape)
            start = stop
        return arrays

    def _checked_flat(self, X: np.ndarray) -> np.ndarray:
        """Return a flat ensemble as the compiled code needs it, after checking its shape."""
        X = np.ascontiguousarray(X, dtype=np.float64)
        if X.ndim != 2 or X.shape[1] != self._state_size:
            raise InputError(
                f"{type(self).__name__} needs shape (members, {self._state_size}), not {X.shape}"
            )
        return X

    def _steps_between(self, start: float, stop: float) -> int:
        """Return the number of steps from `start` to `stop`, which must be whole and not negative."""
        try:
            if isinstance(stop, np.datetime64 | np.timedelta64):
                raise TypeError  # float() would take a difference in nanoseconds for a plain number
            exact_steps = float(stop - start) / self.step
            steps = round(exact_steps)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{type(self).__name__} counts time in finite plain numbers, so cannot go from {start!r} to "
                f"{stop!r}"
            ) from None

        # The tolerance, in steps, covers times that were summed step by step or stored in single precision.
        tolerance = min(1e-6 + 2.5e-7 * max(abs(start), abs(stop)) / self.step, 1e-2)
        if steps < 0 or abs(exact_steps - steps) > tolerance:
            raise InputError(
                f"{type(self).__name__} cannot go from time {start:.12g} to {stop:.12g}: that is "
                f"{exact_steps:.9g} steps of {self.step:g}, and it takes only whole steps forward; "
                "change the times or `step`"
            )
        return steps
