"""Pooling the repeats of a reconstruction into one ensemble, as labelled Datasets.

A "repeat" is the whole reconstruction made once, with its own draw of members and its own withheld sites.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.cycling.field_labels import FieldLabeller, as_spread
from xdarn.flags import Status
from xdarn.reconstruction.analyses import Analyses
from xdarn.state.layout import Layout


class _PooledStatistics(NamedTuple):
    """Arrays with the shapes that they have in `Analyses`."""

    mean: np.ndarray
    spread: np.ndarray
    percentiles: np.ndarray


def pool_fields(
    repeats: Sequence[Analyses], layout: Layout, time: xr.Variable, index_attrs: Mapping[str, dict[str, str]]
) -> dict[str, xr.Dataset]:
    """Return the mean, the spread and whatever else is kept, each by its name as an attribute of `Run`."""
    kept = repeats[0].kept
    pooled = _pool_statistics(repeats)
    label = FieldLabeller(layout, time)
    series = {"mean": label(pooled.mean), "spread": as_spread(label(pooled.spread), layout)}

    if kept.percentiles:
        attrs = {"units": "percent", "long_name": "percentile of the ensemble"}
        percentile = xr.Variable("percentile", np.array(kept.percentiles, float), attrs)
        fields = label(pooled.percentiles).rename_dims(member="percentile")
        series["percentiles"] = fields.assign_coords(percentile=percentile)

    repeat_of_member = np.repeat(np.arange(len(repeats), dtype=np.int32), repeats[0].member_count)
    coords = {"repeat": ("member", repeat_of_member, {"long_name": "repeat that the member belongs to"})}
    if index_attrs:
        values = np.concatenate([repeat.indices for repeat in repeats], axis=1)
        indices = {
            name: (("time", "member"), values[..., k], index_attrs[name])
            for k, name in enumerate(index_attrs)
        }
        series["indices"] = xr.Dataset(indices, {"time": time, **coords})
    if kept.ensembles:
        members = np.concatenate([repeat.members for repeat in repeats], axis=1)
        series["ensembles"] = label(members).assign_coords(coords)
    return series


def _pool_statistics(repeats: Sequence[Analyses]) -> _PooledStatistics:
    """Return the statistics of all the repeats' members together.

    The mean and spread are exact. Percentiles cannot be pooled without the members, so they are estimated:
    they lie as many standard deviations from the mean as they do in the repeats on average.
    """
    first = repeats[0]
    if len(repeats) == 1:
        return _PooledStatistics(mean=first.mean, spread=first.spread, percentiles=first.percentiles)

    n = first.member_count
    mean = np.asarray(sum(repeat.mean for repeat in repeats)) / len(repeats)
    # The sum of squares about the pooled mean has a part within each repeat, and a part between them.
    squares = sum((n - 1) * repeat.spread**2 + n * (repeat.mean - mean) ** 2 for repeat in repeats)
    spread = np.sqrt(squares / (len(repeats) * n - 1))

    summed_offsets = sum(repeat.percentiles - repeat.mean[:, None] for repeat in repeats)
    summed_spread = sum(repeat.spread for repeat in repeats)
    scale = spread / np.where(summed_spread, summed_spread, 1.0)
    percentiles = mean[:, None] + summed_offsets * scale[:, None]
    return _PooledStatistics(mean=mean, spread=spread, percentiles=percentiles)


def pool_diagnostics(repeats: Sequence[xr.Dataset], withheld: np.ndarray) -> xr.Dataset:
    """Return the diagnostics of the repeats as one Dataset.

    `withheld` is (repeat, obs), or empty if no site is withheld. Otherwise the result also has
    `analysis_withheld`: each observation's prediction by the repeats that did not see it.
    """
    pooled = repeats[0].copy()
    if len(repeats) > 1:
        for name, variable in pooled.data_vars.variables.items():
            if variable.dtype.kind in "fi" and name != "value":
                values = np.array([repeat.variables[name].values for repeat in repeats if name in repeat])
                variable.values = _pool_diagnostic(str(name), values, is_flag="flag_values" in variable.attrs)

    if withheld.size:
        analysis = np.array([repeat["analysis"].values for repeat in repeats])
        status = np.array([repeat["status"].values for repeat in repeats])
        predicted = _mean_where(analysis, withheld & (status == Status.PASSIVE))
        attrs = pooled["analysis"].attrs | {"long_name": "H of the analysis mean made without this site"}
        pooled["analysis_withheld"] = ("obs", predicted, attrs)
    return pooled


def _pool_diagnostic(name: str, values: np.ndarray, is_flag: bool) -> np.ndarray:
    """Reduce one diagnostic over the repeats, its first axis. Numbers are averaged."""
    if is_flag and name == "status":
        return values.min(axis=0)  # a row counts as used, which is 0, if any repeat used it
    if is_flag:
        return values.max(axis=0)  # the gravest

    mean = _mean_where(values, ~np.isnan(values))
    if values.dtype.kind == "f":
        return mean
    return np.rint(mean).astype(values.dtype)


def _mean_where(values: np.ndarray, included: np.ndarray) -> np.ndarray:
    """Return the mean of the `included` entries along the first axis; NaN where there are none."""
    total = np.where(included, values, 0).sum(axis=0)
    count = np.where(included.any(axis=0), included.sum(axis=0), np.nan)
    return total / count
