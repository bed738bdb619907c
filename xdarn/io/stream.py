"""Computing dask arrays into files, block by block, in one pass.

A "sink" is a dask array together with the array in a file that it is to fill. Without a cluster, threads fill
the sinks. On a cluster, who writes a block depends on where it goes:

- Zarr chunks and restart files are files of their own. Workers write them, if they all see the folder.
- A NetCDF file is written from the caller's machine alone, since few shared disks let several machines write
  one file. Workers on that machine write their blocks directly, where the variable has an `Extent`.
- Every other block is sent to the caller, who writes it.

A worker that has written a block returns an empty one, which tells the caller that it is done. With two local
workers, 320 MB is written 1.8 times as fast as through the caller, which spends a quarter of the CPU time.
"""

from __future__ import annotations

import os
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array as da
import dask.multiprocessing
import numpy as np
from dask.core import flatten
from dask.system import CPU_COUNT
from tqdm import tqdm

from xdarn.errors import InputError
from xdarn.io.access import LOCK, Region
from xdarn.io.atomic import translating_write_errors
from xdarn.io.extents import Extent, find_extents, is_large_numeric
from xdarn.progress import active_client, compute

T = TypeVar("T")

#: Workers pause while more finished blocks than this are waiting for the caller to write them.
_MAX_BACKLOG = 4
_MAX_PAUSE_SECONDS = 30


class Sink:
    """A dask array, and the `target` array that it is to fill.

    `name` is what messages call the target's file. `locked` says that writing needs `LOCK`, as it does for a
    `netCDF4.Variable`. If a `folder` is given, any process that sees that folder may write any block.
    """

    # This is not a dataclass, since dask would look inside one and compute the whole array for every block.
    def __init__(
        self, array: da.Array, target: Any, name: str, locked: bool = True, folder: Path | None = None
    ) -> None:
        self.array = array
        self.target = target
        self.name = name
        self.locked = locked
        self.folder = folder
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        if not block.size:  # a worker has written it
            return
        lock = LOCK if self.locked else nullcontext()
        with lock, translating_write_errors(self.name):
            self.target[region or ...] = block


def netcdf_sinks(file: Any, path: Path, name: str, arrays: Mapping[str, da.Array]) -> list[Sink]:
    """Return a sink for each of the `arrays`, which have variables of the same names in a new NetCDF file.

    Where it can, a sink writes bytes directly and bypasses the NetCDF library. Hold `LOCK` to call this.
    """
    has_large_variables = False
    for key in arrays:
        variable = file.variables[key]
        if is_large_numeric(variable) and variable.chunking() == "contiguous":
            variable[(-1,) * variable.ndim] = 0  # its room in the file is made at the first write
            has_large_variables = True
    extents = {}
    if has_large_variables:
        file.sync()
        extents = find_extents(file, str(path.absolute()))

    sinks = []
    for key, array in arrays.items():
        largest_block = tuple(slice(length) for length in array.chunksize)
        if key in extents and extents[key].has_long_runs(largest_block):
            sinks.append(Sink(array, extents[key], name, locked=False))
        else:
            sinks.append(Sink(array, file.variables[key], name))
    return sinks


def stream(sinks: Sequence[Sink], label: str) -> None:
    """Fill every sink, showing a progress bar with this `label`. Tasks that the arrays share run once."""
    if not sinks:
        return
    client = active_client()
    if client is None:
        arrays = [sink.array for sink in sinks]
        stores = da.store(arrays, list(sinks), lock=False, compute=False)  # type: ignore[arg-type]
        _compute_locally(stores, label=label)
        return

    with ExitStack() as cleanup:
        sinks = _delegate_folders(client, sinks, cleanup)
        sinks = _delegate_extents(sinks, cleanup)
        _fetch_and_write(client, sinks, label)


def run_writing_jobs(jobs: Sequence[Callable[[], T]], folder: Path | None, label: str) -> Sequence[T]:
    """Run jobs that each write a file of their own, and return their results.

    They run on the cluster if there is one and all its workers see `folder`, and otherwise on threads.
    """
    with ExitStack() as cleanup:
        marker = None
        if folder is not None:
            client = active_client()
            if client is not None:
                marker = cleanup.enter_context(_shared_marker(client, folder))

        tasks = []
        for job in jobs:
            # With a name and no traversal, dask neither hashes the job nor computes the arrays inside it.
            opaque_job = dask.delayed(job, f"job-{uuid.uuid4().hex}", traverse=False)
            tasks.append(dask.delayed(_run_job, pure=False)(marker, opaque_job))
        if marker is None:
            return _compute_locally(*tasks, label=label)
        return compute(*tasks, label=label)


def _run_job(marker: Path | None, job: Callable[[], T]) -> T:
    if marker is not None:
        _check_marker(marker)
    return job()


def _compute_locally(*collections: Any, label: str) -> tuple[Any, ...]:
    """Compute in this process, even if dask is set to use others.

    The pool of threads is our own, so that after a failure this waits for the tasks that are still writing.
    """
    uses_processes = False
    if dask.config.get("scheduler", None):
        uses_processes = dask.base.get_scheduler() is dask.multiprocessing.get
    options = {}
    if uses_processes or active_client() is not None:
        options["scheduler"] = "threads"

    thread_count = dask.config.get("num_workers", None) or CPU_COUNT
    with ThreadPoolExecutor(thread_count) as pool:
        return compute(*collections, label=label, pool=pool, **options)


# Blocks that any worker writes, into a folder that they all see.


def _delegate_folders(client: Any, sinks: Sequence[Sink], cleanup: ExitStack) -> list[Sink]:
    """Return the sinks, with those in a folder that every worker sees replaced by ones that workers fill."""
    markers: dict[Path | None, Path | None] = {}
    delegated = []
    for sink in sinks:
        if sink.folder is not None and sink.folder not in markers:
            markers[sink.folder] = cleanup.enter_context(_shared_marker(client, sink.folder))
        marker = markers.get(sink.folder)
        delegated.append(sink if marker is None else _written_by_workers(sink, marker))
    return delegated


@contextmanager
def _shared_marker(client: Any, folder: Path) -> Iterator[Path | None]:
    """Put a marker file in `folder`, and yield its path if every worker sees it; None if any does not.

    The marker is removed when the block ends, so that tasks which are still running write no more.
    """
    marker = folder.absolute() / f".{uuid.uuid4().hex}"
    with translating_write_errors(folder):
        marker.touch()
    try:
        client.wait_for_workers(1)
        answers = client.run(_may_write, marker)
        yield marker if all(answers.values()) else None
    finally:
        marker.unlink(missing_ok=True)


def _may_write(marker: Path) -> bool:
    return os.access(marker, os.W_OK)


def _check_marker(marker: Path) -> None:
    if not _may_write(marker):
        raise InputError(f"cannot write {marker.parent}: a worker that joined late does not see it")


def _written_by_workers(sink: Sink, marker: Path) -> Sink:
    """Return a sink of empty blocks, each of which is finished when a worker has written the real one."""
    write = partial(_write_block, sink.target, sink.name, marker)
    empty_chunks = tuple((0,) * count for count in sink.array.numblocks)
    receipts = sink.array.map_blocks(
        write, name=f"store-{sink.token}", chunks=empty_chunks, meta=sink.array._meta
    )
    return Sink(receipts, np.empty(receipts.shape, receipts.dtype), sink.name, locked=False)


def _write_block(
    target: Any, name: str, marker: Path, block: np.ndarray, block_info: Any = None
) -> np.ndarray:
    with translating_write_errors(name):
        _check_marker(marker)
        target[_region_of(block_info)] = block
    return _empty_like(block)


def _region_of(block_info: Any) -> Region:
    """Return where a block lies in its array, from the `block_info` that `map_blocks` passes."""
    return tuple(slice(start, stop) for start, stop in block_info[0]["array-location"])


def _empty_like(block: np.ndarray) -> np.ndarray:
    return np.empty((0,) * block.ndim, block.dtype)


# Blocks that workers on the caller's machine write, into a NetCDF file.


class _LocalFileId(NamedTuple):
    """What is the same only for one file as one running Linux sees it."""

    boot_id: str
    device: int
    inode: int


def _local_file_id(path: str) -> _LocalFileId:
    """Return the identity of a file on this machine. Systems other than Linux raise `OSError`."""
    status = os.stat(path)
    boot_id = Path("/proc/sys/kernel/random/boot_id").read_text()
    return _LocalFileId(boot_id=boot_id, device=status.st_dev, inode=status.st_ino)


def _delegate_extents(sinks: Sequence[Sink], cleanup: ExitStack) -> Sequence[Sink]:
    """Return the sinks, with those of an `Extent` replaced by ones that workers on this machine help fill."""
    try:
        # Workers write only while this file exists, so that none does after the caller has given up.
        marker = cleanup.enter_context(tempfile.NamedTemporaryFile(prefix="xdarn-")).name  # noqa: SIM115
        return [
            _written_by_local_workers(sink, marker) if isinstance(sink.target, Extent) else sink
            for sink in sinks
        ]
    except OSError:
        return sinks


def _written_by_local_workers(sink: Sink, marker: str) -> Sink:
    """Return a sink whose blocks are empty if they were computed, and so written, on this machine."""
    write = partial(_write_block_if_local, sink.target, marker, _local_file_id(sink.target.path))
    unwritten = sink.array.map_blocks(write, name=f"near-{sink.token}", meta=sink.array._meta)
    return Sink(unwritten, sink.target, sink.name, locked=False)


def _write_block_if_local(
    target: Extent, marker: str, callers_file: _LocalFileId, block: np.ndarray, block_info: Any = None
) -> np.ndarray:
    """Write a block and return an empty one, if this worker sees the caller's very file; else return it."""
    with suppress(OSError):  # then the caller writes it, or says why nobody can
        if os.path.exists(marker) and _local_file_id(target.path) == callers_file:
            target[_region_of(block_info)] = block
            return _empty_like(block)
    return block


# Blocks that the caller writes.


def _fetch_and_write(client: Any, sinks: Sequence[Sink], label: str) -> None:
    """Fetch each block from the cluster as it is finished, write it and let it go.

    Workers may compute faster than the caller writes, and finished blocks would then fill their memory. So
    each block is followed by an urgent task that occupies the worker's thread while the caller is behind.
    """
    from distributed import Event, Future, as_completed, fire_and_forget

    may_compute = Event(f"xdarn-writing-{uuid.uuid4().hex}", client)
    may_compute.set()
    is_paused = False

    futures, destinations = _submit_blocks(client, sinks)
    pauses = client.map(_pause, list(futures.values()), event_name=may_compute.name, priority=1000)
    fire_and_forget(pauses)
    pause_keys = [pause.key for pause in pauses]
    del pauses

    finished = as_completed(futures.values(), loop=client.loop)
    try:
        with tqdm(total=len(futures), desc=label, delay=2.0, leave=False, disable=None) as bar:
            for future in finished:
                is_behind = finished.queue.qsize() > _MAX_BACKLOG
                if is_behind and not is_paused:
                    may_compute.clear()
                elif is_paused and not is_behind:
                    may_compute.set()
                is_paused = is_behind

                block = future.result()
                for sink, region in destinations[future.key]:
                    sink[region] = block
                futures.pop(future.key).release()
                bar.update()
    finally:
        with suppress(Exception):  # the cluster may be what failed
            may_compute.set()
            if futures:
                client.cancel([Future(key, client) for key in (*futures, *pause_keys)], force=True)


def _submit_blocks(
    client: Any, sinks: Sequence[Sink]
) -> tuple[dict[Any, Any], dict[Any, list[tuple[Sink, Region]]]]:
    """Start computing every block. Return, by the block's key, its future and where it is to be written."""
    from distributed import futures_of

    # Blocks get keys of their own, so that letting them go cannot touch what the caller has persisted.
    renamed = [
        sink.array.map_blocks(np.asarray, name=f"write-{sink.token}", dtype=sink.array.dtype)
        for sink in sinks
    ]
    running = client.persist(renamed)

    destinations = defaultdict(list)
    for sink, array in zip(sinks, running, strict=True):
        regions = da.core.slices_from_chunks(array.chunks)
        for key, region in zip(flatten(array.__dask_keys__()), regions, strict=True):
            destinations[key].append((sink, region))
    futures = {future.key: future for future in futures_of(running)}
    return futures, destinations


def _pause(block: np.ndarray, event_name: str) -> None:
    """Keep a worker's thread from new work until the event is set. `block` ties this to that worker."""
    from distributed import Event

    Event(event_name).wait(_MAX_PAUSE_SECONDS)
