"""The kinds of value that a setting can take: how each is checked, and how it is typed as a flag.

A class gives each of its settings a kind, as in `setting(kinds.number(least=0), default=1.0)`; see
`declaration`. Kinds combine with "|": `number(above=0) | choice("auto")` accepts either.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.io.climatology import open_climatology
from xdarn.io.ensemble import decoded


def is_number(value: Any) -> bool:
    """Return whether a value is a real number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def number_or_word(text: str) -> Any:
    """Return the text of a flag as an int or a float if it is one, as None for "none", or else as it is."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        return float(text)
    return None if text == "none" else text


@dataclass(frozen=True)
class Kind:
    """A kind of value for a setting."""

    #: What is accepted, in words that complete "<setting> must be ...".
    wanted: str
    #: Tests a value.
    accepts: Callable[[Any], bool]
    #: What `--help` shows after the flag. None makes the flag a switch, which takes no text.
    metavar: str | None = "NUMBER"
    #: Turns the flag's text into a value. If the flag is `repeated`, it is given all the texts.
    parse: Callable[[Any], Any] = number_or_word
    #: Gives an accepted value its one standard form, such as a tuple for any list of names.
    tidy: Callable[[Any], Any] = lambda value: value
    #: Whether the flag may be given several times.
    repeated: bool = False
    #: For a setting that is an object: the classes that a flag, or the `name` in a TOML table, can choose.
    classes: Mapping[str, type] = field(default_factory=dict)

    def __or__(self, other: Kind) -> Kind:
        """Return the kind that accepts a value of either. Its flag is parsed as this one's is."""

        def tidy(value: Any) -> Any:
            return self.tidy(value) if self.accepts(value) else other.tidy(value)

        return replace(
            self,
            wanted=f"{self.wanted} or {other.wanted}",
            accepts=lambda value: self.accepts(value) or other.accepts(value),
            metavar="|".join(filter(None, (self.metavar, other.metavar))),
            tidy=tidy,
            classes={**self.classes, **other.classes},
        )


# Kinds that take arguments


def number(*, above: float = -math.inf, least: float = -math.inf, most: float = math.inf) -> Kind:
    """Return the kind of a finite number that is greater than `above`, and from `least` to `most`."""

    def accepts(value: Any) -> bool:
        return is_number(value) and math.isfinite(value) and least <= value <= most and value > above

    def parse(text: str) -> Any:
        value = number_or_word(text)
        return float(value) if is_number(value) else value

    limits = {"above": above, "at least": least, "at most": most}
    conditions = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if math.isfinite(limit))
    return Kind(wanted=f"a number {conditions}".strip(), accepts=accepts, parse=parse)


def whole_number(least: int, most: float = math.inf) -> Kind:
    """Return the kind of a whole number from `least` to `most`."""

    def accepts(value: Any) -> bool:
        return is_number(value) and isinstance(value, Integral) and least <= int(value) <= most

    wanted = f"a whole number, at least {least}"
    if most < math.inf:
        wanted += f" and at most {most:g}"
    return Kind(wanted=wanted, accepts=accepts, metavar="N")


def choice(*words: str) -> Kind:
    """Return the kind of a text that is one of these words."""
    return Kind(
        wanted=" or ".join(map(repr, words)),
        accepts=lambda value: isinstance(value, str) and value in words,
        metavar="|".join(words),
    )


def instance(**classes: type) -> Kind:
    """Return the kind of an object of one of these classes. Flags and TOML call them by their keywords."""
    return Kind(
        wanted=" or ".join(f"{cls.__name__}(...)" for cls in classes.values()),
        accepts=lambda value: isinstance(value, tuple(classes.values())),
        metavar="|".join(classes),
        classes=classes,
    )


def function(wanted: str) -> Kind:
    """Return the kind of any callable but a class. `wanted` says in words what it should do."""
    return Kind(
        wanted=wanted, accepts=lambda value: callable(value) and not isinstance(value, type), metavar=""
    )


# Parsing flags


def parse_by_variable(texts: Sequence[str], parse: Callable[[str], Any], *, usage: str) -> dict[str, Any]:
    """Return the values of a flag that was repeated as VARIABLE=VALUE. An error shows the `usage`."""
    values = {}
    try:
        for text in texts:
            name, value = text.rsplit("=", 1)
            values[name.strip()] = parse(value)
    except ValueError:
        raise InputError(f"give {usage}") from None
    return values


def parse_range(text: str) -> tuple[float | None, float | None]:
    """Return the two ends of "LOW:HIGH". An end that is left blank is None."""
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return low, high


def parse_names(texts: Sequence[str]) -> list[str]:
    """Return the names from a flag that may be repeated, and may list several with commas."""
    names = [name.strip() for name in ",".join(texts).split(",")]
    return [name for name in names if name]


# Fixed kinds

NONE = Kind(wanted="None", accepts=lambda value: value is None, metavar="none")
SWITCH = Kind(wanted="True or False", accepts=lambda value: value in (True, False), metavar=None, parse=bool)


def _are_lengths(value: Any) -> bool:
    """Accept None, a length, or one for each variable. Any text passes: only a grid can judge its units."""
    if value is None:
        return True
    lengths = value.values() if isinstance(value, Mapping) else [value]
    return all(isinstance(length, str) or (is_number(length) and length > 0) for length in lengths)


def _parse_lengths(texts: Sequence[str]) -> Any:
    if len(texts) == 1 and "=" not in texts[0]:
        return number_or_word(texts[0])
    usage = "one length, or VARIABLE=LENGTH for each observed variable"
    return parse_by_variable(texts, number_or_word, usage=usage)


#: A localisation radius.
LENGTHS = Kind(
    wanted='a positive length such as 8 or "500 km", or one for each variable',
    accepts=_are_lengths,
    metavar="[VARIABLE=]LENGTH",
    parse=_parse_lengths,
    tidy=lambda value: dict(value) if isinstance(value, Mapping) else value,
    repeated=True,
)


def _are_names(value: Any) -> bool:
    """Accept one name, or anything to iterate over that is not known to be empty."""
    is_empty = isinstance(value, Sized) and len(value) == 0
    return isinstance(value, Iterable) and not is_empty


NAMES = Kind(
    wanted="the names of one or more state variables",
    accepts=_are_names,
    metavar="NAME,...",
    parse=parse_names,
    tidy=lambda value: (value,) if isinstance(value, str) else tuple(value),
    repeated=True,
)


def is_range(value: Any) -> bool:
    """Return whether a value is a pair (lower, upper) in order. Either end may be None, but not NaN."""
    if not isinstance(value, Sequence) or len(value) != 2:
        return False
    ends = [end for end in value if end is not None]
    return all(is_number(end) and not math.isnan(end) for end in ends) and ends == sorted(ends)


def _is_pair_of_limits(value: Any) -> bool:
    """Return whether a value is a range, either end of which may be a DataArray or a variable's name."""
    if isinstance(value, str) or not isinstance(value, Sequence):
        return False
    return is_range([None if isinstance(end, str | xr.DataArray) else end for end in value])


def _parse_limit(text: str) -> float | str | None:
    """Return one end of "LOW:HIGH": a number, a variable's name, or None if it is blank."""
    try:
        return float(text)
    except ValueError:
        return text.strip() or None


def _parse_limits(text: str) -> tuple[float | str | None, float | str | None]:
    low, high = text.split(":")
    return _parse_limit(low), _parse_limit(high)


LIMITS = Kind(
    wanted='a (lower, upper) pair for each variable, as in {"ice": (0, 1)}',
    accepts=lambda value: isinstance(value, Mapping) and all(map(_is_pair_of_limits, value.values())),
    metavar="VARIABLE=LOW:HIGH",
    parse=lambda texts: parse_by_variable(
        texts, _parse_limits, usage="VARIABLE=LOW:HIGH, as in ice=0:1, rain=0: or soil=0:porosity"
    ),
    tidy=lambda value: {name: tuple(pair) for name, pair in value.items()},
    repeated=True,
)


def as_climatology(given: Any) -> xr.Dataset:
    """Return a climatology as a Dataset of two or more members, from a Dataset or the paths of files."""
    if isinstance(given, xr.Dataset) and given.sizes.get("member", 0) >= 2:
        return decoded(given, "climatology")
    climatology = open_climatology(given)
    if climatology.sizes["member"] < 2:
        raise InputError(f"{origin(climatology, 'climatology')}: a climatology needs two or more states")
    return climatology


CLIMATOLOGY = Kind(
    wanted="a Dataset or a file of model states",
    accepts=lambda value: isinstance(value, xr.Dataset | str | Path | list | tuple),
    tidy=as_climatology,
)
