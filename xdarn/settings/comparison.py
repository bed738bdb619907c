"""Saying in words how the settings that an output folder recorded differ from the present ones.

Both are in the form that `fingerprint.describe` gives: nested dicts and lists of plain values. There, a
user's function or object is a dict with its "name" and, under "uses", a table of all that it depends on.
Release 1 recorded no such table. For a function it recorded only the text that is now under "outline".

A `path` is the dotted name of a setting, such as "filter.inflation.factor".
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from xdarn.settings.dependencies import FILE, NAMED_FILE, changed_itself
from xdarn.settings.fingerprint import ATTRIBUTES

#: The most characters of a value that a message shows.
_LONGEST_SHOWN = 70


class Difference(NamedTuple):
    """One difference between two records of settings."""

    #: The difference in words or, if it is "unrecorded", just the setting's path.
    text: str
    #: Whether a setting differs, or the contents of a file, or the earlier record is too old to tell.
    kind: Literal["setting", "file", "unrecorded"] = "setting"


def differences(earlier: Any, now: Any, path: str = "") -> Iterator[Difference]:
    """Yield each difference between two descriptions of all the settings, or of the one at `path`."""
    if json.dumps(earlier) == json.dumps(now):  # unlike "==", this sees the order of keys
        return

    same_function_in_release_1 = isinstance(now, dict) and "outline" in now and earlier == now["outline"]
    if same_function_in_release_1:
        if len(now["uses"]) > 1:  # it depends on more than its own code, which the outline covers
            yield Difference(path, "unrecorded")
    elif isinstance(earlier, dict) and isinstance(now, dict) and earlier.get("name") == now.get("name"):
        yield from _table_differences(earlier, now, path)
    elif isinstance(earlier, list) and _is_nested_list(now) and len(earlier) == len(now):
        for index, (earlier_item, item) in enumerate(zip(earlier, now, strict=True)):
            yield from differences(earlier_item, item, f"{path}[{index}]")
    elif earlier != now:
        yield Difference(f"{path} was {_shortened(earlier)} and is now {_shortened(now)}")


def dependency_tables(settings: Any) -> Iterator[dict[str, Any]]:
    """Yield every "uses" table in a description of settings. They are not copies, and may be edited."""
    if isinstance(settings, dict):
        if "name" in settings and isinstance(settings.get("uses"), dict):
            yield settings["uses"]
        for item in settings.values():
            yield from dependency_tables(item)
    elif isinstance(settings, list):
        for item in settings:
            yield from dependency_tables(item)


def _table_differences(earlier: dict[str, Any], now: dict[str, Any], path: str) -> Iterator[Difference]:
    """Yield the differences between two dicts that describe the same function, class or plain mapping."""
    if "name" in now and "uses" in now:
        if "uses" in earlier:
            yield from _dependency_differences(earlier["uses"], now["uses"], path)
        else:
            yield Difference(path, "unrecorded")
        earlier = _without_dependencies(earlier)
        now = _without_dependencies(now)

    if ATTRIBUTES not in earlier:  # it was recorded before attributes were
        now = {key: value for key, value in now.items() if key != ATTRIBUTES}

    for key in earlier | now:
        yield from differences(earlier.get(key), now.get(key), f"{path}.{key}".lstrip("."))
    if earlier.keys() == now.keys() and list(earlier) != list(now):
        yield Difference(f"{path} was in the order {list(earlier)}")


def _without_dependencies(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in ("uses", "outline")}


def _dependency_differences(earlier: dict[str, Any], now: dict[str, Any], path: str) -> Iterator[Difference]:
    """Yield the differences between two "uses" tables, apart from those that running the model has caused."""
    for name in earlier | now:
        old = earlier.get(name)
        new = now.get(name)
        if old == new or changed_itself(name, old, new):
            continue

        if name.startswith((FILE, NAMED_FILE)):
            # A file that is in only one table is passed over. If the model merely names it, it is a flag or
            # an output. Any other file is named in some setting too, which then differs.
            if old and new:
                _, _, file = name.partition("file ")
                yield Difference(f"{FILE}{file} of {path} has changed", "file")
        elif isinstance(old, int | float) and isinstance(new, int | float):
            yield Difference(f"{name} in {path} was {old} and is now {new}")
        else:
            yield Difference(f"{name} in {path} has changed")


def _is_nested_list(value: Any) -> bool:
    """Return whether a value is a list with dicts or lists in it, as a partial function or a method gives."""
    return isinstance(value, list) and any(isinstance(item, dict | list) for item in value)


def _shortened(value: Any) -> str:
    """Return a value as a short text for a message. An object is shown by its name."""
    if isinstance(value, dict):
        value = value.get("name", value)
    text = json.dumps(value)
    if len(text) > _LONGEST_SHOWN:
        return text[: _LONGEST_SHOWN - 3] + "..."
    return text
