"""Recognising the columns of a table of observations by their names, and holding text columns as codes.

Archives spell the same column in many ways: "Obs Error-Std", "stdev" and "uncertainty" are all `error_std`.
Names are compared as `normalised_name` gives them. xdarn's "own" columns are those whose names have a
fixed meaning in an observation Dataset.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.grids.roles import LENGTHS, PHYSICAL, VERTICAL, Role, role_of

#: The columns that can give the observation errors. A Dataset has one of them.
ERROR_COLUMNS = ("error_std", "error_variance", "error_covariance")
#: xdarn's own columns.
OWN_COLUMNS = ("value", *ERROR_COLUMNS, "error_units", "variable", "units", "time", "status", "predicted")

#: The usual spellings of each of xdarn's own columns, the most likely first.
_SPELLINGS = {
    "value": "value values val observation observations observed observed_value measurement",
    "error_std": "error_std std_error error_sd error_stddev err_std std sd stdev stddev std_dev "
    "standard_deviation standard_error stderr uncertainty",
    "error_variance": "error_variance error_var err_var variance",
    "error_covariance": "error_covariance",
    "error_units": "error_units",
    "variable": "variable var varname variable_name",
    "units": "units unit",
    "time": "time datetime date_time timestamp time_stamp time_utc utc_time datetime_utc date_time_utc "
    "timestamp_utc time_gmt date_time_gmt valid_time observation_time yyyy_mm_dd_thh_mm_ss_sss "
    "yyyy_mm_ddthh_mm_ss_sss time_iso8601 unix_time epoch date date_utc datestring yyyymmddhhmm yyyymmddhh "
    "yyyymmdd local_time time_local datetime_local date_time_local",
    "status": "status",
    "predicted": "predicted",
}
#: For each of those spellings, the column that it means and its place in that column's list.
_COLUMN_AND_RANK = {
    spelling: (column, rank)
    for column, spellings in _SPELLINGS.items()
    for rank, spelling in enumerate(spellings.split())
}
#: The usual spellings of the column `instrument`, the most likely first. A "sensor_id" is not among them,
#: since it identifies one device, and not a kind.
INSTRUMENT_SPELLINGS = (
    *("instrument", "instrument_type", "instrument_name", "instrument_model"),
    *("sensor", "sensor_type", "sensor_name", "sensor_model"),
)

#: The axis that each kind of coordinate belongs to.
_AXIS_OF_ROLE = {
    Role.LONGITUDE: "longitude",
    Role.LATITUDE: "latitude",
    **dict.fromkeys((Role.X, Role.Y, Role.GRID_LONGITUDE, Role.GRID_LATITUDE), "plane"),
    **dict.fromkeys(VERTICAL, "vertical"),
}
#: Positions as archives of observations spell them and no model does, each with a model's spelling.
_ARCHIVE_POSITIONS = {
    "deph": "depth",
    "ctdprs": "pressure",
    "ctddepth": "depth",
    "lng": "lon",
    **dict.fromkeys(("dec_lat_va", "decimal_latitude", "lat_dd", "latitude_dd"), "lat"),
    **dict.fromkeys(("dec_long_va", "decimal_longitude", "lon_dd", "long_dd", "longitude_dd"), "lon"),
}
#: The words that tell the two ends of a layer apart, as in depth_top and depth_bottom.
_TOP_AND_BOTTOM = (("top", "bottom"), ("top", "bot"), ("upper", "lower"), ("min", "max"))

#: Any of those words, as a whole word of a name.
_LAYER_END = re.compile(r"(^|_)(top|bottom|bot|upper|lower|min|max)(?=_|$)")
#: A column that identifies or describes a platform: an id, a station, a cruise, its elevation, its time zone.
_DESCRIBES_PLATFORM = re.compile(
    r"(.*_)?(id|no|nbr|number|code|name|index|identifier)|station|stn|stid|wmo|platform|profile|trajectory|obs"
    r"|track|cast|cruise|buoy|(station_)?elev(ation)?|(bot|bottom)_depth|utc_offset|tz|time_?zone"
)
#: A column that describes a satellite retrieval: its averaging kernel, prior profile or weighting function.
RETRIEVAL_COLUMN = re.compile(r"(?i)kernel|a_?priori|(^|_)prior$|^prior_|weighting_function")
#: The suffix of a calibrated column, as in Argo's PRES_ADJUSTED.
_CALIBRATED_SUFFIX = re.compile(r"_(adjusted|corrected)$")
#: The place between two words in camelCase.
_CAMEL_CASE_BREAK = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])")
#: A standard name that gives a direction or a sign, or is a potential temperature.
_MATTERS_TO_OPERATOR = re.compile(
    r"(east|north|up|down)ward|(^|_)[xy]_|_(from|to)_direction|^(air_)?potential_t"
)


@lru_cache(maxsize=4096)
def normalised_name(name: str) -> str:
    """Return a name in lower case, with "_" between words and no prefix "obs_".

    "Obs Error-Std" and "errorStd" both become "error_std".
    """
    separated = _CAMEL_CASE_BREAK.sub("_", name)
    snake_case = re.sub(r"[\W_]+", "_", separated.casefold()).strip("_")
    return snake_case.removeprefix("obs_")


def own_spelling(name: str) -> tuple[str, int] | None:
    """Return which of xdarn's own columns a name usually means, and the spelling's rank; None if none.

    Rank 0 is xdarn's spelling, and higher ranks are less usual.
    """
    return _COLUMN_AND_RANK.get(normalised_name(name))


def is_time(name: str) -> bool:
    """Return whether a column of this name usually holds the time."""
    meaning = own_spelling(name)
    return meaning is not None and meaning[0] == "time"


def calibration_suffix(name: str) -> str:
    """Return the suffix, such as "_adjusted", that marks a calibrated column; "" for any other column."""
    suffix = _CALIBRATED_SUFFIX.search(normalised_name(name))
    return suffix[0] if suffix else ""


def position_stem(name: str) -> str:
    """Return the name of a position as a model might spell it: "DEPH_CORRECTED" becomes "depth"."""
    if name.casefold() == "obs_zgrid":  # ROMS's fractional level; without its prefix it is MPAS's height
        return name
    stem = _CALIBRATED_SUFFIX.sub("", normalised_name(name))
    return _ARCHIVE_POSITIONS.get(stem, stem)


def position_role(name: str, attrs: Mapping[Any, Any]) -> Role | None:
    """Return the kind of coordinate (longitude, depth, ...) that a column's name and attributes suggest."""
    described = xr.Variable((), 0.0, attrs) if attrs else None
    return role_of(position_stem(name), described)


def position_axis(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """Return "longitude", "latitude", "plane" or "vertical" for a column of positions, or else None."""
    role = position_role(name, attrs)
    if role is not None:
        return _AXIS_OF_ROLE.get(role)
    return "plane" if normalised_name(name) in ("site", "location") else None


def implied_standard_name(name: str) -> str:
    """Return the standard name that an observed variable's own name amounts to; "" if there is none.

    IODA's "windEastward" and DART's "RADIOSONDE_U_WIND_COMPONENT" both amount to "eastward_wind".
    """
    spelling = normalised_name(name)
    for direction, letter in (("eastward", "u"), ("northward", "v")):
        if re.search(rf"^wind_{direction}|(^|_){letter}_wind_component$", spelling):
            return f"{direction}_wind"
    return spelling if re.search("eastward|northward|potential_temperature", spelling) else ""


def affects_operator(standard_name: str) -> bool:
    """Return whether H depends on a standard name: that of a direction, a sign or a potential temperature."""
    return _MATTERS_TO_OPERATOR.search(standard_name) is not None


def bottom_column_for(top: str, names: Collection[str]) -> str | None:
    """Return the column among `names` that pairs with a layer's `top`, such as depth_top or min_depth."""
    for top_word, bottom_word in _TOP_AND_BOTTOM:
        # The word must stand between underscores, or at an end of the name.
        expected = re.sub(rf"(?i)(?<![^_]){top_word}(?![^_])", bottom_word, top)
        if expected == top:
            continue
        bottom = match_name(expected, names)
        if bottom:
            return bottom
    return None


def is_operator_input(name: str, names: Collection[str]) -> bool:
    """Return whether a column among `names` is an input to H: a layer's end, kernel, prior or bias."""
    if RETRIEVAL_COLUMN.search(name) or name == "sses_bias":
        return True

    coordinate = _LAYER_END.sub("", normalised_name(name)).strip("_")
    if re.search("min|max", normalised_name(name)):
        # Only lengths count here, since min_pressure and max_pressure are a day's observed extremes.
        is_vertical = role_of(coordinate) in LENGTHS
    else:
        is_vertical = role_of(coordinate) in PHYSICAL or coordinate in ("", "layer")
    if not is_vertical:
        return False

    is_top = bottom_column_for(name, names) is not None
    return is_top or any(bottom_column_for(top, [name]) for top in names)


def describes_platform(name: str) -> bool:
    """Return whether a column of this name describes a station or a row, and not what was observed there."""
    return _DESCRIBES_PLATFORM.fullmatch(normalised_name(name)) is not None


def match_name(name: str, known: Iterable[str]) -> str | None:
    """Return `name` if it is `known`, or else the only known name that differs just in letter case."""
    names = list(known)
    if name in names:
        return name
    in_other_case = [other for other in names if other.casefold() == name.casefold()]
    return in_other_case[0] if len(in_other_case) == 1 else None


def encode(texts: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return a column as codes and distinct labels: `labels[codes[i]]` is the trimmed text of row i.

    A missing entry has the label "". There are two shortcuts. A column of a million equal texts is recognised
    4 to 30 times as fast as it is factorised. Labels that are all `str` are trimmed about 15 times as fast as
    mixed ones, which matters when most rows have a label of their own.
    """
    if len(texts) and _all_equal(texts):
        return np.zeros(len(texts), np.intp), [_as_text(texts[0])]

    codes, distinct = pd.factorize(texts, use_na_sentinel=False)
    untrimmed = distinct.tolist()
    try:
        labels = list(map(str.strip, untrimmed))
    except TypeError:  # some are bytes, numbers or missing
        labels = list(map(_as_text, untrimmed))
    if labels == untrimmed or len(set(labels)) == len(labels):
        return codes, labels

    # Trimming has made some labels equal, so their codes are merged.
    merged_codes, merged_labels = pd.factorize(np.array(labels, dtype=object))
    return merged_codes[codes], list(merged_labels)


def decode(codes: np.ndarray, labels: list[str]) -> np.ndarray:
    """Return the text column that `encode` would turn into `codes` and `labels`."""
    return np.array(labels, dtype=object)[codes]


def _all_equal(texts: np.ndarray) -> bool:
    """Return whether all entries are equal. The first few are tried first, which settles most columns."""
    try:
        return bool((texts[:64] == texts[-1]).all() and (texts == texts[-1]).all())
    except TypeError:  # pandas.NA is neither equal nor unequal to anything
        return False


def _as_text(item: Any) -> str:
    """Return any entry of a column as trimmed text: "" if it is missing, and "7" for the number 7.0."""
    if isinstance(item, bytes):
        item = item.decode("utf-8", "replace")
    if pd.isna(item):
        return ""
    if isinstance(item, float) and item.is_integer():
        item = int(item)
    return str(item).strip().strip("\0")
