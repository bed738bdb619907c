"""Reading gridded data as one field for each year: a model run as a prior, or a climate record as a target.

The "target" is what proxy records are calibrated on, and what a reconstruction is scored against. A "run" is
a sequence of files that follow each other in time. A "field" has dimensions besides time, and a "series" has
none.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.geometry import Geometry
from xdarn.grids.roles import coordinate_names
from xdarn.grids.units import convert_like, convertible
from xdarn.io import fills
from xdarn.io.access import keeping_open
from xdarn.io.ensemble import EnsembleLike
from xdarn.io.paths import member_files
from xdarn.io.source import open_source
from xdarn.reconstruction.times import (
    Period,
    decimal_years,
    format_span,
    group_means,
    in_period,
    with_standard_time,
    yearly_means,
)

#: Attributes that are true of a variable's values, but not of their anomalies.
_ABSOLUTE_ATTRIBUTES = (
    "standard_name",
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "cell_methods",
)
#: As `variables`, this asks for the series as well as the fields.
_FIELDS_AND_SERIES = ...
#: A weighted mean is NaN if the cells that have data hold less than this of its weight.
_LEAST_WEIGHT = 1e-4


def yearly_anomalies(
    source: EnsembleLike,
    *,
    variables: str | Sequence[str] | None = None,
    season: Sequence[int] | None = None,
    reference: Period | None = None,
) -> xr.Dataset:
    """The mean of each year or season, less that of a reference period: a prior, or a target.

    Parameters
    ----------
    source : Dataset, path or paths
        Fields along dates, or along years as plain numbers. A file that goes on in time from the one before
        belongs to the same run. Any other begins a new run, which has its own mean taken off.
    variables : list of str, optional
        Which to read; by default all the fields.
    season : list of int, optional
        The months to average. Those of the year before are negative, so ``[-12, 1, 2]`` is a northern
        winter. A year that lacks one is left out. A cell's own gaps are bridged by its seasonal cycle.
    reference : pair of int, optional
        The first and last year of the mean; by default all.

    Returns
    -------
    xarray.Dataset
        On `year`, in memory. Several runs follow each other, so years may repeat.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> record = xr.Dataset({"t": (("year", "x"), [[14.0], [15.0], [17.0]])}, {"year": [1998, 1999, 2000]})
    >>> xdarn.yearly_anomalies(record, reference=(1998, 1999)).t.values.ravel()
    array([-0.5,  0.5,  2.5])
    """
    runs: list[xr.Dataset] = []
    for run in _open_runs(source, variables, season):
        in_reference = _reference_years(run, reference)
        for name in _yearly_variables(run):
            field = run.variables[name]
            attrs = _anomaly_attributes(name, field)
            reference_mean = group_means(field.values[in_reference], groups=np.zeros(in_reference.sum()))
            anomalies = field.values - reference_mean
            if runs:  # all take the units of the first
                anomalies = convert_like(
                    anomalies, name, attrs, runs[0][name].attrs, what=origin(run, "record")
                )
            run[name] = xr.Variable(field.dims, anomalies.astype(field.dtype), attrs, field.encoding)

        reference_years = run["year"].values[in_reference]
        runs.append(run.assign_attrs(reference_period=reference_years[[0, -1]]))
    return _concatenate(runs, "year")


def target_anomalies(source: EnsembleLike, variables: Any = None, **options: Any) -> xr.Dataset:
    """Return `yearly_anomalies`, by default of the series too, since indices may be scored against those."""
    variables = variables or _FIELDS_AND_SERIES
    return yearly_anomalies(source, variables=variables, **options)


def _reference_years(run: xr.Dataset, reference: Period | None) -> np.ndarray:
    """Return which of a run's years lie in the reference period."""
    years = run["year"].values
    if reference is None:
        return np.ones(len(years), bool)
    in_reference = in_period(years, reference, "reference")
    if not in_reference.any():
        raise InputError(
            f"{origin(run, 'record')} spans {format_span(years)}, and has no year of reference={reference}"
        )
    return in_reference


def _anomaly_attributes(name: str, field: xr.Variable) -> dict[str, Any]:
    attrs = {key: value for key, value in field.attrs.items() if key not in _ABSOLUTE_ATTRIBUTES}
    attrs["long_name"] = f"anomaly of {attrs.get('long_name', name)}"
    if "units" in attrs and convertible(attrs["units"], "degC"):
        attrs["units_metadata"] = "temperature: difference"
    return attrs


def _open_runs(source: EnsembleLike, variables: Any, season: Any) -> list[xr.Dataset]:
    """Return each run in `source`, with one mean for each complete year or season."""
    runs: list[list[xr.Dataset]] = []
    for file in _read_files(source, variables):
        if runs and _follows(file, previous=runs[-1][-1]):
            runs[-1].append(file)
        else:
            runs.append([file])
    return [yearly_means(_concatenate(files, "time"), season, complete_only=True) for files in runs]


def _follows(file: xr.Dataset, previous: xr.Dataset) -> bool:
    """Return whether a file begins after the previous one ends, and has the same kind of times."""
    before = previous["time"].values
    after = file["time"].values
    return before.dtype.kind == after.dtype.kind and decimal_years(after).min() > decimal_years(before).max()


def _read_files(source: EnsembleLike, variables: Any) -> list[xr.Dataset]:
    """Return the wanted variables of each file, in memory and along `time`. A Dataset counts as one file."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    if isinstance(source, xr.Dataset):
        return [_read_variables(source, variables)]
    return [_read_variables(open_source(path).dataset, variables) for path in member_files(source)]


def _read_variables(dataset: xr.Dataset, variables: Any) -> xr.Dataset:
    """Return a copy in memory of some variables and their grid, with NaN for undeclared fills like -999."""
    dataset = with_standard_time(dataset)
    dataset = dataset.set_coords(coordinate_names(dataset) & set(map(str, dataset.data_vars)))
    names = _select_variables(dataset, variables)
    dataset = dataset.drop_vars([name for name in dataset.data_vars if name not in names])
    with keeping_open():
        dataset = dataset.compute()

    as_ensemble = dataset.rename_dims(time="member")  # `screen` looks only at variables along `member`
    fills.mask_undeclared_fills(as_ensemble, origin(dataset, "record"))
    for name in as_ensemble.data_vars:
        dataset.variables[name].data = as_ensemble.variables[name].data
    return dataset


def _select_variables(dataset: xr.Dataset, variables: Any) -> Sequence[str]:
    """Return the checked names of the variables to read: by default the fields, or else the series."""
    available = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if "time" in variable.dims and variable.dtype.kind in "fiu"
    ]
    if isinstance(variables, str):
        names = [variables]
    elif variables is _FIELDS_AND_SERIES:
        names = available
    elif variables:
        names = variables
    else:
        fields = [name for name in available if dataset[name].ndim > 1]
        names = fields or available

    source = origin(dataset, "record")
    if not names:
        raise InputError(f"{source} has no field of numbers along time")
    for name in names:
        if name not in available:
            raise InputError(f"{source} has no field of {name!r} in time; {suggest(name, available)}")
    return names


def _concatenate(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """Join the files of a run along "time", or several runs along "year". Their grids must be the same."""

    def shapes(dataset: xr.Dataset) -> dict[Hashable, tuple[int, ...]]:
        return {name: variable.shape[1:] for name, variable in dataset.data_vars.items()}

    first = parts[0]
    for part in parts[1:]:
        source = origin(part, "record")
        if shapes(first) != shapes(part) or not first.drop_dims(dim).equals(part.drop_dims(dim)):
            raise InputError(f"{source} has other variables or another grid than {origin(first, 'record')}")
        if dim == "time":  # the anomalies of different runs have been converted already
            for name in part.data_vars:
                if part[name].attrs.get("units") != first[name].attrs.get("units"):
                    raise InputError(f"{source}: {name!r} has other units than in the file before")

    joined = xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact")
    sources = [path for part in parts for path in part.encoding["sources"]]
    joined.encoding = first.encoding | {"sources": sources}
    return joined


def _yearly_variables(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in dataset.data_vars.items() if "year" in variable.dims]


@dataclass(frozen=True, eq=False)
class YearlyField:
    """The variable `name` of a Dataset whose first dimension is `year`."""

    dataset: xr.Dataset
    name: str

    @classmethod
    def open_target(cls, source: EnsembleLike, variables: Any = None, season: Any = None) -> YearlyField:
        """Read a target, which must be one run with one field. Any series stay in its `dataset`."""
        runs = _open_runs(source, variables or _FIELDS_AND_SERIES, season)
        dataset = runs[0]
        where = origin(dataset, "target")
        if len(runs) > 1:
            raise InputError(
                f"{where}: a target is one record, but its files do not follow each other in time"
            )

        names = [name for name in _yearly_variables(dataset) if dataset[name].ndim > 1]
        if not names:
            raise InputError(f"{where}: a target is one field on a grid, but this has only series")
        if len(names) > 1:
            raise InputError(
                f"{where}: a target is one field on a grid, but this has {', '.join(names)}; "
                "pick one with `variables`"
            )
        return cls(dataset, names[0])

    @classmethod
    def from_ensemble(cls, ensemble: xr.Dataset, name: str) -> YearlyField:
        """Return a variable of an ensemble, as if its members were the years 0, 1, 2 and so on."""
        others = [key for key, field in ensemble.data_vars.items() if "member" in field.dims and key != name]
        dataset = ensemble.drop_vars([*others, "year"], errors="ignore")
        dataset = dataset.rename_dims(member="year").transpose("year", ...)
        return cls(dataset.assign_coords(year=np.arange(dataset.sizes["year"])), name)

    @property
    def years(self) -> np.ndarray:
        return self.dataset["year"].values

    @property
    def attrs(self) -> dict[Any, Any]:
        return self.dataset[self.name].attrs

    @property
    def values(self) -> np.ndarray:
        """The field as (year, cell)."""
        return self.dataset[self.name].values.reshape(len(self.years), -1).astype(float)

    @property
    def grid(self) -> xr.DataArray:
        """The field in one year, for its dimensions and coordinates."""
        return self.dataset[self.name].isel(year=0, drop=True)

    @property
    def as_ensemble(self) -> xr.Dataset:
        """The Dataset with its years as members, for functions that expect an ensemble."""
        return self.dataset.drop_vars("year").rename_dims(year="member")

    def weighted_means(self, weights: Any) -> np.ndarray:
        """Return the means, (year, row), under a dense or sparse matrix of weights, (row, cell).

        The weight of a cell without data goes to the other cells of the row.
        """
        values = self.values.T
        has_data = np.isfinite(values)
        total_weight = weights @ has_data.astype(float)
        weighted_sum = weights @ np.where(has_data, values, 0.0)
        return (weighted_sum / np.where(total_weight > _LEAST_WEIGHT, total_weight, np.nan)).T

    def interpolate(self, positions: xr.Dataset) -> np.ndarray:
        """Return the field at some positions along `obs`, as (year, obs); NaN where it has no data."""
        geometry = Geometry(self.as_ensemble, [self.name])
        if not geometry.position_names(positions):
            raise InputError(
                f"{origin(positions, 'records')} has no positions like those of "
                f"{origin(self.dataset, 'target')}: {geometry.describe(self.name)}"
            )
        count = positions.sizes["obs"]
        weights, _ = geometry.interpolation(
            positions, variable=np.zeros(count, int), wanted=np.ones(count, bool)
        )
        return self.weighted_means(weights)
