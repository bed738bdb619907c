"""Keeping BLAS to one thread while dask supplies the parallelism.

Otherwise each of dask's threads would start as many BLAS threads as there are cores.
"""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    """Return the controller of the BLAS libraries that are loaded. They are looked for only once."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """A context that limits BLAS to one thread, and that several threads may be inside at once.

    The limit holds for the whole process. So the first to enter sets it, and the last to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


def single_blas_thread() -> AbstractContextManager[None]:
    """Return a context inside which BLAS uses one thread."""
    return _BLAS_LIMIT
