"""Smooth random fields and observations of them, for the benchmarks of large analyses."""

import numpy as np
import xarray as xr
from scipy import ndimage


def smooth(rng, side, scale=5.0):
    """A square field of unit variance."""
    field = ndimage.gaussian_filter(rng.standard_normal((side, side)), scale, mode="wrap")
    return field / field.std()


def grid(side):
    return {"y": np.arange(side, dtype=float), "x": np.arange(side, dtype=float)}


def observe(rng, truth, count, error=0.5):
    """Observations at random points between the nodes. One for every ten nodes gives each 100 within 18."""
    y, x = rng.uniform(0, len(truth) - 1, (2, count))
    value = ndimage.map_coordinates(truth, [y, x], order=1) + error * rng.standard_normal(count)
    columns = {"value": value, "error_std": np.full(count, error), "y": y, "x": x}
    return xr.Dataset({name: ("obs", column) for name, column in columns.items()})
