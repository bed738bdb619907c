"""A preconditioner for A + diag(gamma), in memory linear in the number of observations.

It speeds up the conjugate gradients with which residual nudging solves under gamma times R.

A is the localised covariance of the predicted observations, in units of their errors. The preconditioner is
the approximation of Vecchia (1988), also known as the factorised sparse approximate inverse. The observations
are ranked from coarse to fine, and each is regressed only on the nearest of those ranked before it. Those
and itself are its *conditioning set*.

In place of A stands taper o Z Z^T, tapered between the observations' own places, where Z is the covariance's
factor at the observations. Neither shortcut changes the solution that the iteration converges to.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xdarn.core.fallback import vectorised
from xdarn.core.points import Points
from xdarn.core.taper import gaspari_cohn
from xdarn.core.tasks import in_threads

# The size of a conditioning set, including the observation itself.
SET_SIZE = 32
# One search for neighbours serves the ranks from r up to this multiple of r.
_RANK_GROWTH = 1.25
# The number of observations that are worked on at a time.
_BATCH = 4096


def places_in_radii(points: Points, radius: float, vertical_radius: float | None) -> np.ndarray:
    """Return the points' *places*: their coordinates in units of the radii, with the level last.

    A periodic axis is bent into a circle, so that plain Euclidean distance serves. Missing values become 0.
    """
    periodic = points.period > 0
    angle = points.xyz[:, periodic] * (2 * np.pi / points.period[periodic])
    circle_radius = points.period[periodic] / (2 * np.pi)
    axes = [points.xyz[:, ~periodic], circle_radius * np.cos(angle), circle_radius * np.sin(angle)]
    horizontal = np.hstack(axes) / min(radius, 1e30)  # an infinite radius would put all points in one place

    level = np.zeros(len(points))
    if points.level is not None and vertical_radius is not None:
        level = points.level / vertical_radius
    return np.nan_to_num(np.column_stack([horizontal, level]), posinf=0.0, neginf=0.0)


def compact_order(places: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Return an order of `places` that keeps neighbours together, and does not depend on the order given.

    Points in the same place are ordered by `ties`.
    """
    order = np.lexsort((ties, *places.T))
    return order[cKDTree(places[order], leafsize=8, compact_nodes=False).indices]


def conditioning_sets(places: np.ndarray) -> np.ndarray:
    """Return the conditioning set of each of `places`: near ones of lower rank, and last itself.

    The result is (places, `SET_SIZE`), with -1 in the gaps. The places must be in `compact_order`, and there
    must be at least `SET_SIZE` of them.
    """
    count = len(places)
    # Ranking by multiples of the golden ratio, modulo 1, spreads the lowest ranks evenly among the rest.
    golden_ratio = (math.sqrt(5) - 1) / 2
    rank = np.argsort(np.argsort(np.arange(count) * golden_ratio % 1))

    sets = np.empty((count, SET_SIZE), dtype=np.int32)
    sets[:, -1] = np.arange(count)

    def fill_sets(first_rank: int, stop_rank: int) -> None:
        candidates = np.flatnonzero(rank < stop_rank)
        tree = cKDTree(places[candidates], balanced_tree=False)
        targets = candidates[rank[candidates] >= first_rank]
        for rows in np.array_split(targets, len(targets) // _BATCH + 1):
            _, nearest = tree.query(places[rows], SET_SIZE - 1)
            nearest = candidates[nearest]
            sets[rows, :-1] = np.where(rank[nearest] < rank[rows, None], nearest, -1)

    edges = [0, SET_SIZE]
    while edges[-1] < count:
        edges.append(min(math.ceil(edges[-1] * _RANK_GROWTH), count))
    in_threads([partial(fill_sets, first, stop) for first, stop in pairwise(edges)])
    return sets


class InverseFactor:
    """A matrix U, triangular in the order of rank, with U^T U near (taper o Z Z^T + diag gamma)^-1."""

    def __init__(self, Z: np.ndarray, places: np.ndarray) -> None:
        self._Z = Z
        self._places = places
        self._sets = conditioning_sets(places)
        # The gaps in a set hold zeros in U, so any valid column serves for them.
        self._columns = np.where(self._sets < 0, self._sets[:, -1:], self._sets)
        self._rows = np.empty(self._sets.shape)
        self._gamma = np.full(len(places), np.nan)  # that of `_rows`

    def under(self, gamma: np.ndarray) -> sparse.csr_array:
        """Return U for these gammas. It is valid until the next call.

        A row depends only on the gammas of its conditioning set. Late in a search few gammas change, so only
        the rows that they touch are computed again.
        """
        has_changed = gamma != self._gamma
        outdated = np.flatnonzero(has_changed[self._columns].any(axis=1))

        def fill_rows(first: int) -> None:
            batch = outdated[first : first + _BATCH]
            self._rows[batch] = _inverse_rows(self._Z, self._places, gamma, self._sets[batch])

        in_threads([partial(fill_rows, first) for first in range(0, len(outdated), _BATCH)])
        self._gamma = gamma

        entries = self._rows.size
        row_starts = np.arange(0, entries + 1, SET_SIZE, dtype=sparse.get_index_dtype(maxval=entries))
        arrays = (self._rows.ravel(), self._columns.ravel(), row_starts)
        return sparse.csr_array(arrays, (len(gamma), len(gamma)))


@vectorised("preconditioner.inverse_rows")
def _inverse_rows(Z: np.ndarray, places: np.ndarray, gamma: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return, for each conditioning set, the last row of the inverse of its covariance's Cholesky factor."""
    rows = np.zeros(sets.shape)
    for row, conditioning_set in zip(rows, sets, strict=True):
        present = conditioning_set >= 0
        i = conditioning_set[present]

        apart = places[i, None] - places[i]
        taper = gaspari_cohn(np.linalg.norm(apart[..., :-1], axis=2), 1) * gaspari_cohn(apart[..., -1], 1)
        covariance = taper * (Z[i] @ Z[i].T) + np.diag(gamma[i])

        # That row is the last row of the covariance's inverse, over the root of its last entry.
        last_row = np.linalg.solve(covariance, np.eye(len(i))[-1])
        row[present] = last_row / np.sqrt(abs(last_row[-1]))
    return rows
