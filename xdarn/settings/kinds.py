"""The kinds of value that a setting takes: how each is checked, and how it is typed as a flag."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.io.climatology import open_climatology
from xdarn.io.ensemble import decoded


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def number_or_word(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return None if text == "none" else text


@dataclass(frozen=True)
class Kind:
    """`wanted` says in words what `accepts` tests, and `tidy` gives an accepted value its one form.

    As a flag it is typed like `metavar`, or is a switch if that is None. `parse` gets its text, or if it is
    `repeated` all its texts. In TOML, a table's `name` chooses one of the `classes`.
    """

    wanted: str
    accepts: Callable[[Any], bool]
    metavar: str | None = "NUMBER"
    parse: Callable[[Any], Any] = number_or_word
    tidy: Callable[[Any], Any] = lambda value: value
    repeated: bool = False
    classes: Mapping[str, type] = field(default_factory=dict)

    def __or__(self, other: Kind) -> Kind:
        return replace(
            self,
            wanted=f"{self.wanted} or {other.wanted}",
            accepts=lambda value: self.accepts(value) or other.accepts(value),
            metavar="|".join(filter(None, (self.metavar, other.metavar))),
            tidy=lambda value: (self if self.accepts(value) else other).tidy(value),
            classes={**self.classes, **other.classes},
        )


def number(*, above: float = -math.inf, least: float = -math.inf, most: float = math.inf) -> Kind:
    """A finite number in a range."""
    ends = {"above": above, "at least": least, "at most": most}
    limits = " and ".join(f"{word} {end:g}" for word, end in ends.items() if math.isfinite(end))
    return Kind(
        f"a number {limits}".strip(),
        lambda value: is_number(value) and math.isfinite(value) and least <= value <= most and value > above,
        parse=lambda text: float(value) if is_number(value := number_or_word(text)) else value,
    )


def whole(least: int, most: float = math.inf) -> Kind:
    return Kind(
        f"a whole number, at least {least}" + f" and at most {most:g}" * (most < math.inf),
        lambda value: is_number(value) and isinstance(value, Integral) and least <= int(value) <= most,
        "N",
    )


def choice(*words: str) -> Kind:
    return Kind(" or ".join(map(repr, words)), lambda v: isinstance(v, str) and v in words, "|".join(words))


def instance(**classes: type) -> Kind:
    """An object of one of these classes, which flags and TOML call by their keywords."""
    wanted = " or ".join(f"{cls.__name__}(...)" for cls in classes.values())
    return Kind(wanted, lambda v: isinstance(v, tuple(classes.values())), "|".join(classes), classes=classes)


def function(wanted: str) -> Kind:
    return Kind(wanted, lambda value: callable(value) and not isinstance(value, type), "")


def by_variable(texts: Sequence[str], form: str, parse: Callable[[str], Any]) -> dict[str, Any]:
    """The values of a flag that was repeated as VARIABLE=VALUE."""
    try:
        return {name.strip(): parse(value) for name, value in (text.rsplit("=", 1) for text in texts)}
    except ValueError:
        raise InputError(f"give {form}") from None


def _are_lengths(given: Any) -> bool:
    """Their units can only be judged beside a grid."""
    lengths = given.values() if isinstance(given, Mapping) else [given]
    return all(isinstance(length, str) or (is_number(length) and length > 0) for length in lengths)


def _parse_lengths(texts: Sequence[str]) -> Any:
    if len(texts) == 1 and "=" not in texts[0]:
        return number_or_word(texts[0])
    return by_variable(texts, "one length, or VARIABLE=LENGTH for each observed variable", number_or_word)


def _is_range(pair: Any) -> bool:
    if not isinstance(pair, Sequence) or len(pair) != 2:
        return False
    ends = [end for end in pair if end is not None]
    return all(is_number(end) and end == end for end in ends) and ends == sorted(ends)


def _parse_range(text: str) -> tuple[float | None, float | None]:
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return low, high


def _climatology(given: Any) -> xr.Dataset:
    if isinstance(given, xr.Dataset) and given.sizes.get("member", 0) >= 2:
        return decoded(given, "climatology")
    opened = open_climatology(given)
    if opened.sizes["member"] < 2:
        raise InputError(f"{origin(opened, 'climatology')}: a climatology needs two or more states")
    return opened


NONE = Kind("None", lambda value: value is None, "none")
SWITCH = Kind("True or False", lambda value: value in (True, False), None, bool)
LENGTHS = Kind(
    'a positive length such as 8 or "500 km", or one for each variable',
    lambda given: given is None or _are_lengths(given),
    "[VARIABLE=]LENGTH",
    _parse_lengths,
    lambda given: dict(given) if isinstance(given, Mapping) else given,
    repeated=True,
)
NAMES = Kind(
    "the names of one or more state variables",
    lambda given: isinstance(given, Iterable) and (not isinstance(given, Sized) or len(given) > 0),
    "NAME,...",
    lambda texts: [name.strip() for text in texts for name in text.split(",") if name.strip()],
    lambda given: (given,) if isinstance(given, str) else tuple(given),
    repeated=True,
)
LIMITS = Kind(
    'a (lower, upper) pair for each variable, as in {"ice": (0, 1)}',
    lambda given: isinstance(given, Mapping) and all(map(_is_range, given.values())),
    "VARIABLE=LOW:HIGH",
    lambda texts: by_variable(texts, "VARIABLE=LOW:HIGH, as in ice=0:1 or rain=0:", _parse_range),
    lambda given: {name: tuple(pair) for name, pair in given.items()},
    repeated=True,
)
CLIMATOLOGY = Kind(
    "a Dataset or a file of model states",
    lambda given: isinstance(given, xr.Dataset | str | Path | list | tuple),
    tidy=_climatology,
)
