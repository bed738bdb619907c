"""Flattening labelled arrays into columns: flat tables, and CF's points, series, profiles and trajectories.

The "measured" variables are those that hold observed values, and each of their entries is a "sample". A
sample becomes a row, with the entry that every other variable has for it: the longitude of its station, say.
`sampling.py` works out which entry that is.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError
from xdarn.grids.calendars import counts_dates, holds_cftime
from xdarn.io.observations.date_parts import is_date_part
from xdarn.io.observations.instruments import is_instrument_column
from xdarn.io.observations.options import Options
from xdarn.io.observations.quality import is_flag
from xdarn.io.observations.sampling import SamplingLayout, names_in_attribute, values_at_samples
from xdarn.io.observations.sheet import Column, Sheet, find_names, format_names
from xdarn.observations.spellings import (
    RETRIEVAL_COLUMN,
    describes_platform,
    is_operator_input,
    is_time,
    own_spelling,
    position_axis,
)
from xdarn.observations.table import check_covariance_size

MAX_ROWS = 100_000_000
#: The usual names of an ensemble's dimension.
MEMBER_DIMS = ("member", "realization", "number", "ens")
#: Dimensions that are never the second one of a column, as the layers of an averaging kernel are.
_NEVER_VECTOR_DIMS = ("obs", "obs_2", "time", *MEMBER_DIMS)


def check_row_count(rows: int, source: str) -> None:
    """Refuse a table that is too long for memory."""
    if rows > MAX_ROWS:
        raise InputError(
            f"{source}: would give {rows:,} observations, and the limit is {MAX_ROWS:,}; choose fewer "
            "variables (--obs-variable) or split the file"
        )


def flatten_to_sheets(
    variables: Mapping[str, xr.Variable], source: str, options: Options, *, has_feature_type: bool
) -> list[Sheet]:
    """Return a sheet for each group of measured variables that share their dimensions and coordinates.

    `has_feature_type` says that the file has CF's attribute `featureType`, and so follows CF.
    """
    variables = {name: variable for name, variable in variables.items() if not options.ignores(name)}
    layout = SamplingLayout(variables, source)

    value_name = _name_of_values(variables, source, options)
    if value_name is not None:
        flattener = _Flattener(layout, [value_name], options, measured_dims=set())
        return [flattener.to_sheet(is_long=True)]

    if options.variables:
        measured = find_names(options.variables, list(variables), source)
    else:
        measured = _find_measured(layout, options, has_feature_type)

    # Variables on a mast may have the same dimensions, and yet each name a height of its own.
    rivals = _rival_coordinates(layout)
    groups: dict[Hashable, list[str]] = {}
    for name in measured:
        variable = variables[name]
        chosen_rivals = rivals.intersection(names_in_attribute(variable, "coordinates"))
        groups.setdefault((frozenset(variable.dims), frozenset(chosen_rivals)), []).append(name)

    measured_dims = {dim for name in measured for dim in variables[name].dims}
    return [_Flattener(layout, names, options, measured_dims).to_sheet() for names in groups.values()]


def _name_of_values(variables: Mapping[str, xr.Variable], source: str, options: Options) -> str | None:
    """Return the one variable that holds all the values, as `obs_value` does; None if there is no such."""
    if "value" in options.names:
        return find_names([options.names["value"]], list(variables), source)[0]

    ranks = {}
    for name, variable in variables.items():
        own_name, rank = own_spelling(name) or ("", 0)
        if own_name == "value" and name not in variable.dims:  # a dimension "observation" only counts them
            ranks[name] = rank
    return min(sorted(ranks), key=ranks.__getitem__, default=None)


def _is_time(name: str, variable: xr.Variable) -> bool:
    if is_time(name) or is_date_part(name):
        return True
    return variable.dtype.kind == "M" or counts_dates(variable.attrs.get("units"))


def _names_in_any(layout: SamplingLayout, attribute: str) -> set[str]:
    """Return all the names that any variable lists in a CF attribute."""
    names = set()
    for variable in layout.variables.values():
        names.update(names_in_attribute(variable, attribute))
    return names


def _find_coordinates(layout: SamplingLayout, has_feature_type: bool) -> set[str]:
    """Return the variables that say where or when the samples were taken."""
    listed = _names_in_any(layout, "coordinates")
    coordinates = set()
    for name, variable in layout.variables.items():
        axis = position_axis(name, variable.attrs)
        is_declared = name in listed or variable.dims == (name,) or "axis" in variable.attrs
        is_declared |= "positive" in variable.attrs and axis is not None  # a flux has `positive` too

        # In a CF file, an undeclared `pressure` that has coordinates of its own is measured.
        looks_measured = (
            has_feature_type and axis == "vertical" and names_in_attribute(variable, "coordinates")
        )
        if is_declared or (axis and not looks_measured) or _is_time(name, variable):
            coordinates.add(name)
    return coordinates


def _rival_coordinates(layout: SamplingLayout) -> set[str]:
    """Return the positions and times of which the file has more than one of a kind."""
    kinds = {}
    for name, variable in layout.variables.items():
        axis = position_axis(name, variable.attrs)
        if axis:
            kinds[name] = axis
        elif _is_time(name, variable):
            kinds[name] = "time"
    counts = Counter(kinds.values())
    return {name for name, kind in kinds.items() if counts[kind] > 1}


def _find_measured(layout: SamplingLayout, options: Options, has_feature_type: bool) -> list[str]:
    """Return the numeric variables that coordinates locate, at the finest level of sampling."""
    named_by_user = {*options.names.values(), *options.accept} & layout.variables.keys()
    coordinates = _find_coordinates(layout, has_feature_type) | named_by_user
    not_measured = (
        coordinates | _names_in_any(layout, "ancillary_variables") | _names_in_any(layout, "bounds")
    )

    located_dims = {dim for name in coordinates for dim in layout.variables[name].dims}
    located_dims |= layout.parents.keys()
    located_dims |= {dim for dim, size in layout.sizes.items() if size == 1}
    located_dims -= set(MEMBER_DIMS)

    dims_of = {}
    for name, variable in layout.variables.items():
        if (
            name not in not_measured
            and located_dims.issuperset(variable.dims)
            and _may_be_measured(name, layout)
        ):
            dims_of[name] = frozenset(variable.dims)
    if not dims_of:
        raise _no_values_error(layout)

    # The finest sampling has the most dimensions, counting ragged ones. Of equals, it has the most variables.
    counts = Counter(dims_of.values())
    finest = max(counts, key=lambda dims: (len(layout.with_ancestors(dims)), counts[dims]))
    return [name for name, dims in dims_of.items() if dims == finest]


def _may_be_measured(name: str, layout: SamplingLayout) -> bool:
    """Return whether a variable is an array of numbers that has no other evident purpose."""
    variable = layout.variables[name]
    if variable.dtype.kind not in "fiu" or not variable.ndim or "cf_role" in variable.attrs:
        return False
    return not (
        describes_platform(name)
        or is_instrument_column(name, variable.values)
        or is_flag(name, variable.attrs, variable.values, layout.variables)
        or own_spelling(name)
        or is_operator_input(name, layout.variables)
    )


def _no_values_error(layout: SamplingLayout) -> InputError:
    for dim in MEMBER_DIMS:
        if dim in layout.sizes:
            return InputError(
                f"{layout.source}: with its dimension {dim!r} this is an ensemble, not observations"
            )
    names = format_names(layout.variables) or "its variables"
    return InputError(
        f"{layout.source}: found no observed values among {names}; is it a file of observations? Name them "
        "with names (--obs-name value=NAME) or variables (--obs-variable NAME)"
    )


class _Flattener:
    """Makes the sheet of some `measured` variables, which have the same dimensions.

    `measured_dims` are the dimensions of all the measured variables, those of other sheets included.
    """

    def __init__(
        self, layout: SamplingLayout, measured: list[str], options: Options, measured_dims: set[Hashable]
    ) -> None:
        self.layout = layout
        self.variables = layout.variables
        self.measured = measured
        self.options = options
        self.dims = layout.variables[measured[0]].dims

        check_row_count(layout.sample_count(self.dims) * len(measured), layout.source)
        self.index = layout.sample_index(self.dims)
        self.not_vector_dims = {*self.index, *measured_dims, *_NEVER_VECTOR_DIMS}

    def to_sheet(self, is_long: bool = False) -> Sheet:
        """Return the sheet. It `is_long` if one variable holds the values of all that is observed."""
        columns = self._columns(is_long)
        instance = self._instance(columns)

        if not is_long and len(self.index) > 1:
            is_padding = self._is_padding(columns)
            if is_padding.any():
                kept = ~is_padding
                columns = {
                    name: column.with_values(column.values[..., kept]) for name, column in columns.items()
                }
                if instance is not None:
                    instance = instance[kept]

        return Sheet(
            self.layout.source,
            columns,
            measured=None if is_long else self.measured,
            extras=self._extras(columns),
            instance=instance,
        )

    def _columns(self, is_long: bool) -> dict[str, Column]:
        """Return a column for every variable that has one entry, or one vector, for each sample."""
        coordinates = set(self.dims)
        for name in self.measured:
            coordinates.update(names_in_attribute(self.variables[name], "coordinates"))

        columns = {}
        for name, variable in self.variables.items():
            if self._is_matrix(name, variable):
                columns[name] = self._matrix_column(name, variable)
            elif self._has_entry_for_each_sample(name, variable) or (is_long and not variable.ndim):
                columns[name] = Column(
                    values_at_samples(variable, self.dims, self.index),
                    _column_attrs(variable),
                    is_coordinate=name in coordinates,
                    stored_size=variable.size,
                )
            elif (dim := self._vector_dim(name, variable)) is not None:
                layers = [variable.isel({dim: k}) for k in range(self.layout.sizes[dim])]
                values = np.stack([values_at_samples(layer, self.dims, self.index) for layer in layers])
                columns[name] = Column(values, _column_attrs(variable), dims=(str(dim),))
        return columns

    def _is_matrix(self, name: str, variable: xr.Variable) -> bool:
        """Return whether a variable is meant as the members' H(x) or as the error covariance."""
        if name == "predicted":
            return variable.dims != self.dims  # or it is just a tide or a forecast
        return name in ("error_covariance", self.options.names.get("predicted"))

    def _matrix_column(self, name: str, variable: xr.Variable) -> Column:
        source = self.layout.source
        if name == "error_covariance":
            check_covariance_size(variable.shape, source)
        if variable.ndim != 2 or len(self.dims) != 1 or self.dims[0] not in variable.dims:
            raise InputError(
                f"{source}: {name!r} must have two dimensions, one of them that of the values {self.dims}, "
                f"but has {variable.dims}; correct it or leave it out (--ignore {name})"
            )
        return Column(variable.transpose(..., self.dims[0]).values, _column_attrs(variable))

    def _has_entry_for_each_sample(self, name: str, variable: xr.Variable) -> bool:
        """Return whether a variable makes a plain column. A single value does only if it has some meaning."""
        if any(dim not in self.index and self.layout.sizes[dim] != 1 for dim in variable.dims):
            return False
        if any(dim in self.index for dim in variable.dims) or not self.index:
            return name != "obs"

        if own_spelling(name) or position_axis(name, variable.attrs) or _is_time(name, variable):
            return True
        if is_instrument_column(name, variable.values):
            return True
        is_ancillary = name in _names_in_any(self.layout, "ancillary_variables")
        return is_ancillary or "cf_role" in variable.attrs or name in self.options.names.values()

    def _vector_dim(self, name: str, variable: xr.Variable) -> Hashable | None:
        """Return the extra dimension of a variable with several numbers for each sample, or else None.

        Such are averaging kernels, and the bounds of times and of vertical positions.
        """
        extra_dims = [dim for dim in variable.dims if dim not in self.index]
        if len(extra_dims) != 1 or variable.ndim < 2 or not variable.size:
            return None
        if variable.dtype.kind not in "fiuM" and not holds_cftime(variable):
            return None
        if extra_dims[0] in self.not_vector_dims:
            return None

        bounded = {
            key: other for key, other in self.variables.items() if name in names_in_attribute(other, "bounds")
        }
        if bounded:
            is_wanted = any(
                position_axis(key, other.attrs) == "vertical" or _is_time(key, other)
                for key, other in bounded.items()
            )
        else:
            is_wanted = set(self.dims) <= set(variable.dims)
        return extra_dims[0] if is_wanted else None

    def _instance(self, columns: dict[str, Column]) -> np.ndarray | None:
        """Return each sample's station or profile, if longitude and latitude lie on a dimension of those."""
        horizontal_dims = {
            self.variables[name].dims
            for name, column in columns.items()
            if position_axis(name, column.attrs) in ("longitude", "latitude")
        }
        if len(horizontal_dims) != 1 or len(self.index) < 2:
            return None
        dims = horizontal_dims.pop()
        return self.index.get(dims[0]) if len(dims) == 1 else None

    def _is_padding(self, columns: dict[str, Column]) -> np.ndarray:
        """Return the samples that only fill out an array: they have no value, and no parent or coordinate."""
        is_padding = np.any([index < 0 for index in self.index.values()], axis=0)
        for name in _find_coordinates(self.layout, has_feature_type=True) & columns.keys():
            column = columns[name]
            if self.variables[name].ndim > 1 and not column.dims and column.values.dtype.kind in "fM":
                is_padding |= np.isnan(column.values)

        for name in self.measured:
            if not columns[name].numeric:
                return np.zeros_like(is_padding)
            is_padding &= np.isnan(columns[name].values)
        return is_padding

    def _extras(self, columns: dict[str, Column]) -> dict[str, xr.Variable]:
        """Return the variables that all rows share and that H may need, such as a kernel's levels."""
        vector_dims: set[Hashable] = {dim for column in columns.values() for dim in column.dims}

        # All the rows of a satellite retrieval may share even its kernel, so then any list of numbers counts.
        if any(RETRIEVAL_COLUMN.search(name) and variable.ndim for name, variable in self.variables.items()):
            for variable in self.variables.values():
                is_list = variable.ndim == 1 and variable.dtype.kind in "fiu"
                if is_list and variable.dims[0] not in self.not_vector_dims:
                    vector_dims.add(variable.dims[0])

        return {
            name: variable
            for name, variable in self.variables.items()
            if variable.ndim and vector_dims.issuperset(variable.dims) and name not in columns
        }


def _column_attrs(variable: xr.Variable) -> dict[str, Any]:
    """Return a variable's attributes, with those that are needed here and that decoding has moved."""
    attrs = dict(variable.attrs)
    for key in (notes.CALENDAR_UNSTATED, "bounds"):
        if key in variable.encoding:
            attrs[key] = variable.encoding[key]

    is_decoded_time = counts_dates(variable.encoding.get("units")) and variable.dtype.kind in "MO"
    if is_decoded_time:
        attrs["units"] = "UTC"  # xarray has applied any zone
    return attrs
