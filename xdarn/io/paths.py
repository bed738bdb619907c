"""From what the user typed to a list of member files."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable

from xdarn.errors import InputError
from xdarn.io.atomic import PathLike


def member_files(source: PathLike | Iterable[PathLike]) -> list[str]:
    """The files named by a path, a pattern or a list of them.

    Patterns, and lists in the alphabetical order that a shell makes of them, are put in natural order:
    m2.nc comes before m10.nc. A list in any other order keeps it.
    """
    given = [source] if isinstance(source, str | os.PathLike) or not isinstance(source, Iterable) else source
    names = [_as_name(item) for item in given]
    if not names:
        raise InputError("no ensemble files were given")
    if names in (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name).lower())):
        names.sort(key=_natural)
    files = [file for name in names for file in _expand(name)]
    seen: dict[str, str] = {}
    for file in files:
        if (real := os.path.realpath(file)) in seen:
            again = "is named twice" if seen[real] == file else f"is the same file as {seen[real]}"
            raise InputError(f"{file} {again}; each member must be given once")
        seen[real] = file
    return files


def _as_name(item: object) -> str:
    if not isinstance(item, str | os.PathLike):
        raise InputError(
            f"an ensemble is a Dataset, a path, a pattern or a list of paths; got a {type(item).__name__}"
        )
    return os.path.expanduser(os.fspath(item))


def _expand(name: str) -> list[str]:
    if os.path.lexists(name) or not re.search(r"[*?[]", name):
        return [name]
    if matches := glob.glob(name, recursive=True):
        return sorted(matches, key=_natural)
    raise InputError(f"{name}: no file matches this pattern")


def _natural(name: str) -> tuple[list[str | int], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))], name
