"""The flags that say how to read an ensemble, one for each option of `open_ensemble`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import click

_OPTIONS = (
    click.option(
        "--member-dim",
        metavar="NAME",
        help="The dimension that tells members apart, if it is not member, realization, number or ens.",
    ),
    click.option(
        "--state-variables",
        metavar="NAME,...",
        multiple=True,
        help="Read only these state variables. Restart files keep the others as they are.",
    ),
    click.option(
        "--description",
        metavar="FILE",
        help="A TOML file that says what the model's files mean. `xdarn inspect --describe` drafts one.",
    ),
    click.option("--grid", metavar="FILE", help="A separate file with coordinates and land masks."),
    click.option(
        "--mask",
        metavar="[VARIABLE=]NAME",
        multiple=True,
        help="The variable that is zero on land, for the whole state or one VARIABLE. 'none' masks nothing.",
    ),
    click.option(
        "--chunks",
        metavar="SIZE|DIM=N,...",
        help=(
            "Work block by block, with blocks such as '16MB' or 'y=100'. 'none' loads everything. "
            "Default: blocks only for a state of over 128 MiB."
        ),
    ),
)


def options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which receives those that were given as `ensemble_settings`.

    That is a dict of keywords for `open_ensemble`.
    """

    @functools.wraps(command)
    def with_ensemble_settings(*args: Any, **flags: Any) -> Any:
        settings = _take_settings(flags)
        return command(*args, ensemble_settings=settings, **flags)

    decorated: Callable[..., Any] = with_ensemble_settings
    for option in reversed(_OPTIONS):  # as decorators are applied: the last first
        decorated = option(decorated)
    return decorated


def _take_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove this module's flags from `flags`, and return those that were given as keywords."""
    settings = {}
    for name in ("member_dim", "grid", "description"):
        value = flags.pop(name)
        if value is not None:
            settings[name] = value

    variables = _split_at_commas(flags.pop("state_variables"))
    if variables:
        settings["variables"] = variables
    masks = _split_at_commas(flags.pop("mask"))
    if masks:
        settings["mask"] = _parse_mask(masks)
    chunks = flags.pop("chunks")
    if chunks is not None:
        settings["chunks"] = _parse_chunks(chunks)
    return settings


def _split_at_commas(texts: Iterable[str]) -> list[str]:
    """Return the items of all the repeats of a flag, leaving out empty ones."""
    items = [item.strip() for text in texts for item in text.split(",")]
    return [item for item in items if item]


def _parse_pairs(items: list[str], flag: str, expected_form: str) -> dict[str, str]:
    """Return items of the form KEY=VALUE as a dict."""
    pairs = {}
    for item in items:
        key, equals, value = item.partition("=")
        if not equals:
            raise click.BadParameter(f"give {expected_form}", param_hint=flag)
        pairs[key.strip()] = value.strip()
    return pairs


def _parse_mask(items: list[str]) -> bool | str | dict[str, str]:
    if len(items) > 1 or "=" in items[0]:
        return _parse_pairs(items, "--mask", "one NAME, or VARIABLE=NAME for each variable")
    if items[0].lower() == "none":
        return False
    return items[0]


def _parse_chunks(text: str) -> str | dict[str, int] | None:
    if text.lower() == "none":
        return None
    if "=" not in text:  # a size, which `open_ensemble` checks
        return text

    lengths = _parse_pairs(_split_at_commas([text]), "--chunks", "DIM=N for each dimension")
    if not all(length.isdecimal() for length in lengths.values()):
        raise click.BadParameter("lengths are whole numbers, as in y=100", param_hint="--chunks")
    return {dim: int(length) for dim, length in lengths.items()}
