"""The global ensemble Kalman filters."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xdarn.analysis.departures import Departures
from xdarn.analysis.randomness import afresh, key_of
from xdarn.analysis.update import Transform
from xdarn.core.transform import EnsembleSpace, etkf
from xdarn.filters.base import Filter
from xdarn.notes import PERTURBED
from xdarn.settings import settings

# Independent noise is this many standard deviations like the members once in a million analyses.
_TELLING = 4.75
_REMEMBERED = 1000


@settings
class ETKF(Filter):
    """The ensemble transform Kalman filter, with the symmetric square root. ::

        mean += K (y - H mean),    X' <- (I + Y^T Y)^-1/2 X'

    Bishop, Etherton and Majumdar (2001); Wang, Bishop and Julier (2004).

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> prior = xr.Dataset({"u": (("member", "x"), [[1.0], [3.0]])})
    >>> seen = xr.Dataset({"x": ("obs", [0]), "value": ("obs", [4.0]), "error_variance": ("obs", [2.0])})
    >>> round(xdarn.ETKF().assimilate(prior, seen).ensemble.u.mean().item(), 6)
    3.0
    """

    def update(self, departures: Departures) -> Transform:
        return _Centred(*etkf(departures.anomalies, departures.innovation))

    def _is_kalman(self) -> bool:
        return type(self).update is ETKF.update


@settings
class DEnKF(Filter):
    """The deterministic ensemble Kalman filter, which gives the anomalies half the gain. ::

        mean += K (y - H mean),    X' <- X' - K H X' / 2

    Sakov and Oke (2008).
    """

    def update(self, departures: Departures) -> Transform:
        return _by_gain(departures, lambda observed: -observed / 2)


@settings
class EnKF(Filter):
    """The stochastic ensemble Kalman filter, in which each member sees its own perturbed observations. ::

        x <- x + K (y + e - H x),    e ~ N(0, R), centred over the members

    Burgers, van Leeuwen and Evensen (1998). The `seed` and the observations fix e. If the members already
    hold that e, because the same observations were assimilated before, it is drawn afresh.
    """

    def update(self, departures: Departures) -> Transform:
        network, members = departures.observed.network, departures.anomalies.shape[1]
        whiten, values = network.observer.whiten, departures.observed.values[network.used]
        # An order that the listing of the rows does not affect.
        order = np.lexsort((whiten.error_std, departures.background.mean[network.used], values))
        observed, Y = departures.observed, departures.anomalies
        noise, turns = whiten.noise(departures.rng, members, order), 0
        # For independent noise the left side is Gaussian, with the norm of Y as its standard deviation.
        while np.vdot(Y, noise) > _TELLING * np.linalg.norm(Y):
            turns += 1
            noise = whiten.noise(replace(observed, seed=afresh(observed.seed, turns)).rng, members, order)
        noise = noise.T
        return _by_gain(departures, lambda seen: noise - noise.mean(axis=0) - seen)

    def _perturbed(self, ensemble: xr.Dataset, observations: xr.Dataset) -> tuple[int, ...]:
        times = observations["time"].values.ravel() if "time" in observations.variables else np.zeros(0)
        key = key_of(observations["value"].values.astype(float), times)
        return (*ensemble.encoding.get(PERTURBED, ())[-_REMEMBERED:], key)


def _by_gain(departures: Departures, innovations: Callable[[np.ndarray], np.ndarray]) -> Transform:
    """Move each anomaly by the gain times its own innovation, a function of the observed anomalies."""
    members = departures.anomalies.shape[1]
    space = EnsembleSpace(departures.anomalies)
    own = innovations(math.sqrt(members - 1) * departures.anomalies.T)
    return _Centred(space.gain(departures.innovation), space.centred(np.eye(members) + space.gain(own)))


class _Centred(Transform):
    """One that keeps the mean by its construction, and is spared the check."""

    def __post_init__(self) -> None:
        pass
