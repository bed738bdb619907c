"""How much of the departures is observation error, when neither R nor the spread can be trusted.

Desroziers' estimate tests R well but measures it badly: it shares the departures out in the proportions the
filter assumed. Two estimates here do not, and each is exact when the true background covariance is a multiple
of the ensemble's. Background error that the ensemble misses can only raise them, so the lower is taken.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import dask.array
import numpy as np
import xarray as xr
from scipy.optimize import nnls

from xdarn.diagnostics.averaging import described
from xdarn.diagnostics.innovations import COLUMNS, require_columns
from xdarn.diagnostics.sample import BLOCKS, Sample

FEWEST = 100
# Departures count with weight exp(-_TEMPER z^2 / 2), so that a spell of lost track does not set the fit.
_TEMPER = 0.4
# The other observations must explain this share of the background variance for the second estimate to stand.
_OVERLAP = 0.5

Rows = np.ndarray | slice


class Estimate(NamedTuple):
    """A statistic and its standard error."""

    value: float
    error: float

    @property
    def low(self) -> float:
        return self.value - 3 * self.error

    @property
    def high(self) -> float:
        return self.value + 3 * self.error


def error_variance_factor(diagnostics: xr.Dataset) -> xr.Dataset:
    """The factor by which R should be multiplied, with its standard error; NaN below 100 observations.

    It stays near the truth when the spread is wrong too, or when inflation or nudging has absorbed the excess.
    Forecast error that the ensemble knows nothing of counts as observation error, so once a filter has lost
    track the factor is only an upper bound.
    """
    require_columns(diagnostics, *COLUMNS)
    columns = diagnostics.drop_dims([dim for dim in diagnostics.dims if dim != "obs"])
    if any(variable.chunks for variable in columns.variables.values()):
        numbers = dask.array.from_delayed(dask.delayed(_numbers)(columns), shape=(2,), dtype=float)
    else:
        numbers = _numbers(columns)
    factor, error = xr.DataArray(numbers[0]), xr.DataArray(numbers[1])
    return xr.Dataset(
        {
            "factor": described(factor, "estimated over assumed observation error variance", "1"),
            "standard_error": described(error, "standard error of the factor", "1"),
        }
    )


def _numbers(columns: xr.Dataset) -> np.ndarray:
    sample = Sample.of(columns)
    return np.array(error_factor(sample) if len(sample) >= FEWEST else (np.nan, np.nan))


def error_factor(sample: Sample) -> Estimate:
    """The true over the assumed observation error variance."""
    estimates = [_from_spread(sample)]
    if overlapping(sample) and not sample.nudged:
        estimates.append(jackknife(sample, lambda rows: _from_overlap(sample, rows)))
    return min(estimates, key=lambda estimate: estimate.value + estimate.error)


def jackknife(sample: Sample, statistic: Callable[[Rows], float]) -> Estimate:
    """A statistic of some rows, with the standard error found by leaving out one block at a time."""
    partial = [statistic(sample.block != block) for block in range(BLOCKS)]
    return Estimate(float(statistic(slice(None))), float(np.sqrt((BLOCKS - 1) * np.var(partial))))


def average(sample: Sample, values: np.ndarray) -> Estimate:
    """The mean of one value for each observation."""
    return jackknife(sample, lambda rows: values[rows].mean())


def overlapping(sample: Sample) -> bool:
    """Whether observations are dense enough to check each other."""
    influence = sample.influence.mean()
    return bool(influence < 1 and influence / (1 - influence) < (1 - _OVERLAP) * sample.variance.mean())


def separable(sample: Sample) -> bool:
    """Whether anything tells observation error from background error.

    It takes observations that overlap, a spread that varies widely over a run, or a spread too slight to matter.
    """
    varies = sample.analyses >= BLOCKS and sample.variance.std() > 0.5 * sample.variance.mean()
    return bool(overlapping(sample) or varies or sample.variance.mean() < 0.15)


def structure(sample: Sample) -> dict[str, Estimate]:
    """Correlations that independent observation errors cannot make, and background error can."""
    before, after = _scores(sample.before), _scores(sample.after)
    found = {"background": average(sample, -before * _scores(sample.anomaly))}
    for name, values, other in (("time", before, sample.earlier), ("space", after, sample.nearest)):
        if (other >= 0).sum() >= FEWEST:
            found[name] = average(
                sample, np.where(other >= 0, values * values[other], 0) / np.mean(other >= 0)
            )
    return found


def _scores(values: np.ndarray) -> np.ndarray:
    """Values with a mean square of 1, the wildest cut short."""
    limit = np.quantile(np.abs(values), 0.8)
    cut = np.clip(values, -limit, limit)
    return cut / (np.sqrt(np.mean(cut**2)) or 1.0)


def _from_spread(sample: Sample) -> Estimate:
    """Extrapolate the squared departure to a background with no error.

    E[d_b^2] = r + a spread^2 + b (last increment at that place)^2, and neither predictor knows anything of the
    observation's own error. The fit is by density power divergence, with no coefficient below zero.
    """
    known = sample.earlier >= 0
    moved = (sample.before - sample.after)[sample.earlier] ** 2
    predictors = [np.ones(len(sample)), sample.variance]
    if known.any():
        predictors.append(np.where(known, moved, moved[known].mean()))
    design = np.column_stack([column / column.mean() for column in predictors if column.any()])
    squared = sample.before**2
    if not squared.any():
        return Estimate(0.0, 0.0)
    start = _fit(design, squared, np.full(design.shape[1], squared.mean() / design.shape[1]), steps=40)
    return jackknife(sample, lambda rows: _fit(design[rows], squared[rows], start, steps=6)[0])


def _fit(design: np.ndarray, squared: np.ndarray, coefficients: np.ndarray, steps: int) -> np.ndarray:
    floor = 1e-6 * squared.mean() + 1e-300
    for _ in range(steps):
        expected = design @ coefficients + floor
        weight = np.exp(-_TEMPER * squared / expected / 4) / expected
        # Under that weight, a normal departure's mean square shrinks by 1 + _TEMPER.
        triangle = np.linalg.qr(
            np.column_stack([design, (1 + _TEMPER) * squared]) * weight[:, None], mode="r"
        )
        coefficients = nnls(triangle[:, :-1], triangle[:, -1])[0]
    return coefficients


def _from_overlap(sample: Sample, rows: Rows) -> float:
    """Solve E[d_b^2] = a s + r and E[d_b d_a] = a k + r (1 - k), with s the spread^2 and k the influence."""
    before, after = sample.before[rows], sample.after[rows]
    s, k = sample.variance[rows].mean(), sample.influence[rows].mean()
    return max((s * np.mean(before * after) - k * np.mean(before**2)) / (s * (1 - k) - k), 0.0)
