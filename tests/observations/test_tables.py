"""Tables as archives and people write them. Each is read as a file and as a DataFrame."""

import datetime
import io
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdarn import InputError, XdarnWarning, open_observations
from xdarn.flags import Status

NAN = np.nan
REJECTED = Status.SOURCE_REJECTED


@pytest.fixture
def read_file(tmp_path):
    """Return a function that saves a table as a text file, and opens that."""

    def read(content, **options):
        (tmp_path / "obs.txt").write_text(content)
        found = open_observations(tmp_path / "obs.txt", **options)
        xr.testing.assert_equal(open_observations(found), found)  # as `assimilate` opens them again
        return found

    return read


@pytest.fixture(params=["file", "frame"])
def read(request, read_file):
    """Return a function that opens a table in CSV: as a file, or as the DataFrame that pandas reads."""

    def frame(content, **options):
        return open_observations(pd.read_csv(io.StringIO(content)), **options)

    return read_file if request.param == "file" else frame


def status(observations):
    return observations["status"].values.tolist()


def times_of(observations):
    """Return the times as a list of texts, to the minute."""
    return np.datetime_as_string(observations["time"].values, "m").tolist()


@pytest.mark.parametrize(
    "name",
    [
        *("qc", "QCFlag", "q_flag", "QFLAG", "qa", "QA/QC", "qual", "quality_code", "Quality Indicator"),
        *("flg", "qc_level", "qc1", "DQF", "qualifier", "data_quality"),
        *("tempQC", "temp_qf", "tempflag", "flag_temp"),
        *("QC Flag Temp", "temp_qa_value"),
    ],
)
def test_a_flag_is_known_by_any_usual_name(read, name):
    assert status(read(f"x,temp,{name}\n1,2,good\n2,3,Suspect\n")) == [0, REJECTED]
    with pytest.warns(XdarnWarning, match="quality flag"):
        assert read(f"x,temp,{name}\n1,2,4\n2,3,4\n").sizes["obs"] == 2


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        *[("valid", True, False), ("is_good", 1, 0), ("use", "yes", "no"), ("Analysis_Use_Flag", 1, -1)],
        *[("rejected", False, True), ("temp_bad", 0, 1), ("qc_pass", "Y", "N"), ("temp_qc_agg", 2, 4)],
        *[("temp_qartod", 1, 3), ("TEMP_FLAG_W", 2, 4), ("qc", "not failed", "not valid")],
    ],
)
def test_flags_whose_name_gives_their_meaning(read, name, good, bad):
    assert status(read(f"x,temp,{name}\n1,2,{good}\n2,3,{bad}\n")) == [0, REJECTED]


def test_what_only_looks_like_a_flag_is_left_alone(read):
    assert status(read("x,temp,qc\n1,2,1\n2,,9\n")) == [0, Status.MISSING_VALUE]
    assert status(read("x,qa,land_use\n1,0.004,0\n2,0.005,1\n")) == [0] * 4
    with pytest.warns(XdarnWarning, match="cargo_flag"):
        assert status(read("x,temp,cargo_flag\n1,2,4\n")) == [0]
    assert status(read("x,temp,salt,salt_qc\n1,2,3,bad\n", ignore="salt")) == [0]


def test_argo_from_erddap(read_file):
    found = read_file(
        "platform_number,time,latitude,longitude,position_qc,pres,pres_adjusted,temp_adjusted,temp_adjusted_qc\n"
        ",UTC,degrees_north,degrees_east,,decibar,decibar,degree_Celsius,\n"
        "5901,2020-01-01T00:00:00Z,1,2,1,15,10,9.5,1\n5901,2020-01-01T00:00:00Z,1,2,1,25,20,8.5,4\n"
    )
    assert found["pres"].values.tolist() == [10, 20]
    assert status(found) == [0, REJECTED]
    assert found["platform"].values.tolist() == [5901, 5901]


@pytest.mark.parametrize("fill", [-999, -9999.9, -32767, 9.96921e36])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_usual_fill_is_missing_in_every_column_by_every_route(tmp_path, fill, dtype):
    frame = pd.DataFrame(
        np.where(np.eye(5), fill, 5).astype(dtype), columns=["value", "error_std", "lon", "depth", "x"]
    )
    frame.to_csv(tmp_path / "obs.csv", index=False)
    for source in (tmp_path / "obs.csv", frame, frame.to_xarray(), frame.astype(float)):
        found = open_observations(source)
        np.testing.assert_array_equal(found[list(frame)].to_dataarray().isnull(), np.eye(5))
    assert frame.notna().all(axis=None)


def column(name, values, **others):
    """Return a table in CSV with this column, and a `value` of 1 unless it is that."""
    return pd.DataFrame({"value": 1.0, name: values, **others}).to_csv(index=False)


@pytest.mark.parametrize("fill", [999.9, -99.9, -99, 9999, 99999, 99.99, 32767])
def test_nines_far_from_all_else_are_a_fill_and_are_named(read, fill):
    values = [*np.linspace(3, 17, 12), fill]
    with pytest.warns(XdarnWarning, match=f"{fill} was taken for a fill value in 1 row.*obs 12"):
        assert status(read(column("value", values))) == [0] * 12 + [Status.MISSING_VALUE]
    assert read(column("value", values), missing=[fill])["value"].isnull()[12]
    assert read(column("value", values), missing=[])["value"][12] == fill


def test_nines_among_their_like_are_data(read):
    for values in ([1012.0, 1013, 1012.5, 1013, 999.9], [-60.0, -20, 40, 5, -99], [30.0, 33, 35, 99]):
        assert not any(status(read(column("value", values))))
    both = column("value", [999.9, 1001, 5, 6, 7, 8], variable=["p"] * 2 + ["t"] * 4)
    assert not any(status(read(both)))
    assert read(column("z", [-998.0, -999, -1000]))["z"].notnull().all()
    assert read(column("height", [2.0, 3, 4, 999]))["height"].notnull().all()


def test_a_small_fill_is_still_a_time(read):
    assert read("time,value\n0,1\n-1,0\n", missing=[0, -1])["time"].values.tolist() == [0, -1]


def test_a_fill_in_errors_or_named_by_the_header_is_missing(read_file):
    assert read_file("x,value,error_std\n1,2,-9.99\n")["error_std"].isnull().all()
    assert status(read_file("# Missing value: -77\nx,value\n1,-77\n2,-999\n3,1\n")) == [1, 1, 0]
    assert status(read_file("x,value\n1,M\n2,-999\n3,1\n", missing="M")) == [1, 1, 0]


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("YYYY,MM,DD,hh,mm", "2024,02,13,18,30"),
        ("yr,mo,dy,hr,mn,ss", "2024,2,13,18,30,0"),
        ("YR,MO,DY,HR", "2024,2,13,18.5"),
        ("Year,DOY,Hour,Min", "2024,44,18,30"),
        ("year,day_of_year", "2024,44.770834"),
        ("year,month,day,hhmm", "2024,2,13,1830"),
        ("YYYYMMDD,HH,minute", "20240213,18,30"),
        ("Date,Time (UTC)", "2024-02-13,18:30"),
        ("Date,Time (EST)", "2024-02-13,13:30"),
        ("time (d/m/Y)", "13/02/2024 18:30"),
        ("valid", "2024-02-13 18:30"),
        ("time (UTC+05:30)", "2024-02-14 00:00"),
        ("time [Europe/Oslo]", "2024-02-13 19:30"),
        ("time,utc_offset", "2024-02-13 15:00,-3.5"),
        ("time,tz", "2024-02-13T19:30+01:00,CET"),
        ("time,time_utc", "2024-02-13 19:30,2024-02-13 18:30"),
        ("time,date", "2024-02-13 18:30,2024-02-13"),
    ],
)
def test_one_time_in_many_spellings(read, names, cells):
    found = read(f"x,{names},temp\n1,{cells},5\n")
    assert times_of(found) == ["2024-02-13T18:30"]
    assert found["variable"].values.tolist() == ["temp"]


def test_rain_in_mm_and_a_wind_from_dd_are_no_parts_of_a_date(read):
    found = read("x,year,month,day,mm,dd\n1,2024,2,13,12,270\n")
    assert set(times_of(found)) == {"2024-02-13T00:00"}
    assert found["value"].values.tolist() == [12, 270]


def test_a_two_digit_year_needs_a_format(read):
    content = "x,YY,MM,DD,hh,t\n1,98,2,13,18,5\n"
    with pytest.raises(InputError, match=r"98-2-13 18:00:00.*--time-format"):
        read(content)
    assert times_of(read(content, time_format="%y-%m-%d %H:%M:%S")) == ["1998-02-13T18:00"]


def test_local_time_needs_its_zone(read):
    content = "x,value,{}\n1,2,2024-01-15 12:00\n1,2,2024-07-15 12:00\n"
    for heading in ("time (LST)", "local_time"):
        with pytest.raises(InputError, match="which zone"):
            read(content.format(heading))
        found = read(content.format(heading), units={"time": "America/Denver"})
        assert times_of(found) == ["2024-01-15T19:00", "2024-07-15T18:00"]
    with pytest.raises(InputError, match="skip or repeat"):
        read("x,value,time\n1,2,2024-10-27 02:30\n", units={"time": "Europe/Oslo"})
    with pytest.warns(XdarnWarning, match="--units time=UTC"):
        assert times_of(read("value,time,timezone\n2,2024-01-15 12:00,Asia/Tokyo\n")) == ["2024-01-15T03:00"]


def test_two_times_that_disagree_are_named(read):
    content = "value,time,timestamp\n1,2024-01-15 12:00,2024-01-15 14:00\n"
    with pytest.warns(XdarnWarning, match="'timestamp' differs"):
        read(content)
    assert times_of(read(content, names={"time": "timestamp"})) == ["2024-01-15T14:00"]


def test_ndbc(read_file):
    found = read_file(
        "#YY  MM DD hh mm WDIR WSPD   PRES  WTMP\n#yr  mo dy hr mn degT m/s     hPa  degC\n"
        "2021 07 14 21 40   99 99.0 1015.6    MM\n2021 07 14 21 30  999  3.0 9999.0  12.5\n"
    )
    np.testing.assert_array_equal(found["value"], [99, NAN, NAN, 3, NAN, 12.5])
    assert times_of(found)[:2] == ["2021-07-14T21:40", "2021-07-14T21:30"]
    assert found["units"].values[::2].tolist() == ["degT", "m/s", "degC"]


def test_usgs(read_file):
    found = read_file(
        "# Data provided for site 01000000\n#\nagency_cd\tsite_no\tdatetime\ttz_cd\t7_00060\t7_00060_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\nUSGS\t01000000\t2020-11-01 01:30\tCDT\t864\tA\n"
        "USGS\t01000000\t2020-11-01 01:30\tCST\tIce\tP\n"
    )
    assert times_of(found) == ["2020-11-01T06:30", "2020-11-01T07:30"]
    assert status(found) == [0, 1]
    assert found["platform"].values.tolist() == ["01000000"] * 2


def test_isd(read):
    found = read(
        '"STATION","DATE","LATITUDE","LONGITUDE","REPORT_TYPE","QUALITY_CONTROL","WND","TMP"\n'
        '"01001099999","2020-01-01T00:00:00","70.9","-8.6","FM-12","V020","330,1,N,0062,1","-0123,1"\n'
        '"01001099999","2020-01-01T01:00:00","70.9","-8.6","FM-12","V020","999,9,C,0000,1","+0400,3"\n',
        variables=["TMP", "wind_direction", "wind_speed"],
    )
    np.testing.assert_array_equal(found["value"], [-12.3, 40, 330, NAN, 6.2, 0])
    assert status(found) == [0, REJECTED, 0, Status.MISSING_VALUE, 0, 0]


def test_odv(read):
    found = read(
        "Cruise,Station,Type,yyyy-mm-ddThh:mm:ss.sss,Longitude [degrees_east],Latitude [degrees_north],"
        "Bot. Depth [m],Depth [m],QV:SEADATANET,Temp [degC],QV:SEADATANET,Sal [psu],QV:ODV\n"
        "A,1,B,2020-01-01T06:00:00.000,3,60,200,5,1,7,4,35,0\n,,,,,,,10,1,6,1,34,8\n"
        "B,1,B,2020-01-02T06:00:00.000,4,61,90,5,4,5,1,33,0\n"
    )
    assert found["longitude"].values.tolist() == [3, 3, 4] * 2
    assert times_of(found)[1] == "2020-01-01T06:00"
    assert status(found) == [REJECTED, 0, REJECTED, 0, REJECTED, REJECTED]
    assert found["platform"].values[:3].tolist() == ["A 1", "A 1", "B 1"]


def test_headings_of_thredds_and_of_the_western_hemisphere(read):
    found = read('station,Lat (°S),Lon (deg W),alt[unit="km"],t[unit="K"]\nA,10,20,1,290\n')
    assert found["lat"] == -10
    assert found["lon"] == -20
    assert found["units"].item() == "K"
    assert found["alt"].units == "km"
    assert found["platform"].item() == "A"


@pytest.mark.parametrize("name", ["Predicted", "predicted"])
def test_a_tide_prediction_is_not_each_members(read, name):
    assert "predicted" not in read(f"x,{name},observed\n1,2,3\n")
    assert read(f"x,{name},Verified\n1,2,3\n", variables={name: "zeta"})["value"] == 2
    with pytest.raises(InputError, match="two dimensions"):
        read(f"x,{name},value\n1,2,3\n", names={"predicted": name})


def stations():
    """Return a small table with a column of each type, and gaps."""
    return pd.DataFrame(
        {
            "Station": ["007", "012", "007"],
            "time": pd.to_datetime(["2024-01-31T06:00", "2024-02-01T00:00", None]),
            "Lat": [46.95, -3.125, 0.1],
            "Temp (degC)": [1.5, None, -999],
            "count": [1, 2, 3],
            "temp_qc": ["bad", None, "good"],
        }
    )


def test_a_table_is_the_same_in_every_container(read_file, tmp_path):
    pytest.importorskip("openpyxl")
    arrow = pytest.importorskip("pyarrow")
    frame = stations()
    expected = read_file(frame.to_csv(index=False))
    assert status(expected) == [REJECTED, 1, 1, 0, 0, 0]
    frame.to_parquet(tmp_path / "obs.pq")
    frame.to_excel(tmp_path / "obs.xlsx", index=False, startrow=2, startcol=1)
    sources = [
        frame,
        tmp_path / "obs.pq",
        tmp_path / "obs.xlsx",
        frame.set_index(["Station", "time"]),
        frame.convert_dtypes(),
        frame.convert_dtypes(dtype_backend="pyarrow"),
        frame.astype(object),
        frame.astype("category"),
        arrow.Table.from_pandas(frame),
        frame.set_index("time").rename_axis(None),
        frame.assign(time=frame["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    ]
    for source in sources:
        xr.testing.assert_equal(open_observations(source), expected)
    pd.testing.assert_frame_equal(frame, stations())


def test_a_frames_time_of_day_may_be_a_duration():
    frame = pd.DataFrame(
        {"date": pd.to_datetime(["2024-01-02"]), "time": pd.to_timedelta(["390 min"]), "t": 1.0}
    )
    assert times_of(open_observations(frame)) == ["2024-01-02T06:30"]


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_a_zarr_store_is_read_as_its_dataset(tmp_path):
    pytest.importorskip("zarr")
    given = stations()[["time", "Lat", "count"]].rename_axis("obs").to_xarray().rename(count="value")
    given.to_zarr(tmp_path / "obs.zarr", consolidated=False)
    found = open_observations(tmp_path / "obs.zarr")
    assert found["value"].values.tolist() == [1, 2, 3]
    assert found["lat"][1] == -3.125
    assert times_of(found) == ["2024-01-31T06:00", "2024-02-01T00:00", "NaT"]


def test_lists_in_a_frame_are_kernels_or_predictions():
    frame = pd.DataFrame({"value": [1.0, 2], "kernel": [[1, 2], [3]], "predicted": [[1, 2, 3], [4, 5, 6]]})
    found = open_observations(frame)
    np.testing.assert_array_equal(found["kernel"], [[1, 2], [3, NAN]])
    assert found["predicted"].values.tolist() == [[1, 4], [2, 5], [3, 6]]


def test_a_bad_frame_is_refused_with_the_cause():
    with pytest.raises(InputError, match=r"row 2: 'value' holds '<0.1'"):
        open_observations(pd.DataFrame({"value": [1.5, 2, "<0.1"]}))
    with pytest.raises(InputError, match="two columns"):
        open_observations(pd.DataFrame([[1, 2]], columns=["value", "value"]))


def test_a_workbook_as_people_keep_it(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    path = tmp_path / "field.xlsx"
    book.active.append(["Notes on the campaign"])
    page = book.create_sheet("July")
    for row in (["Soil moisture"], [], ["Date", "Time", "x", "RH\n(%)"]):
        page.append(row)
    page.append([datetime.datetime(2024, 7, 1), datetime.time(6, 30), 1, 0.85])
    page["D4"].number_format = "0%"
    book.save(path)
    found = open_observations(path)
    assert times_of(found) == ["2024-07-01T06:30"]
    assert found["value"].item() == 85
    assert found["units"].item() == "%"
    book.copy_worksheet(page)["D4"] = "wet"
    book.save(path)
    with pytest.raises(InputError, match="July, July Copy; choose one"):
        open_observations(path)
    with pytest.raises(InputError, match="sheet 'July Copy', row 4: 'RH' holds 'wet'"):
        open_observations(path, sheet="july copy", variables="RH")
    with pytest.raises(InputError, match="did you mean 'July'"):
        open_observations(path, sheet="Juli")


def test_a_missing_library_and_a_cut_file_are_named(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    (tmp_path / "cut.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(InputError, match=r"cut\.parquet.*truncated"):
        open_observations(tmp_path / "cut.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"xdarn\[parquet\]"):
        open_observations(tmp_path / "cut.parquet")
