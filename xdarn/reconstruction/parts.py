"""Making a reconstruction's analyses in parts, so that memory stays small and a run can resume.

- A "leg" is some consecutive times whose observations are prepared together.
- A "part" is as many of a leg's times as have results that fit in a few tens of megabytes.
- A "repeat" is the whole reconstruction made once, with its own draw of members and its own withheld sites.
  All the repeats of a part are made side by side, and then pooled.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from tqdm import tqdm

from xdarn.cycling.leg import Leg
from xdarn.cycling.schedule import Schedule
from xdarn.errors import warn
from xdarn.operators.base import OperatorLike
from xdarn.reconstruction.analyses import KeptStatistics
from xdarn.reconstruction.pooling import pool_diagnostics, pool_fields
from xdarn.reconstruction.repeats import Repeat, RepeatResult
from xdarn.state.layout import Layout

#: The most memory that a part may take in one repeat,
_PART_BYTES = 2**25
#: and in all the repeats together.
_POOLED_BYTES = 2**28


class Part(NamedTuple):
    """The results at some consecutive times."""

    #: The Datasets along `time`, each by its name as an attribute of `Run`.
    series: dict[str, xr.Dataset]
    #: The first repeat's analysis at the last of the times.
    ensemble: xr.Dataset
    warnings: list[str]


@dataclass(kw_only=True)
class ReconstructionPlan:
    """All that is needed to make a reconstruction's analyses."""

    schedule: Schedule
    operator: OperatorLike | None
    repeats: list[Repeat]
    kept: KeptStatistics
    layout: Layout
    #: The attributes of each index, by its name.
    index_attrs: Mapping[str, dict[str, str]]
    #: For each observation, the number of its site or record.
    site_numbers: np.ndarray
    #: The global attributes of the results.
    attrs: Mapping[str, Any]

    def parts(self, *, resumable: bool, times_done: int = 0) -> Iterator[Part]:
        """Analyse the times after the first `times_done`, and yield them part by part.

        In a `resumable` run every part has its `ensemble`, since the run may be stopped after any. Otherwise
        only the last has, and the others hold the prior there, which saves an analysis each.
        """
        # Prepare the later legs once on trial, so that a bad row near the end stops the run before it starts.
        for leg in self.schedule.legs(self.operator):
            if leg.first > 0:
                self.repeats[0].setup(leg)

        total = len(self.schedule.times)
        warned: set[str] = set()
        with tqdm(desc="times", total=total, initial=times_done, delay=2.0, leave=False, disable=None) as bar:
            for leg, times in self._times_of_parts(times_done):
                is_last = leg.first + times.stop == total
                part = self._analyse_part(leg, times, keep_last_ensemble=resumable or is_last)
                for warning in part.warnings:
                    if warning not in warned:
                        warned.add(warning)
                        warn(warning)
                yield part
                bar.update(len(times))

    def _times_of_parts(self, times_done: int) -> Iterator[tuple[Leg, range]]:
        """Yield each unfinished part's leg, and its times as counted from the start of that leg.

        The parts are cut in the same places whatever is done, so that a resumed run gives the same bits.
        """
        most_times = self._most_times_in_part()
        for leg in self.schedule.legs(self.operator):
            part_count = math.ceil(len(leg.times) / most_times)
            for times in np.array_split(np.arange(len(leg.times)), part_count):
                unfinished = range(max(times[0], times_done - leg.first), times[-1] + 1)
                if unfinished:
                    yield leg, unfinished

    def _most_times_in_part(self) -> int:
        members = self.repeats[0].member_count
        states_kept = 2 + len(self.kept.percentiles)  # the 2 are the mean and the spread
        if self.kept.ensembles:
            states_kept += members
        # Each time may also have a transform of its own, (member, member).
        bytes_per_time = 8 * (self.layout.size * states_kept + members**2)
        budget = min(_PART_BYTES, _POOLED_BYTES // len(self.repeats))
        return max(budget // bytes_per_time, 1)

    def _analyse_part(self, leg: Leg, times: range, keep_last_ensemble: bool) -> Part:
        """Make every repeat's analyses at some `times` of a leg, and pool them."""
        tasks = [
            partial(
                repeat.analyse, leg, times, self.kept, keep_last_ensemble=keep_last_ensemble and number == 0
            )
            for number, repeat in enumerate(self.repeats)
        ]
        results = _run_in_parallel(tasks)

        clock = self.schedule.clock
        time = clock.coordinate(leg.times[times])
        time.attrs["long_name"] = "time of the analysis"
        diagnostics = self._diagnostics(results, leg, times, time)
        series = pool_fields([result.analyses for result in results], self.layout, time, self.index_attrs)

        members = results[0].last_ensemble
        ensemble = self.layout.template if members is None else self.layout.unflatten(members)
        return Part(
            series=series | {"diagnostics": diagnostics},
            ensemble=clock.with_time(ensemble, leg.times[times[-1]]),
            warnings=[warning for result in results for warning in result.warnings],
        )

    def _diagnostics(
        self, results: Sequence[RepeatResult], leg: Leg, times: range, time: xr.Variable
    ) -> xr.Dataset:
        """Return a part's pooled diagnostics, with the analysis, row and site of each observation."""
        assert leg.rows is not None
        edges = leg.edges[times.start : times.stop + 1]
        rows = leg.rows[edges[0] : edges[-1]]
        withheld = np.array([repeat.withheld[rows] for repeat in self.repeats if repeat.withheld.any()])
        diagnostics = pool_diagnostics([result.diagnostics for result in results], withheld)

        cycle = np.repeat(leg.first + np.array(times), np.diff(edges)).astype(np.int32)
        row = self.repeats[0].row_numbers[rows]
        site = self.site_numbers[rows]
        diagnostics["cycle"] = ("obs", cycle, {"long_name": "index into time of the analysis"})
        diagnostics["row"] = ("obs", row, {"long_name": "index in the observations given"})
        diagnostics["site_number"] = ("obs", site, {"long_name": "number of the site or record"})

        diagnostics["time"] = time
        if "obs_time" in diagnostics.variables:
            diagnostics.variables["obs_time"].encoding = dict(time.encoding)
        diagnostics.attrs.update(self.attrs)
        return diagnostics


def _run_in_parallel(tasks: Sequence[partial[RepeatResult]]) -> list[RepeatResult]:
    """Call each task, on dask if there are several."""
    if len(tasks) == 1:
        return [tasks[0]()]
    delayed = [dask.delayed(task, name="repeat", pure=False)() for task in tasks]
    return list(dask.compute(*delayed))
