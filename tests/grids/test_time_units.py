"""Counts of time, read alike as observations, as a state's dates and as seconds."""

import cf_units
import numpy as np
import pytest
import xarray as xr

from xdarn import InputError
from xdarn.grids import calendars


def readings(count, **attrs):
    """Return a count of time as seconds since 1970, read in each of the three ways that xdarn has."""
    variable = xr.Variable("t", [float(count)], attrs)
    return [
        calendars.since_1970(calendars.from_numbers(variable.values, attrs, "t"))[0],
        calendars.since_1970(calendars.decode(variable, {}).values)[0],
        calendars.seconds(variable, calendars.calendar_in_attributes(attrs), what="t")[0],
    ]


@pytest.mark.parametrize(
    "units",
    [
        *(
            f"hours since 1970-01-03 00:00:00 {zone}"
            for zone in ("-6:00", "-6", "+5:30", "+0530", "5:30", "UTC")
        ),
        "hours since 1970-1-3 6",
        "hours after 1970-01-03",
        "days since 19700103",
        "weeks since 1970-01-03",
        "seconds since 1970-1-8 15:15:42.5 -6:00",
        "minutes since 1970-01-03T06:00Z",
    ],
)
@pytest.mark.parametrize("calendar", ["standard", "noleap", "UTC", "tai"])
def test_a_reference_time_means_what_it_does_to_udunits(units, calendar):
    expected = cf_units.Unit(units.replace("after", "since")).convert(3.0, "seconds since 1970-01-01")
    np.testing.assert_allclose(readings(3, units=units, calendar=calendar), expected, rtol=1e-12)


def test_the_utc_calendar_counts_leap_seconds():
    def dates(count, since):
        seconds = readings(count, units=f"seconds since {since}", calendar="utc")
        return set(np.array(seconds).astype("M8[s]"))

    assert dates(1, "2016-12-31 23:59:58") == {np.datetime64("2016-12-31T23:59:59")}
    assert dates(3, "2016-12-31 23:59:58") == {np.datetime64("2017-01-01T00:00:00")}
    assert dates(-3, "2017-01-01") == {np.datetime64("2016-12-31T23:59:58")}
    # TAI - UTC went from 10 s to 37 s.
    assert dates(17_532 * 86_400 + 27, "1972-01-01") == {np.datetime64("2020-01-01T00:00:00")}


@pytest.mark.parametrize("units", ["hours since 2020-01-01 00:00 EST", "months since 2020-01-01"])
def test_units_that_fix_no_time_are_refused(units):
    with pytest.raises(InputError, match="--units"):
        calendars.from_numbers(np.ones(1), {"units": units}, "t")
