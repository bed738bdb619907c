"""Where the results of a run are stored while it goes on: in memory, or in an output folder.

The time loop hands over its finished cycles in batches. Each batch is stored as one part, and the parts are
joined at the end. In a folder, the last part also holds the checkpoint from which the run can resume.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn.cycling import in_files
from xdarn.cycling.batch import Batch
from xdarn.cycling.checkpoint import read_checkpoint, remove_checkpoint, write_checkpoint
from xdarn.cycling.loop import Loop
from xdarn.cycling.run import PART_FILES, PENDING, RUN_FILES, Run, assemble_run, growing_dim, save_run_files
from xdarn.errors import InputError
from xdarn.io.access import LOCK, open_for_writing, open_raw, slabs
from xdarn.io.atomic import flush, translating_write_errors
from xdarn.io.folder import RESTART_FOLDER
from xdarn.io.restart import is_from_netcdf_files, restart_paths
from xdarn.io.source import attributes
from xdarn.settings.folder import Folder


class MemoryRunStore:
    """Keeps the results of `loop` in memory. `attrs` become attributes of the diagnostics."""

    def __init__(self, loop: Loop, attrs: Mapping[str, Any]) -> None:
        self._loop = loop
        self._attrs = attrs
        self._parts: list[dict[str, xr.Dataset]] = []

    @contextmanager
    def receiving(self) -> Iterator[bool]:
        """Enclose the running of the loop. Yield whether there are cycles to run, as here there are."""
        yield True
        _require_one_cycle(self._loop)

    def add(self, batch: Batch) -> None:
        """Keep the next batch."""
        part = _label(batch, self._attrs)
        for name in ("mean", "spread"):
            part[name] = batch.forecaster.offload(part[name])
        self._parts.append(part)
        self._last_analysis = _last_analysis(self._loop, batch)
        self._pending = batch.label_smoothed(pending=True)

    def result(self) -> Run:
        """Return the run so far."""
        run = assemble_run([*self._parts, self._pending], self._last_analysis)
        run.diagnostics.attrs.update(_divergence_attrs(self._loop))
        return replace(run, outlook=self._loop.outlook)


class FolderRunStore:
    """Keeps the results of `loop` in the folder `output`, never replacing any of the files `inputs`."""

    def __init__(
        self,
        loop: Loop,
        attrs: Mapping[str, Any],
        output: str | os.PathLike[str],
        *,
        overwrite: bool,
        inputs: Sequence,
    ) -> None:
        self._loop = loop
        self._attrs = attrs
        self._folder = Folder(output)
        self._overwrite = overwrite
        self._inputs = inputs
        self._parts: list[Path] = []

    @contextmanager
    def receiving(self) -> Iterator[bool]:
        """Enclose the running of the loop. Yield whether there are cycles to run.

        On entering, the loop is set to resume from the folder's checkpoint, if it has one. On leaving without
        an error, the parts are joined into the run's final files.
        """
        settings = self._attrs["xdarn_settings"]
        if not self._overwrite and self._folder.is_finished(RUN_FILES["mean"], settings):
            yield False
            return

        # An ensemble that stays in its model's own restart files also ends in such files.
        initial = self._loop.ensemble
        restart_files = []
        if in_files.is_in_files(initial) and is_from_netcdf_files(initial):
            restart_files = restart_paths(initial, self._folder.path / RESTART_FOLDER)
        result_names = list(RUN_FILES.values())
        restart_names = [str(path.relative_to(self._folder.path)) for path in restart_files]

        with self._folder.claim([*result_names, *restart_names], settings, self._overwrite, self._inputs):
            self._parts = self._folder.parts()
            if self._parts:
                self._loop.checkpoint = read_checkpoint(self._parts[-1], initial, self._loop.model)

            yield True

            _require_one_cycle(self._loop)
            if restart_files:
                in_files.write_final_restarts(self._loop.checkpoint.state, restart_files)
            self._folder.publish(self._join_parts(), result_names)

    def add(self, batch: Batch) -> None:
        """Write the next batch as a part, with the checkpoint that follows it.

        The part is built in a scratch folder and then renamed, so that it appears whole or not at all.
        """
        scratch = self._folder.scratch()
        state = _last_analysis(self._loop, batch)
        datasets = _label(batch, self._attrs) | {"ensemble": state}
        save_run_files(scratch, _by_file_name(datasets), self._attrs)
        pending = batch.label_smoothed(pending=True)
        if pending:
            save_run_files(scratch / PENDING, _by_file_name(pending), self._attrs)
        write_checkpoint(self._loop.checkpoint, state, self._loop.ensemble, scratch)
        self._parts.append(self._folder.add_part(scratch, len(self._parts)))

        # Two parts are cleared, in case a kill interrupted the clearing of the older one.
        for earlier in self._parts[-3:-1]:
            remove_checkpoint(earlier)
            shutil.rmtree(earlier / PENDING, ignore_errors=True)

    def _join_parts(self) -> Path:
        """Build the run's final files in a scratch folder, and return that folder."""
        scratch = self._folder.scratch()
        for name in RUN_FILES.values():
            pieces = self._pieces_of(name)
            if not pieces:
                continue
            score_pieces = []
            attrs = {}
            if name == RUN_FILES["diagnostics"]:
                score_pieces = self._pieces_of(PART_FILES["smoothed_scores"])
                attrs = _divergence_attrs(self._loop)
            with translating_write_errors(self._folder.path / name):
                concatenate_files(pieces, score_pieces, scratch / name, attrs)
        if self._loop.outlook is not None:
            save_run_files(scratch, _by_file_name({"outlook": self._loop.outlook}), self._attrs)
        return scratch

    def _pieces_of(self, name: str) -> list[Path]:
        """Return, in order, the files in the parts that make up the file `name`; none if the run lacks it."""
        last = self._parts[-1]
        if name.startswith("smoothed"):  # the first `lag` cycles have none, and the last are still pending
            candidates = [folder / name for folder in [*self._parts, last / PENDING]]
            return [path for path in candidates if path.exists()]
        if not (last / name).exists():
            return []
        if name == RUN_FILES["ensemble"]:
            return [last / name]
        return [part / name for part in self._parts]

    def result(self) -> Run:
        """Return the run so far."""
        return Run.open(self._folder.path)


def _require_one_cycle(loop: Loop) -> None:
    if not loop.checkpoint.cycles:
        raise InputError(
            f"the state overflowed before the first analysis{loop.divergence_cause}; "
            "check the model, its step and the ensemble"
        )


def _divergence_attrs(loop: Loop) -> dict[str, int]:
    """Return the attribute that marks a run that overflowed, if this one did."""
    if loop.diverged_cycle is None:
        return {}
    return {"diverged_cycle": loop.diverged_cycle}


def _label(batch: Batch, attrs: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """Return the Datasets of a batch, with `attrs` on its diagnostics."""
    datasets = batch.label()
    datasets["diagnostics"].attrs.update(attrs)
    return datasets


def _by_file_name(datasets: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    return {PART_FILES[name]: dataset for name, dataset in datasets.items()}


def _last_analysis(loop: Loop, batch: Batch) -> xr.Dataset:
    """Return the loop's latest analysis as a Dataset, even if the loop holds it as a matrix."""
    state = loop.checkpoint.state
    if not isinstance(state, xr.Dataset):
        state = loop.clock.with_time(batch.forecaster.layout.unflatten(state), loop.checkpoint.time)
    if loop.noise is not None and loop.noise.references:
        state = state.assign(loop.noise.references)
    return state


def concatenate_files(
    parts: Sequence[Path], beside: Sequence[Path], target: Path, attrs: Mapping[str, Any]
) -> None:
    """Join the NetCDF files `parts` along `time` and `obs` into `target`, and add `attrs` to theirs.

    The files are copied one at a time and without decoding, so memory stays small. The files `beside` hold
    more variables over the same span of time, but may be cut at other places.
    """
    sizes = _joined_sizes(parts)
    with open_for_writing(target, "w") as joined, LOCK:
        for name, size in sizes.items():
            joined.createDimension(name, size)
        _append_files(parts, joined, attrs)
        _append_files(beside, joined, None)
    flush(target)


def _joined_sizes(parts: Sequence[Path]) -> dict[str, int]:
    """Return each dimension's length after joining. That of a text column's characters is the longest."""
    sizes: dict[str, int] = {}
    for part in parts:
        with LOCK, open_raw(part) as file:
            for name, dimension in file.dimensions.items():
                if growing_dim([name]):
                    sizes[name] = sizes.get(name, 0) + len(dimension)
                else:
                    sizes[name] = max(sizes.get(name, 0), len(dimension))
    return sizes


def _append_files(paths: Sequence[Path], joined: Any, attrs: Mapping[str, Any] | None) -> None:
    """Copy files end to end into the open file `joined`. Unless `attrs` is None, copy attributes too."""
    offsets = dict.fromkeys(joined.dimensions, 0)
    for path in paths:
        with open_raw(path) as file:
            if attrs is not None:
                joined.setncatts(attributes(file) | dict(attrs))
            for variable in file.variables.values():
                _append_variable(variable, joined, offsets)
            for name, dimension in file.dimensions.items():
                if growing_dim([name]):
                    offsets[name] += len(dimension)


def _append_variable(variable: Any, joined: Any, offsets: Mapping[str, int]) -> None:
    """Copy a netCDF4 variable into `joined`, at `offsets` along its dimensions. Create it if need be."""
    is_new = variable.name not in joined.variables
    if is_new and not variable.size and joined.dimensions["obs"].size:
        return  # a column without rows may not have its true type, so a later file creates it

    if is_new:
        attrs = attributes(variable)
        fill_value = attrs.pop("_FillValue", None)
        copy = joined.createVariable(
            variable.name, variable.dtype, variable.dimensions, fill_value=fill_value
        )
        copy.setncatts(attrs)
        copy.set_auto_maskandscale(False)
        copy.set_auto_chartostring(False)

        # The parts that an earlier release wrote may lack this variable. Floats then read as NaN there, but
        # a count or a flag has no missing value, and would read as the library's default fill.
        starts_late = any(offsets[dim] for dim in variable.dimensions)
        if starts_late and fill_value is None and np.issubdtype(variable.dtype, np.integer):
            copy[...] = 0

    # A variable that does not grow, such as a coordinate of the grid, is copied from the first file only.
    if variable.size and (is_new or growing_dim(variable.dimensions)):
        for source in slabs(variable.shape):
            destination = tuple(
                slice(offsets[dim] + cut.start, offsets[dim] + cut.stop)
                for dim, cut in zip(variable.dimensions, source, strict=True)
            )
            # A scalar's region is the empty tuple, for which `...` stands in.
            joined.variables[variable.name][destination or ...] = variable[source or ...]
