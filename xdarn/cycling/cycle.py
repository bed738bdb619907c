"""`cycle`: a filter and a model in turn, over observations at many times."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from xdarn.cycling.archive import Archive, Memory
from xdarn.cycling.in_files import for_cycling
from xdarn.cycling.loop import Loop
from xdarn.cycling.run import Run
from xdarn.cycling.schedule import Leg, Schedule
from xdarn.cycling.step import Step
from xdarn.errors import InputError, warn
from xdarn.filters.base import Filter
from xdarn.grids.directions import taken_as_numbers
from xdarn.io.ensemble import EnsembleLike
from xdarn.io.observations import ObservationsLike, open_observations
from xdarn.models.base import Date, Model
from xdarn.models.external import ExternalModel, ModelError
from xdarn.operators.base import OperatorLike
from xdarn.settings import describe, is_number
from xdarn.settings.dependencies import watching


def cycle(
    filter: Filter,
    model: Model,
    ensemble: EnsembleLike,
    observations: ObservationsLike,
    start: float | Date | str | None = None,
    *,
    times: ArrayLike | None = None,
    window: float | str | timedelta | None = None,
    slot: float | str | timedelta | None = None,
    operator: OperatorLike | None = None,
    step: Step | None = None,
    lag: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    keep_ensembles: bool = False,
    checkpoint_seconds: float = 30.0,
) -> Run:
    """Forecast with `model` and analyse with `filter`, by default at each time that has observations.

    Parameters
    ----------
    filter : Filter
        Makes each analysis.
    model : callable
        Takes ``(ensemble, start, stop)`` to the ensemble at `stop`.
    ensemble : Dataset or path
        The first members. With an `ExternalModel`, large or chunked ones stay in files, in its own format,
        unless there is a `step`, a `lag` or `keep_ensembles`.
    observations : Dataset or path
        They have a `time`, and come in any order.
    start : float or date, optional
        When `ensemble` is valid. By default its own `time`, or 0.
    times : array, optional
        When to analyse. Each analysis takes the observations since the one before, and compares each with
        the forecast at its own time.
    window : float or duration, optional
        Analyse at this interval, such as "6h" for dates; with `times`, take no older observation.
    slot : float or duration, optional
        Round observation times to multiples of this from `start`, so that the model stops less often.
    operator : Operator, matrix or callable, optional
        As in `Filter.assimilate`, with a row for each observation of the run, or for each of one analysis.
    step : Step, optional
        What is done in each window; by default a forecast and an analysis. `IEnKS` iterates them.
    lag : int, optional
        Smooth: each analysis also updates the ensembles of this many before it, which gives
        `Run.smoothed_mean` and `Run.smoothed_spread`. By default the lag of an `IEnKS`, or else none.
    output : path, optional
        A folder to stream to. Calling again with the same settings resumes, to the same bits.
    overwrite : bool
        Begin again, whatever `output` holds.
    keep_ensembles : bool
        Keep every analysis, not only its mean and spread.
    checkpoint_seconds : float
        The most wall-clock time between checkpoints, where a cycle takes less.

    Returns
    -------
    Run
        If the state overflows, it ends there with a warning, and `Run.diverged_cycle` says where.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> model = xdarn.models.Lorenz96()
    >>> columns = {"time": [0.05, 0.1], "site": [3, 20], "value": [1.0, 4.0], "error_std": [1.0, 1.0]}
    >>> seen = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    >>> xdarn.cycle(xdarn.LETKF(8), model, model.initial(10), seen).mean.x.shape
    (2, 40)
    """
    check_filter(filter)
    ensemble, observations = filter._with_members(filter._open(ensemble)), open_observations(observations)
    ensemble = for_cycling(ensemble, model, may_stay=step is None and lag is None and not keep_ensembles)
    for note in taken_as_numbers(ensemble, "ensemble", "in a cycle"):
        warn(note)
    schedule = Schedule(ensemble, observations, start, times, window, slot, operator)
    loop = Loop(filter, model, ensemble, schedule.clock, step, keep_ensembles, lag)
    units = set()
    for leg in schedule.legs(operator):
        if len(leg.times) < len(schedule.times):  # a bad row near the end should stop the run at its start
            units |= set(np.atleast_1d(np.asarray(loop.setup(leg).observing.table.units, dtype=object)))
    settings = {
        "filter": filter,
        "model": model,
        "ensemble": ensemble,
        "observations": observations,
        "start": str(schedule.clock.time(schedule.clock.start)),
        "times": None if times is None else schedule.times,
        "window": schedule.window,
        "slot": schedule.slot,
        "operator": operator,
        "keep_ensembles": keep_ensembles,
        **{name: value for name, value in (("step", step), ("lag", lag)) if value is not None},
    }
    legs = schedule.legs(operator, mixed_units=len(units) > 1)
    return carry_out(loop, legs, len(schedule.times), settings, {}, output, overwrite, checkpoint_seconds)


def check_filter(filter: Any) -> None:
    """Refuse what is not a filter."""
    if not isinstance(filter, Filter):
        raise InputError(f"filter must be a filter with its settings, such as xdarn.ETKF(), not {filter!r}")


def described(settings: Mapping[str, Any], output: object) -> str:
    """Settings as the JSON that files record. Only resuming from an `output` needs digests of the data."""
    text = json.dumps(describe(settings, digests=output is not None))
    return json.dumps(json.loads(text, object_hook=_what_decides_results))


def _what_decides_results(table: dict[str, Any]) -> dict[str, Any]:
    """Where and how patiently an external model runs may change on resuming."""
    if table.get("name") != ExternalModel.__name__:
        return table
    free = {field.name for field in fields(ExternalModel) if not field.compare}
    return {key: value for key, value in table.items() if key not in free}


def carry_out(
    loop: Loop,
    legs: Iterable[Leg],
    cycles: int,
    settings: Mapping[str, Any],
    attrs: Mapping[str, Any],
    output: str | os.PathLike[str] | None,
    overwrite: bool,
    checkpoint_seconds: float,
) -> Run:
    """Take `loop` through its legs, into memory or into the folder `output`."""
    if not (is_number(checkpoint_seconds) and checkpoint_seconds >= 0):
        raise InputError(f"checkpoint_seconds must be 0 or more, not {checkpoint_seconds!r}")
    attrs = {**attrs, "xdarn_kind": "run", "xdarn_settings": described(settings, output)}
    if output is None:
        store: Memory | Archive = Memory(loop, attrs)
    else:
        store = Archive(loop, attrs, output, overwrite, sources(settings))
        loop.patience = checkpoint_seconds
    try:
        watched = settings.values() if output is not None else ()
        with watching(*watched), store.filling() as wanted, _bar(loop, cycles) as bar:
            loop.note, loop.tick = warn, bar.update
            loop.run(legs if wanted else (), store.keep)
    except ModelError as error:
        error.run = store.result() if loop.checkpoint.cycles else None
        raise
    run = store.result()
    if run.diverged_cycle is not None:
        warn(
            f"the state overflowed at cycle {run.diverged_cycle} of {cycles}{loop.cause}; the run ends there"
        )
    return run


def _bar(loop: Loop, cycles: int) -> tqdm:
    return tqdm(
        desc="cycles", total=cycles, initial=loop.checkpoint.cycles, delay=2.0, leave=False, disable=None
    )


def sources(settings: Any) -> list[str]:
    """The files that the Datasets among `settings` were read from, which output must never replace."""
    if hasattr(settings, "encoding") and isinstance(settings.encoding, dict):
        found = [*settings.encoding.get("sources", []), settings.encoding.get("source")]
        return [str(path) for path in found if path]
    if is_dataclass(settings) and not isinstance(settings, type):
        settings = [getattr(settings, field.name, None) for field in fields(settings)]
    if isinstance(settings, Mapping):
        settings = list(settings.values())
    return (
        [path for value in settings for path in sources(value)] if isinstance(settings, list | tuple) else []
    )
