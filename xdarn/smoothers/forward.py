"""Running the forward model, a function or a program, on an ensemble's members, any of which may fail."""

from __future__ import annotations

import math
import os
import re
import tempfile
import traceback
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xdarn import progress
from xdarn.errors import InputError
from xdarn.io.atomic import translating_write_errors
from xdarn.io.netcdf import write_datasets
from xdarn.io.source import open_source
from xdarn.models.external import ExternalModel, ModelError, run_member
from xdarn.models.stopping import stopping_programs_with_caller
from xdarn.operators.base import in_labelled_order
from xdarn.state.layout import state_variables

#: A function is given a copy of an ensemble of up to this many bytes, and a read-only view of a larger one.
_LARGEST_COPY = 2**24


class Predictions(NamedTuple):
    """What the forward model gave for some members."""

    #: On (member, obs), with NaN for a member for which it raised an error.
    values: np.ndarray
    #: Those errors in words, by the member's row in `values`.
    failures: dict[int, str]


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """A user's function or program that predicts the observations from parameters."""

    model: Callable[[xr.Dataset], Any] | ExternalModel
    #: The observed values, as a template for a program's output. They are NaN where it need not predict.
    template: xr.DataArray
    #: The table, whose columns may label a function's result.
    observations: xr.Dataset
    #: How many members a function gets in each call, if the user has said.
    batch: int | None
    #: Where a function's temporary files go; by default, where the system keeps them.
    scratch: Path | None

    def __call__(self, ensemble: xr.Dataset, iteration: int) -> Predictions:
        """Return the predictions for all the members of `ensemble`."""
        if isinstance(self.model, ExternalModel):
            options = {"num_workers": self.model.workers} if self.model.workers else {}
            return self._run_in_batches(ensemble, iteration, batch=1, **options)

        batch = self._batch_size(ensemble)
        if batch is not None:
            return self._run_in_batches(ensemble, iteration, batch=batch)

        # Nobody has said that the function is thread-safe, so even single members are run one after another.
        one_by_one = partial(self._run_in_batches, ensemble, iteration, batch=1, scheduler="sync")
        return self._call_function(ensemble, one_by_one)

    def _batch_size(self, ensemble: xr.Dataset) -> int | None:
        """Return how many members a function gets in each dask task, or None for one call without dask.

        Under a dask Client, an ensemble that is in memory is by default shared evenly between its threads.
        """
        if self.batch is not None or dask.is_dask_collection(ensemble):
            return self.batch
        client = progress.active_client()
        if client is None:
            return None
        threads = max(sum(client.nthreads().values()), 1)
        return math.ceil(ensemble.sizes["member"] / threads)

    # Sharing the members between tasks

    def _run_in_batches(
        self, ensemble: xr.Dataset, iteration: int, *, batch: int, **options: Any
    ) -> Predictions:
        """Run the model on `batch` members in each dask task. `options` are for dask's `compute`."""
        parts = [slice(start, start + batch) for start in range(0, ensemble.sizes["member"], batch)]
        with self._member_readers(ensemble, parts) as readers:
            run = dask.delayed(partial(self._read_and_run, iteration), pure=False)
            tasks = [run(reader) for reader in readers]
            with stopping_programs_with_caller():
                return _concatenate(progress.compute(*tasks, label=f"iteration {iteration}", **options))

    @contextmanager
    def _member_readers(
        self, ensemble: xr.Dataset, parts: list[slice]
    ) -> Iterator[list[Callable[[], xr.Dataset]]]:
        """Provide, for each part of the members, a function that gives a task just those, in memory.

        A lazy ensemble is first written to a temporary file. Each of its members depends on all the others,
        so every task would otherwise compute the whole of it.
        """
        state = {name: ensemble.variables[name] for name in state_variables(ensemble)}
        lazy = {name: variable for name, variable in state.items() if variable.chunks is not None}
        if not lazy:
            yield [ensemble.isel(member=part).copy for part in parts]
            return

        parent = self.model.folder if isinstance(self.model, ExternalModel) else self.scratch
        if parent is not None:
            with translating_write_errors(parent):
                os.makedirs(parent, exist_ok=True)

        with tempfile.TemporaryDirectory(prefix="xdarn-members-", dir=parent) as folder:
            path = Path(folder).absolute() / "members.nc"
            bare_values = xr.Dataset(
                {name: (variable.dims, variable.data) for name, variable in lazy.items()}
            )
            write_datasets({path: bare_values})

            read = partial(
                _read_members,
                path,
                dims={name: variable.dims for name, variable in lazy.items()},
                attrs={name: variable.attrs for name, variable in lazy.items()},
                order=list(ensemble.variables),
            )
            in_memory = ensemble.drop_vars(lazy)
            yield [partial(read, part, in_memory.isel(member=part)) for part in parts]

    def _read_and_run(self, iteration: int, read: Callable[[], xr.Dataset]) -> Predictions:
        return self._run_batch(read(), iteration)

    # Within one task

    def _run_batch(self, members: xr.Dataset, iteration: int) -> Predictions:
        """Return the predictions for some members. A program gets only one."""
        if isinstance(self.model, ExternalModel):
            return self._run_program(self.model, members, iteration)

        def one_by_one() -> Predictions:
            count = members.sizes["member"]
            return _concatenate([self._run_batch(members.isel(member=[k]), iteration) for k in range(count)])

        return self._call_function(members, one_by_one)

    def _run_program(self, program: ExternalModel, member: xr.Dataset, iteration: int) -> Predictions:
        label = member["member"].values[0]
        template = self.template.to_dataset(name="predicted")
        try:
            output = run_member(
                program, member.isel(member=0), label, like=template, prefix=f"iteration_{iteration}_"
            )
        except ModelError as error:
            _, _, cause = str(error).partition(" failed: ")  # what comes before only names the member
            return self._failure(cause or str(error))
        return Predictions(output["predicted"].values[None].astype(float), failures={})

    def _call_function(self, members: xr.Dataset, one_by_one: Callable[[], Predictions]) -> Predictions:
        """Call the function once on all these members. If it raises, `one_by_one` finds out for which."""
        count = members.sizes["member"]
        try:
            result = _call_without_side_effects(self.model, members)
            if dask.is_dask_collection(result):
                result = result.compute()
        except Exception as error:
            if count > 1:
                return _retry_one_by_one(one_by_one, _describe_error(error), count)
            return self._failure(_describe_error(error))
        return Predictions(self._as_array(result, members), failures={})

    def _as_array(self, result: Any, members: xr.Dataset) -> np.ndarray:
        """Return a function's result as a new array (member, obs). Raises if it cannot be one."""
        shape = (members.sizes["member"], self.template.size)
        if isinstance(result, xr.DataArray):
            result = in_labelled_order(result, members, self.observations)

        requirement = f"the forward model must return numbers on (member, obs), here of shape {shape}"
        if result is None:
            raise InputError(f"{requirement}, but returned None")
        try:
            values: np.ndarray = np.ma.filled(np.ma.array(result, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"{requirement}, but returned a {type(result).__name__}") from error

        squeezed_shape = tuple(size for size in shape if size > 1)
        if values.shape not in (shape, squeezed_shape):
            raise InputError(f"{requirement}, but returned the shape {values.shape}")
        return np.array(values.reshape(shape), order="C")

    def _failure(self, cause: str) -> Predictions:
        """Return the predictions of a single member that failed."""
        return Predictions(np.full((1, self.template.size), np.nan), failures={0: cause})


def _retry_one_by_one(one_by_one: Callable[[], Predictions], cause: str, count: int) -> Predictions:
    """Return the predictions of `count` members run singly, after a call with all of them raised `cause`.

    A function that works only on a whole ensemble fails for every single member, and for another reason. That
    must not hide the first error, so the first is then reported too.
    """
    explanation = (
        f"called with {count} members, it raised {cause}. A function must take any number of members, "
        "and pick what else belongs to each by `ensemble.member`"
    )
    try:
        predictions = one_by_one()
    except InputError as error:
        raise InputError(f"{error}; {explanation}") from error

    if len(predictions.failures) == count and cause not in predictions.failures.values():
        predictions.failures[0] += f"; {explanation}"
    return predictions


def _call_without_side_effects(function: Any, members: xr.Dataset) -> Any:
    """Call a function on members in such a way that it cannot change them.

    A large ensemble is first offered read-only, and is copied only if the function tries to write to it.
    That saves its memory, and with a cheap function makes ES-MDA 1.7 times as fast on an ensemble of 24 MB.
    """
    if members.nbytes > _LARGEST_COPY:
        try:
            return function(_map_state(members, _read_only_view))
        except Exception as error:
            if not re.search("read-?only|write?able", str(error), re.IGNORECASE):
                raise
    return function(_map_state(members, np.copy))


def _read_only_view(values: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values, values.shape)


def _map_state(members: xr.Dataset, function: Callable[[np.ndarray], np.ndarray]) -> xr.Dataset:
    """Return the members with `function` applied to the values of each state variable that is in memory."""
    result = members.copy()
    for name in state_variables(result):
        variable = result.variables[name]
        if variable.chunks is None:
            variable.data = function(variable.values)
    return result


def _read_members(
    path: Path,
    part: slice,
    in_memory: xr.Dataset,
    *,
    dims: dict[str, Any],
    attrs: dict[str, Any],
    order: list[Hashable],
) -> xr.Dataset:
    """Return one `part` of the members, from the temporary file and from the variables that stayed in memory.

    `dims` and `attrs` are those of the variables in the file, and `order` lists all the ensemble's variables.
    """
    stored = open_source(path).dataset.isel(member=part)
    from_file = {name: (dims[name], stored[name].transpose(*dims[name]).values, attrs[name]) for name in dims}
    return in_memory.assign(from_file)[order]


def _describe_error(error: Exception) -> str:
    """Return an error in one line, with where it was raised."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    text = " ".join(str(error).split())[:300]
    return f"{type(error).__name__}: {text} ({frame.filename}, line {frame.lineno})"


def _concatenate(parts: Sequence[Predictions]) -> Predictions:
    """Return the predictions of several batches of members as one."""
    failures = {}
    first_row = 0
    for part in parts:
        for row, cause in part.failures.items():
            failures[first_row + row] = cause
        first_row += len(part.values)
    return Predictions(np.concatenate([part.values for part in parts]), failures)
