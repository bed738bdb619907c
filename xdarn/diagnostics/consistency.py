"""What the left-out residuals say of R and of the spread.

With d an observation less the background and r the same less what the other observations predict of it,

    E[d d] = f R + a S        E[d r] = f R + a V

where S and V are the ensemble's variances of the two predictions, and f and a are the factors by which R and
the ensemble's covariance fall short. So both products lie on one line, whose intercept is the true R.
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

from xdarn.diagnostics.averaging import described
from xdarn.diagnostics.innovations import COLUMNS, left_out, require_columns
from xdarn.flags import NudgingStatus, Status

FEWEST, BLOCKS = 100, 20
# Beyond this many observations, sampling error is far below the method's own bias.
_LARGEST = 200_000
_TEMPER = 0.4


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
    """The factor by which R should be multiplied, and its standard error.

    With d the observation minus the background and r its left-out residual, d^2 and d r are regressed on the
    ensemble's variances of the two predictions, and taken to no variance. The estimate is xdarn's own. It
    stays near the truth when the spread is wrong too. Background error of which the ensemble knows nothing
    counts as observation error, so the factor is only an upper bound for a filter that has lost track.

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run. For several units, apply the score with
        `.groupby("variable").map(...)`.

    Returns
    -------
    xarray.Dataset
        `factor` and `standard_error`; NaN below 100 observations. The error is infinite where the ensemble
        did not make the gain, as in `EnOI` and `ETKFRN`, or its spread is the same throughout.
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
    residuals = Residuals.of(columns)
    return np.array(residuals.factor() if len(residuals) >= FEWEST else (np.nan, np.nan))


def scales_r(diagnostics: xr.Dataset) -> bool:
    """Whether most rows were analysed with a gamma other than a safeguard's, as by the paper's filter."""
    if "region_gamma" not in diagnostics or "region_status" not in diagnostics:
        return False
    mended = diagnostics["region_status"].isin([NudgingStatus.NUDGED, NudgingStatus.UNREACHABLE])
    scaled = np.isfinite(diagnostics["region_gamma"]) & ~mended
    return bool(2 * scaled.sum() > (diagnostics["status"] == Status.USED).sum())


def position_names(diagnostics: xr.Dataset) -> list[str]:
    """The coordinates that say where each observation is."""
    return [
        str(name)
        for name, coord in diagnostics.coords.items()
        if coord.dims == ("obs",)
        and coord.dtype.kind in "iuf"
        and name not in ("obs", "cycle", "row", "obs_time")
    ]


@dataclass(frozen=True, eq=False)
class Residuals:
    """The used observations in units of their error, in order of time and then of place."""

    d: np.ndarray
    r: np.ndarray
    background: np.ndarray  # less its own mean
    s: np.ndarray
    v: np.ndarray
    uninflated: np.ndarray  # the share of s that was there before inflation, which may have answered d
    own_gain: bool  # whether the ensemble made the gain, so that s and v say something of the errors
    cycle: np.ndarray
    place: np.ndarray  # (row, axis)

    @classmethod
    def of(cls, diagnostics: xr.Dataset) -> Residuals:
        table = {name: diagnostics[name].values.astype(float) for name in COLUMNS}
        usable = np.all([np.abs(column) < 1e30 for column in table.values()], axis=0)
        if "analysis_left_out" in diagnostics:  # a very dense network has it for a sample only
            usable &= diagnostics["analysis_left_out"].notnull().values
        if "region_status" in diagnostics:  # a mean that was redone owes nothing to the ensemble's variances
            kept = usable & (diagnostics["region_status"].values != NudgingStatus.NUDGED)
            usable = kept if 2 * kept.sum() > usable.sum() else usable
        rows = np.flatnonzero(
            usable & (diagnostics["status"].values == Status.USED) & (table["error_std"] > 0)
        )
        cycle = diagnostics["cycle"].values[rows] if "cycle" in diagnostics.variables else 0 * rows
        axes = [diagnostics[name].values[rows] for name in position_names(diagnostics)] or [0 * rows]
        order = np.lexsort((*axes[::-1], cycle))
        order = order[-_LARGEST:] if cycle.any() else order[:: len(rows) // _LARGEST + 1]
        rows, place = rows[order], np.nan_to_num(np.column_stack(axes)[order].astype(float), False, 0, 0, 0)
        value, error, background, analysis, spread, spread_after = (table[name][rows] for name in COLUMNS)
        d, after = (value - background) / error, (value - analysis) / error
        r = (value - left_out(diagnostics).values[rows]) / error
        s, h, known = (spread / error) ** 2, (spread_after / error) ** 2, np.abs(r) < 1e30
        r = np.where(known, r, d)  # the background, too, was made without the observation
        # Where the spread did not shrink as the gain would have it, 1 - h is read from after = (1 - h) r.
        h = np.where(h < np.minimum(s, 1), h, max(1 - (r @ after) / (r @ r or 1.0), 0))
        v = np.minimum(np.where(known | (s == 0), h / np.maximum(1 - h, 1e-12), s), np.where(s, s, np.inf))
        forecast = diagnostics.get("forecast_spread", diagnostics["background_spread"]).values[rows]
        return cls(
            d=d,
            r=r,
            background=(background - background.sum() / max(len(rows), 1)) / error,
            s=s,
            v=v,
            uninflated=np.divide(forecast, spread, out=np.ones(len(s)), where=spread > 0) ** 2,
            own_gain=not (np.allclose(spread, spread_after, rtol=1e-4, atol=0) or scales_r(diagnostics)),
            cycle=np.unique(cycle[order], return_inverse=True)[1],
            place=place,
        )

    def __len__(self) -> int:
        return len(self.d)

    def jackknife(self, statistic: Callable[..., np.ndarray], *columns: np.ndarray) -> Estimate:
        """A function of the columns' means, with its standard error from leaving out one block at a time."""
        block = np.arange(len(self)) * BLOCKS // len(self)
        sums = np.array([np.bincount(block, column, BLOCKS + 1) for column in (np.ones(len(self)), *columns)])
        others = sums.sum(axis=1, keepdims=True) - sums  # the last block is empty
        *partial, whole = statistic(*(others[1:] / others[0]))
        return Estimate(float(whole), float(np.sqrt((BLOCKS - 1) * np.var(partial))))

    def mean(self, values: np.ndarray) -> Estimate:
        return self.jackknife(lambda mean: mean, values)

    def misfit(self) -> Estimate:
        """The mean square of r over what spread and R predict."""
        return self.mean(self.r**2 / (1 + self.v))

    def factor(self) -> Estimate:
        """The line's intercept, f. Its error is infinite without ensemble variances that differ."""
        x = np.array([self.s, self.v]) * self.uninflated
        d, r = self.d - np.median(self.d), self.r - np.median(self.r)  # a bias is neither
        y = d * np.array([d, r])
        if not (self.own_gain and x.std() > 1e-3 * x.mean()):
            return Estimate(max(float(y[1].mean() / (1 + self.v.mean())), 0.0), np.inf)
        typical = float(np.median(y[0])) or 1.0
        line = np.full_like(x, 2 * typical)
        for _ in range(12):
            # A product's variance grows with the line. Tempering keeps gross errors and a spell of lost track
            # from setting the fit; for normal errors it shrinks both products by 1 + _TEMPER.
            w = (
                np.exp(-np.minimum(_TEMPER * y[0] / line[0] / 2, 50))
                * typical**2
                / (line[0] * line + line**2)
            )
            terms = [term.sum(axis=0) for term in (w, w * x, w * y, w * x * x, w * x * y)]
            f, a = _line(*(term.mean() for term in terms))
            line = np.maximum(f + a * x, 0.05 * typical)
        intercept, error = self.jackknife(lambda *means: _line(*means)[0], *terms)
        return Estimate(max(intercept, 0.0), error)

    def likeness(self) -> dict[str, Estimate]:
        """Correlations of r that independent observation errors cannot make, and background error can."""
        r, found = _ranks(self.r), {}
        size = np.ptp(self.place, axis=0)
        points = np.column_stack([self.place / np.where(size, size, 1), 10.0 * self.cycle])
        if size.any():
            points += 1e-9 * np.random.default_rng(0).random(points.shape)  # a tree cannot split equal points
            found["space"] = self.mean(r * r[KDTree(points).query(points, k=[2])[1][:, 0]])
        if self.cycle[-1] >= BLOCKS:  # one smooth field and its error are often correlated by chance
            found["background"] = self.mean(-r * _ranks(self.background))
        return found


def _line(
    w: np.ndarray, x: np.ndarray, y: np.ndarray, xx: np.ndarray, xy: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The intercept and slope from weighted means. No variance is negative, so neither is the slope."""
    slope = np.maximum(w * xy - x * y, 0) / np.maximum(w * xx - x * x, 1e-300)
    return (1 + _TEMPER) * (y - slope * x) / w, (1 + _TEMPER) * slope


def _ranks(values: np.ndarray) -> np.ndarray:
    """With mean 0 and variance 1, so that gross errors do not decide a correlation."""
    return (pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2) * 12**0.5 / len(values)
