"""Lorenz's three toy atmospheres, stepped by the classical fourth-order Runge-Kutta method.

The compiled code holds an ensemble as one vector with the members innermost: of n members, value i of member
k is at i n + k. A neighbour on a ring is then a fixed offset away, and a tendency is one long vectorised
loop. Nothing is reassociated, so a member's bits depend neither on the others nor on the processor.

Each `_..._tendency(x, out, members, settings)` writes dx/dt for such a vector to `out`. Its equation is in
the docstring of its model's class.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import njit

from xdarn.core.jit import jit
from xdarn.models.base import ModelVariable, SteppedModel


@njit(inline="always")
def _runge_kutta(
    tendency: Callable[..., None], X: np.ndarray, settings: tuple, step: float, records: int, every: int
) -> np.ndarray:
    """Return the ensemble `X`, (n, m), after every, 2 every, ... steps, as (records, n, m).

    With f the tendency and h the step, each step is::

        k1 = f(x),    k2 = f(x + h/2 k1),    k3 = f(x + h/2 k2),    k4 = f(x + h k3)
        x += h/6 (k1 + 2 k2 + 2 k3 + k4)
    """
    n, m = X.shape
    out = np.empty((records, n, m))
    x = np.empty(n * m)
    trial = np.empty(n * m)  # where the next slope is taken
    slope = np.empty(n * m)
    slope_sum = np.empty(n * m)

    for k in range(n):
        for i in range(m):
            x[i * n + k] = X[k, i]

    for record in range(records):
        for _ in range(every):
            tendency(x, slope_sum, n, settings)  # k1
            for i in range(n * m):
                trial[i] = x[i] + 0.5 * step * slope_sum[i]
            for next_trial_step in (0.5 * step, step):
                tendency(trial, slope, n, settings)  # k2, and then k3
                for i in range(n * m):
                    slope_sum[i] += 2.0 * slope[i]
                    trial[i] = x[i] + next_trial_step * slope[i]
            tendency(trial, slope, n, settings)  # k4
            for i in range(n * m):
                x[i] += step / 6.0 * (slope_sum[i] + slope[i])

        for k in range(n):
            for i in range(m):
                out[record, k, i] = x[np.uint64(i * n + k)]
    return out


@jit
def _lorenz96_tendency(x: np.ndarray, out: np.ndarray, members: int, settings: tuple) -> None:
    (forcing,) = settings
    # Unsigned indices spare the test for negative ones, which would keep the loops from vectorising.
    one_site = np.uint64(members)
    two_sites = one_site + one_site
    end = np.uint64(len(x))

    for i in range(two_sites, end - one_site):
        out[i] = (x[i + one_site] - x[i - two_sites]) * x[i - one_site] - x[i] + forcing

    # The first, second and last sites have neighbours round the end of the ring.
    for first in range(one_site):
        second = first + one_site
        last = first + end - one_site
        out[first] = (x[second] - x[last - one_site]) * x[last] - x[first] + forcing
        out[second] = (x[second + one_site] - x[last]) * x[first] - x[second] + forcing
        out[last] = (x[first] - x[last - two_sites]) * x[last - one_site] - x[last] + forcing


@jit
def _lorenz63_tendency(x: np.ndarray, out: np.ndarray, members: int, settings: tuple) -> None:
    sigma, rho, beta = settings
    for k in range(members):
        a = x[k]
        b = x[members + k]
        c = x[2 * members + k]
        out[k] = sigma * (b - a)
        out[members + k] = a * (rho - c) - b
        out[2 * members + k] = a * b - beta * c


@jit
def _two_scale_tendency(x: np.ndarray, out: np.ndarray, members: int, settings: tuple) -> None:
    sites, fast_per_site, forcing, h, c, b = settings
    fast_start = sites * members  # the slow variables come first in x
    fast_count = sites * fast_per_site
    y = x[fast_start:]
    exchange = h * c / b

    _lorenz96_tendency(x[:fast_start], out[:fast_start], members, (forcing,))
    for j in range(fast_count):
        # Where the members begin of the site above y_j, and of y_j, y_{j-1}, y_{j+1} and y_{j+2}.
        site = j // fast_per_site * members
        here = j * members
        before = (j + fast_count - 1) % fast_count * members
        after = (j + 1) % fast_count * members
        two_after = (j + 2) % fast_count * members
        for k in range(members):
            advection = c * b * y[after + k] * (y[before + k] - y[two_after + k])
            out[fast_start + here + k] = advection - c * y[here + k] + exchange * x[site + k]
            out[site + k] -= exchange * y[here + k]


@jit
def _integrate_lorenz96(X: np.ndarray, settings: tuple, step: float, records: int, every: int) -> np.ndarray:
    return _runge_kutta(_lorenz96_tendency, X, settings, step, records, every)


@jit
def _integrate_lorenz63(X: np.ndarray, settings: tuple, step: float, records: int, every: int) -> np.ndarray:
    return _runge_kutta(_lorenz63_tendency, X, settings, step, records, every)


@jit
def _integrate_two_scale(X: np.ndarray, settings: tuple, step: float, records: int, every: int) -> np.ndarray:
    return _runge_kutta(_two_scale_tendency, X, settings, step, records, every)


@dataclass(frozen=True)
class Lorenz96(SteppedModel):
    """The Lorenz-96 model: a toy atmosphere on a ring of sites.

    The state is `x(member, site)`, and follows the published equation::

        dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing

    Parameters
    ----------
    size
        The number of sites, at least 4.
    forcing
        The constant forcing F. The default is chaotic.
    step
        The time step of the fourth-order Runge-Kutta method.

    References
    ----------
    Lorenz (1996), Predictability: a problem partly solved. ECMWF Seminar on Predictability, 1-18.

    Examples
    --------
    >>> model = Lorenz96()
    >>> model(model.initial(20), 0.0, 0.2).x.shape
    (20, 40)
    """

    size: int = 40
    forcing: float = 8.0
    step: float = 0.05

    def _variables(self) -> dict[str, ModelVariable]:
        return {"x": ModelVariable({"site": self.size}, "Lorenz-96 variable")}

    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        return _integrate_lorenz96(X, (self.forcing,), self.step, records, every)


@dataclass(frozen=True)
class Lorenz63(SteppedModel):
    """The Lorenz-63 model: convection in three variables.

    The state is `x(member, site)`, with a, b and c at sites 0, 1 and 2. It follows the published equations::

        da/dt = sigma (b - a)
        db/dt = a (rho - c) - b
        dc/dt = a b - beta c

    Parameters
    ----------
    sigma
        The Prandtl number.
    rho
        The Rayleigh number over its critical value.
    beta
        The geometric factor.
    step
        The time step of the fourth-order Runge-Kutta method.

    References
    ----------
    Lorenz (1963), Deterministic nonperiodic flow. J. Atmos. Sci. 20, 130-141.

    Examples
    --------
    >>> model = Lorenz63()
    >>> model.trajectory(model.flatten(model.initial(5)), 0.0, steps=100, every=10).shape
    (10, 5, 3)
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8.0 / 3.0
    step: float = 0.01

    _site_long_name = "number of the component"
    _is_periodic = False

    def _variables(self) -> dict[str, ModelVariable]:
        return {"x": ModelVariable({"site": 3}, "Lorenz-63 variable")}

    def _initial_distribution(self) -> tuple[np.ndarray, float]:
        return np.array([1.509, -1.531, 25.46]), 2.0**0.5

    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        return _integrate_lorenz63(X, (self.sigma, self.rho, self.beta), self.step, records, every)


@dataclass(frozen=True)
class Lorenz96TwoScale(SteppedModel):
    """Lorenz-96 with small, fast variables under each site, which form a ring of their own.

    The state is `x(member, site)` and `y(member, site, fast)`. With i(j) the site above y_j, the published
    equations are::

        dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing - (h c / b) (sum of the y under site i)
        dy_j/dt = c b (y_{j-1} - y_{j+2}) y_{j+1} - c y_j + (h c / b) x_{i(j)}

    Parameters
    ----------
    size
        The number of sites, at least 4.
    fast_size
        The number of fast variables under each site.
    forcing
        The constant forcing of the slow variables.
    coupling
        h, the strength of the exchange between the scales.
    time_ratio
        c, how many times faster y is than x.
    amplitude_ratio
        b, how many times larger x is than y.
    step
        The time step of the fourth-order Runge-Kutta method.

    References
    ----------
    Lorenz (1996), Predictability: a problem partly solved. ECMWF Seminar on Predictability, 1-18.

    Examples
    --------
    >>> Lorenz96TwoScale().initial(3).y.shape
    (3, 36, 10)
    """

    size: int = 36
    fast_size: int = 10
    forcing: float = 10.0
    coupling: float = 1.0
    time_ratio: float = 10.0
    amplitude_ratio: float = 10.0
    step: float = 0.005

    _positive_settings = ("fast_size", "time_ratio", "amplitude_ratio")

    def _variables(self) -> dict[str, ModelVariable]:
        return {
            "x": ModelVariable({"site": self.size}, "slow Lorenz-96 variable"),
            "y": ModelVariable({"site": self.size, "fast": self.fast_size}, "fast Lorenz-96 variable"),
        }

    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        settings = (
            self.size,
            self.fast_size,
            self.forcing,
            self.coupling,
            self.time_ratio,
            self.amplitude_ratio,
        )
        return _integrate_two_scale(X, settings, self.step, records, every)
