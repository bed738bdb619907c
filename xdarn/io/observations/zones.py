"""Finding the time zone of times that are written without an offset from UTC.

The zone may stand where the time's units would, as in "time (EST)"; in its name, as in time_est; or in a
column of its own. Times with no sign of a zone are in UTC.
"""

from __future__ import annotations

import re
import zoneinfo

import numpy as np
import pandas as pd

from xdarn.errors import InputError, warn
from xdarn.grids import calendars
from xdarn.grids.units import convert, convertible
from xdarn.io.observations.options import Options, is_number
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.observations.spellings import normalised_name

_ZONE_COLUMNS = ("tz", "tz_cd", "time_zone", "timezone", "utc_offset")
#: Abbreviations that mean different zones in different countries (CST, BST, IST) are left out.
_HOURS_AHEAD = {
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "akdt": -8, "hst": -10},
    **{"wet": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3},
    **{"jst": 9, "kst": 9, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
#: In the column tz_cd of the US Geological Survey, these two are not ambiguous.
_USGS_ZONES = {"cst": "-6", "ast": "-4"}
#: No zone is more seconds than this from UTC.
_LARGEST_OFFSET = 14 * 3600

#: A time that ends in its own zone or offset: 18:00Z, 18:00+01:00, 20240213T1800Z.
_TIME_WITH_OFFSET = re.compile(r"(?i)\d:\d\d.*(z|utc|gmt|[-+]\d\d?:?(\d\d)?)$|t\d+z$")
#: Units that are meant as a zone, and not as a format such as "d/m/Y".
_LOOKS_LIKE_ZONE = re.compile(
    r"(?i:(utc|gmt)? ?([-+][\d:.]+)?|z|.*(local| time).*)"  # UTC+5, local, Pacific Time
    r"|[A-Z]{1,3}[TZ](/[A-Z]{3})?"  # EST, EST/EDT
    r"|(US|[A-Z][a-z]{4,})/[A-Z].*"  # Europe/Oslo
)
#: A zone as one word of a column's name.
_ZONE_IN_NAME = re.compile(rf"_({'|'.join(_HOURS_AHEAD)}|utc|gmt|local|lst|cst|bst|ist)(?![^_])")
#: An offset such as -0600, whose leading zero shows that it is hours and minutes.
_PADDED_HHMM = re.compile(r"[-+]?0\d{3}")
#: An offset such as 5.5.
_DECIMAL_HOURS = re.compile(r"[-+]?\d\d?\.\d+")


def name_without_zone(name: str) -> str:
    """Return a column's plain name without any zone in it: "Hour_UTC" becomes "hour"."""
    return _ZONE_IN_NAME.sub("", normalised_name(name))


def seconds_ahead_of_utc(sheet: Sheet, as_written: Column, options: Options) -> np.ndarray | float:
    """Return by how much the sheet's parsed `time` is ahead of UTC: for all rows, or for each.

    `as_written` is that column before it was parsed.
    """
    times = sheet.columns["time"].values
    zone = as_written.units or str(
        as_written.attrs.get("time_zone") or as_written.attrs.get("timezone") or ""
    )
    time_name = normalised_name(as_written.original_name(""))
    first_text = next((text for text in as_written.values[:200] if isinstance(text, str) and text), "")

    parser_applied_zone = calendars.counts_dates(zone) or _TIME_WITH_OFFSET.search(first_text)
    if parser_applied_zone or re.search("utc|gmt|unix|epoch", time_name):
        return 0.0
    if zone and (zone in options.units.values() or _LOOKS_LIKE_ZONE.fullmatch(zone)):
        return _offset_of_zone(zone, times, sheet.source)

    # A vague word in the name, such as "local", gives way to a column of zones.
    zone_column = next((name for name in sheet.columns if normalised_name(name) in _ZONE_COLUMNS), None)
    in_name = _ZONE_IN_NAME.search(f"_{time_name}")
    if in_name and (zone_column is None or in_name[1] in _HOURS_AHEAD):
        return _offset_of_zone(in_name[1], times, sheet.source)
    if zone_column is not None:
        return _offsets_from_column(sheet, zone_column)
    return 0.0


def _offsets_from_column(sheet: Sheet, name: str) -> np.ndarray:
    """Return the seconds ahead of UTC for each row, from a column of zones or of offsets."""
    times = sheet.columns["time"].values
    column = sheet.columns[name]
    codes, zones = column.encoded()

    seconds = np.zeros(len(sheet))
    for code, zone in enumerate(zones):
        rows = codes == code
        if is_number(zone) and not _PADDED_HHMM.fullmatch(zone):
            seconds[rows] = _offset_in_seconds(float(zone), column.units, name, sheet.source)
            continue
        if name == "tz_cd":
            zone = _USGS_ZONES.get(zone.casefold(), zone)
        seconds[rows] = _offset_of_zone(zone, times[rows], sheet.source)

    # A place such as Asia/Tokyo may only describe the station, whose times are in UTC all the same.
    if seconds.any() and any("/" in zone for zone in zones):
        warn(
            f"{sheet.source}: times were taken as local to the zones in {name!r}; if they are UTC already, "
            "say so (--units time=UTC)"
        )
    return seconds


def _offset_in_seconds(offset: float, units: str, name: str, source: str) -> float:
    """Return a numeric offset in seconds. Without units, its size must tell how it is written."""
    if units and convertible(units, "s"):
        return float(convert(offset, units, "s", what=name))

    size = abs(offset)
    if size <= 14:  # hours
        readings = {3600 * size}
    elif size > 1400:  # seconds
        readings = {size}
    else:  # minutes or HHMM, of which only a whole number of quarter hours can be a zone
        readings = {60 * size}
        hours, minutes = divmod(size, 100)
        if minutes < 60:
            readings.add(3600 * hours + 60 * minutes)
        readings = {seconds for seconds in readings if seconds % 900 == 0}

    readings = {seconds for seconds in readings if seconds <= _LARGEST_OFFSET}
    if len(readings) != 1:
        raise InputError(
            f"{source}: cannot tell which zone {offset:g} in {name!r} is; write it as -05:00, or state its "
            f"units (--units {name}=minutes)"
        )
    return float(np.copysign(readings.pop(), offset))


def _offset_of_zone(zone: str, times: np.ndarray, source: str) -> np.ndarray | float:
    """Return the seconds by which clocks in `zone` are ahead of UTC when they show `times`."""
    if zone.casefold() in _HOURS_AHEAD:
        return 3600.0 * _HOURS_AHEAD[zone.casefold()]
    if _DECIMAL_HOURS.fullmatch(zone):
        return 3600 * float(zone)
    fixed_offset = calendars.zone_offset(zone)
    if fixed_offset is not None:
        return fixed_offset

    # A place such as Europe/Oslo, whose offset changes with summer time.
    try:
        place = zoneinfo.ZoneInfo(zone)
        local = pd.DatetimeIndex(times)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"{source}: cannot tell which zone {zone!r} is; give it as the units of time "
            "(--units time=Europe/Oslo, --units time=UTC-5 or --units time=UTC)"
        ) from None
    try:
        universal = local.tz_localize(place, ambiguous="infer").tz_convert(None)
    except Exception as error:  # pandas 2 raises pytz's own
        raise InputError(
            f"{source}: a time falls in the hour that clocks in {zone} skip or repeat ({error}); write the "
            "times with their offsets, as in 2024-10-27T02:30+01:00"
        ) from error
    return (local - universal).total_seconds().to_numpy()
