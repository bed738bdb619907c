"""Running independent tasks in parallel with dask, and handing over each result as soon as it is ready."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Thread
from typing import Any
from uuid import uuid4

import dask
from dask.system import CPU_COUNT

from xdarn.progress import active_client

#: How long an idle worker process waits for more work before it exits.
_IDLE_SECONDS = 30
#: The environment of a worker process. There is one for each core, so each gets one thread.
_SINGLE_THREAD_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def worker_count(workers: int | None) -> int:
    """Return how many tasks will run at once, if the user asked for `workers`."""
    client = active_client()
    if client is not None:
        return max(sum(client.nthreads().values()), 1)
    return workers or dask.config.get("num_workers", None) or CPU_COUNT


def run_tasks(
    tasks: Sequence[Callable[[], Any]], on_result: Callable[[Any], None], workers: int | None, is_brief: bool
) -> None:
    """Run `tasks`, and call `on_result` in this thread with each result, in the order in which they finish.

    An active Client runs them, or else the scheduler that dask is set to. Failing both, they go to worker
    processes, since small runs hold the GIL. Work that `is_brief` stays in this process unless `workers` were
    asked for: starting another takes seconds, and made a sweep of under a second ten times as long.
    """
    client = active_client()
    if client is not None:
        _run_on_client(client, tasks, on_result)
        return

    count = worker_count(workers)
    options: dict[str, Any] = {"num_workers": count, "chunksize": 1}
    pool = None
    if dask.config.get("scheduler", None) is None:
        if count == 1 or len(tasks) < 2 or (is_brief and workers is None):
            options["scheduler"] = "synchronous"
        else:
            pool = _WorkerPool(count)
            options |= {"scheduler": "processes", "pool": pool}

    prefix = f"runs-{uuid4().hex}"
    calls = []
    for i, task in enumerate(tasks):
        opaque_task = dask.delayed(task, name=f"{prefix}-{i}", traverse=False)
        calls.append(dask.delayed(_call)(opaque_task))
    result_keys = {call.key for call in calls}

    def after_task(key: Any, result: Any, *_: Any) -> None:
        if key in result_keys:
            on_result(result)

    try:
        # Dask's hooks are start, start_state, pretask, posttask and finish.
        dask.compute(*calls, callbacks=[(None, None, None, after_task, None)], **options)
    except BaseException as error:
        if pool is not None:
            pool.other_processes.shutdown(wait=False, kill_workers=True)
        raise getattr(error, "exception", error) from None  # dask wraps what a worker process raises


def _call(task: Callable[[], Any]) -> Any:
    return task()


class _WorkerPool(ThreadPoolExecutor):
    """Worker processes for dask. This process is the first of them, since it has nothing left to import.

    The others do not import `__main__`, so scripts need no guard and notebooks work.
    """

    def __init__(self, workers: int) -> None:
        from loky import get_reusable_executor

        super().__init__(workers)  # starts no thread, but tells dask how many tasks to hand over at once
        self.other_processes = get_reusable_executor(
            workers - 1, timeout=_IDLE_SECONDS, env=_SINGLE_THREAD_ENVIRONMENT
        )
        self._local_task: Future | None = None

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        """Run a task in a thread of this process if that is free, and otherwise in another process."""
        is_busy = self._local_task is not None and not self._local_task.done()
        if is_busy:
            return self.other_processes.submit(function, *args, **kwargs)

        future: Future = Future()
        self._local_task = future

        def work() -> None:
            try:
                future.set_result(function(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        Thread(target=work, daemon=True).start()  # a daemon, so that Ctrl-C need not wait for a long run
        return future


def _run_on_client(client: Any, tasks: Sequence[Callable[[], Any]], on_result: Callable[[Any], None]) -> None:
    """Run `tasks` on a distributed Client, and cancel those that are left if anything goes wrong."""
    from distributed import as_completed

    futures = client.map(_call, tasks, pure=False)
    try:
        for _, result in as_completed(futures, with_results=True):
            on_result(result)
    finally:
        client.cancel(futures)
