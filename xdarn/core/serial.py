"""The serial ensemble adjustment Kalman filter of Anderson (2001, 2003).

Y (observations, members) holds the anomalies of H x, times R^-1/2 / sqrt(members - 1), and d the innovations
times R^-1/2. Each observation in turn takes one *step*. With its row y of Y, its innovation d and
s = 1 + y . y, it changes another row x of Y, and the mean that belongs to that row, by

    x     -= taper (x . y) y / (s + sqrt(s))
    mean  += taper (x . y) d / s

where the taper is the localisation weight between the two. The state's anomalies change likewise.

The state never feeds back into the observations, so the filter runs in two passes. First the observations
update each other, once, and their steps are recorded. Then each block of the state replays the steps that
reach it, independently of the other blocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from xdarn.core.fallback import vectorised
from xdarn.core.neighbours import Neighbours

# The most observations that update each other one by one: their rows then stay in the processor's cache.
_MAX_ONE_BY_ONE = 2048


@dataclass(frozen=True, eq=False)
class SerialSteps:
    """Each observation's row of Y and its innovation, as they stood when its turn came."""

    Y: np.ndarray
    d: np.ndarray

    def take(self, index: np.ndarray | slice) -> SerialSteps:
        """Return the steps at `index`, which must ascend."""
        return SerialSteps(self.Y[index], self.d[index])

    @cached_property
    def transform(self) -> tuple[np.ndarray, np.ndarray]:
        """(w, T) for all the steps with no taper: anomalies x become T x, and their mean moves by w . x."""
        Y = np.array(self.Y, dtype=float, order="C")
        d = np.array(self.d, dtype=float)
        w, T = _compose(Y, d, update_observations=False)
        return w / np.sqrt(len(w) - 1), T


def serial_observations(neighbours: Neighbours | None, Y: np.ndarray, d: np.ndarray) -> SerialSteps:
    """Run the first pass: let each observation, in the order given, update those after it.

    `neighbours` has the observations as both its columns and its sources; None means no localisation.
    """
    Y = np.array(Y, dtype=float, order="C")
    d = np.array(d, dtype=float)
    count = len(Y)
    if d.shape != (count,):
        raise ValueError(f"d must have shape {(count,)}, not {d.shape}")

    if neighbours is None:
        _compose(Y, d, update_observations=True)
    else:
        neighbours.check_sizes(count, count)
        _update_by_halves(neighbours, Y, d)
    return SerialSteps(Y, d)


def serial_update(
    neighbours: Neighbours | None, anomalies: np.ndarray, steps: SerialSteps
) -> tuple[np.ndarray, np.ndarray]:
    """Run the second pass: return the increment of the mean and the new anomalies of a block of the state.

    The anomalies are (members, depth, columns), and the increment is (depth, columns).
    """
    members = len(anomalies)
    if steps.Y.shape != (len(steps.d), members):
        raise ValueError(f"the steps must have shape {(len(steps.d), members)}, not {steps.Y.shape}")

    if neighbours is None:
        w, T = steps.transform
        x = anomalies.reshape(members, -1)
        return (w @ x).reshape(anomalies.shape[1:]), (T @ x).reshape(anomalies.shape)

    neighbours.check_sizes(anomalies.shape[2], len(steps.d))
    return _replay(neighbours, anomalies, steps.Y, steps.d)


def _update_by_halves(neighbours: Neighbours, Y: np.ndarray, d: np.ndarray) -> None:
    """Do what `_update_observations` does, about twice as fast for 10,000 to 40,000 observations.

    The later half of the observations replays the steps of the earlier half, as a state would.
    """
    count, members = Y.shape
    if count <= _MAX_ONE_BY_ONE:
        _update_observations(neighbours, Y, d)
        return

    early = slice(count // 2)
    late = slice(count // 2, None)
    _update_by_halves(neighbours.between(early, early), Y[early], d[early])

    late_as_state = Y[late].T[:, None]  # (members, 1, observations)
    increment, updated = _replay(neighbours.between(late, early), late_as_state, Y[early], d[early])
    Y[late] = updated[:, 0].T
    d[late] -= increment[0] * np.sqrt(members - 1)

    _update_by_halves(neighbours.between(late, late), Y[late], d[late])


@vectorised("serial.update_observations")
def _update_observations(neighbours: Neighbours, Y: np.ndarray, d: np.ndarray) -> None:
    """Bring Y and d, in place, to how they stand at each observation's turn."""
    for j, (near, taper) in enumerate(_columns_near_each_source(neighbours)):
        y = Y[j]
        s = 1.0 + y @ y
        is_later = near > j
        later = near[is_later]

        covariance = taper[is_later] * (Y[later] @ y)
        d[later] -= covariance * d[j] / s
        Y[later] -= np.outer(covariance, y) / (s + np.sqrt(s))


@vectorised("serial.replay")
def _replay(
    neighbours: Neighbours, anomalies: np.ndarray, Y: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Apply the recorded steps Y and d to `anomalies`. Return the mean's increment and the new anomalies."""
    increment = np.zeros(anomalies.shape[1:])
    x = anomalies.astype(float)
    for j, (near, taper) in enumerate(_columns_near_each_source(neighbours)):
        y = Y[j]
        s = 1.0 + y @ y

        covariance = taper * np.tensordot(y, x[:, :, near], 1)
        increment[:, near] += covariance * d[j] / s
        x[:, :, near] -= np.multiply.outer(y, covariance) / (s + np.sqrt(s))
    return increment / np.sqrt(len(x) - 1), x


def _columns_near_each_source(neighbours: Neighbours) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each observation in turn, the columns that it reaches and their tapers."""
    tapers = neighbours.matrix.tocsc()
    for start, stop in pairwise(tapers.indptr):
        yield tapers.indices[start:stop], tapers.data[start:stop]


@vectorised("loops.compose")
def _compose(Y: np.ndarray, d: np.ndarray, update_observations: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fold the steps, with no taper, into (w, T): a row x becomes T x, and its mean moves by w . x.

    With `update_observations`, Y and d are the prior's, and each row is first brought to its turn, in place.
    """
    members = Y.shape[1]
    w = np.zeros(members)
    T = np.eye(members)
    for j, y in enumerate(Y):
        if update_observations:
            d[j] -= w @ y
            y[:] = T @ y

        s = 1.0 + y @ y
        product = y @ T
        w += product * d[j] / s
        T -= np.outer(y, product) / (s + np.sqrt(s))
    return w, T
