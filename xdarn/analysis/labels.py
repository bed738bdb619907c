"""Diagnostics as a CF Dataset."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.stages import limited_name
from xdarn.flags import NudgingStatus, Status
from xdarn.observations.columns import encode
from xdarn.operators.observing import Observing

# Per observation, in the observation's units.
_OBSERVED = {
    "value": "observed value",
    "error_std": "standard deviation of the observation error",
    "error_std_stated": "standard deviation of the observation error as it was given",
    "background": "H of the background mean",
    "analysis": "H of the analysis mean",
    "analysis_left_out": "H of the analysis mean made without this observation",
    "forecast_spread": "standard deviation of H over the background before inflation",
    "background_spread": "standard deviation of H over the inflated background",
    "analysis_spread": "standard deviation of H over the analysis",
}
_NUMBERS = {
    "observations_used": "number of observations used",
    "residual_norm_background": "R-weighted norm of the background residual",
    "residual_norm_analysis": "R-weighted norm of the analysis residual",
    "residual_bound_lower": "lower bound on the analysis residual norm",
    "residual_bound_upper": "upper bound on the analysis residual norm",
    "gamma": "factor on R in the gain",
    "gamma_min": "lower end of the interval of gamma",
    "gamma_max": "upper end of the interval of gamma",
    "iterations": "number of Gauss-Newton steps",
    "regions": "number of regions with a residual bound",
    "regions_nudged": "number of regions where nudging acted",
    "regions_widened": "number of regions whose bound allows for larger errors than stated",
    "weight": "weight of the observation, below 1 where its neighbours contradict it",
    "hybrid_weight": "weight of the climatology in the covariance of the mean",
    "groups_left_out": "number of groups of observations that had a say in the settings, fading with age",
    "evidence": "what has been learnt of the settings, for the next analysis",
    "confirmed": "sums from which the ceiling on the spread is learnt, for the next analysis",
    "parameter_spread": "first spread of each value of the parameters, for the next analysis",
    "region_gamma": "gamma of the observation's region, where nudging acted",
    "inflation": "adaptive factor on the prior covariance of the next analysis",
    "inflation_mean": "mean adaptive factor on the prior covariance of the next analysis",
}
# For each variable, whose name ends theirs.
_CHOSEN = {
    "radius": "localisation radius chosen for observations of",
    "vertical_radius": "vertical localisation radius chosen for observations of",
    "representation_error": "error learnt beyond the stated one (a standard deviation) for observations of",
}
#: The dimensions of what one analysis hands to the next.
LEARNT = {
    "inflation": ("column",),
    "evidence": ("setting", "entry"),
    "confirmed": ("sum",),
    "parameter_spread": ("parameter_value",),
}
_FLAGS = {
    "status": ("what became of the observation", Status),
    "nudging_status": ("how the analysis stands to its residual bounds", NudgingStatus),
    "region_status": ("how the observation's region stands to its residual bounds", NudgingStatus),
}
COLUMNS = (*_OBSERVED, "status", "weight", "region_gamma", "region_status")


def unobserved(name: str, value: Any) -> bool:
    """Whether this is the choice for a variable that has not been observed."""
    return name.startswith(tuple(_CHOSEN)) and value != value


def variable(name: str, dims: tuple[str, ...], data: Any, units: Any = None) -> xr.Variable:
    """One diagnostic with its attributes."""
    data = data if hasattr(data, "dtype") else np.asarray(data)
    if name in _FLAGS:
        long_name, flags = _FLAGS[name]
        return xr.Variable(dims, data.astype(np.int8), {"long_name": long_name, **flags.attributes()})
    if name in _OBSERVED:
        return xr.Variable(dims, data, {"long_name": _OBSERVED[name], **({"units": units} if units else {})})
    if setting := next((start for start in _CHOSEN if name.startswith(start)), None):
        long_name = f"{_CHOSEN[setting]} {name[len(setting) + 1 :] or 'no state variable'}"
        return xr.Variable(dims, data, {"long_name": long_name, **({"units": units} if units else {})})
    long_name = (
        _NUMBERS.get(name) or f"number of values of {name.removeprefix(limited_name(''))} moved to a limit"
    )
    data = data.astype(np.int64 if name not in _NUMBERS else np.int32) if data.dtype.kind == "i" else data
    return xr.Variable(dims, data, {"long_name": long_name, "units": "1"})


def label(
    observing: Observing,
    scalars: Mapping[str, Any],
    columns: Mapping[str, Any],
    rows: np.ndarray,
    dim: str | None = None,
) -> xr.Dataset:
    """The diagnostics of one analysis or, along `dim`, of many."""
    return xr.Dataset(*variables(observing, scalars, columns, rows, () if dim is None else (dim,)))


def variables(
    observing: Observing,
    scalars: Mapping[str, Any],
    columns: Mapping[str, Any],
    rows: np.ndarray,
    dims: tuple[str, ...],
    mixed_units: bool = False,
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """The data and the coordinates of `label`, whose `scalars` lie on `dims`.

    With `mixed_units` each row tells its units, even if these rows share theirs.
    """
    table, observations = observing.table, observing.observations
    units = table.units[rows] if isinstance(table.units, np.ndarray) else table.units
    if mixed_units and not isinstance(units, np.ndarray):
        units = np.full(len(rows), units or "")
    columns = {"value": table.value[rows], "error_std": table.error_std[rows], **columns}
    common = units if isinstance(units, str) else None
    data = {name: variable(name, ("obs",), values, common) for name, values in columns.items()}
    data |= {name: variable(name, dims, v, observing.units_of(name)) for name, v in scalars.items()}
    if "variable" in observations and observations["variable"].dims == ("obs",):
        names = observations.variables["variable"].values[rows].astype(str)
    else:
        names = np.array([*observing.state_names, ""])[table.variable[rows]]
    data["variable"] = xr.Variable("obs", names, {"long_name": "observed variable"})
    if "platform" in observations and observations["platform"].dims == ("obs",):
        codes, labels = encode(observations.variables["platform"].values[rows])
        about = {"long_name": "station, track or profile"}
        data["platform"] = xr.Variable("obs", np.array(labels, dtype=str)[codes], about)
    if common is None and units is not None:
        data["units"] = xr.Variable(
            "obs", np.asarray(units, dtype=str), {"long_name": "units of the observation"}
        )
    coords = {}
    for name in dict.fromkeys([*observing.position_names, "time", "obs"]):
        given = observations.variables.get(name)
        if given is not None and given.dims == ("obs",):
            own = "obs_time" if name == "time" else name
            attrs = {"long_name": f"{name} of the observation", **given.attrs}
            attrs.pop("axis", None)
            coords[own] = xr.Variable("obs", given.values[rows], attrs)
    return data, {name: coord for name, coord in coords.items() if name not in data}
