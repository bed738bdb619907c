"""Reading a description from a TOML file or a dict, and refusing one that is malformed."""

from __future__ import annotations

import datetime
import os
import tomllib
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from xdarn.descriptions.form import (
    ROLES,
    Description,
    DimensionEntry,
    LevelsEntry,
    VariableEntry,
    VectorEntry,
)
from xdarn.errors import InputError, suggest

DescriptionLike = str | os.PathLike[str] | Mapping[str, Any] | Description

#: The CF attributes that may stand in a variable's table directly. Others go in its `attributes`.
PLAIN_ATTRIBUTES = ("units", "standard_name", "long_name", "positive", "calendar")


class _ValueKind(NamedTuple):
    """What a key's value must be."""

    wording: str
    accepts: Callable[[Any], bool]


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def _is_list_of(accepts: Callable[[Any], bool], value: Any) -> bool:
    return isinstance(value, list | tuple) and all(map(accepts, value))


def _is_table_of(accepts: Callable[[Any], bool], value: Any) -> bool:
    return isinstance(value, Mapping) and all(map(_is_text, value)) and all(map(accepts, value.values()))


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_count(value: Any) -> bool:
    return _is_whole(value) and value >= 0


def _is_count_or_pair(value: Any) -> bool:
    return _is_count(value) or (_is_list_of(_is_count, value) and len(value) == 2)


_TEXT = _ValueKind("text", _is_text)
_NAMES = _ValueKind("a list of names", lambda value: _is_list_of(_is_text, value))
_TABLE = _ValueKind("a table", lambda value: _is_table_of(lambda _: True, value))
_TABLES = _ValueKind("a list of tables", lambda value: _is_list_of(_TABLE.accepts, value))
_NAMED_TABLES = _ValueKind("a table for each name", lambda value: _is_table_of(_TABLE.accepts, value))
_TEXT_TABLE = _ValueKind("a table of texts", lambda value: _is_table_of(_is_text, value))

_TOP_KEYS = {
    "group": _TEXT,
    "member_dim": _TEXT,
    "state": _NAMES,
    "grid": _ValueKind("a path", lambda value: isinstance(value, str | os.PathLike)),
    "variables": _NAMED_TABLES,
    "dimensions": _NAMED_TABLES,
    "vectors": _TABLES,
    "levels": _TABLES,
    "spellings": _ValueKind(
        "a table of texts for each attribute", lambda v: _is_table_of(_TEXT_TABLE.accepts, v)
    ),
}
_VARIABLE_KEYS = {
    "role": _TEXT,
    "dimensions": _NAMES,
    "values": _ValueKind("values", lambda value: value is not None),
    "coordinates": _NAMES,
    "mask": _ValueKind("a name, or false", lambda value: _is_text(value) or value is False),
    "period": _ValueKind("a positive number", lambda value: _is_number(value) and value > 0),
    "attributes": _TABLE,
    "with_dimension": _TEXT,
    **dict.fromkeys(PLAIN_ATTRIBUTES, _TEXT),
}
_DIMENSION_KEYS = {
    "ghost_cells": _ValueKind("a count, or one for each end", _is_count_or_pair),
    "index": _ValueKind("a whole number or a variable's name", lambda v: _is_whole(v) or _is_text(v)),
    "in_grid_file": _NAMES,
    "centres": _TEXT,
    "offset": _ValueKind("a number", _is_number),
    "first_level": _ValueKind("a whole number", _is_whole),
}
_VECTOR_KEYS = {
    **dict.fromkeys(("x", "y", "quantity", "angle", "with_dimension"), _TEXT),
    "along": _ValueKind('"grid" or "earth"', lambda value: value in ("grid", "earth")),
}
_LEVELS_KEYS = {
    "dimension": _TEXT,
    "formula": _TEXT,
    "terms": _TEXT_TABLE,
    "only_if": _ValueKind("a table of numbers", lambda value: _is_table_of(_is_number, value)),
}


def read_description(given: DescriptionLike) -> Description:
    """Return the description in a TOML file or a dict. A file's `grid` counts from that file's folder."""
    if isinstance(given, Description):
        return given
    if isinstance(given, Mapping):
        return _description(given, "description", folder=Path())
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"description must be a TOML file or a dict, not of type {type(given).__name__}")

    path = Path(given).expanduser()
    try:
        document = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {given}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InputError(
            f"{given} is not text in UTF-8, as TOML must be; save it in that encoding"
        ) from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{given} is not valid TOML: {error}") from error
    return _description(document, os.fspath(given), folder=path.parent)


def _description(document: Mapping[str, Any], source: str, folder: Path) -> Description:
    fields = _checked(document, _TOP_KEYS, source)
    if "grid" in fields:
        fields["grid"] = os.fspath(folder / Path(fields["grid"]).expanduser())

    fields["variables"] = [
        _variable(name, table, f"{source}: [variables.{name}]")
        for name, table in fields.get("variables", {}).items()
    ]
    fields["dimensions"] = [
        _dimension(name, table, f"{source}: [dimensions.{name}]")
        for name, table in fields.get("dimensions", {}).items()
    ]
    fields["vectors"] = [
        VectorEntry(**_checked(table, _VECTOR_KEYS, f"{source}: [[vectors]]", ("x", "y", "quantity")))
        for table in fields.get("vectors", ())
    ]
    fields["levels"] = [
        LevelsEntry(
            **_checked(table, _LEVELS_KEYS, f"{source}: [[levels]]", ("dimension", "formula", "terms"))
        )
        for table in fields.get("levels", ())
    ]
    return Description(source=source, document=document, **fields)


def _checked(
    table: Mapping[str, Any], kinds: Mapping[str, _ValueKind], where: str, required: Collection[str] = ()
) -> dict[str, Any]:
    """Return a copy of a table, after refusing an unknown key, a missing one or a value of the wrong kind."""
    for key, value in table.items():
        if key not in kinds:
            raise InputError(f"{where} has an unknown key {key!r}; {suggest(key, kinds)}")
        if not kinds[key].accepts(value):
            raise InputError(f"{where}: {key} must be {kinds[key].wording}, not {value!r}")
    for key in required:
        if key not in table:
            raise InputError(f"{where} needs the key {key!r}")
    return dict(table)


def _variable(name: str, table: Mapping[str, Any], where: str) -> VariableEntry:
    fields = _checked(table, _VARIABLE_KEYS, where)
    if "role" in fields and fields["role"] not in ROLES:
        raise InputError(f"{where} has an unknown role {fields['role']!r}; {suggest(fields['role'], ROLES)}")
    if fields.get("positive", "up") not in ("up", "down"):
        raise InputError(f'{where}: positive must be "up" or "down", not {fields["positive"]!r}')

    plain = {key: fields.pop(key) for key in PLAIN_ATTRIBUTES if key in fields}
    fields["attributes"] = {**fields.get("attributes", {}), **plain}
    if "values" in fields:
        fields["values"] = _values(fields["values"], where)
    return VariableEntry(name=name, **fields)


def _values(given: Any, where: str) -> Any:
    """Return values as plain lists. A table of `start`, `step` and `count` stands for evenly spaced ones."""

    def refuse() -> NoReturn:
        raise InputError(f"{where}: values must be all numbers or all texts, in rows of equal length")

    if isinstance(given, Mapping):
        number = _ValueKind("a number", _is_number)
        count = _ValueKind("a count of at most 10^8", lambda value: _is_count(value) and value <= 10**8)
        kinds = {"start": number, "step": number, "count": count}
        spacing = _checked(given, kinds, f"{where}: values", required=kinds)
        return (spacing["start"] + spacing["step"] * np.arange(spacing["count"])).tolist()

    try:
        items = np.asarray(given, dtype=object)
    except ValueError:
        refuse()
    # TOML has dates of its own, which stand for the text that they are written as.
    flat = [item.isoformat() if isinstance(item, datetime.date) else item for item in items.ravel()]
    if not (all(map(_is_text, flat)) or all(isinstance(item, Real) for item in flat)):
        refuse()
    return np.array(flat).reshape(items.shape).tolist()


def _dimension(name: str, table: Mapping[str, Any], where: str) -> DimensionEntry:
    fields = _checked(table, _DIMENSION_KEYS, where)
    if "ghost_cells" in fields:
        if "index" in fields:
            raise InputError(f"{where} has both index and ghost_cells; an index leaves no cells to cut")
        fields["ghost_cells"] = tuple(np.broadcast_to(fields["ghost_cells"], 2).tolist())
    if ("centres" in fields) != ("offset" in fields):
        raise InputError(f"{where} needs both centres and offset, or neither")
    return DimensionEntry(name=name, **fields)
