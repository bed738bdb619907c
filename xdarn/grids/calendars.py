"""CF calendars: their names, dates read from numbers and from text, and dates as seconds since 1970.

Only this module knows one calendar from another, and it never reads a date of one calendar as a date of
another. A date is a `numpy.datetime64`, which is proleptic Gregorian, or a `cftime.datetime`.

Where a function takes `what`, that names the values in its error messages.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any, NoReturn

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xdarn import notes
from xdarn.descriptions.known import in_cf_spelling
from xdarn.errors import InputError
from xdarn.grids.roles import attribute

#: The calendars of the real world. The mixed and the proleptic Gregorian count the same seconds from 1970.
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
#: The calendars that a user can name.
CALENDARS = (*REAL_CALENDARS, "utc", "tai", "julian", "noleap", "365_day", "all_leap", "366_day", "360_day")
#: A date in no particular calendar: the year, month and day, and the seconds from that day's start in UTC.
DateFields = tuple[int, int, int, float]

#: CF's second names for some calendars.
_SYNONYMS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
#: Other names, and the calendar in which their dates are held. Dates in "tai" are taken as they read, and so
#: run up to 37 s ahead of UTC.
_HELD_AS = {
    "": "standard",
    "utc": "standard",
    "tai": "standard",
    "365": "noleap",
    "360": "360_day",
}
#: The months that began just after a leap second.
_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "M8[s]",
)

#: Units of time as UDUNITS allows them, such as "hours since 1970-1-3 6:00 -5" or "days since 19700103".
_TIME_UNITS = re.compile(
    r"(?i)\s*(?P<step>\w+) +(?:since|after|from|ref) +"
    r"(?:(?P<year>\d{1,4})-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?|(?P<yyyy>\d{4})(?P<mm>\d\d)(?P<dd>\d\d))"
    r"(?:[T_ ] *(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" *(?P<zone>.*?)\s*"
)
#: Units of time that name no date to count from.
_TIME_STEP = re.compile(
    r"(?i)\s*(milliseconds?|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?)\s*"
)
#: A date as in "01-JAN-1900 00:00:00" or "1900-JAN-01 00:00:00".
_DATE_WITH_MONTH_NAME = re.compile(
    r"(?:(?P<day>\d\d?)|(?P<year_first>\d{4}))-(?P<month>[A-Za-z]{3})-(?:(?P<year>\d{4})|(?P<day_last>\d\d?))"
    r"(?P<rest>( .*)?)"
)
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: A time zone that is UTC or an offset from it, such as "Z", "-6" or "GMT+05:30".
_ZONE = re.compile(r"(?i)(?:z|utc?|gmt)? ?(?:(?P<sign>[-+]?)(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?")
#: A date with an optional time and zone, such as "2020-01-31T18:00+02" or WRF's "2020-01-31_18:00:00".
_ISO_DATE = re.compile(
    r"(?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[T_ ](?P<hour>\d\d?)(?::(?P<minute>\d\d))?(?::(?P<second>\d\d(?:\.\d*)?))?)?"
    r" ?(?:Z|UTC|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)


# Which calendar


def canonical(calendar: str) -> str:
    """Return the first of CF's names for a calendar: "noleap" for "365_day"."""
    return _SYNONYMS.get(calendar, calendar)


def are_comparable(first: str, second: str) -> bool:
    """Return whether dates of these two calendars can be compared."""
    return canonical(first) == canonical(second) or (first in REAL_CALENDARS and second in REAL_CALENDARS)


def _held_as(calendar: object) -> str:
    """Return the calendar in which dates are held, for any spelling of a calendar's name."""
    name = in_cf_spelling("calendar", str(calendar).strip().lower())
    return _HELD_AS.get(name, name)


def _calendar_attribute(attrs: Mapping[Any, Any]) -> str:
    """Return CF's `calendar`, or else the `calendar_type` of GFDL's models, or else CF's default."""
    return str(attrs.get("calendar", attrs.get("calendar_type", "standard"))).strip().lower()


def calendar_in_attributes(attrs: Mapping[Any, Any]) -> str:
    """Return the calendar in which the dates of a variable with these attributes are held."""
    return _held_as(_calendar_attribute(attrs))


def calendar_of_date(date: Any) -> str:
    """Return the calendar of one date."""
    return getattr(date, "calendar", "") or "proleptic_gregorian"


def calendar_of(variable: xr.Variable) -> str | None:
    """Return the calendar of a variable of dates, decoded or not, and None for plain numbers or text."""
    kind = variable.dtype.kind
    if kind == "M":
        return "proleptic_gregorian"
    if kind == "O":
        first = next((value for value in variable.values.flat if not pd.isna(value)), None)
        if hasattr(first, "timetuple"):
            return calendar_of_date(first)
    if kind in "fiu" and counts_dates(time_units(variable.attrs)):
        return calendar_in_attributes(variable.encoding | variable.attrs)
    return None


def holds_cftime(values: np.ndarray | xr.Variable) -> bool:
    """Return whether the first value that is not blank is a cftime date."""
    if values.dtype != object:
        return False
    first = next(filter(pd.notna, np.asarray(values).flat), None)
    return isinstance(first, cftime.datetime)


def is_iso_text(variable: xr.Variable) -> bool:
    """Return whether a variable holds dates as text, as WRF's `Times` does."""
    if variable.dtype.kind not in "OUST":
        return False
    return all(_ISO_DATE.fullmatch(text_of(value)) for value in variable.values.flat)


def text_of(value: Any) -> str:
    """Return a date or a label as stripped text."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return str(value).strip()


# Units of time


def time_units(attrs: Mapping[Any, Any]) -> str:
    """Return a variable's units, completed by the date in its attribute `time_origin` if they lack one."""
    units = str(attrs.get("units"))
    if "time_origin" not in attrs or counts_dates(units) or not _TIME_STEP.fullmatch(units):
        return units
    origin = str(attrs["time_origin"]).strip()
    spelt = _DATE_WITH_MONTH_NAME.fullmatch(origin)
    if spelt and spelt["month"].lower() in _MONTH_NAMES:
        month = _MONTH_NAMES.index(spelt["month"].lower()) + 1
        year = spelt["year"] or spelt["year_first"]
        day = spelt["day"] or spelt["day_last"]
        origin = f"{year}-{month}-{day}{spelt['rest']}"
    return f"{units.strip()} since {origin}"


def inherited_by_bounds(time: xr.Variable, bounds: xr.Variable) -> dict[str, Any]:
    """Return the units and calendar of a time's bounds, which may give none, or no date to count from."""
    units = time_units(time.attrs)
    own_units = str(bounds.attrs.get("units"))
    if counts_dates(own_units):
        units = own_units
    elif _TIME_STEP.fullmatch(own_units):
        _, reference = units.split(maxsplit=1)
        units = f"{own_units.strip()} {reference}"
    return {"units": units, "calendar": _calendar_attribute(time.attrs | bounds.attrs)}


def counts_dates(units: object) -> bool:
    """Return whether units count from a date, as "days since 2000-01-01" does."""
    return " since " in str(units).lower() or _TIME_UNITS.fullmatch(str(units)) is not None


def zone_offset(text: str) -> int | None:
    """Return the seconds by which a zone such as "-6" or "GMT+05:30" is ahead of UTC; None for a name."""
    match = _ZONE.fullmatch(text.strip())
    return None if match is None else _seconds_ahead_of_utc(match)


def _seconds_ahead_of_utc(match: re.Match[str]) -> int:
    """Return the offset that a match of `_ZONE` or `_ISO_DATE` holds."""
    offset = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return -offset if match["sign"] == "-" else offset


def _normalise_units(units: str) -> str:
    """Return units of time in the form "hours since 1970-01-03 06:00:00 -05:00".

    That is the one form that xarray and cftime read alike. Each skips some zones, and hours without minutes.
    """
    match = _TIME_UNITS.fullmatch(units)
    if match is None:
        return units
    ahead = zone_offset(match["zone"])
    if ahead is None:
        raise ValueError(f"write the zone {match['zone']!r} as an offset, such as -05:00")

    date_parts = match.group("year", "month", "day") if match["year"] else match.group("yyyy", "mm", "dd")
    year, month, day = (int(part or 1) for part in date_parts)

    whole_seconds, _, fraction = (match["second"] or "0").partition(".")
    time = f"{int(match['hour'] or 0):02}:{int(match['minute'] or 0):02}:{int(whole_seconds):02}"
    if fraction.strip("0"):
        time += f".{fraction}"
    if ahead:
        sign = "-" if ahead < 0 else "+"
        hours, minutes = divmod(abs(ahead) // 60, 60)
        time += f" {sign}{hours:02}:{minutes:02}"

    return f"{match['step'].lower()} since {year:04}-{month:02}-{day:02} {time}"


def _normalise_counts(counts: np.ndarray, attrs: Mapping[Any, Any]) -> tuple[np.ndarray, dict[str, str]]:
    """Return counts of time, and their units and calendar, such that xarray and cftime can decode them.

    Weeks become days, and leap seconds are taken out.
    """
    units = _normalise_units(time_units(attrs))
    calendar = calendar_in_attributes(attrs)
    if re.match("weeks? ", units):
        counts = 7 * counts
        units = re.sub("^weeks?", "days", units)
    if _calendar_attribute(attrs) == "utc":
        counts = _without_leap_seconds(counts, units, calendar)
    return counts, {"units": units, "calendar": calendar}


def _without_leap_seconds(counts: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Return counts in CF's "utc" calendar, less the leap seconds between the reference date and each."""
    reference, step = _reference_and_step(units, calendar)
    leaps = np.sort(_LEAP_SECONDS.astype(float))
    before_reference = (leaps <= reference).sum()

    # When each leap second ends, on a clock that agrees at the reference date and counts every second.
    leap_ends = leaps + np.arange(len(leaps)) + 1 - before_reference
    passed = leap_ends.searchsorted(reference + step * counts, "right") - before_reference
    return counts - passed / step if passed.any() else counts


def _reference_and_step(units: str, calendar: str) -> tuple[float, float]:
    """Return the reference date of some units in seconds since 1970, and the seconds in one unit."""
    zero, one = cftime.num2date([0, 1], units, calendar)
    return _seconds_of_date(zero, calendar), (one - zero).total_seconds()


# Dates as seconds


def seconds(variable: xr.Variable, calendar: str, *, what: str) -> np.ndarray:
    """Return the dates of `variable`, flattened, as seconds since 1970 in the state's `calendar`.

    A missing date gives NaN, and text that is no date in that calendar gives inf.
    """
    its_calendar = calendar_of(variable)
    values = np.ravel(variable.values)
    if its_calendar is None and values.dtype.kind in "fiu":
        if np.isnan(values).all():
            return values.astype(float)
        raise InputError(
            f"{what} is a plain number, but the state's times are dates; "
            "give dates, or units such as 'hours since 2000-01-01'"
        )
    if its_calendar is None:  # text
        its_calendar = _held_as(attribute(variable, "calendar") or calendar)

    if not are_comparable(its_calendar, calendar):
        if not variable.encoding.get(notes.CALENDAR_UNSTATED):
            raise InputError(
                f"{what} is in the {its_calendar} calendar, but the state is in the {calendar} calendar; "
                "give the observations' times in the state's calendar"
            )
        # The dates were text that named no calendar, as in a CSV file, so they mean what they spell.
        codes, distinct = pd.factorize(pd.Index(values))
        converted = [_seconds_of_date(date.isoformat(), calendar) for date in distinct]
        return np.array([*converted, np.nan])[codes]  # a blank has the code -1

    if values.dtype.kind == "M":
        return since_1970(values.astype("M8[us]"))
    if values.dtype.kind in "fiu":
        return _seconds_of_counts(values, variable.encoding | variable.attrs, what)
    return since_1970(values, its_calendar)


def since_1970(times: np.ndarray, calendar: str = "standard") -> np.ndarray:
    """Return the seconds from the start of 1970 to each time, and NaN for a blank.

    Dates are counted in their own calendar, and text in `calendar`. A duration gives its length.
    """
    if times.dtype.kind in "Mm":
        return (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")
    codes, distinct = pd.factorize(times)
    converted = [_seconds_of_date(time, calendar) for time in distinct]
    return np.array([*converted, np.nan])[codes]  # a blank has the code -1


def seconds_between(start: Any, end: Any) -> float:
    """Return the seconds between two dates of comparable calendars, exact to the microsecond."""
    return (_subtractable(end) - _subtractable(start)).total_seconds()


def _subtractable(date: Any) -> cftime.datetime:
    """Return a date as a cftime date. Real-world dates all become proleptic Gregorian."""
    if isinstance(date, np.datetime64):
        plain = date.item()
        return _cftime_date([*plain.timetuple()[:6], plain.microsecond], "proleptic_gregorian")
    if date.calendar in REAL_CALENDARS:
        return date.change_calendar("proleptic_gregorian")
    return date


def _cftime_date(fields: Iterable[int], calendar: str) -> cftime.datetime:
    make: Any = cftime.datetime  # its type hints accept only a literal name for the calendar
    return make(*fields, calendar=calendar)


def _seconds_of_counts(counts: np.ndarray, attrs: Mapping[Any, Any], what: str) -> np.ndarray:
    """Return numbers with CF's units of time as seconds since 1970."""
    try:
        counts, normalised = _normalise_counts(counts.astype(float), attrs)
        reference, step = _reference_and_step(normalised["units"], normalised["calendar"])
    except (TypeError, ValueError) as error:
        raise InputError(f"{what}: cannot read the time units {attrs['units']!r} ({error})") from error
    return reference + counts * step


def _seconds_of_date(date: Any, calendar: str) -> float:
    """Return one date as seconds since 1970. Text is read in `calendar`: NaN if blank, and inf if no date."""
    if isinstance(date, cftime.datetime):
        epoch = date.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return (date - epoch).total_seconds()
    if hasattr(date, "timetuple"):
        return pd.Timestamp(date).timestamp()

    text = text_of(date)
    match = _ISO_DATE.fullmatch(text)
    if match is None:
        return np.inf if text else np.nan

    fields = [int(match[name] or 0) for name in ("year", "month", "day", "hour", "minute")]
    try:
        whole_minute = _cftime_date(fields, calendar)
    except ValueError:
        return np.inf
    local_time = _seconds_of_date(whole_minute, calendar) + float(match["second"] or 0)
    return local_time - _seconds_ahead_of_utc(match)


# Dates from text


def as_date(time: Any, like: Any, what: str) -> Any:
    """Return a time that the user gave as a date.

    A cftime date stays as it is. Text is read in the calendar of `like`, if that is a cftime date. Anything
    else becomes a datetime64 in UTC.
    """
    if isinstance(time, cftime.datetime):
        return time
    try:
        if isinstance(time, str) and isinstance(like, cftime.datetime):
            return xr.date_range(str(time), periods=1, calendar=like.calendar, use_cftime=True)[0]
        stamp = pd.Timestamp(str(time) if isinstance(time, str) else time)  # pandas refuses numpy's strings
        return np.datetime64(stamp.as_unit("us").to_datetime64(), "us")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what}: cannot read {time!r} as a date; write it as 2020-01-31T18:00") from error


def in_calendar_of(times: np.ndarray, like: Any, what: str) -> np.ndarray:
    """Return dates that named no calendar as the same year, month, day and time in the calendar of `like`."""
    if calendar_of_date(like) in REAL_CALENDARS and times.dtype.kind == "M":
        return times
    codes, distinct = pd.factorize(times)
    texts = [str(time).replace(" ", "T")[: len("2020-01-31T18:00:00")] for time in distinct]
    dates = [as_date(text, like, what) for text in texts]
    return np.array([*dates, None], dtype=object)[codes]  # a blank has the code -1


def strptime(text: str, time_format: str) -> Any:
    """Return the date that `text` spells, which may be 30 February, or None if it does not fit the format."""
    with suppress(ValueError, re.error):
        return pd.Timestamp(pd.to_datetime(text, format=time_format, utc=True))
    with suppress(ValueError, re.error, KeyError):
        return cftime.datetime.strptime(text, time_format, calendar="360_day")
    return None


def from_fields(
    fields: dict[str, DateFields], calendar: str | None, refuse: Callable[[str, str], NoReturn]
) -> np.ndarray:
    """Return a date for each of `fields`, which are keyed by the text that they were read from.

    Without a `calendar`, the first of the Gregorian, 360-day and all-leap calendars that has all the dates is
    taken. If none has, `refuse` is called with the text of an impossible date and the reason.
    """
    candidates = [_held_as(calendar)] if calendar else ["proleptic_gregorian", "360_day", "all_leap"]
    impossible = []
    for candidate in candidates:
        dates: list[Any] = []
        for text, (year, month, day, time_of_day) in fields.items():
            try:
                midnight = cftime.datetime(year, month, day, calendar=candidate)
                dates.append(midnight + timedelta(seconds=time_of_day))
            except ValueError:
                impossible.append(text)
                break

        if len(dates) == len(fields):
            # Give them the class that decoding would, such as cftime.Datetime360Day.
            date_class: Any = type(cftime.num2date(0, "days since 2000-01-01", candidate))
            dates = [date_class(*date.timetuple()[:6], date.microsecond) for date in dates]
            return _as_numpy_if_possible(np.array(dates, dtype=object), candidate)

    where = f"the {calendar} calendar" if calendar else "any calendar that has the file's other dates"
    return refuse(impossible[0], f"which is not a date in {where}")


def _as_numpy_if_possible(dates: np.ndarray, calendar: str) -> np.ndarray:
    """Return cftime dates as datetime64, if they are real dates within the range of its nanoseconds."""
    if calendar in REAL_CALENDARS and all(1678 <= date.year <= 2261 for date in dates):
        return np.array([date.isoformat() for date in dates], dtype="M8[ns]")
    return dates


# Dates from numbers, and back


def from_numbers(values: np.ndarray, attrs: Mapping[Any, Any], what: str) -> np.ndarray:
    """Return the times of observations as dates, to the microsecond, from numbers and their CF attributes.

    The dates are datetime64 where that can hold them all. NaN gives a blank.
    """
    if "month_lengths" in attrs:
        raise InputError(f"{what} has a calendar of its own (month_lengths); name one of CF's (--calendar)")
    calendar = calendar_in_attributes(attrs)
    present = np.isfinite(values)
    distinct, index = np.unique(values[present], return_inverse=True)
    if not len(distinct):  # something must be decoded, to learn the type of the blanks
        distinct = np.zeros(1)
    elif distinct.dtype.kind == "f":
        distinct = distinct.astype(float)

    try:
        encoded = xr.Variable("t", *_normalise_counts(distinct, attrs))
        try:
            dates = xr.coders.CFDatetimeCoder(use_cftime=False).decode(encoded).values
        except (ValueError, OverflowError):
            dates = xr.coders.CFDatetimeCoder(use_cftime=True).decode(encoded).values
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{what} cannot be read as {attrs['units']!r} in the {calendar} calendar; correct the units "
            "(--units 'time=hours since 2024-01-31 18:00 -05:00') or the calendar (--calendar)"
        ) from error

    if dates.dtype == object:
        dates = _as_numpy_if_possible(dates, calendar)
    if dates.dtype.kind == "M":
        # Days in floating point are a few hundred nanoseconds off the second they stand for.
        dates = pd.DatetimeIndex(dates).round("us").to_numpy("M8[ns]")

    result = np.full(len(values), None, dates.dtype)
    result[present] = dates[index]
    return result


def decode(variable: xr.Variable, inherited: dict[str, Any]) -> xr.Variable | None:
    """Return a state's numeric times as dates in their own calendar, or None if they cannot be read so.

    `inherited` holds attributes that take the place of the variable's own, as a time's do for its bounds.
    """
    if variable.dtype.kind not in "iuf" or "month_lengths" in variable.attrs:
        return None
    attrs = variable.attrs | inherited
    counts = variable.values
    present = np.isfinite(counts)
    if not present.any():
        return None
    if counts.dtype.kind == "f":  # a valid time stands in for each NaN while decoding
        counts = np.where(present, counts, counts[present][0]).astype(float)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # xarray warns when dates outside numpy's range become cftime's
            counts, normalised = _normalise_counts(counts, attrs)
            encoded = xr.Dataset({"dates": (variable.dims, counts, attrs | normalised)})
            dates = xr.decode_cf(encoded, decode_timedelta=False).variables["dates"].load()
    except (ValueError, OverflowError, TypeError):
        return None

    if dates.dtype.kind not in "MO":
        return None
    if present.all():
        return dates
    blank = np.array(None, dtype=dates.dtype)  # NaT among numpy's dates
    return dates.copy(data=np.where(present, dates.values, blank))


def encode_with_gaps(variable: xr.Variable) -> xr.Variable:
    """Return cftime dates as numbers, with NaN for those that are None, which xarray cannot encode."""
    present = variable.notnull().values
    dates = variable.values[present]
    units = f"seconds since {dates[0].strftime('%Y-%m-%d')}"
    calendar = dates[0].calendar

    numbers = np.full(variable.shape, np.nan)
    numbers[present] = cftime.date2num(dates, units, calendar)
    return xr.Variable(variable.dims, numbers, variable.attrs | {"units": units, "calendar": calendar})
