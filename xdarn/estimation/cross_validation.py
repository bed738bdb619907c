"""Cross-validation of an ETKF or LETKF in closed form: its increment at each row, without that row's group.

A *row* is one observation. A *group* is the rows that are left out together, such as those of one profile.

As in `Departures`, Y (p, q) is a whitened square root of H C H^T, and d is the whitened innovation. `root` is
the same square root in the units in which the increments are wanted. No analysis need be repeated.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.linalg import lapack

from xdarn.core.letkf import letkf_cross_validation
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points
from xdarn.core.tasks import map_in_parallel
from xdarn.core.whitening import Whitener
from xdarn.grids.localisation import Localisation
from xdarn.operators.network import BoundNetwork

# Past this eigenvalue of Y^T Y, the inverse of I + Y^T Y loses digits that the leverages need.
_WELL_CONDITIONED = 1e5
# More rows than this are predicted on dask. Each task sorts all the observations, so there are few.
_ROWS_PER_TASK = 8192
_MOST_TASKS = 64


def narrowed(root: np.ndarray) -> np.ndarray:
    """Return a square root of the same covariance with no more columns than rows."""
    if root.shape[1] > len(root) > 1:
        return np.transpose(np.linalg.qr(root.T, mode="r"))
    return root


def local_increments(
    network: BoundNetwork,
    localisation: Localisation,
    Y: np.ndarray,
    d: np.ndarray,
    *,
    root: np.ndarray,
    rows: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """Return the LETKF's increment at the position of each of `rows`, with its group's weight set to zero."""
    positions = localisation.sources
    if len(rows) <= _ROWS_PER_TASK:
        key = (localisation, rows.tobytes())
        neighbours = network.cached_across_errors(key, lambda: _around(localisation, positions.take(rows)))
        return _local_increments(localisation, Y, d, groups, neighbours, groups[rows], root[rows])

    blocks = np.array_split(rows, min(math.ceil(len(rows) / _ROWS_PER_TASK), _MOST_TASKS))
    arguments = [(positions.take(block), groups[block], root[block]) for block in blocks]
    return np.concatenate(map_in_parallel(partial(_local_increments, localisation, Y, d, groups), arguments))


def _around(localisation: Localisation, points: Points) -> Neighbours:
    return Neighbours(points, localisation.sources, localisation.radius, localisation.vertical_radius)


def _local_increments(
    localisation: Localisation,
    Y: np.ndarray,
    d: np.ndarray,
    groups: np.ndarray,
    targets: Points | Neighbours,
    target_groups: np.ndarray,
    target_root: np.ndarray,
) -> np.ndarray:
    neighbours = _around(localisation, targets) if isinstance(targets, Points) else targets
    # The kernel takes members' anomalies, whose covariance it divides by q - 1. A square root is not divided.
    anomalies = math.sqrt(target_root.shape[1] - 1) * target_root.T[:, None]
    increment, _ = letkf_cross_validation(
        neighbours, Y, d, anomalies, (target_groups, groups), variance=False
    )
    return increment[0]


def global_increments(
    root: np.ndarray, innovation: np.ndarray, whiten: Whitener, groups: np.ndarray
) -> np.ndarray:
    """Return the ETKF's increment at every row. Woodbury's identity takes each group out of the whole."""
    Y = whiten(root)
    d = whiten(innovation)
    if np.vdot(Y, Y) < _WELL_CONDITIONED:
        posterior_root = _inverse_root(Y)
    else:
        # The same root from the QR of [Y; I], whose R^T R is I + Y^T Y, without squaring the condition.
        posterior_root = np.linalg.inv(np.linalg.qr(np.vstack([Y, np.eye(Y.shape[1])]), mode="r"))

    # In this basis of the members' space, the analysis covariance is the identity.
    Y = Y @ posterior_root
    root = root @ posterior_root
    weights = d @ Y
    increment = root @ weights
    residual = d - Y @ weights

    # With correlated errors, a group contributes only what the others' errors do not already tell.
    whitening = whiten(np.eye(len(d))) if whiten.correlated else None
    for rows in _by_size(groups):  # (group, row)
        if whitening is None:
            y = Y[rows]
            r = residual[rows][..., None]
        else:
            # Leaving a group out removes these directions from the whitened observations.
            basis, _ = np.linalg.qr(whitening.T[rows].mT)
            y = basis.mT @ Y
            r = basis.mT @ residual[:, None]

        if rows.shape[1] <= Y.shape[1]:  # invert whichever of two equivalent matrices is the smaller
            lost = y.mT @ (_inverse_of_one_less(y @ y.mT) @ r)
        else:
            lost = _inverse_of_one_less(y.mT @ y) @ (y.mT @ r)
        increment[rows] -= (root[rows] @ lost)[..., 0]
    return increment


def _inverse_of_one_less(leverage: np.ndarray) -> np.ndarray:
    """Return (I - leverage)^-1 for a stack of matrices, which round-off may have made singular."""
    if leverage.shape[1] == 1:
        return 1 / np.maximum(1 - leverage, 1e-300)
    return np.linalg.pinv(np.eye(leverage.shape[1]) - leverage, hermitian=True, rtol=0.0)


def leave_one_out_residuals(
    network: BoundNetwork, localisation: Localisation | None, Y: np.ndarray, d: np.ndarray
) -> np.ndarray | None:
    """Return every row's whitened leave-one-out residual under independent errors; None if inexact.

    This is the common case of the two functions above, in which one inverse serves every row.
    With S = I + Y Y^T, the residual of row j is (S^-1 d)_j / (S^-1)_jj. A Lorenz-96 twin that needs these
    residuals is 1.3 times as fast for it under the ETKF, and 1.1 times under the LETKF.
    """
    p, q = Y.shape
    if localisation is not None:
        neighbours = network.cached_across_errors(
            ("among themselves", localisation), localisation.among_themselves
        )
        groups = np.arange(float(p))
        increment, _ = letkf_cross_validation(
            neighbours, Y, d, Y.T[:, None], (groups, groups), variance=False
        )
        return d - math.sqrt(q - 1) * increment[0]

    if not np.vdot(Y, Y) < _WELL_CONDITIONED:
        return None
    if p <= q:
        root = _inverse_root(Y.T)  # of S^-1
        return root.dot(d.dot(root)) / np.vecdot(root, root)
    Z = Y.dot(_inverse_root(Y))  # S^-1 = I - Z Z^T
    return (d - Z.dot(d.dot(Z))) / (1 - np.vecdot(Z, Z))


def _inverse_root(Y: np.ndarray) -> np.ndarray:
    """Return U with U U^T = (I + Y^T Y)^-1."""
    gram = Y.T.dot(Y)
    gram.ravel()[:: len(gram) + 1] += 1
    cholesky, _ = lapack.dpotrf(gram.T, overwrite_a=True)
    inverse, _ = lapack.dtrtri(cholesky, overwrite_c=True)
    return inverse


def _by_size(groups: np.ndarray) -> list[np.ndarray]:
    """Return, for each size that occurs, the rows of all the groups of that size, as (group, row)."""
    sizes = np.bincount(groups)
    order = np.argsort(groups, kind="stable")
    size_of_row = sizes[groups[order]]
    return [order[size_of_row == size].reshape(-1, size) for size in np.unique(size_of_row)]
