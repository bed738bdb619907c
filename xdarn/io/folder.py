"""The output folder of one analysis, which never holds parts of two, even if its writer is killed.

The folder's "entries" are the analysis, the sub-folder `restart` and the diagnostics. One process writes at a
time, in these steps:

1. It writes each new entry under the hidden name `.NAME.partial`.
2. It moves each old entry aside, to `.NAME.earlier`.
3. It renames `.diagnostics.nc.partial` to `.diagnostics.nc.ready`. This commits the new analysis.
4. It moves the new entries into place, the diagnostics last, and removes the old ones.

So the hidden name of the diagnostics tells the next writer how far a killed one got. If it ends in `partial`,
the work is undone, and if it ends in `ready`, the work is finished.

Where the system can, `restart` is not moved aside but swapped with its successor in step 4, so that a model
never finds it absent.
"""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from xdarn.errors import InputError, warn
from xdarn.io.access import reading
from xdarn.io.atomic import (
    PathLike,
    check_writable,
    flush,
    make_folder,
    remove,
    remove_empty_folders,
    translating_write_errors,
    try_swap,
    uninterrupted,
)
from xdarn.io.formats import state_format
from xdarn.io.source import attributes

#: The name of the analysis in each format.
ANALYSIS_FILES = {"netcdf": "analysis.nc", "zarr": "analysis.zarr"}
DIAGNOSTICS_FILE = "diagnostics.nc"
RESTART_FOLDER = "restart"
#: The attribute of the diagnostics that lists the restart files, which the next analysis removes.
RESTARTS_ATTRIBUTE = "xdarn_restarts"

#: What a cycle, a reconstruction or a calibration writes beside an analysis and its diagnostics.
_OTHER_RESULT_FILES = (
    *("mean.nc", "spread.nc", "ensembles.nc", "truth.nc", "smoothed_mean.nc", "smoothed_spread.nc"),
    *("percentiles.nc", "indices.nc", "skill.nc", "records.nc", "forecasts.nc", "outlook.nc"),
)

#: A file that marks the new `restart` until it is in place. After a swap, names alone would not tell which of
#: the two folders is the new one.
_NEW_MARKER = ".xdarn.new"
#: The number that ends the name of a restart file if its member shared a file with others: "_001".
_MEMBER_NUMBER = re.compile(r"_\d{3,}$")


class AnalysisFolder:
    """The folder that an analysis, its diagnostics and its restart files are written to."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.diagnostics = self.path / DIAGNOSTICS_FILE
        self.restart = self.path / RESTART_FOLDER
        self._analyses = [self.path / name for name in ANALYSIS_FILES.values()]

        # `restart` may be a link to another disk, and is then replaced over there.
        self._real_restart = self.restart
        if self.restart.is_symlink():
            self._real_restart = Path(os.path.realpath(self.restart))

        self._others = [self.path / name for name in _OTHER_RESULT_FILES]
        #: The entries, in the order in which they are moved into place.
        self._entries = [self._real_restart, *self._others, *self._analyses, self.diagnostics]
        self._partial_restart = _partial(self._real_restart)
        self._partial_diagnostics = _partial(self.diagnostics)
        self._ready_diagnostics = self.path / f".{DIAGNOSTICS_FILE}.ready"

    def check(self, paths: Sequence[Path], overwrite: bool, inputs: Iterable[PathLike]) -> None:
        """Raise `InputError` unless `paths` may be written, and the earlier analysis may be removed."""
        check_writable(dict.fromkeys([*paths, *self._earlier_result()]), overwrite, inputs)

    def remove_result(self, but_for: Sequence[Path], inputs: Iterable[PathLike]) -> None:
        """Remove the earlier result's files, apart from those about to be replaced, and any `inputs`."""
        kept = {os.path.realpath(path) for path in (*but_for, *inputs)}
        remove([path for path in self._earlier_result() if os.path.realpath(path) not in kept])
        with suppress(OSError):  # it may hold the user's own files
            self.restart.rmdir()

    def _earlier_result(self) -> list[Path]:
        """Return the files of the result that is here now, of whatever kind, but for its diagnostics."""
        analyses = [path for path in self._analyses if os.path.lexists(path)]
        return [*analyses, *self._earlier_other_files(), *self._earlier_restart_files()]

    def _earlier_other_files(self) -> list[Path]:
        """Return the files that a run wrote here. They have the same settings as its diagnostics."""

        def settings_in(path: Path) -> str | None:
            with suppress(InputError), reading(str(path)) as file:
                return attributes(file).get("xdarn_settings")
            return None

        present = [path for path in self._others if path.is_file()]
        settings = settings_in(self.diagnostics) if present else None
        return [path for path in present if settings is not None and settings_in(path) == settings]

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder, lock it against other writers, and tidy up after any that was killed."""
        new_folders: list[Path] = []
        try:
            with translating_write_errors(self.path):
                make_folder(self.path, new_folders)
            with _locked(self.path):
                with translating_write_errors(self.path):
                    self._finish_or_undo()
                yield
        except BaseException:
            remove_empty_folders(new_folders)
            raise

    def recover(self) -> None:
        """Put one whole analysis back, if a writer was killed between its renames."""
        if os.path.lexists(self._ready_diagnostics) or os.path.lexists(_earlier(self.diagnostics)):
            with self.claimed():  # claiming the folder does the work
                pass

    @contextmanager
    def replacing(self, paths: Sequence[Path]) -> Iterator[list[Path]]:
        """Yield a temporary path for each of `paths`. At the end they replace the whole earlier analysis."""
        temporaries = [self._temporary_path(path) for path in paths]
        stray_files = []
        try:
            with translating_write_errors(self.path):
                self._partial_diagnostics.touch()
                for temporary in temporaries:
                    temporary.parent.mkdir(parents=True, exist_ok=True)

            yield temporaries

            with translating_write_errors(self.path):
                for temporary in temporaries:
                    flush(temporary)

                earlier_restart_files = self._earlier_restart_files()
                entries = [*self._earlier_other_files(), *self._analyses, self.diagnostics]
                if earlier_restart_files or self._partial_restart.exists():
                    stray_files = self._carry_over_user_files(replaced={*earlier_restart_files, *paths})
                    entries.insert(0, self._real_restart)
                with uninterrupted():
                    self._exchange(entries)
        finally:
            with uninterrupted(), translating_write_errors(self.path):
                self._finish_or_undo()

        if stray_files:
            more = f" and {len(stray_files) - 1} more" if len(stray_files) > 1 else ""
            warn(
                f"{stray_files[0]}{more}: not of this analysis, nor known to be of the last, so left in place"
            )

    def _temporary_path(self, path: Path) -> Path:
        if self.restart in path.parents:
            return self._partial_restart / path.relative_to(self.restart)
        return _partial(path)

    def _exchange(self, entries: list[Path]) -> None:
        """Replace the old `entries` by the new ones: steps 2 to 4."""
        entries_to_move_aside = entries
        if self._partial_restart.exists() and self._real_restart.exists():
            (self._partial_restart / _NEW_MARKER).touch()
            entries_to_move_aside = entries[1:]  # the first is `restart`, which is to be swapped instead
        for entry in reversed(entries_to_move_aside):
            if os.path.lexists(entry):
                os.replace(entry, _earlier(entry))

        os.replace(self._partial_diagnostics, self._ready_diagnostics)
        try:
            self._move_into_place()
        except OSError:
            self._take_back(entries)
            raise

    def _move_into_place(self) -> None:
        """Give the new entries their final names. This may be repeated, from wherever it was cut short."""
        restart = self._real_restart
        awaits_swap = (self._partial_restart / _NEW_MARKER).exists() and restart.exists()
        if awaits_swap:
            was_swapped = try_swap(self._partial_restart, restart)
            if not was_swapped:
                os.replace(restart, _earlier(restart))
        if self._restart_is_swapped():
            os.replace(self._partial_restart, _earlier(restart))

        for entry in (restart, *self._analyses):
            if os.path.lexists(_partial(entry)):
                os.replace(_partial(entry), entry)
        remove([restart / _NEW_MARKER])
        os.replace(self._ready_diagnostics, self.diagnostics)

    def _restart_is_swapped(self) -> bool:
        """Return whether the new `restart` has been swapped in, and the old one has its `partial` name."""
        return (self._real_restart / _NEW_MARKER).exists() and self._partial_restart.exists()

    def _take_back(self, entries: list[Path]) -> None:
        """Give the new entries their `partial` names again, so that `_finish_or_undo` restores the old."""
        if self._restart_is_swapped():
            try_swap(self._partial_restart, self._real_restart)
        for entry in entries:
            if os.path.lexists(entry) and not os.path.lexists(_partial(entry)):
                os.replace(entry, _partial(entry))
        os.replace(self._ready_diagnostics, self._partial_diagnostics)

    def _finish_or_undo(self) -> None:
        """Finish an exchange that was committed, or undo one that was not. Then remove what is hidden."""
        if self._ready_diagnostics.exists():
            self._move_into_place()
        elif self._partial_diagnostics.exists():
            for entry in self._entries:
                if os.path.lexists(_earlier(entry)):
                    os.replace(_earlier(entry), entry)
        remove(_earlier(entry) for entry in self._entries)
        remove(_partial(entry) for entry in self._entries)

    def _earlier_restart_files(self) -> list[Path]:
        """Return the files in `restart` that the earlier analysis wrote, as opposed to the user's own."""
        if not self.restart.is_dir():
            return []
        was_written = self._earlier_restart_test()
        files = [path for path in sorted(self.restart.rglob("*")) if not path.is_dir()]
        return [path for path in files if was_written(path.relative_to(self.restart))]

    def _earlier_restart_test(self) -> Callable[[Path], bool]:
        """Return a function that tells whether the earlier analysis wrote a path, relative to `restart`.

        The diagnostics list these files. Release 1 kept no such list, but it did list its inputs, which the
        restart files are named after.
        """
        try:
            with reading(str(self.diagnostics)) as file:
                attrs = attributes(file)
            if RESTARTS_ATTRIBUTE in attrs:
                listed = set(json.loads(attrs[RESTARTS_ATTRIBUTE]))
                return lambda path: path.as_posix() in listed
            input_files = json.loads(attrs["xdarn_inputs"])["ensemble"]
        except (ValueError, KeyError):  # the diagnostics are absent or unreadable, or list nothing
            return lambda path: False

        input_names = {"member.nc", *map(os.path.basename, input_files)}

        def is_named_after_input(path: Path) -> bool:
            unnumbered_name = _MEMBER_NUMBER.sub("", path.stem) + path.suffix
            return path.name in input_names or unnumbered_name in input_names

        return is_named_after_input

    def _carry_over_user_files(self, replaced: set[Path]) -> list[Path]:
        """Link all that is in `restart` into its successor, apart from the `replaced` files.

        Return the NetCDF files among those that were linked, since they could be mistaken for members.
        """
        if not self.restart.is_dir():
            return []

        netcdf_files = []
        for path in sorted(self.restart.rglob("*")):
            new_path = self._partial_restart / path.relative_to(self.restart)
            if path.is_dir() and not path.is_symlink():
                is_empty = not any(path.iterdir())
                if is_empty:  # any other folder is made when a file is linked into it
                    new_path.mkdir(parents=True, exist_ok=True)
            elif path not in replaced and not os.path.lexists(new_path):
                _link_or_copy(path, new_path)
                if state_format(path) == "NetCDF":
                    netcdf_files.append(path)

        if self.restart.is_symlink():  # the link must not be left pointing at nothing
            self._partial_restart.mkdir(exist_ok=True)
        if self._partial_restart.exists():
            shutil.copymode(self.restart, self._partial_restart)
        return netcdf_files


def _partial(entry: Path) -> Path:
    """Return the hidden name under which a new entry is written."""
    return entry.with_name(f".{entry.name}.partial")


def _earlier(entry: Path) -> Path:
    """Return the hidden name to which an old entry is moved aside."""
    return entry.with_name(f".{entry.name}.earlier")


def _link_or_copy(path: Path, new_path: Path) -> None:
    new_path.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(path, new_path, follow_symlinks=False)
    except (OSError, NotImplementedError):  # a file system without hard links
        shutil.copy2(path, new_path, follow_symlinks=False)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold a lock on `folder`, which the system releases if this process is killed."""
    lock_file = folder / ".xdarn.lock"
    with translating_write_errors(folder):
        descriptor = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        # Where the system has no locks, as on some clusters, go on without one.
        with suppress(ImportError, OSError):
            if not _try_lock(descriptor, lock_file):
                raise InputError(f"{folder} is being written by another process; wait, or write elsewhere")
        try:
            yield
        finally:
            remove([lock_file])
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int, lock_file: Path) -> bool:
    """Lock the open `lock_file`. Return False if another process holds it, or has just removed it."""
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(descriptor), lock_file.stat())
    except (BlockingIOError, FileNotFoundError):
        return False
