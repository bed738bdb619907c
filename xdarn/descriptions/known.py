"""What is known of common models, from their descriptions in the folder `models`.

A file seldom says which model wrote it, and post-processing mixes their names. So all the descriptions are
consulted together. They are only a fallback: what a file or its user declares comes first.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cache, lru_cache
from pathlib import Path

from xdarn.descriptions.form import Description, VariableEntry, matches
from xdarn.descriptions.reading import read_description


@cache
def known_models() -> Description:
    """Return the descriptions of all the known models as one."""
    models = [read_description(path) for path in sorted(Path(__file__).with_name("models").glob("*.toml"))]
    spellings: dict[str, dict[str, str]] = {}
    for model in models:
        for attribute, table in model.spellings.items():
            spellings.setdefault(attribute, {}).update(table)
    return Description(
        variables=[entry for model in models for entry in model.variables],
        dimensions=[entry for model in models for entry in model.dimensions],
        vectors=[entry for model in models for entry in model.vectors],
        levels=[entry for model in models for entry in model.levels],
        spellings=spellings,
    )


def known_entries(name: Hashable, dims: Iterable[Hashable] = ()) -> tuple[VariableEntry, ...]:
    """Return what the known models say of a variable of this name and these dimensions."""
    return _known_entries(str(name), tuple(dims))


@lru_cache(maxsize=4096)
def _known_entries(name: str, dims: tuple[Hashable, ...]) -> tuple[VariableEntry, ...]:
    return tuple(entry for entry in known_models().variables if entry.fits(name, dims))


def known_roles(name: Hashable, dims: Iterable[Hashable] = ()) -> list[str]:
    """Return the roles that the known models give to a variable of this name and these dimensions."""
    return [entry.role for entry in known_entries(name, dims) if entry.role is not None]


@lru_cache(maxsize=1024)
def in_cf_spelling(attribute: str, value: str) -> str:
    """Return an attribute's value as CF spells it, if it is a known model's own spelling; else as it is."""
    for pattern, spelling in known_models().spellings.get(attribute, {}).items():
        if matches(pattern, value, ignore_case=True):
            return spelling
    return value
