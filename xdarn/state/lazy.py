"""A state in dask arrays, worked on patch by patch."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from xdarn import progress
from xdarn.core.members import covariance_factor, split, sum_of_squares
from xdarn.state.columns import Stage, Tally
from xdarn.state.gaps import tally_gaps
from xdarn.state.tiling import Patch, Picks, Tiling
from xdarn.threads import single_blas_thread

_IN_CACHE = 2**17  # values


class Conclusion:
    """What is made of some of a finished state's values, and of its patches' tallies; here, nothing."""

    def __call__(self, sample: np.ndarray, tallies: list[Tally]) -> Mapping[str, Any]:
        return {}

    def like(self) -> Mapping[str, Any]:
        """Values with the names, shapes and types of the result."""
        return {}


class Chunks:
    """One dask array per state variable, chunked so that each chunk belongs to one patch."""

    def __init__(self, tiling: Tiling, arrays: Mapping[str, Any]) -> None:
        self.tiling, self.arrays = tiling, {}
        for group in tiling.groups:
            for i, field in enumerate(group.fields):
                data, chunks = arrays[field.name], group.along(i, group.chunks, -1)
                lazy = isinstance(data, da.Array)
                self.arrays[field.name] = (
                    data.rechunk(chunks) if lazy else da.from_array(data, chunks, name=False)
                )
        self.members = len(next(iter(self.arrays.values())))

    def keys(self, number: int) -> list[tuple[Any, ...]]:
        """The chunks that make up a patch."""
        patch = self.tiling.patches[number]
        fields = enumerate(patch.group.fields)
        return [(self.arrays[f.name].name, *patch.group.along(i, patch.block, 0)) for i, f in fields]

    def read(self, index: np.ndarray, *, survey: bool) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The values at the flat positions `index`. With `survey`, also each variable's tally of gaps."""
        picks, name = self.tiling.picks(index), _name("observe")
        numbers = list(range(len(self.tiling.patches)) if survey else picks)
        layer: dict[Any, Any] = {
            (name, n): (partial(_read, self.tiling.patches[n], picks.get(n), survey), self.keys(n))
            for n in numbers
        }
        layer[name] = (partial(_collect, (self.members, len(index))), [(name, n) for n in numbers])
        graph = HighLevelGraph.from_collections(name, layer, list(self.arrays.values()))
        return progress.compute(Delayed(name, graph), label="observing")[0]


def computed(*things: Any) -> list[Any]:
    """Datasets, and containers of arrays, with nothing lazy left in them, from one pass over the state."""
    copies = [thing.copy() if isinstance(thing, xr.Dataset) else thing for thing in things]
    lazy = [
        v
        for copy in copies
        if isinstance(copy, xr.Dataset)
        for v in copy.variables.values()
        if v.chunks is not None
    ]
    others = [None if isinstance(copy, xr.Dataset) else copy for copy in copies]
    arrays, others = progress.compute([v.data for v in lazy], others, label="analysing")
    for variable, values in zip(lazy, arrays, strict=True):
        variable.data = np.asarray(values)
    return [copy if other is None else other for copy, other in zip(copies, others, strict=True)]


def _name(label: str) -> str:
    return f"{label}-{uuid.uuid4().hex}"


def _read(patch: Patch, picks: Picks | None, survey: bool, parts: list[np.ndarray]) -> tuple[Any, Any]:
    gaps = {f.name: tally_gaps(part) for f, part in zip(patch.group.fields, parts, strict=True) if survey}
    return (None if picks is None else (picks.where, patch.pick(parts, picks))), gaps


def _collect(shape: tuple[int, int], results: list[tuple[Any, Any]]) -> tuple[np.ndarray, dict[str, Any]]:
    sample, total = np.empty(shape), {}  # type: ignore[var-annotated]
    for picked, gaps in results:
        if picked is not None:
            sample[:, picked[0]] = picked[1]
        for name, tally in gaps.items():
            total[name] = total.get(name, 0) + tally
    return sample, total


@dataclass(frozen=True, eq=False)
class _Work:
    """All that a task needs besides its chunks. It enters the graph once."""

    tiling: Tiling
    stages: tuple[Stage, ...]
    present: np.ndarray | None
    picks: dict[int, Picks]
    sample_shape: tuple[int, int]
    conclude: Conclusion


def _analyse(number: int, work: _Work, parts: list[np.ndarray], climatology: list[np.ndarray]) -> Any:
    patch, picks = work.tiling.patches[number], work.picks.get(number)
    single = all(field.dtype == np.float32 for field in patch.group.fields) and work.present is None
    values = patch.pack(parts, single and _all(work.stages, "takes_single"))
    prior = current = values if work.present is None else values[work.present]
    tally: Tally = {}
    if patch.group.updated:
        columns = work.tiling.columns_of(number, partial(patch.pack, climatology) if climatology else None)
        columns.read_variance = partial(_variance, patch, climatology) if climatology else None
        with single_blas_thread():
            for stage in work.stages:
                current = stage(columns, prior, current, tally)
    picked = None if picks is None else (picks.where, current[:, picks.depth, picks.column])
    if work.present is not None:
        values[work.present] = current
        current = values
    done = zip(patch.group.fields, patch.unpack(current), strict=True)
    return [*(field.cast(part) for field, part in done), (picked, tally)]


def _all(stages: tuple[Stage, ...], trait: str) -> bool:
    return all(getattr(stage, trait, False) for stage in stages)


def _variance(patch: Patch, parts: list[np.ndarray]) -> np.ndarray:
    """That of a patch's climatology, a few levels at a time, so that its anomalies stay in the cache."""
    values = patch.pack(parts, single=True)
    found, step = np.empty(values.shape[1:]), max(1, _IN_CACHE // values[:, 0].size)
    for rows in (slice(row, row + step) for row in range(0, len(found), step)):
        mean, _, found[rows] = split(values[:, rows])
        if (gaps := np.isnan(mean)).any():
            found[rows][gaps] = sum_of_squares(covariance_factor(values[:, rows][:, gaps].astype(float))[1])
    return found


def _conclude(work: _Work, findings: list[tuple[Any, Tally]]) -> Mapping[str, Any]:
    sample, _ = _collect(work.sample_shape, [(picked, {}) for picked, _ in findings])
    return work.conclude(sample, [tally for _, tally in findings])


@dataclass(frozen=True, eq=False)
class LazyState:
    """Chunked members and the stages that will turn them into the analysis. Nothing runs here."""

    prior: Chunks
    climatology: Chunks | None
    present: np.ndarray | None
    stages: tuple[Stage, ...] = ()

    def apply(self, stage: Stage) -> LazyState:
        """The state after one more stage."""
        return replace(self, stages=(*self.stages, stage))

    def result(
        self, index: np.ndarray, conclude: Conclusion
    ) -> tuple[dict[str, da.Array], dict[str, da.Array]]:
        """The updated variables, and what `conclude` makes of the analysis at `index` and the tallies.

        Both come from the same tasks, so computing them together updates each patch once.
        """
        prior, tiling = self.prior, self.prior.tiling
        climatology = None if _all(self.stages, "ignores_climatology") else self.climatology
        members = prior.members if self.present is None else len(self.present)
        picks = tiling.picks(index)
        name, shared, found, final = map(_name, ("analyse", "plan", "findings", "measure"))
        numbers = [n for n, patch in enumerate(tiling.patches) if patch.group.updated or n in picks]
        work = _Work(tiling, self.stages, self.present, picks, (members, len(index)), conclude)
        layer: dict[Any, Any] = {shared: work, final: (_conclude, shared, [(found, n) for n in numbers])}
        for n in numbers:
            others = [] if climatology is None else climatology.keys(n)
            layer[name, n] = (partial(_analyse, n), shared, prior.keys(n), others)
            layer[found, n] = (getitem, (name, n), -1)
        inputs = [*prior.arrays.values(), *(climatology.arrays.values() if climatology else ())]
        graph = HighLevelGraph.from_collections(name, layer, inputs)

        def array(label: str, tasks: dict[tuple[int, ...], Any], chunks: Any, dtype: Any) -> da.Array:
            own = _name(label)
            layers: dict[str, Any] = {
                **graph.layers,
                own: {(own, *block): task for block, task in tasks.items()},
            }
            return da.Array(HighLevelGraph(layers, {**graph.dependencies, own: {name}}), own, chunks, dtype)

        variables = {}
        for group in (group for group in tiling.groups if group.updated):
            patches = [(n, tiling.patches[n]) for n in numbers if tiling.patches[n].group is group]
            for i, field in enumerate(group.fields):
                tasks: Any = {group.along(i, p.block, 0): (getitem, (name, n), i) for n, p in patches}
                variables[field.name] = array("analysis", tasks, prior.arrays[field.name].chunks, field.dtype)
        like = {key: np.asarray(value) for key, value in conclude.like().items()}
        measured = {
            key: array(
                key, {(0,) * a.ndim: (partial(_entry, key, a.dtype), final)}, [(n,) for n in a.shape], a.dtype
            )
            for key, a in like.items()
        }
        return variables, measured


def _entry(key: str, dtype: np.dtype, results: Mapping[str, Any]) -> np.ndarray:
    return np.asarray(results[key], dtype)
