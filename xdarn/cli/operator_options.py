"""The flags that describe the observation operator H, and the building of that operator from them.

There is a flag for each setting of the operators, with the setting's own name. "time-mean" differs from the
other operators in that it wraps one of them.
"""

from __future__ import annotations

from typing import Any

import click

from xdarn.cli.options import flag_of, only_given
from xdarn.cli.setting_flags import parse_setting, setting_option
from xdarn.errors import InputError
from xdarn.operators.base import Operator
from xdarn.operators.catalogue import OPERATORS
from xdarn.operators.time_mean import TimeMean
from xdarn.settings.declaration import declared_settings


def _flag_owners() -> dict[str, list[str]]:
    """Return each setting that has a flag, with the names of the operators that have it."""
    owners: dict[str, list[str]] = {}
    for operator_name, operator_class in OPERATORS.items():
        for name, field in declared_settings(operator_class).items():
            if field.metadata["flag"]:
                owners.setdefault(name, []).append(operator_name)
    return owners


def options() -> list[click.Option]:
    """Return --operator, and a flag for each setting of the operators."""
    operator_option = click.Option(
        ["--operator"],
        type=click.Choice(list(OPERATORS)),
        multiple=True,
        help=(
            "The observation operator H. Repeat the flag to combine time-mean with one of the others. "
            "Default: interpolation."
        ),
    )
    flags = [operator_option]
    for name, owners in _flag_owners().items():
        flags.append(setting_option(OPERATORS[owners[0]], name, f" For --operator {', '.join(owners)}."))
    return flags


def take_operator(flags: dict[str, Any]) -> Operator | None:
    """Remove this module's flags from `flags`, and return the operator that they describe, if any."""
    chosen_names = list(dict.fromkeys(flags.pop("operator")))
    owners = _flag_owners()
    texts = only_given({name: flags.pop(name) for name in owners})
    settings = {
        name: parse_setting(OPERATORS[owners[name][0]], name, text)
        for name, text in texts.items()
        if text is not False
    }

    spatial_name = _spatial_operator_name(chosen_names, settings)
    for name in settings:
        if {*chosen_names, spatial_name}.isdisjoint(owners[name]):
            raise InputError(f"{flag_of(name)} needs --operator {' or '.join(owners[name])}")

    operator = None
    if spatial_name is not None:
        operator = _construct(OPERATORS[spatial_name], settings)
    if "time-mean" in chosen_names:
        operator = _construct(TimeMean, settings, operator)
    return operator


def _spatial_operator_name(chosen_names: list[str], settings: dict[str, Any]) -> str | None:
    """Return the one chosen operator other than time-mean. A setting of interpolation implies that one."""
    names = [name for name in chosen_names if name != "time-mean"]
    if len(names) > 1:
        raise InputError(f"--operator {names[0]} cannot be combined with {names[1]}; choose one")
    if names:
        return names[0]
    if any(name in settings for name in declared_settings(OPERATORS["interpolation"])):
        return "interpolation"
    return None


def _construct(operator_class: type, settings: dict[str, Any], *arguments: Any) -> Operator:
    """Return an operator made from the positional `arguments` and those of the `settings` that it has."""
    its_settings = {
        name: value for name, value in settings.items() if name in declared_settings(operator_class)
    }
    return operator_class(*arguments, **its_settings)
