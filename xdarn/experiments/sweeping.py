"""Sweeps: a twin experiment over every combination of some settings, times seeds."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from xdarn.cycling.batch import Batch
from xdarn.cycling.cycle import described, sources
from xdarn.cycling.ienks import IEnKS
from xdarn.cycling.summary import attributes, summarise
from xdarn.cycling.workers import each_result, worker_count
from xdarn.errors import InputError, warn
from xdarn.experiments.combinations import Combinations
from xdarn.experiments.twin import Twin
from xdarn.io.atomic import writing
from xdarn.io.netcdf import read_result, write_datasets
from xdarn.models.base import SteppedModel, check_count
from xdarn.settings.folder import Folder

FILE = "sweep.nc"
_CYCLES_A_TASK = 2_500
_MOST_TASKS = 20_000
_BRIEF = 4 * 10**6  # cycles times members times state values: about what starting workers would cost
_INTEGERS = {"diverged": np.int8, **{f"{k}_violations": np.int32 for k in ("upper", "lower", "unflagged")}}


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
    return Sweep(Combinations(twin, {} if over is None else over, seeds)).run(output, overwrite, workers)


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
    if (Folder(folder).checkpoint / "runs.jsonl").exists():
        raise InputError(f"the sweep in {folder} is unfinished; run it again to resume")
    path = Path(folder, FILE) if Path(folder).is_dir() else Path(folder)
    result = read_result(path)
    if result.attrs.get("xdarn_kind") != "sweep":
        raise InputError(f"{path} holds no sweep, but is of the kind {result.attrs.get('xdarn_kind')!r}")
    return result


@dataclass(frozen=True)
class Sweep:
    """The runs of a sweep, and the file that takes their summaries.

    `reference_bound` is the upper bound that analyses without one of their own are counted against.
    """

    cells: Combinations
    file: str = FILE
    reference_bound: float | None = None

    def run(
        self,
        output: str | os.PathLike[str] | None,
        overwrite: bool,
        workers: int | None,
        extras: Mapping[str, Callable[[Path], None]] | None = None,
    ) -> xr.Dataset:
        """The result. `extras` write further files, each given its path, that appear together with it."""
        if workers is not None:
            check_count("workers", workers, 1)
        cells, extras = self.cells, extras or {}
        work = sum(_work(twin) for twin in cells.twins()) * len(cells.seeds)
        over = {
            setting.key: dict(zip(map(str, setting.labels), setting.changes, strict=True))
            for setting in cells.swept
        }
        settings = {"twin": cells.twin, "over": over, "seeds": cells.seeds}
        attrs = {"xdarn_kind": "sweep", "xdarn_settings": described(settings, output)}
        tally = _Tally(cells.size)
        if output is None:
            self._fill(tally, workers, work)
            return self._label(tally).assign_attrs(attrs)
        folder, names = Folder(output), [*extras, self.file]
        if overwrite or not folder.holds(self.file, attrs["xdarn_settings"]):
            with folder.claim(names, attrs["xdarn_settings"], overwrite, sources(settings)):
                tally.keep_in(folder.checkpoint / "runs.jsonl")
                self._fill(tally, workers, work)
                built = folder.scratch()
                write_datasets({built / self.file: self._label(tally)}, provenance=attrs)
                for name, write in extras.items():
                    write(built / name)
                folder.publish(built, names)
        return open_sweep(folder.path / self.file)

    def _fill(self, tally: _Tally, workers: int | None, work: float) -> None:
        missing = np.flatnonzero(~tally.done).tolist()
        share = min(_CYCLES_A_TASK // self.cells.twin.cycles, len(missing) // (16 * worker_count(workers)))
        share = max(share, math.ceil(len(missing) / _MOST_TASKS), 1)
        tasks = [partial(self._summaries, missing[i : i + share]) for i in range(0, len(missing), share)]
        total = self.cells.size
        notes: set[str] = set()
        with tqdm(
            desc="runs", total=total, initial=total - len(missing), delay=1.0, leave=False, disable=None
        ) as bar:

            def take(result: tuple[dict[int, dict[str, float]], set[str]]) -> None:
                tally.add(result[0])
                notes.update(result[1])
                bar.update(len(result[0]))

            each_result(tasks, take, workers, brief=work < _BRIEF)
        for note in sorted(notes):
            warn(f"in some runs of the sweep: {note}")

    def _summaries(self, runs: list[int]) -> tuple[dict[int, dict[str, float]], set[str]]:
        summaries: dict[int, dict[str, float]] = {}
        notes: set[str] = set()
        for run in runs:
            twin, seed = self.cells.cell(run)
            try:
                summaries[run] = self._summary(twin, seed, notes)
            except InputError as error:
                raise InputError(f"in the sweep at {self.cells.where(run)}: {error}") from error
        return summaries, notes

    def _summary(self, twin: Twin, seed: int, notes: set[str]) -> dict[str, float]:
        loop, legs = twin._prepare(seed)
        loop.scored = False
        pieces: list[dict[str, np.ndarray]] = []
        pending: dict[str, np.ndarray] = {}

        def keep(batch: Batch) -> None:
            pieces.append(batch.scalars() | batch.scores() | batch.smoothed_scores())
            pending.update(batch.smoothed_scores(pending=True))

        loop.run(legs, keep)
        notes.update(loop.notes)
        pieces.append(pending)
        names = {name for piece in pieces for name in piece}
        series = {name: np.concatenate([piece[name] for piece in pieces if name in piece]) for name in names}
        summary = summarise(series, loop.diverged_cycle, twin.burn_in, twin._steps_averaged)
        if self.reference_bound is not None and "residual_bound_upper" not in series:
            above = series.get("residual_norm_analysis", np.empty(0)) > self.reference_bound
            summary["upper_violations"] = int(above.sum())
        return summary

    def _label(self, tally: _Tally) -> xr.Dataset:
        cells = self.cells
        labels = [
            *((setting.labels, setting.key) for setting in cells.swept),
            (np.array(cells.seeds), "seed"),
        ]
        coords = {d: (d, v, {"long_name": key}) for d, (v, key) in zip(cells.dims, labels, strict=True)}
        over_steps = "rmse_analysis_at_analyses" in tally.columns
        variables = {}
        for name in sorted(tally.columns, key=lambda name: (not name.startswith("rmse"), name)):
            values = tally.columns[name].reshape(cells.shape).astype(_INTEGERS.get(name, float))
            variables[name] = (cells.dims, values, attributes(name, over_steps))
        return xr.Dataset(variables, coords)


def _work(twin: Twin) -> float:
    if not isinstance(twin.model, SteppedModel):
        return math.inf
    runs = twin.step.lag * twin.step.iterations if isinstance(twin.step, IEnKS) else 1
    return runs * twin.cycles * max(twin.members * sum(twin.model._variable_sizes().values()), 800)


class _Tally:
    """The summaries so far. On disk they are lines of JSON, of which a kill can only cut short the last."""

    def __init__(self, size: int) -> None:
        self.done = np.zeros(size, dtype=bool)
        self.columns: dict[str, np.ndarray] = {}
        self._path: Path | None = None

    def keep_in(self, path: Path) -> None:
        """Take up what `path` holds, and add to it from now on."""
        if path.exists():
            with writing(path), open(path, "rb+") as file:
                whole = 0
                for line in file:
                    try:
                        self.add(json.loads(line[: line.index(b"\n")]))
                    except ValueError:
                        break
                    whole += len(line)
                file.truncate(whole)
        self._path = path

    def add(self, summaries: Mapping[Any, Mapping[str, float]]) -> None:
        """Note the summaries of some runs, by their index."""
        if self._path is not None:
            with writing(self._path), open(self._path, "a") as file:
                file.write(json.dumps(summaries) + "\n")
        for run, summary in summaries.items():
            for name, value in summary.items():
                if name not in self.columns:
                    self.columns[name] = np.full(len(self.done), np.nan)
                self.columns[name][int(run)] = value
            self.done[int(run)] = True
