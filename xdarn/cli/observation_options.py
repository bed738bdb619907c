"""The flags that say how to read observations.

Each is a keyword of `open_observations`, or one of the spacings `thin` and `superob`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from xdarn.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

# Each parser takes a flag, for its messages, and the text after each repeat of that flag.


def _parse_pairs(flag: str, texts: Iterable[str], default_name: str | None = None) -> dict[str, str]:
    """Return NAME=VALUE texts as a dict. If there is a `default_name`, a text may be just the VALUE."""
    pairs: dict[str, str] = {}
    for text in texts:
        name = default_name
        value = text.strip()
        if "=" in text:
            name, value = (part.strip() for part in text.split("=", maxsplit=1))
        if not name:
            raise InputError(f"{flag} {text!r}: write it as NAME=VALUE")
        if name in pairs and pairs[name] != value:
            raise InputError(f"{flag}: both {pairs[name]!r} and {value!r} are given for one thing; keep one")
        pairs[name] = value
    return pairs


def _parse_list(flag: str, texts: Iterable[str]) -> list[str]:
    """Return the items of comma-separated texts."""
    return [item.strip() for text in texts for item in text.split(",")]


def _parse_variables(flag: str, texts: Iterable[str]) -> dict[str, str]:
    """Return the state's name for each observed variable. A bare NAME means NAME=NAME."""
    pairs = []
    for item in _parse_list(flag, texts):
        is_bare_name = item != "" and "=" not in item
        pairs.append(f"{item}={item}" if is_bare_name else item)
    return _parse_pairs(flag, pairs)


def _parse_accepted(flag: str, texts: Iterable[str]) -> dict[str, list[str]]:
    """Return the list of good values for each column, from texts such as "qc=1,2"."""
    return {column: _parse_list(flag, [values]) for column, values in _parse_pairs(flag, texts).items()}


def _parse_by_variable(flag: str, texts: Iterable[str]) -> dict[str, str]:
    """Return a value for each variable. One that names no variable is for all of them, under "*"."""
    return _parse_pairs(flag, texts, default_name="*")


def _parse_spacing(flag: str, texts: Iterable[str]) -> dict[str, str]:
    """Return the size of a box along each coordinate. One that names no coordinate is horizontal."""
    return _parse_pairs(flag, texts, default_name="horizontal")


class _ObservationFlag(NamedTuple):
    flag: str
    #: How the help shows its value.
    metavar: str
    help: str
    #: The parser of a flag that may be repeated; None for one whose single text is passed on as it is.
    parse: Callable[[str, Iterable[str]], Any] | None = None


#: The flag for each keyword.
_FLAGS = {
    "variables": _ObservationFlag(
        flag="--obs-variable",
        metavar="NAME[=STATE]",
        help="Read the observed variable NAME, as an observation of the state variable STATE.",
        parse=_parse_variables,
    ),
    "names": _ObservationFlag(
        flag="--obs-name",
        metavar="OURS=THEIRS",
        help="The file's name for a column that is not recognised, as in value=TEMP or time=DATE.",
        parse=_parse_pairs,
    ),
    "error_std": _ObservationFlag(
        flag="--error-std",
        metavar="[NAME=]ERROR",
        help=(
            "The standard deviation of the observation error, as in 0.5, 'T=1.5 K', argo=0.1 "
            "or 'flow=10% of value + 0.05'."
        ),
        parse=_parse_by_variable,
    ),
    "units": _ObservationFlag(
        flag="--units",
        metavar="[NAME=]UNITS",
        help=(
            "The units of the observed values, or of the variable, instrument or column NAME. For times, "
            "their zone, as in time=Europe/Oslo."
        ),
        parse=_parse_by_variable,
    ),
    "instrument": _ObservationFlag(
        flag="--instrument",
        metavar="[NAME=]INSTRUMENT",
        help="The kind of sensor that made all the observations, or those of the variable or file NAME.",
        parse=_parse_by_variable,
    ),
    "passive": _ObservationFlag(
        flag="--passive",
        metavar="NAME",
        help="Score this variable, instrument or file, but do not assimilate it.",
        parse=_parse_list,
    ),
    "accept": _ObservationFlag(
        flag="--accept",
        metavar="FLAG=A,B",
        help="The values that mark a good observation in a column of quality flags.",
        parse=_parse_accepted,
    ),
    "ignore": _ObservationFlag(
        flag="--ignore", metavar="NAME", help="Leave out this column of the observations.", parse=_parse_list
    ),
    "missing": _ObservationFlag(
        flag="--missing", metavar="TEXT", help="A number or word that means 'no value'.", parse=_parse_list
    ),
    "calendar": _ObservationFlag(
        flag="--calendar", metavar="NAME", help="The CF calendar of the observations' times."
    ),
    "time_format": _ObservationFlag(
        flag="--time-format", metavar="FORMAT", help="How times are written, such as '%d/%m/%Y %H:%M'."
    ),
    "decimal": _ObservationFlag(
        flag="--decimal", metavar="MARK", help="The decimal mark of a CSV file: '.' or ','."
    ),
    "encoding": _ObservationFlag(
        flag="--encoding", metavar="NAME", help="The encoding of a CSV file, such as cp1250."
    ),
    "sheet": _ObservationFlag(
        flag="--sheet", metavar="NAME", help="The worksheet to read, in an Excel workbook of several."
    ),
    "thin": _ObservationFlag(
        flag="--thin",
        metavar="[NAME=]SIZE",
        help="Keep one observation in each box of this size, as in '100 km' or 'time=1 h'.",
        parse=_parse_spacing,
    ),
    "superob": _ObservationFlag(
        flag="--superob",
        metavar="[NAME=]SIZE",
        help="Merge the observations in each box of this size into one.",
        parse=_parse_spacing,
    ),
}


def options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which receives those that were given as `observation_settings`."""

    @functools.wraps(command)
    def with_observation_settings(*args: Any, **flags: Any) -> Any:
        settings = _take_settings(flags)
        return command(*args, observation_settings=settings, **flags)

    decorated: Callable[..., Any] = with_observation_settings
    for keyword, entry in reversed(_FLAGS.items()):  # as decorators are applied: the last first
        option = click.option(
            entry.flag,
            _parameter_name(keyword),
            metavar=entry.metavar,
            multiple=entry.parse is not None,
            help=entry.help,
        )
        decorated = option(decorated)
    return decorated


def _parameter_name(keyword: str) -> str:
    """Return click's name for a flag. The prefix keeps it apart from a filter's, such as `variables`."""
    return f"observation_{keyword}"


def _take_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove this module's flags from `flags`, and return those that were given as keywords."""
    settings = {}
    for keyword, entry in _FLAGS.items():
        typed = flags.pop(_parameter_name(keyword))
        if typed:
            settings[keyword] = typed if entry.parse is None else entry.parse(entry.flag, typed)
    return settings


def read(paths: Any, settings: Mapping[str, Any]) -> xr.Dataset:
    """Return the observations in `paths`, read, thinned and merged as `settings` says."""
    from xdarn.io.observations import open_and_reduce

    return open_and_reduce(paths, **settings)
