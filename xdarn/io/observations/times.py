"""Parsing a column of times: numbers with units, or text as people write it.

Text is handled as `(codes, labels)`: the distinct texts, and each row's index into them. Each label is parsed
into `DateFields`, which are its year, month, day and seconds since that day's start in UTC.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd

from xdarn import notes
from xdarn.errors import InputError
from xdarn.grids import calendars
from xdarn.grids.calendars import DateFields
from xdarn.io.observations.numerals import BLANKS
from xdarn.io.observations.options import Options, is_number
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.observations.spellings import encode, normalised_name

#: Raises an error that names the row of a label, given the label and what is wrong with it.
_Refuse: TypeAlias = Callable[[str, str], NoReturn]

#: Names of columns that count from 1970,
_UNIX_TIME_NAMES = ("unix_time", "epoch")
#: and of all those that must hold dates, and never plain model time.
_DATE_NAMES = ("date", "datetime", "date_time", "timestamp", *_UNIX_TIME_NAMES)
#: A larger Unix time counts something finer than seconds.
_LARGEST_UNIX_SECONDS = 1e11
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)

# These patterns are matched against text in lower case.
#: A time of day with any offset from UTC. It ends the text, or only a year follows it.
TIME_OF_DAY = re.compile(
    r"(?:(?<=\d)t|[ _,:]+|^)"  # what sets it off from the date
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<am_pm>[ap]\.?m\.?)?"
    r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?"
    r"(?= \d{4}$|$)"
)
#: Digits run together, from 20240213 to 20240213t180000.
_COMPACT_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)?(\d\d)?)?")
_LEADING_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+")
_TRAILING_UTC = re.compile(r" ?(z|utc|gmt)$")
#: The "th" of "13th", or the "t" between a date and its hour.
_FILLER_LETTERS = re.compile(r"(?<=\d)(st|nd|rd|th)\b|(?<=\d)t(?=\d)")
_NUMBER_OR_WORD = re.compile(r"\d+|[^\W\d_]+")
#: The beginning of a date such as 13.02.2024, in which the day always comes first.
_DOTTED_DATE = re.compile(r"\d+\. ?\d+\.")


def read_times(sheet: Sheet, name: str, options: Options) -> Column:
    """Return the column `name` as datetime64, as cftime objects or, if it is model time, as plain numbers."""
    column = sheet.columns[name]
    if column.values.dtype.kind in "Mm" or calendars.holds_cftime(column.values):
        return column
    if column.numeric and not options.time_format:
        return _from_numbers(sheet, name, options)

    codes, labels = column.encoded()
    if not options.time_format and all(is_number(label) or not label for label in labels):
        numbers = np.array([float(label or "nan") for label in labels])
        sheet.columns[name] = column.with_values(numbers[codes])
        return _from_numbers(sheet, name, options)
    return _from_texts(codes, labels, sheet, name, options)


def _from_numbers(sheet: Sheet, name: str, options: Options) -> Column:
    """Return a numeric column as dates if its units, its name or its digits say so, or else as it is."""
    column = sheet.columns[name]
    original_name = column.original_name(name)

    units = column.units
    if units != "1" and calendars.zone_offset(units) is not None:  # a zone, as in "time (UTC)", is no unit
        units = ""
    is_unix_time = not units and normalised_name(original_name) in _UNIX_TIME_NAMES
    if is_unix_time and not (column.values > _LARGEST_UNIX_SECONDS).any():
        units = "seconds since 1970-01-01"

    if calendars.counts_dates(units) and "none" not in (
        options.calendar,
        calendars.calendar_in_attributes(column.attrs),
    ):
        attrs = {"calendar": options.calendar} if options.calendar else column.attrs
        what = f"{sheet.source}: {name!r}"
        return Column(calendars.from_numbers(column.values, attrs | {"units": units}, what))

    numbers = column.values[~np.isnan(column.values)]
    if units or not len(numbers):
        return column
    if numbers.min() >= 1e7:  # eight digits or more, so perhaps YYYYMMDD
        codes, labels = column.encoded()
        if all(not label or _is_compact_date(label) for label in labels):
            return _from_texts(codes, labels, sheet, name, options)
    if normalised_name(original_name) in _DATE_NAMES:
        raise InputError(
            f"{sheet.source}: {original_name!r} holds numbers such as {numbers[0]:.12g}; say what they "
            "count, as in --units 'time=seconds since 1970-01-01' (a spreadsheet's are "
            "'days since 1899-12-30')"
        )
    return column


def _is_compact_date(text: str) -> bool:
    parts = _COMPACT_TIME.fullmatch(text)
    if parts is None:
        return False
    year, month, day = map(int, parts.group(1, 2, 3))
    return 1850 <= year <= 2300 and 1 <= month <= 12 and day <= 31


def _from_texts(codes: np.ndarray, labels: list[str], sheet: Sheet, name: str, options: Options) -> Column:
    """Return a column of text as dates. Unless the user gave a calendar, it notes that none was stated."""
    attrs = {} if options.calendar else {notes.CALENDAR_UNSTATED: True}
    if options.calendar in (None, *calendars.REAL_CALENDARS) and not options.time_format:
        dates = _parse_iso(labels)
        if dates is not None:
            return Column(dates[codes], attrs)

    # A reader's labels may recur, and from here on they must be distinct.
    distinct_codes, labels = encode(np.array(labels, dtype=object))
    codes = distinct_codes[codes]

    def refuse(label: str, cause: str) -> NoReturn:
        row = sheet.describe_row(int((codes == labels.index(label)).argmax()))
        raise InputError(f"{sheet.source}, {row}: {name!r} holds {label!r}, {cause}")

    blanks = BLANKS | {"nat", *(text.casefold() for text in options.missing or ())}
    is_written = [label.casefold() not in blanks for label in labels]
    written = [label for label in labels if label.casefold() not in blanks]
    if options.time_format:
        fields = [_parse_with_format(label, options.time_format, refuse) for label in written]
    else:
        fields = _parse_without_format(written, refuse)

    parsed = calendars.from_fields(dict(zip(written, fields, strict=True)), options.calendar, refuse)
    dates = np.full(len(labels), None, parsed.dtype)
    dates[is_written] = parsed
    return Column(dates[codes], attrs)


def _parse_iso(labels: list[str]) -> np.ndarray | None:
    """Return the dates if every label is an ISO 8601 time that datetime64 can hold, or else None.

    A file whose times all differ is read about 20 times as fast this way as by the general parser.
    """
    if not all(label[4:5] == "-" for label in labels[:1000] if label):
        return None
    try:
        dates = pd.to_datetime(np.array(labels, dtype=object), format="ISO8601", utc=True, cache=False)
        return dates.tz_localize(None).as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        return None


def _parse_with_format(label: str, time_format: str, refuse: _Refuse) -> DateFields:
    time = calendars.strptime(label, time_format)
    if time is None:
        refuse(label, f"which does not fit time_format {time_format!r}")
    seconds = 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
    return time.year, time.month, time.day, seconds


def _parse_without_format(labels: list[str], refuse: _Refuse) -> list[DateFields]:
    """Return the fields of each label. Whether 01/02 has the day or the month first must show in another."""
    all_readings = [_readings_by_order(label) for label in labels]

    orders = {"day first", "month first"}
    for label, readings in zip(labels, all_readings, strict=True):
        orders &= set(readings)
        if not orders:
            cause = "whose day and month are not in the others' order" if readings else "which is not a time"
            refuse(label, f"{cause}; write 2024-01-31T18:00 (UTC) or set time_format (--time-format)")

    for label, readings in zip(labels, all_readings, strict=True):
        if len({readings[order] for order in orders}) > 1:
            refuse(
                label,
                "which is ambiguous: day or month first? Set time_format (--time-format '%d/%m/%Y %H:%M')",
            )
    order = min(orders)  # if both are left, they agree on every label
    return [readings[order] for readings in all_readings]


def _readings_by_order(label: str) -> dict[str, DateFields]:
    """Return what a text means under "day first" and under "month first". Omit an impossible reading."""
    text = _LEADING_WEEKDAY.sub("", " ".join(label.casefold().split()))
    text, seconds = _split_off_time_of_day(text)
    text = _TRAILING_UTC.sub("", text)

    compact = _COMPACT_TIME.fullmatch(text)
    if compact:
        words = [digits for digits in compact.groups() if digits]
    else:
        words = _NUMBER_OR_WORD.findall(_FILLER_LETTERS.sub(" ", text))
    if len(words) < 3:
        return {}

    # Any words after the date are a time of day without colons, as in 2024_02_13_18_00.
    first, second, third, *clock = words
    if seconds is None:
        seconds = _seconds_since_midnight(clock)
    elif clock:
        return {}
    if seconds is None:
        return {}

    if len(first) == 4 and first.isdecimal():  # 2024-02-13
        day_first = month_first = _parse_date(year=first, month=second, day=third)
    elif len(third) != 4:
        return {}
    elif first.isalpha():  # February 13, 2024
        day_first = month_first = _parse_date(year=third, month=first, day=second)
    elif second.isalpha() or _DOTTED_DATE.match(text):  # 13 Feb 2024, 13.02.2024
        day_first = month_first = _parse_date(year=third, month=second, day=first)
    else:
        day_first = _parse_date(year=third, month=second, day=first)
        month_first = _parse_date(year=third, month=first, day=second)

    dates = {"day first": day_first, "month first": month_first}
    return {order: (*date, seconds) for order, date in dates.items() if date}


def _seconds_since_midnight(clock: list[str]) -> int | None:
    """Return the seconds in an hour, minute and second, of which the last are optional; None if invalid."""
    if len(clock) > 3 or not all(word.isdecimal() for word in clock):
        return None
    hour, minute, second = [*map(int, clock), 0, 0, 0][:3]
    if hour > 24 or minute > 59 or second > 60:
        return None
    return 3600 * hour + 60 * minute + second


def _split_off_time_of_day(text: str) -> tuple[str, float | None]:
    """Return a text without its time of day, and that time as seconds in UTC; None if it has none.

    An impossible time of day gives an empty text, which is no date.
    """
    clock = TIME_OF_DAY.search(text)
    if clock is None:
        return text, None
    hour = int(clock["hour"])
    minute = int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    last_hour = 12 if clock["am_pm"] else 24
    if hour > last_hour or minute > 59 or second >= 61:
        return "", None

    if clock["am_pm"]:
        hour %= 12
        if clock["am_pm"].startswith("p"):
            hour += 12
    ahead_of_utc = 3600 * int(clock["zone_hours"] or 0) + 60 * int(clock["zone_minutes"] or 0)
    if clock["sign"] == "-":
        ahead_of_utc = -ahead_of_utc

    rest = text[: clock.start()] + text[clock.end() :]
    return rest, 3600 * hour + 60 * minute + second - ahead_of_utc


def _parse_date(year: str, month: str, day: str) -> tuple[int, int, int] | None:
    """Return the three as numbers, or None if they cannot be a date in any calendar."""
    month_number = _month_number(month)
    if year.isdecimal() and day.isdecimal() and 1 <= month_number <= 12 and 1 <= int(day) <= 31:
        return int(year), month_number, int(day)
    return None


def _month_number(month: str) -> int:
    """Return the number of a month in digits, or in at least three letters of its English name; else 0."""
    if month.isdecimal():
        return int(month)
    for number, name in enumerate(_MONTHS, 1):
        if len(month) >= 3 and name.startswith(month):
            return number
    return 0
