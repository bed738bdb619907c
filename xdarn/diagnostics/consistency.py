"""Estimating from cross-validation whether the observation errors R and the ensemble's spread are right.

Let d be an observation minus the background (the innovation). Let r be the observation minus its
leave-one-out prediction, which is the analysis made from all the other observations. Then

    E[d d] = f R + a S        E[d r] = f R + a V

where S and V are the ensemble's variances of the two predictions, and f and a are the factors by which R and
the ensemble's covariance fall short. So both products lie on one line, whose intercept is the true R.

The second equation needs independent errors: otherwise the prediction holds part of the observation's own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xdarn.diagnostics.averaging import labelled
from xdarn.diagnostics.innovations import (
    LARGEST_VALUE,
    STANDARD_COLUMNS,
    leave_one_out_prediction,
    require_columns,
)
from xdarn.diagnostics.instruments import corrected_value, has_correlated_errors, text_column
from xdarn.flags import NudgingStatus, Status

# With fewer observations than this, nothing is estimated.
MIN_OBSERVATIONS = 100
# The number of blocks that the jackknife omits in turn.
JACKKNIFE_BLOCKS = 20
# Beyond this many observations, sampling error is far below the method's own bias.
_MAX_OBSERVATIONS = 200_000
# The line is fitted with weights exp(-_TEMPERING d^2 / (2 E[d d])), so that gross errors and spells in which
# the filter lost track do not set it. For normal errors, that shrinks both products by 1 + _TEMPERING.
_TEMPERING = 0.4
# The number of times that the line is fitted, each with weights from the one before.
_FIT_ITERATIONS = 12


class Estimate(NamedTuple):
    """A statistic and its standard error."""

    value: float
    error: float

    @property
    def low(self) -> float:
        """Three standard errors below the value."""
        return self.value - 3 * self.error

    @property
    def high(self) -> float:
        """Three standard errors above the value."""
        return self.value + 3 * self.error


def error_variance_factor(diagnostics: xr.Dataset) -> xr.Dataset:
    """Estimate the factor by which R should be multiplied, and its standard error.

    Let d be the observation minus the background, and r the observation minus its leave-one-out prediction.
    d^2 and d r are regressed on the ensemble's variances of the two predictions, and the line is extrapolated
    to zero variance. The estimate is xdarn's own. It stays near the truth when the spread is wrong too.

    Background error that the ensemble does not represent counts as observation error. So for a filter that
    has lost track, the factor is only an upper bound.

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run. All rows are pooled. To score them apart, apply the score
        with `.groupby("variable").map(...)`, or group by "instrument" too.

    Returns
    -------
    xarray.Dataset
        `factor` and `standard_error`; NaN below 100 observations. The error is infinite if the gain did not
        come from the ensemble, as in `EnOI` and `ETKFRN`, if the spread is the same throughout, or if the
        filter took the errors as correlated.
    """
    require_columns(diagnostics, *STANDARD_COLUMNS)
    columns = diagnostics.drop_dims([dim for dim in diagnostics.dims if dim != "obs"])
    if any(variable.chunks for variable in columns.variables.values()):
        estimate = dask.array.from_delayed(dask.delayed(_factor_and_error)(columns), shape=(2,), dtype=float)
    else:
        estimate = _factor_and_error(columns)

    factor = labelled(xr.DataArray(estimate[0]), "estimated over assumed observation error variance", "1")
    error = labelled(xr.DataArray(estimate[1]), "standard error of the factor", "1")
    return xr.Dataset({"factor": factor, "standard_error": error})


def _factor_and_error(columns: xr.Dataset) -> np.ndarray:
    residuals = Residuals.of(columns)
    if len(residuals) < MIN_OBSERVATIONS:
        return np.array([np.nan, np.nan])
    estimate = residuals.error_variance_factor()
    if has_correlated_errors(columns):
        return np.array([estimate.value, np.inf])
    return np.array(estimate)


def filter_scales_r(diagnostics: xr.Dataset) -> bool:
    """Return whether the filter itself multiplied R by a gamma for most observations, as `ETKFRN` does.

    A gamma that residual nudging applied afterwards, as a safeguard, does not count.
    """
    if "region_gamma" not in diagnostics or "region_status" not in diagnostics:
        return False
    by_safeguard = diagnostics["region_status"].isin([NudgingStatus.NUDGED, NudgingStatus.UNREACHABLE])
    by_filter = np.isfinite(diagnostics["region_gamma"]) & ~by_safeguard
    return bool(2 * by_filter.sum() > (diagnostics["status"] == Status.USED).sum())


def position_names(diagnostics: xr.Dataset) -> list[str]:
    """Return the names of the coordinates that say where each observation is."""
    names = []
    for name, coordinate in diagnostics.coords.items():
        is_numeric_column = coordinate.dims == ("obs",) and coordinate.dtype.kind in "iuf"
        if is_numeric_column and name not in ("obs", "cycle", "row", "obs_time"):
            names.append(str(name))
    return names


@dataclass(frozen=True, eq=False)
class Residuals:
    """The departures of the used observations, in units of their errors, in order of time and then place."""

    #: The observation minus the background.
    d: np.ndarray
    #: The observation minus its leave-one-out prediction.
    r: np.ndarray
    #: The background, less its mean over the observations.
    background: np.ndarray
    #: S and V, the ensemble's variances of the background and of the leave-one-out prediction.
    background_variance: np.ndarray
    leave_one_out_variance: np.ndarray
    #: The share of S that was there before inflation. Adaptive inflation responds to d, so the fit omits it.
    uninflated_share: np.ndarray
    #: Whether the gain came from the ensemble, so that S and V say something about the errors.
    gain_from_ensemble: bool
    #: Each observation's cycle, renumbered from 0 without gaps.
    cycle: np.ndarray
    #: Each observation's coordinates, (observation, axis).
    position: np.ndarray
    #: A number for each observation's platform, or -1 if it names none.
    platform: np.ndarray

    @classmethod
    def of(cls, diagnostics: xr.Dataset, *, only_predicted: bool = True) -> Residuals:
        """Return the residuals of the usable rows of `diagnostics`.

        Without `only_predicted`, rows whose `analysis_left_out` is NaN are kept, and have r = d.
        """
        table = {name: diagnostics[name].values.astype(float) for name in STANDARD_COLUMNS}
        table["value"] = corrected_value(diagnostics).values.astype(float)
        rows, cycle, position = _sorted_sample(diagnostics, _usable_rows(diagnostics, table, only_predicted))
        value = table["value"][rows]
        error = table["error_std"][rows]
        background = table["background"][rows]
        spread = table["background_spread"][rows]
        analysis_spread = table["analysis_spread"][rows]

        d = (value - background) / error
        analysis_residual = (value - table["analysis"][rows]) / error
        r = (value - leave_one_out_prediction(diagnostics).values[rows]) / error
        has_prediction = np.abs(r) < LARGEST_VALUE
        r = np.where(has_prediction, r, d)  # the background, too, was made without the observation

        # In a Kalman update the analysis variance h is below both S and 1, and V = h / (1 - h). Where the
        # spread did not shrink like that, one h for all is fitted to analysis_residual = (1 - h) r.
        S = (spread / error) ** 2
        h = (analysis_spread / error) ** 2
        fitted_h = max(1 - (r @ analysis_residual) / (r @ r or 1.0), 0)
        h = np.where(h < np.minimum(S, 1), h, fitted_h)
        V = h / np.maximum(1 - h, 1e-12)

        # If there is a spread, V cannot exceed S, and equals it where the background stands in.
        V = np.where(S == 0, V, np.where(has_prediction, np.minimum(V, S), S))

        uninflated_spread = diagnostics.get("forecast_spread", diagnostics["background_spread"]).values[rows]
        spread_unchanged = np.allclose(spread, analysis_spread, rtol=1e-4, atol=0)
        platform_names = text_column(diagnostics, "platform")[rows]
        return cls(
            d=d,
            r=r,
            background=(background - background.sum() / max(len(rows), 1)) / error,
            background_variance=S,
            leave_one_out_variance=V,
            uninflated_share=np.divide(uninflated_spread, spread, out=np.ones(len(S)), where=spread > 0) ** 2,
            gain_from_ensemble=not (spread_unchanged or filter_scales_r(diagnostics)),
            cycle=np.unique(cycle, return_inverse=True)[1],
            position=position,
            platform=np.where(platform_names == "", -1, pd.factorize(platform_names)[0]),
        )

    def __len__(self) -> int:
        return len(self.d)

    @property
    def cycles(self) -> int:
        """The number of cycles that have observations. There must be some."""
        return self.cycle[-1] + 1

    @property
    def platform_visits(self) -> np.ndarray:
        """A number for each row's platform and cycle together. The unnamed rows of a cycle share one."""
        pairs = (self.platform + 1) * self.cycles + self.cycle
        return np.unique(pairs, return_inverse=True)[1]

    @property
    def shares_platform(self) -> np.ndarray:
        """Whether each row's platform has further rows in the same cycle, as a track or a profile has."""
        visit = self.platform_visits
        return (self.platform >= 0) & (np.bincount(visit)[visit] > 1)

    def jackknife(self, statistic: Callable[..., np.ndarray], *columns: np.ndarray) -> Estimate:
        """Return a function of the columns' means, with its standard error from omitting each block in turn.

        A block is a run of neighbouring observations, so their correlation does not make the error too small.
        """
        block = np.arange(len(self)) * JACKKNIFE_BLOCKS // len(self)

        # One more block is empty, so that omitting it gives the statistic of the whole sample.
        counts_and_columns = np.ones(len(self)), *columns
        sums = np.array([np.bincount(block, column, JACKKNIFE_BLOCKS + 1) for column in counts_and_columns])
        sums_without_block = sums.sum(axis=1, keepdims=True) - sums
        means = sums_without_block[1:] / sums_without_block[0]

        *replicates, whole = statistic(*means)
        return Estimate(float(whole), float(np.sqrt((JACKKNIFE_BLOCKS - 1) * np.var(replicates))))

    def mean(self, values: np.ndarray) -> Estimate:
        """Return the mean of one value for each observation, with its standard error."""
        return self.jackknife(lambda mean: mean, values)

    def variance_ratio(self) -> Estimate:
        """Return the mean of r^2 over its expected value R + V. It is 1 if R and the spread are right."""
        return self.mean(self.r**2 / (1 + self.leave_one_out_variance))

    def error_variance_factor(self) -> Estimate:
        """Return the line's intercept, f. Its error is infinite unless the ensemble's variances vary."""
        # Both are (2, observations): the points (S, d d) and then the points (V, d r).
        x = np.array([self.background_variance, self.leave_one_out_variance]) * self.uninflated_share
        d = self.d - np.median(self.d)  # a bias belongs neither to R nor to the spread
        r = self.r - np.median(self.r)
        y = d * np.array([d, r])

        can_fit_line = self.gain_from_ensemble and x.std() > 1e-3 * x.mean()
        if not can_fit_line:
            factor = float(y[1].mean() / (1 + self.leave_one_out_variance.mean()))
            return Estimate(max(factor, 0.0), np.inf)

        # Iteratively reweighted least squares. The variance of a product is about E[d d] line + line^2.
        typical = float(np.median(y[0])) or 1.0
        line = np.full_like(x, 2 * typical)
        for _ in range(_FIT_ITERATIONS):
            tempering = np.exp(-np.minimum(_TEMPERING * y[0] / line[0] / 2, 50))
            w = tempering * typical**2 / (line[0] * line + line**2)
            moments = [term.sum(axis=0) for term in (w, w * x, w * y, w * x * x, w * x * y)]
            intercept, slope = _fit_line(*(moment.mean() for moment in moments))
            line = np.maximum(intercept + slope * x, 0.05 * typical)

        estimate = self.jackknife(lambda *means: _fit_line(*means)[0], *moments)
        return Estimate(max(estimate.value, 0.0), estimate.error)

    def correlations(self) -> dict[str, Estimate]:
        """Return rank correlations of r that background error can cause, and independent noise cannot.

        "space" is that with r at the nearest observation, and "background" is that with minus the background.
        Either is absent if there is too little to compute it from.
        """
        r = _standardised_ranks(self.r)
        correlations = {}

        if np.ptp(self.position, axis=0).any():
            correlations["space"] = self.mean(r * r[self._nearest(self.cycle)])

        if self.cycles > JACKKNIFE_BLOCKS:  # one smooth field and its error are often correlated by chance
            correlations["background"] = self.mean(-r * _standardised_ranks(self.background))
        return correlations

    def correlation_within_platforms(self) -> Estimate:
        """Return the rank correlation of r with r at the nearest observation of the same platform.

        Rows that are alone on their platform count as uncorrelated.
        """
        r = _standardised_ranks(self.r)
        return self.mean(np.where(self.shares_platform, r * r[self._nearest(self.platform_visits)], 0.0))

    def _nearest(self, group: np.ndarray) -> np.ndarray:
        """Return the index of each observation's nearest neighbour, from its own `group` if there is one."""
        # The domain becomes a unit cube, and different groups lie far apart.
        extent = np.ptp(self.position, axis=0)
        points = np.column_stack([self.position / np.where(extent, extent, 1), 10.0 * group])
        points += 1e-9 * np.random.default_rng(0).random(points.shape)  # a tree cannot split equal points
        _, nearest = KDTree(points).query(points, k=[2])  # the very nearest is the point itself
        return nearest[:, 0]


def _usable_rows(diagnostics: xr.Dataset, table: dict[str, np.ndarray], only_predicted: bool) -> np.ndarray:
    """Return the indices of the used observations that have all the numbers which the estimates need."""
    usable = np.all([np.abs(column) < LARGEST_VALUE for column in table.values()], axis=0)
    if only_predicted and "analysis_left_out" in diagnostics:  # a very dense network has it for a sample only
        usable &= diagnostics["analysis_left_out"].notnull().values

    # A mean that nudging redid owes nothing to the ensemble's variances. Drop such rows, unless most are.
    if "region_status" in diagnostics:
        not_nudged = usable & (diagnostics["region_status"].values != NudgingStatus.NUDGED)
        if 2 * not_nudged.sum() > usable.sum():
            usable = not_nudged

    return np.flatnonzero(usable & (diagnostics["status"].values == Status.USED) & (table["error_std"] > 0))


class _Sample(NamedTuple):
    """Some rows of the diagnostics, with their cycles and their (row, axis) positions."""

    rows: np.ndarray
    cycle: np.ndarray
    position: np.ndarray


def _sorted_sample(diagnostics: xr.Dataset, rows: np.ndarray) -> _Sample:
    """Sort `rows` by cycle and then by position, and keep at most `_MAX_OBSERVATIONS` of them."""
    zeros = np.zeros_like(rows)
    cycle = diagnostics["cycle"].values[rows] if "cycle" in diagnostics.variables else zeros
    axes = [diagnostics[name].values[rows] for name in position_names(diagnostics)] or [zeros]
    order = np.lexsort((*axes[::-1], cycle))

    # A run keeps its latest observations. One analysis is thinned evenly.
    kept = slice(-_MAX_OBSERVATIONS, None)
    if not cycle.any():
        kept = slice(None, None, len(rows) // _MAX_OBSERVATIONS + 1)
    order = order[kept]

    position = np.nan_to_num(np.column_stack(axes)[order].astype(float), copy=False, posinf=0, neginf=0)
    return _Sample(rows=rows[order], cycle=cycle[order], position=position)


def _fit_line(
    w: np.ndarray, wx: np.ndarray, wy: np.ndarray, wxx: np.ndarray, wxy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the intercept and slope of weighted least squares, from the means of w, w x, w y and so on.

    No variance is negative, so neither is the slope. Both results are corrected for the tempering.
    """
    slope = np.maximum(w * wxy - wx * wy, 0) / np.maximum(w * wxx - wx * wx, 1e-300)
    return (1 + _TEMPERING) * (wy - slope * wx) / w, (1 + _TEMPERING) * slope


def _standardised_ranks(values: np.ndarray) -> np.ndarray:
    """Return the ranks, scaled to mean 0 and variance 1. Gross errors cannot dominate their correlations."""
    count = len(values)
    return (pd.Series(values).rank().to_numpy() - (count + 1) / 2) * 12**0.5 / count
