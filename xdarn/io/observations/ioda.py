"""Reading IODA, the layout of NetCDF in which JEDI keeps observations.

Everything lies on the dimension Location. The group ObsValue has a variable for each observed quantity.
ObsError and the groups of quality marks have variables of the same names, and MetaData has the positions and
times. A radiance has a second dimension, of channels.
"""

from __future__ import annotations

import re
from typing import TypeAlias

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.observations.spellings import position_axis

_Groups: TypeAlias = dict[str, dict[str, xr.Variable]]
#: Picks one channel of a variable, as {dimension: index}. It is empty for a variable without channels.
_Channel: TypeAlias = dict[str, int]

#: Of NCEP's quality marks, which PreQC copies, 0 to this may be used.
_WORST_USABLE_MARK = 3
#: The groups that hold averaging kernels and their levels.
_RETRIEVAL_GROUPS = ("MetaData", "RetrievalAncillaryData")
#: Marks that serve several variables, each with a pattern for the names of those.
_SHARED_MARKS = {"wind": "wind", "moisture": "humidity|dewpoint|mixingratio"}


def read_ioda(root: dict[str, xr.Variable], groups: _Groups, source: str, options: Options) -> Sheet:
    """Return a column for each variable of ObsValue, or each of its channels (brightnessTemperature_7)."""
    for full_name, variable in root.items():
        name, at, group = full_name.partition("@")
        if at:  # the first version of the format had no groups, but names like air_temperature@ObsValue
            groups.setdefault(group, {})[name] = variable
    groups = {name: group for name, group in groups.items() if not options.ignores(name)}

    observed = {
        name: variable
        for name, variable in groups.get("ObsValue", {}).items()
        if variable.dtype.kind in "fiu" and variable.ndim
    }
    if not observed:
        raise InputError(f"{source}: the group ObsValue holds no numbers")
    location_dim = str(next(iter(observed.values())).dims[0])

    metadata = {name: one for name, one in groups.get("MetaData", {}).items() if one.dims == (location_dim,)}
    columns = {name: Column(variable.values, dict(variable.attrs)) for name, variable in metadata.items()}
    has_dates = "datetime" in columns or "dateTime" in columns
    if has_dates and "time" not in options.names.values():
        columns.pop("time", None)  # the first version's hours from the analysis
    columns |= _retrieval_columns(groups, location_dim)

    measured = []
    for name, variable in observed.items():
        if variable.ndim > 2 or variable.dims[0] != location_dim:
            raise InputError(
                f"{source}: ObsValue/{name} has the dimensions {variable.dims}, and not {location_dim!r} "
                f"with at most one of channels; leave it out (--ignore {name})"
            )
        for suffix, channel in _channels(variable, root).items():
            column_name = name + suffix
            if column_name in columns:  # MetaData has that name too
                column_name = f"ObsValue/{name}"
            columns[column_name] = _measured_column(name, channel, groups, options)
            measured.append(column_name)
    columns |= _columns_named_by_user(groups, location_dim, options)

    has_vertical = any(position_axis(name, one.attrs) == "vertical" for name, one in metadata.items())
    if "pressure" in measured and not has_vertical:
        # A sounding's pressure is observed, and is also where everything else was observed.
        pressure = columns["pressure"]
        columns["air_pressure"] = Column(pressure.values, {"units": pressure.units})
    return Sheet(
        source, columns, measured=measured, holds_all_variables=True, instrument_column="instrumentIdentifier"
    )


def _retrieval_columns(groups: _Groups, location_dim: str) -> dict[str, Column]:
    """Return the variables that have a vector for each location, such as averaging kernels."""
    columns = {}
    for group in _RETRIEVAL_GROUPS:
        for name, variable in groups.get(group, {}).items():
            if variable.ndim == 2 and variable.dims[0] == location_dim and variable.dtype.kind in "fiu":
                columns[name] = Column(variable.values.T, dict(variable.attrs), dims=(str(variable.dims[1]),))
    return columns


def _columns_named_by_user(groups: _Groups, location_dim: str, options: Options) -> dict[str, Column]:
    """Return the variables that `accept` or `names` mention with their group, as in PreQC/airTemperature."""
    mentioned = (*options.accept, *options.names.values())
    columns = {}
    for group, variables in groups.items():
        for name, variable in variables.items():
            if f"{group}/{name}" in mentioned and variable.dims == (location_dim,):
                columns[f"{group}/{name}"] = Column(variable.values, dict(variable.attrs))
    return columns


def _channels(variable: xr.Variable, root: dict[str, xr.Variable]) -> dict[str, _Channel]:
    """Return each channel by the suffix of its column's name: its number in the file, or a count from 1."""
    if variable.ndim == 1:
        return {"": {}}
    dim = str(variable.dims[1])
    numbers = root[dim].values if dim in root else np.zeros(0)
    if variable.shape[1] == 1 and "chan" not in dim.lower():  # a dimension of one, which lists no channels
        return {"": {dim: 0}}
    if len(set(numbers)) != variable.shape[1]:
        numbers = np.arange(1, variable.shape[1] + 1)
    return {f"_{number:g}": {dim: i} for i, number in enumerate(numbers)}


def _measured_column(name: str, channel: _Channel, groups: _Groups, options: Options) -> Column:
    """Return one channel of a variable of ObsValue, with its errors and the status that its marks give."""
    variable = groups["ObsValue"][name].isel(channel)

    def read(group: str, key: str) -> np.ndarray | None:
        companion = groups.get(group, {}).get(key)
        if companion is None:
            return None
        return companion.isel(channel, missing_dims="ignore").values.astype(float)

    # In this order, so that a rejection by the data's own marks overwrites JEDI's "passive".
    status = np.zeros(variable.shape, np.int8)
    for group in ("EffectiveQC", "EffectiveQC0", "PreQC", "QualityMarker"):
        key = _name_of_marks(name, groups.get(group, {}))
        if f"{group}/{key}" in options.accept:  # then the user says which marks are good
            continue
        is_from_jedi = group.startswith("EffectiveQC")
        marks = read(group, name if is_from_jedi else key)
        if marks is None:
            continue

        if is_from_jedi:  # 0 is used and 1 is passive
            status[marks == 1] = Status.PASSIVE
            is_rejected = (marks != 0) & (marks != 1)
        else:
            is_rejected = (marks < 0) | (marks > _WORST_USABLE_MARK)
            if group == "PreQC":
                is_rejected |= np.isnan(marks)  # as JEDI's own filter does
        status[is_rejected] = Status.SOURCE_REJECTED

    return Column(variable.values, dict(variable.attrs), error_std=read("ObsError", name), status=status)


def _name_of_marks(name: str, group: dict[str, xr.Variable]) -> str:
    """Return the name under which a group would hold a variable's marks: its own, or else a shared one."""
    if name not in group:
        for shared_name, pattern in _SHARED_MARKS.items():
            if re.search(pattern, name.casefold()):
                return shared_name
    return name
