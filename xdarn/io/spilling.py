"""Arrays in temporary files, which can be read as cheaply by member as by block."""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.io.access import LOCK, changing
from xdarn.io.atomic import PathLike, check_space, writing
from xdarn.io.extents import find_extents
from xdarn.io.packing import Packing
from xdarn.io.scratch import Scratch
from xdarn.io.stored import Stack, StoredVariable, plain_variable, stamp
from xdarn.io.stream import Sink, netcdf_sinks, stream

# What the dask arrays made here read, by their names. Their graphs keep it alive.
_spilled: weakref.WeakValueDictionary[str, Stack] = weakref.WeakValueDictionary()


def is_spilled(variable: xr.Variable) -> bool:
    return variable.chunks is not None and variable.data.name in _spilled


def unchunked(variable: xr.Variable) -> xr.Variable:
    """A dask variable as a lazy view, of which any part is read alone. It is spilled if it has not been."""
    variable = variable if is_spilled(variable) else spill({"": variable})[""]
    return xr.Variable(variable.dims, _spilled[variable.data.name].lazy(), variable.attrs, variable.encoding)


def spill(
    variables: Mapping[Any, xr.Variable], base: PathLike | None = None, also: Sequence[Sink] = ()
) -> dict[Any, xr.Variable]:
    """Dask variables computed into a file in `base`, in the same blocks. That pass fills the sinks `also`."""
    with spilling(variables, base) as (sinks, spilled):
        stream([*sinks.values(), *also], label="writing")
    return spilled


@contextmanager
def spilling(
    like: Mapping[Any, xr.Variable], base: PathLike | None
) -> Iterator[tuple[dict[Any, Sink], dict[Any, xr.Variable]]]:
    """Yield a sink for each dask variable, and a dict that afterwards has the variables as they were filled.

    The file goes when they do.
    """
    scratch, spilled = Scratch(base=base), {}  # type: ignore[var-annotated]
    shown = f"a temporary copy of the ensemble in {scratch.folder}"
    names = {key: f"values{n}" for n, key in enumerate(like)}
    types = {key: variable.dtype.newbyteorder("=") for key, variable in like.items()}
    with writing(shown):
        path = str(scratch.path("spilled.nc"))
        check_space(path, sum(variable.nbytes for variable in like.values()))
        with changing(path, "w") as file:
            with LOCK:
                for key, name in names.items():
                    plain_variable(file, name, like[key].shape, types[key])
                sinks = netcdf_sinks(file, Path(path), shown, {names[key]: like[key].data for key in like})
                extents = find_extents(file, path)
            yield dict(zip(like, sinks, strict=True)), spilled
    for key, variable in like.items():
        name, packing = names[key], Packing(types[key], types[key])
        stored = StoredVariable(
            path, stamp(path), name, variable.shape, packing, None, extent=extents.get(name)
        )
        stack, label = Stack([stored], scratch=scratch), f"spilled-{uuid.uuid4().hex}"
        view = xr.Variable(variable.dims, stack.lazy(), variable.attrs, variable.encoding)
        spilled[key] = view.chunk(dict(variable.chunksizes), name=label)
        _spilled[spilled[key].data.name] = stack
