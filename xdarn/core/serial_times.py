"""The serial filter of `core.serial` for many times that share one prior, as in a climate reconstruction.

A *site* is a place that is observed at some times, and has one row of Y. A *network* is the list of the sites
that some times observe. The anomalies do not depend on the values observed, so all the times of a network
share one pass. In the step of a row y, with s = 1 + y . y, anomalies x and their mean change by

    x     -= taper (x . y) y / (s + sqrt(s))
    mean  += taper (x . y) d / s

Here the products taper (x . y) of every step are kept. So the means of all a network's times are one matrix
product, and a network that begins with the same sites as the one before it takes those steps over.

For one time this is as fast as `core.serial`. For 100 times on one network it is about 70 times as fast.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from xdarn.core.jit import jit

# The number of steps that are applied to the state as one matrix product.
_STEPS = 32


class NetworkSteps(NamedTuple):
    """The steps of one network, which has k sites."""

    sites: np.ndarray
    #: The number of leading steps that are the same as those of the network before.
    shared_steps: int
    #: The sites' rows of Y as they stood at their turns, (k, members).
    Y: np.ndarray
    #: 1 / (s + sqrt(s)), of shape (k,).
    shrink: np.ndarray
    #: d / (s sqrt(members - 1)), with the innovations as they stood at their turns, (times, k).
    gain: np.ndarray


def network_steps(
    taper: np.ndarray, anomalies: np.ndarray, networks: Sequence[tuple[np.ndarray, np.ndarray]]
) -> Iterator[NetworkSteps]:
    """Yield the steps of each network, as `serial.serial_observations` finds them for one time.

    `taper` is (site, site), and `anomalies` is Y, (site, member). Each network is given as its k sites and
    its whitened innovations, (times, k).
    """
    members = anomalies.shape[1]
    most_sites = max(len(sites) for sites, _ in networks)

    # These carry over from one network to the next, which recomputes only the rows after the shared steps.
    Y = np.empty((most_sites, members))
    s = np.empty(most_sites)
    feedback = np.zeros((most_sites, most_sites))
    previous_sites = np.zeros(0, dtype=np.intp)

    for sites, innovations in networks:
        k = len(sites)
        shared_steps = _common_prefix_length(sites, previous_sites)
        previous_sites = sites
        Y[shared_steps:k] = anomalies[sites[shared_steps:]]
        _update_rows(Y, s, feedback, taper, sites, shared_steps)

        # At its turn, d_i = innovation_i - sum_{j < i} feedback_ij d_j.
        d = solve_triangular(feedback[:k, :k], innovations.T, lower=True, unit_diagonal=True).T
        yield NetworkSteps(
            sites=sites,
            shared_steps=shared_steps,
            Y=Y[:k].copy(),
            shrink=1 / (s[:k] + s[:k] ** 0.5),
            gain=d / s[:k] / math.sqrt(members - 1),
        )


def replay_network_steps(
    taper: np.ndarray, anomalies: np.ndarray, turns: Sequence[NetworkSteps]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for each network the increments, (time, depth, column), and the new anomalies of a block.

    `taper` is (site, column), and `anomalies` is (member, depth, column). See `serial.serial_update`.
    """
    members, *block_shape = anomalies.shape
    reaches_block = np.asarray(taper.any(axis=1))

    # states[b] holds the anomalies, (member, value), after b batches of steps. Row i of `covariances` holds
    # taper (x . y) for step i. Both count only the steps that reach this block.
    states = [anomalies.reshape(members, -1)]
    most_sites = max(len(network.sites) for network in turns)
    covariances = np.empty((most_sites, states[0].shape[1]))

    for network in turns:
        steps = np.flatnonzero(reaches_block[network.sites])
        shared_batches = np.searchsorted(steps, network.shared_steps) // _STEPS
        del states[shared_batches + 1 :]

        for start in range((len(states) - 1) * _STEPS, len(steps), _STEPS):
            batch = steps[start : start + _STEPS]
            Y = network.Y[batch]
            directions = -network.shrink[batch] * Y.T  # step i adds directions[:, i] times its covariance

            batch_covariances = covariances[start : start + len(batch)]
            np.matmul(Y, states[-1], out=batch_covariances)
            by_column = batch_covariances.reshape(len(batch), *block_shape)
            _account_for_earlier_steps(by_column, Y @ directions, taper, network.sites[batch])

            state = directions @ batch_covariances
            state += states[-1]
            states.append(state)

        increments = network.gain[:, steps] @ covariances[: len(steps)]
        yield increments.reshape(-1, *block_shape), states[-1].reshape(anomalies.shape)


def _common_prefix_length(a: np.ndarray, b: np.ndarray) -> int:
    """Return the number of leading entries that two arrays have in common."""
    length = min(len(a), len(b))
    differences = np.flatnonzero(a[:length] != b[:length])
    return int(differences[0]) if len(differences) else length


@jit
def _update_rows(
    Y: np.ndarray, s: np.ndarray, feedback: np.ndarray, taper: np.ndarray, sites: np.ndarray, start: int
) -> None:
    """Apply to each row of Y, from `start` on, the steps of the rows before it, and fill in its s.

    feedback[i, j] becomes the share of innovation j that step j takes off innovation i.
    """
    for i in range(start, len(sites)):
        x = Y[i]
        for j in range(i):
            weight = taper[sites[i], sites[j]]
            if not weight:
                feedback[i, j] = 0.0
                continue
            y = Y[j]
            covariance = weight * np.dot(x, y)
            feedback[i, j] = covariance / s[j]
            coefficient = covariance / (s[j] + math.sqrt(s[j]))
            for member in range(len(x)):
                x[member] -= coefficient * y[member]
        s[i] = 1.0 + np.dot(x, x)


@jit
def _account_for_earlier_steps(
    products: np.ndarray, coupling: np.ndarray, taper: np.ndarray, sites: np.ndarray
) -> None:
    """Turn each step's x . y, with x as it was before the batch, into taper (x . y) with x as at its turn.

    `products` is (step, depth, column). Step j adds coupling[i, j] times its own result to step i's x . y.
    """
    steps, depth, columns = products.shape
    for z in range(depth):
        for i in range(steps):
            product = products[i, z]
            for j in range(i):
                factor = coupling[i, j]
                earlier = products[j, z]
                for column in range(columns):
                    product[column] += factor * earlier[column]

            weight = taper[sites[i]]
            for column in range(columns):
                product[column] *= weight[column]
