"""The options of `open_observations`, checked once and each brought to one form."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xdarn.errors import InputError
from xdarn.grids.calendars import CALENDARS
from xdarn.grids.units import split_quantity
from xdarn.observations.spellings import match_name

#: In an option that goes by variable or instrument, the key of the entry for all rows.
EVERY = "*"

_Entry = TypeVar("_Entry")

#: An error that grows with the value, as in "10% of value" or "10% of value + 0.05".
_RELATIVE_ERROR = re.compile(
    r"(?P<percent>\d+\.?\d*|\.\d+)\s*%\s*of\s+(?:the\s+)?value(?:\s*\+\s*(?P<constant>.+))?", re.IGNORECASE
)


class StatedError(NamedTuple):
    """A standard deviation that the user gave. Without units, it is in those of the values."""

    size: float
    units: str
    #: The fraction of each value's magnitude that is added to `size`.
    fraction: float = 0.0


@dataclass
class Options:
    """The options that `open_observations` describes. They may be given in any form that it takes."""

    #: {the file's name: the state's name}
    variables: dict[str, str] = field(default_factory=dict)
    #: {xdarn's name for a column: the file's name}
    names: dict[str, str] = field(default_factory=dict)
    error_std: dict[str, StatedError] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    instrument: dict[str, str] = field(default_factory=dict)
    passive: list[str] = field(default_factory=list)
    accept: dict[str, list[str]] = field(default_factory=dict)
    ignore: list[str] = field(default_factory=list)
    #: Numbers and words, all as text. An empty list, unlike None, says that no number is a fill value.
    missing: list[str] | None = None
    calendar: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.variables, Mapping):
            self.variables = {name: name for name in _as_texts(self.variables)}
        self.variables = {name: str(new) for name, new in _as_table("variables", self.variables).items()}
        self.names = {name: str(old) for name, old in _as_table("names", self.names).items()}
        self.error_std = {name: _parse_error(error) for name, error in _by_variable(self.error_std).items()}
        self.units = {name: str(units).strip() for name, units in _by_variable(self.units).items()}
        self.instrument = {
            key: _parse_instrument(name) for key, name in _by_variable(self.instrument).items()
        }
        self.passive = _as_texts(self.passive)
        self.ignore = _as_texts(self.ignore)
        self.accept = {flag: _as_texts(good) for flag, good in _as_table("accept", self.accept).items()}
        if self.missing is not None:
            self.missing = _as_texts(self.missing)
        if self.sheet is not None:
            self.sheet = str(self.sheet)

        if self.calendar not in (None, *CALENDARS):
            raise InputError(f"calendar {self.calendar!r} is not one of CF's: {', '.join(CALENDARS)}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError as error:
            raise InputError(f"encoding {self.encoding!r} is unknown; try utf-8 or cp1252") from error

    def ignores(self, name: str) -> bool:
        return match_name(name, self.ignore) is not None

    @property
    def fills(self) -> list[float] | None:
        """The numbers that mean "no value", or None if the user has named only words or nothing."""
        if self.missing is None:
            return None
        numbers = [float(text) for text in self.missing if is_number(text)]
        only_words = bool(self.missing) and not numbers
        return None if only_words else numbers

    @property
    def mentioned_columns(self) -> set[str]:
        """The names of the file's columns that the options mention, in lower case."""
        return {name.casefold() for name in (*self.names.values(), *self.variables, *self.accept)}


def look_up(table: Mapping[str, _Entry], *names: str) -> _Entry | None:
    """Return an option's entry for the first of `names` that has one, or else that for `EVERY` variable.

    A variable without a name goes by "value".
    """
    for name in (*names, EVERY):
        key = match_name(name or "value", table)
        if key is not None:
            return table[key]
    return None


def is_number(text: str) -> bool:
    """Return whether `text` is a plain decimal number, such as -1.5 or 2e3."""
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) is not None


def _as_texts(items: Any) -> list[str]:
    """Return None, one item or several as a list of texts."""
    if items is None:
        return []
    if isinstance(items, str) or not isinstance(items, Iterable):
        items = [items]
    return [str(item).strip() for item in items]


def _as_table(option: str, table: Any) -> dict[str, Any]:
    """Return None or a mapping as a dict whose keys are text."""
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise InputError(f"{option} must be a table of NAME = VALUE, not {table!r}")
    return {str(key): value for key, value in table.items()}


def _by_variable(option: Any) -> dict[str, Any]:
    """Return as a table an option that is either one already, or a single value for every variable."""
    if option is None:
        return {}
    if isinstance(option, Mapping):
        return {str(key): value for key, value in option.items()}
    return {EVERY: option}


def _parse_instrument(name: Any) -> str:
    if not isinstance(name, str):
        raise InputError(f"instrument must be a name such as 'argo', or a table of such names, not {name!r}")
    return name.strip()


def _parse_error(error: Any) -> StatedError:
    relative = _RELATIVE_ERROR.fullmatch(error.strip()) if isinstance(error, str) else None
    if relative is None:
        return _parse_absolute_error(error)

    fraction = float(relative["percent"]) / 100
    if fraction == 0:
        raise InputError(f"error_std must be a positive percentage of the value, not {error!r}")
    if relative["constant"] is None:
        return StatedError(size=0.0, units="", fraction=fraction)
    constant = _parse_absolute_error(relative["constant"])
    if constant.units:
        raise InputError(
            f"error_std is {error!r}; give the constant as a plain number in the units of the values, "
            "as in '10% of value + 0.05'"
        )
    return StatedError(size=constant.size, units="", fraction=fraction)


def _parse_absolute_error(error: Any) -> StatedError:
    size, units = split_quantity(error, what="error_std")
    if not 0 < size < np.inf:
        raise InputError(f"error_std must be positive and finite, not {error!r}")
    return StatedError(size, units or "")
