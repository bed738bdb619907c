"""The flags that describe H. They follow from the operators' settings, and have the same names."""

from __future__ import annotations

from typing import Any

import click

from xdarn.cli.filter_options import flag_of, option, value_of
from xdarn.errors import InputError
from xdarn.operators.base import Operator
from xdarn.operators.catalogue import OPERATORS
from xdarn.operators.time_mean import TimeMean
from xdarn.settings.declaration import declared


def _flagged() -> dict[str, list[str]]:
    """Each setting that has a flag, with the operators that have it."""
    found: dict[str, list[str]] = {}
    for operator, kind in OPERATORS.items():
        for name, field in declared(kind).items():
            if field.metadata["flag"]:
                found.setdefault(name, []).append(operator)
    return found


def options() -> list[click.Option]:
    """The flags."""
    told = "H. Default: interpolation. time-mean may be given along with another."
    flags = [click.Option(["--operator"], type=click.Choice(list(OPERATORS)), multiple=True, help=told)]
    for name, owners in _flagged().items():
        flags.append(option(OPERATORS[owners[0]], name, f" For {', '.join(owners)}."))
    return flags


def take(flags: dict[str, Any]) -> Operator | None:
    """The operator that the flags describe, if any. They are removed from `flags`."""
    names, flagged = list(dict.fromkeys(flags.pop("operator"))), _flagged()
    texts = {name: flags.pop(name) for name in flagged}
    given = {
        name: value_of(OPERATORS[flagged[name][0]], name, text)
        for name, text in texts.items()
        if text not in (None, (), False)
    }
    inner = [name for name in names if name != "time-mean"]
    if len(inner) > 1:
        raise InputError(f"--operator {inner[0]} cannot be combined with {inner[1]}; choose one")
    if not inner and given.keys() & declared(OPERATORS["interpolation"]):
        inner = ["interpolation"]
    for name in given:
        if not {*flagged[name]} & {*names, *inner}:
            raise InputError(f"{flag_of(name)} needs --operator {' or '.join(flagged[name])}")

    def made(kind: type, *first: Any) -> Operator:
        return kind(*first, **{name: value for name, value in given.items() if name in declared(kind)})

    operator = made(OPERATORS[inner[0]]) if inner else None
    return made(TimeMean, operator) if "time-mean" in names else operator
