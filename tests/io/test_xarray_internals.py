"""Reading goes on if xarray's private names go."""

import sys

import numpy as np
import pytest
import xarray as xr

import xdarn
from xdarn.errors import XdarnWarning
from xdarn.io import xarray_internals


def test_a_missing_lock_is_replaced_with_a_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray.backends.netCDF4_", None)
    with pytest.warns(XdarnWarning, match="NetCDF lock"):
        monkeypatch.setattr(xarray_internals, "LOCK", xarray_internals._netcdf_lock())
    assert not xarray_internals.lock_is_held()
    with xarray_internals.LOCK:
        assert xarray_internals.lock_is_held()


@pytest.mark.parametrize("chunks", ["auto", None, {"x": 2}])
def test_values_that_count_as_unread_come_back_the_same(monkeypatch, chunks):
    monkeypatch.setattr(xarray_internals, "getattr", lambda item, name, default: default, raising=False)
    dataset = xr.Dataset({"t": (("member", "x"), np.arange(12.0).reshape(3, 4))}, {"x": np.arange(4.0)})
    xr.testing.assert_identical(xdarn.open_ensemble(dataset, chunks=chunks).compute(), dataset)
