"""The diagnostics of analyses as a CF Dataset: the name, description and units of each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.stages import limited_name
from xdarn.flags import NudgingStatus, Status
from xdarn.observations.columns import encode
from xdarn.operators.observing import Observing

# The long names of the diagnostics that are in the observation's own units.
_IN_OBSERVED_UNITS = {
    "value": "observed value",
    "error_std": "standard deviation of the observation error",
    "error_std_stated": "standard deviation of the observation error as it was given",
    "error_std_correlated": "standard deviation of the error's part that is correlated within a platform",
    "bias": "bias that was subtracted from the observed value",
    "background": "H of the background mean",
    "analysis": "H of the analysis mean",
    "analysis_left_out": "H of the analysis mean made without this observation",
    "analysis_platform_left_out": "H of the analysis mean made without any observation of this platform",
    "forecast_spread": "standard deviation of H over the background before inflation",
    "background_spread": "standard deviation of H over the inflated background",
    "analysis_spread": "standard deviation of H over the analysis",
}
# The long names of those without units.
_DIMENSIONLESS = {
    "observations_used": "number of observations used",
    "residual_norm_background": "R-weighted norm of the background residual",
    "residual_norm_analysis": "R-weighted norm of the analysis residual",
    "residual_bound_lower": "lower bound on the analysis residual norm",
    "residual_bound_upper": "upper bound on the analysis residual norm",
    "gamma": "factor on R in the gain",
    "gamma_min": "lower end of the interval of gamma",
    "gamma_max": "upper end of the interval of gamma",
    "effective_sample_size": "number of members that the likelihood's weights amount to",
    "particle_share": "share of the log likelihood that went into the particles' weights",
    "iterations": "number of Gauss-Newton steps",
    "regions": "number of regions with a residual bound",
    "regions_nudged": "number of regions where nudging acted",
    "regions_widened": "number of regions whose bound allows for larger errors than stated",
    "weight": "weight of the observation, below 1 where it may be a gross error",
    "anchor": "1 where the observation's instrument is taken as unbiased",
    "hybrid_weight": "weight of the climatology in the covariance of the mean",
    "groups_left_out": "number of groups of observations that had a say in the settings, fading with age",
    "region_gamma": "gamma of the observation's region, where nudging acted",
    "inflation_mean": "mean adaptive factor on the prior covariance of the next analysis",
}
# The settings that are chosen for each observed variable, whose name is appended to theirs.
_CHOSEN = {
    "radius": "localisation radius chosen for observations of",
    "vertical_radius": "vertical localisation radius chosen for observations of",
    "representation_error": "error learnt beyond the stated one (a standard deviation) for observations of",
}
_ROW_RADII = {
    "localisation_radius": "localisation radius chosen for the observation's instrument",
    "vertical_localisation_radius": "vertical localisation radius chosen for the observation's instrument",
}
_FLAGS = {
    "status": ("what became of the observation", Status),
    "nudging_status": ("how the analysis stands to its residual bounds", NudgingStatus),
    "region_status": ("how the observation's region stands to its residual bounds", NudgingStatus),
}
#: What a particle filter reports of each analysis.
PARTICLE_DIAGNOSTICS = ("effective_sample_size", "particle_share")
#: The diagnostics that lie on `obs`.
PER_OBSERVATION = (
    *_IN_OBSERVED_UNITS,
    "status",
    "weight",
    "anchor",
    *_ROW_RADII,
    "region_gamma",
    "region_status",
)


def is_unchosen(name: str, value: Any) -> bool:
    """Return whether this is a setting that was never chosen, because its variable was not observed."""
    return name.startswith(tuple(_CHOSEN)) and bool(np.isnan(value))


def variable(name: str, dims: tuple[str, ...], data: Any, units: Any = None) -> xr.Variable:
    """Return one diagnostic with its CF attributes. The data may be lazy."""
    if not hasattr(data, "dtype"):
        data = np.asarray(data)
    units_attribute = {"units": units} if units else {}

    if name in _FLAGS:
        long_name, flags = _FLAGS[name]
        return xr.Variable(dims, data.astype(np.int8), {"long_name": long_name, **flags.attributes()})
    if name in _IN_OBSERVED_UNITS:
        return xr.Variable(dims, data, {"long_name": _IN_OBSERVED_UNITS[name], **units_attribute})
    if name in _ROW_RADII:
        return xr.Variable(dims, data, {"long_name": _ROW_RADII[name], **units_attribute})
    if name.startswith("damping_"):
        long_name = f"share of the analysis increment that was applied to {name.removeprefix('damping_')}"
        return xr.Variable(dims, data, {"long_name": long_name, "units": "1"})
    for setting, description in _CHOSEN.items():
        if name.startswith(setting):
            observed_name = name[len(setting) + 1 :] or "no state variable"
            return xr.Variable(dims, data, {"long_name": f"{description} {observed_name}", **units_attribute})

    integer_type: type = np.int32
    if name in _DIMENSIONLESS:
        long_name = _DIMENSIONLESS[name]
    else:  # a count of state values, which may be huge
        long_name = f"number of values of {name.removeprefix(limited_name(''))} moved to a limit"
        integer_type = np.int64
    if data.dtype.kind == "i":
        data = data.astype(integer_type)
    return xr.Variable(dims, data, {"long_name": long_name, "units": "1"})


def label(
    observing: Observing,
    scalars: Mapping[str, Any],
    columns: Mapping[str, Any],
    rows: np.ndarray,
    dim: str | None = None,
) -> xr.Dataset:
    """Return the diagnostics of one analysis or, along `dim`, of many.

    `scalars` have one value for each analysis, and `columns` one for each of the observations at `rows`.
    """
    data, coords = variables(observing, scalars, columns, rows, () if dim is None else (dim,))
    return xr.Dataset(data, coords)


def variables(
    observing: Observing,
    scalars: Mapping[str, Any],
    columns: Mapping[str, Any],
    rows: np.ndarray,
    dims: tuple[str, ...],
    mixed_units: bool = False,
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """Return the data variables and the coordinates of `label`, with the `scalars` on `dims`.

    Units that all rows share are an attribute, and otherwise a column. `mixed_units` asks for the column
    anyway, because these rows will be joined to others.
    """
    table = observing.table
    shared_units = None
    row_units = None
    if isinstance(table.units, np.ndarray):
        row_units = table.units[rows]
    elif mixed_units:
        row_units = np.full(len(rows), table.units or "")
    else:
        shared_units = table.units

    columns = {"value": table.value[rows], "error_std": table.error_std[rows], **columns}
    data = {}
    for name, values in columns.items():
        units = observing.units_of(name) if name in _ROW_RADII else shared_units
        data[name] = variable(name, ("obs",), values, units)
    for name, values in scalars.items():
        data[name] = variable(name, dims, values, observing.units_of(name))
    data.update(_text_columns(observing, rows))
    if row_units is not None:
        row_units = np.asarray(row_units, dtype=str)
        data["units"] = xr.Variable("obs", row_units, {"long_name": "units of the observation"})

    coords = _coordinates(observing, rows)
    return data, {name: coordinate for name, coordinate in coords.items() if name not in data}


def _text_columns(observing: Observing, rows: np.ndarray) -> dict[str, xr.Variable]:
    """Return what each row observes and, if the observations say so, on which platform."""
    observations = observing.observations
    if _is_column(observations, "variable"):
        names = observations.variables["variable"].values[rows].astype(str)
    else:
        names = np.array([*observing.state_names, ""])[observing.table.variable[rows]]
    columns = {"variable": xr.Variable("obs", names, {"long_name": "observed variable"})}

    if "instrument" in observations.variables:
        instruments = np.array([channel.instrument for channel in observing.channels], dtype=str)
        columns["instrument"] = xr.Variable(
            "obs", instruments[observing.channel[rows]], {"long_name": "instrument"}
        )
    if _is_column(observations, "platform"):
        codes, labels = encode(observations.variables["platform"].values[rows])
        platforms = np.array(labels, dtype=str)[codes]
        columns["platform"] = xr.Variable("obs", platforms, {"long_name": "station, track or profile"})
    return columns


def _coordinates(observing: Observing, rows: np.ndarray) -> dict[str, xr.Variable]:
    """Return the rows' positions, times and labels."""
    coords = {}
    for name in dict.fromkeys([*observing.position_names, "time", "obs"]):
        if not _is_column(observing.observations, name):
            continue
        column = observing.observations.variables[name]
        attrs = {"long_name": f"{name} of the observation", **column.attrs}
        attrs.pop("axis", None)
        new_name = "obs_time" if name == "time" else name  # in a run, `time` is that of the analyses
        coords[new_name] = xr.Variable("obs", column.values[rows], attrs)
    return coords


def _is_column(observations: xr.Dataset, name: str) -> bool:
    return name in observations.variables and observations.variables[name].dims == ("obs",)
