"""Sweeps: a twin experiment for every combination of some settings, and every seed.

Each *run* is one combination with one seed, and is known by its number. It is reduced to its summary, a few
time means and counts. Runs are grouped into *tasks* for the workers. With an output folder, each task's
summaries are appended to a journal there, from which an interrupted sweep resumes.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from tqdm import tqdm

from xdarn.cycling.batch import Batch
from xdarn.cycling.cycle import input_files, settings_as_json
from xdarn.cycling.ienks import IEnKS
from xdarn.cycling.summary import summarise, summary_attributes
from xdarn.cycling.workers import run_tasks, worker_count
from xdarn.errors import InputError, warn
from xdarn.experiments.combinations import Combinations
from xdarn.experiments.twin import Twin
from xdarn.io.atomic import translating_write_errors
from xdarn.io.netcdf import read_result, write_datasets
from xdarn.models.base import SteppedModel, check_count
from xdarn.settings.folder import Folder

_RESULT_FILE = "sweep.nc"
_JOURNAL_FILE = "runs.jsonl"

# A task holds runs of about this many cycles in all, but each worker should get this many tasks or more. The
# limit on the number of tasks overrides both.
_CYCLES_PER_TASK = 2_500
_TASKS_PER_WORKER = 16
_MAX_TASKS = 20_000

#: Work is counted in cycles times members times state values. Starting workers costs about this much.
_WORK_OF_STARTING_WORKERS = 4 * 10**6
#: The least work that a cycle counts as, however small its ensemble.
_MIN_WORK_PER_CYCLE = 800

#: The entries of a summary that are stored as integers.
_INTEGER_DTYPES = {
    "diverged": np.int8,
    "upper_violations": np.int32,
    "lower_violations": np.int32,
    "unflagged_violations": np.int32,
}


def sweep(
    twin: Twin,
    over: Mapping[str, Collection[object]] | None = None,
    seeds: int | Sequence[int] = 1,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
) -> xr.Dataset:
    """Run a twin experiment for each combination of some settings, and each seed.

    Parameters
    ----------
    twin
        The experiment whose settings are varied.
    over
        Maps a dotted setting ("members", "filter.radius", "model.forcing", "network.fraction", "filter") to
        a list of values, or to `{label: value}`. Any other name with `{label: {setting: value}}` is a
        dimension of cases, which change several settings together.
    seeds
        How many, from 0, or which. A seed gives the same truth and noise in every cell.
    output
        A folder for `sweep.nc`. Calling again with the same settings resumes, to the same bits.
    overwrite
        Begin again, and replace what `output` holds.
    workers
        How many processes; by default one for each core. An active dask Client is used instead.

    Returns
    -------
    xarray.Dataset
        Each entry of `Run.summary`, with a dimension for each key of `over`, named by its last word, then
        `seed`. A run that overflows has `diverged` 1 and NaN scores.

    Examples
    --------
    >>> from xdarn import ETKF, Twin, models
    >>> result = sweep(Twin(ETKF(), models.Lorenz96(), cycles=5), {"filter.inflation": [1.0, 1.1]}, seeds=3)
    >>> result.rmse_analysis.dims
    ('inflation', 'seed')
    """
    combinations = Combinations(twin, {} if over is None else over, seeds)
    return Sweep(combinations).run(output, overwrite, workers)


def open_sweep(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Open the result that `sweep` saved.

    Parameters
    ----------
    folder
        The sweep's output folder, or its file.

    Returns
    -------
    xarray.Dataset
        What `sweep` returned.

    Raises
    ------
    InputError
        If the sweep is unfinished, or the file holds something else.
    """
    if (Folder(folder).checkpoint / _JOURNAL_FILE).exists():
        raise InputError(f"the sweep in {folder} is unfinished; run it again to resume")
    path = Path(folder)
    if path.is_dir():
        path /= _RESULT_FILE

    result = read_result(path)
    if result.attrs.get("xdarn_kind") != "sweep":
        raise InputError(f"{path} holds no sweep, but is of the kind {result.attrs.get('xdarn_kind')!r}")
    return result


class _SweepTaskResult(NamedTuple):
    """The summary of each run of a task, by the run's number, and the distinct warnings of those runs."""

    summaries: dict[int, dict[str, float]]
    warnings: set[str]


@dataclass(frozen=True)
class Sweep:
    """Carries out the runs of a sweep, and gathers their summaries in one Dataset."""

    combinations: Combinations
    #: The name of the result in the output folder.
    file_name: str = _RESULT_FILE
    #: The upper bound on the residual norm that analyses without one of their own are counted against.
    reference_bound: float | None = None

    def run(
        self,
        output: str | os.PathLike[str] | None,
        overwrite: bool,
        workers: int | None,
        extra_files: Mapping[str, Callable[[Path], None]] | None = None,
    ) -> xr.Dataset:
        """Carry out the sweep, or resume it, and return the result.

        `extra_files` maps the names of more files to the functions that write them, given a path. They appear
        in `output` together with the result.
        """
        if workers is not None:
            check_count("workers", workers, 1)
        extra_files = extra_files or {}
        combinations = self.combinations

        # This makes every twin, so a bad combination is refused before any run starts.
        work = sum(_estimated_work(twin) for twin in combinations.twins()) * len(combinations.seeds)
        is_brief = work < _WORK_OF_STARTING_WORKERS
        settings = self._settings()
        attrs = {"xdarn_kind": "sweep", "xdarn_settings": settings_as_json(settings, output)}
        table = _SummaryTable(combinations.size)

        if output is None:
            self._run_missing(table, workers, is_brief)
            return self._label(table).assign_attrs(attrs)

        folder = Folder(output)
        if overwrite or not folder.is_finished(self.file_name, attrs["xdarn_settings"]):
            names = [*extra_files, self.file_name]
            with folder.claim(names, attrs["xdarn_settings"], overwrite, input_files(settings)):
                table.open_journal(folder.checkpoint / _JOURNAL_FILE)
                self._run_missing(table, workers, is_brief)

                scratch = folder.scratch()
                write_datasets({scratch / self.file_name: self._label(table)}, provenance=attrs)
                for name, write in extra_files.items():
                    write(scratch / name)
                folder.publish(scratch, names)
        return open_sweep(folder.path / self.file_name)

    def _settings(self) -> dict[str, Any]:
        """Return all that decides the result, which the output records."""
        over = {}
        for setting in self.combinations.swept:
            labels = [str(label) for label in setting.labels]
            over[setting.key] = dict(zip(labels, setting.changes, strict=True))
        return {"twin": self.combinations.twin, "over": over, "seeds": self.combinations.seeds}

    def _run_missing(self, table: _SummaryTable, workers: int | None, is_brief: bool) -> None:
        """Carry out the runs that `table` lacks, and add their summaries to it."""
        missing = np.flatnonzero(~table.is_done).tolist()
        length = self._runs_per_task(len(missing), workers)
        tasks = [partial(self._run_task, missing[i : i + length]) for i in range(0, len(missing), length)]

        total = self.combinations.size
        warnings: set[str] = set()
        with tqdm(
            desc="runs", total=total, initial=total - len(missing), delay=1.0, leave=False, disable=None
        ) as bar:

            def on_result(result: _SweepTaskResult) -> None:
                table.add(result.summaries)
                warnings.update(result.warnings)
                bar.update(len(result.summaries))

            run_tasks(tasks, on_result, workers, is_brief)

        for text in sorted(warnings):
            warn(f"in some runs of the sweep: {text}")

    def _runs_per_task(self, runs: int, workers: int | None) -> int:
        by_cycles = _CYCLES_PER_TASK // self.combinations.twin.cycles
        by_workers = runs // (_TASKS_PER_WORKER * worker_count(workers))
        fewest = math.ceil(runs / _MAX_TASKS)
        return max(min(by_cycles, by_workers), fewest, 1)

    def _run_task(self, runs: list[int]) -> _SweepTaskResult:
        """Carry out the runs with these numbers. This is what a worker does."""
        result = _SweepTaskResult(summaries={}, warnings=set())
        for run in runs:
            twin, seed = self.combinations.twin_and_seed(run)
            try:
                summary, warnings = self._run_twin(twin, seed)
            except InputError as error:
                raise InputError(f"in the sweep at {self.combinations.describe_run(run)}: {error}") from error
            result.summaries[run] = summary
            result.warnings.update(warnings)
        return result

    def _run_twin(self, twin: Twin, seed: int) -> tuple[dict[str, float], set[str]]:
        """Return what `twin.run(seed).summary` would, without building its Datasets; and the warnings."""
        loop, legs = twin._prepare(seed)
        loop.needs_observation_diagnostics = False
        pieces: list[dict[str, np.ndarray]] = []
        # A smoother's scores for the last `lag` cycles. Each batch replaces them, and the last ones count.
        pending: dict[str, np.ndarray] = {}

        def store_batch(batch: Batch) -> None:
            pieces.append(batch.scalars() | batch.scores() | batch.smoothed_scores())
            pending.update(batch.smoothed_scores(pending=True))

        loop.run(legs, store_batch)
        pieces.append(pending)
        names = {name for piece in pieces for name in piece}
        series = {name: np.concatenate([piece[name] for piece in pieces if name in piece]) for name in names}

        summary = summarise(
            series,
            diverged_cycle=loop.diverged_cycle,
            burn_in=twin.burn_in,
            steps_per_cycle=twin._steps_averaged_per_cycle,
        )
        if self.reference_bound is not None and "residual_bound_upper" not in series:
            above = series.get("residual_norm_analysis", np.empty(0)) > self.reference_bound
            summary["upper_violations"] = int(above.sum())
        return summary, loop.warnings

    def _label(self, table: _SummaryTable) -> xr.Dataset:
        """Return the summaries as a Dataset, with a dimension for each swept setting and one for the seed."""
        combinations = self.combinations
        coords = {}
        for dim, setting in zip(combinations.dims[:-1], combinations.swept, strict=True):
            coords[dim] = (dim, setting.labels, {"long_name": setting.key})
        coords["seed"] = ("seed", np.array(combinations.seeds), {"long_name": "seed"})

        averaged_over_steps = "rmse_analysis_at_analyses" in table.columns
        rmses_first = sorted(table.columns, key=lambda name: (not name.startswith("rmse"), name))
        variables = {}
        for name in rmses_first:
            values = table.columns[name].reshape(combinations.shape).astype(_INTEGER_DTYPES.get(name, float))
            variables[name] = (combinations.dims, values, summary_attributes(name, averaged_over_steps))
        return xr.Dataset(variables, coords)


def _estimated_work(twin: Twin) -> float:
    """Return the work of one run, in cycles times members times values; infinite for an unknown model."""
    if not isinstance(twin.model, SteppedModel):
        return math.inf
    forecasts_per_cycle = twin.step.lag * twin.step.iterations if isinstance(twin.step, IEnKS) else 1
    ensemble_values = twin.members * sum(twin.model._variable_sizes().values())
    return forecasts_per_cycle * twin.cycles * max(ensemble_values, _MIN_WORK_PER_CYCLE)


class _SummaryTable:
    """The summaries so far, with one column for each entry and one row for each run.

    Its journal has one line of JSON for each finished task, so a kill can only cut short the last line.
    """

    def __init__(self, runs: int) -> None:
        self.is_done = np.zeros(runs, dtype=bool)
        self.columns: dict[str, np.ndarray] = {}
        self._journal: Path | None = None

    def open_journal(self, path: Path) -> None:
        """Load the summaries that `path` holds, drop any broken last line, and append to it from now on."""
        if path.exists():
            with translating_write_errors(path), open(path, "rb+") as file:
                intact_bytes = 0
                for line in file:
                    if not line.endswith(b"\n"):
                        break
                    try:
                        self.add(json.loads(line))
                    except ValueError:
                        break
                    intact_bytes += len(line)
                file.truncate(intact_bytes)
        self._journal = path

    def add(self, summaries: Mapping[Any, Mapping[str, float]]) -> None:
        """Record the summaries of some runs, by their numbers. Those from the journal have them as text."""
        if self._journal is not None:
            with translating_write_errors(self._journal), open(self._journal, "a") as file:
                file.write(json.dumps(summaries) + "\n")

        for run, summary in summaries.items():
            for name, value in summary.items():
                if name not in self.columns:
                    self.columns[name] = np.full(len(self.is_done), np.nan)
                self.columns[name][int(run)] = value
            self.is_done[int(run)] = True
