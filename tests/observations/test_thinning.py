"""Thinning observations, and merging them into super-observations."""

import cftime
import numpy as np
import pytest
import xarray as xr

from xdarn import InputError, XdarnWarning, superob, thin
from xdarn.flags import Status


def make_observations(**columns):
    """Return a Dataset in which each sequence is a column along `obs`, and scalars stay scalars."""
    return xr.Dataset({name: ("obs", v) if np.ndim(v) else v for name, v in columns.items()})


def used_rows(observations):
    return observations.isel(obs=observations["status"].values == Status.USED)


def all_over_the_globe(count):
    """Return random observations that are spread evenly by area."""
    rng = np.random.default_rng(0)
    lon = rng.uniform(-180, 180, count)
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return make_observations(
        lon=lon, lat=lat, value=rng.normal(size=count), error_std=rng.uniform(1, 2, count)
    )


def test_thinning_keeps_the_row_nearest_each_boxs_centre():
    thinned = thin(make_observations(x=[0.1, 0.9, 1.7, 2.5], value=[1, 2, 3, 4]), 2)
    assert thinned["status"].values.tolist() == [Status.THINNED, 0, Status.THINNED, 0]


def test_thinning_leaves_one_row_to_each_equal_area_of_the_sphere():
    kept = used_rows(thin(all_over_the_globe(30_000), "1000 km"))
    assert kept.sizes["obs"] == pytest.approx(4 * np.pi * 6371**2 / 1000**2, rel=0.03)
    assert (abs(kept["lat"]) > 30).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("reduce", [thin, superob])
def test_the_order_of_rows_and_the_longitude_convention_do_not_matter(reduce):
    observations = all_over_the_globe(500)
    shuffled = observations.isel(obs=np.random.default_rng(1).permutation(500))
    one = used_rows(reduce(observations, "20 degrees")).sortby("value")
    other = used_rows(reduce(shuffled.assign(lon=shuffled["lon"] % 360), "20 degrees")).sortby("value")
    xr.testing.assert_allclose(one.assign(lon=one["lon"] % 360), other)


def test_a_super_observation_carries_the_information_of_its_rows():
    observations = make_observations(x=[0.0, 1, 1, 7], value=[10.0, 20, 20, 5], error_variance=[1.0, 4, 4, 9])
    observations["predicted"] = (("member", "obs"), [[1.0, 6, 6, 0], [2, 2, 2, 0]])
    merged = superob(observations, 5)
    assert merged["status"].values.tolist() == [Status.MERGED, Status.MERGED, Status.REPEATED, 0, 0]
    last = merged.isel(obs=-1)
    np.testing.assert_allclose([last["value"], last["error_variance"], last["x"]], [12, 0.8, 0.2])
    np.testing.assert_allclose(last["predicted"], [2, 2])
    assert observations.sizes["obs"] == 4


def test_a_mean_position_is_taken_on_the_sphere():
    merged = used_rows(
        superob(make_observations(lon=[359.0, -3], lat=[1.0, 1], value=[1, 2], error_std=1), "10 degrees")
    )
    assert merged["lon"].item() % 360 == pytest.approx(358)
    assert merged["error_std"].item() == pytest.approx(0.5**0.5)


@pytest.mark.parametrize(
    "other", [{"variable": ["t", "s"]}, {"status": [0, Status.PASSIVE]}, {"value": [1, np.nan]}]
)
def test_other_variables_and_rows_that_are_out_are_left_alone(other):
    observations = make_observations(**{"x": [0, 1], "value": [1, 2], "error_std": 1, **other})
    assert Status.THINNED not in thin(observations, 5)["status"]
    assert superob(observations, 5).sizes["obs"] == 2


@pytest.mark.parametrize(
    "times",
    [
        np.array(["2000-02-28T00:10", "2000-02-28T00:30", "2000-02-28T00:20"], "M8[ns]"),
        np.array([cftime.Datetime360Day(2000, 2, 30, 0, minute) for minute in (10, 30, 20)]),
    ],
)
def test_times_and_levels_are_merged_only_when_given_a_spacing(times):
    observations = make_observations(x=[0, 1], depth=[1.0, 3], value=[1, 2], error_std=1, time=times[:2])
    with pytest.warns(XdarnWarning, match="differ in depth or time"):
        assert superob(observations, 5).sizes["obs"] == 2
    merged = used_rows(superob(observations, {"horizontal": 5, "depth": 10, "time": "1 h"}))
    assert (merged["time"].values[0], merged["depth"].item()) == (times[2], 2)


@pytest.mark.parametrize(
    ("spacing", "cause"),
    [(100, "needs a unit"), ("0 km", "positive"), ("3 K", "convert"), ({"hight": 1}, "no column")],
)
def test_a_spacing_that_means_nothing_is_refused(spacing, cause):
    with pytest.raises(InputError, match=cause):
        thin(all_over_the_globe(5), spacing)
