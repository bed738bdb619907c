"""The status codes that diagnostics carry, as CF flags. Their numbers are part of the format."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np


class Flags(IntEnum):
    """An enumeration that can describe itself in CF attributes."""

    @classmethod
    def attributes(cls) -> dict[str, Any]:
        """Return the attributes `flag_values` and `flag_meanings` for a variable that holds these codes."""
        return {
            "flag_values": np.array([flag.value for flag in cls], dtype=np.int8),
            "flag_meanings": " ".join(flag.name.lower() for flag in cls),
        }


class Status(Flags):
    """What became of an observation: it was used, or else the first reason why it was not."""

    USED = 0  # it was assimilated
    MISSING_VALUE = 1
    MISSING_POSITION = 2
    OUTSIDE_GRID = 3
    MASKED = 4  # the state has no data where it lies, as on land in an ocean model
    OUTSIDE_WINDOW = 5
    MISSING_ERROR = 6
    SOURCE_REJECTED = 7  # its own file's quality flag rejects it
    REPEATED = 8  # it is a second report of an earlier observation
    THINNED = 9
    MERGED = 10  # it went into a super-observation
    PASSIVE = 11  # it is compared with the state, but not assimilated
    OUTLIER = 12
    NOT_PREDICTED = 13  # the observation operator gives no value for it
    OTHER_VARIABLE = 14  # it is of a variable that the state lacks
    INVALID_POSITION = 15
    ELEVATION_GAP = 16  # its station is too far above or below the model's ground


class NudgingStatus(Flags):
    """Whether the residual of an analysis, or of one region of it, is within the bounds of residual nudging.

    With the first three codes the bounds hold. With the next four they may not, and the measured norm tells.
    """

    WITHIN_BOUNDS = 0
    NUDGED = 1
    BACKGROUND_WITHIN_BOUND = 2
    EMPTY_INTERVAL = 3
    UNREACHABLE = 4
    ITERATION_LIMIT = 5
    BOUND_BROKEN = 6
    NO_OBSERVATIONS = 7
