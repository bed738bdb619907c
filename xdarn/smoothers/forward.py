"""Running a function or a program on the members, any of which may fail."""

from __future__ import annotations

import os
import re
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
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
from xdarn.io.atomic import writing
from xdarn.io.netcdf import write_datasets
from xdarn.io.source import open_source
from xdarn.models.external import ExternalModel, ModelError, run_member
from xdarn.operators.base import in_order
from xdarn.state.layout import state_variables

_LARGE = 2**24  # bytes


class Predictions(NamedTuple):
    """What some members predict, (member, obs), and by their place among those why any raised an error."""

    values: np.ndarray
    failures: dict[int, str]


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """A function or program that predicts the observations `like`, which are NaN where it need not.

    A function gets `batch` members a call. A lazy ensemble that must be dealt out is first written to a
    temporary folder in `scratch`, since every member of it depends on all the others.
    """

    model: Callable[[xr.Dataset], Any] | ExternalModel
    like: xr.DataArray
    observations: xr.Dataset
    batch: int | None
    scratch: Path | None

    def __call__(self, ensemble: xr.Dataset, iteration: int) -> Predictions:
        n, options = ensemble.sizes["member"], dict[str, Any]()
        if isinstance(self.model, ExternalModel):
            options = {"num_workers": self.model.workers} if self.model.workers else {}
            return self._dealt(ensemble, 1, iteration, options)
        batch = self.batch
        if (
            batch is None
            and not dask.is_dask_collection(ensemble)
            and (client := progress.active_client()) is not None
        ):
            batch = -(-n // max(sum(client.nthreads().values()), 1))
        if batch is not None:
            return self._dealt(ensemble, batch, iteration, options)
        # Nobody has said that the function can run beside itself.
        return self._together(ensemble, lambda: self._dealt(ensemble, 1, iteration, {"scheduler": "sync"}))

    def _dealt(
        self, ensemble: xr.Dataset, batch: int, iteration: int, options: dict[str, Any]
    ) -> Predictions:
        parts = [slice(start, start + batch) for start in range(0, ensemble.sizes["member"], batch)]
        with self._readers(ensemble, parts) as readers:
            run = dask.delayed(partial(self._read_and_run, iteration), pure=False)
            return _joined(progress.compute(*map(run, readers), label=f"iteration {iteration}", **options))

    @contextmanager
    def _readers(self, ensemble: xr.Dataset, parts: list[slice]) -> Iterator[list[Callable[[], xr.Dataset]]]:
        """For each part of the members, what gives a task just those, in memory."""
        state = {name: ensemble.variables[name] for name in state_variables(ensemble)}
        lazy = {name: v for name, v in state.items() if v.chunks is not None}
        if not lazy:
            yield [ensemble.isel(member=part).copy for part in parts]
            return
        parent = self.model.folder if isinstance(self.model, ExternalModel) else self.scratch
        if parent is not None:
            with writing(parent):
                os.makedirs(parent, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="xdarn-members-", dir=parent) as folder:
            path, rest = Path(folder).absolute() / "members.nc", ensemble.drop_vars(lazy)
            write_datasets({path: xr.Dataset({name: (v.dims, v.data) for name, v in lazy.items()})})
            forms, order = {name: (v.dims, v.attrs) for name, v in lazy.items()}, list(ensemble.variables)
            yield [partial(_stored, path, part, forms, rest.isel(member=part), order) for part in parts]

    def _read_and_run(self, iteration: int, read: Callable[[], xr.Dataset]) -> Predictions:
        return self._of_batch(read(), iteration)

    def _of_batch(self, members: xr.Dataset, iteration: int) -> Predictions:
        if isinstance(self.model, ExternalModel):
            label, like = members["member"].values[0], self.like.to_dataset(name="predicted")
            try:
                output = run_member(
                    self.model, members.isel(member=0), label, like=like, prefix=f"iteration_{iteration}_"
                )
            except ModelError as error:
                return self._failed(str(error).partition(" failed: ")[2] or str(error))
            return Predictions(output["predicted"].values[None].astype(float), {})
        singly = (self._of_batch(members.isel(member=[k]), iteration) for k in range(members.sizes["member"]))
        return self._together(members, lambda: _joined(list(singly)))

    def _together(self, members: xr.Dataset, singly: Callable[[], Predictions]) -> Predictions:
        """One call of the function. If it raises an error, calls one by one tell whose that is."""
        n = members.sizes["member"]
        try:
            result = _call(self.model, members)
            result = result.compute() if dask.is_dask_collection(result) else result
        except Exception as error:
            return _blamed(singly, _told(error), n) if n > 1 else self._failed(_told(error))
        return Predictions(self._numbers(result, members), {})

    def _numbers(self, result: Any, members: xr.Dataset) -> np.ndarray:
        shape = members.sizes["member"], self.like.size
        if isinstance(result, xr.DataArray):
            result = in_order(result, members, self.observations)
        wanted = f"the forward model must return numbers on (member, obs), here of shape {shape}"
        try:
            values: np.ndarray = np.ma.filled(np.ma.array(result, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"{wanted}, but returned a {type(result).__name__}") from error
        if result is None or values.shape not in (shape, tuple(n for n in shape if n > 1)):
            raise InputError(
                f"{wanted}, but returned {'None' if result is None else f'the shape {values.shape}'}"
            )
        return np.array(values.reshape(shape), order="C")

    def _failed(self, cause: str) -> Predictions:
        return Predictions(np.full((1, self.like.size), np.nan), {0: cause})


def _blamed(singly: Callable[[], Predictions], cause: str, n: int) -> Predictions:
    """The members one by one, after the error `cause`, which is told too if none of them works alone."""
    told = (
        f"called with {n} members, it raised {cause}. A function must take any number of members, "
        "and pick what else belongs to each by `ensemble.member`"
    )
    try:
        found = singly()
    except InputError as error:
        raise InputError(f"{error}; {told}") from error
    if len(found.failures) == n and cause not in found.failures.values():
        found.failures[0] += f"; {told}"
    return found


def _call(function: Any, members: xr.Dataset) -> Any:
    """The function of members that it cannot change. Large ones are only copied if it tries to."""
    if members.nbytes > _LARGE:
        try:
            return function(_with_state(members, lambda values: np.broadcast_to(values, values.shape)))
        except Exception as error:
            if not re.search("read-?only|write?able", str(error), re.IGNORECASE):
                raise
    return function(_with_state(members, np.copy))


def _with_state(members: xr.Dataset, change: Callable[[np.ndarray], np.ndarray]) -> xr.Dataset:
    result = members.copy()
    for variable in (result.variables[name] for name in state_variables(result)):
        if variable.chunks is None:
            variable.data = change(variable.values)
    return result


def _stored(path: Path, part: slice, forms: dict[str, Any], rest: xr.Dataset, order: list[Any]) -> xr.Dataset:
    stored = open_source(path).dataset.isel(member=part)
    state = {
        name: (dims, stored[name].transpose(*dims).values, attrs) for name, (dims, attrs) in forms.items()
    }
    return rest.assign(state)[order]


def _told(error: Exception) -> str:
    """An error in one line, with where it was raised."""
    frame, text = traceback.extract_tb(error.__traceback__)[-1], " ".join(str(error).split())[:300]
    return f"{type(error).__name__}: {text} ({frame.filename}, line {frame.lineno})"


def _joined(parts: Sequence[Predictions]) -> Predictions:
    starts = np.cumsum([0, *(len(part.values) for part in parts)]).tolist()
    failures = {
        start + k: cause
        for start, part in zip(starts, parts, strict=False)
        for k, cause in part.failures.items()
    }
    return Predictions(np.concatenate([part.values for part in parts]), failures)
