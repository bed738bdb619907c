"""The serial filter of `core.serial` for many networks, each with many innovations, on one prior.

Y has a row for each site, and a network lists some of them. `core.serial` takes one innovation and keeps no
step's state. Here the products x . y are kept, so that the means of all a network's times are one matrix
product, and so that a network which begins as the one before it takes those steps over.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from xdarn.core.jit import jit

# So many steps are taken as one matrix product.
_STEPS = 32


class Turns(NamedTuple):
    """A network's rows of Y as they stood at their turns.

    `shrink` is 1 / (s + sqrt(s)), `pull` is d / (s sqrt(n - 1)) for each time, and the first `common` steps
    are those of the network before.
    """

    sites: np.ndarray
    common: int
    Y: np.ndarray
    shrink: np.ndarray
    pull: np.ndarray


def take_turns(
    taper: np.ndarray, anomalies: np.ndarray, networks: Sequence[tuple[np.ndarray, np.ndarray]]
) -> Iterator[Turns]:
    """As `serial_observations`, for each network's sites and (time, row) d. `taper` is (site, site)."""
    most, before = max(len(sites) for sites, _ in networks), np.zeros(0, dtype=np.intp)
    members = anomalies.shape[1]
    Y, s, gain = np.empty((most, members)), np.empty(most), np.zeros((most, most))
    for sites, innovations in networks:
        count, both = len(sites), min(len(sites), len(before))
        common = int(np.append(sites[:both] == before[:both], False).argmin())
        Y[common:count], before = anomalies[sites[common:]], sites
        _bring_to_turn(Y, s, gain, taper, sites, common)
        d = solve_triangular(gain[:count, :count], innovations.T, lower=True, unit_diagonal=True).T
        own = s[:count]
        yield Turns(sites, common, Y[:count].copy(), 1 / (own + own**0.5), d / own / math.sqrt(members - 1))


def replay_turns(
    taper: np.ndarray, anomalies: np.ndarray, turns: Sequence[Turns]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As `serial_update`, for each network, with an increment for each time. `taper` is (site, column)."""
    after, reaching = [anomalies.reshape(len(anomalies), -1)], np.asarray(taper.any(axis=1))
    along = np.empty((max(len(own.sites) for own in turns), after[0].shape[1]))
    for sites, common, Y, shrink, pull in turns:
        near = np.flatnonzero(reaching[sites])
        del after[np.searchsorted(near, common) // _STEPS + 1 :]
        for start in range((len(after) - 1) * _STEPS, len(near), _STEPS):
            rows = near[start : start + _STEPS]
            y, dots = Y[rows], along[start : start + len(rows)]
            moves = -shrink[rows] * y.T
            np.matmul(y, after[-1], out=dots)
            _in_turn(dots.reshape(len(rows), *anomalies.shape[1:]), y @ moves, taper, sites[rows])
            moved = moves @ dots
            after.append(np.add(moved, after[-1], out=moved))
        increments = pull[:, near] @ along[: len(near)]
        yield increments.reshape(-1, *anomalies.shape[1:]), after[-1].reshape(anomalies.shape)


@jit
def _bring_to_turn(
    Y: np.ndarray, s: np.ndarray, gain: np.ndarray, taper: np.ndarray, sites: np.ndarray, start: int
) -> None:
    """Let each row from `start` on meet those before it, and note how their innovations change its own."""
    for i in range(start, len(sites)):
        y = Y[i]
        for j in range(i):
            weight = taper[sites[i], sites[j]]
            along = weight * np.dot(y, Y[j]) if weight else 0.0
            gain[i, j] = along / s[j]
            if weight:
                step, other = along / (s[j] + math.sqrt(s[j])), Y[j]
                for k in range(len(y)):
                    y[k] -= step * other[k]
        s[i] = 1.0 + np.dot(y, y)


@jit
def _in_turn(dots: np.ndarray, coupling: np.ndarray, taper: np.ndarray, sites: np.ndarray) -> None:
    """From each step's x . y with x as the first step found it, to taper x . y with x as it finds it."""
    for level in range(dots.shape[1]):
        for i in range(len(dots)):
            own, weight = dots[i, level], taper[sites[i]]
            for j in range(i):
                factor, earlier = coupling[i, j], dots[j, level]
                for k in range(len(own)):
                    own[k] += factor * earlier[k]
            for k in range(len(own)):
                own[k] *= weight[k]
