"""A state in memory, worked on patch by patch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import dask
import numpy as np

from xdarn import progress
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.tiling import Tiling


@dataclass(eq=False, slots=True)
class MemoryState:
    """A flat (member, value) matrix on its way from prior to analysis. `patches` are those to update."""

    tiling: Tiling
    patches: dict[int, Columns]
    prior: np.ndarray
    current: np.ndarray
    tallies: dict[int, Tally]
    stages: tuple[Stage, ...] = ()

    def apply(self, stage: Stage) -> MemoryState:
        """The state after one more stage."""
        tallies = {number: dict(self.tallies.get(number, ())) for number in self.patches}
        current = self._run(stage, tallies)
        return MemoryState(self.tiling, self.patches, self.prior, current, tallies, (*self.stages, stage))

    def _run(self, stage: Stage, tallies: dict[int, Tally]) -> np.ndarray:
        if self.tiling.is_flat:
            shape = (len(self.prior), -1, math.prod(self.tiling.groups[0].shape))
            done = stage(self.patches[0], self.prior.reshape(shape), self.current.reshape(shape), tallies[0])
            return done.reshape(self.prior.shape)
        if getattr(stage, "only_rounds", False):
            return self._rounded()
        whole = len(self.patches) == len(self.tiling.patches)
        result = np.zeros(self.current.shape) if whole else self.current.copy()

        def run(number: int) -> None:
            patch = self.tiling.patches[number]
            prior = patch.pack(patch.views(self.prior))
            current = prior if self.current is self.prior else patch.pack(patch.views(self.current))
            done = stage(self.patches[number], prior, current, tallies[number])
            for view, part in zip(patch.views(result), patch.unpack(done), strict=True):
                view[...] = part

        if len(self.tiling.patches) == len(self.tiling.groups):
            for number in self.patches:
                run(number)
        else:
            serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
            tasks = [dask.delayed(run, pure=False)(number) for number in self.patches]
            progress.compute(*tasks, label="analysing", scheduler="sync" if serial else "threads")
        return result

    def _rounded(self) -> np.ndarray:
        result = np.empty(self.current.shape)
        for new, old in zip(result, self.current, strict=True):  # a member at a time, to stay in the cache
            for group in self.tiling.groups:
                for field in group.fields:
                    new[field.span] = field.cast(old[field.span]) if group.updated else old[field.span]
        return result
