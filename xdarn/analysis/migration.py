"""Taking over what an analysis of version 1.1 learnt.

That version handed on one unlabelled array, `evidence`. For k state variables it has six blocks of k + 1
rows, the last row of each for observations that name no variable, and then three rows more. Column 0 of a row
is a setting's value, as a number of factors of sqrt(2). The other columns are scores that mean nothing to the
present model.
"""

from __future__ import annotations

import math
import zlib

import numpy as np

from xdarn.analysis.setup import Setup
from xdarn.errors import InputError
from xdarn.estimation.components import Component, Shape
from xdarn.estimation.memory import ModelMemory
from xdarn.estimation.prior import ERROR_SCEPTICISM, SIGNIFICANCE
from xdarn.estimation.tuning import PRIOR_OCTAVES, TunedSetting, TunedValue

# The blocks that are taken over.
_ADDED_ERROR = 1
_RADIUS = {"horizontal": 2, "vertical": 3}
_SUGGESTED_RADIUS = {"horizontal": 4, "vertical": 5}


def memory_of_version_1_1(setup: Setup, evidence: np.ndarray) -> ModelMemory:
    """Return a memory in which each instrument starts from the radii and the error of its variable."""
    names = [*setup.observing.state_names, "rows that name no variable"]
    checksum = zlib.crc32(" ".join(map(str, names)).encode())
    if evidence.ndim != 2 or len(evidence) != 6 * len(names) + 3 or evidence[-1, 1] not in (0, checksum):
        raise InputError(
            "the previous analysis learnt its 'evidence' on other state variables than this one's "
            f"({', '.join(map(repr, names[:-1]))}), or on these in another order"
        )
    settings = 2 ** (evidence[:-3, 0].reshape(6, len(names)) / 2)
    memory = ModelMemory(analyses=int(evidence[-1, 0]), places=float(evidence[-2, 0]))

    for channel in setup.observing.channels:
        of_variable = settings[:, names.index(channel.variable) if channel.variable in names else -1].tolist()
        if math.isfinite(of_variable[_ADDED_ERROR]):  # the factor on the stated variance
            factor = of_variable[_ADDED_ERROR]
            memory.add_components({Component(Shape.STATED, *channel): factor})
            # It is as sure as if it came from that many independent values, and the prior's pull is balanced.
            information = memory.places / factor**2
            memory.evidence.information[-1, -1] = information
            memory.evidence.gradient[-1] = (
                (factor > 1) * ERROR_SCEPTICISM * SIGNIFICANCE * math.sqrt(2 * information)
            )
        for direction, block in _RADIUS.items():
            if math.isfinite(of_variable[block]):
                radius = of_variable[block]
                suggested = of_variable[_SUGGESTED_RADIUS[direction]]
                # A gradient that just balances the prior's pull keeps the radius until there is new evidence.
                memory.tuned[TunedSetting(direction, channel.instrument)] = TunedValue(
                    value=radius,
                    suggested=suggested,
                    gradient=math.log2(radius / suggested) / PRIOR_OCTAVES**2,
                    information=memory.analyses / PRIOR_OCTAVES**2,
                )
    return memory
