"""The Kuramoto-Sivashinsky equation: spectral in space, exponential Runge-Kutta (ETDRK4) in time.

For the Fourier modes v = rfft(u), with wavenumbers k, the equation is::

    dv/dt = L v + N(v),    L = k^2 - k^4,    N(v) = -(i k / 2) rfft(u^2)

ETDRK4 integrates the stiff linear term exactly, and the nonlinear one from four evaluations in each step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.fft import irfft, rfft

from xdarn.models.base import ModelVariable, SteppedModel

#: The number of points over which each coefficient of ETDRK4 is averaged.
_CONTOUR_POINTS = 32


@dataclass(frozen=True)
class KuramotoSivashinsky(SteppedModel):
    """The Kuramoto-Sivashinsky equation on a periodic line.

    The state is `u(member, site)`, and follows::

        du/dt = -u u_x - u_xx - u_xxxx

    It is solved in Fourier space, without dealiasing, by the published ETDRK4 scheme. Returning to grid
    values after every step is xdarn's own choice, so that stopping and going on changes no bit.

    Parameters
    ----------
    size
        The number of grid points, at least 4. Positions and radii count these points, which are length /
        size apart.
    length
        The length of the line.
    step
        The time step.

    References
    ----------
    Kassam and Trefethen (2005), Fourth-order time-stepping for stiff PDEs. SIAM J. Sci. Comput. 26,
    1214-1233.

    Examples
    --------
    >>> model = KuramotoSivashinsky()
    >>> model(model.initial(4), 0.0, 1.0).u.shape
    (4, 128)
    """

    size: int = 128
    length: float = 32 * np.pi
    step: float = 0.25

    _site_long_name = "grid point on the periodic line"
    _positive_settings = ("length",)

    def _variables(self) -> dict[str, ModelVariable]:
        return {"u": ModelVariable({"site": self.size}, "Kuramoto-Sivashinsky variable")}

    def _initial_distribution(self) -> tuple[np.ndarray, float]:
        angle = 2 * np.pi * np.arange(self.size) / self.size
        return np.cos(angle) * (1 + np.sin(angle)), 0.001**0.5

    def _integrate(self, X: np.ndarray, records: int, every: int) -> np.ndarray:
        out = np.empty((records, *X.shape))
        with np.errstate(all="ignore"):
            for record in range(records):
                for _ in range(every):
                    X = self._one_step(X)
                out[record] = X
        return out

    def _one_step(self, u: np.ndarray) -> np.ndarray:
        """Step from grid values to grid values, so that stopping and going on changes no bit."""
        scheme = _etdrk4_coefficients(self.size, self.length, self.step)

        def nonlinear_term(modes: np.ndarray) -> np.ndarray:
            return scheme.advection * rfft(irfft(modes, self.size) ** 2)

        v = rfft(u)
        N_v = scheme.advection * rfft(u**2)

        # Two estimates of the modes at the middle of the step, a and b, and one at its end, c.
        a = scheme.half_step_growth * v + scheme.half_step_weight * N_v
        N_a = nonlinear_term(a)
        b = scheme.half_step_growth * v + scheme.half_step_weight * N_a
        N_b = nonlinear_term(b)
        c = scheme.half_step_growth * a + scheme.half_step_weight * (2 * N_b - N_v)
        N_c = nonlinear_term(c)

        v_next = (
            scheme.growth * v
            + scheme.start_weight * N_v
            + scheme.middle_weight * (N_a + N_b)
            + scheme.end_weight * N_c
        )
        return irfft(v_next, self.size)


class _ETDRK4Coefficients(NamedTuple):
    """The factors of one step of length h, each with one value for each Fourier mode."""

    #: -i k / 2, which takes the modes of u^2 to those of -u u_x.
    advection: np.ndarray
    #: exp(h L) and exp(h L / 2).
    growth: np.ndarray
    half_step_growth: np.ndarray
    #: The weight of the nonlinear term in a half step.
    half_step_weight: np.ndarray
    #: Its weights in the whole step, as evaluated at the start, the middle and the end.
    start_weight: np.ndarray
    middle_weight: np.ndarray
    end_weight: np.ndarray


@lru_cache(maxsize=16)
def _etdrk4_coefficients(size: int, length: float, step: float) -> _ETDRK4Coefficients:
    """Return the factors of one step.

    The weights are functions of z = h L whose formulas cancel badly near z = 0. So each is evaluated as its
    mean over a circle about z in the complex plane, which is the real part of its mean over the upper half.
    """
    wavenumber = 2 * np.pi / length * np.arange(size // 2 + 1)
    hL = step * (wavenumber**2 - wavenumber**4)
    advection = -0.5j * wavenumber
    if size % 2 == 0:
        advection[-1] = 0  # the slope of the shortest wave vanishes at every grid point

    half_circle = np.exp(1j * np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS)
    z = hL[:, None] + half_circle

    def weight(on_contour: np.ndarray) -> np.ndarray:
        return step * on_contour.mean(axis=1).real

    return _ETDRK4Coefficients(
        advection=advection,
        growth=np.exp(hL),
        half_step_growth=np.exp(hL / 2),
        half_step_weight=weight((np.exp(z / 2) - 1) / z),
        start_weight=weight((np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3),
        middle_weight=weight(2 * (np.exp(z) * (z - 2) + 2 + z) / z**3),
        end_weight=weight((np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3),
    )
