"""Cycling an external model on an ensemble that is never whole in memory.

Each forecast and analysis is spilled beside the working folders. The model gets and gives one member at a
time, and the filter one block of all members.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.analysis.measure import Outcome, with_computed
from xdarn.cycling.clock import Clock
from xdarn.cycling.forecast import Forecaster, mean_and_spread
from xdarn.io.access import slabs
from xdarn.io.atomic import replacing_all
from xdarn.io.netcdf import write_datasets
from xdarn.io.restart import has_sources, restart_paths
from xdarn.io.spilling import is_spilled, spill, spilling, unchunked
from xdarn.io.stream import Sink, stream
from xdarn.models import restarts
from xdarn.models.external import ExternalModel, own_coordinates, running
from xdarn.models.program import OUTPUT, Launch
from xdarn.state.layout import Layout, state_variables

#: The folder of a checkpoint that has the model's latest files, or is empty if they are no longer used.
MEMBERS = "members"


def for_cycling(ensemble: xr.Dataset, model: Any, may_stay: bool) -> xr.Dataset:
    """The first ensemble: in files if it is in blocks and its model is a program, or else in memory."""
    state = {name: ensemble.variables[name] for name in state_variables(ensemble)}
    lazy = any(variable.chunks for variable in state.values())
    if not (may_stay and lazy and type(model).__call__ is ExternalModel.__call__):
        return ensemble.compute()
    ensemble = _with(ensemble, {name: v.chunk() for name, v in state.items() if v.chunks is None})
    ensemble = ensemble if restarts.fits_its_files(ensemble) else restarts.with_origins(ensemble, None)
    ordered = {name: ensemble.variables[name].transpose("member", ...) for name in _lazy(ensemble)}
    return _with(ensemble, spill(ordered, model.folder))


def is_in_files(ensemble: xr.Dataset) -> bool:
    """Whether `for_cycling` left this first ensemble in files."""
    return any(map(is_spilled, ensemble.variables.values()))


def in_files(state: xr.Dataset, first: xr.Dataset, base: Any, also: Sequence[Sink] = ()) -> xr.Dataset:
    """`state` spilled in the blocks of the `first` ensemble. That pass fills the sinks `also`."""
    new = {
        name: state.variables[name].chunk(dict(first.variables[name].chunksizes))
        for name in _lazy(first)
        if not is_spilled(state.variables[name])
    }
    return _with(state, spill(new, base, also)) if new or also else state


class FileForecaster(Forecaster):
    """An `ExternalModel`, whose members stay in files."""

    def __init__(self, model: ExternalModel, layout: Layout, clock: Clock) -> None:
        super().__init__(model, layout, clock)
        self.precision = np.result_type(np.float32, *(field.dtype for field in layout.variables.values()))

    def __call__(self, state: Any, start: float, stop: float) -> Any:
        if stop == start:
            return state
        members = _by_member(state)
        labels: list[dict[str, xr.Variable]] = []

        def write(paths: Sequence[Path]) -> None:
            if has_sources(members):
                restarts.write_members(members, paths, paths)
                labels.extend(map(restarts.own_labels, paths))
                return
            for index, path in enumerate(paths):
                write_datasets({path: members.isel(member=index)})

        with running(self.model, state, (self.clock.time(start), self.clock.time(stop)), write) as launches:
            forecast = self._gathered(launches, state, _given(members, labels))
            if has_sources(state):
                forecast = self._following(forecast, [launch.folder / OUTPUT for launch in launches])
        return self.clock.dated(forecast, stop)

    def _gathered(self, launches: list[Launch], state: xr.Dataset, given: Iterator[xr.Dataset]) -> xr.Dataset:
        """`state` with what the programs left, once that has passed the checks."""
        moving = {name: state.variables[name] for name in (*self.layout.variables, *own_coordinates(state))}
        small = {name: v.copy(data=np.array(v.values)) for name, v in moving.items() if v.chunks is None}
        with spilling({k: v for k, v in moving.items() if k not in small}, self.model.folder) as (
            sinks,
            spilled,
        ):
            for index, (launch, member) in enumerate(zip(launches, given, strict=True)):
                output = launch.read(member, list(moving), self.model.moving_mask)
                for name in moving:
                    values = (output if name in output.variables else member).variables[name].values
                    if name in small:
                        small[name][{"member": index}] = values
                        continue
                    if (field := self.layout.variables.get(name)) and values.dtype != field.dtype:
                        values = field.cast(values)
                    sinks[name][(slice(index, index + 1), *[slice(None)] * values.ndim)] = values[None]
                del output, values  # one member at a time
        return self.layout.rebuild(
            {k: spilled[k].data for k in self.layout.variables}, _with(state, small | spilled)
        )

    def _following(self, forecast: xr.Dataset, outputs: list[Path]) -> xr.Dataset:
        """`forecast` with the files that give the form of the next inputs."""
        if restarts.can_follow(outputs, forecast):
            copying = self.model.keep or any(path.is_symlink() for path in outputs)
            return restarts.adopted(
                forecast, outputs, self.model.folder, shutil.copyfile if copying else shutil.move
            )
        # The earlier files go on serving, unless they would hide a change of mask or of coordinates.
        stale = self.model.moving_mask or own_coordinates(forecast)
        return restarts.with_origins(forecast, None) if stale else forecast

    def computed(self, outcome: Outcome) -> Outcome:
        lazy, repack = dask.base.unpack_collections(outcome.learnt, outcome.scalars, outcome.columns)
        sinks = [
            Sink(array, np.empty(array.shape, array.dtype), "diagnostics", locked=False) for array in lazy
        ]
        assert isinstance(outcome.ensemble, xr.Dataset)
        ensemble = in_files(outcome.ensemble, self.layout.template, self.model.folder, sinks)
        return with_computed(outcome, ensemble, *repack([sink.target for sink in sinks]))

    def moments(self, state: Any, out: np.ndarray, row: int) -> None:
        views = [unchunked(state.variables[name]) for name in self.layout.variables]
        present = np.array([any(_has_values(view[k]) for view in views) for k in range(len(views[0]))])
        sinks = []
        for name, field in self.layout.variables.items():
            data = state.variables[name].data.rechunk({0: -1})
            both = data.map_blocks(
                _of_block, present, chunks=(2, *data.chunks[1:]), meta=np.empty((0,) * data.ndim)
            )
            sinks.append(Sink(both, field.view(out[:, row]), name, locked=False))
        stream(sinks, "averaging")

    def put_away(self, series: xr.Dataset) -> xr.Dataset:
        fields = {name: series.variables[name].chunk("auto") for name in self.layout.variables}
        return _with(series, spill(fields, self.model.folder))


def save_members(state: xr.Dataset, first: xr.Dataset, part: Path) -> None:
    """Put the model's latest files in a checkpoint, if they are no longer those that the run began with."""
    if (origins := state.encoding.get(notes.ORIGINS)) is not first.encoding.get(notes.ORIGINS):
        (part / MEMBERS).mkdir()
        if origins is not None:
            files = [Path(file.path) for file in origins.files]
            restarts.bring_all(files, restart_paths(first, part / MEMBERS), restarts.link)


def resumed(state: xr.Dataset, first: xr.Dataset, part: Path, base: Any) -> xr.Dataset:
    """The lazy `state` of a checkpoint, and its model's files, in places that outlast the checkpoint."""
    state = in_files(state, first, base)
    if not (has_sources(first) and (part / MEMBERS).exists()):
        return state
    if not any((part / MEMBERS).iterdir()):
        return restarts.with_origins(state, None)
    return restarts.adopted(state, restart_paths(first, part / MEMBERS), base, restarts.link)


def write_last(state: xr.Dataset, paths: list[Path]) -> None:
    """Write the last analysis as the model would be given it."""
    if has_sources(state):
        with replacing_all(paths) as temporaries:
            restarts.write_members(_by_member(state), temporaries, paths)


def _lazy(ensemble: xr.Dataset) -> list[Any]:
    variables = ensemble.variables.items()
    return [name for name, v in variables if v.chunks and "member" in v.dims and v.dtype.kind in "fiu"]


def _with(dataset: xr.Dataset, variables: dict[Any, xr.Variable]) -> xr.Dataset:
    coords = {name: variable for name, variable in variables.items() if name in dataset.coords}
    result = dataset.assign({k: v for k, v in variables.items() if k not in coords}).assign_coords(coords)
    result.encoding = dataset.encoding
    return result


def _by_member(state: xr.Dataset) -> xr.Dataset:
    return _with(state, {name: unchunked(state.variables[name]) for name in _lazy(state)})


def _given(members: xr.Dataset, labels: list[dict[str, xr.Variable]]) -> Iterator[xr.Dataset]:
    """Each member as its program saw it."""
    for index in range(members.sizes["member"]):
        member = members.isel(member=index).compute()
        if labels:
            own = {k: v for k, v in labels[index].items() if k not in member.dims}
            member = member.drop_vars(["member", *own], errors="ignore").assign_coords(own)
        yield member


def _has_values(member: xr.Variable) -> bool:
    return any(not np.isnan(member[region].values).all() for region in slabs(member.shape))


def _of_block(block: np.ndarray, present: np.ndarray) -> np.ndarray:
    members = np.array(block if present.all() else block[present], dtype=float, order="C")
    out = np.empty((2, 1, block[0].size))
    mean_and_spread(members.reshape(len(members), -1), out, 0)
    return out.reshape(2, *block.shape[1:])
