"""Opening an ensemble: its members, its state variables and its times."""

import numpy as np
import pytest
import xarray as xr
from state_files import ensemble, field, member, write, write_members

from xdarn import InputError, XdarnWarning, open_ensemble
from xdarn.io.ensemble import open_state


def test_members_come_in_natural_order_unless_listed_in_another(tmp_path):
    files = write_members(tmp_path, 11)
    expected = np.stack([field(k) for k in range(11)])
    np.testing.assert_array_equal(open_ensemble(tmp_path / "m*.nc").t, expected)
    np.testing.assert_array_equal(open_ensemble(sorted(files)).t, expected)
    np.testing.assert_array_equal(open_ensemble([files[2], files[0]]).t, expected[[2, 0]])


@pytest.mark.parametrize("dim", ["member", "realization", "number", "ens"])
@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_the_member_dimension_is_found_wherever_it_stands(tmp_path, dim, format):
    values = field(0, (1, 3, 5))
    path = write(tmp_path / "e.nc", {"t": (f"z {dim} x", values), dim: (dim, np.int32([4, 7, 9]))}, format)
    opened = open_ensemble(path)
    assert opened.t.dims == ("z", "member", "x") and opened.t.dtype == "f4"
    assert opened.member.values.tolist() == [4, 7, 9]
    np.testing.assert_array_equal(opened.t, values)


def test_files_may_hold_several_members_each(tmp_path):
    files = [write(tmp_path / f"{n}.nc", {"t": ("x ens", field(n, (5, n)))}) for n in (2, 3)]
    expected = np.hstack([field(2, (5, 2)), field(3, (5, 3))])
    np.testing.assert_array_equal(open_ensemble(files).t, expected)
    lazy = open_ensemble(files, chunks={"x": 2})
    np.testing.assert_array_equal(lazy.t[1:4, 1::2], expected[1:4, 1::2])


def test_grid_variables_stay_off_the_member_dimension_and_a_field_without_spread_stays_on(tmp_path):
    def extra_variables(k):
        return {
            "nav_lon": ("lat lon", field(90)),
            "h": ("lat lon", field(91)),
            "landmask": ("lat lon", np.ones((6, 5))),
            "crs": ("", np.int32(0), {"grid_mapping_name": "latitude_longitude"}),
            "dt": ("", 60.0),
            "seed": ("", np.int32(k)),
            "number": ("", np.int32(10 + k)),
            "drag": ("", 0.1 * k),
            "rain": ("lat lon", np.zeros((6, 5))),
        }

    opened = open_ensemble(write_members(tmp_path, more=extra_variables))
    assert [name for name in opened.data_vars if "member" in opened[name].dims] == ["t", "drag", "rain"]
    assert opened.seed.values.tolist() == [0, 1, 2] and opened.member.values.tolist() == [10, 11, 12]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lon": ("lon", np.arange(5.0) + 0.01, {"units": "degrees_east"})}, "different grids: 'lon'"),
        ({"nav_lon": ("lat lon", field(91))}, "different grids: 'nav_lon'"),
        ({"t": ("lon lat", field(1).T, {"units": "K"})}, "different grids: 't'"),
        ({"t": ("lat lon", field(1), {"units": "degC"})}, "units of 't'"),
        ({"salt": ("lat lon", field(1))}, "no variable 'salt'"),
    ],
)
def test_members_that_do_not_fit_are_refused_by_name(tmp_path, change, message):
    grid = {"nav_lon": ("lat lon", field(90))}
    files = write_members(tmp_path, more=lambda k: grid | change if k == 2 else grid)
    with pytest.raises(InputError, match=message) as refusal:
        open_ensemble(files)
    assert "m2.nc" in str(refusal.value)


def test_bad_sources_and_settings_are_refused_with_the_way_out(tmp_path):
    files = write_members(tmp_path)
    for source, options, message in [
        (files[0], {}, "no member dimension.*--member-dim"),
        (files, {"member_dim": "lats"}, "did you mean 'lat'"),
        (files, {"variables": ["tt"]}, "did you mean 't'"),
        (files, {"chunks": {"lats": 2}}, "did you mean 'lat'"),
        (files, {"chunks": {"lat": 0}}, "positive whole number"),
        (files, {"chunks": "many"}, "a size such as"),
        ([files[0], files[0]], {}, "named twice"),
        (tmp_path / "x*.nc", {}, "no file matches"),
        (tmp_path, {}, "is a folder"),
        ([], {}, "no ensemble files"),
        (np.zeros((3, 2)), {}, "a Dataset, a path"),
        (ensemble().rename(member="ens", lat="number"), {}, "could lie along"),
    ]:
        with pytest.raises(InputError, match=message):
            open_ensemble(source, **options)


def test_only_the_chosen_variables_are_state(tmp_path):
    files = write_members(
        tmp_path, more=lambda k: {"s": ("lat lon", field(k)), "zeta": ("lat lon", field(k))}
    )
    opened = open_ensemble(files, variables="t")
    assert list(opened.data_vars) == ["t"] and "zeta" in opened.coords


def test_an_archive_in_one_file_or_many_is_an_ensemble(tmp_path):
    def variables_at(steps):
        times = {"units": "days since 2000-01-01", "bounds": "time_bnds"}
        return member(0) | {
            "t": ("time lat lon", [field(k) for k in steps]),
            "time": ("time", np.float64(steps), times),
            "time_bnds": ("time nv", [[k, k + 1.0] for k in steps]),
        }

    whole = write(tmp_path / "all.nc", variables_at([0, 1, 2]))
    parts = [write(tmp_path / f"day{k}.nc", variables_at([k])) for k in range(3)]
    for source in whole, parts, xr.load_dataset(whole):
        opened = open_ensemble(source, member_dim="time")
        np.testing.assert_array_equal(opened.t, ensemble().t)
        assert list(opened.data_vars) == ["t"] and opened.member_time.dt.day.values.tolist() == [1, 2, 3]
        xr.testing.assert_identical(open_ensemble(opened, member_dim="time"), opened)
    with pytest.warns(XdarnWarning, match="different times.*--member-dim time"):
        assert open_ensemble(parts).time.dt.day.values.tolist() == [1]


@pytest.mark.parametrize(
    ("calendar", "date"),
    [
        ("standard", "1900-03-01"),
        ("proleptic_gregorian", "1900-03-01"),
        ("julian", "1900-02-29"),
        ("NOLEAP", "1900-03-01"),
        ("365_day", "1900-03-01"),
        ("all_leap", "1900-02-29"),
        ("366_day", "1900-02-29"),
        ("360_day", "1900-02-30"),
    ],
)
def test_each_calendar_is_read_as_itself(tmp_path, calendar, date):
    time = ("time", [59.0], {"units": "days since 1900-01-01", "calendar": calendar})
    opened = open_ensemble(write_members(tmp_path, 2, lambda k: {"time": time}))
    assert str(opened.time.values[0])[:10] == date


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "months since 1900-01-01"},
        {"units": "days since the start"},
        {"units": "days since 1900-01-01", "calendar": "none"},
        {"units": "days since 1900-01-01", "month_lengths": np.full(12, 31)},
    ],
)
def test_times_that_cannot_be_dates_stay_numbers(tmp_path, attrs):
    opened = open_ensemble(write_members(tmp_path, 2, lambda k: {"time": ("time", [59.0], attrs)}))
    assert opened.time.values.tolist() == [59.0] and opened.time.units == attrs["units"]


def test_members_in_different_calendars_are_refused(tmp_path):
    def extra_variables(k):
        return {
            "time": ("time", [0.0], {"units": "days since 2000-01-01", "calendar": ["noleap", "360_day"][k]})
        }

    with pytest.raises(InputError, match="calendar of 'time'"):
        open_ensemble(write_members(tmp_path, 2, extra_variables))


def test_a_dataset_in_order_comes_back_equal_and_uncopied_and_no_input_is_modified():
    dataset = ensemble()
    dataset.t.encoding = {"dtype": np.dtype("i2"), "scale_factor": 0.01}
    opened = open_ensemble(dataset)
    xr.testing.assert_identical(opened, ensemble())
    assert np.shares_memory(opened.t.values, dataset.t.values) and not opened.t.encoding
    open_ensemble(dataset.assign(wet=dataset.t[0] > 280), chunks={"lat": 2}, mask="wet")
    xr.testing.assert_identical(dataset, ensemble())
    assert dataset.t.chunks is None and "scale_factor" in dataset.t.encoding


def test_positions_that_joining_put_on_the_member_dimension_come_off():
    dataset = ensemble().assign(nav_lon=(("member", "lat", "lon"), [field(9)] * 3))
    assert open_ensemble(dataset).nav_lon.dims == ("lat", "lon")


def test_a_single_state_comes_back_without_members(tmp_path):
    path = write(tmp_path / "one.nc", member(0))
    for source in path, xr.load_dataset(path):
        xr.testing.assert_identical(open_state(source), xr.load_dataset(path))


def test_a_file_with_only_axes_in_its_root_is_refused_as_a_state(tmp_path):
    path = tmp_path / "grouped.nc"
    xr.Dataset(coords={"x": [0.0, 1.0]}).to_netcdf(path)
    xr.Dataset({"t": ("x", [1.0, 2.0])}).to_netcdf(path, group="ocean", mode="a")
    with pytest.raises(InputError, match=r"in groups \(ocean\)"):
        open_state(path)


def test_a_table_has_a_row_for_each_member():
    table = xr.Dataset({"k": ("draw", [1.0, 2.0, 4.0])}).to_dataframe()
    assert open_ensemble(table).k.sel(member=2) == 4
