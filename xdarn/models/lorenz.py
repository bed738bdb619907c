"""Lorenz's three toy atmospheres, stepped by the classical fourth-order Runge-Kutta method.

The compiled code holds an ensemble as one vector with the members innermost: value i of member k is at
i n + k. A neighbour on a ring is then a fixed offset away, and a tendency is one long vectorised loop.
Nothing is reassociated, so a member's bits depend neither on the others nor on the processor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit

from xdarn.core.jit import jit
from xdarn.models.base import SteppedModel, ring


@njit(inline="always")
def _runge_kutta(
    tendency: Callable[..., None], X: np.ndarray, settings: tuple, step: float, records: int, every: int
) -> np.ndarray:
    n, m = X.shape
    out = np.empty((records, n, m))
    x, trial, slope, total = np.empty(n * m), np.empty(n * m), np.empty(n * m), np.empty(n * m)
    for k in range(n):
        for i in range(m):
            x[i * n + k] = X[k, i]
    for record in range(records):
        for _ in range(every):
            tendency(x, total, n, settings)
            for i in range(n * m):
                trial[i] = x[i] + 0.5 * step * total[i]
            for reach in (0.5 * step, step):
                tendency(trial, slope, n, settings)
                for i in range(n * m):
                    total[i] += 2.0 * slope[i]
                    trial[i] = x[i] + reach * slope[i]
            tendency(trial, slope, n, settings)
            for i in range(n * m):
                x[i] += step / 6.0 * (total[i] + slope[i])
        for k in range(n):
            for i in range(m):
                out[record, k, i] = x[np.uint64(i * n + k)]
    return out


@jit
def _lorenz96_tendency(x: np.ndarray, out: np.ndarray, members: int, settings: tuple) -> None:
    (forcing,) = settings
    # Unsigned indices spare the test for negative ones, which would keep the loops from vectorising.
    n, end = np.uint64(members), np.uint64(len(x))
    two = n + n
    for i in range(two, end - n):
        out[i] = (x[i + n] - x[i - two]) * x[i - n] - x[i] + forcing
    for first in range(n):
        second, last = first + n, first + end - n
        out[first] = (x[second] - x[last - n]) * x[last] - x[first] + forcing
        out[second] = (x[second + n] - x[last]) * x[first] - x[second] + forcing
        out[last] = (x[first] - x[last - two]) * x[last - n] - x[last] + forcing


@jit
def _lorenz63_tendency(x: np.ndarray, out: np.ndarray, n: int, settings: tuple) -> None:
    sigma, rho, beta = settings
    for k in range(n):
        a, b, c = x[k], x[n + k], x[2 * n + k]
        out[k] = sigma * (b - a)
        out[n + k] = a * (rho - c) - b
        out[2 * n + k] = a * b - beta * c


@jit
def _two_scale_tendency(x: np.ndarray, out: np.ndarray, n: int, settings: tuple) -> None:
    size, per_site, forcing, h, c, b = settings
    slow, fast = size * n, size * per_site
    _lorenz96_tendency(x[:slow], out[:slow], n, (forcing,))
    y, exchange = x[slow:], h * c / b
    for j in range(fast):
        site, here = j // per_site * n, j * n
        before, after, beyond = (j + fast - 1) % fast * n, (j + 1) % fast * n, (j + 2) % fast * n
        for k in range(n):
            advection = c * b * y[after + k] * (y[before + k] - y[beyond + k])
            out[slow + here + k] = advection - c * y[here + k] + exchange * x[site + k]
            out[site + k] -= exchange * y[here + k]


@jit
def _lorenz96(X: np.ndarray, settings: tuple, step: float, records: int, every: int) -> np.ndarray:
    return _runge_kutta(_lorenz96_tendency, X, settings, step, records, every)


@jit
def _lorenz63(X: np.ndarray, settings: tuple, step: float, records: int, every: int) -> np.ndarray:
    return _runge_kutta(_lorenz63_tendency, X, settings, step, records, every)


@jit
def _two_scale(X: np.ndarray, settings: tuple, step: float, records: int, every: int) -> np.ndarray:
    return _runge_kutta(_two_scale_tendency, X, settings, step, records, every)


@dataclass(frozen=True)
class Lorenz96(SteppedModel):
    """dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing, on a ring of `size` sites.

    The state is `x(member, site)`.

    >>> model = Lorenz96()
    >>> model(model.initial(20), 0.0, 0.2).x.shape
    (20, 40)
    """

    size: int = 40
    forcing: float = 8.0
    step: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("size", self.size >= 4, "at least 4")

    def _variables(self) -> dict[str, tuple[dict[str, int], str]]:
        return {"x": ({"site": self.size}, "Lorenz-96 variable")}

    def _coordinates(self) -> dict[str, Any]:
        return ring("site", self.size, "position on the ring")

    def _start(self) -> tuple[np.ndarray, float]:
        return np.eye(1, self.size)[0], 0.001**0.5

    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        return _lorenz96(X, (self.forcing,), self.step, records, every)


@dataclass(frozen=True)
class Lorenz63(SteppedModel):
    """da/dt = sigma (b - a), db/dt = a (rho - c) - b, dc/dt = a b - beta c.

    The state is `x(member, site)`, with a, b and c at sites 0, 1 and 2.
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8.0 / 3.0
    step: float = 0.01

    def _variables(self) -> dict[str, tuple[dict[str, int], str]]:
        return {"x": ({"site": 3}, "Lorenz-63 variable")}

    def _coordinates(self) -> dict[str, Any]:
        return {"site": ("site", np.arange(3, dtype=np.int32), {"long_name": "number of the component"})}

    def _start(self) -> tuple[np.ndarray, float]:
        return np.array([1.509, -1.531, 25.46]), 2.0**0.5

    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        return _lorenz63(X, (self.sigma, self.rho, self.beta), self.step, records, every)


@dataclass(frozen=True)
class Lorenz96TwoScale(SteppedModel):
    """Lorenz-96 with `fast_size` small, fast variables under each site, which form a ring of their own.

    With h the `coupling`, c the `time_ratio`, b the `amplitude_ratio` and i(j) the site above y_j:

        dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing - (h c / b) (sum of the y under site i)
        dy_j/dt = c b (y_{j-1} - y_{j+2}) y_{j+1} - c y_j + (h c / b) x_{i(j)}

    The state is `x(member, site)` and `y(member, site, fast)`.
    """

    size: int = 36
    fast_size: int = 10
    forcing: float = 10.0
    coupling: float = 1.0
    time_ratio: float = 10.0
    amplitude_ratio: float = 10.0
    step: float = 0.005

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("size", self.size >= 4, "at least 4")
        for name in ("fast_size", "time_ratio", "amplitude_ratio"):
            self._require(name, getattr(self, name) > 0, "positive")

    def _variables(self) -> dict[str, tuple[dict[str, int], str]]:
        return {
            "x": ({"site": self.size}, "slow Lorenz-96 variable"),
            "y": ({"site": self.size, "fast": self.fast_size}, "fast Lorenz-96 variable"),
        }

    def _coordinates(self) -> dict[str, Any]:
        return ring("site", self.size, "position on the ring")

    def _start(self) -> tuple[np.ndarray, float]:
        return np.eye(1, self._width)[0], 0.001**0.5

    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        settings = (
            self.size,
            self.fast_size,
            self.forcing,
            self.coupling,
            self.time_ratio,
            self.amplitude_ratio,
        )
        return _two_scale(X, settings, self.step, records, every)
