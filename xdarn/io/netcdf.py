"""Writing results as CF NetCDF or Zarr, all of them or none, and reading them back.

Each output is written at a temporary path, and takes its final name only when all the outputs are complete.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import xarray as xr
from xarray.backends import FileManager, NetCDF4DataStore

from xdarn.errors import InputError
from xdarn.io import restart
from xdarn.io.access import LOCK, keeping_open, open_for_writing
from xdarn.io.atomic import (
    PathLike,
    check_space,
    check_writable,
    flush,
    replacing_all,
    translating_write_errors,
)
from xdarn.io.blocks import MAX_LOADED_BYTES
from xdarn.io.cf import conform_to_cf, storable_attributes
from xdarn.io.folder import AnalysisFolder
from xdarn.io.source import open_source
from xdarn.io.stored import StoredArray
from xdarn.io.stream import Sink, netcdf_sinks, stream
from xdarn.io.xarray_internals import in_memory
from xdarn.io.zarr_stores import create_store
from xdarn.state.layout import state_variables
from xdarn.version import FORMAT_VERSION, __version__

_Provenance = Mapping[str, Any] | None


class _OutputFile(NamedTuple):
    """A Dataset, and the file that it is to be written to."""

    dataset: xr.Dataset
    #: The temporary path that is written.
    path: Path
    #: The final path, which messages use and which decides the format.
    name: str


def write_datasets(
    datasets: Mapping[Any, xr.Dataset],
    *,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
    provenance: _Provenance = None,
    members: tuple[xr.Dataset, PathLike] | None = None,
    folder: AnalysisFolder | None = None,
) -> None:
    """Write each Dataset to its path. Either every file takes its final name, whole, or none does.

    Parameters
    ----------
    datasets
        The Dataset for each path. A path that ends in ".zarr" becomes a Zarr store. Lazy Datasets are
        computed together, once, and streamed to disk.
    overwrite
        Whether existing files may be replaced.
    inputs
        Files that are never replaced, in addition to those that the Datasets were read from.
    provenance
        Global attributes to add. Structured values become JSON.
    members
        An ensemble and a folder, to which one restart file is written for each member.
    folder
        The folder of an analysis, already claimed. All of the earlier analysis in it is replaced.
    """
    outputs = {Path(path): dataset for path, dataset in datasets.items()}
    protected = list(inputs)
    for dataset in outputs.values():
        protected += dataset.encoding.get("sources", ())

    ensemble = None
    restart_paths = []
    if members is not None:
        state, restart_folder = members
        ensemble = restart.as_ensemble(state)
        restart_paths = restart.restart_paths(ensemble, restart_folder)
        protected += ensemble.encoding.get("sources", ())
    paths = [*outputs, *restart_paths]

    check_paths = check_writable if folder is None else folder.check
    check_paths(paths, overwrite, protected)
    if outputs:
        check_space(paths[0], sum(_uncompressed_bytes(dataset) for dataset in outputs.values()))
    if ensemble is not None:
        restart.check_sources(ensemble, restart_paths)

    replacing = replacing_all if folder is None else folder.replacing
    with replacing(paths) as temporaries:
        files = [
            _OutputFile(dataset=dataset, path=temporary, name=str(path))
            for (path, dataset), temporary in zip(outputs.items(), temporaries, strict=False)
        ]
        if ensemble is None:
            _write_files(files, provenance)
        else:
            _write_with_restarts(files, ensemble, temporaries[len(files) :], restart_paths, provenance)
        check_paths(paths, overwrite, protected)  # another process may have written them meanwhile


def _uncompressed_bytes(dataset: xr.Dataset) -> int:
    """Return the bytes of the variables that will be written uncompressed, as all lazy ones are."""
    return sum(
        variable.nbytes
        for variable in dataset.variables.values()
        if variable.chunks or not variable.encoding.get("zlib")
    )


def _write_with_restarts(
    files: list[_OutputFile],
    ensemble: xr.Dataset,
    restart_temporaries: list[Path],
    restart_paths: list[Path],
    provenance: _Provenance,
) -> None:
    """Write `files`, and a restart file for each member of `ensemble`.

    A lazy ensemble is computed in blocks that hold every member, but restart files are written member by
    member. So it is first computed into a file, and then each member is read back from there. That file is
    one of `files` if it holds the same arrays, and otherwise an extra one that is removed afterwards.
    """
    unwritten_names = _shared_lazy_state(ensemble, ensemble)
    for file in files:
        unwritten_names -= _shared_lazy_state(ensemble, file.dataset)

    with ExitStack() as cleanup:
        all_files = list(files)
        if unwritten_names:
            extra_file = _OutputFile(
                dataset=ensemble[sorted(unwritten_names)],
                path=restart_temporaries[-1].with_suffix(".ensemble"),
                name=str(restart_paths[0].parent),
            )
            cleanup.callback(extra_file.path.unlink, missing_ok=True)
            all_files.append(extra_file)
        _write_files(all_files, provenance, chunk_by_member=bool(restart_paths))
        computed = _read_back(ensemble, all_files)

        # The finished files go to the disk in the background while the restart files are written.
        with ThreadPoolExecutor(1) as pool:
            flushes = {file.name: pool.submit(flush, file.path) for file in files}
            _write_members(computed, restart_temporaries, restart_paths, provenance)
        for name, flushed in flushes.items():
            with translating_write_errors(name):
                flushed.result()


def _shared_lazy_state(ensemble: xr.Dataset, dataset: xr.Dataset) -> set[str]:
    """Return the lazy state variables of `ensemble` that `dataset` holds as the very same dask array."""
    shared = set()
    for name in state_variables(ensemble):
        if name not in dataset.data_vars:
            continue
        in_ensemble = ensemble.variables[name]
        in_dataset = dataset.variables[name]
        if in_ensemble.chunks and in_dataset.chunks and in_ensemble.data.name == in_dataset.data.name:
            shared.add(name)
    return shared


def _read_back(ensemble: xr.Dataset, files: list[_OutputFile]) -> xr.Dataset:
    """Return `ensemble` with its lazy state replaced by views of the files that it was just computed into."""
    result = ensemble.copy()
    for file in files:
        names = _shared_lazy_state(ensemble, file.dataset)
        if not names:
            continue
        stored = open_source(file.path).numeric
        for name in names:
            variable = ensemble.variables[name]
            chunks = dict(zip(variable.dims, stored[name].storage_chunks or (), strict=False))
            encoding = variable.encoding | {"preferred_chunks": chunks}
            view = StoredArray([stored[name]]).lazy()
            result[name] = xr.Variable(variable.dims, view, variable.attrs, encoding)
    return result


def _write_members(
    ensemble: xr.Dataset, temporaries: list[Path], finals: list[Path], provenance: _Provenance
) -> None:
    """Write each member as a copy of its own NetCDF file, or as a new file if it came from none."""
    if restart.is_from_netcdf_files(ensemble):
        restart.write_restarts(ensemble, temporaries, finals)
        return
    with keeping_open():
        for index, (temporary, final) in enumerate(zip(temporaries, finals, strict=True)):
            file = _OutputFile(dataset=ensemble.isel(member=index), path=temporary, name=str(final))
            _write_files([file], provenance)


def _write_files(
    files: Sequence[_OutputFile], provenance: _Provenance, chunk_by_member: bool = False
) -> None:
    """Create each file with all that is in memory, and then compute the dask arrays of all in one pass."""
    datasets = [_as_written(file.dataset, provenance) for file in files]
    with ExitStack() as open_files:
        sinks = []
        for file, dataset in zip(files, datasets, strict=True):
            # Only dask arrays of numbers are streamed. Load the rest now, since reading takes `LOCK` too.
            for variable in dataset.variables.values():
                if variable.chunks is None or variable.dtype.kind not in "fiub":
                    variable.load()

            if file.name.endswith(".zarr"):
                with _translating_refusals(file.name):
                    sinks += create_store(file.path, file.name, dataset, chunk_by_member)
            else:
                netcdf = open_files.enter_context(_creating(file.path, file.name))
                sinks += _define_netcdf(netcdf, file.path, file.name, dataset)
        stream(sinks, label="writing")


def _as_written(dataset: xr.Dataset, provenance: _Provenance) -> xr.Dataset:
    """Return `dataset` in CF form, with the provenance, the versions, a title and a line of history."""
    result = conform_to_cf(dataset)
    attrs = result.attrs | storable_attributes(provenance or {})
    kind = attrs.get("xdarn_kind", "output")

    history = [line for line in str(attrs.get("history", "")).splitlines() if line.strip()]
    if history and " xdarn " in history[-1]:  # cycling would otherwise add a line each time
        history.pop()
    history.append(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} xdarn {__version__}: {kind}")

    title = str(attrs.get("title", "")).strip()
    result.attrs = attrs | {
        "title": title or f"xdarn {kind}",
        "history": "\n".join(history),
        "xdarn_version": __version__,
        "xdarn_format_version": FORMAT_VERSION,
    }
    return result


def _define_netcdf(netcdf: Any, path: Path, name: str, dataset: xr.Dataset) -> list[Sink]:
    """Have xarray lay out an open, empty file and write what is in memory. Return sinks for the rest."""
    # A variable with an unlimited dimension is stored in chunks, so blocks could not be written directly.
    unlimited_dims = []
    if not any(variable.chunks for variable in dataset.variables.values()):
        unlimited_dims = [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]

    writer = _DeferringWriter(netcdf)
    with translating_write_errors(name), _translating_refusals(name), LOCK:
        netcdf.set_fill_off()
        store = NetCDF4DataStore(_BorrowedFile(netcdf), lock=False)
        dataset.dump_to_store(store, writer=writer, unlimited_dims=unlimited_dims)
        return netcdf_sinks(netcdf, path, name, writer.dask_arrays)


class _BorrowedFile(FileManager):
    """An open file for xarray to use but not close. Given the bare file, it would on garbage collection."""

    def __init__(self, file: Any) -> None:
        self.file = file

    def acquire(self, needs_lock: bool = True) -> Any:
        return self.file

    def acquire_context(self, needs_lock: bool = True) -> Any:
        return nullcontext(self.file)

    def close(self, needs_lock: bool = True) -> None:
        pass


class _DeferringWriter:
    """Takes each encoded variable from xarray: writes it if it is in memory, and keeps it if it is lazy."""

    def __init__(self, file: Any) -> None:
        self.file = file
        self.dask_arrays: dict[str, da.Array] = {}

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        """Take the values `source` for the variable `target`. xarray prescribes this signature."""
        variable = self.file.variables[target.variable_name]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        if isinstance(source, da.Array):
            self.dask_arrays[target.variable_name] = source
        elif source.size:
            variable[...] = source


@contextmanager
def _translating_refusals(name: str) -> Iterator[None]:
    """Turn xarray's or NetCDF's refusal of a name or a type into an `InputError` about the file `name`."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"cannot write {name}: {error}; rename, convert or drop what it names") from error


@contextmanager
def _creating(path: Path, name: str) -> Iterator[Any]:
    """Yield a new NetCDF file, and blame the output `name` for a failure to open or close it.

    An error inside the block passes unchanged, since it may come from any of the inputs or outputs.
    """
    with ExitStack() as stack:
        with translating_write_errors(name):
            file = stack.enter_context(open_for_writing(path, "w"))
        yield file
        with translating_write_errors(name):
            stack.close()


def read_result(path: PathLike) -> xr.Dataset:
    """Read a file that xdarn wrote. A large one stays on disk, as dask arrays."""
    dataset = open_source(path).dataset
    _check_format_version(dataset, path)
    with keeping_open():
        _load_what_is_small(dataset)

    for variable in dataset.variables.values():
        if variable.attrs.pop("dtype", None) == "bool":  # NetCDF has no booleans, so xarray marks them thus
            variable.data = variable.data.astype(bool)
    if dataset.attrs.get("xdarn_kind") == "run" and "model_time" in dataset.dims:
        dataset = dataset.rename(model_time="time")  # in a file, CF keeps the name "time" for dates
    dataset.encoding = {"source": os.fspath(path)}
    return dataset


def _check_format_version(dataset: xr.Dataset, path: PathLike) -> None:
    version = dataset.attrs.get("xdarn_format_version")
    if version is None:
        raise InputError(f"{path} was not written by xdarn: it has no attribute xdarn_format_version")
    known_versions = [str(number) for number in range(1, FORMAT_VERSION + 1)]
    if str(version) not in known_versions:
        raise InputError(
            f"{path} has format version {version}, and xdarn {__version__} reads up to {FORMAT_VERSION}; "
            "upgrade xdarn"
        )


def _load_what_is_small(dataset: xr.Dataset) -> None:
    """Load a small Dataset whole. Of a large one, load the small variables and make the rest dask arrays."""
    if dataset.nbytes <= MAX_LOADED_BYTES:
        dataset.load()
        return
    for variable in dataset.variables.values():
        if in_memory(variable):
            continue
        if variable.nbytes <= MAX_LOADED_BYTES // 16:
            variable.data = variable.values
        else:
            variable.data = variable.chunk("auto").data
