"""Gridded records and model runs as one field a year."""

from __future__ import annotations

from collections.abc import Sequence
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
from xdarn.reconstruction.times import Period, by_year, decimal_years, means_by, on_time, span, within

_OF_VALUES = ("standard_name", "valid_range", "valid_min", "valid_max", "actual_range", "cell_methods")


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
    for run in open_years(source, variables, season):
        years = run["year"].values
        inside = np.ones(len(years), bool) if reference is None else within(years, reference, "reference")
        if not inside.any():
            raise InputError(
                f"{origin(run, 'record')} spans {span(years)}, and no year of reference={reference}"
            )
        for name in fields_of(run):
            field = run.variables[name]
            attrs = {key: value for key, value in field.attrs.items() if key not in _OF_VALUES}
            attrs["long_name"] = f"anomaly of {attrs.get('long_name', name)}"
            if "units" in attrs and convertible(attrs["units"], "degC"):
                attrs["units_metadata"] = "temperature: difference"
            values = field.values - means_by(field.values[inside], np.zeros(inside.sum()))
            if runs:
                values = convert_like(values, name, attrs, runs[0][name].attrs, what=origin(run, "record"))
            run[name] = xr.Variable(field.dims, values.astype(field.dtype), attrs, field.encoding)
        runs.append(run.assign_attrs(reference_period=years[inside][[0, -1]]))
    return _joined(runs, "year")


def target_anomalies(source: EnsembleLike, variables: Any = None, **options: Any) -> xr.Dataset:
    """As `yearly_anomalies`, but by default with the series too, which may be the truth of indices."""
    variables = variables or ...
    return yearly_anomalies(source, variables=variables, **options)


def open_years(source: EnsembleLike, variables: Any = None, season: Any = None) -> list[xr.Dataset]:
    """Each run in `source`, with one mean for each whole year or season."""
    runs: list[list[xr.Dataset]] = []
    for piece in _pieces(source, variables):
        before = runs[-1][-1]["time"].values if runs else None
        if before is not None and _goes_on(before, piece["time"].values):
            runs[-1].append(piece)
        else:
            runs.append([piece])
    return [by_year(_joined(pieces, "time"), season, whole=True) for pieces in runs]


def _goes_on(before: np.ndarray, after: np.ndarray) -> bool:
    return before.dtype.kind == after.dtype.kind and decimal_years(after).min() > decimal_years(before).max()


def _pieces(source: EnsembleLike, variables: Any) -> list[xr.Dataset]:
    """What is wanted from each file, on `time`: by default the fields, and with `...` the series too."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    pieces = []
    for item in [source] if isinstance(source, xr.Dataset) else member_files(source):
        dataset = on_time(item if isinstance(item, xr.Dataset) else open_source(item).dataset)
        grid = coordinate_names(dataset) & set(map(str, dataset.data_vars))
        known = [str(n) for n, v in dataset.data_vars.items() if "time" in v.dims and v.dtype.kind in "fiu"]
        known = [name for name in known if name not in grid]
        names = [variables] if isinstance(variables, str) else known if variables is ... else variables
        names = names or [name for name in known if dataset[name].ndim > 1] or known
        for name in [name for name in names if name not in known] if names else ["any name"]:
            raise InputError(
                f"{origin(dataset, 'record')} has no field of {name!r} in time; {suggest(name, known)}"
            )
        dataset = dataset.set_coords(grid)
        dataset = dataset.drop_vars([n for n in dataset.data_vars if n not in names])
        pieces.append(_loaded(dataset))
    return pieces


def _loaded(dataset: xr.Dataset) -> xr.Dataset:
    """A copy in memory, with NaN for undeclared fills such as -999."""
    with keeping_open():
        dataset = dataset.compute()
    fills.screen(fields := dataset.rename_dims(time="member"), origin(dataset, "record"), look=True)
    for name in fields.data_vars:
        dataset.variables[name].data = fields.variables[name].data
    return dataset


def _joined(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    first = parts[0]
    for part in parts[1:]:
        sizes = [{n: v.shape[1:] for n, v in one.data_vars.items()} for one in (first, part)]
        if sizes[0] != sizes[1] or not first.drop_dims(dim).equals(part.drop_dims(dim)):
            raise InputError(
                f"{origin(part, 'record')} has other variables or another grid than {origin(first, 'record')}"
            )
        for name in part.data_vars if dim == "time" else ():
            if part[name].attrs.get("units") != first[name].attrs.get("units"):
                raise InputError(
                    f"{origin(part, 'record')}: {name!r} has other units than in the file before"
                )
    joined = xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact")
    joined.encoding = first.encoding | {
        "sources": [path for one in parts for path in one.encoding["sources"]]
    }
    return joined


def fields_of(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, v in dataset.data_vars.items() if "year" in v.dims]


@dataclass(frozen=True, eq=False)
class Yearly:
    """One variable of a Dataset on `year`."""

    dataset: xr.Dataset
    name: str

    @classmethod
    def target(cls, source: EnsembleLike, variables: Any = None, season: Any = None) -> Yearly:
        first, *others = open_years(source, variables or ..., season)
        names = [name for name in fields_of(first) if first[name].ndim > 1]
        where = origin(first, "target")
        if others:
            raise InputError(
                f"{where}: a target is one record, but its files do not follow each other in time"
            )
        if len(names) != 1:
            told = f"{', '.join(names)}; pick one with `variables`" if names else "only series"
            raise InputError(f"{where}: a target is one field on a grid, but this has {told}")
        return cls(first, names[0])

    @classmethod
    def of_members(cls, ensemble: xr.Dataset, name: str) -> Yearly:
        """A variable of an ensemble, as if each member were a year."""
        others = [n for n, v in ensemble.data_vars.items() if "member" in v.dims and n != name]
        own = ensemble.drop_vars([*others, "year"], errors="ignore").rename_dims(member="year")
        own = own.transpose("year", ...)
        return cls(own.assign_coords(year=np.arange(own.sizes["year"])), name)

    @property
    def years(self) -> np.ndarray:
        return self.dataset["year"].values

    @property
    def values(self) -> np.ndarray:
        """As (year, cell)."""
        return self.dataset[self.name].values.reshape(len(self.years), -1).astype(float)

    @property
    def as_ensemble(self) -> xr.Dataset:
        return self.dataset.drop_vars("year").rename_dims(year="member")

    def averaged(self, weights: Any) -> np.ndarray:
        """The (year, row) means under rows of weights. Cells without data leave theirs to the others."""
        there = np.isfinite(values := self.values.T)
        total = weights @ there.astype(float)
        return (weights @ np.where(there, values, 0.0) / np.where(total > 1e-4, total, np.nan)).T

    def at(self, places: xr.Dataset) -> np.ndarray:
        """The (year, obs) values interpolated to some positions; NaN where there are none."""
        geometry, count = Geometry(self.as_ensemble, [self.name]), places.sizes["obs"]
        if not geometry.position_names(places):
            raise InputError(
                f"{origin(places, 'records')} has no positions like those of "
                f"{origin(self.dataset, 'target')}: {geometry.describe(self.name)}"
            )
        return self.averaged(geometry.interpolation(places, np.zeros(count, int), np.ones(count, bool))[0])
