"""Recognising fill values, the numbers that stand for "no value", whether or not their file declares them.

The "usual" fills, such as -999, are never data. The "possible" ones are fills in some files and data in
others: 999.9 is a pressure in hPa, and -99 a longitude or a heat flux. Each function returns a mask.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from xdarn.errors import warn
from xdarn.grids.units import standard_units
from xdarn.io.observations.sheet import Column, format_names

_USUAL_FILLS = (
    *(-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -888888, -999999, 1e20, -1e20),
    *(
        -32767,
        -32768,
        -2147483647,
        -2147483648,
    ),  # NetCDF's default fills for integers, and the least integers
)
#: Any number of this size is a fill too, such as NetCDF's default for floats.
_HUGE = 1e30
#: 99, 99.9, 99.99, 99.999, 999, 999.9 and so on, up to nine digits before the point.
_NINES = [float("9" * digits + "." + "9" * decimals) for digits in range(2, 10) for decimals in range(4)]
_NEGATIVE_NINES = [-number for number in _NINES]
_POSSIBLE_FILLS = (*_NINES, *_NEGATIVE_NINES, -888, -7777, -8888, 32767, 65535, 2147483647)
#: No error is negative, so in a column of errors these are certainly fills.
FILLS_IN_ERRORS = (-9, -9.9, -9.99, -9.999, *_NEGATIVE_NINES)


def _magnitude_at_least(values: np.ndarray, size: float) -> np.ndarray:
    limit = np.float64(size)  # a Python float would be cast to the values' type, which it may overflow
    return (values >= limit) | (values <= -limit)


def equals_any(values: np.ndarray, fills: Iterable[float]) -> np.ndarray:
    """Return which values equal one of `fills`, even if it has been rounded to single precision.

    Only values as large as the smallest fill are looked up. On ordinary data, which are smaller, that is
    about 100 times as fast as looking up all.
    """
    exact = np.array(list(fills), float)
    if not len(exact):
        return np.zeros(values.shape, bool)
    with np.errstate(over="ignore"):
        rounded = exact.astype(np.float32)

    found = _magnitude_at_least(values, 0.99 * np.abs(exact).min())
    found[found] = np.isin(values[found], np.append(exact, rounded))
    return found


def is_usual_fill(values: np.ndarray) -> np.ndarray:
    """Return which values are fills in any column of observed values."""
    return equals_any(values, _USUAL_FILLS) | _magnitude_at_least(values, _HUGE)


def is_fill_in_coordinate(values: np.ndarray) -> np.ndarray:
    """Return the usual fills in a coordinate, except one that has real values near it, as z = -999 m may."""
    is_fill = is_usual_fill(values)
    for fill in np.unique(values[is_fill]):
        is_near = np.abs(values - fill) < 0.5 * abs(fill)
        if (is_near & ~is_fill).any():
            is_fill = is_fill & (values != fill)
    return is_fill


def is_possible_fill(values: np.ndarray, smallest: float = 0.0) -> np.ndarray:
    """Return which values are fills in some files, and have at least the magnitude `smallest`."""
    return equals_any(values, (fill for fill in _POSSIBLE_FILLS if abs(fill) >= smallest))


def find_isolated_fills(
    values: np.ndarray, what: str, *, smallest: float = 0.0, units: str = ""
) -> np.ndarray:
    """Return the possible fills that lie far from all the other values, and warn of them under `what`.

    Far is by more than the others' whole range, and by more than half the size of the fill and of the value
    nearest to it. There must be three other values. A positive 99 is often data, so it needs three ranges
    and ten other values, and is always data in percent or degrees.
    """
    is_fill = is_possible_fill(values, smallest)
    if not is_fill.any():
        return is_fill
    suspects = values[is_fill]
    others = values[~is_fill & np.isfinite(values)]
    low = others.min(initial=np.inf)
    high = others.max(initial=-np.inf)

    is_99 = (suspects > 0) & (suspects < 100)
    ranges_needed = np.where(is_99, 3, 1)
    others_needed = np.where(is_99, 10, 3)

    nearest = np.clip(suspects, low, high)
    gap = np.abs(suspects - nearest)
    is_far = gap > ranges_needed * (high - low)
    is_far &= gap > np.maximum(abs(suspects), abs(nearest)) / 2
    is_far &= len(others) >= others_needed
    if standard_units(units) in ("%", "degree"):
        is_far &= ~is_99
    is_fill[is_fill] = is_far

    if is_fill.any():
        numbers = format_names(f"{fill:.7g}" for fill in np.unique(values[is_fill]))
        warn(
            f"{what}: {numbers} was taken for a fill value in {is_fill.sum():,} row(s), first at obs "
            f"{is_fill.argmax()}, as the other values lie between {low:.6g} and {high:.6g}; list the numbers "
            "that mean 'no value' in missing (--missing) to confirm or overrule this"
        )
    return is_fill


def outside_valid_range(column: Column) -> np.ndarray:
    """Return which values lie outside CF's `valid_range`, `valid_min` or `valid_max`, beyond rounding."""
    attrs = column.attrs
    unlimited = (-np.inf, np.inf)
    limits = attrs.get("valid_range", unlimited)
    if isinstance(limits, str):  # such as "[0, 100]"
        limits = re.split(r"[\s,]+", limits.strip("[]() "))
    try:
        low, high = np.ravel(limits).astype(float)
        low, high = np.array([attrs.get("valid_min", low), attrs.get("valid_max", high)], float).ravel()
    except (TypeError, ValueError):  # limits that cannot be read are ignored
        low, high = unlimited

    if (low, high) == unlimited:
        return np.zeros(column.values.shape, bool)
    return (column.values < low - 1e-6 * abs(low)) | (column.values > high + 1e-6 * abs(high))
