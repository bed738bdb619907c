"""The LETKF with weights computed at the nodes of a lattice and interpolated (Yang et al. 2009).

A node's weights are the matrix (I + G)^-1/2 - I with one more row, that of the mean's increment. A *table*
holds them in strips of four columns: table[node, i, a, v] is what member 4i + v adds to member a.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xdarn.core.fallback import vectorised
from xdarn.core.lattice import Lattice
from xdarn.core.letkf import by_svd
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points

# The most numbers in a table. A block of columns that needs more is halved.
_LARGEST_TABLE = 2**24


def interpolated_letkf(
    lattice: Lattice,
    points: Points,
    wanted: np.ndarray,
    anomalies: np.ndarray,
    near: Callable[[Points], tuple[Neighbours, np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """As `letkf`, for the `wanted` of the columns at `points`.

    `near` gives the neighbours of any points, with the Y and d of their sources.
    """
    members, depth, columns = anomalies.shape
    # Land needs no weights. One member shows most columns to be something else.
    live = anomalies[0].any(axis=0)
    live[~live] = anomalies[:, :, ~live].any(axis=(0, 1))
    if not (wanted := wanted & live).any():
        return np.zeros((depth, columns)), anomalies.copy()
    nodes, corners, shares = lattice.around(points)
    shares *= wanted
    needed = np.zeros(len(nodes), dtype=bool)
    needed[corners[shares > 0]] = True
    if columns > 8 and needed.sum() * members**2 > _LARGEST_TABLE:
        increment, new = np.empty((depth, columns)), np.empty(anomalies.shape)
        widest = np.ptp(np.nan_to_num(points.xyz), axis=0).argmax()
        for half in map(np.sort, np.array_split(points.xyz[:, widest].argsort(kind="stable"), 2)):
            part = points.take(half), wanted[half], anomalies.take(half, axis=2)
            increment[:, half], new[:, :, half] = interpolated_letkf(lattice, *part, near)
        return increment, new
    table = _tabulate(*near(nodes.take(np.flatnonzero(needed))))
    return _apply(table, (np.cumsum(needed) - 1)[corners], shares, anomalies)


def _tabulate(neighbours: Neighbours, Y: np.ndarray, d: np.ndarray) -> np.ndarray:
    members = Y.shape[1]
    neighbours.check(neighbours.shape[0], len(d))
    table, pending = _start(neighbours, Y, d)
    identity = np.eye(members, 4 * table.shape[1])
    for nodes, sources, taper in neighbours.blocks(pending) if pending.any() else ():
        increment, new = by_svd(taper, Y[sources], d[sources], identity)
        weights = np.concatenate([new - identity, increment[:, None]], axis=1)
        table[nodes] = weights.reshape(len(nodes), members + 1, -1, 4).transpose(0, 2, 1, 3)
    return table


@vectorised("letkf_direct.tabulate")
def _start(neighbours: Neighbours, Y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table so far, and the nodes still to do."""
    nodes, members = neighbours.shape[0], Y.shape[1]
    return np.zeros((nodes, (members + 3) // 4, members + 1, 4)), np.ones(nodes, dtype=bool)


@vectorised("weights.apply")
def _apply(
    table: np.ndarray, corners: np.ndarray, shares: np.ndarray, anomalies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    members = len(anomalies)
    x = np.ascontiguousarray(anomalies.T)
    change = np.zeros((*x.shape[:2], members + 1))
    corner, column = np.nonzero(shares)
    node, share = corners[corner, column], shares[corner, column]
    order = np.argsort(node)
    for strips, own in zip(table, np.split(order, np.cumsum(np.bincount(node))[:-1]), strict=True):
        weights = strips.transpose(0, 2, 1).reshape(-1, members + 1)[:members]
        change[column[own]] += share[own, None, None] * x[column[own]] @ weights
    return change.T[-1], anomalies + change.T[:-1]
