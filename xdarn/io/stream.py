"""Computing dask arrays into files, block by block, in one pass.

Workers write what has files of its own, if they all see the folder: Zarr chunks and restart files. A NetCDF
file is written from the caller's machine alone, since few shared disks let several machines write one file.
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
from typing import Any, TypeVar

import dask
import dask.array as da
import dask.multiprocessing
import numpy as np
from dask.core import flatten
from dask.system import CPU_COUNT
from tqdm import tqdm

from xdarn.errors import InputError
from xdarn.io.access import LOCK, Region
from xdarn.io.atomic import writing
from xdarn.io.extents import Extent, find_extents, is_large
from xdarn.progress import active_client, compute

T = TypeVar("T")
_BACKLOG = 4  # finished blocks waiting to be written, above which workers pause
_LONGEST_PAUSE = 30  # seconds


class Sink:
    """A dask array and the array that it is to fill, in the file that messages call `name`.

    A `netCDF4.Variable` is `locked`. With a `folder`, any process that sees that may write any block.
    """

    # No dataclass: dask would look into one, and compute the whole array for every block.
    def __init__(
        self, array: da.Array, target: Any, name: str, locked: bool = True, folder: Path | None = None
    ) -> None:
        self.array, self.target, self.name, self.locked, self.folder = array, target, name, locked, folder
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        if not block.size:  # a worker has written it
            return
        with LOCK if self.locked else nullcontext(), writing(self.name):
            self.target[region or ...] = block


def netcdf_sinks(file: Any, path: Path, name: str, arrays: Mapping[str, da.Array]) -> list[Sink]:
    """Sinks for variables of a new file, which bypass the NetCDF library where they can. Hold `LOCK`."""
    large = {key: v for key in arrays if is_large(v := file.variables[key]) and v.chunking() == "contiguous"}
    for variable in large.values():
        variable[(-1,) * variable.ndim] = 0  # its room in the file is made at the first write
    extents = {}
    if large:
        file.sync()
        extents = find_extents(file, str(path.absolute()))
    return [
        Sink(array, extents[key], name, locked=False)
        if key in extents and extents[key].suits(tuple(map(slice, array.chunksize)))
        else Sink(array, file.variables[key], name)
        for key, array in arrays.items()
    ]


def stream(sinks: Sequence[Sink], label: str) -> None:
    """Fill every sink. Tasks that the arrays share run once."""
    if not sinks:
        return
    if (client := active_client()) is None:
        stored = da.store([sink.array for sink in sinks], list(sinks), lock=False, compute=False)  # type: ignore
        _here(stored, label=label)
        return
    with ExitStack() as stack:
        signs = {f: stack.enter_context(_sign(client, f)) for f in {s.folder for s in sinks} if f is not None}
        sinks = [_by_workers(s, sign) if (sign := signs.get(s.folder)) else s for s in sinks]  # type: ignore[arg-type]
        with suppress(OSError):
            going = stack.enter_context(tempfile.NamedTemporaryFile(prefix="xdarn-")).name
            sinks = [_by_neighbours(s, going) if isinstance(s.target, Extent) else s for s in sinks]
        _collect(client, sinks, label)


def write_each(jobs: Sequence[Callable[[], T]], folder: Path | None, label: str) -> Sequence[T]:
    """Run jobs that each write a file: on the cluster if its workers see `folder`, or else on threads."""
    client = None if folder is None else active_client()
    with nullcontext() if client is None or folder is None else _sign(client, folder) as sign:
        tasks = [
            dask.delayed(_signed, pure=False)(
                sign, dask.delayed(j, f"job-{uuid.uuid4().hex}", traverse=False)
            )
            for j in jobs
        ]
        return compute(*tasks, label=label) if sign else _here(*tasks, label=label)


def _here(*collections: Any, label: str) -> tuple[Any, ...]:
    """Compute in this process. After a failure, wait for the tasks that are still writing."""
    chosen = dask.config.get("scheduler", None) and dask.base.get_scheduler()
    elsewhere = active_client() is not None or chosen is dask.multiprocessing.get
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        return compute(
            *collections, label=label, pool=pool, **({"scheduler": "threads"} if elsewhere else {})
        )


@contextmanager
def _sign(client: Any, folder: Path) -> Iterator[Path | None]:
    """A file that is in `folder` while it may be written to; None unless every worker sees it."""
    sign = folder.absolute() / f".{uuid.uuid4().hex}"
    with writing(folder):
        sign.touch()
    try:
        client.wait_for_workers(1)
        yield sign if all(client.run(_may_write, sign).values()) else None
    finally:
        sign.unlink(missing_ok=True)


def _may_write(sign: Path) -> bool:
    return os.access(sign, os.W_OK)


def _signed(sign: Path | None, job: Callable[[], T]) -> T:
    if sign is not None and not _may_write(sign):
        raise InputError(f"cannot write {sign.parent}: a worker that joined late does not see it")
    return job()


def _by_workers(sink: Sink, sign: Path) -> Sink:
    """A sink of empty blocks, each of which is finished when a worker has written the real one."""
    write = partial(_write_block, sink.target, sink.name, sign)
    empty = tuple((0,) * n for n in sink.array.numblocks)
    done = sink.array.map_blocks(write, name=f"store-{sink.token}", chunks=empty, meta=sink.array._meta)
    return Sink(done, np.empty(done.shape, done.dtype), sink.name, locked=False)


def _write_block(target: Any, name: str, sign: Path, block: np.ndarray, block_info: Any = None) -> np.ndarray:
    region = tuple(slice(*span) for span in block_info[0]["array-location"])
    with writing(name):
        _signed(sign, partial(target.__setitem__, region, block))
    return np.empty((0,) * block.ndim, block.dtype)


def _by_neighbours(sink: Sink, going: str) -> Sink:
    """The sink without the blocks that workers on this machine write, as long as the file `going` exists."""
    write = partial(_write_if_near, sink.target, going, _identity(sink.target.path))
    rest = sink.array.map_blocks(write, name=f"near-{sink.token}", meta=sink.array._meta)
    return Sink(rest, sink.target, sink.name, locked=False)


def _identity(path: str) -> tuple[str, int, int]:
    """The same only for one file as one running Linux sees it. Other systems raise `OSError`."""
    status = os.stat(path)
    return Path("/proc/sys/kernel/random/boot_id").read_text(), status.st_dev, status.st_ino


def _write_if_near(
    target: Extent, going: str, identity: Any, block: np.ndarray, block_info: Any = None
) -> np.ndarray:
    with suppress(OSError):  # then the caller writes it, or says why nobody can
        if os.path.exists(going) and _identity(target.path) == identity:
            target[tuple(slice(*span) for span in block_info[0]["array-location"])] = block
            return np.empty((0,) * block.ndim, block.dtype)
    return block


def _collect(client: Any, sinks: Sequence[Sink], label: str) -> None:
    """Fetch each block from the cluster as it is finished, write it and let it go."""
    from distributed import Event, Future, as_completed, fire_and_forget

    go = Event(f"xdarn-writing-{uuid.uuid4().hex}", client)
    go.set()
    futures, places = _submit(client, sinks)
    pauses = client.map(_pause, list(futures.values()), event=go.name, priority=1000)
    fire_and_forget(pauses)
    keys, paused = [pause.key for pause in pauses], False
    del pauses
    finished = as_completed(futures.values(), loop=client.loop)
    try:
        with tqdm(total=len(futures), desc=label, delay=2.0, leave=False, disable=None) as bar:
            for future in finished:
                if paused != (finished.queue.qsize() > _BACKLOG):
                    paused = not paused
                    go.clear() if paused else go.set()
                block = future.result()
                for sink, region in places[future.key]:
                    sink[region] = block
                futures.pop(future.key).release()
                bar.update()
    finally:
        with suppress(Exception):  # the cluster may be what failed
            go.set()
            if futures:
                client.cancel([Future(key, client) for key in (*futures, *keys)], force=True)


def _submit(client: Any, sinks: Sequence[Sink]) -> tuple[dict[Any, Any], dict[Any, list[Any]]]:
    """A future for each block, and where each is to be written."""
    from distributed import futures_of

    # Blocks get keys of their own, so that letting them go cannot touch what the caller has persisted.
    own = [s.array.map_blocks(np.asarray, name=f"write-{s.token}", dtype=s.array.dtype) for s in sinks]
    running = client.persist(own)
    places = defaultdict(list)
    for sink, array in zip(sinks, running, strict=True):
        regions = da.core.slices_from_chunks(array.chunks)
        for key, region in zip(flatten(array.__dask_keys__()), regions, strict=True):
            places[key].append((sink, region))
    return {future.key: future for future in futures_of(running)}, places


def _pause(block: np.ndarray, event: str) -> None:
    """Keep a worker's thread from new work while the writer is behind, so that blocks do not pile up."""
    from distributed import Event

    Event(event).wait(_LONGEST_PAUSE)
