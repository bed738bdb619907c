"""Reading units as people spell them, and converting between them with UDUNITS.

Some quantities need more than their units say. The `is_...` functions recognise those: salinities, compass
directions and temperature differences.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xdarn.descriptions.known import in_cf_spelling
from xdarn.errors import InputError

#: Before a temperature's unit, as in Pint, this says that the values are differences.
DELTA = "delta_"

_DEGREE = r"(?:deg\.?|degrees?|°|º)"
#: Spellings that UDUNITS lacks or takes for something else: to it "C" is a coulomb and "mb" a millibarn.
#: They are matched whole, in lower case, without blanks or underscores.
_SPELLINGS = {
    rf"{_DEGREE}?(?:c|celsius|celcius|centigrade)|℃": "degC",
    rf"{_DEGREE}?(?:f|fahrenheit)|℉": "degF",
    rf"{_DEGREE}?(?:k|kelvins?)": "K",
    rf"{_DEGREE}(?:true|t|(?:clockwise)?from(?:true)?north)?": "degree",
    r"mb|mbars?|millibars?|hpa|hectopascals?": "hPa",
    r"pa|pascals?": "Pa",
    r"dbars?|decibars?": "dbar",
    r"inhg|inches(?:of)?(?:hg|mercury)": "inch_Hg",
    r"kts?|kn|knots?": "knot",
    r"mps|m/s|m/sec|met(?:er|re)s?(?:/|per)sec(?:ond)?": "m s-1",
    r"kph|kmh|km/hr?": "km h-1",
    r"mph": "mile h-1",
    r"m|gpm|geopotentialmet(?:er|re)s?": "m",
    r"m(?:et(?:er|re)s?)?(?:[ab]\.?[gs]\.?l\.?|a?msl|(?:above|below)\w+)": "m",  # as in "m a.s.l."
    r"km": "km",
    r"%|percent|pct|%rh": "%",
    r"fraction|frac|\(?0-1\)?|dimensionless|nondimensional|unitless": "1",
    r"psu|pss|pss-?78|practicalsalinityunits?": "psu",
    r"0?\.001|1\.?0?e-0?3|10\^?-3|‰|permill?e?|partsperthousand": "1e-3",
    r"ppt": "ppt",
    r"g/kg|gkg(?:\^|\*\*)?-1|grams?(?:/|per)kilogram": "g kg-1",
    r"cfs|cubicfeetpersecond": "ft3 s-1",
    r"cumecs?": "m3 s-1",
}
#: Ways of giving no units.
_UNSTATED = {"", "-", "?", "none", "nan", "n/a", "na", "unknown", "<na>"}

#: Salinity is the same number under each of these labels, though to UDUNITS "ppt" is parts per trillion.
_SALINITY_UNITS = {"psu", "1", "1e-3", "ppt", "g kg-1"}
#: "salinity"; or "sal", "psal" or "salt" as a word, but not sea salt; or one of the usual short names.
_SALINITY_NAME = re.compile(r"salin|(^|(?<!sea)[_ ])(p?sal|salt|ctdsal)($|[_ \d])|^(s|so|sos|sss|sa|sp)$")

# Mole fractions such as "ppmv" or "mol/mol", and mass fractions such as "g/kg". To UDUNITS both are plain
# numbers, but converting one to the other needs a molar mass.
_MOLE_FRACTION = re.compile(r"pp[mbt]v|[munp]?mole?(/mole?|[ .]mole?(\^|\*\*)?-1)")
_MASS_FRACTION = re.compile(r"[kmun]?g(/k?g|[ .]k?g(\^|\*\*)?-1)")

#: The usual names of directions, such as wdir, wind_direction_10m or sea_surface_wave_from_direction.
_DIRECTION_NAME = re.compile(
    r"(w|wind|wave|current)_?(from_|to_)?dir(ection)?(_?\d+m?)?|mwd|drct|\w+_(from|to)_direction"
)
#: A description that mentions a direction ("direction", "dir", "wd", "dd"), and not the spread of one.
_DIRECTION_WORDS = re.compile(
    r"^(?!.*(spread|deviation|_std|_sd\b))(.*(direction(?!al)|(?<![a-z])(w?dir|wd|dd)(?![a-z])))"
)

#: The standard names of differences, such as air_temperature_anomaly.
_DIFFERENCE_STANDARD_NAME = re.compile(r"anomal|^(difference_|change_)|_difference$| standard_error$")


class _Conversion(NamedTuple):
    """The map new = scale * old + offset."""

    scale: float
    offset: float


_IDENTITY = _Conversion(scale=1.0, offset=0.0)


@lru_cache(maxsize=1024)
def _respell(text: str) -> str | None:
    """Return the usual spelling of some units, or None if `text` says that there are none."""
    if text == "db":  # in lower case only, since dB is a decibel
        text = "dbar"
    text = in_cf_spelling("units", text.removeprefix(DELTA))

    squeezed = re.sub(r"[\s_]", "", text.lower())
    if squeezed in _UNSTATED:
        return None
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, squeezed):
            return spelling
    return text.strip()


@lru_cache(maxsize=1024)
def _parse(text: str) -> Any:
    """Return the `cf_units.Unit` that `text` names, or None if UDUNITS does not know it."""
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


def standard_units(text: object) -> str | None:
    """Return a spelling of `text` that UDUNITS and CF accept, or None if it names no known unit."""
    spelling = _respell(str(text))
    if spelling == "psu":
        return "1e-3"
    if spelling is None or _parse(spelling) is None:
        return None
    return spelling


@lru_cache(maxsize=1024)
def _conversion(source: str | None, target: str | None) -> _Conversion | None:
    """Return the linear map between two respelt units, or None if there is none."""
    if source is None or target is None or source == target:
        return _IDENTITY
    if "psu" in (source, target) or {source, target} == {"ppt", "1e-3"}:
        return _IDENTITY if {source, target} <= _SALINITY_UNITS else None
    for first, second in ((source, target), (target, source)):
        if _MOLE_FRACTION.fullmatch(first) and _MASS_FRACTION.fullmatch(second):
            return None

    # UDUNITS would drop the offset of a scaled temperature, such as "0.1 degC".
    scaled = re.fullmatch(r"(?P<factor>0?\.0*1) ?(?P<unit>\D+)", source)
    if scaled and _respell(scaled["unit"]) in ("degC", "degF"):
        unscaled = _conversion(_respell(scaled["unit"]), target)
        if unscaled is None:
            return None
        return _Conversion(scale=float(scaled["factor"]) * unscaled.scale, offset=unscaled.offset)

    return _udunits_conversion(source, target)


def _udunits_conversion(source: str, target: str) -> _Conversion | None:
    """Return the linear map between two units, found by having UDUNITS convert three numbers."""
    old = _parse(source)
    new = _parse(target)
    if old is None or new is None or not old.is_convertible(new):
        return None

    # The slope is taken over a long interval and rounded, so that the offset leaves no round-off in it.
    far = 2.0**30
    offset, at_one, at_far = old.convert(np.array([0.0, 1.0, far]), new).tolist()
    scale = float(f"{(at_far - offset) / far:.15g}")

    # UDUNITS also converts reciprocals and logarithms, under which an error has no single value.
    is_linear = np.isfinite(offset) and np.isclose(offset + scale, at_one, atol=0)
    return _Conversion(scale=scale, offset=offset) if is_linear else None


def convertible(source: object, target: object) -> bool:
    """Return whether `convert` accepts these units. It always does if either is unstated."""
    return _conversion(_respell(str(source)), _respell(str(target))) is not None


def convert(
    values: ArrayLike,
    source: object,
    target: object,
    *,
    difference: bool = False,
    salinity: bool = False,
    what: str,
) -> np.ndarray:
    """Return `values` in `target` units, as float64. If either unit is unstated they are taken as they are.

    A `difference`, such as an error or a radius, takes no offset. A `salinity` is the same number in psu,
    1, 1e-3, ppt and g/kg. `what` names the values in an error message.
    """
    old = _respell(str(source))
    new = _respell(str(target))
    if salinity:
        old, new = ("1e-3" if unit in _SALINITY_UNITS else unit for unit in (old, new))
    if str(source).startswith(DELTA) or str(target).startswith(DELTA):
        difference = True

    conversion = _conversion(old, new)
    if conversion is None:
        unknown = [text for text in (source, target) if standard_units(text) is None]
        cause = f"{unknown[0]!r} is not a known unit" if unknown else "they measure different things"
        raise InputError(
            f"{what}: cannot convert units {source!r} to {target!r}, as {cause}; correct the units"
        )

    result = np.asarray(values, dtype=float)
    if conversion.scale != 1.0:
        result = result * conversion.scale
    if conversion.offset != 0.0 and not difference:
        result = result + conversion.offset
    return result


def convert_like(
    values: ArrayLike,
    name: str,
    source_attrs: Mapping[Any, Any],
    target_attrs: Mapping[Any, Any],
    *,
    what: str,
) -> np.ndarray:
    """Convert values of the variable `name` from the units in one set of attributes to those in another.

    The attributes also tell whether the values are differences or salinities.
    """
    return convert(
        values,
        source_attrs.get("units"),
        target_attrs.get("units"),
        difference=is_difference(source_attrs, name) or is_difference(target_attrs),
        salinity=is_salinity(name, source_attrs) or is_salinity(name, target_attrs),
        what=what,
    )


def is_salinity(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Return whether a variable is a salinity, whose units do not mean what they say."""
    if attrs.get("standard_name"):
        descriptions = [attrs["standard_name"]]
    else:
        descriptions = [name, attrs.get("long_name", "")]
    if any(_SALINITY_NAME.search(str(text).lower()) for text in descriptions):
        return True
    return _respell(str(attrs.get("units"))) == "psu"


def is_direction(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Return whether a variable is a compass direction in degrees, so that 0 and 360 are the same."""
    units = _respell(str(attrs.get("units")))
    best_name = str(attrs.get("standard_name") or name).lower()
    if units in (None, "degree") and _DIRECTION_NAME.fullmatch(best_name):
        return True

    words = f"{name} {attrs.get('standard_name')} {attrs.get('long_name')}".lower()
    return units == "degree" and _DIRECTION_WORDS.search(words) is not None


def is_difference(attrs: Mapping[Any, Any], name: str = "") -> bool:
    """Return whether a temperature is a difference (CF 3.1.2), such as an anomaly, and so takes no offset."""
    stated = re.search(r"temperature: *(difference|on_scale)", str(attrs.get("units_metadata")))
    if stated:
        return stated[1] == "difference"

    is_spread = re.search(r": *(range|standard_deviation)\b", str(attrs.get("cell_methods")))
    called_anomaly = re.search(r"anomal|anoms?(\b|_)|\bssta\b", f"{name} {attrs.get('long_name')}".lower())
    by_standard_name = _DIFFERENCE_STANDARD_NAME.search(str(attrs.get("standard_name")))
    return bool(is_spread or called_anomaly or by_standard_name)


def root_units(text: str) -> str:
    """Return the units of a standard deviation whose variance is in `text`, or "" if those are unknown.

    Units that are no square are taken to be the standard deviation's already.
    """
    import cf_units

    # One unit, or anything in brackets, that is squared: "K2", "degC^2", "(m/s)**2", "m squared".
    squared = re.fullmatch(r"(?:\((.+)\)|([^\s/*^.\d-]+)) ?(?:(?:\^|\*\*)?2|²|squared)", text.strip())
    if squared:
        root = squared[1] or squared[2]
        if standard_units(root):
            return root

    spelling = standard_units(text)
    if spelling is None:
        return ""
    try:
        with cf_units.suppress_errors():
            return str(_parse(spelling).root(2)).removesuffix(" 1")
    except ValueError:
        return text


def split_quantity(text: float | str, *, what: str) -> tuple[float, str | None]:
    """Return the number and the unit, if any, of a quantity such as "800 km"."""
    number = r"[-+]?(?:inf(?:inity)?|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
    unit = r"[^\d\s.,].*?"  # it cannot begin like a number, so "1,5 km" and "1 000 km" are refused
    match = re.fullmatch(rf"\s*({number})\s*({unit})?\s*", str(text), re.IGNORECASE)
    if match is None:
        raise InputError(f"{what}: {text!r} is not a number with an optional unit, such as '800 km'")
    return float(match[1]), match[2]
