"""Summarising a sweep over its random seeds, without dropping the runs that overflowed.

A *sweep* is a twin experiment repeated for every combination of some settings, and for several seeds.
"""

from __future__ import annotations

import numpy as np
import xarray as xr


def median_over_seeds(result: xr.Dataset, variable: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the median of a score, with an overflow ranked as infinitely bad, and the count of overflows."""
    values = result[variable].astype(float)
    overflowed = xr.zeros_like(values, dtype=bool)
    if "diverged" in result:
        overflowed = result["diverged"] == 1

    values, overflowed = xr.broadcast(values.where(~overflowed, np.inf), overflowed)
    if "seed" not in values.dims:
        return values, overflowed.astype(int)
    return values.compute().median("seed", skipna=False), overflowed.sum("seed")
