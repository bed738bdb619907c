"""Compiling functions with numba, and a way to use only what its cache already holds."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from numba import njit
from numba.core import event


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use, to run without the GIL. The code is cached on disk if possible."""
    try:
        return njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # numba found no writable folder for its cache
        return njit(nogil=True, **options)(function)


class NotCompiled(Exception):
    """A function was needed that is neither in memory nor in numba's cache."""


class _CompilationBlocker(event.Listener):
    """Raises `NotCompiled` when numba starts to compile in one of `threads`."""

    threads: ClassVar[set[int]] = set()

    def on_start(self, _: event.Event) -> None:
        if threading.get_ident() in self.threads:
            raise NotCompiled

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationBlocker())


@contextmanager
def cached_only() -> Iterator[None]:
    """In this thread, raise `NotCompiled` rather than compile anything."""
    _CompilationBlocker.threads.add(threading.get_ident())
    try:
        yield
    finally:
        _CompilationBlocker.threads.discard(threading.get_ident())
