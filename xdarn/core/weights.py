"""The LETKF with weights computed at the nodes of a lattice and interpolated (Yang et al. 2009).

A *column* is all the values of the state at one position. It still combines its own members, but takes the
weights from the nodes at the *corners* of its cell of the lattice, each with its *share*.

A node's weights are the matrix (I + G)^-1/2 - I, as in `core.letkf`, with one more row for the increment of
the mean. A *table* holds them in strips of four members, as the kernels need: table[node, i, a, v] is the
weight with which member 4i + v adds to member a, or to the mean if a is the last row.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from xdarn.core.fallback import vectorised
from xdarn.core.lattice import Lattice
from xdarn.core.letkf import update_by_svd
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points

# From any points to their neighbours among the observations, and the Y and d of those observations.
ObservationsNear: TypeAlias = Callable[[Points], tuple[Neighbours, np.ndarray, np.ndarray]]

# The most numbers in a table. A block of columns that needs more is halved.
_LARGEST_TABLE = 2**24


def interpolated_letkf(
    lattice: Lattice, points: Points, wanted: np.ndarray, anomalies: np.ndarray, near: ObservationsNear
) -> tuple[np.ndarray, np.ndarray]:
    """Return the increment of the mean, (depth, columns), and the new anomalies, (members, depth, columns).

    The columns lie at `points`. Those that are not `wanted` are left as they are.
    """
    members, depth, columns = anomalies.shape
    wanted = wanted & _has_spread(anomalies)  # masked columns, such as land, need no weights
    if not wanted.any():
        return np.zeros((depth, columns)), anomalies.copy()

    nodes, corners, shares = lattice.around(points)
    shares *= wanted
    is_needed = np.zeros(len(nodes), dtype=bool)
    is_needed[corners[shares > 0]] = True
    if columns > 8 and is_needed.sum() * members**2 > _LARGEST_TABLE:
        return _update_by_halves(lattice, points, wanted, anomalies, near)

    neighbours, Y, d = near(nodes.take(np.flatnonzero(is_needed)))
    table = _tabulate(neighbours, Y, d)
    place_in_table = np.cumsum(is_needed) - 1
    return _apply(table, place_in_table[corners], shares, anomalies)


def _has_spread(anomalies: np.ndarray) -> np.ndarray:
    """Return whether each column has an anomaly that is not zero. For most, the first member shows that."""
    has_spread = anomalies[0].any(axis=0)
    undecided = ~has_spread
    has_spread[undecided] = anomalies[:, :, undecided].any(axis=(0, 1))
    return has_spread


def _update_by_halves(
    lattice: Lattice, points: Points, wanted: np.ndarray, anomalies: np.ndarray, near: ObservationsNear
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the columns in two across their widest axis, and run `interpolated_letkf` on each half."""
    widest_axis = np.ptp(np.nan_to_num(points.xyz), axis=0).argmax()
    order = points.xyz[:, widest_axis].argsort(kind="stable")

    increment = np.empty(anomalies.shape[1:])
    new_anomalies = np.empty(anomalies.shape)
    for half in np.array_split(order, 2):
        index = np.sort(half)
        increment[:, index], new_anomalies[:, :, index] = interpolated_letkf(
            lattice, points.take(index), wanted[index], anomalies.take(index, axis=2), near
        )
    return increment, new_anomalies


def _tabulate(neighbours: Neighbours, Y: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return the table of weights at the nodes, which are the columns of `neighbours`."""
    neighbours.check_sizes(neighbours.shape[0], len(d))
    table, pending = _start_table(neighbours, Y, d)
    if not pending.any():
        return table

    # The weights are the change that the update makes to the identity matrix, padded here to whole strips.
    members = Y.shape[1]
    identity = np.eye(members, 4 * table.shape[1])
    for nodes, sources, taper in neighbours.blocks(pending):
        increment, transform = update_by_svd(taper, Y[sources], d[sources], identity)
        weights = np.concatenate([transform - identity, increment[:, None]], axis=1)
        table[nodes] = weights.reshape(len(nodes), members + 1, -1, 4).transpose(0, 2, 1, 3)
    return table


@vectorised("letkf_direct.tabulate")
def _start_table(neighbours: Neighbours, Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the table so far, and which nodes are still to do: few after the kernel, but here all."""
    nodes = neighbours.shape[0]
    members = Y.shape[1]
    return np.zeros((nodes, (members + 3) // 4, members + 1, 4)), np.ones(nodes, dtype=bool)


@vectorised("weights.apply")
def _apply(
    table: np.ndarray, corners: np.ndarray, shares: np.ndarray, anomalies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the increment and the new anomalies, under the weights interpolated from each one's corners."""
    members, depth, columns = anomalies.shape
    x = np.ascontiguousarray(anomalies.T)  # (column, depth, member)

    # List every use of a node by a column, and sort those by node.
    corner, column = np.nonzero(shares)
    node = corners[corner, column]
    share = shares[corner, column]
    uses_by_node = np.split(np.argsort(node), np.cumsum(np.bincount(node))[:-1])

    change = np.zeros((columns, depth, members + 1))
    for strips, uses in zip(table, uses_by_node, strict=True):
        weights = strips.transpose(0, 2, 1).reshape(-1, members + 1)[:members]
        change[column[uses]] += share[uses, None, None] * x[column[uses]] @ weights
    return change.T[-1], anomalies + change.T[:-1]
