"""A state in memory, to which the stages of an analysis are applied at once, patch by patch.

A "stage" is one step of an analysis (see `columns`). A "patch" is a box of grid columns (see `tiling`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import dask
import numpy as np

from xdarn import progress
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.tiling import Tiling

_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")


@dataclass(eq=False, slots=True)
class MemoryState:
    """A state on its way from prior to analysis. It is never changed: `apply` returns the next one."""

    tiling: Tiling
    #: The columns of each patch that is to be updated, by the patch's number.
    patches: dict[int, Columns]
    #: The members before any stage, on (member, flat position).
    prior: np.ndarray
    #: The members after the `stages`.
    current: np.ndarray
    #: What the stages have reported of each patch.
    tallies: dict[int, Tally]
    stages: tuple[Stage, ...] = ()

    def apply(self, stage: Stage) -> MemoryState:
        """Return the state after one more stage."""
        tallies = {number: dict(self.tallies.get(number, ())) for number in self.patches}
        if self.tiling.is_one_ordered_patch:
            current = self._run_on_whole(stage, tallies[0])
        elif getattr(stage, "only_rounds", False):
            current = self._rounded()
        else:
            current = self._run_by_patch(stage, tallies)
        return MemoryState(
            tiling=self.tiling,
            patches=self.patches,
            prior=self.prior,
            current=current,
            tallies=tallies,
            stages=(*self.stages, stage),
        )

    def _run_on_whole(self, stage: Stage, tally: Tally) -> np.ndarray:
        """Run a stage on a state that needs only reshaping to be its one patch.

        With 40 values a member, the overhead is a fifteenth of `_run_by_patch`'s: 3 microseconds against 50,
        for each stage of each cycle.
        """
        column_count = math.prod(self.tiling.groups[0].shape)
        shape = (len(self.prior), -1, column_count)
        result = stage(self.patches[0], self.prior.reshape(shape), self.current.reshape(shape), tally)
        return result.reshape(self.prior.shape)

    def _run_by_patch(self, stage: Stage, tallies: dict[int, Tally]) -> np.ndarray:
        """Copy out each patch, run a stage on it, and copy its result into a new flat matrix."""
        updates_all = len(self.patches) == len(self.tiling.patches)
        result = np.zeros(self.current.shape) if updates_all else self.current.copy()

        def run(number: int) -> None:
            patch = self.tiling.patches[number]
            prior = patch.pack(patch.views(self.prior))
            current = prior if self.current is self.prior else patch.pack(patch.views(self.current))
            updated = stage(self.patches[number], prior, current, tallies[number])
            for view, part in zip(patch.views(result), patch.unpack(updated), strict=True):
                view[...] = part

        # A state too small to have been cut is not worth the millisecond that dask's threads take to start.
        was_cut = len(self.tiling.patches) != len(self.tiling.groups)
        if not was_cut:
            for number in self.patches:
                run(number)
            return result

        # The tasks write into `result`, so they must run in this process even if a cluster is active.
        serial = dask.config.get("scheduler", None) in _SERIAL_SCHEDULERS
        tasks = [dask.delayed(run, pure=False)(number) for number in self.patches]
        progress.compute(*tasks, label="analysing", scheduler="sync" if serial else "threads")
        return result

    def _rounded(self) -> np.ndarray:
        """Return the members with each updated variable rounded to its own type.

        On 7 million float32 values this is about 4 times as fast as running the same stage by patch.
        """
        result = np.empty(self.current.shape)
        for new, old in zip(result, self.current, strict=True):  # a member at a time, to stay in the cache
            for group in self.tiling.groups:
                for field in group.fields:
                    new[field.span] = field.cast(old[field.span]) if group.updated else old[field.span]
        return result
