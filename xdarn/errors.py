"""xdarn's error and warning, and helpers with which a message names the file at fault and a remedy."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

#: How many names a message offers to choose from.
_MOST_LISTED = 12


class InputError(ValueError):
    """A file, Dataset or setting cannot be used. The message names it and the cause."""


class XdarnWarning(UserWarning):
    """The work went on, but something was left out or a bound was not met."""


def warn(message: str) -> None:
    """Issue an `XdarnWarning`, attributed to the caller of the function that calls this."""
    warnings.warn(message, XdarnWarning, stacklevel=3)


def origin(dataset: Any, role: str) -> str:
    """Return what a message calls a Dataset: its file, or failing that its `role` ("the ensemble")."""
    source = dataset.encoding.get("source")
    return str(source) if isinstance(source, str | Path) else f"the {role}"


def suggest(name: object, known: Iterable[object]) -> str:
    """Return the end of a message on an unknown `name`: the nearest `known` name, or else a list of them."""
    names = [str(candidate) for candidate in known]
    if not names:
        return "there is none to choose from"

    nearest = difflib.get_close_matches(str(name), names, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"

    listed = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listed += ", ..."
    return f"choose from: {listed}"
