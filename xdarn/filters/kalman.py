"""The global ensemble Kalman filters."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np
import xarray as xr

from xdarn.analysis.departures import Departures
from xdarn.analysis.method import Algorithm
from xdarn.analysis.randomness import observations_key, seed_for_repeat
from xdarn.analysis.update import Transform
from xdarn.core.transform import EnsembleSpace, etkf
from xdarn.filters.base import Filter
from xdarn.notes import PERTURBED
from xdarn.settings import settings

# Independent noise resembles the members by this many standard deviations once in a million analyses.
_SUSPICIOUS_OVERLAP = 4.75
# An ensemble remembers the keys of this many sets of observations whose perturbations it holds.
_KEYS_REMEMBERED = 1000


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

    _algorithm: ClassVar[Algorithm] = Algorithm.ETKF

    def update(self, departures: Departures) -> Transform:
        weights, matrix = etkf(departures.anomalies, departures.innovation)
        return _CentredTransform(weights, matrix)


@settings
class DEnKF(Filter):
    """The deterministic ensemble Kalman filter, which gives the anomalies half the gain. ::

        mean += K (y - H mean),    X' <- X' - K H X' / 2

    Sakov and Oke (2008).
    """

    _algorithm: ClassVar[Algorithm] = Algorithm.DENKF

    def update(self, departures: Departures) -> Transform:
        return _kalman_transform(departures, -_observed_anomalies(departures) / 2)


@settings
class EnKF(Filter):
    """The stochastic ensemble Kalman filter, in which each member sees its own perturbed observations. ::

        x <- x + K (y + e - H x),    e ~ N(0, R), centred over the members

    Burgers, van Leeuwen and Evensen (1998). The `seed` and the observations fix e. If the members already
    hold that e, because the same observations were assimilated before, it is drawn afresh.
    """

    _algorithm: ClassVar[Algorithm] = Algorithm.ENKF

    def update(self, departures: Departures) -> Transform:
        perturbations = _perturbations(departures)
        centred = perturbations - perturbations.mean(axis=0)
        return _kalman_transform(departures, centred - _observed_anomalies(departures))

    def _perturbation_keys(self, ensemble: xr.Dataset, observations: xr.Dataset) -> tuple[int, ...]:
        times = observations["time"].values.ravel() if "time" in observations.variables else np.zeros(0)
        key = observations_key(observations["value"].values.astype(float), times)
        earlier = ensemble.encoding.get(PERTURBED, ())
        return (*earlier[-_KEYS_REMEMBERED:], key)


def _perturbations(departures: Departures) -> np.ndarray:
    """Return whitened draws of the observation errors, (n, p), that are independent of the members."""
    observed = departures.observed
    used = observed.network.used
    whiten = observed.network.observer.whiten
    Y = departures.anomalies
    members = Y.shape[1]

    # Draws are dealt out in an order that does not depend on how the rows are listed.
    order = np.lexsort((whiten.error_std, departures.background.mean[used], observed.values[used]))
    noise = whiten.noise(departures.rng, members, order)

    # For independent noise, sum(Y * noise) is Gaussian with the norm of Y as its standard deviation. A much
    # larger sum means that an earlier analysis put this very noise into the members.
    repeat = 0
    while np.vdot(Y, noise) > _SUSPICIOUS_OVERLAP * np.linalg.norm(Y):
        repeat += 1
        rng = replace(observed, seed=seed_for_repeat(observed.seed, repeat)).rng
        noise = whiten.noise(rng, members, order)
    return noise.T


def _observed_anomalies(departures: Departures) -> np.ndarray:
    """Return R^-1/2 H X', of shape (n, p), without the factor 1 / sqrt(n - 1)."""
    members = departures.anomalies.shape[1]
    return math.sqrt(members - 1) * departures.anomalies.T


def _kalman_transform(departures: Departures, member_innovations: np.ndarray) -> Transform:
    """Return the update that moves the mean by K d, and each anomaly by K times its row of innovations."""
    members = departures.anomalies.shape[1]
    space = EnsembleSpace(departures.anomalies)
    weights = space.gain(departures.innovation)
    matrix = space.centred(np.eye(members) + space.gain(member_innovations))
    return _CentredTransform(weights, matrix)


class _CentredTransform(Transform):
    """A transform that keeps the mean by its construction, and so is spared the check at every cycle."""

    def __post_init__(self) -> None:
        pass
