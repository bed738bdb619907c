"""Calibrating proxy records against a gridded target, and turning them into observations.

A "record" is a series at one site in its own units, such as the widths of tree rings. The "target" is a
gridded record of the climate, such as instrumental temperatures. A straight line fitted between the two
serves as the record's observation operator, and the scatter about it as the record's error.
"""

from __future__ import annotations

import os
from collections.abc import Hashable
from typing import Any, NamedTuple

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
from xdarn.io.formats import translating_library_errors
from xdarn.io.integrity import is_netcdf
from xdarn.io.observations.options import Options
from xdarn.io.source import open_source
from xdarn.reconstruction.series import open_records
from xdarn.reconstruction.times import Period, format_span, in_period
from xdarn.reconstruction.years import YearlyField
from xdarn.settings import kinds
from xdarn.state.layout import Layout

_SETTING_KINDS = {"fewest_years": kinds.whole_number(3), "significance": kinds.number(above=0, most=1)}
#: The fields of `_LineFit` that go into the result, with their long names.
_FIT_LONG_NAMES = {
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


class _LineFit(NamedTuple):
    """The least-squares line of each record on the target. Each field has an entry for each site."""

    intercept: np.ndarray
    slope: np.ndarray
    error_std: np.ndarray
    correlation: np.ndarray
    #: The number of years that both have.
    overlap: np.ndarray
    #: Two-sided, under the hypothesis that the slope is zero.
    p_value: np.ndarray


#: The options of `open_observations` that apply to a table of records.
READING_OPTIONS = ("names", "ignore", "missing", "calendar", "time_format", "decimal", "encoding", "sheet")


def calibrate_records(
    records: xr.Dataset | xr.DataArray | pd.DataFrame | str | os.PathLike[str],
    target: EnsembleLike,
    period: Period,
    *,
    variable: str | None = None,
    fewest_years: int = 25,
    significance: float = 0.05,
    **reading: object,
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
    **reading
        Options of `open_observations` for reading a table: `names`, `ignore`, `missing`, `calendar`,
        `time_format`, `decimal`, `encoding` and `sheet`.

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
    for name, setting in {"fewest_years": fewest_years, "significance": significance}.items():
        if not _SETTING_KINDS[name].accepts(setting):
            raise InputError(f"{name} must be {_SETTING_KINDS[name].wanted}, not {setting!r}")

    for name in reading:
        if name not in READING_OPTIONS:
            raise InputError(
                f"records cannot be read with the option {name!r}; {suggest(name, READING_OPTIONS)}"
            )
    options = Options(**reading)  # type: ignore[arg-type]

    field = YearlyField.open_target(target)
    season = np.atleast_1d(field.attrs["season"]) if "season" in field.attrs else None
    result = open_records(records, season, options)
    # The user's own columns make way for those of the result.
    clashes = [name for name in (*_FIT_LONG_NAMES, "status") if name in result.coords]
    result = result.rename({name: f"given_{name}" for name in clashes})

    years = _calibration_years(result, field, period)
    sites = _site_positions(result, field)
    target_values = field.interpolate(sites)[np.searchsorted(field.years, years)]
    record_values = result["value"].sel(year=years).values
    fit = _fit_lines(target_values, record_values)
    for name, long_name in _FIT_LONG_NAMES.items():
        result[name] = ("site", getattr(fit, name), {"long_name": long_name})

    # Of several faults, a record is given the first.
    faults = {
        RecordStatus.NO_TARGET: np.isnan(target_values).all(axis=0),
        RecordStatus.TOO_SHORT: fit.overlap < fewest_years,
        RecordStatus.UNRELATED: ~(fit.p_value <= significance),  # NaN included
    }
    status = np.select(list(faults.values()), list(faults), RecordStatus.CALIBRATED).astype(np.int8)
    result["status"] = (
        "site",
        status,
        {"long_name": "what became of the record", **RecordStatus.attributes()},
    )

    result.attrs = _calibration_attributes(field, years, list(sites.variables), variable)
    result.encoding["sources"] = [*result.encoding["sources"], *field.dataset.encoding["sources"]]
    return result


def _calibration_years(records: xr.Dataset, target: YearlyField, period: Period) -> np.ndarray:
    """Return the years of `period` that both the records and the target have."""
    record_years = records["year"].values
    shared = np.intersect1d(record_years, target.years)
    years = shared[in_period(shared, period, "period")]
    if not len(years):
        raise InputError(
            f"{origin(records, 'records')} spans {format_span(record_years)} and "
            f"{origin(target.dataset, 'target')} {format_span(target.years)}, "
            f"so they share no year from {format_span(period)}"
        )
    return years


def _site_positions(records: xr.Dataset, target: YearlyField) -> xr.Dataset:
    """Return the coordinates that place the sites, along `obs` as interpolation needs them."""
    positions = {}
    for name, coordinate in records.coords.items():
        if coordinate.dims != ("site",) or coordinate.dtype.kind not in "fiu":
            continue
        is_spatial = role_of(name, coordinate.variable) not in (None, Role.TIME)
        if is_spatial or name in target.dataset.coords:
            positions[name] = ("obs", coordinate.values, coordinate.attrs)
    if not positions:
        raise InputError(f"{origin(records, 'records')} has no positions for its sites, such as lon and lat")

    sites = xr.Dataset(positions)
    sites.encoding = records.encoding
    return sites


def _fit_lines(x: np.ndarray, y: np.ndarray) -> _LineFit:
    """Fit y = intercept + slope x to each column of two (year, site) arrays that may have gaps.

    The line is NaN for a site that has fewer than three years, or whose y is constant.
    """
    both = np.isfinite(x) & np.isfinite(y)
    count = both.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean_x = np.sum(x, axis=0, where=both) / count
        mean_y = np.sum(y, axis=0, where=both) / count
        dx = np.where(both, x - mean_x, 0.0)
        dy = np.where(both, y - mean_y, 0.0)
        xx = (dx * dx).sum(axis=0)
        xy = (dx * dy).sum(axis=0)
        yy = (dy * dy).sum(axis=0)

        y_varies = yy > count * (1e-14 * mean_y) ** 2  # by more than round-off
        slope = np.where((count > 2) & y_varies, xy / xx, np.nan)

        # A record that is the target itself still has the error of its rounding.
        squared_residuals = np.maximum(np.square(dy - slope * dx).sum(axis=0), 1e-12 * yy)
        error_std = np.sqrt(squared_residuals / (count - 2))

        # Student's t test. A slope of exactly zero must fail at any significance, as it is divided by later.
        p_value = 2 * stdtr(count - 2, -np.abs(slope) * np.sqrt(xx) / error_std)
        return _LineFit(
            intercept=mean_y - slope * mean_x,
            slope=slope,
            error_std=error_std,
            correlation=slope * np.sqrt(xx / yy),
            overlap=count.astype(np.int32),
            p_value=np.where(slope == 0, np.nan, p_value),
        )


def _calibration_attributes(
    target: YearlyField, years: np.ndarray, positions: list[Hashable], variable: str | None
) -> dict[str, Any]:
    """Return what a reconstruction must know of the calibration, as attributes that a file can hold."""
    attrs: dict[str, Any] = {"calibration_period": years[[0, -1]]}
    if "reference_period" in target.dataset.attrs:
        attrs["reference_period"] = target.dataset.attrs["reference_period"]
    if "season" in target.attrs:
        attrs["season"] = target.attrs["season"]
    attrs["positions"] = " ".join(map(str, positions))
    if variable:
        attrs["variable"] = variable
    else:
        attrs["target_variable"] = target.name
    attrs["target_units"] = str(target.attrs.get("units", ""))
    attrs["target_is_difference"] = int(is_difference(target.attrs))
    return attrs


def as_calibrated_records(observations: object) -> xr.Dataset | None:
    """Return the observations if they are a result of `calibrate_records`, or a file of one; else None."""
    if isinstance(observations, str | os.PathLike) and _holds_calibrated_records(observations):
        observations = open_source(observations).dataset.compute()
    if not isinstance(observations, xr.Dataset) or "calibration_period" not in observations.attrs:
        return None
    if "value" not in observations:
        raise InputError(
            f"{origin(observations, 'records')} has the records' fits but not their values; give what "
            "calibrate_records returns"
        )
    return observations


def _holds_calibrated_records(path: str | os.PathLike[str]) -> bool:
    if not os.path.isfile(path) or not is_netcdf(path):
        return False
    with translating_library_errors(path), LOCK, open_raw(path) as file:
        return "calibration_period" in file.ncattrs()


def state_variable(records: xr.Dataset | None, layout: Layout, target_name: str = "") -> str:
    """Return the name of the prior's variable that the target is a record of.

    That is the `variable` given to `calibrate_records`, or the one named like the target, or the only one.
    """
    attrs = {} if records is None else records.attrs
    name = attrs.get("variable") or attrs.get("target_variable", target_name)
    if name in layout.variables:
        return str(name)
    if len(layout.variables) > 1 or "variable" in attrs:
        raise InputError(
            f"{origin(layout.template, 'prior')} has no {name!r}, which the target holds; give the prior's "
            f"name for it as `variable`, or rename it in the target; {suggest(name, layout.variables)}"
        )
    return next(iter(layout.variables))


def as_observations(records: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Return a table of observations, with a row for each value of each calibrated record.

    The line is inverted, so that H is plain interpolation. In the prior's units, a row has::

        value = (record - intercept) / slope,    error_std = the record's error_std / |slope|

    That carries the same information as the record. The column `record` gives the index of its site.
    """
    source = origin(records, "records")
    name = state_variable(records, layout)
    values = records["value"].transpose("year", "site").values
    status = records["status"].values
    usable = np.isfinite(values) & (status == RecordStatus.CALIBRATED)
    if not usable.any():
        reasons = ", ".join(RecordStatus(flag).name.lower() for flag in np.unique(status))
        raise InputError(f"{source}: no record is left to reconstruct from ({reasons})")

    order = _assimilation_order(usable)
    year, rank = np.nonzero(usable[:, order])
    site = order[rank]

    slope = records["slope"].values[site]
    value = (values[year, site] - records["intercept"].values[site]) / slope
    error_std = records["error_std"].values[site] / np.abs(slope)

    # An error is always a difference, to which the offset between kelvin and Celsius does not apply.
    prior_attrs = layout.template[name].attrs
    units = {"units": records.attrs["target_units"]}
    error_attrs = units | {"units_metadata": "temperature: difference"}
    value_attrs = error_attrs if records.attrs["target_is_difference"] else units
    what = f"the target of {source}"
    columns = {
        "value": convert_like(value, name, value_attrs, prior_attrs, what=what),
        "error_std": convert_like(error_std, name, error_attrs, prior_attrs, what=what),
        "time": records["year"].values[year],
        "variable": np.full(len(site), name),
        "record": site.astype(np.int32),
    }

    observations = xr.Dataset({key: ("obs", column) for key, column in columns.items()})
    for position in records.attrs["positions"].split():
        observations[position] = ("obs", records[position].values[site], records[position].attrs)
    observations.encoding = dict(records.encoding)
    return observations


def _assimilation_order(usable: np.ndarray) -> np.ndarray:
    """Return the order of the sites within a year, given where they have values, as (year, site).

    Records without gaps come first, and among them the oldest, and then the longest. Most years then begin
    with the same sites, whose steps the serial filter makes only once.
    """
    restarts = (usable[1:] & ~usable[:-1]).sum(axis=0)
    stretches = np.where(usable[0], restarts + 1, restarts)
    has_gaps = stretches > 1
    first_year = usable.argmax(axis=0)
    length = usable.sum(axis=0)
    return np.lexsort((-length, first_year, has_gaps))  # the last key sorts first
