"""Arguments and Datasets that cannot be used are refused with a message that names the fault."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdarn
from xdarn import InputError, open_ensemble

ONE_OBSERVATION = xr.Dataset({name: ("obs", [1.0]) for name in ("x", "value", "error_std")})


def prior(**attrs):
    """Return four members of a variable `t` that has the attributes `attrs`."""
    values = np.random.default_rng(0).normal(size=(4, 5))
    return xr.Dataset({"t": (("member", "x"), values, attrs)}, {"x": np.arange(5.0)})


@pytest.mark.parametrize(
    ("name", "argument"),
    [
        ("mask", ["land"]),
        ("mask", xr.DataArray(np.ones(5), dims="x")),
        ("variables", 3),
        ("grid", ["a.nc", "b.nc"]),
        ("member_dim", ["member"]),
    ],
)
def test_an_option_of_the_wrong_type_is_named(name, argument):
    with pytest.raises(InputError, match=f"^{name} must be"):
        open_ensemble(prior(), **{name: argument})


@pytest.mark.parametrize("scale", ["abc", 0.0, np.nan])
def test_a_dataset_is_refused_a_scale_as_a_file_is(scale):
    with pytest.raises(InputError, match="scale_factor or add_offset of 't'"):
        open_ensemble(prior(scale_factor=scale))


def test_names_must_be_text_but_a_table_may_number_its_columns():
    for unusual in prior().rename(t=7), prior().expand_dims({7: 1}):
        with pytest.raises(InputError, match="name 7 is not text"):
            xdarn.ETKF().assimilate(unusual, ONE_OBSERVATION)
    assert list(open_ensemble(pd.DataFrame(np.eye(2)))) == ["0", "1"]


@pytest.mark.parametrize(
    "unusual",
    [prior().rename(t="a/b"), prior().assign_attrs({"a/b": 1}), prior().assign(wave=("x", np.ones(5) * 1j))],
)
def test_what_netcdf_cannot_hold_is_named_and_leaves_nothing(tmp_path, unusual):
    with pytest.raises(InputError, match=r"cannot write .*analysis\.nc"):
        xdarn.ETKF().assimilate(unusual, ONE_OBSERVATION).to_netcdf(tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("route", ["memory", "dask", "zarr"])
def test_half_precision_is_analysed_and_written(tmp_path, route):
    half = prior(units="m").astype("f2")
    expected = xdarn.ETKF().assimilate(half.astype("f8"), ONE_OBSERVATION).ensemble.t
    if route == "zarr":
        pytest.importorskip("zarr")
        half.to_zarr(tmp_path / "half.zarr", zarr_format=2)
        half = open_ensemble(tmp_path / "half.zarr", chunks={"x": 1})
    xdarn.ETKF().assimilate(half.chunk(x=2) if route == "dask" else half, ONE_OBSERVATION).to_netcdf(
        tmp_path / "out"
    )
    np.testing.assert_allclose(xdarn.Analysis.open(tmp_path / "out").ensemble.t, expected, atol=2e-3)


@pytest.mark.parametrize("argument", [prior(), None])
def test_only_files_are_inspected(argument):
    with pytest.raises(InputError, match="takes paths"):
        xdarn.inspect_files(argument)
