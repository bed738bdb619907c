"""Records, a series for each site in its own units, and the linear model that ties each to the climate."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

from xdarn.errors import InputError, origin, suggest
from xdarn.flags import Flags
from xdarn.grids.roles import Role, role_of
from xdarn.grids.units import convert_like, is_difference
from xdarn.io.access import LOCK, open_raw
from xdarn.io.ensemble import EnsembleLike
from xdarn.io.formats import translating
from xdarn.io.integrity import is_netcdf
from xdarn.io.source import open_source
from xdarn.reconstruction.series import open_series
from xdarn.reconstruction.times import Period, span, within
from xdarn.reconstruction.years import Yearly
from xdarn.settings import kinds
from xdarn.state.layout import Layout

_FEWEST, _SIGNIFICANCE = kinds.whole(3), kinds.number(above=0, most=1)
_FIT = {
    "intercept": "value of the record where the target is zero",
    "slope": "change in the record for one unit of the target",
    "error_std": "standard deviation of the record about the line, in its own units",
    "correlation": "correlation of the record with the target",
    "overlap": "number of years that the line was fitted to",
}


class RecordStatus(Flags):
    """What became of a record."""

    CALIBRATED = 0
    NO_TARGET = 1
    TOO_SHORT = 2
    UNRELATED = 3


def calibrate_records(
    records: xr.Dataset | xr.DataArray | pd.DataFrame | str | os.PathLike[str],
    target: EnsembleLike,
    period: Period,
    *,
    variable: str | None = None,
    fewest_years: int = 25,
    significance: float = 0.05,
) -> xr.Dataset:
    """Fit each record to a gridded one at its site, by least squares. The fit is its H and its error. ::

        record = intercept + slope * target + e,    error_std^2 = sum(e^2) / (years - 2)

    The linear proxy model of Hakim et al. (2016).

    Parameters
    ----------
    records : Dataset, DataFrame or path
        A variable on time and sites, with gaps and with the sites' positions. Or a table, in any format that
        `open_observations` reads, with the columns `site`, `year`, `value` and the positions, and perhaps
        `month`. A record with three or more values a year is averaged over the target's season.
    target : Dataset or path
        One gridded variable, of the same kind as the prior's. `yearly_anomalies` picks its season.
    period : pair of int
        The first and last year to fit.
    variable : str, optional
        The prior's name for what the target holds, if the prior has several variables and none of its name.
    fewest_years : int
        A record that shares fewer years with the target is left out as `too_short`.
    significance : float
        One whose correlation has a larger two-sided p-value, for independent years, is left out as
        `unrelated`. With 1 all are kept, and count for as little as their fit says.

    Returns
    -------
    xarray.Dataset
        `value` on (year, site); and for each site its `intercept`, `slope`, `error_std`, `correlation`,
        `overlap` and `status`. `reconstruct` takes it as its observations.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> years = {"year": [1, 2, 3, 4]}
    >>> target = xr.Dataset({"t": (("year", "x"), [[0.0], [1.0], [2.0], [3.0]])}, {**years, "x": [0.0]})
    >>> rings = xr.DataArray([[5.0], [7.1], [8.9], [11.0]], {**years, "x": ("site", [0.0])}, ("year", "site"))
    >>> xdarn.calibrate_records(rings, target, (1, 4), fewest_years=4).slope.values.round(2)
    array([1.98])
    """
    for name, kind, given in (
        ("fewest_years", _FEWEST, fewest_years),
        ("significance", _SIGNIFICANCE, significance),
    ):
        if not kind.accepts(given):
            raise InputError(f"{name} must be {kind.wanted}, not {given!r}")
    gridded = Yearly.target(target)
    told = gridded.dataset[gridded.name].attrs
    result = open_series(records, np.atleast_1d(told["season"]) if "season" in told else None)
    result = result.rename({name: f"given_{name}" for name in (*_FIT, "status") if name in result.coords})
    where, years = origin(result, "records"), result["year"].values
    shared, own, theirs = np.intersect1d(years, gridded.years, return_indices=True)
    if not (inside := within(shared, period, "period")).any():
        raise InputError(
            f"{where} spans {span(years)} and {origin(gridded.dataset, 'target')} {span(gridded.years)}, "
            f"so they share no year from {span(period)}"
        )
    positions = [n for n, v in result.coords.items() if v.dims == ("site",) and _is_position(n, v, gridded)]
    places = xr.Dataset({name: ("obs", result[name].values, result[name].attrs) for name in positions})
    if not positions:
        raise InputError(f"{where} has no positions for its sites, such as lon and lat")
    places.encoding = result.encoding
    x = gridded.at(places)[theirs[inside]]
    fit, chance = _fit(x, result["value"].values[own[inside]])
    faults = [np.isnan(x).all(axis=0), fit["overlap"] < fewest_years, ~(chance <= significance)]
    status = np.select(faults, list(RecordStatus)[1:]).astype(np.int8)
    result = result.assign(
        {name: ("site", values, {"long_name": _FIT[name]}) for name, values in fit.items()}
    )
    result["status"] = "site", status, {"long_name": "what became of the record", **RecordStatus.attributes()}
    result.attrs = {
        "calibration_period": shared[inside][[0, -1]],
        **{key: value for key, value in gridded.dataset.attrs.items() if key == "reference_period"},
        **({"season": told["season"]} if "season" in told else {}),
        "positions": " ".join(map(str, positions)),
        "variable" if variable else "target_variable": variable or gridded.name,
        "target_units": str(told.get("units", "")),
        "target_is_difference": int(is_difference(told)),
    }
    result.encoding["sources"] = [*result.encoding["sources"], *gridded.dataset.encoding["sources"]]
    return result


def _is_position(name: Any, coordinate: xr.DataArray, target: Yearly) -> bool:
    known = role_of(name, coordinate.variable) not in (None, Role.TIME) or name in target.dataset.coords
    return known and coordinate.dtype.kind in "fiu"


def _fit(x: np.ndarray, y: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each column's line, and the p-value of its slope; NaN where there is none."""
    both = np.isfinite(x) & np.isfinite(y)
    count = both.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        centre_x, centre_y = (np.sum(v, axis=0, where=both) / count for v in (x, y))
        x, y = np.where(both, x - centre_x, 0.0), np.where(both, y - centre_y, 0.0)
        xx, xy, yy = (x * x).sum(axis=0), (x * y).sum(axis=0), (y * y).sum(axis=0)
        slope = np.where((count > 2) & (yy > count * (1e-14 * centre_y) ** 2), xy / xx, np.nan)
        # A record that is the target itself still has the error of its rounding.
        error = np.sqrt(np.maximum(np.square(y - slope * x).sum(axis=0), 1e-12 * yy) / (count - 2))
        chance = 2 * stdtr(count - 2, -np.abs(slope) * np.sqrt(xx) / error)
        columns = centre_y - slope * centre_x, slope, error, slope * np.sqrt(xx / yy), count.astype(np.int32)
    return dict(zip(_FIT, columns, strict=True)), np.where(slope == 0, np.nan, chance)


def if_calibrated(observations: object) -> xr.Dataset | None:
    """The observations, if they are what `calibrate_records` gives, or a file of that."""
    if (
        isinstance(observations, str | os.PathLike)
        and os.path.isfile(observations)
        and is_netcdf(observations)
    ):
        with translating(observations), LOCK, open_raw(observations) as file:
            saved = "calibration_period" in file.ncattrs()
        observations = open_source(observations).dataset.compute() if saved else None
    if not (isinstance(observations, xr.Dataset) and "calibration_period" in observations.attrs):
        return None
    if "value" not in observations:
        raise InputError(
            f"{origin(observations, 'records')} has the records' fits but not their values; give what "
            "calibrate_records returns"
        )
    return observations


def state_variable(records: xr.Dataset | None, layout: Layout, of_target: str = "") -> str:
    """The prior's name for what a target holds."""
    attrs = {} if records is None else records.attrs
    name = attrs.get("variable") or attrs.get("target_variable", of_target)
    if name in layout.variables:
        return str(name)
    if len(layout.variables) > 1 or "variable" in attrs:
        raise InputError(
            f"{origin(layout.template, 'prior')} has no {name!r}, which the target holds; name its own with "
            f"`variable`, or rename the target's: {suggest(name, layout.variables)}"
        )
    return next(iter(layout.variables))


def as_observations(records: xr.Dataset, layout: Layout) -> xr.Dataset:
    """A row for each value of each calibrated record, as (value - intercept) / slope in the prior's units.

    With the error over |slope| that is the same observation, and H is interpolation. Within a year the
    oldest unbroken records come first, so that most years begin with the same ones.
    """
    where, name = origin(records, "records"), state_variable(records, layout)
    values, status = records["value"].transpose("year", "site").values, records["status"].values
    there = np.isfinite(values) & (status == RecordStatus.CALIBRATED)
    if not there.any():
        reasons = ", ".join(RecordStatus(flag).name.lower() for flag in np.unique(status))
        raise InputError(f"{where}: no record is left to reconstruct from ({reasons})")
    broken = (there[1:] & ~there[:-1]).sum(axis=0) + there[0] > 1
    order = np.lexsort((-there.sum(axis=0), there.argmax(axis=0), broken))
    year, site = np.nonzero(there[:, order])
    site = order[site]
    intercept, slope, error = (records[column].values[site] for column in ("intercept", "slope", "error_std"))
    ours, theirs = layout.template[name].attrs, {"units": records.attrs["target_units"]}
    as_difference = theirs | {"units_metadata": "temperature: difference"}
    theirs, what = (
        as_difference if records.attrs["target_is_difference"] else theirs,
        f"the target of {where}",
    )
    table = {
        "value": convert_like((values[year, site] - intercept) / slope, name, theirs, ours, what=what),
        "error_std": convert_like(error / np.abs(slope), name, as_difference, ours, what=what),
        "time": records["year"].values[year],
        "variable": np.full(len(site), name),
        "record": site.astype(np.int32),
    }
    observations = xr.Dataset({column: ("obs", values) for column, values in table.items()})
    for position in records.attrs["positions"].split():
        observations[position] = "obs", records[position].values[site], records[position].attrs
    observations.encoding = dict(records.encoding)
    return observations
