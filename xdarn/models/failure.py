"""`ModelError`, the exception for a model that fails in a forecast."""

from __future__ import annotations

from collections.abc import Hashable
from pathlib import Path
from typing import Any


class ModelError(RuntimeError):
    """A model failed for one member.

    Parameters
    ----------
    message
        What went wrong.
    member
        The label of the member.
    log
        The file that holds the program's output, if the model is a program.

    Attributes
    ----------
    run
        When raised through `xdarn.cycle`, a `Run` of the cycles that were finished, if any; else None.
    """

    def __init__(self, message: str, member: Hashable = None, log: Path | None = None) -> None:
        super().__init__(message)
        self.member = member
        self.log = log
        self.run: Any = None
