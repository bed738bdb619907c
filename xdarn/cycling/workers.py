"""Independent tasks on dask, with each result handed over as soon as it is ready."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Thread
from typing import Any
from uuid import uuid4

import dask
from dask.system import CPU_COUNT

from xdarn.progress import active_client

_IDLE_SECONDS = 30
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def worker_count(workers: int | None) -> int:
    """How many tasks will run at once."""
    client = active_client()
    if client is not None:
        return max(sum(client.nthreads().values()), 1)
    return workers or dask.config.get("num_workers", None) or CPU_COUNT


def each_result(
    tasks: Sequence[Callable[[], Any]], take: Callable[[Any], None], workers: int | None, brief: bool
) -> None:
    """Call `take`, in this thread, with the result of each task, in the order in which they finish.

    An active Client runs them, or else the scheduler that dask is set to. Failing both, they go to worker
    processes, since small runs hold the GIL; unless they are too `brief` to repay starting any.
    """
    client = active_client()
    if client is not None:
        _on_client(client, tasks, take)
        return
    options: dict[str, Any] = {"num_workers": worker_count(workers), "chunksize": 1}
    if dask.config.get("scheduler", None) is None:
        if options["num_workers"] == 1 or len(tasks) < 2 or (brief and workers is None):
            options["scheduler"] = "synchronous"
        else:
            options |= {"scheduler": "processes", "pool": _Pool(options["num_workers"])}
    name = f"runs-{uuid4().hex}"
    calls = [
        dask.delayed(_call)(dask.delayed(task, name=f"{name}-{i}", traverse=False))
        for i, task in enumerate(tasks)
    ]
    wanted = {call.key for call in calls}

    def finished(key: Any, result: Any, *_: Any) -> None:
        if key in wanted:
            take(result)

    try:
        # The hooks are start, start_state, pretask, posttask and finish.
        dask.compute(*calls, callbacks=[(None, None, None, finished, None)], **options)
    except BaseException as error:
        if "pool" in options:
            options["pool"].others.shutdown(wait=False, kill_workers=True)
        raise getattr(error, "exception", error) from None  # dask wraps what a worker process raises


def _call(task: Callable[[], Any]) -> Any:
    return task()


class _Pool(ThreadPoolExecutor):
    """Worker processes for dask, of which this one is the first: it has nothing left to import.

    The others do not import `__main__`, so scripts need no guard and notebooks work.
    """

    def __init__(self, workers: int) -> None:
        from loky import get_reusable_executor

        super().__init__(workers)  # starts no thread, but tells dask how many tasks to hand over at once
        self.others = get_reusable_executor(workers - 1, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
        self._here: Future | None = None

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        if self._here is not None and not self._here.done():
            return self.others.submit(function, *args, **kwargs)
        future: Future = Future()
        self._here = future

        def work() -> None:
            try:
                future.set_result(function(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        Thread(target=work, daemon=True).start()  # a daemon, so that Ctrl-C need not wait for a long run
        return future


def _on_client(client: Any, tasks: Sequence[Callable[[], Any]], take: Callable[[Any], None]) -> None:
    from distributed import as_completed

    futures = client.map(_call, tasks, pure=False)
    try:
        for _, result in as_completed(futures, with_results=True):
            take(result)
    finally:
        client.cancel(futures)
