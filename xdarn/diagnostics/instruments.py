"""What the diagnostics say of instruments: which rows belong to each, their bias, and correlated errors.

An *instrument* is a kind of sensor, such as "argo". If the diagnostics name none, a row's instrument is its
variable. A *channel* is what one instrument measures of one variable.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

# Errors count as correlated if more than this share of their variance is.
_CORRELATED_SHARE = 0.1


def has_column(diagnostics: xr.Dataset, name: str) -> bool:
    """Return whether the diagnostics hold a value of this name for each observation."""
    return name in diagnostics.variables and diagnostics.variables[name].dims == ("obs",)


def text_column(diagnostics: xr.Dataset, name: str) -> np.ndarray:
    """Return a column of names. It holds "" where a name is missing, or throughout if the column is."""
    if not has_column(diagnostics, name):
        return np.full(diagnostics.sizes["obs"], "", dtype=object)
    codes, names = pd.factorize(diagnostics.variables[name].values)
    return np.array([*map(str, names), ""], dtype=object)[codes]  # the code of a missing name is -1


def instrument_column(diagnostics: xr.Dataset) -> np.ndarray:
    """Return each row's instrument, which is its variable if it names none."""
    instruments = text_column(diagnostics, "instrument")
    return np.where(instruments == "", text_column(diagnostics, "variable"), instruments)


def corrected_value(diagnostics: xr.Dataset) -> xr.DataArray:
    """Return the values that the filter saw: those observed, less any bias that it subtracted."""
    value = diagnostics["value"]
    if not has_column(diagnostics, "bias"):
        return value
    return (value - diagnostics["bias"].fillna(0)).assign_attrs(value.attrs)


def bias_corrected(diagnostics: xr.Dataset) -> xr.Dataset:
    """Return the diagnostics with `value` corrected. They have no `bias`, so it is never subtracted twice."""
    if not has_column(diagnostics, "bias"):
        return diagnostics
    return diagnostics.assign(value=corrected_value(diagnostics)).drop_vars("bias")


def filter_setting(diagnostics: xr.Dataset, name: str) -> Any:
    """Return a setting of the filter that made an analysis or a run, or None if it is not recorded."""
    try:
        settings = json.loads(diagnostics.attrs["xdarn_settings"])
        return settings.get("filter", settings).get(name)
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError):
        return None


def has_correlated_errors(rows: xr.Dataset) -> bool:
    """Return whether the filter learnt that the errors of these rows are correlated, or was told so.

    An `error_covariance` leaves no mark on single rows, so it is not detected here.
    """
    if has_column(rows, "error_std_correlated"):
        share = (rows["error_std_correlated"] / rows["error_std"].where(rows["error_std"] > 0)) ** 2
        return bool(share.sum() > _CORRELATED_SHARE * share.count())

    stated = filter_setting(rows, "error_correlation")
    if not isinstance(stated, dict):
        return False
    names = {*instrument_column(rows), *text_column(rows, "variable")}
    return not names.isdisjoint(stated)
