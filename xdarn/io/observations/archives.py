"""The conventions of the large archives, which are written in their manuals and not in their files.

Each archive is recognised by the names of its columns:

- NDBC, the US National Data Buoy Center;
- USGS, the US Geological Survey's river gauges;
- ISD, NOAA's Integrated Surface Database;
- ODV, the spreadsheets of Ocean Data View;
- Argo and EN4, ocean profiles;
- GHRSST, sea surface temperatures from satellites.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from xdarn.io.observations import fills
from xdarn.io.observations.sheet import Column, Sheet
from xdarn.observations.spellings import decode, normalised_name

#: The fill value of each of NDBC's columns.
_NDBC_FILLS = {
    **dict.fromkeys(("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"), 99.0),
    **dict.fromkeys(("WDIR", "WD", "MWD", "ATMP", "WTMP", "DEWP"), 999.0),
    **dict.fromkeys(("PRES", "BAR"), 9999.0),
}
#: What USGS writes in place of a value, to say why there is none: ice, faulty equipment and so on.
_USGS_BLANKS = {"ice", "eqp", "ssn", "dis", "bkw", "mnt", "rat", "dry", "fld", "tst", "pr", "pmp", "***"}


class _IsdQuantity(NamedTuple):
    """One quantity within a cell of ISD, which is a list of fields such as "330,1,N,0062,1"."""

    name: str
    #: Which field holds it. The next field is its quality code.
    field: int
    divisor: int
    fill: int
    units: str


#: The quantities that are read from each of ISD's columns.
_ISD_QUANTITIES = {
    "TMP": [_IsdQuantity("TMP", field=0, divisor=10, fill=9999, units="degC")],
    "DEW": [_IsdQuantity("DEW", field=0, divisor=10, fill=9999, units="degC")],
    "SLP": [_IsdQuantity("SLP", field=0, divisor=10, fill=99999, units="hPa")],
    "VIS": [_IsdQuantity("VIS", field=0, divisor=1, fill=999999, units="m")],
    "CIG": [_IsdQuantity("CIG", field=0, divisor=1, fill=99999, units="m")],
    "WND": [
        _IsdQuantity("wind_direction", field=0, divisor=1, fill=999, units="degree"),
        _IsdQuantity("wind_speed", field=3, divisor=10, fill=9999, units="m s-1"),
    ],
}
#: The name of one of ISD's optional columns, such as AA1.
_ISD_OPTIONAL_COLUMN = re.compile(r"[A-Z]{2}\d")


def _is_ndbc(names: Collection[str]) -> bool:
    return {"MM", "DD", "hh"} <= set(names) and any(name in _NDBC_FILLS for name in names)


def _is_isd(names: Collection[str]) -> bool:
    return {"STATION", "DATE"} <= set(names) and ("REPORT_TYPE" in names or "WND" in names)


def _is_odv(names: Collection[str]) -> bool:
    return {"cruise", "station", "type"} <= set(map(normalised_name, names))


def _is_argo_or_en4(names: Collection[str]) -> bool:
    words = set(map(normalised_name, names))
    return "platform_number" in words and not words.isdisjoint({"position_qc", "cycle_number", "juld"})


def blank_words(names: Collection[str]) -> set[str]:
    """Return the archive's own words for "no value", in lower case, in a table with these columns."""
    if _is_ndbc(names):
        return {"mm"}
    if "agency_cd" in names:
        return _USGS_BLANKS
    return set()


def is_packed(name: str, names: Collection[str]) -> bool:
    """Return whether a column's cells hold several fields, as ISD's "+0123,1" does, and so are no numbers."""
    return _is_isd(names) and (name in _ISD_QUANTITIES or _ISD_OPTIONAL_COLUMN.fullmatch(name) is not None)


def apply_conventions(sheet: Sheet) -> None:
    """Apply in place the conventions of the archive that a sheet comes from, if it is one of these."""
    names = list(sheet.columns)
    if _is_ndbc(names):
        for name, column in sheet.columns.items():
            if name in _NDBC_FILLS and column.numeric:
                column.values = np.where(column.values == _NDBC_FILLS[name], np.nan, column.values)
    if _is_isd(names):
        _unpack_isd(sheet)
    if _is_odv(names):
        _repeat_odv_stations(sheet)
    if _is_argo_or_en4(names):
        for name, column in sheet.columns.items():
            if normalised_name(name).endswith("_qc"):
                column.attrs.setdefault("conventions", "Argo reference table 2")


def remove_ghrsst_bias(sheet: Sheet, measured: list[str]) -> None:
    """Take GHRSST's estimate of each pixel's bias, where there is one, off its temperature."""
    column = sheet.columns.get("sses_bias")
    if column is None or not column.numeric:
        return
    bias = np.where(fills.is_usual_fill(column.values), 0, np.nan_to_num(column.values))
    for name in measured:
        temperature = sheet.columns[name]
        if temperature.original_name(name) == "sea_surface_temperature":
            temperature.values = temperature.values - bias


def _unpack_isd(sheet: Sheet) -> None:
    """Replace each of ISD's packed columns by a column of numbers and one of quality codes per quantity."""
    sheet.columns.pop("QUALITY_CONTROL", None)  # it looks like a flag, but names a procedure
    packed_names = [
        name for name in sheet.columns if name in _ISD_QUANTITIES and not sheet.columns[name].numeric
    ]
    packed = {name: sheet.columns.pop(name) for name in packed_names}

    for name, column in packed.items():
        codes, labels = column.encoded()
        cells = [label.split(",") + [""] * 5 for label in labels]  # padded, in case a cell is short
        for quantity in _ISD_QUANTITIES[name]:
            texts = np.array([cell[quantity.field] for cell in cells], object)
            numbers = pd.to_numeric(texts, errors="coerce")
            values = np.where(numbers == quantity.fill, np.nan, numbers / quantity.divisor)
            sheet.columns[quantity.name] = Column(values[codes], {"units": quantity.units})

            quality = decode(codes, [cell[quantity.field + 1] for cell in cells])
            sheet.columns[f"{quantity.name}_qc"] = Column(
                quality, {"conventions": "Integrated Surface Database"}
            )


def _repeat_odv_stations(sheet: Sheet) -> None:
    """Copy each station's name, time and place, which Ocean Data View writes only once, to all its rows."""
    names = list(sheet.columns)
    station = next(sheet.columns[name] for name in names if normalised_name(name) == "station")
    codes, labels = station.encoded()
    begins_station = np.array(list(map(bool, labels)), bool)[codes]
    first_row_of_station = np.maximum.accumulate(np.where(begins_station, np.arange(len(codes)), 0))

    # The columns that describe a station are those up to its position.
    positions = [
        i for i, name in enumerate(names) if normalised_name(name).startswith(("latitude", "longitude"))
    ]
    for name in names[: max(positions, default=-1) + 1]:
        column = sheet.columns[name]
        sheet.columns[name] = column.with_values(column.values[first_row_of_station])
