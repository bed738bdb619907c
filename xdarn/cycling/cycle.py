"""`cycle`: run a model and a filter in turn, over observations at many times.

`cycle` checks its arguments and sorts the observations into legs, which are groups of consecutive cycles that
are prepared together. `run_loop` then takes the time loop through the legs; twin experiments share it.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from tqdm import tqdm

from xdarn.cycling.earlier_runs import observations_as_begun
from xdarn.cycling.in_files import load_or_spill
from xdarn.cycling.leads import LeadForecasts
from xdarn.cycling.leg import Leg
from xdarn.cycling.loop import Loop
from xdarn.cycling.run import Run
from xdarn.cycling.schedule import Schedule
from xdarn.cycling.step import Step
from xdarn.cycling.stores import FolderRunStore, MemoryRunStore
from xdarn.errors import InputError, warn
from xdarn.filters.base import Filter
from xdarn.grids.directions import direction_warnings
from xdarn.io.ensemble import EnsembleLike
from xdarn.io.observations import ObservationsLike, open_observations
from xdarn.models.base import Date, Model
from xdarn.models.external import ExternalModel, ModelError
from xdarn.noise.declaration import Noise, NoiseLike, noise_by_variable
from xdarn.noise.evolution import ModelNoise
from xdarn.noise.perturbation import with_error_variables
from xdarn.operators.base import OperatorLike
from xdarn.settings import describe, is_number
from xdarn.settings.dependencies import noting_self_changes
from xdarn.state.layout import state_variables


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
    noise: NoiseLike | None = None,
    leads: Sequence[float | str | timedelta] | None = None,
    forecast_every: int = 1,
    free_run: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    keep_ensembles: bool = False,
    checkpoint_seconds: float = 30.0,
) -> Run:
    """Forecast with `model` and analyse with `filter`, by default at each time that has observations.

    Parameters
    ----------
    filter : Filter
        The filter that makes each analysis.
    model : callable
        ``model(ensemble, start, stop)`` returns the ensemble at `stop`.
    ensemble : Dataset or path
        The initial ensemble. With an `ExternalModel`, a large or chunked one stays in files, in the model's
        own format, unless there is a `step`, a `lag`, `noise`, a `free_run` or `keep_ensembles`.
    observations : Dataset or path
        The observations of the whole run. Each needs a `time`, and they may come in any order.
    start : float or date, optional
        When `ensemble` is valid. By default its own `time`, or 0.
    times : array, optional
        When to analyse. Each analysis takes the observations made since the previous one, and compares each
        with the forecast at the observation's own time.
    window : float or duration, optional
        Analyse at this interval, such as "6h" for dates. Together with `times`, it is instead the age from
        which an observation is too old to be used.
    slot : float or duration, optional
        Round observation times to multiples of this from `start`, so that the model stops less often.
    operator : Operator, matrix or callable, optional
        As in `Filter.assimilate`, with a row for each observation of the run, or for each of one analysis.
    step : Step, optional
        What is done in each window; by default a forecast and an analysis. `IEnKS` iterates them, and
        `IAU` applies the increments gradually.
    lag : int, optional
        Smooth: each analysis also updates the ensembles of this many earlier analyses, which gives
        `Run.smoothed_mean` and `Run.smoothed_spread`. By default the lag of an `IEnKS`, or else none.
    noise : mapping, optional
        The `Noise` of some variables, which every forecast gets each time the model stops. That is at least
        once in the median interval between analyses, where a window is a multiple of it. The filter's `seed`
        fixes the draws, and its limits hold. `Run.ensemble` keeps the mean of each forcing as
        `NAME_reference`, for a run that goes on from it.
    leads : list of floats or durations, optional
        Also forecast each observation from the last analysis at least this long before it, which gives
        `Run.forecasts`, and go on beyond the last analysis, which gives `Run.outlook`. Each forecast runs on
        a copy of the model, and on the active dask Client if there is one.
    forecast_every : int
        Start those forecasts only from every so many analyses. The others' are NaN.
    free_run : bool
        Also run the initial ensemble, with its noise, through the whole period without any analysis.
    output : path, optional
        A folder to which results are written as the run goes. Calling again with the same settings resumes
        the run, and gives the same results bit for bit.
    overwrite : bool
        Begin again, whatever `output` holds.
    keep_ensembles : bool
        Keep every analysis ensemble, not only its mean and spread.
    checkpoint_seconds : float
        Write a checkpoint at the end of a cycle once this much wall-clock time has passed since the last.

    Returns
    -------
    Run
        If the state overflows, the run ends there with a warning, and `Run.diverged_cycle` says where.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> model = xdarn.models.Lorenz96()
    >>> columns = {"time": [0.05, 0.1], "site": [3, 20], "value": [1.0, 4.0], "error_std": [1.0, 1.0]}
    >>> observations = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    >>> xdarn.cycle(xdarn.LETKF(8), model, model.initial(10), observations).mean.x.shape
    (2, 40)
    """
    check_filter(filter)
    ensemble = filter._with_members(filter._open(ensemble))
    observations = open_observations(observations)
    if output is not None and not overwrite:
        observations = observations_as_begun(observations, output)

    noise_of = {} if noise is None else noise_by_variable(noise)
    if operator is None:
        observations = _naming_the_only_variable(observations, ensemble, noise_of)
    if free_run not in (True, False):
        raise InputError(f"free_run must be True or False, not {free_run!r}")
    needs_whole_ensemble = step is not None or lag is not None or bool(noise_of) or free_run or keep_ensembles
    ensemble = load_or_spill(ensemble, model, may_stay_in_files=not needs_whole_ensemble)
    for note in direction_warnings(ensemble, "ensemble", "in a cycle"):
        warn(note)

    schedule = Schedule(ensemble, observations, start, times, window, slot, operator)
    initial, model_noise = _with_noise(ensemble, noise_of, schedule, filter._method().seed)
    loop = Loop(
        filter,
        model,
        initial,
        schedule.clock,
        step=step,
        keep_ensembles=keep_ensembles,
        lag=lag,
        noise=model_noise,
    )
    observed_units = _check_legs_and_list_units(loop, schedule, operator)
    if leads is not None or free_run:
        loop.forecasts = LeadForecasts(
            schedule,
            initial,
            schedule.legs(operator),
            loop.setup_function(),
            leads=leads,
            forecast_every=forecast_every,
            free_run=free_run,
            step=step,
            keep_ensembles=keep_ensembles,
        )
    elif forecast_every != 1:
        raise InputError("forecast_every says how often to forecast at `leads`, so give those too")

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
    }
    # These are recorded only if they are set, so that the settings of a run without them still match.
    if step is not None:
        settings["step"] = step
    if lag is not None:
        settings["lag"] = lag
    if noise_of:
        settings["noise"] = noise_of
    if loop.forecasts is not None:
        settings["leads"] = loop.forecasts.leads.tolist()
        settings["forecast_every"] = forecast_every
        settings["free_run"] = free_run

    return run_loop(
        loop,
        schedule.legs(operator, mixed_units=len(observed_units) > 1),
        cycles=len(schedule.times),
        settings=settings,
        attrs={},
        output=output,
        overwrite=overwrite,
        checkpoint_seconds=checkpoint_seconds,
    )


def _naming_the_only_variable(
    observations: xr.Dataset, ensemble: xr.Dataset, noise_of: Mapping[str, Noise]
) -> xr.Dataset:
    """Name the model's only variable in observations that name none, if model errors are to join it."""
    errors = [name for name, noise in noise_of.items() if noise.adds_to is not None]
    names = [name for name in state_variables(ensemble) if name not in errors]
    if not errors or len(names) != 1 or "variable" in observations.variables:
        return observations
    return observations.assign(variable=("obs", np.full(observations.sizes["obs"], names[0])))


def _with_noise(
    ensemble: xr.Dataset, noise_of: Mapping[str, Noise], schedule: Schedule, seed: int
) -> tuple[xr.Dataset, ModelNoise | None]:
    """Return the ensemble that the run starts from, which has any model errors in it, and the run's noise."""
    if not noise_of:
        return ensemble, None

    correlation_times = {}
    for name, noise in noise_of.items():
        if noise.time in (0, math.inf):  # these need no unit
            correlation_times[name] = float(noise.time)  # type: ignore[arg-type]
        elif noise.time is not None:
            correlation_times[name] = schedule.clock.duration(
                noise.time, f"the time of the noise of {name!r}"
            )

    initial = with_error_variables(ensemble, noise_of)
    model_noise = ModelNoise(
        initial, noise_of, correlation_times=correlation_times, interval=schedule.interval, seed=seed
    )
    initial = model_noise.with_first_errors(initial, [name for name in noise_of if name not in ensemble])
    return initial.drop_vars(model_noise.references, errors="ignore"), model_noise


def _check_legs_and_list_units(loop: Loop, schedule: Schedule, operator: OperatorLike | None) -> set[Any]:
    """Set up each leg in advance, and return the distinct units of the observations in all of them.

    A bad row near the end then stops the run at its start. A run of one leg gives an empty set, since it is
    set up at its start anyway, and has no other leg whose units might differ.
    """
    units: set[Any] = set()
    for leg in schedule.legs(operator):
        if len(leg.times) < len(schedule.times):
            units_of_leg = loop.setup(leg).observing.table.units
            units.update(np.atleast_1d(np.asarray(units_of_leg, dtype=object)))
    return units


def check_filter(filter: Any) -> None:
    """Raise an InputError unless `filter` is an instance of a filter."""
    if not isinstance(filter, Filter):
        raise InputError(f"filter must be a filter with its settings, such as xdarn.ETKF(), not {filter!r}")


def run_loop(
    loop: Loop,
    legs: Iterable[Leg],
    *,
    cycles: int,
    settings: Mapping[str, Any],
    attrs: Mapping[str, Any],
    output: str | os.PathLike[str] | None,
    overwrite: bool,
    checkpoint_seconds: float,
) -> Run:
    """Take `loop` through `legs`, which hold `cycles` cycles in all, and return the run.

    The results are kept in memory, or in the folder `output`, which resumes only under the same `settings`.
    `attrs` become attributes of the run's diagnostics.
    """
    if not (is_number(checkpoint_seconds) and checkpoint_seconds >= 0):
        raise InputError(f"checkpoint_seconds must be 0 or more, not {checkpoint_seconds!r}")

    attrs = {**attrs, "xdarn_kind": "run", "xdarn_settings": settings_as_json(settings, output)}
    store: MemoryRunStore | FolderRunStore
    if output is None:
        store = MemoryRunStore(loop, attrs)
        watched = []
    else:
        store = FolderRunStore(loop, attrs, output, overwrite=overwrite, inputs=input_files(settings))
        loop.checkpoint_seconds = checkpoint_seconds
        # What a model changes in itself while it runs must not count as a change of settings on resuming.
        watched = list(settings.values())

    try:
        with (
            noting_self_changes(*watched),
            store.receiving() as unfinished,
            _progress_bar(loop, cycles) as bar,
        ):
            loop.on_warning = warn
            loop.on_cycle = bar.update
            if unfinished:
                loop.run(legs, store.add)
    except ModelError as error:
        error.run = store.result() if loop.checkpoint.cycles else None
        raise

    run = store.result()
    if run.diverged_cycle is not None:
        warn(
            f"the state overflowed at cycle {run.diverged_cycle} of {cycles}{loop.divergence_cause}; "
            "the run ends there"
        )
    return run


def _progress_bar(loop: Loop, cycles: int) -> tqdm:
    """Return a bar that appears after two seconds, and only on a terminal."""
    return tqdm(
        desc="cycles", total=cycles, initial=loop.checkpoint.cycles, delay=2.0, leave=False, disable=None
    )


def settings_as_json(settings: Mapping[str, Any], output: object) -> str:
    """Return `settings` as the JSON text that result files record.

    Data are recorded by their digests only if there is an `output` folder, since only resuming needs those.
    """
    text = json.dumps(describe(settings, digests=output is not None))
    return json.dumps(json.loads(text, object_hook=_without_execution_options))


def _without_execution_options(table: dict[str, Any]) -> dict[str, Any]:
    """Drop an external model's folder, timeout and the like, which may change on resuming."""
    if table.get("name") != ExternalModel.__name__:
        return table
    execution_options = {field.name for field in fields(ExternalModel) if not field.compare}
    return {key: value for key, value in table.items() if key not in execution_options}


def input_files(settings: Any) -> list[str]:
    """Return the files that any Dataset within `settings` was read from, which output must never replace."""
    if hasattr(settings, "encoding") and isinstance(settings.encoding, dict):
        paths = [*settings.encoding.get("sources", []), settings.encoding.get("source")]
        return [str(path) for path in paths if path]

    if is_dataclass(settings) and not isinstance(settings, type):
        values = [getattr(settings, field.name, None) for field in fields(settings)]
    elif isinstance(settings, Mapping):
        values = list(settings.values())
    elif isinstance(settings, list | tuple):
        values = list(settings)
    else:
        return []
    return [path for value in values for path in input_files(value)]
