"""Warnings that proxy records were calibrated on something other than what the prior holds.

Calibration puts the records on the scale of its gridded target. If the prior is of another season, or holds
absolute values where the target holds anomalies, every innovation is biased.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import origin, warn
from xdarn.reconstruction.records import state_variable
from xdarn.reconstruction.times import in_period
from xdarn.reconstruction.years import YearlyField
from xdarn.state.layout import Layout

#: The means of prior and target are far apart if they differ by this many of the prior's standard deviations.
_FAR_APART = 3.0


def warn_if_prior_unlike_target(records: xr.Dataset, observations: xr.Dataset, layout: Layout) -> None:
    """Warn if the season or the mean differs. `observations` are the calibrated `records` as a table."""
    name = state_variable(records, layout)
    _warn_of_other_season(records, layout.template, name)
    _warn_of_other_mean(records, observations, layout.template, name)


def _warn_of_other_season(records: xr.Dataset, prior: xr.Dataset, name: str) -> None:
    prior_season = prior[name].attrs.get("season")
    target_season = records.attrs.get("season")
    if prior_season is None or target_season is None:
        return

    prior_months = sorted(np.ravel(prior_season).tolist())
    target_months = sorted(np.ravel(target_season).tolist())
    if prior_months != target_months:
        warn(
            f"{origin(prior, 'prior')}: {name!r} is the mean of the months {prior_months}, but the records "
            f"were fitted to that of {target_months}; give prior and target the same season"
        )


def _warn_of_other_mean(records: xr.Dataset, observations: xr.Dataset, prior: xr.Dataset, name: str) -> None:
    """Warn if the means are far apart at most sites.

    The target itself is not at hand, but over the years of the calibration a record has the target's mean.
    """
    in_calibration = in_period(observations["time"].values, records.attrs["calibration_period"], "period")
    fitted = observations.isel(obs=in_calibration)
    if not fitted.sizes["obs"]:
        return
    record = fitted["record"].values
    target_mean = pd.Series(fitted["value"].values).groupby(record).mean().to_numpy()

    _, first_rows = np.unique(record, return_index=True)
    sites = fitted.isel(obs=first_rows)
    prior_at_sites = pd.DataFrame(YearlyField.from_ensemble(prior, name).interpolate(sites))  # (member, site)

    gap = (prior_at_sites.mean() - target_mean).abs()
    far_apart = gap > _FAR_APART * prior_at_sites.std()
    if far_apart.sum() > gap.count() / 2:
        warn(
            f"{origin(prior, 'prior')}: at the sites, the mean of {name!r} is about {gap.median():.3g} from "
            "that of the target that the records were fitted to, far beyond its spread; take the anomalies "
            "of both"
        )
