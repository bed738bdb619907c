"""The departures of one instrument's observations as a table, and how far their averages can be trusted.

An observation's *innovation* is its bias-corrected value minus the background. Its *residual* is that value
minus a cross-validated prediction: the analysis made without its platform, or else without the row itself.
A *visit* is all the rows of one platform in one analysis, such as a profile or a pass.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm, t

from xdarn.diagnostics.consistency import JACKKNIFE_BLOCKS, position_names
from xdarn.diagnostics.innovations import LARGEST_VALUE, leave_one_out_prediction
from xdarn.diagnostics.instruments import corrected_value, has_column, text_column
from xdarn.flags import Status

#: With fewer rows than this, no average counts as significant.
MIN_ROWS = 20
# With fewer groups than this, their scatter gives no usable standard error.
_MIN_GROUPS = 5
# A prediction is worse than the background if its RMS departure is larger by more than this factor.
_HARM_FACTOR = 1.05


class LeftOut(Enum):
    """What was left out of the analysis to predict an observation. The value names the cross-validation."""

    PLATFORM = "cross-validation by whole platforms"
    ROW = "leave-one-out cross-validation"


@dataclass(frozen=True, eq=False)
class DepartureTable:
    """The rows of one channel that have a finite innovation."""

    #: The columns are status, platform, cycle, error_std, innovation, analysis_departure, residual (NaN where
    #: there is no prediction), and the numbers of the `visit` and the `block` of time or space.
    rows: pd.DataFrame
    #: The rows' coordinates, on the same index.
    positions: pd.DataFrame
    left_out: LeftOut
    #: Whether rows may share their errors: they are correlated, or some visit has several rows.
    may_share_errors: bool
    #: A sentence on why this kind of cross-validation was used, or "".
    remark: str

    def with_status(self, status: Status) -> pd.DataFrame:
        """Return the rows that have this status."""
        return self.rows[self.rows["status"] == status]

    def compare(self, rows: pd.DataFrame, column: str) -> SkillComparison:
        """Compare a column of departures with the innovations, over those of `rows` that have both."""
        rows = rows[rows[column].notna()]
        improvement = rows["innovation"] ** 2 - rows[column] ** 2
        groupings = [rows["visit"], rows["block"]] if self.may_share_errors else []
        return SkillComparison(
            observations=len(rows),
            background_rms=root_mean_square(rows["innovation"]),
            rms=root_mean_square(rows[column]),
            is_significant=is_significant(improvement.to_numpy(), [each.to_numpy() for each in groupings]),
        )


class SkillComparison(NamedTuple):
    """The RMS departures of some observations from the background and from another prediction."""

    observations: int
    background_rms: float
    rms: float
    is_significant: bool

    @property
    def is_better(self) -> bool:
        """Whether the prediction is clearly closer to the observations than the background is."""
        return self.is_significant and self.rms < self.background_rms

    @property
    def is_worse(self) -> bool:
        """Whether it is clearly further from them, by enough to matter."""
        return self.is_significant and self.rms > _HARM_FACTOR * self.background_rms


def root_mean_square(values: pd.Series) -> float:
    """Return the RMS of the values that are not missing, or NaN if all are."""
    return float((values**2).mean() ** 0.5)


def is_significant(values: np.ndarray, groupings: list[np.ndarray]) -> bool:
    """Return whether the mean of `values` is three standard errors from zero, or more if they are few.

    Each grouping gives every value a group number. The values of a group may share an error, so the standard
    error is also found from the scatter of the groups' sums, and the largest is used.
    """
    count = len(values)
    if count < MIN_ROWS:
        return False
    anomalies = values - values.mean()
    variance_of_sum = np.sum(anomalies**2)
    for grouping in groupings:
        sums = np.bincount(pd.factorize(grouping)[0], anomalies)
        if len(sums) >= _MIN_GROUPS:
            variance_of_sum = max(variance_of_sum, np.sum(sums**2) * len(sums) / (len(sums) - 1))

    threshold = t.isf(norm.sf(3), count - 1)
    return bool(abs(values.sum()) > threshold * np.sqrt(variance_of_sum))


def cycle_column(rows: xr.Dataset) -> np.ndarray:
    """Return the number of each row's analysis, which is 0 throughout outside a run."""
    if has_column(rows, "cycle"):
        return rows["cycle"].values
    return np.zeros(rows.sizes["obs"], dtype=int)


def is_only_platform(diagnostics: xr.Dataset) -> np.ndarray:
    """Return for each row whether its platform is the only one whose rows of that variable were used then."""
    platform = text_column(diagnostics, "platform")
    used = diagnostics["status"].values == Status.USED
    used_platform = pd.Series(pd.factorize(platform)[0]).where(used)
    analysis_and_variable = [cycle_column(diagnostics), text_column(diagnostics, "variable")]
    platforms = used_platform.groupby(analysis_and_variable).transform("nunique").to_numpy()
    return used & (platform != "") & (platforms == 1)


def departure_table(rows: xr.Dataset, only_platform: np.ndarray, is_correlated: bool) -> DepartureTable:
    """Return the departures of one channel's `rows`. `only_platform` is their part of `is_only_platform`."""
    value = corrected_value(rows).values.astype(float)
    positions = pd.DataFrame({name: rows[name].values for name in position_names(rows)}, range(len(value)))
    table = pd.DataFrame(
        {
            "status": rows["status"].values,
            "platform": text_column(rows, "platform"),
            "cycle": cycle_column(rows),
            "error_std": rows["error_std"].values,
            "innovation": _finite(value - rows["background"].values),
            "analysis_departure": _finite(value - rows["analysis"].values),
        }
    )
    table["visit"] = _visits(table)
    table["block"] = _blocks(table["cycle"].to_numpy(), positions)

    used = table["status"].to_numpy() == Status.USED
    has_shared_visits = bool(table["visit"][used].duplicated().any())
    cross_validation = _cross_validation(rows, used, only_platform, has_shared_visits)
    table["residual"] = _finite(value - cross_validation.prediction)

    is_kept = table["innovation"].notna()
    return DepartureTable(
        rows=table[is_kept],
        positions=positions[is_kept],
        left_out=cross_validation.left_out,
        may_share_errors=is_correlated or has_shared_visits,
        remark=cross_validation.remark,
    )


class _Predictions(NamedTuple):
    """The cross-validation that was chosen for a channel. The last two are as in `DepartureTable`."""

    prediction: np.ndarray
    left_out: LeftOut
    remark: str = ""


def _cross_validation(
    rows: xr.Dataset, used: np.ndarray, only_platform: np.ndarray, has_shared_visits: bool
) -> _Predictions:
    """Return the predictions without whole platforms if they can judge these rows, or else without each."""
    by_row = leave_one_out_prediction(rows).values
    flattered = "Errors that the rows of a platform share flatter this kind."

    if not has_column(rows, "analysis_platform_left_out"):
        return _Predictions(by_row, LeftOut.ROW, flattered if has_shared_visits else "")
    if 2 * only_platform.sum() > used.sum():
        remark = f"A lone platform leaves no other to predict it from. {flattered}"
        return _Predictions(by_row, LeftOut.ROW, remark)

    # A platform that was alone in its analysis is predicted by the background, which would dilute the skill.
    by_platform = np.where(only_platform, np.nan, rows["analysis_platform_left_out"].values)
    predicted_by_platform = np.isfinite(by_platform[used]).sum()
    predicted_by_row = np.isfinite(by_row[used]).sum()
    if predicted_by_platform < min(MIN_ROWS, predicted_by_row):
        return _Predictions(
            by_row, LeftOut.ROW, f"Too few were predicted without their platform. {flattered}"
        )
    if not has_shared_visits and predicted_by_row > predicted_by_platform:  # as good, and a larger sample
        return _Predictions(by_row, LeftOut.ROW, "No platform has two of these observations in one analysis.")
    return _Predictions(by_platform, LeftOut.PLATFORM)


def _finite(departures: np.ndarray) -> np.ndarray:
    """Return the departures, with NaN for those of a run that is overflowing."""
    return np.where(np.abs(departures) < LARGEST_VALUE, departures, np.nan)


def _visits(table: pd.DataFrame) -> np.ndarray:
    """Return a number for each visit. A row that names no platform is a visit of its own."""
    of_named = table.groupby(["cycle", "platform"], sort=False).ngroup().to_numpy()
    return np.where(table["platform"] == "", -1 - np.arange(len(table)), of_named)


def _blocks(cycle: np.ndarray, positions: pd.DataFrame) -> np.ndarray:
    """Return block numbers that cut the rows into equal runs, in order of time and then place."""
    order = np.lexsort((*positions.to_numpy().T[::-1], cycle))
    return np.argsort(order) * JACKKNIFE_BLOCKS // max(len(order), 1)
