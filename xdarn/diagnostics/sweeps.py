"""Summarising the seeds of a sweep without dropping the runs that overflowed."""

from __future__ import annotations

import numpy as np
import xarray as xr


def median_over_seeds(result: xr.Dataset, variable: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The median of a score, with an overflow ranked as infinitely bad, and the number of overflows."""
    values = result[variable].astype(float)
    lost = result["diverged"] == 1 if "diverged" in result else xr.zeros_like(values, dtype=bool)
    values, lost = xr.broadcast(values.where(~lost, np.inf), lost)
    if "seed" not in values.dims:
        return values, lost.astype(int)
    return values.compute().median("seed", skipna=False), lost.sum("seed")
