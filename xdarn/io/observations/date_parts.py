"""Joining a time that is spread over several columns, such as year, month, day and hour, into one column.

The result is text like "2024-2-13 18:30:00", which `times.py` then parses as it would any other. A "part" is
one of the keys of `_PART_NAMES`. Text is handled as `(codes, labels)`: the distinct texts, and each row's
index into them.
"""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd

from xdarn.grids import calendars
from xdarn.grids.units import convertible
from xdarn.io.observations.options import Options, is_number
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.io.observations.times import TIME_OF_DAY, read_times
from xdarn.io.observations.zones import name_without_zone
from xdarn.observations.spellings import is_time, match_name, normalised_name

#: The names that mean each part wherever the column stands.
_PART_NAMES = {
    "date": ("date", "yyyymmdd", "yyyy_mm_dd", "mon_day_yr"),
    "year": ("year", "yyyy", "yr", "yy"),
    "month": ("month", "mo", "mon"),
    "day": ("day", "dy"),
    "day_of_year": ("doy", "day_of_year", "jday", "yday", "julian_day"),
    "time_of_day": ("time", "hhmm", "hh_mm", "hhmmss", "hh_mm_ss"),
    "hour": ("hour", "hr"),
    "minute": ("minute",),
    "second": ("second",),
}
#: The names that mean a part only right after the column of the part before it. Elsewhere "mm" may be rain.
_AMBIGUOUS_NAMES = {
    "month": ("mm", "mn"),
    "day": ("dd", "da"),
    "hour": ("hh", "hours"),
    "minute": ("mm", "mn", "min", "mi"),
    "second": ("ss", "sec"),
}
#: The part that comes before each of those. Where there is a choice, it is the first that the table has.
_PRECEDING_PARTS = {
    "month": ("year",),
    "day": ("month",),
    "hour": ("day", "date", "day_of_year"),
    "minute": ("hour",),
    "second": ("minute",),
}
#: The sets of parts that make a date.
_WAYS_TO_A_DATE = (["date"], ["year", "month", "day"], ["year", "day_of_year"])
#: Text that has a year and then a time of day.
_DATE_AND_TIME = re.compile(r"\d{4}.*\d:\d")


def is_date_part(name: str) -> bool:
    """Return whether a name is that of a year, month, day, hour or minute."""
    return any(
        normalised_name(name) in _PART_NAMES[part] for part in ("year", "month", "day", "hour", "minute")
    )


def join_date_parts(sheet: Sheet, options: Options) -> None:
    """Replace columns of year, month, day and so on, or of date and time of day, by one column `time`."""
    names = _find_parts(sheet, options)
    if "time_of_day" not in names and _has_full_time(sheet, besides=list(names.values())):
        return

    date_parts = next((way for way in _WAYS_TO_A_DATE if all(part in names for part in way)), None)
    clock_parts = _clock_parts(names)
    if date_parts is None:
        if not clock_parts and "year" in names and "month" in names:
            _add_monthly_times(sheet, names["year"], names["month"], options)
        return

    if date_parts == ["date"]:
        format_has_no_hour = options.time_format and not re.search("%[HI]", options.time_format)
        if not clock_parts or format_has_no_hour:
            return
        _, dates = _as_text(sheet.columns[names["date"]])
        if any(":" in date for date in dates[:5]):  # it has its time of day already
            return
    if "time_of_day" in names:
        name = names["time_of_day"]
        if not _holds_times_of_day(sheet.columns[name], name, beside_date_column=date_parts == ["date"]):
            return

    _replace_by_time(sheet, names, date_parts, clock_parts)


def _find_parts(sheet: Sheet, options: Options) -> dict[str, str]:
    """Return the name of the column of each part that the sheet has."""
    columns = [
        name
        for name, column in sheet.columns.items()
        if not column.dims and match_name(name, options.variables) is None
    ]
    names: dict[str, str] = {}
    for part, spellings in _PART_NAMES.items():
        free = [name for name in columns if name not in names.values()]
        candidates = [name for name in free if name_without_zone(name) in spellings]
        if candidates:
            names[part] = min(candidates, key=_zone_preference)
            continue

        name = _column_after_preceding_part(part, names, columns)
        if name is None or name not in free or normalised_name(name) not in _AMBIGUOUS_NAMES[part]:
            continue
        is_minimum = normalised_name(name) == "min" and "max" in map(normalised_name, columns)
        if not is_minimum:
            names[part] = name
    return names


def _zone_preference(name: str) -> int:
    """Rank a column by the zone in its name: none is best, and then UTC."""
    if name_without_zone(name) == normalised_name(name):
        return 0
    return 1 if normalised_name(name).endswith(("utc", "gmt")) else 2


def _column_after_preceding_part(part: str, names: dict[str, str], columns: list[str]) -> str | None:
    """Return the column in the place where `part` would be expected, given the `names` of earlier parts."""
    for preceding in _PRECEDING_PARTS.get(part, ()):
        if preceding in names:
            index = columns.index(names[preceding]) + 1
            return columns[index] if index < len(columns) else None
    return None


def _clock_parts(names: dict[str, str]) -> list[str]:
    """Return the parts that give the time of day. Minutes count only with hours, and seconds with minutes."""
    if "time_of_day" in names:
        return ["time_of_day"]
    parts: list[str] = []
    for part in ("hour", "minute", "second"):
        if part not in names:
            break
        parts.append(part)
    return parts


def _has_full_time(sheet: Sheet, besides: list[str]) -> bool:
    """Return whether some other column gives the whole time, so that the parts only repeat it."""
    for name, column in sheet.columns.items():
        if not is_time(name) or name in besides or column.dims:
            continue
        if column.values.dtype.kind == "M":
            return True
        if any(_DATE_AND_TIME.search(str(text)) for text in column.values[:5]):
            return True
    return False


def _holds_times_of_day(column: Column, name: str, beside_date_column: bool) -> bool:
    """Return whether a column such as `time` holds times of day, and not whole times or model times."""
    kind = column.values.dtype.kind
    if column.numeric:  # such as 1830
        has_no_units = calendars.zone_offset(column.units) == 0  # or just "UTC"
        is_named_so = normalised_name(name).startswith("hh") or (beside_date_column and has_no_units)
        return is_named_so and bool(np.all(np.nan_to_num(column.values) <= 240000))
    if kind == "m":
        return not (column.values >= np.timedelta64(1, "D")).any()
    if kind not in "OU" or calendars.holds_cftime(column.values):
        return False
    first_text = next((text for text in column.values if isinstance(text, str) and text), "")
    return TIME_OF_DAY.fullmatch(first_text.casefold()) is not None


def _replace_by_time(
    sheet: Sheet, names: dict[str, str], date_parts: list[str], clock_parts: list[str]
) -> None:
    """Take the parts' columns out of the sheet, and put in their joined text as `time`."""
    parts = date_parts + clock_parts
    attrs = {"original_name": " ".join(names[part] for part in parts)}

    # Each distinct combination of the parts is formatted once. `codes` gives each row's combination.
    codes = np.zeros(len(sheet), np.intp)
    combinations: list[dict[str, str]] = [{}]
    for part in parts:
        column = sheet.columns.pop(names[part])
        part_codes, labels = _as_text(column)
        if column.numeric:
            hour_is_hhmm = clock_parts == [part] and (column.values > 24).any()
            if part == "time_of_day" or hour_is_hhmm:
                labels = _digits_as_times_of_day(labels)
        if part in ("date", "time_of_day", "hour") and column.units and not convertible(column.units, "s"):
            attrs["units"] = column.units  # a zone, as in "Time (EST)"

        codes, pairs = pd.factorize(codes * len(labels) + part_codes)
        extended = []
        for pair in pairs:
            combination, label = divmod(pair, len(labels))
            extended.append(combinations[combination] | {part: labels[label]})
        combinations = extended

    texts = np.array([_format_time(combination) for combination in combinations], dtype=object)
    sheet.columns["time"] = Column(texts[codes], attrs)


def _as_text(column: Column) -> tuple[np.ndarray, list[str]]:
    """Return a part as codes and labels. A DataFrame may hold it as dates, or as durations since midnight."""
    kind = column.values.dtype.kind
    if kind == "m":
        codes, moments = _as_text(Column(column.values + np.datetime64(0, "ns")))
        return codes, [_time_of_day_in(moment) for moment in moments]
    if kind == "M":
        codes, dates = pd.factorize(column.values, use_na_sentinel=False)
        return codes, [str(text).replace("NaT", "") for text in np.datetime_as_string(dates, unit="auto")]
    return column.encoded()


def _time_of_day_in(moment: str) -> str:
    """Return the time of day in NumPy's shortest text for a moment, such as "1970-01-01T06"."""
    if not moment:
        return ""
    _, _, clock = moment.partition("T")
    if not clock:
        return "00:00"
    return clock if ":" in clock else f"{clock}:00"


def _digits_as_times_of_day(labels: list[str]) -> list[str]:
    """Return numbers such as 630 as "06:30:00". The longest of them tells HH from HHMM and HHMMSS."""
    longest = max(map(len, labels), default=0)
    width = longest + longest % 2  # leading zeros have been lost
    times = []
    for label in labels:
        if label.isdecimal():
            digits = label.zfill(width).ljust(6, "0")
            label = f"{digits[:2]}:{digits[2:4]}:{digits[4:]}"
        times.append(label)
    return times


def _format_time(parts: dict[str, str]) -> str:
    """Return the texts of one row's parts as one time, or "" if any of them is blank."""
    if not all(parts.values()):
        return ""

    if "day_of_year" in parts:
        moment = _moment_in_year(parts["year"], parts["day_of_year"])
        if moment is None:  # the parser will refuse this text, and name its row
            return f"day {parts['day_of_year']} of {parts['year']}"
        if len(parts) == 2:  # the day's fraction is the only time of day
            return moment.isoformat()
        date = moment.date().isoformat()
    elif "date" in parts:
        date = parts["date"]
    else:
        date = f"{parts['year']}-{parts['month']}-{parts['day']}"
    return f"{date} {_format_time_of_day(parts)}"


def _moment_in_year(year: str, day_of_year: str) -> datetime.datetime | None:
    """Return the moment, where 1.5 is noon on 1 January; None if there is none or the year is under 100."""
    try:
        start = datetime.datetime(int(year), 1, 1)
        moment = start + datetime.timedelta(days=float(day_of_year) - 1)
    except (ValueError, OverflowError):
        return None
    return moment if moment.year == start.year and start.year >= 100 else None


def _format_time_of_day(parts: dict[str, str]) -> str:
    if "time_of_day" in parts:
        return parts["time_of_day"]
    hour = parts.get("hour", "0")
    if is_number(hour) and "." in hour and "minute" not in parts:  # ICOADS counts hundredths of an hour
        seconds = round(3600 * float(hour))
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if ":" in hour:
        return hour
    return f"{hour}:{parts.get('minute', ''):0>2}:{parts.get('second', ''):0>2}"


def _add_monthly_times(sheet: Sheet, year_name: str, month_name: str, options: Options) -> None:
    """Give monthly values their month as `time_bounds`, and its middle as their `time`."""
    if not sheet.columns[year_name].numeric or not sheet.columns[month_name].numeric:
        return
    if any(map(is_time, sheet.columns)):
        return
    years = sheet.columns[year_name].values
    months = sheet.columns[month_name].values
    codes, months_since_year_0 = pd.factorize(12.0 * years + months - 1, use_na_sentinel=False)
    if ((months < 1) | (months > 12) | (years < 1000)).any() or (months_since_year_0 % 1 > 0).any():
        return

    # The first day of each month, and of the month after it, are parsed as text, to come out in the calendar.
    first_days = [_first_day(count) for count in (*months_since_year_0, *(months_since_year_0 + 1))]
    as_sheet = Sheet(sheet.source, {"time": Column(np.array(first_days, object))})
    dates = read_times(as_sheet, "time", Options(calendar=options.calendar))
    bounds = dates.values.reshape(2, -1)

    middles = [start if pd.isna(start) else start + (end - start) / 2 for start, end in bounds.T]
    sheet.columns["time"] = Column(np.array(middles, bounds.dtype)[codes], dates.attrs | {"units": "UTC"})
    sheet.columns["time_bounds"] = Column(bounds[:, codes], dims=("bounds",))


def _first_day(months_since_year_0: float) -> str:
    if np.isnan(months_since_year_0):
        return ""
    year, month = divmod(months_since_year_0, 12)
    return f"{year:.0f}-{month + 1:02.0f}-01"
