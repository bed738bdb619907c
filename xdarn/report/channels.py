"""Splitting the diagnostics into the channels that a report judges one by one.

A *channel* is what one instrument measures of one variable. Without instruments, each variable is a channel.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.diagnostics.consistency import Residuals
from xdarn.diagnostics.instruments import (
    corrected_value,
    filter_setting,
    has_column,
    has_correlated_errors,
    instrument_column,
    text_column,
)
from xdarn.flags import Status
from xdarn.report.departures import DepartureTable, departure_table, is_only_platform

#: The statuses of the observations that have both a value and a prediction of it.
SCORED_STATUSES = (Status.USED, Status.PASSIVE, Status.OUTLIER)
#: The most channels that get findings, and the most that get pictures.
MAX_CHANNELS_JUDGED = 12
MAX_CHANNELS_DRAWN = 4
# Two ways to compute a squared residual norm agree to this relative tolerance, even in single precision.
_NORM_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class ObservedChannel:
    """The rows of the diagnostics that belong to one channel."""

    #: What the page calls it: the instrument, and in brackets the variable if it measures several.
    name: str
    instrument: str
    variable: str
    rows: xr.Dataset
    #: Whether the filter took its errors as correlated.
    has_correlated_errors: bool
    #: For each row, whether no other platform observed the variable in that analysis.
    is_only_platform: np.ndarray

    @property
    def units(self) -> str:
        """The units of the observations, or "" if they have none."""
        if has_column(self.rows, "units") and self.rows.sizes["obs"]:
            units = str(self.rows["units"].values[0])
        else:
            units = str(self.rows["value"].attrs.get("units", ""))
        return "" if units == "1" else units[:40]

    @cached_property
    def used(self) -> xr.Dataset:
        """The rows that were used."""
        return self.rows.isel(obs=self.rows["status"].values == Status.USED)

    @cached_property
    def innovations(self) -> Residuals:
        """The used rows in units of their errors, whether or not they have a leave-one-out prediction."""
        return Residuals.of(self.used, only_predicted=False)

    @cached_property
    def departures(self) -> DepartureTable:
        """The departures from the background, the analysis and the best cross-validation at hand."""
        return departure_table(self.rows, self.is_only_platform, self.has_correlated_errors)

    def title(self, what: str) -> str:
        """Return a title such as "Departures of argo (temp)"."""
        return f"{what} of {self.name}" if self.name else what


def channels_of(diagnostics: xr.Dataset, *, has_covariance: bool = False) -> list[ObservedChannel]:
    """Return the channels of the scored observations, the most observed first.

    With no such observations, there is one channel without a name or rows. `has_covariance` says that the
    observations came with an `error_covariance`.
    """
    scored = diagnostics.isel(obs=np.isin(diagnostics["status"].values, SCORED_STATUSES))
    names = pd.DataFrame(
        {"instrument": instrument_column(scored), "variable": text_column(scored, "variable")}
    )
    indices: dict = names.groupby(["instrument", "variable"], sort=False).indices
    if not indices:
        indices = {("", ""): np.arange(0)}
    variables_measured = Counter(instrument for instrument, _ in indices)
    only_platform = is_only_platform(scored)

    channels = []
    most_observed = sorted(indices, key=lambda key: (-len(indices[key]), indices[key][:1].tolist()))
    for instrument, variable in most_observed[:MAX_CHANNELS_JUDGED]:
        index = indices[instrument, variable]
        rows = scored.isel(obs=index)
        name = instrument[:60]
        if variables_measured[instrument] > 1:
            name += f" ({variable[:60]})"
        channel = ObservedChannel(
            name=name,
            instrument=instrument,
            variable=variable,
            rows=rows,
            has_correlated_errors=has_covariance or has_correlated_errors(rows),
            is_only_platform=only_platform[index],
        )
        channels.append(channel)
    return channels


def had_error_covariance(diagnostics: xr.Dataset) -> bool:
    """Return whether the observations of these complete diagnostics came with a full `error_covariance`.

    No column says so. But the background's residual norm is sqrt(d^T R^-1 d), which differs from the norm of
    d / error_std only if R is not diagonal.
    """
    names_its_correlations = "error_std_correlated" in diagnostics or filter_setting(
        diagnostics, "error_correlation"
    )
    if names_its_correlations or "residual_norm_background" not in diagnostics:
        return False

    normalised = (corrected_value(diagnostics) - diagnostics["background"]) / diagnostics["error_std"]
    if_diagonal = float((normalised.where(diagnostics["status"] == Status.USED) ** 2).sum())
    recorded = float((diagnostics["residual_norm_background"] ** 2).sum())
    return abs(recorded - if_diagonal) > _NORM_TOLERANCE * recorded
