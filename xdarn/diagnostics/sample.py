"""The used observations as plain arrays in units of their error, each linked to its neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xdarn.diagnostics.innovations import COLUMNS, require_columns
from xdarn.flags import NudgingStatus

# Beyond this many observations, sampling error is far below the estimators' own bias.
LARGEST = 200_000
BLOCKS = 20

_NOT_POSITIONS = {
    *COLUMNS,
    "forecast_spread",
    "obs",
    "status",
    "cycle",
    "row",
    "obs_time",
    "region_status",
    "region_gamma",
}


@dataclass(frozen=True, eq=False)
class Sample:
    """Observations in order of time. `earlier` and `nearest` are row numbers, -1 where there is none."""

    before: np.ndarray  # observation minus background
    after: np.ndarray  # observation minus analysis
    variance: np.ndarray  # of the background ensemble
    forecast: np.ndarray  # the same before inflation, which may itself have answered the departures
    influence: np.ndarray  # variance of the analysis ensemble: the diagonal of H K
    anomaly: np.ndarray  # the background's distance from its own mean
    earlier: np.ndarray  # the same place at the last time it was observed
    nearest: np.ndarray  # the closest other observation in the same analysis
    distance: np.ndarray  # to that one, in the unit cube that holds all positions
    block: np.ndarray  # a stretch of time, or of space in one analysis, taken as independent of the others
    analyses: int
    nudged: bool  # whether the mean moved by another gain than the ensemble's, in more than a few rows
    mended: float  # the share of rows in which a safeguard found the residual too large

    @classmethod
    def of(cls, diagnostics: xr.Dataset) -> Sample:
        require_columns(diagnostics, *COLUMNS)
        table = {name: diagnostics[name].values.astype(float) for name in COLUMNS}
        usable = (diagnostics["status"].values == 0) & (table["error_std"] > 0)
        rows = np.flatnonzero(usable & np.all([np.abs(column) < 1e30 for column in table.values()], axis=0))
        cycle = diagnostics["cycle"].values if "cycle" in diagnostics.variables else np.zeros(len(usable))
        rows = rows[np.argsort(cycle[rows], kind="stable")]
        if len(rows) > LARGEST:
            one_time = cycle[rows[-LARGEST]] == cycle[rows[-1]]
            rows = rows[:: -(-len(rows) // LARGEST)] if one_time else rows[-LARGEST:]
        value, error, background, analysis, spread, spread_after = (table[name][rows] for name in COLUMNS)
        cycle = np.unique(cycle[rows], return_inverse=True)[1]
        place = _places(diagnostics, rows, cycle)
        nearest, distance = _nearest(place, cycle)
        mended, scaled = _nudging(diagnostics, rows)
        return cls(
            before=(value - background) / error,
            after=(value - analysis) / error,
            variance=(spread / error) ** 2,
            forecast=(
                diagnostics.get("forecast_spread", diagnostics["background_spread"]).values[rows] / error
            )
            ** 2,
            influence=(spread_after / error) ** 2,
            anomaly=(background - background.sum() / max(len(rows), 1)) / error,
            earlier=_earlier(place, cycle),
            nearest=nearest,
            distance=distance,
            block=_blocks(place, cycle),
            analyses=int(cycle.max(initial=-1)) + 1,
            nudged=max(mended, scaled) > 0.05,
            mended=mended,
        )

    @property
    def is_run(self) -> bool:
        """Whether there are enough analyses for statistics in time."""
        return self.analyses >= BLOCKS

    @property
    def steady_gain(self) -> bool:
        """Whether the gain owed nothing to the departures, as it does under nudging or adaptive inflation."""
        scale = self.variance.sum() / (self.forecast.sum() or 1.0)
        return not self.nudged and bool(np.allclose(self.variance, scale * self.forecast, rtol=0.05))

    def __len__(self) -> int:
        return len(self.before)


def _nudging(diagnostics: xr.Dataset, rows: np.ndarray) -> tuple[float, float]:
    """The shares of rows that a safeguard acted on, and that were given a gamma by any means."""
    if not len(rows) or not {"region_status", "region_gamma"} <= set(diagnostics.variables):
        return 0.0, 0.0
    status, gamma = (diagnostics[name].values[rows] for name in ("region_status", "region_gamma"))
    return float(np.mean(status == NudgingStatus.NUDGED)), float(np.mean(np.isfinite(gamma)))


def _places(diagnostics: xr.Dataset, rows: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Positions scaled to the unit cube; failing those, the row's number within its analysis."""
    columns = [
        np.nan_to_num(variable.values[rows].astype(float), posinf=0, neginf=0)
        for name, variable in diagnostics.variables.items()
        if variable.dims == ("obs",) and variable.dtype.kind in "iuf" and name not in _NOT_POSITIONS
    ]
    place = np.column_stack(columns or [np.arange(len(rows)) - np.searchsorted(cycle, cycle)]).astype(float)
    if len(rows):
        place -= place.min(axis=0)
        place /= np.where(place.any(axis=0), place.max(axis=0), 1)
    if "variable" in diagnostics.variables:
        place = np.column_stack([place, 10 * pd.factorize(diagnostics["variable"].values[rows])[0]])
    return place


def _earlier(place: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    order = np.lexsort((cycle, *place.T))
    follows = (place[order[1:]] == place[order[:-1]]).all(axis=1) & (np.diff(cycle[order]) > 0)
    earlier = np.full(len(cycle), -1)
    earlier[order[1:][follows]] = order[:-1][follows]
    return earlier


def _nearest(place: np.ndarray, cycle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points = np.column_stack([place, 10.0 * cycle])
    points += 1e-9 * np.random.default_rng(0).random(points.shape)  # a tree cannot split equal points
    distance, found = (part[:, 0] for part in KDTree(points).query(points, k=[2], distance_upper_bound=9.0))
    return np.where(found < len(cycle), found, -1), distance


def _blocks(place: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    count = len(cycle)
    in_time = count and cycle[-1] + 1 >= BLOCKS
    rank = np.arange(count) if in_time else np.argsort(np.argsort(place[:, 0], kind="stable"))
    return rank * BLOCKS // max(count, 1)
