"""The flags that describe a filter. They follow from the filters' settings, and have the same names."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import Field
from typing import Any

import click

from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.filters.catalogue import FILTERS
from xdarn.settings.declaration import declared, documented
from xdarn.settings.kinds import number_or_word

_INFLATIONS, _NUDGINGS = (
    declared(Filter)[name].metadata["kind"].classes for name in ("inflation", "nudging")
)
_DEFAULTS = {
    "inflation": " Default: adaptive along with residual nudging, else none. additive=SCALE sets the scale.",
    "errors": " Default: learnt with --radius auto, else stated.",
    "nudging": " Default: residual, given a climatology that the filter does not use itself.",
}


def _flagged() -> dict[str, tuple[type, Field]]:
    """Each setting that has a flag, with the first class that declares it."""
    found: dict[str, tuple[type, Field]] = {}
    for owner in (FILTERS["letkf"], *_NUDGINGS.values(), *FILTERS.values()):
        found |= {n: (owner, f) for n, f in declared(owner).items() if f.metadata["flag"] and n not in found}
    return found


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(owner: type, name: str, more: str = "") -> click.Option:
    """The flag of a class's setting. Its help is the first sentence on it in the docstring, and `more`."""
    field, words = declared(owner)[name], documented(owner).get(name, "").partition("\n")[2]
    kind, told = field.metadata["kind"], re.split(r"(?<=\.) ", " ".join(words.replace("`", "").split()))[0]
    form = {"metavar": kind.metavar, "multiple": kind.repeated} if kind.metavar else {"is_flag": True}
    spelt = flag_of(name) + f"/--no-{name}" * (field.default is True)
    return click.Option([spelt, name], default=None, help=told + more, **form)


def value_of(owner: type, name: str, text: Any) -> Any:
    """What the text after such a flag means."""
    try:
        return declared(owner)[name].metadata["kind"].parse(text)
    except InputError as error:
        spelt = text if isinstance(text, str) else " ".join(text)
        raise InputError(f"{flag_of(name)} {spelt}: {error}") from None


def options() -> dict[str, list[click.Option]]:
    """The flags, by what they set."""
    choice = click.Choice(list(FILTERS), case_sensitive=False)
    groups = {
        "Filter": [click.Option(["--filter"], type=choice, help="Default: letkf with a radius, else etkf.")]
    }
    for name, (owner, _) in _flagged().items():
        nudges = name == "nudging" or owner in _NUDGINGS.values()
        group = "Nudging" if nudges else "Filter" if owner is FILTERS["letkf"] else f"{owner.__name__} alone"
        groups.setdefault(group, []).append(option(owner, name, _DEFAULTS.get(name, "")))
    return groups


def parsed(given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of those flags that were given."""
    settings = {name: text for name, text in given.items() if text not in (None, ())}
    flagged = _flagged()
    return {
        name: value_of(flagged[name][0], name, text) if name in flagged else text
        for name, text in settings.items()
    }


def filter_name(settings: dict[str, Any]) -> str:
    return settings.get("filter", "letkf" if {"radius", "vertical_radius"} & set(settings) else "etkf")


def build(settings: dict[str, Any], climatology: Any) -> Filter:
    """The filter that the flags describe. A flag that is not the filter's own goes to its nudging."""
    name, rest = filter_name(settings), {key: value for key, value in settings.items() if key != "filter"}

    def made(kind: type, by: str, **given: Any) -> Any:
        if "climatology" in declared(kind):
            if climatology is None and declared(kind)["climatology"].default is not None:
                raise InputError(f"{by} needs --climatology")
            given["climatology"] = climatology
        return kind(**given)

    def taken(kind: type) -> dict[str, Any]:
        return {key: rest.pop(key) for key in declared(kind).keys() & rest}

    guarded = climatology is not None and "climatology" not in declared(FILTERS[name])
    nudging = rest.pop("nudging", "residual" if guarded else None) or "none"
    if nudging == "residual" and not {"inflation", "posterior_inflation", "rtps", "rtpp"} & set(rest):
        rest["inflation"] = "adaptive"
    chosen = ({"radius": None} if name == "letkf" else {}) | taken(FILTERS[name])
    if "auto" in (chosen.get("radius"), chosen.get("vertical_radius")):
        chosen.setdefault("errors", "learnt")
    if isinstance(text := chosen.get("inflation"), str):
        kind, _, scale = text.partition("=")
        if kind not in _INFLATIONS or (scale and kind != "additive"):
            raise InputError(f"--inflation {text}: give a number, adaptive, additive or additive=SCALE")
        given = {"scale": number_or_word(scale)} if scale else {}
        chosen["inflation"] = made(_INFLATIONS[kind], f"--inflation {kind}", **given)
    if nudging not in (*_NUDGINGS, "none"):
        raise InputError(f"--nudging {nudging}: give {', '.join(_NUDGINGS)} or none")
    if nudging != "none":
        chosen["nudging"] = made(_NUDGINGS[nudging], f"--nudging {nudging}", **taken(_NUDGINGS[nudging]))
    if rest:
        raise InputError(
            f"{flag_of(next(iter(rest)))} does not apply to --filter {name} with --nudging {nudging}"
        )
    built = made(FILTERS[name], f"--filter {name}", **chosen)
    if climatology is not None and built._climatology() is None:
        raise InputError(f"--climatology is not used by --filter {name} with --nudging {nudging}")
    return built
