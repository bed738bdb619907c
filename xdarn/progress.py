"""Computing dask collections with a progress bar, on whichever scheduler is active."""

from __future__ import annotations

import sys
from typing import Any

import dask
import dask.threaded
from tqdm import tqdm
from tqdm.dask import TqdmCallback


def active_client() -> Any:
    """The `dask.distributed.Client` that `dask.compute` would use, or None."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def compute(*collections: Any, label: str, **options: Any) -> tuple[Any, ...]:
    """`dask.compute`, with a bar on a terminal once the work has lasted two seconds."""
    bar: dict[str, Any] = {"desc": label, "delay": 2.0, "leave": False, "disable": None}
    client = None if "scheduler" in options else active_client()
    if client is not None:
        from distributed import futures_of, wait

        running = client.persist(list(collections))
        futures = futures_of(running)
        with tqdm(total=len(futures), **bar) as shown:
            while futures:
                done, futures = wait(futures, return_when="FIRST_COMPLETED")
                shown.update(len(done))
                if any(future.status == "error" for future in done):
                    client.gather(list(done))
        return dask.compute(*running)
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        options.setdefault("scheduler", dask.threaded.get)  # else dask imports that, to look for a client
    if not sys.stderr.isatty():
        return dask.compute(*collections, **options)
    with TqdmCallback(tqdm_class=tqdm, **bar):
        return dask.compute(*collections, **options)
