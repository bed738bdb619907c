"""Finding each observation's platform: the one station, float, ship, flight or profile that it comes from.

The rows of one platform share a sensor, and so may share an error such as its bias.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from xdarn.io.observations.sheet import Column, Sheet
from xdarn.observations.spellings import decode, normalised_name

#: The long name of a `platform` that holds the file's own identifiers,
NAMED_PLATFORM = "station, track or profile"
#: and of one that only counts within its file.
NUMBERED_PLATFORM = "number of the station, track or profile in its file"

# Both lists go from the widest group of rows that share a sensor to the narrowest.
#: The values of CF's attribute `cf_role`.
_CF_ROLES = ("timeseries_id", "trajectory_id", "profile_id")
#: Patterns for the name of a column. "site" alone is a position on a line, and "record" alone a row's number.
_PLATFORM_WORDS = (
    "platform",
    "station|stn|stid|sta",
    "buoy|mooring|float|drifter|glider|gauge|gage|ship|vessel",
    "icao|wmo|wigos|call_?sign|site(?=_)",
    "aircraft|aircraft_tail|aircraft_flight|flight|track|trajectory",
    "profile|cast|sounding|sonde",
    "sequence|record(?=_number)",
)
#: What may follow one of those words, as in station_id.
_IDENTIFIER_SUFFIX = r"(?:_?(?:id|identifier|identification|number|no|nbr|num|code|name))?"


def add_platform(sheet: Sheet, measured: list[str]) -> None:
    """Add the column `platform`, if the file tells the platforms apart.

    A file's own `platform` is kept, unless it is one value for the whole file.
    """
    if "platform" in sheet.columns and sheet.columns["platform"].stored_size != 1:
        return
    columns = {
        name: column for name, column in sheet.columns.items() if name not in measured and not column.dims
    }

    name = _find_identifier(columns)
    if name is None:
        if sheet.instance is not None:
            sheet.columns["platform"] = Column(sheet.instance, {"long_name": NUMBERED_PLATFORM})
        return

    identifiers = columns[name].values
    cruise = next(
        (column for key, column in columns.items() if normalised_name(key) in ("cruise", "expocode")), None
    )
    if cruise is not None and normalised_name(name).startswith(
        ("station", "stn", "cast")
    ):  # each cruise counts from 1
        identifiers = _joined_labels(cruise, columns[name])
    sheet.columns["platform"] = Column(identifiers, {"long_name": NAMED_PLATFORM})


def _find_identifier(columns: dict[str, Column]) -> str | None:
    """Return the column that best identifies the platform and is not all blank: by `cf_role`, or by name."""
    candidates = []
    for role in _CF_ROLES:
        candidates += [name for name, column in columns.items() if column.attrs.get("cf_role") == role]
    for words in _PLATFORM_WORDS:
        candidates += [
            name for name in columns if re.fullmatch(f"({words}){_IDENTIFIER_SUFFIX}", normalised_name(name))
        ]
    return next((name for name in candidates if _has_any_entry(columns[name])), None)


def _has_any_entry(column: Column) -> bool:
    if column.numeric:
        return bool(np.isfinite(column.values).any())
    return any(pd.notna(entry) and str(entry).strip() for entry in column.values)


def _joined_labels(cruise: Column, station: Column) -> np.ndarray:
    """Return for each row the text "<cruise> <station>"."""
    cruise_codes, cruises = cruise.encoded()
    station_codes, stations = station.encoded()
    codes, pairs = pd.factorize(cruise_codes * len(stations) + station_codes)

    labels = []
    for pair in pairs:
        i, j = divmod(pair, len(stations))
        labels.append(f"{cruises[i]} {stations[j]}")
    return decode(codes, labels)
