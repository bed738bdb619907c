"""A model that is another program: NetCDF in, NetCDF out."""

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
from xdarn.io.atomic import writing
from xdarn.io.netcdf import write_datasets
from xdarn.models.base import Date
from xdarn.models.failure import ModelError
from xdarn.models.named_files import named_files
from xdarn.models.program import HALT, INPUT, LOG, PLACEHOLDER, Launch, as_text, is_literal
from xdarn.state.layout import Layout, state_variables

__all__ = ["ExternalModel", "ModelError", "run_member"]

_NAMES = ("input", "output", "start", "stop", "duration", "member")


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
    # These do not change the forecast, so a run may be resumed with others.
    folder: str | os.PathLike[str] = field(default="xdarn-work", compare=False)
    timeout: float = field(default=3600.0, compare=False)
    workers: int | None = field(default=None, compare=False)
    keep: bool = field(default=False, compare=False)
    # This does.
    moving_mask: Sequence[str] = field(default=(), metadata={"added": True})

    def __post_init__(self) -> None:
        if fault := next(self._faults(), None):
            raise InputError(f"ExternalModel: {fault}")
        program, *arguments = (os.fspath(word) for word in self.command)
        program = os.path.abspath(program) if os.path.dirname(program) else program
        object.__setattr__(self, "command", (program, *arguments))
        object.__setattr__(self, "files", tuple(map(os.path.abspath, self.files)))
        object.__setattr__(self, "folder", os.path.abspath(self.folder))
        object.__setattr__(self, "moving_mask", tuple(self.moving_mask))

    def _faults(self) -> Iterator[str]:
        """What is wrong with the settings. Each check relies on those before it, so read only the first."""
        for name, words in (("command", self.command), ("files", self.files)):
            if not (isinstance(words, list | tuple) and all(isinstance(w, str | os.PathLike) for w in words)):
                wanted = 'a list of strings, such as ["./model", "{input}"]'
                yield f"{name} must be {wanted}, not {words!r}; no shell splits it"
        if not isinstance(self.folder, str | os.PathLike):
            yield f"folder must be a path, not {self.folder!r}"
        if not self.command:
            yield "command is empty"
        program, *arguments = (os.fspath(word) for word in self.command)
        templates = (word for word in arguments if not is_literal(word, self.files))
        for name in (match[2] for word in templates for match in PLACEHOLDER.finditer(word)):
            if name and name not in _NAMES:
                yield f"command has the unknown {{{name}}}; {suggest(name, _NAMES)}"
        if shutil.which(program) is None:
            yield f"{program!r} is not an executable file, nor a program on the PATH"
        taken = {INPUT: "the member's state", LOG: "the log"}
        for path in dict.fromkeys(map(os.path.abspath, self.files)):
            if not os.path.exists(path):
                yield f"{path}, which is among files, does not exist"
            if (name := os.path.basename(path)) in taken:
                yield f"{path}, which is among files, would replace {taken[name]}; rename it"
            if Path(os.path.realpath(self.folder)).is_relative_to(os.path.realpath(path)):
                yield f"{path}, which is among files, holds the working folders; give another folder"
            taken |= {} if os.path.isdir(path) else {name: path}
        if not (
            isinstance(self.moving_mask, list | tuple) and all(isinstance(n, str) for n in self.moving_mask)
        ):
            yield f"moving_mask must be a list of variables, not {self.moving_mask!r}"
        if not (isinstance(self.timeout, Real) and self.timeout > 0):
            yield f"timeout must be a positive number of seconds, not {self.timeout!r}"
        if self.workers is not None and not (isinstance(self.workers, Integral) and self.workers > 0):
            yield f"workers must be a whole number, 1 or more, not {self.workers!r}"

    def _model_files(self) -> tuple[list[str], list[str]]:
        """The files that make up the model, and those that its arguments may name, for a run's record."""
        program, *arguments = map(str, self.command)
        # The Python that runs xdarn counts as little as its libraries do.
        own = [] if program == sys.executable else [shutil.which(program) or program]
        return [*own, *map(str, self.files)], named_files(arguments)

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

        def write(paths: Sequence[Path]) -> None:
            write_datasets({path: ensemble.isel(member=index) for index, path in enumerate(paths)})

        layout = Layout(ensemble)
        with running(self, ensemble, (start, stop), write) as launches:
            return _gathered(launches, ensemble, layout, self.moving_mask)


@contextmanager
def running(
    model: ExternalModel, ensemble: xr.Dataset, span: tuple[Any, Any], write: Callable[[list[Path]], None]
) -> Iterator[list[Launch]]:
    """Run the program on the inputs that `write` makes. The folders go if the block ends well."""
    for name in set(model.moving_mask) - set(ensemble.variables):
        known = state_variables(ensemble)
        raise InputError(f"ExternalModel: moving_mask names {name!r}; {suggest(name, known)}")
    root = _new_folder(model, f"to_{as_text(span[1]).replace(':', '')}_")
    values = ensemble["member"].values
    labels = list(values) if values.dtype.kind in "Mm" else values.tolist()
    numbered = values.dtype.kind in "iu" and len(set(labels)) == len(labels)
    launches = [
        _launch(model, label, root / f"member_{label if numbered else index:03d}", span)
        for index, label in enumerate(labels)
    ]
    write([launch.folder / INPUT for launch in launches])
    try:
        tasks = [dask.delayed(Launch.run, pure=False)(dask.delayed(x, traverse=False)) for x in launches]
        dask.compute(*tasks, **({"num_workers": model.workers} if model.workers else {}))
    except BaseException:
        with suppress(OSError):
            (root / HALT).touch()
        raise
    yield launches
    if not model.keep:
        shutil.rmtree(root, ignore_errors=True)


def own_coordinates(ensemble: xr.Dataset) -> list[str]:
    """The coordinates that differ between members, and that a forecast may move."""
    variables = ensemble.coords.variables.items()
    return [str(k) for k, v in variables if "member" in v.dims and v.ndim > 1 and v.dtype.kind == "f"]


def run_member(
    model: ExternalModel, given: xr.Dataset, label: Hashable, *, like: xr.Dataset, prefix: str = ""
) -> xr.Dataset:
    """Run the program once, on the one member `given`, and return its output. No other run is affected.

    The result has the data variables of `like`, checked against them for dimensions, coordinates, units and
    gaps. The working folder's name begins with `prefix`, and it stays if `ModelError` is raised.
    """
    launch = _launch(model, label, _new_folder(model, f"{prefix}member_"), None)
    write_datasets({launch.folder / INPUT: given})
    launch.run()
    output = launch.read(like, list(map(str, like.data_vars)), model.moving_mask).assign_coords(like.coords)
    if not model.keep:
        shutil.rmtree(launch.folder, ignore_errors=True)
    return output


def _launch(model: ExternalModel, label: Hashable, folder: Path, span: tuple[Any, Any] | None) -> Launch:
    command, files = ([os.fspath(word) for word in words] for words in (model.command, model.files))
    return Launch(command, files, model.timeout, label, folder, span)


def _new_folder(model: ExternalModel, prefix: str) -> Path:
    """Always a new one: programs left running by a killed cycle may still write to their old one."""
    with writing(model.folder):
        os.makedirs(model.folder, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=prefix, dir=model.folder))


def _gathered(
    launches: list[Launch], ensemble: xr.Dataset, layout: Layout, moving_mask: Sequence[str]
) -> xr.Dataset:
    """`ensemble` with what the programs left: the state, and each member's own coordinates."""
    own = {name: ensemble.variables[name].compute().copy() for name in own_coordinates(ensemble)}
    arrays = {name: np.empty((len(launches), *f.shape), f.dtype) for name, f in layout.variables.items()}
    for index, launch in enumerate(launches):
        output = launch.read(ensemble.isel(member=index), [*arrays, *own], moving_mask)
        for name, field_ in layout.variables.items():
            values = output.variables[name].values
            arrays[name][index] = values if values.dtype == field_.dtype else field_.cast(values)
        for name in own.keys() & output.variables.keys():
            own[name][{"member": index}] = output.variables[name]
    return layout.rebuild(arrays).assign_coords(own)
