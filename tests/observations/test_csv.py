"""Delimited text files, however they were saved: each gives the clean result or a clear refusal."""

import gzip

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdarn import InputError, XdarnWarning, open_observations
from xdarn.flags import Status

CLEAN = """\
lon,lat,time,variable,value,error_std,station
8.55,47.37,2024-01-31T06:00:00,temp,1.25,0.5,Bern
-2.375,48.72,2024-02-01T18:30:00,temp,-3.5,0.5,NA
17.1,-22.57,2024-02-13T00:00:00,psl,1013.25,1.5,Oslo
"""
HEADER, *ROWS = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    """Return a function that saves text or bytes as stations.csv, and opens that."""

    def read(content, **options):
        path = tmp_path / "stations.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_observations(path, **options)

    return read


def times(*texts):
    """Return a table with a row for each of these times."""
    return "x,value,time\n" + "".join(f'1,2,"{text}"\n' for text in texts)


def test_a_clean_file_gives_its_numbers_and_text(read):
    observations = read(CLEAN)
    assert observations["value"].values.tolist() == [1.25, -3.5, 1013.25]
    assert observations["lon"].values.tolist() == [8.55, -2.375, 17.1]
    assert observations["variable"].values.tolist() == ["temp", "temp", "psl"]
    assert observations["station"].values.tolist() == ["Bern", "NA", "Oslo"]
    assert observations["time"].values[1] == np.datetime64("2024-02-01T18:30")
    assert not observations["status"].any()


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
#: The clean table as various programs and people would save it.
SAVED = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1013,25", "1.013,25"),
    "thousands commas": CLEAN.replace("1013.25", '"1,013.25"'),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()
    ),
    "aligned by blanks": "  " + CLEAN.replace(",", "   "),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "padded": CLEAN.replace(",", " , "),
    "blanks after the names": CLEAN.replace(HEADER, HEADER.replace(",", " ,")),
    "title": "Stations by time, value and depth,,,,,,\nExported,2024\n,,,,,,\n" + CLEAN,
    "comments": f"# lon, lat in degrees\n{HEADER}\n{ROWS[0]}\n#{ROWS[0]}\n# note\n{ROWS[1]}\n{ROWS[2]}\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "footer": CLEAN + "\nSource: the weather service\n",
    "files joined": f"{HEADER}\n{ROWS[0]}\n{HEADER}\n{ROWS[1]}\n{ROWS[2]}\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": HEADER + "\n" + "".join(f"{row},,\n" for row in ROWS),
    "row index": f",{HEADER}\n" + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS)),
    "letter case": CLEAN.replace(HEADER, "LON,Lat,Time,VARIABLE,Value,Error Std,station"),
    "typographic minus": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    "hemispheres": CLEAN.replace("-22.57", "22.57°S")
    .replace("47.37", "47.37 N")
    .replace("-2.375", "2°22'30\"W"),
    "fortran exponent": CLEAN.replace("1013.25", "1.01325D+03"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_however_a_file_is_saved_it_gives_the_clean_result(read, content):
    xr.testing.assert_equal(read(content), read(CLEAN))


#: Faulty or ambiguous files, each with a pattern for the cause that its error must name.
REFUSED = {
    "empty": (b"", "empty"),
    "spreadsheet": (b"PK\x03\x04rest", "spreadsheet"),
    "binary": (bytes(range(256)), "neither NetCDF nor text"),
    "web page": ("<!DOCTYPE html><p>404</p>", "web page"),
    "prose": ("Dear colleague\nhere it is\n", "no header"),
    "no header": ("1,2,3\n4,5,6\n", "no header"),
    "cut in a row": (CLEAN[: CLEAN.index("3.25")], "line 4 has 5 cells.*truncated"),
    "cut in a quote": (CLEAN.replace("Oslo\n", '"Os'), "truncated"),
    "cut archive": (gzip.compress(CLEAN.encode())[:-20], "truncated"),
    "unquoted comma in the first row": (CLEAN.replace("1.25", "1,25"), "line 2 has 8 cells"),
    "unquoted comma later": (CLEAN.replace("-3.5", "-3,5"), "line 3 has 8 cells"),
    "word among numbers": (CLEAN.replace("-3.5", "<0.1"), "line 3: 'value' holds '<0.1'"),
    "words for numbers": ("x,value\n1,high\n2,low\n", "line 2: 'value' holds 'high'"),
    "both decimal marks": ("x;value\n1;1,5\n2;2.5\n3;1.013\n", "line 4.*decimal mark"),
    "two tables": (CLEAN + "lat,lon,time,variable,value,error_std,station\n" + ROWS[0], "line 5"),
    "thousands or a fraction": ("x;value\n1;1,013\n2;1,009\n", "line 2.*--decimal"),
    "column twice": ("x,value,value\n1,2,3\n", "two columns"),
    "column twice by case": ("x,Value,VALUE\n1,2,3\n", "both"),
    "bare error": ("x,value,error\n1,2,3\n", "standard deviation or a variance"),
    "no values": ("x,variable,reading\n1,t,3\n", "no column 'value'"),
    "day or month": (times("01/02/2024", "03/02/2024"), "line 2.*day or month first"),
    "both orders": (times("13/02/2024", "02/13/2024"), "line 3.*order"),
    "short year": (times("13/02/24"), "time_format"),
    "named zone": (times("2024-02-13 10:00 EST"), "not a time"),
    "no such date": (times("2024-01-31", "2024-02-30"), "line 3.*not a date"),
    "milliseconds": ("x,value,unix_time\n1,2,1707847200000\n", "say what they count"),
    "spreadsheet days": ("x,value,date\n1,2,45322\n", "days since 1899-12-30"),
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_a_doubtful_file_is_refused_with_its_name_and_the_cause(read, content, cause):
    with pytest.raises(InputError, match=f"stations.csv.*{cause}"):
        read(content)


def test_options_settle_what_a_file_leaves_open(read):
    assert read("x;value\n1;1,013\n", decimal=",")["value"].item() == 1.013
    assert read("x;value\n1;1,013\n", decimal=".")["value"].item() == 1013
    assert read("x,value,error\n1,2,4\n", names={"error_variance": "error"})["error_variance"].item() == 4
    assert read(times("01/02/24"), time_format="%d/%m/%y")["time"] == np.datetime64("2024-02-01")
    serial = read("x,value,date\n1,2,45322.25\n", units={"time": "days since 1899-12-30"})
    assert serial["time"] == np.datetime64("2024-01-31T06")


def test_a_code_page_is_guessed_with_a_warning_or_taken_from_the_option(read):
    content = CLEAN.replace("Bern", "Łódź").encode("cp1250")
    with pytest.warns(XdarnWarning, match="cp1252"):
        assert read(content)["value"][0] == 1.25
    assert read(content, encoding="cp1250")["station"][0] == "Łódź"
    assert read("x,value (°C)\n1,2\n".encode("cp1252"))["units"].item() == "°C"


def test_a_row_of_totals_is_no_observation(read):
    with pytest.warns(XdarnWarning, match="Total"):
        assert read("station,x,value\nA,1,2\nB,2,3\nTotal,3,5\n").sizes["obs"] == 2


def test_a_decimal_comma_far_down_the_file_is_still_read(read):
    observations = read("x;value\n" + "0.5;1\n" * 300 + "0.5;2,5\n")
    assert observations["value"].values[-2:].tolist() == [1, 2.5]


@pytest.mark.parametrize(
    "text",
    [
        *("2024-02-13 18:00", "2024-02-13T18:00:00Z", "2024-02-13T19:30+01:30", "2024/2/13 13:00 -0500"),
        *("13/02/2024 18:00", "2/13/2024 6:00 PM", "13.02.2024 18:00:00", "13-Feb-2024 18:00"),
        *("February 13th, 2024 6:00 pm", "Tue, 13 Feb 2024 18:00:00 GMT", "Tue Feb 13 18:00:00 2024"),
        *("2024021318", "202402131800", "20240213T180000Z", "2024_02_13_18_00", "2024 02 13 18:00 UTC"),
        "2024-02-13_18:00:00",
    ],
)
def test_a_time_is_read_in_any_usual_spelling(read, text):
    assert read(times(text))["time"].values[0] == np.datetime64("2024-02-13T18:00")


@pytest.mark.parametrize(
    "content",
    [
        "x,value,Date,Time\n1,2,13/02/2024,18:00\n",
        "x,value,date,time\n1,2,20240213,1800\n",
        "x,value,date,hour\n1,2,2024-02-13,18\n",
        "x,value,year,month,day,hour,minute\n1,2,2024,2,13,18,0\n",
        "x,value,unix_time\n1,2,1707847200\n",
        "x,value,time (hours since 2024-02-13)\n1,2,18\n",
    ],
)
def test_a_time_is_read_from_several_columns_or_from_a_count(read, content):
    assert read(content)["time"].values[0] == np.datetime64("2024-02-13T18:00")


def test_one_row_settles_the_order_of_day_and_month_for_all(read):
    assert read(times("01/02/2024", "13/02/2024"))["time"][0] == np.datetime64("2024-02-01")
    assert read(times("01/02/2024", "02/13/2024"))["time"][0] == np.datetime64("2024-01-02")


def test_dates_of_a_model_calendar_survive(read):
    found = read(times("2001-02-29", "", "2001-02-30 12:00"))["time"].values
    assert found.tolist() == [
        cftime.Datetime360Day(2001, 2, 29),
        None,
        cftime.Datetime360Day(2001, 2, 30, 12),
    ]
    assert read(times("2001-02-29", "2001-03-31"))["time"].values[0].calendar == "all_leap"
    assert read(times("2001-02-03"), calendar="noleap")["time"].item() == cftime.DatetimeNoLeap(2001, 2, 3)
    assert read(times("0001-01-01"))["time"].item().year == 1
    with pytest.raises(InputError, match="not a date in the noleap calendar"):
        read(times("2000-02-29"), calendar="noleap")


def test_model_time_stays_a_number(read):
    assert read(times("0.05", "0.1"))["time"].values.tolist() == [0.05, 0.1]


def test_blanks_and_fills_are_missing_values(read):
    content = "x,value\n1,\n2,NA\n3,#N/A\n4,-9999\n5,-\n6,-99\n7,M\n"
    assert read(content, missing=[-9999, -99, "M"])["status"].values.tolist() == [Status.MISSING_VALUE] * 7
    assert read("x,value\n1,-999\n2,-99\n")["status"].values.tolist() == [Status.MISSING_VALUE, 0]
    assert read("x;value\n0,5;M\n1;M\n2;1,5\n", missing="M")["value"][2] == 1.5
    assert read("x,value\n1,-999\n", missing=[])["value"].item() == -999


WIDE = """\
id,lat,lon,Elev,depth [m],Temp (degC),temp_error_std,temp_qc,salt
007,10,20,3,5,11.5,0.1,good,35.1
012,11,21,3,50,9.5,0.2,bad,
"""


def test_one_column_a_variable_becomes_one_row_an_observation(read):
    observations = read(WIDE, error_std={"salt": 0.05})
    assert observations["variable"].values.tolist() == ["Temp", "Temp", "salt", "salt"]
    np.testing.assert_array_equal(observations["value"], [11.5, 9.5, 35.1, np.nan])
    assert observations["error_std"].values.tolist() == [0.1, 0.2, 0.05, 0.05]
    assert observations["units"].values.tolist() == ["degC", "degC", "", ""]
    assert observations["status"].values.tolist() == [0, Status.SOURCE_REJECTED, 0, Status.MISSING_VALUE]
    assert observations["id"].values.tolist() == ["007", "012"] * 2
    assert observations["depth"].attrs["units"] == "m"


def test_columns_are_chosen_and_renamed_whatever_their_case(read):
    assert read(WIDE, variables={"TEMP": "thetao"})["variable"].values.tolist() == ["thetao"] * 2
    assert read("site,x\n3,1.5\n", variables="x")["value"].item() == 1.5
    with pytest.raises(InputError, match="did you mean 'salt'"):
        read(WIDE, variables=["sallt"])


def test_a_row_of_units_gives_units(read):
    observations = read(
        "time,latitude,longitude,sst\nUTC,degrees_north,degrees_east,degree_C\n2024-01-01,1,2,3\n"
    )
    assert observations.sizes["obs"] == 1
    assert observations["units"].item() == "degree_C"


def test_flags_that_the_file_does_not_explain_are_never_passed_over_in_silence(read):
    content = "x,value,QC\n1,2,1\n2,3,4\n3,4,\n"
    with pytest.warns(XdarnWarning, match="--accept 'QC="):
        read(content)
    assert read(content, accept={"qc": [1]})["status"].values.tolist() == [0, *[Status.SOURCE_REJECTED] * 2]
    assert not read(content, ignore="qc")["status"].any()


def test_a_status_column_is_ours_only_if_it_holds_xdarns_statuses(read):
    assert read("x,value,status\n1,2,passive\n2,3,\n")["status"].values.tolist() == [Status.PASSIVE, 0]
    assert read("x,value,status\n1,2,OK\n2,3,failed\n")["status"].values.tolist() == [
        0,
        Status.SOURCE_REJECTED,
    ]
    with pytest.warns(XdarnWarning, match="quality flag"):
        assert not read("x,value,status\n1,2,1\n2,3,0\n")["status"].any()
    assert read("x,value,status\n1,2,1\n2,3,0\n", accept={"status": 1})["status"][1] == Status.SOURCE_REJECTED


def test_a_header_alone_gives_no_rows(read):
    assert read(HEADER + "\n").sizes["obs"] == 0


def test_a_time_of_day_keeps_its_meaning_without_its_leading_zeros(read):
    found = read("x,value,date,time\n1,2,20240213,0015\n1,2,20240213,0600\n")["time"]
    np.testing.assert_array_equal(found, np.array(["2024-02-13T00:15", "2024-02-13T06:00"], "M8[s]"))


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S"])
def test_a_long_file_whose_times_nearly_all_differ(read, form):
    expected = pd.Timestamp("2024-01-31") + pd.to_timedelta(np.arange(20_100) % 20_050, unit="s")
    np.testing.assert_array_equal(read(times(*expected.strftime(form)))["time"], expected)
