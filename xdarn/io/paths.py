"""Turning the paths and patterns that the user typed into an ordered list of member files."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable

from xdarn.errors import InputError
from xdarn.io.atomic import PathLike

#: A character that makes a name a pattern.
_WILDCARD = re.compile(r"[*?[]")


def member_files(source: PathLike | Iterable[PathLike]) -> list[str]:
    """Return the files named by a path, a pattern or a list of them.

    Patterns, and lists in the alphabetical order that a shell makes of them, are put in natural order:
    m2.nc comes before m10.nc. A list in any other order keeps it.
    """
    if isinstance(source, str | os.PathLike) or not isinstance(source, Iterable):
        source = [source]
    names = [_as_name(item) for item in source]
    if not names:
        raise InputError("no ensemble files were given")
    if _is_in_shell_order(names):
        names.sort(key=_natural_order)

    files = [file for name in names for file in _expand_pattern(name)]
    _check_distinct(files)
    return files


def _as_name(item: object) -> str:
    if not isinstance(item, str | os.PathLike):
        raise InputError(
            f"an ensemble is a Dataset, a path, a pattern or a list of paths; got a {type(item).__name__}"
        )
    return os.path.expanduser(os.fspath(item))


def _is_in_shell_order(names: list[str]) -> bool:
    """Return whether the names are sorted by character code or, as in most locales, by letters and digits."""

    def letters_and_digits(name: str) -> str:
        return re.sub(r"[\W_]", "", name).lower()

    return names == sorted(names) or names == sorted(names, key=letters_and_digits)


def _natural_order(name: str) -> tuple[list[str | int], str]:
    """Return a sort key that compares each run of digits as a number."""
    parts = re.split(r"(\d+)", name)  # text and digits alternate, starting with text
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _expand_pattern(name: str) -> list[str]:
    """Return the files that match `name`. The name of an existing file is never taken as a pattern."""
    if os.path.lexists(name) or not _WILDCARD.search(name):
        return [name]
    matches = glob.glob(name, recursive=True)
    if not matches:
        raise InputError(f"{name}: no file matches this pattern")
    return sorted(matches, key=_natural_order)


def _check_distinct(files: list[str]) -> None:
    """Raise `InputError` if a file is listed twice, under one name or through a symbolic link."""
    names_by_real_path: dict[str, str] = {}
    for file in files:
        real_path = os.path.realpath(file)
        if real_path in names_by_real_path:
            earlier = names_by_real_path[real_path]
            problem = "is named twice" if earlier == file else f"is the same file as {earlier}"
            raise InputError(f"{file} {problem}; each member must be given once")
        names_by_real_path[real_path] = file
