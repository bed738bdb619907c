"""What the built-in models share: an array path for inner loops, and a labelled one on top of it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from datetime import datetime
from numbers import Integral, Real
from typing import TypeAlias

import cftime
import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin

Seed = int | np.random.SeedSequence | np.random.Generator
Date: TypeAlias = np.datetime64 | datetime | cftime.datetime
#: `(ensemble, start, stop) -> ensemble`, with times that are plain numbers or dates.
Model = Callable[[xr.Dataset, float, float], xr.Dataset] | Callable[[xr.Dataset, Date, Date], xr.Dataset]


def check_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Refuse anything but a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")


def generator(seed: Seed) -> np.random.Generator:
    """Random numbers from a seed that the user gave."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}") from None


class SteppedModel(ABC):
    """An autonomous model with a fixed time step, as a frozen dataclass of numbers.

    Every variable's first dimension is `site`, whose long name is `_site`; `_positive` names the settings
    that must be, beside `step`.

    A flat ensemble has one row a member: the variables in order, each in C order.
    A state that blows up turns into inf or NaN without a warning; the caller decides what that means.
    """

    step: float
    _width: int
    _site = "position on the ring"
    _periodic = True
    _positive: tuple[str, ...] = ()

    @abstractmethod
    def _variables(self) -> dict[str, tuple[dict[str, int], str]]:
        """Each state variable's dimensions, with their lengths, and its long name."""

    def _start(self) -> tuple[np.ndarray, float]:
        """The mean and standard deviation of the flat states that `initial` draws."""
        return np.eye(1, self._width)[0], 0.001**0.5

    @abstractmethod
    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        """The flat ensemble after every, 2 every, ... steps, of shape (records, n, m)."""

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            value, whole = getattr(self, field.name), field.type == "int"
            number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
            kind = "a whole number" if whole else "finite"
            self._require(field.name, number and math.isfinite(value), kind)
            object.__setattr__(self, field.name, int(value) if whole else float(value))
        self._require("size", getattr(self, "size", 4) >= 4, "at least 4")
        for name in ("step", *self._positive):
            self._require(name, getattr(self, name) > 0, "positive")
        object.__setattr__(self, "_width", sum(self._variable_sizes().values()))

    def _require(self, name: str, holds: bool, what: str) -> None:
        if not holds:
            raise InputError(f"{type(self).__name__}: {name} must be {what}, not {getattr(self, name)!r}")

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
        X, own = self.flatten(ensemble), self._parameters_in(ensemble)
        for k, constants in enumerate(zip(*own.values(), strict=True)):
            if all(map(math.isfinite, constants)):
                model = replace(self, **dict(zip(own, constants, strict=True)))  # type: ignore[type-var]
                X[k] = model.advance(X[k : k + 1], start, stop)[0]
            else:
                X[k] = np.nan
        parts = self._split(X if own else self.advance(X, start, stop))
        forecast = ensemble.copy()
        for name, (sizes, _) in self._variables().items():
            old = ensemble.variables[name]
            values = xr.Variable(("member", *sizes), parts[name]).transpose(*old.dims).values
            with np.errstate(over="ignore"):
                forecast[name] = old.copy(data=values.astype(old.dtype if old.dtype.kind == "f" else float))
        return forecast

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
        return self._integrate(self._checked(X), 1, self._steps_between(start, stop))[0]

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
        return self._integrate(self._checked(X), int(steps // every), int(every))

    def initial(self, members: int, seed: Seed = 0) -> xr.Dataset:
        """An ensemble scattered about the model's customary starting point. It is not spun up.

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
        mean, spread = self._start()
        return self.label(mean + spread * generator(seed).standard_normal((members, len(mean))))

    def label(self, X: np.ndarray) -> xr.Dataset:
        """A flat ensemble as a Dataset.

        Parameters
        ----------
        X
            A flat ensemble, (n, m): one row a member, with the variables in order, each in C order.

        Returns
        -------
        xarray.Dataset
            A copy of the values, as the model's variables on `member`.
        """
        parts = self._split(self._checked(X).copy())
        state = {
            name: (("member", *sizes), parts[name], {"long_name": long_name, "units": "1"})
            for name, (sizes, long_name) in self._variables().items()
        }
        size = next(iter(parts.values())).shape[1]
        attrs = {"long_name": self._site, **({"modulo": size} if self._periodic else {})}
        return xr.Dataset(state, {"site": ("site", np.arange(size, dtype=np.int32), attrs)})

    def flatten(self, ensemble: xr.Dataset) -> np.ndarray:
        """An ensemble as one array: the inverse of `label`.

        Parameters
        ----------
        ensemble
            The model's variables on `member`, in the form that `initial` gives.

        Returns
        -------
        numpy.ndarray
            One row a member, (n, m), in double precision.
        """
        parts = []
        for name, (sizes, _) in self._variables().items():
            found = dict(ensemble.variables[name].sizes) if name in ensemble.variables else {}
            if found != {"member": found.get("member"), **sizes}:
                wanted = ", ".join(f"{dim}: {length}" for dim, length in sizes.items())
                raise InputError(
                    f"{origin(ensemble, 'ensemble')}: {type(self).__name__} needs the variable "
                    f"{name}(member, {wanted}), but finds {found or 'none'}; model.initial(2) shows the form"
                )
            values = ensemble.variables[name].transpose("member", *sizes).values
            parts.append(values.reshape(found["member"], -1))
        return np.concatenate(parts, axis=1, dtype=float)

    def _constants(self) -> dict[str, float]:
        """The physical settings, which an ensemble may hold as parameters."""
        names = (field.name for field in fields(self) if field.type == "float")  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names if name != "step"}

    def _parameters_in(self, ensemble: xr.Dataset) -> dict[str, list[float]]:
        """Each member's value of those that it does hold."""
        held = {name: ensemble.variables[name] for name in self._constants() if name in ensemble.variables}
        for name, variable in held.items():
            if "member" in variable.dims and variable.ndim > 1:
                raise InputError(
                    f"{origin(ensemble, 'ensemble')}: {type(self).__name__} takes one {name} a member, "
                    f"but {name!r} is on {variable.dims}; put it on member alone, or rename it"
                )
        return {name: v.values.tolist() for name, v in held.items() if v.dims == ("member",)}

    def _variable_sizes(self) -> dict[str, int]:
        """How many values of a flat state belong to each variable, in order."""
        return {name: math.prod(sizes.values()) for name, (sizes, _) in self._variables().items()}

    def _split(self, X: np.ndarray) -> dict[str, np.ndarray]:
        parts, first = {}, 0
        for name, (sizes, _) in self._variables().items():
            last = first + math.prod(sizes.values())
            parts[name] = X[:, first:last].reshape(len(X), *sizes.values())
            first = last
        return parts

    def _checked(self, X: np.ndarray) -> np.ndarray:
        X = np.ascontiguousarray(X, dtype=np.float64)
        if X.ndim != 2 or X.shape[1] != self._width:
            raise InputError(f"{type(self).__name__} needs shape (members, {self._width}), not {X.shape}")
        return X

    def _steps_between(self, start: float, stop: float) -> int:
        try:
            if isinstance(stop, np.datetime64 | np.timedelta64):
                raise TypeError
            span = float(stop - start) / self.step
            steps = round(span)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{type(self).__name__} counts time in finite plain numbers, not from {start!r} to {stop!r}"
            ) from None
        # The allowance covers times that were summed step by step or stored in single precision.
        allowance = min(1e-6 + 2.5e-7 * max(abs(start), abs(stop)) / self.step, 1e-2)
        if steps < 0 or abs(span - steps) > allowance:
            raise InputError(
                f"{type(self).__name__} cannot go from time {start:.12g} to {stop:.12g}: that is "
                f"{span:.9g} steps of {self.step:g}, and it takes only whole steps forward; "
                "change the times or `step`"
            )
        return steps
