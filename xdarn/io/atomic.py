"""Writing atomically, so that an output's name only ever holds a whole file.

Each output is written under a hidden temporary name, and renamed when it is complete. A "store" is a Zarr
store, which is a folder and so needs more care than a file to flush, replace or remove.
"""

from __future__ import annotations

import ctypes
import errno
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xdarn.errors import InputError

PathLike = str | os.PathLike[str]
#: A file's device and inode, which all its names share through symbolic and hard links.
_FileId = tuple[int, int]

#: The failures of a disk that netCDF4 may report as a `RuntimeError` with the system's own words.
_DISK_ERRORS = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EIO)
#: How many characters of an output's name go into its temporary name, which has a limited length too.
_MAX_NAME_LENGTH = 180
# Linux's constants for `renameat2`: paths are relative to the working folder, and the two are to be swapped.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def check_writable(
    paths: Iterable[PathLike], overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Raise `InputError` unless every path may be written. Nothing is created.

    An existing file may be replaced only with `overwrite`, and one of the `inputs` never.
    """
    inputs_by_id = {_file_id(Path(path)): path for path in inputs}
    inputs_by_id.pop(None, None)  # an input that does not exist needs no protection

    real_paths = set()
    for path in map(Path, paths):
        real_path = os.path.realpath(path)
        if real_path in real_paths:
            raise InputError(f"{path}: two outputs would have this one name; give them separate folders")
        real_paths.add(real_path)

        _check_not_an_input(path, Path(real_path), inputs_by_id)
        _check_can_create(path, overwrite)


def _check_not_an_input(path: Path, real_path: Path, inputs_by_id: dict[_FileId | None, PathLike]) -> None:
    """Refuse an output that is an input under any name, or lies inside an input store."""
    for folder in real_path.parents:
        store = inputs_by_id.get(_file_id(folder))
        if store:
            raise InputError(f"{path} is inside the input {store}, which is never changed; write elsewhere")

    same_file = inputs_by_id.get(_file_id(real_path))
    if same_file is not None:
        alias = "" if os.path.abspath(same_file) == os.path.abspath(path) else f" (as {same_file})"
        raise InputError(f"{path} is an input{alias}, and inputs are never overwritten; write elsewhere")


def _check_can_create(path: Path, overwrite: bool) -> None:
    """Refuse an output whose name is taken, or whose folder cannot be written to."""
    is_store = path.suffix == ".zarr" and is_zarr(path)
    if os.path.isdir(path) and not is_store:
        raise InputError(f"{path} is a folder, so no file can take its name; write elsewhere")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists; pass --overwrite (overwrite=True) or write elsewhere")

    folder = _nearest_existing_parent(path)
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: the folder {folder} is not writable")


def _file_id(path: Path) -> _FileId | None:
    """Return what identifies the file at `path`; None if there is no such file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _nearest_existing_parent(path: Path) -> Path:
    return next(folder for folder in path.absolute().parents if os.path.lexists(folder))


def check_space(path: PathLike, size: int) -> None:
    """Raise `InputError` if the disk that will hold `path` has fewer than `size` bytes free."""
    usage = shutil.disk_usage(_nearest_existing_parent(Path(path)))
    if usage.total and usage.free < size:  # some network file systems report no size at all
        raise InputError(
            f"cannot write {path}: it needs {size / 1e6:,.0f} MB of disk space and "
            f"{usage.free / 1e6:,.0f} MB are free; make room or write elsewhere"
        )


def is_zarr(path: PathLike) -> bool:
    """Return whether `path` is a Zarr group, of version 2 or 3."""
    return any(os.path.isfile(os.path.join(path, name)) for name in (".zgroup", "zarr.json"))


@contextmanager
def translating_write_errors(path: PathLike) -> Iterator[None]:
    """Turn a failure of the disk, or of the NetCDF library, into an `InputError` about `path`."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _is_from_netcdf(error):
            raise
        cause = getattr(error, "strerror", None) or str(error)
        if "HDF error" in cause:
            cause += " (is the disk full, or a quota reached?)"
        raise InputError(f"cannot write {path}: {cause}; earlier output is unchanged") from error


def _is_from_netcdf(error: RuntimeError) -> bool:
    disk_messages = [os.strerror(code) for code in _DISK_ERRORS]
    return str(error).startswith(("NetCDF:", *disk_messages))


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, which is renamed to `path` if the block raises nothing."""
    with replacing_all([path]) as (temporary,), translating_write_errors(path):
        yield temporary


@contextmanager
def replacing_all(paths: Iterable[PathLike]) -> Iterator[list[Path]]:
    """Yield a temporary path for each of `paths`. At the end all take their final names, or none does.

    Missing folders are made, and removed again on failure.
    """
    finals = [Path(path) for path in paths]
    temporaries = [_hidden_name(path, "partial") for path in finals]
    new_folders: list[Path] = []
    try:
        for final in finals:
            with translating_write_errors(final):
                make_folder(final.parent, new_folders)

        yield temporaries

        for temporary, final in zip(temporaries, finals, strict=True):
            with translating_write_errors(final):
                flush(temporary)
        with uninterrupted():
            _rename_all(temporaries, finals)
    except BaseException:
        with uninterrupted():
            remove(temporaries)
            remove_empty_folders(new_folders)
        raise


def _hidden_name(path: Path, suffix: str) -> Path:
    """Return a unique name beside `path` that neither `*` nor `*.nc` matches."""
    return path.with_name(f".{path.name[:_MAX_NAME_LENGTH]}.{uuid.uuid4().hex[:8]}.{suffix}")


def _rename_all(temporaries: list[Path], finals: list[Path]) -> None:
    """Give each temporary file its final name. If one rename fails, undo those before it."""
    backups: dict[Path, Path] = {}
    renamed: list[Path] = []
    try:
        for temporary, final in zip(temporaries, finals, strict=True):
            with translating_write_errors(final):
                # One file replaces another in a single step, so it needs a backup only if there are other
                # renames that could fail. A store cannot be renamed over, so it must always move aside.
                replaces_file = os.path.lexists(final) and not final.is_dir()
                if is_zarr(final) or (replaces_file and len(finals) > 1):
                    backups[final] = _back_up(final)
                os.replace(temporary, final)
            renamed.append(final)
    except BaseException:
        # A new file that has a backup is not removed, since the backup replaces it in a single step.
        remove([final for final in renamed if final not in backups or final.is_dir()])
        for final, backup in backups.items():
            os.rename(backup, final)
        remove(backups.values())
        raise
    remove(backups.values())


def _back_up(path: Path) -> Path:
    """Give `path` a second, hidden name and return it. If it cannot have two names, it is moved there."""
    backup = _hidden_name(path, "earlier")
    try:
        os.link(path, backup, follow_symlinks=False)
    except (OSError, NotImplementedError):  # a store, or a file system without hard links
        os.rename(path, backup)
    return backup


def flush(path: Path) -> None:
    """Wait until a file, or each file of a store, has reached the disk."""
    files = [path]
    if path.is_dir():
        files = [entry for entry in path.rglob("*") if entry.is_file()]
    for name in files:
        with open(name, "rb+") as file:
            os.fsync(file.fileno())


def make_folder(folder: Path, new_folders: list[Path]) -> None:
    """Make `folder` and its missing parents, and append each to `new_folders` as it is made."""
    if not folder.is_dir():
        make_folder(folder.parent, new_folders)
        folder.mkdir(exist_ok=True)
        new_folders.append(folder)


def remove(paths: Iterable[Path]) -> None:
    """Remove files and whole folders, passing over any that are absent or cannot be removed."""
    for path in paths:
        with suppress(OSError):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()


def remove_empty_folders(new_folders: list[Path]) -> None:
    """Remove those of the folders that `make_folder` listed which are empty."""
    for folder in reversed(new_folders):
        with suppress(OSError):
            folder.rmdir()


def try_swap(first: Path, second: Path) -> bool:
    """Exchange two names in one step, so that neither is ever absent. Return False if the system cannot."""
    try:
        rename = ctypes.CDLL(None).renameat2
        status = rename(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    except (AttributeError, OSError, TypeError):
        return False
    return status == 0


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C during the last few renames or removals, which would otherwise be left half done."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    # Only the main thread may set a handler, and one that Python did not install could not be put back.
    if not is_main_thread or signal.getsignal(signal.SIGINT) is None:
        yield
        return

    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
