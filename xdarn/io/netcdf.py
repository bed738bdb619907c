"""Writing results as CF NetCDF or Zarr, all of them or none, and reading them back."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import xarray as xr
from xarray.backends import FileManager, NetCDF4DataStore

from xdarn.errors import InputError
from xdarn.io import restart
from xdarn.io.access import LOCK, changing, keeping_open
from xdarn.io.atomic import PathLike, check_space, check_writable, flush, replacing_all, writing
from xdarn.io.blocks import LARGE
from xdarn.io.cf import conform, storable
from xdarn.io.folder import AnalysisFolder
from xdarn.io.source import open_source
from xdarn.io.stored import Stack
from xdarn.io.stores import create_store
from xdarn.io.stream import netcdf_sinks, stream
from xdarn.io.xarray_internals import in_memory
from xdarn.state.layout import state_variables
from xdarn.version import FORMAT_VERSION, __version__

__all__ = ["check_writable", "read_result", "stamped", "write_datasets"]


def write_datasets(
    datasets: Mapping[Any, xr.Dataset],
    *,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
    provenance: Mapping[str, Any] | None = None,
    members: tuple[xr.Dataset, PathLike] | None = None,
    folder: AnalysisFolder | None = None,
) -> None:
    """Write each Dataset to its path. Either every file takes its final name, whole, or none does.

    Lazy Datasets are computed together, once, and streamed to disk. `inputs`, and the files that the
    Datasets were read from, are never replaced. `provenance` becomes global attributes, in JSON where it is
    structured. `members=(ensemble, folder)` also writes one restart file for each member. A path that ends
    in ".zarr" becomes a Zarr store. In a claimed `folder`, all of the earlier analysis goes.
    """
    outputs = {Path(path): dataset for path, dataset in datasets.items()}
    ensemble, restarts = None, []
    if members is not None:
        ensemble = restart.as_ensemble(members[0])
        restarts = restart.restart_paths(ensemble, members[1])
    read = [*outputs.values(), *([] if ensemble is None else [ensemble])]
    protected = [*inputs, *(file for dataset in read for file in dataset.encoding.get("sources", ()))]
    check = partial(folder.check if folder else check_writable, [*outputs, *restarts], overwrite, protected)
    check()
    if outputs:
        check_space(next(iter(outputs)), sum(_size_on_disk(dataset) for dataset in outputs.values()))
    if ensemble is not None:
        restart.check_sources(ensemble, restarts)
    replacing = folder.replacing if folder else replacing_all
    with replacing([*outputs, *restarts]) as temporaries, ExitStack() as cleanup:
        files = [(t, str(path), outputs[path]) for t, path in zip(temporaries, outputs, strict=False)]
        covered = set() if ensemble is None else _lazy_in(ensemble, outputs.values())
        if ensemble is not None and (missing := sorted(_lazy_in(ensemble, [ensemble]) - covered)):
            extra = temporaries[-1].with_suffix(".ensemble")
            cleanup.callback(extra.unlink, missing_ok=True)
            files.append((extra, str(restarts[0].parent), ensemble[missing]))
        _write([(path, name, stamped(dataset, provenance)) for path, name, dataset in files], bool(restarts))
        if ensemble is not None:
            computed = _read_back(ensemble, [(path, dataset) for path, _, dataset in files])
            with ThreadPoolExecutor(1) as pool:  # the disk takes these files meanwhile
                flushing = {name: pool.submit(flush, path) for path, name, _ in files[: len(outputs)]}
                _write_members(computed, temporaries[len(outputs) :], restarts, provenance)
            for name, flushed in flushing.items():
                with writing(name):
                    flushed.result()
        check()  # a rival may have finished meanwhile


def stamped(dataset: xr.Dataset, provenance: Mapping[str, Any] | None = None) -> xr.Dataset:
    """`dataset` as it is written: in CF form, with the versions, a title and a line of history."""
    result = conform(dataset)
    attrs = result.attrs | storable(provenance or {})
    kind = attrs.get("xdarn_kind", "output")
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} xdarn {__version__}: {kind}"
    earlier = [text for text in str(attrs.get("history", "")).splitlines() if text.strip()]
    if earlier and " xdarn " in earlier[-1]:  # cycling would otherwise add a line each time
        earlier.pop()
    result.attrs = attrs | {
        "title": str(attrs.get("title", "")).strip() or f"xdarn {kind}",
        "history": "\n".join([*earlier, line]),
        "xdarn_version": __version__,
        "xdarn_format_version": FORMAT_VERSION,
    }
    return result


def read_result(path: PathLike) -> xr.Dataset:
    """Read a file that xdarn wrote. A large one stays on disk, as dask arrays."""
    source = open_source(path)
    version = source.dataset.attrs.get("xdarn_format_version")
    if version is None:
        raise InputError(f"{path} was not written by xdarn: it has no attribute xdarn_format_version")
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"{path} has format version {version}, and xdarn {__version__} reads up to {FORMAT_VERSION}; "
            "upgrade xdarn"
        )
    with keeping_open():
        dataset = source.dataset
        if dataset.nbytes <= LARGE:
            dataset.load()
        else:
            for variable in dataset.variables.values():
                if not in_memory(variable):
                    small = variable.nbytes <= LARGE // 16
                    variable.data = variable.values if small else variable.chunk("auto").data
    for variable in dataset.variables.values():
        if variable.attrs.pop("dtype", None) == "bool":  # as xarray marks them
            variable.data = variable.data.astype(bool)
    if dataset.attrs.get("xdarn_kind") == "run" and "model_time" in dataset.dims:
        dataset = dataset.rename(model_time="time")  # CF keeps the name "time" for dates
    dataset.encoding = {"source": os.fspath(path)}
    return dataset


class _Lent(FileManager):
    """An open file for xarray to use. Given the bare file, it would close it on garbage collection."""

    def __init__(self, file: Any) -> None:
        self.file = file

    def acquire(self, needs_lock: bool = True) -> Any:
        return self.file

    def acquire_context(self, needs_lock: bool = True) -> Any:
        return nullcontext(self.file)

    def close(self, needs_lock: bool = True) -> None:
        pass


class _Writer:
    """What xarray hands each encoded variable to. Those in memory are written at once."""

    def __init__(self, file: Any) -> None:
        self.file = file
        self.lazy: dict[str, da.Array] = {}

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        variable = self.file.variables[target.variable_name]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        if isinstance(source, da.Array):
            self.lazy[target.variable_name] = source
        elif source.size:
            variable[...] = source


def _write(files: list[tuple[Path, str, xr.Dataset]], by_member: bool = False) -> None:
    with ExitStack() as stack:
        sinks = []
        for path, name, dataset in files:
            unlimited = [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]
            for variable in dataset.variables.values():
                if variable.chunks is None or variable.dtype.kind not in "fiub":
                    variable.load()  # now, as reading takes the lock
            if name.endswith(".zarr"):
                with _storable(name):
                    sinks += create_store(path, name, dataset, by_member)
                continue
            file = stack.enter_context(_creating(path, name))
            writer = _Writer(file)
            with writing(name), _storable(name), LOCK:
                file.set_fill_off()
                lazy = any(variable.chunks for variable in dataset.variables.values())
                store = NetCDF4DataStore(_Lent(file), lock=False)
                dataset.dump_to_store(store, writer=writer, unlimited_dims=[] if lazy else unlimited)
                sinks += netcdf_sinks(file, path, name, writer.lazy)
        stream(sinks, label="writing")


@contextmanager
def _storable(name: str) -> Iterator[None]:
    """Name the file where xarray or NetCDF refuse a name or a type, which they do with these classes."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"cannot write {name}: {error}; rename, convert or drop what it names") from error


@contextmanager
def _creating(path: Path, name: str) -> Iterator[Any]:
    """`changing`, where a failure to open or close is the disk's, but one in between may be anyone's."""
    with ExitStack() as stack:
        with writing(name):
            file = stack.enter_context(changing(path, "w"))
        yield file
        with writing(name):
            stack.close()


def _size_on_disk(dataset: xr.Dataset) -> int:
    return sum(v.nbytes for v in dataset.variables.values() if v.chunks or not v.encoding.get("zlib"))


def _lazy_in(ensemble: xr.Dataset, datasets: Iterable[xr.Dataset]) -> set[str]:
    """The lazy state variables of `ensemble` that one of `datasets` holds as the very same dask array."""
    held = {(k, v.data.name) for dataset in datasets for k, v in dataset.data_vars.items() if v.chunks}
    return {k for k in state_variables(ensemble) if ensemble[k].chunks and (k, ensemble[k].data.name) in held}


def _read_back(ensemble: xr.Dataset, written: list[tuple[Path, xr.Dataset]]) -> xr.Dataset:
    """`ensemble` with its lazy state replaced by views of the files that it has just been computed into."""
    result = ensemble.copy()
    for path, dataset in written:
        if names := _lazy_in(ensemble, [dataset]):
            stored = open_source(path).numeric
            for name in names:
                like = ensemble.variables[name]
                pieces = {"preferred_chunks": dict(zip(like.dims, stored[name].storage or (), strict=False))}
                view = Stack([stored[name]]).lazy()
                result[name] = xr.Variable(like.dims, view, like.attrs, like.encoding | pieces)
    return result


def _write_members(
    ensemble: xr.Dataset, temporaries: list[Path], finals: list[Path], provenance: Mapping[str, Any] | None
) -> None:
    if restart.has_sources(ensemble):
        restart.write_restarts(ensemble, temporaries, finals)
        return
    with keeping_open():
        for index, (path, final) in enumerate(zip(temporaries, finals, strict=True)):
            _write([(path, str(final), stamped(ensemble.isel(member=index), provenance))])
