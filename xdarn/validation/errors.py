"""The observation errors that the data support: what the grid cannot represent, and gross errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xdarn.core.points import Points
from xdarn.validation.groups import nearest_places
from xdarn.validation.ladder import Ladders
from xdarn.validation.left_out import Prediction, Trial

# In standard deviations from what the others predict: how far a weight is whole, and the scale of its fall.
_WHOLE, _FALL = 3.0, 4.0
# Among so many rows, only those that lie so many standard deviations off are judged a second time.
_MANY, _DOUBTFUL = 2000, 1.5
_MEDIAN_OF_NORMAL = 0.6745
_LIGHTEST = 1e-12


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is fixed about the used observations of one analysis, whatever is tried on them.

    `stated` is their error variance. `kind` numbers their variables, and `place` their positions.
    """

    stated: np.ndarray
    kind: np.ndarray
    place: np.ndarray
    points: Points | None

    @cached_property
    def kinds(self) -> dict[int, np.ndarray]:
        """The rows of each variable that is observed."""
        return {int(kind): np.flatnonzero(self.kind == kind) for kind in np.unique(self.kind)}

    @cached_property
    def typical(self) -> np.ndarray:
        """For each row, the median stated variance of its variable."""
        typical = np.empty(len(self.stated))
        for rows in self.kinds.values():
            typical[rows] = np.median(self.stated[rows])
        return typical

    def representation(self, rungs: np.ndarray) -> np.ndarray:
        """The variance added to each row. A rung multiplies the typical error variance by the root of two."""
        return self.typical * (2 ** (rungs[self.kind] / 2) - 1)

    @cached_property
    def neighbours(self) -> dict[int, np.ndarray]:
        points = self.points
        return (
            {k: nearest_places(points, self.place, rows) for k, rows in self.kinds.items()} if points else {}
        )


def supported_errors(evidence: Evidence, trial: Trial, ladders: Ladders) -> tuple[np.ndarray, np.ndarray]:
    """Each row's error variance with that of representation, and its weight. The `ladders` are climbed."""
    variance = evidence.stated + evidence.representation(np.nan_to_num(ladders.rungs))
    rows = np.arange(len(variance))
    predicted = replace(trial.with_errors(variance), rows=rows).predict()
    weight = _trust(evidence, _deviations(predicted, variance))
    _learn_representation(evidence, trial, weight, ladders)
    before, variance = variance, evidence.stated + evidence.representation(ladders.rungs)
    if weight.min() > 0.5 and np.array_equal(before, variance):
        return variance, weight
    if len(rows) > _MANY:
        rows = np.flatnonzero(np.abs(_deviations(predicted, variance)) > _DOUBTFUL)
    if len(rows):  # again, now that gross errors no longer wrong their neighbours
        again = replace(trial.with_errors(variance / weight), rows=rows).predict()
        predicted.residual[rows], predicted.variance[rows] = again
    return variance, _trust(evidence, _deviations(predicted, variance))


def _deviations(predicted: Prediction, error_variance: np.ndarray) -> np.ndarray:
    return np.nan_to_num(predicted.residual / np.sqrt(error_variance + predicted.variance))


def _trust(evidence: Evidence, z: np.ndarray) -> np.ndarray:
    """Each row's weight, from its left-out residual r: 1 up to 3 s, then falling as 1 / (1 + (r / 4 s)^4).

    `z` is r over the standard deviation expected of it. s grows from that to the one of the variable's other
    residuals, so a lost filter keeps its observations; and to the size at which two neighbours agree with
    this one, so a storm does too.
    """
    scale = np.ones(len(z))
    if np.abs(z).max() <= _WHOLE:
        return scale
    for kind, rows in evidence.kinds.items():
        scale[rows] = max(np.median(np.abs(z[rows])) / _MEDIAN_OF_NORMAL, 1.0)
        nearest = evidence.neighbours.get(kind)
        if nearest is not None and nearest.shape[1] > 1:
            for sign in (-1, 1):
                furthest, own = np.zeros(len(z)), sign * z[rows] > 0
                np.maximum.at(furthest, evidence.place[rows], sign * z[rows])
                agreed = np.sort(furthest[nearest[own]], axis=1)[:, -2]
                scale[rows[own]] = np.maximum(scale[rows[own]], agreed)
    return np.clip(
        (_FALL**4 + _WHOLE**4) / (_FALL**4 + np.minimum(np.abs(z) / scale, 1e6) ** 4), _LIGHTEST, 1.0
    )


def _learn_representation(evidence: Evidence, trial: Trial, weight: np.ndarray, ladders: Ladders) -> None:
    """Climb each variable's ladder of errors, by the likelihood of the left-out residuals.

    Whatever variance the errors leave unexplained is first given to the background: as a bias, as its own
    straying from the climate, and then by inflation or by the climatology, whichever predicts better. So an
    error is added only where noise explains the departures better than those, and not because the ensemble
    is too narrow or has lost its way.
    """
    patterns = np.ones((len(weight), 1))
    if trial.climatology is not None:  # and the climate's mean less the background
        patterns = np.column_stack(
            [patterns, np.nan_to_num(trial.network.observed_climate() - trial.background)]
        )
    d, rest, share = trial.innovation, trial.innovation.copy(), weight.copy()
    faults = np.zeros((len(weight), len(evidence.kinds), patterns.shape[1]))
    for i, (kind, rows) in enumerate(evidence.kinds.items()):
        root = np.sqrt(weight[rows])
        faults[rows, i] = patterns[rows] * np.linalg.lstsq(patterns[rows] * root[:, None], d[rows] * root)[0]
        rest[rows] -= faults[rows, i].sum(axis=1)
        share[rows] /= np.mean(d[rows] ** 2 * weight[rows] + evidence.stated[rows])  # each in its own units
        ladders.rungs[kind] = np.nan_to_num(ladders.rungs[kind])
    trial = replace(trial, weights=(1.0, 0.0)) if trial.weights[0] else trial

    def under(weights: tuple[float, float], variance: np.ndarray) -> np.ndarray:
        ensemble = np.hstack([math.sqrt(weights[0]) * trial.ensemble, faults.reshape(len(weight), -1)])
        rival = replace(trial.with_errors(variance / weight), ensemble=ensemble, weights=(1.0, weights[1]))
        return by_group(trial, weight[trial.rows] * surprise(rival.predict(), variance[trial.rows]))

    def losses() -> np.ndarray:
        variance = evidence.stated + evidence.representation(ladders.rungs)
        rivals = {trial.topped_up(rest**2 - variance, share, climate) for climate in (False, True)}
        return min((under(weights, variance) for weights in sorted(rivals)), key=np.sum)

    remembered = ladders.remembering(losses)
    for kind in evidence.kinds:
        ladders.climb(kind, remembered, ends=(0, np.inf), caution=(0.0, 1.0))


def surprise(predicted: Prediction, error_variance: np.ndarray) -> np.ndarray:
    """Minus the log likelihood of each residual."""
    variance = error_variance + predicted.variance
    return (predicted.residual**2 / variance + np.log(variance)) / 2


def by_group(trial: Trial, losses: np.ndarray) -> np.ndarray:
    """The sums over groups, whose members are no independent witnesses."""
    groups = trial.groups[trial.rows]
    return np.bincount(groups, losses)[np.bincount(groups) > 0]
