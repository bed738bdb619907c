"""The checkpoint: all that one cycle hands to the next, and how that is saved and read back.

A checkpoint on disk is a few files in a part, which is the folder that holds the latest batch of cycles. A
run that resumes from it gives the same results, bit for bit, as one that was never interrupted.
"""

from __future__ import annotations

import json
import shutil
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from xdarn.analysis.setup import Learnt
from xdarn.cycling import in_files
from xdarn.cycling.run import RUN_FILES
from xdarn.cycling.step import Carried
from xdarn.errors import InputError
from xdarn.io.atomic import flush, translating_write_errors

_STATE_FILE = RUN_FILES["ensemble"]
_POSITION_FILE = "position.json"
_LEARNT_FILE = "learnt.npz"
_CARRIED_FILE = "carried.npz"
#: Checkpoints of format 1 have neither .npz file. They have this one if the inflation was adaptive.
_FORMAT_1_INFLATION_FILE = "learnt.npy"
#: How the names of the attributes begin that xdarn stamps on a file, and that are not the state's own.
_PROVENANCE_PREFIXES = ("xdarn_", "title", "history", "Conventions")


@dataclass(slots=True)
class Checkpoint:
    """The position of the time loop after some cycles."""

    #: How many cycles are finished, and the time of the last analysis, as a float on the run's clock.
    cycles: int
    time: float
    #: The last analysis: a Dataset, or a (member, value) matrix.
    state: Any
    #: What the filter has learnt, such as its adaptive inflation.
    learnt: Learnt = field(default_factory=dict)
    #: What the step carries on to the next.
    carried: Carried = field(default_factory=dict)


def write_checkpoint(checkpoint: Checkpoint, state: xr.Dataset, initial: xr.Dataset, part: Path) -> None:
    """Write the files of a checkpoint to `part`, which already holds its `state` among the run's results.

    `initial` is the run's initial ensemble.
    """
    with translating_write_errors(part):
        position = {"cycles": checkpoint.cycles, "time": checkpoint.time}
        (part / _POSITION_FILE).write_text(json.dumps(position))
        _write_arrays(part / _LEARNT_FILE, checkpoint.learnt)
        _write_arrays(part / _CARRIED_FILE, checkpoint.carried)
        for name in (_POSITION_FILE, _LEARNT_FILE, _CARRIED_FILE):
            flush(part / name)  # the checkpoint before this one is about to be removed
        if in_files.is_in_files(initial):
            in_files.save_restart_files(state, initial, part)


def remove_checkpoint(part: Path) -> None:
    """Free the space that an outdated checkpoint takes in `part`. The part's results stay."""
    for name in (_STATE_FILE, _LEARNT_FILE, _CARRIED_FILE):
        (part / name).unlink(missing_ok=True)
    shutil.rmtree(part / in_files.RESTART_FOLDER, ignore_errors=True)


def read_checkpoint(part: Path, initial: xr.Dataset, model: Any) -> Checkpoint:
    """Return the checkpoint in `part`. What NetCDF does not keep exactly is taken from `initial`."""
    lazy = {}  # the variables of an ensemble that is too large for memory, which stay on disk
    if in_files.is_in_files(initial):
        lazy = {name: variable for name, variable in initial.variables.items() if variable.chunks}

    try:
        position = json.loads((part / _POSITION_FILE).read_text())
        cycles = position["cycles"]
        time = position["time"]
        learnt, carried = _read_learnt_and_carried(part)
        stored = xr.open_dataset(part / _STATE_FILE, engine="netcdf4", decode_timedelta=False)
        with stored:
            for name, variable in stored.variables.items():
                if name not in lazy:
                    variable.load()
    except (OSError, EOFError, KeyError, ValueError, BadZipFile) as error:
        raise InputError(
            f"the checkpoint {part} is damaged ({error}); begin again with --overwrite"
        ) from error

    state = _restore_state(stored, initial, lazy)
    if lazy:
        with stored:  # reading the lazy variables opens the file again
            state = in_files.resume_in_files(state, initial, part, model.folder)
    return Checkpoint(cycles=cycles, time=time, state=state, learnt=learnt, carried=carried)


def _read_learnt_and_carried(part: Path) -> tuple[Learnt, Carried]:
    if any(part.glob("*.npz")):
        return _read_arrays(part / _LEARNT_FILE), _read_arrays(part / _CARRIED_FILE)
    if (part / _FORMAT_1_INFLATION_FILE).exists():
        return {"inflation": np.load(part / _FORMAT_1_INFLATION_FILE)}, {}
    return {}, {}


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    np.savez(path, **arrays)


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as saved:
        return dict(saved)


def _restore_state(
    stored: xr.Dataset, initial: xr.Dataset, lazy: Mapping[Hashable, xr.Variable]
) -> xr.Dataset:
    """Return the `stored` state with the order, chunks, attributes and encoding of the `initial` ensemble."""
    names = [name for name in initial.variables if name in stored.variables]
    names += [name for name in stored.variables if name not in initial.variables]
    variables = {name: stored.variables[name] for name in names}

    for name, original in lazy.items():
        if "member" in original.dims:
            variables[name] = variables[name].chunk(dict(original.chunksizes))
        else:
            variables[name] = original

    for name, variable in variables.items():
        if name in initial.variables:
            variables[name] = _restore_variable(variable, initial.variables[name])

    coords = {name: variables.pop(name) for name in names if name in initial.coords or name in stored.dims}
    attrs = {key: value for key, value in stored.attrs.items() if not key.startswith(_PROVENANCE_PREFIXES)}
    state = xr.Dataset(variables, coords, initial.attrs | attrs)
    state.encoding = initial.encoding
    return state


def _restore_variable(stored: xr.Variable, original: xr.Variable) -> xr.Variable:
    """Return the `stored` values with the attributes and the encoding of the `original` variable."""
    if original.dtype.kind in "iu" and "_FillValue" in stored.encoding:
        # xarray reads integers that have a fill value as floats, with NaN for the fill.
        stored = stored.fillna(stored.encoding["_FillValue"]).astype(stored.encoding["dtype"])
    return xr.Variable(stored.dims, stored.data, original.attrs, original.encoding)
