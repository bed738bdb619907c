"""The repeats of some times, pooled into one ensemble and labelled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xdarn.cycling.batch import FieldLabeller, as_spread
from xdarn.flags import Status
from xdarn.reconstruction.analyses import Analyses
from xdarn.state.layout import Layout


def fields(
    repeats: Sequence[Analyses], layout: Layout, time: xr.Variable, indices: Mapping[str, dict[str, str]]
) -> dict[str, xr.Dataset]:
    """The series of a `Run` but for its diagnostics. `indices` has the attributes of each."""
    mean, spread, percentiles = _moments(repeats)
    label, wanted, members = FieldLabeller(layout, time), repeats[0].wanted, repeats[0].indices.shape[1]
    found = {"mean": label(mean), "spread": as_spread(label(spread), layout)}
    if wanted.percentiles:
        along = xr.Variable("percentile", np.array(wanted.percentiles, float), {"units": "percent"})
        along.attrs["long_name"] = "percentile of the ensemble"
        found["percentiles"] = (
            label(percentiles).rename_dims(member="percentile").assign_coords(percentile=along)
        )
    number = np.repeat(np.arange(len(repeats), dtype=np.int32), members)
    coords = {"repeat": ("member", number, {"long_name": "repeat that the member belongs to"})}
    if indices:
        values = np.concatenate([one.indices for one in repeats], axis=1)
        series = {name: (("time", "member"), values[..., k], indices[name]) for k, name in enumerate(indices)}
        found["indices"] = xr.Dataset(series, {"time": time, **coords})
    if wanted.ensembles:
        found["ensembles"] = label(np.concatenate([one.members for one in repeats], axis=1)).assign_coords(
            coords
        )
    return found


def _moments(repeats: Sequence[Analyses]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and spread of all the members, and percentiles that have those and the repeats' mean shape."""
    first, count = repeats[0], len(repeats)
    if count == 1:
        return first.mean, first.spread, first.percentiles
    members, mean = first.indices.shape[1], np.asarray(sum(one.mean for one in repeats)) / count
    squares = sum((members - 1) * one.spread**2 + members * (one.mean - mean) ** 2 for one in repeats)
    spread, own = np.sqrt(squares / (count * members - 1)), sum(one.spread for one in repeats)
    offsets = sum(one.percentiles - one.mean[:, None] for one in repeats)
    return mean, spread, mean[:, None] + offsets * (spread / np.where(own, own, 1.0))[:, None]


def diagnostics(repeats: Sequence[xr.Dataset], withheld: np.ndarray) -> xr.Dataset:
    """Numbers are averaged over the repeats. A row is used if any used it; other flags are the gravest.

    `withheld` is (repeat, row), or empty if no site is.
    """
    pooled = repeats[0].copy()
    for name, variable in pooled.data_vars.variables.items() if len(repeats) > 1 else ():
        if variable.dtype.kind in "fi" and name != "value":
            values = np.array([one.variables[name].values for one in repeats if name in one])
            if "flag_values" in variable.attrs:
                variable.values = values.min(axis=0) if name == "status" else values.max(axis=0)
            else:
                average = _average(values, values == values)
                variable.values = (
                    average if values.dtype.kind == "f" else np.rint(average).astype(values.dtype)
                )
    if withheld.size:
        analysis, status = (
            np.array([one[name].values for one in repeats]) for name in ("analysis", "status")
        )
        attrs = pooled["analysis"].attrs | {"long_name": "H of the analysis mean made without this site"}
        pooled["analysis_withheld"] = "obs", _average(analysis, withheld & (status == Status.PASSIVE)), attrs
    return pooled


def _average(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return np.where(counted, values, 0).sum(axis=0) / np.where(
        counted.any(axis=0), counted.sum(axis=0), np.nan
    )
