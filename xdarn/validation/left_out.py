"""What an analysis would predict for each observation had it not seen it. No analysis need be repeated."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xdarn.core.letkf import left_out
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points
from xdarn.core.tasks import spread
from xdarn.core.whitening import Whitener
from xdarn.grids.localisation import Localisation
from xdarn.operators.network import BoundNetwork

# Past this eigenvalue of Y^T Y its inverse loses digits that the leverages need.
_WELL_CONDITIONED = 1e5
# More rows than this are predicted on dask. Each block sorts all the observations, so there are few.
_BLOCK, _MOST_BLOCKS = 8192, 64


class Prediction(NamedTuple):
    """Observations less what the others predict of them, and the variance of that prediction."""

    residual: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Trial:
    """An analysis of a network's p used observations that could be made, in the observations' own units.

    Its covariance is weights[0] P + weights[1] B, where `ensemble` (p, n) and `climatology` (p, m) are the
    square roots of the two as H sees them. Rows of one of the `groups` are left out together, and `rows`
    are those to predict. Under a taper, very many rows are predicted from the `witnesses` alone, if there
    are any. `dataclasses.replace` gives a rival.
    """

    network: BoundNetwork
    ensemble: np.ndarray
    climatology: Callable[[], np.ndarray] | None
    background: np.ndarray
    innovation: np.ndarray
    errors: Whitener
    localisation: Localisation | None
    groups: np.ndarray
    rows: np.ndarray
    weights: tuple[float, float] = (1.0, 0.0)
    witnesses: np.ndarray | None = None

    def factor(self) -> np.ndarray:
        """The square root of the covariance."""
        own, climate = self.weights
        if not climate:
            return self.ensemble if own == 1 else math.sqrt(own) * self.ensemble
        assert self.climatology is not None
        parts = [math.sqrt(climate) * self.climatology(), math.sqrt(own) * self.ensemble]
        return np.hstack(parts if own else parts[:1])

    def with_errors(self, variance: np.ndarray) -> Trial:
        return replace(self, errors=Whitener(np.sqrt(variance)))

    def topped_up(self, wanted: np.ndarray, share: np.ndarray, climate: bool) -> tuple[float, float]:
        """The weights that give at least the `wanted` variance, on average over the rows by their `share`.

        What is lacking comes from the `climate`, if there is one, or else by inflating the ensemble.
        """
        have, (own, theirs) = share @ np.square(self.factor()).sum(axis=1), self.weights
        lacking = max(share @ wanted - have, 0.0)
        if climate and self.climatology and (spare := share @ np.square(self.climatology()).sum(axis=1)):
            return own, theirs + lacking / spare
        if own and (spare := share @ np.square(self.ensemble).sum(axis=1)):
            return own + lacking / spare, theirs
        return (own, theirs * (1 + lacking / have)) if have else self.weights

    def predict(self, variance: bool = True) -> Prediction:
        """Without `variance`, that of the prediction may be left empty."""
        factor = self.factor()
        if factor.shape[1] > len(factor) > 1:  # no more columns are needed than there are rows
            factor = np.transpose(np.linalg.qr(factor.T, mode="r"))
        increment, variances = (
            self._globally(factor) if self.localisation is None else self._locally(factor, variance)
        )
        return Prediction(self.innovation[self.rows] - increment, variances)

    def _locally(self, factor: np.ndarray, variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """The LETKF at each observation's own position, with its group's weight set to zero."""
        taper, rows = self.localisation, self.rows
        assert taper is not None
        points, sources = taper.sources, (self.errors(factor), self.errors(self.innovation), self.groups)
        if len(rows) <= _BLOCK:
            near = self.network.laid_out((taper, rows.tobytes()), lambda: _around(taper, points.take(rows)))
            return _left_out(taper, *sources, variance, near, self.groups[rows], factor[rows])
        predict = partial(_left_out, taper, *sources, variance)
        if (some := self.witnesses) is not None:
            Y, d, groups = (part[some] for part in sources)
            predict = partial(_left_out, taper.take(some), Y, d, groups, variance)
        blocks = np.array_split(rows, min(math.ceil(len(rows) / _BLOCK), _MOST_BLOCKS))
        parts = [(points.take(block), self.groups[block], factor[block]) for block in blocks]
        increment, spreads = zip(*spread(predict, parts), strict=True)
        return np.concatenate(increment), np.concatenate(spreads)

    def _globally(self, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole analysis, from which Woodbury's identity takes one group at a time."""
        Y, d = self.errors(factor), self.errors(self.innovation)
        if np.vdot(Y, Y) < _WELL_CONDITIONED:
            root = _inverse_root(Y)
        else:
            root = np.linalg.inv(np.linalg.qr(np.vstack([Y, np.eye(Y.shape[1])]), mode="r"))
        Y, factor = Y @ root, factor @ root  # in these terms the analysis covariance is I
        weights = d @ Y
        residual = d - Y @ weights
        if self.errors.correlated:  # an observation then says what the others' errors do not
            inverse = self.errors(np.eye(len(d)))
            inverse /= np.linalg.norm(inverse, axis=0)
            Y, residual = inverse.T @ Y, residual @ inverse
        increment, variance = factor @ weights, np.einsum("jk,jk->j", factor, factor)
        for members in self.network.laid_out(("alike", self.groups.tobytes()), lambda: _by_size(self.groups)):
            y, x = Y[members], factor[members]
            if members.shape[1] == 1:
                cross = np.einsum("gjk,gjk->gj", x, y)
                gain = cross / np.maximum(1 - np.einsum("gjk,gjk->gj", y, y), 1e-300)
                increment[members] -= gain * residual[members]
                variance[members] += gain * cross
                continue
            inverse = np.linalg.pinv(np.eye(y.shape[2]) - y.mT @ y, hermitian=True, rtol=0.0)
            increment[members] -= (x @ (inverse @ (y.mT @ residual[members][..., None])))[..., 0]
            variance[members] = np.einsum("gjk,gjk->gj", x @ inverse, x)
        return increment[self.rows], variance[self.rows]


def _around(taper: Localisation, points: Points) -> Neighbours:
    return Neighbours(points, taper.sources, taper.radius, taper.vertical_radius)


def _left_out(
    taper: Localisation,
    Y: np.ndarray,
    d: np.ndarray,
    groups: np.ndarray,
    variance: bool,
    at: Points | Neighbours,
    own: np.ndarray,
    factor: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    anomalies = math.sqrt(factor.shape[1] - 1) * factor.T[:, None]
    neighbours = _around(taper, at) if isinstance(at, Points) else at
    increment, variances = left_out(neighbours, Y, d, anomalies, (own, groups), variance=variance)
    return increment[0], variances.ravel()


def each_alone(
    network: BoundNetwork, localisation: Localisation | None, Y: np.ndarray, d: np.ndarray
) -> np.ndarray | None:
    """What `Trial.predict` finds, whitened and much sooner, for independent errors and a group to each row.

    With S = I + Y Y^T, the residual of row j is (S^-1 d)_j / (S^-1)_jj. None if that would lose digits.
    """
    p, q = Y.shape
    if localisation is not None:

        def layout() -> tuple[Neighbours, np.ndarray]:
            return localisation.among_themselves(), np.arange(float(p))

        neighbours, rows = network.laid_out(("alone", localisation), layout)
        moved = left_out(neighbours, Y, d, Y.T[:, None], (rows, rows), variance=False)[0]
        return d - math.sqrt(q - 1) * moved[0]
    if not np.vdot(Y, Y) < _WELL_CONDITIONED:
        return None
    if p <= q:
        root = _inverse_root(Y.T)
        return root.dot(d.dot(root)) / np.vecdot(root, root)
    Y = Y.dot(_inverse_root(Y))
    return (d - Y.dot(d.dot(Y))) / (1 - np.vecdot(Y, Y))


def _inverse_root(Y: np.ndarray) -> np.ndarray:
    """U with U U^T = (I + Y^T Y)^-1."""
    gram = Y.T.dot(Y)
    gram.ravel()[:: len(gram) + 1] += 1
    return lapack.dtrtri(lapack.dpotrf(gram.T, overwrite_a=True)[0], overwrite_c=True)[0]


def _by_size(groups: np.ndarray) -> list[np.ndarray]:
    """For each size that occurs, the rows of all groups of that size, as (group, row)."""
    sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
    return [order[sizes[groups[order]] == size].reshape(-1, size) for size in np.unique(sizes[sizes > 0])]
