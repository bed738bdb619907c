"""Finding observations that are reported more than once, which would otherwise be given twice the weight.

A repeat may come in other units or another longitude convention, so numbers are rounded before comparison.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.flags import Status
from xdarn.observations.columns import column, is_live_row, position_columns, text_column


def wrap_degrees(degrees: np.ndarray, rows: np.ndarray | bool = True) -> np.ndarray:
    """Return `degrees` with the `rows` (a mask; by default all) brought into [0, 360).

    They are rounded too, to remove the round-off by which 358.1 - 360 differs from -1.9.
    """
    if not np.any(rows):
        return degrees
    with np.errstate(invalid="ignore"):
        wrapped = np.round(degrees % 360, 9) % 360  # twice, since rounding can give 360 again
    return np.where(rows, wrapped, degrees)


def key_columns(observations: xr.Dataset, names: Iterable[str]) -> list[np.ndarray]:
    """Return the columns in which a repeat must agree: the instrument, and those of `names` that are there.

    Longitudes are brought to one convention.
    """
    axes = position_columns(observations)
    keys = []
    for name in dict.fromkeys(names):
        if name in observations.variables:
            values = column(observations, name)
            keys.append(wrap_degrees(values) if axes.get(name) == "longitude" else values)
    if "instrument" in observations.variables:
        keys.append(instrument_codes(observations))
    return keys


def instrument_codes(observations: xr.Dataset) -> np.ndarray:
    """Return a number for each row, which two rows of one variable share if they are of one instrument.

    A row that names no instrument has its variable as its instrument.
    """
    codes, instruments = text_column(observations, "instrument")
    if "" not in instruments or len(instruments) == 1:
        return codes

    # Rows without an instrument keep the blank's code, unless other rows name their variable as one.
    code_of = {name: code for code, name in enumerate(instruments)}
    blank = code_of[""]
    variable_codes, variables = text_column(observations, "variable")
    default_codes = np.array([code_of.get(name, blank) for name in variables])
    return np.where(codes == blank, default_codes[variable_codes], codes)


def mark_repeats(status: np.ndarray, value: np.ndarray, keys: list[np.ndarray]) -> None:
    """Mark in `status` each live row that equals an earlier one in value, in status and in all the `keys`."""
    rows = np.flatnonzero(is_live_row(status))
    value = _without_round_off(value)

    # If no two values are equal there is no repeat. For a million rows, sorting shows that about ten times
    # as fast as the grouping below.
    ascending = np.sort(value[rows])
    if not (ascending[1:] == ascending[:-1]).any():
        return

    # Split the rows into ever smaller groups, one key at a time. A row that is alone is dropped at once.
    group = np.zeros(len(rows), np.intp)
    for key in (value, *keys, status):
        codes, distinct = pd.factorize(_without_round_off(key[rows]), use_na_sentinel=False)
        group, _ = pd.factorize(group * len(distinct) + codes)
        has_company = np.bincount(group)[group] > 1
        rows = rows[has_company]
        group = group[has_company]
    status[rows[pd.Index(group).duplicated()]] = Status.REPEATED


def _without_round_off(key: np.ndarray) -> np.ndarray:
    """Round float64 values to about 13 significant digits, so that a change of units leaves no trace."""
    if key.dtype != float:
        return key
    mantissa, exponent = np.frexp(key)
    return np.ldexp(np.round(mantissa, 13), exponent)
