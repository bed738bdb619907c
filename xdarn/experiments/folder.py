"""An output folder whose work can be killed at any moment and taken up again.

Work in progress lives in `checkpoint/`, beside the settings it was begun with. Everything in there appears
by one rename, whole or not at all. Results take their final names before `checkpoint/` goes, so a folder
that has one is unfinished, whatever else it holds.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import locket

from xdarn.errors import InputError
from xdarn.io.atomic import check_writable, replacing, writing
from xdarn.io.netcdf import read_result
from xdarn.version import FORMAT_VERSION, __version__

_OURS = ("settings.json", "lock", "scratch")


class Folder:
    """The output folder of one run or sweep."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.checkpoint = self.path / "checkpoint"
        self._settings, self._lock, self._scratch = (self.checkpoint / name for name in _OURS)
        self._discarded = self.path / ".checkpoint.discarded"

    def holds(self, marker: str, settings: str) -> bool:
        """Whether the work is finished here already, by the settings in the result file `marker`."""
        if self._settings.exists() or not (self.path / marker).is_file():
            return False
        try:
            with read_result(self.path / marker) as result:
                earlier = result.attrs.get("xdarn_settings")
        except InputError:
            return False
        if earlier is not None:
            shutil.rmtree(self._discarded, ignore_errors=True)  # a kill may have cut its removal short
            self._compare(json.loads(earlier), json.loads(settings), "holds the results of")
        return earlier is not None

    @contextmanager
    def claim(
        self, names: Sequence[str], settings: str, overwrite: bool, inputs: Sequence = ()
    ) -> Iterator[None]:
        """Hold the folder, to write the files `names`. Work that was begun with these settings is kept."""
        resuming = self._settings.exists()
        check_writable([self.path / name for name in names], overwrite or resuming, inputs)
        if not resuming and self.checkpoint.exists() and not self._only_ours():
            raise InputError(
                f"{self.checkpoint} is in the way, and is not xdarn's; move it or write elsewhere"
            )
        new = not self.path.exists()
        with writing(self.path):
            self.checkpoint.mkdir(parents=True, exist_ok=True)
        with self._locked():
            versions = {"xdarn_version": __version__, "xdarn_format_version": FORMAT_VERSION}
            self._begin(versions | json.loads(settings), overwrite)
            try:
                yield
            except BaseException:
                if self._only_ours():  # nothing was achieved, so nothing should stand in a new attempt's way
                    shutil.rmtree(self.checkpoint, ignore_errors=True)
                    if new and not any(self.path.iterdir()):
                        self.path.rmdir()
                raise
        self._discard(self.checkpoint)

    def _only_ours(self) -> bool:
        names = os.listdir(self.checkpoint) if self.checkpoint.is_dir() else ["a file"]
        return all(name in _OURS or name.startswith(".settings.json") for name in names)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        lock = locket.lock_file(str(self._lock), timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise InputError(
                f"{self.path} is being written by another process; wait, or write elsewhere"
            ) from None
        try:
            yield
        finally:
            lock.release()

    def _begin(self, settings: dict[str, Any], overwrite: bool) -> None:
        if self._settings.exists() and not overwrite and not self._only_ours():
            self._compare(json.loads(self._settings.read_text()), settings, "was begun with")
            return
        if self._settings.exists():  # should a kill interrupt the clearing, what is left matches no settings
            self._record({"state": "being cleared"})
        for path in list(self.checkpoint.iterdir()):
            if path.name not in _OURS:
                self._discard(path)
        self._record(settings)

    def _record(self, settings: dict[str, Any]) -> None:
        with replacing(self._settings) as temporary:
            temporary.write_text(json.dumps(settings, indent=1))

    def _compare(self, earlier: Any, now: Any, verb: str) -> None:
        found = list(_differences(earlier, now, ""))
        if found:
            listed = "; ".join(found[:4]) + (f"; and {len(found) - 4} more" if len(found) > 4 else "")
            raise InputError(
                f"{self.path} {verb} other settings: {listed}. "
                "Restore them, write elsewhere, or begin again with --overwrite (overwrite=True)"
            )

    def _discard(self, path: Path) -> None:
        if not path.is_dir():
            path.unlink()
            return
        shutil.rmtree(self._discarded, ignore_errors=True)
        path.rename(self._discarded)
        shutil.rmtree(self._discarded, ignore_errors=True)

    def scratch(self) -> Path:
        """An empty folder in which to build what is then renamed into place."""
        shutil.rmtree(self._scratch, ignore_errors=True)
        with writing(self._scratch):
            self._scratch.mkdir()
        return self._scratch

    def parts(self) -> list[Path]:
        """The finished parts of a run, in order."""
        return sorted(self.checkpoint.glob("part-*"))

    def add_part(self, built: Path, number: int) -> Path:
        """Make the folder `built` a part."""
        with writing(built):
            return built.rename(self.checkpoint / f"part-{number:09d}")

    def publish(self, built: Path, names: Sequence[str]) -> None:
        """Give the files in `built` their final names, and remove any others of `names`."""
        for name in names:
            with writing(self.path / name):
                if (built / name).exists():
                    os.replace(built / name, self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)


def _differences(earlier: Any, now: Any, path: str) -> Iterator[str]:
    """Each setting that differs, by its dotted name."""
    if json.dumps(earlier) == json.dumps(now):
        return
    if isinstance(earlier, dict) and isinstance(now, dict) and earlier.get("name") == now.get("name"):
        for key in {**earlier, **now}:
            yield from _differences(earlier.get(key), now.get(key), f"{path}.{key}".lstrip("."))
        if earlier.keys() == now.keys() and list(earlier) != list(now):
            yield f"{path} was in the order {list(earlier)}"
    elif earlier != now:
        yield f"{path} was {_brief(earlier)} and is now {_brief(now)}"


def _brief(value: Any) -> str:
    text = json.dumps(value.get("name", value) if isinstance(value, dict) else value)
    return text if len(text) <= 70 else text[:67] + "..."
