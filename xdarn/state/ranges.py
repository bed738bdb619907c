"""Attributes that describe a variable's values: the valid range, and statistics that go stale."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xdarn.grids.units import is_direction

RANGE_ATTRIBUTES = ("valid_min", "valid_max", "valid_range")

#: The name of an attribute such as "checksum" or "data_md5".
_CHECKSUM = re.compile(r"(.*_)?(checksum|chksum|md5(sum)?|sha\d+(sum)?|crc32)", re.IGNORECASE)
#: The name of an attribute such as "actual_range", "data_min" or "STATISTICS_MEAN".
_STATISTIC = re.compile(
    r"((actual|data|field)_?)?(min(imum)?|max(imum)?|mean)(_value)?|(actual|data)_range|statistics_.*",
    re.IGNORECASE,
)
#: What parts numbers that are written as text, with the "f" that may end a float: "0.f, 100.f".
_NUMBER_SEPARATOR = re.compile(r"[fF]?[,\s]+|[fF]$")


def checksum_attributes(attrs: Mapping[Any, Any]) -> list[Any]:
    """Return the names of attributes that hold a checksum, as FMS gives each variable of a restart file."""
    return [key for key in attrs if _CHECKSUM.fullmatch(str(key))]


def statistic_attributes(attrs: Mapping[Any, Any]) -> list[Any]:
    """Return the names of attributes that were computed from the values, and are wrong once one changes."""
    return checksum_attributes(attrs) + [key for key in attrs if _STATISTIC.fullmatch(str(key))]


def valid_range(attrs: Mapping[Any, Any]) -> tuple[float, float] | None:
    """Return the least and greatest valid value (CF 2.5.1); None if no usable range is given.

    One of the two may be infinite.
    """
    pair = _numbers(attrs.get("valid_range"))
    if len(pair) == 2:
        low, high = pair
    else:
        minimum = _numbers(attrs.get("valid_min"))
        maximum = _numbers(attrs.get("valid_max"))
        low = minimum[0] if minimum else -math.inf
        high = maximum[0] if maximum else math.inf

    if low < high and (math.isfinite(low) or math.isfinite(high)):
        return low, high
    return None


def without_range(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes less those that give a valid range."""
    return {key: value for key, value in attrs.items() if key not in RANGE_ATTRIBUTES}


def with_widest_range(attrs: Sequence[Mapping[Any, Any]]) -> dict[Any, Any]:
    """Return the first of several files' attributes for one variable, with a valid range that covers all."""
    ranges = {valid_range(of_file) for of_file in attrs}
    if len(ranges) == 1:
        return dict(attrs[0])

    widest = without_range(attrs[0])
    known = [valid or (-math.inf, math.inf) for valid in ranges]
    lowest = min(low for low, _ in known)
    highest = max(high for _, high in known)
    if math.isfinite(lowest):
        widest["valid_min"] = lowest
    if math.isfinite(highest):
        widest["valid_max"] = highest
    return widest


def valid_ranges(ensemble: xr.Dataset) -> dict[str, tuple[float, float]]:
    """Return the valid range of each state variable that has one."""
    ranges = {}
    for key, variable in ensemble.data_vars.variables.items():
        name = str(key)
        if is_direction(name, variable.attrs):  # which wraps round instead
            continue
        is_state = "member" in variable.dims and variable.dtype.kind in "fiu"
        valid = valid_range(variable.attrs) if is_state else None
        if valid is not None:
            ranges[name] = valid
    return ranges


def _numbers(attribute: Any) -> list[float]:
    """Return the numbers in an attribute, which may be a number, an array or text; [] if it holds none."""
    if attribute is None:
        return []
    entries = attribute
    if isinstance(attribute, str):
        entries = _NUMBER_SEPARATOR.split(attribute.strip("[] "))
    try:
        return [float(entry) for entry in np.ravel(entries) if not isinstance(entry, str) or entry]
    except (TypeError, ValueError):
        return []
