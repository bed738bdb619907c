"""Warnings of records that were fitted to something other than what the prior holds."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.errors import origin, warn
from xdarn.reconstruction.records import state_variable
from xdarn.reconstruction.times import within
from xdarn.reconstruction.years import Yearly
from xdarn.state.layout import Layout

# A target's mean that lies so many of the prior's standard deviations from the prior's is not of its kind.
_APART = 3.0


def of_records(records: xr.Dataset, table: xr.Dataset, layout: Layout) -> None:
    """Warn of another season, or another mean. `table` has the records as observations."""
    name, where = state_variable(records, layout), origin(layout.template, "prior")
    seasons = [attrs.get("season") for attrs in (layout.template[name].attrs, records.attrs)]
    months = [sorted(np.ravel(season).tolist()) for season in seasons if season is not None]
    if len(months) == 2 and months[0] != months[1]:
        warn(
            f"{where}: {name!r} is the mean of the months {months[0]}, but the records were fitted to that "
            f"of {months[1]}; give prior and target the same season"
        )
    fitted = table.isel(obs=within(table["time"].values, records.attrs["calibration_period"], "period"))
    if not fitted.sizes["obs"]:
        return
    sites = fitted.isel(obs=np.unique(fitted["record"].values, return_index=True)[1])
    theirs = pd.Series(fitted["value"].values).groupby(fitted["record"].values).mean().to_numpy()
    ours = pd.DataFrame(Yearly.of_members(layout.template, name).at(sites))
    gap = (ours.mean() - theirs).abs()
    if (gap > _APART * ours.std()).sum() > gap.count() / 2:
        warn(
            f"{where}: at the sites, the mean of {name!r} is about {gap.median():.3g} from that of the "
            "target that the records were fitted to, far beyond its spread; take the anomalies of both"
        )
