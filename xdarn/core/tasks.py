"""Running large work on plain arrays: on dask's threads or on a cluster, and only if it fits in memory."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import dask
import dask.threaded

from xdarn import progress
from xdarn.errors import InputError
from xdarn.threads import single_blas_thread

T = TypeVar("T")
Held = TypeVar("Held")

# Work of fewer bytes is not checked: looking up the memory limit would take longer than the work.
_SURELY_FITS = 2**29
# dask's names for the scheduler that uses no threads.
_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")


def in_threads(calls: Sequence[Callable[[], T]]) -> list[T]:
    """Return the results of `calls`, run on as many threads as dask may use in this process."""
    if len(calls) < 2 or dask.config.get("scheduler", None) in _SERIAL_SCHEDULERS:
        return [call() for call in calls]

    worker = _worker()
    threads = None if worker is None else worker.state.nthreads
    graph = {("part", i): (call,) for i, call in enumerate(calls)}
    return list(dask.threaded.get(graph, list(graph), num_workers=threads))


def map_in_parallel(function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
    """Return `function(*each)` for each of `arguments`, run on the active cluster or else on threads."""
    client = _client()
    if client is None:
        return in_threads([partial(function, *each) for each in arguments])

    [sent_function] = _send(client, [function])
    futures = [client.submit(_call, sent_function, each, pure=False) for each in _send(client, arguments)]
    return client.gather(futures)


class KeptOnWorker(Generic[Held]):
    """An object that is sent once to a worker of the active cluster, if there is one, and is used there."""

    def __init__(self, held: Held) -> None:
        self._client = _client()
        self._held: Any = held
        if self._client is not None:
            [self._held] = _send(self._client, [held])

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return `function(held, *arguments)`. What that caches on the object may or may not last."""
        if self._client is None:
            return function(self._held, *arguments)

        [sent_arguments] = _send(self._client, [arguments])
        future = self._client.submit(_call, _Opaque(function), sent_arguments, self._held, pure=False)
        return future.result()


@dataclass(frozen=True, eq=False)
class _Opaque:
    """A wrapper that keeps dask from looking for tasks in `content`."""

    content: Any

    def __sizeof__(self) -> int:
        return sys.getsizeof(self.content)


def _send(client: Any, objects: Sequence[Any]) -> list[Any]:
    """Send `objects` to the cluster's workers, each wrapped in `_Opaque`, and return their futures."""
    client.wait_for_workers(1)
    return client.scatter([_Opaque(each) for each in objects], hash=False)


def _call(function: _Opaque, arguments: _Opaque, *leading: _Opaque) -> Any:
    """On a worker, unwrap everything and return `function(*leading, *arguments)`."""
    with single_blas_thread():
        return function.content(*(each.content for each in leading), *arguments.content)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise an `InputError` if work of `size` bytes is more than this process may hold.

    `what` names the work in the message, and `remedy` says what the user can do.
    """
    if size < _SURELY_FITS:
        return
    from distributed.system import memory_limit

    limit = min(memory_limit(), _address_space())
    worker = _worker()
    if worker is not None and worker.memory_manager.memory_limit:
        limit = min(limit, worker.memory_manager.memory_limit)

    if size > limit:
        raise InputError(
            f"{what} needs about {size / 1e9:.1f} GB of memory, "
            f"but the limit is {limit / 1e9:.1f} GB; {remedy}"
        )


def _address_space() -> int:
    """Return the bytes of address space that `ulimit -v` still leaves this process."""
    if sys.platform != "linux":
        return sys.maxsize
    import resource

    import psutil

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit < 0:  # unlimited
        return sys.maxsize
    return limit - psutil.Process().memory_info().vms


def _worker() -> Any:
    """Return the cluster's worker on which this code runs, or None."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return None


def _client() -> Any:
    """Return the active client. Inside a task, return None: a task that waits for others can starve them."""
    return None if _worker() else progress.active_client()
