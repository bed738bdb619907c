"""Computing dask collections with a progress bar, on whichever scheduler is active."""

from __future__ import annotations

import sys
from typing import Any

import dask
import dask.threaded
from tqdm import tqdm
from tqdm.dask import TqdmCallback


def active_client() -> Any:
    """Return the `dask.distributed.Client` that `dask.compute` would use, or None."""
    if "distributed" not in sys.modules:  # then there can be no client, and nothing need be imported
        return None
    # If there is a client, the scheduler is one of its bound methods.
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def compute(*collections: Any, label: str, **options: Any) -> tuple[Any, ...]:
    """Return `dask.compute(*collections, **options)`. On a terminal, show a bar after two seconds."""
    # With disable=None, tqdm shows nothing unless it writes to a terminal.
    bar_options: dict[str, Any] = {"desc": label, "delay": 2.0, "leave": False, "disable": None}

    client = None if "scheduler" in options else active_client()
    if client is not None:
        return _compute_on_cluster(client, collections, bar_options)

    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        # Unless it is given a scheduler, dask imports `distributed` just to look for a client.
        options.setdefault("scheduler", dask.threaded.get)
    if not sys.stderr.isatty():
        return dask.compute(*collections, **options)
    with TqdmCallback(tqdm_class=tqdm, **bar_options):
        return dask.compute(*collections, **options)


def _compute_on_cluster(
    client: Any, collections: tuple[Any, ...], bar_options: dict[str, Any]
) -> tuple[Any, ...]:
    """Compute on a cluster. dask's callbacks do not work there, so the bar counts the finished futures."""
    from distributed import futures_of, wait

    running = client.persist(list(collections))
    pending = futures_of(running)
    with tqdm(total=len(pending), **bar_options) as bar:
        while pending:
            done, pending = wait(pending, return_when="FIRST_COMPLETED")
            bar.update(len(done))
            if any(future.status == "error" for future in done):
                client.gather(list(done))  # which raises the error, without waiting for the rest
    return dask.compute(*running)
