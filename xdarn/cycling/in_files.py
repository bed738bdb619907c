"""Cycling an external model on an ensemble that is never whole in memory.

Each forecast and each analysis is *spilled*: written to a temporary file beside the model's working folders,
and from then on held as a lazy array that reads that file. The model is given, and gives back, one member at
a time. The filter works on one block of the grid at a time, with all the members.

If the members were read from the model's own restart files, the ensemble *has sources*. Each input of the
model is then a copy of such a file with new values, so that variables which xdarn does not read go along.
"""

from __future__ import annotations

import math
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
from xdarn.cycling.forecast import Extras, Forecaster, write_mean_and_spread
from xdarn.errors import origin, warn
from xdarn.io.access import slabs
from xdarn.io.atomic import PathLike, replacing_all
from xdarn.io.netcdf import write_datasets
from xdarn.io.restart import is_from_netcdf_files, restart_paths
from xdarn.io.spilling import is_spilled, spill, spilling, unchunked
from xdarn.io.stream import Sink, stream
from xdarn.models import restarts
from xdarn.models.external import ExternalModel, member_coordinates, running_members
from xdarn.models.program import OUTPUT_FILE, Launch
from xdarn.state.layout import Layout, state_variables

#: The subfolder of a checkpoint that has the model's latest restart files. It is absent while those are the
#: files that the run began with, and empty once the run no longer uses any.
RESTART_FOLDER = "members"


def load_or_spill(ensemble: xr.Dataset, model: Any, may_stay_in_files: bool) -> xr.Dataset:
    """Return the initial ensemble spilled or loaded.

    It is spilled if its model is a program, and it is either chunked or only a part of its restart files.
    """
    state = {name: ensemble.variables[name] for name in state_variables(ensemble)}
    is_chunked = any(variable.chunks for variable in state.values())
    is_program = type(model).__call__ is ExternalModel.__call__
    is_part = is_program and restarts.is_part_of_its_files(ensemble)
    if is_part and not may_stay_in_files:
        warn(
            f"{origin(ensemble, 'ensemble')}: with a step, a lag, noise, a free run or keep_ensembles, the "
            "model's input holds only the ensemble's variables, and not the rest of its restart file"
        )
    if not (may_stay_in_files and is_program and (is_chunked or is_part)):
        return ensemble.compute()

    newly_chunked = {name: variable.chunk() for name, variable in state.items() if variable.chunks is None}
    ensemble = _with_variables(ensemble, newly_chunked)
    if not restarts.matches_its_files(ensemble):
        ensemble = restarts.with_origins(ensemble, None)  # it then has no sources

    members_first = {
        name: ensemble.variables[name].transpose("member", ...) for name in _lazy_member_variables(ensemble)
    }
    return _with_variables(ensemble, spill(members_first, model.folder))


def is_in_files(ensemble: xr.Dataset) -> bool:
    """Return whether `load_or_spill` left this initial ensemble in files."""
    return any(is_spilled(variable) for variable in ensemble.variables.values())


def _spill_like(
    state: xr.Dataset, initial: xr.Dataset, folder: PathLike, other_sinks: Sequence[Sink] = ()
) -> xr.Dataset:
    """Return `state` spilled into `folder`, in the chunks of the `initial` ensemble.

    The same pass over the data fills `other_sinks`, which are lazy arrays each paired with its destination.
    """
    unspilled = {
        name: state.variables[name].chunk(dict(initial.variables[name].chunksizes))
        for name in _lazy_member_variables(initial)
        if not is_spilled(state.variables[name])
    }
    if not unspilled and not other_sinks:
        return state
    return _with_variables(state, spill(unspilled, folder, other_sinks))


class FileForecaster(Forecaster):
    """Runs an `ExternalModel` on members that stay in files."""

    def __init__(self, model: ExternalModel, layout: Layout, clock: Clock) -> None:
        super().__init__(model, layout, clock)
        state_dtypes = [field.dtype for field in layout.variables.values()]
        self.moments_dtype = np.result_type(np.float32, *state_dtypes)

    def _run_model(self, state: Any, start: float, stop: float, extras: Extras | None) -> Any:
        members = _readable_by_member(state)
        labels_in_inputs: list[dict[str, xr.Variable]] = []

        def write_inputs(paths: Sequence[Path]) -> None:
            if is_from_netcdf_files(members):
                restarts.write_members(members, paths, paths)
                labels_in_inputs.extend(restarts.read_member_and_time(path) for path in paths)
            else:
                for index, path in enumerate(paths):
                    write_datasets({path: members.isel(member=index)})

        span = (self.clock.time(start), self.clock.time(stop))
        with running_members(self.model, state, span, write_inputs) as launches:
            forecast = self._read_outputs(launches, state, _inputs_of_programs(members, labels_in_inputs))
            if is_from_netcdf_files(state):
                outputs = [launch.folder / OUTPUT_FILE for launch in launches]
                forecast = self._with_next_sources(forecast, outputs)
        return self.clock.with_time(forecast, stop)

    def _read_outputs(
        self, launches: list[Launch], state: xr.Dataset, inputs: Iterator[xr.Dataset]
    ) -> xr.Dataset:
        """Return `state` with the values that the programs wrote, each checked against its input."""
        names = [*self.layout.variables, *member_coordinates(state)]
        in_memory = {}
        chunked = {}
        for name in names:
            variable = state.variables[name]
            if variable.chunks is None:
                in_memory[name] = variable.copy(data=np.array(variable.values))
            else:
                chunked[name] = variable

        read = restarts.reader_for(state)
        with spilling(chunked, self.model.folder) as (sinks, spilled):
            for index, (launch, member) in enumerate(zip(launches, inputs, strict=True)):
                output = launch.read_output(member, names, self.model.moving_mask, read)
                for name in names:
                    source = output if name in output.variables else member  # coordinates may be left out
                    values = source.variables[name].values
                    if name in in_memory:
                        in_memory[name][{"member": index}] = values
                    else:
                        self._write_member(sinks[name], name, index, values)
                del output, source, values  # so that only one member is in memory at a time

        arrays = {name: spilled[name].data for name in self.layout.variables}
        return self.layout.rebuild(arrays, _with_variables(state, in_memory | spilled))

    def _write_member(self, sink: Sink, name: str, index: int, values: np.ndarray) -> None:
        """Write one member's values of the variable `name` to its spill file, in the state's type."""
        field = self.layout.variables.get(name)
        if field is not None and values.dtype != field.dtype:
            values = field.cast(values)
        whole_grid = [slice(None)] * values.ndim
        sink[(slice(index, index + 1), *whole_grid)] = values[None]

    def _with_next_sources(self, forecast: xr.Dataset, outputs: list[Path]) -> xr.Dataset:
        """Return `forecast` with the files that the next inputs are copied from: `outputs`, if they can."""
        if restarts.can_be_next_inputs(outputs, forecast):
            must_stay = self.model.keep or any(path.is_symlink() for path in outputs)
            transfer = shutil.copyfile if must_stay else shutil.move
            return restarts.adopt_files(forecast, outputs, self.model.folder, transfer)

        # The earlier files go on serving, unless they would hide a change of mask or of coordinates.
        if self.model.moving_mask or member_coordinates(forecast):
            return restarts.with_origins(forecast, None)
        return forecast

    def computed(self, outcome: Outcome) -> Outcome:
        """Spill the analysis, and compute its lazy diagnostics in the same pass."""
        lazy_arrays, repack = dask.base.unpack_collections(outcome.learnt, outcome.scalars, outcome.columns)
        sinks = [
            Sink(array, np.empty(array.shape, array.dtype), "diagnostics", locked=False)
            for array in lazy_arrays
        ]
        assert isinstance(outcome.ensemble, xr.Dataset)
        ensemble = _spill_like(outcome.ensemble, self.layout.template, self.model.folder, sinks)
        learnt, scalars, columns = repack([sink.target for sink in sinks])
        return with_computed(outcome, ensemble, learnt, scalars, columns)

    def write_moments(self, state: Any, out: np.ndarray, row: int) -> None:
        """Put the mean and the spread of `state` in `out[:, row]`, block by block."""
        variables = [unchunked(state.variables[name]) for name in self.layout.variables]
        has_data = np.zeros(len(variables[0]), dtype=bool)
        for member in range(len(has_data)):
            has_data[member] = any(_has_any_value(variable[member]) for variable in variables)

        sinks = []
        for name, field in self.layout.variables.items():
            data = state.variables[name].data.rechunk({0: -1})  # all the members in each block
            moments = data.map_blocks(
                _moments_of_block, has_data, chunks=(2, *data.chunks[1:]), meta=np.empty((0,) * data.ndim)
            )
            sinks.append(Sink(moments, field.view(out[:, row]), name, locked=False))
        stream(sinks, "averaging")

    def offload(self, series: xr.Dataset) -> xr.Dataset:
        """Return a series of results with its fields moved from memory to disk."""
        fields = {name: series.variables[name].chunk("auto") for name in self.layout.variables}
        return _with_variables(series, spill(fields, self.model.folder))


def save_restart_files(state: xr.Dataset, initial: xr.Dataset, part: Path) -> None:
    """Put the model's latest restart files in the checkpoint `part`, unless they are the initial ones."""
    origins = state.encoding.get(notes.ORIGINS)
    if origins is initial.encoding.get(notes.ORIGINS):
        return
    (part / RESTART_FOLDER).mkdir()
    if origins is not None:
        files = [Path(file.path) for file in origins.files]
        restarts.transfer_files(files, restart_paths(initial, part / RESTART_FOLDER), restarts.link_or_copy)


def resume_in_files(state: xr.Dataset, initial: xr.Dataset, part: Path, folder: PathLike) -> xr.Dataset:
    """Return the lazy `state` of the checkpoint `part`, with its values and restart files put in `folder`.

    They must outlast the checkpoint, which is removed once there is a later one.
    """
    state = _spill_like(state, initial, folder)
    saved = part / RESTART_FOLDER
    if not (is_from_netcdf_files(initial) and saved.exists()):
        return state
    if not any(saved.iterdir()):
        return restarts.with_origins(state, None)
    return restarts.adopt_files(state, restart_paths(initial, saved), folder, restarts.link_or_copy)


def write_final_restarts(state: xr.Dataset, paths: list[Path]) -> None:
    """Write the last analysis as the restart files that the model would be given, if it still has any."""
    if is_from_netcdf_files(state):
        with replacing_all(paths) as temporaries:
            restarts.write_members(_readable_by_member(state), temporaries, paths)


def _lazy_member_variables(ensemble: xr.Dataset) -> list[Any]:
    """Return the names of the chunked numeric variables and coordinates that are on `member`."""
    return [
        name
        for name, variable in ensemble.variables.items()
        if variable.chunks and "member" in variable.dims and variable.dtype.kind in "fiu"
    ]


def _with_variables(dataset: xr.Dataset, variables: dict[Any, xr.Variable]) -> xr.Dataset:
    """Return `dataset` with some variables replaced. Coordinates stay so, and the encoding is kept."""
    coords = {name: variable for name, variable in variables.items() if name in dataset.coords}
    data = {name: variable for name, variable in variables.items() if name not in coords}
    result = dataset.assign(data).assign_coords(coords)
    result.encoding = dataset.encoding
    return result


def _readable_by_member(state: xr.Dataset) -> xr.Dataset:
    """Return `state` without dask's chunks, so that one member can be read without the others."""
    views = {name: unchunked(state.variables[name]) for name in _lazy_member_variables(state)}
    return _with_variables(state, views)


def _inputs_of_programs(
    members: xr.Dataset, labels_in_inputs: list[dict[str, xr.Variable]]
) -> Iterator[xr.Dataset]:
    """Yield each member as its program saw it: with the number and time in its restart file, if any."""
    for index in range(members.sizes["member"]):
        member = members.isel(member=index).compute()
        if labels_in_inputs:
            labels = {
                name: label for name, label in labels_in_inputs[index].items() if name not in member.dims
            }
            member = member.drop_vars(["member", *labels], errors="ignore").assign_coords(labels)
        yield member


def _has_any_value(member: xr.Variable) -> bool:
    """Return whether a lazy variable is not all NaN, reading no more of it than is needed to tell."""
    return any(not np.isnan(member[region].values).all() for region in slabs(member.shape))


def _moments_of_block(block: np.ndarray, has_data: np.ndarray) -> np.ndarray:
    """Return the mean and the spread, (2, ...), of those members of a block (member, ...) that have data."""
    if not has_data.all():
        block = block[has_data]
    members = np.array(block, dtype=float, order="C")
    grid_shape = block.shape[1:]
    moments = np.empty((2, 1, math.prod(grid_shape)))
    write_mean_and_spread(members.reshape(len(members), -1), moments, 0)
    return moments.reshape(2, *grid_shape)
