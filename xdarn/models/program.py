"""One run of an external program, for one member, in a folder of its own."""

from __future__ import annotations

import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.io.source import open_source
from xdarn.models.failure import ModelError
from xdarn.models.output import checked_values, label_text, same_places

#: `{{name}}`, which is the text `{name}`, or else a placeholder. A shell's `${name}` is neither.
PLACEHOLDER = re.compile(r"\{(\{[a-z_]+\})\}|(?<![${])\{([a-z_]+)\}(?!\})")
INPUT, OUTPUT, LOG = "input.nc", "output.nc", "log.txt"
#: A file of this name beside the members' folders stops them all.
HALT = "halt"
_BEGUN = ".begun"


def is_literal(word: str, files: Sequence[str | os.PathLike[str]]) -> bool:
    """Whether an argument is the path of something that exists, so that its braces are its own."""
    return os.path.exists(word) if os.path.isabs(word) else word in map(os.path.basename, files)


@dataclass(frozen=True)
class Launch:
    """One run of the program. `folder` holds its input; `span` is the start and stop of a forecast."""

    command: Sequence[str]
    files: Sequence[str]
    timeout: float
    label: Hashable
    folder: Path
    span: tuple[Any, Any] | None = None

    @property
    def log(self) -> Path:
        return self.folder / LOG

    def failure(self, cause: str) -> ModelError:
        span = " from {} to {}".format(*map(as_text, self.span)) if self.span else ""
        message = f"member {as_text(self.label)} failed{span}: {cause}; its log is {self.log}"
        return ModelError(message, self.label, self.log)

    def run(self) -> None:
        """Run the program to its end, unless another member's failure halts it."""
        halt = self.folder.parent / HALT
        if halt.exists():
            return
        try:
            process = self._start()
        except (OSError, ValueError) as error:
            raise self.failure(f"the program could not be started ({error})") from error
        deadline = time.monotonic() + self.timeout
        try:
            while process.poll() is None and not halt.exists():
                if time.monotonic() > deadline:
                    raise self.failure(f"it was stopped at the timeout of {self.timeout:g} s")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.1)
        finally:
            if process.poll() is None:
                _end(process)
        if process.returncode and not halt.exists():
            code = process.returncode
            raise self.failure(f"it exited with status {code}" if code > 0 else f"signal {-code} ended it")

    def _arguments(self) -> list[str]:
        start, stop = self.span or (0, 0)
        given = {"start": start, "stop": stop, "duration": duration(start, stop), "member": self.label}
        given |= {"input": self.folder / INPUT, "output": self.folder / OUTPUT}
        # One pass, so that braces in what is filled in are never read again.
        return [
            word
            if is_literal(word, self.files)
            else PLACEHOLDER.sub(lambda match: match[1] or as_text(given[match[2]]), word)
            for word in self.command[1:]
        ]

    def _start(self) -> subprocess.Popen:
        with open(self.log, "wb") as log:
            for source in map(Path, self.files):
                if source.is_dir():
                    shutil.copytree(source, self.folder / source.name, dirs_exist_ok=True)
                else:
                    shutil.copy2(source, self.folder)
            # The age of the input is kept apart, as the program may change or move that file.
            (self.folder / _BEGUN).touch()
            os.utime(self.folder / _BEGUN, ns=(0, (self.folder / INPUT).stat().st_mtime_ns))
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            words = [self.command[0], *self._arguments()]
            return subprocess.Popen(words, cwd=self.folder, start_new_session=True, **streams)

    def read(self, given: xr.Dataset, names: Collection[str], moving_mask: Collection[str]) -> xr.Dataset:
        """The variables `names` of the output, checked against those of `given`.

        Those of `names` that are coordinates of `given` are read only if the program wrote them.
        """
        path = self.folder / OUTPUT
        if not path.is_file():
            raise self.failure(f"it wrote no {OUTPUT}")
        try:
            output = open_source(path).dataset
            self._check_identity(output, given)
            names = [name for name in names if name in given.data_vars or name in output.variables]
            # Positions that are among `names`, as a drifter's are, may move.
            fixed = given.drop_vars(names)
            grids = {name: fixed.assign({name: given.variables[name]}) for name in names}
            values = {k: checked_values(output, grids[k], k, OUTPUT, moving_mask) for k in names}
            result = xr.Dataset({k: given.variables[k].copy(data=v) for k, v in values.items()})
        except InputError as error:
            raise self.failure(str(error)) from error
        except (OSError, RuntimeError) as error:  # netCDF4 raises both for damaged data
            raise self.failure(f"{OUTPUT} cannot be read ({error})") from error
        with suppress(FileNotFoundError):  # a program may clear its folder
            if path.stat().st_mtime_ns < (self.folder / _BEGUN).stat().st_mtime_ns:
                raise self.failure(f"{OUTPUT} is older than {INPUT}, so the program did not write it")
        return result

    def _check_identity(self, output: xr.Dataset, given: xr.Dataset) -> None:
        """Refuse a file which itself says that it is of another member or another time."""
        ours, theirs = given.variables.get("member"), output.variables.get("member")
        if ours is not None and theirs is not None and theirs.size == 1 and not same_places(theirs, ours):
            raise InputError(f"{OUTPUT} is that of member {as_text(theirs.values.ravel()[0])}")
        if self.span is None:
            return
        start, stop = self.span
        for name, variable in output.variables.items():
            before = given.variables.get(name)
            if variable.size != 1 or not (name == "time" or _at(before, start)) or name == "member":
                continue
            if variable.dtype.kind in "fiu" and not (name == "time" and _at(before, start)):
                continue  # a number on the model's own clock
            found, slack = variable.values.ravel()[0], 0.01 * abs(duration(start, stop))
            # A program may leave the time as it found it, or count from 0.
            known = [stop, start, duration(start, stop), *([] if before is None else before.values.ravel())]
            gaps = [gap for time in known if (gap := _gap(found, time)) is not None]
            if _gap(found, stop) is not None and min(gaps) > slack:
                raise InputError(f"{name!r} is {as_text(found)} in {OUTPUT}, not {as_text(stop)}")


def _at(variable: xr.Variable | None, time: Any) -> bool:
    gap = None if variable is None or variable.size != 1 else _gap(variable.values.ravel()[0], time)
    return gap == 0


def _gap(one: Any, other: Any) -> float | None:
    """How far apart two times are, or None if they are not of one kind."""
    numbers = [isinstance(time, int | float | np.integer | np.floating) for time in (one, other)]
    try:
        return abs(duration(one, other)) if numbers[0] == numbers[1] else None
    except (TypeError, ValueError):
        return None


def _end(process: subprocess.Popen) -> None:
    """Kill a program and all that it started."""
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()


def duration(start: Any, stop: Any) -> float:
    """From `start` to `stop`; in seconds for dates."""
    span = stop - start
    if isinstance(span, np.timedelta64):
        return float(span / np.timedelta64(1, "s"))
    return span.total_seconds() if hasattr(span, "total_seconds") else span


def as_text(value: Any) -> str:
    """A time, label or path as an argument."""
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]").item()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return f"{value:.15g}" if isinstance(value, float | np.floating) else label_text(value)
