"""Following a few state values through the stages of an analysis, without computing the rest of the state.

An analysis makes its decisions on the "stencil": the values that the observation operator H reads. A stage
(see `columns`) treats each value independently of the others. So it can be run on the stencil alone, to see
what H of its result will be, even while the state itself is lazy.

A `Support` says which values are followed, and a `Probe` follows them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from xdarn.core.points import Points
from xdarn.state.alignment import Climatology
from xdarn.state.columns import Columns, Stage
from xdarn.state.lazy import LazyState
from xdarn.state.memory import MemoryState
from xdarn.state.stencil_blocks import run_in_blocks
from xdarn.state.tiling import Tiling
from xdarn.state.transforms import Transformed

State = MemoryState | LazyState


@dataclass(frozen=True, eq=False)
class Support:
    """A list of values to follow, each of which is treated as a column of depth 1."""

    #: Their flat positions in the state; None if they are not part of it, as the results of a nonlinear H.
    index: np.ndarray | None
    #: Returns the `Columns` of some of them, given their places in this list.
    locate: Callable[[np.ndarray], Columns]
    #: A mask of those that belong to variables that are not updated.
    frozen: np.ndarray

    @classmethod
    def of_state(cls, tiling: Tiling, climatology: Climatology | None, index: np.ndarray) -> Support:
        """Return the support of a state's values at the flat positions `index`."""
        frozen = np.zeros(len(index), dtype=bool)
        for group in tiling.groups:
            if not group.updated:
                for variable in group.fields:
                    frozen |= variable.contains(index)

        def locate(part: np.ndarray) -> Columns:
            return _columns_at(index[part], tiling, climatology)

        return cls(index=index, locate=locate, frozen=frozen)

    @cached_property
    def columns(self) -> Columns:
        """The `Columns` of all the values."""
        return self.locate(np.arange(len(self.frozen)))

    @cached_property
    def any_frozen(self) -> bool:
        return bool(self.frozen.any())

    def take(self, kept: np.ndarray) -> Support:
        """Return the support of the values at the places `kept` in this list."""
        return Support(
            index=None if self.index is None else self.index[kept],
            locate=lambda part: self.locate(kept[part]),
            frozen=self.frozen[kept],
        )


@dataclass(eq=False)
class Probe:
    """Reads the values of a `support` from a state, after any number of stages."""

    support: Support
    #: The members before any stage, on (member, value).
    prior: np.ndarray
    #: The values after the latest sequence of stages, and before its last. A search that tries one last stage
    #: after another then runs only that.
    _recent: dict[Sequence[Stage], np.ndarray] = field(default_factory=dict)

    def read(self, state: State) -> np.ndarray:
        """Return the members' values after the state's stages, on (member, value)."""
        if isinstance(state, MemoryState) and self.support.index is not None:
            return state.current.take(self.support.index, axis=1)
        return self._after(state.stages)

    def _after(self, stages: Sequence[Stage]) -> np.ndarray:
        """Return the values after some stages, by running those on the support alone."""
        if not stages:
            return self.prior
        if stages not in self._recent:
            earlier_stages = stages[:-1]
            before = self._after(earlier_stages)
            self._recent.clear()
            after = self.run(stages[-1], before)
            self._recent.update({earlier_stages: before, stages: after})
        return self._recent[stages]

    def run(self, stage: Stage, current: np.ndarray, part: np.ndarray | None = None) -> np.ndarray:
        """Return the result of one stage on the `current` values, (member, value), or on a `part` of them."""
        columns = self.support.columns
        prior = self.prior
        frozen = self.support.frozen
        if part is not None:
            columns = columns.take(part)
            prior = prior[:, part]
            current = current[:, part]
            frozen = frozen[part]

        result = _in_blocks(stage)(columns, prior[:, None], current[:, None], {})[:, 0]
        if self.support.any_frozen:
            return np.where(frozen, prior, result)
        return result


def _in_blocks(stage: Stage) -> Stage:
    """Return a stage that does the same, in parallel blocks if it is given many values."""
    if isinstance(stage, Transformed):
        # Transforming reads the climatology's members, which a block cannot. So only the inner stage is cut.
        return replace(stage, stage=_in_blocks(stage.stage))
    return lambda columns, prior, current, tally: run_in_blocks(stage, columns, prior, current)


def spread_indices(size: int, most: int) -> np.ndarray:
    """Return up to `most` indices below `size`, sorted and evenly spread.

    They step by the golden ratio, since a regular step could fall in with a grid's rows and sample one line.
    """
    if size <= most:
        return np.arange(size)
    fractions = np.arange(most) * (5**0.5 - 1) / 2 % 1
    return np.unique((fractions * size).astype(np.intp))


def _columns_at(index: np.ndarray, tiling: Tiling, climatology: Climatology | None) -> Columns:
    """Return the `Columns` of the state values at the flat positions `index`."""
    picks_by_patch = cache(lambda: tiling.picks(index))

    def locate() -> Points:
        parts = []
        places = []
        for number, picks in picks_by_patch().items():
            parts.append(tiling.points(tiling.patches[number]).take(picks.column))
            places.append(picks.where)
        # The parts come patch by patch, and are put back in the order of `index`.
        return Points.join(parts).take(np.argsort(np.concatenate(places)))

    def column_numbers() -> np.ndarray:
        numbers = np.full(len(index), -1)
        for number, picks in picks_by_patch().items():
            patch = tiling.patches[number]
            if patch.group.updated:
                numbers[picks.where] = patch.column_numbers()[picks.column]
        return numbers

    read_climatology = None if climatology is None else lambda: climatology.read(index)[:, None]
    return Columns(locate=locate, read_numbers=column_numbers, read_climatology=read_climatology, index=index)
