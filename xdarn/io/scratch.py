"""Temporary folders that last as long as the lazy arrays that read from them."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
import uuid
import weakref
from pathlib import Path

import dask

from xdarn.io.access import OpenFiles

#: This process's `Scratch` for each folder, so that unpickling one does not make a second.
_instances: weakref.WeakValueDictionary[str, Scratch] = weakref.WeakValueDictionary()


class Scratch:
    """A temporary folder, and a cache of open files, that lazy arrays share.

    The folder is made on first use: inside `base`, or else in dask's `temporary-directory` or the system's.
    It is removed when the original object is garbage-collected. A copy that is sent to another process is
    given the existing `folder`, and only uses it.
    """

    def __init__(self, folder: str | None = None, base: str | os.PathLike[str] | None = None) -> None:
        if folder is None:
            base = base or dask.config.get("temporary-directory", None) or tempfile.gettempdir()
            folder = os.path.join(os.path.abspath(base), f"xdarn-{uuid.uuid4().hex}")
            weakref.finalize(self, _remove_folder, folder, os.getpid())
        self.folder = folder
        #: Held while a file is made in the folder, so that two threads do not both make it.
        self.lock = threading.Lock()
        self.open_files = OpenFiles()
        _instances[folder] = self

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return _scratch_for_folder, (self.folder,)

    def path(self, name: str) -> Path:
        """Return the path of a file in the folder, and make the folder if it does not exist yet."""
        os.makedirs(self.folder, mode=0o700, exist_ok=True)
        return Path(self.folder, name)


def _scratch_for_folder(folder: str) -> Scratch:
    return _instances.get(folder) or Scratch(folder)


def _remove_folder(folder: str, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # a forked child must leave its parent's folder alone
        shutil.rmtree(folder, ignore_errors=True)
