"""`ExternalModel`: a model that is another program, which reads one NetCDF file and writes another.

This file checks the settings and runs all the members of a forecast. One run of the program, for one member,
is a `Launch`, in `program.py`.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xdarn.errors import InputError, suggest
from xdarn.io.atomic import translating_write_errors
from xdarn.io.netcdf import write_datasets
from xdarn.models.base import Date
from xdarn.models.failure import ModelError
from xdarn.models.named_files import named_files
from xdarn.models.program import (
    HALT_FILE,
    INPUT_FILE,
    LOG_FILE,
    PLACEHOLDER,
    PLACEHOLDER_NAMES,
    Launch,
    as_text,
    is_existing_path,
)
from xdarn.models.stopping import stopping_programs_with_caller
from xdarn.state.layout import Layout, state_variables

__all__ = ["ExternalModel", "ModelError", "run_member"]


@dataclass(frozen=True)
class ExternalModel:
    """A model that is another program, run once for each member in a fresh working folder, with no shell.

    The program finds its member in `input.nc` and leaves the same variables in `output.nc`.

    Parameters
    ----------
    command
        The program and its arguments. In them `{input}` and `{output}` become those paths, `{start}` and
        `{stop}` the times (numbers, or ISO dates), `{duration}` their difference (in seconds for dates), and
        `{member}` the member's label. Write `{{name}}` for the text `{name}`.
    files
        Files or folders to copy into each working folder, such as namelists.
    folder
        Where the working folders are made. On a cluster, every worker must see it.
    timeout
        The seconds that one member may take.
    workers
        How many members run at once; by default one a core. An active dask Client is used instead.
    keep
        Keep the working folders of forecasts that succeed. Those of one that fails always stay.
    moving_mask
        The variables whose missing cells may change in a forecast, as where the tide dries a flat. In any
        other, a cell that loses its value is a failure, and one that had none gets none.

    Examples
    --------
    >>> import tempfile
    >>> from xdarn.models import Lorenz96
    >>> ensemble = Lorenz96().initial(2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     persistence = ExternalModel(["cp", "{input}", "{output}"], folder=folder)
    ...     persistence(ensemble, 0.0, 1.0).x.equals(ensemble.x)
    True
    """

    command: Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    files: Sequence[str | os.PathLike[str]] = ()
    # `compare=False` marks settings that do not change the forecast, so that a run may resume with others.
    folder: str | os.PathLike[str] = field(default="xdarn-work", compare=False)
    timeout: float = field(default=3600.0, compare=False)
    workers: int | None = field(default=None, compare=False)
    keep: bool = field(default=False, compare=False)
    # "added" marks a setting that release 1 lacked. It is recorded only if it is not at its default.
    moving_mask: Sequence[str] = field(default=(), metadata={"added": True})

    def __post_init__(self) -> None:
        self._check_types()
        self._check_command()
        self._check_files()
        self._check_options()

        # The program runs in another folder, so paths are made absolute. A bare name is sought on the PATH.
        program, *arguments = (os.fspath(word) for word in self.command)
        if os.path.dirname(program):
            program = os.path.abspath(program)
        object.__setattr__(self, "command", (program, *arguments))
        object.__setattr__(self, "files", tuple(map(os.path.abspath, self.files)))
        object.__setattr__(self, "folder", os.path.abspath(self.folder))
        object.__setattr__(self, "moving_mask", tuple(self.moving_mask))

    def _check_types(self) -> None:
        for name, words in (("command", self.command), ("files", self.files)):
            if not _is_list_of(words, str | os.PathLike):
                raise _refusal(
                    f'{name} must be a list of strings, such as ["./model", "{{input}}"], not {words!r}; '
                    "no shell splits it"
                )
        if not isinstance(self.folder, str | os.PathLike):
            raise _refusal(f"folder must be a path, not {self.folder!r}")

    def _check_command(self) -> None:
        """Require a program that can be run, and only known placeholders in its arguments."""
        if not self.command:
            raise _refusal("command is empty")
        program, *arguments = (os.fspath(word) for word in self.command)

        for argument in arguments:
            if is_existing_path(argument, self.files):
                continue
            for match in PLACEHOLDER.finditer(argument):
                name = match["name"]
                if name and name not in PLACEHOLDER_NAMES:
                    raise _refusal(
                        f"command has the unknown {{{name}}} in {argument!r}; "
                        f"{suggest(name, PLACEHOLDER_NAMES)}"
                    )

        if shutil.which(program) is None:
            raise _refusal(f"'{program}' is not an executable file, nor a program on the PATH")

    def _check_files(self) -> None:
        """Require that each of `files` exists, and can be copied into a working folder without a clash."""
        name_used_by = {INPUT_FILE: "the member's state", LOG_FILE: "the log"}
        for path in dict.fromkeys(map(os.path.abspath, self.files)):
            name = os.path.basename(path)
            if not os.path.exists(path):
                raise _refusal(f"{path}, which is among files, does not exist")
            if name in name_used_by:
                raise _refusal(f"{path}, which is among files, would replace {name_used_by[name]}; rename it")
            if Path(os.path.realpath(self.folder)).is_relative_to(os.path.realpath(path)):
                raise _refusal(
                    f"{path}, which is among files, holds the working folders; give another folder"
                )
            if not os.path.isdir(path):  # folders of the same name are merged
                name_used_by[name] = path

    def _check_options(self) -> None:
        if not _is_list_of(self.moving_mask, str):
            raise _refusal(f"moving_mask must be a list of variables, not {self.moving_mask!r}")
        if not (isinstance(self.timeout, Real) and self.timeout > 0):
            raise _refusal(f"timeout must be a positive number of seconds, not {self.timeout!r}")
        if self.workers is not None and not (isinstance(self.workers, Integral) and self.workers > 0):
            raise _refusal(f"workers must be a whole number, 1 or more, not {self.workers!r}")

    def _model_files(self) -> tuple[list[str], list[str]]:
        """Return the files that make up the model, and those that its arguments may name.

        A run records their digests, so as to notice an edit when it resumes.
        """
        program, *arguments = map(str, self.command)
        files = [str(path) for path in self.files]
        if program != sys.executable:  # the Python that runs xdarn counts as little as its libraries do
            files.insert(0, shutil.which(program) or program)
        return files, named_files(arguments)

    def __call__(self, ensemble: xr.Dataset, start: float | Date, stop: float | Date) -> xr.Dataset:
        """Forecast an ensemble.

        Parameters
        ----------
        ensemble
            The states at time `start`, on `member`.
        start, stop
            Both plain numbers, or both dates.

        Returns
        -------
        xarray.Dataset
            The ensemble at time `stop`.

        Raises
        ------
        ModelError
            If the program fails, passes its timeout, or leaves an `output.nc` that is not this member's
            state at `stop`, on the same grid, with a value wherever it was given one.
        """

        def write_inputs(paths: Sequence[Path]) -> None:
            write_datasets({path: ensemble.isel(member=index) for index, path in enumerate(paths)})

        layout = Layout(ensemble)
        with running_members(self, ensemble, (start, stop), write_inputs) as launches:
            return _read_outputs(launches, ensemble, layout, self.moving_mask)


def _refusal(problem: str) -> InputError:
    return InputError(f"ExternalModel: {problem}")


def _is_list_of(items: object, kind: Any) -> bool:
    return isinstance(items, list | tuple) and all(isinstance(item, kind) for item in items)


@contextmanager
def running_members(
    model: ExternalModel,
    ensemble: xr.Dataset,
    span: tuple[Any, Any],
    write_inputs: Callable[[list[Path]], None],
) -> Iterator[list[Launch]]:
    """Run the program for each member over `span`, a start and a stop, and yield the finished launches.

    `write_inputs` is given the path of each member's input file. The outputs are to be read within the `with`
    block: the working folders are removed if that ends without an error.
    """
    for name in model.moving_mask:
        if name not in ensemble.variables:
            raise _refusal(
                f"moving_mask names {name!r}, which the ensemble lacks; "
                f"{suggest(name, state_variables(ensemble))}"
            )

    _, stop = span
    root = _new_folder(model, prefix=f"to_{as_text(stop).replace(':', '')}_")
    launches = _launches_of_members(model, ensemble["member"].values, root, span)
    write_inputs([launch.folder / INPUT_FILE for launch in launches])

    options: dict[str, Any] = {"num_workers": model.workers} if model.workers else {}
    try:
        run = dask.delayed(Launch.run, pure=False)
        with stopping_programs_with_caller():
            dask.compute(*(run(dask.delayed(launch, traverse=False)) for launch in launches), **options)
    except BaseException:
        with suppress(OSError):
            (root / HALT_FILE).touch()  # stops the members that are still running or waiting
        raise

    yield launches
    if not model.keep:
        shutil.rmtree(root, ignore_errors=True)


def _launches_of_members(
    model: ExternalModel, member_labels: np.ndarray, root: Path, span: tuple[Any, Any]
) -> list[Launch]:
    """Return a launch for each member. Folders are numbered by label if they can be, or else by position."""
    # `tolist` would turn dates and durations in nanoseconds into integers.
    labels = list(member_labels) if member_labels.dtype.kind in "Mm" else member_labels.tolist()
    are_distinct_integers = member_labels.dtype.kind in "iu" and len(set(labels)) == len(labels)
    numbers = labels if are_distinct_integers else range(len(labels))
    return [
        _launch(model, label, root / f"member_{number:03d}", span)
        for label, number in zip(labels, numbers, strict=True)
    ]


def _launch(model: ExternalModel, label: Hashable, folder: Path, span: tuple[Any, Any] | None) -> Launch:
    return Launch(
        command=[os.fspath(word) for word in model.command],
        files=[os.fspath(path) for path in model.files],
        timeout=model.timeout,
        label=label,
        folder=folder,
        span=span,
    )


def _new_folder(model: ExternalModel, prefix: str) -> Path:
    """Make a working folder. None is ever reused: programs left running by a killed cycle may write to it."""
    with translating_write_errors(model.folder):
        os.makedirs(model.folder, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=prefix, dir=model.folder))


def member_coordinates(ensemble: xr.Dataset) -> list[str]:
    """Return the names of the grid coordinates that differ between members, and that a forecast may move."""
    return [
        str(name)
        for name, coordinate in ensemble.coords.variables.items()
        if "member" in coordinate.dims and coordinate.ndim > 1 and coordinate.dtype.kind == "f"
    ]


def _read_outputs(
    launches: list[Launch], ensemble: xr.Dataset, layout: Layout, moving_mask: Sequence[str]
) -> xr.Dataset:
    """Return `ensemble` with what the programs wrote: the state, and each member's own coordinates."""
    coordinates = {name: ensemble.variables[name].compute().copy() for name in member_coordinates(ensemble)}
    arrays = {
        name: np.empty((len(launches), *variable.shape), variable.dtype)
        for name, variable in layout.variables.items()
    }

    for index, launch in enumerate(launches):
        output = launch.read_output(ensemble.isel(member=index), [*arrays, *coordinates], moving_mask)
        for name, variable in layout.variables.items():
            values = output.variables[name].values
            arrays[name][index] = values if values.dtype == variable.dtype else variable.cast(values)
        for name, coordinate in coordinates.items():
            if name in output.variables:
                coordinate[{"member": index}] = output.variables[name]
    return layout.rebuild(arrays).assign_coords(coordinates)


def run_member(
    model: ExternalModel, given: xr.Dataset, label: Hashable, *, like: xr.Dataset, prefix: str = ""
) -> xr.Dataset:
    """Run the program once, with the single member `given` as its input, and return its output.

    The result has the data variables of `like`, checked against them for dimensions, coordinates, units and
    gaps. A failure halts no other run. The working folder's name begins with `prefix`, and the folder stays
    if `ModelError` is raised.
    """
    launch = _launch(model, label, _new_folder(model, prefix=f"{prefix}member_"), span=None)
    write_datasets({launch.folder / INPUT_FILE: given})
    launch.run()

    names = [str(name) for name in like.data_vars]
    output = launch.read_output(like, names, model.moving_mask).assign_coords(like.coords)
    if not model.keep:
        shutil.rmtree(launch.folder, ignore_errors=True)
    return output
