"""Running a stage on a large stencil in parallel blocks, on dask's threads or a cluster's workers.

The "stencil" is the state values that the observation operator reads, and a "stage" is one step of an
analysis (see `columns`). With very many observations, running stages on the stencil would otherwise be the
largest share of the calling process's work. With 50,000 observations of a lazy state, 40 members and a radius
of six cells, a safeguarded `assimilate` is 1.2 times as fast for it on two threads.

A block may go to another process, from which it cannot reach back to the state for positions or climatology.
Nor is it known beforehand which of those a stage needs, and reading the climatology is costly. So blocks are
sent with only what has been worked out so far. If the stage asks for more, that is worked out here, and the
blocks start again.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NoReturn

import numpy as np

from xdarn.core.tasks import map_in_parallel
from xdarn.state.columns import Columns, Stage

#: How many stencil values a block has.
_BLOCK = 8192


class _AttributeNotSent(Exception):
    """A stage asked for an attribute of its columns that was not sent along. The argument is its name."""


def run_in_blocks(stage: Stage, columns: Columns, prior: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Return the result of a `stage` on columns of depth 1. The arrays are on (member, 1, column)."""
    count = prior.shape[-1]
    if count <= _BLOCK:
        return stage(columns, prior, current, {})

    blocks = [slice(first, first + _BLOCK) for first in range(0, count, _BLOCK)]
    has_climatology = columns.read_climatology is not None
    run = partial(_run_block, stage, has_climatology)
    while True:
        arguments = [
            (_cached_attributes(columns, block), prior[..., block], current[..., block]) for block in blocks
        ]
        results = map_in_parallel(run, arguments)
        not_sent = {result for result in results if isinstance(result, str)}
        if not not_sent:
            return np.concatenate(results, axis=-1)
        for name in not_sent:
            getattr(columns, name)  # reading a cached property works it out


def _cached_attributes(columns: Columns, block: slice) -> dict[str, Any]:
    """Return a block's part of those attributes of `columns` that have been worked out so far."""
    cached = vars(columns)
    attributes: dict[str, Any] = {}
    if "points" in cached:
        attributes["points"] = columns.points.take(block)
    if "numbers" in cached:
        attributes["numbers"] = columns.numbers[block]
    if columns.index is not None:
        attributes["index"] = columns.index[block]
    if columns.variable is not None:
        attributes["variable"] = columns.variable[block]
    if "climatology" in cached:
        mean, factor = columns.climatology
        attributes["climatology"] = mean[..., block], factor[..., block]
    return attributes


def _run_block(
    stage: Stage, has_climatology: bool, attributes: dict[str, Any], prior: np.ndarray, current: np.ndarray
) -> Any:
    """Return a block after the stage, or else the name of the attribute that the stage asked for in vain."""
    columns = Columns(
        locate=partial(_raise_not_sent, "points"),
        read_numbers=partial(_raise_not_sent, "numbers"),
        read_climatology=partial(_raise_not_sent, "climatology") if has_climatology else None,
    )
    vars(columns).update(attributes)
    try:
        return stage(columns, np.ascontiguousarray(prior), np.ascontiguousarray(current), {})
    except _AttributeNotSent as error:
        return error.args[0]


def _raise_not_sent(name: str) -> NoReturn:
    raise _AttributeNotSent(name)
