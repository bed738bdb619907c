"""Where a run's batches go: into memory, or into parts on disk that are joined at the end."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from xdarn.cycling import in_files
from xdarn.cycling.batch import Batch
from xdarn.cycling.loop import Checkpoint, Loop
from xdarn.cycling.run import FILES, PART_FILES, PENDING, Run, assemble, growing, save
from xdarn.errors import InputError
from xdarn.io.access import LOCK, changing, open_raw, slabs
from xdarn.io.atomic import flush, writing
from xdarn.io.folder import RESTART
from xdarn.io.restart import has_sources, restart_paths
from xdarn.io.source import attributes
from xdarn.settings.folder import Folder

_STATE = FILES["ensemble"]
_HANDED_ON = ("learnt", "carried")
_STAMPS = ("xdarn_", "title", "history", "Conventions")


class Memory:
    """Keeps a run in memory."""

    def __init__(self, loop: Loop, attrs: Mapping[str, Any]) -> None:
        self.loop, self.attrs = loop, attrs
        self._parts: list[dict[str, xr.Dataset]] = []

    @contextmanager
    def filling(self) -> Iterator[bool]:
        """The time during which batches arrive. Yields whether any are wanted."""
        yield True
        _require_cycles(self.loop)

    def keep(self, batch: Batch) -> None:
        """Take the next batch."""
        part = _labelled(batch, self.attrs)
        self._parts.append(
            part | {name: batch.forecaster.put_away(part[name]) for name in ("mean", "spread")}
        )
        self._last, self._pending = _last_analysis(self.loop, batch), batch.label_smoothed(pending=True)

    def result(self) -> Run:
        """The run so far."""
        run = assemble([*self._parts, self._pending], self._last)
        run.diagnostics.attrs.update(_ending(self.loop))
        return run


class Archive:
    """Keeps a run in a folder, one part for each batch. The last part also holds the loop's position."""

    def __init__(
        self,
        loop: Loop,
        attrs: Mapping[str, Any],
        output: str | os.PathLike[str],
        overwrite: bool,
        inputs: Sequence,
    ) -> None:
        self.loop, self.attrs, self.overwrite, self.inputs = loop, attrs, overwrite, inputs
        self.folder = Folder(output)
        self._parts: list[Path] = []

    @contextmanager
    def filling(self) -> Iterator[bool]:
        """The time during which batches arrive. Yields whether any are wanted; the loop is set to resume."""
        settings, names = self.attrs["xdarn_settings"], list(FILES.values())
        if not self.overwrite and self.folder.holds(FILES["mean"], settings):
            yield False
            return
        first = self.loop.ensemble
        own_format = in_files.is_in_files(first) and has_sources(first)
        restarts = restart_paths(first, self.folder.path / RESTART) if own_format else []
        written = [*names, *(str(path.relative_to(self.folder.path)) for path in restarts)]
        with self.folder.claim(written, settings, self.overwrite, self.inputs):
            self._parts = self.folder.parts()
            if self._parts:
                self.loop.checkpoint = _read_checkpoint(self._parts[-1], first, self.loop.model)
            yield True
            _require_cycles(self.loop)
            if restarts:
                in_files.write_last(self.loop.checkpoint.state, restarts)
            self.folder.publish(self._join(), names)

    def keep(self, batch: Batch) -> None:
        """Write the next batch, and the checkpoint that follows it."""
        built, state, checkpoint = (
            self.folder.scratch(),
            _last_analysis(self.loop, batch),
            self.loop.checkpoint,
        )
        files = {PART_FILES[name]: dataset for name, dataset in _labelled(batch, self.attrs).items()}
        save(built, {**files, _STATE: state}, self.attrs)
        if pending := batch.label_smoothed(pending=True):
            save(
                built / PENDING, {PART_FILES[name]: dataset for name, dataset in pending.items()}, self.attrs
            )
        with writing(built):
            (built / "position.json").write_text(
                json.dumps({"cycles": checkpoint.cycles, "time": checkpoint.time})
            )
            for name in _HANDED_ON:
                np.savez(built / name, **getattr(checkpoint, name))
            for path in [built / "position.json", *built.glob("*.npz")]:
                flush(path)  # the checkpoint before this one is about to go
            if in_files.is_in_files(self.loop.ensemble):
                in_files.save_members(state, self.loop.ensemble, built)
        self._parts.append(self.folder.add_part(built, len(self._parts)))
        for earlier in self._parts[-3:-1]:
            for name in (_STATE, *(f"{name}.npz" for name in _HANDED_ON)):
                (earlier / name).unlink(missing_ok=True)
            for name in (PENDING, in_files.MEMBERS):
                shutil.rmtree(earlier / name, ignore_errors=True)

    def _join(self) -> Path:
        built = self.folder.scratch()
        for name in FILES.values():
            if parts := self._holding(name):
                late = name == FILES["diagnostics"]
                scores = self._holding(PART_FILES["smoothed_scores"]) if late else []
                with writing(self.folder.path / name):
                    concatenate(parts, scores, built / name, _ending(self.loop) if late else {})
        return built

    def _holding(self, name: str) -> list[Path]:
        """The pieces of one file, in order."""
        last = self._parts[-1]
        parts = [last] if name == _STATE else self._parts
        if name.startswith("smoothed"):  # the first parts may have settled nothing
            return [part / name for part in [*parts, last / PENDING] if (part / name).exists()]
        return [part / name for part in parts] if (last / name).exists() else []

    def result(self) -> Run:
        """The run so far."""
        return Run.open(self.folder.path)


def _require_cycles(loop: Loop) -> None:
    if not loop.checkpoint.cycles:
        raise InputError(
            f"the state overflowed before the first analysis{loop.cause}; "
            "check the model, its step and the ensemble"
        )


def _ending(loop: Loop) -> dict[str, int]:
    return {} if loop.diverged_cycle is None else {"diverged_cycle": loop.diverged_cycle}


def _labelled(batch: Batch, attrs: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    part = batch.label()
    part["diagnostics"].attrs.update(attrs)
    return part


def _last_analysis(loop: Loop, batch: Batch) -> xr.Dataset:
    state, time = loop.checkpoint.state, loop.checkpoint.time
    return (
        state
        if isinstance(state, xr.Dataset)
        else loop.clock.dated(batch.forecaster.layout.unflatten(state), time)
    )


def _read_checkpoint(part: Path, first: xr.Dataset, model: Any) -> Checkpoint:
    """The position saved in `part`. What NetCDF does not keep exactly is taken from the `first` ensemble."""
    try:
        where = json.loads((part / "position.json").read_text())
        cycles, time = where["cycles"], where["time"]
        if any(part.glob("*.npz")):
            learnt, carried = (_arrays(part / f"{name}.npz") for name in _HANDED_ON)
        else:  # format 1
            path = part / "learnt.npy"
            learnt, carried = {"inflation": np.load(path)} if path.exists() else {}, {}
        stored = xr.open_dataset(part / _STATE, engine="netcdf4", decode_timedelta=False)
        lazy = {k: v for k, v in first.variables.items() if v.chunks and in_files.is_in_files(first)}
        with stored:
            for name, variable in stored.variables.items():
                if name not in lazy:
                    variable.load()
    except (OSError, EOFError, KeyError, ValueError, BadZipFile) as error:
        raise InputError(
            f"the checkpoint {part} is damaged ({error}); begin again with --overwrite"
        ) from error
    names = dict.fromkeys(
        [*(name for name in first.variables if name in stored.variables), *stored.variables]
    )
    variables = {name: stored.variables[name] for name in names}
    variables |= {k: variables[k].chunk(dict(v.chunksizes)) for k, v in lazy.items() if "member" in v.dims}
    variables |= {k: v for k, v in lazy.items() if "member" not in v.dims}
    variables = {name: _restored(v, first.variables.get(name)) for name, v in variables.items()}
    coords = {name: variables.pop(name) for name in names if name in first.coords or name in stored.dims}
    own = {key: value for key, value in stored.attrs.items() if not key.startswith(_STAMPS)}
    state = xr.Dataset(variables, coords, first.attrs | own)
    state.encoding = first.encoding
    if lazy:
        with stored:
            state = in_files.resumed(state, first, part, model.folder)
    return Checkpoint(cycles, time, state, learnt, carried)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as saved:
        return dict(saved)


def _restored(stored: xr.Variable, first: xr.Variable | None) -> xr.Variable:
    if first is None:
        return stored
    if first.dtype.kind in "iu" and "_FillValue" in stored.encoding:
        stored = stored.fillna(stored.encoding["_FillValue"]).astype(stored.encoding["dtype"])
    return xr.Variable(stored.dims, stored.data, first.attrs, first.encoding)


def concatenate(
    parts: Sequence[Path], beside: Sequence[Path], target: Path, attrs: Mapping[str, Any]
) -> None:
    """Join files along `time` and `obs`, one at a time and as they are stored.

    Those `beside` hold more variables over the same span, cut at other places.
    """
    sizes: dict[str, int] = {}
    for part in parts:
        with LOCK, open_raw(part) as file:
            for name, dim in file.dimensions.items():
                sizes[name] = (
                    sizes.get(name, 0) + len(dim) if growing([name]) else max(sizes.get(name, 0), len(dim))
                )
    with changing(target, "w") as joined, LOCK:
        for name, size in sizes.items():
            joined.createDimension(name, size)
        for series in (parts, beside):
            done = dict.fromkeys(sizes, 0)
            for part in series:
                with open_raw(part) as file:
                    joined.setncatts(attributes(file) | dict(attrs) if series is parts else {})
                    for variable in file.variables.values():
                        _append(variable, joined, done)
                    for name in filter(lambda name: growing([name]), file.dimensions):
                        done[name] += len(file.dimensions[name])
    flush(target)


def _append(variable: Any, joined: Any, done: Mapping[str, int]) -> None:
    if not variable.size and variable.name not in joined.variables and joined.dimensions["obs"].size:
        return  # a column without rows may not have its true type
    new = variable.name not in joined.variables
    if new:
        attrs = attributes(variable)
        fill = attrs.pop("_FillValue", None)
        copy = joined.createVariable(variable.name, variable.dtype, variable.dimensions, fill_value=fill)
        copy.setncatts(attrs)
        copy.set_auto_maskandscale(False)
        copy.set_auto_chartostring(False)
    if variable.size and (new or growing(variable.dimensions)):
        for part in slabs(variable.shape):
            cuts = zip(variable.dimensions, part, strict=True)
            region = tuple(slice(done[d] + cut.start, done[d] + cut.stop) for d, cut in cuts)
            joined.variables[variable.name][region or ...] = variable[part or ...]
