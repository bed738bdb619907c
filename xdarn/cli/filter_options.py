"""The flags that describe a filter, and the building of that filter from them.

There is a flag for each setting of the filters and of the kinds of nudging, with the setting's own name. The
command line has a few defaults that Python does not: see `build_filter`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import click

from xdarn.cli.options import flag_of, only_given
from xdarn.cli.setting_flags import parse_setting, setting_option
from xdarn.errors import InputError
from xdarn.filters.base import Filter
from xdarn.filters.catalogue import FILTERS
from xdarn.settings.declaration import declared_settings
from xdarn.settings.kinds import number_or_word

# The classes that --inflation and --nudging choose among, by name.
_INFLATIONS = declared_settings(Filter)["inflation"].metadata["kind"].classes
_NUDGINGS = declared_settings(Filter)["nudging"].metadata["kind"].classes

#: The settings that keep up the ensemble's spread. If any is given, no inflation is added by default.
_SPREAD_SETTINGS = ("inflation", "posterior_inflation", "rtps", "rtpp")
#: What is added to the help of the flags whose default on the command line differs from that in Python.
_DEFAULTS_HELP = {
    "inflation": " additive=SCALE sets the scale. Default: adaptive with --nudging residual, otherwise none.",
    "errors": " Default: learnt with --radius auto, otherwise stated.",
    "nudging": " Default: residual if there is a --climatology that the filter does not use itself.",
}


def _flag_owners() -> dict[str, type]:
    """Return each setting that has a flag, with the first class that declares it."""
    owners: dict[str, type] = {}
    for owner in (FILTERS["letkf"], *_NUDGINGS.values(), *FILTERS.values()):
        for name, field in declared_settings(owner).items():
            if field.metadata["flag"]:
                owners.setdefault(name, owner)
    return owners


def options() -> dict[str, list[click.Option]]:
    """Return the flags, under the heading that each has in the help."""
    filter_option = click.Option(
        ["--filter"],
        type=click.Choice(list(FILTERS), case_sensitive=False),
        help="The filter. Default: letkf if a radius is given, otherwise etkf.",
    )
    groups = {"Filter": [filter_option]}
    for name, owner in _flag_owners().items():
        option = setting_option(owner, name, _DEFAULTS_HELP.get(name, ""))
        groups.setdefault(_heading(name, owner), []).append(option)
    return groups


def _heading(name: str, owner: type) -> str:
    if name == "nudging" or owner in _NUDGINGS.values():
        return "Nudging"
    if owner is FILTERS["letkf"]:
        return "Filter"
    owner_name = next(key for key, filter_class in FILTERS.items() if filter_class is owner)
    return f"Only for --filter {owner_name}"


def parse_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the value of each flag that was given."""
    owners = _flag_owners()
    settings = only_given(flags)
    for name, text in settings.items():
        if name in owners:  # as all but --filter are
            settings[name] = parse_setting(owners[name], name, text)
    return settings


def filter_name(settings: dict[str, Any]) -> str:
    """Return the name of the filter that the settings ask for, or else of the default for them."""
    if "filter" in settings:
        return settings["filter"]
    if "radius" in settings or "vertical_radius" in settings:
        return "letkf"
    return "etkf"


def build_filter(settings: dict[str, Any], climatology: Any) -> Filter:
    """Return the filter that the parsed flags describe. Any that is not the filter's own goes to its nudging.

    Unless the flags say otherwise, a climatology that the filter does not use itself brings residual nudging,
    residual nudging brings adaptive inflation, and a radius of "auto" brings learnt observation errors.
    """
    name = filter_name(settings)
    filter_class = FILTERS[name]
    unused = {key: value for key, value in settings.items() if key != "filter"}

    has_spare_climatology = climatology is not None and "climatology" not in declared_settings(filter_class)
    default_nudging = "residual" if has_spare_climatology else "none"
    nudging = unused.pop("nudging", default_nudging) or "none"
    if nudging == "residual" and unused.keys().isdisjoint(_SPREAD_SETTINGS):
        unused["inflation"] = "adaptive"

    arguments = _take_settings_of(filter_class, unused)
    if name == "letkf":  # it has no default radius, but may have just a vertical one
        arguments.setdefault("radius", None)
    if "auto" in (arguments.get("radius"), arguments.get("vertical_radius")):
        arguments.setdefault("errors", "learnt")
    if isinstance(arguments.get("inflation"), str):
        arguments["inflation"] = _build_inflation(arguments["inflation"], climatology)
    if nudging != "none":
        arguments["nudging"] = _build_nudging(nudging, unused, climatology)

    filter_and_nudging = f"--filter {name} with --nudging {nudging}"
    if unused:
        raise InputError(f"{flag_of(next(iter(unused)))} does not apply to {filter_and_nudging}")
    filter = _construct(filter_class, arguments, climatology, chosen_by=f"--filter {name}")
    if climatology is not None and filter._climatology() is None:
        raise InputError(f"--climatology is not used by {filter_and_nudging}")
    return filter


def _build_inflation(text: str, climatology: Any) -> Any:
    """Return the inflation that "adaptive", "additive" or "additive=SCALE" stands for."""
    name, _, scale = text.partition("=")
    if name not in _INFLATIONS or (scale and name != "additive"):
        raise InputError(f"--inflation {text}: give a number, adaptive, additive or additive=SCALE")
    arguments = {"scale": number_or_word(scale)} if scale else {}
    return _construct(_INFLATIONS[name], arguments, climatology, chosen_by=f"--inflation {name}")


def _build_nudging(name: str, unused: dict[str, Any], climatology: Any) -> Any:
    """Return the nudging called `name`, and remove its settings from `unused`."""
    if name not in list(_NUDGINGS):
        raise InputError(f"--nudging {name}: give {', '.join(_NUDGINGS)} or none")
    arguments = _take_settings_of(_NUDGINGS[name], unused)
    return _construct(_NUDGINGS[name], arguments, climatology, chosen_by=f"--nudging {name}")


def _take_settings_of(owner: type, unused: dict[str, Any]) -> dict[str, Any]:
    """Remove from `unused` the settings that the class `owner` has, and return them."""
    return {name: unused.pop(name) for name in declared_settings(owner) if name in unused}


def _construct(owner: type, arguments: dict[str, Any], climatology: Any, chosen_by: str) -> Any:
    """Return `owner(**arguments)`, with the climatology too if it takes one. `chosen_by` is its flag."""
    climatology_field = declared_settings(owner).get("climatology")
    if climatology_field is None:
        return owner(**arguments)

    is_optional = climatology_field.default is None
    if climatology is None and not is_optional:
        raise InputError(f"{chosen_by} needs --climatology")
    return owner(**arguments, climatology=climatology)
