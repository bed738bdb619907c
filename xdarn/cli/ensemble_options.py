"""The flags that say how to read an ensemble, one for each option of `open_ensemble`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click

_OPTIONS = (
    click.option(
        "--member-dim",
        metavar="NAME",
        help="The dimension that tells members apart, if not member, realization, number or ens.",
    ),
    click.option(
        "--state-variables",
        metavar="NAME,...",
        multiple=True,
        help="Read only these state variables. Restart files keep the others as they are.",
    ),
    click.option("--grid", metavar="FILE", help="A separate file with coordinates and land masks."),
    click.option(
        "--mask",
        metavar="[VARIABLE=]NAME",
        multiple=True,
        help="A variable that is zero on land, for the whole state or one variable of it; or 'none'.",
    ),
    click.option(
        "--chunks",
        metavar="SIZE|DIM=N,...",
        help="Work block by block: '16MB' or 'y=100'. 'none' loads everything. Default: by size.",
    ),
)


def options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets them as `ensemble_settings`: keywords for `open_ensemble`.

    Only flags that were given appear in it.
    """

    @functools.wraps(command)
    def collect(*args: Any, **given: Any) -> Any:
        settings = {key: value for key in ("member_dim", "grid") if (value := given.pop(key)) is not None}
        if names := _items(given.pop("state_variables")):
            settings["variables"] = names
        if masks := _items(given.pop("mask")):
            settings["mask"] = _mask(masks)
        if (chunks := given.pop("chunks")) is not None:
            settings["chunks"] = _chunks(chunks)
        return command(*args, ensemble_settings=settings, **given)

    decorated: Callable[..., Any] = collect
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def _items(texts: tuple[str, ...]) -> list[str]:
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def _pairs(items: list[str], flag: str, form: str) -> dict[str, str]:
    if not all("=" in item for item in items):
        raise click.BadParameter(f"give {form}", param_hint=flag)
    return {key.strip(): value.strip() for key, _, value in (item.partition("=") for item in items)}


def _mask(items: list[str]) -> bool | str | dict[str, str]:
    if len(items) == 1 and "=" not in items[0]:
        return False if items[0].lower() == "none" else items[0]
    return _pairs(items, "--mask", "one NAME, or VARIABLE=NAME for each variable")


def _chunks(text: str) -> str | dict[str, int] | None:
    if "=" not in text:
        return None if text.lower() == "none" else text
    lengths = _pairs(_items((text,)), "--chunks", "DIM=N for each dimension")
    if not all(length.isdecimal() for length in lengths.values()):
        raise click.BadParameter("lengths are whole numbers, as in y=100", param_hint="--chunks")
    return {dim: int(length) for dim, length in lengths.items()}
