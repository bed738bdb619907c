"""What xdarn raises and warns, and how a message names the file at fault."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """A file, Dataset or setting cannot be used. The message names it and the cause."""


class XdarnWarning(UserWarning):
    """The work went on, but something was left out or a bound was not met."""


def warn(message: str) -> None:
    """Issue an `XdarnWarning`."""
    warnings.warn(message, XdarnWarning, stacklevel=3)


def origin(dataset: Any, role: str) -> str:
    """The file a Dataset came from, or its role ("the ensemble") if it came from none."""
    source = dataset.encoding.get("source")
    return str(source) if isinstance(source, str | Path) else f"the {role}"


def suggest(name: object, known: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    names = [str(k) for k in known]
    near = difflib.get_close_matches(str(name), names, n=1)
    if near:
        return f"did you mean {near[0]!r}?"
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f"choose from: {shown}" if names else "there is none to choose from"
