"""What a single analysis hands to the next through its diagnostics: labelled, and read back by `previous`.

In a cycle the same arrays travel in memory and in checkpoints, where the grid cannot change its order.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xdarn.analysis.method import Learnt
from xdarn.core.points import Points
from xdarn.state.tiling import Tiling

# Each array's dimensions and long name. See `xdarn.estimation.memory` for the tables.
_SINGLE_ARRAYS = {
    "inflation": (("column",), "adaptive factor on the prior covariance of the next analysis"),
    "confirmed": (("sum",), "sums from which the ceiling on the spread is learnt, for the next analysis"),
    "parameter_spread": (
        ("parameter_value",),
        "first spread of each value of the parameters, for the next analysis",
    ),
    "analyses_learnt_from": ((), "number of analyses from which the settings were learnt"),
    "places_learnt_from": ((), "number of places from which the radii were learnt, fading with age"),
    "evidence": (("component", "component_2"), "twice the Fisher information on the components' variances"),
}
_TABLES = {
    "channel": {
        "instrument": "instrument",
        "variable": "variable that the instrument measures",
        "rows": "number of observations so far, fading with age",
        "stated_std": "root mean square of the stated errors",
        "mean_departure": "usual departure from the background, before bias correction",
        "has_company": "1 if its variable has been observed by several platforms or instruments at once",
        "is_anchor": "1 if the channel is taken as unbiased",
    },
    "component": {
        "shape": "kind of covariance",
        "instrument": "instrument whose error it is, if any",
        "variable": "variable that it concerns, if only one",
        "length": "horizontal distance at which its correlation reaches zero",
        "vertical_length": "vertical distance at which its correlation reaches zero",
        "variance": "factor on the component in the covariance of the innovations",
        "gradient": "twice the gradient of the log likelihood in that factor",
    },
    "bias_term": {
        "effect": "kind of term in the bias",
        "instrument": "instrument",
        "variable": "variable that the instrument measures",
        "name": "predictor or platform",
        "value": "coefficient",
        "std": "standard error of the coefficient",
        "centre": "value of the predictor at which the term is zero",
    },
    "tuned": {
        "name": "setting that is cross-validated: a horizontal or vertical radius, or the hybrid factor",
        "instrument": "instrument whose radius it is",
        "value": "value of the setting before rounding",
        "suggested": "value of the setting that is the centre of its prior",
        "gradient": "gradient of the cross-validation score in log2 of the value",
        "information": "curvature of the cross-validation score in log2 of the value",
    },
    "slope": {
        "variable": "state variable",
        "error_times_increment": "sum of a leave-one-out member's error times its increment, fading with age",
        "increment_squared": "sum of a leave-one-out member's squared increment, fading with age",
    },
}
_DESCRIPTIONS = _SINGLE_ARRAYS | {
    f"{table}_{field}": ((table,), long_name)
    for table, fields in _TABLES.items()
    for field, long_name in fields.items()
}
_SUMS = ["increment_times_innovation", "increment_squared", "innovation_squared"]


def labelled(learnt: Learnt, tiling: Tiling) -> xr.Dataset:
    """Return what an analysis learnt as CF variables, with the positions of the inflation factors."""
    data = {}
    for name, values in learnt.items():
        dims, long_name = _DESCRIPTIONS[name]
        attrs = {"long_name": long_name}
        if name in _SINGLE_ARRAYS and name != "evidence":
            attrs["units"] = "1"
        if values.dtype.kind in "bi":
            values = values.astype(np.int32)
        data[name] = xr.Variable(dims, values, attrs)

    coords = {}
    if "confirmed" in learnt:
        coords["sum_name"] = xr.Variable("sum", np.array(_SUMS), {"long_name": "what is summed"})
    if "inflation" in learnt and len(learnt["inflation"]) > 1:
        coords |= _column_coordinates(tiling)
    return xr.Dataset(data, coords)


def learnt_by(diagnostics: xr.Dataset, tiling: Tiling) -> Learnt:
    """Return what an earlier analysis learnt, with its inflation factors in the order of this state."""
    learnt: dict[str, Any] = {name: diagnostics[name].values for name in _DESCRIPTIONS if name in diagnostics}
    if "column_grid" in diagnostics.variables and diagnostics.sizes["column"] == tiling.column_count:
        learnt["inflation"] = learnt["inflation"][_earlier_columns(diagnostics, tiling)]
    return learnt


def _column_coordinates(tiling: Tiling) -> dict[str, xr.Variable]:
    """Return where each updated column lies, in single precision to keep the file small."""
    patches = [patch for patch in tiling.patches if patch.group.updated]
    order = np.argsort(np.concatenate([patch.column_numbers() for patch in patches]))
    points = Points.join([tiling.points(patch) for patch in patches]).take(order)

    # Variables on different grids have columns of their own. Grids are numbered by their variables' names.
    groups = [group for group in tiling.groups if group.updated]
    names = [min(field.name for field in group.fields) for group in groups]
    grid = np.repeat(np.argsort(np.argsort(names)), [np.prod(group.shape, dtype=int) for group in groups])

    def coordinate(values: np.ndarray, long_name: str, **attrs: str) -> xr.Variable:
        return xr.Variable("column", values.astype(np.float32), {"long_name": long_name, **attrs})

    coords = {"column_grid": coordinate(grid, "number of the grid that the column belongs to")}
    if points.sphere:
        x, y, z = points.xyz.T
        longitude = np.degrees(np.arctan2(y, x))
        latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
        coords["column_lon"] = coordinate(longitude, "longitude of the column", units="degrees")
        coords["column_lat"] = coordinate(latitude, "latitude of the column", units="degrees")
    else:
        for name, values in zip(tiling.geometry.axis_names, points.xyz.T, strict=False):
            coords[f"column_position_{name}"] = coordinate(values, f"{name} of the column")
    if points.level is not None:
        coords["column_level"] = coordinate(points.level, "vertical position of the column")
    return coords


def _earlier_columns(diagnostics: xr.Dataset, tiling: Tiling) -> np.ndarray | slice:
    """Return, for each column of this state, the earlier one at the same position.

    If the positions differ, the grid has moved with the model, and its columns are taken to keep their order.
    """
    coords = _column_coordinates(tiling)
    if not all(name in diagnostics.variables for name in coords):
        return slice(None)
    now = np.nan_to_num(np.column_stack([coordinate.values for coordinate in coords.values()]))
    before = np.nan_to_num(np.column_stack([diagnostics[name].values for name in coords]))
    if np.array_equal(now, before):
        return slice(None)

    size = np.maximum(np.abs(before).max(axis=0), 1e-30)
    distance, nearest = cKDTree(before / size).query(now / size)
    return nearest if distance.max() < 1e-5 else slice(None)
