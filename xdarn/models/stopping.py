"""Stopping every external program that this process has started, when the user or a batch system stops it."""

from __future__ import annotations

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

#: The programs that are running, on any thread.
RUNNING: set[subprocess.Popen] = set()
#: What a shell reports for a program that SIGTERM ended.
_EXIT_TERMINATED = 128 + signal.SIGTERM


@contextmanager
def stopping_programs_with_caller() -> Iterator[None]:
    """Kill all the running programs if Ctrl-C or SIGTERM ends the block.

    They run in sessions of their own, which neither signal reaches. SIGTERM would end this process on the
    spot, so it is turned into `SystemExit`, unless the user has a handler of their own for it.
    """

    def exit_in_order(*_: object) -> NoReturn:
        raise SystemExit(_EXIT_TERMINATED)

    is_main_thread = threading.current_thread() is threading.main_thread()
    takes_sigterm = is_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if takes_sigterm:
        signal.signal(signal.SIGTERM, exit_in_order)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        for process in list(RUNNING):
            kill_with_children(process)
        raise
    finally:
        if takes_sigterm:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def kill_with_children(process: subprocess.Popen) -> None:
    """Kill a program and, where the system has process groups, all that it started."""
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()
