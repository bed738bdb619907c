"""One run of an external program, for one member, in a working folder of its own."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.io.source import open_source
from xdarn.models.failure import ModelError
from xdarn.models.output import checked_values, coordinates_agree, label_text
from xdarn.models.stopping import RUNNING, kill_with_children

#: Braces in an argument of the command. A shell's `${name}` matches neither form.
PLACEHOLDER = re.compile(
    r"\{(?P<escaped>\{[a-z_]+\})\}"  # {{name}}, which stands for the text {name}
    r"|(?<![${])\{(?P<name>[a-z_]+)\}(?!\})"  # {name}, which is filled in
)
PLACEHOLDER_NAMES = ("input", "output", "start", "stop", "duration", "member")

INPUT_FILE = "input.nc"
OUTPUT_FILE = "output.nc"
LOG_FILE = "log.txt"
#: A file of this name beside the members' folders stops them all.
HALT_FILE = "halt"
#: An empty file that keeps the input's modification time, since the program may change or move the input.
_INPUT_TIME_FILE = ".begun"

#: How often a running program is checked for its timeout and for the halt file.
_POLL_SECONDS = 0.1
#: How far the time in an output may be off, as a fraction of the forecast's length.
_TIME_TOLERANCE = 0.01


def is_existing_path(argument: str, files: Sequence[str | os.PathLike[str]]) -> bool:
    """Return whether an argument names something that exists, so that braces in it are no placeholders.

    A relative path counts if it is the name of one of `files`, which are copied to the working folder.
    """
    if os.path.isabs(argument):
        return os.path.exists(argument)
    return any(argument == os.path.basename(path) for path in files)


@dataclass(frozen=True)
class Launch:
    """One run of the program. `command`, `files` and `timeout` are those of the `ExternalModel`."""

    command: Sequence[str]
    files: Sequence[str]
    timeout: float
    #: The member's label.
    label: Hashable
    #: The working folder, which must hold the input before `run` is called.
    folder: Path
    #: The start and the stop of a forecast; None for a run that has no times, as in a calibration.
    span: tuple[Any, Any] | None = None

    @property
    def log(self) -> Path:
        """The file that takes all that the program prints."""
        return self.folder / LOG_FILE

    def _failure(self, cause: str) -> ModelError:
        """Return the error that names the member, the times, the `cause` and the log."""
        when = ""
        if self.span:
            start, stop = self.span
            when = f" from {as_text(start)} to {as_text(stop)}"
        message = f"member {as_text(self.label)} failed{when}: {cause}; its log is {self.log}"
        return ModelError(message, self.label, self.log)

    def run(self) -> None:
        """Run the program to its end, unless another member's failure halts it. Raise if it fails."""
        halt = self.folder.parent / HALT_FILE
        if halt.exists():
            return
        try:
            process = self._start()
        except (OSError, ValueError) as error:
            raise self._failure(f"the program could not be started ({error})") from error

        RUNNING.add(process)
        deadline = time.monotonic() + self.timeout
        try:
            while process.poll() is None and not halt.exists():
                if time.monotonic() > deadline:
                    raise self._failure(f"it was stopped at the timeout of {self.timeout:g} s")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
        finally:
            RUNNING.discard(process)
            if process.poll() is None:
                kill_with_children(process)

        if process.returncode == 0 or halt.exists():
            return
        if process.returncode > 0:
            raise self._failure(f"it exited with status {process.returncode}")
        raise self._failure(f"signal {-process.returncode} ended it")

    def _start(self) -> subprocess.Popen:
        """Copy `files` into the working folder, and start the program there."""
        with open(self.log, "wb") as log:
            for source in map(Path, self.files):
                if source.is_dir():
                    shutil.copytree(source, self.folder / source.name, dirs_exist_ok=True)
                else:
                    shutil.copy2(source, self.folder)

            marker = self.folder / _INPUT_TIME_FILE
            marker.touch()
            os.utime(marker, ns=(0, (self.folder / INPUT_FILE).stat().st_mtime_ns))

            return subprocess.Popen(
                [self.command[0], *self._arguments()],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # so that its children can be killed with it
            )

    def _arguments(self) -> list[str]:
        """Return the program's arguments with their placeholders filled in."""
        start, stop = self.span or (0, 0)
        values = {
            "input": self.folder / INPUT_FILE,
            "output": self.folder / OUTPUT_FILE,
            "start": start,
            "stop": stop,
            "duration": _duration(start, stop),
            "member": self.label,
        }

        def fill(match: re.Match[str]) -> str:
            return match["escaped"] or as_text(values[match["name"]])

        # There is one pass, so that braces in what is filled in are never read again.
        return [
            argument if is_existing_path(argument, self.files) else PLACEHOLDER.sub(fill, argument)
            for argument in self.command[1:]
        ]

    def read_output(
        self,
        expected: xr.Dataset,
        names: Collection[str],
        moving_mask: Collection[str],
        read: Callable[[Path], xr.Dataset] | None = None,
    ) -> xr.Dataset:
        """Return the variables `names` of the output, checked against their form in `expected`.

        Those of `names` that are coordinates of `expected` are read only if the program wrote them. `read`
        opens an output that is in a layout of the model's own.
        """
        path = self.folder / OUTPUT_FILE
        if not path.is_file():
            raise self._failure(f"it wrote no {OUTPUT_FILE}")
        try:
            output = open_source(path).dataset if read is None else read(path)
            _check_member(output, expected)
            if self.span is not None:
                _check_time(output, expected, *self.span)
            result = _checked_variables(output, expected, names, moving_mask)
        except InputError as error:
            raise self._failure(str(error)) from error
        except (OSError, RuntimeError) as error:  # netCDF4 raises both for damaged data
            raise self._failure(f"{OUTPUT_FILE} cannot be read ({error})") from error

        with suppress(FileNotFoundError):  # a program may clear its folder
            if path.stat().st_mtime_ns < (self.folder / _INPUT_TIME_FILE).stat().st_mtime_ns:
                raise self._failure(
                    f"{OUTPUT_FILE} is older than {INPUT_FILE}, so the program did not write it"
                )
        return result


def _checked_variables(
    output: xr.Dataset, expected: xr.Dataset, names: Collection[str], moving_mask: Collection[str]
) -> xr.Dataset:
    """Return the variables `names` of `output`, each in the shape, units and mask that `expected` has."""
    names = [name for name in names if name in expected.data_vars or name in output.variables]
    # Positions that are among `names`, as a drifter's are, may move. So they are no part of the fixed grid.
    fixed_grid = expected.drop_vars(names)

    variables = {}
    for name in names:
        on_fixed_grid = fixed_grid.assign({name: expected.variables[name]})
        values = checked_values(output, on_fixed_grid, name, OUTPUT_FILE, moving_mask)
        variables[name] = expected.variables[name].copy(data=values)
    return xr.Dataset(variables)


def _check_member(output: xr.Dataset, expected: xr.Dataset) -> None:
    """Refuse an output that itself says that it is of another member."""
    expected_label = expected.variables.get("member")
    label = output.variables.get("member")
    if expected_label is None or label is None or label.size != 1:
        return
    if not coordinates_agree(label, expected_label):
        raise InputError(f"{OUTPUT_FILE} is that of member {as_text(label.values.ravel()[0])}")


def _check_time(output: xr.Dataset, expected: xr.Dataset, start: Any, stop: Any) -> None:
    """Refuse an output that itself says that it is of another time than `stop`."""
    for name, variable in output.variables.items():
        in_input = expected.variables.get(name)
        if not _tells_forecast_time(name, variable, in_input, start):
            continue
        written = variable.values.ravel()[0]
        if _time_difference(written, stop) is None:
            continue

        # A program may also leave the time as it found it, or count from 0.
        length = _duration(start, stop)
        acceptable = [stop, start, length]
        if in_input is not None:
            acceptable.extend(in_input.values.ravel())
        differences = [_time_difference(written, time) for time in acceptable]
        nearest = min(difference for difference in differences if difference is not None)
        if nearest > _TIME_TOLERANCE * abs(length):
            raise InputError(f"{name!r} is {as_text(written)} in {OUTPUT_FILE}, not {as_text(stop)}")


def _tells_forecast_time(
    name: Hashable, variable: xr.Variable, in_input: xr.Variable | None, start: Any
) -> bool:
    """Return whether a variable of the output holds the time at which that is valid.

    A date does if it is called `time`, or if it held `start` in the input. A number must do both, since it
    may otherwise be on the model's own clock.
    """
    if variable.size != 1 or name == "member":
        return False
    held_start = (
        in_input is not None
        and in_input.size == 1
        and _time_difference(in_input.values.ravel()[0], start) == 0
    )
    if variable.dtype.kind in "fiu":
        return name == "time" and held_start
    return name == "time" or held_start


def _time_difference(one: Any, other: Any) -> float | None:
    """Return how far apart two times are, or None if they are not of the same kind."""
    number = int | float | np.integer | np.floating
    if isinstance(one, number) != isinstance(other, number):
        return None
    try:
        return abs(_duration(one, other))
    except (TypeError, ValueError):
        return None


def _duration(start: Any, stop: Any) -> float:
    """Return the time from `start` to `stop`; in seconds, if they are dates."""
    difference = stop - start
    if isinstance(difference, np.timedelta64):
        return float(difference / np.timedelta64(1, "s"))
    if hasattr(difference, "total_seconds"):
        return difference.total_seconds()
    return difference


def as_text(value: Any) -> str:
    """Return a time, a label or a path as text for an argument or a message. Dates are in ISO form."""
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]").item()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, float | np.floating):
        return f"{value:.15g}"
    return label_text(value)
