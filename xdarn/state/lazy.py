"""A state in dask arrays, to which the stages of an analysis are applied only when it is computed.

A "stage" is one step of an analysis (see `columns`), and a "patch" is a box of grid columns (see `tiling`).
The arrays are rechunked so that each chunk belongs to one patch. One task for each patch then runs all the
stages, so a state far larger than memory can be analysed.

The graphs are written by hand, because such a task has several results: a chunk of each variable, and a
report for the diagnostics. In a graph, a task is a tuple of a function and its arguments, and an argument
that is another task's key stands for that task's result.
"""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from xdarn import progress
from xdarn.core.members import covariance_factor, split, sum_of_squares
from xdarn.state.columns import Stage, Tally
from xdarn.state.missing import MissingCounts, count_missing
from xdarn.state.tiling import Patch, Picks, Tiling
from xdarn.threads import single_blas_thread

#: About how many values stay in the processor's cache.
_VALUES_IN_CACHE = 2**17


class Summariser:
    """Makes diagnostics from a finished analysis. This base class makes none.

    It is called with a `sample` of the analysis on (member, value), and with what the stages reported of each
    patch in `tallies`.
    """

    def __call__(self, sample: np.ndarray, tallies: list[Tally]) -> Mapping[str, Any]:
        return {}

    def like(self) -> Mapping[str, Any]:
        """Return dummy values with the names, shapes and types of the result, which dask needs in advance."""
        return {}


class StateSample(NamedTuple):
    """The result of `Chunks.read`."""

    #: On (member, value).
    values: np.ndarray
    #: Empty unless it was asked for.
    missing: MissingCounts


class _SamplePart(NamedTuple):
    """One patch's part of a sample of the state."""

    #: Where in the sample its values belong.
    where: np.ndarray
    #: On (member, value).
    values: np.ndarray


class Chunks:
    """One dask array for each state variable, chunked so that each chunk belongs to one patch.

    `arrays` are on (member, *dims), and may be NumPy or dask arrays.
    """

    def __init__(self, tiling: Tiling, arrays: Mapping[str, Any]) -> None:
        self.tiling = tiling
        self.arrays: dict[str, Any] = {}
        for group in tiling.groups:
            for i, field in enumerate(group.fields):
                data = arrays[field.name]
                chunks = group.for_each_axis(i, group.chunks, elsewhere=-1)  # -1 keeps an axis whole
                if isinstance(data, da.Array):
                    self.arrays[field.name] = data.rechunk(chunks)
                else:
                    self.arrays[field.name] = da.from_array(data, chunks, name=False)
        self.members = len(next(iter(self.arrays.values())))

    def keys(self, number: int) -> list[tuple[Any, ...]]:
        """Return the dask keys of the chunks that make up a patch, one for each of its variables."""
        patch = self.tiling.patches[number]
        return [
            (self.arrays[field.name].name, *patch.group.for_each_axis(i, patch.block, elsewhere=0))
            for i, field in enumerate(patch.group.fields)
        ]

    def read(self, index: np.ndarray, *, with_missing: bool = False) -> StateSample:
        """Compute the members' values at the flat positions `index`.

        Only the patches that hold them are read. `with_missing` reads all, to count the missing values too.
        """
        picks = self.tiling.picks(index)
        numbers = list(range(len(self.tiling.patches))) if with_missing else list(picks)
        name = _unique_name("observe")

        layer: dict[Any, Any] = {}
        for number in numbers:
            read_patch = partial(_read_patch, self.tiling.patches[number], picks.get(number), with_missing)
            layer[name, number] = (read_patch, self.keys(number))
        join = partial(_join_readings, (self.members, len(index)))
        layer[name] = (join, [(name, number) for number in numbers])

        graph = HighLevelGraph.from_collections(name, layer, list(self.arrays.values()))
        ((values, missing),) = progress.compute(Delayed(name, graph), label="observing")
        return StateSample(values=values, missing=missing)


@dataclass(frozen=True, eq=False)
class LazyState:
    """A prior in dask arrays, and the stages that will turn it into the analysis once it is computed."""

    prior: Chunks
    climatology: Chunks | None
    #: The indices of the members that hold data; None if all do. The others are passed through unchanged.
    present: np.ndarray | None
    stages: tuple[Stage, ...] = ()

    def apply(self, stage: Stage) -> LazyState:
        """Return the state after one more stage."""
        return replace(self, stages=(*self.stages, stage))

    def result(
        self, index: np.ndarray, conclude: Summariser
    ) -> tuple[dict[str, da.Array], dict[str, da.Array]]:
        """Return, as dask arrays, the updated variables and the diagnostics that `conclude` makes.

        `conclude` is given the analysis at the flat positions `index`. Both results come from the same tasks,
        so computing them together updates each patch once.
        """
        graph = self._graph(index, conclude)
        return self._updated_variables(graph), _diagnostics(graph, conclude)

    def _graph(self, index: np.ndarray, conclude: Summariser) -> _AnalysisGraph:
        """Return the graph with a task for each patch, and a last one that makes the diagnostics."""
        tiling = self.prior.tiling
        climatology = None if _all_have(self.stages, "ignores_climatology") else self.climatology
        members = self.prior.members if self.present is None else len(self.present)
        picks = tiling.picks(index)
        numbers = [n for n, patch in enumerate(tiling.patches) if patch.group.updated or n in picks]

        name = _unique_name("analyse")
        plan_key = _unique_name("plan")
        report_name = _unique_name("findings")
        diagnostics_key = _unique_name("measure")
        plan = _AnalysisPlan(
            tiling=tiling,
            stages=self.stages,
            present=self.present,
            picks=picks,
            sample_shape=(members, len(index)),
            conclude=conclude,
        )
        layer: dict[Any, Any] = {
            plan_key: plan,
            diagnostics_key: (_conclude, plan_key, [(report_name, number) for number in numbers]),
        }
        for number in numbers:
            climatology_keys = [] if climatology is None else climatology.keys(number)
            analyse = partial(_analyse_patch, number)
            layer[name, number] = (analyse, plan_key, self.prior.keys(number), climatology_keys)
            layer[report_name, number] = (getitem, (name, number), -1)

        inputs = list(self.prior.arrays.values())
        if climatology is not None:
            inputs += climatology.arrays.values()
        graph = HighLevelGraph.from_collections(name, layer, inputs)
        return _AnalysisGraph(graph=graph, name=name, diagnostics_key=diagnostics_key)

    def _updated_variables(self, graph: _AnalysisGraph) -> dict[str, da.Array]:
        """Return each updated variable as an array whose chunks are taken from the patches' results."""
        tiling = self.prior.tiling
        variables = {}
        for group in tiling.groups:
            if not group.updated:
                continue
            patches = {number: patch for number, patch in enumerate(tiling.patches) if patch.group is group}
            for i, field in enumerate(group.fields):
                tasks = {}
                for number, patch in patches.items():
                    chunk = group.for_each_axis(i, patch.block, elsewhere=0)
                    tasks[chunk] = (getitem, (graph.name, number), i)
                chunks = self.prior.arrays[field.name].chunks
                variables[field.name] = graph.array("analysis", tasks, chunks, field.dtype)
        return variables


@dataclass(frozen=True, eq=False)
class _AnalysisGraph:
    """The tasks of a lazy analysis."""

    graph: HighLevelGraph
    #: The task of patch n has the key (name, n).
    name: str
    #: The key of the task that returns all the diagnostics.
    diagnostics_key: str

    def array(self, label: str, tasks: Mapping[tuple[int, ...], Any], chunks: Any, dtype: Any) -> da.Array:
        """Return a dask array on top of this graph, given the task for each of its chunks."""
        name = _unique_name(label)
        layer = {(name, *chunk): task for chunk, task in tasks.items()}
        layers: dict[str, Any] = {**self.graph.layers, name: layer}
        dependencies = {**self.graph.dependencies, name: {self.name}}
        return da.Array(HighLevelGraph(layers, dependencies), name, chunks, dtype)


def _diagnostics(graph: _AnalysisGraph, conclude: Summariser) -> dict[str, da.Array]:
    """Return each of the diagnostics that `conclude` makes as a dask array of one chunk."""
    arrays = {}
    for name, value in conclude.like().items():
        dummy = np.asarray(value)
        task = (partial(_entry_as_array, name, dummy.dtype), graph.diagnostics_key)
        only_chunk = (0,) * dummy.ndim
        chunks = [(size,) for size in dummy.shape]
        arrays[name] = graph.array(name, {only_chunk: task}, chunks, dummy.dtype)
    return arrays


def compute_together(*things: Any) -> list[Any]:
    """Return Datasets, and containers of arrays, with all their dask arrays computed in a single pass."""
    copies = [thing.copy() if isinstance(thing, xr.Dataset) else thing for thing in things]

    lazy_variables = []
    containers: list[Any] = []  # with None in the place of each Dataset
    for copy in copies:
        if isinstance(copy, xr.Dataset):
            lazy_variables += [
                variable for variable in copy.variables.values() if variable.chunks is not None
            ]
            containers.append(None)
        else:
            containers.append(copy)

    lazy_arrays = [variable.data for variable in lazy_variables]
    arrays, containers = progress.compute(lazy_arrays, containers, label="analysing")
    for variable, values in zip(lazy_variables, arrays, strict=True):
        variable.data = np.asarray(values)
    return [
        copy if container is None else container for copy, container in zip(copies, containers, strict=True)
    ]


def _unique_name(label: str) -> str:
    return f"{label}-{uuid.uuid4().hex}"


def _all_have(stages: tuple[Stage, ...], attribute: str) -> bool:
    """Return whether every stage sets one of the optional attributes that `Stage` describes."""
    return all(getattr(stage, attribute, False) for stage in stages)


# What follows runs inside the tasks. `parts` are a patch's chunks, one for each of its variables.


def _read_patch(
    patch: Patch, picks: Picks | None, with_missing: bool, parts: list[np.ndarray]
) -> tuple[_SamplePart | None, MissingCounts]:
    """Return a patch's part of a sample, if it has one, and its counts of missing values, if asked for."""
    missing = {}
    if with_missing:
        for field, part in zip(patch.group.fields, parts, strict=True):
            missing[field.name] = count_missing(part)
    if picks is None:
        return None, missing
    return _SamplePart(where=picks.where, values=patch.pick(parts, picks)), missing


def _join_readings(
    shape: tuple[int, int], readings: list[tuple[_SamplePart | None, MissingCounts]]
) -> tuple[np.ndarray, MissingCounts]:
    """Combine what `_read_patch` returned for each patch."""
    total: dict[str, Any] = {}
    for _, missing in readings:
        for name, counts in missing.items():
            total[name] = total.get(name, 0) + counts
    return _join_sample(shape, [part for part, _ in readings]), total


def _join_sample(shape: tuple[int, int], parts: list[_SamplePart | None]) -> np.ndarray:
    sample = np.empty(shape)
    for part in parts:
        if part is not None:
            sample[:, part.where] = part.values
    return sample


@dataclass(frozen=True, eq=False)
class _AnalysisPlan:
    """All that a patch's task needs besides its chunks. It enters the graph once, and the tasks share it."""

    tiling: Tiling
    stages: tuple[Stage, ...]
    present: np.ndarray | None
    #: Where the sample for the diagnostics lies in each patch that holds some of it.
    picks: dict[int, Picks]
    sample_shape: tuple[int, int]
    conclude: Summariser


def _analyse_patch(
    number: int, plan: _AnalysisPlan, parts: list[np.ndarray], climatology_parts: list[np.ndarray]
) -> list[Any]:
    """Run all the stages on one patch.

    Return the new chunk of each of its variables and, last, a report: its part of the sample, and its tally.
    """
    patch = plan.tiling.patches[number]

    # Staying in float32 halves a patch's memory, and its way into and out of a stage is 1.5 times as fast.
    is_float32 = all(field.dtype == np.float32 for field in patch.group.fields)
    single = is_float32 and plan.present is None and _all_have(plan.stages, "takes_single")
    all_members = patch.pack(parts, single)
    prior = all_members if plan.present is None else all_members[plan.present]

    current = prior
    tally: Tally = {}
    if patch.group.updated:
        if climatology_parts:
            columns = plan.tiling.columns_of(number, partial(patch.pack, climatology_parts))
            columns.read_variance = partial(_climatology_variance, patch, climatology_parts)
        else:
            columns = plan.tiling.columns_of(number, None)
        with single_blas_thread():
            for stage in plan.stages:
                current = stage(columns, prior, current, tally)

    picks = plan.picks.get(number)
    sample = None
    if picks is not None:
        sample = _SamplePart(where=picks.where, values=current[:, picks.depth, picks.column])

    if plan.present is not None:
        all_members[plan.present] = current
        current = all_members
    chunks = [field.cast(part) for field, part in zip(patch.group.fields, patch.unpack(current), strict=True)]
    return [*chunks, (sample, tally)]


def _climatology_variance(patch: Patch, parts: list[np.ndarray]) -> np.ndarray:
    """Return the variance of a patch's climatology, on (depth, column).

    It goes a few levels at a time, so that the anomalies stay in the cache. On 7 million float32 values that
    is about 5 times as fast as forming them all, as `Columns.climatology` does.
    """
    values = patch.pack(parts, single=True)
    variance = np.empty(values.shape[1:])
    levels_at_once = max(1, _VALUES_IN_CACHE // values[:, 0].size)
    for first in range(0, len(variance), levels_at_once):
        levels = slice(first, first + levels_at_once)
        mean, _, variance[levels] = split(values[:, levels])

        # `split` gives up on a cell that some member lacks, whereas a climatology uses the other members.
        incomplete = np.isnan(mean)
        if incomplete.any():
            _, factor = covariance_factor(values[:, levels][:, incomplete].astype(float))
            variance[levels][incomplete] = sum_of_squares(factor)
    return variance


def _conclude(plan: _AnalysisPlan, reports: list[tuple[_SamplePart | None, Tally]]) -> Mapping[str, Any]:
    """Make the diagnostics from the reports of all the patches."""
    sample = _join_sample(plan.sample_shape, [part for part, _ in reports])
    return plan.conclude(sample, [tally for _, tally in reports])


def _entry_as_array(name: str, dtype: np.dtype, diagnostics: Mapping[str, Any]) -> np.ndarray:
    return np.asarray(diagnostics[name], dtype)
