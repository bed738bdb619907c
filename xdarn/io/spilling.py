"""Spilling: computing dask arrays into a temporary file, and reading them lazily from there.

An analysis works on blocks that hold every member, and a model on one member at a time. dask would need the
whole ensemble in memory to turn the one into the other, but a file can be read as cheaply either way.
"""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.io.access import LOCK, open_for_writing
from xdarn.io.atomic import PathLike, check_space, translating_write_errors
from xdarn.io.extents import find_extents
from xdarn.io.packing import Packing
from xdarn.io.scratch import Scratch
from xdarn.io.stored import StoredArray, StoredVariable, create_plain_variable, file_stamp
from xdarn.io.stream import Sink, netcdf_sinks, stream

#: The array on disk behind each spilled dask array, by that dask array's name. Its graph keeps it alive.
_spilled_arrays: weakref.WeakValueDictionary[str, StoredArray] = weakref.WeakValueDictionary()


def is_spilled(variable: xr.Variable) -> bool:
    """Return whether a variable is a dask array that does nothing but read a spilled file."""
    return variable.chunks is not None and variable.data.name in _spilled_arrays


def unchunked(variable: xr.Variable) -> xr.Variable:
    """Return a dask variable as a lazy view of a file, from which any part can be read on its own.

    The variable is spilled first if it has not been.
    """
    if not is_spilled(variable):
        variable = spill({"variable": variable})["variable"]
    stored = _spilled_arrays[variable.data.name]
    return xr.Variable(variable.dims, stored.lazy(), variable.attrs, variable.encoding)


def spill(
    variables: Mapping[Any, xr.Variable], base: PathLike | None = None, other_sinks: Sequence[Sink] = ()
) -> dict[Any, xr.Variable]:
    """Compute dask variables into a temporary file under `base`, and return them as read from it.

    They keep their blocks. `other_sinks` are filled in the same pass, so that shared tasks run once.
    """
    with spilling(variables, base) as (sinks, spilled):
        stream([*sinks.values(), *other_sinks], label="writing")
    return spilled


@contextmanager
def spilling(
    variables: Mapping[Any, xr.Variable], base: PathLike | None
) -> Iterator[tuple[dict[Any, Sink], dict[Any, xr.Variable]]]:
    """Make a temporary file with room for the dask `variables`, and yield (sinks, spilled).

    The caller fills the sink of each variable. `spilled` is empty until the block ends, and then holds the
    variables as read from the file. The file is removed when they are garbage-collected.
    """
    scratch = Scratch(base=base)
    description = f"a temporary copy of the ensemble in {scratch.folder}"
    names_in_file = {key: f"values{number}" for number, key in enumerate(variables)}
    dtypes = {key: variable.dtype.newbyteorder("=") for key, variable in variables.items()}
    spilled: dict[Any, xr.Variable] = {}

    with translating_write_errors(description):
        path = str(scratch.path("spilled.nc"))
        check_space(path, sum(variable.nbytes for variable in variables.values()))
        with open_for_writing(path, "w") as file:
            with LOCK:
                arrays = {}
                for key, name in names_in_file.items():
                    create_plain_variable(file, name, variables[key].shape, dtypes[key])
                    arrays[name] = variables[key].data
                sinks = netcdf_sinks(file, Path(path), description, arrays)
                extents = find_extents(file, path)
            yield dict(zip(variables, sinks, strict=True)), spilled

    for key, name in names_in_file.items():
        stored = StoredVariable(
            path=path,
            stamp=file_stamp(path),
            name=name,
            shape=variables[key].shape,
            packing=Packing(stored=dtypes[key], dtype=dtypes[key]),
            storage_chunks=None,
            extent=extents.get(name),
        )
        spilled[key] = _read_like(variables[key], StoredArray([stored], scratch=scratch))


def _read_like(original: xr.Variable, stored: StoredArray) -> xr.Variable:
    """Return a variable that reads `stored` in the blocks of `original`, and note that it is spilled."""
    view = xr.Variable(original.dims, stored.lazy(), original.attrs, original.encoding)
    chunked = view.chunk(dict(original.chunksizes), name=f"spilled-{uuid.uuid4().hex}")
    _spilled_arrays[chunked.data.name] = stored
    return chunked
