"""What a table or a row says of itself is honoured, in every format that can say it."""

import gsw
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import xdarn


def read(tmp_path, text, **options):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return xdarn.open_observations(tmp_path / "table.csv", error_std=1.0, **options)


def read_sheet(tmp_path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(tmp_path / "table.xlsx")
    return xdarn.open_observations(tmp_path / "table.xlsx", error_std=1.0)


@pytest.mark.parametrize(
    "text",
    [
        "Longitude (W),Latitude (S),value\n10,20,1\n",
        "lon_W,lat_degS,value\n10,20,1\n",
        "Longitude West,Latitude South,value\n10,20,1\n",
        "lon (degrees),EW,lat (degrees),lat_hemisphere,value\n10,W,20,South,1\n",
        "lon (E),lat (N),value\n-10,-20,1\n",
    ],
)
def test_a_hemisphere_gives_the_sign(tmp_path, text):
    table = read(tmp_path, text)
    positions = {
        name[:3].lower(): table[name].item() for name in table.variables if table[name].dtype == float
    }
    assert (positions["lon"], positions["lat"]) == (-10, -20)


def test_a_hemisphere_that_is_said_twice_counts_once(tmp_path):
    for cell in ("10 W", "-10"):
        with pytest.warns(xdarn.XdarnWarning, match="taken to lie there"):
            assert read(tmp_path, f"lon (W),lat,value\n{cell},20,1\n").lon == -10
    with pytest.raises(xdarn.InputError, match="has both signs"):
        read(tmp_path, "lon (W),lat,value\n10,20,1\n-3,20,1\n")


def test_tabs_outrank_blanks_within_cells(tmp_path):
    table = read(tmp_path, "time\tlon (W)\tlat\tvalue\n2024-01-31 06:00\t10\t20\t1\n")
    assert table.lon == -10 and table.time.dt.hour == 6


def test_each_depth_is_in_its_own_units(tmp_path):
    depth = read(tmp_path, "depth,depth_units,value\n50,cm,1\n3,m,2\n4,m,3\n").depth
    assert depth.values.tolist() == [0.5, 3, 4] and depth.units == "m"
    with pytest.raises(xdarn.InputError, match="line 4: 'depth_units' is blank"):
        read(tmp_path, "depth,depth_units,value\n50,cm,1\n3,m,2\n4,,3\n")


@pytest.mark.parametrize(
    "text",
    [",value\n2020-02-28,1\n2020-02-29,2\n", "DATETIME,value,OBS_TIME\n20200228,1,0700\n20200229,2,\n"],
)
def test_the_column_of_dates_is_the_time(tmp_path, text):
    table = read(tmp_path, text)
    assert table.time.dt.day.values.tolist() == [28, 29] and table.value.values.tolist() == [1, 2]


def test_an_identifier_keeps_its_zeros(tmp_path):
    assert read(tmp_path, "basin,value\n01022500,1\n").basin.item() == "01022500"


def test_a_merged_cell_holds_for_all_its_rows_but_a_merged_heading_is_no_unit(tmp_path):
    def merge(sheet):
        for cells in ("A1:A2", "A3:A4"):
            sheet.merge_cells(cells)

    table = read_sheet(tmp_path, [["depth", "value"], [None, "K"], [5, 280], [None, 281]], merge)
    assert table.depth.values.tolist() == [5, 5] and "units" not in table.depth.attrs


@pytest.mark.parametrize(("heading", "expected"), [("value", 0.85), ("value (%)", 85)])
def test_only_a_heading_makes_a_percentage_a_hundred_times_larger(tmp_path, heading, expected):
    def style(sheet):
        sheet["A3"].number_format = "0%"
        sheet.cell(9000, 16384).number_format = "0.0"  # an empty cell far off

    assert (
        read_sheet(tmp_path, [["95% intervals"], [heading, "x"], [0.85, 1]], style).value.item() == expected
    )


def test_a_formula_without_a_result_is_named(tmp_path):
    with pytest.warns(xdarn.XdarnWarning, match=r"1 formula\(s\) with no stored result, the first in B3"):
        read_sheet(tmp_path, [["x", "value"], [1, 2], [2, "=B2+1"]])


def test_a_folder_of_parquet_files_loses_no_column(tmp_path):
    parts = {"007": {"value": [1.0]}, "008": {"value": [2.0], "depth": [5.0], "passive": [True]}}
    for station, columns in parts.items():
        (tmp_path / f"station={station}").mkdir()
        pd.DataFrame(columns).to_parquet(tmp_path / f"station={station}" / "part-0.parquet")
    table = xdarn.open_observations(tmp_path, error_std=1.0)
    assert table.station.values.tolist() == ["007", "008"]
    np.testing.assert_array_equal(table.depth, [np.nan, 5])


@pytest.mark.parametrize("observed", ["sea_water_temperature", "sea_water_conservative_temperature"])
def test_h_gives_the_observed_kind_of_sea_temperature(observed):
    theta = np.array([1.9, 2.0, 2.1])
    fields = {
        "t": (273.15 + theta, {"units": "K", "standard_name": "sea_water_potential_temperature"}),
        "s": (np.full(3, 20.0), {"standard_name": "sea_water_absolute_salinity"}),
    }
    ensemble = xr.Dataset(
        {
            name: (("member", "depth"), np.tile(values[:, None], 2), attrs)
            for name, (values, attrs) in fields.items()
        },
        {"depth": ("depth", [1000.0, 5000.0], {"units": "m"})},
    )
    row = {
        "variable": ["t"],
        "standard_name": observed,
        "pressure_dbar": 4000.0,
        "value": 275.0,
        "error_std": 1.0,
    }
    found = xdarn.ETKF().assimilate(ensemble, pd.DataFrame(row)).diagnostics
    expected = gsw.CT_from_pt(20.0, theta)
    if observed == "sea_water_temperature":
        expected = gsw.t_from_CT(20.0, expected, 4000.0)
    assert found.background.item() == pytest.approx(273.15 + expected[1], abs=1e-6)
    assert found.background_spread.item() == pytest.approx(expected.std(ddof=1), rel=1e-3)


@pytest.mark.parametrize(
    ("state", "observed", "expected"),
    [
        (("surface_snow_amount", "kg m-2"), ("lwe_thickness_of_surface_snow_amount", "cm"), 20.0),
        (("lwe_precipitation_rate", "mm h-1"), ("precipitation_flux", "kg m-2 s-1"), 7200.0),
        (("surface_snow_amount", "kg m-2"), ("surface_snow_thickness", "m"), None),
    ],
)
def test_a_depth_of_water_converts_to_its_mass_but_one_of_snow_does_not(state, observed, expected):
    ensemble = xr.Dataset({"w": ("member", [1.0, 9e3], {"standard_name": state[0], "units": state[1]})})
    row = pd.DataFrame({"value": [2.0], "error_std": 1.0, "standard_name": observed[0], "units": observed[1]})
    if expected is None:
        with pytest.raises(xdarn.InputError, match="cannot convert"):
            xdarn.ETKF().assimilate(ensemble, row)
    else:
        found = xdarn.ETKF().assimilate(ensemble, row).diagnostics
        assert (found.value.item(), found.error_std.item()) == pytest.approx((expected, expected / 2))


def test_records_are_read_with_the_options_of_observations(tmp_path):
    target = xr.Dataset(
        {"t": (("year", "x"), [[0.0], [1.0], [2.0], [3.0]])}, {"year": [1, 2, 3, 4], "x": [0.0]}
    )
    lines = [
        f"{site};TRW;{year};0;{year / 2};{width}"
        for site in "ab"
        for year, width in enumerate([5, 7, 9, 77], 1)
    ]
    (tmp_path / "rings.csv").write_text("core;proxy;year;x;depth;width\n" + "\n".join(lines))
    options = {"names": {"site": "core", "value": "width"}, "missing": 77}
    records = xdarn.calibrate_records(tmp_path / "rings.csv", target, (1, 4), fewest_years=3, **options)
    np.testing.assert_allclose(records.slope, [2, 2])
    with pytest.raises(xdarn.InputError, match="cannot be read with the option 'thin'"):
        xdarn.calibrate_records(tmp_path / "rings.csv", target, (1, 4), thin=3)
