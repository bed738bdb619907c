"""An output folder whose work can be killed at any moment and resumed.

Work in progress lives in its `checkpoint/`::

    settings.json    the settings that the work was begun with, from `fingerprint.describe`
    lock             held by the process that is writing
    scratch/         where the next part, or the results, are built
    failed           an empty file, there if the last attempt ended in a failure of the model
    accept-changes   an empty file, by which the user says that the work is to go on with a changed model
    part-000000000/  the finished parts, each with the list of its files

A part appears by one rename, whole or not at all. Results take their final names before `checkpoint/` goes,
so a folder that has one is unfinished, whatever else it holds.

The settings include digests of a model's files (see `dependencies`), and work resumes only if they still
match. There are two exceptions. A file that the model names, and that changes while the work goes on, is the
model's own output, and is dropped from the record. And after the model has failed, the user may mend its
files, which the record then lists under "mended". So it does any change that the user has accepted.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import locket

from xdarn.errors import InputError, warn
from xdarn.io.access import LOCK, open_for_writing
from xdarn.io.atomic import check_writable, replacing, translating_write_errors
from xdarn.io.folder import DIAGNOSTICS_FILE, RESTART_FOLDER, RESTARTS_ATTRIBUTE, AnalysisFolder
from xdarn.io.netcdf import read_result
from xdarn.settings.comparison import dependency_tables, differences
from xdarn.settings.dependencies import NAMED_FILE
from xdarn.settings.parts import check_parts, record_contents
from xdarn.version import FORMAT_VERSION, __version__

#: What `checkpoint/` holds besides finished work.
_BOOKKEEPING = ("settings.json", "lock", "scratch", "failed", "accept-changes")
#: The settings that hold the user's model. Only changes in these can be accepted.
_MODEL_SETTINGS = ("model", "operator")
#: How the record marks a change that the user accepted.
_ACCEPTED = "accepted: "
_VERSIONS = {"xdarn_version": __version__, "xdarn_format_version": FORMAT_VERSION}
#: How many differences in the settings a message lists.
_MOST_LISTED = 4


class Folder:
    """The output folder of one run or sweep. Its methods take `settings` as JSON text."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.checkpoint = self.path / "checkpoint"
        self._settings_file = self.checkpoint / "settings.json"
        self._lock_file = self.checkpoint / "lock"
        self._scratch = self.checkpoint / "scratch"
        self._failure_marker = self.checkpoint / "failed"
        self._acceptance_marker = self.checkpoint / "accept-changes"
        self._trash = self.path / ".checkpoint.discarded"
        #: The files that the work will write, and those that it reads.
        self._claimed: list[Path] = []
        self._inputs: Sequence = ()
        #: What settings.json holds.
        self._recorded: dict[str, Any] = {}
        #: The size and date of each file that the model names, from when the folder was claimed.
        self._named_files: dict[str, tuple[int, int] | None] = {}

    def is_finished(self, marker: str, settings: str) -> bool:
        """Return whether the work is finished here already. Refuse results that have other settings.

        `marker` is the name of a result file that records the settings.
        """
        if self._settings_file.exists() or not (self.path / marker).is_file():
            return False
        try:
            with read_result(self.path / marker) as result:
                recorded_text = result.attrs.get("xdarn_settings")
        except InputError:
            return False
        if recorded_text is None:
            return False

        shutil.rmtree(self._trash, ignore_errors=True)  # a kill may have cut its removal short
        recorded = json.loads(recorded_text)
        self._check_same_settings(recorded, json.loads(settings), verb="holds the results of")
        self._warn_if_mended(recorded)
        return True

    @contextmanager
    def claim(
        self, names: Sequence[str], settings: str, overwrite: bool, inputs: Sequence = ()
    ) -> Iterator[None]:
        """Lock the folder in order to write the files `names`, and remove the checkpoint on success.

        Work that was begun with these `settings` is kept, unless `overwrite`. The `inputs` are files that
        must not be written over.
        """
        resuming = self._settings_file.exists()
        check_writable([self.path / name for name in names], overwrite or resuming, inputs)
        if not resuming and self.checkpoint.exists() and not self._has_only_bookkeeping():
            raise InputError(
                f"{self.checkpoint} is in the way, and is not xdarn's; move it or write elsewhere"
            )

        self._claimed = [self.path / name for name in names]
        self._inputs = inputs
        is_new = not self.path.exists()
        with translating_write_errors(self.path):
            self.checkpoint.mkdir(parents=True, exist_ok=True)
        with self._locked():
            self._begin_or_resume(_VERSIONS | json.loads(settings), overwrite)
            self._failure_marker.unlink(missing_ok=True)
            self._acceptance_marker.unlink(missing_ok=True)
            self._note_named_files()
            try:
                yield
            except BaseException as error:
                self._after_failure(error, folder_is_new=is_new)
                raise
        self._discard(self.checkpoint)

    def scratch(self) -> Path:
        """Return an empty folder, in which to build what `add_part` or `publish` then renames into place."""
        self._forget_model_outputs()
        shutil.rmtree(self._scratch, ignore_errors=True)
        with translating_write_errors(self._scratch):
            self._scratch.mkdir()
        return self._scratch

    def parts(self) -> list[Path]:
        """Return the finished parts of a run, in order."""
        return sorted(self.checkpoint.glob("part-*"))

    def add_part(self, built: Path, number: int) -> Path:
        """Make the folder `built` a finished part, and return its new path."""
        with translating_write_errors(built):
            record_contents(built)
            return built.rename(self.checkpoint / f"part-{number:09d}")

    def publish(self, built: Path, names: Sequence[str]) -> None:
        """Move the files `names` from `built` into the folder. An old one that `built` lacks is removed.

        If they replace the diagnostics of another kind of result, the rest of that result is removed too.
        """
        if DIAGNOSTICS_FILE in names:
            with translating_write_errors(self.path):
                AnalysisFolder(self.path).remove_result(but_for=self._claimed, inputs=self._inputs)
            self._list_restart_files(built / DIAGNOSTICS_FILE)
        for name in names:
            with translating_write_errors(self.path / name):
                if (built / name).exists():
                    self._update_settings_in(built / name)
                    os.replace(built / name, self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)

    def _list_restart_files(self, diagnostics: Path) -> None:
        """Note in the diagnostics which restart files belong to this result, for the next to remove."""
        folder = self.path / RESTART_FOLDER
        names = [path.relative_to(folder).as_posix() for path in self._claimed if folder in path.parents]
        if names:
            with open_for_writing(diagnostics, "a") as file, LOCK:
                file.setncattr(RESTARTS_ATTRIBUTE, json.dumps(names))

    # Beginning and ending

    def _has_only_bookkeeping(self) -> bool:
        """Return whether `checkpoint/` is a folder with no finished work in it, and nobody else's files."""
        if not self.checkpoint.is_dir():
            return False
        names = os.listdir(self.checkpoint)
        # A kill while settings.json is being replaced leaves its temporary file.
        return all(name in _BOOKKEEPING or name.startswith(".settings.json") for name in names)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        lock = locket.lock_file(str(self._lock_file), timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise InputError(
                f"{self.path} is being written by another process; wait, or write elsewhere"
            ) from None
        except OSError:  # the file system has no locks, as on some clusters, so go on without one
            yield
            return
        try:
            yield
        finally:
            lock.release()

    def _begin_or_resume(self, settings: dict[str, Any], overwrite: bool) -> None:
        """Resume if there is finished work to keep. If not, clear the checkpoint and record the settings."""
        was_begun = self._settings_file.exists()
        if was_begun and not overwrite and not self._has_only_bookkeeping():
            self._resume(self._read_record(), settings)
            check_parts(self.parts())
            return

        if was_begun:  # should a kill interrupt the clearing, what is left must match no settings
            self._record({"state": "being cleared"})
        for path in list(self.checkpoint.iterdir()):
            if path.name not in _BOOKKEEPING:
                self._discard(path)
        self._record(settings)

    def _read_record(self) -> dict[str, Any]:
        try:
            return json.loads(self._settings_file.read_text(encoding="utf-8"))
        except ValueError:
            raise InputError(
                f"{self._settings_file} is damaged, so the work cannot be resumed. Restore it, or begin "
                "again with --overwrite (overwrite=True)"
            ) from None

    def _resume(self, recorded: dict[str, Any], settings: dict[str, Any]) -> None:
        """Refuse `settings` that differ from those `recorded`, and bring the record up to date."""
        # An earlier release's work can be resumed. A later format's keeps its version, and so is refused.
        if recorded.get("xdarn_format_version", FORMAT_VERSION) <= FORMAT_VERSION:
            recorded |= _VERSIONS

        if self._acceptance_marker.exists():
            for key in recorded.keys() & set(_MODEL_SETTINGS):
                changes = [
                    _ACCEPTED + each.text for each in differences(recorded[key], settings.get(key), key)
                ]
                recorded[key] = settings.get(key)
                if changes:
                    recorded["mended"] = [*recorded.get("mended", ()), *changes]

        mended = self._check_same_settings(
            recorded, settings, verb="was begun with", files_may_change=self._failure_marker.exists()
        )
        if mended:
            for old, new in zip(dependency_tables(recorded), dependency_tables(settings), strict=False):
                old.update({name: new[name] for name in old.keys() & new.keys()})
            recorded["mended"] = [*recorded.get("mended", ()), *mended]
        self._record(recorded)
        self._warn_if_mended(recorded)

    def _after_failure(self, error: BaseException, *, folder_is_new: bool) -> None:
        """Leave the checkpoint ready for another attempt."""
        with suppress(OSError, InputError):
            self._forget_model_outputs()
            if getattr(error, "log", None):  # it is the `ModelError` of an external program
                self._failure_marker.touch()

        if self._has_only_bookkeeping():  # nothing was achieved, so nothing should stand in the way
            shutil.rmtree(self.checkpoint, ignore_errors=True)
            if folder_is_new and not any(self.path.iterdir()):
                self.path.rmdir()

    def _discard(self, path: Path) -> None:
        """Remove a file or folder. A folder is renamed first, so that a kill cannot leave half of it."""
        if not path.is_dir():
            path.unlink()
            return
        shutil.rmtree(self._trash, ignore_errors=True)
        path.rename(self._trash)
        shutil.rmtree(self._trash, ignore_errors=True)

    # The record of the settings

    def _record(self, settings: dict[str, Any]) -> None:
        self._recorded = settings
        with replacing(self._settings_file) as temporary:
            temporary.write_text(json.dumps(settings, indent=1))

    def _check_same_settings(
        self, recorded: dict[str, Any], settings: Any, *, verb: str, files_may_change: bool = False
    ) -> list[str]:
        """Refuse `settings` that differ from those `recorded`, with "<folder> <verb> other settings".

        If `files_may_change`, the differences in a model's files are returned instead.
        """
        comparable = {key: value for key, value in recorded.items() if key != "mended"}
        found = list(differences(comparable, settings))

        refused_kinds = ("setting",) if files_may_change else ("setting", "file")
        refused = [difference.text for difference in found if difference.kind in refused_kinds]
        if refused:
            listed = "; ".join(refused[:_MOST_LISTED])
            if len(refused) > _MOST_LISTED:
                listed += f"; and {len(refused) - _MOST_LISTED} more"
            advice = "Restore them, write elsewhere, or begin again with --overwrite (overwrite=True)"
            others = [{**each, **dict.fromkeys(_MODEL_SETTINGS)} for each in (comparable, settings)]
            only_model_differs = all(each.kind == "unrecorded" for each in differences(others[0], others[1]))
            if only_model_differs and self._settings_file.exists():
                advice += (
                    f". To go on with the changed model, create the empty file {self._acceptance_marker}"
                )
            raise InputError(f"{self.path} {verb} other settings: {listed}. {advice}")

        unrecorded = [difference.text for difference in found if difference.kind == "unrecorded"]
        if unrecorded:
            warn(
                f"{self.path} is from a version of xdarn that did not record the code, globals and files "
                f"behind {', '.join(unrecorded)}; if they have changed, begin again with --overwrite "
                "(overwrite=True)"
            )
        return [difference.text for difference in found if difference.kind == "file"]

    def _warn_if_mended(self, recorded: dict[str, Any]) -> None:
        notes = dict.fromkeys(recorded.get("mended", ()))
        accepted = [note.removeprefix(_ACCEPTED) for note in notes if note.startswith(_ACCEPTED)]
        if accepted:
            warn(f"{self.path} was resumed although {'; '.join(accepted)}; the earlier work is kept")
        changes = [note for note in notes if not note.startswith(_ACCEPTED)]
        if changes:
            warn(
                f"{self.path}: since a failure of the model, {'; '.join(changes)}. The work before that "
                "failure is kept as it was; to redo it, begin again with --overwrite (overwrite=True)"
            )

    def _note_named_files(self) -> None:
        """Note the size and date of each file that the model names, to see later whether it wrote to it."""
        self._named_files = {}
        for table in dependency_tables(self._recorded):
            for entry in table:
                if entry.startswith(NAMED_FILE):
                    self._named_files[entry] = _size_and_date(entry)

    def _forget_model_outputs(self) -> None:
        """Drop from the record the named files that have changed since the folder was claimed."""
        changed = [entry for entry, before in self._named_files.items() if _size_and_date(entry) != before]
        if not changed:
            return
        for entry in changed:
            del self._named_files[entry]
            for table in dependency_tables(self._recorded):
                table.pop(entry, None)
        self._record(self._recorded)

    def _update_settings_in(self, result: Path) -> None:
        """Write the recorded settings into a result file, whose own may be from before the record changed.

        Only tables of dependencies change unless the user accepts more, so other settings need no update.
        """
        has_dependencies = next(dependency_tables(self._recorded), None) is not None
        if result.suffix != ".nc" or not (has_dependencies or "mended" in self._recorded):
            return
        settings = {key: value for key, value in self._recorded.items() if key not in _VERSIONS}
        with open_for_writing(result, "a") as file, LOCK:
            if "xdarn_settings" in file.ncattrs():
                file.setncattr("xdarn_settings", json.dumps(settings))


def _size_and_date(entry: str) -> tuple[int, int] | None:
    """Return the size and modification time of the file in a `NAMED_FILE` entry; None if it is gone."""
    try:
        status = os.stat(entry.removeprefix(NAMED_FILE))
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
